"""Sampling: whom the rows of a fit stand for, any second phase, and their bootstrap samples."""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..errors import ArgumentError, DataError
from ..findings import chosen
from ..numerics.linear import Array
from ..numerics.long_run import is_correlated
from .frames import as_frame, check_weights, count_rows, row_labels, take_rows, with_column
from .noise import Block, Noise, Strata, Units
from .row_values import RowValues, same_rows
from .time_order import TimeOrder, shows_order

# --------------------------------------------------------------------------------------------------
# Sampling: whom the rows of a fit stand for.

# Below this share of a population, its correction changes a standard error by under 5%.
SLIGHT_FRACTION = 0.1


@dataclass(frozen=True)
class Survey:
    """A survey's sampling units, by label, and their strata. Some may have no row."""

    labels: pd.Index
    strata: Strata


@dataclass(frozen=True, eq=False)
class Sampling:
    """Whom some rows stand for. It is passed whole, and changed only by its own methods.

    An estimate that has no rows has no ``labels``, and may still have ``df``.

    Attributes
    ----------
    labels : Index
    counts, weights, clusters : RowValues or None
        How many like people each row holds; the weight of each of them; and the row's cluster,
        which in a ``survey`` is a position among its units.
    chances : array or None
        Each row's chance in selections that its weight does not allow for.
    second : SecondPhase or None
    order : TimeOrder or None
        The rows' times, if they form a series.
    df : int or None
        The degrees of freedom, if intervals and tests refer to t.
    row_kind : str
        R and pandas number their rows differently.
    """

    labels: pd.Index = field(default_factory=lambda: pd.RangeIndex(0))
    counts: RowValues | None = None
    weights: RowValues | None = None
    clusters: RowValues | None = None
    survey: Survey | None = None
    chances: Array | None = None
    second: SecondPhase | None = None
    df: int | None = None
    row_kind: str = "row"
    order: TimeOrder | None = None

    @classmethod
    def read(
        cls,
        data: object,
        rows: int,
        *,
        frequency: object = None,
        weights: object = None,
        cluster: object = None,
        time: object = False,
    ) -> Sampling:
        """Read a fit's arguments, each a column of ``data`` or a value for each of its ``rows``."""
        labels = row_labels(data, rows)
        if cluster is not None and time is not None and time is not False:
            raise ArgumentError(
                "Give time= or cluster=, not both. Clusters allow for any dependence within them."
            )
        sampling = cls(
            labels,
            RowValues.read(data, frequency, "frequency", labels),
            RowValues.read(data, weights, "weights", labels),
            RowValues.read(data, cluster, "cluster", labels, numeric=False),
        )
        order = TimeOrder.read(data, rows, time if cluster is None else False)
        return sampling.in_order(data, order)

    def in_order(self, data: object, order: TimeOrder | None) -> Sampling:
        """The same rows as a series. If lags lost some, the rest keep their own labels."""
        if order is None:
            return self
        with contextlib.suppress(TypeError, ValueError):
            if (count := count_rows(data)) > len(self):
                return replace(self, order=order, labels=row_labels(data, count)[-len(self) :])
        return replace(self, order=order)

    def as_shown(self, data: object, scores: Array) -> Sampling:
        """The same, but as a series if the rows' ``scores`` show that they are one."""
        known = self.clusters or self.counts or (self.order and self.order.correlated)
        if known or not (is_correlated(scores) if self.order else shows_order(data, scores)):
            return self
        chosen(
            "Neighbouring rows are plainly correlated, so they were taken as a time series. If "
            "they are only sorted, pass time=False; if they are grouped, cluster=."
            if self.order is None
            else "The model leaves some serial correlation, for which the standard errors allow."
        )
        order = self.order or TimeOrder.read(data, len(self), True)
        return self.in_order(data, order and replace(order, correlated=True))

    def __len__(self) -> int:
        return len(self.labels)

    def __iter__(self) -> Iterator[RowValues]:
        """The counts, weights and clusters that it has."""
        return (part for part in (self.counts, self.weights, self.clusters) if part is not None)

    def _each(self, change: Callable[[RowValues], RowValues | None], **others: Any) -> Sampling:
        parts = {"counts": self.counts, "weights": self.weights, "clusters": self.clusters}
        changed = {name: change(part) for name, part in parts.items() if part is not None}
        return replace(self, **{**changed, "second": None, **others})

    @property
    def missing(self) -> dict[str, Array]:
        """The rows that lack a count, a weight or a cluster."""
        return {name: mask for part in self for name, mask in part.missing.items()}

    @property
    def people(self) -> Array:
        """How many people each row stands for."""
        return np.ones(len(self)) if self.counts is None else self.counts.values

    @property
    def person_weights(self) -> Array:
        """The weight of each person in a row."""
        weights = np.ones(len(self)) if self.weights is None else self.weights.values
        return weights if self.chances is None else weights / self.chances

    def row_weights(self) -> Array:
        """The weight of each whole row, once the counts and weights have been checked."""
        check_weights(weights := self.person_weights)
        if self.counts is None:
            return weights
        if not ((self.people >= 0) & (self.people % 1 == 0)).all() or not self.people.any():
            raise DataError("frequency must hold whole numbers of people, none negative.")
        return weights * self.people

    @property
    def fraction(self) -> float:
        """The mean share of its population that a survey took; 0 without such a correction."""
        strata = None if self.survey is None else self.survey.strata
        return 0.0 if strata is None else float(strata.fractions[strata.codes].mean())

    @cached_property
    def units(self) -> Units:
        """The independent units."""
        if self.clusters is None:
            counts = None if self.counts is None else self.people
            return Units(self.labels, kind=self.row_kind, counts=counts, order=self.order)
        if self.survey is not None:
            codes = np.asarray(self.clusters.values, dtype=int)
            return Units(self.survey.labels, codes, "cluster", strata=self.survey.strata)
        if gaps := int(pd.isna(self.clusters.values).sum()):
            raise DataError(f"cluster is missing in {gaps} rows. Drop or label them.")
        return Units.clusters(self.clusters.values)

    @property
    def effective_size(self) -> float:
        """Kish's number of equal units that its units, or those of its second phase, are worth."""
        weights, units = self.people * self.person_weights, self.units
        if (second := self.second) is not None:
            weights = weights * np.bincount(second.rows, minlength=len(self)) / second.chances
        totals = units.total(weights)
        squares = totals**2 if units.counts is None else totals**2 / units.counts
        return float(totals.sum() ** 2 / squares.sum())

    def with_df(self, *limits: int | None) -> Sampling:
        """The same, with the fewest of its own degrees of freedom and these."""
        fewest = min((df for df in (self.df, *limits) if df), default=None)
        return self if fewest == self.df else replace(self, df=fewest)

    def take(self, rows: Array) -> Sampling:
        """The rows at some positions. A survey keeps all its units, as for a subpopulation."""
        chances = None if self.chances is None else self.chances[rows]
        own = {"labels": self.labels[rows], "order": self.order and self.order.take(rows)}
        return self._each(lambda part: part.take(rows), chances=chances, **own)

    def selected(self, chances: Array) -> Sampling:
        """The same rows, given that they also passed a selection with these chances."""
        return replace(self, chances=chances if self.chances is None else self.chances * chances)

    def with_second_phase(
        self, rows: Array, chances: Array, chance_influence: ChanceInfluence | None = None
    ) -> Sampling:
        """The same, where some ``rows`` were chosen, and every row had one of these chances."""
        return replace(self, second=SecondPhase(self.units, rows, chances, chance_influence))

    def apart(self) -> Sampling:
        """Each row as its own unit, so that a fit shows the contribution of each."""
        return replace(self, clusters=None, survey=None, second=None)

    def expanded(self) -> tuple[Array, Sampling]:
        """A row for each person: the position that it comes from, and their Sampling."""
        rows = np.repeat(np.arange(len(self)), self.people.astype(int))
        return rows, replace(self.take(rows), counts=None, labels=pd.RangeIndex(len(rows)))

    def on(self, data: object, rows: int) -> Sampling:
        """The same design, for other data with that many rows."""
        labels = row_labels(data, rows)
        if self.survey is None and self.chances is None:
            kind = self.row_kind if labels.equals(self.labels) else "row"
            return self._each(
                lambda part: part.on(data, labels, self.labels), labels=labels, row_kind=kind
            ).in_order(data, self.order and self.order.on(data, rows))
        same = self.take(same_rows(labels, self.labels)) if rows == len(self) else None
        if same is None or not _same_weights(same.weights, data, labels):
            raise DataError(
                "A survey's design belongs to its own rows, and these are others. Make their "
                "design in R, fit them there, and read that fit."
            )
        return replace(same, labels=labels)

    def covering(self, data: object) -> Sampling:
        """That of every row of its own data, of which a time series' lags may have lost some."""
        rows = count_rows(data)
        return self if rows == len(self) else self.on(data, rows)

    def of_second_sample(self, table: pd.DataFrame) -> Sampling:
        """That of an independent sample, which has the columns for whatever applies to it."""
        found = self._each(lambda part: part.found_in(table, table.index))
        return Sampling(table.index, found.counts, found.weights, found.clusters)

    def check_no_order(self, purpose: str, cure: str) -> None:
        """Refuse a series, for work that would break up its order."""
        if self.order is not None:
            raise ArgumentError(
                f"{purpose} takes rows as independent, and these form a time series. {cure}. If "
                "they are independent, give gmm, m_estimate or moments time=False."
            )

    def drawer(self, by_cluster: bool) -> Drawer:
        """A function that draws bootstrap samples."""
        self.check_no_order("Resampling", "Use the fit's own standard errors, or pass simulate=")
        if by_cluster and self.clusters is not None:
            ids = np.asarray(self.clusters.values)
            if self.survey is not None:
                return of_survey(ids.astype(int), self.survey.strata)
            return of_clusters(ids)
        return of_rows(len(self)) if self.counts is None else of_people(self.people)

    def resampled(self, draw: Draw, data: Any) -> tuple[Any, Sampling]:
        """A bootstrap sample of these rows' ``data``, and its Sampling."""
        new = replace(self.covering(data).take(draw.rows), labels=pd.RangeIndex(len(draw.rows)))
        data = take_rows(data, draw.rows)
        for role, values in (("clusters", draw.ids), ("counts", draw.counts)):
            if values is not None and (part := getattr(new, role)) is not None:
                new = replace(new, **{role: replace(part, values=values)})
                # A user's own function may read the column.
                data = with_column(data, part.name, values) if part.named else data
        if self.survey is not None and draw.ids is not None:
            strata = draw.strata
            survey = None if strata is None else Survey(pd.RangeIndex(len(strata.codes)), strata)
            new = replace(new, survey=survey)
        return data, new if draw.factors is None else new.selected(1 / draw.factors)


def _same_weights(ours: RowValues | None, data: object, labels: pd.Index) -> bool:
    """Whether other data have these weights, up to a factor, as far as they show any."""
    if ours is None or (theirs := ours.found_in(data, labels)) is None:
        return True
    return np.allclose(ours.values / ours.values.sum(), theirs.values / theirs.values.sum(), atol=0)


# --------------------------------------------------------------------------------------------------
# Bootstrap samples of people, of clusters, and of a survey's sampling units.


@dataclass(frozen=True)
class Draw:
    """One bootstrap sample, which every fit to those rows applies to its own data and Sampling.

    Attributes
    ----------
    rows : array
        Positions in the original data.
    ids, counts : array, optional
        New cluster ids, which keep a cluster's copies apart; new counts of a table.
    factors, strata : optional
        For a survey, the factor on each row's weight, and the strata of the new units.
    """

    rows: Array
    ids: Array | None = None
    counts: Array | None = None
    factors: Array | None = None
    strata: Strata | None = None


Drawer = Callable[[np.random.Generator], Draw]


def of_rows(size: int) -> Drawer:
    """Draw rows with replacement."""
    return lambda rng: Draw(rng.integers(size, size=size))


def of_people(counts: Array) -> Drawer:
    """Draw a table's people with replacement, and tabulate them."""
    people, rows = np.nan_to_num(counts), np.arange(len(counts))
    total = int(people.sum())
    return lambda rng: Draw(rows, counts=1.0 * rng.multinomial(total, people / total))


def _members(codes: Array, units: int) -> Callable[[Array], tuple[Array, Array]]:
    """A function from chosen units to their rows, and each row's place among the chosen."""
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes, minlength=units)
    starts = np.cumsum(sizes) - sizes

    def members(chosen: Array) -> tuple[Array, Array]:
        counts = sizes[chosen]
        shift = np.repeat(starts[chosen] - np.cumsum(counts) + counts, counts)
        return order[np.arange(counts.sum()) + shift], np.repeat(np.arange(len(chosen)), counts)

    return members


def of_clusters(ids: Array) -> Drawer:
    """Draw clusters with replacement."""
    known = np.flatnonzero(~pd.isna(ids))
    units = Units.clusters(ids[known])
    members = _members(units.spread(np.arange(len(units))), len(units))

    def draw(rng: np.random.Generator) -> Draw:
        rows, fresh = members(rng.integers(len(units), size=len(units)))
        return Draw(known[rows], fresh)

    return draw


def of_survey(codes: Array, strata: Strata) -> Drawer:
    """Rao and Wu's (1988) rescaled bootstrap.

    From a stratum of n units, a fraction f of its population, draw n - 1. A share sqrt(1 - f) of
    the stratum's weight goes to those drawn, and the rest stays with the original units.
    """
    members, sizes = _members(codes, len(strata.codes)), np.bincount(strata.codes)
    moved = np.sqrt(1 - strata.fractions) * (sizes > 1)
    by_stratum, starts = np.argsort(strata.codes, kind="stable"), np.cumsum(sizes) - sizes
    slots = np.repeat(np.arange(len(sizes)), (sizes - 1) * (moved > 0))
    staying = np.flatnonzero(moved[strata.codes] < 1)
    factors = np.append(
        (moved * sizes / (sizes - 1).clip(1))[slots], 1 - moved[strata.codes[staying]]
    )
    # What stays is the same in every draw, so each such unit is a stratum with no variance.
    new_codes = pd.factorize(np.append(slots, len(sizes) + np.arange(len(staying))))[0]
    new_strata = Strata(new_codes, np.zeros(new_codes.max() + 1))

    def draw(rng: np.random.Generator) -> Draw:
        drawn = by_stratum[starts[slots] + rng.integers(sizes[slots])]
        rows, fresh = members(np.append(drawn, staying))
        return Draw(rows, fresh, factors=factors[fresh], strata=new_strata)

    return draw


# --------------------------------------------------------------------------------------------------
# A second phase: the rows that were chosen for a further measurement.

# If the chances were estimated, each row sways them, and so sways any sum that they weight. This
# takes the terms of such a sum, a row for each chosen row. It gives that influence for every row.
ChanceInfluence: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class SecondPhase:
    """The rows that were chosen for a further measurement, such as a gold standard.

    Attributes
    ----------
    first : Units
        The independent units of the whole study, which is the first phase.
    rows : array
        The positions of the chosen rows.
    chances : array
        Every row's probability of being chosen.
    chance_influence : callable or None
        None if those probabilities are known, and were not estimated.
    """

    first: Units
    rows: Array
    chances: Array
    chance_influence: ChanceInfluence | None = None

    @cached_property
    def clusters(self) -> Units | None:
        """The chosen rows' clusters, if those were chosen whole."""
        units = self.first
        if units.codes is None:
            return None
        taken = np.zeros(len(self.chances))
        taken[self.rows] = self.chances[self.rows]
        mean = units.total(taken) / units.total(np.ones(len(taken))).clip(1)
        whole = np.allclose(units.spread(mean), taken)
        return Units.clusters(units.codes[self.rows]) if whole else None

    def noise(self, terms: Array, everyone: Array | None = None) -> Noise:
        """The noise of ``terms.sum(axis=0) + everyone.sum(axis=0)``.

        ``terms`` has a row for each chosen row, already divided by its probability. ``everyone``
        has one for each row of the study, and is overwritten.
        """
        if everyone is None:
            everyone = np.zeros((len(self.chances), terms.shape[1]), order="F")
        for column, own in zip(everyone.T, terms.T, strict=True):
            column[self.rows] += own
        if self.chance_influence is not None:
            everyone += self.chance_influence(terms)
        noise = self.first.noise(everyone)
        strata = self.first.strata
        if strata is None or not strata.fractions.any():
            return noise
        # A survey's correction for its population took a share f of the second phase's variance
        # away, though that phase is as random in a census as in a sample. Give it back.
        fractions = self.first.spread(strata.fractions[strata.codes])
        lost = terms * np.sqrt(fractions * (1 - self.chances).clip(0))[self.rows, None]
        lost = lost if self.clusters is None else self.clusters.total(lost)
        same_rows = hashlib.sha1(self.rows.tobytes(), usedforsecurity=False).hexdigest()
        return noise + Noise({f"second phase:{same_rows}": Block(lost)}, terms.shape[1])

    def units(self) -> Units:
        """The chosen rows' units, whose noise lines up with that of the first phase."""
        first = self.first
        if first.codes is not None:
            return _ChosenUnits(first.labels, first.codes[self.rows], phase=self)
        counts = None if first.counts is None else first.counts[self.rows]
        return _ChosenUnits(pd.Index(first.labels[self.rows]), counts=counts, phase=self)


@dataclass(frozen=True)
class _ChosenUnits(Units):
    phase: SecondPhase = field(kw_only=True)

    def noise(self, rows: Array) -> Noise:
        return self.phase.noise(rows)


# --------------------------------------------------------------------------------------------------
# Some rows of the user's data, and whom they stand for.

# New values of some columns, by name.
Changes = Mapping[str, Any]
# Finds the Sampling of some data, given how many rows a fit makes of them. Lags may lose a few.
SamplingOf = Callable[[Any, int], Sampling]


def known(sampling: Sampling) -> SamplingOf:
    """For data that bring their Sampling."""
    return lambda data, rows: sampling if rows == len(sampling) else sampling.on(data, rows)


class Rows:
    """The user's data, and the rows of them that are in use.

    Attributes
    ----------
    data : DataFrame, array or dict of arrays
        As they were given, before any row was dropped.
    """

    def __init__(
        self, data: Any, everyone: Sampling | SamplingOf, rows: Array | None = None
    ) -> None:
        self.data, self.sampling_for = data, everyone if callable(everyone) else known(everyone)
        if not callable(everyone):
            self.everyone = everyone
        if rows is not None:
            self.rows = rows

    @cached_property
    def table(self) -> pd.DataFrame:
        """The data as a DataFrame."""
        named = isinstance(self.data, pd.Series) and self.data.name is not None
        return as_frame(self.data.to_frame() if named else self.data, "For this, the fit's data")

    @cached_property
    def everyone(self) -> Sampling:
        """Whom all the rows of the data stand for."""
        return self.sampling_for(self.data, count_rows(self.data))

    @cached_property
    def rows(self) -> Array:
        """The positions of the rows in use."""
        return np.arange(len(self.everyone))

    @cached_property
    def sampling(self) -> Sampling:
        """Whom those stand for."""
        whole = len(self.rows) == len(self.everyone)
        return self.everyone if whole else self.everyone.take(self.rows)

    def column(self, name: str) -> pd.Series:
        """A column, in the rows in use."""
        values = self.table[name]
        return values if len(self.rows) == len(values) else values.iloc[self.rows]

    def like_data(self, table: pd.DataFrame) -> Any:
        """A table in the container that the user's own function was written for."""
        if isinstance(self.data, Mapping):
            return {name: values.to_numpy() for name, values in table.items()}
        return table.iloc[:, 0] if isinstance(self.data, pd.Series) else table

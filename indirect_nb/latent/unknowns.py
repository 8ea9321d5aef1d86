"""The rows that a general route works on, and the columns whose true values they lack."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..aliases import Variable
from ..core.composite import Wrapped
from ..core.frames import floats
from ..core.model import Grouping, Model
from ..core.noise import Units, constant_within
from ..core.row_values import differing_columns, features_of
from ..core.sampling import Rows
from ..errors import ArgumentError, DataError, unknown
from ..findings import collect_findings
from ..models.likelihoods import columns_read
from ..models.model_data import ModelData
from ..numerics.linear import Array
from ..phases.gold_standard import is_numeric
from ..phases.predictors import MOST_LEVELS, column_terms
from ..stages.inputs import Point
from .grids import Chances, Evidence, Readings
from .predictors import Effect, Layout, Term, regression, standardised

# The draws of each unknown, on the scale of its evidence, by its label.
State = Mapping[str, Array]
# With fewer clusters, the distribution's noise is taken from the rows.
ENOUGH_CLUSTERS = 30
# A number with one value in this share of the rows is not treated as smooth.
SPIKE = 0.2


def innermost(model: Model) -> Model:
    """The Model that any corrections and restatements wrap."""
    while isinstance(model, Wrapped):
        model = model.inner
    return model


class Observed(Rows):
    """A Model's data in some rows, with any columns whose ``gaps`` are to be filled there."""

    def __init__(
        self, model: Model, rows: Array, gaps: Sequence[str] = (), drawn: bool = False
    ) -> None:
        super().__init__(model.table, model.everyone, rows)
        self.model, self.table, self.gaps, self.drawn = model, model.table, gaps, drawn
        self.formula: ModelData | None = getattr(innermost(model), "model_data", None)

    @cached_property
    def read(self) -> list[str]:
        """The columns that the Model reads."""
        model = self.model
        if model.columns is not None:
            return list(model.columns)
        return columns_read(lambda table: model.filled(table, model.rows).values(), self.table)

    def named(self, name: str) -> str:
        """The column that a user means, which the Model must read."""
        name = name if self.formula is None else self.formula.design.meant_by(name)
        if name not in self.read:
            raise DataError(
                f"The fit does not use it. {unknown('column', name, self.read)} If the fit uses "
                f"something that was made from {name!r}, make that within inb.analysis."
            )
        if name in self.model.corrected:
            raise ArgumentError(f"An earlier correction already reads {name!r}. Keep one of them.")
        return name

    def column(self, name: str) -> pd.Series:
        """A column, in these rows."""
        if name not in self.table:
            raise DataError(unknown("column", name, self.table))
        return super().column(name)

    def is_factor(self, name: str) -> bool:
        """Whether a column is text, or enters the formula as a factor of its own values."""
        values = self.column(name)
        if not is_numeric(values) or isinstance(values.dtype, pd.CategoricalDtype):
            return values.dtype.kind not in "mM" and not isinstance(values.iloc[0], tuple)
        if self.formula is None:
            return False
        own = self.formula.variables_using(name)
        levels = [
            len(v.categories) for c in own if isinstance(v := self.formula.frame[c], pd.Categorical)
        ]
        return any(count >= 0.9 * values.nunique() for count in levels)

    @cached_property
    def groupings(self) -> list[Grouping]:
        """The Model's own, and any factor with too many levels for a term each."""
        own = list(self.model.groups)
        named = {name for grouping in own for name in grouping.columns}
        many = (n for n in self.read if n not in named and self.is_factor(n))
        return own + [Grouping((n,)) for n in many if self.column(n).nunique() > MOST_LEVELS]

    @cached_property
    def effects(self) -> list[Effect]:
        """The intercepts and slopes that rows share, those of the clusters included."""
        found: list[Effect] = []
        ones, clusters = np.ones(len(self.rows)), self.sampling.units
        for grouping in self.groupings:
            table = pd.DataFrame({name: self.column(name).array for name in grouping.columns})
            units = Units.clusters(table.groupby(list(table), observed=True, dropna=False).ngroup())
            found.append(Effect(units, ones))
            for name in grouping.slopes:
                if (
                    name in self.table
                    and is_numeric(own := self.column(name))
                    and own.notna().all()
                ):
                    values = floats(own, name)
                    values = values - units.spread(units.total(values) / units.total(ones))
                    found.append(Effect(units, standardised(values, ones)))
        if clusters.codes is not None and not any(_are_same(clusters, e.units) for e in found):
            found.append(Effect(Units.clusters(clusters.codes), ones))
        return [effect for effect in found if 1 < len(effect.units) < len(ones)]

    @cached_property
    def units(self) -> Units:
        """Those from which the noise of a distribution, and of its inputs, is taken."""
        if not self.drawn:
            return self.sampling.units
        sampling = replace(self.sampling, labels=pd.RangeIndex(len(self.rows)))
        return (sampling if len(sampling.units) >= ENOUGH_CLUSTERS else sampling.apart()).units

    def as_predictor(self, name: str) -> Unknowns:
        """A faulty record that only hints at the truth. If it has gaps, it is drawn too."""
        label, values = f"{name} as recorded", self.column(name)
        if values.notna().all():
            return Unknowns(
                [], {label: values.astype("category") if self.is_factor(name) else values}
            )
        return Unknowns([partly_known(label, None, values, self.is_factor(name))])

    def terms(self, columns: Mapping[str, pd.Series], shared: bool) -> list[Term]:
        """Those of some columns. If ``shared``, the other rows of a cluster have a say."""
        people, effects = self.sampling.people, self.effects if shared else []
        return [
            Term(values, is_number, name, people, effects)
            for name, own in columns.items()
            for values, is_number in column_terms(own, people)
        ]

    def telling(self, columns: Mapping[str, pd.Series], kept: Array) -> list[str]:
        """Those that tell both who is ``kept`` and what the gaps hold, beyond the sound columns."""
        people, terms = self.sampling.people, self.terms(self.sound(self.gaps), shared=False)
        matrix = Layout.of(terms, 1.0 * kept, people, ()).matrix(terms, people)

        def related(names: Iterable[str], target: Array, rows: Array) -> list[str]:
            left = target - matrix[rows] @ regression(matrix[rows], target, people[rows])
            return differing_columns({n: columns[n][rows] for n in names}, left, people[rows])

        names = related(columns, 1.0 * kept, np.ones(len(kept), dtype=bool))
        targets = (own for name in self.gaps for own in features_of(self.column(name)[kept]))
        found = {name for target in targets if names for name in related(names, target, kept)}
        return [name for name in names if name in found]

    def sound(self, faulty: Collection[str | None]) -> dict[str, pd.Series]:
        """The Model's other columns, but for those that only label groups."""
        labels = {name for grouping in self.groupings for name in grouping.columns}
        labels |= set(self.sampling.clusters.columns[:1] if self.sampling.clusters else ())
        names = [
            name for name in self.table if name in self.read and name not in (*faulty, *labels)
        ]
        return {
            n: self.column(n).astype("category") if self.is_factor(n) else self.column(n)
            for n in names
        } | {code: own for code, (made_of, own) in self._steps.items() if made_of <= set(names)}

    @cached_property
    def _steps(self) -> dict[str, tuple[set[str], pd.Series]]:
        """The formula's bands, as in ``I(y > 0) ~``, with their columns. No curve follows one."""
        if (formula := self.formula) is None:
            return {}
        found = {}
        for code, values in formula.frame.items():
            names = set(formula.design.columns_of(code)) & set(self.table)
            levels = pd.Series(values).nunique() if np.ndim(values) == 1 else np.inf
            if 1 < levels <= MOST_LEVELS and any(self.column(n).nunique() > levels for n in names):
                found[code] = names
        if found and len(self.rows) > len(self.model.rows):
            table = self.table.assign(**{n: self.table[n].ffill().bfill() for n in self.gaps})
            with collect_findings():
                formula = getattr(
                    innermost(self.model.filled(table, self.rows)), "model_data", None
                )
        return {
            code: (names, pd.Series(values, self.table.index[self.rows]).astype("category"))
            for code, names in found.items()
            if formula is not None and len(values := formula.frame.get(code, ())) == len(self.rows)
        }


def _are_same(first: Units, second: Units) -> bool:
    pairs = ((first, second), (second, first))
    return all(
        constant_within(1.0 * own.spread(np.arange(len(own))), other) for own, other in pairs
    )


@dataclass(frozen=True, eq=False)
class Unknown:
    """A column whose true values are not all known.

    Attributes
    ----------
    label : str
    column : str or None
        The Model's column that its true values replace.
    evidence : callable
        What the records say, given the bridge's inputs and the other unknowns' draws.
    decoded : callable
        From draws, and the positions of their rows, to the column's own values.
    recorded : callable or None
        From draws and a seed to records made afresh; with no seed, to the real ones, on the same
        scale. None if every value is either exact or missing.
    proxy : Series or None
        Its noisy record, less whatever that shares with the errors of earlier unknowns.
    """

    label: str
    column: str | None
    evidence: Callable[[Point, State], Evidence]
    decoded: Callable[[Array, Array], Variable]
    recorded: Callable[[State, int | None], Array] | None = None
    proxy: pd.Series | None = None


@dataclass(frozen=True)
class Unknowns:
    """What a bridge adds: ``unknowns``, and further columns that predict them.

    ``hints`` may share the error of a record, so they serve only for exact or missing values.
    """

    unknowns: Sequence[Unknown]
    records: Mapping[str, pd.Series] = field(default_factory=dict)
    hints: Mapping[str, pd.Series] = field(default_factory=dict)

    def __add__(self, other: Unknowns) -> Unknowns:
        both = [*self.unknowns, *other.unknowns]
        return Unknowns(both, {**self.records, **other.records}, {**self.hints, **other.hints})


def partly_known(label: str, column: str | None, values: pd.Series, is_factor: bool) -> Unknown:
    """A column that is exact where it is seen. Its draws take only values like those."""
    seen = values.notna().to_numpy()
    known, places = values.array[seen], np.cumsum(seen) - 1
    if values.nunique() < 2:
        raise DataError(f"{label!r} has fewer than two values where it is known.")
    if not is_factor and not is_numeric(values):
        raise DataError(f"The missing values of {label!r} cannot be drawn. Store it as numbers.")
    numbers = pd.factorize(known, sort=True)[0] if is_factor else floats(pd.Series(known), label)
    distinct, codes, sizes = np.unique(numbers, return_inverse=True, return_counts=True)
    if is_factor and len(distinct) > MOST_LEVELS:
        raise DataError(f"{label!r} has gaps and more than {MOST_LEVELS} levels. Merge some.")
    if len(distinct) > MOST_LEVELS and sizes.max() < SPIKE * len(known):
        measured, whole = np.where(seen, numbers[places], numbers.mean()), not (numbers % 1).any()

        def clipped(drawn: Array, rows: Array) -> Array:
            drawn = (drawn.round() if whole else drawn).clip(distinct[0], distinct[-1])
            return np.where(seen[rows], measured[rows], drawn)

        readings = Readings(measured, np.where(seen, 0, np.inf))
        return Unknown(label, column, lambda *_: readings, clipped)
    if len(distinct) > MOST_LEVELS:
        middles = (np.cumsum(sizes) - sizes / 2) / len(known)
        codes = np.unique((middles * MOST_LEVELS).astype(int), return_inverse=True)[1][codes]
    order, sizes = np.argsort(numbers, kind="stable"), np.bincount(codes)
    table = np.where(seen[:, None], np.eye(len(sizes))[codes[places]], 1.0)
    chances = Chances(table, None if is_factor else np.bincount(codes, numbers) / sizes)

    def donated(drawn: Array, rows: Array) -> Variable:
        level = drawn.astype(int)
        rank = (np.cumsum(sizes) - sizes)[level] + ((drawn - level) * sizes[level]).astype(int)
        return known[np.where(seen[rows], places[rows], order[rank])]

    return Unknown(label, column, lambda *_: chances, donated)

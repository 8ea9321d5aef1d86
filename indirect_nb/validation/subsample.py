"""How the validated rows were chosen: their chances, their weights, and a check of both."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ..errors import DataError, listed
from ..estimate import Array, Units
from ..estimate.recipe import Reweighting
from ..findings import Cure, checking, warn
from ..sampling import Sampling
from ..sampling.frames import floats
from ..sampling.phases import SecondPhase
from .gold_standard import is_numeric, row_values

# The chance that the check of a sound design warns.
FALSE_ALARMS = 0.002


@dataclass(frozen=True)
class Subsample:
    """The second phase of a two-phase study.

    Attributes
    ----------
    sampling : Sampling
        That of all the rows, with this second phase in it. Within a stratum, the validated rows'
        weights add up to the number of people.
    strata : array
        Every row's stratum.
    """

    sampling: Sampling
    strata: Array

    @property
    def phase(self) -> SecondPhase:
        """The validated rows, and every row's chance."""
        assert self.sampling.second is not None
        return self.sampling.second

    @property
    def rows(self) -> Array:
        """The positions of the validated rows."""
        return self.phase.rows

    @property
    def chance(self) -> Array:
        """Every row's chance of being validated."""
        return self.phase.chances

    @property
    def clusters(self) -> Units | None:
        """The validated rows' clusters, if these were validated whole."""
        return self.phase.clusters

    @cached_property
    def people(self) -> Array:
        """How many people each row stands for."""
        return self.sampling.people

    @classmethod
    def read(cls, source: Reweighting, rows: Array, probability: Any, strata: Any) -> Subsample:
        """Read the design; with neither argument it is a simple random sample."""
        people, given = source.sampling.people, np.ones(len(source.rows))
        codes, labels = _strata(source, strata)
        if probability is not None:
            given = _probabilities(source, probability, rows)
            # Rows that were certain to be validated keep a weight of 1.
            codes, cells = pd.factorize(2 * codes + (given == 1))
            labels = [labels[cell // 2] for cell in cells]
        sizes = np.bincount(codes, people)
        taken = np.bincount(codes[rows], people[rows], len(sizes))
        if not taken.all():
            raise DataError(
                f"No row was validated in the stratum {listed(np.array(labels)[taken == 0])}, so "
                "nothing is known of its errors. Merge it with a like stratum, or validate some."
            )
        if (lonely := (taken < np.minimum(5, sizes / 2))).any() and len(sizes) > 1:
            warn(
                "thin evidence",
                "Fewer than 5 rows were validated in the stratum "
                f"{listed(np.array(labels)[lonely])}, so the standard errors may be too small.",
                "Merge it with a like stratum.",
            )
        implied = np.bincount(codes[rows], people[rows] / given[rows], len(sizes))
        chance = given * (implied / sizes)[codes]
        return cls(source.sampling.with_second_phase(rows, chance), codes)

    @property
    def weights(self) -> Array:
        """The factor on each validated row's weight."""
        return 1 / self.chance[self.rows]

    @property
    def size(self) -> int:
        """How many independent units were validated."""
        return int(self.people[self.rows].sum()) if self.clusters is None else len(self.clusters)

    def split(self, terms: Array) -> tuple[Array, Array]:
        """Weighted terms of the validated rows: about their stratum's mean, and those means."""
        own, sizes = self.strata[self.rows], np.bincount(self.strata, self.people)
        means = np.array([np.bincount(own, column, len(sizes)) for column in terms.T]).T
        means = means / sizes[:, None]
        return terms - means[own] * (self.weights * self.people[self.rows])[:, None], means

    def check(self, columns: Mapping[str, pd.Series], designed: bool) -> None:
        """Doubt the design if the weighted validated rows do not resemble all the rows."""
        checking("validation design", "who was validated fits the design")
        # A large study shows any flaw that matters in a part of its rows.
        every = max(len(self.chance) // 100_000, 1) if self.clusters is None else 1
        excess = np.full(len(self.chance), -1.0)
        excess[self.rows] += self.weights
        excess, chance, people, strata = (
            np.ascontiguousarray(values[::every])
            for values in (excess, self.chance, self.people, self.strata)
        )
        sizes, scores = np.bincount(strata, people).clip(1), []
        spread, surplus = people * (1 / chance - 1).clip(0), excess * people
        heavy = np.flatnonzero(excess > 0)
        for name, values in columns.items():
            for feature in _features(values.iloc[::every] if every > 1 else values):
                weighted = feature * people
                means = np.bincount(strata, weighted) / sizes
                gap = feature - (means if len(means) == 1 else means[strata])
                if self.clusters is None:
                    variance = np.einsum("i,i,i", gap, gap, spread)
                else:
                    variance = self._between_clusters(gap * people)
                # A handful of rows would make the normal approximation cry wolf.
                floor = 4 * np.max(np.abs(gap[heavy]) * excess[heavy], initial=0) ** 2
                if variance > 1e-18 * np.einsum("i,i", weighted, feature):
                    shift = abs(np.einsum("i,i", surplus, gap))
                    scores.append((name, shift / np.sqrt(variance + floor)))
        least = scipy.special.ndtri(1 - FALSE_ALARMS / 2 / max(len(scores), 1))
        if names := list(dict.fromkeys(name for name, score in scores if score > least)):
            cure = Cure("Give the design with strata= or probability=.", "strata")
            if designed:
                cure = Cure("The design as given does not account for that; check it.", "strata")
            text = f"Who was validated depends on {listed(names)}, which biases the result."
            warn("validation design", text, cure, grave=True)

    def _between_clusters(self, gap: Array) -> float:
        assert self.clusters is not None
        chance = self.chance[self.rows]
        return float(
            (
                self.clusters.total(gap[self.rows] * np.sqrt((1 - chance).clip(0)) / chance) ** 2
            ).sum()
        )


def _features(values: pd.Series) -> Iterator[Array]:
    if is_numeric(values):
        numbers = np.ascontiguousarray(floats(values, "A column"))
        numbers = numbers if np.isfinite(numbers).all() else np.nan_to_num(numbers)
        yield numbers
        if len(np.unique(numbers[:200])) > 2:
            yield np.abs(numbers - numbers.mean())
    else:
        codes, levels = pd.factorize(values)
        yield from (1.0 * (codes == k) for k in range(len(levels) if len(levels) <= 30 else 0))


def stratifiers(source: Reweighting, strata: Any) -> list[Any]:
    """The one or several columns whose combinations are the strata."""
    several = isinstance(strata, list | tuple) and len(strata) < len(source.rows)
    return list(strata) if several else [strata]


def _strata(source: Reweighting, strata: Any) -> tuple[Array, list[str]]:
    if strata is None:
        return np.zeros(len(source.rows), dtype=int), ["(all)"]
    parts = [row_values(source, part, "strata") for part in stratifiers(source, strata)]
    if any(part.isna().any() for part in parts):
        raise DataError("strata is missing in some rows. Every row needs one, validated or not.")
    codes = np.zeros(len(source.rows), dtype=int)
    for part in parts:
        own, levels = pd.factorize(part)
        codes = pd.factorize(codes * len(levels) + own)[0]
    first = np.unique(codes, return_index=True)[1]
    cells = zip(*(part.iloc[first] for part in parts), strict=True)
    return codes, [", ".join(map(str, cell)) for cell in cells]


def _probabilities(source: Reweighting, probability: Any, rows: Array) -> Array:
    if isinstance(probability, int | float):
        probability = np.full(len(source.rows), probability)
    given = floats(row_values(source, probability, "probability"), "probability")
    if not ((given >= 0) & (given <= 1)).all():
        raise DataError(
            "probability must lie from 0 to 1 in every row, validated or not. For sampling "
            "weights, pass their reciprocals."
        )
    if never := int((given == 0).sum()):
        raise DataError(
            f"probability is 0 in {never} rows. They could never be validated, so nothing is known "
            "of their errors. Leave them out of the fit, or give the chance that they really had."
        )
    if missed := int((given == 1).sum() - (given[rows] == 1).sum()):
        raise DataError(
            f"probability is 1 in {missed} rows that have no gold standard. Allow for those that "
            "were lost, for example with strata= in place of probability=."
        )
    return given

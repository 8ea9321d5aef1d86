"""How to make an estimate again, for simulation, the bootstrap and second phases."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from ..numerics.arrays import Array
from ..sampling import Draw, Sampling
from ..sampling.noise import MAIN, Noise
from ..sampling.units import Units

Fit = TypeVar("Fit")
# New values of some columns, by name.
Changes = Mapping[str, Any]


@dataclass(frozen=True)
class Reweighting(Generic[Fit]):
    """How to repeat a fit on some of its rows, with other weights and some columns replaced.

    Attributes
    ----------
    data : DataFrame
        All that the user gave; the fit used the ``rows`` at these positions.
    sampling : Sampling
        That of the rows used.
    fit : callable
        ``(positions among the rows used, changes, their Sampling)`` to an Estimate.
    columns : list of str, optional
        The columns that the fit reads, if that is known.
    clustered : bool
        Whether the fit itself needs the clusters. If not, its repeats take the rows apart.
    note : str
        How the repeats differ from the original, if they do.
    newton_step : callable, optional
        As ``fit``, but giving only the values after one step from the estimate.
    smooth : bool
        Whether the fit is steady on values that take few levels, as a median is not.
    scores : callable, optional
        As ``fit``, with some values too: each row's score there, and the information.
    over : callable, optional
        ``(data with its gaps filled, positions)`` to the Reweighting of those rows, which may
        include some that were dropped.
    """

    data: pd.DataFrame
    rows: Array
    sampling: Sampling
    fit: Callable[[Array, Changes, Sampling], Fit]
    columns: list[str] | None = None
    clustered: bool = False
    note: str = ""
    newton_step: Callable[[Array, Changes, Sampling], Array] | None = None
    smooth: bool = True
    scores: Callable[[Array, Changes, Sampling, Array], tuple[Array, Array]] | None = None
    over: Callable[[pd.DataFrame, Array], Reweighting[Fit]] | None = None

    def column(self, name: str) -> pd.Series:
        """A column of the data, in the rows used."""
        values = self.data[name]
        return values if len(self.rows) == len(values) else values.iloc[self.rows]

    def sampling_of(self, rows: Array, chances: Array) -> Sampling:
        """That of a repeat on some of the rows, which were chosen with these chances."""
        return (
            (self.sampling if self.clustered else self.sampling.apart())
            .take(rows)
            .selected(chances)
        )


def row_contributions(noise: Noise, units: Units | None = None) -> Array:
    """Each row's contribution to an error. A cluster's is shared equally among its rows."""
    block = noise.plain.blocks[MAIN]
    if units is not None and units.codes is not None:
        return units.spread(block.rows / np.bincount(units.codes)[:, None])
    return block.rows if block.counts is None else block.rows * np.sqrt(block.counts)[:, None]


@dataclass
class Refits:
    """The values of several repeats of a fit, a row each.

    A row is NaN if its data set must be fitted alone, as one that fails must to say why. One that
    had no finite estimate was ``penalised`` to give it one.
    """

    values: Array
    penalised: Array

    @classmethod
    def unfitted(cls, count: int, width: int) -> Refits:
        """Rows that are all NaN."""
        return cls(np.full((count, width), np.nan), np.zeros(count, dtype=bool))

    @classmethod
    def each(cls, function: Callable[[Any], Array], items: Sequence[Any], width: int) -> Refits:
        """The results of a function, where it has any."""
        result = cls.unfitted(len(items), width)
        for row, item in zip(result.values, items, strict=True):
            # The caller repeats a failure alone, and reports it.
            with contextlib.suppress(Exception):
                row[:] = function(item)
        return result

    def then(self, on_values: Callable[[Array], Array]) -> Refits:
        """A function of each row that was fitted."""
        fitted = np.flatnonzero(np.isfinite(self.values).all(axis=1))
        rows = {}
        for k in fitted:
            with contextlib.suppress(Exception):
                rows[k] = on_values(self.values[k])
        result = self.unfitted(len(self.values), max(map(len, rows.values()), default=1))
        for k, row in rows.items():
            result.values[k] = row
        return replace(result, penalised=self.penalised)


@dataclass(frozen=True)
class Recipe(Generic[Fit]):
    """The data behind an estimate, and the functions that repeat it on other data.

    Attributes
    ----------
    data : DataFrame, array or dict of arrays
        What was fitted, before any row was dropped; None if the parts of a stack differ in it.
    sampling : Sampling
        That of every row of ``data``.
    fit : callable
        Data to Estimate.
    values : callable
        Data to parameter values, skipping the covariance where that saves time.
    resampled : callable
        A Draw to the Estimate from that bootstrap sample.
    newton_step : callable or None
        Data to the values after one Newton step from the estimate, with its own bread.
    reweighting : callable, optional
        Makes a Reweighting, given whether the rows of a cluster will be taken apart.
    restored : callable, optional
        Another package hands over only the rows that it used. This makes the same fit from data
        that still have the others.
    many : callable, optional
        A list of data sets to their Refits, much faster than ``values`` on each.
    """

    data: Any
    sampling: Sampling
    fit: Callable[[object], Fit]
    values: Callable[[object], Array]
    resampled: Callable[[Draw], Fit]
    newton_step: Callable[[object], Array] | None = None
    reweighting: Callable[[bool], Reweighting[Fit]] | None = None
    restored: Callable[[], Fit] | None = None
    many: Callable[[Sequence[object]], Refits] | None = None

    def then(
        self, step: Callable[[Fit], Fit], on_values: Callable[[Array], Array] | None
    ) -> Recipe[Fit]:
        """The recipe for ``step(estimate)``, which changes the values by ``on_values``."""

        def after(first: Callable[[object], Array]) -> Callable[[object], Array]:
            return first if on_values is None else lambda data: on_values(first(data))

        restored, many = self.restored, self.many
        return replace(
            self,
            many=(lambda tables: many(tables).then(on_values)) if many and on_values else many,
            restored=restored and (lambda: step(restored())),
            fit=lambda data: step(self.fit(data)),
            values=after(self.values),
            newton_step=after(self.newton_step) if self.newton_step else None,
            resampled=lambda draw: step(self.resampled(draw)),
            reweighting=self.reweighting if on_values is None else None,
        )

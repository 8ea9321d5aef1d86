"""How to make an estimate again, for simulation and the bootstrap."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from ..sampling.noise import MAIN, Array, Noise
from ..sampling.units import Units

Fit = TypeVar("Fit")


@dataclass(frozen=True)
class Reweighting:
    """How to repeat a fit on some of its rows, with other weights and some columns replaced.

    Attributes
    ----------
    data : DataFrame
        All that the user gave; the fit used the ``rows`` at these positions.
    fit : callable
        ``(positions among the rows used, new values by column, factors on the weights)`` to the
        estimates and each of those rows' contribution to their error.
    columns : list of str, optional
        The columns that the fit reads, if that is known.
    note : str
        How the repeats differ from the original, if they do.
    """

    data: pd.DataFrame
    rows: Array
    units: Units
    fit: Callable[[Array, Mapping[str, Any], Array], tuple[Array, Array]]
    columns: list[str] | None = None
    note: str = ""

    def column(self, name: str) -> pd.Series:
        """A column of the data, in the rows used."""
        values = self.data[name]
        return values if len(self.rows) == len(values) else values.iloc[self.rows]

    @property
    def people(self) -> Array:
        """How many people each row stands for."""
        return np.ones(len(self.rows)) if self.units.counts is None else self.units.counts


def row_contributions(noise: Noise, units: Units | None = None) -> Array:
    """Each row's contribution to an error. A cluster's is shared equally among its rows."""
    block = noise.blocks[MAIN]
    if units is not None and units.codes is not None:
        return units.spread(block.rows / np.bincount(units.codes)[:, None])
    return block.rows if block.counts is None else block.rows * np.sqrt(block.counts)[:, None]


@dataclass(frozen=True)
class Recipe(Generic[Fit]):
    """The data behind an estimate, and the functions that repeat it on other data.

    Attributes
    ----------
    data : DataFrame, array or dict of arrays
        What was fitted, before any row was dropped; None if the parts of a stack differ in it.
    fit : callable
        Data to Estimate.
    values : callable
        Data to parameter values, skipping the covariance where that saves time.
    newton_step : callable or None
        Data to the values after one Newton step from the estimate, with its own bread.
    cluster : str or array, optional
        The column of ``data``, or the ids, that group its rows into units.
    resampled : callable, optional
        ``(data, rows, cluster ids, rng)`` to Estimate, where ``data`` holds those rows of the
        original, or is simulated and ``rows`` is None; for fits that depend on more than ``data``.
    reweighting : callable, optional
        Makes a Reweighting, given whether the rows of a cluster will be taken apart.
    frequency : str, optional
        The column of ``data`` that says how many people each row stands for.
    stratified : bool
        Whether the units came from a survey design, which repeats on other data lack.
    """

    data: Any
    fit: Callable[[Any], Fit]
    values: Callable[[Any], Array]
    newton_step: Callable[[Any], Array] | None = None
    cluster: Any = None
    resampled: Callable[..., Fit] | None = None
    reweighting: Callable[[bool], Reweighting] | None = None
    frequency: str | None = None
    stratified: bool = False

    def on_resample(self, data: Any, rows: Array | None, ids: Array | None, rng: Any) -> Fit:
        """Repeat the estimate on a bootstrap sample."""
        return self.resampled(data, rows, ids, rng) if self.resampled else self.fit(data)

    def then(
        self, step: Callable[[Fit], Fit], on_values: Callable[[Array], Array] | None
    ) -> Recipe[Fit]:
        """The recipe for ``step(estimate)``, which changes the values by ``on_values``."""

        def after(first: Callable[[Any], Array]) -> Callable[[Any], Array]:
            return first if on_values is None else lambda data: on_values(first(data))

        return replace(
            self,
            fit=lambda data: step(self.fit(data)),
            values=after(self.values),
            newton_step=after(self.newton_step) if self.newton_step else None,
            resampled=lambda *sample: step(self.on_resample(*sample)),
            reweighting=self.reweighting if on_values is None else None,
        )

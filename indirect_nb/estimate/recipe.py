"""How to make an estimate again, for simulation and the bootstrap."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

from .noise import Array

Fit = TypeVar("Fit")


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
    """

    data: Any
    fit: Callable[[Any], Fit]
    values: Callable[[Any], Array]
    newton_step: Callable[[Any], Array] | None = None
    cluster: Any = None
    resampled: Callable[..., Fit] | None = None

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
        )

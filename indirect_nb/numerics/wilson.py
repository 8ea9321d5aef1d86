"""Wilson's (1927) interval, for a share whose variance need not be binomial.

At another true share, the variance is taken to differ from the estimated one as a binomial's would:
``V(p) = variance + (p (1 - p) - share (1 - share)) / size``.
For a plain count that is Wilson's own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .arrays import Array


class Shares(NamedTuple):
    """Estimates with their variances, from rows that are worth at least ``fewest`` trials."""

    values: Array
    variances: Array
    fewest: Array

    @property
    def sizes(self) -> Array:
        """The trials that would give these variances (Korn and Graubard, 1998), or ``fewest``."""
        binomial = self.values * (1 - self.values)
        known = self.variances > 0
        return np.maximum(binomial / np.where(known, self.variances, np.inf), self.fewest)

    def variances_at(self, shares: Array) -> Array:
        """``V(p)``."""
        return (
            self.variances + (shares * (1 - shares) - self.values * (1 - self.values)) / self.sizes
        )

    def interval(self, critical: float | Array) -> tuple[Array, Array]:
        """The roots of ``(p - share)^2 = critical^2 V(p)``, or else 0 and 1."""
        pull = critical**2 / self.sizes
        lean = pull * (0.5 - self.values)
        half = np.sqrt(lean**2 + (1 + pull) * critical**2 * self.variances)
        low, high = (self.values + (lean + side * half) / (1 + pull) for side in (-1, 1))
        return low.clip(0, 1), high.clip(0, 1)

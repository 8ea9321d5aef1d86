"""A bridge for one share, seen from the edge of its range."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..estimate import Estimate
from ..numerics.counts import Count

# A count less likely than this, even at the edge, contradicts the bridge.
CONTRADICTION = 0.001


@dataclass(frozen=True)
class Edge:
    """A ``count`` that puts the one parameter ``name`` at a ``value`` that it cannot pass.

    Attributes
    ----------
    low : bool
        Whether the count is too low, and not too high.
    share_at, value_at : callable
        The parameter to the share that would be recorded, and back.
    forward : callable
        The parameter to what the naive fit would estimate.
    ends : tuple of float
        The parameter's bounds.
    true_share : callable, optional
        The parameter as a share, if it is on another scale.
    """

    count: Count
    low: bool
    name: str
    value: float
    share_at: Callable[[float], float]
    value_at: Callable[[float], float]
    forward: Callable[[float], object]
    ends: tuple[float, float] = (-np.inf, np.inf)
    true_share: Callable[[float], float] | None = None

    @property
    def chance(self) -> float:
        """That of so extreme a count, were the parameter at the edge."""
        return self.count.tail(self.share_at(self.value), self.low)

    def pvalue(self, value: float) -> float:
        """The same for another value, as a share of that."""
        return self.count.tail(self.share_at(value), self.low) / self.chance

    def bound(self, alpha: float) -> float:
        """The value whose p-value is ``alpha``."""
        return float(
            np.clip(self.value_at(self.count.bound(alpha * self.chance, self.low)), *self.ends)
        )

    def within(self, low: float, high: float) -> Edge:
        """The edge that is left when the parameter is also kept between these bounds."""
        ends = max(low, self.ends[0]), min(high, self.ends[1])
        return replace(self, value=float(np.clip(self.value, *ends)), ends=ends)


def count_behind(naive: Estimate) -> Count | None:
    """The count, if the first statistic is the plain share of a column of 0s and 1s."""
    share, size, sampling = naive.values[0], naive.nobs, naive.sampling
    if not size or sampling.weights is not None or sampling.chances is not None:
        return None
    events, variance = (
        round(share * size) if np.isfinite(share) else -1,
        naive.noise.plain.cov[0, 0],
    )
    binomial = np.isclose(variance, share * (1 - share) / size, rtol=1e-6, atol=1e-25)
    whole = 0 <= events <= size and abs(events - share * size) < 1e-6
    return Count(events, size) if binomial and whole else None

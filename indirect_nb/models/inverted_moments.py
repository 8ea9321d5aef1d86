"""Intervals that invert a test of the equations themselves, where Wald's would fail.

It fails where the equations' slope is mostly noise, as with weak instruments, and near a bound.
Stock and Wright's (2000) S is the moments' distance from zero, with their covariance found afresh
at each point. For instruments it is Anderson and Rubin's (1949). A value is tested by the rise of
S above its minimum, with the other parameters where they fit best.

With spare moments, the rise is referred to its distribution given the strength of identification
(Moreira, 2003; Kleibergen, 2005). That strength is the greatest S plus the least, less S itself:
exactly so for instruments under a constant variance, and nearly so otherwise.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy

from ..core.arguments import level
from ..core.estimate import Estimate
from ..core.hypotheses import OtherInterval
from ..core.summary import TestResult
from ..errors import listed
from ..findings import checking, note, report, warn
from ..numerics.descent import Descent, height_of, sizes_of
from ..numerics.linear import Array
from ..numerics.search import UNLIKELY

# The values that are tested first, in standard errors from the estimate.
LADDER = np.array([1, 2, 3, 4.5, 7, 11, 18, 30, 60, 150, 1e3, 1e5])
# Unless the moments are linear, no value is tried beyond one with this rise.
FAR = 60.0
# Below the first effective F, Wald's interval can fail (Lee, McCrary, Moreira and Porter, 2022).
# Below the second, the estimate itself is not to be trusted (Montiel Olea and Pflueger, 2013).
STRONG, FEEBLE = 100.0, 10.0

Ends = tuple[Array, Array]
# From a start, and bounds that are equal for any held parameter, to the least height and its place.
Lowest = Callable[[Array, Ends], tuple[float, Array]]


def lowest_of(standardised: Callable[[Array], Array], errors: Array) -> Lowest:
    """For the squared length of a vector. ``errors`` give the parameters a scale."""

    def lowest(start: Array, bounds: Ends) -> tuple[float, Array]:
        free, point = bounds[0] < bounds[1], np.clip(start, *bounds)

        def function(part: Array, batch: int = 0) -> Array:
            point[free] = part
            return standardised(point.copy())

        if not free.any():
            return height_of(function(point[free])), point
        ends, sizes = (bounds[0][free], bounds[1][free]), sizes_of(point, errors)[free]
        own = Descent(function, point[free], ends, sizes, rough=False)
        own.travel(0.003, rooted=True)
        point[free] = own.x
        return own.height, point

    return lowest


def standardised_by(mean: Array, cov: Array) -> Array:
    """``mean`` in units of its own noise; NaN if that is singular."""
    try:
        return np.linalg.solve(np.linalg.cholesky(cov), mean)
    except np.linalg.LinAlgError:
        return np.full(len(mean), np.nan)


class _Tested(NamedTuple):
    """The least ``height`` with one parameter at a ``value``, and the ``point`` that has it."""

    value: float
    height: float
    point: Array


@dataclass(eq=False)
class Inversion:
    """The tests of single values, about an estimate ``theta`` with covariance ``cov``.

    Attributes
    ----------
    spare : int
        The moments less the parameters.
    df : float
        That of the moments' covariance.
    linear : bool
        Whether the moments are. Only then are values kept that lie far beyond rejected ones.
    """

    lowest: Lowest
    theta: Array
    cov: Array
    bounds: Ends
    spare: int
    df: float
    linear: bool = False
    kind: str = "inversion"
    _ladders: dict[tuple[int, int], list[_Tested]] = field(default_factory=dict)

    @cached_property
    def _least(self) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            return self.lowest(self.theta, self.bounds)

    def _tested(self, k: int, value: float, start: Array) -> _Tested:
        low, high = (np.where(np.arange(len(start)) == k, value, end) for end in self.bounds)
        with np.errstate(all="ignore"):
            return _Tested(value, *self.lowest(start, (low, high)))

    def _ladder(self, k: int, side: int) -> list[_Tested]:
        """Tests ever further out. Each starts from the line through the estimate and the last."""
        if (k, side) in self._ladders:
            return self._ladders[k, side]
        centre, error, (least, best) = self.theta[k], np.sqrt(self.cov[k, k]), self._least
        values = (centre + side * error * LADDER).clip(self.bounds[0][k], self.bounds[1][k])
        values = np.unique(side * np.append(values, best[k])) * side
        found, line = [self._tested(k, centre, self.theta)], self.cov[k] / self.cov[k, k]
        for value in values[side * (values - centre) > 1e-3 * error]:
            own, last = self._tested(k, value, self.theta + line * (value - centre)), found[-1]
            passed = last.height - least > 10 + self.spare and own.height < last.height
            if not self.linear and (passed or last.height - least > FAR):
                break
            found.append(own)
            line = (own.point - self.theta) / (value - centre)
        self._ladders[k, side] = found
        return found

    def _pvalue(self, k: int, height: float) -> float:
        if (rise := height - self._least[0]) <= 0 or height == np.inf:
            return float(rise <= 0)
        if not self.spare:
            return TestResult.hotelling("", rise, 1, self.df).pvalue
        heights = [own.height for side in (-1, 1) for own in self._ladder(k, side)]
        strength = max(height, *(own for own in heights if own < np.inf)) - rise
        # Andrews, Moreira and Stock's (2007) integral, over an angle.
        angles, count = (np.arange(64) + 0.5) * np.pi / 128, self.spare + 1
        limits = (strength + rise) / (1 + strength / rise * np.sin(angles) ** 2)
        df = max(min(self.df, 1e9) - self.spare, 1)
        tails = scipy.special.fdtrc(count, df, limits / count * df / (df + self.spare))
        return float(np.average(tails, weights=np.cos(angles) ** (count - 2)))

    def _between(self, k: int, side: int, value: float) -> float:
        """The p-value of any value on one side."""
        values, heights, points = map(np.array, zip(*self._ladder(k, side), strict=True))
        if value in values:
            return self._pvalue(k, heights[values == value][0])
        start = np.array([np.interp(side * value, side * values, own) for own in points.T])
        return self._pvalue(k, self._tested(k, value, start).height)

    def _end(self, k: int, side: int, alpha: float) -> float:
        ladder = self._ladder(k, side)
        kept = [j for j, own in enumerate(ladder) if self._pvalue(k, own.height) > alpha]
        if not kept or kept[-1] == len(ladder) - 1:
            return float(self.bounds[side > 0][k] if kept else self.theta[k])
        inner, outer = (own.value for own in ladder[kept[-1] : kept[-1] + 2])
        return scipy.optimize.brentq(
            lambda value: self._between(k, side, value) - alpha,
            inner,
            outer,
            xtol=1e-6 * abs(outer - inner),
        )

    def ends(self, k: int, alpha: float) -> tuple[float, float]:
        """From the least value that is kept to the greatest."""
        return self._end(k, -1, level(alpha)), self._end(k, 1, alpha)

    def pvalue(self, k: int, value: float) -> float:
        """The greatest from this value outwards, so that it agrees with the interval."""
        if not self.bounds[0][k] <= value <= self.bounds[1][k]:
            return np.nan
        if value == self.theta[k]:
            return 1.0
        ladder = self._ladder(k, side := 1 if value > self.theta[k] else -1)
        beyond = [own.height for own in ladder if side * (own.value - value) >= 0]
        pvalue = self._between(k, side, value)
        if beyond or self.linear:
            return max(pvalue, self._pvalue(k, min(beyond or [ladder[-1].height])))
        return min(pvalue, self._pvalue(k, ladder[-1].height))

    def interval(self, k: int) -> OtherInterval:
        """One parameter's, found when it is first asked for."""
        return OtherInterval(self.kind, partial(self.ends, k), partial(self.pvalue, k))


def is_weak(strength: Array, instruments: int, strong: float = STRONG) -> Array:
    """Many instruments need a greater effective F, to keep the bias under half a standard error."""
    return strength < max(strong, 6 * (instruments - 2) ** 2 / instruments)


def report_strength(
    names: Sequence[str], strengths: Array, weak: Array, feeble: float = FEEBLE
) -> None:
    """Say which parameters are weakly identified, and what was done."""
    if not weak.any():
        checking("thin evidence", "the instruments or moments are strong")
        return
    least, which = strengths[weak].min(), listed(np.array(names)[weak], 5)
    report(
        note(
            f"The intervals and p-values of {which} invert a test that holds under weak "
            f"identification (effective F = {least:.3g})."
        )
    )
    if least < feeble:
        warn(
            "thin evidence",
            f"The instruments or moments are weak (effective F = {least:.2g}), so the estimates "
            "and "
            f"standard errors of {which} are unreliable, and so is whatever is computed from them.",
            "Report the fit's own intervals, which allow for that.",
        )


def on_bounds(theta: Array, bounds: Ends) -> Array:
    """Which parameters are."""
    return (theta == bounds[0]) | (theta == bounds[1])


def near_bounds(fit: Estimate, bounds: Ends) -> Array:
    """Whose Wald interval crosses a bound. If one is on its bound, all are in doubt."""
    if np.isinf(bounds).all():
        return np.zeros(len(fit.names), dtype=bool)
    low, high = fit.interval_ends(0.05, {}).to_numpy().T
    return (low < bounds[0]) | (high > bounds[1]) | on_bounds(fit.values, bounds).any()


def scale_of(fit: Estimate) -> Array:
    """The covariance, with a stand-in variance for each parameter that has none."""
    cov = fit.noise.cov
    return cov + np.diag((np.diag(cov) == 0) * (sizes_of(fit.values) / 50) ** 2)


def report_boundary(
    names: Collection[str], values: Collection[float], height: float, spare: int = 0
) -> None:
    """Say that some parameters ended on their bounds, at this height with ``spare`` equations."""
    for name, value in zip(names, values, strict=True):
        text = (
            f"{str(name)!r} is on its boundary, {value:g}, so it has an interval but no standard "
            "error, and the others' standard errors take it as known."
        )
        if height > scipy.special.chdtri(spare + 1, UNLIKELY):
            cure = (
                "The data are far from any that it can reach within its bounds, so check the model."
            )
            warn("boundary", text, cure, grave=True)
        else:
            report(note(text, "boundary"))

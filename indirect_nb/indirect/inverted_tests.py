"""Intervals that invert a simulated test, and a check of whether the usual ones will do.

A value is rejected if the observed statistic lies in a tail of those simulated from it. Nothing
is taken to be normal, or to have the same spread at every value.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import scipy

from ..errors import ArgumentError, SimulationError, listed
from ..estimate import Array
from ..estimate.arguments import level
from ..findings import checking, note, report, warn
from ..numerics.linear import inverse
from ..numerics.solver import bounded_step
from .likelihood import Likelihood, standardiser

# Draws in each tail of a test, and behind each placing of the other parameters.
TAIL_DRAWS, PLACING_DRAWS = 25, 100
# In standard errors: how closely an end is found, and how near a draw must be to tie with the
# real data. A tie counts for the value that is tested, as in Clopper and Pearson's interval.
PRECISION, TIE = 0.02, 0.001
# The data may vary this many times as much as the draws before the model is doubted.
MOST_SPREAD = 1.5
# Draws that are this skewed, or this much wider than assumed, earn an interval a closer look. It
# is poor if the test's tails at its two ends, which should add up to 5%, exceed POOR_TAILS.
SKEWED, WIDER, POOR_TAILS, CHECK_DRAWS, MOST_CHECKED = 0.5, 1.15, 0.11, 400, 3
AMPLE_DRAWS = 200
# It is poor too if one tail alone, which should be 2.5%, exceeds this.
POOR_TAIL = 0.08


def _draws_for(alpha: float) -> int:
    return int(np.ceil(2 * TAIL_DRAWS / level(alpha))) - 1


class InvertedTests:
    """The simulated tests of a fit's parameters, one at a time."""

    def __init__(self, likelihood: Likelihood, theta: Array, weight: Array) -> None:
        replicates = likelihood.problem.replicates
        if replicates is None or likelihood.slopes is None:
            raise ArgumentError(
                "This simulated bridge keeps no draws to invert. Use method='profile'."
            )
        self.likelihood, self.theta, self.replicates = likelihood, theta, replicates
        self.white = standardiser(weight)
        self.guide = self.white @ likelihood.slopes @ np.eye(len(theta))[likelihood.free]
        # A parameter on its bound may have no slope there.
        lengths = np.linalg.norm(self.guide, axis=0)
        self.moving = [k for k in likelihood.free if lengths[k] > 0]
        gain = np.zeros(self.guide.T.shape)
        gain[self.moving] = -inverse(self.guide[:, self.moving])
        self.gain, self.spread = gain @ self.white, gain @ gain.T

    def covers(self, k: int) -> bool:
        """Whether the draws can test a parameter."""
        tested = self.replicates.tested
        return k in self.moving and (tested is None or self.likelihood.problem.names[k] in tested)

    def _point(self, k: int, value: float) -> Array:
        """All the parameters, with the others about where they fit best given this value."""
        theta, others = self.theta, [j for j in self.moving if j != k]
        # The model may degenerate on a bound, so the others stop short of theirs.
        low, high = (
            theta + 0.95 * (e - theta) for e in (self.likelihood.lower, self.likelihood.upper)
        )
        errors = np.sqrt(np.diag(self.spread))
        # Far out, the correlations at the estimate are no guide.
        move = np.clip(value - theta[k], -3 * errors[k], 3 * errors[k])
        point = np.clip(theta + self.spread[k] / self.spread[k, k] * move, low, high)
        point[k], errors = value, errors[others]
        for _ in range(4 if others and move else 0):
            gap = self.white @ np.median(self.replicates.at(point, PLACING_DRAWS), axis=0)
            if not np.isfinite(gap).all():
                break
            down, up = (((end - point)[others] / errors).clip(-2, 2) for end in (low, high))
            step = bounded_step(self.guide[:, others] * errors, -gap, down - 1e-12, up + 1e-12)
            point[others] += errors * step
            if np.abs(step).max() < 1:
                break
        return point

    def leads(self, k: int, value: float, count: int) -> Array:
        """How far the real data's estimate is above that of each draw, were ``value`` true.

        NaN if the model cannot be simulated there.
        """
        try:
            return self.replicates.at(self._point(k, value), count) @ self.gain[k]
        except SimulationError:
            if value == self.theta[k]:
                raise
            return np.array([np.nan])

    def interval(self, k: int, alpha: float, error: float) -> tuple[float, float]:
        """The values that the test keeps. ``error`` is the parameter's usual standard error."""
        name, count = self.likelihood.problem.names[k], _draws_for(alpha)
        lost: list[int] = []

        @cache
        def tails(value: float) -> Array:
            leads = self.leads(k, value, count)
            lost.append(count - len(leads) if len(leads) > 1 else 0)
            ends = np.quantile(leads, [alpha / 2, 1 - alpha / 2], method="weibull")
            return ends + np.array([-TIE, TIE]) * np.sqrt(self.spread[k, k])

        own = np.ptp(tails(self.theta[k])) / (2 * scipy.special.ndtri(1 - alpha / 2))
        if self.replicates.comparable and error > MOST_SPREAD * own:
            warn(
                "standard errors",
                f"The real data vary {error / own:.1f} times as much in {name!r} as the simulated "
                "ones, so its inverted interval, which trusts the simulator, is too short.",
                "Simulate a model that fits, with data sets of the real one's size.",
                grave=True,
            )
        low = self._crossing(k, lambda value: float(tails(value)[0]))
        high = self._crossing(k, lambda value: float(tails(value)[1]))
        if max(lost) > TAIL_DRAWS / 5:
            warn(
                "failed replicates",
                f"Up to {max(lost)} of the {count} replicates behind each test of {name!r} failed "
                "and were left out, which can make its interval too short.",
            )
        if low == high:
            warn(
                "boundary",
                f"The simulated test rejects every value of {name!r} within its bounds.",
                "Check the model, or widen the bounds.",
            )
        return low, high

    def _crossing(self, k: int, falling: Callable[[float], float]) -> float:
        """Where a function of the parameter, whose slope is about -1, is zero."""
        inner, scale = float(self.theta[k]), np.sqrt(self.spread[k, k])
        before = falling(inner)
        bound = (self.likelihood.upper if before > 0 else self.likelihood.lower)[k]
        step, edge = np.copysign(max(1.1 * abs(before), 0.2 * scale), before), bound
        for _ in range(40):
            outer = float(min(inner + step, edge, key=lambda end: abs(end - inner)))
            if np.isnan(height := falling(outer)):
                edge, step = outer, (outer - inner) / 2
                if abs(step) < PRECISION * scale:
                    return self._edge(k, inner, bound, scale)
                continue
            if height * before <= 0:
                return scipy.optimize.brentq(falling, inner, outer, xtol=PRECISION * scale)
            far = abs(outer - self.theta[k]) > 10 * scale
            if outer == bound or (far and abs(height) > 0.9 * abs(before)):
                break
            inner, before, step = outer, height, 2 * step if edge == bound else (edge - outer) / 2
            if abs(step) < PRECISION * scale:
                return self._edge(k, inner, bound, scale)
        return float(bound)

    def _edge(self, k: int, last: float, bound: float, scale: float) -> float:
        """The end of an interval that runs into values where the simulator fails."""
        if abs(bound - last) < 4 * PRECISION * scale:
            return float(bound)
        warn(
            "boundary",
            f"The interval of {self.likelihood.problem.names[k]!r} stops at {last:.4g}, beyond "
            "which the model cannot be simulated.",
            "If the model ends there, say so with bounds=.",
        )
        return last

    def pvalue(self, k: int, value: float) -> float:
        """That of the test behind the 95% interval; NaN where the model does not exist."""
        if not self.likelihood.lower[k] <= value <= self.likelihood.upper[k]:
            return np.nan
        leads = self.leads(k, value, _draws_for(0.05))
        if np.isnan(leads).any():
            return np.nan
        tie = TIE * np.sqrt(self.spread[k, k])
        beyond = min(np.sum(leads <= tie), np.sum(leads >= -tie))
        return min(2 * (beyond + 1) / (len(leads) + 1), 1.0)

    def poor(self, wald: Array, errors: Array) -> list[str]:
        """The parameters whose 95% ``wald`` intervals leave out values which the test keeps."""
        leads = self.replicates.in_hand(self.theta) @ self.gain.T
        if len(leads) < 20 or not (suspects := self._suspects(leads, errors)):
            return []
        poor, names = [], self.likelihood.problem.names
        for k in suspects:
            tails = [
                np.mean(side * self.leads(k, end, CHECK_DRAWS) > -TIE * errors[k])
                for side, end in zip((-1, 1), wald[k], strict=True)
                if self.likelihood.lower[k] < end < self.likelihood.upper[k]
            ]
            poor += [names[k]] * bool(sum(tails) > POOR_TAILS or max(tails, default=0) > POOR_TAIL)
        if poor:
            text = (
                "The simulated statistics are far from normal, or change their spread with the "
                f"truth, so the interval and p-value of {listed(poor)} come from simulated tests."
            )
            report(note(text, "curvature"))
        else:
            checking("curvature", "the usual intervals, against the simulated test")
        return poor

    def _suspects(self, leads: Array, errors: Array) -> Sequence[int]:
        """The parameters whose draws look least as the usual interval assumes."""
        scores = {}
        # Few draws often look odd by chance, and the closer look would cost more than the fit.
        slack = np.sqrt(max(1, AMPLE_DRAWS / len(leads)) / len(leads))
        for k in filter(self.covers, range(len(errors))):
            if errors[k] > 0 and (spread := leads[:, k].std()) > 0:
                skewness = abs(scipy.stats.skew(leads[:, k])) / (SKEWED + np.sqrt(6) * slack)
                width = spread / errors[k] / (WIDER + slack)
                # On a flat bridge, it is the draws that are too narrow which give it away.
                scores[k] = max(skewness, width if self.replicates.comparable else 0.7 / width)
        return sorted((k for k in scores if scores[k] > 1), key=lambda k: -scores[k])[:MOST_CHECKED]

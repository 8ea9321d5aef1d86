"""Tests and intervals from the rise in H or from simulation, and when they replace Wald's.

Wald's interval is the default: in docs/calibration.md it covers better than the profile, even
after a large correction. It is replaced near a bound, where a bridge finds that it fails, and where
it takes in a zero that the data reject.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import scipy

from ..aliases import Hypothesis, ParameterFunction
from ..core.arguments import is_named, level
from ..core.estimate import Estimate
from ..core.hypotheses import OtherInterval, critical_values, named_function, whitener
from ..core.summary import TestResult
from ..core.weighting import standardiser
from ..errors import ArgumentError, IndirectError, SimulationError, listed
from ..findings import checking, collect_findings, note, report, separation_in, warn
from ..models.estimating_functions import null_values
from ..numerics.descent import sizes_of
from ..numerics.linear import Array, inverse
from ..numerics.solver import Solution, bounded_step
from .likelihood import Likelihood

# The draws that show how a simulated statistic's spread changes along a profile.
SPREAD_DRAWS = 200


@dataclass(frozen=True)
class Minimum:
    """Where H is least.

    Attributes
    ----------
    likelihood, interior : Likelihood
        The second also holds the parameters that ended on a bound.
    theta : array
        The parameters as the bridge's problem takes them, nuisances included.
    weight : array
        The covariance that defines H.
    height : float
    found : dict
        Ends and p-values. The summary, the ratios and the plots all ask for the same slow ones.
    """

    likelihood: Likelihood
    interior: Likelihood
    theta: Array
    weight: Array
    height: float
    found: dict[tuple[object, ...], Any] = field(default_factory=dict)

    @property
    def at_boundary(self) -> tuple[str, ...]:
        """The parameters that ended on a bound."""
        pinned = (k for k in self.interior.held if k not in self.likelihood.held)
        return tuple(self.likelihood.problem.names[k] for k in pinned)


class Profiles:
    """The tests and intervals of one adjusted fit.

    Attributes
    ----------
    minimum : Minimum
    chosen : dict
        The kind that the bridge chose for each parameter whose Wald interval it found wanting.
    """

    def __init__(self, fit: Estimate, minimum: Minimum, chosen: Mapping[str, str]) -> None:
        self.fit, self.minimum, self.chosen = fit, minimum, chosen
        self.likelihood, self.names = minimum.likelihood, fit.names

    def lr_test(self, hypothesis: Hypothesis) -> TestResult:
        """See :meth:`IndirectFit.lr_test`."""
        likelihood, name = self.likelihood, "Indirect likelihood-ratio test"
        if self.fit.scale.shares is not None:
            # H is quadratic in shares, and singular in them all.
            return self.fit.wald_test(hypothesis)
        if callable(hypothesis):
            penalty = self._penalty(hypothesis)
            part, centre, floor = self._reference([])
            rise = part.lowest(centre, self.minimum.weight, penalty)[0] - floor
            return self.fit.transform(hypothesis).referred(name, max(rise, 0.0))
        given = hypothesis if is_named(hypothesis) else null_values(self.fit, hypothesis)
        null = likelihood.read_values(given, "The null value of")
        if not null or set(null) & set(likelihood.held):
            raise ArgumentError("Test at least one parameter, and none that is held fixed.")
        tested, rise = self.fit.subset([self.names[k] for k in null]), self._rise(null)
        result = tested.referred(name, rise)
        edges = sum(
            value in (likelihood.lower[k], likelihood.upper[k]) for k, value in null.items()
        )
        if edges == 1 and rise > 1e-8:
            fewer = len(null) - 1
            tail = tested.referred(name, rise, fewer).pvalue if fewer else 0.0
            result.pvalue = (result.pvalue + tail) / 2
            kind = "chi-squares" if tested.t_df is None else "F distributions"
            result.reference = f"equal mixture of {kind} on {fewer} and {len(null)} df"
        elif edges > 1:
            result.reference = (
                f"{result.reference}, which is conservative with several values on bounds"
            )
        return result

    def _rise(self, null: Mapping[int, float], updating: bool = False) -> float:
        part, centre, floor = self._reference(list(null))
        part = replace(part, updating=updating).holding(null)
        return max(part.lowest(centre, self.minimum.weight)[0] - floor, 0.0)

    def _reference(self, asked: list[int]) -> tuple[Likelihood, Array, float]:
        """The likelihood for questions about some parameters, with its minimiser and minimum.

        An equation set aside at a boundary returns only for questions about that boundary.
        """
        interior = self.minimum.interior
        if interior.rows is None:
            own = (
                replace(self.likelihood, rescaled=self._rescaled)
                if self.likelihood.problem.scouting
                else self.likelihood
            )
            return own, self.minimum.theta, self.minimum.height
        part = self.likelihood if set(asked) & set(interior.held) else interior
        floor, found = part.lowest(self.minimum.theta, self.minimum.weight)
        return part, found.x, floor

    def _rescaled(self, found: Solution, height: float) -> float:
        """A rise over the growth in the draws' variance, along the way that their mean moved."""
        minimum, replicates = self.minimum, self.likelihood.problem.replicates
        assert replicates is not None
        if (key := ("draws",)) not in minimum.found:
            own = replicates.at(minimum.theta, SPREAD_DRAWS)
            minimum.found[key] = own, replicates.in_hand(minimum.theta).mean(axis=0)
        (here, centre), rise = minimum.found[key], height - minimum.height
        axis = np.linalg.solve(minimum.weight, found.residual - centre)

        def variance(draws: Array) -> float:
            """Only that on the side of the real data, so that the other tail does not count."""
            return float(np.mean((draws @ axis - (draws @ axis).mean()).clip(max=0) ** 2))

        with contextlib.suppress(SimulationError):
            if rise > 0.1 and (there := variance(replicates.at(found.x, SPREAD_DRAWS))) > 0:
                # A smaller spread comes with a skewness that this misses, so it is half believed.
                ratio = variance(here) / there
                return minimum.height + rise * min(ratio, np.sqrt(ratio))
        return height

    def _penalty(self, constraint: ParameterFunction) -> Callable[[Array], Array]:
        """Equations so precise that minimising H must satisfy them."""
        function, labels, _ = named_function(constraint, self.names, self.fit.values, None)
        cov = self.fit.transform(constraint).noise.cov
        white = 1e3 * whitener(cov, labels, "The covariance of the restrictions")
        problem = self.likelihood.problem
        return lambda theta: white @ function(problem.to_reported(theta)[: len(self.names)])

    def other_intervals(self, interval: str = "auto") -> Mapping[str, OtherInterval]:
        """Those that take the place of Wald's, by parameter."""
        if interval == "wald" or self.fit.scale.shares is not None:
            return {}
        problem = self.likelihood.problem
        kinds = dict.fromkeys(self.names, interval)
        if interval == "auto":
            # A simulated profile is slow, and no better than Wald's interval inside the bounds.
            near = (
                self.minimum.at_boundary
                if problem.batches
                else self._near_bounds() + self._hidden_by_the_bend()
            )
            kinds = dict.fromkeys(near, "inversion" if problem.batches else "profile")
            kinds |= self.chosen
        chosen = {k: kinds[name] for k, name in enumerate(self.names) if name in kinds}
        tested = [k for k in chosen if problem.batches and chosen[k] == "inversion"]
        simulated = self._by_simulation(tested, interval != "auto") if tested else {}
        return {
            self.names[k]: self._remembered(
                k,
                kind,
                partial(self.ends, k, kind == "inversion"),
                partial(self._profile_pvalue, k, kind == "inversion"),
            )
            for k, kind in chosen.items()
            if k not in tested
        } | simulated

    def _near_bounds(self) -> list[str]:
        """The parameters that are on a bound, or whose 95% Wald interval would cross one."""
        likelihood, size = self.likelihood, len(self.names)
        bounds = np.sort(
            [likelihood.problem.to_reported(e) for e in (likelihood.lower, likelihood.upper)],
            axis=0,
        )
        if np.isinf(bounds).all():
            return []
        ends = self.fit.interval_ends(0.05, {}).to_numpy()
        crosses = (ends[:, 0] < bounds[0, :size]) | (ends[:, 1] > bounds[1, :size])
        return [
            n
            for n, out in zip(self.names, crosses, strict=True)
            if out or n in self.minimum.at_boundary
        ]

    def _hidden_by_the_bend(self) -> list[str]:
        """The parameters whose 95% Wald interval holds 0, though the rise in H rejects that.

        A large correction inflates the standard error with the estimate, and leaves the evidence
        against zero as it was.
        """
        # With separation, H has no lowest point along any profile.
        if self.likelihood.problem.only_reweights or separation_in(self.fit.findings):
            return []
        if (key := ("hidden", self.fit.sampling.df)) not in self.minimum.found:
            critical, sizes = (
                critical_values(0.05, self.fit.parameter_df),
                np.abs(self.fit.tests_of(0.0, {})[0]),
            )
            near = np.flatnonzero((sizes > critical / 3) & (sizes < critical)).tolist()
            self.minimum.found[key] = [
                self.names[k] for k in near if self._rejects_zero(k, critical[k])
            ]
        return list(self.minimum.found[key])

    def _rejects_zero(self, k: int, critical: float) -> bool:
        part, theta = self.minimum.interior, self.minimum.theta
        if (
            part.guide is None
            or part.rows is not None
            or k not in part.free
            or part.problem.exponents[k] != 1
        ):
            return False
        # H at any one point that has the zero is cheap, and the profile is no higher.
        spread = part.spread()[k]
        with np.errstate(all="ignore"), contextlib.suppress(IndirectError):
            residual = part.problem.residual(theta - spread / spread[k] * theta[k])
            below = part.height(residual, self.minimum.weight) - self.minimum.height < critical**2
            return not below and self._profile_pvalue(k, False, 0.0) < 0.05
        return False

    def _remembered(
        self,
        k: int,
        kind: str,
        ends: Callable[[float], tuple[float, float]],
        pvalue: Callable[[float], float],
    ) -> OtherInterval:
        def recall(function: Callable[[float], Any], what: str, argument: float) -> Any:
            if (key := (k, kind, what, argument, self.fit.sampling.df)) not in self.minimum.found:
                with collect_findings() as findings:
                    self.minimum.found[key] = function(argument), findings
            report(*self.minimum.found[key][1])
            return self.minimum.found[key][0]

        slow = bool(self.likelihood.problem.batches)
        return OtherInterval(
            kind, partial(recall, ends, "ends"), partial(recall, pvalue, "p"), slow
        )

    def ends(self, k: int, updating: bool, alpha: float) -> tuple[float, float]:
        """The profile interval of the parameter at position ``k``."""
        problem, theta = self.likelihood.problem, self.minimum.theta
        critical, power = self.fit.critical_value(alpha, self.names[k]), problem.exponents[k]
        ends = np.full(2, theta[k])
        with np.errstate(all="ignore"):
            if k in self.likelihood.free:
                step = critical * abs(
                    power * self.fit.values[k] ** (power - 1) * self.fit.bse.iloc[k]
                )
                step = step if step > 0 else 0.01 * (abs(problem.start[k] - theta[k]) or 1.0)
                if problem.scouting:
                    # At a fold, or on a bound, the standard error is no guide.
                    size = sizes_of(theta, problem.start)[k]
                    step = min(step if self.fit.bse.iloc[k] > 0 else size / 20, size / 2)
                part, centre, floor = self._reference([k])
                part, level = replace(part, updating=updating), floor + critical**2
                for side, sign in enumerate((-1, 1)):
                    ends[side] = part.profile_end(
                        centre, self.minimum.weight, k, sign * step, floor, level
                    )
            low, high = (ends ** (1 / power))[:: int(np.sign(power))]
        return float(low), float(high)

    def _profile_pvalue(self, k: int, updating: bool, null: float) -> float:
        """Two-sided even on a bound, as the interval is; ``lr_test`` halves it there."""
        if k not in self.likelihood.free:
            return np.nan
        try:
            with np.errstate(all="ignore"):
                rise = self._rise(self.likelihood.read_values({self.names[k]: null}, ""), updating)
        except IndirectError:
            return np.nan
        return float(2 * scipy.special.stdtr(self.fit.parameter_df[k], -np.sqrt(rise)))

    def _by_simulation(self, chosen: list[int], asked: bool) -> dict[str, OtherInterval]:
        tests = InvertedTests(self.likelihood, self.minimum.theta, self.minimum.weight)
        if objection := tests.replicates.objection():
            if asked:
                raise ArgumentError(f"The simulated test does not apply. {objection}")
            return {}
        if asked and (rest := [k for k in self.likelihood.free if not tests.covers(k)]):
            names = listed(self.names[k] for k in rest)
            report(note(f"The draws cannot test {names}, whose intervals are Wald's."))

        def ends(k: int, alpha: float) -> tuple[float, float]:
            with tests.replicates.workers.reopened("Inverting the test"):
                return tests.interval(k, alpha, self.fit.bse.iloc[k])

        def pvalue(k: int, null: float) -> float:
            with tests.replicates.workers.reopened("Simulating the test"):
                return tests.pvalue(k, null)

        return {
            self.names[k]: self._remembered(k, "inversion", partial(ends, k), partial(pvalue, k))
            for k in filter(tests.covers, chosen)
        }

    def poorly_covered(self, executor: Executor | None) -> dict[str, str]:
        """The parameters whose Wald intervals a simulated bridge shows to be poor, and the cure."""
        tests = InvertedTests(self.likelihood, self.minimum.theta, self.minimum.weight)
        wald = self.fit.interval_ends(0.05, {}).to_numpy()
        with tests.replicates.workers.reopened("Checking the intervals", executor):
            kinds = dict.fromkeys(
                self._bent(tests) if self.likelihood.problem.scouting else (), "profile"
            )
            if not tests.replicates.objection():
                errors = self.fit.bse.mask(self.fit.bse.index.isin(list(kinds)))
                kinds |= dict.fromkeys(tests.poor(wald, errors.to_numpy()), "inversion")
        return kinds

    def _bent(self, tests: InvertedTests) -> list[str]:
        """Those along whose interval the bridge is far from straight, or meets a bound."""
        free = self.likelihood.free
        stuck = self.minimum.at_boundary or (
            len(self.minimum.weight) == len(free) and self.minimum.height
        )
        bent = [self.names[k] for k in free if stuck or tests.bends(k)]
        if len(free) == 1 and self.minimum.at_boundary and tests.covers(free[0]):
            return []
        if bent:
            text = (
                "The bridge is far from straight within the usual interval, or meets a bound, so "
                f"the interval and p-value of {listed(bent)} follow the rise in H."
            )
            report(note(text, "curvature"))
        return bent


# --------------------------------------------------------------------------------------------------
# Intervals that invert a simulated test, and a check of whether the usual ones will do.
#
# A value is rejected if the observed statistic lies in a tail of those simulated from it. Nothing
# is taken to be normal, or to have the same spread at every value.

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
# A bridge bends if it is so many standard errors from its tangent at an interval's ends. That is
# judged from these numbers of draws in turn.
BENT, BEND_DRAWS = 0.45, (4, 30)
# A slope that changes with the other parameters does harm at a smaller size, by this factor.
TWISTED = 1.6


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
        self._drawn = cache(
            lambda point, count: replicates.at(np.array(point), count) @ self.white.T
        )

    def covers(self, k: int) -> bool:
        """Whether the draws can test a parameter."""
        tested = self.replicates.tested
        return k in self.moving and (tested is None or self.likelihood.problem.names[k] in tested)

    def bends(self, k: int) -> bool:
        """Whether the bridge leaves its tangent along a parameter's usual interval.

        It is followed with the others a standard error to each side, as they may change its slope.
        The draws' own second differences say how sure the answer is, so a few often settle it.
        """
        theta, likelihood, error = self.theta, self.likelihood, np.sqrt(self.spread[k, k])
        move, others = self.spread[k] / error, [j for j in self.moving if j != k]
        given = (self.spread - np.outer(move, move))[np.ix_(others, others)]
        aside, sizes = np.zeros(len(theta)), np.sqrt(np.diag(self.spread))[others]
        lengths, axes = np.linalg.eigh(given / np.outer(sizes, sizes))
        aside[others] = (
            sizes * (axes * lengths.clip(0) ** 0.5 @ axes.T).sum(axis=1) / np.sqrt(len(others) or 1)
        )
        ends = theta + 1.96 * np.array([move, -move])
        if (ends[:, k] < likelihood.lower[k]).any() or (ends[:, k] > likelihood.upper[k]).any():
            return True
        points = np.array([*(ends + aside), *(ends - aside)][: 4 if others else 2])
        inside = points.clip(likelihood.lower, likelihood.upper)
        # Where another parameter's bound is in the way, its tangent stands in for the bridge.
        lost = (points - inside) @ self.guide.T
        if np.linalg.norm(lost, axis=1).max() > 1:
            return True
        for count in BEND_DRAWS:
            try:
                samples = [self._drawn(tuple(point), count) for point in (theta, *inside)]
            except SimulationError:
                return True
            centre, *around = (own[: min(map(len, samples))] for own in samples)
            gaps = np.array(around) + lost[:, None] - centre
            bends = [gaps.mean(axis=0)]
            if others:
                # Only a change in its own estimate matters, of all that the others do.
                own = self.gain[k] @ np.linalg.inv(self.white) / error
                bends.append(TWISTED * (gaps[0] - gaps[1] - gaps[2] + gaps[3]) @ own[:, None] / 4)
            noises = np.array([own.var(axis=0, ddof=1).sum() / len(own) for own in bends])
            sizes = np.sqrt(([(own.mean(axis=0) ** 2).sum() for own in bends] - noises).clip(0))
            doubts = np.sqrt(noises / [own.shape[1] for own in bends]) * 2
            if (sizes - doubts > BENT).any() or (sizes + doubts < BENT).all():
                break
        return bool((sizes > BENT).any())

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
                standard = (leads[:, k] - leads[:, k].mean()) / spread
                skewness = abs(standard @ standard**2) / len(leads) / (SKEWED + np.sqrt(6) * slack)
                width = spread / errors[k] / (WIDER + slack)
                # On a flat bridge, it is the draws that are too narrow which give it away.
                scores[k] = max(skewness, width if self.replicates.comparable else 0.7 / width)
        return sorted((k for k in scores if scores[k] > 1), key=lambda k: -scores[k])[:MOST_CHECKED]

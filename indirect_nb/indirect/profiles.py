"""Tests and intervals from the rise in H, and when to prefer them to Wald's."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor

import numpy as np
import pandas as pd

from ..aliases import Hypothesis, Interval, Names, ParameterFunction
from ..equations.score_tests import null_values
from ..errors import ArgumentError, IndirectError, check_choice, listed
from ..estimate import Array, Estimate, TestResult
from ..estimate.arguments import is_named, positions
from ..estimate.hypotheses import named_function, whitener
from ..estimate.intervals import OtherInterval
from ..estimate.recording import inherits_findings
from ..findings import collect_findings, inform
from .inverted_tests import InvertedTests
from .likelihood import Likelihood


class Profiles(Estimate):
    """The part of an :class:`~indirect_nb.IndirectFit` that follows its likelihood."""

    likelihood: Likelihood
    H: float
    at_boundary: tuple[str, ...] = ()
    _theta: Array
    _weight: Array
    _interior: Likelihood
    # The summary, the ratios and the plots all ask for these, which are slow to find.
    _profiles: dict[tuple[str, float], tuple[float, float]]
    _tests: dict[tuple[str, int | None], TestResult]

    @inherits_findings
    def lr_test(self, hypothesis: Hypothesis | None = None, /, **values: float) -> TestResult:
        """The indirect likelihood-ratio test: the rise in H under restrictions.

        It is referred to a chi-square or, if the fit's intervals use t, to F.

        Parameters
        ----------
        hypothesis : dict, str, list of str or callable
            Values for some or all parameters; parameters or terms that are zero; or a function
            of ``theta`` that is zero. If one value lies on a bound, such as ``sigma = 0``, the
            reference is an equal mixture of two chi-squares.
        **values
            The same as a dict.

        Examples
        --------
        >>> naive = inb.glm("tumors ~ treated", inb.datasets.rats(), family="poisson")
        >>> inb.adjust(naive, inb.bridges.RandomEffect()).lr_test("treated").pvalue < 0.001
        True
        """
        if (hypothesis is None) == (not values):
            raise ArgumentError("Give one hypothesis, such as lr_test({'treated': 0}).")
        likelihood, name = self.likelihood, "Indirect likelihood-ratio test"
        if self.scale.shares is not None:
            # H is quadratic in shares, and singular in them all.
            return self.wald_test(values or hypothesis)
        if callable(hypothesis):
            penalty = self._penalty(hypothesis)
            part, centre, floor = self._reference([])
            rise = part.lowest(centre, self._weight, penalty)[0] - floor
            return TestResult.referred(name, max(rise, 0.0), len(penalty(self._theta)), self.t_df)
        given = values or (hypothesis if is_named(hypothesis) else null_values(self, hypothesis))
        null = likelihood.read_values(given, "The null value of")
        if not null or set(null) & set(likelihood.held):
            raise ArgumentError("Test at least one parameter, and none that is held fixed.")
        part, centre, floor = self._reference(list(null))
        rise = max(part.holding(null).lowest(centre, self._weight)[0] - floor, 0.0)
        result = TestResult.referred(name, rise, len(null), self.t_df)
        edges = sum(
            value in (likelihood.lower[k], likelihood.upper[k]) for k, value in null.items()
        )
        if edges == 1 and rise > 1e-8:
            fewer = len(null) - 1
            tail = TestResult.referred(name, rise, fewer, self.t_df).pvalue if fewer else 0.0
            result.pvalue = (result.pvalue + tail) / 2
            kind = "chi-squares" if self.t_df is None else "F distributions"
            result.reference = f"equal mixture of {kind} on {fewer} and {len(null)} df"
        elif edges > 1:
            result.reference = (
                f"{result.reference}, which is conservative with several values on bounds"
            )
        return result

    def _reference(self, asked: list[int]) -> tuple[Likelihood, Array, float]:
        """The likelihood for questions about some parameters, with its minimiser and minimum.

        An equation set aside at a boundary returns only for questions about that boundary.
        """
        interior = self._interior
        if interior.rows is None:
            return self.likelihood, self._theta, self.H
        part = self.likelihood if set(asked) & set(interior.held) else interior
        floor, found = part.lowest(self._theta, self._weight)
        return part, found.x, floor

    def _penalty(self, constraint: ParameterFunction) -> Callable[[Array], Array]:
        """Equations so precise that minimising H must satisfy them."""
        function, labels, _ = named_function(constraint, self.names, self.values, None)
        cov = self.transform(constraint).noise.cov
        white = 1e3 * whitener(cov, labels, "The covariance of the restrictions")
        problem = self.likelihood.problem
        return lambda theta: white @ function(problem.to_reported(theta)[: len(self.names)])

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Confidence intervals at level ``1 - alpha``.

        Parameters
        ----------
        alpha : float
        method : {"wald", "profile", "inversion"}
            ``"profile"`` inverts :meth:`lr_test`. It follows the
            bridge's curvature, respects bounds, and exists for an estimate on a boundary.
            ``"inversion"``, for a simulated bridge, keeps the values whose simulated statistics
            surround the observed one. It holds when the statistic is far from normal.
        """
        check_choice("method", method, ("wald", "profile", "inversion"))
        if method == "inversion":
            return self.inversion_intervals(self.names, alpha)
        return self._intervals(alpha, method)

    @inherits_findings
    def _intervals(self, alpha: float, method: str) -> pd.DataFrame:
        if method == "wald":
            return super().conf_int(alpha)
        ends = [self.profile_interval(name, alpha) for name in self.names]
        return pd.DataFrame(ends, self.names, ["lower", "upper"])

    def inversion_intervals(self, parameters: Names, alpha: float = 0.05) -> pd.DataFrame:
        """Those of ``conf_int(method="inversion")``, for only some parameters, which is quicker.

        Examples
        --------
        >>> naive = inb.glm("HG ~ EH", inb.datasets.endometrial(), "binomial")
        >>> inb.bias_correct(naive).inversion_intervals("EH").round().to_numpy().tolist()
        [[-5.0, -2.0]]
        """
        # These are the cure, so the doubt about the usual intervals is not handed on.
        rest = tuple(f for f in self.findings if f.cure.value != "inversion")
        return Profiles._inverted(self.with_details(findings=rest), parameters, alpha)

    @inherits_findings
    def _inverted(self, parameters: Names, alpha: float) -> pd.DataFrame:
        tests = InvertedTests(self.likelihood, self._theta, self._weight)
        if objection := tests.replicates.objection():
            raise ArgumentError(f"The simulated test does not apply. {objection}")
        chosen = positions(self.names, parameters)
        table = super().conf_int(alpha).iloc[chosen].copy()
        with tests.replicates.workers.reopened("Inverting the test"):
            for row, k in enumerate(chosen):
                if tests.covers(k):
                    table.iloc[row] = tests.interval(k, alpha, self.bse.iloc[k])
        if rest := [
            self.names[k] for k in chosen if k in self.likelihood.free and not tests.covers(k)
        ]:
            inform("method", f"The draws cannot test {listed(rest)}, whose intervals are Wald's.")
        return table

    def _doubt_intervals(self, executor: Executor | None) -> None:
        """Warn if a simulated bridge's draws show that the usual intervals are poor."""
        tests = InvertedTests(self.likelihood, self._theta, self._weight)
        if not tests.replicates.objection():
            with tests.replicates.workers.reopened("Checking the intervals", executor):
                tests.doubt_usual(self.conf_int().to_numpy(), self.bse.to_numpy())

    def profile_interval(self, parameter: str, alpha: float = 0.05) -> tuple[float, float]:
        """One parameter's profile interval. An end is infinite if H never rises far enough."""
        if self.scale.shares is not None:
            low, high = self.conf_int(alpha).iloc[positions(self.names, [parameter])[0]]
            return low, high
        (k,), problem, theta = (
            positions(self.names, [parameter]),
            self.likelihood.problem,
            self._theta,
        )
        critical, power, ends = (
            self.critical_value(alpha),
            problem.exponents[k],
            np.full(2, theta[k]),
        )
        with np.errstate(all="ignore"):
            if k in self.likelihood.free:
                step = critical * abs(power * self.values[k] ** (power - 1) * self.bse.iloc[k])
                step = step if step > 0 else 0.01 * (abs(problem.start[k] - theta[k]) or 1.0)
                part, centre, floor = self._reference([k])
                for side, sign in enumerate((-1, 1)):
                    level = floor + critical**2
                    ends[side] = part.profile_end(centre, self._weight, k, sign * step, level)
            low, high = (ends ** (1 / power))[:: int(np.sign(power))]
        return float(low), float(high)

    def lopsided(
        self, alpha: float = 0.05, among: Names | None = None
    ) -> dict[str, tuple[float, float]]:
        """The profile intervals that differ much from the Wald ones, by parameter.

        Much is a quarter of the Wald interval's half width, at either end. Simulated bridges are
        too slow to be examined.
        """
        interior, wald, found = self._interior, self.conf_int(alpha).to_numpy(), {}
        if (
            interior.problem.batches
            or self.scale.shares
            or interior.guide is None
            or not interior.free
        ):
            return {}
        spread = interior.spread()
        for k in positions(self.names, self.names if among is None else among):
            if k in interior.free and not self._looks_straight(k, wald[k], spread, alpha):
                if (key := (self.names[k], self.critical_value(alpha))) not in self._profiles:
                    with collect_findings():
                        self._profiles[key] = self.profile_interval(self.names[k], alpha)
                if (np.abs(self._profiles[key] - wald[k]) > np.ptp(wald[k]) / 8).any():
                    found[self.names[k]] = self._profiles[key]
        return found

    def _looks_straight(self, k: int, ends: Array, spread: Array, alpha: float) -> bool:
        """Whether H at the Wald ends is about what a linear bridge would give."""
        part, theta = self._interior, self._theta
        if part.rows is not None or (part.problem.exponents[k] != 1 and ends[0] <= 0):
            return False
        for end in ends ** part.problem.exponents[k]:
            point = theta + spread[k] / spread[k, k] * (end - theta[k])
            if (point < part.lower).any() or (point > part.upper).any():
                return False
            with np.errstate(all="ignore"):
                rise = part.height(part.problem.residual(point), self._weight) - self.H
            if not 0.75 < rise / self.critical_value(alpha) ** 2 < 1.4:
                return False
        return True

    def _other_intervals(
        self, alpha: float, interval: Interval, names: Sequence[str]
    ) -> Mapping[str, OtherInterval]:
        ends: dict[str, tuple[float, float]] = {}
        if interval == "profile" and self.scale.shares is None:
            ends = {name: self.profile_interval(name, alpha) for name in names}
        elif interval == "auto" and names:
            # As in the summary, a profile that cannot be followed leaves Wald's interval.
            with contextlib.suppress(IndirectError), collect_findings():
                ends = self.lopsided(alpha, list(names))
                slow = self.likelihood.problem.batches
                for name in () if slow else set(self.at_boundary) & set(names):
                    ends[name] = self.profile_interval(name, alpha)
        return {
            n: OtherInterval("profile", *own, *self._test_of_zero(n)) for n, own in ends.items()
        }

    def _test_of_zero(self, name: str) -> tuple[float, float]:
        """The signed root of the rise in H, and its p-value; NaN if zero cannot be tested."""
        if (key := (name, self.t_df)) not in self._tests:
            try:
                self._tests[key] = self.lr_test({name: 0.0})
            except IndirectError:
                return np.nan, np.nan
        test = self._tests[key]
        return float(np.sign(self.params[name]) * np.sqrt(test.statistic)), test.pvalue

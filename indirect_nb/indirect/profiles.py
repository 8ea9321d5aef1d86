"""Tests and intervals from the rise in H or from simulation, and when they replace Wald's.

Wald's interval is the default: in docs/calibration.md it covers better than the profile, even
after a large correction. It is replaced near a bound, where a bridge finds that it fails, and where
it takes in a zero that the data reject.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from ..aliases import Hypothesis, Names, ParameterFunction
from ..equations.score_tests import null_values
from ..errors import ArgumentError, IndirectError, check_choice, listed
from ..estimate import Array, Estimate, TestResult
from ..estimate.arguments import is_named, positions
from ..estimate.hypotheses import named_function, whitener
from ..estimate.intervals import OtherInterval
from ..estimate.recording import inherits_findings
from ..estimate.values import critical_values
from ..findings import collect_findings, note, report
from .inverted_tests import InvertedTests
from .likelihood import Likelihood


class Profiles(Estimate):
    """The part of an :class:`~indirect_nb.IndirectFit` that follows its likelihood."""

    likelihood: Likelihood
    H: float
    at_boundary: tuple[str, ...] = ()
    # What the bridge chose for the parameters whose Wald intervals it found wanting.
    interval_kinds: Mapping[str, str] = {}
    _theta: Array
    _weight: Array
    _interior: Likelihood
    # The summary, the ratios and the plots all ask for the same ends, which are slow to find.
    _found: dict[tuple[object, ...], Any]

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
            return self.transform(hypothesis).referred(name, max(rise, 0.0))
        given = values or (hypothesis if is_named(hypothesis) else null_values(self, hypothesis))
        null = likelihood.read_values(given, "The null value of")
        if not null or set(null) & set(likelihood.held):
            raise ArgumentError("Test at least one parameter, and none that is held fixed.")
        tested, rise = self.subset([self.names[k] for k in null]), self._rise(null)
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
        return max(part.lowest(centre, self._weight)[0] - floor, 0.0)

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

    @inherits_findings
    def conf_int(self, alpha: float = 0.05, method: str = "auto") -> pd.DataFrame:
        """Confidence intervals at level ``1 - alpha``.

        Parameters
        ----------
        alpha : float
        method : {"auto", "wald", "profile", "inversion"}
            ``"auto"`` is the fit's own interval, which its tables, plots and p-values share.
            ``"profile"`` inverts :meth:`lr_test`. It respects bounds, and exists for an estimate
            on one. ``"inversion"`` also finds the noise afresh at each value. For a simulated
            bridge it keeps the values whose simulated statistics surround the observed one.
        """
        check_choice("method", method, ("auto", "wald", "profile", "inversion"))
        return self._ends(alpha, self.other_intervals(method))

    @inherits_findings
    def inversion_intervals(self, parameters: Names, alpha: float = 0.05) -> pd.DataFrame:
        """Those of ``conf_int(method="inversion")``, for only some parameters, which is quicker.

        Examples
        --------
        >>> naive = inb.glm("HG ~ EH", inb.datasets.endometrial(), "binomial")
        >>> inb.bias_correct(naive).inversion_intervals("EH").round().to_numpy().tolist()
        [[-5.0, -2.0]]
        """
        names = [self.names[k] for k in positions(self.names, parameters)]
        others = {n: own for n, own in self.other_intervals("inversion").items() if n in names}
        return self._ends(alpha, others).loc[names]

    def profile_interval(self, parameter: str, alpha: float = 0.05) -> tuple[float, float]:
        """One parameter's profile interval. An end is infinite if H never rises far enough."""
        (k,) = positions(self.names, [parameter])
        if self.scale.shares is not None:
            low, high = self.conf_int(alpha).iloc[k]
            return low, high
        return self._profile_ends(k, False, alpha)

    def other_intervals(self, interval: str = "auto") -> Mapping[str, OtherInterval]:
        """Those that take the place of Wald's, by parameter."""
        if interval == "wald" or self.scale.shares is not None:
            return {}
        problem = self.likelihood.problem
        kinds = dict.fromkeys(self.names, interval)
        if interval == "auto":
            # A simulated profile is slow, and no better than Wald's interval inside the bounds.
            near = (
                self.at_boundary
                if problem.batches
                else self._near_bounds() + self._hidden_by_the_bend()
            )
            kinds = dict.fromkeys(near, "inversion" if problem.batches else "profile")
            kinds |= self.interval_kinds
        chosen = {k: kinds[name] for k, name in enumerate(self.names) if name in kinds}
        if problem.batches and "inversion" in chosen.values():
            return self._by_simulation(list(chosen), interval != "auto")
        return {
            self.names[k]: self._remembered(
                k,
                kind,
                partial(self._profile_ends, k, kind == "inversion"),
                partial(self._profile_pvalue, k, kind == "inversion"),
            )
            for k, kind in chosen.items()
        }

    def _near_bounds(self) -> list[str]:
        """The parameters that are on a bound, or whose 95% Wald interval would cross one."""
        likelihood, size = self.likelihood, len(self.names)
        bounds = np.sort(
            [likelihood.problem.to_reported(e) for e in (likelihood.lower, likelihood.upper)],
            axis=0,
        )
        if np.isinf(bounds).all():
            return []
        ends = self._ends(0.05, {}).to_numpy()
        crosses = (ends[:, 0] < bounds[0, :size]) | (ends[:, 1] > bounds[1, :size])
        return [
            n for n, out in zip(self.names, crosses, strict=True) if out or n in self.at_boundary
        ]

    def _hidden_by_the_bend(self) -> list[str]:
        """The parameters whose 95% Wald interval holds 0, though the rise in H rejects that.

        A large correction inflates the standard error with the estimate, and leaves the evidence
        against zero as it was.
        """
        if (key := ("hidden", self.sampling.df)) not in self._found:
            critical, sizes = (
                critical_values(0.05, self.parameter_df),
                np.abs(self.tests_of(0.0, {})[0]),
            )
            near = np.flatnonzero((sizes > critical / 3) & (sizes < critical)).tolist()
            self._found[key] = [self.names[k] for k in near if self._rejects_zero(k, critical[k])]
        return list(self._found[key])

    def _rejects_zero(self, k: int, critical: float) -> bool:
        part, theta = self._interior, self._theta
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
            below = part.height(residual, self._weight) - self.H < critical**2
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
            if (key := (k, kind, what, argument, self.sampling.df)) not in self._found:
                with collect_findings() as findings:
                    self._found[key] = function(argument), findings
            report(*self._found[key][1])
            return self._found[key][0]

        slow = bool(self.likelihood.problem.batches)
        return OtherInterval(
            kind, partial(recall, ends, "ends"), partial(recall, pvalue, "p"), slow
        )

    def _profile_ends(self, k: int, updating: bool, alpha: float) -> tuple[float, float]:
        problem, theta = self.likelihood.problem, self._theta
        critical, power = self.critical_value(alpha, self.names[k]), problem.exponents[k]
        ends = np.full(2, theta[k])
        with np.errstate(all="ignore"):
            if k in self.likelihood.free:
                step = critical * abs(power * self.values[k] ** (power - 1) * self.bse.iloc[k])
                step = step if step > 0 else 0.01 * (abs(problem.start[k] - theta[k]) or 1.0)
                part, centre, floor = self._reference([k])
                part, level = replace(part, updating=updating), floor + critical**2
                for side, sign in enumerate((-1, 1)):
                    ends[side] = part.profile_end(centre, self._weight, k, sign * step, level)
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
        return float(2 * scipy.special.stdtr(self.parameter_df[k], -np.sqrt(rise)))

    def _by_simulation(self, chosen: list[int], asked: bool) -> Mapping[str, OtherInterval]:
        tests = InvertedTests(self.likelihood, self._theta, self._weight)
        if objection := tests.replicates.objection():
            if asked:
                raise ArgumentError(f"The simulated test does not apply. {objection}")
            return {}
        if asked and (rest := [k for k in self.likelihood.free if not tests.covers(k)]):
            names = listed(self.names[k] for k in rest)
            report(note(f"The draws cannot test {names}, whose intervals are Wald's."))

        def ends(k: int, alpha: float) -> tuple[float, float]:
            with tests.replicates.workers.reopened("Inverting the test"):
                return tests.interval(k, alpha, self.bse.iloc[k])

        def pvalue(k: int, null: float) -> float:
            with tests.replicates.workers.reopened("Simulating the test"):
                return tests.pvalue(k, null)

        return {
            self.names[k]: self._remembered(k, "inversion", partial(ends, k), partial(pvalue, k))
            for k in filter(tests.covers, chosen)
        }

    def poorly_covered(self, executor: Executor | None) -> list[str]:
        """The parameters whose Wald intervals a simulated bridge's draws show to be poor."""
        tests = InvertedTests(self.likelihood, self._theta, self._weight)
        if tests.replicates.objection():
            return []
        with tests.replicates.workers.reopened("Checking the intervals", executor):
            return tests.poor(self._ends(0.05, {}).to_numpy(), self.bse.to_numpy())

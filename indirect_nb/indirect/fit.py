"""The adjusted estimate."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from ..aliases import Named, RowFunction, Vector
from ..errors import ArgumentError, listed
from ..estimate import Array, Estimate, Noise, Summary, corrections
from ..estimate.arguments import is_named
from ..estimate.ratios import ratio_table
from ..estimate.recording import inherits_findings
from ..estimate.results import chi_square_tail
from ..estimate.scale import Scale
from ..findings import Cure, collect_findings, merged, note
from . import efficiency
from .likelihood import Likelihood
from .problem import Bridge, Problem, Review
from .profiles import Profiles


class IndirectFit(Profiles):
    """The result of :func:`~indirect_nb.adjust`: an Estimate with its indirect likelihood.

    Attributes
    ----------
    naive : Estimate
    bridge : Bridge
    H : float
        The minimised distance; zero when the bridge was inverted exactly.
    df : int
        Statistics less free parameters.
    at_boundary : tuple of str
        Parameters that ended on a bound.
    beside : dict of Estimate
        Other estimates of the same parameters, which the summary shows for comparison.
    redo : callable or None
        Makes the same adjustment of another naive fit, or with another ``bridge=``.
    likelihood : Likelihood
        The bridge's problem with its bounds, for code that builds on the fit.
    """

    beside: Mapping[str, Estimate] = {}
    redo: Callable[..., IndirectFit] | None = None

    def __init__(
        self,
        naive: Estimate,
        bridge: Bridge,
        likelihood: Likelihood,
        theta: Array,
        noise: Noise,
        weight: Array,
        height: float,
        df: int,
        *,
        interior: Likelihood | None = None,
    ) -> None:
        problem, names = likelihood.problem, likelihood.problem.shown
        self.naive, self.bridge, self.H, self.df = naive, bridge, height, df
        self.likelihood, self._theta, self._weight = likelihood, theta, weight
        self._interior, self._found = interior or likelihood, {}
        pinned = [k for k in self._interior.held if k not in likelihood.held]
        self.at_boundary = tuple(problem.names[k] for k in pinned)
        notes = []
        if df:
            notes.append(
                f"Test that the bridge fits the data: chi-square (H) = {height:.4f} on {df} df, "
                f"p = {self.gof_pvalue:.4f}."
            )
        if likelihood.held:
            notes.append(f"Held fixed: {listed(names[k] for k in likelihood.held)}.")
        self._complete(
            names,
            problem.to_reported(theta)[: len(names)],
            noise,
            title=f"{naive.title}, corrected by {bridge.describe()}",
            nobs=noise.units or naive.nobs,
            findings=merged(naive.findings, map(note, notes)),
            terms={key: group for key, group in naive.terms.items() if set(group) <= set(names)},
            undefined=frozenset(self.at_boundary),
            sampling=(problem.sampling or naive.sampling).with_df(naive.sampling.df),
            cov_kind=naive.cov_kind,
            scale=_true_scale(naive, problem),
        )

    @property
    def source_fit(self) -> Estimate:
        """The naive fit."""
        return self.naive

    @property
    def working(self) -> Array:
        """The parameters as the bridge's problem takes them, nuisances included."""
        return self._theta

    def _ratios_beside(self, per: Named | None, alpha: float) -> Mapping[str, pd.Series]:
        if not set(self._slopes) <= set(self.naive.names):
            return {}
        naive = ratio_table(self.naive.to_frame(alpha).loc[self._slopes], per)
        return {"naive": naive.estimate, "naive_lower": naive.lower, "naive_upper": naive.upper}

    def reviewed(self, review: Review) -> Self:
        """A copy that holds a bridge's review."""
        sampling = self.sampling.with_df(review.t_df)
        answered = (
            replace(f.within("Before the correction:"), outcome="information", cure=Cure())
            if f.kind in review.answered and f.warns
            else f
            for f in self.findings
        )
        findings = merged(answered, map(note, review.notes))
        fit = self.with_details(findings=findings, sampling=sampling)
        fit.beside, fit.interval_kinds = review.beside, review.intervals
        return fit

    @property
    def gof_pvalue(self) -> float:
        """The chi-square p-value of ``H`` on ``df``; NaN when ``df`` is 0."""
        return chi_square_tail(self.H, self.df)

    @property
    def simulation_se(self) -> pd.Series:
        """The part of ``bse`` due to simulation draws; the parts add in squares."""
        return pd.Series(np.sqrt(np.diag(self.noise.only("simulation").cov)), self.names)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the naive and corrected estimates, the second in ``table["adjusted"]``."""
        before = pd.DataFrame({"naive": self.naive.params, "naive se": self.naive.bse})
        after = self.to_frame(alpha).rename(columns={"estimate": "adjusted"})
        if self.simulation_se.any():
            after["simulation se"] = self.simulation_se
        for label, other in self.beside.items():
            before = before.assign(**{label: other.params, f"{label} se": other.bse})
        table = pd.concat([after, before], axis=1)[[*before.columns, *after.columns]]
        findings = merged(self.findings, [note(self._describe_errors(alpha))])
        return Summary.of(self.title, table, findings, headings={"adjusted": "corrected"})

    def forward(self, truth: Vector | None = None) -> pd.Series:
        """What the naive fit would estimate, were ``truth`` true.

        A dict may name only the parameters that differ from the adjusted estimate.
        """
        problem = self.likelihood.problem
        if truth is not None and not is_named(truth):
            return problem.run_forward(truth)
        changed = self.likelihood.read_values({} if truth is None else truth, "The true value")
        return problem.forward(self.likelihood.holding(changed).filled(self._theta))

    def with_cov(self, kind: str, *, lags: int | None = None) -> Estimate:
        """The same values, with the standard errors of another covariance of the naive fit."""
        if self._through_naive(kind):
            assert self.redo is not None
            other = self.naive.with_cov(kind, lags=lags)
            if not self.bridge.keeps_covariance(other):
                raise ArgumentError(f"This bridge has no {kind!r} covariance for this fit.")
            with collect_findings():
                fit = self.redo(other)
            answered = set(self.naive.findings) - set(other.findings)
            return fit.with_details(findings=tuple(f for f in self.findings if f not in answered))
        return super().with_cov(kind, lags=lags)

    def _through_naive(self, kind: str) -> bool:
        kind = corrections.LONG_NAMES.get(str(kind).lower(), str(kind))
        wanted = kind in ("model", "FG", *corrections.LEVERAGE_POWER) and self.cov_kind == "robust"
        return wanted and bool(self.redo and self.naive.noise.units and not self.df)

    def _noise_of(self, kind: str, lags: int | None) -> Noise:
        if self._through_naive(kind):
            return self.with_cov(kind, lags=lags).noise
        return super()._noise_of(kind, lags)

    def one_step(self, score: RowFunction, data: object = None) -> Estimate:
        """Reach the efficiency of maximum likelihood by one Newton step on the true score.

        This is Jiang and Turnbull's equation (2).

        Parameters
        ----------
        score : callable
            ``score(theta, data)``, or ``score(theta)`` without data, returns the true model's
            score: a row per unit, or the total. With rows the covariance is a sandwich, and with
            a total it is the inverse observed information.
        data : any, optional

        Examples
        --------
        >>> naive = inb.Estimate({"s": 159 / 197}, 159 * 38 / 197**3, nobs=197)
        >>> fit = inb.adjust(naive, lambda t: (1 + t) / 2, {"theta": 0.5})
        >>> fit.one_step(lambda t: 125 / (2 + t) - 38 / (1 - t) + 34 / t).params.round(4).tolist()
        [0.6271]
        """
        return efficiency.one_step(self, self.likelihood.free, score, data)

    @inherits_findings
    def efficiency(self, score: RowFunction, data: object = None) -> pd.DataFrame:
        """Compare with maximum likelihood (Jiang and Turnbull's Propositions 2 and 3).

        Takes the arguments of :meth:`one_step`.

        Returns
        -------
        DataFrame
            ``se``, ``se_ml``, their squared ratio ``efficiency`` and, given a score for each
            unit, ``se_gap``: the error of the difference between the two estimators. If the
            model is right, ``se**2`` is about ``se_ml**2 + se_gap**2``.
        """
        return efficiency.compare_with_likelihood(self, self.one_step(score, data))

    def auxiliary_sensitivity(self, standardised: bool = False) -> pd.DataFrame:
        """How each parameter (row) moves with each naive statistic (column).

        If ``standardised``, both are measured in standard errors.
        """
        noise = self.naive.noise
        if self.noise.only("statistic").blocks:
            # The statistic's covariance was simulated, so only the bridge knows its noise.
            noise = self.likelihood.problem.noise(self._theta).only("statistic")
        return efficiency.auxiliary_sensitivity(self, self.naive.names, noise, standardised)


def _true_scale(naive: Estimate, problem: Problem) -> Scale:
    """The naive fit's, if the bridge keeps its coefficients, with the true share of the outcome."""
    scale = naive.scale if problem.shares else replace(naive.scale, shares=None)
    if not set(naive.names) & set(problem.shown):
        return scale.transformed()
    if problem.prevalence is None or scale.prevalence is None:
        return scale
    return replace(scale, prevalence=problem.prevalence())

"""The adjusted estimate."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from ..aliases import Hypothesis, Named, Names, RowFunction, Vector
from ..core import covariances
from ..core.arguments import is_named, positions
from ..core.estimate import Estimate
from ..core.hypotheses import OtherInterval, ratio_table, whitener, with_names
from ..core.noise import MAIN, Noise
from ..core.sampling import Sampling
from ..core.scale import Scale
from ..core.summary import Summary, TestResult, chi_square_tail, inherits_findings
from ..core.weighting import standardiser
from ..errors import ArgumentError, check_choice, listed
from ..findings import Cure, collect_findings, merged, note, warn
from ..numerics.derivatives import delta_jacobian
from ..numerics.linear import Array, inverse, numbers
from .bridge import Bridge, Problem, Review
from .profiles import Minimum, Profiles


class IndirectFit(Estimate):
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
    interval_kinds: Mapping[str, str] = {}
    redo: Callable[..., IndirectFit] | None = None

    def __init__(
        self,
        naive: Estimate,
        bridge: Bridge,
        minimum: Minimum,
        noise: Noise,
        df: int,
    ) -> None:
        likelihood, theta, height = minimum.likelihood, minimum.theta, minimum.height
        problem, names = likelihood.problem, likelihood.problem.shown
        self.naive, self.bridge, self.H, self.df = naive, bridge, height, df
        self.likelihood, self._minimum, self.at_boundary = likelihood, minimum, minimum.at_boundary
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
            nobs=problem.nobs or noise.units or naive.nobs,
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
        return self._minimum.theta

    def _ratios_beside(self, per: Named | None, alpha: float) -> Mapping[str, pd.Series]:
        if not set(self.slopes) <= set(self.naive.names):
            return {}
        naive = ratio_table(self.naive.to_frame(alpha).loc[self.slopes], per)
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
        return problem.forward(self.likelihood.holding(changed).filled(self._minimum.theta))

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
        kind = covariances.LONG_NAMES.get(str(kind).lower(), str(kind))
        wanted = kind in ("model", "FG", *covariances.LEVERAGE_POWER) and self.cov_kind == "robust"
        return wanted and bool(self.redo and self.naive.noise.units and not self.df)

    def _noise_of(self, kind: str, lags: int | None) -> Noise:
        if self._through_naive(kind):
            return self.with_cov(kind, lags=lags).noise
        return super()._noise_of(kind, lags)

    @property
    def profiles(self) -> Profiles:
        """What finds the tests and intervals that follow H."""
        return Profiles(self, self._minimum, self.interval_kinds)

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
        return self.profiles.lr_test(values or hypothesis)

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
        return self.interval_ends(alpha, self.other_intervals(method))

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
        return self.interval_ends(alpha, others).loc[names]

    def profile_interval(self, parameter: str, alpha: float = 0.05) -> tuple[float, float]:
        """One parameter's profile interval. An end is infinite if H never rises far enough."""
        (k,) = positions(self.names, [parameter])
        if self.scale.shares is not None:
            low, high = self.conf_int(alpha).iloc[k]
            return low, high
        return self.profiles.ends(k, False, alpha)

    def other_intervals(self, interval: str = "auto") -> Mapping[str, OtherInterval]:
        """Those that take the place of Wald's, by parameter."""
        return self.profiles.other_intervals(interval)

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
        return one_step(self, self.likelihood.free, score, data)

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
        return compare_with_likelihood(self, self.one_step(score, data))

    @inherits_findings
    def statistics(self) -> pd.DataFrame:
        """Each naive statistic beside what the fitted model gives for it.

        Returns
        -------
        DataFrame
            ``observed``, its standard error ``se``, ``fitted``, and the t-ratio ``t`` of their
            gap. That allows for the fit's having closed some of each gap, so a large one shows
            where the model fails. It is NaN for a gap that the fit always closes.

        Examples
        --------
        >>> naive = inb.moments(inb.datasets.rats().tumors, time=False)
        >>> fit = inb.adjust(naive, lambda t: [t[0], t[0] + 2 * t[0] ** 2 / 3 + t[0] ** 2], [4.0])
        >>> list(fit.statistics())
        ['observed', 'se', 'fitted', 't']
        """
        problem, theta, naive = self.likelihood.problem, self.working, self.naive
        fitted, noise = problem.forward(theta), problem.noise(theta)
        names, gaps = list(fitted.index), naive.params[fitted.index] - fitted
        errors, ratios = naive.bse[names], np.full(len(names), np.nan)
        if noise.only("statistic").blocks and noise.width == len(names):
            errors = np.sqrt(np.diag(noise.only("statistic").cov))
        if (self.df or self.at_boundary or self.likelihood.held) and noise.width == len(names):
            guide, white = self._minimum.interior.guide, standardiser(self._minimum.weight)
            assert guide is not None
            slopes = guide[:, self._minimum.interior.free]
            left = np.linalg.solve(white, white - slopes @ inverse(slopes) @ white)
            variances = np.diag(left @ noise.cov @ left.T)
            # An implicit bridge's equations are not the gaps, but near the fit they go with them.
            scale = np.where(variances > 1e-8 * np.diag(noise.cov), variances, np.nan) ** 0.5
            ratios = np.abs(problem.residual(theta)) / scale * np.sign(gaps)
        columns = {"observed": naive.params[names], "se": errors, "fitted": fitted, "t": ratios}
        return pd.DataFrame(columns, names)

    def auxiliary_sensitivity(self, standardised: bool = False) -> pd.DataFrame:
        """How each parameter (row) moves with each naive statistic (column).

        If ``standardised``, both are measured in standard errors.
        """
        noise = self.naive.noise
        if self.noise.only("statistic").blocks:
            # The statistic's covariance was simulated, so only the bridge knows its noise.
            noise = self.likelihood.problem.noise(self._minimum.theta).only("statistic")
        return auxiliary_sensitivity(self, self.naive.names, noise, standardised)


def _true_scale(naive: Estimate, problem: Problem) -> Scale:
    """The naive fit's, if the bridge keeps its coefficients, with the true share of the outcome."""
    scale = naive.scale if problem.shares else replace(naive.scale, shares=None)
    if not set(naive.names) & set(problem.shown):
        return scale.transformed()
    if problem.prevalence is None or scale.prevalence is None:
        return scale
    return replace(scale, prevalence=problem.prevalence())


# --------------------------------------------------------------------------------------------------
# An adjusted estimate beside maximum likelihood, and beside its own statistics.


@inherits_findings
def one_step(fit: Estimate, free: list[int], score: RowFunction, data: object) -> Estimate:
    """See :meth:`IndirectFit.one_step`."""
    if fit.undefined:
        raise ArgumentError(
            f"{listed(sorted(fit.undefined))} is on a boundary, where the step is invalid."
        )
    size = len(fit.names)
    free = [k for k in free if k < size]

    def rows(theta: Array) -> Array:
        with np.errstate(all="ignore"):
            result = score(with_names(theta, fit.names), *([] if data is None else [data]))
        values = numbers(result, "The score")
        if values.size % size or (values.ndim == 2 and values.shape[1] != size):
            raise ArgumentError(f"The score needs a column for each of {listed(fit.names)}.")
        return values.reshape(-1, size)[:, free]

    def inverse_information(theta: Array) -> Array:
        slope = delta_jacobian(lambda point: rows(point).sum(axis=0), theta, fit.noise.cov)
        information = -(slope[:, free] + slope[:, free].T) / 2
        scale = np.sqrt(np.abs(np.diag(information))).clip(1e-150)
        if (
            not np.isfinite(slope).all()
            or np.linalg.eigvalsh(information / np.outer(scale, scale))[0] < 1e-12
        ):
            raise ArgumentError(
                "The observed information is not positive definite here. Check that the score is "
                "the gradient of the log-likelihood in the fit's own parameters."
            )
        return inverse(information)

    theta = fit.values.copy()
    theta[free] += inverse_information(theta) @ rows(theta).sum(axis=0)
    cov, scores = inverse_information(theta), rows(theta)
    if len(scores) == 1:
        noise = Noise.from_cov((cov + cov.T) / 2)
    else:
        units, block = Sampling.read(data, len(scores)).units, fit.noise.blocks.get(MAIN)
        if block is not None and block.labels is not None and len(block.labels) == len(scores):
            labelled = isinstance(data, pd.DataFrame | pd.Series) and len(data) == len(scores)
            units = units if labelled else type(units)(block.labels, kind=block.kind)
        elif block is not None and block.kind == "cluster":
            raise ArgumentError("The fit is clustered, so the score needs a row for each cluster.")
        noise = units.noise(scores - scores.mean(axis=0)).map(cov)
    if (np.abs(theta - fit.values)[free] > 4 * fit.bse.to_numpy()[free]).any():
        warn(
            "agreement",
            "The step is over four standard errors long: the score and the bridge disagree.",
            grave=True,
        )
    noise = noise.map(np.eye(size)[:, free])
    return Estimate.from_noise(
        fit.names, theta, noise, title="One-step efficient estimate", nobs=fit.nobs
    )


def compare_with_likelihood(fit: Estimate, best: Estimate) -> pd.DataFrame:
    """See :meth:`IndirectFit.efficiency`."""
    table = pd.DataFrame(
        {"se": fit.bse, "se_ml": best.bse, "efficiency": (best.bse / fit.bse) ** 2}
    )
    if best.noise.units and fit.noise.units:
        gap = fit.noise - best.noise
        table["se_gap"] = np.sqrt(np.diag(gap.cov))
    return table


def auxiliary_sensitivity(
    fit: Estimate, statistics: list[str], noise: Noise, standardised: bool
) -> pd.DataFrame:
    """The regression of the parameters' errors on the statistics' errors."""
    size = len(fit.names)
    cov = Noise.join([fit.noise, noise]).cov
    white = whitener(noise.cov, statistics, "The naive estimate's covariance")
    table = pd.DataFrame(cov[:size, size:] @ white.T @ white, fit.names, statistics)
    return table.mul(np.sqrt(np.diag(noise.cov))).div(fit.bse, axis=0) if standardised else table

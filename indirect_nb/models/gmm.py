"""The generalised method of moments, and Godambe's optimal combination."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..aliases import Bounds, Matrix, PerRow, RowFunction, Time, Vector
from ..core.arguments import named_vector, read_bounds
from ..core.estimate import Estimate
from ..core.frames import snapshot
from ..core.hypotheses import whitener
from ..core.model import FunctionModel
from ..core.sampling import Sampling, SamplingOf
from ..core.small_samples import SmallSample
from ..core.summary import TestResult, records_findings
from ..core.weighting import Weighting, as_efficient
from ..errors import ConvergenceError, check_choice, listed
from ..findings import note, warn
from ..numerics.linear import Array, inverse
from ..numerics.solver import Solution, solve
from .estimating_functions import Equations, small_sample_of, weight_left_out
from .inverted_moments import Ends, lowest_of, on_bounds, standardised_by
from .moment_solving import (
    FEEBLE_MOMENTS,
    gain_of,
    solved,
    standardised,
    strengths_of,
    whitener_at,
    whitener_of,
    with_intervals,
)


class GMMFit(Estimate):
    """The result of :func:`gmm`.

    Attributes
    ----------
    j_test : TestResult
        Hansen's test of the overidentifying restrictions.
    """

    def __init__(
        self, equations: Equations, found: Solution, white: Array, how: _Method, feeble: bool
    ) -> None:
        theta, held = found.x, on_bounds(found.x, how.bounds)
        moments = equations.noise(theta)
        final = whitener_of(equations, moments.cov)
        if how.weighting is not None:
            cov = as_efficient(
                moments.cov, how.weighting.given(moments.cov), found.jacobian[:, ~held]
            )
            white = final = whitener(cov, equations.labels)
        gain, gap = gain_of(final, found.jacobian, held), white @ equations.mean(theta)
        spare, df = equations.width - len(theta), moments.column_df.min()
        height = gap @ gap
        if feeble:
            # At a poor estimate J is too large. Its least value keeps its size.
            errors = np.sqrt(np.diag(gain @ moments.cov @ gain.T))
            height = min(
                height, lowest_of(partial(standardised, equations), errors)(theta, how.bounds)[0]
            )
        self.j_test = test = TestResult.hotelling("J test", height, spare, df if spare else np.inf)
        noise = moments.map(-gain)
        small = (
            SmallSample.of_means(equations.sampling)
            if held.any()
            else small_sample_of(equations, theta, noise, gain)
        )
        if spare and how.weighting is None and moments.is_serial:
            # Weights from a noisy covariance add to the variance (Hwang and Sun, 2017).
            noise = moments.map(-gain * np.sqrt((df + test.statistic) / max(df - spare, df / 4)))
        elif spare and how.weighting is None and small is not None:
            noise = weight_left_out(noise, moments.map(final))
        self._j_note = note(f"J = {test.statistic:.4f} on {test.df} df, p = {test.pvalue:.4f}.")
        self._complete(
            equations.names,
            theta,
            noise,
            title=f"GMM ({how.name if how.weighting is None else f'{how.weighting.name} weights'})",
            findings=(self._j_note,) if test.df else (),
            sampling=equations.sampling,
            small_sample=small,
            undefined=frozenset(np.array(equations.names)[held].tolist()),
        )
        if test.pvalue < 0.001:
            warn(
                "goodness of fit",
                f"The J test rejects the moment conditions (p = {test.pvalue:.1e}).",
                grave=True,
            )

    def with_cov(self, kind: str, *, lags: int | None = None) -> Estimate:
        """As for any Estimate. The weights and J stay as they were, so a series needs ``time=``."""
        other = super().with_cov(kind, lags=lags)
        if kind != "HAC" or self.noise.is_serial:
            return other
        # That J test took the rows as independent.
        kept = (f for f in other.findings if f.kind != "goodness of fit" and f != self._j_note)
        return other.with_details(findings=tuple(kept))


@dataclass(frozen=True)
class _Method:
    """How the moments are weighted, and where the parameters may lie."""

    name: str
    bounds: Ends
    weighting: Weighting | None

    def _white(self, equations: Equations, theta: Array) -> Array:
        if self.weighting is None:
            return whitener_at(equations, theta)
        weights = self.weighting.given(cov := equations.cov(theta))
        return np.linalg.cholesky(weights * len(cov) / np.trace(weights @ cov)).T

    def _minimum(
        self, equations: Equations, theta: Array, white: Array, thorough: bool = False
    ) -> Solution:
        found = solved(equations, theta, self.bounds, white, thorough=thorough)
        return found.check(equations.names, "The moment function")

    def first_step(self, equations: Equations, theta: Array) -> Array:
        """With weights that need no good start."""
        variances = np.diag(equations.cov(theta))
        if self.name == "two-step":
            variances = np.full(len(variances), variances.mean())
        white = np.diag(np.where(variances > 0, variances, 1.0) ** -0.5)
        return self._minimum(equations, theta, white).x

    def from_first_step(
        self, equations: Equations, theta: Array, thorough: bool
    ) -> tuple[Solution, Array]:
        """The solution, and the weights that give it."""
        found, white = self._iterated(equations, theta)
        if thorough:
            best = self._minimum(equations, found.x, white, True)
            if np.linalg.norm(white @ found.jacobian @ (best.x - found.x)) > 1:
                found, white = self._iterated(equations, best.x)
            found = found.after(best)
        if self.name != "cue" or self.weighting is not None:
            return found, white

        def updated(point: Array) -> Array:
            return standardised_by(
                white @ equations.mean(point), white @ equations.cov(point) @ white.T
            )

        identity, (lower, upper) = np.eye(equations.width), self.bounds
        last = solve(updated, found.x, lambda _: identity, lower=lower, upper=upper)
        theta = last.check(equations.names, "The moment function").x
        slopes = (
            found.jacobian
            if on_bounds(theta, self.bounds).any()
            else equations.linearised(theta).jacobian
        )
        return replace(found, x=theta, jacobian=slopes), whitener_at(equations, theta)

    def _iterated(self, equations: Equations, theta: Array) -> tuple[Solution, Array]:
        for step in range(200):
            white, before = self._white(equations, theta), equations.mean(theta)
            theta = (found := self._minimum(equations, theta, white)).x
            moved = np.linalg.norm(white @ (equations.mean(theta) - before))
            # A bandwidth that the data choose can jump, and keep the steps from ever shrinking.
            jumps = step > 20 and equations.sampling.order is not None and moved < 0.5
            if self.name != "iterated" or moved < 1e-7 or jumps:
                return found, white
        names = listed(equations.names)
        raise ConvergenceError(f"Iterated GMM did not settle for {names}. Try 'two-step'.")


def gmm(
    moments: RowFunction,
    data: object,
    start: Vector,
    *,
    cluster: PerRow | None = None,
    method: str = "iterated",
    weights: PerRow | None = None,
    time: Time = None,
    bounds: Bounds | None = None,
    weighting: str | Matrix = "optimal",
) -> GMMFit:
    """Minimise ``g' V^-1 g``, for mean moments ``g`` with covariance ``V`` (Hansen, 1982).

    For a series, one long-run covariance gives the weights, the standard errors and J. Where the
    moments say little of a parameter, its interval inverts a test, and may be unbounded.

    Parameters
    ----------
    moments : callable
        ``moments(theta, data)`` returns a row per observation, with at least as many columns as
        parameters.
    data, start, cluster, weights, time, bounds
        As for :func:`~indirect_nb.m_estimate`.
    method : {"iterated", "two-step", "cue"}
        ``"two-step"`` starts from the identity weight, as R's gmm does, so it alone depends on
        the units of the moments. ``"cue"`` updates the weight continuously.
    weighting : {"optimal", "diagonal", "identity"} or array_like
        What takes the place of ``V^-1``, as for :func:`~indirect_nb.adjust`.

    Returns
    -------
    GMMFit

    Examples
    --------
    >>> def poisson(theta, y):
    ...     return [y - theta[0], y**2 - theta[0] - theta[0] ** 2]
    >>> counts = np.random.default_rng(0).poisson(3.0, 500)
    >>> inb.gmm(poisson, counts, {"rate": 1}).j_test.df
    1
    """
    check_choice("method", method, ("two-step", "iterated", "cue"))
    sampling = partial(Sampling.read, cluster=cluster, weights=weights, time=time)
    return _gmm(moments, data, start, sampling, method, bounds, weighting, True, time is None)


@records_findings
def _gmm(
    moments: RowFunction,
    data: object,
    start: Vector,
    sampling: SamplingOf,
    method: str,
    bounds: Bounds | None,
    weighting: str | Matrix,
    thorough: bool = False,
    seeks_order: bool = False,
) -> GMMFit:
    names, theta = named_vector(start, "start")
    data, ends = snapshot(data), read_bounds(names, bounds)
    equations = Equations(
        moments, data, names, theta := np.clip(theta, *ends), sampling, square=False
    )
    how = _Method(method, ends, Weighting.read(weighting, equations.labels))
    theta = how.first_step(equations, theta)
    found, white = how.from_first_step(equations, theta, thorough)
    if seeks_order and (series := equations.as_shown(found.x)) is not equations:
        found, white = how.from_first_step(equations := series, theta, thorough)
    found.report_others(names)
    strengths = (
        None if on_bounds(found.x, ends).any() else strengths_of(equations, found.x, found.jacobian)
    )
    fit = GMMFit(
        equations, found, white, how, strengths is not None and strengths.min() < FEEBLE_MOMENTS
    )
    fit = with_intervals(fit, equations, ends, found.jacobian, strengths)
    estimate = fit.params

    def again(new: object, theirs: SamplingOf) -> Estimate:
        return _gmm(moments, new, estimate, theirs, method, bounds, weighting)

    return fit.with_details(model=FunctionModel(again, data, fit.sampling))


@dataclass(frozen=True)
class Godambe:
    """The result of :func:`godambe`.

    Attributes
    ----------
    information : DataFrame
        ``A' inv(B) A`` per unit. Larger is better.
    criterion : DataFrame
        Its inverse, Godambe's ``W``: n times the variance of the resulting estimator.
    weights : DataFrame
        ``A' inv(B)``, the optimal combination: a row per parameter, a column per function.
    psi : callable
        That combination as an estimating function for :func:`~indirect_nb.m_estimate`.
    """

    information: pd.DataFrame
    criterion: pd.DataFrame
    weights: pd.DataFrame
    psi: RowFunction


def godambe(
    functions: RowFunction, data: object, theta: Vector, *, cluster: PerRow | None = None
) -> Godambe:
    """Rate estimating functions by Godambe's (1960) criterion, and combine them optimally.

    Parameters
    ----------
    functions : callable
        As the ``moments`` of :func:`gmm`.
    data, cluster
        As for :func:`~indirect_nb.m_estimate`.
    theta : dict or sequence
        A consistent estimate, at which to evaluate.

    Examples
    --------
    >>> y = np.array([1.0, 2.0, 3.0, 6.0])
    >>> inb.godambe(lambda theta, y: y - theta[0], y, [3.0]).criterion.round(6).values.tolist()
    [[3.5]]
    """
    names, point = named_vector(theta, "theta")
    equations = Equations(
        functions, data, names, point, partial(Sampling.read, cluster=cluster), square=False
    )
    white = whitener_at(equations, point) / np.sqrt(len(equations.units))
    bread = -white @ equations.linearised(point).jacobian
    weights = bread.T @ white

    def psi(at: Array, new: Any) -> Array:
        at = np.array(at, dtype=float)
        return Equations(functions, new, names, point, square=False).rows(at) @ weights.T

    information = pd.DataFrame(bread.T @ bread, names, names)
    criterion = pd.DataFrame(inverse(bread) @ inverse(bread).T, names, names)
    return Godambe(information, criterion, pd.DataFrame(weights, names), psi)

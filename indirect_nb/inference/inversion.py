"""Minimising H, and the covariance of the minimiser (Jiang and Turnbull, 2004, section 2.3)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import scipy

from ..core import covariances
from ..core.arguments import level, positions
from ..core.estimate import Estimate
from ..core.hypotheses import OtherInterval
from ..core.noise import MAIN, Noise
from ..core.weighting import Weighting, as_efficient, standardiser
from ..errors import ConvergenceError, IdentificationError, SingularCovarianceError, listed
from ..findings import checking, chosen, warn
from ..models.estimating_functions import weight_left_out
from ..models.inverted_moments import report_boundary
from ..numerics.linear import Array, inverse
from ..numerics.search import ALIKE
from ..numerics.solver import Solution
from .bridge import Bridge, Edge, Problem, Scouting
from .fit import IndirectFit
from .likelihood import Likelihood, check_real_root, distance
from .profiles import Minimum

# The level at which a bridge is said not to fit.
MISFIT_LEVEL = 0.001


def _search(
    likelihood: Likelihood, bridge: Bridge, thorough: bool
) -> tuple[Solution, Array | None]:
    """Minimise H; also return the covariance that defines it, if one was needed."""
    problem = likelihood.problem
    theta = likelihood.filled(np.clip(problem.start, likelihood.lower, likelihood.upper))
    cov: Array | None
    if problem.scouting is not None and likelihood.free:
        found, cov = _by_simulation(likelihood, problem.scouting, theta, thorough)
    else:
        found, cov = _from_start(likelihood, theta)
        if problem.unfamiliar and likelihood.free and (thorough or found.status != "converged"):
            found, cov = _further(likelihood, theta, found, cov, thorough)
    replace(found, x=problem.to_reported(found.x)).check(problem.names, "The bridge", bridge.advice)
    return found, cov


def _check_count(likelihood: Likelihood, statistics: int) -> None:
    if statistics < len(free := [likelihood.problem.names[k] for k in likelihood.free]):
        raise IdentificationError(
            f"There are {len(free)} parameters ({listed(free)}) but only {statistics} naive "
            "statistics, too few to identify them. Stack more statistics, or hold some with fixed=."
        )


def _from_start(likelihood: Likelihood, theta: Array) -> tuple[Solution, Array | None]:
    """The nearest minimum, with its covariance updated until it settles."""
    problem = likelihood.problem
    with np.errstate(all="ignore"):
        first = problem.residual(theta)
    _check_count(likelihood, len(first))
    if not np.isfinite(first).all():
        Solution(theta, first, first, "undefined", theta != 0).check(problem.names, "The bridge")
    if len(first) == len(likelihood.free) and not problem.batches:
        found = likelihood.minimise(theta, problem.rough_cov)
        if found.status == "converged" and not _on_bounds(likelihood, found.x):
            return found, None
        theta = found.x if found.status == "converged" else theta
    for _ in range(problem.passes):
        cov = problem.covariance(theta)
        standardiser(cov)
        found = likelihood.minimise(theta, cov)
        if found.status != "converged":
            found = likelihood.onto_bound(found, cov) or found
        if found.status != "converged":
            break
        moved = distance(found.jacobian @ (found.x - theta)[likelihood.free], cov)
        theta = found.x
        if moved < 1e-10:
            break
    return found, cov


def _further(
    likelihood: Likelihood, start: Array, first: Solution, cov: Array | None, thorough: bool
) -> tuple[Solution, Array | None]:
    """Look elsewhere, for a better solution or a second one."""
    try:
        best = likelihood.search(
            start, likelihood.problem.covariance(first.x) if cov is None else cov, first, thorough
        )
    except SingularCovarianceError:
        return first, cov
    if best.status != "converged" or np.array_equal(best.x, first.x):
        return best, cov
    found, cov = _from_start(likelihood, best.x)
    return found.after(best), cov


def _by_simulation(
    likelihood: Likelihood, scouting: Scouting, theta: Array, thorough: bool
) -> tuple[Solution, Array]:
    """Search with a cheap covariance, and go on with the one that the draws at the end give."""
    problem, cov = likelihood.problem, scouting.covariance(theta)
    _check_count(likelihood, len(cov))
    near = theta
    for _ in range(2 * scouting.guessed):
        cov = scouting.covariance(near := likelihood.scouted(near, cov))
    first = None
    if problem.replicates and problem.replicates.scattered and not scouting.guessed:
        # The statistics estimate these very parameters, so the start is near the root.
        first = likelihood.minimise(theta, cov)
        gaps = standardiser(cov) @ (first.jacobian + np.eye(len(cov))[:, likelihood.free])
        thorough &= not np.abs(gaps * np.sqrt(np.diag(cov))[likelihood.free]).max() < 1
    best = likelihood.search(near, cov, first, thorough)
    if best.status == "undefined" and (error := scouting.failure()) is not None:
        raise error
    found, own = _reweighted(likelihood, theta, best, cov)
    if scouting.guessed and best.others and found.status == "converged":
        # A guessed covariance favours the place where it was guessed.
        rival, theirs = _reweighted(
            likelihood, theta, likelihood.minimise(best.others[0][0], cov), cov
        )
        height = distance(found.residual, own)
        if rival.status == "converged" and distance(rival.residual, theirs) < height - ALIKE / 2:
            others = ((found.x, height), *best.others[1:])
            return rival.after(replace(best, others=others)), theirs
    return found.after(best), own


def _reweighted(
    likelihood: Likelihood, start: Array, found: Solution, cov: Array
) -> tuple[Solution, Array]:
    """Go on from a solution under ``cov``, until it is one under its own covariance."""
    for _ in range(3):
        if found.status != "converged":
            break
        before, cov = cov, likelihood.problem.covariance(found.x)
        exact = len(cov) == len(likelihood.free) and distance(found.residual, cov) < 1e-2
        if exact or np.allclose(before / before[0, 0], cov / cov[0, 0], rtol=1e-9, atol=0):
            break
        own = replace(likelihood, rough=found.rough)
        again = own.minimise(found.x, cov, guess=standardiser(cov) @ found.jacobian)
        found = own.search(start, cov, again, False)
    return found, cov


def _weighted(
    likelihood: Likelihood, found: Solution, weighting: Weighting
) -> tuple[Solution, Array]:
    """The minimum under a user's weights, and the covariance that makes it the efficient one."""
    problem, likelihood = likelihood.problem, replace(likelihood, rough=found.rough)
    cov, slopes = problem.noise(found.x).cov, found.jacobian
    weights = weighting.given(cov)

    def minimise(start: Array, own: Array) -> Solution:
        return likelihood.minimise(start, own, guess=standardiser(own) @ slopes)

    rough = minimise(found.x, inverse(weights) * np.trace(weights @ cov) / len(cov))
    theta, slopes = rough.x, rough.jacobian
    for _ in range(12):
        cov = as_efficient(problem.noise(theta).cov, weights, slopes)
        last = minimise(theta, cov).check(problem.names, "The weighted bridge")
        moved = distance(last.jacobian @ (last.x - theta)[likelihood.free], cov)
        theta, slopes = last.x, last.jacobian
        if moved < (1 if last.rough else 1e-3 if problem.batches else 1e-8):
            cov = as_efficient(problem.noise(theta).cov, weights, slopes)
            return last.after(found), cov
    raise ConvergenceError("The search did not settle under these weights. Use the optimal ones.")


def _on_bounds(likelihood: Likelihood, theta: Array) -> dict[int, float]:
    ends = likelihood.lower, likelihood.upper
    return {k: theta[k] for k in likelihood.free if theta[k] in (ends[0][k], ends[1][k])}


def solved(
    naive: Estimate,
    bridge: Bridge,
    likelihood: Likelihood,
    weighting: Weighting | None,
    thorough: bool,
) -> IndirectFit:
    """Search, set aside what ended on a bound, and carry the equations' noise to the estimate."""
    problem = likelihood.problem
    found, weight = _search(likelihood, bridge, thorough)
    height, df = 0.0, len(found.residual) - len(likelihood.free)
    if df and likelihood.free and weighting is not None:
        found, weight = _weighted(likelihood, found, weighting)
        chosen(
            f"The statistics had {weighting.name} weights, and the standard errors are a sandwich."
        )
    elif problem.batches:
        # A simulated weight is known only once there are draws at the estimate.
        weight = problem.covariance(found.x)
    found.report_others(problem.names)
    likelihood = replace(likelihood, rough=found.rough)
    pinned = _on_bounds(likelihood, found.x)
    if weight is not None:
        height = distance(found.residual, weight)
        # An exact inversion leaves only rounding, unless the bridge turns back short of the data.
        height *= bool(df or pinned or (problem.scouting and height > 1e-3))
    inner, rows, theta, slopes = _off_the_bounds(likelihood, found, pinned, weight)
    raw = problem.noise(theta)
    if weight is None:
        weight = problem.weight(theta) if problem.weight else raw.cov
    try:
        white = standardiser(weight[np.ix_(rows, rows)])
    except SingularCovarianceError:
        # Exact inversion needs no weights.
        white = np.eye(len(rows))
    # The standardised equations' derivative in every parameter, zero in those that are held.
    guide = white @ slopes @ np.eye(len(theta))[inner.free]
    plain = not (problem.powers or problem.hidden or inner.held)
    if plain and np.array_equal(slopes, -np.eye(raw.width)):
        # The equations are the estimate less the parameters, so their noise is its own.
        noise = raw
    else:
        noise = raw.map(_gain(inner, theta, guide, white) @ np.eye(raw.width)[rows])
    by_rows = MAIN in raw.blocks and not raw.is_serial and naive.cov_kind == "robust"
    if df and by_rows and weighting is None and (problem.scouting or problem.unfamiliar):
        # The rows that gave the statistics gave their weights too.
        noise = weight_left_out(noise, raw.map(white))
    if noise.is_serial and naive.cov_kind == "HAC":
        # The bandwidth is chosen for the estimate, as it would be without the correction.
        noise = covariances.corrected(noise.plain, "HAC", None, naive.unit_breads)
    likelihood, inner = (
        replace(likelihood, guide=guide, slopes=found.jacobian),
        replace(inner, guide=guide),
    )
    if not problem.batches:
        check_real_root(inner, theta, weight, bridge.advice)
    fit = IndirectFit(naive, bridge, Minimum(likelihood, inner, theta, weight, height), noise, df)
    report_boundary(
        [problem.names[k] for k in pinned], problem.to_reported(theta)[list(pinned)], height, df
    )
    if df:
        checking("goodness of fit", f"the bridge's fit, at the {MISFIT_LEVEL:.1%} level")
    if fit.gof_pvalue < MISFIT_LEVEL:
        text = f"The bridge does not fit: H = {height:.1f} on {df} df, p = {fit.gof_pvalue:.1e}."
        warn("goodness of fit", text, grave=True)
    return fit


def _off_the_bounds(
    likelihood: Likelihood, found: Solution, pinned: dict[int, float], weight: Array | None
) -> tuple[Likelihood, list[int], Array, Array]:
    """The likelihood of the parameters that are not ``pinned``; its equations, root and slopes.

    An equation that is there only for a pinned parameter cannot be met, so it is left out.
    """
    problem, inner = likelihood.problem, likelihood.holding(pinned)
    unused = {problem.extra_equations.get(problem.names[k]) for k in pinned}
    rows = [j for j in range(len(found.residual)) if j not in unused]
    if len(rows) == len(found.residual):
        columns = [likelihood.free.index(k) for k in inner.free]
        return inner, rows, found.x, found.jacobian[:, columns]
    inner = replace(inner, rows=rows)
    rest = inner.minimise(found.x, weight).check(problem.names, "The bridge")
    return inner, rows, rest.x, rest.jacobian


def _gain(likelihood: Likelihood, theta: Array, guide: Array, white: Array) -> Array:
    """How the reported parameters move with the equations (Jiang and Turnbull's equation 5)."""
    problem, free = likelihood.problem, likelihood.free
    gain, power = np.zeros((len(theta), len(white))), problem.exponents[free]
    if free:
        gain[free] = (
            -inverse(guide[:, free]) @ white * (theta[free] ** (1 / power - 1) / power)[:, None]
        )
    return gain[: len(problem.shown)]


# --------------------------------------------------------------------------------------------------
# A single share at the edge of what its bridge can produce, as with 0 positives of 50.
#
# No normal interval holds there, so the bound is exact. Its tail is divided by the tail at the edge
# (Read, 2002): seeing fewer false positives than expected says nothing against true ones, and the
# undivided bound would shrink to nothing.


def edge_problem(naive: Estimate, edge: Edge) -> Problem:
    """The equation whose H has the exact p-value."""

    def normal_score(point: Array) -> Array:
        return -scipy.special.ndtri(np.clip([edge.pvalue(point[0])], 1e-300, 1) / 2)

    return Problem(
        [edge.name],
        np.array([edge.value]),
        normal_score,
        lambda _: Noise.from_cov(np.eye(1)),
        lambda point: pd.Series(edge.forward(point[0]), naive.names),
    )


class EdgeFit(IndirectFit):
    """An adjusted share on its boundary. Its intervals and tests are exact and one-sided."""

    def __init__(self, naive: Estimate, bridge: Bridge, edge: Edge) -> None:
        self._edge, problem = edge, edge_problem(naive, edge)
        theta, weight = problem.start, np.eye(1)
        everywhere = Likelihood(problem, np.array([edge.ends[0]]), np.array([edge.ends[1]]), {})
        pinned = everywhere.holding({0: edge.value})
        minimum = Minimum(everywhere, pinned, theta, weight, 0.0)
        super().__init__(naive, bridge, minimum, Noise.none(1), 0)
        # A naive fit with no finite estimate is what the bound answers.
        self.findings = tuple(f for f in self.findings if f.kind not in ("separation", "boundary"))
        self.sampling = replace(self.sampling, df=None)

    def profile_interval(self, parameter: str, alpha: float = 0.05) -> tuple[float, float]:
        """From the boundary to the exact one-sided bound at level ``1 - alpha``."""
        positions(self.names, [parameter])
        low, high = sorted([self._edge.value, self._edge.bound(level(alpha))])
        return low, high

    def _describe_errors(self, alpha: float) -> str:
        return f"The interval is exact and one-sided, at {100 * (1 - alpha):g}%."

    def other_intervals(self, interval: str = "auto") -> Mapping[str, OtherInterval]:
        """That interval, by any method, since there is no normal one."""
        ends = partial(self.profile_interval, self._edge.name)
        return {self._edge.name: OtherInterval("exact one-sided", ends, lambda _: np.nan)}


def edge_fit(naive: Estimate, bridge: Bridge, edge: Edge) -> EdgeFit:
    """The fit, with a warning that gives its bound."""
    fit = EdgeFit(naive, bridge, edge)
    bound = edge.bound(0.05)
    side = "at most" if bound > edge.value else "at least"
    share = "" if edge.true_share is None else f", a true share of {edge.true_share(bound):.2%}"
    warn(
        "boundary",
        f"{edge.count.events:.0f} of {edge.count.size:.0f} puts {edge.name!r} on its boundary, "
        f"{edge.value:.4g}, where it has no standard error.",
        f"Report the exact one-sided 95% bound: {side} {bound:.4g}{share}.",
    )
    return fit

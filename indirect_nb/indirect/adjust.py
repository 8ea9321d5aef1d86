"""Inverting a bridge."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..aliases import Bounds, Named, Vector
from ..errors import (
    ArgumentError,
    IdentificationError,
    SingularCovarianceError,
    UnreachableError,
    listed,
)
from ..estimate import Array, Estimate, Noise, stack
from ..estimate.arguments import as_list, is_named, named_vector, positions, vector_for
from ..estimate.imputations import ImputedFit
from ..estimate.recipe import Recipe
from ..estimate.recording import records_findings
from ..estimate.scale import Scale
from ..findings import Finding, checking, collect_findings, inform, merged, note, report, warn
from ..importers.as_estimate import as_estimate
from ..numerics.arrays import numbers
from ..numerics.linear import inverse
from ..numerics.solver import Solution
from ..sampling import Draw
from .fit import IndirectFit
from .formula_bridges import Explicit
from .likelihood import Likelihood, distance, standardiser
from .problem import Bridge, BridgeLike, Problem
from .roots import check_real_root

# The level at which a bridge is said not to fit, and chi-square's point for it on 1 df.
MISFIT_LEVEL, FAR_FROM_BOUNDARY = 0.001, 10.8


@records_findings
def adjust(
    naive: Estimate,
    bridge: BridgeLike,
    start: Vector | None = None,
    *,
    bounds: Bounds | None = None,
    fixed: Named | None = None,
) -> IndirectFit:
    """Find the parameters for which the bridge gives the naive estimate.

    With as many statistics as parameters this inverts the bridge ``s(theta)``. With more it
    minimises ``H = (s_hat - s)' V^-1 (s_hat - s)`` (Jiang and Turnbull, 2004, section 2.3).

    Parameters
    ----------
    naive : Estimate
        Or any fit that :func:`~indirect_nb.as_estimate` takes.
    bridge : callable, Bridge or list of Bridge
        A function from ``theta`` to what the naive fit estimates, or one of
        :mod:`indirect_nb.bridges`. A list, in any order, corrects a regression for several
        biases at once.
    start : dict or sequence, optional
        Names and first values of the parameters; by default the naive estimate's. The
        catalogue's bridges supply their own.
    bounds : dict or sequence, optional
        ``(low, high)`` by name or for each parameter; None means no bound.
    fixed : dict, optional
        Parameters to hold at given values.

    Returns
    -------
    IndirectFit

    Examples
    --------
    >>> naive = inb.glm("tumors ~ treated", inb.datasets.rats(), family="poisson")
    >>> inb.adjust(naive, inb.bridges.RandomEffect()).params.round(4).to_dict()
    {'(Intercept)': 1.696, 'treated': -0.823, 'sigma': 0.4526}
    """
    naive, bridge = as_estimate(naive), as_bridge(bridge)
    options: dict[str, Any] = {"start": start, "bounds": bounds, "fixed": fixed}
    if isinstance(naive, ImputedFit):
        return _over_imputations(naive, bridge, options)
    with collect_findings() as findings:
        bridge.check(naive)
        fit = invert(naive, bridge, **options)
        review = bridge.review(fit.naive, fit, fit.likelihood.problem)
    report(*_assumptions(bridge, findings), *findings)
    return fit.reviewed(review)


def _assumptions(bridge: Bridge, findings: Sequence[Finding]) -> Iterator[Finding]:
    """What the bridge takes for granted, and whether any of it was put to the test."""
    if not (assumed := bridge.assumptions()):
        return
    yield note(f"Assumed: {'; '.join(assumed)}.", "assumption")
    if exact := bridge.exact_inputs():
        yield note(f"Taken as exact: {', '.join(exact)}.", "exact inputs")
    if not any(f.outcome in ("passed", "untested") for f in findings):
        yield Finding("assumption", "untested", "These assumptions were not tested on the data.")


def _over_imputations(naive: ImputedFit, bridge: Bridge, options: dict[str, Any]) -> IndirectFit:
    """Adjust each fit, and combine the results by Rubin's rules."""
    fits = [adjust(part, bridge, **options) for part in naive.fits]
    pooled, first = ImputedFit(fits), fits[0]
    if pooled.undefined:
        raise UnreachableError(
            f"{listed(pooled.undefined)} is on its boundary in some imputations, so Rubin's rules "
            "do not apply. Hold it with fixed=."
        )
    # A held parameter has no variance, and any will do for an equation that is never violated.
    noise = pooled.noise + Noise.from_cov(np.diag(1.0 * (pooled.bse == 0).to_numpy()))

    def forward(theta: Array) -> pd.Series:
        return pd.concat([fit.forward(theta) for fit in fits], axis=1).mean(axis=1)

    values = pooled.values.copy()
    problem = Problem(pooled.names, values, lambda theta: values - theta, lambda _: noise, forward)
    likelihood = Likelihood(problem, *_bounds(problem, None), {})
    held = likelihood.read_values(options["fixed"] or {}, "fixed")
    result = IndirectFit(
        naive, bridge, likelihood.holding(held), problem.start, pooled.noise, noise.cov, 0.0, 0
    )
    return result.with_details(
        sampling=pooled.sampling,
        scale=pooled.scale,
        imputations=pooled.imputations,
        title=first.title,
    )


@records_findings
def invert(
    naive: Estimate,
    bridge: Bridge,
    start: Vector | None = None,
    *,
    bounds: Bounds | None = None,
    fixed: Named | None = None,
) -> IndirectFit:
    """:func:`adjust` without the bridge's review, for replicates."""
    if naive.origin is not None and not bridge.keeps_covariance(naive):
        inform(
            "standard errors",
            f"This bridge has no {naive.cov_kind!r} covariance for this fit, so it uses the "
            "sandwich.",
        )
        naive = naive.origin
    problem = bridge.problem(naive, start)
    if start is not None:
        problem.start = _with_start(problem, start)
    likelihood = Likelihood(problem, *_bounds(problem, bounds), {})
    likelihood = likelihood.holding(likelihood.read_values({} if fixed is None else fixed, "fixed"))
    try:
        fit = _fit(naive, bridge, likelihood)
    finally:
        notes = problem.finish() if problem.finish else ()
    recipe = None
    if naive.recipe is not None:
        finite = np.isfinite(fit.values).all() and not fit.at_boundary
        options = {"start": fit.params if finite else start, "bounds": bounds, "fixed": fixed}
        recipe = _recipe(naive, naive.recipe, bridge, options)
    fit = fit.with_details(findings=merged(fit.findings, map(note, notes)), recipe=recipe)
    fit.redo = partial(invert, bridge=bridge, start=start, bounds=bounds, fixed=fixed)
    return fit


def as_bridge(bridge: BridgeLike) -> Bridge:
    """Read a bridge, a list of bridges or a plain function."""
    parts: Any = bridge if isinstance(bridge, list | tuple) else [bridge]
    if not parts:
        raise ArgumentError("The list of bridges is empty. Give at least one.")
    bridges = []
    for part in parts:
        if isinstance(part, type):
            raise ArgumentError(f"Call the bridge to make one: {part.__name__}(...).")
        bridges.append(part if isinstance(part, Bridge) else Explicit(part))
    return bridges[0].combined_with(bridges[1:]) if len(bridges) > 1 else bridges[0]


def _with_start(problem: Problem, start: Any) -> Array:
    values = problem.to_reported(problem.start)
    if is_named(start):
        names, given = named_vector(start, "start")
        values[positions(problem.shown, names)] = given
    else:
        values[: len(problem.shown)] = vector_for(problem.shown, start, "start")
    return problem.to_working(values)


def _bounds(problem: Problem, bounds: Any) -> tuple[Array, Array]:
    ends = np.array([problem.bounds.get(name, (-np.inf, np.inf)) for name in problem.names], float)
    if bounds is not None and not isinstance(bounds, Mapping):
        pairs = list(bounds) if np.iterable(bounds) else []
        if len(problem.shown) == 1 and len(pairs) == 2:
            pairs = [pairs]
        if len(pairs) != len(problem.shown):
            raise ArgumentError(f"bounds needs a (low, high) for each of {listed(problem.shown)}.")
        bounds = dict(zip(problem.shown, pairs, strict=True))
    for name, pair in (bounds or {}).items():
        (k,) = positions(problem.shown, [name])
        pair = [None, None] if pair is None else as_list(pair)
        if len(pair) != 2:
            raise ArgumentError(f"The bounds of {name!r} must be a pair (low, high).")
        filled = [old if new is None else new for new, old in zip(pair, ends[k], strict=True)]
        low, high = numbers(filled, "bounds")
        ends[k] = max(low, ends[k, 0]), min(high, ends[k, 1])
        if not (low < high and ends[k, 0] < ends[k, 1]):
            raise ArgumentError(f"The bounds of {name!r} leave no room. To hold it, use fixed=.")
    working = np.sort([problem.to_working(column) for column in ends.T], axis=0)
    return working[0], working[1]


def _search(likelihood: Likelihood, bridge: Bridge) -> tuple[Solution, Array | None]:
    """Minimise H, updating its covariance; also return the last one, if one was needed."""
    problem = likelihood.problem
    theta = likelihood.filled(np.clip(problem.start, likelihood.lower, likelihood.upper))
    with np.errstate(all="ignore"):
        first = problem.residual(theta)
    free = [problem.names[k] for k in likelihood.free]
    if len(first) < len(free):
        raise IdentificationError(
            f"There are {len(free)} parameters ({listed(free)}) but only {len(first)} naive "
            "statistics, too few to identify them. Stack more statistics, or hold some with fixed=."
        )
    if not np.isfinite(first).all():
        Solution(theta, first, first, "undefined", theta != 0).check(problem.names, "The bridge")
    if len(first) == len(free) and not problem.batches:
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
        replace(found, x=problem.to_reported(found.x)).check(
            problem.names, "The bridge", bridge.advice
        )
        moved = distance(found.jacobian @ (found.x - theta)[likelihood.free], cov)
        theta = found.x
        if moved < 1e-10:
            break
    return found, cov


def _on_bounds(likelihood: Likelihood, theta: Array) -> dict[int, float]:
    ends = likelihood.lower, likelihood.upper
    return {k: theta[k] for k in likelihood.free if theta[k] in (ends[0][k], ends[1][k])}


def _fit(naive: Estimate, bridge: Bridge, likelihood: Likelihood) -> IndirectFit:
    problem = likelihood.problem
    found, cov = _search(likelihood, bridge)
    height = 0.0
    if cov is not None:
        # A simulated weight is known only once there are draws at the estimate.
        cov = problem.covariance(found.x) if problem.batches else cov
        height = distance(found.residual, cov)
    pinned = _on_bounds(likelihood, found.x)
    inner = likelihood.holding(pinned)
    unused = {problem.own_equations.get(problem.names[k]) for k in pinned}
    rows = [j for j in range(len(found.residual)) if j not in unused]
    slopes = found.jacobian[:, [likelihood.free.index(k) for k in inner.free]]
    theta = found.x
    if len(rows) < len(found.residual):
        inner = replace(inner, rows=rows)
        rest = inner.minimise(theta, cov).check(problem.names, "The bridge")
        theta, slopes = rest.x, rest.jacobian
    raw = problem.noise(theta)
    cov = raw.cov if cov is None else cov
    try:
        white = standardiser(cov[np.ix_(rows, rows)])
    except SingularCovarianceError:
        # Exact inversion needs no weights.
        white = np.eye(len(rows))
    guide = white @ slopes @ np.eye(len(theta))[inner.free]
    if not (problem.powers or problem.hidden or inner.held) and np.array_equal(
        slopes, -np.eye(raw.width)
    ):
        # The equations are the estimate less the parameters, so their noise is its own.
        noise = raw
    else:
        noise = raw.map(_gain(inner, theta, guide, white) @ np.eye(raw.width)[rows])
    likelihood, inner = replace(likelihood, guide=guide), replace(inner, guide=guide)
    if not problem.batches:
        check_real_root(inner, theta, cov, bridge.advice)
    df = len(found.residual) - len(likelihood.free)
    if not (df or pinned):
        height = 0.0
    fit = IndirectFit(naive, bridge, likelihood, theta, noise, cov, height, df, interior=inner)
    for k in pinned:
        _report_boundary(problem.names[k], problem.to_reported(theta)[k], height)
    if df:
        checking("goodness of fit", f"the bridge's fit, at the {MISFIT_LEVEL:.1%} level")
    if fit.gof_pvalue < MISFIT_LEVEL:
        text = f"The bridge does not fit: H = {height:.1f} on {df} df, p = {fit.gof_pvalue:.1e}."
        warn("goodness of fit", text, grave=True)
    return fit


def _report_boundary(name: str, value: float, height: float) -> None:
    far = bool(height > FAR_FROM_BOUNDARY)
    warn(
        "boundary",
        f"{name!r} is on its boundary, {value:g}, so it has no standard error or normal interval, "
        "and the others' errors take it as known.",
        "Use conf_int(method='profile')."
        + " The naive estimate is far from any that the bridge can reach." * far,
        grave=far,
    )


def _gain(likelihood: Likelihood, theta: Array, guide: Array, white: Array) -> Array:
    """How the reported parameters move with the equations (Jiang and Turnbull's equation 5)."""
    problem, free = likelihood.problem, likelihood.free
    gain, power = np.zeros((len(theta), len(white))), problem.exponents[free]
    if free:
        gain[free] = (
            -inverse(guide[:, free]) @ white * (theta[free] ** (1 / power - 1) / power)[:, None]
        )
    return gain[: len(problem.shown)]


def _recipe(naive: Estimate, first: Recipe, bridge: Bridge, options: dict[str, Any]) -> Recipe:
    def again(data: Any) -> Estimate:
        return invert(first.fit(data), bridge, **options)

    def resampled(draw: Draw) -> Estimate:
        own = bridge.in_row_order(naive).resampled(draw.rows, draw.rng)
        return invert(first.resampled(draw), own, **options)

    return replace(
        first,
        fit=again,
        values=lambda data: again(data).values,
        newton_step=None,
        resampled=resampled,
        reweighting=None,
    )


@records_findings
def pool(*estimates: Estimate) -> IndirectFit:
    """Combine estimates of the same quantities with the weights that minimise the variance.

    Covariances between estimates from shared units are used, and ``gof_pvalue`` tests whether
    the estimates agree.

    Parameters
    ----------
    *estimates : Estimate
        Each with one parameter, or all with the same parameter names.

    Examples
    --------
    >>> inb.pool(inb.Estimate([1.0], 1.0), inb.Estimate([4.0], 2.0)).params.round(6).tolist()
    [2.0]
    """
    if len(estimates) < 2:
        raise ArgumentError("pool needs at least two estimates, each as its own argument.")
    both, first = stack(*estimates), estimates[0]
    same_rows = first.noise.units and both.noise.units == first.noise.units
    if same_rows and all(
        (e.title, e.names) == (first.title, first.names) and e.terms for e in estimates
    ):
        warn(
            "independence",
            "These are fits of one model to the same units. If they come from imputed data sets, "
            "pooling them so makes the errors too small.",
            "Use inb.pool_imputations(fits).",
        )
    index = []
    for part in estimates:
        single = len(part.names) == len(first.names) == 1
        if not single and set(part.names) != set(first.names):
            raise ArgumentError("The estimates differ in their parameters. Use .subset() first.")
        index += [0] if single else positions(first.names, part.names)
        if conflict := first.scale.conflict(part.scale):
            warn(
                "scale",
                f"The estimates differ in {conflict}, so they may not be of the same quantities.",
            )
    # Published numbers are taken to be on the scale of the fits that they are pooled with.
    scales = [part.scale for part in estimates if not part.scale.published] or [first.scale]
    fit = adjust(both, lambda theta: theta[index], first.params)
    scale = Scale.shared(scales)
    return fit.with_details(scale=replace(scale, slopes=first.scale.slopes))

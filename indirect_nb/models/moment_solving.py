"""Solving a user's equations within bounds, and judging which intervals their solution needs."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from ..core.estimate import Estimate
from ..core.frames import count_rows, take_rows
from ..core.hypotheses import whitener
from ..errors import SingularCovarianceError
from ..numerics.descent import height_of
from ..numerics.linear import Array, inverse
from ..numerics.search import ALIKE, MOST_PARAMETERS, solve_widely
from ..numerics.solver import Solution, solve
from .estimating_functions import Equations
from .inverted_moments import (
    FEEBLE,
    STRONG,
    Ends,
    Inversion,
    is_weak,
    lowest_of,
    near_bounds,
    on_bounds,
    report_boundary,
    report_strength,
    scale_of,
    standardised_by,
)

Fit = TypeVar("Fit", bound=Estimate)
# In larger data, a second root is sought among so many rows first.
SCOUTING_ROWS = 2000
# The instruments' own noise counts in this F, unlike a first stage's, so less of it will do.
STRONG_MOMENTS, FEEBLE_MOMENTS = STRONG / 2, FEEBLE / 2


def whitener_at(equations: Equations, theta: Array) -> Array:
    """That of the mean's covariance."""
    return whitener_of(equations, equations.cov(theta))


def whitener_of(equations: Equations, cov: Array) -> Array:
    """The same, where that covariance is in hand."""
    return whitener(cov, equations.labels, "The covariance of the moments")


def solved(
    equations: Equations,
    start: Array,
    bounds: Ends,
    white: Array | None = None,
    jacobian: Callable[[Array], Array] | None = None,
    thorough: bool = False,
) -> Solution:
    """The least ``|white @ mean|``, or with no ``white`` the root. A failure is tried again."""
    fixed = None if white is None else inverse(white) @ inverse(white).T
    covariance = equations.cov if fixed is None else lambda _: fixed

    def solver(point: Array) -> Solution:
        found = solve(
            equations.mean, point, covariance, lower=bounds[0], upper=bounds[1], jacobian=jacobian
        )
        return (
            found
            if found.status == "converged"
            else _onto_bound(equations, found, bounds, covariance)
        )

    first = solver(start)
    settled = first.status == "converged" and not on_bounds(first.x, bounds).any()
    if settled and (not thorough or len(start) > MOST_PARAMETERS):
        return first
    if (
        settled
        and equations.count > 2 * SCOUTING_ROWS
        and _is_alone_in_part(equations, first.x, bounds)
    ):
        return replace(first, searched=True)
    if white is None:
        at = first.x if first.status == "converged" else start
        try:
            white = whitener_at(equations, at)
        except SingularCovarianceError:
            # An equation without noise is measured by the size of its terms.
            sizes = np.sqrt(np.diag(equations.cov(at)))
            terms = 1e-3 * (np.abs(first.jacobian) @ np.abs(at) + np.abs(equations.mean(at)))
            white = np.diag(
                1 / np.where(sizes > 1e-7 * terms, sizes, np.where(terms > 0, terms, 1))
            )
    found = solve_widely(equations.mean, solver, white, start, bounds, first, thorough)
    # Moments that vanish along with their own noise are no rival.
    most = height_of(standardised(equations, found.x)) + ALIKE if found.others else 0
    rivals = (
        own
        for own in found.others
        if not most < height_of(standardised(equations, own[0])) < np.inf
    )
    return replace(found, others=tuple(rivals))


def standardised(equations: Equations, theta: Array) -> Array:
    """The mean, in units of its own noise there."""
    # A user's function may fail in any way, so far from the estimate.
    with contextlib.suppress(Exception):
        return standardised_by(equations.mean(theta), equations.cov(theta))
    return np.full(equations.width, np.nan)


def _is_alone_in_part(equations: Equations, theta: Array, bounds: Ends) -> bool:
    """Whether a part of the rows shows no second root. A series is taken in one piece."""
    # A user's function may fail on a part, as when it reads an array from outside.
    with contextlib.suppress(Exception):
        count = count_rows(equations.data)
        apart = 1 if equations.sampling.order or count > equations.count else count // SCOUTING_ROWS
        rows = take_rows(equations.data, apart * np.arange(SCOUTING_ROWS))
        part = Equations(equations.psi, rows, equations.names, theta, square=False)
        white = None if part.width == len(theta) else whitener_at(part, theta)
        found = solved(part, theta, bounds, white, thorough=True)
        return found.status == "converged" and not found.others
    return False


def _onto_bound(
    equations: Equations, failed: Solution, bounds: Ends, covariance: Callable[[Array], Array]
) -> Solution:
    """Equations in the square of a parameter have no slope at zero, which is no failure."""
    nearest = np.where(failed.x - bounds[0] < bounds[1] - failed.x, *bounds)
    cov = covariance(failed.x)
    for k in np.flatnonzero(np.isfinite(nearest) & failed.weak).tolist():
        rest = np.delete(np.arange(len(nearest)), k)

        def mean(part: Array, k: int = k) -> Array:
            return equations.mean(np.insert(part, k, nearest[k]))

        part, (lower, upper) = failed.x[rest], (end[rest] for end in bounds)
        found = Solution(part, mean(part), failed.jacobian[:, rest], "converged", failed.weak)
        if len(rest):
            found = solve(mean, part, lambda _: cov, lower=lower, upper=upper)
        here, before = (height_of(standardised_by(own.residual, cov)) for own in (found, failed))
        if found.status == "converged" and 1e-12 < here < before + 1e-4:
            x, slopes = np.insert(found.x, k, nearest[k]), np.insert(found.jacobian, k, 0, axis=1)
            return replace(found, x=x, jacobian=slopes, weak=failed.weak)
    return failed


def gain_of(white: Array, jacobian: Array, held: Array) -> Array:
    """How the estimate moves against the moments, with some parameters ``held``."""
    gain = np.zeros(jacobian.T.shape)
    if not held.all():
        gain[~held] = inverse(white @ jacobian[:, ~held]) @ white
    return gain


def strengths_of(equations: Equations, theta: Array, jacobian: Array) -> Array:
    """Each parameter's effective F: the square of its slope, given the others', over its noise."""
    white, rows, found = whitener_at(equations, theta), equations.rows(theta), []
    slopes = white @ jacobian
    gain = inverse(slopes)
    spare = np.eye(len(white)) - slopes @ gain
    for own in gain:
        # With this step the standardised mean moves by 1, at right angles to the others' slopes.
        step, along = gain @ own / np.linalg.norm(own), own / np.linalg.norm(own)
        changes = (equations.rows(theta + 1e-3 * step) - rows) / 1e-3
        changes = (changes - equations.shares @ changes) * equations.shares[:, None]
        noise = white @ equations.units.noise(np.nan_to_num(changes)).cov @ white.T
        found.append(1 / max(along @ noise @ along + np.trace(spare @ noise), 1e-300))
    return np.array(found)


def with_intervals(
    fit: Fit,
    equations: Equations,
    bounds: Ends,
    jacobian: Array | None = None,
    strengths: Array | None = None,
) -> Fit:
    """Invert the test near a bound and, given its ``strengths``, where identification is weak."""
    theta, held = fit.values.copy(), on_bounds(fit.values, bounds)
    inverted, spare = near_bounds(fit, bounds), equations.width - len(theta)

    if held.any():
        report_boundary(
            np.array(fit.names)[held],
            theta[held],
            height_of(standardised(equations, theta)),
            spare,
        )
    elif strengths is not None:
        weak = is_weak(strengths, spare + 1, STRONG_MOMENTS)
        report_strength(fit.names, strengths, weak, FEEBLE_MOMENTS)
        inverted |= weak
    if not inverted.any():
        return fit
    cov, linear = scale_of(fit), False
    errors, noise = np.sqrt(np.diag(cov)), equations.noise(theta)
    if jacobian is not None:
        far = np.clip(theta + 30 * errors * np.linspace(1, 2, len(theta)), *bounds)
        with contextlib.suppress(Exception):
            change = equations.mean(far) - equations.mean(theta)
            linear = np.allclose(change, jacobian @ (far - theta), 0, 1e-4 * np.abs(change).max())
    df = min(noise.column_df.min(), fit.sampling.effective_size - 1)
    tests = Inversion(
        lowest_of(partial(standardised, equations), errors), theta, cov, bounds, spare, df, linear
    )
    return fit.with_details(
        kept_intervals={fit.names[k]: tests.interval(k) for k in np.flatnonzero(inverted).tolist()}
    )

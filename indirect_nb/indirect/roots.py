"""Checking that a solution is a real one, and neither rounding error nor a point at infinity."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..errors import SingularCovarianceError, UnreachableError
from ..estimate import Array
from .likelihood import Likelihood, standardiser

# A search that multiplied a parameter by this much has its surroundings inspected.
FAR = 1e6


def check_real_root(likelihood: Likelihood, theta: Array, cov: Array, advice: str) -> None:
    """Refuse a root at which the bridge has levelled off, or is made of jumps."""
    problem, free = likelihood.problem, likelihood.free
    if not free or likelihood.rows is not None:
        return
    spread, size = likelihood.spread(), np.abs(theta) + np.abs(problem.start)
    vague = [k for k in free if spread[k, k] > (30 * size[k]) ** 2]
    far = [k for k in free if abs(theta[k]) > FAR * max(abs(problem.start[k]), 1e-3)]
    if not (vague or far):
        return
    try:
        white = standardiser(cov)
    except SingularCovarianceError:
        return

    def standardised(point: Array) -> Array:
        with np.errstate(all="ignore"):
            return white @ problem.residual(np.clip(point, likelihood.lower, likelihood.upper))

    centre = standardised(theta)
    for k in dict.fromkeys(vague + far):
        step = np.sign(theta[k] - problem.start[k]) * spread[k] / np.sqrt(spread[k, k])
        inside = step.any() and likelihood.lower[k] < theta[k] + step[k] < likelihood.upper[k]
        level = inside and np.linalg.norm(standardised(theta + step) - centre) < 0.01
        if level or (k in far and _has_jumps(standardised, theta, k)):
            raise UnreachableError(
                f"The bridge cannot reach the observed values: {problem.names[k]!r} ran off to "
                f"{problem.to_reported(theta)[k]:.3g}, where the bridge "
                f"{'has levelled off' if level else 'is only rounding error'}. The model may not "
                f"fit these data; check it, or give bounds.{advice}"
            )


def _has_jumps(function: Callable[[Array], Array], theta: Array, k: int) -> bool:
    points = np.tile(theta, (81, 1))
    points[:, k] *= np.geomspace(1 / 4, 4, 81)
    steps = np.linalg.norm(np.diff([function(point) for point in points], axis=0), axis=1)
    return bool((steps[1:-1] > 0.01 + 5 * (steps[:-2] + steps[2:])).any())

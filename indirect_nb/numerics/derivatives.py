"""Finite differences whose steps are measured in standard errors, so units do not matter."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..estimate import Array

Function = Callable[[Array], Array]

STEP = 1e-3


def delta_jacobian(function: Function, at: Array, cov: Array) -> Array:
    """The Jacobian of ``function``, from steps along the principal axes of ``cov``."""
    scale = np.sqrt(np.diag(cov))
    noisy = scale > 0
    centre = function(at)
    jacobian = np.zeros((len(centre), len(at)))
    if not noisy.any():
        return jacobian
    scale = scale[noisy]
    values, vectors = np.linalg.eigh(cov[np.ix_(noisy, noisy)] / np.outer(scale, scale))
    lengths = np.sqrt(np.where(values > 1e-13, values, 1e-4))
    axes = np.zeros((len(at), len(scale)))
    axes[noisy] = scale[:, None] * vectors * lengths
    slopes = np.column_stack([_richardson(function, at, axis) for axis in axes.T])
    jacobian[:, noisy] = (slopes / lengths) @ vectors.T / scale
    return jacobian


def _richardson(function: Function, at: Array, axis: Array) -> Array:
    step = STEP
    for _ in range(6):
        with np.errstate(all="ignore"):
            near, far = (
                (function(at + h * axis) - function(at - h * axis)) / (2 * h)
                for h in (step, 2 * step)
            )
            if np.linalg.norm(near - far) <= 1e-3 * np.linalg.norm(near):
                break
            if np.isfinite(far).all() and step < STEP**2:
                break
        step /= 30
    return (4 * near - far) / 3


@dataclass
class Slopes:
    """Derivatives along the columns of ``basis``; ``bent`` if one is not locally linear."""

    values: Array
    basis: Array
    bent: bool


def slopes_along(
    function: Function,
    at: Array,
    centre: Array,
    basis: Array,
    inside: Callable[[Array], bool],
    central: bool,
) -> Slopes:
    """Differentiate a standardised function along directions that are rescaled as needed.

    A direction is stretched or shrunk until a step of ``STEP`` along it moves the function by
    far more than rounding error and far less than one standard error.
    """
    columns, basis, bent = [], basis.copy(), False
    for k in range(basis.shape[1]):
        for attempt in range(10):
            change, curve = _difference(function, at, centre, STEP * basis[:, k], inside, central)
            size = np.linalg.norm(change) + curve
            if attempt == 9 or 1e-2 * STEP <= size <= 1e2 * STEP:
                break
            if size < STEP and attempt >= (1 if central else 4):
                break
            basis[:, k] *= np.clip(STEP / max(size, 1e-300), 1e-4, 1e4) if size < np.inf else 1e-3
        finite = bool(np.isfinite(size))
        bent |= not finite or bool(curve > 0.5 * np.linalg.norm(change))
        columns.append(change / STEP if finite else np.zeros_like(centre))
    return Slopes(np.column_stack(columns), basis, bent)


def _difference(
    function: Function,
    at: Array,
    centre: Array,
    step: Array,
    inside: Callable[[Array], bool],
    central: bool,
) -> tuple[Array, float]:
    """The first difference over ``step`` and the size of the second; one-sided at a bound."""
    if central and inside(at + step) and inside(at - step):
        ahead, behind = function(at + step), function(at - step)
        return (ahead - behind) / 2, float(np.linalg.norm(ahead - 2 * centre + behind))
    sign = 1 if inside(at + 2 * step) else -1
    if not inside(at + 2 * sign * step):
        return np.full_like(centre, np.nan), np.nan
    near = function(at + sign * step) - centre
    if not central:
        return sign * near, 0.0
    curve = function(at + 2 * sign * step) - centre - 2 * near
    return sign * (near - curve / 2), float(np.linalg.norm(curve))

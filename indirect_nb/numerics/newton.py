"""Newton's method with step halving. A model supplies the step, and judges where it leads.

:func:`newton` is for one problem. :func:`solve_many` is for a stack of small ones, which finish
at different times, and has no Python loop over them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from .linear import Array

ITERATIONS = 120
# The squared length, in standard errors, of a step that is the last.
TOLERANCE = 1e-8
# A simulated fit may stop once the step after its last should be this short, as the steps shrink.
ROUGH = 1e-7
# Changes in a linear predictor: the most in one step, and the least that shows it running off.
LONGEST_STEP, STILL_MOVING = 5.0, 0.01


At = TypeVar("At")


def newton(
    start: At,
    step_from: Callable[[At], Array | None],
    move: Callable[[At, Array], At | None],
    steps: int = 100,
    halvings: int = 40,
) -> At | None:
    """The point at which there is no step left to take; None if none is reached.

    Parameters
    ----------
    start
        The parameters, with whatever the model has computed there.
    step_from : callable
        Gives the step from a point, or None at the solution.
    move : callable
        Gives the point after a step, or None if that is no better. The step is then halved.
    """
    point = start
    for _ in range(steps):
        if (step := step_from(point)) is None:
            return point
        trials = (move(point, step / 2**k) for k in range(halvings))
        if (reached := next((trial for trial in trials if trial is not None), None)) is None:
            return None
        point = reached
    return None


class Batch(Protocol):
    """Score equations for several data sets. ``rows`` picks some of those."""

    def newton(self, coef: Array, rows: Array, slow: bool) -> tuple[Array, Array]:
        """The scores and the steps. Once progress is ``slow``, a dearer step is worth its cost."""

    def reach(self, step: Array, rows: Array) -> Array:
        """The most that each step changes a linear predictor; 0 where it cannot run off."""


class Roots(NamedTuple):
    """The solutions, a row each, and which of them are finite roots."""

    values: Array
    found: Array


def solve_many(equations: Batch, start: Array, rough: bool = False) -> Roots:
    """Solve from each row of ``start``. A solved problem takes no further work."""
    coef, found = start.copy(), np.zeros(len(start), dtype=bool)
    direction, promised = np.zeros_like(coef), np.zeros(len(coef))
    active = np.arange(len(coef))
    with np.errstate(all="ignore"):
        for iteration in range(ITERATIONS):
            score, step = equations.newton(coef[active] + direction[active], active, iteration > 7)
            decrement, slope = (score * step).sum(axis=1), (score * direction[active]).sum(axis=1)
            # A step went too far if the score now pulls back nearly as hard as it pushed.
            good = np.isfinite(decrement) & (decrement >= 0) & (slope >= -0.5 * promised[active])
            back, before = active[~good], promised[active[~good]]
            if len(back):
                share = np.nan_to_num(before / (before - slope[~good]), nan=0.3).clip(0.1, 0.7)
                direction[back], promised[back] = direction[back] * share[:, None], before * share

            ahead, step, decrement = active[good], step[good], decrement[good]
            coef[ahead] += direction[ahead]
            reach = equations.reach(step, ahead)
            share = np.minimum(1, LONGEST_STEP / reach)
            done = decrement < TOLERANCE
            if rough:
                done |= (decrement**2 < ROUGH * promised[ahead]) & (reach < STILL_MOVING)
            direction[ahead], promised[ahead] = step * share[:, None], decrement * share
            found[ahead[done]] = reach[done] < STILL_MOVING
            coef[ahead[done]] += direction[ahead[done]]
            active = np.sort(np.append(back[before > 1e-14], ahead[~done]))
            if not len(active):
                break
    return Roots(coef, found)


def inverses(matrices: Array) -> Array:
    """The inverse of each matrix; NaN for those that have none."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(matrices, np.nan)
        return np.concatenate([inverses(half) for half in np.array_split(matrices, 2)])


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its own vector."""
    return (matrices @ vectors[..., None])[..., 0]

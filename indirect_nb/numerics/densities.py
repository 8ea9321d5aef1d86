"""Log-densities that depend on their parameters through a few linear indices, and their maximum.

Derivatives are numerical in the indices and exact in the parameters, so a regression with fifty
coefficients costs no more evaluations than one with two.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from .linear import Array, weighted_cross
from .newton import newton

# The change in a typical row's log-density that a difference aims for.
CHANGE = 3e-4


class Index(NamedTuple):
    """``design @ values[places] + offset``. Without a design it is the one parameter itself."""

    places: Sequence[int]
    design: Array | None = None
    offset: Array | float = 0.0

    def at(self, values: Array) -> Array:
        """Its value in each row, or one for all."""
        own = values[list(self.places)]
        return (own[0] if self.design is None else self.design @ own) + self.offset


class Density:
    """``function(*indices)`` gives each row's log-density. There are ``size`` parameters.

    If the indices are linear in ``transform(values)``, that gives them and their Jacobian.
    """

    def __init__(
        self,
        function: Callable[..., Array],
        indices: Sequence[Index],
        size: int,
        transform: Callable[[Array], tuple[Array, Array]] | None = None,
    ) -> None:
        self.function, self.indices, self.size, self.transform = function, indices, size, transform
        self.steps = np.full(len(indices), 1e-4)

    def _indices_at(self, values: Array) -> list[Array]:
        own = values if self.transform is None else self.transform(values)[0]
        return [index.at(own) for index in self.indices]

    def _moved(self, at: list[Array], moves: Sequence[int] = (), sign: int = 1) -> Array:
        moved = (own + sign * self.steps[k] if k in moves else own for k, own in enumerate(at))
        with np.errstate(all="ignore"):
            return self.function(*moved)

    def log(self, values: Array) -> Array:
        """Each row's; minus infinity where it is undefined."""
        found = self._moved(self._indices_at(values))
        return np.where(np.isnan(found), -np.inf, found)

    def _differences(self, at: list[Array], k: int, here: Array, weights: Array) -> Array:
        """The rises to each side in one index, with a step that suits its scale."""
        undefined = False
        for _ in range(12):
            with np.errstate(invalid="ignore"):
                rises = np.array([self._moved(at, [k], sign) - here for sign in (1, -1)])
            rises[:, weights == 0] = 0
            change = np.sqrt(np.abs(weights) @ rises[0] ** 2 / np.abs(weights).sum())
            factor = (
                CHANGE / change if np.isfinite(rises).all() and change else 0.01 if change else 100
            )
            # Near the edge of the model, a step stays as short as it had to be made.
            undefined |= not np.isfinite(rises).all()
            if 0.1 < factor < 10 or (undefined and factor > 1):
                break
            self.steps[k] = max(self.steps[k] * np.clip(factor, 1e-3, 1e3), 1e-140)
        return rises

    def derivatives(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """Each row's score, unweighted, and minus the Hessian of their weighted sum."""
        at, count = self._indices_at(values), len(self.indices)
        here, scores = self._moved(at), np.zeros((self.size, len(weights))).T
        designs = [
            np.ones((len(weights), 1)) if i.design is None else i.design for i in self.indices
        ]
        information, bends = np.zeros((self.size, self.size)), []
        for k, index in enumerate(self.indices):
            up, down = self._differences(at, k, here, weights)
            bends.append(up + down)
            slope = (up - down) / (2 * self.steps[k])
            for place, column in zip(index.places, designs[k].T, strict=True):
                scores[:, place] += slope * column
        for j, k in itertools.combinations_with_replacement(range(count), 2):
            bend = bends[j]
            if j < k:
                with np.errstate(invalid="ignore"):
                    both = self._moved(at, [j, k]) + self._moved(at, [j, k], -1) - 2 * here
                bend = (np.where(weights == 0, 0, both) - bends[j] - bends[k]) / 2
            block = weighted_cross(designs[j], weights * bend, designs[k])
            places = np.ix_(self.indices[j].places, self.indices[k].places)
            information[places] -= block / (self.steps[j] * self.steps[k])
            if j < k:
                information.T[places] -= block / (self.steps[j] * self.steps[k])
        if self.transform is None:
            return scores, information
        jacobian = self.transform(values)[1]
        return scores @ jacobian, jacobian.T @ information @ jacobian


class Height(Protocol):
    """A log-likelihood at some ``values``."""

    values: Array

    @property
    def height(self) -> float:
        """Its value."""

    def slopes(self) -> tuple[Array, Array]:
        """Its gradient, and minus its Hessian."""


At = TypeVar("At", bound=Height)


def ascent(gradient: Array, information: Array) -> Array:
    """Newton's step, turned uphill in any direction where the curvature has the wrong sign."""
    scale = np.sqrt(np.abs(np.diag(information))).clip(min=1e-150)
    sizes, axes = np.linalg.eigh(information / np.outer(scale, scale))
    sizes = np.where(sizes > 0, sizes.clip(min=1e-13), (-sizes).clip(min=1e-2))
    return axes @ (axes.T @ (gradient / scale) / sizes) / scale


def maximise(
    at: Callable[[Array], At],
    start: Array,
    tolerance: float,
    steps: int = 200,
    bounds: tuple[Array, Array] | None = None,
) -> At | None:
    """The point from which a step would gain less than ``tolerance``; None if none is reached."""
    lower, upper = bounds or (np.full(len(start), -np.inf), np.full(len(start), np.inf))

    def step_from(point: At) -> Array | None:
        gradient, information = point.slopes()
        edges, free = 1 * (point.values >= upper) - (point.values <= lower), lower < upper
        gradient = np.where(free, gradient, 0)
        if not np.isfinite(information[np.ix_(free, free)]).all():
            return np.full(len(gradient), np.nan)
        step = gradient
        # A parameter stays on its bound if the slope, or the step of those left, points beyond it.
        while step is gradient or (edges * step > 0).any():
            free, step = free & ~(edges * step > 0), np.zeros(len(step))
            if free.any():
                step[free] = ascent(gradient[free], information[np.ix_(free, free)])
        return None if step @ gradient < 2 * tolerance else step

    def move(point: At, step: Array) -> At | None:
        if not np.isfinite(step).all():
            return None
        there = at(np.clip(point.values + step, lower, upper))
        # Near the top, rounding hides the gain.
        return there if there.height > point.height - 1e-12 * abs(point.height) else None

    return newton(at(np.clip(start, lower, upper)), step_from, move, steps, 30)


def maximise_within(
    at: Callable[[Array], At], start: Array, tolerance: float, bounds: tuple[Array, Array]
) -> At | None:
    """The same, for a function that may have no slope on a bound, or be undefined beyond it.

    It is maximised a little inside the bounds, and what presses against them is then put on them.
    """
    lower, upper = bounds
    sizes = np.minimum(upper - lower, np.where(start == 0, 1, np.abs(start)))
    for margin in (1e-3 * sizes, 1e-6 * sizes, 1e-9 * sizes):
        low, high = lower + margin, upper - margin
        if (top := maximise(at, start, tolerance, bounds=(low, high))) is None:
            return None
        start, pressed = top.values, (top.values == low) | (top.values == high)
        if not (pressed & (margin > 0)).any():
            break
        edge = np.where(start == low, lower, upper)
        held = np.where(pressed, edge, low), np.where(pressed, edge, high)
        if (other := maximise(at, start, tolerance, bounds=held)) and other.height >= top.height:
            return other
    return top

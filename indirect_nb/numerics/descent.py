"""Levenberg and Marquardt's descent, for a residual that is costly and may be rough.

General optimisers difference over tiny steps, and on a step function they see zero or noise. This
one tests which kind of function it has, and differences a rough one over some standard errors.
Between Jacobians it takes Broyden's secant updates, which cost nothing.

The residual is standardised, so its length is in standard errors.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
import scipy

from .linear import Array
from .solver import bounded_step, inverse_of_basis, orthonormal_basis

# In standard errors: the differences of a smooth function and of a rough one; the step across which
# a smooth one keeps its slope; and how far a Jacobian serves.
NARROW, WIDE, ACROSS, SERVES = 0.01, 2.0, 0.3, 0.2
STEPS = 80


class Coordinates:
    """Logarithms of the distances from the bounds, in which persistence and scales are far tamer.

    They are taken from a little beyond each bound, so that it can be reached.
    """

    def __init__(self, lower: Array, upper: Array, typical: Array) -> None:
        self.lower, self.upper = lower, upper
        self.floored, self.capped = np.isfinite(lower), np.isfinite(upper)
        self.bounded = self.floored | self.capped
        pad = 0.02 * np.minimum(upper - lower, typical)
        self.low, self.high = lower - pad, upper + pad
        self.least, self.most = self.of(lower), self.of(upper)

    def of(self, x: Array) -> Array:
        """Those of a point."""
        with np.errstate(all="ignore"):
            above = np.where(self.floored, np.log(x - self.low), 0)
            below = np.where(self.capped, np.log(self.high - x), 0)
        return np.where(self.bounded, above - below, x)

    def point(self, u: Array) -> Array:
        """The reverse."""
        if not self.bounded.any():
            return u
        with np.errstate(all="ignore"):
            x = np.where(self.floored, self.low + np.exp(u), self.high - np.exp(-u))
            between = self.low + (self.high - self.low) * scipy.special.expit(u)
        x = np.where(self.floored & self.capped, between, x).clip(self.lower, self.upper)
        x = np.where(
            u <= self.least + 1e-9, self.lower, np.where(u >= self.most - 1e-9, self.upper, x)
        )
        return np.where(self.bounded, x, u)

    def slope(self, x: Array) -> Array:
        """The derivative of a point in them."""
        return 1 / (1 / (x - self.low) + 1 / (self.high - x) + ~self.bounded)


def sizes_of(*points: Array) -> Array:
    """Each parameter's typical size. A zero may carry rounding error, which is no guide."""
    sizes = np.abs(points).max(axis=0)
    return np.where(sizes < 1e-10, 1.0, sizes)


class Descent:
    """One descent. ``function(x, batch)`` has other random numbers for each batch.

    Attributes
    ----------
    x, value : array
        The point, and the residual there.
    slopes : array
        The Jacobian in the Coordinates. It is ``fresh`` if it was measured about here.
    jitter : float
        The simulation's noise in each entry of the residual.
    rough : bool or None
        None until that has been tested.
    """

    def __init__(
        self,
        function: Callable[[Array, int], Array],
        start: Array,
        bounds: tuple[Array, Array],
        typical: Array,
        jitter: float = 0.0,
        rough: bool | None = None,
        value: Array | None = None,
    ) -> None:
        self.function, self.typical, self.jitter, self.rough = function, typical, jitter, rough
        self.coordinates, self.x = Coordinates(*bounds, typical), np.clip(start, *bounds)
        self.u = self._measured_at = self.coordinates.of(self.x)
        self.value = function(self.x, 0) if value is None else value
        self.slopes = np.zeros((len(self.value), len(start)))
        self.radius, self.fresh = 1.0, False

    @property
    def height(self) -> float:
        """The squared length of the residual; infinite where it is undefined."""
        return height_of(self.value)

    @property
    def jacobian(self) -> Array:
        """The slopes in the parameters themselves."""
        return self.slopes / self.coordinates.slope(self.x)

    def guess(self, jacobian: Array) -> None:
        """Begin with these slopes in the parameters themselves."""
        self.slopes = jacobian * self.coordinates.slope(self.x)

    def reach(self, radius: float = 1.0) -> Array:
        """So many times each parameter's own size, but not far on a logarithmic scale."""
        sizes = np.maximum(np.abs(self.x), self.typical) / self.coordinates.slope(self.x)
        capped = np.minimum(radius * np.minimum(sizes, 1), 2)
        return np.where(self.coordinates.bounded, capped, radius * sizes)

    def room(self) -> tuple[Array, Array]:
        """The steps to the bounds."""
        return (self.coordinates.least - self.u).clip(max=0), (self.coordinates.most - self.u).clip(
            0
        )

    def _feasible(self, step: Array) -> float:
        """The share of a step that stays within the bounds."""
        (down, up), moves = self.room(), step != 0
        return float((np.where(step > 0, up, down)[moves] / step[moves]).min(initial=1))

    def at(self, step: Array, batch: int = 0) -> Array:
        """The residual after a step."""
        return self.function(self.coordinates.point(self.u + step), batch)

    def move(self, step: Array, value: Array) -> None:
        """Take a step."""
        self.x, self.value = self.coordinates.point(self.u + step), value
        self.u = self.coordinates.of(self.x)
        gone = self.u - self._measured_at
        near = np.linalg.norm(self.slopes @ gone) < (WIDE / 2 if self.rough else SERVES)
        self.fresh &= bool(near and (np.abs(gone) < self.reach(0.3 if self.rough else 0.05)).all())

    def step(self, radius: float) -> Array:
        """The best step within the bounds and about that radius, were the function linear."""
        (down, up), pull = self.room(), -self.value @ self.slopes
        free = ~(((down == 0) & (pull <= 0)) | ((up == 0) & (pull >= 0)))
        step, reach = np.zeros(len(pull)), self.reach(radius)[free]
        if not (matrix := self.slopes[:, free] * reach).any():
            return step
        left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
        pulls, damping = sizes * (-self.value @ left), (1e-9 * sizes[0]) ** 2
        # Newton's method on the reciprocal of the step's length (Moré, 1978).
        for _ in range(30):
            parts = pulls / (sizes**2 + damping)
            if not (length := np.linalg.norm(parts)) > 1.1:
                break
            damping += (length - 1) * length**2 / (parts @ (parts / (sizes**2 + damping)))
        step[free] = parts @ right * reach
        if (step < down).any() or (step > up).any():
            damped = np.vstack([matrix, np.sqrt(damping) * np.eye(len(reach))])
            target = np.append(-self.value, 0 * reach)
            step[free] = reach * bounded_step(damped, target, down[free] / reach, up[free] / reach)
        return step

    def fall(self, step: Array) -> float:
        """The fall in height that the slopes promise."""
        change = self.slopes @ step
        return float(-change @ (2 * self.value + change))

    def travel(self, enough: float, stop: Callable[[], bool] = bool, rooted: bool = False) -> bool:
        """Descend until no step of ``enough`` standard errors is left; say whether that happened.

        If a small residual shows that it is ``rooted``, its slopes need not be fresh.
        """
        if self.height == np.inf:
            return False
        if not self.slopes.any():
            self._secants()
        for _ in range(STEPS):
            if stop():
                return True
            least = max(enough, 3 * self.jitter, 0.5) if self.rough else enough
            if rooted and self.height < least**2:
                return True
            # On a high plateau, so small a share of the height is no progress.
            least = max(least**2, 1e-5 * self.height * bool(self.height > 100))
            step = self.step(self.radius)
            fall = self.fall(step)
            left = fall if self.radius >= 1 else min(16 * fall, self.fall(self.step(1)))
            if not left > (least if self.fresh else max(least, (SERVES / 2) ** 2)):
                if self.fresh:
                    return True
                self.measure()
            else:
                self._try(step, fall)
        return False

    def _try(self, step: Array, fall: float) -> None:
        trial, change = self.at(step), self.slopes @ step
        ratio, surprise = (self.height - height_of(trial)) / fall, trial - self.value - change
        units = step / self.reach()
        length, was_fresh = float(np.linalg.norm(units)), self.fresh
        if ratio > 0:
            if np.linalg.norm(change) > (WIDE / 2 if self.rough else SERVES):
                self.slopes = self.slopes + np.outer(surprise, units / self.reach()) / length**2
            self.move(step, trial)
            growth = 4 if abs(ratio - 1) < 0.1 else 2
            self.radius = max(self.radius, growth * length) if ratio > 0.6 else self.radius
        if ratio > 0.25:
            return
        if not was_fresh:
            self.measure()
            return
        self.radius = min(self.radius, length) / (2 if ratio > 0 else 3)
        # A smooth function keeps to its tangent over so short a step.
        jumped = length < 1e-3 and np.linalg.norm(surprise) > max(np.linalg.norm(change) / 2, 0.05)
        if jumped and self.jitter and not self.rough:
            self.rough, self.radius = True, 1.0
            self.measure()

    def _secants(self) -> None:
        """First slopes along the axes, over steps that are stretched or shrunk until they tell."""
        most, lengths = max(30.0, np.sqrt(self.height)), self.reach(0.1)
        for k, axis in enumerate(np.eye(len(self.x))):
            for _ in range(5):
                both = (sign * lengths[k] * axis for sign in (1, -1))
                step = max((own * self._feasible(own) for own in both), key=np.linalg.norm)
                change = self.at(step) - self.value
                size = np.sqrt(height_of(change))
                longest = self.coordinates.bounded[k] and lengths[k] >= 1
                if size <= most and (size >= 1 or longest or abs(step[k]) < lengths[k]):
                    break
                lengths[k] *= np.clip(3 / max(size, 1e-9), 1e-3, 30) if size < np.inf else 0.1
                lengths[k] = min(lengths[k], 1) if self.coordinates.bounded[k] else lengths[k]
            self.slopes[:, k] = change / step[k] if size < np.inf else 0
            told = abs(step[k]) * self.coordinates.slope(self.x)[k] * (1 <= size < np.inf)
            self.typical = np.maximum(self.typical, told * axis)

    def _basis(self, width: float, share: float) -> Array:
        """Steps of that many standard errors, or that ``share`` of the reach, into the bounds."""
        matrix = np.vstack([self.slopes / width, np.diag(1 / self.reach(share))])
        basis = orthonormal_basis(matrix, np.zeros(len(self.x), dtype=bool), 0)
        down, up = self.room()
        if (near := np.abs(basis).sum(axis=1) > np.minimum(-down, up)).any():
            basis = orthonormal_basis(matrix, near, 0)
            basis *= np.where(near & ((np.diag(basis) > 0) != (up > -down)), -1, 1)
        return basis

    def measure(self) -> None:
        """Take a fresh Jacobian. Far from the solution, a longer step is as good."""
        scale = max(np.sqrt(self.height) / 10, 1)
        if not self.rough:
            basis = self._basis(scale, 0.3)
            along = np.column_stack([self._secant(own, NARROW, 0) for own in basis.T])
            if self.rough is None:
                self.rough = not self._is_smooth(basis, along, scale)
        if self.rough:
            basis = self._basis(max(WIDE, 2 * scale, 8 * self.jitter), 0.5)
            along = np.column_stack([self._secant(own, 1, 0) for own in basis.T])
        self._take(basis, along)

    def _take(self, basis: Array, along: Array) -> None:
        self.slopes, self.fresh, self._measured_at = along @ inverse_of_basis(basis), True, self.u

    def _secant(self, direction: Array, ahead: float, behind: float, batch: int = 0) -> Array:
        """The slope between two multiples of a direction, or nearer ones if it is undefined."""
        for factor in (1, 0.4, 0.1) if behind else (1, -1, 0.1, -0.1):
            ends = [factor * h * self._feasible(factor * h * direction) for h in (ahead, behind)]
            if abs(ends[0] - ends[1]) > 1e-6 * abs(factor * ahead):
                first, last = (
                    self.at(h * direction, batch) if h or batch else self.value for h in ends
                )
                if np.isfinite(slope := (first - last) / (ends[0] - ends[1])).all():
                    return slope
        return np.zeros(len(self.value))

    def _is_smooth(self, basis: Array, along: Array, scale: float) -> bool:
        """Whether the narrow slopes hold across a long step, in which sparse jumps would show."""
        shares = np.sqrt(np.linspace(1, 2, len(basis)) / 1.5 / len(basis))
        direction, narrow = basis @ shares, along @ shares
        ahead = ACROSS / max(np.linalg.norm(narrow) / scale, 1)
        ahead *= self._feasible(ahead * direction)
        behind = -0.618 if self._feasible(-ahead * direction) == 1 else 0.382
        lengths, secants = [], []
        # Secants are carried to length zero by a line, or failing that by a cubic. A sharp bend
        # yields to that, and a jump does not.
        for share, tolerance in ((1, 0.1), (0.5, 0.03)):
            lengths += [share, share * behind]
            secants += [self._secant(direction, ahead * own, 0) for own in lengths[-2:]]
            slope = np.linalg.solve(np.vander(lengths), np.array(secants))[-1]
            miss = np.linalg.norm(slope - narrow) / np.linalg.norm(secants, axis=1).max(
                initial=1e-300
            )
            if not tolerance < miss < 0.6:
                break
        return bool(miss <= tolerance and np.any(secants))

    def measure_precisely(self, batches: int, precision: float) -> bool:
        """Average a rough function's central differences over fresh batches of draws.

        Say whether the slopes stand clear of their noise, and suit the steps that measured them.
        """
        fresh = itertools.count(1)

        def along(batch: int) -> Array:
            return np.column_stack([self._secant(own, 1, -1, batch) for own in basis.T])

        def stretch() -> float:
            sizes = scipy.linalg.svdvals(inverse_of_basis(basis) @ self._basis(WIDE, 0.7))
            return max(sizes[0], 1 / sizes[-1])

        # A slope that was only noise made its step too short to show that. So steps must settle.
        for _ in range(5):
            basis = self._basis(WIDE, 0.7)
            self._take(basis, first := along(next(fresh)))
            if stretch() < 1.7:
                break
        rounds, noise = [first], 0.0
        for spare in range(1, batches):
            rounds.append(along(next(fresh)))
            mean = np.mean(rounds, axis=0)
            noise = np.mean((np.linalg.pinv(mean) @ (np.array(rounds) - mean)) ** 2) / spare
            enough = spare * len(basis) ** 2 >= 4 and np.linalg.matrix_rank(mean) == len(basis)
            if enough and noise < precision**2:
                break
        self._take(basis, np.mean(rounds, axis=0))
        return bool(stretch() < 2.5 and noise < 0.3**2)


def height_of(value: Array) -> float:
    """A vector's squared length; infinite if it is undefined."""
    height = float(value @ value)
    return height if height < 1e300 else np.inf

"""The solvers for simulated bridges, whose rank and convergence are judged against their noise."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from .descent import WIDE, Descent, height_of
from .linear import Array
from .solver import Solution, bounded_step, weakest_direction

# In standard errors: a step that is the last.
CLOSE_ENOUGH = 0.01
# The relative error at which a rough function's Jacobian needs no more draws.
PRECISE = 0.035
# Chi-square's 0.1% point on 1 df. So far from a root, no noise of the data explains the gap.
OUT_OF_REACH = 10.8
# A standard error of so many times a parameter's reach calls for a test that it is identified.
VAGUE = 3.0


@dataclass(frozen=True)
class NoisyProblem:
    """Minimising ``|white @ residual(x, batch)|``, where each batch has its own draws.

    A rough function's Jacobian is averaged over at most so many ``batches``. ``typical``,
    ``jitter`` and ``rough`` are as for a Descent.
    """

    residual: Callable[[Array, int], Array]
    white: Array
    bounds: tuple[Array, Array]
    typical: Array
    jitter: float
    batches: int
    rough: bool | None = None

    def _descent(self, start: Array, guess: Array | None) -> Descent:
        own = Descent(
            lambda x, batch: self.white @ self.residual(x, batch),
            start, self.bounds, self.typical, self.jitter, self.rough,
        )  # fmt: skip
        if guess is not None:
            own.guess(guess)
        return own

    def _ended(
        self, own: Descent, status: str, weak: Array | None = None, why: str = ""
    ) -> Solution:
        back = np.linalg.inv(self.white)
        weak = weakest_direction(own.slopes)[1] if weak is None else weak
        return Solution(own.x, back @ own.value, back @ own.jacobian, status, weak, why, own.rough)

    def lowest(self, start: Array, guess: Array | None) -> Solution:
        """The least height, where neither the slopes nor the rank matter."""
        with np.errstate(all="ignore"):
            # A bound may be a fold, from which no slope would lead away.
            inside = 0.05 * np.minimum(self.typical, self.bounds[1] - self.bounds[0])
            start = start + inside * (1 * (start <= self.bounds[0]) - (start >= self.bounds[1]))
            own = self._descent(start, guess)
            own.travel(0.15)
            if own.rough and own.height < np.inf:
                _settle(own, 2)
        return self._ended(own, "converged" if own.height < np.inf else "undefined")

    def solve(self, start: Array, guess: Array | None) -> Solution:
        """The solution, given any ``guess`` at the standardised Jacobian.

        If the roughness is known, an earlier solution has measured that guess at this start.
        """
        with np.errstate(all="ignore"):
            own = self._descent(start, guess)
            if own.height == np.inf:
                return self._ended(own, "undefined")
            own.fresh = measured = guess is not None and self.rough is not None
            if measured and own.rough and own.fall(own.step(1)) < 1:
                _settle(own, 2)
                return self._ended(own, "converged")
            settled = any(self._settles(own) for _ in range(3))
            if (vague := self._if_vague(own, start)) is not None:
                return vague
        inside = ((own.x > self.bounds[0]) & (own.x < self.bounds[1])).all()
        if len(own.value) == len(start) and inside and own.height > OUT_OF_REACH:
            return self._ended(own, "stalled")
        why = (
            "The mean of the simulated statistics jumps about from one step to the next. Use more "
            "draws, and take all randomness from rng."
            if own.rough
            else "The simulated statistics were still coming closer, but only slowly."
        )
        return self._ended(own, "converged" if settled else "unconverged", why=why)

    def _settles(self, own: Descent) -> bool:
        # A rough function is measured precisely in a moment, so it need only be near.
        arrived = own.travel(CLOSE_ENOUGH, lambda: bool(own.rough) and own.fall(own.step(1)) < 1)
        if not own.rough:
            step = own.step(min(own.radius, 0.03))
            if arrived and own.fall(step) < 0.1:
                own.move(step, own.value + own.slopes @ step)
            return arrived
        measured, origin = own.measure_precisely(self.batches, PRECISE), own.u
        _settle(own, 4)
        return measured and bool(np.linalg.norm(own.slopes @ (own.u - origin)) < WIDE)

    def _if_vague(self, own: Descent, start: Array) -> Solution | None:
        """Follow the flattest direction, to tell a fold from a ridge, a plateau and a bound."""
        free = np.flatnonzero((own.x > self.bounds[0]) & (own.x < self.bounds[1]))
        if not len(free):
            return None
        _, sizes, axes = np.linalg.svd((own.slopes * own.reach())[:, free], full_matrices=False)
        if sizes[-1] > 1 / VAGUE:
            return None
        direction = np.zeros(len(start))
        direction[free] = axes[-1] / np.abs(axes[-1]).max()
        k, weak = int(np.abs(direction).argmax()), np.abs(direction) > 0.05
        noise = self.jitter * np.sqrt(own.height + len(own.value) * self.jitter**2) * 2
        level = own.height + (noise if own.rough else 0) + 1e-3

        def level_with(sizes: Iterable[float]) -> list[Array]:
            ends = (own.coordinates.point(own.u + size * direction * own.reach()) for size in sizes)
            return [
                x for x in ends if height_of(self.white @ self._held(own, k, x).residual) < level
            ]

        # Close to a bound, the reach is too short to climb out of a fold.
        if len(flat := level_with((1, -1))) == 2 and own.coordinates.bounded[k]:
            flat = level_with((3, -3))
        if len(flat) == 2 or (not flat and 0 < sizes[-1] < 1e-9 * sizes[0]):
            moved = not np.allclose(own.x, start) and own.height > OUT_OF_REACH
            return self._ended(own, "stalled" if moved else "deficient", weak)
        for x in flat:
            x[k] = self.bounds[int(x[k] > own.x[k])][k]
            if not np.isfinite(x[k]):
                return self._ended(own, "stalled", weak)
            found = self._held(own, k, x, precisely=True)
            if found.status == "converged" and height_of(self.white @ found.residual) < level:
                return found
        return None

    def _held(self, own: Descent, k: int, x: Array, precisely: bool = False) -> Solution:
        """The solution with one parameter held where it is in ``x``."""
        rest = np.delete(np.arange(len(x)), k)
        if not len(rest):
            value = self.residual(x, 0)
            return Solution(x, value, np.linalg.inv(self.white) @ own.jacobian, "converged", x == x)
        part = replace(
            self,
            residual=lambda point, batch: self.residual(np.insert(point, k, x[k]), batch),
            bounds=(self.bounds[0][rest], self.bounds[1][rest]),
            typical=self.typical[rest],
            rough=own.rough,
        )
        found = (replace(part, rough=None).solve if precisely else part.closest)(
            x[rest], own.jacobian[:, rest]
        )
        column = np.linalg.solve(self.white, own.jacobian[:, k])
        return replace(
            found,
            x=np.insert(found.x, k, x[k]),
            jacobian=np.insert(found.jacobian, k, column, axis=1),
            weak=np.insert(found.weak, k, False),
        )

    def closest(self, start: Array, guess: Array) -> Solution:
        """The least height, as exactly as the draws allow."""
        own = self._descent(start, guess)
        own.travel(CLOSE_ENOUGH)
        return self._ended(own, "converged")


def _settle(own: Descent, steps: int) -> None:
    """The iterative bootstrap, with fixed slopes. The mean of its targets has less noise."""
    targets, values = [], []
    for left in reversed(range(steps + 1)):
        step = own.step(0.7)
        change = own.slopes @ step
        if np.linalg.norm(change) < WIDE / 2 or not left:
            targets.append(own.u + step)
            values.append(own.value + change)
        if not left or np.linalg.norm(change) < 3 * CLOSE_ENOUGH:
            break
        trials = ((step / 2**k, own.at(step / 2**k)) for k in range(3))
        most = (np.sqrt(own.height) + 3 * own.jitter) ** 2
        if (taken := next((trial for trial in trials if height_of(trial[1]) < most), None)) is None:
            return
        own.move(*taken)
    # Targets that a bound has stopped are not noise about a point.
    steady = (targets[-1] <= own.coordinates.least + 1e-9) | (
        targets[-1] >= own.coordinates.most - 1e-9
    )
    kept = slice(-1, None) if steady.any() else slice(len(targets) // 3, None)
    own.move(np.mean(targets[kept], axis=0) - own.u, np.mean(values[kept], axis=0))


# --------------------------------------------------------------------------------------------------
# The solver for simulated bridges that bring their own Jacobian.
#
# Each step moves all the parameters and costs one evaluation, however many they are (Kuk, 1995).

STEPS, PAIRS_EACH = 40, 60
# Root mean squares over the parameters, in standard errors: a step that is the last, the most
# that the draws' own jitter may be, and how far a Jacobian may be from where it was taken.
LAST_STEP, JITTER, NEARBY = 0.02, 0.5, 0.7


def iterate(
    residual: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    start: Array,
    white: Array,
    lower: Array,
    upper: Array,
    last_step: float = LAST_STEP,
) -> Solution:
    """Minimise ``|white @ residual(x)|`` by Gauss-Newton steps that seldom renew the Jacobian."""
    x = taken_at = np.clip(start, lower, upper)
    value, slopes = residual(x), jacobian(x)
    targets: list[Array] = []
    sizes: list[float] = []

    def length(step: Array) -> float:
        return float(np.linalg.norm(white @ slopes @ step) / np.sqrt(len(x)))

    def ended(status: str, at: Array, why: str = "") -> Solution:
        weak = weakest_direction(np.nan_to_num(white @ slopes))[1]
        return Solution(at, value + slopes @ (at - x), slopes, status, weak, why)

    if not np.isfinite(value).all():
        return ended("undefined", x)
    for _ in range(STEPS):
        if weakest_direction(white @ slopes)[0] < 1e-8:
            return ended("stalled" if sizes else "deficient", x)
        target = _target(white @ slopes, white @ value, x, lower, upper)
        targets.append(target)
        sizes.append(length(target - x))
        settled = len(sizes) > 5 and max(sizes[-4:]) < JITTER and sizes[-1] > 0.7 * sizes[-3]
        if sizes[-1] < last_step or settled:
            # Steps that have stopped shrinking are the draws' jitter, which averages out.
            steady = np.ptp(targets[-4:], axis=0) == 0
            mean = np.where(steady, target, np.mean(targets[-4:], axis=0))
            return ended("converged", mean if settled else target)
        if len(sizes) > 8 and min(sizes[-6:]) > max(JITTER, 0.9 * min(sizes[:-6])):
            break
        for share in 0.5 ** np.arange(6):
            moved = target if share == 1 else x + share * (target - x)
            trial = residual(moved)
            if np.linalg.norm(white @ trial) < np.linalg.norm(white @ value) + JITTER:
                break
        else:
            return ended("unconverged", x, "No step brought the simulated statistics any closer.")
        x, value = moved, trial
        if length(x - taken_at) > NEARBY:
            taken_at, slopes = x, jacobian(x)
    why = f"After {len(sizes)} steps, each was still {sizes[-1]:.2g} standard errors long."
    return ended("unconverged", x, why)


def scattered_slopes(
    each: Callable[[Array], Array], basis: Array, lower: Array, upper: Array, x: Array
) -> Array:
    """The Jacobian, from pairs of draws that are moved apart in all the parameters at once.

    ``each`` gives one draw's residual at each row of points, and ``basis`` spans a standard
    error. This is known as simultaneous perturbation.
    """
    signs = np.random.default_rng(0).choice([-1, 1], (PAIRS_EACH * len(x), len(x)))
    moves = signs @ basis.T * WIDE / np.sqrt(len(x))
    ahead, behind = np.clip(x + moves, lower, upper), np.clip(x - moves, lower, upper)
    changes, scale = each(ahead) - each(behind), np.linalg.norm(basis, axis=1)
    kept = np.isfinite(changes).all(axis=1)
    return np.linalg.lstsq((ahead - behind)[kept] / scale, changes[kept], rcond=None)[0].T / scale


def _target(matrix: Array, value: Array, x: Array, lower: Array, upper: Array) -> Array:
    """Where a whole step ends: exactly on a bound, if it meets one."""
    scale = np.linalg.norm(matrix, axis=0)
    low, high = (lower - x) * scale, (upper - x) * scale
    step = bounded_step(matrix / scale, -value, low, high)
    near = [np.isclose(step, end, atol=0) for end in (low, high)]
    return np.select(near, [lower, upper], x + step / scale)

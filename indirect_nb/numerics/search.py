"""A search beyond the start: for a root where the first try failed, and for a second root.

Scouts descend roughly from scattered starts, on a cheap ``sketch`` of the residual. Only the places
where they end well are solved in earnest.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy

from ..errors import BudgetError
from .descent import Coordinates, Descent, height_of, sizes_of
from .linear import Array
from .solver import Solution

# The scouts of a round, and the points for each parameter from which a later round picks its own.
SCOUTS, SCREENED = 4, 24
# Without two bounds, starts lie within this factor of the centre.
SPREAD = 8.0
# A second root is not sought among more parameters than this.
MOST_PARAMETERS = 8
# The data can hardly choose between solutions whose heights are this close.
ALIKE = 3.84
# The chance of a height above that at which a solution is thought to be the wrong one.
UNLIKELY = 0.001

# From a start, and perhaps a guess at the standardised Jacobian there, to a Solution.
Polish = Callable[[Array, Array | None], Solution]


class Search:
    """The least ``|white @ residual|``. ``jitter`` is the noise of the standardised sketch."""

    def __init__(
        self,
        sketch: Callable[[Array], Array],
        polish: Polish,
        white: Array,
        start: Array,
        bounds: tuple[Array, Array],
        jitter: float = 0.0,
    ) -> None:
        self.sketch, self.polish, self.white, self.jitter = sketch, polish, white, jitter
        self.start, self.bounds, self.typical = np.clip(start, *bounds), bounds, sizes_of(start)
        self.trace: list[Array] = []
        self.restarted = False
        # Where scouts have ended or solutions lie; those not yet solved; and every scout's end.
        self.known: list[Descent] = []
        self.waiting: list[Descent] = []
        self.solutions: list[Solution] = []
        self.arrivals: list[Descent] = []
        self.rng, self.spare = np.random.default_rng(0), len(white) - len(start)
        self.acceptable = scipy.special.chdtri(max(self.spare, 1), UNLIKELY)

    def _function(self, x: Array, batch: int = 0) -> Array:
        value = self.white @ self.sketch(x)
        self.trace.append(np.append(x, height_of(value)))
        return value

    def _height(self, found: Solution) -> float:
        return height_of(self.white @ found.residual)

    def run(self, first: Solution | None, thorough: bool) -> Solution:
        """The best solution, with any others as good. ``first`` is one that was found before."""
        thorough &= len(self.start) <= MOST_PARAMETERS
        complete = True
        with np.errstate(all="ignore"):
            try:
                if first is not None:
                    self._keep(first)
                for _ in self._rounds(thorough):
                    self._polish_waiting()
                    if self._is_done():
                        break
            except BudgetError as error:
                complete = False
                if not self._good():
                    return self._failure(str(error))
        if not (good := self._good()):
            return self._failure()
        least = min(map(self._height, good))
        # The first comes from the user's own start.
        best = next(own for own in good if self._height(own) < least + ALIKE / 2)
        others = [own for own in good if own is not best and self._height(own) < least + ALIKE]
        found = tuple((own.x, self._height(own)) for own in others)
        flipped = (best.x * self.start < 0) & np.isinf(self.bounds).all(axis=0)
        strayed = bool(flipped.any()) and (self.restarted or (first or best).status != "converged")
        return replace(best, others=found, searched=thorough and complete, strayed=strayed)

    def _good(self) -> list[Solution]:
        return [own for own in self.solutions if own.status == "converged"]

    def _is_done(self) -> bool:
        """A poor fit is believed once most scouts have come to it."""
        if not (good := self._good()):
            return False
        best = min(good, key=self._height)
        agreed = sum(
            self._is_at(own.x, best.x, self.white @ best.jacobian, 4) for own in self.arrivals
        )
        # A corner of the bounds draws in scouts from far around, wherever the solution lies.
        inside = self.spare > 0 and not (best.x == np.array(self.bounds)).any()
        return self._height(best) < self.acceptable or (inside and agreed > SCOUTS / 2)

    def _rounds(self, thorough: bool) -> Iterator[None]:
        if not self._good():
            self.scout(self.start)
        near = [own for own in self.known if self._is_promising(own)]
        self.restarted = not near
        if near and not thorough:
            yield
        centre = near[0].x if near else self.start
        for point in self._scattered(centre, SCOUTS):
            self.scout(point)
        yield
        points = self._scattered(self.start, SCREENED * len(self.start))
        if any(row[-1] < np.inf for row in self.trace):
            # Nothing was found with the signs of the start, so other signs get a turn.
            flips = self.rng.random(points.shape) < np.isinf(self.bounds).all(axis=0) / 4
            points = np.where(flips, -points, points)
        for point in sorted(points, key=lambda x: height_of(self._function(x)))[: SCOUTS + 2]:
            self.scout(point)
        yield
        self.scout(self._by_simplex())
        yield

    def scout(self, start: Array) -> Descent:
        """Descend from a start, until it ends or comes to a place that is known."""
        own = Descent(
            self._function,
            start,
            self.bounds,
            self.typical,
            self.jitter,
            None if self.jitter else False,
        )

        def is_known() -> bool:
            # On a plateau everywhere seems near, so the residual must agree too.
            return any(
                self._is_at(own.x, other.x, other.jacobian, 2)
                and own.height > other.height - 2
                and height_of(own.value - other.value) < 9
                for other in self.known
            )

        if self.known and self._follows_line(own, self.known[0]):
            self.arrivals.append(self.known[0])
            return own
        own.travel(0.5, is_known, rooted=True)
        self.arrivals.append(own)
        if own.height < np.inf and not is_known():
            self.waiting.append(own)
            self.known.append(own)
        return own

    def _is_promising(self, own: Descent) -> bool:
        return own.height < self.acceptable + self.jitter**2 * len(self.white)

    @staticmethod
    def _follows_line(own: Descent, known: Descent) -> bool:
        """A function that is still straight so far out has no other root on the way."""
        change = known.jacobian @ (own.x - known.x)
        return height_of(own.value - known.value - change) < 1e-4 * height_of(change) > 1e-2

    def _is_at(self, x: Array, known: Array, jacobian: Array, within: float) -> bool:
        """A scale that enters only by its square has the same root with the other sign."""
        mirrored = np.where(x * self.start < 0, -x, x)
        within += 3 * self.jitter * np.sqrt(len(x))
        return any(
            np.linalg.norm(jacobian @ (own - known)) < within
            and (np.abs(own - known) < 2 * np.maximum(np.abs(known), self.typical)).all()
            for own in (x, mirrored)
        )

    def _polish_waiting(self) -> None:
        """Scouts share their draws, so their heights compare well. The user's start is first."""
        waiting, self.waiting = self.waiting, []
        least = min((own.height for own in self.known), default=np.inf)
        most = least + ALIKE + 6 * self.jitter
        for own in waiting:
            # Where nothing fits, one solution says as much as several.
            if own.height == least or (own.height < most and self._is_promising(own)):
                self._keep(self.polish(own.x, own.jacobian), own)

    def _keep(self, found: Solution, scout: Descent | None = None) -> None:
        """Note a solution, unless it is one that is known."""
        self.trace.append(np.append(found.x, height := self._height(found)))
        if found.status == "converged":
            for k, own in enumerate(self.solutions):
                if own.status == "converged" and self._is_at(
                    found.x, own.x, self.white @ own.jacobian, 1
                ):
                    self.solutions[k] = found if height < self._height(own) - 1 else own
                    return
            value = self.white @ found.residual
            mark = Descent(self._function, found.x, self.bounds, self.typical, value=value)
            mark.guess(self.white @ found.jacobian)
            self.known.append(mark)
        elif scout is not None:
            # It must not stand in the way of scouts that end a little higher.
            self.known.remove(scout)
        self.solutions.append(found)

    def _scattered(self, centre: Array, count: int) -> Array:
        """A Latin hypercube. Without bounds, a parameter keeps any sign that it started with."""
        (lower, upper), sizes = self.bounds, sizes_of(centre, self.start)
        shares = (np.array([self.rng.permutation(count) for _ in centre]).T + 0.5) / count
        factors = SPREAD ** (2 * shares - 1)
        edge = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0))
        side = np.where(centre == edge, self.start, centre) - edge
        signed = np.isfinite(lower) | np.isfinite(upper) | (centre * self.start > 0)
        points = np.where(signed & (side != 0), edge + side * factors, sizes * 4 * (2 * shares - 1))
        narrow = upper - lower < 30 * sizes
        return np.where(narrow, lower + (upper - lower) * shares, points).clip(lower, upper)

    def _by_simplex(self) -> Array:
        """Nelder and Mead's method from the best point so far, which needs no slopes at all."""
        start = min(self.trace, key=lambda row: row[-1])[:-1]
        coordinates = Coordinates(*self.bounds, self.typical)
        origin, sizes = coordinates.of(start), np.where(coordinates.bounded, 1, sizes_of(start))

        def height(step: Array) -> float:
            return np.log1p(
                min(height_of(self._function(coordinates.point(origin + sizes * step))), 1e300)
            )

        simplex = 0.5 * np.eye(len(start) + 1, len(start), -1)
        options = {
            "initial_simplex": simplex,
            "maxfev": 60 * len(start),
            "xatol": 0.01,
            "fatol": 0.01,
        }
        found = scipy.optimize.minimize(height, simplex[0], method="Nelder-Mead", options=options)
        return coordinates.point(origin + sizes * found.x)

    def _failure(self, why: str = "") -> Solution:
        """The failed solution that came nearest, with every point that was tried."""
        trace = np.reshape(self.trace, (-1, len(self.start) + 1))
        if self.solutions and not why:
            least = min(map(self._height, self.solutions))
            best = next(own for own in self.solutions if self._height(own) <= least + 1)
            return replace(best, trace=trace)
        x, nothing = self.start, np.full(len(self.white), np.nan)
        with contextlib.suppress(ValueError):
            x = trace[trace[:, -1].argmin(), :-1]
        slopes = np.zeros((len(nothing), len(x)))
        return Solution(
            x, nothing, slopes, "unconverged" if why else "undefined", x == x, why, trace=trace
        )


def solve_widely(
    residual: Callable[[Array], Array],
    solver: Callable[[Array], Solution],
    white: Array,
    start: Array,
    bounds: tuple[Array, Array],
    first: Solution,
    thorough: bool,
) -> Solution:
    """For an exact residual: go on from the ``first`` result of a ``solver``, if that is needed."""

    def guarded(function: Callable[[Array], Array], x: Array) -> Array:
        # A user's function may fail in any way at a point that the user never asked for.
        try:
            return function(x)
        except Exception:
            return np.full(len(white), np.nan)

    def polish(x: Array, _: Array | None) -> Solution:
        try:
            return solver(x)
        except Exception:
            return replace(first, x=x, residual=guarded(residual, x), status="unconverged")

    return Search(lambda x: guarded(residual, x), polish, white, start, bounds).run(first, thorough)

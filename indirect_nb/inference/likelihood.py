"""The indirect likelihood: minimising H, in full or under restrictions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy

from ..aliases import Named
from ..core.arguments import is_named, number, positions
from ..core.weighting import standardiser
from ..errors import ArgumentError, SingularCovarianceError, UnreachableError
from ..findings import warn
from ..numerics.descent import sizes_of
from ..numerics.linear import Array, inverse
from ..numerics.search import Search, solve_widely
from ..numerics.simulated_solver import NoisyProblem, iterate, scattered_slopes
from ..numerics.solver import Solution, solve
from .bridge import Problem

# With more parameters than this, moving them all at once finds a simulated Jacobian sooner.
MOST_SWEPT = 4
# In standard errors. A simulated bridge's own Jacobian leaves about a tenth of a step undone, which
# is then well within the noise of the draws.
LAST_GUIDED_STEP = 0.06


@dataclass(frozen=True)
class Likelihood:
    """A problem with its bounds, and the parameters ``held`` at values, by position.

    ``rows`` lists the equations in use, if not all are. ``guide`` is the standardised Jacobian
    at the estimate, which tells the free parameters how to follow when another is moved.
    ``slopes`` is the plain Jacobian there, in all the free parameters, even those on a bound.
    If ``updating``, the least H is measured by the covariance at the point that attains it.
    ``rough`` says whether a simulated residual jumps, once that is known. A least H is
    ``rescaled``, given its solution, if the statistics' spread changes with the truth.
    """

    problem: Problem
    lower: Array
    upper: Array
    held: Mapping[int, float]
    rows: list[int] | None = None
    guide: Array | None = None
    slopes: Array | None = None
    updating: bool = False
    rough: bool | None = None
    rescaled: Callable[[Solution, float], float] | None = None

    def height(self, residual: Array, cov: Array) -> float:
        """H for a solution's residual, given the covariance of all the equations."""
        used = cov if self.rows is None else cov[np.ix_(self.rows, self.rows)]
        return distance(residual[: len(used)], used)

    def holding(self, more: Mapping[int, float]) -> Likelihood:
        """The same, with more parameters held."""
        return replace(self, held={**self.held, **more})

    def read_values(self, values: Named, what: str) -> dict[int, float]:
        """Read a user's dict of name to value as working values by position."""
        if not is_named(values):
            raise ArgumentError(f"{what} must be a dict of parameter name to value.")
        found = {}
        for name, value in values.items():
            (k,) = positions(self.problem.shown, [name])
            with np.errstate(divide="ignore"):
                ends = np.array([self.lower[k], self.upper[k]]) ** (1 / self.problem.exponents[k])
                given = (
                    value
                    if value == np.inf == ends.max()
                    else number(value, f"{what} {name!r}", *sorted(ends))
                )
                found[k] = float(np.float64(given) ** self.problem.exponents[k])
        return found

    @property
    def free(self) -> list[int]:
        """The positions of the parameters to estimate."""
        return [k for k in range(len(self.lower)) if k not in self.held]

    def spread(self) -> Array:
        """The covariance of the working parameters, from ``guide``."""
        assert self.guide is not None
        free, result = self.free, np.zeros((len(self.lower),) * 2)
        gain = inverse(self.guide[:, free])
        result[np.ix_(free, free)] = gain @ gain.T
        return result

    def filled(self, theta: Array, part: Array | None = None) -> Array:
        """``theta`` with the held values, and ``part`` for the free ones."""
        full = theta.copy()
        full[list(self.held)] = list(self.held.values())
        if part is not None:
            full[self.free] = part
        return full

    def minimise(
        self,
        start: Array,
        cov: Array | None,
        penalty: Callable[[Array], Array] | None = None,
        *,
        guess: Array | None = None,
        height_only: bool = False,
    ) -> Solution:
        """Minimise H, returning all parameters and the Jacobian in the free ones.

        ``cov`` None leaves the scale to the problem, for exact inversion. ``penalty`` adds
        standardised equations. A simulated bridge gains from a ``guess`` at its standardised
        Jacobian, and from being wanted for its ``height_only``.
        """
        problem, free = self.problem, self.free
        analytic = problem.jacobian or getattr(problem.residual, "jacobian", None)
        chosen = slice(None) if self.rows is None else self.rows
        if self.guide is not None and free:
            size = np.linalg.norm(self.guide[:, free], axis=0).clip(1e-300)
            pushed = self.guide @ (self.filled(start) - start)
            follow = np.linalg.lstsq(self.guide[:, free] / size, pushed, rcond=None)[0] / size
            start = self.filled(start, start[free] - follow)
        start = self.filled(np.clip(start, self.lower, self.upper))

        def residual(part: Array, *batch: int) -> Array:
            theta = self.filled(start, part)
            value = problem.residual(theta, *batch)[chosen]
            return value if penalty is None else np.append(value, penalty(theta))

        def covariance(part: Array) -> Array:
            full = problem.covariance(self.filled(start, part)) if cov is None else cov
            extra = np.eye(len(penalty(start)) if penalty else 0)
            return scipy.linalg.block_diag(full[chosen][:, chosen], extra)

        def jacobian(part: Array) -> Array:
            assert analytic is not None
            return analytic(self.filled(start, part))[chosen][:, free]

        low, high = self.lower[free], self.upper[free]
        if not free:
            value = residual(start[free])
            status = "converged" if np.isfinite(value).all() else "undefined"
            found = Solution(start[free], value, np.empty((len(value), 0)), status, low > 0)
        elif problem.batches:
            white = standardiser(covariance(start[free]))
            if analytic and penalty is None:
                found = iterate(residual, jacobian, start[free], white, low, high, LAST_GUIDED_STEP)
            elif height_only:
                guess = None if self.guide is None else self.guide[:, free]
                found = self._noisy(residual, start, white).lowest(start[free], guess)
            else:
                found = self._simulated(self._noisy(residual, start, white), start[free], guess)
        else:
            exact = jacobian if analytic and penalty is None else None
            found = solve(residual, start[free], covariance, lower=low, upper=high, jacobian=exact)
        return self._in_full(found, start)

    def _in_full(self, found: Solution, theta: Array) -> Solution:
        """A solution for the free parameters, as one for them all."""
        weak, trace = np.zeros(len(theta), dtype=bool), found.trace
        weak[self.free] = found.weak
        if trace is not None and self.held:
            trace = np.array([[*self.filled(theta, row[:-1]), row[-1]] for row in trace])
        others = tuple((self.filled(theta, x), height) for x, height in found.others)
        return replace(found, x=self.filled(theta, found.x), weak=weak, others=others, trace=trace)

    def _in_part(self, found: Solution) -> Solution:
        return replace(found, x=found.x[self.free], weak=found.weak[self.free])

    @property
    def ends(self) -> tuple[Array, Array]:
        """The bounds of the free parameters."""
        return self.lower[self.free], self.upper[self.free]

    def _noisy(self, residual: Callable[..., Array], start: Array, white: Array) -> NoisyProblem:
        problem, typical = self.problem, sizes_of(start, self.problem.start)[self.free]
        jitter = problem.scouting.draws[1] ** -0.5 if problem.scouting else 0.1
        return NoisyProblem(
            residual, white, self.ends, typical, jitter, problem.batches, self.rough
        )

    def _simulated(self, noisy: NoisyProblem, start: Array, guess: Array | None) -> Solution:
        """Solve a simulated bridge that brings no Jacobian."""
        replicates, white = self.problem.replicates, noisy.white
        each = replicates.scattered if replicates and not self.held and self.rows is None else None
        if each is not None and guess is None:
            guess, noisy = -white, replace(noisy, rough=None)
            if len(start) > MOST_SWEPT:
                slopes = partial(scattered_slopes, each, np.linalg.inv(white), *self.ends)
                found = iterate(lambda x: noisy.residual(x, 0), slopes, start, white, *self.ends)
                if found.status == "converged":
                    return replace(found, rough=True)
        return noisy.solve(start, guess)

    def search(self, start: Array, cov: Array, first: Solution | None, thorough: bool) -> Solution:
        """The least H anywhere, going on from any ``first`` try. If ``thorough``, its rivals."""
        white, first = standardiser(cov), first and self._in_part(first)

        def polish(part: Array, guess: Array | None = None) -> Solution:
            found = replace(self, rough=None).minimise(self.filled(start, part), cov, guess=guess)
            if found.status != "converged" and not self.problem.batches:
                found = self.onto_bound(found, cov) or found
            return self._in_part(found)

        def residual(part: Array) -> Array:
            return self.problem.residual(self.filled(start, part))

        if first is not None and self.problem.scouting is None:
            found = solve_widely(
                residual, polish, white, start[self.free], self.ends, first, thorough
            )
        else:
            found = self._scouts(start, white, polish).run(first, thorough)
        return self._in_full(found, start)

    def _scouts(self, start: Array, white: Array, polish: Any = None) -> Search:
        scouting = self.problem.scouting
        assert scouting is not None
        return Search(
            lambda part: scouting.sketch(self.filled(start, part)),
            polish, white, start[self.free], self.ends, scouting.draws[0] ** -0.5,
        )  # fmt: skip

    def scouted(self, start: Array, cov: Array) -> Array:
        """Where one rough descent ends."""
        with np.errstate(all="ignore"):
            return self.filled(
                start, self._scouts(start, standardiser(cov)).scout(start[self.free]).x
            )

    def lowest(
        self, start: Array, cov: Array, penalty: Callable[[Array], Array] | None = None
    ) -> tuple[float, Solution]:
        """The least H, found even where the bridge flattens out at a bound."""
        found = self.minimise(start, cov, penalty=penalty, height_only=penalty is None)
        if found.status != "converged" and penalty is None:
            found = self.onto_bound(found, cov) or found
        # Where another parameter runs off, H has levelled out at the value that was reached.
        if found.status not in ("stalled", "deficient") or not np.isfinite(found.residual).all():
            found.check(self.problem.names, "The restricted bridge")
        if self.updating:
            return replace(self, updating=False).lowest(start, self.problem.covariance(found.x))
        height = self.height(found.residual, cov)
        return height if self.rescaled is None else self.rescaled(found, height), found

    def onto_bound(self, failed: Solution, cov: Array) -> Solution | None:
        """A solution with a parameter on its bound, if that fits as well as the failed search.

        A bridge in the square of a standard deviation has no slope at zero, which a search
        cannot tell from a lack of identification.
        """
        if failed.status == "undefined":
            return None
        for k in self.free:
            bound = min(self.lower[k], self.upper[k], key=lambda end: abs(end - failed.x[k]))
            if np.isfinite(bound):
                found = self.holding({k: bound}).minimise(failed.x, cov)
                if found.status != "converged":
                    continue
                gap = self.height(found.residual, cov)
                if 1e-6 < gap < self.height(failed.residual, cov) + 1e-4 and self._rises(
                    found, k, cov
                ):
                    slopes = np.insert(found.jacobian, self.free.index(k), 0.0, axis=1)
                    return replace(found, jacobian=slopes)
        return None

    def _rises(self, found: Solution, k: int, cov: Array) -> bool:
        """Whether H grows on leaving the bound, as it would not if ``k`` were unidentified."""
        inward = 0.1 * (self.problem.start[k] - found.x[k]) or 1e-3
        moved = self.holding({k: found.x[k] + inward}).minimise(found.x, cov)
        return self.height(moved.residual, cov) > self.height(found.residual, cov) + 1e-9

    def profile_end(
        self, theta: Array, cov: Array, k: int, step: float, floor: float, level: float
    ) -> float:
        """Where the profile of H in parameter ``k`` reaches ``level``, on the side of ``step``."""
        bound, start = (self.upper if step > 0 else self.lower)[k], theta

        noisy, known = bool(self.problem.batches), {float(theta[k]): (floor, theta)}

        def excess(value: float) -> float:
            if value not in known:
                # Between two solutions, the others start on the line that joins them.
                points = np.array([known[own][1] for own in sorted(known)])
                near = np.array([np.interp(value, points[:, k], own) for own in points.T])
                height, found = self.holding({k: value}).lowest(near, cov)
                known[value] = height, found.x
            # The root of H is nearly straight.
            return np.sqrt(max(known[value][0] - floor, 0)) - np.sqrt(level - floor)

        inner, failures, first_step, before = theta[k], 0, abs(step), -np.inf
        for _ in range(40):
            outer = float(np.clip(inner + step, self.lower[k], self.upper[k]))
            try:
                height, found = self.holding({k: outer}).lowest(start, cov)
                # Under a linear bridge the first step lands on the end, give or take rounding.
                if abs(height - level) <= (0.01 if noisy else 1e-9) * level:
                    return outer
                known[outer] = height, found.x
                if height >= level:
                    ends = sorted([inner, outer])
                    return scipy.optimize.brentq(
                        excess, *ends, xtol=(0.02 if noisy else 1e-7) * abs(outer - inner)
                    )
            except ValueError:
                step, failures = step / 4, failures + 1
                if failures > 5:
                    name = self.problem.names[k]
                    warn(
                        "convergence",
                        f"The profile of {name!r} could not be followed; that end is NaN.",
                    )
                    return np.nan
                continue
            levelled = height - before < 0.05 * (level - height)
            if outer == bound or (levelled and abs(outer - theta[k]) > 30 * first_step):
                break
            before = height
            inner, start, step = outer, found.x, 2 * step
        return bound


def distance(residual: Array, cov: Array) -> float:
    """H for a residual."""
    white = standardiser(cov) @ residual
    return float(white @ white)


# --------------------------------------------------------------------------------------------------
# Checking that a solution is a real one, and neither rounding error nor a point at infinity.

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

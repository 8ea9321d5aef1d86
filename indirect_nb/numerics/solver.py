"""The solver for estimating equations and minimum-distance problems.

SciPy does the searching. This module hands it coordinates in which a unit is a standard error,
and judges the answer on that scale, so neither depends on the units of the data.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ..errors import (
    ArgumentError,
    ConvergenceError,
    IdentificationError,
    IndirectError,
    UnreachableError,
    listed,
)
from ..findings import checking, warn
from .derivatives import STEP, Function, has_jumps, slopes_along
from .linear import Array

# A Gauss-Newton step shorter than this many standard errors is the last one.
TOLERANCE = 1e-4
ROUNDS = 8
NEWTON_STEPS = 30


@dataclass
class Solution:
    """Where the search ended.

    Attributes
    ----------
    status : str
        ``"converged"``; ``"deficient"`` (the Jacobian lacks rank wherever it was taken, or at a
        root); ``"stalled"`` (it lost rank short of a root); ``"unconverged"``; or
        ``"undefined"`` (the residual is not finite at the start).
    weak : array of bool
        The parameters involved in the worst determined direction.
    why : str
        What kept a search from converging, if that is known.
    rough : bool or None
        Whether a simulated residual proved to jump.
    others : tuple
        Other points that fit as well, each with its height.
    searched : bool
        Whether such points were looked for.
    strayed : bool
        Whether it was found only from another start, and has another sign than the user's.
    trace : array or None
        After a failed search, each point that was tried, followed by its height.
    """

    x: Array
    residual: Array
    jacobian: Array
    status: str
    weak: Array
    why: str = ""
    rough: bool | None = None
    others: tuple[tuple[Array, float], ...] = ()
    searched: bool = False
    strayed: bool = False
    trace: Array | None = None

    def check(self, names: Sequence[str], what: str, advice: str = "") -> Solution:
        """Return the solution if it is one; otherwise explain why ``what`` was not solved."""
        if self.status == "converged":
            return self
        error = self._error(names, what, advice)
        error.best = pd.Series(self.x, list(names))
        if self.trace is not None:
            error.trace = pd.DataFrame(self.trace, columns=[*names, "H"])
        raise error

    def after(self, search: Solution) -> Solution:
        """The same, with what an earlier, wider search found."""
        return replace(self, others=search.others, searched=search.searched, strayed=search.strayed)

    def report_others(self, names: Sequence[str]) -> None:
        """Name any other solutions, between which only the user can choose."""
        if self.searched:
            checking("several roots", "no second solution was found from other starts")
        if self.strayed:
            warn(
                "convergence",
                "No solution was found near the start. This one was found elsewhere, and differs "
                f"from the start in sign: {described(names, self.x, 3)}.",
                "If the model does not allow that, say so with bounds=.",
            )
        if self.others:
            points = "; ".join(described(names, x, 3) for x, _ in self.others)
            warn(
                "several roots",
                f"The data fit more than one solution. This is {described(names, self.x, 3)}, and "
                f"its intervals may leave out {points}.",
                "Choose one with bounds=, or add a statistic that tells them apart.",
            )

    def _error(self, names: Sequence[str], what: str, advice: str) -> IndirectError:
        point = described(names, self.x)
        if self.trace is not None and len(self.trace) > 1:
            advice += f" The error's trace holds the {len(self.trace)} points that were tried."
        weak = listed(np.array(names)[self.weak])
        if self.status == "undefined":
            return ArgumentError(
                f"{what} is not finite at the start ({point}). Give another start."
            )
        if self.status == "deficient":
            return IdentificationError(
                f"{what} is rank-deficient: it does not identify {weak} at {point}. Fix or remove "
                f"a parameter or, if it is merely flat there, give a better start.{advice}"
            )
        if self.status == "stalled":
            return UnreachableError(
                f"{what} cannot reach the observed values: no value of {weak} that was found "
                f"solves the equations (the closest is {point}). The model may not fit these "
                f"data; check it, or give another start or bounds.{advice}"
            )
        return ConvergenceError(
            f"The search did not converge for {listed(names)}; it ended at {point}. "
            f"{self.why or f'{what} may be rough or have no solution.'} Give a better start, or "
            f"bounds.{advice}"
        )


def described(names: Sequence[str], x: Array, digits: int = 6) -> str:
    """A point, for a message."""
    return ", ".join(f"{name} = {value:.{digits}g}" for name, value in zip(names, x, strict=True))


class _RootFoundError(Exception):
    """Leaves MINPACK early, which has no stopping rule on the residual."""


def solve(
    residual: Function,
    start: Array,
    covariance: Callable[[Array], Array],
    *,
    lower: Array | None = None,
    upper: Array | None = None,
    jacobian: Function | None = None,
) -> Solution:
    """Minimise ``r' V^-1 r`` for ``r = residual(x)`` and ``V = covariance(x)``.

    ``V`` is held fixed within each round. With as many equations as unknowns it only sets the
    scale, and may be singular.
    """
    lower = np.full(len(start), -np.inf) if lower is None else lower
    upper = np.full(len(start), np.inf) if upper is None else upper
    with np.errstate(all="ignore"):
        search = _Search(residual, covariance, lower, upper, jacobian, start)
        found = search.run()
        square = len(found.residual) == len(start)
        if found.status in ("stalled", "unconverged") and square and search.noiseless:
            # An equation without noise has an arbitrary weight, which can bend the search into a
            # narrow valley. Newton's steps do not depend on the weights.
            search = _Search(residual, covariance, lower, upper, jacobian, start)
            search.follow_newton()
            if (second := search.run()).status == "converged":
                return second
        return found


def linearise(residual: Function, at: Array, cov: Array) -> Solution:
    """The Jacobian at a point, without moving; "converged" here means that it has full rank."""
    unbounded = np.full(len(at), np.inf)
    with np.errstate(all="ignore"):
        search = _Search(residual, lambda _: cov, -unbounded, unbounded, None, at)
        return search.result("converged" if search.linearise(cov, rough=False)[0] else "deficient")


class _Search:
    def __init__(
        self,
        residual: Function,
        covariance: Callable[[Array], Array],
        lower: Array,
        upper: Array,
        jacobian: Function | None,
        start: Array,
    ) -> None:
        self.residual, self.covariance, self.analytic = residual, covariance, jacobian
        self.lower, self.upper = lower, upper
        self.bounded = np.isfinite(lower) | np.isfinite(upper)
        self.x = np.clip(np.array(start, dtype=float), lower, upper)
        self.value = residual(self.x)
        self.basis = np.diag(1e-3 * np.maximum(np.abs(self.x), 1.0))
        self.jacobian = np.zeros((len(self.value), len(self.x)))
        self.white = np.eye(len(self.value))
        self.weak = np.ones(len(self.x), dtype=bool)
        self.noiseless = False

    def run(self) -> Solution:
        ever_regular, origin, first_scale = False, self.x, np.ones(len(self.x))
        attempt, projections = 0, 0
        while attempt < ROUNDS:
            cov = self.covariance(self.x) if np.isfinite(self.value).all() else np.array(np.nan)
            if not np.isfinite(cov).all():
                return self.result("unconverged" if attempt else "undefined")
            regular, exact = self.linearise(cov, rough=attempt == 0)
            if regular and not ever_regular:
                origin, first_scale = self.x, np.linalg.norm(self.basis, axis=1)
            ever_regular |= regular
            if regular and exact and self.finish():
                return self.result("converged")
            # SciPy's least squares would spend several Jacobians on digits that do not matter.
            spare = len(self.value) > len(self.x)
            stepwise = self.analytic is not None and (spare or self.bounded.any())
            if regular and stepwise and projections < 30 and self.project():
                projections += 1
                continue
            before = self.distance()
            self.search(regular, use_minpack=attempt < (1 if self.bounded.any() else 2))
            if not regular and attempt and self.distance() > before - 1e-6:
                reached = self.distance() < 1e-3 or len(self.value) > len(self.x)
                if reached or not ever_regular:
                    return self.result("deficient")
                # Far out everything is flat, so blame what ran away as well.
                travelled = np.abs(self.x - origin) / first_scale
                self.weak = self.weak | (travelled > 0.5 * travelled.max())
                return self.result("stalled")
            attempt += 1
        return self.result("unconverged")

    def result(self, status: str) -> Solution:
        return Solution(self.x, self.value, self.jacobian, status, self.weak)

    def distance(self) -> float:
        return float(np.linalg.norm(self.white @ self.value))

    def standardised(self, x: Array) -> Array:
        return self.white @ self.residual(x)

    def inside(self, x: Array) -> bool:
        return bool(((x >= self.lower) & (x <= self.upper)).all())

    def rescale(self, cov: Array) -> None:
        """Standardise the equations; one without noise is scaled by the size of its terms."""
        if not np.abs(self.jacobian).max() < 1e150:
            self.jacobian = np.zeros_like(self.jacobian)
        scale = np.sqrt(np.diag(cov).clip(0))
        size = np.abs(self.jacobian) @ np.abs(self.x) + np.abs(self.value)
        square = len(self.value) == len(self.x)
        silent = scale <= np.maximum(1e-10 * size * square, 1e-150)
        self.noiseless |= bool(silent.any())
        scale = np.where(silent, 1e-3 * np.where(size > 1e-140, size, 1.0), scale)
        correlation = cov / np.outer(scale, scale) * np.outer(~silent, ~silent) + np.diag(silent)
        values, vectors = np.linalg.eigh(correlation)
        self.white = (vectors / np.sqrt(np.where(values > 1e-13, values, 1e-4))).T / scale

    def linearise(self, cov: Array, rough: bool) -> tuple[bool, bool]:
        """Update the Jacobian and basis; say whether it has full rank, and is accurate."""
        if self.analytic is not None:
            self.jacobian = self.analytic(self.x)
            self.rescale(cov)
            return self.precondition(1e-11), True
        for attempt in range(4):
            central = not rough or attempt > 0
            self.rescale(cov)
            centre = self.white @ self.value
            slopes = slopes_along(
                self.standardised, self.x, centre, self.basis, self.inside, central
            )
            self.basis = slopes.basis
            inverse = inverse_of_basis(slopes.basis)
            self.jacobian = np.linalg.solve(self.white, slopes.values) @ inverse
            self.rescale(cov)
            if not central:
                if self.precondition(1e-2):
                    return True, False
                continue
            if not self.precondition(1e-9):
                return False, False
            stretch = np.linalg.svd(inverse @ self.basis, compute_uv=False)
            if not slopes.bent and stretch[0] < 200 and stretch[-1] > 1 / 200:
                smooth = slopes.confirmed or not self.jumps()
                return smooth, smooth
        return False, False

    def jumps(self) -> bool:
        centre, slopes = self.white @ self.value, self.white @ self.jacobian @ self.basis
        return has_jumps(self.standardised, self.x, centre, self.basis, self.inside, slopes)

    def precondition(self, least: float) -> bool:
        """Update the basis; say whether the scaled singular values all exceed ``least``."""
        matrix = self.white @ self.jacobian
        smallest, self.weak = weakest_direction(matrix)
        if smallest == 0:
            return False
        self.basis = orthonormal_basis(matrix, self.bounded, least if smallest < least else 0)
        if self.analytic is None and self.bounded.sum() > 1:
            # Bounded parameters are differenced along the axes, which resolves less.
            return bool(smallest > least and np.linalg.cond(matrix @ self.basis) < 1e6)
        return bool(smallest > least)

    def limits(self) -> tuple[Array, Array]:
        """The bounds in the coordinates of the basis."""
        unit = np.where(self.bounded, np.diag(self.basis), 1.0)
        return (self.lower - self.x) / unit, (self.upper - self.x) / unit

    def moved(self, step: Array) -> Array:
        return np.clip(self.x + self.basis @ step, self.lower, self.upper)

    def finish(self) -> bool:
        """Take the last Gauss-Newton step if it is short enough to be the last."""
        matrix, target = self.white @ self.jacobian @ self.basis, -self.white @ self.value
        low, high = self.limits()
        step = bounded_step(matrix, target, low, high)
        if np.linalg.norm(matrix @ step) > TOLERANCE * max(1.0, 0.1 * self.distance()):
            return False
        at_lower, at_upper = step <= low + 1e-9, step >= high - 1e-9
        x = np.where(at_lower, self.lower, np.where(at_upper, self.upper, self.moved(step)))
        if not self.overshoots(x):
            self.x, self.value = x, self.value + self.jacobian @ self.basis @ step
        return True

    def overshoots(self, x: Array) -> bool:
        """Whether a last step leaves the solution: where all is flat, a short one goes far."""
        if np.allclose(x, self.x, rtol=1e-3, atol=1e-3):
            return False
        return not np.linalg.norm(self.standardised(x)) < self.distance() + 10 * TOLERANCE

    def project(self) -> bool:
        """Try one Gauss-Newton step within the bounds, which MINPACK cannot see."""
        matrix, target = self.white @ self.jacobian @ self.basis, -self.white @ self.value
        step = bounded_step(matrix, target, *self.limits())
        x = self.moved(step)
        value = self.residual(x)
        promised = target @ target - np.sum((matrix @ step - target) ** 2)
        if not target @ target - np.sum((self.white @ value) ** 2) > 0.5 * promised:
            return False
        self.x, self.value = x, value
        return True

    def follow_newton(self) -> None:
        """Take whole Newton steps, halved only to stay where the equations are defined."""
        for _ in range(NEWTON_STEPS):
            cov = self.covariance(self.x)
            if not (np.isfinite(cov).all() and self.linearise(cov, rough=False)[0]):
                return
            matrix, target = self.white @ self.jacobian @ self.basis, -self.white @ self.value
            step = bounded_step(matrix, target, *self.limits())
            for x in (self.moved(step / 2**halvings) for halvings in range(NEWTON_STEPS)):
                if np.isfinite(value := self.residual(x)).all():
                    self.x, self.value = x, value
                    break
            if self.distance() < TOLERANCE:
                return

    def search(self, regular: bool, use_minpack: bool) -> None:
        """Let SciPy move to a better point."""
        if not regular:
            lengths = np.linalg.norm(self.white @ self.jacobian, axis=0)
            fallback = 0.1 * np.maximum(np.abs(self.x), 1.0)
            self.basis = np.diag(np.where(lengths > 0, 1 / lengths, fallback))
        origin = np.zeros(len(self.x))
        best: list[Any] = [self.distance(), self.x, self.value]
        first_slopes = self.white @ self.jacobian @ self.basis

        def function(step: Array) -> Array:
            if not step.any():
                return self.white @ self.value
            x = self.moved(step)
            value = self.residual(x)
            standard = self.white @ value
            distance = np.linalg.norm(standard)
            if distance < best[0]:
                best[:] = distance, x, value
            if distance < 0.1 * TOLERANCE:
                raise _RootFoundError
            return standard if distance < 1e100 else np.full(len(value), 1e100)

        def slopes(step: Array) -> Array:
            x = self.moved(step)
            if not step.any() and regular:
                return first_slopes
            if self.analytic is not None:
                return np.nan_to_num(self.white @ self.analytic(x) @ self.basis)
            centre = self.standardised(x)
            found = slopes_along(self.standardised, x, centre, self.basis, self.inside, True)
            return found.values @ inverse_of_basis(found.basis) @ self.basis

        with contextlib.suppress(_RootFoundError):
            if regular and use_minpack and len(self.value) == len(origin):
                options = {"factor": 2 * best[0], "diag": origin + 1, "xtol": 1e-12, "maxfev": 60}
                scipy.optimize.root(function, origin, jac=slopes, method="hybr", options=options)
            else:
                low, high = self.limits()
                radius = max(best[0], STEP) if regular else 1.0
                scipy.optimize.least_squares(
                    function, origin, slopes, (low, high), method="dogbox" if self.bounded.any()
                    else "trf", x_scale=radius, ftol=1e-14, xtol=1e-12, gtol=1e-8, max_nfev=100,
                )  # fmt: skip
        _, self.x, self.value = best


def weakest_direction(matrix: Array) -> tuple[float, Array]:
    """The least singular value with columns scaled to length 1, and the columns behind it."""
    lengths = np.linalg.norm(matrix, axis=0)
    if (flat := (lengths == 0) | ~np.isfinite(lengths)).any():
        return 0.0, flat
    _, singular, directions = np.linalg.svd(matrix / lengths, full_matrices=False)
    return singular[-1], np.abs(directions[-1]) > 1e-3


def orthonormal_basis(matrix: Array, bounded: Array, ridge: float) -> Array:
    """A basis that makes ``matrix`` orthonormal, as far as bounds can stay along its axes."""
    lengths = np.linalg.norm(matrix, axis=0)
    order, free = np.argsort(bounded, kind="stable"), int((~bounded).sum())
    padded = np.vstack([(matrix / lengths)[:, order], ridge * np.eye(len(order))])
    triangle = np.asarray(np.linalg.qr(padded, mode="r"))
    triangle[free:, free:] = np.diag(np.linalg.norm(triangle[free:, free:], axis=0))
    basis = np.empty_like(triangle)
    basis[np.ix_(order, order)] = np.linalg.inv(triangle) / lengths[order, None]
    return basis


def inverse_of_basis(basis: Array) -> Array:
    """Invert a basis whose rows may differ greatly in scale."""
    size = np.abs(np.diag(basis))
    return np.linalg.inv(basis / size[:, None]) / size


def bounded_step(matrix: Array, target: Array, low: Array, high: Array) -> Array:
    """The least-squares solution of ``matrix @ step = target`` within bounds."""
    step = np.linalg.lstsq(matrix, target, rcond=None)[0]
    if ((step >= low) & (step <= high)).all():
        return step
    return scipy.optimize.lsq_linear(matrix, target, (low, high), method="bvls", tol=1e-13).x

"""Fisher scoring for generalised linear models, and the negative binomial's shape."""

from __future__ import annotations

import contextlib
import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ..errors import ConvergenceError, listed
from ..findings import Cure, warn
from ..numerics.linear import Array, conditioned, inverse, weighted_cross
from ..numerics.newton import newton
from .families import Family, shape_scores

FINITE_ESTIMATES = "inb.bias_correct gives finite estimates."
ITERATIONS = 100
PILOT_ROWS = 30_000
# A last step that moves a linear predictor by more than this shows it to be running off.
RUNNING_OFF = 0.03


@dataclass(frozen=True)
class Scoring:
    """The estimating equations of one GLM."""

    family: Family
    x: Array
    y: Array
    weights: Array
    offset: Array

    def at(self, coef: Array) -> State:
        """Evaluate at some coefficients."""
        return State(self, coef, self.x @ coef + self.offset)


class State:
    """The score and expected information at one point."""

    def __init__(self, model: Scoring, coef: Array, eta: Array) -> None:
        self.model, self.coef, self.eta = model, coef, eta
        with np.errstate(all="ignore"):
            self.mean = model.family.link.mean(eta)
            self.valid = model.family.valid(eta, self.mean)

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array]:
        family = self.model.family
        slope = family.link.slope(self.eta, self.mean)
        if family.is_canonical and family.link.name in ("logit", "log"):
            multiplier = self.model.weights
        else:
            multiplier = self.model.weights * slope / family.variance.function(self.mean)
        return multiplier, multiplier * slope, multiplier * (self.model.y - self.mean)

    @property
    def multiplier(self) -> Array:
        """Each row's factor on ``y - mean`` in the score."""
        return self._parts[0]

    @property
    def working_weights(self) -> Array:
        """Each row's expected information about its linear predictor."""
        return self._parts[1]

    @property
    def row_scores(self) -> Array:
        """Each row's score for its linear predictor."""
        return self._parts[2]

    @cached_property
    def score(self) -> Array:
        """The estimating function."""
        return self.row_scores @ self.model.x

    @cached_property
    def information(self) -> Array:
        """The expected information, for unit dispersion."""
        return weighted_cross(self.model.x, self.working_weights, self.model.x)

    def observed_information(self) -> Array:
        """Minus the derivative of the score."""
        model = self.model
        rows = model.weights * model.family.observed_weights(model.y, self.eta, self.mean)
        return weighted_cross(model.x, rows, model.x)

    @property
    def leverage(self) -> Array:
        """The diagonal of the hat matrix."""
        x = self.model.x.T
        return np.einsum("ij,ij->j", inverse(self.information) @ x, x) * self.working_weights

    @cached_property
    def step(self) -> Array:
        """The scoring step."""
        return inverse(self.information) @ self.score

    @property
    def decrement(self) -> float:
        """The fall in deviance that the step predicts."""
        return float(self.score @ self.step)

    @cached_property
    def pearson(self) -> float:
        """Pearson's statistic."""
        return float(self.row_scores @ (self.row_scores / self.working_weights))

    @cached_property
    def deviance(self) -> float:
        """The deviance."""
        model = self.model
        return float(model.weights @ model.family.variance.deviance(model.y, self.mean))

    def converged(self) -> bool:
        """Whether the step is negligible beside the residuals, or beside rounding error."""
        rounding = 1e-26 * np.abs(self.coef) @ np.abs(self.information) @ np.abs(self.coef)
        return bool(self.decrement <= 1e-16 * self.pearson + rounding)

    def diverging(self, flat: float = 1e-6) -> bool:
        """Whether the deviance has stopped falling, yet the step still separates the responses."""
        family = self.model.family
        if not family.link.saturates:
            return False
        if family.variance.name == "constant" or self.decrement > flat * self.model.weights.mean():
            return False
        y, moves = self.model.y, self.model.x @ self.step
        if max(moves.max(), -moves.min()) <= RUNNING_OFF:
            return False
        outward = (y == family.variance.high) * 1.0 - (y == 0)
        against = np.where(outward == 0, np.abs(moves), -outward * moves)
        return bool((outward * moves).max() > max(RUNNING_OFF, 1e4 * against.max()))


def solve_glm(model: Scoring, start: Array | None = None) -> State:
    """Iterate to the estimate, or to a clear case of separation."""
    with np.errstate(all="ignore"):
        state = model.at(start) if start is not None else None
        if state is None or not state.valid:
            state = _first_state(model)
        taken = itertools.count()

        def step_from(state: State) -> Array | None:
            if state.diverging() or state.converged():
                return None
            return _step(state, near=next(taken) > 2 or start is not None)

        with contextlib.suppress(np.linalg.LinAlgError):
            if (found := newton(state, step_from, _move, ITERATIONS)) is not None:
                return found
    raise _failure(model)


def _failure(model: Scoring) -> ConvergenceError:
    return ConvergenceError(
        f"The {model.family.name} fit with the {model.family.link.name} link did not converge, "
        "perhaps because fitted means press against the edge of their range. Try the family's "
        "default link, the log link, or fewer terms."
    )


def _first_state(model: Scoring) -> State:
    family, y, weights = model.family, model.y, model.weights
    if len(y) > 4 * PILOT_ROWS:
        # Most iterations on a large data set can be made on a part of it.
        rows = np.sort(np.random.default_rng(0).integers(len(y), size=PILOT_ROWS))
        x = np.asfortranarray(model.x[rows])
        pilot = Scoring(family, x, y[rows], weights[rows], model.offset[rows])
        try:
            found = solve_glm(pilot)
            if not found.diverging() and (state := model.at(found.coef)).valid:
                return state
        except (ConvergenceError, np.linalg.LinAlgError):
            pass
    overall = np.full(len(y), weights @ y / weights.sum())
    near = (weights * y + 0.5) / (weights + 1) if family.binary else 0.9 * y + 0.1 * overall
    for mean in (near, overall):
        eta = family.link.link(mean)
        guess = State(model, np.empty(0), eta)
        if guess.valid:
            working = guess.working_weights
            target = working * (eta - model.offset) + (mean is near) * guess.row_scores
            state = model.at(inverse(guess.information) @ (target @ model.x))
            if state.valid:
                return state
    raise _failure(model)


def _step(state: State, near: bool) -> Array:
    """Scoring converges only linearly for other links than the canonical; Newton's finishes."""
    if near and not state.model.family.is_canonical:
        observed = state.observed_information()
        scale = np.sqrt(np.diag(state.information))
        if np.linalg.eigvalsh(observed / np.outer(scale, scale))[0] > 1e-10:
            return inverse(observed) @ state.score
    return state.step


def _move(state: State, step: Array) -> State | None:
    """The state after a step, if the deviance has fallen."""
    model = state.model
    if not (trial := model.at(state.coef + step)).valid:
        return None
    if state.decrement < 1 and trial.decrement < state.decrement / 4:
        return trial
    # A convex deviance has fallen if it is still not rising, which is cheaper to check.
    if model.family.is_canonical and trial.score @ step > -0.05 * state.score @ step:
        return trial
    rounding = 1e-12 * abs(state.deviance) + 1e-14 * model.weights.sum() * model.family.binary
    return trial if trial.deviance <= state.deviance + rounding else None


def theta_derivatives(state: State, theta: float) -> tuple[Array, Array]:
    """Each row's score for the negative binomial shape, and its information."""
    y, mean, weights = state.model.y, state.mean, state.model.weights
    total = mean + theta
    score, trigamma = shape_scores(y, mean, theta), lambda v: scipy.special.zeta(2, v)
    information = trigamma(theta) - trigamma(y + theta) - mean / (theta * total)
    return weights * score, weights * (information + (mean - y) / total**2)


def overdispersed(state: State) -> bool:
    """Whether the likelihood rises as the shape falls from infinity."""
    return bool(state.model.weights @ ((state.model.y - state.mean) ** 2 - state.model.y) > 0)


def solve_negative_binomial(model: Scoring, start: Array | None = None) -> State:
    """Alternate between the coefficients and the shape, starting from the Poisson fit."""

    def fit(theta: float, start: Array | None) -> State:
        family = model.family.with_theta(theta)
        return solve_glm(Scoring(family, model.x, model.y, model.weights, model.offset), start)

    def score(log_theta: float) -> float:
        theta, total = np.exp(log_theta), state.mean + np.exp(log_theta)
        by_count = shares @ (scipy.special.digamma(counts + theta) - scipy.special.digamma(theta))
        by_mean = (state.mean - model.y) / total - np.log1p(state.mean / theta)
        return float(by_count + model.weights @ by_mean)

    counts, which = np.unique(model.y, return_inverse=True)
    shares = np.bincount(which, model.weights)
    state, theta = fit(np.inf, start), np.inf
    ceiling = np.log(1e5 * max(1.0, model.y.mean()))
    for _ in range(ITERATIONS):
        ends = np.log(theta) + np.array([-0.05, 0.05])
        if np.isinf(theta) or not score(ends[0]) > 0 > score(ends[1]):
            if score(ceiling) > 0 or (np.isinf(theta) and not overdispersed(state)):
                return fit(np.inf, state.coef)
            ends = np.array([-25.0, ceiling])
        previous, theta = theta, np.exp(scipy.optimize.brentq(score, *ends, xtol=1e-11))
        state = fit(theta, state.coef)
        if abs(theta / previous - 1) < 1e-9 * max(1.0, theta):
            return state
    raise _failure(model)


def fit_coefficients(model: Scoring, names: list[str], start: Array | None = None) -> Array:
    """Solve a GLM given as arrays, for the auxiliary fits that bridges make."""
    x, change = conditioned(model.x)
    scoring = Scoring(model.family, x, model.y, model.weights, model.offset)
    state = solve_glm(scoring, None if start is None else inverse(change) @ start)
    report_separation(state, change, names)
    return change @ state.coef


def report_separation(state: State, change: Array, names: list[str], other_cure: str = "") -> bool:
    """Warn if some coefficients have no finite estimate."""
    if not state.diverging(flat=1e-4):
        return False
    reach = np.abs(change @ state.step) * np.abs(state.model.x @ inverse(change)).max(axis=0)
    runaway, cure = listed(np.array(names)[reach > 0.01]), "Merge levels or drop the term."
    warn(
        "separation",
        f"The data show separation: some responses are predicted perfectly, so {runaway} has no "
        "finite estimate, and its value, standard error and p-value mean nothing.",
        Cure(f"{cure} {other_cure}", "bridge", "bias_correct") if other_cure else cure,
        grave=True,
    )
    return True

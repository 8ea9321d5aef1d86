"""The shared core of bridges for regressions.

A GLM, GEE or Cox fit solves ``sum h_i (y_i - mean_i) = 0``. So its bridge needs only the true
mean of each response given the observed covariates, which a :class:`Law` supplies.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import ArgumentError, doubt
from ..estimate import Array, Estimate, Noise
from ..indirect.problem import Problem
from ..models.cox_fit import CoxFit
from ..models.families import NEGATIVE_BINOMIAL
from ..models.gee_fit import GEEFit
from ..models.links import LINKS
from ..models.regression import MeanModelFit, RegressionFit
from ..models.risk_sets import RiskSums
from ..numerics.derivatives import delta_jacobian
from ..numerics.linear import weighted_cross
from ..numerics.solver import solve


class Law:
    """The true moments of each row's mean, given what was observed.

    ``moment(beta, inputs, power)`` is the expected power of the mean; ``inputs`` are the
    bridge's estimated or assumed quantities, with their ``noise``.
    """

    has_slope = False

    def __init__(
        self, moment: Callable[[Array, Array, int], Array], inputs: Array, noise: Noise
    ) -> None:
        self._moment, self.inputs, self.noise = moment, inputs, noise

    def mean(self, beta: Array, power: int = 1) -> Array:
        """The moment at the inputs' own values."""
        return self._moment(beta, self.inputs, power)

    def slope(self, beta: Array, pull: Array) -> Array:
        """The derivative of ``mean(beta) @ pull``, for laws that set ``has_slope``."""
        raise NotImplementedError

    def input_noise(self, beta: Array, pull: Array, power: int = 1) -> Noise:
        """The noise that the inputs give ``mean(beta, power) @ pull``."""
        slope = delta_jacobian(
            lambda v: self._moment(beta, v, power) @ pull, self.inputs, self.noise.cov
        )
        return self.noise.map(slope)


class Outcome:
    """The estimating equations of a GLM or GEE, as a function of the true means."""

    def __init__(self, naive: MeanModelFit) -> None:
        self.naive: RegressionFit = naive
        self.model, self.units, self.link = naive._model, naive._units, naive._family.link
        self.instruments, self._y = naive._instruments(), naive._y
        self.centre, self.offset = np.zeros(len(self.model.names)), self.model.offset

    def predictor(self, x: Array, beta: Array) -> Array:
        """The linear predictor for a design matrix."""
        return x @ beta + (self.offset - self.centre @ beta)

    def total(self, mean: Array) -> Array:
        """The estimating function."""
        return (self._y - mean) @ self.instruments

    def rows(self, mean: Array) -> Array:
        """Each row's share of it."""
        return self.instruments * (self._y - mean)[:, None]

    def pull(self, mean: Array) -> Array:
        """Minus its derivative in each row's mean."""
        return self.instruments

    def rough_cov(self) -> Array:
        """The estimating function's variance at the naive fit, ignoring clusters."""
        squares = (self._y - self.link.mean(self.predictor(self.model.x, self.naive._coef))) ** 2
        return weighted_cross(self.instruments, squares, self.instruments)

    def forward(self, mean: Array) -> Array:
        """The naive coefficients that these true means produce."""
        assert isinstance(self.naive, MeanModelFit)
        return self.naive._coefficients_for(mean)


class CoxOutcome(Outcome):
    """The same for a Cox fit, where a "mean" is a relative rate."""

    def __init__(self, naive: CoxFit) -> None:
        self.naive, self.risk_sets = naive, naive._cox.risk_sets
        self.model, self.units, self.link = naive._model, naive._units, LINKS["log"]
        # Centring keeps the rates from overflowing, and the baseline absorbs it.
        self.centre, self.offset = (
            self.model.x.mean(axis=0),
            self.model.offset - self.model.offset.mean(),
        )
        self.use_covariates(self.model.x)

    def use_covariates(self, x: Array) -> None:
        """Write the score for this design."""
        self.instruments = x - self.centre
        self._ordered = self.risk_sets.in_time_order(self.instruments)
        self._last: tuple[Array, RiskSums] | None = None

    def sums(self, mean: Array) -> RiskSums:
        """The risk-set sums, which the score and its derivative at one point share."""
        last = self._last
        if last is None or not np.array_equal(last[0], mean):
            found = self.risk_sets.sums(self._ordered, self.risk_sets.in_time_order(mean))
            last = self._last = mean, found
        return last[1]

    def total(self, mean: Array) -> Array:
        """The partial-likelihood score."""
        return self.sums(mean).observed.sum(axis=0)

    def rows(self, mean: Array) -> Array:
        """The score residuals."""
        sums = self.sums(mean)
        return self.risk_sets.in_data_order(sums.observed - sums.expected)

    def pull(self, mean: Array) -> Array:
        """Minus the score's derivative in each row's rate."""
        return self.risk_sets.in_data_order(self.sums(mean).expected) / mean[:, None]

    def rough_cov(self) -> Array:
        """About the score's variance."""
        squares = self.risk_sets.is_event * self.model.weights**2
        return weighted_cross(self.instruments, squares, self.instruments)

    def forward(self, mean: Array) -> Array:
        """The coefficients whose risk-set means match those under the true rates."""
        target, cov = self.total(mean), self.rough_cov()

        def rates(coef: Array) -> Array:
            return np.exp(self.predictor(self.model.x, coef))

        found = solve(
            lambda coef: target - self.total(rates(coef)),
            self.naive._coef,
            lambda _: cov,
            jacobian=lambda coef: weighted_cross(
                self.pull(rates(coef)), rates(coef), self.instruments
            ),
        )
        return found.check(self.model.names, "The Cox score").x

    def doubt_single_event(self, cure: str) -> None:
        """Warn if nobody has two events, since survivors are then a selected group."""
        if self.units.total(self.risk_sets.is_event).max() <= 1:
            doubt(
                "For time to a single event this bridge is only approximate: it is exact for "
                f"recurrent events, and close when events are rare. {cure}"
            )


def outcome_of(naive: Estimate, bridge: str, any_correlation: bool = False) -> Outcome:
    """The equations of a regression, or an error saying which fits the bridge takes."""
    if isinstance(naive, CoxFit):
        return CoxOutcome(naive)
    if not isinstance(naive, MeanModelFit):
        raise ArgumentError(
            f"{bridge} needs the design, response and influence values of a glm, gee or coxph "
            "fit, as made by inb or read by inb.from_r, and this estimate lacks them. For other "
            "models, use bridges.Simulated."
        )
    if isinstance(naive, GEEFit) and naive.corr != "independence" and not any_correlation:
        raise ArgumentError(
            f"{bridge} models each row given its own covariates, which is valid for a GEE only "
            "with corr='independence'. Refit with that."
        )
    return Outcome(naive)


def has_shape(naive: Estimate) -> bool:
    """Whether the fit ends with a negative binomial's ``theta``."""
    return isinstance(naive, MeanModelFit) and naive.family == NEGATIVE_BINOMIAL


def mean_problem(outcome: Outcome, law: Law, start: Array | None = None) -> Problem:
    """The problem of matching a regression's equations with the true means."""
    naive, names = outcome.naive, list(outcome.model.names)

    def noise(beta: Array) -> Noise:
        mean = law.mean(beta)
        # The inputs come first, so that their temporaries are gone before the rows are made.
        inputs = law.input_noise(beta, outcome.pull(mean))
        return outcome.units.noise(outcome.rows(mean)) - inputs

    problem = Problem(
        names,
        naive._coef.copy() if start is None else start,
        lambda beta: outcome.total(law.mean(beta)),
        noise,
        lambda beta: pd.Series(outcome.forward(law.mean(beta)), names),
        detail=(outcome, law),
    )
    if law.has_slope:
        problem.jacobian = lambda beta: -law.slope(beta, outcome.pull(law.mean(beta)))
    if not has_shape(naive):
        problem.rough_cov = outcome.rough_cov()
        return problem
    assert isinstance(naive, MeanModelFit)
    centre = naive.fittedvalues.to_numpy()
    weights = shape_weights(naive, centre, outcome.model.weights)

    def terms(theta: Array) -> Array:
        expected = squared_error(centre, law.mean(theta[:-1]), law.mean(theta[:-1], 2), theta[-1])
        return weights * ((naive._y - centre) ** 2 - expected)

    def shape_noise(theta: Array) -> Noise:
        first = law.input_noise(theta[:-1], (weights * (2 * centre - 1))[:, None])
        second = law.input_noise(theta[:-1], -(weights * (1 + theta[-1]))[:, None], 2)
        return outcome.units.noise(terms(theta)[:, None]) + first + second

    return with_shape(problem, naive, lambda theta: terms(theta).sum(), shape_noise)


def shape_weights(naive: MeanModelFit, fitted: Array, weights: Array) -> Array:
    """Weights on squared residuals that make a moment estimate of the shape nearly efficient."""
    return weights / (1 + fitted / naive._values[-1]) ** 2


def squared_error(centre: Array, mean: Array, mean_square: Array, variance: float) -> Array:
    """E (y - centre)^2 for a count that is Poisson given a frailty of that variance."""
    return mean * (1 - 2 * centre) + (1 + variance) * mean_square + centre**2


def with_shape(
    problem: Problem,
    naive: MeanModelFit,
    residual: Callable[[Array], float],
    noise: Callable[[Array], Noise],
) -> Problem:
    """Add the negative binomial's shape, and the equation that estimates it, to a problem."""
    return replace(
        problem,
        names=[*problem.names, "theta"],
        start=np.append(problem.start, max(1 / naive._values[-1], 0.01)),
        residual=lambda theta: np.append(problem.residual(theta[:-1]), residual(theta)),
        noise=lambda theta: Noise.join([problem.noise(theta[:-1]), noise(theta)]),
        forward=lambda theta: problem.forward(theta[:-1]),
        bounds={"theta": (0.0, np.inf)},
        powers={"theta": -1},
        own_equations={"theta": len(problem.names)},
        jacobian=None,
    )

"""What a regression offers to a bridge: its design, its estimating equations and its units.

A GLM, GEE or Cox fit solves ``sum h_i (y_i - mean_i) = 0``. So a bridge needs only the true mean
of each response, given what was recorded.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np

from ..errors import ArgumentError
from ..estimate import Array, Estimate, Noise, Units, corrections
from ..numerics.linear import inverse, weighted_cross
from ..sampling.noise import MAIN
from ..sampling.small_samples import SmallSample
from .families import NEGATIVE_BINOMIAL, Family
from .irls import Scoring, fit_coefficients
from .model_data import ModelData
from .risk_sets import RiskSets


@dataclass(frozen=True, eq=False)
class Regression:
    """The equations of a GLM or GEE, as a function of the true means.

    Attributes
    ----------
    model : ModelData
        The rows, their design, and the design for other values.
    coef : array
        The naive coefficients.
    y : array
    instruments : array
        The ``h`` of each row.
    x, offset : array
        The linear predictor is ``x @ beta + offset``.
    refit : callable
        The coefficients that the same fit gives for another response.
    correlated : bool
        Whether a row's instruments use the covariates of other rows.
    risk_sets : RiskSets or None
        For a Cox fit, where a "mean" is a relative rate.
    unit_breads : callable or None
        Gives minus the derivative of each unit's equations.
    small_sample : SmallSample or None
        The naive fit's leverages, which stand in for those of any adjusted equations.
    selected : callable or None
        From each row's chance of selection, the Regression of the fit that is weighted for them.
    prevalence : float or None
        The share with the outcome, as recorded.
    cov_kind : str
    lags : int or None
        The covariance that the user chose for the fit.
    """

    model: ModelData
    units: Units
    family: Family
    coef: Array
    y: Array
    instruments: Array
    x: Array
    offset: Array
    refit: Callable[[Array], Array] | None = None
    correlated: bool = False
    risk_sets: RiskSets | None = None
    unit_breads: Callable[[], Array] | None = None
    small_sample: SmallSample | None = None
    selected: Callable[[Array], Regression] | None = None
    prevalence: float | None = None
    cov_kind: str = "robust"
    lags: int | None = None

    @property
    def shape(self) -> float | None:
        """A negative binomial's ``theta``, if the fit estimates it."""
        return self.family.theta if self.family.name == NEGATIVE_BINOMIAL else None

    def fitted(self, coef: Array | None = None) -> Array:
        """The means under the naive model; by default, at its own coefficients."""
        return self.family.link.mean(self.x @ (self.coef if coef is None else coef) + self.offset)

    def total(self, mean: Array) -> Array:
        """The estimating function."""
        return (self.y - mean) @ self.instruments

    def rows(self, mean: Array) -> Array:
        """Each row's share of it."""
        return self.instruments * (self.y - mean)[:, None]

    def pull(self, mean: Array) -> Array:
        """Minus its derivative in each row's mean."""
        return self.instruments

    def leverage(self) -> Array:
        """The diagonal of the hat matrix: each row's pull on its own linear predictor."""
        pull, slope, precision = self._curvature()
        return np.einsum("ij,ij->i", self.x @ precision, pull) * slope

    def z_scores(self) -> Array:
        """The naive coefficients, in their sandwich standard errors."""
        noise = self.units.noise(self.rows(self.fitted())).map(self._curvature()[2])
        return self.coef / np.sqrt(np.diag(noise.cov))

    def _curvature(self) -> tuple[Array, Array, Array]:
        """At the naive fit: each row's pull, the slope of its mean, and the inverse information."""
        predictor = self.x @ self.coef + self.offset
        mean = self.family.link.mean(predictor)
        pull, slope = self.pull(mean), self.family.link.slope(predictor, mean)
        return pull, slope, inverse(weighted_cross(pull, slope, self.x))

    def rough_cov(self) -> Array:
        """The estimating function's variance at the naive fit, ignoring clusters."""
        return weighted_cross(self.instruments, (self.y - self.fitted()) ** 2, self.instruments)

    def forward(self, mean: Array) -> Array:
        """The naive coefficients that these true means produce."""
        assert self.refit is not None
        return self.refit(mean)

    def on_covariates(self, x: Array, start: Array) -> tuple[Regression, Array]:
        """The equations of a refit on other covariates, and a start for solving them."""
        scoring = Scoring(self.family, x, self.y, self.model.weights, self.offset)
        coef = fit_coefficients(scoring, self.model.names, start)
        return replace(self, instruments=x * scoring.at(coef).multiplier[:, None]), coef

    def covariate_weights(self) -> Array:
        """Weights for modelling the covariates."""
        return self.model.weights

    def stratum_indicators(self) -> list[Array]:
        """A column for each stratum of the baseline but the first."""
        return []

    def on_rows(self, model: ModelData, units: Units) -> Regression:
        """The same model with another design, for averaging over it; it has no equations."""
        return replace(self, model=model, units=units, x=model.x, offset=model.offset)

    def followed_from_entry(self) -> Regression:
        """The same, for a bridge that allows for the selection of survivors."""
        return self

    def is_single_event(self) -> bool:
        """Whether it is a model of the time to one event."""
        return False

    def corrected(self, noise: Noise) -> Noise:
        """The noise of equations that begin with the fit's own, under the chosen covariance."""
        if self.cov_kind == "robust" and self.small_sample is not None:
            return self.small_sample.widened(noise, equations=True)
        if self.cov_kind in ("HC1", "HAC"):
            return corrections.corrected(noise, self.cov_kind, self.lags, lambda: self.coef)
        if self.unit_breads is None or self.cov_kind not in ("FG", *corrections.LEVERAGE_POWER):
            return noise
        block, size = noise.blocks[MAIN], len(self.coef)
        breads = self.unit_breads()[:, :size, :size]
        bread, rows = breads.sum(axis=0), block.rows.copy()
        influence = rows[:, :size] @ inverse(bread).T
        rows[:, :size] = (
            corrections.by_leverage(influence, breads, self.cov_kind, block.counts) @ bread.T
        )
        return Noise({**noise.blocks, MAIN: replace(block, rows=rows)}, noise.width)

    def model_noise(self, mean: Array, square: Array) -> Noise:
        """The model-based noise of the equations, given the moments of each row's true mean."""
        variance, weights = self.family.variance.function(mean), self.model.weights
        if self.family.unit_dispersion and not self.family.binary:
            variance = variance + square - mean**2
        variance = variance / weights
        if not self.family.unit_dispersion:
            spare = self.model.counts.sum() - len(self.coef)
            variance = variance * np.sum((self.y - mean) ** 2 / variance) / spare
        return Noise.from_cov(weighted_cross(self.instruments, variance, self.instruments))


@runtime_checkable
class OffersRegression(Protocol):
    """A fit that the regression bridges can adjust."""

    def regression(self) -> Regression:
        """Its design, equations and units."""


def offered_regression(naive: Estimate) -> Regression | None:
    """The regression behind an estimate, if there is one."""
    fit = naive.origin or naive
    if not isinstance(fit, OffersRegression):
        return None
    regression = fit.regression()
    if fit is naive:
        return regression
    units, weights = regression.units, regression.model.weights
    if naive.cov_kind == "model" and regression.family.binary and units.codes is None:
        # The model takes every trial as an independent person, and so must a bridge's inputs.
        units = units if (weights % 1).any() else replace(units, counts=weights)
    return replace(regression, units=units, cov_kind=naive.cov_kind, lags=naive.lags)


def regression_of(naive: Estimate, bridge: str) -> Regression:
    """The same, or an error saying which fits the bridge takes."""
    if (regression := offered_regression(naive)) is None:
        raise ArgumentError(
            f"{bridge} needs the design, response and influence values of a glm, gee or coxph "
            "fit, as made by inb or read by inb.from_r, and this estimate lacks them. For other "
            "models, use bridges.Simulated."
        )
    return regression

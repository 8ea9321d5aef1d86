"""What GLM, GEE and Cox fits have in common: their Model, their result and their equations.

Each solves ``sum h_i (y_i - mean_i) = 0``. So a bridge needs only the true mean of each response,
given what was recorded. That is the fast route of the corrections for known errors.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ..aliases import Table
from ..core import covariances
from ..core.estimate import Details, Estimate
from ..core.model import Model, Predictions
from ..core.noise import MAIN, Noise, Units
from ..core.sampling import Changes, Draw, Sampling
from ..core.scale import GIVEN_OFFSET, Scale, ratio_name, slopes_of_terms
from ..errors import ArgumentError, NoClosedFormError, check_choice
from ..findings import note
from ..numerics.linear import Array, inverse, weighted_cross
from .families import NEGATIVE_BINOMIAL, Family
from .irls import Scoring, fit_coefficients
from .model_data import ModelData
from .risk_sets import RiskSets


class RegressionModel(Model):
    """The Model of a formula. It moves without building again what has not changed."""

    def __init__(self, model_data: ModelData) -> None:
        source = model_data.source
        super().__init__(source.data, source.sampling, model_data.rows)
        self.model_data, self.table = model_data, source.data

    @cached_property
    def sampling(self) -> Sampling:
        """Whom the rows in use stand for."""
        return self.model_data.sampling

    @cached_property
    def columns(self) -> list[str]:  # type: ignore[override]
        """Those that the formula or the offset reads."""
        return self.model_data.columns_used

    @cached_property
    def responses(self) -> list[str]:  # type: ignore[override]
        """Those behind the left side of the formula."""
        design = self.model_data.design
        return [name for name in design.columns_of(design.formula.response) if name in self.columns]

    def on(self, data: Any) -> Self:
        """The same design, levels and columns, on other data."""
        return self._with(self.model_data.with_data(data))

    def resampled(self, draw: Draw) -> Self:
        """That of a bootstrap sample."""
        return self._with(self.model_data.with_source(self.model_data.source.resampled(draw)))

    def part(self, rows: Array, changes: Changes, sampling: Sampling, whole: bool = False) -> Self:
        """That of some of the rows in use, with some columns changed."""
        return self._with(self.model_data.part(rows, changes, sampling, whole))

    def filled(self, table: pd.DataFrame, rows: Array) -> Self:
        """That of these rows of a changed table."""
        return self._with(self.model_data.over(table, rows))

    def completed(self, table: pd.DataFrame, rows: Array, number: int) -> Self:
        """The same, with bands cut at the table's own quantiles."""
        return self._with(self.model_data.over(table, rows, recut=True))

    def selected(self, chances: Array) -> Self:
        """The same rows, weighted for their ``chances`` of being among them."""
        return self._with(self.model_data.selected(chances))

    def _with(self, model_data: ModelData) -> Self:
        other = self._blank()
        RegressionModel.__init__(other, model_data)
        return other


class RegressionFit(Estimate):
    """An Estimate made from a formula.

    Attributes
    ----------
    engine : str
        ``"r"``, ``"numpy"`` or a package's name: what found the coefficients.
    model_data : ModelData
        The rows that were fitted, and their design matrix.
    units : Units
    """

    engine: str
    model: RegressionModel
    model_data: ModelData
    units: Units

    def _details(self, kind: str, *notes: str) -> Details:
        engine = {"r": "R", "numpy": "the NumPy engine"}.get(self.engine, self.engine)
        fitter = f"Fitted by {engine}."
        title = f"{kind}: {self.formula}"
        terms, design, offset = (
            self.model_data.terms(),
            self.model_data.design,
            self.model_data.source.offset,
        )
        scale = replace(
            self._scale(),
            slopes=slopes_of_terms(terms),
            transform=design.response_transform,
            offsets=design.formula.offsets + (() if offset is None else (GIVEN_OFFSET,)),
            bases={name: code for name, code in design.r_code.items() if code != name},
        )
        return Details(
            title=title,
            terms=terms,
            findings=tuple(map(note, (fitter, *notes))),
            sampling=self.model_data.sampling,
            scale=scale,
        )

    def _scale(self) -> Scale:
        """The link, what an exponentiated slope is called, and the share with the outcome."""
        raise NotImplementedError

    def regression(self) -> Regression:
        """The design, equations and units, for a bridge to build on."""
        raise NotImplementedError

    @property
    def formula(self) -> str:
        """The model formula."""
        return self.model_data.design.formula.text

    @property
    def aliased(self) -> tuple[str, ...]:
        """Columns left out as combinations of others; R shows these as NA."""
        return self.model_data.aliased

    @property
    def _coef(self) -> Array:
        return self.values[: len(self.model_data.names)]


class MeanModelFit(RegressionFit):
    """A regression for the mean of a response, through a family and link."""

    _family: Family
    _y: Array

    def _scale(self) -> Scale:
        family, weights, response = self._family, self.model_data.weights, self.model_data.response
        link, binary = family.link.name, family.binary
        if link == "log" and not binary:
            binary = bool(np.isin(self._y, (0, 1)).all()) and not self.model_data.offset.any()
        ratio = ratio_name(link, binary, family.variance.name == "mu" or family.theta is not None)
        shares = binary or link in ("logit", "cloglog")
        return Scale(
            link,
            ratio,
            event=response.categories[-1] if isinstance(response, pd.Categorical) else None,
            prevalence=float(weights @ self._y / weights.sum()) if shares else None,
        )

    def coefficients_for(self, y: Array) -> Array:
        """Those that the same fit gives for another response."""
        raise NotImplementedError

    @property
    def family(self) -> str:
        """R's name for the family."""
        return self._family.name

    @property
    def link(self) -> str:
        """R's name for the link."""
        return self._family.link.name

    @property
    def _eta(self) -> Array:
        return self.model_data.x @ self._coef + self.model_data.offset

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means, by row label."""
        return pd.Series(self._family.link.mean(self._eta), index=self.model_data.labels)

    def residuals(self, kind: str = "deviance") -> pd.Series:
        """Residuals of one ``kind``: deviance, pearson, working or response."""
        check_choice("kind of residual", kind, ("deviance", "pearson", "working", "response"))
        family, weights, mean = self._family, self.model_data.weights, self.fittedvalues.to_numpy()
        values = self._y - mean
        if kind == "working":
            values = values / family.link.slope(self._eta, mean)
        elif kind == "pearson":
            values = values * np.sqrt(weights / family.variance.function(mean))
        elif kind == "deviance":
            deviance = weights * family.variance.deviance(self._y, mean)
            values = np.sign(values) * np.sqrt(deviance.clip(0))
        return pd.Series(values, index=self.model_data.labels)

    def predict(
        self,
        data: Table | None = None,
        *,
        scale: str = "response",
        alpha: float = 0.05,
        cov: str = "robust",
    ) -> pd.DataFrame:
        """Predict the mean, offsets included, with a confidence interval.

        Parameters
        ----------
        data : DataFrame, optional
            New rows; by default, those fitted. A row with a missing value gets NaN.
        scale : {"response", "link"}
            The interval is formed on the link scale and then mapped.
        alpha : float
        cov : str
            As for :meth:`~indirect_nb.Estimate.cov_params`.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        return self.with_cov(cov).predict(data, scale=scale, alpha=alpha)


@dataclass(frozen=True, eq=False)
class Regression:
    """The equations of a GLM or GEE, as a function of the true means.

    Attributes
    ----------
    fit : RegressionFit
        The naive fit, whose leverages stand in for those of any corrected equations.
    model : ModelData
        The rows, their design, and the design for other values.
    coef : array
        The naive coefficients.
    y : array
    instruments : array
        The ``h`` of each row.
    x, offset : array
        The linear predictor is ``x @ beta + offset``.
    correlated : bool
        Whether a row's instruments use the covariates of other rows.
    risk_sets : RiskSets or None
        For a Cox fit, where a "mean" is a relative rate.
    cov_kind : str
    lags : int or None
        The covariance that the user chose for the fit.
    """

    fit: RegressionFit
    model: ModelData
    units: Units
    family: Family
    coef: Array
    y: Array
    instruments: Array
    x: Array
    offset: Array
    correlated: bool = False
    risk_sets: RiskSets | None = None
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

    def slope_in_mean(self, mean: Array) -> Array:
        """Minus its derivative in each row's mean."""
        return self.instruments

    def leverage(self) -> Array:
        """The diagonal of the hat matrix: each row's pull on its own linear predictor."""
        instruments, slope, precision = self._curvature()
        return np.einsum("ij,ij->i", self.x @ precision, instruments) * slope

    def z_scores(self) -> Array:
        """The naive coefficients, in their sandwich standard errors."""
        noise = self.units.noise(self.rows(self.fitted())).map(self._curvature()[2])
        return self.coef / np.sqrt(np.diag(noise.cov))

    def _curvature(self) -> tuple[Array, Array, Array]:
        """At the naive fit: the rows' instruments and mean slopes, and the inverse information."""
        predictor = self.x @ self.coef + self.offset
        mean = self.family.link.mean(predictor)
        instruments, slope = self.slope_in_mean(mean), self.family.link.slope(predictor, mean)
        return instruments, slope, inverse(weighted_cross(instruments, slope, self.x))

    def rough_cov(self) -> Array:
        """The estimating function's variance at the naive fit, ignoring clusters."""
        return weighted_cross(self.instruments, (self.y - self.fitted()) ** 2, self.instruments)

    def forward(self, mean: Array) -> Array:
        """The naive coefficients that these true means produce."""
        assert isinstance(self.fit, MeanModelFit)
        return self.fit.coefficients_for(mean)

    def selected(self, chances: Array) -> Regression:
        """That of the fit that is weighted for each row's chance of selection."""
        weighted = self.fit.model.selected(chances).fit()
        assert isinstance(weighted, RegressionFit)
        return replace(weighted.regression(), cov_kind=self.cov_kind, lags=self.lags)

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
        if self.cov_kind == "robust" and self.fit.small_sample is not None:
            return self.fit.small_sample.widened(noise, equations=True)
        if self.cov_kind in ("HC1", "HAC"):
            return covariances.corrected(noise, self.cov_kind, self.lags, lambda: self.coef)
        if self.risk_sets or self.cov_kind not in ("FG", *covariances.LEVERAGE_POWER):
            return noise
        block, size = noise.blocks[MAIN], len(self.coef)
        breads = self.fit.unit_breads()[:, :size, :size]
        bread, rows = breads.sum(axis=0), block.rows.copy()
        influence = rows[:, :size] @ inverse(bread).T
        rows[:, :size] = (
            covariances.by_leverage(influence, breads, self.cov_kind, block.counts) @ bread.T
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


def offered_regression(naive: Estimate) -> Regression | None:
    """The regression behind an estimate, if there is one."""
    fit = naive.origin or naive
    if not isinstance(fit, RegressionFit):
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
        reason = (
            "is defined only for a GLM, GEE or Cox fit, as it adds a term to that model. Put the "
            "term in your own model, or use bridges.Simulated."
            if naive.model is not None
            else "needs the rows behind a fit, and this estimate has only numbers. Fit it with "
            "data that still exist, or make the fit within inb.analysis."
        )
        raise NoClosedFormError(f"{bridge} {reason}")
    return regression


def linear_predictions(design: ModelData | None, fit: Estimate, data: pd.DataFrame) -> Predictions:
    """Those of another package's fit, if a ``design`` has a column for all but its variances."""
    spare = [] if design is None else [n for n in fit.slopes if n not in design.names]
    lacks_level = (
        design is not None
        and design.design.formula.intercept
        and design.design.column_names[0] not in design.names
    )
    if (
        design is None
        or fit.scale.link is None
        or spare
        or (lacks_level and fit.ratio != "hazard ratio")
    ):
        raise ArgumentError(
            "This fit has effects or terms that cannot be rebuilt for new rows. For functions of "
            "its coefficients, use transform."
        )
    (x, offset), places = design.design_for(data), [fit.names.index(n) for n in design.names]
    return Predictions(lambda values: (x @ values[places] + offset)[:, None], fit.scale.link)

"""Predictions from a regression, or from any estimate that restates its coefficients."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..aliases import Table
from ..core.combining import rebased_terms, rubin_errors
from ..core.estimate import Estimate
from ..core.frames import as_frame
from ..core.hypotheses import critical_values
from ..core.model import Model
from ..errors import ArgumentError, check_choice
from ..models.families import LINKS
from ..models.model_data import ModelData
from ..models.regression import Regression, offered_regression
from ..numerics.derivatives import delta_jacobian
from ..numerics.linear import Array


def regression_behind(fit: Estimate) -> Regression | None:
    """The regression whose coefficients begin the estimate, if there is one."""
    source: Estimate | None = fit
    while source is not None and (regression := offered_regression(source)) is None:
        source = source.source_fit
    if regression is None or fit.names[: len(regression.coef)] != regression.model.names:
        return None
    return regression


def require_regression(fit: Estimate, purpose: str) -> Regression:
    """The same, or an error saying that ``purpose`` needs one."""
    if (regression := regression_behind(fit)) is None:
        raise ArgumentError(
            f"{purpose} needs a glm, gee or coxph fit, naive or corrected, with all its "
            "coefficients. For other functions of an estimate, use transform."
        )
    return regression


def linear_predictor(fit: Estimate, data: Table | None) -> tuple[Array, Array, Array]:
    """Its value, standard error and degrees of freedom in some rows; None is those fitted."""
    model = require_regression(fit, "predict").model
    x, offset = (model.x, model.offset) if data is None else model.design_for(data)
    if rebased_terms(fit):
        rows = model.source.data.iloc[model.rows] if data is None else data
        values, errors = combinations(fit, lambda own: own.matrix_for(rows))
    else:
        values, errors = along(fit, x)
    return values + offset, errors, fit.df_along(x)


def along(fit: Estimate, x: Array) -> tuple[Array, Array]:
    """``x @ coefficients``, and its standard errors."""
    size = x.shape[1]
    variances = ((x @ fit.noise.cov[:size, :size]) * x).sum(axis=1)
    return x @ fit.values[:size], np.sqrt(variances.clip(0))


def combinations(fit: Estimate, rows: Callable[[ModelData], Array]) -> tuple[Array, Array]:
    """The same for rows of the design, where each imputation may have its own basis."""
    parts = fit.imputations if rebased_terms(fit) else (fit,)
    found = np.array([along(p, rows(require_regression(p, "predict").model)) for p in parts])
    values, errors = found[:, 0], found[:, 1]
    return values.mean(axis=0), rubin_errors(values, errors) if len(parts) > 1 else errors[0]


def predict(fit: Estimate, data: Table | None, scale: str, alpha: float) -> pd.DataFrame:
    """See :meth:`Estimate.predict`."""
    check_choice("scale", scale, ("response", "link"))
    if regression_behind(fit) is None and (own := _predicting_model(fit)) is not None:
        return _by_model(fit, own, data, scale, alpha)
    regression = require_regression(fit, "predict")
    model, link = regression.model, regression.family.link
    eta, error, df = linear_predictor(fit, data)
    half = critical_values(alpha, df) * error
    centre, ends = eta, np.array([eta - half, eta + half])
    if model.is_one_share and model.names[0] in fit.undefined:
        # A share on its boundary has a bound, and no standard error.
        bound = fit.conf_int(alpha).to_numpy()[:1]
        error, ends = np.full(len(eta), np.nan), np.repeat(bound.T, len(eta), axis=1)
    if scale == "response":
        with np.errstate(all="ignore"):
            if link.positive or link.name == "inverse":
                # These links turn back at zero, so an interval must stop there.
                ends = np.where(ends * eta < 0, np.copysign(0.0, eta), ends)
            centre, ends = link.mean(eta), np.sort(link.mean(ends), axis=0)
        error = error * np.abs(link.slope(eta, centre))
    columns = {"estimate": centre, "se": error, "lower": ends[0], "upper": ends[1]}
    return pd.DataFrame(columns, model.labels if data is None else getattr(data, "index", None))


def _predicting_model(fit: Estimate) -> Model | None:
    """The Model of the first fit, if it can predict and the estimate has its parameters."""
    first = fit
    while first.source_fit is not None:
        first = first.source_fit
    able = first.model is not None and first.model.offers("predictions")
    return first.model if able and first.names == fit.names else None


def _by_model(
    fit: Estimate, model: Model, data: Table | None, scale: str, alpha: float
) -> pd.DataFrame:
    """By the delta method. A response with levels has a row for each."""
    table = model.table.iloc[model.rows] if data is None else as_frame(data)
    function, name, levels = model.predictions(table)
    eta, link = function(fit.values).ravel(), LINKS[name]
    known = np.isfinite(eta)
    slopes = np.full((len(eta), len(fit.names)), np.nan)
    slopes[known] = delta_jacobian(
        lambda values: function(values).ravel()[known], fit.values, fit.noise.cov
    )
    error, centre = along(fit, slopes)[1], np.where(known, eta, np.nan)
    ends = centre + np.outer([-1, 1], critical_values(alpha, fit.df_along(slopes)) * error)
    if scale == "response":
        centre, ends = link.mean(centre), np.sort(link.mean(ends), axis=0)
        error = error * np.abs(link.slope(eta, centre))
    index = (
        pd.MultiIndex.from_product([table.index, levels], names=["row", "level"])
        if levels
        else table.index
    )
    return pd.DataFrame(
        {"estimate": centre, "se": error, "lower": ends[0], "upper": ends[1]}, index
    )

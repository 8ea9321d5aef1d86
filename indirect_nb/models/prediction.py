"""Predictions from a regression, or from any estimate that restates its coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import ArgumentError, check_choice
from ..estimate import Estimate
from .equations import Regression, offered_regression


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
            f"{purpose} needs a glm, gee or coxph fit, naive or adjusted, with all its "
            "coefficients. For other functions of an estimate, use transform."
        )
    return regression


def predict(fit: Estimate, data: Any, scale: str, alpha: float) -> pd.DataFrame:
    """See :meth:`Estimate.predict`."""
    check_choice("scale", scale, ("response", "link"))
    regression = require_regression(fit, "predict")
    model, link = regression.model, regression.family.link
    x, offset = (model.x, model.offset) if data is None else model.design_for(data)
    size = x.shape[1]
    eta = x @ fit.values[:size] + offset
    error = np.sqrt(((x @ fit.noise.cov[:size, :size]) * x).sum(axis=1).clip(0))
    half = fit.critical_value(alpha) * error
    centre, ends = eta, np.array([eta - half, eta + half])
    if scale == "response":
        with np.errstate(all="ignore"):
            if link.positive or link.name == "inverse":
                # These links turn back at zero, so an interval must stop there.
                ends = np.where(ends * eta < 0, np.copysign(0.0, eta), ends)
            centre, ends = link.mean(eta), np.sort(link.mean(ends), axis=0)
        error = error * np.abs(link.slope(eta, centre))
    columns = {"estimate": centre, "se": error, "lower": ends[0], "upper": ends[1]}
    return pd.DataFrame(columns, model.labels if data is None else getattr(data, "index", None))

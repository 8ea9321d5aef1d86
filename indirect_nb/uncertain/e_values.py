"""E-values (VanderWeele and Ding, 2017)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..aliases import Interval
from ..errors import ArgumentError, check_choice, check_text
from ..estimate import Estimate
from ..estimate.scale import RARE, Scale

KINDS = ("risk ratio", "odds ratio", "hazard ratio", "rate ratio", "ratio of means")


def e_value(
    fit: Estimate,
    parameter: str,
    per: float,
    rare: bool | None,
    alpha: float,
    kind: str | None,
    interval: Interval,
) -> pd.Series:
    """See :meth:`Estimate.e_value`."""
    check_text("parameter", parameter)
    kind = _kind_of(fit.scale, kind)
    row = fit.ratios({parameter: per}, alpha=alpha, kind=kind, interval=interval).loc[parameter]
    return _e_values(row, kind, rare, fit.prevalence)


def _kind_of(scale: Scale, kind: str | None) -> str:
    """The kind of ratio that the user named, or else that the scale gives."""
    if kind is not None:
        check_choice("kind of ratio", kind, KINDS)
        return kind
    if scale.ratio is not None or scale.published:
        return scale.ratio or "risk ratio"
    if scale.link is not None:
        raise ArgumentError(
            f"An E-value is for a ratio, and under the {scale.link} link the coefficients are not "
            "logarithms of ratios. Fit a log, logit or Cox model."
        )
    raise ArgumentError(
        "An E-value is for a ratio, and these coefficients are not known to be logarithms of "
        "ratios. If they are, pass kind='odds ratio' or such."
    )


def _e_values(row: pd.Series, kind: str, rare: bool | None, prevalence: float | None) -> pd.Series:
    """``RR + sqrt(RR (RR - 1))``, once a common outcome's ratio is turned into a risk ratio."""
    if rare is None and kind in ("odds ratio", "hazard ratio"):
        if prevalence is None:
            raise ArgumentError(
                f"The E-value of this {kind} depends on how common the outcome is, which the "
                f"estimate does not say. Pass rare=True if under {RARE:.0%} have it, or rare=False."
            )
        rare = prevalence < RARE
    ratios = row[["estimate", "lower", "upper"]].to_numpy(dtype=float)
    if kind == "odds ratio" and not rare:
        ratios = np.sqrt(ratios)
    elif kind == "hazard ratio" and not rare:
        ratios = (1 - 0.5 ** np.sqrt(ratios)) / (1 - 0.5 ** np.sqrt(1 / ratios))
    estimate, low, high = ratios
    away = np.array([max(estimate, 1 / estimate), max(low, 1 / high, 1)])
    return pd.Series(away + np.sqrt(away * (away - 1)), ["estimate", "interval"], name="E-value")

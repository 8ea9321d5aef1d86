"""Exponentiated coefficients, and E-values."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import ArgumentError, check_choice, listed
from .arguments import named_vector, positions
from .scale import RARE, Scale

KINDS = ("risk ratio", "odds ratio", "hazard ratio", "rate ratio", "ratio of means")


def ratio_table(table: pd.DataFrame, per: Any) -> pd.DataFrame:
    """Exponentiate a table with ``estimate``, ``lower``, ``upper`` and ``p``."""
    units = pd.Series(1.0, table.index)
    if per is not None:
        names, values = named_vector(per, "per")
        units.iloc[positions(list(table.index), names)] = values
        if not values.all():
            raise ArgumentError(
                f"per must not be 0. Give the change in {listed(names)} to compare."
            )
    with np.errstate(over="ignore"):
        ratios = np.exp(table[["estimate", "lower", "upper"]].mul(units, axis=0))
    ratios[["lower", "upper"]] = np.where(
        units.to_numpy()[:, None] > 0, ratios[["lower", "upper"]], ratios[["upper", "lower"]]
    )
    return ratios.assign(p=table.p)


def kind_for_e_value(scale: Scale, kind: str | None) -> str:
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


def e_values(row: pd.Series, kind: str, rare: bool | None, prevalence: float | None) -> pd.Series:
    """VanderWeele and Ding's (2017) E-values, from one row of a table of ratios."""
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

"""Exponentiated coefficients, and E-values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ArgumentError, listed
from .arguments import named_vector, positions

# An outcome rarer than this makes odds and hazard ratios close to risk ratios.
RARE = 0.15


def ratio_names(names: list[str], terms: Mapping[str, Any]) -> list[str]:
    """The slopes: the parameters of every term but the intercept."""
    slopes = {name for label, group in terms.items() if label != "(Intercept)" for name in group}
    return [name for name in names if name in slopes or (not terms and name != "(Intercept)")]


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


def e_values(row: pd.Series, kind: str, rare: bool) -> pd.Series:
    """VanderWeele and Ding's (2017) E-values, from one row of a table of ratios."""
    ratios = row[["estimate", "lower", "upper"]].to_numpy(dtype=float)
    if kind == "odds ratio" and not rare:
        ratios = np.sqrt(ratios)
    elif kind == "hazard ratio" and not rare:
        ratios = (1 - 0.5 ** np.sqrt(ratios)) / (1 - 0.5 ** np.sqrt(1 / ratios))
    estimate, low, high = ratios
    away = np.array([max(estimate, 1 / estimate), max(low, 1 / high, 1)])
    return pd.Series(away + np.sqrt(away * (away - 1)), ["estimate", "interval"], name="E-value")

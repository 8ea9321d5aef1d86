"""Reading from the data which correlations suit them, and which columns cannot be in a graph."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..errors import DataError, listed
from ..estimate import Array
from ..findings import chosen
from .correlations import MOST_CATEGORIES

# With more rows, ranks gain little, and their own assumption would begin to matter.
MOST_RANKED = 2000
HEAVY_KURTOSIS, MOST_SKEW = 1.2, 0.15
ENOUGH_ROWS, LEAST_ITEMS, LEAST_INFLATION = 2000, 3, 2.5


def suited_correlation(values: Array, ordinal: list[bool]) -> str:
    """Polychoric for ordinal items, ranks for symmetric heavy tails, and otherwise Pearson's."""
    if any(ordinal) and len(values) > 2 * MOST_CATEGORIES:
        chosen(
            f"Columns with at most {MOST_CATEGORIES} values were taken as ordinal items, so the "
            "correlations are polychoric."
        )
        return "polychoric"
    if len(values) <= MOST_RANKED and not any(ordinal) and _has_heavy_tails(values):
        chosen("The columns have heavy tails, so rank correlations were used.")
        return "rank"
    return "pearson"


def _has_heavy_tails(values: Array) -> bool:
    """Symmetric ones, for which both kinds of correlation estimate the same thing."""
    complete = values[~np.isnan(values).any(axis=1)]
    rows, size = complete.shape
    if rows < 5 * size:
        return False
    basis = np.linalg.qr(complete - complete.mean(axis=0))[0]
    kurtosis = np.mean((rows * np.sum(basis**2, axis=1)) ** 2) / (size * (size + 2))
    low, middle, high = np.quantile(complete, [0.1, 0.5, 0.9], axis=0)
    skewed = np.abs(high + low - 2 * middle) > (MOST_SKEW + 2 / np.sqrt(rows)) * (high - low)
    least = max(HEAVY_KURTOSIS, 1 + 3.5 * np.sqrt(8 / (size * (size + 2) * rows)))
    return bool(kurtosis > least and not skewed.any())


def refuse_totals(table: pd.DataFrame) -> None:
    """Given their rounded sum or mean, any two items are related."""
    values = table.iloc[:: max(len(table) // ENOUGH_ROWS, 1)].dropna().to_numpy()
    if len(values) < 2 * values.shape[1] + 20:
        return
    cov = np.cov(values.T)
    precision = np.linalg.pinv(cov, hermitian=True)
    for k in np.flatnonzero(np.diag(precision) * np.diag(cov) > LEAST_INFLATION):
        slopes = -precision[k] / precision[k, k]
        items, own = slopes > slopes.max() / 3, values[:, k]
        if items.sum() < LEAST_ITEMS:
            continue
        total, step = values[:, items].sum(axis=1), np.diff(np.unique(own)).min()
        for word, exact in (("sum", total), ("mean", total / items.sum())):
            if np.abs(own - exact).max() <= step / 2 + 1e-9:
                raise DataError(
                    f"The column {table.columns[k]!r} is the rounded {word} of "
                    f"{listed(table.columns[items])}, so it would link them all. Drop it."
                )

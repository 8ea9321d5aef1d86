"""Correlations for data with gaps, heavy tails or ordered categories, with their influence values.

Each is a naive statistic and a bridge to the correlation of the variables behind the data.
"""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd
import scipy

from ..errors import DataError, listed
from ..estimate import Array
from ..findings import Cure, inform, warn
from .ordinal import Item, polychoric, polyserial

# Columns with no more values than this are ordinal.
MOST_CATEGORIES = 10
KINDS = ("auto", "pearson", "rank", "polychoric")
FEWEST_PAIRS = 10
# Kendall's influence values compare each row with at most this many others.
PARTNERS = 1000
LEAST_EIGENVALUE = 0.02


def ordinal_columns(values: Array) -> list[bool]:
    """Which columns have few enough values to be ordinal items."""
    return [len(pd.unique(column[~np.isnan(column)])) <= MOST_CATEGORIES for column in values.T]


def check_kind(kind: str, ordinal: list[bool], names: list[str]) -> None:
    """Say if this kind of correlation does not suit these columns."""
    if kind == "polychoric" and not any(ordinal):
        inform(
            "correlations",
            f"No column has {MOST_CATEGORIES} values or fewer, so every correlation is Pearson's.",
        )
    if kind == "rank" and any(ordinal):
        warn(
            "correlations",
            f"{listed(np.array(names)[ordinal])} has so many ties that the rank correlation is "
            "biased.",
            Cure("Use correlation='polychoric'.", "correlation", "polychoric"),
        )


def correlations(
    values: Array,
    kind: str,
    names: list[str],
    ordinal: list[bool],
    about: Array | None = None,
    partners: slice = slice(None),
) -> tuple[Array, Array]:
    """The matrix, and each row's influence on its upper triangle. Gaps are NaN.

    Given a matrix ``about``, the influence values are those that hold if it is true, and their mean
    is one step from it towards the estimate. ``partners`` picks some of Kendall's.
    """
    size, seen = values.shape[1], ~np.isnan(values)
    pairs = list(itertools.combinations(range(size), 2))
    matrix, influence = np.eye(size), np.zeros((len(values), len(pairs)), order="F")
    items = [
        Item(column) if is_item and kind == "polychoric" else None
        for column, is_item in zip(values.T, ordinal, strict=True)
    ]
    agreement = _agreement(values, partners) if kind == "rank" else None
    for position, (j, k) in enumerate(pairs):
        both = seen[:, j] & seen[:, k]
        x, y, rows = values[both, j], values[both, k], influence[:, position]
        if both.sum() < FEWEST_PAIRS or not (np.ptp(x) and np.ptp(y)):
            raise DataError(
                f"{names[j]!r} and {names[k]!r} are seen together in only {both.sum()} rows, or do "
                "not vary there. Drop one of them."
            )
        first, second, null = items[j], items[k], None if about is None else about[j, k]
        if agreement is not None:
            value, rows[both] = _kendall(x, y, agreement[both, position], null)
        elif first and second:
            value = polychoric(first, second, both, rows, null)
        elif item := first or second:
            value = polyserial(item, y if first else x, both, rows, null)
        else:
            value, rows[both] = _pearson(x, y, null)
        matrix[j, k] = matrix[k, j] = value
    return matrix, influence * len(values)


def _standard(values: Array) -> Array:
    return (values - values.mean()) / values.std()


def _pearson(x: Array, y: Array, null: float | None) -> tuple[float, Array]:
    x, y = _standard(x), _standard(y)
    value = x @ y / len(x)
    return value, (x * y - (value if null is None else null) * (x * x + y * y) / 2) / len(x)


def _agreement(values: Array, some: slice) -> Array:
    """For each row and pair of columns, its mean concordance with other rows."""
    order = np.random.default_rng(0).permutation(len(values))[:PARTNERS][some]
    partners, upper = values[order].T, np.triu_indices(values.shape[1], 1)
    known = 1.0 * ~np.isnan(partners)
    found = np.empty((len(values), len(upper[0])))
    for start in range(0, len(values), 64):
        block = values[start : start + 64, :, None]
        signs = (block > partners).astype(np.float32) - (block < partners)
        found[start : start + 64] = (signs @ signs.transpose(0, 2, 1))[:, upper[0], upper[1]]
    return found / (known @ known.T)[upper].clip(1)


def _kendall(x: Array, y: Array, agreement: Array, null: float | None) -> tuple[float, Array]:
    """The bridge is ``tau = 2 / pi * arcsin(rho)``.

    Tau-b is the mean concordance over the root of the two columns' shares of untied pairs.
    """
    tau, untied = scipy.stats.kendalltau(x, y).statistic, [_untied(x), _untied(y)]
    centre = tau if null is None else 2 / np.pi * np.arcsin(null)
    slopes = 2 * agreement / np.sqrt(untied[0].mean() * untied[1].mean())
    slopes -= centre * sum(share / share.mean() for share in untied)
    on_tau = (slopes - slopes.mean() + tau - centre) / len(x)
    return np.sin(np.pi / 2 * tau), np.pi / 2 * np.cos(np.pi / 2 * centre) * on_tau


def _untied(values: Array) -> Array:
    """For each row, the share of the others with another value."""
    _, level, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (len(values) - counts[level]) / (len(values) - 1)


def is_positive_definite(matrix: Array) -> bool:
    """With a margin, since it is to be inverted."""
    return bool(np.linalg.eigvalsh(matrix)[0] > LEAST_EIGENVALUE / 10)


def positive_definite(matrix: Array, kind: str) -> Array:
    """The matrix itself if it is valid; otherwise a near one, with a warning."""
    if is_positive_definite(matrix):
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    mended = (vectors * values.clip(LEAST_EIGENVALUE)) @ vectors.T
    mended /= np.sqrt(np.outer(np.diag(mended), np.diag(mended)))
    warn(
        "correlations",
        f"The {kind} correlations, made pair by pair, are not positive definite (least eigenvalue "
        f"{values[0]:.3f}). They were moved by up to {np.abs(mended - matrix).max():.3f} to be "
        "so, and the graph is unreliable.",
        "Drop near-duplicate columns, or add rows.",
        grave=True,
    )
    return mended

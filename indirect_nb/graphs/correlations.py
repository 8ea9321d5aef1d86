"""Correlations for data with gaps, heavy tails or ordered categories, with their influence values.

Each is a naive statistic and a bridge to the correlation of the variables behind the data.
"""

from __future__ import annotations

import itertools

import numpy as np
import scipy

from ..errors import DataError, listed
from ..estimate import Array
from ..findings import Cure, inform, warn

# Columns with no more values than this are ordinal.
MOST_CATEGORIES = 10
FEWEST_PAIRS = 10
# Kendall's influence values compare each row with at most this many others.
PARTNERS = 1000
LEAST_EIGENVALUE = 0.02


def correlations(values: Array, kind: str, names: list[str]) -> tuple[Array, Array]:
    """The matrix, and each row's influence on its upper triangle. Gaps are NaN."""
    size, seen = values.shape[1], ~np.isnan(values)
    pairs = list(itertools.combinations(range(size), 2))
    matrix, influence = np.eye(size), np.zeros((len(values), len(pairs)), order="F")
    ordinal = [
        len(np.unique(column[known])) <= MOST_CATEGORIES
        for column, known in zip(values.T, seen.T, strict=True)
    ]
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
    items = [
        _Item(column) if o and kind == "polychoric" else None
        for column, o in zip(values.T, ordinal, strict=True)
    ]
    agreement = _agreement(values) if kind == "rank" else None
    for position, (j, k) in enumerate(pairs):
        both = seen[:, j] & seen[:, k]
        x, y, rows = values[both, j], values[both, k], influence[:, position]
        if both.sum() < FEWEST_PAIRS or not (np.ptp(x) and np.ptp(y)):
            raise DataError(
                f"{names[j]!r} and {names[k]!r} are seen together in only {both.sum()} rows, or do "
                "not vary there. Drop one of them."
            )
        first, second = items[j], items[k]
        if agreement is not None:
            value, rows[both] = _kendall(x, y, agreement[both, position])
        elif first and second:
            value = _polychoric(first, second, both, rows)
        elif item := first or second:
            value = _polyserial(item, y if first else x, both, rows)
        else:
            value, rows[both] = _pearson(x, y)
        matrix[j, k] = matrix[k, j] = value
    return _positive_definite(matrix, kind), influence * len(values)


def _standard(values: Array) -> Array:
    return (values - values.mean()) / values.std()


def _pearson(x: Array, y: Array) -> tuple[float, Array]:
    x, y = _standard(x), _standard(y)
    value = x @ y / len(x)
    return value, (x * y - value * (x * x + y * y) / 2) / len(x)


def _agreement(values: Array) -> Array:
    """For each row and pair of columns, its mean concordance with other rows."""
    order = np.random.default_rng(0).permutation(len(values))[:PARTNERS]
    partners, upper = values[order].T, np.triu_indices(values.shape[1], 1)
    known = 1.0 * ~np.isnan(partners)
    found = np.empty((len(values), len(upper[0])))
    for start in range(0, len(values), 64):
        block = values[start : start + 64, :, None]
        signs = (block > partners).astype(np.float32) - (block < partners)
        found[start : start + 64] = (signs @ signs.transpose(0, 2, 1))[:, upper[0], upper[1]]
    return found / (known @ known.T)[upper].clip(1)


def _kendall(x: Array, y: Array, agreement: Array) -> tuple[float, Array]:
    """The bridge is ``tau = 2 / pi * arcsin(rho)``."""
    angle = np.pi / 2 * scipy.stats.kendalltau(x, y).statistic
    return np.sin(angle), np.pi * np.cos(angle) * (agreement - agreement.mean()) / len(x)


class _Item:
    """An ordinal column: its codes, and the thresholds that cut a standard normal into them."""

    def __init__(self, values: Array) -> None:
        seen = ~np.isnan(values)
        levels = np.unique(values[seen])
        self.codes = np.searchsorted(levels, values)
        below = self.codes[:, None] <= np.arange(len(levels) - 1)
        shares = below[seen].mean(axis=0)
        self.cuts = scipy.special.ndtri(shares)
        self.density = np.exp(-(self.cuts**2) / 2) / np.sqrt(2 * np.pi)
        self.influence = (below - shares) * seen[:, None] / (seen.sum() * self.density)


def _cells(corners: Array) -> Array:
    return np.diff(np.diff(corners, axis=0), axis=1)


def _normal_table(a: Array, b: Array, rho: float) -> tuple[Array, Array]:
    """The bivariate normal's cell probabilities, by Owen's T, and their derivatives in ``rho``."""
    # Owen's (1956) formula divides by the thresholds, so none may be 0; 12 stands for infinity.
    h, k = (np.concatenate([[-12], np.where(cuts == 0, 1e-12, cuts), [12]]) for cuts in (a, b))
    h, root, owen = h[:, None], np.sqrt(1 - rho**2), scipy.special.owens_t
    below = (scipy.special.ndtr(h) + scipy.special.ndtr(k) - (h * k < 0)) / 2
    below = below - owen(h, (k - rho * h) / (h * root)) - owen(k, (h - rho * k) / (k * root))
    density = np.exp(-(h * h - 2 * rho * h * k + k * k) / (2 * root**2)) / (2 * np.pi * root)
    # Differences of numbers near 1 cannot resolve a smaller chance, and the score divides by it.
    return _cells(below).clip(1e-13), _cells(density)


def _polychoric(first: _Item, second: _Item, both: Array, rows: Array) -> float:
    """Olsson's (1979) two-step estimate. Its influence goes in ``rows``."""
    cells = first.codes[both], second.codes[both]
    counts = np.zeros((len(first.cuts) + 1, len(second.cuts) + 1))
    np.add.at(counts, cells, 1)
    if counts.shape == (2, 2) and not counts.all():
        # An empty cell would give a correlation of 1 or -1; half a count is moved into it.
        counts += 0.5 * np.array([[1, -1], [-1, 1]]) * (1 if not counts.diagonal().all() else -1)
    # Near 1 or -1 the information is huge, and scoring would crawl from there.
    rho = float(np.clip(np.corrcoef(*cells)[0, 1], -0.9, 0.9))
    for _ in range(100):
        chances, slopes = _normal_table(first.cuts, second.cuts, rho)
        scores = slopes / chances
        information = np.sum(scores * slopes)
        # Fisher's scoring, by at most 0.2 and at most half way to 0.999, lest it overshoot.
        step = np.clip(np.sum(counts * scores) / counts.sum() / information, -0.2, 0.2)
        rho, before = float(np.clip(rho + step, (rho - 0.999) / 2, (rho + 0.999) / 2)), rho
        if abs(rho - before) < 1e-7:
            break
    rows[both] = (scores[cells] - scores[cells].mean()) / (information * both.sum())
    rows += _through_thresholds(first, second, scores, rho) / information
    rows += _through_thresholds(second, first, scores.T, rho) / information
    return rho


def _through_thresholds(item: _Item, other: _Item, scores: Array, rho: float) -> Array:
    """Each row's effect on the mean score, through its influence on one item's thresholds."""
    edges = np.concatenate([[-np.inf], other.cuts, [np.inf]])
    # Raising a threshold moves this much probability down from each cell above it.
    moved = np.diff(scipy.special.ndtr((edges - rho * item.cuts[:, None]) / np.sqrt(1 - rho**2)))
    return item.influence @ (item.density * (moved * np.diff(scores, axis=0)).sum(axis=1))


def _polyserial(item: _Item, x: Array, both: Array, rows: Array) -> float:
    """The bridge is ``cov(standardised x, code) = rho * the sum of the thresholds' densities``."""
    x, codes, total = _standard(x), item.codes[both] - item.codes[both].mean(), item.density.sum()
    rho = x @ codes / len(x) / total
    rows[both] = (x * codes / total - rho * (x * x + 1) / 2) / len(x)
    rows += rho * item.influence @ (item.cuts * item.density) / total
    return float(rho)


def _positive_definite(matrix: Array, kind: str) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    if values[0] > LEAST_EIGENVALUE / 10:
        return matrix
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

"""Linear and logistic ridge regressions that choose their own penalties, and leave units out.

Each group of columns has one penalty, found from the marginal likelihood by MacKay's (1992)
update. A column with a plain effect gets its own, so that columns of noise do not hold it down.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy

from .linear import Array

# The group of the intercept, which is the first column and has no penalty to speak of.
FREE = -1
# A coefficient this many standard errors from zero is plain.
PLAIN = 3.0
# A logistic fit's least penalty keeps it finite where a column separates the responses.
LEAST_PENALTY, LEAST_LOGISTIC_PENALTY, MOST_PENALTY = 1e-4, 0.05, 1e9
# Newton's steps, how many of them retune the penalties, and the updates in each of those.
MOST_STEPS, TUNED_STEPS, UPDATES = 60, 8, 6
# So many rows give a Hessian good enough to step by.
HESSIAN_ROWS = 60_000
# A piece of this many rows stays in the processor's cache.
PIECE = 4096


class Matrix(Protocol):
    """An array, or something that makes its rows only when they are asked for."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice | Array, /) -> Array: ...


def pieces(x: Matrix) -> Iterator[tuple[slice, Array]]:
    """A matrix, a few rows at a time."""
    size = len(x) if isinstance(x, np.ndarray) else PIECE
    for start in range(0, len(x), size):
        yield slice(start, start + size), x[start : start + size]


def times(x: Matrix, right: Array) -> Array:
    """``x @ right``, kept column by column."""
    product = np.empty((len(x), *right.shape[1:]), order="F")
    for rows, piece in pieces(x):
        product[rows] = (right.T.astype(piece.dtype) @ piece.T).T
    return product


def cross(x: Matrix, right: Array) -> Array:
    """``x.T @ right``."""
    parts = [piece.T @ right[rows].astype(piece.dtype) for rows, piece in pieces(x)]
    return np.sum(parts, axis=0, dtype=float)


@dataclass(frozen=True)
class Ridge:
    """A fit.

    Attributes
    ----------
    coef : array
    root : array
        ``root @ root.T`` is the inverse of the penalised information.
    predictor : array
        Each row's linear predictor.
    scores, curvatures : array
        For one person in each row: the weighted residual, and minus its derivative.
    """

    coef: Array
    root: Array
    predictor: Array
    scores: Array
    curvatures: Array

    def reach(self, x: Matrix) -> Array:
        """How far a unit of score in each row moves that row's own predictor."""
        whitened = (piece @ self.root.astype(piece.dtype) for _, piece in pieces(x))
        return np.concatenate([np.einsum("ij,ij->i", z, z) for z in whitened], dtype=float)

    def without_own(self, x: Matrix) -> Array:
        """Each row's predictor, had one of its people been left out.

        This is exact for a linear fit, and one Newton step from a logistic one.
        """
        reach = self.reach(x)
        # Rounding can take the leverage of a row that fits itself to 1.
        return self.predictor - reach * self.scores / (1 - reach * self.curvatures).clip(min=1e-6)

    def shifts_without(self, x: Matrix, people: Array, clusters: Array, count: int) -> Array:
        """What leaving out each of ``count`` clusters takes from the coefficients."""
        order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters, minlength=count)
        starts, shifts = np.cumsum(sizes) - sizes, np.zeros((count, len(self.coef)))
        roots = np.sqrt(people * self.curvatures)
        for size in np.unique(sizes[sizes > 0]):
            alike = np.flatnonzero(sizes == size)
            for batch in np.array_split(alike, -(-len(alike) // max(8 * PIECE // size, 1))):
                rows = order[starts[batch, None] + np.arange(size)]
                z = (x[rows.ravel()] @ self.root).reshape(*rows.shape, -1) * roots[rows, None]
                residuals = (people[rows] * self.scores[rows] / roots[rows])[:, :, None]
                shifts[batch] = _deleted(z, residuals) @ self.root.T
        return shifts


def _deleted(z: Array, residuals: Array) -> Array:
    """``(I - z'z)^-1 z' e`` for a stack of clusters, by the smaller of its two forms."""
    turned, (size, width) = z.transpose(0, 2, 1), z.shape[1:]
    # As for one row, the leverage is kept off 1.
    one = (1 + 1e-6) * np.eye(min(size, width))
    if size <= width:
        return (turned @ np.linalg.solve(one - z @ turned, residuals))[:, :, 0]
    return np.linalg.solve(one - turned @ z, turned @ residuals)[:, :, 0]


def fit_ridge(
    x: Matrix, y: Array, groups: Array, people: Array, worth: float = 1.0, logistic: bool = False
) -> Ridge:
    """Fit a response of spread about 1. Each person is ``worth`` so many independent ones."""
    weights, penalties = worth * people, _Penalties(groups, worth * people.sum(), logistic)
    coef, mean = np.zeros(len(groups)), np.average(y, weights=weights)
    coef[0] = scipy.special.logit(np.clip(mean, 1e-9, 1 - 1e-9)) if logistic else mean
    some: slice | Array = slice(None)
    if large := len(y) > 2 * HESSIAN_ROWS:
        some = np.sort(np.random.default_rng(0).choice(len(y), HESSIAN_ROWS, replace=False))
    few: Matrix = x[some]
    if large:
        coef = fit_ridge(few, y[some], groups, people[some], worth, logistic).coef
    state, information = _State(x, y, weights, coef, logistic), None
    for number in range(MOST_STEPS):
        if logistic or information is None:
            stretch = weights.sum() / weights[some].sum()
            information = stretch * _information(few, (weights * state.variance)[some])
        for _ in range(UPDATES * (number < TUNED_STEPS)):
            penalties.update(information, state)
        precision = np.linalg.inv(information + np.diag(penalties.values))
        slope = state.score - penalties.values * state.coef
        step, floor = precision @ slope, state.loss(penalties.values) * (1 + 1e-7)
        is_sample = len(few) < len(x)
        for halvings in range(1 if is_sample else 30):
            trial = _State(x, y, weights, state.coef + step / 2**halvings, logistic)
            if trial.loss(penalties.values) <= floor:
                state = trial
                break
        if is_sample and state is not trial:
            # The sample lacks some rare kind of row, so its Hessian misleads.
            some, few, information = slice(None), x, None
            continue
        # The error left by a step is about the square of the one that it removed.
        if (large or number >= 2) and step @ slope < 0.01 + 1e-4 * weights.sum() * large:
            break
    assert information is not None
    root = np.linalg.inv(np.linalg.cholesky(information + np.diag(penalties.values))).T
    return Ridge(state.coef, root, state.predictor, worth * state.residual, worth * state.variance)


def _information(x: Matrix, weights: Array) -> Array:
    """``x.T @ diag(weights) @ x``, with no eigenvalue below zero."""
    gram, roots = np.zeros(()), np.sqrt(weights)[:, None]
    for rows, piece in pieces(x):
        rooted = piece * roots[rows].astype(piece.dtype)
        gram = gram + (rooted.T @ rooted).astype(float)
    if piece.dtype == float:
        return gram
    # Rounding in single precision can take one far below any penalty.
    values, vectors = np.linalg.eigh(gram)
    return (vectors * np.abs(values)) @ vectors.T


class _State:
    """The fit at some coefficients, from one pass over the rows."""

    def __init__(self, x: Matrix, y: Array, weights: Array, coef: Array, logistic: bool) -> None:
        self.coef, self.score = coef, np.zeros(len(coef))
        self.predictor, mean = np.empty((2, len(y)))
        for rows, piece in pieces(x):
            self.predictor[rows] = piece @ coef.astype(piece.dtype)
            mean[rows] = (scipy.special.expit if logistic else np.asarray)(self.predictor[rows])
            self.score += (weights[rows] * (y[rows] - mean[rows])).astype(piece.dtype) @ piece
        self.residual = y - mean
        # The floors are for rows that are fitted exactly, and exactly wrongly.
        if logistic:
            self.variance = (mean * (1 - mean)).clip(min=1e-12)
            self.deviance = -2 * weights @ np.log((1 - np.abs(self.residual)).clip(min=1e-300))
        else:
            self.variance, self.deviance = np.ones(len(y)), weights @ self.residual**2

    def loss(self, penalties: Array) -> float:
        return float(self.deviance + penalties @ self.coef**2)


class _Penalties:
    """A penalty for each column, which starts light and is tuned."""

    def __init__(self, groups: Array, size: float, logistic: bool) -> None:
        self.size, self.logistic, self.free = size, logistic, groups == FREE
        self.groups, self.own_groups = groups.clip(min=0), groups.max() + 2 + np.arange(len(groups))
        self.values = np.where(self.free, 1e-9, 10.0)

    def update(self, information: Array, state: _State) -> None:
        """``penalty = dispersion * degrees of freedom / sum of squared coefficients``, by group."""
        precision = np.linalg.inv(information + np.diag(self.values))
        step = precision @ (state.score - self.values * state.coef)
        squares, variances = (state.coef + step) ** 2, np.diag(precision)
        # A column that the others explain uses no degree of freedom, or by rounding less.
        used, dispersion = (1 - self.values * variances).clip(min=1e-9), 1.0
        if not self.logistic:
            deviance = state.deviance - step @ (2 * state.score - information @ step)
            dispersion = max(deviance / max(self.size - used.sum(), 1), 1e-8)
        plain = squares > PLAIN**2 * dispersion * variances * used
        self.groups = np.where(plain, self.own_groups, self.groups)
        used, squares = (np.bincount(self.groups, v * ~self.free) for v in (used, squares))
        tuned = dispersion * used[self.groups] / squares[self.groups].clip(min=1e-100)
        least = LEAST_LOGISTIC_PENALTY if self.logistic else LEAST_PENALTY
        self.values = np.where(self.free, self.values, tuned.clip(least, MOST_PENALTY))

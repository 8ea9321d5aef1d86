"""The ways of knowing how often each level is recorded as each other."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...aliases import Variable
from ...core.estimate import Estimate
from ...core.noise import (
    COULD_BE_MISSED,
    FEW,
    Noise,
    constant_within,
    made_up,
    unseen_noise,
    warn_outnumbered,
)
from ...errors import ArgumentError, DataError, UnreachableError, listed
from ...findings import checking
from ...latent.grids import Chances
from ...latent.unknowns import State, Unknown
from ...numerics.dual import Number, total, value_of
from ...numerics.linear import Array, numbers
from ...stages.covariates import Groups, codes_among, level_key
from ...stages.inputs import Input, Point
from ..samples import Validation

# A point to the chance of each recorded level (across) for each true one (down).
Matrix = Callable[[Point], Number]


@dataclass(frozen=True)
class Mistakes:
    """A matrix for each group of rows."""

    each: Sequence[Matrix]
    groups: Groups

    @property
    def group(self) -> Array | int:
        """The index of each row's matrix."""
        return self.groups.codes if len(self.each) > 1 else 0

    def matrices(self, at: Point) -> Number:
        """All the matrices, stacked."""
        places = np.eye(len(self.each))[:, :, None, None]
        return total(matrix(at) * place for matrix, place in zip(self.each, places, strict=True))

    def check(self, column: str, seen: Array, weights: Array | None) -> None:
        """Refuse mistakes that cannot be undone, or cannot have produced the recorded shares."""
        for k, matrix in enumerate(self.matrices(Point())):
            where, rows = self.groups.where(k), self.groups.codes == k
            if len(matrix) == 2:
                check_better_than_chance(matrix, column, where)
            if weights is None:
                continue
            checking("error rates", "the error rates can produce the data")
            if len(matrix) == 2:
                share = weights[rows] @ seen[rows] / weights[rows].sum()
                if not matrix[0, 1] < share < matrix[1, 1]:
                    raise UnreachableError(
                        f"{share:.1%} of {column!r} is positive{where}, but these error rates can "
                        f"only produce {matrix[0, 1]:.1%} to {matrix[1, 1]:.1%}. Check the "
                        "sensitivity and specificity."
                    )
            elif np.linalg.cond(matrix) > 1e8:
                raise ArgumentError(
                    f"The matrix is singular{where}: some levels of {column!r} are recorded alike, "
                    "so they cannot be told apart. Merge them."
                )
            elif (
                np.linalg.solve(matrix.T, np.bincount(seen[rows], weights[rows], len(matrix))) <= 0
            ).any():
                raise UnreachableError(
                    f"No true shares of the levels of {column!r} could give those recorded{where}. "
                    "Check the matrix: true levels go down, and recorded ones across."
                )


def check_better_than_chance(matrix: Array, column: str, where: str) -> None:
    """Refuse a record of two levels that says nothing of the truth, or the opposite."""
    if matrix.trace() <= 1 + 1e-12:
        raise ArgumentError(
            f"sensitivity + specificity is {matrix.trace():.3g}{where}, and must exceed 1: "
            f"otherwise {column!r} is no better than chance. Check the coding of positives."
        )


def from_rates(sensitivity: float | Estimate, specificity: float | Estimate) -> Matrix:
    """For two levels, of which the second is positive."""
    found, cleared = (
        Input.read(sensitivity, "sensitivity", 0, 1),
        Input.read(specificity, "specificity", 0, 1),
    )
    return lambda at: _ALL_WRONG + at.value(found) * _POSITIVES + at.value(cleared) * _NEGATIVES


_ALL_WRONG = np.array([[0.0, 1.0], [1.0, 0.0]])
_POSITIVES, _NEGATIVES = np.array([[0, 0], [-1, 1]]), np.array([[1, -1], [0, 0]])


def from_table(
    table: pd.DataFrame, levels: Sequence[object], column: str, true: int | None = None
) -> Matrix:
    """A user's matrix, matched to the levels by its labels. Only so many may be ``true`` ones."""
    if not isinstance(table, pd.DataFrame):
        raise ArgumentError("matrix must be a DataFrame: true levels down, recorded ones across.")
    down, across = codes_among(table.index, levels), codes_among(table.columns, levels)
    places = list(range(len(levels)))
    if sorted(down) != places[:true] or sorted(across) != places:
        raise ArgumentError(
            f"matrix has the rows {listed(table.index)} and the columns {listed(table.columns)}, "
            f"but the levels of {column!r} are {listed(map(level_key, levels))}."
        )
    matrix = numbers(table, "matrix")[np.ix_(np.argsort(down), np.argsort(across))]
    if not (matrix >= 0).all() or not np.allclose(matrix.sum(axis=1), 1, atol=1e-6, rtol=0):
        turned = (
            " Its columns do, so it may be transposed."
            if np.allclose(matrix.sum(axis=0), 1)
            else ""
        )
        raise ArgumentError(f"Each row of matrix must hold chances that sum to 1.{turned}")
    return lambda _: matrix


def from_sample(
    sample: Validation,
    true: Array,
    seen: Array,
    weights: Array,
    size: int,
    what: str,
    part: float,
    extra: int = 0,
) -> Matrix:
    """The shares in a validation sample, given the positions of its true and recorded levels.

    ``part`` is this group's part of the allowance for unseen mistakes. The record has so many
    ``extra`` levels after the ``size`` true ones.
    """
    identity = np.eye(size + extra)
    if (np.bincount(true, sample.people * (weights > 0), size) < 2).any():
        raise DataError(
            f"The validation sample is too small: {what} needs each of its values twice."
        )
    shares = identity[true, :size] * weights[:, None]
    shares /= shares.sum(axis=0)
    matrix = shares.T @ identity[seen]
    rows = shares[:, :, None] * (identity[seen][:, None, :] - matrix)
    unseen = _unseen(sample, true, seen, shares, part, size + extra)
    rates = Input(matrix.ravel(), (sample.noise(rows.reshape(len(rows), -1)) + unseen).map)
    cells = np.eye(matrix.size).reshape(-1, *matrix.shape)
    return lambda at: total(at.value(rates, k) * cell for k, cell in enumerate(cells))


def parts_of_groups(sizes: Array) -> Array:
    """How groups of these sizes share the made-up mistakes.

    One mistake has the variance ``1 / size^2``, so most go to the smallest. Each keeps some,
    since a coefficient may rest on one group alone.
    """
    variances = 1 / sizes.clip(min=1) ** 2
    parts = np.maximum(variances / variances.sum(), 1 / len(sizes))
    return parts / parts.sum()


def _unseen(
    sample: Validation, true: Array, seen: Array, shares: Array, part: float, width: int
) -> Noise:
    """The noise of the rates from mistakes that the sample could have missed.

    ``shares`` holds each row's share of its true level, in that level's column.
    """
    size, people, clusters = shares.shape[1], sample.people, sample.units.codes
    if clusters is not None and constant_within(np.column_stack([true, seen]), sample.units):
        # One mistake would be in all the rows of a cluster.
        _, first, codes = np.unique(clusters, return_index=True, return_inverse=True)
        shares = np.array([np.bincount(codes, column) for column in shares.T]).T
        seen, people = seen[first], np.ones(len(first))
    cov, identity = np.zeros((size * width, size * width)), np.eye(width)
    for level, record in itertools.permutations(range(size), 2):
        own = shares[:, level] > 0
        # One person's share of the level, squared and averaged, is the variance of one mistake.
        one = (shares[own, level] ** 2 / people[own]).sum() / people[own].sum()
        move = np.kron(identity[level, :size], identity[record] - identity[level])
        count = made_up(people[own & (seen == record)].sum()) / (size - 1)
        cov += count * one * np.outer(move, move)
    return unseen_noise(part * cov)


def doubt_outnumbered(counts: Array, recorded: Array, levels: Sequence[object], what: str) -> None:
    """Say if mistakes that a sample could have missed might be all who are recorded at a level.

    ``counts`` has its true levels down and recorded ones across; ``recorded`` is the main data's.
    """
    sizes = counts.sum(axis=1)
    ratios = np.outer(
        COULD_BE_MISSED * recorded / sizes, 1 / np.where(recorded > 0, recorded, np.inf)
    )
    ratios *= (counts < FEW) & ~np.eye(len(levels), dtype=bool)
    level, record = divmod(int(ratios.argmax()), len(levels))
    if (ratio := ratios[level, record]) > 1:
        which = f"rows with {what} equal to {level_key(levels[level])}"
        mistake, size = f"were recorded as {level_key(levels[record])}", sizes[level]
        warn_outnumbered(which, size, counts[level, record], mistake, ratio, size * (2 * ratio - 1))


def level_positions(
    values: Variable, levels: list[Hashable], name: str, turned: bool = False
) -> Array:
    """Each value's position among the fit's levels. For two, 0 and 1 are always understood."""
    codes = codes_among(values, levels)
    if (codes < 0).any() and len(levels) == 2:
        codes = codes_among(values, [1, 0] if turned else [0, 1])
    if (codes < 0).any():
        raise DataError(
            f"{name!r} must be 0/1, logical, or have the fit's levels "
            f"{listed(map(level_key, levels))}. Recode it."
        )
    return codes


def misclassified(name: str, values: pd.Series, codes: Array, mistakes: Mistakes) -> Unknown:
    """A column for the general routes. ``codes`` has its recorded levels, and -1 for a gap."""
    seen, group = codes >= 0, mistakes.groups.codes
    examples = values.array[[np.argmax(codes == k) for k in range(codes.max() + 1)]]

    def evidence(at: Point, state: State) -> Chances:
        table = value_of(mistakes.matrices(at))[group, :, codes].clip(0, 1)
        return Chances(np.where(seen[:, None], table, 1.0))

    def recorded(state: State, seed: int | None) -> Array:
        true = state[name]
        if seed is None:
            return np.where(seen, codes, true)
        ends = value_of(mistakes.matrices(Point()))[group, true.astype(int)].cumsum(axis=1)[:, :-1]
        luck = np.random.default_rng([seed, *name.encode()]).random((len(true), 1))
        return np.where(seen, (ends <= luck).sum(axis=1), true)

    proxy = pd.Series(pd.Categorical.from_codes(codes, range(len(examples))))
    return Unknown(
        name, name, evidence, lambda drawn, _: examples[drawn.astype(int)], recorded, proxy
    )

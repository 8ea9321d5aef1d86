"""Arrays, and linear algebra that is indifferent to the scale of rows and columns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
import scipy
from numpy.typing import NDArray

from ..errors import ArgumentError

# --------------------------------------------------------------------------------------------------
# Linear algebra that is indifferent to the scale of rows and columns.

ALIASED = 1e-10
# Temporaries of this many rows stay in the processor's cache.
CHUNK = 4096


def inverse(matrix: Array) -> Array:
    """Invert a square matrix, or pseudo-invert a tall one of full column rank."""
    columns = np.linalg.norm(matrix, axis=0)
    if matrix.shape[0] > matrix.shape[1]:
        return np.linalg.pinv(matrix / columns, rcond=1e-15) / columns[:, None]
    rows = np.linalg.norm(matrix / columns, axis=1)
    return np.linalg.inv(matrix / columns / rows[:, None]) / rows / columns[:, None]


def weighted_cross(left: Array, weights: Array, right: Array) -> Array:
    """``left.T @ diag(weights) @ right``, in pieces."""
    total = np.zeros((left.shape[1], right.shape[1]))
    for start in range(0, len(weights), CHUNK):
        rows = slice(start, start + CHUNK)
        total += (left[rows].T * weights[rows]) @ right[rows]
    return total


def stable_order(groups: Array) -> Array:
    """The order that sorts codes. NumPy sorts short integers in one pass."""
    return np.argsort(groups.astype(np.min_scalar_type(groups.max())), kind="stable")


def grouped_cross(left: Array, weights: Array, right: Array, groups: Array, wanted: Array) -> Array:
    """:func:`weighted_cross` within each of the ``wanted`` groups."""
    totals = np.zeros((len(wanted), left.shape[1], right.shape[1]))
    # Rows are sorted a piece at a time, within the cache, but with some hundreds for each group.
    step = max(4 * CHUNK, 300 * len(wanted))
    for start in range(0, len(weights), step):
        rows = slice(start, start + step)
        order = stable_order(groups[rows])
        second = right[rows].T.take(order, axis=1)
        first = (second if left is right else left[rows].T.take(order, axis=1)) * weights[rows][
            order
        ]
        lows, highs = np.searchsorted(groups[rows][order], [wanted, wanted + 1])
        for k in np.flatnonzero(highs > lows):
            totals[k] += first[:, lows[k] : highs[k]] @ second[:, lows[k] : highs[k]].T
    return totals


def centre_within(values: Array, groups: Array) -> Array:
    """Subtract each group's mean from its rows."""
    sums = [np.bincount(groups, column) for column in values.reshape(len(values), -1).T]
    return values - (sums / np.bincount(groups)).T[groups].reshape(values.shape)


def independent_columns(matrix: Array) -> Array:
    """Mark the columns that are not combinations of earlier ones, as R's fits do."""
    keep = np.ones(matrix.shape[1], dtype=bool)
    if _well_conditioned(matrix):
        return keep
    triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
    basis = np.zeros((len(triangle), 0))
    for k, column in enumerate(triangle.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        keep[k] = np.linalg.norm(rest) > ALIASED * np.linalg.norm(column)
        if keep[k]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return keep


def conditioned(matrix: Array) -> tuple[Array, Array]:
    """Return ``(matrix @ change, change)`` with columns far enough from collinear to square."""
    identity = np.eye(matrix.shape[1])
    if _well_conditioned(matrix):
        return matrix, identity
    change = scipy.linalg.solve_triangular(np.linalg.qr(matrix, mode="r"), identity)
    return matrix @ change, change


def _well_conditioned(matrix: Array) -> bool:
    if not matrix.shape[1]:
        return True
    scale = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    # Further rows only raise the least eigenvalue, so the first few can prove it large enough.
    parts = [matrix[: len(matrix) // 16]] * (len(matrix) > 4 * CHUNK) + [matrix]
    return bool(scale.all()) and any(
        np.linalg.eigvalsh(part.T @ part / np.outer(scale, scale))[0] > 1e-4 for part in parts
    )


# --------------------------------------------------------------------------------------------------
# The array type, and reading one.

Array: TypeAlias = NDArray[Any]


Result = TypeVar("Result")


class Latest(Generic[Result]):
    """A function of an array that keeps its last result, and can be sent to a worker."""

    def __init__(self, function: Callable[[Array], Result]) -> None:
        self.function = function
        self._kept: tuple[bytes, Result] | None = None

    def __call__(self, point: Array) -> Result:
        """The function's value."""
        if (kept := self._kept) is None or kept[0] != point.tobytes():
            kept = self._kept = point.tobytes(), self.function(point)
        return kept[1]


def numbers(value: object, what: str) -> Array:
    """Convert to a float array, or say what could not be converted."""
    try:
        if value is None:
            raise TypeError("got None")
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"{what} must be numeric, of one regular shape ({error}).") from None

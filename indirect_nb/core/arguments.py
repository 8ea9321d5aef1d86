"""Reading the numbers, named vectors and covariances that users pass in."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from ..aliases import Bounds, Matrix, Named, Vector
from ..errors import ArgumentError, listed, unknown
from ..numerics.linear import Array, numbers


def number(value: object, what: str, low: float = -np.inf, high: float = np.inf) -> float:
    """Read one finite number in the closed range from ``low`` to ``high``."""
    array = numbers(value, what)
    if array.size != 1 or not np.isfinite(array).all() or not low <= array.item() <= high:
        raise ArgumentError(f"{what} must be one number from {low:g} to {high:g}, not {value!r}.")
    return array.item()


def limit(value: object, what: str) -> float:
    """Read a number that is 0 or more, and may be infinite."""
    return np.inf if isinstance(value, float) and value == np.inf else number(value, what, 0)


def level(alpha: float) -> float:
    """Read a significance level."""
    if number(alpha, "alpha", 0, 1) in (0, 1):
        raise ArgumentError("alpha must lie strictly between 0 and 1; 0.05 gives a 95% interval.")
    return float(alpha)


def is_named(value: object) -> TypeGuard[Named]:
    """Whether a vector carries its own names."""
    if isinstance(value, pd.Series):
        return not isinstance(value.index, pd.RangeIndex)
    return isinstance(value, Mapping)


def named_vector(value: Vector, what: str, prefix: str = "theta") -> tuple[list[str], Array]:
    """Read a dict, Series, sequence or number as names and finite values."""
    pairs = list(value.items()) if is_named(value) else None
    values = numbers(value if pairs is None else [item for _, item in pairs], what)
    values = np.array(values, ndmin=1)
    if values.ndim != 1 or not values.size:
        raise ArgumentError(f"{what} must be a flat, non-empty sequence or a dict of numbers.")
    if pairs is not None:
        names = [str(name) for name, _ in pairs]
    else:
        names = [f"{prefix}{k}" for k in range(len(values))]
    if len(set(names)) < len(names):
        raise ArgumentError(f"{what} repeats a name among {listed(names)}. Make them distinct.")
    if not np.isfinite(values).all():
        bad = np.array(names)[~np.isfinite(values)]
        raise ArgumentError(f"{what} is not finite for {listed(bad)}. Give a finite number.")
    return names, values


def vector_for(names: Sequence[str], value: Vector, what: str) -> Array:
    """Read a value for each of ``names``, given by name or in order."""
    given, values = named_vector(value, what)
    if is_named(value):
        positions(names, given)
        if missing := [name for name in names if name not in given]:
            raise ArgumentError(f"{what} lacks a value for {listed(missing)}.")
        return values[positions(given, names)]
    if len(values) != len(names):
        raise ArgumentError(f"{what} has {len(values)} values; give one for {listed(names)}.")
    return values


def positions(names: Sequence[str], wanted: object) -> list[int]:
    """Find parameters by name."""
    found = []
    for name in as_list(wanted):
        if not isinstance(name, str) or name not in names:
            raise ArgumentError(unknown("parameter", name, names))
        found.append(names.index(name))
    return found


def as_list(value: object) -> list[Any]:
    """Read one item, several or None as a list."""
    if value is None:
        return []
    return [value] if isinstance(value, str) or not np.iterable(value) else list(value)


def covariance_for(names: Sequence[str], cov: Matrix, what: str = "cov") -> Array:
    """Read a symmetric, positive semi-definite matrix; a labelled one is matched by name."""
    size = len(names)
    if not size:
        raise ArgumentError(f"{what} is empty. Give a square matrix.")
    if isinstance(cov, pd.DataFrame) and not isinstance(cov.columns, pd.RangeIndex):
        labelled = cov.rename(index=str, columns=str)
        if set(labelled.columns) != set(names):
            raise ArgumentError(f"{what} is labelled {listed(cov.columns)}, not {listed(names)}.")
        if set(labelled.index) != set(names):
            labelled.index = labelled.columns
        cov = labelled.loc[list(names), list(names)]
    matrix = numbers(cov, what)
    if matrix.size == size == 1:
        matrix = matrix.reshape(1, 1)
    if matrix.shape != (size, size):
        raise ArgumentError(
            f"{what} must be a {size} by {size} matrix, not of shape {matrix.shape}. For "
            "independent values, put their variances on a diagonal with np.diag."
        )
    if not np.isfinite(matrix).all() or (np.diag(matrix) < 0).any():
        raise ArgumentError(f"{what} must be finite, with no negative variance.")
    scale = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
    correlation = matrix / np.outer(scale, scale)
    if not np.allclose(correlation, correlation.T, atol=1e-6):
        raise ArgumentError(f"{what} is not symmetric. Check the off-diagonal entries.")
    if np.linalg.eigvalsh(correlation)[0] < -1e-8:
        raise ArgumentError(f"{what} is not positive semi-definite. Check its covariances.")
    return (matrix + matrix.T) / 2


def read_bounds(
    names: Sequence[str], bounds: Bounds | None, widest: Array | None = None
) -> tuple[Array, Array]:
    """Read ``(low, high)`` by name or in order, within any ``widest`` pairs. None is no bound."""
    ends = np.tile([-np.inf, np.inf], (len(names), 1)) if widest is None else widest.copy()
    if bounds is not None and not isinstance(bounds, Mapping):
        pairs: list[Any] = list(bounds) if np.iterable(bounds) else []
        if len(names) == 1 and len(pairs) == 2:
            pairs = [pairs]
        if len(pairs) != len(names):
            raise ArgumentError(f"bounds needs a (low, high) for each of {listed(names)}.")
        bounds = dict(zip(names, pairs, strict=True))
    for name, pair in (bounds or {}).items():
        (k,) = positions(names, [name])
        pair = [None, None] if pair is None else as_list(pair)
        if len(pair) != 2:
            raise ArgumentError(f"The bounds of {name!r} must be a pair (low, high).")
        filled = [old if new is None else new for new, old in zip(pair, ends[k], strict=True)]
        low, high = numbers(filled, "bounds")
        ends[k] = max(low, ends[k, 0]), min(high, ends[k, 1])
        if not (low < high and ends[k, 0] < ends[k, 1]):
            raise ArgumentError(f"The bounds of {name!r} leave no room. To hold it, use fixed=.")
    return ends[:, 0], ends[:, 1]

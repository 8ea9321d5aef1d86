"""Users' functions of an estimate's parameters, and Wald tests of them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..aliases import Hypothesis, Matrix, ParameterFunction, PerRow
from ..errors import ArgumentError, SingularCovarianceError, check_function, listed
from ..numerics.arrays import Array
from ..sampling import Sampling
from ..sampling.noise import Noise
from . import arguments

SINGULAR = 1e-13


class NamedArray(np.ndarray):
    """A parameter vector that can also be indexed by name."""

    names: Sequence[str] = ()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            key = arguments.positions(self.names, key)[0]
        return np.asarray(self)[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)


def with_names(values: Array, names: Sequence[str]) -> Array:
    """A copy of ``values`` to hand to a user's function."""
    array = np.array(values, dtype=float).view(NamedArray)
    array.names = names
    return array


def named_function(
    f: ParameterFunction, names: Sequence[str], at: Array, labels: Sequence[str] | None
) -> tuple[Callable[[Array], Array], list[str], Array]:
    """Wrap ``f`` as array to array; also give its outputs' names and values at a point."""
    check_function("f", f)

    def call(theta: Array) -> Any:
        with np.errstate(all="ignore"):
            return f(with_names(theta, names))

    def function(theta: Array) -> Array:
        result = call(theta)
        return np.ravel(list(result.values()) if isinstance(result, dict) else result).astype(float)

    first = call(at)
    found, values = arguments.named_vector(first, "The function's result", prefix="f")
    if labels is not None:
        found = [str(label) for label in arguments.as_list(labels)]
        if len(set(found)) != len(values) or len(found) != len(values):
            raise ArgumentError(f"The function returns {len(values)} values; name each once.")
    elif not arguments.is_named(first) and len(values) == len(names):
        # A function applied value by value keeps the names.
        moved = [depends_on(function, at, names, [name]) for name in names]
        if np.array_equal(moved, np.eye(len(names))):
            found = list(names)
    return function, found, values


def depends_on(
    function: Callable[[Array], Array], at: Array, names: Sequence[str], chosen: Collection[str]
) -> Array:
    """Which outputs change when any one of the ``chosen`` parameters does."""
    base = function(at)
    changed = np.zeros(len(base), dtype=bool)
    for k in arguments.positions(names, chosen):
        moved = at.copy()
        moved[k] = at[k] * 1.001 if at[k] and np.isfinite(at[k]) else 1e-3
        changed |= function(moved) != base
    return changed


def influence_noise(
    names: Sequence[str], influence: Matrix, cluster: PerRow | None
) -> tuple[Noise, Sampling]:
    """Read a user's influence values."""
    if isinstance(influence, pd.DataFrame) and set(influence.columns) == set(names):
        influence = influence[list(names)]
    rows = np.atleast_1d(arguments.numbers(influence, "influence"))
    rows = rows[:, None] if rows.ndim == 1 else rows
    if rows.shape[1:] != (len(names),) or len(rows) < 2 or not np.isfinite(rows).all():
        raise ArgumentError(f"influence needs a row per unit of {len(names)} finite values.")
    if cluster is not None and (np.shape(cluster) != (len(rows),) or pd.isna(cluster).any()):
        raise ArgumentError("cluster needs one id for each row of influence, none missing.")
    ids = None if cluster is None else np.asarray(cluster)
    sampling = Sampling.read(influence, len(rows), cluster=ids)
    return sampling.units.noise(rows / len(rows)), sampling


def whitener(cov: Array, names: Sequence[str], what: str = "The covariance") -> Array:
    """A matrix ``W`` with ``W @ cov @ W.T`` the identity; an error if there is none."""
    scale = np.sqrt(np.diag(cov))
    culprits = ~(scale > 0)
    if not culprits.any():
        values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
        if values[0] > SINGULAR:
            return (vectors / np.sqrt(values)).T / scale
        culprits = np.abs(vectors[:, values <= SINGULAR]).max(axis=1) > 1e-3
    raise SingularCovarianceError(
        f"{what} is singular in {listed(np.array(names)[culprits])}: these have no variance or "
        "determine one another. Drop the redundant ones, or use more independent units."
    )


def restriction_matrix(hypothesis: Hypothesis, names: Sequence[str]) -> Array:
    """Read the matrix of a linear hypothesis."""
    matrix = np.atleast_2d(arguments.numbers(hypothesis, "hypothesis"))
    if matrix.shape[1:] != (len(names),):
        raise ArgumentError(f"The matrix needs a column for {listed(names)}.")
    return matrix


def wald_statistic(
    names: Sequence[str], values: Array, noise: Noise, null: ArrayLike | None
) -> float:
    """The chi-square for the hypothesis that ``values`` estimate ``null``."""
    target = np.ravel(arguments.numbers(0.0 if null is None else null, "value"))
    if not names or len(target) not in (1, len(names)):
        raise ArgumentError("Give at least one restriction, and one value or one for each.")
    white = whitener(noise.cov, names, "The covariance of the restrictions") @ (values - target)
    return float(white @ white)

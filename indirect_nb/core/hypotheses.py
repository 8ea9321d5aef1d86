"""The mathematics behind an Estimate's transforms, Wald tests, intervals and ratios."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from ..aliases import Hypothesis, Matrix, Named, ParameterFunction, PerRow
from ..errors import ArgumentError, SingularCovarianceError, check_function, listed
from ..findings import warn
from ..numerics.linear import Array
from . import arguments
from .arguments import level, named_vector, number, positions
from .noise import Noise
from .sampling import Sampling

# --------------------------------------------------------------------------------------------------
# Users' functions of an estimate's parameters, and Wald tests of them.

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


# --------------------------------------------------------------------------------------------------
# Saying which kind of interval a table holds.


class OtherInterval(NamedTuple):
    """A parameter's interval, where that is not Wald's, and the test that agrees with it.

    ``ends`` takes alpha. ``pvalue`` takes a null value, and is NaN if that cannot be tested.
    A ``slow`` one simulates.
    """

    kind: str
    ends: Callable[[float], tuple[float, float]]
    pvalue: Callable[[float], float]
    slow: bool = False


def printed_interval(
    estimate: float, lower: float, upper: float, ratio: bool, alpha: float, df: int | None
) -> tuple[float, float, OtherInterval]:
    """A printed estimate, its standard error, and an interval that is as lopsided as its own."""
    low, value, high = (number(own, "Each of the three") for own in (lower, estimate, upper))
    if not low < value < high or (ratio and low <= 0):
        raise ArgumentError(
            "Give the estimate, then the lower end, then the upper, with the estimate between "
            "them. A ratio's must be positive, as printed, and not logarithms."
        )
    low, value, high = np.log([low, value, high]) if ratio else (low, value, high)
    freedom = np.array(df or np.inf)
    errors = np.array([value - low, high - value]) / critical_values(alpha, freedom)
    if errors.max() > 2 * errors.min():
        warn(
            "scale",
            f"The estimate is far from the middle of its interval{', on the log scale' * ratio}.",
            "Check the three numbers, and their kind.",
        )

    def ends(own: float) -> tuple[float, float]:
        below, above = errors * critical_values(own, freedom)
        return value - below, value + above

    def pvalue(null: float) -> float:
        return 2 * scipy.special.stdtr(freedom, -abs(value - null) / errors[int(null > value)])

    return value, errors.mean(), OtherInterval("as published", ends, pvalue)


def describe_intervals(kinds: Mapping[str, str]) -> str:
    """Words for a table's ``attrs["interval"]``, such as ``profile for 'age', otherwise Wald``."""
    if "wilson" in kinds.values():
        return "Wilson"
    others = [kind for kind in dict.fromkeys(kinds.values()) if kind != "wald"]
    if len(set(kinds.values())) <= 1:
        return others[0] if others else "Wald"
    named = (f"{o} for {listed(n for n, kind in kinds.items() if kind == o)}" for o in others)
    return f"{', '.join(named)}, otherwise Wald"


def critical_values(alpha: float, df: Array) -> Array:
    """The two-sided points of t, which for infinite ``df`` are the normal's."""
    return t_quantiles(df, 1 - level(alpha) / 2)


def t_quantiles(df: Array, below: float) -> Array:
    """The points of t that have this share below them."""
    return np.where(np.isinf(df), scipy.special.ndtri(below), scipy.special.stdtrit(df, below))


# --------------------------------------------------------------------------------------------------
# Exponentiated coefficients.

ENDS = ["estimate", "lower", "upper"]


def ratio_table(table: pd.DataFrame, per: Named | None) -> pd.DataFrame:
    """Exponentiate a table with ``estimate``, ``lower``, ``upper`` and ``p``."""
    units = np.ones(len(table))
    if per is not None:
        names, values = named_vector(per, "per")
        units[positions(list(table.index), names)] = values
        if not values.all():
            raise ArgumentError(
                f"per must not be 0. Give the change in {listed(names)} to compare."
            )
    with np.errstate(over="ignore"):
        middle, *ends = (np.exp(units * table[name].to_numpy()) for name in ENDS)
    lower, upper = np.where(units > 0, ends, ends[::-1])
    columns = {"estimate": middle, "lower": lower, "upper": upper, "p": table.p.to_numpy()}
    return pd.DataFrame(columns, table.index)


def per_labels(per: Named | None) -> dict[str, str]:
    """What to add to the name of each ratio that is not for a change of 1."""
    return {name: f" (per {size:g})" for name, size in dict({} if per is None else per).items()}


def named_per(table: pd.DataFrame, per: Named | None) -> pd.DataFrame:
    """A table with those in its rows' names."""
    return table.rename(index={name: name + label for name, label in per_labels(per).items()})

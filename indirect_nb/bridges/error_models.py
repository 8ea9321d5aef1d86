"""The ways of knowing the covariance of additive measurement errors."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..equations.data import floats, per_row
from ..errors import ArgumentError, DataError, doubt, listed
from ..estimate import Array, Estimate, Noise, Units
from ..estimate.arguments import as_list, covariance_for, numbers
from ..models.formula.evaluate import numeric
from ..models.model_data import ModelData
from .inputs import read_input


@dataclass(frozen=True)
class Errors:
    """Measurements, and their errors' covariance as a function of estimated inputs.

    ``cov(inputs)`` has shape (1, k, k), or (rows, k, k) if it differs between rows.
    """

    measured: Array
    inputs: Array
    noise: Noise
    cov: Callable[[Array], Array]


def symmetric(triangle: Array) -> Array:
    """A symmetric matrix from its upper triangle, row by row."""
    size = int(np.sqrt(2 * len(triangle)))
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size)] = triangle
    return matrix + np.triu(matrix, 1).T


def products(columns: Array) -> Array:
    """Each row's upper triangle of cross-products."""
    first, second = np.triu_indices(columns.shape[1])
    return columns[:, first] * columns[:, second]


def is_per_row(value: Any, columns: int) -> bool:
    """Whether an error variance is an array with a value for each row."""
    if isinstance(value, Estimate | Mapping | str) or any(
        isinstance(v, str) for v in as_list(value)[:1]
    ):
        return isinstance(value, pd.DataFrame) and len(value) > columns
    return value is not None and numbers(value, "error_var").ndim > 0 and len(value) > columns


def from_variance(value: Any, model: ModelData, names: Sequence[str], measured: Array) -> Errors:
    """Errors from variances, a covariance matrix, a value per row, or an Estimate."""
    size = len(names)
    labels = (
        [] if isinstance(value, Estimate | Mapping | pd.DataFrame) else as_list(value)[: size + 1]
    )
    if labels and all(isinstance(label, str) for label in labels):
        known = np.column_stack([floats(model.column(label), "error_var") for label in labels])
    elif is_per_row(value, size):
        known = _row_values(value, model)
    elif isinstance(value, Estimate) and len(value._names) == size * (size + 1) // 2 > 1:
        covariance_for(names, symmetric(value._values), "error_var")
        return Errors(measured, value._values, value._noise, lambda v: symmetric(v)[None])
    elif not isinstance(value, Estimate | Mapping) and np.ndim(value) == 2:
        matrix = covariance_for(names, value, "error_var")
        return Errors(measured, np.empty(0), Noise.none(0), lambda _: matrix[None])
    else:
        return Errors(
            measured, *read_input(value, names, "error_var", 0), lambda v: np.diag(v)[None]
        )
    if known.shape != measured.shape or not (np.isfinite(known) & (known >= 0)).all():
        raise ArgumentError(
            f"error_var needs a variance, 0 or more, for {listed(names)} in every row."
        )
    blocks = known[:, :, None] * np.eye(size)
    return Errors(measured, np.empty(0), Noise.none(0), lambda _: blocks)


def _row_values(value: Any, model: ModelData) -> Array:
    """Values for all rows of the data, or just for those fitted."""
    data = model.source.data
    if len(value) == len(model.rows) < len(data):
        data = data.iloc[model.rows]
    labelled = isinstance(value, pd.Series | pd.DataFrame)
    table = pd.DataFrame(value if labelled else numbers(value, "error_var"))
    columns = [
        floats(
            per_row(data, item if labelled else item.to_numpy(), "error_var", data.index),
            "error_var",
        )
        for _, item in table.items()
    ]
    return np.column_stack(columns)[model.rows if len(data) > len(model.rows) else slice(None)]


def from_reliability(
    value: Any, names: Sequence[str], measured: Array, weights: Array, units: Units
) -> Errors:
    """Errors as a share of each column's variance, which is itself estimated."""
    shares, noise = read_input(value, names, "reliability", 0, 1)
    weights = weights / weights.sum()
    squares = (measured - weights @ measured) ** 2 * len(units) / (len(units) - 1)
    variances, size = weights @ squares, len(names)
    noise = Noise.join([noise, units.noise((squares - variances) * weights[:, None])])
    return Errors(
        measured,
        np.append(shares, variances),
        noise,
        lambda v: np.diag((1 - v[:size]) * v[size:])[None],
    )


def from_replicates(
    value: Any,
    model: ModelData,
    names: Sequence[str],
    measured: Array,
    weights: Array,
    units: Units,
) -> Errors:
    """Errors from the spread of repeated measurements, whose mean then stands in for the first."""
    lists = (
        [as_list(value.get(name)) for name in names]
        if isinstance(value, Mapping)
        else [as_list(value)]
    )
    flat = [label for group in lists for label in group]
    alike = len(lists) == len(names) and len({len(group) for group in lists}) == 1
    if not (alike and flat and all(isinstance(label, str) for label in flat)):
        raise ArgumentError(
            "replicates lists the columns with further measurements. For several mismeasured "
            "columns, pass a dict with an equally long list for each, in order of occasion."
        )
    if len({*flat, *names}) < len(flat) + len(names):
        raise ArgumentError(
            f"replicates lists further measurements beside {listed(names)}, once each."
        )
    data = model.source.data.iloc[model.rows]

    def read(label: str) -> Array:
        plain = label in data or "(" not in label
        return (
            floats(model.column(label), label)
            if plain
            else numeric(model.design.evaluate(label, data))
        )

    # Occasions by rows by columns.
    repeats = np.array(
        [
            measured,
            *(np.column_stack([read(n) for n in group]) for group in zip(*lists, strict=True)),
        ]
    )
    if np.isinf(repeats).any():
        raise DataError(
            f"The replicates {listed(flat)} hold infinite values. Replace them with NaN."
        )
    seen = ~np.isnan(repeats).any(axis=2)
    if (partial := (~seen & ~np.isnan(repeats).all(axis=2)).sum()) > 0:
        doubt(f"Left out {partial} replicate occasions on which only some columns were measured.")
    counts = seen.sum(axis=0)
    repeated = int((units.total((counts > 1).astype(float)) > 0).sum())
    if repeated <= len(names) + 1:
        raise DataError(
            f"Only {repeated} units have a replicate in {listed(flat)}; that is too few."
        )
    if repeated < 30:
        doubt(f"Only {repeated} units have a replicate, so the standard errors may be too small.")
    _doubt_drift(repeats, seen, lists, units)
    mean = np.where(seen[:, :, None], repeats, 0).sum(axis=0) / counts[:, None]
    within = sum(
        products(np.where(s[:, None], r - mean, 0)) for r, s in zip(repeats, seen, strict=True)
    )
    spare = weights @ (counts - 1)
    triangle = weights @ within / spare
    noise = units.noise((within - np.outer(counts - 1, triangle)) * weights[:, None] / spare)
    divisor = counts[:1] if np.ptp(counts) == 0 else counts
    return Errors(mean, triangle, noise, lambda v: symmetric(v) / divisor[:, None, None])


def _doubt_drift(repeats: Array, seen: Array, lists: Sequence[Sequence[str]], units: Units) -> None:
    for occasion in range(1, len(repeats)):
        gaps = units.total(np.where(seen[occasion, :, None], repeats[occasion] - repeats[0], 0))
        for k in np.flatnonzero(gaps.sum(axis=0) ** 2 > 16 * (gaps**2).sum(axis=0)).tolist():
            doubt(
                f"The replicate {lists[k][occasion - 1]!r} differs systematically from the first "
                "measurement, which inflates the error variance. Put them on one scale."
            )

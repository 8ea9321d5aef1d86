"""The ways of knowing the covariance of additive measurement errors."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...aliases import Names, Vector
from ...core.arguments import as_list, covariance_for
from ...core.estimate import Estimate
from ...core.frames import floats, per_row
from ...core.noise import Units
from ...core.sampling import Rows
from ...errors import ArgumentError, listed
from ...models.model_data import ModelData
from ...numerics.dual import Number, total
from ...numerics.linear import Array, numbers
from ...stages.covariates import Groups
from ...stages.inputs import Input, Point, refuse_distribution, symmetric
from ...stages.stack import Setting


class Surroundings(NamedTuple):
    """What the size of an error is estimated among.

    ``weights`` gives each row's share. ``bases`` gives the sound covariates with a constant, and
    the outcome's columns, by which rows may have been chosen for repeats; None for error in the
    outcome.
    """

    rows: ModelData | Rows
    units: Units
    weights: Callable[[], Array]
    bases: Callable[[], tuple[Array, Array]] | None

    @classmethod
    def of(cls, setting: Setting, name: str) -> Surroundings:
        """Those of a regression's faulty column."""
        model, regression = setting.model, setting.regression

        def bases() -> tuple[Array, Array]:
            times = [] if regression.risk_sets is None else [model.response[:, -2]]
            columns = np.column_stack([regression.y, *times]).astype(float)
            columns = columns - setting.weights @ columns
            return setting.exact, columns / np.sqrt(setting.weights @ columns**2).clip(min=1e-300)

        is_covariate = model.design.formula.response not in model.variables_using(name)
        return cls(model, regression.units, setting.population, bases if is_covariate else None)


@dataclass(frozen=True)
class Errors:
    """Measurements of some columns, and the covariance of their errors.

    ``measured(at)`` has an array for each column. ``cov(at)`` has shape (1, k, k), or
    (rows, k, k) if it differs between rows. Where readings were repeated because of their values,
    ``first`` has the first ones alone.
    """

    names: Sequence[str]
    measured: Callable[[Point], Sequence[Number]]
    cov: Callable[[Point], Number]
    first: Errors | None = None

    @classmethod
    def of(cls, names: Sequence[str], measured: Array, cov: Callable[[Point], Number]) -> Errors:
        """For measurements that depend on no input."""
        return cls(names, lambda _: list(measured.T), cov)

    def rescaled(self, intercepts: Array, slopes: Array) -> Errors:
        """The same errors, for the columns in other units."""
        if not intercepts.any() and (slopes == 1).all():
            return self
        return Errors(
            self.names,
            lambda at: [
                a + b * w for a, b, w in zip(intercepts, slopes, self.measured(at), strict=True)
            ],
            lambda at: self.cov(at) * np.outer(slopes, slopes),
            self.first and self.first.rescaled(intercepts, slopes),
        )

    def on_line(
        self, lines: Sequence[Callable[[Point], tuple[Number, Number]]], berkson: bool
    ) -> Errors:
        """For a record that is a line in the truth or, with ``berkson``, the reverse."""

        def measured(at: Point) -> list[Number]:
            pairs = zip(self.measured(at), (line(at) for line in lines), strict=True)
            return [a + b * w if berkson else (w - a) / b for w, (a, b) in pairs]

        def cov(at: Point) -> Number:
            shrink = _diagonal([1.0 if berkson else 1 / line(at)[1] for line in lines])
            return (
                shrink * shrink * self.cov(at)
                if len(lines) == 1
                else shrink @ self.cov(at) @ shrink
            )

        return Errors(self.names, measured, cov, self.first and self.first.on_line(lines, berkson))

    @classmethod
    def by_group(cls, parts: Sequence[Errors], groups: Groups) -> Errors:
        """One column's errors, where each row has those of its group."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            parts[0].names,
            lambda at: [groups.by_row([part.measured(at)[0] for part in parts])],
            lambda at: groups.by_row([part.cov(at) for part in parts], 2),
            cls.by_group(firsts, groups) if (firsts := _firsts(parts)) else None,
        )

    @classmethod
    def join(cls, parts: Sequence[Errors]) -> Errors:
        """The errors of several bridges, independent of one another."""
        if len(parts) == 1:
            return parts[0]
        names = [name for part in parts for name in part.names]
        places = np.hsplit(np.eye(len(names)), np.cumsum([len(p.names) for p in parts])[:-1])
        return cls(
            names,
            lambda at: [column for part in parts for column in part.measured(at)],
            lambda at: total(
                put @ part.cov(at) @ put.T for put, part in zip(places, parts, strict=True)
            ),
            cls.join(firsts) if (firsts := _firsts(parts)) else None,
        )


def _firsts(parts: Sequence[Errors]) -> list[Errors]:
    return [part.first or part for part in parts] if any(part.first for part in parts) else []


def _diagonal(entries: Sequence[Number]) -> Number:
    units = np.eye(len(entries))
    return total(entry * np.diag(unit)[None] for entry, unit in zip(entries, units, strict=True))


def products(columns: Array) -> Array:
    """Each row's upper triangle of cross-products."""
    first, second = np.triu_indices(columns.shape[1])
    return columns[:, first] * columns[:, second]


def is_per_row(value: Vector | Estimate | Names | None, columns: int) -> bool:
    """Whether an error variance is an array with a value for each row."""
    if isinstance(value, Estimate | Mapping | str) or any(
        isinstance(v, str) for v in as_list(value)[:1]
    ):
        return isinstance(value, pd.DataFrame) and len(value) > columns
    return value is not None and numbers(value, "error_var").shape[:1] > (columns,)


def from_variance(
    value: Vector | Estimate | Names | None,
    model: ModelData | Rows,
    names: Sequence[str],
    measured: Array,
) -> Errors:
    """Errors from variances, a covariance matrix, a value per row, or an Estimate."""
    size = len(names)
    refuse_distribution(value, "error_var")
    labels = (
        [] if isinstance(value, Estimate | Mapping | pd.DataFrame) else as_list(value)[: size + 1]
    )
    if labels and all(isinstance(label, str) for label in labels):
        known = np.column_stack([floats(model.column(label), "error_var") for label in labels])
    elif is_per_row(value, size):
        known = row_values(value, model)
    elif isinstance(value, Estimate) and len(value.names) == size * (size + 1) // 2 > 1:
        covariance_for(names, symmetric(value.values), "error_var")
        triangle = Input(value.values, value.noise.map)
        return Errors.of(names, measured, lambda at: at.symmetric(triangle))
    elif not isinstance(value, Estimate | Mapping) and np.asarray(value).ndim == 2:
        matrix = covariance_for(names, value, "error_var")
        return Errors.of(names, measured, lambda _: matrix[None])
    else:
        given = Input.read(value, "error_var", 0, labels=names)
        return Errors.of(
            names, measured, lambda at: _diagonal([at.value(given, k) for k in range(size)])
        )
    if known.shape != measured.shape or not (np.isfinite(known) & (known >= 0)).all():
        raise ArgumentError(
            f"error_var needs a variance, 0 or more, for {listed(names)} in every row."
        )
    blocks = known[:, :, None] * np.eye(size)
    return Errors.of(names, measured, lambda _: blocks)


def row_values(value: Any, model: ModelData | Rows) -> Array:
    """Values for all rows of the data, or just for those fitted."""
    data = model.table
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
    value: Vector | Estimate, names: Sequence[str], measured: Array, weights: Array, units: Units
) -> Errors:
    """Errors as a share of each column's variance, which is itself estimated."""
    shares = Input.read(value, "reliability", 0, 1, names)
    weights = weights / weights.sum()
    squares = (measured - weights @ measured) ** 2 * len(units) / (len(units) - 1)
    noise = units.noise((squares - weights @ squares) * weights[:, None])
    variances = Input(weights @ squares, noise.map)

    def cov(at: Point) -> Number:
        return _diagonal(
            [(1 - at.value(shares, k)) * at.value(variances, k) for k in range(len(names))]
        )

    return Errors.of(names, measured, cov)

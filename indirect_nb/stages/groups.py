"""Inputs that differ between the levels of a column."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..errors import ArgumentError, DataError, listed
from ..estimate import Array
from ..formula.columns import level_label
from ..models.model_data import ModelData
from ..numerics.dual import Number, total

MOST_GROUPS = 30


def level_key(level: object) -> str:
    """A level as text, the same for 1, 1.0, True and "1"."""
    label = level_label(level)
    return {"TRUE": "1", "FALSE": "0"}.get(label, label)


def is_outside(model: ModelData, column: str) -> bool:
    """Whether none of the model's covariates is computed from a column."""
    return not set(model.variables_using(column)) & set(model.design.predictors)


def codes_among(values: ArrayLike | Sequence[object], levels: Sequence[object]) -> Array:
    """Each value's position among some levels, or -1."""
    codes, found = pd.factorize(values if isinstance(values, pd.Series) else pd.Series(values))
    keys = [level_key(level) for level in levels]
    places = [keys.index(key) if key in keys else -1 for key in map(level_key, found)]
    return np.array([*places, -1])[codes]


@dataclass(frozen=True)
class Groups:
    """The levels of the column ``name``, and each row's position among them. None is one group.

    ``outside`` says that the model leaves the column out.
    """

    name: str | None
    levels: list[Hashable]
    codes: Array
    outside: bool = False

    @classmethod
    def of(cls, model: ModelData, by: str | None) -> Groups:
        """Read a ``by=`` argument."""
        if by is None:
            return cls(None, [None], np.zeros(len(model.rows), dtype=int))
        codes, levels = pd.factorize(model.column(by), sort=True)
        if (codes < 0).any() or len(levels) > MOST_GROUPS:
            raise DataError(
                f"by={by!r} needs a value in every row, and at most {MOST_GROUPS} levels. Fill "
                "it in, or cut it into groups."
            )
        return cls(by, list(levels), codes, is_outside(model, by))

    def each(self, value: object, what: str) -> list[Any]:
        """An input for each level, from a dict by level or one value for all."""
        if self.name is None or not isinstance(value, Mapping):
            return [value] * len(self.levels)
        given, wanted = (
            {level_key(k): v for k, v in value.items()},
            list(map(level_key, self.levels)),
        )
        if set(given) != set(wanted):
            raise ArgumentError(
                f"{what} is given for {listed(given)}, but the levels of {self.name!r} are "
                f"{listed(wanted)}. Give a value for each."
            )
        return [given[key] for key in wanted]

    def members(self, table: pd.DataFrame | None = None) -> list[Array]:
        """For each level, 1 in its rows: those fitted, or those of another table."""
        codes = self.codes
        if table is not None:
            codes = (
                np.zeros(len(table))
                if self.name is None
                else codes_among(table[self.name], self.levels)
            )
        return [1.0 * (codes == k) for k in range(len(self.levels))]

    def by_row(self, values: Sequence[Number], axes: int = 0) -> Number:
        """Each row's own value, from one for each level that has further ``axes``."""
        if len(values) == 1:
            return values[0]
        shape = (-1, *[1] * axes)
        return total(v * m.reshape(shape) for v, m in zip(values, self.members(), strict=True))

    def where(self, k: int) -> str:
        """A phrase for a message about one level."""
        return "" if self.name is None else f" where {self.name!r} is {level_key(self.levels[k])}"

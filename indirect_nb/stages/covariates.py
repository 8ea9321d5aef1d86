"""How a faulty column enters a regression."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..core.frames import floats
from ..core.sampling import Rows
from ..data.design import columns_in
from ..data.formula_syntax import parse, quote_name
from ..data.formula_values import level_label
from ..errors import ArgumentError, DataError, FormulaError, listed, unknown
from ..models.model_data import ModelData
from ..numerics.dual import Number, total
from ..numerics.linear import Array


def uses_of(model: ModelData, name: str) -> list[str]:
    """The predictors computed from a column, which must enter the model in no other way."""
    used = model.variables_using(name)
    if not used:
        known = [item for code in model.design.predictors for item in model.design.columns_of(code)]
        raise DataError(
            f"The model does not use it. {unknown('column', name, dict.fromkeys(known))}"
        )
    elsewhere = [code for code in used if code not in model.design.predictors]
    elsewhere += [
        f"{part.what}="
        for part in model.source
        if name == part.name or (part is model.source.offset and name in part.columns)
    ]
    if elsewhere:
        raise FormulaError(
            f"{name!r} enters the model through {listed(elsewhere)}, and this bridge corrects "
            "only covariates. Use bridges.Simulated."
        )
    return used


def sole_variable(model: ModelData, name: str, wrappers: Sequence[str] = ()) -> str:
    """The one predictor through which a column enters; transforms are refused by name."""
    name = model.design.meant_by(name)
    if name not in model.frame and not model.variables_using(name) and columns_in(name):
        name = parse(name).code() if parse(name).kind == "call" else name
    used = uses_of(model, name)
    if name in model.frame:
        behind = [item for item in model.design.columns_of(name) if item in model.source.data]
        behind = behind or model.design.columns_of(name)
        used = list(dict.fromkeys(c for item in behind for c in uses_of(model, item))) or used
    plain = [name, quote_name(name), *(f"{wrapper}({quote_name(name)})" for wrapper in wrappers)]
    if len(used) > 1 or not (used[0] in plain or line_of(model, name, used[0])):
        others = [model.design.label_of([code]) for code in used if code not in plain] or used
        raise FormulaError(
            f"{name!r} enters the model through {listed(others)}, which this bridge cannot "
            "correct. Compute that as a column and name it, or use bridges.Validated."
        )
    return used[0]


def line_of(model: ModelData, name: str, variable: str) -> tuple[float, float] | None:
    """The intercept and slope of a variable in a column, if it is the column in other units."""
    word, text = re.escape(quote_name(name)), re.escape(f'"{name}"')
    picked = rf"[\w.]+(\${word}|\[\[{text}\]\]|\[, {text}\])"
    if variable in (name, quote_name(name)) or re.fullmatch(picked, variable):
        return 0.0, 1.0
    value, data = model.frame[variable], model.source.data
    if name not in data or data[name].dtype.kind not in "iuf" or np.ndim(value) > 1:
        return None
    own = floats(model.column(name), name)
    # Any function of a column with two values is a line.
    if not isinstance(value, np.ndarray) or len(np.unique(own)) < 3:
        return None
    slope = np.cov(own, value)[0, 1] / own.var(ddof=1)
    intercept = value.mean() - slope * own.mean()
    straight = np.abs(value - intercept - slope * own).max() <= 1e-9 * np.abs(value).max()
    return (float(intercept), float(slope)) if straight else None


def columns_with(model: ModelData, variables: Collection[str]) -> list[int]:
    """The positions of the design columns whose term holds any of the variables."""
    groups = model.terms()
    terms = [
        model.design.label_of(t) for t in model.design.formula.terms if set(t) & set(variables)
    ]
    return [model.names.index(name) for label in terms for name in groups.get(label, [])]


def partners_of(
    model: ModelData, variables: Collection[str], levels: Mapping[str, object] | None = None
) -> list[Array]:
    """What the variables are multiplied by in interactions, with others at some ``levels``."""
    found, frame = [], model.frame | model.variables_at(levels or {})
    for term in model.design.formula.terms:
        others = [name for name in term if name not in variables]
        if 0 < len(others) < len(term):
            parts = [model.design.codings[n].columns(n, frame[n], True) for n in others]
            found += [np.prod(factors, axis=0) for factors in itertools.product(*parts)]
    return found


def log_of(values: Array) -> Array:
    """The scale of multiplicative error."""
    if (values <= 0).any():
        raise DataError(
            "Multiplicative error needs positive values. Drop the others, or add a constant."
        )
    return np.log(values)


@dataclass(frozen=True)
class Entry:
    """How a continuous column enters: along a ``line`` in one variable, or else ``curved``.

    ``measured`` is the column on the scale of its errors, which may be its ``logarithm``.
    """

    column: str
    variables: list[str]
    measured: Array
    line: tuple[float, float]
    curved: bool
    logarithm: bool

    @classmethod
    def of(cls, model: ModelData, name: str, logarithm: bool = False) -> Entry:
        """Find every use of a column, or of a term that is named as one."""
        name = model.design.meant_by(name)
        if name in model.source.data and model.source.data[name].dtype.kind in "iuf":
            used = uses_of(model, name)
            line = None if logarithm or len(used) > 1 else line_of(model, name, used[0])
        elif logarithm:
            raise DataError(f"multiplicative=True needs a numeric column, and {name!r} is not one.")
        else:
            used = [sole_variable(model, name)]
            line = line_of(model, name, used[0]) or (0.0, 1.0)
        values = model.frame[used[0]] if line else floats(model.column(name), name)
        numeric = isinstance(values, np.ndarray) and values.ndim == 1
        if not numeric or ((values == values.min()) | (values == values.max())).all():
            raise DataError(
                f"{name!r} is not a continuous column, so its error cannot be additive. "
                "For a categorical one, use bridges.Misclassification."
            )
        if not columns_with(model, used):
            raise DataError(f"{listed(used)} was left out of the fit as aliased.")
        if line is None:
            return cls(
                name, used, log_of(values) if logarithm else values, (0.0, 1.0), True, logarithm
            )
        measured = values if line == (0, 1) else (values - line[0]) / line[1]
        return cls(name, used, measured, line, False, False)

    @property
    def key(self) -> str:
        """The name under which stages shift it."""
        return self.column if self.curved else self.variables[0]

    @property
    def recorded(self) -> Array:
        """The values that those shifts start from."""
        return self.measured if self.line == (0, 1) else self.line[0] + self.line[1] * self.measured

    @property
    def scale(self) -> Callable[[Array], Array]:
        """Puts other measurements of the column on the scale of ``recorded``."""
        return log_of if self.logarithm else lambda values: self.line[0] + self.line[1] * values


def check_apart(model: ModelData, entries: Sequence[Entry]) -> None:
    """Refuse a term that holds two mismeasured columns."""
    for term in model.design.formula.terms:
        if sum(bool(set(term) & set(entry.variables)) for entry in entries) > 1:
            raise FormulaError(
                f"The term {':'.join(term)!r} multiplies mismeasured columns, which needs a "
                "validation sample or bridges.Simulated."
            )


# --------------------------------------------------------------------------------------------------
# Inputs that differ between the levels of a column.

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
    def of(cls, model: ModelData | Rows, by: str | None) -> Groups:
        """Read a ``by=`` argument."""
        if by is None:
            return cls(None, [None], np.zeros(len(model.rows), dtype=int))
        codes, levels = pd.factorize(model.column(by), sort=True)
        if (codes < 0).any() or len(levels) > MOST_GROUPS:
            raise DataError(
                f"by={by!r} needs a value in every row, and at most {MOST_GROUPS} levels. Fill "
                "it in, or cut it into groups."
            )
        return cls(by, list(levels), codes, isinstance(model, ModelData) and is_outside(model, by))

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

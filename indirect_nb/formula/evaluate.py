"""Evaluating the R expressions in a formula, for the NumPy engine."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..aliases import Variable
from ..errors import DataError, FormulaError, IndirectError
from ..estimate import Array
from ..sampling.frames import column
from .bases import BASES, as_r
from .columns import as_factor, is_logical, level_label, read_column
from .syntax import Node, parse

BUILT_IN = {"pi": np.pi, "T": 1.0, "F": 0.0}
_CONSTANTS = {"TRUE": 1.0, "FALSE": 0.0, "Inf": np.inf, "NA": np.nan, "NaN": np.nan}
_ARITHMETIC: dict[str, Callable[..., Variable]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power,
    "%%": np.mod, "%/%": np.floor_divide,
}  # fmt: skip
_COMPARISONS: dict[str, Callable[..., Variable]] = {
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
    "==": operator.eq, "!=": operator.ne,
}  # fmt: skip
_ELEMENTWISE: dict[str, Callable[..., Array]] = {
    name: getattr(np, name)
    for name in ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sin", "cos", "floor")
} | {"ceiling": np.ceil, "as.numeric": np.asarray, "as.integer": np.trunc, "offset": np.asarray}


class UnreadableError(FormulaError):
    """Valid R, perhaps, but outside what the NumPy engine evaluates."""


def evaluate(code: str, data: pd.DataFrame) -> Variable:
    """The value of one formula variable: numeric, logical, factor or matrix."""
    try:
        with np.errstate(all="ignore"):
            value = _value(parse(code), data)
    except IndirectError:
        raise
    except (TypeError, ValueError, KeyError, NotImplementedError) as error:
        raise UnreadableError(
            f"The NumPy engine cannot read the term {code!r} as R does: {error}. Compute it as "
            "a column first, or use engine='r'."
        ) from None
    if np.shape(value)[:1] != (len(data),):
        raise FormulaError(f"The term {code!r} does not give one value per row. Use a column.")
    return value


@functools.lru_cache(maxsize=1024)
def is_elementwise(code: str, also: tuple[str, ...] = ()) -> bool:
    """Whether a variable is plain arithmetic, so that no row's value depends on another row.

    It may ``also`` call some other functions.
    """
    plain = {*_ELEMENTWISE, *also, "I", "c", "log", "ifelse", "pmin", "pmax", "cbind"} - {
        # These give a factor's codes, which depend on the levels that occur.
        "as.numeric",
        "as.integer",
    }

    def rowwise(node: Node) -> bool:
        if node.kind == "operator" and node.text == "%in%":
            return rowwise(node.args[0]) and not node.args[1].columns()
        return (node.kind != "call" or node.function in plain) and all(map(rowwise, node.args))

    try:
        return rowwise(parse(code))
    except FormulaError:
        return False


def numeric(value: Variable) -> Array:
    """A numeric or logical value as floats."""
    if is_logical(value):
        return value.to_numpy(dtype=float, na_value=np.nan)
    if isinstance(value, pd.Categorical | str | list):
        raise TypeError("it does arithmetic on text or a factor")
    return np.asarray(value, dtype=float)


def _logical(truth: Array, missing: Array) -> Variable:
    return pd.arrays.BooleanArray(np.asarray(truth, dtype=bool), np.asarray(missing, dtype=bool))


def _truth(value: Variable) -> Variable:
    return _logical(numeric(value) != 0, np.isnan(numeric(value)))


def _value(node: Node, data: pd.DataFrame) -> Variable:
    if node.kind == "name":
        if node.text in BUILT_IN and node.text not in data:
            return BUILT_IN[node.text]
        return read_column(column(data, node.text), node.text)
    if node.kind == "number":
        return float(node.text.rstrip("L"))
    if node.kind == "string":
        return node.text
    if node.kind == "constant" and node.text in _CONSTANTS:
        return _CONSTANTS[node.text]
    if node.kind == "operator":
        return _operate(node.text, *(_value(arg, data) for arg in node.args))
    if node.function in BASES:
        x, constants = _basis_constants(node, data)
        columns = BASES[node.function][1](x, **constants)
        return columns[:, 0] if columns.shape[1:] == (1,) else columns
    if node.function not in _FUNCTIONS and node.function not in _ELEMENTWISE:
        raise NotImplementedError(f"it has no {node.text}()")
    pairs = [(key, _value(arg, data)) for key, arg in zip(node.keys, node.args, strict=True)]
    args = [value for key, value in pairs if not key]
    named = {key: value for key, value in pairs if key}
    if node.function in _FUNCTIONS:
        return _FUNCTIONS[node.function](*args, **named)
    if named or len(args) != 1:
        raise TypeError(f"{node.text}() takes one argument")
    return _ELEMENTWISE[node.function](numeric(args[0]))


def _basis_constants(node: Node, data: pd.DataFrame) -> tuple[Array, dict[str, Variable]]:
    pairs = [(key, _value(arg, data)) for key, arg in zip(node.keys, node.args, strict=True)]
    named = {key: value for key, value in pairs if key}
    rest = [value for key, value in pairs if not key]
    x = named.pop("x") if "x" in named or not rest else rest.pop(0)
    if np.ndim(x := numeric(x)) != 1 or (node.function == "poly" and any(map(np.ndim, rest))):
        raise TypeError(f"{node.text}() takes one column")
    # scale() reads TRUE as "find it" and a number as the constant itself.
    keys = [
        key or position for key, position in zip(node.keys, ("x", "center", "scale"), strict=False)
    ]
    logical = ("TRUE", "FALSE", "T", "F")
    given = {key for key, arg in zip(keys, node.args, strict=False) if arg.text not in logical}
    return x, BASES[node.function][0](x[~np.isnan(x)], *rest, **named, given=given)


def frozen(code: str, data: pd.DataFrame) -> str:
    """The same code, with the knots and scales that it takes from ``data`` written out."""

    def freeze(node: Node) -> Node:
        if node.function not in BASES:
            return replace(node, args=tuple(map(freeze, node.args)))
        constants = {k: v for k, v in _basis_constants(node, data)[1].items() if v is not None}
        x = node.args[node.keys.index("x" if "x" in node.keys else "")]
        values = (parse(as_r(value)) for value in constants.values())
        return Node("call", node.text, (freeze(x), *values), ("", *constants))

    with np.errstate(all="ignore"):
        return freeze(parse(code)).code(exact=True)


def _operate(symbol: str, left: Variable, right: Variable = None) -> Variable:
    if symbol == "(":
        return left
    if symbol == "!":
        return ~_truth(left)
    if symbol in ("&", "|"):
        return _truth(left) & _truth(right) if symbol == "&" else _truth(left) | _truth(right)
    if symbol in _ARITHMETIC:
        operands = (0.0, left) if right is None else (left, right)
        return _ARITHMETIC[symbol](*map(numeric, operands))
    if symbol == "%in%":
        wanted = right if isinstance(right, list) else [right]
        equal = [pd.array(_operate("==", left, item)).fillna(False) for item in wanted]
        return functools.reduce(operator.or_, equal)
    if symbol not in _COMPARISONS:
        raise NotImplementedError(f"it has no operator {symbol}")
    if isinstance(right, pd.Categorical) and symbol in ("==", "!="):
        left, right = right, left
    if isinstance(left, pd.Categorical):
        if symbol not in ("==", "!=") or not isinstance(right, str | float):
            raise TypeError("a factor can only be tested for being equal to one level")
        return _logical(_COMPARISONS[symbol](left, level_label(right)), left.isna())
    left, right = numeric(left), numeric(right)
    return _logical(_COMPARISONS[symbol](left, right), np.isnan(left) | np.isnan(right))


def _log(x: Variable, base: Variable | float = None) -> Array:
    return np.log(numeric(x)) if base is None else np.log(numeric(x)) / np.log(numeric(base))


def _factor(
    x: Variable, levels: Variable | None = None, *, ordered: Variable | None = None
) -> pd.Categorical:
    factor = as_factor(x)
    if ordered is not None:
        factor = factor.as_ordered() if ordered else factor.as_unordered()
    return factor if levels is None else factor.set_categories([level_label(v) for v in levels])


def _relevel(x: Variable, ref: Variable) -> pd.Categorical:
    if not isinstance(x, pd.Categorical) or x.ordered or not isinstance(ref, str):
        raise TypeError("relevel() needs an unordered factor and a level in quotes")
    if ref not in x.categories:
        raise DataError(f"relevel(): {ref!r} is not among the levels {list(x.categories)}.")
    return x.reorder_categories([ref, *(level for level in x.categories if level != ref)])


def _ifelse(test: Variable, yes: Variable, no: Variable) -> Array:
    if is_logical(yes) or is_logical(no):
        raise TypeError("ifelse() is supported for numbers only")
    truth = numeric(test)
    return np.where(np.isnan(truth), np.nan, np.where(truth != 0, numeric(yes), numeric(no)))


def _surv(time: Variable, time2: Variable | None = None, event: Variable | None = None) -> Array:
    columns = [numeric(part) for part in (time, time2, event) if part is not None]
    if len(columns) == 1:
        columns.append(np.ones_like(columns[0]))
    status = columns[-1] - (np.nanmax(columns[-1], initial=0) == 2)
    if not np.isin(status[~np.isnan(status)], (0, 1)).all():
        raise DataError(
            "The event indicator in Surv() must be 0/1, 1/2 or logical. For one kind of event "
            "among several, write it as a test, such as status == 2."
        )
    if len(columns) == 3:
        columns[0] = np.where(columns[0] < columns[1], columns[0], np.nan)
    return np.column_stack([*columns[:-1], status])


def strata(*parts: Variable) -> pd.Categorical:
    """The combinations of levels that occur, in order."""
    factors = [as_factor(part) for part in parts]
    codes = np.column_stack([factor.codes for factor in factors])
    complete = (codes >= 0).all(axis=1)
    sizes = [max(len(factor.categories), 1) for factor in factors]
    position, found = pd.factorize(np.ravel_multi_index(tuple(codes[complete].T), sizes), sort=True)
    cells = np.column_stack(np.unravel_index(found, sizes))
    labels = [
        ", ".join(factor.categories[k] for factor, k in zip(factors, cell, strict=True))
        for cell in cells
    ]
    joint = np.full(len(codes), -1)
    joint[complete] = position.ravel()
    return pd.Categorical.from_codes(joint, labels)


_FUNCTIONS: dict[str, Callable[..., Variable]] = {
    "I": lambda x: x,
    "c": lambda *items, **named: [*items, *named.values()],
    "list": dict,
    "numeric": lambda size: [0.0] * int(size),
    "log": _log,
    "factor": _factor,
    "as.factor": as_factor,
    "C": as_factor,
    "relevel": _relevel,
    "ifelse": _ifelse,
    "pmin": lambda a, b: np.minimum(numeric(a), numeric(b)),
    "pmax": lambda a, b: np.maximum(numeric(a), numeric(b)),
    "cbind": lambda *parts, **named: np.column_stack([*map(numeric, [*parts, *named.values()])]),
    "Surv": _surv,
    "strata": strata,
}

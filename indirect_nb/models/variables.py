"""A formula's variables on rows that were not fitted, with the constants of those that were."""

from __future__ import annotations

import contextlib

import numpy as np
import pandas as pd

from ..aliases import Variable
from ..errors import DataError, FormulaError, IndirectError
from ..estimate import Array
from ..formula.columns import as_factor, is_logical, read_column
from ..formula.design import Design, columns_in
from ..formula.evaluate import is_elementwise, numeric
from ..sampling.frames import column

WITNESSES = 200


def variable_on(
    design: Design, code: str, new: pd.DataFrame, data: pd.DataFrame, rows: Array, fitted: Variable
) -> Variable:
    """A variable on ``new`` rows. In the ``rows`` of ``data`` it had the ``fitted`` values.

    Unless it plainly works row by row, the new rows are evaluated together with fitted ones. If
    those keep their values, the new rows met the same constants.
    """
    if code in design.lookups:
        return design.evaluate(code, new)
    needed = [name for name in columns_in(code) if name in data]
    if is_elementwise(code) or (code in new and not set(columns_in(code)) <= set(new)):
        return design.evaluate(code, new)
    if not needed:
        # The columns behind an imported term are gone, so the new rows must vouch for themselves.
        fitted, needed = design.evaluate(code, new), [n for n in columns_in(code) if n in new]
        far = new[needed].apply(lambda c: 2 * c + 1 if c.dtype.kind in "iuf" else c)
        if needed and not _same(design.evaluate(code, _stacked(far, new))[len(new) :], fitted):
            raise _depends_on_others(code)
        return fitted
    ours = pd.DataFrame({name: column(new, name).array for name in needed})

    def beside(witnesses: Array) -> Variable:
        both = design.evaluate(code, _stacked(ours, data[needed].iloc[rows[witnesses]]))
        if not _same(both[len(new) :], fitted[witnesses]):
            raise _depends_on_others(code)
        return both[: len(new)]

    if len(rows) > 2 * WITNESSES:
        with contextlib.suppress(IndirectError):
            return beside(np.linspace(0, len(rows) - 1, WITNESSES).astype(int))
    return beside(np.arange(len(rows)))


def _depends_on_others(code: str) -> FormulaError:
    return FormulaError(
        f"The value of {code!r} in a row depends on the other rows, so it cannot be found for "
        "other values of its columns. Write its constants as numbers, or store it as a column."
    )


def _stacked(first: pd.DataFrame, fitted: pd.DataFrame) -> pd.DataFrame:
    """Two tables end to end. A factor keeps the order of levels that it has in the second."""
    columns = {}
    for name in first:
        top, bottom = read_column(first[name], name), read_column(fitted[name], name)
        if isinstance(top, pd.Categorical) or isinstance(bottom, pd.Categorical):
            if not isinstance(bottom, pd.Categorical):
                raise DataError(f"{name!r} was numeric in the fit but is text or a factor here.")
            top = as_factor(top)
            levels = bottom.categories.append(top.categories.difference(bottom.categories))
            codes = [part.set_categories(levels).codes for part in (top, bottom)]
            columns[name] = pd.Categorical.from_codes(np.concatenate(codes), levels, bottom.ordered)
        else:
            values = np.concatenate([numeric(top), numeric(bottom)])
            joined = pd.Series(list(map(tuple, values))) if values.ndim > 1 else pd.Series(values)
            logical = is_logical(bottom) and joined.dropna().isin((0, 1)).all()
            columns[name] = joined.astype("boolean") if logical else joined
    return pd.DataFrame(columns)


def _same(first: Variable, second: Variable) -> bool:
    if isinstance(first, pd.Categorical) or isinstance(second, pd.Categorical):
        first, second = (np.asarray(as_factor(value).astype(str)) for value in (first, second))
        return bool((first == second).all())
    first, second = numeric(first).ravel(), numeric(second).ravel()
    size = np.abs(second[np.isfinite(second)]).max(initial=0)
    return first.shape == second.shape and np.allclose(first, second, 0, 1e-8 * size, True)

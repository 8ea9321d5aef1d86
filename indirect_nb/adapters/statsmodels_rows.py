"""The rows, response, weights and clusters of a statsmodels fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..aliases import Table
from ..core.frames import as_frame
from ..core.row_values import report_lost
from ..data.formula_syntax import Node, quote_name
from ..data.formula_values import as_factor
from ..models.model_data import ModelData
from ..numerics.linear import Array
from .foreign import (
    DistrustError,
)
from .python_designs import FittedRows, columns_behind, in_r, python_model, terms_of


def matrix_of(model: Any) -> pd.DataFrame:
    """Its columns, by name."""
    # A zero-inflated model names its other columns first.
    names = model.exog_names[getattr(model, "k_inflate", 0) :][: model.exog.shape[1]]
    return pd.DataFrame(model.exog, columns=list(map(str, names)))


def rows_of(model: Any, data: Table | None) -> FittedRows:
    """The rows that were fitted, from ``data`` if given, or else from the fit itself."""
    x, labels = matrix_of(model), model.data.row_labels
    dropped = list(getattr(model.data, "missing_row_idx", ()))
    own = getattr(model.data, "frame", None)
    whole = None if own is None else as_frame(own)
    if missing := len(dropped) if whole is None else len(whole) - len(x):
        text = f"statsmodels dropped {missing} rows with missing values."
        kept, columns = np.arange(missing + len(x)) >= missing, None
        if whole is not None and labels is not None and whole.index.is_unique:
            kept = whole.index.isin(labels)
            columns = whole[columns_behind(getattr(model, "formula", ""), whole)]
        report_lost(text, kept, columns)
    if data is None and whole is None:
        return FittedRows(x if labels is None else x.set_axis(labels))
    given = whole if data is None else as_frame(data)
    assert given is not None
    table = _fitted(given, labels, len(x), dropped)
    if whole is not None:
        return FittedRows(table, whole)
    for name in (name for name in x if name in table):
        if not np.allclose(pd.to_numeric(table[name], errors="coerce").astype(float), x[name]):
            raise DistrustError(f"the column {name!r} has changed since it was fitted")
    return FittedRows(table.assign(**x.set_axis(table.index)))


def _fitted(
    table: pd.DataFrame, labels: pd.Index | None, size: int, dropped: list[int]
) -> pd.DataFrame:
    if len(table) == size + len(dropped):
        kept = table.iloc[np.delete(np.arange(len(table)), dropped)] if dropped else table
        if labels is None or kept.index.equals(labels):
            return kept
    if labels is None and len(table) == size:
        return table
    if labels is not None and table.index.equals(labels):
        return table
    if labels is None or not (table.index.is_unique and labels.isin(table.index).all()):
        raise DistrustError("the rows that it used cannot be found in the data by label")
    return table.loc[labels]


def response_of(model: Any, rows: FittedRows) -> str:
    """R code for the response that the fit modelled."""
    y, names = np.asarray(model.endog, dtype=float), model.endog_names
    if isinstance(names, str):
        return _code_for(y, names, model, rows)
    left = model.formula.partition("~")[0].strip() if _has_formula(model) else ""
    if event := _event_code(y, in_r(left, rows.whole), rows):
        return event
    pair = np.asarray(model.data.endog, dtype=float).T
    return "cbind({}, {})".format(
        *(_code_for(v, n, model, rows) for v, n in zip(pair, names, strict=True))
    )


def _has_formula(model: Any) -> bool:
    return isinstance(getattr(model, "formula", None), str)


def _code_for(values: Array, name: str, model: Any, rows: FittedRows) -> str:
    code = in_r(name, rows.whole) if _has_formula(model) else quote_name(name)
    if code is not None and rows.gives(code, values):
        return code
    return quote_name(rows.stored(values, name))


def _event_code(y: Array, code: str | None, rows: FittedRows) -> str | None:
    """A factor becomes a column for each level, and the binomial family models the first."""
    if (value := rows.value_of(code)) is None:
        return None
    factor = as_factor(value)
    if len(factor.categories) != 2:
        return None
    whole = code if isinstance(value, pd.Categorical) else f"factor({code})"
    if np.array_equal(y, factor.codes):
        return whole
    other = Node("string", factor.categories[1]).code()
    plain = f"factor({code}, ordered = FALSE)" if factor.ordered else whole
    return f"relevel({plain}, {other})" if np.array_equal(y, 1 - factor.codes) else None


def design_of(fit: Any, rows: FittedRows, codes: Sequence[str], **options: Any) -> ModelData:
    """The model. ``codes`` are its response and strata; ``options`` its weights and clusters."""
    model, x = fit.model, matrix_of(fit.model)
    # statsmodels keeps the logarithm of an exposure.
    offsets = [getattr(model, name, None) for name in ("offset", "exposure")]
    if given := [np.asarray(part) + np.zeros(len(x)) for part in offsets if part is not None]:
        options["offset"] = sum(given)
    kind = getattr(fit, "cov_type", "nonrobust")
    if kind == "cluster" and "cluster" not in options:
        options["cluster"] = np.asarray(fit.cov_kwds["groups"]).squeeze()
        if options["cluster"].ndim > 1:
            raise DistrustError("its variance has two-way clusters")
    spec = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    right = model.formula.partition("~")[2].strip() if _has_formula(model) else None
    design = python_model(x, rows, terms_of(spec, x), codes, right, options)
    source = design.source
    if source.offset is not None and offsets[0] is None:
        source = replace(source, offset=source.offset.as_logarithm(source.data))
    if not is_model_based(fit) and (df := df_of(fit)) is not None:
        source = replace(source, sampling=source.sampling.with_df(max(round(df), 1)))
    return replace(design, source=source)


def is_model_based(fit: Any) -> bool:
    """Whether the covariance that it reports is no sandwich."""
    return getattr(fit, "cov_type", "nonrobust") in ("nonrobust", "fixed scale", "fixed_scale")


def df_of(fit: Any) -> float | None:
    """The degrees of freedom of its own tests, if they refer to t."""
    if not getattr(fit, "use_t", False):
        return None
    return float(getattr(fit, "df_resid_inference", fit.df_resid))

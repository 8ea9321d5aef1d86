"""The design of another Python package's fit, from its matrix and, if it has one, its formula."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import IndirectError, collect_doubts
from ..estimate import Array
from ..formula.design import Coding, Design
from ..formula.syntax import quote_name, words_in
from ..formula.terms import Formula
from ..models.model_data import ModelData
from ..models.source import Source


def python_model(
    x: pd.DataFrame,
    response: tuple[str, Any],
    data: pd.DataFrame | None,
    formula: str | None,
    options: Mapping[str, Any],
    strata: Any = None,
) -> ModelData:
    """The model whose matrix is ``x``. ``response`` is its R code and its values.

    ``data`` holds the same rows. The formula is used only if it rebuilds the matrix exactly.
    """
    table = x if data is None else data
    if (
        response[0] not in table
        and np.ndim(response[1]) == 1
        and words_in(response[0]) == [response[0]]
    ):
        table = table.assign(**{response[0]: response[1]})
    source = Source.read(table, **options)
    design, frame = _from_formula(x, formula, source) or _column_by_column(x, source, formula)
    frame = {response[0]: response[1], **frame}
    if strata is not None:
        frame["strata(.)"] = pd.Categorical.from_codes(*_text_codes(strata))
    text = f"{response[0]} ~ {formula or ' + '.join(x.columns)}"
    own = replace(design.formula, text=text, response=response[0], variables=tuple(frame))
    matrix = np.asfortranarray(x, dtype=float)
    return ModelData.assemble(
        source, replace(design, formula=own), frame, list(x), np.arange(len(x)), matrix
    )


def _text_codes(values: Any) -> tuple[Array, list[str]]:
    codes, levels = pd.factorize(values)
    return codes, [str(level) for level in levels]


def in_r_notation(code: str) -> str:
    """Patsy's or formulaic's commonest spellings, as R writes them."""
    code = re.sub(r"""\bQ\((["'])(.*?)\1\)""", lambda match: quote_name(match[2]), code)
    code = re.sub(
        r"""C\((\w+), *Treatment\((?:reference *= *)?["']?([^"')]*)["']?\)\)""",
        r'relevel(C(\1), "\2")',
        code,
    )
    return re.sub(r"\b(np|numpy)\.", "", code).strip()


def _from_formula(
    x: pd.DataFrame, formula: str | None, source: Source
) -> tuple[Design, dict[str, Any]] | None:
    if formula is None:
        return None
    try:
        with collect_doubts():
            placeholder = Source.read(source.data.assign(**{"(response)": 0.0}))
            ours = ModelData.from_formula(
                placeholder.formula(f"`(response)` ~ {in_r_notation(formula)}"), placeholder
            )
    except IndirectError:
        return None
    if len(ours.rows) != len(x):
        return None
    # Equal columns have equal products with a random vector.
    probe = np.random.default_rng(0).normal(size=len(x))
    marks, shown = probe @ ours.x, {}
    for name, column in x.items():
        k = int(np.argmin(np.abs(marks - probe @ column.to_numpy(dtype=float))))
        if not np.allclose(ours.x[:, k], column, rtol=1e-9, atol=1e-12) or ours.names[k] in shown:
            return None
        shown[ours.names[k]] = name
    return replace(ours.design, shown=shown), dict(list(ours.frame.items())[1:])


def _column_by_column(
    x: pd.DataFrame, source: Source, formula: str | None
) -> tuple[Design, dict[str, Any]]:
    """Each column is a variable. One that is not in the data still names the columns behind it."""
    frame: dict[str, Any] = {}
    shown = {}
    for name, column in x.items():
        if (column == 1).all():
            shown["(Intercept)"] = name
            continue
        code = quote_name(name)
        if formula is not None and name not in source.data:
            behind = [quote_name(word) for word in words_in(name) if word in source.data]
            code = f"imported_term({', '.join([str(len(frame)), *behind])})"
        frame[code], shown[code] = column.to_numpy(dtype=float), name
    terms = Formula(
        "", "", tuple((code,) for code in frame), "(Intercept)" in shown, (), tuple(frame)
    )
    return Design(terms, dict.fromkeys(frame, Coding()), shown=shown), frame

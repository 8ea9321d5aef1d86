"""Handing a model to R, and reading R's account of a fit."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import r
from ..core.frames import check_weights, column
from ..data.design import Aliases, Coding, Design, Frame, check_levels
from ..data.formula_syntax import Formula, parse
from ..data.formula_values import BUILT_IN, is_elementwise, read_column
from ..errors import DataError, FormulaError, check_choice
from ..findings import inform
from ..numerics.linear import Array
from .model_data import ModelData, Source, people_in

# Beyond so many rows, R's fit would take most of the time of an analysis, to the same result.
MOST_ROWS_FOR_R = 10_000


def by_engine(
    engine: str,
    packages: Sequence[str],
    formula: Formula,
    source: Source,
    in_r: Callable[[Formula, Source], tuple[ModelData, Report]],
) -> tuple[ModelData, Report | None]:
    """The model's data and, if R fitted it, R's report. Only ``engine="r"`` needs R."""
    check_choice("engine", engine, ("auto", "r", "numpy"))
    if engine == "r":
        r.require(packages)
    elif engine == "auto" and len(source.data) > MOST_ROWS_FOR_R:
        # R gets a formula that only it can read.
        with contextlib.suppress(FormulaError):
            return ModelData.from_formula(formula, source), None
    if engine != "numpy" and r.available(packages):
        return in_r(formula, source)
    return ModelData.from_formula(formula, source), None


@dataclass(frozen=True)
class Report:
    """R's coefficients by name, or its error if its own iteration failed."""

    coefficients: dict[str, float]
    failure: str | None

    def start(self, model: ModelData) -> Array | None:
        """The coefficients of the model's columns, for Python to finish from."""
        values = np.array([self.coefficients[name] for name in model.names])
        return None if self.failure else np.nan_to_num(values)

    def engine(self) -> str:
        """The engine to credit, once Python has a solution."""
        if self.failure is None:
            return "r"
        inform("R", f"R could not fit the model ({self.failure}), so the NumPy engine did.")
        return "numpy"


def fit_in_r(
    function: str, formula: Formula, source: Source, extra: Sequence[str] = (), **settings: Any
) -> tuple[ModelData, Report]:
    """Fit with one of the R functions in ``fit.R``. ``extra`` holds further terms."""
    data = source.data
    used = dict.fromkeys(name for code in formula.variables for name in parse(code).columns())
    columns = {
        name: read_column(column(data, name), name)
        for name in used
        if name in data or name not in BUILT_IN
    }
    for name in {name for term in formula.terms for name in term} & set(columns):
        check_levels(name, columns[name])
    sampling, weights = source.sampling, None
    if sampling.weights is not None or sampling.counts is not None:
        check_weights(sampling.person_weights[~np.isnan(sampling.person_weights)])
        weights = sampling.person_weights * sampling.people.clip(0)
    tabulated = sampling.counts is not None and not all(map(is_elementwise, formula.variables[1:]))
    missing = source.missing()
    usable = ~np.any([np.zeros(len(data), dtype=bool), *missing.values()], axis=0)
    aliases = Aliases(columns)
    described = aliases.call(
        function,
        formula=aliases.for_r(_r_formula(formula, extra)),
        variables=list(map(aliases.for_r, formula.variables)),
        columns=aliases.rekeyed(columns),
        weights=weights,
        offset=source.offset and source.offset.values,
        people=people_in(sampling) + 1.0 if tabulated else None,
        usable=usable,
        **settings,
    )
    for name, rows in described["missing"].items():
        missing[name] = np.isin(np.arange(len(data)), rows - 1)
    rows = np.flatnonzero(source.complete_rows(missing))
    if "problem" in described:
        raise DataError(described["problem"][0])
    model = read_model(described, source, rows, formula.text)
    coefficients = dict(zip(model.names, described["coefficients"], strict=True))
    return model, Report(coefficients, described.get("failure", [None])[0])


def _r_formula(formula: Formula, extra: Sequence[str]) -> str:
    """The expanded formula. Naming every variable first keeps their order within terms."""
    used = {name for term in formula.terms for name in term}
    order = " + ".join(f"({name})" for name in formula.variables if name in used)
    terms = [":".join(f"({name})" for name in term) for term in formula.terms]
    parts = [f"({order}) - ({order})"] if order else []
    parts += [*terms, *formula.offsets, *extra, str(int(formula.intercept))]
    return f"{formula.response} ~ " + " + ".join(parts)


def read_model(described: dict[str, Any], source: Source, rows: Array, text: str) -> ModelData:
    """Build the model from what ``describe_model`` in ``describe.R`` returns."""
    frame: Frame = described["frame"]
    variables = list(frame)
    formula = Formula(
        text=text,
        response=variables[0],
        terms=tuple(tuple(term) for term in described["terms"].values()),
        intercept=bool(described["intercept"][0]),
        offsets=tuple(described["offsets"]),
        variables=tuple(variables),
    )
    codings = {
        name: Coding(coding["suffixes"], coding.get("levels"), coding.get("contrasts"))
        for name, coding in described["codings"].items()
    }
    names = described.get("shown", described["names"])
    shown = dict(zip(described["names"], names, strict=True))
    codes = described.get("fitted_code", described["code"])
    design = Design(formula, codings, dict(zip(variables, codes, strict=True)), shown)
    if (plain := described.get("plain_code", variables)) != variables:
        design = design.recoded(dict(zip(variables, plain, strict=True)))
        frame = dict(zip(plain, frame.values(), strict=True))
    return ModelData.assemble(source, design, frame, names, rows, described["x"])

"""The rows, design matrix and units of a regression, whichever engine built them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ArgumentError, DataError, FormulaError, doubt, listed
from ..estimate import Array, Estimate, Units
from ..estimate.recipe import Recipe, Reweighting, row_contributions
from ..formula.bases import BASES
from ..formula.columns import as_factor, is_logical, missing_rows, read_column
from ..formula.design import Coding, Design, Frame, columns_in
from ..formula.evaluate import evaluate, frozen, numeric
from ..formula.syntax import words_in
from ..formula.terms import Formula, read_formula
from ..numerics.linear import independent_columns
from ..sampling.frames import (
    as_frame,
    check_enough_units,
    check_weights,
    column,
    floats,
    per_row,
    report_dropped,
    take_rows,
)

OPTIONS = ("weights", "offset", "cluster", "time", "frequency")


def stand_in(option: str) -> str:
    """The column that holds an option given as an array."""
    return f"({option})"


@dataclass(frozen=True)
class Source:
    """A snapshot of the user's data, with the column that holds each per-row option.

    With a ``survey`` design, the cluster column holds positions among its sampling units.
    """

    data: pd.DataFrame
    options: Mapping[str, str]
    survey: Units | None = None

    @classmethod
    def read(cls, data: Any, **options: Any) -> Source:
        """Take the snapshot; options given as arrays become columns, so they follow their rows."""
        frame, names = as_frame(data), {}
        for option, value in options.items():
            if value is not None:
                values = per_row(frame, value, option, frame.index)
                names[option] = value if isinstance(value, str) else stand_in(option)
                if not isinstance(value, str):
                    frame[names[option]] = values.array
        return cls(frame, names)

    def formula(self, text: str) -> Formula:
        """Read a formula; a dot stands for the user's columns."""
        hidden = [stand_in(option) for option in OPTIONS]
        return read_formula(text, [name for name in self.data.columns if name not in hidden])

    def with_data(self, data: Any) -> Source:
        """New data; options it lacks are reused by position if it has as many rows."""
        frame = as_frame(data)
        for option, name in self.options.items():
            if name not in frame:
                if len(frame) != len(self.data) or name != stand_in(option):
                    raise DataError(f"The new data needs a column {name!r} for its {option}.")
                frame[name] = self.data[name].array
        return Source(frame, self.options)

    def numeric(self, option: str) -> Array | None:
        """A numeric option's value in every row."""
        name = self.options.get(option)
        return None if name is None else floats(self.data[name], option)

    def missing(self) -> dict[str, Array]:
        """The rows that lack each option."""
        return {name: self.data[name].isna().to_numpy() for name in self.options.values()}


@dataclass(frozen=True)
class ModelData:
    """What a regression was fitted to. Arrays hold the rows used, at positions ``rows``."""

    source: Source
    design: Design
    frame: Frame
    names: list[str]
    x: Array
    weights: Array
    offset: Array
    rows: Array
    aliased: tuple[str, ...] = ()

    @classmethod
    def from_formula(cls, formula: Formula, source: Source) -> ModelData:
        """Evaluate and code a formula in Python."""
        frame, rows = _complete_rows(formula.variables, source, evaluate)
        frame = {
            name: value.remove_unused_categories() if isinstance(value, pd.Categorical) else value
            for name, value in frame.items()
        }
        used = dict.fromkeys(name for term in formula.terms for name in term)
        codes = {name: frozen(name, source.data) for name in frame if BASES.keys() & words_in(name)}
        design = Design(formula, {name: Coding.default(name, frame[name]) for name in used}, codes)
        names = [name for group in design.term_columns().values() for name in group]
        return cls.assemble(source, design, frame, names, rows)

    @classmethod
    def assemble(
        cls,
        source: Source,
        design: Design,
        frame: Frame,
        names: list[str],
        rows: Array,
        x: Array | None = None,
    ) -> ModelData:
        """Build and check the matrix, weights and offset."""
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise FormulaError(f"Two coefficients are called {listed(repeated)}. Rename a column.")
        if x is None:
            x = design.matrix(frame, len(rows), names)
        weights, given = source.numeric("weights"), source.numeric("offset")
        weights = np.ones(len(rows)) if weights is None else weights[rows]
        check_weights(weights)
        if (counts := source.numeric("frequency")) is not None:
            if not ((counts[rows] >= 0) & (counts[rows] % 1 == 0)).all() or not counts[rows].any():
                raise DataError("frequency must hold whole numbers of people, none negative.")
            weights = weights * counts[rows]
        offset = total_offset(design, frame, np.zeros(len(rows)) if given is None else given[rows])
        finite = np.isfinite([*x.sum(axis=0), offset.sum()])
        if not finite.all():
            bad = np.array([*names, "offset"])[~finite]
            raise DataError(
                f"{listed(bad)} has infinite values, as from log(0). Drop or recode them."
            )
        return cls(source, design, frame, names, x, weights, offset, rows)

    def with_data(self, data: Any) -> ModelData:
        """The same design, levels and columns, on other data."""
        source = self.source.with_data(data)
        frame, rows = _complete_rows(list(self.frame), source, self.design.evaluate)
        return self.assemble(source, self.design, frame, self.names, rows)

    def with_weights(self, weights: Array) -> tuple[ModelData, Array]:
        """Set the weights and leave out rows of weight zero; also return the rows kept."""
        keep = weights > 0
        if keep.all():
            return replace(self, weights=weights), keep
        if unweighted := int((~keep & (self.counts > 0)).sum()):
            doubt(f"Left out {unweighted} of {len(keep)} rows whose weight is zero.")
        frame = {name: value[keep] for name, value in self.frame.items()}
        arrays = {name: getattr(self, name)[keep] for name in ("x", "offset", "rows")}
        return replace(self, frame=frame, weights=weights[keep], **arrays), keep

    def without_aliased(self, keep: Array | None = None) -> ModelData:
        """Drop columns that are combinations of earlier ones, and say so."""
        keep = independent_columns(self.x) if keep is None else keep
        if not keep.any():
            raise FormulaError("The formula leaves no coefficient to estimate. Add a term.")
        if keep.all():
            return self
        names = np.array(self.names)
        doubt(
            f"{listed(names[~keep])} cannot be estimated, being a linear combination of other "
            "columns, and is left out (R shows NA)."
        )
        aliased = tuple(names[~keep].tolist())
        return replace(self, x=self.x[:, keep], names=names[keep].tolist(), aliased=aliased)

    @property
    def response(self) -> Any:
        """The response as evaluated, before a family reads it."""
        return self.frame[self.design.formula.response]

    @property
    def counts(self) -> Array:
        """How many people each row stands for."""
        counts = self.source.numeric("frequency")
        return np.ones(len(self.rows)) if counts is None else counts[self.rows]

    @property
    def labels(self) -> pd.Index:
        """The labels of the rows used."""
        index = self.source.data.index
        return index if len(self.rows) == len(index) else index[self.rows]

    def column(self, name: str) -> pd.Series:
        """A column of the data, in the rows used."""
        return column(self.source.data, name).iloc[self.rows]

    def units(self, extra_parameters: int = 0) -> Units:
        """The independent units, checked to outnumber the parameters."""
        options, survey = self.source.options, self.source.survey
        counts = self.counts if "frequency" in options else None
        if survey is not None:
            units = replace(survey, codes=self.column(options["cluster"]).to_numpy())
        elif "cluster" in options:
            units = Units.clusters(self.column(options["cluster"]))
        else:
            kind = "R row" if self.source.data.attrs.get("R") else "row"
            units = Units(self.labels, kind=kind, counts=counts)
        people = len(self.rows) if counts is None else int(counts.sum())
        check_enough_units(units, people, len(self.names) + extra_parameters)
        return units

    def terms(self) -> dict[str, list[str]]:
        """The fitted columns of each term."""
        groups = self.design.term_columns().items()
        fitted = {label: [name for name in group if name in self.names] for label, group in groups}
        return {label: group for label, group in fitted.items() if group}

    def design_for(self, data: Any) -> tuple[Array, Array]:
        """The design matrix and offset of new data; NaN in rows with missing values."""
        table = as_frame(data)
        variables = [*self.design.predictors, *self.design.formula.offsets]
        frame = {name: self.design.evaluate(name, table) for name in variables}
        offset = np.zeros(len(table))
        if (name := self.source.options.get("offset")) is not None:
            if name == stand_in("offset") and name not in table:
                raise ArgumentError(
                    "The fit's offset was an array, so new data has no value for it. Add a column "
                    f"{name!r} to the new data, or fit with offset() in the formula."
                )
            offset = floats(column(table, name), "offset")
        x = self.design.matrix(frame, len(table), self.names)
        return x, total_offset(self.design, frame, offset)

    def variables_using(self, name: str) -> list[str]:
        """The formula's variables that are, or are computed from, a column."""
        return [code for code in self.frame if code == name or name in columns_in(code)]

    def variables_at(self, values: Mapping[str, object]) -> Frame:
        """The variables that change, were some variables or columns at one value in every row."""
        changed, rows = {}, np.arange(len(self.rows))
        for name, value in values.items():
            for code in set(self.variables_using(name)) - {name}:
                if name in self.source.data:
                    same = pd.Series([value] * len(rows))
                    if isinstance(self.source.data[name].dtype, pd.CategoricalDtype):
                        same = same.astype(self.source.data[name].dtype)
                    changed[code] = self.variable_with(code, rows, {name: same.array})
            if name not in self.frame:
                continue
            recorded = self.frame[name]
            filled = np.full(len(self.rows), value)
            if isinstance(recorded, pd.Categorical):
                codes = np.full(len(self.rows), recorded.categories.get_loc(value))
                changed[name] = pd.Categorical.from_codes(codes, dtype=recorded.dtype)
            else:
                changed[name] = pd.array(filled == 1) if is_logical(recorded) else 1.0 * filled
        return changed

    def recipe(
        self,
        fit: Callable[[ModelData], Estimate],
        values: Callable[[ModelData], Array],
        newton_step: Callable[[ModelData], Array] | None = None,
        reweighting: Callable[[bool], Reweighting] | None = None,
    ) -> Recipe:
        """The recipe of a regression, given its three steps on prepared data."""
        return Recipe(
            self.source.data,
            lambda data: fit(self.with_data(data)),
            lambda data: values(self.with_data(data)),
            None if newton_step is None else lambda data: newton_step(self.with_data(data)),
            self.source.options.get("cluster"),
            frequency=self.source.options.get("frequency"),
            stratified=self.source.survey is not None,
            reweighting=reweighting or (lambda _: self.reweighting(fit)),
        )

    def reweighting(
        self, fit: Callable[[ModelData], Estimate], clustered: bool = False, note: str = ""
    ) -> Reweighting:
        """Repeats of ``fit`` on some rows, which keep their clusters only if it needs them."""

        def repeat(rows: Array, changes: Mapping[str, Any], factors: Array) -> tuple[Array, Array]:
            part = self.part(rows, changes, factors, clustered)
            found = fit(part)
            return found.values, row_contributions(found.noise, part.units() if clustered else None)

        columns = [name for code in self.frame for name in columns_in(code)]
        columns += [name for key, name in self.source.options.items() if key == "offset"]
        used = [name for name in dict.fromkeys(columns) if name in self.source.data]
        return Reweighting(self.source.data, self.rows, self.units(), repeat, used, note)

    def variable_with(self, code: str, rows: Array, changes: Mapping[str, Any]) -> Any:
        """A variable of the formula in some of the rows used, with some columns replaced."""
        recorded = self.frame[code][rows]
        if code in changes:
            value = read_column(pd.Series(changes[code]), code)
        else:
            needed = [name for name in columns_in(code) if name in self.source.data]
            data = take_rows(self.source.data[needed], self.rows[rows])
            half = slice(len(rows) // 2 + 1)
            if not _same(self.design.evaluate(code, data[half]), recorded[half]):
                raise FormulaError(
                    f"The value of {code!r} in a row depends on the other rows, so it cannot be "
                    "found for other values of its columns. Write its constants as numbers."
                )
            value = self.design.evaluate(code, data.assign(**changes))
        if isinstance(value, pd.Categorical) and code == self.design.formula.response:
            value = value.set_categories(recorded.categories)
        return value

    def part(
        self, rows: Array, changes: Mapping[str, Any], factors: Array, clustered: bool
    ) -> ModelData:
        """Some of the rows used, with some columns replaced and the weights times ``factors``."""
        options, positions = dict(self.source.options), self.rows[rows]
        if not clustered:
            options.pop("cluster", None)
        columns = {name: self.source.data[name].array[positions] for name in options.values()}
        weights = self.source.numeric("weights")
        options["weights"] = stand_in("weights")
        columns[options["weights"]] = factors if weights is None else factors * weights[positions]
        data = pd.DataFrame(columns | {k: v for k, v in changes.items() if k in columns})
        frame = {code: value[rows] for code, value in self.frame.items()}
        for code in {code for name in changes for code in self.variables_using(name)}:
            frame[code] = self.variable_with(code, rows, changes)
        source = Source(data, options)
        return self.assemble(source, self.design, frame, self.names, np.arange(len(rows)))


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, pd.Categorical) or isinstance(second, pd.Categorical):
        return bool((np.asarray(as_factor(first)) == np.asarray(as_factor(second))).all())
    first, second = numeric(first).ravel(), numeric(second).ravel()
    return np.allclose(first, second, rtol=0, atol=1e-8 * np.abs(second).max())


def total_offset(design: Design, frame: Frame, given: Array) -> Array:
    """Add the formula's offset terms to an offset given as an argument."""
    return sum((numeric(frame[name]) for name in design.formula.offsets), given)


def _complete_rows(
    variables: Any, source: Source, evaluator: Callable[[str, pd.DataFrame], Any]
) -> tuple[Frame, Array]:
    frame = {name: evaluator(name, source.data) for name in variables}
    missing = {name: missing_rows(value) for name, value in frame.items()}
    complete = report_dropped(missing | source.missing(), len(source.data))
    if not complete.all():
        frame = {name: value[complete] for name, value in frame.items()}
    return frame, np.flatnonzero(complete)

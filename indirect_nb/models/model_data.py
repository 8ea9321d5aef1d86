"""The rows, design matrix and units of a regression, whichever engine built them."""

from __future__ import annotations

import contextlib
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..aliases import Table, Variable
from ..core.frames import as_frame, check_enough_units, column, take_rows
from ..core.noise import Units
from ..core.row_values import RowValues, report_dropped, taken
from ..core.sampling import Changes, Draw, Sampling
from ..data.design import Coding, Design, Frame, columns_in
from ..data.formula_syntax import Formula, parse, read_formula, renamed, words_in
from ..data.formula_values import (
    BASES,
    as_factor,
    evaluate,
    frozen,
    is_elementwise,
    is_logical,
    missing_rows,
    numeric,
    read_column,
    refuse_spellings,
)
from ..errors import ArgumentError, DataError, FormulaError, IndirectError, listed
from ..findings import inform, warn
from ..numerics.linear import Array, independent_columns

# Beyond this many people, a table's knots and scales are found from a thinned copy.
MOST_PEOPLE = 2_000_000
# A term with no more values than this is a set of bands.
MOST_BANDS = 20
# Cut points that these give would be others, were the values true.
SUMMARIES = {
    "quantile", "median", "mean", "sd", "fivenum", "rank", "ntile", "cut2", "qcut", "ecdf", "scale",
}  # fmt: skip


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
        based = [name for name in formula.variables if BASES.keys() & words_in(name)]
        tabulated = based and source.sampling.counts is not None
        everyone = source.data.iloc[people_in(source.sampling)] if tabulated else source.data
        codes = {name: frozen(name, everyone) for name in based}
        frame, rows = _complete_rows(
            formula.variables, source, lambda name, data: evaluate(codes.get(name, name), data)
        )
        frame = {
            name: value.remove_unused_categories() if isinstance(value, pd.Categorical) else value
            for name, value in frame.items()
        }
        used = dict.fromkeys(name for term in formula.terms for name in term)
        design = Design(formula, {name: Coding.default(name, frame[name]) for name in used}, codes)
        return cls.assemble(source, design, frame, design.column_names, rows)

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
        weights, given = _sampling_of(source, rows).row_weights(), source.offset
        offset = np.zeros(len(rows)) if given is None else given.values[rows]
        offset = total_offset(design, frame, offset)
        finite = np.isfinite([*x.sum(axis=0), offset.sum()])
        if not finite.all():
            bad = np.array([*names, "offset"])[~finite]
            raise DataError(
                f"{listed(bad)} has infinite values, as from log(0). Drop or recode them."
            )
        return cls(source, design, frame, names, x, weights, offset, rows)

    def with_data(self, data: Table) -> ModelData:
        """The same design, levels and columns, on other data.

        Those may stand in for all the rows that were given, or for the people who were fitted.
        Another package hands over only the complete rows, so the others are set aside first.
        """
        frame, source = self._table(data), self.source
        positional = source.sampling.survey or not all(part.column_in(frame) for part in source)
        if positional and len(frame) > len(source.data) and source.sampling.counts is None:
            values = (self._evaluate(name, frame) for name in self.frame)
            missing = dict(zip(self.frame, map(missing_rows, values), strict=True))
            frame = frame[report_dropped(missing, len(frame))]
        if len(source.data) != len(frame) == self.counts.sum() and not self._has_own_counts(frame):
            source = source.people(self.rows)
        return self.with_source(source.on(frame))

    def _table(self, data: Table) -> pd.DataFrame:
        return self.design.with_plain_columns(as_frame(data))

    def _evaluate(self, code: str, data: pd.DataFrame) -> Variable:
        """A lookup is not asked about rows that will be dropped, which it may never have seen."""
        if code in self.design.lookups:
            used = data[[name for name in self.columns_used if name in data]]
            data = used.where(used.notna().all(axis=1), axis=0)
        return self.design.evaluate(code, data)

    def _has_own_counts(self, frame: pd.DataFrame) -> bool:
        """A table's expanded rows may still carry its counts, which no longer count anything."""
        counts = self.sampling.counts and self.sampling.counts.found_in(frame, frame.index)
        repeated = np.repeat(self.counts, self.counts.astype(int))
        return counts is not None and not np.array_equal(counts.values, repeated)

    def with_source(self, source: Source) -> ModelData:
        """The same, for data that bring their own Sampling."""
        frame, rows = _complete_rows(list(self.frame), source, self._evaluate)
        return self.assemble(source, self.design, frame, self.names, rows)

    def substituted(
        self, codes: Mapping[str, str], within: Collection[str] | None = None
    ) -> ModelData:
        """The same values, with code in place of some columns ``within`` some variables, or all."""
        if not codes:
            return self
        design, pieces = self.design, {name: f"({code})" for name, code in codes.items()}

        def rewritten(code: str) -> str:
            return ("I" if parse(code).kind == "name" else "") + renamed(code, pieces)

        used = (code for name in codes for code in self.variables_using(name))
        new = {code: rewritten(code) for code in used if within is None or code in within}
        fitted = {
            new.get(c, c): rewritten(own) if c in new else own for c, own in design.r_code.items()
        }
        design = replace(design.recoded(new), r_code=fitted, lookups=design.lookups)
        spelled = {
            new.get(c, c): self.design.spelled.get(c, c) for c in (*self.design.spelled, *new)
        }
        frame = {new.get(code, code): value for code, value in self.frame.items()}
        return replace(self, design=replace(design, spelled=spelled), frame=frame)

    @cached_property
    def memo(self) -> dict[object, Any]:
        """What has been found out about these rows, which a sweep would otherwise find anew."""
        return {}

    def selected(self, chances: Array) -> ModelData:
        """The same rows, weighted for their ``chances`` of being among them."""
        everyone = np.ones(len(self.source.data))
        everyone[self.rows] = chances
        source = replace(self.source, sampling=self.source.sampling.selected(everyone))
        return replace(self, source=source, weights=_sampling_of(source, self.rows).row_weights())

    def with_weights(self, weights: Array) -> tuple[ModelData, Array]:
        """Set the weights and leave out rows of weight zero; also return the rows kept."""
        keep = weights > 0
        if keep.all():
            return replace(self, weights=weights), keep
        if unweighted := int((~keep & (self.counts > 0)).sum()):
            inform("weights", f"Left out {unweighted} of {len(keep)} rows whose weight is zero.")
        frame = {name: value[keep] for name, value in self.frame.items()}
        arrays = {name: getattr(self, name)[keep] for name in ("x", "offset", "rows")}
        return replace(self, frame=frame, weights=weights[keep], **arrays), keep

    def without_trials(self) -> ModelData:
        """The rows as they were before a binomial family put its trials into their weights."""
        grouped = np.ndim(self.response) == 2
        return replace(self, weights=self.sampling.row_weights()) if grouped else self

    def without_aliased(self, keep: Array | None = None) -> ModelData:
        """Drop columns that are combinations of earlier ones, and say so."""
        keep = independent_columns(self.x) if keep is None else keep
        if not keep.any():
            raise FormulaError("The formula leaves no coefficient to estimate. Add a term.")
        if keep.all():
            return self
        names = np.array(self.names)
        inform(
            "aliased terms",
            f"{listed(names[~keep])} cannot be estimated, being a linear combination of other "
            "columns, and is left out (R shows NA).",
        )
        aliased = tuple(names[~keep].tolist())
        return replace(self, x=self.x[:, keep], names=names[keep].tolist(), aliased=aliased)

    @property
    def response(self) -> Any:
        """The response as evaluated, before a family reads it."""
        return self.frame[self.design.formula.response]

    @cached_property
    def sampling(self) -> Sampling:
        """Whom the rows used stand for."""
        return _sampling_of(self.source, self.rows)

    @property
    def counts(self) -> Array:
        """How many people each row stands for."""
        return self.sampling.people

    @property
    def labels(self) -> pd.Index:
        """The labels of the rows used."""
        return self.sampling.labels

    @property
    def table(self) -> pd.DataFrame:
        """The data, with the rows that were not used."""
        return self.source.data

    def column(self, name: str) -> pd.Series:
        """A column of the data, in the rows used."""
        return column(self.source.data, self.design.meant_by(name)).iloc[self.rows]

    def units(self, extra_parameters: int = 0) -> Units:
        """The independent units, checked to outnumber the parameters."""
        units, size = self.sampling.units, len(self.names) + extra_parameters
        nested = _nested_effects(self.x, units) if len(units) <= size else 0
        check_enough_units(units, int(self.counts.sum()), size, nested)
        return units

    def terms(self) -> dict[str, list[str]]:
        """The fitted columns of each term."""
        groups = self.design.term_columns().items()
        fitted = {label: [name for name in group if name in self.names] for label, group in groups}
        return {label: group for label, group in fitted.items() if group}

    def variable_on(self, code: str, table: pd.DataFrame) -> Variable:
        """One of the formula's variables on other rows, with the constants of the fit."""
        return variable_on(self.design, code, table, self.source.data, self.rows, self.frame[code])

    def matrix_for(self, data: Table) -> Array:
        """The design matrix of new data; NaN in rows with missing values."""
        table = self._table(data)
        frame = {name: self.variable_on(name, table) for name in self.design.predictors}
        if self.aliased:
            doubt_inestimable(self.design, self.names, self.aliased, self.frame, frame)
        return self.design.matrix(frame, len(table), self.names)

    def design_for(self, data: Table) -> tuple[Array, Array]:
        """The same, and their offsets."""
        table, given = self._table(data), self.source.offset
        x, offset = self.matrix_for(table), np.zeros(len(table))
        if given is not None:
            if (found := given.found_in(table, table.index)) is None and not given.columns:
                raise ArgumentError(
                    "The fit's offset was an array, so new data has no value for it. Add a column "
                    "'(offset)' to the new data, or fit with offset() in the formula."
                )
            offset = found.values if found else column(table, given.columns[0])
        terms = {name: self.variable_on(name, table) for name in self.design.formula.offsets}
        return x, total_offset(self.design, terms, offset)

    @property
    def is_one_share(self) -> bool:
        """Whether the model is an intercept alone, with no offset."""
        return self.x.shape[1] == 1 and bool((self.x == 1).all()) and not self.offset.any()

    @property
    def columns_used(self) -> list[str]:
        """The columns of the data that the formula or the offset reads."""
        names = [name for code in self.frame for name in self.design.columns_of(code)]
        names += self.source.offset.columns if self.source.offset else []
        return [name for name in dict.fromkeys(names) if name in self.source.data]

    def variables_using(self, name: str) -> list[str]:
        """The formula's variables that are, or are computed from, a column."""
        name, columns_of = self.design.meant_by(name), self.design.columns_of
        wanted = {name}
        if name in self.frame and name in self.source.data and name not in columns_of(name):
            # An imported variable such as d[keep, "x"] has no column behind it. Any word of it
            # may be the column, except those that also fetch the response.
            wanted |= set(columns_of(name)) - set(columns_of(self.design.formula.response))
        return [code for code in self.frame if code == name or wanted & set(columns_of(code))]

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

    def variables_in(self, data: pd.DataFrame) -> Frame:
        """The formula's variables in a changed copy of the data."""
        return {code: self._evaluate(code, data) for code in self.frame}

    def banded(self, name: str) -> list[str]:
        """The variables that cut a continuous column into bands."""
        most = min(MOST_BANDS, self.column(name).iloc[:100_000].nunique() // 2)
        values = {code: self.frame[code] for code in self.variables_using(name)}
        return [
            code
            for code, own in values.items()
            if not isinstance(own, np.ndarray) or 1 < len(np.unique(own[:100_000], axis=0)) <= most
        ]

    @property
    def cut_at_summaries(self) -> list[str]:
        """The variables that are bands whose cut points come from the data, such as fifths."""
        return [
            code
            for code, value in self.frame.items()
            if SUMMARIES & set(words_in(code)) - set(self.source.data)
            and (not isinstance(value, np.ndarray) or len(np.unique(value[:5000])) <= MOST_BANDS)
        ]

    def _recut(self, code: str, data: pd.DataFrame) -> Variable:
        """Such a variable at the cut points of other data. Its bands keep their names."""
        value = replace(self.design, r_code={code: code}).evaluate(code, data)
        if not isinstance(old := self.frame[code], pd.Categorical):
            return value
        if len((value := as_factor(value)).categories) != len(old.categories):
            raise FormulaError(f"With true values, {code!r} has another number of bands.")
        return pd.Categorical.from_codes(value.codes, dtype=old.dtype)

    def over(self, filled: pd.DataFrame, rows: Array, recut: bool = False) -> ModelData:
        """The same design on these rows of the data, whose gaps have been ``filled``."""
        source, afresh = self.source.filled(filled), self.cut_at_summaries if recut else []
        frame = {
            code: (self._recut if code in afresh else self._evaluate)(code, filled)
            for code in self.frame
        }
        missing = {code: missing_rows(value) for code, value in frame.items()} | source.missing()
        if undefined := [code for code, mask in missing.items() if mask[rows].any()]:
            raise DataError(
                f"{listed(undefined)} is undefined in some of the dropped rows, whatever their "
                "missing values are. Mend those rows, or leave them out of the data."
            )
        if len(rows) < len(filled):
            frame = {code: value[rows] for code, value in frame.items()}
        return self.assemble(source, self.design, frame, self.names, rows)

    def variable_with(self, code: str, rows: Array, changes: Changes) -> Variable:
        """A variable of the formula in some of the rows used, with some columns replaced."""
        if code in changes:
            value = read_column(pd.Series(changes[code]), code)
        else:
            needed = [name for name in self.design.columns_of(code) if name in self.source.data]
            if not set(needed) & set(changes):
                raise FormulaError(
                    f"The term {code!r} cannot be computed again from {listed(changes)}. Fit the "
                    "model with plain column names and a data argument."
                )
            data = take_rows(self.source.data[needed], self.rows[rows])
            value = self.variable_on(code, data.assign(**changes))
        if isinstance(value, pd.Categorical) and code == self.design.formula.response:
            value = value.set_categories(as_factor(self.frame[code]).categories)
        return value

    def part(
        self, rows: Array, changes: Changes, sampling: Sampling, whole: bool = False
    ) -> ModelData:
        """Some of the rows used, with some columns replaced. Only the ``whole`` has its data."""
        source, positions = (
            self.source.part(self.rows[rows], changes, sampling),
            np.arange(len(rows)),
        )
        if whole:
            source = replace(
                source, data=take_rows(self.source.data, self.rows[rows]).assign(**changes)
            )
        chosen = slice(None) if len(rows) == len(self.rows) and (rows == positions).all() else rows
        changed = {code for name in changes for code in self.variables_using(name)}
        frame = {
            code: self.variable_with(code, rows, changes) if code in changed else value[chosen]
            for code, value in self.frame.items()
        }
        return self.assemble(source, self.design, frame, self.names, positions)


def _nested_effects(x: Array, units: Units) -> int:
    """How many clusters have an intercept of their own in the design."""
    if units.codes is None:
        return 0
    fitted = (units.total(np.linalg.qr(x)[0]) ** 2).sum(axis=1)
    return int(np.isclose(fitted, units.total(np.ones(len(x)))).sum())


def _sampling_of(source: Source, rows: Array) -> Sampling:
    return source.sampling if len(rows) == len(source.sampling) else source.sampling.take(rows)


def people_in(sampling: Sampling) -> Array:
    """Each row's position once for each of its people, who all count in a knot or a mean."""
    people = np.nan_to_num(sampling.people).clip(0)
    people = np.ceil(people * min(MOST_PEOPLE / max(people.sum(), 1), 1))
    return np.repeat(np.arange(len(people)), people.astype(int))


def total_offset(design: Design, frame: Frame, given: Array) -> Array:
    """Add the formula's offset terms to an offset given as an argument."""
    return sum((numeric(frame[name]) for name in design.formula.offsets), given)


def _complete_rows(
    variables: Sequence[str],
    source: Source,
    evaluator: Callable[[str, pd.DataFrame], Variable],
) -> tuple[Frame, Array]:
    frame = {name: evaluator(name, source.data) for name in variables}
    missing = {name: missing_rows(value) for name, value in frame.items()}
    complete = source.complete_rows(missing)
    if not complete.all():
        frame = {name: value[complete] for name, value in frame.items()}
    return frame, np.flatnonzero(complete)


# --------------------------------------------------------------------------------------------------
# A regression's data, with the arguments that give a value for each of its rows.

_NO_DATA = pd.DataFrame()
# A term with one of these may deal with a level's spellings itself.
_RECODING = re.compile(r"%in%|\b(tolower|toupper|trimws|g?sub|grepl)\(")


@dataclass(frozen=True)
class Source:
    """A snapshot of the user's data, whom its rows stand for, and their offsets and times."""

    data: pd.DataFrame
    sampling: Sampling
    offset: RowValues | None = None
    time: RowValues | None = None

    @classmethod
    def read(
        cls, data: object, *, offset: object = None, time: object = None, **sampling: object
    ) -> Source:
        """Take the snapshot. The other arguments are those of :meth:`Sampling.read`."""
        frame = as_frame(data)
        return cls(
            frame,
            Sampling.read(frame, len(frame), **sampling),
            RowValues.read(frame, offset, "offset", frame.index),
            RowValues.read(frame, time, "time", frame.index, numeric=False),
        )

    def __iter__(self) -> Iterator[RowValues]:
        """Every argument with a value for each row."""
        yield from self.sampling
        yield from (part for part in (self.offset, self.time) if part is not None)

    def formula(self, text: str) -> Formula:
        """Read a formula; a dot stands for the data's columns."""
        formula = read_formula(text, list(self.data.columns))
        codes = [code for code in formula.variables if not _RECODING.search(code)]
        for name in columns_named(codes, self.data):
            refuse_spellings(self.data[name], name)
        return formula

    def missing(self) -> dict[str, Array]:
        """The rows that lack each argument."""
        return {name: mask for part in self for name, mask in part.missing.items()}

    def complete_rows(self, missing: Mapping[str, Array]) -> Array:
        """Say which rows lack these variables or an argument, and mark the others."""
        missing, columns = {**missing, **self.missing()}, None
        if any(mask.any() for mask in missing.values()):
            columns = self.data[columns_named(missing, self.data)]
        return report_dropped(missing, len(self.data), columns, self.sampling.people)

    def on(self, frame: pd.DataFrame) -> Source:
        """The same arguments, for other data."""
        offset, time = (
            part and part.on(frame, frame.index, self.sampling.labels)
            for part in (self.offset, self.time)
        )
        return Source(frame, self.sampling.on(frame, len(frame)), offset, time)

    def filled(self, data: pd.DataFrame) -> Source:
        """The same rows, with some gaps in their data filled. An offset follows its column."""
        offset = self.offset
        if offset is not None and offset.columns:
            offset = offset.from_column(data[offset.columns[0]], offset.columns[0])
        return replace(self, data=data, offset=offset)

    def with_rows(self, rows: Array, data: pd.DataFrame, sampling: Sampling) -> Source:
        """The rows at some positions, given their data and Sampling."""
        return Source(data, sampling, taken(self.offset, rows), taken(self.time, rows))

    def resampled(self, draw: Draw) -> Source:
        """A bootstrap sample."""
        return self.with_rows(draw.rows, *self.sampling.resampled(draw, self.data))

    def people(self, rows: Array) -> Source:
        """Some of the rows or, in a table of counts, a row for each of their people."""
        sampling = self.sampling.take(rows)
        if sampling.counts is None:
            return self.with_rows(rows, self.data.iloc[rows], sampling)
        each, sampling = sampling.expanded()
        return self.with_rows(rows[each], take_rows(self.data, rows[each]), sampling)

    def part(self, rows: Array, changes: Changes, sampling: Sampling) -> Source:
        """The arguments of some rows, without their data. An offset follows its changed column."""
        part = self.with_rows(rows, _NO_DATA, sampling)
        if part.offset is None or not (held := [n for n in part.offset.columns if n in changes]):
            return part
        return replace(part, offset=part.offset.from_column(pd.Series(changes[held[0]]), held[0]))


def columns_named(codes: Iterable[str], data: pd.DataFrame) -> list[str]:
    """The columns of the data that some pieces of a formula mention."""
    words = (word for code in codes for word in ([code] if code in data else words_in(code)))
    return [word for word in dict.fromkeys(words) if word in data]


# --------------------------------------------------------------------------------------------------
# A formula's variables on rows that were not fitted, with the constants of those that were.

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


# --------------------------------------------------------------------------------------------------
# Which predictions a fit with aliased columns can estimate.

# Relative to the largest aliased value. Rounding leaves far less, and an empty cell far more.
TOLERANCE = 1e-6


def doubt_inestimable(
    design: Design, kept: Sequence[str], aliased: Sequence[str], fitted: Frame, new: Frame
) -> None:
    """Warn of ``new`` rows whose aliased columns are not the same combination of those kept."""

    def columns(frame: Frame) -> tuple[Array, Array]:
        rows = len(next(iter(frame.values())))
        # A Cox model's columns are aliased up to a constant.
        level = np.full((rows, 1), float(design.formula.intercept))
        others = np.hstack([design.matrix(frame, rows, kept), level])
        return others, design.matrix(frame, rows, aliased)

    (others, own), (new_others, new_own) = columns(fitted), columns(new)
    combination = np.linalg.lstsq(others, own, rcond=None)[0]
    slack = TOLERANCE * (1 + np.abs(own).max())
    # A column that only strata make redundant is no such combination.
    combined = (np.abs(own - others @ combination) <= slack).all(axis=0)
    if (np.abs(new_own - new_others @ combination)[:, combined] > slack).any():
        warn(
            "aliased terms",
            "Some of these rows are unlike any that were fitted, as in an empty cell, so their "
            f"predictions cannot be estimated: they take {listed(aliased)} for zero.",
            "Leave those rows out, or simplify the model.",
            grave=True,
        )

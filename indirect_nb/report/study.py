"""What a result was made from, and what its variables are called."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..causal.effect import NAMES, EffectModel
from ..causal.estimator import Plan
from ..core.estimate import Estimate, check_estimate
from ..core.frames import VARIABLE_LABELS
from ..core.paragraph import with_labels
from ..data.design import Coding
from ..data.formula_syntax import Node, parse, quote_name
from ..data.formula_values import level_label
from ..errors import ArgumentError, FormulaError, unknown
from ..inference.bridge import Account
from ..inference.fit import IndirectFit
from ..models.index_models import INTERCEPTS, Multinomial, ZeroInflated
from ..models.model_data import ModelData
from ..models.regression import RegressionFit

# Functions that only say that a column is a factor.
AS_FACTOR = ("factor", "as.factor", "ordered", "relevel", "C")


@dataclass(frozen=True)
class Study:
    """A result's ``first`` fit, the ``corrections`` made to it in turn, and columns' ``labels``."""

    first: Estimate
    corrections: tuple[IndirectFit, ...]
    labels: Mapping[str, str]

    @classmethod
    def of(cls, fit: Estimate, labels: Mapping[str, str] | None = None) -> Study:
        """``labels`` replace those that came with the data."""
        check_estimate(fit, "fit")
        corrections: list[IndirectFit] = []
        while (inner := fit.source_fit) is not None:
            if isinstance(fit, IndirectFit) and not fit.imputations:
                corrections.insert(0, fit)
            # Each imputation was corrected in the same way, so the first speaks for all.
            fit = fit.imputations[0] if fit.imputations else inner
        data = None if fit.model is None else fit.model.data
        names = [*(data if isinstance(data, pd.DataFrame) else ()), *fit.names]
        own = {name: name for name in map(str, names)}
        own |= getattr(data, "attrs", {}).get(VARIABLE_LABELS, {})
        study = cls(fit, tuple(corrections), own)
        own |= {name: own.get(name, name) for name in study.true_names.values()}
        own |= _checked(labels, own)
        return study

    @property
    def model(self) -> ModelData | None:
        """The first fit's, if it is a regression."""
        first = self.first
        return getattr(
            first if isinstance(first, RegressionFit) else first.model, "model_data", None
        )

    @property
    def plan(self) -> Plan | None:
        """The first fit's, if it is a treatment effect."""
        return self.first.model.plan if isinstance(self.first.model, EffectModel) else None

    @cached_property
    def accounts(self) -> list[Account]:
        """What each bridge says of itself."""
        return [
            account
            for fit in self.corrections
            for account in fit.bridge.accounts(fit.naive, fit.likelihood.problem)
        ]

    @property
    def true_names(self) -> dict[str, str]:
        """For each faulty column with a gold standard, that column."""
        return {name: true for own in self.accounts for name, true in own.true_names.items()}

    def labelled(self, text: str) -> str:
        """Text with labels in place of the columns that it quotes."""
        return with_labels(text, self.labels)

    def column(self, name: str, true: bool = False) -> str:
        """A column's label or, if ``true``, that of its gold standard."""
        name = self.true_names.get(name, name) if true else name
        return self.labels.get(name, name)

    def variable(self, code: str, true: bool = False) -> str:
        """One of the formula's variables, with labels for its columns."""
        try:
            node = parse(code)
        except FormulaError:
            return self.column(code, true)
        while node.function in ("I", *AS_FACTOR) and node.args:
            node = node.args[0]
        if node.function == "Surv" and len(node.args) > 1:
            return f"the time to {self.variable(node.args[-1].code(), true)}"
        if node.text == "==" and len(node.args) == 2:
            return " = ".join(self._term(side, true) for side in node.args)
        return self._term(node, true)

    def _term(self, node: Node, true: bool) -> str:
        if node.kind == "string":
            return node.text
        labels = {quote_name(name): self.column(name, true) for name in node.columns()}
        pattern = rf"(?<![\w.])(?:{'|'.join(map(re.escape, labels))})(?![\w.(])"
        return re.sub(pattern, lambda m: labels[m[0]], node.code()) if labels else node.code()

    def outcome(self, true: bool = False) -> str | None:
        """What is modelled, with the level that counts as the event."""
        if (shares := self.first.scale.shares) is not None:
            return self.column(shares, true)
        if self.model is None:
            return None
        event = self.first.scale.event
        name = self.variable(self.model.design.formula.response, true)
        return name if event is None else f"{name} = {level_label(event)}"

    @property
    def events(self) -> int | None:
        """How many of the people in the first fit have the event, if it has one."""
        if not isinstance(self.first, RegressionFit) or self.first.ratio is None:
            return None
        model, regression = self.first.model_data, self.first.regression()
        if regression.risk_sets is not None:
            return int(model.counts @ model.response[:, -1])
        plain = regression.family.binary and np.ndim(model.response) == 1
        plain = plain and bool(np.isin(regression.y, (0, 1)).all())
        return int(model.counts @ regression.y) if plain else None


def size_of(fit: Estimate) -> int | None:
    """The rows behind a fit; a row of a table counts once for each of its people."""
    return int(fit.sampling.people.sum()) if len(fit.sampling) else fit.reported.rows or fit.nobs


def _checked(labels: Mapping[str, str] | None, known: Mapping[str, str]) -> Mapping[str, str]:
    if labels is None:
        return {}
    if not isinstance(labels, Mapping) or not all(isinstance(v, str) for v in labels.values()):
        raise ArgumentError("labels must be a dict of column to text, such as {'sbp': 'Pressure'}.")
    for name in labels:
        if name not in known:
            raise ArgumentError(f"In labels: {unknown('column', name, known)}")
    return labels


# --------------------------------------------------------------------------------------------------
# Naming a fit's parameters as a reader would: by variable and level.

SPREADS = {
    "sigma": "Standard deviation of the random effect",
    "variance": "Variance of the random effect",
    "theta": "Negative binomial shape (theta)",
}


class Row(NamedTuple):
    """One line of a table. A reference level has no ``parameter``."""

    variable: str
    level: str
    parameter: str | None


def rows_of(study: Study, fit: Estimate, per: Mapping[str, float]) -> list[Row]:
    """A row for each parameter and reference level, named for the true columns."""
    if (shares := fit.scale.shares) is not None:
        return [Row(study.column(shares, true=True), name, name) for name in fit.names]
    if study.plan is not None and set(fit.names) <= set(NAMES):
        return [row for row in _of_effect(study, study.plan) if row.parameter in fit.names]
    rows = list(_of_terms(study, fit.names, per))
    for prefix, words in _equations(study):
        names = [name.removeprefix(prefix) for name in fit.names if name.startswith(prefix)]
        rows += [
            Row(f"{words}: {row.variable}", row.level, row.parameter and prefix + row.parameter)
            for row in _of_terms(study, names, {n.removeprefix(prefix): v for n, v in per.items()})
        ]
    known = {row.parameter for row in rows}
    for name in (name for name in fit.names if name not in known):
        spread = SPREADS.get(name) if study.model is not None else None
        label = "Intercept" if name in INTERCEPTS else spread or study.column(name, true=True)
        rows.append(Row(label, "", name))
    return [
        row._replace(variable=f"{row.variable}, per {per[row.parameter]:g}")
        if row.parameter is not None and row.parameter in per
        else row
        for row in rows
    ]


def _of_effect(study: Study, plan: Plan) -> list[Row]:
    mean = "Mean" if study.first.prevalence is None else "Risk"
    name = study.column(plan.treatment, true=True)
    arms = zip(plan.levels, NAMES[1:3], strict=True)
    return [
        *(Row(f"{mean}, by {name}", level, parameter) for level, parameter in arms),
        Row(f"{mean} difference", "", NAMES[0]),
        Row(f"Log {study.first.ratio}", "", NAMES[3]),
    ]


def parameter_labels(fit: Estimate) -> dict[str, str]:
    """The same as one label for each parameter, as for a plot's axis."""
    rows = rows_of(Study.of(fit), fit, {})
    return {
        row.parameter: row.variable + f": {row.level}" * bool(row.level)
        for row in rows
        if row.parameter is not None
    }


def _equations(study: Study) -> list[tuple[str, str]]:
    """Where a fit has several equations, what begins the names in each, and its heading."""
    kind = getattr(study.first.model, "kind", None)
    if isinstance(kind, Multinomial):
        return [(f"{level}:", f"{level} against {kind.levels[0]}") for level in kind.levels[1:]]
    zeros = [(prefix, "Extra zeros") for prefix in ("zero_", "zi~", "inflate_")]
    return [("count_", "Count"), *zeros] if isinstance(kind, ZeroInflated) else []


def _of_terms(study: Study, names: Sequence[str], per: Mapping[str, float]) -> Iterator[Row]:
    if study.model is None:
        return
    design = study.model.design
    for term, columns in zip(design.formula.terms, design.column_parts(), strict=True):
        if not set(columns) & set(names):
            continue
        variable = " \u00d7 ".join(study.variable(code, true=True) for code in term)
        codings = [design.codings[code] for code in term]
        if len(term) == 1 and not set(columns) & set(per):
            if pair := _two_codes(study, term[0], codings[0]):
                yield from (Row(variable, pair[0], None), Row(variable, pair[1], *columns))
                continue
            if (reference := _reference(codings[0], len(columns))) is not None:
                yield Row(variable, reference, None)
        for name, suffixes in columns.items():
            levels = filter(None, map(_level, codings, suffixes))
            yield Row(variable, " \u00d7 ".join(levels), name)


def _two_codes(study: Study, code: str, coding: Coding) -> tuple[str, str] | None:
    """The values of a number that has only two, 1 apart, so that its slope compares them."""
    assert study.model is not None
    plain = [code] == list(map(quote_name, study.model.design.columns_of(code)))
    if coding.levels is not None or len(coding.suffixes) > 1 or not plain:
        return None
    values = np.unique(study.model.frame[code])
    if len(values) != 2 or values[1] - values[0] != 1:
        return None
    return level_label(values[0]), level_label(values[1])


def _compared(coding: Coding) -> list[str] | None:
    """The level that each column picks out, if the contrasts are against a reference."""
    if coding.levels is None or (contrasts := coding.contrasts) is None:
        return None
    plain = np.isin(contrasts, (0, 1)).all() and (contrasts.sum(axis=0) == 1).all()
    return [coding.levels[k] for k in contrasts.argmax(axis=0)] if plain else None


def _reference(coding: Coding, columns: int) -> str | None:
    if (compared := _compared(coding)) is None or columns != len(compared):
        return None
    others = [level for level in coding.levels or () if level not in compared]
    return others[0] if len(others) == 1 else None


def _level(coding: Coding, suffix: str | int) -> str:
    """A level's own name, or what a column of other contrasts or of a basis is called."""
    if isinstance(suffix, str):
        return suffix
    if (compared := _compared(coding)) is not None:
        return compared[suffix]
    own = coding.suffixes[suffix]
    if coding.levels is None:
        return own and f"term {own}"
    trends = {".L": "linear trend", ".Q": "quadratic trend", ".C": "cubic trend"}
    return trends.get(own, f"contrast {own}")

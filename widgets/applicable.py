"""Which of the catalogue's bridges suit a fit, so that an interface can offer only those."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from indirect_nb.bridges import Misclassification, RandomEffect
from indirect_nb.errors import IndirectError
from indirect_nb.estimate import Estimate
from indirect_nb.findings import collect_findings
from indirect_nb.models.equations import offered_regression
from indirect_nb.stages.assembly import stack_of
from indirect_nb.stages.covariates import Entry

MOST_LEVELS = 12


@dataclass
class Applicable:
    """The choices for one fit.

    Attributes
    ----------
    data : DataFrame
        The rows that were fitted.
    used, spare : list of str
        The columns in the model, and those outside it.
    levels : dict
        The values of each column that has few.
    continuous : dict
        The variance of each covariate that may have an error of a given size.
    binary : list of str
        Columns that may be misclassified at given rates.
    refused : dict
        Why each other column may not, by the kind of error.
    random_effects : list of str
        Distributions that a random effect may have.
    spreads : dict
        The standard deviation of each design column that an omitted covariate may go with.
    selectable : str or None
        The outcome, if selection on it can be undone.
    """

    data: pd.DataFrame = field(default_factory=pd.DataFrame)
    used: list[str] = field(default_factory=list)
    spare: list[str] = field(default_factory=list)
    levels: dict[str, list[Hashable]] = field(default_factory=dict)
    continuous: dict[str, float] = field(default_factory=dict)
    binary: list[str] = field(default_factory=list)
    refused: dict[str, dict[str, str]] = field(default_factory=lambda: {"size": {}, "rates": {}})
    random_effects: list[str] = field(default_factory=list)
    spreads: dict[str, float] = field(default_factory=dict)
    single_event: bool = False
    selectable: str | None = None

    def related(self, column: str) -> list[tuple[str, str]]:
        """The spare columns, labelled, with those most like ``column`` first."""
        own, found = _as_numbers(self.data[column]), {}
        for name in self.spare:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                found[name] = float(np.nan_to_num(own.corr(_as_numbers(self.data[name]))))
        return [
            (f"{name} (r = {found[name]:.2f}, {self.data[name].count():,} rows)", name)
            for name in sorted(found, key=lambda name: -abs(found[name]))
        ]


def _as_numbers(values: pd.Series) -> pd.Series:
    if values.dtype.kind in "biuf":
        return pd.Series(values.to_numpy(dtype=float, na_value=np.nan))
    return pd.Series(pd.factorize(values.astype(object), sort=True)[0]).replace(-1, np.nan)


def _refusal(attempt: Callable[[], object]) -> str | None:
    try:
        with collect_findings():
            attempt()
    except IndirectError as error:
        return str(error)
    return None


def applicable(naive: Estimate) -> Applicable:
    """Ask each bridge whether it accepts the fit."""
    found, regression = Applicable(), offered_regression(naive)
    if regression is None:
        return found
    model = regression.model
    found.random_effects = [
        n for n in ("normal", "gamma") if not _refusal(partial(stack_of, [RandomEffect(n)], naive))
    ]
    found.data = data = model.source.data.iloc[model.rows]
    found.used = list(
        dict.fromkeys(n for code in model.frame for n in model.design.columns_of(code) if n in data)
    )
    taken = {*found.used, *(name for part in model.source for name in part.columns)}
    found.spare = [name for name in data if name not in taken]
    found.levels = {
        n: pd.factorize(v, sort=True)[1].tolist()
        for n, v in data.items()
        if v.dtype.kind not in "mM" and v.nunique() <= MOST_LEVELS
    }
    if regression.correlated:
        found.refused = {
            kind: dict.fromkeys(found.used, "that needs working independence")
            for kind in found.refused
        }
        return found
    for name in found.used:
        if reason := _refusal(partial(Entry.of, model, name)):
            found.refused["size"][name] = reason
        else:
            found.continuous[name] = float(Entry.of(model, name).measured.var())
        if reason := _refusal(
            partial(stack_of, [Misclassification(name, sensitivity=1, specificity=1)], naive)
        ):
            found.refused["rates"][name] = reason
        else:
            found.binary.append(name)
    found.spreads = {
        n: float(sd) for n, sd in zip(model.names, model.x.std(axis=0), strict=True) if sd
    }
    found.single_event = regression.is_single_event()
    outcome = model.design.columns_of(model.design.formula.response)
    if (
        regression.family.binary
        and len(outcome) == 1
        and len(found.levels.get(outcome[0], ())) == 2
    ):
        found.selectable = outcome[0]
    return found

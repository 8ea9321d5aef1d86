"""Which of the catalogue's bridges suit a fit, so that an interface can offer only those."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pandas as pd

from indirect_nb.core.composite import rows_model
from indirect_nb.core.estimate import Estimate
from indirect_nb.corrections.random_effect import RandomEffect
from indirect_nb.corrections.small_sample_bias import simulator_of
from indirect_nb.errors import IndirectError
from indirect_nb.findings import collect_findings
from indirect_nb.latent.unknowns import Observed
from indirect_nb.models.regression import Regression, offered_regression
from indirect_nb.phases.design_checks import is_record_of, likeness, objection_to
from indirect_nb.phases.gold_standard import is_numeric
from indirect_nb.phases.incomplete_rows import with_dropped_rows
from indirect_nb.stages.assembly import stack_of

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
    random_effect : bool
    spreads : dict
        The standard deviation of each design column that an omitted covariate may go with.
    selectable : str or None
        The outcome, if selection on it can be undone.
    whole : DataFrame or None
        The data with the rows that the fit dropped, if those can be brought back.
    cases : tuple or None
        The column that says which rows are cases, and its values in those.
    small_sample : bool
        Whether the fit has a small-sample bias that can be corrected.
    takes_lists : bool
        Whether two biases can be corrected together, and errors can differ by group.
    """

    data: pd.DataFrame = field(default_factory=pd.DataFrame)
    used: list[str] = field(default_factory=list)
    spare: list[str] = field(default_factory=list)
    levels: dict[str, list[Hashable]] = field(default_factory=dict)
    continuous: dict[str, float] = field(default_factory=dict)
    binary: list[str] = field(default_factory=list)
    refused: dict[str, dict[str, str]] = field(default_factory=lambda: {"size": {}, "rates": {}})
    random_effect: bool = False
    spreads: dict[str, float] = field(default_factory=dict)
    selectable: str | None = None
    whole: pd.DataFrame | None = None
    cases: tuple[str, list[Hashable]] | None = None
    small_sample: bool = False
    takes_lists: bool = False
    _related: dict[str, list[tuple[str, str]]] = field(default_factory=dict)
    _not_gold: dict[str, dict[str, str]] = field(default_factory=dict)

    def spellings(self, column: str, other: str) -> dict[Hashable, Hashable]:
        """If another column has the same labels but for capitals or spaces, how to read them."""
        ours, theirs = (self.levels.get(name, []) for name in (column, other))
        if set(theirs) <= set(ours) or not all(isinstance(own, str) for own in (*ours, *theirs)):
            return {}
        known = {str(level).strip().casefold(): level for level in ours}
        found = {level: known.get(str(level).strip().casefold()) for level in theirs}
        return {} if None in found.values() or len(known) < len(ours) else dict(found)

    def _like(self, column: str, other: str) -> pd.Series:
        matched = self.spellings(column, other)
        return self.data[other].map(matched) if matched else self.data[other]

    def related(self, column: str) -> list[tuple[str, str]]:
        """The spare columns, labelled, with those most like ``column`` first."""
        if column not in self._related:
            found = {
                name: likeness(self.data[column], self._like(column, name)) for name in self.spare
            }
            self._related[column] = [
                (f"{name} (r = {found[name]:.2f}, {self.data[name].count():,} rows)", name)
                for name in sorted(found, key=lambda name: -abs(found[name]))
            ]
        return self._related[column]

    def not_gold(self, column: str) -> dict[str, str]:
        """Why each spare column that cannot be its gold standard cannot."""
        if column not in self._not_gold:
            reasons = {
                n: objection_to(self.data[column], self._like(column, n)) for n in self.spare
            }
            swapped = f"it is known where {column} is missing, so it looks like the record"
            reasons |= dict.fromkeys(self.records.get(column, ()), swapped)
            self._not_gold[column] = {name: why for name, why in reasons.items() if why}
        return self._not_gold[column]

    @cached_property
    def records(self) -> dict[str, list[str]]:
        """For each column with gaps, the spare ones that look like its rougher record."""
        if (whole := self.whole) is None:
            return {}
        return {
            name: [n for _, n in self.related(name) if is_record_of(whole[n], whole[name])]
            for name in self.used
            if whole[name].hasnans
        }


def _refusal(attempt: Callable[[], object]) -> str | None:
    try:
        with collect_findings():
            attempt()
    except IndirectError as error:
        return str(error)
    return None


def applicable(naive: Estimate) -> Applicable:
    """What can be said to be wrong with a fit's data."""
    if _refusal(partial(rows_model, naive)):
        return Applicable()
    if naive.scale.shares is None:
        found, regression = _for_any_fit(naive), offered_regression(naive)
        return found if regression is None else _with_closed_forms(found, naive, regression)
    source, name = rows_model(naive), naive.scale.shares
    data = source.table.assign(**{name: _as_read(source.table[name])})
    found = _with_columns(naive, data.iloc[source.rows], [name])
    found.whole = None if found.whole is None else data
    found.binary = found.used * (len(naive.names) == 2)
    return found


def _for_any_fit(naive: Estimate) -> Applicable:
    """Its true values would be integrated out or drawn, whichever terms they enter."""
    model = rows_model(naive)
    observed = Observed(model, model.rows)
    labels = {name for grouping in model.groups for name in grouping.columns}
    if (formula := observed.formula) is not None and formula.source.time is not None:
        labels |= set(formula.source.time.columns) - set(observed.read)
    used = [name for name in observed.read if name not in labels]
    found = _with_columns(naive, model.table.iloc[model.rows], used, labels)
    found.takes_lists = True
    for name in used:
        if len(found.levels.get(name, ())) == 2:
            found.binary.append(name)
            found.refused["size"][name] = "it has only two values"
            continue
        found.refused["rates"][name] = "it has more than two values"
        if is_numeric(values := found.data[name]) and not observed.is_factor(name):
            found.continuous[name] = float(values.var(ddof=0))
        else:
            found.refused["size"][name] = "it is not a continuous column"
    outcome = model.responses or []
    if model.weighs and len(outcome) == 1 and outcome[0] in found.binary:
        found.selectable = outcome[0]
    return found


def _as_read(levels: pd.Series) -> pd.Series:
    """Shares keep their column as text, but it is compared with columns that may be numbers."""
    numbers = pd.to_numeric(levels.astype(object).map({"FALSE": 0, "TRUE": 1}.get, "ignore"))
    numbers = numbers.fillna(pd.to_numeric(levels.astype(object), errors="coerce"))
    return numbers if numbers.count() == levels.count() else levels


def _with_columns(
    naive: Estimate, data: pd.DataFrame, used: list[str], taken: Collection[str] = ()
) -> Applicable:
    taken = {*used, *taken, *(name for part in naive.sampling for name in part.columns)}
    found = Applicable(data, used, [name for name in data if name not in taken])
    found.levels = {
        n: pd.factorize(v, sort=True)[1].tolist()
        for n, v in data.items()
        if v.dtype.kind not in "mM" and v.nunique() <= MOST_LEVELS
    }
    if any(finding.kind == "dropped rows" for finding in naive.findings):
        with contextlib.suppress(IndirectError), collect_findings():
            whole = rows_model(with_dropped_rows(naive)).table
            found.whole = whole if len(whole) > len(data) and set(data) <= set(whole) else None
    return found


def _cases(found: Applicable, regression: Regression) -> tuple[str, list[Hashable]] | None:
    """In a clustered fit a case may have rows without the event, so no column says who is one."""
    model, cox = regression.model, regression.risk_sets is not None
    if model.sampling.clusters is not None or not (cox or regression.family.binary):
        return None
    events = (model.response[:, -1] if cox else regression.y) == 1
    for name in model.design.columns_of(model.design.formula.response)[-1:]:
        if name in found.levels and not (found.whole is not None and found.whole[name].hasnans):
            values = [
                level for level in found.levels[name] if events[found.data[name] == level].all()
            ]
            if np.array_equal(found.data[name].isin(values), events):
                return name, values
    return None


def _with_closed_forms(found: Applicable, naive: Estimate, regression: Regression) -> Applicable:
    """What only a GLM, GEE or Cox fit can take, and what its outcome cannot."""
    model, linear = regression.model, regression.family.link.name == "identity"
    found.cases = _cases(found, regression)
    found.random_effect = not _refusal(partial(stack_of, [RandomEffect()], naive))
    found.small_sample = not linear and not _refusal(partial(simulator_of, naive.origin or naive))
    for name in model.design.columns_of(model.design.formula.response):
        if name in found.continuous and not (linear and model.design.response_transform == "none"):
            found.refused["size"][name] = "it is the outcome of a model that is not linear"
            del found.continuous[name]
        if name in found.binary and not regression.family.binary:
            found.refused["rates"][name] = "it is the outcome of a model that is not logistic"
            found.binary.remove(name)
    if regression.correlated or not regression.family.binary:
        found.selectable = None
    if not regression.correlated:
        spreads = zip(model.names, model.x.std(axis=0), strict=True)
        found.spreads = {name: float(sd) for name, sd in spreads if sd}
    return found

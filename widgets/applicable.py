"""Which of the catalogue's bridges suit a fit, so that an interface can offer only those."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from indirect_nb.bridges import Misclassification, RandomEffect
from indirect_nb.errors import IndirectError, collect_doubts
from indirect_nb.estimate import Estimate
from indirect_nb.formula.design import columns_in
from indirect_nb.formula.syntax import quote_name
from indirect_nb.laws.covariates import Entry
from indirect_nb.models.equations import offered_regression


@dataclass
class Applicable:
    """The choices for one fit.

    Attributes
    ----------
    continuous : dict
        The variance of each covariate that may have additive error.
    binary : list of str
        Columns that may be misclassified.
    random_effects : list of str
        Distributions that a random effect may have.
    spare : list of str
        Numeric columns outside the model, which may be replicates or gold standards.
    spreads : dict
        The standard deviation of each design column that an omitted covariate may go with.
    single_event : bool
        Whether the fit is of time to a single event.
    """

    continuous: dict[str, float] = field(default_factory=dict)
    binary: list[str] = field(default_factory=list)
    random_effects: list[str] = field(default_factory=list)
    spare: list[str] = field(default_factory=list)
    spreads: dict[str, float] = field(default_factory=dict)
    single_event: bool = False


def _works(attempt: Callable[[], object]) -> bool:
    try:
        with collect_doubts():
            attempt()
    except IndirectError:
        return False
    return True


def applicable(naive: Estimate) -> Applicable:
    """Ask each bridge whether it accepts the fit."""
    found = Applicable()
    found.random_effects = [
        name
        for name in ("normal", "gamma")
        if _works(partial(RandomEffect(name).problem, naive, None))
    ]
    regression = offered_regression(naive)
    if regression is None or regression.correlated:
        return found
    model = regression.model

    def additive(name: str) -> None:
        measured = Entry.of(model, name).measured
        found.continuous[name] = float(measured.var())

    for code in model.design.predictors:
        plain = [name for name in columns_in(code) if quote_name(name) == code]
        _works(partial(additive, plain[0] if plain else code))
    used = dict.fromkeys(name for code in model.frame for name in columns_in(code))
    for name in (name for name in used if name not in found.continuous):
        if _works(
            partial(Misclassification(name, sensitivity=1, specificity=1).problem, naive, None)
        ):
            found.binary.append(name)
    taken = {*used, *model.source.options.values()}
    found.spare = [
        n
        for n, values in model.source.data.items()
        if n not in taken and values.dtype.kind in "iuf"
    ]
    found.spreads = {
        n: float(sd) for n, sd in zip(model.names, np.std(model.x, axis=0), strict=True) if sd
    }
    found.single_event = regression.risk_sets is not None and not regression.risk_sets.counting
    return found

"""How a faulty column enters a regression, and which covariates can predict its true value."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..errors import DataError, FormulaError, listed, unknown
from ..estimate import Array
from ..models.cox_fit import strata_of
from ..models.formula.design import columns_in
from ..models.formula.syntax import parse, quote_name
from ..models.model_data import ModelData
from ..numerics.linear import conditioned, independent_columns
from .true_mean import CoxOutcome, Outcome

MOST_STRATA = 200


def uses_of(model: ModelData, name: str) -> list[str]:
    """The predictors computed from a column, which must enter the model in no other way."""
    used = model.variables_using(name)
    if not used:
        known = [item for code in model.design.predictors for item in columns_in(code)]
        raise DataError(
            f"The model does not use it. {unknown('column', name, dict.fromkeys(known))}"
        )
    elsewhere = [code for code in used if code not in model.design.predictors]
    elsewhere += [f"{key}=" for key, value in model.source.options.items() if value == name]
    if elsewhere:
        raise FormulaError(
            f"{name!r} enters the model through {listed(elsewhere)}, and this bridge corrects "
            "only covariates. Use bridges.Simulated."
        )
    return used


def sole_variable(model: ModelData, name: str, wrappers: Sequence[str] = ()) -> str:
    """The one predictor through which a column enters; transforms are refused by name."""
    if name not in model.frame and not model.variables_using(name) and columns_in(name):
        name = parse(name).code() if parse(name).kind == "call" else name
    used = uses_of(model, name)
    if name in model.frame:
        used = (
            list(dict.fromkeys(c for item in columns_in(name) for c in uses_of(model, item)))
            or used
        )
    plain = [name, quote_name(name), *(f"{wrapper}({quote_name(name)})" for wrapper in wrappers)]
    if len(used) > 1 or used[0] not in plain:
        others = [code for code in used if code not in plain] or used
        cure = f" If the error is additive on that scale, name {used[0]!r} as the column." * (
            len(used) == 1
        )
        raise FormulaError(
            f"{name!r} enters the model through {listed(others)}, which this bridge cannot "
            f"correct.{cure} MeasurementError with a validation sample handles any transform."
        )
    return used[0]


def columns_with(model: ModelData, variable: str) -> list[int]:
    """The positions of the design columns whose term holds a variable."""
    groups = model.terms()
    terms = [":".join(term) for term in model.design.formula.terms if variable in term]
    return [model.names.index(name) for label in terms for name in groups.get(label, [])]


def row_weights(outcome: Outcome) -> Array:
    """Weights for modelling the covariates.

    Events split a subject's follow-up into rows, so there each subject counts once, in
    proportion to time at risk. Otherwise subjects with many events would count for more.
    """
    model = outcome.model
    if not (isinstance(outcome, CoxOutcome) and outcome.risk_sets.counting):
        return model.weights
    length = model.response[:, 1] - model.response[:, 0]
    return model.weights * length / outcome.units.spread(outcome.units.total(length))


def stratum_indicators(outcome: Outcome) -> list[Array]:
    """A column for each stratum of a Cox fit but the first."""
    if not isinstance(outcome, CoxOutcome):
        return []
    codes, labels = strata_of(outcome.model)
    if len(labels) > MOST_STRATA:
        raise DataError(f"This bridge handles at most {MOST_STRATA} strata, not {len(labels)}.")
    return [(codes == k).astype(float) for k in range(1, len(labels))]


def exact_covariates(
    outcome: Outcome, variables: Sequence[str], partners: Sequence[Array]
) -> Array:
    """A basis for the intercept, the other columns, the offset, strata and interaction partners."""
    model = outcome.model
    faulty = {k for variable in variables for k in columns_with(model, variable)}
    others = [model.x[:, k] for k in range(len(model.names)) if k not in faulty]
    candidates = [*others, model.offset, *stratum_indicators(outcome), *partners]
    columns = [np.ones(len(model.x)), *(values for values in candidates if np.ptp(values) > 0)]
    matrix = np.array(columns).T
    keep = independent_columns(matrix)
    return conditioned(matrix if keep.all() else matrix[:, keep])[0]

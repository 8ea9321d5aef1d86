"""Correcting a regression by averaging over a validation sample, with no distribution assumed.

This is equation (7) of Jiang and Turnbull (2004).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..equations.data import floats
from ..errors import DataError, listed
from ..estimate import Array, Noise
from ..indirect.problem import Problem
from ..models.formula.design import columns_in
from ..models.irls import Scoring, fit_coefficients
from ..models.regression import MeanModelFit
from ..numerics.linear import conditioned, independent_columns, inverse
from .calibration import Calibration, Regression, from_validation
from .covariates import row_weights, stratum_indicators
from .inputs import Validation
from .true_mean import Outcome, has_shape, shape_weights, squared_error, with_shape


def read_sample(
    outcome: Outcome, external: Any, true: Sequence[str]
) -> tuple[Validation, Array, Array]:
    """The validation sample, with its design matrix and offset as measured."""
    model = outcome.model
    variables = [*model.design.predictors, *model.design.formula.offsets]
    needed = [name for code in variables for name in columns_in(code)]
    needed += [model.source.options["offset"]] if "offset" in model.source.options else []
    sample = Validation.read(model, outcome.units, external, true, needed)
    sample.check_size(len(model.names))
    if sample.positions is None:
        x, offset = model.design_for(sample.table)
    else:
        x, offset = model.x[sample.positions], model.offset[sample.positions]
    _check_design(x, model.names)
    return sample, x, offset


def _check_design(x: Array, names: Sequence[str] | Array) -> None:
    if not np.isfinite(x).all():
        bad = np.array(names)[~np.isfinite(x).all(axis=0)]
        raise DataError(f"{listed(bad)} is not finite in some validation rows. Drop them.")
    if not (keep := independent_columns(x)).all():
        raise DataError(
            f"The validation sample cannot estimate {listed(np.array(names)[~keep])}: it is "
            "constant or collinear there. The sample must cover every covariate's range."
        )


def validation_problem(
    outcome: Outcome, external: Any, columns: Sequence[str], true: Sequence[str]
) -> Problem:
    """Match the naive equations' expectation, taken over the validation rows."""
    naive, model = outcome.naive, outcome.model
    assert isinstance(naive, MeanModelFit)
    sample, x, offset = read_sample(outcome, external, true)
    sample.check_typical(x, model.x, model.weights, model.names)
    if sample.positions is not None:
        response = [model.design.formula.response]
        sample.check_typical(
            naive._y[sample.positions, None], naive._y[:, None], model.weights, response
        )
    gold = {name: sample.table[label].array for name, label in zip(columns, true, strict=True)}
    true_x, _ = model.design_for(sample.table.assign(**gold))
    _check_design(true_x, model.names)
    family, shares, coef = naive._family, sample.weights / sample.weights.sum(), naive._coef
    fitted = Scoring(family, x, offset, shares, offset).at(coef)
    instruments = x * fitted.multiplier[:, None]
    # The naive fit's bread must be the observed one, since its mean model is wrong.
    basis, change = conditioned(model.x)
    main = Scoring(family, basis, naive._y, model.weights, model.offset).at(inverse(change) @ coef)
    naive_noise = outcome.units.noise(basis * main.row_scores[:, None]).map(
        inverse(main.observed_information())
    )

    def mean(beta: Array) -> Array:
        return family.link.mean(true_x @ beta + offset)

    def noise(beta: Array) -> Noise:
        rows = instruments * (fitted.mean - mean(beta))[:, None]
        slope = (x.T * shares * family.observed_weights(mean(beta), fitted.eta, fitted.mean)) @ (
            x @ change
        )
        return sample.noise(rows - np.outer(shares, rows.sum(axis=0))) + naive_noise.map(slope)

    def forward(beta: Array) -> pd.Series:
        scoring = Scoring(family, x, mean(beta), sample.weights, offset)
        return pd.Series(fit_coefficients(scoring, model.names, coef), model.names)

    problem = Problem(
        list(model.names),
        coef.copy(),
        lambda beta: (fitted.mean - mean(beta)) @ instruments,
        noise,
        forward,
    )
    if not has_shape(naive):
        return problem
    observed = shape_weights(naive, main.mean, np.ones(1)) * (naive._y - main.mean) ** 2
    main_shares = model.weights / model.weights.sum()

    def expected(theta: Array) -> Array:
        error = squared_error(fitted.mean, mean(theta[:-1]), mean(theta[:-1]) ** 2, theta[-1])
        return shape_weights(naive, fitted.mean, np.ones(1)) * error

    def shape_noise(theta: Array) -> Noise:
        here = outcome.units.noise((main_shares * (observed - main_shares @ observed))[:, None])
        return here + sample.noise((shares * (shares @ expected(theta) - expected(theta)))[:, None])

    return with_shape(
        problem, naive, lambda t: main_shares @ observed - shares @ expected(t), shape_noise
    )


def validation_calibration(outcome: Outcome, external: Any, true: Sequence[str]) -> Calibration:
    """A normal linear model of the true values, fitted in the validation sample."""
    model, strata = outcome.model, stratum_indicators(outcome)
    sample, x, offset = read_sample(outcome, external, true)
    everyone, weights = (
        np.column_stack([np.ones(len(model.x)), model.x, model.offset, *strata]),
        sample.weights,
    )
    if sample.positions is not None:
        rows, weights = everyone[sample.positions], row_weights(outcome)[sample.positions]
    elif strata:
        raise DataError(
            "A stratified Cox fit needs an internal validation sample; use true= alone."
        )
    else:
        rows = np.column_stack([np.ones(len(x)), x, offset])
    keep = independent_columns(everyone)
    _check_design(
        rows[:, keep],
        np.array(["(Intercept)", *model.names, "offset", *["strata"] * len(strata)])[keep],
    )
    rows, change = conditioned(rows[:, keep])
    gold = np.column_stack([floats(sample.table[name], f"Column {name!r}") for name in true])
    units = sample.noise(np.zeros((len(rows), 0))).units if external is not None else len(rows)
    fit = Regression(rows, gold, weights, sample.noise, units)
    return from_validation(fit, everyone[:, keep] @ change)

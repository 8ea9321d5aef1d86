"""Standardised means: a regression averaged over the true covariates, with one of them set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..core.arguments import as_list
from ..core.combining import ImputedFit
from ..core.estimate import Estimate
from ..core.noise import Noise
from ..corrections.measurement.transforms import Curved
from ..errors import ArgumentError, DataError, check_text, listed
from ..inference.fit import IndirectFit
from ..models.model_data import ModelData, doubt_inestimable
from ..numerics.dual import Number, chain, total, value_of
from ..stages.covariates import codes_among, columns_with, uses_of
from ..stages.inputs import Point, noise_through, slopes_of
from ..stages.normal_means import normal_mean
from ..stages.stack import Setting, StageStack, Truth
from .prediction import require_regression
from .standardised_survival import standardised_survival, timed_rows
from .survival import draws_behind, stack_behind

MOST_LEVELS = 12


def standardise(
    fit: Estimate,
    column: str,
    levels: Sequence[object] | None,
    times: ArrayLike | None,
    alpha: float,
) -> pd.DataFrame:
    """See :meth:`Estimate.standardise`."""
    timed = timed_rows(fit)
    model = timed or require_regression(fit, "standardise").model
    check_text("column", column)
    if not (stratifies := any(c.startswith("strata(") for c in model.variables_using(column))):
        uses_of(model, column)
    if levels is None:
        levels = list(pd.factorize(model.column(column), sort=True)[1])
        if len(levels) > MOST_LEVELS:
            raise ArgumentError(f"{column!r} has many values. Give those to compare as levels=.")
    levels, numeric = as_list(levels), model.column(column).dtype.kind in "fiub"
    if not levels or not all(map(_is_finite if numeric else np.isscalar, levels)):
        raise ArgumentError(f"levels must list values that {column!r} can take.")
    fitted = {level: _as_fitted(model, column, level) for level in levels}
    for level in fitted.values() if model.aliased and not stratifies else ():
        changed = model.frame | model.variables_at({column: level})
        doubt_inestimable(model.design, model.names, model.aliased, model.frame, changed)
    if timed is not None:
        return standardised_survival(fit, timed, column, fitted, times, alpha)
    if times is not None:
        raise ArgumentError("times= is for a Cox or parametric survival fit. Leave it out.")
    means, others = _means(fit, column, levels), range(1, len(levels))
    tables = {"mean": means.to_frame(alpha).set_axis(levels)}
    if others:
        tables["difference"] = (
            means.transform(lambda m: m[1:] - m[0]).to_frame(alpha).set_axis(levels[1:])
        )
    if others and (means.values > 0).all():
        logs = means.transform(lambda m: np.log(m[1:] / m[0])).to_frame(alpha).set_axis(levels[1:])
        tables["ratio"] = np.exp(logs[["estimate", "lower", "upper"]]).assign(
            se=logs.se * np.exp(logs.estimate)
        )
    return pd.concat(tables, names=["quantity", column])[["estimate", "se", "lower", "upper"]]


def _is_finite(value: object) -> bool:
    return isinstance(value, Real | np.bool_) and bool(np.isfinite(float(value)))


def _stack_for(fit: Estimate, column: str) -> StageStack:
    """Where the only faulty covariate or offset is the one being set, the records will do."""
    regression = require_regression(fit, "standardise")
    bridge: Any = getattr(fit.origin or fit, "bridge", None)
    true = getattr(bridge, "true", None)
    faulty = as_list(getattr(bridge, "column", true)) if true else []
    model, offset = regression.model, regression.model.source.offset
    twice = isinstance(getattr(fit.origin or fit, "naive", None), IndirectFit)
    if (
        faulty
        and not twice
        and not any(
            set(model.variables_using(name)) - {model.design.formula.response}
            or (offset is not None and name in offset.columns)
            for name in faulty
            if name != column
        )
    ):
        return StageStack(Setting(regression))
    if (stack := stack_behind(fit)) is None:
        raise ArgumentError(
            "This bridge does not give the distribution of the true covariates, so there is "
            "nothing to average over. Use predict, or bridges.Validated."
        )
    return stack


def _means(fit: Estimate, column: str, levels: list[object]) -> Estimate:
    if fit.imputations:
        return ImputedFit([_means(part, column, levels) for part in fit.imputations])
    if (drawn := draws_behind(fit)) is not None:
        return drawn.repeated(lambda own: _means(own, column, levels))
    stack = _stack_for(fit, column)
    setting, size = stack.setting, len(stack.coefficients.values)
    powers = np.array([*[1.0] * size, *(stage.power for stage in stack.spreads)])
    reported = fit.values[: len(powers)]
    point = stack.at(reported**powers)
    with np.errstate(all="ignore"):
        to_working = (
            np.eye(len(powers), len(fit.values))
            * np.nan_to_num(powers * reported ** (powers - 1))[:, None]
        )

    def parts(level: object, at: Point) -> tuple[Number, Number]:
        """Each row's weight, and that times its mean."""
        rows = setting.unbiased(at) if setting.weighted else [Truth(setting.weights)]
        stacks = [stack.given(row.levels) if setting.weighted else stack for row in rows]
        means = [
            total(t.chance * _mean_at(part, t, column, level, at) for t in part.truths(at))
            for part in stacks
        ]
        return total(row.chance for row in rows), total(
            r.chance * m for r, m in zip(rows, means, strict=True)
        )

    values, noises = [], []
    for level in (_as_fitted(setting.model, column, level) for level in levels):
        weight, weighted = parts(level, point.varying("inputs"))
        mass = np.sum(value_of(weight))
        values.append(np.sum(value_of(weighted)) / mass)
        terms = (weighted - values[-1] * weight) / mass
        slopes = slopes_of([(setting.ones, parts(level, point.varying("unknowns"))[1] / mass)])
        slope = np.hstack([slopes.get(u, np.zeros((1, len(u.values)))) for u in stack.unknowns])
        own = stack.regression.units.noise(value_of(terms)[:, None])
        inputs = noise_through(slopes_of([(setting.ones, terms)]), 1)
        noises.append(fit.noise.map(slope @ to_working) + own + inputs)
    return fit.derive(
        [f"level {k}" for k in range(len(levels))], np.array(values), Noise.join(noises)
    )


def _as_fitted(model: ModelData, column: str, level: object) -> object:
    recorded = model.frame.get(column)
    if not isinstance(recorded, pd.Categorical):
        return level
    (position,) = codes_among([level], list(recorded.categories))
    if position < 0:
        raise DataError(f"{level!r} is not a level of {column!r}: {listed(recorded.categories)}.")
    return recorded.categories[position]


def _mean_at(stack: StageStack, truth: Truth, column: str, level: object, at: Point) -> Number:
    """The true mean when the column is set. What goes with its natural value stays as it was."""
    variables = stack.setting.model.variables_using(column)
    changed = columns_with(stack.setting.model, variables)
    tied = {k: extra for k, extra in truth.terms.items() if k in changed}
    others = {name: shift for name, shift in truth.shifts.items() if name not in variables}
    if tied and others and len(others) < len(truth.shifts):
        raise ArgumentError(
            f"An omitted covariate tied to {column!r} cannot be averaged beside other errors."
        )
    if tied:
        unseen = replace(truth, terms=tied, designs=(), offset=0.0, variance=0.0)
        without = Point({stack.coefficients: 0 * stack.coefficients.values})
        offset, variance = stack.predictor(unseen, without)
        truth = truth.plus(offset - stack.regression.offset, variance)
    curved = [
        stage.column
        for stage in stack.stages
        if isinstance(stage, Curved) and set(stage.columns) & set(changed)
    ]
    if set(curved) - {column}:
        raise ArgumentError(f"{column!r} interacts with a transformed faulty column. Use predict.")
    fixed = replace(
        truth,
        levels={**{k: v for k, v in truth.levels.items() if k not in variables}, column: level},
        shifts=others,
        covariances={
            pair: c for pair, c in truth.covariances.items() if not set(pair) & set(variables)
        },
        designs=tuple(p for p in truth.designs if not set(p.columns) & set(changed)),
        terms={k: extra for k, extra in truth.terms.items() if k not in tied},
    )
    eta, variance = stack.predictor(fixed, at)
    spread = value_of(variance) if np.any(value_of(variance)) else None
    value, by_eta, by_variance = normal_mean(stack.regression.family.link, value_of(eta), spread)
    return chain(value, (by_eta, eta), (by_variance, variance))

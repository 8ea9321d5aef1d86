"""Drawing new responses from a fitted GLM."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from ...aliases import Variable
from ...errors import ArgumentError
from ...estimate import Array, Estimate
from ...formula.syntax import Node, parse
from ..model_data import ModelData
from .fit import GLMFit

# How many standard errors of evidence show that weights are not precisions.
EVIDENCE = 3.0
_OTHERWISE = "Pass simulate=, or use inb.bootstrap with kind='rows'."


def simulator_for(fit: Estimate) -> Callable[[Array, np.random.Generator], pd.DataFrame]:
    """``simulate(theta, rng)`` for a GLM's own model, with its covariates and dispersion.

    It gives a row for each person who was fitted, and leaves their weights as they are.
    """
    if not isinstance(fit, GLMFit) or fit.family.startswith("quasi") or fit.units.codes is not None:
        raise ArgumentError(
            "Only an unclustered GLM with a full distribution can simulate itself. Pass "
            "simulate=, a function of (theta, rng) that returns a data set."
        )
    model, family, dispersion = fit.model, fit.regression().family, fit.dispersion
    node = parse(model.design.formula.response)
    targets = node.args if node.function == "cbind" else (node,)
    labels = _labels(model)
    if labels is not None:
        targets = (Node("name", node.columns()[0]),)
    if any(target.kind != "name" for target in targets):
        raise ArgumentError("The response must be plain columns to be simulated. Pass simulate=.")
    counted = family.name in ("poisson", "negative.binomial") or family.theta is not None
    people, _ = model.sampling.expanded()
    x, offset, sizes = model.x[people], model.offset[people], _sizes(fit, counted)[people]
    trials, data = sizes.round().astype(int), model.source.people(model.rows).data

    def simulate(theta: Array, rng: np.random.Generator) -> pd.DataFrame:
        mean = family.link.mean(x @ theta[: len(model.names)] + offset)
        columns: list[Array]
        if family.binary:
            hits = (
                rng.random(len(mean)) < mean if (trials == 1).all() else rng.binomial(trials, mean)
            )
            columns = [hits, trials - hits] if len(targets) == 2 else [hits / trials]
        elif counted:
            shape = theta[-1] if len(theta) > len(model.names) else family.theta or np.inf
            columns = [rng.poisson(mean if np.isinf(shape) else rng.gamma(shape, mean / shape))]
        elif family.name == "Gamma":
            columns = [rng.gamma(sizes / dispersion, mean * dispersion / sizes)]
        elif family.name == "inverse.gaussian":
            columns = [rng.wald(mean, sizes / dispersion)]
        else:
            columns = [rng.normal(mean, np.sqrt(dispersion / sizes))]
        drawn = data.copy(deep=False)
        for target, values in zip(targets, columns, strict=True):
            drawn[target.text] = (
                values.astype(float) if labels is None else labels.take(1 * (values > 0))
            )
        return drawn

    return simulate


def _labels(model: ModelData) -> Variable:
    """Where the response recodes a column of two values, those for a failure and for an event."""
    node = parse(model.design.formula.response)
    if node.kind == "name" or len(node.columns()) != 1:
        return None
    recorded = model.column(node.columns()[0])
    if not isinstance(model.response, pd.Categorical) or recorded.nunique() != 2:
        return None
    return recorded.array.take(np.unique(model.response.codes, return_index=True)[1])


def _sizes(fit: GLMFit, counted: bool) -> Array:
    """What divides the variance of each row's response: its trials, or its precision."""
    model, regression = fit.model, fit.regression()
    weights, whole = model.sampling.person_weights, not (regression.y % 1).any()
    if regression.family.binary and np.ndim(model.response) == 2:
        return model.response.sum(axis=1)
    if (regression.family.binary or counted) and whole:
        # One 0/1 outcome or one count is what it is, however much its row weighs.
        return np.ones(len(weights))
    if counted or (regression.family.binary and not np.allclose(weights, weights.round())):
        raise ArgumentError(f"These prior weights do not define a distribution. {_OTHERWISE}")
    if not regression.family.binary and np.ptp(weights):
        _check_precisions(fit, weights)
    return weights


def _check_precisions(fit: GLMFit, weights: Array) -> None:
    """Under precision weights, Pearson residuals are as large in heavy rows as in light ones."""
    people = fit.model.counts
    sizes = np.abs(fit.residuals("pearson").to_numpy()) / np.sqrt(people)
    cov = np.cov(sizes, np.log(weights), fweights=people.astype(int))
    if abs(cov[0, 1]) * np.sqrt(people.sum()) > EVIDENCE * np.sqrt(cov[0, 0] * cov[1, 1]):
        raise ArgumentError(
            "The model would simulate each response with a variance inversely proportional to its "
            f"weight, and the residuals contradict that, as under sampling weights. {_OTHERWISE}"
        )

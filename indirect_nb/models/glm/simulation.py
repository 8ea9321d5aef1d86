"""Drawing new responses from a fitted GLM."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from ...errors import ArgumentError
from ...estimate import Array, Estimate
from ...formula.syntax import parse
from .fit import GLMFit


def simulator_for(fit: Estimate) -> Callable[[Array, np.random.Generator], pd.DataFrame]:
    """``simulate(theta, rng)`` for a GLM's own model, with its covariates and dispersion."""
    if not isinstance(fit, GLMFit) or fit.family.startswith("quasi") or fit.units.codes is not None:
        raise ArgumentError(
            "Only an unclustered GLM with a full distribution can simulate itself. Pass "
            "simulate=, a function of (theta, rng) that returns a data set."
        )
    model, family, dispersion = fit.model, fit.regression().family, fit.dispersion
    node = parse(model.design.formula.response)
    targets = node.args if node.function == "cbind" else (node,)
    weights = model.weights
    counted = family.name in ("poisson", "negative.binomial") or family.theta is not None
    if any(target.kind != "name" for target in targets):
        raise ArgumentError("The response must be plain columns to be simulated. Pass simulate=.")
    trials = np.asarray(model.response).sum(axis=1) if len(targets) == 2 else weights
    if fit.units.counts is not None:
        raise ArgumentError("A table of counts cannot simulate itself. Expand it to a row each.")
    if (counted and (weights != 1).any()) or (
        family.binary and not np.allclose(weights, trials.round())
    ):
        raise ArgumentError("These prior weights do not define a distribution. Pass simulate=.")
    data = model.source.data.iloc[model.rows]

    def simulate(theta: Array, rng: np.random.Generator) -> pd.DataFrame:
        mean = family.link.mean(model.x @ theta[: len(model.names)] + model.offset)
        columns: list[Array]
        if family.binary:
            single = (weights == 1).all()
            hits = (
                rng.random(len(mean)) < mean
                if single
                else rng.binomial(trials.round().astype(int), mean)
            )
            columns = [hits, trials - hits] if len(targets) == 2 else [hits / trials]
        elif counted:
            shape = theta[-1] if len(theta) > len(model.names) else family.theta or np.inf
            columns = [rng.poisson(mean if np.isinf(shape) else rng.gamma(shape, mean / shape))]
        elif family.name == "Gamma":
            columns = [rng.gamma(weights / dispersion, mean * dispersion / weights)]
        elif family.name == "inverse.gaussian":
            columns = [rng.wald(mean, weights / dispersion)]
        else:
            columns = [rng.normal(mean, np.sqrt(dispersion / weights))]
        drawn = data.copy(deep=False)
        for target, values in zip(targets, columns, strict=True):
            drawn[target.text] = values.astype(float)
        return drawn

    return simulate

"""An adjusted estimate beside maximum likelihood, and beside its own statistics."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..equations.data import units_for
from ..errors import ArgumentError, doubt, listed, records_doubts
from ..estimate import Array, Estimate, Noise
from ..estimate.arguments import numbers
from ..estimate.hypotheses import whitener, with_names
from ..estimate.noise import MAIN
from ..numerics.derivatives import delta_jacobian
from ..numerics.linear import inverse

if TYPE_CHECKING:
    from .fit import IndirectFit


@records_doubts
def one_step(fit: IndirectFit, score: Callable[..., Any], data: Any) -> Estimate:
    """See :meth:`IndirectFit.one_step`."""
    if fit.at_boundary:
        raise ArgumentError(
            f"{listed(fit.at_boundary)} is on a boundary, where the step is invalid."
        )
    size = len(fit._names)
    free = [k for k in fit._likelihood.free if k < size]

    def rows(theta: Array) -> Array:
        with np.errstate(all="ignore"):
            result = score(with_names(theta, fit._names), *([] if data is None else [data]))
        values = numbers(result, "The score")
        if values.size % size or (values.ndim == 2 and values.shape[1] != size):
            raise ArgumentError(f"The score needs a column for each of {listed(fit._names)}.")
        return values.reshape(-1, size)[:, free]

    def inverse_information(theta: Array) -> Array:
        slope = delta_jacobian(lambda point: rows(point).sum(axis=0), theta, fit._noise.cov)
        information = -(slope[:, free] + slope[:, free].T) / 2
        scale = np.sqrt(np.abs(np.diag(information))).clip(1e-150)
        if (
            not np.isfinite(slope).all()
            or np.linalg.eigvalsh(information / np.outer(scale, scale))[0] < 1e-12
        ):
            raise ArgumentError(
                "The observed information is not positive definite here. Check that the score is "
                "the gradient of the log-likelihood in the fit's own parameters."
            )
        return inverse(information)

    theta = fit._values.copy()
    theta[free] += inverse_information(theta) @ rows(theta).sum(axis=0)
    cov, scores = inverse_information(theta), rows(theta)
    if len(scores) == 1:
        noise = Noise.from_cov((cov + cov.T) / 2)
    else:
        units, block = units_for(data, None, len(scores)), fit._noise.blocks.get(MAIN)
        if block is not None and block.labels is not None and len(block.labels) == len(scores):
            labelled = isinstance(data, pd.DataFrame | pd.Series) and len(data) == len(scores)
            units = units if labelled else type(units)(block.labels, kind=block.kind)
        elif block is not None and block.kind == "cluster":
            raise ArgumentError("The fit is clustered, so the score needs a row for each cluster.")
        noise = units.noise(scores - scores.mean(axis=0)).map(cov)
    if (np.abs(theta - fit._values)[free] > 4 * fit.bse.to_numpy()[free]).any():
        doubt("The step is over four standard errors long: the score and the bridge disagree.")
    noise = noise.map(np.eye(size)[:, free])
    return Estimate._build(fit._names, theta, noise, "One-step efficient estimate", fit.nobs)


def compare_with_likelihood(fit: IndirectFit, score: Callable[..., Any], data: Any) -> pd.DataFrame:
    """See :meth:`IndirectFit.efficiency`."""
    best = one_step(fit, score, data)
    table = pd.DataFrame(
        {"se": fit.bse, "se_ml": best.bse, "efficiency": (best.bse / fit.bse) ** 2}
    )
    if best._noise.units and fit._noise.units:
        gap = fit._noise - best._noise
        table["se_gap"] = np.sqrt(np.diag(gap.cov))
    return table


def auxiliary_sensitivity(fit: IndirectFit, standardised: bool) -> pd.DataFrame:
    """The regression of the parameters' errors on the statistics' errors."""
    naive, size = fit.naive, len(fit._names)
    noise = naive._noise
    if fit._noise.only("statistic").blocks:
        # The statistic's covariance was simulated, so only the bridge knows its noise.
        noise = fit._likelihood.problem.noise(fit._theta).only("statistic")
    cov = Noise.join([fit._noise, noise]).cov
    white = whitener(noise.cov, naive._names, "The naive estimate's covariance")
    table = pd.DataFrame(cov[:size, size:] @ white.T @ white, fit._names, naive._names)
    return table.mul(np.sqrt(np.diag(noise.cov))).div(fit.bse, axis=0) if standardised else table

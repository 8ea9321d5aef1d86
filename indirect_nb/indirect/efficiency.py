"""An adjusted estimate beside maximum likelihood, and beside its own statistics."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..aliases import RowFunction
from ..errors import ArgumentError, listed
from ..estimate import Array, Estimate, Noise
from ..estimate.hypotheses import whitener, with_names
from ..estimate.recording import inherits_findings
from ..findings import warn
from ..numerics.arrays import numbers
from ..numerics.derivatives import delta_jacobian
from ..numerics.linear import inverse
from ..sampling import Sampling
from ..sampling.noise import MAIN


@inherits_findings
def one_step(fit: Estimate, free: list[int], score: RowFunction, data: object) -> Estimate:
    """See :meth:`IndirectFit.one_step`."""
    if fit.undefined:
        raise ArgumentError(
            f"{listed(sorted(fit.undefined))} is on a boundary, where the step is invalid."
        )
    size = len(fit.names)
    free = [k for k in free if k < size]

    def rows(theta: Array) -> Array:
        with np.errstate(all="ignore"):
            result = score(with_names(theta, fit.names), *([] if data is None else [data]))
        values = numbers(result, "The score")
        if values.size % size or (values.ndim == 2 and values.shape[1] != size):
            raise ArgumentError(f"The score needs a column for each of {listed(fit.names)}.")
        return values.reshape(-1, size)[:, free]

    def inverse_information(theta: Array) -> Array:
        slope = delta_jacobian(lambda point: rows(point).sum(axis=0), theta, fit.noise.cov)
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

    theta = fit.values.copy()
    theta[free] += inverse_information(theta) @ rows(theta).sum(axis=0)
    cov, scores = inverse_information(theta), rows(theta)
    if len(scores) == 1:
        noise = Noise.from_cov((cov + cov.T) / 2)
    else:
        units, block = Sampling.read(data, len(scores)).units, fit.noise.blocks.get(MAIN)
        if block is not None and block.labels is not None and len(block.labels) == len(scores):
            labelled = isinstance(data, pd.DataFrame | pd.Series) and len(data) == len(scores)
            units = units if labelled else type(units)(block.labels, kind=block.kind)
        elif block is not None and block.kind == "cluster":
            raise ArgumentError("The fit is clustered, so the score needs a row for each cluster.")
        noise = units.noise(scores - scores.mean(axis=0)).map(cov)
    if (np.abs(theta - fit.values)[free] > 4 * fit.bse.to_numpy()[free]).any():
        warn(
            "agreement",
            "The step is over four standard errors long: the score and the bridge disagree.",
            grave=True,
        )
    noise = noise.map(np.eye(size)[:, free])
    return Estimate.from_noise(
        fit.names, theta, noise, title="One-step efficient estimate", nobs=fit.nobs
    )


def compare_with_likelihood(fit: Estimate, best: Estimate) -> pd.DataFrame:
    """See :meth:`IndirectFit.efficiency`."""
    table = pd.DataFrame(
        {"se": fit.bse, "se_ml": best.bse, "efficiency": (best.bse / fit.bse) ** 2}
    )
    if best.noise.units and fit.noise.units:
        gap = fit.noise - best.noise
        table["se_gap"] = np.sqrt(np.diag(gap.cov))
    return table


def auxiliary_sensitivity(
    fit: Estimate, statistics: list[str], noise: Noise, standardised: bool
) -> pd.DataFrame:
    """The regression of the parameters' errors on the statistics' errors."""
    size = len(fit.names)
    cov = Noise.join([fit.noise, noise]).cov
    white = whitener(noise.cov, statistics, "The naive estimate's covariance")
    table = pd.DataFrame(cov[:size, size:] @ white.T @ white, fit.names, statistics)
    return table.mul(np.sqrt(np.diag(noise.cov))).div(fit.bse, axis=0) if standardised else table

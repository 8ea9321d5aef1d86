"""Generalised estimating equations for clustered and longitudinal data."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...aliases import Matrix, PerRow, Table
from ...errors import ArgumentError, check_choice, check_count
from ...estimate import Array
from ...estimate.arguments import covariance_for
from ...estimate.recording import records_findings
from ...numerics.arrays import numbers
from ..families import NEGATIVE_BINOMIAL, Family
from ..model_data import ModelData
from ..source import Source
from .fit import GEEFit, fit_gee
from .working_correlation import STRUCTURES, WorkingCorrelation


@records_findings
def gee(
    formula: str,
    data: Table,
    *,
    groups: PerRow,
    family: str = "gaussian",
    link: str | None = None,
    corr: str | Matrix = "independence",
    time: PerRow | None = None,
    weights: PerRow | None = None,
    offset: PerRow | None = None,
    lags: int | None = None,
    variance: str | Callable[[Array], Array] | None = None,
) -> GEEFit:
    """Fit a marginal model by generalised estimating equations.

    Solves ``sum over clusters D' V^-1 (y - mu) = 0`` (Liang and Zeger, 1986).

    Parameters
    ----------
    formula, data, family, link, weights, offset, variance
        As for :func:`~indirect_nb.glm` on the NumPy engine. A missing value drops its row, not
        its cluster. Weights divide the variance, as in geepack.
    groups : str or array_like
        The cluster of each row. Rows may be in any order.
    corr : str or array_like
        ``"independence"``, ``"exchangeable"``, ``"ar1"``, ``"m-dependent"``, ``"unstructured"``,
        or a fixed correlation matrix with a row for each distinct time.
    time : str or array_like, optional
        Each row's time, needed by all but the first two structures. Gaps are allowed.
    lags : int, optional
        The m of ``"m-dependent"``; 1 by default.

    Returns
    -------
    GEEFit

    Examples
    --------
    >>> fit = inb.gee("seizures ~ log(baseline) + progabide", inb.datasets.seizures(),
    ...               groups="id", family="poisson", corr="ar1", time="period")
    >>> fit.nobs
    59
    """
    chosen = Family.named(family, link, variance)
    if family == NEGATIVE_BINOMIAL:
        raise ArgumentError("gee does not estimate a negative binomial shape. Use 'poisson'.")
    if groups is None:
        raise ArgumentError("groups must name the cluster of each row.")
    correlation = _correlation(corr, lags)
    if correlation.needs_time and time is None:
        raise ArgumentError(
            f"The {correlation.name} correlation depends on order, and row order is never used. "
            "Pass time=, such as data.groupby(groups).cumcount() if the rows are in time order."
        )
    source = Source.read(data, weights=weights, offset=offset, cluster=groups, time=time)
    model = ModelData.from_formula(source.formula(formula), source)
    return fit_gee(model, chosen, correlation)


def _correlation(corr: object, lags: int | None) -> WorkingCorrelation:
    if lags is not None and not (isinstance(corr, str) and corr == "m-dependent"):
        raise ArgumentError("lags applies only to corr='m-dependent'.")
    if isinstance(corr, str):
        check_choice("working correlation", corr, STRUCTURES)
        if corr == "fixed":
            raise ArgumentError("For a fixed working correlation, pass the matrix as corr=.")
        check_count("lags", 1 if lags is None else lags, 1)
        return WorkingCorrelation(corr, lags or 1)
    matrix = np.atleast_2d(numbers(corr, "corr"))
    matrix = covariance_for([str(k) for k in range(len(matrix))], matrix, "corr")
    if not np.allclose(np.diag(matrix), 1):
        raise ArgumentError("A fixed working correlation must have ones on its diagonal.")
    return WorkingCorrelation("fixed", matrix=matrix)

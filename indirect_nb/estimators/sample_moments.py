"""Sample moments and simple functions of them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..aliases import Data, PerRow, Vector
from ..errors import ArgumentError, DataError, check_count, listed
from ..estimate import Array, Estimate
from ..estimate.arguments import as_list, named_vector
from ..estimate.recording import records_findings
from ..estimate.scale import Scale
from ..findings import warn
from ..numerics.counts import Count
from ..sampling.frames import numeric_table
from .curves import from_curve, mean_of, one_column

MEAN_COV = "Means and covariances"


def moments(
    data: Data, orders: int | Sequence[int] = (1, 2), *, cluster: PerRow | None = None
) -> Estimate:
    """Raw sample moments, ``mean(y**k)``, named ``m1``, ``m2`` and so on.

    Parameters
    ----------
    data : Series, DataFrame or array_like
        With several columns the names are ``column.m1``. Incomplete rows are dropped, with a
        warning, here and in every estimator of this module.
    orders : int or sequence of int
        The powers: ``2`` means the second moment alone.
    cluster : str or array_like, optional

    Examples
    --------
    >>> inb.moments(inb.datasets.rats().tumors, 2).params.to_dict()
    {'m2': 31.875}
    """
    for power in as_list(orders) or [None]:
        check_count("Each order", power, 1)
    powers = list(dict.fromkeys(as_list(orders)))

    def curve(table: pd.DataFrame, shares: Array) -> tuple[list[str], Array, Array]:
        prefixes = [f"{name}." for name in table] if table.shape[1] > 1 else [""]
        rows = np.column_stack([column**power for column in table.to_numpy().T for power in powers])
        names = [f"{prefix}m{power}" for prefix in prefixes for power in powers]
        return names, mean_of(rows, shares), rows - mean_of(rows, shares)

    return from_curve(curve, "Sample moments", data, cluster)


def mean_variance(y: Data, *, cluster: PerRow | None = None) -> Estimate:
    """The mean and the variance with divisor n: ``psi = (y - mean, (y - mean)**2 - variance)``.

    Examples
    --------
    >>> inb.estimators.mean_variance([1, 2, 3, 6]).params.tolist()
    [3.0, 3.5]
    """

    def curve(table: pd.DataFrame, shares: Array) -> tuple[list[str], Array, Array]:
        one_column(table)
        return ["mean", "variance"], *_mean_cov(table, shares)[1:]

    return from_curve(curve, "Mean and variance", y, cluster)


def mean_cov(data: Data, *, cluster: PerRow | None = None) -> Estimate:
    """Means and covariances (divisor n) of the complete rows: ``mean(a)``, ``cov(a, b)``.

    Examples
    --------
    >>> list(inb.estimators.mean_cov(inb.datasets.no2()).params.index)
    ['mean(no2)', 'mean(ill)', 'cov(no2, no2)', 'cov(no2, ill)', 'cov(ill, ill)']
    """
    return from_curve(_mean_cov, MEAN_COV, data, cluster)


def _mean_cov(table: pd.DataFrame, shares: Array) -> tuple[list[str], Array, Array]:
    mean, labels = mean_of(table.to_numpy(), shares), list(table.columns)
    centred = table.to_numpy() - mean
    first, second = np.triu_indices(len(mean))
    products = centred[:, first] * centred[:, second]
    names = [f"mean({name})" for name in labels]
    names += [f"cov({labels[j]}, {labels[k]})" for j, k in zip(first, second, strict=True)]
    cov = mean_of(products, shares)
    return names, np.append(mean, cov), np.column_stack([centred, products - cov])


def ratio(numerator: Data, denominator: Data, *, cluster: PerRow | None = None) -> Estimate:
    """The ratio of two means: ``psi = numerator - ratio * denominator``.

    Examples
    --------
    >>> throws = inb.datasets.free_throws()
    >>> inb.estimators.ratio(throws.made, throws.attempted).params.round(3).tolist()
    [0.456]
    """
    top, bottom = numeric_table(numerator, "numerator"), numeric_table(denominator, "denominator")
    if not top.index.equals(bottom.index):
        raise ArgumentError("The numerator and denominator need the same rows, labelled alike.")
    bottom.columns = [f"{name}." if name in top else name for name in bottom]

    def curve(table: pd.DataFrame, shares: Array) -> tuple[list[str], Array, Array]:
        y, x = one_column(table.iloc[:, :1]), one_column(table.iloc[:, 1:])
        if (bottom := mean_of(x, shares)) == 0:
            raise DataError("The denominator has mean zero, so there is no ratio.")
        value = mean_of(y, shares) / bottom
        return ["ratio"], np.array([value]), ((y - value * x) / bottom)[:, None]

    return from_curve(curve, "Ratio of means", pd.concat([top, bottom], axis=1), cluster)


@records_findings
def proportions(counts: Vector) -> Estimate:
    """Cell proportions of multinomial counts, with their (singular) covariance.

    Parameters
    ----------
    counts : dict or sequence

    Examples
    --------
    >>> inb.estimators.proportions({"a": 30, "b": 10}).params.tolist()
    [0.75, 0.25]
    """
    names, values = named_vector(counts, "counts", prefix="p")
    if (
        len(values) < 2
        or (values < 0).any()
        or (values != values.round()).any()
        or not values.any()
    ):
        raise DataError("counts must be two or more whole numbers, none negative, not all zero.")
    total = int(values.sum())
    shares = values / total
    cov = (np.diag(shares) - np.outer(shares, shares)) / total
    if (empty := values == 0).any():
        warn(
            "boundary",
            f"{listed(np.array(names)[empty])} has no counts, so its standard error of 0 means "
            f"nothing. {Count(0, total).describe_bound()}",
            "Report that bound.",
        )
    estimate = Estimate(dict(zip(names, shares, strict=True)), cov, total)
    return estimate.with_details(scale=Scale("identity"))

"""Moments, ratios and shares, and the Model of any statistic with a known influence curve."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..aliases import Data, PerRow, Table, Time, Vector
from ..core import frames
from ..core.arguments import as_list, named_vector
from ..core.estimate import Estimate
from ..core.frames import as_frame, in_pandas, numeric_table, per_row
from ..core.model import FunctionModel, Model
from ..core.row_values import report_dropped
from ..core.sampling import Sampling, SamplingOf
from ..core.scale import Scale
from ..core.small_samples import SmallSample
from ..core.summary import records_findings
from ..core.time_order import TimeOrder
from ..data.formula_values import as_factor, read_column, refuse_spellings
from ..errors import ArgumentError, DataError, check_count, check_text, listed
from ..findings import inform, warn
from ..numerics.binomial import Count
from ..numerics.linear import Array

# --------------------------------------------------------------------------------------------------
# Building an Estimate from a statistic of numeric columns and its influence curve.

# A complete table, and weights that sum to 1, to the statistic's names, values and influence rows.
Curve = Callable[[pd.DataFrame, Array], tuple[list[str], Array, Array]]


def one_column(table: pd.DataFrame) -> Array:
    """The values of a table that must have one column."""
    if table.shape[1] != 1:
        raise ArgumentError(f"Pass one column, not {table.shape[1]}.")
    return table.to_numpy()[:, 0]


def mean_of(values: Array, shares: Array) -> Array:
    """A weighted mean, which for equal weights is the plain one to the last digit."""
    return shares @ values if np.ptp(shares) else values.mean(axis=0)


def from_curve(
    curve: Curve,
    title: str,
    data: Data,
    cluster: PerRow | None,
    smooth: bool = True,
    time: Time = False,
) -> Estimate:
    """Drop incomplete rows, apply ``curve``, and remember how to repeat it."""
    data = in_pandas(data)
    roles = {"cluster": cluster, "time": time}
    for role, name in roles.items():
        if isinstance(name, str) and isinstance(data, pd.DataFrame):
            roles[role], data = per_row(data, name, role, data.index), data.drop(columns=name)
    table = numeric_table(data)
    return _applied(
        curve, title, table, Sampling.read(table, len(table), **roles), smooth, time is None
    )


@records_findings
def _applied(
    curve: Curve,
    title: str,
    table: pd.DataFrame,
    everyone: Sampling,
    smooth: bool,
    seeks_order: bool = False,
) -> Estimate:
    missing = {name: values.isna().to_numpy() for name, values in table.items()}
    kept = np.flatnonzero(report_dropped(missing, len(table), table))
    whole = len(kept) == len(table)
    used, sampling = (table, everyone) if whole else (table.iloc[kept], everyone.take(kept))
    if len(sampling.units) < 2:
        raise DataError("A standard error needs at least two independent units. Add data.")
    shares = sampling.row_weights()
    shares = shares / shares.sum()
    names, values, rows = curve(used, shares)
    _doubt_constant(used, len(sampling.units))
    if seeks_order and sampling.as_shown(used, rows) is not sampling:
        everyone = everyone.in_order(table, TimeOrder.read(table, len(table), True))
        sampling = everyone.take(kept)
    return Estimate.from_noise(
        names,
        values,
        sampling.units.noise(rows * shares[:, None]),
        title=title,
        sampling=sampling,
        small_sample=SmallSample.of_means(sampling),
        model=_CurveModel(curve, title, table, everyone, kept, smooth),
    )


class _CurveModel(Model):
    """The Model of such a statistic. It picks its columns out of a wider table."""

    def __init__(
        self,
        curve: Curve,
        title: str,
        table: pd.DataFrame,
        everyone: Sampling,
        rows: Array,
        smooth: bool,
    ) -> None:
        super().__init__(table, everyone, rows)
        self.curve, self.title, self.labels, self.smooth = curve, title, table.columns, smooth

    def _picked(self) -> pd.DataFrame:
        new = in_pandas(self.data)
        wider = isinstance(new, pd.DataFrame) and set(self.labels) <= set(new.columns)
        picked = numeric_table(new[list(self.labels)] if wider else new)
        if picked.shape[1] != len(self.labels):
            raise DataError(f"The new data needs the columns {list(self.labels)}.")
        return picked.set_axis(self.labels, axis=1)

    def fit(self) -> Estimate:
        """Apply the curve to the complete rows."""
        table = self._picked()
        everyone = self.sampling_for(table, len(table))
        return _applied(self.curve, self.title, table, everyone, self.smooth)

    def on(self, data: Any) -> Model:
        """The same, for other data."""
        other = self._moved(data, self.everyone.on)
        other.is_weighted = self.is_weighted
        return other

    @cached_property
    def is_weighted(self) -> bool:
        """If not, the values need no Sampling, and simulated data may come without clusters."""
        return bool(np.ptp(self.everyone.row_weights()))

    def values(self) -> Array:
        """The statistic alone."""
        if self.is_weighted:
            return self.fit().values
        data = self.data
        if isinstance(data, np.ndarray) and data.dtype == float and np.isfinite(data).all():
            # Simulated arrays come by the thousand, and need none of the checks of a user's table.
            fits = data.shape[1:] == (len(self.labels),) or (data.ndim == len(self.labels) == 1)
            kept = pd.DataFrame(data, columns=self.labels, copy=False) if fits else self._picked()
        else:
            kept = self._picked().dropna()
        return np.asarray(self.curve(kept, np.full(len(kept), 1 / len(kept)))[1])

    newton_step = values


def _doubt_constant(table: pd.DataFrame, units: int) -> None:
    for name, column in table.items():
        if (first := column.iloc[0]) in (0, 1) and (column == first).all():
            warn(
                "boundary",
                f"{name!r} is {first:g} in every row, so its standard error of 0 means nothing. "
                + Count(first * units, units).describe_bound(),
                "Report that bound.",
            )


# --------------------------------------------------------------------------------------------------
# Sample moments and simple functions of them.

MEAN_COV = "Means and covariances"


def moments(
    data: Data,
    orders: int | Sequence[int] = (1, 2),
    *,
    cluster: PerRow | None = None,
    time: Time = None,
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
    time : str, array_like or bool, optional
        As for :func:`m_estimate`.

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

    return from_curve(curve, "Sample moments", data, cluster, time=time)


def mean_variance(y: Data, *, cluster: PerRow | None = None, time: Time = None) -> Estimate:
    """The mean and the variance with divisor n: ``psi = (y - mean, (y - mean)**2 - variance)``.

    Examples
    --------
    >>> inb.estimators.mean_variance([1, 2, 3, 6]).params.tolist()
    [3.0, 3.5]
    """

    def curve(table: pd.DataFrame, shares: Array) -> tuple[list[str], Array, Array]:
        one_column(table)
        return ["mean", "variance"], *_mean_cov(table, shares)[1:]

    return from_curve(curve, "Mean and variance", y, cluster, time=time)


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


# --------------------------------------------------------------------------------------------------
# The share of each level of a column.

# A column with more levels than this is taken for a measurement or a label of rows.
MOST_LEVELS = 200


def shares(
    data: Table,
    column: str,
    *,
    weights: PerRow | None = None,
    cluster: PerRow | None = None,
    frequency: PerRow | None = None,
) -> Estimate:
    """The share of each level of a column: ``psi = (column == level) - share``.

    The intervals are Wilson's (1927), for the number of independent rows that the data are worth,
    so they stay within 0 and 1. :class:`~indirect_nb.bridges.Validated`,
    :class:`~indirect_nb.bridges.MissingValues` and :class:`~indirect_nb.bridges.Misclassification`
    correct the result, which keeps such intervals.

    Parameters
    ----------
    data : DataFrame
    column : str
        Text, codes or truth values. A categorical column has a share for every category.
    weights, cluster, frequency : str or array_like, optional
        As for :func:`~indirect_nb.glm`.

    Returns
    -------
    Estimate
        A parameter for each level, named by it.

    Examples
    --------
    >>> inb.estimators.shares(inb.datasets.politeness(), "gpt4o").params.round(3).to_dict()
    {'0': 0.265, '1': 0.735}
    """
    check_text("column", column)
    sampling = partial(Sampling.read, weights=weights, cluster=cluster, frequency=frequency)
    return _shares(data, sampling, column)


@records_findings
def _shares(data: object, sampling_of: SamplingOf, name: str) -> Estimate:
    table = as_frame(data)
    levels = _levels(frames.column(table, name), name)
    # Stored as a factor, the column keeps its levels in every refit.
    table[name], everyone = levels, sampling_of(table, len(table))
    missing = {name: levels.codes < 0} | everyone.missing
    rows = np.flatnonzero(report_dropped(missing, len(table), table, everyone.people))
    weights = everyone.take(rows).row_weights()
    rows, weights = rows[weights > 0], weights[weights > 0] / weights.sum()
    sampling, names = everyone.take(rows), list(levels.categories)
    if len(sampling.units) < 2:
        raise DataError("A standard error needs at least two independent units. Add data.")
    values = np.bincount(levels.codes[rows], weights, len(names))
    values = values / values.sum()
    if (empty := values == 0).any():
        inform(
            "boundary",
            f"No row has the level {listed(np.array(names)[empty])}, so its standard error of 0 "
            "means nothing.",
            "Report its interval.",
        )
    terms = (np.eye(len(names))[levels.codes[rows]] - values) * weights[:, None]
    return Estimate.from_noise(
        names,
        values,
        sampling.units.noise(terms),
        title=f"Shares of {name}",
        sampling=sampling,
        # Wilson's interval already allows for few independent rows.
        small_sample=None if sampling.clusters is None else SmallSample.of_means(sampling),
        scale=Scale("identity", shares=name),
        model=FunctionModel(partial(_shares, name=name), table, everyone, rows, [name]),
    )


def _levels(values: pd.Series, name: str) -> pd.Categorical:
    refuse_spellings(values, name)
    read = read_column(values, name)
    if np.ndim(read) > 1:
        raise DataError(f"{name!r} holds several values in each row. Give a column of levels.")
    if len((levels := as_factor(read)).categories) > MOST_LEVELS:
        raise DataError(
            f"{name!r} has more than {MOST_LEVELS} different values. Group them first, as with "
            "pandas.cut."
        )
    return levels

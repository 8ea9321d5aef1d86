"""Rows in time order: stated by the user, implied by a date index, or shown by the data."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ..errors import ArgumentError, DataError
from ..numerics.linear import Array, centre_within
from ..numerics.long_run import is_correlated
from .frames import count_rows, floats, in_pandas, per_row, row_labels
from .row_values import ENOUGH_COLUMNS, ENOUGH_ROWS

FEWEST_TIMES, FEW_RUNS = 20, 10
_DATES = (pd.DatetimeIndex, pd.PeriodIndex)


@dataclass(frozen=True, eq=False)
class TimeOrder:
    """Each row's time, and the ``column`` that gave it, if one did.

    A fit that takes the dependence out of its own scores says that they are not ``correlated``.
    """

    times: Array
    column: str | None = None
    correlated: bool = True

    @classmethod
    def read(cls, data: Any, rows: int, time: object) -> TimeOrder | None:
        """That of the last so many rows, since lags lose the first. None if there is no order."""
        count = count_rows(data) if _has_rows(data) else rows
        labels = row_labels(data, count)
        if time is False or (time is None and not has_dates(labels, FEWEST_TIMES)):
            return None
        if time is None or time is True:
            given = pd.Series(labels if has_dates(labels) else np.arange(count))
        else:
            given = per_row(data, time, "time", labels)
        times = _as_numbers(given)
        if rows < count and (np.diff(times) < 0).any():
            raise DataError(
                "The function drops rows, as lags do, but the data are not in time order. Sort "
                "them, with the earliest first."
            )
        return cls(times[count - rows :], time if isinstance(time, str) else None)

    def on(self, data: Any, rows: int) -> TimeOrder:
        """That of other data. A simulated series may come without its times."""
        table = in_pandas(data)
        named = isinstance(table, pd.DataFrame | Mapping) and self.column in table
        found = self.read(data, rows, self.column if named else True)
        assert found is not None
        return replace(self, times=found.times)

    def take(self, rows: Array) -> TimeOrder:
        """That of the rows at some positions."""
        return replace(self, times=self.times[rows])


def _has_rows(data: object) -> bool:
    with contextlib.suppress(TypeError, ValueError):
        return count_rows(data) > 0
    return False


def has_dates(labels: pd.Index, fewest: int = 1) -> bool:
    """Whether every row is labelled by a date, of which there are at least so many."""
    return isinstance(labels, _DATES) and not labels.hasnans and labels.nunique() >= fewest


def _as_numbers(times: pd.Series) -> Array:
    if gaps := int(times.isna().sum()):
        raise DataError(f"time is missing in {gaps} rows. Drop or date them.")
    kind = pd.api.types.infer_dtype(times)
    if kind in ("date", "datetime"):
        times = pd.to_datetime(times)
    if times.dtype.kind in "mM" or kind == "period":
        return times.array.view("i8").astype(float)
    if kind in ("string", "categorical", "mixed"):
        raise ArgumentError(
            "time holds text, whose order is unclear. Convert it with pandas.to_datetime."
        )
    return floats(times, "time")


def shows_order(data: Any, scores: Array) -> bool:
    """Whether some scores are plainly serially correlated, and not by the way rows were sorted."""
    scores = scores[:ENOUGH_ROWS]
    if not (is_correlated(scores) and is_correlated(_without_trend(scores))):
        return False
    try:
        table = in_pandas(data)
        table = pd.DataFrame(dict(enumerate(table)) if isinstance(table, tuple) else table)
    except (TypeError, ValueError):
        return True
    table = table.iloc[:ENOUGH_ROWS, :ENOUGH_COLUMNS].iloc[-len(scores) :]
    if len(table) < len(scores):
        return True
    starts = _starts_of_sorted_runs(table)
    if starts.mean() > 0.5:
        return False
    return not starts.any() or is_correlated(
        _beyond_rounding(centre_within(scores, starts.cumsum()), scores), only_positive=True
    )


def _without_trend(scores: Array) -> Array:
    """Rows sorted by something unseen, such as a total, follow a smooth curve in their rank."""
    curves = np.vander(scipy.special.ndtri((np.arange(len(scores)) + 0.5) / len(scores)), 4)
    return scores - curves @ np.linalg.lstsq(curves, scores, rcond=None)[0]


def _beyond_rounding(left: Array, whole: Array) -> Array:
    return left * (np.abs(left).max(axis=0) > 1e-9 * np.abs(whole).max(axis=0))


def _starts_of_sorted_runs(table: pd.DataFrame) -> Array:
    """Where a column by which the rows are sorted takes a new value. A clock is no such column."""
    steps, starts = [], np.zeros(len(table) - 1, dtype=bool)
    for _, values in table.items():
        if values.dtype.kind in "mM" and values.is_unique and values.is_monotonic_increasing:
            return np.zeros(len(table), dtype=bool)
        with contextlib.suppress(TypeError):
            numeric = values.dtype.kind in "biuf"
            steps.append(np.diff(floats(values, "") if numeric else pd.factorize(values)[0]))
    # Each pass finds the next key of a sort by several columns.
    while starts.mean() < 0.5:
        keys = [step for step in steps if _is_key(step[~starts])]
        if not keys:
            break
        starts |= np.any([(step > 0) | (step < 0) for step in keys], axis=0)
    return np.append(False, starts)


def _is_key(steps: Array) -> bool:
    steps = steps[~np.isnan(steps)]
    if not steps.any() or ((steps > 0).any() and (steps < 0).any()):
        # A table of counts that was expanded has a few long runs, in any order.
        return 0 < int(np.count_nonzero(steps)) <= min(FEW_RUNS, len(steps) / 10)
    # A clock ticks in every row, at a nearly even pace.
    sizes = np.abs(steps)
    return not (sizes.all() and np.mean(np.isclose(sizes, np.median(sizes), 0.15, 0)) > 0.6)

"""Survival curves of a Cox fit, naive or adjusted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ArgumentError, DataError
from ..estimate import Array, Estimate
from ..estimate.imputations import rubin_errors
from ..indirect.fit import IndirectFit
from ..models.cox.equations import strata_of
from ..numerics.arrays import numbers
from ..numerics.linear import inverse
from ..sampling.frames import as_frame
from ..stages.single_event import SingleEventProblem
from .prediction import require_regression
from .recurrent_events import MOST_TIMES, baseline_mean

_BAND = ("mean", "lower", "upper")


def survival(fit: Estimate, data: Any, times: Any, alpha: float) -> pd.DataFrame:
    """See :meth:`Estimate.survival`."""
    regression, table = require_regression(fit, "survival"), as_frame(data)
    if regression.risk_sets is None or not regression.is_single_event():
        raise ArgumentError(
            "survival needs a Cox fit of time to one event. For recurrent ones, use "
            "inb.baseline_mean."
        )
    curves = []
    for label, hazard in zip(table.index, _hazards(fit, table, times, alpha), strict=True):
        alive = np.exp(-hazard[["mean", "upper", "lower"]])
        alive.columns = ["survival", "lower", "upper"]
        curves.append(hazard.filter(["time", "stratum"]).join(alive).assign(row=label))
    result = pd.concat(curves, ignore_index=True)
    return result[["row", *result.columns[:-1]]]


def _hazards(fit: Estimate, table: pd.DataFrame, times: Any, alpha: float) -> list[pd.DataFrame]:
    """Each row's cumulative hazard, with its band."""
    if fit.imputations:
        if times is None:
            times = np.unique(_hazards(fit.imputations[0], table[:1], None, alpha)[0].time)
        parts = [_hazards(part, table, times, alpha) for part in fit.imputations]
        return [_pooled(fit, own, alpha) for own in zip(*parts, strict=True)]
    x, offset = require_regression(fit, "survival").model.design_for(table)
    if not np.isfinite(x).all():
        raise DataError("Every row needs all the covariates. Fill or drop the others.")
    found = []
    for row, shift in zip(x, offset, strict=True):
        if isinstance(fit, IndirectFit) and isinstance(fit.likelihood.problem, SingleEventProblem):
            hazard = _piecewise(fit, row, times, alpha)
        else:
            hazard = baseline_mean(fit, times, at=row, alpha=alpha)
        found.append(hazard.assign(**{name: hazard[name] * np.exp(shift) for name in _BAND}))
    return found


def _pooled(fit: Estimate, hazards: Sequence[pd.DataFrame], alpha: float) -> pd.DataFrame:
    """Rubin's rules for the logarithm of the imputations' cumulative hazards."""
    means, uppers = (np.array([own[name] for own in hazards]) for name in ("mean", "upper"))
    started = (means != 0).all(axis=0)
    logs, tops = (np.log(np.where(started, values, 1)) for values in (means, uppers))
    critical = np.array([[part.critical_value(alpha)] for part in fit.imputations])
    spread = np.exp(fit.critical_value(alpha) * rubin_errors(logs, (tops - logs) / critical))
    level = np.exp(logs.mean(axis=0)) * started
    return hazards[0].assign(mean=level, lower=level / spread, upper=level * spread)


def _piecewise(fit: IndirectFit, row: Array, times: Any, alpha: float) -> pd.DataFrame:
    """The cumulative hazard that ``single_event=True`` estimated, as ``baseline_mean`` gives it."""
    problem: Any = fit.likelihood.problem
    regression, sets = problem.regression, problem.regression.risk_sets
    model, theta, size, free = regression.model, fit.working, len(row), fit.likelihood.free
    cov, gain = np.zeros((len(theta),) * 2), inverse(problem.residual.jacobian(theta)[:, free])
    cov[np.ix_(free, free)] = problem.noise(theta).map(gain).cov
    centred, clock = (
        row - model.x.mean(axis=0),
        np.append(0, np.cumsum(sets.hazard(regression.fitted())[0])),
    )
    labels, tables = strata_of(model)[1], []
    for stratum in np.unique(sets.time_strata):
        slots = np.flatnonzero(sets.time_strata == stratum)
        grid = np.unique(
            np.quantile(sets.times[slots], np.linspace(0, 1, MOST_TIMES), method="nearest")
        )
        grid = grid if times is None else np.ravel(numbers(times, "times"))
        now = clock[slots[0] + np.searchsorted(sets.times[slots], grid, side="right")]
        slopes, within = np.zeros((len(grid), len(theta))), np.zeros(len(grid))
        for piece in problem.pieces:
            for k, (own, start, end) in enumerate(piece.knots):
                if own == stratum:
                    place, share = (
                        size + piece.positions[k],
                        ((now - start) / (end - start)).clip(0, 1),
                    )
                    whole = np.exp(theta[place]) * (end - start)
                    slopes[:, place] = whole * share
                    # Where a piece's events fall within it is random too.
                    within += (
                        whole**2
                        * share
                        * (1 - share)
                        / ((piece.events * model.counts) @ piece.members[:, k])
                    )
        level = slopes.sum(axis=1)
        slopes[:, :size] = np.outer(level, centred)
        error = np.sqrt(((slopes @ cov) * slopes).sum(axis=1) + within)
        spread = np.exp(fit.critical_value(alpha) * error / np.where(level > 0, level, np.inf))
        table = pd.DataFrame({"mean": level, "lower": level / spread, "upper": level * spread})
        table *= np.exp(centred @ theta[:size] - model.offset.mean())
        table.loc[grid > model.response[sets.strata == stratum, -2].max()] = np.nan
        table.insert(0, "time", grid)
        tables.append(table.assign(stratum=labels[stratum]) if len(labels) > 1 else table)
    return pd.concat(tables, ignore_index=True)

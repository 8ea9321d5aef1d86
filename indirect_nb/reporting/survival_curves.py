"""Survival curves of a Cox fit, naive or adjusted."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..aliases import Table
from ..errors import ArgumentError, DataError
from ..estimate import Array, Estimate
from ..estimate.imputations import rubin_errors
from ..indirect.fit import IndirectFit
from ..indirect.problem import Differentiable
from ..numerics.linear import inverse
from ..sampling.frames import as_frame
from ..stages.single_event import SingleEventProblem
from .prediction import require_regression
from .recurrent_events import banded_curves, baseline_mean

_BAND = ("mean", "lower", "upper")


def survival(fit: Estimate, data: Table, times: ArrayLike | None, alpha: float) -> pd.DataFrame:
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


def _hazards(
    fit: Estimate, table: pd.DataFrame, times: ArrayLike | None, alpha: float
) -> list[pd.DataFrame]:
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


def _piecewise(fit: IndirectFit, row: Array, times: ArrayLike | None, alpha: float) -> pd.DataFrame:
    """The cumulative hazard of the bridge for a single event, as ``baseline_mean`` gives it.

    It is ``sum exp(log slope) * (naive hazard passed within the piece)`` over the pieces.
    """
    problem, theta, free = fit.likelihood.problem, fit.working, fit.likelihood.free
    assert isinstance(problem, SingleEventProblem) and isinstance(problem.residual, Differentiable)
    model, sets, size = problem.regression.model, problem.regression.risk_sets, len(row)
    assert sets is not None
    # The fit itself hides the covariance of the log slopes.
    cov, gain = np.zeros((len(theta),) * 2), inverse(problem.residual.jacobian(theta)[:, free])
    cov[np.ix_(free, free)] = problem.noise(theta).map(gain).cov
    centred = row - model.x.mean(axis=0)
    naive_hazard = np.append(0, np.cumsum(sets.hazard(problem.regression.fitted())[0]))

    def curve(stratum: int, _: int, ends: Array) -> tuple[Array, Array]:
        gradient, within = np.zeros((len(ends), len(theta))), np.zeros(len(ends))
        for piece in problem.pieces:
            for k, (own, start, end) in enumerate(piece.knots):
                if own == stratum:
                    place = size + piece.positions[k]
                    # None of a later piece has passed, and all of an earlier one.
                    passed = ((naive_hazard[ends] - start) / (end - start)).clip(0, 1)
                    whole = np.exp(theta[place]) * (end - start)
                    gradient[:, place] = whole * passed
                    # The share of a piece's events that has happened by then is binomial.
                    events = (piece.events * model.counts) @ piece.members[:, k]
                    within += whole**2 * passed * (1 - passed) / events
        level = gradient.sum(axis=1)
        gradient[:, :size] = np.outer(level, centred)
        return level, np.sqrt(((gradient @ cov) * gradient).sum(axis=1) + within)

    relative_risk = np.exp(centred @ theta[:size] - model.offset.mean())
    return banded_curves(model, sets, times, curve, relative_risk, fit.critical_value(alpha))

"""Baseline rates of recurrent-event models, naive or adjusted (Turnbull and Jiang, section 3)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import ArgumentError
from ..estimate import Array, Estimate, Noise
from ..estimate.arguments import numbers, vector_for
from ..estimate.core import check_estimate
from ..indirect.fit import IndirectFit
from ..models.cox_fit import CoxFit, strata_of
from ..models.regression import MeanModelFit
from ..numerics.derivatives import delta_jacobian
from .true_mean import CoxOutcome, Law, has_shape

MOST_TIMES = 100


def frailty_and_rate(fit: Estimate) -> Estimate:
    """Restate a negative binomial fit of event counts as a rate model with a gamma frailty.

    Parameters
    ----------
    fit : Estimate
        A fit with the log link and ``offset(log(follow_up))``, naive or adjusted.

    Returns
    -------
    Estimate
        The slopes, ``baseline_rate`` (at covariates of zero) and ``frailty_variance``.

    Examples
    --------
    >>> fit = inb.glm("tumors ~ treated", inb.datasets.rats(), "negative.binomial")
    >>> inb.frailty_and_rate(fit).params.round(3).to_dict()
    {'treated': -0.823, 'baseline_rate': 6.04, 'frailty_variance': 0.266}
    """
    check_estimate(fit, "fit")
    naive = getattr(fit, "naive", fit)
    if not (has_shape(naive) and isinstance(naive, MeanModelFit) and naive.link == "log"):
        raise ArgumentError("frailty_and_rate needs a negative.binomial fit with the log link.")
    if fit._names[0] != "(Intercept)":
        raise ArgumentError("The baseline rate is the intercept's exponential; fit with one.")
    names = [*fit._names[1:-1], "baseline_rate", "frailty_variance"]
    return fit.transform(lambda theta: [*theta[1:-1], np.exp(theta[0]), 1 / theta[-1]], names)


def baseline_mean(
    fit: Estimate, times: Any = None, *, at: Any = None, alpha: float = 0.05
) -> pd.DataFrame:
    """The expected number of events by each time, with a pointwise band.

    For an adjusted fit this is the true baseline, and the band allows for the coefficients and
    for the bridge's inputs. It is formed on the log scale and is valid under any frailty.

    Parameters
    ----------
    fit : Estimate
        A Cox fit, naive or adjusted by a catalogue bridge.
    times : array_like, optional
        By default up to 100 of the event times.
    at : dict or sequence, optional
        The value of each design column; by default zero. The offset is zero.
    alpha : float

    Returns
    -------
    DataFrame
        ``time``, ``mean``, ``se``, ``lower`` and ``upper``, and ``stratum`` if there are strata.

    Examples
    --------
    >>> trial = inb.datasets.synthetic_trial()
    >>> fit = inb.coxph("Surv(start, stop, event) ~ treated + selenium", trial, cluster="id")
    >>> inb.baseline_mean(fit, [1000, 2000]).columns.tolist()
    ['time', 'mean', 'se', 'lower', 'upper']
    """
    outcome, law = _rates_of(fit)
    sets, model, beta = outcome.risk_sets, outcome.model, fit._values
    point = 0 * beta if at is None else vector_for(model.names, at, "at")
    risk = law.mean(beta)
    sums = outcome.sums(risk)
    scale = np.exp((point - outcome.centre) @ beta - model.offset.mean())
    labels, tables = strata_of(model)[1], []
    for stratum in np.unique(sets.time_strata):
        slots = np.flatnonzero(sets.time_strata == stratum)
        seen = sets.times[slots]
        grid = np.unique(np.quantile(seen, np.linspace(0, 1, MOST_TIMES), method="nearest"))
        grid = grid if times is None else np.ravel(numbers(times, "times"))
        ends = slots[0] + np.searchsorted(seen, grid, side="right")
        level = np.append(0, np.cumsum(sums.hazard[slots]))[ends - slots[0]]
        # How much each row's risk lowers the estimate at each time.
        burden = np.append(0, np.cumsum(sums.hazard / sums.at_risk))
        first, last = (np.clip(edge[:, None], slots[0], ends) for edge in (sets.first, sets.last))
        pull = (burden[last] - burden[first]) * model.weights[:, None]
        rows = -pull * risk[:, None]
        counted = (sets.slot[:, None] >= slots[0]) & (sets.slot[:, None] < ends)
        jump = (sums.hazard / sets.counts)[sets.slot] * model.weights[sets.events] / sets.share
        rows[sets.events] += counted * jump[:, None]
        slope = np.outer(level, point - outcome.centre) - _slope(law, fit, pull)
        noise = outcome.units.noise(rows) + fit._noise.map(slope)
        noise -= law.input_noise(beta, pull)
        error = np.sqrt(np.diag(noise.cov))
        spread = np.exp(fit._critical(alpha) * error / np.where(level > 0, level, np.inf))
        columns = {"mean": level, "se": error, "lower": level / spread, "upper": level * spread}
        table = pd.DataFrame(columns) * scale
        table.loc[grid > model.response[sets.strata == stratum, -2].max()] = np.nan
        table.insert(0, "time", grid)
        tables.append(table.assign(stratum=labels[stratum]) if len(labels) > 1 else table)
    return pd.concat(tables, ignore_index=True)


def _slope(law: Law, fit: Estimate, pull: Array) -> Array:
    return delta_jacobian(lambda beta: law.mean(beta) @ pull, fit._values, fit._noise.cov)


def _rates_of(fit: Estimate) -> tuple[CoxOutcome, Law]:
    if isinstance(fit, CoxFit):
        outcome, x = CoxOutcome(fit), fit._model.x
        return outcome, Law(
            lambda beta, *_: np.exp(outcome.predictor(x, beta)), np.empty(0), Noise.none(0)
        )
    detail = fit._likelihood.problem.detail if isinstance(fit, IndirectFit) else None
    if not (detail and isinstance(detail[0], CoxOutcome)):
        raise ArgumentError(
            "baseline_mean needs a Cox fit, naive or adjusted by a catalogue bridge without "
            "single_event=True."
        )
    return detail

"""Baseline rates and survival curves of a Cox fit, naive or corrected."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..aliases import Table, Vector
from ..core.arguments import vector_for
from ..core.combining import rubin_errors
from ..core.estimate import Estimate, check_estimate
from ..core.frames import as_frame
from ..core.summary import inherits_findings
from ..errors import ArgumentError, DataError
from ..findings import collect_findings
from ..inference.bridge import Differentiable
from ..inference.fit import IndirectFit
from ..latent.route import GeneralProblem
from ..models.cox_equations import strata_of
from ..models.model_data import ModelData
from ..models.regression import offered_regression
from ..models.risk_sets import RiskSets
from ..numerics.linear import Array, inverse, numbers
from ..stages.inputs import noise_through, slopes_of
from ..stages.single_event import SingleEventProblem
from ..stages.stack import Setting, StageStack
from .prediction import require_regression

# --------------------------------------------------------------------------------------------------
# Baseline rates of recurrent-event models, naive or adjusted (Turnbull and Jiang, section 3).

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
    naive = offered_regression(getattr(fit, "naive", fit))
    if naive is None or naive.shape is None or naive.family.link.name != "log":
        raise ArgumentError("frailty_and_rate needs a negative.binomial fit with the log link.")
    if list(fit.terms.get("(Intercept)", ())) != fit.names[:1]:
        raise ArgumentError("The baseline rate is the intercept's exponential; fit with one.")
    names = [*fit.names[1:-1], "baseline_rate", "frailty_variance"]
    return fit.transform(lambda theta: [*theta[1:-1], np.exp(theta[0]), 1 / theta[-1]], names)


@inherits_findings
def baseline_mean(
    fit: Estimate, times: ArrayLike | None = None, *, at: Vector | None = None, alpha: float = 0.05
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
    stack = stack_behind(fit)
    if stack is None or (sets := stack.regression.risk_sets) is None:
        raise ArgumentError(
            "This estimate does not say what the true baseline is. baseline_mean needs one Cox "
            "fit, naive or corrected by a catalogue bridge. For an imputed fit, or a bridge for a "
            "single event, use the fit's survival method."
        )
    model, beta, estimate = stack.regression.model, fit.values, stack.at(fit.values)
    # The fit's risks are those of centred covariates and offsets.
    row = (0 * beta if at is None else vector_for(model.names, at, "at")) - model.x.mean(axis=0)
    risk = stack.mean(estimate)
    by_beta, by_inputs = (stack.mean(estimate.varying(kind)) for kind in ("unknowns", "inputs"))

    def curve(_: int, first: int, ends: Array) -> tuple[Array, Array]:
        slots = np.arange(len(sets.times))[:, None]
        passed = (slots >= first) & (slots < ends)
        level, influence, pull = breslow(sets, model.weights, risk, passed)
        slope = np.outer(level, row) - slopes_of([(pull, by_beta)])[stack.coefficients]
        # It moves with the events, with the coefficients, and with the bridge's inputs.
        noise = stack.regression.units.noise(influence) + fit.noise.map(slope)
        noise -= noise_through(slopes_of([(pull, by_inputs)]), len(ends))
        return level, np.sqrt(np.diag(noise.cov))

    relative_risk = np.exp(row @ beta - model.offset.mean())
    return banded_curves(model, sets, times, curve, relative_risk, fit.critical_value(alpha))


def breslow(
    sets: RiskSets, weights: Array, risk: Array, loads: Array
) -> tuple[Array, Array, Array]:
    """Sums of Breslow's (1972) steps, ``events / (risk of those at risk)``, with these ``loads``.

    Also each row's influence on them, ``integral (dN - risk dHazard) / (risk of those at risk)``
    (Lin, Wei, Yang and Ying, 2000), and how far a unit of the row's risk lowers them.
    """
    hazard, at_risk, _ = sets.hazard(risk)
    running = np.pad(np.cumsum(loads * (hazard / at_risk)[:, None], axis=0), ((1, 0), (0, 0)))
    # A row counts only while it is at risk.
    pull = (running[sets.last] - running[sets.first]) * weights[:, None]
    influence = -pull * risk[:, None]
    jump = (hazard / sets.counts)[sets.slot] * weights[sets.events] / sets.share
    influence[sets.events] += loads[sets.slot] * jump[:, None]
    return hazard @ loads, influence, pull


def banded_curves(
    model: ModelData,
    sets: RiskSets,
    times: ArrayLike | None,
    curve: Callable[[int, int, Array], tuple[Array, Array]],
    relative_risk: float,
    critical: float,
) -> pd.DataFrame:
    """Each stratum's cumulative hazard, with the band ``mean * exp(+-critical * se / mean)``.

    ``curve`` takes a stratum, its first slot and the slot that ends each time, and gives the
    baseline and its standard error.
    """
    labels, tables = strata_of(model)[1], []
    for stratum in np.unique(sets.time_strata):
        slots = np.flatnonzero(sets.time_strata == stratum)
        seen = sets.times[slots]
        grid = np.unique(np.quantile(seen, np.linspace(0, 1, MOST_TIMES), method="nearest"))
        grid = grid if times is None else np.ravel(numbers(times, "times"))
        level, error = curve(stratum, slots[0], slots[0] + np.searchsorted(seen, grid, "right"))
        # Before the first event the band has no width.
        spread = np.exp(critical * error / np.where(level > 0, level, np.inf))
        columns = {"mean": level, "se": error, "lower": level / spread, "upper": level * spread}
        table = pd.DataFrame(columns) * relative_risk
        # Nothing is known beyond the last follow-up.
        table.loc[grid > model.response[sets.strata == stratum, -2].max()] = np.nan
        table.insert(0, "time", grid)
        tables.append(table.assign(stratum=labels[stratum]) if len(labels) > 1 else table)
    return pd.concat(tables, ignore_index=True)


def draws_behind(fit: Estimate) -> GeneralProblem | None:
    """The problem of a correction that drew true values, to which any function can be repeated."""
    fit = fit.origin or fit
    problem = fit.likelihood.problem if isinstance(fit, IndirectFit) else None
    return problem if isinstance(problem, GeneralProblem) and problem.drawn else None


def stack_behind(fit: Estimate) -> StageStack | None:
    """The stages of a naive regression, or those that its bridge supplies."""
    if isinstance(fit, IndirectFit):
        return getattr(fit.likelihood.problem, "stack", None)
    if not isinstance(fit, Estimate):
        return None
    if fit.origin is not None:
        return stack_behind(fit.origin)
    regression = offered_regression(fit)
    return None if regression is None else StageStack(Setting(regression))


# --------------------------------------------------------------------------------------------------
# Survival curves of a Cox fit, naive or adjusted.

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
    if (drawn := draws_behind(fit)) is not None:
        assert drawn.draws is not None
        with collect_findings():
            first = _hazards(drawn.fitter(drawn.draws.completed()), table, times, alpha)
        times = np.unique(first[0].time)
        logs = drawn.repeated(lambda own: _log_hazards(own, table, times, alpha)).to_frame(alpha)
        bands = np.split(np.exp(logs[["estimate", "lower", "upper"]].to_numpy()), len(first))
        pairs = zip(first, bands, strict=True)
        return [
            own.assign(**dict(zip(_BAND, band.T * (own["mean"] > 0).to_numpy(), strict=True)))
            for own, band in pairs
        ]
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


def _log_hazards(fit: Estimate, table: pd.DataFrame, times: ArrayLike, alpha: float) -> Estimate:
    """Their logarithms end to end, each with its own variance. That of 0 is taken as 0."""
    hazards = pd.concat(_hazards(fit, table, times, alpha))
    logs, tops = np.log(hazards[["mean", "upper"]].where(hazards["mean"] > 0, 1).to_numpy().T)
    return Estimate(logs, np.diag(((tops - logs) / fit.critical_value(alpha)) ** 2))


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

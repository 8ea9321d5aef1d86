"""The exact measurement-error bridge for time to a single event.

Those still at risk are a selected group, so the hazard given the measured covariates is not
proportional. Its integral is ``A_i(t) = -log E exp(-Lambda(t) exp(eta_i))`` over the normal true
predictor, and ``events - A_i`` is a martingale. ``Lambda`` is taken as piecewise linear in the
naive cumulative hazard, and its slopes are estimated alongside the coefficients.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..errors import ArgumentError, DataError
from ..estimate import Array, Noise
from ..indirect.problem import Problem
from ..numerics.quadrature import normal_nodes
from ..numerics.solver import solve
from .normal_law import NormalLaw
from .true_mean import CoxOutcome

MOST_PIECES, EVENTS_PER_PIECE, MOST_STRATA = 8, 25, 30
# Rows integrated at a time, to stay in the cache.
BLOCK = 500


def _pieces(outcome: CoxOutcome) -> tuple[Array, Array, Array]:
    """For each row and piece of its stratum: the piece's number, the exposure, and any event."""
    sets = outcome.risk_sets
    risk = np.exp(outcome.predictor(outcome.model.x, outcome.naive._coef))
    hazard = outcome.sums(risk).hazard
    clock = np.append(0, np.cumsum(hazard))
    stop = clock[sets.last]
    stop[sets.events] -= (hazard * np.bincount(sets.slot, sets.removed) / sets.counts)[sets.slot]
    shape = (len(stop), MOST_PIECES)
    numbers, exposure, events, used = (
        np.zeros(shape, dtype=int),
        np.zeros(shape),
        np.zeros(shape),
        0,
    )
    if len(strata := np.unique(sets.time_strata)) > MOST_STRATA:
        raise DataError(f"single_event=True handles at most {MOST_STRATA} strata.")
    for stratum in strata:
        slots, rows = np.flatnonzero(sets.time_strata == stratum), sets.strata == stratum
        seen = np.cumsum(sets.counts[slots])
        count = int(np.clip(seen[-1] // EVENTS_PER_PIECE, 1, MOST_PIECES))
        ends = (
            np.unique(slots[np.searchsorted(seen, seen[-1] * np.arange(1, count + 1) // count)]) + 1
        )
        knots = clock[np.append(slots[0], ends)]
        exposure[rows, : len(ends)] = (stop[rows, None] - knots[:-1]).clip(0, np.diff(knots))
        numbers[rows, : len(ends)] = used + np.arange(len(ends))
        mine = rows[sets.events]
        events[sets.events[mine], np.searchsorted(ends, sets.slot[mine], side="right")] = 1
        used += len(ends)
    return numbers, exposure, events


def single_event_problem(outcome: CoxOutcome, law: NormalLaw, start: Array) -> Problem:
    """See the module's description."""
    if outcome.risk_sets.counting:
        raise ArgumentError("single_event=True needs Surv(time, event) data, followed from time 0.")
    numbers, exposure, events = _pieces(outcome)
    names, weights = outcome.model.names, outcome.model.weights
    size, pieces = len(names), numbers.max() + 1
    reached = exposure > 0

    def expected(logs: Array, mean: Array, variance: Array) -> Array:
        """Each row's marginal cumulative hazard within each piece."""
        sd, slopes = np.broadcast_to(np.sqrt(variance), mean.shape), np.exp(logs)
        (nodes, shares), result = normal_nodes(float(sd.max())), np.zeros(exposure.shape)
        for low in range(0, len(mean), BLOCK):
            part = slice(low, low + BLOCK)
            seen, total = reached[part], result[part]
            load = np.cumsum(exposure[part] * slopes[numbers[part]], axis=1)[seen]
            risks = np.exp(mean[part, None] + sd[part, None] * nodes)[np.nonzero(seen)[0]]
            total[seen] = -np.log(np.maximum(np.exp(-load[:, None] * risks) @ shares, 1e-300))
            total[:] = np.diff(total, axis=1, prepend=0) * seen
        return result

    def rows(excess: Array) -> Array:
        by_piece = np.zeros((len(excess), pieces))
        np.add.at(by_piece, (np.arange(len(excess))[:, None], numbers), excess)
        return (
            np.column_stack([outcome.instruments * excess.sum(axis=1)[:, None], by_piece])
            * weights[:, None]
        )

    def total(excess: Array) -> Array:
        excess = excess * weights[:, None]
        return np.append(
            excess.sum(axis=1) @ outcome.instruments, np.bincount(numbers.ravel(), excess.ravel())
        )

    def residual(theta: Array) -> Array:
        return total(events - expected(theta[size:], *law.predictor(theta[:size])))

    def noise(theta: Array) -> Noise:
        beta, logs, step = theta[:size], theta[size:], 1e-6
        mean, variance = law.predictor(beta)
        centre, one, zero = expected(logs, mean, variance), np.ones(len(mean)), np.zeros(len(mean))
        by_mean = rows((centre - expected(logs, mean + step, variance)) / step)
        by_variance = rows((centre - expected(logs, mean, variance + step)) / step)
        inputs = law.predictor_noise(beta, by_mean, one, zero) + law.predictor_noise(
            beta, by_variance, zero, one
        )
        return outcome.units.noise(rows(events - centre)) + inputs

    def forward(theta: Array) -> pd.Series:
        predictor = law.predictor(theta[:size])
        logs = (
            solve(
                lambda v: total(events - expected(v, *predictor))[size:],
                theta[size:],
                lambda _: rough[size:, size:],
            )
            .check(labels[size:], "The baseline")
            .x
        )
        counts = expected(logs, *predictor)

        def gap(point: Array) -> Array:
            risk = np.exp(outcome.predictor(outcome.model.x, point[:size]))
            return total(counts - exposure * np.exp(point[size:])[numbers] * risk[:, None])

        found = solve(gap, np.append(outcome.naive._coef, np.zeros(pieces)), lambda _: rough)
        return pd.Series(found.check(labels, "The Cox score").x[:size], names)

    labels = [*names, *(f"(baseline {k})" for k in range(pieces))]
    rough = outcome.units.noise(rows(events)).cov
    return Problem(
        labels,
        np.append(start, np.zeros(pieces)),
        residual,
        noise,
        forward,
        hidden=pieces,
        rough_cov=rough,
    )

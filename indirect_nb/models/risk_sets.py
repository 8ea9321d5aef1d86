"""Sums over the risk sets of a Cox model, by cumulative sums in O(n log n)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import DataError
from ..estimate import Array

NEAR_TIE = float(np.sqrt(np.finfo(float).eps))


def _bin(index: Array, values: Array, size: int) -> Array:
    return np.array([np.bincount(index, column, size) for column in values.T]).T


def _running(values: Array) -> Array:
    return np.vstack([np.zeros(values.shape[1]), np.cumsum(values, axis=0)])


@dataclass
class RiskSums:
    """The pieces of the partial-likelihood score, for given covariates and risks.

    Attributes
    ----------
    observed, expected : array
        Each row's weighted ``covariates - risk-set mean``, summed over its events and over its
        expected events. Their difference is the score residual.
    hazard, mean_hazard : array
        At each event time, the baseline increment, and that times the risk-set mean.
    at_risk : array
        The total risk at each event time.
    """

    observed: Array
    expected: Array
    hazard: Array
    mean_hazard: Array
    at_risk: Array
    log_likelihood: float


class RiskSets:
    """Which event times each row is at risk for.

    Event times are numbered by stratum and then time, so a row is at risk for a run of them,
    from ``first`` up to but excluding ``last``.
    """

    def __init__(
        self, surv: Array, strata: Array, weights: Array, ties: str, merge_near_ties: bool
    ) -> None:
        times, ranks = np.unique(surv[:, :-1], return_inverse=True)
        ranks = ranks.reshape(len(surv), -1)
        if merge_near_ties:
            distinct = np.append(True, np.diff(times) > NEAR_TIE * max(1.0, np.abs(times).mean()))
            times, ranks = times[distinct], (np.cumsum(distinct) - 1)[ranks]
        self.counting = surv.shape[1] == 3
        if self.counting and (ranks[:, 0] == ranks[:, 1]).any():
            raise DataError("Some (start, stop] intervals are too short to tell from 0. Drop them.")
        self.events = np.flatnonzero(surv[:, -1] == 1)
        if not len(self.events):
            raise DataError("There are no events in the rows used. Check the event indicator.")
        base = strata.astype(np.int64) * (len(times) + 1)
        stop = base + ranks[:, -1] + 1
        keys, self.slot, counts = np.unique(
            stop[self.events], return_inverse=True, return_counts=True
        )
        self.first = np.searchsorted(keys, base + self.counting * (ranks[:, 0] + 1), side="right")
        self.last = np.searchsorted(keys, stop, side="right")
        self.times, self.time_strata = times[keys % (len(times) + 1) - 1], keys // (len(times) + 1)
        self.strata, self.weights, self.counts = strata, weights, counts
        self.share = (np.bincount(self.slot, weights[self.events]) / counts)[self.slot]
        # Efron's method removes 0, 1/d, ..., (d - 1)/d of the d tied rows in turn.
        self.removed = np.zeros(len(self.events))
        if ties == "efron":
            order = np.argsort(self.slot, kind="stable")
            self.removed[order] = np.arange(len(order)) - np.repeat(
                np.cumsum(counts) - counts, counts
            )
            self.removed /= counts[self.slot]

    def sums(self, covariates: Array, risk: Array) -> RiskSums:
        """Evaluate with each row's relative ``risk``."""
        size, events, slot = len(self.times), self.events, self.slot
        weighted = (
            np.column_stack([np.ones(len(risk)), covariates]) * (self.weights * risk)[:, None]
        )
        changes = _bin(self.last, weighted, size + 1) - _bin(self.first, weighted, size + 1)
        totals = np.cumsum(changes[:0:-1], axis=0)[::-1]
        present = totals[slot] - self.removed[:, None] * _bin(slot, weighted[events], size)[slot]
        means = present / present[:, :1]
        steps = means * (self.share / present[:, 0])[:, None]
        increments = _bin(slot, steps, size)
        running = _running(increments)
        exposure = running[self.last] - running[self.first]
        exposure[events] -= _bin(slot, steps * self.removed[:, None], size)[slot]
        expected = weighted[:, 1:] * exposure[:, :1] - weighted[:, :1] * exposure[:, 1:]
        observed = np.zeros_like(expected)
        average = (_bin(slot, means[:, 1:], size) / self.counts[:, None])[slot]
        observed[events] = self.weights[events, None] * (covariates[events] - average)
        likelihood = self.weights[events] @ np.log(risk[events]) - self.share @ np.log(
            present[:, 0]
        )
        return RiskSums(
            observed, expected, increments[:, 0], increments[:, 1:], totals[:, 0], float(likelihood)
        )

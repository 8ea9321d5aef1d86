"""Sums over the risk sets of a Cox model, by cumulative sums in O(n log n)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import DataError
from ..numerics.linear import Array

# R and lifelines remove tied rows in turn, however many people each stands for.
EFRON_BY_ROW = "row-wise efron"
NEAR_TIE = float(np.sqrt(np.finfo(float).eps))


def _count_up_to(keys: Array, values: Array) -> Array:
    """How many sorted ``keys`` are at most each value; a table is faster, where it is small."""
    size = max(keys[-1], values.max()) + 1
    if size > 10 * len(values):
        return np.searchsorted(keys, values, side="right")
    return np.cumsum(np.bincount(keys, minlength=size))[values]


@dataclass
class RiskSums:
    """The pieces of the partial-likelihood score, for given covariates and risks.

    Attributes
    ----------
    observed, expected : array
        Each row's weighted ``covariates - risk-set mean``, summed over its events and over its
        expected events, in time order. Their difference is the score residual.
    """

    observed: Array
    expected: Array
    log_likelihood: float


class RiskSets:
    """The risk sets of a Cox model: who is at risk at each time when an event happens.

    The event times are numbered by stratum and then by time. A row is at risk from number
    ``first`` up to, but not including, number ``last``. A row may stand for several ``people``,
    whose events are then tied.

    Efron's method splits a time with d tied events into d terms of the partial likelihood, called
    turns here. In turn k, a share k/d of each tied person's risk has left the risk set.
    """

    def __init__(
        self,
        surv: Array,
        strata: Array,
        weights: Array,
        people: Array,
        ties: str,
        merge_near_ties: bool,
    ) -> None:
        times, ranks = np.unique(surv[:, :-1], return_inverse=True)
        ranks = ranks.reshape(len(surv), -1)
        if merge_near_ties:
            distinct = np.append(True, np.diff(times) > NEAR_TIE * max(1.0, np.abs(times).mean()))
            times, ranks = times[distinct], (np.cumsum(distinct) - 1)[ranks]
        self.counting = surv.shape[1] == 3
        if self.counting and (ranks[:, 0] == ranks[:, 1]).any():
            raise DataError("Some (start, stop] intervals are too short to tell from 0. Drop them.")
        self.is_event = surv[:, -1] == 1
        if not self.is_event.any():
            raise DataError("There are no events in the rows used. Check the event indicator.")
        base = strata.astype(np.int64) * (len(times) + 1)
        stop = base + ranks[:, -1] + 1
        # Asked for counts, NumPy sorts. Since 2.3 it otherwise hashes, at many times the cost.
        keys = np.unique(stop[self.is_event], return_counts=True)[0]
        self.last = _count_up_to(keys, stop)
        self.first = _count_up_to(keys, base + self.counting * (ranks[:, 0] + 1))
        self.times, self.time_strata = times[keys % (len(times) + 1) - 1], keys // (len(times) + 1)
        self.strata, self.merges_near_ties = strata, merge_near_ties
        # Sums run over rows in time order, which keeps memory access sequential.
        self._order = np.argsort(self.last)
        self._rank = np.empty_like(self._order)
        self._rank[self._order] = np.arange(len(self._order))
        self._first, self._last = self.first[self._order], self.last[self._order]
        self._all_from_first = not self.first.any()
        self.ordered_weights = self.in_time_order(weights)
        self._events = np.flatnonzero(self.is_event[self._order])
        self.events, self.slot = self._order[self._events], self._last[self._events] - 1
        self.counts = counts = self._by_time(people[self.events]).astype(int)
        mean_weights = self._by_time(self.ordered_weights[self._events]) / counts
        self.share = mean_weights[self.slot]
        # Breslow's method removes nobody, so its d terms are equal, and one turn has their weight.
        turns = {"efron": counts, EFRON_BY_ROW: np.bincount(self.slot)}.get(ties, counts**0)
        self._turn_time = np.repeat(np.arange(len(counts)), turns)
        self._turns, self._turn_weights = turns, (mean_weights * counts / turns)[self._turn_time]
        place = np.arange(turns.sum()) - (np.cumsum(turns) - turns)[self._turn_time]
        self.ties, self.removed = ties, place / turns[self._turn_time]
        self._has_turns = len(place) > len(turns)

    def _by_time(self, values: Array) -> Array:
        """For each event time, the sum of ``values`` over the rows whose event is then."""
        return np.bincount(self.slot, values)

    def _over_turns(self, values: Array) -> Array:
        """For each event time, the sum of ``values`` over its turns."""
        return np.bincount(self._turn_time, values) if self._has_turns else values

    def _at_risk(self, values: Array) -> tuple[Array, Array]:
        """The sum of ``values`` over the risk set: at each event time, and in each turn."""
        size = len(self.times) + 1
        changes = np.bincount(self._last, values, size)
        if not self._all_from_first:
            changes -= np.bincount(self._first, values, size)
        totals = np.cumsum(changes[:0:-1])[::-1]
        if not self._has_turns:
            return totals, totals
        tied = self._by_time(values[self._events])
        return totals, totals[self._turn_time] - self.removed * tied[self._turn_time]

    def _exposure(self, steps: Array) -> Array:
        """For each row, the sum of ``steps`` while it is at risk: its cumulative hazard, say."""
        running = np.append(0, np.cumsum(self._over_turns(steps)))
        exposure = running[self._last]
        if not self._all_from_first:
            exposure -= running[self._first]
        if self._has_turns:
            exposure[self._events] -= self._over_turns(steps * self.removed)[self.slot]
        return exposure

    def in_time_order(self, rows: Array) -> Array:
        """Rows in the order that :meth:`sums` takes and gives them."""
        return rows.T.take(self._order, axis=-1).T

    def in_data_order(self, rows: Array) -> Array:
        """The reverse of :meth:`in_time_order`."""
        return rows.T.take(self._rank, axis=-1).T

    def hazard(self, risk: Array) -> tuple[Array, Array, Array]:
        """The baseline increment and total risk at each event time, and each row's exposure."""
        totals, seen = self._at_risk(self.ordered_weights * self.in_time_order(risk))
        steps = self._turn_weights / seen
        return self._over_turns(steps), totals, self.in_data_order(self._exposure(steps))

    def sums(self, covariates: Array, risk: Array) -> RiskSums:
        """Evaluate with each row's relative ``risk``. All rows are in time order."""
        weighted = self.ordered_weights * risk
        event_weights = self.ordered_weights[self._events]
        seen = self._at_risk(weighted)[1]
        steps = self._turn_weights / seen
        exposure = self._exposure(steps)
        observed, expected = np.zeros(covariates.shape[::-1]), np.empty(covariates.shape[::-1])
        for k, column in enumerate(covariates.T):
            means = self._at_risk(weighted * column)[1] / seen
            expected[k] = weighted * (column * exposure - self._exposure(steps * means))
            average = (self._over_turns(means) / self._turns)[self.slot]
            observed[k, self._events] = event_weights * (column[self._events] - average)
        likelihood = event_weights @ np.log(risk[self._events]) - self._turn_weights @ np.log(seen)
        return RiskSums(observed.T, expected.T, float(likelihood))

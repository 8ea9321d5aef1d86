"""Graph search as a sparse quadratic problem, and a local search for good solutions."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from ..estimate import Array


@dataclass(frozen=True)
class Quadratic:
    """``constant - 2 linear'x + x' precision x``, plus ``penalty`` for each nonzero entry."""

    precision: Array
    linear: Array
    constant: float
    penalty: float

    def cost(self, kept: Array) -> float:
        """The least value when only the ``kept`` entries are free."""
        linear = self.linear[kept]
        fitted = linear @ np.linalg.solve(self.precision[np.ix_(kept, kept)], linear)
        return float(self.constant - fitted + self.penalty * len(linear))

    def reduced(self, kept: Array, undecided: Array) -> Quadratic:
        """The problem in the ``undecided`` entries, with the ``kept`` ones minimised out."""
        cross = self.precision[np.ix_(kept, undecided)]
        carry = np.linalg.solve(self.precision[np.ix_(kept, kept)], cross)
        precision = self.precision[np.ix_(undecided, undecided)] - cross.T @ carry
        linear = self.linear[undecided] - self.linear[kept] @ carry
        return Quadratic((precision + precision.T) / 2, linear, self.cost(kept), self.penalty)


def tabu_search(
    problem: Quadratic, start: Array, window: float, stopped: Callable[[], bool]
) -> Iterator[tuple[Array, float]]:
    """Flip one entry at a time, never undoing a recent flip; yield good solutions with their costs.

    The sweep operator gives the cost of every flip at once.
    """
    size, rng = len(start), np.random.default_rng(0)
    table = np.asfortranarray(problem.precision.copy())
    linear, kept = problem.linear.copy(), np.zeros(size, dtype=bool)

    def flip(k: int) -> None:
        pivot, column, value = table[k, k], table[:, k].copy(), linear[k]
        scipy.linalg.blas.dger(-1 / pivot, column, column, a=table, overwrite_a=True)
        linear[:] -= column * value / pivot
        sign = -1 if kept[k] else 1
        table[k] = table[:, k] = sign * column / pivot
        table[k, k], linear[k], kept[k] = -1 / pivot, sign * value / pivot, not kept[k]

    for k in np.flatnonzero(start).tolist():
        flip(k)
    cost = best = problem.cost(kept)
    yield kept.copy(), cost
    barred_until, patience, move = np.zeros(size), min(20 * size, 3000), 0
    deadline = patience
    while move < deadline and not stopped():
        changes = np.where(kept, -problem.penalty, problem.penalty) - linear**2 / np.diag(table)
        for k in np.flatnonzero(cost + changes <= best + window).tolist():
            yield kept ^ (np.arange(size) == k), cost + changes[k]
        open_moves = (barred_until <= move) | (cost + changes < best - 1e-7)
        k = int(np.argmin(np.where(open_moves, changes, np.inf)))
        flip(k)
        cost, move = cost + changes[k], move + 1
        barred_until[k] = move + rng.integers(2, min(size // 3, 25) + 3)
        if cost < best - 1e-7:
            best, deadline = cost, move + patience

"""Minimum chi-square."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ..aliases import ParameterFunction, Vector
from ..errors import ArgumentError
from ..estimate import Array, Estimate
from ..findings import chosen
from ..indirect.account import INDIRECT, Account
from ..indirect.formula_bridges import Explicit, explicit_edge, read_statistic
from ..indirect.problem import Bridge, Problem, Solve
from ..indirect.shares import Edge
from ..sampling.noise import Noise

AMPLE_COUNTS = 15


@dataclass(frozen=True)
class Multinomial(Bridge):
    """Minimum chi-square for a multinomial model.

    H is Neyman's statistic. If a cell has fewer than 15 counts, the observed shares make poor
    weights, so the model's take their place: that gives maximum likelihood, and Pearson's
    statistic.

    Parameters
    ----------
    probabilities : callable
        ``theta`` to the probability of every cell. The naive estimate comes from
        :func:`~indirect_nb.estimators.proportions`.

    Examples
    --------
    >>> cells = inb.bridges.Multinomial(lambda t: np.r_[2 + t, 1 - t, 1 - t, t] / 4)
    >>> fit = inb.adjust(inb.estimators.proportions([125, 18, 20, 34]), cells, [0.5])
    >>> fit.params.round(4).tolist()
    [0.6264]
    """

    probabilities: ParameterFunction

    def accounts(self, naive: Estimate, problem: Problem) -> list[Account]:
        """The criterion."""
        corrects = "the constraints that our model puts on the cells' probabilities"
        return [Account(corrects, f"minimum chi-square, which is a case of {INDIRECT}")]

    def describe(self) -> str:
        """Name the method."""
        return "minimum chi-square"

    def _edge(self, naive: Estimate, solve: Solve) -> Edge | None:
        if len(naive.names) != 2 or not np.isclose(naive.values.sum(), 1):
            return None
        first = Explicit(partial(self._cells, naive=naive))
        edge = explicit_edge(naive.subset(naive.names[:1]), first, solve)
        if edge is None:
            return None
        return replace(edge, forward=lambda value: [edge.share_at(value), 1 - edge.share_at(value)])

    def _cells(self, theta: Array, naive: Estimate) -> Array:
        values = read_statistic(self.probabilities(theta), naive.names, "probabilities")
        if abs(values.sum() - 1) > 1e-6:
            raise ArgumentError(f"The cell probabilities must sum to 1, not {values.sum():g}.")
        return values[:-1]

    def problem(self, naive: Estimate, start: Vector | None) -> Problem:
        """Match every cell but the last, which the others determine."""
        if start is None or not np.isclose(naive.values.sum(), 1):
            raise ArgumentError("Multinomial needs start=, and inb.estimators.proportions(counts).")
        cells = Explicit(partial(self._cells, naive=naive))
        problem = cells.problem(naive.subset(naive.names[:-1]), start)

        def forward(theta: Array) -> pd.Series:
            shown = problem.forward(theta)
            return pd.Series([*shown, 1 - shown.sum()], naive.names)

        def noise(theta: Array) -> Noise:
            shares = problem.forward(theta).to_numpy()
            return Noise.from_cov((np.diag(shares) - np.outer(shares, shares)) / naive.nobs)

        if not naive.nobs or round(naive.values.min() * naive.nobs) >= AMPLE_COUNTS:
            return replace(problem, forward=forward)
        chosen("A cell has few counts, so the cells were weighted by their fitted probabilities.")
        return replace(
            problem, forward=forward, noise=noise, weight=None, rough_cov=None, passes=100
        )

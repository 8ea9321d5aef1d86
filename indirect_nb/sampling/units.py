"""The independent units behind some rows, and the noise of sums over them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..numerics.arrays import Array
from .noise import MAIN, Block, Noise


@dataclass(frozen=True)
class Strata:
    """A survey's strata: each unit's ``codes``, and the share of each one's population taken."""

    codes: Array
    fractions: Array

    def centred(self, totals: Array) -> Array:
        """Units' totals about their stratum's mean, scaled so that their squares add up."""
        sums = np.array([np.bincount(self.codes, column) for column in totals.T]).T
        sizes = np.bincount(self.codes)
        means = sums.reshape(len(sizes), -1) / sizes[:, None]
        factors = (1 - self.fractions) * sizes / (sizes - 1).clip(1)
        return (totals - means[self.codes]) * np.sqrt(factors)[self.codes, None]


@dataclass(frozen=True)
class Units:
    """The map from data rows to independent units: the rows themselves, or clusters.

    With ``counts``, each row stands for that many units, all alike.
    """

    labels: pd.Index
    codes: Array | None = None
    kind: str = "row"
    source: str = MAIN
    counts: Array | None = None
    strata: Strata | None = None

    @classmethod
    def clusters(cls, ids: ArrayLike) -> Units:
        """Units made of the rows that share an id."""
        codes, labels = pd.factorize(np.asarray(ids))
        index = pd.Index(labels)
        if index.inferred_type not in ("mixed", "mixed-integer"):
            order = index.argsort()
            index, codes = index[order], np.argsort(order)[codes]
        return cls(index, codes, "cluster")

    def __len__(self) -> int:
        return len(self.labels) if self.counts is None else int(self.counts.sum())

    def total(self, rows: Array) -> Array:
        """Sum an array's rows within each unit."""
        if self.codes is None:
            return rows
        columns = rows.reshape(len(rows), -1).T
        sums = np.array([np.bincount(self.codes, column, len(self.labels)) for column in columns])
        return sums.T.reshape(len(self.labels), *rows.shape[1:])

    def spread(self, values: Array) -> Array:
        """Repeat each unit's value for each of its rows."""
        return values if self.codes is None else values[self.codes]

    def noise(self, rows: Array) -> Noise:
        """The noise of the column sums of ``rows``, whose expectation is zero."""
        totals = self.total(rows)
        if self.counts is not None:
            totals = totals / np.sqrt(self.counts)[:, None]
        if self.strata is not None:
            totals = self.strata.centred(totals)
        block = Block(totals, self.labels, self.kind, self.counts)
        return Noise({self.source: block}, rows.shape[1])


def constant_within(values: Array, units: Units) -> bool:
    """Whether each unit's rows agree."""
    sizes = units.total(np.ones(len(values))).clip(1)
    mean = units.spread((units.total(values).T / sizes).T)
    return bool(np.allclose(values, mean, rtol=0, atol=1e-9 * np.abs(values).max()))

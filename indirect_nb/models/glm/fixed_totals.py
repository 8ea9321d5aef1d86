"""Drawing independent responses, given their total in each unit."""

from __future__ import annotations

import numpy as np

from ...estimate import Array


class FixedTotals:
    """The units that ``codes`` number, with the totals of ``y``.

    Each method takes the rows' unconditional means. It gives ``count`` sets of responses, and
    their exact means given the totals.
    """

    def __init__(self, codes: Array, y: Array) -> None:
        sizes, order = np.bincount(codes), np.argsort(codes, kind="stable")
        self.codes, self.totals = codes, np.bincount(codes, y).round().astype(int)
        self.places, self.longest = np.empty_like(codes), sizes.max()
        # A unit's rows come last in its line of the table, after any padding.
        self.places[order] = np.arange(len(codes)) + (self.longest - np.cumsum(sizes))[codes[order]]

    def _table(self, values: Array) -> Array:
        table = np.zeros((len(self.totals), self.longest))
        table[self.codes, self.places] = values
        return table

    def counts(self, mean: Array, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Poisson counts, which given their total are multinomial."""
        shares = mean / np.bincount(self.codes, mean)[self.codes]
        drawn = rng.multinomial(self.totals, self._table(shares), (count, len(self.totals)))
        return 1.0 * drawn[:, self.codes, self.places], shares * self.totals[self.codes]

    def events(self, mean: Array, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """0/1 responses, drawn row by row given how many events are left."""
        chances, units = self._chances(self._table(mean)), np.arange(len(self.totals))
        left, shares = np.tile(self.totals, (count, 1)), np.zeros(chances.shape[1:])
        shares[units, self.totals] = 1
        drawn, expected = np.zeros((self.longest, *left.shape)), self._table(0 * mean)
        for place, chance in enumerate(chances):
            drawn[place] = hits = rng.random(left.shape) < chance[units, left]
            left -= hits
            moving = shares * chance
            expected[:, place] = moving.sum(axis=1)
            shares += np.roll(moving, -1, axis=1) - moving
        return drawn[self.places, :, self.codes].T, expected[self.codes, self.places]

    def _chances(self, mean: Array) -> Array:
        """By place, unit and events left: the chance of an event."""
        chances = np.zeros((self.longest, len(mean), self.totals.max() + 1))
        # The logarithm of the chance of each number of events in the later places.
        later = np.full(chances.shape[1:], -np.inf)
        later[:, 0] = 0
        with np.errstate(divide="ignore", invalid="ignore"):
            for place in reversed(range(self.longest)):
                hit = np.log(mean[:, place, None]) + later[:, :-1]
                later = later + np.log1p(-mean[:, place, None])
                later[:, 1:] = np.logaddexp(later[:, 1:], hit)
                chances[place, :, 1:] = np.nan_to_num(np.exp(hit - later[:, 1:]))
        return chances

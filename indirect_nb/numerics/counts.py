"""Exact bounds on a share that lies at one end of its range."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy


class Count(NamedTuple):
    """So many ``events`` among ``size`` independent trials. Neither need be whole."""

    events: float
    size: float

    @property
    def share(self) -> float:
        """The events' share of the trials."""
        return self.events / self.size

    def tail(self, share: float, low: bool) -> float:
        """The chance of no more events (if ``low``) or of no fewer, were this the true share."""
        events, share = (self.events, share) if low else (self.size - self.events, 1 - share)
        return float(
            scipy.special.betainc(self.size - events, events + 1, np.clip(1 - share, 0, 1))
        )

    def bound(self, chance: float, low: bool) -> float:
        """The share whose tail is ``chance``: the one-sided bound of Clopper and Pearson (1934)."""
        events = self.events if low else self.size - self.events
        rest = float(scipy.special.betaincinv(self.size - events, events + 1, chance))
        return 1 - rest if low else rest

    def describe_bound(self) -> str:
        """Words for a count of none or of all."""
        low = self.events == 0
        return (
            f"With {self.events:.0f} of {self.size:.0f}, the share is "
            f"{'at most' if low else 'at least'} {self.bound(0.05, low):.2%}, by the exact "
            "one-sided 95% bound."
        )

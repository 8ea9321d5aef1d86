"""The table behind a report or a plot of one fit among others."""

from __future__ import annotations

import pandas as pd

from ..aliases import Interval, Named
from ..estimate import Estimate
from ..indirect.fit import IndirectFit


def shown_table(
    fit: Estimate, ratios: bool, per: Named | None, alpha: float, interval: Interval
) -> pd.DataFrame:
    """Ratios or coefficients. A fit that was not adjusted has only Wald's interval to show."""
    if interval == "profile" and not isinstance(fit, IndirectFit):
        interval = "wald"
    if ratios:
        return fit.ratios(per, alpha=alpha, interval=interval)
    return fit.to_frame(alpha, interval=interval)

"""An empirical Bayes charge for each edge (George and Foster, 2000)."""

from __future__ import annotations

import numpy as np

from ..estimate import Array


def adaptive_penalty(squares: Array, rows: int) -> float:
    """The squared z at which an edge is as likely as not, given the edges' ``squares``.

    An absent edge's z is standard normal, and a present one's has variance ``1 + spread``. The
    share present, at most a half, and the spread are averaged over their posterior. BIC is the case
    of a half and ``rows``, and is the ceiling on the spread.
    """
    share = np.linspace(0.01, 0.5, 50)[:, None, None]
    # Below a spread of 9, most edges could not be told from noise, nor their share from zero.
    spread = np.geomspace(9, max(rows, 10), 30)[:, None]
    log_ratio = (squares * spread / (1 + spread) - np.log1p(spread)) / 2
    height = np.logaddexp(np.log1p(-share), np.log(share) + log_ratio).sum(axis=2)
    posterior = np.exp(height - height.max())
    penalties = (1 + 1 / spread) * (np.log1p(spread) + 2 * np.log((1 - share) / share))
    return float(np.sum(posterior * penalties[:, :, 0]) / posterior.sum())

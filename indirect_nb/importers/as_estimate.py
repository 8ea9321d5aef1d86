"""One door for every kind of fit."""

from __future__ import annotations

import os

from ..aliases import Table
from ..estimate import Estimate
from ..estimate.core import check_estimate
from .from_r import from_r


def as_estimate(fit: object, data: Table | None = None) -> Estimate:
    """Turn any supported fit into an Estimate."""
    if isinstance(fit, str | os.PathLike) or hasattr(fit, "__sexp__"):
        return from_r(fit)
    check_estimate(fit, "naive")
    assert isinstance(fit, Estimate)
    return fit

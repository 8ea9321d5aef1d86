"""Sending an Estimate to R."""

from __future__ import annotations

import sys
import threading
from typing import Any

import numpy as np

from ..estimate import Estimate
from .session import call


def to_r(estimate: Estimate) -> Any:
    """An rpy2 object of class ``indirect_nb_estimate``."""
    value = call(
        "new_estimate",
        convert=False,
        names=estimate.names,
        values=estimate.values,
        cov=estimate.cov_params().to_numpy(),
        nobs=estimate.nobs or np.nan,
        df=estimate.t_df or np.inf,
    )
    if (
        "rpy2.robjects" not in sys.modules
        and threading.current_thread() is not threading.main_thread()
    ):
        # Its first import sets conversion rules for the importing thread alone, and the user's
        # main thread would be left without any. R's functions take this plainer object too.
        return value
    from rpy2 import robjects

    with robjects.default_converter.context():
        return robjects.ListVector(value)

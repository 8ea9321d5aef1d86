"""Handing an R value to the user."""

from __future__ import annotations

import sys
import threading
from typing import Any


def for_user(value: Any) -> Any:
    """A list as rpy2's high-level object, which prints and converts as users expect."""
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

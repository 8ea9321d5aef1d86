"""Saying which kind of interval a table holds."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from ..errors import listed


class OtherInterval(NamedTuple):
    """An interval that is not Wald's, with the test of zero that agrees with it."""

    kind: str
    lower: float
    upper: float
    statistic: float
    p: float


def describe_intervals(kinds: Mapping[str, str]) -> str:
    """Words for a table's ``attrs["interval"]``, such as ``profile for 'age', otherwise Wald``."""
    if "wilson" in kinds.values():
        return "Wilson"
    others = [kind for kind in dict.fromkeys(kinds.values()) if kind != "wald"]
    if len(set(kinds.values())) <= 1:
        return others[0] if others else "Wald"
    named = (f"{o} for {listed(n for n, kind in kinds.items() if kind == o)}" for o in others)
    return f"{', '.join(named)}, otherwise Wald"

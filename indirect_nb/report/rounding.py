"""Rounding estimates, intervals and p-values for a printed table."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

# Beyond this, a ratio's digits say nothing.
HUGE = 1e5
# For each fit, its estimate and the ends of its interval. They are rounded alike.
Figures = Sequence[Sequence[float]]


def estimate_cell(estimate: float, low: float, high: float, digits: int = 3) -> str:
    """So many significant digits, and as many more as the interval needs."""
    if not high > low:
        return f"{estimate:.{digits}g}"
    if not np.isfinite(high - low):
        return f"{estimate:.{digits}g} ({low:.{digits}g} to {high:.{digits}g})"
    magnitude = np.floor(np.log10(max(abs(estimate), (high - low) / 2)))
    decimals = int(max(digits - 1 - magnitude, 1 - np.floor(np.log10(high - low)), 0))
    return f"{estimate:.{decimals}f} ({low:.{decimals}f} to {high:.{decimals}f})"


def estimate_cells(row: Figures) -> list[str]:
    """The same for each fit in a row."""
    return [estimate_cell(estimate, low, high) for estimate, low, high in row]


def ratio_cells(row: Figures) -> list[str]:
    """Two decimals; more if an interval would shrink to nothing, or an end would round to 1."""
    decimals = _decimals(row, 2)
    # Whether an interval holds 1 is what readers look for.
    if any(
        high > low and 1 in (round(low, decimals), round(high, decimals)) for _, low, high in row
    ):
        decimals += 1

    def shown(value: float, width: float) -> str:
        if np.isinf(value):
            return "infinity"
        if value >= HUGE or value < 0.095:
            return f"{value:.2g}" if value >= HUGE or decimals == 2 else f"{value:.3g}"
        return f"{value:.{decimals if value < 10 or width < 5 else int(value < 100)}f}"

    return [_joined([shown(value, cell[2] - cell[1]) for value in cell], cell) for cell in row]


def percent_cells(row: Figures) -> list[str]:
    """Shares, to one decimal of a percent unless an interval needs more."""
    percents = 100 * np.array(row)
    decimals = _decimals(percents.tolist(), 1)
    return [_joined([f"{value:.{decimals}f}" for value in cell], cell) for cell in percents]


def _decimals(row: Figures, least: int) -> int:
    """Enough that the narrowest interval spans five of the last digit."""
    width = min((high - low for _, low, high in row if high > low), default=1)
    return int(np.clip(np.ceil(-np.log10(min(width, 1) / 5)), least, 8))


def _joined(texts: Sequence[str], cell: Sequence[float]) -> str:
    return "{} ({} to {})".format(*texts) if cell[2] > cell[1] else texts[0]


def p_cell(p: float) -> str:
    """Two decimals, or three below 0.1. It never rounds up to 0.05 from below."""
    if np.isnan(p):
        return ""
    if p < 0.001 or p > 0.99:
        return "< 0.001" if p < 0.001 else "> 0.99"
    if 0.0495 <= p < 0.05:
        return f"{p:.4f}" if p < 0.04995 else "< 0.05"
    return f"{p:.{3 if p < 0.1 else 2}f}"

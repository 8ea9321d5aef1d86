"""Colours and axes shared by every picture."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import ArgumentError

# Okabe and Ito's colours, which colour-blind readers can tell apart, on light or dark grounds.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#808080"
# Grounds for black text, to tell groups of nodes apart.
PALE = ("#F5C96B", "#9CD3F2", "#7FD4B8", "#F7F08F", "#E5B4D0", "#F0A983", "#B7B1E6", "#C9DD92")
# Without this, matplotlib would read dollar signs in users' names as mathematics.
LITERAL = {"parse_math": False}


def axes(ax: Any, size: tuple[float, float] = (6, 3.6)) -> Any:
    """The given axes, or new ones."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(given: Any, count: int, columns: int, size: tuple[float, float]) -> Any:
    """``count`` axes in a flat array: those given, or a new grid of panels of one ``size``."""
    if given is None:
        from matplotlib import pyplot

        columns = min(columns, count)
        rows = -(-count // columns)
        shape = (size[0] * columns, size[1] * rows)
        given = pyplot.subplots(rows, columns, figsize=shape, layout="constrained")[1]
    flat = np.ravel(given)
    if len(flat) < count:
        raise ArgumentError(f"This picture needs {count} axes, not {len(flat)}.")
    for spare in flat[count:]:
        spare.set_axis_off()
    return np.array([axes(ax) for ax in flat[:count]])


def short(name: object, length: int = 28) -> str:
    """A label cut to fit."""
    text = str(name)
    return text if len(text) <= length else text[: length - 1] + "\u2026"


def log_axis(ax: Any, which: str) -> None:
    """Make the "x" or "y" axis logarithmic, with a few plain labels."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis, (low, high) = getattr(ax, f"{which}axis"), getattr(ax, f"get_{which}lim")()
    if high / low < 5:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif high / low < 1000:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())

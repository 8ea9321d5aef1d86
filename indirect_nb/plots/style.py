"""Colours and axes shared by every picture."""

from __future__ import annotations

import functools
import inspect
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import numpy as np

from ..errors import ArgumentError
from ..findings import HasFindings, failures
from ..numerics.linear import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which colour-blind readers can tell apart, on light or dark grounds.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#808080"
# Grounds for black text, to tell groups of nodes apart.
PALE = ("#F5C96B", "#9CD3F2", "#7FD4B8", "#F7F08F", "#E5B4D0", "#F0A983", "#B7B1E6", "#C9DD92")
# Without this, matplotlib would read dollar signs in users' names as mathematics.
LITERAL: dict[str, Any] = {"parse_math": False}

P = ParamSpec("P")
Drawn = TypeVar("Drawn")


def axes(ax: Axes | None, size: tuple[float, float] = (6, 3.6)) -> Axes:
    """The given axes, or new ones."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(
    given: Sequence[Axes] | None, count: int, columns: int, size: tuple[float, float]
) -> Array:
    """``count`` axes in a flat array: those given, or a new grid of panels of one ``size``."""
    if given is None:
        from matplotlib import pyplot

        columns = min(columns, count)
        rows = -(-count // columns)
        shape = (size[0] * columns, size[1] * rows)
        given = pyplot.subplots(rows, columns, figsize=shape, layout="constrained")[1]
    flat = np.ravel(np.array(given))
    if len(flat) < count:
        raise ArgumentError(f"This picture needs {count} axes, not {len(flat)}.")
    for spare in flat[count:]:
        spare.set_axis_off()
    return np.array([axes(ax) for ax in flat[:count]])


def wrapped(name: object, width: int = 28) -> str:
    """A label in at most three lines. A longer one loses its middle, as its end often marks it."""
    lines = textwrap.wrap(str(name), width, break_on_hyphens=False)
    if len(lines) > 3:
        end = " ".join(lines[2:])[1 - width :]
        lines[2:] = ["\u2026" + (end.partition(" ")[2] or end)]
    return "\n".join(lines)


def legend_above(ax: Axes, columns: int = 2, **options: Any) -> None:
    """Outside the axes it cannot cover what is drawn."""
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False, "borderpad": 0}
    for text in ax.legend(ncols=columns, **place, **options).get_texts():
        text.set(**LITERAL)


def row_height(labels: Iterable[str], least: float) -> float:
    """The inches that each of these rows needs."""
    return max([least, *(0.17 * label.count("\n") + 0.2 for label in labels)])


def log_axis(ax: Axes, which: str) -> None:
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


def marks_verdict(draw: Callable[P, Drawn]) -> Callable[P, Drawn]:
    """Write above a picture what failed in the result that is its first argument."""
    first = next(iter(inspect.signature(draw).parameters))

    @functools.wraps(draw)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> Drawn:
        drawn, result = draw(*args, **kwargs), args[0] if args else kwargs[first]
        if isinstance(result, HasFindings) and (failed := failures(result.findings)):
            worst, *others = dict.fromkeys(finding.kind for finding in failed)
            more = f" and {len(others)} more" if others else ""
            _mark(np.ravel(np.array(drawn)), f"{result.verdict.capitalize()}: {worst}{more}")
        return drawn

    return wrapper


def _mark(grid: Array, label: str) -> None:
    """A grid of panels gets one mark, though each was drawn with its own."""
    if len(grid) > 1:
        for old in [text for ax in grid for text in ax.texts if text.get_gid() == "verdict"]:
            old.remove()
    ax = grid[0]
    # Marks of several results on the same axes are stacked, above any title.
    taken = bool(ax.get_title()) + sum(text.get_gid() == "verdict" for text in ax.texts)
    place = {"xycoords": "axes fraction", "textcoords": "offset points", "ha": "right"}
    ax.annotate(
        label,
        (1, 1),
        (0, 5 + 16 * taken),
        color=ORANGE,
        weight="bold",
        size=9,
        gid="verdict",
        **place,
    )

"""Pictures of graphical models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import networkx
import numpy as np
from matplotlib.axes import Axes

from ..aliases import Data
from ..equations.data import numeric_table
from ..errors import ArgumentError, check_choice
from ..estimate import Array
from ..graphs import GraphFit, GraphSelection
from .style import BLUE, GREY, LITERAL, ORANGE, axes, panels, short

MOST_LABELLED = 20


def graph_layout(names: Sequence[Any]) -> dict[Any, tuple[float, float]]:
    """Positions on the unit circle, clockwise from the top. They do not depend on the edges.

    Examples
    --------
    >>> inb.plots.graph_layout(["a", "b"])["a"]
    (0.0, 1.0)
    """
    turns = 2 * np.pi * np.arange(len(names)) / len(names)
    return {
        name: (float(np.sin(t)), float(np.cos(t))) for name, t in zip(names, turns, strict=True)
    }


def graph(
    fit: GraphFit | GraphSelection,
    *,
    show: str = "partial_correlation",
    layout: Mapping[Any, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a graph, or a search's best. Negative partial correlations are dashed.

    With ``show="probability"``, draw every edge of a search whose probability is at least 0.01.

    Examples
    --------
    >>> ax = inb.plots.graph(inb.select_graph(inb.datasets.marks()))
    """
    check_choice("quantity", show, ("partial_correlation", "probability"))
    drawn = fit.to_networkx()
    values = networkx.get_edge_attributes(drawn, show)
    if show == "probability":
        if not isinstance(fit, GraphSelection):
            raise ArgumentError("Edge probabilities come from the result of select_graph.")
        values = fit.edge_probabilities[fit.edge_probabilities >= 0.01].to_dict()
    ax, layout = axes(ax, (5, 4.2)), layout or graph_layout(list(drawn))
    for (first, second), value in values.items():
        ends, width = (
            np.array([layout[first], layout[second]]),
            abs(value) * (4 if show == "probability" else 7),
        )
        ax.plot(
            *ends.T,
            "-" if value > 0 else "--",
            color=BLUE if value > 0 else ORANGE,
            linewidth=0.5 + width,
        )
        if len(values) <= MOST_LABELLED:
            box = {"facecolor": ax.get_facecolor(), "edgecolor": "none", "pad": 1}
            ax.text(
                *([0.54, 0.46] @ ends), f"{value:.2f}", size=8, ha="center", va="center", bbox=box
            )
    for name in drawn:
        x, y = layout[name]
        ax.plot(x, y, "o", color=GREY, markersize=9)
        side = "center" if abs(x) < 0.05 else "left" if x > 0 else "right"
        ax.text(1.12 * x, 1.14 * y, short(name, 16), size=9, ha=side, va="center", **LITERAL)
    ax.margins(0.32, 0.14)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def graph_window(
    selection: GraphSelection, count: int = 4, *, axes: Sequence[Axes] | None = None
) -> Array:
    """The best few graphs in one layout, each with its cost; an array of axes.

    Examples
    --------
    >>> axes = inb.plots.graph_window(inb.select_graph(inb.datasets.marks(), scope="nested"))
    """
    axes = panels(axes, min(count, len(selection.models)), 2, (4, 3.2))
    for ax, (rank, model) in zip(axes, selection.models.iterrows(), strict=False):
        title = (
            f"{model['size']} edges, cost {model.cost:.1f}, "
            f"posterior {model.relative_posterior:.2f}"
        )
        graph(selection.fit(rank), ax=ax).set_title(title, size=10)
    return axes


def graph_costs(
    selection: GraphSelection, *, current: GraphFit | None = None, ax: Axes | None = None
) -> Axes:
    """Cost against the number of edges, with the top of the window dashed.

    Examples
    --------
    >>> ax = inb.plots.graph_costs(inb.select_graph(inb.datasets.marks(), scope="nested"))
    """
    ax, path, models = axes(ax), selection.path.sort_values("size"), selection.models
    ax.plot(path["size"], path.cost, ".-", color=GREY, label="nested or listed graphs")
    ax.plot(models["size"], models.cost, "o", color=BLUE, markersize=4, label="within the window")
    if np.isfinite(selection.window):
        ax.axhline(
            selection.best.cost + selection.window, color=BLUE, linestyle="--", linewidth=0.8
        )
    if current is not None:
        ax.plot(len(current.edges), current.cost, "D", color=ORANGE, label="shown")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="edges", ylabel="Bayesian cost")
    ax.legend(frameon=False, loc="upper right")
    return ax


def histograms(data: Data, *, axes: Sequence[Axes] | None = None) -> Array:
    """A histogram of each column; an array of axes.

    Examples
    --------
    >>> axes = inb.plots.histograms(inb.datasets.marks())
    """
    table = numeric_table(data)
    axes = panels(axes, table.shape[1], 5, (2, 1.8))
    for ax, (name, values) in zip(axes, table.items(), strict=True):
        ax.hist(values.dropna(), bins=12, color=BLUE, rwidth=0.92)
        ax.set_title(short(name, 18), size=10, **LITERAL)
        ax.set_yticks([])
    return axes

"""Pictures of graphical models."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import networkx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..aliases import Data
from ..errors import ArgumentError, check_choice, unknown
from ..estimate import Array
from ..estimate.arguments import number
from ..graphs import GraphComparison, GraphFit, GraphSelection, GraphStability
from ..sampling.frames import numeric_table
from .style import BLUE, GREY, LITERAL, ORANGE, PALE, axes, marks_verdict, panels, short

MOST_LABELLED, MOST_IN_CIRCLE = 20, 8


def graph_layout(names: Sequence[Hashable]) -> dict[Hashable, tuple[float, float]]:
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


def spring_layout(
    *fits: GraphFit | GraphSelection, seed: int = 0
) -> dict[Hashable, tuple[float, float]]:
    """Force-directed positions, within the unit square, shared by one or more fits.

    The springs are the data's own partial correlations, so choosing other edges moves nothing.

    Examples
    --------
    >>> len(inb.plots.spring_layout(inb.fit_graph(inb.datasets.marks(), [])))
    5
    """
    samples = [_best(fit).sample for fit in fits]
    partials = [s.matrix / np.sqrt(np.outer(np.diag(s.matrix), np.diag(s.matrix))) for s in samples]
    strength = np.abs(np.mean(partials, axis=0)) * (1 - np.eye(len(samples[0].names)))
    # Squaring lets the many weak links fade; the floor keeps a lone node near.
    springs = networkx.from_numpy_array(
        (strength / max(strength.max(), 1e-9)) ** 2 + 0.004 * (strength > 0)
    )
    places = networkx.spring_layout(springs, seed=seed, iterations=500)
    points = _spaced(np.array([places[k] for k in range(len(strength))]))
    return {
        name: (float(x), float(y)) for name, (x, y) in zip(samples[0].names, points, strict=True)
    }


def _spaced(points: Array) -> Array:
    """Fill the square, and push apart nodes whose markers would touch."""
    least = min(1.25 / np.sqrt(len(points)), 0.6)
    for _ in range(200):
        points = 2 * (points - points.min(axis=0)) / np.ptp(points, axis=0).clip(1e-9) - 1
        gaps = points[:, None] - points
        distances = np.linalg.norm(gaps, axis=2, keepdims=True).clip(1e-9)
        points = points + 0.3 * (gaps / distances * (least - distances).clip(0)).sum(axis=1)
    return points / np.abs(points).max()


def _best(fit: GraphFit | GraphSelection) -> GraphFit:
    return fit.best if isinstance(fit, GraphSelection) else fit


def group_colours(
    groups: Mapping[Hashable, Hashable] | None, names: Sequence[Hashable]
) -> tuple[dict[Hashable, str], dict[Hashable, str]]:
    """Each node's colour and each group's; see :func:`graph` for ``groups``."""
    member: dict[Hashable, Hashable] = {}
    for key, value in (groups or {}).items():
        member |= (
            dict.fromkeys(value, key) if isinstance(value, list | tuple | set) else {key: value}
        )
    if strangers := [name for name in member if name not in names]:
        raise ArgumentError(unknown("column", strangers[0], names))
    palette = dict(zip(dict.fromkeys(member.values()), itertools.cycle(PALE)))
    return {name: palette[member[name]] if name in member else "#E4E4E4" for name in names}, palette


@marks_verdict
def graph(
    fit: GraphFit | GraphSelection,
    *,
    show: str = "partial_correlation",
    layout: Mapping[Hashable, Sequence[float]] | str | None = None,
    ax: Axes | None = None,
    groups: Mapping[Hashable, Hashable] | None = None,
    threshold: float = 0.0,
    legend: bool = True,
) -> Axes:
    """Draw a graph, or a search's best. Width shows strength, and negative edges are dashed.

    Parameters
    ----------
    fit : GraphFit or GraphSelection
    show : {"partial_correlation", "probability"}
        ``"probability"`` draws every edge of a search whose probability is at least 0.01.
    layout : "circle", "spring" or dict of positions, optional
        By default a circle for up to eight columns.
    ax : Axes, optional
    groups : dict, optional
        Colours the nodes: each column's group, or each group's list of columns.
    threshold : float
        Edges weaker than this are left out of the picture.
    legend : bool

    Examples
    --------
    >>> ax = inb.plots.graph(inb.select_graph(inb.datasets.marks()))
    """
    check_choice("quantity", show, ("partial_correlation", "probability"))
    best, threshold = _best(fit), number(threshold, "threshold", 0, 1)
    names, partials = best.sample.names, best.partial_correlations
    values = {edge: partials.loc[edge] for edge in best.edges}
    if show == "probability":
        if not isinstance(fit, GraphSelection):
            raise ArgumentError("Edge probabilities come from the result of select_graph.")
        values = fit.edge_probabilities[fit.edge_probabilities >= 0.01].to_dict()
    values = {edge: value for edge, value in values.items() if abs(value) >= threshold}
    layout = layout or ("circle" if len(names) <= MOST_IN_CIRCLE else "spring")
    if isinstance(layout, str):
        check_choice("layout", layout, ("circle", "spring"))
        layout = graph_layout(names) if layout == "circle" else spring_layout(best)
    small = len(names) <= MOST_IN_CIRCLE
    ax, (colours, palette) = (
        axes(ax, (5.6, 4.4) if small else (8, 6.6)),
        group_colours(groups, names),
    )
    unit = 4 if show == "probability" else 9
    for (first, second), value in sorted(values.items(), key=lambda item: abs(item[1])):
        ends = np.array([layout[first], layout[second]])
        ax.plot(*ends.T, **_edge_style(value, unit))
        if small and len(values) <= MOST_LABELLED:
            box = {"facecolor": ax.get_facecolor(), "edgecolor": "none", "pad": 1}
            x, y = [0.54, 0.46] @ ends
            ax.text(x, y, f"{value:.2f}", size=8, ha="center", va="center", bbox=box)
    for name in names:
        box = {
            "boxstyle": "round,pad=0.55,rounding_size=1",
            "facecolor": colours[name],
            "edgecolor": GREY,
        }
        x, y = layout[name]
        ax.text(
            x,
            y,
            short(name, 14),
            size=9,
            color="black",
            ha="center",
            va="center",
            bbox=box,
            **LITERAL,
        )
    ax.update_datalim(list(layout.values()))
    ax.autoscale_view()
    ax.margins(0.2 if small else 0.06, 0.1 if small else 0.05)
    ax.set_aspect("equal")
    ax.set_axis_off()
    if legend:
        _legend(ax, show, unit, palette, threshold)
    return ax


def _edge_style(value: float, unit: float) -> dict[str, Any]:
    return {
        "linestyle": "-" if value > 0 else (0, (2, 1)),
        "color": BLUE if value > 0 else ORANGE,
        "linewidth": 0.3 + unit * abs(value),
        "alpha": float(np.clip((unit * abs(value) / 2) ** 1.5, 0.15, 1)),
    }


def _legend(
    ax: Axes, show: str, unit: float, palette: Mapping[Hashable, str], threshold: float
) -> None:
    examples = (0.25, 0.5, 1.0) if show == "probability" else (0.1, 0.3, -0.3)
    handles = [Line2D([], [], **_edge_style(value, unit)) for value in examples]
    handles += [
        Line2D([], [], marker="o", markersize=10, linestyle="", color=c, markeredgecolor=GREY)
        for c in palette.values()
    ]
    labels = [*(f"{value:g}" for value in examples), *(short(name, 18) for name in palette)]
    title = show.replace("_", "\n") + (f"\n(from {threshold:g})" if threshold else "")
    drawn = ax.legend(
        handles,
        labels,
        title=title,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize=8,
        title_fontsize=8,
    )
    for text in drawn.get_texts():
        text.set(**LITERAL)


@marks_verdict
def graph_comparison(
    comparison: GraphComparison,
    *,
    groups: Mapping[Hashable, Hashable] | None = None,
    alpha: float = 0.05,
    axes: Sequence[Axes] | None = None,
) -> Array:
    """Each group's graph in one layout, with the edges that differ marked; an array of axes.

    Examples
    --------
    >>> found = inb.compare_graphs(inb.datasets.marks(), np.arange(88) % 2)
    >>> axes = inb.plots.graph_comparison(found)
    """
    layout, count = spring_layout(*comparison.fits.values()), len(comparison.fits)
    grid = panels(axes, count, 2, (5.8, 5))
    for k, (ax, (name, fit)) in enumerate(zip(grid, comparison.fits.items(), strict=True)):
        for edge in comparison.different(alpha):
            ax.plot(
                *np.array([layout[end] for end in edge]).T, color="#F0E442", linewidth=11, zorder=1
            )
        graph(fit, layout=layout, ax=ax, groups=groups, legend=k == count - 1)
        ax.set_title(f"{short(name)} ({fit.nobs} rows)", **LITERAL)
    grid[0].figure.supxlabel(
        f"Edges that differ between the groups, in yellow: {len(comparison.different(alpha))}",
        size=9,
    )
    return grid


@marks_verdict
def edge_stability(
    stability: GraphStability, count: int = 40, *, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """The edges chosen most often, with their bootstrap intervals and how often that was.

    Examples
    --------
    >>> found = inb.bootstrap(inb.select_graph(inb.datasets.marks()), 20)
    >>> ax = inb.plots.edge_stability(found)
    """
    table = stability.to_frame(alpha).query("frequency > 0").head(count).sort_values("estimate")
    ax, heights = axes(ax, (6, 1.1 + 0.2 * len(table))), np.arange(len(table))
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(heights, table.lower, table.upper, color=BLUE)
    ax.plot(table.estimate, heights, "o", color=BLUE, markersize=4)
    ax.set_yticks(
        heights, [f"{short(a, 14)} -- {short(b, 14)}" for a, b in table.index], size=8, **LITERAL
    )
    ax.set(
        ylim=(-0.7, len(table) - 0.3), xlabel=f"partial correlation and {1 - alpha:.0%} interval"
    )
    shares = ax.secondary_yaxis("right")
    shares.set_yticks(heights, [f"{share:.0%}" for share in table.frequency], size=8)
    shares.set_ylabel("chosen in")
    return ax


@marks_verdict
def graph_window(
    selection: GraphSelection, count: int = 4, *, axes: Sequence[Axes] | None = None
) -> Array:
    """The best few graphs in one layout, each with its cost; an array of axes.

    Examples
    --------
    >>> axes = inb.plots.graph_window(inb.select_graph(inb.datasets.marks(), scope="nested"))
    """
    grid = panels(axes, min(count, len(selection.models)), 2, (4, 3.2))
    for ax, (rank, model) in zip(grid, selection.models.iterrows(), strict=False):
        title = f"{model['size']} edges, cost {model.cost:.1f}, probability {model.probability:.2f}"
        graph(selection.fit(rank), ax=ax, legend=False).set_title(title, size=10)
    return grid


@marks_verdict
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
    grid = panels(axes, table.shape[1], 5, (2, 1.8))
    for ax, (name, values) in zip(grid, table.items(), strict=True):
        ax.hist(values.dropna(), bins=12, color=BLUE, rwidth=0.92)
        ax.set_title(short(name, 18), size=10, **LITERAL)
        ax.set_yticks([])
    return grid

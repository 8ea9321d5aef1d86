"""Pictures of graphical models."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from ..aliases import Data
from ..core.arguments import number
from ..core.frames import numeric_table
from ..errors import ArgumentError, check_choice
from ..networks.average import GraphAverage
from ..networks.compare import GraphComparison
from ..networks.concentration import Concentration
from ..networks.fit import GraphFit, Groups, membership
from ..networks.select import GraphSelection
from ..networks.stability import CentralityStability, GraphStability
from ..numerics.linear import Array
from .style import (
    BLUE,
    GREY,
    LITERAL,
    ORANGE,
    PALE,
    axes,
    marks_verdict,
    panels,
    row_height,
    wrapped,
)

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
    *fits: GraphFit | GraphSelection | GraphAverage, seed: int = 0
) -> dict[Hashable, tuple[float, float]]:
    """Force-directed positions, within the unit square, shared by one or more fits.

    The springs are the data's own partial correlations, so choosing other edges moves nothing.

    Examples
    --------
    >>> len(inb.plots.spring_layout(inb.fit_graph(inb.datasets.marks(), [])))
    5
    """
    import networkx

    samples = [_sample(fit) for fit in fits]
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


def _sample(fit: GraphFit | GraphSelection | GraphAverage) -> Concentration:
    return fit.best.sample if isinstance(fit, GraphSelection) else fit.sample


def sizes_if_present(fit: GraphSelection | GraphAverage) -> Array:
    """Each pair's partial correlation, were there an edge between the two."""
    sample = _sample(fit)
    scale = np.sqrt(np.diag(sample.matrix))
    observed = -(sample.values / (scale[sample.first] * scale[sample.second]))[: sample.edges]
    if isinstance(fit, GraphSelection):
        return observed
    means = fit.draws.where(fit.draws != 0).mean().to_numpy()
    return np.where(np.isnan(means), observed, means)


def _edge_values(
    fit: GraphFit | GraphSelection | GraphAverage, show: str
) -> dict[tuple[Hashable, Hashable], tuple[float, float | None]]:
    """The edges to draw, each with its partial correlation and, if that is shown, probability."""
    if show == "probability":
        if isinstance(fit, GraphFit):
            raise ArgumentError("Edge probabilities come from average_graphs or select_graph.")
        edges = zip(fit.edge_probabilities.items(), sizes_if_present(fit), strict=True)
        return {edge: (size, chance) for (edge, chance), size in edges if chance >= 0.01}
    if isinstance(fit, GraphAverage):
        means = fit.draws.mean()[fit.edge_probabilities > 0.5]
        return {edge: (size, None) for edge, size in means.items()}
    best = fit.best if isinstance(fit, GraphSelection) else fit
    partials = best.partial_correlations
    return {edge: (partials.loc[edge], None) for edge in best.edges}


def graph_size(names: Sequence[Hashable]) -> tuple[float, float]:
    """The inches that :func:`graph` takes for these nodes."""
    return (5.6, 4.4) if len(names) <= MOST_IN_CIRCLE else (8, 6.6)


def group_colours(
    groups: Groups | None, names: Sequence[Hashable]
) -> tuple[dict[Hashable, str], dict[Hashable, str]]:
    """Each node's colour and each group's; see :func:`graph` for ``groups``."""
    member = membership(groups, names)
    palette = dict(zip(dict.fromkeys(member.values()), itertools.cycle(PALE)))
    return {name: palette[member[name]] if name in member else "#E4E4E4" for name in names}, palette


@marks_verdict
def graph(
    fit: GraphFit | GraphSelection | GraphAverage,
    *,
    show: str = "partial_correlation",
    layout: Mapping[Hashable, Sequence[float]] | str | None = None,
    ax: Axes | None = None,
    groups: Groups | None = None,
    threshold: float = 0.0,
    legend: bool = True,
) -> Axes:
    """Draw a graph, or a search's best. Width shows strength, and negative edges are dashed.

    Parameters
    ----------
    fit : GraphFit, GraphSelection or GraphAverage
        Of an average, the edges that are more likely than not, at their averaged sizes.
    show : {"partial_correlation", "probability"}
        ``"probability"`` draws every edge whose probability is at least 0.01, as dark as it is
        likely. Its width and colour still give its size and sign.
    layout : "circle", "spring" or dict of positions, optional
        By default a circle for up to eight columns.
    ax : Axes, optional
    groups : dict, optional
        Colours the nodes: each column's group, or each group's list of columns.
    threshold : float
        Edges weaker than this, or less likely, are left out of the picture.
    legend : bool

    Examples
    --------
    >>> ax = inb.plots.graph(inb.select_graph(inb.datasets.marks()))
    """
    check_choice("quantity", show, ("partial_correlation", "probability"))
    names, threshold = _sample(fit).names, number(threshold, "threshold", 0, 1)
    values = {
        edge: (size, chance)
        for edge, (size, chance) in _edge_values(fit, show).items()
        if (chance or abs(size)) >= threshold
    }
    layout = layout or ("circle" if len(names) <= MOST_IN_CIRCLE else "spring")
    if isinstance(layout, str):
        check_choice("layout", layout, ("circle", "spring"))
        layout = graph_layout(names) if layout == "circle" else spring_layout(fit)
    small = len(names) <= MOST_IN_CIRCLE
    ax, (colours, palette) = axes(ax, graph_size(names)), group_colours(groups, names)
    for (first, second), (size, chance) in sorted(values.items(), key=lambda e: abs(e[1][0])):
        ends = np.array([layout[first], layout[second]])
        ax.plot(*ends.T, **_edge_style(size, chance))
        if small and len(values) <= MOST_LABELLED:
            box = {"facecolor": ax.get_facecolor(), "edgecolor": "none", "pad": 1}
            x, y = [0.54, 0.46] @ ends
            label = f"{chance or size:.2f}"
            ax.text(x, y, label, size=8, ha="center", va="center", bbox=box)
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
            wrapped(name, 14),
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
        _legend(ax, show, palette, threshold)
    return ax


def _edge_style(value: float, chance: float | None = None) -> dict[str, Any]:
    return {
        "linestyle": "-" if value > 0 else (0, (2, 1)),
        "color": BLUE if value > 0 else ORANGE,
        "linewidth": 0.3 + (9 if chance is None else 6) * abs(value),
        "alpha": chance or float(np.clip((4.5 * abs(value)) ** 1.5, 0.15, 1)),
    }


def _legend(ax: Axes, show: str, palette: Mapping[Hashable, str], threshold: float) -> None:
    examples: dict[str, tuple[float, ...]] = {"0.1": (0.1,), "0.3": (0.3,), "-0.3": (-0.3,)}
    if show == "probability":
        examples = {"0.3": (0.3, 0.3), "1": (0.3, 1), "1, weak": (0.1, 1), "1, negative": (-0.3, 1)}
    handles = [Line2D([], [], **_edge_style(*example)) for example in examples.values()]
    handles += [
        Line2D([], [], marker="o", markersize=10, linestyle="", color=c, markeredgecolor=GREY)
        for c in palette.values()
    ]
    labels = [*examples, *(wrapped(name, 18) for name in palette)]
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
    groups: Groups | None = None,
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
        ax.set_title(f"{wrapped(name)} ({fit.nobs} rows)", **LITERAL)
        graph(fit, layout=layout, ax=ax, groups=groups, legend=k == count - 1)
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
    labels, heights = [wrapped(f"{a} -- {b}", 34) for a, b in table.index], np.arange(len(table))
    ax = axes(ax, (6, 1.1 + row_height(labels, 0.2) * len(table)))
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(heights, table.lower, table.upper, color=BLUE)
    ax.plot(table.estimate, heights, "o", color=BLUE, markersize=4)
    ax.set_yticks(
        heights,
        labels,
        size=8,
        **LITERAL,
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
        title = f"{model['size']} edges, BIC {model.cost:.1f}, probability {model.probability:.2f}"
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
    ax.plot(models["size"], models.cost, "o", color=BLUE, markersize=4, label="near the best")
    if np.isfinite(selection.window):
        ax.axhline(
            selection.best.cost + selection.window, color=BLUE, linestyle="--", linewidth=0.8
        )
    if current is not None:
        ax.plot(len(current.edges), current.cost, "D", color=ORANGE, label="shown")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="edges", ylabel="BIC (lower is better)")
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
        ax.set_title(wrapped(name, 18), size=10, **LITERAL)
        ax.set_yticks([])
    return grid


# --------------------------------------------------------------------------------------------------
# Pictures of the nodes' centralities, and of their stability.


def centrality_height(names: Sequence[Hashable]) -> float:
    """The inches that :func:`centrality` needs."""
    return 1.1 + row_height([wrapped(name, 18) for name in names], 0.2) * len(names)


@marks_verdict
def centrality(
    graph: GraphFit | GraphSelection | GraphAverage | GraphStability,
    *,
    groups: Groups | None = None,
    alpha: float = 0.05,
    axes: Sequence[Axes] | None = None,
) -> Array:
    """A panel for each centrality, with intervals and the strongest node on top; an array of axes.

    ``groups`` colours the nodes as in :func:`graph`, and adds bridge strength.

    Examples
    --------
    >>> axes = inb.plots.centrality(inb.average_graphs(inb.datasets.marks()))
    """
    table = graph.centrality(groups, alpha=alpha).sort_values("strength", kind="stable")
    names, heights = table.columns[::3], np.arange(len(table))
    grid = panels(axes, len(names), len(names), (2.1, centrality_height(table.index)))
    colours = list(group_colours(groups, list(table.index))[0].values()) if groups else BLUE
    for ax, name in zip(grid, names, strict=True):
        ax.hlines(heights, table[f"{name}_lower"], table[f"{name}_upper"], color=GREY)
        ax.scatter(table[name], heights, s=26, c=colours, edgecolors=GREY, zorder=3)
        labels = [wrapped(node, 18) if ax is grid[0] else "" for node in table.index]
        ax.set_yticks(heights, labels, size=8, **LITERAL)
        ax.set(ylim=(-0.7, len(table) - 0.3), xlabel=name.replace("_", " "))
        ax.locator_params(axis="x", nbins=3)
        ax.grid(axis="y", alpha=0.2)
    grid[0].figure.supxlabel(f"Lines are {1 - alpha:.0%} intervals", size=9)
    return grid


@marks_verdict
def centrality_stability(
    stability: CentralityStability,
    *,
    groups: Groups | None = None,
    axes: Sequence[Axes] | None = None,
) -> Array:
    """How each centrality's correlation with the original falls as rows go; an array of axes.

    The line is the median replicate, and the band reaches down to the worst 5%. The coefficient
    is how far that band stays above the dashed line.

    Examples
    --------
    >>> search = inb.select_graph(inb.datasets.marks(), scope="nested", weight="auto")
    >>> axes = inb.plots.centrality_stability(inb.bootstrap(search, 200, kind="cases"))
    """
    by_share = stability.correlations(groups).groupby(level=0)
    middle, low = by_share.median(), by_share.quantile(0.05, interpolation="lower")
    grid = panels(axes, middle.shape[1], middle.shape[1], (2.2, 2.7))
    for ax, (name, coefficient) in zip(grid, stability.coefficients(groups).items(), strict=True):
        ax.fill_between(middle.index, low[name], middle[name], color=BLUE, alpha=0.2, linewidth=0)
        ax.plot(middle[name], ".-", color=BLUE)
        ax.axhline(0.7, color=GREY, linestyle="--", linewidth=0.8)
        ax.set_title(f"{name.replace('_', ' ')}: {coefficient:.2f}", size=10)
        ax.set(ylim=(min(low.min().min(), 0), 1.03), xlabel="rows dropped")
        ax.set_xticks([0, 0.25, 0.5, 0.75])
        ax.xaxis.set_major_formatter(PercentFormatter(1, 0))
        ax.tick_params(labelleft=ax is grid[0])
    grid[0].set_ylabel("correlation with all rows")
    return grid

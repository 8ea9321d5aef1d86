"""The clickable drawing of a network, with its legend and its files."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import anywidget
import ipywidgets
import numpy as np
import traitlets

import indirect_nb as inb
from indirect_nb import plots
from indirect_nb.findings import NO_PROBLEM
from indirect_nb.plots.graphs import MOST_IN_CIRCLE, graph_size, group_colours, sizes_if_present
from indirect_nb.plots.style import ORANGE, wrapped

from .controls import as_html, hint, menu
from .dial import Dial, Limits
from .downloads import Downloads, csv_file, figure_files
from .graph_form import Network, is_first_guess
from .script import Script, Source, call

PARTIAL, PROBABILITY = "partial correlations", "edge probabilities"
PLAIN, BY_NAME = "nothing", "name, less its number"
BY_NAME_CODE = "{name: name.rstrip('0123456789_. ') for name in table}"
# That of graph_drawing.css, which also shows on a dark ground.
POSITIVE = "#1f8fd0"
SEARCH_TERMS = (
    "The misfit is a chi-square that tests for missing edges; a small p says that some are. "
    "BIC is the misfit plus a charge for each edge, and the lowest is best."
)


class GraphView:
    """The drawing, and the controls that change only how it looks."""

    def __init__(self) -> None:
        self.labels = menu("Edges show", [PARTIAL, PROBABILITY])
        self.threshold = Dial("Hide weaker than", 0.0, (0.0, 0.5), Limits(0, 1))
        self.colours = menu("Colour by", [PLAIN, BY_NAME], {BY_NAME: "name, without its number"})
        self.drawing, self.legend, self.files = GraphDrawing(), ipywidgets.HTML(), Downloads()
        self._places: dict[Hashable, tuple[float, float]] = {}

    def lay_out(self, network: Network) -> None:
        """Place the nodes, which then stay put as edges change."""
        names = network.settings.variables
        small = len(names) <= MOST_IN_CIRCLE
        self._places = plots.graph_layout(names) if small else plots.spring_layout(network.found)

    def with_groups(self, script: Script) -> Script:
        """The script, with the nodes' ``groups`` if they are coloured."""
        return script.run("groups", BY_NAME_CODE) if self.colours.value == BY_NAME else script

    def draw(self, network: Network, script: Script, stale: bool) -> Script:
        """Update the page, and add the line that draws the same to the script."""
        names, groups = network.settings.variables, script.variables.get("groups")
        colours, palette = group_colours(groups, names)
        by_chance = self.labels.value == PROBABILITY
        threshold = self.threshold.value if self.threshold.is_usable else 0.0
        width = 24 if len(names) <= MOST_IN_CIRCLE else 14
        lines: dict[Hashable, list[str]] = {n: wrapped(n, width).split("\n") for n in names}
        with self.drawing.hold_sync():
            self.drawing.nodes = [
                {"name": name, "lines": lines[name], "x": x, "y": y, "colour": colours[name]}
                for name, (x, y) in self._places.items()
            ]
            self.drawing.edges = _edges(network, by_chance)
            self.drawing.threshold, self.drawing.stale = threshold, stale
        self.legend.value = _legend(by_chance, palette)
        name, subject = (network.name, network.found) if by_chance else network.subject
        looks: dict[str, Any] = {"show": "probability"} if by_chance else {}
        looks |= {"threshold": threshold} if threshold else {}
        painter = partial(plots.graph, subject, groups=groups, **looks)
        files = figure_files("network", lambda ax: painter(ax=ax), graph_size(names))
        self.files.offer({} if stale else files | {"Save edges": csv_file("edges", network.edges)})
        grouped = Source("groups") if groups else None
        return script.noting(call("inb.plots.graph", name, **looks, groups=grouped))


def _edges(network: Network, by_chance: bool) -> list[dict[str, object]]:
    """Every pair. Its ``value`` is what is shown; a probability also has the edge's ``size``."""
    names, found, present = network.settings.variables, network.found, set(network.shown.edges)
    pairs = list(combinations(range(len(names)), 2))
    shown = np.array([(names[a], names[b]) in present for a, b in pairs])
    values = np.nan_to_num(network.shown.by_edge)
    if by_chance:
        values = found.edge_probabilities.to_numpy()
    elif isinstance(found, inb.GraphAverage) and not network.is_edited:
        values = found.draws.mean().to_numpy() * shown
    edges = [
        {"ends": list(ends), "present": bool(own), "value": float(value)}
        for ends, own, value in zip(pairs, shown, values, strict=True)
    ]
    sizes = sizes_if_present(found) if by_chance else ()
    return [edge | {"size": float(s)} for edge, s in zip(edges, sizes, strict=False)] or edges


def _legend(by_chance: bool, palette: dict[Hashable, str]) -> str:
    def line(size: float, opacity: float) -> str:
        dashes = f'stroke="{ORANGE}" stroke-dasharray="9 4"' if size < 0 else f'stroke="{POSITIVE}"'
        width = 0.5 + 7 * abs(size) if by_chance else 0.8 + 10 * abs(size)
        return f'<line x2="34" y1="8" y2="8" {dashes} stroke-width="{width}" opacity="{opacity}"/>'

    keys = {"0.1": line(0.1, 0.6), "0.3": line(0.3, 1), "\u22120.3": line(-0.3, 1)}
    if by_chance:
        keys = {"0.3": line(0.3, 0.3), "1": line(0.3, 1), "1, weak": line(0.1, 1)}
        keys["1, negative"] = line(-0.3, 1)
    dots = [(str(n), f'<circle cx="26" cy="8" r="7" fill="{c}"/>') for n, c in palette.items()]
    items = (
        f'<span style="white-space: nowrap; margin-left: 10px"><svg width="36" height="16" '
        f'style="vertical-align: middle">{mark}</svg> {as_html(text, "span")}</span>'
        for text, mark in (*keys.items(), *dots)
    )
    title = "Probability of an edge:" if by_chance else "Partial correlation:"
    return f'<div style="font-size: 90%">{title} {" ".join(items)}</div>'


def statistics(network: Network) -> str:
    """The graph on show in a line, with its terms explained."""
    fit, best, found = network.shown, network.best, network.found
    verdict = network.subject[1].verdict
    lead = "" if verdict == NO_PROBLEM else f"Verdict: {verdict}. "
    if isinstance(found, inb.GraphAverage) and not network.is_edited:
        false = (1 - found.edge_probabilities[found.edge_probabilities > 0.5]).sum()
        text = f"{len(fit.edges)} edges are more likely than not. Expect {false:.1f} to be false."
        return as_html(lead + text, "strong")
    text = (
        f"{len(fit.edges)} edges: misfit {fit.H:.2f} on {fit.df} df, p = {fit.pvalue:.3g}, "
        f"BIC = {fit.cost:.2f}"
    )
    if network.is_edited and isinstance(found, inb.GraphSelection):
        text += f"; {np.exp(min((best.cost - fit.cost) / 2, 50)):.2g} times as probable as the best"
    return as_html(lead + text, "strong") + hint(SEARCH_TERMS)


def status(found: inb.GraphSelection | inb.GraphAverage) -> str:
    """What has been established."""
    if isinstance(found, inb.GraphAverage):
        return f"Averaged over all graphs, on {found.nobs:,} rows."
    proof = "proved"
    if is_first_guess(found):
        proof = "not proved, and is only a first guess"
    elif not found.certified:
        proof = "not proved, as is usual with many columns; it can be reported as the best found"
    return f"The best graph is {proof}. Probabilities are over the {len(found.models):,} best" + (
        "." if found.window_complete else '; for all graphs, change the "Method".'
    )


# --------------------------------------------------------------------------------------------------
# A drawing of a graph whose edges can be clicked.


class GraphDrawing(anywidget.AnyWidget):
    """Shows ``nodes`` and ``edges``, and sends the index of an edge that is clicked or keyed."""

    _esm = Path(__file__).with_name("graph_drawing.js").read_text("utf-8")
    _css = Path(__file__).with_name("graph_drawing.css").read_text("utf-8")

    nodes = traitlets.List().tag(sync=True)
    edges = traitlets.List().tag(sync=True)
    threshold = traitlets.Float(0).tag(sync=True)
    stale = traitlets.Bool(False).tag(sync=True)

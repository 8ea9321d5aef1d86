"""Searching graphs and editing them, by clicking."""

from __future__ import annotations

import threading
from collections.abc import Hashable
from itertools import combinations
from typing import Any

import ipywidgets
import numpy as np
import pandas as pd

import indirect_nb as inb
from indirect_nb import plots
from indirect_nb.aliases import Table
from indirect_nb.findings import NO_PROBLEM
from indirect_nb.graphs.concentration import MOST_VARIABLES, WEIGHTS
from indirect_nb.graphs.correlations import MOST_CATEGORIES
from indirect_nb.plots.graphs import MOST_IN_CIRCLE, group_colours
from indirect_nb.sampling.other_frames import in_pandas

from .checklist import Checklist
from .explorer import (
    Explorer,
    Picture,
    as_html,
    greyed,
    hint,
    labelled,
    menu,
    offer,
    row,
    show,
    slider,
    titled,
)
from .graph_drawing import GraphDrawing
from .script import call
from .source_form import given_script

TIME_LIMIT = 60.0
PARTIAL, PROBABILITY = "partial correlations", "edge probabilities"
GLOSSARY = (
    "H measures how far the data are from having no link wherever the graph has no edge; a small p "
    "says that edges are missing. Cost is H plus a charge for each edge, and the lowest is best. "
    "The window holds the graphs within 6 of the best cost. The gap is how much better a graph "
    "that the search has not reached might still be."
)


class GraphExplorer(Explorer):
    """Search for graphs, step through the best, and add or remove edges.

    Click an edge to remove it, and two nodes to join them. The keyboard and the Edge menu work too.

    Parameters
    ----------
    data : DataFrame, optional
        By default the exam marks. Every numeric or ordered column is used until you untick it.

    Attributes
    ----------
    result : GraphFit or None
        The graph on show.
    selection : GraphSelection or None
        The last search.
    code : str

    Examples
    --------
    >>> explorer = inb.widgets.GraphExplorer().wait()
    >>> explorer.toggle("mechanics", "algebra")
    >>> round(explorer.result.H, 3)
    7.126
    """

    def __init__(self, data: Table | None = None) -> None:
        super().__init__()
        if not isinstance(in_pandas(data), pd.DataFrame | None):
            raise inb.ArgumentError("Pass a DataFrame. Read files with inb.read_table.")
        self._data = given_script(inb.datasets.marks() if data is None else data)
        table = self._data["data"]
        usable = [
            n
            for n, v in table.items()
            if v.dtype.kind in "biuf" or getattr(v.dtype, "ordered", False)
        ]
        self.variables = Checklist(label="Variables", options=usable, value=usable[:MOST_VARIABLES])
        self.scope, self.weight = menu("Scope", ["all", "nested"]), menu("Weight", WEIGHTS)
        self.correlation = menu("Correlation", ["pearson", "rank", "polychoric"])
        self.missing, self.prior = (
            menu("Missing values", ["drop", "pairwise"]),
            menu("Prior", ["uniform", "adaptive"]),
        )
        self.search = ipywidgets.Button(description="Search", button_style="primary")
        self.stop = ipywidgets.Button(description="Stop", disabled=True)
        self.progress = ipywidgets.FloatProgress(max=TIME_LIMIT, layout={"display": "none"})
        self.rank = labelled(
            ipywidgets.IntSlider, "Model by rank", min=1, max=1, continuous_update=False
        )
        self.labels, self.edge = menu("Edges show", [PARTIAL, PROBABILITY]), menu("Edge")
        self.threshold = slider("Hide weaker than", 0.0, 0.0, 0.5)
        self.colours = menu("Colour by", ["nothing", "name, less its number"])
        self.flip, self.undo = (
            ipywidgets.Button(description="Add or remove"),
            ipywidgets.Button(description="Undo", disabled=True),
        )
        self.status, self.statistics, self.table, self.change = (
            ipywidgets.HTML() for _ in range(4)
        )
        self.drawing, self.costs, self.histograms = GraphDrawing(), Picture(), Picture()
        self.selection: inb.GraphSelection | None = None
        self._searched, self._asked = self._data, self._settings()
        self._pairs: list[tuple[str, str]] = []
        self._places: dict[Hashable, tuple[float, float]] = {}
        self._history: list[list[tuple[Hashable, Hashable]]] = []
        self._halt, self._thread = threading.Event(), threading.Thread()
        pages = {
            "Edges": self.table,
            "Costs": self.costs,
            "Histograms": self.histograms,
            "Code": self._listing,
        }
        self.details = titled(ipywidgets.Tab, pages)
        options = [self.correlation, self.missing, self.weight, self.prior, self.scope]
        self.search.on_click(lambda _: self._start())
        self.stop.on_click(lambda _: self._halt.set())
        self.flip.on_click(lambda _: self._toggle_at(self.edge.value))
        self.drawing.on_msg(lambda _, content, __: self._toggle_at(content.get("edge")))
        self._watch(self._show_ranked, self.rank, topic="graph")
        self._watch(self._undo, self.undo, topic="graph")
        self._watch(
            self._draw,
            self.labels,
            self.threshold,
            self.colours,
            self.details,
            self.variables,
            *options,
        )
        advice = ipywidgets.HTML(
            _advice(table, usable), layout={"width": "420px", "margin": "0 0 0 16px"}
        )
        self.children = [
            self._style,
            row(ipywidgets.VBox(options), ipywidgets.VBox([self.variables, advice])),
            row(self.search, self.stop, self.progress, self.status),
            *(self.messages, self.statistics, ipywidgets.HTML(hint(GLOSSARY))),
            *(row(self.rank, self.labels), row(self.threshold, self.colours)),
            *(self.drawing, row(self.edge, self.flip, self.undo), self.change, self.details),
        ]
        self._start()
        # A quick search is shown at once, and a long one goes on in the background.
        self.wait(3)

    def wait(self, timeout: float | None = None) -> GraphExplorer:
        """Wait for the search to end."""
        self._thread.join(timeout)
        return self

    def toggle(self, first: str, second: str) -> None:
        """Add the edge between two variables, or remove it."""

        def refit() -> None:
            if (before := self.result) is None:
                raise inb.ArgumentError("There is no graph yet. Run a search first.")
            others = [edge for edge in before.edges if set(edge) != {first, second}]
            present = len(others) < len(before.edges)
            self._show(others if present else [*others, (first, second)])
            self._note(f"{'Removed' if present else 'Added'} {first} \u2013 {second}", before)

        self._handler(refit, "graph")()

    def close(self) -> None:
        """Stop any search, and close the widget."""
        if hasattr(self, "_halt"):
            self._halt.set()
        super().close()

    def _note(self, what: str, before: inb.GraphFit, undoable: bool = True) -> None:
        self._history += [before.edges] if undoable else []
        self.undo.disabled = not self._history
        self.change.value = as_html(
            f"{what}: the cost changed by {self.result.cost - before.cost:+.2f}."
        )

    def _undo(self) -> None:
        if self._history:
            before = self.result
            self._show(self._history.pop())
            self._note("Undid the last change", before, undoable=False)

    def _toggle_at(self, index: int | None) -> None:
        if index is not None and index in range(len(self._pairs)):
            self.toggle(*self._pairs[index])

    def _settings(self) -> dict[str, Any]:
        chosen = [name for name in self.variables.options if name in self.variables.value]
        names = "scope", "weight", "correlation", "missing", "prior"
        return {"variables": chosen} | {name: getattr(self, name).value for name in names}

    def _options(self, settings: dict[str, Any], *names: str) -> dict[str, Any]:
        """The weight, and the other options that are not at their defaults."""
        return {"weight": settings["weight"]} | {
            n: settings[n] for n in names if settings[n] != getattr(self, n).options[0]
        }

    def _start(self) -> None:
        if self._thread.is_alive():
            return
        self._halt.clear()
        self.search.disabled, self.stop.disabled, self.progress.value = True, False, 0
        self.status.value = as_html("Searching")
        show(self.progress, True)
        self._thread = threading.Thread(target=self._search, args=[self._settings()], daemon=True)
        self._thread.start()

    def _on_progress(self, state: dict[str, float]) -> bool:
        if state["seconds"] > self.progress.value + 0.3:
            self.progress.value = state["seconds"]
            self.status.value = as_html(
                f"Searching: best cost {state['cost']:.1f}, gap {state['gap']:.1f}"
            )
        return self._halt.is_set()

    def _search(self, settings: dict[str, Any]) -> None:
        with self._reporting("search"):
            try:
                script = self._data.run("table", f"data[{settings['variables']!r}]")
                options = self._options(settings, "scope", "correlation", "missing", "prior")
                found = inb.select_graph(
                    script["table"], time_limit=TIME_LIMIT, progress=self._on_progress, **options
                )
                if found.window_complete or settings["prior"] != "uniform":
                    script = script.given(
                        "search", found, call("inb.select_graph", "table", **options)
                    )
                self._busy, self.selection, self._searched, self._asked = (
                    True,
                    found,
                    script,
                    settings,
                )
                self._adopt(found)
            finally:
                self._busy, self.search.disabled, self.stop.disabled = False, False, True
                self.status.value = as_html(_verdict(self.selection))
                show(self.progress, False)
        self._save()

    def _adopt(self, found: inb.GraphSelection) -> None:
        names = self._asked["variables"]
        self._pairs, self._history = list(combinations(names, 2)), []
        self._lines.pop("graph", None)
        self.undo.disabled, self.change.value = True, ""
        offer(self.edge, [(f"{a} \u2013 {b}", k) for k, (a, b) in enumerate(self._pairs)])
        self.rank.value, self.rank.max = 1, len(found.models)
        self._places = (
            plots.graph_layout(names)
            if len(names) <= MOST_IN_CIRCLE
            else plots.spring_layout(found)
        )
        self._show(found.best.edges)

    def _show_ranked(self) -> None:
        if self.selection is not None:
            before = self.result
            self._show(self.selection.models.edges.iloc[self.rank.value - 1])
            self._note(f"Showing graph {self.rank.value} of the window", before)

    def _show(self, edges: list[tuple[Hashable, Hashable]]) -> None:
        assert self.selection is not None
        source = call(
            "inb.fit_graph",
            "table",
            "edges",
            **self._options(self._asked, "correlation", "missing"),
        )
        if self._asked["prior"] != "uniform":
            source = "search.fit(edges)"
        script = self._searched.given("edges", edges, repr(edges))
        self._accept(script.given("result", self.selection.fit(edges), source))
        self._draw()

    def _result_html(self) -> str:
        return self.messages.value + self.statistics.value + self.table.value

    def _draw(self) -> None:
        fit, found = self.result, self.selection
        if fit is None or found is None:
            return
        names, stale = self._asked["variables"], self._asked != self._settings()
        groups = (
            None
            if self.colours.index == 0
            else {name: name.rstrip("0123456789_. ") for name in names}
        )
        colours, present = group_colours(groups, names)[0], set(fit.edges)
        values = fit.partial_correlations.fillna(0).to_numpy()[np.triu_indices(len(names), 1)]
        if self.labels.value == PROBABILITY:
            values = found.edge_probabilities.to_numpy()
        with self.drawing.hold_sync():
            self.drawing.nodes = [
                {"name": n, "x": x, "y": y, "colour": colours[n]}
                for n, (x, y) in self._places.items()
            ]
            self.drawing.edges = [
                {
                    "ends": [names.index(a), names.index(b)],
                    "present": (a, b) in present,
                    "value": float(value),
                }
                for (a, b), value in zip(self._pairs, values, strict=True)
            ]
            self.drawing.threshold, self.drawing.stale = self.threshold.value, stale
        relative = np.exp(min((found.best.cost - fit.cost) / 2, 50))
        text = (
            f"{len(fit.edges)} edges: H = {fit.H:.2f} on {fit.df} df, p = {fit.pvalue:.3g}, "
            f"cost = {fit.cost:.2f}"
        )
        if fit.edges != found.best.edges:
            text += f"; {relative:.2g} times as probable as the search's best"
        if fit.verdict != NO_PROBLEM:
            text += f". Verdict: {fit.verdict}"
        self.statistics.value = greyed(as_html(text, "strong"), stale) + (
            hint("Press Search to update it.") if stale else ""
        )
        # The warnings stand above the drawing, with their cures as controls.
        summary = fit.summary()
        notes = [finding for finding in summary.findings if not finding.warns]
        table = greyed(inb.Summary.of(summary.heading, summary.table, notes).html, stale)
        self.table.value = f'<div style="max-height: 340px; overflow: auto">{table}</div>'
        if self.details.selected_index == 1:
            self.costs.draw(lambda ax: plots.graph_costs(found, current=fit, ax=ax), (6, 3.6))
        elif self.details.selected_index == 2:
            grid = -(-len(names) // 5), min(len(names), 5)
            size = 1.8 * grid[1], 0.6 + 1.5 * grid[0]
            self.histograms.draw(
                lambda axes: plots.histograms(fit.sample.table, axes=axes), size, 0.2, grid
            )


def _advice(table: pd.DataFrame, usable: list[str]) -> str:
    """What was left out, and the options that the data suggest."""
    lines = []
    if left := [name for name in table if name not in usable]:
        lines.append(f"Left out, being neither numeric nor ordered: {', '.join(left)}.")
    if len(usable) > MOST_VARIABLES:
        lines.append(f"Only the first {MOST_VARIABLES} columns are ticked, which is the limit.")
    if items := int((table[usable].nunique() <= MOST_CATEGORIES).sum()):
        lines.append(
            f"{items} columns look like ordinal items: try 'polychoric' with the weight 'auto'."
        )
    if gaps := int(table[usable].isna().any(axis=1).sum()):
        lines.append(f"{gaps} rows have gaps: 'pairwise' keeps them.")
    return "".join(map(hint, lines))


def _verdict(found: inb.GraphSelection | None) -> str:
    if found is None:
        return ""
    proof = "proved" if found.certified else f"not proved (gap {found.gap:.1f})"
    return (
        f"The best graph is {proof}. Probabilities are over the {len(found.models)} in the window."
    )

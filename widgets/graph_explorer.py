"""Searching graphs and editing them, by clicking."""

from __future__ import annotations

import threading
from itertools import combinations
from typing import Any

import ipywidgets
import numpy as np
import pandas as pd

import indirect_nb as inb
from indirect_nb import plots
from indirect_nb.aliases import (
    Table,
)
from indirect_nb.errors import doubt
from indirect_nb.graphs.concentration import WEIGHTS

from .explorer import Explorer, Picture, as_html, labelled, offer, row, show
from .graph_drawing import GraphDrawing
from .script import Script, call

TIME_LIMIT = 60.0
PARTIAL, PROBABILITY = "partial correlations", "edge probabilities"


class GraphExplorer(Explorer):
    """Search for graphs, step through the best, and add or remove edges.

    An edge is toggled by a click, by Tab and Enter in the drawing, or from the Edge menu.

    Parameters
    ----------
    data : DataFrame, optional
        By default the exam marks.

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
        if not isinstance(data, pd.DataFrame | None):
            raise inb.ArgumentError("Pass a DataFrame. Read files with inb.read_table.")
        self._data = Script().users("data", inb.datasets.marks() if data is None else data)
        if not all(isinstance(name, str) for name in self._data["data"]):
            self._data = self._data.run("data", "data.rename(columns=str)")
        numeric = [
            name for name, values in self._data["data"].items() if values.dtype.kind in "biuf"
        ]
        self.variables = labelled(
            ipywidgets.SelectMultiple, "Variables", options=numeric, value=numeric[:12], rows=5
        )
        self.scope = labelled(ipywidgets.Dropdown, "Scope", options=["all", "nested"])
        self.weight = labelled(ipywidgets.Dropdown, "Weight", options=WEIGHTS)
        self.search = ipywidgets.Button(description="Search", button_style="primary")
        self.stop = ipywidgets.Button(description="Stop", disabled=True)
        self.progress = ipywidgets.FloatProgress(max=TIME_LIMIT, layout={"display": "none"})
        self.rank = labelled(
            ipywidgets.IntSlider, "Model by rank", min=1, max=1, continuous_update=False
        )
        self.labels = labelled(ipywidgets.Dropdown, "Edges show", options=[PARTIAL, PROBABILITY])
        self.edge = labelled(ipywidgets.Dropdown, "Edge")
        self.flip = ipywidgets.Button(description="Add or remove")
        self.status, self.statistics, self.table = (ipywidgets.HTML() for _ in range(3))
        self.drawing, self.costs, self.histograms = GraphDrawing(), Picture(), Picture()
        self.selection: inb.GraphSelection | None = None
        self._searched, self._weight, self._pairs = self._data, "robust", list[tuple[str, str]]()
        self._halt, self._thread = threading.Event(), threading.Thread()
        self.search.on_click(lambda _: self._start())
        self.stop.on_click(lambda _: self._halt.set())
        self.flip.on_click(lambda _: self._toggle_at(self.edge.value))
        self.drawing.on_msg(lambda _, content, __: self._toggle_at(content.get("edge")))
        self._watch(self._show_ranked, self.rank)
        self._watch(self._draw, self.labels)
        self._watch(self._settings_changed, self.variables, self.scope, self.weight)
        details = ipywidgets.Tab(
            [self.table, self.histograms, self._listing], titles=["Edges", "Histograms", "Code"]
        )
        self.children = [
            row(
                self.variables,
                ipywidgets.VBox([self.scope, self.weight, row(self.search, self.stop)]),
            ),
            row(self.progress, self.status),
            self.messages,
            row(self.rank, self.labels),
            row(self.edge, self.flip),
            self.statistics,
            row(self.drawing, self.costs),
            details,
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
            if self.result is None:
                raise inb.ArgumentError("There is no graph yet. Run a search first.")
            others = [edge for edge in self.result.edges if set(edge) != {first, second}]
            self._show(
                others if len(others) < len(self.result.edges) else [*others, (first, second)]
            )

        self._handler(refit)()

    def close(self) -> None:
        """Stop any search, and close the widget."""
        if hasattr(self, "_halt"):
            self._halt.set()
        super().close()

    def _toggle_at(self, index: Any) -> None:
        if index in range(len(self._pairs)):
            self.toggle(*self._pairs[index])

    def _settings_changed(self) -> None:
        if self.result is not None:
            doubt("The graph below is for the previous settings. Press Search to update it.")

    def _start(self) -> None:
        if self._thread.is_alive():
            return
        self._halt.clear()
        self.search.disabled, self.stop.disabled, self.progress.value = True, False, 0
        show(self.progress, True)
        settings = (list(self.variables.value), self.scope.value, self.weight.value)
        self._thread = threading.Thread(target=self._search, args=settings, daemon=True)
        self._thread.start()

    def _on_progress(self, state: dict[str, float]) -> bool:
        if state["seconds"] > self.progress.value + 0.3:
            self.progress.value = state["seconds"]
            self.status.value = as_html(
                f"Searching: best cost {state['cost']:.1f}, gap {state['gap']:.1f}"
            )
        return self._halt.is_set()

    def _search(self, variables: list[str], scope: str, weight: str) -> None:
        with self._reporting():
            try:
                script = self._data.run("table", f"data[{variables!r}]")
                options: dict[str, Any] = {"scope": scope, "weight": weight}
                found = inb.select_graph(
                    script["table"], time_limit=TIME_LIMIT, progress=self._on_progress, **options
                )
                if found.window_complete:
                    script = script.given(
                        "search", found, call("inb.select_graph", "table", **options)
                    )
                self._busy = True
                self._adopt(found, script, weight)
            finally:
                self._busy, self.search.disabled, self.stop.disabled = False, False, True
                self.status.value = as_html(_verdict(self.selection))
                show(self.progress, False)

    def _adopt(self, found: inb.GraphSelection, script: Script, weight: str) -> None:
        self.selection, self._searched, self._weight = found, script, weight
        table = script["table"]
        self._pairs = list(combinations(table, 2))
        offer(self.edge, [(f"{a} \u2013 {b}", k) for k, (a, b) in enumerate(self._pairs)])
        self.rank.value, self.rank.max = 1, len(found.models)
        self.drawing.nodes = [
            {"name": n, "x": x, "y": y} for n, (x, y) in plots.graph_layout(list(table)).items()
        ]
        self._show(found.best.edges)
        grid = (-(-table.shape[1] // 5), min(table.shape[1], 5))
        self.histograms.draw(
            lambda axes: plots.histograms(table, axes=axes),
            (1.8 * grid[1], 0.6 + 1.5 * grid[0]),
            0.2,
            grid,
        )

    def _show_ranked(self) -> None:
        if self.selection is not None:
            self._show(self.selection.models.edges.iloc[self.rank.value - 1])

    def _show(self, edges: list[tuple[str, str]]) -> None:
        script = self._searched.run("edges", repr(edges))
        self._accept(
            script.run("result", call("inb.fit_graph", "table", "edges", weight=self._weight))
        )
        self._draw()

    def _draw(self) -> None:
        fit, found = self.result, self.selection
        if fit is None or found is None:
            return
        names, partial = list(fit.concentration), fit.partial_correlations.fillna(0)
        values = found.edge_probabilities if self.labels.value == PROBABILITY else partial.stack()
        self.drawing.edges = [
            {
                "ends": [names.index(a), names.index(b)],
                "present": (a, b) in fit.edges,
                "value": float(values[a, b]),
            }
            for a, b in self._pairs
        ]
        relative = np.exp(min((found.best.cost - fit.cost) / 2, 50))
        text = (
            f"{len(fit.edges)} edges: H = {fit.H:.2f} on {fit.df} df, p = {fit.pvalue:.3f}, "
            f"cost = {fit.cost:.2f}, posterior relative to the search's best = {relative:.2f}"
        )
        self.statistics.value = as_html(text, "strong")
        self.table.value = fit.summary().html
        self.costs.draw(lambda ax: plots.graph_costs(found, current=fit, ax=ax), (4.8, 3.6))


def _verdict(found: inb.GraphSelection | None) -> str:
    if found is None:
        return ""
    proof = "proved" if found.certified else f"not proved (gap {found.gap:.1f})"
    return (
        f"The best graph is {proof}. Probabilities are over the {len(found.models)} in the window."
    )

"""The tabs beneath a network: its edges, centrality, stability, groups, code and methods."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import ipywidgets
import pandas as pd

import indirect_nb as inb
from indirect_nb import plots
from indirect_nb.core.summary import inherits_findings
from indirect_nb.findings import NO_PROBLEM
from indirect_nb.inference.workers import Workers
from indirect_nb.networks.compare import MOST_GROUPS
from indirect_nb.plots.graphs import centrality_height
from indirect_nb.report.rounding import p_cell

from .controls import Tabs, as_html, greyed, hint, menu, offer, optional, row, show
from .downloads import Downloads, Picture, csv_file
from .graph_form import Network
from .messages import naming_controls
from .result_tabs import show_methods
from .script import Script, Source, call

CENTRALITY = (
    "Strength is the sum of an item's edges' sizes, and expected influence keeps their signs. "
    "Closeness and betweenness describe shortest paths. Bridge strength, shown if the nodes are "
    "coloured, counts only edges to other colours. Do not rank items whose intervals overlap much."
)
STABILITY = (
    "How many rows can be dropped before the order of the centralities changes? This repeats the "
    "whole analysis for each replicate, which can take minutes. Use 1,000 for a paper."
)
CENTRALITY_METHOD = (
    "We computed each variable's strength, expected influence, closeness and betweenness, with 95% "
    "intervals from the posterior over all graphs."
)
EDITED = "These intervals take the edited graph as known, so they are too narrow to report."
GROUPS = "Do groups of rows share one network? Choose the column that gives the groups."


class GraphTabs(Tabs):
    """Only the tab in view is drawn. ``stability`` and ``comparison`` are run when asked for."""

    def __init__(self, listing: ipywidgets.HTML) -> None:
        self.table, self.methods, self.stable, self.compared = (ipywidgets.HTML() for _ in range(4))
        self.costs, self.histograms = Picture("bic"), Picture("histograms")
        self.centrality, self.stability = Picture("centrality"), Picture("stability")
        self.groups, self.methods_files = Picture("groups"), Downloads("Copy methods")
        self.centrality_files, self.group_files = Downloads(), Downloads()
        self.central = ipywidgets.HTML()
        self.draws = menu("Replicates", [200, 1000])
        self.run = ipywidgets.Button(description="Run", button_style="primary")
        self.by, self.cluster = menu("Compare by"), menu("Same person in")
        self.results: dict[str, tuple[Any, str]] = {}
        self._drawn: dict[str, object] = {}

        def page(*parts: ipywidgets.Widget | str) -> ipywidgets.VBox:
            return ipywidgets.VBox(
                [ipywidgets.HTML(hint(p)) if isinstance(p, str) else p for p in parts]
            )

        central = row(self.centrality.files, self.centrality_files)
        stability = row(self.draws, self.run), self.stable, self.stability, self.stability.files
        groups = row(self.by, self.cluster), self.groups, row(self.groups.files, self.group_files)
        pages = {
            "Edges": self.table,
            "BIC": page(self.costs, self.costs.files),
            "Centrality": page(self.central, self.centrality, central),
            "Stability": page(STABILITY, *stability),
            "Groups": page(GROUPS, *groups, self.compared),
            "Histograms": page(self.histograms, self.histograms.files),
            "Methods": page(self.methods, self.methods_files),
            "Code": listing,
        }
        super().__init__(pages)

    def start_afresh(self, network: Network) -> None:
        """Forget what was found of another network."""
        data, self.results, self._drawn = network.script["data"], {}, {}
        others = [name for name in data if name not in network.settings.variables]
        sizes = {name: data[name].nunique() for name in others}
        offer(self.by, optional(n for n in others if 2 <= sizes[n] <= MOST_GROUPS), None)
        repeated = (name for name in others if MOST_GROUPS < sizes[name] < len(data))
        offer(self.cluster, optional(repeated, "(each row is another person)"), None)
        show(self.cluster, len(self.cluster.options) > 1)
        empty = {
            "BIC": isinstance(network.found, inb.GraphAverage),
            "Groups": len(self.by.options) < 2,
        }
        self.offer(without=[view for view in empty if empty[view]])

    def forget_stability(self) -> None:
        """It was for another number of replicates."""
        self.results.pop("stability", None)
        self._drawn.pop("Stability", None)

    def compare(self, network: Network) -> None:
        """Test whether the chosen groups share the network."""
        self.results.pop("comparison", None)
        self._drawn.pop("Groups", None)
        if self.by.value is not None:
            cluster = self.cluster.value and Source(f"data[{self.cluster.value!r}]")
            options = network.settings.data_options | {"cluster": cluster}
            source = call("inb.compare_graphs", "table", f"data[{self.by.value!r}]", **options)
            self.results["comparison"] = network.script.run("found", source)["found"], source

    def drop_cases(self, network: Network, tick: Callable[[float], None]) -> None:
        """Find the centralities' stability. ``tick`` hears the share done, and may raise."""
        draws = self.draws.value

        def workers(replicate: Callable[[int], object]) -> Workers:
            def counted(index: int) -> object:
                tick(index / draws)
                return replicate(index)

            return Workers(counted, None, None, False, "")

        found = inherits_findings(lambda graph: graph.drop_cases(draws, 0, workers))(network.found)
        source = call("inb.bootstrap", network.name, str(draws), kind="cases")
        self.results["stability"] = found, source
        self._drawn.pop("Stability", None)

    def draw(self, network: Network, script: Script, stale: bool) -> Script:
        """Fill the tab in view, and add to the script what the tabs have found."""
        name, subject = network.subject
        summary = (subject if isinstance(subject, inb.GraphAverage) else network.shown).summary()
        self.table.value = greyed(_without_warnings(summary), stale)
        view, groups = self.current, script.variables.get("groups")
        # Centrality takes seconds, so it is not drawn again for a change elsewhere.
        state = network.shown, groups, [source for _, source in self.results.values()]
        if self._drawn.get(view) != state or view == "Methods":
            self._draw_view(view, network, groups)
            self._drawn[view] = state
        if "Centrality" in self._drawn:
            script = script.noting(f"centrality = {name}.centrality({'groups' * bool(groups)})")
        for variable, (found, source) in self.results.items():
            script = script.given(variable, found, source)
        return script

    def _draw_view(self, view: str, network: Network, groups: Any) -> None:
        found, fit, count = network.found, network.shown, len(network.settings.variables)
        subject, panels = network.subject[1], 5 if groups else 4
        if view == "BIC" and isinstance(found, inb.GraphSelection):
            self.costs.draw(lambda ax: plots.graph_costs(found, current=fit, ax=ax), (6, 3.6))
        elif view == "Histograms":
            grid = -(-count // 5), min(count, 5)
            size = 1.8 * grid[1], 0.6 + 1.7 * grid[0]
            self.histograms.draw(
                lambda a: plots.histograms(fit.sample.table, axes=a), size, None, grid
            )
        elif view == "Centrality":
            self.central.value = hint(CENTRALITY) + hint(EDITED) * network.is_edited
            size = 9.0, centrality_height(network.settings.variables)
            self.centrality.draw(
                lambda a: plots.centrality(subject, groups=groups, axes=a), size, None, (1, panels)
            )
            table = csv_file("centrality", lambda: subject.centrality(groups))
            self.centrality_files.offer({"Save CSV": table})
        elif view == "Stability":
            self._draw_stability(groups, panels)
        elif view == "Groups":
            self._draw_groups(groups)
        elif view == "Methods":
            parts = [subject, *(own for own, _ in self.results.values())]
            central = "Centrality" in self._drawn and not network.is_edited
            extra = [inb.Methods.of([CENTRALITY_METHOD])] * central
            methods = inb.Methods.joined(
                [parts[0].methods(), *extra, *(p.methods() for p in parts[1:])]
            )
            show_methods(methods, self.methods, self.methods_files)

    def _draw_stability(self, groups: Any, panels: int) -> None:
        found, _ = self.results.get("stability", (None, ""))
        show(self.stability, False)
        self.stable.value = "" if found is None else _without_warnings(found.summary())
        if found is not None:
            self.stability.draw(
                lambda axes: plots.centrality_stability(found, groups=groups, axes=axes),
                (9, 2.7),
                None,
                (1, panels),
            )

    def _draw_groups(self, groups: Any) -> None:
        found, _ = self.results.get("comparison", (None, ""))
        show(self.groups, False)
        self.compared.value = ""
        self.group_files.offer({})
        if found is None:
            return
        self.compared.value = _comparison(found)
        rows = -(-len(found.fits) // 2)
        self.groups.draw(
            lambda axes: plots.graph_comparison(found, groups=groups, axes=axes),
            (11.6, 5 * rows),
            None,
            (rows, 2),
        )
        self.group_files.offer({"Save CSV": csv_file("differences", lambda: found.edges)})


def _without_warnings(summary: inb.Summary, table: pd.DataFrame | None = None) -> str:
    """The warnings stand above the drawing, with their cures as controls."""
    notes = [f for f in summary.findings if f.outcome == "information" and not (f.warns or f.cure)]
    notes = [replace(finding, text=naming_controls(finding.text)) for finding in notes]
    html = inb.Summary.of(summary.heading, summary.table if table is None else table, notes).html
    return f'<div style="max-height: 440px; overflow: auto; line-height: 1.4">{html}</div>'


def _comparison(found: inb.GraphComparison) -> str:
    summary = found.summary()
    p = p_cell(found.pvalue)
    text = f"Test that the groups share one network: p {p if p[0] in '<>' else f'= {p}'}."
    lead = "" if found.verdict == NO_PROBLEM else f"Verdict: {found.verdict}. "
    table = summary.table.rename(columns={"p_adjusted": "p, allowing for all the edges"})
    return as_html(lead + text, "strong") + _without_warnings(summary, table)

"""Choosing a graph's columns and options, and the code that those choices come to."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import ipywidgets
import pandas as pd

import indirect_nb as inb
from indirect_nb.errors import listed
from indirect_nb.networks.concentration import MOST_VARIABLES
from indirect_nb.networks.correlations import KINDS, MOST_CATEGORIES

from .controls import Checklist, hint, menu, offer, row, show
from .script import Script, Source, call

BEST, AVERAGE = "one best graph", "average over all graphs"
WORDS = {
    "pearson": "Pearson",
    "rank": "rank (Kendall)",
    "polychoric": "polychoric, for rating scales",
    "drop": "drop incomplete rows",
    "pairwise": "pairwise: keep them",
    "auto": "auto: suited to the data",
    "all": "all graphs",
    "nested": "nested: strongest edges first",
}
# With more columns than this, a search seldom proves its graph.
MOST_PROVED = 18


@dataclass(frozen=True)
class Settings:
    """The state of a GraphForm, free of widgets."""

    variables: tuple[str, ...]
    method: str
    correlation: str
    missing: str
    scope: str

    @property
    def data_options(self) -> dict[str, Any]:
        """The arguments that every function of graphs takes; None where it is the default."""
        options = {"correlation": self.correlation, "missing": self.missing}
        return {name: None if value == "auto" else value for name, value in options.items()}

    @property
    def search_options(self) -> dict[str, Any]:
        """Those, and a search's own."""
        scope = None if self.scope == "all" else self.scope
        return self.data_options | {"scope": scope}

    def with_table(self, script: Script) -> Script:
        """The script, continued from ``data`` to the ``table`` of chosen columns."""
        data, chosen = script["data"], list(self.variables)
        others = [name for name in data if name not in chosen]
        source = f"data.drop(columns={others!r})" if others else "data"
        source = source if len(others) < len(chosen) else f"data[{chosen!r}]"
        if any(_is_labelled(data[name]) for name in chosen):
            source += ".apply(lambda v: v.cat.as_ordered() if v.dtype == 'category' else v)"
        return script.run("table", source)


class GraphForm(ipywidgets.VBox):
    """The columns and options, with hints that follow them."""

    def __init__(self) -> None:
        self.variables = Checklist(label="Variables", bulk=True)
        self.method = menu("Method", [BEST, AVERAGE])
        self.correlation = menu("Correlation", KINDS, WORDS)
        self.missing = menu("Missing values", ["auto", "drop", "pairwise"], WORDS)
        self.scope = menu("Scope", ["all", "nested"], WORDS)
        self.advice = ipywidgets.HTML(layout={"max_width": "410px", "margin": "0 0 0 16px"})
        menus = [self.method, self.correlation, self.missing, self.scope]
        self.controls: list[ipywidgets.Widget] = [self.variables, *menus]
        self._data = pd.DataFrame()
        super().__init__(
            [row(ipywidgets.VBox(menus), ipywidgets.VBox([self.variables, self.advice]))]
        )

    def use(self, data: pd.DataFrame, from_file: bool) -> None:
        """Offer a table's columns. A file starts with none ticked, and with an average."""
        self._data = data
        usable = [n for n, v in data.items() if _is_ordered(v) or _is_labelled(v)]
        ticked = [] if from_file else [name for name in usable if _is_ordered(data[name])]
        offer(self.variables, usable, ticked[:MOST_VARIABLES])
        for control in self.controls[1:]:
            control.index = 0
        if from_file:
            self.method.value = AVERAGE
        self.refresh()

    def refresh(self) -> None:
        """Show what suits the choices made so far."""
        show(self.scope, self.method.value == BEST)
        self.advice.value = "".join(map(hint, self._hints(self.settings())))

    def settings(self) -> Settings:
        """What the controls in view say."""
        chosen = tuple(name for name in self.variables.options if name in self.variables.value)
        scope = self.scope.value if self.method.value == BEST else "all"
        return Settings(
            chosen, self.method.value, self.correlation.value, self.missing.value, scope
        )

    def _hints(self, settings: Settings) -> list[str]:
        table, lines = self._data[list(settings.variables)], []
        if left := [name for name in self._data if name not in self.variables.options]:
            lines.append(f"Not offered, being text or dates: {listed(left, 6)}.")
        if len(self.variables.options) > MOST_VARIABLES:
            lines.append(f"At most {MOST_VARIABLES} columns can be used.")
        sizes = table.nunique()
        items, others = (
            list(sizes.index[kind]) for kind in (sizes <= MOST_CATEGORIES, sizes > MOST_CATEGORIES)
        )
        if items and settings.correlation not in ("auto", "polychoric"):
            lines.append(
                f'{len(items)} columns look like rating scales: set "Correlation" to polychoric.'
            )
        if len(items) > 3 * len(others) > 0:
            lines.append(
                f"Unlike the rest, {listed(others, 4)} is no rating. Untick it unless it belongs."
            )
        if (gaps := int(table.isna().any(axis=1).sum())) and settings.missing == "drop":
            lines.append(f'{gaps:,} rows have gaps: set "Missing values" to pairwise to keep them.')
        if labelled := [name for name in table if _is_labelled(table[name])]:
            order = " < ".join(map(str, table[labelled[0]].cat.categories))
            lines.append(f"Labels are ordered by their codes, as in {labelled[0]}: {order}.")
        if len(sizes) > MOST_PROVED and settings.method == BEST:
            lines.append(
                f'With so many columns, "{AVERAGE}" is quicker than a search, and says more.'
            )
        return lines


def _is_ordered(values: pd.Series) -> bool:
    return values.dtype.kind in "biuf" or bool(getattr(values.dtype, "ordered", False))


def _is_labelled(values: pd.Series) -> bool:
    """As an SPSS or Stata item is read: in the order of its codes, but not marked as ordered."""
    plain = isinstance(values.dtype, pd.CategoricalDtype) and not values.cat.ordered
    return plain and len(values.cat.categories) <= MOST_CATEGORIES


# --------------------------------------------------------------------------------------------------
# A searched or averaged network, the graph on show, and the code for both.

Edge = tuple[Hashable, Hashable]
Found = inb.GraphSelection | inb.GraphAverage


@dataclass(frozen=True)
class Network:
    """What was ``found`` with some ``settings``, its ``best`` graph, and the one ``shown``."""

    settings: Settings
    script: Script
    found: Found
    best: inb.GraphFit
    shown: inb.GraphFit

    @classmethod
    def estimate(
        cls,
        data: Script,
        settings: Settings,
        time_limit: float,
        progress: Callable[[dict[str, float]], bool],
    ) -> Network:
        """Search, or average."""
        script = settings.with_table(data)
        if settings.method == AVERAGE:
            source = call("inb.average_graphs", "table", **settings.data_options, progress=False)
            script = script.run("network", source)
            best = script["network"].probable()
            return cls(settings, script, script["network"], best, best)
        options = {name: value for name, value in settings.search_options.items() if value}
        found = inb.select_graph(
            script["table"], time_limit=time_limit, progress=progress, **options
        )
        if not found.certified:
            script = script.noting("# The search was cut short. This stops at as good a graph.")
            options |= {"time_limit": 3600, "progress": _stopping_rule(found)}
        script = script.given("search", found, call("inb.select_graph", "table", **options))
        return cls(settings, script, found, found.best, found.best)

    def showing(self, edges: list[Edge]) -> Network:
        """The same, with another graph on show."""
        shown = self.best.with_edges(edges)
        return replace(self, shown=self.best if shown.edges == self.best.edges else shown)

    @property
    def is_edited(self) -> bool:
        """Whether the graph on show is not the best."""
        return self.shown is not self.best

    @property
    def name(self) -> str:
        """The variable that holds what was found."""
        return "network" if isinstance(self.found, inb.GraphAverage) else "search"

    @property
    def subject(self) -> tuple[str, Found | inb.GraphFit]:
        """What pictures and tables are of, and its variable."""
        return ("result", self.shown) if self.is_edited else (self.name, self.found)

    def with_result(self) -> Script:
        """The script, continued to the graph on show."""
        source = "network.probable()" if self.name == "network" else "search.best"
        if not self.is_edited:
            return self.script.given("result", self.shown, source)
        changes = ", ".join(map(repr, sorted(set(self.shown.edges) ^ set(self.best.edges))))
        script = self.script.given("best", self.best, source)
        return script.given(
            "result", self.shown, f"best.with_edges(set(best.edges) ^ {{{changes}}})"
        )

    def edges(self) -> pd.DataFrame:
        """A table to save: every pair of an average, or the edges of the graph on show."""
        if isinstance(subject := self.subject[1], inb.GraphAverage):
            table = subject.to_frame()
        else:
            index = pd.MultiIndex.from_tuples(self.shown.edges, names=[None, None])
            table = self.shown.estimate.to_frame().set_axis(index)
        table = table.rename(columns={"estimate": "partial_correlation"}).rename_axis(
            ["from", "to"]
        )
        return table.assign(verdict=subject.verdict) if subject.warnings else table


def is_first_guess(found: inb.GraphSelection) -> bool:
    """Whether the search stopped before its first pass ended."""
    return any(finding.kind == "search" and finding.warns for finding in found.findings)


def _stopping_rule(found: inb.GraphSelection) -> Source:
    """A time limit would end on another graph on another computer."""
    explored = "" if is_first_guess(found) else "s['nodes'] > 0 and "
    return Source(f"lambda s: {explored}s['cost'] < {found.best.cost + 1e-5:.6f}")

"""Estimating a network and editing it, by clicking."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable
from functools import partial
from itertools import combinations

import ipywidgets
import pandas as pd

import indirect_nb as inb
from indirect_nb.aliases import Table
from indirect_nb.core.frames import in_pandas

from .controls import as_html, greyed, heading, labelled, menu, offer, row, show
from .explorer import Explorer, IncompleteError
from .graph_form import BEST, Edge, GraphForm, Network, Settings
from .graph_tabs import GraphTabs
from .graph_view import GraphView, statistics, status
from .script import Script
from .source_form import FILE, SourceForm

TIME_LIMIT = 60.0
RANK = "Graph by rank"
# A wider table is likely to hold columns that do not belong, so the user chooses first.
MOST_AT_ONCE = 10
# The seconds to wait for a search before leaving it to the background.
PATIENCE = 3


class StoppedError(Exception):
    """The user pressed Stop."""


class GraphExplorer(Explorer):
    """Estimate a network, edit its edges, and find its central items and how groups differ.

    Click an edge to remove it, and two nodes to join them. The keyboard and the Edge menu work too.

    Parameters
    ----------
    data : DataFrame, optional
        By default the exam marks; a file can also be uploaded. Up to ten columns are searched at
        once. A wider table waits until Search is pressed, or until code asks for the result.

    Attributes
    ----------
    result : GraphFit or None
        The graph on show.
    selection : GraphSelection or None
    average : GraphAverage or None
        The last search or average, by the Method menu.
    comparison : GraphComparison or None
    stability : CentralityStability or None
        What the Groups and Stability tabs have found.
    code : str

    Examples
    --------
    >>> explorer = inb.widgets.GraphExplorer().wait()
    >>> explorer.toggle("mechanics", "algebra")
    >>> round(explorer.result.H, 3)
    9.667
    """

    def __init__(self, data: Table | None = None) -> None:
        super().__init__()
        if not isinstance(in_pandas(data), pd.DataFrame | None):
            raise inb.ArgumentError("Pass a DataFrame. Read files with inb.read_table.")
        self.source_form = SourceForm(data, ["marks"], fits=False)
        self.form, self.view = GraphForm(), GraphView()
        self.tabs = GraphTabs(self._listing)
        self.search = ipywidgets.Button(description="Search", button_style="primary")
        self.stop = ipywidgets.Button(description="Stop", disabled=True)
        self.progress = ipywidgets.FloatProgress(max=TIME_LIMIT, layout={"display": "none"})
        self.rank = labelled(
            ipywidgets.IntSlider, RANK, min=1, max=1, continuous_update=False
        ).add_class("inb-fixed")
        self.edge, self.flip = menu("Edge"), ipywidgets.Button(description="Add or remove")
        self.undo = ipywidgets.Button(description="Undo", disabled=True)
        self.status, self.statistics, self.change = (ipywidgets.HTML() for _ in range(3))
        self._data: Script | None = None
        self._network: Network | None = None
        self._history: list[list[Edge]] = []
        self._halt, self._thread, self._waiting = threading.Event(), threading.Thread(), False
        self._drawing = threading.Lock()
        self._absent = frozenset({"strata", "probability", "auxiliary", "cluster"})
        self._result_step = ipywidgets.VBox(
            [
                *(
                    self.statistics,
                    row(self.view.labels, self.view.colours),
                    row(self.view.threshold, self.rank),
                ),
                *(self.view.drawing, self.view.legend, self.view.files),
                *(row(self.edge, self.flip, self.undo), self.change, self.tabs),
            ]
        )
        self.children = [
            *(self._style, heading("1. Data"), self.source_form, heading("2. Columns"), self.form),
            *(row(self.search, self.stop, self.progress, self.status), self.messages),
            self._result_step,
        ]
        self._connect()
        self._handler(self._load, "data")()
        self._waiting = True
        if len(self.form.variables.value) <= MOST_AT_ONCE:
            self.wait(PATIENCE)

    def _connect(self) -> None:
        self.search.on_click(lambda _: self._start())
        self.stop.on_click(lambda _: self._stop())
        self.flip.on_click(lambda _: self._toggle_at(self.edge.value))
        self.view.drawing.on_msg(lambda _, content, __: self._toggle_at(content.get("edge")))
        self.tabs.run.on_click(lambda _: self._find_stability())
        self._watch(self._load, *self.source_form.controls, topic="data")
        self._watch(self._uploaded, self.source_form.upload, topic="data")
        self._watch(self._show_ranked, self.rank, topic="graph")
        self._watch(self._undo, self.undo, topic="graph")
        for control in (self.tabs.by, self.tabs.cluster):
            control.observe(lambda _: self._compare(), "value")
        self._watch(self._other_draws, self.tabs.draws)
        looks = self.view.labels, self.view.threshold, self.view.colours, self.tabs
        self._watch(self._draw, *looks, *self.form.controls)

    @property
    def result(self) -> inb.GraphFit | None:
        """The graph on show, or None before there is one."""
        self._resume(PATIENCE)
        return None if self._network is None else self._network.shown

    @property
    def code(self) -> str:
        """Python that reproduces :attr:`result`, in a variable called ``result``, and draws it."""
        self._resume(PATIENCE)
        return self._code

    @property
    def selection(self) -> inb.GraphSelection | None:
        """The last search, unless the graphs were averaged."""
        self._resume(PATIENCE)
        found = self._network and self._network.found
        return found if isinstance(found, inb.GraphSelection) else None

    @property
    def average(self) -> inb.GraphAverage | None:
        """The last average over all graphs, unless one graph was searched for."""
        found = self._network and self._network.found
        return found if isinstance(found, inb.GraphAverage) else None

    @property
    def comparison(self) -> inb.GraphComparison | None:
        """What the Groups tab has found."""
        return self.tabs.results.get("comparison", [None])[0]

    @property
    def stability(self) -> inb.CentralityStability | None:
        """What the Stability tab has found."""
        return self.tabs.results.get("stability", [None])[0]

    def wait(self, timeout: float | None = None) -> GraphExplorer:
        """Wait for the work in hand to end. A table that was passed in is searched first."""
        self._resume(0)
        if self._thread.is_alive():
            self._thread.join(timeout)
        return self

    def toggle(self, first: str, second: str) -> None:
        """Add the edge between two variables, or remove it."""

        def refit() -> None:
            if self._network is None:
                raise inb.ArgumentError("There is no graph yet. Run a search first.")
            before = self._network.shown.edges
            others = [edge for edge in before if set(edge) != {first, second}]
            present = len(others) < len(before)
            what = f"{'Removed' if present else 'Added'} {first} \u2013 {second}"
            self._show(others if present else [*others, (first, second)], what)

        self._resume(PATIENCE)
        self._handler(refit, "graph")()

    def close(self) -> None:
        """Stop any search, and close the widget."""
        if hasattr(self, "_halt"):
            self._halt.set()
        super().close()

    def _resume(self, patience: float) -> None:
        """Code that passed in a table has chosen its columns, and need not press Search."""
        if self._waiting:
            self._start()
            self._thread.join(patience)

    def _stop(self) -> None:
        self._resume(0)
        self._halt.set()

    def _uploaded(self) -> None:
        self.source_form.use_upload()
        self._load()

    def _load(self) -> None:
        self._halt.set()
        self._data, self._network, self._waiting, self.tabs.results = None, None, False, {}
        self._lines.clear()
        self._accept(None)
        self.status.value = self.statistics.value = self.tabs.table.value = ""
        show(self._result_step, False)
        self.form.use(pd.DataFrame(), from_file=False)
        if (script := self.source_form.load()) is None:
            raise IncompleteError("upload a file, or type its path.")
        if "data" not in script.variables:
            raise inb.DataError("This file holds a fitted model. Choose one that holds a table.")
        self._data = script
        self.form.use(script["data"], from_file=self.source_form.source.value == FILE)
        self.status.value = as_html("Tick the columns that belong, and press Search.")

    def _in_background(
        self, topic: str, words: str, work: Callable[[], None], stoppable: bool
    ) -> None:
        """Run one thing at a time, and hold the controls that would start another."""
        held = self.search, self.tabs.run, self.tabs.draws, self.tabs.by, self.tabs.cluster

        def hold(busy: bool) -> None:
            for control in held:
                control.disabled = busy
            self.stop.disabled, self.progress.value = not (busy and stoppable), 0
            show(self.progress, busy and stoppable)

        def run() -> None:
            with self._reporting(topic), contextlib.suppress(StoppedError):
                work()
            with self._reporting():
                self._draw()
            network = self._network
            self.status.value = as_html("" if network is None else status(network.found))
            hold(False)
            self._save()

        if not self.search.disabled:
            self._halt.clear()
            hold(True)
            self.status.value = as_html(words)
            self._thread = threading.Thread(target=run, daemon=True)
            self._thread.start()

    def _start(self) -> None:
        self._waiting, settings = False, self.form.settings()
        words = "Searching" if settings.method == BEST else "Averaging, for up to a minute"
        work = partial(self._search, self._data, settings)
        self._in_background("search", words, work, stoppable=settings.method == BEST)

    def _on_progress(self, state: dict[str, float]) -> bool:
        if state["seconds"] > self.progress.value + 0.3:
            self.progress.value = state["seconds"]
            text = f"Searching: best BIC {state['cost']:.1f}; at most {state['gap']:.1f} to gain"
            self.status.value = as_html(text)
        return self._halt.is_set()

    def _search(self, data: Script | None, settings: Settings) -> None:
        if data is None or not settings.variables:
            raise IncompleteError("choose the data, and tick the columns.")
        network = Network.estimate(data, settings, TIME_LIMIT, self._on_progress)
        if data is not self._data:
            return
        self._busy = True
        try:
            self._adopt(network)
        finally:
            self._busy = False

    def _adopt(self, network: Network) -> None:
        pairs = combinations(network.settings.variables, 2)
        offer(self.edge, [(f"{a} \u2013 {b}", k) for k, (a, b) in enumerate(pairs)])
        self._history, self.undo.disabled, self.change.value = [], True, ""
        for topic in ("graph", "groups", "stability"):
            self._lines.pop(topic, None)
        ranked = len(network.found.models) if isinstance(network.found, inb.GraphSelection) else 1
        self.rank.value, self.rank.max, self.rank.description = 1, ranked, RANK
        show(self.rank, ranked > 1)
        self.view.lay_out(network)
        self.tabs.start_afresh(network)
        self._network = network
        show(self._result_step, True)

    def _compare(self) -> None:
        if self._network is not None and not self._busy:
            work = partial(self.tabs.compare, self._network)
            self.tabs.compared.value = as_html("Comparing the groups")
            self._in_background("groups", "Comparing the groups", work, stoppable=False)

    def _other_draws(self) -> None:
        self.tabs.forget_stability()
        self._draw()

    def _find_stability(self) -> None:
        def tick(done: float) -> None:
            self.progress.value = done * self.progress.max
            self.tabs.stable.value = as_html(f"{done:.0%} done. The Stop button is at the top.")
            if self._halt.is_set():
                self.tabs.stable.value = as_html("Stopped.")
                raise StoppedError

        if self._network is not None:
            work = partial(self.tabs.drop_cases, self._network, tick)
            self._in_background("stability", "Dropping rows", work, stoppable=True)

    def _toggle_at(self, index: int | None) -> None:
        pairs = list(combinations(self._network.settings.variables, 2)) if self._network else []
        if index is not None and index in range(len(pairs)):
            self.toggle(*pairs[index])

    def _undo(self) -> None:
        if self._history:
            self._show(self._history.pop(), "Undid the last change", undoable=False)

    def _show_ranked(self) -> None:
        if (found := self.selection) is not None:
            rank = self.rank.value
            self._show(found.models.edges.iloc[rank - 1], f"Showing the graph ranked {rank}")

    def _show(self, edges: list[Edge], what: str, undoable: bool = True) -> None:
        assert self._network is not None
        before, self._network = self._network.shown, self._network.showing(edges)
        self._history += [before.edges] * undoable
        self.undo.disabled = not self._history
        self._follow_with_rank()
        rise = self._network.shown.cost - before.cost
        self.change.value = as_html(f"{what}: BIC changed by {rise:+.2f}.")
        self._draw()

    def _follow_with_rank(self) -> None:
        """The slider names the graph on show, or says that it is none of those ranked."""
        if self._network is None or not isinstance(
            found := self._network.found, inb.GraphSelection
        ):
            return
        shown = set(self._network.shown.edges)
        ranks = [k + 1 for k, edges in enumerate(found.models.edges) if set(edges) == shown]
        self.rank.value = ranks[0] if ranks else self.rank.value
        self.rank.description = RANK if ranks else "Edited from rank"

    def _result_html(self) -> str:
        return self.messages.value + self.statistics.value + self.tabs.table.value

    def _draw(self) -> None:
        self.form.refresh()
        if (network := self._network) is None:
            return
        with self._drawing:
            stale = network.settings != self.form.settings()
            again = as_html("Press Search to update it.") * stale
            self.statistics.value = greyed(statistics(network), stale) + again
            script = self.view.draw(network, self.view.with_groups(network.with_result()), stale)
            # The graph's own code stands, even if a tab cannot be drawn.
            self._accept(script)
            self._accept(self.tabs.draw(network, script, stale))

"""Fitting a naive model and correcting it, by clicking."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import ipywidgets

import indirect_nb as inb
from indirect_nb.aliases import Table
from indirect_nb.core.estimate import ratio_names
from indirect_nb.errors import ContradictionError, IndirectError
from indirect_nb.findings import Finding, collect_findings, inform, report
from indirect_nb.report.study import parameter_labels

from .applicable import applicable
from .bridge_choice import NOTHING, SMALL, Choice
from .bridge_code import Suggestion, corrected, suggest
from .bridge_form import BridgeForm
from .controls import as_html, greyed, heading, hint, labelled, menu, offer, row, show
from .downloads import Downloads
from .explorer import Explorer, IncompleteError
from .model_form import ModelForm
from .possible import Trials
from .result_tabs import ResultTabs, all_numbers, report_html, table_files, verdict
from .script import Script, call
from .source_form import SourceForm

STEPS = ("data", "model", "bridge")
IMPOSSIBLE = "These numbers could not have given the data. The possible range is beneath each."
# Larger data are fitted only when the user asks.
MOST_ROWS_AT_ONCE = 50_000
# Arguments whose controls this explorer never has, and those that it lacks for a finished fit.
FOR_GRAPHS = frozenset({"correlation", "missing"})
IN_MODEL = frozenset({"cluster", "target", "corr"})


class AdjustmentExplorer(Explorer):
    """Choose data, a naive model and what it ignores, and see the correction.

    Parameters
    ----------
    data : DataFrame or Estimate, optional
        A table to model, or a finished fit. Bundled data, files and R fits can also be chosen.

    Attributes
    ----------
    result : Estimate or None
    report : Summary or None
        The result as :func:`~indirect_nb.journal_table` gives it.
    code : str

    Examples
    --------
    >>> explorer = inb.widgets.AdjustmentExplorer(inb.datasets.rats())
    >>> explorer.bridge_form.problem.value = "a random effect"
    >>> round(float(explorer.result.params["sigma"]), 4)
    0.5034
    """

    def __init__(self, data: Table | inb.Estimate | None = None) -> None:
        super().__init__()
        self.source_form = SourceForm(data)
        self.model_form = ModelForm(partial(self._watch, partial(self._update, "model")))
        self.bridge_form, self.second_form = BridgeForm(), BridgeForm("It also ignores", True)
        self.verdict, self.suggestion, self.table = (ipywidgets.HTML() for _ in range(3))
        self.follow = ipywidgets.Button(description="Do that", button_style="primary")
        self.follow.layout.flex = "none"
        self.files, self.parameter = Downloads("Copy table"), menu("Covariate")
        self.per = labelled(ipywidgets.FloatText, "Show it per", value=1)
        self._per_note = ipywidgets.HTML()
        self.tabs = ResultTabs(self._listing)
        self.report: inb.Summary | None = None
        self._data = self._naive = Script()
        self._analysis: Script | None = None
        self._suggested: Suggestion | None = None
        self._pers: dict[str, float] = {}
        self._followed: object = None
        self._failed: str | None = None
        self._absent = FOR_GRAPHS
        self._connect()
        self._model_step = ipywidgets.VBox([heading("2. Model"), self.model_form])
        self._offer = ipywidgets.HBox(
            [self.suggestion, self.follow], layout={"align_items": "center"}
        )
        self._result_step = ipywidgets.VBox(
            [self.table, self.files, row(self.parameter, self.per), self._per_note, self.tabs]
        )
        self.children = [
            *(self._style, heading("1. Data"), self.source_form, self._model_step),
            *(heading("3. What is wrong with the data"), self.bridge_form, self.second_form),
            *(
                heading("Result"),
                self.working,
                self.verdict,
                self.messages,
                self._offer,
                self._result_step,
            ),
        ]
        self._handler(partial(self._update, "data"))()

    def _connect(self) -> None:
        self._watch(partial(self._update, "data"), *self.source_form.controls)
        self._watch(self._uploaded, self.source_form.upload)
        self._watch(partial(self._update, "model"), *self.model_form.controls)
        self._watch(partial(self._update, "model", asked=True), self.model_form.fit)
        self._watch(
            partial(self._update, "bridge"), *self.bridge_form.controls, *self.second_form.controls
        )
        self._watch(self._follow, self.follow)
        self._watch(self._per_changed, self.per)
        self._watch(self._show_result, self.parameter)
        self._watch(self._draw, self.tabs, self.tabs.swept, self.tabs.benchmark)

    def _uploaded(self) -> None:
        self.source_form.use_upload()
        self._update("data")

    def _update(self, changed: str, asked: bool = False) -> None:
        """Redo a step and those after it. A step that failed earlier holds the rest back."""
        first = STEPS.index(changed)
        if self._failed is not None and STEPS.index(self._failed) < first:
            self._refresh_bridges()
            return
        actions: dict[str, Callable[[], None]] = {
            "data": self._load,
            "model": partial(self._fit, asked),
            "bridge": self._adjust,
        }
        self._failed, contradictions = None, []
        for step in STEPS[first:]:
            self._lines.pop(step, None)
        for step in STEPS[first:]:
            with self._reporting(step) as failures:
                actions[step]()
            if failures:
                self._failed = step
                contradictions = [e.finding for e in failures if isinstance(e, ContradictionError)]
                break
        self._show_result()
        self._suggest(contradictions)

    def _load(self) -> None:
        self._accept(None)
        self._analysis, self._followed, self._pers = None, None, {}
        for form in (self.bridge_form, self.second_form):
            form.reset()
        self._refresh_bridges()
        show(self._model_step, False)
        if (script := self.source_form.load()) is None:
            raise IncompleteError("upload a file, or type its path.")
        self._data = script
        self._absent = FOR_GRAPHS | (IN_MODEL if "naive" in script.variables else frozenset())
        if "naive" not in script.variables:
            self.model_form.use(script["data"])
            show(self._model_step, True)

    def _fit(self, asked: bool) -> None:
        if "naive" in self._data.variables:
            self._naive = self._data
        else:
            self.model_form.refresh()
            large = len(self._data["data"]) > MOST_ROWS_AT_ONCE
            show(self.model_form.fit, large)
            if large and not asked:
                raise IncompleteError("press Fit when the model is complete.")
            self._naive = self.model_form.fitted(self._data)
        choices = applicable(self._naive["naive"])
        for form in (self.bridge_form, self.second_form):
            form.use(choices)

    def _refresh_bridges(self) -> list[BridgeForm]:
        alone = self.bridge_form.problem.value in (NOTHING, SMALL)
        alone |= not self.bridge_form.choice().found.takes_lists
        if alone and (second := self.second_form.problem.value) != NOTHING:
            inform(
                "other",
                f"The second bias, {second}, was dropped, as it cannot stand with the first "
                "choice.",
            )
            self.second_form.problem.value = NOTHING
        show(self.second_form, not alone)
        self.bridge_form.refresh()
        self.second_form.refresh()
        return self._forms

    @property
    def _forms(self) -> list[BridgeForm]:
        return [f for f in (self.bridge_form, self.second_form) if f.problem.value != NOTHING]

    def _adjust(self) -> None:
        choices = [form.choice() for form in self._refresh_bridges()]
        trials = Trials(self._naive, self._forms)
        try:
            with collect_findings() as findings:
                script = corrected(self._naive, choices)
        except IndirectError as error:
            # A solver's words would not say which number is to blame.
            if not isinstance(error, IncompleteError) and trials.mark_impossible():
                raise inb.DataError(IMPOSSIBLE) from error
            raise
        if trials.is_ruled_out(script) and trials.mark_impossible():
            raise inb.DataError(IMPOSSIBLE)
        report(*findings)
        self._analysis = script
        self._accept(script)

    def _suggest(self, contradictions: Sequence[Finding]) -> None:
        def attempt(choice: Choice) -> Sequence[Finding]:
            return corrected(self._naive, [choice])["result"].findings

        self._suggested = None
        if self._failed in (None, "bridge") and len(self._forms) < 2:
            findings = contradictions if self._failed else self.result.findings
            self._suggested = suggest(self.bridge_form.choice(), findings, attempt)
        text = "" if self._suggested is None else self._suggested.text
        self.suggestion.value = text and as_html(text, css="line-height: 1.4; padding: 2px 8px")
        show(self._offer, bool(text))

    def _follow(self) -> None:
        if self._suggested is not None:
            self.bridge_form.apply(self._suggested.settings)
            self._update("bridge")

    def _per_changed(self) -> None:
        self._pers[self.parameter.value] = self.per.value
        self._show_result()

    def _slopes(self) -> list[str]:
        """The parameters that can be shown for another change than 1."""
        fit = self.result.naive if isinstance(self.result, inb.BiasAnalysis) else self.result
        has_terms = fit.terms and not (fit.scale.shares or fit.scale.derived)
        return ratio_names(fit) or (fit.slopes if has_terms else [])

    def _per(self) -> dict[str, float]:
        slopes = self._slopes() if self._pers else []
        sizes = {name: size for name, size in self._pers.items() if size not in (0, 1)}
        return {n: int(size) if size % 1 == 0 else size for n, size in sizes.items() if n in slopes}

    def _result_html(self) -> str:
        return self.verdict.value + self.messages.value + self.table.value

    def _show_result(self) -> None:
        result, stale = self.result, self._failed is not None
        current = result is not None and not stale
        show(self._result_step, result is not None)
        show(self.files, current)
        self.verdict.value = verdict(result) if current else ""
        # A fit that was passed in gave its warnings before the explorer was there to hear them.
        self._lines["result"] = self._messages_of(result.findings) if current else []
        if current and "model" in self._lines:
            answered = set(self._messages_of(self._naive["naive"].findings)) - set(
                self._lines["result"]
            )
            self._lines["model"] = [line for line in self._lines["model"] if line not in answered]
        self._show_messages()
        self.report, self.table.value, self.tabs.numbers.value = None, "", ""
        if self._analysis is None:
            return
        self._offer_parameters(result)
        source = call("inb.journal_table", "result", per=self._per() or None)
        script = self._analysis.run("report", source).noting("methods = result.methods()")
        self._accept(script)
        self.report = table = script["report"]
        self.files.offer(*table_files(table))
        self.table.value = greyed(report_html(result, table), stale)
        self.tabs.numbers.value = greyed(all_numbers(result, self._per() or None), stale)
        self._listing.value = greyed(self._listing.value, stale)
        if current:
            self.tabs.keep_those_for(result, Trials(self._naive, self._forms))
        self._draw()

    def _offer_parameters(self, result: inb.Estimate | inb.BiasAnalysis) -> None:
        names = list(result.total) if isinstance(result, inb.BiasAnalysis) else result.names
        names = sorted(names, key=lambda name: "Intercept" in name)
        column = self.bridge_form.column.value
        related = [n for n in names if column and n.startswith((column, inb.quote_name(column)))]
        # Follow the faulty column's coefficient, until the user picks another for this bridge.
        changed, self._followed = self._followed != (column, names), (column, names)
        fit = result.naive if isinstance(result, inb.BiasAnalysis) else result
        words = parameter_labels(fit)
        offer(
            self.parameter,
            [(words.get(name, name), name) for name in names],
            (related or names)[0] if changed else ...,
        )
        self.per.value = self._pers.get(self.parameter.value, 1)
        slopes = self._slopes()
        show(self.per, self.parameter.value in slopes)
        unusable = self.parameter.value in slopes and self.per.value == 0
        self._per_note.value = hint("A change of 0 compares nothing, so this is per 1.") * unusable
        show(self.parameter, len(names) > 1)

    def _draw(self) -> None:
        with self._reporting("view"):
            self.tabs.clear()
            if self.result is not None and self._failed is None:
                trials = Trials(self._naive, self._forms)
                self.tabs.draw(self.result, self.parameter.value, self._per(), trials)

"""Fitting a naive model and correcting it, by clicking."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import ipywidgets
import numpy as np
import scipy.stats

import indirect_nb as inb
from indirect_nb import plots
from indirect_nb.aliases import Table
from indirect_nb.estimate.results import html_table
from indirect_nb.findings import collect_findings
from indirect_nb.indirect.direct import no_forward

from . import result_views
from .applicable import applicable
from .bridge_choice import GUESS, NOTHING
from .bridge_code import bridge_source
from .bridge_form import BridgeForm
from .explorer import (
    Explorer,
    IncompleteError,
    Picture,
    as_html,
    greyed,
    hint,
    labelled,
    menu,
    offer,
    row,
    show,
    titled,
)
from .messages import messages_of
from .model_form import ModelForm
from .script import Script
from .source_form import SourceForm

VIEWS = ("Estimates", "Bridge", "Sensitivity", "Submodels", "Table", "Code")
STEPS = ("data", "model", "bridge")
# Larger data are fitted only when the user asks.
MOST_ROWS_AT_ONCE = 50_000
DRAWS = 400


class AdjustmentExplorer(Explorer):
    """Choose data, a naive model and what it ignores, and see the correction.

    Parameters
    ----------
    data : DataFrame or Estimate, optional
        A table to model, or a finished fit. Bundled data, files and R fits can also be chosen.

    Attributes
    ----------
    result : Estimate or None
    code : str

    Examples
    --------
    >>> explorer = inb.widgets.AdjustmentExplorer(inb.datasets.rats())
    >>> explorer.bridge_form.problem.value = "a random effect"
    >>> round(float(explorer.result.params["sigma"]), 4)
    0.4526
    """

    def __init__(self, data: Table | inb.Estimate | None = None) -> None:
        super().__init__()
        self.source_form = SourceForm(data)
        self.model_form = ModelForm(partial(self._watch, partial(self._update, "model")))
        self.bridge_form, self.second_form = BridgeForm(), BridgeForm("It also ignores")
        self.table, self.note, self.copy = (ipywidgets.HTML() for _ in range(3))
        self.picture, self.parameter, self.swept = (
            Picture(),
            menu("Parameter"),
            menu("Input to sweep"),
        )
        self.per = labelled(ipywidgets.FloatText, "Its ratio per", value=1)
        drawing = ipywidgets.VBox([self.swept, self.note, self.picture])
        pages = dict.fromkeys(VIEWS, drawing) | {"Table": self.copy, "Code": self._listing}
        self.views = titled(ipywidgets.Tab, pages)
        self._data = self._naive = Script()
        self._sweep: tuple[object, inb.Sensitivity] | None = None
        self._followed: object = None
        self._failed: str | None = None
        self._watch(partial(self._update, "data"), *self.source_form.controls)
        self._watch(self._uploaded, self.source_form.upload)
        self._watch(partial(self._update, "model"), *self.model_form.controls)
        self._watch(partial(self._update, "model", asked=True), self.model_form.fit)
        self._watch(
            partial(self._update, "bridge"), *self.bridge_form.controls, *self.second_form.controls
        )
        self._watch(self._show_result, self.per)
        self._watch(self._parameter_changed, self.parameter)
        self._watch(self._draw, self.views, self.swept)
        self._model_step = ipywidgets.VBox([_heading("2. Model"), self.model_form])
        self._result_step = ipywidgets.VBox([self.table, row(self.parameter, self.per), self.views])
        self.children = [
            *(self._style, _heading("1. Data"), self.source_form, self._model_step),
            *(_heading("3. What is wrong with the data"), self.bridge_form, self.second_form),
            *(_heading("Result"), self.messages, self._result_step),
        ]
        self._handler(partial(self._update, "data"))()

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
        self._failed = None
        for step in STEPS[first:]:
            self._lines.pop(step, None)
        for step in STEPS[first:]:
            with self._reporting(step) as failures:
                actions[step]()
            if failures:
                self._failed = step
                break
        self._show_result()

    def _load(self) -> None:
        self._accept(None)
        self._followed = None
        for form in (self.bridge_form, self.second_form):
            form.reset()
        self._refresh_bridges()
        show(self._model_step, False)
        if (script := self.source_form.load()) is None:
            raise IncompleteError("upload a file, or type its path.")
        self._data = script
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
        if self.bridge_form.problem.value == NOTHING:
            self.second_form.problem.value = NOTHING
        show(self.second_form, self.bridge_form.problem.value != NOTHING)
        self.bridge_form.refresh()
        self.second_form.refresh()
        return [
            form for form in (self.bridge_form, self.second_form) if form.problem.value != NOTHING
        ]

    def _adjust(self) -> None:
        forms, script = self._refresh_bridges(), self._naive
        if not forms:
            self._accept(script.run("result", "naive"))
            return
        table = "data" if "data" in script.variables else "naive.model.source.data"
        source = bridge_source([form.choice() for form in forms], table)
        if "pd.DataFrame(" in source and "pd" not in script.variables:
            script = script.with_pandas()
        analysis = "inb.adjust(naive, bridge)"
        if any(form.known.value == GUESS for form in forms):
            script = Script(
                ("from scipy import stats", *script.lines),
                {**script.variables, "stats": scipy.stats},
            )
            analysis = f"inb.bias_analysis(naive, bridge, {DRAWS}, progress=False)"
        self._accept(script.run("bridge", source).run("result", analysis))

    def _parameter_changed(self) -> None:
        self.per.value = 1
        self._show_result()

    def _per(self) -> dict[str, float] | None:
        return (
            {self.parameter.value: self.per.value}
            if self.per.value not in (0, 1) and self._has_ratio()
            else None
        )

    def _has_ratio(self) -> bool:
        result = self.result
        return (
            isinstance(result, inb.Estimate)
            and bool(result.ratio)
            and self.parameter.value in result.ratios(interval="wald").index
        )

    def _result_html(self) -> str:
        return self.messages.value + self.table.value

    def _show_result(self) -> None:
        result, stale = self.result, self._failed is not None
        show(self._result_step, result is not None)
        # A fit that was passed in gave its warnings before the explorer was there to hear them.
        self._lines["result"] = [] if result is None or stale else messages_of(result.findings)
        self._show_messages()
        if result is None:
            self.table.value = self.copy.value = ""
            return
        names = list(result.total) if isinstance(result, inb.BiasAnalysis) else result.names
        names, column = (
            sorted(names, key=lambda name: "Intercept" in name),
            self.bridge_form.column.value,
        )
        related = [n for n in names if column and n.startswith((column, inb.quote_name(column)))]
        # Follow the faulty column's coefficient, until the user picks another for this bridge.
        changed, self._followed = self._followed != (column, names), (column, names)
        offer(self.parameter, names, (related or names)[0] if changed else ...)
        self.per.value = 1 if changed else self.per.value
        show(self.per, self._has_ratio())
        title, table = result_views.headline(result, self._per())
        self.table.value = greyed(result_views.report(result, title, table), stale)
        self.copy.value = greyed(result_views.for_copying(table), stale)
        self._accept(self._script)
        self._listing.value = greyed(self._listing.value, stale)
        self._draw()

    def _draw(self) -> None:
        """Draw only the visible view, which keeps the sliders quick."""
        with self._reporting("view"):
            show(self.picture, False)
            show(self.swept, False)
            self.note.value = ""
            view = VIEWS[self.views.selected_index or 0]
            if self.result is not None and self._failed is None and view not in ("Table", "Code"):
                self._draw_view(view, self.result, self.parameter.value)

    def _draw_view(
        self, view: str, result: inb.Estimate | inb.BiasAnalysis, parameter: str
    ) -> None:
        if isinstance(result, inb.BiasAnalysis):
            self.picture.draw(
                lambda ax: plots.bias_distribution(result, parameter, ax=ax), (7, 3.6)
            )
        elif view == "Estimates":
            ratios = bool(result.ratio) and not result.ratios(interval="wald").empty
            margin = 0.4 + 0.08 * min(max(map(len, result.names)), 28) + (0.8 if self._per() else 0)
            height = 1.3 + 0.45 * min(len(result.names), 30)
            self.picture.draw(
                lambda ax: plots.forest(result, ax=ax, ratios=ratios, per=self._per()),
                (7, height),
                margin,
            )
        elif view == "Submodels":
            found = inb.select(result, time_limit=2)
            self.note.value = html_table(found.summary().table)
            height = 1.2 + 0.35 * min(len(found.models), 8)
            self.picture.draw(lambda ax: plots.model_costs(found, ax=ax), (7.5, height), 3.4)
        elif not isinstance(result, inb.IndirectFit):
            self.note.value = hint("Choose what the fit ignores.")
        elif view == "Sensitivity":
            self._draw_sensitivity(result, parameter)
        elif result.likelihood.problem.forward is no_forward:
            self.note.value = hint(
                "This correction has no model of the errors, so it has no curve."
            )
        else:
            self.picture.draw(lambda ax: plots.bridge_curve(result, parameter, ax=ax), (7, 3.6))

    def _draw_sensitivity(self, result: inb.IndirectFit, parameter: str) -> None:
        forms = self._refresh_bridges()
        sliders = {
            f"{k}.{name}" if len(forms) > 1 else name: control
            for k, form in enumerate(forms)
            for name, control in form.sweeps().items()
        }
        if not sliders:
            self.note.value = hint("No input of this correction can be swept.")
            return
        offer(self.swept, sliders)
        show(self.swept, len(sliders) > 1)
        name, control = self.swept.value, sliders[self.swept.value]
        others = [c.value for form in forms for c in form.controls if c is not control]
        key = result.naive, parameter, name, others
        if self._sweep is None or self._sweep[0] != key:
            values = np.linspace(control.min, control.max, 11)
            # Values at which the bridge fails show as the end of the band.
            with collect_findings():
                self._sweep = (
                    key,
                    inb.sensitivity(result.naive, result.bridge, {name: values}, parameter),
                )
        sweep = self._sweep[1]
        self.picture.draw(
            lambda ax: plots.sensitivity_band(sweep, current=control.value, ax=ax), (7, 3.6)
        )


def _heading(text: str) -> ipywidgets.HTML:
    return ipywidgets.HTML(
        as_html(
            text,
            css="font-weight: bold; font-size: 115%; "
            "border-bottom: 1px solid #8888; margin-top: 8px",
        )
    )

"""Fitting a naive model and correcting it, by clicking."""

from __future__ import annotations

from typing import Any

import ipywidgets
import numpy as np

import indirect_nb as inb
from indirect_nb import plots
from indirect_nb.aliases import (
    Table,
)
from indirect_nb.errors import collect_doubts, doubt
from indirect_nb.estimate.results import html_table

from .bridge_form import BridgeForm
from .explorer import Explorer, Picture, as_html, labelled, offer, show
from .model_form import ModelForm
from .script import Script
from .source_form import SourceForm

VIEWS = ("Estimates", "Bridge", "Sensitivity", "Submodels", "Code")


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
        self.source_form, self.model_form, self.bridge_form = (
            SourceForm(data),
            ModelForm(),
            BridgeForm(),
        )
        self.table, self.note, self.picture = ipywidgets.HTML(), ipywidgets.HTML(), Picture()
        self.parameter = labelled(ipywidgets.Dropdown, "Parameter")
        drawing = ipywidgets.VBox([self.parameter, self.note, self.picture])
        self.views = ipywidgets.Tab([drawing] * (len(VIEWS) - 1) + [self._listing], titles=VIEWS)
        self._data: Script | None = None
        self._naive: Script | None = None
        self._sweep: tuple[Any, inb.Sensitivity] | None = None
        self._followed: Any = None
        form = self.model_form
        self._watch(self._load, *self.source_form.controls)
        self._watch(self._load_upload, self.source_form.upload)
        self._watch(self._model_changed, form.covariates, *form.menus)
        self._watch(self._fit, form.fit)
        self._watch(self._adjust, *self.bridge_form.controls)
        self._watch(self._redraw, self.views, self.parameter)
        self.children = [
            self.source_form,
            form,
            self.bridge_form,
            self.messages,
            self.table,
            self.views,
        ]
        self._handler(self._load)()

    def _load_upload(self) -> None:
        self.source_form.path.value = ""
        self._load()

    def _load(self) -> None:
        script = self.source_form.load()
        if script is None:
            return
        show(self.model_form, "data" in script.variables)
        if "naive" in script.variables:
            self._use(script)
            return
        preset = self.model_form.use(script["data"])
        self._data = script
        if preset:
            self._fit()
        else:
            self._model_changed()

    def _model_changed(self) -> None:
        self.model_form.refresh()
        if self._script is not None:
            doubt("The result below is for the previous data or model. Press Fit to update it.")

    def _fit(self) -> None:
        if self._data is None:
            raise inb.ArgumentError("Choose the data first.")
        self._use(self._data.run("naive", self.model_form.source()))

    def _use(self, naive: Script) -> None:
        self._naive = naive
        self.bridge_form.use(naive["naive"])
        self._adjust()

    def _adjust(self) -> None:
        self.bridge_form.refresh()
        if self._naive is None:
            return
        if (bridge := self.bridge_form.source()) is None:
            script = self._naive.run("result", "naive")
        else:
            script = self._naive.run("bridge", bridge).run("result", "inb.adjust(naive, bridge)")
        self._accept(script)
        self.table.value = self.result.summary()._repr_html_()
        names = sorted(self.result.params.index, key=lambda name: name == "(Intercept)")
        column = self.bridge_form.column.value
        related = [
            name for name in names if column and name.startswith((column, inb.quote_name(column)))
        ]
        # Follow the faulty column's coefficient, until the user picks another for this bridge.
        changed, self._followed = self._followed != (column, names), (column, names)
        offer(self.parameter, names, (related or names)[0] if changed else ...)
        self._draw()

    def _redraw(self) -> None:
        if self._script is not None:
            self._draw()

    def _draw(self) -> None:
        """Draw only the visible view, which keeps the sliders quick."""
        view, result = VIEWS[self.views.selected_index or 0], self.result
        adjusted = isinstance(result, inb.IndirectFit)
        show(self.parameter, adjusted and view in ("Bridge", "Sensitivity"))
        show(self.picture, False)
        self.note.value = ""
        if view == "Estimates":
            margin = 0.4 + 0.08 * min(max(map(len, result.params.index)), 28)
            height = 1.3 + 0.45 * min(len(result.params), 30)
            self.picture.draw(lambda ax: plots.forest(result, ax=ax), (7, height), margin)
        elif view == "Submodels":
            found = inb.select(result, time_limit=2)
            self.note.value = html_table(found.summary().table)
            self.picture.draw(
                lambda ax: plots.model_costs(found, ax=ax),
                (7.5, 1.2 + 0.35 * min(len(found.models), 8)),
                3.4,
            )
        elif view == "Bridge" and adjusted:
            self.picture.draw(
                lambda ax: plots.bridge_curve(result, self.parameter.value, ax=ax), (7, 3.6)
            )
        elif view == "Sensitivity" and adjusted and self.bridge_form.assumptions():
            self._draw_sensitivity()
        elif view != "Code":
            self.note.value = as_html(
                "This bridge assumes no value." if adjusted else "Choose what the fit ignores."
            )

    def _draw_sensitivity(self) -> None:
        result, parameter = self.result, self.parameter.value
        name = next(iter(self.bridge_form.assumptions()))
        control, inputs = self.bridge_form.sliders[name], vars(result.bridge)
        if inputs.get(name) is None:
            return
        key = (result.naive, parameter, name, {k: v for k, v in inputs.items() if k != name})
        if self._sweep is None or self._sweep[0] != key:
            values = np.linspace(control.min, control.max, 11)
            # Values at which the bridge fails show as the end of the band.
            with collect_doubts():
                self._sweep = (
                    key,
                    inb.sensitivity(result.naive, result.bridge, {name: values}, parameter),
                )
        sweep = self._sweep[1]
        self.picture.draw(
            lambda ax: plots.sensitivity_band(sweep, current=inputs[name], ax=ax), (7, 3.6)
        )

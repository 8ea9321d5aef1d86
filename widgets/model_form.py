"""Choosing the naive model."""

from __future__ import annotations

from typing import Any

import ipywidgets
import pandas as pd

import indirect_nb as inb
from indirect_nb.equations.data import as_frame
from indirect_nb.models.families import NEGATIVE_BINOMIAL, families_for

from .explorer import labelled, offer, row, show
from .script import call

# A sensible first model for each bundled data set, recognised by its columns.
PRESETS: dict[str, dict[str, Any]] = {
    "rats": {"outcome": "tumors", "covariates": ["treated"]},
    "no2": {"outcome": "ill", "covariates": ["no2"]},
    "seizures": {
        "outcome": "seizures",
        "covariates": ["progabide", "baseline", "age"],
        "cluster": "id",
    },
    "marks": {"outcome": "statistics", "covariates": ["algebra", "analysis"], "family": "gaussian"},
    "synthetic_trial": {
        "kind": "Cox",
        "outcome": "event",
        "covariates": ["treated", "selenium"],
        "cluster": "id",
        "time": "stop",
        "start": "start",
    },
}


class ModelForm(ipywidgets.VBox):
    """Its :meth:`source` is the call that fits the chosen model to ``data``."""

    def __init__(self) -> None:
        def menu(label: str, options: Any = ()) -> Any:
            return labelled(ipywidgets.Dropdown, label, options=options)

        self.kind, self.outcome = menu("Model", ["GLM", "GEE", "Cox"]), menu("Outcome")
        self.family, self.cluster, self.exposure = menu("Family"), menu("Cluster"), menu("Exposure")
        self.time, self.start = menu("Time"), menu("Start time")
        self.corr = menu("Correlation", ["independence", "exchangeable", "ar1", "unstructured"])
        self.engine = menu("Engine", ["auto", "r", "numpy"])
        self.covariates = labelled(ipywidgets.SelectMultiple, "Covariates", rows=6)
        self.fit = ipywidgets.Button(description="Fit", button_style="primary")
        self._data, self._families = pd.DataFrame(), dict[str, list[str]]()
        self.menus = [
            self.kind,
            self.outcome,
            self.family,
            self.time,
            self.start,
            self.corr,
            self.cluster,
            self.exposure,
            self.engine,
        ]
        super().__init__(
            [row(ipywidgets.VBox(self.menus), ipywidgets.VBox([self.covariates, self.fit]))]
        )

    def use(self, data: pd.DataFrame) -> bool:
        """Offer a table's columns; say whether a bundled model was chosen for it."""
        self._data = as_frame(data)
        self._families = {name: families_for(values) for name, values in self._data.items()}
        same = (name for name in PRESETS if list(getattr(inb.datasets, name)()) == list(self._data))
        preset = PRESETS.get(next(same, ""), {})
        defaults: dict[str, Any] = {
            "kind": "GLM",
            "outcome": None,
            "family": None,
            "cluster": None,
            "exposure": None,
            "time": None,
            "start": None,
            "covariates": [],
        }
        for name, value in (defaults | preset).items():
            self.refresh()
            control = getattr(self, name)
            offer(control, control.options, value)
        self.refresh()
        return bool(preset)

    def refresh(self) -> None:
        """Offer only what suits the choices made so far."""
        kind, columns = self.kind.value, list(self._data)
        cox, gee = kind == "Cox", kind == "GEE"
        numeric = [name for name in columns if self._data[name].dtype.kind in "iuf"]
        if cox:
            outcomes = [
                n
                for n in columns
                if self._data[n].nunique() <= 2 and self._data[n].dtype.kind in "biuf"
            ]
        else:
            outcomes = [name for name in columns if self._families[name]]
        self.outcome.description = "Event" if cox else "Outcome"
        offer(self.outcome, outcomes)
        families = self._families.get(self.outcome.value, [])
        offer(self.family, [name for name in families if not (gee and name == NEGATIVE_BINOMIAL)])
        others = [name for name in columns if name != self.outcome.value]
        offer(self.covariates, others)
        positive = [name for name in numeric if name in others and self._data[name].min() > 0]
        for control, names in (
            (self.cluster, others),
            (self.time, numeric),
            (self.start, numeric),
            (self.exposure, positive),
        ):
            offer(control, [("(none)", None), *((name, name) for name in names)])
        for control, visible in self._visible().items():
            show(control, visible)

    def _visible(self) -> dict[Any, bool]:
        cox, gee = self.kind.value == "Cox", self.kind.value == "GEE"
        return {
            self.family: not cox,
            self.start: cox,
            self.corr: gee,
            self.time: cox or (gee and self.corr.value in ("ar1", "unstructured")),
            self.exposure: not cox and self.family.value in ("poisson", NEGATIVE_BINOMIAL),
            self.engine: not gee,
        }

    def source(self) -> str:
        """The call for the current choices."""
        visible, kind = self._visible(), self.kind.value
        time, start, exposure = (
            c.value if visible[c] else None for c in (self.time, self.start, self.exposure)
        )
        if self.outcome.value is None or (kind == "Cox" and time is None):
            raise inb.ArgumentError(
                "Choose the event and its time." if kind == "Cox" else "Choose an outcome."
            )
        terms = [inb.quote_name(name) for name in self.covariates.value] or ["1"]
        terms += [f"offset(log({inb.quote_name(exposure)}))"] if exposure else []
        response, cluster = inb.quote_name(self.outcome.value), self.cluster.value
        if kind == "Cox":
            times = [inb.quote_name(name) for name in (start, time) if name is not None]
            response = f"Surv({', '.join(times)}, {response})"
        formula = repr(f"{response} ~ {' + '.join(terms)}")
        if kind == "GEE":
            if cluster is None:
                raise inb.ArgumentError(
                    "A GEE needs a cluster. Choose the column that identifies it."
                )
            return call(
                "inb.gee",
                formula,
                "data",
                groups=cluster,
                family=self.family.value,
                corr=self.corr.value,
                time=time,
            )
        engine = None if self.engine.value == "auto" else self.engine.value
        family = None if kind == "Cox" else self.family.value
        return call(
            "inb.coxph" if kind == "Cox" else "inb.glm",
            formula,
            "data",
            family=family,
            cluster=cluster,
            engine=engine,
        )

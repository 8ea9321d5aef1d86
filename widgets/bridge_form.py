"""Saying what the naive fit ignores."""

from __future__ import annotations

from typing import Any

import ipywidgets

import indirect_nb as inb

from .applicable import Applicable, applicable
from .explorer import labelled, offer, row, show, slider
from .script import call

NOTHING, ERROR, MISCLASSIFIED = "nothing", "measurement error", "misclassification"
RANDOM, OMITTED = "a random effect", "an omitted covariate"
REPLICATES, GOLD = "replicate columns", "a gold-standard column"


class BridgeForm(ipywidgets.VBox):
    """Its :meth:`source` is the call that makes the chosen bridge."""

    def __init__(self) -> None:
        self.problem = labelled(ipywidgets.Dropdown, "The fit ignores", options=[NOTHING])
        self.column = labelled(ipywidgets.Dropdown, "Column")
        self.known = labelled(ipywidgets.Dropdown, "Known from")
        self.replicates = labelled(ipywidgets.SelectMultiple, "Replicates", rows=3)
        self.gold = labelled(ipywidgets.Dropdown, "Gold standard")
        self.distribution = labelled(ipywidgets.Dropdown, "Distribution")
        self.sliders = {
            "reliability": slider("Reliability", 0.8, 0.2, 1.0, step=0.01),
            "error_var": slider("Error variance", 0.2, 0.0, 0.8),
            "sensitivity": slider("Sensitivity", 0.95, 0.6, 1.0, step=0.01),
            "specificity": slider("Specificity", 0.95, 0.6, 1.0, step=0.01),
            "effect": slider("Its effect per sd", 0.5, -2.0, 2.0, step=0.05),
            "association": slider("Its slope on column", 0.0, -1.0, 1.0),
        }
        self._choices, self._scaled_for = Applicable(), None
        menus = [
            self.problem,
            self.column,
            self.known,
            self.replicates,
            self.gold,
            self.distribution,
        ]
        self.controls = [*menus, *self.sliders.values()]
        super().__init__(
            [row(ipywidgets.VBox(menus), ipywidgets.VBox(list(self.sliders.values())))]
        )
        self.refresh()

    def use(self, naive: inb.Estimate) -> None:
        """Offer the bridges that suit a fit."""
        found = self._choices = applicable(naive)
        kinds = {
            ERROR: found.continuous,
            MISCLASSIFIED: found.binary,
            RANDOM: found.random_effects,
            OMITTED: found.spreads,
        }
        offer(self.problem, [NOTHING, *(name for name, choices in kinds.items() if choices)])
        offer(
            self.known, ["reliability", "error variance", *[REPLICATES, GOLD] * bool(found.spare)]
        )
        offer(self.replicates, found.spare)
        offer(self.gold, found.spare)
        offer(self.distribution, found.random_effects)
        self.refresh()

    def refresh(self) -> None:
        """Show the controls of the chosen bridge, with ranges that suit its column."""
        found, problem = self._choices, self.problem.value
        columns = {
            ERROR: list(found.continuous),
            MISCLASSIFIED: found.binary,
            OMITTED: list(found.spreads),
        }
        offer(self.column, columns.get(problem, []))
        column = self.column.value
        scale: Any = (problem, found.continuous.get(column), found.spreads.get(column))
        if scale != self._scaled_for and problem in (ERROR, OMITTED):
            if problem == ERROR:
                self._rescale("error_var", 0.0, 0.8 * found.continuous[column], 0.25)
            else:
                self._rescale(
                    "association", -1 / found.spreads[column], 1 / found.spreads[column], 0.5
                )
        self._scaled_for = scale
        visible = {
            self.column: problem in columns,
            self.known: problem == ERROR,
            self.replicates: problem == ERROR and self.known.value == REPLICATES,
            self.gold: problem == ERROR and self.known.value == GOLD,
            self.distribution: problem == RANDOM,
        } | {control: name in self.assumptions() for name, control in self.sliders.items()}
        for control, shown in visible.items():
            show(control, shown)

    def _rescale(self, name: str, low: float, high: float, share: float) -> None:
        control, low, high = self.sliders[name], float(f"{low:.1g}"), float(f"{high:.1g}")
        with control.hold_trait_notifications():
            control.min, control.max, control.step = low, high, (high - low) / 100
            control.value = low + share * (high - low)

    def assumptions(self) -> dict[str, float]:
        """The sliders in use, by the bridge's name for each; the first is the one to sweep."""
        by_error = {"reliability": ["reliability"], "error variance": ["error_var"]}.get(
            self.known.value, []
        )
        names = {
            ERROR: by_error,
            MISCLASSIFIED: ["sensitivity", "specificity"],
            OMITTED: ["effect", "association"],
        }
        return {
            name: float(f"{self.sliders[name].value:.10g}")
            for name in names.get(self.problem.value, [])
        }

    def source(self) -> str | None:
        """The call for the current choices; None if nothing is to be corrected."""
        problem, column = self.problem.value, self.column.value
        inputs: dict[str, Any] = dict(self.assumptions())
        if problem == ERROR:
            if self.known.value == REPLICATES and not self.replicates.value:
                raise inb.ArgumentError("Choose the columns that hold further measurements.")
            others = {
                REPLICATES: {"replicates": list(self.replicates.value)},
                GOLD: {"true": self.gold.value},
            }
            inputs |= others.get(self.known.value, {}) | {
                "single_event": self._choices.single_event or None
            }
            return call("inb.bridges.MeasurementError", repr(column), **inputs)
        if problem == MISCLASSIFIED:
            return call("inb.bridges.Misclassification", repr(column), **inputs)
        if problem == OMITTED:
            return call(
                "inb.bridges.OmittedCovariate",
                **inputs | {"association": {column: inputs["association"]}},
            )
        return (
            call("inb.bridges.RandomEffect", repr(self.distribution.value))
            if problem == RANDOM
            else None
        )

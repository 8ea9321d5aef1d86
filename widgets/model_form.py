"""Choosing the naive model."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import Any

import ipywidgets
import pandas as pd

import indirect_nb as inb
from indirect_nb.causal.overlap import POPULATIONS
from indirect_nb.data.formula_syntax import Node
from indirect_nb.data.formula_values import level_label
from indirect_nb.findings import collect_findings
from indirect_nb.models.families import NEGATIVE_BINOMIAL, families_for

from .controls import (
    Checklist,
    as_html,
    hint,
    menu,
    not_offered,
    offer,
    offer_again,
    optional,
    row,
    show,
)
from .explorer import IncompleteError
from .script import Script, call

MOST_LEVELS, MOST_CROSSED = 12, 10
WORDS = {
    "GLM": "regression, a share or a mean",
    "GEE": "repeated measures (GEE)",
    "Cox": "time to an event (Cox)",
    "Effect": "the effect of a treatment",
    **POPULATIONS,
    "gaussian": "linear",
    "binomial": "logistic",
    "poisson": "Poisson (counts)",
    NEGATIVE_BINOMIAL: "negative binomial (counts)",
    "Gamma": "gamma",
    "inverse.gaussian": "inverse Gaussian",
}
NO_COVARIATES = "With none ticked, logistic gives the share of each value, and linear the mean."
# A sensible first model for each bundled data set, recognised by its columns.
PRESETS: dict[str, dict[str, Any]] = {
    "rats": {"outcome": "tumors", "covariates": ["treated"]},
    "no2": {"outcome": "ill", "covariates": ["no2"]},
    "endometrial": {"outcome": "HG", "covariates": ["NV", "PI", "EH"]},
    "seizures": {
        "outcome": "seizures",
        "covariates": ["progabide", "baseline", "age"],
        "cluster": "id",
    },
    "marks": {"outcome": "statistics", "covariates": ["algebra", "analysis"], "family": "gaussian"},
    "nhefs": {
        "kind": "Effect",
        "outcome": "weight_gain",
        "treatment": "quit",
        "covariates": ["sex", "race", "age", "cigarettes", "years_smoked", "weight"],
    },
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
    """Its :meth:`fitted` adds the lines that fit the chosen model. ``watch`` hears new controls."""

    def __init__(self, watch: Callable[..., None]) -> None:
        self.kind, self.outcome, self.event = (
            menu("Model", ["GLM", "GEE", "Cox", "Effect"], WORDS),
            menu("Outcome"),
            menu("The event is"),
        )
        self.family, self.cluster, self.exposure = (
            menu("Family", words=WORDS),
            menu("Cluster"),
            menu("Person-time"),
        )
        self.time, self.start = menu("Time"), menu("Start time")
        self.treatment, self.treated = menu("Treatment"), menu("The treated are")
        self.target = menu("Population", POPULATIONS, WORDS)
        self.corr = menu("Correlation", ["independence", "exchangeable", "ar1", "unstructured"])
        self._alone = ipywidgets.HTML(hint(NO_COVARIATES), layout={"margin": "0 0 0 16px"})
        self.covariates, self.interactions = (
            Checklist(label="Covariates"),
            Checklist(label="Interactions"),
        )
        self.codings: dict[str, ipywidgets.Widget] = {}
        self._coding_rows: dict[str, ipywidgets.Widget] = {}
        self.fit = ipywidgets.Button(description="Fit", button_style="primary")
        self._watch, self._factors, self._reasons = watch, ipywidgets.VBox(), ipywidgets.HTML()
        self._data, self._levels = pd.DataFrame(), dict[str, list[Any]]()
        self._families: dict[str, list[str]] = {}
        self._suggested_for: object = None
        self._treated_for: object = None
        menus = [
            self.kind,
            self.outcome,
            self.event,
            self.family,
            self.treatment,
            self.treated,
            self.target,
            self.time,
            self.start,
            self.corr,
            self.cluster,
            self.exposure,
        ]
        self.controls = [*menus, self.covariates, self.interactions]
        left = ipywidgets.VBox([*menus, self._reasons, self.fit], layout={"width": "410px"})
        right = ipywidgets.VBox([self.covariates, self._alone, self._factors, self.interactions])
        super().__init__([row(left, right)])

    def use(self, data: pd.DataFrame) -> None:
        """Offer a table's columns, with nothing chosen unless it is a bundled example."""
        self._data, self.codings, self._suggested_for = data, {}, None
        self._treated_for = None
        few = [name for name, values in data.items() if values.nunique() <= MOST_LEVELS]
        self._levels = {
            name: pd.factorize(data[name], sort=True)[1].tolist()
            for name in few
            if data[name].dtype.kind not in "mM"
        }
        self._families = {name: families_for(values) for name, values in data.items()}
        for name, levels in self._levels.items():
            # Any one value of a few can be the event.
            others = [family for family in self._families[name] if family != "binomial"]
            ordered = ["binomial", *others] if len(levels) == 2 else [*others, "binomial"]
            self._families[name] = ordered if len(levels) > 1 else []
        same = (name for name in PRESETS if list(getattr(inb.datasets, name)()) == list(data))
        nothing = dict.fromkeys(("outcome", "treatment", "cluster", "exposure", "time", "start"))
        defaults: dict[str, Any] = {"kind": "GLM", "target": "all", **nothing}
        defaults["corr"] = "independence"
        defaults |= {"covariates": [], "interactions": []}
        with collect_findings():
            for name, value in (defaults | PRESETS.get(next(same, ""), {})).items():
                self.refresh()
                offer(getattr(self, name), getattr(self, name).options, value)
            self.refresh()

    def refresh(self) -> None:
        """Offer only what suits the choices made so far."""
        data, cox = self._data, self.kind.value == "Cox"
        numeric = [name for name in data if data[name].dtype.kind in "iuf"]
        outcomes = [n for n in data if (n in self._levels if cox else self._families[n])]
        reason = (
            f"it has more than {MOST_LEVELS} values"
            if cox
            else "it is constant, a date, or text with many values"
        )
        self.outcome.description = "Event" if cox else "Outcome"
        self._reasons.value = not_offered(
            {n: reason for n in data if n not in outcomes}, "the event" if cox else "the outcome"
        )
        offer_again(self.outcome, optional(outcomes))
        self._suggest(self.outcome.value)
        others = [name for name in data if name != self.outcome.value]
        self._offer_treatments(others)
        offer_again(
            self.covariates, [name for name in others if name != self._chosen(self.treatment)]
        )
        offer_again(self.cluster, optional(others, "(none)"))
        offer_again(self.time, optional(numeric))
        offer_again(self.start, optional(numeric, "(none)"))
        offer_again(
            self.exposure,
            optional([n for n in numeric if n in others and data[n].min() > 0], "(none)"),
        )
        offer_again(self.interactions, self._pairs())
        self._factors.children = [
            self._coding(n)
            for n in self.covariates.value
            if n in self._levels and self._levels[n] != [0, 1]
        ]
        for control, visible in self._visible().items():
            show(control, visible)

    def _offer_treatments(self, columns: list[str]) -> None:
        offer(self.treatment, optional(n for n in columns if len(self._levels.get(n, ())) == 2))
        levels = self._levels.get(self.treatment.value, [])
        fresh, self._treated_for = self._treated_for != self.treatment.value, self.treatment.value
        options = optional((level_label(level), level) for level in levels)
        offer(self.treated, options, (levels[1] if levels == [0, 1] else None) if fresh else ...)

    def _suggest(self, outcome: str | None) -> None:
        """A new outcome gets the family that its values suggest, and an event only if it is 0/1."""
        fresh, self._suggested_for = self._suggested_for != outcome, outcome
        families = [
            f
            for f in self._families.get(outcome or "", [])
            if (self.kind.value, f) != ("GEE", NEGATIVE_BINOMIAL)
        ]
        levels = self._levels.get(outcome or "", [])
        # Counts and categories look alike when there are few values.
        unclear = 2 < len(levels) <= 6
        offer(self.family, optional(families) if unclear else families, None if fresh else ...)
        plain = levels[-1] if levels == [0, 1] else None
        offer(
            self.event,
            optional((level_label(level), level) for level in levels),
            plain if fresh else ...,
        )

    def _pairs(self) -> dict[str, tuple[str, str]]:
        chosen = self.covariates.value if len(self.covariates.value) <= MOST_CROSSED else []
        return {f"{a} \u00d7 {b}": (a, b) for a, b in combinations(chosen, 2)}

    def _coding(self, name: str) -> ipywidgets.Widget:
        if name not in self.codings:
            choices = [
                (f"a factor, against {level_label(level)}", k)
                for k, level in enumerate(self._levels[name])
            ]
            numeric = self._data[name].dtype.kind in "iuf"
            options = optional(choices, "a number") if numeric else choices
            self.codings[name] = ipywidgets.Dropdown(layout={"width": "240px"})
            offer(self.codings[name], options)
            self._watch(self.codings[name])
            label = ipywidgets.HTML(
                as_html(f"{name} is", css="text-align: right; overflow: hidden"),
                layout={"width": "170px"},
            )
            self._coding_rows[name] = ipywidgets.HBox([label, self.codings[name]])
        return self._coding_rows[name]

    def _visible(self) -> dict[ipywidgets.Widget, bool]:
        cox, gee = self.kind.value == "Cox", self.kind.value == "GEE"
        effect, counts = self.kind.value == "Effect", ("poisson", NEGATIVE_BINOMIAL)
        # Shares are of every level, so none is the event.
        has_event = cox or (self.family.value == "binomial" and not self._is_shares())
        return {
            self.treatment: effect,
            self.treated: effect and self.treatment.value is not None,
            self.target: effect,
            self.family: not cox and self.outcome.value is not None,
            self.event: has_event and self.outcome.value is not None,
            self.start: cox,
            self.corr: gee,
            self.time: cox or (gee and self.corr.value in ("ar1", "unstructured")),
            self.exposure: not (cox or effect) and self.family.value in counts,
            self._alone: self.kind.value == "GLM" and not self.covariates.value,
            self.interactions: bool(self.interactions.options),
        }

    def _is_shares(self) -> bool:
        plain = self.kind.value == "GLM" and not self.covariates.value
        return (
            plain and self.outcome.value in self._levels and self.family.value in (None, "binomial")
        )

    def _chosen(self, control: ipywidgets.Widget, request: str | None = None) -> Any:
        if not self._visible().get(control, True):
            return None
        if control.value is None and request:
            raise IncompleteError(f"choose {request}.")
        return control.value

    def _formula(self) -> tuple[str, str]:
        """Its two sides."""
        cox = self.kind.value == "Cox"
        outcome = self._chosen(self.outcome, "the event's column" if cox else "the outcome")
        self._chosen(self.family, "the family")
        response, event = (
            inb.quote_name(outcome),
            self._chosen(self.event, "which value is the event"),
        )
        if event is not None and not (self._levels[outcome] == [0, 1] and event == 1):
            number = self._data[outcome].dtype.kind in "biuf"
            response += (
                f" == {level_label(event) if number else Node('string', level_label(event)).code()}"
            )
            response = response if cox else f"I({response})"
        if cox:
            times = self._chosen(self.start), self._chosen(self.time, "the time")
            response = (
                f"Surv({', '.join(inb.quote_name(t) for t in times if t is not None)}, {response})"
            )
        if cox and not self.covariates.value:
            raise IncompleteError("tick the covariates.")
        terms = [inb.quote_name(name) for name in self.covariates.value] or ["1"]
        terms += [
            ":".join(map(inb.quote_name, self._pairs()[pair]))
            for pair in self._pairs()
            if pair in self.interactions.value
        ]
        if exposure := self._chosen(self.exposure):
            terms.append(f"offset(log({inb.quote_name(exposure)}))")
        return response, " + ".join(terms)

    def fitted(self, script: Script) -> Script:
        """The script, with ``naive`` fitted to its ``data``."""
        if self._is_shares():
            source = call(
                "inb.estimators.shares",
                "data",
                repr(self.outcome.value),
                cluster=self.cluster.value,
            )
            return script.run("naive", source)
        (response, terms), kind, factors = self._formula(), self.kind.value, []
        for name in self.covariates.value:
            if name in self.codings and (first := self.codings[name].value) is not None:
                levels = self._levels[name]
                order = [levels[first], *levels[:first], *levels[first + 1 :]]
                factors.append(
                    f"{name!r}: pd.Categorical(data[{name!r}], {order!r}, ordered=False)"
                )
        table = "table" if factors else "data"
        if factors:
            script = script.with_pandas().run("table", f"data.assign(**{{{', '.join(factors)}}})")
        options = {"family": self._chosen(self.family)}
        if kind == "Effect":
            treatment = self._chosen(self.treatment, "the treatment")
            options |= {
                "treated": self._chosen(self.treated, "which value marks the treated"),
                "target": None if self.target.value == "all" else self.target.value,
                "cluster": self.cluster.value,
            }
            arguments = map(repr, (response, treatment, terms))
            fitter = "inb.estimators.treatment_effect"
            return script.run("naive", call(fitter, table, *arguments, **options))
        if kind == "GEE":
            options |= {
                "groups": self._chosen(self.cluster, "the cluster"),
                "corr": self.corr.value,
                "time": self._chosen(self.time, "the time"),
            }
        else:
            options["cluster"] = self.cluster.value
        fitter = {"GLM": "inb.glm", "GEE": "inb.gee", "Cox": "inb.coxph"}[kind]
        return script.run("naive", call(fitter, repr(f"{response} ~ {terms}"), table, **options))

"""Saying what is wrong with the data, and what is known about it."""

from __future__ import annotations

from typing import Any

import ipywidgets

from indirect_nb.formula.columns import level_label

from .applicable import Applicable
from .checklist import Checklist
from .explorer import (
    IncompleteError,
    hint,
    labelled,
    menu,
    not_offered,
    offer,
    optional,
    row,
    show,
    slider,
)
from .script import Source, call

NOTHING, ERROR, MISCLASSIFIED = "nothing", "measurement error", "misclassification"
RANDOM, OMITTED, SELECTED = "a random effect", "an omitted covariate", "selection on the outcome"
GOLD, REPLICATES, REFERENCE = "a gold-standard column", "replicate columns", "reference columns"
RELIABILITY, VARIANCE, RATES, GUESS = "reliability", "error variance", "rates", "guess"
KNOWN = {
    GOLD: "a gold standard for some rows",
    REPLICATES: "repeated measurements",
    REFERENCE: "a noisy but unbiased reference",
    RELIABILITY: "a known reliability",
    VARIANCE: "a known error variance",
    RATES: "known rates",
    GUESS: "only a guess",
}
AT_RANDOM, STRATA, CHANCES = "at random", "at random within strata", "with known chances"
# Each slider starts where it changes nothing.
SLIDERS = {
    "reliability": ("Reliability", 1.0, 0.2, 1.0),
    "error_var": ("Error variance", 0.0, 0.0, 0.8),
    "sensitivity": ("Sensitivity", 1.0, 0.5, 1.0),
    "specificity": ("Specificity", 1.0, 0.5, 1.0),
    "effect": ("Its effect per sd", 0.0, -2.0, 2.0),
    "association": ("Its slope on column", 0.0, -1.0, 1.0),
    "selection": ("Ratio of chances", 1.0, 0.01, 2.0),
}
BY_GROUP = ("reliability", "error_var", "sensitivity", "specificity")


class BridgeForm(ipywidgets.VBox):
    """One bias. Its :meth:`source` is the call that makes the bridge."""

    def __init__(self, question: str = "The fit ignores") -> None:
        self.problem, self.column, self.known = (
            menu(question, [NOTHING]),
            menu("Column"),
            menu("I have"),
        )
        self.gold, self.subset = menu("Gold standard"), menu("Use it in")
        self.design, self.by_design = (
            menu("They were chosen", optional([AT_RANDOM, STRATA, CHANCES])),
            menu("Given by"),
        )
        self.replicates, self.by = Checklist(label="Columns"), menu("Differs by")
        self.shape = menu("The error is", ["additive", "multiplicative", "Berkson"])
        self.distribution = menu("Distribution")
        self.line = {
            name: labelled(ipywidgets.FloatText, f"Record's {name}", value=value, step=0.05)
            for name, value in (("intercept", 0), ("slope", 1))
        }
        self.sliders = {name: slider(*own, step=0.01) for name, own in SLIDERS.items()}
        self.second = {
            name: slider(f"{SLIDERS[name][0]}, 2nd", *SLIDERS[name][1:], step=0.01)
            for name in BY_GROUP
        }
        self.ranges = {
            name: labelled(
                ipywidgets.FloatRangeSlider,
                SLIDERS[name][0],
                value=(1, 1),
                min=SLIDERS[name][2],
                max=1,
                step=0.01,
                continuous_update=False,
            )
            for name in ("reliability", "sensitivity", "specificity")
        }
        self.remarks, self._choices = ipywidgets.HTML(), Applicable()
        self._was: tuple[str, str | None] = (NOTHING, None)
        menus = [
            self.problem,
            self.column,
            self.known,
            self.gold,
            self.subset,
            self.design,
            self.by_design,
            self.shape,
            self.distribution,
            self.by,
        ]
        numbers = [
            *self.sliders.values(),
            *self.second.values(),
            *self.ranges.values(),
            *self.line.values(),
        ]
        self.controls = [*menus, self.replicates, *numbers]
        super().__init__(
            [
                row(ipywidgets.VBox(menus), ipywidgets.VBox([self.replicates, *numbers])),
                self.remarks,
            ]
        )
        self.refresh()

    def use(self, found: Applicable) -> None:
        """Offer the bridges that suit a fit."""
        self._choices = found
        kinds = {
            ERROR: self._columns(ERROR),
            MISCLASSIFIED: self._columns(MISCLASSIFIED),
            RANDOM: found.random_effects,
            OMITTED: found.spreads,
            SELECTED: found.selectable,
        }
        # A bias that no longer applies stays chosen, and says so, so that it is not dropped unseen.
        offer(
            self.problem,
            [NOTHING, *(name for name, own in kinds.items() if own or name == self.problem.value)],
        )
        self.refresh()

    def reset(self) -> None:
        """Forget every choice."""
        self.problem.value = NOTHING
        self.use(Applicable())

    def _columns(self, problem: str) -> list[str]:
        found = self._choices
        if problem == ERROR:
            return [
                n
                for n in found.used
                if n in found.continuous or (found.spare and n not in found.levels)
            ]
        if problem == MISCLASSIFIED:
            return [
                n for n in found.used if n in found.binary or (found.spare and n in found.levels)
            ]
        return list(found.spreads) if problem == OMITTED else []

    def _ways(self) -> list[str]:
        found, column = self._choices, self.column.value
        ways = [GOLD] if found.spare and column in found.used else []
        if self.problem.value == ERROR and column in found.continuous:
            return [
                *ways,
                *([REPLICATES, REFERENCE] if found.spare else []),
                RELIABILITY,
                VARIANCE,
                GUESS,
            ]
        return (
            [*ways, RATES, GUESS]
            if self.problem.value == MISCLASSIFIED and column in found.binary
            else ways
        )

    def refresh(self) -> None:
        """Show the controls of the chosen bridge, with ranges that suit its column."""
        found, problem = self._choices, self.problem.value
        columns = self._columns(problem)
        # The only candidate is no choice, unless it took the place of one that the user made.
        alone = len(columns) == 1 and problem != self._was[0]
        offer(self.column, optional(columns), columns[0] if alone else ...)
        column = self.column.value
        if self._was != (problem, column):
            self._start_afresh(problem, column)
        offer(self.known, optional((KNOWN[way], way) for way in self._ways()))
        moved = {name for name in BY_GROUP if self.sliders[name].value != SLIDERS[name][1]}
        if self.known.value is None and moved:
            way = (
                RELIABILITY
                if "reliability" in moved
                else VARIANCE
                if "error_var" in moved
                else RATES
            )
            offer(self.known, self.known.options, way)
        related = (
            found.related(column)
            if column in found.used and self.known.value in (GOLD, REPLICATES, REFERENCE)
            else []
        )
        offer(self.gold, optional(related))
        offer(self.replicates, [name for _, name in related])
        flags = [n for n in found.spare if found.levels.get(n) == [0, 1] and n != self.gold.value]
        offer(
            self.subset,
            optional(((f"rows where {n} is 1", n) for n in flags), "every row that has it"),
        )
        offer(
            self.by_design, optional(found.levels if self.design.value == STRATA else found.spare)
        )
        offer(
            self.by,
            optional(
                [n for n, own in found.levels.items() if len(own) == 2 and n != column], "(nothing)"
            ),
        )
        offer(
            self.shape,
            ["additive", "multiplicative", *(["Berkson"] if self.known.value == VARIANCE else [])],
        )
        effects = [*found.random_effects, *(["normal, efficient"] if found.random_effects else [])]
        offer(self.distribution, effects if problem == RANDOM else ["normal", "flexible"])
        for control, shown in self._visible().items():
            show(control, shown)
        self.remarks.value = self._remarks()

    def _start_afresh(self, problem: str, column: str | None) -> None:
        self._was, found = (problem, column), self._choices
        for control in (
            self.known,
            self.gold,
            self.subset,
            self.design,
            self.by_design,
            self.by,
            self.shape,
        ):
            offer(control, control.options, None)
        self.replicates.value, self.line["intercept"].value, self.line["slope"].value = [], 0, 1
        for name, control in (*self.sliders.items(), *self.second.items()):
            control.value = SLIDERS[name][1]
        for control in self.ranges.values():
            control.value = (1, 1)
        if column in found.continuous:
            for control in (self.sliders["error_var"], self.second["error_var"]):
                _rescale(
                    control,
                    0.0,
                    max(0.8 * found.continuous[column], 0.5 if found.data[column].min() > 0 else 0),
                )
        if problem == OMITTED and column is not None:
            _rescale(
                self.sliders["association"], -1 / found.spreads[column], 1 / found.spreads[column]
            )

    def _typed(self) -> list[str]:
        """The names of the numbers that the user gives."""
        problem, known = self.problem.value, self.known.value
        if problem == ERROR:
            return {
                RELIABILITY: ["reliability"],
                GUESS: ["reliability"],
                VARIANCE: ["error_var"],
            }.get(known, [])
        if problem == MISCLASSIFIED:
            return ["sensitivity", "specificity"] if known in (RATES, GUESS) else []
        return {OMITTED: ["effect", "association"], SELECTED: ["selection"]}.get(problem, [])

    def _visible(self) -> dict[Any, bool]:
        problem, known, typed = self.problem.value, self.known.value, self._typed()
        sized = problem == ERROR and known in (REPLICATES, RELIABILITY, VARIANCE, GUESS)
        grouped = known not in (None, GOLD, GUESS)
        return {
            self.column: problem in (ERROR, MISCLASSIFIED, OMITTED),
            self.known: problem in (ERROR, MISCLASSIFIED) and self.column.value is not None,
            self.gold: known == GOLD,
            self.subset: known == GOLD and len(self.subset.options) > 1,
            self.design: known == GOLD,
            self.by_design: known == GOLD and self.design.value in (STRATA, CHANCES),
            self.replicates: known in (REPLICATES, REFERENCE),
            self.shape: sized,
            self.distribution: problem == RANDOM or (sized and self.shape.value != "Berkson"),
            self.by: grouped and len(self.by.options) > 1,
            **dict.fromkeys(self.line.values(), sized),
            **{c: name in typed and known != GUESS for name, c in self.sliders.items()},
            **{
                c: name in typed and grouped and self.by.value is not None
                for name, c in self.second.items()
            },
            **{c: name in typed and known == GUESS for name, c in self.ranges.items()},
        }

    def _remarks(self) -> str:
        found, problem, known, lines = self._choices, self.problem.value, self.known.value, []
        if known == GUESS:
            lines.append("Every value in each range is taken as equally likely.")
        elif self._typed():
            lines.append(
                "A number that you give is taken as exact. The Sensitivity tab shows how much it "
                "matters."
            )
        if "sensitivity" in self._typed() and (levels := found.levels.get(self.column.value)):
            lines.append(
                f"Positive is {level_label(levels[-1])}; or the event, or the level that is not "
                "the reference, if you chose one."
            )
        if self._typed() and (by := self._value(self.by)):
            lines.append(
                "The first sliders are for {} = {}, and the 2nd for {}.".format(
                    by, *map(level_label, found.levels[by])
                )
            )
        if problem == SELECTED and found.selectable:
            low, high = map(level_label, found.levels[found.selectable])
            lines.append(
                f"The chance of being in the study if {found.selectable} is {low}, over that if "
                f"it is {high}."
            )
        refused = (
            found.refused["size" if problem == ERROR else "rates"]
            if problem in (ERROR, MISCLASSIFIED)
            else {}
        )
        reasons = {name: why for name, why in refused.items() if name not in self._columns(problem)}
        return "".join(map(hint, lines)) + not_offered(reasons, "the column")

    def _value(self, control: Any, request: str | None = None) -> Any:
        if not self._visible()[control]:
            return None
        if request and not control.value:
            raise IncompleteError(f"choose {request}.")
        return control.value

    def sweeps(self) -> dict[str, Any]:
        """The sliders in use, by the name that :func:`~indirect_nb.sensitivity` takes for each."""
        found: dict[str, Any] = {}
        by = self._value(self.by)
        for name in (
            self._typed() if self.known.value != GUESS and self.problem.value != SELECTED else []
        ):
            if by is not None:
                pairs = zip(self._choices.levels[by], (self.sliders, self.second), strict=True)
                found |= {f"{name}[{level}]": controls[name] for level, controls in pairs}
            else:
                found[f"{name}[{self.column.value}]" if name == "association" else name] = (
                    self.sliders[name]
                )
        return found

    def _inputs(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name in self._typed():
            if self.known.value == GUESS:
                low, high = self.ranges[name].value
                found[name] = (
                    Source(f"stats.uniform({low:g}, {high - low:.2g})")
                    if high > low
                    else _rounded(low)
                )
            elif by := self._value(self.by):
                values = _rounded(self.sliders[name].value), _rounded(self.second[name].value)
                found[name] = dict(zip(self._choices.levels[by], values, strict=True))
            else:
                found[name] = _rounded(self.sliders[name].value)
        if self.known.value == GUESS and not any(isinstance(v, Source) for v in found.values()):
            raise IncompleteError("widen a range to cover the values that you think possible.")
        return found

    def validated(self, table: str) -> tuple[dict[str, Any], dict[str, Any]]:
        """The gold standard and its design, as Validated takes them."""
        gold, flag = self._value(self.gold, "the gold standard"), self._value(self.subset)
        self._value(self.design, "how the validated rows were chosen")
        by = self._value(self.by_design, "the column that gives the design")
        if flag is not None:
            gold = Source(f"{table}[{gold!r}].where({table}[{flag!r}] == 1)")
        return {self.column.value: gold}, {
            "strata" if self.design.value == STRATA else "probability": by
        }

    def source(self) -> str:
        """The call for any choice but a gold standard."""
        problem, found = self.problem.value, self._choices
        if not {RANDOM: found.random_effects, SELECTED: found.selectable}.get(
            problem, self._columns(problem)
        ):
            raise IncompleteError(
                f"choose another bias, since {problem} does not apply to this model."
            )
        if problem == RANDOM:
            name, _, method = self.distribution.value.partition(", ")
            return call("inb.bridges.RandomEffect", repr(name), method=method or None)
        column = self._value(self.column, "the column")
        self._value(self.known, "what you have")
        inputs = self._inputs()
        if problem == SELECTED:
            chances = [_rounded(v / max(inputs["selection"], 1)) for v in (inputs["selection"], 1)]
            table = {found.selectable: found.levels[str(found.selectable)], "probability": chances}
            return call("inb.bridges.SelectionBias", f"pd.DataFrame({table!r})")
        if problem == OMITTED:
            return call(
                "inb.bridges.OmittedCovariate",
                **inputs | {"association": {column: inputs["association"]}},
            )
        inputs |= {"by": self._value(self.by), "single_event": found.single_event or None}
        if problem == MISCLASSIFIED:
            return call("inb.bridges.Misclassification", repr(column), **inputs)
        if columns := self._value(self.replicates, "the columns with further measurements"):
            inputs |= (
                {"replicates": columns, "average": True}
                if self.known.value == REPLICATES
                else {"reference": columns}
            )
        if (shape := self._value(self.shape)) in ("multiplicative", "Berkson"):
            inputs[shape.lower()] = True
        for name, control, usual in (
            ("distribution", self.distribution, "normal"),
            ("intercept", self.line["intercept"], 0),
            ("slope", self.line["slope"], 1),
        ):
            inputs[name] = None if self._value(control) == usual else self._value(control)
        return call("inb.bridges.MeasurementError", repr(column), **inputs)


def _rounded(value: float) -> float:
    return float(f"{value:.10g}")


def _rescale(control: Any, low: float, high: float) -> None:
    low, high = float(f"{low:.1g}"), float(f"{high:.1g}")
    with control.hold_trait_notifications():
        control.min, control.max, control.step, control.value = low, high, (high - low) / 100, 0.0

"""Saying what is wrong with the data, and what is known about it."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping

import ipywidgets

from .applicable import Applicable
from .bridge_choice import (
    ALONE,
    BY_GROUP,
    CHANCES,
    ERROR,
    GOLD,
    GUESS,
    KNOWN,
    MISCLASSIFIED,
    MISSING,
    NOTHING,
    OMITTED,
    RANDOM,
    RATES,
    REFERENCE,
    RELIABILITY,
    REPLICATES,
    SELECTED,
    SLIDERS,
    STRATA,
    VARIANCE,
    WORDS,
    Choice,
    applies,
    designs,
    faulty_columns,
    numbers_asked,
    remarks,
    ways_to_know,
)
from .bridge_code import source_of
from .controls import Checklist, labelled, menu, offer, optional, row, show, slider

MENUS = (
    *("problem", "column", "known", "gold", "subset"),
    *("design", "by_design", "shape", "distribution", "by"),
)


class BridgeForm(ipywidgets.VBox):
    """The controls for one bias."""

    def __init__(self, question: str = "The fit ignores", second: bool = False) -> None:
        self._problems = [ERROR, MISCLASSIFIED, RANDOM, OMITTED, SELECTED, *ALONE * (not second)]
        self.problem, self.column, self.known = (
            menu(question, [NOTHING]),
            menu("Column"),
            menu("I have"),
        )
        self.gold, self.subset = menu("Gold standard"), menu("Use it in")
        self.design, self.by_design = menu("Design", words=WORDS), menu("Groups are in")
        self.auxiliary = Checklist(label="Other columns that hint at it")
        self.replicates, self.by = Checklist(label="Columns"), menu("Differs by")
        self.shape = menu("The error is", ["additive", "multiplicative", "Berkson"], WORDS)
        self.distribution = menu("Distribution")
        self.line = {
            name: labelled(ipywidgets.FloatText, f"{words} bias", value=value, step=0.05)
            for name, words, value in (("intercept", "Constant", 0), ("slope", "Proportional", 1))
        }
        self.sliders = {name: slider(*own, step=0.01) for name, own in SLIDERS.items()}
        # A slider cannot be empty, so this asks for the first value.
        self.reliability = labelled(
            ipywidgets.Text, "Reliability", placeholder="such as 0.8", continuous_update=False
        )
        self._has_reliability = False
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
        menus = [getattr(self, name) for name in MENUS]
        numbers = [
            self.reliability,
            *self.sliders.values(),
            *self.second.values(),
            *self.ranges.values(),
            *self.line.values(),
        ]
        self.controls = [*menus, self.replicates, self.auxiliary, *numbers]
        super().__init__(
            [
                row(ipywidgets.VBox(menus), ipywidgets.VBox(self.controls[len(menus) :])),
                self.remarks,
            ]
        )
        self.refresh()

    def use(self, found: Applicable) -> None:
        """Offer the bridges that suit a fit."""
        self._choices = found
        # A bias that no longer applies stays chosen, and says so, so that it is not dropped unseen.
        kept = [n for n in self._problems if applies(found, n) or n == self.problem.value]
        offer(self.problem, [NOTHING, *kept])
        self.refresh()

    def reset(self) -> None:
        """Forget every choice."""
        self.problem.value = NOTHING
        self.use(Applicable())

    def refresh(self) -> None:
        """Show the controls of the chosen bridge, with ranges that suit its column."""
        found, problem = self._choices, self.problem.value
        columns = faulty_columns(found, problem)
        # The only candidate is no choice, unless it took the place of one that the user made.
        alone = len(columns) == 1 and problem != self._was[0]
        offer(self.column, optional(columns), columns[0] if alone else ...)
        column = self.column.value
        if self._was != (problem, column):
            self._start_afresh(problem, column)
        offer(
            self.known, optional((KNOWN[way], way) for way in ways_to_know(found, problem, column))
        )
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
        self._read_reliability()
        self._offer_sample(problem, column)
        pairs = [
            n for n, own in found.levels.items() if len(own) == 2 and not found.data[n].hasnans
        ]
        offer(self.by, optional((name for name in pairs if name != column), "(nothing)"))
        offer(
            self.shape,
            ["additive", "multiplicative", *(["Berkson"] if self.known.value == VARIANCE else [])],
        )
        shapes = ["auto", "normal", "flexible"]
        offer(self.distribution, found.random_effects if problem == RANDOM else shapes)
        for control, shown in self._visible().items():
            show(control, shown)
        self.remarks.value = remarks(self.choice())

    def _read_reliability(self) -> None:
        """Once a reliability is typed, or a program sets one, the slider takes over."""
        first, second = self.sliders["reliability"], self.second["reliability"]
        self._has_reliability |= (first.value, second.value) != (1, 1)
        # An error that is only systematic has a reliability of 1.
        self._has_reliability |= (self.line["intercept"].value, self.line["slope"].value) != (0, 1)
        with contextlib.suppress(ValueError):
            if 0 < (typed := float(self.reliability.value.replace(",", "."))) <= 1:
                first.min, first.value = min(first.min, typed), typed
                self._has_reliability, self.reliability.value = True, ""

    def _offer_sample(self, problem: str, column: str | None) -> None:
        """The columns that may hold true values, repeats, hints or a design."""
        found, known = self._choices, self.known.value
        sampled = column in found.used and known in (GOLD, REPLICATES, REFERENCE)
        related = found.related(str(column)) if sampled else []
        refused = found.not_gold(str(column)) if sampled and known == GOLD else {}
        offer(self.gold, optional(option for option in related if option[1] not in refused))
        offer(self.replicates, [name for _, name in related])
        gold = self.gold.value
        flags = [n for n in found.spare if found.levels.get(n) == [0, 1] and n != gold]
        rows = ((f"rows where {n} is 1", n) for n in flags)
        offer(self.subset, optional(rows, "every row that has it"))
        records = [name for own in found.records.values() for name in own] * (problem == MISSING)
        hints = dict.fromkeys([*records, *found.spare])
        offer(self.auxiliary, [name for name in hints if name not in (gold, self.subset.value)])
        offer(self.design, optional(designs(found, problem)))
        grouped = self.design.value == STRATA
        self.by_design.description = "Groups are in" if grouped else "Chances are in"
        offer(self.by_design, optional(found.levels if grouped else found.spare))

    def apply(self, settings: Mapping[str, object]) -> None:
        """Set some controls in turn, each of which may change what the next offers."""
        for name, value in settings.items():
            getattr(self, name).value = value
            self.refresh()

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
        self.auxiliary.value, self.reliability.value = [], ""
        self._has_reliability = False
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

    def _asked(self) -> list[str]:
        """The numbers that have a slider on show."""
        waiting = self.known.value == RELIABILITY and not self._has_reliability
        return [] if waiting else numbers_asked(self.problem.value, self.known.value)

    def _visible(self) -> dict[ipywidgets.Widget, bool]:
        problem, known = self.problem.value, self.known.value
        typed = self._asked()
        sampled = problem == MISSING or (known == GOLD and len(self.gold.options) > 1)
        sized = problem == ERROR and known in (REPLICATES, RELIABILITY, VARIANCE, GUESS)
        grouped = known not in (None, GOLD, GUESS) and self._choices.takes_lists
        return {
            self.column: problem in (ERROR, MISCLASSIFIED, OMITTED),
            self.known: problem in (ERROR, MISCLASSIFIED) and self.column.value is not None,
            self.gold: known == GOLD,
            self.subset: self.gold.value is not None and len(self.subset.options) > 1,
            self.design: sampled,
            self.by_design: sampled and self.design.value in (STRATA, CHANCES),
            self.auxiliary: sampled and bool(self.auxiliary.options),
            self.reliability: known == RELIABILITY and not typed,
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

    def choice(self) -> Choice:
        """What the controls in view say."""
        visible = {self.problem: True, **self._visible()}
        named = {name: getattr(self, name) for name in (*MENUS, "replicates", "auxiliary")}
        named |= self.line
        shown = {name: control.value for name, control in named.items() if visible[control]}
        asked = self._asked()
        if self.known.value == GUESS:
            return Choice(self._choices, shown, {name: self.ranges[name].value for name in asked})
        groups = [self.sliders, self.second] if shown.get("by") else [self.sliders]
        numbers = {name: tuple(own[name].value for own in groups) for name in asked}
        return Choice(self._choices, shown, numbers)

    def source(self) -> str:
        """The call that makes the bridge, for any choice but a gold standard."""
        return source_of(self.choice())

    def sweeps(self) -> dict[str, ipywidgets.FloatSlider]:
        """The sliders in use, by the name that :func:`~indirect_nb.sensitivity` takes for each."""
        choice = self.choice()
        found: dict[str, ipywidgets.FloatSlider] = {}
        if choice["known"] == GUESS or choice["problem"] == SELECTED:
            return {}
        for name in numbers_asked(choice["problem"], choice["known"]):
            if (by := choice["by"]) is not None:
                pairs = zip(self._choices.levels[by], (self.sliders, self.second), strict=True)
                found |= {f"{name}[{level}]": controls[name] for level, controls in pairs}
            else:
                label = f"{name}[{choice['column']}]" if name == "association" else name
                found[label] = self.sliders[name]
        return found


def _rescale(control: ipywidgets.FloatSlider, low: float, high: float) -> None:
    low, high = float(f"{low:.1g}"), float(f"{high:.1g}")
    with control.hold_trait_notifications():
        control.min, control.max, control.step, control.value = low, high, (high - low) / 100, 0.0

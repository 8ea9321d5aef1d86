"""Saying what is wrong with the data, and what is known about it."""

from __future__ import annotations

import ipywidgets

from .applicable import Applicable
from .bridge_choice import (
    AT_RANDOM,
    BY_GROUP,
    CHANCES,
    ERROR,
    GOLD,
    GUESS,
    KNOWN,
    MISCLASSIFIED,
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
    Choice,
    applies,
    faulty_columns,
    numbers_asked,
    remarks,
    ways_to_know,
)
from .bridge_code import source_of
from .checklist import Checklist
from .explorer import (
    labelled,
    menu,
    offer,
    optional,
    row,
    show,
    slider,
)

MENUS = (
    *("problem", "column", "known", "gold", "subset"),
    *("design", "by_design", "shape", "distribution", "by"),
)


class BridgeForm(ipywidgets.VBox):
    """The controls for one bias."""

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
        menus = [getattr(self, name) for name in MENUS]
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
        # A bias that no longer applies stays chosen, and says so, so that it is not dropped unseen.
        problems = ERROR, MISCLASSIFIED, RANDOM, OMITTED, SELECTED
        kept = [name for name in problems if applies(found, name) or name == self.problem.value]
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
        self.remarks.value = remarks(self.choice())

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

    def _visible(self) -> dict[ipywidgets.Widget, bool]:
        problem, known = self.problem.value, self.known.value
        typed = numbers_asked(problem, known)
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

    def choice(self) -> Choice:
        """What the controls in view say."""
        visible = {self.problem: True, **self._visible()}
        named = {name: getattr(self, name) for name in (*MENUS, "replicates")} | self.line
        shown = {name: control.value for name, control in named.items() if visible[control]}
        asked = numbers_asked(self.problem.value, self.known.value)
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
        for name in choice.numbers:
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

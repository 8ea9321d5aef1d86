"""Saying what is wrong with the data, and what is known about it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import ipywidgets

from indirect_nb.data.formula_values import level_label
from indirect_nb.findings import collect_findings

from .applicable import Applicable
from .bridge_choice import (
    BY_GROUP,
    CHANCES,
    ERROR,
    GOLD,
    GUESS,
    KNOWN,
    MISCLASSIFIED,
    MISSING,
    NOTHING,
    NUMBERS,
    OMITTED,
    RANDOM,
    RATES,
    REFERENCE,
    RELIABILITY,
    REPLICATES,
    SELECTED,
    SMALL,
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
from .controls import Checklist, labelled, menu, offer, offer_again, optional, row, show
from .dial import Dial

MENUS = (
    *("problem", "column", "known", "gold", "subset"),
    *("design", "by_design", "shape", "positive", "by"),
)


class Input(NamedTuple):
    """A dial in use: its number, its ``place`` among that number's values, and its sweep's name."""

    name: str
    place: int
    dial: Dial
    swept: str | None


class BridgeForm(ipywidgets.VBox):
    """The controls for one bias."""

    def __init__(self, question: str = "The fit ignores", second: bool = False) -> None:
        self._problems = [ERROR, MISCLASSIFIED, MISSING, RANDOM, OMITTED, SELECTED]
        self._problems += [SMALL] * (not second)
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
        self.positive = menu("Positive is")
        self.line = {
            name: labelled(ipywidgets.FloatText, f"{words} bias", value=value, step=0.05)
            for name, words, value in (("intercept", "Constant", 0), ("slope", "Proportional", 1))
        }
        self.sliders = {name: Dial(*own) for name, own in NUMBERS.items()}
        # A reliability of 1 would pass for a correction, so the user must give the first value.
        self.sliders["reliability"] = Dial(
            "Reliability", None, *NUMBERS["reliability"][2:], "such as 0.8"
        )
        self.second = {
            name: Dial(f"{NUMBERS[name].label}, 2nd", *NUMBERS[name][1:]) for name in BY_GROUP
        }
        self.ranges = {
            name: Dial(NUMBERS[name].label, (1.0, 1.0), *NUMBERS[name][2:])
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
        with collect_findings():
            self.use(Applicable())

    def refresh(self) -> None:
        """Show the controls of the chosen bridge, with ranges that suit its column."""
        found, problem = self._choices, self.problem.value
        columns = faulty_columns(found, problem)
        # The only candidate is no choice, unless it took the place of one that the user made.
        alone = len(columns) == 1
        if problem != self._was[0]:
            offer(self.column, optional(columns), columns[0] if alone else None)
        offer_again(self.column, optional(columns))
        column = self.column.value
        if self._was != (problem, column):
            self._start_afresh(problem, column)
        offer(
            self.known, optional((KNOWN[way], way) for way in ways_to_know(found, problem, column))
        )
        moved = [n for n in BY_GROUP if self.sliders[n].value != self.sliders[n].start]
        if self.known.value is None and moved:
            ways = {"reliability": RELIABILITY, "error_var": VARIANCE}
            offer(self.known, self.known.options, ways.get(moved[0], RATES))
        levels = found.levels.get(column, []) if column in found.binary else []
        offer(self.positive, [(level_label(level), level) for level in levels[::-1]])
        self._offer_sample(problem, column)
        pairs = [
            n for n, own in found.levels.items() if len(own) == 2 and not found.data[n].hasnans
        ]
        offer_again(self.by, optional((name for name in pairs if name != column), "(nothing)"))
        offer_again(
            self.shape,
            ["additive", "multiplicative", *(["Berkson"] if self.known.value == VARIANCE else [])],
        )
        for control, shown in self._visible().items():
            show(control, shown)
        for dial in (*self.sliders.values(), *self.second.values(), *self.ranges.values()):
            dial.say()
        self.remarks.value = remarks(self.choice())

    def _offer_sample(self, problem: str, column: str | None) -> None:
        """The columns that may hold true values, repeats, hints or a design."""
        found, known = self._choices, self.known.value
        sampled = column in found.used and known in (GOLD, REPLICATES, REFERENCE)
        related = found.related(str(column)) if sampled else []
        refused = found.not_gold(str(column)) if sampled and known == GOLD else {}
        offer_again(self.gold, optional(option for option in related if option[1] not in refused))
        offer_again(self.replicates, [name for _, name in related])
        gold = self.gold.value
        flags = [n for n in found.spare if found.levels.get(n) == [0, 1] and n != gold]
        rows = ((f"rows where {n} is 1", n) for n in flags)
        offer_again(self.subset, optional(rows, "every row that has it"))
        records = [name for own in found.records.values() for name in own] * (problem == MISSING)
        hints = dict.fromkeys([*records, *found.spare])
        offer_again(
            self.auxiliary, [name for name in hints if name not in (gold, self.subset.value)]
        )
        offer_again(self.design, designs(found, problem))
        grouped = self.design.value == STRATA
        self.by_design.description = "Groups are in" if grouped else "Chances are in"
        offer_again(self.by_design, optional(found.levels if grouped else found.spare))

    def apply(self, settings: Mapping[str, object]) -> None:
        """Set some controls in turn, each of which may change what the next offers."""
        for name, value in settings.items():
            getattr(self, name).value = value
            self.refresh()

    def _start_afresh(self, problem: str, column: str | None) -> None:
        self._was, found, spans = (problem, column), self._choices, {}
        for name in MENUS[2:]:
            getattr(self, name).options = []
        self.replicates.value, self.line["intercept"].value, self.line["slope"].value = [], 0, 1
        self.auxiliary.value = []
        if column in found.continuous:
            most = max(0.8 * found.continuous[column], 0.5 * (found.data[column].min() > 0))
            spans["error_var"] = 0.0, float(f"{most:.1g}")
        if problem == OMITTED and column is not None:
            most = float(f"{1 / found.spreads[column]:.1g}")
            spans["association"] = -most, most
        for name, dial in (*self.sliders.items(), *self.second.items(), *self.ranges.items()):
            dial.reset(spans.get(name))

    def _asked(self) -> list[str]:
        return numbers_asked(self.problem.value, self.known.value)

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
            self.replicates: known in (REPLICATES, REFERENCE),
            self.shape: sized,
            self.positive: "sensitivity" in typed,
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
        numbers: dict[str, tuple[float, ...]] = {}
        unusable = []
        for name, _, dial, _ in self.inputs():
            # An error that is only systematic has a reliability of 1.
            exact = dial.value is None and (shown.get("intercept", 0), shown.get("slope", 1)) != (
                0,
                1,
            )
            ends = (1.0,) if exact and dial.start is None else dial.ends * dial.is_usable
            numbers[name] = numbers.get(name, ()) + ends
            unusable += [dial.label] * (not ends)
        return Choice(self._choices, shown, numbers, unusable)

    def inputs(self) -> list[Input]:
        """The dials in view."""
        if self.known.value == GUESS:
            return [Input(name, 0, self.ranges[name], None) for name in self._asked()]
        found, visible = [], self._visible()
        for name in self._asked():
            if name in self.second and visible[self.second[name]]:
                dials = zip(
                    self._choices.levels[self.by.value], (self.sliders, self.second), strict=True
                )
                found += [
                    Input(name, k, own[name], f"{name}[{level}]")
                    for k, (level, own) in enumerate(dials)
                ]
            else:
                swept = {"association": f"{name}[{self.column.value}]", "selection": None}.get(
                    name, name
                )
                found.append(Input(name, 0, self.sliders[name], swept))
        return found

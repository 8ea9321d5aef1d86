"""What a user can say about a bias, and what they have said."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from indirect_nb.formula.columns import level_label

from .applicable import Applicable
from .explorer import IncompleteError, hint, not_offered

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


def faulty_columns(found: Applicable, problem: str) -> list[str]:
    """The columns that may have a problem."""
    if problem == ERROR:
        return [
            n
            for n in found.used
            if n in found.continuous or (found.spare and n not in found.levels)
        ]
    if problem == MISCLASSIFIED:
        return [n for n in found.used if n in found.binary or (found.spare and n in found.levels)]
    return list(found.spreads) if problem == OMITTED else []


def applies(found: Applicable, problem: str) -> bool:
    """Whether a problem can be corrected in this fit."""
    whole_fit = {RANDOM: found.random_effects, SELECTED: found.selectable}
    return bool(whole_fit.get(problem, faulty_columns(found, problem)))


def ways_to_know(found: Applicable, problem: str, column: str | None) -> list[str]:
    """What the user may know of a column's errors."""
    ways = [GOLD] if found.spare and column in found.used else []
    if problem == ERROR and column in found.continuous:
        further = [REPLICATES, REFERENCE] if found.spare else []
        return [*ways, *further, RELIABILITY, VARIANCE, GUESS]
    return [*ways, RATES, GUESS] if problem == MISCLASSIFIED and column in found.binary else ways


def numbers_asked(problem: str, known: str | None) -> list[str]:
    """The names of the numbers that the user gives."""
    if problem == ERROR and known in (RELIABILITY, GUESS, VARIANCE):
        return ["error_var" if known == VARIANCE else "reliability"]
    if problem == MISCLASSIFIED and known in (RATES, GUESS):
        return ["sensitivity", "specificity"]
    return {OMITTED: ["effect", "association"], SELECTED: ["selection"]}.get(problem, [])


@dataclass(frozen=True)
class Choice:
    """The state of a BridgeForm, free of widgets.

    Attributes
    ----------
    found : Applicable
    shown : dict
        The value of each control in view, by its name in the form.
    numbers : dict
        For each number asked: its value, a value for each group, or the ends of a guess.
    """

    found: Applicable
    shown: Mapping[str, Any]
    numbers: Mapping[str, tuple[float, ...]]

    def __getitem__(self, name: str) -> Any:
        return self.shown.get(name)

    def required(self, name: str, request: str) -> Any:
        """A control's value, which must be chosen if the control is in view."""
        if name in self.shown and not self[name]:
            raise IncompleteError(f"choose {request}.")
        return self[name]


def remarks(choice: Choice) -> str:
    """Small print for a choice, as HTML."""
    found, problem, lines = choice.found, choice["problem"], []
    if choice["known"] == GUESS:
        lines.append("Every value in each range is taken as equally likely.")
    elif choice.numbers:
        lines.append(
            "A number that you give is taken as exact. The Sensitivity tab shows how much it "
            "matters."
        )
    if "sensitivity" in choice.numbers and (levels := found.levels.get(choice["column"])):
        lines.append(
            f"Positive is {level_label(levels[-1])}; or the event, or the level that is not "
            "the reference, if you chose one."
        )
    if choice.numbers and (by := choice["by"]):
        first, second = map(level_label, found.levels[by])
        lines.append(f"The first sliders are for {by} = {first}, and the 2nd for {second}.")
    if problem == SELECTED and found.selectable:
        low, high = map(level_label, found.levels[found.selectable])
        lines.append(
            f"The chance of being in the study if {found.selectable} is {low}, over that if "
            f"it is {high}."
        )
    refused = {ERROR: found.refused["size"], MISCLASSIFIED: found.refused["rates"]}.get(problem, {})
    offered = faulty_columns(found, problem)
    reasons = {name: why for name, why in refused.items() if name not in offered}
    return "".join(map(hint, lines)) + not_offered(reasons, "the column")

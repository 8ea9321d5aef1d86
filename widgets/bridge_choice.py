"""What a user can say about a bias, and what they have said."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from indirect_nb.data.formula_values import level_label

from .applicable import Applicable
from .controls import hint, not_offered
from .dial import Limits
from .explorer import IncompleteError

NOTHING, ERROR, MISCLASSIFIED = "nothing", "measurement error", "misclassification"
RANDOM, OMITTED, SELECTED = "a random effect", "an omitted covariate", "selection on the outcome"
MISSING, SMALL = "missing values", "small-sample bias"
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
CASE_COHORT, ALL_CASES, UNPLANNED = "case-cohort", "all cases and some controls", "no design"
WORDS = {
    AT_RANDOM: "a random sample",
    STRATA: "random within groups",
    CHANCES: "known chances, in a column",
    UNPLANNED: "no design: values went missing",
    "Berkson": "truth varies round the record (Berkson)",
}


class Number(NamedTuple):
    """One that the user may give. At its ``neutral`` value it changes nothing."""

    label: str
    neutral: float
    span: tuple[float, float]
    limits: Limits


RATE = Limits(0, 1, above=True)
NUMBERS = {
    "reliability": Number("Reliability", 1.0, (0.2, 1.0), RATE),
    "error_var": Number("Error variance", 0.0, (0.0, 0.8), Limits(0)),
    "sensitivity": Number("Sensitivity", 1.0, (0.5, 1.0), RATE),
    "specificity": Number("Specificity", 1.0, (0.5, 1.0), RATE),
    "effect": Number("Its effect per sd", 0.0, (-2.0, 2.0), Limits()),
    "association": Number("Its slope on column", 0.0, (-1.0, 1.0), Limits()),
    "selection": Number("Ratio of chances", 1.0, (0.01, 2.0), Limits(0, above=True)),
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
    whole_fit: dict[str, object] = {RANDOM: found.random_effect, SELECTED: found.selectable}
    whole_fit |= {MISSING: found.whole is not None, SMALL: found.small_sample}
    return bool(whole_fit.get(problem, faulty_columns(found, problem)))


def ways_to_know(found: Applicable, problem: str, column: str | None) -> list[str]:
    """What the user may know of a column's errors."""
    ways = [GOLD] if found.spare and column in found.used else []
    if problem == ERROR and column in found.continuous:
        further = [REPLICATES, REFERENCE] if found.spare else []
        return [*ways, *further, RELIABILITY, VARIANCE, GUESS]
    return [*ways, RATES, GUESS] if problem == MISCLASSIFIED and column in found.binary else ways


def designs(found: Applicable, problem: str) -> list[str]:
    """How the rows with true values may have been chosen. The first is the library's default."""
    by_case = [CASE_COHORT, ALL_CASES] if found.cases else []
    return [*[UNPLANNED] * (problem == MISSING), AT_RANDOM, *by_case, STRATA, CHANCES]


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
    unusable : list of str
        The labels of the numbers that are missing, or make no sense.
    """

    found: Applicable
    shown: Mapping[str, Any]
    numbers: Mapping[str, tuple[float, ...]]
    unusable: Sequence[str] = ()

    def __getitem__(self, name: str) -> Any:
        return self.shown.get(name)

    def required(self, name: str, request: str) -> Any:
        """A control's value, which must be chosen if the control is in view."""
        if name in self.shown and not self[name]:
            raise IncompleteError(f"choose {request}.")
        return self[name]


# --------------------------------------------------------------------------------------------------
# The small print beneath a choice of bias.

RELIABILITY_HELP = (
    "Reliability is the share of the column's variance that is true, from 0 to 1. Cronbach's alpha "
    "will serve for a scale's score if the choice of items is the only error; it misses change "
    "from day to day, so it may correct too little. An intraclass correlation between repeats or "
    "raters will serve if it is for what your column holds (one reading, or their mean). Either "
    "must come from people who vary as much as yours."
)
BERKSON_HELP = (
    "Choose this if people were given a group's value, such as their town's pollution, and their "
    "own values scatter round it."
)
LINE_HELP = (
    "Leave the constant bias at 0 and the proportional bias at 1, unless the instrument reads high "
    "or low on average: one that reads 10% low has a proportional bias of 0.9."
)
HELP = {
    MISSING: (
        "This estimates what every row would give. It suits a true value that was measured in only "
        "some rows; tick any rougher measure of it under the other columns."
    ),
    SMALL: "With few events, estimates come out too large or infinite. This removes that bias.",
    CASE_COHORT: "All cases were measured, and a random subcohort of everyone.",
    ALL_CASES: "All cases were measured, and a random sample of the rest.",
    UNPLANNED: (
        "Being missing may depend on the model's other columns and on those ticked, but not on the "
        "missing value itself."
    ),
}


def remarks(choice: Choice) -> str:
    """Small print for a choice, as HTML."""
    found, problem, lines = choice.found, choice["problem"], []
    if "reliability" in numbers_asked(problem, choice["known"]):
        lines.append(RELIABILITY_HELP)
    if choice["shape"] == "Berkson":
        lines.append(BERKSON_HELP)
    if "slope" in choice.shown:
        lines.append(LINE_HELP)
    lines += [HELP[value] for value in (problem, choice["design"]) if value in HELP]
    if choice["known"] == GUESS:
        lines.append("Every value in each range is taken as equally likely.")
    elif choice.numbers:
        lines.append(
            "A number that you give is taken as exact. The Sensitivity tab shows how much it "
            "matters."
        )
    if choice["gold"] and (matched := found.spellings(choice["column"], choice["gold"])):
        pairs = ", ".join(f"{theirs!r} as {ours!r}" for theirs, ours in matched.items())
        lines.append(f"The two columns differ in capitals or spaces, so this reads {pairs}.")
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
    text = "".join(map(hint, lines)) + not_offered(reasons, "the column")
    if choice["known"] == GOLD and choice["column"] in found.used:
        text += not_offered(found.not_gold(choice["column"]), "the gold standard")
    return text

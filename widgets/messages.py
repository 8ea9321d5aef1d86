"""Errors and findings as the explorers word them: a cure names a control, not an argument."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from indirect_nb.findings import Cure, Finding, failures
from indirect_nb.plots.style import BLUE, GREY, ORANGE

# By the argument that a cure names, or by that and its value.
CONTROLS: dict[str | tuple[str, str], str] = {
    "strata": 'Say under "Design" how the rows with true values were chosen.',
    "auxiliary": 'Tick it under "Other columns that hint at it", or name it in the "Design".',
    "reference": 'Tick a second reference under "Columns".',
    "distribution": 'Set "Distribution" to "{}", or "The error is" to "multiplicative".',
    ("bridge", "MissingValues"): 'To bring them back, set "The fit ignores" to "missing values".',
    ("bridge", "bias_correct"): (
        'Merge levels, drop the term, or set "The fit ignores" to "small-sample bias".'
    ),
    "cluster": 'If subjects have several rows, choose their id under "Cluster".',
    "weight": 'Set "Weight" to "{}".',
    "correlation": 'Set "Correlation" to "{}".',
    "average": 'For each edge\'s probability, set "Method" to "average over all graphs".',
}
# The controls for arguments that errors and other cures mention in passing.
NAMES = {
    "strata": "Design",
    "probability": "Design",
    "auxiliary": "Other columns that hint at it",
    "cluster": "Cluster",
    "weight": "Weight",
    "correlation": "Correlation",
    "missing": "Missing values",
}
# Users' own text stands in quotes, and is passed over.
_ARGUMENT = re.compile(rf"(?<!\w)'[^']*'|\b({'|'.join(NAMES)})=(?:'(\w+)')?")


class Message(NamedTuple):
    """A line of text, and the colour of the bar beside it."""

    text: str
    colour: str


def naming_controls(text: str, absent: Collection[str] = ()) -> str:
    """Text with a control's name in place of each argument that has one."""

    def control(found: re.Match[str]) -> str:
        if found[1] is None or found[1] in absent:
            return found[0]
        return f'"{NAMES[found[1]]}"' + (f' set to "{found[2]}"' if found[2] else "")

    return _ARGUMENT.sub(control, text).replace('"Design" or "Design"', '"Design"')


def as_control(cure: Cure, absent: Collection[str] = ()) -> str:
    """A cure in the explorers' words, unless the control that gives it is ``absent``."""
    argument = "" if cure.argument is None or cure.argument in absent else cure.argument
    wording = CONTROLS.get((argument, cure.value or ""), CONTROLS.get(argument))
    return naming_controls(cure, absent) if wording is None else wording.format(cure.value)


def messages_of(findings: Iterable[Finding], absent: Collection[str] = ()) -> list[Message]:
    """The failures, worst first, and then what the user need only be told."""
    warned = [finding for finding in findings if finding.warns]
    told = [finding for finding in warned if finding.outcome != "failed"]
    return [_message(finding, absent) for finding in (*failures(warned), *told)]


def _message(finding: Finding, absent: Collection[str]) -> Message:
    text = f"{finding.text} {as_control(finding.cure, absent)}".rstrip()
    if finding.outcome != "failed":
        return Message(f"Note: {text}", GREY)
    return Message(f"Warning: {text}", ORANGE if finding.grave else BLUE)

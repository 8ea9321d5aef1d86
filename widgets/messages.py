"""Errors and findings as the explorers word them: a cure names a control, not an argument."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from indirect_nb.errors import ContradictionError, IndirectError
from indirect_nb.findings import Cure, Finding, failures
from indirect_nb.plots.style import BLUE, GREY, ORANGE

from .controls import as_html, hint
from .source_form import READING

# By the argument that a cure names, or by that and its value.
CONTROLS: dict[str | tuple[str, str], str] = {
    "strata": 'Say under "Design" how the rows with true values were chosen.',
    "auxiliary": 'Tick it under "Other columns that hint at it", or name it in the "Design".',
    "reference": 'Tick a second reference under "Columns".',
    ("bridge", "MissingValues"): 'To bring them back, set "The fit ignores" to "missing values".',
    ("bridge", "bias_correct"): (
        'Merge levels, drop the term, or set "The fit ignores" to "small-sample bias".'
    ),
    "cluster": 'If subjects have several rows, choose their id under "Cluster".',
    "target": 'Ask about those who could have had either treatment: change the "Population".',
    "correlation": 'Set "Correlation" to "{}".',
    "average": 'For each edge\'s probability, set "Method" to "average over all graphs".',
}
# The controls for arguments that errors and other cures mention in passing.
NAMES = {
    "strata": "Design",
    "probability": "Design",
    "auxiliary": "Other columns that hint at it",
    "cluster": "Cluster",
    "target": "Population",
    "corr": "Correlation",
    "correlation": "Correlation",
    "missing": "Missing values",
}
# Users' own text stands in quotes, and is passed over.
_ARGUMENT = re.compile(rf"(?<!\w)'[^']*'|\b({'|'.join(NAMES)})=(?:'(\w+)')?")

_QUOTED = re.compile(r"(?<!\w)'[^']*'")
_SENTENCE = re.compile(rf"(?=\S)(?:{_QUOTED.pattern}|[^.]|\.(?!\s|$))+\.?")
# The options for reading a file have boxes of their own names.
_CODE = re.compile(
    rf"\b(inb|bridges|pd|data|fit)\.[a-zA-Z]|\w\(\)|\.astype|\b(?!{'=|'.join(READING)}=)\w+=|\b[a-z]+_[a-z]+\("
    r"|\b(with_cov|Validated|MeasurementError|RandomEffect|MissingValues|Simulated)\b"
)


class Message(NamedTuple):
    """A line of text, the colour of the bar beside it, and any advice that needs code."""

    text: str
    colour: str
    in_code: str = ""

    @classmethod
    def of(cls, cause: str, advice: str, colour: str) -> Message:
        """Advice that no control can follow is set apart."""
        sentences = _SENTENCE.findall(advice)
        coded = [own for own in sentences if _CODE.search(_QUOTED.sub("", own))]
        plain = [own for own in sentences if own not in coded]
        return cls(" ".join([cause, *plain]), colour, " ".join(coded))

    def html(self) -> str:
        """With that advice folded away."""
        css = f"border-left: 4px solid {self.colour}; padding: 2px 8px; margin: 4px 0; "
        css += "line-height: 1.4"
        summary = "<summary><small>If you write code</small></summary>"
        fold = f"<details>{summary}{hint(self.in_code)}</details>"
        return as_html(self.text, css=css) + fold * bool(self.in_code)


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
    cure = as_control(finding.cure, absent)
    if finding.outcome != "failed":
        return Message.of(f"Note: {finding.text}", cure, GREY)
    return Message.of(f"Warning: {finding.text}", cure, ORANGE if finding.grave else BLUE)


def message_of(error: Exception, absent: Collection[str] = ()) -> Message:
    """An error's first sentence is its cause, and the rest its advice."""
    if isinstance(error, ContradictionError):
        cure = as_control(error.finding.cure, absent)
        return Message.of(f"Error: {error.finding.text}", cure, ORANGE)
    kind = "" if isinstance(error, IndirectError) else f"{type(error).__name__}: "
    cause, *advice = _SENTENCE.findall(naming_controls(str(error), absent)) or [""]
    return Message.of(f"Error: {kind}{cause}", " ".join(advice), ORANGE)

"""Errors and findings as the explorers word them: a cure names a control, not an argument."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from indirect_nb.findings import Cure, Finding, failures
from indirect_nb.plots.style import BLUE, GREY, ORANGE

# By the argument that a cure names.
CONTROLS = {
    "strata": 'With a gold standard, give the design under "They were chosen" and "Given by".',
    "reference": 'Tick a second reference under "Columns".',
    "distribution": 'Set "Distribution" to "{}", or "The error is" to "multiplicative".',
    "method": 'Set "Distribution" to "normal, {}", with no second bias.',
    "family": 'Set "Family" to "{}".',
    "cluster": 'If subjects have several rows, choose their id under "Cluster".',
    "weight": 'Set "Weight" to "{}".',
    "correlation": 'Set "Correlation" to "{}".',
}


class Message(NamedTuple):
    """A line of text, and the colour of the bar beside it."""

    text: str
    colour: str


def as_control(cure: Cure) -> str:
    """A cure in the explorers' words, if one of their controls gives it."""
    return CONTROLS[cure.argument].format(cure.value) if cure.argument in CONTROLS else cure


def messages_of(findings: Iterable[Finding]) -> list[Message]:
    """The failures, worst first, and then what the user need only be told."""
    warned = [finding for finding in findings if finding.warns]
    told = [finding for finding in warned if finding.outcome != "failed"]
    return [_message(finding) for finding in (*failures(warned), *told)]


def _message(finding: Finding) -> Message:
    text = f"{finding.text} {as_control(finding.cure)}".rstrip()
    if finding.outcome != "failed":
        return Message(f"Note: {text}", GREY)
    return Message(f"Warning: {text}", ORANGE if finding.grave else BLUE)

"""What the three explorers share: their result, code and messages."""

from __future__ import annotations

import re
import uuid
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import ipywidgets

from indirect_nb.errors import ContradictionError, IndirectError
from indirect_nb.findings import Cure, Finding, collect_findings, failures
from indirect_nb.plots.style import BLUE, GREY, ORANGE

from .controls import TAB_STYLE, as_html
from .script import Script


class IncompleteError(IndirectError):
    """The user has a choice still to make."""


WIDGET = "application/vnd.jupyter.widget-view+json"


class Explorer(ipywidgets.VBox):
    """The base of the explorers."""

    def __init__(self) -> None:
        super().__init__()
        self.messages, self._listing = ipywidgets.HTML(), ipywidgets.HTML()
        self._script: Script | None = None
        self._busy = False
        # The arguments for which no control is on show.
        self._absent: frozenset[str] = frozenset()
        self._lines: dict[str, list[Message]] = {}
        self._saved: list[Any] = []
        self._mark = f"inb-saved-{uuid.uuid4().hex}"
        # While the widget lives, it hides the copy that is kept for a notebook with no kernel.
        self._style = ipywidgets.HTML(f"<style>.{self._mark} {{display: none}}{TAB_STYLE}</style>")
        self.layout.max_width = "880px"

    def _ipython_display_(self, **_: object) -> None:
        from IPython.display import display

        view = {"version_major": 2, "version_minor": 0, "model_id": self.model_id}
        display({"text/plain": type(self).__name__, WIDGET: view}, raw=True)
        self._saved.append(display(self._static(), raw=True, display_id=True))

    def _static(self) -> dict[str, str]:
        body = f"{self._result_html()}{self._listing.value}"
        return {"text/html": f'<div class="{self._mark}">{body}</div>', "text/plain": self._code}

    def _result_html(self) -> str:
        """The result as it should stand in a saved notebook."""
        return ""

    def _save(self) -> None:
        for handle in filter(None, self._saved):
            handle.update(self._static(), raw=True)

    @property
    def result(self) -> Any:
        """The last good result, or None before there is one."""
        return None if self._script is None else self._script["result"]

    @property
    def code(self) -> str:
        """Python that reproduces :attr:`result`, in a variable called ``result``."""
        return self._code

    @property
    def _code(self) -> str:
        return "" if self._script is None else str(self._script)

    def _accept(self, script: Script | None) -> None:
        self._script = script
        self._listing.value = as_html(self._code, "pre", "line-height: 1.4; white-space: pre-wrap")

    @contextmanager
    def _reporting(self, topic: str = "") -> Iterator[list[Exception]]:
        """Show errors and warnings, which stay until the same ``topic`` is tried again."""
        failures: list[Exception] = []
        with collect_findings() as findings, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from font")
            try:
                yield failures
            except Exception as error:
                failures.append(error)
        self._lines[topic] = [*map(self._failure_line, failures), *self._messages_of(findings)]
        self._show_messages()

    def _messages_of(self, findings: Iterable[Finding]) -> list[Message]:
        return messages_of(findings, self._absent)

    def _failure_line(self, error: Exception) -> Message:
        if isinstance(error, IncompleteError):
            return Message(f"Next: {error}", GREY)
        if isinstance(error, ContradictionError):
            cure = as_control(error.finding.cure, self._absent)
            return Message(f"Error: {error.finding.text} {cure}", ORANGE)
        kind = "" if isinstance(error, IndirectError) else f"{type(error).__name__}: "
        return Message(f"Error: {kind}{naming_controls(str(error), self._absent)}", ORANGE)

    def _show_messages(self) -> None:
        css = "border-left: 4px solid {}; padding: 2px 8px; margin: 4px 0; line-height: 1.4"
        lines = dict.fromkeys(line for topic in self._lines.values() for line in topic)
        self.messages.value = "".join(
            as_html(text, css=css.format(colour)) for text, colour in lines
        )

    def _handler(self, action: Callable[[], object], topic: str = "") -> Callable[..., None]:
        """A callback that reports problems, and ignores the changes that it makes itself."""

        def handle(*_: object) -> None:
            if self._busy:
                return
            self._busy = True
            try:
                with self._reporting(topic):
                    action()
            finally:
                self._busy = False
            self._save()

        return handle

    def _watch(
        self, action: Callable[[], object], *controls: ipywidgets.Widget, topic: str = ""
    ) -> None:
        handler = self._handler(action, topic)
        for control in controls:
            if isinstance(control, ipywidgets.Button):
                control.on_click(handler)
            else:
                control.observe(handler, "value")


# --------------------------------------------------------------------------------------------------
# Errors and findings as the explorers word them: a cure names a control, not an argument.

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
    "target": 'Ask about those who could have had either treatment: change the "Population".',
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

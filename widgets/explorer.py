"""What the three explorers share: their result, code and messages."""

from __future__ import annotations

import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import anywidget
import ipywidgets
import traitlets

from indirect_nb.errors import IndirectError
from indirect_nb.findings import Finding, collect_findings
from indirect_nb.plots.style import GREY

from .controls import TAB_STYLE, as_html
from .messages import Message, message_of, messages_of
from .script import Script


class IncompleteError(IndirectError):
    """The user has a choice still to make."""


WIDGET = "application/vnd.jupyter.widget-view+json"


WORKING = '<div class="inb-working"><progress></progress> Working</div>'


class SavedCopy(anywidget.AnyWidget):
    """Keeps the output that has the ``mark`` equal to the ``copy``, even in a reloaded page."""

    _esm = Path(__file__).with_name("saved_copy.js").read_text("utf-8")
    mark = traitlets.Unicode().tag(sync=True)
    copy = traitlets.Dict().tag(sync=True)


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
        style = ipywidgets.HTML(f"<style>.{self._mark} {{display: none}}{TAB_STYLE}</style>")
        self._copy = SavedCopy(mark=self._mark)
        self._style = ipywidgets.Box([style, self._copy], layout={"display": "none"})
        self.working = ipywidgets.HTML(layout={"height": "28px"})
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
        if self._saved:
            self._copy.copy = self._static()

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
        return message_of(error, self._absent)

    def _show_messages(self) -> None:
        lines = dict.fromkeys(line for topic in self._lines.values() for line in topic)
        self.messages.value = "".join(line.html() for line in lines)

    def _handler(self, action: Callable[[], object], topic: str = "") -> Callable[..., None]:
        """A callback that reports problems, and ignores the changes that it makes itself."""

        def handle(*_: object) -> None:
            if self._busy:
                return
            self._busy, self.working.value = True, WORKING
            try:
                with self._reporting(topic):
                    action()
            finally:
                self._busy, self.working.value = False, ""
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

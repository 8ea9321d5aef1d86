"""What the three explorers share: their result, code, messages and pictures."""

from __future__ import annotations

import io
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from html import escape
from typing import Any

import ipywidgets
from matplotlib import style
from matplotlib.figure import Figure

from indirect_nb.errors import IndirectError
from indirect_nb.findings import collect_findings
from indirect_nb.plots.style import GREY, ORANGE

from .checklist import Checklist
from .messages import Message, messages_of
from .script import Script


def as_html(text: str, tag: str = "div", css: str = "") -> str:
    """Show text literally, with neither markup nor mathematics."""
    return f'<{tag} class="tex2jax_ignore mathjax_ignore" style="{css}">{escape(text)}</{tag}>'


def labelled(kind: type[ipywidgets.Widget], label: str, **options: Any) -> ipywidgets.Widget:
    """A control with a label of our own wording. Users' text goes only in options and values."""
    layout = {"width": "400px", **options.pop("layout", {})}
    return kind(description=label, style={"description_width": "135px"}, layout=layout, **options)


def slider(
    label: str, value: float, low: float, high: float, **options: object
) -> ipywidgets.FloatSlider:
    """A slider that reports when it is released."""
    settings = {"min": low, "max": high, "step": (high - low) / 100, "readout_format": ".3g"}
    return labelled(
        ipywidgets.FloatSlider, label, value=value, continuous_update=False, **settings | options
    )


def offer(control: ipywidgets.Widget, options: Iterable[object], chosen: Any = ...) -> None:
    """Replace a control's options, keeping its choice (or ``chosen``) where that still exists."""
    options = list(options)
    values = [option[1] if isinstance(option, tuple) else option for option in options]
    wanted = control.value if chosen is ... else chosen
    if list(control.options) != options:
        control.options = options
    if isinstance(control, Checklist):
        control.value = [value for value in wanted if value in values]
    elif values:
        control.index = values.index(wanted) if wanted in values else 0


def show(control: ipywidgets.Widget, visible: bool) -> None:
    """Reveal or hide a control."""
    control.layout.display = None if visible else "none"


def titled(
    kind: type[ipywidgets.Widget], pages: Mapping[str, ipywidgets.Widget]
) -> ipywidgets.Widget:
    """A Tab or a closed Accordion, made in the way that ipywidgets 7 and 8 share."""
    box = kind(list(pages.values()))
    for k, title in enumerate(pages):
        box.set_title(k, title)
    box.selected_index = 0 if kind is ipywidgets.Tab else None
    return box


def menu(label: str, options: Iterable[object] = ()) -> ipywidgets.Dropdown:
    """A dropdown."""
    control = labelled(ipywidgets.Dropdown, label)
    # Given to the constructor, a first option whose value is None is sometimes left blank.
    offer(control, options)
    return control


def optional(values: Iterable[object], nothing: str = "(choose)") -> list[tuple[str, object]]:
    """Options that begin with no choice. A value may be a pair of its label and itself."""
    return [(nothing, None), *(v if isinstance(v, tuple) else (str(v), v) for v in values)]


def hint(text: str) -> str:
    """Small print."""
    return as_html(text, css="font-size: 90%; opacity: 0.8; line-height: 1.4; margin: 2px 0")


def not_offered(reasons: Mapping[str, str], what: str) -> str:
    """Why some columns are left out of a menu."""
    lines = "".join(hint(f"{name}: {reason}") for name, reason in reasons.items())
    return (
        f"<details><summary><small>Not offered as {what}</small></summary>{lines}</details>"
        if lines
        else ""
    )


class IncompleteError(IndirectError):
    """The user has a choice still to make."""


def row(*children: ipywidgets.Widget) -> ipywidgets.Box:
    """Controls side by side, wrapping when the page is narrow."""
    return ipywidgets.Box(children, layout={"flex_flow": "row wrap", "align_items": "flex-start"})


WIDGET = "application/vnd.jupyter.widget-view+json"


class Picture(ipywidgets.Image):
    """A drawing. Its figures never pass through pyplot, so none is left open."""

    def __init__(self) -> None:
        super().__init__(
            format="png", layout={"display": "none", "max_width": "100%", "object_fit": "contain"}
        )

    def draw(
        self,
        painter: Callable[[Any], object],
        size: tuple[float, float],
        left: float = 0.8,
        grid: tuple[int, int] = (1, 1),
    ) -> None:
        """Call ``painter(axes)``. Sizes are in inches; fixed margins are the fastest."""
        # An opaque light ground reads the same in light and dark themes.
        with style.context("default"):
            figure, (width, height) = Figure(size, dpi=90), size
            margins = {
                "left": left / width,
                "right": 1 - 0.15 / width,
                "bottom": 0.55 / height,
                "top": 1 - 0.35 / height,
            }
            painter(figure.subplots(*grid, gridspec_kw={**margins, "wspace": 0.32, "hspace": 0.5}))
            figure.savefig(buffer := io.BytesIO(), format="png", pil_kwargs={"compress_level": 1})
        figure.clear()
        self.value, self.layout.width = buffer.getvalue(), f"{width * figure.dpi:.0f}px"
        show(self, True)


class Explorer(ipywidgets.VBox):
    """The base of the explorers."""

    def __init__(self) -> None:
        super().__init__()
        self.messages, self._listing = ipywidgets.HTML(), ipywidgets.HTML()
        self._script: Script | None = None
        self._busy = False
        self._lines: dict[str, list[Message]] = {}
        self._saved: list[Any] = []
        self._mark = f"inb-saved-{uuid.uuid4().hex}"
        # While the widget lives, it hides the copy that is kept for a notebook with no kernel.
        self._style = ipywidgets.HTML(f"<style>.{self._mark} {{display: none}}</style>")
        self.layout.max_width = "880px"

    def _ipython_display_(self, **_: object) -> None:
        from IPython.display import display

        view = {"version_major": 2, "version_minor": 0, "model_id": self.model_id}
        display({"text/plain": type(self).__name__, WIDGET: view}, raw=True)
        self._saved.append(display(self._static(), raw=True, display_id=True))

    def _static(self) -> dict[str, str]:
        body = f"{self._result_html()}{self._listing.value}"
        return {"text/html": f'<div class="{self._mark}">{body}</div>', "text/plain": self.code}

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
        return "" if self._script is None else str(self._script)

    def _accept(self, script: Script | None) -> None:
        self._script = script
        self._listing.value = as_html(self.code, "pre", "line-height: 1.4; white-space: pre-wrap")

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
        self._lines[topic] = [*map(_failure_line, failures), *messages_of(findings)]
        self._show_messages()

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
                control.observe(
                    handler, "selected_index" if isinstance(control, ipywidgets.Tab) else "value"
                )


def _failure_line(error: Exception) -> Message:
    if isinstance(error, IncompleteError):
        return Message(f"Next: {error}", GREY)
    kind = "" if isinstance(error, IndirectError) else f"{type(error).__name__}: "
    return Message(f"Error: {kind}{error}", ORANGE)


def greyed(html: str, stale: bool) -> str:
    """A result, marked if the controls no longer describe it."""
    if not (stale and html):
        return html
    label = as_html(
        "Out of date: this result is for earlier choices.", "strong", f"color: {ORANGE}"
    )
    return f'{label}<div style="opacity: 0.35">{html}</div>'

"""What the three explorers share: their result, code, messages and pictures."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from html import escape
from typing import Any

import ipywidgets
from matplotlib import style
from matplotlib.figure import Figure

from indirect_nb.errors import IndirectError, collect_doubts
from indirect_nb.plots.style import BLUE, ORANGE

from .script import Script


def as_html(text: str, tag: str = "div", css: str = "") -> str:
    """Show text literally, with neither markup nor mathematics."""
    return f'<{tag} class="tex2jax_ignore mathjax_ignore" style="{css}">{escape(text)}</{tag}>'


def labelled(kind: Any, label: str, **options: Any) -> Any:
    """A control with a label of our own wording. Users' text goes only in options and values."""
    layout = {"width": "330px", **options.pop("layout", {})}
    return kind(description=label, style={"description_width": "115px"}, layout=layout, **options)


def slider(label: str, value: float, low: float, high: float, **options: Any) -> Any:
    """A slider that reports when it is released."""
    settings = {"min": low, "max": high, "step": (high - low) / 100, "readout_format": ".3g"}
    return labelled(
        ipywidgets.FloatSlider, label, value=value, continuous_update=False, **settings | options
    )


def offer(control: Any, options: Iterable[Any], chosen: Any = ...) -> None:
    """Replace a control's options, keeping its choice (or ``chosen``) where that still exists."""
    options = list(options)
    values = [option[1] if isinstance(option, tuple) else option for option in options]
    wanted = control.value if chosen is ... else chosen
    control.options = options
    if isinstance(control, ipywidgets.SelectMultiple):
        control.value = [value for value in wanted if value in values]
    elif values:
        control.index = values.index(wanted) if wanted in values else 0


def show(control: Any, visible: bool) -> None:
    """Reveal or hide a control."""
    control.layout.display = None if visible else "none"


def row(*children: Any) -> Any:
    """Controls side by side, wrapping when the page is narrow."""
    return ipywidgets.Box(children, layout={"flex_flow": "row wrap", "align_items": "flex-start"})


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

    @property
    def result(self) -> Any:
        """The last good result, or None before there is one."""
        return None if self._script is None else self._script["result"]

    @property
    def code(self) -> str:
        """Python that reproduces :attr:`result`, in a variable called ``result``."""
        return "" if self._script is None else str(self._script)

    def _accept(self, script: Script) -> None:
        self._script = script
        self._listing.value = as_html(str(script), "pre", "line-height: 1.4; white-space: pre-wrap")

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        """Show errors and warnings in the widget, where a callback's would otherwise be lost."""
        lines = []
        with collect_doubts() as doubts:
            try:
                yield
            except Exception as error:
                kind = "" if isinstance(error, IndirectError) else f"{type(error).__name__}: "
                stale = " The result below is the last good one." * (self._script is not None)
                lines.append((f"Error: {kind}{error}{stale}", ORANGE))
        lines += [(f"Warning: {text}", BLUE) for text in doubts]
        css = "border-left: 4px solid {}; padding: 2px 8px; margin: 4px 0; line-height: 1.4"
        self.messages.value = "".join(
            as_html(text, css=css.format(colour)) for text, colour in lines
        )

    def _handler(self, action: Callable[[], object]) -> Callable[..., None]:
        """A callback that reports problems, and ignores the changes that it makes itself."""

        def handle(*_: Any) -> None:
            if self._busy:
                return
            self._busy = True
            try:
                with self._reporting(), warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Glyph .* missing from font")
                    action()
            finally:
                self._busy = False

        return handle

    def _watch(self, action: Callable[[], object], *controls: Any) -> None:
        for control in controls:
            if isinstance(control, ipywidgets.Button):
                control.on_click(self._handler(action))
            else:
                control.observe(
                    self._handler(action),
                    "selected_index" if isinstance(control, ipywidgets.Tab) else "value",
                )

"""Making and arranging controls, and showing users' text as text."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import anywidget
import ipywidgets
import traitlets

from indirect_nb.errors import check_choice, listed
from indirect_nb.findings import inform
from indirect_nb.plots.style import ORANGE


def as_html(text: str, tag: str = "div", css: str = "") -> str:
    """Show text literally, with neither markup nor mathematics."""
    return f'<{tag} class="tex2jax_ignore mathjax_ignore" style="{css}">{escape(text)}</{tag}>'


def labelled(kind: type[ipywidgets.Widget], label: str, **options: Any) -> ipywidgets.Widget:
    """A control with a label of our own wording. Users' text goes only in options and values."""
    layout = {"width": "400px", "max_width": "100%", **options.pop("layout", {})}
    return kind(description=label, style={"description_width": "135px"}, layout=layout, **options)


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


def offer_again(control: ipywidgets.Widget, options: Iterable[object]) -> None:
    """The same, saying so if a choice that the user can see is lost."""
    is_list = isinstance(control, Checklist)
    before = list(control.value) if is_list else [control.value]
    offer(control, options)
    kept = control.value if is_list else [control.value]
    lost = [value for value in before if value is not None and value not in kept]
    if lost and control.layout.display != "none":
        label = control.label if is_list else control.description
        inform("other", f'"{label}" no longer offers {listed(lost)}, so that choice was dropped.')


def show(control: ipywidgets.Widget, visible: bool) -> None:
    """Reveal or hide a control."""
    control.layout.display = None if visible else "none"


def folded(title: str, page: ipywidgets.Widget) -> ipywidgets.Accordion:
    """A closed Accordion, made in the way that ipywidgets 7 and 8 share."""
    box = ipywidgets.Accordion([page])
    box.set_title(0, title)
    box.selected_index = None
    return box


class Tabs(ipywidgets.VBox):
    """Pages by title, of which only those that apply are offered."""

    # The title of the page in view, for observers.
    value = traitlets.Unicode()
    children: Sequence[ipywidgets.Tab]

    def __init__(self, pages: Mapping[str, ipywidgets.Widget]) -> None:
        super().__init__()
        self.pages, self.offered = pages, list[str]()
        self.offer()

    def offer(self, without: Collection[str] = ()) -> None:
        """Offer all the pages but these. The one in view stays so, if it can."""
        if (titles := [title for title in self.pages if title not in without]) == self.offered:
            return
        # A Tab whose pages change loses its titles in the browser, so a new one replaces it.
        tab, old = ipywidgets.Tab([self.pages[title] for title in titles]), self.children
        for k, title in enumerate(titles):
            tab.set_title(k, title)
        tab.selected_index = titles.index(self.value) if self.value in titles else 0
        tab.add_class("inb-tabs").observe(self._follow, "selected_index")
        self.offered, self.children = titles, [tab]
        for box in old:
            box.close()
        self._follow()

    def _follow(self, _: object = None) -> None:
        self.value = self.offered[self.children[0].selected_index or 0]

    @property
    def current(self) -> str:
        """The title of the page in view."""
        return self.value

    @current.setter
    def current(self, title: str) -> None:
        check_choice("tab", title, self.offered)
        self.children[0].selected_index = self.offered.index(title)


class Menu(ipywidgets.Dropdown):
    """A dropdown that shows plainer ``words`` for some options, while programs see the options."""

    _options_labels = traitlets.Tuple(read_only=True).tag(
        sync=True, to_json=lambda labels, own: [own.words.get(label, label) for label in labels]
    )

    def __init__(self, words: Mapping[str, str], **options: Any) -> None:
        self.words = words
        super().__init__(**options)


def menu(
    label: str, options: Iterable[object] = (), words: Mapping[str, str] | None = None
) -> Menu:
    """A dropdown."""
    control = labelled(Menu, label, words=words or {})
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


def row(*children: ipywidgets.Widget) -> ipywidgets.Box:
    """Controls side by side, wrapping when the page is narrow."""
    return ipywidgets.Box(children, layout={"flex_flow": "row wrap", "align_items": "flex-start"})


TAB_STYLE = (
    # In a narrow page the tabs wrap, and keep their names whole.
    ".inb-tabs > div > ul {flex-wrap: wrap} .inb-tabs td {white-space: nowrap}"
    ".inb-tabs > div:first-child {min-height: auto !important; max-height: none !important}"
    ".inb-tabs > div > ul > li {flex: 0 0 auto !important}"
    # A slider would clip what is typed in its readout.
    ".inb-fixed .widget-readout {pointer-events: none}"
    ".inb-note > div {line-height: 1.4 !important; overflow-x: auto}"
    # Work that is soon done shows no bar.
    "@keyframes inb-late {from {opacity: 0}} .inb-working {animation: inb-late 0.5s step-end}"
)


def heading(text: str) -> ipywidgets.HTML:
    """The title of a step."""
    css = "font-weight: bold; font-size: 115%; border-bottom: 1px solid #8888; margin-top: 8px"
    return ipywidgets.HTML(as_html(text, css=css))


def greyed(html: str, stale: bool) -> str:
    """A result, marked if the controls no longer describe it."""
    if not (stale and html):
        return html
    label = as_html(
        "Out of date: this result is for earlier choices.", "strong", f"color: {ORANGE}"
    )
    return f'{label}<div style="opacity: 0.35">{html}</div>'


# --------------------------------------------------------------------------------------------------
# A list of names to tick, with a search box.


class Checklist(anywidget.AnyWidget):
    """``value`` holds the ticked ``options``. Unlike a Checkbox's label, they are never markup.

    With ``bulk``, buttons tick or untick all the names that the search box lets through.
    """

    _esm = Path(__file__).with_name("checklist.js").read_text("utf-8")
    _css = Path(__file__).with_name("checklist.css").read_text("utf-8")
    label = traitlets.Unicode().tag(sync=True)
    bulk = traitlets.Bool(False).tag(sync=True)
    options = traitlets.List().tag(sync=True)
    value = traitlets.List().tag(sync=True)

"""A slider beside a box, for a number that is never changed in silence."""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

import ipywidgets
import traitlets

from indirect_nb.plots.style import ORANGE

from .controls import as_html, labelled


class Limits(NamedTuple):
    """The values that mean something. If ``above``, the lowest itself does not."""

    low: float = -math.inf
    high: float = math.inf
    above: bool = False

    def hold(self, value: float) -> bool:
        """Whether a value is among them."""
        inside = self.low < value <= self.high or (value == self.low and not self.above)
        return inside and math.isfinite(value)

    def __str__(self) -> str:
        if self.high < math.inf:
            start = f"above {self.low:g} and up" if self.above else f"from {self.low:g}"
            return f"a number {start} to {self.high:g}"
        if self.low == -math.inf:
            return "a number"
        return f"a number above {self.low:g}" if self.above else f"{self.low:g} or more"


class Dial(ipywidgets.VBox):
    """Its ``value`` is a number or a pair; None if the box is empty, and NaN if it is unreadable.

    A slider's own box would clip what is typed. This slider covers a usual ``span``, and grows to
    reach any other value within the ``limits``.
    """

    value = traitlets.Any()

    def __init__(
        self,
        label: str,
        value: Any,
        span: tuple[float, float],
        limits: Limits,
        example: str = "",
    ) -> None:
        self.label, self.span, self.limits, self.start = label, span, limits, value
        self.is_pair, self._moving = isinstance(value, tuple), False
        kind = ipywidgets.FloatRangeSlider if self.is_pair else ipywidgets.FloatSlider
        options = {"readout": False, "continuous_update": False, "layout": {"width": "290px"}}
        self.slider = labelled(kind, label, **options)
        self.box = ipywidgets.Text(
            placeholder=example, continuous_update=False, layout={"width": "106px"}
        )
        self.note = ipywidgets.HTML(layout={"max_width": "400px"})
        super().__init__([ipywidgets.HBox([self.slider, self.box]), self.note], value=value)
        self.add_class("inb-dial").observe(self._show, "value")
        self.slider.observe(self._slid, "value")
        self.box.observe(self._typed, "value")
        self._show()

    @property
    def ends(self) -> tuple[float, ...]:
        """Its one number, or its two."""
        if self.value is None:
            return ()
        return tuple(map(float, self.value if self.is_pair else [self.value]))

    @property
    def is_usable(self) -> bool:
        """Whether it has a value within its limits."""
        return (
            bool(self.ends)
            and all(map(self.limits.hold, self.ends))
            and self.ends[0] <= self.ends[-1]
        )

    @property
    def reach(self) -> tuple[float, float]:
        """The span, grown to hold the value."""
        values = *self.span, *self.ends * self.is_usable
        return min(values), max(values)

    @property
    def step(self) -> float:
        """A round step, of which the span has from 25 to 250."""
        return 10.0 ** math.floor(math.log10((self.span[1] - self.span[0]) / 25))

    def reset(self, span: tuple[float, float] | None = None) -> None:
        """Go back to the first value."""
        self.span, self.value = span or self.span, self.start
        self._show()

    def say(self, text: str = "") -> None:
        """Put a remark beneath it, unless it must say what is wrong with its value."""
        if not self.is_usable and (self.value is not None or self.start is not None):
            wanted = "a range such as 0.7 to 0.9, each end " * self.is_pair + str(self.limits)
            text = f"This must be {wanted}."
            if self.limits.high == 1 and len(self.ends) == 1 and 1 < self.value <= 100:
                text += f" For {self.value:g}%, type {self.value / 100:g} or {self.value:g}%."
        self.note.value = text and as_html(text, css=f"color: {ORANGE}; line-height: 1.3")

    def _show(self, _: object = None) -> None:
        typing, self._moving = self._moving, True
        if not typing:
            self.box.value = " to ".join(f"{end:.10g}" for end in self.ends)
        with self.slider.hold_trait_notifications():
            (self.slider.min, self.slider.max), self.slider.step = self.reach, self.step
            if self.is_usable or not self.is_pair:
                self.slider.value = self.value if self.is_usable else self.span[1]
        self._moving = False
        self.say()

    def _slid(self, change: Any) -> None:
        if not self._moving:
            # The browser reports its position to only seven digits.
            digits = -round(math.log10(self.step))
            ends = [round(end, digits) for end in (change.new if self.is_pair else [change.new])]
            self.value = tuple(ends) if self.is_pair else ends[0]

    def _typed(self, change: Any) -> None:
        if self._moving:
            return
        found = [self._number(word) for word in re.split(r"to|\u2013", change.new)]
        found = found if len(found) == 1 + self.is_pair else [math.nan] * (1 + self.is_pair)
        self._moving = True
        self.value = None if not change.new.strip() else tuple(found) if self.is_pair else found[0]
        self._moving = False

    def _number(self, word: str) -> float:
        """A comma is a decimal mark, unless it could be one for thousands."""
        is_share, word = self.limits.high <= 1, word.strip()
        if not is_share and re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", word):
            return math.nan
        percent = is_share and word.endswith("%")
        try:
            number = float(word.removesuffix("%" * percent).replace(",", "."))
        except ValueError:
            return math.nan
        return float(f"{number / 100:.10g}") if percent else number

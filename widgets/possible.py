"""How far each number of a correction can go before the data rule it out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from indirect_nb.errors import IndirectError
from indirect_nb.findings import collect_findings

from .bridge_choice import GUESS, NUMBERS, Choice
from .bridge_code import corrected
from .bridge_form import BridgeForm, Input
from .script import Script


class Trials:
    """Tries the forms' correction of the ``naive`` script, with other numbers."""

    def __init__(self, naive: Script, forms: Sequence[BridgeForm]) -> None:
        self.naive, self.choices = naive, [form.choice() for form in forms]
        self.inputs = [(k, own) for k, form in enumerate(forms) for own in form.inputs()]

    def _with(self, choices: Sequence[Choice], form: int, own: Input, value: float) -> list[Choice]:
        values = list(choices[form].numbers[own.name])
        values[own.place] = value
        changed = replace(choices[form], numbers={**choices[form].numbers, own.name: tuple(values)})
        return [*choices[:form], changed, *choices[form + 1 :]]

    def _works(self, choices: Sequence[Choice]) -> bool:
        try:
            with collect_findings():
                return not self.is_ruled_out(corrected(self.naive, choices))
        except IndirectError:
            return False

    def is_ruled_out(self, script: Script) -> bool:
        """Whether a script's correction has made its result unreliable."""
        return script["result"].verdict == "unreliable" != self.naive["naive"].verdict

    def range_of(self, form: int, own: Input, alone: bool = False) -> tuple[float, float] | None:
        """The values within a dial's reach that work; ``alone``, were the other numbers perfect."""
        choices = self.choices
        for k, other in self.inputs * alone:
            choices = self._with(choices, k, other, NUMBERS[other.name].neutral)

        def works(value: float) -> bool:
            return self._works(self._with(choices, form, own, value))

        def last(good: float, bad: float) -> float:
            if good == bad or works(bad):
                return bad
            step = math.copysign(own.dial.step, bad - good)
            sure, unsure = 0, math.ceil((bad - good) / step)
            while unsure - sure > 1:
                middle = (sure + unsure) // 2
                sure, unsure = (middle, unsure) if works(good + middle * step) else (sure, middle)
            return float(f"{good + sure * step:.10g}")

        neutral, (low, high) = NUMBERS[own.name].neutral, own.dial.reach
        return (last(neutral, low), last(neutral, high)) if works(neutral) else None

    def mark_impossible(self) -> bool:
        """After a failure, tell each dial that is to blame what it can be. True if one is."""
        if any(choice["known"] == GUESS for choice in self.choices):
            return False
        for alone in (False, True)[: len(self.inputs)]:
            ranges = [(own.dial, self.range_of(k, own, alone)) for k, own in self.inputs]
            blamed = [
                (dial, ends)
                for dial, ends in ranges
                if ends and not (ends[0] <= min(dial.ends) and max(dial.ends) <= ends[1])
            ]
            given = "these data" if alone or len(ranges) == 1 else "these data and the other values"
            for dial, (low, high) in blamed:
                dial.say(f"With {given}, it can be from {low:g} to {high:g}.")
            if blamed:
                return True
        return False

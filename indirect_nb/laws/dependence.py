"""How a faulty column depends on the sound covariates and on earlier faulty ones."""

from __future__ import annotations

from collections.abc import Sequence

from ..numerics.dual import Number, total
from .inputs import Equation, Input, Point
from .setting import Setting
from .stage import Truth


class Predictors:
    """The exact covariates, and indicators of the earlier stages' true levels."""

    def __init__(self, setting: Setting) -> None:
        self.exact, self.ones = setting.exact, setting.ones
        truths = setting.unbiased(Point())
        levels = dict.fromkeys(item for truth in truths for item in truth.levels.items())
        self.levels = [item for item in levels if item not in truths[0].levels.items()]
        self.size = self.exact.shape[1] + len(self.levels)

    def linear(self, coef: Input, truth: Truth, at: Point, first: int = 0) -> Number:
        """The linear predictor whose coefficients start at position ``first`` of ``coef``."""
        last = first + self.exact.shape[1]
        held = [k for k, item in enumerate(self.levels) if item in truth.levels.items()]
        effects = [at.value(coef, last + k) for k in held]
        return total([at.linear(coef, self.exact, range(first, last)), *effects])

    def equations(self, truths: Sequence[Truth], residuals: Sequence[Number]) -> list[Equation]:
        """Residuals, one array for each of the unbiased ``truths``, are orthogonal to these."""
        terms = [(t.levels.items(), t.chance * r) for t, r in zip(truths, residuals, strict=True)]
        by_level = [total(term for held, term in terms if item in held) for item in self.levels]
        return [(self.exact, total(term for _, term in terms)), *((self.ones, t) for t in by_level)]

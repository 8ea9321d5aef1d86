"""Categories that are sometimes recorded wrongly."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ...errors import UnreachableError
from ...estimate import Array
from ...numerics.dual import Number, inverse_of, total, value_of
from ...stages.dependence import Predictors
from ...stages.inputs import Equation, Input, Point, estimate_input
from ...stages.setting import Setting
from ...stages.stage import Stage, Truth
from .mistakes import Mistakes


@dataclass(frozen=True)
class MisclassifiedOutcome(Stage):
    """The recorded mean is ``1 - specificity + (sensitivity + specificity - 1) * mean``."""

    mistakes: Mistakes

    @property
    def records_by_omitted_column(self) -> bool:
        """Whether the model leaves out the column that the errors differ by."""
        return self.mistakes.groups.outside

    def recorded(self, at: Point) -> tuple[Number, Number]:
        """The false positive rate, and Youden's index."""
        matrices, group = self.mistakes.matrices(at), self.mistakes.group
        return matrices[group, 0, 1], matrices[group, 1, 1] - matrices[group, 0, 1]


@dataclass(frozen=True)
class UndoneMistakes(Stage):
    """A covariate's mistakes, undone by the inverse of their matrix."""

    variable: str
    levels: Sequence[object]
    seen: Array
    mistakes: Mistakes

    def unbiased(self, at: Point) -> list[Truth]:
        """Each level, with the weight that is right on average."""
        undo = inverse_of(self.mistakes.matrices(at))
        return [
            Truth(undo[self.mistakes.group, self.seen, k], levels={self.variable: level})
            for k, level in enumerate(self.levels)
        ]


class MisclassifiedCovariate(Stage):
    """The true level is multinomial logistic in the other covariates."""

    def __init__(
        self,
        setting: Setting,
        variable: str,
        levels: Sequence[object],
        seen: Array,
        mistakes: Mistakes,
    ) -> None:
        self.variable, self.levels, self.seen, self.mistakes = variable, levels, seen, mistakes
        self.predictors = Predictors(setting)

        def equations(at: Point, coef: Input) -> list[Equation]:
            earlier, found = setting.unbiased(at), []
            priors = [self._prior(coef, truth, at) for truth in earlier]
            for k, own in list(enumerate(self.unbiased(at)))[1:]:
                found += self.predictors.equations(earlier, [own.chance - p[k] for p in priors])
            return found

        self.prevalence = estimate_input(
            equations,
            np.zeros(self.predictors.size * (len(levels) - 1)),
            setting.regression.units.noise,
            UnreachableError(
                f"For some covariate values the shares of the levels of {variable!r} lie outside "
                "the range that these error rates can produce. Check them, or use fewer "
                "covariates."
            ),
        )

    def _prior(self, coef: Input, truth: Truth, at: Point) -> list[Number]:
        firsts = range(0, len(coef.values), self.predictors.size)
        logs = [0.0, *(self.predictors.linear(coef, truth, at, first) for first in firsts)]
        peak = reduce(np.maximum, map(value_of, logs))
        odds = [np.exp(log - peak) for log in logs]
        share = 1 / total(odds)
        return [item * share for item in odds]

    def truths(self, truth: Truth, at: Point) -> list[Truth]:
        """Each level, by Bayes' rule."""
        matrices, prior = self.mistakes.matrices(at), self._prior(self.prevalence, truth, at)
        return [
            truth.at_level(self.variable, level).weighted(
                prior[k] * matrices[self.mistakes.group, k, self.seen]
            )
            for k, level in enumerate(self.levels)
        ]

    def unbiased(self, at: Point) -> list[Truth]:
        """The inverse of the matrix undoes the mistakes on average."""
        return UndoneMistakes(self.variable, self.levels, self.seen, self.mistakes).unbiased(at)

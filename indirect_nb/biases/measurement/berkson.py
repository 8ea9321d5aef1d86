"""Berkson error: the truth is the record plus noise, as when a group is assigned one dose."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...errors import listed
from ...estimate import Array
from ...numerics.dual import Number
from ...stages.groups import Groups
from ...stages.inputs import Input, Point
from ...stages.setting import Setting
from ...stages.stage import Stage, Truth
from .error_models import Errors
from .kind import ErrorKind
from .normal_truths import with_normal
from .outcome_lines import Line, Variance


class Berkson(ErrorKind):
    """The record is as good as an exact covariate, so its own distribution does not matter."""

    def assumptions(self) -> list[str]:
        """What must be true."""
        return [
            f"{self._on_its_scale}the true {listed(self.size.columns)} scatters normally about "
            "the record, regardless of the rest"
        ]

    def stage(self, setting: Setting) -> Stage:
        """The scatter about the record."""
        return _Scatter(self.size.recorded(setting.model), self.size.errors(setting, berkson=True))

    def outcome_lines(self, setting: Setting, groups: Groups) -> list[Line]:
        """The record's regression on the truth."""
        lines = [line for (line,) in self.size.lines(groups)]
        if self.size.multiplicative:
            self._refuse_outcome_factor()
        variances = self.size.outcome_variances(setting, setting.regression.y, groups)
        return [
            _turned_round(setting, setting.population() * member, line, variance)
            for member, line, variance in zip(groups.members(), lines, variances, strict=True)
        ]


@dataclass(frozen=True)
class _Scatter(Stage):
    """True values scatter normally about what ``errors`` measured, however they are spread."""

    columns: Mapping[str, Array]
    errors: Errors

    def truths(self, truth: Truth, at: Point) -> list[Truth]:
        """The assigned values, and the scatter."""
        pairs = zip(self.errors.measured(at), self.columns.values(), strict=True)
        shifts = [measured - recorded for measured, recorded in pairs]
        return [with_normal(truth, list(self.columns), shifts, self.errors.cov(at))]


def _turned_round(setting: Setting, weights: Array, forward: Line, variance: Variance) -> Line:
    """Where the truth scatters about a line in the record, the record's regression on the truth."""
    y, shares = setting.regression.y, weights / weights.sum()
    squares = (y - shares @ y) ** 2
    rows = np.column_stack([y - shares @ y, squares - shares @ squares]) * shares[:, None]
    moments = Input(
        np.array([shares @ y, shares @ squares]), setting.regression.units.noise(rows).map
    )

    def line(at: Point) -> tuple[Number, Number]:
        (intercept, slope), mean, spread = forward(at), at.value(moments, 0), at.value(moments, 1)
        back = slope * spread / (slope * slope * spread + variance(at))
        return mean - back * (intercept + slope * mean), back

    return line

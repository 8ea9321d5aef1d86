"""Error in a continuous outcome."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ...errors import FormulaError
from ...models.model_data import ModelData
from ...numerics.dual import Number
from ...stages.covariates import Entry, line_of
from ...stages.groups import Groups
from ...stages.inputs import Point
from ...stages.setting import Setting
from ...stages.stage import Stage
from .kind import ErrorKind
from .outcome_lines import Line


@dataclass(frozen=True, eq=False)
class OutcomeError(ErrorKind):
    """Error of any other ``kind``, in the response. Only its effect on the mean matters.

    ``for_covariates`` says whether options were given that an outcome has no use for.
    """

    kind: ErrorKind
    for_covariates: bool

    def entries(self, model: ModelData) -> list[Entry]:
        """No covariate is faulty."""
        return []

    def variables(self, model: ModelData) -> list[str]:
        """The response."""
        return [model.design.formula.response]

    def stage(self, setting: Setting) -> Stage:
        """A line from the true mean to the recorded one, for each group."""
        model, (name,) = setting.model, self.size.columns
        groups = self.size.groups(model)
        untransformed = line_of(model, name, model.design.formula.response) == (0, 1)
        if setting.regression.family.unit_dispersion or not untransformed or self.for_covariates:
            raise FormulaError(
                f"{name!r} enters the model through its response. That can be corrected if it is "
                "continuous and untransformed, without average= or distribution=. Otherwise use "
                "Misclassification or Validated."
            )
        return _Recording(self.kind.outcome_lines(setting, groups), groups)


@dataclass(frozen=True)
class _Recording(Stage):
    """One line for each group."""

    lines: Sequence[Line]
    groups: Groups

    @property
    def records_by_omitted_column(self) -> bool:
        """Whether the model leaves out the column that the errors differ by."""
        return self.groups.outside

    def recorded(self, at: Point) -> tuple[Number, Number]:
        """Each row's intercept and slope."""
        intercepts, slopes = zip(*(line(at) for line in self.lines), strict=True)
        return self.groups.by_row(intercepts), self.groups.by_row(slopes)

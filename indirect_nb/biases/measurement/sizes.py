"""What the user says of an error: which columns have it, how large it is, and for whom."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real

import numpy as np

from ...aliases import Names, Vector
from ...errors import ArgumentError
from ...estimate import Array, Estimate
from ...models.model_data import ModelData
from ...numerics.dual import Number, value_of
from ...stages.covariates import Entry, log_of
from ...stages.groups import Groups
from ...stages.inputs import Input, Point
from ...stages.setting import Setting
from .error_models import Errors, from_reliability, from_variance
from .outcome_lines import Line, Variance
from .replicates import from_replicates

ONE_SIZE = (
    "Say how large the error is with exactly one of error_var=, reliability=, replicates=, "
    "reference= or true= (with validation= for an external sample)."
)


@dataclass(frozen=True, eq=False)
class ErrorSize:
    """The arguments of :class:`~indirect_nb.bridges.MeasurementError` that its kinds share."""

    columns: list[str]
    error_var: Vector | Estimate | Names | None
    reliability: Vector | Estimate | None
    replicates: Names | Mapping[str, Names] | None
    intercept: Vector | Estimate
    slope: Vector | Estimate
    by: str | None
    multiplicative: bool

    @property
    def systematic(self) -> bool:
        """Whether the record is off in its level or its scale."""
        plain = isinstance(self.intercept, Real) and isinstance(self.slope, Real)
        return not (plain and (self.intercept, self.slope) == (0, 1))

    @property
    def simple(self) -> bool:
        """Whether the error is random, additive and the same for everyone."""
        return not (self.systematic or self.multiplicative or self.by is not None)

    def entries(self, model: ModelData) -> list[Entry]:
        """How each column enters the model."""
        return [Entry.of(model, name, self.multiplicative) for name in self.columns]

    def recorded(self, model: ModelData) -> dict[str, Array]:
        """The variables that stand for the columns, as the model holds them."""
        return {entry.key: entry.recorded for entry in self.entries(model)}

    def groups(self, model: ModelData) -> Groups:
        """The groups that each have their own error."""
        if self.by is not None and model.design.formula.response in model.variables_using(self.by):
            raise ArgumentError(
                "Error that differs with the outcome cannot be corrected from its size alone. Use "
                "bridges.Validated."
            )
        return Groups.of(model, self.by)

    def lines(self, groups: Groups) -> list[list[Line]]:
        """For each group and column, the systematic error."""
        found: list[list[Line]] = []
        for first, second in zip(
            groups.each(self.intercept, "intercept"), groups.each(self.slope, "slope"), strict=True
        ):
            intercepts = Input.read(first, "intercept", labels=self.columns)
            slopes = Input.read(second, "slope", labels=self.columns)
            if not slopes.values.all():
                raise ArgumentError("With a slope of 0 the record says nothing of the truth.")
            found.append([partial(_line, intercepts, slopes, k) for k in range(len(self.columns))])
        return found

    def random(self, setting: Setting, measured: Array, groups: Groups) -> list[Errors]:
        """The random error in each group."""
        model, names, units = setting.model, self.columns, setting.regression.units
        if self.error_var is not None:
            given = groups.each(self.error_var, "error_var")
            return [from_variance(value, model, names, measured) for value in given]
        weights = [setting.population() * member for member in groups.members()]
        if self.reliability is not None:
            pairs = zip(groups.each(self.reliability, "reliability"), weights, strict=True)
            return [from_reliability(value, names, measured, own, units) for value, own in pairs]
        if self.replicates is None:
            raise ArgumentError(f"{ONE_SIZE} For systematic error alone, give error_var=0.")
        scale = log_of if self.multiplicative else np.asarray
        return [
            from_replicates(self.replicates, setting, names, measured, own, scale)
            for own in weights
        ]

    def errors(self, setting: Setting, berkson: bool = False) -> Errors:
        """The measurements and the covariance of their errors, on the scale of each variable."""
        entries, groups = self.entries(setting.model), self.groups(setting.model)
        parts = self.random(setting, np.array([entry.measured for entry in entries]).T, groups)
        if self.systematic:
            pairs = zip(parts, self.lines(groups), strict=True)
            parts = [part.on_line(own, berkson) for part, own in pairs]
        return Errors.by_group(parts, groups).rescaled(*np.array([e.line for e in entries]).T)

    def outcome_variances(self, setting: Setting, y: Array, groups: Groups) -> list[Variance]:
        """The variance of an outcome's random error in each group."""
        return [partial(_variance, part) for part in self.random(setting, y[:, None], groups)]


def _line(intercepts: Input, slopes: Input, k: int, at: Point) -> tuple[Number, Number]:
    return at.value(intercepts, k), at.value(slopes, k)


def _variance(errors: Errors, at: Point) -> Number:
    variance = errors.cov(at)[:, 0, 0]
    return variance[0] if len(value_of(variance)) == 1 else variance

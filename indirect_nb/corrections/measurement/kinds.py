"""The kinds of measurement error: classical, Berkson, calibrated, and in the outcome."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import NoReturn

import numpy as np
import pandas as pd

from ...aliases import Names, Table, Vector
from ...core.arguments import as_list, positions
from ...core.estimate import Estimate
from ...errors import ArgumentError, FormulaError, NoClosedFormError, listed
from ...findings import Cure, checking, chosen, inform, warn
from ...inference.bridge import Problem
from ...models.model_data import ModelData
from ...models.regression import Regression
from ...numerics.dual import Number, value_of
from ...numerics.linear import Array
from ...stages.covariates import Entry, Groups, line_of, log_of, uses_of
from ...stages.inputs import Input, Point
from ...stages.stack import Setting, Stage, Truth
from .calibration import (
    Line,
    Standard,
    Variance,
    calibrated_covariates,
    estimated_lines,
    lognormal_line,
    validation_problem,
)
from .error_variances import Errors, Surroundings, from_reliability, from_variance
from .replicates import from_replicates
from .true_values import FlexibleCovariate, NormalCovariates, with_normal

# --------------------------------------------------------------------------------------------------
# What the user says of an error: which columns have it, how large it is, and for whom.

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
    def repeats(self) -> list[str]:
        """The replicates of all the columns."""
        given = self.replicates
        lists = given.values() if isinstance(given, Mapping) else [given]
        return [name for own in lists for name in as_list(own)]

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

    def random(self, around: Surroundings, measured: Array, groups: Groups) -> list[Errors]:
        """The random error in each group."""
        names = self.columns
        if self.error_var is not None:
            given = groups.each(self.error_var, "error_var")
            return [from_variance(value, around.rows, names, measured) for value in given]
        weights = [around.weights() * member for member in groups.members()]
        if self.reliability is not None:
            pairs = zip(groups.each(self.reliability, "reliability"), weights, strict=True)
            return [from_reliability(v, names, measured, own, around.units) for v, own in pairs]
        if self.replicates is None:
            raise ArgumentError(f"{ONE_SIZE} For systematic error alone, give error_var=0.")
        scale = log_of if self.multiplicative else np.asarray
        return [
            from_replicates(self.replicates, around, names, measured, own, scale) for own in weights
        ]

    def of_readings(
        self, around: Surroundings, measured: Array, groups: Groups, berkson: bool = False
    ) -> Errors:
        """Some measurements less any systematic error, and the covariance of what is left."""
        parts = self.random(around, measured, groups)
        if self.systematic:
            pairs = zip(parts, self.lines(groups), strict=True)
            parts = [part.on_line(own, berkson) for part, own in pairs]
        return Errors.by_group(parts, groups)

    def errors(self, setting: Setting, berkson: bool = False) -> Errors:
        """The measurements and the covariance of their errors, on the scale of each variable."""
        entries, groups = self.entries(setting.model), self.groups(setting.model)
        measured = np.array([entry.measured for entry in entries]).T
        errors = self.of_readings(
            Surroundings.of(setting, self.columns[0]), measured, groups, berkson
        )
        return errors.rescaled(*np.array([entry.line for entry in entries]).T)

    def outcome_variances(self, setting: Setting, y: Array, groups: Groups) -> list[Variance]:
        """The variance of an outcome's random error in each group."""
        around = Surroundings.of(setting, self.columns[0])
        return [partial(_variance, part) for part in self.random(around, y[:, None], groups)]


def _line(intercepts: Input, slopes: Input, k: int, at: Point) -> tuple[Number, Number]:
    return at.value(intercepts, k), at.value(slopes, k)


def _variance(errors: Errors, at: Point) -> Number:
    variance = errors.cov(at)[:, 0, 0]
    return variance[0] if len(value_of(variance)) == 1 else variance


# --------------------------------------------------------------------------------------------------
# What every kind of measurement error offers its bridge.


@dataclass(frozen=True, eq=False)
class ErrorKind:
    """How some records differ from their true values. The defaults are for covariates."""

    size: ErrorSize

    def assumptions(self) -> list[str]:
        """What must be true."""
        apart = "" if self.size.by is None else f" apart from {self.size.by!r}"
        names = listed(self.size.columns)
        return [f"given the truth, the error in {names} is unrelated to the other columns{apart}"]

    def entries(self, model: ModelData) -> list[Entry]:
        """How each faulty covariate enters the model."""
        return self.size.entries(model)

    def variables(self, model: ModelData) -> list[str]:
        """The formula's variables that are computed from the columns."""
        return [name for entry in self.entries(model) for name in entry.variables]

    def stage(self, setting: Setting) -> Stage:
        """What the truth may be."""
        raise NotImplementedError

    def outcome_lines(self, setting: Setting, groups: Groups) -> list[Line]:
        """Were the column the outcome, each group's recorded mean as a line in its true value."""
        raise NotImplementedError

    def closed_form(self, naive: Estimate, regression: Regression | None) -> Problem | None:
        """Equations that need no stage, where there are such for this fit and this error alone."""
        return None

    @property
    def _on_its_scale(self) -> str:
        return "on the log scale " if self.size.multiplicative else ""

    def _refuse_outcome_factor(self) -> NoReturn:
        raise ArgumentError(
            f"For that error in the outcome, fit the logarithm of {self.size.columns[0]!r} as a "
            "column."
        )


# --------------------------------------------------------------------------------------------------
# Classical error: the record is the truth plus noise.

SHAPES = {
    "normal": "normal",
    "flexible": "a mixture of normals",
    "auto": "normal, or as the data show,",
}

COARSE, ENOUGH_ROWS = 7, 100_000


@dataclass(frozen=True, eq=False)
class Classical(ErrorKind):
    """The true values are normal given the other covariates or a mixture, by ``distribution``."""

    distribution: str

    def assumptions(self) -> list[str]:
        """What must be true."""
        shape = SHAPES[self.distribution]
        return [
            *super().assumptions(),
            f"{self._on_its_scale}it is additive and normal, and a true covariate is {shape} "
            "given the others",
            *([] if self.size.replicates is None else ["repeats have independent errors"]),
        ]

    def stage(self, setting: Setting) -> Stage:
        """The distribution of the true values, given the record."""
        return joint_stage([self], setting, self.entries(setting.model))

    def outcome_lines(self, setting: Setting, groups: Groups) -> list[Line]:
        """Only the systematic part moves the mean, unless the error is a factor."""
        lines = [line for (line,) in self.size.lines(groups)]
        if not self.size.multiplicative:
            if not self.size.systematic:
                inform(
                    "approximation",
                    "Random error in the outcome does not bias the fit, so nothing changes.",
                )
            return lines
        if self.size.slope != 1:
            self._refuse_outcome_factor()
        variances = self.size.outcome_variances(setting, log_of(setting.regression.y), groups)
        return list(map(lognormal_line, lines, variances))

    def closed_form(self, naive: Estimate, regression: Regression | None) -> Problem | None:
        """``b = reliability * beta``, all that can be done with a published table."""
        published = regression is None and naive.scale.published
        if (
            not published
            or self.size.reliability is None
            or self.distribution == "flexible"
            or not self.size.simple
        ):
            return None
        index = positions(naive.names, self.size.columns)
        # The slopes are divided by it, so it must not be 0.
        shares = Input.read(self.size.reliability, "reliability", 1e-6, 1, self.size.columns)
        factors = np.ones(len(naive.names))
        factors[index] = shares.values
        warn(
            "approximation",
            "Without the data, each slope is only divided by its reliability. That is right for "
            "linear and log-linear rate models in which the column is uncorrelated with the "
            "other covariates. An intercept is left uncorrected.",
        )
        return Problem(
            naive.names,
            naive.values / factors,
            lambda theta: naive.values - factors * theta,
            lambda theta: naive.noise + shares.noise.map(-np.diag(theta)[:, index]),
            lambda theta: pd.Series(factors * theta, naive.names),
        )


def joint_stage(kinds: Sequence[Classical], setting: Setting, entries: Sequence[Entry]) -> Stage:
    """One distribution for the true values of them all, as each says something of the others.

    ``entries`` are those of every mismeasured covariate, of whatever kind.
    """
    errors = Errors.join([kind.size.errors(setting) for kind in kinds])
    recorded = {key: x for kind in kinds for key, x in kind.size.recorded(setting.model).items()}
    asked = {kind.distribution for kind in kinds}
    if "flexible" not in asked:
        stage = NormalCovariates(setting, recorded, errors, bool(setting.groupings))
        # A linear model needs only the true values' variance.
        linear = setting.regression.family.link.name == "identity" and not any(
            e.curved for e in entries
        )
        if linear or not errors.cov(Point()).any():
            return stage
        # A record that is rounded to a few values has a shape of its own, and not the truth's.
        if all(len(np.unique(x[:ENOUGH_ROWS])) <= COARSE for x in recorded.values()):
            return stage
        shape = stage.shape(setting)
        if asked == {"normal"} or len(recorded) > 1 or not shape.departs.any():
            _doubt_skewness(np.array(errors.names)[shape.marked], asked == {"normal"})
            return stage
    elif len(recorded) != 1:
        raise ArgumentError("distribution='flexible' takes one covariate with classical error.")
    chosen(
        f"The true values of {errors.names[0]!r} were modelled as a mixture of normal "
        "distributions."
    )
    return FlexibleCovariate(setting, recorded, errors)


def _doubt_skewness(skewed: Array, asked_for: bool) -> None:
    checking("skewness", "no marked skewness of the true values")
    if not len(skewed):
        return
    text = f"{listed(skewed)} is skewed given the other covariates, but"
    if not asked_for:
        raise NoClosedFormError(f"{text} several true columns are modelled as normal.")
    cure = Cure("Leave out distribution='normal'.", "distribution", "auto")
    warn("skewness", f"{text} its true value is taken as normal.", cure)


# --------------------------------------------------------------------------------------------------
# Berkson error: the truth is the record plus noise, as when a group is assigned one dose.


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


# --------------------------------------------------------------------------------------------------
# Error whose size and shape a sample reveals, by a gold standard or by noisy references.


@dataclass(frozen=True, eq=False)
class Calibrated(ErrorKind):
    """It has ``true`` or ``references``, in the main data or in the sample ``validation``."""

    true: list[str]
    references: list[str]
    validation: Table | None

    def assumptions(self) -> list[str]:
        """What must be true."""
        return [
            *super().assumptions(),
            "the calibration sample is a random one from the same population",
            *(["the references are unbiased, with errors of their own"] if self.references else []),
        ]

    def stage(self, setting: Setting) -> Stage:
        """A normal linear calibration."""
        model, groups = setting.model, self.size.groups(setting.model)
        entries = self.entries(model)
        if others := [v for v in setting.faulty if v not in self.variables(model)]:
            raise ArgumentError(
                "MeasurementError with reference= or true= cannot be combined with a bridge for "
                f"{listed(others)}. Give the size of its error instead, or validate every faulty "
                "column."
            )
        bent = setting.regression.family.link.name != "identity" or entries[0].curved
        if bent and len(self.references) == 1:
            warn(
                "approximation",
                "One reference gives the true values' mean but not their spread, so outside a "
                "linear model this is regression calibration, and approximate.",
                Cure("Add a second.", "reference"),
            )
        standards = self._standards([entry.scale for entry in entries])
        recorded = self.size.recorded(model)
        return calibrated_covariates(setting, recorded, standards, self.validation, groups)

    def outcome_lines(self, setting: Setting, groups: Groups) -> list[Line]:
        """The record's regression on the standard."""
        if self.size.multiplicative:
            self._refuse_outcome_factor()
        (column,), (standard,) = self.size.columns, self._standards([np.asarray])
        return estimated_lines(setting, column, standard, self.validation, groups)

    def closed_form(self, naive: Estimate, regression: Regression | None) -> Problem | None:
        """With a gold standard, a GLM needs no distribution: it averages over the sample."""
        if regression is None or regression.risk_sets is not None or regression.correlated:
            return None
        if not (self.true and self.size.simple):
            return None
        for name in self.size.columns:
            uses_of(regression.model, name)
        return validation_problem(
            Setting(regression), self.validation, self.size.columns, self.true
        )

    def _standards(self, scales: Sequence[Callable[[Array], Array]]) -> list[Standard]:
        if not self.true:
            return [Standard(self.references, True, scales[0])]
        return [
            Standard([name], False, scale) for name, scale in zip(self.true, scales, strict=True)
        ]


# --------------------------------------------------------------------------------------------------
# Error in a continuous outcome.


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

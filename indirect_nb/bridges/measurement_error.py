"""Covariates measured with error."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from ..aliases import Names, Table, Vector
from ..biases.measurement import error_models
from ..biases.measurement.curves import Curved
from ..biases.measurement.error_models import Errors
from ..biases.measurement.mixtures import FlexibleCovariate
from ..biases.measurement.normal_truths import BerksonCovariates, NormalCovariates
from ..biases.measurement.outcome_lines import (
    Line,
    MismeasuredOutcome,
    berkson_line,
    estimated_lines,
)
from ..biases.measurement.reference_samples import Standard, calibrated_covariates
from ..biases.measurement.validation_sample import validation_problem
from ..errors import ArgumentError, FormulaError, check_choice, doubt, listed
from ..estimate import Array, Estimate
from ..estimate.arguments import as_list, positions
from ..indirect.problem import Bridge, Problem, Review
from ..models.equations import offered_regression, regression_of
from ..models.model_data import ModelData
from ..numerics.dual import Number, value_of
from ..sampling.frames import take_rows
from ..stages.covariates import Entry, check_apart, line_of, log_of, uses_of
from ..stages.groups import Groups
from ..stages.inputs import Input, Point
from ..stages.redrawing import Redraw
from ..stages.setting import Setting
from ..stages.stage import Stage
from .regression_bridge import RegressionBridge

_ONE_SIZE = (
    "Say how large the error is with exactly one of error_var=, reliability=, replicates=, "
    "reference= or true= (with validation= for an external sample)."
)


@dataclass(frozen=True, eq=False)
class MeasurementError(RegressionBridge):
    """Correct a GLM, GEE or Cox fit for error in continuous covariates, or in the outcome.

    The error must be nondifferential: given the true value, the measurement says nothing more
    about the response. Give one of ``error_var``, ``reliability``, ``replicates``, ``reference``
    and ``true``. The first three take the errors as normal, and the true values as normal given
    the other covariates unless ``distribution="flexible"``, and invert the exact bridge. A gold
    standard alone assumes no distribution (Jiang and Turnbull, 2004, equation 7); in a Cox fit, in
    a list of bridges or with other options it supplies a normal linear calibration.

    Parameters
    ----------
    column : str or list of str
        The mismeasured columns. Their interactions, polynomials, splines and other transforms are
        corrected too. A term such as ``"log(x)"`` may be named if the error is on that scale.
    error_var : float, array_like, str or Estimate, optional
        A variance for each column, their covariance matrix, a value per row (an array or a
        column name), or an Estimate of the variances or of the matrix's upper triangle.
    reliability : float, array_like or Estimate, optional
        The true share of each column's marginal variance.
    replicates : list of str, or dict of lists, optional
        Columns with further measurements, which may be missing in some rows.
    validation : DataFrame, optional
        An external random sample with the model's covariates and the ``true`` columns.
    true : str or list of str, optional
        The gold-standard columns. Without ``validation``, they are partly missing columns of the
        main data, known in a random subsample.
    single_event : bool
        For a Cox fit of time to one event, allow for the selection of survivors. The default
        bridge is exact only for recurrent events.
    distribution : {"normal", "flexible"}
        ``"flexible"`` takes one true covariate as a mixture of normals, its size chosen by BIC.
    berkson : bool
        The truth is ``intercept + slope * record`` plus an error of variance ``error_var``, as
        when a group's dose is assigned to its members.
    intercept, slope : float or Estimate
        Systematic error: the record is ``intercept + slope * truth`` plus the random error.
    reference : str or list of str, optional
        For one column, measurements that are unbiased but noisy, in a random subsample or in
        ``validation``. One gives only the true mean; repeats give the spread as well.
    by : str, optional
        For one column, an exact column between whose levels the errors differ. Inputs may then be
        dicts by its level; those that are estimated are estimated within each.
    multiplicative : bool
        All of the above applies to the logarithm of the column.
    average : bool
        With ``replicates``, use every measurement in the equations, which is more precise.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=5000)
    >>> data = pd.DataFrame({"z": x + rng.normal(size=5000)})
    >>> data["y"] = rng.random(5000) < 1 / (1 + np.exp(0.5 - 1.5 * x))
    >>> naive = inb.glm("y ~ z", data, family="binomial")
    >>> fit = inb.adjust(naive, inb.bridges.MeasurementError("z", error_var=1.0))
    >>> low, high = fit.conf_int().loc["z"]
    >>> bool(naive.params["z"] < low < 1.5 < high)
    True
    """

    column: Names
    _: KW_ONLY
    error_var: Vector | Estimate | Names | None = None
    reliability: Vector | Estimate | None = None
    replicates: Names | Mapping[str, Names] | None = None
    validation: Table | None = None
    true: Names | None = None
    single_event: bool = False
    distribution: str = "normal"
    berkson: bool = False
    intercept: Vector | Estimate = 0
    slope: Vector | Estimate = 1
    reference: Names | None = None
    by: str | None = None
    multiplicative: bool = False
    average: bool = False

    order = 20

    @property
    def models_covariates(self) -> bool:  # type: ignore[override]
        """Under Berkson error the record is as good as an exact covariate."""
        return not self.berkson

    def __post_init__(self) -> None:
        names = self._columns
        if not names or not all(isinstance(n, str) for n in names) or len(set(names)) < len(names):
            raise ArgumentError("column must be a column name, or a list of distinct names.")
        check_choice("distribution", self.distribution, ("normal", "flexible"))
        if self.validation is not None and not self._calibrated:
            raise ArgumentError(
                "validation= needs true=, the name of its gold-standard column, or reference=."
            )
        sizes = self.error_var, self.reliability, self.replicates, self.true, self.reference
        if (given := sum(size is not None for size in sizes)) > 1 or not (
            given or self._systematic
        ):
            raise ArgumentError(_ONE_SIZE)
        flexible = self.distribution == "flexible"
        for clash, message in (
            (
                len(names) > 1 and (flexible or self.by or self.reference),
                "distribution=, by= and reference= take one column.",
            ),
            (
                self._calibrated and (flexible or self._systematic),
                "true= and reference= estimate the calibration, so leave out distribution=, "
                "intercept= and slope=.",
            ),
            (
                self.berkson and (flexible or self.error_var is None),
                "berkson=True takes error_var=, and needs no distribution=.",
            ),
            (self.average and self.replicates is None, "average=True needs replicates=."),
        ):
            if clash:
                raise ArgumentError(message)
        true = as_list(self.true)
        others = [name for name in true if isinstance(name, str) and name not in names]
        if self.true is not None and not len(true) == len(others) == len(names):
            raise ArgumentError(f"true must name another column for each of {listed(names)}.")

    @property
    def _columns(self) -> list[str]:
        return as_list(self.column)

    @property
    def _calibrated(self) -> bool:
        return self.true is not None or self.reference is not None

    @property
    def _systematic(self) -> bool:
        plain = isinstance(self.intercept, Real) and isinstance(self.slope, Real)
        return not (plain and (self.intercept, self.slope) == (0, 1))

    @property
    def _classical(self) -> bool:
        special = self._systematic or self.berkson or self.multiplicative or self.by is not None
        return not (special or self.single_event or self.distribution != "normal")

    def recalibrates(self) -> bool:
        """The expected true values use every measurement."""
        return self.average

    def review(self, naive: Estimate, fit: Estimate, problem: Problem) -> Review:
        """Also point out a more precise use of replicates."""
        review = super().review(naive, fit, problem)
        if self.replicates is None or self.average:
            return review
        note = "The equations rest on the first measurement; average=True is more precise."
        return replace(review, notes=[*review.notes, note])

    def assumptions(self) -> list[str]:
        """What must be true."""
        name, apart = listed(self._columns), "" if self.by is None else f" apart from {self.by!r}"
        found = [f"given the truth, the error in {name} is unrelated to the other columns{apart}"]
        if self._calibrated:
            found.append("the calibration sample is a random one from the same population")
            if self.reference is not None:
                found.append("the references are unbiased, with errors of their own")
            return found
        scale = "on the log scale " if self.multiplicative else ""
        if self.berkson:
            return [
                f"{scale}the true {name} scatters normally about the record, regardless of the rest"
            ]
        shape = "a mixture of normals" if self.distribution == "flexible" else "normal"
        found.append(
            f"{scale}it is additive and normal, and a true covariate is {shape} given the others"
        )
        return found + ([] if self.replicates is None else ["repeats have independent errors"])

    def describe(self) -> str:
        """Name the columns and the method."""
        return f"the measurement-error bridge for {listed(self._columns)}"

    def in_row_order(self, naive: Estimate) -> Bridge:
        """Put error variances given row by row in the order of the data."""
        if not error_models.is_per_row(self.error_var, len(self._columns)):
            return self
        model = regression_of(naive, type(self).__name__).model
        variances = np.zeros((len(model.source.data), len(self._columns)))
        variances[model.rows] = error_models.row_values(self.error_var, model)
        return self.with_inputs(error_var=variances)

    def redrawn(self, draw: Redraw) -> Bridge:
        """Also let those follow their rows."""
        drawn, rows = super().redrawn(draw), draw.rows
        if rows is None or not error_models.is_per_row(self.error_var, len(self._columns)):
            return drawn
        return drawn.with_inputs(error_var=take_rows(self.error_var, rows))

    def problem(self, naive: Estimate, start: Any) -> Problem:
        """Choose the bridge that suits the fit and the inputs."""
        published = offered_regression(naive) is None and not naive.noise.units
        if published and self.reliability is not None and self._classical:
            return self._attenuation(naive)
        regression = regression_of(naive, type(self).__name__)
        plain = regression.risk_sets is None and self._classical and not regression.correlated
        if self.true is not None and plain and not self.is_outcome(regression.model):
            for name in self._columns:
                uses_of(regression.model, name)
            true = as_list(self.true)
            return validation_problem(Setting(regression), self.validation, self._columns, true)
        return super().problem(naive, start)

    def keeps_covariance(self, naive: Estimate) -> bool:
        """Averaging over a validation sample has no model to base a covariance on."""
        plain = naive.cov_kind in ("robust", "HC0", "observed")
        return (plain or self.true is None) and super().keeps_covariance(naive)

    def gold_standard(self) -> Mapping[str, str]:
        """The ``true`` columns of an internal sample."""
        internal = self.true is not None and self.validation is None
        return dict(zip(self._columns, as_list(self.true), strict=True)) if internal else {}

    def is_outcome(self, model: ModelData) -> bool:
        """Whether the column is the response."""
        response = model.design.formula.response
        return len(self._columns) == 1 and model.variables_using(self._columns[0]) == [response]

    def variables(self, model: ModelData) -> list[str]:
        """The formula's variables that are computed from the columns."""
        if self.is_outcome(model):
            return [model.design.formula.response]
        return [name for entry in self.entries(model) for name in entry.variables]

    def entries(self, model: ModelData) -> list[Entry]:
        """How each column enters the model."""
        return [Entry.of(model, name, self.multiplicative) for name in self._columns]

    @classmethod
    def stages(cls, bridges: Sequence[Self], setting: Setting) -> None:
        """One joint distribution for the classical errors, then the others, then the transforms."""
        model, entries, errors = setting.model, [], []
        classical: dict[str, Array] = {}
        for bridge in bridges:
            if bridge.is_outcome(model):
                setting.stages.append(bridge.stage(setting))
                continue
            entries += (own := bridge.entries(model))
            if bridge.berkson or bridge.true is not None or bridge.reference is not None:
                setting.stages.append(bridge.stage(setting))
            else:
                classical |= {entry.key: entry.recorded for entry in own}
                errors.append(bridge.errors(setting))
        check_apart(model, entries)
        if any(bridge.distribution == "flexible" for bridge in bridges):
            if len(classical) != 1:
                raise ArgumentError(
                    "distribution='flexible' takes one covariate with classical error."
                )
            setting.stages.append(FlexibleCovariate(setting, classical, errors[0]))
        elif classical:
            stage = NormalCovariates(
                setting, classical, Errors.join(errors), bool(setting.groupings)
            )
            setting.stages.append(stage)
            if setting.regression.family.link.name != "identity" or any(e.curved for e in entries):
                stage.doubt_skewness(setting)
        setting.stages += [
            Curved(setting, e.column, e.recorded, e.logarithm) for e in entries if e.curved
        ]

    def stage(self, setting: Setting) -> Stage:
        """The stage for an outcome, for Berkson error, or for a calibration."""
        model, groups = setting.model, self._groups(setting.model)
        if self.is_outcome(model):
            return MismeasuredOutcome(self._outcome_lines(setting, groups), groups)
        entries = self.entries(model)
        columns = {entry.key: entry.recorded for entry in entries}
        if self.berkson:
            return BerksonCovariates(columns, self.errors(setting))
        if others := [v for v in setting.faulty if v not in self.variables(model)]:
            raise ArgumentError(
                "MeasurementError with reference= or true= cannot be combined with a bridge for "
                f"{listed(others)}. Give the size of its error instead, or validate every faulty "
                "column."
            )
        bent = setting.regression.family.link.name != "identity" or entries[0].curved
        if bent and len(as_list(self.reference)) == 1:
            doubt(
                "One reference gives the true values' mean but not their spread, so outside a "
                "linear model this is regression calibration, and approximate. Add a second."
            )
        standards = self._standards([entry.scale for entry in entries])
        return calibrated_covariates(setting, columns, standards, self.validation, groups)

    def _standards(self, scales: Sequence[Callable[[Array], Array]]) -> list[Standard]:
        if self.reference is not None:
            return [Standard(as_list(self.reference), True, scales[0])]
        return [
            Standard([name], False, scale)
            for name, scale in zip(as_list(self.true), scales, strict=True)
        ]

    def _groups(self, model: ModelData) -> Groups:
        if self.by is not None and model.design.formula.response in model.variables_using(self.by):
            raise ArgumentError(
                "Error that differs with the outcome cannot be corrected from its size alone. Use "
                "bridges.Validated."
            )
        return Groups.of(model, self.by)

    def _lines(self, groups: Groups) -> list[list[Line]]:
        """For each group and column, the systematic error."""
        found: list[list[Line]] = []
        for first, second in zip(
            groups.each(self.intercept, "intercept"), groups.each(self.slope, "slope"), strict=True
        ):
            intercepts = Input.read(first, "intercept", labels=self._columns)
            slopes = Input.read(second, "slope", labels=self._columns)
            if not slopes.values.all():
                raise ArgumentError("With a slope of 0 the record says nothing of the truth.")
            found.append([partial(_line, intercepts, slopes, k) for k in range(len(self._columns))])
        return found

    def errors(self, setting: Setting) -> Errors:
        """The measurements and the covariance of their errors, on the scale of each variable."""
        entries, groups = self.entries(setting.model), self._groups(setting.model)
        parts = self._sizes(setting, np.array([entry.measured for entry in entries]).T, groups)
        if self._systematic:
            parts = [
                part.on_line(own, self.berkson)
                for part, own in zip(parts, self._lines(groups), strict=True)
            ]
        return Errors.by_group(parts, groups).rescaled(*np.array([e.line for e in entries]).T)

    def _sizes(self, setting: Setting, measured: Array, groups: Groups) -> list[Errors]:
        """The random error in each group."""
        model, names, units = setting.model, self._columns, setting.regression.units
        if self.error_var is not None:
            given = groups.each(self.error_var, "error_var")
            return [error_models.from_variance(value, model, names, measured) for value in given]
        weights = [setting.population() * member for member in groups.members()]
        if self.reliability is not None:
            pairs = zip(groups.each(self.reliability, "reliability"), weights, strict=True)
            return [
                error_models.from_reliability(value, names, measured, own, units)
                for value, own in pairs
            ]
        if self.replicates is None:
            raise ArgumentError(f"{_ONE_SIZE} For systematic error alone, give error_var=0.")
        scale: Any = log_of if self.multiplicative else np.asarray
        return [
            error_models.from_replicates(self.replicates, model, names, measured, own, units, scale)
            for own in weights
        ]

    def _outcome_lines(self, setting: Setting, groups: Groups) -> list[Line]:
        regression, (name,) = setting.regression, self._columns
        plain = line_of(setting.model, name, setting.model.design.formula.response) == (0, 1)
        if (
            regression.family.unit_dispersion
            or not plain
            or self.average
            or self.distribution != "normal"
        ):
            raise FormulaError(
                f"{name!r} enters the model through its response. That can be corrected if it is "
                "continuous and untransformed, without average= or distribution=. Otherwise use "
                "Misclassification or Validated."
            )
        if self._calibrated and not self.multiplicative:
            return estimated_lines(
                setting, name, self._standards([np.asarray])[0], self.validation, groups
            )
        lines = [own for (own,) in self._lines(groups)]
        if not (self.berkson or self.multiplicative):
            if not self._systematic:
                doubt("Random error in the outcome does not bias the fit, so nothing changes.")
            return lines
        if self.multiplicative and (self.berkson or self._calibrated or self.slope != 1):
            raise ArgumentError(
                f"For that error in the outcome, fit the logarithm of {name!r} as a column."
            )
        y = log_of(regression.y) if self.multiplicative else regression.y
        found: list[Line] = []
        for line, errors, member in zip(
            lines, self._sizes(setting, y[:, None], groups), groups.members(), strict=True
        ):
            variance = partial(_single_variance, errors)
            if self.berkson:
                found.append(berkson_line(setting, setting.population() * member, line, variance))
            else:
                found.append(partial(_lognormal_factor, line, variance))
        return found

    def _attenuation(self, naive: Estimate) -> Problem:
        """``b = reliability * beta``, all that can be done with a published table."""
        index = positions(naive.names, self._columns)
        shares = Input.read(self.reliability, "reliability", 1e-6, 1, self._columns)
        factors = np.ones(len(naive.names))
        factors[index] = shares.values
        doubt(
            "Without the data, each slope is only divided by its reliability. That is right for "
            "linear and log-linear rate models in which the column is uncorrelated with the other "
            "covariates. An intercept is left uncorrected."
        )
        return Problem(
            naive.names,
            naive.values / factors,
            lambda theta: naive.values - factors * theta,
            lambda theta: naive.noise + shares.noise.map(-np.diag(theta)[:, index]),
            lambda theta: pd.Series(factors * theta, naive.names),
        )


def _line(intercepts: Input, slopes: Input, k: int, at: Point) -> tuple[Number, Number]:
    return at.value(intercepts, k), at.value(slopes, k)


def _single_variance(errors: Errors, at: Point) -> Number:
    variance = errors.cov(at)[:, 0, 0]
    return variance[0] if len(value_of(variance)) == 1 else variance


def _lognormal_factor(
    line: Line, variance: Callable[[Point], Number], at: Point
) -> tuple[Number, Number]:
    return 0.0, np.exp(line(at)[0] + variance(at) / 2)

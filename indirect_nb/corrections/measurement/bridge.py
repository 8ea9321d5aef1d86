"""The bridges for measurement error. Their arguments choose among the other files here."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from ...aliases import Names, Table, Vector
from ...core.arguments import as_list
from ...core.composite import rows_model
from ...core.estimate import Estimate
from ...core.frames import take_rows
from ...errors import ArgumentError, FormulaError, NoClosedFormError, check_choice, listed
from ...findings import chosen, collect_findings, warn
from ...inference.bridge import (
    INDIRECT,
    Account,
    Bridge,
    Problem,
    Review,
    inputs_in_words,
    quoted,
    sample_in_words,
)
from ...latent.route import Drawable, GeneralProblem, method_for
from ...latent.unknowns import Observed, Unknowns
from ...models.model_data import ModelData
from ...models.regression import offered_regression
from ...numerics.linear import Array
from ...phases.validation_checks import doubt_calibration_sample
from ...stages.assembly import doubt_single_event, restated, stack_of, staged_problem
from ...stages.covariates import Entry, check_apart, columns_with
from ...stages.equations import first_coefficients, mean_problem
from ...stages.inputs import Point
from ...stages.stack import Setting, Stage, StageStack, Truth
from ..regression_bridge import Redo, RegressionBridge, band_problem, by_best_route
from ..validated import Validated
from . import error_variances, unknowns
from .corrected_score import corrected_score
from .error_variances import Errors
from .kinds import (
    ONE_SIZE,
    Berkson,
    Calibrated,
    Classical,
    ErrorKind,
    ErrorSize,
    OutcomeError,
    joint_stage,
)
from .transforms import Curved

# --------------------------------------------------------------------------------------------------
# Covariates measured with error.

CORRECTED_SCORE = "the corrected score (Stefanski, 1989)"


@dataclass(frozen=True, eq=False)
class MeasurementError(RegressionBridge, Drawable):
    """Correct a fit for error in continuous covariates, or in the outcome.

    Give one of ``error_var``, ``reliability``, ``replicates``, ``reference`` and ``true``. The
    first three take the errors as normal, let the data choose the true values' distribution, and
    invert the exact bridge. An external gold standard assumes no distribution (Jiang and Turnbull,
    2004, equation 7); in a Cox fit, in a list of bridges or with other options it supplies a normal
    linear calibration. Unless the gold standard is in the fitted rows, the error must be
    nondifferential: given the true value, the measurement says nothing more about the response.

    Those closed forms are for a GLM, GEE or Cox fit. From a likelihood the true values are
    integrated out, and for any other fit that can be repeated they are drawn.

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
        main data.
    single_event : bool, optional
        In a Cox fit, whether to allow for the selection of survivors. By default it does so when
        follow-up ends at an event.
    distribution : {"auto", "normal", "flexible"}
        ``"flexible"`` takes one true covariate as a mixture of normals, its size chosen by BIC.
        ``"auto"`` does so if the data are plainly not normal, and that matters to the fit.
    berkson : bool
        The truth is ``intercept + slope * record`` plus an error of variance ``error_var``, as
        when a group's dose is assigned to its members.
    intercept, slope : float or Estimate
        Systematic error: the record is ``intercept + slope * truth`` plus the random error.
    reference : list of str, or dict of lists, optional
        Measurements that are unbiased but noisy, in a random subsample or in ``validation``. One
        gives only the true mean; repeats give the spread as well. Several columns need a dict, with
        repeats for each in order of occasion.
    by : str, optional
        For one column, an exact column between whose levels the errors differ. Inputs may then be
        dicts by its level; those that are estimated are estimated within each.
    multiplicative : bool
        All of the above applies to the logarithm of the column.
    average : bool, optional
        With ``replicates``, False keeps the first measurement in the equations, as Jiang and
        Turnbull do. By default they use every measurement, which is more precise.
    nondifferential : bool
        With ``true`` alone, buy precision by assuming that the error depends on nothing but the
        true value. By default it may depend on anything, as for :class:`Validated`.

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
    single_event: bool | None = None
    distribution: str = "auto"
    berkson: bool = False
    intercept: Vector | Estimate = 0
    slope: Vector | Estimate = 1
    reference: Names | Mapping[str, Names] | None = None
    by: str | None = None
    multiplicative: bool = False
    average: bool | None = None
    nondifferential: bool = False

    order = 20
    recomputes = True

    @property
    def shifts_its_columns(self) -> bool:  # type: ignore[override]
        """A calibration would need the offset and the response in its own sample."""
        return not isinstance(self._kind, Calibrated)

    @property
    def models_covariates(self) -> bool:  # type: ignore[override]
        """Under Berkson error the record is as good as an exact covariate."""
        return not self.berkson

    def __post_init__(self) -> None:
        names = self._columns
        if not names or not all(isinstance(n, str) for n in names) or len(set(names)) < len(names):
            raise ArgumentError("column must be a column name, or a list of distinct names.")
        check_choice("distribution", self.distribution, ("auto", "normal", "flexible"))
        calibrated = self.true is not None or self.reference is not None
        systematic = self._size.systematic
        if self.validation is not None and not calibrated:
            raise ArgumentError(
                "validation= needs true=, the name of its gold-standard column, or reference=."
            )
        sizes = self.error_var, self.reliability, self.replicates, self.true, self.reference
        if (given := sum(size is not None for size in sizes)) > 1 or not (given or systematic):
            raise ArgumentError(ONE_SIZE)
        flexible = self.distribution == "flexible"
        for clash, message in (
            (
                len(names) > 1 and (flexible or self.by),
                "distribution= and by= take one column.",
            ),
            (
                self.reference is not None and set(self._references) != set(names),
                f"reference needs a list for each of {listed(names)}. For several, pass a dict.",
            ),
            (
                calibrated and (flexible or systematic),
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
    def _references(self) -> dict[str, list[str]]:
        given = self.reference
        pairs = given.items() if isinstance(given, Mapping) else [(self._columns[0], given)]
        return {name: as_list(own) for name, own in pairs}

    @property
    def _size(self) -> ErrorSize:
        sizes = self.error_var, self.reliability, self.replicates
        return ErrorSize(
            self._columns, *sizes, self.intercept, self.slope, self.by, self.multiplicative
        )

    @property
    def _kind(self) -> ErrorKind:
        """The one place where the arguments choose the mathematics."""
        if self.true is not None or self.reference is not None:
            true, references = as_list(self.true), self._references[self._columns[0]]
            return Calibrated(self._size, true, references, self.validation)
        if self.berkson:
            return Berkson(self._size)
        return Classical(self._size, self.distribution)

    def _kind_in(self, model: ModelData) -> ErrorKind:
        """Only the model can say that the column is its outcome."""
        if not self.is_outcome(model):
            return self._kind
        return OutcomeError(
            self._size, self._kind, bool(self.average) or self.distribution == "flexible"
        )

    def unknowns(self, observed: Observed) -> Unknowns:
        """The true columns, with what their readings say of them."""
        if self.gold_standard():
            return Validated(self.gold_standard()).unknowns(observed)
        if self.berkson or (self.reference is not None and self.validation is not None):
            raise ArgumentError(
                "Berkson error, and references in an external sample, can be corrected only in a "
                "GLM, GEE or Cox fit without bands. Use bridges.Simulated."
            )
        if self.reference is not None:
            return unknowns.of_references(self._size, observed, self._references)
        if self.validation is not None:
            return unknowns.of_external_sample(
                self._size, observed, self.validation, as_list(self.true)
            )
        return unknowns.of_records(self._size, observed)

    def follows_draws(self, naive: Estimate, gaps: Sequence[str]) -> bool:
        """A closed form is the more precise, but its repeats must stay beside real readings."""
        if (regression := offered_regression(naive)) is None or self.gold_standard():
            return False
        model, several = regression.model, len(self._references) > 1
        if (
            regression.correlated
            or several
            or (self.columns_beside() and set(gaps) & set(self._columns))
        ):
            return False
        return not set(model.cut_at_summaries) & {
            c for n in self._columns for c in model.variables_using(n)
        }

    def columns_beside(self) -> list[str]:
        """The repeats and references."""
        references = self._references.values() if self.validation is None else ()
        return [*self._size.repeats, *(name for own in references for name in own)]

    def recalibrates(self) -> bool:
        """The expected true values use every measurement."""
        return self.replicates is not None and self.average is not False

    def review(self, naive: Estimate, fit: Estimate, problem: Problem) -> Review:
        """Slopes that are divided by a vague true variance are far from normal."""
        review = super().review(naive, fit, problem)
        regression = offered_regression(naive)
        if regression is None or not any(
            f.kind == "true variance" and f.outcome == "information" for f in fit.findings
        ):
            return review
        model = regression.model
        variables = [code for name in self._columns for code in model.variables_using(name)]
        names = [model.names[k] for k in columns_with(model, variables)]
        return replace(review, intervals=dict.fromkeys(names, "inversion"))

    def _doubt_sample(self, naive: Estimate, fit: Estimate, redo: Redo) -> None:
        if self.true is not None:
            doubt_calibration_sample(
                naive,
                fit,
                dict(zip(self._columns, as_list(self.true), strict=True)),
                self.validation,
                lambda again, table: redo(again, self.with_inputs(validation=table)),
            )

    def assumptions(self) -> list[str]:
        """What must be true."""
        return self._kind.assumptions()

    def accounts(self, naive: Estimate, problem: Problem) -> list[Account]:
        """The kind of error, and what says how large it is."""
        kind = "Berkson" if self.berkson else "multiplicative" if self.multiplicative else ""
        corrects = f"{kind} measurement error in {quoted(self._columns)}".lstrip()
        inputs = {"the reliability": self.reliability, "the error variance": self.error_var}
        if self._size.systematic:
            line = "the constant bias", "the proportional bias (the slope on the true value)"
            inputs |= dict(zip(line, (self.intercept, self.slope), strict=True))
        details = [inputs_in_words(inputs)]
        if self.by is not None:
            details.append(f"The error could differ between levels of {self.by!r}.")
        repeats = None if self.replicates is None else self._size.repeats
        if repeats is not None:
            alone = self.average is False and not method_for(problem, self._columns[0], self)
            details.append(
                "The repeats gave only the size of the error."
                if alone
                else "Each row's true value was estimated from all of its measurements."
            )
        if self.distribution != "auto":
            shape = "normal" if self.distribution == "normal" else "a mixture of normals"
            details.append(f"The true values were taken as {shape}, given the other covariates.")
        references = [name for own in self._references.values() for name in own] or None
        samples = {"a gold standard": self.true, "an unbiased reference": references}
        rows = "".join(
            sample_in_words(naive, self.validation, columns, what)
            for what, columns in (samples | {"repeated measurements": repeats}).items()
            if columns is not None
        )
        method = f"{INDIRECT}, under a model of the error (Carroll, Ruppert and Stefanski, 1995)"
        method = method_for(problem, self._columns[0], self) or method
        true = dict(zip(self._columns, as_list(self.true), strict=False))
        return [Account(corrects, method, " ".join(filter(None, details)), rows, true)]

    def describe(self) -> str:
        """Name the columns and the method."""
        return f"the measurement-error bridge for {listed(self._columns)}"

    def in_row_order(self, naive: Estimate) -> Bridge:
        """Put error variances given row by row in the order of the data."""
        if not error_variances.is_per_row(self.error_var, len(self._columns)):
            return self
        model = rows_model(naive)
        variances = np.zeros((len(model.table), len(self._columns)))
        variances[model.rows] = error_variances.row_values(self.error_var, model)
        return self.with_inputs(error_var=variances)

    def on_rows(self, rows: Array) -> Bridge:
        """Let those follow their rows."""
        if not error_variances.is_per_row(self.error_var, len(self._columns)):
            return self
        return self.with_inputs(error_var=take_rows(self.error_var, rows))

    def problem(self, naive: Estimate, start: Vector | None) -> Problem:
        """The equations of this kind of error, or else those of its stage."""
        return by_best_route([self], naive, partial(self._own_problem, naive))

    def _own_problem(self, naive: Estimate) -> Problem:
        regression = offered_regression(naive)
        if regression is None and self._suits_scores(naive):
            found = corrected_score(naive, self._columns[0], self._size)
            chosen(f"The score was corrected for the error in {self._columns[0]!r}.")
            return GeneralProblem.of(found, method=CORRECTED_SCORE, columns=self._columns)
        kind = self._kind if regression is None else self._kind_in(regression.model)
        if (banded := band_problem([self], naive)) is not None:
            return banded
        regression = regression and restated([self], regression)[0]
        own = None if self.single_event else kind.closed_form(naive, regression)
        return own or staged_problem([self], naive)

    def _suits_scores(self, naive: Estimate) -> bool:
        """A known normal error in one column needs no model of the true values."""
        known = self.reliability is not None or not isinstance(self.error_var, str | None)
        plain = self._size.simple and self.distribution == "auto" and not self.berkson
        one = len(self._columns) == 1 and not error_variances.is_per_row(self.error_var, 1)
        return known and plain and one and naive.model is not None and naive.model.offers("scores")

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
        return self._kind_in(model).variables(model)

    def entries(self, model: ModelData) -> list[Entry]:
        """How each column enters the model."""
        if len(self._references) > 1:
            raise NoClosedFormError("Several columns have references.")
        return self._kind_in(model).entries(model)

    def columns(self, model: ModelData) -> list[str]:
        """The columns of the data that are named, or that a term which is named reads."""
        names, data = map(model.design.meant_by, self._columns), model.source.data
        return [own for n in names for own in ([n] if n in data else model.design.columns_of(n))]

    @classmethod
    def stages(cls, bridges: Sequence[Self], setting: Setting) -> None:
        """The other kinds, then one joint stage for the classical errors, then the transforms."""
        kinds = [cls._kind_in(bridge, setting.model) for bridge in bridges]
        for bridge, kind in zip(bridges, kinds, strict=True):
            if not isinstance(kind, Classical):
                setting.stages.append(bridge.stage(setting))
        entries = [entry for kind in kinds for entry in kind.entries(setting.model)]
        check_apart(setting.model, entries)
        if classical := [kind for kind in kinds if isinstance(kind, Classical)]:
            setting.stages.append(joint_stage(classical, setting, entries))
        setting.stages += [
            Curved(setting, e.column, e.recorded, e.logarithm) for e in entries if e.curved
        ]

    def stage(self, setting: Setting) -> Stage:
        """The stage of this error alone."""
        return self._kind_in(setting.model).stage(setting)

    def errors(self, setting: Setting) -> Errors:
        """The measurements and the covariance of their errors, on the scale of each variable."""
        return self._size.errors(setting, self.berkson)


# --------------------------------------------------------------------------------------------------
# The usual approximation to the measurement-error bridge.

# A normal term of variance v shrinks the slopes by about the root of 1 + this * v.
_BEND = {"logit": 0.346, "probit": 1.0}


class _WithoutSpread(Stage):
    def truths(self, truth: Truth, at: Point) -> list[Truth]:
        return [replace(truth, covariances={})]


class RegressionCalibration(MeasurementError):
    """Regression calibration, for comparison: refit on the expected true values.

    It takes the arguments of :class:`MeasurementError`. It ignores the spread of the true values
    about their expectations, so it is exact only for the identity link and for the slopes of
    log-linear models. The standard errors allow for estimating the calibration.

    Examples
    --------
    >>> naive = inb.glm("ill ~ no2", inb.datasets.no2(), family="binomial")
    >>> fit = inb.adjust(naive, inb.bridges.RegressionCalibration("no2", reliability=0.8))
    >>> round(float(fit.params["no2"] / naive.params["no2"]), 6)
    1.25
    """

    def accounts(self, naive: Estimate, problem: Problem) -> list[Account]:
        """The same inputs, by another method."""
        method = "regression calibration (Rosner, Spiegelman and Willett, 1990)"
        return [replace(own, method=method) for own in super().accounts(naive, problem)]

    def describe(self) -> str:
        """Name the columns and the method."""
        return f"regression calibration (approximate) for {listed(self._columns)}"

    def suited_to(self, naive: Estimate) -> Bridge:
        """The textbook method: a linear calibration of a nondifferential error."""
        linear = self.distribution == "auto" and self.true is None and self.reference is None
        return replace(self, distribution="normal" if linear else self.distribution)

    def unknowns(self, observed: Observed) -> Unknowns:
        """It has no general route."""
        raise ArgumentError(
            "Regression calibration is only for a GLM, GEE or Cox fit with independent rows. "
            "Use MeasurementError."
        )

    def _suits_scores(self, naive: Estimate) -> bool:
        return False

    def refusal(self, other: Bridge) -> str | None:
        """It changes the fit's own equations, so it stands alone."""
        return "it is only an approximation. Use MeasurementError."

    def review(self, naive: Estimate, fit: Estimate, problem: Problem) -> Review:
        """Warn if the spread that it ignores would move a slope by a good part of its error."""
        regression = offered_regression(naive)
        if regression is not None and (bend := _BEND.get(regression.family.link.name)):
            with collect_findings():
                stack = stack_of([replace(self, single_event=False)], naive)
            at = stack.at(fit.values)
            variance = np.mean(stack.predictor(stack.truths(at)[0], at)[1])
            shrinkage = np.sqrt(1 + bend * variance) - 1
            if shrinkage * fit.tvalues[fit.scale.slopes_among(fit.names)].abs().max() > 0.25:
                warn(
                    "approximation",
                    f"Regression calibration leaves these slopes about {shrinkage:.0%} too small.",
                    "MeasurementError is exact.",
                )
        return super().review(naive, fit, problem)

    def problem(self, naive: Estimate, start: Vector | None) -> Problem:
        """The equations of a refit on the calibrated columns."""
        if self.single_event:
            raise ArgumentError("single_event=True is an option of MeasurementError for Cox fits.")
        if offered_regression(naive) is None:
            return super().problem(naive, start)
        setting = stack_of([replace(self, single_event=False)], naive).setting
        if curved := [stage.variables for stage in setting.stages if isinstance(stage, Curved)]:
            raise FormulaError(
                f"The column enters the model through {listed(curved[0])}, which regression "
                "calibration cannot correct. Use MeasurementError."
            )
        setting.stages.append(_WithoutSpread())
        stack = StageStack(setting)
        doubt_single_event(stack.regression, "MeasurementError is exact.")
        refit = stack.regression.on_covariates(
            stack.expected_design()[0], first_coefficients(stack)
        )
        return mean_problem(stack, *refit)

"""Covariates measured with error."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..equations.data import take_rows
from ..errors import ArgumentError, doubt, listed
from ..estimate import Array, Estimate
from ..estimate.arguments import as_list, positions
from ..indirect.problem import Bridge, Problem
from ..models.irls import Scoring, fit_coefficients
from ..models.regression import MeanModelFit, RegressionFit
from . import error_models
from .calibration import Calibration, from_errors
from .covariates import exact_covariates, row_weights, sole_variable, uses_of
from .inputs import CatalogueBridge, read_input
from .normal_law import Entry, NormalLaw
from .normal_means import doubt_pole
from .single_event import single_event_problem
from .true_mean import CoxOutcome, Outcome, mean_problem, outcome_of
from .validation_sample import validation_calibration, validation_problem


@dataclass(frozen=True, eq=False)
class MeasurementError(CatalogueBridge):
    """Correct a GLM, GEE or Cox fit for error in its covariates.

    The error must be nondifferential: given the true value, the measurement says nothing more
    about the response. Give exactly one of ``error_var``, ``reliability``, ``replicates`` and
    ``true``. The first three take the errors as additive and normal, and the true values as
    normal given the other covariates, and invert the exact bridge. A validation sample assumes
    no distribution (Jiang and Turnbull, 2004, equation 7), except in a Cox fit, where it
    supplies a normal linear calibration.

    Parameters
    ----------
    column : str or list of str
        The mismeasured columns. Interactions with exact covariates are corrected too. A term
        such as ``"log(x)"`` may be named if the error is additive on that scale.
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

    column: Any
    _: KW_ONLY
    error_var: Any = None
    reliability: Any = None
    replicates: Any = None
    validation: Any = None
    true: Any = None
    single_event: bool = False

    _exact = True

    def __post_init__(self) -> None:
        names = self._columns
        if not names or not all(isinstance(n, str) for n in names) or len(set(names)) < len(names):
            raise ArgumentError("column must be a column name, or a list of distinct names.")
        if self.validation is not None and self.true is None:
            raise ArgumentError("validation= needs true=, the name of its gold-standard column.")
        given = [
            v is not None for v in (self.error_var, self.reliability, self.replicates, self.true)
        ]
        if sum(given) != 1:
            raise ArgumentError(
                "Say how large the error is with exactly one of error_var=, reliability=, "
                "replicates=, or true= (with validation= for an external sample)."
            )
        true = as_list(self.true)
        others = [name for name in true if isinstance(name, str) and name not in names]
        if self.true is not None and not len(true) == len(others) == len(names):
            raise ArgumentError(f"true must name another column for each of {listed(names)}.")

    @property
    def _columns(self) -> list[str]:
        return as_list(self.column)

    def describe(self) -> str:
        """Name the columns and the method."""
        how = (
            "the measurement-error bridge"
            if self._exact
            else "regression calibration (approximate)"
        )
        return f"{how} for {listed(self._columns)}"

    def resampled(self, rows: Array | None, rng: np.random.Generator) -> Bridge:
        """Also let error variances given row by row follow their rows."""
        drawn = super().resampled(rows, rng)
        if rows is None or not error_models.is_per_row(self.error_var, len(self._columns)):
            return drawn
        if isinstance(self.error_var, pd.Series | pd.DataFrame) or rows.max() >= len(
            self.error_var
        ):
            raise ArgumentError("To bootstrap, put error_var in a column and pass its name.")
        return drawn.with_inputs(error_var=take_rows(self.error_var, rows))

    def problem(self, naive: Estimate, start: Any) -> Problem:
        """Choose the bridge that suits the fit and the inputs."""
        published = not isinstance(naive, RegressionFit) and not naive._noise.units
        if published and self.reliability is not None and not self.single_event:
            return self._attenuation(naive)
        outcome = outcome_of(naive, type(self).__name__)
        cox = isinstance(outcome, CoxOutcome)
        if self.single_event and not (cox and self._exact):
            raise ArgumentError("single_event=True is an option of MeasurementError for Cox fits.")
        if self.true is not None and self._exact and not cox:
            for name in self._columns:
                uses_of(outcome.model, name)
            return validation_problem(outcome, self.validation, self._columns, as_list(self.true))
        variables = [sole_variable(outcome.model, name) for name in self._columns]
        entry = Entry(outcome.model, variables)
        law = NormalLaw(outcome, entry, self._calibration(outcome, entry, variables), self._exact)
        first = _calibrated_start(outcome, law)
        if isinstance(outcome, CoxOutcome):
            if self.single_event:
                return single_event_problem(outcome, law, first)
            outcome.doubt_single_event("MeasurementError(..., single_event=True) is the cure.")
        if self._exact:
            doubt_pole(outcome.link, *law.predictor(first))
        else:
            first = _use_calibrated_instruments(outcome, law, first)
        return mean_problem(outcome, law, first)

    def _calibration(self, outcome: Outcome, entry: Entry, variables: list[str]) -> Calibration:
        if self.true is not None:
            return validation_calibration(outcome, self.validation, as_list(self.true))
        model, names, units, weights = (
            outcome.model,
            self._columns,
            outcome.units,
            row_weights(outcome),
        )
        if self.error_var is not None:
            errors = error_models.from_variance(self.error_var, model, names, entry.measured)
        elif self.reliability is not None:
            errors = error_models.from_reliability(
                self.reliability, names, entry.measured, weights, units
            )
        else:
            errors = error_models.from_replicates(
                self.replicates, model, names, entry.measured, weights, units
            )
        partners = [column for _, slopes in entry.partners for column in slopes.T]
        exact = exact_covariates(outcome, variables, partners)
        return from_errors(errors, exact, weights, units, names, outcome.link.name == "identity")

    def _attenuation(self, naive: Estimate) -> Problem:
        """``b = reliability * beta``, all that can be done with a published table."""
        index = positions(naive._names, self._columns)
        shares, noise = read_input(self.reliability, self._columns, "reliability", 1e-6, 1)
        factors = np.ones(len(naive._names))
        factors[index] = shares
        doubt(
            "Without the data, each slope is only divided by its reliability. That is right for "
            "linear and log-linear rate models in which the column is uncorrelated with the other "
            "covariates. An intercept is left uncorrected."
        )
        return Problem(
            naive._names,
            naive._values / factors,
            lambda theta: naive._values - factors * theta,
            lambda theta: naive._noise + noise.map(-np.diag(theta)[:, index]),
            lambda theta: pd.Series(factors * theta, naive._names),
        )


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

    _exact = False


def _calibrated_start(outcome: Outcome, law: NormalLaw) -> Array:
    """The coefficients on the calibrated columns that best mimic the naive predictor."""
    model, coef = outcome.model, outcome.naive._coef
    rows = slice(None, None, max(len(model.x) // 20_000, 1))
    x, target = law.x[rows] - outcome.centre, (model.x[rows] - outcome.centre) @ coef
    scale = np.linalg.norm(x, axis=0).clip(1e-300)
    start = np.linalg.lstsq(x / scale, target, rcond=None)[0] / scale
    with np.errstate(all="ignore"):
        return start if np.isfinite(law.mean(start)).all() else coef.copy()


def _use_calibrated_instruments(outcome: Outcome, law: NormalLaw, start: Array) -> Array:
    """Make the equations those of a refit on the calibrated columns."""
    naive, model = outcome.naive, outcome.model
    if isinstance(outcome, CoxOutcome):
        outcome.use_covariates(law.x)
        return start
    assert isinstance(naive, MeanModelFit)
    scoring = Scoring(naive._family, law.x, naive._y, model.weights, model.offset)
    coef = fit_coefficients(scoring, model.names, start)
    outcome.instruments = law.x * scoring.at(coef).multiplier[:, None]
    return coef

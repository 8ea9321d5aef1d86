"""Covariates measured with error."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ..aliases import Names, Table, Vector
from ..equations.data import take_rows
from ..errors import ArgumentError, doubt, listed
from ..estimate import Array, Estimate
from ..estimate.arguments import as_list, positions
from ..indirect.problem import Bridge, Problem
from ..laws import error_models
from ..laws.bridge import RegressionBridge
from ..laws.calibration import NormalCovariates
from ..laws.covariates import continuous_values, line_of, sole_variable, uses_of
from ..laws.error_models import Errors
from ..laws.inputs import Input
from ..laws.redrawing import Redraw
from ..laws.setting import Setting
from ..laws.validation_sample import validation_calibration, validation_problem
from ..models.equations import offered_regression, regression_of
from ..models.model_data import ModelData


@dataclass(frozen=True, eq=False)
class MeasurementError(RegressionBridge):
    """Correct a GLM, GEE or Cox fit for error in its covariates.

    The error must be nondifferential: given the true value, the measurement says nothing more
    about the response. Give exactly one of ``error_var``, ``reliability``, ``replicates`` and
    ``true``. The first three take the errors as additive and normal, and the true values as
    normal given the other covariates, and invert the exact bridge. A validation sample assumes
    no distribution (Jiang and Turnbull, 2004, equation 7), except in a Cox fit or in a list of
    bridges, where it supplies a normal linear calibration.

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

    column: Names
    _: KW_ONLY
    error_var: Vector | Estimate | Names | None = None
    reliability: Vector | Estimate | None = None
    replicates: Names | Mapping[str, Names] | None = None
    validation: Table | None = None
    true: Names | None = None
    single_event: bool = False

    order = 20
    models_covariates = True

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
        return f"the measurement-error bridge for {listed(self._columns)}"

    def redrawn(self, draw: Redraw) -> Bridge:
        """Also let error variances given row by row follow their rows."""
        drawn, rows = super().redrawn(draw), draw.rows
        if rows is None or not error_models.is_per_row(self.error_var, len(self._columns)):
            return drawn
        variances: Any = self.error_var
        if isinstance(variances, pd.Series | pd.DataFrame) or rows.max() >= len(variances):
            raise ArgumentError("To bootstrap, put error_var in a column and pass its name.")
        return drawn.with_inputs(error_var=take_rows(variances, rows))

    def problem(self, naive: Estimate, start: Any) -> Problem:
        """Choose the bridge that suits the fit and the inputs."""
        published = offered_regression(naive) is None and not naive.noise.units
        if published and self.reliability is not None and not self.single_event:
            return self._attenuation(naive)
        regression = regression_of(naive, type(self).__name__)
        plain = regression.risk_sets is None and not (self.single_event or regression.correlated)
        if self.true is not None and plain:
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

    def variables(self, model: ModelData) -> list[str]:
        """The formula's variable for each column."""
        return [sole_variable(model, name) for name in self._columns]

    @classmethod
    def stages(cls, bridges: Sequence[Self], setting: Setting) -> None:
        """One joint distribution for all the mismeasured columns."""
        variables = [name for bridge in bridges for name in bridge.variables(setting.model)]
        continuous_values(setting.model, variables)
        for bridge in bridges:
            if bridge.true is None:
                continue
            if others := [v for v in setting.faulty if v not in bridge.variables(setting.model)]:
                raise ArgumentError(
                    "MeasurementError with true= cannot be combined with a bridge for "
                    f"{listed(others)}. Give the size of its error instead, or validate every "
                    "faulty column."
                )
            pairs = zip(as_list(bridge.column), variables, strict=True)
            lines = [line_of(setting.model, *pair) or (0.0, 1.0) for pair in pairs]
            true = dict(zip(as_list(bridge.true), lines, strict=True))
            setting.stages.append(
                validation_calibration(setting, variables, bridge.validation, true)
            )
            return
        errors = Errors.join([bridge.errors(setting) for bridge in bridges])
        setting.stages.append(NormalCovariates(setting, variables, errors))

    def errors(self, setting: Setting) -> Errors:
        """The measurements and the covariance of their errors."""
        model, variables = setting.model, self.variables(setting.model)
        lines = [line_of(model, *pair) for pair in zip(self._columns, variables, strict=True)]
        intercepts, slopes = np.array([line or (0.0, 1.0) for line in lines]).T
        measured = (np.array([model.frame[name] for name in variables]).T - intercepts) / slopes
        return self._errors(setting, measured).rescaled(intercepts, slopes)

    def _errors(self, setting: Setting, measured: Array) -> Errors:
        model, names, units = setting.model, self._columns, setting.regression.units
        if self.error_var is not None:
            return error_models.from_variance(self.error_var, model, names, measured)
        if self.reliability is not None:
            return error_models.from_reliability(
                self.reliability, names, measured, setting.weights, units
            )
        return error_models.from_replicates(
            self.replicates, model, names, measured, setting.weights, units
        )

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

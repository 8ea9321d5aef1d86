"""The usual approximation to the measurement-error bridge."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..errors import ArgumentError, listed
from ..estimate import Estimate
from ..indirect.problem import Bridge, Problem
from ..laws.bridge import doubt_single_event, law_of
from ..laws.inputs import Point
from ..laws.law import Law
from ..laws.problem import first_coefficients, mean_problem
from ..laws.stage import Stage, Truth
from ..models.equations import offered_regression
from .measurement_error import MeasurementError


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

    def describe(self) -> str:
        """Name the columns and the method."""
        return f"regression calibration (approximate) for {listed(self._columns)}"

    def refusal(self, other: Bridge) -> str | None:
        """It changes the fit's own equations, so it stands alone."""
        return "it is only an approximation. Use MeasurementError."

    def problem(self, naive: Estimate, start: Any) -> Problem:
        """The equations of a refit on the calibrated columns."""
        if self.single_event:
            raise ArgumentError("single_event=True is an option of MeasurementError for Cox fits.")
        if offered_regression(naive) is None:
            return super().problem(naive, start)
        setting = law_of([self], naive).setting
        setting.stages.append(_WithoutSpread())
        law = Law(setting)
        doubt_single_event(law.regression)
        refit = law.regression.on_covariates(law.expected_design()[0], first_coefficients(law))
        return mean_problem(law, *refit)

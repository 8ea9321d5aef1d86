"""Continuous covariates that are normal, given the record.

However many are mismeasured, the linear predictor is one normal variable, so a single integral
gives the mean.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import DataError, doubt, listed
from ..estimate import Array
from ..numerics.dual import Number, inverse_of, log_determinant, total
from .dependence import Predictors
from .error_models import Errors
from .inputs import Equation, Input, Point, estimate_input, symmetric
from .setting import Setting
from .stage import Stage, Truth


def with_normal(
    truth: Truth, variables: Sequence[str], shifts: Sequence[Number], cov: Number
) -> Truth:
    """A truth in which the variables are normal; ``cov`` is a stack of matrices."""
    pairs = itertools.product(enumerate(variables), repeat=2)
    return replace(
        truth,
        shifts={**truth.shifts, **dict(zip(variables, shifts, strict=True))},
        covariances={**truth.covariances, **{(a, b): cov[:, j, k] for (j, a), (k, b) in pairs}},
    )


def upper_pairs(size: int) -> list[tuple[int, int]]:
    """The positions in an upper triangle, row by row."""
    return list(itertools.combinations_with_replacement(range(size), 2))


class NormalCovariates(Stage):
    """Measurements are true values plus normal errors; true values are normal, given the rest."""

    def __init__(self, setting: Setting, variables: Sequence[str], errors: Errors) -> None:
        self.variables, self.errors = variables, errors
        self.recorded_values = [setting.model.frame[name] for name in variables]
        self.predictors = predictors = Predictors(setting)
        units, pairs = setting.regression.units, upper_pairs(len(variables))
        unbias = len(units) / max(len(units) - predictors.size, 1)

        def mean_equations(at: Point, coef: Input) -> list[Equation]:
            truths = setting.unbiased(at)
            columns = zip(*(self._residuals(coef, truth, at) for truth in truths), strict=True)
            return [item for column in columns for item in predictors.equations(truths, column)]

        def spread_equations(at: Point, triangle: Input) -> list[Equation]:
            error, found = errors.cov(at), []
            parts = [(t.chance, self._residuals(self.coef, t, at)) for t in setting.unbiased(at)]
            for position, (j, k) in enumerate(pairs):
                expected = error[:, j, k] + at.value(triangle, position)
                terms = total(chance * (r[j] * r[k] * unbias - expected) for chance, r in parts)
                found.append((setting.ones, terms))
            return found

        start = np.zeros(predictors.size * len(variables))
        self.coef = estimate_input(mean_equations, start, units.noise)
        self.true_cov = estimate_input(spread_equations, np.zeros(len(pairs)), units.noise)
        self._check(setting)

    def _residuals(self, coef: Input, truth: Truth, at: Point) -> list[Number]:
        size = self.predictors.size
        return [
            measured - self.predictors.linear(coef, truth, at, k * size)
            for k, measured in enumerate(self.errors.measured(at))
        ]

    def truths(self, truth: Truth, at: Point) -> list[Truth]:
        """Shrink each measurement towards its regression on the other covariates."""
        error, residuals = self.errors.cov(at), self._residuals(self.coef, truth, at)
        observed = at.symmetric(self.true_cov) + error
        precision, size = inverse_of(observed), range(len(residuals))
        one = len(residuals) == 1
        share = error * precision if one else error @ precision
        shifts = [
            measured - recorded - total(share[:, j, k] * residuals[k] for k in size)
            for j, measured, recorded in zip(
                size, self.errors.measured(at), self.recorded_values, strict=True
            )
        ]
        if truth.levels:
            # The measurements also say which levels of the earlier stages are likely.
            distance = total(
                precision[:, j, k] * residuals[j] * residuals[k] for j in size for k in size
            )
            truth = truth.weighted(log_density=-(distance + log_determinant(observed)) / 2)
        return [
            with_normal(
                truth, self.variables, shifts, error - (share * error if one else share @ error)
            )
        ]

    def _check(self, setting: Setting) -> None:
        at, names = Point(), np.array(self.errors.names)
        true, error = symmetric(self.true_cov.values), self.errors.cov(at)
        average = error[0] if len(error) == 1 else np.tensordot(setting.weights, error, 1)
        scale = np.sqrt(np.diag(true + average).clip(0))
        if not scale.all() or np.linalg.eigvalsh(true / np.outer(scale, scale))[0] <= 1e-10:
            shown = [", ".join(f"{v:.4g}" for v in np.diag(m)) for m in (average, true + average)]
            raise DataError(
                f"The error variance of {listed(names)} ({shown[0]}) is at or above the residual "
                f"variance given the other covariates ({shown[1]}), which leaves no true "
                "variation. Check its units, and that it is a variance and not a standard "
                "deviation."
            )
        errors = np.diag(symmetric(np.sqrt(np.diag(self.true_cov.noise.cov))))
        if (vague := errors > 0.25 * np.diag(true)).any():
            doubt(
                f"The true variance of {listed(names[vague])} is poorly determined, so the "
                "correction is unstable and its interval is lopsided. Compare inb.bootstrap(fit)."
            )
        if setting.regression.family.link.name == "identity" or not error.any():
            return
        parts = [
            (t.chance, np.array(self._residuals(self.coef, t, at))) for t in setting.unbiased(at)
        ]
        second = total((r * r) @ chance for chance, r in parts)
        skewness = total((r * r * r) @ chance for chance, r in parts) / second**1.5
        if (
            skewed := np.abs(skewness) > max(0.3, 5 * np.sqrt(6 / len(setting.regression.units)))
        ).any():
            doubt(
                f"{listed(names[skewed])} is skewed given the other covariates, but this "
                "bridge takes its true value as normal. Transform it, or use a validation sample."
            )


@dataclass(frozen=True)
class CalibratedCovariates(Stage):
    """True values are normal, about a regression on the record that a validation sample gave."""

    variables: Sequence[str]
    recorded_values: Sequence[Array]
    predictors: Array
    coef: Input
    cov: Input

    def truths(self, truth: Truth, at: Point) -> list[Truth]:
        """The calibration line, and the spread about it."""
        size = self.predictors.shape[1]
        shifts = [
            at.linear(self.coef, self.predictors, range(k * size, (k + 1) * size)) - recorded
            for k, recorded in enumerate(self.recorded_values)
        ]
        return [with_normal(truth, self.variables, shifts, at.symmetric(self.cov))]

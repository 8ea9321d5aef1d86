"""The normal distribution of true covariates, given the observed ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import DataError, doubt, listed
from ..estimate import Array, Noise, Units
from ..numerics.derivatives import delta_jacobian
from ..numerics.linear import inverse, weighted_cross
from .error_models import Errors, products, symmetric


class Regression:
    """Weighted least squares of several columns, with the noise of what it estimates."""

    def __init__(
        self, x: Array, y: Array, weights: Array, noise: Callable[[Array], Noise], units: int
    ) -> None:
        self.x, self.weights, self._noise = x, weights / weights.sum(), noise
        self._bread = inverse(weighted_cross(x, self.weights, x))
        self.coef = self._bread @ weighted_cross(x, self.weights, y)
        self.residuals = y - x @ self.coef
        self.products = products(self.residuals) * units / max(units - x.shape[1], 1)
        self.triangle = self.weights @ self.products

    def mean_noise(self, rows: Array) -> Noise:
        """The noise of the weighted mean of ``rows``."""
        return self._noise((rows - self.weights @ rows) * self.weights[:, None])

    def coef_noise(self, maps: Sequence[Array]) -> Noise:
        """The noise of ``sum_k maps[k] @ coef[:, k]``."""
        parts = [matrix @ self._bread @ self.x.T for matrix in maps]
        for part, residuals in zip(parts, self.residuals.T, strict=True):
            part *= self.weights * residuals
        return self._noise(sum(parts[1:], parts[0]).T)


@dataclass(frozen=True)
class Calibration:
    """True values given the observed ones: normal, with ``mean, cov = law(inputs)``.

    The mean moves by ``gain @ coef' @ predictors`` with the regression's coefficients. Arrays of
    matrices have one entry, or one for each row.
    """

    law: Callable[[Array], tuple[Array, Array]]
    inputs: Array
    noise: Noise
    regression: Regression
    predictors: Array
    gain: Array


def _times(matrices: Array, vectors: Array) -> Array:
    if vectors.shape[1] == 1:
        return matrices[:, 0] * vectors
    return (
        vectors @ matrices[0].T
        if len(matrices) == 1
        else np.einsum("njk,nk->nj", matrices, vectors)
    )


def from_errors(
    errors: Errors, exact: Array, weights: Array, units: Units, names: Sequence[str], linear: bool
) -> Calibration:
    """Calibrate when measurements are true values plus independent normal errors."""
    fit = Regression(exact, errors.measured, weights, units.noise, len(units))
    size, upper = len(fit.triangle), np.triu_indices(len(names))

    def true_cov(inputs: Array) -> tuple[Array, Array]:
        error = errors.cov(inputs[size:])
        average = error[0] if len(error) == 1 else np.tensordot(fit.weights, error, 1)
        return symmetric(inputs[:size]) - average, error

    def gain(inputs: Array) -> tuple[Array, Array]:
        true, error = true_cov(inputs)
        share = error / (true + error) if len(true) == 1 else error @ np.linalg.inv(true + error)
        return share, error - (share * error if len(true) == 1 else share @ error)

    def law(inputs: Array) -> tuple[Array, Array]:
        share, cov = gain(inputs)
        return errors.measured - _times(share, fit.residuals), cov

    inputs = np.append(fit.triangle, errors.inputs)
    true, error = true_cov(inputs)
    total = symmetric(fit.triangle)
    scale = np.sqrt(np.diag(total))
    if not scale.all() or np.linalg.eigvalsh(true / np.outer(scale, scale))[0] <= 1e-10:
        shown = [", ".join(f"{v:.4g}" for v in np.diag(matrix)) for matrix in (total - true, total)]
        raise DataError(
            f"The error variance of {listed(names)} ({shown[0]}) is at or above the residual "
            f"variance given the other covariates ({shown[1]}), which leaves no true variation. "
            "Check its units, and that it is a variance and not a standard deviation."
        )
    noise = Noise.join([fit.mean_noise(fit.products - error[:, *upper]), errors.noise])
    slope = delta_jacobian(lambda v: np.diag(true_cov(v)[0]), inputs, noise.cov)
    if (vague := np.sqrt(np.diag(slope @ noise.cov @ slope.T)) > 0.25 * np.diag(true)).any():
        doubt(
            f"The true variance of {listed(np.array(names)[vague])} is poorly determined, so the "
            "correction is unstable and its interval is lopsided. Compare inb.bootstrap(fit)."
        )
    if not linear:
        _doubt_skewness(fit, names, len(units), error)
    return Calibration(law, inputs, noise, fit, exact, gain(inputs)[0])


def _doubt_skewness(fit: Regression, names: Sequence[str], units: int, error: Array) -> None:
    squares = fit.residuals**2
    skewness = fit.weights @ (squares * fit.residuals) / (fit.weights @ squares) ** 1.5
    if error.any() and (skewed := np.abs(skewness) > max(0.3, 5 * np.sqrt(6 / units))).any():
        doubt(
            f"{listed(np.array(names)[skewed])} is skewed given the other covariates, but this "
            "bridge takes its true value as normal. Transform it, or use a validation sample."
        )


def from_validation(fit: Regression, predictors: Array) -> Calibration:
    """Calibrate by a regression of true values in a validation sample."""
    mean = predictors @ fit.coef
    gain = np.eye(mean.shape[1])[None]
    noise = fit.mean_noise(fit.products)
    return Calibration(
        lambda v: (mean, symmetric(v)[None]), fit.triangle, noise, fit, predictors, gain
    )

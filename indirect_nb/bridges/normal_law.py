"""True means when mismeasured covariates are normal given the observed ones.

However many covariates are mismeasured, the linear predictor is one normal variable, so a
single integral gives the mean. Derivatives are analytic, which keeps large data fast.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..errors import DataError, FormulaError, listed
from ..estimate import Array, Noise
from ..models.formula.columns import is_logical
from ..models.model_data import ModelData
from ..numerics.derivatives import delta_jacobian
from ..numerics.linear import weighted_cross
from .calibration import Calibration
from .covariates import columns_with
from .normal_means import normal_mean
from .true_mean import Law, Outcome


class Entry:
    """How mismeasured variables enter the design: linearly, perhaps times exact covariates.

    Attributes
    ----------
    measured : array
        A column per variable.
    partners : list of (positions, array)
        For each variable, its design columns and their derivatives in it; one row if constant.
    """

    def __init__(self, model: ModelData, variables: Sequence[str]) -> None:
        self.partners: list[tuple[list[int], Array]] = []
        for term in model.design.formula.terms:
            if len(set(term) & set(variables)) > 1:
                raise FormulaError(
                    f"The term {':'.join(term)!r} multiplies mismeasured columns, which needs a "
                    "validation sample or bridges.Simulated."
                )
        for variable in variables:
            value, columns = model.frame[variable], columns_with(model, variable)
            numeric = isinstance(value, np.ndarray) and value.ndim == 1 and not is_logical(value)
            if not numeric or np.isin(value, (value.min(), value.max())).all():
                raise DataError(
                    f"{variable!r} is not a continuous column, so its error cannot be additive. "
                    "For a binary one, use bridges.Misclassification."
                )
            if not columns:
                raise DataError(f"{listed([variable])} was left out of the fit as aliased.")
            names = [model.names[k] for k in columns]
            slopes = np.ones((1, 1))
            if names != [variable]:
                slopes = model.design.matrix(
                    {**model.frame, variable: np.ones(len(value))}, len(value), names
                )
            self.partners.append((columns, slopes))
        self.measured = np.column_stack([model.frame[variable] for variable in variables])

    def slopes(self, beta: Array) -> Array:
        """The linear predictor's slope in each variable; one row if constant."""
        return np.column_stack(np.broadcast_arrays(*(d @ beta[k] for k, d in self.partners)))


class NormalLaw(Law):
    """See the module's description. With ``spread=False`` it is regression calibration."""

    has_slope = True

    def __init__(
        self, outcome: Outcome, entry: Entry, calibration: Calibration, spread: bool
    ) -> None:
        self.outcome, self.entry, self.calibration, self.spread = (
            outcome,
            entry,
            calibration,
            spread,
        )
        true_mean, cov = calibration.law(calibration.inputs)
        self.cov = cov * spread
        self.x = outcome.model.x.copy(order="F")
        for (columns, slopes), shift in zip(
            entry.partners, (true_mean - entry.measured).T, strict=True
        ):
            self.x[:, columns] += slopes * shift[:, None]
        self._last: tuple[tuple[bytes, int], tuple[Array, Array, Array]] | None = None

    def predictor(self, beta: Array) -> tuple[Array, Array]:
        """The mean and variance of each row's true linear predictor."""
        return self.outcome.predictor(self.x, beta), _quadratic(self.cov, self.entry.slopes(beta))

    def _moments(self, beta: Array, power: int) -> tuple[Array, Array, Array]:
        last, key = self._last, (beta.tobytes(), power)
        if last is None or last[0] != key:
            last = self._last = key, normal_mean(self.outcome.link, *self.predictor(beta), power)
        return last[1]

    def mean(self, beta: Array, power: int = 1) -> Array:
        """The expected power of each row's mean."""
        return self._moments(beta, power)[0]

    def slope(self, beta: Array, pull: Array) -> Array:
        """The derivative of ``mean(beta) @ pull``."""
        _, by_mean, by_variance = self._moments(beta, 1)
        total = weighted_cross(pull, by_mean, self.x) - np.outer(
            by_mean @ pull, self.outcome.centre
        )
        leaning = np.einsum("...jk,...k->...j", self.cov, self.entry.slopes(beta))
        for (columns, slopes), lean in zip(self.entry.partners, leaning.T, strict=True):
            total[:, columns] += pull.T @ (slopes * (2 * by_variance * lean)[:, None])
        return total

    def input_noise(self, beta: Array, pull: Array, power: int = 1) -> Noise:
        """The noise that the calibration gives ``mean(beta, power) @ pull``."""
        return self.predictor_noise(beta, pull, *self._moments(beta, power)[1:])

    def predictor_noise(
        self, beta: Array, pull: Array, by_mean: Array, by_variance: Array
    ) -> Noise:
        """The same for any sum, given its derivatives in the predictors' means and variances."""
        calibration, slopes = self.calibration, self.entry.slopes(beta)

        def linearised(inputs: Array) -> Array:
            mean, cov = calibration.law(inputs)
            shift = np.einsum("...k,...k->...", mean - self.entry.measured, slopes)
            return (by_mean * shift + by_variance * (self.spread * _quadratic(cov, slopes))) @ pull

        through = np.einsum("...j,...jk->...k", slopes, calibration.gain)
        maps = [weighted_cross(pull, by_mean * lean, calibration.predictors) for lean in through.T]
        spreads = calibration.noise.map(
            delta_jacobian(linearised, calibration.inputs, calibration.noise.cov)
        )
        return spreads + calibration.regression.coef_noise(maps)


def _quadratic(cov: Array, slopes: Array) -> Array:
    return np.einsum("...j,...jk,...k->...", slopes, cov, slopes)

"""A binary outcome or exposure that is sometimes recorded wrongly."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..aliases import Table
from ..errors import ArgumentError, DataError, FormulaError, UnreachableError, doubt
from ..estimate import Array, Estimate
from ..formula.columns import as_factor, read_column
from ..formula.syntax import parse, quote_name
from ..laws.bridge import RegressionBridge
from ..laws.categories import MisclassifiedCovariate, MisclassifiedOutcome, Mistakes
from ..laws.covariates import sole_variable
from ..laws.inputs import Input, Point
from ..laws.samples import Validation
from ..laws.setting import Setting
from ..laws.stage import Stage
from ..models.model_data import ModelData
from ..numerics.dual import Number


@dataclass(frozen=True, eq=False)
class Misclassification(RegressionBridge):
    """Correct a fit for nondifferential misclassification of a binary outcome or exposure.

    "Positive" is 1, True, or the second level. For an outcome the recorded mean is
    ``1 - specificity + (sensitivity + specificity - 1) * mean``. For an exposure the true
    prevalence is taken as logistic in the other covariates, and estimated.

    Parameters
    ----------
    column : str
        The response, or a covariate.
    sensitivity, specificity : float or Estimate, optional
        The chances that a true positive, and a true negative, are recorded correctly.
    validation : DataFrame, optional
        An external sample with ``column`` and ``true``, from which to estimate both.
    true : str, optional
        The gold-standard column. Without ``validation``, it is a partly missing column of the
        main data, known in a random subsample.

    Examples
    --------
    >>> naive = inb.glm("ill ~ no2", inb.datasets.no2(), family="binomial")
    >>> bridge = inb.bridges.Misclassification("ill", sensitivity=0.9, specificity=0.95)
    >>> bool(inb.adjust(naive, bridge).params["no2"] > naive.params["no2"])
    True
    """

    column: str
    _: KW_ONLY
    sensitivity: float | Estimate | None = None
    specificity: float | Estimate | None = None
    validation: Table | None = None
    true: str | None = None

    order = 10
    models_covariates = True

    def __post_init__(self) -> None:
        if not isinstance(self.column, str) or not isinstance(self.true, str | None):
            raise ArgumentError("column, and true if given, must each be one column name.")
        rates = [rate is not None for rate in (self.sensitivity, self.specificity)]
        if not (all(rates) and self.validation is None if self.true is None else not any(rates)):
            raise ArgumentError(
                "Give both sensitivity= and specificity=, or else true= (with validation= for an "
                "external sample)."
            )

    def describe(self) -> str:
        """Name the column."""
        return f"the misclassification bridge for {self.column!r}"

    def gold_standard(self) -> Mapping[str, str]:
        """The ``true`` column of an internal sample."""
        return {self.column: self.true} if self.true and self.validation is None else {}

    def variables(self, model: ModelData) -> list[str]:
        """The response, or the one variable through which the column enters."""
        if (response := model.design.formula.response) in model.variables_using(self.column):
            return [response]
        return [sole_variable(model, self.column, ("factor", "as.factor"))]

    def stage(self, setting: Setting) -> Stage:
        """The stage for an outcome or for an exposure."""
        model = setting.model
        (variable,) = self.variables(model)
        if variable == model.design.formula.response:
            self._check_outcome(setting)
            share = float(setting.weights @ setting.regression.y)
            return MisclassifiedOutcome(self._mistakes(setting, model.response, share))
        recorded = model.frame[variable]
        labels = list(recorded.categories) if isinstance(recorded, pd.Categorical) else []
        seen = _binary(recorded, self.column, labels)
        mistakes = self._mistakes(setting, recorded, float(setting.weights @ seen))
        return MisclassifiedCovariate(
            setting, variable, labels or [0, 1], seen.astype(int), mistakes
        )

    def _mistakes(self, setting: Setting, recorded: Any, share: float) -> Mistakes:
        if self.true is None:
            first = Input.read(self.sensitivity, "sensitivity", 0, 1)
            places = [(first, 0), (Input.read(self.specificity, "specificity", 0, 1), 0)]
        else:
            both = self._validated(setting, self.true, recorded)
            places = [(both, 0), (both, 1)]
        rates = np.array([source.values[k] for source, k in places])
        if rates.sum() <= 1 + 1e-12:
            raise ArgumentError(
                f"sensitivity + specificity is {rates.sum():.3g}, and must exceed 1: otherwise "
                f"{self.column!r} is no better than chance. Check the coding of positives."
            )
        _check_reachable(self.column, share, rates)

        def mistakes(at: Point) -> Number:
            sensitivity, specificity = (at.value(*place) for place in places)
            all_wrong = np.array([[0.0, 1.0], [1.0, 0.0]])
            positives, negatives = np.array([[0, 0], [-1, 1]]), np.array([[1, -1], [0, 0]])
            return all_wrong + sensitivity * positives + specificity * negatives

        return mistakes

    def _validated(self, setting: Setting, true: str, recorded: Any) -> Input:
        sample = Validation.read(setting, self.validation, [true], [self.column])
        sample.check_size(2)
        levels = list(recorded.categories) if isinstance(recorded, pd.Categorical) else []
        seen, gold = (
            _binary(read_column(sample.table[n], n), n, levels) for n in (self.column, true)
        )
        weights = sample.weights
        if sample.positions is not None:
            weights = setting.weights[sample.positions]
            everyone = _binary(recorded, self.column, levels)[:, None]
            sample.check_typical(seen[:, None], everyone, setting.model.weights, [self.column])
        groups = np.column_stack([gold, 1 - gold]) * weights[:, None]
        if (groups > 0).sum(axis=0).min() < 2:
            raise DataError(
                f"The validation sample is too small: {true!r} needs both values twice."
            )
        groups /= groups.sum(axis=0)
        right = np.column_stack([seen, 1 - seen])
        rates = (groups * right).sum(axis=0)
        if np.isclose(rates, 1).any():
            doubt(
                "One kind of mistake never occurs in the validation sample, "
                "so its rate is taken as 0."
            )
        return Input(rates.clip(0, 1), sample.noise(groups * (right - rates)).map)

    def _check_outcome(self, setting: Setting) -> None:
        response = parse(setting.model.design.formula.response)
        counted = response.function == "cbind" and response.args[0].code() == quote_name(
            self.column
        )
        if not setting.regression.family.binary:
            raise ArgumentError("A misclassified outcome needs a binomial fit.")
        if response.kind != "name" and not (counted and self.true is None):
            raise FormulaError(
                f"The response {response.code()!r} is computed from {self.column!r}. Store it as "
                "a 0/1 column, fit that, and give its sensitivity and specificity."
            )


def _check_reachable(column: str, share: float, rates: Array) -> None:
    if not 1 - rates[1] < share < rates[0]:
        raise UnreachableError(
            f"{share:.1%} of {column!r} is positive, but these error rates can only produce "
            f"{1 - rates[1]:.1%} to {rates[0]:.1%}. Check the sensitivity and specificity."
        )


def _binary(value: Any, name: str, levels: list[str]) -> Array:
    """0 and 1, from a factor with the fit's two levels, a logical or numbers."""
    if levels and (
        isinstance(value, pd.Categorical) or set(as_factor(value).categories) <= set(levels)
    ):
        result = as_factor(value).set_categories(levels).codes.astype(float)
    else:
        result = (
            np.full(1, -1.0)
            if isinstance(value, pd.Categorical)
            else np.asarray(value, dtype=float)
        )
    if len(levels) > 2 or result.ndim > 1 or not np.isin(result, (0, 1)).all():
        raise DataError(
            f"{name!r} must be 0/1, logical, or a factor with the fit's two levels. For more "
            "levels or a continuous column, use MeasurementError with a validation sample."
        )
    return result

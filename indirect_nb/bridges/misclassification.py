"""A binary outcome or exposure that is sometimes recorded wrongly."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ..errors import ArgumentError, DataError, FormulaError, UnreachableError, doubt
from ..estimate import Array, Estimate, Noise
from ..indirect.problem import Problem
from ..models.formula.columns import as_factor, is_logical, read_column
from ..models.formula.syntax import parse, quote_name
from ..models.regression import MeanModelFit
from ..numerics.derivatives import delta_jacobian
from ..numerics.linear import inverse, weighted_cross
from ..numerics.solver import solve
from .covariates import columns_with, exact_covariates, row_weights, sole_variable
from .inputs import CatalogueBridge, Validation, read_input
from .true_mean import CoxOutcome, Law, Outcome, mean_problem, outcome_of


@dataclass(frozen=True, eq=False)
class Misclassification(CatalogueBridge):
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
    sensitivity: Any = None
    specificity: Any = None
    validation: Any = None
    true: str | None = None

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

    def problem(self, naive: Estimate, start: Any) -> Problem:
        """Set up the outcome or the exposure bridge."""
        outcome = outcome_of(naive, "Misclassification")
        model = outcome.model
        if model.design.formula.response in model.variables_using(self.column):
            return self._for_outcome(outcome)
        if isinstance(outcome, CoxOutcome):
            outcome.doubt_single_event("bridges.Simulated has no such limit.")
        return self._for_exposure(
            outcome, sole_variable(model, self.column, ("factor", "as.factor"))
        )

    def _rates(self, outcome: Outcome, recorded: Any) -> tuple[Array, Noise]:
        if self.true is None:
            parts = [
                read_input(getattr(self, name), [name], name, 0, 1)
                for name in ("sensitivity", "specificity")
            ]
            rates, noise = np.concatenate([p[0] for p in parts]), Noise.join([p[1] for p in parts])
        else:
            rates, noise = self._validated(outcome, self.true, recorded)
        if rates.sum() <= 1 + 1e-12:
            raise ArgumentError(
                f"sensitivity + specificity is {rates.sum():.3g}, and must exceed 1: otherwise "
                f"{self.column!r} is no better than chance. Check the coding of positives."
            )
        return rates, noise

    def _validated(self, outcome: Outcome, true: str, recorded: Any) -> tuple[Array, Noise]:
        sample = Validation.read(
            outcome.model, outcome.units, self.validation, [true], [self.column]
        )
        sample.check_size(2)
        levels = list(recorded.categories) if isinstance(recorded, pd.Categorical) else []
        seen, gold = (
            _binary(read_column(sample.table[n], n), n, levels) for n in (self.column, true)
        )
        weights = sample.weights
        if sample.positions is not None:
            weights = row_weights(outcome)[sample.positions]
            everyone = _binary(recorded, self.column, levels)[:, None]
            sample.check_typical(seen[:, None], everyone, outcome.model.weights, [self.column])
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
        return rates.clip(0, 1), sample.noise(groups * (right - rates))

    def _for_outcome(self, outcome: Outcome) -> Problem:
        naive, model = outcome.naive, outcome.model
        response = parse(model.design.formula.response)
        counted = response.function == "cbind" and response.args[0].code() == quote_name(
            self.column
        )
        if not (isinstance(naive, MeanModelFit) and naive._family.binary):
            raise ArgumentError("A misclassified outcome needs a binomial fit.")
        if response.kind != "name" and not (counted and self.true is None):
            raise FormulaError(
                f"The response {response.code()!r} is computed from {self.column!r}. Store it as "
                "a 0/1 column, fit that, and give its sensitivity and specificity."
            )
        rates, noise = self._rates(outcome, model.response)
        overall = np.average(naive._y, weights=model.weights)
        _check_reachable(self.column, overall, rates)

        def moment(beta: Array, inputs: Array, _: int) -> Array:
            return _recorded(outcome.link.mean(outcome.predictor(model.x, beta)), inputs)

        return mean_problem(outcome, Law(moment, rates, noise))

    def _for_exposure(self, outcome: Outcome, variable: str) -> Problem:
        model, recorded = outcome.model, outcome.model.frame[variable]
        factor = isinstance(recorded, pd.Categorical)
        seen = _binary(recorded, self.column, list(recorded.categories) if factor else [])
        rates, rate_noise = self._rates(outcome, recorded)
        weights = row_weights(outcome)
        _check_reachable(self.column, np.average(seen, weights=weights), rates)

        def design(value: int) -> Array:
            codes = np.full(len(seen), value)
            changed: Any = pd.array(codes == 1) if is_logical(recorded) else codes.astype(float)
            return model.matrix_with(
                {variable: recorded.from_codes(codes, dtype=recorded.dtype) if factor else changed}
            )

        absent, present = design(0), design(1)
        partners = (present - absent)[:, columns_with(model, variable)]
        exact = exact_covariates(outcome, [variable], list(partners.T))

        def excess(coef: Array, rates: Array) -> Array:
            return weights * (seen - _recorded(scipy.special.expit(exact @ coef), rates))

        cov = weighted_cross(exact, weights**2 * seen.var(), exact)
        found = solve(
            lambda coef: excess(coef, rates) @ exact, np.zeros(exact.shape[1]), lambda _: cov
        )
        if found.status != "converged":
            raise UnreachableError(
                f"For some covariate values the share of positives in {self.column!r} lies outside "
                "the range from 1 - specificity to sensitivity. Check both, "
                "or use fewer covariates."
            )
        by_rates = delta_jacobian(lambda v: excess(found.x, v) @ exact, rates, rate_noise.cov)
        own = outcome.units.noise(exact * excess(found.x, rates)[:, None])
        noise = Noise.join(
            [rate_noise, (own + rate_noise.map(by_rates)).map(-inverse(found.jacobian))]
        )

        def moment(beta: Array, inputs: Array, power: int) -> Array:
            prior = scipy.special.expit(exact @ inputs[2:])
            positive = _recorded(prior, inputs)
            chance = prior * np.where(seen, inputs[0] / positive, (1 - inputs[0]) / (1 - positive))
            low, high = (
                outcome.link.mean(outcome.predictor(x, beta)) ** power for x in (absent, present)
            )
            return low + chance * (high - low)

        return mean_problem(outcome, Law(moment, np.append(rates, found.x), noise))


def _recorded(chance: Array, rates: Array) -> Array:
    return 1 - rates[1] + (rates[0] + rates[1] - 1) * chance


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

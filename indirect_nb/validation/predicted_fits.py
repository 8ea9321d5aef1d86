"""The fit to predicted values, which shows the luck of the rows whose truth is known.

It is made on those rows, weighted, and on all the rows. Both have one limit if the weights are
right. If instead the prediction is right, the first has the limit of the weighted fit to the true
values, and the second that of the fit that is wanted. Either way their gap is what to subtract.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..aliases import Variable
from ..errors import DataError, IndirectError
from ..estimate import Array, Estimate
from ..estimate.recipe import Reweighting
from ..findings import collect_findings, warn
from ..models.equations import offered_regression
from .gap_regression import COLLINEAR, TINY, selection_terms
from .possible_truths import PossibleTruths, possible_truths
from .predictors import FlexibleTerms, Group
from .refits import Refit, refitted
from .subsample import Subsample


@dataclass(frozen=True)
class PredictedFits:
    """The fits to the ``known`` rows and to ``everyone``, and each row's ``likeliest`` values."""

    known: Refit
    everyone: Refit
    likeliest: Mapping[str, Variable]

    @property
    def gap(self) -> Array:
        """The first fit less the second."""
        return self.known.values - self.everyone.values


@dataclass(frozen=True)
class Prediction:
    """How to predict some of a fit's columns. Its ``source`` takes the rows of a cluster apart."""

    source: Reweighting
    predictors: FlexibleTerms
    factors: frozenset[str]

    @classmethod
    def of(
        cls,
        naive: Estimate,
        source: Reweighting,
        targets: list[str],
        records: Mapping[str, pd.Series],
        own: Mapping[str, pd.Series],
        auxiliary: Mapping[str, pd.Series],
    ) -> Prediction:
        """For the ``targets``, from any faulty ``records``, the fit's ``own`` columns and more."""
        factors, outcomes = set(targets if naive.scale.shares else ()), []
        if (regression := offered_regression(naive)) is not None:
            model = regression.model
            outcomes = model.design.columns_of(model.design.formula.response)
            factors = {
                name
                for name in targets
                if any(
                    isinstance(model.frame[v], pd.Categorical) for v in model.variables_using(name)
                )
            }
        columns = {
            Group.RECORD: records,
            Group.OUTCOME: {name: values for name, values in own.items() if name in outcomes},
            Group.MODEL: {name: values for name, values in own.items() if name not in outcomes},
            Group.AUXILIARY: auxiliary,
        }
        return cls(source, FlexibleTerms.of(columns, source.sampling.people), frozenset(factors))

    def truths(self, rows: Array, gold: Mapping[str, Variable]) -> PossibleTruths:
        """What every row's values may be, learnt from the ``gold`` values in some ``rows``."""
        # The data's order, unlike a formula's, is the same however the model is written.
        ordered = {name: gold[name] for name in self.source.data if name in gold}
        return possible_truths(self.predictors, self.source.sampling, rows, ordered, self.factors)

    def fits(self, sample: Subsample, gold: Mapping[str, Variable]) -> PredictedFits | None:
        """None, with a warning, if the model cannot be fitted to the predictions."""
        size = len(self.source.rows)
        try:
            truths = self.truths(sample.rows, gold)
            known = self._fit(truths, sample.rows, sample.chance[sample.rows])
            everyone = self._fit(truths, np.arange(size), np.ones(size))
        except IndirectError as error:
            warn(
                "prediction",
                f"The true values could not be predicted, so the result is less precise, and rests "
                f"on the weights alone. {error}",
            )
            return None
        return PredictedFits(known, everyone, truths.likeliest)

    def _fit(self, truths: PossibleTruths, rows: Array, chances: Array) -> Refit:
        """Each row is entered once for each of its possible values, weighted by their chance."""
        count, (shares, values) = len(truths.chances), truths.in_rows(rows)
        each, chances = np.tile(rows, count), np.tile(chances, count) / shares
        with collect_findings() as findings:
            fit = refitted(self.source, each, values, chances, "The fit to the predictions")
        if grave := [finding for finding in findings if finding.grave]:
            raise DataError(grave[0].text)
        if len(fit.contributions) != len(each):
            raise DataError("The fit drops some of the predicted rows.")
        by_row = fit.contributions.T.reshape(-1, count, len(rows)).sum(axis=1)
        return Refit(fit.values, by_row.T)


def trust_in(sample: Subsample, true_rows: Array, fits: PredictedFits, naive_rows: Array) -> float:
    """The multiple of the gap that leaves least variance, beyond what ``naive_rows`` explain.

    Each coefficient counts by its own variance. The multiple is kept from 0 to 1, since a
    cross-fitted prediction leans away from its own row, and a free slope would learn that.
    """
    terms = [selection_terms(sample, rows) for rows in (true_rows, fits.known.contributions)]
    sizes, others = (terms[0] ** 2).sum(axis=0), selection_terms(sample, naive_rows)
    if others.size:
        others = others / np.linalg.norm(others, axis=0).clip(min=TINY)
        precision = np.linalg.pinv(others.T @ others, COLLINEAR, hermitian=True)
        terms = [own - others @ (precision @ (others.T @ own)) for own in terms]
    true, predicted = terms
    variances = (true**2).sum(axis=0)
    # What the naive fit explains to within rounding needs no prediction.
    weights = (variances > COLLINEAR * sizes) / variances.clip(min=TINY)
    gain, spread = (np.einsum("ij,ij,j", own, predicted, weights) for own in (true, predicted))
    return float(np.clip(gain / max(spread, TINY), 0, 1))

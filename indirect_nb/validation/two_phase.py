"""Three fits that correct any estimator for any error, given a gold standard in some rows.

The gold-standard fit to the validated rows estimates the truth. The naive fit to those rows and
the naive fit to all rows have one limit, so their gap is pure sampling error, and the part of the
first fit's error that it predicts is taken away (Chen and Chen, 2000).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..aliases import GoldStandards, RowDesign, Variable
from ..errors import DataError, IndirectError
from ..estimate import Array, Estimate, Noise
from ..estimate.recipe import Changes, Reweighting, row_contributions
from ..findings import collect_findings, report, warn
from ..models.equations import Regression, offered_regression
from .design_check import check_design_of
from .gap_regression import regress_on_naive, selection_terms
from .gold_standard import disagreeing, read_gold, reweighting_of
from .set_up import doubt_pasted
from .subsample import Subsample
from .unseen_mistakes import allowance

ROWS_PER_COEFFICIENT, EVENTS_PER_COEFFICIENT = 10, 5
# A refit's other findings repeat the naive fit's, or are about the weights that we gave it.
FAULTS_OF_A_REFIT = ("separation", "leverage", "convergence")


@dataclass(frozen=True)
class TwoPhase:
    """The ``combined`` estimate, and that from the validated rows ``alone``.

    ``residuals`` holds what the naive fit leaves unexplained of each validated row's contribution,
    ``leverage`` what it was corrected for, and ``true_hat`` its leverage in a gold-standard
    regression. ``everyone`` is the naive fit to all rows.
    """

    combined: Estimate
    alone: Estimate
    sample: Subsample
    residuals: Array
    source: Reweighting
    gold: Mapping[str, Variable]
    prevalence: float | None
    leverage: Array
    true_hat: Array | None
    everyone: Refit

    def influences(self) -> dict[str, pd.Series]:
        """Each person's influence on each naive coefficient, as named columns."""
        each = self.everyone.contributions / self.sample.people[:, None]
        pairs = zip(self.combined.names, each.T, strict=True)
        return {f"the influence on {name}": pd.Series(values) for name, values in pairs}


class Refit(NamedTuple):
    """A fit's values, each row's contribution to their error, and its share with the outcome."""

    values: Array
    contributions: Array
    prevalence: float | None = None
    regression: Regression | None = None


def refitted(
    source: Reweighting, rows: Array, changes: Changes, chances: Array, what: str
) -> Refit:
    """One of the three fits."""
    sampling = source.sampling_of(rows, chances)
    try:
        with collect_findings() as findings:
            fit = source.fit(rows, changes, sampling)
    except IndirectError as error:
        raise type(error)(f"{what} failed. {error}") from error
    report(*(f.within(f"{what} is in doubt.") for f in findings if f.kind in FAULTS_OF_A_REFIT))
    if not np.isfinite(fit.values).all():
        raise DataError(f"{what} has a parameter on its boundary. Use a simpler model.")
    units = sampling.units if source.clustered else None
    return Refit(
        fit.values, row_contributions(fit.noise, units), fit.prevalence, offered_regression(fit)
    )


def two_phase(
    naive: Estimate, true: GoldStandards, probability: RowDesign = None, strata: RowDesign = None
) -> TwoPhase:
    """Make and combine the three fits."""
    source = reweighting_of(naive)
    rows, gold = read_gold(source, true)
    sample = Subsample.read(source, rows, probability, strata)
    clustered = source.sampling.clusters is not None
    if clustered and sample.clusters is None:
        source = reweighting_of(naive, apart=True)
    _check_size(naive, source, sample, gold)
    if not clustered and not source.note:
        everyone = Refit(naive.values, row_contributions(naive.noise))
    else:
        size = len(source.rows)
        everyone = refitted(source, np.arange(size), {}, np.ones(size), "The fit to all rows")
    fits = combine(naive, source, sample, gold, everyone)
    doubt_pasted(source, sample, gold, fits.influences)
    columns = {name: source.column(name) for name in source.columns or true}
    if source.columns is None:
        columns |= fits.influences()
    check_design_of(sample, columns, probability is not None or strata is not None)
    return fits


def combine(
    naive: Estimate,
    source: Reweighting,
    sample: Subsample,
    gold: Mapping[str, Variable],
    everyone: Refit,
) -> TwoPhase:
    """Fit the validated rows both ways, and subtract what the naive fit's gap predicts."""
    rows, chances = sample.rows, sample.chance[sample.rows]
    truth = refitted(source, rows, gold, chances, "The fit to the validated rows")
    again = refitted(source, rows, {}, chances, "The naive fit to the validated rows")
    if np.array_equal(truth.contributions, again.contributions) and source.columns is None:
        _doubt_unread(source, rows, gold)
    true_hat = None if truth.regression is None else truth.regression.leverage()
    slopes, leverage = regress_on_naive(sample, truth.contributions, again.contributions, true_hat)
    values = truth.values - (again.values - everyone.values) @ slopes
    unexplained = truth.contributions - again.contributions @ slopes
    explained = (slopes.T @ everyone.contributions.T).T
    residuals = unexplained / (1 - leverage)[:, None]
    shown = selection_terms(sample, residuals)
    row_by_row = reweighting_of(naive, apart=True) if source.clustered else source
    unseen = allowance(row_by_row, sample, gold, shown.T @ shown)
    combined = _noise(sample, unexplained, explained, leverage) + unseen
    alone = _noise(sample, truth.contributions, np.zeros(explained.shape, order="F"), leverage)
    return TwoPhase(
        Estimate.from_noise(naive.names, values, combined),
        Estimate.from_noise(naive.names, truth.values, alone, title="The validated rows alone"),
        sample,
        residuals,
        source,
        gold,
        truth.prevalence,
        leverage,
        true_hat,
        everyone,
    )


def _doubt_unread(source: Reweighting, rows: Array, gold: Mapping[str, Variable]) -> None:
    if any(disagreeing(source.column(name).iloc[rows], gold[name]).any() for name in gold):
        cure = "Check that the fit reads the columns named."
        warn("gold standard", "The gold standard changes nothing.", cure, grave=True)


def _noise(sample: Subsample, validated: Array, everyone: Array, leverage: Array) -> Noise:
    """The noise of a sum over the validated rows plus one over all, which is added to in place."""
    about_mean, means = sample.split(validated)
    if len(means) > 1:
        # A stratum's size is known, so its mean belongs to all its rows.
        everyone += means[sample.strata] * sample.people[:, None]
    return sample.phase.noise(about_mean / (1 - leverage)[:, None], everyone)


def _check_size(
    naive: Estimate, source: Reweighting, sample: Subsample, gold: Mapping[str, Variable]
) -> None:
    size, kind = len(naive.names), "rows" if sample.clusters is None else "clusters"
    if sample.size <= 2 * size + 1:
        raise DataError(
            f"Only {sample.size} {kind} were validated, too few for {size} coefficients. Validate "
            "more, or simplify the model."
        )
    if sample.size < max(30, ROWS_PER_COEFFICIENT * size):
        warn(
            "thin evidence",
            f"Only {sample.size} {kind} were validated for {size} coefficients, so the result may "
            "be biased and its errors too small.",
            "Validate more, or simplify the model.",
        )
    regression = offered_regression(naive)
    if regression is None or not (regression.family.binary or regression.risk_sets):
        return
    model, people = regression.model, sample.people[sample.rows]
    if regression.risk_sets is None and np.ndim(model.response) == 2:
        return
    code, response = model.design.formula.response, model.response[sample.rows]
    if any(code in model.variables_using(name) for name in gold):
        response = model.variable_with(code, sample.rows, gold)
    if regression.risk_sets is not None:
        events = people @ response[:, -1]
    else:
        ones = np.asarray(getattr(response, "codes", response), dtype=float)
        events = min(people @ ones, people @ (1 - ones))
    if events < EVENTS_PER_COEFFICIENT * size:
        warn(
            "thin evidence",
            f"The validated rows hold only {events:.0f} events for {size} coefficients, so the "
            "result may be biased and its errors too small.",
            "Validate more of the cases.",
        )

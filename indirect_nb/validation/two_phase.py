"""Three fits that correct any estimator for any error, given a gold standard in some rows.

The gold-standard fit to the validated rows estimates the truth. The naive fit to those rows and
the naive fit to all rows have one limit, so their gap is pure sampling error, and the part of the
first fit's error that it predicts is taken away (Chen and Chen, 2000).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..aliases import GoldStandards, RowDesign, Variable
from ..errors import DataError, IndirectError
from ..estimate import Array, Estimate, Noise
from ..estimate.recipe import Changes, Reweighting, row_contributions
from ..estimate.results import chi_square_tail
from ..findings import Cure, Finding, checking, collect_findings, lasting, merged, report, warn
from ..indirect.problem import Review
from ..models.equations import offered_regression
from .design_check import check_design_of
from .gap_regression import regress_on_naive
from .gold_standard import check_repeats, read_gold, reweighting_of
from .subsample import Subsample

ROWS_PER_COEFFICIENT, EVENTS_PER_COEFFICIENT = 10, 5
# The level at which a bridge's assumptions are rejected.
ASSUMPTION_LEVEL = 0.01
# A refit's other findings repeat the naive fit's, or are about the weights that we gave it.
FAULTS_OF_A_REFIT = ("separation", "leverage", "convergence")


@dataclass(frozen=True)
class TwoPhase:
    """The ``combined`` estimate, and that from the validated rows ``alone``.

    ``residuals`` holds what the naive fit leaves unexplained of each validated row's contribution.
    """

    combined: Estimate
    alone: Estimate
    sample: Subsample
    residuals: Array
    note: str
    gold: Mapping[str, Variable]
    prevalence: float | None


class Refit(NamedTuple):
    """A fit's values, each row's contribution to their error, and its share with the outcome."""

    values: Array
    contributions: Array
    prevalence: float | None = None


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
    return Refit(fit.values, row_contributions(fit.noise, units), fit.prevalence)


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
    chances = sample.chance[rows]
    truth = refitted(source, rows, gold, chances, "The fit to the validated rows")
    again = refitted(source, rows, {}, chances, "The naive fit to the validated rows")
    columns = {name: source.column(name) for name in source.columns or true}
    if source.columns is None:
        if np.array_equal(truth.contributions, again.contributions):
            cure = "Check that the fit reads the columns named."
            warn("gold standard", "The gold standard changes nothing.", cure, grave=True)
        pairs = zip(naive.names, (everyone.contributions / sample.people[:, None]).T, strict=True)
        columns |= {f"the influence on {name}": pd.Series(values) for name, values in pairs}
    check_design_of(sample, columns, probability is not None or strata is not None)

    slopes, leverage = regress_on_naive(sample, truth.contributions, again.contributions)
    values = truth.values - (again.values - everyone.values) @ slopes
    unexplained = truth.contributions - again.contributions @ slopes
    explained = (slopes.T @ everyone.contributions.T).T
    combined = _noise(sample, unexplained, explained, leverage)
    alone = _noise(sample, truth.contributions, np.zeros(explained.shape, order="F"), leverage)
    return TwoPhase(
        Estimate.from_noise(naive.names, values, combined),
        Estimate.from_noise(naive.names, truth.values, alone, title="The validated rows alone"),
        sample,
        unexplained / (1 - leverage)[:, None],
        source.note,
        gold,
        truth.prevalence,
    )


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


def against_validated(naive: Estimate, fit: Estimate, true: Mapping[str, str]) -> Review:
    """Test a bridge's assumptions by its distance from the estimate that makes none."""
    try:
        with collect_findings() as findings:
            check_repeats(naive, true)
            free = two_phase(naive, true).combined
    except IndirectError as error:
        report(Finding("agreement", "untested", f"The assumptions could not be tested. {error}"))
        return Review()
    for design in (f for f in merged(findings) if f.kind == "validation design"):
        # Some bridges survive some designs, so this is not grave as it is for Validated.
        cure = Cure("Use bridges.Validated, with strata= or probability=.", "strata")
        text = f"The comparison with the validated rows takes them as random. {design.text}"
        report(replace(design, text=text, cure=cure, grave=False) if design.warns else design)
    names = [name for name in naive.names if name in fit.names and name not in fit.undefined]
    ours, theirs = fit.subset(names), free.subset(names)
    gap = ours.values - theirs.values
    # Hausman's (1978) test, with the gap's covariance from the two fits' influence values. Where
    # the two nearly coincide their gap is of second order; the floor keeps it from counting.
    cov = (ours.noise - theirs.noise).cov + 0.05 * theirs.noise.cov
    statistic = float(gap @ np.linalg.solve(cov, gap))
    checking("agreement", "agreement with the validated rows")
    chance = chi_square_tail(statistic, len(names))
    test = f"chi-square {statistic:.1f} on {len(names)} df, p = {chance:.2g}"
    if chance < ASSUMPTION_LEVEL:
        warn(
            "agreement",
            f"The validated rows contradict this bridge's assumptions ({test}). The errors may "
            "depend on the outcome.",
            f"Use bridges.Validated({dict(true)}), which assumes nothing.",
            grave=True,
        )
    note = (
        f"'Validated' assumes nothing about the errors. Test that the two agree: {test}. The test "
        "is weak in small samples, so compare the estimates as well."
    )
    free.findings = merged(lasting(naive.findings), findings)
    return Review({"Validated": free}, [note])

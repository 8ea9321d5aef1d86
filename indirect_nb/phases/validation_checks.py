"""Checks of a finished correction against its validated rows: wild rows, and agreement."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..aliases import Table
from ..core.estimate import Estimate
from ..core.frames import as_frame
from ..core.noise import AMPLE
from ..core.summary import chi_square_tail
from ..errors import IndirectError, listed
from ..findings import (
    Cure,
    Finding,
    checking,
    collect_findings,
    failures,
    lasting,
    merged,
    report,
    separation_in,
    warn,
)
from ..inference.bridge import Review
from ..models.regression import regression_of
from ..numerics.linear import Array
from .estimator import HIGH_LEVERAGE
from .gold_standard import check_repeats, disagreeing, is_numeric
from .validation_sample import TwoPhase, combine, two_phase

# --------------------------------------------------------------------------------------------------
# Validated rows that carry a result, such as one whose true value was mistyped.
#
# Cheap signs pick out suspects, and only a fit without them convicts. No row is ever dropped.

# Rows carry a result if, without them, it moves by this many of its standard errors. Less will do
# if one of them has an absurd error.
CARRIED, CARRIED_BY_ABSURD = 3.0, 0.5
# More rows than this, or than this share of them, are the data and not accidents.
FEW_WILD, FEW_SHARE = 5, 0.02
# An error is gross, or absurd, if it is this many times the spread of the values themselves.
GROSS, ABSURD = 5.0, 20.0
# So many validated rows take long to refit.
LARGE = 10_000
# A normal distribution's interquartile range, in standard deviations.
QUARTILES = 1.349


def doubt_wild_rows(naive: Estimate, fits: TwoPhase) -> None:
    """Name the few validated rows that carry the estimate, if any do."""
    steps = [fits]
    with contextlib.suppress(IndirectError):
        while len(steps) <= FEW_WILD and (suspects := _suspects(steps[-1])).any():
            with collect_findings() as findings:
                fewer = _without(naive, steps[-1], suspects)
            # Any small sample separates once enough rows are gone, which blames none of them.
            if separation_in(findings):
                break
            steps.append(fewer)
    absurd = _gross_in(fits).max() > ABSURD
    # The last suspects may have made no difference.
    last, near = steps[-1].combined, CARRIED_BY_ABSURD if absurd else 1
    calm = next(step for step in steps if _shifts(step.combined, last).max() < near)
    if calm is not fits:
        rows = np.setdiff1d(fits.sample.rows, calm.sample.rows)
        report_carried(fits.combined, calm.combined, fits.sample.sampling.labels[rows], absurd)


def report_carried(fit: Estimate, without: Estimate, labels: pd.Index, absurd: bool) -> None:
    """Warn if the estimate ``without`` some validated rows is far from the fit."""
    shifts, least = _shifts(fit, without), CARRIED_BY_ABSURD if absurd else CARRIED
    if not shifts.max() > least:
        return
    errors = without.bse.to_numpy()
    moved = "; ".join(
        f"{fit.names[k]} is {without.values[k]:.4g} (standard error {errors[k]:.3g}) and not "
        f"{fit.values[k]:.4g}"
        for k in np.sort(np.argsort(-shifts)[:3])
        if shifts[k] > shifts.max() / 3
    )
    rows, verb, them = ("row", "carries", "it") if len(labels) == 1 else ("rows", "carry", "them")
    warn(
        "wild rows",
        f"The validated {rows} {listed(labels)} {verb} the result. Without {them}, {moved}.",
        "Nothing was dropped. Check for a typing mistake or a code for missing, and correct the "
        "value or make the gold standard missing there. If it is right, validate more rows.",
        # A row that is right widens the interval. One that has bent the fit to itself does not.
        grave=bool(_shifts(without, fit).max() > 2 or (absurd and shifts.max() > CARRIED)),
    )


def gross_errors(recorded: Array, gold: Array, people: Array) -> Array:
    """Each error as a multiple of the values' spread if it is one of a few gross ones, else 0."""
    errors, counts = gold - recorded, people.astype(int) if people.sum() < 1e6 else 1
    if not len(errors):
        return errors
    columns = np.repeat([recorded, gold, errors], counts, axis=1)
    lower, middle, upper = np.quantile(columns, [0.25, 0.5, 0.75], axis=1)
    spread = (upper - lower)[:2].max() / QUARTILES or np.inf
    sizes = np.abs(errors - middle[2]) / spread
    gross = sizes > GROSS
    return sizes * gross * (people @ gross <= max(FEW_WILD, FEW_SHARE * people.sum()))


def _gross_in(fits: TwoPhase) -> Array:
    """The same for each validated row, in whichever column has the worst."""
    rows, sizes = fits.sample.rows, np.zeros(len(fits.sample.rows))
    for name, gold in fits.gold.items():
        if is_numeric(column := fits.source.column(name)):
            recorded, true = np.asarray(column.iloc[rows], float), np.asarray(gold, float)
            sizes = np.maximum(sizes, gross_errors(recorded, true, fits.sample.people[rows]))
    return sizes


def _shifts(fit: Estimate, other: Estimate) -> Array:
    """The distances between two estimates, in the second one's standard errors."""
    errors = other.bse.to_numpy()
    return np.nan_to_num(np.abs(fit.values - other.values) / np.where(errors > 0, errors, np.nan))


def _suspects(fits: TwoPhase) -> Array:
    """Rows with gross errors, or else the one with most leverage or most of a variance."""
    sample = fits.sample
    people = sample.people[sample.rows]
    suspects = (_gross_in(fits) > 0) & (people <= FEW_WILD)
    # A row that was sure to be validated has only the pull that it would have in any fit.
    chosen = (sample.chance_left_out > 0) & (people <= FEW_WILD)
    variances = np.diag(fits.combined.noise.cov)
    carried = (fits.residuals**2 / people[:, None] / variances.clip(min=1e-300)).max(axis=1)
    pull = np.maximum(carried, fits.leverage) * chosen
    # A regression shows whether a gross error matters, which saves refitting a large study.
    if len(pull) > LARGE and fits.true_hat is not None:
        suspects &= np.maximum(pull, fits.true_hat) > 0.01
    if not suspects.any() and pull.max() > 2 * HIGH_LEVERAGE:
        suspects = pull >= pull.max() * (1 - 1e-6)
    return suspects


def _without(naive: Estimate, fits: TwoPhase, suspects: Array) -> TwoPhase:
    """The estimate had these rows, or their clusters, not been validated."""
    if (clusters := fits.sample.clusters) is not None:
        suspects = clusters.spread(clusters.total(1.0 * suspects)) > 0
    gold = {name: values[~suspects] for name, values in fits.gold.items()}
    sample = fits.sample.keeping(~suspects)
    return combine(naive, fits.source, sample, gold, fits.everyone, fits.prediction, fits.lacking)


# --------------------------------------------------------------------------------------------------
# A bridge that assumes a model of the errors, beside the estimate that assumes none.

# The level at which a bridge's assumptions are rejected.
ASSUMPTION_LEVEL = 0.01


def against_validated(naive: Estimate, fit: Estimate, true: Mapping[str, str]) -> Review:
    """Test a bridge's assumptions by its distance from the estimate that makes none."""
    try:
        with collect_findings() as findings:
            check_repeats(naive, true)
            fits = two_phase(naive, true)
            doubt_wild_rows(naive, fits)
    except IndirectError as error:
        report(Finding("agreement", "untested", f"The assumptions could not be tested. {error}"))
        return Review()
    free = fits.combined.with_details(findings=merged(lasting(naive.findings), findings))
    report(*(finding for finding in findings if finding.kind == "gold standard"))
    for design in (f for f in merged(findings) if f.kind == "validation design"):
        # Some bridges survive some designs, so this is not grave as it is for Validated.
        cure = Cure("Use bridges.Validated, with strata= or probability=.", "strata")
        text = f"The comparison with the validated rows takes them as random. {design.text}"
        report(replace(design, text=text, cure=cure, grave=False) if design.warns else design)
    for wild in (f for f in failures(findings) if f.kind == "wild rows"):
        report(replace(wild.within("For bridges.Validated, shown beside:"), grave=False))
        report(Finding("agreement", "untested", "Wild rows spoil the comparison with Validated."))
        return Review({"Validated": free})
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
    return Review({"Validated": free}, [note])


# --------------------------------------------------------------------------------------------------
# Checks of the sample from which a bridge learns the shape of a measurement's errors.


def doubt_calibration_sample(
    naive: Estimate,
    fit: Estimate,
    true: Mapping[str, str],
    external: Table | None,
    redo: Callable[[Estimate, Table | None], Estimate],
) -> None:
    """Doubt errors that are too rare to model, and rows that carry the ``fit``.

    ``redo`` makes it again from a naive fit and an ``external`` sample, if it has one.
    """
    model = regression_of(naive, "A gold standard").model
    if external is None:
        table, sampling = model.source.data, model.source.sampling
        used = np.isin(np.arange(len(table)), model.rows)
    else:
        table = as_frame(external, "validation")
        sampling, used = model.sampling.of_second_sample(table), np.ones(len(table), dtype=bool)
    sizes = np.zeros(len(table))
    for name, gold in true.items():
        if name in table and is_numeric(table[name]) and is_numeric(table[gold]):
            known = used & table[[name, gold]].notna().all(axis=1).to_numpy()
            known &= sampling.people > 0
            recorded, values, people = (
                table[name][known],
                table[gold][known],
                sampling.people[known],
            )
            own = gross_errors(recorded.to_numpy(float), values.to_numpy(float), people)
            sizes[known] = np.maximum(sizes[known], own)
            _doubt_rare(name, people @ disagreeing(recorded, values), people.sum())
    if not (suspects := sizes > 0).any():
        return
    with contextlib.suppress(IndirectError):
        with collect_findings():
            if external is None:
                blanked = {gold: table[gold].mask(suspects) for gold in true.values()}
                without = redo(naive.refit(table.assign(**blanked)), None)
            else:
                without = redo(naive, table[~suspects])
        report_carried(fit, without, table.index[suspects], sizes.max() > ABSURD)


def _doubt_rare(name: str, wrong: float, size: float) -> None:
    if wrong < min(AMPLE, size / 2):
        warn(
            "thin evidence",
            f"{name!r} is wrong in only {wrong:.0f} of {size:,.0f} validated rows, and these "
            "intervals make no allowance for errors that those missed.",
            "Validate more rows or, if they are among those fitted, use bridges.Validated.",
        )

"""Validated rows that carry a result, such as one whose true value was mistyped.

Cheap signs pick out suspects, and only a fit without them convicts. No row is ever dropped.
"""

from __future__ import annotations

import contextlib

import numpy as np
import pandas as pd

from ..errors import IndirectError, listed
from ..estimate import Array, Estimate
from ..findings import collect_findings, warn
from .gap_regression import HIGH_LEVERAGE
from .gold_standard import is_numeric
from .two_phase import TwoPhase, combine

# Rows carry a result if, without them, it moves by this many of its standard errors. Less will do
# if one of them has an absurd error.
CARRIED, CARRIED_BY_ABSURD = 3.0, 0.5
# More rows than this, or than this share of them, are the data and not accidents.
FEW_ROWS, FEW_SHARE = 5, 0.02
# An error is gross, or absurd, if it is this many times the spread of the values themselves.
GROSS, ABSURD = 5.0, 20.0
# So many validated rows take long to refit.
LARGE = 10_000
# A normal distribution's interquartile range, in standard deviations.
QUARTILES = 1.349


def doubt_wild_rows(naive: Estimate, fits: TwoPhase) -> None:
    """Name the few validated rows that carry the estimate, if any do."""
    steps = [fits]
    with collect_findings(), contextlib.suppress(IndirectError):
        while len(steps) <= FEW_ROWS and (suspects := _suspects(steps[-1])).any():
            steps.append(_without(naive, steps[-1], suspects))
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
    return sizes * gross * (people @ gross <= max(FEW_ROWS, FEW_SHARE * people.sum()))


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
    suspects = (_gross_in(fits) > 0) & (people <= FEW_ROWS)
    # A row that was sure to be validated has only the pull that it would have in any fit.
    chosen = (sample.chance_left_out > 0) & (people <= FEW_ROWS)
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

"""What the data can show of whether the complete rows may stand for the rest."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from ..core.frames import floats
from ..core.noise import constant_within
from ..core.row_values import (
    ENOUGH_COLUMNS,
    FEW_ROWS,
    differing_columns,
    features_of,
    is_comparable,
)
from ..core.sampling import Sampling
from ..errors import listed
from ..findings import Cure, checking, warn
from ..numerics.linear import Array
from .design_checks import FALSE_ALARMS, check_design_of, unbalanced
from .estimator import TINY, Subsample
from .gold_standard import is_numeric
from .imputation import FEW_VALUES
from .incomplete_rows import Completed
from .predictors import MOST_LEVELS, band_edges, never_known

# Weights dominate if so few rows hold this share of their squares, and are worth so small a part
# of the complete rows.
FEW_HEAVY, HEAVY_SHARE, WORTH = 5, 0.5, 0.5
# Rows are all but never complete if this share of the data is expected to have one complete row,
# and they are so many times as many as an average complete row stands for.
UNSEEN_SHARE, UNSEEN_TIMES = 0.02, 15
# A fit's weights are those of being complete if their logarithms have this variance, and the
# chances cancel all but this part of it.
UNEQUAL, UNCANCELLED = 0.01, 0.15


def check_completed(fits: Completed, designed: bool, unused: list[str], missed: list[str]) -> None:
    """Run every check. If the study is ``designed``, its chances were given.

    ``unused`` and ``missed`` are what `unused_columns` and `missed_patterns` found.
    """
    checking("missing values", "every kind of row can be complete, and no few weights dominate")
    if not _doubt_never_complete(fits, designed):
        _doubt_weights(fits.sample)
    _doubt_weighted_twice(fits.sample)
    if designed:
        check_design_of(fits.sample, fits.columns, True)
    elif missed:
        warn(
            "missing values",
            f"Both the chance of being complete and the missing values follow a pattern in "
            f"{listed(missed)} that their models miss. That biases the result.",
            "Cut it into finer bands, and name those in auxiliary=.",
            grave=True,
        )
    if unused:
        warn(
            "missing values",
            f"Being complete depends on {listed(unused)}, which also tells of the missing values. "
            "That biases the result.",
            Cure("Add it to auxiliary=, or to the design if you gave one.", "auxiliary"),
            grave=True,
        )
    for name, values in fits.rows.partly.items():
        doubt_partly_seen(fits, name, values)


def _doubt_weights(sample: Subsample) -> None:
    people, weights = sample.people[sample.rows], sample.weights
    squares = people @ weights**2
    if (worth := (people @ weights) ** 2 / squares) >= WORTH * people.sum():
        return
    order = np.argsort(-weights, kind="stable")
    # How many of each row's people are among the heaviest few.
    heavy = np.diff(np.cumsum(people[order]).clip(max=FEW_HEAVY), prepend=0)
    if heavy @ weights[order] ** 2 > HEAVY_SHARE * squares:
        labels = sample.sampling.labels[sample.rows[order[heavy > 0]]]
        warn(
            "missing values",
            f"A few weights dominate: the complete rows {listed(labels)} stand for up to "
            f"{weights.max():,.0f} rows each, and all {people.sum():,.0f} are worth {worth:,.0f} "
            "of equal weight. The standard errors may be too small.",
            "Leave the kind of row that is seldom complete out of the data, or measure more of it.",
        )


def _doubt_weighted_twice(sample: Subsample) -> None:
    own, people = sample.sampling.person_weights[sample.rows], sample.people[sample.rows]
    alone, with_chances = (
        np.cov(np.log(values), aweights=people, ddof=0) for values in (own, own / sample.weights)
    )
    if alone > UNEQUAL and with_chances < UNCANCELLED * alone:
        warn(
            "missing values",
            "The fit's own weights follow the reciprocal of the chance of being complete. If they "
            "were meant to stand for the incomplete rows, those are now counted twice.",
            "Fit without them, and keep only weights that say whom all the rows stand for.",
        )


def _doubt_never_complete(fits: Completed, designed: bool) -> bool:
    sample, people, kinds = fits.sample, fits.sample.people, []
    # Sorting the values alone is several times faster than finding their order.
    order = slice(None) if sample.sampling.counts is None else np.argsort(sample.chance)
    ranked = np.sort(sample.chance)
    bound = ranked[np.cumsum(people[order] * ranked).searchsorted(1)]
    count, everyone = people @ (rare := sample.chance < bound), people.sum()
    if grave := count > everyone * max(UNSEEN_SHARE, UNSEEN_TIMES / people[sample.rows].sum()):
        apart = differing_columns(fits.columns, rare, people)
        kinds.append(
            f"{count:,.0f} rows" + f" that stand apart in {listed(apart, 3)}" * bool(apart)
        )
    for name, values in () if designed else fits.columns.items():
        if is_numeric(values) and values.iloc[:1000].nunique() > FEW_VALUES:
            continue
        codes, levels = pd.factorize(values, use_na_sentinel=False)
        if len(levels) <= MOST_LEVELS:
            never = [k for k in range(len(levels)) if never_known(codes == k, sample.rows, people)]
            kinds += [f"the rows with {name!r} equal to {listed(levels[never])}"] * bool(never)
    if kinds:
        warn(
            "missing values",
            f"Some rows are never complete, or all but never: {'; '.join(kinds)}. Their values "
            "are extrapolated, and the standard errors do not allow for that.",
            "Leave them out of the data and say so, or measure some of them.",
            grave=bool(grave),
        )
    return bool(kinds)


# --------------------------------------------------------------------------------------------------
# Checks that nothing but what the models allow for decides who is complete.

# So many of a category's levels, or bands of a number, show a dependence that matters.
ENOUGH_LEVELS, BANDS = 3, 12
# Fewer rows than the first show nothing, and more than the second nothing more.
LEAST_ROWS, ENOUGH_ROWS = 20, 50_000
# A bias matters from this many standard errors.
MATTERS = 0.5


def missed_patterns(fits: Completed) -> list[str]:
    """The numbers along which the chances and the prediction both miss a pattern."""
    checking("missing values", "the chances and the prediction miss no pattern in common")
    sample, columns = fits.sample, fits.columns
    everyone = np.arange(len(sample.chance))
    some = everyone[:: max(len(everyone) // ENOUGH_ROWS, 1)]
    excess = np.full(len(everyone), -1.0)
    excess[sample.rows] += sample.weights
    thinned, complete = sample.sampling.take(some), sample.sampling.take(sample.rows)
    each, missed = fits.residuals / complete.people[:, None], []
    for name, values in columns.items():
        if not (values.dtype.kind in "iuf" and is_comparable(values)):
            continue
        numbers = values.to_numpy(dtype=float)
        edges = band_edges(numbers[some], thinned.people, BANDS)
        if not _differs(excess[some], edges.searchsorted(numbers[some]), thinned):
            continue
        bands = edges.searchsorted(numbers)
        # Scaling each band's weights to its size would move the estimate by so much.
        sizes, surplus = (np.bincount(bands, sample.people * own) for own in (1, excess))
        factors = (sizes / (sizes + surplus).clip(min=TINY))[bands[sample.rows]]
        moved = np.abs((factors - 1) @ fits.residuals) > MATTERS * fits.combined.bse.to_numpy()
        if any(_differs(own, bands[sample.rows], complete) for own in each.T[moved]):
            missed.append(name)
    return missed


def _differs(each: Array, bands: Array, sampling: Sampling) -> bool:
    """Whether one person's terms have a mean other than zero in some bands."""
    in_band = np.eye(bands.max() + 1)[bands]
    sizes = sampling.people @ in_band
    # A few weighted rows in a band would make a poor variance of their own.
    enough = sizes >= LEAST_ROWS / 2
    scores = _z_scores(each[:, None] * in_band[:, enough], sampling)
    return bool(enough.any() and scores @ scores > scipy.special.chdtri(enough.sum(), FALSE_ALARMS))


def unused_columns(fits: Completed) -> list[str]:
    """Those that tell both who is complete and what the prediction misses."""
    source, sample = fits.rows.source, fits.sample
    others = [n for n in source.table if n not in fits.columns and n not in fits.rows.partly]
    columns = {name: source.column(name) for name in others[:ENOUGH_COLUMNS]}
    columns = {name: values for name, values in columns.items() if is_comparable(values)}
    columns = {name: own for name, own in columns.items() if not _marks_choice(own, sample)}
    sampling, biasing = source.sampling.take(sample.rows), []
    each = fits.residuals / sampling.people[:, None]
    for name in unbalanced(sample, columns, FALSE_ALARMS):
        features = list(features_of(columns[name].iloc[sample.rows]))
        least = scipy.special.ndtri(1 - FALSE_ALARMS / 2 / each.shape[1] / max(len(features), 1))
        centred = (
            own - np.average(own, weights=sampling.people) for own in features if np.ptp(own)
        )
        if any((_z_scores(each * own[:, None], sampling) > least).any() for own in centred):
            biasing.append(name)
    return biasing


def _marks_choice(values: pd.Series, sample: Subsample) -> bool:
    """A subcohort's flag only records the draw, in the rows that could have been left out."""
    if sample.chance.max() < 0.9 or values.iloc[:1000][sample.chance[:1000] < 0.9].nunique() > 2:
        return False
    codes, levels = pd.factorize(values[uncertain := sample.chance < 0.9])
    if len(levels) != 2:
        return False
    agreement = np.mean(codes == np.bincount(sample.rows, None, len(values))[uncertain])
    return bool(max(agreement, 1 - agreement) > 0.98)


def doubt_partly_seen(fits: Completed, name: str, values: pd.Series) -> None:
    """Whether being complete depends on a column that has gaps, where that column is seen.

    The product of two residuals then has a mean other than zero (Shah and Peters, 2020).
    """
    sampling, complete = fits.rows.source.sampling, np.zeros(len(values))
    complete[fits.sample.rows] = 1
    seen, units = np.flatnonzero(values.notna()), sampling.units
    in_row = sampling.people[seen] @ (1 - complete[seen]) >= LEAST_ROWS
    in_cluster = units.codes is not None and not constant_within(complete, units)
    if not (in_row or in_cluster):
        return
    checking("missing values", "being complete depends on no partly seen value")
    responses = _responses(values.iloc[seen], sampling.people[seen])
    errors = np.zeros((len(values), len(responses)))
    for k, y in enumerate(responses):
        errors[seen, k] = y - fits.predictors.fit(seen, y, sampling).predictor
    tests = len(responses) * len(fits.rows.partly) * (int(in_row) + in_cluster)
    least = scipy.special.ndtri(1 - FALSE_ALARMS / 2 / max(tests, 1))
    text = f"Being complete depends on {name!r}"
    if in_row:
        luck = np.zeros(len(values))
        luck[seen] = fits.predictors.fit(seen, complete[seen], sampling, logistic=True).scores
        if (_z_scores(errors * luck[:, None], sampling) > least).any():
            text += ", which has gaps itself. That biases the result."
            warn("missing values", text, _cure_for_gaps(name, values, sampling), grave=True)
            return
    if in_cluster:
        others = units.spread(units.total(errors * sampling.people[:, None])) - errors
        if (_z_scores(others * (complete - fits.sample.chance)[:, None], sampling) > least).any():
            warn(
                "missing values",
                f"{text} in the other rows of a cluster, as when people drop out after a bad "
                "visit. That biases the result.",
                "If a first visit decides it, name that value in auxiliary=. Otherwise impute the "
                "gaps, and use inb.pool_imputations.",
                grave=True,
            )


def _cure_for_gaps(name: str, values: pd.Series, sampling: Sampling) -> str:
    if (lacking := sampling.people @ values.isna().to_numpy()) > FEW_ROWS * sampling.people.sum():
        return "Impute the gaps instead, and use inb.pool_imputations."
    return (
        f"It is missing in only {lacking:,.0f} of the rows. Leave those out of the data and fit "
        f"again: {name!r} is then always seen, and is allowed for."
    )


def _responses(values: pd.Series, people: Array) -> list[Array]:
    """A number standardised, or the indicators of a category's commonest levels."""
    if is_numeric(values):
        numbers = floats(values, "A column")
        spread = np.sqrt(np.cov(numbers, aweights=people, ddof=0))
        return [numbers / spread] if spread > 0 else []
    codes = pd.factorize(values)[0]
    common = np.argsort(-np.bincount(codes, people))[: min(codes.max(), ENOUGH_LEVELS)]
    return [2.0 * (codes == level) for level in common]


def _z_scores(each: Array, sampling: Sampling) -> Array:
    """The sizes of the sums of one person's terms, in their standard errors."""
    terms = each * sampling.people[:, None]
    units = replace(sampling.units, strata=None)
    errors = np.sqrt(np.diag(units.noise(terms).cov))
    return np.abs(terms.sum(axis=0)) / errors.clip(min=TINY)

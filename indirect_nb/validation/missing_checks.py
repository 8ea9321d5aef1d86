"""What the data can show of whether the complete rows may stand for the rest."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from ..errors import listed
from ..estimate import Array
from ..findings import checking, warn
from ..sampling import Sampling
from ..sampling.dropped_rows import ENOUGH_COLUMNS, differing_columns, features_of, is_comparable
from ..sampling.frames import floats
from ..sampling.units import constant_within
from .auxiliary import never_known
from .design_check import FALSE_ALARMS, check_design_of, unbalanced
from .gap_regression import TINY
from .gold_standard import is_numeric
from .missing_values import Completed
from .possible_truths import FEW_VALUES
from .predictors import MOST_LEVELS
from .subsample import Subsample

# Weights dominate if so few rows hold this share of their squares, and are worth so small a part
# of the complete rows.
FEW_HEAVY, HEAVY_SHARE, WORTH = 5, 0.5, 0.5
# Rows are all but never complete if this share of the data is expected to have one complete row,
# and they are so many times as many as an average complete row stands for.
UNSEEN_SHARE, UNSEEN_TIMES = 0.02, 15
# So many of a category's levels show a dependence that matters.
ENOUGH_LEVELS = 3
# Fewer rows than this show nothing.
LEAST_ROWS = 20


def check_completed(fits: Completed, designed: bool) -> None:
    """Run every check. If the study is ``designed``, its chances were given."""
    checking("missing values", "every kind of row can be complete, and no few weights dominate")
    if not _doubt_never_complete(fits, designed):
        _doubt_weights(fits.sample)
    if designed:
        check_design_of(fits.sample, fits.columns, True)
    else:
        _doubt_balance(fits)
    _doubt_unused(fits)
    for name, values in fits.rows.partly.items():
        _doubt_dependence(fits, name, values)


def _doubt_weights(sample: Subsample) -> None:
    people, weights = sample.people[sample.rows], sample.weights
    order = np.argsort(-weights, kind="stable")
    # How many of each row's people are among the heaviest few.
    heavy = np.diff(np.cumsum(people[order]).clip(max=FEW_HEAVY), prepend=0)
    squares = people @ weights**2
    worth = (people @ weights) ** 2 / squares
    if heavy @ weights[order] ** 2 > HEAVY_SHARE * squares and worth < WORTH * people.sum():
        labels = sample.sampling.labels[sample.rows[order[heavy > 0]]]
        warn(
            "missing values",
            f"A few weights dominate: the complete rows {listed(labels)} stand for up to "
            f"{weights.max():,.0f} rows each, and all {people.sum():,.0f} are worth {worth:,.0f} "
            "of equal weight. The standard errors may be too small.",
            "Leave the kind of row that is seldom complete out of the data, or measure more of it.",
        )


def _doubt_never_complete(fits: Completed, designed: bool) -> bool:
    sample, people, kinds = fits.sample, fits.sample.people, []
    order = np.argsort(sample.chance)
    bound = sample.chance[order][np.cumsum((people * sample.chance)[order]).searchsorted(1)]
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


def _doubt_balance(fits: Completed) -> None:
    """Right chances make the weighted complete rows like all the rows, in what is predicted."""
    if fits.predicted is None:
        return
    each = fits.predicted.everyone.contributions / fits.sample.people[:, None]
    if unbalanced(fits.sample, {str(k): pd.Series(v) for k, v in enumerate(each.T)}, FALSE_ALARMS):
        warn(
            "missing values",
            "With their estimated weights the complete rows are still unlike the rest, so the "
            "result rests on the prediction of the missing values alone.",
            "Give the design if you know it, or add what decided who was measured to auxiliary=.",
        )


def _doubt_unused(fits: Completed) -> None:
    """A column that tells both who is complete and what the prediction misses biases the result."""
    source, sample = fits.rows.source, fits.sample
    others = [n for n in source.data if n not in fits.columns and n not in fits.rows.partly]
    columns = {name: source.column(name) for name in others[:ENOUGH_COLUMNS]}
    columns = {name: values for name, values in columns.items() if is_comparable(values)}
    sampling, biasing = source.sampling.take(sample.rows), []
    each = fits.residuals / sampling.people[:, None]
    for name in unbalanced(sample, columns, FALSE_ALARMS):
        features = list(features_of(columns[name].iloc[sample.rows]))
        least = scipy.special.ndtri(1 - FALSE_ALARMS / 2 / each.shape[1] / max(len(features), 1))
        centred = (
            own - np.average(own, weights=sampling.people) for own in features if np.ptp(own)
        )
        if any(_z_score(each * own[:, None], sampling) > least for own in centred):
            biasing.append(name)
    if biasing:
        warn(
            "missing values",
            f"Being complete depends on {listed(biasing)}, which also tells of the missing values. "
            "That biases the result.",
            "Add it to auxiliary=, or to the design if you gave one.",
            grave=True,
        )


def _doubt_dependence(fits: Completed, name: str, values: pd.Series) -> None:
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
        if _z_score(errors * luck[:, None], sampling) > least:
            text += ", which has gaps itself. That biases the result."
            cure = "Impute the gaps instead, and use inb.pool_imputations."
            warn("missing values", text, cure, grave=True)
            return
    if in_cluster:
        others = units.spread(units.total(errors * sampling.people[:, None])) - errors
        if _z_score(others * (complete - fits.sample.chance)[:, None], sampling) > least:
            warn(
                "missing values",
                f"{text} in the other rows of a cluster, as when people drop out after a bad "
                "visit. That biases the result.",
                "If a first visit decides it, name that value in auxiliary=. Otherwise impute the "
                "gaps, and use inb.pool_imputations.",
                grave=True,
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


def _z_score(each: Array, sampling: Sampling) -> float:
    """The largest sum of one person's terms, in its standard errors."""
    terms = each * sampling.people[:, None]
    units = replace(sampling.units, strata=None)
    errors = np.sqrt(np.diag(units.noise(terms).cov))
    return float(np.max(np.abs(terms.sum(axis=0)) / errors.clip(min=TINY), initial=0))

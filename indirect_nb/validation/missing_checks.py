"""What the data can show of whether the complete rows may stand for the rest."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..errors import listed
from ..findings import Cure, checking, warn
from ..sampling.dropped_rows import differing_columns
from .auxiliary import never_known
from .design_check import check_design_of
from .gold_standard import is_numeric
from .missing_at_random import doubt_partly_seen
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

"""The mistakes that each validated row could have held, and whether it held them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..aliases import Variable
from ..estimate import Array
from ..sampling import Sampling
from .gold_standard import disagreeing, is_numeric

# A category is taken to be mistaken for one of this many of the commonest levels.
COMMON_LEVELS = 6
# A large study shows a measurement's spread in about this many of its rows.
ENOUGH_ROWS = 20_000


@dataclass(frozen=True)
class Mistake:
    """One way in which a column could be wrong, in each validated row.

    Attributes
    ----------
    right, wrong : array
        The true value if the record is right, and if it has this mistake.
    groups : array
        Codes for rows that are recorded alike; -1 where the mistake cannot occur.
    seen : array
        Whether the gold standard shows it.
    level : object
        The true level that it would hide, or None if the column is a measurement.
    recorded_there : float
        The total weight of all the rows that are recorded at that level.
    """

    column: str
    right: Variable
    wrong: Variable
    groups: Array
    seen: Array
    level: object = None
    recorded_there: float = np.inf


def possible_mistakes(
    name: str, column: pd.Series, gold: Variable, rows: Array, sampling: Sampling
) -> Iterator[Mistake]:
    """Each other level of a category, or a higher and a lower value of a measurement."""
    weights = sampling.people * sampling.person_weights
    if not is_numeric(column):
        sizes = pd.Series(weights).groupby(pd.Series(column.array), observed=False).sum()
        # A fit has no column for a level that is never recorded.
        common = sizes[sizes > 0].nlargest(COMMON_LEVELS).to_dict()
        yield from _other_levels(name, column.iloc[rows].array, gold, common)
        return
    everyone, true = np.asarray(column, float), np.asarray(gold, float)
    step = max(len(column) // ENOUGH_ROWS, 1)
    seen, some = everyone[rows], everyone[::step]
    known = np.unique(np.concatenate([some, seen, true]))
    if np.isin(true, (0, 1)).all() and known[0] >= 0 and known[-1] <= 1:
        # A score from 0 to 1 stands for the nearer label.
        known, everyone = np.array([0.0, 1.0]), 1.0 * (everyone > 0.5)
    if len(known) == 2:
        totals = {level: weights @ (everyone == level) for level in known}
        yield from _other_levels(name, everyone[rows].astype(np.asarray(gold).dtype), gold, totals)
        return
    errors, people = (true - seen) * disagreeing(column.iloc[rows], gold), sampling.people
    spread = np.cov(some, aweights=people[::step], ddof=0)
    # The root mean square of the errors seen, and of one more that took another row's value.
    size = np.sqrt((people[rows] @ errors**2 + 2 * spread) / (people[rows] @ (errors != 0) + 1))
    for sign in (-1, 1):
        # Only values that occur are used, since others may be outside the model's range.
        wrong = known[np.searchsorted((known[1:] + known[:-1]) / 2, seen + sign * size)]
        yield Mistake(name, seen, wrong, np.where(wrong == seen, -1, 0), errors != 0)


def _other_levels(
    name: str, right: Variable, gold: Variable, totals: Mapping[object, float]
) -> Iterator[Mistake]:
    recorded, true = np.asarray(right), np.asarray(gold)
    codes = pd.factorize(recorded)[0]
    for level, total in totals.items():
        wrong = right.copy()
        wrong[:] = level
        groups = np.where(recorded == level, -1, codes)
        yield Mistake(name, right, wrong, groups, (true == level) & (groups >= 0), level, total)

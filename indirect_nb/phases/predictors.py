"""The columns that are known in every row, as the terms of a flexible regression.

Numbers enter with a square and a cube, and categories with an indicator for each common level. No
unit, order or name of a column or level changes what the terms can predict.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..aliases import Names, PerRow
from ..core.frames import floats, in_pandas
from ..core.noise import constant_within
from ..core.sampling import Rows, Sampling
from ..errors import ArgumentError, DataError, listed
from ..findings import inform, warn
from ..numerics.linear import Array
from ..numerics.ridge import FREE, Matrix, Ridge, fit_ridge, pieces, times
from .design_checks import FALSE_ALARMS, unbalanced
from .estimator import Subsample
from .gold_standard import is_numeric, row_values

# A category gets indicators for at most this many levels, each with this many people or this share.
MOST_LEVELS, LEAST_PEOPLE, LEAST_SHARE = 30, 4, 2e-4
# Every pair of some columns has a product if they are this few.
FEW_COLUMNS, MOST_PRODUCTS = 8, 250
# Powers and products level off this many standard deviations from the mean.
REACH = 3.0
# With more rows than this, the terms are made piece by piece and in single precision.
MANY_ROWS = 120_000


class Group(IntEnum):
    """The terms that share a penalty."""

    RECORD, OUTCOME, MODEL, AUXILIARY, CURVE, PRODUCT, PAIR, MEAN = range(8)


@dataclass(frozen=True)
class FlexibleTerms:
    """A matrix whose rows are made when they are asked for.

    Attributes
    ----------
    plain : array
        The standardised columns and centred indicators, one in each of its rows.
    curved : array
        The positions of those that have powers.
    pairs : array
        The positions of those that are multiplied, in two rows.
    groups : array
        Each term's Group.
    added : array
        Terms at the end that are neither curved nor multiplied.
    leaves_out : bool
        Whether to cross-fit.
    """

    plain: Array
    curved: Array
    pairs: Array
    groups: Array
    added: Array
    leaves_out: bool = True

    @classmethod
    def of(cls, columns: Mapping[Group, Mapping[str, pd.Series]], people: Array) -> FlexibleTerms:
        """A faulty record or an outcome may change the effect of every other column."""
        named = [(group, values) for group, own in columns.items() for values in own.values()]
        kind = np.float32 if len(people) > MANY_ROWS else float
        terms = [
            (term.astype(kind, copy=False), is_number, owner, group)
            for owner, (group, values) in enumerate(named)
            for term, is_number in column_terms(values, people)
        ]
        plain = np.array([term[0] for term in terms], kind).reshape(len(terms), len(people))
        numbers, owners, groups = np.array([term[1:] for term in terms], int).reshape(-1, 3).T
        pairs, pair_groups = _pairs(owners, groups)
        curves = np.full(2 * numbers.sum(), Group.CURVE)
        every = np.concatenate([[FREE], groups, curves, pair_groups]).astype(int)
        return cls(plain, np.flatnonzero(numbers), pairs, every, plain[:0])

    def __len__(self) -> int:
        return self.plain.shape[1]

    @cached_property
    def _places(self) -> list[slice]:
        """Those of each kind of term in turn, and then of the last products, which are pairs."""
        widths = [0, 1, len(self.plain), *[len(self.curved)] * 2, self.pairs.shape[1]]
        ends = np.cumsum([*widths, len(self.added)]).tolist()
        pairs = slice(ends[-2] - np.count_nonzero(self.groups == Group.PAIR), ends[-2])
        return [*itertools.starmap(slice, itertools.pairwise(ends)), pairs]

    def __getitem__(self, rows: slice | Array, /) -> Array:
        plain = self.plain[:, rows] if isinstance(rows, slice) else self.plain.take(rows, 1)
        terms = np.empty((len(self.groups), plain.shape[1]), plain.dtype)
        ones, own, squares, cubes, products, added, pairs = (terms[at] for at in self._places)
        ones[:], own[:], added[:] = 1, plain, self.added[:, rows]
        # Hermite's polynomials, which for a normal column are uncorrelated.
        own.take(self.curved, 0, cubes, "clip").clip(-REACH, REACH, out=cubes)
        np.multiply(cubes, cubes, out=squares)
        cubes *= squares * (1 / 3) - 1
        squares -= 1
        own.take(self.pairs[0], 0, products, "clip")
        products *= own[self.pairs[1]]
        # Two far values together would otherwise make an extreme weight.
        pairs.clip(-REACH, REACH, out=pairs)
        return terms.T

    def take(self, rows: Array) -> Matrix:
        """Some of the rows."""
        if len(rows) <= MANY_ROWS:
            return self[rows].astype(float, copy=False)
        if len(rows) == len(self):
            return self
        # Indexing would turn the arrays in memory, and make every piece slow.
        return replace(self, plain=self.plain.take(rows, 1), added=self.added.take(rows, 1))

    def including(self, term: Array) -> FlexibleTerms:
        """The same, with one more standardised term that is neither curved nor multiplied."""
        plain = np.concatenate([self.plain, term[None]], dtype=self.plain.dtype)
        return replace(self, plain=plain, groups=np.insert(self.groups, len(plain), Group.MEAN))

    def adding(self, terms: Array) -> FlexibleTerms:
        """The same, with more terms at the end."""
        added = np.concatenate([self.added, terms], dtype=self.plain.dtype)
        return replace(self, added=added, groups=np.append(self.groups, [Group.MODEL] * len(terms)))

    def fit(self, rows: Array, y: Array, sampling: Sampling, logistic: bool = False) -> Ridge:
        """The regression of a response that is known in some ``rows`` of a ``sampling``."""
        people, worth = sampling.people[rows], 1.0
        if sampling.clusters is not None:
            units = sampling.take(rows).units
            if constant_within(y, units):
                worth = np.count_nonzero(units.total(people)) / people.sum()
        return fit_ridge(self.take(rows), y, self.groups, people, worth, logistic)

    def cross_fitted(self, fit: Ridge, rows: Array, sampling: Sampling) -> Array:
        """Every row's predictor, by the fit without that person, or without the whole cluster."""
        predictor, units = times(self, fit.coef), sampling.units
        if each_is_slight(rows, sampling) or not self.leaves_out:
            return predictor
        if units.codes is None:
            predictor[rows] = fit.without_own(self.take(rows))
            return predictor
        shifts = fit.shifts_without(
            self.take(rows), sampling.people[rows], units.codes[rows], len(units)
        )
        for some, piece in pieces(self):
            predictor[some] -= np.einsum("ij,ij->i", piece, shifts[units.codes[some]])
        return predictor


def each_is_slight(rows: Array, sampling: Sampling) -> bool:
    """Whether independent rows are so many that leaving one out would change nothing."""
    return len(rows) > MANY_ROWS and sampling.clusters is None


def has_terms(values: pd.Series, people: Array) -> bool:
    """Whether a column can predict anything, unlike a constant or a row's own label."""
    if values.dtype == float and _plainly_varies(values.to_numpy()):
        return True
    return next(column_terms(values, people), None) is not None


def _plainly_varies(numbers: Array) -> bool:
    """Whether the first few have three finite values, which saves reading a long column."""
    first = numbers[:100]
    return len(np.unique(first[np.isfinite(first)])) > 2


def column_terms(values: pd.Series, people: Array) -> Iterator[tuple[Array, bool]]:
    """A column's terms, and whether each is a number. A gap is at the mean, with an indicator."""
    if isinstance(values.iloc[0], tuple):
        for _, part in pd.DataFrame(values.tolist()).items():
            yield from column_terms(part, people)
        return
    if (numbers := _as_numbers(values)) is None:
        yield from ((term, False) for term in _indicators(values, people))
        return
    if not (known := np.isfinite(numbers)).all():
        yield from ((term, False) for term in _indicators(pd.Series(known), people))
        for some, is_number in _standardised(numbers[known], people[known]):
            term = np.zeros(len(numbers))
            term[known] = some
            yield term, is_number
        return
    yield from _standardised(numbers, people)


def _standardised(numbers: Array, people: Array) -> Iterator[tuple[Array, bool]]:
    """Nothing for a constant. Two values are a category."""
    if not (is_number := _plainly_varies(numbers)):
        if not len(numbers) or (low := numbers.min()) == (high := numbers.max()):
            return
        is_number = bool(((numbers > low) & (numbers < high)).any())
    everyone = people.sum()
    centred = numbers - people @ numbers / everyone
    variance = np.einsum("i,i,i", people, centred, centred) / everyone
    centred /= np.sqrt(variance) if is_number else (high - low) / 2
    yield centred, is_number


def _as_numbers(values: pd.Series) -> Array | None:
    if values.dtype.kind in "mM":
        return ((values - values.min()) / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
    if isinstance(values.dtype, pd.CategoricalDtype) or not is_numeric(values):
        return None
    return floats(values, "A column")


def _indicators(values: pd.Series, people: Array) -> Iterator[Array]:
    """Doubled, so that one for half of the rows has the spread of a standardised number."""
    codes = pd.factorize(values, use_na_sentinel=False)[0]
    sizes, everyone = np.bincount(codes, people), people.sum()
    too_rare = np.sort(sizes)[-MOST_LEVELS - 1] if len(sizes) > MOST_LEVELS else 0
    enough = np.minimum(sizes, everyone - sizes) >= max(LEAST_PEOPLE, LEAST_SHARE * everyone)
    # The second of two levels would only repeat the first.
    for level in np.flatnonzero(enough & (sizes > too_rare))[: 1 if len(sizes) == 2 else None]:
        yield 2 * ((codes == level) - sizes[level] / everyone)


def _pairs(owners: Array, groups: Array) -> tuple[Array, Array]:
    """Which terms to multiply, and the groups of their products."""
    found: dict[Group, list[tuple[int, int]]] = {Group.PRODUCT: [], Group.PAIR: []}
    # With a record the design is known, and a missed product costs only precision.
    tried = [{Group.MODEL, Group.AUXILIARY}] * (Group.RECORD not in groups) + [{Group.MODEL}]
    paired = next((own for own in tried if np.isin(groups, list(own)).sum() <= FEW_COLUMNS), set())
    for first, second in itertools.combinations(range(len(owners)), 2):
        kinds = {groups[first], groups[second]}
        if owners[first] != owners[second] and kinds & {Group.RECORD, Group.OUTCOME}:
            found[Group.PRODUCT].append((first, second))
        elif owners[first] != owners[second] and kinds <= paired:
            found[Group.PAIR].append((first, second))
    if len(found[Group.PRODUCT]) > MOST_PRODUCTS:
        found[Group.PRODUCT] = []
    pairs = np.array([pair for own in found.values() for pair in own], int).reshape(-1, 2).T
    return pairs, np.repeat(list(found), [len(own) for own in found.values()])


def band_edges(numbers: Array, people: Array, count: int) -> Array:
    """The cut points of so many bands of about equal size."""
    order = np.argsort(numbers)
    shares = np.cumsum(people[order]) / people.sum()
    return np.unique(numbers[order][shares.searchsorted(np.arange(1, count) / count - 1e-9)])


def in_bands(values: pd.Series, people: Array) -> pd.Series:
    """A number as a category, with as many levels as can get indicators."""
    numbers = floats(values, "A column")
    codes = band_edges(numbers, people, MOST_LEVELS).searchsorted(numbers)
    return pd.Series(pd.Categorical(codes), values.index)


# --------------------------------------------------------------------------------------------------
# Reading auxiliary columns: those that know something of the truth, and are not in the model.

Auxiliary: TypeAlias = Names | pd.Series | pd.DataFrame | Mapping[str, PerRow]
# A kind of row that should have had this many known rows, and has none, is never known.
EXPECTED = 6.0


def by_name(auxiliary: Auxiliary | None) -> dict[str, PerRow]:
    """Each column's name, to that name or to its values."""
    given = in_pandas(auxiliary)
    if isinstance(given, pd.Series):
        return {str(given.name): given}
    if isinstance(given, pd.DataFrame | Mapping):
        return {str(name): values for name, values in given.items()}
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not np.iterable(names) or not all(isinstance(name, str) for name in names):
        raise ArgumentError(
            "auxiliary must be the names of columns in the fit's data, or a DataFrame of them."
        )
    return {name: name for name in names}


def read_auxiliary(
    source: Rows, auxiliary: Auxiliary | None, predicted: Collection[object]
) -> dict[str, pd.Series]:
    """The columns in the rows used. None may be one of those that are to be ``predicted``."""
    given = by_name(auxiliary)
    if wrong := [name for name, v in given.items() if isinstance(v, str) and v in predicted]:
        raise DataError(
            f"{listed(wrong)} is what is to be predicted, so it cannot be auxiliary. Name columns "
            "that are known in the other rows too."
        )
    columns = {name: row_values(source, v, f"the auxiliary {name!r}") for name, v in given.items()}
    people = source.sampling.people
    if useless := [name for name, values in columns.items() if not has_terms(values, people)]:
        inform(
            "prediction",
            f"The auxiliary {listed(useless)} is constant, or has no value that recurs, so it "
            "predicts nothing.",
            "Turn free text into numbers or a few levels.",
        )
    return {name: values for name, values in columns.items() if name not in useless}


def never_known(kind: Array, rows: Array, people: Array) -> bool:
    """Whether none of a ``kind`` of row is among these ``rows``, though several should be."""
    expected = people @ kind * people[rows].sum() / people.sum()
    return bool(expected >= EXPECTED and not kind[rows].any())


def with_innocent_gaps(
    columns: Mapping[str, pd.Series], rows: Array, people: Array, design: Subsample | None
) -> dict[str, pd.Series]:
    """Leave out the columns that were measured in other rows when the truth was.

    What such a column predicts in the known ``rows`` says nothing of the rest. Without a ``design``
    the chances are still to be estimated, and can allow for any gaps that some known rows have.
    """
    gaps = {name: own for name, values in columns.items() if (own := values.isna()).any()}
    tied = [
        name
        for name, own in gaps.items()
        if any(never_known(kind, rows, people) for kind in (own.to_numpy(), ~own.to_numpy()))
    ]
    if design is not None and gaps:
        tied = unbalanced(design, gaps, FALSE_ALARMS)
    if tied:
        warn(
            "prediction",
            f"The gaps in the auxiliary {listed(tied)} follow those in the true values, so it was "
            "left out.",
            "Name columns that were measured whether or not the truth was. If it decided who was "
            "measured, that belongs in the design.",
        )
    return {name: values for name, values in columns.items() if name not in tied}

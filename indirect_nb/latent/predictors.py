"""What is known of each row, as the terms that predict one of its true values."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from ..core.noise import Units, constant_within
from ..numerics.linear import Array, weighted_cross

# The most products of two terms, and the people that each needs.
MOST_PRODUCTS, PEOPLE_PER_PRODUCT = 36, 25
# The most terms that get curves.
MOST_CURVED = 8
# In a product, a term levels off this many standard deviations from its mean.
REACH = 3.0


def standardised(values: Array, people: Array) -> Array:
    """With mean 0 and, unless it is constant, variance 1."""
    centred = values - people @ values / people.sum()
    spread = np.sqrt(people @ centred**2 / people.sum())
    return centred / spread if spread > 1e-9 * np.abs(values).max() else 0 * centred


def normal_scores(values: Array, people: Array) -> Array:
    """The normal quantile of each value's middle rank."""
    which = np.unique(values.round(10), return_inverse=True)[1]
    sizes = np.bincount(which, people)
    return scipy.special.ndtri((np.cumsum(sizes) - sizes / 2) / people.sum()).clip(-5, 5)[which]


class Effect(NamedTuple):
    """The rows of each of some ``units`` share a random multiple of ``design``."""

    units: Units
    design: Array

    def variance(self, residuals: Array, precisions: Array) -> float:
        """That of the multiple, from the products of different rows' residuals."""
        terms, sizes = precisions * self.design * residuals, precisions * self.design**2
        products, pairs = ((self.units.total(v) ** 2).sum() - v @ v for v in (terms, sizes))
        return max(products / pairs, 0.0) if pairs > 1e-9 * (sizes @ sizes) else 0.0

    def from_others(self, residuals: Array, precisions: Array, variance: float) -> Array:
        """Each row's effect, as the other rows of its unit predict it."""
        terms, sizes = precisions * self.design * residuals, precisions * self.design**2
        terms, sizes = (self.units.spread(self.units.total(v)) - v for v in (terms, sizes))
        return self.design * terms * variance / (1 + variance * sizes)


@dataclass(frozen=True, eq=False)
class Term:
    """One standardised term of the column ``owner``, in rows that hold so many ``people``."""

    values: Array
    is_number: bool
    owner: str
    people: Array
    effects: Sequence[Effect] = ()

    @cached_property
    def curves(self) -> list[Array]:
        """Three bends, at right angles to the line. One that adds little to it stays small."""
        scores, shares = normal_scores(self.values, self.people), self.people / self.people.sum()
        basis, found = [np.ones(len(scores)), standardised(self.values, self.people)], []
        for curve in (scores**2, np.tanh(scores), scores):
            for earlier in basis:
                curve = curve - earlier * (shares @ (earlier * curve))
            size = np.sqrt(shares @ curve**2)
            basis += [curve / size] if size > 1e-6 else []
            found.append(curve / max(size, 0.1))
        return found

    @cached_property
    def of_others(self) -> list[Term]:
        """For each effect, what the other rows of the unit say of this term."""
        found, ones = [], np.ones(len(self.values))
        for effect in self.effects:
            if not constant_within(self.values, effect.units):
                share = np.clip(effect.variance(self.values, ones), 0.1, 0.9)
                mean = effect.from_others(self.values, ones / (1 - share), share)
                found.append(Term(standardised(mean, self.people), False, "", self.people))
        return found

    def averaged(self, units: Units, people: Array) -> Term:
        """Its mean in each unit. ``people`` marks one row of each."""
        means = units.spread(units.total(self.values) / units.total(np.ones(len(people))).clip(1))
        is_number = self.is_number or not constant_within(self.values, units)
        return Term(standardised(means, people), is_number, self.owner, people)


class Layout(NamedTuple):
    """Which terms are curved, and which pairs are multiplied."""

    curved: list[int]
    pairs: list[tuple[int, int]]

    @classmethod
    def of(
        cls, terms: Sequence[Term], target: Array, weights: Array, first: Sequence[str]
    ) -> Layout:
        """The columns that come ``first`` have the first claim, then the best predictors."""
        strengths = np.abs(regression(linear_terms(terms, len(target)), target, weights)[1:])
        strengths = strengths / max(strengths.max(initial=0), 1e-150)
        strengths = strengths + [1.0 * (term.owner in first) - (not term.owner) for term in terms]
        numbers = [k for k in np.argsort(-strengths) if terms[k].is_number]
        pairs = [
            (j, k)
            for j, k in itertools.combinations(range(len(terms)), 2)
            if terms[j].owner != terms[k].owner
        ]
        pairs.sort(key=lambda pair: -strengths[list(pair)].sum())
        most = min(MOST_PRODUCTS, int(weights.sum() / PEOPLE_PER_PRODUCT))
        return cls(numbers[:MOST_CURVED], pairs[:most])

    def matrix(self, terms: Sequence[Term], people: Array) -> Array:
        """A constant, the terms, their curves and their products."""

        def products() -> Iterator[Array]:
            bounded = [term.values.clip(-REACH, REACH) for term in terms]
            yield from (standardised(bounded[j] * bounded[k], people) for j, k in self.pairs)

        curves = (curve for k in self.curved for curve in terms[k].curves)
        return np.array([np.ones(len(people)), *(t.values for t in terms), *curves, *products()]).T


def linear_terms(terms: Sequence[Term], rows: int) -> Array:
    """A constant, and the terms."""
    return np.array([np.ones(rows), *(term.values for term in terms)]).T


def regression(matrix: Array, target: Array, weights: Array) -> Array:
    """Least squares, with just enough of a ridge to settle collinear terms."""
    ridge = np.diag([0, *np.full(matrix.shape[1] - 1, 0.1)])
    return np.linalg.solve(
        weighted_cross(matrix, weights, matrix) + ridge, target * weights @ matrix
    )


class Sharing(NamedTuple):
    """What the other rows' readings say of a row's truth, and its draw's load on each effect."""

    terms: list[Term]
    loadings: list[Array]

    @classmethod
    def of(
        cls, terms: Sequence[Term], measured: Array, variances: Array, effects: Sequence[Effect]
    ) -> Sharing:
        """By the normal theory of a mixed model. A row with no reading has an infinite variance."""
        if not effects:
            return cls([], [])
        seen, people = np.isfinite(variances), np.ones(len(measured))
        matrix = linear_terms(terms, len(measured))
        residuals = (measured - matrix @ regression(matrix, measured, 1.0 * seen)) * seen
        whole = residuals[seen].var()
        true = max(whole - variances[seen].mean(), 0.05 * whole)
        found, shared, first = [], [], residuals
        for effect in effects:
            between = min(effect.variance(residuals, 1 / (true + variances)), 0.95 * true)
            true -= between
            precisions = 1 / (true + variances)
            # Less an earlier effect, the others' residuals would give away the row's own reading.
            mean = effect.from_others(first, precisions, max(between, 0.02 * whole))
            found.append(Term(standardised(mean, people), False, "", people))
            known = effect.units.spread(effect.units.total(precisions * effect.design**2))
            shared.append(effect.design * np.sqrt(between / (1 + between * known)))
            sums = effect.units.spread(effect.units.total(precisions * effect.design * residuals))
            residuals = (residuals - effect.design * sums * between / (1 + between * known)) * seen
        left = 1 - true / (true + variances)
        parts = np.array(shared) * np.sqrt(left)
        return cls(found, list(parts / np.sqrt((parts**2).sum(axis=0) + true)))

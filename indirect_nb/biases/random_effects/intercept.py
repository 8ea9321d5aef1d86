"""A random intercept, whose variance is estimated by matching each unit's second moment."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...estimate import Array, Units
from ...numerics.dual import Number, chain, total, value_of
from ...numerics.quadrature import few_normal_nodes
from ...stages.inputs import Point
from ...stages.stack import Spread, StageStack
from ...stages.stage import Truth


def unit_product(first: Number, second: Number, units: Units) -> Number:
    """Terms whose sum within a unit is the product of two such sums, with its derivatives."""
    right = units.spread(units.total(value_of(second)))
    if first is second:
        return chain(value_of(first) * right, (2 * right, first))
    left = units.spread(units.total(value_of(first)))
    return chain(value_of(first) * right, (right, first), (left, second))


@dataclass(frozen=True, eq=False)
class RandomIntercept(Spread):
    """An intercept for each unit: normal or, with ``power`` 1, a gamma factor of mean 1.

    Attributes
    ----------
    shares : array
        The weight of each row's unit in the equation.
    centre : array
        The sum of a unit's rows is compared with the sum of these.
    people, trials : array
        How many of a unit's people a row holds, and the number of trials of each. The row's count
        is its response times both.
    shared : bool
        Whether the other stages' truths are common to a unit's rows, or independent between them.
    """

    shares: Array
    centre: Array
    people: Array
    trials: Array
    shared: bool

    def truths(self, truth: Truth, at: Point) -> list[Truth]:
        """A normal effect widens the predictor; a gamma one leaves the mean alone."""
        return [truth.plus(variance=at.value(self.variance))] if self.power == 2 else [truth]

    def equation(self, stack: StageStack, at: Point) -> Number:
        """Observed less expected squared deviation of each unit's total."""
        units = stack.regression.units
        deviation = self.people * self.trials * stack.regression.y - self.centre
        expected = self._binomial if stack.regression.family.binary else self._poisson
        return self.shares * (unit_product(deviation, deviation, units) - expected(stack, at))

    def _poisson(self, stack: StageStack, at: Point) -> Number:
        """Closed, since the effect multiplies every rate."""
        units, variance = stack.regression.units, at.value(self.variance)
        frailty = 1.0 if self.power == 2 else 1 + variance
        people, (mean, square) = self.people, stack.moments(at, 2)
        count = people * mean
        if self.shared:
            parts = []
            for truth in stack.truths(at):
                first, second = stack.powers(*stack.predictor(truth, at), at, 2)
                parts.append(
                    unit_product(people * truth.chance * second / first, people * first, units)
                )
            rates = frailty * total(parts)
        else:
            common = np.exp(variance) if self.power == 2 else frailty
            rates = (
                common * (unit_product(count, count, units) - count * mean)
                + frailty * people * square
            )
        return count + rates + unit_product(self.centre - 2 * count, self.centre, units)

    def _binomial(self, stack: StageStack, at: Point) -> Number:
        units, trials, expected = stack.regression.units, self.trials, 0.0
        for chance, mean, square in self._scenarios(stack, at):
            gap = self.people * trials * mean - self.centre
            variance = trials * mean * (1 - mean)
            if square is not None:
                variance = variance + trials * (trials - 1) * (square - mean**2)
            variance = self.people * variance
            if np.ndim(value_of(chance)):
                expected = expected + unit_product(chance * gap, gap, units) + chance * variance
            else:
                expected = expected + chance * (unit_product(gap, gap, units) + variance)
        return expected

    def _scenarios(
        self, stack: StageStack, at: Point
    ) -> Iterator[tuple[Number, Number, Number | None]]:
        """What a unit may share: its chance, and each row's mean given it, with its square."""
        truths = stack.truths(at, spreads=False)
        predictors = [stack.predictor(truth, at) for truth in truths]
        # The floor keeps the derivative in the variance finite at zero.
        own = at.value(self.variance) + 1e-10
        if self.shared:
            for truth, (eta, variance) in zip(truths, predictors, strict=True):
                sd = np.sqrt(own + variance)
                for node, weight in zip(
                    *few_normal_nodes(float(np.max(value_of(sd)))), strict=True
                ):
                    yield weight * truth.chance, stack.powers(eta + sd * node, 0.0, at, 1)[0], None
            return
        sd, top = np.sqrt(own), 2 if (self.trials > 1).any() else 1
        for node, weight in zip(*few_normal_nodes(float(value_of(sd))), strict=True):
            parts = [
                stack.powers(eta + sd * node, variance, at, top) for eta, variance in predictors
            ]
            moments = [
                total(t.chance * p[k] for t, p in zip(truths, parts, strict=True))
                for k in range(top)
            ]
            yield weight, moments[0], moments[1] if top == 2 else None

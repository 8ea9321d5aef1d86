"""A negative binomial's shape, estimated by matching the second moment."""

from __future__ import annotations

import numpy as np

from ..estimate import Array
from ..numerics.dual import Number
from .inputs import Input, Point
from .stack import Spread, StageStack


def shape_weights(shape: float, fitted: Array) -> Array:
    """Weights on squared residuals that make a moment estimate of the shape nearly efficient."""
    return 1 / (1 + fitted / shape) ** 2


def squared_error(centre: Array, mean: Number, mean_square: Number, variance: Number) -> Number:
    """E (y - centre)^2 for a count that is Poisson given a frailty of that variance."""
    return mean * (1 - 2 * centre) + (1 + variance) * mean_square + centre**2


class Shape(Spread):
    """A negative binomial's ``theta``."""

    @classmethod
    def of(cls, naive: float) -> Shape:
        """Start from the naive shape."""
        return cls("theta", Input(np.array([max(1 / naive, 0.01)])), -1)

    def equation(self, stack: StageStack, at: Point) -> Number:
        """Observed less expected squared residuals."""
        regression, centre = stack.regression, stack.regression.fitted()
        mean, square = stack.moments(at, 2)
        expected = squared_error(centre, mean, square, at.value(self.variance))
        weights = regression.model.weights * shape_weights(regression.shape or np.inf, centre)
        return weights * ((regression.y - centre) ** 2 - expected)

"""The log-densities of ordinal, multinomial, parametric survival and count regressions.

Other packages' fits of these are rebuilt here, so that they can be repeated quickly, with weights,
and so that a faulty covariate can be integrated out of them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from ..core.estimate import Details, Estimate
from ..core.model import Predictions
from ..data.formula_values import as_factor, numeric
from ..errors import DataError, listed
from ..numerics.densities import Density, Index
from ..numerics.linear import Array
from .likelihoods import likelihood_fit, maximum
from .model_data import ModelData
from .regression import RegressionModel


class Errors(NamedTuple):
    """A standard distribution: its two tails, and the logarithm of its density."""

    below: Callable[[Array], Array]
    above: Callable[[Array], Array]
    log_density: Callable[[Array], Array]

    def between(self, low: Array, high: Array) -> Array:
        """The chance of an interval, from the tail in which it keeps its digits."""
        found, right = self.below(high) - self.below(low), np.flatnonzero(low > 2)
        found[right] = self.above(low[right]) - self.above(high[right])
        return found

    def mirrored(self) -> Errors:
        """That of minus the variable."""
        return Errors(
            lambda z: self.above(-z), lambda z: self.below(-z), lambda z: self.log_density(-z)
        )


_EXTREME = Errors(
    lambda z: -np.expm1(-np.exp(z)), lambda z: np.exp(-np.exp(z)), lambda z: z - np.exp(z)
)
ERRORS = {
    "logit": Errors(
        lambda z: scipy.special.expit(z),
        lambda z: scipy.special.expit(-z),
        lambda z: z - 2 * np.logaddexp(0, z),
    ),
    "probit": Errors(
        lambda z: scipy.special.ndtr(z),
        lambda z: scipy.special.ndtr(-z),
        lambda z: -(z * z + np.log(2 * np.pi)) / 2,
    ),
    "cloglog": _EXTREME,
    "loglog": _EXTREME.mirrored(),
}
INTERCEPTS = ("(Intercept)", "Intercept", "const")


class Term(NamedTuple):
    """A linear predictor: the ``places`` of its parameters, and their ``columns`` of the design.

    The column -1 is an intercept that the design lacks.
    """

    places: Sequence[int]
    columns: Sequence[int]

    @classmethod
    def named(cls, names: Sequence[str], columns: Sequence[str], prefix: str = "") -> Term:
        """That whose parameters are called the ``prefix`` and then a column, or an intercept."""
        places = dict.fromkeys(INTERCEPTS, -1) | {name: k for k, name in enumerate(columns)}
        pairs = [(names.index(prefix + c), k) for c, k in places.items() if prefix + c in names]
        pairs.sort(key=lambda pair: pair[1])
        return cls([place for place, _ in pairs], [column for _, column in pairs])

    def on(self, x: Array, offset: Array | float = 0.0) -> Index:
        """Its index, for a design."""
        if list(self.columns) == list(range(x.shape[1])):
            return Index(self.places, x, offset)
        own = [np.ones(len(x)) if k < 0 else x[:, k] for k in self.columns]
        return Index(self.places, np.array(own).reshape(-1, len(x)).T, offset)


@dataclass(frozen=True)
class Kind:
    """A kind of regression. ``mean`` is its main linear predictor."""

    mean: Term
    levels: Sequence[str] = field(default=(), kw_only=True)

    def density(self, x: Array, offset: Array, response: object, size: int) -> Density:
        """That of a response, given the design."""
        raise NotImplementedError

    def predictions(self, x: Array, offset: Array) -> Predictions:
        """The chance of each level, which its density gives."""

        def log_odds(values: Array) -> Array:
            each = (pd.Categorical([level] * len(x), self.levels) for level in self.levels)
            densities = (self.density(x, offset, own, len(values)) for own in each)
            logs = np.column_stack([density.log(values) for density in densities])
            with np.errstate(divide="ignore"):
                return logs - np.log(-np.expm1(logs))

        return Predictions(log_odds, "logit", self.levels)

    def _codes(self, response: object) -> Array:
        codes = as_factor(response).set_categories(self.levels).codes
        if (codes < 0).any():
            raise DataError(f"The response has other levels than {listed(self.levels)}.")
        return codes


@dataclass(frozen=True)
class Ordinal(Kind):
    """``P(y <= k) = F(cut k - mean)``. With ``increments``, later cuts are logs of their gaps."""

    cuts: Sequence[int]
    link: str
    increments: bool = False

    def density(self, x: Array, offset: Array, response: object, size: int) -> Density:
        """The indices are the distances to the cuts on either side."""
        codes, mean, count = self._codes(response), self.mean.on(x), len(self.cuts)
        assert mean.design is not None
        indices = []
        for side in (codes - 1, codes):
            design = np.asfortranarray(np.hstack([side[:, None] == np.arange(count), -mean.design]))
            ends = np.select([side < 0, side == count], [-np.inf, np.inf], 0.0)
            indices.append(Index([*self.cuts, *mean.places], design, ends - offset))
        between, transform = ERRORS[self.link].between, self._summed if self.increments else None
        return Density(lambda low, high: np.log(between(low, high)), indices, size, transform)

    def _summed(self, values: Array) -> tuple[Array, Array]:
        cuts, found, jacobian = list(self.cuts), values.copy(), np.eye(len(values))
        gaps = np.exp(values[cuts[1:]])
        found[cuts] = np.cumsum([values[cuts[0]], *gaps])
        jacobian[np.ix_(cuts, cuts)] = np.tri(len(cuts)) * [1, *gaps]
        return found, jacobian


@dataclass(frozen=True)
class Multinomial(Kind):
    """The log odds of the second level against the first are ``mean``, and then the ``others``."""

    others: Sequence[Term]

    def density(self, x: Array, offset: Array, response: object, size: int) -> Density:
        """The indices are those log odds."""
        chosen = self._codes(response) == np.arange(1, len(self.levels))[:, None]

        def function(*logs: Array) -> Array:
            own = sum(log * is_own for log, is_own in zip(logs, chosen, strict=True))
            return own - np.log1p(sum(map(np.exp, logs)))

        return Density(function, [term.on(x) for term in (self.mean, *self.others)], size)


@dataclass(frozen=True)
class FailureTime(Kind):
    """The time, or its ``logarithm``, is the mean plus a scale times an error.

    ``log_scale`` is a parameter's place, or the value that is held. ``censoring`` is R's name for
    the kind of ``Surv``.
    """

    log_scale: int | float
    link: str
    logarithm: bool
    censoring: str

    def density(self, x: Array, offset: Array, response: object, size: int) -> Density:
        """The indices are the mean and the logarithm of the scale."""
        times, errors = np.asarray(response, dtype=float), ERRORS[self.link]
        first, last, status = times[:, 0], times[:, -2], times[:, -1]
        # R's codes for an interval: 0 is after the time, 1 at it, 2 before it, and 3 between two.
        status = 2 - status if self.censoring == "left" else status
        with np.errstate(divide="ignore", invalid="ignore"):
            first, last = np.log([first, last]) if self.logarithm else (first, last)
        exact, rest = np.flatnonzero(status == 1), np.flatnonzero(status != 1)
        low = np.where(status == 2, -np.inf, first)[rest]
        high = np.select([status == 0, status == 2], [np.inf, first], last)[rest]
        seen = first[exact]

        def function(mean: Array, log_scale: Array | float = self.log_scale) -> Array:
            found, scale, centre = np.empty(len(mean)), np.exp(log_scale), mean[rest]
            found[exact] = errors.log_density((seen - mean[exact]) / scale) - log_scale
            found[exact] -= seen * self.logarithm
            found[rest] = np.log(errors.between((low - centre) / scale, (high - centre) / scale))
            return found

        scales = [Index([self.log_scale])] if isinstance(self.log_scale, int) else []
        return Density(function, [self.mean.on(x, offset), *scales], size)

    def predictions(self, x: Array, offset: Array) -> Predictions:
        """The time at which the error is zero, as in R."""
        mean = self.mean.on(x, offset)
        link = "log" if self.logarithm else "identity"
        return Predictions(lambda values: mean.at(values)[:, None], link)


@dataclass(frozen=True)
class ZeroInflated(Kind):
    """A count that is zero with the log odds ``zeros``, and otherwise Poisson with a log link.

    It is negative binomial if ``shape`` has the place of a parameter, and the function of that
    which gives theta.
    """

    zeros: Term
    shape: tuple[int, Callable[[Array], Array]] | None = None

    def density(self, x: Array, offset: Array, response: object, size: int) -> Density:
        """The indices are the log mean, the log odds and the shape."""
        y = numeric(response)
        counts, which = np.unique(y, return_inverse=True)
        zeros, factorials = np.flatnonzero(y == 0), scipy.special.gammaln(counts + 1)

        def function(log_mean: Array, log_odds: Array, own: Array | None = None) -> Array:
            if self.shape is None or own is None:
                found = y * log_mean - np.exp(log_mean) - factorials[which]
            else:
                theta = self.shape[1](own)
                constants = (
                    scipy.special.gammaln(counts + theta)
                    - scipy.special.gammaln(theta)
                    - factorials
                )
                ratio = log_mean - np.log(theta)
                found = constants[which] + y * ratio - (y + theta) * np.log1p(np.exp(ratio))
            found[zeros] = np.logaddexp(found[zeros], log_odds[zeros])
            return found - np.log1p(np.exp(log_odds))

        shapes = [] if self.shape is None else [Index([self.shape[0]])]
        return Density(function, [self.mean.on(x, offset), self.zeros.on(x), *shapes], size)

    def predictions(self, x: Array, offset: Array) -> Predictions:
        """The mean count, zeros included."""
        mean, zeros = self.mean.on(x, offset), self.zeros.on(x)
        return Predictions(lambda v: (mean.at(v) - np.logaddexp(0, zeros.at(v)))[:, None], "log")


class IndexModel(RegressionModel):
    """The Model of such a regression. Its fits start from the ``original``."""

    def __init__(self, model_data: ModelData, kind: Kind, original: Estimate) -> None:
        super().__init__(model_data)
        self.kind, self.names, self.start = kind, original.names, original.values
        self.details = Details(title=original.title, scale=original.scale, terms=original.terms)

    def density(self, size: int) -> Density:
        """Its log-density, in a few indices."""
        own = self.model_data
        return self.kind.density(own.x, own.offset, own.response, size)

    def log_density(self, values: Array) -> Array:
        """Each row's."""
        return self.density(len(values)).log(values)

    def fit(self) -> Estimate:
        """Maximise the likelihood."""
        if not self.model_data.weights.all():
            return self._with(self.model_data.with_weights(self.model_data.weights)[0]).fit()
        return likelihood_fit(self, self.names, maximum(self, self.names, self.start), self.details)

    def values(self) -> Array:
        """The same, without standard errors."""
        return maximum(self, self.names, self.start).values

    def predictions(self, data: pd.DataFrame) -> Predictions:
        """The chance of each level, or the mean."""
        return self.kind.predictions(*self.model_data.design_for(data))

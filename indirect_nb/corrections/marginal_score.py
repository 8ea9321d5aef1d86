"""The efficient statistic for a random intercept: the score of the marginal likelihood.

For a normal effect, each unit's integral is taken by Gauss-Hermite quadrature about its own mode,
and the information by Louis's identity. The effect is ``sigma * z`` for a standard normal ``z``.
For a gamma effect the integral has a closed form.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy

from ..core.noise import Noise
from ..errors import ConvergenceError, IdentificationError
from ..inference.bridge import Differentiable, Problem
from ..models.families import Family
from ..models.regression import Regression
from ..numerics.linear import CHUNK, Array, independent_columns, inverse, weighted_cross
from ..numerics.newton import newton

NODES, SHARES = np.polynomial.hermite_e.hermegauss(15)
# The score in the variance is regular at zero, and is taken just above it.
LEAST_VARIANCE = 1e-6


@dataclass(frozen=True)
class _Evaluation:
    height: float
    scores: Array
    information: Array


class _Rows(NamedTuple):
    x: Array
    offset: Array
    y: Array
    trials: Array


class _Marginal:
    """The likelihood of some units with sampling ``weights``. Each row has an ``owner``."""

    least = LEAST_VARIANCE

    def __init__(self, family: Family, rows: _Rows, owner: Array, weights: Array) -> None:
        self.family, self.rows, self.owner, self.weights = family, rows, owner, weights
        self.adder = scipy.sparse.csr_array(
            (np.ones(len(owner)), (owner, np.arange(len(owner)))), (len(weights), len(owner))
        )
        self.modes = np.zeros((len(weights), 1))

    @classmethod
    def of(cls, regression: Regression, trials: Array, weights: Array) -> Self:
        """All the units of a fit, given the weights of its rows."""
        count = len(regression.units.labels)
        owner = regression.units.spread(np.arange(count))
        means = np.bincount(owner, weights, count) / np.bincount(owner, None, count).clip(1)
        rows = _Rows(regression.x, regression.offset, regression.y, trials)
        return cls(regression.family, rows, owner, means)

    @cached_property
    def _pieces(self) -> list[Self]:
        """Runs of whole units, whose rows at all the nodes stay in the processor's cache."""
        order, starts = self.adder.indices, self.adder.indptr
        inner = starts.searchsorted(np.arange(CHUNK, len(order), CHUNK))
        pieces = []
        for first, last in itertools.pairwise(np.unique([0, *inner, len(self.weights)])):
            own = order[starts[first] : starts[last]]
            rows = _Rows(*(values[own] for values in self.rows))
            owner, weights = self.owner[own] - first, self.weights[first:last]
            pieces.append(type(self)(self.family, rows, owner, weights))
        return pieces

    def _terms(self, eta: Array) -> tuple[Array, Array, Array, Array]:
        """Each row's log-likelihood, score, and observed and expected information."""
        family, y, trials = self.family, self.rows.y[:, None], self.rows.trials[:, None]
        mean = family.link.mean(eta)
        expected = (
            trials * family.link.slope(eta, mean) * (multiplier := family.multiplier(eta, mean))
        )
        observed = expected
        if not family.is_canonical:
            observed = trials * family.observed_weights(y, eta, mean)
        height = y * np.log(mean) + ((1 - y) * np.log1p(-mean) if family.binary else -mean)
        return trials * height, trials * multiplier * (y - mean), observed, expected

    def at(self, theta: Array) -> _Evaluation:
        """The log-likelihood, each unit's score and the information, in ``(beta, variance)``."""
        parts = [piece.integrated(theta) for piece in self._pieces]
        return _Evaluation(
            sum(part.height for part in parts),
            np.concatenate([part.scores for part in parts]),
            np.sum([part.information for part in parts], axis=0),
        )

    def integrated(self, theta: Array) -> _Evaluation:
        """The same, for all the rows at once."""
        x, adder, weights = self.rows.x, self.adder, self.weights
        eta, sigma = (x @ theta[:-1] + self.rows.offset)[:, None], np.sqrt(theta[-1])
        modes, curvature = self._modes(eta, sigma)
        # Adaptive quadrature (Liu and Pierce, 1994), with a row of nodes for each unit.
        z = modes + NODES / np.sqrt(curvature)
        height, score, observed, _ = self._terms(eta + sigma * z[self.owner])
        logs = (
            adder @ height + (NODES**2 - z**2 - np.log(2 * np.pi * curvature)) / 2 + np.log(SHARES)
        )
        # The middle node is at the mode.
        peak = logs[:, len(NODES) // 2, None]
        posterior = np.exp(logs - peak)
        mass = np.einsum("ik->i", posterior)[:, None]
        posterior /= mass
        # Each unit's score were its effect known, by parameter, unit and node. The marginal score
        # is its posterior mean.
        complete = np.array(
            [*(adder @ (column[:, None] * score) for column in x.T), z * (adder @ score)]
        )
        scores = np.einsum("jik,ik->ij", complete, posterior)
        # Louis (1982): the mean of the complete information, less the variance of that score.
        share, flat = weights[:, None] * posterior, complete.reshape(len(theta), -1).T
        information = _complete_information(x, z[self.owner], share[self.owner] * observed)
        information -= weighted_cross(flat, share.ravel(), flat)
        information += weighted_cross(scores, weights, scores)
        log_likelihood = float(weights @ (peak + np.log(mass))[:, 0])
        return _in_variance(log_likelihood, scores * weights[:, None], information, sigma)

    def _modes(self, eta: Array, sigma: float) -> tuple[Array, Array]:
        """Each unit's likeliest ``z`` and the curvature there, by scoring from the last ones."""

        def at(modes: Array) -> tuple[Array, Array, Array]:
            _, score, _, expected = self._terms(eta + sigma * modes[self.owner])
            curvature = 1 + sigma**2 * (self.adder @ expected)
            step = (sigma * (self.adder @ score) - modes) / curvature
            # A step of over 1 in the linear predictor can overshoot where the mean is exponential.
            return modes, step.clip(-1 / sigma, 1 / sigma), curvature

        def step_from(point: tuple[Array, Array, Array]) -> Array | None:
            _, step, curvature = point
            return step if np.max(step**2 * curvature) > 1e-6 else None

        found = newton(at(self.modes), step_from, lambda point, step: at(point[0] + step), 200)
        modes, step, curvature = found or at(self.modes)
        self.modes = np.nan_to_num(modes + step)
        return modes + step, curvature

    def maximise(self, theta: Array) -> tuple[Array, _Evaluation]:
        """The root of the score, with the variance kept above its floor."""
        if (found := newton((theta, self.at(theta)), self._step, self._move)) is None:
            raise ConvergenceError(
                "The marginal likelihood has no clear maximum, perhaps because each cluster's "
                "responses all agree. Try method='moment'."
            )
        return found

    def _lowest(self, variance: float) -> float:
        """The variance may fall only tenfold at a step, until it is nearly zero."""
        return max(self.least, variance / 10 if variance > 0.01 else 0)

    def _step(self, point: tuple[Array, _Evaluation]) -> Array | None:
        theta, here = point
        score, information = here.scores.sum(axis=0), _positive(here)
        free = slice(-1 if theta[-1] <= self.least and score[-1] < 0 else None)
        step = np.zeros(len(theta))
        step[free] = inverse(information[free, free]) @ score[free]
        if score @ step < 1e-9 * self.weights.mean():
            return None
        if theta[-1] + step[-1] < self._lowest(theta[-1]):
            step[-1] = self._lowest(theta[-1]) - theta[-1]
            step[:-1] = inverse(information[:-1, :-1]) @ (score - information[-1] * step[-1])[:-1]
        return step

    def _move(
        self, point: tuple[Array, _Evaluation], step: Array
    ) -> tuple[Array, _Evaluation] | None:
        (theta, here), trial = point, point[0] + step
        trial[-1] = max(trial[-1], self._lowest(theta[-1]))
        there = self.at(trial)
        # Near the top, the quadrature's error is larger than the gain.
        near = here.scores.sum(axis=0) @ step < 1e-2 * self.weights.mean()
        return (trial, there) if near or there.height >= here.height else None


class _GammaMarginal(_Marginal):
    """Counts with a gamma effect of mean 1, whose totals are negative binomial."""

    # Nearer zero, rounding in the gamma function's derivatives would swamp the score.
    least = 1e-4

    def at(self, theta: Array) -> _Evaluation:
        """The log-likelihood, each unit's score and the information, in ``(beta, variance)``."""
        x, adder, weights, shape = self.rows.x, self.adder, self.weights, 1 / theta[-1]
        eta = x @ theta[:-1] + self.rows.offset
        counts, means = self.rows.trials * self.rows.y, self.rows.trials * np.exp(eta)
        seen, expected, slopes = adder @ counts, adder @ means, adder @ (x * means[:, None])
        # The mean of each unit's effect, given its counts.
        effect = (seen + shape) / (expected + shape)
        height = (
            adder @ (counts * eta)
            + scipy.special.gammaln(seen + shape)
            - scipy.special.gammaln(shape)
            - shape * np.log1p(expected / shape)
            - seen * np.log(expected + shape)
        )
        totals, which = np.unique(seen, return_inverse=True)
        digammas, trigammas = (
            (scipy.special.polygamma(k, totals + shape) - scipy.special.polygamma(k, shape))[which]
            for k in (0, 1)
        )
        by_shape = digammas - np.log1p(expected / shape) + 1 - effect
        curvature = trigammas + 1 / shape + (effect - 2) / (expected + shape)
        information = np.empty((len(theta), len(theta)))
        information[:-1, :-1] = weighted_cross(x, (weights * effect)[self.owner] * means, x)
        information[:-1, :-1] -= weighted_cross(
            slopes, weights * effect / (expected + shape), slopes
        )
        cross = shape**2 * (weights * (effect - 1) / (expected + shape)) @ slopes
        information[-1] = information[:, -1] = np.append(
            cross, -weights @ (shape**4 * curvature + 2 * shape**3 * by_shape)
        )
        by_coef = adder @ (x * counts[:, None]) - effect[:, None] * slopes
        scores = np.column_stack([by_coef, -(shape**2) * by_shape]) * weights[:, None]
        return _Evaluation(float(weights @ height), scores, information)


class _LogGammaMarginal(_GammaMarginal):
    """The same effect, but with mean 0 and a variance on the scale of the linear predictor."""

    def maximise(self, theta: Array) -> tuple[Array, _Evaluation]:
        """The gamma effect's maximum, restated."""
        root, found = super().maximise(theta)
        shape, x = 1 / root[-1], self.rows.x
        intercept = np.linalg.lstsq(x, np.ones(len(x)), rcond=None)[0]
        if not np.allclose(x @ intercept, 1):
            raise IdentificationError("A log-gamma effect needs an intercept. Add one.")
        mean, variance, third = scipy.special.polygamma([0, 1, 2], shape)
        jacobian = np.eye(len(root))
        jacobian[:, -1] = -(shape**2) * np.append(intercept * (variance - 1 / shape), third)
        back = inverse(jacobian)
        root = np.append(root[:-1] + intercept * (mean - np.log(shape)), variance)
        self.least = float(scipy.special.polygamma(1, 1 / _GammaMarginal.least))
        return root, _Evaluation(
            found.height, found.scores @ back, back.T @ found.information @ back
        )


MARGINALS = {"normal": _Marginal, "gamma": _GammaMarginal, "log-gamma": _LogGammaMarginal}


def _complete_information(x: Array, z: Array, weights: Array) -> Array:
    """That of a GLM on the columns ``(x, z)``, summed over the nodes, by which ``z`` varies."""
    information = np.empty((x.shape[1] + 1,) * 2)
    information[:-1, :-1] = weighted_cross(x, np.einsum("ik->i", weights), x)
    moments = weights * z
    last = np.append(np.einsum("ik->i", moments) @ x, np.vdot(moments, z))
    information[-1] = information[:, -1] = last
    return information


def _in_variance(height: float, scores: Array, information: Array, sigma: float) -> _Evaluation:
    """The chain rule from ``sigma`` to its square, with the term that the curvature adds."""
    information[-1, -1] += scores[:, -1].sum() / sigma
    slopes = np.append(np.ones(len(information) - 1), 1 / (2 * sigma))
    return _Evaluation(height, scores * slopes, information * np.outer(slopes, slopes))


def _positive(found: _Evaluation) -> Array:
    """The information or, where the likelihood is not concave, the scores' cross-product."""
    scale = np.sqrt(np.abs(np.diag(found.information)))
    if np.linalg.eigvalsh(found.information / np.outer(scale, scale))[0] > 1e-12:
        return found.information
    # The coefficients' own curvature is sound, though the responses may vary far less than it says.
    variance = found.scores[:, -1] @ found.scores[:, -1]
    own = found.information[:-1, :-1]
    if np.linalg.eigvalsh(own / np.outer(scale[:-1], scale[:-1]))[0] > 1e-12:
        return np.asarray(scipy.linalg.block_diag(own, variance))
    return np.asarray(found.scores.T @ found.scores)


def efficient_problem(
    moment: Problem, regression: Regression, trials: Array, weights: Array, distribution: str
) -> Problem:
    """Replace the equations of the ``moment`` bridge by the root of the marginal score.

    The result's ``detail`` is the greatest log-likelihood.
    """
    try:
        return _at_root(moment, regression, trials, weights, distribution)
    except np.linalg.LinAlgError:
        raise IdentificationError(
            "The units are too few, or too much alike, to show a random effect. Add units."
        ) from None


def _at_root(
    moment: Problem, regression: Regression, trials: Array, weights: Array, distribution: str
) -> Problem:
    units = regression.units
    people = np.ones(len(weights)) if units.counts is None else units.counts
    weights = weights / np.average(weights / people, weights=people)
    marginal = MARGINALS[distribution].of(regression, trials, weights)
    root, found = marginal.maximise(np.append(regression.coef, 0.2))
    on_boundary = root[-1] <= marginal.least
    # There the likelihood is not near a peak, and its curvature says little. A unit with no rows
    # has no weight and no score.
    if on_boundary and independent_columns(found.scores).all():
        each = 1 / marginal.weights.clip(min=1e-300)
        bread = inverse(weighted_cross(found.scores, each, found.scores))
    else:
        bread = inverse(_positive(found))
    per_person = marginal.weights / (1 if units.counts is None else people)
    design_effect = marginal.weights @ per_person / marginal.weights.sum()
    model_based = bread * design_effect
    unit_sizes = np.bincount(marginal.owner)[marginal.owner, None]
    influence = (found.scores @ bread)[marginal.owner] / unit_sizes
    noise = _at_least(units.noise(influence), model_based)
    # As in a normal model, the variance's standard error is about (variance + offset) sqrt(2 / n),
    # so log(variance + offset) is nearly normal. The floor keeps that logarithm finite at zero.
    offset = max(np.sqrt(noise.cov[-1, -1] * len(units) / 2) - root[-1], 0.01 * root[-1])
    if on_boundary:
        step = bread[-1, -1] * found.scores[:, -1].sum()
        root, offset = _beyond_boundary(root, step, noise.cov, offset)
    scale = root[-1] + offset

    def residual(theta: Array) -> Array:
        return np.append(root[:-1] - theta[:-1], scale * np.log(scale / (theta[-1] + offset)))

    def jacobian(theta: Array) -> Array:
        return -np.diag(np.append(np.ones(len(theta) - 1), scale / (theta[-1] + offset)))

    return replace(
        moment,
        start=np.append(root[:-1], max(root[-1], 0)),
        residual=Differentiable(residual, jacobian),
        noise=lambda _: noise,
        extra_equations={},
        rough_cov=None,
        passes=1,
        detail=found.height / design_effect,
    )


def _beyond_boundary(root: Array, step: float, cov: Array, offset: float) -> tuple[Array, float]:
    """Take Newton's step to a negative variance, and leave the bound to bring it back."""
    with_variance = cov[-1] / cov[-1, -1]
    root = root + with_variance * step
    # The logarithm must be finite at that variance too.
    offset = max(offset, -2 * root[-1])
    # On the log scale the way back is longer, and the coefficients must still return.
    longer = (root[-1] + offset) * np.log1p(root[-1] / offset) - root[-1]
    root[:-1] += with_variance[:-1] * longer
    return root, offset


def _at_least(noise: Noise, floor: Array) -> Noise:
    """Stretch a sandwich in the directions where it is below the model-based covariance.

    A variance's squared scores have a long tail, so their sum is usually too small.
    """
    ratios, directions = scipy.linalg.eigh(noise.cov, floor)
    # Nothing is shrunk, and a direction with no noise at all is not divided by zero.
    stretch = np.sqrt(1 / ratios.clip(1e-6, 1))
    return noise.map(floor @ (directions * stretch) @ directions.T)

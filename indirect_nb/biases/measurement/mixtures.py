"""A true covariate whose scatter, given the others, is a mixture of normals chosen by BIC.

The components are in units of the true standard deviation. Their parameters are the log odds of
all but the first, then the means, then the log variances. They maximise the likelihood of the
measurements, with a slight pull on each variance that keeps it away from zero.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial, reduce

import numpy as np
import scipy

from ...errors import ConvergenceError
from ...estimate import Array
from ...numerics.dual import Number, total, value_of
from ...stages.inputs import Equation, Input, Point, estimate_input
from ...stages.setting import Setting
from ...stages.stage import Truth
from .error_models import Errors
from .normal_truths import NormalCovariates, with_normal

MOST_COMPONENTS = 7
# BIC finds the sparsest fair account of the measurements, but the error hides detail that still
# matters to the slope. So unless one normal will do, this many more are used.
SPARE_COMPONENTS = 1
# Each log variance has a normal prior with this mean and precision, and each log odds one about 0.
PRIOR_MEAN, PRIOR_PRECISION = -2.0, 0.25
# A root with less than this share of the expected curvature, in some direction, is on a ledge.
LEDGE = 0.25
Cells = tuple[Array, Array, Array]


def _components(
    values: list[Number], residual: Number, true: Number, error: Number
) -> list[tuple[Number, ...]]:
    """For each: the log of its weighted density, the gap from its mean, and its two variances."""
    size = (len(values) + 1) // 3
    logs = [0.0, *values[: size - 1]]
    norm, sd, found = np.log(total(np.exp(log) for log in logs)), np.sqrt(true), []
    for log, mean, spread in zip(logs, values[size - 1 : -size], values[-size:], strict=True):
        gap, own = residual - mean * sd, np.exp(spread) * true
        both = own + error
        found.append((log - norm - (gap * gap / both + np.log(both)) / 2, gap, own, both))
    return found


def _scores(
    values: list[Number], residual: Number, true: Number, error: Number
) -> tuple[Number, list[Number]]:
    """Each row's log-likelihood, and its derivative in each parameter."""
    parts = _components(values, residual, true, error)
    peak = reduce(np.maximum, (value_of(part[0]) for part in parts))
    masses = [np.exp(part[0] - peak) for part in parts]
    mass, odds = total(masses), [np.exp(log) for log in values[: len(parts) - 1]]
    shares = [item / mass for item in masses]
    scores = [
        share - own / total([1.0, *odds]) for share, own in zip(shares[1:], odds, strict=True)
    ]
    pairs = list(zip(shares, parts, strict=True))
    scores += [share * gap * np.sqrt(true) / both for share, (_, gap, _, both) in pairs]
    scores += [
        share * own * (gap * gap / both - 1) / (2 * both) for share, (_, gap, own, both) in pairs
    ]
    return peak + np.log(mass), scores


def _prior(count: int) -> tuple[Array, Array]:
    size = (count + 1) // 3
    repeats = [size - 1, size, size]
    return np.repeat([0, 0, PRIOR_MEAN], repeats), np.repeat([0.05, 0.01, PRIOR_PRECISION], repeats)


def _off_the_ledge(cells: Cells, per_unit: float, values: Array, jacobian: Array) -> Array:
    """The log posterior's Hessian, with the expected curvature in any direction that has little.

    Where two components nearly coincide, the curvature can vanish by chance. It does so only close
    to the root, so inverting it would give noise that the estimates do not have.
    """
    counts, residual, error = cells
    scores = np.array(_scores(list(values), residual, 1.0, error)[1])
    information = scores * counts.clip(min=0) @ scores.T + np.diag(_prior(len(values))[1])
    expected = information / per_unit
    shares, directions = scipy.linalg.eigh(-jacobian, expected)
    lacking, axes = np.where(abs(shares) < LEDGE, 1 - shares, 0), expected @ directions
    return jacobian - axes * lacking @ axes.T


def _candidates(counts: Array, residual: Array, error: Array) -> list[Array]:
    """The best parameters of the size to use, then of smaller ones; in true standard deviations."""

    def loss(values: Array) -> tuple[float, Array]:
        """Minus the log posterior, and its gradient."""
        centre, precision = _prior(len(values))
        height, scores = _scores(list(values), residual, 1.0, error)
        pull = precision * (values - centre)
        return pull @ (values - centre) / 2 - counts @ height, pull - np.array(scores) @ counts

    fits: list[Array] = []
    costs = []
    for size in range(1, MOST_COMPONENTS + 1):
        starts = _starts(size, fits[-1] if fits else None, residual)
        tries = (scipy.optimize.minimize(loss, start, jac=True, tol=1e-2) for start in starts)
        best = min(tries, key=lambda fit: fit.fun)
        fits.append(best.x)
        costs.append(2 * best.fun + len(best.x) * np.log(counts.sum()))
        by_bic = 1 + int(np.argmin(costs))
        wanted = by_bic + SPARE_COMPONENTS if by_bic > 1 else 1
        if size >= max(wanted, 2):
            break
    return fits[:wanted][::-1]


def _binned(residual: Array, error: Array, weights: Array) -> Cells:
    """The counts, residuals and error variances of a few hundred cells that stand for the rows.

    A cell is a twentieth wide, in the residual and in ``log(error + 0.01)``; the 0.01 lets an
    error be zero.
    """
    coded = np.round(20 * residual) + 1j * np.round(20 * np.log(error + 0.01))
    cells, which = np.unique(coded, return_inverse=True)
    # With no error, a component could collapse onto one cell.
    errors = (np.exp(cells.imag / 20) - 0.01).clip(min=1e-3)
    return np.bincount(which, weights), cells.real / 20, errors


def _starts(size: int, smaller: Array | None, residual: Array) -> Iterator[Array]:
    """Equal components side by side, and the last fit with a rare one added in either tail."""
    means = np.linspace(-1, 1, size) * (size > 1)
    yield np.concatenate([np.zeros(size - 1), means, np.full(size, -1.0)])
    if smaller is not None:
        log_odds, means, log_variances = np.split(smaller, [size - 2, 2 * size - 3])
        for end in (residual.min(), residual.max()):
            yield np.concatenate([log_odds, [-3], means, [end / 2], log_variances, [0]])


class FlexibleCovariate(NormalCovariates):
    """One mismeasured column; see the module's description."""

    long_tailed = True

    def __init__(self, setting: Setting, recorded: Mapping[str, Array], errors: Errors) -> None:
        super().__init__(setting, recorded, errors, always=True)
        at, units = Point(), setting.regression.units
        truths = setting.unbiased(at)
        rows = np.hstack(
            [np.broadcast_arrays(*self._row(truth, at), truth.chance) for truth in truths]
        )
        per_unit = len(units) / rows[3].sum()

        def equations(at: Point, mixture: Input) -> list[Equation]:
            values = [at.value(mixture, k) for k in range(len(mixture.values))]
            parts = [
                (t.chance, _scores(values, *self._row(t, at))[1]) for t in setting.unbiased(at)
            ]
            centre, precision = _prior(len(values))
            pulls = [precision[k] * (v - centre[k]) / len(units) for k, v in enumerate(values)]
            return [
                (setting.ones, total(c * (s[k] - pull) for c, s in parts))
                for k, pull in enumerate(pulls)
            ]

        failure = ConvergenceError(f"No mixture of normals could be fitted to {errors.names[0]!r}.")
        cells = _binned(rows[0] / np.sqrt(rows[1]), rows[2] / rows[1], rows[3] * per_unit)
        steadied = partial(_off_the_ledge, cells, per_unit)
        for start in _candidates(*cells):
            try:
                self.mixture = estimate_input(equations, start, units.noise, failure, steadied)
                return
            except ConvergenceError:
                continue
        raise failure

    def _row(
        self, truth: Truth, at: Point, errors: Errors | None = None
    ) -> tuple[Number, Number, Number]:
        residual, error = (
            self._residuals(self.coef, truth, at, errors)[0],
            (errors or self.sample).cov(at),
        )
        return residual, self._true_cov(truth, at)[:, 0, 0], error[:, 0, 0]

    def truths(self, truth: Truth, at: Point) -> list[Truth]:
        """Each component, within which the true value is normal given the measurement."""
        values = [at.value(self.mixture, k) for k in range(len(self.mixture.values))]
        residual, true, error = self._row(truth, at, self.errors)
        moved = self.errors.measured(at)[0] - self.recorded_values[0]
        return [
            with_normal(
                truth.weighted(log_density=log),
                self.variables,
                [moved - gap * error / both],
                (own * error / both)[:, None, None],
            )
            for log, gap, own, both in _components(values, residual, true, error)
        ]

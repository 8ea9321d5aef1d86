"""The distribution of a true covariate given its record: normal, or a mixture of normals."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import scipy

from ...core.summary import chi_square_tail
from ...errors import ConvergenceError, DataError, listed
from ...findings import checking, note, report, warn
from ...numerics.dual import Number, inverse_of, log_determinant, total, value_of
from ...numerics.linear import Array
from ...stages.covariates import Groups, partners_of
from ...stages.dependence import LevelBasis, Levels, Predictors
from ...stages.inputs import Equation, Input, Point, estimate_input, symmetric
from ...stages.stack import Setting, Stage, Truth
from .error_variances import Errors

# --------------------------------------------------------------------------------------------------
# Continuous covariates that are normal, given the record.
#
# However many are mismeasured, the linear predictor is one normal variable, so a single integral
# gives the mean.


def with_normal(
    truth: Truth, variables: Sequence[str], shifts: Sequence[Number], cov: Number
) -> Truth:
    """A truth in which the variables are normal; ``cov`` is a stack of matrices."""
    pairs = itertools.product(enumerate(variables), repeat=2)
    return replace(
        truth,
        shifts={**truth.shifts, **dict(zip(variables, shifts, strict=True))},
        covariances={**truth.covariances, **{(a, b): cov[:, j, k] for (j, a), (k, b) in pairs}},
    )


def upper_pairs(size: int) -> list[tuple[int, int]]:
    """The positions in an upper triangle, row by row."""
    return list(itertools.combinations_with_replacement(range(size), 2))


class Shape(NamedTuple):
    """Which columns' distribution ``departs`` from the normal, and which by ``marked`` skewness."""

    departs: Array
    marked: Array


class NormalCovariates(Stage):
    """Measurements are true values plus normal errors; true values are normal, given the rest.

    Their spread differs with what they interact with if the data show that it does, or ``always``.
    """

    def __init__(
        self, setting: Setting, recorded: Mapping[str, Array], errors: Errors, always: bool = False
    ) -> None:
        self.variables = variables = list(recorded)
        # The true values' distribution is learnt from measurements that no choice has bent.
        self.errors, self.sample = errors, errors.first or errors
        self.recorded_values = list(recorded.values())
        self.predictors = predictors = Predictors(setting)
        units, pairs = setting.regression.units, upper_pairs(len(variables))
        small, count = setting.regression.fit.small_sample, len(units)
        if units.codes is not None and small is not None and len(small.lone_units) > count / 2:
            # With an effect for each cluster, only the variation within them is left.
            count = int(setting.model.counts.sum())
        unbias = count / max(count - predictors.size, 1)

        def mean_equations(at: Point, coef: Input) -> list[Equation]:
            truths = setting.unbiased(at)
            columns = zip(*(self._residuals(coef, truth, at) for truth in truths), strict=True)
            return [item for column in columns for item in predictors.equations(truths, column)]

        def spread_equations(at: Point, triangle: Input) -> list[Equation]:
            error, found = self.sample.cov(at), []
            parts = [(t.chance, self._residuals(self.coef, t, at)) for t in setting.unbiased(at)]
            for position, (j, k) in enumerate(pairs):
                expected = error[:, j, k] + at.value(triangle, position)
                terms = total(chance * (r[j] * r[k] * unbias - expected) for chance, r in parts)
                found.append((setting.ones, terms))
            return found

        start = np.zeros(predictors.size * len(variables))
        self.coef = estimate_input(mean_equations, start, units.noise)
        self.true_cov = estimate_input(spread_equations, np.zeros(len(pairs)), units.noise)
        self.log_spread: Input | None = None
        self._check(setting)
        levelled = setting.unbiased(Point())[0].levels
        continuous = [name for name in setting.faulty if name not in levelled]
        if setting.group_indicators or partners_of(setting.model, continuous):
            self._let_spread_differ(setting, continuous, unbias, always)

    def _let_spread_differ(
        self, setting: Setting, continuous: list[str], unbias: float, always: bool
    ) -> None:
        """Take the true variance as log-linear in what it interacts with, at its true level."""

        def columns(levels: Levels) -> list[Array]:
            partners = partners_of(setting.model, continuous, levels)
            return [setting.ones[:, 0], *partners, *setting.group_indicators]

        self.basis = basis = LevelBasis(setting, columns)
        units, at = setting.regression.units, Point()
        truths = setting.unbiased(at)

        def excess(truth: Truth, at: Point, k: int, true: Number) -> Number:
            residual = self._residuals(self.coef, truth, at)[k]
            return residual * residual * unbias - self.sample.cov(at)[:, k, k] - true

        def equations(at: Point, coef: Input) -> list[Equation]:
            own = setting.unbiased(at)
            gaps = [excess(t, at, 0, np.exp(at.linear(coef, basis.at(t)))) for t in own]
            return basis.equations(own, gaps)

        centre = total(t.chance @ basis.at(t) for t in truths) / total(
            t.chance.sum() for t in truths
        )
        variances, differ = np.diag(symmetric(self.true_cov.values)), []
        for k, variance in enumerate(variances):
            rows = total(
                (basis.at(t) - centre)[:, 1:] * (t.chance * excess(t, at, k, variance))[:, None]
                for t in truths
            )
            score, cov = rows.sum(axis=0), units.noise(rows).cov
            differ.append(chi_square_tail(score @ np.linalg.pinv(cov) @ score, len(score)) < 0.01)
        if not any(differ):
            checking("equal spread", "equal spread across interacting covariates")
        elif len(variances) == 1:
            report(
                note("The true values are unequally spread, which is allowed for.", "equal spread")
            )
        else:
            warn(
                "equal spread",
                f"The spread of {listed(np.array(self.errors.names)[differ])} differs with what "
                "it interacts with, which is allowed for only when one column is mismeasured.",
            )
        if len(variances) == 1 and (always or differ[0]):
            # The basis begins with a constant.
            start = np.eye(basis.size)[0] * np.log(variances[0]) / basis.at(truths[0])[0, 0]
            self.log_spread = estimate_input(
                equations,
                start,
                units.noise,
                DataError(
                    f"In some group the error variance of {listed(self.errors.names)} leaves no "
                    "true variation. Give each group its own error, with by=."
                ),
            )

    def _true_cov(self, truth: Truth, at: Point) -> Number:
        if self.log_spread is None:
            return at.symmetric(self.true_cov)
        return np.exp(at.linear(self.log_spread, self.basis.at(truth)))[:, None, None]

    def _residuals(
        self, coef: Input, truth: Truth, at: Point, errors: Errors | None = None
    ) -> list[Number]:
        size = self.predictors.size
        return [
            measured - self.predictors.linear(coef, truth, at, k * size)
            for k, measured in enumerate((errors or self.sample).measured(at))
        ]

    def truths(self, truth: Truth, at: Point) -> list[Truth]:
        """Shrink each measurement towards its regression on the other covariates."""
        error, residuals = self.errors.cov(at), self._residuals(self.coef, truth, at, self.errors)
        observed = self._true_cov(truth, at) + error
        precision, size = inverse_of(observed), range(len(residuals))
        one = len(residuals) == 1
        share = error * precision if one else error @ precision
        shifts = [
            measured - recorded - total(share[:, j, k] * residuals[k] for k in size)
            for j, measured, recorded in zip(
                size, self.errors.measured(at), self.recorded_values, strict=True
            )
        ]
        if truth.levels:
            # The measurements also say which levels of the earlier stages are likely.
            distance = total(
                precision[:, j, k] * residuals[j] * residuals[k] for j in size for k in size
            )
            truth = truth.weighted(log_density=-(distance + log_determinant(observed)) / 2)
        return [
            with_normal(
                truth, self.variables, shifts, error - (share * error if one else share @ error)
            )
        ]

    def _check(self, setting: Setting) -> None:
        at, names = Point(), np.array(self.errors.names)
        true, error = symmetric(self.true_cov.values), self.sample.cov(at)
        average = error[0] if len(error) == 1 else np.tensordot(setting.weights, error, 1)
        scale = np.sqrt(np.diag(true + average).clip(0))
        if not scale.all() or np.linalg.eigvalsh(true / np.outer(scale, scale))[0] <= 1e-10:
            shown = [", ".join(f"{v:.4g}" for v in np.diag(m)) for m in (average, true + average)]
            raise DataError(
                f"The error variance of {listed(names)} ({shown[0]}) is at or above the residual "
                f"variance given the other covariates ({shown[1]}), which leaves no true "
                "variation. Check its units, and that it is a variance and not a standard "
                "deviation."
            )
        checking("true variance", "the error leaves enough true variation")
        errors = np.diag(symmetric(np.sqrt(np.diag(self.true_cov.noise.cov))))
        if (vague := _matters(errors / np.diag(true), list(names), setting)).any():
            text = (
                f"The true variance of {listed(names[vague])} is poorly determined, so its "
                "interval comes from an inverted test, and may be lopsided or unbounded."
            )
            report(note(text, "true variance"))

    def shape(self, setting: Setting) -> Shape:
        """Test the skewness and kurtosis of the measurements, given the other covariates."""
        at, parts = Point(), []
        for truth in setting.unbiased(at):
            variances = np.einsum("nkk->kn", self._true_cov(truth, at) + self.sample.cov(at))
            parts.append(
                (truth.chance, np.array(self._residuals(self.coef, truth, at)) / np.sqrt(variances))
            )
        mass = total(chance.sum() for chance, _ in parts)
        second, third, fourth = (
            total(r**k @ chance for chance, r in parts) / mass for k in (2, 3, 4)
        )
        skewness, kurtosis = np.abs(third / second**1.5), np.abs(fourth / second**2 - 3)
        error = np.sqrt(6 / setting.model.sampling.effective_size)
        # A false alarm costs little, but in a large study a slight departure is not worth the time.
        departs = (skewness > max(0.1, 2.6 * error)) | (kurtosis > max(0.2, 6 * error))
        return Shape(departs, skewness > max(0.3, 5 * error))


@dataclass(frozen=True)
class Calibration:
    """A regression of the true values on ``predictors``, and their covariance about it."""

    predictors: Array
    coef: Input
    cov: Input


@dataclass(frozen=True)
class CalibratedCovariates(Stage):
    """True values are normal, about a calibration that a sample gave for each group."""

    columns: Mapping[str, Array]
    calibrations: Sequence[Calibration]
    groups: Groups

    def truths(self, truth: Truth, at: Point) -> list[Truth]:
        """The calibration line, and the spread about it."""

        def line(own: Calibration, k: int) -> Number:
            size = own.predictors.shape[1]
            return at.linear(own.coef, own.predictors, range(k * size, (k + 1) * size))

        shifts = [
            self.groups.by_row([line(own, k) for own in self.calibrations]) - recorded
            for k, recorded in enumerate(self.columns.values())
        ]
        cov = self.groups.by_row([at.symmetric(own.cov) for own in self.calibrations], 2)
        return [with_normal(truth, list(self.columns), shifts, cov)]


def _matters(relative_errors: Array, names: list[str], setting: Setting) -> Array:
    """Which true variances are so vague that a slope divided by one is far from normal.

    Any is if zero is within two of its standard errors (Fieller, 1954). One known to a quarter is
    if it gives the corrected slope half as much variance as the naive slope does.
    """
    if not (vague := relative_errors > 0.25).any():
        return vague
    scores = dict(zip(setting.model.names, setting.regression.z_scores(), strict=True))
    strength = np.abs([scores.get(name, np.inf) for name in names])
    return (relative_errors > 0.5) | (vague & ((strength * relative_errors) ** 2 > 0.5))


# --------------------------------------------------------------------------------------------------
# A true covariate whose scatter, given the others, is a mixture of normals chosen by BIC.
#
# The components are in units of the true standard deviation. Their parameters are the log odds of
# all but the first, then the means, then the log variances. They maximise the likelihood of the
# measurements, with a slight pull on each variance that keeps it away from zero.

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
    # A row with no weight would still stretch the range from which the search starts.
    cells, which = np.unique(coded[weights != 0], return_inverse=True)
    # With no error, a component could collapse onto one cell.
    errors = (np.exp(cells.imag / 20) - 0.01).clip(min=1e-3)
    return np.bincount(which, weights[weights != 0]), cells.real / 20, errors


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

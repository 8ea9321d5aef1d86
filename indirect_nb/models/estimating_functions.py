"""A user's estimating function bound to data, its units' leverages, and the score test."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from ..aliases import Hypothesis, RowFunction
from ..core.arguments import as_list, is_named, named_vector, positions
from ..core.covariances import square_roots
from ..core.estimate import Estimate
from ..core.frames import check_enough_units, row_labels
from ..core.hypotheses import whitener, with_names
from ..core.noise import MAIN, Noise
from ..core.sampling import Sampling, SamplingOf, known
from ..core.small_samples import MANY_PEOPLE, SmallSample
from ..core.summary import TestResult
from ..errors import ArgumentError, DataError, IdentificationError, check_function, listed
from ..numerics.derivatives import delta_jacobian
from ..numerics.linear import Array, inverse, numbers
from ..numerics.solver import Solution, linearise

# --------------------------------------------------------------------------------------------------
# A user's estimating function, bound to data and checked.

ROUGH = " If it is a step function of the parameters, pass solve=False and a smoothed bread=."


class Equations:
    """The rows of ``psi(theta, data)``, with their weights and independent units."""

    def __init__(
        self,
        psi: RowFunction,
        data: Any,
        names: Sequence[str],
        start: Array,
        sampling: SamplingOf = Sampling.read,
        square: bool = True,
    ) -> None:
        check_function("The first argument", psi)
        self.psi, self.data, self.names = psi, data, list(names)
        self._last: tuple[bytes, Array] | None = None
        self.count, self.width = 0, 0
        first = self.rows(start)
        self._check(first, square)
        self.count, self.width = first.shape
        self.sampling = sampling(data, self.count)
        self.units = self.sampling.units
        check_enough_units(self.units, self.count, self.width)
        weights = self.sampling.row_weights()
        self.shares = weights / weights.sum()

    def _check(self, rows: Array, square: bool) -> None:
        size = len(self.names)
        sized = isinstance(self.data, pd.DataFrame | pd.Series | np.ndarray)
        given = len(self.data) if sized else len(rows)
        # A time series may lose a few rows to lags.
        fits = rows.ndim == 2 and (0.75 * given <= len(rows) <= given)
        if fits and not square and rows.shape[1] < size:
            raise IdentificationError(
                f"{rows.shape[1]} moments cannot identify the {size} parameters "
                f"{listed(self.names)}. Add moments."
            )
        if not fits or (square and rows.shape[1] != size):
            turned = (
                " It looks transposed." if rows.shape[1:] == (given,) or len(rows) == size else ""
            )
            raise ArgumentError(
                f"The estimating function returned shape {rows.shape}, but needs a row per "
                f"observation and {'a' if square else 'at least one'} column for each of "
                f"{listed(self.names)}.{turned} Use np.column_stack, and do not sum."
            )
        if not np.isfinite(rows.sum()):
            bad = ~np.isfinite(rows)
            labels = row_labels(self.data, len(rows))[bad.any(axis=1)]
            raise DataError(
                f"The estimating function is NaN or infinite at the start in {len(labels)} rows "
                f"({listed(labels, 5)}), in columns {np.flatnonzero(bad.any(axis=0)).tolist()}. "
                "Drop rows with missing values, or give another start."
            )

    def rows(self, theta: Array) -> Array:
        """The function's values. A list or tuple holds columns, and numbers in it are repeated."""
        if self._last is not None and self._last[0] == theta.tobytes():
            return self._last[1]
        with np.errstate(all="ignore"):
            result = self.psi(with_names(theta, self.names), self.data)
        if isinstance(result, list | tuple) and len(result):
            columns = [numbers(part, "The estimating function's result") for part in result]
            if len({part.shape for part in columns if part.ndim}) > 1:
                raise ArgumentError("The estimating function's columns differ in shape.")
            result = np.column_stack(np.broadcast_arrays(*columns))
        rows = numbers(result, "The estimating function's result")
        rows = rows[:, None] if rows.ndim == 1 else np.atleast_2d(rows)
        if self.count and rows.shape != (self.count, self.width):
            raise ArgumentError("The estimating function changes shape with theta. Keep every row.")
        self._last = theta.tobytes(), rows
        return rows

    @property
    def labels(self) -> list[str]:
        """Names for the columns."""
        return [f"moment {k}" for k in range(self.width)]

    def as_shown(self, theta: Array) -> Equations:
        """The same, but as a series if the rows at this point show that they are one."""
        sampling = self.sampling.as_shown(self.data, self.rows(theta))
        if sampling is self.sampling:
            return self
        return Equations(self.psi, self.data, self.names, theta, known(sampling), square=False)

    def mean(self, theta: Array) -> Array:
        """The weighted mean row."""
        return self.shares @ self.rows(theta)

    def unit_scores(self, theta: Array) -> Array:
        """Each unit's contribution to the mean."""
        return self.units.total(self.weighted_rows(theta))

    def weighted_rows(self, theta: Array) -> Array:
        """Each row's."""
        return self.rows(theta) * self.shares[:, None]

    def noise(self, theta: Array) -> Noise:
        """The noise of the mean."""
        centred = self.rows(theta) - self.mean(theta)
        centred *= self.shares[:, None]
        return self.units.noise(centred)

    def cov(self, theta: Array) -> Array:
        """The covariance of the mean."""
        return self.noise(theta).cov

    def linearised(self, theta: Array) -> Solution:
        """The Jacobian of the mean at a point, which must have full rank."""
        found = linearise(self.mean, theta, self.cov(theta))
        return found.check(self.names, "The estimating function", ROUGH)

    def unit_jacobians(self, theta: Array, cov: Array) -> Array:
        """The derivative of each unit's contribution, with steps scaled by ``cov``."""
        scale = cov + np.diag((np.diag(cov) == 0) * 1e-6)
        flat = delta_jacobian(lambda point: self.unit_scores(point).ravel(), theta, scale)
        return flat.reshape(len(self.units.labels), self.width, len(theta))

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_last": None}


# --------------------------------------------------------------------------------------------------
# The leverage of each unit in a user's estimating equations.

# Each unit's derivative is a matrix, and no more numbers than this are held.
MOST_NUMBERS = 2e7
# A derivative that depends on the response can pass 1 by chance (Fay and Graubard, 2001).
MOST_LEVERAGE = 0.9


def small_sample_of(
    equations: Equations, theta: Array, noise: Noise, gain: Array
) -> SmallSample | None:
    """For an estimate with this ``noise``, which solves ``gain @ equations = 0``."""
    sampling, size, count = equations.sampling, len(theta), len(equations.units.labels)
    if (
        sampling.survey
        or sampling.order
        or count > MANY_PEOPLE
        or count * size * equations.width > MOST_NUMBERS
    ):
        return SmallSample.of_means(sampling)
    breads = gain @ equations.unit_jacobians(theta, noise.cov)
    bread = breads.sum(axis=0)
    breads = breads * np.sign(bread[0, 0] or 1)
    if not np.isfinite(breads).all():
        return SmallSample.of_means(sampling)
    if _are_informations(breads):
        return SmallSample.of_design(
            sampling,
            np.tile(np.eye(size), (count, 1)),
            np.ones(count * size),
            instruments=breads.reshape(-1, size),
            owners=np.arange(count).repeat(size),
        )
    leverages = inverse(breads.sum(axis=0)) @ breads
    if (counts := equations.units.counts) is not None:
        leverages = leverages / counts[:, None, None]
    means = SmallSample.of_means(sampling)
    parts = {part.name: getattr(means, part.name) for part in fields(SmallSample)}
    return _Unsymmetric(**parts, factors=_inverse_roots(leverages))


def _are_informations(breads: Array) -> bool:
    """Whether each unit's derivative is symmetric and none is negative, as in a regression."""
    scale = np.sqrt(np.abs(np.diag(breads.sum(axis=0))))
    if not scale.all():
        return False
    shares = breads / np.outer(scale, scale)
    symmetric = np.allclose(shares, shares.swapaxes(1, 2), rtol=0, atol=1e-7)
    return symmetric and bool(np.linalg.eigvalsh(shares).min() > -1e-7)


def _inverse_roots(leverages: Array) -> Array:
    """``(I - L)^(-1/2)``, by its series where ``L`` is small."""
    identity, squares = np.eye(leverages.shape[1]), leverages @ leverages
    factors = identity + leverages / 2 + squares @ (3 / 8 * identity + 5 / 16 * leverages)
    sizes = np.abs(np.einsum("nii->n", leverages)) + np.abs(np.einsum("nii->n", squares)) ** 0.5
    if (large := sizes > 0.05).any():
        radii = np.abs(np.linalg.eigvals(leverages[large])).max(axis=1)
        capped = leverages[large] * (MOST_LEVERAGE / radii.clip(min=MOST_LEVERAGE))[:, None, None]
        factors[large] = np.linalg.inv(square_roots(identity - capped))
    return factors


@dataclass(frozen=True, eq=False)
class _Unsymmetric(SmallSample):
    """Each unit's influence has its own factor, a matrix. The degrees of freedom are a mean's."""

    factors: Array

    def _changes(
        self, rows: Array, basis: Array, places: Array
    ) -> list[tuple[Array, slice, Array]]:
        own = rows[places]
        return [(places, slice(None), np.einsum("nij,nj->ni", self.factors, own) - own)]


def weight_left_out(noise: Noise, moments: Noise) -> Noise:
    """Widen GMM's noise, as each unit also sways the weight that its own ``moments`` get.

    Those are standardised. Without the unit, its moments' weight is ``1 / (1 - their square)``
    times as large.
    """
    block = noise.blocks[MAIN]
    squares = (moments.blocks[MAIN].rows ** 2).sum(axis=1) / (
        1 if block.counts is None else block.counts
    )
    rows = block.rows / (1 - squares.clip(max=MOST_LEVERAGE / 2))[:, None]
    return Noise({**noise.blocks, MAIN: replace(block, rows=rows)}, noise.width, noise.plain)


# --------------------------------------------------------------------------------------------------
# The generalised score test, which needs no correct variance model.


def null_values(estimate: Estimate, hypothesis: Hypothesis) -> dict[str, float]:
    """Read a dict of parameter to value, or parameters and terms that are zero."""
    if is_named(hypothesis):
        names, values = named_vector(hypothesis, "The hypothesis")
        positions(estimate.names, names)
        return dict(zip(names, values.tolist(), strict=True))
    if not (names := estimate.expand_terms(as_list(hypothesis))):
        raise ArgumentError("The hypothesis is empty. Name at least one parameter.")
    return dict.fromkeys(names, 0.0)


def generalised_score_test(
    scores: Array, sampling: Sampling, bread: Array, tested: list[int], names: Sequence[str]
) -> TestResult:
    """Test from each row's scores and the bread, both at the restricted estimate."""
    free = [k for k in range(len(names)) if k not in tested]
    efficient = scores[:, tested]
    if free:
        projection = bread[np.ix_(tested, free)] @ inverse(bread[np.ix_(free, free)])
        efficient = efficient - scores[:, free] @ projection.T
    cov = sampling.units.noise(efficient).cov
    white = whitener(cov, [names[k] for k in tested]) @ efficient.sum(axis=0)
    return TestResult.referred("Generalised score test", white @ white, len(tested), sampling.df)

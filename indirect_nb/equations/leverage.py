"""The leverage of each unit in a user's estimating equations."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from ..estimate import Array
from ..estimate.corrections import square_roots
from ..numerics.linear import inverse
from ..sampling.noise import MAIN, Noise
from ..sampling.small_samples import MANY_PEOPLE, SmallSample
from .functions import Equations

# Each unit's derivative is a matrix, and no more numbers than this are held.
MOST_NUMBERS = 2e7
# A derivative that depends on the response can pass 1 by chance (Fay and Graubard, 2001).
MOST_LEVERAGE = 0.9


def small_sample_of(
    equations: Equations, theta: Array, noise: Noise, gain: Array
) -> SmallSample | None:
    """For an estimate with this ``noise``, which solves ``gain @ equations = 0``."""
    sampling, size, count = equations.sampling, len(theta), len(equations.units.labels)
    if sampling.survey or count > MANY_PEOPLE or count * size * equations.width > MOST_NUMBERS:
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
    return Noise({MAIN: replace(block, rows=rows)}, noise.width, noise)

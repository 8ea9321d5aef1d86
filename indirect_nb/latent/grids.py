"""The values that a true column may take, and what a row's record says of each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..numerics.linear import Array
from .predictors import normal_scores, regression, standardised

# The distance between nodes, in true standard deviations, and where it starts to grow.
SPACING, STRETCH = 0.35, 4.0
TILT_REACH = 5.0
# The least blur of a reading, in distances between nodes. With less, its likelihood would ripple.
KERNEL = 0.75
# Where the curvature of the log-density may change.
KNOTS = np.array([-2, -1.4, -0.9, -0.4, 0.2, 1, 2])
# Prior standard deviations: of such a change, and of a tilt's slope in a term and in any other.
SHAPE = 2.0
OF_MEAN, OF_SPREAD, OF_SKEW = (1.0, 0.3), (0.5, 0.25), (0.3, 0.15)
# The same where the response is not among the terms, which then do less.
OF_COVARIATES = [(1.0, 0.2), (0.25, 0.1), (0.0, 0.0)]


class Readings(NamedTuple):
    """Each row's truth plus a normal error. Its variance is 0 if exact, and infinite with none."""

    measured: Array
    variances: Array

    @property
    def seen(self) -> Array:
        """Which rows say anything."""
        return np.isfinite(self.variances)

    def as_readings(self) -> Readings:
        """These."""
        return self


class Chances(NamedTuple):
    """The chance of each row's record at each level. The levels have ``scores``, if ordered."""

    table: Array
    scores: Array | None = None

    @property
    def seen(self) -> Array:
        """Which rows say anything."""
        return np.ptp(self.table, axis=1) > 0

    def as_readings(self) -> Readings:
        """Roughly the same, with the levels taken as numbers."""
        shares = self.table / self.table.sum(axis=1, keepdims=True)
        codes = np.arange(shares.shape[1]) if self.scores is None else self.scores
        mean = shares @ codes
        return Readings(mean, np.where(self.seen, (shares @ codes**2 - mean**2).clip(0), np.inf))


Evidence = Readings | Chances


@dataclass(frozen=True)
class Grid:
    """Nodes whose log chances are ``base + tilts @ (lines in the terms) + shapes @ constants``.

    ``spreads`` has each tilt's prior standard deviations, for a plain term and for any other.
    """

    base: Array
    tilts: Array
    spreads: list[tuple[float, float]]
    shapes: Array

    @classmethod
    def of_levels(cls, evidence: Chances, weights: Array) -> Grid:
        """Unordered levels each have a tilt. Ordered ones share a few."""
        shares = weights / evidence.table.sum(axis=1) @ evidence.table + 0.5
        identity, base = np.eye(len(shares)), np.log(shares / shares.sum())
        if evidence.scores is None or len(shares) <= 3:
            # Doubled, so that an indicator for half of the rows has the variance 1.
            return cls(base, 2 * identity[:, 1:], [OF_MEAN] * (len(shares) - 1), identity[:, :0])
        line = standardised(evidence.scores, shares)
        ranks, commonest = normal_scores(line, shares), identity[shares.argmax()]
        tilts = np.column_stack([line, ranks - line, -(ranks**2) / 2, 2 * commonest])
        return cls(base, tilts, [OF_MEAN, OF_SPREAD, OF_SPREAD, OF_SPREAD], identity)

    def log_likelihood(self, evidence: Evidence, rows: Array, centre: Array) -> Array:
        """That of these rows' records, at each node."""
        assert isinstance(evidence, Chances)
        with np.errstate(divide="ignore"):
            return np.log(evidence.table[rows], order="F")

    def nodes(self, evidence: Evidence, rows: Array, centre: Array, chances: Array) -> Array:
        """The values at which to evaluate a function, to average it with these ``chances``."""
        return np.broadcast_to(np.arange(len(self.base)) + 0.5, chances.shape)

    def drawn(
        self, evidence: Evidence, rows: Array, centre: Array, chances: Array, luck: Array
    ) -> Array:
        """A level's position plus a uniform fraction, from each row's uniform ``luck``."""
        ends = chances.cumsum(axis=1)
        node = (ends[:, :-1] <= luck[0, :, None]).sum(axis=1)
        own = np.arange(len(node)), node
        return node + (1 - (ends[own] - luck[0]) / chances[own].clip(1e-300)).clip(0, 1 - 1e-9)


@dataclass(frozen=True)
class Lattice(Grid):
    """A number is its row's centre, plus one of the ``offsets``, plus a normal ``kernel``.

    The kernel is needed only where a reading is more exact than the nodes are close.
    """

    coefficients: Array
    scale: float
    offsets: Array
    widths: Array
    kernel: Array

    @classmethod
    def of_numbers(
        cls, evidence: Readings, matrix: Array, weights: Array, spacing: float = SPACING
    ) -> Lattice:
        """The centre is the readings' regression on the ``matrix``."""
        coefficients, seen = regression(matrix, evidence.measured, weights), weights > 0
        residuals, variances = (
            (evidence.measured - matrix @ coefficients)[seen],
            evidence.variances[seen],
        )
        whole = np.average(residuals**2, weights=weights[seen])
        # A record may equal its gold standard in every validated row.
        whole = max(whole, 1e-8 * evidence.measured[seen].var())
        scale = np.sqrt(max(whole - np.average(variances, weights=weights[seen]), 0.1 * whole))
        spacing *= 0.75 if variances.min() < (KERNEL * spacing * scale) ** 2 else 1
        # A far reading is partly error.
        reach = np.sign(residuals) * (np.abs(residuals) - np.sqrt(variances)).clip(0) / scale
        # Where no reading has been, nothing would hold down the draws of a row that has none.
        least = 4.5 if evidence.seen.all() else 2.5
        ends = np.array([min(reach.min(), -least), max(reach.max(), least)])
        ends = STRETCH * np.arcsinh(ends / STRETCH)
        even = spacing * np.arange(np.floor(ends[0] / spacing), np.ceil(ends[1] / spacing) + 1)
        t, widths = STRETCH * np.sinh(even / STRETCH), spacing * np.cosh(even / STRETCH)
        # Tilts of the spread and the skewness level off, so that no row's mass can run to an end.
        near = t / np.sqrt(1 + (t / TILT_REACH) ** 2)
        skew = near * (np.sqrt(1 + near**2) - 1) / 2
        # Far out, a small change in a curvature would otherwise outweigh everything.
        square = np.where(np.abs(t) < 5, t**2 / 2, 5 * np.abs(t) - 12.5)
        beyond = ((t[:, None] - KNOTS) * np.sign(KNOTS)).clip(0)
        return cls(
            np.log(widths) - square,
            np.column_stack([t, -(near**2) / 2, skew]),
            [OF_MEAN, OF_SPREAD, OF_SKEW],
            np.column_stack([square, np.where(beyond < 4, beyond**2 / 2, 4 * beyond - 8)]),
            coefficients,
            float(scale),
            scale * t,
            scale * widths,
            ((KERNEL * scale * widths) ** 2 - variances.min()).clip(0),
        )

    def plainer(self) -> Lattice:
        """With a skewness that is the same for every row."""
        return replace(self, spreads=OF_COVARIATES)

    def gaps(self, evidence: Evidence, rows: Array, centre: Array) -> tuple[Array, Array]:
        """Each reading less each node, and the precision of that."""
        assert isinstance(evidence, Readings)
        variances = evidence.variances[rows, None]
        variances = variances if np.ptp(np.minimum(variances, 1e300)) else variances[:1]
        gaps = evidence.measured[rows] - centre - self.offsets[:, None]
        return gaps.T, (1 / (variances.T + self.kernel[:, None])).T

    def log_likelihood(self, evidence: Evidence, rows: Array, centre: Array) -> Array:
        """That of these rows' readings, at each node."""
        gaps, precisions = self.gaps(evidence, rows, centre)
        gaps *= gaps
        gaps *= -precisions / 2
        gaps += np.log(np.where(precisions > 0, precisions, 1)) / 2
        return gaps

    def _components(self, evidence: Evidence, rows: Array, centre: Array) -> tuple[Array, Array]:
        """The truth's mean at each node, and the share of the kernel that the reading leaves."""
        gaps, precisions = self.gaps(evidence, rows, centre)
        share = self.kernel * precisions
        gaps *= share
        gaps += centre[:, None]
        gaps += self.offsets
        return gaps, 1 - share

    def nodes(self, evidence: Evidence, rows: Array, centre: Array, chances: Array) -> Array:
        """Those means, moved apart to make up for the variance about them."""
        means, left = self._components(evidence, rows, centre)
        return _rescaled(means, means, chances, 0.0, _summed(chances, left * self.kernel))

    def drawn(
        self, evidence: Evidence, rows: Array, centre: Array, chances: Array, luck: Array
    ) -> Array:
        """The fraction spreads a draw between its nodes, so that it moves smoothly with them."""
        place = super().drawn(evidence, rows, centre, chances, luck)
        (means, left), node = self._components(evidence, rows, centre), place.astype(int)
        wanted, spread = left * self.kernel, (left * self.widths) ** 2 / 12
        own = np.arange(len(node)) % len(left), node
        values = means[np.arange(len(node)), node] + left[own] * self.widths[node] * (
            place - node - 0.5
        )
        values += np.sqrt((wanted[own] - spread[own]).clip(0)) * luck[1]
        sizes = (_summed(chances, own) for own in (np.maximum(wanted, spread), wanted))
        measured, variances = (part[rows] for part in evidence.as_readings())
        return np.where(
            variances == 0, measured, _rescaled(values[:, None], means, chances, *sizes)[:, 0]
        )


def _summed(chances: Array, values: Array) -> Array:
    """Each row's mean. The values may be the same for all."""
    return np.einsum("ij,ij->i", chances, np.broadcast_to(values, chances.shape))


def _rescaled(
    values: Array, means: Array, chances: Array, present: Array | float, wanted: Array
) -> Array:
    """Values whose variance about the nodes' ``means`` is as ``wanted``, not as at ``present``."""
    centre = _summed(chances, means)[:, None]
    between = _summed(chances, (means - centre) ** 2) + 1e-300
    factors = np.sqrt((between + wanted.clip(0)) / (between + present)).clip(max=10)
    return centre + (values - centre) * factors[:, None]

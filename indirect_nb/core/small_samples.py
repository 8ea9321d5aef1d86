"""The default covariance: a sandwich that allows for leverage, and its degrees of freedom.

A fit bends towards each unit, so the unit's residuals are too small. Its influence is multiplied
by ``(I - L)^(-1/2)``, where its leverage ``L`` is its share of the information. That is HC2 for
rows and CR2 for clusters. A variance that rests on few units is noisy too, so intervals use t on
Satterthwaite's degrees of freedom (Bell and McCaffrey, 2002; Pustejovsky and Tipton, 2018).

All the work is in coordinates where the whole information is the identity.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from ..numerics.linear import (
    CHUNK,
    Array,
    grouped_cross,
    independent_columns,
    inverse,
    stable_order,
    weighted_cross,
)
from .noise import MAIN, Block, Noise, new_source
from .sampling import Sampling

# Beyond so many people, a unit with less leverage is left as it is. That moves a standard error by
# under 0.1%, and spares a large study nearly all the work.
MANY_PEOPLE, SLIGHT = 5000, 0.002
# The rows of a long cluster.
LONG = 5000
# A unit with this leverage alone determines something, and has no residual there.
ALONE = 1 - 1e-6
# Another model's leverage enlarges a unit's influence at most fourfold.
MOST_FURTHER = 15 / 16
# The most multiplications to spend on exact degrees of freedom, and the most numbers to hold.
MOST_WORK, MOST_HELD = 2e8, 1e7


@dataclass(frozen=True, eq=False)
class Leverages:
    """The eigenvalues and eigenvectors of ``L`` for the units that matter, the heaviest first.

    Attributes
    ----------
    places : array
        Each such unit's position among all the units.
    starts : array
        Where its eigenvalues begin.
    values, vectors : array
        An eigenvalue, and a row of length 1, for each direction of each unit.
    factors : array
        ``(1 - value)^(-1/2)``, or 0 where the unit is alone.
    floors : array
        Each unit's factor in all other directions, which a baseline raises above 1.
    copies, weights : array
        How many like units each one stands for, and their sampling weight over the mean.
    everyone : int
        The number of all the units.
    """

    places: Array
    starts: Array
    values: Array
    vectors: Array
    factors: Array
    floors: Array
    copies: Array
    weights: Array
    everyone: int

    @classmethod
    def of(
        cls,
        sampling: Sampling,
        left: Array,
        weights: Array,
        right: Array,
        root: Array,
        owners: Array | None,
        baseline: bool = False,
        further: Array | None = None,
    ) -> Leverages:
        """A unit's information is the sum of ``weight * outer(left, right)`` over its rows.

        ``owners`` has each row's unit, unless the rows are the units. A ``baseline`` is a further
        intercept that the columns lack, as in a Cox model. ``further`` has each row's leverage in
        another model, whose residuals the fit uses.
        """
        units = sampling.units
        count = len(units.labels)
        if owners is not None and len(left) > LONG * count:
            # So few clusters all matter, and their weights are enough to rank them.
            traces = SLIGHT * np.bincount(owners, weights, count) / weights.mean()
        else:
            traces = _traces(left, weights, right, root @ root.T)
            traces = traces if owners is None else np.bincount(owners, traces, count)
        traces = traces if units.counts is None else traces / units.counts
        people = len(sampling) if sampling.counts is None else sampling.people.sum()
        beside, both = np.broadcast_to(0.0, count), traces
        if further is not None:
            beside = units.total(further) / units.total(sampling.people).clip(min=1)
            both = traces + beside
        places = np.flatnonzero(both > (SLIGHT if people > MANY_PEOPLE else 0))
        places = places[np.argsort(-traces[places])]
        copies = np.ones(len(places)) if units.counts is None else units.counts[places]
        if owners is None or not len(places):
            own, values, vectors = np.arange(len(places)), traces[places], left[places] @ root
            vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        else:
            parts = _eigenvectors(left, weights, right, root, owners, places)
            own, values, vectors = map(np.concatenate, zip(*parts, strict=True))
            order = np.argsort(own, kind="stable")
            own, vectors = own[order], vectors[order]
            values = values[order].clip(0, 1) / copies[own]
        shares = beside[places].clip(max=MOST_FURTHER)
        if baseline:
            totals = weights if owners is None else np.bincount(owners, weights, count)
            shares = (totals[places] / copies / weights.sum()).clip(max=ALONE)
        whole = values + (1 - values) * shares[own]
        return cls(
            places,
            np.searchsorted(own, np.arange(len(places))),
            values,
            vectors,
            (whole < ALONE) / np.sqrt(1 - whole.clip(max=ALONE)),
            1 / np.sqrt(1 - shares),
            copies,
            _relative_weights(sampling, places),
            len(units),
        )

    @cached_property
    def owners(self) -> Array:
        """For each direction, its unit's position among those here."""
        return np.repeat(np.arange(len(self.starts)), np.diff(self.starts, append=len(self.values)))

    def _by_unit(self, terms: Array) -> Array:
        return terms if len(terms) == len(self.starts) else np.add.reduceat(terms, self.starts)

    def gains(self, rows: Array) -> Array:
        """What ``(I - L)^(-1/2)`` adds to a row for each unit."""
        along = np.einsum("ij,ij->i", rows[self.owners], self.vectors)
        along *= self.factors - self.floors[self.owners]
        return self._by_unit(self.vectors * along[:, None]) + rows * (self.floors - 1)[:, None]

    def _heaviest(self, count: int) -> Leverages:
        if count >= len(self.starts):
            return self
        end = self.starts[count]
        each = {
            name: getattr(self, name)[:count] for name in ("places", "starts", "floors", "copies")
        }
        each |= {name: getattr(self, name)[:end] for name in ("values", "vectors", "factors")}
        return replace(self, weights=self.weights[:count], **each)

    def df(self, contrasts: Array) -> Array:
        """The degrees of freedom of each of a stack of matrices, whose rows are tested together.

        They are those of the Wishart matrix that varies as much as the estimated covariance would
        if the model were true. For one row that is Satterthwaite's rule.
        """
        count, rows, size = contrasts.shape
        if not len(self.starts):
            return np.full(count, self.everyone - 1.0)
        # The choice is the same for one coefficient as for them all.
        asked = max(count, size)
        exact = asked * len(self.values) * (rows * size) ** 2 <= MOST_WORK
        own = self if exact else self._heaviest(max(int(MOST_HELD / asked), 100))
        step = max(int(MOST_HELD / 10 / len(own.values) / rows / (size if exact else 1)), 1)
        parts = (Leverages._df(own, contrasts[k : k + step], exact) for k in range(0, count, step))
        return np.concatenate([np.empty(0), *parts])

    def _df(self, contrasts: Array, exact: bool) -> Array:
        # The axes are: a direction or a unit, a matrix, and its rows.
        along = np.tensordot(self.vectors * np.sqrt(self.values)[:, None], contrasts, (1, 2))
        live = along * (np.sqrt(self.weights)[self.owners] * (self.factors > 0))[:, None, None]
        copies, whole = self.copies[self.owners], contrasts @ contrasts.swapaxes(-1, -2)
        others = self.everyone - self.copies.sum()
        rest = (whole - _squares(along, copies)) * (others > 0)
        # Rescale so that the covariance's mean is the identity. Lone units add nothing to it.
        sizes, axes = np.linalg.eigh(_squares(live, copies) + rest)
        varies = sizes > 1e-9 * np.trace(whole, axis1=1, axis2=2)[:, None]
        axes = axes * (varies / np.sqrt(np.where(varies, sizes, 1)))[:, None]
        live, rest = np.einsum("nbs,bst->nbt", live, axes), axes.swapaxes(-1, -2) @ rest @ axes
        spread = _wishart_spread(rest) / max(others, 1)
        if exact:
            spread += self.copies @ _wishart_spread(self._by_unit(_outer(live, live)))
            pulls = live * (np.sqrt(self.values) * self.factors)[:, None, None]
            spread += self._between(self._by_unit(_outer(pulls, self.vectors[:, None])))
        else:
            # What units share through the fit is bounded; the bound is met by a group's mean.
            shared = np.maximum.reduceat(self.values * self.factors**2, self.starts).clip(max=1)
            spread += 2 * (self.copies * (1 + shared)) @ self._by_unit((live**2).sum(axis=2)) ** 2
        rank = varies.sum(axis=1)
        return np.where(rank > 0, rank * (rank + 1) / spread.clip(min=1e-300), np.inf)

    def _between(self, pulls: Array) -> Array:
        """The spread that comes from the covariance of different units' residuals."""
        units, count, rows, size = pulls.shape
        flat = pulls.reshape(units, count, -1)
        pairs = _squares(flat, self.copies).reshape(count, rows, size, rows, size)
        everyone = (pairs * (pairs + pairs.transpose(0, 3, 2, 1, 4))).sum(axis=(1, 2, 3, 4))
        return everyone - self.copies @ _wishart_spread(np.einsum("nbsi,nbti->nbst", pulls, pulls))


def _outer(first: Array, second: Array) -> Array:
    return first[..., :, None] * second[..., None, :]


def _squares(terms: Array, copies: Array) -> Array:
    """For each matrix, the sum of the units' outer products."""
    terms = terms.transpose(1, 2, 0)
    return (terms * copies) @ terms.swapaxes(-1, -2)


def _wishart_spread(means: Array) -> Array:
    """The summed variances of the entries of ``outer(z, z)``, for a normal z with this mean."""
    return np.einsum("...st,...st->...", means, means) + np.einsum("...ss->...", means) ** 2


def _relative_weights(sampling: Sampling, places: Array) -> Array:
    """A sampling weight multiplies a unit's variance once more than its information."""
    if not len(places) or (sampling.weights is None and sampling.chances is None):
        return np.ones(len(places))
    each, units = sampling.person_weights, sampling.units
    sums, squares = (units.total(sampling.people * each**power) for power in (1, 2))
    return squares[places] / sums[places].clip(min=1e-300) * sums.sum() / squares.sum()


def _traces(left: Array, weights: Array, right: Array, precision: Array) -> Array:
    """Each row's leverage."""
    traces = np.empty(len(left))
    for start in range(0, len(left), CHUNK):
        rows = slice(start, start + CHUNK)
        np.einsum("ij,ij->j", precision @ left[rows].T, right[rows].T, out=traces[rows])
    return traces * weights


def _eigenvectors(
    left: Array, weights: Array, right: Array, root: Array, owners: Array, places: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Owners, values and vectors, for a batch of clusters of about one size at a time."""
    sizes, order = np.bincount(owners), None
    firsts, sizes = (np.cumsum(sizes) - sizes)[places], sizes[places]
    long = sizes > max(100, len(root))
    batches = np.where(long, -1, np.ceil(np.log2(sizes)))
    if not long.all() and (owners[1:] < owners[:-1]).any():
        order = stable_order(owners)
    for batch in np.unique(batches):
        own = np.flatnonzero(batches == batch)
        basis, longest = None, sizes[own].max()
        if batch < 0:
            shares = root.T @ grouped_cross(left, weights, right, owners, places[own]) @ root
        else:
            # Shorter clusters are padded with rows of no weight.
            steps = np.arange(longest)
            rows = firsts[own, None] + np.minimum(steps, sizes[own, None] - 1)
            rows = rows if order is None else order[rows]
            second = right[rows] @ root
            first = second if left is right else left[rows] @ root
            first = first * (weights[rows] * (steps < sizes[own, None]))[..., None]
            if longest < len(root):
                # With an effect for each unit, there are far more columns than a unit has rows.
                basis = np.linalg.qr(second.swapaxes(-1, -2))[0]
                first, second = first @ basis, second @ basis
            shares = first.swapaxes(-1, -2) @ second
        values, vectors = np.linalg.eigh((shares + shares.swapaxes(-1, -2)) / 2)
        vectors = (vectors if basis is None else basis @ vectors).swapaxes(-1, -2)
        yield own.repeat(values.shape[1]), values.ravel(), vectors.reshape(-1, len(root))


@dataclass(frozen=True, eq=False)
class SmallSample:
    """How to widen the noise of a fit, or of anything that is computed from the same units.

    Attributes
    ----------
    root : array
        From the coordinates of ``leverages`` to the fit's first parameters. Any others count as
        means.
    leverages : Leverages or None
    lone_noise : Noise
        A unit that alone determines something shows none of its noise, so the model gives that.
    """

    sampling: Sampling
    root: Array
    leverages: Leverages | None
    lone_noise: Noise

    @classmethod
    def of_means(cls, sampling: Sampling) -> SmallSample | None:
        """For statistics in which each unit's leverage is its share of the weight.

        Here and below, a survey keeps the covariance and degrees of freedom of its design. So does
        a correlated series.
        """
        if sampling.survey or (sampling.order and sampling.order.correlated):
            return None
        return cls(sampling, np.empty((0, 0)), None, Noise.none(0))

    @classmethod
    def of_design(
        cls,
        sampling: Sampling,
        x: Array,
        weights: Array,
        *,
        information: Array | None = None,
        change: Array | None = None,
        instruments: Array | None = None,
        owners: Array | None = None,
        pearson: Callable[[], float] | None = None,
        baseline: bool = False,
        further: Array | None = None,
    ) -> SmallSample | None:
        """For a fit whose ``information`` is ``instruments.T @ diag(weights) @ x``.

        The parameters are ``change @`` those of ``x``. ``pearson`` gives Pearson's statistic,
        from which lone units get their noise.
        """
        left = x if instruments is None else instruments
        information = weighted_cross(left, weights, x) if information is None else information
        if sampling.survey or (root := _inverse_root(information)) is None:
            return cls.of_means(sampling)
        owners = sampling.units.codes if owners is None else owners
        own = Leverages.of(sampling, left, weights, x, root, owners, baseline, further)
        root, noise = root if change is None else change @ root, Noise.none(len(root))
        if (alone := own.factors == 0).any() and pearson is not None:
            people = sampling.people
            each = people * sampling.person_weights
            dispersion = pearson() / each.sum() * people.sum() / (people.sum() - len(root))
            weight = own.weights[own.owners[alone], None] * (each @ (each / people)) / each.sum()
            rows = np.sqrt(dispersion * weight) * own.vectors[alone] @ root.T
            noise = Noise({new_source("lone units"): Block(rows)}, len(root))
        return cls(sampling, root, own, noise)

    @classmethod
    def of_influence(cls, sampling: Sampling, rows: Array) -> SmallSample | None:
        """For a fit with no known design: the scores' cross-product stands for the information."""
        weights = 1 / (sampling.people * sampling.person_weights).clip(min=1e-300)
        if not independent_columns(rows).all():
            return cls.of_means(sampling)
        cov = weighted_cross(rows, weights, rows)
        return cls.of_design(sampling, rows, weights, information=cov, change=cov)

    @cached_property
    def _of_mean(self) -> Leverages:
        weights, ones = self.sampling.row_weights(), np.ones((len(self.sampling), 1))
        root, codes = np.full((1, 1), weights.sum() ** -0.5), self.sampling.units.codes
        return Leverages.of(self.sampling, ones, weights, ones, root, codes)

    @property
    def lone_units(self) -> Array:
        """The positions of the units that alone determine something."""
        own = self.leverages
        return (
            np.empty(0, int) if own is None else np.unique(own.places[own.owners[own.factors == 0]])
        )

    def widened(self, noise: Noise, equations: bool = False, places: Array | None = None) -> Noise:
        """Noise that begins with that of the fit's parameters or, if so, of its ``equations``.

        ``places`` has the positions of the fit's units among those of the noise, if they differ.
        """
        block, size = noise.blocks[MAIN], len(self.root)
        basis = inverse(self.root).T if equations and size else self.root
        everyone = np.arange(len(self.sampling.units.labels))
        changes = self._changes(block.rows, basis, everyone if places is None else places)
        rows = block.rows.copy(order="K") if changes else block.rows
        for heavy, columns, gains in changes:
            rows[heavy, columns] += gains
        matrix = scipy.linalg.block_diag(basis, np.eye(noise.width - size))
        widened = replace(block, rows=rows, freedom=(*block.freedom, (self, matrix)))
        blocks = {**noise.blocks, MAIN: widened}
        if self.lone_noise.blocks:
            into = np.eye(noise.width, size) @ basis @ inverse(self.root)
            blocks |= self.lone_noise.map(into).blocks
        return Noise(blocks, noise.width, noise.plain if changes or noise.is_widened else None)

    def _changes(
        self, rows: Array, basis: Array, places: Array
    ) -> list[tuple[Array, slice, Array]]:
        """Some rows, some columns, and what to add to them."""
        changes, size = [], len(basis)
        if self.leverages is not None and len(heavy := places[self.leverages.places]):
            white = rows[heavy, :size] @ inverse(basis).T
            changes.append((heavy, slice(size), self.leverages.gains(white) @ basis.T))
        if rows.shape[1] > size and len(heavy := places[self._of_mean.places]):
            gains = rows[heavy, size:] * (self._of_mean.factors - 1)[:, None]
            changes.append((heavy, slice(size, None), gains))
        return changes

    def df(self, contrasts: Array) -> Array:
        """See :meth:`Leverages.df`. The further parameters come last in each row."""
        size, found = len(self.root), np.full(len(contrasts), np.inf)
        used, designed = contrasts.any(axis=(1, 2)), contrasts[..., :size].any(axis=(1, 2))
        if self.leverages is not None and designed.any():
            found[designed] = self.leverages.df(contrasts[designed, :, :size])
        if (used & ~designed).any():
            found[used & ~designed] = self._of_mean.df(np.ones((1, 1, 1)))
        return found


def _inverse_root(information: Array) -> Array | None:
    """``root`` with ``root.T @ information @ root`` the identity, if there is one."""
    if not (np.isfinite(information).all() and (np.diag(information) > 0).all()):
        return None
    scale = np.sqrt(np.diag(information))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    return vectors / np.sqrt(values) / scale[:, None] if values[0] > 1e-13 else None

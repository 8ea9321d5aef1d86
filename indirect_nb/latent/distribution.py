"""The distribution of a true column given its row, by penalised maximum likelihood.

It lies on a grid, with log chances that are linear in the row's terms. That is Efron's (2016)
deconvolution, with covariates. A row's likelihood is the sum, over the nodes, of

    chance of the node * chance of the record there * density of the response there.

The last factor is there only if the response has a density. Otherwise the response is among the
terms. The information is Louis's (1982): that of the complete data, less the variance of their
score.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..errors import ConvergenceError
from ..numerics.densities import Density, maximise
from ..numerics.linear import Array, weighted_cross
from .grids import SHAPE, Evidence, Grid, Lattice

# The rows that are worked on at once.
PIECE = 4000
# A node is left out of a row if its chance there is below this share of the greatest.
NEGLIGIBLE = 1e-5
# The prior standard deviation of a slope of the centre, for exact readings and for noisy ones. In a
# normal distribution it does what a tilt does, so a loose prior would let the two run apart.
OF_CENTRE = 0.08, 0.25
# So many minor terms have their whole prior variance each, and any more share it.
FEW_TERMS = 8
# A slope stands out if its square is so many times its variance. Its prior variance then grows by a
# multiple of the excess. The others' may fall to a share of their first standard deviation.
STANDS_OUT, RELEASE, LEAST_SHARE = 4.0, 4.0, 0.15


class Response(NamedTuple):
    """``density(rows, true values)``, with its parameters' start and prior standard deviations."""

    density: Callable[[Array, Array], Density]
    start: Array
    spreads: Array


class _Piece(NamedTuple):
    """Some rows. With a response, its density at those nodes that are ``kept``."""

    rows: Array
    kept: Array | None = None
    density: Density | None = None


@dataclass(frozen=True, eq=False)
class Distribution:
    """The parameters are the slopes of each tilt and of the centre, the shapes, and the response's.

    Attributes
    ----------
    matrix : array
        The terms, of which the first so many are ``plain``.
    weights : array
        Each row's, in the likelihood.
    moves : bool
        Whether the centre of a Lattice is estimated too.
    spreads : array
        The parameters' prior standard deviations.
    """

    grid: Grid
    matrix: Array
    plain: int
    evidence: Evidence
    weights: Array
    moves: bool
    spreads: Array
    responding: list[_Piece] | None = None

    @classmethod
    def of(
        cls, grid: Grid, matrix: Array, plain: int, evidence: Evidence, weights: Array, moves: bool
    ) -> Distribution:
        """With priors that let the data decide the mean, and much of the spread."""
        counts, parts = np.array([plain - 1, matrix.shape[1] - plain]), list[ArrayLike]()
        shares = np.sqrt(FEW_TERMS / counts.clip(min=FEW_TERMS))
        for k, own in enumerate(grid.spreads):
            sizes = np.multiply(own, shares) if own[0] < 1 else [own[0], own[1] * shares[1]]
            parts += [[10.0 if k < 2 else 1.0], np.repeat(sizes, counts * (own[0] > 0))]
        moves &= isinstance(grid, Lattice)
        parts += [
            [OF_CENTRE[bool(evidence.as_readings().variances.min())]] * (plain - 1) * moves,
            [SHAPE] * grid.shapes.shape[1],
        ]
        return cls(grid, matrix, plain, evidence, weights, moves, np.concatenate(parts))

    @cached_property
    def columns(self) -> list[slice]:
        """Those of the matrix that each tilt uses, and then the centre."""
        tilts = [slice(0, self.matrix.shape[1] if own[0] else 1) for own in self.grid.spreads]
        return tilts + [slice(1, self.plain)] * self.moves

    @cached_property
    def places(self) -> list[slice]:
        """The parameters of each of those, of the shapes, and of the response."""
        sizes = [*(own.stop - own.start for own in self.columns), self.grid.shapes.shape[1]]
        ends = [0, *np.cumsum(sizes), len(self.spreads)]
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @property
    def main_slopes(self) -> list[int]:
        """The parameters that tilt the mean by a plain term."""
        pairs = zip(self.grid.spreads, self.places, strict=False)
        return [p.start + k for own, p in pairs if own[0] >= 1 for k in range(1, self.plain)]

    def pieces(self, every_row: bool = False) -> list[_Piece]:
        """Those with any weight, or all."""
        if self.responding is not None:
            return self.responding
        rows = np.flatnonzero((self.weights > 0) | every_row)
        return [_Piece(own) for own in np.array_split(rows, -(-len(rows) // PIECE))]

    def fitted(self, start: Array | None, tolerance: float) -> Fitted:
        """The maximum. From no start, it is found twice, to let the data set the priors."""
        first = np.zeros(len(self.spreads)) if start is None else start
        rough = 0.2 if start is None else tolerance
        if (top := maximise(lambda values: Fitted(self, values), first, rough)) is None:
            raise ConvergenceError("The distribution of the true values could not be estimated.")
        if start is not None:
            return top
        return replace(self, spreads=self._spreads_shown(top)).fitted(top.values, tolerance)

    def _spreads_shown(self, top: Fitted) -> Array:
        """Empirical Bayes, by MacKay's (1992) updates on the quadratic about a first maximum.

        Each set of minor slopes shares a prior variance, but a plainly large one gets its own.
        """
        scores, information = top.derivatives
        sizes, axes = np.linalg.eigh(information)
        information = axes * sizes.clip(0) @ axes.T
        target, sets = information @ top.values + scores.sum(axis=0), []
        for own, place in zip(self.grid.spreads, self.places, strict=False):
            plain, rest = np.split(np.arange(place.start, place.stop), [self.plain])
            sets += [rest] if own[0] >= 1 else [plain[1:], rest]
        variances = self.spreads**2
        for _ in range(8):
            cov = np.linalg.inv(information + np.diag(1 / variances))
            squares, left = (cov @ target) ** 2, np.diag(cov)
            free, shown = 1 - left / variances, (squares - STANDS_OUT * left).clip(0)
            shown[self.places[len(self.grid.spreads)].start :] = 0
            variances = self.spreads**2
            for places in filter(len, sets):
                own = (squares - shown)[places].sum() / max(free[places].sum(), 1e-9)
                variances[places] = np.clip(
                    own, LEAST_SHARE**2 * variances[places], variances[places]
                )
            variances += RELEASE * shown
        return np.sqrt(variances)


class _Cell(NamedTuple):
    """The chances of a piece's nodes, before and after its records and responses."""

    terms: Array
    centre: Array
    prior: Array
    posterior: Array
    heights: Array


class Fitted:
    """A Distribution at some values of its parameters."""

    def __init__(self, model: Distribution, values: Array) -> None:
        self.model, self.values = model, values
        self._kept: list[_Cell] = []

    def _cell(self, piece: _Piece) -> _Cell:
        model, grid, values, rows = self.model, self.model.grid, self.values, piece.rows
        whole = rows[-1] - rows[0] + 1 == len(rows)
        terms = model.matrix[slice(rows[0], rows[-1] + 1) if whole else rows]
        lines = [terms[:, c] @ values[p] for c, p in zip(model.columns, model.places, strict=False)]
        centre = np.zeros(len(rows))
        if isinstance(grid, Lattice):
            centre = terms[:, : model.plain] @ grid.coefficients
            centre += grid.scale * lines.pop() if model.moves else 0
        # Column by column in memory, which makes sums over the nodes several times faster.
        logs = (grid.tilts @ np.array(lines)).T
        logs += grid.base + grid.shapes @ values[model.places[-2]]
        after = grid.log_likelihood(model.evidence, rows, centre)
        after += logs
        if piece.density is not None and piece.kept is not None:
            after[~piece.kept] = -np.inf
            after[piece.kept] += piece.density.log(values[model.places[-1]])
        return _Cell(terms, centre, logs, after, _normalised(after) - _normalised(logs))

    def _cells(self) -> Iterator[tuple[_Piece, _Cell]]:
        """A small study keeps them, as its height and its slopes both need them."""
        pieces = self.model.pieces()
        if len(pieces) > 30:
            return ((piece, self._cell(piece)) for piece in pieces)
        self._kept = self._kept or list(map(self._cell, pieces))
        return zip(pieces, self._kept, strict=True)

    @cached_property
    def height(self) -> float:
        """The penalised log-likelihood."""
        weights = self.model.weights
        sums = sum(weights[piece.rows] @ cell.heights for piece, cell in self._cells())
        return float(sums - ((self.values / self.model.spreads) ** 2).sum() / 2)

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """Each row's weighted score, and the information, without the penalty."""
        size = len(self.values)
        scores, upper = np.zeros((size, len(self.model.weights))).T, np.zeros((size, size))
        for piece, cell in self._cells():
            scores[piece.rows] = self._add_piece(piece, cell, upper)
        self._kept = []
        return scores, np.triu(upper) + np.triu(upper, 1).T

    def _add_piece(self, piece: _Piece, cell: _Cell, upper: Array) -> Array:
        """Add to the upper triangle of the information, and return the scores."""
        model, grid, posterior = self.model, self.model.grid, cell.posterior
        weights, (*wide, shapes, own) = model.weights[piece.rows], model.places
        bases, count = np.hstack([grid.tilts, grid.shapes]), grid.tilts.shape[1]
        before, after, change = (
            (bases.T @ cell.prior.T).T,
            (bases.T @ posterior.T).T,
            cell.prior - posterior,
        )
        designs, slopes = (
            [cell.terms[:, c] for c in model.columns],
            list((after - before).T[:count]),
        )
        # For each tilt, and the centre: each row's information between it and every basis.
        bends = [
            ((bases.T * bases[:, k]) @ change.T).T - before * before[:, [k]] + after * after[:, [k]]
            for k in range(count)
        ]
        if model.moves:
            assert isinstance(grid, Lattice)
            pulls, precisions = grid.gaps(model.evidence, piece.rows, cell.centre)
            pulls *= grid.scale * precisions
            slopes.append(mean := (weighted := posterior * pulls).sum(axis=1))
            bends.append(mean[:, None] * after - weighted @ bases)
            square = (grid.scale**2 * posterior * precisions - weighted * pulls).sum(axis=1)
        for j, k in itertools.combinations_with_replacement(range(len(designs)), 2):
            bend = bends[k][:, j] if j < count else square + mean**2
            upper[wide[j], wide[k]] += weighted_cross(designs[j], weights * bend, designs[k])
        for place, design, bend in zip(wide, designs, bends, strict=True):
            upper[place, shapes] += weighted_cross(design, weights, bend[:, count:])
        upper[shapes, shapes] += weighted_cross(grid.shapes, weights @ change, grid.shapes)
        for sign, means in ((-1, before[:, count:]), (1, after[:, count:])):
            upper[shapes, shapes] += sign * weighted_cross(means, weights, means)
        scores = [design * slope[:, None] for design, slope in zip(designs, slopes, strict=True)]
        scores.append((after - before)[:, count:])
        if piece.density is not None and piece.kept is not None:
            rows, nodes = np.nonzero(piece.kept)
            chances = posterior[piece.kept] * (posterior[piece.kept] > 1e-14)
            each, information = piece.density.derivatives(self.values[own], chances * weights[rows])
            starts = np.searchsorted(rows, np.arange(len(weights) + 1))

            def summed(factors: Array) -> Array:
                return scipy.sparse.csr_array((factors, np.arange(len(rows)), starts)) @ by_row

            by_row = np.ascontiguousarray(each)
            scores.append(expected := summed(chances))
            upper[own, own] += information - weighted_cross(each, chances * weights[rows], each)
            upper[own, own] += weighted_cross(expected, weights, expected)
            for k, (place, design) in enumerate(zip(wide, designs, strict=True)):
                moved = summed(chances * bases[nodes, k]) - after[:, [k]] * expected
                upper[place, own] -= weighted_cross(design, weights, moved)
            by_node = scipy.sparse.csr_array(
                (chances * weights[rows], (nodes, np.arange(len(rows)))), (len(bases), len(rows))
            )
            upper[shapes, own] -= grid.shapes.T @ (by_node @ by_row)
            upper[shapes, own] += weighted_cross(after[:, count:], weights, expected)
        return np.hstack(scores) * weights[:, None]

    def slopes(self) -> tuple[Array, Array]:
        """The gradient and the information, with the penalty."""
        (scores, information), precisions = self.derivatives, self.model.spreads**-2
        return scores.sum(axis=0) - precisions * self.values, information + np.diag(precisions)

    def given(self, evidence: Evidence) -> Fitted:
        """The same values, with other records."""
        return Fitted(replace(self.model, evidence=evidence), self.values)

    def responding(self, response: Response, weights: Array) -> Fitted:
        """The start for a fit with a response, at the nodes that matter now."""
        model, pieces = self.model, []
        for piece in model.pieces(every_row=True):
            cell = self._cell(piece)
            kept = cell.posterior > NEGLIGIBLE * cell.posterior.max(axis=1, keepdims=True)
            nodes = model.grid.nodes(model.evidence, piece.rows, cell.centre, cell.posterior)
            density = response.density(piece.rows.repeat(kept.sum(axis=1)), nodes[kept])
            pieces.append(_Piece(piece.rows, kept, density))
        spreads = np.append(model.spreads, response.spreads)
        model = replace(model, weights=weights, spreads=spreads, responding=pieces)
        return Fitted(model, np.append(self.values, response.start))

    def effective_nodes(self) -> Array:
        """How many nodes carry the chance of each of the first rows."""
        return 1 / (self._cell(self.model.pieces(every_row=True)[0]).posterior ** 2).sum(axis=1)

    def moments(self) -> Array:
        """The mean and the mean square of each row's truth."""
        model, found = self.model, np.empty((2, len(self.model.weights)))
        for piece in model.pieces(every_row=True):
            cell = self._cell(piece)
            nodes = model.grid.nodes(model.evidence, piece.rows, cell.centre, cell.posterior)
            weighted = cell.posterior * nodes
            found[:, piece.rows] = weighted.sum(axis=1), (weighted * nodes).sum(axis=1)
        return found

    def drawn(self, luck: Array) -> Array:
        """Each row's truth, from its uniform and normal ``luck``."""
        model, found = self.model, np.empty(luck.shape[1])
        for piece in model.pieces(every_row=True):
            cell, rows = self._cell(piece), piece.rows
            found[rows] = model.grid.drawn(
                model.evidence, rows, cell.centre, cell.posterior, luck[:, rows]
            )
        return found


def _normalised(logs: Array) -> Array:
    """Turn each row of logarithms into chances, in place, and return the log of its sum."""
    with np.errstate(invalid="ignore"):
        logs -= (peak := logs.max(axis=1))[:, None]
    np.exp(logs, out=logs)
    logs /= (sums := logs.sum(axis=1))[:, None]
    return peak + np.log(sums)

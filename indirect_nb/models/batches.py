"""Fitting one GLM or Cox model to many data sets at once, on arrays."""

from __future__ import annotations

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ..core.refits import Refits
from ..data.formula_values import is_elementwise, missing_rows
from ..errors import IndirectError
from ..numerics.linear import Array, inverse
from ..numerics.newton import Roots, inverses, solve_many, times
from .families import NEGATIVE_BINOMIAL, Family, shape_scores
from .model_data import ModelData, total_offset
from .risk_sets import NEAR_TIE

# --------------------------------------------------------------------------------------------------
# Repeating a fit on many new data sets, with no formula or Estimate built for each.

# What these give a row is matched to the fit by its label, whatever other rows there are.
_BY_LABEL = ("Surv", "strata", "factor", "as.factor", "C", "relevel")


@dataclass(frozen=True)
class Refitter:
    """Fits a model to each of some tables, with Firth's penalty where it has no finite estimate.

    Attributes
    ----------
    model : ModelData
    read : callable
        Takes the model on some data sets laid end to end, and their number. Gives the design
        matrix, and then the other arrays that ``batch`` takes.
    batch : callable
    values : array
        The estimate, where each fit starts.
    change : array
        Makes the design well conditioned.
    """

    model: ModelData
    read: Callable[[ModelData, int], tuple[Array, ...]]
    batch: Callable[..., GLMBatch | CoxBatch]
    values: Array
    change: Array

    def __call__(self, tables: Sequence[object]) -> Refits:
        """The values for each table."""
        result, size = Refits.unfitted(len(tables), len(self.values)), len(self.change)
        start = np.append(inverse(self.change) @ self.values[:size], self.values[size:])
        for places, x, *rest in self._stacks(tables):
            # In one layout, a data set's result is free of those beside it, to the last bit.
            x, *rest = map(np.ascontiguousarray, (x, *rest))
            x = x @ self.change
            chosen = _full_rank(x)
            for penalised in (False, True):
                if not chosen.any():
                    break
                parts = (part if chosen.all() else part[chosen] for part in (x, *rest))
                values, found = replace(self.batch(*parts), penalised=penalised).fit(start)
                values[:, :size] = times(self.change, values[:, :size])
                solved = places[chosen][found]
                result.values[solved], result.penalised[solved] = values[found], penalised
                chosen[chosen] = ~found
        return result

    def _stacks(self, tables: Sequence[object]) -> Iterator[list[Array]]:
        """For each size of data set: the places of those in ``tables``, and their arrays."""
        count, arrays = len(tables), None
        with contextlib.suppress(IndirectError):
            joined = _end_to_end(self.model, tables)
            arrays = joined and self.read(joined, count)
        if arrays:
            yield [np.arange(count), *(a.reshape(count, -1, *a.shape[1:]) for a in arrays)]
            return
        alike = defaultdict(list)
        for k, table in enumerate(tables):
            with contextlib.suppress(IndirectError):
                arrays = self.read(self.model.with_data(table), 1)
                alike[len(arrays[0])].append((k, *arrays))
        for group in alike.values():
            yield list(map(np.array, zip(*group, strict=True)))


def _end_to_end(model: ModelData, tables: Sequence[Any]) -> ModelData | None:
    """The variables and arrays of all the tables, read as one, where that comes to the same."""
    design, sampling = model.design, model.source.sampling
    given = (
        sampling.counts,
        sampling.weights,
        sampling.survey,
        sampling.chances,
        model.source.offset,
    )
    if any(part is not None for part in given) or design.spelled or design.lookups:
        return None
    if not all(isinstance(t, pd.DataFrame) and t.shape == tables[0].shape for t in tables):
        return None
    if not all(is_elementwise(design.r_code.get(code, code), _BY_LABEL) for code in model.frame):
        return None
    data = pd.concat(tables, ignore_index=True)
    if data.empty or data.columns.has_duplicates or not data.dtypes.equals(tables[0].dtypes):
        return None
    frame = {code: design.evaluate(code, data) for code in model.frame}
    if any(missing_rows(value).any() for value in frame.values()):
        return None
    x = design.matrix(frame, len(data), model.names)
    offset = total_offset(design, frame, np.zeros(len(x)))
    if not np.isfinite(x.sum() + offset.sum()):
        return None
    return ModelData(
        model.source, design, frame, model.names, x, np.ones(len(x)), offset, np.arange(len(x))
    )


def _full_rank(x: Array) -> Array:
    gram = x.swapaxes(1, 2) @ x
    scale = np.sqrt(np.einsum("hkk->hk", gram)).clip(1e-150)
    return np.linalg.eigvalsh(gram / scale[:, None] / scale[..., None])[:, 0] > 1e-9


# --------------------------------------------------------------------------------------------------
# Many fits of one GLM, with Firth's penalty if they must all be finite.

# Keeps a penalised shape above zero when nearly every count is zero.
SHAPE_BARRIER = 0.01
# A shape of this many times the mean cannot be told from infinity.
LARGEST_SHAPE = 1e4


def can_separate(family: Family) -> bool:
    """Whether some responses leave the family with no finite estimate."""
    return family.link.saturates and family.variance.name in ("mu(1-mu)", "mu", "mu + mu^2/theta")


@dataclass(frozen=True)
class GLMBatch:
    """The equations of a GLM for each row of ``y``.

    ``weights`` and ``offset`` broadcast to that shape. A negative binomial's last coefficient is
    the logarithm of its shape. ``penalised`` adds the terms that remove the leading bias (Firth,
    1993; Kosmidis and Firth, 2009), which also keep the estimates finite. A ``steady`` problem
    lends its information and leverages to every data set.
    """

    family: Family
    designs: Designs
    y: Array
    weights: Array
    offset: Array
    penalised: bool = False
    steady: Weighted | None = None

    @property
    def shaped(self) -> bool:
        """Whether a shape is estimated."""
        return self.family.name == NEGATIVE_BINOMIAL

    def fit(self, start: Array, rough: bool = False) -> Roots:
        """Fit from one start or from one for each. Both it and the result hold the shape itself."""
        start = np.broadcast_to(start, (len(self.y), start.shape[-1])).copy()
        if self.shaped:
            start[:, -1] = np.log(start[:, -1].clip(1e-3, 1e3))
        roots = solve_many(self, start, rough)
        if self.shaped:
            roots.values[:, -1] = np.exp(roots.values[:, -1])
            roots.found[:] &= roots.values[:, -1] < LARGEST_SHAPE * self.y.mean(axis=1).clip(1)
        return roots

    def reach(self, step: Array, rows: Array) -> Array:
        """The most that each step changes a linear predictor, or the logarithm of a shape."""
        reach = np.abs(step[:, -1]) * 2 * self.shaped
        if not can_separate(self.family):
            return reach
        moves = self.designs.of(rows).predictors(step[:, :-1] if self.shaped else step)
        return np.maximum(reach, np.abs(moves).max(axis=1))

    def newton(self, coef: Array, rows: Array, slow: bool) -> tuple[Array, Array]:
        """The scores and the scoring steps."""
        designs = self.designs.of(rows)
        y, weights, offset = (
            part[rows] if part.ndim == 2 else part for part in (self.y, self.weights, self.offset)
        )
        if designs.is_shared and weights.ndim == offset.ndim == 1 and (coef == coef[:1]).all():
            # From one start, the data sets differ only in their responses.
            coef = coef[:1]
        eta = designs.predictors(coef[:, :-1] if self.shaped else coef) + offset
        shape = np.exp(coef[:, -1:]) if self.shaped else self.family.theta or np.inf
        mean, slope, multiplier = self.family.terms(eta, shape)
        working, scores = weights * multiplier * slope, weights * multiplier * (y - mean)
        problems, leverage = self.steady or designs.weighted(working), np.zeros(1)
        if self.penalised and can_separate(self.family):
            leverage = problems.leverage
            scores += leverage * self._firth_term(eta, mean, slope, shape)
        if slow:
            # Scoring misjudges how fast an extreme row's score falls, so measure it.
            near, slope, multiplier = self.family.terms(eta + 1e-5, shape)
            penalty = leverage * self._firth_term(eta + 1e-5, near, slope, shape)
            fall = (scores - weights * multiplier * (y - near) - penalty) / 1e-5
            problems = designs.weighted(np.maximum(fall, 0.1 * working))
        score = designs.totals(scores)
        step = problems.step(score)
        score = np.where(self.family.in_range(eta, mean)[:, None], score, np.nan)
        if not self.shaped:
            return score, step
        own, information = self._shape_equation(y, weights, mean, shape, leverage)
        return np.column_stack([score, own]), np.column_stack([step, own / information])

    def _firth_term(self, eta: Array, mean: Array, slope: Array, shape: Array | float) -> Array:
        """The penalty's part in a row's score, for each unit of leverage."""
        pull = self.family.link.bend(eta, mean) / slope / 2
        # A negative binomial's score is bounded below, and the whole pull could outweigh it.
        return pull if self.family.theta is None and not self.shaped else pull / (1 + mean / shape)

    def _shape_equation(
        self, y: Array, weights: Array, mean: Array, shape: Array | float, leverage: Array
    ) -> tuple[Array, Array]:
        """The score for the shape's logarithm, and about its information."""
        scores, nearby = (
            (weights * shape_scores(y, mean, value) * value).sum(axis=1)
            for value in (shape, shape * 1.001)
        )
        # Where the likelihood is not concave, a step of at most 1 still climbs.
        information = (scores - nearby) / np.log(1.001)
        if self.penalised:
            # Cox and Reid's allowance for the coefficients, and the bias of the shape's own scale.
            barrier = SHAPE_BARRIER / np.ravel(shape)
            scores += barrier - 1 - (leverage * mean / (mean + shape)).sum(axis=1) / 2
            information += barrier
        return scores, np.maximum(information, np.abs(scores))


# --------------------------------------------------------------------------------------------------
# Many fits of one Cox model, with Firth's penalty if they must all be finite.
#
# Each data set is sorted by stratum and then backwards in time, so that a sum over a risk set is a
# running sum. Arrays have the shape (data sets, 1 or columns, rows).


@dataclass(frozen=True)
class Spans:
    """For each row, where its run of equal keys starts, and where the next does."""

    start: Array
    stop: Array

    @classmethod
    def of(cls, keys: Array) -> Spans:
        """Find them in sorted keys."""
        size, same = keys.shape[-1], keys[..., 1:] == keys[..., :-1]
        edge, places = np.zeros((*keys.shape[:-1], 1), dtype=bool), np.arange(size)
        start = np.where(np.concatenate([edge, same], axis=-1), 0, places)
        stop = np.where(np.concatenate([same, edge], axis=-1), size, places + 1)
        return cls(
            np.maximum.accumulate(start, axis=-1),
            np.minimum.accumulate(stop[..., ::-1], axis=-1)[..., ::-1],
        )

    def __getitem__(self, rows: Array) -> Spans:
        return Spans(self.start[rows], self.stop[rows])

    def up_to(self, values: Array) -> tuple[Array, Array]:
        """The sums of the values before each row's run, and to its end."""
        running = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
        np.cumsum(values, axis=-1, out=running[..., 1:])
        before, after = (np.take_along_axis(running, at, -1) for at in (self.start, self.stop))
        return before, after

    def total(self, values: Array) -> Array:
        """The sum over each row's run."""
        before, after = self.up_to(values)
        return after - before


@dataclass(frozen=True)
class CoxBatch:
    """The partial-likelihood equations of several data sets.

    A late entry is one more row, whose negative weight takes its subject out of the risk sets.
    Each of the events in a tie takes a turn, with their mean weight and a share of them
    ``removed``. ``penalised`` adds half the logarithm of the information's determinant to the
    likelihood (Heinze and Schemper, 2001).
    """

    x: Array
    offset: Array
    weights: Array
    events: Array
    turns: Array
    removed: Array
    ties: Spans | None
    strata: Spans | None
    penalised: bool = False

    @classmethod
    def of(
        cls, surv: Array, x: Array, strata: Array, weights: Array, offset: Array, efron: bool
    ) -> CoxBatch:
        """Sort a stack of responses. The other arrays may be stacks too, or shared."""
        count, size, columns = surv.shape
        strata, weights, offset = (
            np.broadcast_to(part, (count, size)) for part in (strata, weights, offset)
        )
        time, event = surv[..., -2], surv[..., -1] == 1
        x = np.broadcast_to(x - x.mean(axis=-2, keepdims=True), (count, size, x.shape[-1]))
        if columns == 3:
            time, event = np.hstack([time, surv[..., 0]]), np.hstack([event, event & False])
            strata, weights = np.hstack([strata, strata]), np.hstack([weights, -weights])
        keys = (strata * (time.shape[1] + 1) + _ranks(-time)) * 2 + event
        order, each = np.argsort(keys, axis=1, kind="stable"), np.arange(count)[:, None]
        keys, event, strata, weights = (
            p[each, order][:, None] for p in (keys, event, strata, weights)
        )
        events, ties, removed = weights * event, None, np.zeros((count, 1, 1))
        turns = events
        if ((keys[..., 1:] == keys[..., :-1]) & event[..., 1:]).any():
            ties = Spans.of(keys)
            sizes = ties.stop - ties.start
            turns = np.where(sizes > 1, ties.total(events) / sizes * event, events)
            removed = efron * event * (np.arange(keys.shape[-1]) - ties.start) / sizes
        return cls(
            np.ascontiguousarray(x[each, order % size].swapaxes(1, 2)),
            offset[each, order % size][:, None],
            weights,
            events,
            turns,
            removed,
            ties,
            Spans.of(strata) if strata.any() else None,
        )

    def _part(self, rows: Array) -> CoxBatch:
        if len(rows) == len(self.x):
            return self
        held = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray | Spans)}
        return replace(self, **held)  # type: ignore[arg-type]

    def fit(self, start: Array) -> Roots:
        """Fit from one start or from one for each."""
        return solve_many(self, np.broadcast_to(start, self.x.shape[:2]))

    def reach(self, step: Array, rows: Array) -> Array:
        """The most that each step changes a linear predictor."""
        x = self.x if len(rows) == len(self.x) else self.x[rows]
        return np.abs(step[:, None] @ x).max(axis=(1, 2), initial=0)

    def newton(self, coef: Array, rows: Array, slow: bool) -> tuple[Array, Array]:
        """The scores and Newton's steps."""
        score, _, cov = self._part(rows).at(coef)
        return score, times(cov, score)

    def _at_risk(self, values: Array) -> Array:
        """The sum over the risk set that each event sees."""
        if self.ties is None:
            total = np.cumsum(values, axis=-1)
        else:
            before, total = self.ties.up_to(values)
            total -= self.removed * (total - before)
        return total if self.strata is None else total - self.strata.up_to(values)[0]

    def _exposure(self, steps: Array) -> Array:
        """Each row's sum of ``steps`` over the events that it is at risk for."""
        total = np.cumsum(steps[..., ::-1], axis=-1)[..., ::-1]
        later = np.zeros(1)
        if self.strata is not None:
            padded = np.concatenate([total, 0 * total[..., :1]], axis=-1)
            later = np.take_along_axis(padded, self.strata.stop, -1)
        if self.ties is not None:
            total = np.take_along_axis(total, self.ties.start, -1)
            total -= self.ties.total(steps * self.removed)
        return total - later

    def at(self, coef: Array) -> tuple[Array, Array, Array]:
        """The scores, the informations and their inverses."""
        x, eta = self.x, coef[:, None] @ self.x + self.offset
        risk = self.weights * np.exp(eta - eta.max(axis=-1, keepdims=True))
        share = np.where(self.turns > 0, 1 / self._at_risk(risk), 0)
        means, steps = self._at_risk(risk * x) * share, self.turns * share
        expected = risk * self._exposure(steps)
        score = times(x, (self.events - expected)[:, 0])
        information = (x * expected) @ x.swapaxes(1, 2) - (means * self.turns) @ means.swapaxes(
            1, 2
        )
        cov = inverses(information)
        if self.penalised:
            # Half the risk sets' third central moments, contracted with the covariance.
            far, pulls = _dot(x, cov @ x), cov @ means
            by_row = expected * far - 2 * risk * _dot(x, self._exposure(steps * pulls))
            by_event = 2 * self.turns * _dot(means, pulls) - steps * self._at_risk(risk * far)
            score += (times(x, by_row[:, 0]) + times(means, by_event[:, 0])) / 2
        return score, information, cov


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("hkn,hkn->hn", left, right)[:, None]


def _ranks(values: Array) -> Array:
    """Ranks within each data set. As in R, values that differ only by rounding are tied."""
    order, each = np.argsort(values, axis=1), np.arange(len(values))[:, None]
    near = NEAR_TIE * np.abs(values).mean(axis=1, keepdims=True).clip(1)
    ranks = np.zeros(values.shape, dtype=int)
    ranks[each, order[:, 1:]] = np.cumsum(np.diff(values[each, order], axis=1) > near, axis=1)
    return ranks


# --------------------------------------------------------------------------------------------------
# The design matrices of many data sets, with the products that a fit needs.
#
# Whatever has a value for each row of the data has the shape (data sets, rows).

# The most numbers in a table of the products of every pair of columns.
MOST_PRODUCTS = 1_000_000
# Enough of Firth's penalty to steady a unit's intercept. All of it would cap the slopes too low.
INTERCEPTS_SHARE = 0.03


class Designs:
    """One matrix for all the data sets, or a stack of one for each."""

    def __init__(self, x: Array) -> None:
        self.x, self.width, self.is_shared = x, x.shape[-1], x.ndim == 2

    def of(self, rows: Array) -> Designs:
        """Those of some data sets."""
        return self if self.is_shared or len(rows) == len(self.x) else Designs(self.x[rows])

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Array] | None:
        """Each pair of columns' products, so that one matrix product serves all the data sets.

        With them come the pairs' places in a flattened matrix, and each of its entries' pair.
        """
        if not self.is_shared or self.x.size * self.width > MOST_PRODUCTS:
            return None
        first, second = np.triu_indices(self.width)
        which = np.empty((self.width, self.width), dtype=int)
        which[first, second] = which[second, first] = np.arange(len(first))
        return self.x[:, first] * self.x[:, second], first * self.width + second, which

    def predictors(self, coef: Array) -> Array:
        """The linear predictors."""
        return coef @ self.x.T if self.is_shared else times(self.x, coef)

    def totals(self, values: Array) -> Array:
        """Each column's sum of products with ``values``."""
        return values @ self.x if self.is_shared else (values[:, None, :] @ self.x)[:, 0]

    def information(self, weights: Array) -> Array:
        """The weighted sums of squares and products."""
        if self._pairs is not None:
            products, _, which = self._pairs
            return (weights @ products).take(which, axis=1)
        return (self.x.swapaxes(-1, -2) * weights[:, None, :]) @ self.x

    def spreads(self, cov: Array) -> Array:
        """The variance of each linear predictor, given that of the coefficients."""
        if self._pairs is not None:
            products, places, which = self._pairs
            entries = cov.reshape(len(cov), -1).take(places, axis=1)
            return (entries * np.bincount(which.ravel())) @ products.T
        return np.einsum("...ij,...ij->...i", self.x @ cov, self.x)

    def weighted(self, weights: Array) -> Weighted:
        """The least-squares problems with these weights."""
        return Weighted(self, weights)


class Weighted:
    """A weighted least-squares problem for each data set."""

    def __init__(self, designs: Designs, weights: Array) -> None:
        self.designs, self.weights = designs, weights
        self.cov = inverses(designs.information(weights))

    def step(self, score: Array) -> Array:
        """The score, divided by the information."""
        return times(self.cov, score)

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of the hat matrix."""
        return self.designs.spreads(self.cov) * self.weights


class WithinUnits(Designs):
    """One matrix, and after its columns an intercept for each unit, which is never written out."""

    def __init__(self, x: Array, codes: Array) -> None:
        super().__init__(x)
        self.codes, self.slopes = codes, Designs(x)
        self.members = scipy.sparse.csr_array((np.ones(len(x)), (codes, np.arange(len(x)))))

    def sums(self, values: Array) -> Array:
        """Totals within each unit."""
        return (self.members @ values.T).T

    def predictors(self, coef: Array) -> Array:
        """The linear predictors."""
        return self.slopes.predictors(coef[:, : self.width]) + coef[:, self.width + self.codes]

    def totals(self, values: Array) -> Array:
        """Each column's sum of products with ``values``, and each unit's sum."""
        return np.hstack([self.slopes.totals(values), self.sums(values)])

    def weighted(self, weights: Array) -> Centred:
        """The least-squares problems with these weights."""
        return Centred(self, weights)


class Centred(Weighted):
    """The same, solved by centring the columns within units."""

    def __init__(self, designs: WithinUnits, weights: Array) -> None:
        # A unit's weights can underflow when the slopes run off.
        self.sizes = designs.sums(weights).clip(1e-300)
        sums = np.stack([designs.sums(weights * column) for column in designs.x.T], axis=-1)
        self.means = sums / self.sizes[..., None]
        super().__init__(Designs(designs.x - self.means[:, designs.codes]), weights)
        self.shares = weights / self.sizes[:, designs.codes]

    @cached_property
    def leverage(self) -> Array:
        """The slopes' part of the hat matrix's diagonal, and a little of the intercepts'."""
        return self.designs.spreads(self.cov) * self.weights + INTERCEPTS_SHARE * self.shares

    def step(self, score: Array) -> Array:
        """The score, divided by the information."""
        own, units = np.split(score, [self.designs.width], axis=1)
        slopes = super().step(own - times(self.means.swapaxes(1, 2), units))
        return np.hstack([slopes, units / self.sizes - times(self.means, slopes)])


class OnlyUnits(WithinUnits):
    """An intercept for each unit, and nothing else."""

    def __init__(self, codes: Array) -> None:
        super().__init__(np.empty((len(codes), 0)), codes)

    def weighted(self, weights: Array) -> UnitMeans:
        """The least-squares problems with these weights."""
        return UnitMeans(self, weights)


class UnitMeans(Centred):
    """The same, which are weighted means."""

    def __init__(self, designs: OnlyUnits, weights: Array) -> None:
        self.sizes = designs.sums(weights)
        self.shares = weights / self.sizes[:, designs.codes]

    def step(self, score: Array) -> Array:
        """The score, divided by the information."""
        return score / self.sizes

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of the hat matrix."""
        return self.shares

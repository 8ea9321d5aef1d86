"""Drawing new responses from a fitted GLM or Cox model, and fitting them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import scipy

from ..aliases import Variable
from ..data.formula_syntax import parse
from ..errors import ArgumentError
from ..numerics.linear import (
    Array,
    Latest,
    centre_within,
    conditioned,
    independent_columns,
    inverse,
    weighted_cross,
)
from ..numerics.newton import Roots
from .batches import CoxBatch, Designs, GLMBatch, OnlyUnits, Weighted, WithinUnits, can_separate
from .cox import CoxFit
from .cox_equations import strata_of
from .families import NEGATIVE_BINOMIAL, Family, shape_scores
from .model_data import ModelData
from .risk_sets import RiskSets

if TYPE_CHECKING:
    from .glm import GLMFit

# --------------------------------------------------------------------------------------------------
# What a regression must supply to simulate its own responses on arrays.


class Draws(NamedTuple):
    """The fits to some simulated responses, a row each.

    Attributes
    ----------
    values : array
    found : array of bool
        Whether each is a root of its equations.
    scores : array
        The simulated model's score at the true parameters, whose mean is zero.
    weighted_scores : array
        The same with the fit's sampling weights, which follow its values more closely.
    information : array
        The variance of ``scores``.
    """

    values: Array
    found: Array
    scores: Array
    weighted_scores: Array
    information: Array

    @classmethod
    def join(cls, parts: Sequence[Draws]) -> Draws:
        """Several sets as one."""
        by_field = zip(*(part[:4] for part in parts), strict=True)
        values, found, scores, weighted = map(np.concatenate, by_field)
        information = sum(part.information * len(part.values) for part in parts) / len(values)
        return cls(values, found, scores, weighted, np.asarray(information))


class ResponseSimulator:
    """A fitted regression, with its covariates held fixed.

    Attributes
    ----------
    names : list of str
        The parameters that the responses are simulated from.
    naive : array
        Their values in the fit.
    size : int
        About how many numbers it takes to fit one data set.
    penalised : bool
        Whether a penalty is needed to keep every fit finite.
    shrink : float
        About what share of the statistic is left once its bias is removed.
    overdispersion, df : float, int
        Pearson's statistic over its ``df``, if the model fixes that at 1 and the data need not.
    """

    names: list[str]
    naive: Array
    size: int
    penalised = True
    shrink = 1.0
    overdispersion, df = 1.0, 1

    def fit_observed(self, start: Array, penalised: bool) -> Roots:
        """The fit to the real responses."""
        raise NotImplementedError

    def draw(self, theta: Array, rng: np.random.Generator, count: int, penalised: bool) -> Draws:
        """Simulate ``count`` sets of responses, and fit them. NaN if the model does not exist."""
        raise NotImplementedError

    def rough_variances(self, theta: Array) -> Array:
        """The diagonal of the inverse information, to a factor that is free of ``theta``."""
        raise NotImplementedError

    @cached_property
    def plain(self) -> Roots:
        """The unpenalised fit to the real responses."""
        return self.fit_observed(self.naive, False)

    @property
    def neutral(self) -> Array:
        """Parameters that say nothing extreme."""
        return np.zeros(len(self.names))

    @property
    def separated(self) -> bool:
        """Whether the real responses have no finite fit without the penalty."""
        return self.penalised and not self.plain.found[0]

    def nothing(self, count: int) -> Draws:
        """The draws at parameters outside the model."""
        values = np.full((count, len(self.names)), np.nan)
        return Draws(values, np.zeros(count, dtype=bool), values, values, np.diag(values[0]))


# --------------------------------------------------------------------------------------------------
# Drawing new responses from a fitted GLM.

# How many standard errors of evidence show that weights are not precisions.
EVIDENCE = 3.0
# With so many rows, and no linear predictor's variance above this, the draws' informations agree.
# With few columns, each draw's own costs no more than the rest of its fit.
STEADY_ROWS, STEADY_VARIANCE, FEW_COLUMNS = 2000, 0.2, 8
_OTHERWISE = "Pass simulate=, or use inb.bootstrap with kind='rows'."


def can_simulate(model: ModelData, family: Family) -> bool:
    """Whether a GLM says how all its responses are distributed."""
    return not family.name.startswith("quasi") and model.sampling.clusters is None


class GLMSimulator(ResponseSimulator):
    """A GLM with its covariates and dispersion, and a row for each person who was fitted."""

    def __init__(self, fit: GLMFit) -> None:
        model, regression = fit.model_data, fit.regression()
        self.model, self.family = model, (family := regression.family)
        self.counted = family.name in ("poisson", NEGATIVE_BINOMIAL) or family.theta is not None
        self.shaped = family.name == NEGATIVE_BINOMIAL
        people, _ = model.sampling.expanded()
        self.x, self.offset, self.y = model.x[people], model.offset[people], regression.y[people]
        self.sizes = _sizes(fit, self.counted)[people]
        self.dispersion = 1.0 if self.counted else fit.dispersion
        weights = (model.weights / model.counts)[people]
        # The penalty must not depend on the scale of sampling weights.
        self.weights = weights / (weights / self.sizes).mean() / self.dispersion
        self.names, self.naive = fit.names, fit.values
        self.penalised = can_separate(family) or self.shaped
        self._information = Latest(self._information_at)
        if family.unit_dispersion and (self.counted or self.sizes.max() > 1):
            self.df = fit.df_resid
            self.overdispersion = fit.pearson_chi2 / (weights / self.sizes).mean() / fit.df_resid

    @property
    def neutral(self) -> Array:
        """The coefficients that come nearest to giving every row the overall mean."""
        mean = (self.weights @ self.y + 0.5) / (self.weights.sum() + 1)
        coef = np.linalg.lstsq(self.x, self.family.link.link(mean) - self.offset, rcond=None)[0]
        return np.append(coef, self.naive[len(coef) :])

    @cached_property
    def _basis(self) -> tuple[Designs, Array]:
        """A well-conditioned design, and the map from its coefficients to the fit's."""
        x, change = conditioned(self.x)
        return Designs(x), scipy.linalg.block_diag(change, np.eye(int(self.shaped)))

    @cached_property
    def size(self) -> int:  # type: ignore[override]
        """Found only when draws are fitted, as it takes the whole information."""
        return self.x.size if self._steady is None else FEW_COLUMNS * len(self.x)

    @cached_property
    def _steady(self) -> Weighted | None:
        """In a large sample, the fit's own leverages set the penalty of the real data and draws."""
        if len(self.x) < STEADY_ROWS or self.x.shape[1] <= FEW_COLUMNS:
            return None
        designs, (*_, slope, multiplier) = self._basis[0], self._terms(self.naive)
        own = designs.weighted((self.weights * multiplier * slope)[None])
        return own if designs.spreads(own.cov).max() < STEADY_VARIANCE else None

    def _information_at(self, theta: Array) -> Array:
        *_, slope, multiplier = self._terms(theta)
        return weighted_cross(self.x, multiplier * slope * self.sizes / self.dispersion, self.x)

    def _terms(self, theta: Array) -> tuple[Array, float, Array, Array, Array]:
        """The linear predictors, the shape, and their :meth:`Family.terms`."""
        eta = self.x @ theta[: self.x.shape[1]] + self.offset
        shape = theta[-1] if self.shaped else self.family.theta or np.inf
        return eta, shape, *self.family.terms(eta, shape)

    def responses(self, theta: Array, rng: np.random.Generator, count: int) -> Array:
        """Sets of responses, a row each. A binomial's are proportions."""
        _, shape, mean, _, _ = self._terms(theta)
        size, precision = (count, len(mean)), self.sizes / self.dispersion
        if self.family.binary:
            trials = self.sizes.round().astype(int)
            single = (trials == 1).all()
            return (
                rng.random(size) < mean if single else rng.binomial(trials, mean, size)
            ) / trials
        if self.counted:
            rate = mean if np.isinf(shape) else rng.gamma(shape, mean / shape, size)
            return rng.poisson(rate, size).astype(float)
        if self.family.name == "Gamma":
            return rng.gamma(precision, mean / precision, size)
        if self.family.name == "inverse.gaussian":
            return rng.wald(mean, precision, size)
        return rng.normal(mean, precision**-0.5, size)

    def _fit(self, y: Array, start: Array, penalised: bool, rough: bool = False) -> Roots:
        designs, change = self._basis
        batch = GLMBatch(
            self.family, designs, y, self.weights, self.offset, penalised, self._steady
        )
        roots = batch.fit(inverse(change) @ start, rough)
        return Roots(roots.values @ change.T, roots.found)

    def fit_observed(self, start: Array, penalised: bool) -> Roots:
        """The fit to the real responses."""
        return self._fit(self.y[None], start, penalised)

    def draw(self, theta: Array, rng: np.random.Generator, count: int, penalised: bool) -> Draws:
        """Simulate ``count`` sets of responses, and fit them."""
        eta, shape, mean, _, multiplier = self._terms(theta)
        if not (self.family.in_range(eta, mean) and shape > 0 and np.abs(mean).max() < 1e17):
            return self.nothing(count)
        y, multiplier = self.responses(theta, rng, count), multiplier * self.sizes / self.dispersion
        sampled = self.weights / self.sizes * self.dispersion
        scores = [((y - mean) * (multiplier * w)) @ self.x for w in (1, sampled)]
        information = self._information(theta)
        if self.shaped:
            rows = shape_scores(y, mean, shape)
            scores = [np.c_[scores[0], rows.sum(axis=1)], np.c_[scores[1], rows @ sampled]]
            information = scipy.linalg.block_diag(information, (rows**2).sum() / count)
        roots = self._fit(y, theta, penalised, True)
        return Draws(roots.values, roots.found, scores[0], scores[1], information)

    def rough_variances(self, theta: Array) -> Array:
        """The diagonal of the inverse information."""
        _, shape, mean, slope, multiplier = self._terms(theta)
        information = weighted_cross(self.x, self.weights * multiplier * slope, self.x)
        variances = np.diag(inverse(information))
        if not self.shaped:
            return variances
        # That of a moment estimator, which changes with the shape much as the likelihood's does.
        return np.append(variances, shape**2 / (self.weights @ (mean / (mean + shape)) ** 2))

    @cached_property
    def _targets(self) -> tuple[list[str], Variable, pd.DataFrame]:
        """The response's columns, any labels that they hold, and the table to put them in."""
        node, labels = parse(self.model.design.formula.response), _labels(self.model)
        parts = node.args if node.function == "cbind" else (node,)
        if labels is None and any(part.kind != "name" for part in parts):
            raise ArgumentError(
                "The response must be plain columns to be simulated. Pass simulate=."
            )
        names = [part.text for part in parts] if labels is None else list(node.columns()[:1])
        return names, labels, self.model.source.people(self.model.rows).data

    def table(self, theta: Array, rng: np.random.Generator) -> pd.DataFrame:
        """The user's table, with one set of new responses. The weights stay as they are."""
        names, labels, data = self._targets
        columns = list(self.responses(theta, rng, 1))
        if len(names) == 2:
            columns = [
                (share * self.sizes.round()).round() for share in (columns[0], 1 - columns[0])
            ]
        drawn = data.copy(deep=False)
        for name, values in zip(names, columns, strict=True):
            drawn[name] = values if labels is None else labels.take(1 * (values > 0))
        return drawn


def _labels(model: ModelData) -> Variable:
    """Where the response recodes a column of two values, those for a failure and for an event."""
    node = parse(model.design.formula.response)
    if node.kind == "name" or len(node.columns()) != 1:
        return None
    recorded = model.column(node.columns()[0])
    if not isinstance(model.response, pd.Categorical) or recorded.nunique() != 2:
        return None
    return recorded.array.take(np.unique(model.response.codes, return_index=True)[1])


def _sizes(fit: GLMFit, counted: bool) -> Array:
    """What divides the variance of each row's response: its trials, or its precision."""
    model, regression = fit.model_data, fit.regression()
    weights, whole = model.sampling.person_weights, not (regression.y % 1).any()
    if regression.family.binary and np.ndim(model.response) == 2:
        return model.response.sum(axis=1)
    if (regression.family.binary or counted) and whole:
        # One 0/1 outcome or one count is what it is, however much its row weighs.
        return np.ones(len(weights))
    if counted or (regression.family.binary and not np.allclose(weights, weights.round())):
        raise ArgumentError(f"These prior weights do not define a distribution. {_OTHERWISE}")
    if not regression.family.binary and np.ptp(weights):
        _check_precisions(fit, weights)
    return weights


def _check_precisions(fit: GLMFit, weights: Array) -> None:
    """Under precision weights, Pearson residuals are as large in heavy rows as in light ones."""
    people = fit.model_data.counts
    sizes = np.abs(fit.residuals("pearson").to_numpy()) / np.sqrt(people)
    cov = np.cov(sizes, np.log(weights), fweights=people.astype(int))
    if abs(cov[0, 1]) * np.sqrt(people.sum()) > EVIDENCE * np.sqrt(cov[0, 0] * cov[1, 1]):
        raise ArgumentError(
            "The model would simulate each response with a variance inversely proportional to its "
            f"weight, and the residuals contradict that, as under sampling weights. {_OTHERWISE}"
        )


# --------------------------------------------------------------------------------------------------
# Drawing independent responses, given their total in each unit.


class FixedTotals:
    """The units that ``codes`` number, with the totals of ``y``.

    Each method takes the rows' unconditional means. It gives ``count`` sets of responses, and
    their exact means given the totals.
    """

    def __init__(self, codes: Array, y: Array) -> None:
        sizes, order = np.bincount(codes), np.argsort(codes, kind="stable")
        self.codes, self.totals = codes, np.bincount(codes, y).round().astype(int)
        self.places, self.longest = np.empty_like(codes), sizes.max()
        # A unit's rows come last in its line of the table, after any padding.
        self.places[order] = np.arange(len(codes)) + (self.longest - np.cumsum(sizes))[codes[order]]

    def _table(self, values: Array) -> Array:
        table = np.zeros((len(self.totals), self.longest))
        table[self.codes, self.places] = values
        return table

    def counts(self, mean: Array, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Poisson counts, which given their total are multinomial."""
        shares = mean / np.bincount(self.codes, mean)[self.codes]
        drawn = rng.multinomial(self.totals, self._table(shares), (count, len(self.totals)))
        return 1.0 * drawn[:, self.codes, self.places], shares * self.totals[self.codes]

    def events(self, mean: Array, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """0/1 responses, drawn row by row given how many events are left."""
        chances, units = self._chances(self._table(mean)), np.arange(len(self.totals))
        left, shares = np.tile(self.totals, (count, 1)), np.zeros(chances.shape[1:])
        shares[units, self.totals] = 1
        drawn, expected = np.zeros((self.longest, *left.shape)), self._table(0 * mean)
        for place, chance in enumerate(chances):
            drawn[place] = hits = rng.random(left.shape) < chance[units, left]
            left -= hits
            moving = shares * chance
            expected[:, place] = moving.sum(axis=1)
            shares += np.roll(moving, -1, axis=1) - moving
        return drawn[self.places, :, self.codes].T, expected[self.codes, self.places]

    def _chances(self, mean: Array) -> Array:
        """By place, unit and events left: the chance of an event."""
        chances = np.zeros((self.longest, len(mean), self.totals.max() + 1))
        # The logarithm of the chance of each number of events in the later places.
        later = np.full(chances.shape[1:], -np.inf)
        later[:, 0] = 0
        with np.errstate(divide="ignore", invalid="ignore"):
            for place in reversed(range(self.longest)):
                hit = np.log(mean[:, place, None]) + later[:, :-1]
                later = later + np.log1p(-mean[:, place, None])
                later[:, 1:] = np.logaddexp(later[:, 1:], hit)
                chances[place, :, 1:] = np.nan_to_num(np.exp(hit - later[:, 1:]))
        return chances


# --------------------------------------------------------------------------------------------------
# A GLM with an intercept for each of many small units.
#
# So many intercepts bias the slopes however many units there are. Simulating with each unit's total
# held fixed takes them out of the problem: wholly for the logit and the Poisson model, and nearly
# for other links.

# The fewest levels that make a factor's levels units, and the most numbers in a table of chances.
FEWEST_UNITS, LARGEST_TABLE = 15, 10_000_000


def with_unit_effects(own: GLMSimulator, model: ModelData) -> UnitEffects | None:
    """The model by its units, if one of its factors gives each of many an intercept."""
    single = own.family.binary and (own.sizes == 1).all() and own.family.link.name != "log"
    if not (single or own.family.name == "poisson") or not can_separate(own.family):
        return None
    people, _ = model.sampling.expanded()
    factors = [n for n in model.design.predictors if isinstance(model.frame[n], pd.Categorical)]
    for name in sorted(factors, key=lambda n: -len(model.frame[n].categories)):
        _, first, codes = np.unique(model.frame[name].codes[people], True, True)
        between = (own.x == own.x[first][codes]).all(axis=0)
        largest = np.bincount(codes).max()
        table = len(first) * largest * (np.bincount(codes, own.y).max() if single else 1)
        if FEWEST_UNITS <= len(first) == between.sum() < len(between) and table <= LARGEST_TABLE:
            return UnitEffects(own, name, codes, between)
    return None


class UnitEffects(ResponseSimulator):
    """The slopes of such a model, in the units whose responses say something about them.

    Attributes
    ----------
    factor : str
    basis : array
        Takes the fit's coefficients to the slopes, followed by each unit's intercept.
    intercepts : callable
        At some slopes: each unit's penalised intercept, its information and its mean covariates.
    constant : int
        How many units have a response that cannot vary, given its total.
    """

    def __init__(self, own: GLMSimulator, factor: str, codes: Array, between: Array) -> None:
        self.own, self.family, self.factor, self.codes = own, own.family, factor, codes
        first, self.slopes = np.unique(codes, return_index=True)[1], own.x[:, ~between]
        self.basis = np.vstack([np.eye(len(between))[~between], own.x[first] * between])
        self.names = [name for name, held in zip(own.names, between, strict=True) if not held]
        self.naive, self.overdispersion = own.naive[~between], own.overdispersion
        self.df = own.df
        self.intercepts = Latest(self._intercepts_at)
        totals, sizes = np.bincount(codes, own.y), np.bincount(codes)
        self.varies = (totals > 0) & (sizes > 1) & ((totals < sizes) | own.counted)
        self.rows, self.constant = np.flatnonzero(self.varies[codes]), int((~self.varies).sum())
        self.size = 8 * len(self.rows) * len(self.names)
        if own.family.binary:
            self.shrink = 1 - self.varies.sum() / max(len(self.rows), 1)

    @cached_property
    def within(self) -> Array:
        """The covariates of the units that vary, less their means in each."""
        return centre_within(self.slopes, self.codes)[self.rows]

    @property
    def identified(self) -> bool:
        """Whether those determine every slope."""
        sizes = np.linalg.norm(self.within, axis=0) > 1e-9 * np.linalg.norm(self.slopes, axis=0)
        return bool(sizes.all() and independent_columns(self.within).all())

    @cached_property
    def _design(self) -> tuple[WithinUnits, Array]:
        x, change = conditioned(self.within)
        return WithinUnits(x, np.unique(self.codes[self.rows], return_inverse=True)[1]), change

    def _intercepts_at(self, theta: Array) -> tuple[Array, Array, Array]:
        own, units = self.own, OnlyUnits(self.codes)
        offset = self.slopes @ theta + own.offset
        sizes = units.sums(own.weights)
        start = self.family.link.link((units.sums(own.weights * own.y) + 0.5) / (sizes + 1))
        start -= units.sums(own.weights * offset) / sizes
        batch = GLMBatch(self.family, units, own.y[None], own.weights, offset, penalised=True)
        values = batch.fit(start).values[0]
        _, slope, multiplier = self.family.terms(offset + values[self.codes], np.inf)
        working = own.weights * slope * multiplier
        information = units.sums(working)
        return values, information, (units.sums(working * self.slopes.T) / information).T

    def _predictors(self, theta: Array) -> Array:
        eta = self.slopes @ theta + self.own.offset + self.intercepts(theta)[0][self.codes]
        return eta[self.rows]

    def _fit(self, y: Array, start: Array, penalised: bool, rough: bool = False) -> Roots:
        (designs, change), own, rows = self._design, self.own, self.rows
        rest = self._predictors(start) - self.within @ start - own.offset[rows]
        begin = np.append(inverse(change) @ start, designs.sums(rest) / designs.sums(rest**0))
        batch = GLMBatch(self.family, designs, y, own.weights[rows], own.offset[rows], penalised)
        roots = batch.fit(begin, rough)
        return Roots(roots.values[:, : len(start)] @ change.T, roots.found)

    def fit_observed(self, start: Array, penalised: bool) -> Roots:
        """The fit to the real responses."""
        return self._fit(self.own.y[None, self.rows], start, penalised)

    def draw(self, theta: Array, rng: np.random.Generator, count: int, penalised: bool) -> Draws:
        """Share out each unit's total afresh ``count`` times, and fit the results."""
        designs = self._design[0]
        mean, _, multiplier = self.family.terms(self._predictors(theta), np.inf)
        if not np.isfinite(mean).all():
            return self.nothing(count)
        totals = FixedTotals(designs.codes, self.own.y[self.rows])
        y, expected = (totals.counts if self.own.counted else totals.events)(mean, rng, count)
        # The intercepts follow the slopes, as if the covariates were centred at these means.
        x = (self.slopes - self.intercepts(theta)[2][self.codes])[self.rows]
        residuals = (y - expected) * multiplier
        by_unit = np.stack([designs.sums(residuals * column) for column in x.T], axis=-1)
        weighted = (residuals * self.own.weights[self.rows]) @ x
        roots, flat = self._fit(y, theta, penalised, True), by_unit.reshape(-1, len(theta))
        return Draws(
            roots.values, roots.found, by_unit.sum(axis=1), weighted, flat.T @ flat / count
        )

    def rough_variances(self, theta: Array) -> Array:
        """The diagonal of the inverse information."""
        designs, change = self._design
        _, slope, multiplier = self.family.terms(self._predictors(theta), np.inf)
        cov = designs.weighted((self.own.weights[self.rows] * slope * multiplier)[None]).cov[0]
        return np.diag(change @ cov @ change.T)


# --------------------------------------------------------------------------------------------------
# Drawing new event times from a fitted Cox model.
#
# This is the conditional bootstrap. Only the order of the times matters, so they are drawn on the
# clock of Breslow's cumulative hazard.


class CoxSimulator(ResponseSimulator):
    """A Cox model with its covariates, strata and entry times, and a row for each person."""

    def __init__(self, fit: CoxFit) -> None:
        model, fitted = fit.model_data, fit.regression().risk_sets
        people, _ = model.sampling.expanded()
        self.surv, self.strata = model.response[people], strata_of(model)[0][people]
        self.x, self.change = conditioned(centre_within(model.x[people], self.strata))
        self.back, self.offset = (
            inverse(self.change),
            centre_within(model.offset[people], self.strata),
        )
        weights = model.sampling.person_weights[people]
        self.weights, self.efron = weights / weights.mean(), fitted.ties != "breslow"
        self.sets = RiskSets(
            self.surv, self.strata, self.weights, weights**0, "breslow", fitted.merges_near_ties
        )
        self.names, self.naive, self.size = fit.names, fit.values, 8 * self.x.size
        self._censoring = _censoring_hazard(self.sets)

    def _batch(self, surv: Array, weights: Array) -> CoxBatch:
        return CoxBatch.of(surv, self.x, self.strata, weights, self.offset, self.efron)

    def _fit(self, batch: CoxBatch, start: Array, penalised: bool) -> Roots:
        roots = replace(batch, penalised=penalised).fit(self.back @ start)
        return Roots(roots.values @ self.change.T, roots.found)

    def fit_observed(self, start: Array, penalised: bool) -> Roots:
        """The fit to the real times."""
        return self._fit(self._batch(self.surv[None], self.weights), start, penalised)

    def responses(self, theta: Array, rng: np.random.Generator, count: int) -> Array:
        """A stack of survival responses. Those who were censored keep their censoring times."""
        sets, risk = self.sets, np.exp(self.x @ (self.back @ theta) + self.offset)
        clock = np.append(0, np.cumsum(sets.hazard(risk)[0]))
        origin, end = (np.searchsorted(sets.time_strata, self.strata, s) for s in ("left", "right"))
        waits = rng.exponential(size=(2, count, len(risk)))
        later = np.searchsorted(self._censoring, self._censoring[sets.last - 1] + waits[1])
        censored = clock[np.where(sets.is_event, np.minimum(later, end), sets.last)] - clock[origin]
        entry = np.broadcast_to(clock[sets.first] - clock[origin], censored.shape)
        time = entry + waits[0] / risk
        columns = [entry, np.minimum(time, censored), time < censored]
        return np.stack(columns if entry.any() else columns[1:], axis=-1)

    def draw(self, theta: Array, rng: np.random.Generator, count: int, penalised: bool) -> Draws:
        """Simulate ``count`` sets of times, and fit them."""
        surv = self.responses(theta, rng, count)
        if not np.isfinite(surv).all():
            return self.nothing(count)
        batch = self._batch(surv, self.weights)
        back, coef = self.back, np.tile(self.back @ theta, (count, 1))
        weighted, information, _ = batch.at(coef)
        scores = weighted
        if np.ptp(self.weights):
            scores, information, _ = self._batch(surv, self.weights**0).at(coef)
        values, found = self._fit(batch, theta, penalised)
        information = back.T @ information.mean(axis=0) @ back
        return Draws(values, found, scores @ back, weighted @ back, information)

    def rough_variances(self, theta: Array) -> Array:
        """The diagonal of the inverse information."""
        cov = self._batch(self.surv[None], self.weights).at((self.back @ theta)[None])[2][0]
        return np.diag(self.change @ cov @ self.change.T)


def _censoring_hazard(sets: RiskSets) -> Array:
    """Minus the logarithm of the Kaplan-Meier chance of being followed past each event time."""
    size, seen = len(sets.times) + 1, sets.last > sets.first
    leaving = np.bincount(sets.last[seen & ~sets.is_event], minlength=size)
    changes = np.bincount(sets.first, minlength=size) - np.bincount(sets.last, minlength=size)
    staying = np.append(0, np.cumsum(changes)[:-1]) - np.bincount(sets.last[seen], minlength=size)
    return np.cumsum(np.log1p(leaving / staying.clip(1e-20)))

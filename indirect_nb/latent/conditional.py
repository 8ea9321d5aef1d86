"""One unknown column, given everything else in its row: its fit, its noise, and draws of it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from ..core.noise import Block, Noise, Units, constant_within
from ..errors import DataError
from ..findings import checking
from ..numerics.densities import ascent
from ..numerics.linear import Array
from ..stages.inputs import Input, Point
from .distribution import Distribution, Fitted, Response
from .grids import SPACING, Chances, Evidence, Grid, Lattice, Readings
from .predictors import Effect, Layout, Sharing, Term, linear_terms, regression, standardised
from .unknowns import Observed, State, Unknown, partly_known

# From the terms, the number of them that are plain and the readings, to a response's density.
Responder = Callable[[Array, int, Readings], Response]
# The fewest rows with any record, in all and for each plain term.
FEWEST_ROWS, ROWS_PER_TERM = 20, 2
# A sum over fewer nodes than this is too rough.
FEWEST_NODES = 2.0
# The gain in log-likelihood that may be left, in a distribution that is only to be drawn from.
ROUGH = 0.02


class Conditional:
    """The distribution of an Unknown given some ``terms``, and any draws of the other unknowns.

    Attributes
    ----------
    people : Units or None
        The groups of rows that have one value between them, as a person's visits may.
    inputs : list of Input
        The bridge's inputs that have noise.
    given : list of Conditional
        Those whose draws are among its terms.
    """

    fitted: Fitted
    layout: Layout
    loadings: list[Array]
    matching: _Matching | None

    def __init__(
        self, unknown: Unknown, observed: Observed, terms: Sequence[Term], shared: bool = True
    ) -> None:
        self.unknown, self.observed, self.terms = unknown, observed, list(terms)
        self.given: list[Conditional] = []
        self.first = unknown.evidence(at := Point(), {})
        sources = dict.fromkeys(key[0] for key in at.memo)
        self.inputs: list[Input] = [own for own in sources if own.direct_noise is not None]
        self.people = _sharing_a_value(self.first.as_readings(), observed.effects)
        self.effects = observed.effects if shared and self.people is None else []
        self.counts, self.stands_for = observed.sampling.people, np.arange(len(observed.rows))
        if self.people is not None:
            order = np.argsort(~self.first.seen, kind="stable")
            codes = self.people.spread(np.arange(len(self.people)))
            self.stands_for = order[np.unique(codes[order], return_index=True)[1]][codes]
            self.counts = 1.0 * (self.stands_for == np.arange(len(order)))
        self.weights = self.counts * self.first.seen

    def as_terms(self, drawn: Array) -> list[Term]:
        """Its own values, as they predict the other unknowns."""
        people, first, label = self.observed.sampling.people, self.first, self.unknown.label
        if not isinstance(first, Chances):
            columns, is_number = [drawn], True
        elif first.scores is None:
            levels = range(1, first.table.shape[1])
            columns, is_number = [1.0 * (drawn.astype(int) == k) for k in levels], False
        else:
            columns, is_number = [first.scores[drawn.astype(int)]], len(first.scores) > 2
        effects = self.observed.effects
        return [
            Term(standardised(own, people), is_number, label, people, effects) for own in columns
        ]

    def start(self, rng: np.random.Generator) -> Array:
        """The record, or another row's where there is none."""
        first, seen = self.first, self.first.seen
        values = first.table.argmax(axis=1) + 0.5 if isinstance(first, Chances) else first.measured
        return np.where(seen, values, rng.choice(values[seen], len(seen)))[self.stands_for]

    def _terms(self, others: Sequence[Term], readings: Readings) -> list[Term]:
        terms, counts = [*self.terms, *others], self.counts
        for units in [self.people] if self.people else [e.units for e in self.effects[:1]]:
            if np.ptp(sizes := units.spread(units.total(np.ones(len(counts))))):
                terms.append(Term(standardised(sizes**-0.5, counts), False, "(size)", counts))
        if self.people is not None:
            self.loadings = []
            return [term.averaged(self.people, counts) for term in terms]
        terms += [own for term in terms for own in term.of_others] if self.effects else []
        own, self.loadings = Sharing.of(terms, *readings, self.effects)
        return terms + own

    def _evidence(self, at: Point, state: State) -> Evidence:
        """A fit's residuals hold less than their share of the error, by its degrees of freedom."""
        evidence = self.unknown.evidence(at, state)
        if isinstance(evidence, Chances):
            return evidence
        share = 1 - min((len(self.terms) + 1) / self.weights.sum(), 0.3)
        return evidence._replace(variances=evidence.variances * share)

    def fit(
        self,
        others: Sequence[Term] = (),
        state: State | None = None,
        responder: Responder | None = None,
        weights: Array | None = None,
        tolerance: float = ROUGH,
    ) -> None:
        """Choose the terms and the grid, and find the maximum. ``weights`` are the response's."""
        evidence = self._evidence(Point(), state or {})
        readings = evidence.as_readings()
        terms = self._terms(others, readings)
        own = self.weights if weights is None else weights * self.first.seen
        self._check(terms, evidence)
        self.layout = Layout.of(terms, readings.measured, own, self.observed.model.responses or ())
        matrix, plain = self.layout.matrix(terms, self.counts), len(terms) + 1
        for spacing in SPACING / 2.0 ** np.arange(3):
            if isinstance(evidence, Chances):
                grid = Grid.of_levels(evidence, own)
            else:
                grid = Lattice.of_numbers(evidence, matrix[:, :plain], own, spacing)
                grid = grid if responder is None else grid.plainer()
            alone = Distribution.of(grid, matrix, plain, evidence, own, responder is None)
            self.fitted = before = alone.fitted(None, ROUGH)
            if responder is None:
                break
            response = responder(matrix, plain, readings)
            start = before.responding(response, self.counts if weights is None else weights)
            self.fitted = start.model.fitted(start.values, tolerance)
            nodes = [np.quantile(fit.effective_nodes(), 0.75) for fit in (before, self.fitted)]
            if isinstance(evidence, Chances) or nodes[1] > min(FEWEST_NODES, 0.8 * nodes[0]):
                break
        self.input_slopes = self._slopes_in_inputs(state or {})
        self._settle()

    def _check(self, terms: Sequence[Term], evidence: Evidence) -> None:
        label, weights = self.unknown.label, self.weights
        if (count := weights.sum()) < max(FEWEST_ROWS, ROWS_PER_TERM * len(terms)):
            raise DataError(
                f"Only {count:,.0f} rows say anything of the true {label!r}, too few to learn how "
                f"it goes with {len(terms)} other terms. Measure more, or simplify the model."
            )
        if isinstance(evidence, Chances) or self.unknown.recorded is None:
            return
        checking("true variance", "the error leaves enough true variation")
        measured, matrix = evidence.measured, linear_terms(terms, len(weights))
        error = np.average(evidence.variances[weights > 0], weights=weights[weights > 0])
        residuals = measured - matrix @ regression(matrix, measured, weights)
        left, whole = (np.cov(own, aweights=weights, ddof=0) for own in (residuals, measured))
        if error >= min(whole, left * (1 + 3 * np.sqrt(2 / count))):
            raise DataError(
                f"The error variance of {label!r} ({error:.4g}) is at or above its variance given "
                f"the other columns ({left:.4g}), which leaves no true variation. Check its units, "
                "and that it is a variance and not a standard deviation."
            )

    def follow(self, others: Sequence[Term], state: State) -> None:
        """Take one Newton step, now that the other unknowns have moved."""
        evidence = self._evidence(Point(), state)
        matrix = self.layout.matrix(self._terms(others, evidence.as_readings()), self.counts)
        model = replace(self.fitted.model, matrix=matrix, evidence=evidence)
        here = Fitted(model, self.fitted.values)
        step = ascent(*here.slopes())
        tries = (Fitted(model, here.values + step / 2**k) for k in range(8))
        self.fitted = next((fit for fit in tries if fit.height > here.height), here)
        # A step of about a standard error hardly changes them.
        self.fitted.derivatives = here.derivatives
        self._settle()

    def _slopes_in_inputs(self, state: State) -> Array:
        """The derivative of the gradient in each of the inputs' values."""
        slopes, here = [], self.fitted.derivatives[0].sum(axis=0)
        for source in self.inputs:
            for step in np.diag(1e-3 * np.sqrt(np.diag(source.noise.cov))):
                evidence = self._evidence(Point({source: source.values + step}), state)
                moved = self.fitted.given(evidence).derivatives[0].sum(axis=0)
                slopes.append((moved - here) / (step.sum() or 1))
        return np.reshape(slopes, (-1, len(here))).T

    def noise(self, gain: Array) -> Noise:
        """That of ``gain @`` the gradient, and then that of each input."""
        scores, weights = self.fitted.derivatives[0], self.fitted.model.weights
        centred = scores - np.outer(weights, scores.sum(axis=0) / weights.sum())
        own = self.observed.units.noise(centred @ gain.T)
        if not self.inputs:
            return own
        joint = Noise.join([own, *(source.noise for source in self.inputs)])
        carried = np.eye(joint.width)
        carried[: len(gain), len(gain) :] = gain @ self.input_slopes
        return joint.map(carried)

    def _uncertainty(self) -> Noise:
        """That of the parameters and inputs, with what the prior leaves open."""
        spreads, information = self.fitted.model.spreads, self.fitted.derivatives[1]
        sizes, axes = np.linalg.eigh(information * np.outer(spreads, spreads))
        root = spreads[:, None] * axes / (1 + sizes.clip(0))
        noise = self.noise(root @ (axes.T * spreads))
        # The mean at a level that no record shows has only its prior.
        prior = (axes @ root.T)[self.fitted.model.main_slopes]
        prior = np.pad(prior, ((0, 0), (0, noise.width - len(root))))
        return noise + Noise({f"prior:{self.unknown.label}": Block(prior)}, noise.width)

    def drawn(self, shift: Array, rng: np.random.Generator, state: State) -> Array:
        """Each row's truth, with the parameters and inputs moved by a ``shift``."""
        size, fitted = len(self.fitted.values), self.fitted
        ends = np.cumsum([size, *(len(own.values) for own in self.inputs)])
        moves = zip(self.inputs, itertools.pairwise(ends), strict=True)
        at = Point({own: own.values + shift[first:last] for own, (first, last) in moves})
        model = replace(fitted.model, evidence=self._evidence(at, state))
        luck = rng.standard_normal((2, len(self.counts)))
        luck[0] *= np.sqrt(1 - sum(own**2 for own in self.loadings))
        for effect, loading in zip(self.effects, self.loadings, strict=True):
            luck[0] += loading * effect.units.spread(rng.standard_normal(len(effect.units)))
        luck[0] = scipy.special.ndtr(luck[0])
        drawn = Fitted(model, fitted.values + shift[:size]).drawn(luck)
        return (drawn if self.matching is None else self.matching.applied(drawn))[self.stands_for]

    def _settle(self) -> None:
        """Find what draws need. A response's own density needs no matching of moments."""
        if not self.observed.drawn:
            return
        self.uncertainty = self._uncertainty()
        model = self.fitted.model
        noisy = isinstance(model.evidence, Readings) and self.unknown.recorded is not None
        self.matching = _Matching.of(self.fitted) if noisy and model.responding is None else None


class _Matching(NamedTuple):
    """A map that gives draws the first two moments that the readings show without bias.

    A flexible distribution overstates a small true variance, which would flatten every slope. This
    is the idea of moment-adjusted imputation (Thomas, Stefanski and Davidian, 2011).
    """

    matrix: Array
    weights: Array
    shift: Array
    factor: float

    @classmethod
    def of(cls, fitted: Fitted) -> _Matching | None:
        model = fitted.model
        measured, variances = model.evidence.as_readings()
        variances, matrix = (
            np.where(model.weights > 0, variances, 0),
            model.matrix[:, : model.plain],
        )
        if not variances[model.weights > 0].all():
            return None
        weights = model.weights / (1 + variances / measured[model.weights > 0].var())
        means, squares = fitted.moments()
        seen, drawn = (matrix @ regression(matrix, own, weights) for own in (measured, means))
        wanted = weights @ ((measured - seen) ** 2 - variances)
        present = weights @ ((means - drawn) ** 2 + squares - means**2)
        return cls(matrix, weights, seen - drawn, np.sqrt(np.clip(wanted / present, 0.1, 2)))

    def applied(self, drawn: Array) -> Array:
        residuals = drawn - self.matrix @ regression(self.matrix, drawn, self.weights)
        return drawn + self.shift + (self.factor - 1) * residuals


def in_sequence(
    unknowns: Sequence[Unknown], observed: Observed, terms: list[Term], hints: list[Term]
) -> list[Conditional]:
    """The exact columns, each given the others and the noisy records. Then the noisy ones in turn.

    A noisy one is given the earlier truths and the later records. So no truth is drawn from a model
    that its own draws were used to fit, which would drift.
    """
    noisy = [own for own in unknowns if own.proxy is not None]
    if len(unknowns) == 1:
        return [Conditional(unknowns[0], observed, terms + hints * (not noisy))]
    exact, records, drawn = [own for own in unknowns if own.proxy is None], {}, {}
    for own in noisy:
        assert own.proxy is not None
        label = f"{own.label} as recorded"
        if own.proxy.notna().all():
            records[own.label] = observed.terms({label: own.proxy}, shared=True)
        else:
            drawn[own.label] = partly_known(label, None, own.proxy, own.proxy.dtype != float)
    known = [term for own in records.values() for term in own]
    first = [Conditional(own, observed, terms + hints + known) for own in (*exact, *drawn.values())]
    for column in first:
        column.given = [other for other in first if other is not column]
    stand_ins, columns = dict(zip(drawn, first[len(exact) :], strict=True)), list[Conditional]()
    for k, own in enumerate(noisy):
        later = [other.label for other in noisy[k + 1 :]]
        column = Conditional(own, observed, terms + [t for n in later for t in records.get(n, ())])
        column.given = [
            *first[: len(exact)],
            *columns,
            *(stand_ins[n] for n in later if n in drawn),
        ]
        columns.append(column)
    return first + columns


def _sharing_a_value(readings: Readings, effects: Sequence[Effect]) -> Units | None:
    """The largest groups whose rows plainly have one record between them."""
    seen = np.flatnonzero(readings.seen)
    for units in sorted((effect.units for effect in effects), key=len):
        own = Units.clusters(units.spread(np.arange(len(units)))[seen])
        if len(seen) - len(own) >= FEWEST_ROWS and constant_within(readings.measured[seen], own):
            return units
    return None

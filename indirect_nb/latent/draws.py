"""The route for any fit that can be repeated: draw the truth given the whole row, and refit.

The variance is Rubin's (1987): that of a fit to complete data, plus that between the draws. The
second has two parts, from the rows' own luck and from the noise of the distribution. So draws come
in pairs, with the same luck and with the distribution moved a little either way. A pair's mean
shows the first part, and its difference the second.

The check is the indirect method's own. The drawn truths are recorded afresh, with new errors, and
the naive fit should come back. If it does not, the gap is inverted.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ..aliases import Variable
from ..core.estimate import Estimate
from ..core.model import Model
from ..core.noise import Noise, Shocks
from ..errors import DataError, SimulationError, listed
from ..findings import checking, chosen, collect_findings
from ..inference.bootstrap import report_failures
from ..inference.workers import Effort, Workers
from ..numerics.linear import Array
from .conditional import Conditional, Responder
from .unknowns import Observed, State, Unknown

# How far a pair moves the distribution, in standard errors. A whole one would add a bias.
MOVE = 0.5
# The refits that give standard errors too, and those of a first check.
FULL_FITS, FIRST_CHECKS = 4, 6
# In a chain: the sweeps before the first draw, and those between draws.
BURN_IN, APART = 8, 2
# The chance that right draws fail the check, and the steepest inverse that is believed.
FALSE_ALARMS, STEEPEST = 0.002, 6.0

Fitter = Callable[[Model], Estimate]
Changes = dict[str, Variable]


class Sampler:
    """Pairs of draws of every unknown. Those that are given one another form a chain."""

    def __init__(
        self, columns: Sequence[Conditional], seed: int, responder: Responder | None
    ) -> None:
        self.columns, self.seed, self.responder = list(columns), seed, responder
        exact = [own for own in columns if own.unknown.recorded is None]
        self.chained = len(exact) * (len(exact) > 1)
        rng = np.random.default_rng([seed, 0])
        self.state = {own.unknown.label: own.start(rng) for own in columns[: self.chained]}
        for sweep in range(BURN_IN):
            anew = sweep in (0, BURN_IN // 2)
            self._sweep(columns[: self.chained], self.state, [seed, 1, sweep], 0.0, anew)
        self._sweep(columns[self.chained :], self.state, [seed, 1, BURN_IN], 0.0, True)

    def _sweep(
        self,
        columns: Sequence[Conditional],
        state: dict[str, Array],
        seed: list[int],
        move: float,
        anew: bool = False,
    ) -> None:
        shocks, rng = Shocks(np.random.default_rng([*seed, 0])), np.random.default_rng([*seed, 1])
        for own in columns:
            others = [t for other in own.given for t in other.as_terms(state[other.unknown.label])]
            if anew:
                own.fit(others, state, self.responder)
            elif others:
                own.follow(others, state)
            state[own.unknown.label] = own.drawn(move * shocks.of(own.uncertainty), rng, state)

    def pairs(self, count: int) -> Iterator[tuple[State, State]]:
        """So many, the same at every call."""
        chains = [(list(map(copy.copy, self.columns)), dict(self.state), m) for m in (MOVE, -MOVE)]
        for k in range(count):
            for columns, state, move in chains:
                for between in range(1, APART * (1 + (not k))):
                    self._sweep(columns[: self.chained], state, [self.seed, 3, k, between], move)
                self._sweep(columns, state, [self.seed, 2, k], move)
            yield dict(chains[0][1]), dict(chains[1][1])


def completed(model: Model, rows: Array, changes: Changes, number: int = 0) -> Model:
    """The Model of some rows, given new values in those. The others get a neighbour's."""
    table = model.table
    if len(rows) < len(table):
        places = np.searchsorted(rows, np.arange(len(table))).clip(max=len(rows) - 1)
        changes = {name: values[places] for name, values in changes.items()}
    return model.completed(table.assign(**changes), rows, number)


@dataclass(frozen=True)
class _Refit:
    """Fits the data with some columns changed, or says why it cannot. It can go to a worker."""

    model: Model
    rows: Array
    fitter: Fitter | None

    def __call__(self, job: tuple[Changes, int, bool]) -> Estimate | Array | str:
        changes, number, in_full = job
        try:
            with collect_findings():
                model = completed(self.model, self.rows, changes, number)
                if not in_full and self.fitter is None:
                    return (
                        values
                        if np.isfinite(values := model.values()).all()
                        else "It has no finite estimate."
                    )
                fit = model.fit() if self.fitter is None else self.fitter(model)
        except Exception as error:  # A user's function can fail in any way.
            return f"{type(error).__name__}: {error}"
        return (
            "It has no finite estimate."
            if not np.isfinite(fit.values).all()
            else fit
            if in_full
            else fit.values
        )


class Draws:
    """The completed data sets of a study, to which any fit can be repeated."""

    def __init__(
        self,
        observed: Observed,
        unknowns: Sequence[Unknown],
        sampler: Sampler,
        effort: Effort,
        kept_gaps: Sequence[str],
    ) -> None:
        self.observed, self.unknowns, self.sampler = observed, unknowns, sampler
        self.effort, self.kept_gaps = effort, kept_gaps

    @cached_property
    def pairs(self) -> list[tuple[State, State]]:
        """The draws."""
        return list(self.sampler.pairs(self.effort.draws // 2))

    def _changes(self, state: State) -> Changes:
        rows, found = np.arange(len(self.observed.rows)), {}
        for unknown in self.unknowns:
            if unknown.column is not None:
                found[unknown.column] = unknown.decoded(state[unknown.label], rows)
        for name in self.kept_gaps:
            found[name] = (
                pd.Series(found[name]).where(self.observed.column(name).notna().array).array
            )
        return found

    def completed(self) -> Model:
        """The Model of the first data set."""
        return completed(self.observed.model, self.observed.rows, self._changes(self.pairs[0][0]))

    def _run(
        self, states: Sequence[State], fitter: Fitter | None, full: int = 0
    ) -> list[Estimate | Array | str]:
        """The first so many pairs are to have one ``full`` fit each."""
        task, effort = _Refit(self.observed.model, self.observed.rows, fitter), self.effort
        jobs = [
            (self._changes(state), k, k < 2 * full and not k % 2) for k, state in enumerate(states)
        ]
        workers = Workers(task, None, effort.n_jobs, effort.progress, "Refitting")
        try:
            return workers.map(jobs, len(jobs), [1] * len(jobs))
        finally:
            workers.close()

    def estimate(self, fitter: Fitter | None = None, checked: bool = False) -> Estimate:
        """What a fit would give with true values; by default, the Model's own."""
        found = self._run([state for pair in self.pairs for state in pair], fitter, FULL_FITS)
        failures = [own for own in found if isinstance(own, str)]
        fits = [own for own in found if isinstance(own, Estimate)]
        report_failures(
            len(failures) if fits else len(found),
            len(found),
            "".join(failures[:1]).rstrip(".") + "." + UNDEFINED,
        )
        first = fits[0]
        pairs = _values(found, len(first.names)).reshape(-1, 2, len(first.names))
        means, moves = _parts(pairs)
        noise = _within(fits) + Noise.of_sample(
            means - means.mean(axis=0), "imputation", len(means) - 1
        )
        noise += Noise.of_sample(moves, "imputation", len(moves))
        noise += Noise.of_sample(
            (means - means.mean(axis=0)) / np.sqrt(len(means)), "simulation", len(means) - 1
        )
        values = means.mean(axis=0)
        if checked and any(unknown.recorded for unknown in self.unknowns):
            values, noise = self._checked(values, noise, pairs, first, fitter)
        shares = [fit.prevalence for fit in fits if fit.prevalence is not None]
        scale = replace(first.scale, prevalence=float(np.mean(shares)) if shares else None)
        return first.derive(first.names, values, noise, scale=scale)

    def _recorded(self, state: State, seed: int | None) -> State:
        seed = None if seed is None else 10**6 * (self.effort.seed + 1) + seed
        pairs = ((own.unknown, own.stands_for) for own in self.sampler.columns)
        return {
            **state,
            **{u.label: u.recorded(state, seed)[rows] for u, rows in pairs if u.recorded},
        }

    def _gaps(
        self, states: Sequence[State], seeds: Sequence[int], fitter: Fitter | None, size: int
    ) -> tuple[Array, Array]:
        """The fit to the real records, and its gap from that to each of some fresh ones."""
        real = [self._recorded(state, None) for state in states]
        same = all(np.array_equal(real[0][label], real[-1][label]) for label in real[0])
        fresh = list(map(self._recorded, states, seeds))
        found = _values(self._run(fresh + real[: 1 if same else None], fitter), size)
        return found[len(fresh) :], found[len(fresh) :] - found[: len(fresh)]

    def _checked(
        self, values: Array, noise: Noise, pairs: Array, first: Estimate, fitter: Fitter | None
    ) -> tuple[Array, Noise]:
        """A few refits clear most draws. Others get as many as the estimate had."""
        checking("agreement", "fresh errors in the drawn values give back the naive fit")
        size, errors = len(values), np.sqrt(np.diag(noise.cov))
        states = [pair[0] for pair in self.pairs[:FIRST_CHECKS]]
        naive, gaps = self._gaps(states, range(len(states)), fitter, size)
        gaps = gaps[np.isfinite(gaps).all(axis=1)]
        least = scipy.special.ndtri(1 - FALSE_ALARMS / 2 / size)
        if (
            len(gaps) > 2
            and (
                np.abs(gaps.mean(axis=0))
                <= np.maximum(least * gaps.std(axis=0, ddof=1), first.bse / 4)
            ).all()
        ):
            return values, noise
        states = [state for pair in self.pairs for state in pair]
        naive, gaps = self._gaps(states, [k // 2 for k in range(len(states))], fitter, size)
        gaps = gaps.reshape(pairs.shape)
        usable = np.isfinite(gaps + pairs).all(axis=(1, 2))
        if usable.sum() < len(pairs) / 2:
            raise SimulationError(
                f"The draws could not be checked, as fits to fresh records failed.{UNDEFINED}"
            )
        (means, falls), rises = _parts(gaps[usable]), _parts(pairs[usable])[1]
        gap, spread = means.mean(axis=0), means.std(axis=0, ddof=1)
        if not (off := np.abs(gap) > np.maximum(least * spread, first.bse / 4)).any():
            return values, noise
        slopes = -(rises * falls).sum(axis=0) / (falls**2).sum(axis=0).clip(min=1e-300)
        shift = slopes.clip(0, STEEPEST) * gap
        moved = np.abs(values - np.nanmean(naive, axis=0))
        if (
            off & (np.maximum(np.abs(shift), np.abs(gap)) > np.maximum(3 * errors, moved / 2))
        ).any():
            raise DataError(
                "With fresh errors, the drawn true values do not give back the naive estimate of "
                f"{listed(np.array(first.names)[off], 5)}. Either the error is not as "
                "described, or "
                "the fit depends on the data in a way that the draws miss, as through the order of "
                "its rows. Check the error's size and scale, or use a gold standard."
            )
        chosen(
            "With fresh errors the drawn values did not quite give back the naive fit, so the gap "
            "was inverted, and the standard errors widened."
        )
        doubt = np.vstack(
            [shift / 2, (means - gap) * slopes.clip(0, STEEPEST) / np.sqrt(len(means))]
        )
        return values + shift, noise + Noise.from_cov(doubt.T @ doubt, "imputation")


UNDEFINED = (
    " If a term is undefined at some true values, as a logarithm is, use multiplicative=True."
)


def _values(found: Sequence[Estimate | Array | str], size: int) -> Array:
    """A row for each refit; NaN for one that failed."""
    rows: list[Any] = [
        np.nan if isinstance(own, str) else getattr(own, "values", own) for own in found
    ]
    return np.array([np.broadcast_to(row, size) for row in rows])


def _parts(pairs: Array) -> tuple[Array, Array]:
    """Each whole pair's mean, and its change for a whole standard error of the distribution."""
    pairs = pairs[np.isfinite(pairs).all(axis=(1, 2))]
    return pairs.mean(axis=1), (pairs[:, 0] - pairs[:, 1]) / (2 * MOVE)


def _within(fits: Sequence[Estimate]) -> Noise:
    """The mean covariance of some fits. Bootstraps are independent, so they gain in steadiness."""
    share, size = np.eye(len(fits[0].names)) / np.sqrt(len(fits)), len(fits[0].names)
    if fits[0].noise.only("bootstrap").blocks:
        return sum((fit.noise.map(share) for fit in fits), Noise.none(size))
    cov = np.mean([fit.noise.cov for fit in fits], axis=0)
    return Noise.from_cov(cov, "imputation").as_steady_as(fits[0].noise)

"""Choosing and taking a general route, for bridges that have no closed form for a fit."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..core.composite import rows_model
from ..core.estimate import Estimate
from ..core.model import Model
from ..core.sampling import Draw
from ..errors import DataError, IdentificationError, IndirectError, listed
from ..findings import chosen, collect_findings, note, report
from ..inference.adjust import adjust, invert
from ..inference.bootstrap import check_refit
from ..inference.bridge import Bridge, DirectProblem, Review
from ..inference.workers import EFFORT, Effort
from ..models.likelihoods import covariance_at, person_weights
from ..models.model_data import MOST_PEOPLE
from ..models.regression import RegressionModel
from ..models.stored_functions import refuse_stored
from ..numerics.densities import Density
from ..numerics.linear import Array
from ..phases.incomplete_rows import design_columns, incomplete_rows
from ..stages.inputs import Point
from . import working
from .conditional import Conditional, Responder, in_sequence
from .distribution import Response
from .draws import UNDEFINED, Draws, Sampler, completed
from .grids import Readings
from .unknowns import Observed, Unknown, Unknowns, innermost

DRAWN = (
    "drawing the true values from a flexible model of them given the whole row (Efron, 2016), "
    "repeating the analysis, and combining the results by Rubin's rules (Rubin, 1987)"
)
INTEGRATED = (
    "maximum likelihood, with the true values integrated out under a flexible model of them "
    "(Efron, 2016)"
)
# A likelihood is flat in a covariate, as between cut points, if it does not move in this share.
FLAT = 0.9


class Drawable(Bridge):
    """A bridge that can say, for any fit, what its records show of the true values."""

    def unknowns(self, observed: Observed) -> Unknowns:
        """The columns that it corrects."""
        raise NotImplementedError

    def follows_draws(self, naive: Estimate, gaps: Sequence[str]) -> bool:
        """Whether it is better applied to each data set, once these ``gaps`` have been drawn."""
        return False


@dataclass
class GeneralProblem(DirectProblem):
    """Its ``method`` in words, for these ``columns``. With ``draws``, any fit can be repeated."""

    method: str = ""
    columns: Sequence[str] = ()
    gaps: Sequence[str] = ()
    later: Sequence[Bridge] = ()
    draws: Draws | None = None
    fitter: Callable[[Model], Estimate] = lambda model: model.fit()

    def repeated(self, function: Callable[[Estimate], Estimate]) -> Estimate:
        """What a function of the fit would give with true values."""
        assert self.draws is not None
        return self.draws.estimate(lambda model: function(self.fitter(model)))


def method_for(problem: object, column: str, bridge: Bridge) -> str:
    """The general route by which a bridge corrected a column, in words; empty if it had its own."""
    if not isinstance(problem, GeneralProblem) or column not in problem.columns:
        return ""
    return "" if bridge.describe() in (own.describe() for own in problem.later) else problem.method


def rows_with_gaps(naive: Estimate) -> tuple[Array, list[str]]:
    """The rows that would be fitted were there no gaps, and the columns that have those."""
    model, found = rows_model(naive), incomplete_rows(naive)
    rows, names = (model.rows, []) if found is None else (found.as_given.rows, list(found.gold))
    if not isinstance(innermost(model), RegressionModel):
        names = [n for n in model.columns or names if model.table[n].iloc[rows].isna().any()]
    return rows, names


def general_problem(bridges: Sequence[Bridge], naive: Estimate) -> GeneralProblem:
    """Integrate out one covariate of a likelihood. Otherwise draw, and apply any other bridges."""
    rows, gaps = rows_model(naive).rows, list[str]()
    if any(bridge.fills_gaps for bridge in bridges):
        rows, gaps = rows_with_gaps(naive)
    first = any(bridge.fills_gaps or bridge.gold_standard() for bridge in bridges)
    later = [
        b
        for b in bridges
        if not isinstance(b, Drawable) or (first and b.follows_draws(naive, gaps))
    ]
    drawn = [b for b in bridges if isinstance(b, Drawable) and not any(b is own for own in later)]
    model = naive.require_model("This correction")
    if not later and (problem := integrated_problem(drawn, naive, Observed(model, rows, gaps))):
        return problem
    return _drawn_problem(drawn, later, naive, Observed(model, rows, gaps, drawn=True))


def _read(bridges: Sequence[Drawable], observed: Observed) -> Unknowns:
    """Where another bridge corrects a column, that one sees to its gaps as well."""
    unknowns: dict[str, Unknown] = {}
    records: dict[str, pd.Series] = {}
    hints: dict[str, pd.Series] = {}
    for bridge in sorted(bridges, key=lambda own: own.fills_gaps):
        found = bridge.unknowns(observed)
        records |= found.records
        hints |= found.hints
        for unknown in found.unknowns:
            if unknowns.setdefault(unknown.label, unknown) is not unknown and not bridge.fills_gaps:
                raise IdentificationError(
                    f"Two bridges correct {unknown.label!r}, and the data cannot tell their errors "
                    "apart. Keep one."
                )
    for name in filter(None, (unknown.column for unknown in unknowns.values())):
        refuse_stored(
            observed.model,
            name,
            observed.read,
            "Compute it within the formula, or within inb.analysis.",
        )
    order = {name: k for k, name in enumerate(observed.table)}
    noisy = [own for own in unknowns.values() if own.recorded]
    exact = [own for own in unknowns.values() if not own.recorded]
    return Unknowns(sorted(exact, key=lambda own: order.get(own.label, -1)) + noisy, records, hints)


# --------------------------------------------------------------------------------------------------
# One covariate, integrated out of a likelihood.


def integrated_problem(
    bridges: Sequence[Drawable], naive: Estimate, observed: Observed
) -> GeneralProblem | None:
    """None unless the Model has a log-density that is smooth in the one unknown."""
    model = (naive.origin or naive).model
    if model is None or not model.offers("log_density") or not model.responses:
        return None
    with collect_findings() as findings:
        found = _read(bridges, observed)
    (unknown, *others), name = found.unknowns, found.unknowns[0].column
    if others or found.records or found.hints or name is None or name in model.responses:
        return None
    terms = observed.terms(observed.sound([name, *model.responses]), shared=False)
    column = Conditional(unknown, observed, terms, shared=False)
    every = np.arange(len(observed.rows))
    changes = {name: unknown.decoded(column.start(np.random.default_rng(0)), every)}
    whole = model if len(every) == len(model.rows) else completed(model, observed.rows, changes)
    if column.people is not None or not _is_smooth(whole, name, naive.values, column):
        return None
    report(*findings)

    def density(rows: Array, true: Array) -> Density:
        try:
            part = whole.part(rows, {name: unknown.decoded(true, rows)}, whole.sampling.take(rows))
        except IndirectError as error:
            raise type(error)(f"With true values of {name!r}: {error}{UNDEFINED}") from error
        return part.density(len(naive.names))

    size, sampling = len(naive.names), observed.sampling
    response = Response(density, naive.values, np.full(size, np.inf))
    column.fit(responder=lambda *_: response, weights=person_weights(sampling), tolerance=1e-9)
    information = column.fitted.slopes()[1]
    order = np.roll(np.arange(len(information)), size)
    gain = covariance_at(information[np.ix_(order, order)], naive.names)[:size, np.argsort(order)]
    noise = column.noise(gain)
    noise = noise.map(np.eye(size, noise.width))
    if (small := naive.small_sample) is not None:
        fitted = naive.sampling.units
        places = np.searchsorted(observed.rows, model.rows)
        places = (
            places if fitted.codes is None else sampling.units.labels.get_indexer(fitted.labels)
        )
        noise = small.widened(noise, places=places)
    chosen(f"The true values of {name!r} were integrated out of the likelihood.")
    estimate = Estimate.from_noise(naive.names, column.fitted.values[-size:], noise)
    return GeneralProblem.of(
        estimate,
        method=INTEGRATED,
        columns=[name],
        gaps=observed.gaps,
        sampling=sampling,
        review=_review(bridges),
    )


def _is_smooth(model: Model, name: str, values: Array, column: Conditional) -> bool:
    """Bands are wrong on purpose, so their likelihood is not that of the data."""
    if not isinstance(column.first, Readings):
        return True
    formula = column.observed.formula
    if formula is not None and formula.banded(name):
        return False
    rows = np.arange(len(model.rows))[:: max(len(model.rows) // 200, 1)]
    own, sampling = model.column(name).to_numpy(dtype=float)[rows], model.sampling.take(rows)
    here, there = (
        model.part(rows, {name: own + k * own.std()}, sampling).log_density(values)
        for k in (0, 1e-4)
    )
    return bool(np.mean(here == there) < FLAT)


def _review(bridges: Sequence[Bridge]) -> Review:
    return Review(answered=["dropped rows"] * any(bridge.fills_gaps for bridge in bridges))


# --------------------------------------------------------------------------------------------------
# Any unknowns, drawn.


def _drawn_problem(
    bridges: Sequence[Drawable], later: Sequence[Bridge], naive: Estimate, observed: Observed
) -> GeneralProblem:
    model, effort = observed.model, EFFORT.get() or Effort()
    _check_repeats(naive, model)
    if model.everyone.counts is not None:
        observed, each = _expanded(observed)
        moved: list[Any] = [own.in_row_order(naive).on_rows(each) for own in (*bridges, *later)]
        bridges, later = moved[: len(bridges)], moved[len(bridges) :]
    elif later and len(observed.rows) > len(model.rows):
        later = [bridge.in_row_order(naive) for bridge in later]
    found = _read(bridges, observed)
    names = [unknown.column for unknown in found.unknowns if unknown.column is not None]
    responder = _responder(found, observed)
    explained = model.responses or () if responder else ()
    design = {**design_columns(observed.sampling, None), **found.records}
    terms = observed.terms(observed.sound([*names, *explained]) | design, shared=True)
    if responder:
        outcome = observed.terms({name: observed.column(name) for name in explained}, shared=True)
        terms += [own for term in outcome for own in term.of_others]
    read = {n: observed.column(n) for b in later for n in b.columns_beside() if n in observed.table}
    hints = observed.terms({**found.hints, **read}, shared=True)
    columns = in_sequence(found.unknowns, observed, terms, hints)
    if responder and columns[0].people is not None:
        terms = observed.terms(observed.sound(names) | design, shared=True)
        columns, responder = [Conditional(found.unknowns[0], observed, terms)], None
    kept_gaps = (
        []
        if any(b.fills_gaps for b in bridges)
        else [n for n in names if observed.column(n).isna().any()]
    )
    draws = Draws(
        observed, found.unknowns, Sampler(columns, effort.seed, responder), effort, kept_gaps
    )
    fitter = _corrector(later, draws) if later else None
    estimate = draws.estimate(fitter, checked=True)
    _report_draws(observed, names, effort)
    everyone = model.everyone if len(observed.table) != len(model.table) else None
    sampling = observed.sampling if everyone is None else naive.sampling
    return GeneralProblem.of(
        estimate,
        method=DRAWN,
        columns=names,
        gaps=observed.gaps,
        later=later,
        draws=draws,
        drawn=True,
        sampling=sampling.with_df(estimate.sampling.df),
        nobs=estimate.nobs,
        prevalence=lambda: estimate.prevalence,
        shares=naive.scale.shares is not None,
        review=_review(bridges),
        **({"fitter": fitter} if fitter else {}),
    )


def _check_repeats(naive: Estimate, model: Model) -> None:
    """A covariance that was changed after the fit, as by rms's robcov, is not in its repeats."""
    if naive.noise.units or naive.noise.only("bootstrap").blocks:
        check_refit(naive, model.values, "This correction")
        return
    again = functools.cache(model.fit)
    check_refit(naive, lambda: again().values, "This correction")
    if (np.abs(np.log(again().bse / naive.bse)) > np.log(1.02)).any():
        raise DataError(
            "A refit on unchanged data has other standard errors than this fit, whose covariance "
            "must have been changed afterwards. Ask for it in the call itself, or make the fit "
            "within inb.analysis, with cluster=."
        )


def _expanded(observed: Observed) -> tuple[Observed, Array]:
    """A row for each person, who has a truth of their own; and the row that each comes from."""
    people = observed.sampling.people.astype(int)
    if people.sum() > MOST_PEOPLE:
        raise DataError(
            f"True values can be drawn for at most {MOST_PEOPLE:,} people. Thin the table."
        )
    each = observed.rows.repeat(people)
    with collect_findings():
        model = observed.model.resampled(Draw(each, counts=np.ones(len(each))))
    return Observed(model, np.arange(len(each)), observed.gaps, drawn=True), each


def _responder(found: Unknowns, observed: Observed) -> Responder | None:
    """A working density, for one noisy covariate of a survival or quantile regression."""
    formula, (unknown, *others) = observed.formula, found.unknowns
    if formula is None:
        return None
    response, responses = formula.response, observed.model.responses or ()
    timed = formula.design.formula.response.startswith(("Surv(", "survival::Surv("))
    if (
        timed
        and "," in formula.design.formula.response
        and response.shape[1] == 3
        and not observed.effects
    ):
        _refuse_split_follow_up(response)
    if (
        others
        or found.records
        or unknown.recorded is None
        or unknown.column in responses
        or len(response) != len(observed.rows)
    ):
        return None
    if not isinstance(unknown.evidence(Point(), {}), Readings):
        return None
    kind = innermost(observed.model).working
    if kind == "hazards" and len(np.unique(response[:, -2])) >= 10:
        make = partial(working.proportional_hazards, response)
    elif kind == "location-scale" and len(np.unique(response)) > len(response) / 10:
        make = partial(working.location_scale, np.asarray(response, dtype=float))
    else:
        return None
    return lambda matrix, plain, readings: make(working.Terms(matrix, plain, readings))


def _refuse_split_follow_up(times: Array) -> None:
    """Rows that start when others stop are one person's, who has one true value."""
    if (
        np.isin(times[:, 0], times[:, 1]).mean() > 0.3
        and len(np.unique(times[:, 1])) > len(times) / 4
    ):
        raise DataError(
            "A person seems to have several (start, stop] rows. Fit with cluster=, to say "
            "whose they are."
        )


def _corrector(later: Sequence[Bridge], draws: Draws) -> Callable[[Model], Estimate]:
    """The other bridges, as they are checked and settled on the first data set."""
    with collect_findings():
        fit = draws.completed().fit()
    first = adjust(fit.with_details(findings=()), list(later))
    return lambda model: invert(model.fit(), first.bridge)


def _report_draws(observed: Observed, names: Sequence[str], effort: Effort) -> None:
    chosen(
        f"The true values of {listed(names)} were drawn {effort.draws // 2 * 2} times, and the "
        f"fit repeated{f' (seed {effort.seed})' * bool(effort.seed)}."
    )
    report(
        note(
            "Assumed: the model from which those values were drawn is flexible enough.",
            "assumption",
        )
    )
    formula = observed.formula
    if formula and (
        bands := [
            c for c in formula.cut_at_summaries if set(names) & set(formula.design.columns_of(c))
        ]
    ):
        chosen(
            f"The bands of {listed(bands)} keep their names, but are cut where the true values "
            "would be."
        )

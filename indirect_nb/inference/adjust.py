"""Inverting a bridge."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.as_estimate import as_estimate
from ..aliases import Bounds, Matrix, Named, Vector
from ..core.arguments import is_named, named_vector, positions, read_bounds, vector_for
from ..core.combining import ImputedFit, stack
from ..core.composite import Wrapped
from ..core.estimate import Estimate
from ..core.model import Model
from ..core.noise import Noise, report_allowance
from ..core.sampling import Changes, Draw, Sampling
from ..core.scale import Scale
from ..core.summary import records_findings
from ..core.weighting import Weighting
from ..errors import ArgumentError, ContradictionError, DataError, UnreachableError, listed
from ..findings import Cure, Finding, chosen, collect_findings, inform, merged, note, report, warn
from ..numerics.linear import Array
from .bridge import CONTRADICTION, INDIRECT, Account, Bridge, BridgeLike, DirectProblem, Problem
from .fit import IndirectFit
from .function_bridges import Explicit
from .inversion import edge_fit, edge_problem, solved
from .likelihood import Likelihood
from .profiles import Minimum
from .workers import Effort

# A grave failure of these kinds leaves a wrong number, whose cure only the user knows.
CONTRADICTIONS = (
    "validation design", "typical sample", "gold standard", "wild rows", "missing values",
    "error rates",
)  # fmt: skip
FEW_LEVELS, ENOUGH_IMPUTATIONS = 12, 20
_UNREVIEWED = Finding(
    "assumption",
    "untested",
    "A refit skips some of the bridge's checks.",
    Cure("For all of them, call inb.adjust on the new naive fit."),
)


@records_findings
def adjust(
    naive: Estimate,
    bridge: BridgeLike,
    start: Vector | None = None,
    *,
    bounds: Bounds | None = None,
    fixed: Named | None = None,
    weighting: str | Matrix = "optimal",
    draws: int = 40,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> IndirectFit:
    """Find the parameters for which the bridge gives the naive estimate.

    With as many statistics as parameters this inverts the bridge ``s(theta)``. With more it
    minimises ``H = (s_hat - s)' V^-1 (s_hat - s)`` (Jiang and Turnbull, 2004, section 2.3).

    Parameters
    ----------
    naive : Estimate
        Or any fit that :func:`~indirect_nb.as_estimate` takes.
    bridge : callable, Bridge or list of Bridge
        A function from ``theta`` to what the naive fit estimates, or one of
        :mod:`indirect_nb.bridges`. A list, in any order, corrects a fit for several
        biases at once.
    start : dict or sequence, optional
        Names and first values of the parameters; by default the naive estimate's. The
        catalogue's bridges supply their own.
    bounds : dict or sequence, optional
        ``(low, high)`` by name or for each parameter; None means no bound.
    fixed : dict, optional
        Parameters to hold at given values.
    weighting : {"optimal", "diagonal", "identity"} or array_like
        With more statistics than parameters, what takes the place of ``V^-1``. A vector is its
        diagonal. Standard errors and tests allow for the choice.
    draws, seed, n_jobs, progress
        For a fit with no closed form, whose true values are drawn: how many times, from which
        seed, on how many cores, and whether long work shows a bar.

    Returns
    -------
    IndirectFit

    Examples
    --------
    >>> naive = inb.glm("tumors ~ treated", inb.datasets.rats(), family="poisson")
    >>> inb.adjust(naive, inb.bridges.RandomEffect()).params.round(4).to_dict()
    {'(Intercept)': 1.6717, 'treated': -0.8125, 'sigma': 0.5034}
    """
    naive, bridge = as_estimate(naive), as_bridge(bridge)
    options: dict[str, Any] = {"start": start, "bounds": bounds, "fixed": fixed}
    options["weighting"] = Weighting.read(weighting, naive.names)
    return _adjusted(naive, bridge, options | {"effort": Effort(draws, seed, n_jobs, progress)})


@records_findings
def _adjusted(naive: Estimate, bridge: Bridge, options: dict[str, Any]) -> IndirectFit:
    if isinstance(naive, IndirectFit) and _joins(bridge, naive):
        if naive.likelihood.held:
            raise ArgumentError("Give both bridges in one list, with fixed= in that call.")
        return _adjusted(naive.naive, bridge.combined_with([naive.bridge]), options)
    if isinstance(naive, ImputedFit):
        return _over_imputations(naive, bridge, options)
    if (steps := bridge.in_turn()) is not None and naive.model is not None and naive.model.weighs:
        with collect_findings():
            first = _adjusted(
                naive, steps[0], dict.fromkeys(options) | {"effort": options["effort"]}
            )
        if not _joins(steps[1], first):
            report(*(finding for finding in first.findings if finding not in naive.findings))
            return _adjusted(first, steps[1], options)
    with collect_findings() as findings:
        bridge = bridge.suited_to(naive)
        bridge.check(naive)
        _refuse_contradictions(findings)
        fit = _at_edge(naive, bridge, options) or invert(naive, bridge, **options, thorough=True)
        fit.findings = merged(fit.findings, findings)
        report_allowance(fit.noise)
        problem = fit.likelihood.problem
        review = problem.review or bridge.review(fit.naive, fit, problem)
    if review.better is not None:
        report(*(note(text, "chosen") for text in review.notes))
        return _adjusted(naive, review.better, options)
    _refuse_contradictions(findings)
    report(*findings, *_assumptions(bridge, findings))
    return fit.reviewed(review)


def _joins(bridge: Bridge, fit: IndirectFit) -> bool:
    return bridge.joins(fit.bridge, fit.naive, fit.likelihood.problem)


def _refuse_contradictions(findings: Sequence[Finding]) -> None:
    """Replicates skip this, since a resampled data set fails such checks by chance."""
    for finding in findings:
        if finding.grave and finding.kind in CONTRADICTIONS:
            raise ContradictionError(finding)


def _at_edge(naive: Estimate, bridge: Bridge, options: dict[str, Any]) -> IndirectFit | None:
    """The exact fit of a single share that lies at the edge of its bridge's reach, if it does."""
    if options["fixed"] is not None:
        return None
    edge = bridge._edge(naive, partial(invert, **options))  # noqa: SLF001
    if edge is None:
        return None
    problem = edge_problem(naive, edge)
    if options["start"] is not None:
        # Nothing is searched for, but a start for another parameter is still a mistake.
        _with_start(problem, options["start"])
    (low,), (high,) = _bounds(problem, options["bounds"])
    edge = edge.within(low, high)
    if not edge.chance >= CONTRADICTION:
        return None
    model = naive.model and Corrected(naive, bridge, options)
    fit = edge_fit(naive, bridge, edge).with_details(model=model)
    fit.redo = partial(invert, bridge=bridge, **options)
    return fit


def _assumptions(bridge: Bridge, findings: Sequence[Finding]) -> Iterator[Finding]:
    """What the bridge takes for granted, and whether any of it was put to the test."""
    if not (assumed := bridge.assumptions()):
        return
    yield note(f"Assumed: {'; '.join(assumed)}.", "assumption")
    if exact := bridge.exact_inputs():
        yield note(f"Taken as exact: {', '.join(exact)}.", "exact inputs")
    if not any(f.outcome in ("passed", "untested") for f in findings):
        yield Finding("assumption", "untested", "These assumptions were not tested on the data.")


def _over_imputations(naive: ImputedFit, bridge: Bridge, options: dict[str, Any]) -> IndirectFit:
    """Adjust each fit, and combine the results by Rubin's rules."""
    if bridge.gold_standard():
        fit = _adjusted(_with_gaps_again(naive), bridge.with_gaps(), options)
        # Other data would need the user's own imputations.
        assert fit.model is not None and naive.model is not None
        model = copy.copy(fit.model)
        model.obstacle = naive.model.obstacle
        return fit.with_details(model=model)
    fits = [_adjusted(part, bridge, options) for part in naive.fits]
    pooled, first = ImputedFit(fits), fits[0]
    if pooled.undefined:
        raise UnreachableError(
            f"{listed(pooled.undefined)} is on its boundary in some imputations, so Rubin's rules "
            "do not apply. Hold it with fixed=."
        )
    # A held parameter has no variance, and any will do for an equation that is never violated.
    noise = pooled.noise + Noise.from_cov(np.diag(1.0 * (pooled.bse == 0).to_numpy()))

    def forward(theta: Array) -> pd.Series:
        return pd.concat([fit.forward(theta) for fit in fits], axis=1).mean(axis=1)

    values = pooled.values.copy()
    problem = Problem(pooled.names, values, lambda theta: values - theta, lambda _: noise, forward)
    likelihood = Likelihood(problem, *_bounds(problem, None), {})
    held = likelihood.read_values(options["fixed"] or {}, "fixed")
    likelihood = likelihood.holding(held)
    minimum = Minimum(likelihood, likelihood, problem.start, noise.cov, 0.0)
    result = IndirectFit(naive, bridge, minimum, pooled.noise, 0)
    return result.with_details(
        sampling=pooled.sampling,
        scale=pooled.scale,
        imputations=pooled.imputations,
        model=pooled.model,
        title=first.title,
    )


def _with_gaps_again(naive: ImputedFit) -> Estimate:
    """The first fit, without the cells that differ between the imputations.

    Values that were imputed without a gold standard are unrelated to it, which would bias it.
    """
    models = [fit.require_model("A gold standard") for fit in naive.fits]
    first, *others = (model.table for model in models)
    alike = all(
        own.index.equals(first.index) and own.columns.equals(first.columns) for own in others
    )
    table = first.copy()
    for name in first if alike else ():
        table[name] = first[name].mask(
            np.any(
                [own[name].ne(first[name]).to_numpy(bool, na_value=False) for own in others], axis=0
            )
        )
        # A few draws of a label often agree, and the cell would pass for one that was seen.
        hidden = table[name].count() < first[name].count() and name in (models[0].columns or first)
        alike &= not (
            hidden and first[name].nunique() <= FEW_LEVELS and len(models) < ENOUGH_IMPUTATIONS
        )
    if not alike or table[models[0].columns or list(table)].dropna().empty:
        raise DataError(
            "Values that were imputed without the gold standard are unrelated to it, and these "
            "imputations do not show which they are. Fit the data with their gaps, and give "
            "MissingValues and the gold standard in one list."
        )
    chosen("The imputed cells were drawn again, together with the true values.")
    with collect_findings():
        return models[0].on(table).fit()


@records_findings
def invert(
    naive: Estimate,
    bridge: Bridge,
    start: Vector | None = None,
    *,
    bounds: Bounds | None = None,
    fixed: Named | None = None,
    effort: Effort | None = None,
    weighting: Weighting | None = None,
    thorough: bool = False,
) -> IndirectFit:
    """:func:`adjust` without the bridge's review. Only a ``thorough`` one seeks a second root."""
    if naive.origin is not None and not bridge.keeps_covariance(naive):
        inform(
            "standard errors",
            f"This bridge has no {naive.cov_kind!r} covariance for this fit, so it uses the "
            "sandwich.",
        )
        naive = naive.origin
    whole = bridge.all_rows(naive)
    with (effort or Effort()).applied():
        problem = bridge.problem(whole, start)
    if naive.scale.derived is not None and isinstance(problem, DirectProblem):
        problem.derive(naive.scale.derived)
    effort = effort and replace(effort, n_jobs=None, progress=False)
    if start is not None:
        problem.start = _with_start(problem, start)
    likelihood = Likelihood(problem, *_bounds(problem, bounds), {})
    likelihood = likelihood.holding(likelihood.read_values({} if fixed is None else fixed, "fixed"))
    try:
        fit = solved(naive, bridge, likelihood, weighting, thorough)
    finally:
        notes = problem.finish() if problem.finish else ()
    model = None
    options: dict[str, Any] = {
        "start": start,
        "bounds": bounds,
        "fixed": fixed,
        "effort": effort,
        "weighting": weighting,
    }
    if whole.model is not None:
        finite = np.isfinite(fit.values).all() and not fit.at_boundary
        model = Corrected(whole, bridge, options | {"start": fit.params if finite else start})
        model.weighs &= not problem.drawn
    fit = fit.with_details(findings=merged(fit.findings, map(note, notes)), model=model)
    fit.redo = partial(invert, bridge=bridge, **options)
    return fit


def as_bridge(bridge: BridgeLike) -> Bridge:
    """Read a bridge, a list of bridges or a plain function."""
    parts: Any = bridge if isinstance(bridge, list | tuple) else [bridge]
    if not parts:
        raise ArgumentError("The list of bridges is empty. Give at least one.")
    bridges = []
    for part in parts:
        if isinstance(part, type):
            raise ArgumentError(f"Call the bridge to make one: {part.__name__}(...).")
        bridges.append(part if isinstance(part, Bridge) else Explicit(part))
    return bridges[0].combined_with(bridges[1:]) if len(bridges) > 1 else bridges[0]


def _with_start(problem: Problem, start: Vector) -> Array:
    values = problem.to_reported(problem.start)
    if is_named(start):
        names, given = named_vector(start, "start")
        values[positions(problem.shown, names)] = given
    else:
        values[: len(problem.shown)] = vector_for(problem.shown, start, "start")
    return problem.to_working(values)


def _bounds(problem: Problem, bounds: Bounds | None) -> tuple[Array, Array]:
    ends = np.array([problem.bounds.get(name, (-np.inf, np.inf)) for name in problem.names], float)
    size = len(problem.shown)
    ends[:size] = np.column_stack(read_bounds(problem.shown, bounds, ends[:size]))
    working = np.sort([problem.to_working(column) for column in ends.T], axis=0)
    return working[0], working[1]


class Corrected(Wrapped):
    """The Model of a correction: fit the naive Model, and invert the bridge."""

    def __init__(self, naive: Estimate, bridge: Bridge, options: dict[str, Any]) -> None:
        assert naive.model is not None
        super().__init__([naive.model], partial(invert, **options))
        self.naive, self.bridge, self.in_order = naive, bridge, False

    @cached_property
    def corrected(self) -> frozenset[str]:  # type: ignore[override]
        """The columns that this bridge reads, or an earlier one."""
        return self.inner.corrected | frozenset(self.bridge.columns_read(self.naive))

    def fit(self) -> Estimate:
        """The bridge's review is left out, as other rows would fail its checks by chance."""
        fit = self.combine(self.inner.fit(), self.bridge)
        return (
            fit.with_details(findings=(*fit.findings, _UNREVIEWED))
            if self.bridge.assumptions()
            else fit
        )

    def by_rows(self, apart: bool = False) -> Model:
        """Only some corrections mean the same in any weighted part of the rows."""
        drawn = "" if self.weighs else "whose true values are drawn. Give the bridges as one list."
        if reason := drawn or self.bridge.needs_all_rows(self.naive):
            raise ArgumentError(f"This cannot follow {self.bridge.describe()}, {reason}")
        return super().by_rows(apart)

    def resampled(self, draw: Draw) -> Model:
        """That of a bootstrap sample."""
        other = self._of([self.inner.resampled(draw)])
        other.bridge, other.in_order = self._bridge_on(draw.rows), True
        return other

    def redrawn(self, rng: np.random.Generator) -> Model:
        """The bridge's second sample and Estimates."""
        other = self._of([self.inner.redrawn(rng)])
        other.bridge = self.bridge.resampled(rng)
        return other

    def part(self, rows: Array, changes: Changes, sampling: Sampling, whole: bool = False) -> Model:
        """The bridge may read any column."""
        other = self._around(self.inner.part(rows, changes, sampling, whole=True))
        other.bridge, other.in_order = self._bridge_on(self.inner.rows[rows]), True
        return other

    def _bridge_on(self, rows: Array) -> Bridge:
        """Whatever the bridge has for each row must follow its row."""
        bridge = self.bridge if self.in_order else self.bridge.in_row_order(self.naive)
        return bridge.on_rows(rows)


class _Pooling(Explicit):
    """Several estimates of the same parameters."""

    def problem(self, naive: Estimate, start: Vector | None) -> Problem:
        """It is linear, so there is nothing to search for."""
        return replace(super().problem(naive, start), unfamiliar=False)

    def accounts(self, naive: Estimate, problem: Problem) -> list[Account]:
        """Nothing is biased, but the estimates are more than the parameters."""
        method = f"pooling them with the weights of least variance, which is a case of {INDIRECT}"
        return [Account("the differences between these estimates", method)]


@records_findings
def pool(*estimates: Estimate) -> IndirectFit:
    """Combine estimates of the same quantities with the weights that minimise the variance.

    Covariances between estimates from shared units are used, and ``gof_pvalue`` tests whether
    the estimates agree.

    Parameters
    ----------
    *estimates : Estimate
        Each with one parameter, or all with the same parameter names.

    Examples
    --------
    >>> inb.pool(inb.Estimate([1.0], 1.0), inb.Estimate([4.0], 2.0)).params.round(6).tolist()
    [2.0]
    """
    if len(estimates) < 2:
        raise ArgumentError("pool needs at least two estimates, each as its own argument.")
    both, first = stack(*estimates), estimates[0]
    same_rows = first.noise.units and both.noise.units == first.noise.units
    if same_rows and all(
        (e.title, e.names) == (first.title, first.names) and e.terms for e in estimates
    ):
        warn(
            "independence",
            "These are fits of one model to the same units. If they come from imputed data sets, "
            "pooling them so makes the standard errors too small.",
            "Use inb.pool_imputations(fits).",
        )
    index = []
    for part in estimates:
        single = len(part.names) == len(first.names) == 1
        if not single and set(part.names) != set(first.names):
            raise ArgumentError("The estimates differ in their parameters. Use .subset() first.")
        index += [0] if single else positions(first.names, part.names)
        if conflict := first.scale.conflict(part.scale):
            warn(
                "scale",
                f"The estimates differ in {conflict}, so they may not be of the same quantities.",
            )
    # Published numbers are taken to be on the scale of the fits that they are pooled with.
    scales = [part.scale for part in estimates if not part.scale.published] or [first.scale]
    fit = adjust(both, _Pooling(lambda theta: theta[index]), first.params)
    scale = Scale.shared(scales)
    return fit.with_details(scale=replace(scale, slopes=first.scale.slopes))

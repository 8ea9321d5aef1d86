"""Bands, and other terms that a formula gets wrong on purpose.

``y ~ I(x > 1)`` asks for the difference between two bands, even if ``y`` rises smoothly with ``x``.
Correcting it as if it were the true model would pile the whole slope onto the step. So several
curves in ``x`` are corrected, the formula's own among them. The user's formula is fitted to each
one's means, over each row's true values, and the results are averaged by their BIC. Their
disagreement joins the standard errors (Buckland, Burnham and Augustin, 1997).
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from ...core.estimate import Estimate
from ...core.noise import Block, Noise, new_source
from ...core.weighting import standardiser
from ...data.design import Coding
from ...data.formula_syntax import quote_name
from ...data.formula_values import evaluate
from ...errors import ConvergenceError, DataError, NoClosedFormError, listed
from ...findings import chosen, collect_findings
from ...inference.bridge import DirectProblem, Problem, remembered
from ...inference.likelihood import Likelihood, distance
from ...models.glm import fit_glm
from ...models.model_data import ModelData
from ...models.regression import Regression
from ...numerics.dual import Number, chain, total, value_of
from ...numerics.linear import Array, inverse, weighted_cross
from ...numerics.solver import solve
from ...stages.assembly import StageMaker, stack_of, staged_problem
from ...stages.covariates import Entry, columns_with
from ...stages.equations import StagedProblem
from ...stages.inputs import Point, noise_through, slopes_of
from ...stages.stack import Setting, Stage, StageStack, TrueDesign, Truth

# In the standardised column: a line, a bend and an S, none of which grows faster than the line.
SHAPES = ("{0}", "sqrt(1 + {0}^2)", "{0}/sqrt(1 + {0}^2)")
# The curves to try: whether each has the formula's own terms, and which of those shapes.
CURVES = (
    (True, ()),
    (False, (0,)),
    (False, (0, 1)),
    (False, (0, 2)),
    (False, (0, 1, 2)),
    (True, (0,)),
)
# A curve with less than this share of the evidence is left out.
LEAST_SHARE = 0.005


def lacks_a_line(model: ModelData, entry: Entry) -> bool:
    """Whether the formula's terms cannot even follow a straight line in the column."""
    if not entry.curved:
        return False
    rows = slice(None, None, max(len(model.rows) // 2000, 1))
    parts = [
        model.design.codings[c].columns(c, model.frame[c][rows], False) for c in entry.variables
    ]
    measured = entry.measured[rows]
    basis = np.column_stack([np.ones(len(measured)), *(c for part in parts for c in part)])
    lines = np.column_stack([measured, np.exp(measured) if entry.logarithm else measured])
    left = lines - basis @ np.linalg.lstsq(basis, lines, rcond=None)[0]
    return bool((left.var(axis=0) > 1e-6 * lines.var(axis=0)).all())


def projected_problem(
    bridges: Sequence[StageMaker], naive: Estimate, regression: Regression, entries: Sequence[Entry]
) -> Problem | None:
    """The problem for a formula that is wrong on purpose; None for any other."""
    model = regression.model
    bands = [code for entry in entries if entry.curved for code in model.banded(entry.column)]
    if not bands and not any(lacks_a_line(model, entry) for entry in entries):
        return None
    if set(bands) & set(model.cut_at_summaries):
        raise NoClosedFormError("The true values would have other cut points.")
    plain = regression.risk_sets is None and regression.shape is None and len(entries) == 1
    if not plain or any(
        bridge.order > 20 or bridge.selects_by() or bridge.reweights(model) for bridge in bridges
    ):
        if not bands:
            return None
        raise NoClosedFormError(f"{listed(bands)} cuts a faulty column into bands.")
    (entry,) = entries
    richer, shapes = _with_shapes(model, entry)
    with collect_findings():
        problem = staged_problem(bridges, fit_glm(richer, regression.family).with_cov("HC0"))
    assert isinstance(problem, StagedProblem)
    own = set(columns_with(model, bands or entry.variables))
    projection = _Projection(problem.stack, len(model.names))
    curves = _corrected_curves(problem, own, shapes)
    fits = [(share, *projection.fit(*curve, regression.coef)) for share, curve in curves]
    values = total(share * beta for share, beta, _ in fits)
    noise = sum(
        (own.map(share * np.eye(len(values))) for share, _, own in fits), Noise.none(len(values))
    )
    if regression.cov_kind == "robust" and regression.fit.small_sample is not None:
        noise = regression.fit.small_sample.widened(noise)
    between = np.array([np.sqrt(share) * (beta - values) for share, beta, _ in fits])
    noise += Noise({new_source("curves"): Block(between)}, len(values))
    chosen(
        f"The formula need not be the true curve in {entry.column!r}. Several were "
        "corrected, and the result is what this formula would give with true values, averaged "
        "over them by BIC."
    )
    return DirectProblem.of(
        Estimate.from_noise(model.names, values, noise),
        prevalence=problem.prevalence,
        sampling=naive.sampling.with_df(problem.stack.setting.df),
        make_stack=lambda: stack_of(bridges, naive),
    )


def _with_shapes(model: ModelData, entry: Entry) -> tuple[ModelData, list[list[str]]]:
    """The model with the shapes beside each term in the column, and each shape's columns."""
    name = f"log({quote_name(entry.column)})" if entry.logarithm else quote_name(entry.column)
    standard = f"(({name} - ({float(entry.measured.mean())!r}))/{float(entry.measured.std())!r})"
    data = model.column(entry.column).to_frame()
    codes = [f"I({shape.format(standard)})" for shape in SHAPES]
    design, formula = model.design, model.design.formula
    partners = (
        tuple(code for code in term if code not in entry.variables)
        for term in formula.terms
        if set(term) & set(entry.variables)
    )
    terms = [(code, *others) for others in dict.fromkeys([(), *partners]) for code in codes]
    formula = replace(
        formula, terms=(*formula.terms, *terms), variables=(*formula.variables, *codes)
    )
    richer = replace(
        design, formula=formula, codings={**design.codings, **dict.fromkeys(codes, Coding())}
    )
    names = [*model.names, *richer.column_names[len(design.column_names) :]]
    frame = model.frame | {code: evaluate(code, data) for code in codes}
    whole = ModelData.assemble(model.source, richer, frame, names, model.rows)
    return whole, [[names[k] for k in columns_with(whole, [code])] for code in codes]


def _corrected_curves(
    problem: StagedProblem, own: set[int], shapes: list[list[str]]
) -> list[tuple[float, tuple[Array, Noise]]]:
    """The curves that the data support: each one's share, coefficients and noise.

    Every curve is held to all the richer fit's equations, so their misfits compare.
    """
    regression, names = problem.stack.regression, problem.names
    cov = regression.units.noise(regression.rows(regression.fitted())).cov
    unbounded, found = np.full(len(names), np.inf), {}
    for keeps_own, kept in CURVES:
        absent = {n for k, group in enumerate(shapes) if k not in kept for n in group}
        held = tuple(k for k, n in enumerate(names) if n in absent or (k in own and not keeps_own))
        likelihood = Likelihood(problem, -unbounded, unbounded, dict.fromkeys(held, 0.0))
        x, free = regression.x, likelihood.free
        start = np.linalg.lstsq(x[:, free], x @ regression.coef, rcond=None)[0]
        if (
            best := likelihood.minimise(likelihood.filled(regression.coef, start), cov)
        ).status == "converged":
            cost = distance(best.residual, cov) + len(free) * np.log(len(regression.units))
            found[held] = cost, best, free
    if not found:
        raise ConvergenceError(
            "No curve in the faulty column could be corrected. Check the error's size."
        )
    shares = scipy.special.softmax([-cost / 2 for cost, _, _ in found.values()])
    shares, white, curves = shares * (shares > LEAST_SHARE), standardiser(cov), []
    for share, (_, best, free) in zip(shares / shares.sum(), found.values(), strict=True):
        if share:
            gain = -np.eye(len(names))[:, free] @ inverse(white @ best.jacobian) @ white
            curves.append((float(share), (best.x, problem.noise(best.x).map(gain))))
    return curves


class _Projection:
    """The user's equations, with a curve's mean in place of the response.

    Each row's residual from the curve is added back, so with no error they are the naive fit's.
    """

    def __init__(self, stack: StageStack, size: int) -> None:
        (self.curved,) = (stage for stage in stack.stages if isinstance(stage, Curved))
        setting = copy.copy(stack.setting)
        setting.stages = [stage for stage in setting.stages if stage is not self.curved]
        self.stack, self.before, self.size = stack, StageStack(setting), size
        self.regression = stack.regression

    def _nodes(self, truth: Truth, beta: Array, curve: Array) -> Iterator[_Node]:
        regression, everything = self.regression, list(range(len(curve)))
        family, weights = regression.family, regression.model.weights
        centre, sd = map(value_of, self.curved.normal(truth))
        for node, share in zip(NODES, SHARES, strict=True):
            x = self.before.setting.at_levels(truth.levels, everything).copy(order="F")
            x[:, self.curved.columns] = self.curved.designs(
                truth, centre + node * sd, sd, abs(node) > 3
            )[0]
            eta, true_eta = (
                x[:, : self.size] @ beta + regression.offset,
                x @ curve + regression.offset,
            )
            mean, true = family.link.mean(eta), family.link.mean(true_eta)
            instruments = (
                x[:, : self.size] * (share * weights * family.multiplier(eta, mean))[:, None]
            )
            slopes = family.link.slope(eta, mean), family.link.slope(true_eta, true)
            yield _Node(node, x, instruments, true - mean, *slopes)

    def _sums(self, beta: Array, curve: Array) -> _Sums:
        sums, instruments = np.zeros(self.size), np.zeros((len(self.regression.y), self.size))
        by_own, by_curve = np.zeros((self.size, self.size)), np.zeros((self.size, len(curve)))
        for truth in self.before.truths(Point()):
            for node in self._nodes(truth, beta, curve):
                own = node.instruments * np.reshape(truth.chance, (-1, 1))
                sums, instruments = sums + node.gaps @ own, instruments + own
                by_own -= weighted_cross(own, node.own_slopes, node.x[:, : self.size])
                by_curve += weighted_cross(own, node.curve_slopes, node.x)
        residuals = self.regression.y - self.stack.mean(self.stack.at(curve))
        return _Sums(sums + residuals @ instruments, instruments, by_own, by_curve)

    def _terms(self, truth: Truth, beta: Array, curve: Array) -> list[Number]:
        """Each row's terms. A step has no slope, so their normal density is differentiated."""
        centre, sd = self.curved.normal(truth)
        moments = np.zeros((3, len(self.regression.y), self.size))
        for node in self._nodes(truth, beta, curve):
            scores = np.array([1, node.place, node.place**2 - SHARES @ NODES**2])
            moments += scores[:, None, None] * (node.instruments * node.gaps[:, None])
        return [
            truth.chance * chain(value, (first / value_of(sd), centre), (second / value_of(sd), sd))
            for value, first, second in moments.transpose(2, 0, 1)
        ]

    def fit(self, curve: Array, curve_noise: Noise, start: Array) -> tuple[Array, Noise]:
        """The coefficients, and their noise: that of the rows, the inputs and the curve."""
        regression, stack, size = self.regression, self.stack, self.size
        sums, rough = (
            remembered(lambda beta: self._sums(beta, curve)),
            regression.rough_cov()[:size, :size],
        )
        found = solve(
            lambda beta: sums(beta).values,
            start,
            lambda _: rough,
            jacobian=lambda beta: sums(beta).by_own,
        )
        beta = found.check(regression.model.names[:size], "The formula's own equations").x
        last, at = sums(beta), stack.at(curve)
        residuals = regression.y - stack.mean(at.varying("inputs"))
        each = [self._terms(t, beta, curve) for t in self.before.truths(Point().varying("inputs"))]
        terms = list(
            map(total, zip(*each, [own * residuals for own in last.instruments.T], strict=True))
        )
        noise = regression.units.noise(np.column_stack(list(map(value_of, terms))))
        noise += noise_through(slopes_of([(stack.setting.ones, own) for own in terms]), size)
        explained = slopes_of([(last.instruments, stack.mean(at.varying("unknowns")))])
        noise += curve_noise.map(last.by_curve - explained[stack.coefficients])
        return beta, noise.map(-inverse(last.by_own))


class _Node(NamedTuple):
    """One true value for each row, ``place`` standard deviations from its mean."""

    place: float
    x: Array
    instruments: Array
    gaps: Array
    own_slopes: Array
    curve_slopes: Array


class _Sums(NamedTuple):
    """The equations, each row's mean instruments, and the two derivatives."""

    values: Array
    instruments: Array
    by_own: Array
    by_curve: Array


# --------------------------------------------------------------------------------------------------
# A mismeasured column that enters through polynomials, splines or other transforms.

# Even steps, unlike Gauss-Hermite's, also suit a term with a jump or a kink.
NODES = np.linspace(-4.5, 4.5, 19)
SHARES = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()


class Curved(Stage):
    """Splits a column's normal true value into nodes, and builds the design at each.

    Earlier stages shift the column as if it entered linearly; on the log scale if ``logarithm``.
    """

    def __init__(self, setting: Setting, column: str, recorded: Array, logarithm: bool) -> None:
        self.setting, self.column, self.recorded_values = setting, column, recorded
        self.logarithm = logarithm
        self.variables = setting.model.variables_using(column)
        self.columns = columns_with(setting.model, self.variables)
        self._blocks: dict[tuple[object, ...], tuple[Array, Array]] = {}

    def truths(self, truth: Truth, at: Point) -> list[Truth]:
        """Each node, with the other normal columns conditioned on it."""
        own = self.column
        others = [name for name in truth.shifts if name != own]
        (centre, sd), found = self.normal(truth), []
        loads = {name: truth.covariances.get((name, own), 0.0) / sd for name in others}
        covariances = {
            (a, b): cov - loads[a] * loads[b]
            for (a, b), cov in truth.covariances.items()
            if own not in (a, b)
        }
        for node, share in zip(NODES, SHARES, strict=True):
            value = centre + node * sd
            designs = self.designs(truth, value_of(value), value_of(sd), abs(node) > 3)
            found.append(
                replace(
                    truth.weighted(share),
                    shifts={name: truth.shifts[name] + node * loads[name] for name in others},
                    covariances=covariances,
                    designs=(*truth.designs, TrueDesign(self.columns, *designs, value)),
                )
            )
        return found

    def normal(self, truth: Truth) -> tuple[Number, Number]:
        """The mean and standard deviation of the column's true value."""
        own = self.column
        variance = truth.covariances.get((own, own), 0.0) + 1e-12 * self.recorded_values.var()
        return self.recorded_values + truth.shifts[own], np.sqrt(variance)

    def designs(self, truth: Truth, values: Array, sd: Array, remote: bool) -> tuple[Array, Array]:
        """The column's part of the design at some true values, and its slopes there."""
        key = (values[:: max(len(values) // 50, 1)].tobytes(), *truth.levels.items())
        if key not in self._blocks:
            step = np.broadcast_to(sd / 4, values.shape)
            low, here, high = (self._design(truth, values + k * step) for k in (-1, 0, 1))
            outside = ~np.isfinite(low + here + high).all(axis=1)
            if outside.mean() > (1 if remote else 0.02):
                raise DataError(
                    f"With additive error, the true {self.column!r} would often lie where "
                    f"{listed(self.variables)} is not defined. Use multiplicative=True, or name "
                    "the term itself as the column if the error is additive on its scale."
                )
            slopes = (high - low) / (2 * step[:, None])
            here[outside] = self.setting.at_levels(truth.levels, self.columns)[outside]
            slopes[outside] = 0
            self._blocks[key] = here, slopes
        return self._blocks[key]

    def _design(self, truth: Truth, values: Array) -> Array:
        model, changes = (
            self.setting.model,
            {self.column: np.exp(values) if self.logarithm else values},
        )
        frame = {**model.frame, **model.variables_at(truth.levels)}
        frame |= {
            code: model.variable_with(code, np.arange(len(values)), changes)
            for code in self.variables
        }
        return model.design.matrix(frame, len(values), [model.names[k] for k in self.columns])

"""The mean outcome under each of two treatments, and its noise.

Let ``e`` be a row's chance of an arm (its propensity score), and ``m`` its expected outcome there.
A target population gives each row a share ``g``, whose expectation is ``h(e)``. The arm's own rows
stand for that population when weighted by ``r = h / e``; the other rows have ``r = 0``. Its mean
``mu`` solves ``sum psi = 0``:

    doubly robust (AIPW)              psi = g (m - mu) + r (y - m)
    standardisation (g-computation)   psi = g (m - mu)
    weighting (IPW, Hajek's form)     psi = r (y - mu)

The noise is the sandwich of these equations stacked on those of both models (Lunceford and
Davidian, 2004), so it holds when either model is wrong.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.noise import Noise
from ..core.small_samples import SmallSample
from ..data.design import Design
from ..data.formula_syntax import quote_name
from ..data.formula_values import as_factor
from ..errors import DataError
from ..findings import collect_findings
from ..models.families import Family
from ..models.glm import GLMData
from ..models.irls import State
from ..models.model_data import ModelData
from ..numerics.linear import Array, inverse

METHOD_NAMES = {
    "doubly robust": "augmented inverse-probability weighting",
    "weighting": "inverse-probability weighting",
    "standardisation": "standardisation",
}
DOUBLY_ROBUST, WEIGHTING, STANDARDISATION = METHOD_NAMES
# From the chance of treatment to h, and to its derivative (Li, Morgan and Zaslavsky, 2018).
TILTS: dict[str, Callable[[Array], tuple[Array, Array | float]]] = {
    "all": lambda e: (np.ones(len(e)), 0.0),
    "treated": lambda e: (e, 1.0),
    "untreated": lambda e: (1 - e, -1.0),
    "overlap": lambda e: (e * (1 - e), 1 - 2 * e),
}
# A separated fit's chances stop this short of 0 and 1.
EDGE = 1e-12


class Working(NamedTuple):
    """One of the two models."""

    design: Design
    names: list[str]
    family: Family


@dataclass(frozen=True)
class Plan:
    """What is estimated, and how. ``levels`` are the labels of the untreated and the treated."""

    treatment: str
    levels: tuple[str, str]
    propensity: Working
    outcome: Working
    target: str
    method: str


def arms_of(rows: ModelData, treatment: str, levels: tuple[str, str]) -> Array:
    """1 for each treated row, and 0 for the others."""
    codes = as_factor(rows.frame[quote_name(treatment)]).set_categories(levels).codes
    if codes.min() != 0 or codes.max() != 1:
        raise DataError(
            f"These rows must have both {levels[0]!r} and {levels[1]!r} as {treatment!r}, and "
            "nothing else."
        )
    return codes.astype(float)


class WorkingFit:
    """A GLM at its estimate. Separation does no harm here, as its fitted means still converge."""

    def __init__(self, rows: ModelData, family: Family) -> None:
        with collect_findings():
            prepared = GLMData.of(rows, family)
            self.state: State = prepared.solve(None)
        self.rows, self.change = prepared.model, prepared.change

    def pulls(self, slopes: Array) -> Array:
        """Each row's influence on some functions, given their ``slopes`` in the coefficients."""
        state = self.state
        canonical = state.model.family.is_canonical
        information = state.information if canonical else state.observed_information()
        gain = (slopes @ self.change) @ inverse(information)
        return (gain @ state.model.x.T * state.row_scores).T

    def at(self, changes: dict[str, object]) -> tuple[Array, Array, Array]:
        """The design, the means and their slopes in the linear predictor, with a column changed."""
        rows, link = self.rows, self.state.model.family.link
        every = np.arange(len(rows.rows))
        codes = {code for name in changes for code in rows.variables_using(name)}
        changed = {code: rows.variable_with(code, every, changes) for code in codes}
        x = rows.design.matrix(rows.frame | changed, len(every), rows.names)
        mean = link.mean(eta := x @ (self.change @ self.state.coef) + rows.offset)
        return x, mean, link.slope(eta, mean)


class Arms:
    """A Plan, carried out on some rows. Each pair is for the untreated, and then the treated."""

    def __init__(self, plan: Plan, rows: ModelData) -> None:
        self.plan, self.rows, self.weights = plan, rows, rows.weights
        self.treated = arms_of(rows, plan.treatment, plan.levels)
        self.members = np.array([1 - self.treated, self.treated])

    @cached_property
    def propensity(self) -> WorkingFit:
        """The model of who is treated."""
        rows, (design, names, family) = self.rows, self.plan.propensity
        frame = rows.frame | {design.formula.response: self.treated}
        x, none = design.matrix(frame, len(rows.rows), names), np.zeros(len(rows.rows))
        own = replace(rows, design=design, frame=frame, names=names, x=x, offset=none)
        return WorkingFit(own, family)

    @cached_property
    def outcome(self) -> WorkingFit:
        """The model of the outcome."""
        return WorkingFit(self.rows, self.plan.outcome.family)

    @cached_property
    def y(self) -> Array:
        """The outcome, as numbers."""
        name, family = self.rows.design.formula.response, self.plan.outcome.family
        with collect_findings():
            return family.read_response(self.rows.response, self.weights, name)[0]

    @cached_property
    def chances(self) -> Array:
        """Each row's chance of each arm."""
        treated = self.propensity.state.mean.clip(EDGE, 1 - EDGE)
        return np.array([1 - treated, treated])

    @cached_property
    def tilt(self) -> tuple[Array, Array | float]:
        """``h``, and its derivative in the chance of treatment."""
        return TILTS[self.plan.target](self.chances[1])

    @cached_property
    def population(self) -> Array:
        """``g``: each row's share in the target population."""
        own = {"treated": self.treated, "untreated": 1 - self.treated}
        return own.get(self.plan.target, self.tilt[0])

    @cached_property
    def balancing(self) -> Array:
        """``r``: the weights that make each arm stand for it."""
        return self.members * self.tilt[0] / self.chances

    @cached_property
    def _predicted(self) -> list[tuple[Array, Array, Array]]:
        column, size = self.rows.column(self.plan.treatment).array, len(self.treated)
        levels = (column.take(np.full(size, member.argmax())) for member in self.members)
        return [self.outcome.at({self.plan.treatment: level}) for level in levels]

    @cached_property
    def _terms(self) -> tuple[Array, Array, Array]:
        """``g``, ``r`` and ``m``, such that each method is the doubly robust one."""
        if self.plan.method == WEIGHTING:
            return self.balancing, 0 * self.balancing, np.array([self.y, self.y])
        weights = self.balancing * (self.plan.method == DOUBLY_ROBUST)
        return self.population[None], weights, np.array([own[1] for own in self._predicted])

    @cached_property
    def means(self) -> Array:
        """The mean outcome under each treatment."""
        g, r, m = self._terms
        return (g * m + r * (self.y - m)) @ self.weights / (g @ self.weights)

    def noise(self, restated: Array) -> tuple[Noise, SmallSample | None]:
        """That of ``restated @ means``, and how to widen it for each arm's heavy rows."""
        (g, r, m), method = self._terms, self.plan.method
        each = self.weights / (g @ self.weights)[:, None]
        gaps, residuals = each * (m - self.means[:, None]), each * (self.y - m)
        rows = (g * gaps + r * residuals).T
        rows += self._through_propensity(gaps, residuals)
        sampling, leverage = self.rows.sampling, None
        if method != WEIGHTING:
            factors = zip(each * (g - r), self._predicted, strict=True)
            slopes = np.array([(own * slope) @ x for own, (x, _, slope) in factors])
            rows += self.outcome.pulls(slopes)
            leverage = self.outcome.state.leverage
        noise = sampling.units.noise(rows).map(restated)
        if method != STANDARDISATION:
            sampling = sampling.selected(1 / self.balancing.sum(axis=0))
        small = SmallSample.of_design(
            sampling, self.members.T, sampling.row_weights(), change=restated, further=leverage
        )
        return noise, small

    def _through_propensity(self, gaps: Array, residuals: Array) -> Array:
        """Each row's influence by way of the chances, which set ``r``, and for overlap ``g``."""
        (h, rise), chances, state = self.tilt, self.chances, self.propensity.state
        of_weights = self.members * (rise - np.array([[-1], [1]]) * h / chances) / chances
        if self.plan.method == WEIGHTING:
            slopes = of_weights * gaps
        else:
            slopes = rise * gaps * (self.plan.target == "overlap")
            slopes += of_weights * residuals * (self.plan.method == DOUBLY_ROBUST)
        slopes *= state.model.family.link.slope(state.eta, state.mean)
        return self.propensity.pulls(slopes @ self.propensity.rows.x)

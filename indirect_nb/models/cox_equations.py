"""The partial-likelihood score, as a function of each row's true relative rate."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..core.noise import Units
from ..data.formula_values import strata as combine_strata
from ..errors import NoClosedFormError
from ..numerics.linear import Array, weighted_cross
from ..numerics.solver import solve
from .families import Family
from .model_data import ModelData
from .regression import Regression, RegressionFit
from .risk_sets import RiskSets, RiskSums

MOST_STRATA = 200


def strata_of(model: ModelData) -> tuple[Array, list[str]]:
    """Each row's stratum, and the strata's labels."""
    parts = [value for code, value in model.frame.items() if code.startswith("strata(")]
    if not parts:
        return np.zeros(len(model.rows), dtype=int), [""]
    cells = combine_strata(*parts)
    return cells.codes.astype(int), list(cells.categories)


@dataclass(frozen=True, eq=False)
class CoxRegression(Regression):
    """A Cox fit's equations. ``y`` marks the events."""

    risk_sets: RiskSets = field(kw_only=True)
    from_entry: bool = field(default=False, kw_only=True)
    _latest: list[tuple[Array, RiskSums]] = field(default_factory=list, init=False)

    @classmethod
    def of(
        cls, fit: RegressionFit, model: ModelData, units: Units, sets: RiskSets
    ) -> CoxRegression:
        """Centring keeps the rates from overflowing, and the baseline absorbs it."""
        x, offset = model.x - model.x.mean(axis=0), model.offset - model.offset.mean()
        family = Family.named("poisson")
        return cls(
            fit, model, units, family, fit.values, sets.is_event, x, x, offset, risk_sets=sets
        )

    @cached_property
    def _ordered(self) -> Array:
        return self.risk_sets.in_time_order(self.instruments)

    def _sums(self, mean: Array) -> RiskSums:
        """The risk-set sums, which the score and its derivative at one point share."""
        for rates, sums in self._latest:
            if np.array_equal(rates, mean):
                return sums
        sums = self.risk_sets.sums(self._ordered, self.risk_sets.in_time_order(mean))
        self._latest[:] = [(mean, sums)]
        return sums

    def total(self, mean: Array) -> Array:
        """The partial-likelihood score."""
        return self._sums(mean).observed.sum(axis=0)

    def rows(self, mean: Array) -> Array:
        """The score residuals."""
        sums = self._sums(mean)
        return self.risk_sets.in_data_order(sums.observed - sums.expected)

    def slope_in_mean(self, mean: Array) -> Array:
        """Minus the score's derivative in each row's rate."""
        return self.risk_sets.in_data_order(self._sums(mean).expected) / mean[:, None]

    def rough_cov(self) -> Array:
        """About the score's variance."""
        return weighted_cross(
            self.instruments, self.y * self.model.weights**2 / self.model.counts, self.instruments
        )

    def forward(self, mean: Array) -> Array:
        """The coefficients whose risk-set means match those under the true rates."""
        target, cov = self.total(mean), self.rough_cov()

        def information(coef: Array) -> Array:
            rates = self.fitted(coef)
            return weighted_cross(self.slope_in_mean(rates), rates, self.x)

        found = solve(
            lambda coef: target - self.total(self.fitted(coef)),
            self.coef,
            lambda _: cov,
            jacobian=information,
        )
        return found.check(self.model.names, "The Cox score").x

    def on_covariates(self, x: Array, start: Array) -> tuple[Regression, Array]:
        """The score for another design."""
        return replace(self, instruments=x), start

    def covariate_weights(self) -> Array:
        """Each subject counts once, in proportion to time at risk.

        Events split follow-up into rows, so otherwise subjects with many would count for more.
        """
        if self.from_entry or not self.risk_sets.counting:
            return self.model.weights
        length = self.model.response[:, 1] - self.model.response[:, 0]
        if self.units.codes is None:
            return self.model.weights
        whole = self.units.spread(self.units.total(length * self.model.counts))
        return self.model.weights * length / whole

    def stratum_indicators(self) -> list[Array]:
        """A column for each stratum but the first, and one for late entry."""
        strata = self.risk_sets.strata
        if (count := strata.max() + 1) > MOST_STRATA:
            raise NoClosedFormError(
                f"This bridge handles at most {MOST_STRATA} strata, not {count}."
            )
        if count > 1 and self.model.counts.sum() < 10 * count:
            raise NoClosedFormError(
                "The strata are matched sets or nearly as small, so the true covariate's "
                "distribution cannot be modelled within them. Use bridges.Simulated."
            )
        columns = [(strata == k).astype(float) for k in range(1, count)]
        if self.from_entry and self.risk_sets.counting:
            # Late entrants have been selected by survival, in proportion to the hazard so far.
            clock = np.append(0, np.cumsum(self.risk_sets.hazard(self.fitted())[0]))
            origin = np.searchsorted(self.risk_sets.time_strata, strata)
            columns.append(clock[self.risk_sets.first] - clock[origin])
        return columns

    def on_rows(self, model: ModelData, units: Units) -> Regression:
        """The same model on other rows, with their own risk sets."""
        strata, ties = strata_of(model)[0], (self.risk_sets.ties, self.risk_sets.merges_near_ties)
        sets = RiskSets(model.response, strata, model.weights, model.counts, *ties)
        return self.of(self.fit, model, units, sets)

    def followed_from_entry(self) -> Regression:
        """The same, with the covariates modelled among those who enter each row."""
        return replace(self, from_entry=True)

    def is_single_event(self) -> bool:
        """Whether follow-up ends at a person's event. A cluster may hold many people."""
        people = self.model.counts
        if not self.risk_sets.counting:
            return True
        start, stop, _ = self.model.response.T
        if self.units.codes is None:
            # With no ids, a person shows by a row like theirs that starts at their event.
            alike = np.unique(self.model.x, axis=0, return_inverse=True)[1].ravel()
            ends = pd.MultiIndex.from_arrays([alike[self.y], stop[self.y]])
            resumed = ends.isin(list(zip(alike, start, strict=True)))
            return bool(np.average(resumed, weights=people[self.y]) < 0.5)
        if self.units.total(people * self.y).max() <= 1:
            return True
        owner = self.units.spread(np.arange(len(self.units)))
        order = np.lexsort((start, owner))
        overlap = (np.diff(owner[order]) == 0) & (start[order][1:] < stop[order][:-1])
        ends = pd.MultiIndex.from_arrays([owner[self.y], stop[self.y]])
        resumed = np.average(
            ends.isin(list(zip(owner, start, strict=True))), weights=people[self.y]
        )
        return bool((overlap.any() or people.max() > 1) and resumed < 0.5)

"""Bridges made of stages, alone or in a list."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..errors import (
    ArgumentError,
    DataError,
    IdentificationError,
    collect_doubts,
    doubt,
    listed,
    unknown,
)
from ..estimate import Array, Estimate
from ..indirect.problem import Bridge, Problem, Review
from ..models.equations import Regression, offered_regression, regression_of
from ..models.model_data import ModelData
from ..models.stored_functions import doubt_stored_functions
from ..sampling.core import SLIGHT_FRACTION
from ..stages.groups import is_outside
from ..stages.problem import first_coefficients, mean_problem
from ..stages.redrawing import Redraw, RedrawnBridge
from ..stages.setting import Setting
from ..stages.shape import Shape
from ..stages.single_event import single_event_problem
from ..stages.stack import StageStack
from ..stages.stage import Stage
from ..stages.weighting import no_forward, weighted_problem
from ..validation.two_phase import against_validated


class RegressionBridge(RedrawnBridge):
    """The base class of bridges for a GLM, GEE or Cox fit. A subclass implements :meth:`stage`.

    Such bridges combine: pass :func:`~indirect_nb.adjust` a list of them.

    Attributes
    ----------
    order : int
        Stages are made from the lowest to the highest, and each may depend on those before.
    models_covariates : bool
        Whether its variables' true values are modelled from the other covariates.
    any_correlation : bool
        Whether it holds when a row's instruments use other rows' covariates, as in a GEE.
    single_event : bool
        Whether to allow for the selection of survivors in a Cox fit.
    by : str or None
        A column between whose levels its inputs differ.
    """

    order = 50
    models_covariates = False
    any_correlation = False
    single_event = False
    by: str | None = None

    def reweights(self, model: ModelData) -> bool:
        """Whether it needs the rows reweighted; see :mod:`indirect_nb.stages.weighting`."""
        return False

    def selects_by(self) -> list[str]:
        """The columns on which being in the study depends, if it is a bridge for selection."""
        return []

    def chances(self, model: ModelData) -> Array:
        """Each row's chance of being in the study, were those columns as recorded."""
        return np.ones(len(model.rows))

    def undoes_levels(self, model: ModelData) -> bool:
        """Whether it corrects a categorical covariate, which selection may then depend on."""
        return False

    def reweighting_is_exact(self, model: ModelData) -> bool:
        """Whether, in a saturated model, reweighting gives the same answer as its own stage."""
        return False

    def recalibrates(self) -> bool:
        """Whether the equations should use the expected true covariates, not those recorded."""
        return False

    def variables(self, model: ModelData) -> list[str]:
        """The variables of the formula that it corrects. No other bridge may do so too."""
        return []

    def stage(self, setting: Setting) -> Stage:
        """Say what the truth may be."""
        raise NotImplementedError

    @classmethod
    def stages(cls, bridges: Sequence[Self], setting: Setting) -> None:
        """Add the stages of all the bridges of this class; override to model them jointly."""
        for bridge in bridges:
            setting.stages.append(bridge.stage(setting))

    def keeps_covariance(self, naive: Estimate) -> bool:
        """A model-based covariance needs the variance of the response, given the record."""
        regression = offered_regression(naive)
        if regression is None or naive.cov_kind != "model":
            return True
        model = regression.model
        plain = regression.risk_sets is None and regression.family.theta is None
        if self.by is not None and is_outside(model, self.by):
            plain &= self.variables(model) != [model.design.formula.response]
        return plain and not (regression.correlated or self.reweights(model))

    def check(self, naive: Estimate) -> None:
        """Doubt a fit that hides some of the errors from the bridge."""
        check_fit([self], naive)

    def gold_standard(self) -> Mapping[str, str]:
        """For each column that has one within the main data, its gold-standard column."""
        return {}

    def review(self, naive: Estimate, fit: Estimate, problem: Problem) -> Review:
        """Test the assumptions against an internal gold standard, if there is one."""
        return combined_review([self], naive, fit)

    def refusal(self, other: Bridge) -> str | None:
        """Why it cannot go in a list with another bridge, if it cannot."""
        return None

    def problem(self, naive: Estimate, start: Any) -> Problem:
        """Match the fit's equations with the true means."""
        return staged_problem([self], naive)

    def combined_with(self, others: Sequence[Bridge]) -> Bridge:
        """The bridge for several biases at once."""
        return Combined((self,)).combined_with(others)


def stack_of(bridges: Sequence[RegressionBridge], naive: Estimate) -> StageStack:
    """Make the bridges' stages, in an order that does not depend on that of the list."""
    regression = regression_of(naive, type(bridges[0]).__name__)
    model, known = regression.model, list(regression.model.frame)
    claims: dict[str, RegressionBridge] = {}
    for bridge in bridges:
        if regression.correlated and not bridge.any_correlation:
            raise ArgumentError(
                f"{type(bridge).__name__} models each row given its own covariates, which is valid "
                "for a GEE only with corr='independence'. Refit with that."
            )
        for variable in bridge.variables(model):
            if variable not in known:
                raise ArgumentError(unknown("variable", variable, known))
            if variable in claims:
                raise IdentificationError(
                    f"{type(claims[variable]).__name__} and {type(bridge).__name__} both correct "
                    f"{variable!r}, and the data cannot tell their errors apart. Keep one."
                )
            claims[variable] = bridge

    def rank(bridge: RegressionBridge) -> tuple[int, str, list[int]]:
        places = [known.index(name) for name, owner in claims.items() if owner is bridge]
        return bridge.order, type(bridge).__name__, places

    modelled = [name for name in known[1:] if name in claims and claims[name].models_covariates]
    groupings = [b.by for b in bridges if b.by is not None and not b.reweights(model)]
    for name in groupings:
        if clash := set(model.variables_using(name)) & set(claims):
            raise ArgumentError(
                f"by={name!r} must be exact, but {listed(clash)} is being corrected."
            )
    chances = _recorded_chances(bridges, model, modelled)
    others = [bridge for bridge in bridges if not bridge.selects_by()]
    # Under selection, a GLM's misclassified covariate is undone by the inverse of its matrix.
    inverted = regression.risk_sets is None and any(b.undoes_levels(model) for b in others)
    if len(others) < len(bridges) and chances is not None and not inverted:
        regression, bridges, chances = _selected(regression, chances), others, np.ones(len(chances))
    if any(bridge.single_event for bridge in bridges):
        regression = regression.followed_from_entry()
    weighted = any(bridge.reweights(model) for bridge in bridges)
    keys = [name for b in bridges for name in (*b.selects_by(), b.by) if name is not None]
    by_outcome = any(model.design.formula.response in model.variables_using(key) for key in keys)
    if by_outcome and weighted and regression.family.binary and (regression.y % 1).any():
        raise DataError("This needs a row for each outcome, 0 or 1. Give the counts as frequency=.")
    setting = Setting(regression, modelled, weighted, groupings)
    setting.chances = chances
    for _, group in itertools.groupby(sorted(bridges, key=rank), type):
        alike = list(group)
        alike[0].stages(alike, setting)
    if regression.shape is not None:
        setting.stages.append(Shape.of(regression.shape))
    return StageStack(setting)


def _recorded_chances(
    bridges: Sequence[RegressionBridge], model: ModelData, modelled: Sequence[str]
) -> Array | None:
    """Each row's chance of selection; None if that depends on the truth of a faulty covariate."""
    selections = [bridge for bridge in bridges if bridge.selects_by()]
    used = {v for b in selections for name in b.selects_by() for v in model.variables_using(name)}
    if used & set(modelled):
        return None
    return np.prod([np.ones(len(model.rows)), *(b.chances(model) for b in selections)], axis=0)


def _selected(regression: Regression, chances: Array) -> Regression:
    """The same fit, with weights that undo the selection. The naive fit has raised its doubts."""
    assert regression.selected is not None
    with collect_doubts():
        weighted = regression.selected(chances)
    return replace(weighted, cov_kind=regression.cov_kind, lags=regression.lags)


def check_fit(bridges: Sequence[RegressionBridge], naive: Estimate) -> None:
    """See :meth:`RegressionBridge.check`."""
    if (regression := offered_regression(naive)) is None or regression.correlated:
        return
    model = regression.model
    variables = [code for bridge in bridges for code in bridge.variables(model)]
    faulty = [name for code in variables for name in model.design.columns_of(code)]
    doubt_stored_functions(model, faulty)
    if faulty and (fraction := naive.sampling.fraction) > SLIGHT_FRACTION:
        doubt(
            f"The survey took {fraction:.0%} of its population, and its correction for that also "
            "shrinks the noise of the errors, which a census would still have. So the standard "
            "errors are too small. Leave fpc= out of svydesign, or use bridges.Validated."
        )


def staged_problem(bridges: Sequence[RegressionBridge], naive: Estimate) -> Problem:
    """The equations of any stack of stages."""
    stack = stack_of(bridges, naive)
    if stack.setting.weighted:
        return weighted_problem(stack)
    problem = _unweighted_problem(stack, bridges)
    return replace(problem, forward=no_forward) if any(b.selects_by() for b in bridges) else problem


def _unweighted_problem(stack: StageStack, bridges: Sequence[RegressionBridge]) -> Problem:
    regression, start = stack.regression, first_coefficients(stack)
    if any(bridge.recalibrates() for bridge in bridges):
        if regression.correlated:
            raise ArgumentError("average=True needs corr='independence'. Refit with that.")
        regression = stack.regression = regression.on_covariates(stack.expected_design()[0], start)[
            0
        ]
    if any(bridge.single_event for bridge in bridges):
        return single_event_problem(stack, start)
    if unseen := [bridge for bridge in bridges if not bridge.selects_by()]:
        able = [type(b).__name__ for b in unseen if "single_event" in b.inputs()]
        doubt_single_event(regression, *able[:1])
    return mean_problem(stack, regression, start)


def combined_review(bridges: Sequence[RegressionBridge], naive: Estimate, fit: Estimate) -> Review:
    """If every bridge has an internal gold standard, compare with assuming nothing."""
    found = [bridge.gold_standard() for bridge in bridges]
    if not all(found):
        return Review()
    return against_validated(naive, fit, {key: part[key] for part in found for key in part})


def doubt_single_event(regression: Regression, bridge: str | None = None) -> None:
    """Warn if follow-up ends at an event, since survivors are then a selected group."""
    if regression.is_single_event():
        cure = "" if bridge is None else f"{bridge} with single_event=True, or "
        doubt(
            "For time to a single event this bridge is only approximate: it is exact for "
            "recurrent events, and close when events are rare. "
            f"The cure is {cure}bridges.Simulated."
        )


@dataclass(frozen=True, eq=False)
class Combined(RedrawnBridge):
    """What :func:`~indirect_nb.adjust` makes of a list of bridges."""

    bridges: tuple[RegressionBridge, ...]

    def combined_with(self, others: Sequence[Bridge]) -> Bridge:
        """Add more bridges, refusing a pair by name."""
        parts = list(self.bridges)
        for other in others:
            if not isinstance(other, RegressionBridge | Combined):
                return other.combined_with(parts)
            parts += other.bridges if isinstance(other, Combined) else [other]
        for first, second in itertools.permutations(parts, 2):
            if reason := first.refusal(second):
                raise ArgumentError(
                    f"{type(first).__name__} cannot be combined with {type(second).__name__}: "
                    f"{reason}"
                )
        return Combined(tuple(parts))

    def describe(self) -> str:
        """Name each bridge."""
        return " and ".join(bridge.describe() for bridge in self.bridges)

    def assumptions(self) -> list[str]:
        """Each bridge's, and their independence."""
        own = [clause for bridge in self.bridges for clause in bridge.assumptions()]
        return [*dict.fromkeys(own), "errors of different kinds are independent"]

    def exact_inputs(self) -> list[str]:
        """Each bridge's."""
        return [text for bridge in self.bridges for text in bridge.exact_inputs()]

    def problem(self, naive: Estimate, start: Any) -> Problem:
        """Match the fit's equations with the true means."""
        return staged_problem(self.bridges, naive)

    def check(self, naive: Estimate) -> None:
        """Once, for them all."""
        check_fit(self.bridges, naive)

    def in_row_order(self, naive: Estimate) -> Bridge:
        """Each bridge's."""
        first, *rest = (bridge.in_row_order(naive) for bridge in self.bridges)
        return first.combined_with(rest)

    def keeps_covariance(self, naive: Estimate) -> bool:
        """Only if every bridge does."""
        return all(bridge.keeps_covariance(naive) for bridge in self.bridges)

    def inputs(self) -> Mapping[str, Any]:
        """Each input as ``"position.name"``, and by name alone if only one bridge has it."""
        found: dict[str, Any] = {}
        for k, bridge in enumerate(self.bridges):
            given = {name: value for name, value in bridge.inputs().items() if value is not None}
            found |= {f"{k}.{name}": value for name, value in given.items()}
            found |= {name: value for name, value in given.items() if self._owners(name) == [k]}
        return found

    def _owners(self, name: str) -> list[int]:
        return [k for k, part in enumerate(self.bridges) if part.inputs().get(name) is not None]

    def with_inputs(self, **changes: Any) -> Bridge:
        """A copy with some inputs replaced; see :meth:`inputs` for their names."""
        if wrong := set(changes) - set(self.inputs()):
            raise ArgumentError(
                f"{listed(wrong)} is not among the inputs {listed(self.inputs(), 30)}."
            )
        own: list[dict[str, Any]] = [{} for _ in self.bridges]
        for label, value in changes.items():
            position, _, name = label.rpartition(".")
            own[int(position) if position else self._owners(name)[0]][name] = value
        first, *rest = (b.with_inputs(**new) for b, new in zip(self.bridges, own, strict=True))
        return first.combined_with(rest)

    def review(self, naive: Estimate, fit: Estimate, problem: Problem) -> Review:
        """Each bridge's own, but a gold standard is compared once, for them all."""
        for bridge in self.bridges:
            if not bridge.gold_standard():
                bridge.review(naive, fit, problem)
        return combined_review(self.bridges, naive, fit)

    def redrawn(self, draw: Redraw) -> Bridge:
        """Redraw every bridge; inputs that they share move together."""
        first, *rest = (bridge.redrawn(draw) for bridge in self.bridges)
        return first.combined_with(rest)

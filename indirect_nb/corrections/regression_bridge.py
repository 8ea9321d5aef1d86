"""Bridges made of stages, alone or in a list."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

from ..aliases import Vector
from ..core.arguments import as_list
from ..core.estimate import Estimate
from ..core.sampling import SLIGHT_FRACTION
from ..errors import ArgumentError, NoClosedFormError
from ..findings import chosen, collect_findings, report
from ..inference.adjust import as_bridge
from ..inference.bridge import Bridge, Problem, Review
from ..inference.fit import IndirectFit
from ..latent.route import Drawable, general_problem
from ..models.model_data import ModelData
from ..models.regression import offered_regression
from ..phases.design_checks import check_roles
from ..phases.validation_checks import against_validated
from ..stages.assembly import StageMaker, restated, staged_problem
from ..stages.covariates import Entry, is_outside
from .lists import BridgeList
from .measurement.transforms import projected_problem
from .missing_values import MissingValues
from .validated import Validated

Redo: TypeAlias = Callable[[Estimate, Bridge], Estimate]


class RegressionBridge(StageMaker):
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
    single_event : bool or None
        Whether to allow for the selection of survivors in a Cox fit. None leaves it to the data.
    by : str or None
        A column between whose levels its inputs differ.
    """

    # Whether the user has said that the errors in a validation sample depend on the truth alone.
    nondifferential = False
    listable = True

    def suited_to(self, naive: Estimate) -> Bridge:
        """A gold standard in the user's own rows needs no model of the errors."""
        return _assuming_nothing([self], naive) or self

    def entries(self, model: ModelData) -> list[Entry]:
        """How each continuous faulty covariate enters the model."""
        return []

    def keeps_covariance(self, naive: Estimate) -> bool:
        """A model-based covariance needs the variance of the response, given the record."""
        regression = offered_regression(naive)
        if regression is None:
            return naive.cov_kind in ("robust", "HC0") or not (naive.model and naive.noise.units)
        if naive.cov_kind != "model":
            return True
        model = regression.model
        plain = regression.risk_sets is None and regression.family.theta is None
        if self.by is not None and is_outside(model, self.by):
            plain &= self.variables(model) != [model.design.formula.response]
        return plain and not (regression.correlated or self.reweights(model))

    def columns_read(self, naive: Estimate) -> list[str]:
        """The columns that it corrects, and any by which its inputs differ."""
        regression = offered_regression(naive)
        own = as_list(getattr(self, "column", None))
        own = own if regression is None else self.columns(regression.model)
        return [*own, *as_list(self.by), *self.selects_by()]

    def needs_all_rows(self, naive: Estimate) -> str:
        """A known error is the same in any rows, but a person's rows and a sample's are not."""
        regression, cure = (
            offered_regression(naive),
            "Give Validated a gold standard for each column.",
        )
        if self.gold_standard():
            return f"which has validated rows of its own. {cure}"
        if self.selects_by():
            return (
                "which is for all the rows. Fit with weights for the selection, and correct that."
            )
        if regression is not None and regression.risk_sets and regression.risk_sets.counting:
            return f"which needs each person's (start, stop] rows together. {cure}"
        if naive.sampling.fraction > SLIGHT_FRACTION:
            return f"whose noise a survey's correction for its population would shrink. {cure}"
        return ""

    def with_gaps(self) -> Bridge:
        """The list that also fills gaps."""
        return MissingValues().combined_with([self])

    def check(self, naive: Estimate) -> None:
        """Refuse a gold standard that is not one."""
        _check_all([self], naive)

    def review(self, naive: Estimate, fit: Estimate, problem: Problem) -> Review:
        """Test the assumptions against an internal gold standard, if there is one."""
        if isinstance(fit, IndirectFit) and fit.bridge is self:
            _doubt_samples([self], naive, fit)
        return combined_review([self], naive, fit)

    def _doubt_sample(self, naive: Estimate, fit: Estimate, redo: Redo) -> None:
        """Check the rows of its gold standard. ``redo`` puts another bridge in its place."""

    def refusal(self, other: Bridge) -> str | None:
        """Why it cannot go in a list with another bridge, if it cannot."""
        return None

    def problem(self, naive: Estimate, start: Vector | None) -> Problem:
        """Match the fit's equations with the true means."""
        return _problem([self], naive)

    def combined_with(self, others: Sequence[Bridge]) -> Bridge:
        """The bridge for several biases at once."""
        return Combined((self,)).combined_with(others)


def _gold_standards(bridges: Sequence[RegressionBridge]) -> dict[str, str]:
    return {name: gold for bridge in bridges for name, gold in bridge.gold_standard().items()}


def _assuming_nothing(bridges: Sequence[RegressionBridge], naive: Estimate) -> Bridge | None:
    """What takes the place of bridges whose gold standards may have differential error."""
    staged = offered_regression(naive) is not None
    unsaid = [b for b in bridges if b.gold_standard() and not (b.nondifferential and staged)]
    if not unsaid:
        return None
    chosen(
        "The errors may depend on the outcome, so the gold standard was used with no model of them."
    )
    validated, rest = Validated(_gold_standards(unsaid)), [b for b in bridges if b not in unsaid]
    return validated.combined_with(rest) if rest else validated.suited_to(naive)


def band_problem(bridges: Sequence[RegressionBridge], naive: Estimate) -> Problem | None:
    """The problem for a formula that is wrong on purpose, if it is one."""
    regression = offered_regression(naive)
    if regression is None or regression.correlated:
        return None
    regression = restated(bridges, regression)[0]
    entries = [entry for bridge in bridges for entry in bridge.entries(regression.model)]
    return projected_problem(bridges, naive, regression, entries)


def by_best_route(
    bridges: Sequence[RegressionBridge], naive: Estimate, own: Callable[[], Problem]
) -> Problem:
    """The bridges' ``own`` problem if they have one for this fit, and else a general route's."""
    try:
        with collect_findings() as findings:
            problem = own()
    except NoClosedFormError:
        if naive.model is None or not any(isinstance(bridge, Drawable) for bridge in bridges):
            raise
        return general_problem(bridges, naive)
    report(*findings)
    return problem


def _problem(bridges: Sequence[RegressionBridge], naive: Estimate) -> Problem:
    def staged() -> Problem:
        return band_problem(bridges, naive) or staged_problem(bridges, naive)

    return by_best_route(bridges, naive, staged)


def _check_all(bridges: Sequence[RegressionBridge], naive: Estimate) -> None:
    true = _gold_standards(bridges)
    if true and (regression := offered_regression(naive)) is not None:
        model = regression.model
        check_roles(model.source.data, model.rows, model.columns_used, true)


def _doubt_samples(bridges: Sequence[RegressionBridge], naive: Estimate, fit: IndirectFit) -> None:
    def redo(place: int, again: Estimate, other: Bridge) -> Estimate:
        assert fit.redo is not None
        return fit.redo(again, bridge=as_bridge([*bridges[:place], other, *bridges[place + 1 :]]))

    for place, bridge in enumerate(bridges):
        bridge._doubt_sample(naive, fit, partial(redo, place))  # noqa: SLF001


def combined_review(bridges: Sequence[RegressionBridge], naive: Estimate, fit: Estimate) -> Review:
    """If every bridge has an internal gold standard, compare with assuming nothing."""
    found = [bridge.gold_standard() for bridge in bridges]
    if not all(found):
        return Review()
    return against_validated(naive, fit, {key: part[key] for part in found for key in part})


@dataclass(frozen=True, eq=False)
class Combined(BridgeList):
    """A list of bridges that are made of stages."""

    bridges: tuple[RegressionBridge, ...]

    def combined_with(self, others: Sequence[Bridge]) -> Bridge:
        """Add more bridges, refusing a pair by name."""
        parts = list(self.bridges)
        for other in others:
            if not isinstance(other, RegressionBridge | Combined):
                return BridgeList(self.bridges).combined_with(others)
            parts += other.bridges if isinstance(other, Combined) else [other]
        for first, second in itertools.permutations(parts, 2):
            if reason := first.refusal(second):
                raise ArgumentError(
                    f"{type(first).__name__} cannot be combined with {type(second).__name__}: "
                    f"{reason}"
                )
        return Combined(tuple(parts))

    def problem(self, naive: Estimate, start: Vector | None) -> Problem:
        """Match the fit's equations with the true means."""
        return _problem(self.bridges, naive)

    def suited_to(self, naive: Estimate) -> Bridge:
        """Gold standards for every column need no model of the errors."""
        return _assuming_nothing(self.bridges, naive) or self

    def check(self, naive: Estimate) -> None:
        """Once, for them all."""
        _check_all(self.bridges, naive)

    def review(self, naive: Estimate, fit: Estimate, problem: Problem) -> Review:
        """Each bridge's own, but a gold standard is compared once, for them all."""
        intervals: dict[str, str] = {}
        for bridge in self.bridges:
            if not bridge.gold_standard():
                intervals |= bridge.review(naive, fit, problem).intervals
        assert isinstance(fit, IndirectFit)
        _doubt_samples(self.bridges, naive, fit)
        return replace(combined_review(self.bridges, naive, fit), intervals=intervals)

"""From a list of bridges to their stack of stages, and so to its equations."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..aliases import Table
from ..core.estimate import Estimate
from ..core.noise import Shocks
from ..core.sampling import SLIGHT_FRACTION
from ..data.formula_syntax import quote_name
from ..errors import (
    ArgumentError,
    DataError,
    IdentificationError,
    NoClosedFormError,
    listed,
    unknown,
)
from ..findings import chosen, collect_findings, warn
from ..inference.bridge import Bridge, Problem, no_forward
from ..models.model_data import ModelData
from ..models.regression import Regression, regression_of
from ..models.stored_functions import stored_functions
from ..numerics.linear import Array
from .covariates import columns_with
from .equations import Shape, first_coefficients, mean_problem, steadied, weighted_problem
from .inputs import Point
from .single_event import single_event_problem
from .stack import Setting, Stage, StageStack, Truth


def stack_of(bridges: Sequence[StageMaker], naive: Estimate) -> StageStack:
    """Make the bridges' stages, in an order that does not depend on that of the list."""
    regression, slopes = restated(bridges, regression_of(naive, type(bridges[0]).__name__))
    model, known = regression.model, list(regression.model.frame)
    claims = _claims(bridges, regression)
    modelled = [name for name in known[1:] if name in claims and claims[name].models_covariates]
    groupings = _groupings(bridges, model, claims)
    chances = _recorded_chances(bridges, model, modelled)
    others = [bridge for bridge in bridges if not bridge.selects_by()]
    # Under selection, a GLM's misclassified covariate is undone by the inverse of its matrix.
    inverted = regression.risk_sets is None and any(b.undoes_levels(model) for b in others)
    if len(others) < len(bridges) and chances is not None and not inverted:
        regression, slopes = restated(others, _selected(regression, chances))
        bridges, chances = others, np.ones(len(chances))
    if _allows_for_survivors(bridges, regression):
        regression = regression.followed_from_entry()
    if weighted := any(bridge.reweights(model) for bridge in bridges):
        _check_outcomes_apart(bridges, regression)

    def rank(bridge: StageMaker) -> tuple[int, str, list[int]]:
        places = [known.index(name) for name, owner in claims.items() if owner is bridge]
        return bridge.order, type(bridge).__name__, places

    setting = Setting(regression, modelled, weighted, groupings)
    setting.chances = chances
    setting.sound_offset = model.offset - sum(own.in_offset * own.values for own in slopes)
    for _, group in itertools.groupby(sorted(bridges, key=rank), type):
        alike = list(group)
        alike[0].stages(alike, setting)
    setting.stages += slopes
    if regression.shape is not None:
        setting.stages.append(Shape.of(regression.shape))
    return StageStack(setting)


def _allows_for_survivors(bridges: Sequence[StageMaker], regression: Regression) -> bool:
    """As any bridge was told; or else, whenever follow-up ends at an event."""
    told = [bridge.single_event for bridge in bridges if not bridge.selects_by()]
    if any(choice is not None for choice in told):
        return any(told)
    return bool(told) and regression.is_single_event()


def _claims(bridges: Sequence[StageMaker], regression: Regression) -> dict[str, StageMaker]:
    """The one bridge that corrects each faulty variable."""
    known = list(regression.model.frame)
    claims: dict[str, StageMaker] = {}
    for bridge in bridges:
        if regression.correlated and not bridge.any_correlation:
            # Draws can share an effect between a cluster's rows, but know nothing of their order.
            shared = getattr(regression.fit, "corr", "") == "exchangeable"
            raise (NoClosedFormError if shared else ArgumentError)(
                f"{type(bridge).__name__} models each row given its own covariates, which is valid "
                "for a GEE only with corr='independence'. Refit with that."
            )
        for variable in bridge.variables(regression.model):
            if variable not in known:
                raise ArgumentError(unknown("variable", variable, known))
            if variable in claims:
                raise IdentificationError(
                    f"{type(claims[variable]).__name__} and {type(bridge).__name__} both correct "
                    f"{variable!r}, and the data cannot tell their errors apart. Keep one."
                )
            claims[variable] = bridge
    return claims


def _groupings(bridges: Sequence[StageMaker], model: ModelData, faulty: Iterable[str]) -> list[str]:
    """The exact columns between whose levels the errors differ."""
    groupings = [b.by for b in bridges if b.by is not None and not b.reweights(model)]
    for name in groupings:
        if clash := set(model.variables_using(name)) & set(faulty):
            raise ArgumentError(
                f"by={name!r} must be exact, but {listed(clash)} is being corrected."
            )
    return groupings


def _check_outcomes_apart(bridges: Sequence[StageMaker], regression: Regression) -> None:
    """A row whose weight depends on the outcome cannot hold both successes and failures."""
    model = regression.model
    keys = [name for b in bridges for name in (*b.selects_by(), b.by) if name is not None]
    by_outcome = any(model.design.formula.response in model.variables_using(key) for key in keys)
    if by_outcome and regression.family.binary and (regression.y % 1).any():
        raise DataError("This needs a row for each outcome, 0 or 1. Give the counts as frequency=.")


def _recorded_chances(
    bridges: Sequence[StageMaker], model: ModelData, modelled: Sequence[str]
) -> Array | None:
    """Each row's chance of selection; None if that depends on the truth of a faulty covariate."""
    selections = [bridge for bridge in bridges if bridge.selects_by()]
    used = {v for b in selections for name in b.selects_by() for v in model.variables_using(name)}
    if used & set(modelled):
        return None
    return np.prod([np.ones(len(model.rows)), *(b.chances(model) for b in selections)], axis=0)


def _selected(regression: Regression, chances: Array) -> Regression:
    """The same fit, with weights that undo the selection. The naive fit has raised its doubts."""
    with collect_findings():
        return regression.selected(chances)


def staged_problem(bridges: Sequence[StageMaker], naive: Estimate) -> Problem:
    """The equations of any stack of stages."""
    stack = stack_of(bridges, naive)
    if stack.setting.weighted:
        problem = weighted_problem(stack)
    else:
        problem = _unweighted_problem(stack, bridges)
        problem.forward = no_forward if any(b.selects_by() for b in bridges) else problem.forward
    problem.sampling = naive.sampling.with_df(stack.setting.df)
    problem.only_reweights = all(bridge.selects_by() for bridge in bridges)
    return problem


def _unweighted_problem(stack: StageStack, bridges: Sequence[StageMaker]) -> Problem:
    regression, start = stack.regression, first_coefficients(stack)
    if any(bridge.recalibrates() for bridge in bridges):
        regression = stack.regression = regression.on_covariates(stack.expected_design()[0], start)[
            0
        ]
    if any(stage.long_tailed for stage in stack.stages):
        regression = stack.regression = steadied(stack, start)
    if _allows_for_survivors(bridges, regression):
        chosen(
            "Follow-up ends at an event, so the correction allows for the selection of survivors."
        )
        return single_event_problem(stack, start)
    if not all(bridge.selects_by() for bridge in bridges):
        doubt_single_event(regression, "Leave out single_event=False.")
    return mean_problem(stack, regression, start)


def doubt_single_event(regression: Regression, cure: str) -> None:
    """Warn if follow-up ends at an event, since survivors are then a selected group."""
    if regression.is_single_event():
        warn(
            "approximation",
            "For time to a single event this bridge is only approximate: it is exact for "
            "recurrent events, and close when events are rare.",
            cure,
        )


# --------------------------------------------------------------------------------------------------
# A regression with every use of its faulty columns made plain, so that stages can follow them.


@dataclass(frozen=True)
class KnownSlope(Stage):
    """A faulty design ``column`` that also enters the offset or the response, with a known slope.

    ``in_offset`` is the part of that ``slope`` which is the offset's.
    """

    column: int
    values: Array
    slope: float
    in_offset: float

    def truths(self, truth: Truth, at: Point) -> list[Truth]:
        """The true value takes the record's place there too."""
        terms = {**truth.terms, self.column: truth.terms.get(self.column, 0.0) + self.slope}
        return [replace(truth, terms=terms).plus(offset=-self.slope * self.values)]


def restated(
    bridges: Sequence[StageMaker], regression: Regression
) -> tuple[Regression, list[KnownSlope]]:
    """The regression with stored functions written as terms, and stages for the known slopes."""
    model = regression.model
    faulty = {name: bridge for bridge in bridges for name in bridge.columns(model)}
    if not faulty or regression.correlated:
        return regression, []
    recomputed = [name for name in faulty if faulty[name].recomputes]
    model, slopes = model.substituted(stored_functions(model, faulty, recomputed)), []
    for name in (name for name in recomputed if faulty[name].shifts_its_columns):
        model, own = _with_known_slope(model, name, regression.family.link.name == "identity")
        slopes += own
    return _without_census(replace(regression, model=model)), slopes


def _with_known_slope(
    model: ModelData, name: str, linear: bool
) -> tuple[ModelData, list[KnownSlope]]:
    """Hide the column in an offset or response that is a line in it. Any other is refused later."""
    formula, code, used = model.design.formula, quote_name(name), model.variables_using(name)
    elsewhere = [
        own for own in used if own in formula.offsets or (linear and own == formula.response)
    ]
    if not elsewhere or [own for own in used if own not in elsewhere] != [code]:
        return model, []
    columns = [
        k for k in columns_with(model, [code]) if np.array_equal(model.x[:, k], model.frame[code])
    ]
    if not columns:
        return model, []
    values, rows, slopes = model.frame[code], np.arange(len(model.rows)), {}
    for own in elsewhere:
        step = values.std()
        moved = [model.variable_with(own, rows, {name: values + k * step}) for k in (1, 2)]
        rises = np.diff([model.frame[own], *moved], axis=0) / step
        if not np.allclose(rises, rises.flat[0], rtol=1e-6):
            return model, []
        slopes[own] = float(rises.flat[0])
    # What a response holds of the error, the linear predictor lacks.
    in_response = slopes.pop(formula.response, 0.0)
    known = KnownSlope(columns[0], values, sum(slopes.values()) - in_response, sum(slopes.values()))
    copy = f"({name} as recorded)"
    source = replace(model.source, data=model.source.data.assign(**{copy: model.source.data[name]}))
    return replace(model, source=source).substituted({name: quote_name(copy)}, elsewhere), [known]


def _without_census(regression: Regression) -> Regression:
    """A survey's correction for its population would shrink the noise of the errors too."""
    strata, fraction = regression.units.strata, regression.model.sampling.fraction
    if strata is None or fraction <= SLIGHT_FRACTION:
        return regression
    chosen(
        f"The survey took {fraction:.0%} of its population. Errors remain even in a census, so "
        "the standard errors make no correction for that."
    )
    units = replace(regression.units, strata=replace(strata, fractions=0 * strata.fractions))
    return replace(regression, units=units)


# --------------------------------------------------------------------------------------------------
# Drawing a bridge's own inputs afresh, for the bootstrap.


@dataclass(frozen=True, eq=False)
class Redrawn:
    """An external sample that is resampled when it is read, as only then are its units known."""

    table: Table
    seed: int


class Redraw:
    """One replicate's draws. Estimates that share a source of noise move together."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self._shocks = Shocks(rng)
        self._samples: dict[int, Redrawn] = {}

    def value(self, value: object) -> object:
        """An input, with any Estimates in it drawn from their normal distributions."""
        if isinstance(value, Mapping):
            return {key: self.value(item) for key, item in value.items()}
        if not isinstance(value, Estimate):
            return value
        drawn = value.values + self._shocks.of(value.noise)
        return value.derive(value.names, drawn, value.noise, undefined=value.undefined)

    def sample(self, data: Table) -> Redrawn:
        """An external sample, to be resampled alike by every bridge that uses it."""
        if id(data) not in self._samples:
            self._samples[id(data)] = Redrawn(data, int(self.rng.integers(2**62)))
        return self._samples[id(data)]


class RedrawnBridge(Bridge):
    """A bridge whose Estimates and ``validation`` sample are redrawn in a bootstrap."""

    def resampled(self, rng: np.random.Generator) -> Bridge:
        """The bridge for a bootstrap sample."""
        return self.redrawn(Redraw(rng))

    def redrawn(self, draw: Redraw) -> Bridge:
        """The same, with draws that other bridges may share."""
        changes = {}
        for name, value in self.inputs().items():
            external = name == "validation" and value is not None
            changes[name] = draw.sample(value) if external else draw.value(value)
        return self.with_inputs(**changes)


# --------------------------------------------------------------------------------------------------
# What the stages need to know of the bridge that makes them.


class StageMaker(RedrawnBridge):
    """A bridge that makes a Stage. Users subclass :class:`~indirect_nb.bridges.RegressionBridge`.

    That class describes the attributes.
    """

    order = 50
    models_covariates = False
    any_correlation = False
    single_event: bool | None = None
    # Whether stored functions of its columns can be computed again, and whether it moves them.
    recomputes = False
    shifts_its_columns = False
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

    def columns(self, model: ModelData) -> list[str]:
        """The columns of the data behind those."""
        return [name for code in self.variables(model) for name in model.design.columns_of(code)]

    def stage(self, setting: Setting) -> Stage:
        """Say what the truth may be."""
        raise NotImplementedError

    @classmethod
    def stages(cls, bridges: Sequence[Self], setting: Setting) -> None:
        """Add the stages of all the bridges of this class; override to model them jointly."""
        for bridge in bridges:
            setting.stages.append(bridge.stage(setting))

"""A binary outcome, or a categorical covariate, that is sometimes recorded wrongly."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import reduce
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from ...aliases import Table, Variable, Vector
from ...core.estimate import Estimate
from ...core.noise import new_source
from ...data.formula_syntax import parse, quote_name
from ...data.formula_values import as_factor, level_label, read_column
from ...errors import ArgumentError, DataError, FormulaError, UnreachableError, listed
from ...inference.bridge import (
    INDIRECT,
    Account,
    Bridge,
    Edge,
    Problem,
    Review,
    Solve,
    inputs_in_words,
    sample_in_words,
)
from ...latent.route import Drawable, method_for
from ...latent.unknowns import Observed, Unknowns
from ...models.model_data import ModelData
from ...models.regression import offered_regression
from ...numerics.dual import Number, inverse_of, total, value_of
from ...numerics.linear import Array
from ...stages.covariates import Groups, codes_among, is_outside, sole_variable, uses_of
from ...stages.dependence import Predictors
from ...stages.inputs import Equation, Input, Point, estimate_input
from ...stages.stack import Setting, Stage, Truth
from ..regression_bridge import RegressionBridge
from ..samples import Validation
from ..validated import Validated
from .mistakes import (
    Mistakes,
    doubt_outnumbered,
    from_rates,
    from_sample,
    from_table,
    level_positions,
    misclassified,
    parts_of_groups,
)
from .shares import LevelMistakes, prevalence_edge, shares_problem

MOST_LEVELS = 12
_FACTORS = ("factor", "as.factor", "C")
Rate: TypeAlias = float | Estimate


@dataclass(frozen=True, eq=False)
class Misclassification(RegressionBridge, Drawable):
    """Correct a fit for misclassification of a binary outcome or a categorical covariate.

    By default "positive" is the second level: 1, True, "yes", or the larger code. That holds too
    where statsmodels has modelled the first level of an outcome. For an outcome the
    recorded mean is ``1 - specificity + (sensitivity + specificity - 1) * mean``. For a covariate
    the true level is taken as logistic in the other covariates. If its mistakes depend on the
    outcome, the rows are instead reweighted by the inverse of the matrix, which assumes no model.
    For :func:`~indirect_nb.estimators.shares` the recorded shares are the true ones times the
    matrix, which may have further columns for levels such as "unsure".

    Parameters
    ----------
    column : str
        The response, or a covariate.
    sensitivity, specificity : float or Estimate, optional
        The chances that a true positive, and a true negative, are recorded correctly.
    positive : optional
        The value of the column that those two call positive, however the formula codes it.
    validation : DataFrame, optional
        An external sample with ``column`` and ``true``, from which to estimate both.
    true : str, optional
        The gold-standard column. Without ``validation``, it is a partly missing column of the
        main data.
    matrix : DataFrame, optional
        For any number of levels: the chance of each recorded level (across) for each true one.
    by : str, optional
        A column, the outcome included, between whose levels the mistakes differ. The inputs are
        then dicts by its level.
    single_event : bool, optional
        In a Cox fit, whether to allow for the selection of survivors. By default it does so when
        follow-up ends at an event.
    nondifferential : bool
        With ``true`` alone, buy precision by assuming that the error depends on nothing but the
        true value. By default it may depend on anything, as for :class:`Validated`.

    Examples
    --------
    >>> naive = inb.glm("ill ~ no2", inb.datasets.no2(), family="binomial")
    >>> bridge = inb.bridges.Misclassification("ill", sensitivity=0.9, specificity=0.95)
    >>> bool(inb.adjust(naive, bridge).params["no2"] > naive.params["no2"])
    True
    """

    column: str
    _: KW_ONLY
    sensitivity: Rate | Mapping[Hashable, Rate] | None = None
    specificity: Rate | Mapping[Hashable, Rate] | None = None
    positive: Hashable | None = None
    validation: Table | None = None
    true: str | None = None
    matrix: pd.DataFrame | Mapping[Hashable, pd.DataFrame] | None = None
    by: str | None = None
    single_event: bool | None = None
    nondifferential: bool = False

    order = 10
    models_covariates = True

    def __post_init__(self) -> None:
        if not isinstance(self.column, str) or not isinstance(self.true, str | None):
            raise ArgumentError("column, and true if given, must each be one column name.")
        rates = [rate is not None for rate in (self.sensitivity, self.specificity)]
        ways = any(rates) + (self.true is not None) + (self.matrix is not None)
        if ways != 1 or any(rates) != all(rates) or (self.validation is not None and not self.true):
            raise ArgumentError(
                "Give both sensitivity= and specificity=, or matrix=, or else true= (with "
                "validation= for an external sample)."
            )
        if self.positive is not None and not (all(rates) and np.isscalar(self.positive)):
            raise ArgumentError("positive must be one value, beside sensitivity= and specificity=.")
        if self.by == self.column:
            raise ArgumentError("by must name another column than the misclassified one.")
        if self.by is None and any(
            isinstance(v, Mapping) for v in (self.sensitivity, self.specificity, self.matrix)
        ):
            raise ArgumentError(
                "Inputs given as dicts need by=, the column whose levels they name."
            )

    def assumptions(self) -> list[str]:
        """What must be true."""
        by = "" if self.by is None else f" and on {self.by!r}"
        found = [f"mistakes in {self.column!r} depend only on its true value{by}"]
        return found + (
            [] if self.true is None else ["the validation sample has the same error rates"]
        )

    def accounts(self, naive: Estimate, problem: Problem) -> list[Account]:
        """The rates, or the sample that gives them."""
        inputs = {"the sensitivity": self.sensitivity, "the specificity": self.specificity}
        matrix = {"the chances of each recorded level, by true level,": self.matrix}
        details = [inputs_in_words(inputs | matrix)]
        if self.positive is not None:
            details.append(f"Those rates count {level_label(self.positive)} as positive.")
        if self.by is not None:
            details.insert(0, f"The rates of mistakes were by level of {self.by!r}.")
        rows, true = "", {} if self.true is None else {self.column: self.true}
        if true:
            rows = sample_in_words(naive, self.validation, self.true, "a gold standard")
        corrects = f"misclassification of {self.column!r}"
        method = method_for(problem, self.column, self) or INDIRECT
        return [Account(corrects, method, " ".join(filter(None, details)), rows, true)]

    def describe(self) -> str:
        """Name the column."""
        return f"the misclassification bridge for {self.column!r}"

    def gold_standard(self) -> Mapping[str, str]:
        """The ``true`` column of an internal sample."""
        return {self.column: self.true} if self.true and self.validation is None else {}

    def variables(self, model: ModelData) -> list[str]:
        """The response, or the one variable through which the column enters."""
        if (response := model.design.formula.response) in model.variables_using(self.column):
            return [response]
        return self._recoding(model) or [sole_variable(model, self.column, _FACTORS)]

    def _recoding(self, model: ModelData) -> list[str]:
        """The one term that gives a column's two values other names, as ``relevel`` does."""
        used = model.variables_using(self.column)
        if self.sensitivity is None or self.column not in model.table or len(used) != 1:
            return []
        (code,), own = used, quote_name(self.column)
        plain = code in (own, *(f"{wrapper}({own})" for wrapper in _FACTORS))
        if (
            plain
            or model.design.columns_of(code) != [self.column]
            or np.ndim(model.frame[code]) > 1
        ):
            return []
        counts = model.column(self.column).nunique(), pd.Series(model.frame[code]).nunique()
        return uses_of(model, self.column) if counts == (2, 2) else []

    def _is_positive(self, values: pd.Series) -> Array:
        """Which values are the ``positive`` one, or else the second level."""
        levels = as_factor(read_column(values, self.column)).remove_unused_categories()
        if self.positive is None:
            return np.asarray(levels.codes == 1)
        if not (found := codes_among(values, [self.positive]) == 0).any():
            raise DataError(
                f"positive must be a value of {self.column!r}: {listed(levels.categories)}."
            )
        return found

    def inputs(self) -> Mapping[str, object]:
        """A level's name is no number to vary, or to call exact."""
        return {name: value for name, value in vars(self).items() if name != "positive"}

    def reweights(self, model: ModelData) -> bool:
        """Mistakes in a covariate may depend on the outcome, unless ``by`` is another covariate."""
        if self.by is None or self.variables(model) == [model.design.formula.response]:
            return False
        return is_outside(model, self.by)

    def undoes_levels(self, model: ModelData) -> bool:
        """Unless the column is the outcome."""
        return self.variables(model) != [model.design.formula.response]

    def reweighting_is_exact(self, model: ModelData) -> bool:
        """With no other covariate, both simply invert the matrix."""
        return True

    def stage(self, setting: Setting) -> Stage:
        """The stage for an outcome or for a covariate."""
        model = setting.model
        (variable,) = self.variables(model)
        recorded, outcome = model.frame[variable], variable == model.design.formula.response
        if outcome:
            self._check_outcome(setting)
        levels = self._levels(recorded, outcome)
        seen = setting.regression.y if outcome else level_positions(recorded, levels, self.column)
        mistakes = self._mistakes(setting, levels, seen)
        # Selection changes the share of positive outcomes, which then says nothing of the rates.
        mistakes.check(self.column, seen, None if outcome and setting.weighted else setting.weights)
        if outcome:
            return MisclassifiedOutcome(mistakes)
        if setting.weighted:
            return UndoneMistakes(variable, levels, seen, mistakes)
        return MisclassifiedCovariate(setting, variable, levels, seen, mistakes)

    def check(self, naive: Estimate) -> None:
        """Shares have no other columns for the mistakes to hide in."""
        if naive.scale.shares is None:
            super().check(naive)

    def problem(self, naive: Estimate, start: Vector | None) -> Problem:
        """Match the fit's equations with the true means, or the recorded shares with true ones."""
        if naive.scale.shares is None:
            return super().problem(naive, start)
        self._check_shares(naive)
        if self.true is not None:
            mistakes = LevelMistakes.of_sample(naive, self.validation, self.true)
        elif self.matrix is not None:
            mistakes = LevelMistakes.of_table(naive, self.matrix)
        else:
            rates = cast("list[Rate]", [self.sensitivity, self.specificity])
            turned = self.positive is not None and self._is_positive(pd.Series(naive.names))[0]
            mistakes = LevelMistakes.of_rates(naive, *rates[:: -1 if turned else 1])
        return shares_problem(naive, mistakes)

    def review(self, naive: Estimate, fit: Estimate, problem: Problem) -> Review:
        """Test the assumptions against an internal gold standard, if there is one."""
        return super().review(naive, fit, problem) if naive.scale.shares is None else Review()

    def suited_to(self, naive: Estimate) -> Bridge:
        """For shares, assuming nothing of an internal sample is also maximum likelihood."""
        if naive.scale.shares is None or not self.gold_standard():
            return super().suited_to(naive)
        self._check_shares(naive)
        return Validated(self.gold_standard())

    def _check_shares(self, naive: Estimate) -> None:
        if self.column != naive.scale.shares:
            raise DataError(f"These are the shares of {naive.scale.shares!r}, not {self.column!r}.")
        if not np.isclose(naive.values.sum(), 1):
            raise ArgumentError(
                "This needs the shares of all the levels. Take a subset afterwards."
            )
        if self.by is not None or self.single_event:
            raise ArgumentError(
                "Shares take neither by= nor single_event=. If the mistakes differ between groups, "
                "adjust each group's shares, or use bridges.Validated."
            )

    def _edge(self, naive: Estimate, solve: Solve) -> Edge | None:
        estimated = any(isinstance(rate, Estimate) for rate in (self.sensitivity, self.specificity))
        if estimated or self.true is not None or self.by is not None or len(naive.names) > 1:
            return None
        if (regression := offered_regression(naive)) is None or not regression.family.binary:
            return None
        model = regression.model
        if not model.is_one_share or self.variables(model) != [model.design.formula.response]:
            return None
        self._check_outcome(setting := Setting(regression))
        levels = self._levels(model.frame[model.design.formula.response], True)
        (matrix,) = self._mistakes(setting, levels, regression.y).matrices(Point())
        return prevalence_edge(regression, matrix)

    def _levels(self, recorded: Variable, outcome: bool) -> list[Hashable]:
        if isinstance(recorded, pd.Categorical):
            levels = list(recorded.categories)
        else:
            levels = [0, 1] if outcome else np.unique(np.asarray(recorded, dtype=float)).tolist()
        if len(levels) > (MOST_LEVELS if self.sensitivity is None else 2) or (
            np.ndim(recorded) > 1 and not outcome
        ):
            raise DataError(
                f"{self.column!r} has {len(levels)} values, but sensitivity and specificity are "
                f"for two (0/1, logical or any two codes). For up to {MOST_LEVELS} levels give "
                "matrix=; for a continuous column use MeasurementError."
            )
        return levels

    def _given_mistakes(self, groups: Groups, levels: list[Hashable], turned: bool) -> Mistakes:
        if self.matrix is not None:
            tables = groups.each(self.matrix, "matrix")
            return Mistakes([from_table(table, levels, self.column) for table in tables], groups)
        rates = (
            groups.each(self.sensitivity, "sensitivity"),
            groups.each(self.specificity, "specificity"),
        )
        return Mistakes(list(map(from_rates, *rates[:: -1 if turned else 1])), groups)

    def follows_draws(self, naive: Estimate, gaps: Sequence[str]) -> bool:
        """A closed form is the more precise."""
        regression = offered_regression(naive)
        staged = regression is not None and not regression.correlated
        return (staged or naive.scale.shares is not None) and not self.gold_standard()

    def columns_beside(self) -> list[str]:
        """That by which the mistakes differ."""
        return [] if self.by is None else [self.by]

    def unknowns(self, observed: Observed) -> Unknowns:
        """The true level, with the chance that each would give the record."""
        if self.gold_standard():
            return Validated(self.gold_standard()).unknowns(observed)
        values = observed.column(name := observed.named(self.column))
        recorded, groups = read_column(values.dropna(), name), Groups.of(observed, self.by)
        if isinstance(recorded, pd.Categorical):
            recorded = recorded.remove_unused_categories()
        levels = self._levels(recorded, False)
        codes, weights = codes_among(values, levels), observed.sampling.row_weights()
        if self.true is None:
            turned = self.positive is not None and not codes[self._is_positive(values)].any()
            mistakes = self._given_mistakes(groups, levels, turned)
        else:
            used = [self.true, self.column, *self.columns_beside()]
            sample = Validation.external(
                observed.sampling, observed.read, self.validation, used, new_source("validation")
            )
            mistakes = self._of_sample(sample, sample.weights, groups, levels, (codes, weights))
        mistakes.check(name, codes.clip(0), weights * (codes >= 0))
        found = Unknowns([misclassified(name, values, codes, mistakes)])
        by = [own for own in self.columns_beside() if own not in observed.read]
        return found + Unknowns([], {own: observed.column(own).astype("category") for own in by})

    def _mistakes(self, setting: Setting, levels: list[Hashable], seen: Array) -> Mistakes:
        groups, turned = Groups.of(setting.model, self.by), self._is_turned(setting.model, levels)
        if self.true is None:
            model = setting.model
            if self.positive is not None or (self.undoes_levels(model) and self._recoding(model)):
                turned = not self._marks_second(model, seen)
            return self._given_mistakes(groups, levels, turned)
        needed = [self.column] if self.by is None else [self.column, self.by]
        sample = Validation.read(setting, self.validation, [self.true], needed)
        weights = sample.weights
        if sample.positions is not None:
            weights = setting.weights[sample.positions]
            if not self.undoes_levels(setting.model):
                # Selection by the recorded outcome changes the rates among those selected.
                weights = weights * setting.selection_weights()[sample.positions]
            if self.by is None:
                again = level_positions(sample.table[self.column], levels, self.column, turned)
                sample.check_typical(again[:, None], seen[:, None], setting.model, [self.column])
        return self._of_sample(sample, weights, groups, levels, (seen, setting.weights), turned)

    def _marks_second(self, model: ModelData, seen: Array) -> bool:
        """Whether the positive rows have the second level of the formula's variable."""
        marked = self._is_positive(model.column(self.column))
        if not any(np.array_equal(marked, seen == code) for code in (0, 1)):
            raise ArgumentError(
                f"positive= needs {self.column!r} to have two values that the formula tells "
                "apart. Leave it out, and the rates are for the event."
            )
        return bool(seen[marked][0])

    def _of_sample(
        self,
        sample: Validation,
        weights: Array,
        groups: Groups,
        levels: list[Hashable],
        main: tuple[Array, Array],
        turned: bool = False,
    ) -> Mistakes:
        """``main`` has the recorded levels and the weights of the fit's own rows."""
        sample.check_size(2)
        again, gold = (
            level_positions(sample.table[name], levels, str(name), turned)
            for name in (self.column, self.true)
        )
        seen, shares = main[0], main[1] / main[1].sum()
        each, size, members = [], len(levels), list(groups.members(sample.table))
        parts = parts_of_groups(np.array([(sample.people * member).sum() for member in members]))
        for k, member in enumerate(members):
            what, own = f"{self.true!r}{groups.where(k)}", shares * (groups.codes == k)
            each.append(from_sample(sample, gold, again, weights * member, size, what, parts[k]))
            counts = np.bincount(size * gold + again, sample.people * member, size**2)
            recorded = np.array([own @ (seen == code) for code in range(size)])
            doubt_outnumbered(counts.reshape(size, size), recorded, levels, what)
        return Mistakes(each, groups)

    def _is_turned(self, model: ModelData, levels: list[Hashable]) -> bool:
        """Whether ``relevel`` made the column's negative level the event, as for statsmodels."""
        response = model.design.formula.response
        if self.variables(model) != [response] or parse(response).function != "relevel":
            return False
        own = as_factor(read_column(model.column(self.column), self.column))
        return bool(own.categories[-1] == levels[0])

    def _check_outcome(self, setting: Setting) -> None:
        response, own = parse(setting.model.design.formula.response), quote_name(self.column)
        if response.function == "relevel":
            response = response.args[0]
        first = response.kind == "call" and response.args[0].code() == own
        counted = first and response.function == "cbind" and self.true is None
        # Rates that are given refer to the event, whichever code it has.
        counted |= (
            self.true is None
            and response.code().startswith(f"I({own} == ")
            and len(response.columns()) == 1
        )
        if not setting.regression.family.binary:
            raise ArgumentError("A misclassified outcome needs a binomial fit.")
        if not (response.kind == "name" or counted or (first and response.function in _FACTORS)):
            raise FormulaError(
                f"The response {response.code()!r} is computed from {self.column!r}. Store it as "
                "a 0/1 column, fit that, and give its sensitivity and specificity."
            )


# --------------------------------------------------------------------------------------------------
# Categories that are sometimes recorded wrongly.


@dataclass(frozen=True)
class MisclassifiedOutcome(Stage):
    """The recorded mean is ``1 - specificity + (sensitivity + specificity - 1) * mean``."""

    mistakes: Mistakes

    @property
    def records_by_omitted_column(self) -> bool:
        """Whether the model leaves out the column that the errors differ by."""
        return self.mistakes.groups.outside

    def recorded(self, at: Point) -> tuple[Number, Number]:
        """The false positive rate, and Youden's index."""
        matrices, group = self.mistakes.matrices(at), self.mistakes.group
        return matrices[group, 0, 1], matrices[group, 1, 1] - matrices[group, 0, 1]


@dataclass(frozen=True)
class UndoneMistakes(Stage):
    """A covariate's mistakes, undone by the inverse of their matrix."""

    variable: str
    levels: Sequence[object]
    seen: Array
    mistakes: Mistakes

    def unbiased(self, at: Point) -> list[Truth]:
        """Each level, with the weight that is right on average."""
        undo = inverse_of(self.mistakes.matrices(at))
        return [
            Truth(undo[self.mistakes.group, self.seen, k], levels={self.variable: level})
            for k, level in enumerate(self.levels)
        ]


class MisclassifiedCovariate(Stage):
    """The true level is multinomial logistic in the other covariates."""

    def __init__(
        self,
        setting: Setting,
        variable: str,
        levels: Sequence[object],
        seen: Array,
        mistakes: Mistakes,
    ) -> None:
        self.variable, self.levels, self.seen, self.mistakes = variable, levels, seen, mistakes
        self.predictors = Predictors(setting)

        def equations(at: Point, coef: Input) -> list[Equation]:
            earlier, found = setting.unbiased(at), []
            priors = [self._prior(coef, truth, at) for truth in earlier]
            for k, own in list(enumerate(self.unbiased(at)))[1:]:
                found += self.predictors.equations(earlier, [own.chance - p[k] for p in priors])
            return found

        self.prevalence = estimate_input(
            equations,
            np.zeros(self.predictors.size * (len(levels) - 1)),
            setting.regression.units.noise,
            UnreachableError(
                f"For some covariate values the shares of the levels of {variable!r} lie outside "
                "the range that these error rates can produce. Check them, or use fewer "
                "covariates."
            ),
        )

    def _prior(self, coef: Input, truth: Truth, at: Point) -> list[Number]:
        firsts = range(0, len(coef.values), self.predictors.size)
        logs = [0.0, *(self.predictors.linear(coef, truth, at, first) for first in firsts)]
        peak = reduce(np.maximum, map(value_of, logs))
        odds = [np.exp(log - peak) for log in logs]
        share = 1 / total(odds)
        return [item * share for item in odds]

    def truths(self, truth: Truth, at: Point) -> list[Truth]:
        """Each level, by Bayes' rule."""
        matrices, prior = self.mistakes.matrices(at), self._prior(self.prevalence, truth, at)
        return [
            truth.at_level(self.variable, level).weighted(
                prior[k] * matrices[self.mistakes.group, k, self.seen]
            )
            for k, level in enumerate(self.levels)
        ]

    def unbiased(self, at: Point) -> list[Truth]:
        """The inverse of the matrix undoes the mistakes on average."""
        return UndoneMistakes(self.variable, self.levels, self.seen, self.mistakes).unbiased(at)

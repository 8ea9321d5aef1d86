"""``treatment_effect``: reading its arguments, its Model, and its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..adapters.as_estimate import as_estimate
from ..aliases import Names, PerRow, Table
from ..core.arguments import as_list
from ..core.estimate import Estimate
from ..core.frames import check_enough_units, column
from ..core.paragraph import in_words
from ..core.sampling import Changes, Sampling
from ..core.scale import Scale, ratio_name
from ..core.summary import inherits_findings, records_findings
from ..data.design import transform_of
from ..data.formula_syntax import quote_name
from ..data.formula_values import as_factor, level_label, numeric
from ..errors import ArgumentError, DataError, FormulaError, check_choice, check_text, listed
from ..findings import chosen, collect_findings, note, report
from ..models.families import Family
from ..models.model_data import ModelData, Source
from ..models.regression import RegressionModel, offered_regression
from ..numerics.linear import Array
from .estimator import DOUBLY_ROBUST, METHOD_NAMES, TILTS, Arms, Plan, Working, arms_of
from .overlap import POPULATIONS, balance_table, check_comparable, overlap_table

NAMES = ["difference", "mean untreated", "mean treated", "log ratio"]
# From the two means to the first two parameters, which fix the others.
FROM_MEANS = np.array([[-1.0, 1.0], [1.0, 0.0]])
# Each arm has its own slopes if it has so many people, or events, for each.
AMPLE = 10
# These come second in the alphabet to many a treatment.
CONTROLS = {"control", "no", "none", "placebo", "sham", "unexposed", "untreated", "usual care"}
ASSUMED = (
    "Assumed: the covariates include every confounder, and none of them is affected by the "
    "treatment."
)


@records_findings
def treatment_effect(
    data: Table,
    outcome: str,
    treatment: str,
    covariates: Names = (),
    *,
    target: str = "all",
    method: str = DOUBLY_ROBUST,
    treated: object = None,
    family: str | None = None,
    outcome_model: object = None,
    treatment_model: object = None,
    weights: PerRow | None = None,
    cluster: PerRow | None = None,
    frequency: PerRow | None = None,
) -> TreatmentEffect:
    """The average effect of a treatment, allowing for measured confounders.

    By default it is augmented inverse-probability weighting (AIPW; Robins, Rotnitzky and Zhao,
    1994), which is right if either the model of the outcome or that of the propensity score is.
    The standard errors allow for both. Where the arms hardly overlap, it refuses. Nothing is
    trimmed.

    Parameters
    ----------
    data : DataFrame
        Rows with a missing value are dropped, with a warning.
    outcome : str
        A column, or an expression such as ``"log(cost)"``: binary, a count or continuous.
    treatment : str
        A column with two values.
    covariates : list of str, or str
        Columns or terms, or the right side of a formula. Both models use them.
    target : {"all", "treated", "untreated", "overlap"}
        Whose effect: the ATE, ATT, ATU or ATO. The last weights each person by their chance of
        treatment times their chance of none.
    method : {"doubly robust", "weighting", "standardisation"}
        The second (IPW) trusts the propensity score alone, and the third (g-computation) the model
        of the outcome.
    treated : optional
        The value that counts as treatment. By default the second, such as 1, True or "yes", unless
        that is a word such as "placebo" or "untreated".
    family : str, optional
        That of the outcome's model. By default binomial for two values, Poisson for counts that
        reach below half of their mean, and otherwise Gaussian.
    outcome_model, treatment_model : str or fit, optional
        A formula, or a GLM from here, R or statsmodels, whose terms and link are fitted again to
        these rows. A fit's weights, clusters and survey design apply to the whole analysis.
    weights, cluster, frequency : str or array_like, optional
        As for :func:`~indirect_nb.glm`.

    Returns
    -------
    TreatmentEffect
        Its parameters are ``"difference"``, ``"mean untreated"``, ``"mean treated"`` and, for an
        outcome that is never negative, ``"log ratio"``, which ``ratios()`` shows as a ratio.

    Examples
    --------
    >>> people = inb.datasets.nhefs().dropna(subset="weight_gain")
    >>> covariates = ["sex", "age", "I(age^2)", "cigarettes", "weight"]
    >>> effect = inb.estimators.treatment_effect(people, "weight_gain", "quit", covariates)
    >>> round(float(effect.params["difference"]), 1)
    3.3
    """
    check_choice("target", target, TILTS)
    check_choice("method", method, METHOD_NAMES)
    check_text("outcome", outcome)
    check_text("treatment", treatment)
    source = Source.read(data, weights=weights, cluster=cluster, frequency=frequency)
    column(source.data, treatment)
    response, arm = _code(outcome, source), quote_name(treatment)
    terms = " + ".join(_code(term, source) for term in as_list(covariates)) or "1"
    with collect_findings():
        first = _Given.read(treatment_model, "treatment_model", arm, terms, source)
        second = _Given.read(outcome_model, "outcome_model", response, f"{arm} + {terms}", source)
    if first.family is not None and not first.family.binary:
        raise ArgumentError(
            "treatment_model must be binomial, so that its chances lie from 0 to 1."
        )
    source = replace(second.rows.source, sampling=_one_design(source, [first, second]))
    rows = _joined(second.rows, first.rows, arm, source)
    _check_roles(first.rows, rows, treatment, response)
    levels, kind = _levels(rows, treatment, treated), _family(rows, family, second.family)
    propensity = Working(
        first.rows.design, first.rows.names, first.family or Family.named("binomial")
    )
    if (
        outcome_model is None
        and len(rows.names) > 2
        and _are_ample(rows, kind, arms_of(rows, treatment, levels))
    ):
        with collect_findings():
            apart = _Given.read(None, "", response, f"{arm} * ({terms})", source)
            rows = _joined(apart.rows, first.rows, arm, source)
    plan = Plan(
        treatment, levels, propensity, Working(rows.design, rows.names, kind), target, method
    )
    arms = Arms(plan, _weighed(rows))
    check_comparable(arms)
    report(note(ASSUMED, "assumption"))
    positive = arms.y.min() >= 0 and (arms.members @ arms.y).all() and (arms.means > 0).all()
    return TreatmentEffect(arms, EffectModel(arms.rows, plan, NAMES[: 3 + bool(positive)]))


def _code(term: object, source: Source) -> str:
    check_text("Each covariate", term)
    return quote_name(str(term)) if term in source.data else str(term).removeprefix("~")


class _Given(NamedTuple):
    """One model as it was given: its rows, and if it is a fit, its family."""

    rows: ModelData
    family: Family | None = None

    @classmethod
    def read(cls, given: Any, name: str, response: str, terms: str, source: Source) -> _Given:
        if given is None or isinstance(given, str):
            left, _, right = (terms if given is None else given).rpartition("~")
            formula = source.formula(f"{left.strip() or response} ~ {right.strip()}")
            return cls(ModelData.from_formula(formula, source))
        regression = offered_regression(as_estimate(given))
        if regression is None or regression.risk_sets is not None or regression.correlated:
            raise ArgumentError(
                f"{name} must be a formula or an uncorrected GLM, which may have splines. For "
                "another kind of model, compute the effect within inb.analysis."
            )
        rows = regression.model.without_trials().with_data(source.data)
        if len(rows.source.data) < len(source.data):
            raise DataError(
                f"{name} has weights or clusters for only some rows of the data. Drop the rows "
                "with missing values first, or give a formula."
            )
        return cls(rows, regression.family)


def _one_design(source: Source, models: Sequence[_Given]) -> Sampling:
    """The fullest of those that were given, if the others agree with it."""

    def parts(sampling: Sampling) -> dict[str, Array]:
        found = {"frequency": sampling.people} if sampling.counts else {}
        if sampling.weights:
            found["weights"] = sampling.person_weights / np.nanmean(sampling.person_weights)
        if sampling.clusters:
            found["clusters"] = pd.factorize(np.asarray(sampling.clusters.values))[0]
        return found

    given = [source.sampling, *(own.rows.source.sampling for own in models if own.family)]
    fullest = max(given, key=lambda own: (own.survey is not None, len(parts(own))))
    known = parts(fullest)
    for name, values in (pair for own in given for pair in parts(own).items()):
        if name not in known or not np.allclose(values, known[name], equal_nan=True):
            raise ArgumentError(
                f"The models and arguments differ in their {name}. Give them all the same sampling "
                "design, and leave out any weights that were made from a propensity score."
            )
    if extra := set(known) - set(parts(source.sampling)):
        chosen(f"The given fit's {in_words(sorted(extra))} apply to the whole analysis.")
    return fullest


def _joined(outcome: ModelData, propensity: ModelData, arm: str, source: Source) -> ModelData:
    """The outcome's model, on the rows that have the variables of both."""
    ours, theirs = outcome.design, propensity.design
    design = replace(
        ours, r_code={**theirs.r_code, **ours.r_code}, lookups={**theirs.lookups, **ours.lookups}
    )
    frame = dict.fromkeys([*outcome.frame, *theirs.predictors, arm])
    return replace(outcome, design=design, frame=frame).with_source(source)


def _check_roles(propensity: ModelData, rows: ModelData, treatment: str, response: str) -> None:
    design, formula = propensity.design, rows.design.formula
    outcome = set(rows.design.columns_of(formula.response))
    if design.formula.offsets:
        raise FormulaError("The treatment's model takes no offset. Give it in outcome_model alone.")
    if design.columns_of(design.formula.response) != [treatment]:
        raise FormulaError(f"treatment_model must be a model of {treatment!r}.")
    transformed = rows.design.response_transform != transform_of(response)
    if outcome != set(rows.design.columns_of(response)) or transformed or treatment in outcome:
        raise FormulaError(
            f"The outcome's model must be of {response!r}, apart from the treatment."
        )
    if not set(rows.variables_using(treatment)) & set(rows.design.predictors):
        raise FormulaError(f"outcome_model must have {treatment!r} among its terms.")
    # A change from baseline may be adjusted for the baseline.
    used = {name for code in design.predictors for name in design.columns_of(code)}
    if treatment in used or outcome <= used:
        raise FormulaError("The covariates include the treatment or the outcome. Leave those out.")
    if np.ndim(rows.response) > 1:
        raise FormulaError(
            "The outcome must be one column. For counts of people use frequency=, and for a time "
            "to an event use inb.coxph and standardise."
        )


def _levels(rows: ModelData, treatment: str, treated: object) -> tuple[str, str]:
    levels = list(
        as_factor(rows.frame[quote_name(treatment)]).remove_unused_categories().categories
    )
    if len(levels) != 2:
        raise DataError(
            f"A treatment must have two values, and {treatment!r} has {listed(levels, 5)}. Keep "
            "the rows of two, or fit a regression and use its standardise method."
        )
    if treated is None:
        label = levels[levels[1].casefold() not in CONTROLS]
    elif (label := level_label(treated)) not in levels:
        raise ArgumentError(f"treated must be a value of {treatment!r}: {listed(levels)}.")
    return levels[label == levels[0]], label


def _family(rows: ModelData, name: str | None, fitted: Family | None) -> Family:
    if fitted is not None and name is not None:
        raise ArgumentError("outcome_model has a family of its own. Leave out family=.")
    if fitted is not None or name is not None:
        return fitted or Family.named(str(name))
    if isinstance(rows.response, pd.Categorical):
        return Family.named("binomial")
    y = numeric(rows.response)
    if y.min() < 0 or (y % 1).any():
        return Family.named("gaussian")
    if y.max() <= 1 and not rows.offset.any():
        return Family.named("binomial")
    counted = rows.offset.any() or y.min() < np.average(y, weights=rows.weights) / 2
    if counted:
        chosen("The outcome was taken as a count, and modelled on the log scale.")
    return Family.named("poisson" if counted else "gaussian")


def _are_ample(rows: ModelData, family: Family, treated: Array) -> bool:
    """Whether each arm can have its own model of the outcome."""
    sizes: list[Array] = [np.ones(len(treated))]
    if family.binary or family.variance.name == "mu":
        events = np.asarray(getattr(rows.response, "codes", rows.response), dtype=float) > 0
        sizes = [events, ~events] if family.binary else [events]
    fewest = min(rows.counts @ (arm * own) for arm in (treated, 1 - treated) for own in sizes)
    return bool(fewest >= AMPLE * (len(rows.names) - 1))


def _weighed(rows: ModelData) -> ModelData:
    """Without the rows that stand for nobody."""
    return rows.with_weights(rows.weights)[0]


def with_derived(values: Array) -> tuple[Array, Array]:
    """All the parameters as the first two fix them, and their derivatives in those."""
    difference, untreated = values[:2]
    means = np.array([untreated, untreated + difference])
    # A mean of 0 or less leaves the ratio unknown, which its standard error then shows.
    positive = means.clip(min=1e-6 * np.abs(means).max() or 1e-100)
    found = [difference, *means, np.log(positive[1] / positive[0])]
    slopes = [[1, 0], [0, 1], [1, 1], [1 / positive[1], 1 / positive[1] - 1 / positive[0]]]
    return np.array(found[: len(values)]), np.array(slopes[: len(values)])


class EffectModel(RegressionModel):
    """The Model of a treatment effect. Its rows hold the variables of both its models."""

    def __init__(self, model_data: ModelData, plan: Plan, names: list[str]) -> None:
        super().__init__(model_data)
        self.plan, self.names = plan, names

    def arms(self) -> Arms:
        """The plan, on these rows."""
        return Arms(self.plan, _weighed(self.model_data))

    def fit(self) -> TreatmentEffect:
        """Fit both models again."""
        arms = self.arms()
        return TreatmentEffect(arms, self._with(arms.rows))

    def values(self) -> Array:
        """The same, without standard errors."""
        return with_derived(np.resize(FROM_MEANS @ self.arms().means, len(self.names)))[0]

    def part(self, rows: Array, changes: Changes, sampling: Sampling, whole: bool = False) -> Self:
        """Setting the treatment needs the columns that it interacts with."""
        return super().part(rows, changes, sampling, whole=True)


class TreatmentEffect(Estimate):
    """The result of :func:`~indirect_nb.estimators.treatment_effect`.

    Its tables describe the recorded values. After a correction they are those of ``fit.naive``.

    Examples
    --------
    >>> people = inb.datasets.nhefs()
    >>> effect = inb.estimators.treatment_effect(people, "died", "quit", ["sex", "age"])
    >>> effect.balance().loc["age", ["before", "after"]].abs().round(1).tolist()
    [0.3, 0.0]
    """

    model: EffectModel

    def __init__(self, arms: Arms, model: EffectModel) -> None:
        plan, rows, family = arms.plan, arms.rows, arms.plan.outcome.family
        check_enough_units(rows.sampling.units, int(rows.counts.sum()), 2)
        values, slopes = with_derived(np.resize(FROM_MEANS @ arms.means, len(model.names)))
        noise, small = arms.noise(FROM_MEANS)
        binary, has_ratio = bool(np.isin(arms.y, (0, 1)).all()), len(values) > 3
        scale = Scale(
            ratio=ratio_name("log", binary, family.variance.name == "mu") if has_ratio else None,
            slopes=frozenset(NAMES[3:] if has_ratio else NAMES[:1]),
            event=rows.response.categories[-1] if hasattr(rows.response, "categories") else None,
            prevalence=float(np.average(arms.y, weights=arms.weights)) if binary else None,
            derived=with_derived,
        )
        title = (
            f"Effect of {plan.treatment} ({plan.levels[1]} against {plan.levels[0]}) on "
            f"{rows.design.formula.response} in {POPULATIONS[plan.target]} ({plan.method})"
        )
        models = {"Treatment": plan.propensity, "Outcome": plan.outcome}
        self._complete(
            model.names,
            values,
            (noise if small is None else small.widened(noise)).map(slopes),
            title=title,
            findings=tuple(
                note(f"{name} model ({own.family.name}): {own.design.formula.text}.")
                for name, own in models.items()
            ),
            sampling=rows.sampling,
            scale=scale,
            model=model,
        )
        self.small_sample = small

    @inherits_findings
    def balance(self) -> pd.DataFrame:
        """How the arms differ in each term of the propensity score, before and after weighting.

        Returns
        -------
        DataFrame
            Each arm's mean, plain and weighted. ``before`` and ``after`` are the treated less the
            untreated, in the unweighted arms' pooled standard deviations. Within 0.1 is good.
        """
        return balance_table(self.model.arms())

    @inherits_findings
    def overlap(self) -> pd.DataFrame:
        """How well each arm can stand for the target population.

        Returns
        -------
        DataFrame
            Its ``people``, and the ``effective`` number that they are worth once weighted; their
            range of propensity scores; the ``largest weight``, as a share of the arm's; and the
            share of the population that is ``unmatched``, being expected to give the arm nobody.
        """
        return overlap_table(self.model.arms())

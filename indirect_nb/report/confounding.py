"""How strong a hidden confounder must be to undo a result (Cinelli and Hazlett, 2020).

Suppose that it explains a share ``a`` of what is left of the treatment's variance, and a share
``b`` of what is left of the outcome's. Then the bias is at most

    reach * sqrt(a b / (1 - a)),    reach = sqrt(outcome's variance / treatment's variance),

where both variances are given the measured covariates. The same holds for a treatment effect, with
the reciprocal of the weights' mean square as the treatment's variance (Chernozhukov, Cinelli,
Newey, Sharma and Syrgkanis, 2022).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..aliases import Names
from ..causal.effect import EffectModel
from ..causal.estimator import Arms
from ..core.arguments import as_list, level, positions
from ..core.estimate import Estimate
from ..core.hypotheses import ENDS, critical_values
from ..core.paragraph import Methods, in_words
from ..core.summary import Reportable, Summary, with_findings
from ..data.formula_values import numeric
from ..errors import ArgumentError, check_text, listed, unknown
from ..findings import inform
from ..models.model_data import ModelData
from ..models.regression import offered_regression
from ..numerics.linear import Array, conditioned, inverse, numbers, weighted_cross
from .prediction import require_regression
from .rounding import estimate_cell
from .study import Study
from .true_statistics import if_sound

NEEDS = (
    "confounding needs a coefficient of a linear regression, or a treatment effect's 'difference'. "
    "For a binary or count outcome use inb.estimators.treatment_effect; for a ratio, e_value."
)


@dataclass(repr=False)
class Confounding(Reportable):
    """The result of :meth:`Estimate.confounding`. :func:`indirect_nb.plots.confounding` draws it.

    Attributes
    ----------
    term : str
    partial_r2 : float
        The share of the outcome's remaining variance that the term explains. A confounder that
        explained all the rest would need this share of the treatment's to undo the result.
    robustness_value : float
        The share of both remaining variances that a confounder needs, to bring the estimate to 0.
    interval_robustness_value : float
        The same, to bring 0 into the interval.
    bounds : DataFrame
        For each ``benchmark`` and multiple of its strength (``times``): the two shares,
        ``r2_treatment`` and ``r2_outcome``, and the ``estimate``, ``se``, ``lower`` and ``upper``
        that would be left if such a confounder had biased the result away from 0.

    Examples
    --------
    >>> fit = inb.glm("statistics ~ algebra + analysis", inb.datasets.marks())
    >>> found = fit.confounding("algebra")
    >>> bool(found.at(found.robustness_value, found.robustness_value).estimate.abs().max() < 1e-9)
    True
    """

    term: str
    fit: Estimate
    alpha: float
    reach: float
    # The residual degrees of freedom of plain least squares, whose standard error can also fall.
    df: float
    bounds: pd.DataFrame

    @property
    def _margin(self) -> tuple[float, float]:
        """The standard error, and its multiple in the interval, once a confounder is fitted too."""
        grown = 1 / np.sqrt(1 - 1 / self.df)
        df = np.minimum(self.df, self.fit.parameter_df[self.fit.names.index(self.term)])
        return grown * self.fit.bse[self.term], float(critical_values(self.alpha, df))

    @property
    def partial_r2(self) -> float:
        """See the class."""
        square = (self.fit.params[self.term] / self.reach) ** 2
        return float(square / (1 + square))

    @property
    def robustness_value(self) -> float:
        """See the class."""
        return _robustness(abs(self.fit.params[self.term]) / self.reach, 0.0)

    @property
    def interval_robustness_value(self) -> float:
        """See the class."""
        size = abs(self.fit.params[self.term])
        return _robustness(size / self.reach, float(np.prod(self._margin)) / self.reach)

    def at(self, r2_treatment: ArrayLike, r2_outcome: ArrayLike) -> pd.DataFrame:
        """What is left, a row for each pair of shares, if the bias is away from 0."""
        a, b = np.broadcast_arrays(
            *(numbers(own, "A share").ravel() for own in (r2_treatment, r2_outcome))
        )
        if not ((a >= 0) & (a < 1) & (b >= 0) & (b <= 1)).all():
            raise ArgumentError("The shares must lie from 0 to 1, and the treatment's below 1.")
        value, (se, critical) = self.fit.params[self.term], self._margin
        left = value - np.copysign(self.reach * np.sqrt(a * b / (1 - a)), value)
        se = se * np.sqrt((1 - b) / (1 - a)).clip(min=self.df == np.inf)
        ends = {"lower": left - critical * se, "upper": left + critical * se}
        return pd.DataFrame(
            {"r2_treatment": a, "r2_outcome": b, "estimate": left, "se": se, **ends}
        )

    def _share_findings(self) -> None:
        self.bounds = with_findings(self.bounds, self.findings)

    @property
    def sentences(self) -> list[str]:
        """The robustness values in words."""
        least, interval = self.interval_robustness_value, f"{1 - self.alpha:.0%} interval"
        second = f"The {interval} includes 0 already."
        return [
            f"The partial R\u00b2 of {self.subject} was {self.partial_r2:.1%}.",
            f"A hidden confounder would need to explain {self.robustness_value:.1%} of the "
            "remaining variance of both treatment and outcome to bring the estimate to 0 (the "
            "robustness value).",
            f"With {least:.1%} it could bring 0 into the {interval}." if least else second,
        ]

    @property
    def subject(self) -> str:
        """The term, or the treatment whose effect it is."""
        plan = Study.of(self.fit).plan
        return repr(self.term if plan is None else plan.treatment)

    def summary(self) -> Summary:
        """Report the estimate, the bounds beneath it, and the robustness values."""
        table = self.fit.to_frame(self.alpha).loc[[self.term]].set_axis(["no confounder"])
        table = table.assign(r2_treatment=0.0, r2_outcome=0.0)[list(self.bounds)]
        for (name, times), row in self.bounds.iterrows():
            table.loc[f"{times:g} \u00d7 {name}"] = row
        return self._summary(f"Hidden confounding of {self.subject}", table, self.sentences)

    def methods(self, labels: dict[str, str] | None = None) -> Methods:
        """The fit's own paragraph, and then this analysis."""
        study = Study.of(self.fit, labels)
        source = "Cinelli and Hazlett, 2020"
        source += "; Chernozhukov and others, 2022" * (study.plan is not None)
        own = [f"We assessed sensitivity to hidden confounding ({source}).", *self.sentences]
        for name, rows in self.bounds.groupby(level="benchmark", sort=False):
            times = in_words(f"{k:g}" for k in rows.index.get_level_values("times"))
            left = in_words(estimate_cell(*row) for row in rows[ENDS].to_numpy())
            own.append(f"Confounders {times} times as strong as {name!r} would leave {left}.")
        return Methods.of([*self.fit.methods(labels).sentences, *map(study.labelled, own)])


def _robustness(size: float, margin: float) -> float:
    """The least share at which ``size``, less the bias, is within the ``margin`` of 0."""
    if (gap := size - margin) <= 0:
        return 0.0
    if size * margin > 1:
        # A confounder then does more harm by widening the interval than by biasing it.
        return float((size**2 - margin**2) / (1 + size**2))
    return float(2 / (1 + np.sqrt(1 + 4 / gap**2)))


def confounding(
    fit: Estimate, term: str, benchmark: Names | None, times: ArrayLike, alpha: float
) -> Confounding:
    """See :meth:`Estimate.confounding`."""
    check_text("term", term)
    study, multiples = Study.of(fit), np.unique(numbers(times, "times"))
    if not (len(multiples) and multiples[0] > 0):
        raise ArgumentError("times must hold positive numbers, such as [1, 2, 3].")
    first, variances = study.first, np.empty((0, 2))
    if isinstance(first.model, EffectModel):
        if term not in ("difference", first.model.plan.treatment):
            raise ArgumentError(NEEDS)
        term, df, rows = "difference", np.inf, first.model.arms().propensity.rows
    elif first.scale.published and first.scale.link == "identity":
        if benchmark is not None or first.sampling.df is None or study.corrections:
            raise ArgumentError(
                "For a published estimate, give its residual degrees of freedom as df=, and no "
                "benchmark or correction. Then try your own shares with the result's at method."
            )
        df, rows = float(first.sampling.df), None
    else:
        rows, term = _linear_rows(first), _one_coefficient(fit, term)
        designed = rows.sampling.clusters or rows.sampling.weights
        plain = not study.corrections and (fit.cov_kind == "model" or not designed)
        df = rows.counts.sum() - len(rows.names) if plain else np.inf
    positions(fit.names, [term])
    names = [str(name) for name in as_list(benchmark)]
    if rows is None:
        reach = fit.bse[term] * np.sqrt(df)
    else:
        sets = [[], *(_columns_of(rows, name, term) for name in names)]
        statistic = partial(_variances, term, list(zip(["", *names], sets, strict=True)))
        variances = np.exp(if_sound(fit, statistic, "confounding").values).reshape(-1, 2)
        reach = np.sqrt(variances[0, 1] / variances[0, 0])
    result = Confounding(term, fit, level(alpha), float(reach), df, pd.DataFrame())
    shares = {
        (name, float(k)): pair
        for name, short in zip(names, variances[1:], strict=True)
        for k in multiples
        if (pair := _bounding_shares(name, k, *(1 - variances[0] / short).clip(0))) is not None
    }
    index = pd.MultiIndex.from_tuples(list(shares), names=["benchmark", "times"])
    result.bounds = result.at(*np.reshape(list(shares.values()), (-1, 2)).T).set_axis(index)
    return result


def is_linear(first: Estimate) -> bool:
    """Whether an uncorrected fit is by least squares."""
    if (regression := offered_regression(first)) is None or regression.correlated:
        return False
    return (regression.family.link.name, regression.family.variance.name) == (
        "identity",
        "constant",
    )


def _linear_rows(first: Estimate) -> ModelData:
    if not is_linear(first):
        raise ArgumentError(NEEDS)
    return require_regression(first, "confounding").model


def _one_coefficient(fit: Estimate, term: str) -> str:
    name, *others = fit.expand_terms(term)
    if others:
        raise ArgumentError(
            f"{term!r} has several coefficients. Name one: {listed([name, *others])}."
        )
    return name


def _made_from(rows: ModelData, column: str) -> list[str]:
    variables, terms, design = set(rows.variables_using(column)), rows.terms(), rows.design
    labels = (design.label_of(own) for own in design.formula.terms if variables & set(own))
    return [name for label in labels for name in terms.get(label, ())]


def _columns_of(rows: ModelData, benchmark: str, term: str) -> list[str]:
    """The design's columns that are made from a covariate, or else those of that name."""
    terms = rows.terms()
    found = _made_from(rows, benchmark) or terms.get(benchmark, [])
    found = found or [benchmark] * (benchmark in rows.names)
    if not found:
        raise ArgumentError(f"In benchmark: {unknown('covariate', benchmark, list(terms)[1:])}")
    if term in found:
        raise ArgumentError(f"{term!r} is made from {benchmark!r}. Choose another benchmark.")
    return found


def _bounding_shares(name: str, k: float, a: float, b: float) -> tuple[float, float] | None:
    """Those of a confounder ``k`` times as strong as a covariate whose own are ``a`` and ``b``.

    Given the treatment the two are correlated, though they were not before, which adds to ``b``.
    """
    if (treatment := k * a / (1 - a)) >= 1:
        inform(
            "assumed values",
            f"No confounder can be {k:g} times as strong as {name!r}, as the two would explain "
            "more than all of the treatment. That bound is left out.",
        )
        return None
    shared = k * a**2 / ((1 - k * a) * (1 - a))
    return treatment, min((np.sqrt(k) + np.sqrt(shared)) ** 2 / (1 - shared) * b / (1 - b), 1.0)


def _variances(term: str, left_out: Sequence[tuple[str, list[str]]], fit: Estimate) -> Estimate:
    """The log variances of treatment and outcome, without each covariate's columns in turn."""
    if isinstance(model := (fit.origin or fit).model, EffectModel):
        arms = model.arms()
        rows, pairs = arms.rows, [_of_effect(arms, *own) for own in left_out]
    else:
        rows = _linear_rows(fit)
        pairs = [_of_regression(rows, term, columns) for _, columns in left_out]
    squares, shares = np.concatenate(pairs), rows.weights / rows.weights.sum()
    means = squares @ shares
    # An effect's mean squared weight is the reciprocal of a variance.
    signs = np.resize([-1 if isinstance(model, EffectModel) else 1, 1], len(means))
    noise = rows.sampling.units.noise((squares.T / means - 1) * signs * shares[:, None])
    return fit.derive([f"variance {k}" for k in range(len(means))], signs * np.log(means), noise)


def _of_regression(rows: ModelData, term: str, left_out: list[str]) -> Array:
    """The squared residuals of the term's column, and of the outcome."""
    others = [k for k, name in enumerate(rows.names) if name not in (term, *left_out)]
    x, weights = conditioned(rows.x[:, others])[0], rows.weights
    both = np.array([rows.x[:, rows.names.index(term)], numeric(rows.response) - rows.offset])
    if others:
        both -= both * weights @ x @ inverse(weighted_cross(x, weights, x)) @ x.T
    both[1] -= both[0] * (both[0] * weights @ both[1]) / (both[0] ** 2 @ weights)
    return both**2


def _of_effect(arms: Arms, benchmark: str, left_out: list[str]) -> Array:
    """Each row's expected squared weight, and its outcome's squared residual."""
    population, rows, plan = arms.tilt[0], arms.rows, arms.plan
    if left_out:
        names = [name for name in plan.propensity.names if name not in left_out]
        plan = replace(plan, propensity=plan.propensity._replace(names=names))
        lost = {*left_out, *_made_from(rows, benchmark)}
        kept = [k for k, name in enumerate(rows.names) if name not in lost]
        arms = Arms(plan, replace(rows, x=rows.x[:, kept], names=[rows.names[k] for k in kept]))
        population = arms.tilt[0]
    weights = (population / np.average(population, weights=rows.weights)) ** 2 / arms.chances
    return np.array([weights.sum(axis=0), (arms.y - arms.outcome.state.mean) ** 2])

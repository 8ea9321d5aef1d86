"""What a fit would give with the rows that it dropped: augmented inverse-probability weighting.

The complete rows are the second phase of a two-phase study. The estimate is their weighted fit,
less the gap between the two fits to predicted values (Robins, Rotnitzky and Zhao, 1994).
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import scipy

from ..aliases import RowDesign, Variable
from ..core.composite import rows_model
from ..core.estimate import Estimate
from ..core.frames import floats
from ..core.model import Model
from ..core.noise import AMPLE, Noise, Units, constant_within
from ..core.row_values import FEW_ROWS
from ..core.sampling import Rows, Sampling
from ..errors import DataError, IndirectError, NoClosedFormError, listed
from ..findings import collect_findings, inform, warn
from ..inference.bootstrap import check_refit
from ..models.regression import offered_regression
from ..numerics.linear import Array
from ..numerics.ridge import Ridge, cross, times
from .design_checks import check_size
from .estimator import MOST_LEVERAGE, Refit, Subsample, TwoPhaseEstimator, refitted
from .gold_standard import is_numeric
from .imputation import PredictedFits, Prediction, power_tuning
from .predictors import (
    Auxiliary,
    FlexibleTerms,
    column_terms,
    each_is_slight,
    in_bands,
    read_auxiliary,
    with_innocent_gaps,
)
from .unseen_mistakes import allowance, mistake_cells

CALLED = "complete"
# Strata of a Cox model with fewer people than this, on average, are matched sets.
MATCHED = 10


@dataclass(frozen=True)
class Completed:
    """The ``combined`` estimate, and that from the ``weighted`` complete rows alone.

    ``columns`` are all those that are always seen, and ``count`` is the number of complete units.
    ``residuals`` holds what is left unexplained of each complete row's contribution.
    """

    combined: Estimate
    weighted: Callable[[], Estimate]
    rows: IncompleteRows
    sample: Subsample
    count: int
    columns: Mapping[str, pd.Series]
    predictors: FlexibleTerms
    residuals: Array
    prevalence: float | None
    note: str


def completed(
    naive: Estimate,
    rows: IncompleteRows,
    auxiliary: Auxiliary | None,
    probability: RowDesign,
    strata: RowDesign,
    banded: Sequence[str] = (),
) -> Completed:
    """Make and combine the fits. With no design, the chances are estimated."""
    _refuse_matched_sets(naive)
    source, complete, design, chances = rows.source, rows.complete, None, None
    if probability is not None or strata is not None:
        design = Subsample.read(rows.as_given, complete, probability, strata, CALLED)
    further = read_auxiliary(rows.as_given, auxiliary, rows.gold)
    further = with_innocent_gaps(further, complete, source.sampling.people, design)
    seen = {**rows.always, **further}
    if unknown := [name for name in banded if name not in seen]:
        raise DataError(f"{listed(unknown)} in banded= must be a model or auxiliary column.")
    further |= {f"{name} in bands": in_bands(seen[name], source.sampling.people) for name in banded}
    known = further | design_columns(source.sampling, design) | cluster_outcomes(naive, rows)
    prediction = Prediction.of(naive, source, list(rows.gold), {}, rows.always, known)
    if (sample := design) is None:
        chances = Propensity.of(prediction.predictors, complete, source.sampling)
        sample = Subsample.estimated(
            source.sampling, complete, chances.values, chances.influence, CALLED
        )
    elif sample.clusters is not None and (own := rows_model(naive)).clustered:
        source = rows.reweighted(own)
    units = source.sampling.take(complete).units
    count = len(units) if units.codes is None else len(np.unique(units.codes))
    check_size(naive, sample, count, None)

    weights = sample.chance[complete]
    truth = refitted(source, complete, {}, weights, "The weighted fit to the complete rows")
    leverage = _leverage(sample, truth, chances)
    estimator, size = TwoPhaseEstimator(naive, sample, truth), len(naive.names)
    unseen = Noise.none(size)
    if predicted := with_own_mean(naive, prediction, rows).fits(sample, rows.gold, truth.values):
        # Only the whole gap mends wrong chances. Those of a design are right.
        multiples, terms = np.ones(size), truth.contributions
        if design is not None:
            multiples = power_tuning(
                sample, terms, predicted, terms[:, :0], bool(naive.scale.shares)
            )
        estimator.augment(predicted.known, predicted.everyone, multiples)
        unseen = _unseen(rows, sample, predicted, estimator.unexplained / (1 - leverage)[:, None])
    everyone, fitted = source.sampling.units, naive.sampling.units
    places = complete if fitted.codes is None else everyone.labels.get_indexer(fitted.labels)
    return Completed(
        estimator.estimate(leverage, unseen, places),
        partial(estimator.weights_alone, leverage, "The weights alone"),
        rows,
        sample,
        count,
        {**rows.always, **further},
        prediction.predictors,
        estimator.unexplained,
        truth.prevalence,
        source.note,
    )


def _refuse_matched_sets(naive: Estimate) -> None:
    if (regression := offered_regression(naive)) is None or regression.risk_sets is None:
        return
    strata = len(np.unique(regression.risk_sets.strata))
    if strata > 1 and regression.model.counts.sum() < MATCHED * strata:
        raise NoClosedFormError("A complete row cannot stand for those that its set has lost.")


def _leverage(sample: Subsample, truth: Refit, chances: Propensity | None) -> Array:
    """How far a complete row's residual is shrunk, by the weighted fit and by the chances."""
    people = sample.people[sample.rows]
    own = 1 / (sample.people.sum() * sample.chance[sample.rows])
    if (regression := truth.regression) is not None:
        if regression.risk_sets is not None:
            # A Cox fit has no intercept, so its leverage is measured from the mean person.
            centre = np.average(regression.x, axis=0, weights=regression.model.weights)
            regression = replace(regression, x=regression.x - centre)
        own = regression.leverage() / people
    own = own * sample.chance_left_out
    if chances is not None and not each_is_slight(sample.rows, sample.sampling):
        own = own + chances.leverage()
    units, complete = sample.sampling.units, np.bincount(sample.rows, None, len(sample.chance))
    if units.codes is not None and constant_within(complete, units):
        clusters = Units.clusters(units.codes[sample.rows])
        own = clusters.spread(clusters.total(own * people))
    return own.clip(0, MOST_LEVERAGE)


def _unseen(
    rows: IncompleteRows, sample: Subsample, predicted: PredictedFits, residuals: Array
) -> Noise:
    """A prediction that is seldom wrong is like a good record, whose mistakes a sample can miss."""
    source, likeliest = rows.source, pd.DataFrame(predicted.likeliest)
    cells = list(
        mistake_cells(likeliest.__getitem__, sample, {n: rows.gold[n] for n in predicted.likeliest})
    )
    seen: Counter[tuple[str, int]] = Counter()
    for cell in cells:
        seen[cell.mistake.column, cell.stratum] += int(cell.seen)
    seldom = [cell for cell in cells if seen[cell.mistake.column, cell.stratum] < AMPLE]
    return allowance(source, sample, rows.gold, seldom, residuals)


# --------------------------------------------------------------------------------------------------
# The rows that a fit dropped for their gaps, and a way to repeat it with them.

OWN_FIT = (
    "Keep the data, with any weights and clusters as its columns, or fit with inb.glm, inb.gee or "
    "inb.coxph."
)


@dataclass(frozen=True)
class IncompleteRows:
    """A fit's rows, with those that it dropped.

    Attributes
    ----------
    source : Model
        Over all of them. Its data hold stand-ins for the gaps, which every repeat must replace.
    complete : array
        The positions among them of the rows that were fitted.
    gold : dict
        The values in those rows of each column that has gaps.
    always : dict of Series
        The fit's other columns.
    partly : dict of Series
        The columns with gaps, as they are.
    as_given : Rows
        The source without stand-ins, from which to read the columns that a user names.
    """

    source: Model
    complete: Array
    gold: Mapping[str, Variable]
    always: Mapping[str, pd.Series]
    partly: Mapping[str, pd.Series]
    as_given: Rows

    def reweighted(self, source: Model) -> Model:
        """Another of the fit's Models, over the same rows."""
        return source.filled(self.source.table, self.source.rows)


def with_dropped_rows(naive: Estimate) -> Estimate:
    """The fit, or for an imported one the same fit made from all the rows of its data."""
    if naive.model is None or naive.model.restore is None:
        return naive
    start = "The rows that this imported fit dropped cannot be brought back."
    try:
        with collect_findings():
            whole = naive.model.restore()
    except IndirectError as error:
        raise DataError(f"{start} {error} {OWN_FIT}") from error
    if len(whole.sampling) != len(naive.sampling) or len(rows_model(whole).table) == len(
        whole.sampling
    ):
        raise DataError(f"{start} They are not just the rows of its data with gaps. {OWN_FIT}")
    check_refit(naive, lambda: whole.values, "MissingValues")
    return whole


def incomplete_rows(naive: Estimate) -> IncompleteRows | None:
    """None if the fit dropped no rows."""
    source = rows_model(naive, apart=True)
    data, everyone = source.table, source.everyone
    dropped = everyone.people * everyone.person_weights != 0
    dropped[source.rows] = False
    if not dropped.any():
        if any(finding.kind == "dropped rows" for finding in naive.findings):
            raise DataError(f"The rows that this fit dropped are not in its data. {OWN_FIT}")
        return None
    used = list(source.columns or data)
    gaps = {name: data[name].isna().to_numpy() for name in used}
    # A column may have gaps that the formula itself deals with.
    targets = [n for n in used if gaps[n][dropped].any() and not gaps[n][source.rows].any()]
    wanted = dropped & np.any([np.zeros(len(data), bool), *(gaps[n] for n in targets)], axis=0)
    for mask in everyone.missing.values():
        wanted &= ~mask
    _doubt_others(wanted, dropped)
    rows, filled = source.rows, data.copy(deep=False)
    for name in targets:
        filled[name] = data[name].array[np.where(wanted, rows[0], np.arange(len(data)))]
    wanted &= ~_of_levels_never_complete(naive, filled, used, wanted, rows)
    wanted[rows] = True
    whole = source.filled(filled, np.flatnonzero(wanted))
    return IncompleteRows(
        whole,
        np.cumsum(wanted)[rows] - 1,
        {name: _plain(source.column(name), name) for name in targets},
        {name: whole.column(name) for name in used if name not in targets},
        {name: data[name].iloc[whole.rows] for name in targets},
        Rows(data, everyone, whole.rows),
    )


def _plain(values: pd.Series, name: str) -> Variable:
    if not is_numeric(values) or isinstance(values.dtype, pd.CategoricalDtype):
        return values.array
    numbers = floats(values, name)
    return numbers == 1 if pd.api.types.infer_dtype(values) == "boolean" else numbers


def _doubt_others(wanted: Array, dropped: Array) -> None:
    """Speak of the rows that were ``dropped`` for more than a gap in the model's columns."""
    if not (count := np.count_nonzero(dropped & ~wanted)):
        return
    text = (
        f"{count:,} rows lack a weight, a count or a cluster, or have a term that is undefined, "
        "so they cannot be brought back."
    )
    cure = (
        "Give every row those, complete or not. If the weights only stand for the rows that were "
        "not measured, fit without them."
    )
    if not wanted.any():
        raise DataError(f"{text} {cure}")
    (inform if count <= FEW_ROWS * len(dropped) else warn)("missing values", text, cure)


def _of_levels_never_complete(
    naive: Estimate, filled: pd.DataFrame, used: list[str], wanted: Array, complete: Array
) -> Array:
    """The ``wanted`` rows that have a level for which the fit has no coefficient."""
    if (regression := offered_regression(naive)) is None:
        factors = {name: filled[name] for name in used if not is_numeric(filled[name])}
    else:
        variables = regression.model.variables_in(filled).items()
        factors = {code: value for code, value in variables if isinstance(value, pd.Categorical)}
    lost = np.zeros(len(filled), dtype=bool)
    for name, values in factors.items():
        codes, levels = pd.factorize(values)
        if (own := wanted & ~np.isin(codes, codes[complete]) & (codes >= 0)).any():
            warn(
                "missing values",
                f"No row with {name!r} equal to {listed(levels[np.unique(codes[own])])} is "
                f"complete. The model says nothing of those {own.sum():,} rows, so they stay out.",
                "Merge that level with a like one, or leave its rows out of the data and say so.",
                grave=bool(own.mean() > FEW_ROWS),
            )
            lost |= own
    return lost


# --------------------------------------------------------------------------------------------------
# Each row's chance of being complete, estimated from the columns that are always seen.
#
# A sum weighted by `1 / chance` moves with the logistic coefficients by `-sum (1 - chance) u x'`,
# and each row moves those by its score. That product is the row's part in the sum's error, and on
# the whole it lessens the error (Robins, Rotnitzky and Zhao, 1994).

# No weight may be infinite, even for a row that was never going to be complete.
LEAST_CHANCE = 1e-9
# The tail is among the rows with less than this part of the mean chance, and is wrong if its
# deviance passes this, which a right model does in about one sample in a hundred.
TAIL, WRONG_TAIL = 0.5, 9.0


@dataclass(frozen=True)
class Propensity:
    """The propensity score: a logistic model of being among the complete ``rows``."""

    predictors: FlexibleTerms
    fit: Ridge
    rows: Array
    people: Array
    values: Array

    @classmethod
    def of(cls, predictors: FlexibleTerms, rows: Array, sampling: Sampling) -> Propensity:
        """Fit it."""
        complete = np.zeros(len(sampling))
        complete[rows] = 1
        fit = predictors.fit(np.arange(len(sampling)), complete, sampling, logistic=True)
        values = scipy.special.expit(fit.predictor).clip(min=LEAST_CHANCE)
        values = values.clip(min=_least_plausible(values, complete, sampling.people))
        # What is left of a wrong tail is capped by the rule of Ionides (2008).
        count = sampling.people[rows].sum()
        values[rows] = values[rows].clip(min=np.sqrt(count) / sampling.people.sum())
        return cls(predictors, fit, rows, sampling.people, values)

    def influence(self, terms: Array) -> Array:
        """Each row's part in the error that a sum of weighted ``terms`` owes to the chances."""
        left_out, root = 1 - self.values[self.rows], self.fit.root
        slopes = cross(self.predictors.take(self.rows), terms * left_out[:, None])
        parts = times(self.predictors, root @ (root.T @ slopes))
        parts *= -(self.people * self.fit.scores)[:, None]
        return parts

    def leverage(self) -> Array:
        """How much of one person's own term, in each complete row, that takes away."""
        reach = self.fit.reach(self.predictors.take(self.rows))
        return reach * self.fit.scores[self.rows] * (1 - self.values[self.rows])


def _least_plausible(chances: Array, complete: Array, people: Array) -> float:
    """The share complete among the least likely rows, if it is far above the model's; else 0.

    A logistic curve that follows a step in the chance falls towards 0 where the truth levels off.
    """
    low = chances < TAIL * np.average(complete, weights=people)
    # Rows that differ only by rounding are in the tail together.
    codes = np.unique(chances[low].round(10), return_inverse=True)[1]
    size, seen, expected = (
        np.bincount(codes, (people * own)[low]).cumsum() for own in (1, complete, chances)
    )
    deviance = 2 * scipy.special.kl_div(seen, expected) * (seen > expected)
    if not deviance.max(initial=0) > WRONG_TAIL:
        return 0.0
    return float((seen / size)[deviance.argmax()])


# --------------------------------------------------------------------------------------------------
# What is known of an incomplete row beside its own columns.


def design_columns(sampling: Sampling, design: Subsample | None) -> dict[str, pd.Series]:
    """Weights, strata and chances may know something that the other columns do not."""
    found = {"(weights)": np.log(sampling.person_weights)}
    if design is not None:
        found["(chances)"] = np.log(design.chance)
    # Equal values that differ by rounding are no column.
    return {name: pd.Series(values) for name, values in found.items() if np.ptp(values) > 1e-9}


def cluster_outcomes(naive: Estimate, rows: IncompleteRows) -> dict[str, pd.Series]:
    """Whether a person is measured may depend on their outcome in all their rows."""
    sampling, found = rows.source.sampling, {}
    if sampling.clusters is None or (regression := offered_regression(naive)) is None:
        return {}
    design, units = regression.model.design, sampling.units
    for name in set(design.columns_of(design.formula.response)) & set(rows.always):
        for k, (term, is_number) in enumerate(column_terms(rows.always[name], sampling.people)):
            if constant_within(term, units):
                continue
            sizes = units.total(sampling.people).clip(min=1)
            mean = units.spread(units.total(term * sampling.people) / sizes)
            found[f"(mean {k} of {name})"] = mean.round(12)
            if not is_number:
                # Ever having had the event is what decides a case-cohort sample.
                ends = np.isclose(mean, term.min()), np.isclose(mean, term.max())
                found |= {f"(end {k}, {j} of {name})": end for j, end in enumerate(ends)}
    return {name: pd.Series(found[name]) for name in sorted(found)}


def with_own_mean(naive: Estimate, prediction: Prediction, rows: IncompleteRows) -> Prediction:
    """If only the response has gaps, the model's own prediction of it joins the predictors.

    The prediction is then right whenever the fit to the complete rows was.
    """
    if (regression := offered_regression(naive)) is None or regression.risk_sets is not None:
        return prediction
    model = regression.model
    if {code for name in rows.gold for code in model.variables_using(name)} != {
        model.design.formula.response
    }:
        return prediction
    whole = model.over(rows.source.table, rows.source.rows)
    mean = whole.x @ regression.coef + whole.offset
    mean = mean if regression.family.binary else regression.family.link.mean(mean)
    if not np.isfinite(mean).all() or np.ptp(mean) <= 1e-9 * np.abs(mean).max():
        return prediction
    people = rows.source.sampling.people
    term = (mean - np.average(mean, weights=people)) / np.sqrt(
        np.cov(mean, aweights=people, ddof=0)
    )
    return replace(prediction, predictors=prediction.predictors.including(term))

"""Whether the two arms can be compared: their overlap, and the balance that weighting gives."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..errors import ContradictionError, listed
from ..findings import Cure, Finding, checking, warn
from ..numerics.linear import Array
from .estimator import STANDARDISATION, WEIGHTING, Arms

ARMS = ("untreated", "treated")
POPULATIONS = {
    "all": "everyone",
    "treated": "the treated",
    "untreated": "the untreated",
    "overlap": "the overlap population",
}
# Were a model wrong by a standard deviation in the people whom an arm lacks, the bias would be
# about so many standard errors. docs/calibration.md has the coverage on each side of them.
DOUBTFUL, HOPELESS = 1.0, 2.0
# The fewest people who could have been in either arm.
FEWEST = 5
# A standardised difference beyond this is large (Stuart, 2010).
IMBALANCE = 0.25


def effective_sizes(arms: Arms) -> Array:
    """Kish's number of equal people that each weighted arm is worth."""
    weights = arms.balancing * arms.weights
    return weights.sum(axis=1) ** 2 / (weights**2 / arms.rows.counts).sum(axis=1)


def unmatched(arms: Arms) -> Array:
    """For each arm, the largest share of the population that is expected to give it nobody."""
    order, found = np.argsort(arms.chances[1]), np.zeros(2)
    people, mass = arms.rows.counts, arms.population * arms.weights
    for k, rows in enumerate((order[::-1], order)):
        if arms.plan.target != ARMS[k]:
            expected, shares = (np.cumsum(own[rows]) for own in (people * arms.chances[k], mass))
            found[k] = np.interp(1, np.append(0, expected), np.append(0, shares)) / shares[-1]
    return found


def overlap_table(arms: Arms) -> pd.DataFrame:
    """See :meth:`TreatmentEffect.overlap`."""
    people, chance, weights = arms.rows.counts, arms.chances[1], arms.balancing * arms.weights
    own = [member > 0 for member in arms.members]
    columns = {
        "people": arms.members @ people,
        "effective": effective_sizes(arms),
        "lowest chance": [chance[rows].min() for rows in own],
        "highest chance": [chance[rows].max() for rows in own],
        "largest weight": (weights / people).max(axis=1) / weights.sum(axis=1),
        "unmatched": unmatched(arms),
    }
    return pd.DataFrame(columns, ARMS)


def balance_table(arms: Arms) -> pd.DataFrame:
    """See :meth:`TreatmentEffect.balance`."""
    rows = arms.propensity.rows
    before, after = (
        own / own.sum(axis=1, keepdims=True)
        for own in (arms.members * arms.weights, arms.balancing * arms.weights)
    )
    means, weighted = before @ rows.x, after @ rows.x
    variances = [
        sum(own @ (column - mean) ** 2 for own, mean in zip(before, centres, strict=True)) / 2
        for column, centres in zip(rows.x.T, means.T, strict=True)
    ]
    varies = np.ptp(rows.x, axis=0) > 0
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = np.array([means[1] - means[0], weighted[1] - weighted[0]]) / np.sqrt(variances)
    columns = [*ARMS, *(f"weighted {arm}" for arm in ARMS), "before", "after"]
    return pd.DataFrame(np.vstack([means, weighted, gaps]).T, rows.names, columns)[varies]


def check_comparable(arms: Arms) -> None:
    """Refuse a population much of which has no counterpart in one arm. Doubt a poor balance."""
    plan, people = arms.plan, arms.rows.counts
    if (either := 2 * people @ arms.chances.min(axis=0)) < FEWEST:
        text = (
            f"Only about {either:.0f} people could have been in either arm of {plan.treatment!r}, "
            "so there is nobody to compare."
        )
        cure = "Leave out any covariate that records the treatment, or follows from it."
        raise ContradictionError(Finding("overlap", "failed", text, Cure(cure), grave=True))
    checking("overlap", "the arms overlap enough for this population")
    shares = unmatched(arms)
    risks = shares * np.sqrt(np.minimum(arms.members @ people, people.sum() / 2))
    if plan.target != "overlap" and risks.max() > DOUBTFUL:
        _report_unmatched(arms, shares, risks)
    if plan.method == WEIGHTING:
        checking("balance", "the weights balance the covariates")
        gaps = balance_table(arms).after.abs()
        if len(left := gaps[gaps > max(IMBALANCE, 2 * (1 / effective_sizes(arms)).sum() ** 0.5)]):
            warn(
                "balance",
                f"After weighting, the arms still differ in {listed(left.index, 5)}, by up to "
                f"{left.max():.2f} standard deviations.",
                "Add curves or interactions to treatment_model, or use the doubly robust method.",
            )


def _report_unmatched(arms: Arms, shares: Array, risks: Array) -> None:
    plan, k = arms.plan, int(risks.argmax())
    text = (
        f"Overlap is poor: about {shares[k]:.1%} of the population ({POPULATIONS[plan.target]}) "
        f"has next to nobody like them with {plan.treatment!r} = {plan.levels[k]}, so their "
        "outcome under it is a guess."
    )
    own = f"'{ARMS[k]}' or " * bool(plan.target == "all" and risks[1 - k] <= DOUBTFUL)
    cure = Cure(
        f"Ask about people who could have had either treatment, with target={own}'overlap'; or "
        "leave out those who could not.",
        "target",
        "overlap",
    )
    if risks[k] > HOPELESS and plan.method != STANDARDISATION:
        raise ContradictionError(Finding("overlap", "failed", text, cure, grave=True))
    warn("overlap", text, cure)

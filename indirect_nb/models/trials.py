"""How many independent trials a binomial response is worth."""

from __future__ import annotations

from ..estimate import Array
from ..numerics.counts import Count
from .model_data import ModelData


def effective_count(model: ModelData, y: Array) -> Count:
    """The count of a simple random sample that is as precise (Korn and Graubard, 1998).

    A constant response shows nothing of how alike a cluster's rows are, so each is one trial.
    """
    weights, units = model.weights, model.sampling.units
    share = float(weights @ y / weights.sum())
    # Kish's (1965) effective size. A row's weight is that of one trial, times its trials.
    size = weights.sum() ** 2 / (weights @ model.sampling.person_weights)
    if units.codes is not None and 0 < share < 1:
        variance = (units.total(weights * (y - share)) ** 2).sum() / weights.sum() ** 2
        size = min(size, share * (1 - share) / max(variance, 1e-300))
    elif units.codes is not None:
        size = weights.sum() ** 2 / (units.total(weights) ** 2).sum()
    return Count(share * size, float(size))

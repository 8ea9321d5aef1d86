"""How much of the gold-standard fit's sampling error the naive fit's gap predicts.

Chen and Chen (2000) estimate ``truth - B' (naive on the validated rows - naive on all rows)``. The
variance is least when ``B`` is the regression of the validated rows' contributions to the first
fit on their contributions to the second, with each row weighted by the variance of its selection.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..estimate import Array
from .subsample import Subsample

# Residuals are divided by 1 - leverage, as in HC3. Fay and Graubard's (2001) cap keeps one row
# from being enlarged more than fourfold.
MOST_LEVERAGE = 0.75
# Huber (1981) calls a leverage safe up to this.
HIGH_LEVERAGE = 0.2
# Naive contributions that are collinear to this precision count as one direction.
COLLINEAR = 1e-10
# Stands for zero in a divisor whose numerator is then zero too, so that the ratio is 0.
TINY = 1e-150


class GapRegression(NamedTuple):
    """``B``, with a column for each true coefficient, and each validated row's leverage."""

    slopes: Array
    leverage: Array


def regress_on_naive(
    sample: Subsample, true_rows: Array, naive_rows: Array, true_hat: Array | None
) -> GapRegression:
    """Estimate ``B`` from each validated row's contribution to the two fits.

    ``true_hat`` is each row's leverage in the gold-standard fit, if that is a regression.
    """
    true_terms = selection_terms(sample, true_rows)
    naive_terms = selection_terms(sample, naive_rows)
    # Columns of length 1 make the result free of the coefficients' units.
    lengths = np.linalg.norm(naive_terms, axis=0).clip(min=TINY)
    predictors = naive_terms / lengths
    precision = np.linalg.pinv(predictors.T @ predictors, COLLINEAR, hermitian=True)
    # The hat matrix's diagonal, h = x' (X'X)^-1 x, for one person or one whole cluster.
    hat = np.einsum("ij,ij->i", predictors @ precision, predictors)
    if sample.clusters is None:
        hat /= sample.people[sample.rows]
    slopes = _shrunken_slopes(true_terms, predictors, precision, hat) / lengths[:, None]
    leverage = hat + leverage_on_means(sample)
    if sample.clusters is not None:
        leverage = sample.clusters.spread(leverage)
    if true_hat is not None:
        # A wild true value bends its fit towards itself, which the naive fit cannot show.
        true_hat = true_hat / sample.people[sample.rows] * (sample.chance_left_out > 0)
        leverage = np.where(true_hat > HIGH_LEVERAGE, np.maximum(leverage, true_hat), leverage)
    return GapRegression(slopes, leverage.clip(max=MOST_LEVERAGE))


def selection_terms(sample: Subsample, rows: Array) -> Array:
    """Terms whose cross-product is the variance that the choice of rows adds to a fit.

    That is Horvitz and Thompson's ``sum (1 - chance) u u'``, with ``u`` about its stratum's mean.
    """
    about_mean, share = sample.split(rows)[0], sample.chance_left_out
    if sample.clusters is not None:
        return sample.clusters.total(about_mean * np.sqrt(share)[:, None])
    # A row's people were chosen independently of one another.
    return about_mean * np.sqrt(share / sample.people[sample.rows])[:, None]


def _shrunken_slopes(responses: Array, predictors: Array, precision: Array, hat: Array) -> Array:
    """Each true coefficient on its own naive one in full, and on the others as far as they help.

    The further slopes are multiplied by ``1 - (gain by chance) / gain``, the positive-part rule of
    James and Stein (1961), so they cost little in a small sample. The gain is the sum of squares
    that they explain; were they all zero, it would be about ``sum h * residual^2``.
    """
    own_slopes = (predictors * responses).sum(axis=0)
    residuals = responses - predictors * own_slopes
    further_slopes = precision @ (predictors.T @ residuals)
    gain = ((predictors @ further_slopes) ** 2).sum(axis=0)
    gain_by_chance = hat @ residuals**2
    share_kept = np.maximum(1 - gain_by_chance / gain.clip(min=TINY**2), 0)
    return np.diag(own_slopes) + further_slopes * share_kept


def leverage_on_means(sample: Subsample) -> Array:
    """Each unit's pull on its stratum's mean: ``(1 - chance) / (people validated there)``."""
    people, strata = sample.people[sample.rows], sample.strata[sample.rows]
    each = sample.chance_left_out / np.bincount(strata, people)[strata]
    return each if sample.clusters is None else sample.clusters.total(each * people)

"""Calibration against a gold standard, or against reference measurements that are unbiased."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...aliases import Table
from ...errors import DataError, listed, unknown
from ...estimate import Array
from ...findings import warn
from ...numerics.dual import Number
from ...numerics.linear import conditioned, independent_columns
from ...sampling.frames import floats
from ...stages.covariates import log_of
from ...stages.groups import Groups
from ...stages.inputs import Equation, Input, Point, estimate_input
from ...stages.redrawing import Redrawn
from ...stages.setting import Setting
from ..samples import Validation
from .normal_truths import CalibratedCovariates, Calibration, upper_pairs
from .validation_sample import check_design, read_sample


@dataclass(frozen=True)
class Standard:
    """What one faulty column is compared with.

    Attributes
    ----------
    names : list of str
        A gold standard, or ``noisy`` references. All but the first may have gaps.
    scale : callable
        Puts their values on the scale on which the column is modelled.
    """

    names: Sequence[str]
    noisy: bool
    scale: Callable[[Array], Array]

    def values(self, sample: Validation) -> Array:
        """A column for each name."""
        for name in self.names:
            if name not in sample.table:
                raise DataError(unknown("column", name, sample.table))
        return np.column_stack(
            [self.scale(floats(sample.table[n], f"Column {n!r}")) for n in self.names]
        )


def calibrated_covariates(
    setting: Setting,
    columns: Mapping[str, Array],
    standards: Sequence[Standard],
    external: Table | Redrawn | None,
    groups: Groups,
) -> CalibratedCovariates:
    """A normal linear model of the true values, fitted in each group of the sample."""
    model, strata = setting.model, setting.regression.stratum_indicators()
    also = [] if groups.name is None else [groups.name]
    sample, x, offset = read_sample(setting, external, [own.names[0] for own in standards], also)
    # A column that enters only through transforms is still the best predictor of its true value.
    hidden = {
        name: own
        for name, own in zip(columns, standards, strict=True)
        if name not in model.frame or own.scale is log_of
    }
    everyone = np.column_stack(
        [np.ones(len(model.x)), *(columns[name] for name in hidden), model.x, model.offset, *strata]
    )
    if sample.positions is not None:
        rows, weights = everyone[sample.positions], setting.population()[sample.positions]
    elif strata:
        raise DataError(
            "A stratified Cox fit needs an internal validation sample; use true= alone."
        )
    else:
        own = [
            standard.scale(floats(sample.table[name], name)) for name, standard in hidden.items()
        ]
        rows, weights = np.column_stack([np.ones(len(x)), *own, x, offset]), sample.weights
    names = np.array(["(Intercept)", *hidden, *model.names, "offset", *["strata"] * len(strata)])
    calibrations = []
    for fitted, member in zip(groups.members(), groups.members(sample.table), strict=True):
        keep = independent_columns(everyone * fitted[:, None])
        check_design(rows[member > 0][:, keep], names[keep])
        basis, change = conditioned(rows[:, keep])
        units = (sample.people * member).sum()
        if external is not None and groups.name is None:
            units = sample.noise(np.zeros((len(rows), 0))).units
        unbias = units / max(units - basis.shape[1], 1)
        inputs = _regress(sample, standards, basis, weights * member, unbias)
        calibrations.append(Calibration(everyone[:, keep] @ change, *inputs))
    return CalibratedCovariates(columns, calibrations, groups)


def _regress(
    sample: Validation, standards: Sequence[Standard], rows: Array, weights: Array, unbias: float
) -> tuple[Input, Input]:
    measured = [standard.values(sample) for standard in standards]
    means, counts = (
        [np.nanmean(m, axis=1) for m in measured],
        [(~np.isnan(m)).sum(axis=1) for m in measured],
    )
    size, pairs, ones = rows.shape[1], upper_pairs(len(standards)), np.ones((len(rows), 1))

    def residuals(at: Point, coef: Input) -> list[Number]:
        return [
            y - at.linear(coef, rows, range(k * size, (k + 1) * size)) for k, y in enumerate(means)
        ]

    def spread(at: Point, cov: Input) -> list[Equation]:
        r, found = residuals(at, coef), []
        for position, (j, k) in enumerate(pairs):
            terms = r[j] * r[k] * unbias - at.value(cov, position)
            if j == k and standards[k].noisy:
                # Only rows with repeats show how much of the scatter is the reference's own.
                own = np.nanvar(measured[k], axis=1) / (counts[k] - 1).clip(1)
                terms = (terms - own) * (counts[k] > 1)
            found.append((ones, weights * terms))
        return found

    coef = estimate_input(
        lambda at, coef: [(rows, weights * r) for r in residuals(at, coef)],
        np.zeros(size * len(standards)),
        sample.noise,
    )
    if any(
        own.noisy and not (weights * (n > 1)).any()
        for own, n in zip(standards, counts, strict=True)
    ):
        return coef, Input(np.zeros(len(pairs)))
    cov = estimate_input(spread, np.zeros(len(pairs)), sample.noise)
    if standards[0].noisy and cov.values[0] < 0:
        warn(
            "boundary",
            f"The references {listed(standards[0].names)} differ more than their errors can, if "
            "those are independent. The true values' spread about the calibration is taken as 0.",
        )
        cov = Input(np.zeros(len(pairs)))
    return coef, cov

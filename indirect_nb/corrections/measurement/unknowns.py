"""What noisy readings say of the truth, for the general routes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ...aliases import Table
from ...core.frames import floats
from ...core.noise import new_source
from ...errors import ArgumentError, DataError, listed
from ...latent.grids import Readings
from ...latent.predictors import linear_terms
from ...latent.unknowns import Observed, State, Unknown, Unknowns
from ...numerics.dual import value_of
from ...numerics.linear import Array, weighted_cross
from ...phases.gold_standard import is_numeric
from ...stages.covariates import Groups, log_of
from ...stages.inputs import Input, Point
from ..samples import Validation
from .error_variances import Errors, Surroundings
from .kinds import ErrorSize


def of_records(size: ErrorSize, observed: Observed) -> Unknowns:
    """The columns themselves are the readings."""
    names = list(map(observed.named, size.columns))
    return _of_readings(size, observed, names, names)


def of_references(
    size: ErrorSize, observed: Observed, references: Mapping[str, Sequence[str]]
) -> Unknowns:
    """The references are the readings. The columns, whatever their errors, only predict."""
    if any(len(own) < 2 for own in references.values()):
        raise ArgumentError(
            "This fit needs the spread of the true values, and one reference gives only their "
            "mean. Name a second, taken on another occasion."
        )
    names, firsts = (
        list(map(observed.named, size.columns)),
        [references[n][0] for n in size.columns],
    )
    repeats = {own[0]: own[1:] for own in references.values()}
    found = _of_readings(replace(size, columns=firsts, replicates=repeats), observed, names, firsts)
    return sum(map(observed.as_predictor, names), found)


def of_external_sample(
    size: ErrorSize, observed: Observed, sample: Table, true: Sequence[str]
) -> Unknowns:
    """The sample gives each record's line in its truth, and the variance about that."""
    if size.by is not None:
        raise ArgumentError("With this fit, by= needs the size of the error, and not a sample.")
    scale, found = log_of if size.multiplicative else np.asarray, Unknowns([])
    rows = Validation.external(
        observed.sampling, observed.read, sample, [*true, *size.columns], new_source("validation")
    )
    rows.check_size(3)
    shares = rows.weights / rows.weights.sum()
    for name, gold in zip(size.columns, true, strict=True):
        record, truth = (scale(floats(rows.table[own], own)) for own in (name, gold))
        design = np.column_stack([np.ones(len(truth)), truth])
        gain = design * shares[:, None] @ np.linalg.inv(weighted_cross(design, shares, design))
        residuals = record - design @ (line := record @ gain)
        squares = residuals**2 / (1 - 2 / rows.people.sum())
        influence = np.column_stack(
            [gain * residuals[:, None], shares * (squares - shares @ squares)]
        )
        fit = Input(np.append(line, shares @ squares), rows.noise(influence).map)
        measured, seen = _measured(observed, [observed.named(name)], size.multiplicative)
        errors = _about_a_line(name, measured, fit)
        found += _unknowns(errors, seen, [observed.named(name)], size.multiplicative)
    return found


def _about_a_line(name: str, measured: Array, fit: Input) -> Errors:
    """``fit`` has the intercept, the slope and the variance."""
    errors = Errors.of([name], measured, lambda at: at.value(fit, 2) * np.ones((1, 1, 1)))
    return errors.on_line([lambda at: (at.value(fit, 0), at.value(fit, 1))], False)


def _measured(observed: Observed, columns: Sequence[str], logarithm: bool) -> tuple[Array, Array]:
    """The readings, with their mean where there is none, and which are real."""
    for name in columns:
        if not is_numeric(observed.column(name)) or observed.column(name).nunique() < 3:
            raise DataError(
                f"{name!r} is not a continuous column, so its error cannot be additive. "
                "For a categorical one, use bridges.Misclassification."
            )
    values = np.column_stack([floats(observed.column(name), name) for name in columns])
    values = log_of(values) if logarithm else values
    seen = ~np.isnan(values)
    return np.where(seen, values, np.nanmean(values, axis=0)), seen


def _of_readings(
    size: ErrorSize, observed: Observed, names: list[str], columns: list[str]
) -> Unknowns:
    if shared := {*size.repeats, *set(columns) - set(names)} & set(observed.read):
        raise DataError(
            f"The fit itself reads {listed(sorted(shared))}, so that cannot be a repeat."
        )
    measured, seen = _measured(observed, columns, size.multiplicative)
    weights = observed.sampling.row_weights() * seen.all(axis=1)

    def bases() -> tuple[Array, Array]:
        # A likelihood needs no allowance for repeats that were chosen by the outcome.
        sound = observed.sound([*columns, *observed.gaps])
        return linear_terms(observed.terms(sound, shared=False), len(weights)), measured[:, :0]

    around = Surroundings(observed, observed.units, lambda: weights / weights.sum(), bases)
    errors = size.of_readings(around, measured, Groups.of(observed, size.by))
    found = _unknowns(errors, seen, names, size.multiplicative)
    by = [size.by] if size.by is not None and size.by not in observed.read else []
    return found + Unknowns([], {name: observed.column(name).astype("category") for name in by})


def _unknowns(errors: Errors, seen: Array, names: list[str], logarithm: bool) -> Unknowns:
    def at_point(at: Point) -> tuple[Array, Array]:
        """The readings, and each row's covariance of their errors."""
        cov = value_of(errors.cov(at)) * np.where(
            np.eye(len(names)), 1, seen[:, :, None] & seen[:, None]
        )
        return np.column_stack(errors.measured(at)), cov

    def apart(k: int, at: Point, true: Sequence[Array]) -> Readings:
        """A reading, less the part of its error that the earlier columns' errors predict."""
        measured, cov = at_point(at)
        own, variances = measured[:, k], cov[:, k, k]
        if true and cov[:, k, :k].any():
            slopes = np.linalg.solve(cov[:, :k, :k], cov[:, :k, k, None])[..., 0]
            own = own - (slopes * (measured[:, :k] - np.column_stack(true))).sum(axis=1)
            variances = variances - (slopes * cov[:, :k, k]).sum(axis=1)
        return Readings(own, np.where(seen[:, k], variances.clip(0), np.inf))

    def evidence(k: int, at: Point, state: State) -> Readings:
        return apart(k, at, [state[name] for name in names[:k] if state])

    def proxy(k: int) -> pd.Series:
        centres = [np.full(len(seen), mean) for mean in at_point(Point())[0].mean(axis=0)[:k]]
        return pd.Series(apart(k, Point(), centres).measured).where(seen[:, k])

    def recorded(k: int, state: State, seed: int | None) -> Array:
        (measured, cov), true = at_point(Point()), state[names[k]]
        if seed is None:
            return np.where(seen[:, k], measured[:, k], true)
        luck = np.random.default_rng([seed, *names[0].encode()]).standard_normal(measured.shape)
        roots = (
            np.sqrt(cov)
            if len(names) == 1
            else np.linalg.cholesky(cov + 1e-12 * np.diag(measured.var(axis=0)))
        )
        return true + seen[:, k] * (roots[:, k] * luck).sum(axis=1)

    def decoded(drawn: Array, rows: Array) -> Array:
        return np.exp(drawn) if logarithm else drawn

    return Unknowns(
        [
            Unknown(name, name, partial(evidence, k), decoded, partial(recorded, k), proxy(k))
            for k, name in enumerate(names)
        ]
    )

"""The error's size from repeated measurements, however the rows to repeat were chosen.

Readings are often repeated because they were extreme, or disagreed, or because the person was a
case. An extreme reading has, on average, a large error, so its difference from the next overstates
the error of the rest. The part of each difference that earlier readings predict is then removed.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ...aliases import Names
from ...core.arguments import as_list
from ...core.frames import floats
from ...core.noise import Units
from ...core.sampling import Rows
from ...data.formula_values import numeric
from ...errors import ArgumentError, DataError, listed
from ...findings import checking, chosen, inform
from ...models.model_data import ModelData
from ...numerics.dual import Number, inverse_of, total
from ...numerics.linear import Array, independent_columns, weighted_cross
from ...stages.inputs import Equation, Input, Point, estimate_input, symmetric
from .error_variances import Errors, Surroundings, products

# Acting on a false alarm costs only a little precision, so the tests of the choice are lenient.
BY_READINGS, BY_OUTCOME = 0.05, 0.01
# In standard errors, the least shift between occasions that is removed.
DRIFT = 4.0


@dataclass(frozen=True)
class _Readings:
    """``values`` by occasion, row and column, which are 0 where that occasion was not ``seen``."""

    values: Array
    seen: Array
    weights: Array
    units: Units

    @property
    def counts(self) -> Array:
        return self.seen.sum(axis=0)

    def before(self, occasion: int) -> tuple[Array, Array]:
        """Each row's number of earlier readings, and their mean."""
        counts = self.seen[:occasion].sum(axis=0)
        return counts, self.values[:occasion].sum(axis=0) / counts[:, None]

    def residuals(self, values: Array, basis: Array) -> Array:
        cross = (basis.T * self.weights) @ values
        gram = weighted_cross(basis, self.weights, basis)
        return values - basis @ np.linalg.lstsq(gram, cross, rcond=1e-12)[0]

    def z_scores(self, terms: Array) -> Array:
        """The sizes of the weighted sums of some columns, in standard errors."""
        terms = terms * self.weights[:, None]
        errors = np.sqrt(np.diag(replace(self.units, strata=None).noise(terms).cov))
        return np.abs(terms.sum(axis=0)) / errors.clip(min=1e-300)


def from_replicates(
    value: Names | Mapping[str, Names],
    around: Surroundings,
    names: Sequence[str],
    measured: Array,
    weights: Array,
    scale: Callable[[Array], Array],
) -> Errors:
    """Errors from the spread of repeated measurements, whose mean then stands in for the first."""
    lists, units = _labels(value, names), around.units
    readings = _Readings(*_read(lists, around.rows, measured, scale), weights, units)
    repeated = int(np.count_nonzero(units.total((readings.counts > 1) * (weights != 0) * 1.0)))
    if units.counts is not None:
        repeated = int(units.counts @ ((readings.counts > 1) & (weights != 0)))
    if repeated <= len(names) + 1:
        labels = listed(itertools.chain(*lists))
        raise DataError(f"Only {repeated} units have a replicate in {labels}; that is too few.")

    by_readings = by_outcome = False
    basis = np.ones((len(measured), 1))
    if np.ptp(readings.counts[weights != 0]) and around.bases is not None:
        exact, outcome = around.bases()
        basis = np.column_stack([exact, outcome])
        by_readings = _chosen_by_readings(readings, basis)
        by_outcome = _chosen_by_outcome(readings, exact, outcome)

    single = _pooled_variance(readings)
    drift = _drift(readings, lists, basis if by_readings else None)
    if drift is not None:
        shifts = drift.values.reshape(-1, 1, len(names)) * readings.seen[1:, :, None]
        steady = replace(readings, values=readings.values - np.insert(shifts, 0, 0, axis=0))
        single = _pooled_variance(steady)
    if by_readings and single.values.any():
        single = _variance_given_earlier(
            readings if drift is None else steady, basis, single, names
        )
        chosen(
            "Which rows were measured again depends on their earlier readings; that is allowed for."
        )

    spare = np.average(readings.counts - 1, weights=np.abs(weights) * (readings.counts > 1))
    single = _widened(single, repeated * spare)
    first = Errors.of(names, measured, lambda at: at.symmetric(single))
    if by_outcome:
        chosen(
            "Which rows were measured again depends on the outcome, so the repeats give only the "
            "size of the error."
        )
        return first
    counts, means = readings.before(len(readings.seen))
    divisor = (counts if np.ptp(counts) else counts[:1])[:, None, None]
    shares = (readings.seen[1:] / counts).T

    def averaged(at: Point) -> list[Number]:
        if drift is None:
            return list(means.T)
        places = np.arange(len(drift.values)).reshape(-1, len(names)).T.tolist()
        return [m - at.linear(drift, shares, own) for m, own in zip(means.T, places, strict=True)]

    return Errors(
        names, averaged, lambda at: at.symmetric(single) / divisor, first if by_readings else None
    )


def _labels(value: Names | Mapping[str, Names], names: Sequence[str]) -> list[list[str]]:
    """For each faulty column, those with its further measurements."""
    each = isinstance(value, Mapping)
    lists = (
        [as_list(value.get(name)) for name in names]
        if isinstance(value, Mapping)
        else [as_list(value)]
    )
    flat = [label for group in lists for label in group]
    alike = (each or len(names) == 1) and len({len(group) for group in lists}) == 1
    if not (alike and flat and all(isinstance(label, str) for label in flat)):
        raise ArgumentError(
            "replicates lists the columns with further measurements. For several mismeasured "
            "columns, pass a dict with an equally long list for each, in order of occasion."
        )
    if len({*flat, *names}) < len(flat) + len(names):
        raise ArgumentError(
            f"replicates lists further measurements beside {listed(names)}, once each."
        )
    return lists


def _read(
    lists: list[list[str]],
    model: ModelData | Rows,
    measured: Array,
    scale: Callable[[Array], Array],
) -> tuple[Array, Array]:
    def read(label: str) -> Array:
        if label in model.table or "(" not in label or isinstance(model, Rows):
            return scale(floats(model.column(label), label))
        return scale(numeric(model.design.evaluate(label, model.source.data.iloc[model.rows])))

    later = (np.column_stack(list(map(read, group))) for group in zip(*lists, strict=True))
    values = np.array([measured, *later])
    if np.isinf(values).any():
        labels = listed(itertools.chain(*lists))
        raise DataError(f"The replicates {labels} hold infinite values. Replace them with NaN.")
    seen = ~np.isnan(values).any(axis=2)
    if (partial := (~seen & ~np.isnan(values).all(axis=2)).sum()) > 0:
        inform(
            "dropped rows",
            f"Left out {partial} replicate occasions on which only some columns were measured.",
        )
    return np.where(seen[:, :, None], values, 0), seen


def _chosen_by_readings(readings: _Readings, basis: Array) -> bool:
    """Whether a reading is likelier after high, low or extreme ones, or ones that disagree."""
    first = readings.residuals(readings.values[0], basis)
    scores = []
    for occasion, luck in _lucks(readings, basis):
        counts, means = readings.before(occasion)
        past = (readings.values[:occasion] - means) ** 2 * readings.seen[:occasion, :, None]
        features = [first, first**2, *([past.sum(axis=0)] if occasion > 1 else [])]
        given = np.column_stack([basis, counts]) if occasion > 1 else basis
        scores += [*readings.z_scores(readings.residuals(np.hstack(features), given) * luck)]
    return _any_beyond(scores, BY_READINGS)


def _chosen_by_outcome(readings: _Readings, exact: Array, outcome: Array) -> bool:
    """Whether it depends on the outcome, given the covariates and the first reading."""
    first = readings.residuals(readings.values[0], exact)
    first = first / np.sqrt(readings.weights @ first**2 / readings.weights.sum())
    given = np.column_stack([exact, first, np.abs(first), first**2])
    rest = readings.residuals(outcome, given)
    scores = [z for _, luck in _lucks(readings, given) for z in readings.z_scores(rest * luck)]
    return _any_beyond(scores, BY_OUTCOME)


def _lucks(readings: _Readings, basis: Array) -> Iterator[tuple[int, Array]]:
    """Whether each later occasion was seen, less its fit, unless the ``basis`` decides that."""
    for occasion in range(1, len(readings.seen)):
        luck = readings.residuals(1.0 * readings.seen[occasion, :, None], basis)
        if np.abs(luck).max() > 1e-6:
            yield occasion, luck


def _any_beyond(scores: Sequence[float], level: float) -> bool:
    return bool(scores and max(scores) > -scipy.special.ndtri(level / 2 / len(scores)))


def _pooled_variance(readings: _Readings) -> Input:
    """The upper triangle of the covariance within rows."""
    (counts, means), weights = readings.before(len(readings.seen)), readings.weights
    pairs = zip(readings.values, readings.seen, strict=True)
    within = sum(products((values - means) * seen[:, None]) for values, seen in pairs)
    spare = weights @ (counts - 1)
    triangle = weights @ within / spare
    rows = (within - np.outer(counts - 1, triangle)) * weights[:, None] / spare
    return Input(triangle, readings.units.noise(rows).map)


def _widened(single: Input, df: float) -> Input:
    """A variance from few repeats is skewed, and seems most precise when it is too small.

    So its noise is stretched until two standard errors reach the 95% bound of a chi-square.
    """
    stretch = (df / scipy.special.chdtri(df, 0.95) - 1) / (1.96 * np.sqrt(2 / df))
    if stretch <= 1 or (own := single.direct_noise) is None:
        return single
    cov = symmetric(single.values)
    normal = np.sqrt((cov**2 + np.outer(np.diag(cov), np.diag(cov))) / df)[
        np.triu_indices(len(cov))
    ]
    factors = np.maximum(stretch * normal / np.sqrt(np.diag(single.noise.cov)).clip(min=1e-300), 1)
    return replace(single, direct_noise=lambda matrix: own(matrix * factors))


def _drift(readings: _Readings, lists: list[list[str]], basis: Array | None) -> Input | None:
    """Each later occasion's shift from the first, if any has one.

    Given a ``basis``, regression to the mean about it is no shift.
    """
    checking("drift", "the repeats are on one scale")
    first, weights = readings.values[0], readings.weights
    spread = np.sqrt(np.diag(np.atleast_2d(np.cov(first.T, aweights=weights.clip(0), ddof=0))))
    slopes = np.empty((len(first), 0)) if basis is None else readings.residuals(first, basis)
    shifts, rows = [], []
    for values, seen in zip(readings.values[1:], readings.seen[1:], strict=True):
        design = np.column_stack([np.ones(len(first)), slopes]) * seen[:, None]
        gain = np.linalg.pinv(weighted_cross(design, weights, design)) @ (design.T * weights)
        coef = gain @ (gaps := (values - first) * seen[:, None])
        shifts.append(coef[0])
        rows.append(gain[0][:, None] * (gaps - design @ coef))
    noise, shift = readings.units.noise(np.hstack(rows)), np.array(shifts)
    moved = np.abs(shift) > DRIFT * np.sqrt(np.diag(noise.cov)).reshape(shift.shape) + 1e-9 * spread
    labels = np.array(lists).T
    if (apart := moved & (np.abs(shift) > 2 * spread)).any():
        raise DataError(
            f"The replicate {listed(labels[apart])} is far from the first measurement on average, "
            "as if its units differ. Put them on one scale."
        )
    if not moved.any():
        return None
    chosen(
        f"The replicate {listed(labels[moved])} differs from the first measurement on average, "
        "so it was shifted to the first one's mean."
    )
    return Input(shift.ravel(), noise.map)


def _variance_given_earlier(
    readings: _Readings, basis: Array, start: Input, names: Sequence[str]
) -> Input:
    """The error's covariance, from each reading's square distance from the mean of those before.

    If the earlier mean lies ``r`` from its regression on the ``basis``, with variance ``V``, its
    own error has mean ``S V^-1 r`` and variance ``S - S V^-1 S``, where ``S`` is the variance that
    this error would have in a row taken at random.
    """
    weights, noise, ones = readings.weights, readings.units.noise, np.ones((len(basis), 1))
    size = len(names)
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    # The outcome may be one of the other columns, or constant in a group.
    basis = basis[:, independent_columns(basis * (weights != 0)[:, None])]
    width = basis.shape[1]

    def residuals(at: Point, coef: Input, values: Array) -> list[Number]:
        return [
            values[:, k] - at.linear(coef, basis, range(k * width, (k + 1) * width))
            for k in range(size)
        ]

    def spread_equations(at: Point, spread: Input) -> list[Equation]:
        r = residuals(at, coef, readings.values[0])
        return [
            (ones, weights * (r[j] * r[k] - at.value(spread, n))) for n, (j, k) in enumerate(pairs)
        ]

    def equations(at: Point, single: Input) -> list[Equation]:
        error, terms = at.symmetric(single), []
        for occasion in range(1, len(readings.seen)):
            counts, means = readings.before(occasion)
            earlier = error / counts[:, None, None]
            share = earlier @ inverse_of(at.symmetric(spread) - error + earlier)
            r, gaps = residuals(at, coef, means), readings.values[occasion] - means
            known = [total(share[:, j, k] * r[k] for k in range(size)) for j in range(size)]
            unknown = error + earlier - share @ earlier
            scale = weights * readings.seen[occasion] * counts / (counts + 1)
            terms.append(
                [
                    scale * (gaps[:, j] * gaps[:, k] - known[j] * known[k] - unknown[:, j, k])
                    for j, k in pairs
                ]
            )
        return [(ones, total(own)) for own in zip(*terms, strict=True)]

    coef = estimate_input(
        lambda at, coef: [(basis, weights * r) for r in residuals(at, coef, readings.values[0])],
        np.zeros(size * width),
        noise,
    )
    spread = estimate_input(spread_equations, np.zeros(len(pairs)), noise)
    failure = DataError(
        f"The repeats of {listed(names)} were chosen by their earlier readings, and leave the size "
        "of the error undetermined. Repeat some readings at random, or give error_var=."
    )
    return estimate_input(equations, start.values, noise, failure)

"""Finding a model's columns that were computed from a faulty one before the fit.

A bridge corrects the terms that the formula builds from a column. A stored square, product, log or
band looks like a sound covariate, and would keep the column's error. It is written as a term if
the data show its function exactly, and is refused otherwise.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from ..core.model import Model
from ..data.formula_syntax import quote_name
from ..data.formula_values import evaluate, level_label
from ..data.formula_values import numeric as as_numbers
from ..errors import DataError, listed
from ..findings import chosen
from ..numerics.linear import Array
from .model_data import ModelData

# A pattern counts if rows in a random order would show it less often than this.
CHANCE = 1e-6
MOST_LEVELS = 12
TRANSFORMS: dict[str, Callable[[Array], Array]] = {
    "{}": lambda x: x,
    "I({}^2)": np.square,
    "log({})": np.log,
    "sqrt({})": np.sqrt,
    "log1p({})": np.log1p,
    "I({}^3)": lambda x: x**3,
    "I(1/{})": np.reciprocal,
    "exp({})": np.exp,
    "abs({})": np.abs,
}
Columns = dict[str, Array]


class Function(NamedTuple):
    """The ``term`` to write for a stored column, and the ``parts`` whose sum gives it, if known."""

    term: str
    parts: tuple[str, ...] = ()


Found = Iterator[tuple[str, Function]]


def stored_functions(
    model: ModelData, faulty: Collection[str], recomputed: Collection[str]
) -> dict[str, str]:
    """Code for each column that is a function of a ``faulty`` one, which must be ``recomputed``."""
    if (key := ("stored", tuple(faulty), tuple(recomputed))) not in model.memo:
        model.memo[key] = dict(_codes(model, faulty, recomputed))
    for stored in model.memo[key]:
        chosen(f"The column {stored!r} is a function of a faulty one, so it was corrected too.")
    return dict(model.memo[key])


def _codes(
    model: ModelData, faulty: Collection[str], recomputed: Collection[str]
) -> Iterator[tuple[str, str]]:
    outcome, data = model.design.columns_of(model.design.formula.response), model.source.data
    covariates = [name for name in model.columns_used if name not in outcome]
    sound, rows = [name for name in covariates if name not in faulty], some_rows(model)
    columns = {name: data[name].array[rows] for name in covariates}
    offsets = model.source.offset.columns if model.source.offset else ()
    for name in (name for name in covariates if name in faulty):
        check_weights(model, name)
        if name in recomputed and not set(outcome) & set(faulty):
            yield from stored_response(model, name).items()
        for stored, function in functions_of(name, sound, columns):
            able = (
                name in recomputed and data[stored].dtype.kind in "biuf" and stored not in offsets
            )
            if not able or (code := _exactly(model, stored, name, function.parts)) is None:
                raise DataError(
                    f"The column {stored!r} is a function of the faulty {name!r}, so it has "
                    f"errors too. In its place in the formula, write {function.term}."
                )
            yield stored, code


def functions_of(name: str, suspects: list[str], columns: Mapping[str, Any]) -> Found:
    """The ``suspects`` that are a function of a column, or its product with another."""
    numeric = {
        label: values.to_numpy(dtype=float, na_value=np.nan)
        for label, values in columns.items()
        if values.dtype.kind in "biuf"
    }
    factors = {n: pd.Series(v).factorize()[0] for n, v in columns.items() if n not in numeric}
    for search in (_curves, _products, _steps):
        with np.errstate(all="ignore"):
            found = dict(search(name, suspects, numeric, factors))
        suspects = [other for other in suspects if other not in found]
        yield from found.items()


def _exactly(model: ModelData, stored: str, name: str, parts: tuple[str, ...]) -> str | None:
    """Code for a line in the ``parts``, or for bands if there are none, that fits every row."""
    data, values = model.source.data.iloc[model.rows], model.column(stored).to_numpy(dtype=float)
    if not (parts := parts or _bands(model.column(name), values, model.counts)):
        return None
    columns = np.column_stack([as_numbers(evaluate(part, data)) for part in parts])
    centres, spreads = columns.mean(axis=0), columns.std(axis=0)
    slopes = (
        np.linalg.lstsq((columns - centres) / spreads, values - values.mean(), rcond=None)[0]
        / spreads
    )
    left, level = values - columns @ slopes, float(values.mean() - centres @ slopes)
    if not left.var() < ROUNDING * values.var():
        return None
    terms = [f"{slope:.13g} * {part}" for slope, part in zip(slopes, parts, strict=True)]
    code = " + ".join([f"{level:.13g}"] * bool(abs(level) > 1e-12 * values.std()) + terms)
    return f"({code}) > 0.5" if model.source.data[stored].dtype.kind == "b" else code


def _bands(column: pd.Series, values: Array, people: Array) -> tuple[str, ...]:
    """An indicator for each cut point. Bands of equal size are quantiles, whose cuts would move."""
    if column.dtype.kind not in "iuf":
        return ()
    order = np.argsort(own := column.to_numpy(dtype=float))
    changes = np.flatnonzero(np.diff(values[order]))
    shares = np.cumsum(people[order])[changes] / people.sum()
    slack = 2 * np.bincount(np.unique(own, return_inverse=True)[1], people).max() / people.sum()
    equal = np.allclose(
        shares, np.arange(1, len(changes) + 1) / (len(changes) + 1), rtol=0, atol=slack
    )
    if equal or len(changes) >= MOST_LEVELS:
        return ()
    quoted = quote_name(str(column.name))
    return tuple(f"({quoted} >= {_roundest(own[order[k]], own[order[k + 1]])})" for k in changes)


def _directions(values: Array) -> Array:
    """Columns centred and of length 1, so that their products are correlations."""
    centred = values - values.mean(axis=0)
    return np.nan_to_num(centred / np.linalg.norm(centred, axis=0))


def _curves(name: str, suspects: list[str], numeric: Columns, factors: Columns) -> Found:
    """The suspects that are a line in a common transform of the column."""
    own, targets = numeric.get(name), [suspect for suspect in suspects if suspect in numeric]
    # A parabola passes through any three points.
    if own is None or not targets or len(np.unique(own)) < 5:
        return
    values = _directions(np.array([numeric[target] for target in targets]).T)
    curves = _directions(np.array([transform(own) for transform in TRANSFORMS.values()]).T)
    left = 1 - (values.T @ curves) ** 2
    # The square may be that of the column less a constant.
    parabola = np.linalg.qr(_directions(np.column_stack([own, (own - own.mean()) ** 2])))[0]
    squared = 1 - ((values.T @ parabola) ** 2).sum(axis=1) < ROUNDING
    for k in np.flatnonzero((left.min(axis=1) < ROUNDING) | squared):
        forms = (
            [list(TRANSFORMS)[left[k].argmin()]] if left[k].min() < ROUNDING else ["{}", "I({}^2)"]
        )
        parts = tuple(form.format(quote_name(name)) for form in forms)
        yield targets[k], Function(parts[-1], parts)


def _products(name: str, suspects: list[str], numeric: Columns, factors: Columns) -> Found:
    """The suspects that are the column times another, each perhaps less a constant."""
    targets = [suspect for suspect in suspects if suspect in numeric]
    everything = list(numeric.items()) + [
        (label, 1.0 * (codes == k))
        for label, codes in factors.items()
        for k in range(codes.max() + 1 if codes.max() < MOST_LEVELS else 0)
    ]
    partners = [(label, values) for label, values in everything if label != name]
    if not targets or len(partners) < 2:
        return
    others = np.array([values for _, values in partners]).T
    stored = np.array([numeric[target] for target in targets]).T
    for own in (values for label, values in everything if label == name):
        unit = _directions(own)

        def beyond_own(values: Array, unit: Array = unit) -> Array:
            return _directions(values - np.outer(unit, unit @ values))

        # For each partner, two directions at right angles: itself, and what its product adds.
        alone, product = beyond_own(others), beyond_own(_directions(others) * unit[:, None])
        overlap = (alone * product).sum(axis=0)
        product = _directions(product - alone * overlap) * (1 - overlap**2 > ROUNDING)
        rest = beyond_own(stored)
        by_partner, by_product = (rest.T @ alone) ** 2, (rest.T @ product) ** 2
        exact = (1 - by_partner - by_product < ROUNDING * by_product) & (by_product > ROUNDING)
        for j, k in zip(*np.nonzero(exact), strict=True):
            # Four coefficients fit any column in four rows.
            if len(own) > 8 or np.allclose(stored[:, j], own * others[:, k]):
                pair = quote_name(name), quote_name(partners[k][0])
                parts = (*pair, " * ".join(pair)) if {name, partners[k][0]} <= set(numeric) else ()
                yield targets[j], Function(":".join(pair), parts)


def _steps(name: str, suspects: list[str], numeric: Columns, factors: Columns) -> Found:
    """The suspects that are bands of the column, or that always rise or fall with it."""
    if name not in numeric or not suspects:
        return
    distinct, first, inverse = np.unique(numeric[name], return_index=True, return_inverse=True)
    table, quoted = np.array([(numeric | factors)[s] for s in suspects]), quote_name(name)
    ordered = table[:, first]
    steps = np.diff(ordered)
    few = np.count_nonzero(steps, axis=1) < MOST_LEVELS
    monotone = (steps.min(axis=1, initial=0) == 0) | (steps.max(axis=1, initial=0) == 0)
    # Rows with one value of the column must agree.
    for k in np.flatnonzero((few | monotone) & (ordered[:, inverse] == table).all(axis=1)):
        changes = np.flatnonzero(steps[k])
        sizes = np.unique(ordered[k], return_counts=True)[1]
        # Of all the orders of these values, how many have as few changes, or are monotone?
        log_orders = (
            scipy.special.gammaln(len(distinct) + 1) - scipy.special.gammaln(sizes + 1).sum()
        )
        log_alike = scipy.special.gammaln(len(sizes) + 1) + (
            len(changes) + 1 - len(sizes)
        ) * np.log(len(distinct))
        if (np.log(2) if monotone[k] else log_alike) - log_orders > np.log(CHANCE):
            continue
        if not few[k]:
            yield suspects[k], Function(f"that function of {quoted}")
            continue
        cuts = ", ".join(_roundest(distinct[j], distinct[j + 1]) for j in changes)
        term = f"cut({quoted}, c(-Inf, {cuts}, Inf), right = FALSE)"
        term = term if len(changes) > 1 else f"I({quoted} >= {cuts})"
        yield suspects[k], Function(f"{term}, with your own cut points")


def _roundest(low: float, high: float) -> str:
    """The number with the fewest digits that is above ``low``, and at most ``high``."""
    candidates = (np.floor(high * 10.0**digits) / 10.0**digits for digits in range(-9, 15))
    return level_label(next((number for number in candidates if low < number <= high), high))


# --------------------------------------------------------------------------------------------------
# Finding a response or weights that were computed from a faulty column before the fit.

# An exact relation shows in a few rows, though not in fewer than this.
FEWEST_ROWS, MOST_ROWS, MOST_COLUMNS = 12, 600, 200
# The share of a column's variance that rounding may leave unexplained.
ROUNDING = 1e-4
# Weights are a function of a column if it explains all but this share of what the others leave.
UNEXPLAINED, MOST_CONFOUNDERS = 0.05, 20


def some_rows(model: ModelData) -> Array:
    """Positions in the data of enough of the fitted rows."""
    return model.rows[:: max(len(model.rows) // MOST_ROWS, 1)]


def _numeric_columns(model: ModelData) -> dict[str, Array]:
    """Those of the data that vary and have no gaps, the model's own first."""
    data, rows, found = model.source.data, some_rows(model), {}
    for name in list(dict.fromkeys([*model.columns_used, *data]))[:MOST_COLUMNS]:
        if data[name].dtype.kind in "biuf":
            values = data[name].array[rows].to_numpy(dtype=float, na_value=np.nan)
            if np.isfinite(values).all() and np.ptp(values):
                found[name] = values
    return found


def _left(values: Array, columns: list[Array]) -> Array:
    """The residuals of a regression with an intercept."""
    basis = np.column_stack(
        [np.ones(len(values)), *((c - c.mean()) / (c.std() or 1) for c in columns)]
    )
    return values - basis @ np.linalg.lstsq(basis, values, rcond=1e-10)[0]


def stored_response(model: ModelData, name: str) -> dict[str, str]:
    """Code for a response that is the change in a faulty column, if it is one.

    The data show only that the response, the column and a third determine one another. The change
    is the one of the three that is not a reading like the other two.
    """
    outcome, *more = model.design.columns_of(model.design.formula.response) or [name]
    columns = _numeric_columns(model)
    if more or outcome == name or not {outcome, name} <= set(columns):
        return {}
    y, own = columns.pop(outcome), columns.pop(name)
    if len(np.unique(y)) < 3 or len(y) < FEWEST_ROWS or not columns:
        return {}
    others = _left(np.array(list(columns.values())).T, [own])
    others /= np.linalg.norm(others, axis=0).clip(min=1e-300)
    for target, is_ratio in ((y, False), (y * own, True)):
        rest = _left(target, [own])
        for other, share in zip(
            columns, (rest @ others) ** 2 / (rest @ rest or np.inf), strict=True
        ):
            if (
                1 - share > ROUNDING
                or _left(target, [columns[other]]).var() < 100 * ROUNDING * target.var()
            ):
                continue
            if not is_ratio and _are_alike(own, y) and not _are_alike(own, columns[other]):
                continue
            if not is_ratio and _are_alike(own, columns[other]):
                basis = np.column_stack([np.ones(len(y)), columns[other], own])
                a, b, c = map(float, np.linalg.lstsq(basis, y, rcond=None)[0])
                if np.isclose(b, -c, rtol=0.02):
                    return {
                        outcome: f"{a!r} + {b!r} * {quote_name(other)} + {c!r} * {quote_name(name)}"
                    }
            raise DataError(
                f"The response {outcome!r}, the faulty {name!r} and {other!r} determine one "
                f"another. If {outcome!r} was computed from the other two it has errors too, so "
                f"model {other!r} instead. If it was not, drop {other!r} from the data."
            )
    return {}


def _are_alike(first: Array, second: Array) -> bool:
    """Whether two columns could be readings of one quantity."""
    near = abs(first.mean() - second.mean()) < 3 * max(first.std(), second.std())
    return bool(
        near and 0.5 < first.std() / second.std() < 2 and np.corrcoef(first, second)[0, 1] > 0
    )


def check_weights(model: ModelData, name: str) -> None:
    """Refuse weights that are a function of a faulty column, as inverse probabilities may be."""
    given = model.source.sampling.weights
    if given is None or name not in (columns := _numeric_columns(model)):
        return
    weights, own = given.values[some_rows(model)], columns.pop(name)
    sample = model.x[:: max(len(model.rows) // MOST_ROWS, 1)]
    if are_weights_from(own, weights, list(columns.values()), list(sample.T)):
        raise DataError(
            f"The weights are a function of the faulty {name!r}, so they have errors too, and "
            f"cannot be corrected. Fit without them, with {name!r} and the other confounders "
            "as covariates, and use standardise on the corrected fit."
        )


def are_weights_from(
    own: Array, weights: Array, others: list[Array], covariates: list[Array]
) -> bool:
    """Whether a column and some ``others`` give the weights, within each level of a treatment."""
    if not (weights > 0).all() or len(np.unique(own)) < 3 or not np.ptp(weights):
        return False
    others = [v for v in others if abs(np.corrcoef(v, weights)[0, 1]) < 0.999][:MOST_CONFOUNDERS]
    treatments = [x for x in covariates if len(np.unique(x)) == 2][:MOST_CONFOUNDERS]
    return any(
        all(
            _decides(own[rows], [v[rows] for v in others], weights[rows], rows.mean())
            for rows in (groups == np.unique(groups)[:, None])
        )
        for groups in (np.zeros(len(own)), *treatments)
    )


def is_change_in(own: Array, values: Array, others: list[Array]) -> bool:
    """Whether some values are exactly a line in a column and one other, as a change score is."""
    least = ROUNDING * values.var()
    return len(own) >= FEWEST_ROWS and any(
        _left(values, [own, other]).var() < least < _left(values, [other]).var() / 100
        for other in others
    )


def _decides(own: Array, others: list[Array], weights: Array, share: float) -> bool:
    """Whether a column completes a regression of some weights, or of the odds behind them."""
    others = others[: max(len(own) // 4 - 4, 0)]
    if len(own) < FEWEST_ROWS:
        return False
    standard = (own - own.mean()) / (own.std() or 1)
    with np.errstate(all="ignore"):
        scales = np.log([weights, weights - 1, weights / share - 1, 1 / weights - 1])
    for values in (scale for scale in scales if np.isfinite(scale).all()):
        without, curve = _left(values, others).var(), [standard**k for k in (1, 2, 3)]
        if (
            without > ROUNDING * values.var()
            and _left(values, others + curve).var() < UNEXPLAINED * without
        ):
            return True
    return False


# --------------------------------------------------------------------------------------------------
# The same for a Model that has no formula to mend.


def refuse_stored(
    model: Model, name: str, read: Sequence[str], cure: str, noisy: bool = True
) -> None:
    """A column or a weight that was computed from the faulty one would keep its error.

    Unless the record is ``noisy``, a sound column may follow it as closely as weights would.
    """
    rows = model.rows[model.table[name].notna().to_numpy()[model.rows]]
    rows = rows[:: max(len(rows) // MOST_ROWS, 1)]
    table = model.table.iloc[rows]
    read = [n for n in read if n != name and table[n].notna().all()]
    stored = [n for n, _ in functions_of(name, read, {n: table[n].array for n in (name, *read)})]
    columns = list(dict.fromkeys([name, *read, *table]))[:MOST_COLUMNS]
    numbers = {
        n: values
        for n in columns
        if table[n].dtype.kind in "biuf"
        and np.ptp(values := table[n].to_numpy(dtype=float, na_value=np.nan)) > 0
    }
    if (own := numbers.pop(name, None)) is not None:
        candidates = {n: numbers[n] for n in read if n in numbers}
        covariates = list(candidates.values())
        if (weights := model.everyone.weights) is not None:
            candidates["weights="] = weights.values[rows]
        for label, values in candidates.items():
            others = [v for n, v in numbers.items() if n != label]
            weighted = noisy and are_weights_from(own, values, others, covariates)
            stored += [label] * (weighted or is_change_in(own, values, others))
    if stored:
        raise DataError(
            f"{listed(dict.fromkeys(stored))} is a function of the faulty {name!r}, so it has "
            f"errors too. {cure}"
        )

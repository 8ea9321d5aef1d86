"""Choosing whom to validate."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from ..aliases import GoldStandards, Names, PerRow, Variable
from ..errors import ArgumentError, check_count, check_text, listed
from ..estimate import Array, Estimate, Summary
from ..estimate.arguments import as_list, positions
from ..estimate.core import check_estimate
from ..estimate.recipe import Reweighting
from ..estimate.recording import inherits_findings
from ..estimate.results import Reportable
from ..findings import collect_findings, report
from ..models.equations import offered_regression
from ..sampling.frames import floats
from .gold_standard import check_used, is_numeric, read_gold, reweighting_of
from .refits import refitted
from .two_phase import two_phase

# Without a pilot: the share of categories drawn afresh, and of a number's variance that is error.
GUESSED_ERROR = 0.2
# This share of the budget is spread evenly, in case the guesses are wrong.
EVEN_SHARE = 0.15
# The guesses count for this many pilot rows.
PRIOR_ROWS = 10
MOST_LEVELS = 12


@dataclass(repr=False)
class ValidationPlan(Reportable):
    """The result of :func:`plan_validation`.

    Attributes
    ----------
    chosen : Series of bool
        The rows to send for the gold standard. The pilot's are not among them.
    probability : Series
        Each row's chance of being validated in either wave; pass it to ``Validated``.
    expected_se, random_se : float
        The standard error to expect, and that from as many rows taken at random.
    """

    parameter: str
    chosen: pd.Series
    probability: pd.Series
    expected_se: float
    random_se: float
    basis: str

    def summary(self) -> Summary:
        """Report the standard errors to expect."""
        errors = {"planned": self.expected_se, "random": self.random_se}
        table = pd.Series(errors, name=f"expected se of {self.parameter}").to_frame()
        notes = [f"Validate the {self.chosen.sum():,} rows marked in .chosen.", self.basis]
        return self._summary("Validation plan", table, notes)


@inherits_findings
def plan_validation(
    naive: Estimate,
    parameter: str,
    size: int,
    *,
    columns: Names | Mapping[str, str],
    pilot: Mapping[str, PerRow] | pd.DataFrame | Names | None = None,
    seed: int = 0,
) -> ValidationPlan:
    """Say which rows to send for a gold standard, to estimate one coefficient best.

    A row's chance is about in proportion to how far its true values could move the coefficient,
    which is Neyman's allocation. A poor plan costs precision but never validity.

    Parameters
    ----------
    naive : Estimate
    parameter : str
    size : int
        How many rows can be validated, beyond any pilot.
    columns : str, list of str or dict
        The faulty columns, or a dict from each to the name of its gold standard.
    pilot : dict, DataFrame, str or list of str, optional
        The gold standard in a first, random wave: a dict as for
        :class:`~indirect_nb.bridges.Validated`, a DataFrame of those rows, or the names of the
        partly missing columns.
    seed : int

    Returns
    -------
    ValidationPlan

    Examples
    --------
    >>> data = inb.datasets.nhanes().assign(diabetes=lambda d: d.hba1c >= 6.5)
    >>> naive = inb.glm("diabetes ~ reported_bmi + age + sex", data, "binomial")
    >>> plan = inb.plan_validation(naive, "reported_bmi", 400, columns="reported_bmi")
    >>> gold = {"reported_bmi": data.bmi.where(plan.chosen)}
    >>> fit = inb.adjust(naive, inb.bridges.Validated(gold, probability=plan.probability))
    >>> int(plan.chosen.sum())
    400
    """
    check_estimate(naive, "naive")
    check_count("size", size, 1)
    check_count("seed", seed, 0)
    (target,), source = positions(naive.names, [parameter]), reweighting_of(naive, apart=True)
    names, count = as_list(columns), len(source.rows)
    if not names or source.sampling.counts is not None:
        raise ArgumentError("A plan needs at least one faulty column, and a row for each person.")
    for name in names:
        check_text("Each of columns", name)
        check_used(source, name)
    true = _pilot_columns(pilot, columns, source)
    first, gold = read_gold(source, true) if true else (np.empty(0, dtype=int), {})
    if size > count - len(first):
        raise ArgumentError(f"size is {size}, but only {count - len(first)} rows are left.")
    variance = np.sum(
        [_variance(naive, source, target, n, first, gold.get(n)) for n in names], axis=0
    )
    floor, basis = naive.noise.cov[target, target], _GUESSED
    if true:
        variance = _recalibrated(variance, first, naive, true, target)
        basis = f"The errors are sized from a pilot of {len(first)} rows, taken as random."
    waiting = np.setdiff1d(np.arange(count), first)
    second = _allocate(np.sqrt(variance), waiting, size, len(first) / count)
    chance = len(first) / count + (1 - len(first) / count) * second
    chosen, probability = np.zeros(len(source.data), dtype=bool), np.zeros(len(source.data))
    chosen[source.rows[waiting[_draw(second[waiting], size, seed)]]] = True
    probability[source.rows] = np.where(second == 1, 1.0, chance)
    return ValidationPlan(
        parameter,
        pd.Series(chosen, source.data.index),
        pd.Series(probability, source.data.index),
        float(np.sqrt(floor + variance @ (1 / chance - 1))),
        float(np.sqrt(floor + np.sum(variance) * (count / (size + len(first)) - 1))),
        basis,
    )


_GUESSED = (
    f"With no pilot the errors are a guess: {GUESSED_ERROR:.0%} of categories drawn afresh, and "
    f"{GUESSED_ERROR:.0%} of a number's variance. The standard errors are only as good as that."
)


def _pilot_columns(
    pilot: GoldStandards | pd.DataFrame | Names | None,
    columns: Names | Mapping[str, str],
    source: Reweighting,
) -> GoldStandards:
    names = as_list(columns)
    if isinstance(pilot, pd.DataFrame):
        labels = list(columns.values()) if isinstance(columns, Mapping) else list(pilot)
        labels = labels if len(labels) == len(names) else names
        if not (set(labels) <= set(pilot) and pilot.index.isin(source.data.index).all()):
            raise ArgumentError(f"pilot needs the columns {listed(labels)} and the data's labels.")
        labels = names if set(labels) == set(names) else labels
        gold = pilot.reindex(source.data.index)
        return {name: gold[label] for name, label in zip(names, labels, strict=True)}
    if pilot is None:
        return {}
    if not isinstance(pilot, Mapping):
        parts = [pilot] if isinstance(pilot, pd.Series) else as_list(pilot)
        pilot = dict(zip(names, parts, strict=True)) if len(parts) == len(names) else {}
    if set(pilot) != set(names):
        raise ArgumentError(f"pilot needs a gold standard for each of {listed(names)}.")
    return pilot


def _alternatives(
    recorded: pd.Series, first: Array, gold: Variable | None
) -> Iterator[tuple[Array, Variable]]:
    """What each row's true value may be: pairs of chances and values."""
    codes, levels = pd.factorize(recorded)
    if len(levels) > MOST_LEVELS and is_numeric(recorded):
        values = floats(recorded, "The column")
        spread = np.sqrt(GUESSED_ERROR) * values.std()
        spread = spread if gold is None else np.std(gold - values[first])
        for step in (-spread, spread):
            yield np.full(len(values), 0.5), (values + step).clip(values.min(), values.max())
        return
    shares = np.bincount(codes) / len(codes)
    table = PRIOR_ROWS * ((1 - GUESSED_ERROR) * np.eye(len(levels)) + GUESSED_ERROR * shares)
    if gold is not None:
        found = pd.Index(levels).get_indexer(gold)
        np.add.at(table, (codes[first][found >= 0], found[found >= 0]), 1)
    table /= table.sum(axis=1, keepdims=True)
    for k in range(len(levels)):
        yield table[codes, k], levels[np.full(len(codes), k)].array


def _variance(
    naive: Estimate,
    source: Reweighting,
    target: int,
    name: str,
    first: Array,
    gold: Variable | None,
) -> Array:
    """How much each row's contribution varies over what its true value may be."""
    recorded, size, slight = source.column(name), len(source.rows), 1e-7
    total, mean, square = np.zeros((3, size))
    for chance, values in _alternatives(recorded, first, gold):
        # Rows of negligible weight show their influence without moving the fit.
        both = pd.concat([pd.Series(recorded.array), pd.Series(values)]).array
        chances = np.repeat([1.0, 1 / slight], size)
        rows = refitted(source, np.tile(np.arange(size), 2), {name: both}, chances, "The trial fit")
        contribution = rows.contributions[size:, target] / slight
        chance = chance * _likelihood(naive, name, values)
        total += chance
        mean += chance * contribution
        square += chance * contribution**2
    # Rounding can take a variance of zero just below it.
    return (square / total - (mean / total) ** 2).clip(0)


def _likelihood(naive: Estimate, name: str, values: Variable) -> Array | float:
    """How well a covariate's other values would explain each row's count or binary response."""
    regression = offered_regression(naive)
    if regression is None or regression.risk_sets or not regression.family.unit_dispersion:
        return 1.0
    model, family = regression.model, regression.family
    if model.design.formula.response in model.variables_using(name):
        return 1.0
    other = model.part(np.arange(len(values)), {name: values}, model.sampling)
    mean = family.link.mean(other.x @ regression.coef + other.offset)
    # The cap keeps every value possible, in case the naive model is wrong about a row.
    return np.exp(-family.variance.deviance(regression.y, mean).clip(max=20) / 2)


def _recalibrated(
    variance: Array, first: Array, naive: Estimate, true: GoldStandards, target: int
) -> Array:
    """Scale the predicted variances to the pilot's, within each third of them.

    A third's factor is its observed sum of squares over its predicted one, drawn towards the whole
    pilot's factor as if by further rows of that third's average variance.
    """
    with collect_findings() as findings:
        fits = two_phase(naive, true)
    # A pilot need not be large enough for an interval.
    report(*(f for f in findings if not (f.kind == "thin evidence" and f.grave)))
    observed = (fits.residuals[:, target] / fits.sample.weights) ** 2
    # No factor could raise a predicted variance of zero, and no row is that safe.
    predicted = variance + 0.02 * variance.mean()
    third = np.searchsorted(np.quantile(predicted, [1 / 3, 2 / 3]), predicted)
    overall_factor = observed.sum() / predicted[first].sum()
    # Ties can leave a third empty. Its divisors are then kept above 0, and its factor is not used.
    averages = np.bincount(third, predicted, 3) / np.bincount(third, None, 3).clip(min=1)
    prior = 3 * PRIOR_ROWS * averages
    seen = np.bincount(third[first], observed, 3) + prior * overall_factor
    expected = np.bincount(third[first], predicted[first], 3) + prior
    return predicted * (seen / expected.clip(min=1e-300))[third]


def _allocate(spread: Array, waiting: Array, size: int, piloted: float) -> Array:
    """Second-wave chances that bring the overall ones into proportion with ``spread``."""
    if size == len(waiting):
        return np.ones(len(spread))
    score = EVEN_SHARE + (1 - EVEN_SHARE) * spread / max(spread.mean(), 1e-300)

    def chances(scale: float) -> Array:
        return ((scale * score - piloted) / (1 - piloted)).clip(0, 1)

    return chances(
        scipy.optimize.brentq(lambda s: chances(s)[waiting].sum() - size, 0, 1 / EVEN_SHARE)
    )


def _draw(chances: Array, size: int, seed: int) -> Array:
    """Systematic sampling in a random order, which takes exactly ``size`` rows."""
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(chances))
    edges = np.cumsum(chances[order])
    return order[np.searchsorted(edges, (rng.random() + np.arange(size)) * edges[-1] / size)]

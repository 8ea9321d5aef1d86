"""Survival curves and restricted means, averaged over the rows with one covariate set.

In a Cox fit and a parametric one alike, a row's survival is ``tail(level(t) + eta)``: ``level`` is
the log cumulative hazard or the scaled log time, and ``eta`` the row's linear predictor.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from ..core.estimate import Estimate
from ..core.hypotheses import critical_values
from ..core.noise import Noise
from ..core.small_samples import SmallSample
from ..errors import ArgumentError
from ..models.cox_equations import strata_of
from ..models.index_models import ERRORS, Errors, FailureTime, IndexModel
from ..models.model_data import ModelData
from ..models.regression import offered_regression
from ..numerics.linear import CHUNK, Array, numbers
from ..stages.covariates import codes_among
from .survival import breslow
from .true_statistics import if_sound

MOST_TIMES = 200
# With knots so far apart, a quintic spline follows a sum of tails to about 1e-7.
SPACING = 0.15
# The nodes for the area under a parametric curve.
NODES = 96


def timed_rows(fit: Estimate) -> ModelData | None:
    """The rows of the first fit, if it is one of the time to an event."""
    first = fit
    while first.source_fit is not None:
        first = first.source_fit
    regression = offered_regression(first)
    cox = regression is not None and regression.risk_sets is not None
    if not (cox or isinstance(getattr(first.model, "kind", None), FailureTime)):
        return None
    return getattr(first.model, "model_data", None) if first.names == fit.names else None


def _tail_sums(tail: Callable[[Array], Array], points: Array, others: Array, loads: Array) -> Array:
    """``tail(point + others) @ loads`` at each point, in time that is linear in both."""
    low, high = points.min(initial=np.inf), points.max(initial=-np.inf)
    count = int((high - low) / SPACING) + 6 if high > low else np.inf
    knots = points if len(points) <= count else np.linspace(low, high, int(count))
    found = np.zeros((len(knots), loads.shape[1]))
    for start in range(0, len(others), CHUNK):
        rows = slice(start, start + CHUNK)
        with np.errstate(over="ignore"):
            found += tail(knots[:, None] + others[rows]) @ loads[rows]
    if knots is points:
        return found
    return scipy.interpolate.make_interp_spline(knots, found, 5)(points)


def _density(errors: Errors, z: Array) -> Array:
    return np.exp(errors.log_density(z))


def _loads(starts: Array, times: Array) -> Array:
    """For a curve that steps at ``starts``: the loads that give it at each time, and its area."""
    ends = np.append(starts[1:], np.inf)[:, None]
    at = (starts[:, None] <= times) & (times < ends)
    return np.hstack([at, (np.minimum(ends, times) - starts[:, None]).clip(0)])


def _by_cox(fit: Estimate, changed: ModelData, times: Array) -> tuple[Array, Array, Array]:
    """Each row's risk and time lost; their mean's slopes; and the baseline's influence on it."""
    regression, errors = offered_regression(fit), ERRORS["cloglog"]
    assert regression is not None and regression.risk_sets is not None
    model, sets, risk = regression.model, regression.risk_sets, regression.fitted()
    x = changed.x - model.x.mean(axis=0)
    eta, shares = x @ fit.values + changed.offset - model.offset.mean(), _shares(model)
    codes, labels = strata_of(changed)
    strata = pd.Index(strata_of(model)[1]).get_indexer(labels)[codes]
    if (strata < 0).any():
        raise ArgumentError("At that level some rows would be in an empty stratum.")
    steps = sets.hazard(risk)[0]
    each, pulls = np.zeros((2, len(eta), 2 * len(times)))
    by_step = np.zeros((len(steps), 2 * len(times)))
    for rows, slots in _by_stratum(strata, sets.time_strata):
        levels, loads = np.log(np.cumsum(steps[slots])), _loads(sets.times[slots], times)
        each[rows] = _tail_sums(errors.below, eta[rows], levels, loads)
        pulls[rows] = _tail_sums(partial(_density, errors), eta[rows], levels, loads)
        rises = _tail_sums(partial(_density, errors), levels, eta[rows], shares[rows, None])
        # A step of the hazard raises the risk at every later time.
        by_step[slots] = np.cumsum((loads * rises / np.exp(levels)[:, None])[::-1], axis=0)[::-1]
    _, influence, lowering = breslow(sets, model.weights, risk, by_step)
    return each, (pulls.T * shares) @ x - (lowering.T * risk) @ regression.x, influence


def _by_stratum(of_rows: Array, of_slots: Array) -> Iterator[tuple[Array, Array]]:
    slots = pd.Series(of_slots).groupby(of_slots).indices
    rows = pd.Series(of_rows).groupby(of_rows).indices
    return ((rows[stratum], slots[stratum]) for stratum in rows if stratum in slots)


def _by_formula(fit: Estimate, changed: ModelData, times: Array) -> tuple[Array, Array, Array]:
    """The same for a parametric fit, which has no baseline."""
    model = (fit.origin or fit).model
    assert isinstance(model, IndexModel) and isinstance(model.kind, FailureTime)
    kind = model.kind
    errors, index = ERRORS[kind.link], kind.mean.on(changed.x, changed.offset)
    free = isinstance(kind.log_scale, int)
    scale = np.exp(fit.values[int(kind.log_scale)] if free else kind.log_scale)
    # Gauss-Legendre, in the cube root of time, as a curve may fall steeply at first.
    nodes, sizes = scipy.special.roots_sh_legendre(NODES)
    moments, one = np.append(times, np.outer(times, nodes**3)), np.eye(len(times))
    loads = scipy.linalg.block_diag(one, np.kron(one * times, (3 * nodes**2 * sizes)[:, None]))
    levels = (np.log(moments) if kind.logarithm else moments) / scale
    eta, shares, density = (
        -index.at(fit.values) / scale,
        _shares(changed),
        partial(_density, errors),
    )
    slopes = np.zeros((loads.shape[1], len(fit.values)))
    slopes[:, index.places] = -(_tail_sums(density, eta, levels, loads).T * shares) @ index.design
    slopes /= scale
    if free:
        slopes[:, int(kind.log_scale)] = -shares @ _tail_sums(
            lambda z: z * density(z), eta, levels, loads
        )
    return _tail_sums(errors.below, eta, levels, loads), slopes, np.zeros(1)


def _shares(model: ModelData) -> Array:
    return model.weights / model.weights.sum()


def _with_everyone_at(model: ModelData, column: str, level: object) -> ModelData:
    """R labels strata in its own way, so a row takes that of a fitted row like it."""
    strata = [code for code in model.variables_using(column) if code.startswith("strata(")]
    rest = replace(model, frame={c: own for c, own in model.frame.items() if c not in strata})
    frame = model.frame | rest.variables_at({column: level})
    for code in strata:
        keys = pd.DataFrame({name: model.column(name) for name in model.design.columns_of(code)})
        keys[column] = codes_among(keys[column], [level])
        first = np.flatnonzero(~keys.duplicated())
        known, wanted = map(
            pd.MultiIndex.from_frame, (keys.iloc[first], keys.assign(**{column: 0}))
        )
        if ((places := known.get_indexer(wanted)) < 0).any():
            raise ArgumentError(
                f"With {column!r} = {level}, some rows would be in an empty stratum."
            )
        frame[code] = frame[code][first[places]]
    return model.assemble(model.source, model.design, frame, model.names, model.rows)


def _risks(column: str, levels: Sequence[object], times: Array, fit: Estimate) -> Estimate:
    """For each level, the mean risk by each time, and then the mean time lost by then."""
    regression = offered_regression(fit)
    model = timed_rows(fit) if regression is None else regression.model
    assert model is not None
    shares, values, noises = _shares(model), [], []
    small = None if fit.cov_kind == "HC0" else SmallSample.of_means(model.sampling)
    for level in levels:
        changed = _with_everyone_at(model, column, level)
        each, slopes, baseline = (_by_formula if regression is None else _by_cox)(
            fit, changed, times
        )
        values.append(shares @ each)
        own = model.sampling.units.noise(shares[:, None] * (each - values[-1]) + baseline)
        noises.append((own if small is None else small.widened(own)) + fit.noise.map(slopes))
    found = np.concatenate(values)
    names = [f"risk {k}" for k in range(len(found))]
    return fit.derive(names, found, Noise.join(noises)).with_details(small_sample=small)


def follow_up(model: ModelData) -> float:
    """The last time that every stratum reaches."""
    return float(pd.Series(model.response[:, 0]).groupby(strata_of(model)[0]).max().min())


def _read_times(model: ModelData, times: ArrayLike | None, is_cox: bool) -> Array:
    """A Cox fit knows nothing beyond the follow-up of any stratum."""
    if model.response.shape[1] == 3 and is_cox:
        raise ArgumentError(
            "standardise needs one row for each person, followed from time 0, and these are "
            "(start, stop] rows. Fit Surv(time, event), or use the survival method."
        )
    last = follow_up(model)
    if times is None:
        digits = 1 - int(np.floor(np.log10(last)))
        return np.array([0.25, 0.5, 0.75, 1]) * np.floor(last * 10.0**digits) / 10.0**digits
    grid = np.unique(numbers(times, "times"))
    if not (0 < len(grid) <= MOST_TIMES and grid[0] > 0 and np.isfinite(grid).all()):
        raise ArgumentError(f"times must hold from 1 to {MOST_TIMES} positive numbers.")
    if is_cox and grid[-1] > last:
        where = " in one stratum" * (len(strata_of(model)[1]) > 1)
        raise ArgumentError(f"Follow-up ends at {last:g}{where}. Give no later times.")
    return grid


def standardised_survival(
    fit: Estimate,
    model: ModelData,
    column: str,
    levels: dict[object, object],
    times: ArrayLike | None,
    alpha: float,
) -> pd.DataFrame:
    """See :meth:`Estimate.standardise`. ``levels`` has each as given, and as it was fitted."""
    grid = _read_times(model, times, fit.ratio == "hazard ratio")
    # The two-phase estimator regresses each statistic on all the others, so they must be few.
    parts = np.split(grid, 1 if fit.sampling.second is None else len(grid))
    tables: dict[tuple[str, object, float], Array] = {}
    for part in parts:
        found = if_sound(fit, partial(_risks, column, list(levels.values()), part), "standardise")
        for j, time in enumerate(part):
            places = j + len(part) * np.arange(2 * len(levels))
            tables |= _at_time(found, places, list(levels), time, alpha)
    # With its levels in their own order the index counts as sorted, so it can be sliced.
    codes, keys = zip(
        *(pd.factorize(pd.Series(own)) for own in zip(*tables, strict=True)), strict=True
    )
    index = pd.MultiIndex(keys, codes, names=["quantity", column, "time"])
    table = pd.DataFrame(tables.values(), index, ["estimate", "se", "lower", "upper"])
    return table.iloc[np.lexsort(codes[::-1])]


def _at_time(
    found: Estimate, places: Array, levels: list[object], time: float, alpha: float
) -> dict[tuple[str, object, float], Array]:
    """The rows for one time. A risk, and a share of time lost, have intervals on the logit."""
    own, tables = np.eye(len(found.values))[places], {}

    def ends(slopes: Array, value: float, back: Callable[[Array], Array], rise: float) -> Array:
        se = np.sqrt(max(slopes @ found.noise.cov @ slopes, 0))
        half = critical_values(alpha, found.df_along(slopes[None]))[0] * se / rise if se else 0
        centre, *limits = back(value + np.array([0, -half, half]))
        return np.array([centre, se, *sorted(limits)])

    for name, rows, whole in (("survival", own[::2], 1.0), ("restricted mean", own[1::2], time)):
        lost = (rows @ found.values / whole).clip(0, 1)
        for level, row, share in zip(levels, rows, lost, strict=True):
            back = partial(lambda top, logit: top * scipy.special.expit(-logit), whole)
            rise = whole * share * (1 - share)
            tables[name, level, time] = ends(row, scipy.special.logit(share), back, rise)
        for level, row, share in zip(levels[1:], rows[1:], lost[1:], strict=True):
            gap = whole * (share - lost[0])
            if name != "survival":
                tables[f"{name} difference", level, time] = ends(row - rows[0], -gap, np.asarray, 1)
                continue
            tables["risk difference", level, time] = ends(row - rows[0], gap, np.asarray, 1)
            ratio = share / lost[0]
            slopes = ratio * (row / share - rows[0] / lost[0])
            tables["risk ratio", level, time] = ends(slopes, np.log(ratio), np.exp, ratio)
    return tables

"""Autoregressions and GARCH: convenient fits to a series, for a simulated bridge to correct."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ..aliases import Data, Names, PerRow
from ..core.arguments import as_list, positions
from ..core.estimate import Estimate
from ..core.frames import in_pandas, numeric_table, per_row
from ..core.model import Model
from ..core.sampling import Sampling
from ..core.summary import inherits_findings, records_findings
from ..core.time_order import TimeOrder
from ..errors import ArgumentError, ConvergenceError, DataError, check_choice, check_count, listed
from ..findings import note, report
from ..numerics.densities import maximise
from ..numerics.linear import Array, independent_columns, inverse

# With fewer rows for each parameter, serial correlation in the scores cannot be estimated.
ROWS_FOR_CORRELATION = 15
MOST_PARAMETERS = 2000


def read_series(data: Data, time: PerRow | None) -> pd.DataFrame:
    """Numeric columns in time order, without any empty rows at either end."""
    data = in_pandas(data)
    data = pd.DataFrame(data) if isinstance(data, Mapping) else data
    if isinstance(data, pd.DataFrame) and time is None:
        dates = [name for name, values in data.items() if values.dtype.kind == "M"]
        time = dates[0] if len(dates) == 1 else None
    if isinstance(time, str) and isinstance(data, pd.DataFrame):
        time, data = per_row(data, time, "time", data.index), data.drop(columns=time)
    table = numeric_table(data)
    if (order := TimeOrder.read(table, len(table), True if time is None else time)) is None:
        raise ArgumentError("This fit is to a series, so it needs an order. Leave out time=False.")
    if len(np.unique(order.times)) < len(table):
        raise DataError("Some times repeat. Give one series, with one row for each time.")
    table = table.iloc[np.argsort(order.times)]
    if not len(whole := np.flatnonzero(table.notna().all(axis=1))):
        raise DataError("Every row has a missing value. Drop the empty column.")
    table = table.iloc[whole[0] : whole[-1] + 1]
    if len(whole) < len(table):
        raise DataError(
            f"The series has gaps, at {listed(table.index[table.isna().any(axis=1)], 5)}. Fill "
            "them or, if nothing happened then, as on a market holiday, drop those rows."
        )
    return table


class Statistic:
    """A fit to an array with a row for each time. It has no influence from the ``lost`` first."""

    title: str
    lost: int

    def names(self, columns: Sequence[str]) -> list[str]:
        """Those of the parameters."""
        raise NotImplementedError

    def values(self, series: Array) -> Array:
        """The estimate."""
        raise NotImplementedError

    def influence(self, series: Array) -> tuple[Array, Array]:
        """The same, with each row's part in its error."""
        raise NotImplementedError


class SeriesModel(Model):
    """The Model of such a Statistic. A simulated series may be a bare array."""

    weighs = False
    step: Callable[[Array], Array] | None = None

    def __init__(self, statistic: Statistic, table: pd.DataFrame) -> None:
        order = TimeOrder(np.arange(len(table), dtype=float), correlated=False)
        super().__init__(table, Sampling(table.index, order=order))
        self.statistic, self.labels = statistic, list(table)

    @cached_property
    def _table(self) -> pd.DataFrame:
        data = in_pandas(self.data)
        if isinstance(data, pd.DataFrame) and set(self.labels) <= set(map(str, data)):
            data = data.loc[:, [str(n) in self.labels or data[n].dtype.kind == "M" for n in data]]
        table = read_series(data, None)
        if table.shape[1] != len(self.labels):
            raise DataError(f"The new data needs the columns {listed(self.labels)}.")
        named = set(table) == set(self.labels)
        return table[self.labels] if named else table.set_axis(self.labels, axis=1)

    def _series(self) -> Array:
        data = self.data.to_numpy() if isinstance(self.data, pd.Series) else self.data
        bare = isinstance(data, np.ndarray) and data.size == len(data) * len(self.labels)
        if (
            bare
            and data.dtype.kind in "iuf"
            and not isinstance(getattr(self.data, "index", None), pd.DatetimeIndex)
        ):
            return np.asarray(data, dtype=float).reshape(len(data), -1)
        return self._table.to_numpy()

    @records_findings
    def fit(self) -> Estimate:
        """The estimate, with a sandwich."""
        table, statistic = self._table, self.statistic
        if len(names := statistic.names(self.labels)) > MOST_PARAMETERS:
            raise ArgumentError(
                f"That is over {MOST_PARAMETERS} parameters. Use fewer lags or series."
            )
        model = SeriesModel(statistic, table)
        values, rows = statistic.influence(table.to_numpy())
        sampling = model.everyone.take(np.arange(statistic.lost, len(table)))
        if len(rows) > ROWS_FOR_CORRELATION * len(names) and not isinstance(statistic, Projections):
            sampling = sampling.as_shown(table, rows)
        if isinstance(statistic, Garch):
            model.step, model.by_score = statistic.stepper(table.to_numpy(), values), True
        fit = object.__new__(AutoregressionFit if type(statistic) is Autoregression else Estimate)
        fit._complete(
            names, values, sampling.units.noise(rows), title=statistic.title, model=model,
            sampling=sampling.with_df(max(len(rows) - 1 - statistic.lost * len(self.labels), 1)),
        )  # fmt: skip
        return fit

    def values(self) -> Array:
        """The estimate alone."""
        return self.statistic.values(self._series())

    def newton_step(self) -> Array:
        """One scoring step from the original estimate. Least squares needs no more."""
        return self.values() if self.step is None else self.step(self._series())


# --------------------------------------------------------------------------------------------------
# Autoregressions, by least squares.


def _lagged(series: Array, lags: int) -> Array:
    """A constant, and the series at lags 1 to ``lags``, from the first row that has them all."""
    count, width = series.shape
    design = np.ones((1 + lags * width, max(count - lags, 0)))
    for lag in range(1, lags + 1):
        design[1 + (lag - 1) * width : 1 + lag * width] = series[lags - lag : count - lag].T
    return design.T


def _regressed(design: Array, responses: Array) -> tuple[Array, Array]:
    """The coefficients, and the residuals."""
    coef = np.linalg.solve(design.T @ design, design.T @ responses)
    return coef, responses - design @ coef


def _pulls(design: Array) -> Array:
    """How each row's residual moves the coefficients, enlarged for its leverage."""
    pulls = design @ inverse(design.T @ design)
    return pulls / np.sqrt((1 - np.einsum("ti,ti->t", pulls, design)).clip(min=0.01))[:, None]


def _check_design(series: Array, lags: int) -> None:
    if len(series) < (fewest := lags + 2 * (lags + 1) * series.shape[1] + 2):
        raise DataError(f"There are {len(series)} rows, and this needs {fewest}. Use fewer lags.")
    if not independent_columns(
        _lagged(np.vstack([series, series[:1]]) - series.mean(axis=0), lags + 1)
    ).all():
        raise DataError(
            "A series is constant, or follows exactly from its past or from the others. Drop it."
        )


@dataclass(frozen=True)
class Autoregression(Statistic):
    """Each series' equation, and then the Cholesky factor of the residuals' covariance."""

    lags: int
    title: str

    @property
    def lost(self) -> int:  # type: ignore[override]
        """The lags."""
        return self.lags

    def names(self, columns: Sequence[str]) -> list[str]:
        """One series needs no prefixes, and its factor is a standard deviation."""
        lags = [f"lag{lag}" for lag in range(1, self.lags + 1)]
        if len(columns) == 1:
            return ["(Intercept)", *lags, "sigma"]
        terms = ["(Intercept)", *(f"{name}.{lag}" for lag in lags for name in columns)]
        names = [f"{name}: {term}" for name in columns for term in terms]
        pairs = np.argwhere(np.tri(len(columns))).tolist()
        return names + [f"chol({columns[j]}, {columns[k]})" for j, k in pairs]

    def _fitted(self, series: Array) -> tuple[Array, Array, Array, Array]:
        """About the mean, where the design is well conditioned."""
        centred = series - series.mean(axis=0)
        design = _lagged(centred, self.lags)
        coef, residuals = _regressed(design, centred[self.lags :])
        factor = np.linalg.cholesky(residuals.T @ residuals / (len(design) - len(coef)))
        return design, coef, residuals, factor

    def values(self, series: Array) -> Array:
        """The estimate."""
        (_, coef, _, factor), mean = self._fitted(series), series.mean(axis=0)
        coef[0] += mean - np.tile(mean, self.lags) @ coef[1:]
        return np.append(coef.T, factor[np.tri(len(factor), dtype=bool)])

    def influence(self, series: Array) -> tuple[Array, Array]:
        """The same, with each row's part in its error."""
        _check_design(series, self.lags)
        design, _, residuals, factor = self._fitted(series)
        pulls = _pulls(design)
        pulls[:, 0] -= pulls[:, 1:] @ np.tile(series.mean(axis=0), self.lags)
        of_coef = (residuals[:, :, None] * pulls[:, None]).reshape(len(design), -1)
        of_factor = _factor_influence(residuals, factor)[:, np.tri(len(factor), dtype=bool)]
        return self.values(series), np.hstack([of_coef, of_factor])

    def responses(self, values: Array, width: int, horizon: int) -> Array:
        """By horizon, series and shock."""
        size = width * (1 + self.lags * width)
        slopes = values[:size].reshape(width, -1)[:, 1:].reshape(width, self.lags, width)
        found = np.zeros((horizon + 1, width, width))
        found[0][np.tri(width, dtype=bool)] = values[size:]
        for step in range(1, horizon + 1):
            for lag in range(min(step, self.lags)):
                found[step] += slopes[:, lag] @ found[step - 1 - lag]
        return found


def _factor_influence(residuals: Array, factor: Array) -> Array:
    """``dL = L tril(inv(L) dS inv(L)')``, with the diagonal halved, for each row."""
    shocks, width = residuals @ inverse(factor).T, len(factor)
    products = shocks[:, :, None] * shocks[:, None]
    products -= products.mean(axis=0)
    return factor @ (products * (np.tri(width) - np.eye(width) / 2)) / len(shocks)


@dataclass(frozen=True)
class Responses:
    """Which responses are wanted. No series answers at once to a shock that comes after it."""

    horizon: int
    shocks: list[int]

    def mask(self, width: int) -> Array:
        """By horizon, series and shock."""
        wanted = np.zeros((self.horizon + 1, width, width), dtype=bool)
        wanted[:, :, self.shocks] = True
        wanted[0] &= np.tri(width, dtype=bool)
        return wanted

    def names(self, columns: Sequence[str]) -> list[str]:
        """Such as ``"gdp to rate at 4"``."""
        cells = np.argwhere(self.mask(len(columns)))
        return [f"{columns[j]} to {columns[k]} at {step}" for step, j, k in cells]


@dataclass(frozen=True)
class Projections(Statistic):
    """Each later value's regression on the present and its lags, times the shocks' factor."""

    inner: Autoregression
    wanted: Responses
    title: str = "Local projections"

    @property
    def lost(self) -> int:  # type: ignore[override]
        """The lags."""
        return self.inner.lags

    def names(self, columns: Sequence[str]) -> list[str]:
        """Those of the responses."""
        return self.wanted.names(columns)

    def _each(self, series: Array) -> list[tuple[Array, Array, Array]]:
        """For each horizon from 1: the design, the present's coefficients, and the residuals."""
        centred, found = series - series.mean(axis=0), []
        whole = _lagged(centred, self.lost + 1)
        for step in range(1, self.wanted.horizon + 1):
            design = whole[: len(whole) - step + 1]
            coef, residuals = _regressed(design, centred[self.lost + step :])
            found.append((design, coef[1 : 1 + series.shape[1]].T, residuals))
        return found

    def values(self, series: Array) -> Array:
        """The estimate."""
        factor = self.inner._fitted(series)[3]  # noqa: SLF001
        responses = np.array([factor, *(slopes @ factor for _, slopes, _ in self._each(series))])
        return responses[self.wanted.mask(len(factor))]

    def influence(self, series: Array) -> tuple[Array, Array]:
        """The same, with each row's part in its error."""
        _check_design(series[self.wanted.horizon :], self.lost + 1)
        _, _, shocks, factor = self.inner._fitted(series)  # noqa: SLF001
        of_factor, width = _factor_influence(shocks, factor), len(factor)
        mask, parts = self.wanted.mask(width), [of_factor]
        for design, slopes, residuals in self._each(series):
            parts.append(slopes @ of_factor)
            pulls = _pulls(design)[:, 1 : 1 + width] @ factor
            parts[-1][: len(design)] += residuals[:, :, None] * pulls[:, None]
        rows = np.hstack([part[:, own] for part, own in zip(parts, mask, strict=True)])
        return self.values(series), rows


class AutoregressionFit(Estimate):
    """The result of :func:`~indirect_nb.estimators.vector_autoregression` or of its one series.

    A shock is one standard deviation of what is new in a series, given the series before it. So
    the order of the columns matters.
    """

    model: SeriesModel

    def _wanted(self, horizon: int, shocks: Names | None) -> tuple[Autoregression, Responses]:
        check_count("horizon", horizon, 1)
        labels, statistic = self.model.labels, self.model.statistic
        assert isinstance(statistic, Autoregression)
        if (horizon + 1) * len(labels) * len(as_list(shocks) or labels) > MOST_PARAMETERS:
            raise ArgumentError(f"That is over {MOST_PARAMETERS} responses. Ask for fewer.")
        for name in (wanted := as_list(shocks) or labels):
            check_choice("series", name, labels)
        return statistic, Responses(horizon, positions(labels, wanted))

    @inherits_findings
    def impulse_responses(self, horizon: int, shocks: Names | None = None) -> Estimate:
        """The responses that the fitted equations imply, up to so many steps ahead.

        Parameters
        ----------
        horizon : int
        shocks : str or list of str, optional
            The series whose shocks are wanted; by default all.

        Examples
        --------
        >>> fit = inb.estimators.autoregression(inb.datasets.treasury_bills().rate, 1)
        >>> fit.impulse_responses(2).params.round(2).to_dict()
        {'rate to rate at 0': 0.87, 'rate to rate at 1': 0.83, 'rate to rate at 2': 0.8}
        """
        (statistic, wanted), labels = self._wanted(horizon, shocks), self.model.labels
        mask = wanted.mask(len(labels))

        def responses(values: Any) -> Array:
            return statistic.responses(np.asarray(values), len(labels), horizon)[mask]

        return self.transform(responses, wanted.names(labels)).with_details(
            title="Impulse responses"
        )

    def local_projections(self, horizon: int, shocks: Names | None = None) -> Estimate:
        """The same responses from a regression for each horizon (Jordà, 2005).

        They need less of the model, and are less precise. The regressions keep all the lags beside
        the present, so their standard errors hold near a unit root too (Montiel Olea and
        Plagborg-Møller, 2021).
        """
        return SeriesModel(Projections(*self._wanted(horizon, shocks)), self.model.data).fit()


def _one_series(series: Data, time: PerRow | None) -> pd.DataFrame:
    if (table := read_series(series, time)).shape[1] != 1:
        raise ArgumentError(f"Pass one series, not {listed(table)}.")
    return table


def autoregression(series: Data, lags: int = 1, *, time: PerRow | None = None) -> AutoregressionFit:
    """A series' least-squares regression on its own past.

    Parameters
    ----------
    series : Series or array_like
    lags : int
    time : str or array_like, optional
        By default a date index or column gives the order, and otherwise the rows do.

    Returns
    -------
    AutoregressionFit
        ``(Intercept)``, ``lag1`` and so on, and the residuals' standard deviation ``sigma``.

    Examples
    --------
    >>> inb.estimators.autoregression(inb.datasets.treasury_bills().rate).params.round(2).tolist()
    [0.21, 0.96, 0.87]
    """
    check_count("lags", lags, 1)
    fit = SeriesModel(Autoregression(lags, f"AR({lags})"), _one_series(series, time)).fit()
    assert isinstance(fit, AutoregressionFit)
    return fit


def vector_autoregression(
    data: Data, lags: int = 1, *, time: PerRow | None = None
) -> AutoregressionFit:
    """Each of several series' least-squares regression on the past of them all.

    Takes the arguments of :func:`autoregression`, with a column for each series.

    Returns
    -------
    AutoregressionFit
        Coefficients such as ``"a: b.lag1"``, and the Cholesky factor of the residuals' covariance.

    Examples
    --------
    >>> fit = inb.estimators.vector_autoregression(inb.datasets.treasury_bills())
    >>> fit.names[:3]
    ['inflation: (Intercept)', 'inflation: inflation.lag1', 'inflation: rate.lag1']
    """
    check_count("lags", lags, 1)
    fit = SeriesModel(Autoregression(lags, f"VAR({lags})"), read_series(data, time)).fit()
    assert isinstance(fit, AutoregressionFit)
    return fit


# --------------------------------------------------------------------------------------------------
# GARCH(1,1), by the normal quasi-likelihood.

# The bounds of omega, in units of the series' variance, and of alpha and beta.
GARCH_BOUNDS = np.array([1e-8, 0, 0]), np.array([np.inf, np.inf, 0.9999])
FEWEST_RETURNS = 50


class _GarchLikelihood:
    """At some ``values``, for the ``squares`` of a series. The first variance is their mean."""

    def __init__(self, squares: Array, values: Array) -> None:
        self.squares, self.values, (omega, alpha, beta) = squares, values, values
        self.first = squares.mean()
        self.variances = self._filtered(omega + alpha * squares[:-1], beta * self.first)

    def _filtered(self, terms: Array, before: float = 0.0) -> Array:
        terms[..., 0] += before
        return scipy.signal.lfilter([1.0], [1.0, -self.values[2]], terms)

    @cached_property
    def height(self) -> float:
        return -float((np.log(self.variances) + self.squares[1:] / self.variances).sum()) / 2

    @cached_property
    def parts(self) -> tuple[Array, Array]:
        """The derivatives of each log variance, and half of each surprise."""
        terms = np.ones((3, len(self.variances)))
        terms[1], terms[2, 0], terms[2, 1:] = self.squares[:-1], self.first, self.variances[:-1]
        return self._filtered(terms) / self.variances, (self.squares[1:] / self.variances - 1) / 2

    @property
    def score(self) -> Array:
        return self.parts[0] @ self.parts[1]

    def slopes(self) -> tuple[Array, Array]:
        return self.score, self.parts[0] @ self.parts[0].T / 2


def _squares(series: Array) -> Array:
    return (series[:, 0] - series.mean()) ** 2


class Garch(Statistic):
    """``variance[t] = omega + alpha * square[t - 1] + beta * variance[t - 1]``."""

    title, lost = "GARCH(1,1)", 1

    def names(self, columns: Sequence[str]) -> list[str]:
        """Those three."""
        return ["omega", "alpha", "beta"]

    def values(self, series: Array) -> Array:
        """The maximum, from the best of a few starts."""
        squares = _squares(series)
        if len(squares) < FEWEST_RETURNS or not (scale := squares.mean()) > 0:
            raise DataError(f"GARCH needs at least {FEWEST_RETURNS} values that are not all alike.")

        def at(values: Array) -> _GarchLikelihood:
            return _GarchLikelihood(squares / scale, values)

        pairs = ((0.03, 0.96), (0.07, 0.9), (0.15, 0.7), (0.3, 0.2))
        start = max((np.array([1 - a - b, a, b]) for a, b in pairs), key=lambda x: at(x).height)
        if (top := maximise(at, start, 1e-9, 1000, GARCH_BOUNDS)) is None:
            raise ConvergenceError("The GARCH fit found no maximum. Look for wild values.")
        return top.values * [scale, 1, 1]

    def influence(self, series: Array) -> tuple[Array, Array]:
        """The sandwich is Bollerslev and Wooldridge's (1992), so the shocks need not be normal."""
        values, squares = self.values(series), _squares(series)
        if values[1] == 0:
            raise DataError(
                "Large values do not follow one another in this series, so alpha is 0 and beta is "
                "not identified. Use moments or an autoregression."
            )
        ends = (np.isclose(values / [squares.mean(), 1, 1], end, 1e-9, 0) for end in GARCH_BOUNDS)
        if (held := np.logical_or(*ends)).any():
            names = listed(np.array(self.names([]))[held])
            report(note(f"{names} is on its bound, so its interval is too wide.", "boundary"))
        top = _GarchLikelihood(squares, values)
        scores = (top.parts[0] * top.parts[1]).T
        return values, (scores - scores.mean(axis=0)) @ inverse(top.slopes()[1])

    def stepper(self, series: Array, values: Array) -> Callable[[Array], Array]:
        """The scoring step for another series. On a bound the real one's own score is not zero."""
        score, information = _GarchLikelihood(_squares(series), values).slopes()
        gain, count = inverse(information), len(series) - 1

        def step(other: Array) -> Array:
            own = _GarchLikelihood(_squares(other), values).score * count / (len(other) - 1)
            return values + gain @ (own - score)

        return step


def garch(series: Data, *, time: PerRow | None = None) -> Estimate:
    """Bollerslev's (1986) GARCH(1,1) for a series of returns, less their mean.

    :class:`~indirect_nb.bridges.Simulated` uses its score, and so needs no refits. Takes the
    arguments of :func:`autoregression`.

    Returns
    -------
    Estimate
        In ``variance[t] = omega + alpha * return[t - 1]**2 + beta * variance[t - 1]``.

    Examples
    --------
    >>> changes = inb.datasets.treasury_bills().rate.diff()
    >>> inb.estimators.garch(changes).names
    ['omega', 'alpha', 'beta']
    """
    return SeriesModel(Garch(), _one_series(series, time)).fit()

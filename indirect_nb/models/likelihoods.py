"""Maximum likelihood for any Model that has a log-density, and a user's own likelihood."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import pandas as pd
import scipy

from ..aliases import Bounds, Names, PerRow, Table, Vector
from ..core.arguments import as_list, named_vector, read_bounds
from ..core.covariances import Reported
from ..core.estimate import Details, Estimate
from ..core.frames import as_frame, check_enough_units, column, take_rows
from ..core.hypotheses import with_names
from ..core.model import Model
from ..core.row_values import ENOUGH_ROWS, features_of
from ..core.sampling import Changes, Sampling
from ..core.small_samples import SmallSample
from ..core.summary import records_findings
from ..errors import (
    ArgumentError,
    ConvergenceError,
    DataError,
    IdentificationError,
    check_function,
    listed,
)
from ..numerics.densities import Density, maximise, maximise_within
from ..numerics.linear import Array, inverse, numbers
from .inverted_moments import Ends, Inversion, near_bounds, on_bounds, report_boundary, scale_of

# The gain in log-likelihood that is left at a maximum.
TOLERANCE = 1e-12


class LogLikelihood:
    """A weighted sum of log-densities, at some values."""

    def __init__(self, density: Density, weights: Array, values: Array) -> None:
        self.density, self.weights, self.values = density, weights, values
        self.height = float(weights @ np.where(weights == 0, 0, density.log(values)))

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """Each row's score, and the information."""
        return self.density.derivatives(self.values, self.weights)

    def slopes(self) -> tuple[Array, Array]:
        """The gradient, and the information."""
        scores, information = self.derivatives
        return self.weights @ scores, information


def person_weights(sampling: Sampling) -> Array:
    """Each row's weight, scaled so that the mean person's is 1."""
    weights = sampling.row_weights()
    return weights * (sampling.people.sum() / weights.sum())


def maximum(
    model: Model, names: Sequence[str], start: Array, bounds: Ends | None = None
) -> LogLikelihood:
    """A Model's likelihood at its maximum."""
    density, weights = model.density(len(names)), person_weights(model.sampling)
    at = partial(LogLikelihood, density, weights)
    top = (
        maximise(at, start, TOLERANCE)
        if bounds is None
        else maximise_within(at, start, TOLERANCE, bounds)
    )
    if top is None:
        raise ConvergenceError(
            f"No maximum of the likelihood was found for {listed(names)}. Give another start, or "
            "bounds=."
        )
    return top


def covariance_at(information: Array, names: Sequence[str]) -> Array:
    """The inverse of an information matrix, or an error that names what it leaves open."""
    scale = np.sqrt(np.abs(np.diag(information))).clip(min=1e-150)
    sizes, axes = np.linalg.eigh(information / np.outer(scale, scale))
    if not sizes[0] > 1e-7:
        flat = np.array(names)[np.abs(axes[: len(names), 0]) > 0.1]
        raise IdentificationError(
            f"The likelihood is flat in {listed(flat)}, or rises without end. Drop a parameter, "
            "or merge a level that the data separate."
        )
    return inverse(information)


def likelihood_fit(
    model: Model,
    names: Sequence[str],
    top: LogLikelihood,
    details: Details,
    held: Array | None = None,
) -> Estimate:
    """The estimate at the ``top``, with its sandwich. Those ``held`` on a bound have none."""
    sampling, (scores, information) = model.sampling, top.derivatives
    check_enough_units(sampling.units, int(sampling.people.sum()), len(names))
    free, cov = np.ones(len(names), bool) if held is None else ~held, np.zeros(information.shape)
    if free.any():
        cov[np.ix_(free, free)] = covariance_at(
            information[np.ix_(free, free)], np.array(names)[free].tolist()
        )
    influence = (scores[:, free] * top.weights[:, None]) @ cov[free]
    own = Details(sampling=sampling, model=model, reported=Reported(cov))
    own["small_sample"] = SmallSample.of_influence(sampling, influence)
    own["undefined"] = frozenset(np.array(names)[~free].tolist())
    own |= details
    return Estimate.from_noise(names, top.values, sampling.units.noise(influence), **own)


# --------------------------------------------------------------------------------------------------
# A user's own log-density.

LogDensity = Callable[[Array, pd.DataFrame], Array]
# A response explains at least this share of some score. A covariate explains none of any, or less
# than the second share if its term is somewhat wrong.
OF_A_RESPONSE, OF_A_COVARIATE = 0.1, 0.03


@records_findings
def likelihood(
    log_density: LogDensity,
    data: Table,
    start: Vector,
    *,
    response: Names | None = None,
    cluster: PerRow | None = None,
    weights: PerRow | None = None,
    bounds: Bounds | None = None,
) -> Estimate:
    """Maximise a likelihood of your own. A correction integrates a faulty covariate out of it.

    Parameters
    ----------
    log_density : callable
        ``log_density(theta, rows)`` gives a value for each row, from that row alone. ``theta`` can
        be indexed by name, and ``rows`` is a DataFrame.
    data : DataFrame
        Rows with a gap in a column that the function reads are dropped.
    start : dict or sequence
        The names of the parameters, and their first values.
    response : str or list of str, optional
        The columns whose density it is, such as a time and its event. By default they are found
        from the scores, which depend on a response and not on a covariate.
    cluster, weights : str or array_like, optional
    bounds : dict or sequence, optional
        ``(low, high)`` by name or for each parameter. Near one, intervals follow the likelihood.

    Returns
    -------
    Estimate
        With the sandwich. ``with_cov("model")`` gives the inverse of the observed information.

    Examples
    --------
    >>> def poisson(theta, rows):
    ...     eta = theta["a"] + theta["b"] * rows.treated
    ...     return rows.tumors * eta - np.exp(eta)
    >>> inb.likelihood(poisson, inb.datasets.rats(), {"a": 0, "b": 0}).params.round(3).tolist()
    [1.798, -0.823]
    """
    check_function("log_density", log_density)
    table, (names, values) = as_frame(data), named_vector(start, "start")
    sampling = Sampling.read(table, len(table), cluster=cluster, weights=weights)
    model = OwnLikelihood(log_density, table, sampling, names, values, read_bounds(names, bounds))
    if response is not None:
        model.responses = [column(table, name).name for name in as_list(response)]
    fit = model.fit()
    assert isinstance(fit.model, OwnLikelihood)
    fit.model.check_rows_apart()
    if response is None:
        fit.model.responses = fit.model.responses_shown(fit)
    return fit


class OwnLikelihood(Model):
    """The Model of :func:`likelihood`."""

    columns: list[str]

    def __init__(
        self,
        function: LogDensity,
        table: pd.DataFrame,
        sampling: Sampling,
        names: list[str],
        start: Array,
        bounds: Ends,
    ) -> None:
        super().__init__(table, sampling)
        self.function, self.names, self.bounds = function, names, bounds
        self.start = np.clip(start, *bounds)
        self.columns = columns_read(lambda rows: self._call(self.start, rows), table)

    def offers(self, method: str) -> bool:
        """A likelihood with the truth integrated out would not keep to the bounds."""
        return super().offers(method) and (
            method != "log_density" or bool(np.isinf(self.bounds).all())
        )

    def _call(self, values: Array, rows: pd.DataFrame) -> Array:
        with np.errstate(all="ignore"):
            found = numbers(self.function(with_names(values, self.names), rows), "The log-density")
        if found.shape != (len(rows),):
            raise ArgumentError(
                f"log_density returned shape {found.shape}, but needs a value for each of the "
                f"{len(rows)} rows. Do not sum them."
            )
        return found

    @cached_property
    def _used(self) -> pd.DataFrame:
        return pd.DataFrame({name: self.column(name) for name in self.columns})

    def part(self, rows: Array, changes: Changes, sampling: Sampling, whole: bool = False) -> Model:
        """Only the columns that it reads are copied, unless the ``whole`` is asked for."""
        if whole:
            return super().part(rows, changes, sampling)
        return self._moved(take_rows(self._used, rows).assign(**changes), sampling)

    def log_density(self, values: Array) -> Array:
        """The user's function, in the rows in use."""
        if (values < self.bounds[0]).any() or (values > self.bounds[1]).any():
            return np.full(len(self.rows), np.nan)
        return self._call(values, self._used)

    @records_findings
    def fit(self) -> Estimate:
        """Maximise the likelihood of the complete rows."""
        model = self._complete()
        if not (finite := np.isfinite(model.log_density(self.start))).all():
            raise DataError(
                f"The log-density is NaN or infinite at the start in {(~finite).sum()} rows "
                f"({listed(model.sampling.labels[~finite], 5)}). Give another start."
            )
        top = maximum(model, self.names, self.start, self.bounds)
        model.start, held = top.values, on_bounds(top.values, self.bounds)
        fit = likelihood_fit(model, self.names, top, Details(title="Maximum likelihood"), held)
        report_boundary(np.array(self.names)[held], top.values[held], 0)
        return _with_profiles(fit, top, self.bounds)

    def check_rows_apart(self) -> None:
        """Refuse a function in which one row's value depends on the others."""
        some = np.arange(len(self.rows))[1::2]
        whole = self.log_density(self.start)[some]
        try:
            apart = np.allclose(self._call(self.start, self._used.iloc[some]), whole, 1e-8, 1e-10)
        except (ValueError, IndexError):
            apart = False
        if not apart:
            raise ArgumentError(
                "A row's log-density depends on other rows, as through a mean, a lag or an array "
                "from outside. Store whatever it needs as columns, and read them from its rows."
            )

    def responses_shown(self, fit: Estimate) -> list[str] | None:
        """The columns on which the scores depend; None if that is unclear."""
        step, found = max(len(self.rows) // ENOUGH_ROWS, 1), []
        rows = np.arange(len(self.rows))[::step]
        part = self.part(rows, {}, self.sampling.take(rows))
        scores = part.density(len(self.names)).derivatives(fit.values, np.ones(len(rows)))[0]
        scores = _orthonormal(np.nan_to_num(scores, posinf=0, neginf=0))
        for name in self.columns:
            features = _orthonormal(np.column_stack([*features_of(part.column(name)), 0 * rows]))
            cross = scores.T @ features
            share = np.linalg.norm(cross, 2) ** 2 if cross.size else 0.0
            share -= (np.sqrt(cross.shape).sum() + 1.5) ** 2 / len(rows)
            if OF_A_COVARIATE < share < OF_A_RESPONSE:
                return None
            found += [name] * bool(share >= OF_A_RESPONSE)
        return found or None


def _with_profiles(fit: Estimate, top: LogLikelihood, bounds: Ends) -> Estimate:
    """Profile intervals near a bound, widened where the sandwich exceeds the model's variance."""
    if not (near := near_bounds(fit, bounds)).any():
        return fit
    variances = np.diag(fit.reported.cov) if fit.reported.cov is not None else 0
    factors = (np.diag(fit.noise.cov) / np.maximum(variances, 1e-300)).clip(min=1)

    def lowest(factor: float, start: Array, ends: Ends) -> tuple[float, Array]:
        found = maximise_within(partial(LogLikelihood, top.density, top.weights), start, 1e-8, ends)
        return (
            (np.inf, start)
            if found is None
            else (2 * (top.height - found.height) / factor, found.values)
        )

    cov, intervals = scale_of(fit), {}
    for k in np.flatnonzero(near).tolist():
        own, df = partial(lowest, factors[k]), fit.parameter_df[k]
        intervals[fit.names[k]] = Inversion(
            own, top.values, cov, bounds, 0, df, kind="profile"
        ).interval(k)
    return fit.with_details(kept_intervals=intervals)


def _orthonormal(columns: Array) -> Array:
    centred = columns - columns.mean(axis=0)
    return scipy.linalg.orth(centred / np.linalg.norm(centred, axis=0).clip(min=1e-150), 1e-8)


def columns_read(function: Callable[[pd.DataFrame], Array], table: pd.DataFrame) -> list[str]:
    """The columns without which a user's function fails, or gives something else."""
    whole = function(table)

    def needed(names: list[str]) -> list[str]:
        # The function may fail in any way when a column is gone.
        with contextlib.suppress(Exception):
            if np.array_equal(function(table.drop(columns=names)), whole, equal_nan=True):
                return []
        half = len(names) // 2
        return needed(names[:half]) + needed(names[half:]) if half else names

    return needed(list(table))

"""Maximum likelihood for any Model that has a log-density, and a user's own likelihood."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from ..aliases import Names, PerRow, Table, Vector
from ..core.arguments import as_list, named_vector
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
from ..numerics.densities import Density, maximise
from ..numerics.linear import Array, inverse, numbers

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


def maximum(model: Model, names: Sequence[str], start: Array) -> LogLikelihood:
    """A Model's likelihood at its maximum."""
    density, weights = model.density(len(names)), person_weights(model.sampling)
    top = maximise(lambda values: LogLikelihood(density, weights, values), start, TOLERANCE)
    if top is None:
        raise ConvergenceError(
            f"No maximum of the likelihood was found for {listed(names)}. Give another start, or "
            "write a parameter that must be positive as an exponential."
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
    model: Model, names: Sequence[str], top: LogLikelihood, details: Details
) -> Estimate:
    """The estimate at the ``top``, with its sandwich."""
    sampling, (scores, information) = model.sampling, top.derivatives
    check_enough_units(sampling.units, int(sampling.people.sum()), len(names))
    cov = covariance_at(information, names)
    influence = (scores * top.weights[:, None]) @ cov
    own = Details(sampling=sampling, model=model, reported=Reported(cov))
    own["small_sample"] = SmallSample.of_influence(sampling, influence)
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
    model = OwnLikelihood(log_density, table, sampling, names, values)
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
    ) -> None:
        super().__init__(table, sampling)
        self.function, self.names, self.start = function, names, start
        self.columns = columns_read(lambda rows: self._call(start, rows), table)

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
        top = maximum(model, self.names, self.start)
        model.start = top.values
        return likelihood_fit(model, self.names, top, Details(title="Maximum likelihood"))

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
        scores = _orthonormal(
            part.density(len(self.names)).derivatives(fit.values, np.ones(len(rows)))[0]
        )
        for name in self.columns:
            features = _orthonormal(np.column_stack([*features_of(part.column(name)), 0 * rows]))
            cross = scores.T @ features
            share = np.linalg.norm(cross, 2) ** 2 if cross.size else 0.0
            share -= (np.sqrt(cross.shape).sum() + 1.5) ** 2 / len(rows)
            if OF_A_COVARIATE < share < OF_A_RESPONSE:
                return None
            found += [name] * bool(share >= OF_A_RESPONSE)
        return found or None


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

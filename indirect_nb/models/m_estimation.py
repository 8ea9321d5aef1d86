"""M-estimation: the root of a sum of estimating functions, with its sandwich."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..aliases import Bounds, Hypothesis, Matrix, PerRow, RowFunction, Table, Time, Vector
from ..core.arguments import named_vector, positions, read_bounds
from ..core.composite import Composite
from ..core.estimate import Estimate, check_estimate
from ..core.frames import as_frame, snapshot
from ..core.hypotheses import with_names
from ..core.model import Model
from ..core.noise import Noise
from ..core.sampling import Sampling, SamplingOf, known
from ..core.small_samples import SmallSample
from ..core.summary import TestResult, inherits_findings, records_findings
from ..errors import ArgumentError, DataError, check_function, listed
from ..findings import lasting, merged, warn
from ..numerics.derivatives import delta_jacobian
from ..numerics.linear import Array, inverse, numbers
from ..numerics.newton import newton
from ..numerics.solver import linearise, weakest_direction
from ..numerics.solver import solve as find_root
from .estimating_functions import (
    ROUGH,
    Equations,
    generalised_score_test,
    null_values,
    small_sample_of,
)
from .inverted_moments import on_bounds
from .moment_solving import gain_of, solved, whitener_at, with_intervals


class MFit(Estimate):
    """The result of :func:`m_estimate`.

    Attributes
    ----------
    bread : DataFrame
        ``A``, minus the derivative of the mean estimating function.
    """

    title = "M-estimate"

    def __init__(
        self, equations: Equations, theta: Array, bread: Array, smooth: bool, held: Array
    ) -> None:
        self._equations, self._smooth = equations, smooth
        self.bread = pd.DataFrame(bread, equations.names, equations.names)
        gain = gain_of(whitener_at(equations, theta), bread, held) if held.any() else inverse(bread)
        noise, small = equations.noise(theta).map(gain), SmallSample.of_means(equations.sampling)
        if smooth and not held.any():
            small = small_sample_of(equations, theta, noise, np.eye(len(theta)))
        self._complete(
            equations.names,
            theta,
            noise,
            sampling=equations.sampling,
            small_sample=small,
            undefined=frozenset(np.array(equations.names)[held].tolist()),
        )

    @property
    def meat(self) -> pd.DataFrame:
        """``B``, so that the covariance is ``inv(A) @ B @ inv(A).T / nobs``."""
        values = self._equations.cov(self.values) * len(self._equations.units)
        return pd.DataFrame(values, self.names, self.names)

    def unit_breads(self) -> Array:
        """Minus the derivative of each unit's estimating equations."""
        if not self._smooth:
            return super().unit_breads()
        return -self._equations.unit_jacobians(self.values, self.noise.plain.cov)

    @inherits_findings
    def score_test(self, hypothesis: Hypothesis) -> TestResult:
        """The generalised score test (Boos, 1992).

        ``hypothesis`` names parameters that are zero, or is a dict of name to value. Column k of
        psi is taken as the equation for parameter k, and is set aside while that one is held.
        """
        equations, null = self._equations, null_values(self, hypothesis)
        tested = positions(self.names, list(null))
        free = [k for k in range(len(self.names)) if k not in tested]
        theta = self.values.copy()
        theta[tested] = list(null.values())

        def filled(part: Array) -> Array:
            theta[free] = part
            return theta.copy()

        if free:
            cov = self.noise.cov
            shift = np.linalg.lstsq(
                cov[np.ix_(tested, tested)], (theta - self.values)[tested], rcond=None
            )[0]
            found = find_root(
                lambda part: equations.mean(filled(part))[free],
                self.values[free] + cov[np.ix_(free, tested)] @ shift,
                lambda part: equations.cov(filled(part))[np.ix_(free, free)],
            )
            filled(found.check([self.names[k] for k in free], "The restricted function").x)
        bread = self.bread.to_numpy()
        if self._smooth:
            bread = -linearise(equations.mean, theta, equations.cov(theta)).jacobian
        scores = equations.weighted_rows(theta)
        return generalised_score_test(scores, self.sampling, bread, tested, self.names)


def m_estimate(
    psi: RowFunction,
    data: object,
    start: Vector,
    *,
    cluster: PerRow | None = None,
    weights: PerRow | None = None,
    time: Time = None,
    bounds: Bounds | None = None,
    jacobian: Callable[..., Matrix] | None = None,
    solve: bool = True,
    bread: Matrix | None = None,
    given: Estimate | None = None,
) -> Estimate:
    """Solve ``sum_i psi_i(theta) = 0``, with covariance ``inv(A) B inv(A)' / n``.

    The method is that of Stefanski and Boos (2002).

    Parameters
    ----------
    psi : callable
        ``psi(theta, data)`` returns an array with a row per observation and a column per
        parameter, or a list of columns. A column that does not depend on the data may be a number.
    data : any
        Passed to ``psi``. The index of a DataFrame or Series labels the units.
    start : dict or sequence
    cluster, weights : str or array_like, optional
    time : str, array_like or bool, optional
        Each row's time, or True for the order of the rows. The standard errors then allow for
        serial correlation. By default they do if the index holds dates, or if neighbouring rows
        are plainly correlated. False takes the rows as independent.
    bounds : dict or sequence, optional
        ``(low, high)`` by name or for each parameter; None means no bound.
    jacobian : callable, optional
        ``jacobian(theta, data)`` returns the derivative of the mean row of ``psi``, or of every
        row. It is checked once against a numerical derivative.
    solve : bool
        If false, ``start`` is the estimate and only its covariance is computed.
    bread : array_like, optional
        With ``solve=False``, the matrix ``A`` to use: for a ``psi`` with jumps.
    given : Estimate, optional
        A first stage, such as an R fit. Its parameters go to ``psi(theta, data, first)``, and its
        noise reaches the result, which holds both stages.

    Returns
    -------
    MFit or Estimate
        A plain Estimate if there is a first stage.

    Examples
    --------
    >>> def psi(theta, data):
    ...     return [data.tumors - theta[0], (data.tumors - theta[0]) ** 2 - theta[1]]
    >>> fit = inb.m_estimate(psi, inb.datasets.rats(), {"mean": 1, "variance": 1})
    >>> fit.params.round(3).tolist()
    [4.417, 12.368]
    """
    sampling = partial(Sampling.read, cluster=cluster, weights=weights, time=time)
    return solve_equations(
        psi, data, start, sampling, jacobian, solve, bread, given, bounds, True, time is None
    )


@records_findings
def solve_equations(
    psi: RowFunction,
    data: object,
    start: Vector,
    sampling: SamplingOf,
    jacobian: Callable[..., Matrix] | None = None,
    solve: bool = True,
    bread: Matrix | None = None,
    given: Estimate | None = None,
    bounds: Bounds | None = None,
    thorough: bool = False,
    seeks_order: bool = False,
) -> Estimate:
    """:func:`m_estimate`, for any Sampling. A refit seeks neither a second root nor an order."""
    names, theta = named_vector(start, "start")
    ends = read_bounds(names, bounds)
    if bounds is not None and not solve:
        raise ArgumentError("bounds= limits the search, so it does not go with solve=False.")
    theta = np.clip(theta, *ends)
    if bread is not None and (solve or jacobian is not None):
        raise ArgumentError("bread= goes with solve=False, and replaces jacobian=.")
    data = snapshot(data)
    if given is not None:
        check_estimate(given, "given")
    first = () if given is None else (with_names(given.values, given.names),)
    bound = (lambda point, new: psi(point, new, *first)) if first else psi
    equations = Equations(bound, data, names, theta, sampling)
    slope = None if jacobian is None else _checked_jacobian(jacobian, equations, first, theta)
    if solve:
        found = solved(equations, theta, ends, jacobian=slope, thorough=thorough)
        found.check(names, "The estimating function", ROUGH).report_others(names)
        theta, matrix = found.x, -found.jacobian
    elif bread is not None:
        matrix = np.atleast_2d(numbers(bread, "bread"))
        usable = matrix.shape == (len(names),) * 2 and np.isfinite(matrix).all()
        if not usable or weakest_direction(matrix)[0] < 1e-14:
            raise ArgumentError(f"bread must be an invertible matrix for {listed(names)}.")
    else:
        matrix = -slope(theta) if slope else -equations.linearised(theta).jacobian
    equations = equations.as_shown(theta) if seeks_order else equations
    fit = MFit(equations, theta, matrix, bread is None, held := on_bounds(theta, ends))
    if held.any() and given is not None:
        raise DataError(
            f"{listed(sorted(fit.undefined))} is on its bound, where a first stage's noise "
            "cannot be carried. Solve both stages in one psi."
        )
    fit = with_intervals(fit, equations, ends)
    if not solve and (np.abs(inverse(matrix) @ equations.mean(theta)) > fit.bse + 1e-9).any():
        warn(
            "convergence",
            "The given estimate is more than a standard error from solving the equations.",
            grave=True,
        )
    if given is not None:
        both = _with_first_stage(fit, equations, psi, given, smooth=bread is None)
        if given.model is None or not solve:
            return both
        second = partial(solve_equations, psi, start=fit.params, jacobian=jacobian, bounds=bounds)
        return both.with_details(model=_TwoStages([given.model, Model(data, fit.sampling)], second))
    return fit.with_details(model=MModel(psi, data, fit, jacobian, bounds)) if solve else fit


class MModel(Model):
    """The Model of an estimating function. Its fits start from the ``original`` one."""

    def __init__(
        self,
        psi: RowFunction,
        data: Any,
        original: MFit,
        jacobian: Callable[..., Matrix] | None,
        bounds: Bounds | None,
    ) -> None:
        super().__init__(data, original.sampling)
        self.psi, self.jacobian, self.estimate, self.bounds = psi, jacobian, original.params, bounds
        self.bread, self.errors = original.bread.to_numpy(), original.bse.to_numpy()

    def fit(self) -> Estimate:
        """Solve the equations."""
        return solve_equations(
            self.psi, self.data, self.estimate, self.sampling_for, self.jacobian, bounds=self.bounds
        )

    def on(self, data: Any) -> Model:
        """The same, for other data."""
        other = self._moved(data, self.everyone.on)
        other.unclustered = self.everyone.apart().on
        return other

    @cached_property
    def unclustered(self) -> SamplingOf:
        """The values need no clusters, so simulated data may come without them."""
        return self.sampling_for

    @cached_property
    def _equations(self) -> Equations:
        names, theta = named_vector(self.estimate, "start")
        return Equations(self.psi, self.data, names, theta, self.unclustered)

    def values(self) -> Array:
        """The root, found with the original derivative if that will do."""
        equations, theta = self._equations, self.estimate.to_numpy()
        ends = read_bounds(equations.names, self.bounds)
        found = (
            None
            if np.isnan(self.errors).any()
            else _chord(equations, theta, self.bread, self.errors)
        )
        if found is not None and np.array_equal(found, np.clip(found, *ends)):
            return found
        return solved(equations, theta, ends).check(equations.names, "The estimating function").x

    def scores(self, values: Array) -> Array:
        """Each row of ``psi``, times its share of the weight."""
        return self._equations.weighted_rows(values)

    def newton_step(self) -> Array:
        """One step towards the root."""
        if np.isnan(self.errors).any():
            raise ArgumentError("The estimate is on a bound, and is no root. Use form='estimate'.")
        theta = self.estimate.to_numpy()
        return theta + inverse(self.bread) @ self._equations.mean(theta)


class ScoreModel(Model):
    """The base class for a new kind of fit that solves ``sum of scores = 0``.

    A subclass sets ``columns`` and implements :meth:`score`. Its fit drops incomplete rows, has
    the sandwich, and takes ``Validated``, ``MissingValues``, a known error and the bootstrap.

    Parameters
    ----------
    data : DataFrame
    start : dict
        The names of the parameters, and their first values.
    cluster, weights : str or array_like, optional

    Attributes
    ----------
    title : str

    Examples
    --------
    >>> class Mean(inb.ScoreModel):
    ...     columns = ["tumors"]
    ...     def score(self, theta, rows):
    ...         return rows.tumors - theta["mean"]
    >>> Mean(inb.datasets.rats(), {"mean": 0}).fit().params.round(2).tolist()
    [4.42]
    """

    title = "M-estimate"

    def __init__(
        self,
        data: Table,
        start: Vector,
        *,
        cluster: PerRow | None = None,
        weights: PerRow | None = None,
    ) -> None:
        table = as_frame(data)
        super().__init__(table, Sampling.read(table, len(table), cluster=cluster, weights=weights))
        self.start = start

    def score(self, theta: Array, rows: pd.DataFrame) -> Matrix:
        """The ``psi`` of :func:`m_estimate`: a row for each of the rows, a column per parameter."""
        raise NotImplementedError

    def _used(self, rows: Array) -> pd.DataFrame:
        return self.table[self.columns].iloc[rows]

    @records_findings
    def fit(self) -> Estimate:
        """Solve the equations in the complete rows."""
        if not self.columns:
            raise ArgumentError("Set columns, the list of those that the score reads.")
        model = self._complete()
        fit = solve_equations(self.score, self._used(model.rows), self.start, known(model.sampling))
        model.start = fit.params
        return fit.with_details(title=self.title, model=model)

    @cached_property
    def _equations(self) -> Equations:
        names, theta = named_vector(self.start, "start")
        return Equations(self.score, self._used(self.rows), names, theta, known(self.sampling))

    def scores(self, values: Array) -> Array:
        """Each row's score, times its share of the weight."""
        return self._equations.weighted_rows(values)


class _TwoStages(Composite):
    """The parts are the first stage's Model and the second stage's rows."""

    @cached_property
    def data(self) -> Any:
        """The second stage's, if the first has the same rows."""
        first, second = self.parts
        if all(isinstance(part.data, pd.DataFrame) for part in self.parts):
            return second.data if second.data.index.equals(first.data.index) else None
        return second.data if len(first.everyone) == len(second.everyone) else None

    @cached_property
    def everyone(self) -> Sampling:
        """The second stage's."""
        return self.parts[1].everyone

    def fit(self) -> Estimate:
        """Fit the stages in turn."""
        first, second = self.parts
        return self.combine(second.data, sampling=second.sampling_for, given=first.fit())


def _chord(equations: Equations, theta: Array, bread: Array, errors: Array) -> Array | None:
    """Re-solve on similar data with the old bread, which usually spares every derivative."""
    gain = inverse(bread)

    def at(point: Array) -> tuple[Array, Array]:
        return point, gain @ equations.mean(point)

    def size(step: Array) -> float:
        return float(np.max(np.abs(step) / np.maximum(errors, 1e-300)))

    def move(here: tuple[Array, Array], step: Array) -> tuple[Array, Array] | None:
        there = at(here[0] + step)
        return there if size(there[1]) < 0.6 * size(step) else None

    found = newton(at(theta), lambda at: None if size(at[1]) < 1e-6 else at[1], move, halvings=1)
    return None if found is None else found[0] + found[1]


def _checked_jacobian(
    jacobian: Callable[..., Matrix], equations: Equations, first: tuple[Array, ...], start: Array
) -> Callable[[Array], Array]:
    check_function("jacobian", jacobian)
    size = len(start)

    def slope(theta: Array) -> Array:
        value = jacobian(with_names(theta, equations.names), equations.data, *first)
        matrix = np.atleast_2d(numbers(value, "The jacobian's result"))
        if matrix.shape == (equations.count, size, size):
            return np.tensordot(equations.shares, matrix, 1)
        if matrix.shape != (size, size):
            raise ArgumentError(f"jacobian must return shape ({size}, {size}), not {matrix.shape}.")
        return matrix

    claimed = slope(start)
    scale = np.sqrt(np.diag(equations.cov(start)))
    scale = np.where(scale > 1e-10 * np.abs(equations.mean(start)), scale, 1.0)
    lengths = np.linalg.norm(claimed / scale[:, None], axis=0)
    step = 1e-3 * np.linspace(1, 2, size) / np.where(lengths > 0, lengths, 1e3)
    actual = (equations.mean(start + step) - equations.mean(start - step)) / 2
    if not np.linalg.norm((actual - claimed @ step) / scale) <= 0.01 * np.linalg.norm(
        actual / scale
    ):
        raise ArgumentError(
            "jacobian does not match the numerical derivative of psi. It must be the derivative "
            "of the mean row (not of the sum, nor its negative), equations by parameters."
        )
    return slope


def _with_first_stage(
    fit: MFit, old: Equations, psi: RowFunction, given: Estimate, smooth: bool
) -> Estimate:
    if shared := set(given.names) & set(fit.names):
        raise ArgumentError(f"{listed(sorted(shared))} is also in the first stage. Rename it.")
    if not given.noise.units:
        warn(
            "independence",
            "The first stage has no influence values, so it is taken as independent of the data.",
        )

    def mean(first: Array) -> Array:
        named = with_names(first, given.names)
        moved = Equations(lambda t, d: psi(t, d, named), old.data, old.names, fit.values)
        return old.shares @ moved.rows(fit.values)

    slope = delta_jacobian(mean, given.values, given.noise.cov, smooth)
    carried = inverse(fit.bread.to_numpy()) @ slope
    noise = Noise.join([given.noise, fit.noise]).map(
        np.block(
            [[np.eye(carried.shape[1]), np.zeros(carried.T.shape)], [carried, np.eye(len(carried))]]
        )
    )
    return Estimate.from_noise(
        [*given.names, *fit.names],
        np.append(given.values, fit.values),
        noise,
        title="Two-stage M-estimate",
        findings=merged(lasting(given.findings), lasting(fit.findings)),
        undefined=given.undefined,
        terms=given.terms,
        sampling=fit.sampling.with_df(given.sampling.df),
    )

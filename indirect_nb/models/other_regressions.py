"""Regression M-estimators (Stefanski and Boos, 2002, examples 4 and 8, and section 5)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..aliases import Data, PerRow, Table, Vector
from ..core.arguments import named_vector, number
from ..core.estimate import Estimate
from ..core.frames import column, floats, row_labels, snapshot
from ..core.hypotheses import with_names
from ..core.model import FunctionModel
from ..core.sampling import Sampling, SamplingOf, known
from ..core.scale import Scale
from ..core.small_samples import SmallSample
from ..core.summary import records_findings
from ..errors import ConvergenceError, DataError, IdentificationError, listed
from ..numerics.derivatives import delta_jacobian
from ..numerics.linear import CHUNK, Array, conditioned, independent_columns, inverse, numbers
from ..numerics.newton import newton
from ..numerics.solver import solve
from .families import Family
from .m_estimation import solve_equations
from .model_data import ModelData, Source
from .regression import RegressionModel
from .weak_instruments import with_weak_intervals

# From the rows to the names, the values and the influence values; and to a design matrix.
_Solve = Callable[[ModelData], tuple[list[str], Array, Array]]
_Design = Callable[[ModelData], Array]
_Review = Callable[[Estimate, ModelData], Estimate]


def _response(model: ModelData) -> Array:
    name = model.design.formula.response
    return (
        Family.named("gaussian").read_response(model.response, model.weights, name)[0]
        - model.offset
    )


def _regression(
    model: ModelData,
    fit: _Solve,
    title: str,
    design: _Design = lambda model: model.x,
    review: _Review = lambda fit, _: fit,
) -> Estimate:
    """``design`` gives the columns from which the rows' leverages come."""
    units = model.units()
    names, values, rows = fit(model)
    estimate = Estimate.from_noise(
        names,
        values,
        units.noise(rows * (model.weights / model.weights.sum())[:, None]),
        title=title,
        sampling=model.sampling,
        small_sample=SmallSample.of_design(model.sampling, design(model), model.weights),
        scale=Scale("identity", transform=model.design.response_transform),
        terms={label: group for label, group in model.terms().items() if group[0] in names},
        model=_FormulaModel(model, fit, title, design, review),
    )
    return review(estimate, model)


class _FormulaModel(RegressionModel):
    """The Model of such a regression."""

    def __init__(
        self, model_data: ModelData, solve: _Solve, title: str, design: _Design, review: _Review
    ) -> None:
        super().__init__(model_data)
        self.solve, self.title, self.design, self.review = solve, title, design, review
        self.working = "location-scale" * title.startswith("Huber")

    def fit(self) -> Estimate:
        """Fit, with standard errors."""
        return _regression(self.model_data, self.solve, self.title, self.design, self.review)

    def values(self) -> Array:
        """Fit, without them."""
        return self.solve(self.model_data)[1]


def _huber_step(
    x: Array, y: Array, coef: Array, spread: float, k: float, weights: Array
) -> tuple[Array, float]:
    """A reweighted least-squares step in units of ``spread``, and the clipped mean square."""
    gram, score, squares = np.zeros((len(coef), len(coef))), np.zeros(len(coef)), 0.0
    for start in range(0, len(y), CHUNK):
        part = x[start : start + CHUNK]
        standard = (y[start : start + CHUNK] - part @ coef) / spread
        clipped = standard.clip(-k, k)
        own = weights[start : start + CHUNK]
        gram += (part.T * (own * k / np.maximum(np.abs(standard), k))) @ part
        score += (own * clipped) @ part
        squares += (own * clipped) @ clipped
    return inverse(gram) @ score, squares / len(y)


def huber_fit(
    design: Array, y: Array, names: list[str], k: float, scale: float | None, weights: Array
) -> tuple[list[str], Array, Array]:
    """Huber regression on arrays, with weights of mean 1: names, values and influence rows."""
    k = number(k, "k", 1e-3)
    x, change = conditioned(design)
    # Proposal 2 (Huber, 1964) sets the mean square of the clipped residuals to a normal's.
    tail = 2 * scipy.special.ndtr(-k)
    target = 1 - tail + k**2 * tail - k * np.sqrt(2 / np.pi) * np.exp(-(k**2) / 2)
    coef = np.linalg.lstsq(x, y, rcond=None)[0]
    spread = float(np.std(y - x @ coef)) if scale is None else number(scale, "scale", 1e-300)
    reach, largest = np.abs(x).max(axis=0), np.abs(y).max()

    def step_from(point: Array) -> Array | None:
        """The coefficients' step, and then the scale's."""
        spread = point[-1]
        if not spread > 1e-12 * largest and scale is None:
            raise DataError(
                "Most residuals are zero, so the scale cannot be estimated. Pass scale=."
            )
        step, mean_square = _huber_step(x, y, point[:-1], spread, k, weights)
        growth = np.sqrt(mean_square / target) - 1 if scale is None else 0.0
        done = max(reach @ np.abs(step), abs(growth)) < 1e-10
        return None if done else spread * np.append(step, growth)

    if (found := newton(np.append(coef, spread), step_from, np.add, 2000)) is None:
        raise ConvergenceError(f"Huber's iteration did not converge for {listed(names)}. Raise k.")
    coef, spread = found[:-1], found[-1]
    standard = (y - x @ coef) / spread
    clipped, inner = standard.clip(-k, k), np.abs(standard) < k
    if not independent_columns(x[inner]).all():
        raise IdentificationError("Too few residuals lie within k scales. Raise k or the scale.")
    # The sandwich. A row's derivative of its scores is -outer(factors, slopes) / spread.
    scores, factors, slopes, values = x * clipped[:, None], x * inner[:, None], x, change @ coef
    if scale is None:
        if "scale" in names:
            raise DataError("The estimated scale is called 'scale'. Rename the column.")
        scores = np.column_stack([scores, clipped**2 - target])
        factors = np.column_stack([factors, 2 * standard * inner])
        slopes = np.column_stack([x, standard])
        names, values = [*names, "scale"], np.append(values, spread)
        change = scipy.linalg.block_diag(change, 1.0)
    bread = (factors.T * weights) @ slopes / len(y) / spread
    return names, values, scores @ (change @ inverse(bread)).T


@records_findings
def huber_regression(
    formula: str,
    data: Table,
    k: float = 1.345,
    *,
    scale: float | None = None,
    cluster: PerRow | None = None,
) -> Estimate:
    """Huber's (1973) robust regression: ``psi = x clip((y - x'beta) / scale, -k, k)``.

    Without ``scale``, it is estimated jointly by Huber's proposal 2, with divisor n.

    Examples
    --------
    >>> fit = inb.estimators.huber_regression("algebra ~ analysis", inb.datasets.marks())
    >>> list(fit.params.index)
    ['(Intercept)', 'analysis', 'scale']
    """
    source = Source.read(data, cluster=cluster)
    model = ModelData.from_formula(source.formula(formula), source).without_aliased()
    return _regression(
        model,
        lambda new: huber_fit(
            new.x, _response(new), new.names, k, scale, new.weights / new.weights.mean()
        ),
        f"Huber: {formula}",
    )


@records_findings
def instrumental_variables(
    formula: str, data: Table, *, instruments: str, cluster: PerRow | None = None
) -> Estimate:
    """Two-stage least squares: ``psi = fitted x * (y - x'beta)``.

    If the instruments are weak, the intervals are Anderson and Rubin's, and may be unbounded.

    Parameters
    ----------
    formula : str
    data : DataFrame
    instruments : str
        The right side of a formula for all instruments, exogenous covariates included.
    cluster : str or array_like, optional

    Examples
    --------
    >>> fit = inb.estimators.instrumental_variables(
    ...     "statistics ~ algebra", inb.datasets.marks(), instruments="analysis")
    >>> fit.params.round(2).tolist()
    [-27.89, 1.39]
    """
    source = Source.read(data, cluster=cluster)
    main = source.formula(formula)
    first = source.formula(f"{main.response} ~ {str(instruments).split('~')[-1]}")
    variables = tuple(dict.fromkeys(main.variables + first.variables))
    model = ModelData.from_formula(replace(main, variables=variables), source).without_aliased()
    tools = ModelData.from_formula(replace(first, variables=variables), source)

    def first_stage(new: ModelData) -> tuple[Array, Array]:
        """The roots of the weights, and a basis for the instruments times those."""
        z = tools.design.matrix(new.frame, len(new.rows), tools.names)
        root = np.sqrt(new.weights / new.weights.mean())[:, None]
        return root, np.linalg.qr(root * z[:, independent_columns(z)])[0]

    def predicted(new: ModelData) -> Array:
        root, basis = first_stage(new)
        return basis @ (basis.T @ (root * new.x)) / root

    def fit(new: ModelData) -> tuple[list[str], Array, Array]:
        root, basis = first_stage(new)
        x, change = conditioned(root * new.x)
        fitted = basis @ (basis.T @ x)
        if not (identified := independent_columns(fitted)).all():
            raise IdentificationError(
                f"The instruments do not identify {listed(np.array(new.names)[~identified])}. List "
                "every exogenous covariate, and an instrument for each other one."
            )
        y, gain = _response(new), change @ inverse(fitted.T @ x)
        coef = gain @ (y @ (root * fitted))
        return new.names, coef, (fitted / root * (y - new.x @ coef)[:, None]) @ gain.T * len(y)

    def review(estimate: Estimate, new: ModelData) -> Estimate:
        root, basis = first_stage(new)
        columns = root * np.column_stack([_response(new), new.x])
        return with_weak_intervals(estimate, columns, np.isin(new.names, tools.names), basis)

    return _regression(model, fit, f"Instrumental variables: {formula}", predicted, review)


@records_findings
def nonlinear_least_squares(
    mean: Callable[..., ArrayLike],
    data: object,
    start: Vector,
    *,
    response: str,
    cluster: PerRow | None = None,
) -> Estimate:
    """Nonlinear least squares: ``psi = (y - g) dg/dtheta``, with the expected bread.

    Parameters
    ----------
    mean : callable
        ``mean(theta, data)`` gives ``g`` for every row.
    data : DataFrame
    start : dict or sequence
    response : str
        The column that holds ``y``.
    cluster : str or array_like, optional

    Examples
    --------
    >>> fit = inb.estimators.nonlinear_least_squares(
    ...     lambda t, d: np.exp(t[0] + t[1] * d.treated), inb.datasets.rats(), [1, 0],
    ...     response="tumors")
    >>> fit.params.round(4).tolist()
    [1.7984, -0.823]
    """
    return _nonlinear(
        mean, snapshot(data), start, response, partial(Sampling.read, cluster=cluster)
    )


def _nonlinear(
    mean: Callable[..., ArrayLike],
    data: Data,
    start: Vector,
    response: str,
    sampling_of: SamplingOf,
) -> Estimate:
    names, theta = named_vector(start, "start")
    values = column(data, response)
    y = floats(values, response) if hasattr(values, "to_numpy") else numbers(values, response)
    sampling = sampling_of(data, len(y))
    root = np.sqrt(sampling.row_weights() / sampling.row_weights().mean())

    def residuals(point: Array) -> Array:
        fitted = numbers(mean(with_names(point, names), data), "The mean function's result")
        return root * (y - fitted)

    with np.errstate(all="ignore"):
        first = residuals(theta)
    if first.shape != y.shape or not np.isfinite(first).all():
        where = row_labels(data, len(y))[~np.isfinite(first)] if first.shape == y.shape else []
        raise DataError(
            "The mean function must give one finite value per row (check rows "
            f"{listed(where, 5)}). "
            "Drop rows with missing values, or give another start."
        )
    theta, slopes = _least_squares(residuals, theta, names, 1e-20 * np.mean(y**2))
    estimate = dict(zip(names, theta, strict=True))
    fit = solve_equations(
        # The slopes and residuals each hold the root of a weight, which the Sampling applies.
        lambda point, _: slopes * (residuals(point) / root**2)[:, None],
        data, estimate, known(sampling), solve=False, bread=slopes.T @ slopes / len(y),
    )  # fmt: skip

    def again(new: object, theirs: SamplingOf) -> Estimate:
        return _nonlinear(mean, snapshot(new), estimate, response, theirs)

    small = SmallSample.of_design(sampling, slopes / root[:, None], sampling.row_weights())
    return fit.derive(
        names,
        theta,
        fit.noise.plain,
        title="Nonlinear least squares",
        model=FunctionModel(again, data, sampling),
        small_sample=small,
    )


def _least_squares(
    residuals: Callable[[Array], Array], start: Array, names: list[str], floor: float
) -> tuple[Array, Array]:
    """The minimiser, and the mean function's derivative there."""

    def polish(theta: Array, slopes: Array) -> tuple[Array, Array, float]:
        # Projecting on the tangent plane keeps the equations p by p, however many rows there are.
        basis, variance = np.linalg.qr(slopes)[0], max(np.mean(residuals(theta) ** 2), floor)
        cov = variance * np.eye(len(names))
        found = solve(lambda point: residuals(point) @ basis, theta, lambda _: cov)
        gain = inverse(found.check(names, "The mean function").jacobian)
        moved = np.linalg.norm(found.jacobian @ (found.x - theta)) / np.sqrt(variance)
        return found.x, -delta_jacobian(residuals, found.x, gain @ cov @ gain.T), moved

    with np.errstate(all="ignore"):
        rough = scipy.optimize.least_squares(residuals, start, x_scale="jac")
    theta, slopes = rough.x, rough.jac
    for _ in range(50):
        theta, slopes, moved = polish(theta, slopes)
        if moved < 1e-6:
            return theta, slopes
    raise ConvergenceError(f"Least squares did not converge for {listed(names)}. Move the start.")

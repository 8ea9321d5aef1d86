"""The general route for a known normal error: the corrected score, for any Model with scores.

A score ``psi`` is replaced by ``psi*``, whose mean over the error is ``psi`` at the true value. It
is the mean of ``psi(w + i sd Z)`` for a standard normal ``Z`` (Stefanski, 1989).
A user's function may not take complex numbers, so that mean is taken of the
polynomial through its values at real points about ``w``. This makes ``psi*`` a weighted sum of
the Model's own scores, with the column moved. Nothing is assumed of the true values.
"""

from __future__ import annotations

import numpy as np

from ...core.composite import rows_model
from ...core.estimate import Estimate
from ...core.frames import floats
from ...core.model import Model
from ...errors import DataError, NoClosedFormError
from ...models.likelihoods import columns_read
from ...models.stored_functions import (
    UNEXPLAINED,
    refuse_stored,
)
from ...numerics.dual import total
from ...numerics.linear import Array, inverse
from ...numerics.solver import solve
from ...phases.gold_standard import check_used
from ...stages.inputs import Input
from .kinds import ErrorSize

# The points of the polynomial, and of a rougher one that must agree with it.
POINTS, FEWER_POINTS = 13, 9
# How far apart the two may be: in each row's influence, as a share, and in standard errors.
MOST_GAP, MOST_SHIFT = 0.1, 0.25
OTHERWISE = "Use bridges.Validated or bridges.Simulated."


def _weights(nodes: Array, variance: float) -> Array:
    """Those on the values at the nodes that give a polynomial's mean at ``i sqrt(variance) Z``."""
    # The mean of the Hermite polynomial of degree 2m there is (2m - 1)!! (-1 - variance)^m.
    means, half = np.zeros(len(nodes)), np.arange(len(nodes) // 2 + 1)
    means[::2] = np.cumprod((2 * half - 1).clip(1)) * (-1 - variance) ** half
    return np.linalg.solve(np.polynomial.hermite_e.hermevander(nodes, len(nodes) - 1).T, means)


class CorrectedScores:
    """A Model's scores, corrected for an error of this ``variance`` in one column."""

    def __init__(self, model: Model, name: str, variance: float, points: int) -> None:
        record = floats(model.table[name], name)
        self.spacing = max(np.sqrt(variance), 0.01 * record[model.rows].std())
        self.nodes, self.variance = np.polynomial.hermite_e.hermegauss(points)[0], variance
        self.moved = [_with(model, name, record + self.spacing * node) for node in self.nodes]

    def rows(self, theta: Array, variance: float | None = None) -> Array:
        """Each row's ``psi*``; by default, for the variance that it was made for."""
        share = (self.variance if variance is None else variance) / self.spacing**2
        pairs = zip(_weights(self.nodes, share), self.moved, strict=True)
        return total(weight * model.scores(theta) for weight, model in pairs)

    def slope_in_variance(self, theta: Array) -> Array:
        """The derivative of their sum in the error's variance."""
        step = 1e-3 * self.spacing**2
        rise = self.rows(theta, self.variance + step) - self.rows(theta, self.variance - step)
        return rise.sum(axis=0) / (2 * step)


def _with(model: Model, name: str, values: Array) -> Model:
    return model.filled(model.table.assign(**{name: values}), model.rows)


def corrected_score(naive: Estimate, name: str, size: ErrorSize) -> Estimate:
    """The root of the corrected scores, with their noise and that of the error's variance."""
    model = rows_model(naive)
    record = _checked_record(model, naive.values, name)
    variance = _error_variance(model, name, record, size)
    read = model.columns or columns_read(
        lambda table: model.filled(table, model.rows).scores(naive.values), model.table
    )
    cure = f"Compute it from {name!r} within the score."
    refuse_stored(model, name, read, cure, variance.values[0] > UNEXPLAINED * record.var())
    fine, rough = (
        CorrectedScores(model, name, variance.values[0], k) for k in (POINTS, FEWER_POINTS)
    )
    units = model.sampling.units
    try:
        cov = units.noise(fine.rows(naive.values)).cov
    except DataError:
        cov = np.array(np.nan)
    if not np.isfinite(cov).all():
        raise DataError(
            f"The score is undefined where {name!r} is some standard deviations of its error from "
            f"the record, as a logarithm may be. Store {name!r} on the scale of its error. "
            f"{OTHERWISE}"
        )
    found = solve(lambda theta: fine.rows(theta).sum(axis=0), naive.values, lambda _: cov)
    found.check(naive.names, "The corrected score", f" The error may be too large. {OTHERWISE}")
    gain, rows = -inverse(found.jacobian), fine.rows(found.x)
    influence, gap = rows @ gain.T, (rough.rows(found.x) - rows) @ gain.T
    noise, sizes = units.noise(influence), np.linalg.norm(influence, axis=0)
    close = np.linalg.norm(gap, axis=0) <= MOST_GAP * sizes
    if not (close & (np.abs(gap.sum(axis=0)) <= MOST_SHIFT * sizes)).all():
        raise NoClosedFormError(
            f"The score bends too sharply in {name!r} for an error of this size."
        )
    if naive.small_sample is not None:
        noise = naive.small_sample.widened(noise)
    through_variance = variance.noise.map((gain @ fine.slope_in_variance(found.x))[:, None])
    return Estimate.from_noise(naive.names, found.x, noise + through_variance)


def _checked_record(model: Model, theta: Array, name: str) -> Array:
    """The column, once it is known that each row's score reads its own value, and no other."""
    check_used(model, name)
    record = floats(model.table[name], name)
    if len(np.unique(record[model.rows])) < 3:
        raise DataError(f"{name!r} is not a continuous column, so its error cannot be additive.")
    moved = np.zeros(len(record), dtype=bool)
    moved[model.rows[::2]] = True
    other = _with(model, name, record + 0.01 * record[model.rows].std() * moved)
    scores = model.scores(theta)
    changed = (np.abs(other.scores(theta) - scores) > 1e-10 * np.abs(scores).max(axis=0)).any(
        axis=1
    )
    if not changed.any():
        raise NoClosedFormError(f"The score does not change smoothly with {name!r}.")
    if changed[1::2].any():
        raise DataError(
            f"A row's score depends on {name!r} in other rows, as through a mean or a lag. Make "
            f"any such constant a parameter. {OTHERWISE}"
        )
    return record[model.rows]


def _error_variance(model: Model, name: str, record: Array, size: ErrorSize) -> Input:
    """As it was given or, from a reliability, with the noise of the record's variance."""
    sampling = model.sampling
    shares = sampling.row_weights() / sampling.row_weights().sum()
    squares = (record - shares @ record) ** 2
    spread = shares @ squares
    if size.reliability is None:
        variance = Input.read(size.error_var, "error_var", 0, labels=[name])
    else:
        given = Input.read(size.reliability, "reliability", 0, 1, [name])
        noise = sampling.units.noise((shares * (squares - spread))[:, None] * (1 - given.values))
        variance = Input((1 - given.values) * spread, noise.map, {given: np.array([[-spread]])})
    if not variance.values[0] < spread:
        raise DataError(
            f"The error's variance is at least that of {name!r} itself, {spread:.4g}. Check that "
            "it is a variance, and in the column's units."
        )
    return variance

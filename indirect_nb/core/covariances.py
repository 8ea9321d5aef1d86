"""The covariances that can be asked for by name: the corrected sandwiches, and an import's own."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import ArgumentError, DataError, check_count
from ..numerics.linear import Array
from .noise import MAIN, Noise, Units

# --------------------------------------------------------------------------------------------------
# Small-sample and serial-correlation versions of the sandwich.

# Power of (I - leverage) by which each unit's influence is divided.
LEVERAGE_POWER = {"HC2": 0.5, "KC": 0.5, "HC3": 1.0, "MD": 1.0}
KINDS = (
    "robust",
    "model",
    "reported",
    "observed",
    "HC0",
    "HC1",
    "HC2",
    "HC3",
    "MD",
    "KC",
    "FG",
    "HAC",
)
LONG_NAMES = {"mancl-derouen": "MD", "kauermann-carroll": "KC", "fay-graubard": "FG"}
FAY_GRAUBARD_CAP = 0.75


def corrected(noise: Noise, kind: str, lags: int | None, breads: Callable[[], Array]) -> Noise:
    """Apply a correction; ``breads()`` gives minus each unit's Jacobian."""
    block = noise.blocks.get(MAIN)
    if block is None:
        raise ArgumentError(
            f"The {kind} covariance needs influence values, and this estimate has only a "
            "covariance matrix. Fit it from the raw data."
        )
    rows = block.rows
    units, size = block.units, rows.shape[1]
    others = Noise({k: v for k, v in noise.blocks.items() if k != MAIN}, size)
    if kind == "HAC":
        if block.counts is not None:
            raise ArgumentError("The HAC covariance needs a row for each time, not frequency=.")
        if lags is None:
            return Noise({MAIN: block.correlated()}, size) + others
        rows = rows if block.times is None else Units.clusters(block.times).total(rows)
        return Noise.from_cov(_newey_west(rows, lags)) + others
    if units <= size:
        raise DataError(f"The {kind} correction needs more units ({units}) than parameters.")
    if kind == "HC1":
        rows = rows * np.sqrt(units / (units - size))
    else:
        rows = by_leverage(rows, breads(), kind, block.counts)
    return Noise({MAIN: replace(block, rows=rows)}, size) + others


def _newey_west(rows: Array, lags: int) -> Array:
    check_count("lags", lags, 0)
    if lags >= len(rows):
        raise ArgumentError(f"lags must be below the number of units, {len(rows)}.")
    total = rows.T @ rows
    for lag in range(1, lags + 1):
        cross = rows[lag:].T @ rows[:-lag]
        total += (1 - lag / (lags + 1)) * (cross + cross.T)
    return total


def by_leverage(rows: Array, breads: Array, kind: str, counts: Array | None) -> Array:
    """Each unit's influence, enlarged for its pull on its own residual."""
    bread = breads.sum(axis=0)
    if counts is not None:
        breads = breads / counts[:, None, None]
    inverse = np.linalg.inv(bread)
    if kind == "FG":
        share = np.einsum("ijk,kj->ij", breads, inverse)
        scores = rows @ bread.T / np.sqrt(1 - np.minimum(share, FAY_GRAUBARD_CAP))
        return scores @ inverse.T
    rest = np.eye(len(bread)) - inverse @ breads
    if (np.linalg.det(rest) < 1e-10).any():
        raise DataError(
            f"The {kind} correction is undefined because one unit alone determines a parameter "
            "(its leverage is 1). Merge rare levels, or use 'HC1' or 'FG'."
        )
    if LEVERAGE_POWER[kind] == 0.5:
        rest = square_roots(rest)
    return np.linalg.solve(rest, rows[:, :, None])[:, :, 0]


def square_roots(matrices: Array) -> Array:
    """Denman-Beavers iteration, which unlike ``eigh`` allows unsymmetric matrices."""
    root, inverse = matrices, np.eye(matrices.shape[-1])
    for _ in range(60):
        previous = root
        root, inverse = (root + np.linalg.inv(inverse)) / 2, (inverse + np.linalg.inv(root)) / 2
        if np.allclose(root, previous, rtol=1e-9, atol=1e-12):
            break
    return root


# --------------------------------------------------------------------------------------------------
# How the package that made a fit would test it.


@dataclass(frozen=True)
class Reported:
    """Another package's model-based inference.

    Attributes
    ----------
    cov : array or None
        Its covariance; None where ours is the same.
    df : dict
        Each coefficient's degrees of freedom, if it refers them to t.
    printed : Reported or None
        What its own summary shows, robust or not.
    rows : int or None
        How many rows it used, if ``nobs`` counts groups.
    """

    cov: Array | None = None
    df: Mapping[str, float] = field(default_factory=dict)
    printed: Reported | None = None
    rows: int | None = None

    @classmethod
    def shared(cls, cov: Array | None, names: Sequence[str], df: float | None) -> Reported:
        """With the same degrees of freedom for every coefficient, or none."""
        return cls(cov, {} if df is None else dict.fromkeys(names, df))

    def noise(self) -> Noise:
        """Its covariance, which rounding may have left a little unsymmetric."""
        assert self.cov is not None
        return Noise.from_cov((self.cov + self.cov.T) / 2)


def fewest(df: Mapping[str, float]) -> int | None:
    """The whole degrees of freedom that are safe for any mixture of some coefficients."""
    return max(round(min(df.values())), 1) if df else None

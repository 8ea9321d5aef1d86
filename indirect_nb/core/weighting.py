"""The weights of more statistics than parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from ..aliases import Matrix
from ..errors import ArgumentError, check_choice
from ..numerics.linear import Array, inverse
from .arguments import covariance_for, is_named, vector_for
from .hypotheses import whitener


@dataclass(frozen=True)
class Weighting:
    """A ``matrix`` of weights or, with none, the reciprocals of the variances."""

    name: str
    matrix: Array | None = None

    @classmethod
    def read(cls, weighting: str | Matrix, names: Sequence[str]) -> Weighting | None:
        """None stands for the optimal weights."""
        if isinstance(weighting, str):
            check_choice("weighting", weighting, ("optimal", "diagonal", "identity"))
            own = cls(weighting, np.eye(len(names)) if weighting == "identity" else None)
            return None if weighting == "optimal" else own
        if is_named(weighting) or np.ndim(weighting) < 2:
            weighting = np.diag(vector_for(names, weighting, "weighting"))
        matrix = covariance_for(names, weighting, "weighting")
        if not np.diag(matrix).all():
            raise ArgumentError("Every weight must be positive. To drop a statistic, leave it out.")
        whitener(matrix, names, "weighting")
        return cls("the given", matrix)

    def given(self, cov: Array) -> Array:
        """The weights of statistics with this covariance."""
        if self.matrix is None:
            return np.diag(1 / np.diag(cov))
        if len(self.matrix) != len(cov):
            raise ArgumentError("This bridge has equations of its own, which take no weighting=.")
        return self.matrix


def standardiser(cov: Array) -> Array:
    """The whitening matrix of some equations, which gives them their optimal weights."""
    return whitener(cov, [f"equation {k}" for k in range(len(cov))], "The equations' covariance")


def as_efficient(cov: Array, weights: Array, jacobian: Array) -> Array:
    """A covariance under which the estimate that these ``weights`` give is the efficient one.

    It whitens, apart, the combinations that the estimate solves and those that no parameter moves.
    So the usual formulas give the sandwich, and H is Newey's (1985) valid test of fit.
    """
    white = standardiser(cov)
    root, slopes = np.linalg.inv(white), jacobian[:, jacobian.any(axis=0)]
    solved = np.linalg.qr(root.T @ weights @ slopes)[0]
    spare = scipy.linalg.qr(white @ slopes)[0][:, slopes.shape[1] :]
    back = root @ inverse(np.hstack([solved, spare]).T)
    return back @ back.T

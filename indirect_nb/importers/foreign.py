"""What all importers share: a fit is trusted only as far as its covariance can be rebuilt."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Unpack

import numpy as np

from ..errors import IndirectError, doubt
from ..estimate import Array, Estimate, Noise
from ..estimate.core import Details
from ..sampling.noise import MAIN

# Other packages take their covariance from the last step but one, or from a numerical Hessian.
COVARIANCE_TOLERANCE = 0.01
# How far the coefficients may lie from a root of the scores, in standard errors.
ROOT_TOLERANCE = 0.05


class DistrustError(Exception):
    """Why a fit cannot be taken for what it seems."""


class ImportedFit(Estimate):
    """Another package's fit, known by its influence values or only by its covariance."""

    def __init__(
        self,
        names: Sequence[str],
        values: Array,
        reported: Array,
        noise: Noise | None = None,
        **details: Unpack[Details],
    ) -> None:
        self._reported = Noise.from_cov((reported + reported.T) / 2)
        if noise is None:
            details["notes"] = (
                "Only coef() and vcov() could be read: there are no influence values.",
            )
        self._complete(names, values, noise or self._reported, **details)

    def _model_noise(self) -> Noise:
        return self._reported


def doubt_numbers_only(kind: str, reason: object) -> None:
    """Say that a fit came in without its rows."""
    doubt(
        f"Only the coefficients and covariance of this {kind} fit were read, so the catalogue's "
        f"bridges cannot adjust it: {reason}."
    )


def agrees(ours: Array, theirs: Array) -> bool:
    """Whether two covariances match. Ours may have further parameters at its end."""
    scale, size = np.sqrt(np.diag(theirs)), len(theirs)
    if len(ours) < size:
        return False
    gap = np.abs(ours[:size, :size] - theirs)
    return bool((gap <= COVARIANCE_TOLERANCE * np.outer(scale, scale)).all())


def check_root(fit: Estimate) -> None:
    """Distrust a fit whose scores do not sum to zero."""
    block = fit.noise.blocks[MAIN]
    total = block.rows.sum(axis=0) if block.counts is None else np.sqrt(block.counts) @ block.rows
    if (
        np.abs(total)
        > ROOT_TOLERANCE * np.sqrt(np.diag(fit.noise.cov)) + 1e-9 * np.abs(fit.values).max()
    ).any():
        raise DistrustError(
            "its scores do not sum to zero, so it is penalised, constrained or unconverged, or "
            "its data have changed"
        )


def rebuilds(fit: Estimate, reported: Array) -> bool:
    """Whether the fit's sandwich or its model-based covariance is the one that was reported."""
    exact = np.sqrt(np.diag(reported)).max() <= 1e-9 * np.abs(fit.values).max()
    if exact or agrees(fit.noise.cov, reported):
        return True
    try:
        return agrees(fit.with_cov("model").noise.cov, reported)
    except IndirectError:
        return False

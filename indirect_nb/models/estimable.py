"""Which predictions a fit with aliased columns can estimate."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..errors import listed
from ..estimate import Array
from ..findings import warn
from ..formula.design import Design, Frame

# Relative to the largest aliased value. Rounding leaves far less, and an empty cell far more.
TOLERANCE = 1e-6


def doubt_inestimable(
    design: Design, kept: Sequence[str], aliased: Sequence[str], fitted: Frame, new: Frame
) -> None:
    """Warn of ``new`` rows whose aliased columns are not the same combination of those kept."""

    def columns(frame: Frame) -> tuple[Array, Array]:
        rows = len(next(iter(frame.values())))
        # A Cox model's columns are aliased up to a constant.
        level = np.full((rows, 1), float(design.formula.intercept))
        others = np.hstack([design.matrix(frame, rows, kept), level])
        return others, design.matrix(frame, rows, aliased)

    (others, own), (new_others, new_own) = columns(fitted), columns(new)
    combination = np.linalg.lstsq(others, own, rcond=None)[0]
    slack = TOLERANCE * (1 + np.abs(own).max())
    # A column that only strata make redundant is no such combination.
    combined = (np.abs(own - others @ combination) <= slack).all(axis=0)
    if (np.abs(new_own - new_others @ combination)[:, combined] > slack).any():
        warn(
            "aliased terms",
            "Some of these rows are unlike any that were fitted, as in an empty cell, so their "
            f"predictions cannot be estimated: they take {listed(aliased)} for zero.",
            "Leave those rows out, or simplify the model.",
            grave=True,
        )

"""A continuous outcome whose recorded mean is a line in its true value."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...aliases import Table
from ...errors import DataError
from ...estimate import Array
from ...findings import Cure, warn
from ...numerics.dual import Number
from ...sampling.frames import floats
from ...stages.groups import Groups
from ...stages.inputs import Equation, Input, Point, estimate_input
from ...stages.redrawing import Redrawn
from ...stages.setting import Setting
from ..samples import Validation
from .reference_samples import Standard

# A point to an intercept and a slope.
Line = Callable[[Point], tuple[Number, Number]]
Variance = Callable[[Point], Number]


def lognormal_line(on_logs: Line, variance: Variance) -> Line:
    """Where the error is a lognormal factor, the record's mean is the truth times its mean."""
    return lambda at: (0.0, np.exp(on_logs(at)[0] + variance(at) / 2))


def estimated_lines(
    setting: Setting,
    column: str,
    standard: Standard,
    external: Table | Redrawn | None,
    groups: Groups,
) -> list[Line]:
    """Regress the record on the standard. A noisy one needs an instrument."""
    needed = [column] if groups.name is None else [column, groups.name]
    repeated = len(standard.names) > 1
    sample = Validation.read(setting, external, standard.names[:2], needed)
    sample.check_size(2 * len(groups.levels))
    values, recorded = standard.values(sample), floats(sample.table[column], column)
    instrument = values[:, int(repeated)]
    if standard.noisy and not repeated:
        x, offset = setting.model.design_for(sample.table)
        instrument = x @ setting.regression.coef + offset
    ones, lines = np.ones(len(values)), []
    design, shares = np.column_stack([ones, values[:, 0]]), sample.weights
    if sample.positions is not None:
        shares = shares * setting.selection_weights()[sample.positions]
    for k, member in enumerate(groups.members(sample.table)):
        weights, rows = shares * member, member > 0
        if len(np.unique(instrument[rows])) < 2:
            raise DataError(
                f"The sample cannot calibrate {column!r}{groups.where(k)}. It needs a second "
                "reference, or more rows."
            )
        if np.corrcoef(values[rows, 0], instrument[rows])[0, 1] ** 2 * rows.sum() < 10:
            warn(
                "thin evidence",
                f"The calibration of {column!r}{groups.where(k)} is weak, so the intervals may "
                "miss.",
                Cure("Add a second reference.", "reference"),
            )

        def equations(at: Point, line: Input, weights: Array = weights) -> list[Equation]:
            if not repeated:
                pull = np.column_stack([ones, instrument])
                return [(pull, weights * (recorded - at.linear(line, design)))]
            # Each reference is the instrument for the other.
            gaps = [recorded - at.value(line, 0) - at.value(line, 1) * values[:, j] for j in (0, 1)]
            crossed = gaps[0] * values[:, 1] + gaps[1] * values[:, 0]
            return [
                (ones[:, None], weights * (gaps[0] + gaps[1])),
                (ones[:, None], weights * crossed),
            ]

        lines.append(_line_of(estimate_input(equations, np.zeros(2), sample.noise)))
    return lines


def _line_of(coef: Input) -> Line:
    return lambda at: (at.value(coef, 0), at.value(coef, 1))

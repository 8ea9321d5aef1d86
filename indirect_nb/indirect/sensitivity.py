"""How a conclusion depends on what a bridge assumes."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ..errors import (
    ArgumentError,
    IndirectError,
    check_function,
    collect_doubts,
    doubt,
    records_doubts,
    unknown,
)
from ..estimate import Estimate, Summary
from ..estimate.arguments import level, number, numbers, positions
from ..estimate.core import check_estimate
from ..estimate.results import Reportable
from .adjust import adjust, as_bridge
from .problem import Bridge, BridgeLike


@dataclasses.dataclass(repr=False)
class Sensitivity(Reportable):
    """The result of :func:`sensitivity`; :func:`indirect_nb.plots.sensitivity_band` draws it.

    Attributes
    ----------
    parameter : str
    table : DataFrame
        Indexed by the assumed value: ``estimate``, ``se``, ``lower``, ``upper``, and a ``note``
        where the fit failed or was in doubt.
    tipping_points : list of float
        The assumed values at which an end of the interval crosses ``null``.
    null : float
    """

    parameter: str
    table: pd.DataFrame
    tipping_points: list[float]
    null: float

    @property
    def tipping_point(self) -> float | None:
        """The first tipping point, or None if the conclusion never changes in the range."""
        return self.tipping_points[0] if self.tipping_points else None

    def summary(self) -> Summary:
        """Report the table and the tipping points."""
        name, points = self.table.index.name, ", ".join(f"{x:.4g}" for x in self.tipping_points)
        note = f"An end of the interval crosses {self.null:g} " + (
            f"at {name} = {points}." if points else "nowhere in this range."
        )
        shown = self.table.drop(columns="note")
        return Summary.build(
            f"Sensitivity of {self.parameter} to {name}", shown, [note], self.warnings
        )


def _varying(bridge: BridgeLike, name: str) -> Callable[[float], BridgeLike]:
    """A function from the assumed value to the bridge."""
    if callable(bridge):
        return bridge
    if not isinstance(bridge, Bridge | list | tuple):
        check_function("bridge, unless it is one of inb.bridges,", bridge)
    whole = as_bridge(bridge)
    if name not in whole.inputs():
        raise ArgumentError(unknown("input", name, whole.inputs()))
    return lambda value: whole.with_inputs(**{name: value})


@records_doubts
def sensitivity(
    naive: Estimate,
    bridge: BridgeLike,
    vary: Mapping[str, Any],
    parameter: str,
    *,
    null: float = 0.0,
    alpha: float = 0.05,
    **options: Any,
) -> Sensitivity:
    """Repeat an adjustment over a range of one assumed input.

    Parameters
    ----------
    naive : Estimate
    bridge : Bridge, list of Bridge or callable
        A bridge or a list of them, or a function from the assumed value to a bridge.
    vary : dict
        One entry: an argument of the bridge (or, for a function, any label) and its values.
        If two bridges of a list have it, put the position first, as in ``"0.sensitivity"``.
    parameter : str
        The adjusted parameter to follow.
    null, alpha : float
        The conclusion is whether the ``1 - alpha`` interval excludes ``null``.
    **options
        Passed to :func:`~indirect_nb.adjust`.

    Returns
    -------
    Sensitivity

    Examples
    --------
    >>> naive = inb.glm("ill ~ no2", inb.datasets.no2(), "binomial")
    >>> bridge = inb.bridges.OmittedCovariate(effect=0.0, association={"no2": 0.01})
    >>> sweep = inb.sensitivity(naive, bridge, {"effect": [0, 0.1, 0.2, 0.3]}, "no2")
    >>> round(sweep.tipping_point, 2)
    0.19
    """
    check_estimate(naive, "naive")
    if not isinstance(vary, Mapping) or len(vary) != 1:
        raise ArgumentError("vary must hold one input and its values: {'error_var': [0, 1, 2]}.")
    ((name, grid),) = vary.items()
    values, alpha, null = np.unique(numbers(grid, name)), level(alpha), number(null, "null")
    if not values.size:
        raise ArgumentError(f"Give at least one value of {name!r}.")
    make = _varying(bridge, name)

    def fit(value: float) -> tuple[Estimate, list[str]]:
        with collect_doubts() as doubts:
            return adjust(naive, make(value), **options), doubts

    rows, errors = {}, []
    for value in values.tolist():
        try:
            result, doubts = fit(value)
        except IndirectError as error:
            rows[value] = {"note": str(error)}
            errors.append(error)
            continue
        positions(result.names, [parameter])
        rows[value] = {**result.to_frame(alpha).loc[parameter], "note": " ".join(doubts)}
    if len(errors) == len(values):
        raise errors[0]
    table = pd.DataFrame.from_dict(rows, orient="index").loc[values].rename_axis(name)
    table = table[["estimate", "se", "lower", "upper", "note"]]
    if (noted := table.note[table.note != ""]).size:
        doubt(f"At {len(noted)} of the values, first {name} = {noted.index[0]:g}: {noted.iloc[0]}")

    def end(value: float, side: str) -> float:
        return fit(value)[0].conf_int(alpha).loc[parameter, side] - null

    tipping = set()
    for side in ("lower", "upper"):
        gap, precision = table[side].to_numpy() - null, 1e-7 * np.ptp(values)
        for k in np.flatnonzero(gap[:-1] * gap[1:] <= 0):
            tipping.add(scipy.optimize.brentq(end, *values[k : k + 2], (side,), xtol=precision))
    return Sensitivity(parameter, table, sorted(tipping), null)

"""How a conclusion depends on what a bridge assumes."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from ..adapters.as_estimate import as_estimate
from ..core.arguments import level, number, positions
from ..core.estimate import Estimate
from ..core.summary import Reportable, Summary, inherits_findings, with_findings
from ..errors import ArgumentError, IndirectError, check_function, unknown
from ..findings import NO_PROBLEM, Finding, Verdict, collect_findings, inform, verdict_of, warn
from ..inference.adjust import adjust, as_bridge
from ..inference.bridge import Bridge, BridgeLike
from ..inference.fit import IndirectFit
from ..numerics.linear import numbers

# A value of each input that varies.
Assumed = tuple[float, ...]
COLUMNS = ["estimate", "se", "lower", "upper", "note", "z"]


@dataclasses.dataclass(repr=False)
class Sensitivity(Reportable):
    """The result of :func:`sensitivity`; :func:`indirect_nb.plots.sensitivity_band` draws it.

    Attributes
    ----------
    parameter : str
    table : DataFrame
        Indexed by the assumed values: ``estimate``, ``se``, the interval ``lower`` and ``upper``,
        a ``note`` where the fit failed or was in doubt, and ``z``, the normal score of the test of
        ``null`` that goes with that interval.
    tipping_points : list
        The assumed values at which the test of ``null`` changes its verdict. With two inputs they
        are pairs, which trace the line that :func:`indirect_nb.plots.sensitivity_contour` draws.
    null, critical : float
        The test rejects ``null`` where ``abs(z)`` exceeds ``critical``.
    ratio : str or None
        What the exponentiated parameter is called, if it is a ratio.
    """

    parameter: str
    table: pd.DataFrame
    tipping_points: list[float | Assumed]
    null: float
    critical: float = 1.959964
    ratio: str | None = None

    @property
    def tipping_point(self) -> float | Assumed | None:
        """The first tipping point, or None if the conclusion never changes in the range."""
        return self.tipping_points[0] if self.tipping_points else None

    def _share_findings(self) -> None:
        self.table = with_findings(self.table, self.findings)

    def summary(self) -> Summary:
        """Report the table and the tipping points."""
        names = ", ".join(self.table.index.names)
        points = "; ".join(", ".join(f"{x:.4g}" for x in np.ravel(p)) for p in self.tipping_points)
        where = f"at {names} = {points}" if points else "nowhere in this range"
        notes = [f"The test of {self.parameter} = {self.null:g} changes its verdict {where}."]
        shown = self.table.drop(columns="note")
        return self._summary(f"Sensitivity of {self.parameter} to {names}", shown, notes)


def _varying(bridge: BridgeLike, names: Sequence[str]) -> Callable[..., BridgeLike]:
    """A function from the assumed values to the bridge."""
    if callable(bridge):
        return bridge
    if not isinstance(bridge, Bridge | list | tuple):
        check_function("bridge, unless it is one of inb.bridges,", bridge)
    whole = as_bridge(bridge)
    known = sweepable(whole)
    for name in names:
        if name not in known:
            raise ArgumentError(unknown("input", name, known))

    def make(*values: float) -> Bridge:
        changed = whole
        for name, value in zip(names, values, strict=True):
            argument, *key = known[name]
            new = {**changed.inputs()[argument], key[0]: value} if key else value
            changed = changed.with_inputs(**{argument: new})
        return changed

    return make


def sweepable(bridge: Bridge) -> dict[str, tuple[Any, ...]]:
    """Each input that a sweep can name, with its argument and, inside a dict, its key."""
    found: dict[str, tuple[Any, ...]] = {}
    for name, value in bridge.inputs().items():
        found[name] = (name,)
        if isinstance(value, Mapping):
            found |= {f"{name}[{key}]": (name, key) for key in value}
    return found


def _normal_score(fit: IndirectFit, parameter: str, null: float) -> float:
    """Unlike t, this has one critical value for every fit of the sweep."""
    own = fit.subset(parameter)
    (statistic,), (pvalue,) = own.tests_of(null, own.other_intervals())
    return float(-np.sign(statistic) * scipy.special.ndtri(max(pvalue / 2, 1e-300)))


@inherits_findings
def sensitivity(
    naive: Estimate,
    bridge: BridgeLike,
    vary: Mapping[str, ArrayLike],
    parameter: str,
    *,
    null: float = 0.0,
    alpha: float = 0.05,
    **options: Any,
) -> Sensitivity:
    """Repeat an adjustment over a range of one or two assumed inputs.

    Parameters
    ----------
    naive : Estimate
    bridge : Bridge, list of Bridge or callable
        A bridge or a list of them, or a function from the assumed values to a bridge.
    vary : dict
        One or two arguments of the bridge (or, for a function, any labels) and their values.
        If two bridges of a list have one, put the position first, as in ``"0.sensitivity"``. An
        entry of a dict is named as in ``"sensitivity[1]"``.
    parameter : str
        The adjusted parameter to follow.
    null, alpha : float
        The conclusion is whether the ``1 - alpha`` interval leaves out ``null``.
    **options
        Passed to :func:`~indirect_nb.adjust`.

    Returns
    -------
    Sensitivity

    Examples
    --------
    >>> naive = inb.glm("ill ~ no2", inb.datasets.no2(), "binomial")
    >>> bridge = inb.bridges.OmittedCovariate(effect=0.0, association={"no2": 0.01})
    >>> sweep = inb.sensitivity(naive, bridge, {"effect": [0, 0.1, 0.2, 0.3, 0.4]}, "no2")
    >>> round(sweep.tipping_point, 2)
    0.28
    """
    naive = as_estimate(naive)
    if not isinstance(vary, Mapping) or len(vary) not in (1, 2):
        raise ArgumentError(
            "vary must hold one input, or two, and its values: {'error_var': [0, 1, 2]}."
        )
    grids = {name: np.unique(numbers(grid, name)).tolist() for name, grid in vary.items()}
    alpha, null, make = level(alpha), number(null, "null"), _varying(bridge, list(vary))
    if not all(grids.values()):
        raise ArgumentError("Give at least one value of each input.")

    def fit(point: Sequence[float]) -> tuple[IndirectFit, list[Finding]]:
        with collect_findings() as findings:
            return adjust(naive, make(*point), **options), [f for f in findings if f.warns]

    rows: list[dict[str, object]] = []
    verdicts: list[Verdict] = []
    errors, points = [], list(itertools.product(*grids.values()))
    for point in points:
        try:
            result, warned = fit(point)
        except IndirectError as error:
            rows.append({"note": str(error)})
            errors.append(error)
            verdicts.append("caution")
            continue
        positions(result.names, [parameter])
        row = dict(result.subset(parameter).to_frame(alpha).loc[parameter])
        row |= {"z": _normal_score(result, parameter, null), "note": " ".join(map(str, warned))}
        verdicts.append(verdict_of(warned))
        ratio = result.ratio if parameter in result.scale.slopes_among(result.names) else None
        rows.append(row)
    if len(errors) == len(points):
        raise errors[0]
    index = pd.MultiIndex.from_tuples(points, names=list(vary))
    table = pd.DataFrame(rows, index if len(vary) > 1 else index.get_level_values(0))[COLUMNS]
    _report_notes(table.note, verdicts)

    z, critical = dict(zip(points, table.z, strict=True)), -scipy.special.ndtri(alpha / 2)

    def excess(share: float, first: Assumed, second: Assumed, edge: float) -> float:
        point = _between(first, second, share)
        if point not in z:
            z[point] = _normal_score(fit(point)[0], parameter, null)
        return z[point] - edge

    tipping, precision = set(), 1e-7 if len(vary) == 1 else 1e-3
    pairs = list(_neighbours(list(grids.values())))
    for (low, high), edge in itertools.product(pairs, (critical, -critical)):
        if excess(0, low, high, edge) * excess(1, low, high, edge) <= 0:
            share = scipy.optimize.brentq(excess, 0, 1, (low, high, edge), xtol=precision)
            tipping.add(_between(low, high, share))
    found = [point if len(vary) > 1 else point[0] for point in sorted(tipping)]
    return Sensitivity(parameter, table, found, null, critical, ratio)


def _report_notes(notes: pd.Series, verdicts: Sequence[Verdict]) -> None:
    """One finding for the whole sweep, which is grave only if no value gives a reliable fit."""
    if (noted := notes[notes != ""]).empty:
        return
    first = f"{', '.join(notes.index.names)} = {noted.index[0]}"
    text = f"At {len(noted)} of the values, first {first}: {noted.iloc[0]}"
    if set(verdicts) == {NO_PROBLEM}:
        inform("assumed values", text)
    else:
        warn("assumed values", text, grave=set(verdicts) == {"unreliable"})


def _between(first: Assumed, second: Assumed, share: float) -> Assumed:
    """At a ``share`` of 0 or 1 it is exactly that end, whose fit is known."""
    pairs = zip(first, second, strict=True)
    return second if share == 1 else tuple(a + share * (b - a) for a, b in pairs)


def _neighbours(grids: list[list[float]]) -> Iterator[tuple[Assumed, Assumed]]:
    """The pairs of points that are adjacent along one input."""
    for axis, grid in enumerate(grids):
        following = dict(itertools.pairwise(grid))
        for point in itertools.product(*grids):
            if point[axis] in following:
                yield point, (*point[:axis], following[point[axis]], *point[axis + 1 :])

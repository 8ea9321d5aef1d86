"""Several fits in one table."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..aliases import Interval, Named
from ..core.estimate import Estimate, check_estimate
from ..core.hypotheses import describe_intervals, named_per
from ..core.summary import Summary, with_findings
from ..errors import ArgumentError, check_count
from ..findings import note
from ..inference.fit import IndirectFit
from .rounding import estimate_cell


def side_by_side(
    fits: Mapping[str, Estimate],
    *,
    ratios: bool = False,
    per: Named | None = None,
    alpha: float = 0.05,
    digits: int = 3,
    interval: Interval = "auto",
) -> Summary:
    """A table for a paper: a column for each fit, holding its estimates and intervals.

    Parameters
    ----------
    fits : dict of Estimate
        By column heading.
    ratios : bool
        Show odds, rate, risk or hazard ratios; ``per`` is as for :meth:`Estimate.ratios`.
    alpha : float
    digits : int
        Significant digits. A ratio near 1 gets as many more as its interval needs.
    interval : {"auto", "wald", "profile"}
        For the adjusted fits, as for :meth:`Estimate.ratios`. A note says which were used.

    Returns
    -------
    Summary
        It has ``to_word``, ``to_latex``, ``to_markdown`` and ``to_html``.

    Examples
    --------
    >>> naive = inb.glm("ill ~ no2", inb.datasets.no2(), "binomial")
    >>> fit = inb.adjust(naive, inb.bridges.MeasurementError("no2", reliability=0.9))
    >>> table = inb.side_by_side({"naive": naive, "corrected": fit}, ratios=True, per={"no2": 10})
    >>> table.table.loc["no2 (per 10)", "naive"]
    '1.27 (1.01 to 1.60)'
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ArgumentError("fits must be a dict of heading to fit, such as {'naive': naive}.")
    if not isinstance(ratios, bool | np.bool_):
        raise ArgumentError("ratios must be True or False.")
    if per is not None and not ratios:
        raise ArgumentError("per= goes with ratios=True.")
    check_count("digits", digits, 1)
    columns, kinds, units = {}, [], dict({} if per is None else per)
    intervals = {}
    for label, fit in fits.items():
        check_estimate(fit, f"The fit {label!r}")
        own = {name: size for name, size in units.items() if name in fit.names}
        table = shown_table(fit, ratios, own or None, alpha, interval)
        intervals[label] = describe_intervals(table.attrs["interval"])
        kinds.append(table.columns.name or "estimate")
        cells = [
            estimate_cell(row.estimate, row.lower, row.upper, digits) for row in table.itertuples()
        ]
        columns[str(label)] = pd.Series(cells, table.index)
    table = pd.concat(columns, axis=1).fillna("")
    if unused := set(units) - set(table.index):
        raise ArgumentError(f"per names {sorted(unused)}, which no fit has.")
    table = named_per(table, units)
    counts = ", ".join(f"{label} {fit.nobs:,}" for label, fit in fits.items() if fit.nobs)
    findings = [note(f"Units: {counts}.")] if counts else []
    each = "; ".join(f"{label}, {words}" for label, words in intervals.items())
    plain = next((kind for kind in ("Wald", "Wilson") if set(intervals.values()) == {kind}), None)
    findings.append(note(f"Intervals: {plain or each}."))
    findings += [
        finding.within(f"{label}:")
        for label, fit in fits.items()
        for finding in fit.findings
        if finding.warns
    ]
    title = f"{' or '.join(dict.fromkeys(kinds)).capitalize()} and {100 * (1 - alpha):g}% interval"
    return Summary.of(title, with_findings(table, findings), findings)


# --------------------------------------------------------------------------------------------------
# The table behind a report or a plot of one fit among others.


def shown_table(
    fit: Estimate, ratios: bool, per: Named | None, alpha: float, interval: Interval
) -> pd.DataFrame:
    """Ratios or coefficients. A fit that was not adjusted has only Wald's interval to show."""
    if interval == "profile" and not isinstance(fit, IndirectFit):
        interval = "wald"
    if ratios:
        return fit.ratios(per, alpha=alpha, interval=interval)
    return fit.to_frame(alpha, interval=interval)

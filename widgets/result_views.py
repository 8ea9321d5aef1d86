"""Showing a fit or a bias analysis as HTML, and as a file to download."""

from __future__ import annotations

import base64

import pandas as pd

import indirect_nb as inb
from indirect_nb.estimate.intervals import describe_intervals
from indirect_nb.estimate.ratios import named_per
from indirect_nb.estimate.results import html_table
from indirect_nb.findings import NO_PROBLEM, by_line
from indirect_nb.plots.style import ORANGE

from .explorer import as_html, hint


def headline(
    result: inb.Estimate | inb.BiasAnalysis, per: dict[str, float] | None
) -> tuple[str, pd.DataFrame]:
    """The table to read first, which holds ratios where the link gives them, and its title."""
    if isinstance(result, inb.BiasAnalysis):
        table = result.ratios() if (ratio := result.naive.ratio) else result.to_frame()
        return f"{(ratio or 'estimate').capitalize()}s over {len(result.total)} draws", table
    if not result.ratio or (table := result.ratios(per)).empty:
        table, advised = result.summary().table.copy(), result.to_frame(interval="auto")
        # The summary's own intervals and tests are Wald's.
        table.loc[advised.index, advised.columns[2:]] = advised.iloc[:, 2:]
        table.attrs = {"interval": advised.attrs["interval"]}
        return "Estimates", table
    intervals = table.attrs["interval"]
    table = table.rename(columns={"estimate": result.ratio}).rename_axis(columns=None)
    table = named_per(table, per)
    for label, other in getattr(result, "beside", {}).items():
        table[label] = (
            other.with_details(terms=result.terms)
            .ratios(per, kind=result.ratio)
            .estimate.to_numpy()
        )
    table.attrs["interval"] = intervals
    kind = f"Corrected {result.ratio}" if isinstance(result, inb.IndirectFit) else result.ratio
    return f"{kind.capitalize()}s, with 95% intervals", table


def report(result: inb.Estimate | inb.BiasAnalysis, title: str, table: pd.DataFrame) -> str:
    """The headline, what it rests on, and the full summary folded away."""
    summary = result.summary()
    # The explorer shows the warnings above, and the table holds the intervals that are advised.
    notes = list(by_line([f for f in summary.findings if not f.warns and f.kind != "curvature"]))
    if kinds := table.attrs.get("interval"):
        bent = " A profile interval follows the curve of the correction, so it may be lopsided."
        notes.insert(
            0, f"Intervals: {describe_intervals(kinds)}.{bent * ('profile' in kinds.values())}"
        )
    parts = [as_html(title, "strong"), hint(summary.heading)]
    if summary.lead:
        loud = "" if result.verdict == NO_PROBLEM else f"font-weight: bold; color: {ORANGE}"
        parts.append(as_html(summary.lead[0], css=loud))
    parts += [html_table(table), *map(hint, notes)]
    parts.append(
        f"<details><summary><small>Coefficients</small></summary>{html_table(summary.table)}</details>"
    )
    return f'<div style="overflow-x: auto; line-height: 1.4">{"".join(parts)}</div>'


def for_copying(table: pd.DataFrame) -> str:
    """A link that downloads the headline as CSV, and the same as text that pastes into a sheet."""
    encoded = base64.b64encode(table.to_csv().encode()).decode()
    link = (
        f'<a download="result.csv" href="data:text/csv;base64,{encoded}" '
        'style="text-decoration: underline">Download as CSV</a>'
    )
    return link + as_html(
        table.to_csv(sep="\t", float_format="%.4g"),
        "pre",
        "user-select: all; line-height: 1.4; overflow-x: auto",
    )

"""Summaries, tests and tables, and the decorators that put findings on them."""

from __future__ import annotations

import functools
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import ParamSpec, Self, TypeVar

import numpy as np
import pandas as pd
import scipy

from ..errors import ArgumentError
from ..findings import (
    Finding,
    HasFindings,
    by_line,
    collect_findings,
    failures,
    lasting,
    merged,
    note,
    report,
    verdict_of,
)
from .hypotheses import describe_intervals
from .printing import PrintedTable, as_plain_html, format_number, lead_html, lead_lines, wrapped

# --------------------------------------------------------------------------------------------------
# Small results that show as text or HTML: summaries and tests.


class Summary(str):
    """A report on a result: a string that shows as a table in a notebook.

    Attributes
    ----------
    table : pandas.DataFrame
        The numbers in the report.
    shown : pandas.DataFrame
        The same, under the headings that readers see.
    printed : PrintedTable
        The cells and lines that every format prints.
    html : str
    heading : str
    findings : tuple of Finding
    lead : list of str
        The verdict and whatever failed, which stand above the table.
    lines : list of str
        Those, and then the notes beneath the table.
    """

    table: pd.DataFrame
    shown: pd.DataFrame
    printed: PrintedTable
    html: str
    heading: str
    findings: tuple[Finding, ...]
    lead: list[str]
    lines: list[str]

    @classmethod
    def of(
        cls,
        title: str,
        table: pd.DataFrame,
        findings: Sequence[Finding],
        *,
        headings: Mapping[str, str] | None = None,
    ) -> Self:
        """Lay out a title, whatever failed, a table and the other findings.

        ``headings`` are plainer words to show for some of the table's columns.
        """
        shown = table.rename(columns=headings) if headings else table
        failed = failures(findings)
        # Where nothing was checked, "no problem found" would promise too much.
        judged = any(finding.outcome != "information" for finding in findings)
        lead = lead_lines(verdict_of(findings), list(map(str, failed))) if judged else []
        notes = list(by_line([finding for finding in findings if finding not in failed]))
        blocks = [title, "\n".join(map(wrapped, lead)), shown.map(format_number).to_string()]
        summary = cls("\n\n".join(filter(None, [*blocks, "\n".join(map(wrapped, notes))])))
        summary.table, summary.heading, summary.findings = table, title, tuple(findings)
        summary.lead, summary.lines, summary.shown = lead, [*lead, *notes], shown
        summary.printed = PrintedTable.of(shown, title, lead, notes)
        summary.html = summary.printed.to_html()
        return summary

    def to_html(self) -> str:
        """The report as HTML."""
        return self.html

    def to_word(self, path: str | os.PathLike[str] | None = None) -> bytes | None:
        """Write the report as a Word document (.docx); without a ``path``, give its bytes."""
        if not isinstance(path, str | os.PathLike | None):
            raise ArgumentError("path must be the name of a file, such as 'table.docx'.")
        content = self.printed.to_word()
        if path is None:
            return content
        if not (target := Path(path).expanduser()).parent.is_dir():
            raise ArgumentError(f"There is no folder {str(target.parent)!r}. Make it first.")
        target.write_bytes(content)
        return None

    def to_markdown(self) -> str:
        """The report as Markdown."""
        return self.printed.to_markdown()

    def to_latex(self) -> str:
        """The report as a LaTeX table, which needs no further package."""
        return self.printed.to_latex()

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


class Reportable(HasFindings):
    """Shows as its ``summary()``, in a terminal or a notebook."""

    def summary(self) -> Summary:
        """Report the result."""
        raise NotImplementedError

    def _summary(self, title: str, table: pd.DataFrame, notes: Sequence[str]) -> Summary:
        return Summary.of(title, table, merged(self.findings, map(note, notes)))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().html


@dataclass(repr=False)
class TestResult(Reportable):
    """The outcome of a hypothesis test.

    Attributes
    ----------
    name : str
    statistic, pvalue : float
    df : int
        The number of restrictions tested.
    reference : str
        The null distribution behind ``pvalue``.
    """

    __test__ = False

    name: str
    statistic: float
    df: int
    pvalue: float
    reference: str = "chi-square"

    @classmethod
    def chi_square(cls, name: str, statistic: float, df: int) -> TestResult:
        """Refer a statistic to the chi-square distribution."""
        return cls(name, float(statistic), df, chi_square_tail(statistic, df))

    @classmethod
    def referred(
        cls, name: str, statistic: float, df: int, t_df: float | None, factor: float = 1.0
    ) -> TestResult:
        """The same or, for intervals that use t on ``t_df``, to F after a ``factor``."""
        if t_df is None:
            return cls.chi_square(name, statistic, df)
        chance = float(scipy.special.fdtrc(df, t_df, factor * statistic / df))
        scaled = "" if factor == 1 else f"{factor:.4g} \u00d7 "
        reference = f"{scaled}statistic / df against F({df}, {round(t_df, 1):.10g})"
        return cls(name, float(statistic), df, chance, reference)

    @classmethod
    def hotelling(cls, name: str, statistic: float, count: int, df: float) -> TestResult:
        """Refer it to Hotelling's distribution, for a covariance on ``df`` degrees of freedom."""
        if not df < np.inf:
            return cls.chi_square(name, statistic, count)
        spare = max(df - count + 1, 1)
        return cls.referred(name, statistic, count, spare, spare / (spare + count - 1))

    def summary(self) -> Summary:
        """Report the statistic, its degrees of freedom and the p-value."""
        row = {"statistic": [self.statistic], "df": [self.df], "p": [self.pvalue]}
        notes = [f"Reference distribution: {self.reference}."]
        return self._summary(self.name, pd.DataFrame(row, index=[""]), notes)


def chi_square_tail(statistic: float, df: int) -> float:
    """The upper tail probability, or NaN when there is nothing to test."""
    return float(scipy.special.chdtrc(df, max(statistic, 0.0))) if df > 0 else np.nan


# --------------------------------------------------------------------------------------------------
# Tables that keep the findings of the result they came from.

Tabular = TypeVar("Tabular", pd.DataFrame, pd.Series)


def with_findings(table: Tabular, findings: Sequence[Finding]) -> Tabular:
    """A table whose ``attrs`` hold the verdict and findings, and which shows any failure."""
    own = {"interval": table.attrs["interval"]} if "interval" in table.attrs else {}
    if failures(findings) or set(own.get("interval", {}).values()) - {"wald"}:
        table = (MarkedFrame if isinstance(table, pd.DataFrame) else MarkedSeries)(table)
    # Plain values, because pandas writes attrs to Parquet files as JSON.
    table.attrs = {
        "verdict": verdict_of(findings),
        "findings": [
            {"kind": f.kind, "outcome": f.outcome, "text": f.text, "cure": str(f.cure)}
            for f in findings
        ],
    } | own
    return table


def _lead(table: pd.DataFrame | pd.Series) -> list[str]:
    failed = [f for f in table.attrs.get("findings", ()) if f["outcome"] == "failed"]
    texts = [f"{f['text']} {f['cure']}".rstrip() for f in failed]
    return lead_lines(table.attrs["verdict"], texts) if failed else []


def _foot(table: pd.DataFrame) -> str:
    kinds = table.attrs.get("interval", {})
    return f"\nIntervals: {describe_intervals(kinds)}." if set(kinds.values()) - {"wald"} else ""


class MarkedFrame(pd.DataFrame):
    """A DataFrame that shows what failed above its numbers, and any unusual interval below."""

    @property
    def _constructor(self) -> type[MarkedFrame]:
        # So that the mark survives rounding, sorting and slicing.
        return MarkedFrame

    def __repr__(self) -> str:
        return "\n".join([*map(wrapped, _lead(self)), super().__repr__()]) + _foot(self)

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        foot = as_plain_html(f"<small>{escape(_foot(self))}</small>")
        return table and lead_html(_lead(self)) + table + (foot if _foot(self) else "")


class MarkedSeries(pd.Series):
    """The same, for a Series."""

    @property
    def _constructor(self) -> type[MarkedSeries]:
        return MarkedSeries

    def __repr__(self) -> str:
        return "\n".join([*map(wrapped, _lead(self)), super().__repr__()])


# --------------------------------------------------------------------------------------------------
# Decorators that put findings on what a function returns.

P = ParamSpec("P")
T = TypeVar("T")


def records_findings(function: Callable[P, T]) -> Callable[P, T]:
    """Keep on the result whatever is reported while ``function`` runs, and pass it on."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        return _holding(*_run(function, *args, **kwargs))

    return wrapper


def inherits_findings(function: Callable[P, T]) -> Callable[P, T]:
    """The same, after those of the first argument, which are not warned of again."""
    first = next(iter(inspect.signature(function).parameters))

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        result, collected = _run(function, *args, **kwargs)
        source = args[0] if args else kwargs[first]
        inherited = lasting(source.findings) if isinstance(source, HasFindings) else ()
        return _holding(result, [*inherited, *collected])

    return wrapper


def keeps_findings(method: Callable[P, None]) -> Callable[P, None]:
    """The same for a method that returns nothing: its object keeps them."""

    @functools.wraps(method)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> None:
        with collect_findings() as collected:
            method(*args, **kwargs)
        report(*collected)
        _holding(args[0], collected)

    return wrapper


def _run(function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> tuple[T, list[Finding]]:
    """A function's result, and what it reported, which is also passed on."""
    # Overflow is caught where it matters, and named; NumPy's own warning names nothing.
    with collect_findings() as collected, np.errstate(all="ignore"):
        result = function(*args, **kwargs)
    report(*collected)
    return result, collected


def _holding(result: T, findings: Sequence[Finding]) -> T:
    if not isinstance(result, HasFindings):
        return with_findings(result, merged(findings))
    result.findings = merged(result.findings, findings)
    result._share_findings()  # noqa: SLF001
    return result

"""Whether groups share a network."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from ..aliases import PerRow, Table
from ..errors import DataError, IndirectError
from ..estimate import Array, Summary, TestResult
from ..estimate.marked_tables import with_findings
from ..estimate.recording import records_findings
from ..estimate.results import Reportable
from ..findings import collect_findings, report
from ..sampling.dropped_rows import report_dropped
from ..sampling.frames import as_frame, per_row
from .concentration import Concentration
from .fit import GraphFit
from .select import Rules, quick_search

MOST_GROUPS = 12


@dataclass(repr=False)
class GraphComparison(Reportable):
    """The result of :func:`compare_graphs`; :func:`indirect_nb.plots.graph_comparison` draws it.

    Attributes
    ----------
    test : TestResult
        That every partial correlation is the same in all groups.
    edges : DataFrame
        For each pair of columns: each group's partial correlation, the ``p`` of their equality,
        and ``p_adjusted`` by Holm's method. The clearest differences come first.
    fits : dict of GraphFit
        Each group's graph, from a local search. The tests do not depend on these.
    """

    test: TestResult
    edges: pd.DataFrame
    fits: dict[Hashable, GraphFit]

    @property
    def pvalue(self) -> float:
        """That of ``test``."""
        return self.test.pvalue

    def different(self, alpha: float = 0.05) -> list[tuple[Hashable, Hashable]]:
        """The edges that differ; the chance of naming any wrongly is at most ``alpha``."""
        return list(self.edges.index[self.edges.p_adjusted < alpha])

    def _share_findings(self) -> None:
        self.edges, self.test.findings = with_findings(self.edges, self.findings), self.findings

    def summary(self) -> Summary:
        """Report the test, and the ten clearest differences."""
        sizes = ", ".join(f"{name}: {fit.nobs}" for name, fit in self.fits.items())
        notes = [
            f"One network for all: chi-square {self.test.statistic:.1f} on {self.test.df} df, p = "
            f"{self.pvalue:.2g}.",
            f"Edges that differ at the 5% level, after Holm's adjustment: {len(self.different())}. "
            f"Rows: {sizes}.",
        ]
        return self._summary("Partial correlations by group", self.edges.head(10), notes)


@records_findings
def compare_graphs(
    data: Table,
    by: PerRow,
    *,
    weight: str = "auto",
    correlation: str = "pearson",
    missing: str = "drop",
) -> GraphComparison:
    """Test that independent groups have the same partial correlations, and say which differ.

    Means and scales may differ. The tests compare Fisher's z of every partial correlation, so no
    graph has to be chosen first.

    Parameters
    ----------
    data : DataFrame
    by : str or array_like
        The column, or the values, that give each row's group.
    weight, correlation, missing
        As for :func:`fit_graph`.

    Returns
    -------
    GraphComparison

    Examples
    --------
    >>> inb.compare_graphs(inb.datasets.marks(), np.arange(88) % 2).test.df
    10
    """
    table = as_frame(data)
    groups = per_row(table, by, "by", table.index)
    known = report_dropped({"by": groups.isna().to_numpy()}, len(table))
    table = table.drop(columns=by) if isinstance(by, str) else table
    codes, levels = pd.factorize(groups, sort=True)
    if not 2 <= len(levels) <= MOST_GROUPS:
        raise DataError(f"by must give from 2 to {MOST_GROUPS} groups, not {len(levels)}.")
    fits = {
        name: _group_fit(name, table[known & (codes == k)], weight, correlation, missing)
        for k, name in enumerate(levels)
    }
    values, covs = (
        np.array(part) for part in zip(*(_fisher(fit.sample) for fit in fits.values()), strict=True)
    )
    weights = np.linalg.inv(covs)
    common = np.linalg.solve(weights.sum(axis=0), np.einsum("gij,gj->i", weights, values))
    statistic = np.einsum("gi,gij,gj->", values - common, weights, values - common)
    test = TestResult.chi_square("Test of one network", statistic, (len(levels) - 1) * len(common))
    precisions = 1 / np.einsum("gii->gi", covs)
    apart = (precisions * (values - np.average(values, 0, precisions)) ** 2).sum(axis=0)
    sample = next(iter(fits.values())).sample
    edges = pd.DataFrame(
        np.tanh(values).T,
        pd.MultiIndex.from_tuples(map(sample.pair, range(sample.edges))),
        list(levels),
    )
    edges = edges.assign(p=scipy.special.chdtrc(len(levels) - 1, apart)).sort_values("p")
    holm = np.maximum.accumulate(edges.p.to_numpy() * np.arange(len(edges), 0, -1)).clip(max=1)
    return GraphComparison(test, edges.assign(p_adjusted=holm), fits)


def _group_fit(name: object, table: pd.DataFrame, *options: str) -> GraphFit:
    try:
        with collect_findings() as findings:
            sample = Concentration(table, options[0], options[1], options[2])
            sample.check_rows(sample.edges)
            none = np.zeros(sample.edges, dtype=bool)
            fit = quick_search(Rules(none, none, "uniform", 0.0, "all"), sample)
    except IndirectError as error:
        raise type(error)(f"In the group {name}: {error}") from None
    report(*(finding.within(f"In the group {name}:") for finding in findings))
    return fit


def _fisher(sample: Concentration) -> tuple[Array, Array]:
    values, slope = sample.partial_slopes(sample.values, np.arange(sample.edges))
    slope /= (1 - values**2)[:, None]
    # Each partial correlation spends a degree of freedom on every column.
    return np.arctanh(values), slope @ sample.cov @ slope.T * sample.rows / max(
        sample.rows - len(sample.names) - 1, 1
    )

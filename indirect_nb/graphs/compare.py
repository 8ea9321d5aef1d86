"""Whether groups share a network."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import scipy

from ..aliases import PerRow, Table
from ..errors import DataError, IndirectError, check_choice, listed
from ..estimate import Array, Summary, TestResult
from ..estimate.marked_tables import with_findings
from ..estimate.paragraph import Methods, in_words
from ..estimate.recording import records_findings
from ..estimate.results import Reportable
from ..findings import collect_findings, failures, note, report, warn
from ..sampling.dropped_rows import report_dropped
from ..sampling.frames import as_frame, per_row
from .concentration import Concentration, checked_table
from .correlations import KINDS, ordinal_columns
from .fit import GraphFit
from .group_scores import GroupScores
from .group_tests import Contributions, holm
from .methods import CORRELATIONS, graph_methods
from .select import Rules, quick_search
from .suited import suited_correlation

MOST_GROUPS = 12
FEWEST_CLUSTERS, FEW_CLUSTERS = 5, 20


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
    strength : Series
        Each group's overall strength, which is the sum of its edges' sizes, and the ``p`` of their
        equality. The same edges count in every group: those that the data show.
    nodes : DataFrame
        The same for each column's own edges, laid out as ``edges``.
    clusters : int or None
        How many there are, if ``cluster=`` was given.
    """

    test: TestResult
    edges: pd.DataFrame
    fits: dict[Hashable, GraphFit]
    strength: pd.Series = field(default_factory=pd.Series)
    nodes: pd.DataFrame = field(default_factory=pd.DataFrame)
    clusters: int | None = None

    @property
    def pvalue(self) -> float:
        """That of ``test``."""
        return self.test.pvalue

    def different(self, alpha: float = 0.05) -> list[tuple[Hashable, Hashable]]:
        """The edges that differ; the chance of naming any wrongly is at most ``alpha``."""
        return list(self.edges.index[self.edges.p_adjusted < alpha])

    def _share_findings(self) -> None:
        self.edges, self.test.findings = with_findings(self.edges, self.findings), self.findings
        self.nodes = with_findings(self.nodes, self.findings)
        self.strength = with_findings(self.strength, self.findings)

    def methods(self) -> Methods:
        """A paragraph for the methods section of a paper, with its references."""
        sample = next(iter(self.fits.values())).sample
        groups = in_words(f"{name} ({fit.nobs:,} rows)" for name, fit in self.fits.items())
        text = (
            f"We compared the partial correlations among {len(sample.names)} variables, from "
            f"{CORRELATIONS[sample.kind]}, between the groups {groups}. That they share one "
            "network was tested by a score test, referred to its distribution under random changes "
            "of the units' signs. Each edge, the overall strength and each variable's strength "
            "were also tested, those of edges and of variables with Holm's adjustment (Holm, 1979)."
        )
        units = "independent rows"
        if self.clusters:
            units = (
                f"independence of the {self.clusters:,} clusters, within which rows may be related,"
            )
        return graph_methods(sample, [text], self.findings, units)

    def summary(self) -> Summary:
        """Report the test, and the ten clearest differences."""
        sizes = ", ".join(f"{name}: {fit.nobs}" for name, fit in self.fits.items())
        notes = [
            f"One network for all: statistic {self.test.statistic:.1f} on {self.test.df} df, p = "
            f"{self.pvalue:.2g}.",
            f"Edges that differ at the 5% level, after Holm's adjustment: {len(self.different())}. "
            f"Rows: {sizes}.",
        ]
        if len(self.nodes):
            totals = ", ".join(map("{}: {:.2f}".format, self.fits, self.strength))
            nodes = listed(self.nodes.index[self.nodes.p_adjusted < 0.05]) or "none"
            notes.append(
                f"Overall strength, by group, {totals}; p = {self.strength.p:.2g}. Columns whose "
                f"strength differs, after Holm's adjustment: {nodes}."
            )
        return self._summary("Partial correlations by group", self.edges.head(10), notes)


@records_findings
def compare_graphs(
    data: Table,
    by: PerRow,
    *,
    weight: str = "auto",
    correlation: str = "auto",
    missing: str = "auto",
    cluster: PerRow | None = None,
) -> GraphComparison:
    """Test that groups have the same partial correlations, and say which differ.

    Means and scales may differ. The groups may be small or unequal, and no graph has to be chosen
    first. Overall strength and each column's are compared too.

    Parameters
    ----------
    data : DataFrame
    by : str or array_like
        The column, or the values, that give each row's group.
    weight, correlation, missing
        As for :func:`fit_graph`.
    cluster : str or array_like, optional
        Rows with one value may be related, as a person's before and after are, or a family's.

    Returns
    -------
    GraphComparison

    Examples
    --------
    >>> inb.compare_graphs(inb.datasets.marks(), np.arange(88) % 2).test.df
    10
    """
    check_choice("correlation", correlation, KINDS)
    table, labels = _rows(data, {"by": by, "cluster": cluster}, missing)
    levels = pd.factorize(labels.by, sort=True)[1]
    if not 2 <= len(levels) <= MOST_GROUPS:
        raise DataError(f"by must give from 2 to {MOST_GROUPS} groups, not {len(levels)}.")
    if taken := [name for name in levels if name in ("p", "p_adjusted")]:
        raise DataError(f"A group is called {taken[0]!r}, as a result's column is. Rename it.")
    members = {name: (labels.by == name).to_numpy(dtype=bool) for name in levels}
    ordinal = ordinal_columns(table.to_numpy())
    if correlation == "auto":
        # The groups may differ in their means and scales, which is no sign of heavy tails.
        parts = [(table[own] - table[own].mean()) / table[own].std() for own in members.values()]
        correlation = suited_correlation(np.vstack(parts), ordinal)
    options = ordinal, weight, correlation, "pairwise" if missing == "auto" else missing
    fits = {name: _group_fit(name, table[own], *options) for name, own in members.items()}
    units = np.arange(len(table)) if cluster is None else _units(labels.cluster, members)
    scores = GroupScores([fit.sample for fit in fits.values()], units)
    pairs, names = scores.samples[0].pairs, scores.samples[0].names
    weights = _strength_weights(scores)
    strengths = scores.separate.combined(weights), scores.shared.combined(weights)
    overall = weights.sum(axis=2, keepdims=True) / 2
    total = scores.separate.combined(overall), scores.shared.combined(overall)
    return GraphComparison(
        scores.whitened.joint_test("Test of one network"),
        _tested(scores.separate, scores.shared, pairs, levels),
        fits,
        _tested(*total, pd.Index(["strength"]), levels).iloc[0, :-1],
        _tested(*strengths, pd.Index(names), levels),
        None if cluster is None else int(units.max()) + 1,
    )


def _rows(
    data: Table, options: dict[str, PerRow | None], missing: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The usable rows, and their values of the options that were given."""
    table = as_frame(data)
    given = {what: option for what, option in options.items() if what == "by" or option is not None}
    labels = pd.DataFrame(
        {what: per_row(table, option, what, table.index).array for what, option in given.items()}
    )
    known = report_dropped({what: labels[what].isna().to_numpy() for what in given}, len(table))
    named = [option for option in given.values() if isinstance(option, str)]
    usable = checked_table(table.drop(columns=named).reset_index(drop=True)[known], missing)
    return usable.set_axis(table.index[usable.index]), labels.loc[usable.index]


def _group_fit(
    name: object, table: pd.DataFrame, ordinal: list[bool], weight: str, kind: str, missing: str
) -> GraphFit:
    try:
        with collect_findings() as findings:
            sample = Concentration(table, weight, kind, missing, None, ordinal)
            sample.check_rows(sample.edges)
        # The tests do not use the chosen graph, so its faults stay on it.
        with collect_findings() as faults:
            none = np.zeros(sample.edges, dtype=bool)
            fit = quick_search(Rules(none, none, "adaptive", 0.0, "all"), sample)
    except IndirectError as error:
        raise type(error)(f"In the group {name}: {error}") from None
    report(*(finding.within(f"In the group {name}:") for finding in findings))
    if failures(faults):
        report(note(f"The group {name}'s graph in fits is unreliable. The tests do not use it."))
    return fit


def _units(clusters: pd.Series, members: dict[Hashable, Array]) -> Array:
    """Number the independent units of all the groups' rows, in the groups' order."""
    by_group = {name: clusters[own] for name, own in members.items()}
    for name, own in by_group.items():
        count = own.nunique()
        if count < FEWEST_CLUSTERS:
            raise DataError(
                f"The group {name} has {count} clusters, and a test needs {FEWEST_CLUSTERS}. Use "
                "finer clusters, or leave the group out."
            )
        if count < FEW_CLUSTERS:
            warn("few units", f"The group {name} has only {count} clusters, so p-values are rough.")
        if count < len(own):
            report(note("The tests allow for the clusters; each group's own graph does not."))
    return pd.factorize(pd.concat(by_group.values()))[0]


def _strength_weights(scores: GroupScores) -> Array:
    """By group, edge and node: the sign with which the edge counts towards the node's strength.

    Summing every absolute value would favour a small group, by its noise. So an edge counts if the
    groups together show it, with their common sign, unless one group plainly shows its own.
    """
    separate, shared, common = scores.separate, scores.shared, scores.common
    variances = np.array(
        [
            np.maximum(*(np.sum(c.rows[c.groups == g] ** 2, axis=0) for c in (separate, shared)))
            for g in range(len(scores.sizes))
        ]
    )
    shares, pooled = scores.sizes / scores.sizes.sum(), common.partials[0]
    plain = separate.estimates**2 > variances * scipy.special.chdtri(1, 0.01 / variances.size)
    counted = (pooled**2 > 4 * shares**2 @ variances) | plain.any(axis=0)
    signs = counted * np.sign(np.where(plain, separate.estimates, pooled))
    nodes = np.eye(len(common.names))
    return signs[:, :, None] * (nodes[common.first] + nodes[common.second])[: common.edges]


def _tested(
    separate: Contributions, shared: Contributions, index: pd.Index, levels: pd.Index
) -> pd.DataFrame:
    """Each group's estimates, and the larger of two p-values for their equality.

    The score test holds in a small group, and Wald's where the networks differ much elsewhere.
    """
    pvalues = np.maximum(separate.each_pvalue(), shared.each_pvalue())
    table = pd.DataFrame(separate.estimates.T, index, list(levels))
    return table.assign(p=pvalues, p_adjusted=holm(pvalues)).sort_values("p", kind="stable")

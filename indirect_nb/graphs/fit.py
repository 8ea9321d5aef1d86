"""Fitting and testing one graph."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

from ..aliases import Data, Edges
from ..errors import ArgumentError, ConvergenceError, check_choice
from ..estimate import Array, Estimate, Noise, Summary
from ..estimate.hypotheses import whitener
from ..estimate.paragraph import Methods
from ..estimate.recording import inherits_findings, keeps_findings, records_findings
from ..estimate.results import Reportable, chi_square_tail
from ..findings import warn
from ..numerics.linear import inverse
from ..numerics.solver import solve
from .centrality import Groups, centrality_table
from .concentration import Concentration
from .methods import LIKELIHOOD, data_in_words, graph_methods
from .posterior import sample_posterior

if TYPE_CHECKING:
    import networkx

DRAWS = 1000


class GraphFit(Reportable):
    """The result of :func:`fit_graph`.

    Attributes
    ----------
    edges : list of tuple
    H : float
    df : int
        The number of absent edges.
    pvalue : float
        1 for the complete graph.
    cost : float
        ``H`` plus the penalty for each edge, which is ``log n`` unless a search set it.
    nobs : int
    """

    # The edges that were required and forbidden, if the rest were chosen from these data.
    chosen_within: tuple[Array, Array] | None = None

    @keeps_findings
    def __init__(
        self,
        sample: Concentration,
        mask: Array,
        criterion: str = "quadratic",
        penalty: float | None = None,
    ) -> None:
        self._sample, self.criterion, self.findings = sample, criterion, sample.findings
        self._absent = np.flatnonzero(~mask)
        self._free = np.append(np.flatnonzero(mask), np.arange(sample.edges, len(sample.values)))
        self.edges = [sample.pair(edge) for edge in np.flatnonzero(mask)]
        self.H, self._entries, self._gain = (
            self._quadratic() if criterion == "quadratic" else self._exact()
        )
        self.df, self.nobs = len(self._absent), sample.rows
        self.pvalue = chi_square_tail(self.H, self.df) if self.df else 1.0
        self._penalty = float(np.log(self.nobs)) if penalty is None else penalty
        self.cost = self.H + len(self.edges) * self._penalty
        if np.linalg.eigvalsh(self._matrix(self._entries))[0] <= 0:
            warn(
                "goodness of fit",
                "The graph fits so badly that its fitted concentration matrix is not valid.",
                grave=True,
            )

    @property
    def chosen(self) -> bool:
        """Whether a search or an average chose the edges from these data."""
        return self.chosen_within is not None

    @property
    def sample(self) -> Concentration:
        """The sample concentration matrix and its weight, for code that builds on the fit."""
        return self._sample

    @records_findings
    def with_edges(self, edges: Edges) -> GraphFit:
        """Another graph on the same data, with the same weight and penalty."""
        fit = GraphFit(self._sample, self._sample.mask(edges), self.criterion, self._penalty)
        fit.chosen_within = self.chosen_within
        return fit

    def _matrix(self, entries: Array) -> Array:
        sample, matrix = self._sample, np.zeros_like(self._sample.matrix)
        i, j = sample.first[self._free], sample.second[self._free]
        matrix[i, j] = matrix[j, i] = entries
        return matrix

    def _quadratic(self) -> tuple[float, Array, Array]:
        """H, the free entries, and their derivative in the sample entries."""
        sample, absent, free = self._sample, self._absent, self._free
        gain = np.eye(len(sample.values))[free]
        if not len(absent):
            return 0.0, gain @ sample.values, gain
        root = sample.cholesky(absent), True
        gain[:, absent] = -scipy.linalg.cho_solve(root, sample.cov[np.ix_(absent, free)]).T
        tested = sample.values[absent]
        return float(tested @ scipy.linalg.cho_solve(root, tested)), gain @ sample.values, gain

    def _moment_rows(self) -> Array:
        sample = self._sample
        products = sample.data[:, sample.first] * sample.data[:, sample.second]
        return np.column_stack([sample.data, products - products.mean(axis=0)])

    def _exact(self) -> tuple[float, Array, Array]:
        """The same from the first and second moments; the derivative is in those."""
        sample, size = self._sample, len(self._sample.names)
        i, j, rows = sample.first, sample.second, self._moment_rows()
        second = sample.elliptical_cov(sample.correlation, sample.kurtosis)
        target = scipy.linalg.block_diag(sample.correlation / sample.rows, second)
        cov = (1 - sample.shrinkage) * rows.T @ rows / sample.rows**2 + sample.shrinkage * target
        labels = [
            *map(str, sample.names),
            *("{} * {}".format(*sample.pair(k)) for k in range(len(i))),
        ]
        white = whitener(cov, labels, "The covariance of the moments")
        a, b = i[self._free], j[self._free]

        def residual(theta: Array) -> Array:
            mean, matrix = theta[:size], self._matrix(theta[size:])
            if not np.isfinite(theta).all() or np.linalg.eigvalsh(matrix)[0] <= 0:
                return np.full(len(cov), np.nan)
            return np.append(
                -mean, (sample.correlation - np.linalg.inv(matrix) - np.outer(mean, mean))[i, j]
            )

        def jacobian(theta: Array) -> Array:
            mean, fitted, unit = (
                theta[:size],
                np.linalg.inv(self._matrix(theta[size:])),
                np.eye(size),
            )
            by_entry = (
                fitted[np.ix_(i, a)] * fitted[np.ix_(j, b)]
                + fitted[np.ix_(i, b)] * fitted[np.ix_(j, a)]
            )
            by_mean = unit[i] * mean[j, None] + unit[j] * mean[i, None]
            return np.block(
                [[-unit, np.zeros((size, len(a)))], [-by_mean, by_entry / (1 + (a == b))]]
            )

        start = np.append(np.zeros(size), np.linalg.inv(self._normal_covariance)[a, b])
        names = [*labels[:size], *(labels[size + k] for k in self._free)]
        found = solve(residual, start, lambda _: cov, jacobian=jacobian).check(
            names, "The graph's bridge"
        )
        gain = -(inverse(white @ found.jacobian) @ white)[size:]
        return float(np.sum((white @ found.residual) ** 2)), found.x[size:], gain

    @cached_property
    def _normal_covariance(self) -> Array:
        """The normal maximum likelihood fit, by regressing each variable on its neighbours."""
        observed = self._sample.correlation
        linked = self._matrix(np.ones(len(self._free))) > np.eye(len(observed))
        fitted = observed.copy()
        for _ in range(5000):
            before = fitted.copy()
            for k, near in enumerate(linked):
                column = fitted[:, near] @ np.linalg.solve(
                    fitted[np.ix_(near, near)], observed[near, k]
                )
                column[k] = 1
                fitted[k] = fitted[:, k] = column
            if np.abs(fitted - before).max() < 1e-12:
                return fitted
        raise ConvergenceError(
            "The normal-theory fit did not converge. Drop nearly collinear columns."
        )

    @property
    def deviance(self) -> float:
        """The normal-theory deviance, on the same ``df``, for comparison."""
        logs = [
            np.linalg.slogdet(m)[1] for m in (self._normal_covariance, self._sample.correlation)
        ]
        return max(float(self.nobs * (logs[0] - logs[1])), 0.0)

    @property
    def concentration(self) -> pd.DataFrame:
        """The fitted inverse covariance matrix, in the data's units."""
        sample = self._sample
        matrix = self._matrix(self._entries) / np.outer(sample.scale, sample.scale)
        return pd.DataFrame(matrix, sample.names, sample.names)

    @property
    def partial_correlations(self) -> pd.DataFrame:
        """The fitted partial correlations, zero where there is no edge."""
        matrix = self._matrix(self._entries)
        scale = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), np.nan))
        partial = 2 * np.eye(len(matrix)) - matrix / np.outer(scale, scale)
        return pd.DataFrame(partial, self._sample.names, self._sample.names)

    @property
    def by_edge(self) -> Array:
        """The same for each pair of columns, in the order of a search's ``edge_probabilities``."""
        return self.partial_correlations.to_numpy()[np.triu_indices(len(self._sample.names), 1)]

    @inherits_findings
    def centrality(self, groups: Groups | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each column's centralities, as qgraph defines them, with intervals.

        The intervals allow for the choice of the graph, if the data chose it.

        Parameters
        ----------
        groups : dict, optional
            Each column's group, or each group's list of columns. It adds ``bridge_strength``, the
            summed sizes of a column's edges to other groups.
        alpha : float

        Returns
        -------
        DataFrame
            A row for each column: ``strength``, ``expected_influence``, ``closeness`` and
            ``betweenness``, each followed by its interval, as ``strength_lower`` and
            ``strength_upper``.

        Examples
        --------
        >>> inb.select_graph(inb.datasets.marks()).centrality().strength.idxmax()
        'algebra'
        """
        if self.chosen_within is not None:
            posterior = sample_posterior(self._sample, *self.chosen_within)
            posterior.check("Use average_graphs, with more sweeps.")
            names, source = self._sample.names, "the posterior over all graphs"
            return centrality_table(names, self.by_edge, posterior.draws, groups, alpha, source)
        draws = np.tile(self.by_edge, (DRAWS, 1))
        if self.edges and np.isfinite(draws).all():
            cov = self.estimate.cov_params()
            noise = np.random.default_rng(0).multivariate_normal(np.zeros(len(cov)), cov, DRAWS)
            draws[:, self._free[: len(self.edges)]] += noise
        source = "the edges' standard errors, which take the graph as given"
        return centrality_table(self._sample.names, self.by_edge, draws, groups, alpha, source)

    @cached_property
    def estimate(self) -> Estimate:
        """The edges' partial correlations, with standard errors that take the graph as given."""
        sample = self._sample
        values, slope = sample.partial_slopes(self._entries, self._free[: len(self.edges)])
        gain = slope @ self._gain
        if sample.published:
            noise = Noise.from_cov(gain @ sample.cov @ gain.T) if len(gain) else Noise.none(0)
        else:
            blocks = sample.influence() if self.criterion == "quadratic" else [self._moment_rows()]
            noise = sample.units.noise(
                np.vstack([block @ gain.T for block in blocks]) / sample.rows
            )
        return Estimate.from_noise(
            [f"{a} -- {b}" for a, b in self.edges],
            values,
            noise,
            title="Partial correlations",
            findings=self.findings,
        )

    def to_networkx(self) -> networkx.Graph:
        """The graph, with ``partial_correlation`` and ``se`` on each edge."""
        import networkx

        graph = networkx.Graph(H=self.H, df=self.df, pvalue=self.pvalue, cost=self.cost)
        graph.add_nodes_from(self._sample.names)
        for edge, value, error in zip(
            self.edges, self.estimate.params, self.estimate.bse, strict=True
        ):
            graph.add_edge(*edge, partial_correlation=value, se=error)
        return graph

    def methods(self) -> Methods:
        """A paragraph for the methods section of a paper, with its references."""
        origin = "was chosen from the same data" if self.chosen else "was specified by us"
        text = (
            f"The graph has {len(self.edges)} edges, and {origin}. We fitted it by {LIKELIHOOD}; "
            f"the test that no edge is missing gave chi-square = {self.H:.2f} on {self.df} df "
            f"(p = {self.pvalue:.2g}). That test and the standard errors take the graph as given."
        )
        return graph_methods(self._sample, [data_in_words(self._sample), text], self.findings)

    def summary(self) -> Summary:
        """Report the partial correlations and the test of the graph."""
        notes = [
            f"Test that no edge is missing: chi-square (H) = {self.H:.4f} on {self.df} df, "
            f"p = {self.pvalue:.4f}. BIC {self.cost:.3f} "
            f"({self.criterion} criterion, {self._sample.weight} weight, {self._sample.kind} "
            f"correlations, {self.nobs} rows).",
            f"Normal-theory deviance: {self.deviance:.4f}.",
        ]
        if self._sample.weight == "robust" and self.nobs < 100 * self.df:
            notes.append(
                "Below 100 rows per absent edge this test rejects too often; confirm a small p "
                "with weight='auto'."
            )
        return self._summary(f"Graph with {len(self.edges)} edges", self.estimate.to_frame(), notes)


@records_findings
def fit_graph(
    data: Data,
    edges: Edges,
    *,
    criterion: str = "quadratic",
    weight: str = "auto",
    correlation: str = "auto",
    missing: str = "auto",
    nobs: int | None = None,
) -> GraphFit:
    """Test that partial correlations vanish wherever a graph has no edge, assuming no distribution.

    Parameters
    ----------
    data : DataFrame
        Numeric columns or ordered categories; or, with ``nobs``, a correlation matrix.
    edges : list of pairs of column names
    criterion : {"quadratic", "exact"}
        ``"quadratic"`` is ``H = k' inv(V) k`` over the absent edges' entries ``k`` of the sample
        concentration matrix. ``"exact"`` minimises H over the first and second moments.
    weight : {"auto", "robust", "normal", "shrunk"}
        ``V`` is the sandwich (``"robust"``, as in Jiang and Turnbull), its value for normal data,
        or the one shrunk towards the other. ``"auto"`` shrinks too, and guards the edges whose
        sandwich hangs on a few rows. It suits any data.
    correlation : {"auto", "pearson", "rank", "polychoric"}
        ``"rank"`` is the sine of Kendall's tau, for monotone distortions of normal or elliptical
        variables. ``"polychoric"`` takes columns of up to 10 values as cuts of normal variables.
        ``"auto"`` is polychoric if there are such columns, and rank for symmetric heavy tails.
    missing : {"auto", "drop", "pairwise"}
        Drop incomplete rows, or use all the rows that each pair has, as ``"auto"`` does if over 5%
        have gaps. Both assume that the gaps are unrelated to the values.
    nobs : int, optional
        The sample size of a published matrix, which needs the normal weight.

    Returns
    -------
    GraphFit

    Examples
    --------
    >>> wings = [("mechanics", "vectors"), ("analysis", "statistics")]
    >>> body = [(name, "algebra") for wing in wings for name in wing]
    >>> round(inb.fit_graph(inb.datasets.marks(), wings + body, weight="robust").H, 4)
    1.3821
    """
    check_choice("criterion", criterion, ("quadratic", "exact"))
    if criterion == "exact" and all(isinstance(own, str) for own in (weight, correlation, missing)):
        weight = "shrunk" if weight == "auto" else weight
        correlation = "pearson" if correlation == "auto" else correlation
        missing = "drop" if missing == "auto" else missing
    sample = Concentration(data, weight, correlation, missing, nobs)
    if criterion == "exact" and not sample.plain:
        raise ArgumentError(
            "criterion='exact' needs Pearson's correlations of complete rows. Leave criterion at "
            "its default."
        )
    mask = sample.mask(edges)
    sample.check_rows(int((~mask).sum()) if criterion == "quadratic" else sample.edges)
    return GraphFit(sample, mask, criterion)

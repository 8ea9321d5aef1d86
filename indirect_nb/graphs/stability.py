"""How often each edge is chosen when the rows are resampled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import ArgumentError, IndirectError
from ..estimate import Array, Summary
from ..estimate.arguments import level
from ..estimate.recording import inherits_findings
from ..estimate.results import Reportable
from ..findings import collect_findings
from ..indirect.bootstrap import report_failures
from ..indirect.workers import Workers
from ..sampling.frames import take_rows
from .concentration import Concentration
from .fit import GraphFit


@dataclass(repr=False)
class GraphStability(Reportable):
    """The bootstrap of a graph search; :func:`indirect_nb.plots.edge_stability` draws it.

    Attributes
    ----------
    fit : GraphFit
        The graph that was chosen.
    draws : DataFrame
        Each replicate's partial correlations, by pair of columns; zero where it has no edge.
    """

    fit: GraphFit
    draws: pd.DataFrame

    @property
    def frequency(self) -> pd.Series:
        """The share of the replicates that have each edge."""
        return (self.draws != 0).mean()

    @inherits_findings
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals, which allow for the choice of graph."""
        return self.draws.quantile([level(alpha) / 2, 1 - alpha / 2]).T.set_axis(
            ["lower", "upper"], axis=1
        )

    @inherits_findings
    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each pair's ``estimate``, ``frequency`` and interval, the most often chosen first."""
        table = pd.DataFrame({"estimate": _upper(self.fit), "frequency": self.frequency})
        return table.join(self.conf_int(alpha)).sort_values(
            "frequency", ascending=False, kind="stable"
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the edges that were chosen, or that a quarter of the replicates have."""
        table = self.to_frame(alpha).query("estimate != 0 or frequency >= 0.25")
        note = f"{len(self.draws)} replicates. Resampling flatters edges that are truly absent."
        return self._summary("Stability of the edges", table, [note])


def _upper(fit: GraphFit) -> Array:
    return fit.partial_correlations.to_numpy()[np.triu_indices(len(fit.sample.names), 1)]


def edge_stability(
    fit: GraphFit,
    search: Callable[[Concentration], GraphFit],
    draws: int,
    seed: int,
    make_workers: Callable[..., Workers],
) -> GraphStability:
    """Repeat ``search`` on resampled rows."""
    sample = fit.sample
    if sample.published:
        raise ArgumentError("The bootstrap needs the rows, and this graph comes from a matrix.")

    def replicate(index: int) -> Array | str:
        rows = np.random.default_rng([seed, index]).integers(sample.rows, size=sample.rows)
        try:
            with collect_findings():
                return _upper(search(sample.on_rows(take_rows(sample.table, rows))))
        except (IndirectError, np.linalg.LinAlgError) as error:
            return str(error)

    results = make_workers(replicate).run(draws)
    failures = [result for result in results if isinstance(result, str)]
    report_failures(len(failures), draws, failures[0] if failures else "")
    pairs = pd.MultiIndex.from_tuples(map(sample.pair, range(sample.edges)))
    return GraphStability(
        fit, pd.DataFrame([r for r in results if not isinstance(r, str)], columns=pairs)
    )

"""Distribution-free covariance selection (Jiang and Turnbull, 2004, section 4.3)."""

from .compare import GraphComparison, compare_graphs
from .fit import GraphFit, fit_graph
from .select import GraphSelection, select_graph
from .stability import GraphStability

__all__ = [
    "GraphComparison",
    "GraphFit",
    "GraphSelection",
    "GraphStability",
    "compare_graphs",
    "fit_graph",
    "select_graph",
]

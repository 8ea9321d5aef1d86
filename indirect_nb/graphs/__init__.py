"""Distribution-free covariance selection (Jiang and Turnbull, 2004, section 4.3)."""

from .fit import GraphFit, fit_graph
from .select import GraphSelection, select_graph

__all__ = ["GraphFit", "GraphSelection", "fit_graph", "select_graph"]

"""Pictures. Each function draws on given matplotlib axes, or new ones, and returns them."""

from .adjustment import baseline, bridge_curve, forest, model_costs, sensitivity_band
from .diagnostics import diagnostics
from .fields import confidence_region, quasi_likelihood, vector_field
from .graphs import graph, graph_costs, graph_layout, graph_window, histograms

__all__ = [
    "baseline",
    "bridge_curve",
    "confidence_region",
    "diagnostics",
    "forest",
    "graph",
    "graph_costs",
    "graph_layout",
    "graph_window",
    "histograms",
    "model_costs",
    "quasi_likelihood",
    "sensitivity_band",
    "vector_field",
]

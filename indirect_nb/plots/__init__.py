"""Pictures. Each function draws on given matplotlib axes, or new ones, and returns them."""

from .adjustment import (
    baseline,
    bias_distribution,
    bridge_curve,
    fitted_statistics,
    forest,
    model_costs,
    sensitivity_band,
    sensitivity_contour,
)
from .curves import diagnostics, dose_response, survival
from .effects import balance, confounding, overlap, standardised_survival
from .fields import confidence_region, quasi_likelihood, vector_field
from .graphs import (
    centrality,
    centrality_stability,
    edge_stability,
    graph,
    graph_comparison,
    graph_costs,
    graph_layout,
    graph_window,
    histograms,
    spring_layout,
)

__all__ = [
    "balance",
    "baseline",
    "bias_distribution",
    "bridge_curve",
    "centrality",
    "centrality_stability",
    "confidence_region",
    "confounding",
    "diagnostics",
    "dose_response",
    "edge_stability",
    "fitted_statistics",
    "forest",
    "graph",
    "graph_comparison",
    "graph_costs",
    "graph_layout",
    "graph_window",
    "histograms",
    "model_costs",
    "overlap",
    "quasi_likelihood",
    "sensitivity_band",
    "sensitivity_contour",
    "spring_layout",
    "standardised_survival",
    "survival",
    "vector_field",
]

"""Ready-made estimators. Each returns an Estimate with influence values."""

from .causal.effect import treatment_effect
from .models.location import hodges_lehmann, huber_location, mean_deviation, quantiles
from .models.other_regressions import (
    huber_regression,
    instrumental_variables,
    nonlinear_least_squares,
)
from .models.statistics import mean_cov, mean_variance, moments, proportions, ratio, shares
from .models.time_series import autoregression, garch, vector_autoregression

__all__ = [
    "autoregression",
    "garch",
    "hodges_lehmann",
    "huber_location",
    "huber_regression",
    "instrumental_variables",
    "mean_cov",
    "mean_deviation",
    "mean_variance",
    "moments",
    "nonlinear_least_squares",
    "proportions",
    "quantiles",
    "ratio",
    "shares",
    "treatment_effect",
    "vector_autoregression",
]

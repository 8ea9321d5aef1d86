"""Correct a convenient fit for what it ignores, by the indirect method."""

import importlib
from types import ModuleType

from . import bridges, datasets, estimators
from .adapters.as_estimate import as_estimate
from .adapters.r_fits import from_r
from .causal.effect import TreatmentEffect
from .core.combining import ImputedFit, pool_imputations, stack
from .core.estimate import Estimate
from .core.model import Model
from .core.paragraph import Methods
from .core.summary import Summary, TestResult
from .corrections.simulated import bias_correct
from .data.files import read_table
from .data.formula_syntax import quote_name
from .errors import (
    ArgumentError,
    ContradictionError,
    ConvergenceError,
    DataError,
    FormulaError,
    IdentificationError,
    IndirectError,
    RError,
    RUnavailableError,
    SimulationError,
    SingularCovarianceError,
    UnreachableError,
)
from .findings import Cure, Finding, IndirectWarning
from .inference.adjust import adjust, pool
from .inference.analysis import analysis
from .inference.bootstrap import Bootstrap, bootstrap
from .inference.fit import IndirectFit
from .inference.selection import Selection, bayes_factor, bayesian_cost, compare, select
from .models.cox import CoxFit, coxph
from .models.fields import Field, LinearField, QuasiScore, conditional_score, voter_transitions
from .models.gee import GEEFit, gee
from .models.glm import GLMFit, glm
from .models.gmm import GMMFit, gmm, godambe
from .models.likelihoods import likelihood
from .models.m_estimation import MFit, ScoreModel, m_estimate
from .models.statistics import moments
from .models.time_series import AutoregressionFit
from .networks.average import GraphAverage, average_graphs
from .networks.compare import GraphComparison, compare_graphs
from .networks.fit import GraphFit, fit_graph
from .networks.select import GraphSelection, select_graph
from .networks.stability import CentralityStability, GraphStability
from .phases.planning import ValidationPlan, plan_validation
from .report.bias_analysis import BiasAnalysis, bias_analysis
from .report.confounding import Confounding
from .report.journal_table import journal_table
from .report.sensitivity import Sensitivity, sensitivity
from .report.side_by_side import side_by_side
from .report.survival import baseline_mean, frailty_and_rate

__version__ = "0.2.0"

__all__ = [
    "ArgumentError",
    "AutoregressionFit",
    "BiasAnalysis",
    "Bootstrap",
    "CentralityStability",
    "Confounding",
    "ContradictionError",
    "ConvergenceError",
    "CoxFit",
    "Cure",
    "DataError",
    "Estimate",
    "Field",
    "Finding",
    "FormulaError",
    "GEEFit",
    "GLMFit",
    "GMMFit",
    "GraphAverage",
    "GraphComparison",
    "GraphFit",
    "GraphSelection",
    "GraphStability",
    "IdentificationError",
    "ImputedFit",
    "IndirectError",
    "IndirectFit",
    "IndirectWarning",
    "LinearField",
    "MFit",
    "Methods",
    "Model",
    "QuasiScore",
    "RError",
    "RUnavailableError",
    "ScoreModel",
    "Selection",
    "Sensitivity",
    "SimulationError",
    "SingularCovarianceError",
    "Summary",
    "TestResult",
    "TreatmentEffect",
    "UnreachableError",
    "ValidationPlan",
    "adjust",
    "analysis",
    "as_estimate",
    "average_graphs",
    "baseline_mean",
    "bayes_factor",
    "bayesian_cost",
    "bias_analysis",
    "bias_correct",
    "bootstrap",
    "bridges",
    "compare",
    "compare_graphs",
    "conditional_score",
    "coxph",
    "datasets",
    "estimators",
    "fit_graph",
    "frailty_and_rate",
    "from_r",
    "gee",
    "glm",
    "gmm",
    "godambe",
    "journal_table",
    "likelihood",
    "m_estimate",
    "moments",
    "plan_validation",
    "pool",
    "pool_imputations",
    "quote_name",
    "read_table",
    "select",
    "select_graph",
    "sensitivity",
    "side_by_side",
    "stack",
    "voter_transitions",
]


def __getattr__(name: str) -> ModuleType:
    # These load matplotlib and ipywidgets, so they wait until they are used.
    if name in ("plots", "widgets"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""Bridges: what a naive fit estimates when it ignores something. Pass one to ``inb.adjust``."""

from .corrections.distributions import CensoredExponential, Multinomial, ZeroTruncatedPoisson
from .corrections.measurement.bridge import MeasurementError, RegressionCalibration
from .corrections.misclassification.bridge import Misclassification
from .corrections.missing_values import MissingValues
from .corrections.omitted_covariate import OmittedCovariate
from .corrections.probit_selection import ProbitSelection
from .corrections.random_effect import RandomEffect
from .corrections.regression_bridge import RegressionBridge
from .corrections.selection_bias import SelectionBias
from .corrections.simulated import Simulated
from .corrections.validated import Validated
from .inference.bridge import Account, Bridge, Problem
from .inference.function_bridges import Explicit, Implicit
from .stages.inputs import Input
from .stages.stack import Stage, Truth

__all__ = [
    "Account",
    "Bridge",
    "CensoredExponential",
    "Explicit",
    "Implicit",
    "Input",
    "MeasurementError",
    "Misclassification",
    "MissingValues",
    "Multinomial",
    "OmittedCovariate",
    "ProbitSelection",
    "Problem",
    "RandomEffect",
    "RegressionBridge",
    "RegressionCalibration",
    "SelectionBias",
    "Simulated",
    "Stage",
    "Truth",
    "Validated",
    "ZeroTruncatedPoisson",
]

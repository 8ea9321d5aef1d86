"""Bridges: what a naive fit estimates when it ignores something. Pass one to ``inb.adjust``."""

from ..indirect.formula_bridges import Explicit, Implicit
from ..indirect.problem import Bridge, Problem
from .measurement_error import MeasurementError, RegressionCalibration
from .misclassification import Misclassification
from .omitted_covariate import OmittedCovariate
from .one_sample import CensoredExponential, Multinomial, ZeroTruncatedPoisson
from .probit_selection import ProbitSelection
from .random_effect import RandomEffect
from .simulated import Simulated

__all__ = [
    "Bridge",
    "CensoredExponential",
    "Explicit",
    "Implicit",
    "MeasurementError",
    "Misclassification",
    "Multinomial",
    "OmittedCovariate",
    "ProbitSelection",
    "Problem",
    "RandomEffect",
    "RegressionCalibration",
    "Simulated",
    "ZeroTruncatedPoisson",
]

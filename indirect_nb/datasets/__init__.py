"""Example data. Each call returns a fresh DataFrame."""

from .published import endometrial, free_throws, marks, nhanes, no2, politeness, rats, seizures
from .synthetic import synthetic_no2_validation, synthetic_trial

__all__ = [
    "endometrial",
    "free_throws",
    "marks",
    "nhanes",
    "no2",
    "politeness",
    "rats",
    "seizures",
    "synthetic_no2_validation",
    "synthetic_trial",
]

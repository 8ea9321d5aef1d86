"""The shared vocabulary: an Estimate, its noise, and what can be done with any Estimate."""

from .core import Estimate
from .noise import Array, Noise, Units
from .results import Summary, TestResult
from .stacking import stack

__all__ = ["Array", "Estimate", "Noise", "Summary", "TestResult", "Units", "stack"]

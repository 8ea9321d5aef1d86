"""The shared vocabulary: an Estimate, its noise, and what can be done with any Estimate."""

from ..numerics.arrays import Array
from ..sampling.noise import Noise
from ..sampling.units import Units
from .core import Estimate
from .results import Summary, TestResult
from .stacking import stack

__all__ = ["Array", "Estimate", "Noise", "Summary", "TestResult", "Units", "stack"]

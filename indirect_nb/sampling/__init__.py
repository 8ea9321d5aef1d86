"""Whom the rows stand for, and the noise that follows from it."""

from .core import Sampling, Survey
from .draws import Draw

__all__ = ["Draw", "Sampling", "Survey"]

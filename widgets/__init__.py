"""Notebook widgets. Each has ``.result``, and ``.code`` that reproduces it."""

from .adjustment_explorer import AdjustmentExplorer
from .field_explorer import FieldExplorer
from .graph_explorer import GraphExplorer

__all__ = ["AdjustmentExplorer", "FieldExplorer", "GraphExplorer"]

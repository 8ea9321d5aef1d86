"""Fits made by other packages: one adapter for each kind."""

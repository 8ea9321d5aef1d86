"""Continuous columns that are measured with error."""

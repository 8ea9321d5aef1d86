"""Inputs that are not known: sensitivity, bias analysis and E-values."""

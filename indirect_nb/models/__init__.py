"""Regression models used as naive fits: GLM, GEE and Cox."""

"""Derivatives, root finding, quadrature and linear algebra."""

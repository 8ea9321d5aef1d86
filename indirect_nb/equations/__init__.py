"""Estimating equations: M-estimation, GMM, and estimating functions with no likelihood."""

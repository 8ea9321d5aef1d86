"""Checks of a GLM."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy
from matplotlib.axes import Axes

from ..errors import ArgumentError
from ..estimate import Array
from ..models.glm.fit import GLMFit
from .style import BLUE, GREY, marks_verdict, panels


@marks_verdict
def diagnostics(fit: GLMFit, *, axes: Sequence[Axes] | None = None) -> Array:
    """Standardised deviance residuals against the fit, normal quantiles and leverage; 4 axes.

    Examples
    --------
    >>> axes = inb.plots.diagnostics(inb.glm("algebra ~ analysis", inb.datasets.marks()))
    """
    if not isinstance(fit, GLMFit):
        raise ArgumentError("diagnostics needs the result of inb.glm.")
    leverage, fitted = fit.leverage.to_numpy(), fit.fittedvalues.to_numpy()
    residuals = fit.residuals().to_numpy() / np.sqrt(fit.dispersion * (1 - leverage).clip(1e-12))
    quantiles = scipy.special.ndtri((np.arange(len(fitted)) + 0.5) / len(fitted))
    views = [
        (fitted, residuals, "fitted mean", "standardised residual"),
        (quantiles, np.sort(residuals), "normal quantile", "standardised residual"),
        (fitted, np.sqrt(np.abs(residuals)), "fitted mean", "root of its size"),
        (leverage, residuals, "leverage", "standardised residual"),
    ]
    grid = panels(axes, 4, 2, (3.6, 2.8))
    for ax, (x, y, xlabel, ylabel) in zip(grid, views, strict=True):
        ax.plot(x, y, ".", color=BLUE, alpha=0.7)
        ax.set(xlabel=xlabel, ylabel=ylabel)
    grid[1].axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    for ax in grid[[0, 3]]:
        ax.axhline(0, color=GREY, linewidth=0.8)
    return grid

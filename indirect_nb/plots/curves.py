"""Pictures of a regression: dose-response and survival curves, and checks of a GLM."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..aliases import Table
from ..core.arguments import number
from ..core.estimate import Estimate
from ..core.frames import floats
from ..core.hypotheses import critical_values
from ..errors import ArgumentError
from ..models.glm import GLMFit
from ..models.model_data import ModelData
from ..numerics.linear import Array, numbers
from ..report.prediction import combinations, require_regression
from ..stages.covariates import uses_of
from .adjustment import stages_of
from .style import (
    BLUE,
    GREY,
    LITERAL,
    axes,
    legend_above,
    log_axis,
    marks_verdict,
    panels,
    wrapped,
)

# --------------------------------------------------------------------------------------------------
# Dose-response and survival curves.


@marks_verdict
def dose_response(
    fit: Estimate,
    column: str,
    values: ArrayLike | None = None,
    *,
    reference: float | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """The effect of one covariate against a ``reference`` value, with its pointwise band.

    It is a ratio where the link gives one. An adjusted curve has the naive one beside it. By
    default it spans the central 90% of the records and the reference is their median. Covariates
    that interact with the column are held at their median or commonest value.

    Examples
    --------
    >>> data = inb.datasets.nhanes().assign(diabetes=lambda d: d.hba1c >= 6.5)
    >>> naive = inb.glm("diabetes ~ ns(reported_bmi, 3) + age", data, "binomial")
    >>> ax = inb.plots.dose_response(naive, "reported_bmi", reference=25)
    """
    model = require_regression(fit, "dose_response").model
    uses_of(model, column)
    recorded, used = floats(model.column(column), column), model.source.data.iloc[model.rows]
    low, high = np.quantile(recorded, [0.05, 0.95])
    grid = np.linspace(low, high, 80) if values is None else np.ravel(numbers(values, "values"))
    reference = float(np.median(recorded)) if reference is None else number(reference, "reference")
    rows = used.iloc[np.zeros(len(grid) + 1, dtype=int)].reset_index(drop=True)
    for name in (name for name in used if model.variables_using(name)):
        own = used[name]
        rows[name] = (
            own.quantile(0.5, interpolation="lower")
            if own.dtype.kind in "iuf"
            else pd.Series([own.mode()[0]] * len(rows), dtype=own.dtype)
        )
    rows, ax = rows.assign(**{column: np.append(grid, reference)}), axes(ax)

    def gaps(own: ModelData) -> Array:
        x = own.matrix_for(rows)
        return x[:-1] - x[-1]

    shown: Callable[..., Any] = np.exp if fit.ratio else np.asarray
    for label, stage, colour in stages_of(fit):
        centre, errors = combinations(stage, gaps)
        half = critical_values(alpha, stage.df_along(gaps(model))) * errors
        ax.plot(grid, shown(centre), "--" if label == "naive" else "-", color=colour, label=label)
        ax.fill_between(
            grid, shown(centre - half), shown(centre + half), color=colour, alpha=0.18, linewidth=0
        )
    ax.axhline(shown(0), color=GREY, linewidth=0.8)
    ax.set_xlabel(wrapped(column), **LITERAL)
    ax.set_ylabel(f"{fit.ratio or 'difference'} against {reference:.4g}")
    if fit.ratio:
        log_axis(ax, "y")
    legend_above(ax, 3)
    return ax


@marks_verdict
def survival(fit: Estimate, data: Table, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """A Cox fit's survival curve, with its band, for each row of ``data``.

    Examples
    --------
    >>> trial = inb.datasets.synthetic_trial(300).drop_duplicates("id")
    >>> fit = inb.coxph("Surv(stop, event) ~ treated", trial)
    >>> ax = inb.plots.survival(fit, pd.DataFrame({"treated": [0, 1]}, ["placebo", "treated"]))
    """
    ax, table = axes(ax), fit.survival(data, alpha=alpha)
    for labels, part in table.groupby(list(table.filter(["row", "stratum"])), sort=False):
        (line,) = ax.step(
            part.time, part.survival, where="post", label=wrapped(", ".join(map(str, labels)))
        )
        ax.fill_between(
            part.time,
            part.lower,
            part.upper,
            step="post",
            color=line.get_color(),
            alpha=0.18,
            linewidth=0,
        )
    ax.set(xlabel="time", ylabel="survival", ylim=(0, 1.02))
    legend_above(ax)
    return ax


# --------------------------------------------------------------------------------------------------
# Checks of a GLM.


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

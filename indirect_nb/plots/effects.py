"""Pictures of a treatment's effect: who is compared, and what confounding could do."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ..causal.effect import EffectModel
from ..causal.estimator import Arms
from ..causal.overlap import balance_table
from ..core.estimate import Estimate
from ..errors import ArgumentError, check_choice
from ..report.confounding import Confounding
from ..report.standardised_survival import follow_up, timed_rows
from ..report.study import Study
from .style import (
    BLUE,
    GREY,
    LITERAL,
    ORANGE,
    axes,
    legend_above,
    marks_verdict,
    row_height,
    wrapped,
)

MOST_TERMS = 30


def _arms(fit: Estimate) -> Arms:
    if not isinstance(model := Study.of(fit).first.model, EffectModel):
        raise ArgumentError("This picture needs the result of inb.estimators.treatment_effect.")
    return model.arms()


@marks_verdict
def balance(fit: Estimate, *, ax: Axes | None = None) -> Axes:
    """The standardised differences of :meth:`TreatmentEffect.balance`, for the recorded values.

    Of more than 30 terms, it shows those that differ most.

    Examples
    --------
    >>> effect = inb.estimators.treatment_effect(inb.datasets.nhefs(), "died", "quit", "age + sex")
    >>> ax = inb.plots.balance(effect)
    """
    table = balance_table(_arms(fit))[["before", "after"]]
    if table.empty:
        raise ArgumentError("This effect has no covariates to balance.")
    shown = table.loc[table.abs().max(axis=1).nlargest(MOST_TERMS).index]
    labels, rows = list(map(wrapped, shown.index)), np.arange(len(shown))
    ax = axes(ax, (6, 1.4 + row_height(labels, 0.24) * len(shown)))
    ax.axvspan(-0.1, 0.1, color=GREY, alpha=0.15, linewidth=0)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.plot(shown.before, rows, "s", color=ORANGE, label="as observed")
    ax.plot(shown.after, rows, "o", color=BLUE, label="weighted")
    ax.set_yticks(rows, labels, **LITERAL)
    which = f"\n({len(shown)} terms of {len(table)})" * (len(shown) < len(table))
    ax.set(ylim=(len(shown) - 0.5, -0.5), xlabel=f"treated less untreated, in SDs{which}")
    legend_above(ax)
    return ax


@marks_verdict
def overlap(fit: Estimate, *, ax: Axes | None = None) -> Axes:
    """Each arm's propensity scores, the treated above the line. The outlines are after weighting.

    Examples
    --------
    >>> effect = inb.estimators.treatment_effect(inb.datasets.nhefs(), "died", "quit", "age + sex")
    >>> ax = inb.plots.overlap(effect)
    """
    from matplotlib import ticker

    arms, ax = _arms(fit), axes(ax)
    edges = np.linspace(0, min(1.25 * arms.chances[1].max(), 1), 41)
    for k, sign, colour in ((1, 1, BLUE), (0, -1, ORANGE)):
        plain, weighted = (
            sign * np.histogram(arms.chances[1], edges, weights=own / own.sum())[0]
            for own in (arms.members[k] * arms.weights, arms.balancing[k] * arms.weights)
        )
        label = f"{wrapped(arms.plan.treatment, 16)} = {wrapped(arms.plan.levels[k], 12)}"
        ax.stairs(plain, edges, fill=True, color=colour, alpha=0.4, label=label)
        ax.stairs(weighted, edges, color=GREY, linewidth=1.3, label=None if k else "weighted")
    ax.yaxis.set_major_formatter(ticker.FuncFormatter(lambda share, _: f"{100 * abs(share):.3g}%"))
    ax.set(xlim=edges[[0, -1]], xlabel="chance of treatment", ylabel="share of the arm")
    legend_above(ax, 3)
    return ax


@marks_verdict
def confounding(result: Confounding, of: str = "estimate", *, ax: Axes | None = None) -> Axes:
    """What a hidden confounder would leave of the ``"estimate"``, or of the ``"interval"``'s end.

    The diamonds are the bounds from each benchmark. Beyond the dashed line the result is undone.

    Examples
    --------
    >>> fit = inb.glm("statistics ~ algebra + vectors", inb.datasets.marks())
    >>> ax = inb.plots.confounding(fit.confounding("algebra", benchmark="vectors"))
    """
    from matplotlib import ticker

    if not isinstance(result, Confounding):
        raise ArgumentError("This picture needs the result of a fit's confounding method.")
    check_choice("of", of, ("estimate", "interval"))
    nearer = "lower" if result.fit.params[result.term] > 0 else "upper"
    name, bounds, ax = of if of == "estimate" else nearer, result.bounds, axes(ax, (6, 4.6))
    least = max(2 * result.robustness_value, 0.02)
    tops = [min(1.2 * max(least, *bounds[own], 0), 0.99) for own in ("r2_treatment", "r2_outcome")]
    # The contours are steep near the axes, so the grid is finest there.
    a, b = np.meshgrid(*(top * np.linspace(0, 1, 120) ** 2 for top in tops))
    left = result.at(a, b)[name].to_numpy().reshape(a.shape)
    levels = ticker.MaxNLocator(9).tick_values(*np.quantile(left, [0.03, 1]))
    levels = levels[np.abs(levels) > 1e-9 * np.ptp(levels)]
    lines = ax.contour(a, b, left, levels, colors=GREY, linewidths=0.8, linestyles="solid")
    ax.clabel(lines, fontsize=8, fmt="%.3g")
    if left.min() < 0 < left.max():
        ax.contour(a, b, left, [0], colors=ORANGE, linewidths=2, linestyles="dashed")
        ax.plot([], [], "--", color=ORANGE, linewidth=2, label="no effect")
    ax.plot(0, 0, "^", color=GREY, clip_on=False, label=f"no confounder: {left[0, 0]:.3g}")
    for (benchmark, rows), shape in zip(
        bounds.groupby(level=0, sort=False), "DosvPX" * len(bounds), strict=False
    ):
        times = ", ".join(f"{k:g}" for k in rows.index.get_level_values(1))
        label = f"{times} \u00d7 {wrapped(benchmark, 20)}"
        ax.plot(rows.r2_treatment, rows.r2_outcome, shape, color=BLUE, clip_on=False, label=label)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(ticker.FuncFormatter(lambda share, _: f"{100 * share:.3g}%"))
    ax.set_xlabel("share of the treatment's remaining variance")
    ax.set_ylabel("share of the outcome's remaining variance")
    title = "Contours: the estimate" if of == "estimate" else f"Contours: the {nearer} limit"
    legend_above(ax, title=title, alignment="left")
    return ax


@marks_verdict
def standardised_survival(
    fit: Estimate,
    column: str,
    levels: Sequence[object] | None = None,
    *,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """The survival curves of :meth:`Estimate.standardise`, with pointwise bands, at 40 times.

    Examples
    --------
    >>> fit = inb.coxph("Surv(months, died) ~ quit + age", inb.datasets.nhefs())
    >>> ax = inb.plots.standardised_survival(fit, "quit")
    """
    if (rows := timed_rows(fit)) is None:
        raise ArgumentError("This picture needs a Cox or parametric survival fit.")
    times = np.linspace(0, follow_up(rows), 41)
    table, ax = fit.standardise(column, levels, times=times[1:], alpha=alpha), axes(ax)
    curves = table.xs("survival").groupby(level=0, sort=False)
    colours = [ORANGE, BLUE, *(f"C{k}" for k in range(2, len(curves)))]
    for (level, own), colour in zip(curves, colours, strict=False):
        middle, low, high = (np.append(1, own[name]) for name in ("estimate", "lower", "upper"))
        ax.plot(times, middle, color=colour, label=f"{wrapped(column, 16)} = {wrapped(level, 16)}")
        ax.fill_between(times, low, high, color=colour, alpha=0.18, linewidth=0)
    ax.set(
        xlim=(0, times[-1]), ylim=(None, 1), xlabel="time", ylabel="survival, were all at a level"
    )
    legend_above(ax)
    return ax

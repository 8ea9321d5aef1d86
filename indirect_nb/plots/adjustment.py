"""Pictures of an adjustment."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..aliases import Interval, Named, Vector
from ..core.arguments import as_list, named_vector, number, positions
from ..core.estimate import Estimate, ratio_names
from ..core.hypotheses import ENDS, describe_intervals, per_labels
from ..errors import ArgumentError, IndirectError
from ..findings import collect_findings
from ..inference.fit import IndirectFit
from ..inference.selection import Selection
from ..numerics.linear import Array
from ..report.bias_analysis import BiasAnalysis
from ..report.sensitivity import Sensitivity
from ..report.side_by_side import shown_table
from ..report.study import parameter_labels
from ..report.survival import baseline_mean
from .style import (
    BLUE,
    GREY,
    LITERAL,
    ORANGE,
    axes,
    legend_above,
    log_axis,
    marks_verdict,
    row_height,
    wrapped,
)

# Characters, for saying which intervals are drawn.
ROOM_ON_AXIS = 36


def _axis_label(text: str, width: int = 36) -> str:
    """Without the backticks that a formula needs round some names."""
    return wrapped(re.sub(r"`([^`]+)`", r"\1", text), width)


def stages_of(fit: Estimate) -> list[tuple[str, Estimate, str]]:
    """What to draw of a fit: each label, estimate and colour."""
    if isinstance(fit, IndirectFit):
        return [("naive", fit.naive, ORANGE), ("corrected", fit, BLUE)]
    return [("estimate", fit, BLUE)]


@marks_verdict
def forest(
    fit: Estimate,
    parameters: Sequence[str] | None = None,
    *,
    alpha: float = 0.05,
    ax: Axes | None = None,
    ratios: bool = False,
    per: Named | None = None,
    interval: Interval = "auto",
    labelled: bool = False,
) -> Axes:
    """Estimates with intervals; for a corrected fit, naive above corrected.

    By default it shows every parameter but the intercept. With ``ratios`` it shows those of
    :meth:`~indirect_nb.Estimate.ratios`, on a log axis. ``interval`` is as for that method, and the
    axis says which was drawn. An arrow marks an end that is infinite. If ``labelled``, the rows are
    named as in :func:`~indirect_nb.journal_table`.

    Examples
    --------
    >>> ax = inb.plots.forest(inb.glm("tumors ~ treated", inb.datasets.rats(), "poisson"))
    """
    names = (
        as_list(parameters)
        or [n for n in fit.names if n not in fit.terms.get("(Intercept)", ["(Intercept)"])]
        or fit.names
    )
    if ratios:
        # With no ratios to show, fit.ratios() says why.
        known = ratio_names(fit) or list(fit.ratios().index)
        names = as_list(parameters) or known
    positions(known if ratios else fit.names, names)
    words = parameter_labels(fit) if labelled else {}
    words = {name: wrapped(words.get(name, name)) for name in names}
    ax, stages = axes(ax, (6, 1.4 + row_height(words.values(), 0.5) * len(names))), stages_of(fit)
    ax.axvline(int(ratios), color=GREY, linewidth=0.8)
    bars = []
    for k, (label, stage, colour) in enumerate(stages):
        table = shown_table(stage, ratios, per if ratios else None, alpha, interval)
        kinds, table = table.attrs["interval"], table.reindex(names)
        if per is not None and not ratios:
            sizes = pd.Series(*named_vector(per, "per")[::-1])
            positions(fit.names, list(sizes.index))
            table = table[ENDS].mul(sizes.reindex(names, fill_value=1), axis=0)
        heights = np.arange(len(names)) + 0.24 * (k - (len(stages) - 1) / 2)
        bars.append((heights, table[["lower", "upper"]].to_numpy(), colour))
        word = "uncorrected" if labelled and label == "naive" else label
        ax.plot(table.estimate, heights, "s" if label == "naive" else "o", color=colour, label=word)
    units, marks = per_labels(per), dict.fromkeys(names, "")
    drawn = describe_intervals({name: kinds[name] for name in names})
    if len(drawn) > ROOM_ON_AXIS:
        others = " or ".join(sorted({kinds[name] for name in names} - {"wald"}))
        drawn = f"* {others}, otherwise Wald"
        marks = {name: " *" * (kinds[name] != "wald") for name in names}
    labels = [words[name] + units.get(name, "") + marks[name] for name in names]
    ax.set_yticks(range(len(names)), labels, **LITERAL)
    ax.set(ylim=(len(names) - 0.5, -0.5))
    _draw_bars(ax, bars, ratios)
    measure = fit.ratio if ratios else "estimate" if fit.scale.shares is None else "share"
    ax.set_xlabel(f"{measure} and {1 - alpha:.0%} interval ({drawn})", **LITERAL)
    if ratios:
        log_axis(ax, "x")
    if len(stages) > 1:
        legend_above(ax)
    return ax


def fitted_statistics(fit: IndirectFit, *, ax: Axes | None = None) -> Axes:
    """Each naive statistic as observed and as fitted, from :meth:`IndirectFit.statistics`.

    The statistics differ in their units, so each is measured in its own standard errors from its
    fitted value. The margin has the numbers, and the t-ratio of their gap.

    Examples
    --------
    >>> naive = inb.moments(inb.datasets.rats().tumors, time=False)
    >>> fit = inb.adjust(naive, lambda t: [t[0], t[0] + 5 * t[0] ** 2 / 3], [4.0])
    >>> ax = inb.plots.fitted_statistics(fit)
    """
    if not isinstance(fit, IndirectFit):
        raise ArgumentError("fitted_statistics needs the result of inb.adjust.")
    table = fit.statistics()
    ax, rows = axes(ax, (7, 1.5 + 0.32 * len(table))), np.arange(len(table))
    gaps = (table.observed - table.fitted) / table.se
    ax.axvline(0, color=BLUE, label="fitted")
    ax.errorbar(gaps, rows, xerr=1.96, fmt="s", color=ORANGE, label="observed, with 95% interval")
    ax.set_yticks(rows, map(wrapped, table.index), **LITERAL)
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel="observed less fitted, in standard errors")
    texts = [
        f"{own.observed:.3g} against {own.fitted:.3g}"
        + f", t = {own.t:.1f}" * bool(np.isfinite(own.t))
        for own in table.itertuples()
    ]
    margin = ax.secondary_yaxis("right")
    margin.set_ticks(rows, texts, fontsize="small")
    margin.tick_params(length=0)
    margin.spines[:].set_visible(False)
    legend_above(ax)
    return ax


def _draw_bars(ax: Axes, bars: Sequence[tuple[Array, Array, str]], ratios: bool) -> None:
    """Each fit's intervals. An open end reaches past all the others, and has an arrow."""
    forth, back = (np.log, np.exp) if ratios else (np.asarray, np.asarray)
    with np.errstate(divide="ignore"):
        ends = [forth(own) for _, own, _ in bars]
    finite = np.append(ends, 0.0)
    finite = finite[np.isfinite(finite)]
    margin = 0.2 * (np.ptp(finite) or 1.0)
    for (heights, given, colour), own in zip(bars, ends, strict=True):
        edge = back(own.clip(finite.min() - margin, finite.max() + margin))
        shown = np.where(np.isinf(own), edge, given)
        ax.hlines(heights, *shown.T, color=colour, linewidth=2)
        for side, arrow in enumerate("<>"):
            if (open_end := np.isinf(own[:, side])).any():
                ax.plot(shown[open_end, side], heights[open_end], arrow, color=colour)


@marks_verdict
def bridge_curve(
    fit: IndirectFit, parameter: str, statistic: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """What the naive fit would estimate as one true parameter varies, with the inversion marked.

    The other parameters stay at their estimates. ``statistic`` is the naive quantity to show:
    by default the one of the same name, or else the one that moves most.

    Examples
    --------
    >>> naive = inb.glm("ill ~ no2", inb.datasets.no2(), "binomial")
    >>> fit = inb.adjust(naive, inb.bridges.MeasurementError("no2", reliability=0.7))
    >>> ax = inb.plots.bridge_curve(fit, "no2")
    """
    if not isinstance(fit, IndirectFit):
        raise ArgumentError("bridge_curve needs the result of inb.adjust.")
    positions(fit.names, parameter)
    value, error = fit.params[parameter], np.nan_to_num(fit.bse[parameter])
    if not np.isfinite(value):
        raise ArgumentError(f"{parameter!r} is infinite, so there is no curve round it.")
    grid, limits = value + max(3 * error, abs(value), 1e-8) * np.linspace(-1, 1, 13), {}
    for true in grid:
        # The curve ends where the bridge does.
        try:
            with collect_findings(), np.errstate(all="ignore"):
                limits[true] = fit.forward({parameter: true})
        except IndirectError:
            continue
    curve = pd.DataFrame(limits).T
    if statistic is None:
        movement = (curve.std() / fit.naive.bse.reindex(curve.columns)).fillna(0)
        statistic = parameter if parameter in curve else str(movement.idxmax())
    positions(list(curve.columns), statistic)
    ax, observed = axes(ax), fit.naive.params[statistic]
    ax.plot(curve.index, curve[statistic], color=BLUE, linewidth=2, label="bridge")
    if statistic == parameter:
        ax.plot(curve.index, curve.index, ":", color=GREY, label="no bias")
    left, bottom = ax.get_xlim()[0], min(ax.get_ylim()[0], observed)
    path = [left, value, value], [observed, observed, bottom]
    ax.plot(*path, "--o", color=ORANGE, markevery=[1], label="naive estimate, inverted")
    kind = "coefficient of " if any(parameter in group for group in fit.terms.values()) else ""
    ax.set(xlim=(left, None), ylim=(bottom, None))
    ax.set_xlabel(_axis_label(f"true {kind}{parameter}", 60), **LITERAL)
    ax.set_ylabel(_axis_label(f"naive estimate of {statistic}"), **LITERAL)
    legend_above(ax, 3)
    return ax


@marks_verdict
def sensitivity_band(
    sweep: Sensitivity,
    *,
    current: float | None = None,
    ax: Axes | None = None,
    ratios: bool = False,
    per: float = 1.0,
) -> Axes:
    """The corrected estimate and its interval against an assumed input, with tipping points.

    It is for a change of ``per``. With ``ratios`` it shows the odds, rate, risk or hazard ratio.

    Examples
    --------
    >>> naive = inb.glm("ill ~ no2", inb.datasets.no2(), "binomial")
    >>> bridge = inb.bridges.MeasurementError("no2", reliability=1)
    >>> sweep = inb.sensitivity(naive, bridge, {"reliability": [0.6, 0.8, 1]}, "no2")
    >>> ax = inb.plots.sensitivity_band(sweep)
    """
    if sweep.table.index.nlevels > 1:
        raise ArgumentError("This sweep has two inputs. Draw it with sensitivity_contour.")
    if ratios and sweep.ratio is None:
        raise ArgumentError(f"{sweep.parameter!r} is not known to be a log ratio. Omit ratios=.")
    if number(per, "per") == 0:
        raise ArgumentError("per must not be 0. Give the change in the covariate to compare.")

    def shown(values: ArrayLike) -> Array:
        return np.exp(per * np.asarray(values)) if ratios else per * np.asarray(values)

    ax, table, null = axes(ax), sweep.table, float(shown(sweep.null))
    # An unbounded end is drawn to the edge of the picture.
    known = table[ENDS].to_numpy(float)
    known = np.append(known[np.isfinite(known)], sweep.null)
    margin = 0.15 * (np.ptp(known) or 1)
    ends = known.min() - margin, known.max() + margin
    low, high = table.lower.clip(*ends), table.upper.clip(*ends)
    ax.fill_between(table.index, shown(low), shown(high), color=BLUE, alpha=0.2, linewidth=0)
    for edge, own, arrow in zip(
        ends, (table.lower, table.upper), "v^" if per > 0 else "^v", strict=True
    ):
        if len(open_at := table.index[np.isinf(own)]):
            ax.plot(open_at, shown(np.full(len(open_at), edge)), arrow, color=BLUE, markersize=4)
    middle = shown(table.estimate)
    # The dots show what was computed, and so how much of the line is a guess.
    ax.plot(table.index, middle, ".-", color=BLUE, linewidth=2, label="corrected")
    failed = table.index[table.estimate.isna()]
    if len(failed):
        place = ax.get_xaxis_transform()
        ax.plot(failed, [0.04] * len(failed), "x", color=GREY, transform=place, label="impossible")
    ax.axhline(null, color=GREY, linewidth=0.8)
    if points := sweep.tipping_points:
        label = "tips at " + ", ".join(f"{point:.3g}" for point in points)
        ax.plot(points, [null] * len(points), "D", color=ORANGE, label=label)
    if current is not None:
        ax.axvline(current, color=GREY, linestyle="--", label="assumed now")
    ax.set_xlabel(_axis_label(f"assumed {table.index.name}", 60), **LITERAL)
    label = sweep.parameter + f" (per {per:g})" * (per != 1)
    ax.set_ylabel(_axis_label(f"{sweep.ratio}: {label}" if ratios else label), **LITERAL)
    if ratios:
        log_axis(ax, "y")
    legend_above(ax, 4, columnspacing=1, handlelength=1.5)
    return ax


@marks_verdict
def model_costs(selection: Selection, count: int = 8, *, ax: Axes | None = None) -> Axes:
    """The best submodels, with their posterior probabilities.

    Examples
    --------
    >>> ax = inb.plots.model_costs(inb.select(inb.glm("algebra ~ .", inb.datasets.marks())))
    """
    shown = selection.models.head(count)
    labels = [_axis_label(" + ".join(terms) or "(none)", 44) for terms in shown.terms]
    ax = axes(ax, (6, 1.2 + row_height(labels, 0.35) * len(shown)))
    bars = ax.barh(range(len(shown)), shown.probability, color=BLUE, height=0.6)
    ax.bar_label(bars, [f"BIC {cost:.1f}" for cost in shown.cost], padding=3)
    ax.set_yticks(range(len(shown)), labels, **LITERAL)
    ax.set(xlim=(0, 1.2), xticks=np.linspace(0, 1, 6), ylim=(len(shown) - 0.5, -0.5))
    ax.set_xlabel("probability, among the models near the best")
    return ax


@marks_verdict
def baseline(
    fit: Estimate, *, at: Vector | None = None, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """The cumulative baseline mean of a Cox fit with its pointwise band; naive beside adjusted.

    Examples
    --------
    >>> trial = inb.datasets.synthetic_trial(200)
    >>> ax = inb.plots.baseline(inb.coxph("Surv(start, stop, event) ~ treated", trial, id="id"))
    """
    ax = axes(ax)
    for label, stage, colour in stages_of(fit):
        table = baseline_mean(stage, at=at, alpha=alpha)
        for k, (name, part) in enumerate(
            table.groupby("stratum", sort=False) if "stratum" in table else [("", table)]
        ):
            style = "--" if label == "naive" else "-"
            ax.step(
                part.time,
                part["mean"],
                style,
                where="post",
                color=colour,
                label=None if k else label,
            )
            ax.fill_between(
                part.time,
                part.lower,
                part.upper,
                step="post",
                color=colour,
                alpha=0.18,
                linewidth=0,
            )
            ax.text(
                part.time.iloc[-1], part["mean"].iloc[-1], wrapped(name), color=colour, **LITERAL
            )
    ax.set(xlabel="time", ylabel="expected events", ylim=(0, None))
    legend_above(ax)
    return ax


# --------------------------------------------------------------------------------------------------
# Pictures of what a conclusion owes to inputs that are not known.


@marks_verdict
def sensitivity_contour(sweep: Sensitivity, *, ax: Axes | None = None) -> Axes:
    """The adjusted estimate over two assumed inputs, and the line where the conclusion tips.

    Examples
    --------
    >>> naive = inb.glm("ill ~ no2", inb.datasets.no2(), "binomial")
    >>> bridge = inb.bridges.OmittedCovariate(0.0, association={"no2": 0.0})
    >>> vary = {"effect": [0, 0.3, 0.6], "association[no2]": [0, 0.01, 0.02]}
    >>> ax = inb.plots.sensitivity_contour(inb.sensitivity(naive, bridge, vary, "no2"))
    """
    index = sweep.table.index
    if index.nlevels != 2 or min(index.levshape) < 2:
        raise ArgumentError(
            "A contour needs two inputs with two values each. Use sensitivity_band."
        )
    ax, estimate, z = axes(ax), sweep.table.estimate.unstack(0), sweep.table.z.unstack(0)
    filled = ax.contourf(z.columns, z.index, estimate, 10, cmap="Blues", alpha=0.8)
    ax.figure.colorbar(filled, ax=ax).set_label(f"corrected {wrapped(sweep.parameter)}", **LITERAL)
    if sweep.tipping_points:
        edges = [-sweep.critical, sweep.critical]
        ax.contour(z.columns, z.index, z, edges, colors=ORANGE, linewidths=2, linestyles="solid")
        ax.plot([], [], color=ORANGE, linewidth=2, label="the conclusion tips")
        legend_above(ax)
    ax.set_xlabel(f"assumed {wrapped(index.names[0])}", **LITERAL)
    ax.set_ylabel(f"assumed {wrapped(index.names[1])}", **LITERAL)
    return ax


@marks_verdict
def bias_distribution(
    result: BiasAnalysis, parameter: str, *, ax: Axes | None = None, per: float = 1.0
) -> Axes:
    """The draws of a bias analysis, as ratios where the link gives them, for a change of ``per``.

    Examples
    --------
    >>> from scipy import stats
    >>> naive = inb.glm("ill ~ no2", inb.datasets.no2(), "binomial")
    >>> bridge = inb.bridges.MeasurementError("no2", reliability=stats.uniform(0.7, 0.3))
    >>> ax = inb.plots.bias_distribution(inb.bias_analysis(naive, bridge, 30), "no2")
    """
    positions(list(result.total), [parameter])
    ax, naive = axes(ax), result.naive
    as_ratio = parameter in ratio_names(naive)
    if number(per, "per") == 0:
        raise ArgumentError("per must not be 0. Give the change in the covariate to compare.")

    def shown(values: ArrayLike) -> Any:
        return np.exp(per * np.asarray(values)) if as_ratio else per * np.asarray(values)

    low, high = result.total[parameter].quantile([0.005, 0.995])
    edges = sorted(shown(np.linspace(low, high, 45)))
    ax.hist(shown(result.total[parameter]), edges, color=BLUE, alpha=0.4, label="with random error")
    ax.hist(
        shown(result.systematic[parameter]),
        edges,
        histtype="step",
        color=BLUE,
        linewidth=1.5,
        label="systematic error alone",
    )
    if parameter in naive.names:
        ax.axvline(shown(naive.params[parameter]), color=ORANGE, linestyle="--", label="naive")
    ax.axvline(shown(0), color=GREY, linewidth=0.8)
    label = f"{naive.ratio if as_ratio else 'estimate'} for {parameter}"
    ax.set_xlabel(_axis_label(label + f" (per {per:g})" * (per != 1), 60), **LITERAL)
    ax.set_ylabel("draws")
    if as_ratio:
        log_axis(ax, "x")
    legend_above(ax, 3)
    return ax

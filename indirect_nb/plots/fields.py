"""Pictures of an estimating function of two parameters, or a slice through more."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..aliases import Bounds, Vector
from ..core.arguments import positions, vector_for
from ..errors import ArgumentError, check_choice
from ..models.fields import Field
from ..numerics.linear import Array, numbers
from .style import BLUE, LITERAL, ORANGE, axes, wrapped

_TITLES = {
    "field": "the field",
    "gradient": "gradient part",
    "divergence-free": "divergence-free part",
}


def _plane(
    field: Field, at: Vector, box: Bounds, size: int, ax: Axes | None
) -> tuple[Axes, Array, list[int]]:
    """Labelled axes, a grid of points through ``at``, and the two coordinates that vary."""
    if not isinstance(box, dict) or numbers(list(box.values()), "box").shape != (2, 2):
        raise ArgumentError("box must be a dict with (low, high) for two of the parameters.")
    shown, centre = positions(field.names, list(box)), vector_for(field.names, at, "at")
    points = np.tile(centre, (size, size, 1))
    points[..., shown] = np.dstack(
        np.meshgrid(*(np.linspace(low, high, size) for low, high in box.values()))
    )
    ax = axes(ax, (4.2, 3.8))
    ax.plot(*centre[shown], "D", color=ORANGE, zorder=3)
    ax.set_xlabel(wrapped(field.names[shown[0]]), **LITERAL)
    ax.set_ylabel(wrapped(field.names[shown[1]]), **LITERAL)
    ax.locator_params(nbins=4)
    return ax, points, shown


def vector_field(
    field: Field, at: Vector, box: Bounds, part: str = "field", *, ax: Axes | None = None
) -> Axes:
    """Arrows of the field, or of its ``"gradient"`` or ``"divergence-free"`` part.

    ``at``, marked by a diamond, is the linearisation point, and ``box`` a dict of ``(low, high)``
    for two parameters. Arrows are scaled to the box, and the title gives the longest.

    Examples
    --------
    >>> field = inb.voter_transitions([7, 5, 6], [[5, 5], [6, 4], [4, 6]])
    >>> ax = inb.plots.vector_field(field, [0.4, 0.6], dict.fromkeys(field.names, (0.2, 0.8)))
    """
    check_choice("part", part, _TITLES)
    ax, points, shown = _plane(field, at, box, 11, ax)
    if part == "field":
        arrows = np.apply_along_axis(field, -1, points)
    else:
        linear = field.linearise(at)
        arrows = (linear.gradient if part == "gradient" else linear.divergence_free)(points)
    # These are the components in coordinates that make the box a unit square.
    arrows = np.nan_to_num(arrows[..., shown]) * np.ptp(points[..., shown], axis=(0, 1))
    longest = np.linalg.norm(arrows, axis=-1).max()
    if longest > 1e-6:
        ax.quiver(
            *np.moveaxis(points[..., shown], -1, 0),
            *np.moveaxis(arrows, -1, 0),
            color=BLUE,
            scale=8 * longest,
        )
    else:
        ax.update_datalim(points[..., shown].reshape(-1, 2))
    ax.set_title(f"{_TITLES[part]} (up to {longest:.3g})", size=10)
    return ax


def quasi_likelihood(field: Field, at: Vector, box: Bounds, *, ax: Axes | None = None) -> Axes:
    """Contours of the quadratic quasi-likelihood; the arguments are as for :func:`vector_field`.

    Examples
    --------
    >>> field = inb.voter_transitions([7, 5, 6], [[5, 5], [6, 4], [4, 6]])
    >>> ax = inb.plots.quasi_likelihood(field, [0.5, 0.6], dict.fromkeys(field.names, (0.2, 0.8)))
    """
    ax, points, shown = _plane(field, at, box, 40, ax)
    heights = field.linearise(at).quasi_likelihood(points)
    ax.contourf(*np.moveaxis(points[..., shown], -1, 0), heights, 12, cmap="cividis")
    ax.set_title("quasi-likelihood (lighter is higher)", size=10)
    return ax


def confidence_region(region: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The points inside a region from ``Field.confidence_region``, on its first two parameters.

    Examples
    --------
    >>> field = inb.voter_transitions([7, 5, 6], [[5, 5], [6, 4], [4, 6]])
    >>> region = field.confidence_region(dict.fromkeys(field.names, np.linspace(0.1, 0.9, 5)))
    >>> ax = inb.plots.confidence_region(region)
    """
    if region.shape[1] < 4:
        raise ArgumentError("A region can be drawn only for two or more parameters.")
    ax, (first, second) = axes(ax, (4.2, 3.8)), region.columns[:2]
    ax.plot(region[first], region[second], ".", color=BLUE, alpha=0.15, markersize=2)
    ax.plot(
        region[first][region.inside], region[second][region.inside], "s", color=BLUE, markersize=4
    )
    ax.set_xlabel(wrapped(first), **LITERAL)
    ax.set_ylabel(wrapped(second), **LITERAL)
    return ax

"""Flexible densities for a response that the user's fit gives none.

Given a survival time, or with a spread that changes, a true covariate is far from normal, and a
regression on the response would flatten the very effect that is wanted. So the response gets a
density of its own, with a curve in the true value. It serves only to draw from.
"""

from __future__ import annotations

from typing import Literal

import numpy as np
import scipy

from ..numerics.densities import Density, Index
from ..numerics.linear import Array
from .distribution import Response
from .grids import Readings
from .predictors import regression, standardised

# Prior standard deviations: of what is free, of a curve, and of a product with the true value.
FREE, CURVE, PRODUCT = 10.0, 0.3, 0.3
# The most terms whose slopes may change with the true value.
MOST_PARTNERS = 6


class Terms:
    """The row's terms, of which so many are ``plain``, and curves in a standardised true value."""

    def __init__(self, matrix: Array, plain: int, readings: Readings) -> None:
        self.matrix, self.plain, self.measured = matrix, plain, readings.measured
        self.centre, self.spread = (f(readings.measured[readings.seen]) for f in (np.mean, np.std))
        self.partners = min(plain - 1, MOST_PARTNERS)
        others = matrix.shape[1] - plain
        self.spreads = np.repeat(
            [FREE, CURVE / 2, FREE, 2 * CURVE, PRODUCT], [plain, others, 1, 2, self.partners]
        )

    def at(self, rows: Array, true: Array) -> tuple[Array, Array]:
        """The design of a mean, and the shorter one of a spread."""
        x, own = (true - self.centre) / self.spread, self.matrix.T.take(rows, axis=1)
        root = np.sqrt(1 + x * x)
        curves = [x, 2 * (root - 1.35), 3 * (x / root - 0.55 * x)]
        products = own[1 : 1 + self.partners] * x
        return np.vstack([own, curves, products]).T, np.vstack([own[: self.plain], curves[:2]]).T


def proportional_hazards(times: Array, terms: Terms) -> Response:
    """The log cumulative hazard is a spline in that of all the rows (Royston and Parmar, 2002)."""
    stop, events = times[:, -2], times[:, -1]
    start = times[:, 0] if times.shape[1] == 3 else np.full(len(stop), -np.inf)
    moments, counts = np.unique(stop[events > 0], return_counts=True)
    at_risk = np.searchsorted(np.sort(start), moments) - np.searchsorted(np.sort(stop), moments)
    hazard = np.append(0, np.cumsum(counts / at_risk))

    def passed(time: Array, side: Literal["left", "right"]) -> Array:
        return hazard[np.searchsorted(moments, time, side)]

    # An event lies in the middle of its jump.
    ends = passed(stop, "right") - events * (passed(stop, "right") - passed(stop, "left")) / 2
    knots, size = np.quantile(np.log(ends[events > 0]), [0.1, 0.4, 0.7, 0.9]), len(terms.spreads)

    def spline(level: Array) -> tuple[Array, Array]:
        gaps = (logs := np.log(level.clip(min=hazard[1] / 2)))[:, None] - knots
        roots = np.sqrt(1 + gaps**2)
        return np.column_stack([logs, roots - 1]), np.column_stack([1 + 0 * logs, gaps / roots])

    (levels, slopes), entries = spline(ends), passed(start, "right")
    baseline, before = range(size, size + levels.shape[1]), spline(entries)[0]

    def density(rows: Array, true: Array) -> Density:
        event, exposed, late = events[rows], ends[rows] > 0, entries[rows] > 0
        happened = np.flatnonzero(event)

        def function(risk: Array, level: Array, slope: Array, entry: Array | None = None) -> Array:
            found = event * (risk + level) - exposed * np.exp(risk + level)
            found[happened] += np.log(slope[happened])
            return found if entry is None else found + late * np.exp(risk + entry)

        designs = [levels, slopes, *[before] * bool(entries.any())]
        indices = [Index(baseline, own.T.take(rows, axis=1).T) for own in designs]
        return Density(
            function, [Index(range(size), terms.at(rows, true)[0]), *indices], baseline.stop
        )

    first = np.eye(baseline.stop)[size]
    return Response(
        density, first, np.concatenate([terms.spreads, [FREE], np.full(len(knots), CURVE)])
    )


def location_scale(y: Array, terms: Terms) -> Response:
    """A mean, a log scale, and the skewness and tails of a skewed t (Fernandez and Steel, 1998)."""
    ones, every = np.ones(len(y)), np.arange(len(y))
    y, size = standardised(y, ones), len(terms.spreads)
    scales = range(size, size + terms.plain + 2)
    lines = [*range(terms.plain), terms.matrix.shape[1]]
    design, start = terms.at(every, terms.measured)[0][:, lines], np.zeros(scales.stop + 2)
    start[lines] = regression(design, y, ones)
    start[size] = np.log((y - design @ start[lines]).std())

    def density(rows: Array, true: Array) -> Density:
        own = y[rows]

        def function(mean: Array, log_scale: Array, skew: Array, log_tail: Array) -> Array:
            gaps, df = own - mean, 2 + np.exp(2 + log_tail)
            squares = (gaps * np.exp(-log_scale - skew * np.sign(gaps))) ** 2
            constant = -scipy.special.betaln(0.5, df / 2) - np.log(np.sqrt(df) * np.cosh(skew))
            return constant - log_scale - (df + 1) / 2 * np.log1p(squares / df)

        mean, spread = terms.at(rows, true)
        shapes = Index([scales.stop]), Index([scales.stop + 1])
        return Density(
            function, [Index(range(size), mean), Index(scales, spread), *shapes], len(start)
        )

    spreads = np.repeat([FREE, 1.0, CURVE / 2, 0.5, 1.5], [1, terms.plain, 1, 1, 1])
    return Response(density, start, np.append(terms.spreads, spreads))

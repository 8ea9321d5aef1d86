"""R's link functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from ..estimate import Array

Curve = Callable[[Array], Array]

EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Link:
    """A link, its inverse ``mean``, and that inverse's first two derivatives.

    The derivatives take the linear predictor and the mean, and use whichever is cheaper.
    ``positive`` marks links defined only for a positive linear predictor.
    """

    name: str
    link: Curve
    mean: Curve
    slope: Callable[[Array, Array], Array]
    bend: Callable[[Array, Array], Array]
    positive: bool = False

    @property
    def saturates(self) -> bool:
        """Whether the mean nears a limit as the linear predictor falls without end."""
        return self.name in ("logit", "probit", "cloglog", "cauchit", "log")


def _probability(values: Array) -> Array:
    return np.clip(values, EPSILON, 1 - EPSILON, out=values)


def _normal_density(eta: Array) -> Array:
    return np.maximum(np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi), EPSILON)


def _gumbel_density(eta: Array) -> Array:
    return np.maximum(np.exp(eta - np.exp(np.minimum(eta, 700))), EPSILON)


LINKS = {
    link.name: link
    for link in (
        Link("identity", lambda m: m, lambda e: e, lambda e, m: 0 * e + 1, lambda e, m: 0 * e),
        Link(
            "log", np.log, lambda e: np.maximum(np.exp(e), 1e-150), lambda e, m: m, lambda e, m: m
        ),
        Link(
            "logit",
            lambda m: np.log(m / (1 - m)),
            lambda e: _probability(1 / (1 + np.exp(-np.maximum(e, -700)))),
            lambda e, m: m * (1 - m),
            lambda e, m: m * (1 - m) * (1 - 2 * m),
        ),
        Link(
            "probit",
            lambda m: scipy.special.ndtri(m),
            lambda e: _probability(scipy.special.ndtr(e)),
            lambda e, m: _normal_density(e),
            lambda e, m: -e * _normal_density(e),
        ),
        Link(
            "cloglog",
            lambda m: np.log(-np.log1p(-m)),
            lambda e: _probability(-np.expm1(-np.exp(np.minimum(e, 700)))),
            lambda e, m: _gumbel_density(e),
            lambda e, m: -np.expm1(np.minimum(e, 4)) * _gumbel_density(e),
        ),
        Link(
            "cauchit",
            lambda m: np.tan(np.pi * (m - 0.5)),
            lambda e: _probability(0.5 + np.arctan(e) / np.pi),
            lambda e, m: 1 / (np.pi * (1 + e**2)),
            lambda e, m: -2 * e / (np.pi * (1 + e**2) ** 2),
        ),
        Link("sqrt", np.sqrt, np.square, lambda e, m: 2 * e, lambda e, m: 0 * e + 2, True),
        Link(
            "inverse", lambda m: 1 / m, lambda e: 1 / e, lambda e, m: -m * m, lambda e, m: 2 * m**3
        ),
        Link(
            "1/mu^2",
            lambda m: m**-2.0,
            lambda e: e**-0.5,
            lambda e, m: -(m**3) / 2,
            lambda e, m: 0.75 * m**5,
            True,
        ),
    )
}

"""R's ``scale``, ``poly``, ``ns`` and ``bs``: their constants, and their columns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..errors import DataError
from ..estimate import Array

Constants = dict[str, Any]


def _scale_constants(
    x: Array, center: float = 1.0, scale: float = 1.0, *, given: set[str]
) -> Constants:
    if "center" not in given:
        center = x.mean() if center else 0.0
    if "scale" not in given:
        scale = np.sqrt(np.sum((x - center) ** 2) / (len(x) - 1)) if scale else 1.0
    return {"center": center, "scale": scale}


def _scale(x: Array, center: float, scale: float) -> Array:
    return (x - center) / scale


def _poly_constants(
    x: Array,
    degree: float = 1,
    raw: float = 0,
    coefs: Mapping[str, Array] | None = None,
    **_: object,
) -> Constants:
    if raw or coefs is not None:
        return {"degree": degree, "raw": raw, "coefs": coefs}
    if not 1 <= degree < len(np.unique(x)):
        raise DataError(
            "The degree of poly() must be from 1 to below the number of distinct values."
        )
    alpha: list[float | Array] = []
    norms: list[float | Array] = [1.0, len(x)]
    earlier, current = 0 * x, np.ones(len(x))
    for _degree in range(int(degree)):
        alpha.append(x @ current**2 / norms[-1])
        earlier, current = current, (x - alpha[-1]) * current - norms[-1] / norms[-2] * earlier
        norms.append(current @ current)
    return {"degree": degree, "coefs": {"alpha": alpha, "norm2": norms}}


def _poly(
    x: Array, degree: float, raw: float = 0, coefs: Mapping[str, Array] | None = None
) -> Array:
    if raw:
        return x[:, None] ** np.arange(1, degree + 1)
    assert coefs is not None
    norms, columns = np.ravel(coefs["norm2"]), [0 * x, np.ones(len(x))]
    for k, alpha in enumerate(np.ravel(coefs["alpha"])):
        columns.append((x - alpha) * columns[-1] - norms[k + 1] / norms[k] * columns[-2])
    return np.column_stack(columns[2:]) / np.sqrt(norms[2:])


def _knots(x: Array, count: float, knots: ArrayLike | None, options: Constants) -> Constants:
    ends = np.sort(options.pop("Boundary.knots", [x.min(), x.max()]))
    if options.keys() - {"given"}:
        raise TypeError(f"it has no argument {next(iter(options.keys() - {'given'}))}")
    if knots is None:
        inside = x[(x >= ends[0]) & (x <= ends[1])]
        knots = np.quantile(inside, np.linspace(0, 1, max(int(count), 0) + 2)[1:-1])
    return {"knots": list(np.ravel(knots)), "Boundary.knots": list(ends)}


def _bs_constants(
    x: Array,
    df: float | None = None,
    knots: ArrayLike | None = None,
    degree: float = 3,
    intercept: float = 0,
    **rest: Any,
) -> Constants:
    count = 0 if df is None else df - degree - intercept
    return {"degree": degree, "intercept": intercept, **_knots(x, count, knots, rest)}


def _ns_constants(
    x: Array,
    df: float | None = None,
    knots: ArrayLike | None = None,
    intercept: float = 0,
    **rest: Any,
) -> Constants:
    return {
        "intercept": intercept,
        **_knots(x, 0 if df is None else df - 1 - intercept, knots, rest),
    }


def _splines(degree: int, intercept: float, constants: Constants) -> scipy.interpolate.BSpline:
    knots = np.sort(
        np.append(np.repeat(constants["Boundary.knots"], degree + 1), constants["knots"])
    )
    return scipy.interpolate.BSpline(
        knots, np.eye(len(knots) - degree - 1)[:, int(not intercept) :], degree
    )


def _bs(x: Array, degree: float, intercept: float, **constants: Any) -> Array:
    return _splines(int(degree), intercept, constants)(x)


def _ns(x: Array, intercept: float, **constants: Any) -> Array:
    splines, ends = _splines(3, intercept, constants), np.array(constants["Boundary.knots"])
    inner = x.clip(*ends)
    basis = splines(inner) + (x - inner)[:, None] * splines(inner, 1)
    # The combinations that do not bend at either end.
    return basis @ np.linalg.qr(splines(ends, 2).T + 0.0, mode="complete")[0][:, 2:]


BASES: dict[str, tuple[Callable[..., Constants], Callable[..., Array]]] = {
    "scale": (_scale_constants, _scale),
    "poly": (_poly_constants, _poly),
    "bs": (_bs_constants, _bs),
    "ns": (_ns_constants, _ns),
}


def as_r(value: Any) -> str:
    """R code for a constant, to its last digit."""
    if isinstance(value, dict):
        return f"list({', '.join(f'{key} = {as_r(item)}' for key, item in value.items())})"
    if np.ndim(value):
        return f"c({', '.join(map(as_r, value))})"
    return repr(float(value))

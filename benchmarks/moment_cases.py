"""Coverage of estimating equations with dependent rows, weak instruments and bounds."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from structural_cases import stochastic_volatility

import indirect_nb as inb

Rng = np.random.Generator
# The fit, and the parameter that is wanted with its true value.
Study = Callable[[Rng], tuple[inb.Estimate, str, float]]
INSTRUMENTS = ["z0", "z1", "z2", "z3"]


def series(rng: Rng, rho: float, *shape: int) -> np.ndarray:
    """Independent stationary autoregressions, by column."""
    shocks = rng.normal(size=shape)
    shocks[0] /= np.sqrt(1 - rho**2)
    return lfilter([1.0], [1.0, -rho], shocks, axis=0)


def instrumented(rng: Rng, rho: float, slope: float, shared: float, count: int = 4) -> pd.DataFrame:
    """500 rows in which ``x`` has the slope 1, and a ``shared`` part of the error of ``y``."""
    columns = series(rng, rho, 500, count + 2)
    z, u, v = columns[:, :count], columns[:, -2], columns[:, -1]
    x = slope * z.sum(axis=1) + shared * u + v * (1 if rho else np.sqrt(1 - shared**2))
    return pd.DataFrame(z).add_prefix("z").assign(x=x, y=x + u)


def instrument_moments(theta: Any, rows: np.ndarray) -> np.ndarray:
    """The residual, and its product with each instrument."""
    residuals = rows[:, -1] - theta[0] - theta[1] * rows[:, -2]
    return np.column_stack([residuals, rows[:, :-2] * residuals[:, None]])


def by_gmm(rho: float, slope: float, shared: float, rng: Rng) -> tuple[inb.Estimate, str, float]:
    """Nothing says that the rows may be a series."""
    rows = instrumented(rng, rho, slope, shared).to_numpy()
    return inb.gmm(instrument_moments, rows, {"a": 0, "b": 0}), "b", 1


def by_two_stages(slope: float, count: int, name: str, rng: Rng) -> tuple[inb.Estimate, str, float]:
    """With a mean of 2 in ``x``, the intercept is as weak as the slope."""
    data = instrumented(rng, 0, slope, 0.9, count).eval("x = x + 2").eval("y = y + 2")
    fit = inb.estimators.instrumental_variables(
        "y ~ x", data, instruments=" + ".join(data.columns[:count])
    )
    return fit, name, float(name == "x")


def mean_of_series(rho: float, n: int, rng: Rng) -> tuple[inb.Estimate, str, float]:
    """Of an autoregression."""
    return inb.moments(series(rng, rho, n)), "m1", 0


def variance_of_returns(rng: Rng) -> tuple[inb.Estimate, str, float]:
    """Their squares have a faint, long memory."""
    truth = np.exp(0.15**2 / (1 - 0.95**2) / 2)
    return inb.moments(stochastic_volatility([0, 0.95, 0.15], rng), 2), "m2", truth


def small_variance(kind: str, sd: float, rng: Rng) -> tuple[inb.Estimate, str, float]:
    """A spread beyond a known one of 1, which often ends on its bound."""
    data = pd.DataFrame({"y": rng.normal(0, np.hypot(1, sd), 200)})
    options = {"start": {"mean": 0, "sd": 0.5}, "bounds": {"sd": (0, None)}}

    def psi(theta: Any, rows: pd.DataFrame) -> list[np.ndarray]:
        gaps = rows.y.to_numpy() - theta[0]
        return [gaps, gaps**2 - 1 - theta[1] ** 2]

    def log_density(theta: Any, rows: pd.DataFrame) -> np.ndarray:
        return -np.log1p(theta[1] ** 2) / 2 - (rows.y.to_numpy() - theta[0]) ** 2 / (
            2 + 2 * theta[1] ** 2
        )

    fit = getattr(inb, kind)(log_density if kind == "likelihood" else psi, data, **options)
    return fit, "sd", sd


STUDIES: dict[str, Study] = {
    "gmm, series at 0.8": partial(by_gmm, 0.8, 0.5, 0.5),
    "gmm, series at 0.4": partial(by_gmm, 0.4, 0.5, 0.5),
    "gmm, independent rows": partial(by_gmm, 0, 0.5, 0.5),
    "gmm, first-stage F of 2": partial(by_gmm, 0, 0.045, 0.9),
    "gmm, F of 23": partial(by_gmm, 0, 0.21, 0.9),
    **{
        f"Two stages, F of {f}": partial(by_two_stages, ((f - 1) / 500) ** 0.5, 4, "x")
        for f in (1, 2, 10, 23, 50, 100, 150)
    },
    "Two stages, F of 2: the intercept": partial(by_two_stages, 0.045, 4, "(Intercept)"),
    "Two stages, one instrument, F of 5": partial(by_two_stages, 0.09, 1, "x"),
    "Two stages, 20 instruments, F of 30": partial(by_two_stages, 0.24, 20, "x"),
    **{
        f"Mean, series of {n} at {rho}": partial(mean_of_series, rho, n)
        for rho, n in ((0.15, 1000), (0.7, 1000), (0.7, 100), (0.95, 500))
    },
    "Variance of returns": variance_of_returns,
    **{
        f"{kind}, a spread near its bound": partial(small_variance, kind, 0.2)
        for kind in ("m_estimate", "gmm", "likelihood")
    },
}

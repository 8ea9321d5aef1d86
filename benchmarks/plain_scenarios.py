"""Calibration cases in which the data must choose the method. All data is synthetic."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scenarios import Rng, Scenario, adjusted, scenario
from scipy import stats
from scipy.special import expit

import indirect_nb as inb
from indirect_nb.corrections.measurement.bridge import MeasurementError
from indirect_nb.corrections.validated import Validated


def _clinics(rng: Rng, n: int) -> Any:
    """A treatment given to whole clusters, of very unequal sizes."""
    ids = np.repeat(np.arange(n), np.ceil(rng.lognormal(3, 0.9, n)).astype(int))
    y = 0.5 * (ids % 2) + rng.normal(0, 0.5, n)[ids] + rng.normal(size=len(ids))
    return inb.glm("y ~ x", {"y": y, "x": ids % 2}, cluster=ids, engine="numpy")


def _leverage(rng: Rng, n: int) -> Any:
    x = rng.lognormal(size=n)
    return inb.glm("y ~ x", {"x": x, "y": 0.5 * x + rng.normal(size=n)}, engine="numpy")


def _pairs(clustered: bool, rng: Rng, n: int) -> Any:
    ids = np.arange(2 * n) // 2
    own = rng.normal(size=n)[ids]
    x = own + rng.normal(size=2 * n)
    data = {"x": x, "unit": ids, "y": 0.5 * x + own + rng.normal(size=2 * n)}
    return inb.glm("y ~ x + factor(unit)", data, cluster=ids if clustered else None, engine="numpy")


def _band(rng: Rng, n: int) -> Any:
    x = rng.normal(size=n)
    data = pd.DataFrame({"y": 0.5 * x + rng.normal(0, 0.5, n), "w": x + rng.normal(0, 0.8, n)})
    return adjusted("y ~ I(w > 1)", data, "gaussian", MeasurementError("w", error_var=0.64))


def _skewed(rng: Rng, n: int) -> Any:
    x = rng.exponential(size=n)
    data = pd.DataFrame({"y": rng.poisson(np.exp(0.4 * x)), "w": x + rng.normal(0, 0.8, n)})
    return adjusted("y ~ w", data, "poisson", MeasurementError("w", error_var=0.64))


def _repeated(which: str, rng: Rng, n: int) -> Any:
    x = rng.normal(size=n)
    (w, again), y = x + rng.normal(0, 0.7, (2, n)), x + rng.normal(size=n)
    taken = {
        "extreme readings": np.abs(w) > 1.5,
        "a weak rule": rng.random(n) < expit(0.13 * w**2 - 1),
        "high outcomes": y > 0.5,
    }[which]
    data = pd.DataFrame({"y": y, "w": w, "again": np.where(taken, again, np.nan)})
    return adjusted("y ~ w", data, "gaussian", MeasurementError("w", replicates="again"))


def _change(rng: Rng, n: int) -> Any:
    g = rng.integers(2, size=n)
    pre, post = rng.normal(size=n) + g + rng.normal(0, 0.7, (2, n))
    data = pd.DataFrame({"g": g, "pre": pre, "change": post - pre, "post": post})
    return adjusted("change ~ pre + g", data, "gaussian", MeasurementError("pre", error_var=0.49))


def _square(rng: Rng, n: int) -> Any:
    x = rng.normal(size=n)
    w = x + rng.normal(0, 0.5, n)
    data = pd.DataFrame({"y": x + x**2 + rng.normal(size=n), "w": w, "w2": w**2})
    return adjusted("y ~ w + w2", data, "gaussian", MeasurementError("w", error_var=0.25))


def _by_outcome(rng: Rng, n: int) -> Any:
    x = rng.normal(size=n)
    y = rng.random(n) < expit(x - 1)
    gold = np.where(rng.random(n) < 0.15 + 0.4 * y, x, np.nan)
    data = pd.DataFrame({"y": y, "w": x + 0.5 * y + rng.normal(0, 0.6, n), "x": gold})
    return adjusted("y ~ w", data, "binomial", Validated({"w": "x"}))


def _mixed_items(rng: Rng, n: int) -> float:
    """Binary, ordinal and continuous items of one chain. A group answers higher on all."""
    cov, group = 0.5 ** np.abs(np.subtract.outer(range(6), range(6))), np.arange(n) % 2
    data = rng.multivariate_normal(np.zeros(6), cov, n, method="cholesky") + 0.5 * group[:, None]
    data[:, [0, 3]] = data[:, [0, 3]] > 0.8
    data[:, [1, 4]] = np.digitize(data[:, [1, 4]], [-0.5, 0.3, 1])
    return inb.compare_graphs(pd.DataFrame(data), group).pvalue


# What a fit to the true bands gives.
STEP = 0.5 * stats.norm.pdf(1) / (stats.norm.sf(1) * stats.norm.cdf(1))
SCENARIOS = [
    Scenario("Unequal clusters", _clinics, "x", 0.5, (12, 36)),
    Scenario("A lognormal covariate", _leverage, "x", 0.5, (40,)),
    Scenario("Unit effects", lambda rng, n: _pairs(False, rng, n), "x", 0.5, (100,)),
    Scenario("Unit effects, clustered", lambda rng, n: _pairs(True, rng, n), "x", 0.5, (100,)),
    scenario("Error: a band", _band, of=("I(w > 1)TRUE", STEP), n=(2000,)),
    scenario("Error, Poisson: exponential covariate", _skewed, of=("w", 0.4), n=(3000,)),
    *(
        scenario(f"Replicates after {which}", _repeated, which, of=("w", 1.0), n=(2000,))
        for which in ("extreme readings", "a weak rule", "high outcomes")
    ),
    scenario("Error: a change score", _change, of=("g", 0.0), n=(2000,)),
    scenario("Error: a stored square", _square, of=("w2", 1.0), n=(2000,)),
    scenario("Validated by outcome, not declared", _by_outcome, of=("w", 1.0), n=(2000,)),
    scenario("Graph test, two groups, mixed items", _mixed_items, of=(None, 0.0), n=(2000,)),
]

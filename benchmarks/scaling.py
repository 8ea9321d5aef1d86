"""Time and memory of every estimator when the rows grow tenfold."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import cases
import numpy as np
import pandas as pd
from measure import Row, peak_megabytes, timed

import indirect_nb as inb
from indirect_nb import bridges, estimators

ROWS = 100_000


def _data(rows: int) -> pd.DataFrame:
    data, rng = cases.clustered_counts(rows // 5), np.random.default_rng(1)
    time = rng.exponential(size=rows) / np.exp(data.x1 / 2)
    return data.assign(
        b=1.0 * (data.y > 1),
        t=np.minimum(time, 2),
        e=time < 2,
        z=data.x1 + rng.normal(0, 0.5, rows),
        gold=data.x1.where(rng.random(rows) < 0.2),
        partial=data.x2.where(rng.normal(size=rows) < 1 + data.x1),
    )


def _glm(
    data: pd.DataFrame, formula: str = "b ~ z + x2", family: str = "binomial", **options: Any
) -> Any:
    return inb.glm(formula, data, family, engine="numpy", **options)


def _cox(data: pd.DataFrame) -> Any:
    return inb.coxph("Surv(t, e) ~ z + x2", data, engine="numpy")


def _gee(corr: str) -> Callable[[pd.DataFrame], Any]:
    return lambda d: inb.gee(
        "y ~ x1 + x2", d, groups="id", family="poisson", corr=corr, time="visit"
    )


def _moments(theta: Any, x: np.ndarray) -> list[np.ndarray]:
    gap = x - theta[0]
    return [gap, gap * gap - theta[1], gap * gap * gap]


ESTIMATORS: dict[str, Callable[[pd.DataFrame], Any]] = {
    "glm": _glm,
    "negative binomial": lambda d: _glm(d, "y ~ x1", "negative.binomial"),
    "coxph": _cox,
    **{f"gee ({corr})": _gee(corr) for corr in ("exchangeable", "ar1", "unstructured")},
    "m_estimate": lambda d: inb.m_estimate(
        lambda t, x: _moments(t, x)[:2], d.x1.to_numpy(), [0, 1]
    ),
    "gmm": lambda d: inb.gmm(_moments, d.x1.to_numpy(), [0, 1]),
    "quantiles": lambda d: estimators.quantiles(d.x1),
    "hodges_lehmann": lambda d: estimators.hodges_lehmann(d.x1),
    "huber_regression": lambda d: estimators.huber_regression("z ~ x1", d),
    "instrumental_variables": lambda d: estimators.instrumental_variables(
        "y ~ z", d, instruments="x1"
    ),
    "nonlinear_least_squares": lambda d: estimators.nonlinear_least_squares(
        lambda t, d: np.exp(t[0] + t[1] * d.x1.to_numpy()), d, [0, 0], response="y"
    ),
    "fit_graph": lambda d: inb.fit_graph(d[["x1", "x2", "x3", "z"]], [("x1", "z")]).estimate,
    "RandomEffect (counts)": lambda d: inb.adjust(
        _glm(d, "y ~ x1", "poisson"), bridges.RandomEffect()
    ),
    "RandomEffect (binary)": lambda d: inb.adjust(_glm(d, cluster="id"), bridges.RandomEffect()),
    "MeasurementError": lambda d: inb.adjust(
        _glm(d), bridges.MeasurementError("z", error_var=0.25)
    ),
    "MeasurementError (validation)": lambda d: inb.adjust(
        _glm(d), bridges.MeasurementError("z", true="gold")
    ),
    "MeasurementError (Cox)": lambda d: inb.adjust(
        _cox(d), bridges.MeasurementError("z", error_var=0.25)
    ),
    "MeasurementError (single event)": lambda d: inb.adjust(
        _cox(d), bridges.MeasurementError("z", error_var=0.25)
    ),
    "Misclassification": lambda d: inb.adjust(
        _glm(d), bridges.Misclassification("b", sensitivity=0.9, specificity=0.9)
    ),
    "OmittedCovariate": lambda d: inb.adjust(_glm(d), bridges.OmittedCovariate(0.5)),
    "ProbitSelection": lambda d: inb.adjust(
        estimators.mean_cov(d[["x1", "partial"]]), bridges.ProbitSelection(depends_on="x1")
    ),
}


def scaling() -> Iterator[Row]:
    """From 100,000 rows to a million."""
    tables = _data(ROWS), _data(10 * ROWS)
    for name, estimator in ESTIMATORS.items():
        calls = [lambda f=estimator, d=table: f(d).bse for table in tables]
        (short, _), (long, _) = timed(*calls, repeats=1 if "single" in name else 5)
        small, large = (peak_megabytes(call) for call in calls)
        yield Row(
            f"Ten times the rows: {name}",
            f"time {long / short:.1f} times ({long:.2g} s); "
            f"memory {large / small:.1f} times ({large:.0f} MB)",
            "12 times",
            max(long / short, large / small) <= 12,
        )

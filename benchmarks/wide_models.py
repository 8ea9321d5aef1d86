"""Every regression bridge beside its naive fit, at 20,000 rows and 100 coefficients."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import cases
import numpy as np
from measure import Row, timed

import indirect_nb as inb
from indirect_nb import bridges

ROWS = 20_000
RIGHT = " + ".join(["b", *(f"x{k}" for k in range(1, 99))])


def wide_models() -> Iterator[Row]:
    """The time of ``adjust`` alone, over that of the naive fit."""
    rng, data = np.random.default_rng(1), cases.logistic(ROWS, 99, error=0.25)
    ids = np.arange(ROWS) // 5
    effect = rng.normal(0, 0.5, ROWS)[ids]
    time = rng.exponential(size=ROWS) / np.exp(data.x1 / 2)
    data = data.assign(
        id=ids,
        b=rng.integers(2, size=ROWS),
        shared=1.0 * (rng.logistic(size=ROWS) < data.x1 + 2 * effect),
        count=rng.poisson(np.exp(0.3 * data.x1 + effect)),
        t=time.clip(upper=2),
        e=time < 2,
        gold=(0.8 * data.x1 + rng.normal(0, 0.45, ROWS))[: ROWS // 5],
    )
    glm = partial(inb.glm, data=data, engine="numpy")
    logistic = partial(glm, f"y ~ {RIGHT}", family="binomial")
    cox = partial(inb.coxph, f"Surv(t, e) ~ {RIGHT}", data, engine="numpy")
    error = partial(bridges.MeasurementError, "x1")
    mistakes = partial(bridges.Misclassification, sensitivity=0.95, specificity=0.97)
    for name, fit, bridge in (
        ("MeasurementError", logistic, error(error_var=0.25)),
        ("MeasurementError, validation", logistic, error(true="gold")),
        ("RegressionCalibration", logistic, bridges.RegressionCalibration("x1", error_var=0.25)),
        ("Misclassification, exposure", logistic, mistakes("b")),
        ("Misclassification, outcome", logistic, mistakes("y")),
        ("OmittedCovariate", logistic, bridges.OmittedCovariate(0.5)),
        (
            "RandomEffect, binary",
            partial(glm, f"shared ~ {RIGHT}", family="binomial", cluster="id"),
            bridges.RandomEffect(method="moment"),
        ),
        (
            "RandomEffect, counts",
            partial(glm, f"count ~ {RIGHT}", family="poisson"),
            bridges.RandomEffect(method="moment"),
        ),
        ("MeasurementError, Cox", cox, error(error_var=0.25, single_event=False)),
        ("MeasurementError, single event", cox, error(error_var=0.25)),
    ):
        (mine, _), (naive, _) = timed(partial(inb.adjust, fit(), bridge), fit, repeats=3)
        measured = f"{mine / naive:.1f} times the naive fit ({mine:.2g} s)"
        yield Row(f"100 coefficients: {name}", measured, "5 times", mine < 5 * naive)

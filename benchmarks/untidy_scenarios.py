"""Calibration cases with the errors and designs of real studies. All data is synthetic."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scenarios import Rng, adjusted, flipped, scenario
from scipy.special import expit

import indirect_nb as inb
from indirect_nb.corrections.measurement.bridge import MeasurementError
from indirect_nb.corrections.misclassification.bridge import Misclassification
from indirect_nb.corrections.random_effect import RandomEffect
from indirect_nb.corrections.selection_bias import SelectionBias
from indirect_nb.corrections.validated import Validated
from indirect_nb.findings import collect_findings

# Each has mean 0 and variance 1.
SHAPES = {
    "exponential": lambda rng, n: rng.exponential(size=n) - 1,
    "lognormal": lambda rng, n: (rng.lognormal(0, 0.5, n) - 1.1331) / 0.6039,
    "two-humped": lambda rng, n: rng.choice([-0.9, 0.9], n) + rng.normal(0, 0.4359, n),
    "normal": lambda rng, n: rng.normal(size=n),
}


def _coin(eta: Any, rng: Rng) -> np.ndarray:
    return 1.0 * (rng.random(len(eta)) < expit(eta))


def _shaped(shape: str, rng: Rng, n: int) -> Any:
    x = SHAPES[shape](rng, n)
    data = pd.DataFrame({"w": x + rng.normal(size=n), "y": _coin(1.5 * x - 1.5, rng)})
    return adjusted("y ~ w", data, "binomial", MeasurementError("w", error_var=1))


def _continuous(kind: str, rng: Rng, n: int) -> Any:
    g, (x, e, other, r1, r2) = np.arange(n) % 2, rng.normal(size=(5, n))
    formula, w, inputs = "y ~ w + g", x + 0.6 * e, {"error_var": 0.36}
    data = pd.DataFrame({"g": g, "again": x + 0.6 * other, "r1": x + 0.7 * r1, "r2": x + 0.7 * r2})
    data.loc[n // 2 :, ["r1", "r2"]] = np.nan
    options: dict[str, Any] = inputs
    if kind == "quadratic":
        formula, x = "y ~ w + I(w^2)", x - 0.3 * x**2
    elif kind == "multiplicative":
        x, w, options = np.exp(x / 2), np.exp(w / 2), {"error_var": 0.09, "multiplicative": True}
    elif kind == "Berkson":
        x, w, options = w, x, inputs | {"berkson": True}
    elif kind == "systematic, by group":
        w = g + (1 - 0.3 * g) * x + 0.6 * e
        options = inputs | {"by": "g", "intercept": {0: 0, 1: 1}, "slope": {0: 1, 1: 0.7}}
    elif kind == "two references":
        w, options = 1 + 0.7 * w, {"reference": ["r1", "r2"]}
    elif kind == "averaged replicates":
        options = {"replicates": "again"}
    elif kind == "spread by group":
        formula, x = "y ~ w * g", x * (0.75 + 0.75 * g)
        w = x + 0.6 * e
    return adjusted(
        formula,
        data.assign(w=w, y=_coin(x - 0.5, rng)),
        "binomial",
        MeasurementError("w", **options),
    )


def _outcome(rng: Rng, n: int) -> Any:
    g = np.arange(n) % 2
    y = 0.5 * g + rng.normal(size=n)
    data = pd.DataFrame({"g": g, "w": g + (1 - 0.4 * g) * y + rng.normal(0, 0.4, n), "y": y})
    return adjusted(
        "w ~ g",
        data.assign(y=data.y[: n // 2]),
        "gaussian",
        MeasurementError("w", true="y", by="g"),
    )


def _categorical(kind: str, rng: Rng, n: int) -> Any:
    z = rng.normal(size=n)
    x = _coin(0.5 * z, rng) + (kind == "three levels") * _coin(z - 0.5, rng)
    data = pd.DataFrame({"z": z, "y": _coin(0.7 * x + 0.3 * z - 1, rng)})
    if kind == "three levels":
        matrix = pd.DataFrame([[0.85, 0.1, 0.05], [0.1, 0.8, 0.1], [0.05, 0.1, 0.85]])
        data["x"] = (rng.random((n, 1)) > matrix.to_numpy().cumsum(axis=1)[x.astype(int)]).sum(
            axis=1
        )
        return adjusted("y ~ x + z", data, "binomial", Misclassification("x", matrix=matrix))
    if kind == "single event":
        time = rng.exponential(size=n) / np.exp(0.7 * x)
        data = data.assign(t=time.clip(max=2), e=time < 2, x=flipped(x, 0.85, 0.9, rng))
        bridge = Misclassification("x", sensitivity=0.85, specificity=0.9)
        return inb.adjust(inb.coxph("Surv(t, e) ~ x + z", data, engine="numpy"), bridge)
    data["x"] = flipped(x, 0.75 + 0.2 * data.y, 0.9, rng)
    bridge = Misclassification("x", by="y", sensitivity={0: 0.75, 1: 0.95}, specificity=0.9)
    if kind == "differential, from a table":
        table = data.assign(y=_coin(0.7 * x - 1, rng))
        table["x"] = flipped(x, 0.75 + 0.2 * table.y, 0.9, rng)
        return adjusted(
            "y ~ x",
            table.value_counts(["x", "y"]).reset_index(),
            "binomial",
            bridge,
            frequency="count",
        )
    return adjusted("y ~ x + z", data, "binomial", bridge)


def _case_control(rng: Rng, n: int) -> Any:
    x = rng.normal(size=6 * n)
    data = pd.DataFrame({"w": x + rng.normal(0, 0.5, 6 * n), "y": _coin(x - 3, rng)})
    chances = pd.DataFrame({"y": [0, 1], "probability": [0.1, 1]})
    listed = [MeasurementError("w", reliability=0.8), SelectionBias(chances)]
    return adjusted("y ~ w", data[rng.random(6 * n) < 0.1 + data.y], "binomial", listed)


def _dose_groups(rng: Rng, n: int) -> Any:
    dose, size = np.arange(4), n // 4
    hits = rng.binomial(size, 0.05 + 0.85 * expit(0.4 * dose - 1))
    data = pd.DataFrame({"dose": dose, "hits": hits, "misses": size - hits})
    with collect_findings():
        naive = inb.glm("cbind(hits, misses) ~ dose", data, "binomial", engine="numpy")
    return inb.adjust(naive, Misclassification("hits", sensitivity=0.9, specificity=0.95))


def _late_entry(rng: Rng, n: int) -> Any:
    x = rng.normal(size=2 * n)
    time, entry = rng.exponential(size=2 * n) / np.exp(x), rng.uniform(-0.3, 0.6, 2 * n).clip(0)
    data = pd.DataFrame(
        {"w": x + rng.normal(0, 0.7, 2 * n), "a": entry, "b": time.clip(max=2), "e": time < 2}
    )
    data = data[entry < time][:n]
    naive = inb.coxph("Surv(a, b, e) ~ w", data, cluster=np.arange(len(data)) % 100, engine="numpy")
    return inb.adjust(naive, MeasurementError("w", error_var=0.49))


def _validated(rng: Rng, n: int) -> Any:
    x = rng.normal(size=n)
    y = _coin(x - 1, rng)
    taken = rng.random(n) < 0.15 + 0.3 * y
    data = pd.DataFrame(
        {"y": y, "w": x + 0.5 * y + rng.normal(0, 0.6, n), "x": np.where(taken, x, np.nan)}
    )
    return adjusted("y ~ w", data, "binomial", Validated({"w": "x"}, strata="y"))


def random_effect_data(
    design: str, sigma: float, rng: Rng, n: int
) -> tuple[pd.DataFrame, str, str]:
    """``n`` units with a normal effect; and the formula and family that fit them."""
    ids = np.repeat(np.arange(n), rng.integers(1, 13, n) if "clusters" in design else 1)
    x, size = ids % 2, rng.lognormal(1.5, 1, len(ids))
    data, effect = pd.DataFrame({"id": ids, "x": x, "size": size}), rng.normal(0, sigma, n)[ids]
    if design == "unequal offsets":
        return (
            data.assign(y=rng.poisson(size * np.exp(effect - 0.82 * x))),
            "y ~ x + offset(log(size))",
            "poisson",
        )
    if "counts" in design:
        return data.assign(y=rng.poisson(np.exp(1.7 - 0.82 * x + effect))), "y ~ x", "poisson"
    trials = np.ceil(2 * size).astype(int) if design == "unequal trials" else 1
    hits = rng.binomial(trials, expit(effect - 0.82 * x))
    return data.assign(y=hits, misses=trials - hits), "cbind(y, misses) ~ x", "binomial"


# Each design, with its sigma and number of units.
RANDOM_EFFECTS = [
    ("counts", 0.45, 48),
    ("counts", 1.0, 48),
    ("counts", 1.0, 500),
    ("unequal offsets", 0.5, 100),
    ("unequal trials", 0.7, 60),
    ("counts in unequal clusters", 0.7, 100),
    ("binary in unequal clusters", 1.0, 200),
]


def _random_effect(design: str, sigma: float, rng: Rng, n: int) -> Any:
    data, formula, family = random_effect_data(design, sigma, rng, n)
    return adjusted(
        formula,
        data,
        family,
        RandomEffect(),
        cluster="id" if "clusters" in design else None,
    )


_CONTINUOUS = (
    "quadratic",
    "multiplicative",
    "Berkson",
    "systematic, by group",
    "two references",
    "averaged replicates",
    "spread by group",
)
_CATEGORICAL = ("differential", "differential, from a table", "three levels", "single event")

SCENARIOS = [
    scenario("Validated, strata", _validated, of=("w", 1.0), n=(4000,)),
    *(
        scenario(f"Large error, {shape} covariate", _shaped, shape, of=("w", 1.5), n=(8000,))
        for shape in SHAPES
    ),
    *(
        scenario(f"Error: {kind}", _continuous, kind, of=("w", 1.0), n=(2000,))
        for kind in _CONTINUOUS
    ),
    scenario("Error in the outcome, by group", _outcome, of=("g", 0.5), n=(2000,)),
    scenario("Error, single event, late entry", _late_entry, of=("w", 1.0), n=(2000,)),
    *(
        scenario(f"Misclassified: {kind}", _categorical, kind, of=("x", 0.7), n=(2000,))
        for kind in _CATEGORICAL
    ),
    scenario("Misclassified: four groups", _dose_groups, of=("dose", 0.4), n=(8000,)),
    scenario("Case-control, population reliability", _case_control, of=("w", 1.0), n=(2000,)),
    *(
        scenario(
            f"Random effect: {design}, {sigma}",
            _random_effect,
            design,
            sigma,
            of=("sigma", sigma),
            n=(n,),
        )
        for design, sigma, n in RANDOM_EFFECTS
        if n != 500
    ),
    scenario(
        "Random effect: unequal trials, slope",
        _random_effect,
        "unequal trials",
        0.7,
        of=("x", -0.82),
        n=(60,),
    ),
]

"""Calibration cases whose validation sample shows few mistakes. All data is synthetic.

A case's size is the number of disagreements that its validated rows are expected to show.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scenarios import Rng, Scenario, adjusted, flipped
from scipy.special import expit

import indirect_nb as inb
from indirect_nb.corrections.misclassification.bridge import Misclassification
from indirect_nb.corrections.validated import Validated

EXPECTED = (0, 1, 2, 3, 5, 10)
ROWS, VALIDATED = 10_000, 200


def _checked(true: np.ndarray, size: int, groups: np.ndarray | None = None) -> np.ndarray:
    """The truth in the first rows of each group, which are random ones."""
    groups = np.zeros(len(true)) if groups is None else groups
    return np.where(pd.Series(groups).groupby(groups).cumcount() < size, true, np.nan)


def _bridge(way: str, column: str, external: pd.DataFrame | None = None) -> Any:
    if way == "Validated":
        return Validated({column: "gold"})
    by = "y" if way == "`true=` and `by=`" else None
    return Misclassification(column, true="gold", validation=external, by=by)


def _share(way: str, both_ways: bool, rng: Rng, expected: float) -> Any:
    """Half of 15,000 are positive, and 100 are validated."""
    true, rate = rng.random(15_000) < 0.5, expected / 100
    seen = (
        flipped(true, 1 - rate, 1 - rate, rng) if both_ways else flipped(true, 1 - 2 * rate, 1, rng)
    )
    data = pd.DataFrame({"y": seen, "gold": _checked(true, 100)})
    if way == "Validated":
        return adjusted("y ~ 1", data, "gaussian", _bridge(way, "y"))
    return adjusted("y ~ 1", data, "binomial", _bridge(way, "y")).transform(expit, ["(Intercept)"])


def _chart_review(risk: float, missed: Any, rng: Rng, rows: int, each: int) -> Any:
    """A register with 0.5% false positives, reviewed at each recorded level."""
    x = rng.integers(2, size=rows)
    true = rng.random(rows) < risk * np.exp(0.4 * x)
    seen = flipped(true, 1 - np.take(missed, x), 0.995, rng)
    data = pd.DataFrame({"x": x, "y": seen, "gold": _checked(true, each, seen)})
    return adjusted("y ~ x", data, "poisson", Validated({"y": "gold"}, strata="y"))


def _rare_outcome(rng: Rng, expected: float) -> Any:
    """Only the missed cases count as expected: they are the ones that a review can overlook."""
    share, rate = 0.05 * (1 + np.exp(0.4)) / 2, expected / 400
    missed = rate * 0.995 * (1 - share) / (1 - rate) / share
    return _chart_review(0.05, [missed, missed], rng, ROWS, 400)


def _rare_false_positives(rng: Rng, expected: float) -> Any:
    """False positives alone, and a second sample of 400 true negatives and 100 true positives."""
    x = rng.integers(2, size=ROWS)
    true, gold = rng.random(ROWS) < expit(0.4 * x - 3), np.repeat([0.0, 1.0], [400, 100])
    data = pd.DataFrame({"x": x, "y": flipped(true, 1, 1 - expected / 400, rng)})
    sample = pd.DataFrame({"gold": gold, "y": flipped(gold, 1, 1 - expected / 400, rng)})
    return adjusted("y ~ x", data, "binomial", _bridge("`validation=`", "y", sample))


def _regression(column: str, way: str, rng: Rng, expected: float) -> Any:
    """A logistic fit whose exposure or outcome is wrong equally often in each direction."""

    def sample(size: int) -> pd.DataFrame:
        x, z = rng.random(size) < 0.3, rng.normal(size=size)
        data = pd.DataFrame({"x": x, "z": z, "y": rng.random(size) < expit(0.7 * x + 0.3 * z - 1)})
        right = 1 - expected / VALIDATED
        seen = flipped(data[column], right, right, rng)
        return data.assign(gold=_checked(data[column], VALIDATED), **{column: seen}).astype(float)

    data, external = sample(ROWS), sample(VALIDATED) if way == "`validation=`" else None
    return adjusted("y ~ x + z", data, "binomial", _bridge(way, column, external))


def _cox(rng: Rng, expected: float) -> Any:
    """An exposure that is missed four times as often in the cases, who are oversampled."""
    x = rng.random(4000) < 0.4
    time = rng.exponential(6, 4000) / np.exp(0.7 * x)
    event = time < 1
    missed = expected / (100 * 0.55 + 25 * 0.37) * np.where(event, 1, 0.25)
    data = pd.DataFrame(
        {"time": time.clip(max=1), "event": event, "x": flipped(x, 1 - missed, 1, rng)}
    )
    naive = inb.coxph("Surv(time, event) ~ x", data, engine="numpy")
    return inb.adjust(naive, Validated({"x": _checked(x, 100, event)}, strata="event"))


def _clusters(rng: Rng, expected: float) -> Any:
    """A person's exposure is wrong at all three visits or at none; 100 people are validated."""
    x, right = rng.random(2000) < 0.4, 1 - expected / 100
    people = pd.DataFrame({"x": flipped(x, right, right, rng), "gold": _checked(x, 100)})
    data = people.assign(y=2 * x + rng.normal(size=2000)).loc[np.repeat(people.index, 3)]
    data = data.reset_index(names="id")
    data["y"] += rng.normal(size=len(data))
    return adjusted("y ~ x", data, "gaussian", Validated({"x": "gold"}), cluster="id")


def _mistyped(rng: Rng, _: float) -> Any:
    """One true value has lost its decimal point."""
    x = rng.normal(28, 6, 4000)
    gold = _checked(x, 400)
    gold[0] *= 10
    data = pd.DataFrame({"w": x + rng.normal(0, 2, 4000), "y": 0.3 * x + rng.normal(0, 15, 4000)})
    return adjusted("y ~ w", data, "gaussian", Validated({"w": gold}))


def _case(name: str, run: Any, *arguments: Any, of: tuple[str, float]) -> Scenario:
    return Scenario(name, partial(run, *arguments), *of, EXPECTED)


def _review(risk: float, missed: list[float], rng: Rng, _: float) -> Any:
    return _chart_review(risk, missed, rng, 20_000, 200)


_SHARE, _SLOPE = ("(Intercept)", 0.5), ("x", 0.7)
SCENARIOS = [
    _case("Share, positives missed", _share, "Validated", False, of=_SHARE),
    _case("Share, mistakes both ways", _share, "Validated", True, of=_SHARE),
    _case("Share, `true=`", _share, "`true=`", False, of=_SHARE),
    _case("Rare outcome, by recorded level", _rare_outcome, of=("x", 0.4)),
    _case("Rare outcome, `validation=`", _rare_false_positives, of=("x", 0.4)),
    *(
        _case(f"{role}, {way}", _regression, column, way, of=_SLOPE)
        for role, column in (("Exposure", "x"), ("Outcome", "y"))
        for way in ("Validated", "`true=`", "`validation=`")
    ),
    _case("Exposure, `true=` and `by=`", _regression, "x", "`true=` and `by=`", of=_SLOPE),
    _case("Exposure in a Cox fit, by event", _cox, of=_SLOPE),
    _case("Exposure of whole clusters", _clusters, of=("x", 2.0)),
    Scenario("Chart review, 2% risk", partial(_review, 0.02, [0.3, 0.1]), "x", 0.4, (0.9,)),
    Scenario(
        "Chart review, 0.3% risk", partial(_review, 0.003, [0.6, 0.1]), "x", 0.4, (0.2,), False
    ),
    Scenario("One value mistyped", _mistyped, "w", 0.3, (400,), False),
]

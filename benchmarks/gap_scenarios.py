"""Calibration cases for auxiliary columns, missing values and shares. All data is synthetic."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scenarios import SMALL_STUDY, Rng, Scenario, adjusted, flipped
from scipy.special import expit

import indirect_nb as inb
from indirect_nb.corrections.misclassification.bridge import Misclassification
from indirect_nb.corrections.missing_values import MissingValues
from indirect_nb.corrections.validated import Validated
from indirect_nb.models.statistics import shares

SIZES = (SMALL_STUDY, 3000)


def _kept(values: Any, chance: Any, rng: Rng) -> np.ndarray:
    return np.where(rng.random(len(values)) < chance, values, np.nan)


def _covariate(designed: bool, rng: Rng, n: int) -> Any:
    """A logistic fit whose exposure is measured more often in cases, and has a noisy hint."""
    z = rng.normal(size=n)
    x = 0.5 * z + rng.normal(size=n)
    y = rng.random(n) < expit(0.7 * x - 0.5 * z - 1)
    chance = expit(-0.8 + 1.5 * y + 0.6 * z * y)
    data = pd.DataFrame({"y": y, "z": z, "x": _kept(x, chance, rng), "a": x + rng.normal(size=n)})
    bridge = MissingValues(auxiliary="a", probability=chance if designed else None)
    return adjusted("y ~ x + z", data, "binomial", bridge)


def _outcome(wrong: str, rng: Rng, n: int) -> Any:
    """A linear outcome, lost by a later variable. A wave is more than either model can follow."""
    x = rng.normal(size=n)
    a = 0.6 * x + 0.8 * rng.normal(size=n)
    wave = np.sin(4 * a)
    y = 0.2 * x + 0.5 * a + 0.7 * rng.normal(size=n) + wave * ("prediction" in wrong)
    chance = expit(0.4 + 0.7 * a + 1.2 * wave * ("chance" in wrong))
    data = pd.DataFrame({"y": _kept(y, chance, rng), "x": x, "a": a})
    return adjusted("y ~ x", data, "gaussian", MissingValues(auxiliary="a"))


def _lopsided(rng: Rng, n: int) -> Any:
    """An outcome is linear in two hints, and is mostly lost when they differ in sign."""
    a, b = rng.normal(size=(2, n))
    y = 0.5 * a + 0.5 * b + 0.7 * rng.normal(size=n)
    chance = np.where(a * b > 0, 0.75, 0.25) * expit(1.5 + a)
    data = pd.DataFrame({"y": _kept(y, chance, rng), "a": a, "b": b})
    return adjusted("y ~ 1", data, "gaussian", MissingValues(auxiliary=["a", "b"]))


def _several(rng: Rng, n: int) -> Any:
    """The outcome, a number and a factor each have gaps of their own."""
    z, x = rng.normal(size=(2, n))
    group = np.digitize(0.5 * z + rng.normal(size=n), [-0.5, 0.5])
    y = rng.poisson(np.exp(0.3 * x + 0.2 * z + 0.2 * group))
    a = np.log(y + 1) + 0.3 * rng.normal(size=n)
    data = pd.DataFrame({"y": _kept(y, expit(2.2 - a), rng), "z": z, "a": a})
    data["x"] = _kept(x, expit(1.5 + 0.6 * z), rng)
    data["g"] = pd.Categorical.from_codes(np.where(rng.random(n) < 0.85, group, -1), list("abc"))
    return adjusted("y ~ x + z + g", data, "poisson", MissingValues(auxiliary="a"))


def _case_cohort(designed: bool, rng: Rng, n: int) -> Any:
    """An exposure is measured in the cases and in a quarter of the cohort."""
    z = rng.normal(size=n)
    x = rng.random(n) < expit(z / 2 - 0.7)
    time = rng.exponential(size=n) / np.exp(0.6 * x + 0.3 * z)
    event = time < (end := rng.uniform(0.05, 0.3, n))
    data = pd.DataFrame({"time": time.clip(max=end), "event": event, "z": z})
    data = data.assign(x=_kept(x, 0.25 + event, rng), a=flipped(x, 0.8, 0.85, rng))
    naive = inb.coxph("Surv(time, event) ~ x + z", data, engine="numpy")
    return inb.adjust(naive, MissingValues(auxiliary="a", strata="event" if designed else None))


def _visits(way: str, rng: Rng, n: int) -> Any:
    """Four visits for each person. A baseline decides who is lost, or else the last visit does."""
    people = n // 4
    ids, visit = np.repeat(np.arange(people), 4), np.tile(np.arange(4), people)
    own, treated = rng.normal(size=people), rng.integers(2, size=people)
    baseline = own + 0.6 * rng.normal(size=people)
    y = (own + 0.5 * treated)[ids] + 0.2 * visit + rng.normal(size=len(ids))
    chance = expit(0.8 + baseline * (1 - 1.3 * treated))
    seen = {
        "rows": rng.random(len(y)) < chance[ids],
        "people": (rng.random(people) < chance)[ids],
        "last visit": (visit == 0) | (rng.random(len(y)) < expit(2 - np.roll(y, 1))),
    }[way]
    if way == "last visit":
        seen = seen.reshape(-1, 4).cumprod(axis=1).ravel() > 0
    data = pd.DataFrame({"y": np.where(seen, y, np.nan), "id": ids, "visit": visit})
    data = data.assign(treated=treated[ids], baseline=baseline[ids])
    naive = inb.gee("y ~ treated + visit", data, groups="id", corr="exchangeable")
    return inb.adjust(naive, MissingValues(auxiliary="baseline"))


def _of_a_person(rng: Rng, n: int) -> Any:
    """A person's covariate is measured more often if their four outcomes are high."""
    ids = np.arange(n) // 4
    x, own = rng.normal(size=(2, n // 4))
    y = (0.5 * x + 0.7 * own)[ids] + rng.normal(size=n)
    x = _kept(x, expit(0.5 + 0.7 * y.reshape(-1, 4).mean(axis=1)), rng)
    naive = inb.gee("y ~ x", {"y": y, "x": x[ids], "id": ids}, groups="id")
    return inb.adjust(naive, MissingValues())


def _broken(way: str, rng: Rng, n: int) -> Any:
    """A curved outcome, and a way of losing rows that the method does not allow."""
    x, a = rng.normal(size=(2, n))
    y = 0.5 * x + np.exp(a / 2) - np.exp(1 / 8) + 0.7 * rng.normal(size=n)
    chance = {
        "never": a < 0.8,
        "heavy": expit(-0.5 - 2.2 * a),
        "partly seen": expit(0.5 + y),
        "unused": expit(0.5 - a),
    }[way]
    data = pd.DataFrame({"y": _kept(y, chance, rng), "x": x, "a": a})
    if way == "partly seen":
        data = data.assign(y=_kept(y, 0.9, rng), x=_kept(x, chance, rng))
    bridge = MissingValues(auxiliary=None if way == "unused" else "a")
    return adjusted("y ~ x", data, "gaussian", bridge)


def _hints(clustered: bool, rng: Rng, n: int) -> Any:
    """A faulty exposure, a second reading with gaps, a text column and five of noise."""
    ids = np.arange(n) // (5 if clustered else 1)
    x, shared = rng.normal(size=(2, ids[-1] + 1))[:, ids]
    site = rng.integers(3, size=ids[-1] + 1)[ids]
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=list("bcdef"))
    data["y"] = 0.5 * x + shared + rng.normal(size=n)
    data["w"], data["site"] = x + 0.5 * site + rng.normal(size=n), np.array(list("pqr"))[site]
    data["again"] = _kept(x + 0.5 * rng.normal(size=n), 0.8, rng)
    data["gold"] = np.where((rng.random(ids[-1] + 1) < 0.4)[ids], x, np.nan)
    bridge = Validated({"w": "gold"}, auxiliary=["again", "site", *"bcdef"])
    return adjusted("y ~ w", data, "gaussian", bridge, cluster=ids if clustered else None)


def _labels(way: str, rng: Rng, n: int) -> Any:
    """Three true levels, of which one is rare, and a labeller that is sometimes unsure."""
    levels = np.array(["a", "b", "rare", "unsure"])
    matrix = np.array([[0.8, 0.08, 0.02, 0.1], [0.1, 0.7, 0.02, 0.18], [0.05, 0.05, 0.7, 0.2]])

    def draw(size: int) -> pd.DataFrame:
        true = rng.choice(3, size, p=[0.55, 0.37, 0.08])
        label = (rng.random(size)[:, None] > matrix.cumsum(axis=1)[true]).sum(axis=1)
        score = (label == true) + 0.7 * rng.normal(size=size)
        return pd.DataFrame({"true": levels[true], "label": levels[label], "score": score})

    data = draw(n)
    chance = np.where(data.label == "unsure", 0.6, 0.25) if way == "missing" else 0.3
    data["gold"] = data.pop("true").where(rng.random(n) < chance)
    if way == "missing":
        return inb.adjust(shares(data, "gold"), MissingValues(auxiliary=["label", "score"]))
    bridge = {
        "validated": lambda: Validated({"label": "gold"}),
        "auxiliary": lambda: Validated({"label": "gold"}, auxiliary="score"),
        "matrix": lambda: Misclassification(
            "label", matrix=pd.DataFrame(matrix, levels[:3], levels)
        ),
        "sample": lambda: Misclassification("label", true="true", validation=draw(n // 2)),
    }[way]
    return inb.adjust(shares(data, "label"), bridge())


def _rare_share(rng: Rng, n: int) -> Any:
    """A share of 2%, in weighted clusters of five."""
    ids = np.arange(n) // 5
    risk = rng.beta(0.2, 9.8, n // 5)[ids]
    level = pd.Categorical.from_codes(1 * (rng.random(n) < risk), ["common", "rare"])
    return shares({"level": level}, "level", cluster=ids, weights=rng.uniform(1, 3, n // 5)[ids])


def _good_hint(rng: Rng, n: int) -> Any:
    """A hint that is wrong in two of the 100 complete rows, on average."""
    true = rng.random(n) < 0.5
    data = pd.DataFrame({"y": np.where(np.arange(n) < 100, true, np.nan)})
    data["a"] = flipped(true, 0.96, 1, rng)
    return inb.adjust(shares(data, "y"), MissingValues(auxiliary="a"))


def _case(name: str, run: Any, parameter: str, truth: float, holds: bool = True) -> Scenario:
    return Scenario(name, run, parameter, truth, SIZES, holds)


# The slope of sin(4 a) on x is 0.6 * 4 * exp(-8).
WAVY = 0.5 + 2.4 * np.exp(-8)
SCENARIOS = [
    _case("Auxiliary: a second reading, text and noise", partial(_hints, False), "w", 0.5),
    _case("Auxiliary: the same in clusters of 5", partial(_hints, True), "w", 0.5),
    _case("Missing covariate, known chances", partial(_covariate, True), "x", 0.7),
    _case("Missing covariate, estimated chances", partial(_covariate, False), "x", 0.7),
    _case("Missing outcome", partial(_outcome, ""), "x", 0.5),
    _case("Missing outcome, prediction wrong", partial(_outcome, "prediction"), "x", WAVY),
    _case("Missing outcome, chance wrong", partial(_outcome, "chance"), "x", 0.5),
    _case("Missing mean, chance wrong", _lopsided, "(Intercept)", 0.0),
    _case("Missing outcome, number and factor", _several, "x", 0.3),
    _case("Missing: case-cohort, by strata", partial(_case_cohort, True), "x", 0.6),
    _case("Missing: case-cohort, estimated", partial(_case_cohort, False), "x", 0.6),
    _case("Missing visits, GEE", partial(_visits, "rows"), "treated", 0.5),
    _case("Missing people, GEE", partial(_visits, "people"), "treated", 0.5),
    _case("Missing covariate of a person, GEE", _of_a_person, "x", 0.5),
    _case("Missing after a bad visit", partial(_visits, "last visit"), "visit", 0.2, False),
    _case("Missing, both wrong", partial(_outcome, "chance, prediction"), "(Intercept)", 0),
    _case("Missing beyond a threshold", partial(_broken, "never"), "(Intercept)", 0, False),
    _case("Missing, heavy weights", partial(_broken, "heavy"), "(Intercept)", 0, False),
    _case("Missing by a partly seen column", partial(_broken, "partly seen"), "x", 0.5, False),
    _case("Missing by an unnamed column", partial(_broken, "unused"), "(Intercept)", 0),
    _case("Share of 2%, weighted clusters", _rare_share, "rare", 0.02),
    _case("Shares, validated", partial(_labels, "validated"), "rare", 0.08),
    _case("Shares, with an auxiliary score", partial(_labels, "auxiliary"), "rare", 0.08),
    _case("Shares, missing", partial(_labels, "missing"), "rare", 0.08),
    _case("Shares, missing, a hint seldom wrong", _good_hint, "1", 0.5),
    _case("Shares, a known matrix", partial(_labels, "matrix"), "rare", 0.08),
    _case("Shares, an external sample", partial(_labels, "sample"), "rare", 0.08),
]

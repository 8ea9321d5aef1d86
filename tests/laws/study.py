"""One synthetic study with every kind of column, and the ways of writing it down."""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from support import expit

ERROR_VARIANCE, SENSITIVITY, SPECIFICITY = 0.2, 0.93, 0.9
CENSORING = 2.0
# The share of each stratum's population that a survey took.
FRACTIONS = np.array([0.02, 0.04, 0.08])


@functools.cache
def study(seed=1, rows=720, effect=1.0):
    """``w``, ``m`` and ``binary`` are faulty records of ``true_w``, ``true_m``, ``true_binary``."""
    rng = np.random.default_rng(seed)
    ids, stratum = np.arange(rows) // 4, np.arange(rows) // 4 % 3
    z, b, fu = rng.normal(size=rows), rng.random(rows) < 0.5, rng.uniform(0.7, 1.4, rows)
    m = rng.random(rows) < expit(z / 3)
    x = 0.3 * z + 0.2 * m + rng.normal(size=rows) * (1 + 0.1 * m)
    eta = 0.4 * x + 0.4 * m - 0.1 * x * m + 0.3 * b + 0.2 * z - 0.4 + np.log(fu)
    shared = effect * rng.normal(size=rows)[ids]
    binary = rng.logistic(size=rows) < eta + 1.1 * shared
    time = rng.exponential(size=rows) / np.exp(eta + 0.2 * shared)
    hits = rng.binomial(6, expit(eta + 0.7 * shared))

    def noisy():
        return x + rng.normal(0, np.sqrt(ERROR_VARIANCE), rows)

    def recorded(truth):
        chance = rng.random(rows)
        return 1.0 * np.where(truth, chance < SENSITIVITY, chance > SPECIFICITY)

    g = np.where(b, "b", "a")
    columns = {
        "z": z, "g": g, "fu": fu, "log_fu": np.log(fu), "site": rng.integers(2, size=rows),
        "w": noisy(), "again": np.where(rng.random(rows) < 0.6, noisy(), np.nan),
        "m": recorded(m), "binary": recorded(binary),
        "true_w": x, "true_m": 1.0 * m, "true_binary": 1.0 * binary,
        "normal": eta + 0.4 * shared + rng.normal(size=rows),
        "count": rng.poisson(np.exp(eta + 0.6 + 0.5 * shared)),
        "positive": rng.gamma(4, np.exp(eta + 0.2 * shared) / 4),
        "hits": hits, "misses": 6 - hits, "time": time.clip(max=CENSORING),
        "event": 1.0 * (time < CENSORING),
        "id": ids, "weight": rng.choice([1.0, 2.0, 3.0], rows)[ids], "stratum": stratum,
        "people": rng.integers(1, 4, rows), "fraction": FRACTIONS[stratum],
        "gap": rng.random(rows) < 0.05,
        "cluster_checked": (rng.random(rows) < 0.55)[ids],
        "row_checked": rng.random(rows) < np.where(b, 0.7, 0.4),
    }  # fmt: skip
    grade = pd.Categorical(np.digitize(eta + 0.5 * shared + rng.logistic(size=rows), [-0.7, 0.8]))
    return pd.DataFrame(columns).assign(grade=grade.rename_categories(["low", "mid", "high"]))


@dataclass(frozen=True)
class Spelling:
    """The plain way to write the study down."""

    # How many of its units make one of the study's, for w and its other measurements.
    unit = 1.0
    as_values = False
    text = "category"

    def name(self, column):
        return column

    def level(self, level):
        return level

    def terms(self, w, m, g, z):
        return f"{w} * {m} + {g} + {z}"

    def arranged(self, data):
        return data

    def written(self, data):
        data = data.assign(**{c: data[c] * self.unit for c in data if c in CONTINUOUS})
        return data.assign(g=data.g.map(self.level).astype(self.text)).rename(columns=self.name)


CONTINUOUS = ("w", "again", "true_w", "gold_w")


class Respelled(Spelling):
    """Other names, levels, units, row order and formula, with options given as values."""

    unit = 10.0
    as_values = True
    text = "str"

    def name(self, column):
        return f"the {column}"

    def level(self, level):
        return {"a": "one, first", "b": "two"}[level]

    def terms(self, w, m, g, z):
        return f"{z} + {w}:{m} + 1 + {g} + {w} + {m}"

    def arranged(self, data):
        return data.sample(frac=1, random_state=0).set_axis(np.arange(len(data))[::-1] + 7)

"""Synthetic data shared by the benchmarks and the calibration study."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit


def ring_precision(size: int, strength: float = 0.3) -> np.ndarray:
    """A concentration matrix in which each variable is linked to its two neighbours."""
    step = np.roll(np.eye(size), 1, axis=0)
    return np.eye(size) - strength * (step + step.T)


def sparse_precision(size: int, rng: np.random.Generator) -> np.ndarray:
    """A random concentration matrix with about three edges at each variable."""
    upper = np.triu(rng.random((size, size)) < 3 / size, 1) * rng.uniform(0.1, 0.3, (size, size))
    upper *= rng.choice([-1, 1], (size, size))
    return upper + upper.T + np.eye(size) * max(1, 0.2 - np.linalg.eigvalsh(upper + upper.T)[0])


def draw(
    precision: np.ndarray, rows: int, rng: np.random.Generator, df: float | None = None
) -> pd.DataFrame:
    """Normal rows, or multivariate t rows on ``df`` degrees of freedom."""
    data = rng.multivariate_normal(np.zeros(len(precision)), np.linalg.inv(precision), rows)
    return pd.DataFrame(data if df is None else data / np.sqrt(rng.chisquare(df, (rows, 1))))


def logistic(rows: int, coefficients: int = 10, error: float = 0.0) -> pd.DataFrame:
    """A binary ``y`` and covariates ``x1``, ``x2``, ...; ``x1`` has ``error`` variance."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, coefficients - 1))
    slopes = np.append(1.5, np.linspace(-0.3, 0.3, coefficients - 2))
    y = rng.random(rows) < expit(x @ slopes - 0.5)
    x[:, 0] += np.sqrt(error) * rng.normal(size=rows)
    return pd.DataFrame(x, columns=[f"x{k}" for k in range(1, coefficients)]).assign(y=1.0 * y)


def clustered_counts(clusters: int, size: int = 5) -> pd.DataFrame:
    """Poisson counts ``y`` with five covariates and a normal effect for each ``id``."""
    rng = np.random.default_rng(0)
    x, ids = rng.normal(size=(clusters * size, 5)), np.repeat(np.arange(clusters), size)
    y = rng.poisson(np.exp(0.3 + x @ np.linspace(-0.2, 0.2, 5) + rng.normal(0, 0.5, clusters)[ids]))
    table = pd.DataFrame(x, columns=[f"x{k}" for k in range(1, 6)])
    return table.assign(y=1.0 * y, id=ids, visit=np.tile(np.arange(size), clusters))


def recurrent_events(subjects: int) -> pd.DataFrame:
    """About 2.88 (start, stop] rows for each subject, with distinct event times."""
    rng = np.random.default_rng(0)
    x, treated = rng.normal(size=subjects), rng.integers(2, size=subjects)
    counts = rng.poisson(2.06 * rng.gamma(2, 0.5, subjects) * np.exp(0.3 * x - 0.3 * treated))
    ids = np.repeat(np.arange(subjects), counts + 1)
    last = np.append(np.diff(ids) > 0, True)
    ranks = rng.permutation(len(ids)) + 1.0
    stop = ranks[np.lexsort((ranks, ids))] + last * len(ids) / 4
    start = np.where(np.roll(last, 1), 0, np.roll(stop, 1))
    return pd.DataFrame(
        {"id": ids, "x": x[ids], "treated": treated[ids], "start": start, "stop": stop}
    ).assign(event=1.0 * ~last)


def cohort(rows: int, columns: int, seed: int = 0) -> tuple[pd.DataFrame, list[str]]:
    """An untidy study, and the terms that give a model so many columns beside its intercept.

    Numbers are rounded and times are whole days, so both have ties. ``age`` has gaps. ``dose`` has
    a reliability of 0.8, ``smoker`` is wrong one time in ten, and a fifth of the rows have the
    ``true_dose``. Two thirds of a wide model's columns are the unequal levels of ``site``.
    """
    rng, levels = np.random.default_rng(seed), 2 * columns // 3 if columns > 3 else 0
    clinic = rng.integers(max(rows // 20, min(rows // 2, 100)), size=rows)
    dose, age, smokes = rng.normal(size=rows), rng.uniform(30, 80, rows), rng.random(rows) < 0.35
    others = rng.gamma(4, 0.5, (rows, columns - levels - 3)) + 0.2 * dose[:, None]
    site = (rng.random(rows) ** 1.5 * (levels + 1)).astype(int)
    eta = 0.5 * dose + 0.6 * smokes + 0.02 * (age - 55) + 0.05 * (others - 2).sum(axis=1)
    eta += rng.normal(0, 0.2, levels + 1)[site] + rng.normal(0, 0.4, clinic.max() + 1)[clinic]
    wait, end = 400 * rng.exponential(size=rows) / np.exp(eta), rng.uniform(100, 1000, rows)
    ill = rng.random(rows) < expit(eta - 0.8)
    terms = pd.DataFrame(others.round(2)).add_prefix("x")
    if levels:
        terms["site"] = np.char.add("site ", site.astype(str))
    terms = terms.assign(
        dose=(dose + rng.normal(0, 0.5, rows)).round(2),
        smoker=1 * (smokes ^ (rng.random(rows) < 0.1)),
        age=np.where(rng.random(rows) < 0.08 + 0.06 * ill, np.nan, age.round()),
    )
    return terms.assign(
        ill=1 * ill,
        days=np.ceil(np.minimum(wait, end)),
        died=1 * (wait < end),
        true_dose=np.where(rng.random(rows) < 0.2, dose.round(2), np.nan),
        clinic=clinic,
        weight=rng.uniform(0.5, 3, rows).round(3),
    ), list(terms)

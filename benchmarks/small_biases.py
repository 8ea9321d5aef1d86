"""Small-sample bias beside brglm2 and clogit: the calibration group ``small``.

All the data are synthetic. Estimates are divided by the truth, and pooled over the parameters
that a case follows. The peers are slow, so they see only the first runs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import in_r, markdown
from pieces import run_cells, runs_wanted
from scipy.signal import lfilter

import indirect_nb as inb
from indirect_nb.findings import NO_PROBLEM, collect_findings

Rng = np.random.Generator
PEER_RUNS = 200
BRGLM = "coef(glm(y ~ ., %s, d, method = brglm2::brglmFit, type = 'AS_mean'))[%s]"
BRNB = """tail(coef(suppressWarnings(
  brglm2::brnb(y ~ ., d, transformation = "inverse", type = "AS_mean")), "full"), 1)"""
# The partial likelihood is a Poisson likelihood with an intercept for each risk set.
BR_COX = """local({
  library(survival); long <- survSplit(Surv(t, e) ~ ., d, cut = d$t[d$e == 1])
  long <- long[long$t %in% d$t[d$e == 1], ]
  x <- cbind(as.matrix(long[paste0("x", 0:9)]), outer(long$t, unique(long$t), "=="))
  brglm2::brglmFit(x, long$e, family = poisson(), intercept = FALSE,
                   control = list(type = "AS_mean", epsilon = 1e-3))$coefficients[1:4]
})"""
CLOGIT = "{library(survival); coef(clogit(y ~ x + strata(unit), d))}"


@dataclass(frozen=True)
class Case:
    """``within`` bounds the relative bias; ``peer`` is a label and R code."""

    name: str
    data: Callable[[Rng], pd.DataFrame]
    fit: Callable[[pd.DataFrame], inb.Estimate]
    truth: dict[str, float]
    peer: tuple[str, str] | None
    runs: int = 1000
    within: float = 0.02


def _slopes(size: float) -> dict[str, float]:
    return {f"x{k}": size * (-1) ** k for k in range(4)}


def _covariates(rng: Rng, rows: int, columns: int, size: float) -> tuple[pd.DataFrame, np.ndarray]:
    x = rng.normal(size=(rows, columns))
    return pd.DataFrame(x).add_prefix("x"), x[:, :4] @ list(_slopes(size).values())


def logistic(rng: Rng) -> pd.DataFrame:
    """200 rows and 20 covariates, four with slopes of 1 or -1."""
    x, eta = _covariates(rng, 200, 20, 1)
    return x.assign(y=1.0 * (rng.logistic(size=200) < eta))


def _poisson(rng: Rng) -> pd.DataFrame:
    x, eta = _covariates(rng, 60, 10, 0.5)
    return x.assign(y=1.0 * rng.poisson(np.exp(eta - 0.5)))


def _overdispersed(rng: Rng) -> pd.DataFrame:
    x, eta = _covariates(rng, 100, 10, 0.3)
    return x.assign(y=1.0 * rng.negative_binomial(2, 2 / (2 + np.exp(1.5 + eta))))


def _survival(rng: Rng) -> pd.DataFrame:
    x, eta = _covariates(rng, 80, 10, 0.7)
    time, censored = rng.exponential(size=80) / np.exp(eta), rng.exponential(2, 80)
    return x.assign(t=np.minimum(time, censored), e=1.0 * (time < censored))


def panel(rng: Rng, noise: str = "logistic") -> pd.DataFrame:
    """100 units of 5 rows, whose effects are also in ``x``."""
    effect = rng.normal(size=100).repeat(5) / 2
    x = rng.normal(size=500) + effect
    y = 1.0 * (getattr(rng, noise)(size=500) < x + effect)
    return pd.DataFrame({"unit": np.arange(500) // 5, "x": x, "y": y})


def _glm(formula: str, family: str, link: str | None = None) -> Callable[..., inb.Estimate]:
    return partial(inb.glm, formula, family=family, link=link, engine="numpy")


UNITS, COX = "y ~ x + factor(unit)", "Surv(t, e) ~ " + " + ".join(f"x{k}" for k in range(10))
CASES = [
    Case(
        "Logistic, 200 rows, 20 covariates",
        logistic,
        _glm("y ~ .", "binomial"),
        _slopes(1),
        ("brglm2", BRGLM % ("binomial", "2:5")),
    ),
    Case(
        "Poisson, 60 rows, 10 covariates",
        _poisson,
        _glm("y ~ .", "poisson"),
        _slopes(0.5),
        ("brglm2", BRGLM % ("poisson", "2:5")),
    ),
    Case(
        "Negative binomial `theta`, 100 rows, 10 covariates",
        _overdispersed,
        _glm("y ~ .", "negative.binomial"),
        {"theta": 2},
        ("brglm2", BRNB),
    ),
    Case(
        "Cox, 80 rows, 10 covariates",
        _survival,
        partial(inb.coxph, COX, engine="numpy"),
        _slopes(0.7),
        ("brglm2", BR_COX),
    ),
    Case(
        "Logit, 100 units of 5 rows",
        panel,
        _glm(UNITS, "binomial"),
        {"x": 1},
        ("clogit", CLOGIT),
        400,
        0.1,
    ),
    Case(
        "Probit, 100 units of 5 rows",
        partial(panel, noise="normal"),
        _glm(UNITS, "binomial", "probit"),
        {"x": 1},
        None,
        400,
        0.1,
    ),
]


def _run(case: Case, number: int) -> np.ndarray:
    """For each parameter: the three estimates, whether the interval covered, and any warning."""
    data, names = case.data(np.random.default_rng([25, number])), list(case.truth)
    truth = np.array(list(case.truth.values()))
    with collect_findings():
        naive = case.fit(data)
        fit = inb.bias_correct(naive, seed=number, progress=False)
    peer = np.array(in_r(d=data)(case.peer[1])) if case.peer and number < PEER_RUNS else np.nan
    low, high = fit.conf_int().loc[names].to_numpy().T
    estimates = naive.params[names] / truth, fit.params[names] / truth, peer / truth
    warned = np.full(len(names), fit.verdict != NO_PROBLEM)
    return np.array([*estimates, (low <= truth) & (truth <= high), warned], float)


def _series(theta: Any, rng: Rng) -> np.ndarray:
    shocks = rng.normal(size=51)
    shocks[0] /= np.sqrt(1 - theta[0] ** 2)
    return lfilter([1], [1, -theta[0]], shocks)


def _slope(y: np.ndarray) -> float:
    return y[:-1] @ y[1:] / (y[:-1] @ y[:-1])


def _autoregression(number: int) -> list[float]:
    """Least squares with no intercept, on a stationary series."""
    y = _series([0.95], np.random.default_rng([25, number]))
    rho = _slope(y)
    variance = np.sum((y[1:] - rho * y[:-1]) ** 2) / 49 / (y[:-1] @ y[:-1])
    options = {"statistic": _slope, "bounds": (-0.999, 0.999), "seed": number, "progress": False}
    with collect_findings():
        fit = inb.bias_correct(inb.Estimate({"rho": rho}, variance), _series, **options)
        low, high = fit.conf_int().iloc[0]
    return [rho / 0.95, fit.values[0] / 0.95, low <= 0.95 <= high, fit.verdict != NO_PROBLEM]


def _rmse(ratios: np.ndarray) -> float:
    return float(np.sqrt(np.mean((ratios - 1) ** 2)))


def _cell(ratios: np.ndarray) -> str:
    return f"{np.mean(ratios):.3f} ({_rmse(ratios):.3f})"


def study() -> tuple[str, list[str]]:
    """The table, and the targets that were missed."""
    rows, missed, files = [], [], [Path(__file__)]
    for case in CASES:
        (results,) = run_cells(
            [(partial(_run, case), case.name, files)], runs := runs_wanted(case.runs)
        )
        naive, ours, peer, covered, warned = np.array(results).swapaxes(0, 1)
        ratio = _rmse(ours[:PEER_RUNS]) / _rmse(peer[:PEER_RUNS])
        beside = f"{ratio:.2f} of {case.peer[0]}'s" if case.peer else ""
        shares = (f"{100 * part.mean():.1f}" for part in (covered, warned))
        rows.append([case.name, runs, _cell(naive), _cell(ours), beside, *shares])
        met = {
            "mean": abs(ours.mean() - 1) <= case.within,
            "RMSE": not ratio > 1.05,
            "coverage": 0.93 <= covered.mean() <= 0.97,
        }
        missed += [f"{case.name}: {target}" for target in met if not met[target]]
    (results,) = run_cells([(_autoregression, "AR(1)", files)], runs := runs_wanted(600))
    naive, ours, *shares = np.array(results, float).T
    coverage, warned = (f"{100 * share.mean():.1f}" for share in shares)
    rows.append(
        ["AR(1), rho 0.95, 50 steps", runs, _cell(naive), _cell(ours), "", coverage, warned]
    )
    missed += ["AR(1): coverage"] * (not 93 <= float(coverage) <= 97)
    columns = ["Case", "Runs", "Naive", "Corrected", "RMSE", "Coverage %", "Warned %"]
    return markdown(pd.DataFrame(rows, columns=columns)), missed

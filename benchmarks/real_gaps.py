"""Auxiliary columns and missing values beside their peers: the calibration group ``peers``.

Each run resamples all the rows of a real data set and hides some values. The truth is the fit to
the original rows. One case is synthetic. Every method sees the same runs.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import in_r, markdown
from pieces import run_cells, runs_wanted
from scipy.special import expit

import indirect_nb as inb
from indirect_nb.corrections.missing_values import MissingValues
from indirect_nb.corrections.validated import Validated
from indirect_nb.findings import NO_PROBLEM, collect_findings

Rng = np.random.Generator
# By parameter: the estimate, half the interval's width, and whether there was a warning.
Found = dict[str, tuple[float, float, bool]]
DIABETES, WILMS = "diabetes ~ bmi + age + male", "Surv(edrel, rel) ~ histol + late + age"
NOISE = [f"noise{k}" for k in range(15)]
SHARPENED, NOISY = "Validated, auxiliary", "The same and 15 noise columns"
PLAIN, ONLY_NOISE, OURS = "Validated", "Validated, 15 noise columns", "MissingValues"
MICE = """local({
  imputed <- mice::mice(d, m = 10, printFlag = FALSE, seed = %d)
  pooled <- summary(mice::pool(with(imputed, glm(%s, family = %s))))
  list(as.character(pooled$term), pooled$estimate, qt(0.975, pooled$df) * pooled$std.error)
})"""
WALD = "list(names(coef(fit)), coef(fit), 1.96 * sqrt(diag(as.matrix(fit$var))))"
CCH = """local({
  library(survival); d$id <- seq_len(nrow(d))
  fit <- cch(%s, d[!is.na(d$histol), ], ~subcohort, ~id, cohort.size = nrow(d), method = "%s")
  names(fit$coefficients) <- c("histol", "late", "age")
  %s
})"""
# Breslow and others (2009): impute, fit, and rake the weights on that fit's influence values.
RAKING = """local({
  library(survival); d$taken <- !is.na(d$histol); filled <- d
  filled$histol <- predict(glm(histol ~ %s, quasibinomial, d), d, type = "response")
  d$h <- resid(coxph(%s, filled, model = TRUE), "dfbeta")
  design <- survey::twophase(list(~1, ~1), list(NULL, ~rel), subset = ~taken, data = d,
                             method = "approx")
  design <- survey::calibrate(design, ~h + rel, phase = 2, calfun = "raking")
  fit <- survey::svycoxph(%s, design)
  %s
})"""


@dataclass(frozen=True)
class Case:
    """Each of the ``limits`` is a method, a multiple and a peer, which bound its RMSE.

    With no peer the limit is the RMSE itself. They apply to every one of the ``truth``.
    """

    name: str
    run: Callable[[Rng], dict[str, Found]]
    truth: dict[str, float]
    limits: tuple[tuple[str, float, str | None], ...]
    runs: int


def _found(fit: Any) -> Found:
    table = fit.to_frame()
    half, warned = (table.upper - table.lower) / 2, fit.verdict != NO_PROBLEM
    return {name: (table.estimate[name], half[name], warned) for name in fit.names}


def _from_r(result: Any) -> Found:
    return {name: (value, half, False) for name, value, half in zip(*result, strict=True)}


def _resampled(data: pd.DataFrame, rng: Rng) -> pd.DataFrame:
    return data.iloc[rng.integers(len(data), size=len(data))].reset_index(drop=True)


@functools.cache
def _table(name: str) -> pd.DataFrame:
    if name == "politeness":
        return inb.datasets.politeness()
    if name == "nwtco":
        run = in_r()
        raw = pd.DataFrame(
            {n: np.array(run(f"survival::nwtco${n}")) for n in run("names(survival::nwtco)")}
        )
        coded = raw.assign(histol=raw.histol - 1, late=raw.stage > 2, age=raw.age / 12)
        return coded[["edrel", "rel", "histol", "late", "age", "instit"]].astype(float)
    raw = inb.datasets.nhanes()
    if name == "pressures":
        return raw.dropna(subset=["sbp1", "sbp2", "sbp3"])
    coded = raw.assign(diabetes=raw.hba1c >= 6.5, male=raw.sex == "male")
    return coded[["diabetes", "bmi", "age", "male", "reported_bmi"]].astype(float)


def _validated(name: str, formula: str, family: str, size: int, rng: Rng) -> dict[str, Found]:
    """The first column of the formula is the record, and every other but the truth may help."""
    import ppi_py

    data, record = _resampled(_table(name), rng), formula.split()[0]
    true = "human" if name == "politeness" else "sbp3"
    hints = [n for n in data if n not in (true, *formula.split())] if true == "human" else ["sbp2"]
    data[NOISE] = rng.normal(size=(len(data), len(NOISE)))
    naive, gold = (
        inb.glm(formula, data, family, engine="numpy"),
        {record: data[true].where(data.index < size)},
    )
    sets = {PLAIN: None, ONLY_NOISE: NOISE, SHARPENED: hints, NOISY: hints + NOISE}
    found = {
        n: _found(inb.adjust(naive, Validated(gold, auxiliary=own))) for n, own in sets.items()
    }
    x, y, seen = naive.model_data.x, 1.0 * data[true].to_numpy(), 1.0 * data[record].to_numpy()
    k, parts = len(naive.names) - 1, (x[:size], y[:size], seen[:size], x[size:], seen[size:])
    if not k:
        low, high = ppi_py.ppi_mean_ci(y[:size], seen[:size], seen[size:], alpha=0.05)
    else:
        interval = ppi_py.ppi_logistic_ci if family == "binomial" else ppi_py.ppi_ols_ci
        low, high = interval(*parts, alpha=0.05, coord=k)
    theirs = (low[k] + high[k]) / 2, (high[k] - low[k]) / 2, False
    return found | {"ppi-python": {naive.names[k]: theirs}}


def diabetes_with_gaps(rng: Rng) -> pd.DataFrame:
    """BMI is measured in 15% of those without diabetes, and more often in older cases."""
    data = _resampled(_table("diabetes"), rng)
    chance = np.where(data.diabetes, expit(-0.5 + 0.04 * (data.age - 50)), 0.15)
    return data.assign(bmi=data.bmi.where(rng.random(len(data)) < chance))


def ours_for_diabetes(data: pd.DataFrame) -> Found:
    """The naive fit and its correction."""
    naive = inb.glm(DIABETES, data, "binomial", engine="numpy")
    return _found(inb.adjust(naive, MissingValues(auxiliary="reported_bmi")))


def by_mice(run: Callable[[str], Any], formula: str, family: str, seed: int) -> Found:
    """Ten imputations of ``d``, by mice's defaults."""
    return _from_r(run(MICE % (seed, formula, family)))


def _diabetes(rng: Rng) -> dict[str, Found]:
    data = diabetes_with_gaps(rng)
    return {
        "Complete rows": _found(inb.glm(DIABETES, data, "binomial", engine="numpy")),
        OURS: ours_for_diabetes(data),
        "mice": by_mice(in_r(d=data), DIABETES, "binomial", int(rng.integers(2**31))),
    }


def _interaction(rng: Rng) -> dict[str, Found]:
    """The imputations of ``x`` know nothing of its product with ``z``."""
    x, z, noise = rng.normal(size=(3, 2000))
    y = 0.5 * x + 0.5 * z + 0.5 * x * z + noise
    data = pd.DataFrame(
        {"y": y, "z": z, "x": np.where(rng.random(2000) < expit(0.4 * y), x, np.nan)}
    )
    naive = inb.glm("y ~ x * z", data, engine="numpy")
    return {
        "Complete rows": _found(naive),
        OURS: _found(inb.adjust(naive, MissingValues())),
        "mice": by_mice(in_r(d=data), "y ~ x * z", "gaussian", int(rng.integers(2**31))),
    }


def _case_cohort(hinted: bool, rng: Rng) -> dict[str, Found]:
    """As in the study, histology is read in all who relapse and in a subcohort of 668."""
    data = _resampled(_table("nwtco"), rng)
    data["subcohort"] = 1.0 * (data.index < 668)
    data["histol"] = data.histol.where(data.subcohort + data.rel > 0)
    naive, run = inb.coxph(WILMS, data, engine="numpy"), in_r(d=data)
    bridge = MissingValues(strata="rel", auxiliary="instit" if hinted else None)
    known = "rel * (late + age + log(edrel)" + " + instit" * hinted + ")"
    return {
        OURS: _found(inb.adjust(naive, bridge)),
        "cch, Prentice": _from_r(run(CCH % (WILMS, "Prentice", WALD))),
        "cch, Lin and Ying": _from_r(run(CCH % (WILMS, "LinYing", WALD))),
        "survey, raking": _from_r(run(RAKING % (known, WILMS, WILMS, WALD))),
    }


def cases() -> Iterator[Case]:
    """The absolute limits are what a cross-fitted ridge prediction gives as the surrogate."""
    for name, table, formula, true, family, size, limit in (
        ("Share of polite requests", "politeness", "gpt4o ~ 1", "human", "gaussian", 500, 0.0203),
        ("Politeness by hedging", "politeness", "gpt4o ~ hedge", "human", "binomial", 500, 0.170),
        ("Blood pressure by BMI", "pressures", "sbp1 ~ bmi", "sbp3", "gaussian", 400, 0.0496),
    ):
        fit = inb.glm(f"{true} ~ {formula.split()[-1]}", _table(table), family, engine="numpy")
        limits = (SHARPENED, limit, None), (SHARPENED, 1, "ppi-python")
        noise = (ONLY_NOISE, 1.03, PLAIN), (NOISY, 1.03, SHARPENED)
        run = partial(_validated, table, formula, family, size)
        yield Case(name, run, fit.params[-1:].to_dict(), (*limits, *noise), 1000)
    truth = inb.glm(DIABETES, _table("diabetes"), "binomial", engine="numpy").params
    yield Case("Diabetes", _diabetes, truth[["age", "bmi"]].to_dict(), ((OURS, 1.1, "mice"),), 500)
    yield Case("A product, synthetic", _interaction, {"x:z": 0.5}, (), 500)
    truth = inb.coxph(WILMS, _table("nwtco"), engine="numpy").params[["histol", "age"]].to_dict()
    peers = (
        (OURS, 1, "cch, Prentice"),
        (OURS, 1, "cch, Lin and Ying"),
        (OURS, 1.05, "survey, raking"),
    )
    for name, hinted in (("Wilms", False), ("Wilms, with `instit`", True)):
        yield Case(name, partial(_case_cohort, hinted), truth, peers, 500)


def replicate(case: Case, index: int) -> dict[str, Found]:
    """What each method finds in one run; nothing if one of ours refuses."""
    with collect_findings(), contextlib.suppress(inb.IndirectError):
        return case.run(np.random.default_rng([2004, index]))
    return {}


def study(runs: int | None = None) -> tuple[str, list[str]]:
    """The table, and the targets that were missed."""
    rows, missed = [], []
    for case in cases():
        cell = partial(replicate, case), case.name, [Path(__file__)]
        (done,) = run_cells([cell], runs or runs_wanted(case.runs))
        refused, done = 1 - np.mean(list(map(bool, done))), list(filter(None, done))
        missed += [f"{case.name}: refusals"] * bool(refused >= 0.02)
        for parameter, truth in case.truth.items():
            title, rmse = f"{case.name}: `{parameter}`", {None: 1.0}
            for method in done[0]:
                value, half, warned = np.array([found[method][parameter] for found in done]).T
                rmse[method] = np.sqrt(np.mean((value - truth) ** 2))
                coverage = np.mean(abs(value - truth) <= half)
                rows.append(
                    {
                        "Case": f"{title}, {truth:.4f}" * (len(rmse) == 2),
                        "Method": method,
                        "RMSE": f"{rmse[method]:#.3g}",
                        "Bias / SD": f"{(value.mean() - truth) / value.std():.2f}",
                        "Coverage %": f"{100 * coverage:.1f}",
                        "Warned %": f"{100 * warned.mean():.1f}",
                        "Refused %": f"{100 * refused:.1f}" * (len(rmse) == 2),
                    }
                )
                if method in (SHARPENED, OURS) and not 0.93 <= coverage <= 0.97:
                    missed.append(f"{title}: coverage")
            missed += [
                f"{title}: the RMSE of {method} beside {peer or limit}"
                for method, limit, peer in case.limits
                if rmse[method] > limit * rmse[peer]
            ]
    return markdown(pd.DataFrame(rows)), missed

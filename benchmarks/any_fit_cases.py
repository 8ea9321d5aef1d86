"""Synthetic studies for each class of fit that takes a general route.

In each, the true ``x`` has variance 1 given ``z``, and is normal or exponential. Its record ``w``
has an error of variance 0.64.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import indirect_nb as inb

ERROR_VARIANCE = 0.64
Rng = np.random.Generator


def study(rng: Rng, n: int, skewed: bool, grouped: bool = False) -> pd.DataFrame:
    """With ``grouped``, clusters of 2 to 8 rows hold 30% of the variance of ``x``."""
    ids = np.repeat(np.arange(n), rng.integers(2, 9, n))[:n]

    def part(size: int) -> np.ndarray:
        return rng.exponential(size=size) - 1 if skewed else rng.normal(size=size)

    z = rng.normal(size=n)
    x = 0.5 * z + (0.3**0.5 * part(n)[ids] + 0.7**0.5 * part(n) if grouped else part(n))
    columns = {"x": x, "w": x + rng.normal(0, ERROR_VARIANCE**0.5, n), "z": z, "id": ids}
    return pd.DataFrame(columns).assign(effect=rng.normal(size=n)[ids])


def ordered(d: pd.DataFrame, rng: Rng) -> dict[str, Any]:
    """Four grades."""
    return {"y": np.digitize(1.2 * d.x - 0.4 * d.z + rng.logistic(size=len(d)), [-1, 0.3, 1.5])}


def unordered(d: pd.DataFrame, rng: Rng) -> dict[str, Any]:
    """Three choices."""
    chances = softmax(np.column_stack([0 * d.x, 0.8 * d.x - 0.3 * d.z, 0.3 * d.z - 0.5 * d.x]), 1)
    return {"y": (chances.cumsum(axis=1) < rng.random((len(d), 1))).sum(axis=1)}


def censored(time: Any, rng: Rng) -> dict[str, Any]:
    """Times, of which about a third are cut short."""
    end = rng.exponential(2.5, len(time))
    return {"time": np.minimum(time, end), "event": 1.0 * (time < end)}


def weibull(d: pd.DataFrame, rng: Rng) -> dict[str, Any]:
    """Of shape 2."""
    return censored(np.exp(0.6 * d.x - 0.3 * d.z) * rng.exponential(size=len(d)) ** 0.5, rng)


def hazards(frailty: float, d: pd.DataFrame, rng: Rng) -> dict[str, Any]:
    """With a gamma frailty of that variance."""
    shared = rng.gamma(1 / frailty, frailty, len(d))[d.id] if frailty else 1.0
    return censored(rng.exponential(size=len(d)) / shared / np.exp(d.x - 0.4 * d.z), rng)


def counts(zeros: float, d: pd.DataFrame, rng: Rng) -> dict[str, Any]:
    """Poisson with that share of extra zeros, or with none negative binomial."""
    spread = rng.random(len(d)) > zeros if zeros else rng.gamma(2, 0.5, len(d))
    return {"y": rng.poisson(spread * np.exp(0.5 + 0.4 * d.x - 0.2 * d.z))}


def linear(effect: float, d: pd.DataFrame, rng: Rng) -> dict[str, Any]:
    """With that much of the cluster's effect."""
    return {"y": d.x + 0.3 * d.z + effect * d.effect + rng.normal(size=len(d))}


def binary(effect: float, d: pd.DataFrame, rng: Rng) -> dict[str, Any]:
    """The same, logistic."""
    return {"y": 1.0 * (rng.logistic(size=len(d)) < 0.8 * d.x - 0.3 * d.z + effect * d.effect)}


def matched(d: pd.DataFrame, rng: Rng) -> dict[str, Any]:
    """One case in each cluster."""
    risk = 0.8 * d.x - 0.3 * d.z + rng.gumbel(size=len(d))
    return {"y": 1.0 * (risk == risk.groupby(d.id).transform("max"))}


def instrumented(d: pd.DataFrame, rng: Rng) -> dict[str, Any]:
    """A confounded dose ``a`` with an instrument ``v``. ``x`` is a covariate."""
    v, hidden = rng.normal(size=(2, len(d)))
    a = v + 0.5 * d.x + hidden
    return {"v": v, "a": a, "y": 0.5 * a + d.x + hidden + rng.normal(size=len(d))}


def treated(d: pd.DataFrame, rng: Rng) -> dict[str, Any]:
    """A treatment ``a`` that ``x`` confounds."""
    a = 1.0 * (rng.random(len(d)) < expit(0.6 * d.x - 0.3 * d.z))
    return {"a": a, "y": 0.4 * a + 0.6 * d.x + 0.3 * d.z + rng.normal(size=len(d))}


def top_fifth(rows: pd.DataFrame) -> float:
    """The log odds ratio of the top fifth against the bottom."""
    rows["fifth"] = pd.qcut(rows.w, 5, labels=False)
    return inb.glm("y ~ factor(fifth) + z", rows, "binomial", engine="numpy").values[4]


def weighted_difference(rows: pd.DataFrame) -> float:
    """By the inverse of the propensity score."""
    chance = inb.glm("a ~ w + z", rows, "binomial", engine="numpy").fittedvalues
    means = (np.average(rows.y, weights=w) for w in (rows.a / chance, (1 - rows.a) / (1 - chance)))
    return next(means) - next(means)


def spline_rise(rows: pd.DataFrame) -> float:
    """The rise of a spline from 0 to 1."""
    fit = inb.glm("y ~ ns(w, 3) + z", rows, engine="numpy")
    return float(np.diff(fit.predict(pd.DataFrame({"w": [0.0, 1.0], "z": 0.0})).estimate)[0])


def logistic_density(theta: Any, rows: pd.DataFrame) -> Any:
    """As a user would write it."""
    eta = theta["a"] + theta["w"] * rows.w.to_numpy() + theta["z"] * rows.z.to_numpy()
    return rows.y.to_numpy() * eta - np.logaddexp(0, eta)


@functools.cache
def _r() -> Any:
    from rpy2 import robjects

    robjects.r("suppressMessages(library(survival))")
    return robjects


def in_r(code: str, data: pd.DataFrame) -> Any:
    """R's own fit."""
    robjects = _r()
    columns = {name: robjects.FloatVector(values.astype(float)) for name, values in data.items()}
    robjects.globalenv["d"] = robjects.r["list2DF"](robjects.ListVector(columns))
    return robjects.r(f"suppressMessages(suppressWarnings({code}))")


@dataclass(frozen=True)
class Case:
    """``call`` is R code or a function. ``wanted`` is a parameter, or a function of the fit."""

    name: str
    outcome: Callable[[pd.DataFrame, Rng], dict[str, Any]]
    call: str | Callable[[pd.DataFrame], Any]
    wanted: str | int | Callable[[inb.Estimate], inb.Estimate] = "w"
    grouped: bool = False
    function: Callable[[pd.DataFrame], float] | None = None

    def data(self, rng: Rng, n: int, skewed: bool) -> pd.DataFrame:
        """One study."""
        base = study(rng, n, skewed, self.grouped)
        return base.assign(**self.outcome(base, rng)).drop(columns="effect")

    def fit(self, data: pd.DataFrame) -> inb.Estimate:
        """The naive fit."""
        return inb.as_estimate(
            in_r(self.call, data) if isinstance(self.call, str) else self.call(data)
        )

    def row(self, fit: inb.Estimate) -> pd.Series:
        """The estimate that is wanted, with its interval."""
        if callable(self.wanted):
            return self.wanted(fit).to_frame().iloc[0]
        table = fit.to_frame()
        return table.iloc[self.wanted] if isinstance(self.wanted, int) else table.loc[self.wanted]

    def plain(self, data: pd.DataFrame) -> float:
        """That estimate alone."""
        return self.function(data.copy()) if self.function else self.row(self.fit(data)).estimate


def _smooth_rise(fit: inb.Estimate) -> inb.Estimate:
    first = fit.source_fit or fit
    function = first.model.predictions(pd.DataFrame({"w": [0.0, 1.0], "z": 0.0})).function
    return fit.transform(lambda values: np.diff(function(np.asarray(values)), axis=0).ravel())


def _analysis(name: str, outcome: Any, function: Callable[[pd.DataFrame], float]) -> Case:
    return Case(name, outcome, lambda d: inb.analysis(function, d, draws=20), 0, function=function)


def _curved(d: pd.DataFrame, rng: Rng) -> dict[str, Any]:
    return {"y": np.tanh(d.x) + 0.3 * d.x + 0.3 * d.z + rng.normal(size=len(d))}


def _spreading(d: pd.DataFrame, rng: Rng) -> dict[str, Any]:
    return {"y": d.x + 0.3 * d.z + np.exp(0.25 * d.x) * rng.normal(size=len(d))}


def _wild(d: pd.DataFrame, rng: Rng) -> dict[str, Any]:
    return {"y": d.x + 0.3 * d.z + rng.standard_t(3, len(d))}


def _slope_varies(d: pd.DataFrame, rng: Rng) -> dict[str, Any]:
    return {"y": linear(1, d, rng)["y"] + 0.7 * rng.normal(size=len(d))[d.id] * d.z}


p = functools.partial
FIFTHS = "cut(w, quantile(w, 0:5 / 5), include.lowest = TRUE)"
CASES = [
    Case(
        "likelihood",
        p(binary, 0),
        lambda d: inb.likelihood(logistic_density, d, dict.fromkeys("awz", 0)),
    ),
    Case("polr", ordered, "MASS::polr(factor(y) ~ w + z, d, Hess = TRUE)"),
    Case("multinom", unordered, "nnet::multinom(factor(y) ~ w + z, d, trace = FALSE)", "1:w"),
    Case("survreg", weibull, "survreg(Surv(time, event) ~ w + z, d)"),
    Case(
        "zero-inflated", p(counts, 0.3), "glmmTMB::glmmTMB(y ~ w + z, d, poisson, ziformula = ~1)"
    ),
    Case("glm.nb", p(counts, 0), "MASS::glm.nb(y ~ w + z, d)"),
    Case("clogit", matched, "clogit(y ~ w + z + strata(id), d)", grouped=True),
    Case("lmer", p(linear, 1), "lme4::lmer(y ~ w + z + (1 | id), d)", grouped=True),
    Case("lmer, random slope", _slope_varies, "lme4::lmer(y ~ w + z + (z | id), d)", grouped=True),
    Case(
        "glmer",
        p(binary, 1),
        "lme4::glmer(y ~ w + z + (1 | id), d, binomial, nAGQ = 0)",
        grouped=True,
    ),
    Case(
        "glmmTMB", p(binary, 1), "glmmTMB::glmmTMB(y ~ w + z + (1 | id), d, binomial)", grouped=True
    ),
    Case("gam", _curved, "mgcv::gam(y ~ s(w, k = 5) + z, data = d)", _smooth_rise),
    Case("rq", _spreading, "quantreg::rq(y ~ w + z, 0.9, d)"),
    Case("rlm", _wild, "MASS::rlm(y ~ w + z, d)"),
    Case(
        "instruments",
        instrumented,
        lambda d: inb.estimators.instrumental_variables(
            "y ~ a + w + z", d, instruments="v + w + z"
        ),
    ),
    Case(
        "frailty Cox",
        p(hazards, 0.5),
        "coxph(Surv(time, event) ~ w + z + frailty(id, theta = 0.5), d)",
        grouped=True,
    ),
    Case(
        "exchangeable GEE",
        p(binary, 1),
        lambda d: inb.gee("y ~ w + z", d, groups="id", family="binomial", corr="exchangeable"),
        grouped=True,
    ),
    Case("Cox, fifths", p(hazards, 0), f"coxph(Surv(time, event) ~ {FIFTHS} + z, d)", 3),
    _analysis("analysis: fifths", p(binary, 0), top_fifth),
    _analysis("analysis: weights", treated, weighted_difference),
    _analysis("analysis: spline", _curved, spline_rise),
]

"""Standardised survival: beside R's curves, the infinitesimal jackknife and known truth."""

import numpy as np
import pandas as pd
import pytest
from support import RSession, close, expit, quiet

import indirect_nb as inb
from indirect_nb import bridges


def study(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    a = 1.0 * (rng.random(n) < expit(x))
    time = (rng.exponential(size=n) / np.exp(0.8 * x - 0.5 * a)) ** (1 / 1.5)
    censored = rng.uniform(0.3, 3, n)
    columns = {"time": np.minimum(time, censored), "event": 1.0 * (time < censored)}
    return pd.DataFrame(
        columns | {"a": a, "x": x, "w": x + rng.normal(0, 0.8, n), "g": rng.integers(2, size=n)}
    )


def risk_difference():
    x, weights = np.polynomial.hermite_e.hermegauss(40)
    return weights @ (np.exp(-np.exp(0.8 * x)) - np.exp(-np.exp(0.8 * x - 0.5))) / weights.sum()


@pytest.mark.r
@pytest.mark.parametrize("terms", ["a * x", "a + x + strata(g)", "strata(a) + x"])
def test_cox_curves_are_the_means_of_survfits(terms):
    data = study(300).assign(time=lambda d: np.ceil(d.time * 200) / 200)
    R = RSession().put(d=data)
    R(f"fit <- coxph(Surv(time, event) ~ {terms}, d, model = TRUE)")
    R("curves <- survfit(fit, transform(d, a = 1))")
    theirs = R.array("rowMeans(matrix(summary(curves, times = c(0.5, 1.2))$surv, 2))")
    area = R.array("mean(summary(curves, rmean = 1.2)$table[, 'rmean'])")
    for fit in (
        inb.from_r(R("fit")),
        inb.coxph(f"Surv(time, event) ~ {terms}", data, engine="numpy"),
    ):
        table = fit.standardise("a", times=[0.5, 1.2]).estimate
        close(table["survival"][1], theirs)
        close(table["restricted mean", 1, 1.2], area[0])


@pytest.mark.r
@pytest.mark.parametrize("name", ["weibull", "lognormal", "loglogistic", "exponential", "gaussian"])
def test_parametric_curves_are_the_means_of_rs(name):
    R = RSession().put(d=study(200))
    fit = inb.from_r(R(f"fit <- survreg(Surv(time, event) ~ a + x, d, dist = '{name}')"))
    R("eta <- predict(fit, transform(d, a = 1), type = 'lp')")
    R(f"curve <- Vectorize(function(t) 1 - mean(psurvreg(t, eta, fit$scale, '{name}')))")
    theirs = R.array("c(curve(1.5), integrate(curve, 0, 1.5, rel.tol = 1e-9)$value)")
    table = fit.standardise("a", times=1.5).estimate
    close([table["survival", 1, 1.5], table["restricted mean", 1, 1.5]], theirs)


@pytest.mark.parametrize("kind", ["cox", pytest.param("weibull", marks=pytest.mark.r)])
def test_the_standard_errors_are_the_infinitesimal_jackknifes(kind):
    data = study(150).assign(site=np.arange(150) % 25, one=1.0)
    if kind == "cox":
        options = {"cluster": "site", "engine": "numpy", "ties": "breslow"}
        fit = inb.coxph("Surv(time, event) ~ a + x + strata(g)", data, **options)
    else:
        fit = inb.from_r(
            RSession().put(d=data)("survreg(Surv(time, event) ~ a + x, d)"), cluster="site"
        )

    def table(own):
        return own.standardise("a", times=1).drop("risk ratio")

    def moved(step):
        return table(fit.model.selected(1 / (1 + step)).fit()).estimate

    slopes = [(moved(own) - moved(-own)) / 2e-3 for own in 1e-3 * np.eye(25)[:, data.site]]
    close(table(fit.with_cov("HC0")).se, np.linalg.norm(slopes, axis=0), 1e-4)
    assert (table(fit).se > np.linalg.norm(slopes, axis=0)).all()


@pytest.mark.parametrize("gold", [False, True])
def test_a_correction_reaches_the_curves(gold):
    data = study(6000).assign(gold=lambda d: d.x[::3])
    naive = inb.coxph("Surv(time, event) ~ a + w", data, engine="numpy")
    bridge = (
        bridges.Validated({"w": "gold"}) if gold else bridges.MeasurementError("w", error_var=0.64)
    )
    before, after = (
        fit.standardise("a", times=[0.5, 1]).loc["risk difference", 1, 1]
        for fit in (naive, inb.adjust(naive, bridge, draws=12))
    )
    assert after.lower < risk_difference() < after.upper < before.lower


def test_times_that_say_nothing_are_refused_or_plain():
    data = study(200)
    fit = inb.coxph("Surv(time, event) ~ a + x", data, engine="numpy")
    with pytest.raises(inb.ArgumentError, match="Follow-up ends at"):
        fit.standardise("a", times=10)
    early = fit.standardise("a", times=1e-6).loc["survival"]
    assert (early[["estimate", "lower", "upper"]] == 1).all(axis=None)
    assert len(fit.standardise("a").loc["risk difference"]) == 4
    with quiet(), pytest.raises(inb.ArgumentError, match="one row for each person"):
        inb.coxph("Surv(time / 2, time, event) ~ a", data, engine="numpy").standardise("a")
    with pytest.raises(inb.ArgumentError, match="times= is for"):
        inb.glm("event ~ a", data, engine="numpy").standardise("a", times=1)
    assert len(inb.plots.standardised_survival(fit, "a").lines) == 2


@pytest.mark.study
def test_a_risk_difference_covers():
    covered = []
    for seed in range(300):
        with quiet():
            fit = inb.coxph("Surv(time, event) ~ a + x", study(200, seed), engine="numpy")
        row = fit.standardise("a", times=1).loc["risk difference", 1, 1]
        covered.append(row.lower < risk_difference() < row.upper)
    assert 0.92 < np.mean(covered) < 0.98

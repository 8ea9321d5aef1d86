"""Many fits at once, against R and against the single fits."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import close, expit, quiet

import indirect_nb as inb
from indirect_nb.models.batches import CoxBatch, Designs, GLMBatch
from indirect_nb.models.families import Family
from indirect_nb.models.simulators import FixedTotals


@pytest.mark.parametrize(
    "family, link",
    [("binomial", "logit"), ("binomial", "probit"), ("binomial", "cloglog"), ("poisson", "log")],
)
@pytest.mark.debian_r
def test_the_penalised_fit_is_brglm2s(R, family, link):
    data = inb.datasets.endometrial()
    x = np.column_stack([np.ones(79), data[["NV", "PI", "EH"]]])
    y = 1.0 * data.HG.to_numpy()[None]
    batch = GLMBatch(Family.named(family, link), Designs(x), y, np.ones(79), np.zeros(79), True)
    theirs = R.put(d=data).array(
        f"coef(glm(HG ~ NV + PI + EH, {family}('{link}'), d, method = brglm2::brglmFit, "
        "type = 'AS_mean', epsilon = 1e-10, maxit = 500))"
    )
    values, found = batch.fit(np.zeros(4))
    close(values[0], theirs, 1e-4)
    assert found.all()
    assert replace(batch, penalised=False).fit(np.zeros(4)).found[0] == (family == "poisson")


def table(rng, rows=90):
    x = rng.normal(size=rows)
    stop = np.ceil(5 * rng.exponential(size=rows) / np.exp(x / 2)) / 10
    return pd.DataFrame(
        {
            "x": x,
            "g": rng.choice(list("abc"), rows),
            "y": rng.random(rows) < expit(x),
            "count": rng.negative_binomial(1, 1 / (1 + np.exp(1 + x / 2))),
            "size": rng.gamma(2, np.exp(x / 3)) * 1e-6,
            "start": np.floor(10 * stop * rng.random(rows) - 0.5).clip(0) / 10,
            "stop": stop,
            "w": rng.uniform(1, 3, rows),
            "people": rng.integers(1, 4, rows),
        }
    )


FITS = {
    "logit": lambda d: inb.glm("y ~ x + g", d, "binomial", engine="numpy"),
    "a text response": lambda d: inb.glm("factor(y) ~ x", d, "binomial", engine="numpy"),
    "weights": lambda d: inb.glm(
        "y ~ x", d, "binomial", link="probit", weights="w", engine="numpy"
    ),
    "spline": lambda d: inb.glm("count ~ ns(x, 2) + offset(log(w))", d, "poisson", engine="numpy"),
    "shape": lambda d: inb.glm("count ~ x", d, "negative.binomial", engine="numpy"),
    "tiny units": lambda d: inb.glm("size ~ x", d, "Gamma", link="log", engine="numpy"),
    "Efron": lambda d: inb.coxph("Surv(start, stop, y) ~ x + strata(g)", d, engine="numpy"),
    "Breslow": lambda d: inb.coxph("Surv(stop, y) ~ x + g", d, ties="breslow", weights="w"),
    "counts": lambda d: inb.coxph("Surv(stop, y) ~ x", d, frequency="people", engine="numpy"),
    "stack": lambda d: inb.stack(
        FITS["logit"](d).transform(np.exp), inb.m_estimate(lambda t, d: d.w - t[0], d, [0])
    ),
}


@pytest.mark.parametrize("untidy", [False, True])
@pytest.mark.parametrize("name", FITS)
def test_refits_together_are_the_refits_alone(rng, name, untidy):
    tables = [table(rng, 90 + 10 * untidy * (k % 2)) for k in range(5)]
    if untidy:
        tables[2].loc[:3, "x"] = np.nan
    with quiet():
        fit = FITS[name](table(rng))
        alone = [fit.model.on(data).values() for data in tables]
        together = fit.model.fit_each(tables)
    close((together.values - alone) / fit.bse.to_numpy() + 1, np.ones_like(alone), 1e-4)
    assert not together.penalised.any()
    with quiet():
        singly = [fit.model.fit_each([data]).values[0] for data in tables]
    np.testing.assert_array_equal(singly, together.values)


def test_only_a_separated_refit_is_penalised_and_an_inestimable_one_is_left(rng):
    fit, data = FITS["logit"](table(rng)), table(rng)
    found = fit.model.fit_each(
        [data, data.assign(y=data.x > 0), data.assign(g="b"), data.assign(y=False)]
    )
    assert found.penalised.tolist() == [False, True, False, True]
    assert np.isfinite(found.values).all(axis=1).tolist() == [True, True, False, True]


def test_the_penalised_cox_fit_maximises_firths_likelihood(R, rng):
    data = table(rng, 25).assign(z=lambda d: 1.0 * (~d.y & (d.x > 0)))
    R.put(d=data)

    def objective(coef):
        R.put(b=coef)("m <- coxph(Surv(start, stop, y) ~ x + z, d, init = c(b), iter.max = 0)")
        return -R("m$loglik[2] - c(determinant(m$var)$modulus) / 2")[0]

    surv, zeros = data[["start", "stop", "y"]].to_numpy(float)[None], np.zeros(25, int)
    batch = CoxBatch.of(surv, data[["x", "z"]].to_numpy(), zeros, zeros + 1.0, zeros, True)
    assert not batch.fit(np.zeros(2)).found[0]
    best = optimize.minimize(objective, [0.0, 0.0], method="Nelder-Mead", tol=1e-6).x
    close(replace(batch, penalised=True).fit(np.zeros(2)).values[0], best, 1e-4)


def test_draws_with_fixed_totals_follow_the_conditional_distribution(rng):
    codes, y = np.array([0, 1, 0, 0, 1, 0]), np.array([1, 1, 0, 1, 0, 0])
    mean = np.array([0.2, 0.9, 0.5, 0.7, 0.4, 0.05])
    cases = np.array(list(itertools.product([0, 1], repeat=6)))
    cases = cases[(cases @ np.eye(2)[codes] == [2, 1]).all(axis=1)]
    chances = np.where(cases, mean, 1 - mean).prod(axis=1)
    chances /= chances.sum()
    drawn, expected = FixedTotals(codes, y).events(mean, rng, 40_000)
    close(expected, chances @ cases)
    shares = (drawn[:, None] == cases).all(axis=2).mean(axis=0)
    assert shares.sum() == pytest.approx(1)
    np.testing.assert_allclose(shares, chances, atol=0.01)
    counts, expected = FixedTotals(codes, 3 * y).counts(mean, rng, 40_000)
    assert (counts @ np.eye(2)[codes] == [6, 3]).all()
    close(counts.mean(axis=0), expected, 0.01)

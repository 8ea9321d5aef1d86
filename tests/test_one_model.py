"""One Model: three fits by three corrections, the general route, and the manual's own fit."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import close, expit, quiet

import indirect_nb as inb
from indirect_nb import bridges

ERROR, GOLD = bridges.MeasurementError("w", error_var=0.5), bridges.Validated({"z": "gold"})
START = {"(Intercept)": 0, "w": 0, "z": 0}


def study(rng, n, noisy=True, mislabelled=False):
    """Synthetic. Every slope is 0.7."""
    true = 1.0 * (rng.random(n) < 0.4)
    x = rng.normal(size=n) + true / 2
    eta = 0.7 * x + 0.7 * true - 0.5
    time, y = rng.exponential(np.exp(-eta)), 1.0 * (rng.random(n) < expit(eta))
    return pd.DataFrame(
        {
            "w": x + noisy * rng.normal(0, 0.5**0.5, n),
            "z": np.abs(true - mislabelled * (rng.random(n) < 0.2)),
            "gold": np.where(rng.random(n) < 0.3, true, np.nan),
            "y": y,
            "level": eta + rng.normal(size=n),
            "time": time.clip(max=1),
            "event": time < 1,
        }
    )


def score(column=lambda rows: rows.w, y="y", mean=expit):
    def psi(theta, rows):
        x = np.column_stack([np.ones(len(rows)), column(rows), rows.z])
        return x * (rows[y].to_numpy() - mean(x @ theta))[:, None]

    return psi


FITS = {
    "GLM": lambda data: inb.glm("y ~ w + z", data, "binomial", engine="numpy"),
    "Cox": lambda data: inb.coxph("Surv(time, event) ~ w + z", data, engine="numpy"),
    "m_estimate": lambda data: inb.m_estimate(score(), data, START),
}


@pytest.mark.parametrize("kind", FITS)
@pytest.mark.parametrize("steps", [[ERROR], [GOLD], [ERROR, GOLD]], ids=["error", "gold", "both"])
def test_each_fit_takes_each_correction_and_both(rng, kind, steps):
    naive = fit = FITS[kind](study(rng, 20_000, ERROR in steps, GOLD in steps))
    for bridge in steps:
        fit = inb.adjust(fit, bridge)
    slopes = ["w", "z"]
    assert ((fit.params - 0.7).abs() < 3 * fit.bse)[slopes].all()
    assert ((naive.params - 0.7).abs() > 4 * fit.bse)[slopes].any()
    assert isinstance(fit.model, inb.Model)
    assert inb.journal_table(fit).count("Corrected for") == 1


def test_a_published_variance_reaches_the_second_correction(rng):
    naive = FITS["GLM"](study(rng, 3000, mislabelled=True))
    vague = bridges.MeasurementError("w", error_var=inb.Estimate([0.5], 0.15**2))
    first, exact = inb.adjust(naive, vague), inb.adjust(inb.adjust(naive, ERROR), GOLD)
    added = inb.adjust(first, GOLD).bse["w"] ** 2 - exact.bse["w"] ** 2
    assert added == pytest.approx(first.noise.only("published").cov[1, 1], rel=0.4)


def test_two_corrections_are_bootstrapped_together(rng):
    fit = inb.adjust(inb.adjust(FITS["GLM"](study(rng, 2000, mislabelled=True)), ERROR), GOLD)
    assert (inb.bootstrap(fit, 60, progress=False).bse / fit.bse).between(0.75, 1.3).all()
    with pytest.raises(inb.ArgumentError, match="distribution of the true covariates"):
        fit.standardise("z")


def test_no_column_is_corrected_twice(rng):
    data = study(rng, 500).assign(true=lambda d: d.w.where(d.gold.notna()) + 0.1)
    with pytest.raises(inb.ArgumentError, match="already reads 'w'"):
        inb.adjust(inb.adjust(FITS["GLM"](data), ERROR), bridges.Validated({"w": "true"}))


def test_a_gold_standard_in_a_list_comes_last(rng):
    naive = FITS["GLM"](study(rng, 500))
    in_turn = inb.adjust(inb.adjust(naive, ERROR), GOLD)
    for both in ([ERROR, GOLD], [GOLD, ERROR]):
        close(inb.adjust(naive, both).params, in_turn.params)


@pytest.mark.parametrize(
    "size", [{"error_var": 0.5}, {"reliability": 0.7}, {"reliability": inb.Estimate([0.7], 0.002)}]
)
def test_the_corrected_score_of_a_line_is_the_closed_form(rng, size):
    data, bridge = study(rng, 6000), bridges.MeasurementError("w", **size)
    own = inb.adjust(inb.m_estimate(score(y="level", mean=np.asarray), data, START), bridge)
    closed = inb.adjust(inb.glm("level ~ w + z", data, engine="numpy"), bridge)
    # The closed form's residual variance has divisor n - 2, where the score's has n.
    close(own.params, closed.params, 3 / len(data))
    close(own.bse, closed.bse, 2e-3)
    assert "Stefanski LA (1989)" in own.methods()


def test_the_corrected_poisson_score_is_nakamuras(rng):
    data = study(rng, 2000).assign(n=lambda d: rng.poisson(np.exp(d.level / 3)))

    def nakamura(theta, rows):
        x = np.column_stack([np.ones(len(rows)), rows.w, rows.z])
        mean = np.exp(x @ theta - 0.5 * theta[1] ** 2 / 2)[:, None]
        return x * rows.n.to_numpy()[:, None] - mean * (x - [0, 0.5 * theta[1], 0])

    fit = inb.adjust(inb.m_estimate(score(y="n", mean=np.exp), data, START), ERROR)
    peer = inb.m_estimate(nakamura, data, START)
    close(fit.params, peer.params)
    close(fit.with_cov("HC0").bse, peer.with_cov("HC0").bse, 1e-4)


def with_weights(theta, rows):
    return score()(theta, rows) * rows.weight.to_numpy()[:, None]


@pytest.mark.parametrize(
    ("psi", "says"),
    [
        (score(lambda rows: rows.w - rows.w.mean()), "in other rows"),
        (score(lambda rows: np.log(rows.w + 5.5)), "undefined"),
        (score(lambda rows: rows.level), "does not use it"),
        (score(lambda rows: rows.w + rows.square), "'square' is a function"),
        (score(y="change", mean=np.asarray), "'change' is a function"),
        (with_weights, "'weight' is a function"),
    ],
)
def test_a_score_that_cannot_be_corrected_is_refused(rng, psi, says):
    data = study(rng, 1500)
    data = data.assign(square=data.w**2, change=data.level - data.w)
    if psi is with_weights:
        data = data[["y", "w", "z"]].assign(weight=1 + np.exp((1 - 2 * data.z) * data.w / 2))
    with pytest.raises(inb.IndirectError, match=says):
        inb.adjust(inb.m_estimate(psi, data, START), ERROR)


def test_a_score_with_a_step_has_its_true_values_drawn(rng):
    data = study(rng, 4000)
    data["level"] = data.w + rng.normal(size=len(data))
    psi = score(lambda rows: 1.0 * (rows.w > 1), y="level", mean=np.asarray)
    sound = inb.m_estimate(psi, data, START)
    noisy = data.assign(w=data.w + rng.normal(0, 0.5**0.5, len(data)))
    fit = inb.adjust(inb.m_estimate(psi, noisy, START), ERROR)
    assert "drawing the true values" in fit.methods()
    assert abs(fit.params["w"] - sound.params["w"]) < 2 * fit.bse["w"]
    assert abs(fit.naive.params["w"] - sound.params["w"]) > 3 * fit.bse["w"]


def test_the_manuals_new_fit_is_short_and_equals_gls(R):
    page = (Path(__file__).parents[1] / "docs" / "own-model.md").read_text()
    code, found = re.findall(r"```python\n(.*?)```", page, re.DOTALL), {}
    assert sum(block.count("\n") for block in code) < 60
    with quiet():
        exec(code[0], found)
    R.put(d=found["people"])("""peer <- nlme::gls(sbp1 ~ reported_bmi + age, d, method = 'ML',
        weights = nlme::varExp(form = ~age), na.action = na.omit)""")
    peer = R.array("c(coef(peer), log(peer$sigma), coef(peer$modelStruct$varStruct))")
    np.testing.assert_allclose(found["naive"].values, peer, rtol=1e-4)


def test_a_model_that_simulates_has_a_parametric_bootstrap(rng):
    class Variance(inb.ScoreModel):
        columns = ["y"]  # noqa: RUF012

        def score(self, theta, rows):
            return [rows.y - theta[0], (rows.y - theta[0]) ** 2 - theta[1]]

        def simulate(self, values, rng):
            return pd.DataFrame({"y": values[0] + np.sqrt(values[1]) * rng.normal(size=10)})

    fit = Variance({"y": rng.normal(size=10)}, {"mean": 0, "variance": 1}).fit()
    drawn = inb.bootstrap(fit, 300, kind="parametric", progress=False).draws
    assert drawn.variance.mean() / fit.params["variance"] == pytest.approx(0.9, abs=0.07)


@pytest.mark.parametrize(
    "fitter", [partial(inb.glm, engine="numpy"), partial(inb.gee, groups="id", corr="exchangeable")]
)
def test_a_model_counts_unequal_trials_once(mixed, fitter):
    fit = fitter("cbind(hits, misses) ~ x", mixed, family="binomial", weights="w")
    close(fit.model.fit().params, fit.params)
    close(fit.model.newton_step(), fit.params)

"""A regression that simulates itself: beside brglm2 and clogit, and off the beaten track."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from support import check_against_truth, close, expit, quiet

import indirect_nb as inb
from indirect_nb.corrections import small_sample_bias
from indirect_nb.numerics.simulated_solver import iterate


def glm(*arguments, **options):
    with quiet():
        return inb.glm(*arguments, engine="numpy", **options)


def wide(rng, rows=200, columns=20):
    x = rng.normal(size=(rows, columns))
    y = 1 * (rng.logistic(size=rows) < x[:, :4] @ [1, -1, 1, -1])
    return pd.DataFrame(x).add_prefix("x").assign(y=y)


def panel(rng, noise="logistic", units=100):
    effect = rng.normal(size=units).repeat(5) / 2
    x = rng.normal(size=5 * units) + effect
    y = 1 * (getattr(rng, noise)(size=len(x)) < x + effect)
    return pd.DataFrame({"unit": np.arange(len(x)) // 5, "x": x, "y": y})


@pytest.mark.debian_r
def test_twenty_covariates_beside_brglm2(R, rng):
    data = wide(rng)
    naive = glm("y ~ .", data, "binomial")
    fit = inb.bias_correct(naive)
    R.put(d=data)("m <- glm(y ~ ., binomial, d, method = brglm2::brglmFit, type = 'AS_mean')")
    assert (abs(fit.params - R.array("coef(m)")) < 0.1 * fit.bse).all()
    assert (abs(naive.params - fit.params).iloc[1:5] > 0.4 * fit.bse.iloc[1:5]).all()
    simulated = inb.bias_correct(naive, cov="simulated")
    np.testing.assert_allclose(simulated.bse, R("sqrt(diag(vcov(m)))"), rtol=0.05)
    assert "Standard errors: simulated" in simulated.summary()
    assert fit.likelihood.problem.detail.evaluations <= 5
    assert fit.verdict == "no problem found"
    assert (abs(fit.forward() - naive.params) < 0.2 * fit.bse).all()


@pytest.mark.study
def test_the_simulation_error_is_the_spread_over_seeds(rng):
    naive = glm("y ~ .", wide(rng, 100, 4), "binomial")
    with quiet():
        fits = [inb.bias_correct(naive, draws=30, seed=seed) for seed in range(40)]
    spread = np.std([fit.values for fit in fits], axis=0, ddof=1)
    np.testing.assert_allclose(np.mean([fit.simulation_se for fit in fits], 0), spread, rtol=0.35)


@pytest.mark.debian_r
def test_separated_data(R, engine):
    with pytest.warns(inb.IndirectWarning, match=r"separation.*bias_correct"):
        naive = inb.glm("HG ~ NV + PI + EH", inb.datasets.endometrial(), "binomial", engine=engine)
    with quiet():
        fit = inb.bias_correct(naive)
    assert fit.other_intervals()["NV"].kind == "inversion"
    R("m <- glm(HG ~ NV + PI + EH, binomial, brglm2::endometrial, method = brglm2::brglmFit)")
    assert (abs(fit.params - R.array("coef(m)")) < 0.4 * fit.bse).all()
    close(fit.bse, R("sqrt(diag(vcov(m)))"), 1e-3)
    assert fit.verdict == "no problem found"
    assert all(words in " ".join(map(str, fit.findings)) for words in ("Firth", "are separated"))
    low, high = fit.subset("NV").conf_int().loc["NV"]
    assert 0.3 < low < 1.3 and high == np.inf
    with pytest.raises(inb.ArgumentError, match="HC3"):
        fit.with_cov("HC3")
    with pytest.raises(inb.ArgumentError, match="separated"):
        inb.bias_correct(naive, cov="naive")
    with pytest.warns(inb.IndirectWarning, match="no mean"):
        assert np.isfinite(fit.forward()).all()


def test_unit_effects_beside_clogit(R, rng):
    data = panel(rng)
    naive = glm("y ~ x + factor(unit)", data, "binomial")
    fit = inb.bias_correct(naive)
    R.put(d=data)("m <- clogit(y ~ x + strata(unit), d)")
    assert fit.params["x"] == pytest.approx(R("coef(m)")[0], rel=0.03)
    assert fit.bse["x"] == pytest.approx(R("sqrt(vcov(m))")[0], rel=0.12)
    constant = (data.groupby("unit").y.nunique() == 1).sum()
    assert any(f"{constant} of the 100 levels cannot vary" in line for line in fit.notes)
    assert fit.verdict == "no problem found" and fit.names == naive.names
    # Each unit's fitted total stays within half an event of its own, as under Firth's penalty.
    fitted = pd.Series(expit(naive.model_data.x @ fit.values)).groupby(data.unit).sum()
    assert (abs(fitted - data.groupby("unit").y.sum()) < 0.55).all()
    other = inb.bias_correct(glm("y ~ 0 + factor(unit) + x", data, "binomial"))
    close(other.params["x"], fit.params["x"], 1e-3)
    ends = fit.inversion_intervals(["x", "(Intercept)"])
    close(ends.loc["x"], R.array("confint(m)")[0], 0.06)


def test_a_slope_that_no_varying_unit_informs_is_refused(rng):
    data = panel(rng, units=30)
    data["z"] = data.x * (data.groupby("unit").y.transform("nunique") == 1)
    with pytest.raises(inb.DataError, match="responses vary"):
        inb.bias_correct(glm("y ~ x + z + factor(unit)", data, "binomial"))


def test_poisson_unit_effects_leave_the_slope_and_keep_overdispersion(rng):
    data = panel(rng, units=60)
    data["y"] = rng.negative_binomial(1, 1 / (1 + np.exp(1 + data.x / 2)))
    naive = glm("y ~ x + factor(unit)", data, "poisson")
    fit = inb.bias_correct(naive)
    assert abs(fit.params - naive.params)["x"] < 0.1 * fit.bse["x"]
    assert fit.bse["x"] == pytest.approx(naive.bse["x"], rel=0.03)
    with pytest.raises(inb.ArgumentError, match="negative binomial"):
        fit.conf_int(method="inversion")


def test_the_naive_fits_covariance_reaches_the_result():
    naive = glm("tumors ~ treated", inb.datasets.rats(), "poisson")
    fit = inb.bias_correct(naive)
    close(fit.bse[0:1], naive.bse[0:1], 0.01)
    for kind in ("model", "HC3"):
        direct = inb.bias_correct(naive.with_cov(kind))
        close(direct.bse, naive.with_cov(kind).bse, 0.01)
        close(fit.with_cov(kind).bse, direct.bse)
    assert inb.stack(a=naive, b=fit).cov_params().loc["a.treated", "b.treated"] > 0


def test_the_scale_of_weights_and_covariates_changes_nothing(rng):
    data = wide(rng, 120, 4).assign(w=rng.uniform(1, 3, 120))
    moved = data.assign(w=data.w * 1000, x0=data.x0 * 1e5 + 1e8)
    first, second = (
        inb.bias_correct(glm("y ~ x0 + x1", table, "binomial", weights="w"))
        for table in (data, moved)
    )
    close(second.params[1:] * [1e5, 1], first.params[1:], 1e-3)
    close(second.bse[1:] * [1e5, 1], first.bse[1:], 1e-3)


def followed(rng, rows=60, late=False):
    x = rng.normal(size=(rows, 5))
    group = np.arange(rows) % 2
    start = late * rng.random(rows) / 2
    time = start + rng.exponential(size=rows) / np.exp(x[:, 0] - x[:, 1] + group)
    end = start + rng.exponential(1.5, rows)
    return (
        pd.DataFrame(x)
        .add_prefix("x")
        .assign(start=start, stop=np.minimum(time, end), event=time < end, group=group)
    )


def test_a_cox_model_with_no_events_in_a_group(rng):
    data = followed(rng).assign(event=lambda d: d.event & (d.group == 0))
    with quiet():
        fit = inb.bias_correct(inb.coxph("Surv(stop, event) ~ x0 + group", data, engine="numpy"))
    assert -7 < fit.params["group"] < -2 and 1 < fit.bse["group"] < 2
    assert fit.other_intervals()["group"].kind == "inversion"


@pytest.mark.study
def test_a_cox_model_with_strata_and_late_entry():
    def fit(rng):
        formula = "Surv(start, stop, event) ~ x0 + x1 + x2 + x3 + x4 + strata(group)"
        return inb.bias_correct(inb.coxph(formula, followed(rng, 90, True), engine="numpy"))

    check_against_truth(fit, {"x0": 1, "x1": -1, "x2": 0})


@pytest.mark.study
def test_a_negative_binomial_shape():
    def fit(rng):
        data = wide(rng, 100, 8)
        data["y"] = rng.negative_binomial(2, 2 / (2 + np.exp(1.5 + data.x0 / 2)))
        return inb.bias_correct(glm("y ~ .", data, "negative.binomial"))

    check_against_truth(fit, {"x0": 0.5, "theta": 2}, 100)


@pytest.mark.study
def test_a_probit_with_unit_effects():
    def fit(rng):
        data = panel(rng, "normal", 60)
        return inb.bias_correct(glm("y ~ x + factor(unit)", data, "binomial", link="probit"))

    check_against_truth(fit, {"x": 1}, 60)


def test_what_cannot_simulate_itself_is_refused(rng):
    data = followed(rng).assign(count=np.arange(60) % 2)
    for naive, words in [
        (inb.coxph("Surv(stop, event) ~ x0", data, cluster=np.arange(60) // 2), "unclustered"),
        (glm("count ~ x0", data, "negative.binomial"), "no overdispersion"),
        (glm("count ~ x0", data, "quasipoisson"), "full distribution"),
    ]:
        with pytest.raises(inb.ArgumentError, match=words):
            inb.bias_correct(naive)


def test_workers_give_the_same_answer(rng):
    from distributed import Client

    naive = glm("y ~ .", wide(rng, 150, 6), "binomial")
    alone = inb.bias_correct(naive, seed=4)
    with (
        ThreadPoolExecutor(2) as pool,
        Client(processes=False, n_workers=2, dashboard_address=None) as client,
    ):
        for options in ({"executor": pool}, {"executor": client}, {"n_jobs": 2}):
            other = inb.bias_correct(naive, seed=4, **options)
            pd.testing.assert_frame_equal(other.to_frame(), alone.to_frame(), check_exact=True)
    assert pickle.loads(pickle.dumps(other)).lr_test("x0").pvalue < 0.01


@pytest.mark.study
def test_a_corrected_fit_can_be_bootstrapped_either_way(rng):
    fit = inb.bias_correct(glm("y ~ x0", wide(rng, 150, 4), "binomial"), draws=20)
    for kind in ("rows", "parametric"):
        close(inb.bootstrap(fit, 60, kind=kind, progress=False).bse, fit.bse, 0.3)


def test_memory_does_not_grow_with_the_draws(rng):
    naive, peaks = glm("y ~ .", wide(rng, 3000, 4), "binomial"), []
    for draws in (100, 100, 1000):
        tracemalloc.start()
        inb.bias_correct(naive, draws=draws, progress=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_progress_counts_data_sets_and_an_interrupt_stops_the_run(rng, monkeypatch):
    counted, real = [], small_sample_bias.draw_chunk

    class Bar:
        update = counted.append

        def __init__(self, **options):
            pass

        def close(self):
            counted.append("closed")

    def interrupted(*arguments):
        if len(counted) == 2:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr("tqdm.auto.tqdm", Bar)
    monkeypatch.setattr(small_sample_bias, "draw_chunk", interrupted)
    with pytest.raises(KeyboardInterrupt):
        inb.bias_correct(glm("y ~ .", wide(rng, 100, 4), "binomial"), draws=10**5)
    assert counted == [100, 100, "closed"]


def test_a_search_with_no_root_says_why():
    ends = np.array([np.inf])
    found = iterate(lambda x: 5 - np.tanh(x), lambda x: -np.eye(1), ends**0, np.eye(1), -ends, ends)
    with pytest.raises(inb.ConvergenceError, match=r"each was still 4 standard errors long"):
        found.check(["a"], "The bridge")


@pytest.mark.parametrize(("family", "link"), [("binomial", "probit"), ("poisson", "log")])
def test_a_large_sample_shares_one_information_at_no_cost(rng, monkeypatch, family, link):
    data = pd.DataFrame(rng.normal(size=(2500, 10))).add_prefix("x")
    data["y"] = 1.0 * (rng.normal(size=2500) < data.x0 - data.x1 - 1)
    naive = inb.glm("y ~ .", data, family, link=link, engine="numpy")
    quick = inb.bias_correct(naive)
    monkeypatch.setattr("indirect_nb.models.simulators.STEADY_ROWS", 10**9)
    exact = inb.bias_correct(naive)
    assert 0 < ((quick.params - exact.params).abs() / exact.bse).max() < 0.01
    np.testing.assert_allclose(quick.bse, exact.bse, rtol=1e-3)

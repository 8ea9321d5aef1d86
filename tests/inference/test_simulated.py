"""Simulated bridges: the solver, its errors, and worked cases against known truth."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import check_against_truth, close, expit, quiet

import indirect_nb as inb
from indirect_nb.corrections.simulated import Simulated


def moving_average(theta, rng):
    shocks = theta[1] * rng.normal(size=2001)
    return shocks[1:] + theta[0] * shocks[:-1]


def autoregression(y):
    lags = np.column_stack([y[2:-1], y[1:-2], y[:-3]])
    coef = np.linalg.solve(lags.T @ lags, y[3:] @ lags)
    return np.append(coef, np.std(y[3:] - lags @ coef))


@pytest.mark.study
def test_moving_average_with_a_simulated_covariance():
    heights = []

    def fit(rng):
        naive = inb.Estimate(autoregression(moving_average([0.5, 1], rng)), None, nobs=2000)
        bridge = Simulated(moving_average, autoregression, draws=10, seed=rng.integers(10**9))
        result = inb.adjust(naive, bridge, {"ma": 0.1, "sd": 1.2})
        heights.append(result.H)
        return result

    check_against_truth(fit, {"ma": 0.5, "sd": 1}, 60)
    assert stats.kstest(heights, "chi2", (2,)).pvalue > 0.001


def test_a_smooth_bridge_matches_its_formula(rng):
    def censored(theta, rng):
        return np.minimum(theta[0] * rng.exponential(size=1000), 1.5)

    naive = inb.moments(censored([2], rng), 1)
    exact = inb.adjust(naive, inb.bridges.CensoredExponential(1.5))
    fit = inb.adjust(naive, Simulated(censored, lambda y: y.mean(), draws=2000), {"mean": 1})
    assert abs(fit.params - exact.params).iloc[0] < 3.5 * fit.simulation_se.iloc[0]
    close(fit.bse, exact.bse, 0.01)
    close(fit.simulation_se, fit.bse / np.sqrt(2001), 0.06)
    close(fit.conf_int(method="profile"), exact.conf_int(method="profile"), 0.01)
    close(fit.auxiliary_sensitivity(), exact.auxiliary_sensitivity(), 0.01)
    assert "simulation se" in fit.summary()


@pytest.mark.parametrize("draws", [2, 20])
@pytest.mark.parametrize("kind", ["poisson", "binomial", "threshold"])
@pytest.mark.study
def test_discrete_outcomes(kind, draws):
    def simulate(theta, rng):
        x = np.linspace(-1, 1, 400)
        eta = theta[0] + theta[1] * x
        if kind == "poisson":
            y = rng.poisson(np.exp(eta))
        else:
            y = rng.binomial(20, expit(eta)) if kind == "binomial" else rng.logistic(size=400) < eta
        return np.column_stack([y, x * y])

    def fit(rng):
        rows = simulate([0.5, 1], rng)
        naive = inb.Estimate(rows.mean(axis=0), cov)
        bridge = Simulated(
            simulate, lambda r: r.mean(axis=0), draws=draws, seed=rng.integers(10**9)
        )
        return inb.adjust(naive, bridge, {"a": 0, "b": 0})

    cov = np.cov(
        [simulate([0.5, 1], np.random.default_rng(k)).mean(axis=0) for k in range(4000)],
        rowvar=False,
    )
    check_against_truth(fit, {"a": 0.5, "b": 1}, 50)


def clustered(theta, rng, groups=300):
    ids = np.repeat(np.arange(groups), 6)
    x = np.tile(np.linspace(-1, 1, 6), groups)
    eta = theta[0] + theta[1] * x + theta[2] * rng.normal(size=groups)[ids]
    return pd.DataFrame({"id": ids, "x": x, "y": 1.0 * (rng.logistic(size=len(x)) < eta)})


def test_a_logistic_mixed_model_beside_lme4(R, rng):
    data = clustered([-0.5, 1, 1.2], rng)
    naive = inb.glm("y ~ x", data, "binomial", cluster="id")

    def concordance(t, d):
        return d.y.to_numpy() * np.bincount(d.id, d.y)[d.id] - t[0]

    both = inb.stack(naive, inb.m_estimate(concordance, data, {"pairs": 0}, cluster="id"))
    bridge = Simulated(clustered, form="score", draws=40)
    fit = inb.adjust(both, bridge, {"a": 0, "b": 0.5, "sigma": 0.7}, bounds={"sigma": (0, None)})
    R.put(d=data)("m <- lme4::glmer(y ~ x + (1 | id), d, binomial, nAGQ = 15)")
    assert (abs(fit.params - R.array("c(lme4::fixef(m), m@theta)")) < 0.7 * fit.bse).all()
    assert (abs(fit.params - [-0.5, 1, 1.2]) < 3 * fit.bse).all()
    close(fit.bse[:2], R("sqrt(diag(as.matrix(vcov(m))))"), 0.1)
    close(fit.bse, inb.adjust(naive, inb.bridges.RandomEffect()).bse, 0.12)


def survival(theta, rng):
    x = rng.normal(size=800)
    time = rng.exponential(size=800) / np.exp(theta[0] * x)
    return pd.DataFrame(
        {
            "t": np.minimum(time, 2),
            "e": time < 2,
            "z": x + rng.normal(0, 0.7, 800),
            "id": np.arange(800) // 2,
        }
    )


@pytest.mark.parametrize("form", ["estimate", "score"])
@pytest.mark.parametrize("model", ["cox", "gee", "glm", "m"])
def test_every_naive_fit_can_be_repeated(engine, model, form):
    data = survival([1.0], np.random.default_rng(8))
    naive = {
        "cox": lambda: inb.coxph("Surv(t, e) ~ z", data, engine=engine),
        "gee": lambda: inb.gee("t ~ z", data, groups="id", corr="exchangeable"),
        "glm": lambda: inb.glm("t ~ z", data, "Gamma", link="log", engine=engine),
        "m": lambda: inb.m_estimate(
            lambda t, d: d.z.to_numpy() * np.log(d.t.to_numpy()) - t[0], data, [0]
        ),
    }[model]()
    close(naive.refit(data).cov_params(), naive.cov_params())
    bridge = Simulated(survival, draws=20, form=form)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("indirect_nb.corrections.simulated.JACOBIAN_DRAWS", 40)
        fit = inb.adjust(naive, bridge, {"beta": 0.5})
    assert abs(fit.params["beta"] - 1) < 3 * fit.bse["beta"] < 0.6


def test_a_huberised_auxiliary_withstands_gross_errors(rng):
    def returns(theta, rng):
        return np.expm1((theta[0] - theta[1] ** 2 / 2) + theta[1] * rng.normal(size=3000))

    observed = returns([0.1, 0.3], rng)
    dirty = np.where(rng.random(3000) < 0.05, observed + rng.choice([-3, 3], 3000), observed)

    def volatility(auxiliary, y):
        return inb.adjust(
            auxiliary(y),
            Simulated(returns, draws=10),
            {"mu": 0, "sigma": 0.2},
            bounds={"sigma": (0, None)},
        )

    for auxiliary in (inb.estimators.mean_variance, inb.estimators.huber_location):
        clean = volatility(auxiliary, observed)
        assert (abs(clean.params - [0.1, 0.3]) < 3 * clean.bse).all()
    assert volatility(inb.estimators.huber_location, dirty).params["sigma"] == pytest.approx(
        0.3, rel=0.12
    )
    assert volatility(inb.estimators.mean_variance, dirty).params["sigma"] > 0.55


def test_a_normal_mixture_from_its_generating_function(rng):
    points = np.array([-0.8, -0.4, 0.3, 0.6])

    def mixture(theta, rng):
        return np.where(rng.random(5000) < theta[0], theta[1], theta[2]) + rng.normal(size=5000)

    def exact(theta):
        parts = np.exp(np.outer(theta[1:], points) + points**2 / 2)
        return np.array([theta[0], 1 - theta[0]]) @ parts

    def naive(rng):
        return inb.moments(np.exp(np.outer(mixture([0.3, -1.5, 1], rng), points)), 1)

    options = {"start": {"share": 0.5, "low": -1, "high": 2}, "bounds": {"share": (0, 1)}}
    check_against_truth(
        lambda rng: inb.adjust(naive(rng), exact, **options), {"share": 0.3, "low": -1.5, "high": 1}
    )
    observed = naive(rng)
    bridge = Simulated(mixture, lambda y: np.exp(np.outer(y, points)).mean(axis=0))
    simulated, formula = (inb.adjust(observed, b, **options) for b in (bridge, exact))
    assert (abs(simulated.params - formula.params) < 4 * simulated.simulation_se).all()
    np.testing.assert_allclose(simulated.bse, formula.bse, rtol=0.1)


def test_importance_sampling_and_gaussian_estimation():
    def importance(rng):
        draws = rng.normal(2, 1, 2000)
        weights = stats.norm.pdf(draws) / stats.norm.pdf(draws, 2)
        return inb.adjust(inb.moments(weights * (draws > 2), 1), lambda t: t, {"tail": 0.1})

    def gaussian(rng):
        naive = inb.estimators.mean_variance(rng.gamma(3, 2, 2000))
        return inb.adjust(
            naive, lambda t: [t[0] * t[1], t[0] * t[1] ** 2], {"shape": 1, "scale": 1}
        )

    check_against_truth(importance, {"tail": stats.norm.sf(2)})
    check_against_truth(gaussian, {"shape": 3, "scale": 2})


@pytest.mark.study
def test_bias_correction_approaches_the_exact_factor(rng):
    y = rng.exponential(size=8)
    rate = inb.moments(y, 1).transform(lambda m: 1 / m)
    fit = inb.bias_correct(
        rate, lambda t, rng: rng.exponential(size=8) / t[0], draws=1500, bounds=(1e-6, None)
    )
    assert abs(fit.params - rate.params * 7 / 8).iloc[0] < 3 * fit.simulation_se.iloc[0]


@pytest.mark.study
def test_bias_correction_of_a_glm_matches_the_first_order_formula(rng):
    data = pd.DataFrame({"x": np.linspace(-2, 2, 60)})
    data["y"] = rng.random(60) < expit(data.x)
    naive = inb.glm("y ~ x", data, "binomial", engine="numpy")
    x = np.column_stack([np.ones(60), data.x])
    bias = (
        naive.cov_params("model") @ x.T @ (naive.leverage * (naive.fittedvalues - 0.5)).to_numpy()
    )
    with quiet():
        fit = inb.bias_correct(naive, draws=600)
    assert (abs(naive.params - fit.params - bias) < 3 * fit.simulation_se).all()
    assert fit.params["x"] < naive.params["x"]


NAIVE = inb.Estimate({"m": 1.0}, 0.01)


def normal(theta, rng):
    return theta[0] + rng.normal(size=100)


def test_failed_replicates_are_counted():
    def fragile(limit):
        return lambda y: y.mean() if y[0] - y.mean() < limit else 1 / 0

    with pytest.warns(inb.IndirectWarning, match=r"\d+ of \d+ replicates failed.*ZeroDivision"):
        assert (
            "replicates failed" in inb.adjust(NAIVE, Simulated(normal, fragile(1.5)), [0]).summary()
        )
    with pytest.raises(inb.SimulationError, match="too many"):
        inb.adjust(NAIVE, Simulated(normal, fragile(0)), [0])


def test_a_simulators_exception_comes_with_its_theta():
    with pytest.raises(inb.SimulationError, match=r"scale < 0.*sd = -1\.5") as caught:
        inb.adjust(NAIVE, Simulated(lambda t, rng: rng.normal(0, t[0], 9), np.std), {"sd": -1.5})
    assert isinstance(caught.value.__cause__, ValueError)


@pytest.mark.parametrize(
    "simulate",
    [
        lambda t, rng: rng.normal(size=100),
        lambda t, rng: np.tanh(t[0]) / 2 + rng.normal(size=100),
        lambda t, rng: rng.poisson(0.5 + 0.1 * np.tanh(t[0]), 100),
    ],
)
def test_a_simulated_bridge_that_cannot_be_solved_says_so(simulate):
    with pytest.raises(inb.IndirectError, match="'a'"):
        inb.adjust(NAIVE, Simulated(simulate, np.mean), {"a": 0.3})


@pytest.mark.parametrize("seed", [0, 9])
def test_an_unidentified_rough_bridge_says_so(seed):
    def simulate(theta, rng):
        return rng.poisson(np.exp((theta[0] + theta[1]).clip(-9, 9)), 500)

    with pytest.raises(inb.IndirectError, match="'a', 'b'"):
        inb.adjust(
            inb.moments(simulate([np.float64(1), 1], np.random.default_rng(seed))),
            Simulated(simulate, lambda y: [y.mean(), (y**2).mean()]),
            {"a": 1, "b": 0.5},
        )


def test_data_sets_are_not_kept():
    tracemalloc.start()
    inb.adjust(
        NAIVE,
        Simulated(lambda t, rng: t[0] + np.zeros(10**5) + rng.normal() / 10, np.mean, draws=100),
        [0],
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * 8 * 10**5


def small_logistic(theta, rng):
    x = np.linspace(-1, 1, 14)
    return pd.DataFrame({"x": x, "y": rng.logistic(size=14) < theta[0] + theta[1] * x})


@pytest.mark.parametrize("own", [False, True])
def test_separated_draws_are_kept(own):
    def fit(data):
        return inb.glm("y ~ x", data, "binomial", engine="numpy")

    data = small_logistic([0, 0], np.random.default_rng(0))
    data["y"] = [0, 0, 0, 0, 1, 0, 0, 1, 0, 1, 1, 1, 1, 1]
    with quiet():
        found = inb.bias_correct(
            fit(data), small_logistic, statistic=fit if own else None, draws=60
        )
    assert any("fitted with Firth's penalty" in line for line in found.notes)
    # The user's own function raises if a response never varies, and that is reported.
    lost = [f.text for f in found.findings if f.kind == "failed replicates"]
    assert all(own and "in every row" in text for text in lost)
    assert 0.5 < found.params["x"] < found.naive.params["x"]
    with quiet(), pytest.raises(inb.DataError, match="without simulate="):
        inb.bias_correct(fit(data.assign(y=data.x > 0)), small_logistic)


def test_infinite_statistics_are_kept_at_the_extreme():
    def overflowing(y):
        return y.mean() if y.mean() < 1.12 else np.inf

    with pytest.warns(inb.IndirectWarning, match="infinite in .* were kept"):
        fit = inb.adjust(NAIVE, Simulated(normal, overflowing, draws=400, progress=False))
    # Leaving them out would raise the estimate by 0.03.
    assert abs(fit.params["m"] - 1) < 0.02


@pytest.mark.study
def test_many_parameters_are_not_swept(R, rng):
    x = pd.DataFrame(rng.normal(size=(150, 9))).add_prefix("x")

    def simulate(theta, rng):
        return x.assign(y=rng.logistic(size=150) < theta[0] + x.to_numpy() @ theta[1:])

    naive = inb.glm("y ~ .", simulate(np.arange(10) % 3 - 1.0, rng), "binomial", engine="numpy")
    with quiet():
        fit, own = inb.bias_correct(naive, simulate, progress=False), inb.bias_correct(naive)
    assert (abs(fit.params - own.params) < 4 * fit.simulation_se).all()
    np.testing.assert_allclose(fit.bse, own.bse, rtol=0.3)
    assert int(next(line for line in fit.notes if "evaluations" in line).split()[0]) < 15


def test_batched_refits_do_not_depend_on_the_workers():
    naive = inb.coxph("Surv(t, e) ~ z", survival([1.0], np.random.default_rng(8)), engine="numpy")
    one, two = (
        inb.adjust(naive, Simulated(survival, draws=30, n_jobs=jobs, progress=False)).to_frame()
        for jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_a_simulator_may_overwrite_one_frame(rng):
    data = pd.DataFrame({"x": np.linspace(-1, 1, 40), "y": rng.normal(size=40)})
    naive = inb.glm("y ~ x", data, engine="numpy")

    def in_place(theta, rng):
        data["y"] = theta[0] + theta[1] * data.x + rng.normal(size=40)
        return data

    with quiet():
        reused, fresh = (
            inb.adjust(naive, Simulated(simulate, progress=False)).to_frame()
            for simulate in (in_place, lambda theta, rng: in_place(theta, rng).copy())
        )
    pd.testing.assert_frame_equal(reused, fresh)

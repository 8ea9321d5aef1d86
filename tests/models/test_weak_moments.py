"""Weak instruments, bounds and other weights in estimating equations."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, signal, stats
from support import close, quiet

import indirect_nb as inb


def instrumented(rng, slope, count=4, n=500):
    z, (u, v) = rng.normal(size=(n, count)), rng.normal(size=(2, n))
    x = 2 + slope * z.sum(axis=1) + 0.9 * u + np.sqrt(0.19) * v
    return pd.DataFrame(z).add_prefix("z").assign(x=x, y=x + u)


def two_stages(data):
    with quiet():
        names = " + ".join(data.columns[:-2])
        return inb.estimators.instrumental_variables("y ~ x", data, instruments=names)


def moments(theta, data):
    rows = np.asarray(data)
    residuals = rows[:, -1] - theta[0] - theta[1] * rows[:, -2]
    return np.c_[np.ones(len(rows)), rows[:, :-2]] * residuals[:, None]


def by_gmm(data, **options):
    with quiet():
        return inb.gmm(moments, data.to_numpy(), {"(Intercept)": 0, "x": 0}, **options)


def test_one_instrument_gets_anderson_and_rubins_interval(rng):
    data = instrumented(rng, 0.2, 1)
    fit = pickle.loads(pickle.dumps(two_stages(data)))

    def pvalue(slope):
        own = sm.OLS(data.y - slope * data.x, sm.add_constant(data.z0))
        return own.fit(cov_type="HC2", use_t=True).pvalues["z0"]

    assert [pvalue(end) for end in fit.conf_int().loc["x"]] == pytest.approx([0.05] * 2, rel=1e-4)
    assert fit.to_frame().attrs["interval"] == {"(Intercept)": "inversion", "x": "inversion"}
    np.testing.assert_allclose(by_gmm(data).conf_int(), fit.conf_int(), rtol=0.03, atol=0.01)


@pytest.mark.parametrize("fitter", [two_stages, by_gmm])
def test_idle_instruments_give_the_whole_line(rng, fitter):
    fit = fitter(instrumented(rng, 0))
    assert fit.conf_int().loc["x"].tolist() == [-np.inf, np.inf]
    assert fit.pvalues["x"] > 0.05 and fit.verdict == "caution"
    assert fit.transform(np.exp).verdict == "caution"
    strong = fitter(instrumented(rng, 0.7))
    assert not strong.other_intervals() and strong.verdict == "no problem found"


@pytest.mark.study
@pytest.mark.parametrize("fitter", [two_stages, by_gmm])
@pytest.mark.parametrize("slope", [0.045, 0.15])
def test_weak_instruments_cover(fitter, slope):
    tests = [
        fitter(instrumented(np.random.default_rng(k), slope)).other_intervals()["x"]
        for k in range(150)
    ]
    assert np.mean([own.pvalue(1) > 0.05 for own in tests]) > 0.91
    for own in tests[:20]:
        low, high = own.ends(0.05)
        assert all((own.pvalue(v) > 0.05) == (low < v < high) for v in (-30, 0, 1, 1.6, 30))


@pytest.mark.parametrize("weighting", ["identity", "diagonal", [1, 5, 2, 1, 9]])
def test_other_weights_have_their_sandwich(rng, weighting):
    data = instrumented(rng, 0.7) * [1, 2, 3, 4, 1, 1]
    fit, z, x = (
        by_gmm(data, weighting=weighting),
        sm.add_constant(data.iloc[:, :4]),
        sm.add_constant(data.x),
    )
    cov = np.cov(moments(fit.values, data).T, ddof=0) / 500
    named = {"identity": np.ones(5), "diagonal": 1 / np.diag(cov)}
    weights, slopes = np.diag(named.get(str(weighting), weighting)), (z.T @ x).to_numpy() / 500
    gain = np.linalg.solve(slopes.T @ weights @ slopes, slopes.T @ weights)
    close(fit.values, gain @ (z.T @ data.y / 500), 1e-5)
    close(fit.cov_params("HC0"), gain @ cov @ gain.T, 1e-5)
    # Newey's J is the least that the efficient weights leave.
    close([fit.j_test.statistic], [sm.GLS(z.T @ data.y / 500, slopes, cov).fit().ssr], 1e-5)


def spread(kind, y):
    def psi(theta, rows):
        return [rows.y - theta[0], (rows.y - theta[0]) ** 2 - 1 - theta[1] ** 2]

    def log_density(theta, rows):
        return stats.norm.logpdf(rows.y, theta[0], np.hypot(1, theta[1]))

    function = log_density if kind == "likelihood" else psi
    return getattr(inb, kind)(
        function, pd.DataFrame({"y": y}), {"mean": 0, "sd": 0.5}, bounds={"sd": (0, None)}
    )


@pytest.mark.parametrize("kind", ["m_estimate", "gmm", "likelihood"])
def test_a_parameter_on_its_bound_has_an_interval(rng, kind):
    z = stats.zscore(rng.permutation(stats.norm.ppf((np.arange(200) + 0.5) / 200)))
    fit = spread(kind, 0.97 * z)
    assert fit.params["sd"] == 0 and np.isnan(fit.bse["sd"])
    low, high = fit.conf_int().loc["sd"]
    # About where the variance is 1.96 standard errors, widened by its gap, above the observed one.
    assert low == 0 and 0.35 < high < 0.45
    np.testing.assert_allclose(fit.conf_int().loc["mean"], [-0.136, 0.136], atol=0.012)
    assert fit.refit(pd.DataFrame({"y": 1.01 * z})).params["sd"] == pytest.approx(0.0201**0.5, 1e-3)
    assert not spread(kind, 2 * z).other_intervals()


def test_a_bounded_likelihood_may_be_undefined_beyond(rng):
    data = pd.DataFrame({"y": np.zeros(30)})
    fit = inb.likelihood(
        lambda t, d: stats.bernoulli.logpmf(d.y, t[0]), data, {"p": 0.3}, bounds=(0, 1)
    )
    expected = 1 - np.exp(-(stats.t.ppf(0.975, fit.parameter_df[0]) ** 2) / 60)
    close(fit.conf_int().loc["p"], [0, expected], 1e-4)


def garch_score(theta, y):
    squares, decay = y**2, [1, -theta[2]]
    variances = signal.lfilter(
        [1], decay, np.r_[squares.mean(), theta[0] + theta[1] * squares[:-1]]
    )
    terms = np.array([np.ones(len(y)), squares, variances])
    slopes = signal.lfilter([0, 1], decay, terms)
    return (slopes * (squares / variances - 1) / variances).T


@pytest.mark.parametrize("bounds", [None, [(0, None), (0, 1), (0, 1)]])
def test_the_garch_score_does_not_run_away(R, bounds):
    y = R.array("MASS::SP500 - mean(MASS::SP500)")
    fit = inb.m_estimate(garch_score, y, [0.01, 0.05, 0.93], bounds=bounds)
    np.testing.assert_allclose(fit.values, [0.0046, 0.052, 0.945], rtol=0.005)


@pytest.mark.parametrize("fitter", [inb.m_estimate, inb.gmm])
@pytest.mark.parametrize("n", [1000, 20_000])
def test_two_roots_are_both_named(rng, fitter, n):
    y = 0.4 + rng.normal(size=n) / 2

    def psi(theta, y):
        return y - theta[0] / (1 + theta[0] ** 2)

    low = optimize.brentq(lambda t: psi([t], y).mean(), 0, 1)
    with pytest.warns(inb.IndirectWarning, match=f"may leave out ma = {low:.3g}"):
        close(fitter(psi, y, {"ma": 1.5}).values, [1 / low], 1e-5)
    close(fitter(psi, y, {"ma": 0.9}, bounds=(-1, 1)).values, [low], 1e-5)

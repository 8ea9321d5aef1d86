"""Rows in time order, and the ready fits to a series, against R and statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import signal
from support import check_against_truth, close, quiet

import indirect_nb as inb
from indirect_nb.models.time_series import autoregression, garch, vector_autoregression


def series(rng, rho, *shape):
    return signal.lfilter([1], [1, -rho], rng.normal(size=shape), axis=0)


def dated(values):
    return pd.DataFrame(values, pd.date_range("2001-01-01", periods=len(values))).add_prefix("y")


def mean(theta, data):
    return data.y0 - theta[0]


@pytest.mark.parametrize("rho", [-0.4, 0.3, 0.8])
def test_the_long_run_variance_is_sandwichs(R, rng, rho):
    data = dated(series(rng, rho, 400, 1))
    expected = R.put(d=data.reset_index(drop=True)).array("sandwich::lrvar(d$y0)")
    close(inb.moments(data, 1).bse ** 2, expected, 1e-4)
    close(inb.m_estimate(mean, data, [0]).bse ** 2, expected, 1e-4)
    plain = inb.glm("y0 ~ 1", data, engine="numpy").with_cov("HAC")
    close(plain.bse**2, expected, 1e-4)


def instruments(rng, rho=0.8):
    z, (u, v) = series(rng, rho, 500, 4), series(rng, rho, 500, 2).T
    x = 0.5 * z.sum(axis=1) + 0.5 * u + v
    return pd.DataFrame(z).add_prefix("z").assign(x=x, y=x + u)


def instrument_moments(theta, data):
    rows = data.to_numpy()
    return (
        np.c_[np.ones(len(rows)), rows[:, :4]]
        * (rows[:, 5] - theta[0] - theta[1] * rows[:, 4])[:, None]
    )


def test_gmm_of_a_series_is_rs(R, rng):
    data = instruments(rng)
    fit = inb.gmm(instrument_moments, data, {"a": 0, "b": 0})
    R.put(d=data)("m <- gmm::gmm(y ~ x, ~ z0 + z1 + z2 + z3, data = d, type = 'iterative')")
    assert any("taken as a time series" in line for line in fit.notes)
    # R chooses one bandwidth in the moments' own units, and does not widen for the weights' noise.
    assert (abs(fit.params - R.array("coef(m)")) < 0.1 * fit.bse).all()
    ratios = fit.bse / R.array("sqrt(diag(vcov(m)))")
    assert ((ratios > 1) & (ratios < 1.12)).all()
    assert fit.j_test.statistic == pytest.approx(R.array("gmm::specTest(m)$test[1]")[0], rel=0.1)
    close(fit.to_frame(), inb.gmm(instrument_moments, data, [0, 0], time=True).to_frame(), 1e-4)
    assert "Andrews and Monahan" in fit.methods()


@pytest.mark.study
def test_gmm_of_a_series_covers():
    fits = [
        inb.gmm(instrument_moments, instruments(np.random.default_rng(k), 0.5), [0, 0])
        for k in range(150)
    ]
    assert np.mean([abs(fit.values[1] - 1) < 2 * fit.bse.iloc[1] for fit in fits]) > 0.9
    assert np.mean([fit.j_test.pvalue < 0.05 for fit in fits]) < 0.1


def test_every_way_to_state_the_time_agrees(rng):
    data = dated(series(rng, 0.2, 100, 1))
    shuffled, expected = data.sample(frac=1, random_state=0), inb.moments(data).cov_params()
    column = shuffled.rename_axis("day").reset_index()
    for fit in (
        inb.moments(shuffled),
        inb.moments(shuffled.to_period("D")),
        inb.moments(column, time="day"),
        inb.moments(column.assign(day=column.day.dt.date), time="day"),
        inb.moments(column.assign(day=column.day.dt.tz_localize("UTC")), time="day"),
        inb.moments(column.y0, time=column.day.rank()),
        inb.moments(data.to_numpy()[:, 0], time=True),
        inb.moments(column, time="day").refit(column.y0.iloc[column.day.argsort()].to_numpy()),
    ):
        close(fit.cov_params(), expected, 1e-8)
    assert not inb.moments(data, time=False).noise.is_serial
    close(inb.moments(data).cov_params("HC0"), inb.moments(data, time=False).cov_params("HC0"))


def test_rows_of_one_time_are_added_up(rng):
    daily = dated(series(rng, 0.5, 200, 1))
    close(inb.moments(pd.concat([daily] * 3), 1).bse, inb.moments(daily, 1).bse)


@pytest.mark.parametrize("keys", [["y"], ["age"], ["site"], ["site", "y"], ["site", "age"]])
def test_sorted_rows_are_no_series(rng, keys):
    data = pd.DataFrame(
        {"age": rng.uniform(20, 80, 600), "site": rng.choice(list("abcdefghijklmnop"), 600)}
    )
    data["y"] = data.age / 10 + data.site.map(ord) / 2 + rng.normal(size=600)
    ordered = data.sort_values(keys).assign(row=np.arange(600))
    fits = [inb.m_estimate(lambda t, d: d.y - t[0], own, [0]) for own in (data, ordered)]
    close(fits[0].bse, fits[1].bse)


def test_a_clock_does_not_hide_a_series(rng):
    data = pd.DataFrame({"y0": series(rng, 0.7, 480), "t": np.arange(480) / 12})
    fit = inb.m_estimate(mean, data.assign(year=data.t // 1), [0])
    close(fit.bse, inb.m_estimate(mean, data, [0], time="t").bse)


def test_a_stack_allows_for_leads_and_lags(rng):
    y = series(rng, 0.5, 4001)
    data = dated(np.c_[y[1:], y[:-1]])
    both = inb.stack(inb.moments(data.y0, 1), inb.moments(data.y1, 1))
    # The two means differ only by their end terms.
    assert both.transform(lambda t: t[0] - t[1]).bse.iloc[0] < 0.2 * both.bse.min()
    np.testing.assert_allclose(both.bse, 2 / np.sqrt(4000), rtol=0.1)


def test_lags_keep_their_dates(rng):
    data = dated(series(rng, 0.5, 100, 1))

    def psi(theta, rows):
        y = rows.y0.to_numpy()
        return y[:-1] * (y[1:] - theta[0] * y[:-1])

    assert inb.m_estimate(psi, data, [0]).influence.index.equals(data.index[1:])
    with pytest.raises(inb.DataError, match="earliest first"):
        inb.m_estimate(psi, data[::-1], [0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: inb.moments(d, time=["1/2/2020"] * 60), "to_datetime"),
        (lambda d: inb.moments(d, time=np.r_[np.nan, 1:60]), "missing in 1 rows"),
        (lambda d: inb.moments(d, time=np.arange(60) % 3), "3 different times"),
        (lambda d: inb.moments(d, time=True, cluster=np.arange(60)), "not both"),
        (lambda d: inb.bootstrap(inb.moments(d)), "time series"),
        (
            lambda d: inb.adjust(
                inb.m_estimate(mean, d, [0]), inb.bridges.MeasurementError("y0", error_var=0.1)
            ),
            "time series",
        ),
        (lambda d: autoregression(d.mask(d == d.iloc[9])), "gaps, at '2001-01-10"),
        (lambda d: autoregression(pd.concat([d, d])), "times repeat"),
        (lambda d: autoregression(d, time=False), "needs an order"),
        (lambda d: autoregression(d, 30), "fewer lags"),
        (lambda d: autoregression(d * 0), "constant"),
        (lambda d: autoregression(d.assign(other=1)), "one series"),
        (lambda d: vector_autoregression(d.assign(twice=2 * d.y0)), "from the others"),
        (lambda d: autoregression(d).impulse_responses(3, "y1"), "no series 'y1'"),
        (lambda d: garch(d[:20]), "at least 50"),
        (lambda d: garch(np.tile([3.0, 1, -3, -1], 50)), "alpha is 0"),
    ],
)
def test_refusals_name_their_cause(rng, call, message):
    with pytest.raises(inb.IndirectError, match=message):
        call(dated(rng.normal(size=(60, 1))))


def test_autoregressions_are_statsmodels(rng):
    data = dated(series(rng, 0.6, 300, 2) @ [[1, 0.5], [0, 1]] + [3, -40])
    fit, theirs = vector_autoregression(data, 2), sm.tsa.VAR(data).fit(2)
    close(fit.values[:10], theirs.params.to_numpy().T.ravel())
    close(fit.values[10:], np.linalg.cholesky(theirs.sigma_u)[np.tril_indices(2)])
    responses, expected = fit.impulse_responses(6), theirs.irf(6)
    close(responses.values, np.delete(expected.orth_irfs, 1))
    np.testing.assert_allclose(responses.bse, np.delete(expected.stderr(orth=True), 1), rtol=0.2)
    lagged = pd.concat({"y": data.y1, "a": data.y1.shift(), "b": data.y1.shift(2)}, axis=1).dropna()
    ols = sm.OLS(lagged.y, sm.add_constant(lagged[["a", "b"]])).fit(cov_type="HC2")
    close(autoregression(data.y1, 2).cov_params().iloc[:3, :3], ols.cov_params())


def test_local_projections_estimate_the_true_responses():
    def projected(rng):
        first = series(rng, 0.7, 401)
        data = np.c_[first[1:], first[:-1] + 0.5 * rng.normal(size=400)]
        return vector_autoregression(data).local_projections(3, "y0")

    truth = {"y0 to y0 at 0": 1, "y1 to y0 at 0": 0, "y1 to y0 at 1": 1, "y1 to y0 at 3": 0.49}
    check_against_truth(lambda rng: projected(rng).subset(list(truth)), truth)


def test_garch_of_the_sp500(R):
    fit = garch(R.array("MASS::SP500"))
    np.testing.assert_allclose(fit.values, [0.0046, 0.052, 0.945], rtol=0.005)
    close(garch(R.array("MASS::SP500") / 100).values, fit.values * [1e-4, 1, 1], 1e-5)


def garch_series(theta, rng, n=3000):
    variance, found = theta[0] / (1 - theta[1] - theta[2]), []
    for shock in rng.standard_t(10, n) * np.sqrt(0.8):
        found.append(np.sqrt(variance) * shock)
        variance = theta[0] + theta[1] * found[-1] ** 2 + theta[2] * variance
    return np.array(found)


@pytest.mark.study
def test_garch_covers_with_heavy_tails():
    truth = {"omega": 0.2, "alpha": 0.2, "beta": 0.6}
    check_against_truth(lambda rng: garch(garch_series([0.2, 0.2, 0.6], rng)), truth, 100)


FITS = {
    "autoregression": lambda data: autoregression(data.y0, 2),
    "vector autoregression": vector_autoregression,
    "impulse responses": lambda data: vector_autoregression(data).impulse_responses(1),
    "local projections": lambda data: vector_autoregression(data).local_projections(2),
    "garch": lambda data: garch(data.y0),
}


@pytest.mark.parametrize("kind", FITS)
def test_the_laws_of_a_fit_to_a_series(rng, kind):
    """However the same series is stored, and whatever route repeats the fit, it is the same fit."""
    data = dated(np.column_stack([garch_series([0.2, 0.3, 0.5], rng, 400) for _ in range(2)]))
    fit = FITS[kind](data)
    own = data.y0 if len(fit.model.data.columns) == 1 else data
    padded = data.reindex(data.index.union([pd.Timestamp("2000-12-31")]))
    for other in (
        *map(FITS[kind], (data[::-1], padded, data.reset_index(drop=True))),
        *map(fit.refit, (own, own.to_numpy(), data.reset_index()[::-1])),
        pickle.loads(pickle.dumps(fit)),
    ):
        close(other.to_frame(), fit.to_frame())
    for values in (fit.model.on(own[::-1]).values(), fit.model.on(own.to_numpy()).newton_step()):
        close(values, fit.values)
    close(inb.adjust(fit, lambda theta: theta).cov_params(), fit.cov_params(), 1e-5)
    with quiet():
        assert fit.title in fit.methods()
        assert f"{fit.values[-1]:.2f}" in str(inb.journal_table(fit))


def test_rows_sorted_by_an_unseen_total_are_no_series():
    assert not inb.moments(inb.datasets.marks()).noise.is_serial

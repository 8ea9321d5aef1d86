"""A user's likelihood, and a faulty covariate integrated out of one."""

import numpy as np
import pandas as pd
import pytest
import scipy
import statsmodels.formula.api as smf
from support import close, expit, quiet

import indirect_nb as inb
from indirect_nb.corrections.measurement.bridge import MeasurementError
from indirect_nb.corrections.misclassification.bridge import Misclassification
from indirect_nb.corrections.missing_values import MissingValues

START = {"a": 0, "w": 0, "z": 0}
KNOWN = MeasurementError("w", error_var=0.64)


def logistic(theta, rows):
    eta = theta["a"] + theta["w"] * rows.w + theta["z"] * rows.z
    return rows.y * eta - np.logaddexp(0, eta)


def study(n=4000, skewed=False, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    x = 0.5 * z + (rng.exponential(size=n) - 1 if skewed else rng.normal(size=n))
    time, end = np.exp(0.6 * x) * rng.exponential(size=n) ** 0.5, rng.exponential(2, n)
    columns = {
        "w": x + rng.normal(0, 0.8, n), "again": x + rng.normal(0, 0.8, n), "z": z, "x": x,
        "y": 1.0 * (rng.random(n) < expit(x - 0.5 * z)), "id": np.arange(n) // 4,
        "grade": np.digitize(1.2 * x + rng.logistic(size=n), [-1, 0.3, 1.5]),
        "time": np.minimum(time, end), "event": 1.0 * (time < end), "luck": rng.random(n),
    }  # fmt: skip
    return pd.DataFrame(columns)


def near(fit, name, truth, widest):
    assert abs(fit.params[name] - truth) < 2.5 * fit.bse[name] < 2.5 * widest


def test_it_is_statsmodels_fit_whatever_the_units():
    data = study(600).assign(z=lambda d: 1e4 * d.z + 3e4)
    fit, theirs = inb.likelihood(logistic, data, START), smf.logit("y ~ w + z", data)
    close(fit.params, theirs.fit(disp=0).params.to_numpy(), 1e-5)
    close(fit.with_cov("model").bse, theirs.fit(disp=0).bse.to_numpy(), 1e-4)
    close(fit.with_cov("HC0").bse, theirs.fit(disp=0, cov_type="HC0").bse.to_numpy(), 1e-4)


def test_the_scores_show_which_columns_are_responses():
    def weibull(theta, rows):
        z = (np.log(rows.time) - theta["a"] - theta["w"] * rows.w) / np.exp(theta["log scale"])
        return rows.event * (z - theta["log scale"]) - np.exp(z)

    data = study()
    assert inb.likelihood(logistic, data, START).model.responses == ["y"]
    naive = inb.likelihood(weibull, data, {"a": 0, "w": 0, "log scale": 0})
    assert naive.model.responses == ["time", "event"]
    fit = inb.adjust(naive, KNOWN)
    near(fit, "w", 0.6, 0.02)
    near(fit, "log scale", np.log(0.5), 0.04)


@pytest.mark.parametrize("skewed", [False, True])
def test_a_known_error_is_integrated_out(skewed):
    naive = inb.likelihood(logistic, study(skewed=skewed), START)
    fit = inb.adjust(naive, KNOWN)
    assert naive.params["w"] < 0.7 and "integrated out" in fit.methods()
    near(fit, "w", 1, 0.08)


def test_its_standard_errors_are_the_closed_forms():
    data = study()
    for bridge in (
        KNOWN,
        MeasurementError("w", reliability=0.66),
        MeasurementError("w", replicates="again"),
    ):
        ours = inb.adjust(inb.likelihood(logistic, data, START), bridge)
        closed = inb.adjust(inb.glm("y ~ w + z", data, "binomial", engine="numpy"), bridge)
        assert np.abs((ours.values - closed.values) / closed.bse).max() < 0.4
        close(ours.bse / closed.bse.to_numpy(), np.ones(3), 0.08)


def test_mistakes_are_summed_out_as_by_a_direct_maximum():
    data = study(2000)
    data = data.assign(w=np.abs((data.x > 0) - (data.luck < 0.15) * 1.0), z=1.0 * (data.z > 0))
    fit = inb.adjust(
        inb.likelihood(logistic, data, START),
        Misclassification("w", sensitivity=0.85, specificity=0.85),
    )

    def loss(v):
        theta, share = dict(zip(START, v, strict=False)), expit(v[3] + v[4] * data.z)
        parts = (
            np.exp(logistic(theta, data.assign(w=k))) * np.where(data.w == k, 0.85, 0.15) * chance
            for k, chance in enumerate([1 - share, share])
        )
        return -np.log(sum(parts)).sum()

    close(fit.params, scipy.optimize.minimize(loss, np.zeros(5)).x[:3], 0.01)


def test_gaps_and_an_error_in_one_column():
    data = study(6000).drop(columns=["x", "again", "grade", "time", "event"])
    with quiet():
        naive = inb.likelihood(
            logistic,
            data.assign(w=data.w.where(data.luck < 0.9 - 0.6 * data.y * (data.z > 0))),
            START,
        )
    fit = inb.adjust(naive, [MissingValues(), KNOWN])
    assert fit.nobs == 6000 and fit.verdict == "no problem found"
    near(fit, "w", 1, 0.08)
    near(fit, "z", -0.5, 0.07)


def test_a_band_in_a_likelihood_is_what_true_values_would_give():
    def banded(theta, rows):
        return logistic(theta, rows.assign(w=rows.w > 1))

    data = study(6000)
    sound = inb.likelihood(banded, data.assign(w=data.x), START).params["w"]
    near(inb.adjust(inb.likelihood(banded, data, START), KNOWN), "w", sound, 0.15)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, d: logistic(t, d).sum(), "Do not sum"),
        (lambda t, d: logistic(t, d.assign(w=d.w - d.w.mean())), "depends on other rows"),
        (lambda t, d: logistic(t, d) + np.log(t["a"]), "NaN or infinite at the start"),
        (lambda t, d: logistic(t, d.assign(z=d.w)), "flat in 'w', 'z'"),
    ],
)
def test_a_bad_log_density_is_refused(function, message):
    with pytest.raises(inb.IndirectError, match=message):
        inb.likelihood(function, study(300), START)


@pytest.mark.r
def test_an_ordinal_fit_is_corrected_and_reported(R):
    R.put(d=study())
    naive = inb.from_r(R("fit <- MASS::polr(factor(grade) ~ w + z, d, Hess = TRUE)"))
    new = pd.DataFrame({"w": [0.0, 2.0], "z": [1.0, -1.0]})
    close(
        naive.predict(new).estimate,
        R.put(new=new).array("t(predict(fit, new, 'probs'))").ravel("F"),
    )
    fit = inb.adjust(naive, KNOWN)
    near(fit, "w", 1.2, 0.07)
    assert list(fit.ratios().index) == ["w", "z"] and fit.ratio == "odds ratio"
    close(fit.predict(new).estimate.groupby("row").sum(), [1, 1])
    assert "Odds ratio" in str(inb.journal_table(fit)) and "ordinal regression" in fit.methods()


@pytest.mark.r
def test_a_multinomial_fit_has_ratios_for_each_level(R):
    R.put(d=study(800))("d$k <- factor(d$event, labels = c('no', 'yes'))")
    fit = inb.from_r(
        R("fit <- nnet::multinom(factor(grade) ~ w + k, d, trace = FALSE, reltol = 1e-14)")
    )
    close(fit.ratios().estimate, R.array("exp(t(coef(fit)[, -1]))").ravel("F"))
    close(fit.predict().estimate, R.array("t(fitted(fit))").ravel("F"))
    assert ("3 against 0: k", "yes") in inb.journal_table(fit).table.index


@pytest.mark.r
def test_a_parametric_survival_fit_has_time_ratios(R):
    naive = inb.from_r(R.put(d=study())("fit <- survreg(Surv(time, event) ~ w + z, d)"))
    close(naive.predict().estimate, R("predict(fit)"))
    fit = inb.adjust(naive, KNOWN)
    near(fit, "Log(scale)", np.log(0.5), 0.04)
    assert fit.ratios().columns.name == "time ratio"
    with pytest.raises(inb.ArgumentError, match="time ratio"):
        fit.e_value("w")

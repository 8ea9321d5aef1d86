"""Any fit that can be repeated, corrected by drawing its true values."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import close, expit, quiet

import indirect_nb as inb
from indirect_nb.corrections.measurement.bridge import MeasurementError
from indirect_nb.corrections.misclassification.bridge import Misclassification
from indirect_nb.corrections.missing_values import MissingValues
from indirect_nb.corrections.validated import Validated

KNOWN = MeasurementError("w", error_var=0.64)


def study(n=3000, seed=0, size=5):
    rng = np.random.default_rng(seed)
    ids, z = np.arange(n) // size, rng.normal(size=n)
    x = 0.5 * z + 0.6 * rng.normal(size=n)[ids] + 0.8 * rng.normal(size=n)
    a = 1.0 * (rng.random(n) < expit(0.6 * x))
    time, end = rng.exponential(np.exp(-x)), rng.exponential(2, n)
    columns = {
        "w": x + rng.normal(0, 0.8, n), "x": x, "z": z, "id": ids, "a": a, "luck": rng.random(n),
        "y": x + 0.4 * a + 0.3 * z + rng.normal(size=n)[ids] + rng.normal(size=n),
        "spread": x + np.exp(0.3 * x) * rng.normal(size=n),
        "time": np.minimum(time, end), "event": 1.0 * (time < end), "other": rng.random(n),
    }  # fmt: skip
    return pd.DataFrame(columns)


def recovers(fitter, data, bridge, name, faulty=None, **options):
    """The correction is near the fit with true values, and the naive fit is not."""
    with quiet():
        sound = inb.as_estimate(fitter(data.assign(w=data.x)))
        naive = inb.as_estimate(fitter(data.assign(**faulty or {}).drop(columns="x")))
        fit = inb.adjust(naive, bridge, progress=False, **{"draws": 16, **options})
    k = name if isinstance(name, int) else fit.names.index(name)
    error = fit.bse.iloc[k]
    assert abs(fit.values[k] - sound.values[k]) < 2 * error < abs(naive.values[k] - sound.values[k])
    return fit


def in_r(R, call):
    return lambda data: R.put(d=data)(call)


def linear(data):
    return inb.glm("y ~ w + a + z", data, engine="numpy")


@pytest.mark.r
@pytest.mark.parametrize(
    ("call", "name"),
    [
        ("lme4::lmer(y ~ w + a + z + (1 | id), d)", "w"),
        ("nlme::lme(y ~ w + a + z, d, ~ 1 | id)", "w"),
        ("quantreg::rq(spread ~ w, 0.9, d)", "w"),
        ("coxph(Surv(time, event) ~ w + z + frailty(id, theta = 0.1), d)", "w"),
        ("coxph(Surv(time, event) ~ cut(w, quantile(w, 0:5 / 5), include.lowest = TRUE), d)", 3),
        ("clogit(I(ave(time, id, FUN = rank) == 1) ~ w + z + strata(id), d)", "w"),
    ],
)
def test_r_fits(R, call, name):
    fit = recovers(in_r(R, call), study(), KNOWN, name)
    assert "Rubin's rules" in fit.methods() and len(fit.methods().references) >= 2


def test_statsmodels_fits():
    recovers(lambda d: smf.quantreg("spread ~ w", d).fit(0.9), study(), KNOWN, "w")
    fit = recovers(
        lambda d: smf.mixedlm("y ~ w + z", d, groups="id").fit(), study(600, size=12), KNOWN, "w"
    )
    close(fit.predict(pd.DataFrame({"w": [1.0], "z": [0.0]})).estimate, [fit.values[:2].sum()])


@pytest.mark.r
def test_a_smooth_is_corrected_in_the_basis_of_the_first_fit(R):
    data = study(2000).assign(y=lambda d: 2 * np.tanh(d.x) + scatter(d))
    new = pd.DataFrame({"w": [-1.0, 1.0]})
    R.put(d=data, new=new)("d$x <- NULL")
    naive = inb.from_r(R("fit <- mgcv::gam(y ~ s(w, k = 6), data = d)"))
    close(naive.predict(new).estimate, R("c(predict(fit, new))"))
    found = inb.adjust(naive, KNOWN, draws=16).predict(new)
    assert (np.abs(found.estimate - 2 * np.tanh(new.w)) < 2.5 * found.se).all()
    assert (np.abs(naive.predict(new).estimate - 2 * np.tanh(new.w)) > 4 * found.se).all()


def scatter(data):
    return np.random.default_rng(1).normal(size=len(data))


def weighted_difference(rows):
    chance = inb.glm("a ~ w", rows, "binomial", engine="numpy").fittedvalues
    treated, others = rows.a / chance, (1 - rows.a) / (1 - chance)
    return {"difference": np.average(rows.y, weights=treated) - np.average(rows.y, weights=others)}


def test_weights_made_from_a_faulty_confounder():
    recovers(
        lambda d: inb.analysis(weighted_difference, d, draws=20), study(8000), KNOWN, "difference"
    )


def test_an_analysis_has_the_standard_errors_of_its_steps():
    data = study(1000)
    own = inb.analysis(linear, data, cluster="id", draws=400)
    close(
        own.bse / inb.glm("y ~ w + a + z", data, cluster="id", engine="numpy").bse, np.ones(4), 0.1
    )
    assert own.model.columns == ["w", "z", "a", "y"] and "bootstrap" in own.methods()


def test_an_analysis_that_deals_with_its_gaps_keeps_its_rows():
    data = study(400).assign(w=lambda d: d.w.where(d.luck > 0.3))
    fit = inb.analysis(lambda rows: rows[["w", "y"]].mean(), data, draws=20)
    close(fit.params, data[["w", "y"]].mean())
    filled = inb.adjust(fit, MissingValues(), draws=12)
    assert (
        filled.params["y"] == pytest.approx(data.y.mean()) and filled.params["w"] != fit.params["w"]
    )


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda rows: rows, {}, "a number, a dict"),
        (lambda rows: rows.y.sample(9).mean(), {}, "another result each time"),
        (lambda rows: 1.0, {}, "reads no column"),
        (lambda rows: rows.y.mean(), {"weights": "luck"}, "does not read 'luck'"),
        (
            lambda rows: rows.y.groupby(pd.qcut(rows.w, 3), observed=True).mean(),
            {},
            "names that stay the same",
        ),
    ],
)
def test_a_bad_analysis_is_refused(function, options, message):
    with pytest.raises(inb.IndirectError, match=message):
        inb.analysis(function, study(200), draws=20, **options)


def test_a_column_made_outside_the_analysis_is_refused():
    data = study(500).assign(square=lambda d: d.w**2, fifth=lambda d: pd.qcut(d.w, 5, labels=False))
    for formula, message in (
        ("y ~ w + square", "'square' is a function"),
        ("y ~ fifth", "within inb.analysis"),
    ):
        naive = inb.analysis(
            lambda rows, formula=formula: inb.glm(formula, rows, engine="numpy"), data, draws=20
        )
        with pytest.raises(inb.DataError, match=message):
            inb.adjust(naive, KNOWN)


def test_an_exposure_of_the_whole_cluster_is_drawn_once():
    data = study(4000).pipe(
        lambda d: d.assign(x=d.x[5 * d.id].to_numpy(), w=d.w[5 * d.id].to_numpy())
    )
    data["y"] = data.x + scatter(data)
    fit = recovers(
        lambda d: inb.gee("y ~ w", d, groups="id", corr="exchangeable"), data, KNOWN, "w"
    )
    assert fit.likelihood.problem.draws.completed().table.groupby("id").w.nunique().max() == 1


def test_draws_that_do_not_give_back_the_naive_fit_are_refused():
    data = study(3000)
    data["x"] = np.convolve(data.x, np.ones(9) / 3, "same")
    naive = inb.analysis(
        lambda rows: rows.w.autocorr(), data.assign(w=data.x + 0.8 * scatter(data)), draws=20
    )
    with pytest.raises(inb.DataError, match="do not give back the naive estimate"):
        inb.adjust(naive, KNOWN, draws=12)


@pytest.mark.parametrize(
    "function",
    [lambda rows: np.log(rows.w).mean(), lambda rows: inb.glm("y ~ log(w)", rows, engine="numpy")],
)
def test_rows_are_not_lost_where_a_true_value_has_no_logarithm(function):
    naive = inb.analysis(function, study(500).assign(w=lambda d: d.w.abs()), draws=20)
    with pytest.raises(inb.SimulationError, match="multiplicative=True"):
        inb.adjust(naive, MeasurementError("w", error_var=0.2), draws=12)


def test_too_large_an_error_is_refused():
    with pytest.raises(inb.DataError, match="leaves no true variation"):
        inb.adjust(inb.analysis(linear, study(500), draws=20), MeasurementError("w", error_var=1.7))


def test_gaps_go_with_a_correction_in_any_order():
    data = study(2000)
    seen = data.luck < 0.5 + 0.4 * np.tanh(data.y / 3)
    fit = recovers(linear, data, [MissingValues(), KNOWN], "w", {"w": data.w.where(seen)})
    assert fit.nobs == 2000 and fit.verdict == "no problem found"
    with quiet():
        for first, second in ((KNOWN, MissingValues()), (MissingValues(), KNOWN)):
            again = inb.adjust(inb.adjust(fit.naive, first), second, draws=16)
            close(again.params, fit.params)
        assert fit.standardise("a").estimate["difference"].item() == pytest.approx(fit.params["a"])


def test_gaps_go_with_a_gold_standard_and_so_do_imputations():
    data = study(3000)
    seen, bridge = data.luck < expit(1 + data.y), Validated({"w": "gold"})
    faulty = {
        "z": data.z.where(seen),
        "w": data.w + 0.5 * data.y,
        "gold": data.x.where(data.other < 0.3),
    }
    fit = recovers(linear, data, [MissingValues(), bridge], "a", faulty)
    table = data.assign(**faulty).drop(columns="x")
    fits = [linear(table.assign(z=table.z.fillna(k + data.luck))) for k in range(3)]
    with quiet():
        close(inb.adjust(inb.pool_imputations(fits), bridge, draws=16).params, fit.params)


def test_sites_without_a_validated_row():
    data = study(1500).assign(site=lambda d: (40 * d.luck**3).astype(int))
    gold = {"gold": data.x.where(data.other < 0.1)}
    recovers(
        lambda d: inb.glm("y ~ w + factor(site)", d, engine="numpy"),
        data,
        Validated({"w": "gold"}),
        "w",
        gold,
    )


def test_many_small_strata():
    def stratified(data):
        return inb.coxph("Surv(time, event) ~ w + strata(id)", data, engine="numpy")

    data = study(2500)
    recovers(stratified, data, KNOWN, "w")
    recovers(
        stratified, data, Validated({"w": "gold"}), "w", {"gold": data.x.where(data.other < 0.3)}
    )


def test_several_skewed_columns_with_correlated_errors():
    rng, n = np.random.default_rng(3), 3000
    x, v = rng.exponential(size=(2, n))
    errors = rng.multivariate_normal([0, 0], cov := [[0.5, 0.3], [0.3, 0.5]], n).T
    data = pd.DataFrame(
        {"x": x, "v": v, "w": x + errors[0], "y": 1.0 * (rng.random(n) < expit(x - v))}
    )
    bridge = MeasurementError(["w", "v"], error_var=cov)
    recovers(
        lambda d: inb.glm("y ~ w + v", d, "binomial", engine="numpy"),
        data,
        bridge,
        "w",
        {"v": v + errors[1]},
    )


def test_a_misclassified_treatment_in_estimating_equations():
    def fitter(data):
        return inb.m_estimate(lambda t, d: [(r := d.y - t[0] - t[1] * d.a), r * d.a], data, [0, 0])

    data, bridge = study(), Misclassification("a", sensitivity=0.8, specificity=0.8)
    recovers(fitter, data, bridge, 1, {"a": np.abs(data.a - (data.luck < 0.2))})


@pytest.mark.r
@pytest.mark.parametrize(
    "design",
    [
        "survey::calibrate(s, ~z, c(sum(1 + d$luck), 0))",
        "survey::as.svrepdesign(s, 'bootstrap', replicates = 30)",
        "survey::svydesign(~psu, strata = ~pmin(psu, 3), weights = ~I(1 + luck), data = d)",
    ],
)
def test_surveys_keep_their_own_variance(R, design, request):
    R("set.seed(1); options(survey.lonely.psu = 'adjust')")
    request.addfinalizer(lambda: R("options(survey.lonely.psu = 'fail')"))
    code = f"s <- survey::svydesign(~psu, weights = ~I(1 + luck), data = d); t <- {design}"
    data = study(1500).assign(psu=lambda d: d.id // 5)
    fit = recovers(in_r(R, f"{code}; fit <- survey::svyglm(y ~ w + z, t)"), data, KNOWN, "w")
    close(fit.naive.cov_params(), R("unclass(vcov(fit))[, ]"), 0.01)
    close(inb.adjust(fit.naive, MeasurementError("w", error_var=0), draws=12).bse, fit.naive.bse)


@pytest.mark.r
def test_workers_and_pickles_give_the_same(R):
    naive = inb.from_r(R.put(d=study(400))("lme4::lmer(y ~ w + splines::ns(z, 2) + (1 | id), d)"))
    alone = inb.adjust(naive, KNOWN, draws=12)
    close(
        inb.adjust(pickle.loads(pickle.dumps(naive)), KNOWN, draws=12, n_jobs=2).params,
        alone.params,
    )
    assert not np.allclose(inb.adjust(naive, KNOWN, draws=12, seed=1).params, alone.params)


@pytest.mark.r
@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("nlme::gls(y ~ w, d, nlme::corAR1(form = ~ 1 | id))", "serial correlation"),
        ("{f <- lme4::lmer(y ~ w + (1 | id), d); d$y <- rev(d$y); f}", "does not reproduce"),
        ("lme4::lmer(y ~ log(w) + (1 | id), transform(d, w = abs(w)))", "multiplicative=True"),
        (
            "survey::svymean(~w, survey::svydesign(~id, weights = ~I(1 + luck), data = d))",
            "has only numbers",
        ),
    ],
)
def test_a_refusal_names_the_true_reason(R, call, message):
    with quiet(), pytest.raises(inb.IndirectError, match=message):
        inb.adjust(R.put(d=study(300))(call), KNOWN, draws=12)


def test_an_interrupt_stops_the_refits():
    calls = []

    def function(rows):
        if calls:
            raise KeyboardInterrupt
        return rows.y.cov(rows.w)

    naive = inb.analysis(function, study(300), draws=20)
    calls.append(1)
    with pytest.raises(KeyboardInterrupt):
        inb.adjust(naive, KNOWN)


@pytest.mark.r
def test_nested_effects_do_not_see_a_rows_own_reading(R):
    data = study(1500).assign(most=lambda d: d.id.mask(d.index == 0, -1))
    recovers(in_r(R, "lme4::lmer(y ~ w + a + (1 | id) + (1 | most), d)"), data, KNOWN, "w")


@pytest.mark.r
@pytest.mark.parametrize("design", ["des", "survey::as.svrepdesign(des, 'bootstrap')"])
def test_a_surveys_mean_gets_its_dropped_rows_back(R, design):
    data = study().assign(weight=lambda d: 1 + d.other)
    R.put(d=data.assign(gappy=data.y.where(data.luck < expit(2 * data.a - 1 + data.z))))
    R(f"des <- survey::svydesign(~id, weights = ~weight, data = d); drawn_from <<- {design}")
    with quiet():
        try:
            naive = inb.from_r(R("survey::svymean(~gappy, drawn_from, na.rm = TRUE)"))
        finally:
            R("rm(drawn_from, envir = globalenv())")
        fit = inb.adjust(naive, MissingValues(auxiliary=["a", "z"]), draws=16)
    true = np.average(data.y, weights=data.weight)
    assert abs(fit.values[0] - true) < 2 * fit.bse.iloc[0] < abs(naive.values[0] - true)


def test_draws_follow_a_step_that_the_formula_makes_of_its_response():
    data = study(8000, size=1)
    high, gold = data.y > 0, data.x.where(data.other < 0.3)
    faulty = {"w": data.w + 1.5 * high, "gold": gold, "z": data.z.where(data.luck < 0.8)}

    def logistic(rows):
        return inb.glm("I(y > 0) ~ w + z", rows, "binomial", engine="numpy")

    recovers(logistic, data, [MissingValues(), Validated({"w": "gold"})], "w", faulty)

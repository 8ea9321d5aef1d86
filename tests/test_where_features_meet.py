"""Analyses that join two features, against known truth, R, or the same data written otherwise."""

import numpy as np
import pandas as pd
import pytest
import scipy
from support import check_against_truth, close, expit, printed, quiet

import indirect_nb as inb
from indirect_nb import bridges as b


def glm(formula, data, family="gaussian", **options):
    return inb.glm(formula, data, family, engine="numpy", **options)


def tabulated(data):
    return data.groupby(list(data), dropna=False).size().rename("n").reset_index()


def same(first, second, tolerance=1e-6):
    close(first.params, second.params, tolerance)
    close(first.bse, second.bse, tolerance)


def exposure_study(rng, n=8000, share=0.25):
    x, z = 1.0 * (rng.random((2, n)) < 0.4)
    w = np.where(rng.random(n) < 0.85, x, 1 - x)
    y = 1.0 * (rng.random(n) < expit(x + 0.3 * z - 1))
    return pd.DataFrame({"y": y, "w": w, "z": z, "x": np.where(rng.random(n) < share, x, np.nan)})


def test_a_validated_table_from_r_is_its_rows(R, rng):
    rows, bridge = exposure_study(rng), b.Validated({"w": "x"})
    R.put(d=tabulated(rows))
    table = inb.adjust(
        inb.from_r(R("glm(y ~ w + z, binomial, d, weights = n)"), frequency=True), bridge
    )
    fit = inb.adjust(glm("y ~ w + z", rows, "binomial"), bridge)
    same(table, fit, 1e-5)
    close(table.standardise("z"), fit.standardise("z"), 1e-5)
    assert abs(table.params["w"] - 1) < 2 * table.bse["w"]


def test_a_validated_table_of_an_ordinal_fit_is_its_rows(R, rng):
    rows = exposure_study(rng, 3000).assign(y=lambda d: d.y + (rng.random(3000) < 0.4))
    code = "MASS::polr(factor(y) ~ w + z, d{}, Hess = TRUE, control = list(reltol = 1e-14))"
    R.put(d=rows)
    fit = inb.adjust(inb.from_r(R(code.format(""))), b.Validated({"w": "x"}))
    R.put(d=tabulated(rows))
    table = inb.from_r(R(code.format(", weights = n")), frequency=True)
    same(inb.adjust(table, b.Validated({"w": "x"})), fit, 1e-3)


def test_a_clustered_table_validated_by_strata_is_its_rows(rng):
    rows = exposure_study(rng, 12_000, 1).assign(id=rng.integers(60, size=12_000))
    rows["x"] = rows.x.where(rng.random(12_000) < np.where(rows.y == 1, 0.6, 0.1))
    bridge = b.Validated({"w": "x"}, strata="y")
    same(
        inb.adjust(glm("y ~ w", tabulated(rows), cluster="id", frequency="n"), bridge),
        inb.adjust(glm("y ~ w", rows, cluster="id"), bridge),
    )


@pytest.mark.parametrize("method", ["moment", "efficient"])
def test_a_random_effect_in_a_clustered_table(rng, method):
    ids, x = np.arange(12_000) // 20, rng.integers(2, size=12_000)
    y = rng.poisson(np.exp(0.3 * x + rng.normal(0, 0.4, 600)[ids]))
    table = tabulated(pd.DataFrame({"y": y, "x": x, "id": ids}))
    with quiet():
        naive = glm("y ~ x", table, "poisson", cluster="id", frequency="n")
        fit = inb.adjust(naive, b.RandomEffect(method=method))
    assert abs(fit.params["sigma"] - 0.4) < 2.5 * fit.bse["sigma"] < 0.06


def test_a_random_effect_says_how_it_reads_weights_that_vary_in_a_cluster(rng):
    ids = np.arange(2400) // 8
    y = 1.0 * (rng.logistic(size=2400) < rng.normal(size=300)[ids])
    naive = glm("y ~ 1", pd.DataFrame({"y": y}), "binomial", cluster=ids, weights=2 - y)
    with pytest.warns(inb.IndirectWarning, match="takes them as numbers of people"):
        inb.adjust(naive, b.RandomEffect())


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_a_cox_table_is_its_rows_in_r(R, rng, engine, ties):
    x, g = rng.integers(3, size=(2, 900))
    time = np.ceil(3 * rng.exponential(size=900) / np.exp(0.4 * x)).clip(max=6)
    rows = pd.DataFrame({"t": time, "e": 1 * (time < 6), "x": x, "g": g})
    formula = "Surv(t, e) ~ scale(x) + strata(g)"
    fit = inb.coxph(formula, tabulated(rows), frequency="n", ties=ties, engine=engine)
    R.put(d=rows)(f"fit <- coxph({formula}, d, ties = '{ties}', robust = TRUE, eps = 1e-11)")
    close(fit.params, R("coef(fit)"))
    close(fit.with_cov("HC0").cov_params(), R("fit$var"))
    close(fit.cov_params("model"), R("fit$naive.var"))
    close(fit.llf, R("fit$loglik[2]"))
    assert (fit.nobs, fit.n_events) == (900, rows.e.sum())


def test_the_knots_of_a_table_are_those_of_its_rows(rng, engine):
    x = rng.poisson(3, 2000)
    rows = pd.DataFrame({"x": x, "y": 1.0 * (rng.random(2000) < expit(np.sqrt(x) - 2))})
    table = inb.glm("y ~ ns(x, 3)", tabulated(rows), "binomial", frequency="n", engine=engine)
    same(table, glm("y ~ ns(x, 3)", rows, "binomial"))


def test_the_parametric_bootstrap_keeps_sampling_weights(rng):
    x = rng.normal(size=2000)
    data = pd.DataFrame({"x": x, "y": 1.0 * (rng.logistic(size=2000) < x)})
    fit = glm("y ~ x", data, "binomial", weights=rng.choice([20.0, 50.0], 2000))
    close(inb.bootstrap(fit, 300, kind="parametric").bse, fit.bse, 0.12)


def test_the_parametric_bootstrap_takes_weights_as_precisions_only_if_they_may_be(rng):
    weights, x, noise = rng.choice([1.0, 9.0], 600), *rng.normal(size=(2, 600))
    precise = glm("y ~ x", {"x": x, "y": x + noise / np.sqrt(weights)}, weights=weights)
    close(inb.bootstrap(precise, 300, kind="parametric").bse, precise.with_cov("model").bse, 0.15)
    with pytest.raises(inb.ArgumentError, match="residuals contradict"):
        inb.bootstrap(glm("y ~ x", {"x": x, "y": x + noise}, weights=weights), kind="parametric")


def survey_of(R, data, population):
    R.put(d=data.assign(size=population))("design <- survey::svydesign(~1, fpc = ~size, data = d)")
    return inb.from_r(R("survey::svyglm(y ~ w, design, family = quasibinomial)"))


def test_a_population_correction_spares_the_second_phase(R, rng):
    x = rng.normal(size=2020)
    people = pd.DataFrame({"x": x, "w": x + rng.normal(0, 0.7, 2020)})
    people["y"] = 1.0 * (rng.logistic(size=2020) < x)

    def analysis(rng):
        sample = people.sample(2000, random_state=rng).reset_index(drop=True)
        sample["x"] = sample.x.where(rng.random(2000) < 0.1)
        return inb.adjust(survey_of(R, sample, 2020), b.Validated({"w": "x"}))

    check_against_truth(analysis, {"w": glm("y ~ x", people, "binomial").params["x"]}, 100)
    with pytest.raises(inb.ArgumentError, match="took 99% of its population"):
        inb.bootstrap(analysis(rng))


def test_a_surveys_bootstrap_keeps_its_strata_and_population(R):
    R("""data(api, package = "survey", envir = environment())
         design <- survey::svydesign(~1, strata = ~stype, fpc = ~I(fpc / 8), data = apistrat)""")
    fit = inb.from_r(R("survey::svyglm(enroll ~ 1, design)"))
    close(inb.bootstrap(fit, 600).bse, R("c(survey::SE(survey::svymean(~enroll, design)))"), 0.08)
    with pytest.raises(inb.DataError, match="belongs to its own rows"):
        fit.refit(R.frame("apistrat[1:150, c('enroll', 'pw')]"))


def test_selection_reweights_an_outcomes_validation_sample():
    chances = pd.DataFrame({"y": [0, 1], "probability": [0.5, 1]})
    bridges = [
        b.Misclassification("y", true="true", nondifferential=True),
        b.SelectionBias(chances),
    ]

    def analysis(rng):
        x = rng.normal(size=12_000)
        true = rng.logistic(size=12_000) < 0.8 * x - 2
        y = 1.0 * (rng.random(12_000) < np.where(true, 0.8, 0.05))
        data = pd.DataFrame(
            {"x": x, "y": y, "true": np.where(rng.random(12_000) < 0.2, true, np.nan)}
        )
        return inb.adjust(
            glm("y ~ x", data[(y == 1) | (rng.random(12_000) < 0.5)], "binomial"), bridges
        )

    check_against_truth(analysis, {"(Intercept)": -2, "x": 0.8}, 100)


def test_selection_corrects_a_cox_fit(rng):
    chances = pd.DataFrame({"e": [0, 1], "probability": [0.2, 1]})

    def analysis(rng):
        x = rng.normal(size=4000)
        time = rng.exponential(size=4000) / np.exp(0.6 * x)
        data = pd.DataFrame({"x": x, "t": time.clip(max=0.12), "e": 1 * (time < 0.12)})
        kept = data[(data.e == 1) | (rng.random(4000) < 0.2)]
        return inb.adjust(
            inb.coxph("Surv(t, e) ~ x", kept, engine="numpy"), b.SelectionBias(chances)
        )

    check_against_truth(analysis, {"x": 0.6})


def test_an_e_value_uses_the_populations_true_prevalence(rng):
    x = 1.0 * (rng.random(200_000) < 0.3)
    everyone = pd.DataFrame({"x": x, "y": 1.0 * (rng.random(200_000) < expit(1.1 * x - 4.4))})
    sample = everyone[(everyone.y == 1) | (rng.random(200_000) < 0.02)]
    chances = pd.DataFrame({"y": [0, 1], "probability": [0.02, 1]})
    fit = inb.adjust(glm("y ~ x", sample, "binomial"), b.SelectionBias(chances))
    close(fit.prevalence, everyone.y.mean(), 0.05)
    ratio = np.exp(fit.params["x"])
    close(fit.e_value("x").estimate, ratio + np.sqrt(ratio * (ratio - 1)))
    false = everyone.assign(
        y=np.maximum(everyone.y, rng.random(200_000) < 0.2), true=everyone.y[::4]
    )
    naive = glm("y ~ x", false, "binomial")
    for bridge in (
        b.Misclassification("y", sensitivity=1, specificity=0.8),
        b.Validated({"y": "true"}),
    ):
        close(inb.adjust(naive, bridge).prevalence, everyone.y.mean(), 0.15)


@pytest.mark.parametrize("formula", ["y ~ w * m", "y ~ w + m * z", "y ~ w * m * z"])
def test_a_true_spread_may_differ_by_a_misclassified_level(formula):
    error = b.MeasurementError("w", error_var=1.0)

    def study(rng, kept):
        m, z = 1.0 * (rng.random(6000) < 0.5), rng.normal(size=6000)
        x = rng.normal(size=6000) * (1 + m) + 0.5 * m * z * ("z" in formula)
        y = x + 0.5 * x * m * formula.startswith("y ~ w *") + m + rng.normal(size=6000)
        seen = np.where(rng.random(6000) < kept, m, 1 - m)
        return glm(formula, {"y": y, "w": x + rng.normal(size=6000), "m": seen, "z": z})

    def both(rate):
        return [error, b.Misclassification("m", sensitivity=rate, specificity=rate)]

    naive = study(np.random.default_rng(0), 1)
    same(inb.adjust(naive, both(1)), inb.adjust(naive, error))
    if formula == "y ~ w * m":
        check_against_truth(
            lambda rng: inb.adjust(study(rng, 0.9), both(0.9)), {"w": 1, "w:m": 0.5}, 80
        )


def test_outcome_errors_may_differ_by_a_column_that_the_model_leaves_out():
    def study(rng, n):
        x = rng.normal(size=n)
        group = 1 * (rng.random(n) < expit(x - 1.5))
        y = 10 + 2 * x + 4 * group + rng.normal(size=n)
        chance = rng.random(n)
        true = rng.logistic(size=n) < x + 2 * group - 1
        seen = np.where(true, chance < np.where(group, 0.7, 0.95), chance < 0.05)
        columns = {"x": x, "B": group, "true": y, "y": y * np.where(group, 1.5, 0.9)}
        return pd.DataFrame({**columns, "true_d": 1.0 * true, "d": 1.0 * seen})

    everyone = study(np.random.default_rng(0), 2_000_000)
    bridge = b.MeasurementError("y", slope={0: 0.9, 1: 1.5}, by="B")
    truth = glm("true ~ x", everyone).params.to_dict()
    check_against_truth(lambda rng: inb.adjust(glm("y ~ x", study(rng, 2000)), bridge), truth)
    rates = b.Misclassification("d", sensitivity={0: 0.95, 1: 0.7}, specificity=0.95, by="B")
    truth = glm("true_d ~ x", everyone, "binomial").params.to_dict()
    check_against_truth(
        lambda rng: inb.adjust(glm("d ~ x", study(rng, 4000), "binomial"), rates), truth
    )


def test_an_external_sample_has_the_clusters_and_weights_of_an_imported_fit(R, rng):
    import statsmodels.formula.api as smf

    def study(people):
        ids = np.arange(4 * people) // 4
        x, error = rng.normal(size=(2, people))[:, ids]
        columns = {"x": x, "w": x + 0.8 * error, "y": x + rng.normal(size=4 * people)}
        return pd.DataFrame({**columns, "id": ids, "wt": np.where(error * x > 0, 1.0, 3.0)})

    data, bridge = study(2000), b.MeasurementError("w", true="x", validation=study(200))
    clustered = smf.ols("y ~ w", data).fit(cov_type="cluster", cov_kwds={"groups": data.id})
    ours = inb.adjust(glm("y ~ w", data, cluster="id"), bridge)
    same(inb.adjust(clustered, bridge), ours)
    close(inb.bootstrap(ours, 200).bse, ours.bse, 0.15)
    R.put(d=data)
    weighted = inb.adjust(glm("y ~ w", data, weights="wt"), bridge)
    same(inb.adjust(inb.from_r(R("lm(y ~ w, d, weights = wt)")), bridge), weighted)
    with pytest.raises(inb.DataError, match=r"differs from the main data.*Weight it"):
        inb.adjust(inb.from_r(R("lm(y ~ w, d, weights = 2 * wt)")), bridge)


@pytest.mark.parametrize("in_formula", [True, False])
def test_standardised_means_average_over_validated_offsets(rng, in_formula):
    a, time = 1.0 * rng.integers(2, size=20_000), rng.uniform(1, 3, 20_000)
    data = pd.DataFrame(
        {"a": a, "k": rng.poisson(time * np.exp(0.3 * a)), "fu": time * (1 + a / 2)}
    )
    data["true"] = np.where(rng.random(20_000) < 0.2, time, np.nan)
    if in_formula:
        naive = glm("k ~ a + offset(log(fu))", data, "poisson")
    else:
        data[["fu", "true"]] = np.log(data[["fu", "true"]])
        naive = glm("k ~ a", data, "poisson", offset="fu")
    with quiet():
        means = inb.adjust(naive, b.Validated({"fu": "true"})).standardise("a").loc["mean"]
    assert (np.abs(means.estimate - 2 * np.exp([0, 0.3])) < 3 * means.se).all()


def test_an_omitted_covariate_in_time_to_one_event():
    def naive(rng):
        a = 1.0 * rng.integers(2, size=3000)
        time = rng.exponential(size=3000) / np.exp(0.4 * a + 0.6 * rng.normal(0.5 * a))
        data = {"a": a, "t": time.clip(max=3), "e": time < 3}
        return inb.coxph("Surv(t, e) ~ a", data, engine="numpy")

    bridge = b.OmittedCovariate(0.6, association={"a": 0.5})
    check_against_truth(lambda rng: inb.adjust(naive(rng), bridge), {"a": 0.4}, 100)


def imputed(R, code):
    R(f"runs <- with(mice::mice({code}")
    return inb.from_r(R("runs"))


def test_each_imputation_predicts_with_its_own_basis(R):
    with pytest.warns(inb.IndirectWarning, match="differ between the imputations"):
        fit = imputed(R, "airquality, 10, seed = 1, printFlag = FALSE), lm(Temp ~ poly(Ozone, 2)))")
    raw = imputed(R, "airquality, 10, seed = 1, printFlag = FALSE), lm(Temp ~ Ozone + I(Ozone^2)))")
    new = pd.DataFrame({"Ozone": [20, 150]})
    close(fit.predict(new)[["estimate", "se"]], raw.predict(new)[["estimate", "se"]])
    each = "sapply(runs$analyses, predict, data.frame(Ozone = c(20, 150)))"
    close(fit.predict(new).estimate, R(f"rowMeans({each})"))
    curves = [inb.plots.dose_response(f, "Ozone").lines[0].get_ydata() for f in (fit, raw)]
    close(*curves)


def test_tests_and_bias_analyses_share_the_degrees_of_freedom(R):
    naive = imputed(R, "mice::nhanes, 5, seed = 1, printFlag = FALSE), lm(chl ~ bmi + age))")
    fit = inb.adjust(naive, lambda theta: theta)
    assert fit.t_df < 15
    close(fit.lr_test("age").pvalue, fit.pvalues["age"])
    R("""data(api, package = "survey", envir = environment())
         d <- apiclus1[apiclus1$dnum > 400, ]
         design <- survey::svydesign(~dnum, weights = ~pw, data = d)""")
    with quiet():
        survey = inb.from_r(R("survey::svyglm(api00 ~ ell, design)"))
        certain = b.OmittedCovariate(scipy.stats.uniform(0, 1e-9))
        ends = inb.bias_analysis(survey, certain, 1500).to_frame().loc[("ell", "total")]
    assert survey.t_df < 10
    close(ends.upper - ends.lower, np.ptp(survey.conf_int().loc["ell"]), 0.08)
    assert survey.score_test("ell").reference.endswith(f"F(1, {survey.t_df})")


@pytest.mark.parametrize(
    "code",
    [
        "lme4::lmer(Reaction ~ Days + (1 | Subject), d)",
        "nlme::gls(Reaction ~ Days, d)",
        "lm(Reaction ~ Days, d)",
    ],
)
def test_a_linear_slope_is_not_taken_for_a_log_ratio(R, code):
    fit = inb.from_r(R(f"d <- lme4::sleepstudy; {code}"))
    sd = R.array("sd(d$Reaction) * sqrt(179 / 180)")[0]
    ratio = np.exp(0.91 * fit.params["Days"] / sd)
    for found in (fit.e_value("Days"), fit.subset("Days").e_value("Days", sd=sd)):
        close(found.estimate, ratio + np.sqrt(ratio * (ratio - 1)))


def test_an_e_value_knows_a_mixed_models_link(R):
    R(
        """d <- transform(lme4::cbpp, well = size - incidence)
           fit <- lme4::glmer(cbind(incidence, well) ~ period + (1 | herd), d, binomial)"""
    )
    fit = inb.from_r(R("fit"))
    ratio = np.exp(-fit.params["period2"] / 2)
    close(fit.e_value("period2", rare=False).estimate, ratio + np.sqrt(ratio * (ratio - 1)))
    printed(fit.prevalence, 99 / 842, 10)
    assert list(fit.ratios().index) == ["period2", "period3", "period4"]


def test_an_e_value_asks_for_what_it_does_not_know():
    fit = glm("ill ~ no2", inb.datasets.no2(), "binomial")
    doubled = fit.transform(lambda theta: 10 * theta)
    with pytest.raises(inb.ArgumentError, match="kind="):
        doubled.e_value("no2")
    with pytest.raises(inb.ArgumentError, match="rare="):
        doubled.e_value("no2", kind="odds ratio")
    expected = fit.e_value("no2", per=10)
    close(doubled.e_value("no2", kind="odds ratio", rare=False), expected)
    close(fit.subset("no2").e_value("no2", per=10), expected)
    close(inb.stack(a=fit).e_value("a.no2", per=10), expected)


def test_fits_on_different_scales_are_not_pooled_in_silence():
    data = inb.datasets.no2()
    logit, probit = (
        glm("ill ~ no2", data[k::2], "binomial", link=link)
        for k, link in enumerate(("logit", "probit"))
    )
    with pytest.raises(inb.ArgumentError, match="differ in the link"):
        inb.pool_imputations([logit, probit])
    with pytest.warns(inb.IndirectWarning, match="differ in the link"):
        assert inb.pool(logit, probit).ratio is None


def test_options_given_as_values_follow_their_rows(mixed):
    shuffled = mixed.sample(frac=1, random_state=0)
    fit = glm("normal ~ x", mixed, weights=mixed.w.to_numpy(), cluster=mixed.id.to_numpy() + 1)
    same(fit.refit(shuffled), fit)
    assert list(fit.model_data.source.data) == list(mixed)
    weighted = glm("normal ~ x", mixed, weights=mixed.w.to_numpy())
    same(weighted.refit(shuffled.reset_index(drop=True)), weighted)
    with pytest.raises(inb.DataError, match=r"needs a column '\(cluster\)'"):
        fit.refit(mixed[:100])


@pytest.mark.parametrize("external", [False, True])
def test_standardised_means_average_over_a_samples_true_values(external):
    def study(rng, n):
        x, a = rng.exponential(size=n), 1.0 * rng.integers(2, size=n)
        columns = {"x": x, "a": a, "w": x + rng.normal(0, 0.6, n)}
        return pd.DataFrame({**columns, "y": 1.0 * (rng.logistic(size=n) < x + a - 2)})

    def analysis(rng):
        data = study(rng, 3000).assign(x=lambda d: d.x[:800])
        bridge = b.MeasurementError("w", true="x", validation=study(rng, 800) if external else None)
        means = inb.adjust(glm("y ~ w + a", data, "binomial"), bridge).standardise("a").loc["mean"]
        return inb.Estimate(means.estimate.set_axis(["0", "1"]), np.diag(means.se**2))

    risks = {str(a): scipy.stats.expon.expect(lambda x, a=a: expit(x + a - 2)) for a in (0, 1)}
    check_against_truth(analysis, risks, 120)


def test_tabulated_follow_up_with_delayed_entry_is_its_rows(rng):
    x, start = rng.integers(5, size=1500), rng.integers(2, size=1500)
    stop = start + np.ceil(2 * rng.exponential(size=1500) / np.exp(0.2 * x)).clip(max=4)
    columns = {"x": x, "a": start, "b": stop, "e": 1 * (stop - start < 4)}
    rows = pd.DataFrame({**columns, "id": rng.integers(40, size=1500)})
    for options in ({}, {"cluster": "id"}):
        with quiet():
            fits = [
                inb.coxph("Surv(a, b, e) ~ x", data, engine="numpy", **options, **counts)
                for data, counts in ((tabulated(rows), {"frequency": "n"}), (rows, {}))
            ]
            for single in (False, True):
                bridge = b.MeasurementError("x", error_var=0.3, single_event=single)
                same(*(inb.adjust(fit, bridge) for fit in fits))


def test_counts_of_whole_clusters_are_doubted(mixed):
    with pytest.warns(inb.IndirectWarning, match="as if it counted whole clusters"):
        glm("normal ~ x", mixed, cluster="id", frequency=1 + mixed.id % 3)
    assert glm("normal ~ x", mixed, cluster="id", frequency="k").warnings == ()


@pytest.mark.parametrize("factor", [1, 10_000])
def test_large_weights_on_a_binary_outcome_change_nothing(engine, factor):
    data = inb.datasets.nhanes().assign(diabetes=lambda d: d.hba1c >= 6.5)
    weights = (data.age + 1) * factor
    fit = inb.glm("diabetes ~ age", data, "binomial", weights=weights, engine=engine)
    with quiet():
        same(fit, glm("diabetes ~ age", data, "binomial", weights=weights / weights.mean()))


def test_a_function_that_loses_rows_to_lags_can_be_repeated(rng):
    def psi(theta, y):
        return [(y[1:] - theta[0] * y[:-1]) * y[:-1]]

    y = rng.normal(size=400)
    fit = inb.m_estimate(psi, y, [0.0])
    same(fit.refit(y[:200]), inb.m_estimate(psi, y[:200], [0.0]))
    close(inb.bootstrap(fit, 200).bse, fit.bse, 0.2)


def test_a_table_refits_and_simulates_as_its_rows(rng):
    table = tabulated(exposure_study(rng, 400)[["y", "w"]])
    rows = table.loc[table.index.repeat(table.n)].reset_index(drop=True)
    counted, plain = glm("y ~ w", table, "binomial", frequency="n"), glm("y ~ w", rows, "binomial")
    same(counted.refit(rows), plain)
    close(*(inb.bootstrap(fit, 20, kind="parametric").draws for fit in (counted, plain)))

"""Bringing back the rows that a fit dropped."""

import numpy as np
import pandas as pd
import pytest
from support import check_against_truth, close, expit, quiet

import indirect_nb as inb
from indirect_nb.corrections.missing_values import MissingValues


def study(rng, n=2000):
    z, g = rng.normal(size=n), rng.choice(list("abc"), n)
    x = 0.5 * z + rng.normal(size=n)
    data = pd.DataFrame({"x": x, "z": z, "g": g, "hint": x + 0.5 * rng.normal(size=n)})
    data["y"] = 0.5 * x + 0.3 * z + rng.normal(size=n)
    return data.assign(seen=rng.random(n) < expit(0.8 * data.y))


def with_gaps(data, *columns):
    return data.assign(**{name: data[name].where(data.seen) for name in columns})


def naive_fit(formula, data, family="gaussian", **options):
    with quiet():
        return inb.glm(formula, data, family, **{"engine": "numpy", **options})


def completed(formula, data, family="gaussian", **options):
    return inb.adjust(naive_fit(formula, data, family), MissingValues(**options))


def near(fit, whole, errors=3):
    assert (abs(fit.params - whole.params) < errors * fit.bse).all()


def test_it_gives_what_every_row_would_and_answers_the_warning(rng, engine):
    data = study(rng, 8000)
    naive = naive_fit("y ~ x + z", with_gaps(data, "x"), engine=engine)
    (finding,) = (f for f in naive.findings if f.kind == "dropped rows")
    assert "differ from the rest in 'y', 'z'" in finding.text and "MissingValues" in finding.cure
    fit, whole = inb.adjust(naive, MissingValues(auxiliary="hint")), naive_fit("y ~ x + z", data)
    near(fit, whole, 2)
    assert abs(naive.values[0] - whole.values[0]) > 10 * fit.bse.iloc[0]
    assert (naive.verdict, fit.verdict, fit.nobs) == ("caution", "no problem found", 8000)
    assert "Before the correction: Dropped" in fit.summary()
    assert (whole.bse < fit.bse).all() and fit.bse["x"] < 0.9 * fit.beside["weights only"].bse["x"]


@pytest.mark.parametrize("share", [0.03, 0.4])
def test_few_rows_or_rows_like_the_rest_are_not_sent_here(rng, share):
    data = study(rng)
    lost = data.y > data.y.quantile(1 - share) if share < 0.05 else rng.random(len(data)) < share
    naive = naive_fit("y ~ x + z", data.assign(x=data.x.mask(lost)))
    assert "Dropped" in naive.warnings[0] and "MissingValues" not in naive.warnings[0]


@pytest.mark.parametrize("wrong", ["chance", "prediction"])
def test_either_model_may_be_wrong(wrong):
    def fit_once(rng):
        a, x, noise = rng.normal(size=(3, 1500))
        wave = np.sin(4 * a)
        y = 0.5 * x + 0.6 * a + noise + wave * (wrong == "prediction")
        seen = rng.random(1500) < expit(0.5 + 0.7 * a + 0.4 * x + 1.2 * wave * (wrong == "chance"))
        return completed("y ~ x", {"y": np.where(seen, y, np.nan), "x": x, "a": a}, auxiliary="a")

    check_against_truth(fit_once, {"(Intercept)": 0.0, "x": 0.5})


def test_estimated_chances_carry_their_noise_as_in_stacked_equations(rng):
    """With one binary column the ridge is all but a plain logistic fit."""
    a = 1.0 * (rng.random(6000) < 0.5)
    seen, y = rng.random(6000) < 0.2 + 0.6 * a, 2 * a + rng.normal(size=6000)

    def psi(theta, _):
        chance = expit(theta[0] + theta[1] * a)
        return [seen - chance, (seen - chance) * a, seen / chance * (y - theta[2])]

    stacked = inb.m_estimate(psi, y, {"low": 0.0, "rise": 0.0, "mean": 0.0})
    fit = completed("y ~ 1", {"y": np.where(seen, y, np.nan), "a": a}, auxiliary="a")
    for ours in (fit, fit.beside["weights only"]):
        close(
            [ours.values[0], 50 * ours.bse.iloc[0]],
            [stacked.values[2], 50 * stacked.bse["mean"]],
            5e-3,
        )


def test_the_weights_alone_are_surveys_two_phase_fit(rng, R):
    data = study(rng)
    data["seen"] = rng.random(2000) < data.g.map({"a": 0.2, "b": 0.5, "c": 0.8})
    ours = completed("y ~ x + z", with_gaps(data, "x"), strata="g").beside["weights only"]
    R.put(d=with_gaps(data, "x"))
    R("s <- survey::twophase(list(~1, ~1), list(NULL, ~g), subset = ~seen, data = d)")
    R("f <- survey::svyglm(y ~ x + z, s)")
    close(ours.params, R.array("coef(f)"))
    close(ours.bse, R.array("sqrt(diag(vcov(f)))"), 0.02)


def test_the_wilms_case_cohort_sample(R):
    R("d <- transform(nwtco, late = 1 * (stage > 2), age = age / 12, histol = histol - 1)")
    R("f <- Surv(edrel, rel) ~ histol + late + age; whole <- coxph(f, d)")
    R("d$histol[!d$in.subcohort & !d$rel] <- NA")
    R("""theirs <- cch(f, d[!is.na(d$histol), ], ~in.subcohort, ~seqno, cohort.size = 4028,
                       method = "LinYing")""")
    with quiet():
        naive = inb.from_r(R("coxph(Surv(edrel, rel) ~ histol + late + age, d, model = TRUE)"))
    assert "MissingValues" in naive.warnings[0]
    plain, hinted = (
        inb.adjust(naive, MissingValues(strata="rel", auxiliary=a)) for a in (None, "instit")
    )
    close(plain.beside["weights only"].params, R.array("coef(theirs)"), 0.01)
    errors = R.array("sqrt(diag(theirs$var))")
    # Without the hint, nothing but the weights tells of histology itself.
    assert plain.bse["histol"] == pytest.approx(errors[0], rel=0.05)
    assert (plain.bse[1:] < 0.95 * errors[1:]).all() and (hinted.bse < 0.95 * errors).all()
    assert (abs(hinted.params - R.array("coef(whole)")) < hinted.bse).all()


@pytest.mark.study
def test_it_covers_where_the_model_of_mice_is_wrong(rng, R):
    data = study(rng, 4000)
    data["y"] += 0.6 * data.x * data.z
    data = with_gaps(data.assign(seen=rng.random(4000) < expit(0.4 * data.y)), "x")[["y", "x", "z"]]
    R.put(d=data)("m <- mice::mice(d, m = 5, printFlag = FALSE, seed = 1)")
    theirs = inb.from_r(R("with(m, lm(y ~ x * z))")).conf_int().loc["x:z"]
    ours = completed("y ~ x * z", data).conf_int().loc["x:z"]
    assert theirs.upper < 0.6 and ours.lower < 0.6 < ours.upper


@pytest.mark.parametrize(
    ("formula", "family", "columns"),
    [
        ("y ~ x + g + z", "gaussian", ["x", "g"]),
        ("y ~ poly(z, 2) + log(size)", "gaussian", ["size"]),
        ("y ~ factor(code) + I(x > 0)", "gaussian", ["code", "x"]),
        ("y ~ ns(x, 3) + flag", "gaussian", ["x", "flag"]),
        ("count ~ z + offset(log(size))", "poisson", ["count", "size"]),
        ("count ~ x + z", "negative.binomial", ["x"]),
        ("size ~ x * z", "Gamma", ["size"]),
        ("answer ~ x + z", "binomial", ["answer"]),
        ("cbind(code, 12 - code) ~ z", "binomial", ["code"]),
        ("y ~ x + g + size + code + flag", "gaussian", ["y", "x", "g", "size", "code", "flag"]),
    ],
)
def test_any_column_in_any_term(rng, formula, family, columns):
    data = study(rng, 1500)
    data = data.assign(
        size=np.exp(0.2 * data.hint) + 1, code=rng.integers(8, size=1500), flag=data.x > 0.5
    )
    data["count"] = rng.poisson(np.exp(0.3 * data.y) * data["size"] * rng.gamma(3, 1 / 3, 1500))
    data["answer"] = np.where(data.y + rng.normal(size=1500) > 0, "yes", "no")
    data["a"] = data.y + rng.normal(size=1500)
    data = data.assign(
        seen=rng.random(1500) < expit(0.5 + 0.5 * data.a), code=data.code.astype("Int64")
    )
    naive = naive_fit(formula, with_gaps(data, *columns), family)
    fit = inb.adjust(naive, MissingValues(auxiliary=["a", "hint"]))
    with quiet():
        near(fit, naive.refit(data))
    assert (fit.bse < 1.15 * fit.beside["weights only"].bse).all()


def test_each_column_may_have_gaps_of_its_own(rng):
    data = study(rng, 4000)
    holed = data.assign(x=data.x.where(data.seen), z=data.z.mask(rng.random(4000) < 0.2))
    fit = completed("y ~ x + z", holed.assign(seen=0), auxiliary="hint")
    near(fit, naive_fit("y ~ x + z", data))
    assert "being complete depends on no partly seen value" in fit.notes[-1]


def test_a_persons_covariate_may_be_measured_for_an_event_in_their_last_row(rng):
    x, time = rng.random(3000) < 0.4, rng.exponential(size=3000)
    time = time / np.exp(0.8 * x - 2)
    data = pd.DataFrame(
        {"x": 1.0 * x, "time": time, "id": np.arange(3000), "luck": rng.random(3000)}
    )
    data = data.merge(pd.DataFrame({"start": [0, 0.25, 0.5, 0.75]}), how="cross").query(
        "time > start"
    )
    data = data.assign(
        stop=np.minimum(data.time, data.start + 0.25), event=data.time < data.start + 0.25
    )
    holed = data.assign(x=data.x.where((data.time < 1) | (data.luck < 0.2))).drop(
        columns=["time", "luck"]
    )
    with quiet():
        naive, whole = (
            inb.coxph("Surv(start, stop, event) ~ x", d, cluster="id", engine="numpy")
            for d in (holed, data)
        )
    fit = inb.adjust(naive, MissingValues())
    near(fit, whole, 2)
    # The design weights would be 1 and 5, whose fit differs by nothing but noise.
    ever = data.time < 1
    designed = inb.adjust(naive, MissingValues(strata=ever))
    near(fit, designed, 0.3)
    close(fit.bse, designed.bse, 0.05)


def test_a_step_in_the_chance_makes_no_extreme_weights():
    data = inb.datasets.nhanes().assign(diabetes=lambda d: d.hba1c >= 6.5)
    data["seen"] = (data.index % 5 == 0) | (data.diabetes & (data.age > 60))
    formula, holed = "diabetes ~ bmi + age + sex", with_gaps(data, "bmi")
    fit, designed = (
        completed(formula, holed, "binomial", auxiliary="reported_bmi", strata=strata)
        for strata in (None, data.diabetes & (data.age > 60))
    )
    assert (fit.bse < 1.25 * designed.bse).all()


@pytest.mark.parametrize("estimator", [inb.estimators.quantiles, inb.estimators.hodges_lehmann])
def test_a_median_is_not_thrown_by_a_prediction_that_knows_nothing(rng, estimator):
    y, hint = pd.Series(rng.normal(size=1000)), pd.Series(rng.normal(size=1000), name="hint")
    with quiet():
        naive = estimator(y.where(rng.random(1000) < 0.5))
    fit = inb.adjust(naive, MissingValues(auxiliary=hint))
    near(fit, naive, 0.5)
    close(fit.bse, naive.bse, 0.2)


def test_with_nothing_dropped_it_says_so(rng):
    naive = naive_fit("y ~ x", study(rng))
    with pytest.warns(inb.IndirectWarning, match="dropped no rows"):
        fit = inb.adjust(naive, MissingValues())
    close([fit.params, fit.bse], [naive.params, naive.bse])


def test_one_lost_row_changes_next_to_nothing(rng):
    data = study(rng)
    fit, whole = completed("y ~ x", data.assign(x=data.x[1:])), naive_fit("y ~ x", data)
    near(fit, whole, 0.1)
    close(fit.bse, whole.bse, 0.005)


def seen_if(rng, rule):
    data = study(rng, 3000).assign(luck=rng.random(3000))
    data["chance"] = np.where(data.index < 300, 0.01, 0.8)
    data["seen"] = data.eval(rule, engine="python")
    return with_gaps(data, "x").drop(columns="luck")


@pytest.mark.parametrize(
    ("rule", "options", "message"),
    [
        ("seen & (g != 'c')", {"auxiliary": "g"}, "never complete.*'g' equal to 'c'"),
        ("z < 1", {}, "never complete.*stand apart in .*'z'"),
        ("seen", {"strata": "g"}, "Who was complete depends on 'y'"),
    ],
)
def test_contradictions(rng, rule, options, message):
    with pytest.raises(inb.ContradictionError, match=message):
        completed("y ~ x + z", seen_if(rng, rule), **options)


def test_a_few_heavy_weights_call_for_caution(rng):
    with pytest.warns(inb.IndirectWarning, match="A few weights dominate"):
        fit = completed("y ~ x + z", seen_if(rng, "luck < chance"), probability="chance")
    assert fit.verdict == "caution"


def test_a_column_that_decides_who_is_complete_is_used(rng):
    data = seen_if(rng, "luck < 1 / (1 + exp(-0.7 * hint))").drop(columns="seen")
    with quiet():
        plain, told = (completed("y ~ x + z", data, auxiliary=a) for a in (None, "hint"))
    close(plain.params, told.params)


def test_a_level_of_the_model_that_is_never_complete_is_refused(rng):
    data = study(rng)
    data = with_gaps(data.assign(seen=data.seen & (data.g != "c")), "x")
    with pytest.raises(inb.ContradictionError, match="No row with 'g' equal to 'c' is complete"):
        completed("y ~ x + g", data)


def test_false_assumptions_that_the_data_show(rng):
    data = study(rng, 3000).drop(columns="hint")
    by_outcome = with_gaps(data, "x").assign(y=data.y.mask(rng.random(3000) < 0.1))
    with pytest.raises(inb.ContradictionError, match="depends on 'y', which has gaps itself"):
        completed("y ~ x + z", by_outcome)
    wave = np.sin(4 * data.z)
    wavy = data.assign(y=(data.y + wave).where(rng.random(3000) < expit(1.5 * wave)))
    banded = completed("y ~ x", wavy, auxiliary="z")
    assert abs(banded.values[0]) < 0.1 and "bands were added" in " ".join(banded.notes)
    with quiet():
        close(banded.refit(wavy[::-1]).params, banded.params)
    y = rng.normal(size=(800, 1)) + rng.normal(size=(800, 3))
    y[rng.random(800) < expit(y[:, 0] - 1), 1:] = np.nan
    with quiet():
        naive = inb.gee("y ~ 1", {"y": y.ravel(), "id": np.arange(2400) // 3}, groups="id")
    with pytest.raises(inb.ContradictionError, match="other rows of a cluster"):
        inb.adjust(naive, MissingValues())


def test_a_few_gaps_in_the_column_that_decides_have_a_simple_cure(rng):
    data = study(rng, 3000).drop(columns="hint")
    holed = with_gaps(data, "x").assign(y=data.y[10:])
    with pytest.raises(inb.ContradictionError, match=r"depends on 'y'.*only 10 of the rows"):
        completed("y ~ x + z", holed)
    near(completed("y ~ x + z", holed.dropna(subset="y")), naive_fit("y ~ x + z", data))


@pytest.mark.parametrize("strata", [None, "case"])
def test_weights_for_being_complete_are_not_applied_twice_in_silence(rng, strata):
    data = study(rng, 3000).eval("case = y > 1").drop(columns=["y", "hint"])
    chance = np.where(data.case, 0.9, 0.2)
    data = with_gaps(data.assign(seen=rng.random(3000) < chance), "x")
    twice, survey = (
        naive_fit("case ~ x + z", data, "binomial", weights=weights)
        for weights in (1 / chance, rng.uniform(1, 5, 3000))
    )
    with pytest.warns(inb.IndirectWarning, match="counted twice"):
        assert inb.adjust(twice, MissingValues(strata=strata)).verdict == "caution"
    assert inb.adjust(survey, MissingValues(strata=strata)).verdict == "no problem found"


def test_rows_without_a_weight_cannot_come_back(rng):
    data = with_gaps(study(rng).assign(weight=2.0), "x")
    naive = naive_fit("y ~ x", with_gaps(data, "weight"), weights="weight")
    with pytest.raises(inb.DataError, match="lack a weight"):
        inb.adjust(naive, MissingValues())
    naive = naive_fit("y ~ x + z", data.assign(weight=data.weight[20:]), weights="weight")
    with pytest.warns(inb.IndirectWarning, match="20 rows lack a weight"):
        assert inb.adjust(naive, MissingValues()).nobs == 1980


@pytest.mark.parametrize(
    "code",
    [
        "lm(y ~ x + z, d, subset = g != 'c')",
        "glm(y ~ x + z, data = d[d$g != 'c', ], na.action = na.exclude)",
        "rms::ols(y ~ x + z, data = part)",
    ],
)
def test_r_fits_bring_their_dropped_rows(rng, R, code):
    data = with_gaps(study(rng), "x")
    R.put(d=data, part=data[data.g != "c"])
    with quiet():
        naive = inb.from_r(R(code))
    fit, ours = (
        inb.adjust(naive, MissingValues(auxiliary="hint")),
        completed("y ~ x + z", data[data.g != "c"], auxiliary="hint"),
    )
    close([fit.params, fit.bse], [ours.params, ours.bse])
    close(inb.bootstrap(fit, 5, progress=False).draws, inb.bootstrap(ours, 5, progress=False).draws)


def test_a_class_that_is_refitted_in_r(rng, R):
    data = study(rng, 1500)
    R.put(whole=data.assign(t=np.exp(data.y)))("d <- whole; d$x[!d$seen] <- NA")
    with quiet():
        naive, whole = (
            inb.from_r(R(f"survreg(Surv(t) ~ x + z, {d}, dist = 'lognormal')"))
            for d in ("d", "whole")
        )
    near(inb.adjust(naive, MissingValues(auxiliary=["hint", "y"])), whole, 2)


def test_imported_fits_whose_dropped_rows_are_gone_are_refused(rng, R):
    R.put(d=with_gaps(study(rng), "x"))("f <- lm(y ~ x, d); g <- lm(y ~ x, d, weights = abs(z))")
    with quiet():
        weighted = inb.from_r(R("g"))
        gone = inb.from_r(R("rm(d); f"))
    for naive in (gone, weighted):
        with pytest.raises(inb.DataError, match="Keep the data"):
            inb.adjust(naive, MissingValues())


def test_statsmodels_with_its_own_gaps_or_a_subset(rng):
    import statsmodels.formula.api as smf

    data = with_gaps(study(rng), "x")
    with quiet():
        naive = inb.as_estimate(smf.ols("y ~ x + z", data).fit())
    assert "MissingValues" in naive.warnings[0]
    close(inb.adjust(naive, MissingValues()).params, completed("y ~ x + z", data).params)
    part = inb.as_estimate(smf.ols("y ~ x + z", data.dropna()[:500]).fit(), data)
    with pytest.raises(inb.DataError, match="not just the rows of its data with gaps"):
        inb.adjust(part, MissingValues())


@pytest.mark.parametrize("design", ["strata", "probability"])
def test_a_design_cannot_be_read_from_a_column_with_gaps(rng, design):
    data = study(rng)
    data = with_gaps(data.assign(x=np.where(data.x > 0, 0.6, 0.4)), "x")
    with pytest.raises(inb.DataError, match=f"{design} .* (some|every) row"):
        completed("y ~ x", data, **{design: "x"})


def test_refusals(rng):
    data = with_gaps(study(rng).assign(pair=np.arange(2000) // 4, time=1.0), "x")
    with pytest.raises(inb.DataError, match="'x' is what is to be predicted"):
        completed("y ~ x", data, auxiliary="x")
    with pytest.raises(inb.DataError, match=r"probability is 1 in .* rows that were not complete"):
        completed("y ~ x", data, probability=1.0)
    with pytest.raises(inb.ArgumentError, match="given twice"):
        inb.adjust(naive_fit("y ~ x", data), [MissingValues(), MissingValues()])

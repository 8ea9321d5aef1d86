"""What other packages' fits say of their outcomes, weights, labels, terms and convergence."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from laws.classes import table
from support import close, printed, quiet

import indirect_nb as inb
from indirect_nb.corrections.measurement.bridge import MeasurementError
from indirect_nb.corrections.misclassification.bridge import Misclassification
from indirect_nb.corrections.selection_bias import SelectionBias
from indirect_nb.corrections.validated import Validated

ERROR, GOLD = MeasurementError("x", error_var=0.2), Validated({"x": "gold"})


@pytest.fixture
def d():
    return table().copy()


def here(formula, data, family="gaussian", **options):
    return inb.glm(formula, data, family, engine="numpy", **options)


CODINGS = {
    "text": lambda y: y.map({0: "no", 1: "yes"}),
    "logical": lambda y: y.map({0: False, 1: True}),
    "yes first": lambda y: pd.Categorical(y.map({0: "no", 1: "yes"}), ["yes", "no"]),
    "ordered": lambda y: pd.Categorical(y.map({0: "no", 1: "yes"}), ["no", "yes"], ordered=True),
}


@pytest.mark.parametrize("coding", CODINGS)
def test_statsmodels_models_the_first_level_and_rates_belong_to_the_column(d, coding):
    d["y"], truth = CODINGS[coding](d.binary), d.true_binary
    d["true_y"] = pd.Series(CODINGS[coding](truth)).where(d.cluster_checked)
    theirs = smf.glm("y ~ x", d, family=sm.families.Binomial()).fit()
    fit, ours = inb.as_estimate(theirs), here("y ~ x", d, "binomial")
    assert fit.scale.event == {"logical": "FALSE", "yes first": "yes"}.get(coding, "no")
    close(fit.refit(d).params, theirs.params)
    for kind in ("rows", "parametric"):
        draws = inb.bootstrap(fit, 60, kind=kind, progress=False).draws
        assert abs(draws["x"].mean() - theirs.params["x"]) < theirs.bse["x"] / 2
    bridges = [
        Misclassification("y", sensitivity=0.85, specificity=0.97),
        Misclassification("y", true="true_y"),
        Validated({"y": "true_y"}),
        SelectionBias(pd.DataFrame({"y": d.y.unique(), "probability": [0.3, 1]})),
    ]
    for bridge in bridges:
        first, second = inb.adjust(fit, bridge), inb.adjust(ours, bridge)
        close([first.params, first.bse], [-second.params, second.bse], 1e-5)


def test_a_response_is_not_mistaken_for_a_column_of_its_name(d):
    fit = inb.as_estimate(sm.OLS(np.log(d.positive), sm.add_constant(d[["x"]])).fit(), d)
    close(inb.adjust(fit, GOLD).params, inb.adjust(here("log(positive) ~ x", d), GOLD).params)
    with pytest.raises(inb.DataError, match=r"no column '\(positive\)'"):
        fit.refit(d.assign(const=1.0))


# statsmodels has had the choice since 0.15.
@pytest.mark.parametrize(
    "engine", ["patsy", "formulaic"] if hasattr(statsmodels.formula, "options") else ["patsy"]
)
@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("x + I(x.pow(2))", "x + I(x^2)"),
        ("x + np.power(x, 2)", "x + I(x^2)"),
        ("x + np.square(x)", "x + I(x^2)"),
        ("x + I(x * x) + np.abs(z)", "x + I(x^2) + abs(z)"),
        ("x + I((x - x.mean()) ** 2)", "x + I(x^2)"),
        ("x + I(d.x ** 2)", "x + I(x^2)"),
        ("x + I(d['x'].values ** 2)", "x + I(x^2)"),
        ("center(x) * k", "x * k"),
        ("x * C(k, Sum)", "x * k"),
        ("x * C(k, Treatment('c')) + C(stratum, Helmert)", "x * k + factor(stratum)"),
        ("x * grade", "x * grade"),
        ("x:k + z", "x:k + z"),
        ("0 + k + x:k", "x * k"),
        ("x + np.maximum(x - 1, 0)", "x + pmax(x - 1, 0)"),
        ("x + bs(z, df=4)", "x + bs(z, df = 4)"),
        ("x * np.arcsinh(z)", "x * bent"),
    ],
)
def test_a_term_is_tied_to_its_column_however_python_spells_it(
    d, theirs, ours, engine, monkeypatch
):
    if engine != "patsy":
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
    d["bent"] = np.arcsinh(d.z)
    fit = inb.as_estimate(smf.ols(f"positive ~ {theirs}", d).fit())
    for bridge in (ERROR, GOLD):
        with quiet():
            expected = inb.adjust(here(f"positive ~ {ours}", d), bridge).predict(d[:9])
            found = inb.adjust(fit, bridge).predict(d[:9])
        if bridge is GOLD and re.search(r"mean|center|C\(|grade|^0", theirs):
            # Validated tunes each coefficient apart, so another coding gives another estimator.
            assert (abs(found.estimate - expected.estimate) < 0.25 * expected.se).all()
        else:
            close(found, expected, 1e-5)


@pytest.mark.parametrize(
    "term", ["np.tanh(x)", "x.rank()", "x.cumsum()", "cr(x, df=3, constraints='center')"]
)
def test_a_term_that_only_python_knows_is_refused_by_name_and_otherwise_carried(d, term):
    d.loc[3, "normal"] = np.nan
    linear = "" if term.startswith("cr") else "x + "
    with quiet():
        fit = inb.as_estimate(smf.ols(f"normal ~ {linear}{term} + z", d).fit())
        for bridge in (ERROR, GOLD):
            with pytest.raises(inb.FormulaError) as caught:
                inb.adjust(fit, bridge)
            assert repr(term) in str(caught.value)
        close(pickle.loads(pickle.dumps(fit)).refit(d[::-1]).params, fit.params)
        assert inb.adjust(fit, MeasurementError("z", reliability=0.9)).params["z"] > fit.params["z"]
        close(inb.bootstrap(fit, 99, progress=False).bse["z"], fit.bse["z"], 0.25)


def test_terms_keep_the_users_labels(d):
    theirs = smf.ols("normal ~ x + C(k, Sum) + C(stratum, Treatment(1))", d).fit()
    fit = inb.as_estimate(theirs).with_cov("model")
    expected = theirs.wald_test_terms(scalar=True).table.pvalue
    close(fit.wald_test("C(k, Sum)").pvalue, expected["C(k, Sum)"])
    assert 'relevel(C(stratum), "1")' in fit.terms


def test_an_exposure_follows_its_column(d):
    d["true_fu"] = (d.fu * np.where(d.m == 1, 1.5, 1)).where(d.cluster_checked)
    theirs = smf.poisson("count ~ m", d, exposure=d.fu).fit(disp=0)
    ours, bridge = here("count ~ m + offset(log(fu))", d, "poisson"), Validated({"fu": "true_fu"})
    close(inb.adjust(theirs, bridge).to_frame(), inb.adjust(ours, bridge).to_frame(), 1e-5)


def test_clusters_with_t_keep_their_degrees_of_freedom(d):
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": d.id // 6}, "use_t": True}
    theirs = smf.ols("normal ~ x", d).fit(**clustered)
    assert inb.as_estimate(theirs).with_cov("reported").t_df == 29
    assert 25 < inb.adjust(theirs, ERROR).t_df <= 29


def test_repeated_labels_and_changed_data(d):
    data = d.set_axis(d.id)
    with pytest.warns(inb.IndirectWarning, match="dropped"):
        assert inb.as_estimate(smf.ols("normal ~ gappy", data).fit()).influence is not None
    theirs = smf.ols("normal ~ x + k", d).fit()
    d["k"] = d.k[::-1].to_numpy()
    with pytest.warns(inb.IndirectWarning, match="'k' has changed"):
        assert inb.as_estimate(theirs).influence is None


def test_frequency_is_never_ignored(d):
    plain = smf.ols("normal ~ x", d).fit()
    for fit, message in [
        (plain, "has none"),
        (smf.rlm("normal ~ x", d).fit(), "has none"),
        (smf.glsar("normal ~ x", d).fit(), "needs the rows"),
        (smf.gee("normal ~ x", "id", d).fit(), "row for each measurement"),
        (inb.as_estimate(plain), "already knows"),
    ]:
        with pytest.raises(inb.ArgumentError, match=message):
            inb.as_estimate(fit, frequency=True)
    with pytest.raises(inb.ArgumentError, match="True or False"):
        inb.as_estimate(plain, frequency="people")
    with pytest.warns(inb.IndirectWarning, match="not whole numbers"):
        inb.as_estimate(smf.glm("normal ~ x", d, freq_weights=d.uneven).fit())


@pytest.mark.filterwarnings("ignore:::statsmodels")
def test_penalised_emptied_and_unconverged_fits(d):
    theirs = smf.logit("binary ~ x + k", d).fit_regularized(alpha=25, disp=0)
    with pytest.warns(inb.IndirectWarning, match="penalised"):
        fit = inb.as_estimate(theirs)
    assert (theirs.params == 0).any()
    np.testing.assert_allclose([fit.params, fit.bse], [theirs.params, theirs.bse])
    for model in (smf.ols("normal ~ x", d), smf.glm("normal ~ x", d)):
        with pytest.raises(inb.ArgumentError, match="penalised fit has no covariance"):
            inb.as_estimate(model.fit_regularized(alpha=9))
    (emptied := smf.ols("normal ~ x", d).fit()).remove_data()
    with pytest.raises(inb.ArgumentError, match=r"remove_data.*Fit it again"):
        inb.as_estimate(emptied)
    for fitter in (smf.glm, smf.logit):
        theirs = fitter("binary ~ x", d).fit(disp=0)
        expected = theirs.conf_int()
        theirs.remove_data()
        with pytest.warns(inb.IndirectWarning, match="remove_data"):
            close(inb.as_estimate(theirs).conf_int(), expected)
    for fitter in (smf.poisson, lambda *given: smf.glm(*given, family=sm.families.Poisson())):
        with quiet():
            doubts = inb.as_estimate(fitter("count ~ x", d).fit(maxiter=1, disp=0)).warnings
        assert "did not converge" in doubts[0]


def collapsed(rows):
    return rows.groupby(list(rows)).size().reset_index(name="n")


@pytest.mark.lifelines
def test_lifelines_counts_and_strata():
    from lifelines import CoxPHFitter
    from lifelines.datasets import load_rossi

    counts = collapsed(load_rossi()[["week", "arrest", "fin"]])
    theirs = CoxPHFitter().fit(counts, "week", "arrest", weights_col="n")
    fit = inb.as_estimate(theirs, counts)
    assert (len(counts), fit.nobs) == (70, 432)
    printed(fit.with_cov("model").bse, [0.190], 3)
    close(fit.bse, inb.coxph("Surv(week, arrest) ~ fin", load_rossi(), engine="numpy").bse, 0.005)
    close(fit.refit(counts).params, theirs.params_, 1e-4)
    data = load_rossi()[["week", "arrest", "fin", "wexp"]].assign(wexp=lambda d: 2 - d.wexp)
    theirs = CoxPHFitter().fit(data, "week", "arrest", strata="wexp")
    curves = inb.as_estimate(theirs, data).survival(data[:1], [52]).set_index("stratum").survival
    own = theirs.predict_survival_function(pd.DataFrame({"fin": 0, "wexp": [1, 2]}), [52])
    close(curves[["1", "2"]], own.iloc[0], 0.01)
    with pytest.warns(inb.IndirectWarning, match="lack its columns 'wexp'"):
        inb.as_estimate(theirs, data.drop(columns="wexp"))


def test_a_table_of_survival_times_from_r_is_its_people(R, d):
    rows = d[["week", "event", "m"]]
    R.put(counts=collapsed(rows), rows=rows)
    for fitter in ("coxph", "survreg"):
        fit = inb.from_r(R(f"{fitter}(Surv(week, event) ~ m, counts, weights = n)"))
        close(fit.bse, inb.from_r(R(f"{fitter}(Surv(week, event) ~ m, rows)")).bse, 0.07)
    with pytest.warns(inb.IndirectWarning, match="look like counts"):
        inb.from_r(R("coxph(Surv(week, event) ~ m, counts, weights = n, robust = TRUE)"))


@pytest.mark.parametrize(
    ("call", "names"),
    [
        ("lm(d$normal ~ d$x + I(d$x^2))", ["x", "d$x"]),
        ("lm(d[['normal']] ~ d[['x']] + I(d[['x']]^2))", ["x", 'd[["x"]]']),
        ("lm(d[, 1] ~ d[, 2] + I(d$x * d[, 'x']))", ["x", "d[, 2]"]),
        ("lm(normal ~ x + I(d$x^2), d)", ["x"]),
        ("{m <- as.matrix(d); lm(d$normal ~ m[, 'x'] + I(m[, 2]^2))}", ["x"]),
        ("{own <- d$x; lm(normal ~ own + I(own^2), d)}", ["own"]),
        ("{e <- d; f <- lm(e$normal ~ e$x + I(e$x^2)); rm(e); f}", ["x", "e$x"]),
    ],
)
def test_a_term_is_tied_to_its_column_however_r_spells_it(R, d, call, names):
    fit = inb.from_r(R.put(d=d[["normal", "x", "gold"]])(f"fit <- {call}"))
    assert fit.names == list(R("names(coef(fit))"))
    ours = inb.adjust(here("normal ~ x + I(x^2)", d), ERROR)
    for name in names:
        adjusted = inb.adjust(fit, MeasurementError(name, error_var=0.2))
        close(adjusted.to_frame(), ours.to_frame())
        close(adjusted.predict(pd.DataFrame({name: d.x[:3]})), ours.predict(d[:3]))


@pytest.mark.parametrize(
    ("call", "name"),
    [
        ("lm(d$normal[keep] ~ d$x[keep] + I(d$x[keep]^2))", "d$x[keep]"),
        ("lm(d$normal[keep] ~ d$x[keep] + I(d$x[keep]^2))", "x"),
        ("lm(d[keep, 'normal'] ~ d[keep, 'x'] + I(d[keep, 'x']^2))", 'd[keep, "x"]'),
        ("lm(d$normal ~ with(d, x) + with(d, x^2))", "x"),
        ("lm(d$normal ~ with(d, x) + with(d, x^2))", "with(d, x)"),
        ("lm(d$normal ~ d$x + I(e$x^2))", "d$x"),
    ],
)
def test_a_spelling_that_cannot_be_followed_is_refused_by_the_terms_name(R, d, call, name):
    fit = inb.from_r(R.put(d=d[["normal", "x"]])(f"keep <- 1:500; e <- d; {call}"))
    with pytest.raises(inb.IndirectError, match=r"\^2"):
        inb.adjust(fit, MeasurementError(name, error_var=0.2))


def test_a_refit_in_r_never_reads_rows_from_outside_its_data(R, d):
    R.put(d=d)("e <- d[1:400, ]; half <- function() d$x[1:400]")
    assert inb.from_r(R("survreg(Surv(time, event) ~ half(), e)")).model is None
    fit = inb.from_r(R("outside <- e$x; survreg(Surv(time, event) ~ outside, e)"))
    close(fit.refit(fit.model.data[::-1]).params, fit.params)


@pytest.mark.parametrize("shared", ["c(1, NA, 2)", "c(1, 2, 2)"])
def test_glmmtmb_with_fixed_or_tied_coefficients(R, shared):
    R(f"""fit <- glmmTMB::glmmTMB(mpg ~ wt + hp, mtcars, map = list(beta = factor({shared})),
                                  start = list(beta = c(0, {-4 * ("NA" in shared)}, 0)))""")
    fit = inb.from_r(R("fit"))
    assert fit.names == ["(Intercept)", "wt", "hp"]
    close(fit.params, R("glmmTMB::fixef(fit)$cond"))
    R(f"same <- lm({'mpg + 4 * wt ~ hp' if 'NA' in shared else 'mpg ~ I(wt + hp)'}, mtcars)")
    close(fit.bse.iloc[[0, 2]], np.sqrt(np.diag(R.array("vcov(same)")) * 30 / 32), 1e-3)
    assert fit.bse["wt"] == pytest.approx(0 if "NA" in shared else fit.bse["hp"])


@pytest.mark.parametrize(
    "call",
    [
        "lme4::glmer(binary ~ x + (1 | id), d, binomial, control = "
        "lme4::glmerControl(optCtrl = list(maxfun = 10), calc.derivs = FALSE))",
        "ordinal::clmm(grade ~ x + (1 | stratum), d, control = list(iter.max = 2), Hess = TRUE)",
        "MASS::polr(grade ~ x, d, Hess = TRUE, control = list(maxit = 1))",
        "coxph(Surv(time, event) ~ x + z, d, iter.max = 0)",
        "survreg(Surv(time, event) ~ x + z, d, control = list(maxiter = 1))",
    ],
)
def test_an_unconverged_r_fit_says_so(R, d, call):
    with quiet():
        doubts = inb.from_r(R.put(d=d)(f"suppressWarnings({call})")).warnings
    assert any("converge" in text for text in doubts)


NAMES = ["CO₂", "m²", "µg/m³", "आयु", "体重", "e\u0301", "😀", "..1", "...", "NA_real_", "(weights)"]
NAMES += ["a\\b", "a`b", "a\nb", "a\x01b", "x" * 600, ".column.0.", "½", "T", "if"]


@pytest.mark.r
@pytest.mark.parametrize("name", NAMES, ids=lambda name: ascii(name)[:20])
def test_any_column_name_works_on_both_engines(d, name):
    data, code = d[["x", "k", "time", "event", "weight"]], inb.quote_name(name)
    for column, formula in (("x", "{} * k + poly({}, 2)"), ("k", "x * {}")):
        table_, right = data.rename(columns={column: name}), formula.replace("{}", code)
        for fitter, left in ((inb.glm, "time"), (inb.coxph, "Surv(time, event)")):
            with quiet():
                ours, in_r = (
                    fitter(f"{left} ~ {right}", table_, weights="weight", engine=engine)
                    for engine in ("numpy", "r")
                )
            assert (in_r.engine, in_r.names, in_r.terms) == ("r", ours.names, ours.terms)
            close(in_r.to_frame(), ours.to_frame())
            close(in_r.predict(table_[:4]), ours.predict(table_[:4]))


@pytest.mark.parametrize("name", ["CO₂", "आयु", "a b"])
def test_odd_names_come_from_r_and_go_back(R, d, name):
    data, code = d[["normal", "x"]].rename(columns={"x": name}), f"`{name}`"
    fit = inb.from_r(R.put(d=data)(f"fit <- lm(normal ~ {code} + I({code}^2), d)"))
    expected = inb.adjust(here("normal ~ x + I(x^2)", d), ERROR)
    close(inb.adjust(fit, MeasurementError(name, error_var=0.2)).params, expected.params)
    for own in (fit, inb.glm(f"normal ~ {code} + I({code}^2)", data)):
        R.env["ours"] = own.to_r()
        close(R("predict(ours, d[1:3, ])"), R("predict(fit, d[1:3, ])"))
    with pytest.raises(inb.RError, match=name):
        inb.glm(f"normal ~ I({code} + stop(deparse(quote({code}))))", data, engine="r")


def test_fits_without_rows_still_know_their_response(R, d):
    R.put(d=d)("d$no <- factor(d$answer, c('yes', 'no')); d$yes <- factor(d$answer)")
    mixed = "lme4::glmer({} ~ x + (1 | id), d, binomial, nAGQ = 0)"
    assert [inb.from_r(R(mixed.format(y))).scale.event for y in ("no", "yes")] == ["no", "yes"]
    with quiet():
        logged = inb.as_estimate(smf.rlm("np.log(positive) ~ x", d).fit())
    assert logged.scale.transform == "log"
    assert inb.from_r(R("nlme::gls(sqrt(positive) ~ x, d)")).scale.transform == "sqrt"

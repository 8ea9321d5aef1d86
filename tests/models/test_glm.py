"""GLMs on both engines against R's glm and sandwich, run live."""

import numpy as np
import pandas as pd
import pytest
from support import close, quiet

import indirect_nb as inb

CASES = [
    ("normal", "gaussian", ["identity", "log", "inverse"]),
    ("binary", "binomial", ["logit", "probit", "cloglog", "cauchit"]),
    ("flag", "binomial", ["logit"]),
    ("h", "binomial", ["logit"]),
    ("cbind(hits, misses)", "binomial", ["logit", "probit"]),
    ("cbind(hits, misses)", "quasibinomial", ["logit"]),
    ("count", "poisson", ["log", "identity", "sqrt"]),
    ("count", "quasipoisson", ["log"]),
    ("positive", "Gamma", ["inverse", "log", "identity"]),
    ("positive", "inverse.gaussian", ["1/mu^2", "log"]),
]


def r_glm(R, data, call):
    """Refitting from its own answer stops R's sandwich using the weights of an earlier step."""
    R.put(d=data)(f"fit <- glm({call}, data = d, control = tight)")
    R("for (k in 1:8) fit <- update(fit, start = coef(fit))")


@pytest.mark.parametrize(
    ("response", "family", "link"), [(y, f, link) for y, f, links in CASES for link in links]
)
def test_every_family_and_link(R, mixed, engine, response, family, link):
    formula = f"{response} ~ x + g"
    r_glm(R, mixed, f"{formula}, {family}('{link}'), weights = w")
    fit = inb.glm(formula, mixed, family, link=link, weights="w", engine=engine)
    assert fit.engine == engine
    close(fit.params, R("coef(fit)"))
    close(fit.with_cov("HC0").cov_params(), R("sandwich::sandwich(fit)"))
    close(fit.cov_params("model"), R("vcov(fit)"))
    close([fit.deviance, fit.null_deviance], R("c(fit$deviance, fit$null.deviance)"))
    close(fit.dispersion, R("summary(fit)$dispersion"))
    np.testing.assert_allclose(fit.aic, R("fit$aic")[0], rtol=1e-8)
    for kind in ("deviance", "pearson", "working", "response"):
        close(fit.residuals(kind), R(f"residuals(fit, '{kind}')"))


def test_a_model_that_r_cannot_start_is_fitted_and_says_so(R, mixed):
    r_glm(R, mixed, "binary ~ x + g, binomial('log'), weights = w, start = c(-1, 0, 0, 0)")
    with pytest.warns(inb.IndirectWarning, match="R could not fit.*starting values"):
        fit = inb.glm("binary ~ x + g", mixed, "binomial", link="log", weights="w", engine="r")
    assert fit.engine == "numpy"
    close(fit.params, R("coef(fit)"))
    close(fit.with_cov("HC0").cov_params(), R("sandwich::sandwich(fit)"))


def test_proportions_with_weights_equal_cbind(mixed, engine):
    counts = inb.glm("cbind(hits, misses) ~ x", mixed, "binomial", engine=engine)
    shares = inb.glm("share ~ x", mixed, "binomial", weights="trials", engine=engine)
    close(shares.cov_params(), counts.cov_params(), 1e-9)
    close(shares.aic, counts.aic, 1e-12)


@pytest.mark.parametrize("link", ["log", "sqrt"])
def test_negative_binomial(R, mixed, engine, link):
    R.put(d=mixed)(
        f"fit <- MASS::glm.nb(count ~ x + g, d, w, link = {link}, control = glm.control(1e-13, 99))"
    )
    fit = inb.glm(
        "count ~ x + g", mixed, "negative.binomial", link=link, weights="w", engine=engine
    )
    assert fit.engine == engine
    close(fit.params, R("c(coef(fit), fit$theta)"))
    close(fit.with_cov("HC0").cov_params().iloc[:-1, :-1], R("sandwich::sandwich(fit)"))
    close(fit.with_cov("model").bse, R("c(sqrt(diag(vcov(fit))), fit$SE.theta)"), 1e-4)
    close(fit.aic, R("fit$aic"))


def test_negative_binomial_shape_error_matches_statsmodels(mixed):
    import statsmodels.formula.api as smf

    peer = smf.negativebinomial("count ~ 1", mixed).fit(method="newton", disp=0, cov_type="HC0")
    fit = inb.glm("count ~ 1", mixed, "negative.binomial", engine="numpy")
    close(
        fit.transform(lambda t: [t[0], 1 / t[1]]).with_cov("HC0").cov_params(),
        peer.cov_params(),
        1e-5,
    )


def test_negative_binomial_without_overdispersion_is_flagged(mixed, engine):
    with pytest.warns(inb.IndirectWarning, match="no overdispersion"):
        fit = inb.glm("k ~ x", mixed, "negative.binomial", engine=engine)
    assert np.isnan(fit.bse["theta"])
    close(fit.params[:2], inb.glm("k ~ x", mixed, "poisson", engine="numpy").params)


def test_quasi_and_own_variance(R, mixed, engine):
    r_glm(R, mixed, "positive ~ x, quasi('log', 'mu^2')")
    named = inb.glm("positive ~ x", mixed, "quasi", link="log", variance="mu^2", engine=engine)
    own = inb.glm("positive ~ x", mixed, "quasi", link="log", variance=lambda mu: mu**2)
    for fit in (named, own):
        close(fit.params, R("coef(fit)"))
        close(fit.cov_params("model"), R("vcov(fit)"))
        close(fit.deviance, R("fit$deviance"))


def test_offsets_clusters_aliases_and_unused_levels(R, mixed, engine):
    data = mixed.assign(
        twice=2 * mixed.x, h=mixed.h.cat.add_categories("never"), logu=np.log(mixed.u)
    )
    R.put(d=data)(
        "fit <- glm(count ~ x + twice + h + offset(log(u)), poisson, d, "
        "control = glm.control(1e-10))"
    )
    R("fit <- update(fit, etastart = fit$linear.predictors)")
    expected = R("sandwich::vcovCL(fit, cluster = d$id, type = 'HC0', cadjust = FALSE)")
    for terms, offset in [(" + offset(log(u))", None), ("", "logu"), ("", data.logu[::-1])]:
        with pytest.warns(inb.IndirectWarning, match="'twice' cannot be estimated"):
            fit = inb.glm(
                f"count ~ x + twice + h{terms}",
                data,
                "poisson",
                offset=offset,
                cluster="id",
                engine=engine,
            )
        assert (list(fit.params.index), fit.aliased, fit.nobs) == (
            ["(Intercept)", "x", "hhi"],
            ("twice",),
            40,
        )
        close(fit.with_cov("HC0").cov_params(), expected)


def test_zero_weights_are_the_same_as_leaving_rows_out(R, mixed, engine):
    data = mixed.assign(w=mixed.w - 1)
    r_glm(R, data, "count ~ x, poisson, weights = w, subset = w > 0")
    with pytest.warns(inb.IndirectWarning, match="weight is zero"):
        fit = inb.glm("count ~ x", data, "poisson", weights="w", engine=engine)
    close(fit.with_cov("HC0").cov_params(), R("sandwich::sandwich(fit)"))
    assert fit.nobs == (data.w > 0).sum()


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3"])
def test_hc_corrections(R, mixed, kind):
    r_glm(R, mixed[:40], "count ~ x + g, poisson")
    fit = inb.glm("count ~ x + g", mixed[:40], "poisson", engine="numpy")
    close(fit.cov_params(kind), R(f"sandwich::vcovHC(fit, '{kind}')"))


@pytest.mark.parametrize(("kind", "theirs"), [("KC", "CR2"), ("MD", "CR3"), ("HC0", "CR0")])
@pytest.mark.debian_r
def test_cluster_corrections(R, mixed, kind, theirs):
    R.put(d=mixed)("fit <- lm(normal ~ x + g, d)")
    fit = inb.glm("normal ~ x + g", mixed, cluster="id", engine="numpy")
    close(fit.cov_params(kind), R(f"as.matrix(clubSandwich::vcovCR(fit, d$id, '{theirs}'))"))


def test_fay_graubard_and_the_t_reference(mixed):
    from scipy import stats

    fit = inb.glm("normal ~ 1", mixed, cluster="id", engine="numpy")
    groups = (mixed.normal - mixed.normal.mean()).groupby(mixed.id)
    close(fit.cov_params("FG"), np.sum(groups.sum() ** 2 / (1 - groups.size() / 240)) / 240**2)
    small = inb.glm("normal ~ x", mixed, cluster="id", engine="numpy").with_cov("Fay-Graubard")
    close(small.pvalues["x"], 2 * stats.t.sf(abs(small.tvalues["x"]), 38))
    close(small.wald_test("x").pvalue, small.pvalues["x"])


def test_hac(R, mixed):
    r_glm(R, mixed, "count ~ x, poisson")
    fit = inb.glm("count ~ x", mixed, "poisson", engine="numpy")
    close(fit.cov_params("HAC", lags=3), R("sandwich::NeweyWest(fit, 3, prewhite = FALSE)"))


def test_observed_bread_matches_statsmodels(mixed):
    import statsmodels.formula.api as smf

    fit = inb.glm("binary ~ x", mixed, "binomial", link="probit", engine="numpy")
    close(
        fit.cov_params("observed"),
        smf.probit("binary ~ x", mixed).fit(disp=0, cov_type="HC0").cov_params(),
    )


@pytest.mark.parametrize(("family", "test"), [("poisson", "Chisq"), ("quasipoisson", "F")])
def test_analysis_of_deviance(R, mixed, family, test):
    r_glm(R, mixed, f"count ~ x * g + offset(log(u)), {family}")
    fit = inb.glm("count ~ x * g + offset(log(u))", mixed, family, engine="numpy")
    table = R.array(f"as.matrix(anova(update(fit, start = NULL), test = '{test}'))")
    np.testing.assert_allclose(fit.anova(), table, rtol=1e-6)
    smaller = inb.glm("count ~ x + g + offset(log(u))", mixed, family, engine="numpy")
    close(fit.anova(smaller).p.iloc[1], table[-1, -1])
    with pytest.raises(inb.ArgumentError, match="nested"):
        fit.anova(inb.glm("count ~ u", mixed, family, engine="numpy"))


def test_score_test_matches_statsmodels(mixed):
    import statsmodels.api as sm

    data = mixed.assign(row=np.arange(240))
    large, small = (
        sm.GEE.from_formula(f, "row", data, family=sm.families.Poisson())
        for f in ("count ~ x + g", "count ~ x")
    )
    expected = large.compare_score_test(small.fit(ctol=1e-12))
    found = inb.glm("count ~ x + g", mixed, "poisson", engine="numpy").score_test("g")
    close([found.statistic, found.df], [expected["statistic"], 2])


def test_prediction(R, mixed, engine):
    r_glm(R, mixed, "count ~ x * g + offset(log(u)), poisson")
    fit = inb.glm("count ~ x * g + offset(log(u))", mixed, "poisson", engine=engine)
    found = fit.predict(mixed.query("g == 'b'"), cov="model")
    R("p <- predict(fit, d[d$g == 'b', ], se.fit = TRUE)")
    close(found.estimate, R("exp(p$fit)"))
    close(found.upper, R("exp(p$fit + qnorm(0.975) * p$se.fit)"))
    with pytest.raises(inb.DataError, match="never saw: 'new'"):
        fit.predict(mixed.assign(g="new"))


@pytest.mark.parametrize(
    ("formula", "family", "link"),
    [
        ("I(x > 0) ~ x", "binomial", "logit"),
        ("I(x > 0) ~ x", "binomial", "probit"),
        ("I(binary * flag) ~ x + flag", "binomial", "cloglog"),
        ("I(count * flag) ~ flag", "poisson", "log"),
    ],
)
def test_separation_is_named(mixed, engine, formula, family, link):
    with pytest.warns(inb.IndirectWarning, match=f"separation.*{formula.split()[-1]}"):
        fit = inb.glm(formula, mixed, family, link=link, engine=engine)
    assert "separation" in fit.summary()


def test_a_level_with_one_row_gets_its_noise_from_the_model(mixed):
    fit = inb.glm("normal ~ g", mixed.assign(g=["solo", *mixed.g[1:]]), engine="numpy")
    assert fit.bse["gsolo"] == pytest.approx(fit.with_cov("model").bse["gsolo"], rel=0.02)
    assert "Row '0' has an effect of its own" in " ".join(fit.notes)


def test_large_data_started_from_a_subsample(rng):
    import statsmodels.api as sm

    data = pd.DataFrame({"x": rng.normal(size=130_000), "rare": np.arange(130_000) < 12})
    data["y"] = rng.poisson(np.exp(data.x / 2))
    peer = sm.Poisson(data.y, sm.add_constant(data[["x", "rare"]].astype(float))).fit(
        disp=0, cov_type="HC0"
    )
    fit = inb.glm("y ~ x + rare", data, "poisson", engine="numpy")
    close(fit.params, peer.params)
    close(fit.with_cov("HC0").bse, peer.bse)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"family": "gamma"}, "Did you mean 'Gamma'"),
        ({"family": "binomial"}, "between 0 and 1"),
        ({"family": "Gamma"}, "positive"),
        ({"weights": "x"}, "not negative"),
        ({"weights": [1, 2]}, "each of the 240 rows"),
        ({"cluster": "flag"}, "2 clusters for 2 parameters"),
        ({"variance": "mu"}, "family='quasi'"),
    ],
)
def test_bad_arguments(mixed, engine, arguments, message):
    with quiet(), pytest.raises(inb.IndirectError, match=message):
        inb.glm("count ~ x", mixed, engine=engine, **arguments)


@pytest.mark.r
@pytest.mark.parametrize(
    ("fit", "response"), [(inb.glm, "normal"), (inb.coxph, "Surv(positive, binary)")]
)
def test_large_data_go_to_r_only_for_a_formula_that_needs_it(mixed, fit, response):
    large = pd.concat([mixed] * 50, ignore_index=True)
    formula = f"{response} ~ poly(x, 2) * g + o + factor(k) + I(u>2)"
    ours, theirs = fit(formula, large), fit(formula, large, engine="r")
    assert (ours.engine, theirs.engine, fit(formula, mixed).engine) == ("numpy", "r", "r")
    pd.testing.assert_frame_equal(ours.to_frame(), theirs.to_frame(), rtol=1e-5)
    assert fit(f"{response} ~ pnorm(x)", large).engine == "r"


def test_aliasing_is_judged_on_all_the_rows(rng):
    data = pd.DataFrame(rng.normal(size=(40_000, 2)), columns=["x", "y"])
    data["late"], data["twice"] = 1.0 * (data.index > 39_000), 2 * data.x
    with quiet():
        fit = inb.glm("y ~ x + late + twice", data, engine="numpy")
    assert fit.names == ["(Intercept)", "x", "late"]
    x = np.column_stack([np.ones(len(data)), data.x, data.late])
    close(fit.values, np.linalg.lstsq(x, data.y, rcond=None)[0])


def test_a_separated_fit_is_refused_for_its_separation(mixed):
    data = mixed.assign(rare=mixed.index.isin(mixed.index[mixed.binary == 0][:3]))
    with quiet():
        naive = inb.glm("binary ~ x + rare", data, "binomial", engine="numpy")
    with quiet(), pytest.raises(inb.DataError, match=r"needs finite estimates.*'rareTRUE'"):
        inb.adjust(naive, inb.bridges.Validated({"x": data.x.where(data.index % 2 == 0) + 0.1}))

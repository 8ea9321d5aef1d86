"""What each class of R fit gives, checked against R itself and against a jackknife."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import close, expit, printed, quiet

import indirect_nb as inb
from indirect_nb.corrections.measurement.bridge import MeasurementError
from indirect_nb.corrections.validated import Validated

OPTIONS = "data = d, weights = w, subset = k > 0"
# The manual's table: what comes in, and a call that shows it.
CLASSES = {
    "lm": ("design", f"lm(t ~ x + g, {OPTIONS})"),
    "aov": ("design", f"aov(t ~ x + g, {OPTIONS})"),
    "glm": ("design", f"glm(y ~ x + g, quasibinomial, {OPTIONS})"),
    "negbin": ("design", f"MASS::glm.nb(n ~ x, {OPTIONS})"),
    "coxph": ("design", f"coxph(Surv(t, e) ~ x + strata(g), {OPTIONS})"),
    "geeglm": ("design", "geepack::geeglm(t ~ x, data = na.omit(d), id = id, corstr = 'exch')"),
    "clogit": ("design", "clogit(case ~ x + strata(id), d, subset = id != 1)"),
    "svyglm": ("design", "survey::svyglm(y ~ x, design, family = quasibinomial)"),
    "svycoxph": ("design", "survey::svycoxph(Surv(t, e) ~ x, design)"),
    "ols": ("design", f"rms::ols(t ~ x + g, {OPTIONS})"),
    "Glm": ("design", "rms::Glm(n ~ x + g, poisson, data = d)"),
    "lrm": ("design", "rms::lrm(y ~ x + g, data = d, subset = k > 0)"),
    "cph": ("design", "rms::cph(Surv(t, e) ~ x + strat(g), data = d, subset = k > 0)"),
    "survreg": ("likelihood", f"survreg(Surv(t, e) ~ x + strata(g), {OPTIONS})"),
    "polr": ("likelihood", f"MASS::polr(o ~ x + g, Hess = TRUE, {OPTIONS})"),
    "clm": ("likelihood", f"ordinal::clm(o ~ x + g, {OPTIONS})"),
    "rlm": ("refitted", f"MASS::rlm(z ~ x, {OPTIONS})"),
    "nls": ("refitted", f"nls(t ~ a * exp(b * x), start = list(a = 1, b = 0), {OPTIONS})"),
    "orm": ("numbers", "rms::orm(o ~ x, data = d)"),
    "multinom": ("likelihood", "nnet::multinom(g ~ x, d, trace = FALSE)"),
    "lmerMod": ("numbers", "lme4::lmer(z ~ x + (1 | id), d)"),
    "lme": ("numbers", "nlme::lme(z ~ x, na.omit(d), ~ 1 | id)"),
    "glmmTMB": ("numbers", "glmmTMB::glmmTMB(n ~ x + (1 | id), d, poisson)"),
    "gam": ("numbers", "mgcv::gam(z ~ s(x), data = d)"),
}
WORDS = {
    "design": "Everything",
    "likelihood": "Its likelihood",
    "refitted": "Influence values, and refits",
    "numbers": "Its own covariance, and refits",
}


@pytest.fixture
def S(R):
    """R with 80 synthetic clusters of 5 in ``d``, one value missing, and a survey ``design``."""
    rng, n = np.random.default_rng(8), 400
    ids = np.arange(n) // 5
    x, shared = rng.normal(size=n), rng.normal(0, 0.5, n)[ids]
    eta = 0.5 * x + shared
    columns = {
        "id": ids + 1, "x": x, "g": rng.choice(["a", "b"], n), "k": rng.integers(8, size=n),
        "w": rng.uniform(5, 15, n), "t": rng.exponential(np.exp(-eta)), "stratum": ids % 4,
        "e": 1.0 * (rng.random(n) < 0.8), "y": 1.0 * (rng.random(n) < expit(eta)),
        "n": rng.poisson(np.exp(1 + eta)), "z": eta + rng.normal(size=n),
        "case": np.arange(n) % 5 == 0,
    }  # fmt: skip
    R.put(d=pd.DataFrame(columns))
    R("""d$x[3] <- NA; d$g <- factor(d$g); d$o <- cut(d$z, c(-Inf, -0.5, 0.5, Inf), ordered = TRUE)
         design <- survey::svydesign(~id, strata = ~stratum, weights = ~w, data = d)
         strat <- rms::strat; rcs <- rms::rcs""")
    return R


def imported(R, call, **options):
    with quiet():
        return inb.from_r(R(f"fit <- suppressWarnings({call})"), **options)


@pytest.mark.parametrize("name", CLASSES)
def test_each_class_gives_what_the_manual_says(S, name):
    kind, call = CLASSES[name]
    fit = imported(S, call)
    assert S("class(fit)")[0] == name
    page = (Path(__file__).parents[2] / "docs/coming-from-r.md").read_text()
    assert WORDS[kind] in re.search(rf"^\|[^|]*`{name}`.*", page, re.MULTILINE)[0]
    assert hasattr(fit, "regression") == (kind == "design")
    assert fit.model is not None
    assert (fit.influence is None) == (kind == "numbers")
    if kind == "numbers":
        vcov = {"orm": "vcov(fit, intercepts = 'all')", "glmmTMB": "vcov(fit)$cond"}
        close(fit.cov_params(), S(f"as.matrix({vcov.get(name, 'vcov(fit)')})"))
    elif name.startswith(("svy", "gee")):
        close(
            fit.with_cov("HC0" if name == "geeglm" else "robust").cov_params(), S("vcov(fit)"), 1e-4
        )
    else:
        # Leaving out a cluster moves the fit by about that cluster's contribution.
        fit = fit if name == "clogit" else imported(S, call, cluster="id")
        S(f"""whole <- d; moved <- sapply(unique(whole$id), function(left) {{
              d <- whole[whole$id != left, ]; f <- suppressWarnings({call})
              c(coef(f), f$zeta, if (inherits(f, 'survreg')) log(f$scale)) }})""")
        jackknife = np.atleast_2d(S.array("moved")).std(axis=1) * np.sqrt(79)
        close(fit.with_cov("HC0").bse[: len(jackknife)] / jackknife, np.ones(len(jackknife)), 0.15)


@pytest.mark.parametrize("more", ["cluster = litter", "robust = TRUE"])
def test_survreg_keeps_its_robust_variance(R, more):
    fit = imported(R, f"survreg(Surv(time, status) ~ rx + sex, survival::rats, {more})")
    close(fit.with_cov("HC0").cov_params(), R("vcov(fit)"))
    assert fit.nobs == (100 if "litter" in more else 300)


def test_ordinal_weights_are_counts_in_a_table_and_sampling_weights_elsewhere(S):
    call = "MASS::polr(Sat ~ Infl + Type + Cont, MASS::housing, weights = Freq, Hess = TRUE)"
    fit = imported(S, call)
    close(fit.bse / np.sqrt(np.diag(S.array("vcov(fit)"))), np.ones(8), 0.05)
    plain = "MASS::polr(o ~ x, d, Hess = TRUE{})"
    close(
        imported(S, plain.format(", weights = rep(3, 400)")).bse,
        imported(S, plain.format("")).bse,
        1e-3,
    )


@pytest.mark.parametrize(
    ("call", "repeats"),
    [
        (
            "{r <- transform(survival::rats, x = litter %% 7); f <- coxph(Surv(time, status) ~ x, "
            "r, cluster = litter)\nr$litter <- r$litter %% 5; f}",
            False,
        ),
        ("structure(glm(y ~ x, binomial, d), class = c('mine', 'glm', 'lm'))", True),
        ("{f <- glm(y ~ x, binomial, d); f$qr$qr <- f$qr$qr / 2; f}", False),
        ("rms::lrm(y ~ x, data = d, penalty = 50)", True),
        ("rms::robcov(rms::lrm(y ~ x, data = d, x = TRUE, y = TRUE), d$id)", False),
    ],
)
def test_what_cannot_be_rebuilt_keeps_the_covariance_from_r(S, call, repeats):
    fit = imported(S, call)
    assert any("Only the coefficients and covariance" in text for text in fit.warnings)
    close(fit.cov_params(), S("unclass(vcov(fit))[, , drop = FALSE]"))
    with quiet():
        if repeats:
            assert (
                inb.adjust(fit, MeasurementError("x", error_var=0.2)).params["x"] > fit.params["x"]
            )
        else:
            with pytest.raises(inb.DataError, match="other standard errors"):
                inb.adjust(fit, MeasurementError("x", error_var=0.2))


def test_a_survey_design_reaches_the_adjusted_errors(S):
    S("""design <- survey::svydesign(~id, strata = ~stratum, weights = ~w,
                                     fpc = ~I(0 * w + 50), data = d)
         design <- subset(design, id > 6 & !is.na(x))""")
    naive = imported(S, "survey::svyglm(z ~ x, design)")
    close(naive.conf_int(), S("confint(fit)"))
    fit = inb.adjust(naive, MeasurementError("x", error_var=0.3))
    # The errors are no smaller for the survey having taken much of its population.
    S("""design <- survey::svydesign(~id, strata = ~stratum, weights = ~w, data = d)
         design <- subset(design, id > 6 & !is.na(x))""")
    S("""means <- survey::svymean(~ x + z + I(x * z) + I(x^2), design); unbias <- 80 / 79
         ratio <- bquote((`I(x * z)` - x * z) / (`I(x^2)` - x^2 - 0.3 / .(unbias)))
         slope <- survey::svycontrast(means, ratio)""")
    close(fit.params["x"], S("coef(slope)"))
    close(fit.bse["x"], S("survey::SE(slope)"), 1e-3)


def test_imputations_are_combined_by_rubins_rules(S):
    S("""d$x[1:150] <- NA; filled <- mice::mice(d[c('x', 'z', 'y')], seed = 1, printFlag = FALSE)
         runs <- with(filled, lm(z ~ x)); pooled <- mice::pool(runs)""")
    fit = inb.from_r(S("runs"))
    close(fit.with_cov("model").bse, S("sqrt(pooled$pooled$t)"))
    assert fit.with_cov("model").t_df == round(min(S("pooled$pooled$df")))
    with pytest.raises(inb.RError, match="no covariances"):
        inb.from_r(S("pooled"))
    bridge = MeasurementError("x", reliability=0.8)
    adjusted = inb.adjust(fit, bridge)
    close(adjusted.params["x"], fit.params["x"] / 0.8)
    close(adjusted.bse["x"], fit.bse["x"] / 0.8, 1e-3)
    assert "Rubin" in adjusted.summary()
    with pytest.warns(inb.IndirectWarning, match="pool_imputations"):
        inb.pool(*fit.fits)


def test_matched_sets(R):
    fit = imported(R, "clogit(case ~ spontaneous + induced + strata(stratum), infert)")
    printed(fit.params, [1.98588, 1.40901], 5)
    assert fit.nobs == 83


def test_a_stratified_cox_fit_with_sum_contrasts(S):
    S("""old <- options(contrasts = c('contr.sum', 'contr.poly'))
         made <- coxph(Surv(t, e) ~ g + x + strata(stratum), d); options(old)""")
    close(imported(S, "made").cov_params("model"), S("vcov(made)"))


@pytest.mark.parametrize(
    ("call", "name", "unit"),
    [
        ("lm(mtcars$mpg ~ mtcars$wt)", "mtcars$wt", 1),
        ("lm(mpg ~ mtcars[['wt']], mtcars)", 'mtcars[["wt"]]', 1),
        ("lm(mpg ~ scale(wt), mtcars)", "scale(wt)", 0.9784574),
        ("lm(mpg ~ I(wt / 2 + 1), mtcars)", "I(wt/2 + 1)", 2),
        ("{m <- mtcars; m$wt <- scale(m$wt, scale = FALSE); lm(mpg ~ wt, m)}", "wt", 1),
    ],
)
def test_a_column_is_found_however_it_is_written(R, call, name, unit):
    for size in ({"reliability": 0.8}, {"error_var": 0.2 * 0.9784574**2}):
        with quiet():
            fit = inb.adjust(imported(R, call), MeasurementError("wt", **size))
        printed(fit.params[name] / unit, -6.681, 3)


def test_a_use_that_the_parser_cannot_read_is_not_missed(S):
    naive = imported(S, "lm(z ~ x + I(sapply(x, function(v) v^2)), d)")
    with pytest.raises(inb.FormulaError, match="sapply"):
        inb.adjust(naive, inb.bridges.RegressionCalibration("x", error_var=0.2))


def test_an_rms_spline_keeps_its_knots(S):
    fit = imported(S, "rms::lrm(y ~ rcs(x, 3) + g, data = d)")
    new = pd.DataFrame({"x": [-1.0, 0.5, 2.0], "g": "b"})
    close(fit.predict(new).estimate, S.put(new=new)("predict(fit, new, type = 'fitted')"))


@pytest.mark.parametrize("name", ["survreg", "polr", "clm", "svyglm"])
def test_validated_repeats_the_fit(S, name):
    call = CLASSES[name][1]
    ideal = imported(S, call)
    S("""set.seed(1); d$gold <- ifelse(runif(400) < 0.5, d$x, NA)
         d$x <- d$x + 0.4 * d$z + rnorm(400, 0, 0.3)
         design <- survey::svydesign(~id, strata = ~stratum, weights = ~w, data = d)""")
    naive = imported(S, call)
    with quiet():
        fit = inb.adjust(naive, Validated({"x": "gold"}))
    assert (abs(fit.params - ideal.params) < 2 * fit.bse).all()
    assert ideal.bse["x"] < fit.bse["x"] < fit.beside["validated only"].bse["x"]

"""emmeans, broom and predict give for an exported fit what they give for R's own."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from laws.classes import table
from support import close, quiet

import indirect_nb as inb

# R's call, and the same model here.
MODELS = {
    "lm(log(positive) ~ k + x, d)": ("log(positive) ~ k + x", {}),
    "lm(2 * sqrt(positive + 1) ~ k + x, d)": ("2 * sqrt(positive + 1) ~ k + x", {}),
    "lm(scale(normal) ~ k + x, d)": ("scale(normal) ~ k + x", {}),
    "lm(normal ~ k + factor(stratum) + poly(x, 2), d, weights = weight)": (
        "normal ~ k + factor(stratum) + poly(x, 2)",
        {"weights": "weight"},
    ),
    "glm(sqrt(positive) ~ k, Gamma('log'), d, control = tight)": (
        "sqrt(positive) ~ k",
        {"family": "Gamma", "link": "log"},
    ),
    "glm(count ~ k + x, poisson, d, offset = log(fu), control = tight)": (
        "count ~ k + x",
        {"family": "poisson", "offset": np.log(table().fu)},
    ),
    "glm(count ~ k + offset(log(fu)), poisson, d, offset = z, control = tight)": (
        "count ~ k + offset(log(fu))",
        {"family": "poisson", "offset": "z"},
    ),
    "glm(count ~ k + offset(log(fu)), poisson, d, control = tight)": (
        "count ~ k + offset(log(fu))",
        {"family": "poisson"},
    ),
    "glm(cbind(hits, misses) ~ k + g, binomial, d, control = tight)": (
        "cbind(hits, misses) ~ k + g",
        {"family": "binomial"},
    ),
    "glm(binary ~ k + g + x, binomial('probit'), d[rep(1:720, d$people), ], control = tight)": (
        "binary ~ k + g + x",
        {"family": "binomial", "link": "probit", "frequency": "people"},
    ),
    "lm(normal ~ k * cell, d)": ("normal ~ k * cell", {}),
    "coxph(Surv(time, event) ~ k + x + offset(log_fu), d)": (
        "Surv(time, event) ~ k + x + offset(log_fu)",
        {},
    ),
}


@pytest.fixture
def d():
    return table().assign(cell=lambda d: d.g.where(d.k != "c", "a"))


def same_frames(R, code, skip=()):
    ours, theirs = (R.frame(f"as.data.frame({code.replace('FIT', n)})") for n in ("ours", "fit"))
    ours, theirs = (frame.drop(columns=list(skip)) for frame in (ours, theirs))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-5, atol=1e-8, check_dtype=False)


@pytest.mark.parametrize("imported", [False, True], ids=["here", "imported"])
@pytest.mark.parametrize("call", MODELS)
def test_an_unadjusted_fit_is_rs_own(R, d, call, imported):
    R.put(d=d)(f"d$k <- factor(d$k); fit <- {call}; emmeans::emm_options(msg.interaction = FALSE)")
    formula, options = MODELS[call]
    cox = call.startswith("coxph")
    with quiet():
        fit = (
            inb.from_r(R("fit"))
            if imported
            else (inb.coxph if cox else inb.glm)(formula, d, **options)
        )
    R.env["ours"] = fit.with_cov("model").to_r()
    if "offset(" in call and "offset =" in call and R("packageVersion('emmeans') >= '2'")[0]:
        # That version fails on R's own fit with both kinds of offset, so write them as one kind.
        R("fit <- glm(count ~ k + offset(log(fu)) + offset(z), poisson, d, control = tight)")
    # Our own fits refer to the normal, where R's with an estimated dispersion refer to t.
    df = "" if imported else ", df = Inf"
    for more in ("", ", type = 'response'", ", weights = 'proportional'", ", offset = 0"):
        same_frames(R, f"summary(emmeans::emmeans(FIT, 'k'{more}{df}))")
    same_frames(R, f"pairs(emmeans::emmeans(FIT, 'k', type = 'response'{df}))")
    same_frames(R, "broom::tidy(FIT)", [] if imported else ["p.value"])
    for kind in ("lp", "risk") if cox else ("response",):
        code = f"suppressWarnings(predict(FIT, d[1:9, ], type = '{kind}'))"
        same_frames(R, f"data.frame(fit = unname({code}))")
    if "frequency" not in options and not cox:
        same_frames(R, "predict(FIT, type = 'response', se.fit = TRUE)[1:2]")
    if imported and call.startswith("lm"):
        same_frames(R, "suppressWarnings(predict(FIT, d[1:9, ], interval = 'confidence'))")
        close(R("sigma(ours)"), R("sigma(fit)"))


def test_an_empty_cell_is_not_predicted_in_silence(d):
    with quiet():
        fit = inb.glm("normal ~ k * cell", d, engine="numpy")
    assert np.isfinite(fit.predict(d).estimate).all()
    with pytest.warns(inb.IndirectWarning, match="empty cell"):
        fit.predict(pd.DataFrame({"k": ["c"], "cell": ["b"]}))
    with pytest.warns(inb.IndirectWarning, match="empty cell"):
        fit.standardise("cell")


def test_a_python_fit_goes_to_r_or_says_why_not(R, d):
    theirs = smf.ols("np.log(positive) ~ C(k, Sum) * np.square(x)", d).fit()
    R.put(d=d).env["ours"] = inb.as_estimate(theirs).with_cov("model").to_r()
    R("fit <- lm(log(positive) ~ k * I(x^2), d)")
    same_frames(R, "suppressMessages(summary(emmeans::emmeans(FIT, 'k', type = 'response')))")
    R.env["ours"] = inb.as_estimate(smf.ols("normal ~ np.tanh(x)", d).fit()).to_r()
    assert "np.tanh(x)" in R("tryCatch(predict(ours), error = conditionMessage)")[0]


def test_each_coefficient_keeps_its_degrees_of_freedom(R, d):
    fit = inb.from_r(R.put(d=d)("fit <- nlme::lme(normal ~ x + weight, d[1:60, ], ~ 1 | id)"))
    R.env["ours"] = fit.to_r()
    own = R.array("summary(fit)$tTable[, 'p-value']")
    close(R("broom::tidy(ours)$p.value"), own)
    close(R("confint(ours)"), fit.conf_int())
    close([fit.wald_test(name).pvalue for name in fit.names], own)
    close(fit.subset("x").pvalues, own[1:2])
    assert fit.transform(np.exp).t_df == 13

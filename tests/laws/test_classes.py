"""The law of source, class by class: a fit means here what it means in its own package."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.miscmodels.ordinal_model import OrderedModel
from support import RSession, close, quiet

import indirect_nb as inb
from indirect_nb.adapters import lifelines_adapters, statsmodels_adapters, statsmodels_refits
from indirect_nb.corrections.measurement.bridge import MeasurementError
from indirect_nb.corrections.validated import Validated

from .classes import IN_R, LIFELINES, STATSMODELS, table

# Each class's own table of estimate, standard error and p-value, and its own Wald interval.
IN_THEIR_WORDS = """
own_table <- function(fit) {
  if (inherits(fit, c("mira", "mipo"))) {
    own <- summary(if (inherits(fit, "mira")) mice::pool(fit) else fit, conf.int = TRUE)
    return(data.frame(name = as.character(own$term), estimate = own$estimate, se = own$std.error,
                      p = own$p.value, upper = own[["97.5 %"]]))
  }
  own <- switch(class(fit)[1],
    aov = coef(summary.lm(fit)), gam = summary(fit)$p.table, survreg = summary(fit)$table,
    gls = , lme = , nlme = , glmmPQL = summary(fit)$tTable, glmmTMB = coef(summary(fit))$cond,
    ols = coef(summary.lm(fit)),
    Glm = , lrm = , cph = cbind(coef(fit), sqrt(diag(vcov(fit)))),
    orm = cbind(coef(fit), sqrt(diag(vcov(fit, intercepts = "all")))),
    rq = summary(fit, se = "nid")$coefficients,
    coxph.penal = cbind(coef(fit), sqrt(diag(vcov(fit)))),
    multinom = cbind(c(t(coef(fit))), sqrt(diag(vcov(fit)))),
    coxph = , clogit = , svycoxph =
      cbind(coef(fit), sqrt(diag(vcov(fit))), coef(summary(fit))[, "Pr(>|z|)"]),
    as.matrix(coef(summary(fit))))
  if (inherits(fit, c("coxph", "ols")) && ncol(own) > 2) colnames(own)[ncol(own)] <- "p"
  if (inherits(fit, "ols")) rownames(own) <- names(coef(fit))
  p <- grep("^(Pr|p$|p-value)", colnames(own))
  upper <- NA_real_
  if (class(fit)[1] %in% c("lm", "aov", "svyglm", "svrepglm", "coxph"))
    upper <- na.omit(confint(fit))[, 2]
  if (class(fit)[1] == "gls") upper <- nlme::intervals(fit, which = "coef")$coef[, 3]
  if (class(fit)[1] == "lme") upper <- nlme::intervals(fit, which = "fixed")$fixed[, 3]
  data.frame(name = rownames(own), estimate = own[, 1], se = own[, 2],
             p = if (length(p)) own[, p] else NA_real_, upper = upper)
}
data(api, package = "survey", envir = environment())
schools <- survey::svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = apiclus1)
filled <- mice::mice(mice::nhanes, seed = 1, printFlag = FALSE)
strat <- rms::strat
"""


@functools.cache
def session():
    R = RSession().put(d=table())
    R("d$k <- factor(d$k); d$grade <- factor(d$grade, c('low', 'mid', 'high'), ordered = TRUE)")
    R(IN_THEIR_WORDS)
    return R


def in_python(example, names):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return eval(example.call, {**names, "d": table(), "np": np})


def columns(estimate, se, p, upper):
    return pd.DataFrame({"estimate": estimate, "se": se, "p": p, "upper": upper})


@pytest.mark.parametrize("example", STATSMODELS, ids=str)
def test_statsmodels(example):
    names = vars(sm.families) | vars(sm.cov_struct) | vars(sm) | vars(smf)
    theirs = in_python(example, names | {"links": sm.families.links, "OrderedModel": OrderedModel})
    assert type(theirs.model).__name__ == example.cls
    options = example.options | ({"data": table()} if "data" in example.options else {})
    parts = theirs.params, theirs.bse, theirs.pvalues, np.asarray(theirs.conf_int())[:, 1]
    own = columns(*(np.ravel(part, order="F") for part in parts))
    names = getattr(theirs.params, "index", theirs.model.exog_names)
    own.index = (
        [f"{k}:{name}" for k in (2, 3) for name in names] if example.cls == "MNLogit" else names
    )
    with quiet():
        fit = inb.as_estimate(theirs, **options)
    if "theta" in fit.names:
        alpha = fit.with_cov("model").transform(lambda values: 1 / values["theta"])
        close([*alpha.params, *alpha.bse], own.loc["alpha", ["estimate", "se"]])
        own = own.drop("alpha")
    check(example, fit, own)


@pytest.mark.lifelines
@pytest.mark.parametrize("example", LIFELINES, ids=str)
def test_lifelines(example):
    import lifelines

    tight = {"precision": 1e-12, "r_precision": 1e-14}
    theirs = in_python(example, vars(lifelines) | {"TIGHT": tight})
    own = columns(*(theirs.summary[c] for c in ("coef", "se(coef)", "p", "coef upper 95%")))
    own.index = [name if isinstance(name, str) else " ".join(name) for name in own.index]
    with quiet():
        check(example, inb.as_estimate(theirs, table(), **example.options), own)


@pytest.mark.r
@pytest.mark.parametrize("example", IN_R, ids=str)
def test_r(example, request):
    R = session()
    if "d_global" in example.call:
        R("d_global <<- d")
        request.addfinalizer(lambda: R("rm(d_global, envir = globalenv())"))
    theirs = R(f"fit <- suppressMessages(suppressWarnings({example.call}))")
    assert R("class(fit)")[0] == example.cls
    R("invisible(capture.output(own <- suppressMessages(own_table(fit))))")
    own = R.frame("own").set_index("name")
    with quiet():
        fit = inb.as_estimate(theirs, **example.options)
    if example.cls == "survreg":
        # Its summary and its vcov have different names for the scales of strata.
        own.index = list(R("colnames(vcov(fit))"))
    check(example, fit, own)


def check(example, fit, own):
    design = example.gives == "design" or example.cls == "clogit"
    assert hasattr(fit, "regression") == design, fit.warnings
    assert (fit.model is not None) == (example.gives not in ("influence", "numbers"))
    assert (fit.influence is None) == (example.gives in ("numbers", "repeats", "imputed"))
    assert bool(fit.model and fit.model.offers("log_density")) == (example.gives == "likelihood")
    same_as_at_home(example, fit, own)
    with quiet():
        if example.gives in ("design", "refits", "likelihood"):
            refits_reproduce(fit)
        if example.gives in ("refits", "repeats", "likelihood"):
            general_route_corrects(fit)
        if example.here is not None:
            corrections_agree(fit, example.fitted_here())


def same_as_at_home(example, fit, own):
    partial = example.cls in ("gam", "glmmTMB") or "theta" in fit.names
    assert fit.names[: len(own) if partial else None] == list(own.index)
    close(fit.params[own.index], own.estimate, 1e-12)
    if example.robust and example not in IN_R:
        return
    ours = fit.with_cov("reported" if example.robust else "model").to_frame().loc[own.index]
    for column in own.dropna(axis=1):
        logarithm = np.log if column == "p" else np.asarray
        pair = (
            logarithm(frame[column].clip(1e-12 if column == "p" else None)) for frame in (ours, own)
        )
        np.testing.assert_allclose(*pair, rtol=1e-4, atol=1e-6, err_msg=column)


def in_standard_errors(first, second, errors):
    return np.abs((np.asarray(first) - np.asarray(second)) / np.asarray(errors)).max()


def refits_reproduce(fit):
    """On the fit's own copy of its rows, on those in another order, and in a bootstrap."""
    data = fit.model.data
    for rows in (data, data[::-1]):
        again = fit.refit(rows)
        assert in_standard_errors(again.values, fit.values, fit.bse) < 5e-3
        np.testing.assert_allclose(again.bse, fit.bse, rtol=2e-3)
    ratio = np.log(inb.bootstrap(fit, 20, progress=False).bse / fit.bse)
    assert abs(ratio.mean()) < np.log(1.6)


def general_route_corrects(fit):
    """With no error nothing changes. With some, the fit moves towards that to the true values."""
    model = fit.model
    assert in_standard_errors(model.fit().values, fit.values, fit.bse) < 0.05
    if "x" not in model.columns or len(model.rows) < 200 or "true_w" not in model.table:
        return
    perfect = inb.adjust(fit, MeasurementError("x", error_var=0), draws=12)
    assert in_standard_errors(perfect.values, fit.values, fit.bse) < 0.05
    np.testing.assert_allclose(perfect.bse, fit.bse, rtol=0.02)
    true = model.filled(model.table.assign(x=model.table.true_w), model.rows).values()
    corrected = inb.adjust(fit, MeasurementError("x", error_var=0.2), draws=12)
    assert in_standard_errors(corrected.values, true, corrected.bse) < 2
    assert "We corrected for measurement error in x by" in corrected.methods()
    assert len(inb.journal_table(corrected).table)


def corrections_agree(fit, here):
    faulty = next(name for name in fit.names if name in ("x", "d$x"))
    bridges = [MeasurementError("x", error_var=0.2), Validated({"x": "gold"})]
    for bridge in bridges[here.regression().correlated :]:
        ours, theirs = inb.adjust(here, bridge), inb.adjust(fit, bridge)
        assert in_standard_errors(theirs.params[faulty], ours.params["x"], ours.bse["x"]) < 5e-3
        np.testing.assert_allclose(theirs.bse[faulty], ours.bse["x"], rtol=2e-3)
    new = table().dropna(subset="gappy")[:5]
    close(theirs.predict(new).estimate, ours.predict(new).estimate, 1e-3)
    assert (fit.scale.link, fit.ratio) == (here.scale.link, here.ratio)
    assert fit.scale.transform == here.scale.transform
    if fit.model.data.index.equals(here.model_data.labels) and len(fit.model.data) == len(table()):
        assert in_standard_errors(fit.refit(table()).values, fit.values, fit.bse) < 5e-3


def test_every_python_class_is_registered():
    assert {*statsmodels_adapters.ADAPTERS, *statsmodels_refits.CLASSES} <= {
        example.cls for example in STATSMODELS
    }
    assert set(lifelines_adapters.CLASSES) <= {example.cls for example in LIFELINES}


@pytest.mark.r
def test_every_r_class_is_registered():
    # test_newer_packages.py has the first three. Several quantiles at once are refused.
    others = {"fixest", "svyolr", "zeroinfl", "rqs"}
    assert set(inb.r.call("known_classes")) <= {*others, *(e.cls for e in IN_R)}

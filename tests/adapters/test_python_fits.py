"""Fits from statsmodels and lifelines, and frames from polars and Arrow."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from support import close, quiet

import indirect_nb as inb
from indirect_nb.corrections.measurement.bridge import MeasurementError
from indirect_nb.corrections.validated import Validated

ERROR = MeasurementError("x", error_var=0.2)
POISSON = {"family": sm.families.Poisson()}


def glm(formula, family, **options):
    return lambda d: inb.glm(formula, d, family, engine="numpy", **options)


PAIRS = {
    "OLS": (
        lambda d: smf.ols("normal ~ x * C(k) + np.log(u)", d).fit(
            cov_type="cluster", cov_kwds={"groups": d.id}
        ),
        glm("normal ~ x * C(k) + log(u)", "gaussian", cluster="id"),
    ),
    "WLS": (
        lambda d: smf.wls("normal ~ x + I(x**2)", d, weights=d.u).fit(cov_type="HC3"),
        glm("normal ~ x + I(x^2)", "gaussian", weights="u"),
    ),
    "GLM": (
        lambda d: smf.glm("count ~ x + h", d, exposure=d.u, freq_weights=d.w, **POISSON).fit(),
        glm("count ~ x + h + offset(log(u))", "poisson", frequency="w"),
    ),
    "trials": (
        lambda d: smf.glm("hits + misses ~ x", d, family=sm.families.Binomial()).fit(),
        glm("cbind(hits, misses) ~ x", "binomial"),
    ),
    "Gamma": (
        lambda d: smf.glm(
            "positive ~ x", d, family=sm.families.Gamma(sm.families.links.Log())
        ).fit(),
        glm("positive ~ x", "Gamma", link="log"),
    ),
    "Logit": (
        lambda d: sm.Logit(d.binary, sm.add_constant(d[["x", "u"]])).fit(disp=0),
        glm("binary ~ x + u", "binomial"),
    ),
    "Probit": (
        lambda d: smf.probit("binary ~ x + g", d).fit(disp=0),
        glm("binary ~ x + g", "binomial", link="probit"),
    ),
    "Poisson": (
        lambda d: smf.poisson("count ~ x", d, offset=d.u / 9).fit(disp=0),
        glm("count ~ x + offset(u / 9)", "poisson"),
    ),
    "NegativeBinomial": (
        lambda d: smf.negativebinomial("count ~ x", d).fit(disp=0, gtol=1e-9),
        glm("count ~ x", "negative.binomial"),
    ),
    "GEE": (
        lambda d: smf.gee("count ~ x", "id", d, **POISSON).fit(),
        glm("count ~ x", "poisson", cluster="id"),
    ),
    "PHReg": (
        lambda d: smf.phreg("positive ~ x + h", d, status=d.binary, strata=d.k, ties="efron").fit(
            groups=d.id
        ),
        lambda d: inb.coxph(
            "Surv(positive, binary) ~ x + h + strata(k)", d, cluster="id", engine="numpy"
        ),
    ),
}


def same_adjustment(theirs, ours, bridge=ERROR):
    with quiet():
        first, second = inb.adjust(theirs, bridge), inb.adjust(ours, bridge)
    close(
        first.to_frame().loc["x", ["estimate", "se"]],
        second.to_frame().loc["x", ["estimate", "se"]],
        1e-4,
    )
    close(np.sort(first.bse), np.sort(second.bse), 1e-4)
    return first


@pytest.mark.parametrize("name", PAIRS)
def test_statsmodels_fits_adjust_as_ours_do(mixed, name):
    theirs = PAIRS[name][0](mixed)
    fit = same_adjustment(theirs, PAIRS[name][1](mixed))
    assert fit.names[:-1] == theirs.model.exog_names[:-1]


def test_an_exchangeable_gee_missing_rows_and_a_gold_standard(mixed):
    gee = smf.gee(
        "count ~ x", "id", mixed, cov_struct=sm.cov_struct.Exchangeable(), **POISSON
    ).fit()
    close(inb.as_estimate(gee).with_cov("HC0").bse, gee.bse, 1e-4)
    data = mixed.assign(x=mixed.x.mask(mixed.index < 5), gold=(mixed.x + mixed.u)[::2])
    with quiet():
        ours = glm("binary ~ x * g", "binomial")(data)
    fit = same_adjustment(
        smf.logit("binary ~ x * g", data).fit(disp=0), ours, Validated({"x": "gold"})
    )
    assert "dropped 5 rows" in fit.warnings[0]


def test_a_term_that_cannot_be_rebuilt_is_not_overlooked(mixed):
    theirs = smf.ols("normal ~ x + np.tanh(x) + u", mixed).fit()
    with pytest.raises(inb.FormulaError):
        inb.adjust(theirs, ERROR)
    assert inb.adjust(theirs, MeasurementError("u", reliability=0.9)).names == list(
        theirs.params.index
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda d: smf.ols("normal ~ x", d).fit(cov_type="HAC", cov_kwds={"maxlags": 3}),
        lambda d: smf.logit("binary ~ x", d).fit_regularized(alpha=1, disp=0),
        lambda d: smf.glsar("normal ~ x", d).fit(),
    ],
)
def test_what_cannot_be_rebuilt_keeps_its_own_covariance(mixed, make):
    with pytest.warns(inb.IndirectWarning, match="Only the coefficients"):
        close(inb.as_estimate(theirs := make(mixed)).cov_params(), theirs.cov_params())


@pytest.mark.lifelines
@pytest.mark.parametrize("formula", [None, "x + C(k)"])
def test_lifelines(mixed, formula):
    from lifelines import CoxPHFitter

    data = mixed[["positive", "binary", "x", "k", "w", "id", "flag"]].astype({"flag": int})
    theirs = CoxPHFitter().fit(
        data,
        "positive",
        "binary",
        weights_col="w",
        cluster_col="id",
        strata=["flag"],
        formula=formula,
        fit_options={"precision": 1e-12, "r_precision": 1e-14},
    )
    ours = inb.coxph(
        f"Surv(positive, binary) ~ {formula or 'x + k'} + strata(flag)",
        data,
        weights="w",
        cluster="id",
        engine="numpy",
    )
    assert same_adjustment(inb.as_estimate(theirs, data), ours).names == list(theirs.params_.index)
    for given in (None, data.assign(x=data.x[::-1].to_numpy())):
        with pytest.warns(inb.IndirectWarning, match="Only the coefficients"):
            close(inb.as_estimate(theirs, given).bse, theirs.standard_errors_)


@pytest.mark.lifelines
def test_lifelines_with_changing_covariates():
    from lifelines import CoxTimeVaryingFitter

    trial = inb.datasets.synthetic_trial(150)[["id", "start", "stop", "event", "selenium"]]
    theirs = CoxTimeVaryingFitter().fit(trial, "event", "start", "stop", id_col="id")
    ours = inb.coxph("Surv(start, stop, event) ~ selenium", trial, cluster="id", engine="numpy")
    close(inb.as_estimate(theirs, trial).bse, ours.bse, 1e-3)


@pytest.mark.parametrize(
    "convert",
    [pl.from_pandas, pa.table, lambda d: pa.table(d).to_pandas(types_mapper=pd.ArrowDtype)],
)
def test_other_frames(mixed, convert, engine):
    data = mixed.assign(
        x=mixed.x.mask(mixed.index < 3),
        day=pd.Timestamp("1970-01-01") + pd.to_timedelta(mixed.id, "D"),
    )
    data["h"] = data.h.cat.reorder_categories(["hi", "lo"])
    other = convert(data.drop(columns="o"))
    with quiet():
        fit = inb.glm(
            "count ~ x + g + h + flag + day", other, "poisson", cluster=other["id"], engine=engine
        )
        expected = inb.glm("count ~ x + g + h + flag + id", data, "poisson", cluster="id")
        assert fit.names[:-1] == expected.names[:-1]
        close(fit.to_frame(), expected.to_frame())
        close(fit.predict(other)[3:], expected.predict(data)[3:])
        close(inb.moments(other["x"]).params, inb.moments(data.x).params)
    marks = inb.datasets.marks()
    assert inb.select_graph(convert(marks)).best.edges == inb.select_graph(marks).best.edges


def test_a_users_function_gets_its_own_kind_of_frame(mixed):
    def psi(theta, data):
        return data.get_column("x").to_numpy() - theta[0]

    fit = inb.m_estimate(psi, pl.from_pandas(mixed[["x", "id"]]), [0], cluster="id")
    close(inb.bootstrap(fit, 99).bse, fit.bse, 0.25)

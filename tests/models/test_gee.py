"""GEE against geepack and statsmodels, run live."""

import numpy as np
import pandas as pd
import pytest
from support import close, quiet

import indirect_nb as inb

FORMULA = "seizures ~ log(baseline) + progabide + period"


@pytest.fixture
def visits(rng):
    """Unequal clusters with gaps, and weights."""
    data = inb.datasets.seizures()
    return data.assign(w=rng.uniform(1, 2, 236))[rng.random(236) > 0.15].reset_index(drop=True)


def geeglm(R, data, corr, extra="", formula=FORMULA, family="poisson"):
    R.put(d=data)
    control = "geepack::geese.control(epsilon = 1e-12, maxit = 200)"
    return R(
        f"fit <- geepack::geeglm({formula}, {family}, d, id = id, corstr = '{corr}', "
        f"control = {control}{extra})"
    )


@pytest.mark.parametrize("corr", ["independence", "exchangeable", "ar1"])
def test_matches_geepack(R, visits, corr):
    formula = FORMULA + " + offset(log(age))"
    geeglm(R, visits, corr, ", waves = period", formula)
    fit = inb.gee(formula, visits, groups="id", family="poisson", corr=corr, time="period")
    close(fit.params, R("coef(fit)"))
    close(fit.with_cov("HC0").cov_params(), R("fit$geese$vbeta"))
    close(fit.cov_params("model"), R("fit$geese$vbeta.naiv"))
    close([fit.dispersion, *fit.alpha], R("c(fit$geese$gamma, fit$geese$alpha)"))
    imported = inb.from_r(R("fit"))
    close(imported.with_cov("HC0").cov_params(), fit.with_cov("HC0").cov_params())
    close(imported.with_cov("HC0").influence, fit.with_cov("HC0").influence)


def test_unstructured_matches_geepack(R):
    data = inb.datasets.seizures()
    geeglm(
        R, data, "unstructured", formula="log(seizures + 1) ~ progabide + period", family="gaussian"
    )
    fit = inb.gee(
        "log(seizures + 1) ~ progabide + period",
        data,
        groups="id",
        corr="unstructured",
        time="period",
    )
    close(fit.alpha, R("fit$geese$alpha"))
    close(fit.with_cov("HC0").cov_params(), R("fit$geese$vbeta"))


@pytest.mark.parametrize("corr", ["m-dependent", "unstructured", "exchangeable", "ar1"])
def test_weights_and_gaps_match_geepack_at_the_same_correlation(R, visits, corr):
    options = {"groups": "id", "family": "poisson", "time": "period", "weights": "w"}
    fit = inb.gee(FORMULA, visits, corr=corr, **options)
    R.put(m=fit.working_correlation.to_numpy(), d=visits)(
        "z <- geepack::fixed2Zcor(m, d$id, d$period)"
    )
    geeglm(R, visits, "fixed", ", zcor = z, weights = w")
    for ours in (fit, inb.gee(FORMULA, visits, corr=fit.working_correlation.to_numpy(), **options)):
        close(ours.params, R("coef(fit)"))
        close(ours.with_cov("HC0").cov_params(), R("fit$geese$vbeta"))


def test_matches_statsmodels_without_its_degrees_of_freedom(visits):
    import statsmodels.api as sm

    data = visits.assign(y=(visits.seizures > 4).astype(int))
    model = sm.GEE.from_formula(
        "y ~ age + progabide",
        "id",
        data,
        family=sm.families.Binomial(),
        cov_struct=sm.cov_struct.Exchangeable(),
    )
    peer = model.fit(ctol=1e-12, maxiter=200, ddof_scale=0, cov_type="bias_reduced")
    fit = inb.gee("y ~ age + progabide", data, groups="id", family="binomial", corr="exchangeable")
    pairs = (data.groupby("id").size() * (data.groupby("id").size() - 1)).sum() / 2
    assert fit.alpha[0] == pytest.approx(model.cov_struct.dep_params, rel=4 / pairs)
    matrix = np.where(np.eye(4), 1, model.cov_struct.dep_params)
    same = inb.gee(
        "y ~ age + progabide", data, groups="id", family="binomial", corr=matrix, time="period"
    )
    close(same.params, peer.params)
    close(same.with_cov("HC0").cov_params(), peer.cov_robust)
    close(same.cov_params("MD"), peer.cov_robust_bc)


def test_m_dependent_moments(visits):
    fit = inb.gee(
        FORMULA, visits, groups="id", family="poisson", corr="m-dependent", lags=3, time="period"
    )
    wide = (
        visits.assign(r=fit.residuals("pearson"))
        .pivot(index="id", columns="period", values="r")
        .to_numpy()
    )
    close(fit.alpha, [np.nanmean(wide[:, k:] * wide[:, :-k]) / fit.dispersion for k in (1, 2, 3)])


def test_qic(R, visits):
    """geepack divides the trace by the dispersion, and does not divide the quasi-likelihood."""
    data = visits.assign(y=(visits.seizures > 4).astype(int))
    geeglm(R, data, "independence", formula="y ~ age", family="binomial")
    R("d <<- d; q <- geepack::QIC(fit); rm(d, envir = globalenv())")
    fit = inb.gee("y ~ age", data, groups="id", family="binomial")
    close(fit.qic()[["quasi_likelihood", "QICu"]], R("q[c('Quasi Lik', 'QICu')]"))
    close(fit.qic(fit.dispersion)["CIC"], R("q['CIC']"))


@pytest.mark.parametrize("corr", ["exchangeable", "ar1", "m-dependent", "unstructured"])
def test_order_ids_and_time_units_do_not_matter(visits, corr):
    options = {"groups": "id", "family": "poisson", "corr": corr, "time": "period"}
    formula = "seizures ~ log(baseline) + progabide"
    fit = inb.gee(formula, visits, **options)
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(14 * visits.period, "D")
    other = visits.assign(id="p" + visits.id.astype(str), period=dates).sample(
        frac=1, random_state=1
    )
    close(inb.gee(formula, other, **options).to_frame(), fit.to_frame(), 1e-8)
    holes = visits.assign(baseline=visits.baseline.where(visits.index != 5))
    with pytest.warns(inb.IndirectWarning, match="Dropped 1 of"):
        close(
            inb.gee(formula, holes, **options).params,
            inb.gee(formula, visits.drop(5), **options).params,
        )


@pytest.mark.parametrize("corr", ["exchangeable", "ar1"])
def test_clusters_too_large_for_a_dense_matrix(rng, corr):
    from scipy.signal import lfilter

    noise = lfilter([1], [1, -0.6], rng.normal(size=(4, 30_000)))
    data = pd.DataFrame({"y": (noise + rng.normal(size=(4, 1)) * (corr != "ar1")).ravel()})
    data = data.assign(id=np.repeat(np.arange(4), 30_000), t=np.tile(np.arange(30_000), 4))
    fit = inb.gee("y ~ 1", data, groups="id", corr=corr, time="t")
    assert fit.t_df == 3
    means = data.groupby("id").y.mean()
    assert fit.alpha[0] == pytest.approx(
        0.6 if corr == "ar1" else means.var(ddof=0) / data.y.var(), abs=0.02
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"corr": "ar1"}, "Pass time="),
        ({"corr": "ar1", "time": "age"}, "two rows at one time"),
        ({"corr": np.eye(3), "time": "period"}, "each of the 4 times"),
        ({"lags": 2}, "m-dependent"),
        ({"corr": "exchangable"}, "Did you mean"),
    ],
)
def test_bad_arguments(visits, options, message):
    with quiet(), pytest.raises(inb.IndirectError, match=message):
        inb.gee(FORMULA, visits, groups="id", **options)

"""The default covariance and its degrees of freedom, against clubSandwich and known truth."""

import numpy as np
import pandas as pd
import pytest
from support import close, expit, quiet

import indirect_nb as inb
from indirect_nb.corrections.measurement.bridge import MeasurementError
from indirect_nb.corrections.missing_values import MissingValues
from indirect_nb.corrections.validated import Validated


def clinics(rng, count=12):
    """A treatment for whole clusters of unequal size."""
    ids = np.repeat(np.arange(count), np.ceil(rng.lognormal(2.5, 0.8, count)).astype(int))
    data = pd.DataFrame({"id": ids, "treated": ids % 2, "x": rng.normal(size=len(ids))})
    data["effect"] = rng.normal(0, 0.5, count)[ids]
    return data.assign(y=0.5 * data.treated + data.x + data.effect + rng.normal(size=len(ids)))


def pairs(rng, count=100):
    unit = np.repeat(np.arange(count), 2)
    x = rng.normal(size=2 * count) + rng.normal(size=count)[unit]
    y = x + rng.normal(size=count)[unit] + rng.normal(size=2 * count)
    return pd.DataFrame({"unit": unit, "x": x, "w": x + rng.normal(0, 0.4, 2 * count), "y": y})


def coverage(fit_once, name, truth, runs=400):
    with quiet():
        ends = [fit_once(np.random.default_rng([5, k])).conf_int().loc[name] for k in range(runs)]
    return np.mean([low <= truth <= high for low, high in ends])


@pytest.mark.parametrize(
    ("formula", "family", "cluster"),
    [
        ("normal ~ x + g + u", "gaussian", None),
        ("normal ~ x + g + u", "gaussian", "id"),
        ("normal ~ x + g + u", "gaussian", "k"),
        ("count ~ x + g", "poisson", None),
        ("binary ~ x + g", "binomial", None),
    ],
)
@pytest.mark.debian_r
def test_it_is_cr2_with_satterthwaites_df(R, mixed, formula, family, cluster):
    # Eight clusters of very unequal sizes, some of over a hundred rows.
    data = mixed.assign(k=np.minimum(np.arange(240) // 12, 7)).drop(columns="odd name")
    ours = inb.glm(formula, data, family, cluster=cluster)
    R.put(d=data)(f"fit <- glm({formula}, {family}, d, control = tight)")
    R(f"v <- clubSandwich::vcovCR(fit, {f'd${cluster}' if cluster else '1:240'}, 'CR2')")
    close(ours.cov_params(), R.array("as.matrix(v)"))
    if family == "gaussian":
        close(ours.parameter_df, R.array("clubSandwich::coef_test(fit, v)$df_Satt"))
        close(ours.conf_int().lower, R.array("clubSandwich::conf_int(fit, v)$CI_L"))
        joint = "clubSandwich::Wald_test(fit, clubSandwich::constrain_zero(3:4), v, 'HTZ')$p_val"
        close(ours.wald_test("g").pvalue, R.array(joint))
        contrast = "clubSandwich::linear_contrast(fit, v, rbind(c(1, 2, 0, 0, 3)))$CI_U"
        close(ours.predict(pd.DataFrame({"x": [2], "g": "A", "u": 3})).upper, R.array(contrast))


def test_a_mean_gets_students_interval():
    import scipy.stats

    y = inb.datasets.rats().tumors[:9]
    close(inb.moments(y, 1).conf_int().iloc[0], scipy.stats.ttest_1samp(y, 0).confidence_interval())


@pytest.mark.parametrize("cluster", [None, "unit"])
# With many columns the degrees of freedom come from a bound.
@pytest.mark.parametrize(("units", "tolerance"), [(40, 1e-6), (100, 0.05)])
@pytest.mark.debian_r
def test_unit_effects_cost_the_slope_nothing(R, rng, cluster, units, tolerance):
    data = pairs(rng)[: 2 * units]
    ours = inb.glm("y ~ x + factor(unit)", data, cluster=cluster)
    R.put(d=data)("fit <- lm(y ~ x + factor(unit), d)")
    theirs = R("clubSandwich::coef_test(fit, 'CR2', cluster = d$unit, coefs = 'x')")
    close(ours.bse["x"], theirs.rx2("SE"))
    close(ours.parameter_df[1], theirs.rx2("df_Satt"), tolerance)
    # A cluster shows nothing of its own effect's noise, so the model supplies that.
    if cluster:
        assert 0.8 < (ours.bse / ours.with_cov("model").bse).iloc[2:].median() < 1.2
        close(inb.from_r(R("fit"), cluster=data.unit.to_numpy()).bse, ours.bse)


def test_the_same_equations_get_the_same_covariance(rng):
    data = clinics(rng)
    x = np.column_stack([np.ones(len(data)), data.treated, data.x])
    glm = inb.glm("y ~ treated + x", data, cluster="id", engine="numpy")
    own = inb.m_estimate(
        lambda t, d: x * (d.y.to_numpy() - x @ t)[:, None], data, [0, 0, 0], cluster="id"
    )
    for other in (own, inb.gee("y ~ treated + x", data, groups="id")):
        close(other.conf_int(), glm.conf_int(), 1e-5)
    close(glm.subset("treated").conf_int(), glm.conf_int().loc[["treated"]])
    close(glm.with_cov("KC").bse, glm.bse)


def test_it_tends_to_the_plain_sandwich_but_a_rare_level_keeps_its_allowance(rng):
    data = pd.DataFrame({"x": rng.normal(size=100_000), "y": rng.normal(size=100_000)})
    fit = inb.glm("y ~ x + rare", data.assign(rare=data.index < 5), engine="numpy")
    close((fit.bse / fit.with_cov("HC0").bse)[1:], [1, np.sqrt(5 / 4)], 1e-3)
    assert fit.parameter_df[1] > 10_000 and fit.parameter_df[2] == pytest.approx(4, abs=0.05)
    assert fit.with_cov("HC0").t_df is None


def _trial(kind, rng):
    data = clinics(rng)
    risk = 0.5 * data.treated + data.effect
    if kind == "cox":
        time = rng.exponential(size=len(data)) / np.exp(data.effect)
        data = data.assign(t=time.clip(upper=2), e=time < 2)
        return inb.coxph("Surv(t, e) ~ treated + x", data, cluster="id", engine="numpy")
    if kind == "logistic":
        data["y"] = rng.random(len(data)) < expit(data.effect)
        return inb.glm("y ~ treated", data, "binomial", cluster="id", engine="numpy")
    data["w"] = data.x + rng.normal(0, 0.5, len(data))
    data["gold"] = data.x.where(rng.random(len(data)) < 0.6)
    data["y"] = risk + data.x + rng.normal(size=len(data))
    column, bridge = {
        "linear": ("x", None),
        "error": ("w", MeasurementError("w", error_var=0.25)),
        "validated": ("w", Validated({"w": "gold"})),
        "missing": ("gold", MissingValues(auxiliary="w")),
    }[kind]
    naive = inb.glm(f"y ~ treated + {column}", data, cluster="id", engine="numpy")
    return naive if bridge is None else inb.adjust(naive, bridge)


@pytest.mark.study
@pytest.mark.parametrize("kind", ["linear", "logistic", "cox", "error", "validated", "missing"])
def test_twelve_clinics_are_covered(kind):
    truth = 0.0 if kind in ("cox", "logistic") else 0.5
    assert 0.92 <= coverage(lambda rng: _trial(kind, rng), "treated", truth) <= 0.98


@pytest.mark.study
@pytest.mark.parametrize("cluster", [None, "unit"])
def test_unit_effects_are_covered_after_a_correction(cluster):
    def fit(rng):
        naive = inb.glm("y ~ w + factor(unit)", pairs(rng, 60), cluster=cluster, engine="numpy")
        return inb.adjust(naive, MeasurementError("w", error_var=0.16)).subset("w")

    assert 0.92 <= coverage(fit, "w", 1.0, 250) <= 0.98

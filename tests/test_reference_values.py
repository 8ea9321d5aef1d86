"""Figures from Jiang and Turnbull (2004) and the other sources, recomputed independently."""

import numpy as np
import pandas as pd
import pytest
from support import close, printed

import indirect_nb as inb
from indirect_nb import bridges

COUNTS = np.array([125, 18, 20, 34])


@pytest.fixture
def linkage():
    return inb.moments(np.repeat([1, 0, 0, 1], COUNTS), 1)


@pytest.mark.parametrize(
    "bridge", [lambda t: (1 + t) / 2, bridges.Implicit(lambda t, s: (1 + t) / 2 / s - 1)]
)
def test_linkage_adjusted(linkage, bridge):
    fit = inb.adjust(linkage, bridge, {"theta": 0.5})
    printed(linkage.params, [0.8071])
    printed(fit.params, [0.6142])
    printed(fit.bse**2, [0.0032])
    assert (fit.H, fit.df) == (0, 0)
    assert np.isnan(fit.gof_pvalue)


def test_linkage_one_step_and_efficiency(linkage):
    fit = inb.adjust(linkage, lambda t: (1 + t) / 2, {"theta": 0.5})

    def score(t):
        return np.repeat([1 / (2 + t[0]), -1 / (1 - t[0]), -1 / (1 - t[0]), 1 / t[0]], COUNTS)

    for form in (score, lambda t: score(t).sum()):
        printed(fit.one_step(form).params, [0.6271])
        printed(fit.one_step(form).bse ** 2, [0.0026])
    assert fit.efficiency(score).efficiency.iloc[0] == pytest.approx(0.0026 / 0.0032, abs=0.03)


def test_pythagoras_holds_when_the_counts_fit_exactly():
    counts = [130, 20, 20, 30]
    fit = inb.adjust(
        inb.moments(np.repeat([1, 0, 0, 1], counts), 1).with_cov("HC0"),
        lambda t: (1 + t) / 2,
        [0.5],
    )
    table = fit.efficiency(lambda t: np.repeat(1 / (t[0] + np.array([2, -1, -1, 0])), counts))
    close(table.se**2, table.se_ml**2 + table.se_gap**2)
    close(fit.auxiliary_sensitivity(), [[2]])


def test_linkage_minimum_chi_square():
    cells = bridges.Multinomial(lambda t: np.r_[2 + t, 1 - t, 1 - t, t] / 4)
    fit = inb.adjust(inb.estimators.proportions(COUNTS), cells, [0.5], bounds=(0, 1))
    printed(fit.params, [0.6264])
    printed(fit.bse**2, [0.0029])
    close(fit.H, np.sum((COUNTS - 197 * fit.forward()) ** 2 / COUNTS))
    assert fit.df == 2


@pytest.mark.parametrize(
    ("design", "values", "errors"),
    [
        (pd.DataFrame({"treated": [0, 1]}), [1.6808, -0.8230, 0.4850], [0.1589, 0.1968, 0.1274]),
        (None, [1.6960, -0.8230, 0.4526], [0.1511, 0.1968, 0.0703]),
    ],
)
def test_rats(engine, design, values, errors):
    naive = inb.glm("tumors ~ treated", inb.datasets.rats(), family="poisson", engine=engine)
    fit = inb.adjust(naive.with_cov("HC0"), bridges.RandomEffect(design=design, method="moment"))
    printed(naive.params, [1.7984, -0.8230])
    printed(fit.params, values)
    printed(fit.bse, errors)
    assert list(fit.params.index) == ["(Intercept)", "treated", "sigma"]
    assert ("Fitted by R" if engine == "r" else "NumPy") in fit.summary()


def test_rats_through_the_papers_own_bridge(rats_fit):
    def bridge(theta):
        alpha, beta, sigma = theta
        second = (1 + np.exp(beta)) * np.exp(alpha + sigma**2 / 2) / 2
        second += (1 + np.exp(2 * beta)) * np.exp(2 * (alpha + sigma**2)) / 2
        return [alpha + sigma**2 / 2, beta, second]

    naive = inb.stack(rats_fit, inb.moments(inb.datasets.rats().tumors, 2))
    fit = inb.adjust(
        naive, bridge, {"alpha": 1, "beta": 0, "sigma": 1}, bounds={"sigma": (0, None)}
    )
    printed(naive.params, [1.7984, -0.8230, 31.875])
    printed(fit.params, [1.6808, -0.8230, 0.4850])
    printed(fit.with_cov("HC0").bse, [0.1589, 0.1968, 0.1274])


def test_no2_naive(engine):
    fit = inb.glm("ill ~ no2", inb.datasets.no2(), "binomial", engine=engine)
    printed(fit.params, [-0.4536, 0.0240])
    printed(np.sqrt(np.diag(fit.cov_params("model"))), [0.3491, 0.0112])


def test_seizures(engine):
    data = inb.datasets.seizures().query("period == 4")
    formula = "seizures ~ age + I(baseline/4) + progabide"
    fit = inb.glm(formula, data, "poisson", engine=engine)
    printed(fit.params, [0.775574, 0.014044, 0.088228, -0.270482], 6)
    printed([fit.deviance, fit.null_deviance], [147.02, 476.25], 2)
    assert fit.params.index[2] == "I(baseline/4)"
    quasi = inb.glm(formula, data, "quasipoisson", engine=engine)
    printed(quasi.dispersion, 2.4844)
    printed(quasi.with_cov("model").bse, [0.44858, 0.013524, 0.006862, 0.160563], 5)
    assert np.isnan(quasi.aic)


@pytest.mark.parametrize(
    ("naive", "adjusted"), [((0.122, -0.725), -2.181), ((0.117, -0.690), -2.076)]
)
def test_npc_table(naive, adjusted):
    row = inb.Estimate(
        dict(zip(["treated", "se"], naive, strict=True)), np.diag([0.059, 0.145]) ** 2
    )
    with pytest.warns(inb.IndirectWarning, match="Without the data"):
        fit = inb.adjust(row, bridges.MeasurementError("se", reliability=0.3324))
    printed(fit.params, [naive[0], adjusted], 3)
    close(fit.bse, [0.059, 0.145 / 0.3324])


def test_probit_selection_uses_the_exact_variance():
    naive = inb.estimators.mean_cov(pd.DataFrame({"y": [0.0, 1, 3]}))
    bridge = bridges.ProbitSelection({"(Intercept)": 0.8, "y": 0.2})
    printed(bridge.forward([0, 1], naive).iloc[1], 0.98332, 5)

"""Bounds for hidden confounding, E-values and tipping points."""

import numpy as np
import pandas as pd
import pytest
import sensemakr
from support import close, expit, printed, quiet

import indirect_nb as inb
from indirect_nb import bridges


def hidden(n=3000, seed=0):
    """``u`` is as strong as ``x``, and unrelated to the covariates."""
    rng = np.random.default_rng(seed)
    x, z, u = rng.normal(size=(3, n))
    a = 1.0 * (rng.random(n) < expit(0.6 * (x + u) + 0.3 * z))
    y = a + 0.7 * (x + u) + z + rng.normal(size=n)
    return pd.DataFrame({"x": x, "z": z, "u": u, "a": a, "y": y, "w": x + rng.normal(0, 0.8, n)})


def fitted(kind, data, covariates):
    if kind == "effect":
        return inb.estimators.treatment_effect(data, "y", "a", covariates), "difference"
    return inb.glm(f"y ~ a + {covariates}", data, engine="numpy"), "a"


def test_it_gives_cinelli_and_hazletts_figures_for_darfur():
    """Their Table 1, and the bounds in sensemakr's manual."""
    data = sensemakr.load_darfur().astype({"village": "category"})
    terms = "age + farmer_dar + herder_dar + pastvoted + hhsize_darfur + female + village"
    with quiet():
        fit = inb.glm(f"peacefactor ~ directlyharmed + {terms}", data, engine="numpy")
    found = fit.with_cov("model").confounding("directlyharmed", benchmark="female")
    shares = found.partial_r2, found.robustness_value, found.interval_robustness_value
    printed(shares, [0.022, 0.139, 0.076], 3)
    printed(found.bounds.iloc[0], [0.009164, 0.124641, 0.07522, 0.021873, 0.032283, 0.118158], 6)
    printed(found.bounds.iloc[2], [0.027493, 0.37405, 0.030396, 0.01867, -0.006253, 0.067045], 6)
    assert "13.9%" in inb.journal_table(found) and "13.9%" in found.methods()


@pytest.mark.filterwarnings("ignore:divide by zero:RuntimeWarning:sensemakr")
@pytest.mark.parametrize(("value", "df"), [(3.0, 40), (-5.0, 300), (1.0, 50), (12.0, 5)])
def test_a_published_estimate_agrees_with_sensemakr(value, df):
    half = inb.Estimate.from_interval(0, -1, 1, kind="difference", df=df).critical_value(0.05)
    paper = inb.Estimate.from_interval(value, value - half, value + half, kind="difference", df=df)
    found = paper.confounding("effect")
    close(found.robustness_value, sensemakr.robustness_value(t_statistic=value, dof=df))
    given = {"r2dz_x": 0.2, "r2yz_dx": 0.3, "se": 1.0, "dof": df}
    theirs = sensemakr.adjusted_estimate(estimate=value, **given), sensemakr.adjusted_se(**given)
    close(found.at(0.2, 0.3)[["estimate", "se"]].iloc[0], theirs)
    # No confounder within the interval's robustness value undoes it, and one just beyond does.
    least = found.interval_robustness_value
    for factor, undone in ((0.99, least == 0), (1.01, True)):
        left = found.at(factor * least, np.linspace(0, factor * least, 200))
        assert (left.lower * left.upper <= 0).any() == undone


def test_the_shares_of_a_real_confounder_give_the_fit_that_has_it():
    data = hidden(300).assign(n=lambda d: 1 + (d.z > 0))

    def fit(formula):
        return inb.glm(formula, data, frequency="n", engine="numpy").with_cov("model")

    long, df = fit("y ~ a + x + u"), data.n.sum()
    t = np.array([fit("a ~ x + u").tvalues["u"], long.tvalues["u"]])
    left = fit("y ~ a + x").confounding("a").at(*t**2 / (t**2 + df - [3, 4]))
    close(left[["estimate", "se"]].iloc[0], [long.params["a"], long.bse["a"]])


@pytest.mark.parametrize("kind", ["linear", "effect"])
def test_a_twin_of_the_benchmark_is_bounded(kind):
    fit, term = fitted(kind, hidden(20000), "x + z")
    bound = fit.confounding(term, benchmark="x", times=1).bounds.iloc[0]
    assert 0.85 < bound.estimate < 1.03 and fit.params[term] > 1.3


@pytest.mark.parametrize("kind", ["linear", "effect"])
@pytest.mark.parametrize("gold", [False, True])
def test_after_a_correction_the_shares_are_those_of_the_true_values(kind, gold):
    data = hidden(30000).assign(gold=lambda d: d.x[::2])
    bridge = (
        bridges.Validated({"w": "gold"}) if gold else bridges.MeasurementError("w", error_var=0.64)
    )
    naive, term = fitted(kind, data, "w + z")
    fits = (
        naive,
        inb.adjust(naive, bridge, draws=12),
        fitted(kind, data.assign(w=data.x), "w + z")[0],
    )
    before, after, sound = (fit.confounding(term, benchmark="w", times=1) for fit in fits)
    np.testing.assert_allclose(after.bounds.iloc[0, :2], sound.bounds.iloc[0, :2], rtol=0.15)
    np.testing.assert_allclose(after.reach, sound.reach, rtol=0.02)
    assert before.bounds.r2_outcome.iloc[0] < 0.6 * sound.bounds.r2_outcome.iloc[0]


def test_what_cannot_be_bounded_is_named():
    data = hidden(500).assign(near=lambda d: d.a + d.u / 3)
    fit = inb.glm("y ~ a + near + z", data, engine="numpy")
    with pytest.warns(inb.IndirectWarning, match="No confounder can be 1 times"):
        assert list(fit.confounding("a", benchmark=["near", "z"], times=1).bounds.index) == [
            ("z", 1)
        ]
    for benchmark, says in (("a", "Choose another benchmark"), ("zz", "In benchmark")):
        with pytest.raises(inb.ArgumentError, match=says):
            fit.confounding("a", benchmark=benchmark)
    with pytest.raises(inb.ArgumentError, match="treatment_effect"):
        inb.glm("a ~ x", data, "binomial", engine="numpy").confounding("x")
    with pytest.raises(inb.ArgumentError, match="needs the true values"):
        inb.adjust(fit, lambda theta: 0.9 * theta).confounding("a")


def test_the_contour_of_no_effect_passes_through_the_robustness_value():
    found = fitted("linear", hidden(500), "x + z")[0].confounding("a", benchmark="x")
    (path,) = inb.plots.confounding(found).collections[-1].get_paths()
    assert np.hypot(*(path.vertices - found.robustness_value).T).min() < 0.01


def test_e_values_of_printed_estimates_are_vanderweele_and_dings():
    paper = inb.Estimate.from_interval(3.9, 1.8, 8.7, kind="risk ratio")
    printed(paper.e_value("effect"), [7.26, 3.0], 2)
    close(paper.ratios().iloc[0, :3], [3.9, 1.8, 8.7])
    protective = inb.Estimate.from_interval(0.8, 0.71, 0.91, kind="risk ratio")
    printed(protective.e_value("effect"), [1.81, 1.43], 2)
    with pytest.raises(inb.ArgumentError, match="estimate between"):
        inb.Estimate.from_interval(1.8, 3.9, 8.7, kind="risk ratio")
    with pytest.warns(inb.IndirectWarning, match="far from the middle"):
        inb.Estimate.from_interval(3.9, 1.8, 87, kind="risk ratio")


def test_a_difference_has_the_e_value_of_its_standardised_size():
    data = hidden(500)
    fit = inb.glm("y ~ a + x", data, engine="numpy")
    row, sd = fit.to_frame().loc["a"], data.y.std(ddof=0)
    ratios = np.exp(0.91 * row[["estimate", "lower"]].to_numpy() / sd)
    close(fit.e_value("a"), ratios + np.sqrt(ratios * (ratios - 1)))
    paper = inb.Estimate.from_interval(*row[["estimate", "lower", "upper"]], kind="difference")
    close(paper.e_value("effect", sd=sd), fit.e_value("a"))
    with pytest.raises(inb.ArgumentError, match="sd="):
        paper.e_value("effect")
    with pytest.raises(inb.ArgumentError, match="binary outcome"):
        inb.glm("a ~ x", data, engine="numpy").e_value("x")


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_tipping_point_of_a_spurious_effect_is_its_confounders_effect(family, binary):
    rng = np.random.default_rng(0)
    a = rng.integers(2, size=200_000)
    u = rng.random(len(a)) < 0.2 + 0.4 * a if binary else rng.normal(0.5 * a)
    y = rng.poisson(2.0**u) if family == "poisson" else rng.normal(2 * u)
    fit = inb.glm("y ~ a", pd.DataFrame({"y": y, "a": a}), family, engine="numpy")
    found = fit.tipping_points("a", **{"shares": (0.2, 0.6)} if binary else {"imbalance": 0.5})
    close(found.estimate, [2], 0.02)
    assert found.interval.iloc[0] < found.estimate.iloc[0]


def test_a_confounder_that_is_too_evenly_spread_cannot_tip_a_ratio():
    paper = inb.Estimate.from_interval(3.0, 2.0, 4.5, kind="risk ratio")
    found = paper.tipping_points("effect", shares=[(0.2, 0.5), (0.5, 0.2)])
    assert found.isna().to_numpy().tolist() == [[True, False], [True, True]]

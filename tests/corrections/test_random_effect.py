"""The efficient random-effect bridge, and the moment one with unequal sizes and weights."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import polygamma
from support import check_against_truth, close, expit, quiet

import indirect_nb as inb
from indirect_nb.corrections.random_effect import RandomEffect

EFFICIENT = RandomEffect(method="efficient")


def uneven(rng, units=150, sigma=0.7):
    """Synthetic clusters of 1 to 8 rows, with lognormal follow-up and numbers of trials."""
    ids = np.repeat(np.arange(units), rng.integers(1, 9, units))
    x, size = rng.normal(size=len(ids)), rng.lognormal(1, 1, len(ids))
    eta, trials = 0.5 * x - 0.5 + rng.normal(0, sigma, units)[ids], np.ceil(size).astype(int)
    columns = {
        "id": ids,
        "x": x,
        "size": size,
        "trials": trials,
        "y": rng.random(len(ids)) < expit(eta),
    }
    return pd.DataFrame(columns).assign(
        n=rng.poisson(size * np.exp(eta)), hits=rng.binomial(trials, expit(eta))
    )


@pytest.mark.parametrize(
    ("formula", "family", "link"),
    [
        ("n ~ x + offset(log(size))", "poisson", "log"),
        ("cbind(hits, trials - hits) ~ x", "binomial", "logit"),
        ("y ~ x", "binomial", "probit"),
    ],
)
def test_efficient_equals_glmer(R, rng, formula, family, link):
    data = uneven(rng)
    fit = inb.adjust(inb.glm(formula, data, family, link=link, cluster="id"), EFFICIENT)
    R.put(d=data)(f"peer <- lme4::glmer({formula} + (1 | id), d, {family}('{link}'), nAGQ = 15)")
    close(fit.params, R("c(lme4::fixef(peer), peer@theta)"), 1e-3)
    assert (fit.bse[:2] / R.array("sqrt(diag(as.matrix(vcov(peer))))")).between(0.99, 1.2).all()


def test_the_rats(rats_fit):
    close(inb.adjust(rats_fit, RandomEffect()).params, [1.6717, -0.8125, 0.5034], 1e-4)
    with pytest.warns(inb.IndirectWarning, match="too short.*with no option"):
        inb.adjust(rats_fit, RandomEffect(method="moment"))


def test_efficient_against_truth_with_a_large_effect():
    def fit_once(rng):
        x = np.arange(500) % 2
        data = pd.DataFrame(
            {"x": x, "y": rng.poisson(np.exp(1.7 - 0.82 * x + rng.normal(size=500)))}
        )
        return inb.adjust(inb.glm("y ~ x", data, "poisson", engine="numpy"), EFFICIENT)

    check_against_truth(fit_once, {"(Intercept)": 1.7, "x": -0.82, "sigma": 1.0})


def test_efficient_on_the_boundary(rng):
    naive = inb.glm(
        "y ~ 1", pd.DataFrame({"y": rng.binomial(8, 0.5, 200)}), "poisson", engine="numpy"
    )
    with pytest.warns(inb.IndirectWarning, match="boundary"):
        fit = inb.adjust(naive, EFFICIENT)
    close(fit.params, [naive.params.iloc[0], 0], 0.01)
    assert 0 < fit.profile_interval("sigma")[1] < 0.3


@pytest.mark.parametrize("bridge", [RandomEffect(), EFFICIENT])
@pytest.mark.parametrize("formula", ["y ~ x", "cbind(hits, trials - hits) ~ x"])
def test_a_constant_weight_changes_nothing(rng, bridge, formula):
    data = uneven(rng)
    with quiet():
        plain, weighted = (
            inb.adjust(
                inb.glm(
                    formula, data.assign(w=w), "binomial", weights="w", cluster="id", engine="numpy"
                ),
                bridge,
            )
            for w in (1, 2)
        )
    close(weighted.params, plain.params, 1e-5)
    close(weighted.bse, plain.bse, 1e-4)


def test_unequal_offsets_do_not_let_the_largest_rows_rule():
    def sigma(rng):
        size = rng.lognormal(1, 1, 2500)
        data = pd.DataFrame({"size": size, "n": rng.poisson(size * rng.lognormal(0, 0.5, 2500))})
        naive = inb.glm("n ~ offset(log(size))", data, "poisson", engine="numpy")
        return inb.adjust(naive, RandomEffect()).params["sigma"]

    with quiet():
        found = [sigma(np.random.default_rng(k)) for k in range(60)]
    assert abs(np.mean(found) - 0.5) < 0.01 and np.std(found) < 0.04


def test_a_few_large_units_among_small_ones_draw_a_warning(rng):
    data = uneven(rng).drop_duplicates("id").head(60)
    with pytest.warns(inb.IndirectWarning, match="differ so much in size"):
        inb.adjust(
            inb.glm("cbind(hits, trials - hits) ~ x", data, "binomial", engine="numpy"),
            RandomEffect(method="moment"),
        )


def test_a_skewed_effect_is_found_and_equals_glm_nb(R, rng):
    x = rng.normal(size=4000)
    data = pd.DataFrame({"x": x, "y": rng.poisson(np.exp(1.5 + x / 2) * rng.gamma(2, 0.5, 4000))})
    naive = inb.glm("y ~ x", data, "poisson", engine="numpy")
    fit = inb.adjust(naive, RandomEffect())
    assert "log-gamma" in str(fit.methods())
    R.put(d=data)
    peer = R("""f <- MASS::glm.nb(y ~ x, d); k <- f$theta
        c(coef(f) + c(digamma(k) - log(k), 0), sqrt(trigamma(k)))""")
    close(fit.values, peer, 1e-4)
    gamma = inb.adjust(naive, RandomEffect("gamma"))
    spread = gamma.transform(lambda t: np.sqrt(polygamma(1, 1 / t["variance"])))
    close(fit.bse["sigma"], spread.bse, 1e-3)


def test_many_scattered_clusters_equal_glmer(R, rng):
    """The likelihood is summed over several runs of whole clusters."""
    data = pd.DataFrame({"id": rng.integers(700, size=10_000), "x": rng.normal(size=10_000)})
    data["y"] = 1 * (rng.random(10_000) < expit(data.x + rng.normal(size=700)[data.id]))
    naive = inb.glm("y ~ x", data, "binomial", cluster="id", engine="numpy")
    R.put(d=data)("m <- lme4::glmer(y ~ x + (1 | id), d, binomial, nAGQ = 15)")
    close(inb.adjust(naive, RandomEffect()).values, R("c(m@beta, m@theta)"), 1e-3)

"""Several biases at once, against known truth."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from support import check_against_truth, close, expit, quiet

import indirect_nb as inb
from indirect_nb.corrections.distributions import ZeroTruncatedPoisson
from indirect_nb.corrections.measurement.bridge import MeasurementError, RegressionCalibration
from indirect_nb.corrections.misclassification.bridge import Misclassification
from indirect_nb.corrections.omitted_covariate import OmittedCovariate
from indirect_nb.corrections.random_effect import RandomEffect
from indirect_nb.numerics.dual import Dual, inverse_of, log_determinant, value_of

RATES = {"sensitivity": 0.85, "specificity": 0.9}
BRIDGES = {
    "x": MeasurementError("x", error_var=0.4),
    "v": MeasurementError("v", replicates="v2"),
    "b": Misclassification("b", **RATES),
    "c": Misclassification("c", **RATES),
    "y": Misclassification("y", sensitivity=0.95, specificity=0.97),
    "normal u": OmittedCovariate(0.5, association={"x": 0.4, "b": 0.3}),
    "binary u": OmittedCovariate(0.8, prevalence=0.3, association={"b": 1.0}),
    "effect": RandomEffect(),
}
TRUTH = {"(Intercept)": -0.5, "x": 0.5, "v": -0.3, "b": 0.6, "c": -0.4, "z": 0.2}


def study(rng, biases, family="binomial", n=2400, size=1, shared=False):
    """Synthetic rows with the named biases. The true covariates depend strongly on each other."""
    ids = np.arange(n) // size
    rows = ids if shared else np.arange(n)

    def flip(true, sensitivity=0.85, specificity=0.9, rows=rows):
        draw = rng.random(n)[rows]
        return 1.0 * np.where(true, draw < sensitivity, draw > specificity)

    z, first, second, *errors = rng.normal(size=(6, n))[:, rows]
    b = rng.random(n)[rows] < expit(0.5 * z)
    c = rng.random(n)[rows] < expit(1.5 * b - 1 - 0.3 * z)
    x = b - 0.5 * c + 0.3 * z + 0.8 * first
    v = 0.5 * x + 0.8 * second
    eta = np.column_stack([np.ones(n), x, v, b, c, z]) @ list(TRUTH.values())
    if "normal u" in biases:
        eta += 0.5 * (0.4 * x + 0.3 * b + rng.normal(size=n))
    if "binary u" in biases:
        eta += 0.8 * (rng.random(n) < expit(np.log(0.3 / 0.7) + b))
    if "effect" in biases:
        eta += rng.normal(0, 0.8 if family == "binomial" else 0.5, n)[ids]
    y = rng.random(n) < expit(eta) if family == "binomial" else rng.poisson(np.exp(eta))
    return pd.DataFrame(
        {
            "id": ids,
            "z": z,
            "x": x + np.sqrt(0.4) * errors[0] * ("x" in biases),
            "v": v + 0.6 * errors[1] * ("v" in biases),
            "v2": v + 0.6 * errors[2],
            "b": flip(b) if "b" in biases else 1.0 * b,
            "c": flip(c) if "c" in biases else 1.0 * c,
            "y": flip(y, 0.95, 0.97, slice(None)) if "y" in biases else 1.0 * y,
        }
    )


def naive_fit(data, family="binomial", formula="y ~ x + v + b + c + z"):
    cluster = None if data.id.is_unique else "id"
    return inb.glm(formula, data, family, cluster=cluster, engine="numpy")


@pytest.mark.parametrize(
    ("biases", "family", "design"),
    [
        (["x", "b", "c"], "binomial", {}),
        (["x", "v", "b", "y"], "binomial", {}),
        (["x", "b", "normal u"], "poisson", {}),
        (["b", "y", "binary u"], "binomial", {}),
        (["x", "b", "effect"], "poisson", {"size": 3}),
        (["x", "b", "effect"], "poisson", {"size": 3, "shared": True}),
        (["b", "y", "effect"], "binomial", {"size": 6}),
        (["x", "effect"], "binomial", {"size": 6, "shared": True}),
    ],
    ids=str,
)
@pytest.mark.study
def test_against_truth(biases, family, design):
    def fit_once(rng):
        naive = naive_fit(study(rng, biases, family, **design), family)
        return inb.adjust(naive, [BRIDGES[name] for name in biases])

    sigma = {"sigma": 0.8 if family == "binomial" else 0.5} if "effect" in biases else {}
    check_against_truth(fit_once, TRUTH | sigma, 100)


def test_an_interaction_of_two_faulty_columns_and_an_estimated_input():
    def fit_once(rng):
        naive = naive_fit(study(rng, ["x", "b"]), formula="y ~ x * b + v + c + z")
        rate = inb.Estimate([rng.normal(0.85, 0.02)], 0.02**2)
        return inb.adjust(naive, [BRIDGES["x"], BRIDGES["b"].with_inputs(sensitivity=rate)])

    check_against_truth(fit_once, TRUTH | {"x:b": 0.0}, 100)


def test_the_order_does_not_matter(rng):
    biases = ["x", "b", "c", "y"]
    naive = naive_fit(study(rng, biases))
    fits = [
        inb.adjust(naive, [BRIDGES[k] for k in order]) for order in itertools.permutations(biases)
    ]
    for fit in fits:
        close(fit.to_frame(), fits[0].to_frame(), 1e-10)


def test_two_bridges_equal_one_for_both_columns(rng):
    naive = naive_fit(study(rng, ["x", "v"]))
    apart = inb.adjust(naive, [BRIDGES["x"], MeasurementError("v", error_var=0.36)])
    joint = inb.adjust(naive, MeasurementError(["x", "v"], error_var=[0.4, 0.36]))
    close(apart.to_frame(), joint.to_frame())


def test_everything_works_on_a_list(rng):
    bridges = [BRIDGES[name] for name in ("x", "b", "y")]
    naive = naive_fit(study(rng, ["x", "b", "y"]))
    fit = inb.adjust(naive, bridges)
    assert all(bridge.describe() in fit.summary() for bridge in bridges)
    close(fit.forward(), naive.params, 1e-5)
    close(fit.bridge.forward(fit.params, naive), naive.params, 1e-5)
    close(fit.conf_int(method="profile"), fit.conf_int(), 0.03)
    close(inb.bootstrap(fit, 99).bse / fit.bse, np.ones(6), 0.25)
    close(pickle.loads(pickle.dumps(fit)).forward(), naive.params, 1e-5)
    sweep = inb.sensitivity(naive, bridges, {"error_var": [0.0, 0.4]}, "x")
    close(sweep.table.estimate[0.4], fit.params["x"])
    sweep = inb.sensitivity(naive, bridges, {"2.sensitivity": [0.95, 1.0]}, "x")
    close(sweep.table.estimate[0.95], fit.params["x"])
    with pytest.raises(inb.ArgumentError, match=r"1\.sensitivity"):
        inb.sensitivity(naive, bridges, {"sensitivity": [0.9]}, "x")


@pytest.mark.parametrize(
    ("bridges", "message"),
    [
        ([BRIDGES["x"], MeasurementError("x", reliability=0.9)], "both correct 'x'"),
        (
            [RandomEffect(), RandomEffect("gamma")],
            "RandomEffect cannot be combined with RandomEffect",
        ),
        ([BRIDGES["b"], RegressionCalibration("x", error_var=0.4)], "RegressionCalibration cannot"),
        (
            [BRIDGES["b"], ZeroTruncatedPoisson()],
            "ZeroTruncatedPoisson cannot be combined with Mis",
        ),
        ([BRIDGES["b"], lambda theta: theta], "Explicit cannot be combined with 'Misclass"),
        (
            [BRIDGES["b"], MeasurementError("v", true="v2", nondifferential=True)],
            "true= cannot be combined .* 'b'",
        ),
        (
            [BRIDGES["x"], OmittedCovariate(1, prevalence=0.5, association={"x": 1})],
            "binary Omitted",
        ),
        ([], "empty"),
    ],
)
def test_a_pair_is_refused_by_name(rng, bridges, message):
    with pytest.raises(inb.IndirectError, match=message):
        inb.adjust(naive_fit(study(rng, ["x", "b"], "poisson"), "poisson"), bridges)


def test_a_random_effect_must_know_what_a_cluster_shares(rng):
    data = study(rng, ["x", "effect"], "poisson", size=4, shared=True)
    mixed = naive_fit(data.assign(b=rng.permutation(data.b)), "poisson")
    with pytest.raises(inb.ArgumentError, match="'x', which is constant within clusters"):
        inb.adjust(mixed, [BRIDGES[name] for name in ("x", "b", "effect")])
    alike = naive_fit(data.assign(x=data.x + rng.normal(0, 0.5, len(data))), "poisson")
    with quiet():
        fit = inb.adjust(alike, [BRIDGES["x"], RandomEffect()])
    assert any("resemble each other in 'x'" in text for text in fit.warnings)


def test_duals_match_finite_differences(rng):
    base = rng.normal(size=(4, 2, 2))

    def function(t):
        matrix = base @ base.transpose(0, 2, 1) + np.eye(2) * np.exp(t)
        shrunk = (matrix @ inverse_of(matrix + t**2 * np.eye(2)))[:, 0, 1]
        return np.sqrt(t) / (1 - shrunk) + log_determinant(matrix) - np.log(t) * 2**t

    found = function(Dual(0.7, {"t": 1.0}))
    close(value_of(found), function(0.7), 1e-12)
    close(found.partials["t"], (function(0.7 + 1e-6) - function(0.7 - 1e-6)) / 2e-6)

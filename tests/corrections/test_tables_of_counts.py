"""Counts, differential mistakes, selection and bias analysis, beside episensr 2.0's figures."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import check_against_truth, close, expit, printed, quiet

import indirect_nb as inb
from indirect_nb.corrections.measurement.bridge import MeasurementError
from indirect_nb.corrections.misclassification.bridge import Misclassification
from indirect_nb.corrections.omitted_covariate import OmittedCovariate
from indirect_nb.corrections.selection_bias import SelectionBias
from indirect_nb.corrections.validated import Validated

CELLS = pd.DataFrame({"case": [1, 1, 0, 0], "exposed": [1, 0, 1, 0]})
RECALL = Misclassification(
    "exposed",
    by="case",
    sensitivity={1: 24 / 43, 0: 18 / 31},
    specificity={1: 144 / 146, 0: 130 / 134},
)
THREE = pd.DataFrame([[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]], list("abc"), list("abc"))


def table(*counts, engine="numpy"):
    return inb.glm(
        "case ~ exposed", CELLS.assign(n=counts), "binomial", frequency="n", engine=engine
    )


def odds_ratio(naive, bridge):
    return inb.adjust(naive, bridge).ratios().loc["exposed", ["estimate", "lower", "upper"]]


def test_episensrs_figures(engine):
    plain = Misclassification("exposed", sensitivity=0.78, specificity=0.99)
    printed(
        odds_ratio(table(215, 1449, 668, 4296, engine=engine).with_cov("HC0"), plain),
        [0.94907, 0.78957, 1.14079],
        5,
    )
    naive = table(118, 832, 103, 884).with_cov("HC0")
    printed(odds_ratio(naive, RECALL), [1.62806, 1.11346, 2.38049], 5)
    selection = SelectionBias(CELLS.assign(probability=[0.734, 0.605, 0.816, 0.756]))
    printed(odds_ratio(naive, [selection, RECALL]).estimate, 1.44843, 5)
    printed(inb.Estimate({"x": np.log(3.9)}, 0.01).e_value("x").estimate, 7.26303, 5)


@pytest.mark.parametrize(
    ("formula", "family"), [("binary ~ flag + k", "binomial"), ("k ~ flag + binary", "gaussian")]
)
def test_a_table_gives_what_its_rows_give(mixed, formula, family):
    rows = mixed[["binary", "flag", "k"]].assign(
        gold=(mixed.flag ^ (mixed.x > 1.2)).astype(float).where(mixed.u > 2)
    )
    counted = rows.value_counts(dropna=False).rename("n").reset_index()
    counted.loc[len(counted)] = counted.iloc[0].to_dict() | {"n": 0}
    whole = inb.glm(formula, rows, family, engine="numpy")
    short = inb.glm(formula, counted, family, frequency="n", engine="numpy")
    bridges = [
        Misclassification("flag", sensitivity=0.9, specificity=0.9),
        Misclassification("flag", true="gold"),
        Validated({"flag": "gold"}),
    ]
    for result in (
        lambda fit: fit.to_frame(),
        lambda fit: [
            fit.nobs,
            fit.aic,
            fit.df_resid,
            fit.deviance,
            fit.score_test("flag").statistic,
        ],
        lambda fit: fit.anova().iloc[1:],
        *(lambda fit, kind=kind: fit.with_cov(kind).conf_int() for kind in ("model", "HC1", "HC3")),
        *(lambda fit, b=b: inb.adjust(fit, b).conf_int() for b in bridges),
    ):
        close(result(short), result(whole))
    close(inb.bootstrap(short, 199).bse / short.bse, np.ones(3), 0.2)


def test_weights_that_look_like_counts_are_counts(engine):
    counts = [215, 1449, 668, 4296]
    fit = inb.glm("case ~ exposed", CELLS, "binomial", weights=counts, engine=engine)
    assert fit.nobs == sum(counts) and "taken as a count" in fit.methods()
    assert fit.bse.equals(table(*counts, engine=engine).bse)


def three_levels(rng, n=3000):
    z = rng.normal(size=n)
    true = np.digitize(0.5 * z + rng.logistic(size=n), [-0.7, 0.7])
    y = 1.0 * (rng.random(n) < expit(np.array([0, 0.5, 1])[true] + 0.4 * z - 0.5))
    seen = (rng.random((n, 1)) > THREE.to_numpy().cumsum(axis=1)[true]).sum(axis=1)
    names = np.array(list("abc"))
    return pd.DataFrame({"z": z, "y": y, "true": names[true], "seen": names[seen]})


@pytest.mark.parametrize("way", ["matrix", "by outcome", "validated by outcome"])
def test_three_levels_against_truth(way):
    exact = pd.DataFrame(np.eye(3), list("cba"), list("cba"))

    def fit_once(rng):
        data = three_levels(rng)
        inputs = {"matrix": THREE.iloc[::-1]}
        if way != "matrix":
            data["seen"] = data.seen.where(data.y == 1, data.true)
            inputs = {"by": "y", "matrix": {0: exact, 1: THREE}}
        if way.startswith("validated"):
            data["true"], inputs = data.true[:1000], {"by": "y", "true": "true"}
        return inb.adjust(
            inb.glm("y ~ seen + z", data, "binomial", engine="numpy"),
            Misclassification("seen", **inputs),
        )

    check_against_truth(fit_once, {"seenb": 0.5, "seenc": 1.0, "z": 0.4}, 100)


def test_differential_mistakes_beside_measurement_error():
    def fit_once(rng):
        b = rng.random(4000) < 0.4
        x = b + rng.normal(size=4000)
        y = rng.random(4000) < expit(0.5 * x + 0.7 * b - 1)
        seen = rng.random(4000) < np.where(b, np.where(y, 0.95, 0.75), 0.05)
        data = pd.DataFrame({"y": y, "b": 1 + seen, "w": x + rng.normal(0, 0.6, 4000)})
        listed = [
            MeasurementError("w", error_var=0.36),
            Misclassification("b", by="y", sensitivity={True: 0.95, False: 0.75}, specificity=0.95),
        ]
        return inb.adjust(inb.glm("y ~ b + w", data, "binomial", engine="numpy"), listed)

    check_against_truth(fit_once, {"b": 0.7, "w": 0.5}, 100)


def test_an_outcome_whose_detection_depends_on_exposure():
    def fit_once(rng):
        x = np.arange(3000) % 2
        y = (rng.random(3000) < expit(0.5 * x - 1)) & (rng.random(3000) < 0.7 + 0.25 * x)
        bridge = Misclassification("y", by="x", sensitivity={0: 0.7, 1: 0.95}, specificity=1)
        return inb.adjust(
            inb.glm("y ~ x", pd.DataFrame({"x": x, "y": y}), "binomial", engine="numpy"), bridge
        )

    check_against_truth(fit_once, {"(Intercept)": -1.0, "x": 0.5}, 100)


def test_time_to_a_single_event():
    def fit_once(rng):
        b = rng.random(1500) < 0.4
        time = rng.exponential(size=1500) / np.exp(1.2 * b)
        data = pd.DataFrame(
            {"t": time.clip(max=2), "e": time < 2, "b": rng.random(1500) < np.where(b, 0.8, 0.15)}
        )
        bridge = Misclassification("b", sensitivity=0.8, specificity=0.85, single_event=True)
        return inb.adjust(inb.coxph("Surv(t, e) ~ b", data, engine="numpy"), bridge)

    check_against_truth(fit_once, {"bTRUE": 1.2}, 60)


@pytest.mark.parametrize(
    ("bridge", "message"),
    [
        (Misclassification("seen", matrix=THREE.T), "sum to 1. Its columns do"),
        (Misclassification("seen", matrix=THREE.iloc[[0, 0, 2]].set_axis(list("abc"))), "singular"),
        (
            Misclassification("seen", matrix=THREE.rename(index={"c": "d"})),
            "but the levels of 'seen' are",
        ),
        (
            Misclassification(
                "seen",
                matrix=THREE.assign(a=[0.9, 0.8, 0.7], b=[0.1, 0.1, 0.1], c=[0, 0.1, 0.2])
                + np.array([[0, 0, 0], [-0.1, 0.1, 0], [0, 0, 0]]),
            ),
            "No true shares",
        ),
        (Misclassification("seen", by="y", matrix={1: THREE}), "levels of 'y' are '0', '1'"),
        (Misclassification("seen", sensitivity=0.9, specificity=0.9), "give matrix="),
        (
            SelectionBias(pd.DataFrame({"seen": ["a", "b"], "probability": 0.5})),
            "no row for seen = c",
        ),
        (SelectionBias(pd.DataFrame({"y": [0, 1], "probability": [0, 1]})), "above 0"),
        (MeasurementError("z", error_var=stats.uniform(0, 0.1)), "bias_analysis"),
    ],
)
def test_each_fault_has_its_message(rng, bridge, message):
    with pytest.raises(inb.IndirectError, match=message):
        inb.adjust(
            inb.glm("y ~ seen + z", three_levels(rng, 500), "binomial", engine="numpy"), bridge
        )


def test_bias_analysis_of_a_table():
    rate = stats.trapezoid(0.4, 0.8, 0.75, 0.25)
    bridge, naive = (
        Misclassification("exposed", sensitivity=rate, specificity=rate),
        table(45, 94, 257, 945),
    )
    with quiet():
        found = inb.bias_analysis(naive, bridge)
        general = inb.bias_analysis(naive, [bridge, OmittedCovariate(0.0)], 40)
    close(found.ratios().loc[("exposed", "total"), "median"], 2.54, 0.1)
    close(found.ratios().loc[("exposed", "total"), "lower"], 1.36, 0.1)
    assert found.ruled_out == (found.inputs.specificity <= 945 / 1202).mean()
    sensitivity, specificity = found.inputs.loc[first := found.systematic.index[0]]
    one = inb.adjust(naive, bridge.with_inputs(sensitivity=sensitivity, specificity=specificity))
    close(found.systematic.loc[first], one.params)
    close(general.systematic["exposed"].median(), found.systematic["exposed"].median(), 0.25)


def test_bias_analysis_reaches_into_dicts_and_tables_and_is_seeded():
    naive = table(118, 832, 103, 884)
    listed = [
        RECALL.with_inputs(sensitivity={1: stats.beta(24, 19), 0: 18 / 31}),
        SelectionBias(CELLS.assign(probability=[stats.uniform(0.7, 0.1), 0.6, 0.8, 0.75])),
    ]
    first, second = (inb.bias_analysis(naive, listed, 24, n_jobs=jobs) for jobs in (1, 2))
    assert list(first.inputs) == ["0.sensitivity[1]", "1.probabilities.probability[0]"]
    close(first.total, second.total, 1e-12)
    assert first.total["exposed"].std() > first.systematic["exposed"].std() > 0


def test_sensitivity_to_two_inputs(mixed):
    naive = inb.glm("normal ~ x", mixed, engine="numpy")
    vary = {"effect": [0.0, 0.3, 0.6], "association[x]": [0.0, 0.1, 0.3]}
    sweep = inb.sensitivity(naive, OmittedCovariate(0, association={"x": 0}), vary, "x")
    products = np.prod(sweep.tipping_points, axis=1)
    assert (
        len(products)
        and np.isclose(products[:, None], naive.conf_int().loc["x"].to_numpy(), atol=1e-3)
        .any(axis=1)
        .all()
    )

"""Properties that must hold for any data, and any mistake."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import quiet

import indirect_nb as inb
from indirect_nb import bridges, estimators


def glm(formula, data, family, **options):
    return inb.glm(formula, data, family, engine="numpy", **options)


ANALYSES = {
    "random effect": lambda d: inb.adjust(
        glm("count ~ x + g", d, "poisson", cluster="id"), bridges.RandomEffect()
    ),
    "replicates": lambda d: inb.adjust(
        glm("binary ~ x + g", d, "binomial"), bridges.MeasurementError("x", replicates="again")
    ),
    "validation": lambda d: inb.adjust(
        glm("count ~ x + g", d, "negative.binomial"),
        bridges.MeasurementError("x", true="again", nondifferential=True),
    ),
    "misclassified": lambda d: inb.adjust(
        glm("normal ~ x + flag + g", d, "gaussian"),
        bridges.Misclassification("flag", sensitivity=0.95, specificity=0.9),
    ),
    "cox": lambda d: inb.adjust(
        inb.coxph("Surv(u, binary) ~ x + g", d, engine="numpy"),
        bridges.MeasurementError("x", reliability=0.8, single_event=True),
    ),
    "gee": lambda d: inb.gee(
        "count ~ x + g", d, groups="id", family="poisson", corr="exchangeable"
    ),
    "huber": lambda d: estimators.huber_regression("normal ~ x + g", d),
}


@pytest.mark.parametrize("analysis", ANALYSES)
def test_order_labels_units_and_coding_change_nothing(mixed, analysis):
    rng = np.random.default_rng(1)
    data = mixed.assign(again=(mixed.x + rng.normal(0, 0.4, 240)).where(rng.random(240) < 0.6))
    with quiet():
        expected = ANALYSES[analysis](data)

    @settings(max_examples=12)
    @given(
        seed=st.integers(0, 99),
        labels=st.sampled_from(["same", "text", "repeated", "pairs"]),
        scale=st.sampled_from([1, 1e6, -1e-6]),
        shift=st.sampled_from([0, 1e4]),
        levels=st.permutations(["A", "b", "c d"]),
        ordered=st.booleans(),
    )
    def check(seed, labels, scale, shift, levels, ordered):
        other = data.sample(frac=1, random_state=seed)
        index = {
            "text": "r" + other.index.astype(str),
            "repeated": other.index % 3,
            "pairs": [other.g, other.k],
        }
        other = other.assign(
            x=(other.x + shift) * scale,
            again=(other.again + shift) * scale,
            g=pd.Categorical(other.g, levels, ordered),
            id="c" + other.id.astype(str),
        ).set_index(index.get(labels, other.index))
        with quiet():
            fit = ANALYSES[analysis](other)
        found = [fit.params["x"] * scale, fit.bse["x"] * abs(scale), fit.wald_test("g").statistic]
        np.testing.assert_allclose(
            found,
            [expected.params["x"], expected.bse["x"], expected.wald_test("g").statistic],
            rtol=1e-5,
        )

    check()


def test_likelihood_ratio_tests_survive_a_shift(mixed):
    fits = [ANALYSES["random effect"](mixed.assign(x=mixed.x + shift)) for shift in (0, 1e4)]
    np.testing.assert_allclose(*(fit.lr_test("x").statistic for fit in fits), rtol=1e-5)
    np.testing.assert_allclose(*(fit.conf_int(method="profile")[1:] for fit in fits), rtol=1e-4)


JUNK = [
    None,
    "",
    "nonesuch",
    "x",
    "g",
    -1,
    0,
    0.5,
    7,
    np.nan,
    np.inf,
    True,
    [],
    [1, 2],
    ["x", 3],
    [[1, 2], [3]],
    {},
    {"x": "y"},
    {"x": 1},
    np.zeros((2, 2)),
    np.full(240, np.nan),
    pd.Series([1.0]),
    pd.DataFrame(),
    object(),
    len,
]


def entry_points(data, engine):
    """Each public call, with arguments that work."""
    naive, marks = glm("count ~ x + flag", data, "poisson"), inb.datasets.marks()
    fit = inb.adjust(naive, bridges.RandomEffect())
    cox = inb.coxph("Surv(u, binary) ~ x", data, engine="numpy")

    def bridged(kind):
        return lambda **inputs: inb.adjust(naive, kind(**inputs)).summary()

    def mean(theta, _):
        return data.x - theta[0]

    shared = {"data": data, "weights": None, "cluster": None}
    return [
        (
            inb.glm,
            {
                "formula": "count ~ x",
                "family": "poisson",
                "link": None,
                "offset": None,
                "engine": engine,
                "variance": None,
                **shared,
            },
        ),
        (
            inb.coxph,
            {"formula": "Surv(u, binary) ~ x", "ties": "efron", "engine": engine, **shared},
        ),
        (
            inb.gee,
            {
                "formula": "count ~ x",
                "data": data,
                "groups": "id",
                "corr": "exchangeable",
                "time": None,
                "lags": None,
                "family": "poisson",
            },
        ),
        (
            lambda **a: inb.m_estimate(mean, **a),
            {"start": [0], "jacobian": None, "bread": None, "given": None, **shared},
        ),
        (lambda **a: inb.gmm(mean, **a), {"start": [0], "method": "cue", **shared}),
        (inb.Estimate, {"params": [1, 2], "cov": np.eye(2), "nobs": 9}),
        (inb.moments, {"data": data.x, "orders": 1, "cluster": None}),
        (estimators.quantiles, {"y": data.x, "probabilities": 0.5}),
        (estimators.huber_location, {"y": data.x, "k": 1, "scale": None}),
        (estimators.hodges_lehmann, {"y": data.x}),
        (estimators.proportions, {"counts": [1, 2]}),
        (
            inb.adjust,
            {
                "naive": naive,
                "bridge": bridges.RandomEffect(),
                "start": None,
                "bounds": None,
                "fixed": None,
            },
        ),
        (bridged(bridges.RandomEffect), {"distribution": "gamma", "design": None}),
        (bridged(bridges.MeasurementError), {"column": "x", "error_var": 0.1}),
        (bridged(bridges.MeasurementError), {"column": "x", "reliability": 0.9}),
        (bridged(bridges.MeasurementError), {"column": "x", "replicates": "odd name"}),
        (
            bridged(bridges.MeasurementError),
            {"column": "x", "validation": data.assign(t=data.x), "true": "t"},
        ),
        (
            bridged(bridges.Misclassification),
            {"column": "flag", "sensitivity": 0.9, "specificity": 0.9},
        ),
        (
            bridged(bridges.OmittedCovariate),
            {"effect": 1, "sd": None, "prevalence": None, "association": None},
        ),
        (
            lambda **a: inb.adjust(inb.moments(data.u, 1), bridges.CensoredExponential(**a)),
            {"limit": 3},
        ),
        (
            lambda **a: inb.adjust(
                estimators.mean_cov(data[["x", "u"]]), bridges.ProbitSelection(**a)
            ),
            {"coefficients": {"(Intercept)": 1}, "depends_on": None},
        ),
        (
            lambda **a: inb.adjust(
                inb.Estimate([1], 1), bridges.Simulated(lambda t, rng: t, sum, **a)
            ),
            {"draws": 2, "seed": 0, "executor": None, "form": "estimate"},
        ),
        (fit.lr_test, {None: "x"}),
        (fit.wald_test, {"hypothesis": "x", "value": None}),
        (fit.conf_int, {"alpha": 0.05, "method": "wald"}),
        (fit.cov_params, {"kind": "HAC", "lags": 1}),
        (fit.forward, {"truth": None}),
        (fit.subset, {"names": "x"}),
        (lambda **a: fit.transform(np.exp, **a), {"names": None}),
        (naive.predict, {"data": data, "scale": "link"}),
        (naive.anova, {"smaller": None}),
        (naive.score_test, {"hypothesis": "x"}),
        (inb.stack, {"a": naive, "b": fit}),
        (
            inb.select,
            {"estimate": fit, "candidates": None, "keep": None, "window": 6, "time_limit": 9},
        ),
        (inb.compare, {"estimate": fit, "models": {"a": "x"}}),
        (
            inb.sensitivity,
            {
                "naive": naive,
                "bridge": bridges.OmittedCovariate(0),
                "vary": {"effect": [0, 1]},
                "parameter": "x",
            },
        ),
        (inb.bootstrap, {"fit": naive, "draws": 2, "kind": "rows", "seed": 0}),
        (inb.baseline_mean, {"fit": cox, "times": None, "at": None}),
        (inb.fit_graph, {"data": marks, "edges": [], "criterion": "exact"}),
        (
            inb.select_graph,
            {
                "data": marks,
                "scope": "all",
                "window": 1,
                "time_limit": 9,
                "required": None,
                "gamma": 0,
            },
        ),
        (fit.ratios, {"per": None, "alpha": 0.05, "kind": None}),
        (fit.standardise, {"column": "x", "levels": [0, 1]}),
        (fit.e_value, {"parameter": "x", "per": 1, "rare": True}),
        (cox.survival, {"data": data[:2], "times": None}),
        (inb.side_by_side, {"fits": {"a": fit}, "ratios": False, "digits": 3}),
        (inb.pool_imputations, {"fits": [naive, naive]}),
        (
            bridged(bridges.Validated),
            {"true": {"x": data.x[::2]}, "probability": None, "strata": None},
        ),
        (bridged(bridges.SelectionBias), {"probabilities": None}),
        (
            inb.plan_validation,
            {
                "naive": naive,
                "parameter": "x",
                "size": 40,
                "columns": "x",
                "pilot": None,
                "seed": 0,
            },
        ),
        (inb.compare_graphs, {"data": marks, "by": marks.index % 2, "correlation": "pearson"}),
        (inb.compare_graphs, {"data": marks, "by": marks.index % 2, "cluster": marks.index // 2}),
        (inb.average_graphs, {"data": marks, "sweeps": 20, "chains": 2, "seed": 0, "nobs": None}),
        (inb.fit_graph(marks[["algebra", "vectors"]], []).centrality, {"groups": None}),
        (inb.voter_transitions, {"votes": [1, 2, 1], "previous": [[1, 2], [2, 2], [3, 1]]}),
        (inb.conditional_score, {"y": data.binary, "covariates": data.x, "error_var": 0.1}),
        (
            inb.read_table,
            {
                "path_or_bytes": b"a,b\n1,2\n",
                "encoding": None,
                "delimiter": None,
                "header": None,
                "text": None,
                "missing": None,
            },
        ),
    ]


def test_any_bad_argument_ends_in_an_indirect_error(mixed, engine):
    crashes = []
    for number, (function, arguments) in enumerate(
        entry_points(mixed, engine)[: 2 if engine == "r" else None]
    ):
        for name in arguments:
            for junk in JUNK:
                given = arguments | {name: junk}
                try:
                    with quiet(), contextlib.suppress(inb.IndirectError):
                        function(*([given.pop(None)] if None in given else []), **given)
                except Exception as error:
                    if junk is not len:
                        crashes.append(f"{number} {name}={junk!r:.20}: {error!r:.90}")
    assert not crashes, "\n".join(crashes)


CELLS = st.sampled_from([0, 1, 1, 2, 5, -1, 0.5, np.nan, np.inf, 1e12])
COLUMNS = st.one_of(
    st.lists(st.integers(0, 3), min_size=9, max_size=9),
    st.lists(CELLS, min_size=9, max_size=9),
    st.lists(st.sampled_from(["a", "b", None, 1]), min_size=9, max_size=9),
    st.sampled_from([1, True, None, pd.Timestamp(0), 1j]).map(lambda value: [value] * 9),
)


@settings(max_examples=250)
@given(
    columns=st.tuples(COLUMNS, COLUMNS, COLUMNS),
    rows=st.sampled_from([0, 2, 9, 9, 9]),
    family=st.sampled_from(["gaussian", "binomial", "poisson", "Gamma", "negative.binomial"]),
    terms=st.sampled_from(["a", "a * b", "log(a) + factor(b)", "0 + a + offset(b)"]),
)
def test_any_bad_data_ends_in_a_result_or_an_indirect_error(columns, rows, family, terms):
    data = pd.DataFrame(dict(zip("yab", columns, strict=True)))[:rows]
    attempts = [
        lambda: inb.glm(f"y ~ {terms}", data, family),
        lambda: inb.coxph(f"Surv(y, y > 0) ~ {terms}", data),
        lambda: inb.gee("y ~ a", data, groups="b", family=family, corr="exchangeable"),
        lambda: inb.adjust(glm(f"y ~ {terms}", data, family), bridges.RandomEffect()),
        lambda: inb.adjust(
            glm(f"y ~ {terms}", data, family), bridges.MeasurementError("a", reliability=0.9)
        ),
        lambda: inb.select_graph(data, weight="shrunk"),
        lambda: estimators.huber_regression(f"y ~ {terms}", data),
    ]
    for attempt in attempts:
        with quiet(), contextlib.suppress(inb.IndirectError):
            assert attempt().summary()


@settings(max_examples=300)
@given(
    st.text("xy~+-*:/^()`'1I,=. ", max_size=12),
    st.binary(max_size=30) | st.text('a1,;."\n\t ', max_size=30).map(str.encode),
)
def test_any_formula_or_file_ends_in_a_result_or_an_indirect_error(terms, content):
    data = pd.DataFrame({"x": [1.0, 2, 4, 7, 8], "y": [2.0, 1, 5, 6, 9]})
    with quiet(), contextlib.suppress(inb.IndirectError):
        assert np.isfinite(inb.glm(f"y ~ {terms}", data).params).all()
    with quiet(), contextlib.suppress(inb.IndirectError):
        assert len(inb.read_table(content))

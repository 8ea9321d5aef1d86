"""The journal's table and the methods paragraph."""

import io
import re

import docx
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import scipy.stats
from matplotlib import pyplot
from support import close, quiet

import indirect_nb as inb
from indirect_nb import bridges
from indirect_nb.core.paragraph import REFERENCES
from indirect_nb.report.rounding import p_cell, ratio_cells


def numbers(cell):
    return [float(number) for number in re.findall(r"-?[\d.]+(?:e[+-]\d+)?", cell)]


@pytest.fixture
def adults():
    data = inb.datasets.nhanes()[:1500].assign(ill=lambda d: 1 * (d.hba1c >= 6.5))
    data["band"] = pd.cut(
        data.age, [0, 40, 60, 99], labels=["young", "middle", "old"], ordered=False
    )
    return data.assign(bmi=data.bmi.where(data.index % 3 == 0))


@pytest.fixture
def illness():
    return inb.glm("ill ~ no2", inb.datasets.no2(), "binomial", engine="numpy")


def test_rows_are_rs_ratios_under_the_right_levels_whatever_the_contrasts(R, adults):
    R.put(d=adults[["ill", "band", "age", "sex"]].astype({"band": str}))
    R("d$band <- factor(d$band); contrasts(d$band) <- contr.treatment(3, base = 2)")
    fit = inb.from_r(R("fit <- glm(ill ~ band + sex, binomial, d)")).with_cov("model")
    theirs = R.array("exp(cbind(coef(fit), confint.default(fit)))")
    table = inb.journal_table(fit).table.iloc[:, 0]
    assert table["band", "old"] == table["sex", "female"] == "1 (reference)"
    for k, row in enumerate([("band", "middle"), ("band", "young"), ("sex", "male")], 1):
        np.testing.assert_allclose(numbers(table[row]), theirs[k], atol=0.0051)
    summed = R("glm(ill ~ band, binomial, d, contrasts = list(band = 'contr.sum'))")
    assert "reference" not in inb.journal_table(inb.from_r(summed))


def test_interactions_empty_cells_and_a_model_without_an_intercept(adults):
    with quiet():
        fit = inb.glm(
            "hba1c ~ band * sex", adults[(adults.band != "old") | (adults.sex == "female")]
        )
    report = inb.journal_table(fit)
    assert report.table.loc["band \u00d7 sex", "old \u00d7 male"].iloc[0] == "-"
    assert "interacts with" in report and r"\quad{}middle $\times$ male" in report.to_latex()
    means = inb.journal_table(inb.glm("hba1c ~ 0 + sex", adults)).table.iloc[:2, 0]
    close([numbers(cell)[0] for cell in means], adults.groupby("sex").hba1c.mean(), 1e-3)
    assert "ratio" not in inb.journal_table(inb.glm("ill ~ 0 + sex", adults, "binomial"))


def test_a_corrected_row_is_named_for_its_gold_standard_inside_any_term(adults):
    naive = inb.glm("ill ~ log(reported_bmi) + age", adults, "binomial")
    fit = inb.adjust(naive, bridges.Validated({"reported_bmi": "bmi"}))
    report = inb.journal_table(fit, labels={"bmi": "BMI"}, per={"age": -10})
    assert [name for name, _ in report.table.index] == ["log(BMI)", "age, per -10", "N"]
    expected = fit.ratios({"age": -10}).loc["age", ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(numbers(report.table.iloc[1, 1]), expected, atol=0.0051)
    assert "known in 500 of the 1,500 rows" in report and "reported_bmi in place of BMI" in report
    for options, message in (
        ({"labels": {"bmj": "BMI"}}, "Did you mean 'bmi'"),
        ({"labels": ["BMI"]}, "must be a dict"),
        ({"per": {"(Intercept)": 2}}, "no slope"),
        ({"per": {"age": 0}}, "must not be 0"),
    ):
        with pytest.raises(inb.ArgumentError, match=message):
            inb.journal_table(fit, **options)


def test_a_model_of_one_number_shows_that_number(adults):
    for family in ("binomial", "poisson", "gaussian"):
        report = inb.journal_table(inb.glm("ill ~ 1", adults, family))
        share = numbers(report.table.iloc[0, 0])[0] / (100 if family == "binomial" else 1)
        assert abs(share - adults.ill.mean()) < 6e-4 and "p" not in report.table


def test_imputations_are_pooled_in_both_columns(illness, rng):
    data = inb.datasets.no2()
    copies = [data.assign(no2=data.no2 + rng.normal(0, 9, len(data))) for _ in range(4)]
    pooled = inb.pool_imputations([inb.glm("ill ~ no2", d, "binomial") for d in copies])
    with quiet():
        fit = inb.adjust(pooled, bridges.MeasurementError("no2", reliability=0.8))
    cells = inb.journal_table(fit, per={"no2": 10}).table.iloc[0, :2]
    expected = [own.ratios({"no2": 10}).estimate.iloc[0] for own in (pooled, fit)]
    np.testing.assert_allclose([numbers(cell)[0] for cell in cells], expected, atol=0.0051)
    methods = fit.methods()
    assert "4 imputed data sets" in methods and methods.count("We corrected for") == 1


def test_a_bias_analysis_states_its_distributions_and_shows_its_medians(illness):
    bridge = bridges.MeasurementError("no2", reliability=scipy.stats.uniform(0.7, 0.3))
    analysis = inb.bias_analysis(illness, bridge, 40)
    cell = inb.journal_table(analysis).table.iloc[0, 1]
    np.testing.assert_allclose(numbers(cell), analysis.ratios().loc["no2", "total"], atol=5.1e-4)
    assert "the reliability as uniform from 0.7 to 1" in analysis.methods()


def test_rounding():
    ps = [4e-4, 0.0123, 0.04996, 0.0496, 0.34, 0.999]
    assert list(map(p_cell, ps)) == ["< 0.001", "0.012", "< 0.05", "0.0496", "0.34", "> 0.99"]
    assert ratio_cells([(1.5, 1.002, 2.2)]) == ["1.500 (1.002 to 2.200)"]
    assert ratio_cells([(28.3, 0.004, np.inf)]) == ["28.3 (0.004 to infinity)"]


def test_word_takes_any_text_and_a_path(adults, tmp_path):
    fit = inb.glm("ill ~ age", adults, "binomial")
    report = inb.journal_table(fit, labels={"age": "<\u00c5ge\x01> & $"})
    report.to_word(tmp_path / "table.docx")
    assert (
        docx.Document(tmp_path / "table.docx").tables[0].cell(1, 0).text == "<\u00c5ge\ufffd> & $"
    )
    assert "<\u00c5" not in report.to_html()
    assert len(docx.Document(io.BytesIO(fit.summary().to_word())).tables[0].rows) == 3
    with pytest.raises(inb.ArgumentError, match="no folder"):
        report.to_word(tmp_path / "absent" / "table.docx")


@pytest.mark.parametrize(
    "write", [pyreadstat.write_sav, pyreadstat.write_dta, pyreadstat.write_xport]
)
def test_variable_labels_are_read(write, tmp_path):
    write(inb.datasets.no2(), tmp_path / "file", column_labels={"no2": " Bedroom  level"})
    data = inb.read_table(tmp_path / "file")
    assert data.attrs == {"variable_labels": {"no2": "Bedroom level"}}
    assert "ill on Bedroom level." in inb.glm("ill ~ no2", data[data.no2 > 0], "binomial").methods()


def test_havens_variable_labels_are_read(R, tmp_path):
    R.put(path=str(tmp_path / "a.rds"))
    R("saveRDS(data.frame(a = haven::labelled(1:2, c(x = 1L, y = 2L), 'Arm'), b = 1:2), path)")
    assert inb.read_table(tmp_path / "a.rds").attrs == {"variable_labels": {"a": "Arm"}}


def test_the_paragraph_holds_the_model_inputs_rows_assumptions_checks_and_references(adults):
    adults["bmi"] = inb.datasets.nhanes().bmi.where((adults.ill == 1) | (adults.index % 4 == 0))
    naive = inb.glm("ill ~ reported_bmi + sex", adults, "binomial")
    methods = inb.adjust(naive, bridges.Validated({"reported_bmi": "bmi"}, strata="ill")).methods()
    cases, controls = adults.ill.sum(), adults.bmi.count() - adults.ill.sum()
    for words in (
        "logistic regression of ill on reported_bmi and sex",
        f"1,500 rows, with {cases} events",
        f"0: {controls} of {1500 - cases:,}; 1: all {cases}",
        "the gold standard is right",
        "checks passed: who was validated fits the design",
        inb.__version__,
    ):
        assert words in methods.paragraph
    assert [work.split()[0] for work in methods.references] == ["Bell", "Chen", "Jiang"]
    assert str(methods).endswith(methods.references[-1])
    undeclared = inb.adjust(naive, bridges.Validated({"reported_bmi": "bmi"}))
    assert f"0: {controls} of {1500 - cases:,}; 1: all {cases}" in undeclared.methods()
    assert "gold standard is right" in undeclared.subset("sexmale").methods()


def test_inputs_of_every_form_are_stated(illness):
    matrix = pd.DataFrame([[0.98, 0.02], [0.1, 0.9]], [0, 1], [0, 1])
    chances = pd.DataFrame({"ill": [0, 1], "probability": [0.25, 1]})
    for bridge, words in (
        (bridges.MeasurementError("no2", error_var=inb.Estimate([40], 9)), "40 (standard error 3)"),
        (bridges.MeasurementError("no2", error_var=40, slope=0.9), "true value) as 0.9"),
        (bridges.Misclassification("ill", matrix=matrix), "1: 0.1 for 0 and 0.9 for 1"),
        (bridges.SelectionBias(chances), "0.25 for ill = 0"),
        (bridges.OmittedCovariate(0.5, association={"no2": 0.01}), "0.01 for no2"),
        (bridges.RegressionCalibration("no2", reliability=0.9), "Rosner B"),
    ):
        with quiet():
            assert words in inb.adjust(illness, bridge).methods()


def test_a_users_own_bridge_and_a_fit_with_no_model(illness):
    class Halved(bridges.Bridge):
        def problem(self, naive, start):
            return bridges.Explicit(lambda theta: theta / 2).problem(naive, start)

    assert "described by Halved" in inb.adjust(illness, Halved()).methods()
    pooled = inb.pool(inb.Estimate({"a": 1.0}, 1.0), inb.Estimate({"a": 2.0}, 1.0))
    assert "pooling them" in pooled.methods()
    assert numbers(inb.journal_table(pooled).table.iloc[0, 0])[0] == 1.5


def test_every_graph_has_a_paragraph():
    marks = inb.datasets.marks()
    search = inb.select_graph(marks, scope="nested", weight="auto")
    with quiet():
        stable = inb.bootstrap(search, 20, kind="cases")
    for result, words in (
        (search, "in order of partial correlation"),
        (search.best, "was chosen from the same data"),
        (inb.fit_graph(marks, search.best.edges), "specified by us"),
        (inb.fit_graph(marks.corr(), search.best.edges, nobs=88, weight="normal"), "published"),
        (inb.average_graphs(marks, required=[("mechanics", "analysis")]), "1 edges were required"),
        (inb.compare_graphs(marks, marks.index % 2, cluster=marks.index // 2), "44 clusters"),
        (inb.bootstrap(search, 20), "20 bootstrap samples"),
        (stable, "Caution: 20 draws"),
    ):
        methods = result.methods()
        cited = set(re.findall(r"\(([A-Z][\w, ]+, \d{4})\)", methods.paragraph))
        assert words in methods and methods.references == [REFERENCES[k] for k in sorted(cited)]


def test_sensitivity_is_drawn_on_the_tables_scale(illness):
    bridge = bridges.MeasurementError("no2", reliability=0.8)
    sweep = inb.sensitivity(illness, bridge, {"reliability": [0.8, 1]}, "no2")
    ax = inb.plots.sensitivity_band(sweep, ratios=True, per=10)
    close(ax.lines[0].get_ydata()[0], inb.adjust(illness, bridge).ratios({"no2": 10}).estimate)
    pyplot.close("all")
    with pytest.raises(inb.ArgumentError, match="not known to be a log ratio"):
        sweep = inb.sensitivity(illness, bridge, {"reliability": [1]}, "(Intercept)")
        inb.plots.sensitivity_band(sweep, ratios=True)


def test_strata_given_row_by_row_are_not_taken_for_columns(adults):
    naive = inb.glm("ill ~ reported_bmi", adults, "binomial")
    fit = inb.adjust(naive, bridges.Validated({"reported_bmi": "bmi"}, strata=list(adults.sex)))
    assert "at random within levels (female: " in fit.methods()

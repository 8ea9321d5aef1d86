"""The adjustment explorer, from a newcomer's first instinct to what goes in a paper."""

import html
import io
import re

import docx
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from explorers import reproduces, upload
from support import close, quiet

import indirect_nb as inb
from indirect_nb import widgets
from indirect_nb.corrections.missing_values import MissingValues
from indirect_nb.corrections.validated import Validated

GOLD = "a gold-standard column"


@pytest.fixture
def cohort():
    """BMI is measured in everyone with diabetes, and in a fifth of the rest."""
    data = inb.datasets.nhanes()[:2000].assign(ill=lambda d: 1 * (d.hba1c >= 6.5))
    data["subcohort"] = 1 * (data.index % 5 == 0)
    data["bmi"] = data.bmi.where((data.ill == 1) | (data.subcohort == 1))
    return data[["ill", "bmi", "reported_bmi", "age", "sex", "kcal1", "subcohort"]]


@pytest.fixture
def texts():
    return inb.datasets.politeness().assign(human=lambda d: d.human.where(d.index % 10 == 0))


def modelled(data, outcome, *covariates):
    explorer = widgets.AdjustmentExplorer(data)
    explorer.model_form.outcome.value = outcome
    explorer.model_form.covariates.value = list(covariates)
    return explorer, explorer.bridge_form


def said(explorer):
    return html.unescape(explorer.messages.value)


def values(menu):
    return [value for _, value in menu.options[1:]]


def absent_tabs(explorer):
    return set(explorer.tabs.pages) - {*explorer.tabs.offered, "Balance", "Overlap", "Confounding"}


def test_the_true_column_with_its_gaps_leads_to_missing_values(cohort):
    explorer, form = modelled(cohort, "ill", "bmi", "age")
    assert '"missing values"' in said(explorer) and "inb." not in said(explorer)
    form.problem.value, form.column.value, form.known.value = "measurement error", "bmi", GOLD
    assert values(form.gold) == [] and "looks like the record" in form.remarks.value
    assert "reported_bmi looks like a rougher measure" in explorer.suggestion.value
    explorer.follow.click()
    assert explorer.result.nobs == len(cohort)
    form.design.value = "case-cohort"
    with quiet():
        naive = inb.glm("ill ~ bmi + age", cohort, "binomial", engine="numpy")
    expected = inb.adjust(naive, MissingValues(strata="ill", auxiliary="reported_bmi"))
    close(explorer.result.to_frame(), expected.to_frame())
    assert "Warning" not in said(explorer) and "no problem found" in explorer.verdict.value
    assert explorer.suggestion.value == ""
    assert absent_tabs(explorer) == {"Bridge", "Sensitivity"}
    reproduces(explorer, data=cohort)


@pytest.mark.parametrize("problem", ["missing values", "measurement error"])
def test_a_failed_design_is_refused_and_the_one_that_fits_is_offered(cohort, problem):
    column = "bmi" if problem == "missing values" else "reported_bmi"
    explorer, form = modelled(cohort, "ill", column, "age")
    form.problem.value = problem
    if column == "reported_bmi":
        form.column.value, form.known.value, form.gold.value = column, GOLD, "bmi"
    form.design.value, form.by_design.value = "at random within strata", "sex"
    assert "Error: Who was" in said(explorer) and explorer.verdict.value == ""
    assert '"Design"' in said(explorer) and not re.search(r"strata=|auxiliary=", said(explorer))
    assert "case-cohort" in explorer.suggestion.value
    explorer.follow.click()
    assert explorer.result.verdict == "no problem found" and "strata='ill'" in explorer.code


def test_a_design_by_another_column_is_found(cohort):
    data = inb.datasets.nhanes()[["hba1c", "bmi", "reported_bmi", "sex"]]
    data["bmi"] = data.bmi.where(data.index % np.where(data.sex == "male", 3, 20) == 0)
    explorer, form = modelled(data, "hba1c", "reported_bmi", "sex")
    form.problem.value, form.column.value = "measurement error", "reported_bmi"
    form.known.value, form.gold.value, form.design.value = GOLD, "bmi", "at random"
    assert "case-cohort" not in form.design.options
    assert "strata" in explorer.result.methods() and explorer.result.verdict == "no problem found"


def test_a_subcohort_flag_keeps_the_cases_and_a_status_of_three_levels_names_its_own(cohort):
    data = cohort.assign(bmi=inb.datasets.nhanes().bmi, status=2 * cohort.ill)
    data.loc[(data.ill == 0) & (data.index % 7 == 0), "status"] = 1
    explorer, form = modelled(data.drop(columns="ill"), "status", "reported_bmi")
    explorer.model_form.family.value, explorer.model_form.event.value = "binomial", 2
    form.problem.value, form.known.value, form.gold.value = "measurement error", GOLD, "bmi"
    form.subset.value, form.design.value = "subcohort", "case-cohort"
    naive = inb.glm("ill ~ reported_bmi", cohort, "binomial", engine="numpy")
    expected = inb.adjust(naive, Validated({"reported_bmi": "bmi"}, strata="ill"))
    close(explorer.result.to_frame(), expected.to_frame())


def test_a_share_with_a_hint_and_only_what_could_be_its_gold_standard(texts):
    explorer, form = modelled(texts, "gpt4o")
    form.problem.value, form.known.value = "misclassification", GOLD
    assert values(form.gold) == ["human"] and "confidence: it is a score" in form.remarks.value
    form.gold.value, form.design.value, form.auxiliary.value = "human", "at random", ["confidence"]
    bridge = Validated({"gpt4o": "human"}, auxiliary="confidence")
    close(explorer.result.bse, inb.adjust(inb.estimators.shares(texts, "gpt4o"), bridge).bse)
    assert explorer.report.table.loc["human", "1"].tolist()[1].startswith("49.")
    assert absent_tabs(explorer) == {"Bridge", "Sensitivity", "Submodels"}
    reproduces(explorer, data=texts)
    form.known.value, form.sliders["specificity"].value = "rates", 0.6
    close(explorer.result.params["1"], (texts.gpt4o.mean() - 0.4) / 0.6)
    for view in explorer.tabs.offered:
        explorer.tabs.current = view
        assert "Error" not in said(explorer)


def test_the_share_of_the_checked_labels_leads_to_the_others(texts):
    explorer, form = modelled(texts, "human")
    explorer.follow.click()
    form.design.value = "at random"
    assert form.auxiliary.value == ["gpt4o"] and explorer.result.nobs == len(texts)
    assert "exact" not in explorer.result.methods()


def test_a_mean_and_the_family_that_is_suggested(cohort, rng):
    scores = {"score": rng.normal(50, 10, 2000).round(), "visits": rng.poisson(2, 2000)}
    scores["wide"] = rng.normal(50, 22, 2000).round().clip(0, 100)
    explorer, form = modelled(cohort.assign(**scores), "reported_bmi")
    form.problem.value, form.known.value, form.gold.value = "measurement error", GOLD, "bmi"
    form.design.value, form.by_design.value = "at random within strata", "ill"
    assert explorer.report.heading == "Mean of bmi" and values(form.gold) == ["bmi"]
    family = explorer.model_form.family
    for outcome, expected in (("score", "linear"), ("wide", "linear"), ("visits", "Poisson")):
        explorer.model_form.outcome.value = outcome
        assert family.get_state()["_options_labels"][family.index].startswith(expected)
    assert family.value == "poisson" and "gaussian" in family.options


def test_small_samples_by_following_the_cures():
    data = inb.datasets.endometrial()
    explorer, _ = modelled(data, "HG", "NV", "EH")
    assert "small-sample bias" in said(explorer) and "bias_correct" not in said(explorer)
    explorer.follow.click()
    assert explorer.result.params["NV"] < 5 and "Uncorrected" not in explorer.files.html


def test_reliability_starts_empty_and_per_reaches_the_table_code_and_pictures():
    explorer = widgets.AdjustmentExplorer(inb.datasets.no2())
    form = explorer.bridge_form
    form.problem.value, form.known.value = "measurement error", "reliability"
    for wrong in ("80", "high", "0"):
        form.sliders["reliability"].box.value = wrong
        assert "type a possible value" in said(explorer) and explorer.verdict.value == ""
    assert "Cronbach" in form.remarks.value and "intraclass" in form.remarks.value
    form.sliders["reliability"].box.value, explorer.per.value = "0,8", 5
    assert "reliability=0.8" in explorer.code and "per={'no2': 5}" in explorer.code
    form.sliders["reliability"].value = 0.7
    assert "no2, per 5" in explorer.table.value
    explorer.tabs.current = "Sensitivity"
    assert b"odds ratio: no2 (per 5)" in explorer.tabs.picture.files.content("Save SVG")
    assert explorer.tabs.picture.files.content("Save PNG").startswith(b"\x89PNG")


def test_labels_from_spss_reach_word_the_clipboard_and_the_methods(cohort, tmp_path):
    labels = {"ill": "Diabetes", "bmi": "Measured BMI", "reported_bmi": "Reported <BMI>"}
    data = cohort.assign(sex=1 + (cohort.sex == "male"))
    coded = {"sex": {1: "women", 2: "men"}}
    pyreadstat.write_sav(
        data, tmp_path / "a.sav", column_labels=labels, variable_value_labels=coded
    )
    explorer = widgets.AdjustmentExplorer()
    upload(explorer, "a.sav", (tmp_path / "a.sav").read_bytes())
    model, form = explorer.model_form, explorer.bridge_form
    model.outcome.value, model.covariates.value = "ill", ["reported_bmi", "sex"]
    form.problem.value, form.known.value = "measurement error", GOLD
    form.gold.value, form.design.value = "bmi", "all cases and some controls"
    (table,) = docx.Document(io.BytesIO(explorer.files.content("Save for Word"))).tables
    cells = [[cell.text.strip() for cell in row.cells] for row in table.rows]
    assert [row[0] for row in cells] == ["", "Measured BMI", "sex", "women", "men", "N"]
    assert (cells[1][3], cells[3][2], cells[5][2]) == ("< 0.001", "1 (reference)", "2,000")
    pasted = [line.split("\t") for line in explorer.files.text.splitlines()[1:]]
    assert [[cell.strip() for cell in row] for row in pasted] == cells
    saved = pd.read_csv(io.BytesIO(explorer.files.content("Save CSV")), encoding="utf-8-sig")
    assert saved.iloc[0, 2:].tolist() == cells[1][1:]
    explorer.tabs.current = "Methods"
    assert (
        "Reported &lt;BMI&gt;" in explorer.tabs.methods.value and "<BMI>" not in explorer.files.html
    )


def test_an_error_that_is_only_systematic_needs_no_reliability():
    explorer = widgets.AdjustmentExplorer(inb.datasets.no2())
    form = explorer.bridge_form
    form.problem.value, form.known.value = "measurement error", "reliability"
    assert [own.swept for own in form.inputs()] == ["reliability"]
    form.line["slope"].value = 0.5
    close(explorer.result.params["no2"], explorer.result.naive.params["no2"] / 2)


def test_an_omitted_covariate_in_a_cox_fit_allows_for_survivors():
    first = inb.datasets.synthetic_trial(300).query("start == 0")
    explorer = widgets.AdjustmentExplorer(inb.coxph("Surv(stop, event) ~ treated", first))
    explorer.bridge_form.problem.value = "an omitted covariate"
    explorer.bridge_form.sliders["effect"].value = 0.5
    assert "selection of survivors" in explorer.result.methods().paragraph and said(explorer) == ""

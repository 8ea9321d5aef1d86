import matplotlib.pyplot as plt
import numpy as np
import pytest
from explorers import NAMES, reproduces, rerun, upload
from support import close

import indirect_nb as inb
from indirect_nb import plots, widgets


@pytest.mark.parametrize("source", ["rats", "no2", "seizures", "marks", "synthetic_trial"])
def test_every_offered_bridge_works_in_every_view(source):
    explorer, figures = widgets.AdjustmentExplorer(), plt.get_fignums()
    explorer.source_form.source.value = source
    for problem in explorer.bridge_form.problem.options:
        form = explorer.bridge_form
        form.problem.value = problem
        form.column.index = len(form.column.options) - 1
        known = [value for _, value in form.known.options if value in ("reliability", "rates")]
        form.known.value = known[0] if known else None
        if form.known.value == "reliability":
            form.sliders["reliability"].box.value = "0.95"
        if "Next:" in explorer.messages.value:
            # The only way to correct this column is by a gold standard.
            assert [value for _, value in form.known.options] == [None, "a gold-standard column"]
            continue
        for _, _, dial, _ in form.inputs():
            dial.value += dial.step * (1 if dial.value < dial.span[1] else -1)
        for view in explorer.tabs.offered:
            explorer.tabs.current = view
            assert "Error" not in explorer.messages.value, (problem, view)
        assert isinstance(explorer.result, inb.IndirectFit) == (problem != "nothing")
        reproduces(explorer)
    assert plt.get_fignums() == figures


def test_a_treatment_effect_is_fitted_corrected_and_doubted_by_clicking():
    explorer = widgets.AdjustmentExplorer(inb.datasets.nhefs()[:600])
    model, form = explorer.model_form, explorer.bridge_form
    model.kind.value, model.outcome.value, model.covariates.value = "Effect", "died", ["age", "sex"]
    model.treatment.value = None
    assert "Next: choose the treatment" in explorer.messages.value
    model.treatment.value, model.target.value = "quit", "treated"
    wanted = inb.estimators.treatment_effect(
        inb.datasets.nhefs()[:600], "died", "quit", "age + sex", target="treated"
    )
    close(explorer.result.values, wanted.values)
    form.problem.value = "misclassification"
    form.column.value, form.sliders["sensitivity"].value = "quit", 0.9
    assert "Risk difference" in explorer.table.value and explorer.result.naive.names == wanted.names
    for view, words in (
        ("Balance", "sexmale"),
        ("Overlap", "effective"),
        ("Confounding", "robustness"),
    ):
        explorer.tabs.current = view
        assert words in explorer.tabs.note.value and "Error" not in explorer.messages.value
    explorer.tabs.benchmark.value = "age"
    assert "compared with age" in explorer.tabs.note.value
    reproduces(explorer, data=inb.datasets.nhefs()[:600])


def test_only_choices_that_apply_are_offered():
    explorer = widgets.AdjustmentExplorer(inb.datasets.no2())
    assert explorer.model_form.family.value == "binomial"
    assert "a random effect" not in explorer.bridge_form.problem.options
    explorer.source_form.source.value = "rats"
    assert "measurement error" not in explorer.bridge_form.problem.options
    assert "binomial" not in explorer.model_form.family.options


def test_a_slider_redraws_without_refitting():
    my_fit = inb.glm("ill ~ no2", inb.datasets.no2(), "binomial")
    explorer = widgets.AdjustmentExplorer(my_fit)
    explorer.bridge_form.problem.value = "measurement error"
    picture = explorer.tabs.picture.value
    explorer.bridge_form.sliders["reliability"].value = 0.7
    assert explorer.result.naive is my_fit
    assert explorer.tabs.picture.value != picture
    assert "reliability=0.7" in explorer.code
    reproduces(explorer, my_fit=my_fit)


def test_an_error_keeps_the_result_and_the_choices():
    explorer = widgets.AdjustmentExplorer(inb.datasets.marks())
    explorer.bridge_form.problem.value = "measurement error"
    explorer.bridge_form.column.value = "algebra"
    explorer.bridge_form.known.value = "reliability"
    explorer.bridge_form.sliders["reliability"].box.value = "1"
    result, code, table = explorer.result, explorer.code, explorer.table.value
    explorer.bridge_form.sliders["reliability"].value = 0.3
    assert "could not have given" in explorer.messages.value
    assert (explorer.result, explorer.code) == (result, code)
    assert table in explorer.table.value and "Out of date" in explorer.table.value
    explorer.tabs.current = "Sensitivity"
    explorer.parameter.index = 1
    assert "could not have" in explorer.messages.value and "Out of date" in explorer.table.value
    assert explorer.bridge_form.sliders["reliability"].value == 0.3
    explorer.bridge_form.sliders["reliability"].value = 1
    assert explorer.messages.value == ""


def test_gee_and_replicates_by_clicking():
    explorer = widgets.AdjustmentExplorer(inb.datasets.seizures())
    form = explorer.model_form
    form.kind.value, form.corr.value = "GEE", "ar1"
    assert "choose the time" in explorer.messages.value and "Out of date" in explorer.table.value
    form.time.value = "period"
    assert explorer.result.corr == "ar1"
    reproduces(explorer)
    explorer.source_form.source.value = "synthetic_trial"
    bridge = explorer.bridge_form
    bridge.problem.value, bridge.column.value = "measurement error", "selenium"
    bridge.known.value = "replicate columns"
    bridge.replicates.value = ["selenium_repeat"]
    assert explorer.result.bridge.replicates == ["selenium_repeat"]


@pytest.mark.parametrize("name", NAMES)
def test_an_upload_with_an_awkward_name(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    inb.datasets.no2().rename(columns={"no2": name}).to_csv("it's.csv", index=False)
    explorer = widgets.AdjustmentExplorer()
    upload(explorer, "it's.csv", (tmp_path / "it's.csv").read_bytes())
    explorer.model_form.outcome.value = "ill"
    explorer.model_form.covariates.value = [name]
    explorer.bridge_form.problem.value = "measurement error"
    explorer.bridge_form.sliders["reliability"].value = 0.8
    for view in explorer.tabs.offered:
        explorer.tabs.current = view
        assert "Error" not in explorer.messages.value
        shown = (
            explorer.table,
            explorer.tabs.note,
            explorer.tabs.numbers,
            explorer.source_form.preview,
        )
        assert "<img" not in "".join(part.value for part in (*shown, explorer._listing))
    assert explorer.result.bridge.column == name
    reproduces(explorer)


def test_an_ambiguous_upload_can_be_settled_in_the_widget():
    explorer = widgets.AdjustmentExplorer()
    upload(explorer, "a.csv", b"x,y\n1,2\n2,oops\n3,5\n4,4\n")
    assert "line 3" in explorer.messages.value
    explorer.source_form.reading["missing"].value = "oops"
    assert explorer.model_form.covariates.options == ["x", "y"]


def test_r_fits_from_the_workspace_and_a_file(R, tmp_path):
    R.put(d=inb.datasets.rats(), path=str(tmp_path / "fit.rds"))
    R("shown_fit <<- glm(tumors ~ treated, poisson, d); saveRDS(shown_fit, path)")
    explorer = widgets.AdjustmentExplorer()
    explorer.source_form.source.value = "a fit in the R workspace"
    explorer.bridge_form.problem.value = "a random effect"
    assert "inb.from_r('shown_fit')" in explorer.code
    reproduces(explorer)
    R("rm(shown_fit, envir = globalenv())")
    upload(explorer, "fit.rds", (tmp_path / "fit.rds").read_bytes())
    assert "inb.from_r('fit.rds')" in explorer.code
    assert "sigma" not in explorer.result.names
    explorer.bridge_form.problem.value = "a random effect"
    close(explorer.result.params["sigma"], 0.5034, 1e-3)


@pytest.fixture
def adults():
    data = inb.datasets.nhanes()[:1500].drop(columns=["kcal1", "kcal2"])
    return data.assign(
        ill=np.where(data.hba1c >= 6.5, 2, 1),
        stage=np.digitize(data.age, [40, 60]),
        taken=data.index % 3 == 0,
    )


def test_nothing_consequential_is_chosen_and_new_data_start_afresh(adults):
    explorer = widgets.AdjustmentExplorer(adults)
    model, bridge = explorer.model_form, explorer.bridge_form
    assert explorer.result is None and "1,500 rows" in explorer.source_form.preview.value
    model.outcome.value, model.covariates.value = "ill", ["reported_bmi", "stage", "sex"]
    assert (
        model.family.value == "binomial" and "which value is the event" in explorer.messages.value
    )
    model.event.value, model.codings["stage"].value = 2, 1
    model.interactions.value = ["reported_bmi \u00d7 sex"]
    assert explorer.result.names[2:] == ["stage0", "stage2", "sexmale", "reported_bmi:sexmale"]
    assert "Odds ratios" in explorer.table.value
    bridge.problem.value, bridge.column.value = "measurement error", "reported_bmi"
    bridge.known.value = "a gold-standard column"
    assert (bridge.gold.value, bridge.gold.options[1][1]) == (None, "bmi")
    assert "not a continuous column" in bridge.remarks.value
    bridge.gold.value, bridge.subset.value = "bmi", "taken"
    bridge.design.value, bridge.by_design.value = "at random within strata", "sex"
    assert "validated only" in explorer.table.value and "strata='sex'" in explorer.code
    reproduces(explorer, adults=adults)
    explorer.source_form.source.value = "nhanes"
    assert (explorer.result, model.outcome.value, bridge.problem.value) == (None, None, "nothing")


def test_two_biases_a_sweep_of_each_and_a_guess(adults):
    explorer = widgets.AdjustmentExplorer(adults)
    model, first, second = explorer.model_form, explorer.bridge_form, explorer.second_form
    model.outcome.value, model.event.value, model.covariates.value = (
        "ill",
        2,
        ["reported_bmi", "sex"],
    )
    first.problem.value, first.column.value = "misclassification", "sex"
    first.known.value, first.by.value = "rates", "ill"
    first.second["sensitivity"].value = 0.9
    second.problem.value, second.column.value = "measurement error", "reported_bmi"
    second.known.value, second.shape.value = "reliability", "multiplicative"
    second.sliders["reliability"].value = 0.9
    assert (
        "sensitivity={1: 1.0, 2: 0.9}" in explorer.code and "taken as exact" in first.remarks.value
    )
    reproduces(explorer, adults=adults)
    second.problem.value = "selection on the outcome"
    explorer.tabs.current = "Sensitivity"
    for _, name in explorer.tabs.swept.options:
        explorer.tabs.swept.value = name
        assert (
            "Error" not in explorer.messages.value and explorer.tabs.picture.layout.display is None
        )
    second.problem.value, model.covariates.value = "nothing", ["sex"]
    first.known.value, first.ranges["sensitivity"].value = "guess", (0.8, 0.95)
    assert isinstance(explorer.result, inb.BiasAnalysis)
    reproduces(explorer, adults=adults)


def test_graph_explorer():
    table = inb.datasets.marks().set_axis([*NAMES, "d", 5], axis=1)
    explorer = widgets.GraphExplorer(table).wait()
    search = inb.select_graph(table.rename(columns=str))
    second = search.best.with_edges(search.models.edges.iloc[1])
    nodes = explorer.view.drawing.nodes
    explorer.rank.value = 2
    close(explorer.result.H, second.H)
    explorer.edge.value = 1
    explorer.flip.click()
    close(explorer.result.H, second.with_edges(set(second.edges) ^ {(NAMES[0], NAMES[2])}).H)
    assert "BIC changed by" in explorer.change.value
    explorer.undo.click()
    close(explorer.result.H, second.H)
    explorer.view.labels.value = "edge probabilities"
    close(
        [edge["value"] for edge in explorer.view.drawing.edges],
        explorer.selection.edge_probabilities,
    )
    assert explorer.view.drawing.nodes == nodes
    assert rerun(explorer, table=table).summary() == explorer.result.summary()
    assert "<img" not in explorer.tabs.table.value + explorer._listing.value
    result = explorer.result
    explorer.form.variables.value = ["d"]
    assert "Out of date" in explorer.statistics.value
    explorer.search.click()
    assert "from 2 to 80" in explorer.wait().messages.value
    assert explorer.result is result


def test_field_explorer(rng):
    previous = rng.integers(20, 99, (12, 3))
    field = inb.voter_transitions(rng.binomial(previous, [0.6, 0.4, 0.3]).sum(axis=1), previous)
    explorer = widgets.FieldExplorer(field)
    explorer.up.value = "party2"
    for example in explorer.example.options:
        explorer.example.value = example
        picture, control = explorer.parts.value, explorer.sliders[0]
        control.value += 5 * control.step
        assert explorer.messages.value == ""
        assert explorer.parts.value != picture
        np.testing.assert_array_equal(rerun(explorer, field=field).slope, explorer.result.slope)


def test_plots_draw_the_numbers_on_the_axes_given():
    naive = inb.glm("ill ~ no2", inb.datasets.no2(), "binomial", engine="numpy")
    fit = inb.adjust(naive, inb.bridges.MeasurementError("no2", reliability=0.7))
    first, second, third = plt.subplots(1, 3)[1]
    assert plots.forest(fit, ax=first) is first
    close(first.collections[1].get_segments()[0][:, 0], fit.conf_int().loc["no2"])
    curve = plots.bridge_curve(fit, "no2", ax=second).lines[0]
    close(np.interp(fit.params["no2"], *curve.get_data()), naive.params["no2"])
    found = inb.select_graph(inb.datasets.marks(), scope="nested", weight="robust", prior="uniform")
    close(plots.graph_costs(found, ax=third).lines[0].get_ydata(), found.path.cost)
    places = [[text.get_position() for text in ax.texts[-5:]] for ax in plots.graph_window(found)]
    assert places == [places[0]] * 4
    plt.close("all")

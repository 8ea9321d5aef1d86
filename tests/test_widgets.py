import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import close, quiet

import indirect_nb as inb
from indirect_nb import plots, widgets

NAMES = ["<img src=x onerror=alert(1)>", 'it\'s "`quoted`"\\', "$\\broken{$"]


def rerun(explorer, **variables):
    with quiet():
        exec(explorer.code, variables)
    return variables["result"]


def reproduces(explorer, **variables):
    pd.testing.assert_frame_equal(
        rerun(explorer, **variables).to_frame(), explorer.result.to_frame(), check_exact=True
    )


@pytest.mark.parametrize("source", ["rats", "no2", "seizures", "marks", "synthetic_trial"])
def test_every_offered_bridge_works_in_every_view(source):
    explorer, figures = widgets.AdjustmentExplorer(), plt.get_fignums()
    explorer.source_form.source.value = source
    for problem in explorer.bridge_form.problem.options:
        explorer.bridge_form.problem.value = problem
        for view in range(5):
            explorer.views.selected_index = view
            assert "Error" not in explorer.messages.value, (problem, view)
        assert isinstance(explorer.result, inb.IndirectFit) == (problem != "nothing")
        reproduces(explorer)
    assert plt.get_fignums() == figures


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
    picture = explorer.picture.value
    explorer.bridge_form.sliders["reliability"].value = 0.7
    assert explorer.result.naive is my_fit
    assert explorer.picture.value != picture
    assert "reliability=0.7" in explorer.code
    reproduces(explorer, my_fit=my_fit)


def test_an_error_keeps_the_result_and_the_choices():
    explorer = widgets.AdjustmentExplorer(inb.datasets.marks())
    explorer.bridge_form.problem.value = "measurement error"
    result, code, table = explorer.result, explorer.code, explorer.table.value
    explorer.bridge_form.sliders["reliability"].value = 0.3
    assert "at or above the residual variance" in explorer.messages.value
    assert (explorer.result, explorer.code, explorer.table.value) == (result, code, table)
    assert explorer.bridge_form.sliders["reliability"].value == 0.3
    explorer.bridge_form.sliders["reliability"].value = 1
    assert explorer.messages.value == ""


def test_gee_and_replicates_by_clicking():
    explorer = widgets.AdjustmentExplorer(inb.datasets.seizures())
    form = explorer.model_form
    form.kind.value, form.corr.value, form.time.value = "GEE", "ar1", "period"
    assert "Press Fit" in explorer.messages.value
    form.fit.click()
    assert explorer.result.corr == "ar1"
    reproduces(explorer)
    explorer.source_form.source.value = "synthetic_trial"
    bridge = explorer.bridge_form
    bridge.problem.value, bridge.known.value = "measurement error", "replicate columns"
    bridge.replicates.value = ["selenium_repeat"]
    assert explorer.result.bridge.replicates == ["selenium_repeat"]


def upload(explorer, name, content):
    explorer.source_form.source.value = "a file (table or .rds fit)"
    entry = {
        "name": name,
        "type": "",
        "size": len(content),
        "content": memoryview(content),
        "last_modified": pd.Timestamp(0, tz="UTC"),
    }
    explorer.source_form.upload.value = (entry,)


@pytest.mark.parametrize("name", NAMES)
def test_an_upload_with_an_awkward_name(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    inb.datasets.no2().rename(columns={"no2": name}).to_csv("it's.csv", index=False)
    explorer = widgets.AdjustmentExplorer()
    upload(explorer, "it's.csv", (tmp_path / "it's.csv").read_bytes())
    explorer.model_form.outcome.value = "ill"
    explorer.model_form.covariates.value = [name]
    explorer.model_form.fit.click()
    explorer.bridge_form.problem.value = "measurement error"
    for view in range(5):
        explorer.views.selected_index = view
        assert "Error" not in explorer.messages.value
        assert "<img" not in explorer.table.value + explorer.note.value + explorer._listing.value
    assert explorer.result.bridge.column == name
    reproduces(explorer)


def test_an_ambiguous_upload_can_be_settled_in_the_widget():
    explorer = widgets.AdjustmentExplorer()
    upload(explorer, "a.csv", b"x,y\n1,2\n2,oops\n3,5\n4,4\n")
    assert "line 3" in explorer.messages.value
    explorer.source_form.reading["missing"].value = "oops"
    assert explorer.model_form.outcome.options == ("x", "y")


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
    close(explorer.result.params["sigma"], 0.4526, 1e-3)


def test_graph_explorer():
    table = inb.datasets.marks().set_axis([*NAMES, "d", 5], axis=1)
    explorer = widgets.GraphExplorer(table).wait()
    nodes = explorer.drawing.nodes
    explorer.rank.value = 2
    close(explorer.result.H, 7.1256, 1e-4)
    explorer.edge.value = 1
    explorer.flip.click()
    close(explorer.result.H, 1.3821, 1e-4)
    explorer.labels.value = "edge probabilities"
    close([edge["value"] for edge in explorer.drawing.edges], explorer.selection.edge_probabilities)
    assert explorer.drawing.nodes == nodes
    assert rerun(explorer, table=table).summary() == explorer.result.summary()
    assert "<img" not in explorer.table.value + explorer._listing.value
    result = explorer.result
    explorer.variables.value = ["d"]
    explorer.search.click()
    assert "from 2 to 80" in explorer.wait().messages.value
    assert explorer.result is result


def test_a_long_search_shows_progress_and_stops(rng):
    table = pd.DataFrame(rng.normal(size=(4000, 30)) @ (np.eye(30) + rng.normal(0, 0.03, (30, 30))))
    explorer = widgets.GraphExplorer(table).wait()
    explorer.variables.value = explorer.variables.options
    explorer.search.click()
    while not explorer.progress.value and explorer.search.disabled:
        time.sleep(0.05)
    explorer.stop.click()
    assert "not proved" in explorer.wait().status.value
    assert len(explorer.drawing.nodes) == 30
    assert rerun(explorer, table=table).cost == explorer.result.cost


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
    found = inb.select_graph(inb.datasets.marks(), scope="nested")
    close(plots.graph_costs(found, ax=third).lines[0].get_ydata(), found.path.cost)
    places = [[text.get_position() for text in ax.texts[-5:]] for ax in plots.graph_window(found)]
    assert places == [places[0]] * 4
    plt.close("all")

"""What an explorer shows is what its controls say, however they came to say it."""

import contextlib
import html
import random
import re
from pathlib import Path

import ipywidgets
import numpy as np
import pandas as pd
import pytest
from explorers import reproduces, rerun, upload
from indirect_nb.widgets.controls import Checklist
from indirect_nb.widgets.dial import Dial
from traitlets import TraitError

import indirect_nb as inb
from indirect_nb import widgets

TYPED = ["0.9", "0,95", "97%", "0.4", "95", "", "high", "0.85 to 0.95"]


def table(seed):
    rng, n = np.random.default_rng(seed), 240
    x, true = rng.normal(size=n), rng.random(n) < 0.45
    label = np.where(true ^ (rng.random(n) < 0.08), "yes", "no")
    columns = {
        "ill": np.where(rng.logistic(size=n) < x + true - 0.5, "sick", "well"),
        "label": label,
        "score": x + rng.normal(size=n) / 3,
        "size": x + true + rng.normal(size=n),
        "age": np.where(rng.random(n) < 0.1, np.nan, rng.normal(50, 9, n)),
        "rater": pd.Series(np.where(true, "Yes", "No")).where(rng.random(n) < 0.6),
        "site": rng.integers(40, size=n),
    }
    return pd.DataFrame(columns)


def in_view(widget, hidden=False):
    """The controls that a user can see, in the order of the page."""
    if widget.layout.display == "none" and not hidden:
        return []
    if isinstance(widget, Dial | Checklist | ipywidgets.Dropdown | ipywidgets.FloatText):
        return [widget]
    return [
        control for child in getattr(widget, "children", ()) for control in in_view(child, hidden)
    ]


def change(control, rng):
    if isinstance(control, Dial):
        control.box.value = rng.choice(TYPED[:4] * 3 + TYPED)
    elif isinstance(control, Checklist):
        name = rng.choice(control.options or [None])
        control.value = [
            n
            for n in dict.fromkeys([*control.value, name])
            if n and (n != name or n not in control.value)
        ]
    elif isinstance(control, ipywidgets.FloatText):
        control.value = rng.choice([0, 1, 1.1])
    elif control.options:
        control.index = rng.randrange(len(control.options))


def copy_state(forms, fresh):
    """Whether it could. A later control may reveal an earlier one, so there are two passes."""
    for old, new in zip(forms, fresh, strict=True):
        for control in in_view(old) * 2:
            twins = in_view(new, True)[in_view(old, True).index(control) :]
            for twin in set(twins[:1]) & set(in_view(new)):
                if isinstance(twin, Dial) and isinstance(control, Dial):
                    twin.box.value = control.box.value
                elif type(twin).__name__ == type(control).__name__:
                    with contextlib.suppress(TraitError):
                        twin.value = control.value
    ours, theirs = ([str(c.value) for form in own for c in in_view(form)] for own in (forms, fresh))
    return ours == theirs


def said(explorer):
    """The messages, without the advice that is folded away."""
    text = re.sub("<details>.*?</details>", "", explorer.messages.value)
    return [html.unescape(line) for line in re.findall(r">([^<]+)<", text)]


def forms_of(explorer):
    return explorer.model_form, explorer.bridge_form, explorer.second_form


def stops(explorer):
    return [line for line in said(explorer) if line.startswith(("Next", "Error"))]


def drive_adjustment(seed, steps):
    rng, path, explorer = (
        random.Random(seed),
        Path("mine.csv"),
        widgets.AdjustmentExplorer(pd.DataFrame({"y": [1]})),
    )
    explorer.tabs.current, corrected = "Code", 0
    for step in range(steps):
        model, first, second = forms_of(explorer)
        if not step or rng.random() < 0.04:
            table(rng.randrange(99)).to_csv(path, index=False)
            if explorer.source_form.path.value:
                explorer.source_form.reload.click()
            elif step and rng.random() < 0.5:
                explorer.source_form.path.value = path.name
            else:
                upload(explorer, path.name, path.read_bytes())
            model.outcome.value = rng.choice(["ill", "size"])
            model.event.index = len(model.event.options) - 1
            model.covariates.value = rng.sample(["label", "score", "age"], rng.randrange(4))
        elif explorer.suggestion.value and rng.random() < 0.2:
            explorer.follow.click()
        else:
            controls = in_view(rng.choice([model, first, first, first, second])) or in_view(first)
            # A user mostly fills in what is still open.
            wanted = [
                c
                for c in (*in_view(model), *in_view(first), *in_view(second))
                if c.value is None and (isinstance(c, Dial) or c.label == "(choose)")
            ]
            change(
                rng.choice(
                    wanted
                    if wanted and rng.random() < 0.8
                    else controls[rng.random() < 0.7 :] or controls
                ),
                rng,
            )
        fresh = widgets.AdjustmentExplorer(pd.DataFrame({"y": [1]}))
        fresh.tabs.current = "Code"
        upload(fresh, path.name, path.read_bytes())
        reached = copy_state(forms_of(explorer), forms_of(fresh))
        for line in said(explorer):
            assert not re.search(r"Error: \w+Error|inb\.|bridges\.|\w=\S", line), line
        assert explorer._static()["text/plain"] == explorer.code
        if stops(explorer) or stops(fresh) or not reached:
            # A bias that no longer applies stays chosen, though a new explorer would not offer it.
            assert stops(explorer) and (stops(fresh) or not reached) and not explorer.verdict.value
            continue
        assert explorer.table.value == fresh.table.value
        pd.testing.assert_frame_equal(explorer.result.to_frame(), fresh.result.to_frame())
        reproduces(explorer)
        corrected += "bridge" in explorer.code
    return corrected


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.study) for k in (1, 2))])
def test_the_adjustment_explorer_forgets_its_history(seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(widgets.bridge_code, "DRAWS", 20)
    assert drive_adjustment(seed, 20)


def test_the_graph_explorer_forgets_its_history(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, explorer = random.Random(0), widgets.GraphExplorer()
    for step in range(8):
        if not step % 4:
            inb.datasets.marks().sample(70, random_state=step).to_csv("mine.csv", index=False)
            upload(explorer, "mine.csv", Path("mine.csv").read_bytes())
            explorer.form.variables.value = rng.sample(explorer.form.variables.options, 4)
            explorer.form.method.index = 0
        change(rng.choice(in_view(explorer.form)[1:]), rng)
        change(rng.choice([explorer.view.labels, explorer.view.threshold]), rng)
        fresh = widgets.GraphExplorer()
        upload(fresh, "mine.csv", Path("mine.csv").read_bytes())
        assert copy_state([explorer.form], [fresh.form])
        for own in (explorer, fresh):
            own.wait().search.click()
            own.wait()
        explorer.rank.value = rng.randint(1, explorer.rank.max)
        explorer.toggle(*rng.sample(explorer.form.variables.value, 2))
        explorer.undo.click()
        if step % 2:
            explorer.undo.click()
        fresh.rank.value = explorer.rank.value
        assert explorer.result.summary() == fresh.result.summary() == rerun(explorer).summary()


def test_the_field_explorer_forgets_its_history():
    rng, explorer = random.Random(1), widgets.FieldExplorer()
    for _ in range(4):
        change(rng.choice([explorer.example, *explorer.sliders * 2]), rng)
        fresh = widgets.FieldExplorer()
        fresh.example.value = explorer.example.value
        for old, new in zip(explorer.sliders, fresh.sliders, strict=True):
            new.value = old.value
        assert stops(explorer) == stops(fresh)
        assert ("Out of date" in explorer.report.value) == bool(stops(explorer))
        if not stops(explorer):
            assert explorer.parts.value == fresh.parts.value
            np.testing.assert_array_equal(rerun(explorer).slope, fresh.result.slope)


# --------------------------------------------------------------------------------------------------
# No input is changed or ignored in silence.


def misclassified(data, outcome, *covariates, event=None):
    explorer = widgets.AdjustmentExplorer(data)
    explorer.model_form.outcome.value, explorer.model_form.covariates.value = (
        outcome,
        list(covariates),
    )
    if event is not None:
        explorer.model_form.event.value = event
    explorer.bridge_form.problem.value = "misclassification"
    explorer.bridge_form.column.value = "label"
    return explorer, explorer.bridge_form


@pytest.mark.parametrize(
    ("typed", "used", "note"),
    [("0.95", 0.95, ""), ("95%", 0.95, ""), (" 0,9 ", 0.9, ""), ("95", None, "type 0.95"),
     ("0.2", None, "it can be from 0.3"), ("", None, "above 0"), ("nan", None, "above 0")],
)  # fmt: skip
def test_a_typed_rate_is_used_as_it_is_or_refused_beside_its_box(typed, used, note):
    explorer, form = misclassified(table(0), "label")
    form.known.value, dial = "rates", form.sliders["sensitivity"]
    dial.box.value = typed
    assert (
        dial.box.value == typed and note in dial.note.value and bool(note) == bool(dial.note.value)
    )
    assert f"sensitivity={used}," in explorer.code if used else not explorer.verdict.value


def test_a_rate_beyond_the_slider_is_used_if_it_is_possible():
    explorer, form = misclassified(table(0).assign(label=np.arange(240) % 5 == 0), "label")
    form.sliders["sensitivity"].box.value = "0.4"
    assert explorer.result.params["TRUE"] == pytest.approx(0.5)


@pytest.mark.parametrize("covariates", [(), ("score",)])
@pytest.mark.parametrize("event", ["yes", "no"])
def test_the_rates_are_for_the_level_that_is_called_positive(covariates, event):
    data = table(0).assign(score=np.tile([0.0, 1], 120))
    explorer, form = misclassified(data, "label", *covariates, event=event)
    form.sliders["sensitivity"].value, form.positive.value = 0.8, "no"
    rows = data[data.score == 0] if covariates else data
    wanted, result = (rows.label == "no").mean() / 0.8, explorer.result
    if covariates:
        found = 1 / (1 + np.exp(result.values[0] * (1 if event == "yes" else -1)))
    else:
        found = result.params["no"]
        assert explorer.model_form.event not in in_view(explorer.model_form)
    assert found == pytest.approx(wanted) and "count no as positive" in result.methods()


def test_the_picture_of_sensitivity_spans_what_is_possible():
    data = table(0).assign(label=lambda d: d.label.where(d.index % 4 == 0, "no"))
    explorer, form = misclassified(data, "size", "label")
    form.sliders["specificity"].value = 0.97
    explorer.tabs.current, explorer.tabs.swept.value = "Sensitivity", "specificity"
    sweep = explorer.tabs._sweep[1].table
    assert sweep.estimate.count() == 25 and sweep.index[0] - (data.label == "no").mean() < 0.03
    assert "allow only values from" in explorer.tabs.note.value


def test_labels_that_differ_only_in_capitals_are_matched_openly():
    data = table(0)
    explorer, form = misclassified(data, "size", "label")
    form.known.value, form.gold.value = "a gold-standard column", "rater"
    bridge = inb.bridges.Validated({"label": data.rater.str.lower()})
    np.testing.assert_allclose(
        explorer.result.values, inb.adjust(explorer.result.naive, bridge).values
    )
    assert "differ in capitals" in form.remarks.value


def test_a_choice_that_is_no_longer_offered_is_said_to_be_dropped():
    explorer, _ = misclassified(table(0), "size", "label", "score")
    explorer.model_form.outcome.value = "score"
    assert "no longer offers 'score'" in " ".join(said(explorer))


def test_enter_on_the_same_path_reads_a_mended_file(tmp_path):
    explorer, path = widgets.AdjustmentExplorer(), tmp_path / "mine.csv"
    table(0).to_csv(path, index=False)
    form = explorer.source_form
    form.source.index = len(form.source.options) - 2
    form.path.value = str(path)
    table(0)[:99].to_csv(path, index=False)
    form.path._handle_custom_msg({"event": "submit"}, [])
    assert "99 rows" in form.preview.value


@pytest.mark.r
@pytest.mark.parametrize(
    "code",
    [
        "glm(ill == 'sick' ~ relevel(factor(label), 'yes') + age, binomial, d)",
        "lm(size ~ I(label == 'no') + I(age^2), d)",
        "lme4::lmer(size ~ label + age + (1 | site), d)",
    ],
)
def test_any_term_of_an_imported_fit_is_corrected_beside_its_gaps(R, code):
    R.put(d=table(0).drop(columns="rater"))
    with pytest.warns(inb.IndirectWarning):
        fit = inb.from_r(R(f"suppressMessages({code})"))
    explorer = widgets.AdjustmentExplorer(fit)
    form = explorer.bridge_form
    form.problem.value, explorer.second_form.problem.value = "misclassification", "missing values"
    form.column.value, form.sliders["sensitivity"].value = "label", 0.9
    assert not stops(explorer) and abs(explorer.result.values[1]) > abs(fit.values[1]) * 0.9
    assert "misclassification of label and missing values of age" in explorer.table.value

"""Findings say what passed and what failed, and follow a result wherever it goes."""

import pickle
import re
import warnings
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from indirect_nb.widgets.messages import CONTROLS, NAMES, messages_of
from matplotlib.figure import Figure
from support import expit, quiet

import indirect_nb as inb
from indirect_nb import bridges as b
from indirect_nb import errors, findings

ROOT = Path(__file__).parent.parent
FAILURE = "did not converge"


def study(seed=0, size=3000):
    """Synthetic. ``fair`` is the truth in a random subsample, and ``unfair`` mostly in cases."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    y, draw = 1.0 * (rng.random(size) < expit(x - 1)), rng.random(size)
    return pd.DataFrame(
        {
            "y": y,
            "w": x + rng.normal(size=size) / 2,
            "g": rng.integers(2, size=size),
            "fair": np.where(draw < 0.15, x, np.nan),
            "unfair": np.where(draw < 0.05 + 0.3 * y, x, np.nan),
        }
    )


def logistic(data):
    return inb.glm("y ~ w + g", data, "binomial", engine="numpy")


def validated(gold, seed=0, **design):
    return inb.adjust(logistic(study(seed)), b.Validated({"w": gold}, **design))


def outcomes(result, kind):
    return [finding.outcome for finding in result.findings if finding.kind == kind]


def flat(text):
    return " ".join(str(text).split())


@pytest.fixture(scope="module")
def sound():
    return validated("fair")


@pytest.fixture(scope="module")
def unsound():
    cure = inb.Cure("Give the design.", "strata")
    failed = inb.Finding("validation design", "failed", f"The fit {FAILURE}.", cure, grave=True)
    return with_failure(failed)


def with_failure(finding):
    """A correction of a naive fit that failed a check."""
    naive = logistic(study())
    naive = naive.with_details(findings=(*naive.findings, finding))
    return inb.adjust(naive, b.Validated({"w": "fair"}))


def test_a_passed_check_is_listed_as_passed(sound):
    assert (sound.verdict, sound.warnings) == ("no problem found", ())
    assert outcomes(sound, "validation design") == ["passed"]
    assert "Checks passed: who was validated fits the design." in sound.notes
    assert validated("unfair", strata="y").verdict == "no problem found"


def test_a_failed_check_leads_every_form_of_the_summary_and_is_never_called_checked(unsound):
    (failed,) = findings.failures(unsound.findings)
    assert (unsound.verdict, failed.cure.argument) == ("unreliable", "strata")
    assert unsound.warnings == (f"{failed.text} {failed.cure}",)
    assert outcomes(unsound, "validation design") == ["failed"]
    summary = unsound.summary()
    for text in map(flat, (summary, summary.to_html(), summary.to_markdown(), summary.to_latex())):
        assert text.index("unreliable") < text.index(FAILURE) < text.index("Intercept")
        assert not re.search("[Cc]hecked|passed", text)


def test_a_design_that_the_data_show_is_used_and_one_that_they_contradict_is_refused():
    declared = validated("unfair", strata="y")
    for fit in (
        validated("unfair"),
        inb.adjust(declared.naive, b.MeasurementError("w", true="unfair")),
    ):
        assert fit.params.equals(declared.params) and outcomes(fit, "chosen")
    with pytest.raises(inb.ContradictionError, match="Who was validated depends on 'y'") as caught:
        validated("unfair", strata="g")
    assert caught.value.finding.cure.argument == "strata"


def test_a_refit_says_that_it_skips_some_checks(sound):
    assert "untested" in outcomes(sound.refit(study(seed=1)), "assumption")


def test_assumptions_that_the_data_cannot_test_are_said_to_be_untested():
    fit = inb.adjust(logistic(study()), b.OmittedCovariate(0.5))
    assert outcomes(fit, "assumption") == ["information", "untested"]
    assert fit.verdict == "no problem found" and "were not tested" in flat(fit.summary())
    # A plain fit was put to no test, so its summary claims nothing.
    assert "Verdict" not in fit.naive.summary()


@pytest.mark.parametrize(
    ("lost", "outcome", "verdict"),
    [(3, "information", "no problem found"), (600, "failed", "caution")],
)
@pytest.mark.parametrize("source", ["here", "statsmodels", pytest.param("R", marks=pytest.mark.r)])
def test_a_few_dropped_rows_are_only_information(request, source, lost, outcome, verdict):
    data = study()[["y", "w", "g"]]
    data.loc[: lost - 1, "w"] = np.nan
    with pytest.warns(inb.IndirectWarning, match=f"ropped {lost} "):
        if source == "R":
            R = request.getfixturevalue("R").put(d=data)
            fit = inb.from_r(R("glm(y ~ w + g, binomial, d)"))
        elif source == "statsmodels":
            import statsmodels.formula.api as smf

            fit = inb.as_estimate(smf.logit("y ~ w + g", data).fit(disp=0))
        else:
            fit = logistic(data)
    assert (outcomes(fit, "dropped rows"), fit.verdict, len(fit.warnings)) == (
        [outcome],
        verdict,
        1,
    )
    assert ("Warning" in fit.summary()) == (outcome == "failed")


TABLES = {
    "to_frame": lambda fit: fit.to_frame(),
    "conf_int": lambda fit: fit.conf_int(),
    "profile": lambda fit: fit.conf_int(method="profile"),
    "ratios": lambda fit: fit.ratios({"w": 2}),
    "rounded and sliced": lambda fit: fit.ratios().round(2)[["estimate", "lower"]].head(1),
    "predict": lambda fit: fit.predict(study()[:2]),
    "standardise": lambda fit: fit.standardise("g"),
    "e_value": lambda fit: fit.e_value("w"),
    "compare": lambda fit: inb.compare(fit, {"no g": "g", "all": None}),
    "select": lambda fit: inb.select(fit).models,
}
RESULTS = {
    "subset": lambda fit: fit.subset("w"),
    "transform": lambda fit: fit.transform(np.exp),
    "with_cov": lambda fit: fit.with_cov("HC1"),
    "wald_test": lambda fit: fit.wald_test("w"),
    "lr_test": lambda fit: fit.lr_test("w"),
    "select": lambda fit: inb.select(estimate=fit),
    "stack": lambda fit: inb.stack(fit, inb.Estimate({"other": 1.0}, 1.0)),
    "pool": lambda fit: inb.pool(fit.subset("w"), inb.Estimate({"w": 1.0}, 1.0)),
    "imputations": lambda fit: inb.pool_imputations([fit, validated("fair", seed=1)]),
    "beside": lambda fit: fit.beside["validated only"],
    "pickle": lambda fit: pickle.loads(pickle.dumps(fit)),
}


@pytest.mark.parametrize("name", TABLES)
def test_findings_follow_a_result_into_its_tables(sound, unsound, name):
    good, bad = TABLES[name](sound), TABLES[name](unsound)
    assert type(good) in (pd.DataFrame, pd.Series) and good.attrs["verdict"] == "no problem found"
    assert isinstance(bad, type(good)) and bad.attrs["verdict"] == "unreliable"
    assert repr(bad).startswith("Verdict: unreliable.") and FAILURE in repr(bad)
    assert bad.ndim == 1 or FAILURE in bad._repr_html_()


@pytest.mark.parametrize("name", RESULTS)
def test_findings_follow_a_result_into_others_with_no_second_warning(sound, unsound, name):
    assert RESULTS[name](sound).verdict == "no problem found"
    result = RESULTS[name](unsound)
    assert result.verdict == "unreliable" and FAILURE in result.summary()
    assert outcomes(result, "validation design") == ["failed"]
    assert findings.failures(result.findings)[0].cure.argument == "strata"


def test_a_marked_table_is_saved_like_any_other(unsound, tmp_path):
    table = unsound.ratios()
    table.to_parquet(tmp_path / "ratios.parquet")
    assert pd.read_parquet(tmp_path / "ratios.parquet").attrs["verdict"] == "unreliable"
    assert table.to_csv() == pd.DataFrame(table).to_csv()
    assert FAILURE in repr(pickle.loads(pickle.dumps(table)))


def test_a_table_of_several_fits_says_which_failed(sound, unsound):
    report = inb.side_by_side({"fair": sound, "unfair": unsound}, ratios=True)
    assert report.lead[0] == "Verdict: unreliable."
    assert [line.split(":")[1].strip() for line in report.lead[1:]] == ["unfair"]


def test_sweeps_bias_analyses_and_bootstraps_keep_the_naive_fits_failure():
    from scipy import stats

    with quiet():
        naive = logistic(study(size=600).assign(w=lambda d: d.w.where(d.index > 99)))
        bridge = b.MeasurementError("w", reliability=0.8)
        guess = bridge.with_inputs(reliability=stats.uniform(0.7, 0.2))
        sweep = inb.sensitivity(naive, bridge, {"reliability": [0.7, 0.9]}, "w")
        drawn = inb.bias_analysis(naive, guess, 5, progress=False)
        again = inb.bootstrap(naive, 5, progress=False)
    for result, table in ((sweep, sweep.table), (drawn, drawn.ratios()), (again, again.conf_int())):
        assert outcomes(result, "dropped rows") == ["failed"]
        assert table.attrs["verdict"] == "caution"
    # The one draw that was examined is no exact input.
    assert outcomes(drawn, "assumption") and not outcomes(drawn, "exact inputs")


def test_a_sweep_goes_on_past_a_value_that_is_refused():
    naive = logistic(study())

    def sweep(*strata):
        def make(k):
            return b.Validated({"w": "unfair"}, strata=strata[int(k)])

        with quiet():
            return inb.sensitivity(naive, make, {"k": [0, 1]}, "w").verdict

    assert [sweep("y", "y"), sweep("y", "g")] == ["no problem found", "caution"]
    with pytest.raises(inb.ContradictionError):
        sweep("g", "g")


def test_a_graph_keeps_the_findings_of_its_data():
    with pytest.warns(inb.IndirectWarning, match="too few for the robust weight"):
        search = inb.select_graph(inb.datasets.marks()[:40], weight="robust", progress=False)
    graphs = [search.best, search.fit([]), search.best.with_edges(search.best.edges)]
    for result in (search, *graphs, search.best.estimate):
        assert "failed" in outcomes(result, "graph weight")


def marks(*axes):
    return [text.get_text() for ax in axes for text in ax.texts if text.get_gid() == "verdict"]


def test_a_picture_is_marked_once_and_only_if_something_failed(sound, unsound):
    assert marks(inb.plots.forest(sound, ax=Figure().subplots())) == []
    ax = inb.plots.forest(unsound, ax=Figure().subplots())
    assert marks(ax) == ["Unreliable: validation design"]
    with quiet():
        search = inb.select_graph(inb.datasets.marks()[:40], weight="robust", progress=False)
    grid = inb.plots.graph_window(search, 2, axes=Figure().subplots(1, 2))
    assert len(grid) == 2 and marks(*grid) == ["Caution: graph weight"]


def test_r_gets_the_verdict_and_prints_the_failure_first(R, sound, unsound):
    R.env["good"], R.env["bad"] = sound.to_r(), unsound.to_r()
    assert list(R("c(good$verdict, broom::glance(bad)$verdict)")) == [sound.verdict, "unreliable"]
    assert list(R("subset(bad$findings, outcome == 'failed')$kind")) == ["validation design"]
    for code in ("bad", "summary(bad)"):
        text = flat(" ".join(R(f"capture.output(print({code}))")))
        assert text.index(FAILURE) < text.index("Estimate") and text.count(FAILURE) == 1
    assert "Warning" not in " ".join(R("capture.output(summary(good))"))
    R.env["bare"] = inb.Estimate({"a": 1.0}, 1.0).to_r()
    assert list(R("dim(bare$findings)")) == [0, 4]


def test_another_covariance_keeps_the_findings():
    data = study(size=600).assign(site=lambda d: d.index % 12, w=lambda d: d.w.where(d.index > 99))
    with quiet():
        naive = inb.glm("y ~ w", data, "binomial", cluster="site", engine="numpy")
        adjusted = inb.adjust(naive, b.OmittedCovariate(0.5))
    for fit in (naive, adjusted):
        assert outcomes(fit.with_cov("MD"), "dropped rows") == ["failed"]


def test_a_refits_failure_is_passed_on_by_its_kind_whatever_its_words(monkeypatch):
    from indirect_nb.models import irls

    monkeypatch.setattr(
        irls, "warn", lambda kind, *_, **grave: findings.warn(kind, "Odd.", **grave)
    )
    data = study().assign(exact=lambda d: (d.w > 0).astype(float).where(d.fair.notna()))
    with quiet():
        fit = inb.adjust(logistic(data), b.Validated({"y": "exact"}))
    assert "The fit to the validated rows is in doubt. Odd." in fit.warnings
    assert fit.verdict == "unreliable"


def test_a_users_bridge_can_doubt_and_the_warning_points_at_the_users_line():
    class Doubtful(b.OmittedCovariate):
        def check(self, naive):
            errors.doubt("Not so fast.")

    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = inb.adjust(logistic(study()), Doubtful(0.5))
    assert [(str(w.message), w.filename) for w in caught] == [("Not so fast.", __file__)]
    assert (fit.verdict, outcomes(fit, "other")) == ("caution", ["failed"])


def test_the_explorer_words_a_cure_as_a_control_and_following_it_cures():
    explorer = inb.widgets.AdjustmentExplorer(logistic(study()))
    form = explorer.bridge_form
    form.problem.value, form.column.value = "measurement error", "w"
    form.known.value, form.gold.value = "a gold-standard column", "unfair"
    form.design.value, form.by_design.value = "at random within strata", "g"
    assert "Design" in explorer.messages.value and "strata=" not in explorer.messages.value
    assert explorer.messages.value.count("Who was validated") == 1
    assert explorer.verdict.value == ""
    form.design.value, form.by_design.value = "at random within strata", "y"
    assert explorer.messages.value == "" and "no problem found" in explorer.verdict.value


def test_the_explorer_shows_the_findings_of_a_fit_that_it_was_given():
    with quiet():
        naive = logistic(study().assign(w=lambda d: d.w.where(d.index > 2)))
    assert "Note: Dropped 3" in inb.widgets.AdjustmentExplorer(naive).messages.value
    assert messages_of(logistic(study()).findings) == []


def test_every_control_that_a_cure_names_exists():
    source = " ".join(p.read_text() for p in ROOT.glob("widgets/*.py") if p.stem != "messages")
    named = {name for text in CONTROLS.values() for name in re.findall(r'"([A-Z][^"]*)"', text)}
    named |= set(NAMES.values())
    assert named and [name for name in named if f'"{name}"' not in source] == []


def test_the_manual_explains_every_kind():
    page = (ROOT / "docs/findings.md").read_text().partition("## Kinds")[2]
    rows = " ".join(re.findall(r"^\| ([^|]*)", page, re.MULTILINE))
    assert sorted(re.findall(r"`([^`]+)`", rows)) == sorted(get_args(findings.Kind))

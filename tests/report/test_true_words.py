"""A paragraph, a table and a picture say only what is true of their result."""

import itertools
import re
import subprocess

import numpy as np
import pandas as pd
import pytest
from laws.study import study
from support import close, quiet

import indirect_nb as inb
from indirect_nb import bridges as b

DATA = study().assign(
    pair=lambda d: d.index % 180,
    gold=lambda d: d.true_m.where(d.row_checked),
    partly=lambda d: d.w.where((d.binary == 1) | d.row_checked),
)
RATES = {"sensitivity": 0.93, "specificity": 0.9}
ERRORS = [
    {"error_var": 0.2}, {"error_var": 0.21}, {"reliability": 0.8}, {"replicates": "again"},
    {"replicates": "again", "average": False}, {"error_var": 0.2, "berkson": True},
    {"error_var": 0.2, "slope": 0.9}, {"error_var": {0: 0.1, 1: 0.2}, "by": "site"},
    {"error_var": {0: 0.2, 1: 0.1}, "by": "site"}, {"error_var": 0.2, "distribution": "normal"},
]  # fmt: skip


def fitted(formula="binary ~ w + m + g", family="binomial", **options):
    return inb.glm(formula, DATA, family, engine="numpy", **options)


def analyses():
    naive, gaps = fitted(), fitted("binary ~ partly + m + g")
    yield from (naive, gaps, naive.with_cov("HC0"), naive.with_cov("model"), fitted(link="probit"))
    yield from (
        fitted(cluster="id"),
        fitted(cluster="pair"),
        fitted(weights="weight"),
        fitted(frequency="people"),
    )
    yield from (fitted(offset="z"), fitted(offset="log_fu"), fitted(weights="fu"))
    for ties in ("efron", "breslow"):
        yield inb.coxph("Surv(hits + 1, event) ~ w", DATA, ties=ties, engine="numpy")
    for bridge in (
        *(b.MeasurementError("w", **options) for options in ERRORS),
        b.RegressionCalibration("w", error_var=0.2),
        *(b.Misclassification(name, **RATES) for name in ("m", "binary")),
        b.Misclassification("m", **RATES, positive=0),
        b.Misclassification("m", true="gold", nondifferential=True),
        *(
            b.Validated({"m": "gold"}, **own)
            for own in ({}, {"strata": ["g", "site"]}, {"auxiliary": "z"})
        ),
        *(b.OmittedCovariate(0.4, association={"m": size}) for size in (0.2, 0.3)),
    ):
        yield inb.adjust(naive, bridge)
    for options in ({}, {"strata": ["binary", "g"]}, {"auxiliary": "again"}):
        yield inb.adjust(gaps, b.MissingValues(**options))
    for options in ({}, {"target": "treated"}, {"method": "weighting"}, {"treated": 0}):
        yield (effect := inb.estimators.treatment_effect(DATA, "binary", "m", "w", **options))
    for options in ({"draws": 12}, {"draws": 14}, {"draws": 12, "seed": 1}):
        yield inb.adjust(effect, b.Misclassification("m", **RATES), **options)


@pytest.fixture(scope="module")
def reported():
    with quiet():
        return [(fit, fit.methods().paragraph) for fit in analyses()]


def test_analyses_whose_numbers_differ_have_paragraphs_that_differ(reported):
    for (first, words), (second, theirs) in itertools.combinations(reported, 2):
        assert words != theirs or first.to_frame().equals(second.to_frame()), words


def test_every_count_in_a_paragraph_is_one_of_the_datas(reported):
    people, groups = DATA.people, ([], ["g"], ["g", "site"], ["binary", "g"])
    subsets = [DATA, *(DATA[DATA[name].notna()] for name in ("gold", "partly", "again"))]
    counts = {DATA.partly.isna().sum(), DATA.id.nunique(), people.sum(), people @ DATA.binary}
    for rows, by in itertools.product(subsets, groups):
        counts |= {
            *(rows.groupby(by).size() if by else [len(rows)]),
            rows.binary.sum(),
            rows.event.sum(),
        }
    for _, words in reported:
        # Years, degrees of freedom and effective sizes are not counts.
        words = re.sub(r", \d{4}|[\d,]+ df|effective sample sizes [^.]*", "", words)
        said = {
            int(n.replace(",", ""))
            for n in re.findall(r"(?<![\d.,])\d[\d,]{1,}\d(?![\d%]|\.\d)", words)
        }
        assert said and said <= counts, words


def test_a_case_cohort_study_is_named_and_all_its_rows_counted():
    with quiet():
        fit = inb.adjust(fitted("binary ~ partly"), b.MissingValues(strata="binary"))
    for words in ("case-cohort", "uncorrected fit used", "The corrected analysis used 720."):
        assert words in fit.methods()


def test_a_label_that_is_often_wrong_is_not_said_to_have_few_mistakes():
    rng = np.random.default_rng(0)
    true = rng.random(400) < 0.5
    data = pd.DataFrame(
        {
            "label": true ^ (rng.random(400) < 0.3),
            "gold": np.where(np.arange(400) < 50, true, np.nan),
        }
    )
    fit = inb.adjust(inb.estimators.shares(data, "label"), b.Validated({"label": "gold"}))
    assert "could have missed" in fit.methods() and "few mistakes" not in fit.methods()


def test_a_recorded_level_that_is_no_true_one_keeps_its_row():
    data = pd.DataFrame({"label": ["no", "yes", "unsure", "yes"] * 50})
    matrix = pd.DataFrame([[0.7, 0.3, 0], [0, 0.22, 0.78]], ["no", "yes"], ["no", "unsure", "yes"])
    fit = inb.adjust(
        inb.estimators.shares(data, "label"), b.Misclassification("label", matrix=matrix)
    )
    report = inb.journal_table(fit)
    assert report.table.loc["label", "unsure"].str[:4].tolist() == ["25.0", "-"]
    assert "Nobody is truly unsure" in report


@pytest.mark.parametrize("term", ["g", "relevel(factor(g), 'b')", "I(g == 'a')"])
def test_the_positive_level_does_not_depend_on_the_formula(term):
    naive, plain = fitted(f"binary ~ {term} + z"), fitted("binary ~ g + z")
    rates = {"sensitivity": 0.8, "specificity": 0.97}
    wanted = inb.adjust(plain, b.Misclassification("g", **rates)).predict(DATA[:4])
    for options in (rates, {"sensitivity": 0.97, "specificity": 0.8, "positive": "a"}):
        close(inb.adjust(naive, b.Misclassification("g", **options)).predict(DATA[:4]), wanted)
    with pytest.raises(inb.DataError, match="positive must be a value"):
        inb.adjust(naive, b.Misclassification("g", **rates, positive="c"))


def test_long_labels_stay_apart_and_no_legend_covers_a_picture():
    names = {
        0: "a level whose name goes on and on, " * 3 + "first",
        1: "a level whose name goes on and on, " * 3 + "last",
    }
    shares = inb.estimators.shares(DATA.assign(m=DATA.m.map(names)), "m")
    labels = [label.get_text() for label in inb.plots.forest(shares).get_yticklabels()]
    assert len(set(labels)) == 2 and all("\n" in label for label in labels)
    naive, bridge = fitted(), b.MeasurementError("w", reliability=0.8)
    with quiet():
        sweep = inb.sensitivity(naive, bridge, {"reliability": [0.01, 0.6, 0.8, 1]}, "w")
    for ax in (
        inb.plots.sensitivity_band(sweep, current=0.8),
        inb.plots.bridge_curve(inb.adjust(naive, bridge), "w"),
    ):
        ax.figure.draw_without_rendering()
        box = ax.get_legend().get_window_extent()
        assert box.y0 >= ax.get_window_extent().y1 and box.x1 <= ax.figure.bbox.x1


def test_a_band_does_not_vanish_where_it_is_unbounded():
    naive = inb.glm("ill ~ no2", inb.datasets.no2(), "binomial", engine="numpy")
    with quiet():
        sweep = inb.sensitivity(
            naive, b.MeasurementError("no2", reliability=1), {"reliability": [0.2, 0.5, 1]}, "no2"
        )
    (band,) = inb.plots.sensitivity_band(sweep).collections
    assert sweep.table.upper.iloc[0] == np.inf and band.get_paths()[0].vertices[:, 0].min() == 0.2


@pytest.mark.installation
def test_a_word_processor_shows_the_whole_table(tmp_path):
    fit = inb.adjust(fitted(), b.Misclassification("m", **RATES))
    report = inb.journal_table(fit, labels={"m": "Tabagisme <déclaré> & co"})
    report.to_word(tmp_path / "table.docx")
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    for command in (
        ["soffice", profile, "--headless", "--convert-to", "pdf", "table.docx"],
        ["pdftotext", "-layout", "table.pdf"],
    ):
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=120)
    text = (tmp_path / "table.txt").read_text("utf-8")
    lines = [" ".join(line.split()) for line in text.splitlines()]
    for label, cells in report.shown.iterrows():
        # A long label may wrap.
        assert " ".join(" ".join([label, *cells]).split()) in " ".join(lines)
    assert report.heading in lines and text.count("\f") == 1

"""The call with no options gives the right value, or names why it cannot. Synthetic data."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, expit, latent, quiet

import indirect_nb as inb
from indirect_nb.corrections.measurement.bridge import MeasurementError
from indirect_nb.corrections.missing_values import MissingValues
from indirect_nb.corrections.validated import Validated

ROWS = 20_000


def corrected(formula, data, bridge, family="gaussian", **options):
    naive = inb.glm(formula, pd.DataFrame(data), family, engine="numpy", **options)
    return inb.adjust(naive, bridge)


def near(fit, name, truth, precision):
    assert abs(fit.params[name] - truth) < 3 * fit.bse[name] < precision


@pytest.fixture
def rows(rng):
    x = rng.normal(size=ROWS)
    noise = rng.normal(size=(3, ROWS))
    return pd.DataFrame(
        {"x": x, "y": 0.5 * x + 0.5 * noise[0], "w": x + 0.8 * noise[1], "w2": x + 0.8 * noise[2]}
    )


def test_a_band_is_what_the_true_values_would_give(rows):
    fit = corrected("y ~ I(w > 1)", rows[["y", "w"]], MeasurementError("w", error_var=0.64))
    near(fit, fit.names[1], 0.5 * stats.norm.pdf(1) / stats.norm.sf(1) / stats.norm.cdf(1), 0.05)


def test_fifths_of_a_faulty_column_are_refused(rows):
    data = rows.assign(fifth=pd.qcut(rows.w, 5, labels=False))
    with pytest.raises(inb.IndirectError, match="'fifth' is a function of the faulty 'w'"):
        corrected("y ~ w + fifth", data, MeasurementError("w", error_var=0.64))


def test_a_skewed_exposure(rng):
    x = rng.exponential(size=ROWS)
    data = {"y": rng.poisson(np.exp(0.4 * x)), "w": x + rng.normal(0, 0.8, ROWS)}
    near(corrected("y ~ w", data, MeasurementError("w", error_var=0.64), "poisson"), "w", 0.4, 0.04)


def test_a_coarse_record_says_nothing_of_the_true_shape():
    naive = inb.glm("ill ~ no2", inb.datasets.no2(), "binomial", engine="numpy")
    plain, normal = (
        inb.adjust(naive, MeasurementError("no2", reliability=0.7, **options))
        for options in ({}, {"distribution": "normal"})
    )
    close(plain.params, normal.params)


def test_repeats_of_extreme_readings_alone(rows):
    data = rows.assign(w2=rows.w2.where(rows.w.abs() > 1.5))
    near(corrected("y ~ w", data, MeasurementError("w", replicates="w2")), "w", 0.5, 0.03)


@pytest.mark.parametrize(
    "formula", ["change ~ pre + g", "I(post - pre) ~ pre + g", "post ~ pre + g + offset(pre)"]
)
def test_a_change_score(rng, formula):
    g = rng.integers(2, size=ROWS)
    pre, post = rng.normal(size=ROWS) + g + rng.normal(0, 0.7, (2, ROWS))
    data = {"g": g, "pre": pre, "post": post, "change": post - pre}
    near(corrected(formula, data, MeasurementError("pre", error_var=0.49)), "g", 0, 0.06)


def test_weights_from_a_faulty_column_are_refused(rows, rng):
    treated, chance = rng.random(ROWS) < expit(rows.x), expit(0.6 * rows.w)
    data = rows.assign(t=1.0 * treated, ipw=np.where(treated, 1 / chance, 1 / (1 - chance)))
    with pytest.raises(inb.DataError, match="weights"):
        corrected("y ~ t + w", data, MeasurementError("w", error_var=0.64), weights="ipw")


def test_a_gold_standard_allows_an_error_that_follows_the_outcome(rows):
    data = rows.assign(w=rows.w + rows.y, gold=rows.x[: ROWS // 5])
    near(corrected("y ~ w", data, MeasurementError("w", true="gold")), "w", 0.5, 0.03)


def test_imputations_made_without_the_gold_standard_are_refused(rows):
    data = rows[:500].assign(gold=rows.x[:200])
    fits = [inb.glm("y ~ w", data.assign(w=w), engine="numpy") for w in (data.w, data.w2)]
    with pytest.raises(inb.DataError, match="imputed without the gold standard"):
        inb.adjust(inb.pool_imputations(fits), Validated({"w": "gold"}))


def test_dropout_after_a_high_visit_is_refused(rng):
    y = rng.normal(size=(1000, 1)) + rng.normal(size=(1000, 3))
    y[:, 1:][(rng.random((1000, 2)) < expit(y[:, :2] - 1)).cumsum(axis=1) > 0] = np.nan
    data = {"y": y.ravel(), "id": np.arange(3000) // 3, "time": np.arange(3000) % 3}
    with quiet():
        naive = inb.gee("y ~ time", data, groups="id", corr="exchangeable")
    with pytest.raises(inb.ContradictionError, match="drop out after a bad visit"):
        inb.adjust(naive, MissingValues())


def test_spellings_of_one_level_are_named(rng, engine):
    arm = rng.choice(["control", "treated", "Treated", "treated."], 200)
    data = pd.DataFrame({"arm": arm, "y": rng.normal(size=200)})
    data["said"] = rng.choice(["no", "yes", "Yes "], 200)
    with pytest.raises(inb.DataError, match=r"'arm' spells one level in several ways.*'treated.'"):
        inb.glm("y ~ arm", data, engine=engine)
    with pytest.raises(inb.DataError, match="'said' spells"):
        inb.glm("said ~ y", data, "binomial", engine=engine)
    with pytest.raises(inb.DataError, match="'said' spells"):
        inb.estimators.shares(data, "said")
    assert len(inb.glm("y ~ arm", data.astype({"arm": "category"}), engine=engine).names) == 4
    genes = data.assign(gene=rng.choice(["AA", "Aa", "aa"], 200))
    assert len(inb.glm("y ~ gene", genes, engine=engine).names) == 3


def test_independent_columns_get_almost_no_edges():
    tables = (np.random.default_rng(k).normal(size=(120, 9)) for k in range(30))
    assert np.mean([len(inb.select_graph(t, window=0).best.edges) for t in tables]) < 0.3


def test_a_rounded_mean_of_items_is_named(rng):
    chain = np.eye(8) - 0.45 * (np.eye(8, k=1) + np.eye(8, k=-1))
    items = latent(rng, 600, chain).add_prefix("q").apply(np.digitize, bins=[-1.5, -0.5, 0.5, 1.5])
    with pytest.raises(inb.DataError, match="'score' is the rounded mean of 'q0'"):
        inb.average_graphs(items.assign(score=items.mean(axis=1).round()))


def test_a_network_reads_its_correlations_from_the_data(rng):
    data = latent(rng)
    tables = {
        "pearson": data,
        "rank": data / np.sqrt(rng.chisquare(4, (600, 1))),
        "polychoric": data.apply(np.digitize, bins=[-1, 0, 1]),
    }
    for kind, table in tables.items():
        assert inb.select_graph(table).best.sample.kind == kind
    planned = data.mask(np.arange(600)[:, None] % 4 == np.arange(4))
    assert inb.select_graph(planned).best.edges == [(0, 1), (1, 2), (2, 3)]


def test_latex_compiles_and_fits_the_page(rng, tmp_path):
    assert shutil.which("pdflatex"), "The tests need pdflatex."
    data = pd.DataFrame({"age": rng.choice(["<65", "\u226565"], 400), "w": rng.normal(size=400)})
    data["y"] = rng.random(400) < expit(data.w)
    fit = corrected("y ~ w + age", data, MeasurementError("w", reliability=0.8), "binomial")
    labels = {"w": "Serum TNF-\u03b1 at the first visit (\u00b5g/L)"}
    reports = inb.journal_table(fit), inb.journal_table(fit, labels=labels), fit.summary()
    body = "\n".join(report.to_latex() for report in reports)
    (tmp_path / "t.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{body}\n\\end{{document}}", "utf-8"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout

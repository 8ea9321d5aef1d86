"""Validation samples that show few mistakes, or none."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import poisson
from support import close, expit, quiet

import indirect_nb as inb
from indirect_nb.core.noise import MADE_UP, made_up
from indirect_nb.corrections.measurement.bridge import MeasurementError
from indirect_nb.corrections.misclassification.bridge import Misclassification
from indirect_nb.corrections.validated import Validated


def labels(rng, n=20_000, validated=50, missed=0.0):
    true = rng.random(n) < 0.7
    data = pd.DataFrame({"y": true & (rng.random(n) >= missed), "x": rng.normal(size=n)}) * 1.0
    return data.assign(gold=pd.Series(1.0 * true[:validated]))


def adjusted(formula, data, bridge, family="gaussian", **options):
    return inb.adjust(inb.glm(formula, data, family, engine="numpy", **options), bridge)


def unseen(fit):
    return np.diag(fit.noise.only("unseen").cov)


def kinds(fit):
    return [finding.kind for finding in fit.findings if finding.outcome == "failed"]


def test_the_rule_covers_the_worst_poisson_mean():
    counts = np.arange(100)
    half = 1.98 * np.sqrt(counts + made_up(counts))
    means = np.arange(0.1, 10, 0.01)[:, None]
    assert (poisson.pmf(counts, means) * (abs(counts - means) <= half)).sum(axis=1).min() > 0.927


def test_fifty_agreements_allow_what_the_exact_bound_does(rng):
    fit = adjusted("y ~ 1", labels(rng), Validated({"y": "gold"}))
    close(fit.params, fit.naive.params)
    close(fit.conf_int().upper - fit.params, 1 - 0.05 ** (1 / 50), 0.04)
    assert fit.verdict == "no problem found"
    assert "could have missed" in " ".join(fit.notes)


@pytest.mark.parametrize(
    "fitter",
    [
        lambda d: inb.moments(d[["y"]], 1),
        lambda d: inb.m_estimate(lambda theta, rows: rows.y - theta[0], d, [0.5]),
        lambda d: inb.gee("y ~ 1", d.assign(id=d.index), groups="id"),
    ],
)
def test_any_fit_gets_the_variance_of_the_made_up_mistakes(rng, fitter):
    data = labels(rng, 2000)
    fit = inb.adjust(fitter(data), Validated({"y": data.gold}))
    close(unseen(fit), MADE_UP / 50**2 * (1 - 50 / 2000), 1e-4)


def test_the_heaviest_stratum_sets_the_allowance_by_how_far_a_real_mistake_moves_it(rng):
    data = labels(rng).assign(y=lambda d: 1.0 * (rng.random(len(d)) < 0.1))
    data["gold"] = data.y.where(data.groupby("y").cumcount() < 200)
    bridge = Validated({"y": "gold"}, strata="y")
    fit, wrong = adjusted("y ~ 1", data, bridge), data.copy()
    wrong.loc[data.index[data.gold == 0][0], "gold"] = 1
    move = adjusted("y ~ 1", wrong, bridge).values - fit.values
    close(unseen(fit), MADE_UP * move**2, 0.03)


def test_text_levels_and_a_table_of_counts_get_the_same(rng):
    data = labels(rng, 3000, 100, 0.02).assign(out=lambda d: 1.0 * (d.y + d.x > 0.5))
    bridge, words = Validated({"y": "gold"}), {0: "no", 1: "yes"}
    fit = adjusted("out ~ y", data, bridge, "binomial")
    text = data.assign(y=data.y.map(words), gold=data.gold.map(words))
    table = data.value_counts(["out", "y", "gold"], dropna=False).reset_index()
    assert (unseen(fit) > 0.2 * fit.bse**2).all()
    close(adjusted("out ~ y", text, bridge, "binomial").bse, fit.bse)
    unused = text.astype({"y": pd.CategoricalDtype(["no", "yes", "unsure"])})
    close(adjusted("out ~ y", unused, bridge, "binomial").bse, fit.bse)
    close(adjusted("out ~ y", table, bridge, "binomial", frequency="count").bse, fit.bse)


@pytest.mark.parametrize("bridge", [Validated({"y": "gold"}), Misclassification("y", true="gold")])
def test_a_mistake_in_a_clusters_column_is_one_mistake(rng, bridge):
    people = labels(rng, 1500, 60).assign(id=lambda d: d.index)
    visits = people.loc[people.index.repeat(3)].reset_index(drop=True)
    once = adjusted("y ~ 1", people, bridge, "binomial")
    close(unseen(adjusted("y ~ 1", visits, bridge, "binomial", cluster="id")), unseen(once), 1e-4)


@pytest.mark.parametrize("bridge", [Validated({"y": "gold"}), Misclassification("y", true="gold")])
def test_the_bootstrap_allows_for_them_too(rng, bridge):
    fit = adjusted("y ~ 1", labels(rng, 1500), bridge, "binomial")
    close(inb.bootstrap(fit, 100, progress=False).bse, fit.bse, 0.2)


def test_ample_mistakes_and_a_census_add_nothing(rng):
    for data in (labels(rng, validated=400, missed=0.2), labels(rng, 300, 300, 0.01)):
        assert not unseen(adjusted("y ~ 1", data, Validated({"y": "gold"}))).any()


def test_a_sensitivity_of_one_has_a_variance(rng):
    data, sample = labels(rng), labels(rng, 80, 80)
    bridge = Misclassification("y", true="gold", validation=sample)
    fit = adjusted("y ~ 1", data, bridge, "binomial").transform(expit)
    share, positives = data.y.mean(), sample.y.sum()
    moves = np.array([share / positives, (1 - share) / (80 - positives)])
    close(unseen(fit), MADE_UP * moves @ moves, 1e-4)
    assert fit.verdict == "no problem found"


def test_a_measurement_that_is_seldom_wrong(rng):
    data = labels(rng, 5000).assign(gold=lambda d: d.x[:100].where(d.index[:100] != 7, 1.5))
    fit = adjusted("x ~ 1", data, Validated({"x": "gold"}))
    assert unseen(fit) > fit.naive.bse.iloc[0] ** 2 and fit.verdict == "no problem found"
    with pytest.warns(inb.IndirectWarning, match="wrong in only 1 of 100"):
        adjusted("y ~ x", data, MeasurementError("x", true="gold", validation=data[:100]))


def test_a_review_too_small_for_a_rare_outcome_is_unreliable_until_its_cure_is_followed(rng):
    data = labels(rng).assign(y=lambda d: 1.0 * (rng.random(len(d)) < 0.004))

    def review(size):
        gold = data.y.where(data.groupby("y").cumcount() < size)
        with quiet():
            return adjusted("y ~ x", data, Validated({"y": gold}, strata="y"), "poisson")

    fit = review(150)
    (finding,) = (f for f in fit.findings if f.outcome == "failed")
    assert (fit.verdict, finding.kind) == ("unreliable", "thin evidence")
    assert "more rows with 'y' recorded as 0" in finding.cure
    more = int(finding.cure.split()[2].replace(",", ""))
    assert kinds(review(150 + more)) == [] and kinds(review(150 + more // 4)) == ["thin evidence"]


def test_a_specificity_too_vague_for_a_rare_outcome_is_unreliable(rng):
    data = labels(rng).assign(y=lambda d: 1.0 * (rng.random(len(d)) < 0.01))

    def corrected(negatives):
        true = np.repeat([0.0, 1.0], [negatives, 100])
        sample = pd.DataFrame({"y": true, "gold": true})
        with quiet():
            bridge = Misclassification("y", true="gold", validation=sample)
            return adjusted("y ~ x", data, bridge, "binomial")

    fit = corrected(100)
    assert fit.verdict == "unreliable" and "more rows with 'gold' equal to 0" in fit.warnings[0]
    assert corrected(600).verdict == "no problem found"


@pytest.mark.study
@pytest.mark.parametrize("bridge", [Validated({"y": "gold"}), Misclassification("y", true="gold")])
def test_a_share_with_two_expected_mistakes_is_covered(bridge):
    with quiet():
        fits = [
            adjusted("y ~ 1", labels(rng, 5000, 100, 0.03), bridge, "binomial").transform(expit)
            for rng in map(np.random.default_rng, range(300))
        ]
    table = pd.concat(fit.to_frame() for fit in fits)
    assert ((table.lower < 0.7) & (table.upper > 0.7)).mean() >= 0.93
    assert table.se.mean() < 1.8 * table.estimate.std()
    assert np.mean([fit.verdict != "no problem found" for fit in fits]) <= 0.05


def test_the_allowance_does_not_hide_a_bootstrap_that_never_varies():
    data = pd.DataFrame({"y": [0.0, 1.0] * 100, "pair": np.arange(200) // 2})
    data["true"] = data.y.where(data.pair < 50)
    with quiet():
        naive = inb.glm("y ~ 1", data, cluster="pair", engine="numpy")
        fit = inb.adjust(naive, inb.bridges.Validated({"y": "true"}))
    assert fit.bse.iloc[0] > 0
    with pytest.warns(inb.IndirectWarning, match="Every replicate gives the same"):
        inb.bootstrap(fit, 19, progress=False)


def test_a_level_that_is_seldom_validated_is_named():
    # Seven validated texts have f2, and the model's label happens to be right in all of them.
    texts = inb.datasets.politeness().assign(gold=lambda d: d.human.where(d.index % 10 == 0))
    naive, bridge = inb.glm("gpt4o ~ f2 + hedge", texts, "binomial"), Validated({"gpt4o": "gold"})
    with pytest.warns(inb.IndirectWarning, match="the rarer value of 'f2', so"):
        inb.adjust(naive, bridge)
    more = Validated({"gpt4o": texts.human.where(texts.f2 == 1, texts.gold)}, strata="f2")
    assert inb.adjust(naive, more).verdict == "no problem found"

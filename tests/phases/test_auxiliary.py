"""Further columns that sharpen a validation sample, and plans that use them."""

import numpy as np
import pandas as pd
import pytest
from support import check_against_truth, close, expit, quiet

import indirect_nb as inb
from indirect_nb.core.sampling import Sampling
from indirect_nb.corrections.validated import Validated
from indirect_nb.numerics import ridge
from indirect_nb.numerics.ridge import fit_ridge
from indirect_nb.phases import imputation
from indirect_nb.phases.predictors import FlexibleTerms, Group


def readings(rng, n=2000, validated=300):
    x = rng.normal(size=n)
    data = pd.DataFrame({"w": x + rng.normal(size=n), "again": x + 0.4 * rng.normal(size=n)})
    data["y"] = 1.0 * (rng.random(n) < expit(0.8 * x))
    return data.assign(gold=pd.Series(x[:validated]))


def sharpened(data, auxiliary, formula="y ~ w", family="binomial", **options):
    naive = inb.glm(formula, data, family, engine="numpy", **options)
    return inb.adjust(naive, Validated({"w": "gold"}, auxiliary=auxiliary))


def test_a_second_reading_helps_and_noise_does_no_harm(rng):
    data, noise = readings(rng), [f"noise{k}" for k in range(15)]
    data[noise] = rng.normal(size=(len(data), 15))
    plain, helped, idle, both = (
        sharpened(data, own).bse["w"] for own in (None, "again", noise, ["again", *noise])
    )
    assert helped < 0.75 * plain
    assert idle == pytest.approx(plain, rel=0.03)
    assert both == pytest.approx(helped, rel=0.03)


def test_errors_are_honest_with_more_noise_than_the_sample_could_fit():
    def fit_once(rng):
        data, noise = readings(rng, 1000, 80), [f"noise{k}" for k in range(20)]
        data[noise] = rng.normal(size=(len(data), 20))
        return sharpened(data, ["again", *noise])

    check_against_truth(fit_once, {"(Intercept)": 0.0, "w": 0.8})


def test_it_beats_ppi_on_the_politeness_labels():
    from ppi_py import ppi_mean_ci

    data = inb.datasets.politeness().sample(frac=1, random_state=1).reset_index(drop=True)
    data = data.assign(w=data.gpt4o, gold=data.human[:500])
    fit = sharpened(data, ["confidence", "words", "hedge", "first_plural"], "w ~ 1", "gaussian")
    label, human = 1.0 * data.gpt4o.to_numpy(), 1.0 * data.human.to_numpy()
    low, high = ppi_mean_ci(human[:500], label[:500], label[500:], alpha=0.05)
    ours = fit.conf_int().iloc[0]
    assert ours.lower < 0.5 < ours.upper
    assert ours.upper - ours.lower < 0.97 * (high - low)[0]


def test_text_dates_gaps_and_a_frame_of_their_own(rng):
    data = readings(rng)
    data["band"] = (
        pd.cut(data.again, [-9, -1, -0.3, 0.3, 1, 9]).astype(str).mask(data.index % 7 == 0)
    )
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(100 * data.again, "D")
    data["some"] = data.again.astype("Float64").mask(data.index % 5 == 0)
    plain, best = (sharpened(data, own) for own in (None, "again"))
    for name in ("band", "some"):
        assert best.bse["w"] < sharpened(data, name).bse["w"] < 0.92 * plain.bse["w"]
    close(sharpened(data, "day").params, best.params)
    apart = sharpened(data.drop(columns="again"), data[["again"]][::-1])
    close(apart.params, best.params)
    assert inb.bootstrap(apart, 20, progress=False).bse["w"] == pytest.approx(
        best.bse["w"], rel=0.4
    )


def test_it_draws_no_random_numbers_of_the_users(rng):
    data, state = readings(rng), np.random.get_state()[1].copy()  # noqa: NPY002
    kept = data.copy()
    assert sharpened(data, "again").params.equals(sharpened(data, "again").params)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    pd.testing.assert_frame_equal(data, kept)


@pytest.mark.parametrize("size", [1, 3, 40])
def test_cross_fitting_is_a_refit_without_the_cluster(rng, size):
    n, rows = 240, np.arange(160)
    columns = {name: pd.Series(rng.normal(size=n)) for name in "ab"}
    y, ids = (columns["a"] + rng.normal(size=n)).to_numpy(), np.arange(n) % (n // size)
    sampling = Sampling.read(None, n, cluster=None if size == 1 else ids)
    terms = FlexibleTerms.of({Group.AUXILIARY: columns}, sampling.people)
    fit, x = terms.fit(rows, y[rows], sampling), terms[:]
    penalty = np.linalg.inv(fit.root @ fit.root.T) - x[rows].T @ x[rows]
    ours, others = terms.cross_fitted(fit, rows, sampling), rows[ids[rows] != 0]
    coef = np.linalg.solve(x[others].T @ x[others] + penalty, x[others].T @ y[others])
    close(ours[ids == 0], x[ids == 0] @ coef, 1e-4)


def test_a_plain_effect_is_hardly_shrunk_and_noise_is(rng):
    x = np.column_stack([np.ones(3000), rng.normal(size=(3000, 12))])
    y = 1.0 * (rng.random(3000) < expit(x[:, 1] - 0.5))
    ours = fit_ridge(x, y, np.array([-1] + [0] * 12), np.ones(3000), logistic=True).coef
    plain = inb.glm("y ~ x", {"y": y, "x": x[:, 1]}, "binomial", engine="numpy")
    close(ours[:2], plain.values, 0.01)
    assert np.abs(ours[2:]).max() < 0.5 * plain.bse["x"]


def test_a_clusters_own_label_cannot_leak_its_truth(rng):
    ids = np.arange(900) // 30
    x = rng.normal(size=30)[ids]
    data = pd.DataFrame({"w": x + rng.normal(size=900), "id": ids.astype(str)})
    data["gold"] = np.where(ids % 3 > 0, x, np.nan)
    with quiet():
        plain, labelled = (
            sharpened(data, a, "w ~ 1", "gaussian", cluster="id") for a in (None, "id")
        )
    assert labelled.bse.iloc[0] > 0.97 * plain.bse.iloc[0]


def test_a_column_that_was_measured_with_the_truth_is_left_out(rng):
    data = readings(rng)
    data["twin"] = data.again.where(data.gold.notna())
    with pytest.warns(inb.IndirectWarning, match="gaps in the auxiliary 'twin'"):
        fit = sharpened(data, "twin")
    close(fit.params, sharpened(data, None).params)


def test_a_sample_that_was_chosen_by_an_auxiliary_column_is_noticed(rng):
    data = readings(rng, validated=2000).assign(doubt=rng.random(2000))
    with pytest.raises(inb.DataError, match="Who was validated depends on 'doubt'"):
        sharpened(data.assign(gold=data.gold.where(data.doubt > 0.8)), "doubt")


def test_a_perfect_hint_does_not_hide_the_mistakes_that_were_not_seen(rng):
    true = rng.random(20_000) < 0.5
    data = pd.DataFrame({"w": true ^ (rng.random(20_000) < 0.4), "hint": true}) * 1.0
    fit = sharpened(data.assign(gold=data.hint[:1200]), "hint", "w ~ 1", "gaussian")
    assert fit.noise.only("unseen").cov[0, 0] > 1 / 1200**2


def test_bad_auxiliary_columns(rng):
    data = readings(rng).assign(note=lambda d: "row " + d.index.astype(str))
    with pytest.raises(inb.DataError, match="'gold' is what is to be predicted"):
        sharpened(data, "gold")
    with pytest.raises(inb.DataError, match="agian"):
        sharpened(data, "agian")
    with pytest.raises(inb.ArgumentError, match="names of columns"):
        Validated({"w": "gold"}, auxiliary=[1, 2])
    with pytest.warns(inb.IndirectWarning, match="'note' is constant, or has no value that recurs"):
        sharpened(data, "note")


def test_a_fit_in_pieces_is_the_whole_fit(rng, monkeypatch):
    data = readings(rng, 20_000, 4000)
    whole = sharpened(data, "again")
    monkeypatch.setattr(imputation, "MANY_ROWS", 1000)
    monkeypatch.setattr(imputation, "PIECE", 3000)
    pieces = sharpened(data, "again")
    assert (abs(pieces.params - whole.params) < 0.03 * whole.bse).all()
    close(pieces.bse, whole.bse, 0.02)


def doubtful_labels(rng, n=6000):
    true, doubt = rng.random(n) < 0.5, rng.random(n) < 0.2
    label = true ^ (rng.random(n) < np.where(doubt, 0.4, 0.01))
    data = pd.DataFrame({"w": label, "doubt": doubt, "true": true}) * 1.0
    return data.assign(gold=data.true[:400])


def test_a_plan_sends_the_rows_that_the_auxiliary_columns_leave_in_doubt(rng):
    data = doubtful_labels(rng)
    naive, options = inb.estimators.shares(data, "w"), {"columns": "w", "pilot": "gold"}
    plain, plan = (
        inb.plan_validation(naive, "1", 500, auxiliary=a, **options) for a in (None, "doubt")
    )
    # Neyman's allocation: a fifth of the rows have a spread of 0.49, and the rest of 0.1.
    assert data.doubt[plan.chosen | data.gold.notna()].mean() == pytest.approx(
        0.098 / (0.098 + 0.08), abs=0.1
    )
    assert plan.expected_se < 0.92 * plain.expected_se
    gold = {"w": data.true.where(plan.chosen | data.gold.notna())}
    fit = inb.adjust(naive, Validated(gold, probability=plan.probability, auxiliary="doubt"))
    assert fit.bse["1"] == pytest.approx(plan.expected_se, rel=0.2)


def test_a_plan_for_a_width_has_the_fewest_rows_that_give_it(rng):
    data = doubtful_labels(rng)
    naive, options = inb.estimators.shares(data, "w"), {"columns": "w", "pilot": "gold"}
    plan = inb.plan_validation(naive, "1", width=0.04, **options)
    fewer = inb.plan_validation(naive, "1", plan.size - 1, **options)
    assert plan.expected_width <= 0.04 < fewer.expected_width
    assert plan.random_size >= plan.size
    assert inb.plan_validation(naive, "1", width=0.04, alpha=0.2, **options).size < plan.size
    gold = {"w": data.true.where(plan.chosen | data.gold.notna())}
    ends = inb.adjust(naive, Validated(gold, probability=plan.probability)).conf_int().loc["1"]
    assert ends.upper - ends.lower == pytest.approx(0.04, rel=0.12)
    assert inb.plan_validation(naive, "1", width=0.5, **options).size == 0


@pytest.mark.parametrize("auxiliary", [None, "score"])
@pytest.mark.parametrize(
    ("formula", "parameter", "width"), [("w ~ 1", "(Intercept)", 0.03), ("y ~ w", "w", 0.1)]
)
def test_a_plan_counts_the_allowance_for_unseen_mistakes(rng, formula, parameter, width, auxiliary):
    true, (score, noise) = 1.0 * (rng.random(20_000) < 0.5), rng.normal(size=(2, 20_000))
    data = pd.DataFrame({"w": true, "score": true + score, "y": true + noise})
    naive, first = inb.glm(formula, data, engine="numpy"), data.index < 100
    options = {"columns": "w", "pilot": {"w": data.w.where(first)}, "auxiliary": auxiliary}
    plan = inb.plan_validation(naive, parameter, width=width, **options)
    gold = {"w": data.w.where(first | plan.chosen)}
    fit = inb.adjust(naive, Validated(gold, probability=plan.probability, auxiliary=auxiliary))
    ends = fit.conf_int().loc[parameter]
    assert plan.size > 50
    assert ends.upper - ends.lower == pytest.approx(width, rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"width": 0.001}, "Even with every row validated"),
        ({"width": -1}, "positive number"),
        ({}, "either size="),
        ({"size": 100, "width": 0.1}, "either size="),
        ({"size": 100, "auxiliary": "doubt"}, "Only a pilot"),
    ],
)
def test_plans_that_cannot_be_made(rng, options, message):
    with pytest.raises(inb.ArgumentError, match=message):
        inb.plan_validation(
            inb.estimators.shares(doubtful_labels(rng), "w"), "1", columns="w", **options
        )


def test_collinear_predictors_in_single_precision(rng):
    """Large data are held in single precision, whose rounding is far above the least penalty."""
    base = rng.normal(size=(200_000, 6))
    x = np.column_stack([np.ones(len(base)), base, base @ rng.normal(size=(6, 12))])
    y = base.sum(axis=1) / 2.5 + 0.01 * rng.normal(size=len(x))
    fit = fit_ridge(x.astype(np.float32), y, np.arange(-1, 18), np.ones(len(x)))
    assert np.abs(fit.predictor - base.sum(axis=1) / 2.5).max() < 0.002
    assert np.isfinite(fit.root).all()


def test_a_kind_of_row_that_the_hessians_sample_lacks(rng):
    x = np.column_stack([np.ones(400_000), rng.normal(size=400_000), np.zeros(400_000)])
    sampled = np.random.default_rng(0).choice(len(x), ridge.HESSIAN_ROWS, replace=False)
    x[np.setdiff1d(np.arange(len(x)), sampled)[:40], 2] = 1
    y = x @ [0, 1, 3] + rng.normal(size=len(x)) / 10
    fit = fit_ridge(x, y, np.arange(-1, 2), np.ones(len(x)))
    close(fit.coef, np.linalg.lstsq(x, y, rcond=None)[0], 1e-3)
    close(np.diag(fit.root @ fit.root.T), np.diag(np.linalg.inv(x.T @ x)), 1e-2)

"""The shares of a column's levels, alone and through the bridges."""

import numpy as np
import pandas as pd
import pytest
from support import check_against_truth, close, quiet, seen_errors

import indirect_nb as inb
from indirect_nb.corrections.misclassification.bridge import Misclassification
from indirect_nb.corrections.missing_values import MissingValues
from indirect_nb.corrections.validated import Validated
from indirect_nb.models.statistics import shares

LEVELS = np.array(["maybe", "no", "yes", "unsure"])
MATRIX = pd.DataFrame(
    [[0.7, 0.05, 0.05, 0.2], [0.02, 0.8, 0.08, 0.1], [0.02, 0.1, 0.7, 0.18]], LEVELS[:3], LEVELS
)
TRUTH = {"maybe": 0.1, "no": 0.5, "yes": 0.4}


def labels(rng, n=3000, validated=500):
    true = rng.choice(3, n, p=list(TRUTH.values()))
    label = (rng.random(n)[:, None] > MATRIX.to_numpy().cumsum(axis=1)[true]).sum(axis=1)
    data = pd.DataFrame({"label": LEVELS[label], "true": LEVELS[true]})
    return data.assign(gold=data.true[:validated], score=(label == true) + rng.normal(size=n))


@pytest.mark.parametrize("count", [0, 1, 17, 50])
def test_intervals_are_wilsons(count):
    from statsmodels.stats.proportion import proportion_confint

    column = pd.Categorical.from_codes(1 * (np.arange(50) < count), ["no", "yes"])
    with quiet():
        fit = shares({"c": column}, "c")
    close(fit.conf_int(0.1).loc["yes"], proportion_confint(count, 50, 0.1, "wilson"))
    assert fit.to_frame().attrs["interval"]["yes"] == "wilson"
    close(fit.subset("yes").conf_int(), fit.conf_int().loc[["yes"]])


def test_weights_and_clusters_are_surveys(rng, R):
    data = labels(rng, 600).assign(id=np.arange(600) // 6, w=rng.uniform(1, 5, 600))
    fit = shares(data, "label", weights="w", cluster="id")
    R.put(d=data.drop(columns="gold"))(
        "m <- survey::svymean(~label, survey::svydesign(~id, weights = ~w, data = d))"
    )
    close(fit.params, R.array("coef(m)"))
    close(fit.with_cov("HC0").cov_params() * 100 / 99, R.array("vcov(m)"))


def test_levels_name_the_parameters():
    assert shares({"c": [2.0, 10, 2, 1]}, "c").params.to_dict() == {"1": 0.25, "2": 0.5, "10": 0.25}
    assert shares({"c": [True, False]}, "c").names == ["FALSE", "TRUE"]
    with pytest.raises(inb.DataError, match="Group them first"):
        shares({"c": np.arange(300.0)}, "c")
    with pytest.raises(inb.DataError, match="colour"):
        shares({"color": [1, 2]}, "colour")


def test_a_transform_or_another_bridge_forgets_that_they_were_shares():
    fit = shares({"c": [1] + [0] * 19}, "c").subset("1")
    assert fit.conf_int().lower.iloc[0] > 0
    for other in (fit.transform(lambda p: p), inb.adjust(fit, lambda p: p)):
        assert other.conf_int().lower.iloc[0] < 0


def test_a_validation_sample_post_stratifies(rng):
    data = labels(rng)
    fit = inb.adjust(shares(data, "label"), Validated({"label": "gold"}))
    within = pd.crosstab(data.label, data.gold, normalize="index")
    assert fit.names == list(TRUTH)
    close(fit.params, data.label.value_counts(normalize=True) @ within)
    assert abs(fit.cov_params().to_numpy().sum()) < 1e-12
    same = inb.adjust(shares(data, "label"), Misclassification("label", true="gold"))
    close([same.params, same.bse], [fit.params, fit.bse])


BRIDGES = {
    "validated": lambda rng: ("label", Validated({"label": "gold"}, auxiliary="score")),
    "missing": lambda rng: ("gold", MissingValues(auxiliary=["label", "score"])),
    "matrix": lambda rng: ("label", Misclassification("label", matrix=MATRIX)),
    "sample": lambda rng: (
        "label",
        Misclassification("label", true="true", validation=labels(rng)),
    ),
}


@pytest.mark.parametrize("name", BRIDGES)
def test_against_the_truth(name):
    def fit_once(rng):
        column, bridge = BRIDGES[name](rng)
        fit = inb.adjust(shares(labels(rng, 2000, 800), column), bridge)
        assert fit.values.sum() == pytest.approx(1)
        return fit

    check_against_truth(fit_once, TRUTH, 100)


def test_a_categorical_gold_standard_says_which_levels_exist(rng):
    data = labels(rng)
    data.loc[data.label == "unsure", "label"] = np.where(
        data.index[data.label == "unsure"] < 20, "unsure", "no"
    )
    naive = shares(data, "label")
    with quiet():
        kept, dropped = (
            inb.adjust(naive, Validated({"label": gold}))
            for gold in (data.gold, data.gold.astype("category"))
        )
    assert dropped.names == list(TRUTH) and kept.params["unsure"] == 0
    assert kept.conf_int().loc["unsure"].tolist() == [0, pytest.approx(0.01, abs=0.007)]


def test_a_recorded_level_that_nobody_validated_is_kept_and_doubted(rng):
    data = labels(rng)
    data.loc[2990:, "label"] = "other"
    with pytest.warns(inb.IndirectWarning) as caught:
        fit = inb.adjust(shares(data, "label"), Validated({"label": "gold"}))
    assert any("recorded as 'other'" in str(w.message) for w in caught)
    assert fit.params["other"] == pytest.approx(10 / 3000, rel=0.3)
    assert fit.values.sum() == pytest.approx(1)


def test_two_levels_agree_with_the_logistic_bridge(rng):
    data = pd.DataFrame({"y": rng.random(900) < 0.3})
    sample = pd.DataFrame({"true": rng.random(400) < 0.5})
    sample["y"] = sample.true ^ (rng.random(400) < 0.12)
    for inputs in (
        {"sensitivity": inb.Estimate([0.9], 0.02**2), "specificity": 0.95},
        {"validation": sample, "true": "true"},
    ):
        bridge = Misclassification("y", **inputs)
        ours = inb.adjust(shares(data, "y"), bridge).subset("TRUE")
        logit = inb.adjust(
            inb.glm("y ~ 1", data, "binomial", engine="numpy").with_cov("HC0"), bridge
        )
        theirs = logit.transform(lambda b: 1 / (1 + np.exp(-b)))
        close([ours.params, seen_errors(ours)], [theirs.params, seen_errors(theirs)], 1e-5)


def test_counts_that_the_rates_can_barely_or_never_give():
    bridge = Misclassification("y", sensitivity=0.9, specificity=0.95)
    few = shares({"y": np.arange(60) < 1}, "y")
    with pytest.warns(inb.IndirectWarning, match="its share is put at 0"):
        fit = inb.adjust(few, bridge)
    ends = fit.conf_int().loc["TRUE"]
    assert fit.params["TRUE"] == ends.lower == 0 and 0.05 < ends.upper < 0.15
    with pytest.raises(inb.UnreachableError, match="No true shares"):
        inb.adjust(shares({"y": np.arange(6000) < 100}, "y"), bridge)


def test_a_surplus_level_tests_the_matrix(rng):
    wrong = MATRIX.assign(unsure=0.03)
    with pytest.raises(inb.DataError, match="No true shares give all the recorded ones"):
        inb.adjust(
            shares(labels(rng), "label"),
            Misclassification("label", matrix=wrong.div(wrong.sum(axis=1), axis=0)),
        )


def test_dropped_rows_that_differ_point_to_the_column_that_knows(rng):
    data = labels(rng, validated=3000).drop(columns="true")
    data["gold"] = data.gold.where(rng.random(3000) < np.where(data.label == "yes", 0.8, 0.2))
    with pytest.warns(inb.IndirectWarning, match="differ from the rest in 'label'.*auxiliary="):
        naive = shares(data, "gold")
    fit = inb.adjust(naive, MissingValues())
    close(fit.params, inb.adjust(naive, MissingValues(auxiliary="label")).params)
    assert "depends on 'label', so that was used" in " ".join(fit.notes)
    assert (abs(fit.params - pd.Series(TRUTH)) < 3 * fit.bse).all()


def test_refusals(rng):
    naive = shares(labels(rng), "label")
    for bridge, message in (
        (Misclassification("label", sensitivity=0.9, specificity=0.9), "are for two"),
        (Misclassification("other", matrix=MATRIX), "shares of 'label', not 'other'"),
        (Misclassification("label", matrix={0: MATRIX}, by="score"), "neither by="),
        (Misclassification("label", matrix=MATRIX.T), "the levels of 'label' are"),
    ):
        with pytest.raises(inb.IndirectError, match=message):
            inb.adjust(naive, bridge)
    with pytest.raises(inb.ArgumentError, match="all the levels"):
        inb.adjust(naive.subset(["no", "yes"]), Misclassification("label", matrix=MATRIX))

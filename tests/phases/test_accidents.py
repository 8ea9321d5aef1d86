"""Mistyped true values, and gold standards that were set up wrongly."""

import numpy as np
import pytest
from support import close, quiet

import indirect_nb as inb
from indirect_nb.corrections.measurement.bridge import MeasurementError
from indirect_nb.corrections.misclassification.bridge import Misclassification
from indirect_nb.corrections.validated import Validated

GOLD = Validated({"reported_bmi": "gold"})


@pytest.fixture
def data():
    rows = inb.datasets.nhanes().dropna(subset="sbp1").reset_index(drop=True)
    rows = rows.assign(gold=rows.bmi[::10], diabetes=1.0 * (rows.hba1c >= 6.5))
    return rows.rename(index="p{}".format)


def adjusted(data, bridge, formula="sbp1 ~ reported_bmi + age", family="gaussian", **options):
    with quiet():
        return inb.adjust(inb.glm(formula, data, family, engine="numpy", **options), bridge)


def failure(fit, kind):
    return next(f for f in fit.findings if f.kind == kind and f.outcome == "failed")


def refusal(kind, function, *arguments):
    with quiet(), pytest.raises(inb.ContradictionError) as caught:
        function(*arguments)
    assert caught.value.finding.kind == kind
    return str(caught.value)


def with_gold(data, **values):
    return data.assign(gold=data.gold.mask(data.index.isin(values), data.index.map(values)))


def test_a_mistyped_value_is_named_with_the_estimate_without_it_and_is_not_dropped(data):
    clean, without = adjusted(data, GOLD), adjusted(with_gold(data, p0=np.nan), GOLD)
    close(clean.params.iloc[1], 0.310, 0.002)
    text = refusal("wild rows", adjusted, with_gold(data, p0=388.9), GOLD)
    assert "row 'p0' carries" in text and f"reported_bmi is {without.params.iloc[1]:.4g} " in text


def test_a_row_that_was_sure_to_be_validated_can_be_mistyped_too(data):
    data["gold"] = data.bmi.where(data.gold.notna() | (data.diabetes == 1))
    case = data.index[data.diabetes == 1][0]
    mistyped, bridge = with_gold(data, **{case: 999}), Validated(GOLD.true, strata="diabetes")
    assert f"row {case!r} carries" in refusal("wild rows", adjusted, mistyped, bridge)


def test_a_few_codes_for_missing_do_not_mask_one_another(data):
    coded = with_gold(data, p10=999, p500=999, p900=999)
    assert "rows 'p10', 'p500', 'p900' carry" in refusal("wild rows", adjusted, coded, GOLD)


@pytest.mark.parametrize("kind", ["outcome", "logistic", "Cox", "equations", "clusters"])
def test_wild_rows_in_other_fits(data, kind):
    data = with_gold(data, p0=388.9).assign(diabetes=lambda d: d.diabetes.mask(d.index == "p0", 0))

    def equations(theta, rows):
        residual = rows.sbp1 - theta[0] - theta[1] * rows.reported_bmi
        return [residual, residual * rows.reported_bmi]

    naive = {
        "outcome": lambda: inb.glm("reported_bmi ~ age", data, engine="numpy"),
        "logistic": lambda: inb.glm("diabetes ~ reported_bmi", data, "binomial", engine="numpy"),
        "Cox": lambda: inb.coxph("Surv(age, diabetes) ~ reported_bmi", data, engine="numpy"),
        "equations": lambda: inb.m_estimate(equations, data, [100, 0]),
        "clusters": lambda: inb.gee("sbp1 ~ reported_bmi", data, groups=np.arange(len(data))),
    }[kind]()
    assert "row 'p0' carries" in refusal("wild rows", inb.adjust, naive, GOLD)


@pytest.mark.parametrize("external", [False, True])
def test_a_calibration_sample_has_its_wild_rows_named(data, external):
    def fit(rows):
        sample = rows.dropna(subset="gold") if external else None
        return adjusted(rows, MeasurementError("reported_bmi", true="gold", validation=sample))

    without = fit(with_gold(data, p0=np.nan)).params.iloc[1]
    mistyped = with_gold(data, p0=388.9)
    # In another study's sample the row widens the interval enough to cover the estimate without it.
    text = (
        failure(fit(mistyped), "wild rows").text
        if external
        else refusal("wild rows", fit, mistyped)
    )
    assert f"reported_bmi is {without:.4g} " in text


@pytest.mark.parametrize(
    "make", [lambda a, b: Validated({a: b}), lambda a, b: MeasurementError(a, true=b)]
)
def test_swapped_columns(data, make):
    swapped = make("gold", "reported_bmi")
    assert "look swapped" in refusal("gold standard", adjusted, data, swapped, "sbp1 ~ gold + age")
    with pytest.raises(inb.IndirectError, match="look swapped"):
        adjusted(data, make("gold", "reported_bmi"))
    gaps = data.assign(reported_bmi=data.reported_bmi.mask(np.arange(len(data)) % 30 == 0))
    assert adjusted(gaps, make("reported_bmi", "gold")).verdict == "no problem found"


def test_a_truth_that_is_not_coded_like_its_label(data, rng):
    score = data.gold * 0 + rng.random(len(data))
    model = Validated({"diabetes": score}), "diabetes ~ age", "binomial"
    assert "not coded like" in refusal("gold standard", adjusted, data, *model)
    crossed = data.sex.map({"male": "female", "female": "male"}).where(data.gold.notna())
    fit = adjusted(data, Validated({"sex": crossed}), "sbp1 ~ sex")
    assert "crossed" in failure(fit, "gold standard").cure


@pytest.mark.parametrize("bridge", [Validated({"y": "gold"}), Misclassification("y", true="gold")])
def test_labels_that_were_pasted_over(data, bridge):
    data["gold"] = (data.hba1c >= 5.7).astype(float).where(data.gold.notna())
    pasted = data.assign(y=data.gold.fillna(data.diabetes))
    assert "looks pasted" in refusal(
        "gold standard", adjusted, pasted, bridge, "y ~ age", "binomial"
    )
    fit = adjusted(data.assign(y=1.0 * (data.hba1c >= 5.7)), bridge, "y ~ age", "binomial")
    assert fit.verdict == "no problem found" and "pasted over" in " ".join(fit.notes)


def test_a_measurement_that_was_pasted_over(data):
    fit = adjusted(data.assign(reported_bmi=data.gold.fillna(data.reported_bmi)), GOLD)
    assert "pasted over" in failure(fit, "gold standard").cure

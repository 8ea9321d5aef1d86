"""A gold standard for some rows, with errors that depend on the outcome."""

import re

import numpy as np
import pandas as pd
import pytest
from support import check_against_truth, close, expit, quiet, seen_errors

import indirect_nb as inb
from indirect_nb import estimators
from indirect_nb.corrections.measurement.bridge import MeasurementError
from indirect_nb.corrections.misclassification.bridge import Misclassification
from indirect_nb.corrections.validated import Validated

TRUTH = {"(Intercept)": -1.0, "w": 0.7, "z": -0.4}


def study(rng, n=2000, size=1):
    """Synthetic rows: ``w`` records ``x`` and ``told`` records ``y``, both differentially."""
    x, z = rng.normal(size=(2, n))
    ids = np.arange(n) // size
    shared = rng.normal(size=n)[ids] * (size > 1)
    y = 1.0 * (rng.random(n) < expit(0.7 * x - 0.4 * z - 1))
    time = rng.exponential(size=n) / np.exp(0.7 * x - 0.4 * z)
    return pd.DataFrame(
        {
            "id": ids,
            "x": x,
            "z": z,
            "y": y,
            "w": 0.8 * x + 0.5 * y + rng.normal(0, 0.5, n),
            "told": np.where(rng.random(n) < expit(z - 2), 1 - y, y),
            "level": 0.7 * x - 0.4 * z - 1 + shared + rng.normal(size=n),
            "time": time.clip(max=1),
            "recalled": time.clip(max=1) * rng.lognormal(0.1 * z, 0.2),
            "event": 1.0 * (time < 1),
        }
    )


def hidden(data, taken, columns=("x", "y", "time")):
    return data.assign(**{name: data[name].where(taken) for name in columns})


def logistic(data, formula="told ~ w + z", **options):
    return inb.glm(formula, data, "binomial", engine="numpy", **options)


@pytest.mark.parametrize("design", ["random", "strata", "probability", "weights"])
def test_designs_against_truth(design):
    def fit_once(rng):
        data = study(rng, 3000 if design == "weights" else 2000)
        data["chance"] = {
            "strata": np.where(data.told == 1, 0.6, 0.15),
            "probability": 0.1 + 0.5 * expit(2 * data.w),
        }.get(design, 0.25)
        weights = None
        if design == "weights":
            data = data[rng.random(3000) < np.where(data.y == 1, 1, 0.5)]
            weights = 2 - data.y
        data = hidden(data, rng.random(len(data)) < data.chance)
        options = {"strata": {"strata": "told"}, "probability": {"probability": "chance"}}
        bridge = Validated({"told": "y", "w": "x"}, **options.get(design, {}))
        return inb.adjust(logistic(data, weights=weights), bridge)

    check_against_truth(fit_once, TRUTH)


def test_a_case_cohort_study_with_faulty_times():
    def fit_once(rng):
        data = study(rng, 1500)
        data = hidden(data, (data.event == 1) | (rng.random(1500) < 0.3))
        naive = inb.coxph("Surv(recalled, event) ~ w + z", data, engine="numpy")
        return inb.adjust(naive, Validated({"w": "x", "recalled": "time"}, strata="event"))

    check_against_truth(fit_once, {"w": 0.7, "z": -0.4}, 300)


@pytest.mark.parametrize("whole", [True, False])
def test_clusters_validated_whole_or_in_part(whole):
    def fit_once(rng):
        data = study(rng, 1600, 4).assign(w=lambda d: d.w + 0.2 * d.level)
        draw = rng.random(1600)
        data = hidden(data, (draw[data.id] if whole else draw) < 0.3)
        naive = inb.gee("level ~ w + z", data, groups="id", corr="exchangeable")
        fit = inb.adjust(naive, Validated({"w": "x"}))
        assert ("clusters were validated" if whole else "working independence") in fit.summary()
        return fit

    check_against_truth(fit_once, TRUTH, 100)


FITS = {
    "moments": lambda d: inb.moments(d.w),
    "quantiles": lambda d: estimators.quantiles(d.w, [0.3, 0.6]),
    "hodges_lehmann": lambda d: estimators.hodges_lehmann(d.w),
    "huber_location": lambda d: estimators.huber_location(d.w),
    "mean_deviation": lambda d: estimators.mean_deviation(d.w),
    "mean_cov": lambda d: estimators.mean_cov(d[["w", "level"]]),
    "ratio": lambda d: estimators.ratio(d.w, d.recalled),
    "huber_regression": lambda d: estimators.huber_regression("level ~ w", d),
    "iv": lambda d: estimators.instrumental_variables("z ~ w", d, instruments="level"),
    "nonlinear": lambda d: estimators.nonlinear_least_squares(
        lambda t, d: np.exp(t[0] + t[1] * d.w), d, [0, 0], response="recalled"
    ),
    "m_estimate": lambda d: inb.m_estimate(lambda t, d: np.tanh(d.w - t[0]), d, [0]),
    "gmm": lambda d: inb.gmm(lambda t, d: [d.w - t[0], (d.w - t[0]) ** 3], d, [0]),
    "transforms": lambda d: logistic(d, "told ~ I(w > 0) * z + I(w^2)"),
}


@pytest.mark.parametrize("name", FITS)
def test_any_fit_matches_its_gold_standard_fit_under_a_biased_design(name, rng):
    data = study(rng, 12_000)
    chance = 0.1 + 0.8 * expit(3 * data.w)
    bridge = Validated({"w": data.x.where(rng.random(12_000) < chance)}, probability=chance)
    with quiet():
        fit, ideal = inb.adjust(FITS[name](data), bridge), FITS[name](data.assign(w=data.x))
    assert (abs(fit.params - ideal.params) < 3 * fit.bse).all()
    assert (fit.bse < 1.02 * fit.beside["validated only"].bse).all()
    assert (fit.bse / ideal.bse).between(0.85, 3).all()


def test_the_two_extremes(rng):
    data = study(rng)
    everyone = inb.adjust(logistic(data), Validated({"told": "y", "w": "x"}))
    gold = logistic(data.assign(told=data.y, w=data.x))
    close(everyone.params, gold.params)
    close(everyone.with_cov("HC0").bse, gold.with_cov("HC0").bse)
    with pytest.warns(inb.IndirectWarning, match="equals its gold standard"):
        perfect = inb.adjust(logistic(data), Validated({"w": data.w[:300].reindex(data.index)}))
    close(perfect.params, logistic(data).params)
    close(seen_errors(perfect), logistic(data).bse)


def test_wilms_tumour_beside_survey(R):
    R("""d <- transform(nwtco, local = factor(instit), central = factor(histol), late = stage > 2)
         d$taken <- d$in.subcohort | d$rel == 1; d$central[!d$taken] <- NA
         fit <- glm(rel ~ local + late + splines::ns(age, 2), binomial, d)
         d$h <- sandwich::estfun(fit); d$s <- splines::ns(d$age, 2)
         two <- survey::twophase(list(~1, ~1), strata = list(NULL, ~rel), subset = ~taken, data = d)
         model <- function(design) survey::svyglm(rel ~ central + late + s, design, family =
         quasibinomial)
         raked <- model(survey::calibrate(two, ~h + rel, phase = 2, calfun = "raking"))
         d$h <- d$s <- NULL""")
    naive = inb.from_r(R("fit"))
    fit = inb.adjust(naive, Validated({"local": "central"}, strata="rel"))
    close(fit.beside["validated only"].params, R("coef(model(two))"), 1e-5)
    # Ours are corrected for leverage, which is large among the oldest children.
    assert (
        (fit.beside["validated only"].bse / R.array("survey::SE(model(two))"))
        .between(1, 1.15)
        .all()
    )
    assert (abs(fit.params - R.array("coef(raked)")) < 0.2 * fit.bse).all()
    close((fit.bse / R.array("survey::SE(raked)"))[:3], np.ones(3), 0.05)
    close(inb.adjust(naive, Validated({"local": "central"})).params, fit.params)


def test_the_bootstrap_agrees(rng):
    data = hidden(study(rng), rng.random(2000) < 0.25)
    fit = inb.adjust(
        logistic(data), Validated({"told": "y", "w": data.x.to_numpy()}, strata="told")
    )
    close(inb.bootstrap(fit, 149).bse / fit.bse, np.ones(3), 0.2)


@pytest.mark.parametrize(
    ("true", "options", "message"),
    [
        ({"w": "nothing"}, {}, "No row is validated"),
        ({"told": "plus"}, {}, "coded '1', '2', but 'told' is coded '0', '1'"),
        ({"told": "text"}, {}, "is coded 'no', 'yes'|is coded 'yes', 'no'"),
        ({"w": "x"}, {"probability": "zero"}, "probability is 0 in 1 rows"),
        ({"w": "x"}, {"probability": 4}, "reciprocals"),
        ({"w": "x"}, {"strata": "late"}, "No row was validated in the stratum 'True'"),
        ({"level": "x"}, {}, "does not use it"),
        ({"w": "few"}, {}, "Only 6 rows"),
    ],
)
def test_each_fault_has_its_message(rng, true, options, message):
    data = hidden(study(rng), np.arange(2000) < 400)
    data = data.assign(
        nothing=np.nan,
        plus=data.y + 1,
        text=data.y.map({0: "no", 1: "yes"}),
        zero=0.2 * (data.index < 1999),
        late=data.index > 1000,
        few=data.x[:6],
    )
    with pytest.raises(inb.IndirectError, match=message):
        inb.adjust(logistic(data), Validated(true, **options))


@pytest.mark.parametrize(
    ("gold", "message"),
    [
        (lambda d: d.x[:25], "Only 25 rows"),
        (lambda d: d.x[:32], r"only \d+ events"),
        (lambda d: -d.x[:400], "falls as its gold standard rises"),
        (lambda d: 10 * d.x[:400], "times its spread"),
    ],
)
def test_doubts(rng, gold, message):
    data = study(rng)
    with pytest.warns(inb.IndirectWarning) as caught:
        inb.adjust(logistic(data.assign(x=gold(data))), Validated({"w": "x"}))
    assert pd.Series([str(item.message) for item in caught]).str.contains(message).any()


def test_a_sample_that_was_chosen_by_a_number_is_refused(rng):
    data = study(rng)
    with pytest.raises(inb.ContradictionError, match=r"depends on .*'z'"):
        inb.adjust(logistic(data.assign(x=data.x[data.z.abs() > 1])), Validated({"w": "x"}))


def test_bridges_with_an_internal_sample_test_their_assumptions(rng):
    data = hidden(study(rng, 4000), np.arange(4000) < 1000, ["x"])
    with pytest.warns(inb.IndirectWarning, match="contradict this bridge's assumptions"):
        fit = inb.adjust(
            logistic(data, "y ~ w + z"), MeasurementError("w", true="x", nondifferential=True)
        )
    free = inb.adjust(logistic(data, "y ~ w + z"), Validated({"w": "x"}))
    close(fit.summary().table["Validated"], free.params)
    close(inb.adjust(free.naive, MeasurementError("w", true="x")).params, free.params)
    naive = logistic(hidden(data, np.arange(4000) < 1000), "told ~ z")
    with pytest.warns(inb.IndirectWarning, match="contradict"):
        inb.adjust(naive, Misclassification("told", true="y", nondifferential=True))


@pytest.mark.parametrize("cox", [False, True])
def test_an_external_sample_with_another_spread_is_refused(rng, cox):
    data, other = study(rng), study(rng, 1000)
    other["w"] = other.w.mean() + np.sqrt(0.7) * (other.w - other.w.mean())
    naive = inb.coxph("Surv(time, event) ~ w", data, engine="numpy") if cox else logistic(data)
    with pytest.raises(inb.ContradictionError, match="spread of 'w'"):
        inb.adjust(naive, MeasurementError("w", validation=other, true="x"))


def test_a_plan_in_two_waves_is_unbiased_and_as_precise_as_it_says():
    ratios = []

    def fit_once(rng):
        data = study(rng)
        first = rng.random(2000) < 0.08
        naive = logistic(data, "y ~ w + z")
        pilot = data.loc[first, ["x"]]
        plan = inb.plan_validation(naive, "w", 300, columns="w", pilot=pilot, seed=int(first.sum()))
        assert plan.chosen.sum() == 300 and not plan.chosen[first].any()
        assert plan.expected_se < plan.random_se
        gold = data.x.where(first | plan.chosen)
        fit = inb.adjust(naive, Validated({"w": gold}, probability=plan.probability))
        ratios.append(plan.expected_se / fit.bse["w"])
        return fit

    check_against_truth(fit_once, TRUTH, 100)
    assert 0.85 < np.mean(ratios) < 1.15


def test_rows_are_not_blamed_because_the_rest_are_separated():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(200, 3)), columns=["x", "a", "b"])
        data["y"] = 1 * (rng.logistic(size=200) < data.x - 1)
        data["gold"], data["x"] = data.x.where(data.index < 32), data.x + rng.normal(0, 0.5, 200)
        naive = inb.glm("y ~ x + a + b", data, "binomial", engine="numpy")
        with quiet():
            try:
                texts = [f.text for f in inb.adjust(naive, Validated({"x": "gold"})).findings]
            except inb.ContradictionError as error:
                texts = [error.finding.text]
        quoted = re.findall(r" is (\S+) \(standard error", " ".join(texts))
        assert max(map(abs, map(float, quoted)), default=0) < 30

"""Treatment effects: beside delicatessen, statsmodels and a textbook, and against known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from delicatessen import MEstimator
from delicatessen import estimating_equations as ee
from scipy.special import ndtr
from statsmodels.treatment.treatment_effects import TreatmentEffect
from support import RSession, close, expit, printed, quiet

import indirect_nb as inb
from indirect_nb import bridges
from indirect_nb.causal.effect import treatment_effect

PEOPLE = inb.datasets.nhefs().dropna().reset_index(drop=True)
FEW = ["age", "cigarettes", "weight"]
W = np.column_stack([np.ones(len(PEOPLE)), (PEOPLE[FEW] - 40) / 20])
A = PEOPLE.quit.to_numpy()
X, X1, X0 = (np.hstack([W, W * own]) for own in (A[:, None], 1, 0))
BOOK = (
    "sex + race + age + I(age^2) + factor(education) + cigarettes + I(cigarettes^2) + "
    "years_smoked + I(years_smoked^2) + factor(exercise) + factor(active) + weight + I(weight^2)"
)


def plain(fit, names=("difference", "mean treated", "mean untreated")):
    return fit.with_cov("HC0").to_frame().loc[list(names), ["estimate", "se"]].to_numpy().T


def solved(psi, size, kept=3):
    peer = MEstimator(lambda theta: psi(theta), [0.1] * size)
    peer.estimate(maxiter=50000, deriv_method="capprox", dx=1e-6)
    return peer.theta[:kept], np.sqrt(np.diag(peer.variance))[:kept]


def study(n=4000, seed=0, pull=1.0):
    """The effect is 1 + x / 2, so 1 in everyone."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    a = 1.0 * (rng.random(n) < expit(pull * (0.8 * x + 0.3 * z)))
    return pd.DataFrame({"x": x, "z": z, "a": a, "y": a * (1 + x / 2) + x + z + rng.normal(size=n)})


@pytest.mark.parametrize("outcome", ["weight_gain", "died"])
def test_it_agrees_with_delicatessen(outcome):
    y = PEOPLE[outcome].to_numpy()
    theirs = solved(lambda t: ee.ee_aipw(t, y, A, W, X, X1, X0), 15)
    close(plain(treatment_effect(PEOPLE, outcome, "quit", FEW)), theirs, 1e-5)
    theirs = solved(lambda t: ee.ee_gformula(t, y, X, X1, X0), 11)
    fit = treatment_effect(PEOPLE, outcome, "quit", FEW, method="standardisation")
    close(plain(fit), theirs, 1e-5)


@pytest.mark.parametrize(
    ("method", "target"),
    [
        ("doubly robust", "all"),
        ("weighting", "all"),
        ("weighting", "treated"),
        ("standardisation", "untreated"),
    ],
)
def test_it_agrees_with_statsmodels(method, target):
    peer = TreatmentEffect(sm.OLS(PEOPLE.weight_gain.to_numpy(), W), A, sm.Logit(A, W).fit(disp=0))
    group = {"effect_group": target} if method != "doubly robust" else {}
    theirs = getattr(peer, {"weighting": "ipw", "standardisation": "ra"}.get(method, "aipw"))(
        **group
    )
    fit = treatment_effect(PEOPLE, "weight_gain", "quit", FEW, method=method, target=target)
    close(plain(fit, ["difference", "mean untreated"]), [theirs.effect[:2], theirs.sd[:2]], 1e-5)


@pytest.mark.parametrize("target", ["treated", "overlap"])
@pytest.mark.parametrize("method", ["doubly robust", "weighting", "standardisation"])
def test_other_populations_have_the_sandwich_of_the_stacked_equations(target, method):
    y, weights = PEOPLE.cigarettes.to_numpy() // 10, 1.0 + PEOPLE.active.to_numpy()
    w, x = W[:, [0, 1, 3]], [own[:, [0, 1, 3, 4]] for own in (X, X1, X0)]

    def psi(theta):
        e, rows = expit(w @ theta[2:5]), []
        h = e if target == "treated" else e * (1 - e)
        g = A if target == "treated" else h
        for mu, design, r in ((theta[0], x[1], A * h / e), (theta[1], x[2], (1 - A) * h / (1 - e))):
            m = np.exp(design @ theta[5:])
            own = g * (m - mu) + r * (y - m) * (method == "doubly robust")
            rows.append(r * (y - mu) if method == "weighting" else own)
        return weights * np.vstack([*rows, w.T * (A - e), x[0].T * (y - np.exp(x[0] @ theta[5:]))])

    options = {"target": target, "method": method, "weights": weights}
    fit = treatment_effect(
        PEOPLE.assign(y=y),
        "y",
        "quit",
        "age + weight",
        outcome_model="quit + age + weight",
        **options,
    )
    close(plain(fit, ["mean treated", "mean untreated"]), solved(psi, 9, 2), 1e-5)
    assert fit.ratio == "rate ratio"


def test_it_gives_hernan_and_robins_estimates():
    """Their sections 12.2 and 13.3."""
    weighted = treatment_effect(PEOPLE, "weight_gain", "quit", BOOK, method="weighting")
    options = {"method": "standardisation", "outcome_model": f"quit + quit:cigarettes + {BOOK}"}
    standardised = treatment_effect(PEOPLE, "weight_gain", "quit", BOOK, **options)
    printed([weighted.values[0], standardised.values[0]], [3.4, 3.5], 1)


def test_balance_and_overlap_are_those_of_the_weights():
    fit = treatment_effect(PEOPLE, "died", "quit", FEW)
    e = sm.Logit(A, W).fit(disp=0).predict()
    arms = [(PEOPLE.age[k == A], 1 / np.where(A, e, 1 - e)[k == A]) for k in (0, 1)]
    sd = np.sqrt(np.mean([age.var(ddof=0) for age, _ in arms]))
    gap = np.diff([np.average(age, weights=weights) for age, weights in arms])
    close(fit.balance().loc["age", "after"], gap[0] / sd)
    close(fit.overlap().effective, [own.sum() ** 2 / (own**2).sum() for _, own in arms])
    exact = treatment_effect(PEOPLE, "died", "quit", FEW, target="overlap").balance()
    assert exact.after.abs().max() < 1e-7 < exact.before.abs().min()


def test_a_population_that_one_arm_lacks_is_refused_and_another_is_not():
    data = study().assign(old=lambda d: 1.0 * (d.z > 1))
    data = data[(data.old == 0) | (data.a == 0)]
    for target in ("all", "untreated"):
        with pytest.raises(inb.ContradictionError, match=r"Overlap is poor.*'a' = 1.*'overlap'"):
            treatment_effect(data, "y", "a", ["x", "z", "old"], target=target)
    fit = treatment_effect(data, "y", "a", ["x", "z", "old"], target="treated")
    young = treatment_effect(data[data.old == 0], "y", "a", ["x", "z"], target="treated")
    assert abs(fit.values[0] - young.values[0]) < young.bse.iloc[0] / 4
    assert (fit.verdict, fit.nobs) == ("no problem found", len(data))
    with pytest.warns(inb.IndirectWarning, match="Overlap is poor"):
        treatment_effect(data, "y", "a", ["x", "z", "old"], method="standardisation")
    with pytest.raises(inb.ContradictionError, match="nobody to compare"):
        treatment_effect(data.assign(dose=data.a * 3), "y", "a", "x + dose", target="overlap")


def test_weights_that_leave_an_imbalance_are_doubted():
    data = study(5000).assign(x=lambda d: d.x.clip(-2, 2))
    data["a"] = 1.0 * (data.z + 3 * (data.x > 1) + 1.5 * (data.x < -1.2) > 1.3)
    with quiet():
        fit = treatment_effect(data, "y", "a", "x", method="weighting")
    assert "balance" in [finding.kind for finding in fit.findings if finding.outcome == "failed"]


@pytest.mark.parametrize(
    ("levels", "treated"),
    [((False, True), None), ((1, 2), None), (("no", "yes"), None), (("placebo", "drug"), None),
     (("untreated", "treated"), None), (("b", "a"), "a"), ((5.0, 2.5), 2.5)],
)  # fmt: skip
def test_the_treated_are_found_however_they_are_coded(levels, treated):
    data = study(500)
    coded = data.assign(**{"the arm": data.a.map(dict(enumerate(levels)))})
    fit = treatment_effect(coded, "y", "the arm", ["x", "z"], treated=treated, target="treated")
    close(fit.values, treatment_effect(data, "y", "a", "x + z", target="treated").values)


@pytest.mark.r
def test_the_users_own_fits_give_their_terms_links_and_design():
    data = PEOPLE.assign(site=PEOPLE.index // 20, w=1.0 + PEOPLE.active)
    R = RSession().put(d=data)
    models = {
        "treatment_model": R("glm(quit ~ splines::ns(age, 3) + sex, binomial, d)"),
        "outcome_model": smf.ols("weight_gain ~ quit * np.log(weight) + C(sex)", data).fit(),
    }
    formulas = {"treatment_model": "ns(age, 3) + sex", "outcome_model": "quit * log(weight) + sex"}
    ours = treatment_effect(data, "weight_gain", "quit", **formulas)
    close(plain(treatment_effect(data, "weight_gain", "quit", **models)), plain(ours))
    R("s <- survey::svydesign(~site, weights = ~w, data = d)")
    models["treatment_model"] = R(
        "survey::svyglm(quit ~ splines::ns(age, 3) + sex, s, family = quasibinomial)"
    )
    surveyed = treatment_effect(data, "weight_gain", "quit", **models)
    ours = treatment_effect(data, "weight_gain", "quit", **formulas, weights="w", cluster="site")
    close(plain(surveyed), plain(ours) * [[1], [np.sqrt(79 / 78)]])
    with pytest.raises(inb.ArgumentError, match="differ in their weights"):
        treatment_effect(data, "weight_gain", "quit", **models, weights="age")


def test_a_probit_propensity_score_has_its_own_sandwich():
    y, probit = (
        PEOPLE.weight_gain.to_numpy(),
        inb.glm("quit ~ " + "+".join(FEW), PEOPLE, "binomial", link="probit", engine="numpy"),
    )

    def psi(theta):
        e = ndtr(eta := W @ theta[2:])
        scores = W.T * np.exp(-(eta**2) / 2) * (A - e) / (e * (1 - e))
        return np.vstack([A / e * (y - theta[0]), (1 - A) / (1 - e) * (y - theta[1]), scores])

    fit = treatment_effect(
        PEOPLE, "weight_gain", "quit", treatment_model=probit, method="weighting"
    )
    close(plain(fit, ["mean treated", "mean untreated"]), solved(psi, 6, 2), 1e-5)


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"treatment": "education"}, "must have two values"),
        ({"covariates": ["age", "quit"]}, "include the treatment|also a predictor"),
        ({"covariates": ["age", "log(died + 1)"]}, "include the treatment or the outcome"),
        ({"covariates": "age + offset(weight)"}, "takes no offset"),
        ({"covariates": ["agee"]}, "agee"),
        ({"outcome": "Surv(months, died)"}, "inb.coxph and standardise"),
        ({"outcome_model": "age"}, "among its terms"),
        ({"outcome_model": "weight ~ quit"}, "must be of 'died'"),
        ({"outcome_model": "sqrt(died) ~ quit"}, "must be of 'died'"),
        ({"treatment_model": inb.glm("quit ~ age", PEOPLE, engine="numpy")}, "must be binomial"),
        ({"treatment_model": "sex ~ age"}, "must be a model of 'quit'"),
        ({"treated": "yes"}, "treated must be a value"),
        ({"target": "ATE"}, "'treated'"),
    ],
)
def test_bad_input_is_named(changes, says):
    with pytest.raises(inb.IndirectError, match=says):
        treatment_effect(
            PEOPLE, **{"outcome": "died", "treatment": "quit", "covariates": FEW} | changes
        )


def test_an_arm_with_no_events_has_no_ratio():
    fit = treatment_effect(PEOPLE.assign(died=PEOPLE.died * (1 - A)), "died", "quit", FEW)
    assert "log ratio" not in fit.names
    close(fit.values[0], -fit.values[1], 1e-5)


@pytest.mark.parametrize("fault", ["confounder", "treatment", "gaps", "gold standard"])
def test_a_correction_recovers_the_effect_in_sound_data(fault):
    sound, rng = study(6000), np.random.default_rng(1)
    flipped = sound.a.where(rng.random(6000) < 0.85, 1 - sound.a)
    changes, bridge = {
        "confounder": (
            {"x": sound.x + rng.normal(0, 0.8, 6000)},
            bridges.MeasurementError("x", error_var=0.64),
        ),
        "treatment": (
            {"a": flipped},
            bridges.Misclassification("a", sensitivity=0.85, specificity=0.85),
        ),
        "gaps": (
            {"x": sound.x.where(rng.random(6000) < expit(1.5 - sound.y / 2))},
            bridges.MissingValues(),
        ),
        "gold standard": ({"a": flipped, "gold": sound.a[::3]}, bridges.Validated({"a": "gold"})),
    }[fault]
    with quiet():
        naive = treatment_effect(sound.assign(**changes), "y", "a", ["x", "z"])
    fit = inb.adjust(naive, bridge, draws=16, progress=False)
    wanted, error = treatment_effect(sound, "y", "a", ["x", "z"]).values[0], fit.bse.iloc[0]
    assert abs(fit.values[0] - wanted) < 2 * error < abs(naive.values[0] - wanted)
    close(fit.values[0], fit.values[2] - fit.values[1], 1e-9)


def test_the_reports_say_what_was_done():
    naive = treatment_effect(PEOPLE, "died", "quit", FEW, target="treated")
    fit = inb.adjust(
        naive, bridges.Misclassification("quit", sensitivity=0.9, specificity=0.95), draws=12
    )
    table = inb.journal_table(fit, labels={"quit": "Quitting"}).table
    assert [row[0] for row in table.index] == [
        *["Risk, by Quitting"] * 2,
        "Risk difference",
        "Risk ratio",
        "N",
    ]
    assert table.iloc[3, 1].startswith(
        f"{fit.params['mean treated'] / fit.params['mean untreated']:.2f} ("
    )
    assert list(table.p != "") == [False, False, True, True, False]
    for words in ("in the treated, by augmented", "403 treated", "include every confounder"):
        assert words in fit.methods()
    for draw in (inb.plots.balance, inb.plots.overlap):
        assert draw(fit).get_legend() is not None


@pytest.mark.study
def test_a_wide_model_in_a_small_study_covers():
    covered = []
    for seed in range(300):
        data = study(200, seed, 0.5).join(
            pd.DataFrame(np.random.default_rng([seed, 1]).normal(size=(200, 20))).add_prefix("v")
        )
        with quiet():
            ends = treatment_effect(data, "y", "a", [n for n in data if n not in "ay"]).conf_int()
        covered.append(ends.lower.iloc[0] < 1 < ends.upper.iloc[0])
    assert 0.92 < np.mean(covered) < 0.985

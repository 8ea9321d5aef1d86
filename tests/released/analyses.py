"""A spread of analyses on synthetic and published data, each giving a table or an Estimate."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import indirect_nb as inb
from indirect_nb import bridges as b
from indirect_nb import estimators


def study(n=900, seed=3):
    rng = np.random.default_rng(seed)
    z, g, ids = rng.normal(size=n), rng.choice(["a", "b", "c"], n), np.arange(n) // 3
    x, v = 0.4 * z + rng.normal(size=(2, n))
    exposed = rng.random(n) < 1 / (1 + np.exp(-z / 2))
    eta = 0.6 * x - 0.3 * v + 0.3 * z + 0.5 * exposed - 0.3
    effect, time = rng.normal(0, 0.7, n)[ids], rng.exponential(size=n) / np.exp(eta)
    trials, validated = rng.integers(2, 9, n), np.arange(n) < n // 3
    hits = rng.binomial(trials, 1 / (1 + np.exp(-eta - rng.normal(0, 0.6, n))))
    noisy = x + 0.6 * rng.normal(size=(2, n))
    columns = {
        "z": z, "g": g, "id": ids, "w": noisy[0], "v": v + 0.5 * rng.normal(size=n),
        "again": np.where(rng.random(n) < 0.6, noisy[1], np.nan),
        "x": np.where(validated, x, np.nan), "var": rng.uniform(0.2, 0.5, n),
        "e": 1.0 * np.where(exposed, rng.random(n) < 0.9, rng.random(n) > 0.85),
        "true_e": np.where(validated, exposed, np.nan), "weight": rng.uniform(0.5, 2, n),
        "y": 1.0 * (rng.logistic(size=n) < eta),
        "shared": 1.0 * (rng.logistic(size=n) < eta + effect),
        "count": rng.poisson(np.exp(eta + effect)), "normal": eta + rng.normal(size=n),
        "positive": rng.gamma(5, np.exp(eta / 3) / 5), "hits": hits, "misses": trials - hits,
        "t": time.clip(max=2), "d": time < 2,
    }  # fmt: skip
    return pd.DataFrame(columns)


def glm(formula, family="binomial", **options):
    return inb.glm(formula, study(), family, engine="numpy", **options)


def cox(formula="Surv(t, d) ~ w + e + z"):
    return inb.coxph(formula, study(), engine="numpy")


def rats():
    return inb.glm("tumors ~ treated", inb.datasets.rats(), "poisson", engine="numpy")


def trial():
    data = inb.datasets.synthetic_trial()
    naive = inb.coxph(
        "Surv(start, stop, event) ~ treated + selenium", data, cluster="id", engine="numpy"
    )
    return inb.adjust(naive, b.MeasurementError("selenium", replicates="selenium_repeat"))


@dataclass
class Halved(b.Bridge):
    """A user's bridge that rewrites the equations of one of ours."""

    def problem(self, naive, start):
        inner = b.Misclassification("y", sensitivity=0.9, specificity=0.9).problem(naive, start)
        return replace(
            inner, residual=lambda t: inner.residual(2 * t), noise=lambda t: inner.noise(2 * t)
        )


def adjusted(naive, bridge, *arguments, **options):
    return lambda: inb.adjust(naive(), bridge, *arguments, **options)


def on(formula, bridge, family="binomial", **options):
    return adjusted(lambda: glm(formula, family, **options), bridge)


ERROR = b.MeasurementError("w", error_var=0.36)
RATES = {"sensitivity": inb.Estimate([0.9], 4e-4), "specificity": 0.85}
ANALYSES = {
    "glm": lambda: glm("y ~ w * g + z", weights="weight", cluster="id"),
    "glm HC3": lambda: glm("count ~ w + z", "poisson").with_cov("HC3"),
    "glm prediction": lambda: glm("y ~ w + g").predict(study().head()),
    "glm anova": lambda: glm("count ~ w + g", "quasipoisson").anova().iloc[1:],
    "negative binomial": lambda: glm("count ~ w + z", "negative.binomial"),
    "cox": lambda: cox("Surv(t, d) ~ w + z + strata(g)"),
    "gee": lambda: inb.gee(
        "count ~ w", study(), groups="id", family="poisson", corr="exchangeable"
    ),
    "m_estimate": lambda: inb.m_estimate(lambda t, d: [d.w - t[0], d.w**2 - t[1]], study(), [0, 1]),
    "gmm": lambda: inb.gmm(lambda t, d: [d.z - t[0], (d.z - t[0]) ** 3], study(), [0.1]),
    "huber": lambda: estimators.huber_regression("normal ~ w", study()),
    "stack": lambda: inb.stack(glm("y ~ w"), inb.moments(study().z)).transform(np.exp),
    "graph": lambda: inb.select_graph(inb.datasets.marks(), progress=False).best.estimate,
    **{
        f"error, {link}": on("y ~ w * g + z", ERROR, link=link)
        for link in ("logit", "probit", "cloglog")
    },
    "error, linear": on("normal ~ w + z", b.MeasurementError("w", reliability=0.75), "gaussian"),
    "error, inverse link": on("positive ~ w", b.MeasurementError("w", error_var=0.1), "Gamma"),
    "error, by row": on("y ~ w + z", b.MeasurementError("w", error_var="var"), weights="weight"),
    "error, replicates": on("y ~ w + z", b.MeasurementError("w", replicates="again"), cluster="id"),
    "error, two columns": on(
        "count ~ w + v + z",
        b.MeasurementError(["w", "v"], error_var=[[0.36, 0.1], [0.1, 0.25]]),
        "poisson",
    ),
    "error, negative binomial": on("count ~ w + z", ERROR, "negative.binomial"),
    "error, internal": on("y ~ w + z", b.MeasurementError("w", true="x")),
    "error, external": on(
        "count ~ w + z",
        b.MeasurementError("w", validation=study(600, 4).dropna(), true="x"),
        "negative.binomial",
    ),
    "error, Cox": adjusted(cox, ERROR),
    "error, Cox with validation": adjusted(cox, b.MeasurementError("w", true="x")),
    "error, single event": adjusted(
        cox, b.MeasurementError("w", error_var=0.36, single_event=True)
    ),
    "error, recurrent": trial,
    "error, baseline": lambda: inb.baseline_mean(trial(), [500, 2000]),
    "error, forward": lambda: inb.adjust(glm("y ~ w + z"), ERROR).forward({"w": 1.0}),
    "error, Cox forward": lambda: inb.adjust(cox(), ERROR).forward({"w": 1.0}),
    "error, profile": lambda: inb.adjust(glm("y ~ w + z"), ERROR).conf_int(method="profile"),
    "error, bootstrap": lambda: inb.bootstrap(inb.adjust(glm("y ~ w"), ERROR), 9).bse,
    "error, fixed": adjusted(lambda: glm("y ~ w + z"), ERROR, fixed={"z": 0.2}),
    "calibration": on("y ~ w + z", b.RegressionCalibration("w", error_var=0.36)),
    "calibration, Cox": adjusted(cox, b.RegressionCalibration("w", true="x")),
    "outcome": on("y ~ w + z", b.Misclassification("y", **RATES)),
    "exposure": on("y ~ e * z + g", b.Misclassification("e", **RATES), weights="weight"),
    "exposure, internal": on(
        "count ~ factor(e) + z", b.Misclassification("e", true="true_e"), "negative.binomial"
    ),
    "exposure, Cox": adjusted(cox, b.Misclassification("e", **RATES)),
    "omitted normal": on(
        "y ~ w + z", b.OmittedCovariate(inb.Estimate([0.8], 0.01), association={"w": 0.3})
    ),
    "omitted binary": adjusted(
        cox, b.OmittedCovariate(0.8, prevalence=0.3, association={"e": 0.5})
    ),
    "random effect, rats": adjusted(rats, b.RandomEffect()),
    "random effect, design": adjusted(
        rats, b.RandomEffect(design=pd.DataFrame({"treated": [0, 1]}))
    ),
    "random effect, gamma": adjusted(rats, b.RandomEffect("gamma")),
    "random effect, clustered counts": on("count ~ w", b.RandomEffect(), "poisson", cluster="id"),
    "random effect, clustered binary": on("shared ~ w + z", b.RandomEffect(), cluster="id"),
    "truncated": lambda: inb.adjust(
        inb.glm("count ~ w", study().query("count > 0"), "poisson", engine="numpy"),
        b.ZeroTruncatedPoisson(),
    ),
    "selection": adjusted(
        lambda: estimators.mean_cov(study()[["z", "again"]]), b.ProbitSelection(depends_on="z")
    ),
    "censored": adjusted(lambda: inb.moments(study().t), b.CensoredExponential(2)),
    "pool": lambda: inb.pool(inb.moments(study().w, 1), inb.moments(study().v, 1)),
    "a user's bridge on ours": on("y ~ w", Halved()),
}


def table():
    cells = {"case": [1, 1, 0, 0], "exposed": [1, 0, 1, 0], "n": [118, 832, 103, 884]}
    return inb.glm("case ~ exposed", pd.DataFrame(cells), "binomial", frequency="n", engine="numpy")


def imputed():
    fits = [
        inb.glm("y ~ w + z", data, "binomial", engine="numpy")
        for data in (study().assign(z=study().z + study(seed=k).v / 4) for k in range(4))
    ]
    return inb.pool_imputations(fits)


def validated(formula="y ~ w + z", **options):
    return inb.adjust(glm(formula, **options), GOLD)


GOLD = b.Validated({"w": "x"})
EXPOSURE = b.Misclassification("e", sensitivity=0.9, specificity=0.85)
CONTROLS = b.SelectionBias(pd.DataFrame({"y": [0, 1], "probability": [0.25, 1]}))
NEW_ROWS = study().head(3)
# What the second release added.
ANALYSES |= {
    "table": table,
    "table, by outcome": adjusted(
        table,
        b.Misclassification("exposed", sensitivity={1: 0.6, 0: 0.7}, specificity=0.98, by="case"),
    ),
    "validated": validated,
    "validated, weights": lambda: validated(weights="weight"),
    "validated, whole clusters": lambda: validated(cluster="id"),
    "validated, within clusters": lambda: validated(cluster=np.arange(900) % 100),
    "validated, strata": on("y ~ w + e", b.Validated({"w": "x", "e": "true_e"}, strata="y")),
    "validated, Cox": adjusted(cox, GOLD),
    "validated, GEE": adjusted(
        lambda: inb.gee("count ~ w", study(), groups="id", family="poisson", corr="exchangeable"),
        GOLD,
    ),
    "validated, M-estimate": adjusted(
        lambda: inb.m_estimate(lambda t, d: [d.w - t[0]], study(), [0], weights="weight"), GOLD
    ),
    "validated, mean": adjusted(lambda: inb.moments(study().w), b.Validated({"w": study().x})),
    "validated, standardised": lambda: validated("y ~ w + e").standardise("e"),
    "plan": lambda: inb.plan_validation(glm("y ~ w"), "w", 100, columns="w").probability[:9],
    "list": on("y ~ w + e + z", [ERROR, EXPOSURE, b.OmittedCovariate(0.5)]),
    "list, random effect": on("count ~ w + z", [ERROR, b.RandomEffect()], "poisson", cluster="id"),
    "selected": on("y ~ w + z", CONTROLS),
    "selected, with error": on("y ~ w + z", [CONTROLS, ERROR]),
    "selected, with mistakes": on("y ~ e + z", [CONTROLS, EXPOSURE]),
    "error, square": on("y ~ poly(w, 2) + z", ERROR),
    "error, Berkson": on("y ~ w + z", b.MeasurementError("w", error_var=0.2, berkson=True)),
    "error, outcome": on(
        "normal ~ w + g",
        b.MeasurementError("normal", slope={"a": 0.9, "b": 1.0, "c": 1.2}, by="g"),
        "gaussian",
    ),
    "random effect, efficient": on("shared ~ w", b.RandomEffect(method="efficient"), cluster="id"),
    "imputed": imputed,
    "imputed, adjusted": adjusted(imputed, ERROR),
    "imputed, prediction": lambda: inb.adjust(imputed(), ERROR).predict(NEW_ROWS),
    "ratios": lambda: inb.adjust(glm("y ~ w + z"), ERROR).ratios({"w": 2}),
    "e-value": lambda: inb.adjust(glm("y ~ w + z"), ERROR).e_value("w"),
    "e-value, published": lambda: inb.Estimate({"b": 1.0}, 0.04).e_value("b"),
    "e-value, named ratio": lambda: (
        inb.Estimate({"b": 1.0}, 0.04)
        .with_details(ratio="odds ratio", prevalence=0.4, t_df=9)
        .e_value("b")
    ),
    "standardised": lambda: inb.adjust(glm("y ~ w + e"), ERROR).standardise("e"),
    "survival": lambda: inb.adjust(cox(), ERROR).survival(NEW_ROWS, [0.5, 1]),
    "sensitivity": lambda: inb.sensitivity(
        glm("y ~ w"), ERROR, {"error_var": [0.1, 0.3]}, "w"
    ).table[["estimate", "se", "z"]],
    "refit, weights as values": lambda: glm("y ~ w", weights=study().weight.to_numpy()).refit(
        study(seed=4).drop(columns="weight")
    ),
    "prediction, offset as values": lambda: glm(
        "count ~ w", "poisson", offset=study().z / 9
    ).predict(NEW_ROWS.assign(**{"(offset)": 1.0})),
}


def numbers(result):
    if isinstance(result, inb.Estimate):
        result = [result.params, result.bse]
    return np.ravel(np.asarray(result, dtype=float)).tolist()

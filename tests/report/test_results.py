"""Ratios, predictions, standardised risks, survival curves, exports, and results in R."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import check_against_truth, close, expit, quiet

import indirect_nb as inb
from indirect_nb.corrections.measurement.bridge import MeasurementError
from indirect_nb.corrections.misclassification.bridge import Misclassification
from indirect_nb.corrections.omitted_covariate import OmittedCovariate
from indirect_nb.corrections.random_effect import RandomEffect
from indirect_nb.corrections.selection_bias import SelectionBias
from indirect_nb.corrections.validated import Validated


@pytest.fixture
def fit(mixed):
    naive = inb.glm("binary ~ x * h + ns(u, 2) + `odd name`", mixed, "binomial", engine="numpy")
    return inb.adjust(naive, MeasurementError("x", reliability=0.8))


@pytest.mark.parametrize(
    ("formula", "family", "link", "kind"),
    [
        ("binary ~ x", "binomial", "logit", "odds ratio"),
        ("binary ~ x", "binomial", "log", "risk ratio"),
        ("count ~ x", "negative.binomial", "log", "rate ratio"),
        ("positive ~ x", "Gamma", "log", "ratio of means"),
    ],
)
def test_ratios_are_named_by_the_link(mixed, formula, family, link, kind):
    fit = inb.glm(formula, mixed, family, link=link, engine="numpy")
    table = fit.ratios({"x": -2})
    assert (table.columns.name, list(table.index)) == (kind, ["x"])
    close(table[["upper", "lower"]], np.exp(-2 * fit.conf_int().loc[["x"]]))
    close(table.p, fit.pvalues[["x"]])


def test_ratios_need_a_link_that_gives_them(mixed, fit):
    with pytest.raises(inb.ArgumentError, match="kind="):
        inb.glm("binary ~ x", mixed, "binomial", link="probit", engine="numpy").ratios()
    close(fit.ratios().naive, np.exp(fit.naive.params[1:]))
    common, rare = (fit.e_value("hhi", rare=value).estimate for value in (None, True))
    ratio = np.exp(abs(fit.params["hhi"]) / 2)
    close(common, ratio + np.sqrt(ratio * (ratio - 1)))
    assert rare > common


def confounded(rng, n=2000):
    x = rng.normal(0, 1.5, n)
    b = 1.0 * (rng.random(n) < expit(x))
    return pd.DataFrame(
        {
            "x": x,
            "b": b,
            "w": x,
            "y": 1.0 * (rng.random(n) < expit(x + b - 1)),
            "e": rng.normal(size=n),
        }
    )


def with_error(data, rng):
    return data.assign(w=data.x + 0.8 * data.e)


STUDIES = {
    "none": lambda d, rng: (d, "y ~ b + w", []),
    "validated": lambda d, rng: (
        with_error(d, rng).assign(x=d.x[:600]),
        "y ~ b + w",
        Validated({"w": "x"}),
    ),
    "error": lambda d, rng: (
        with_error(d, rng),
        "y ~ b + w",
        MeasurementError("w", error_var=inb.Estimate([rng.normal(0.64, 0.06)], 0.06**2)),
    ),
    "mistakes": lambda d, rng: (
        d.assign(b=np.where(d.e > 1.2816, 1 - d.b, d.b)),
        "y ~ b + w",
        Misclassification("b", sensitivity=0.9, specificity=0.9),
    ),
    "selection": lambda d, rng: (
        d[(d.y == 1) | (d.e > 0)],
        "y ~ b + w",
        SelectionBias(pd.DataFrame({"y": [0, 1], "probability": [0.5, 1]})),
    ),
}


@pytest.mark.parametrize("name", STUDIES)
def test_standardised_risks_against_truth(name):
    def fit_once(rng):
        data, formula, bridge = STUDIES[name](confounded(rng), rng)
        fit = inb.glm(formula, data, "binomial", engine="numpy")
        fit = inb.adjust(fit, bridge) if bridge else fit
        table = pd.concat([fit.standardise("b"), fit.predict(pd.DataFrame({"b": [1], "w": [-1]}))])
        return inb.Estimate(table.estimate.to_numpy(), np.diag(table.se**2))

    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    low, high = (weights @ expit(1.5 * nodes + b - 1) / weights.sum() for b in (0, 1))
    truth = [low, high, high - low, high / low, expit(-1)]
    check_against_truth(fit_once, {f"theta{k}": value for k, value in enumerate(truth)}, 100)


def test_standardising_averages_over_unseen_terms_and_sets_curves(rats_fit, mixed):
    close(
        inb.adjust(rats_fit, RandomEffect(method="moment")).standardise("treated"),
        rats_fit.standardise("treated"),
        1e-4,
    )
    omitted = inb.adjust(rats_fit, OmittedCovariate(0.5, association={"treated": 0.4}))
    close(omitted.standardise("treated").estimate["ratio"], omitted.ratios().estimate)
    with quiet():
        curve = inb.adjust(
            inb.glm("normal ~ ns(u, 3)", mixed, engine="numpy"),
            MeasurementError("u", error_var=0.01),
        )
    close(
        curve.standardise("u", [1.5, 2.5]).loc["mean"],
        curve.predict(pd.DataFrame({"u": [1.5, 2.5]})),
    )


@pytest.mark.parametrize(
    "bridge", [MeasurementError("w", error_var=0.36, single_event=True), Validated({"w": "x"})]
)
def test_survival_curves_against_truth(bridge):
    def fit_once(rng):
        x = rng.normal(size=800)
        time = rng.exponential(size=800) / np.exp(0.8 * x)
        data = pd.DataFrame(
            {"x": x, "w": x + rng.normal(0, 0.6, 800), "t": time.clip(max=2), "e": time < 2}
        )
        naive = inb.coxph("Surv(t, e) ~ w", data.assign(x=data.x[:300]), engine="numpy")
        curve = inb.adjust(naive, bridge).survival(pd.DataFrame({"w": [0.5]}), [0.05, 1.0])
        logs = np.log(-np.log(curve[["survival", "lower"]]))
        return inb.Estimate(
            logs.survival.to_numpy(), np.diag(((logs.lower - logs.survival) / 1.96) ** 2)
        )

    check_against_truth(fit_once, {"theta0": 0.4 + np.log(0.05), "theta1": 0.4}, 80)


def test_a_naive_survival_curve_is_survfits(R, mixed):
    R.put(d=mixed)("fit <- coxph(Surv(positive, binary) ~ x + h, d)")
    curve = inb.from_r(R("fit")).survival(mixed.head(1), [0.8, 1.5])
    close(curve.survival, R("summary(survfit(fit, d[1, ]), times = c(0.8, 1.5))$surv"))


def test_a_summary_speaks_plainly_and_exports_text_as_text(mixed, fit):
    for words in ("Assumed: given the truth", "Taken as exact: reliability = 0.8.", "skewness"):
        assert words in " ".join(fit.summary().split())
    name = r"a|b_$1 <i>&%\x"
    report = inb.side_by_side(
        {name: inb.Estimate({name: 1.0}, 0.04), "other": inb.Estimate({"z": 2.0}, 1.0)}
    )
    assert r"| a\|b\_\$1 \<i\>\&%\\x | 1.00 (0.61 to 1.39) |  |" in report.to_markdown()
    assert (
        r"a$|$b\_\$1 $<$i$>$\&\%\textbackslash{}x & 1.00 (0.61 to 1.39) &  \\" in report.to_latex()
    )
    assert "&lt;i&gt;" in report.to_html() and "<i>" not in report.to_html()


def test_rs_own_tools_accept_a_corrected_fit(R, mixed, fit):
    R.put(d=mixed).env["ours"] = fit.to_r()
    close(R("coef(summary(ours))"), fit.to_frame().iloc[:, :4])
    assert "Assumed" in " ".join(R("capture.output(summary(ours))"))
    close(R("unclass(lmtest::coeftest(ours))[, 1:4]"), fit.to_frame().iloc[:, :4])
    tidy = "broom::tidy(ours, conf.int = TRUE, exponentiate = TRUE)"
    close(R(f"as.matrix({tidy}[-1, c(2, 6, 7, 5)])"), fit.ratios(interval="wald").iloc[:, :4])
    assert R("broom::glance(ours)$nobs")[0] == 240
    predicted = R.array("do.call(cbind, predict(ours, d[1:5, ], type = 'response', se.fit = TRUE))")
    close(predicted, fit.predict(mixed[:5])[["estimate", "se"]])
    R(
        "means <- summary(emmeans::emmeans(ours, ~h, at = list(x = 1, u = 2, `odd name` = 0), "
        "type = 'response'))"
    )
    grid = pd.DataFrame({"h": ["lo", "hi"], "x": 1.0, "u": 2.0, "odd name": 0.0})
    close(R("as.matrix(means[2:3])"), fit.predict(grid)[["estimate", "se"]])
    # R has only the coefficients' degrees of freedom, from which to judge those of a contrast.
    ours = fit.predict(grid)
    close(R("means[[6]] - means[[5]]"), ours.upper - ours.lower, 0.02)


@pytest.mark.r
def test_the_whole_job_from_an_r_session(tmp_path):
    page = (Path(__file__).parents[2] / "docs/coming-from-r.md").read_text()
    code = page.split("```r\n")[1].split("```")[0]
    ending = 'cat("slope", round(coef(corrected)[["wt"]], 3), "\\n"); saveRDS(corrected, "fit.rds")'
    later = 'fit <- readRDS("fit.rds"); fit$register(); cat("rows", nrow(broom::tidy(fit)))'
    outputs = [
        subprocess.run(
            ["Rscript", "-e", script],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            env=os.environ | {"RETICULATE_PYTHON": sys.executable},
        )
        for script in (code + ending, later)
    ]
    assert "slope -6.681" in outputs[0].stdout, outputs[0].stderr
    assert "rows 2" in outputs[1].stdout, outputs[1].stderr

"""The registry of operations. Each gives numbers that no way of writing the study can change."""

import numpy as np

import indirect_nb as inb


def intervals(a, fit):
    name, unit = a.parameter(fit)
    row = fit.to_frame().loc[name]
    return [*row[["estimate", "se", "lower", "upper"]] * unit, row.p]


def spreads(a, fit):
    own = [k for k, name in enumerate(fit.names) if name in ("sigma", "theta")]
    return [*fit.values[own], *fit.bse.iloc[own]]


def tests(a, fit):
    name, unit = a.parameter(fit)
    null = {name: 0.3 / unit}
    found = [fit.wald_test(null)] + ([fit.lr_test(null)] if hasattr(fit, "lr_test") else [])
    return [test.pvalue for test in found]


def select(a, fit):
    name = a.parameter(fit)[0]
    return inb.select(fit, [name], window=np.inf, hierarchical=False).models.cost


def ratios(a, fit):
    name, unit = a.parameter(fit, ratio=True)
    return fit.ratios({name: unit}).loc[name, ["estimate", "lower", "upper", "p"]]


def e_value(a, fit):
    name, unit = a.parameter(fit)
    return fit.e_value(name, per=unit)


def tipping_points(a, fit):
    name, unit = a.parameter(fit, ratio=True)
    return fit.tipping_points(name, 1, per=unit)


def confounding(a, fit):
    name, unit = a.parameter(fit)
    found = fit.confounding(name, benchmark=a.name("g"), times=1)
    shares, ends = np.split(found.bounds.to_numpy()[0], [2])
    return [found.robustness_value, *shares, *ends * unit]


def predict(a, fit):
    return fit.predict(a.new_rows())


def standardise(a, fit):
    return fit.standardise(a.name("g"), times=1 if "time" in a.kind.outcome else None)


def survival(a, fit):
    return fit.survival(a.new_rows()[:2], [0.5, 1.5])[["survival", "lower", "upper"]]


def drawing(a):
    """The operations that draw or predict true values of their own. Those differ a little with the
    rows' order and the columns' form, so they are checked against known truth instead."""
    if not (a.entry.columns or a.entry.gaps):
        return []
    timed, of_outcome = "time" in a.kind.outcome, "normal" in a.entry.columns
    return ["confounding", *["standardise"] * timed, *["e_value"] * of_outcome]


OPERATIONS = {
    function.__name__: function
    for function in (
        intervals,
        spreads,
        tests,
        select,
        ratios,
        e_value,
        tipping_points,
        confounding,
        predict,
        standardise,
        survival,
    )
}
# These are slow, random or words, so the law of agreement ties them to the intervals instead.
TIED = ("bootstrap", "sensitivity", "bias_analysis", "to_r", "journal_table", "methods")
# The public names that each operation stands for.
COVERS = {
    "intervals": ["conf_int", "to_frame", "critical_value", "profile_interval"],
    "tests": ["wald_test", "lr_test"],
    "select": ["select", "compare", "bayes_factor", "bayesian_cost"],
    "survival": ["survival", "baseline_mean"],
    "refit": ["refit"],
    **{name: [name] for name in ("ratios", "e_value", "predict", "standardise", *TIED)},
    **{name: [name] for name in ("tipping_points", "confounding")},
}

"""Speed beside other packages, run on the same data in the same process."""

from __future__ import annotations

import io
import itertools
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import cases
import numpy as np
import pandas as pd
import real_errors
import real_gaps
from measure import Row, agree, faster, in_r, peak_megabytes, timed, upload
from scipy.special import expit

import indirect_nb as inb

FORMULA = "y ~ " + " + ".join(f"x{k}" for k in range(1, 10))


def glm() -> Iterator[Row]:
    """Logistic regression with a sandwich, on both engines."""
    import statsmodels.api as sm
    from glum import GeneralizedLinearRegressor

    data = cases.logistic(10**6)

    def ours(engine: str = "numpy") -> Any:
        return inb.glm(FORMULA, data, "binomial", engine=engine).bse

    def statsmodels() -> Any:
        return (
            sm.Logit(data.y, sm.add_constant(data.drop(columns="y")))
            .fit(disp=0, cov_type="HC0")
            .bse
        )

    (mine, errors), (theirs, expected) = timed(ours, statsmodels)
    agree(errors, expected)
    memory = f"; {peak_megabytes(ours):.0f} MB against {peak_megabytes(statsmodels):.0f} MB"
    yield faster("Logistic GLM, 10^6 rows, beside statsmodels' Logit", mine, theirs, 5, memory)
    run, x = in_r(d=data), data.drop(columns="y")

    def by_glum() -> Any:
        model = GeneralizedLinearRegressor(family="binomial", alpha=0, gradient_tol=1e-6)
        return model.fit(x, data.y).std_errors(x, data.y, robust=True)

    by_fixest = f"fixest::se(fixest::feglm({FORMULA}, d, binomial, vcov = 'hetero', nthreads = 0))"
    for name, peer in (("glum", by_glum), ("fixest's feglm", lambda: run(by_fixest))):
        (mine, errors), (theirs, expected) = timed(ours, peer)
        agree(errors, expected, 1e-3)
        yield faster(f"The same, beside {name}", mine, theirs, 1)
    code = f"sqrt(diag(sandwich::sandwich(glm({FORMULA}, binomial, d))))"
    (mine, errors), (theirs, expected) = timed(lambda: ours("r"), lambda: run(code), repeats=3)
    agree(errors, expected, 1e-4)
    measured = f"{mine / theirs:.2f} of its time ({mine:.3g} s against {theirs:.3g} s)"
    yield Row(
        "The same through R, beside R's glm and sandwich", measured, "1.15", mine <= 1.15 * theirs
    )


def measurement_error() -> Iterator[Row]:
    """The logistic correction, beside the refits that SIMEX needs and beside the naive fit."""
    bridge = inb.bridges.MeasurementError("x1", error_var=1.0)
    small = cases.logistic(5000, 2, error=1.0)
    run = in_r(d=small)
    refits = """for (extra in rep(c(0.5, 1, 1.5, 2), each = 100))
        glm(y ~ x1, binomial, transform(d, x1 = x1 + sqrt(extra) * rnorm(5000)))"""

    def corrected(data: Any, formula: str) -> Any:
        return inb.adjust(inb.glm(formula, data, "binomial", engine="numpy"), bridge).to_frame()

    ((mine, table),), ((theirs, _),) = (
        timed(lambda: corrected(small, "y ~ x1"), repeats=21),
        timed(lambda: run(refits), repeats=3),
    )
    assert table.lower["x1"] < 1.5 < table.upper["x1"]
    yield faster("Measurement error, n = 5,000, beside SIMEX's 400 refits in R", mine, theirs, 100)
    for size, formula in ((2, "y ~ x1"), (10, FORMULA)):
        data = cases.logistic(10**6, size, error=1.0)
        (mine, table), (naive, _) = timed(
            lambda d=data, f=formula: corrected(d, f),
            lambda d=data, f=formula: inb.glm(f, d, "binomial", engine="numpy").bse,
        )
        agree(table.estimate["x1"], 1.5, 0.02)
        peak = peak_megabytes(lambda d=data, f=formula: corrected(d, f))
        yield Row(
            f"Measurement error, 10^6 rows, {size} coefficients, naive fit included",
            f"{mine / naive:.1f} times the naive fit ({mine:.3g} s); {peak:.0f} MB",
            "5 times; 1,500 MB",
            mine < 5 * naive and peak < 1500,
        )


def validated() -> Iterator[Row]:
    """A gold standard in some rows, beside survey's two-phase raking and beside the naive fit."""
    case, rng = real_errors.real_cases()[0], np.random.default_rng(0)
    data = case.data.assign(gold=case.data.gold.where(rng.random(len(case.data)) < case.share))
    bridge, run = inb.bridges.Validated({case.column: "gold"}), in_r(d=data)
    for method in ("full", "approx"):
        code = case.raking_code.replace("approx", method)
        (mine, fit), (theirs, (value, error)) = timed(
            lambda: inb.adjust(case.fit(data), bridge), lambda c=code: tuple(run(c)), repeats=11
        )
        assert abs(fit.params[case.parameter] - value) < 0.2 * error
        yield faster(f"Validated on nwtco, beside survey's {method!r} method", mine, theirs, 10)
    data, true = cases.logistic(10**6, error=1.0), cases.logistic(10**6)
    taken = rng.random(10**6) < 0.05
    label = true.assign(y=true.y.mask(rng.random(10**6) < 2e-4, 1 - true.y))
    for what, table, column in (
        ("a measurement", data, "x1"),
        ("a label, 10 mistakes", label, "y"),
    ):
        yield _validated_at_scale(what, table, {column: true[column].where(taken)})


def _validated_at_scale(what: str, data: pd.DataFrame, gold: dict[str, pd.Series]) -> Row:
    naive, bridge = inb.glm(FORMULA, data, "binomial", engine="numpy"), inb.bridges.Validated(gold)
    (mine, table), (theirs, _) = timed(
        lambda: inb.adjust(naive, bridge).to_frame(),
        lambda: inb.glm(FORMULA, data, "binomial", engine="numpy").bse,
    )
    agree(table.estimate["x1"], 1.5, 0.03)
    measured = f"{mine / theirs:.1f} times the naive fit ({mine:.3g} s)"
    return Row(
        f"Validated, 10^6 rows, 5% validated: {what}", measured, "2 times", mine < 2 * theirs
    )


def auxiliary() -> Iterator[Row]:
    """Auxiliary columns and missing values, beside mice and beside the naive fit."""
    data = real_gaps.diabetes_with_gaps(np.random.default_rng(0))
    run = in_r(d=data)
    (mine, (value, half, _)), (theirs, (other, _, _)) = timed(
        lambda: real_gaps.ours_for_diabetes(data)["age"],
        lambda: real_gaps.by_mice(run, real_gaps.DIABETES, "binomial", 0)["age"],
        repeats=11,
    )
    assert abs(value - other) < half
    yield faster("MissingValues on NHANES, beside mice with ten imputations", mine, theirs, 5)
    rng, names = np.random.default_rng(0), [f"a{k}" for k in range(10)]
    data, true = cases.logistic(10**6, error=1.0), cases.logistic(10**6).x1
    data = data.assign(**{n: true * (k < 3) + rng.normal(size=10**6) for k, n in enumerate(names)})
    few, most = (true.where(rng.random(10**6) < share) for share in (0.05, 0.7))
    designed = inb.bridges.MissingValues(auxiliary=names, probability=0.05)
    for what, column, bridge in (
        ("Validated, 5% validated", data.x1, inb.bridges.Validated({"x1": few}, auxiliary=names)),
        ("MissingValues, a designed 5%", few, designed),
        ("MissingValues, 5% complete", few, inb.bridges.MissingValues(auxiliary=names)),
        ("MissingValues, 70% complete", most, inb.bridges.MissingValues(auxiliary=names)),
    ):
        naive = inb.glm(FORMULA, data.assign(x1=column), "binomial", engine="numpy")
        yield _auxiliary_at_scale(what, data, partial(inb.adjust, naive, bridge))


def _auxiliary_at_scale(what: str, data: pd.DataFrame, adjust: Callable[[], inb.Estimate]) -> Row:
    (mine, table), (theirs, _) = timed(
        lambda: adjust().to_frame(), lambda: inb.glm(FORMULA, data, "binomial", engine="numpy").bse
    )
    agree(table.estimate["x1"], 1.5, 0.03)
    memory = peak_megabytes(adjust)
    measured = f"{mine / theirs:.1f} times the naive fit ({mine:.3g} s); {memory:.0f} MB"
    met = mine < 5 * theirs and memory < 1000
    return Row(f"10^6 rows, ten auxiliary columns: {what}", measured, "5 times; 1,000 MB", met)


def reading() -> Iterator[Row]:
    """A clean CSV file, beside pandas."""
    content = cases.logistic(300_000).to_csv(index=False).encode()
    (mine, table), (theirs, expected) = timed(
        lambda: inb.read_table(content), lambda: pd.read_csv(io.BytesIO(content))
    )
    agree(table, expected, 1e-12)
    measured = f"{mine / theirs:.2f} of its time ({mine:.2g} s against {theirs:.2g} s)"
    yield Row("CSV, 300,000 rows by 10 numbers, beside pandas", measured, "2", mine <= 2 * theirs)


def cox() -> Iterator[Row]:
    """Recurrent events with a clustered sandwich. R takes minutes, so it runs once."""
    data, formula = cases.recurrent_events(50_000), "Surv(start, stop, event) ~ x + treated"
    run = in_r(d=data)
    ((theirs, expected),) = timed(
        lambda: run(f"survival::coxph(survival::{formula}, d, cluster = id)$var"), repeats=1
    )
    for engine in ("numpy", "r"):
        ((mine, cov),) = timed(
            lambda e=engine: inb.coxph(formula, data, cluster="id", engine=e).cov_params()
        )
        agree(cov, expected, 1e-6)
        yield faster(f"Cox, {len(data):,} rows, {engine} engine, beside survival", mine, theirs, 30)


def gee() -> Iterator[Row]:
    """An exchangeable Poisson GEE."""
    data, formula = cases.clustered_counts(20_000), "y ~ x1 + x2 + x3 + x4 + x5"
    run = in_r(d=data)
    (mine, cov), (theirs, expected) = timed(
        lambda: inb.gee(
            formula, data, groups="id", family="poisson", corr="exchangeable"
        ).cov_params(),
        lambda: run(
            f"vcov(geepack::geeglm({formula}, poisson, d, id = id, corstr = 'exchangeable'))"
        ),
    )
    agree(cov, expected, 1e-4)
    yield faster("GEE, 20,000 clusters of 5, beside geepack", mine, theirs, 5)


def m_estimation() -> Iterator[Row]:
    """A logistic psi written by the user, in the layout that each package wants."""
    from delicatessen import MEstimator

    data = cases.logistic(10**6)
    y = data.y.to_numpy()
    x = np.asfortranarray(np.column_stack([np.ones(len(y)), data.drop(columns="y")]))

    def psi(theta: Any, _: Any = None) -> Any:
        return x * (y - expit(x @ theta))[:, None]

    def delicatessen() -> Any:
        peer = MEstimator(lambda theta: psi(theta).T, [0.0] * 10)
        peer.estimate()
        return peer.variance

    (mine, cov), (theirs, expected) = timed(
        lambda: inb.m_estimate(psi, None, np.zeros(10)).cov_params(), delicatessen, repeats=3
    )
    agree(cov, expected, 1e-4)
    yield faster("M-estimation, 10^6 rows, 10 parameters, beside delicatessen", mine, theirs, 10)


def _moving_average(theta: Any, rng: np.random.Generator) -> np.ndarray:
    shocks = theta[1] * rng.normal(size=2001)
    return shocks[1:] + theta[0] * shocks[:-1]


def _autoregression(y: np.ndarray) -> np.ndarray:
    lags = np.column_stack([y[2:-1], y[1:-2], y[:-3]])
    coef = np.linalg.solve(lags.T @ lags, y[3:] @ lags)
    return np.append(coef, np.std(y[3:] - lags @ coef))


def simulation() -> Iterator[Row]:
    """Bridge evaluations beside estimagic, the gain from two workers, and memory."""
    import estimagic

    def statistics(theta: Any, seeds: Any) -> list[np.ndarray]:
        return [_autoregression(_moving_average(theta, np.random.default_rng(s))) for s in seeds]

    (observed,), cov = (
        statistics([0.5, 1], [999]),
        np.cov(statistics([0.5, 1], range(2000)), rowvar=False),
    )
    naive, calls = inb.Estimate(observed, cov), []

    def counted(theta: Any, rng: np.random.Generator) -> np.ndarray:
        calls.append(rng.bit_generator.seed_seq)
        return _moving_average(theta, rng)

    fit = inb.adjust(naive, inb.bridges.Simulated(counted, _autoregression, draws=20), [0.1, 1.2])
    seeds, points = [[0, draw, 1] for draw in range(20)], []

    def bridge(theta: Any) -> np.ndarray:
        points.append(theta)
        return np.mean(statistics(theta, seeds), axis=0)

    peer = estimagic.estimate_msm(
        bridge, observed, cov, np.array([0.1, 1.2]), "scipy_lbfgsb", weights="optimal"
    )
    gap = np.abs((fit.params - peer.params) / fit.bse).max()
    assert gap < 0.05
    ours = len(calls) // 20
    yield Row(
        "MA(1) bridge evaluations, errors included, beside estimagic",
        f"{ours} against {len(points)}; answers {gap:.3f} standard errors apart",
        "two thirds, and at most 20",
        ours <= min(2 * len(points) / 3, 20),
    )

    def costly(theta: Any, rng: np.random.Generator) -> np.ndarray:
        sum(k * k for k in range(1_500_000))
        return _moving_average(theta, rng)

    def adjusted(simulate: Any, **options: Any) -> Any:
        made = inb.bridges.Simulated(simulate, _autoregression, progress=False, **options)
        return inb.adjust(naive, made, [0.1, 1.2]).params

    (two, first), (one, second) = timed(
        *(lambda n=n: adjusted(costly, draws=20, n_jobs=n) for n in (2, 1)), repeats=3
    )
    assert first.equals(second)
    yield faster("Two workers beside one, on a costly simulator", two, one, 1.6)

    def bulky(theta: Any, rng: np.random.Generator) -> np.ndarray:
        return np.tile(_moving_average(theta, rng), 500)[:2000]

    few, many = (peak_megabytes(lambda n=n: adjusted(bulky, draws=n)) for n in (20, 200))
    yield Row(
        "Memory with 200 draws of 8 MB, beside 20",
        f"{many:.1f} MB against {few:.1f} MB",
        "no growth",
        many < 1.05 * few,
    )


def importing() -> Iterator[Row]:
    """The cost of the import, beyond pandas and a bare SciPy."""
    code = (
        "import pandas, scipy, time; t = time.perf_counter(); import indirect_nb; "
        "print(time.perf_counter() - t)"
    )
    extra = np.median(
        [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(7)]
    )
    yield Row("Import, beyond pandas and SciPy", f"{extra:.3f} s", "0.2 s", extra <= 0.2)


def widgets() -> Iterator[Row]:
    """Moving a slider, which adjusts the fit again and redraws, and stopping a search."""
    explorer = inb.widgets.AdjustmentExplorer(inb.glm("ill ~ no2", inb.datasets.no2(), "binomial"))
    explorer.bridge_form.problem.value = "measurement error"
    explorer.bridge_form.known.value = "reliability"
    times = []
    for value in np.linspace(0.6, 0.95, 15).round(3):
        began = time.perf_counter()
        explorer.bridge_form.sliders["reliability"].value = value
        times.append(time.perf_counter() - began)
        assert explorer.result.bridge.reliability == value
    yield Row(
        "A slider's redraw, NO2 data", f"{np.median(times):.3f} s", "0.2 s", np.median(times) <= 0.2
    )
    yield from _large_uploads()
    yield _stopping()


def _large_uploads() -> Iterator[Row]:
    """From the last choice to the drawn result, beside the same ``adjust`` in code."""
    data = cases.logistic(100_000)
    first, second, *others = data.columns.drop("y")
    rng = np.random.default_rng(0)
    data["label"] = 1 * (data[second] > 0) ^ (rng.random(len(data)) < 0.1)
    explorer = inb.widgets.AdjustmentExplorer()
    upload(explorer, data.to_csv(index=False).encode())
    model, form = explorer.model_form, explorer.bridge_form
    model.outcome.value, model.covariates.value = "y", [first, "label", *others[:3]]
    model.fit.click()
    for problem, column, known, name, values in (
        ("measurement error", first, "reliability", "reliability", (0.7, 0.8)),
        ("misclassification", "label", "rates", "sensitivity", (0.9, 0.92)),
    ):
        form.problem.value, form.column.value, form.known.value = problem, column, known
        dial, turns = form.sliders[name], itertools.cycle(values)
        (clicked, _), (coded, _) = timed(
            lambda dial=dial, turns=turns: setattr(dial, "value", next(turns)),
            lambda: inb.adjust(explorer.result.naive, explorer.result.bridge),
        )
        measured = f"{clicked / coded:.2f} times ({clicked:.2f} s against {coded:.2f} s)"
        yield Row(
            f"100,000 uploaded rows, {problem}", measured, "1.5 times", clicked <= 1.5 * coded
        )


def _stopping() -> Row:
    """From a click on Stop to the drawn graph, beside a whole search of one second."""
    run = in_r()
    items = {
        name: np.array(run(f"psych::bfi${name} + 0")) for name in run("names(psych::bfi)")[:25]
    }
    table = pd.DataFrame(items).dropna()
    explorer = inb.widgets.GraphExplorer(table).wait(3)
    began = time.perf_counter()
    explorer.stop.click()
    explorer.wait()
    mine = time.perf_counter() - began
    ((theirs, _),) = timed(lambda: inb.select_graph(table, time_limit=1.0, progress=False))
    measured = f"{mine / theirs:.2f} of a one-second search ({mine:.2g} s)"
    return Row("Stopping a search of 25 bfi items", measured, "2 times", mine < 2 * theirs)

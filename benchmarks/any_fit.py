"""The general routes against known truth, against a real gold standard, and against SIMEX."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import any_fit_cases as cases
import numpy as np
import pandas as pd
from any_fit_cases import ERROR_VARIANCE, Case, Rng
from measure import Row, markdown, timed
from pieces import run_cells, runs_wanted
from scipy.special import expit

import indirect_nb as inb
from indirect_nb import bridges

FILES = [Path(__file__), Path(cases.__file__)]
RUNS, SIZES = 400, (500, 5000)
KNOWN = bridges.MeasurementError("w", error_var=ERROR_VARIANCE)
# From random numbers and a size to the value with sound data, and the corrected row of the table.
Study = Callable[[Rng, int], tuple[float, pd.Series]]


def with_known_error(case: Case, skewed: bool, rng: Rng, n: int) -> tuple[float, pd.Series]:
    """One class of fit."""
    data = case.data(rng, n, skewed)
    sound = case.plain(data.assign(w=data.x))
    return sound, case.row(inb.adjust(case.fit(data.drop(columns="x")), KNOWN, progress=False))


def _compared(
    fitter: Callable[[pd.DataFrame], Any],
    sound: pd.DataFrame,
    faulty: pd.DataFrame,
    bridge: Any,
    name: str | int,
) -> tuple[float, pd.Series]:
    fit = inb.adjust(fitter(faulty), bridge, progress=False)
    place = name if isinstance(name, int) else fit.names.index(name)
    return inb.as_estimate(fitter(sound)).values[place], fit.to_frame().iloc[place]


def _mixed(data: pd.DataFrame) -> inb.Estimate:
    return inb.from_r(cases.in_r("lme4::lmer(y ~ w + m + z + (1 | id), d)", data))


def _ordinal(data: pd.DataFrame) -> inb.Estimate:
    return inb.from_r(
        cases.in_r("MASS::polr(cut(y, c(-Inf, -1, 0.5, 2, Inf)) ~ w + m + z, d, Hess = TRUE)", data)
    )


def _logistic(data: pd.DataFrame) -> inb.Estimate:
    return inb.glm("I(y > 0.5) ~ w + m + z", data, "binomial", engine="numpy")


def other_fault(fitter: Any, fault: str, rng: Rng, n: int) -> tuple[float, pd.Series]:
    """Repeats, mistakes, gaps and gold standards, alone or together."""
    d = cases.study(rng, n, False, grouped=fitter is _mixed)
    m = 1.0 * (rng.random(n) < expit(0.5 * d.x))
    eta = 0.8 * d.x + 0.6 * m - 0.3 * d.z
    y = eta + (d.effect + rng.normal(size=n) if fitter is _mixed else rng.logistic(size=n))
    sound = d.assign(w=d.x, m=m, y=y).drop(columns=["x", "effect"])
    # Being seen depends on what the fit knows of the outcome.
    seen, some = rng.random(n) < expit(0.3 + 1.2 * (y > 0.5)), rng.random(n) < 0.3
    again = (d.x + rng.normal(0, ERROR_VARIANCE**0.5, n)).where(some)
    wrong = np.abs(m - (rng.random(n) < 0.15))
    rates = bridges.Misclassification("m", sensitivity=0.85, specificity=0.85)
    gold, gaps = bridges.Validated({"w": "gold"}), bridges.MissingValues()
    changes, bridge = {
        "repeats": ({"w": d.w, "again": again}, bridges.MeasurementError("w", replicates="again")),
        "mistakes": ({"m": wrong}, rates),
        "gaps": ({"w": d.x.where(seen)}, gaps),
        "gaps and error": ({"w": d.w.where(seen)}, [gaps, KNOWN]),
        "gaps and a gold standard": (
            {"w": d.w + 0.4 * (y > 0.5), "gold": d.x.where(some), "z": d.z.where(seen)},
            [gaps, gold],
        ),
        "error and mistakes": ({"w": d.w, "m": wrong}, [KNOWN, rates]),
    }[fault]
    return _compared(
        fitter, sound, sound.assign(**changes), bridge, "m" if fault == "mistakes" else "w"
    )


def diet(rng: Rng, n: int) -> tuple[float, pd.Series]:
    """Two lognormal intakes by questionnaire, with two recalls in 40%; fifths of the first."""

    def pair(correlation: float) -> np.ndarray:
        return rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], n)

    z, some = rng.normal(size=n), rng.random((n, 1)) < 0.4
    logs = 0.4 * pair(0.5) + 0.1 * z[:, None]
    y = 2 * logs[:, 0] - logs[:, 1] + 0.3 * z + rng.normal(size=n)
    names, true = ["fat", "fibre"], np.exp(logs)
    sound = pd.DataFrame(true, columns=names).assign(y=y, z=z)
    faulty = sound.copy()
    faulty[names] = np.exp(0.2 + 0.7 * logs + 0.3 * pair(0.6))
    for day in (1, 2):
        faulty[[f"{name}{day}" for name in names]] = np.where(
            some, true * np.exp(0.4 * pair(0.4)), np.nan
        )
    recalls = {name: [f"{name}1", f"{name}2"] for name in names}
    bridge = bridges.MeasurementError(names, reference=recalls, multiplicative=True)

    def fifths(rows: pd.DataFrame) -> inb.Estimate:
        rows["fifth"] = pd.qcut(rows.fat, 5, labels=False)
        return inb.glm("y ~ factor(fifth) + log(fibre) + z", rows, engine="numpy")

    return _compared(lambda data: inb.analysis(fifths, data, draws=20), sound, faulty, bridge, 4)


def _real_sample(rng: Rng, n: int) -> pd.DataFrame:
    people = inb.datasets.nhanes()
    people = people.iloc[rng.integers(len(people), size=n)].reset_index(drop=True)
    grade = np.digitize(people.hba1c, [5.65, 6.45])
    return pd.DataFrame({"y": grade, "x": people.bmi, "w": people.reported_bmi, "z": people.age})


def real_fifths(rows: pd.DataFrame) -> inb.Estimate:
    """Diabetes by fifths of BMI."""
    rows["fifth"] = pd.qcut(rows.w.rank(method="first"), 5, labels=False)
    return inb.glm("I(y == 2) ~ factor(fifth) + z", rows, "binomial", engine="numpy")


def real(route: str, fault: str, rng: Rng, n: int) -> tuple[float, pd.Series]:
    """NHANES, resampled. BMI is measured for everyone, and then hidden or blurred."""
    d = _real_sample(rng, n)
    sound = d.assign(w=d.x).drop(columns="x")
    seen = rng.random(n) < expit(-0.5 + 0.8 * d.y + 0.02 * (d.z - 50))
    changes, bridge = {
        "self-report": (
            {"w": d.w, "gold": d.x.where(rng.random(n) < 0.15)},
            bridges.Validated({"w": "gold"}),
        ),
        "added error": (
            {"w": d.x + rng.normal(0, 5, n)},
            bridges.MeasurementError("w", error_var=25),
        ),
        "gaps": ({"w": d.x.where(seen)}, bridges.MissingValues()),
    }[fault]
    if route == "draws":
        return _compared(
            lambda data: inb.analysis(real_fifths, data, draws=20),
            sound,
            sound.assign(**changes),
            bridge,
            4,
        )
    call = "MASS::polr(factor(y) ~ w + z, d, Hess = TRUE)"
    return _compared(
        lambda data: inb.from_r(cases.in_r(call, data)), sound, sound.assign(**changes), bridge, "w"
    )


STUDIES: list[tuple[str, Study, tuple[int, ...]]] = [
    *(
        (case.name + ", skewed" * skewed, partial(with_known_error, case, skewed), SIZES)
        for case in cases.CASES
        for skewed in (False, True)
    ),
    *(
        (f"{name}: {fault}", partial(other_fault, fitter, fault), SIZES)
        for name, fitter, faults in (
            (
                "polr",
                _ordinal,
                ("repeats", "mistakes", "gaps", "gaps and error", "error and mistakes"),
            ),
            ("lmer", _mixed, ("repeats", "mistakes", "gaps", "gaps and a gold standard")),
            ("logistic", _logistic, ("gaps and error", "gaps and a gold standard")),
        )
        for fault in faults
    ),
    ("two intakes, by fifths", diet, SIZES),
    *(
        (f"NHANES, {name}: {fault}", partial(real, route, fault), (4731,))
        for name, route, faults in (
            ("polr", "likelihood", ("added error", "gaps")),
            ("fifths", "draws", ("added error", "self-report")),
        )
        for fault in faults
    ),
]


def one_run(study: Study, n: int, number: int) -> list[float]:
    """The sound value, the estimate, its standard error and its interval; NaN if it is refused."""
    with warnings.catch_warnings(action="ignore"):
        try:
            sound, row = study(np.random.default_rng([37, n, number]), n)
        except inb.IndirectError:
            return [np.nan] * 5
    return [sound, row.estimate, row.se, row.lower, row.upper]


def summarise(name: str, n: int, results: Any) -> dict[str, str]:
    """Bias is from the sound fit to the same rows. Intervals must hold the mean of those fits."""
    runs = len(results)
    sound, estimate, error, lower, upper = np.array(results)[~np.isnan(np.array(results)[:, 0])].T
    count, gaps = len(sound), (estimate - sound) / estimate.std(ddof=1)
    coverage = np.mean((lower < sound.mean()) & (sound.mean() < upper))
    missed = {
        "bias": abs(gaps.mean()) >= 1 / 3,
        "low": coverage < 0.93,
        "high": coverage > 0.97,
        "refusals": count <= 0.98 * runs,
    }
    return {
        "Case": name,
        "n": f"{n:,}",
        "Runs": str(runs),
        "Bias / SD": f"{gaps.mean():.2f} ({gaps.std(ddof=1) / np.sqrt(count):.2f})",
        "SE / SD": f"{error.mean() / estimate.std(ddof=1):.2f}",
        "Coverage %": f"{100 * coverage:.0f}",
        "Refused %": f"{100 * (1 - count / runs):.0f}",
        "Misses": ", ".join(kind for kind in missed if missed[kind]),
    }


def study() -> tuple[str, list[str]]:
    """The table, and the targets that it missed."""
    sized = [(name, own, n) for name, own, sizes in STUDIES for n in sizes]
    done = run_cells(
        [(partial(one_run, own, n), f"{name}, {n}", FILES) for name, own, n in sized],
        runs_wanted(RUNS),
    )
    rows = [summarise(name, n, results) for (name, _, n), results in zip(sized, done, strict=True)]
    missed = [f"{row['Case']}, n = {row['n']}: {row['Misses']}" for row in rows if row["Misses"]]
    return markdown(pd.DataFrame(rows)), missed


# --------------------------------------------------------------------------------------------------
# Speed and accuracy beside SIMEX (Cook and Stefanski, 1994).

ADDED = np.array([0.5, 1.0, 1.5, 2.0])


def _blurred(data: pd.DataFrame, share: float, rng: Rng) -> pd.DataFrame:
    return data.assign(w=data.w + rng.normal(0, np.sqrt(share * ERROR_VARIANCE), len(data)))


def simex(case: Case, data: pd.DataFrame, rng: Rng, repeats: int) -> float:
    """The parabola through the fits with more error, at none."""
    means = [
        np.mean([case.plain(_blurred(data, share, rng)) for _ in range(repeats)]) for share in ADDED
    ]
    return np.polyval(np.polyfit([0, *ADDED], [case.plain(data), *means], 2), -1)


def _bare_fit(case: Case, data: pd.DataFrame) -> Any:
    """The fit as its user makes it, without our import."""
    if isinstance(case.call, str):
        return cases.in_r(case.call, data)
    return case.function(data.copy()) if case.function else case.call(data)


def against_simex() -> Iterator[Row]:
    """Our time against that of 400 refits, which is judged from five; and both errors."""
    for case in cases.CASES:
        data = case.data(np.random.default_rng(1), 5000, False).drop(columns="x")
        naive = case.fit(data)
        (each, _), *_ = timed(partial(_bare_fit, case, data))
        began = time.perf_counter()
        inb.adjust(naive, KNOWN, progress=False)
        share = (ours := time.perf_counter() - began) / (400 * each)
        yield Row(
            f"{case.name}, 5,000 rows",
            f"{share:.2f} of SIMEX's time ({ours:.2g} s)",
            "0.2",
            share <= 0.2,
        )


def simex_errors() -> Iterator[Row]:
    """Our error against SIMEX's at 5,000 rows, over 20 studies. It has 3 refits a step, not 100."""
    for case in cases.CASES:
        found = []
        for number in range(runs_wanted(20)):
            data = case.data(rng := np.random.default_rng([2, number]), 5000, False)
            sound, data = case.plain(data.assign(w=data.x)), data.drop(columns="x")
            ours = case.row(inb.adjust(case.fit(data), KNOWN, progress=False)).estimate
            found.append([sound, ours, simex(case, data, rng, 3)])
        truth = np.mean(found, axis=0)[0]
        ours, theirs = np.sqrt(np.mean((np.array(found)[:, 1:] - truth) ** 2, axis=0))
        bias = abs(np.mean(found, axis=0)[2] / truth - 1)
        text = f"{ours / theirs:.2f} of the RMSE of SIMEX, whose bias is {bias:.0%}"
        yield Row(case.name, text, "0.5" * bool(bias > 0.1), bias <= 0.1 or ours <= theirs / 2)


def large_likelihoods() -> Iterator[Row]:
    """The correction of 100,000 rows, against their naive fit."""
    for case in cases.CASES[:5]:
        data = case.data(np.random.default_rng(1), 100_000, False).drop(columns="x")
        calls = partial(_bare_fit, case, data), partial(inb.adjust, case.fit(data), KNOWN)
        (theirs, _), (ours, _) = timed(*calls, repeats=1)
        text = f"{ours / theirs:.1f} times the naive fit ({ours:.2g} s)"
        yield Row(f"{case.name}, 100,000 rows", text, "30 times", ours <= 30 * theirs)

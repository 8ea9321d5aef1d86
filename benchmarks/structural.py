"""Simulated bridges and estimating equations against known truth, and beside estimagic."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import moment_cases
import numpy as np
import pandas as pd
import structural_cases
from measure import Row, markdown
from pieces import run_cells, runs_wanted
from structural_cases import CASES, HELD_OUT, Case

import indirect_nb as inb

FILES = [Path(own) for own in (__file__, moment_cases.__file__, structural_cases.__file__)]
DRAWS, COVARIANCE_DRAWS = 50, 500


def one_run(case: Case, number: int) -> list[float]:
    """Whether it solved, and then whether each interval covers. A grave misfit is no solution."""
    with warnings.catch_warnings(action="ignore"):
        try:
            fit = case.adjusted(number)
        except inb.IndirectError:
            return [0.0] + [np.nan] * len(case.parameters)
        (low, high), truth = fit.conf_int().to_numpy().T, case.table[0]
    return [fit.verdict != "unreliable", *((low <= truth) & (truth <= high))]


def summarise(case: Case, results: Any) -> dict[str, str]:
    """One row of the table."""
    solved, *coverages = 100 * np.nanmean(np.array(results, float), axis=0)
    missed = {"solving": solved < 99, "low": min(coverages) < 92, "high": max(coverages) > 98}
    pairs = zip(case.parameters, coverages, strict=True)
    return {
        "Model": case.name + " (held out)" * (case in HELD_OUT),
        "Solved %": f"{solved:.0f}",
        "Coverage %": ", ".join(f"{name} {own:.0f}" for name, own in pairs),
        "Misses": ", ".join(kind for kind in missed if missed[kind]),
    }


def _table(rows: list[dict[str, str]]) -> tuple[str, list[str]]:
    missed = [f"{next(iter(row.values()))}: {row['Misses']}" for row in rows if row["Misses"]]
    return markdown(pd.DataFrame(rows)), missed


def study() -> tuple[str, list[str]]:
    """The table of structural models, and the targets that it missed."""
    cases = CASES + HELD_OUT
    done = run_cells(
        [(partial(one_run, case), case.name, FILES) for case in cases], runs_wanted(100)
    )
    return _table(list(map(summarise, cases, done)))


def one_moment_run(name: str, number: int) -> list[float]:
    """Whether it covers, whether its interval is unbounded, and whether any J test rejects."""
    with warnings.catch_warnings(action="ignore"):
        try:
            fit, wanted, truth = moment_cases.STUDIES[name](np.random.default_rng([38, number]))
        except inb.IndirectError:
            return [0, 0, 0]
        others = {n: own for n, own in fit.other_intervals().items() if n == wanted}
        low, high = fit.interval_ends(0.05, others).loc[wanted]
    test = getattr(fit, "j_test", None)
    return [
        low <= truth <= high,
        np.isinf(high - low),
        test.pvalue < 0.05 if test and test.df else np.nan,
    ]


def moment_study() -> tuple[str, list[str]]:
    """The same for estimating equations. A refusal counts as a miss."""
    names, rows = list(moment_cases.STUDIES), []
    done = run_cells(
        [(partial(one_moment_run, name), name, FILES) for name in names], runs_wanted(300)
    )
    for name, results in zip(names, done, strict=True):
        coverage, unbounded, rejects = 100 * np.array(results, float).mean(axis=0)
        rows.append(
            {
                "Case": name,
                "Coverage %": f"{coverage:.1f}",
                "Unbounded %": f"{unbounded:.0f}",
                "J rejects %": "" if np.isnan(rejects) else f"{rejects:.1f}",
                "Misses": "low" if coverage < 92 else "high" if coverage > 98 else "",
            }
        )
    return _table(rows)


# --------------------------------------------------------------------------------------------------
# Beside estimagic, with the same statistics, draws, bounds and start.

SMOOTH_OPTIMISERS = ("scipy_ls_trf", "scipy_ls_dogbox", "scipy_lbfgsb")
ROUGH_OPTIMISERS = ("scipy_ls_trf", "scipy_neldermead", "scipy_cobyla", "pounders")
# A search has failed if its distance exceeds the least that any found by so much.
WORSE = 3.84
# It has failed too if it takes more evaluations than this, as some never stop on a rough bridge.
MOST_EVALUATIONS = 600


class Trial:
    """One study, with the distance by which every search of it is judged."""

    def __init__(self, case: Case, number: int) -> None:
        self.case, self.number, self.count = case, number, 0
        self.naive, self.start = case.study(number)
        self.cov, self.setup = self.naive.noise.cov, (0, 0.0)
        if case.statistic:
            # The peer is given a covariance from the truth, at the price of its simulations.
            began = time.perf_counter()
            self.cov = np.cov(self._statistics(case.table[0], COVARIANCE_DRAWS, 9), rowvar=False)
            self.setup = COVARIANCE_DRAWS, time.perf_counter() - began

    def simulate(self, theta: Any, rng: np.random.Generator) -> Any:
        """Counted."""
        self.count += 1
        return self.case.simulate(theta, rng)

    def _statistic(self, data: Any) -> np.ndarray:
        if self.case.statistic:
            return self.case.statistic(data)
        model = self.naive.model
        return model.on(data).newton_step() if model.by_score else model.on(data).values()

    def _statistics(self, theta: Any, count: int = DRAWS, batch: int = 1) -> np.ndarray:
        rngs = (np.random.default_rng([self.number, k, batch]) for k in range(count))
        return np.array([self._statistic(self.simulate(theta, rng)) for rng in rngs])

    def bridge(self, theta: Any) -> np.ndarray:
        """The mean statistic."""
        if self.count > MOST_EVALUATIONS * DRAWS:
            raise TimeoutError
        return np.nanmean(self._statistics(np.asarray(theta)), axis=0)

    def ours(self) -> np.ndarray:
        """Estimates and standard errors, with the search for a second root and every check."""
        return self.case.adjusted(self.number, self.simulate).values

    def theirs(self, optimiser: str) -> np.ndarray:
        """Estimates and standard errors."""
        import estimagic
        import optimagic

        bounds = optimagic.Bounds(lower=self.case.table[1], upper=self.case.table[2])
        return estimagic.estimate_msm(
            self.bridge,
            self.naive.values,
            self.cov,
            self.start,
            optimiser,
            bounds=bounds,
            weights="optimal",
        ).params

    def measured(self, search: Callable[[], np.ndarray], setup: tuple[int, float]) -> list[float]:
        """The distance, the simulations and the seconds."""
        self.count, began, height = 0, time.perf_counter(), np.inf
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            try:
                theta = search()
            except Exception:
                theta = None
            cost = [self.count + setup[0], time.perf_counter() - began + setup[1]]
            if theta is not None:
                self.count = 0
                gap = self.naive.values - self.bridge(theta)
                height = np.nan_to_num(gap @ np.linalg.solve(self.cov, gap), nan=np.inf)
        return [height, *cost]


def compared(case: Case, runs: int) -> tuple[str, np.ndarray, np.ndarray]:
    """The peer's best optimiser; and our and its failures, simulations and seconds."""
    optimisers, found = ROUGH_OPTIMISERS if case.rough else SMOOTH_OPTIMISERS, []
    warm = Trial(case, runs)
    warm.measured(warm.ours, (0, 0))
    for number in range(runs):
        trial = Trial(case, number)
        peers = [trial.measured(partial(trial.theirs, own), trial.setup) for own in optimisers]
        found.append([trial.measured(trial.ours, (0, 0)), *peers])
    heights, costs = np.array(found)[..., 0], np.exp(np.log(np.array(found)[..., 1:]).mean(axis=0))
    failures = (~(heights < heights.min(axis=1, keepdims=True) + WORSE)).sum(axis=0)
    results = np.column_stack([failures, costs])
    best = min(range(len(optimisers)), key=lambda k: tuple(results[1 + k]))
    return optimisers[best], results[0], results[1 + best]


def against_estimagic() -> Iterator[Row]:
    """Its best optimiser is the one that fails least, and then the one that simulates least."""
    import estimagic  # noqa: F401

    runs, totals = runs_wanted(5), []
    for case in CASES:
        name, ours, theirs = compared(case, runs)
        totals.append([ours, theirs])
        text = (
            f"{ours[0]:.0f} failures against {theirs[0]:.0f}; {ours[1] / theirs[1]:.2f} of the "
            f"simulations; {ours[2] / theirs[2]:.2f} of the time ({ours[2]:.2g} s)"
        )
        yield Row(f"{case.name}, beside {name}", text, "no more failures", ours[0] <= theirs[0])
    ours, theirs = np.array(totals)[..., 1:].swapaxes(0, 1)
    for what, share in zip(
        ("simulations", "time"), np.exp(np.log(ours / theirs).mean(axis=0)), strict=True
    ):
        yield Row(f"All models: {what}", f"{share:.2f} of estimagic's", "0.5", share <= 0.5)

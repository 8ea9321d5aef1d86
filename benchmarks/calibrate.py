"""The calibration study: ``python benchmarks/calibrate.py [part of a name ...]``.

The name ``real`` is the group of real cases.
With no names it runs that and every scenario, and rewrites the table and figure in the docs.
Finished pieces are kept in ``.calibration`` until the end, so an interrupted run resumes.
"""

from __future__ import annotations

import shutil
import sys
import zlib
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import real_errors
import scenarios
import untidy_scenarios
from matplotlib.figure import Figure
from measure import markdown
from scenarios import SMALL_STUDY, Scenario
from tqdm import tqdm

import indirect_nb as inb
from indirect_nb.findings import collect_findings
from indirect_nb.plots.style import BLUE, GREY, ORANGE

ROOT = Path(__file__).parent.parent
CACHE, PAGE = ROOT / ".calibration", ROOT / "docs" / "calibration.md"
REPLICATIONS, PIECE = 1000, 100
SCENARIOS = [*scenarios.SCENARIOS, *untidy_scenarios.SCENARIOS]


def replicate(scenario: Scenario, size: int, index: int) -> list[float]:
    """One data set's estimate, error, coverage (or acceptance) and whether it warned."""
    rng = np.random.default_rng([zlib.crc32(scenario.name.encode()), size, index])
    with collect_findings() as findings:
        try:
            result = scenario.run(rng, size)
        except inb.IndirectError:
            return [np.nan] * 4
    warned = any(finding.warns and finding.kind != "dropped rows" for finding in findings)
    if scenario.parameter is None:
        return [np.nan, np.nan, result > 0.05, warned]
    fitted = isinstance(result, inb.Estimate)
    row = (result.to_frame() if fitted else result).loc[scenario.parameter]
    if fitted and np.isnan(row.se):
        # On a boundary the profile interval is the only one offered.
        row.update(result.conf_int(method="profile").loc[scenario.parameter])
    return [row.estimate, row.se, row.lower <= scenario.truth <= row.upper, warned]


def piece(scenario: Scenario, size: int, first: int) -> np.ndarray:
    """A hundred replications, from the cache if they were finished before."""
    path = CACHE / f"{zlib.crc32(scenario.name.encode())}-{size}-{first}.npy"
    if not path.exists():
        rows = [replicate(scenario, size, index) for index in range(first, first + PIECE)]
        np.save(path.with_suffix(".part.npy"), np.array(rows, dtype=float))
        path.with_suffix(".part.npy").replace(path)
    return np.load(path)


def summarise(scenario: Scenario, size: int, results: np.ndarray) -> dict[str, object]:
    """One row of the table, with Monte Carlo errors in brackets."""
    estimate, error, covered, warned = results[~np.isnan(results[:, 2])].T
    count, coverage = len(covered), covered.mean()
    row = {
        "Case": scenario.name + " *" * (not scenario.holds),
        "n": f"{size:,}",
        "Bias": "",
        "SD": "",
        "SE / SD": "",
    }
    if scenario.parameter is not None:
        spread = estimate.std(ddof=1)
        kurtosis = np.mean((estimate - estimate.mean()) ** 4) / spread**4
        ratio = np.nanmean(error) / spread
        row["SD"] = f"{spread:.3f}"
        row["Bias"] = f"{estimate.mean() - scenario.truth:.3f} ({spread / np.sqrt(count):.3f})"
        row["SE / SD"] = f"{ratio:.2f} ({ratio * np.sqrt((kurtosis - 1) / (4 * count)):.2f})"
    largest = size == scenario.sizes[-1]
    judged = size == SMALL_STUDY or (scenario.holds and largest)
    excused = size == SMALL_STUDY and warned.mean() > 0.5
    return row | {
        "Coverage %": (
            f"{100 * coverage:.1f} ({100 * np.sqrt(coverage * (1 - coverage) / count):.1f})"
        ),
        "Warned %": f"{100 * warned.mean():.0f}",
        "Failed": len(results) - count,
        "coverage": coverage,
        "missed": judged and not (0.93 <= coverage <= 0.97 or excused),
    }


def draw(table: pd.DataFrame) -> None:
    """Coverage at both sizes, one line for each case."""
    cases = table.groupby("Case", sort=False).coverage
    figure = Figure((8, 1 + 0.19 * len(cases)), dpi=100, layout="constrained")
    ax, heights = figure.subplots(), np.arange(len(cases))
    ax.axvspan(93, 97, color=GREY, alpha=0.2, linewidth=0)
    for label, coverage, style, colour, edge in (
        ("small n", cases.first(), "s", ORANGE, 75.9),
        ("large n", cases.last().where(cases.size() > 1), "o", BLUE, 75.3),
    ):
        low = coverage < 0.75
        ax.plot(100 * coverage.mask(low), heights, style, color=colour, label=label, markersize=4)
        ax.plot(np.where(low, edge, np.nan), heights, "<", color=colour)
    ax.set_yticks(heights, cases.size().index, size=8)
    ax.set(xlim=(75, 100), ylim=(len(heights), -1))
    ax.set_xlabel("coverage, % (arrows: below 75; *: a false assumption)")
    ax.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    figure.savefig(PAGE.parent / "images" / "calibration.png")


def publish(mark: str, table: str) -> None:
    """Replace the table between two marks in the docs."""
    before, _, after = PAGE.read_text().split(comment := f"<!-- {mark} -->")
    PAGE.write_text(f"{before}{comment}\n{table}\n{comment}{after}")


def synthetic(names: list[str]) -> list[str]:
    """Run and report the synthetic cases; return those that cover badly."""
    chosen = [s for s in SCENARIOS if not names or any(name in s.name for name in names)]
    cells = [(scenario, size) for scenario in chosen for size in scenario.sizes]
    jobs = [
        joblib.delayed(piece)(*cell, k) for cell in cells for k in range(0, REPLICATIONS, PIECE)
    ]
    CACHE.mkdir(exist_ok=True)
    done = list(
        tqdm(joblib.Parallel(-1, return_as="generator", batch_size=1)(jobs), total=len(jobs))
    )
    results = np.reshape(done, (len(cells), REPLICATIONS, 4))
    table = pd.DataFrame(
        [summarise(*cell, rows) for cell, rows in zip(cells, results, strict=True)]
    )
    print(markdown(table.drop(columns=["coverage", "missed"])))
    if not names:
        publish("table", markdown(table.drop(columns=["SD", "coverage", "missed"])))
        draw(table)
    shutil.rmtree(CACHE)
    return list((table.Case + ", n = " + table.n)[table.missed])


def main(names: list[str]) -> int:
    """Run and report; the exit status is 1 if a target was missed."""
    missed = [] if names == ["real"] else synthetic(names)
    if names in ([], ["real"]):
        table, more = real_errors.study()
        print(table)
        publish("real", table)
        missed += more
    if missed:
        print("Missed:", "; ".join(missed))
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

"""The calibration study: ``python benchmarks/calibrate.py [part of a name ...]``.

The names ``synthetic``, ``real``, ``thin``, ``gaps``, ``peers``, ``small``, ``general``,
``structural``, ``moments`` and ``effects`` are groups of cases. With no names it runs every case,
and rewrites the tables and the figure in the docs. Finished pieces are kept in ``.calibration``
until the code changes, so an interrupted run resumes. The environment variable ``RUNS`` caps the
runs of each case.
"""

from __future__ import annotations

import sys
from functools import partial
from pathlib import Path

import any_fit
import effects
import gap_scenarios
import model_scenarios
import numpy as np
import pandas as pd
import plain_scenarios
import real_errors
import real_gaps
import scenarios
import small_biases
import structural
import thin_scenarios
import untidy_scenarios
from matplotlib.figure import Figure
from measure import markdown
from one_run import replicate
from pieces import run_cells, runs_wanted
from scenarios import Scenario

from indirect_nb.plots.style import BLUE, GREY, ORANGE

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs" / "calibration.md"
REPLICATIONS = 1000
# The targets: the least and most coverage, the most refusals and warnings on a sound case, and the
# most width.
COVERAGE, REFUSED, QUIET, WIDEST = (0.93, 0.97), 0.02, 0.05, 1.8
SCENARIOS = [
    *plain_scenarios.SCENARIOS,
    *scenarios.SCENARIOS,
    *untidy_scenarios.SCENARIOS,
    *model_scenarios.SCENARIOS,
]


def results_of(chosen: list[Scenario], *files: str) -> list[tuple[Scenario, int, np.ndarray]]:
    """Every replication of each case at each of its sizes. The ``files`` define the cases."""
    paths = [HERE / f"{name}.py" for name in ("one_run", "cases", "scenarios", *files)]
    sized = [(scenario, size) for scenario in chosen for size in scenario.sizes]
    cells = [(partial(replicate, s, size), f"{s.name}, {size}", paths) for s, size in sized]
    done = run_cells(cells, runs_wanted(REPLICATIONS))
    return [(*cell, np.array(rows, float)) for cell, rows in zip(sized, done, strict=True)]


def rates(scenario: Scenario, results: np.ndarray, thin: bool = False) -> dict[str, object]:
    """How often the runs were refused, covered and warned, and the targets that this misses.

    A case whose assumption is false may be refused, but the runs that pass must cover.
    """
    covered, warned = results[~np.isnan(results[:, 2]), 2:4].T
    count, refused = len(covered), 1 - len(covered) / len(results)
    coverage, warnings = (part.mean() if count else np.nan for part in (covered, warned))
    error = np.sqrt(coverage * (1 - coverage) / max(count, 1))
    missed = {
        "low": coverage < COVERAGE[0],
        "high": coverage > COVERAGE[1] and scenario.holds and not thin,
        "refusals": scenario.holds and refused >= REFUSED,
        "warnings": scenario.holds and warnings > QUIET,
    }
    return {
        "Coverage %": f"{100 * coverage:.1f} ({100 * error:.1f})" if count else "",
        "Warned %": f"{100 * warnings:.1f}" if count else "",
        "Refused %": f"{100 * refused:.1f}",
        "Misses": ", ".join(name for name in missed if missed[name]),
        "coverage": coverage,
    }


def summarise(scenario: Scenario, size: int, results: np.ndarray) -> dict[str, object]:
    """One row of the table, with Monte Carlo errors in brackets."""
    estimate, error = results[~np.isnan(results[:, 2]), :2].T
    name = scenario.name + " *" * (not scenario.holds)
    row = {"Case": name, "n": f"{size:,}", "Bias": "", "RMSE": "", "SE / SD": ""}
    if scenario.parameter is not None and len(estimate) > 1:
        spread, gaps = estimate.std(ddof=1), estimate - scenario.truth
        row["Bias"] = f"{gaps.mean():.3f} ({spread / np.sqrt(len(estimate)):.3f})"
        row["RMSE"] = f"{np.sqrt(np.mean(gaps**2)):.3f}"
        row["SE / SD"] = f"{np.nanmean(error) / spread:.2f}"
    return row | rates(scenario, results)


def summarise_thin(scenario: Scenario, size: int, results: np.ndarray) -> dict[str, object]:
    """The same for a thin validation sample, whose interval may cover too often."""
    found, known = rates(scenario, results, thin=True), results[~np.isnan(results[:, 4])]
    width = known[:, 4].mean() / (2 * 1.96 * known[:, 0].std(ddof=1)) if len(known) > 1 else np.nan
    if scenario.holds and size >= 2 and width > WIDEST:
        found["Misses"] = f"{found['Misses']}, width".lstrip(", ")
    name = scenario.name + " *" * (not scenario.holds)
    return {"Case": name, "n": f"{size:g}", "Width": f"{width:.2f}".replace("nan", "")} | found


def shown(table: pd.DataFrame) -> str:
    """A table as Markdown, less the column that is only for drawing it."""
    return markdown(table.drop(columns="coverage"))


def misses(table: pd.DataFrame) -> list[str]:
    """The targets that its rows missed."""
    return list((table.Case + ", n = " + table.n + ": " + table.Misses)[table.Misses != ""])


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
    """Run and report the synthetic cases; return the targets that they missed."""
    whole = not names or "synthetic" in names
    chosen = [s for s in SCENARIOS if whole or any(name in s.name for name in names)]
    if not chosen:
        return []
    table = pd.DataFrame(
        [
            summarise(*cell)
            for cell in results_of(chosen, "untidy_scenarios", "plain_scenarios", "model_scenarios")
        ]
    )
    print(shown(table))
    if whole:
        publish("table", shown(table))
        draw(table)
    return misses(table)


def thin(names: list[str]) -> list[str]:
    """The same for those with a thin validation sample."""
    whole = not names or "thin" in names
    chosen = [s for s in thin_scenarios.SCENARIOS if whole or any(n in s.name for n in names)]
    if not chosen:
        return []
    table = pd.DataFrame([summarise_thin(*cell) for cell in results_of(chosen, "thin_scenarios")])
    print(text := shown(table.rename(columns={"n": "Expected"})))
    if whole:
        publish("thin", text)
    return misses(table)


def gaps(names: list[str]) -> list[str]:
    """The same for auxiliary columns, missing values and shares."""
    whole = not names or "gaps" in names
    chosen = [s for s in gap_scenarios.SCENARIOS if whole or any(n in s.name for n in names)]
    if not chosen:
        return []
    table = pd.DataFrame([summarise(*cell) for cell in results_of(chosen, "gap_scenarios")])
    print(text := shown(table))
    if whole:
        publish("gaps", text)
    return misses(table)


def main(names: list[str]) -> int:
    """Run and report; the exit status is 1 if a target was missed."""
    missed = thin(names) + gaps(names)
    studies = {"real": real_errors.study, "peers": real_gaps.study, "small": small_biases.study}
    studies |= {"general": any_fit.study, "structural": structural.study}
    studies |= {"moments": structural.moment_study, "effects": effects.study}
    for mark, study in studies.items():
        if not names or mark in names:
            table, more = study()
            print(table)
            publish(mark, table)
            missed += more
    missed += synthetic(names)
    if missed:
        print("Missed:", *missed, sep="\n  ")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

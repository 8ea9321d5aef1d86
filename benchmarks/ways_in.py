"""Each job by each way in, on untidy data: the groups ``ways_in`` and ``first_calls``.

A fit is timed from what the user holds to its table, beside the fastest peer's fit and sandwich.
Any other job is timed on the fit that came in that way, beside the naive NumPy fit.

``python benchmarks/ways_in.py PATTERN`` runs the cells whose names match, and prints each.
"""

from __future__ import annotations

import contextlib
import gc
import itertools
import re
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import cases
import numpy as np
import pandas as pd
import polars
import statsmodels.api as sm
import statsmodels.formula.api as smf
from measure import Row, agree, in_r, timed, upload

import indirect_nb as inb
from indirect_nb import bridges

ROWS, COLUMNS = (200, 20_000, 10**6), (3, 60)
TABLES = ("NumPy engine", "polars", "file")
WAYS = (*TABLES, "R engine", "R fit", "statsmodels")
# Beyond so many numbers in a design, only the table ways are timed: the others take minutes each.
MOST_FOR_OTHERS = 10**7
# The code was profiled on the data of seed 0.
SEED, WORST = 1, 12


class Cell(NamedTuple):
    """One timing. ``seconds`` is NaN if the job was refused, and ``beside`` then says why."""

    job: str
    way: str
    study: str
    seconds: float
    ratio: float
    beside: str

    def __str__(self) -> str:
        if np.isnan(self.seconds):
            return f"refused: {self.beside}"
        return f"{_figure(self.ratio)} times {self.beside} ({_figure(self.seconds)} s)"


def _figure(value: float) -> str:
    return f"{value:.0f}" if value >= 10 else f"{value:.2g}"


def seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    """The time of a slow call; the median of several of a quick one."""
    ((first, result),) = timed(call, repeats=1)
    return (first, result) if first > 1 else timed(call, repeats=3 if first > 0.1 else 5)[0]


@dataclass(eq=False)
class Study:
    """One data set in every form. If ``clustered``, its fits have clusters and weights."""

    rows: int
    columns: int
    clustered: bool
    folder: Path

    def __post_init__(self) -> None:
        self.data, self.terms = cases.cohort(self.rows, self.columns, SEED)
        self.options = {"cluster": "clinic", "weights": "weight"} if self.clustered else {}
        self.formulas = {
            model: f"{response} ~ {' + '.join(self.terms)}"
            for model, response in (("logistic", "ill"), ("Cox", "Surv(days, died)"))
        }
        self.polars, self.path = polars.from_pandas(self.data), self.folder / "study.csv"
        self.polars.write_csv(self.path)
        self.is_huge = self.rows * self.columns > MOST_FOR_OTHERS

    def __str__(self) -> str:
        return f"{self.rows:,} x {self.columns}" + ", weighted clusters" * self.clustered

    @cached_property
    def r(self) -> Callable[[str], Any]:
        """Runs R code on ``d``."""
        run = in_r()
        run(f"library(survival); loadNamespace('fixest'); d <- read.csv({str(self.path)!r}); NULL")
        return run

    def table(self, way: str) -> Any:
        """The data as they come in by some way."""
        if way == "file":
            return inb.read_table(self.path)
        return self.polars if way == "polars" else self.data

    def by_r(self, model: str) -> Any:
        """R's own fit, kept there as ``fit``."""
        more = ", weights = weight" * self.clustered
        if model == "Cox":
            more += ", cluster = clinic" if self.clustered else ", robust = TRUE"
            return self.r(f"fit <- coxph({self.formulas[model]}, d{more})")
        return self.r(f"fit <- suppressWarnings(glm({self.formulas[model]}, binomial, d{more}))")

    def by_statsmodels(self) -> Any:
        """Its logistic fit, with the sandwich."""
        formula, data = self.formulas["logistic"], self.data
        if not self.clustered:
            return smf.logit(formula, data).fit(disp=0, cov_type="HC0")
        model = smf.glm(formula, data, family=sm.families.Binomial(), var_weights=data.weight)
        return model.fit(cov_type="cluster", cov_kwds={"groups": data.clinic[data.age.notna()]})

    @cached_property
    def statsmodels(self) -> Any:
        """That fit; None if the data are huge, or it fails on them, as it may under separation."""
        with contextlib.suppress(np.linalg.LinAlgError):
            return None if self.is_huge else self.by_statsmodels()

    def peers(self, model: str) -> dict[str, Callable[[], float]]:
        """Each makes the fit and its sandwich, and gives the slope of ``dose``."""
        run = self.r
        if model == "Cox":
            return {"survival": lambda: (self.by_r(model), run("coef(fit)['dose']")[0])[1]}
        more = "~clinic, weights = ~weight" if self.clustered else "'hetero'"
        code = f"fixest::feglm({self.formulas[model]}, d, binomial, notes = FALSE, vcov = {more})"
        found = {"fixest": lambda: run(f"coef({code})['dose']")[0]}
        if self.statsmodels is not None:
            found["statsmodels"] = lambda: self.by_statsmodels().params["dose"]
        return found

    def way_in(self, model: str, way: str) -> Callable[[], inb.Estimate] | None:
        """From what the user holds to the naive fit; None if that way has no such fit."""
        if way in (*TABLES, "R engine") and not (way == "R engine" and self.is_huge):
            fitter = inb.coxph if model == "Cox" else partial(inb.glm, family="binomial")
            options = self.options | {"engine": "r" if way == "R engine" else "numpy"}
            return lambda: fitter(self.formulas[model], self.table(way), **options)
        if way == "R fit" and not self.is_huge:
            cluster = "clinic" if self.clustered and model != "Cox" else None
            return partial(inb.from_r, self.by_r(model), cluster=cluster)
        if way == "statsmodels" and model != "Cox" and self.statsmodels is not None:
            return partial(inb.as_estimate, self.statsmodels)
        return None


def _adjusted(bridge: bridges.Bridge) -> Callable[[inb.Estimate], Any]:
    return lambda naive: inb.adjust(naive, bridge).to_frame()


_ERROR = _adjusted(bridges.MeasurementError("dose", reliability=0.8))
ON_A_FIT: dict[str, dict[str, Callable[[inb.Estimate], Any]]] = {
    "logistic": {
        "MeasurementError": _ERROR,
        "Misclassification": _adjusted(
            bridges.Misclassification("smoker", sensitivity=0.9, specificity=0.9)
        ),
        "Validated": _adjusted(bridges.Validated({"dose": "true_dose"})),
        "MissingValues": _adjusted(bridges.MissingValues()),
        "OmittedCovariate": _adjusted(bridges.OmittedCovariate(0.5)),
        "bias_correct": lambda naive: inb.bias_correct(naive, progress=False).to_frame(),
        "standardise": lambda naive: naive.standardise("smoker"),
        "table and methods": lambda naive: (str(inb.journal_table(naive)), naive.methods()),
    },
    "Cox": {
        "Cox MeasurementError": _ERROR,
        "Cox Validated": _adjusted(bridges.Validated({"dose": "true_dose"})),
    },
}
ON_A_TABLE: dict[str, Callable[[Study, Any], Any]] = {
    "gee": lambda study, table: inb.gee(
        study.formulas["logistic"], table, groups="clinic", family="binomial", corr="exchangeable"
    ).to_frame(),
    "RandomEffect": lambda study, table: _adjusted(bridges.RandomEffect())(
        inb.glm(study.formulas["logistic"], table, "binomial", cluster="clinic", engine="numpy")
    ),
    "treatment_effect": lambda study, table: inb.estimators.treatment_effect(
        table, "ill", "smoker", [n for n in study.terms if n != "smoker"], **study.options
    ).to_frame(),
    "select_graph": lambda study, table: inb.select_graph(
        table[[n for n in study.terms if n != "site"][-10:]], progress=False
    ),
}
# The controls that ask for each job.
BY_CLICKS = {
    "MeasurementError": {
        "problem": "measurement error",
        "column": "dose",
        "known": "reliability",
        "reliability": 0.8,
    },
    "MissingValues": {"problem": "missing values"},
}


def _applies(job: str, study: Study) -> bool:
    if job in ("RandomEffect", "gee"):
        return study.clustered
    if job == "bias_correct":
        return not study.clustered and study.rows < 10**6
    return job != "select_graph" or not study.clustered


class Timer:
    """Makes the cells of one study whose names match a ``pattern``."""

    def __init__(self, study: Study, pattern: str) -> None:
        self.study, self.pattern = study, pattern
        self.naive, self.peer = cache(self._naive), cache(self._peer)

    def _naive(self, model: str) -> tuple[float, inb.Estimate]:
        fit = self.study.way_in(model, "NumPy engine")
        return seconds(lambda: fit().to_frame())[0], fit()

    def _peer(self, model: str) -> tuple[float, str]:
        found = {name: seconds(call) for name, call in self.study.peers(model).items()}
        if self.naive(model)[1].verdict != "unreliable":
            for _, slope in found.values():
                agree(self.naive(model)[1].params["dose"], slope, 1e-4)
        return min((time, name) for name, (time, _) in found.items())

    def wants(self, job: str, way: str) -> bool:
        """Whether there is such a cell to run."""
        name = f"{job}, {way}, {self.study}"
        return _applies(job, self.study) and bool(re.search(self.pattern, name))

    def cell(self, job: str, way: str, call: Callable[[], Any], model: str = "logistic") -> Cell:
        """Time a call. A peer that starts from a file is charged pandas' time to read it."""
        try:
            own = seconds(call)[0]
        except inb.IndirectError as error:
            return Cell(job, way, str(self.study), np.nan, np.nan, str(error)[:70])
        other, name = self.peer(model) if job == model else (self.naive(model)[0], "the naive fit")
        if way == "file" and job in (model, *ON_A_TABLE):
            other += seconds(partial(pd.read_csv, self.study.path))[0]
        return Cell(job, way, str(self.study), own, own / other, name)

    def cells(self) -> Iterator[Cell]:
        """All of them."""
        study = self.study
        for (model, jobs), way in itertools.product(ON_A_FIT.items(), WAYS):
            # A table of any kind gives the same fit, so the jobs that follow it are timed once.
            wanted = [job for job in jobs if self.wants(job, way) and way not in TABLES[1:]]
            if not (wanted or self.wants(model, way)) or not (fit := study.way_in(model, way)):
                continue
            if self.wants(model, way):
                yield self.cell(model, way, lambda fit=fit: fit().to_frame(), model)
            naive = fit() if wanted else None
            for job in wanted:
                yield self.cell(job, way, partial(_afresh, jobs[job], naive), model)
        for (job, call), way in itertools.product(ON_A_TABLE.items(), TABLES):
            if self.wants(job, way):
                yield self.cell(job, way, lambda c=call, w=way: c(study, study.table(w)))
        if not study.clustered and not study.is_huge:
            yield from self._by_clicks()

    def _by_clicks(self) -> Iterator[Cell]:
        """From the last click to the table and its picture. An explorer takes no weights."""
        if not (jobs := [job for job in ("logistic", *BY_CLICKS) if self.wants(job, "explorer")]):
            return
        explorer = inb.widgets.AdjustmentExplorer()
        upload(explorer, self.study.path.read_bytes())
        model, form = explorer.model_form, explorer.bridge_form
        model.outcome.value, model.covariates.value = "ill", self.study.terms
        model.fit.click()
        for job in jobs:
            for name, value in BY_CLICKS.get(job, {}).items():
                (form.sliders.get(name) or getattr(form, name)).value = value
            # Fit redoes every step, as does any change of the model.
            yield self.cell(job, "explorer", model.fit.click)


def _afresh(job: Callable[[inb.Estimate], Any], naive: inb.Estimate) -> Any:
    """A fit remembers some work for a sweep, which a first correction would have to do."""
    if (rows := getattr(naive, "model_data", None)) is not None:
        rows.memo.clear()
    return job(naive)


def every_cell(pattern: str = "") -> Iterator[Cell]:
    """Those whose name, "job, way, study", matches. Each is also printed as it comes."""
    warnings.simplefilter("ignore")
    for rows, columns, clustered in itertools.product(ROWS, COLUMNS, (False, True)):
        with tempfile.TemporaryDirectory() as folder:
            for cell in Timer(Study(rows, columns, clustered, Path(folder)), pattern).cells():
                print(", ".join(cell[:3]), cell, sep=": ", file=sys.stderr, flush=True)
                yield cell


def ways_in() -> Iterator[Row]:
    """Every cell, in summary."""
    return summary(list(every_cell()))


def summary(cells: list[Cell]) -> Iterator[Row]:
    """The worst cells; then the range of ratios at each number of rows.

    Those of a fit are by way in. Those of any other job are over all the ways but the explorer.
    """
    ranked = sorted((c for c in cells if c.ratio > 0), key=lambda c: -c.ratio)
    for cell in ranked[:WORST]:
        yield Row(", ".join(cell[:3]), str(cell), "", True)
    groups: dict[str, list[Cell]] = {}
    for cell in (c for c in cells if c.ratio > 0):
        by_way = cell.job in ON_A_FIT or cell.way == "explorer"
        groups.setdefault(cell.job + f", {cell.way}" * by_way, []).append(cell)
    for name, own in groups.items():
        by_rows = ([c.ratio for c in own if c.study.startswith(f"{n:,} x")] for n in ROWS)
        ranges = (f"{_figure(min(r))} to {_figure(max(r))}" if r else "not run" for r in by_rows)
        is_fit = own[0].job in ON_A_FIT
        ahead = not is_fit or max(c.ratio for c in own) < 1
        yield Row(name, "; ".join(ranges), "1" * is_fit, ahead)
    yield Row("Cells timed; refused", f"{len(ranked)}; {len(cells) - len(ranked)}", "", True)


# --------------------------------------------------------------------------------------------------
# The first call in a new process, with everything that it imports, starts and loads.

_READ, _FIT = "d = pd.read_csv(path)", "'ill ~ dose + smoker + age'"
_STATSMODELS = (
    f"import statsmodels.formula.api as smf; f = smf.logit({_FIT}, d).fit(cov_type='HC0')"
)
_CORRECT = "print(inb.adjust(f, inb.bridges.MeasurementError('dose', reliability=0.8)))"
_GLM = f"inb.glm({_FIT}, %s, 'binomial', engine=%r)"
FIRST_CALLS = {
    "NumPy engine": f"{_READ}; f = {_GLM % ('d', 'numpy')}",
    "R engine": f"{_READ}; f = {_GLM % ('d', 'r')}",
    "R fit": "f = inb.from_r(path + '.rds')",
    "statsmodels": f"{_READ}; {_STATSMODELS}",
    "polars": f"import polars; f = {_GLM % ('polars.read_csv(path)', 'numpy')}",
    "file": f"f = {_GLM % ('inb.read_table(path)', 'numpy')}",
    "explorer": f"{_READ}; f = inb.widgets.AdjustmentExplorer({_GLM % ('d', 'auto')}).result",
}
_GRAPHS = """
import time, cases, numpy as np, indirect_nb as inb
data = cases.draw(cases.ring_precision(10), 2000, np.random.default_rng(0))
began = time.perf_counter(); inb.%s(data, progress=False); print(time.perf_counter() - began)"""


def _in_new_process(code: str, *arguments: object) -> str:
    command = [sys.executable, "-W", "ignore", "-c", code, *map(str, arguments)]
    return subprocess.check_output(command, cwd=Path(__file__).parent, text=True)


def first_calls() -> Iterator[Row]:
    """A whole script that fits and corrects 200 rows, beside one that only fits by statsmodels."""
    start = "import sys, pandas as pd; path = sys.argv[1]"
    with tempfile.TemporaryDirectory() as folder:
        study = Study(200, 3, False, Path(folder))
        study.by_r("logistic")
        study.r(f"saveRDS(fit, '{study.path}.rds')")
        peer = f"{start}; {_READ}; {_STATSMODELS}; print(f.summary())"
        for way, code in FIRST_CALLS.items():
            scripts = f"{start}; import indirect_nb as inb; {code}; {_CORRECT}", peer
            (ours, _), (theirs, _) = timed(
                *(partial(_in_new_process, script, study.path) for script in scripts), repeats=3
            )
            measured = f"{ours / theirs:.2f} of statsmodels' time ({ours:.2g} s)"
            yield Row(f"The first call, {way}", measured, "1", ours < theirs)
    for search in ("select_graph", "average_graphs"):
        first, *later = (float(_in_new_process(_GRAPHS % search)) for _ in range(4))
        measured = f"{np.median(later):.2g} s, after {first:.2g} s in the first process"
        yield Row(f"The first `{search}`, 10 variables", measured, "2 s", np.median(later) <= 2)


if __name__ == "__main__":
    gc.freeze()
    list(every_cell(*sys.argv[1:]))

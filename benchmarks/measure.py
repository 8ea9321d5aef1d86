"""Timing, memory and the table of results."""

from __future__ import annotations

import gc
import statistics
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np


@dataclass
class Row:
    """One target."""

    case: str
    measured: str
    target: str
    met: bool

    def __str__(self) -> str:
        verdict = "" if not self.target else "met" if self.met else "**missed**"
        return f"| {self.case} | {self.measured} | {self.target} | {verdict} |"


def timed(*calls: Callable[[], Any], repeats: int = 5) -> list[tuple[float, Any]]:
    """Each call's median time and last result. The calls take turns, so drift hits all alike."""
    times: list[list[float]] = [[] for _ in calls]
    results: list[Any] = [None] * len(calls)
    for _ in range(repeats):
        for k, call in enumerate(calls):
            results[k] = None
            gc.collect()
            began = time.perf_counter()
            results[k] = call()
            times[k].append(time.perf_counter() - began)
    return [(statistics.median(t), result) for t, result in zip(times, results, strict=True)]


def peak_megabytes(call: Callable[[], Any]) -> float:
    """The most memory that Python and NumPy hold at once for the call."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def agree(ours: Any, theirs: Any, tolerance: float = 1e-5) -> None:
    """Stop the run if the two sides of a comparison did not compute the same thing."""
    theirs = np.asarray(theirs, dtype=float)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max())


def faster(case: str, ours: float, theirs: float, target: float, extra: str = "") -> Row:
    """A row for a target of the form "so many times faster"."""
    measured = f"{theirs / ours:.1f} times faster ({ours:.3g} s against {theirs:.3g} s){extra}"
    return Row(case, measured, f"{target:g} times", theirs / ours >= target)


def in_r(**frames: Any) -> Callable[[str], Any]:
    """A function that runs R code with these data frames in scope."""
    import indirect_nb as inb

    inb.r.require()
    from rpy2 import robjects

    scope = robjects.r("new.env()")
    for name, frame in frames.items():
        columns = {key: robjects.FloatVector(values.tolist()) for key, values in frame.items()}
        scope[name] = robjects.DataFrame(columns)
    return lambda code: robjects.baseenv["eval"](robjects.baseenv["parse"](text=code), scope)


def upload(explorer: Any, content: bytes) -> None:
    """Give an explorer a CSV file, as a browser would."""
    entry = {"name": "study.csv", "type": "", "size": len(content), "content": memoryview(content)}
    explorer.source_form.upload.value = (entry | {"last_modified": datetime.now(UTC)},)


def markdown(table: Any) -> str:
    """A DataFrame as a Markdown table."""
    lines = [table.columns, ["---"] * table.shape[1], *table.astype(str).to_numpy()]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)

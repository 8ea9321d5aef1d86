"""Graph search: proofs within the time limit, large cases, and exact recovery."""

from __future__ import annotations

import resource
import time
from collections.abc import Iterator
from typing import Any

import cases
import numpy as np
import pandas as pd
from measure import Row, in_r

import indirect_nb as inb


def _personality(items: int) -> pd.DataFrame:
    return pd.DataFrame(np.array(in_r()(f"as.matrix(na.omit(psych::bfi[1:{items}])) + 0")))


def _search(data: pd.DataFrame, **options: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return inb.select_graph(data, progress=False, **options), time.perf_counter() - began


def proofs() -> Iterator[Row]:
    """The best graph and the whole window, on two hard cases."""
    ring = cases.draw(cases.ring_precision(18), 2000, np.random.default_rng(0))
    for name, data in (
        ("18-variable ring, n = 2,000", ring),
        ("first 14 bfi items", _personality(14)),
    ):
        found, seconds = _search(data)
        extent = "all" if found.window_complete else "not all"
        listed = f"{len(found.models)} graphs in the window, {extent} listed"
        measured = f"{'proved' if found.certified else 'not proved'}, {listed}, in {seconds:.1f} s"
        yield Row(
            f"Graph search, {name}", measured, "proved in 60 s", found.certified and seconds <= 60
        )


def large_graphs() -> Iterator[Row]:
    """Time and memory at the time limit."""
    rng = np.random.default_rng(0)
    sparse = cases.draw(cases.sparse_precision(50, rng), 20_000, rng)
    for name, data in (
        ("all 25 bfi items", _personality(25)),
        ("50 variables, n = 20,000", sparse),
    ):
        found, seconds = _search(data, time_limit=20)
        # The high-water mark of the whole process, R included.
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        measured = f"gap {found.gap:.1f}; {seconds:.1f} s; {peak:.0f} MB"
        yield Row(
            f"Graph search for 20 s, {name}",
            measured,
            "21 s; 2,000 MB",
            seconds <= 21 and peak <= 2000,
        )


def recovery() -> Iterator[Row]:
    """How often each weight finds exactly the true 8-ring, in 1,000 data sets."""
    ring = {(k, k + 1) for k in range(7)} | {(0, 7)}
    for name, rows, df in (("t(5) data, n = 2,000", 2000, 5), ("normal data, n = 150", 150, None)):
        shares = dict.fromkeys(("robust", "normal", "shrunk"), 0.0)
        for seed in range(1000):
            data = cases.draw(cases.ring_precision(8), rows, np.random.default_rng(seed), df)
            for weight in shares:
                shares[weight] += (
                    set(
                        _search(
                            data, weight=weight, window=0, prior="uniform", correlation="pearson"
                        )[0].best.edges
                    )
                    == ring
                ) / 10
        yield Row(
            f"Exact recovery of an 8-ring, {name}",
            ", ".join(f"{weight} {share:.0f}%" for weight, share in shares.items()),
            "shrunk within 5 points of the better",
            shares["shrunk"] >= max(shares.values()) - 5,
        )

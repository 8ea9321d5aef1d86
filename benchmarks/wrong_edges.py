"""False and missed edges beside qgraph's, where the true graph is known."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import joblib
import numpy as np
import pandas as pd
from measure import Row, in_r

import indirect_nb as inb
from indirect_nb.findings import collect_findings

RUNS = 200
TRUTH = """pbapply::pboptions(type = 'none')
qgraph::ggmModSelect(cor(na.omit(psych::bfi[1:10])), 2600, verbose = FALSE)$graph"""
PEERS = """pbapply::pboptions(type = 'none')
r <- cor(d, use = 'pairwise'); n <- mean(crossprod(!is.na(d))[upper.tri(r)])
suppressWarnings(suppressMessages(cbind(
  qgraph::ggmModSelect(r, n, verbose = FALSE)$graph[lower.tri(r)],
  qgraph::EBICglasso(r, n, verbose = FALSE)[lower.tri(r)])))"""
# Each kind of data, its rows, and the options that fit it.
KINDS: list[tuple[str, int, dict[str, Any]]] = [
    ("normal", 250, {}),
    ("normal", 1000, {}),
    ("t(5)", 1000, {"correlation": "rank"}),
    ("five-point items", 1000, {"correlation": "polychoric"}),
    ("10% missing", 1000, {"missing": "pairwise"}),
]
METHODS = ("adaptive", "BIC", "BIC, probable edges", "ggmModSelect", "EBICglasso")


def draw(kind: str, rows: int, partial: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Synthetic data of one kind, with these partial correlations."""
    cov = np.linalg.inv(np.eye(len(partial)) - partial)
    values = rng.multivariate_normal(np.zeros(len(cov)), cov, rows) / np.sqrt(np.diag(cov))
    if kind == "t(5)":
        values /= np.sqrt(rng.chisquare(5, (rows, 1)))
    elif kind == "five-point items":
        values = 1.0 * np.digitize(values, [0.3, 0.9, 1.4, 1.9])
    elif kind == "10% missing":
        values[rng.random(values.shape) < 0.1] = np.nan
    return pd.DataFrame(values).add_prefix("v")


def errors(number: int, partial: np.ndarray, index: int, peers: bool = True) -> np.ndarray:
    """Each method's false and missed edges in one data set."""
    kind, rows, options = KINDS[number]
    data, upper = (
        draw(kind, rows, partial, np.random.default_rng([number, index])),
        np.triu_indices(10, 1),
    )
    options = {"correlation": "pearson", "progress": False} | options
    with collect_findings():
        adaptive = inb.select_graph(data, window=0, **options).best
        plain = inb.select_graph(data, prior="uniform", **options)
        fits = adaptive, plain.best, plain.probable()
    chosen = np.array([fit.partial_correlations.to_numpy()[upper] != 0 for fit in fits])
    if peers:
        chosen = np.vstack([chosen, np.array(in_r(d=data)(PEERS)).T != 0])
    true = partial[upper] != 0
    return np.array([(chosen & ~true).sum(axis=1), (~chosen & true).sum(axis=1)])


def wrong_edges() -> Iterator[Row]:
    """The true graph is qgraph's own choice for the first ten bfi items."""
    partial = np.array(in_r()(TRUTH))
    for number, (kind, rows, _) in enumerate(KINDS):
        found = joblib.Parallel(-1)(joblib.delayed(errors)(number, partial, k) for k in range(RUNS))
        false, missed = np.mean(found, axis=0)
        parts = [
            f"{name} {f + m:.1f} ({f:.1f} + {m:.1f})"
            for name, f, m in zip(METHODS, false, missed, strict=True)
        ]
        most = 0.85 if kind == "t(5)" else 1.05
        met = false[0] + missed[0] <= most * (false[3] + missed[3])
        yield Row(
            f"Wrong edges, {kind}, n = {rows}", "; ".join(parts), f"{most} of ggmModSelect's", met
        )


def false_edges() -> Iterator[Row]:
    """How often six independent columns of 2,000 rows get an edge, in 1,000 data sets."""
    shares = {}
    for kind in ("normal", "lognormal", "binary"):
        found = np.zeros((2, 2))
        for index in range(1000):
            values = np.random.default_rng(index).normal(size=(2000, 6))
            data = {
                "normal": values,
                "lognormal": np.exp(values),
                "binary": 1.0 * (values > 1.881),
            }[kind]
            for k, weight in enumerate(("auto", "robust")):
                try:
                    with collect_findings() as findings:
                        search = inb.select_graph(
                            data,
                            weight=weight,
                            prior="uniform",
                            correlation="pearson",
                            window=0,
                            progress=False,
                        )
                    found[k] += bool(search.best.edges), any(f.warns for f in findings)
                except inb.DataError:
                    found[k, 1] += 1
        shares[kind] = found / 10
        measured = "auto {}% ({}% warned or refused); robust {}% ({}%)".format(*shares[kind].flat)
        yield Row(
            f"False edges, independent {kind} columns",
            measured,
            "1.5 times normal's",
            shares[kind][0, 0] <= 1.5 * shares["normal"][0, 0],
        )

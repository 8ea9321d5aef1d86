"""The sample concentration matrix, and the covariance of its entries."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ..equations.data import numeric_table, report_dropped
from ..errors import ArgumentError, DataError, check_choice, doubt, listed, unknown
from ..estimate import Array, Units
from ..numerics.linear import CHUNK

MOST_VARIABLES = 80
ROWS_PER_EDGE = 8
WEIGHTS = ("robust", "normal", "shrunk")


class Concentration:
    """Standardised data. Entries are numbered with the possible edges first, then the diagonal."""

    def __init__(self, data: Any, weight: str) -> None:
        check_choice("weight", weight, WEIGHTS)
        table = _checked_table(data)
        # Results name columns as the user does, even if the names are not text.
        self.names = list(data.columns if isinstance(data, pd.DataFrame) else table.columns)
        self.weight, self.units = weight, Units(table.index)
        self.rows, size = table.shape
        centred = table.to_numpy() - table.to_numpy().mean(axis=0)
        self.scale = centred.std(axis=0)
        self.data = centred / self.scale
        self.correlation = self.data.T @ self.data / self.rows
        values, vectors = np.linalg.eigh(self.correlation)
        if values[0] < 1e-10:
            involved = table.columns[np.abs(vectors[:, values < 1e-10]).max(axis=1) > 1e-3]
            raise DataError(f"The columns {listed(involved)} are collinear. Drop one of them.")
        self.matrix = (vectors / values) @ vectors.T
        self.edges = size * (size - 1) // 2
        self.first, self.second = (
            np.append(ends, np.arange(size)) for ends in np.triu_indices(size, 1)
        )
        self.values = self.matrix[self.first, self.second]

    def pair(self, edge: int | np.integer) -> tuple[Any, Any]:
        """An edge's two column names."""
        return self.names[self.first[edge]], self.names[self.second[edge]]

    def mask(self, edges: Any, what: str = "edges") -> Array:
        """Read a list of pairs of column names."""
        chosen = np.zeros((len(self.names),) * 2, dtype=bool)
        edges = getattr(edges, "edges", edges)
        if edges is not None and (isinstance(edges, str) or not np.iterable(edges)):
            raise ArgumentError(f"{what} must be a list of pairs of column names.")
        for edge in [] if edges is None else edges:
            if isinstance(edge, str) or not np.iterable(edge) or len(set(edge)) != 2:
                raise ArgumentError(
                    f"{what} must be pairs of different column names, not {edge!r}."
                )
            for name in edge:
                if name not in self.names:
                    raise DataError(unknown("column", name, self.names))
            chosen[tuple(sorted(self.names.index(name) for name in set(edge)))] = True
        return chosen[self.first, self.second][: self.edges]

    def check_rows(self, tested: int) -> None:
        """Refuse or doubt the robust weight for ``tested`` edges if there are too few rows."""
        if self.weight != "robust":
            return
        if self.rows <= tested + 1:
            raise DataError(
                f"The robust weight needs more rows ({self.rows}) than tested edges ({tested}). "
                "Use weight='shrunk'."
            )
        if self.rows < ROWS_PER_EDGE * tested:
            doubt(
                f"{self.rows} rows are too few for the robust weight on {tested} edges; below "
                f"{ROWS_PER_EDGE} rows per edge it finds too many. Use weight='shrunk'."
            )

    def influence(self) -> Iterator[Array]:
        """The entries' influence values, a block of rows at a time."""
        for start in range(0, self.rows, CHUNK // 4):
            scores = self.data[start : start + CHUNK // 4] @ self.matrix
            yield self.values - scores[:, self.first] * scores[:, self.second]

    def elliptical_cov(self, matrix: Array, kurtosis: float) -> Array:
        """The covariance of a covariance or concentration matrix's entries, for elliptical data."""
        i, j = self.first, self.second
        cov = (
            matrix[np.ix_(i, i)] * matrix[np.ix_(j, j)]
            + matrix[np.ix_(i, j)] * matrix[np.ix_(j, i)]
        )
        return (kurtosis * cov + (kurtosis - 1) * np.outer(matrix[i, j], matrix[i, j])) / self.rows

    @cached_property
    def kurtosis(self) -> float:
        """Mardia's kurtosis relative to the normal's; 1 for the normal weight."""
        if self.weight == "normal":
            return 1.0
        size, distances = len(self.names), ((self.data @ self.matrix) * self.data).sum(axis=1)
        return float(
            np.mean(distances**2) / (size * (size + 2)) * (self.rows + 1) / (self.rows - 1)
        )

    @cached_property
    def robust_cov(self) -> Array:
        """The sandwich covariance of the entries."""
        return np.asarray(sum(block.T @ block for block in self.influence())) / self.rows**2

    @cached_property
    def shrinkage(self) -> float:
        """The target's share of the weight: the robust weight's noise over its distance from it."""
        if self.weight != "shrunk":
            return float(self.weight == "normal")
        root = np.linalg.cholesky(self.elliptical_cov(self.matrix, self.kurtosis))
        white = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True)
        robust = white @ self.robust_cov @ white.T
        lengths = np.concatenate(
            [((block @ white.T) ** 2).sum(axis=1) for block in self.influence()]
        )
        noise = (lengths @ lengths) / self.rows**4 - np.sum(robust**2) / self.rows
        return float(np.clip(noise / np.sum((robust - np.eye(len(root))) ** 2), 0.01, 1))

    @cached_property
    def cov(self) -> Array:
        """The covariance that weights H."""
        if self.weight == "robust":
            return self.robust_cov
        target = self.shrinkage * self.elliptical_cov(self.matrix, self.kurtosis)
        return target if self.shrinkage == 1 else target + (1 - self.shrinkage) * self.robust_cov

    def cholesky(self, edges: Array) -> Array:
        """The Cholesky factor of some edges' covariance."""
        cov = self.cov[np.ix_(edges, edges)]
        try:
            root = np.linalg.cholesky(cov)
            if (np.diag(root) ** 2 > 1e-11 * np.diag(cov)).all():
                return root
        except np.linalg.LinAlgError:
            pass
        raise DataError(
            "The robust weight is singular, as few distinct rows make it. Use weight='shrunk'."
        )


def _checked_table(data: Any) -> pd.DataFrame:
    shape: tuple[int, ...] = getattr(data, "shape", ())
    if len(shape) == 2 and shape[1] > MOST_VARIABLES:
        raise DataError(
            f"{shape[1]} columns are too many: the limit is {MOST_VARIABLES}, because memory grows "
            "with their fourth power and would pass 2 GB. Select columns first."
        )
    table = numeric_table(data, "x")
    if not 2 <= table.shape[1] <= MOST_VARIABLES:
        raise DataError(f"A graph needs from 2 to {MOST_VARIABLES} columns, not {table.shape[1]}.")
    table = table[
        report_dropped({name: v.isna().to_numpy() for name, v in table.items()}, len(table))
    ]
    if len(table) <= table.shape[1] + 1:
        raise DataError(f"{len(table)} complete rows are too few for {table.shape[1]} columns.")
    if (constant := table.max() == table.min()).any():
        raise DataError(f"The columns {listed(table.columns[constant])} are constant. Drop them.")
    return table

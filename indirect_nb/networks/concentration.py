"""The sample concentration matrix, and the covariance of its entries."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from ..aliases import Data, Edges
from ..core.arguments import covariance_for
from ..core.frames import in_pandas, numeric_table
from ..core.noise import Units
from ..core.row_values import FEW_ROWS, report_dropped
from ..core.summary import keeps_findings
from ..errors import ArgumentError, DataError, check_choice, check_count, listed, unknown
from ..findings import Cure, HasFindings, chosen, inform, note, report, warn
from ..numerics.linear import CHUNK, Array
from .correlations import (
    KINDS,
    RARE,
    RARE_COUNT,
    Item,
    check_kind,
    correlations,
    is_positive_definite,
    ordinal_columns,
    positive_definite,
    refuse_totals,
    suited_correlation,
)

MOST_VARIABLES = 80
ROWS_PER_EDGE = 8
WEIGHTS = ("auto", "robust", "normal", "shrunk")
# A sandwich variance needs this many rows for each unit of its two columns' product of kurtoses.
ROWS_PER_KURTOSIS, HEAVY_TAILS = 10, 30
USE_AUTO = Cure("Use weight='auto'.", "weight", "auto")


class Concentration(HasFindings):
    """Standardised data. Entries are numbered with the possible edges first, then the diagonal."""

    @keeps_findings
    def __init__(
        self,
        data: Data,
        weight: str,
        correlation: str = "pearson",
        missing: str = "drop",
        nobs: int | None = None,
        ordinal: list[bool] | None = None,
    ) -> None:
        check_choice("weight", weight, WEIGHTS)
        check_choice("correlation", correlation, KINDS)
        data = in_pandas(data)
        self.weight, self.kind, self.missing = weight, correlation, missing
        # For correlations made pair by pair, each row's influence on them.
        self._on_pairs: Array | None = None
        # A subset of rows may show fewer values, so it is told which columns are ordinal.
        self.ordinal = ordinal or []
        self.table = self._read_matrix(data, nobs) if nobs is not None else self._read_rows(data)
        table, size, self.published = self.table, self.table.shape[1], nobs is not None
        # Results name columns as the user does, even if the names are not text.
        self.names = list(data.columns if isinstance(data, pd.DataFrame) else table.columns)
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

    def _read_rows(self, data: Data) -> pd.DataFrame:
        table = checked_table(data, self.missing)
        values, self.rows, self.units = table.to_numpy(), len(table), Units(table.index)
        centred = values - np.nanmean(values, axis=0)
        self.scale = np.nanstd(centred, axis=0)
        self.data = np.nan_to_num(centred / self.scale)
        self.ordinal = self.ordinal or ordinal_columns(values)
        ordinal, names = self.ordinal, list(table)
        refuse_totals(table)
        if self.missing == "auto":
            self.missing = "pairwise" if np.isnan(values).any() else "drop"
        own_choice = self.kind == "auto"
        if own_choice:
            self.kind = suited_correlation(values, ordinal)
        check_kind(self.kind, ordinal, names)
        self.worth = Worth.of(values, ordinal)
        self.worth.check(names)
        if self.kind == "pearson" and not np.isnan(values).any():
            self.correlation = self.data.T @ self.data / self.rows
            return table
        by_pair, self._on_pairs = correlations(values, self.kind, names, ordinal)
        by_pair = self.worth.steadied(by_pair)
        if own_choice and self.kind != "pearson" and not is_positive_definite(by_pair):
            chosen("Those were not positive definite, so Pearson's took their place.")
            self.kind, self._on_pairs = "pearson", None
            return self._read_rows(table)
        self.correlation = positive_definite(by_pair, self.kind)
        if self.kind == "rank":
            self.data = np.nan_to_num(
                scipy.special.ndtri(table.rank() / (table.count() + 1)).to_numpy()
            )
        if self.kind != "pearson":
            self.scale = np.ones(len(self.scale))
        return table

    def _read_matrix(self, data: Data, nobs: int) -> pd.DataFrame:
        table = numeric_table(data, "x")
        check_count("nobs", nobs, table.shape[1] + 2)
        if self.kind not in ("auto", "pearson") or self.missing not in ("auto", "drop"):
            raise ArgumentError(
                "correlation= and missing= need the rows, and nobs= means a matrix."
            )
        if self.weight not in ("normal", "auto"):
            inform(
                "graph weight",
                "A matrix allows only weight='normal', so that was used. It assumes normal data.",
            )
        if set(map(str, table.index)) == set(table.columns):
            table = table.rename(index=str).loc[table.columns]
        cov = covariance_for(list(table), table.to_numpy(), "With nobs=, data")
        self.kind, self.missing = "pearson", "drop"
        self.weight, self.rows, self.scale = "normal", nobs, np.sqrt(np.diag(cov))
        self.correlation = cov / np.outer(self.scale, self.scale)
        return table

    @property
    def plain(self) -> bool:
        """Whether these are Pearson's correlations of complete rows."""
        return self._on_pairs is None and not self.published

    def on_rows(self, table: pd.DataFrame) -> Concentration:
        """The same kind of statistic and weight, for other rows."""
        named = table.set_axis(self.names, axis=1)
        return Concentration(named, self.weight, self.kind, self.missing, None, self.ordinal)

    @cached_property
    def heavy(self) -> Array:
        """The edges whose sandwich variance hangs on a few rows."""
        kurtosis = np.mean(self.data**4, axis=0) / np.mean(self.data**2, axis=0) ** 2
        products = (kurtosis[self.first] * kurtosis[self.second])[: self.edges]
        return products > max(HEAVY_TAILS, self.rows / ROWS_PER_KURTOSIS)

    def pair(self, edge: int | np.integer) -> tuple[Hashable, Hashable]:
        """An edge's two column names."""
        return self.names[self.first[edge]], self.names[self.second[edge]]

    @cached_property
    def pairs(self) -> pd.MultiIndex:
        """Every edge's."""
        return pd.MultiIndex.from_tuples(map(self.pair, range(self.edges)))

    def constraints(self, required: Edges | None, forbidden: Edges | None) -> tuple[Array, Array]:
        """Read the edges that a graph must have, and those that it must not."""
        kept, barred = self.mask(required, "required"), self.mask(forbidden, "forbidden")
        if (kept & barred).any():
            raise ArgumentError(
                f"{self.pair(int(np.argmax(kept & barred)))} is both required and forbidden."
            )
        return kept, barred

    def mask(self, edges: Edges | None, what: str = "edges") -> Array:
        """Read a list of pairs of column names."""
        linked = np.zeros((len(self.names),) * 2, dtype=bool)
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
            linked[tuple(sorted(self.names.index(name) for name in set(edge)))] = True
        return linked[self.first, self.second][: self.edges]

    @keeps_findings
    def check_rows(self, tested: int) -> None:
        """Refuse or doubt a weight that these rows cannot support for ``tested`` edges."""
        if self.weight == "normal" and self.plain:
            size, excess = len(self.names), self._mardia - 1
            if excess > max(0.1, 3.5 * np.sqrt(8 / (size * (size + 2) * self.rows))):
                warn(
                    "graph weight",
                    f"The data have {1 + excess:.2f} times the normal's kurtosis, so the normal "
                    "weight finds too many edges.",
                    USE_AUTO,
                )
        if self.weight != "robust":
            return
        if self.heavy.any():
            columns = dict.fromkeys(
                name for edge in np.flatnonzero(self.heavy) for name in self.pair(edge)
            )
            warn(
                "graph weight",
                f"{listed(columns, 6)} has rare values or long tails, so the robust weight hangs "
                "on a few rows and finds false edges.",
                USE_AUTO,
                grave=True,
            )
        if self.rows <= tested + 1:
            raise DataError(
                f"The robust weight needs more rows ({self.rows}) than tested edges ({tested}). "
                + USE_AUTO
            )
        if self.rows < ROWS_PER_EDGE * tested:
            warn(
                "graph weight",
                f"{self.rows} rows are too few for the robust weight on {tested} edges; below "
                f"{ROWS_PER_EDGE} rows per edge it finds too many.",
                USE_AUTO,
            )

    def influence(self) -> Iterator[Array]:
        """The entries' influence values, a block of rows at a time."""
        variances = np.einsum("ij,ij->j", self.data, self.data) / len(self.data)
        for start in range(0, self.rows, CHUNK // 2):
            rows = slice(start, start + CHUNK // 2)
            if self._on_pairs is None:
                scores = self.data[rows] @ self.matrix
                yield self.values - scores[:, self.first] * scores[:, self.second]
                continue
            # Scales leave every partial correlation alone. Letting them vary as variances would
            # gives these entries the same structure as Pearson's.
            half = (self.data[rows] ** 2 - variances) / 2
            change = self.correlation * (half[:, :, None] + half[:, None, :])
            i, j = self.first[: self.edges], self.second[: self.edges]
            change[:, i, j] += self._on_pairs[rows]
            change[:, j, i] += self._on_pairs[rows]
            yield -(self.matrix @ change @ self.matrix)[:, self.first, self.second]

    def elliptical_cov(self, matrix: Array, kurtosis: float) -> Array:
        """The covariance of a covariance or concentration matrix's entries, for elliptical data."""
        i, j = self.first, self.second
        cov = products_cov(matrix, i, j)
        return (kurtosis * cov + (kurtosis - 1) * np.outer(matrix[i, j], matrix[i, j])) / self.rows

    @cached_property
    def kurtosis(self) -> float:
        """By how much the entries' variances exceed those for normal data, on the whole."""
        if self.published or (self.weight == "normal" and self.plain):
            return 1.0
        if self.plain and self.weight != "auto":
            return self._mardia
        return float(np.mean((np.diag(self.robust_cov) / self._normal_variances)[: self.edges]))

    @cached_property
    def _normal_variances(self) -> Array:
        diagonal = np.diag(self.matrix)
        return (diagonal[self.first] * diagonal[self.second] + self.values**2) / self.rows

    @cached_property
    def _mardia(self) -> float:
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
        if self.weight in ("robust", "normal"):
            return float(self.weight == "normal")
        used = slice(None if self.plain and self.weight == "shrunk" else self.edges)
        root = np.linalg.cholesky(self._target[used, used])
        white = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True)
        robust = white @ self.robust_cov[used, used] @ white.T
        lengths = np.concatenate(
            [((block[:, used] @ white.T) ** 2).sum(axis=1) for block in self.influence()]
        )
        return shrinkage_share(robust, lengths / self.rows**2)

    @cached_property
    def cov(self) -> Array:
        """The covariance that weights H."""
        if self.weight == "robust":
            return self.robust_cov
        cov = self.shrinkage * self._target
        if self.shrinkage < 1:
            cov += (1 - self.shrinkage) * self.robust_cov
        if self.weight != "auto" or not self.heavy.any():
            return cov
        # A few extreme rows inflate the sandwich, and their absence deflates it.
        least = np.maximum(np.diag(self.robust_cov), self._normal_variances)
        stretch = np.ones(len(cov))
        stretch[: self.edges][self.heavy] = np.sqrt(least / np.diag(cov))[: self.edges][
            self.heavy
        ].clip(1)
        return cov * np.outer(stretch, stretch)

    @cached_property
    def _target(self) -> Array:
        if self.plain and self.weight != "auto":
            return self.elliptical_cov(self.matrix, self.kurtosis)
        normal = self.elliptical_cov(self.matrix, 1.0)
        latent = self.kind == "polychoric"
        extra = None if self._on_pairs is None else self.worth.extra_cov(self.correlation, latent)
        if extra is None:
            return self.kurtosis * normal
        # The slope of each entry in each correlation, but for its sign.
        slope = products_cov(self.matrix, self.first, self.second)[:, : self.edges]
        uneven = normal + slope @ extra @ slope.T
        return np.median((np.diag(self.robust_cov) / np.diag(uneven))[: self.edges]) * uneven

    def partial_slopes(self, entries: Array, edges: Array) -> tuple[Array, Array]:
        """Partial correlations and their slopes; ``entries`` has the edges, then the diagonal."""
        count, i, j = len(edges), self.first[edges], self.second[edges]
        diagonal = entries[count:]
        with np.errstate(invalid="ignore"):
            values = -entries[:count] / (np.sqrt(diagonal[i]) * np.sqrt(diagonal[j]))
        slope = np.zeros((count, len(entries)))
        slope[:, :count] = np.diag(-1 / np.sqrt(np.abs(diagonal[i] * diagonal[j])))
        for end in (i, j):
            slope[np.arange(count), count + end] = -values / (2 * diagonal[end])
        return values, slope

    @cached_property
    def partials(self) -> tuple[Array, Array]:
        """Every edge's sample partial correlation, and their covariance by the weight."""
        values, slope = self.partial_slopes(self.values, np.arange(self.edges))
        sparse = scipy.sparse.csr_array(slope)
        return values, sparse @ (sparse @ self.cov).T

    def cholesky(self, edges: Array) -> Array:
        """The Cholesky factor of some edges' covariance."""
        cov = self.cov[np.ix_(edges, edges)]
        try:
            root = np.linalg.cholesky(cov)
            if (np.diag(root) ** 2 > 1e-11 * np.diag(cov)).all():
                return root
        except np.linalg.LinAlgError:
            pass
        raise DataError(f"The robust weight is singular, as few distinct rows make it. {USE_AUTO}")


def shrinkage_share(cov: Array, lengths: Array) -> float:
    """Ledoit and Wolf's share for the identity; ``cov`` sums rows of these squared ``lengths``."""
    noise = lengths @ lengths - np.sum(cov**2) / len(lengths)
    return float(np.clip(noise / np.sum((cov - np.eye(len(cov))) ** 2), 0.01, 1))


def checked_table(data: Data, missing: str) -> pd.DataFrame:
    """The usable rows, as numbers."""
    check_choice("treatment of missing values", missing, ("auto", "drop", "pairwise"))
    shape: tuple[int, ...] = getattr(data, "shape", ())
    if len(shape) == 2 and shape[1] > MOST_VARIABLES:
        raise DataError(
            f"{shape[1]} columns are too many: the limit is {MOST_VARIABLES}, because memory grows "
            "with their fourth power and would pass 2 GB. Select columns first."
        )
    if isinstance(data, pd.DataFrame):
        data = data.apply(_as_codes)
    table = numeric_table(data, "x")
    if not 2 <= table.shape[1] <= MOST_VARIABLES:
        raise DataError(f"A graph needs from 2 to {MOST_VARIABLES} columns, not {table.shape[1]}.")
    gaps = {name: values.isna().to_numpy() for name, values in table.items()}
    if missing == "auto" and (share := np.any(list(gaps.values()), axis=0).mean()) > FEW_ROWS:
        chosen(f"{share:.0%} of the rows have gaps, so each correlation uses all its pairs.")
        missing = "pairwise"
    if missing == "pairwise":
        gaps = {"every column": table.isna().all(axis=1).to_numpy()}
    table = table[report_dropped(gaps, len(table))]
    if len(table) <= table.shape[1] + 1:
        raise DataError(
            f"{len(table)} usable rows are too few for {table.shape[1]} columns. Choose fewer "
            "columns or, for a correlation matrix, pass nobs=."
        )
    if (constant := table.max() == table.min()).any():
        raise DataError(f"The columns {listed(table.columns[constant])} are constant. Drop them.")
    return table


def _as_codes(values: pd.Series) -> pd.Series:
    """Ordered categories, and any two, as the numbers 0, 1, 2 and so on."""
    if isinstance(values.dtype, pd.CategoricalDtype) and (
        values.cat.ordered or len(values.cat.categories) == 2
    ):
        return values.cat.codes.where(values.notna())
    return values


# --------------------------------------------------------------------------------------------------
# Columns that say much less than the others, as rare items and mostly empty columns do.
#
# A column's *worth* is the share of a complete, continuous column's information that it holds. One
# scale for the whole weight would spread the noise of the poorest pairs over all the rest.

# One scale serves while no pair is worth more than this many times another.
UNEVEN = 3
# Poor columns may not pull the least eigenvalue below this, or half that of the other columns.
STEADY_EIGENVALUE = 0.15


@dataclass(frozen=True)
class Worth:
    """Each column's worth: the share of rows ``seen`` times the share its categories ``kept``."""

    seen: Array
    kept: Array
    together: Array
    rows: int

    @classmethod
    def of(cls, values: Array, ordinal: list[bool]) -> Worth:
        """Measure it from the columns' gaps and margins, which the correlations do not affect."""
        known = 1.0 * ~np.isnan(values)
        kept = [
            Item(column).kept if is_item else 1.0
            for column, is_item in zip(values.T, ordinal, strict=True)
        ]
        return cls(known.mean(axis=0), np.array(kept), known.T @ known / len(known), len(known))

    @property
    def poor(self) -> Array:
        """The columns whose edges could hardly be found."""
        share = self.seen * self.kept
        return (share < RARE) & (share * self.rows < RARE_COUNT)

    def check(self, names: list[str]) -> None:
        """Name the poor columns."""
        if self.poor.any():
            warn(
                "thin evidence",
                f"The columns {listed(np.array(names)[self.poor])} say too little, since most rows "
                "have the same value there, or none. If they lack an edge, that is no sign of "
                "independence.",
                "Drop or combine those columns, or add rows.",
            )

    def steadied(self, correlation: Array) -> Array:
        """Weaken the poor columns' correlations, if their noise leaves the matrix near singular.

        Its inverse would otherwise be wild in every entry, and not only in theirs.
        """
        if not self.poor.any():
            return correlation
        sound = np.linalg.eigvalsh(correlation[np.ix_(~self.poor, ~self.poor)])
        floor = min(STEADY_EIGENVALUE, sound.min(initial=1) / 2)
        for factor in np.linspace(1, 0, 21):
            scale = np.where(self.poor, factor, 1)
            matrix = correlation * np.outer(scale, scale) + np.diag(1 - scale**2)
            if np.linalg.eigvalsh(matrix)[0] >= floor:
                break
        else:
            return correlation
        if factor < 1:
            text = f"The correlations of columns that say too little were scaled by {factor:.2f}."
            report(note(text, "correlations"))
        return matrix

    def extra_cov(self, correlation: Array, latent: bool) -> Array | None:
        """What gaps and coarse categories add to the correlations' covariance, if that is uneven.

        Each column acts as its normal variable plus independent noise. The categories count only
        for ``latent`` correlations.
        """
        kept = self.kept if latent else np.ones(len(self.kept))
        i, j = np.triu_indices(len(kept), 1)
        pairs = self.together[i, j] * kept[i] * kept[j]
        if pairs.max() <= UNEVEN * pairs.min():
            return None
        noisy = correlation + np.diag(1 / (self.seen * kept) - 1)
        extra = products_cov(noisy, i, j) - products_cov(correlation, i, j)
        # Columns that are seldom seen together are noisier than their own gaps imply.
        np.fill_diagonal(extra, np.maximum(np.diag(extra), 1 / pairs - 1))
        # A strong correlation is estimated more precisely.
        damping = (1 - correlation[i, j] ** 2) ** 0.75
        return extra * np.outer(damping, damping) / self.rows


def products_cov(matrix: Array, i: Array, j: Array) -> Array:
    """The covariance of the products ``x[i] * x[j]``, for normal ``x`` of covariance ``matrix``."""
    return matrix[np.ix_(i, i)] * matrix[np.ix_(j, j)] + matrix[np.ix_(i, j)] * matrix[np.ix_(j, i)]

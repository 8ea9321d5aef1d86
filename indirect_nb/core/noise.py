"""Independent units, and the noise of sums over them, kept by source so that estimates combine."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..errors import DataError
from ..findings import note, report, warn
from ..numerics.linear import Array
from ..numerics.long_run import long_run
from .time_order import TimeOrder

# --------------------------------------------------------------------------------------------------
# Sampling noise, kept by independent source so that estimates can be combined.

MAIN = "main"


def new_source(name: str) -> str:
    """Name a source of noise that is independent of all others."""
    return f"{name}:{uuid.uuid4().hex}"


class Freedom(Protocol):
    """A fit's account of how steady its estimated variances are."""

    def df(self, contrasts: Array) -> Array:
        """The degrees of freedom for each of a stack of matrices, in its own coordinates."""


@dataclass(frozen=True, eq=False)
class _FixedFreedom:
    count: float

    def df(self, contrasts: Array) -> Array:
        return np.full(len(contrasts), self.count)


@dataclass(frozen=True)
class Block:
    """Independent contributions to an estimate's error, a row each.

    ``labels`` names the sampling units. It is None when only a covariance is known, and the
    rows are then a square root of it. A row that stands for ``counts`` like units holds one
    unit's contribution times the root of their number. ``freedom`` has each fit that says how
    steady their variance is, with the matrix from that fit's coordinates to these columns.

    Units with ``times`` may be serially correlated. If they are, ``serial`` is a square root of
    their long-run covariance.
    """

    rows: Array
    labels: pd.Index | None = None
    kind: str = "row"
    counts: Array | None = None
    freedom: tuple[tuple[Freedom, Array], ...] = ()
    times: Array | None = None
    serial: Array | None = None

    @property
    def root(self) -> Array:
        """Rows whose cross-product is its covariance."""
        return self.rows if self.serial is None else self.serial

    def correlated(self) -> Block:
        """The same, allowing for serial correlation. The units of one time are added up."""
        rows, times, undated = self.rows, self.times, self.rows[:0]
        if times is not None and not (np.diff(times) > 0).all():
            dated = ~np.isnan(times)
            rows, undated = Units.clusters(times[dated]).total(rows[dated]), rows[~dated]
        if len(rows) < (fewest := 2 * rows.shape[1] + 4):
            raise DataError(
                f"There are {len(rows)} different times, and serial correlation needs at least "
                f"{fewest}. Use cluster= for rows that share a time, or time=False."
            )
        cov, df = long_run(rows)
        freedom = ((_FixedFreedom(df), np.eye(len(cov))),)
        return replace(self, serial=_root(cov + undated.T @ undated), freedom=freedom)

    @property
    def units(self) -> int:
        """How many independent units lie behind it."""
        if self.labels is None:
            return 0
        return len(self.rows) if self.counts is None else int(self.counts.sum())


def _root(cov: Array) -> Array:
    if not np.isfinite(cov).all():
        return np.full(cov.shape, np.nan)
    scale = np.sqrt(np.diag(cov))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(cov / np.outer(safe, safe))
    return np.sqrt(values.clip(0))[:, None] * vectors.T * scale


class Noise:
    """The error of a vector of statistics, as a sum over independent sources and units.

    If it was widened for leverage, it keeps the ``plain`` noise too, through every operation.
    """

    def __init__(self, blocks: dict[str, Block], width: int, plain: Noise | None = None) -> None:
        self.blocks, self.width, self._plain = blocks, width, plain

    @property
    def is_widened(self) -> bool:
        """Whether its covariance differs from the plain sandwich."""
        return self._plain is not None

    @property
    def plain(self) -> Noise:
        """The plain sandwich, which refers to the normal distribution."""
        blocks = (self._plain or self).blocks
        if not any(block.freedom for block in blocks.values()):
            return self._plain or self
        apart = {key: replace(own, freedom=(), serial=None) for key, own in blocks.items()}
        return Noise(apart, self.width)

    @property
    def is_serial(self) -> bool:
        """Whether it allows for serial correlation."""
        return any(block.serial is not None for block in self.blocks.values())

    def df(self, contrasts: Array) -> Array:
        """The degrees of freedom for each of a stack of matrices, whose rows are tested together.

        Independent sources combine by Satterthwaite's rule. Known variances have infinitely many.
        """
        reciprocal = np.zeros(len(contrasts))
        if any(block.freedom for block in self.blocks.values()):
            for block in self.blocks.values():
                df = np.full(len(contrasts), max(block.units - 1, 1) if block.units else np.inf)
                for fit, matrix in block.freedom:
                    df = np.minimum(df, fit.df(contrasts @ matrix))
                if np.isfinite(df).any():
                    reciprocal += self._share_of(block, contrasts) ** 2 / df
        with np.errstate(divide="ignore"):
            return (1 / reciprocal).clip(min=1)

    @cached_property
    def column_df(self) -> Array:
        """Those of each statistic alone."""
        return self.df(np.eye(self.width)[:, None])

    def _share_of(self, block: Block, contrasts: Array) -> Array | float:
        if len(self.blocks) == 1:
            return 1.0
        whole, own = (
            contrasts @ cov @ contrasts.swapaxes(1, 2)
            for cov in (self.cov, block.root.T @ block.root)
        )
        sizes = np.sqrt(np.einsum("bss->bs", whole).clip(min=1e-150))
        sizes = sizes[:, :, None] * sizes[:, None]
        shares = np.linalg.pinv(whole / sizes, hermitian=True) @ (own / sizes)
        return np.einsum("bss->b", shares) / contrasts.shape[1]

    @classmethod
    def none(cls, width: int) -> Noise:
        """The noise of known constants."""
        return cls({}, width)

    @classmethod
    def from_cov(cls, cov: Array, name: str = "covariance") -> Noise:
        """Noise that is independent of everything else and has covariance ``cov``."""
        return cls({new_source(name): Block(_root(cov))}, len(cov))

    @classmethod
    def of_sample(cls, deviations: Array, name: str, df: int) -> Noise:
        """Noise whose covariance is estimated from replicates, on so many degrees of freedom."""
        freedom = ((_FixedFreedom(df), np.eye(width := deviations.shape[1])),)
        return cls({new_source(name): Block(deviations / np.sqrt(df), freedom=freedom)}, width)

    @classmethod
    def join(cls, parts: Sequence[Noise]) -> Noise:
        """The joint noise of several vectors placed end to end."""
        width = sum(part.width for part in parts)
        total, start = cls.none(width), 0
        for part in parts:
            total += part.map(np.eye(width)[:, start : start + part.width])
            start += part.width
        return total

    @cached_property
    def cov(self) -> Array:
        """The covariance matrix. This is the project's one sandwich."""
        total = np.zeros((self.width, self.width))
        for block in self.blocks.values():
            total += block.root.T @ block.root
        return total

    def map(self, matrix: Array) -> Noise:
        """The noise of ``matrix @ statistics``."""
        # Tall arrays are kept column by column, which is several times faster to work on.
        blocks = {
            source: replace(
                block,
                rows=(matrix @ block.rows.T).T,
                serial=None if block.serial is None else block.serial @ matrix.T,
                freedom=tuple((fit, matrix @ own) for fit, own in block.freedom),
            )
            for source, block in self.blocks.items()
        }
        return Noise(blocks, len(matrix), self._plain and self._plain.map(matrix))

    def as_steady_as(self, other: Noise) -> Noise:
        """The same, with no more degrees of freedom than the main units give another Noise."""
        freedom = other.blocks[MAIN].freedom if MAIN in other.blocks else ()
        blocks = {key: replace(block, freedom=freedom) for key, block in self.blocks.items()}
        return Noise(blocks, self.width)

    def only(self, name: str) -> Noise:
        """The part that comes from sources called ``name``."""
        kept = {key: block for key, block in self.blocks.items() if key.split(":")[0] == name}
        return Noise(kept, self.width)

    def __add__(self, other: Noise) -> Noise:
        return self._combine(other, np.add)

    def __sub__(self, other: Noise) -> Noise:
        return self._combine(other, np.subtract)

    def absorb(self, other: Noise) -> Noise:
        """``self + other``, made in this Noise's memory, so nothing else may use it afterwards."""
        if any(block.freedom for noise in (self, other) for block in noise.blocks.values()):
            return self + other
        rest = {}
        for source, block in other.blocks.items():
            own = self.blocks.get(source)
            if own is not None and own.labels is block.labels and own.rows.flags.writeable:
                np.add(own.rows, block.rows, out=own.rows)
            else:
                rest[source] = block
        return self + Noise(rest, self.width)

    def _combine(self, other: Noise, operation: np.ufunc) -> Noise:
        blocks = dict(self.blocks)
        for source, block in other.blocks.items():
            if (own := blocks.get(source)) is not None:
                both = _combine_by_label(own, block, operation)
                both = replace(both, freedom=_merged(own, block, operation))
                blocks[source] = _in_time(both, own, block)
            else:
                rows = block.rows if operation is np.add else -block.rows
                blocks[source] = replace(block, rows=rows)
        plain = None
        if self.is_widened or other.is_widened:
            plain = Noise._combine(self.plain, other.plain, operation)
        return Noise(blocks, self.width, plain)

    @property
    def units(self) -> int:
        """The number of labelled sampling units."""
        return sum(block.units for block in self.blocks.values())

    def influence(self, names: Sequence[str]) -> pd.DataFrame | None:
        """Influence values of the labelled units, or None if there are none."""
        frames = []
        for source, block in sorted(self.blocks.items(), key=lambda item: item[0] != MAIN):
            if block.labels is not None:
                prefix = source.split(":")[0]
                labels = block.labels if source == MAIN else [f"{prefix} {x}" for x in block.labels]
                each = 1.0 if block.counts is None else np.sqrt(block.counts)[:, None]
                frames.append(pd.DataFrame(block.rows * self.units / each, labels, list(names)))
        return pd.concat(frames) if frames else None


class Shocks:
    """One normal draw of every source of noise, so that Noises which share one move together."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self._drawn: dict[tuple[str, int], Array] = {}

    def of(self, noise: Noise) -> Array:
        """The error that a Noise has in this draw."""
        total = np.zeros(noise.width)
        for source, block in noise.blocks.items():
            size = len(block.root)
            shock = self._drawn.setdefault((source, size), self.rng.standard_normal(size))
            total += shock @ block.root
        return total


def _merged(first: Block, second: Block, operation: np.ufunc) -> tuple[tuple[Freedom, Array], ...]:
    found = dict(first.freedom)
    for fit, matrix in second.freedom:
        # One may have been widened with more parameters than the other, and those come last.
        own = found.get(fit, 0 * matrix)
        width = max(own.shape[1], matrix.shape[1])
        found[fit] = operation(
            *(np.pad(m, ((0, 0), (0, width - m.shape[1]))) for m in (own, matrix))
        )
    return tuple(found.items())


def _in_time(both: Block, *parts: Block) -> Block:
    """Two series may be correlated at any lag, so their long-run covariance is found afresh."""
    times = np.full(len(both.rows), np.nan)
    for part in parts:
        if part.times is not None and part.labels is not None and both.labels is not None:
            same = part.labels.equals(both.labels)
            times[slice(None) if same else both.labels.get_indexer(part.labels)] = part.times
            both = replace(both, times=times)
    return both.correlated() if any(part.serial is not None for part in parts) else both


def _combine_by_label(first: Block, second: Block, operation: np.ufunc) -> Block:
    left, right = first.labels, second.labels
    if left is None or right is None or left is right:
        return replace(first, rows=operation(first.rows, second.rows))
    counts: list[Any] = [first.counts, second.counts]
    if any(c is not None for c in counts) and not (left.equals(right) and np.array_equal(*counts)):
        raise DataError(
            "Estimates from a table of counts can be combined only if they use the same rows and "
            "the same frequency=. Fit both that way, or expand the table."
        )
    if not (left.is_unique and right.is_unique):
        if not left.equals(right):
            raise DataError(
                "Row labels repeat, so the units of these estimates cannot be matched. Give each "
                "row its own label with data.reset_index(drop=True), then fit again."
            )
        warn(
            "independence",
            "Row labels repeat; rows with the same label were paired in order of appearance.",
            "Use data.reset_index(drop=True) to be sure of the pairing.",
        )
    _check_same_units(first, second, left, right)
    if left.equals(right):
        return replace(first, rows=operation(first.rows, second.rows))
    labels = left.append(right[~right.isin(left)])
    rows = np.zeros((len(labels), first.rows.shape[1]))
    rows[: len(left)] = first.rows
    rows[labels.get_indexer(right)] += operation(0, second.rows)
    return Block(rows, labels, first.kind)


def _check_same_units(first: Block, second: Block, left: pd.Index, right: pd.Index) -> None:
    if first.kind == second.kind:
        if (left.dtype.kind in "iuf") != (right.dtype.kind in "iuf"):
            warn(
                "independence",
                "One estimate labels its units by numbers and another does not, so they were "
                "taken to share no units.",
                "If they do share units, label them alike.",
            )
    elif "cluster" in (first.kind, second.kind):
        rows, clusters = (right, left) if first.kind == "cluster" else (left, right)
        if not rows.isin(clusters).all():
            raise DataError(
                "One estimate has clusters as its units and another has rows. Fit both with the "
                "same cluster=, or index a one-row-per-cluster frame by the cluster id."
            )
    elif set(left) != set(right):
        warn(
            "independence",
            "An R fit and a Python fit label their rows differently, and rows were matched by "
            "label.",
            "R counts from 1 and pandas from 0: check that equal labels mean equal units.",
        )


# --------------------------------------------------------------------------------------------------
# The independent units behind some rows, and the noise of sums over them.


@dataclass(frozen=True)
class Strata:
    """A survey's strata: each unit's ``codes``, and the share of each one's population taken."""

    codes: Array
    fractions: Array

    def centred(self, totals: Array) -> Array:
        """Units' totals about their stratum's mean, scaled so that their squares add up."""
        sums = np.array([np.bincount(self.codes, column) for column in totals.T]).T
        sizes = np.bincount(self.codes)
        means = sums.reshape(len(sizes), -1) / sizes[:, None]
        factors = (1 - self.fractions) * sizes / (sizes - 1).clip(1)
        return (totals - means[self.codes]) * np.sqrt(factors)[self.codes, None]


@dataclass(frozen=True)
class Units:
    """The map from data rows to independent units: the rows themselves, or clusters.

    With ``counts``, each row stands for that many units, all alike.
    """

    labels: pd.Index
    codes: Array | None = None
    kind: str = "row"
    source: str = MAIN
    counts: Array | None = None
    strata: Strata | None = None
    order: TimeOrder | None = None

    @classmethod
    def clusters(cls, ids: ArrayLike) -> Units:
        """Units made of the rows that share an id."""
        codes, labels = pd.factorize(np.asarray(ids))
        index = pd.Index(labels)
        if index.inferred_type not in ("mixed", "mixed-integer"):
            order = index.argsort()
            index, codes = index[order], np.argsort(order)[codes]
        return cls(index, codes, "cluster")

    def __len__(self) -> int:
        return len(self.labels) if self.counts is None else int(self.counts.sum())

    def total(self, rows: Array) -> Array:
        """Sum an array's rows within each unit."""
        if self.codes is None:
            return rows
        columns = rows.reshape(len(rows), -1).T
        sums = np.array([np.bincount(self.codes, column, len(self.labels)) for column in columns])
        return sums.T.reshape(len(self.labels), *rows.shape[1:])

    def spread(self, values: Array) -> Array:
        """Repeat each unit's value for each of its rows."""
        return values if self.codes is None else values[self.codes]

    def noise(self, rows: Array) -> Noise:
        """The noise of the column sums of ``rows``, whose expectation is zero."""
        totals = self.total(rows)
        if self.counts is not None:
            totals = totals / np.sqrt(self.counts)[:, None]
        if self.strata is not None:
            totals = self.strata.centred(totals)
        block = Block(totals, self.labels, self.kind, self.counts)
        if self.order is not None:
            block = replace(block, times=self.order.times)
            block = block.correlated() if self.order.correlated else block
        return Noise({self.source: block}, rows.shape[1])


def constant_within(values: Array, units: Units) -> bool:
    """Whether each unit's rows agree."""
    sizes = units.total(np.ones(len(values))).clip(1)
    mean = units.spread((units.total(values).T / sizes).T)
    return bool(np.allclose(values, mean, rtol=0, atol=1e-9 * np.abs(values).max()))


# --------------------------------------------------------------------------------------------------
# How much variance to add for mistakes that a validation sample could have missed.
#
# The number of mistakes in a sample is about Poisson, and its variance is estimated by the number
# itself, so a sample that shows too few also claims too much precision. As in Agresti and Coull's
# (1998) interval, made-up mistakes mend that. Here they go into the variance alone.

# The name of that variance among a Noise's sources.
UNSEEN = "unseen"
# With these, k +- 2 sqrt(k + made up) covers even the worst Poisson mean about 93% of the time.
MADE_UP, AMPLE = 2.2, 18.0
# A sample that shows no mistake could have missed this many: the rule of three, -log(0.05).
COULD_BE_MISSED = 3.0
# With fewer mistakes seen, their rate is known only to within a factor of several.
FEW = 5


def made_up(seen: Array | float) -> Array:
    """How many mistakes to add to those seen. It falls to none as they become ample."""
    return MADE_UP * np.clip(1 - np.asarray(seen) / AMPLE, 0, 1)


def unseen_noise(cov: Array) -> Noise:
    """Noise with this covariance, which no resampling of the data can show."""
    return Noise.from_cov(cov, UNSEEN) if cov.any() else Noise.none(len(cov))


def report_allowance(noise: Noise) -> None:
    """Say how much of a result's standard errors is for unseen mistakes, if it is worth saying."""
    whole, unseen = np.diag(noise.cov), np.diag(noise.only(UNSEEN).cov)
    share = float(np.max(unseen[whole > 0] / whole[whole > 0], initial=0))
    if share >= 0.02:
        text = (
            "The standard errors allow for rare mistakes that the rows with true values could have "
            f"missed. That is up to {share:.0%} of a variance."
        )
        report(note(text, "thin evidence"))


def warn_outnumbered(
    which: str, size: float, seen: float, mistake: str, ratio: float, more: float, design: str = ""
) -> None:
    """Say that a sample is too small for any interval.

    Of ``size`` validated rows, described by ``which``, ``seen`` had the ``mistake``. Those that
    could have it unseen are ``ratio`` times all who are recorded at the level that it involves.
    """
    warn(
        "thin evidence",
        f"Of {size:,.0f} validated {which}, {seen:.0f} {mistake}. So small a sample could have "
        f"missed such mistakes in {ratio:,.1f} times as many people as are recorded at that level "
        "in all the data, so no interval can be relied on.",
        f"Validate about {float(f'{more:.2g}'):,.0f} more {which}, chosen at random{design}.",
        grave=True,
    )

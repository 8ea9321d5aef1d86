"""Running a user's simulator, and keeping the statistics of its data sets."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..aliases import Simulator
from ..core.estimate import Estimate
from ..core.frames import count_rows
from ..core.refits import Refits
from ..errors import (
    BudgetError,
    SimulationError,
    WorkerError,
)
from ..findings import collect_findings, is_separated, warn
from ..inference.bootstrap import MOST_FAILURES, report_failures, run_simulator
from ..inference.function_bridges import read_statistic
from ..inference.workers import Workers
from ..numerics.linear import Array
from .simulator_cache import Cache

# Data sets that are refitted together: at most so many, with about so many rows in all, and few
# enough to keep the progress bar moving. No result depends on which go together.
CHUNK_DRAWS, CHUNK_ROWS, CHUNK_SECONDS = 50, 50_000, 0.5
# The draws of a sketch, and the most evaluations whose draws are remembered.
SKETCH_DRAWS, MOST_IN_HAND = 3, 400


class Outcome(NamedTuple):
    """One draw's statistic, and whether a penalty made it finite; or why it has none."""

    values: Array
    penalised: bool = False
    failure: str = ""
    rows: int | None = None


@dataclass(frozen=True)
class Replicate:
    """The task of some draws, each with its own ``theta`` and stream of random numbers."""

    simulate: Simulator
    statistic: Callable[..., object]
    many: Callable[[Sequence[object]], Refits] | None
    seed: int
    names: list[str]
    labels: list[str]

    def _data(self, theta: Array, batch: int, draw: int) -> object:
        rng = np.random.default_rng([self.seed, draw, batch + 1])
        return run_simulator(self.simulate, theta, self.names, rng)

    def __call__(self, item: tuple[Array, int, int]) -> list[Outcome]:
        """The outcomes at some points, given their batch and the number of the first draw."""
        points, batch, first = item
        outcomes, waiting, rows = [], [], None
        with np.errstate(all="ignore"), collect_findings():
            for draw, theta in enumerate(points, first):
                data = self._data(theta, batch, draw)
                rows = _rows_of(data) if draw == first else rows
                if self.many is None:
                    outcomes.append(self._alone(data))
                    continue
                # A simulator may overwrite one table, while earlier draws still wait for their fit.
                waiting.append(copy.deepcopy(data))
                if draw == first + len(points) - 1 or _is_full(waiting):
                    outcomes += self._together(waiting, self.many(waiting))
                    waiting = []
        return [outcomes[0]._replace(rows=rows), *outcomes[1:]]

    def _together(self, tables: list[object], refits: Refits) -> list[Outcome]:
        return [
            Outcome(values, penalised) if np.isfinite(values).all() else self._alone(table)
            for table, values, penalised in zip(
                tables, refits.values, refits.penalised, strict=True
            )
        ]

    def _alone(self, data: object) -> Outcome:
        try:
            result, penalised = self.statistic(data), False
            if isinstance(result, Estimate) and (finite := _penalised(result)) is not None:
                result, penalised = dict(zip(result.names, finite, strict=True)), True
            values = read_statistic(result, self.labels, "The statistic")
        except Exception as error:  # Any fit may fail on an unlucky data set.
            return Outcome(
                np.full(len(self.labels), np.nan), False, f"{type(error).__name__}: {error}"
            )
        return Outcome(values, penalised)


def _rows_of(data: object) -> int | None:
    try:
        return count_rows(data)
    except (TypeError, ValueError):
        return None


def _is_full(tables: list[object]) -> bool:
    return (_rows_of(tables[-1]) or CHUNK_ROWS) * len(tables) >= CHUNK_ROWS


def _penalised(fit: Estimate) -> Array | None:
    """The finite values of a separated fit that a user's statistic returned."""
    model, separated = fit.model, is_separated(fit.findings)
    if not (separated and model and model.offers("fit_each") and model.data is not None):
        return None
    values = model.fit_each([model.data]).values[0]
    return values if np.isfinite(values).all() else None


class Sample(NamedTuple):
    """The statistics of some draws, NaN for one that has none, and what befell them."""

    values: Array
    failures: list[str]
    penalised: int
    infinite: int
    rows: list[int]

    @classmethod
    def of(cls, outcomes: Sequence[Outcome]) -> Sample:
        """An infinite statistic is kept at the most extreme finite one."""
        values = np.array([outcome.values for outcome in outcomes])
        lost = np.flatnonzero(np.isnan(values).any(axis=1)).tolist()
        failures, values[lost] = (
            [outcomes[k].failure or "the statistic was NaN" for k in lost],
            np.nan,
        )
        infinite = int(np.isinf(values).any(axis=1).sum())
        if infinite and infinite + len(failures) == len(values):
            values[np.isinf(values).any(axis=1)] = np.nan
            failures += ["the statistic was infinite; use one that is always finite"] * infinite
            infinite = 0
        elif infinite:
            finite = np.where(np.isinf(values), np.nan, values)
            values = values.clip(np.fmin.reduce(finite), np.fmax.reduce(finite))
        rows = [outcome.rows for outcome in outcomes if outcome.rows is not None]
        return cls(values, failures, sum(own.penalised for own in outcomes), infinite, rows)

    @property
    def kept(self) -> Array:
        """Those that did not fail."""
        return self.values[~np.isnan(self.values[:, 0])]


class Runs:
    """Evaluates the bridge, and keeps count. Only statistics are kept, never data sets.

    Attributes
    ----------
    few : int
        The draws of a sketch.
    failure : Exception or None
        Why the first point that could not be used was no good.
    """

    cache: Cache | None = None

    def __init__(self, workers: Workers, width: int, draws: int, budget: int | None) -> None:
        self.workers, self.width, self.draws, self.budget = workers, width, draws, budget
        self.few = min(draws, SKETCH_DRAWS)
        self.failure: Exception | None = None
        self.evaluations, self.simulated = 0, 0
        self._chunk = 1
        self._in_hand: dict[bytes, Sample] = {}
        self._used: Sample | None = None

    def each(self, points: Array, batch: int) -> Sample:
        """A draw's statistic at each point."""
        if self.budget is not None and self.simulated + len(points) > self.budget * self.draws:
            raise BudgetError(f"Its budget of {self.budget} evaluations ran out; raise it.")
        self.evaluations, self.simulated = self.evaluations + 1, self.simulated + len(points)
        if self.cache is None:
            return Sample.of(self._outcomes(points, batch))
        return Sample.of(self.cache.outcomes(self._outcomes, points, batch))

    def _outcomes(self, points: Array, batch: int) -> list[Outcome]:
        size, began = min(self._chunk, self.workers.share_of(len(points))), time.perf_counter()
        items = [(points[k : k + size], batch, k) for k in range(0, len(points), size)]
        parts = self.workers.map(items, sizes=[len(item[0]) for item in items])
        pace = max(time.perf_counter() - began, 1e-9) / len(points)
        self._chunk = int(np.clip(CHUNK_SECONDS / pace, 1, CHUNK_DRAWS))
        return [outcome for part in parts for outcome in part]

    def other_size(self, naive: Estimate) -> str:
        """Say so, if the data sets are known to be much larger or smaller than the real one."""
        model = naive.model
        if model is None or model.everyone.counts is not None:
            return ""
        if not (self._used and self._used.rows and (real := _rows_of(model.data))):
            return ""
        if (
            min(real, naive.nobs or real) / 1.25
            <= (rows := np.median(self._used.rows))
            <= 1.25 * real
        ):
            return ""
        return (
            f"The simulator gives {rows:.0f} rows, and the real data have {real}. Simulate as many."
        )

    def _sample(self, theta: Array, batch: int, draws: int, lost: float = MOST_FAILURES) -> Sample:
        """An error if a larger share is ``lost``."""
        sample = self.each(np.broadcast_to(theta, (draws, len(theta))), batch)
        if (count := len(sample.failures)) > lost * draws:
            report_failures(count, draws, f"{sample.failures[0]} (at theta = {theta.tolist()})")
        return sample

    def at(self, theta: Array, batch: int, draws: int) -> Array:
        """The statistics, or an error if too many draws fail."""
        return self._sample(theta, batch, draws).kept

    def _if_any(self, theta: Array, batch: int, draws: int, lost: float) -> Sample | None:
        try:
            return self._sample(theta, batch, draws, lost)
        except WorkerError:
            raise
        except SimulationError as error:
            self.failure = self.failure or error
            return None

    def tried(self, theta: Array, batch: int, draws: int) -> Array:
        """The same for a rough purpose; none if the model does not exist there."""
        sample = self._if_any(theta, batch, draws, 0.5)
        return np.empty(0) if sample is None else sample.kept

    def _nothing(self) -> Array:
        return np.full(self.width, np.nan)

    def sketch(self, theta: Array) -> Array:
        """The mean statistic of a few draws."""
        kept = self.tried(theta, 0, self.few)
        return kept.mean(axis=0) if len(kept) else self._nothing()

    def mean(self, theta: Array, batch: int) -> Array:
        """That of them all. Too many failures only mark a point as unusable."""
        sample = None if batch else self._in_hand.get(theta.tobytes())
        if (sample := sample or self._if_any(theta, batch, self.draws, MOST_FAILURES)) is None:
            return self._nothing()
        if not batch:
            self._in_hand[theta.tobytes()] = sample
            if len(self._in_hand) > MOST_IN_HAND:
                del self._in_hand[next(iter(self._in_hand))]
        return sample.kept.mean(axis=0)

    def near(self, theta: Array) -> Array:
        """The draws in hand that were made nearest to a point."""
        if not self._in_hand:
            self._in_hand[theta.tobytes()] = self._sample(theta, 0, self.draws)
        points = np.array([np.frombuffer(key) for key in self._in_hand])
        gaps = np.abs(points - theta) / np.ptp(points, axis=0).clip(min=1e-300)
        self._used = list(self._in_hand.values())[gaps.sum(axis=1).argmin()]
        return self._used.kept

    def finish(self) -> list[str]:
        """Release the workers, and report on the draws at the estimate."""
        self.workers.close()
        notes = [f"{self.evaluations} evaluations of the bridge, on {self.simulated} data sets."]
        if (used := self._used) is None:
            return notes
        if used.failures:
            report_failures(len(used.failures), self.draws, used.failures[0])
        if used.infinite:
            warn(
                "failed replicates",
                f"The statistic was infinite in {used.infinite} of {self.draws} replicates. "
                "They were kept, at the most extreme finite value, which can bias the result.",
                "Use a statistic that is always finite.",
                grave=used.infinite > MOST_FAILURES * self.draws,
            )
        if used.penalised:
            notes.append(
                f"{used.penalised} of the {self.draws} at the estimate had no finite fit, and were "
                "fitted with Firth's penalty."
            )
        return notes

"""Running many replicates of one task: here, in local processes, or on a cluster."""

from __future__ import annotations

import contextlib
import functools
import os
import pickle
import sys
import tempfile
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import r
from ..errors import ArgumentError, WorkerError, check_count
from ..findings import inform

# Tasks that this worker has received, by token.
_RECEIVED: dict[str, Callable[[Any], Any]] = {}


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _run(task: Callable[[Any], Any], items: Sequence[object]) -> list[Any]:
    # Threaded BLAS sums in another order, which would make results depend on the workers.
    with _thread_pools().limit(limits=1):
        return [task(item) for item in items]


def _run_remotely(token: str, path: str, payload: bytes | None, items: Sequence[object]) -> Any:
    """Run a batch, or return None to ask for the task if this worker cannot see its file."""
    if token not in _RECEIVED:
        if payload is None and not os.path.exists(path):
            return None
        while len(_RECEIVED) > 1:
            _RECEIVED.pop(next(iter(_RECEIVED)))
        _RECEIVED[token] = pickle.loads(payload or Path(path).read_bytes())
    return _run(_RECEIVED[token], items)


_POOLS: dict[int, Any] = {}


def _local_pool(workers: int) -> Executor:
    """A pool of our own, kept between calls; loky's shared one belongs to joblib."""
    # loky starts fresh interpreters, so a loaded R is never copied.
    from joblib.externals.loky import ProcessPoolExecutor as LokyPool

    if workers not in _POOLS:
        while _POOLS:
            _POOLS.popitem()[1].shutdown(wait=False)
        _POOLS[workers] = LokyPool(workers, timeout=60, env=r.environment_for_workers())
    return _POOLS[workers]


def _usable_cores() -> int:
    from joblib import cpu_count

    return cpu_count()


class Workers:
    """Applies ``task`` to items in order. The task, with its data, reaches each worker once."""

    def __init__(
        self,
        task: Callable[[Any], Any],
        executor: Executor | None,
        n_jobs: int | None,
        progress: bool,
        label: str,
    ) -> None:
        if n_jobs is not None and n_jobs != -1:
            check_count("n_jobs (or -1 for all cores)", n_jobs, 1)
        if executor is not None and n_jobs is not None:
            raise ArgumentError("Give executor= or n_jobs=, not both.")
        if executor is not None and not hasattr(executor, "submit"):
            raise ArgumentError("executor must be a concurrent.futures executor or a Dask client.")
        self.task, self.executor, self.progress, self.label = task, executor, progress, label
        self.jobs = _usable_cores() if n_jobs == -1 else n_jobs or 1
        self._shown = progress
        self._sent: Any = None
        self._bar: Any = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "executor": None, "jobs": 1, "_sent": None, "_bar": None}

    def close(self) -> None:
        """End the progress bar, and let go of the executor, which the user may now shut down."""
        if self._bar is not None:
            self._bar.close()
        self.executor, self.progress, self._bar = None, False, None
        # A file serves any later pool, but what Dask holds goes with its client.
        self._sent = self._sent if isinstance(self._sent, tuple) else None

    @contextlib.contextmanager
    def reopened(self, label: str, executor: Executor | None = None) -> Iterator[None]:
        """Show progress again, for later work on a finished fit."""
        self.progress, self.label, self.executor = self._shown, label, executor
        try:
            yield
        finally:
            self.close()

    def share_of(self, count: int) -> int:
        """The most of ``count`` draws that one item may hold, if all workers are to be busy."""
        workers = self._count(self._executor())
        return count if workers == 1 else -(-count // (2 * workers))

    def run(self, count: int) -> list[Any]:
        """The results for 0 to ``count - 1``, after which the workers are let go."""
        try:
            return self.map(range(count), total=count)
        finally:
            self.close()

    def map(
        self, items: Sequence[object], total: int | None = None, sizes: Sequence[int] = ()
    ) -> list[Any]:
        """The task's result for each item. Items with ``sizes`` hold that many data sets each."""
        if self.progress and self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=total, desc=self.label, unit=" data sets", delay=2, leave=False)
        results: list[Any] = []
        with contextlib.closing(self._batches(items, 1 if sizes else 25)) as batches:
            for batch in batches:
                if self._bar is not None:
                    self._bar.update(sizes[len(results)] if sizes else len(batch))
                results += batch
        return results

    def _batches(self, items: Sequence[object], most: int) -> Any:
        executor = self._executor()
        workers = self._count(executor)
        size = min(-(-len(items) // (2 * workers)), most)
        batches = [items[start : start + size] for start in range(0, len(items), size)]
        if executor is None:
            yield from (_run(self.task, batch) for batch in batches)
            return
        futures = [self._submit(executor, batch, False) for batch in batches]
        # Dask gives up on a task that has killed several workers.
        died = sys.modules["distributed"].KilledWorker if _is_dask(executor) else BrokenExecutor
        try:
            with _thread_pools().limit(limits=1):
                yield from self._collect(executor, futures, batches)
        except died as error:
            _POOLS.clear()
            raise WorkerError(
                f"A worker died ({error}), perhaps for want of memory. Use fewer workers; a Dask "
                "client survives an occasional loss."
            ) from error
        finally:
            # After an error or an interrupt, leave no work queued behind.
            for future in futures:
                if not future.done():
                    future.cancel()

    def _collect(
        self, executor: Executor, futures: list[Any], batches: list[Any]
    ) -> Iterator[list[Any]]:
        for k, batch in enumerate(batches):
            if futures[k].result() is None:
                futures[k] = self._submit(executor, batch, True)
            yield futures[k].result()

    def _executor(self) -> Executor | None:
        pool: Any = self.executor
        context: Any = (
            getattr(pool, "_mp_context", None) if isinstance(pool, ProcessPoolExecutor) else None
        )
        forks = context is not None and context.get_start_method() == "fork"
        if forks and r.is_loaded() and not pool._processes:  # noqa: SLF001
            inform(
                "method",
                "That ProcessPoolExecutor would fork a process with R loaded, which can hang, so "
                "as many fresh processes were used instead.",
                "Pass n_jobs=, or a 'spawn' context.",
            )
            self.executor, self.jobs = None, self._count(pool)
        return _local_pool(self.jobs) if self.jobs > 1 else self.executor

    def _count(self, executor: Any) -> int:
        if _is_dask(executor):
            return max(sum(executor.nthreads().values()), 1)
        return 1 if executor is None else getattr(executor, "_max_workers", 4)

    def _submit(self, executor: Any, batch: Sequence[object], inline: bool) -> Future[Any]:
        if isinstance(executor, ThreadPoolExecutor):
            return executor.submit(_run, self.task, batch)
        if self._sent is None or isinstance(self._sent, tuple) == _is_dask(executor):
            self._sent = self._send(executor)
        if _is_dask(executor):
            return executor.submit(_run, self._sent, batch, pure=False)
        token, path = self._sent
        payload = Path(path).read_bytes() if inline else None
        return executor.submit(_run_remotely, token, path, payload, batch)

    def _send(self, executor: Any) -> Any:
        import cloudpickle

        try:
            payload = cloudpickle.dumps(self.task)
        except (TypeError, pickle.PicklingError) as error:
            raise ArgumentError(
                f"The simulator or statistic cannot be sent to other processes ({error}). Let it "
                "refer only to plain data, or use a ThreadPoolExecutor."
            ) from error
        if _is_dask(executor):
            # Unlike scattered data, a task's result is rebuilt if its worker dies.
            return executor.submit(pickle.loads, payload, pure=False)
        with tempfile.NamedTemporaryFile(prefix="indirect-nb-", delete=False) as file:
            file.write(payload)
        weakref.finalize(self, Path(file.name).unlink, missing_ok=True)
        return uuid.uuid4().hex, file.name


def _is_dask(executor: Executor) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


@dataclass(frozen=True)
class Effort:
    """How a correction draws true values, if it must: the arguments of ``adjust``."""

    draws: int = 40
    seed: int = 0
    n_jobs: int | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        check_count("draws", self.draws, 12)
        check_count("seed", self.seed, 0)

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Make it the current one. A bridge's ``problem`` is public, and has no argument for it."""
        token = EFFORT.set(self)
        try:
            yield
        finally:
            EFFORT.reset(token)


EFFORT: ContextVar[Effort | None] = ContextVar("effort", default=None)

"""Running a user's simulator, and keeping the statistics of its data sets."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..aliases import Simulator
from ..estimate import Array
from ..findings import collect_findings, warn
from .bootstrap import MOST_FAILURES, report_failures, run_simulator
from .formula_bridges import read_statistic
from .workers import Workers


def replicate(
    simulate: Simulator,
    statistic: Callable[..., object],
    seed: int,
    names: list[str],
    labels: list[str],
) -> Callable[[tuple[Array, int, int]], Array | str]:
    """The task of one draw: its statistic, or why there is none."""

    def task(item: tuple[Array, int, int]) -> Array | str:
        theta, batch, draw = item
        with np.errstate(all="ignore"), collect_findings():
            data = run_simulator(
                simulate, theta, names, np.random.default_rng([seed, draw, batch + 1])
            )
            try:
                values = read_statistic(statistic(data), labels, "The statistic")
            except Exception as error:  # Any fit may fail on an unlucky data set.
                return f"{type(error).__name__}: {error}"
        return (
            values if np.isfinite(values).all() else "the statistic was not finite (or separated)"
        )

    return task


class Runs:
    """Evaluates the bridge, and keeps count. Only statistics are kept, never data sets."""

    def __init__(self, workers: Workers, draws: int) -> None:
        self.workers, self.draws = workers, draws
        self.evaluations, self.simulated, self.failed, self.example = 0, 0, 0, ""
        self.latest, self._latest_at = np.empty((0, 0)), b""

    def _sample(self, theta: Array, batch: int, draws: int) -> tuple[Array, list[str]]:
        results = self.workers.map([(theta, batch, draw) for draw in range(draws)])
        failures = [result for result in results if isinstance(result, str)]
        self.evaluations, self.simulated = self.evaluations + 1, self.simulated + draws
        self.failed, self.example = (
            self.failed + len(failures),
            self.example or "".join(failures[:1]),
        )
        return np.array([result for result in results if not isinstance(result, str)]), failures

    def at(self, theta: Array, batch: int, draws: int) -> Array:
        """The statistics, or an error if too many draws fail."""
        sample, failures = self._sample(theta, batch, draws)
        if len(failures) > MOST_FAILURES * draws:
            report_failures(len(failures), draws, f"{failures[0]} (at theta = {theta.tolist()})")
        return sample

    def mean(self, theta: Array, batch: int) -> Array:
        """The mean statistic. After the start, too many failures only mark a point as unusable."""
        if not self.latest.size:
            self.latest, self._latest_at = self.at(theta, 0, self.draws), theta.tobytes()
        if batch == 0 and theta.tobytes() == self._latest_at:
            return self.latest.mean(axis=0)
        sample, failures = self._sample(theta, batch, self.draws)
        if len(failures) > MOST_FAILURES * self.draws:
            return np.full(self.latest.shape[1], np.nan)
        if batch == 0:
            self.latest, self._latest_at = sample, theta.tobytes()
        return sample.mean(axis=0)

    def finish(self) -> list[str]:
        """Release the workers, and report."""
        self.workers.close()
        if self.failed:
            warn(
                "failed replicates",
                f"{self.failed} of {self.simulated} replicates failed and were left out, which "
                f"can bias the result. The first: {self.example}",
            )
        return [f"{self.evaluations} evaluations of the bridge, on {self.simulated} data sets."]

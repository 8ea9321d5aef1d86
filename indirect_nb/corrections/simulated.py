"""A bridge found by simulation."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from ..aliases import Simulator, Vector
from ..core.estimate import Estimate, check_estimate
from ..core.hypotheses import whitener
from ..core.noise import Noise
from ..core.weighting import standardiser
from ..errors import (
    ArgumentError,
    BudgetError,
    DataError,
    SingularCovarianceError,
    check_choice,
    check_count,
)
from ..findings import chosen, is_separated, report, warn
from ..inference.adjust import adjust
from ..inference.bootstrap import check_refit
from ..inference.bridge import Account, Bridge, Problem, Replicates, Review, Scouting, remembered
from ..inference.fit import IndirectFit
from ..inference.function_bridges import check_covariance, read_start
from ..inference.likelihood import distance
from ..inference.workers import Workers
from ..models.families import NEGATIVE_BINOMIAL
from ..models.simulators import ResponseSimulator
from ..numerics.linear import Array
from .simulator_cache import Cache
from .simulator_runs import Replicate, Runs
from .small_sample_bias import FitSimulator, SimulatedFits, bias_problem, what_was_done

# Data sets behind a rough bridge's Jacobian, and behind a simulated covariance.
JACOBIAN_DRAWS, COVARIANCE_DRAWS = 300, 500
# Draws in hand that exceed chance by so many standard errors earn the naive covariance a closer
# look. It is contradicted if the full draws have this ratio of variances along some axis.
DOUBTED, CONTRADICTED = 1.0, 1.4
_COVARIANCE_BATCH, _TEST_BATCH, _SCATTERED_BATCH = 10**6, 10**6 + 1, 10**6 + 2


@dataclass(frozen=True, eq=False)
class Simulated(Bridge):
    """Estimate the bridge as the mean statistic of simulated data sets.

    Each draw reuses its random numbers at every ``theta``. Discrete outcomes work, and the
    simulation's noise is part of the standard errors (see ``simulation_se``).

    Parameters
    ----------
    simulate : callable
        ``simulate(theta, rng)`` returns a data set like the real one. Take all randomness from
        ``rng``, a NumPy Generator.
    statistic : callable, optional
        A data set to the naive statistics. By default the naive model is refitted.
    draws : int
        Data sets per evaluation. Variances grow by about ``1 / draws``.
    seed : int
        The result depends on this, and not on the workers.
    executor : Executor or Dask client, optional
    n_jobs : int, optional
        The number of local processes; -1 for one per core.
    form : {"auto", "estimate", "score"}
        ``"score"`` evaluates the naive estimating function on each data set, with no refit.
        ``"auto"`` does so for a GARCH fit, and refits any other.
    cov : {"auto", "naive", "simulated"}
        Where the statistic's covariance comes from. ``"simulated"`` needs data sets of the real
        one's size. ``"auto"`` uses it if the naive estimate has none, or the draws contradict it.
    budget : int, optional
        The most evaluations of the bridge, of ``draws`` data sets each, that ``adjust`` may use.
    cache : str or Path, optional
        A folder that keeps the statistics, so that an interrupted run resumes. It may be deleted.
    progress : bool
        Show a bar once the work has taken two seconds.

    Examples
    --------
    >>> def censored(theta, rng):
    ...     return np.minimum(theta[0] * rng.exponential(size=2000), 1.5)
    >>> naive = inb.moments(censored([2.0], np.random.default_rng(7)), 1)
    >>> fit = inb.adjust(naive, inb.bridges.Simulated(censored), {"mean": 1.0})
    >>> low, high = fit.conf_int().loc["mean"]
    >>> bool(low < 2 < high)
    True
    """

    simulate: Simulator
    statistic: Callable[..., object] | None = None
    _: KW_ONLY
    draws: int = 50
    seed: int = 0
    executor: Executor | None = None
    n_jobs: int | None = None
    form: str = "auto"
    cov: str = "auto"
    budget: int | None = None
    cache: str | PathLike[str] | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        if not callable(self.simulate) or not (self.statistic is None or callable(self.statistic)):
            raise ArgumentError("simulate, and statistic if given, must be functions.")
        check_count("draws", self.draws, 1)
        check_count("seed", self.seed, 0)
        check_choice("form", self.form, ("auto", "estimate", "score"))
        if self.budget is not None:
            check_count("budget", self.budget, 1)
        if not isinstance(self.cache, str | PathLike | None):
            raise ArgumentError("cache must be the path of a folder.")
        check_choice("cov", self.cov, ("auto", "naive", "simulated"))
        if self.form == "score" and self.statistic is not None:
            raise ArgumentError("form='score' uses the naive fit's own equations; omit statistic.")

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "executor": None}

    def accounts(self, naive: Estimate, problem: Problem) -> list[Account]:
        """What was simulated, and how often."""
        own = isinstance(self.simulate, FitSimulator)
        corrects = "small-sample bias" if own else "the bias that our simulation model implies"
        source = "Kuk, 1995" if own else "Gouri\u00e9roux, Monfort and Renault, 1993"
        details = (
            f"We sought the parameters at which {self.draws} simulated data sets "
            f"(seed {self.seed}) gave the observed statistics on average."
        )
        if isinstance(runs := problem.detail, SimulatedFits) and runs.model.penalised:
            details += " The statistics were penalised estimates (Firth, 1993)."
        method = f"simulation-based indirect inference ({source}; Jiang and Turnbull, 2004)"
        return [Account(corrects, method, details)]

    def describe(self) -> str:
        """Name the form and the number of draws."""
        form = ", score form" if self.form == "score" else ""
        return f"a simulated bridge ({self.draws} draws{form})"

    def resampled(self, rng: np.random.Generator) -> Bridge:
        """Use fresh draws, in the bootstrap's own worker."""
        return self.with_inputs(
            seed=int(rng.integers(2**62)), executor=None, n_jobs=None, progress=False, cache=None
        )

    def check(self, naive: Estimate) -> None:
        """The default statistic must give the naive estimate on the real data."""
        if (model := self._simulator_of(naive)) is not None:
            if not model.separated:
                check_refit(
                    naive.subset(model.names), lambda: model.plain.values[0], "bias_correct"
                )
        elif self.statistic is None and (own := naive.model) and own.data is not None:
            if is_separated(naive.findings):
                raise DataError(
                    "The naive fit is separated, so no simulator can reproduce it. Use "
                    "bias_correct without simulate=, or give a statistic that is always finite."
                )
            statistic = self._statistic_for(naive)
            check_refit(naive, lambda: statistic(own.data), "A Simulated bridge")

    @property
    def _refits(self) -> bool:
        return self.statistic is None and self.form != "score"

    def suited_to(self, naive: Estimate) -> Bridge:
        """By the score, if the naive fit is slow and has one that serves as well."""
        left_open = self.form == "auto" and self.statistic is None
        scored = left_open and naive.model is not None and naive.model.by_score
        return self.with_inputs(form="score") if scored else self

    def _simulator_of(self, naive: Estimate) -> ResponseSimulator | None:
        """The naive fit's, if that is what is simulated and refitted."""
        own = self.simulate
        return own.model_of(naive) if self._refits and isinstance(own, FitSimulator) else None

    def keeps_covariance(self, naive: Estimate) -> bool:
        """A separated fit has no sandwich to correct."""
        model = self._simulator_of(naive) if naive.cov_kind != "model" else None
        return model is None or not model.separated

    def review(self, naive: Estimate, fit: Estimate, problem: Problem) -> Review:
        """Say what was done, and check the usual intervals against the draws."""
        runs, poor = problem.detail, dict[str, str]()
        try:
            if isinstance(fit, IndirectFit) and problem.replicates:
                poor = fit.profiles.poorly_covered(self.executor)
        except BudgetError:
            poor = dict.fromkeys(fit.names, "profile")
            warn("standard errors", "The budget ran out before the intervals could be checked.")
        if isinstance(runs, Runs):
            runs.budget = None
        if not isinstance(runs, SimulatedFits):
            return Review(intervals=poor)
        report(*what_was_done(runs))
        return Review(answered=("separation",) if runs.model.penalised else (), intervals=poor)

    def _statistic_for(self, naive: Estimate) -> Callable[..., Any]:
        if self.statistic is not None:
            return self.statistic
        model = naive.require_model("A Simulated bridge without statistic=")
        if self._refits:
            return lambda data: model.on(data).values()
        if not model.offers("newton_step"):
            raise ArgumentError(
                "This naive estimate has no estimating function. Use form='estimate'."
            )
        return lambda data: model.on(data).newton_step()

    def problem(self, naive: Estimate, start: Vector | None) -> Problem:
        """The residual is ``s_hat`` less the mean simulated statistic."""
        names, theta = read_start(naive, start)
        workers = partial(
            Workers,
            executor=self.executor,
            n_jobs=self.n_jobs,
            progress=self.progress,
            label="Simulating",
        )
        if names == naive.names and (model := self._simulator_of(naive)) is not None:
            runs = SimulatedFits(model, workers, self.seed, self.draws)
            try:
                return bias_problem(naive, runs, self.cov)
            except BaseException:
                runs.workers.close()
                raise
        return self._general_problem(naive, names, theta, workers)

    def _general_problem(
        self, naive: Estimate, names: list[str], theta: Array, workers: Callable[..., Workers]
    ) -> Problem:
        statistic, model = self._statistic_for(naive), naive.model
        many = model.fit_each if self._refits and model and model.offers("fit_each") else None
        task = Replicate(self.simulate, statistic, many, self.seed, names, naive.names)
        runs = Runs(workers(task), len(naive.names), self.draws, self.budget)
        if self.cache is not None:
            own = self.statistic or (self.form, naive.title, naive.values)
            runs.cache = Cache(self.cache, [self.simulate, own, self.seed, names, naive.names])
        spread = _Spread(naive, runs, self.cov)

        def scattered(points: Array) -> Array:
            return naive.values - runs.each(points, _SCATTERED_BATCH).values

        replicates = Replicates(
            lambda point, count: naive.values - runs.at(point, _TEST_BATCH, count),
            lambda point: naive.values - runs.near(point),
            runs.workers,
            scattered=scattered if names == naive.names else None,
            objection=lambda: runs.other_size(naive),
        )
        return Problem(
            names,
            theta,
            lambda point, batch=0: naive.values - runs.mean(point, batch),
            remembered(spread.noise),
            lambda point: pd.Series(runs.at(point, 0, self.draws).mean(axis=0), naive.names),
            weight=spread.weight,
            passes=1,
            detail=runs,
            scouting=Scouting(
                lambda point: naive.values - runs.sketch(point),
                (runs.few, self.draws),
                spread.guess,
                not spread.has_own,
                lambda: runs.failure,
            ),
            batches=-(-JACOBIAN_DRAWS // self.draws),
            finish=runs.finish,
            replicates=replicates,
        )


class _Spread:
    """The noise of the real statistic: the naive fit's own, or that of simulated ones."""

    def __init__(self, naive: Estimate, runs: Runs, choice: str) -> None:
        self.naive, self.runs, self.checks = naive, runs, choice == "auto"
        self.has_own = choice == "naive" or (choice == "auto" and not naive.undefined)
        try:
            if self.has_own:
                check_covariance(naive)
        except SingularCovarianceError:
            # Functions of fewer parameters, as impulse responses are, bend apart in simulation.
            if choice == "naive" or naive.model is None:
                raise
            self.has_own = False
        self._found: list[tuple[Array, Noise]] = []

    def guess(self, point: Array) -> Array:
        """A covariance that is good enough to search with."""
        if self.has_own:
            return self.naive.noise.cov
        values = self.naive.values
        vague = np.diag(np.where(values == 0, 1, values / 10) ** 2)
        if len(sample := self.runs.tried(point, _COVARIANCE_BATCH, 20 + 2 * len(values))) < 10:
            return vague
        cov = _covariance(sample)
        return 0.9 * cov + 0.1 * np.diag(np.where(np.diag(cov) > 0, np.diag(cov), np.diag(vague)))

    def _real(self, point: Array) -> Noise:
        """What was found at one point serves while the mean statistic stays about the same."""
        centre = (sample := self.runs.near(point)).mean(axis=0)
        for mean, noise in self._found:
            if distance(centre - mean, noise.cov) < 1 + len(mean) / 2:
                return noise
        noise = self.naive.noise
        if not self.has_own:
            noise = Noise.from_cov(self._simulated(point), "statistic")
        elif self.checks and self._is_doubted(sample):
            noise = self._checked(self._simulated(point))
        self._found.append((centre, noise))
        return noise

    def _simulated(self, point: Array) -> Array:
        count = max(COVARIANCE_DRAWS, 20 * len(self.naive.names))
        cov = _covariance(self.runs.at(point, _COVARIANCE_BATCH, count))
        whitener(cov, self.naive.names, "The simulated covariance")
        return cov

    def _ratios(self, cov: Array) -> tuple[Array, Array]:
        """A covariance over the naive one, along their common axes; and those axes."""
        white = standardiser(self.naive.noise.cov)
        ratios, axes = np.linalg.eigh(white @ cov @ white.T)
        return ratios, np.linalg.solve(white, axes)

    def _is_doubted(self, sample: Array) -> bool:
        """Whether the draws in hand vary more, beyond what chance gives their widest axis."""
        if len(sample) < 5 or self.runs.other_size(self.naive):
            return False
        chance = (np.sqrt(sample.shape[1]) + DOUBTED) / np.sqrt(len(sample) - 1)
        return bool(np.sqrt(self._ratios(_covariance(sample))[0][-1]) > 1 + chance)

    def _checked(self, cov: Array) -> Noise:
        ratios, axes = self._ratios(cov)
        if ratios[-1] < CONTRADICTED:
            return self.naive.noise
        chosen(
            f"The simulated statistics vary up to {ratios[-1]:.2g} times as much as the naive "
            "fit's covariance allows, so theirs was used."
        )
        # Where the real data vary far more, the model may be wrong, and the sandwich stays.
        return Noise.from_cov(axes * np.where(ratios < 0.25, 1, ratios) @ axes.T, "statistic")

    def _of_mean(self, point: Array) -> Array:
        sample = self.runs.near(point)
        return (_covariance(sample) if len(sample) > 4 else self._real(point).cov) / len(sample)

    def noise(self, point: Array) -> Noise:
        """With that of the simulated mean."""
        return self._real(point) + Noise.from_cov(self._of_mean(point), "simulation")

    def weight(self, point: Array) -> Array:
        """The same with one factor for all, so that the draws' scatter cannot tilt the weights."""
        cov = self._real(point).cov
        return cov * (1 + np.trace(np.linalg.solve(cov, self._of_mean(point))) / len(cov))


def _covariance(sample: Array) -> Array:
    return np.atleast_2d(np.cov(sample, rowvar=False))


def bias_correct(
    fit: Estimate, simulate: Simulator | None = None, *, draws: int = 200, **options: Any
) -> IndirectFit:
    """Remove a consistent fit's small-sample bias, by solving ``estimate = E_theta[estimate]``.

    Parameters
    ----------
    fit : Estimate
    simulate : callable, optional
        ``simulate(theta, rng)``. A GLM or Cox model supplies its own, with its covariates held
        fixed. That is fast, and gives finite estimates even if the data are separated.
    draws : int
    **options
        Further arguments of :class:`~indirect_nb.bridges.Simulated`, and ``bounds``.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(size=10)
    >>> def normal(theta, rng):
    ...     return theta[0] + np.sqrt(theta[1]) * rng.normal(size=10)
    >>> plain = inb.estimators.mean_variance(y)
    >>> fit = inb.bias_correct(plain, normal, draws=500, bounds={"variance": (0, None)})
    >>> round(float(fit.params["variance"] / plain.params["variance"]), 1)
    1.1
    """
    check_estimate(fit, "fit")
    shaped = simulate is None and getattr(fit, "family", None) == NEGATIVE_BINOMIAL
    shape = {"theta": (1e-8, None)} if shaped else None
    bounds = options.pop("bounds", shape)
    return adjust(
        fit, Simulated(simulate or FitSimulator(fit), draws=draws, **options), bounds=bounds
    )

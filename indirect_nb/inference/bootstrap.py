"""Bootstrap intervals that repeat the whole analysis."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from ..aliases import Simulator
from ..core.arguments import level
from ..core.estimate import Estimate, check_estimate
from ..core.hypotheses import with_names
from ..core.model import Model
from ..core.noise import UNSEEN
from ..core.sampling import SLIGHT_FRACTION, Drawer
from ..core.summary import Reportable, Summary, inherits_findings
from ..errors import (
    ArgumentError,
    DataError,
    IndirectError,
    SimulationError,
    check_choice,
    check_count,
    listed,
)
from ..findings import collect_findings, separation_in, warn
from ..numerics.linear import Array
from .fit import IndirectFit
from .workers import Workers

MOST_FAILURES = 0.2


@runtime_checkable
class Resamples(Protocol):
    """A result with a bootstrap of its own."""

    def bootstrap(self, draws: int, seed: int, workers: Callable[..., Workers]) -> Any:
        """Run it; ``workers(task)`` makes the Workers."""

    def drop_cases(self, draws: int, seed: int, workers: Callable[..., Workers]) -> Any:
        """Run it on ever smaller subsets of the rows."""


def run_simulator(
    simulate: Simulator, theta: Array, names: list[str], rng: np.random.Generator
) -> object:
    """Call a user's simulator; if it raises, say at which parameters."""
    try:
        return simulate(with_names(theta, names), rng)
    except Exception as error:
        point = ", ".join(
            f"{name} = {value!r}" for name, value in zip(names, theta.tolist(), strict=True)
        )
        raise SimulationError(
            f"The simulator raised {type(error).__name__}({error}) at theta: {point}. If those "
            "values are outside the model, pass bounds= to adjust."
        ) from error


@dataclass(repr=False)
class Bootstrap(Reportable):
    """The result of :func:`bootstrap`.

    Attributes
    ----------
    fit : Estimate
        The original.
    draws, errors : DataFrame
        The estimate and standard error from each replicate that succeeded.
    failures : list of str
        Why each of the others failed.
    kind : str
    """

    fit: Estimate
    draws: pd.DataFrame
    errors: pd.DataFrame
    failures: list[str]
    kind: str

    @property
    def params(self) -> pd.Series:
        """The original estimate."""
        return self.fit.params

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of the replicates."""
        with np.errstate(invalid="ignore"):
            return self.draws.std()

    @inherits_findings
    def conf_int(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """Intervals at level ``1 - alpha``.

        Parameters
        ----------
        alpha : float
        method : {"percentile", "basic", "studentized"}
            ``"studentized"`` is the bootstrap t. It is the best for a skewed estimate, such as a
            random effect's spread, which it treats on the scale of the variance.
        """
        check_choice("method", method, ("percentile", "basic", "studentized"))
        rank = max(int((len(self.draws) + 1) * level(alpha) / 2 + 1e-9), 1)
        if method == "studentized":
            ends = self._studentized([rank - 1, -rank])
        else:
            ends = np.sort(self.draws.to_numpy(), axis=0)[[rank - 1, -rank]]
        if method == "basic":
            ends = 2 * self.params.to_numpy() - ends[::-1]
        return pd.DataFrame(ends.T, self.params.index, ["lower", "upper"])

    def _studentized(self, ranks: list[int]) -> Array:
        size = len(self.params)
        power, low, high = np.ones(size), np.full(size, -np.inf), np.full(size, np.inf)
        if isinstance(self.fit, IndirectFit):
            scale = self.fit.likelihood
            power, low, high = (
                v[:size] for v in (scale.problem.exponents, scale.lower, scale.upper)
            )

        def working(values: pd.Series, errors: pd.Series) -> tuple[pd.Series, pd.Series]:
            return values**power, errors * np.abs(power * values ** (power - 1))

        with np.errstate(all="ignore"):
            centre, error = working(self.params.to_numpy(), self.fit.bse.to_numpy())
            draws, errors = working(self.draws, self.errors)
            # A replicate on a boundary has no error; the smallest one stands in for it.
            ratios = ((draws - centre) / errors.fillna(errors.min())).fillna(0).to_numpy()
            ends = np.clip(centre - error * np.sort(ratios, axis=0)[ranks], low, high)
            return np.sort(ends ** (1 / power), axis=0)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the estimate with bootstrap standard errors and percentile intervals."""
        table = pd.DataFrame({"estimate": self.params, "se": self.bse}).join(self.conf_int(alpha))
        notes = [f"{len(self.draws)} replicates succeeded and {len(self.failures)} failed."]
        return self._summary(f"Bootstrap ({self.kind})", table, notes)


@inherits_findings
def bootstrap(
    fit: Estimate | Resamples,
    draws: int = 999,
    *,
    kind: str = "auto",
    simulate: Simulator | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Any:
    """Bootstrap a fit, redoing the naive fit, the bridge's inputs and the adjustment each time.

    An external validation sample is resampled too, and inputs given as Estimates are redrawn
    from their normal distributions.

    Parameters
    ----------
    fit : Estimate, GraphSelection or GraphAverage
        Each replicate repeats a search without its proof, or an average with shorter chains.
    draws : int
    kind : {"auto", "rows", "clusters", "parametric", "cases"}
        ``"auto"`` is parametric if ``simulate`` is given, else resamples the fit's own units: rows,
        the people of a table, clusters, or a survey's units within their strata. For a graph,
        ``"cases"`` drops ever more rows, and gives the centralities' stability coefficients.
    simulate : callable, optional
        ``simulate(theta, rng)`` returns a data set, for the parametric kind. A GLM, and a fit
        through a Simulated bridge, supply their own.
    seed, executor, n_jobs, progress
        As for :class:`~indirect_nb.bridges.Simulated`.

    Returns
    -------
    Bootstrap, GraphStability or CentralityStability

    Examples
    --------
    >>> naive = inb.glm("tumors ~ treated", inb.datasets.rats(), family="poisson")
    >>> fit = inb.adjust(naive, inb.bridges.RandomEffect())
    >>> inb.bootstrap(fit, 49).conf_int().shape
    (3, 2)
    """
    check_count("draws", draws, 2)
    check_count("seed", seed, 0)
    workers = partial(
        Workers, executor=executor, n_jobs=n_jobs, progress=progress, label="Bootstrap"
    )
    if isinstance(fit, Resamples):
        if kind not in ("auto", "rows", "cases") or simulate is not None:
            raise ArgumentError(
                "A graph is bootstrapped by resampling its rows, or with kind='cases' by dropping "
                "them."
            )
        return (fit.drop_cases if kind == "cases" else fit.bootstrap)(draws, seed, workers)
    check_estimate(fit, "fit")
    check_choice("kind", kind, ("auto", "rows", "clusters", "parametric"))
    model = fit.require_model("The bootstrap")
    if kind == "auto":
        kind = (
            "parametric" if simulate else "rows" if model.everyone.clusters is None else "clusters"
        )
    if kind == "parametric":
        own = getattr(getattr(fit, "bridge", None), "simulate", None)
        sample = _simulating(simulate or own or _own_simulator(fit, model), fit.values, fit.names)
    elif simulate is not None:
        raise ArgumentError("simulate= goes with kind='parametric'.")
    else:
        sample = _resampling(fit, model, kind)
    _check_refits(fit, model)
    move: Callable[[Any], Model] = model.on if kind == "parametric" else model.resampled

    def replicate(index: int) -> Array | str:
        draw = sample(rng := np.random.default_rng([seed, index]))
        try:
            with collect_findings() as findings:
                again = move(draw).redrawn(rng).fit()
        except (IndirectError, np.linalg.LinAlgError) as error:
            return str(error)
        if again.names != fit.names:
            return f"It has the parameters {listed(again.names)}."
        separated = (str(finding) for finding in findings if finding.kind == "separation")
        return next(separated, np.array([again.params, again.bse]))

    results = workers(replicate).run(draws)
    failures = [result for result in results if isinstance(result, str)]
    report_failures(len(failures), draws, failures[0] if failures else "")
    kept = np.array([result for result in results if not isinstance(result, str)])
    values, errors = (pd.DataFrame(kept[:, k], columns=fit.names) for k in (0, 1))
    if ((values.max() == values.min()) & (fit.bse > 0)).all():
        warn(
            "standard errors",
            "Every replicate gives the same values, so these standard errors mean nothing. The "
            "data may be heavily tied, or the fit's function may not read the data it is given.",
            grave=True,
        )
    values += _unseen_draws(fit, len(values), np.random.default_rng([seed, draws, 1]))
    return Bootstrap(fit, values, errors, failures, kind)


def _unseen_draws(fit: Estimate, count: int, rng: np.random.Generator) -> Array:
    """A resample holds only the mistakes that were seen, so the others are drawn as normal."""
    blocks = fit.noise.only(UNSEEN).blocks.values()
    root = np.vstack([np.zeros((1, len(fit.names))), *(block.rows for block in blocks)])
    return rng.standard_normal((count, len(root))) @ root


def report_failures(failed: int, total: int, example: str) -> None:
    """Warn of failed replicates, or refuse if there are too many to leave out."""
    text = f"{failed} of {total} replicates failed"
    if failed > MOST_FAILURES * total:
        raise SimulationError(f"{text}, too many to leave out. The first: {example}")
    if failed:
        warn(
            "failed replicates",
            f"{text} and were left out, which can bias the result. The first: {example}",
        )


def _simulating(
    simulate: Simulator, theta: Array, names: list[str]
) -> Callable[[np.random.Generator], object]:
    return partial(run_simulator, simulate, theta, names)


def _own_simulator(fit: Estimate, model: Model) -> Simulator:
    """One trial run lets the Model say why it cannot, before any work is shared out."""
    model.simulate(fit.values, np.random.default_rng(0))
    return model.simulate


def _resampling(fit: Estimate, model: Model, kind: str) -> Drawer:
    if model.data is None:
        raise ArgumentError("The parts of this estimate come from different data. Use simulate=.")
    sampling = model.everyone.covering(model.data)
    if kind == "clusters" and sampling.clusters is None:
        raise ArgumentError("The fit has no clusters. Refit it with cluster=, or use kind='rows'.")
    if kind == "rows" and sampling.clusters is not None:
        warn("clusters", "Resampling rows ignores the fit's clusters.", "Use kind='clusters'.")
    if fit.sampling.second is not None and sampling.fraction > SLIGHT_FRACTION:
        raise ArgumentError(
            f"The survey took {sampling.fraction:.0%} of its population, and its bootstrap would "
            "shrink the noise of the validation sample with that of the survey. Use the fit's own "
            "standard errors, which tell them apart."
        )
    return sampling.drawer(kind == "clusters")


def _check_refits(fit: Estimate, model: Model) -> None:
    """A simulated bridge has done this for its own naive fit, and would only add its noise."""
    if model.data is not None and not fit.noise.only("simulation").blocks:
        check_refit(fit, lambda: model.on(model.data).fit().values, "The bootstrap")


# --------------------------------------------------------------------------------------------------
# A check that refits can be trusted, made before anything relies on them.

# In standard errors. An imported fit may lie half this far from the root that a refit finds.
TOLERANCE = 0.1


def check_refit(fit: Estimate, refit: Callable[[], Array], purpose: str) -> None:
    """Refuse unless ``refit``, which repeats the fit on unchanged data, gives its values."""
    start = f"{purpose} relies on refits, but a refit on unchanged data"
    try:
        with collect_findings(), np.errstate(all="ignore"):
            values = np.asarray(refit())
    except IndirectError as error:
        raise type(error)(f"{start} failed. {error}") from error
    errors = np.sqrt(np.diag(fit.noise.cov))
    # A parameter on its boundary has no scale to be judged on.
    judged = np.array([name not in fit.undefined for name in fit.names])
    with np.errstate(invalid="ignore"):
        near = np.abs(values - fit.values) <= TOLERANCE * errors + 1e-6 * np.abs(fit.values) + 1e-12
    if (moved := judged & ~near).any():
        if found := separation_in(fit.findings):
            raise DataError(f"{purpose} needs finite estimates. {found}")
        k = int(np.argmax(moved))
        raise DataError(
            f"{start} does not reproduce {listed(np.array(fit.names)[moved], 5)}: the first is "
            f"{values[k]:.4g}, not {fit.values[k]:.4g}. The fit may be unconverged or separated, "
            "may read its response or terms in another way than we do, or may depend on something "
            "outside its data. Fit the model with inb.glm, inb.coxph or inb.gee, or give an "
            "estimating function all that it needs in its data."
        )

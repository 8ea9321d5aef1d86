"""Probabilistic bias analysis: an adjustment whose inputs are distributions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
import scipy

from ..adapters.as_estimate import as_estimate
from ..core.arguments import level
from ..core.combining import ImputedFit
from ..core.estimate import Estimate
from ..core.paragraph import Methods, checks_in_words
from ..core.summary import Reportable, Summary, inherits_findings
from ..errors import ArgumentError, IndirectError, UnreachableError, check_count
from ..findings import collect_findings, report, warn
from ..inference.adjust import adjust, as_bridge, invert
from ..inference.bridge import Bridge, BridgeLike
from ..inference.fit import IndirectFit
from ..inference.workers import Workers
from ..models.regression import offered_regression
from ..numerics.linear import Array
from ..stages.assembly import StageMaker
from ..stages.inputs import Point
from ..stages.stack import Setting
from .methods import what_was_assumed, what_was_done
from .study import Study


@dataclass(repr=False)
class BiasAnalysis(Reportable):
    """The result of :func:`bias_analysis`; :func:`indirect_nb.plots.bias_distribution` draws it.

    Attributes
    ----------
    naive : Estimate
    inputs : DataFrame
        Every draw of the uncertain inputs.
    systematic, total : DataFrame
        The adjusted estimate for each draw that the data allow, without and with random error.
    failures : list of str
        Why each of the others is ruled out.
    typical : IndirectFit or None
        The fit at one middling draw, holding the bridge as it was given.
    """

    naive: Estimate
    inputs: pd.DataFrame
    systematic: pd.DataFrame
    total: pd.DataFrame
    failures: list[str]
    typical: IndirectFit | None = None

    @property
    def ruled_out(self) -> float:
        """The share of the draws that cannot have produced the data."""
        return len(self.failures) / len(self.inputs)

    @inherits_findings
    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The ``median``, ``lower`` and ``upper`` of each parameter, for each kind of error."""
        levels = [0.5, level(alpha) / 2, 1 - alpha / 2]
        kinds = {"systematic": self.systematic, "total": self.total}
        table = pd.concat({kind: draws.quantile(levels).T for kind, draws in kinds.items()})
        table.columns = ["median", "lower", "upper"]
        return table.swaplevel().loc[list(self.total)].rename_axis(["parameter", "error"])

    @inherits_findings
    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The same as odds, rate, risk or hazard ratios."""
        return np.exp(self.to_frame(alpha).loc[list(self.naive.ratios().index)])

    def methods(self, labels: Mapping[str, str] | None = None) -> Methods:
        """A paragraph for a paper, as :meth:`Estimate.methods` gives."""
        fit = self.typical or self.naive
        study = Study.of(fit, labels)
        drawn = (
            f"In a probabilistic bias analysis (Lash, Fox and Fink, 2009), the inputs were drawn "
            f"independently {len(self.inputs):,} times, and {len(self.failures):,} draws that "
            "could not have produced the data were left out. We report the median and percentile "
            "interval of the corrected estimates, with random error added to each."
        )
        sentences = [*what_was_done(study, fit), drawn, *what_was_assumed(study, self.findings)]
        sentences += checks_in_words(self.findings)
        return Methods.of(map(study.labelled, sentences), self.findings)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the medians and intervals."""
        notes = [
            "'systematic' reflects the uncertain inputs alone, and 'total' adds random error.",
            f"The data rule out {self.ruled_out:.1%} of {len(self.inputs):,} draws.",
        ]
        title = f"{self.naive.title}, bias analysis"
        return self._summary(title, self.to_frame(alpha), notes)


def _replaced(value: object, label: str, pick: Callable[[str, Any], float]) -> object:
    """An input with each distribution in it replaced by ``pick(its label, itself)``."""
    if hasattr(value, "ppf"):
        return pick(label, value)
    if isinstance(value, Mapping):
        return {key: _replaced(item, f"{label}[{key}]", pick) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_replaced(item, f"{label}[{k}]", pick) for k, item in enumerate(value)]
    if isinstance(value, pd.DataFrame):
        held = [name for name in value if value[name].dtype == object]
        return value.assign(**{n: _replaced(list(value[n]), f"{label}.{n}", pick) for n in held})
    return value


@inherits_findings
def bias_analysis(
    naive: Estimate,
    bridge: BridgeLike,
    draws: int = 2000,
    *,
    seed: int = 0,
    executor: Executor | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> BiasAnalysis:
    """Repeat an adjustment with its uncertain inputs drawn from distributions.

    Parameters
    ----------
    naive : Estimate
    bridge : Bridge or list of Bridge
        Any input may be a frozen ``scipy.stats`` distribution, also inside a dict, list or
        DataFrame. All are drawn independently, even if one object is used twice.
    draws : int
    seed, executor, n_jobs, progress
        As for :class:`~indirect_nb.bridges.Simulated`.

    Returns
    -------
    BiasAnalysis

    Examples
    --------
    >>> from scipy import stats
    >>> table = pd.DataFrame({"case": [1, 1, 0, 0], "exposed": [1, 0, 1, 0]})
    >>> naive = inb.glm("case ~ exposed", table, "binomial", frequency=[45, 94, 257, 945])
    >>> rate = stats.uniform(0.9, 0.1)
    >>> bridge = inb.bridges.Misclassification("exposed", sensitivity=rate, specificity=rate)
    >>> inb.bias_analysis(naive, bridge, 200).ratios()["median"].round().tolist()
    [2.0, 2.0]
    """
    check_count("draws", draws, 2)
    check_count("seed", seed, 0)
    naive, whole, rng = as_estimate(naive), as_bridge(bridge), np.random.default_rng(seed)
    given = whole.inputs()
    # A list's inputs have two names each, and those with a position are complete.
    given = {name: value for name, value in given.items() if "." in name} or given
    columns: dict[str, Array] = {}

    def draw(label: str, distribution: Any) -> float:
        columns[label] = distribution.ppf(rng.random(draws))
        return 0.0

    uncertain = {}
    for name, value in given.items():
        before = len(columns)
        _replaced(value, name, draw)
        if len(columns) > before:
            uncertain[name] = value
    if not columns:
        raise ArgumentError(
            "No input is a distribution. Pass one such as scipy.stats.beta(90, 10)."
        )

    def at(index: int) -> Bridge:
        def pick(label: str, _: object) -> float:
            return float(columns[label][index])

        return whole.with_inputs(**{n: _replaced(v, n, pick) for n, v in uncertain.items()})

    quick = closed_form(naive, at(0))

    def replicate(index: int) -> tuple[Array, Array] | str:
        try:
            with collect_findings(), np.errstate(all="ignore"):
                if quick is not None:
                    return quick(at(index))
                pooled = isinstance(naive, ImputedFit)
                fit = (
                    adjust(naive, at(index))
                    if pooled
                    else invert(naive, at(index).suited_to(naive))
                )
                return fit.values, fit.noise.cov
        except IndirectError as error:
            return str(error)

    results = Workers(replicate, executor, n_jobs, progress, "Bias analysis").run(draws)
    failures = [result for result in results if isinstance(result, str)]
    kept = {k: result for k, result in enumerate(results) if not isinstance(result, str)}
    if not kept:
        raise UnreachableError(f"No draw of the inputs suits these data. The first: {failures[0]}")
    if len(failures) > 0.05 * draws:
        warn(
            "assumed values",
            f"The data rule out {len(failures) / draws:.0%} of the draws, so the result rests on "
            f"narrower distributions than those given. The first: {failures[0]}",
        )
    values, covs = (np.array(part) for part in zip(*kept.values(), strict=True))
    spreads, directions = np.linalg.eigh(covs)
    shocks = np.einsum(
        "ijk,ik->ij", directions, np.sqrt(spreads.clip(0)) * rng.normal(size=values.shape)
    )
    # A typical draw gives the names, and any findings on the bridge itself.
    typical = list(kept)[np.argsort(values[:, -1])[len(values) // 2]]
    with collect_findings() as findings:
        fit = adjust(naive, at(typical))
    report(*(finding for finding in findings if finding.kind != "exact inputs"))
    df = fit.parameter_df.clip(max=1e9)
    shocks /= np.sqrt(scipy.special.chdtri(df, rng.random((len(values), 1))) / df)
    systematic, total = (pd.DataFrame(v, list(kept), fit.names) for v in (values, values + shocks))
    for own in (fit, *fit.imputations):
        # A methods paragraph must state the distributions, and not this draw from them.
        cast(IndirectFit, own).bridge = whole
    return BiasAnalysis(naive, pd.DataFrame(columns), systematic, total, failures, fit)


# --------------------------------------------------------------------------------------------------
# The adjustment of a two-way table in closed form, for the many repeats of a bias analysis.


def closed_form(naive: Estimate, first: Bridge) -> Callable[[Bridge], tuple[Array, Array]] | None:
    """Coefficients and their covariance for a bridge like ``first``; None if there is no such form.

    There is one if the only covariate is a misclassified factor, so that each level has its own
    mean.
    """
    regression = offered_regression(naive)
    if regression is None or naive.cov_kind != "robust" or not isinstance(first, StageMaker):
        return None
    model, link = regression.model, regression.family.link
    plain = regression.family.binary and not (regression.correlated or regression.offset.any())
    if not (
        plain
        and first.reweighting_is_exact(model)
        and first.variables(model) == model.design.predictors
    ):
        return None
    setting = Setting(regression, model.design.predictors, weighted=True)

    def solve(bridge: Bridge) -> tuple[Array, Array]:
        assert isinstance(bridge, StageMaker)
        setting.stages = [bridge.stage(setting)]
        truths = setting.unbiased(Point())
        shares = np.array([truth.chance / truth.chance.sum() for truth in truths])
        means = shares @ regression.y
        if not ((means > 0) & (means < 1)).all():
            raise UnreachableError("These error rates would leave a negative count in some cell.")
        eta = link.link(means)
        rows = shares * (regression.y - means[:, None]) / link.slope(eta, means)[:, None]
        gain = np.linalg.inv([setting.at_levels(t.levels, every)[0] for t in truths])
        noise = regression.units.noise((gain @ rows).T)
        return gain @ eta, (naive.small_sample.widened(noise) if naive.small_sample else noise).cov

    every = list(range(len(model.names)))
    noisy = any(isinstance(value, Estimate) for value in _leaves(first.inputs()))
    noisy |= first.inputs().get("true") is not None
    saturated = len(np.unique(model.x, axis=0)) == len(every) and not (regression.y % 1).any()
    return solve if saturated and not noisy else None


def _leaves(value: object) -> list[object]:
    if isinstance(value, Mapping):
        return [leaf for item in value.values() for leaf in _leaves(item)]
    return [value]

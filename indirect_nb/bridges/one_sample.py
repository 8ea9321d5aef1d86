"""The three one-sample examples of Jiang and Turnbull (2004, section 1.3)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ..errors import ArgumentError, DataError, UnreachableError, doubt, listed
from ..estimate import Array, Estimate, Noise
from ..estimate.arguments import number
from ..indirect.formula_bridges import Explicit, read_statistic
from ..indirect.problem import Bridge, Problem
from ..models.regression import MeanModelFit, RegressionFit
from .true_mean import Law, mean_problem, outcome_of

_MOMENTS: dict[str, Callable[[float, float], float]] = {
    "m1": lambda first, second: first,
    "mean": lambda first, second: first,
    "m2": lambda first, second: second,
    "variance": lambda first, second: second - first**2,
}


def _moment_problem(
    naive: Estimate,
    name: str,
    moments: Callable[[float], tuple[float, float]],
    low: float,
    high: float,
) -> Problem:
    """Match the first moment, or the first two, of a distribution with one positive parameter."""
    names = naive._names
    plain_mean = (
        isinstance(naive, MeanModelFit) and names == ["(Intercept)"] and naive.link == "identity"
    )
    if not set(names) <= set(_MOMENTS) and (plain_mean or not isinstance(naive, RegressionFit)):
        names = ["m1", "m2"][: len(names)]
    if len(names) != len(naive._names) or names[0] not in ("m1", "mean"):
        raise ArgumentError(
            "This bridge takes inb.moments(y, 1) or inb.moments(y, (1, 2)), "
            f"not {listed(naive._names)}."
        )
    mean = naive._values[0]
    if not low < mean < high:
        raise UnreachableError(
            f"The sample mean is {mean:g}, but for any {name!r} the bridge gives a mean between "
            f"{low:g} and {high:g}, so it cannot reach it. Check the data and the model."
        )
    bridge = Explicit(lambda theta: [_MOMENTS[label](*moments(theta[0])) for label in names])
    return replace(bridge.problem(naive, {name: mean}), bounds={name: (0.0, np.inf)})


@dataclass(frozen=True)
class CensoredExponential(Bridge):
    """The ``"mean"`` of exponential lifetimes, from moments that ignore censoring at ``limit``.

    ``E min(T, c)^k = k! mean^k P(k, c / mean)``, with P the incomplete gamma function. With two
    moments, ``gof_pvalue`` tests the exponential shape.

    Examples
    --------
    >>> y = np.minimum(np.random.default_rng(0).exponential(2.0, 5000), 1.5)
    >>> fit = inb.adjust(inb.moments(y, 1), inb.bridges.CensoredExponential(1.5))
    >>> round(float(fit.params["mean"]), 1)
    2.0
    """

    limit: float

    def describe(self) -> str:
        """Name the bridge."""
        return f"the bridge for exponential times censored at {self.limit:g}"

    def problem(self, naive: Estimate, start: Any) -> Problem:
        """Match one or two moments."""
        limit, share = number(self.limit, "limit", 1e-300), scipy.special.gammainc
        data = None if naive._recipe is None else naive._recipe.data
        if (
            isinstance(data, pd.DataFrame)
            and data.shape[1] == 1
            and data.iloc[:, 0].max() > limit * (1 + 1e-9)
        ):
            raise DataError(f"Some times exceed limit={limit:g}, so they were not censored there.")

        def moments(mean: float) -> tuple[float, float]:
            return mean * share(1, limit / mean), 2 * mean**2 * share(2, limit / mean)

        return _moment_problem(naive, "mean", moments, 0, limit)


@dataclass(frozen=True)
class ZeroTruncatedPoisson(Bridge):
    """Poisson counts whose zeros were never recorded: the mean is ``rate / (1 - exp(-rate))``.

    It takes sample moments, and gives ``"rate"``; or a Poisson regression with the log link.

    Examples
    --------
    >>> fit = inb.adjust(inb.moments([1, 1, 2, 4], 1), inb.bridges.ZeroTruncatedPoisson())
    >>> fit.params.round(4).to_dict()
    {'rate': 1.5936}
    """

    def describe(self) -> str:
        """Name the bridge."""
        return "the bridge for zero-truncated Poisson counts"

    def problem(self, naive: Estimate, start: Any) -> Problem:
        """Match moments, or a regression's equations."""

        def mean(rate: Any) -> Any:
            return 1 / scipy.special.exprel(-rate)

        if not (isinstance(naive, MeanModelFit) and naive.link == "log"):
            return _moment_problem(naive, "rate", lambda r: (mean(r), mean(r) * (1 + r)), 1, np.inf)
        if (
            naive._family.variance.name != "mu"
            or naive._family.theta is not None
            or naive._y.min() < 1
        ):
            raise DataError("ZeroTruncatedPoisson needs a Poisson fit to counts of at least 1.")
        outcome = outcome_of(naive, "ZeroTruncatedPoisson", any_correlation=True)

        def moment(beta: Array, *_: Any) -> Array:
            return mean(np.exp(outcome.predictor(outcome.model.x, beta)))

        return mean_problem(outcome, Law(moment, np.empty(0), Noise.none(0)))


@dataclass(frozen=True)
class Multinomial(Bridge):
    """Minimum chi-square for a multinomial model; H is Neyman's statistic.

    Parameters
    ----------
    probabilities : callable
        ``theta`` to the probability of every cell. The naive estimate comes from
        :func:`~indirect_nb.estimators.proportions`.

    Examples
    --------
    >>> cells = inb.bridges.Multinomial(lambda t: np.r_[2 + t, 1 - t, 1 - t, t] / 4)
    >>> fit = inb.adjust(inb.estimators.proportions([125, 18, 20, 34]), cells, [0.5])
    >>> fit.params.round(4).tolist()
    [0.6264]
    """

    probabilities: Callable[[Any], Any]

    def describe(self) -> str:
        """Name the method."""
        return "minimum chi-square"

    def problem(self, naive: Estimate, start: Any) -> Problem:
        """Match every cell but the last, which the others determine."""
        if start is None or not np.isclose(naive._values.sum(), 1):
            raise ArgumentError("Multinomial needs start=, and inb.estimators.proportions(counts).")
        if (empty := naive._values <= 0).any():
            names = listed(np.array(naive._names)[empty])
            raise DataError(
                f"Cell {names} is empty, so its weight is infinite. Merge it with another."
            )

        if naive.nobs and (least := round(naive._values.min() * naive.nobs)) < 15:
            doubt(
                f"A cell has only {least} counts, so the intervals may be too short. Merge cells."
            )

        def cells(theta: Any) -> Array:
            values = read_statistic(self.probabilities(theta), naive._names, "probabilities")
            if abs(values.sum() - 1) > 1e-6:
                raise ArgumentError(f"The cell probabilities must sum to 1, not {values.sum():g}.")
            return values[:-1]

        problem = Explicit(cells).problem(naive.subset(naive._names[:-1]), start)

        def forward(theta: Array) -> pd.Series:
            shown = problem.forward(theta)
            return pd.Series([*shown, 1 - shown.sum()], naive._names)

        return replace(problem, forward=forward)

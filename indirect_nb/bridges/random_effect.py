"""A random intercept that the naive fit left out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ArgumentError, DataError, IdentificationError, check_choice, doubt
from ..estimate import Array, Estimate, Noise
from ..indirect.problem import Bridge, Problem
from ..models.regression import MeanModelFit
from ..numerics.quadrature import normal_nodes
from .normal_means import normal_mean
from .true_mean import Outcome, outcome_of

# Parameters to each unit's observed less expected second moment.
Excess = Callable[[Array], Array]
# Squared counts have heavy tails, so their sandwich needs this many units; see the calibration.
AMPLE_UNITS = 2000


@dataclass(frozen=True, eq=False)
class RandomEffect(Bridge):
    """Correct a Poisson or binomial fit for a random intercept, and estimate its spread.

    Each unit, a row or the fit's cluster, has its own effect, independent of the covariates.
    Given that effect the responses are independent and Poisson or binomial. The naive
    coefficients and one second moment identify the model (Jiang and Turnbull, 2004, section
    4.1), and the adjusted coefficients are conditional on the effect.

    Parameters
    ----------
    distribution : {"normal", "gamma"}
        A normal effect adds to the linear predictor and gives ``"sigma"``. A gamma effect of
        mean 1 multiplies a Poisson rate and gives ``"variance"``.
    design : DataFrame, optional
        For unclustered counts: equally likely rows of covariates (and offsets), if their
        distribution is known. By default the bridge averages over the observed rows.

    Examples
    --------
    >>> naive = inb.glm("tumors ~ treated", inb.datasets.rats(), family="poisson")
    >>> bridge = inb.bridges.RandomEffect(design=pd.DataFrame({"treated": [0, 1]}))
    >>> inb.adjust(naive, bridge).params.round(4).tolist()
    [1.6808, -0.823, 0.485]
    """

    distribution: str = "normal"
    _: KW_ONLY
    design: Any = None

    def __post_init__(self) -> None:
        check_choice("distribution", self.distribution, ("normal", "gamma"))

    def describe(self) -> str:
        """Name the distribution."""
        return f"the bridge for a {self.distribution} random effect"

    def problem(self, naive: Estimate, start: Any) -> Problem:
        """The naive equations, and one for the second moment."""
        outcome = outcome_of(naive, "RandomEffect", any_correlation=True)
        fit = self._checked(outcome)
        model, normal = outcome.model, self.distribution == "normal"
        name, size = "sigma" if normal else "variance", len(model.names)
        if name in model.names:
            raise DataError(f"The random effect's parameter is called {name!r}. Rename the column.")

        def mean(theta: Array) -> Array:
            return self._mean(outcome, outcome.predictor(model.x, theta[:-1]), theta[-1])

        excess = (
            _binary_excess(outcome, fit)
            if fit._family.binary
            else self._count_excess(outcome, fit, mean)
        )

        def noise(theta: Array) -> Noise:
            rows = np.column_stack([outcome.units.total(outcome.rows(mean(theta))), excess(theta)])
            return replace(outcome.units, codes=None).noise(rows)

        problem = Problem(
            [*model.names, name],
            np.append(fit._coef, 0.2),
            lambda theta: np.append(outcome.total(mean(theta)), excess(theta).sum()),
            noise,
            lambda theta: pd.Series(outcome.forward(mean(theta)), model.names),
            bounds={name: (0.0, np.inf)},
            powers={name: 2} if normal else {},
            own_equations={name: size},
        )
        if not fit._family.binary and len(outcome.units) < AMPLE_UNITS:
            note = (
                f"Below {AMPLE_UNITS:,} units the interval for {name} is too short; prefer "
                "inb.bootstrap(fit).conf_int(method='studentized')."
            )
            problem.finish = lambda: [note]
        return problem if self.design is None else self._over_design(problem, outcome, fit)

    def _checked(self, outcome: Outcome) -> MeanModelFit:
        fit = outcome.naive
        counts = isinstance(fit, MeanModelFit) and (fit._family.variance.name, fit.link) == (
            "mu",
            "log",
        )
        binary = isinstance(fit, MeanModelFit) and fit._family.binary and fit.link != "log"
        if (
            not isinstance(fit, MeanModelFit)
            or not (counts or binary)
            or fit._family.theta is not None
        ):
            raise ArgumentError(
                "RandomEffect takes a Poisson fit with the log link, or a binomial fit. In a Cox, "
                "linear or negative binomial fit, cluster= already gives valid slopes and errors."
            )
        if binary and self.distribution != "normal":
            raise ArgumentError("A binomial fit takes only a normal random effect.")
        if self.design is not None and (binary or outcome.units.codes is not None):
            raise ArgumentError("design= applies only to unclustered counts. Leave it out.")
        whole = (
            np.append(fit._y * outcome.model.weights, outcome.model.weights) if binary else fit._y
        )
        if not np.allclose(whole, whole.round(), rtol=0, atol=1e-3):
            raise DataError(
                "RandomEffect needs whole counts, and whole numbers of trials. For rates, fit the "
                "counts with offset(log(exposure))."
            )
        return fit

    def _mean(self, outcome: Outcome, eta: Array, variance: float) -> Array:
        spread = variance if self.distribution == "normal" else 0.0
        return normal_mean(outcome.link, eta, np.array([spread]))[0]

    def _second_moment(self, mean: Array, variance: float) -> Array:
        return mean + mean**2 * (
            np.exp(variance) if self.distribution == "normal" else 1 + variance
        )

    def _count_excess(
        self, outcome: Outcome, fit: MeanModelFit, mean: Callable[[Array], Array]
    ) -> Excess:
        units, weights = outcome.units, outcome.model.weights
        totals, shares, centre = units.total(fit._y), weights, np.zeros(1)
        if units.codes is not None:
            shares = units.total(weights) / units.total(np.ones(len(weights)))
            if not np.allclose(units.spread(shares), weights):
                raise DataError("RandomEffect needs weights that are constant within each cluster.")
            # Centring and scaling keep the largest clusters from dominating.
            centre = units.total(fit.fittedvalues.to_numpy())
            shares = shares / (1 + centre) ** 2

        def excess(theta: Array) -> Array:
            first = units.total(mean(theta))
            return shares * (
                totals**2 - self._second_moment(first, theta[-1]) - 2 * centre * (totals - first)
            )

        return excess

    def _over_design(self, problem: Problem, outcome: Outcome, fit: MeanModelFit) -> Problem:
        x, offset = outcome.model.design_for(self.design)
        if not (np.isfinite(x).all() and np.isfinite(offset).all()):
            raise DataError("design has missing or infinite values. Fill or drop those rows.")
        fitted, shares = (
            np.exp(x @ fit._coef + offset),
            outcome.model.weights / outcome.model.weights.sum(),
        )
        second = shares @ fit._y**2
        noise = Noise.join(
            [
                fit._noise.map((x.T * fitted) @ x),
                outcome.units.noise((shares * (fit._y**2 - second))[:, None]),
            ]
        )
        observed = fit.fittedvalues.to_numpy()
        if (
            abs(fitted.mean() - shares @ observed)
            > 4 * observed.std() * np.linalg.norm(shares) + 1e-8
        ):
            doubt("The observed covariates do not look like a sample from design. Check it.")

        def residual(theta: Array) -> Array:
            mean = self._mean(outcome, x @ theta[:-1] + offset, theta[-1])
            return np.append(
                (fitted - mean) @ x, second - self._second_moment(mean, theta[-1]).mean()
            )

        return replace(problem, residual=residual, noise=lambda _: noise, passes=1)


def _binary_excess(outcome: Outcome, fit: MeanModelFit) -> Excess:
    units, trials, model = outcome.units, outcome.model.weights, outcome.model
    sizes = units.total(trials)
    if (sizes > 1).sum() < 2:
        raise IdentificationError(
            "Single binary responses cannot identify 'sigma'. Fit with cluster=, or use "
            "bridges.OmittedCovariate to explore assumed values."
        )
    centre = units.total(trials * fit.fittedvalues.to_numpy())
    observed = (units.total(trials * fit._y) - centre) ** 2

    codes = units.spread(np.arange(len(units)))
    order = np.argsort(codes, kind="stable")
    starts = np.searchsorted(codes[order], np.arange(len(units) + 1))
    # Whole clusters, a few thousand rows at a time, so that the quadrature stays in the cache.
    cuts = np.unique(np.append(np.searchsorted(starts, np.arange(0, len(codes), 2000)), len(units)))

    def excess(theta: Array) -> Array:
        eta, sd = outcome.predictor(model.x, theta[:-1]), np.sqrt(theta[-1])
        (nodes, weights), expected = normal_nodes(sd), np.empty(len(sizes))
        for low, high in pairwise(cuts):
            rows, edges = order[starts[low] : starts[high]], starts[low:high] - starts[low]
            chance = outcome.link.mean(eta[rows, None] + sd * nodes)
            hits = chance * trials[rows, None]
            gap = np.add.reduceat(hits, edges) - centre[low:high, None]
            spread = np.add.reduceat((hits * (1 - chance)) @ weights, edges)
            expected[low:high] = gap**2 @ weights + spread
        return (observed - expected) / sizes

    return excess

"""A random intercept that the naive fit left out."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from ..aliases import Table
from ..errors import ArgumentError, DataError, IdentificationError, check_choice, doubt
from ..estimate import Array, Estimate, Noise
from ..indirect.problem import Bridge, Problem
from ..laws.bridge import RegressionBridge
from ..laws.inputs import Input
from ..laws.setting import Setting
from ..laws.sharing import truths_are_shared
from ..laws.spreads import RandomIntercept
from ..laws.stage import Stage
from ..models.equations import Regression, regression_of

# Squared counts have heavy tails, so their sandwich needs this many units; see the calibration.
AMPLE_UNITS = 2000


@dataclass(frozen=True, eq=False)
class RandomEffect(RegressionBridge):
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
    design: Table | None = None

    order = 90
    any_correlation = True

    def __post_init__(self) -> None:
        check_choice("distribution", self.distribution, ("normal", "gamma"))

    def describe(self) -> str:
        """Name the distribution."""
        return f"the bridge for a {self.distribution} random effect"

    def refusal(self, other: Bridge) -> str | None:
        """One second moment identifies one spread."""
        if isinstance(other, RandomEffect):
            return "the data cannot tell two random intercepts apart. Keep one."
        return None if self.design is None else "design= describes exact covariates. Leave it out."

    def problem(self, naive: Estimate, start: Any) -> Problem:
        """The naive equations, and one for the second moment."""
        problem = super().problem(naive, start)
        regression = regression_of(naive, "RandomEffect")
        if not regression.family.binary and len(regression.units) < AMPLE_UNITS:
            note = (
                f"Below {AMPLE_UNITS:,} units the interval for {problem.names[-1]} is too short; "
                "prefer inb.bootstrap(fit).conf_int(method='studentized')."
            )
            problem.finish = lambda: [note]
        return problem if self.design is None else self._over_design(problem, naive, regression)

    def stage(self, setting: Setting) -> Stage:
        """Choose the second moment."""
        regression, normal = setting.regression, self.distribution == "normal"
        self._check(regression)
        name, units, weights = (
            "sigma" if normal else "variance",
            regression.units,
            setting.model.weights,
        )
        if name in setting.model.names:
            raise DataError(f"The random effect's parameter is called {name!r}. Rename the column.")
        trials, centre = np.ones(len(weights)), regression.fitted()
        if regression.family.binary:
            if (units.total(weights) > 1).sum() < 2:
                raise IdentificationError(
                    "Single binary responses cannot identify 'sigma'. Fit with cluster=, or use "
                    "bridges.OmittedCovariate to explore assumed values."
                )
            trials, centre, shares = (
                weights,
                weights * centre,
                1 / units.spread(units.total(weights)),
            )
        elif units.codes is None:
            centre, shares = 0 * centre, weights
        else:
            if not np.allclose(units.spread(units.total(weights) / units.total(trials)), weights):
                raise DataError("RandomEffect needs weights that are constant within each cluster.")
            # Centring and scaling keep the largest clusters from dominating.
            shares = weights / (1 + units.spread(units.total(centre))) ** 2
        start, shared = Input(np.array([0.2])), truths_are_shared(setting)
        return RandomIntercept(name, start, 2 if normal else 1, shares, centre, trials, shared)

    def _check(self, regression: Regression) -> None:
        family, weights = regression.family, regression.model.weights
        counts = (family.variance.name, family.link.name) == ("mu", "log")
        binary = family.binary and family.link.name != "log"
        if not (counts or binary) or family.theta is not None or regression.risk_sets is not None:
            raise ArgumentError(
                "RandomEffect takes a Poisson fit with the log link, or a binomial fit. In a Cox, "
                "linear or negative binomial fit, cluster= already gives valid slopes and errors."
            )
        if binary and self.distribution != "normal":
            raise ArgumentError("A binomial fit takes only a normal random effect.")
        if self.design is not None and (binary or regression.units.codes is not None):
            raise ArgumentError("design= applies only to unclustered counts. Leave it out.")
        whole = np.append(regression.y * weights, weights) if binary else regression.y
        if not np.allclose(whole, whole.round(), rtol=0, atol=1e-3):
            raise DataError(
                "RandomEffect needs whole counts, and whole numbers of trials. For rates, fit the "
                "counts with offset(log(exposure))."
            )

    def _over_design(self, problem: Problem, naive: Estimate, regression: Regression) -> Problem:
        """Jiang and Turnbull's version, which averages over known covariates."""
        x, offset = regression.model.design_for(self.design)
        if not (np.isfinite(x).all() and np.isfinite(offset).all()):
            raise DataError("design has missing or infinite values. Fill or drop those rows.")
        fitted, observed = np.exp(x @ regression.coef + offset), regression.fitted()
        shares, squares = regression.model.weights / regression.model.weights.sum(), regression.y**2
        second = shares @ squares
        own = regression.units.noise((shares * (squares - second))[:, None])
        noise = Noise.join([naive.noise.map((x.T * fitted) @ x), own])
        if (
            abs(fitted.mean() - shares @ observed)
            > 4 * observed.std() * np.linalg.norm(shares) + 1e-8
        ):
            doubt("The observed covariates do not look like a sample from design. Check it.")

        def residual(theta: Array) -> Array:
            mean, factor = np.exp(x @ theta[:-1] + offset), 1 + theta[-1]
            if self.distribution == "normal":
                mean, factor = mean * np.exp(theta[-1] / 2), np.exp(theta[-1])
            return np.append((fitted - mean) @ x, second - (mean + factor * mean**2).mean())

        return replace(problem, residual=residual, noise=lambda _: noise, rough_cov=None, passes=1)

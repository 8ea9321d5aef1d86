"""Generalised linear models, on either engine: the fit, its Model and its tests."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
import scipy

from ..aliases import Hypothesis, PerRow, Table
from ..core.arguments import positions
from ..core.estimate import Details
from ..core.noise import Noise
from ..core.refits import Refits
from ..core.small_samples import SmallSample
from ..core.summary import TestResult, inherits_findings, records_findings
from ..errors import ArgumentError, FormulaError
from ..findings import collect_findings, inform, warn
from ..numerics.linear import Array, conditioned, inverse
from .batches import Designs, GLMBatch, Refitter
from .counts import doubt_units, effective_count, report_lone_units, weights_are_counts
from .estimating_functions import generalised_score_test, null_values
from .families import NEGATIVE_BINOMIAL, Family
from .irls import (
    FINITE_ESTIMATES,
    Scoring,
    State,
    fit_coefficients,
    overdispersed,
    report_separation,
    solve_glm,
    solve_negative_binomial,
    theta_derivatives,
)
from .model_data import ModelData, Source
from .r_engine import by_engine, fit_in_r
from .regression import MeanModelFit, Regression, RegressionModel
from .simulators import GLMSimulator, can_simulate

# --------------------------------------------------------------------------------------------------
# Generalised linear models, on either engine.


@records_findings
def glm(
    formula: str,
    data: Table,
    family: str = "gaussian",
    *,
    link: str | None = None,
    weights: PerRow | None = None,
    offset: PerRow | None = None,
    cluster: PerRow | None = None,
    engine: str = "auto",
    variance: str | Callable[[Array], Array] | None = None,
    frequency: PerRow | None = None,
) -> GLMFit:
    """Fit a generalised linear model, with sandwich standard errors.

    Solves ``sum w x (dmu/deta) (y - mu) / V(mu) = 0`` (McCullagh and Nelder, 1989).

    Parameters
    ----------
    formula : str
        In R's notation. Coefficients get R's names.
    data : DataFrame
        Rows with a missing value are dropped, with a warning.
    family : str
        ``"gaussian"``, ``"binomial"``, ``"poisson"``, ``"Gamma"``, ``"inverse.gaussian"``,
        ``"quasibinomial"``, ``"quasipoisson"``, ``"quasi"``, or ``"negative.binomial"``, which
        adds the shape ``"theta"`` to the parameters.
    link : str, optional
        R's name for the link; by default the family's own.
    weights, offset, cluster : str or array_like, optional
        A column name or a value per row. Each row, or each cluster, is one independent unit,
        whatever its weight.
    engine : {"auto", "r", "numpy"}
        ``"auto"`` uses R when it is usable; above 10,000 rows, only for a formula that needs it.
    variance : str or callable, optional
        For ``"quasi"``: ``"constant"``, ``"mu(1-mu)"``, ``"mu"``, ``"mu^2"``, ``"mu^3"``, or a
        function of the mean, which needs the NumPy engine.
    frequency : str or array_like, optional
        How many independent people each row stands for. A table of counts then gives what its
        expanded rows would.

    Returns
    -------
    GLMFit

    Examples
    --------
    >>> fit = inb.glm("tumors ~ treated", inb.datasets.rats(), family="poisson")
    >>> fit.params.round(4).to_dict()
    {'(Intercept)': 1.7984, 'treated': -0.823}
    """
    chosen = Family.named(family, link, variance)
    source = Source.read(data, weights=weights, offset=offset, cluster=cluster, frequency=frequency)
    terms = source.formula(formula)
    if callable(variance) and engine == "r":
        raise ArgumentError("R cannot use a Python variance function. Use engine='numpy'.")
    packages = ["MASS"] if family == NEGATIVE_BINOMIAL else []
    in_r = partial(
        fit_in_r, "fit_glm", family=family, link=chosen.link.name, variance=chosen.variance.name
    )
    asked = "numpy" if callable(variance) and engine == "auto" else engine
    model, report = by_engine(asked, packages, terms, source, in_r)
    if weights_are_counts(model):
        return glm(
            formula,
            data,
            family,
            link=link,
            variance=variance,
            offset=offset,
            engine=engine,
            frequency=weights,
        )
    if report is None:
        return fit_glm(model, chosen)
    prepared = GLMData.of(model, chosen)
    prepared.model.units()
    # R stops at about eight digits of the deviance; a last step or two makes the engines agree.
    return GLMFit(prepared, prepared.solve(report.start(prepared.model)), report.engine())


# --------------------------------------------------------------------------------------------------
# A fitted GLM: its influence values, covariances and measures of fit.


@dataclass(frozen=True)
class GLMData:
    """A model with its response read, and its design in a well-conditioned basis."""

    model: ModelData
    scoring: Scoring
    change: Array

    @classmethod
    def of(cls, model: ModelData, family: Family, keep: Array | bool | None = None) -> GLMData:
        """``keep`` marks the estimable columns: None to find them, True if all must be."""
        y, weights = family.read_response(
            model.response, model.weights, model.design.formula.response, model.is_one_share
        )
        model, rows = model.with_weights(weights)
        names = model.names
        model = model.without_aliased(None if isinstance(keep, bool) else keep)
        if keep is True and model.names != names:
            raise FormulaError("The new data cannot estimate every coefficient of the fit.")
        x, change = conditioned(model.x)
        y = y if rows.all() else y[rows]
        return cls(model, Scoring(family, x, y, model.weights, model.offset), change)

    def solve(self, start: Array | None) -> State:
        """Fit, from coefficients in the original basis if given."""
        begin = None if start is None else inverse(self.change) @ start
        shaped = self.scoring.family.name == NEGATIVE_BINOMIAL
        return (solve_negative_binomial if shaped else solve_glm)(self.scoring, begin)

    def at(self, coef: Array) -> State:
        """Evaluate at coefficients in the original basis."""
        return self.scoring.at(inverse(self.change) @ coef)

    def values(self, state: State) -> Array:
        """The coefficients, and a negative binomial's shape."""
        family = state.model.family
        shape = [family.theta] if family.name == NEGATIVE_BINOMIAL else []
        return np.append(self.change @ state.coef, np.array(shape, dtype=float))


class GLMFit(MeanModelFit):
    """The result of :func:`~indirect_nb.glm`: an Estimate with a GLM's diagnostics."""

    def __init__(self, prepared: GLMData, state: State, engine: str) -> None:
        model, family = prepared.model, state.model.family
        shaped = family.name == NEGATIVE_BINOMIAL
        if shaped and "theta" in model.names:
            raise FormulaError(
                "The negative binomial's shape is called 'theta'. Rename the column."
            )
        self.model_data, self.units, self.engine = model, model.units(shaped), engine
        self._family, self._y = family, state.model.y
        self._state, self._change = state, prepared.change
        unclustered = self.units.codes is None and not family.name.startswith("quasi")
        small = SmallSample.of_means(model.sampling)
        if family.binary and self._y[0] in (0, 1) and not np.ptp(self._y):
            warn(
                "separation",
                f"The response is {self._y[0]:g} in every row, so the intercept and its standard "
                f"error mean nothing. {effective_count(model, self._y).describe_bound()}",
                "Report that bound.",
                grave=True,
            )
        elif not report_separation(
            state, prepared.change, model.names, FINITE_ESTIMATES * unclustered
        ):
            small = SmallSample.of_design(
                model.sampling,
                state.model.x,
                state.working_weights,
                information=state.information,
                change=prepared.change,
                pearson=lambda: state.pearson,
            )
            report_lone_units(small)
        doubt_units(model, self.units, family.binary and bool((state.model.y % 1).any()))
        unbounded = shaped and not self._has_shape
        self._complete(
            [*model.names, "theta"] if shaped else model.names,
            prepared.values(state),
            self._sandwich(state.information),
            **self._details(f"GLM ({family.name}, {family.link.name} link)")
            | Details(
                undefined=frozenset(["theta"] if unbounded else []),
                model=GLMModel(prepared, state),
                small_sample=small,
            ),
        )
        if unbounded:
            inform(
                "boundary",
                "The counts show no overdispersion, so 'theta' is on its boundary, infinity, and "
                "has no standard error. The fit is in effect a Poisson fit.",
            )

    @property
    def _has_shape(self) -> bool:
        theta = self._family.theta
        return theta is not None and theta < np.inf and (theta < 1e3 or overdispersed(self._state))

    def _sandwich(self, information: Array) -> Noise:
        state = self._state
        rows = (self._change @ inverse(information) @ state.model.x.T).T
        rows *= state.row_scores[:, None]
        if self.family == NEGATIVE_BINOMIAL:
            shape = np.zeros(len(rows))
            if self._has_shape:
                scores, informations = theta_derivatives(state, self._family.theta or np.inf)
                shape = scores / informations.sum()
            rows = np.column_stack([rows, shape])
        return self.units.noise(rows)

    def _observed_noise(self) -> Noise:
        return self._sandwich(self._state.observed_information())

    def _model_noise(self) -> Noise:
        cov = np.zeros((len(self.names),) * 2)
        size = len(self._change)
        cov[:size, :size] = self._change @ inverse(self._state.information) @ self._change.T
        if self.family == NEGATIVE_BINOMIAL and self._has_shape:
            cov[size, size] = 1 / theta_derivatives(self._state, self.values[-1])[1].sum()
        return Noise.from_cov(self.dispersion * cov)

    def unit_breads(self) -> Array:
        """Minus the derivative of each unit's estimating equations."""
        x, size = self.model_data.x, len(self.model_data.names)
        breads = np.zeros((len(self.units.labels), len(self.names), len(self.names)))
        for k in range(size):
            weighted = x[:, k] * self._state.working_weights
            breads[:, k, :size] = self.units.total(x * weighted[:, None])
        breads[:, size:, size:] = 1.0
        return breads

    def regression(self) -> Regression:
        """The design, equations and units, for a bridge to build on."""
        model, family, coef, multiplier = (
            self.model_data,
            self._family,
            self._coef,
            self._state.multiplier,
        )
        instruments = model.x if (multiplier == 1).all() else model.x * multiplier[:, None]

        return Regression(
            self, model, self.units, family, coef, self._y, instruments, model.x, model.offset
        )

    def coefficients_for(self, y: Array) -> Array:
        """Those that the same fit gives for another response."""
        model = self.model_data
        scoring = Scoring(self._family, model.x, y, model.weights, model.offset)
        return fit_coefficients(scoring, model.names, self._coef)

    @property
    def df_resid(self) -> int:
        """Rows less coefficients."""
        return int(self.model_data.counts.sum()) - len(self.model_data.names)

    @property
    def deviance(self) -> float:
        """The residual deviance."""
        return self._state.deviance

    @cached_property
    def null_deviance(self) -> float:
        """The deviance with only the intercept, if there is one, and the offset."""
        return deviance_with(self.regression(), self.terms.get("(Intercept)", []))

    @property
    def pearson_chi2(self) -> float:
        """Pearson's statistic."""
        return self._state.pearson

    @property
    def dispersion(self) -> float:
        """1 for the binomial, Poisson and negative binomial; else Pearson's statistic per df."""
        return 1.0 if self._family.unit_dispersion else self.pearson_chi2 / self.df_resid

    @property
    def llf(self) -> float:
        """The log-likelihood; NaN for the quasi families."""
        response, weights = np.asarray(self.model_data.response), self.model_data.weights
        trials = response.sum(axis=1) if response.ndim == 2 else weights
        return self._family.log_likelihood(
            self._y, self._state.mean, weights, trials, self.model_data.counts
        )

    @property
    def aic(self) -> float:
        """Akaike's criterion as R defines it; NaN for the quasi families."""
        scale = not self._family.unit_dispersion and self._family.theta is None
        return -2 * self.llf + 2 * (len(self.names) + scale)

    @property
    def leverage(self) -> pd.Series:
        """The diagonal of the hat matrix."""
        return pd.Series(self._state.leverage, index=self.model_data.labels)

    @inherits_findings
    def anova(self, smaller: GLMFit | None = None) -> pd.DataFrame:
        """Analysis of deviance: terms added in turn, or this fit against a ``smaller`` one.

        The tests are model-based: chi-square if the dispersion is 1 and F if it is estimated.
        """
        if self.units.codes is not None:
            warn(
                "clusters",
                "Analysis of deviance ignores the clusters.",
                "wald_test and score_test use them.",
            )
        if smaller is None:
            rows = deviances_in_turn(self.regression())
        else:
            if not isinstance(smaller, GLMFit):
                raise ArgumentError("Both fits need the same family, link, response and rows.")
            check_nested(self.regression(), smaller.regression())
            deviance = smaller.deviance
            if self._family.theta is not None:
                # Deviances at different shapes do not compare, but likelihoods do.
                deviance = self.deviance + 2 * (self.llf - smaller.llf)
            rows = {
                "smaller": (smaller.df_resid, deviance),
                "larger": (self.df_resid, self.deviance),
            }
        return deviance_table(rows, None if self._family.unit_dispersion else self.dispersion)

    @inherits_findings
    def score_test(self, hypothesis: Hypothesis) -> TestResult:
        """The generalised (robust) score test that terms or coefficients are zero.

        ``hypothesis`` names them, or is a dict of coefficient to value.
        """
        return score_test(self.regression(), null_values(self, hypothesis))


@records_findings
def fit_glm(model: ModelData, family: Family, start: Array | None = None) -> GLMFit:
    """Fit on the NumPy engine; with ``start``, as a repeat of a fit with these columns."""
    prepared = GLMData.of(model, family, None if start is None else True)
    prepared.model.units()
    return GLMFit(prepared, prepared.solve(start), "numpy")


class GLMModel(RegressionModel):
    """The Model of a GLM. Its fits start from the ``original`` one, whose root is ``state``."""

    def __init__(self, original: GLMData, state: State) -> None:
        super().__init__(original.model.without_trials())
        self.original, self.state, self.family = original, state, state.model.family
        self.estimate = original.values(state)
        self.coef = self.estimate[: len(original.change)]

    def fit(self) -> GLMFit:
        """Fit on the NumPy engine."""
        return fit_glm(self.model_data, self.family, self.coef)

    def values(self) -> Array:
        """NaN if the data are separated."""
        prepared = GLMData.of(self.model_data, self.family, True)
        state = prepared.solve(self.coef)
        return prepared.values(state) * (np.nan if state.diverging() else 1)

    @cached_property
    def _scoring(self) -> Scoring:
        model = self.model_data
        name = model.design.formula.response
        y, weights = self.family.read_response(model.response, model.weights, name, one_share=True)
        return Scoring(self.family, model.x, y, weights, model.offset)

    def scores(self, values: Array) -> Array:
        """``w x (dmu/deta) (y - mu) / V(mu)``."""
        return self.model_data.x * self._scoring.at(values).row_scores[:, None]

    def information(self, values: Array) -> Array:
        """The expected information."""
        return self._scoring.at(values).information

    def offers(self, method: str) -> bool:
        """The scores leave out a negative binomial's shape."""
        shaped = self.family.name == NEGATIVE_BINOMIAL
        return super().offers(method) and not (shaped and method in ("scores", "information"))

    def newton_step(self) -> Array:
        """One scoring step, for the shape too."""
        state, change = self._scoring.at(self.coef), self.original.change
        size = self.original.model.counts.sum() / self.model_data.counts.sum()
        step = change @ inverse(self.state.information) @ change.T @ state.score
        if len(self.estimate) > len(self.coef):
            information = theta_derivatives(self.state, self.estimate[-1])[1].sum()
            step = np.append(
                step, theta_derivatives(state, self.estimate[-1])[0].sum() / information
            )
        return self.estimate + step * size

    def fit_each(self, tables: Sequence[object]) -> Refits:
        """Fit them all at once, with Firth's penalty where they are separated."""
        model, family = self.original.model, self.family
        dispersion = 1.0 if family.unit_dispersion else self.state.pearson / model.weights.sum()
        scale = dispersion * model.sampling.person_weights.mean()

        def read(new: ModelData, _: int) -> tuple[Array, ...]:
            name = model.design.formula.response
            y, weights = family.read_response(new.response, new.weights, name, simulated=True)
            return new.x, y, weights / scale, new.offset

        def batch(x: Array, y: Array, weights: Array, offset: Array) -> GLMBatch:
            return GLMBatch(family, Designs(x), y, weights, offset)

        return Refitter(model, read, batch, self.estimate, self.original.change)(tables)

    @cached_property
    def _simulator(self) -> GLMSimulator:
        with collect_findings():
            return GLMSimulator(self.fit())

    def simulate(self, values: Array, rng: np.random.Generator) -> object:
        """New responses, with a row for each person who was fitted."""
        if not can_simulate(self.model_data, self.family):
            return super().simulate(values, rng)
        return self._simulator.table(np.asarray(values), rng)


# --------------------------------------------------------------------------------------------------
# Tests that refit a GLM with fewer columns: analysis of deviance and the score test.


def _restricted(fit: Regression, free: list[int], coef: Array) -> State:
    """Refit the ``free`` coefficients with the others held at their values in ``coef``."""
    model, coef = fit.model, coef.copy()
    coef[free] = 0
    if free:
        offset = model.offset + model.x @ coef
        part = Scoring(fit.family, model.x[:, free], fit.y, model.weights, offset)
        coef[free] = fit_coefficients(part, [model.names[k] for k in free])
    return Scoring(fit.family, model.x, fit.y, model.weights, model.offset).at(coef)


def deviance_with(fit: Regression, names: Sequence[str]) -> float:
    """The deviance when only the named coefficients are fitted."""
    return _restricted(fit, positions(fit.model.names, names), 0 * fit.coef).deviance


def deviances_in_turn(fit: Regression) -> dict[str, tuple[int, float]]:
    """The residual degrees of freedom and deviance as each term is added."""
    terms = fit.model.terms()
    names, rows = [], {}
    for label, columns in {"NULL": terms.pop("(Intercept)", []), **terms}.items():
        names += columns
        rows[label] = (int(fit.model.counts.sum()) - len(names), deviance_with(fit, names))
    return rows


def deviance_table(rows: dict[str, tuple[int, float]], dispersion: float | None) -> pd.DataFrame:
    """Test each row against the one before: by F if the ``dispersion`` was estimated."""
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["df_resid", "resid_deviance"])
    table.insert(0, "deviance", -table.resid_deviance.diff())
    table.insert(0, "df", -table.df_resid.diff())
    if dispersion is None:
        return table.assign(p=scipy.special.chdtrc(table.df, table.deviance.clip(lower=0)))
    ratio = table.deviance.clip(lower=0) / table.df / dispersion
    return table.assign(F=ratio, p=scipy.special.fdtrc(table.df, table.df_resid.iloc[-1], ratio))


def check_nested(fit: Regression, smaller: Regression) -> None:
    """Refuse a pair of fits whose deviances do not compare."""
    alike = (smaller.family.name, smaller.family.link.name) == (
        fit.family.name,
        fit.family.link.name,
    )
    if not (
        alike
        and np.array_equal(smaller.y, fit.y)
        and np.array_equal(smaller.model.weights, fit.model.weights)
    ):
        raise ArgumentError(
            "Both fits need the same family, link, response, weights and rows. Drop the rows "
            "with missing values before fitting either."
        )
    inner = np.column_stack([smaller.model.x, smaller.model.offset - fit.model.offset])
    basis = np.linalg.qr(fit.model.x)[0]
    outside = np.linalg.norm(inner - basis @ (basis.T @ inner), axis=0)
    if len(smaller.coef) >= len(fit.coef) or (outside > 1e-7 * np.linalg.norm(inner, axis=0)).any():
        raise ArgumentError("The argument must be a smaller model nested in this one.")


def score_test(fit: Regression, null: dict[str, float]) -> TestResult:
    """See :meth:`GLMFit.score_test`."""
    names = fit.model.names
    tested = positions(names, list(null))
    coef = np.zeros(len(names))
    coef[tested] = list(null.values())
    state = _restricted(fit, [k for k in range(len(names)) if k not in tested], coef)
    scores = fit.model.x * state.row_scores[:, None]
    return generalised_score_test(scores, fit.model.sampling, state.information, tested, names)

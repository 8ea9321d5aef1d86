"""The Estimate: named values with their noise."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, TypedDict, Unpack

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from ..aliases import Hypothesis, Matrix, Named, Names, PerRow, Table, Vector
from ..errors import (
    ArgumentError,
    DataError,
    check_choice,
    check_count,
    check_text,
    doubt,
    listed,
    records_doubts,
)
from ..numerics.arrays import Array
from ..numerics.derivatives import delta_jacobian
from ..sampling import Sampling
from ..sampling.noise import MAIN, Noise
from . import arguments, corrections, hypotheses, ratios
from .recipe import Recipe
from .reported import Reported, fewest
from .results import Reportable, Summary, TestResult
from .scale import Scale, slopes_of_terms


class Details(TypedDict, total=False):
    """What an Estimate holds beside its values and noise; see its attributes."""

    title: str
    nobs: int | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    terms: Mapping[str, Sequence[str]]
    recipe: Recipe[Estimate] | None
    undefined: frozenset[str]
    sampling: Sampling
    scale: Scale
    cov_kind: str
    lags: int | None
    origin: Estimate | None
    imputations: tuple[Estimate, ...]
    reported: Reported
    own_df: Mapping[str, float]


class Estimate(Reportable):
    """Named values, their covariance and, given raw data, each unit's influence.

    Every fit in the package is an Estimate. Call the class itself for published numbers, which
    are taken as independent of every other estimate.

    Parameters
    ----------
    params : dict, Series or sequence
        The values.
    cov : array_like or None
        Their covariance matrix. None is for a statistic whose covariance a
        :class:`~indirect_nb.bridges.Simulated` bridge will supply.
    nobs : int, optional
        The number of independent units. BIC needs it.

    Attributes
    ----------
    nobs : int or None
    notes, warnings : tuple of str
        How the estimate was made, and any doubts about it; both appear in ``summary()``.
    terms : dict
        The parameters that belong to each model term, such as a factor's columns.
    names, values, noise
        For code that builds on an estimate: the parameters as a list and a read-only array, and
        the Noise behind their covariance.
    recipe : Recipe or None
        How to make the estimate again from other data.
    undefined : frozenset of str
        The parameters that have no standard error.
    sampling : Sampling
        Whom the rows stand for, and the degrees of freedom.
    scale : Scale
        What the coefficients mean.
    cov_kind : str
        The covariance in use.
    origin : Estimate or None
    lags : int or None
        For a result of :meth:`with_cov`, the fit and the lags that it was given.
    imputations : tuple of Estimate
        The fits that Rubin's rules combined into this one, if any.
    reported : Reported
        For an imported fit, its own package's model-based covariance and degrees of freedom.
    own_df : dict
        Each parameter's degrees of freedom, where that package gives them. ``t_df`` is the fewest.

    Examples
    --------
    >>> log_odds = inb.Estimate({"dose": 0.4}, [[0.01]], nobs=200)
    >>> log_odds.transform(np.exp).bse.round(4).tolist()
    [0.1492]
    """

    title = "Estimate"
    notes: tuple[str, ...] = ()
    terms: Mapping[str, Sequence[str]] = {}
    recipe: Recipe[Estimate] | None = None
    undefined: frozenset[str] = frozenset()
    sampling = Sampling()
    scale = Scale()
    cov_kind = "robust"
    lags: int | None = None
    origin: Estimate | None = None
    imputations: tuple[Estimate, ...] = ()
    reported = Reported()
    own_df: Mapping[str, float] = {}

    def __init__(self, params: Vector, cov: Matrix | None, nobs: int | None = None) -> None:
        names, values = arguments.named_vector(params, "params")
        if nobs is not None:
            check_count("nobs", nobs, 1)
        if cov is None:
            noise, undefined = Noise.none(len(names)), frozenset(names)
        else:
            noise = Noise.from_cov(arguments.covariance_for(names, cov), "published")
            undefined = frozenset()
        self._complete(
            names, values, noise, nobs=nobs, undefined=undefined, scale=Scale(published=True)
        )

    def _complete(
        self, names: Sequence[str], values: Array, noise: Noise, **details: Unpack[Details]
    ) -> None:
        """Every constructor calls this once."""
        if not (finite := np.isfinite(np.diag(noise.cov)) & ~np.isnan(values)).all():
            raise DataError(
                f"The estimate or standard error of {listed(np.array(names)[~finite])} is not "
                "finite. Look for extreme values in the data, and rescale or drop them."
            )
        self.names, self.values, self.noise = list(names), np.array(values, dtype=float), noise
        self.values.flags.writeable = False
        self._set(details)
        self.nobs: int | None = details.get("nobs") or noise.units or None

    def _set(self, details: Details) -> None:
        for name, value in details.items():
            setattr(self, name, value)

    @property
    def t_df(self) -> int | None:
        """The degrees of freedom, if intervals and tests refer to t."""
        return self.sampling.df

    @t_df.setter
    def t_df(self, df: int | None) -> None:
        self.sampling, self.own_df = replace(self.sampling, df=df), {}

    @property
    def parameter_df(self) -> Array:
        """The degrees of freedom of each parameter's interval and test; infinite for the normal."""
        return np.array([self.own_df.get(name, self.t_df or np.inf) for name in self.names])

    def with_own_df(self, df: Mapping[str, float]) -> Self:
        """A copy that refers each of these parameters to t on its own degrees of freedom."""
        if not df:
            return self
        return self.with_details(own_df=df, sampling=replace(self.sampling, df=fewest(df)))

    @property
    def ratio(self) -> str | None:
        """What an exponentiated slope is called, if it is known to be a ratio."""
        return self.scale.ratio

    @ratio.setter
    def ratio(self, name: str | None) -> None:
        self.scale = replace(self.scale, ratio=name)

    @property
    def prevalence(self) -> float | None:
        """The share of the population with the outcome, if it is known."""
        return self.scale.prevalence

    @prevalence.setter
    def prevalence(self, share: float | None) -> None:
        self.scale = replace(self.scale, prevalence=share)

    @staticmethod
    def from_noise(
        names: Sequence[str], values: Array, noise: Noise, **details: Unpack[Details]
    ) -> Estimate:
        """Make an Estimate from its parts; ``details`` are any of its other attributes."""
        estimate = object.__new__(Estimate)
        estimate._complete(names, values, noise, **details)
        return estimate

    def derive(
        self, names: Sequence[str], values: Array, noise: Noise, **details: Unpack[Details]
    ) -> Estimate:
        """The same, keeping this estimate's title, sampling, doubts and kind of covariance."""
        kept = Details(title=self.title, nobs=self.nobs, warnings=self.warnings)
        kept |= Details(sampling=self.sampling, cov_kind=self.cov_kind)
        kept |= Details(scale=self.scale.transformed())
        return self.from_noise(names, values, noise, **(kept | details))

    def with_details(self, **details: Unpack[Details]) -> Self:
        """A copy with some attributes replaced."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        Estimate._set(other, details)
        return other

    def _then(
        self, step: Callable[[Estimate], Estimate], on_values: Callable[[Array], Array] | None
    ) -> Recipe[Estimate] | None:
        return None if self.recipe is None else self.recipe.then(step, on_values)

    @classmethod
    def from_influence(
        cls, params: Vector, influence: Matrix, *, cluster: PerRow | None = None
    ) -> Estimate:
        """Make an Estimate from an estimator known only by its influence curve.

        Parameters
        ----------
        params : dict, Series or sequence
        influence : array_like or DataFrame
            A row per observation, scaled so that the error of ``params`` is about the mean row.
            The index of a Series or DataFrame labels the units.
        cluster : array_like, optional
            Cluster ids, one per row.

        Examples
        --------
        >>> y = inb.datasets.rats().tumors
        >>> inb.Estimate.from_influence({"mean": y.mean()}, y - y.mean()).nobs
        48
        """
        names, values = arguments.named_vector(params, "params")
        noise, sampling = hypotheses.influence_noise(names, influence, cluster)
        title = "Estimate from an influence curve"
        return cls.from_noise(names, values, noise, title=title, sampling=sampling)

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return pd.Series(self.values, index=self.names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter on a boundary."""
        return pd.Series(self._errors, self.names)

    @property
    def _errors(self) -> Array:
        defined = [name not in self.undefined for name in self.names]
        return np.where(defined, np.sqrt(np.diag(self.noise.cov)), np.nan)

    @property
    def tvalues(self) -> pd.Series:
        """Estimates divided by their standard errors; NaN for a fixed parameter."""
        errors = self._errors
        return pd.Series(self.values / np.where(errors > 0, errors, np.nan), self.names)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each parameter being zero."""
        tail = -np.abs(self.tvalues.to_numpy())
        if self.t_df is None:
            return pd.Series(2 * scipy.special.ndtr(tail), self.names)
        return pd.Series(2 * scipy.special.stdtr(self.parameter_df, tail), self.names)

    @property
    def influence(self) -> pd.DataFrame | None:
        """Each unit's influence value, or None without raw data.

        The sandwich covariance is ``influence.T @ influence / nobs**2``, plus any noise that
        belongs to no unit: that of published inputs and of simulation.
        """
        frame = self.noise.influence(self.names)
        if frame is not None and self.undefined:
            frame[list(self.undefined)] = np.nan
        return frame

    def cov_params(self, kind: str = "robust", *, lags: int | None = None) -> pd.DataFrame:
        """The covariance matrix.

        Parameters
        ----------
        kind : str
            ``"robust"`` (the plain sandwich, ``"HC0"``), ``"model"``, ``"observed"`` (a GLM's
            sandwich with the observed information), ``"HC1"`` to ``"HC3"``, ``"MD"``
            (Mancl-DeRouen), ``"KC"`` (Kauermann-Carroll), ``"FG"`` (Fay-Graubard) or ``"HAC"``
            (Newey-West, for units in time order).
        lags : int, optional
            The last lag used by ``"HAC"``; by default ``floor(4 (n/100)^(2/9))``.
        """
        cov = self._noise_of(kind, lags).cov.copy()
        undefined = [name in self.undefined for name in self.names]
        cov[undefined, :] = cov[:, undefined] = np.nan
        return pd.DataFrame(cov, self.names, self.names)

    def with_cov(self, kind: str, *, lags: int | None = None) -> Estimate:
        """The same values, with errors, tests and intervals from another covariance.

        Takes the arguments of :meth:`cov_params`. The small-sample corrections refer to t and F
        distributions on (units - parameters) degrees of freedom. For an imported fit, ``"model"``
        gives the intervals and p-values of its own package.

        Examples
        --------
        >>> fit = inb.glm("tumors ~ treated", inb.datasets.rats(), "poisson", engine="numpy")
        >>> fit.with_cov("HC3").bse.round(3).tolist()
        [0.133, 0.205]
        """
        noise = self._noise_of(kind, lags)
        kind = corrections.LONG_NAMES.get(kind.lower(), kind)
        plain = kind in ("robust", "HC0")
        small_sample = kind in ("HC1", "FG", *corrections.LEVERAGE_POWER)
        return self.derive(
            self.names,
            self.values,
            noise,
            notes=self.notes,
            terms=self.terms,
            undefined=self.undefined,
            warnings=tuple(
                w for w in self.warnings if plain or not w.startswith(corrections.FEW_UNITS)
            ),
            origin=self.origin or self,
            scale=self.scale,
            imputations=self.imputations,
            lags=lags,
            cov_kind=kind,
            sampling=self.sampling.with_df(
                self.noise.units - len(self.names) if small_sample else None
            ),
            recipe=self._then(lambda fit: fit.with_cov(kind, lags=lags), None),
        ).with_own_df(self._own_df_under(kind))

    def _own_df_under(self, kind: str) -> Mapping[str, float]:
        if kind in ("robust", self.cov_kind):
            return self.own_df
        return (self.reported.df or self.own_df) if kind == "model" else {}

    def _noise_of(self, kind: str, lags: int | None) -> Noise:
        kind = corrections.LONG_NAMES.get(str(kind).lower(), kind)
        check_choice("covariance", kind, corrections.KINDS)
        if lags is not None and kind != "HAC":
            raise ArgumentError("lags applies only to the 'HAC' covariance.")
        if kind in ("robust", self.cov_kind) and lags is None:
            return self.noise
        if self.cov_kind != "robust":
            raise ArgumentError(f"This estimate uses {self.cov_kind!r}; ask the original fit.")
        if kind == "HC0":
            return self.noise
        if kind == "model" and self.reported.cov is not None:
            return Noise.from_cov((self.reported.cov + self.reported.cov.T) / 2)
        if kind in ("model", "observed"):
            return self._model_noise() if kind == "model" else self._observed_noise()
        return corrections.corrected(self.noise, kind, lags, self._unit_breads)

    def _model_noise(self) -> Noise:
        if self.noise.units:
            raise ArgumentError("This estimate has no model-based covariance. Use cov_params().")
        return self.noise

    def _observed_noise(self) -> Noise:
        raise ArgumentError("The 'observed' covariance exists only for GLM fits.")

    def _unit_breads(self) -> Array:
        raise ArgumentError(
            "Leverage corrections need the estimating equations of a glm, gee or m_estimate "
            "fit. For this estimate use 'HC1', or inb.bootstrap."
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals at level ``1 - alpha``, in columns ``lower`` and ``upper``."""
        half = self.critical_value(alpha) * self._errors
        if self.own_df:
            half = scipy.special.stdtrit(self.parameter_df, 1 - alpha / 2) * self._errors
        return pd.DataFrame({"lower": self.values - half, "upper": self.values + half}, self.names)

    def critical_value(self, alpha: float) -> float:
        """The multiple of a standard error that makes half of a ``1 - alpha`` interval."""
        upper = 1 - arguments.level(alpha) / 2
        if self.t_df is None:
            return float(scipy.special.ndtri(upper))
        return float(scipy.special.stdtrit(self.t_df, upper))

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates, standard errors, tests and intervals as a table."""
        statistic = "z" if self.t_df is None else "t"
        columns = [self.values, self._errors, self.tvalues, self.pvalues, self.conf_int(alpha)]
        labels = ["estimate", "se", statistic, "p", "lower", "upper"]
        return pd.DataFrame(np.column_stack(columns), self.names, labels)

    def ratios(
        self, per: Named | None = None, *, alpha: float = 0.05, kind: str | None = None
    ) -> pd.DataFrame:
        """Odds, rate, risk or hazard ratios, with exponentiated intervals.

        Parameters
        ----------
        per : dict, optional
            By coefficient, the change in its covariate to compare; 1 by default.
        alpha : float
        kind : str, optional
            What to call them, for an estimate on a log scale that does not know its link.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower``, ``upper`` and ``p`` for each slope, and for an adjusted fit
            the naive ratio and interval too. ``columns.name`` says which kind they are.

        Examples
        --------
        >>> fit = inb.glm("ill ~ no2", inb.datasets.no2(), "binomial")
        >>> fit.ratios({"no2": 10}).estimate.round(2).tolist()
        [1.27]
        """
        if kind is not None:
            check_text("kind", kind)
        if (kind := kind or self.ratio) is None:
            raise ArgumentError(
                "These coefficients are not known to be logarithms of ratios, which needs a log, "
                "logit or cloglog link or a Cox model. If they are, pass kind='odds ratio' or such."
            )
        table = self.to_frame(alpha).loc[self._slopes]
        return ratios.ratio_table(table, per).rename_axis(columns=kind)

    @property
    def _slopes(self) -> list[str]:
        if self.scale.slopes is None and self.terms:
            return [name for name in self.names if name in slopes_of_terms(self.terms)]
        return self.scale.slopes_among(self.names)

    def e_value(
        self,
        parameter: str,
        *,
        per: float = 1.0,
        rare: bool | None = None,
        alpha: float = 0.05,
        kind: str | None = None,
    ) -> pd.Series:
        """How strong an unmeasured confounder must be to explain a ratio away.

        That is its least risk ratio with both exposure and outcome (VanderWeele and Ding, 2017).

        Parameters
        ----------
        parameter : str
            A log ratio. Published numbers are taken as log risk ratios.
        per : float
            The change in the covariate to compare.
        rare : bool, optional
            Whether odds and hazard ratios can stand for risk ratios, or must be converted. By
            default, whether under 15% have the outcome, once the weights and bridges are allowed
            for. Say so in a case-control study that has neither.
        alpha : float
        kind : str, optional
            ``"risk ratio"``, ``"odds ratio"``, ``"hazard ratio"``, ``"rate ratio"`` or ``"ratio of
            means"``, for an estimate that does not know its link.

        Returns
        -------
        Series
            For the ``estimate``, and for the end of the ``interval`` nearest 1.

        Examples
        --------
        >>> inb.Estimate({"smoking": np.log(3.9)}, 0.1).e_value("smoking").round(2).tolist()
        [7.26, 3.62]
        """
        check_text("parameter", parameter)
        kind = ratios.kind_for_e_value(self.scale, kind)
        row = Estimate.ratios(self, {parameter: per}, alpha=alpha, kind=kind).loc[parameter]
        return ratios.e_values(row, kind, rare, self.prevalence)

    def predict(
        self, data: Table | None = None, *, scale: str = "response", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Predict a regression's mean at true covariate values, with a confidence interval.

        Any random effect or omitted covariate is held at zero; :meth:`standardise` averages over
        them. A Cox fit gives the hazard relative to covariates of zero.

        Parameters
        ----------
        data : DataFrame, optional
            New rows; by default, those fitted. A row with a missing value gets NaN.
        scale : {"response", "link"}
            The interval is formed on the link scale and then mapped.
        alpha : float

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        from ..reporting.prediction import predict

        return predict(self, data, scale, alpha)

    def standardise(
        self, column: str, levels: Sequence[object] | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """A GLM's mean or risk, were everyone at each level of one covariate.

        It averages over the true values of the other covariates and over any unseen terms.

        Parameters
        ----------
        column : str
        levels : sequence, optional
            By default all those of a categorical column. The first is the reference.
        alpha : float

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` of each level's ``mean``, and of its
            ``difference`` from the reference and ``ratio`` to it.

        Examples
        --------
        >>> fit = inb.glm("tumors ~ treated", inb.datasets.rats(), "poisson")
        >>> fit.standardise("treated").estimate.round(2).tolist()
        [6.04, 2.65, -3.39, 0.44]
        """
        from ..reporting.standardising import standardise

        return standardise(self, column, levels, alpha)

    def survival(
        self, data: Table, times: ArrayLike | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """A Cox fit's survival curve for each row of true covariate values, with a pointwise band.

        Returns
        -------
        DataFrame
            The label of the ``row``, ``time``, ``survival``, ``lower`` and ``upper``; and, as
            there is a curve for each, ``stratum`` if the fit has strata.
        """
        from ..reporting.survival_curves import survival

        return survival(self, data, times, alpha)

    @property
    def source_fit(self) -> Estimate | None:
        """The fit whose parameters these restate: one that was adjusted, or given a covariance."""
        return self.origin

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the table, how it was made, and any doubts."""
        notes = [*self.notes, self._describe_errors(alpha)]
        return Summary.build(self.title, self.to_frame(alpha), notes, self.warnings)

    def _describe_errors(self, alpha: float) -> str:
        block = self.noise.blocks.get(MAIN)
        kind = self.cov_kind
        if kind == "robust":
            kind = "sandwich" if self.noise.units else "as supplied"
        noun = "clusters" if block is not None and block.kind == "cluster" else "units"
        count = f"{self.nobs} independent {noun}. " if self.nobs else ""
        uneven = " or more" * (len(set(self.parameter_df)) > 1)
        reference = f", t on {self.t_df}{uneven} df" if self.t_df else ""
        text = f"{count}Standard errors: {kind}{reference}. Intervals: {100 * (1 - alpha):g}%."
        if kind == "sandwich" and self.noise.units < 30:
            text += " With so few units the sandwich is too small; see with_cov."
        return text

    @records_doubts
    def transform(self, f: Callable[[Any], Any], names: Sequence[str] | None = None) -> Estimate:
        """Estimate a smooth function of the parameters, by the delta method.

        Parameters
        ----------
        f : callable
            Takes the parameters as a NumPy array, which can also be indexed by name, and returns
            a number, a sequence or a dict.
        names : sequence of str, optional
            Names for the results.
        """
        function, labels, values = hypotheses.named_function(f, self.names, self.values, names)
        jacobian = delta_jacobian(function, self.values, self.noise.cov)
        if not np.isfinite(jacobian).all():
            raise ArgumentError("f is not smooth at the estimate; use inb.bootstrap instead.")
        depends = hypotheses.depends_on(function, self.values, self.names, self.undefined)
        if (flat := ~depends & ~jacobian.any(axis=1)).any() and self.noise.cov.diagonal().all():
            doubt(f"{listed(np.array(labels)[flat])} has zero slope, so its error is not reliable.")
        return self.derive(
            labels,
            values,
            self.noise.map(jacobian),
            title="Transformed estimate",
            undefined=frozenset(np.array(labels)[depends].tolist()),
            recipe=self._then(lambda fit: fit.transform(f, names), function),
        )

    def subset(self, names: Sequence[str] | str) -> Estimate:
        """Keep only the named parameters."""
        index = arguments.positions(self.names, names)
        kept = [self.names[k] for k in index]
        return self.derive(
            kept,
            self.values[index],
            self.noise.map(np.eye(len(self.names))[index]),
            undefined=self.undefined & set(kept),
            scale=replace(self.scale, slopes=frozenset(self._slopes)),
            recipe=self._then(lambda fit: fit.subset(kept), lambda v: v[index]),
        ).with_own_df({name: df for name, df in self.own_df.items() if name in kept})

    def expand_terms(self, wanted: Names | None) -> list[str]:
        """Parameter names for a list of parameters and terms."""
        names: list[str] = []
        for item in arguments.as_list(wanted):
            term = isinstance(item, str) and item not in self.names and item in self.terms
            names += self.terms[item] if term else [item]
        arguments.positions(self.names, names)
        return list(dict.fromkeys(names))

    def _restricted(self, hypothesis: Any) -> Estimate:
        """The estimate of what a hypothesis restricts."""
        if callable(hypothesis):
            return self.transform(hypothesis)
        if all(isinstance(item, str) for item in arguments.as_list(hypothesis)):
            return self.subset(self.expand_terms(hypothesis))
        matrix = hypotheses.restriction_matrix(hypothesis, self.names)
        used = matrix.any(axis=0)
        part, rows = self.subset(np.array(self.names)[used].tolist()), matrix[:, used]
        names = [f"row {k}" for k in range(len(rows))]
        return part.derive(
            names, rows @ part.values, part.noise.map(rows), undefined=part.undefined
        )

    def wald_test(self, hypothesis: Hypothesis, value: ArrayLike | None = None) -> TestResult:
        """Test restrictions on the parameters.

        Parameters
        ----------
        hypothesis : str, list of str, dict, array_like or callable
            Parameters or terms that equal ``value``; a dict of name to value; a matrix ``R``
            with ``R @ theta = value``; or a function with ``f(theta) = value``.
        value : float or array_like, default 0

        Examples
        --------
        >>> fit = inb.Estimate({"a": 1.0, "b": 2.0}, np.diag([0.25, 0.25]))
        >>> round(fit.wald_test([[1, -1]]).statistic, 6)
        2.0
        """
        if arguments.is_named(hypothesis):
            if value is not None:
                raise ArgumentError("Give the values in the dict or as value=, not both.")
            hypothesis, value = arguments.named_vector(hypothesis, "hypothesis")
        tested = self._restricted(hypothesis)
        if tested.undefined:
            raise ArgumentError(
                f"{listed(sorted(tested.undefined))} has no standard error, so there is no Wald "
                "test. For a parameter on a boundary, use lr_test."
            )
        df = min(tested.own_df.values(), default=tested.t_df)
        return hypotheses.wald_test(tested.names, tested.values, tested.noise, value, df)

    def refit(self, data: object) -> Estimate:
        """Make the same estimate from other data. R fits are repeated on the NumPy engine."""
        return self.require_recipe("Refitting").fit(data)

    def require_recipe(self, purpose: str) -> Recipe[Estimate]:
        """The recipe, or an error saying that ``purpose`` needs one."""
        if self.imputations:
            raise ArgumentError(
                f"{purpose} would have to repeat the imputation too, which was done elsewhere. "
                "Use the pooled intervals, which allow for it."
            )
        if self.recipe is None:
            raise ArgumentError(
                f"{purpose} needs the data and model behind the estimate, and this one has only "
                "numbers. Fit it with inb.glm, inb.coxph, inb.gee or inb.m_estimate."
            )
        return self.recipe

    def to_r(self, name: str | None = None) -> Any:
        """An R object for ``summary``, ``predict``, ``confint``, broom, lmtest and emmeans.

        With a ``name``, it is also stored under that name in R's workspace.
        """
        from ..reporting.to_r import to_r

        return to_r(self, name)

    def __getstate__(self) -> bytes:
        # Estimates keep the user's functions, often lambdas, which plain pickle refuses.
        import cloudpickle

        return cloudpickle.dumps(self.__dict__)

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(pickle.loads(state))


def check_estimate(value: object, what: str) -> None:
    """Refuse anything that is not an Estimate."""
    if not isinstance(value, Estimate):
        raise ArgumentError(
            f"{what} must be an Estimate, not {type(value).__name__}. Make one with inb.glm, "
            "inb.from_r, inb.moments or inb.Estimate(params, cov)."
        )

"""The Estimate: named values with their noise."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Self, TypedDict, Unpack, get_args

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from ..aliases import (
    Hypothesis,
    Interval,
    Matrix,
    Named,
    Names,
    ParameterFunction,
    PerRow,
    Table,
    Vector,
)
from ..errors import ArgumentError, DataError, check_choice, check_count, check_text, listed
from ..findings import Finding, lasting, warn
from ..numerics.binomial import Shares
from ..numerics.derivatives import delta_jacobian
from ..numerics.linear import Array
from . import arguments, covariances, hypotheses
from .composite import Restated
from .covariances import Reported, fewest
from .hypotheses import OtherInterval, critical_values, describe_intervals, ratio_table, t_quantiles
from .model import Model
from .noise import MAIN, Noise
from .paragraph import Methods
from .sampling import Sampling
from .scale import RATIOS, Scale, slopes_of_terms
from .small_samples import SmallSample
from .summary import Reportable, Summary, TestResult, inherits_findings, records_findings

if TYPE_CHECKING:
    from ..report.confounding import Confounding


class Details(TypedDict, total=False):
    """What an Estimate holds beside its values and noise; see its attributes."""

    title: str
    nobs: int | None
    findings: tuple[Finding, ...]
    terms: Mapping[str, Sequence[str]]
    model: Model | None
    undefined: frozenset[str]
    sampling: Sampling
    scale: Scale
    cov_kind: str
    lags: int | None
    origin: Estimate | None
    imputations: tuple[Estimate, ...]
    reported: Reported
    package_df: Mapping[str, float]
    small_sample: SmallSample | None
    kept_intervals: Mapping[str, OtherInterval]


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
    findings : tuple of Finding
        How the estimate was made, what was assumed, and each check with its outcome. ``verdict``
        sums them up, and ``warnings`` and ``notes`` give them as text.
    terms : dict
        The parameters that belong to each model term, such as a factor's columns.
    names, values, noise
        For code that builds on an estimate: the parameters as a list and a read-only array, and
        the Noise behind their covariance.
    model : Model or None
        The analysis and its data, from which the estimate can be made again.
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
    package_df : dict
        Each parameter's degrees of freedom, where that package gives them. ``t_df`` is the fewest.
    small_sample : SmallSample or None
        For a fit to data, what widened its noise for the leverage of its units.

    Examples
    --------
    >>> log_odds = inb.Estimate({"dose": 0.4}, [[0.01]], nobs=200)
    >>> log_odds.transform(np.exp).bse.round(4).tolist()
    [0.1492]
    """

    title = "Estimate"
    names: list[str]
    values: Array
    noise: Noise
    nobs: int | None
    undefined: frozenset[str] = frozenset()
    sampling = Sampling()
    scale = Scale()
    package_df: Mapping[str, float] = {}
    kept_intervals: Mapping[str, OtherInterval] = {}
    cov_kind = "robust"
    reported = Reported()
    terms: Mapping[str, Sequence[str]] = {}
    model: Model | None = None
    lags: int | None = None
    origin: Estimate | None = None
    imputations: tuple[Estimate, ...] = ()
    small_sample: SmallSample | None = None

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
        """Every constructor calls this once. With ``small_sample``, the noise is still plain."""
        if (small_sample := details.get("small_sample")) is not None:
            noise = small_sample.widened(noise)
        if not (finite := np.isfinite(np.diag(noise.cov)) & ~np.isnan(values)).all():
            raise DataError(
                f"The estimate or standard error of {listed(np.array(names)[~finite])} is not "
                "finite. Look for extreme values in the data, and rescale or drop them."
            )
        self.names, self.values, self.noise = list(names), np.array(values, dtype=float), noise
        self.values.flags.writeable = False
        vars(self).update(details)
        self.nobs = details.get("nobs") or noise.units or None

    def with_package_df(self, df: Mapping[str, float]) -> Self:
        """A copy that refers each of these parameters to t on its own degrees of freedom."""
        if not df:
            return self
        return self.with_details(package_df=df, sampling=replace(self.sampling, df=fewest(df)))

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
        """The same, keeping this estimate's title, sampling, findings and kind of covariance."""
        kept = Details(title=self.title, nobs=self.nobs, findings=lasting(self.findings))
        kept |= Details(sampling=self.sampling, cov_kind=self.cov_kind)
        kept |= Details(scale=self.scale.transformed())
        return self.from_noise(names, values, noise, **(kept | details))

    def with_details(self, **details: Unpack[Details]) -> Self:
        """A copy with some attributes replaced."""
        other = object.__new__(type(self))
        vars(other).update(vars(self) | details)
        return other

    def _then(
        self, step: Callable[[Estimate], Estimate], on_values: Callable[[Array], Array] | None
    ) -> Model | None:
        return None if self.model is None else Restated(self.model, step, on_values)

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
        small = SmallSample.of_means(sampling)
        return cls.from_noise(
            names, values, noise, title=title, sampling=sampling, small_sample=small
        )

    @staticmethod
    @records_findings
    def from_interval(
        estimate: float,
        lower: float,
        upper: float,
        *,
        kind: str,
        name: str = "effect",
        alpha: float = 0.05,
        df: int | None = None,
    ) -> Estimate:
        """Make an Estimate from one that a paper prints with its interval, which it keeps.

        Parameters
        ----------
        estimate, lower, upper : float
            As printed. A ratio is stored as its logarithm.
        kind : str
            ``"difference"``, ``"risk ratio"``, ``"odds ratio"``, ``"hazard ratio"``, ``"rate
            ratio"`` or ``"ratio of means"``.
        name : str
        alpha : float
        df : int, optional
            The residual degrees of freedom, which :meth:`confounding` needs.

        Examples
        --------
        >>> paper = inb.Estimate.from_interval(3.9, 1.8, 8.7, kind="risk ratio")
        >>> paper.e_value("effect").round(1).tolist()
        [7.3, 3.0]
        """
        check_choice("kind", kind, ("difference", *RATIOS))
        check_text("name", name)
        if df is not None:
            check_count("df", df, 2)
        ratio = None if kind == "difference" else kind
        value, se, own = hypotheses.printed_interval(estimate, lower, upper, bool(ratio), alpha, df)
        return Estimate.from_noise(
            [name],
            np.array([value]),
            Noise.from_cov(np.array([[se**2]]), "published"),
            title=f"Published {'log ' * bool(ratio)}{kind}",
            sampling=Sampling(df=df),
            scale=Scale(None if ratio else "identity", ratio, published=True),
            kept_intervals={name: own},
        )

    # Standard errors and intervals

    @property
    def t_df(self) -> int | None:
        """The fewest degrees of freedom of any parameter; None if they refer to the normal."""
        fewest = self.parameter_df.min(initial=np.inf)
        return max(round(fewest), 1) if fewest < np.inf else None

    @property
    def parameter_df(self) -> Array:
        """The degrees of freedom of each parameter's interval and test; infinite for the normal."""
        limits = [self.package_df.get(name, self.sampling.df or np.inf) for name in self.names]
        return np.minimum(limits, self.noise.column_df)

    def df_along(self, rows: Array) -> Array:
        """The same for combinations of the first parameters, a row each."""
        contrasts = np.zeros((len(rows), 1, len(self.names)))
        contrasts[:, 0, : rows.shape[1]] = np.nan_to_num(rows)
        return np.minimum(self.sampling.df or np.inf, self.noise.df(contrasts))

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
        """The statistics behind ``pvalues``: as a rule, estimates over their standard errors."""
        return pd.Series(self.tests_of(0.0, self.other_intervals())[0], self.names)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each parameter being zero, which agree with its interval."""
        return pd.Series(self.tests_of(0.0, self.other_intervals())[1], self.names)

    def tests_of(self, null: float, others: Mapping[str, OtherInterval]) -> tuple[Array, Array]:
        """Signed statistics on the scale of t, and p-values. They are Wald's but for ``others``."""
        errors, df, gaps = self._errors, self.parameter_df, self.values - null
        statistics = gaps / np.where(errors > 0, errors, np.nan)
        pvalues = 2 * scipy.special.stdtr(df, -np.abs(statistics))
        for k in arguments.positions(self.names, list(others)):
            pvalues[k] = others[self.names[k]].pvalue(null)
            statistics[k] = -np.sign(gaps[k]) * t_quantiles(
                df[k], np.maximum(pvalues[k] / 2, 1e-300)
            )
        return statistics, pvalues

    @property
    def influence(self) -> pd.DataFrame | None:
        """Each unit's influence value, or None without raw data.

        They are enlarged for leverage. The covariance is ``influence.T @ influence / nobs**2``,
        plus any noise that belongs to no unit: that of published inputs and of simulation.
        """
        frame = self.noise.influence(self.names)
        if frame is not None and self.undefined:
            frame[list(self.undefined)] = np.nan
        return frame

    @inherits_findings
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals at level ``1 - alpha``, in columns ``lower`` and ``upper``.

        Tables, ratios, plots and p-values all agree with them. ``to_frame`` says their kind.
        """
        return self.interval_ends(alpha, self.other_intervals())

    def interval_ends(self, alpha: float, others: Mapping[str, OtherInterval]) -> pd.DataFrame:
        """Wald's or Wilson's intervals, but for the ``others``."""
        critical = critical_values(alpha, self.parameter_df)
        if (shares := self.as_shares) is not None:
            ends = np.column_stack(shares.interval(critical))
        else:
            ends = self.values[:, None] + np.outer(critical * self._errors, [-1, 1])
        for name, other in others.items():
            ends[self.names.index(name)] = other.ends(alpha)
        return pd.DataFrame(ends, self.names, ["lower", "upper"])

    @property
    def as_shares(self) -> Shares | None:
        """What Wilson's intervals are made from, if the parameters are shares."""
        if self.scale.shares is None:
            return None
        fewest = self.sampling.effective_size if len(self.sampling) else self.nobs or 1
        # A share that is held fixed is known.
        held = (self._errors == 0) & (self.values > 0) & (self.values < 1)
        return Shares(self.values.clip(0, 1), self._errors**2, np.where(held, np.inf, fewest))

    def critical_value(self, alpha: float, parameter: str | None = None) -> float:
        """The multiple of a standard error that makes half of a ``1 - alpha`` interval.

        Without a ``parameter``, it is that of the median degrees of freedom.
        """
        df = self.parameter_df
        own = df if parameter is None else df[arguments.positions(self.names, parameter)]
        return float(critical_values(alpha, np.median(own)))

    @inherits_findings
    def to_frame(self, alpha: float = 0.05, *, interval: Interval = "auto") -> pd.DataFrame:
        """Estimates, standard errors, tests and intervals as a table.

        Parameters
        ----------
        alpha : float
        interval : {"auto", "wald", "profile"}
            By default, those of :meth:`conf_int`. The others give one kind for every row of an
            adjusted fit, with its own tests. ``attrs["interval"]`` says which each row has.
        """
        return self._table(alpha, interval, self.names)

    def _table(self, alpha: float, interval: Interval, names: Sequence[str]) -> pd.DataFrame:
        check_choice("interval", interval, get_args(Interval))
        statistic = "z" if self.t_df is None else "t"
        others = {n: own for n, own in self.other_intervals(interval).items() if n in names}
        columns = [
            self.values,
            self._errors,
            *self.tests_of(0.0, others),
            self.interval_ends(alpha, others),
        ]
        labels = ["estimate", "se", statistic, "p", "lower", "upper"]
        table = pd.DataFrame(np.column_stack(columns), self.names, labels).loc[list(names)]
        plain = "wald" if self.scale.shares is None else "wilson"
        table.attrs["interval"] = {n: others[n].kind if n in others else plain for n in names}
        return table

    def other_intervals(self, interval: str = "auto") -> Mapping[str, OtherInterval]:
        """Those that take the place of Wald's, by parameter."""
        if interval == "profile":
            raise ArgumentError("Only the result of inb.adjust has profile intervals.")
        return self.kept_intervals if interval == "auto" else {}

    # Other covariances

    def cov_params(self, kind: str = "robust", *, lags: int | None = None) -> pd.DataFrame:
        """The covariance matrix.

        Parameters
        ----------
        kind : str
            ``"robust"`` (the sandwich, widened for leverage), ``"HC0"`` (the plain sandwich),
            ``"model"``, ``"reported"`` (an imported fit's own), ``"observed"`` (a GLM's sandwich
            with the observed information), ``"HC1"`` to ``"HC3"``, ``"MD"`` (Mancl-DeRouen),
            ``"KC"`` (Kauermann-Carroll), ``"FG"`` (Fay-Graubard) or ``"HAC"`` (for serial
            correlation, in units that are in time order).
        lags : int, optional
            Makes ``"HAC"`` Newey and West's, with this last lag. By default it is prewhitened, and
            the data choose its bandwidth.
        """
        cov = self._noise_of(kind, lags).cov.copy()
        undefined = [name in self.undefined for name in self.names]
        cov[undefined, :] = cov[:, undefined] = np.nan
        return pd.DataFrame(cov, self.names, self.names)

    def _package_df_under(self, kind: str) -> Mapping[str, float]:
        if kind in ("robust", self.cov_kind):
            return self.package_df
        if kind == "reported" and self.reported.printed is not None:
            return self.reported.printed.df
        return (self.reported.df or self.package_df) if kind in ("model", "reported") else {}

    def _noise_of(self, kind: str, lags: int | None) -> Noise:
        kind = covariances.LONG_NAMES.get(str(kind).lower(), kind)
        check_choice("covariance", kind, covariances.KINDS)
        if lags is not None and kind != "HAC":
            raise ArgumentError("lags applies only to the 'HAC' covariance.")
        if kind in ("robust", self.cov_kind) and lags is None:
            return self.noise
        if self.cov_kind != "robust":
            raise ArgumentError(f"This estimate uses {self.cov_kind!r}; ask the original fit.")
        if kind == "HC0":
            return self.noise.plain
        if kind == "reported":
            if (own := self.reported.printed or self.reported).cov is None:
                raise ArgumentError("Only an imported fit has a 'reported' covariance.")
            return own.noise()
        if kind == "model" and self.reported.cov is not None:
            return self.reported.noise()
        if kind in ("model", "observed"):
            return self._model_noise() if kind == "model" else self._observed_noise()
        return covariances.corrected(self.noise.plain, kind, lags, self.unit_breads)

    def _model_noise(self) -> Noise:
        if self.noise.units:
            raise ArgumentError("This estimate has no model-based covariance. Use cov_params().")
        return self.noise

    def _observed_noise(self) -> Noise:
        raise ArgumentError("The 'observed' covariance exists only for GLM fits.")

    def unit_breads(self) -> Array:
        """Minus the derivative of each unit's estimating equations."""
        raise ArgumentError(
            "Leverage corrections need the estimating equations of a glm, gee or m_estimate "
            "fit. For this estimate use 'HC1', or inb.bootstrap."
        )

    def _describe_errors(self, alpha: float) -> str:
        block = self.noise.blocks.get(MAIN)
        kind = self.cov_kind
        if kind == "robust":
            sources = {
                "statistic": "simulated",
                "imputation": "by Rubin's rules",
                "bootstrap": "bootstrap",
            }
            given = next((sources[n] for n in sources if self.noise.only(n).blocks), "as supplied")
            widened = ", allowing for leverage" * self.noise.is_widened
            widened = ", allowing for serial correlation" if self.noise.is_serial else widened
            kind = f"sandwich{widened}" if self.noise.units else given
        noun = "clusters" if block is not None and block.kind == "cluster" else "units"
        timed = self.noise.is_serial or self.sampling.order is not None
        noun = "rows in time order" if timed else f"independent {noun}"
        count = f"{self.nobs} {noun}. " if self.nobs else ""
        uneven = " or more" * (len(set(self.parameter_df)) > 1)
        reference = f", t on {self.t_df}{uneven} df" if self.t_df else ""
        text = f"{count}Standard errors: {kind}{reference}. Intervals: {100 * (1 - alpha):g}%."
        if self.scale.shares is not None:
            text += " They are Wilson's."
        elif others := self.other_intervals():
            kinds = {name: others[name].kind if name in others else "wald" for name in self.names}
            text += f" They are {describe_intervals(kinds)}."
        return text

    def with_cov(self, kind: str, *, lags: int | None = None) -> Estimate:
        """The same values, with standard errors, tests and intervals from another covariance.

        Takes the arguments of :meth:`cov_params`. ``"HC0"`` and ``"model"`` refer to the normal,
        and the named corrections to t on (units - parameters) degrees of freedom. For an imported
        fit, ``"reported"`` gives the standard errors, intervals and p-values of its own package.

        Examples
        --------
        >>> fit = inb.glm("tumors ~ treated", inb.datasets.rats(), "poisson", engine="numpy")
        >>> fit.with_cov("HC3").bse.round(3).tolist()
        [0.133, 0.205]
        """
        noise = self._noise_of(kind, lags)
        kind = covariances.LONG_NAMES.get(kind.lower(), kind)
        small_sample = kind in ("HC1", "FG", *covariances.LEVERAGE_POWER)
        return self.derive(
            self.names,
            self.values,
            noise,
            terms=self.terms,
            undefined=self.undefined,
            findings=tuple(f for f in self.findings if kind != "model" or f.kind != "leverage"),
            origin=self.origin or self,
            scale=self.scale,
            imputations=self.imputations,
            lags=lags,
            cov_kind=kind,
            sampling=self.sampling.with_df(
                self.noise.units - len(self.names) if small_sample else None
            ),
            model=self._then(lambda fit: fit.with_cov(kind, lags=lags), None),
        ).with_package_df(self._package_df_under(kind))

    @property
    def source_fit(self) -> Estimate | None:
        """The fit whose parameters these restate: one that was adjusted, or given a covariance."""
        return self.origin

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the verdict, the table and the findings."""
        return self._summary(self.title, self.to_frame(alpha), [self._describe_errors(alpha)])

    # Functions of the parameters, and tests

    @records_findings
    def transform(self, f: ParameterFunction, names: Sequence[str] | None = None) -> Estimate:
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
            warn(
                "standard errors",
                f"{listed(np.array(labels)[flat])} has zero slope, so its standard error is "
                "not reliable.",
            )
        return self.derive(
            labels,
            values,
            self.noise.map(jacobian),
            title="Transformed estimate",
            undefined=frozenset(np.array(labels)[depends].tolist()),
            model=self._then(lambda fit: fit.transform(f, names), function),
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
            kept_intervals={n: own for n, own in self.other_intervals().items() if n in kept},
            scale=replace(self.scale, slopes=frozenset(self.slopes), derived=None),
            model=self._then(lambda fit: fit.subset(kept), lambda v: v[index]),
        ).with_package_df({name: df for name, df in self.package_df.items() if name in kept})

    def expand_terms(self, wanted: Names | None) -> list[str]:
        """Parameter names for a list of parameters and terms."""
        names: list[str] = []
        for item in arguments.as_list(wanted):
            term = isinstance(item, str) and item not in self.names and item in self.terms
            names += self.terms[item] if term else [item]
        arguments.positions(self.names, names)
        return list(dict.fromkeys(names))

    def _restricted(self, hypothesis: Hypothesis) -> Estimate:
        """The estimate of what a hypothesis restricts."""
        if callable(hypothesis):
            return self.transform(hypothesis)
        if all(isinstance(item, str) for item in arguments.as_list(hypothesis)):
            return self.subset(self.expand_terms(arguments.as_list(hypothesis)))
        matrix = hypotheses.restriction_matrix(hypothesis, self.names)
        used = matrix.any(axis=0)
        part, rows = self.subset(np.array(self.names)[used].tolist()), matrix[:, used]
        names = [f"row {k}" for k in range(len(rows))]
        return part.derive(
            names, rows @ part.values, part.noise.map(rows), undefined=part.undefined
        )

    @inherits_findings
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
        noise, shares = tested.noise, tested.as_shares
        if shares is not None and value is not None and len(tested.names) == np.size(value) == 1:
            # So the test agrees with the share's interval.
            null = arguments.numbers(value, "value").ravel()
            if 0 < null[0] < 1:
                noise = Noise.from_cov(np.diag(shares.variances_at(null)))
        statistic = hypotheses.wald_statistic(tested.names, tested.values, noise, value)
        return tested.referred("Wald test", statistic)

    def referred(self, name: str, statistic: float, count: int | None = None) -> TestResult:
        """Refer a chi-square for all these parameters, or ``count`` of them, to its distribution.

        If few units carry their covariance, that is Hotelling's (Tipton and Pustejovsky, 2015).
        """
        size = len(self.names)
        limit = min(self.package_df.values(), default=self.sampling.df or np.inf)
        df = (self.noise.column_df if size == 1 else self.noise.df(np.eye(size)[None]))[0]
        count = size if count is None else count
        if df >= limit:
            return TestResult.referred(name, statistic, count, limit if limit < np.inf else None)
        return TestResult.hotelling(name, statistic, count, df)

    # For a report. Each import is made late, as those modules are built on this one.

    @property
    def ratio(self) -> str | None:
        """What an exponentiated slope is called, if it is known to be a ratio."""
        return self.scale.ratio

    @property
    def prevalence(self) -> float | None:
        """The share of the population with the outcome, if it is known."""
        return self.scale.prevalence

    @inherits_findings
    def ratios(
        self,
        per: Named | None = None,
        *,
        alpha: float = 0.05,
        kind: str | None = None,
        interval: Interval = "auto",
    ) -> pd.DataFrame:
        """Odds, rate, risk or hazard ratios, with exponentiated intervals.

        Parameters
        ----------
        per : dict, optional
            By coefficient, the change in its covariate to compare; 1 by default.
        alpha : float
        kind : str, optional
            What to call them, for an estimate on a log scale that does not know its link.
        interval : {"auto", "wald", "profile"}
            By default, that of :meth:`conf_int`. The p-value goes with the interval.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower``, ``upper`` and ``p`` for each slope, and for an adjusted fit
            the naive ratio and interval too. ``columns.name`` says which kind they are, and
            ``attrs["interval"]`` which interval each row has.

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
        table = self._table(alpha, interval, self.slopes)
        ratios = ratio_table(table, per).assign(**self._ratios_beside(per, alpha))
        ratios = ratios.rename_axis(columns=kind)
        ratios.attrs = {"interval": table.attrs["interval"]}
        return ratios

    def _ratios_beside(self, per: Named | None, alpha: float) -> Mapping[str, pd.Series]:
        """Further columns for that table."""
        return {}

    @property
    def slopes(self) -> list[str]:
        """The parameters that are slopes, unlike an intercept or a spread."""
        if self.scale.slopes is None and self.terms:
            return [name for name in self.names if name in slopes_of_terms(self.terms)]
        return self.scale.slopes_among(self.names)

    @inherits_findings
    def e_value(
        self,
        parameter: str,
        *,
        per: float = 1.0,
        rare: bool | None = None,
        alpha: float = 0.05,
        kind: str | None = None,
        interval: Interval = "auto",
        sd: float | None = None,
    ) -> pd.Series:
        """How strong an unmeasured confounder must be to explain a ratio or a difference away.

        That is its least risk ratio with both exposure and outcome (VanderWeele and Ding, 2017).

        Parameters
        ----------
        parameter : str
            A log ratio, a linear fit's slope or a treatment effect. Bare published numbers are
            taken as log risk ratios.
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
        interval : {"auto", "wald", "profile"}
            As for :meth:`ratios`.
        sd : float, optional
            A difference of d times this counts as a risk ratio of ``exp(0.91 d)``. By default it is
            the outcome's standard deviation.

        Returns
        -------
        Series
            For the ``estimate``, and for the end of the ``interval`` nearest 1.

        Examples
        --------
        >>> inb.Estimate({"smoking": np.log(3.9)}, 0.1).e_value("smoking").round(2).tolist()
        [7.26, 3.62]
        """
        from ..report.e_values import e_value

        return e_value(self, parameter, per, rare, alpha, kind, interval, sd)

    @inherits_findings
    def tipping_points(
        self,
        parameter: str,
        imbalance: ArrayLike | None = None,
        *,
        shares: ArrayLike | None = None,
        per: float = 1.0,
        rare: bool | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The effect on the outcome at which a hidden confounder would undo a result.

        Parameters
        ----------
        parameter : str
        imbalance : float or array_like, optional
            For a normal confounder, its mean in the treated less that in the untreated, in standard
            deviations and given the covariates. By default from 0.1 to 1.
        shares : pair or list of pairs, optional
            For a binary confounder, the shares of the untreated and of the treated who have it.
        per, rare, alpha
            As for :meth:`e_value`.

        Returns
        -------
        DataFrame
            The difference or risk ratio that brings the ``estimate``, or the nearer end of the
            ``interval``, to no effect. NaN if none can.

        Examples
        --------
        >>> paper = inb.Estimate.from_interval(2.0, 1.0, 3.0, kind="difference")
        >>> paper.tipping_points("effect", 0.5).to_numpy().tolist()
        [[4.0, 2.0]]
        """
        from ..report.e_values import tipping_points

        return tipping_points(self, parameter, imbalance, shares, per, rare, alpha)

    @inherits_findings
    def confounding(
        self,
        term: str,
        *,
        benchmark: Names | None = None,
        times: ArrayLike = (1, 2, 3),
        alpha: float = 0.05,
    ) -> Confounding:
        """How much variance a hidden confounder must explain to undo a result.

        After a correction, the variances are those of the true values. ``with_cov("model")``
        reproduces the intervals of Cinelli and Hazlett (2020); by default they are robust.

        Parameters
        ----------
        term : str
            A coefficient of a linear regression, or a treatment effect's ``"difference"``.
        benchmark : str or list of str, optional
            Measured covariates to compare it with, one at a time, each with all of its terms.
        times : float or array_like
            How many times as strong as a benchmark it is, for both treatment and outcome.
        alpha : float

        Returns
        -------
        Confounding

        Examples
        --------
        >>> fit = inb.glm("statistics ~ algebra + vectors", inb.datasets.marks())
        >>> round(fit.confounding("algebra", benchmark="vectors", times=1).robustness_value, 2)
        0.48
        """
        from ..report.confounding import confounding

        return confounding(self, term, benchmark, times, alpha)

    @inherits_findings
    def predict(
        self, data: Table | None = None, *, scale: str = "response", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Predict a regression's mean at true covariate values, with a confidence interval.

        Any random effect or omitted covariate is held at zero; :meth:`standardise` averages over
        them. A Cox fit gives the hazard relative to covariates of zero. An ordinal or multinomial
        fit gives the chance of each level, in a row of its own.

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
        from ..report.prediction import predict

        return predict(self, data, scale, alpha)

    @inherits_findings
    def standardise(
        self,
        column: str,
        levels: Sequence[object] | None = None,
        *,
        times: ArrayLike | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The mean, risk or survival, were everyone at each level of one covariate.

        It averages over the true values of the other covariates and over any unseen terms.

        Parameters
        ----------
        column : str
        levels : sequence, optional
            By default all those of a categorical column. The first is the reference.
        times : float or array_like, optional
            For a Cox or parametric survival fit. By default, four that span the follow-up.
        alpha : float

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` of each level's ``mean``, and of its
            ``difference`` from the reference and ``ratio`` to it. A survival fit has, for each
            time, the ``survival``, ``risk difference``, ``risk ratio``, ``restricted mean`` (the
            time lived until then) and ``restricted mean difference``.

        Examples
        --------
        >>> fit = inb.glm("tumors ~ treated", inb.datasets.rats(), "poisson")
        >>> fit.standardise("treated").estimate.round(2).tolist()
        [6.04, 2.65, -3.39, 0.44]
        """
        from ..report.standardising import standardise

        return standardise(self, column, levels, times, alpha)

    @inherits_findings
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
        from ..report.survival import survival

        return survival(self, data, times, alpha)

    def to_r(self, name: str | None = None) -> object:
        """An R object for ``summary``, ``predict``, ``confint``, broom, lmtest and emmeans.

        With a ``name``, it is also stored under that name in R's workspace.
        """
        from ..report.to_r import to_r

        return to_r(self, name)

    def methods(self, labels: Mapping[str, str] | None = None) -> Methods:
        """A paragraph for a paper's methods section, with its references.

        It names the model, each correction and its inputs, the numbers of rows, the standard
        errors, the assumptions, and the checks that passed or failed. ``str()`` gives its text.

        Parameters
        ----------
        labels : dict, optional
            What to call some columns. By default their labels in the file, or their names.

        Examples
        --------
        >>> naive = inb.glm("ill ~ no2", inb.datasets.no2(), "binomial")
        >>> fit = inb.adjust(naive, inb.bridges.MeasurementError("no2", reliability=0.8))
        >>> "We took the reliability as 0.8." in fit.methods()
        True
        """
        from ..report.methods import methods

        return methods(self, labels)

    # Repeating the fit

    def refit(self, data: object) -> Estimate:
        """Make the same estimate from other data. R fits are repeated on the NumPy engine."""
        return self.require_model("Refitting").on(data).fit()

    def require_model(self, purpose: str) -> Model:
        """The model, or an error saying that ``purpose`` needs one."""
        if self.model is None:
            raise ArgumentError(
                f"{purpose} needs the data and model behind the estimate, and this one has only "
                "numbers. Fit it with inb.glm, inb.coxph, inb.gee or inb.m_estimate."
            )
        if self.model.obstacle:
            raise ArgumentError(f"{purpose} {self.model.obstacle}")
        return self.model

    def __getstate__(self) -> bytes:
        # Estimates keep the user's functions, often lambdas, which plain pickle refuses.
        import cloudpickle

        return cloudpickle.dumps(self.__dict__)

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(pickle.loads(state))


def ratio_names(fit: Estimate) -> list[str]:
    """The parameters that are shown as ratios: the slopes, if their scale is known to be a log."""
    return fit.slopes if fit.ratio and not fit.scale.derived else []


def check_estimate(value: object, what: str) -> None:
    """Refuse anything that is not an Estimate."""
    if not isinstance(value, Estimate):
        raise ArgumentError(
            f"{what} must be an Estimate, not {type(value).__name__}. Make one with inb.glm, "
            "inb.from_r, inb.moments or inb.Estimate(params, cov)."
        )

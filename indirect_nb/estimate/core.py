"""The Estimate: named values with their noise."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Self, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..aliases import Hypothesis, Matrix, Names, ParameterFunction, PerRow, Vector
from ..errors import ArgumentError, DataError, check_count, listed
from ..findings import Finding, lasting, warn
from ..numerics.arrays import Array
from ..numerics.derivatives import delta_jacobian
from ..sampling import Sampling
from ..sampling.noise import Noise
from ..sampling.small_samples import SmallSample
from . import arguments, corrections, hypotheses
from .covariances import Covariances
from .intervals import OtherInterval
from .operations import Operable
from .ratios import Ratios
from .recipe import Recipe
from .recording import inherits_findings, records_findings
from .reported import Reported, fewest
from .results import Summary, TestResult
from .scale import Scale


class Details(TypedDict, total=False):
    """What an Estimate holds beside its values and noise; see its attributes."""

    title: str
    nobs: int | None
    findings: tuple[Finding, ...]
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
    small_sample: SmallSample | None
    kept_intervals: Mapping[str, OtherInterval]


class Estimate(Covariances, Ratios, Operable):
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
    small_sample : SmallSample or None
        For a fit to data, what widened its noise for the leverage of its units.

    Examples
    --------
    >>> log_odds = inb.Estimate({"dose": 0.4}, [[0.01]], nobs=200)
    >>> log_odds.transform(np.exp).bse.round(4).tolist()
    [0.1492]
    """

    title = "Estimate"
    recipe: Recipe[Estimate] | None = None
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
        self._set(details)
        self.nobs = details.get("nobs") or noise.units or None

    def _set(self, details: Details) -> None:
        # Notes and warnings restate findings, so those come first.
        for name, value in sorted(details.items(), key=lambda item: item[0] != "findings"):
            setattr(self, name, value)

    def with_own_df(self, df: Mapping[str, float]) -> Self:
        """A copy that refers each of these parameters to t on its own degrees of freedom."""
        if not df:
            return self
        return self.with_details(own_df=df, sampling=replace(self.sampling, df=fewest(df)))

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
        small = SmallSample.of_means(sampling)
        return cls.from_noise(
            names, values, noise, title=title, sampling=sampling, small_sample=small
        )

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
        kind = corrections.LONG_NAMES.get(kind.lower(), kind)
        small_sample = kind in ("HC1", "FG", *corrections.LEVERAGE_POWER)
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
            recipe=self._then(lambda fit: fit.with_cov(kind, lags=lags), None),
        ).with_own_df(self._own_df_under(kind))

    @property
    def source_fit(self) -> Estimate | None:
        """The fit whose parameters these restate: one that was adjusted, or given a covariance."""
        return self.origin

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the verdict, the table and the findings."""
        return self._summary(self.title, self.to_frame(alpha), [self._describe_errors(alpha)])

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
            kept_intervals={n: own for n, own in self.other_intervals().items() if n in kept},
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
        limit = min(self.own_df.values(), default=self.sampling.df or np.inf)
        df = (self.noise.column_df if size == 1 else self.noise.df(np.eye(size)[None]))[0]
        count = size if count is None else count
        if df >= limit:
            return TestResult.referred(name, statistic, count, limit if limit < np.inf else None)
        spare = max(df - count + 1, 1)
        return TestResult.referred(name, statistic, count, spare, spare / (spare + count - 1))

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

"""The Estimate: named values with their noise."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ..errors import (
    ArgumentError,
    DataError,
    check_choice,
    check_count,
    doubt,
    listed,
    records_doubts,
)
from . import arguments, corrections, hypotheses
from .noise import MAIN, Array, Noise
from .recipe import Recipe
from .results import Reportable, Summary, TestResult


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

    Examples
    --------
    >>> log_odds = inb.Estimate({"dose": 0.4}, [[0.01]], nobs=200)
    >>> log_odds.transform(np.exp).bse.round(4).tolist()
    [0.1492]
    """

    title = "Estimate"
    notes: tuple[str, ...] = ()
    terms: Mapping[str, Sequence[str]] = {}
    _recipe: Recipe | None = None
    _undefined: frozenset[str] = frozenset()
    _t_df: int | None = None
    _cov_kind = "robust"

    def __init__(self, params: Any, cov: Any, nobs: int | None = None) -> None:
        names, values = arguments.named_vector(params, "params")
        if nobs is not None:
            check_count("nobs", nobs, 1)
        if cov is None:
            self._store(names, values, Noise.none(len(names)), nobs)
            self._undefined = frozenset(names)
        else:
            self._store(
                names,
                values,
                Noise.from_cov(arguments.covariance_for(names, cov), "published"),
                nobs,
            )

    def _store(
        self, names: Sequence[str], values: Array, noise: Noise, nobs: int | None = None
    ) -> None:
        if not (finite := np.isfinite(np.diag(noise.cov)) & ~np.isnan(values)).all():
            raise DataError(
                f"The estimate or standard error of {listed(np.array(names)[~finite])} is not "
                "finite. Look for extreme values in the data, and rescale or drop them."
            )
        self._names = list(names)
        self._values = np.array(values, dtype=float)
        self._noise = noise
        self.nobs = nobs or noise.units or None

    @staticmethod
    def _build(
        names: Sequence[str], values: Array, noise: Noise, title: str, nobs: int | None = None
    ) -> Estimate:
        estimate = object.__new__(Estimate)
        estimate._store(names, values, noise, nobs)
        estimate.title = title
        return estimate

    @classmethod
    def from_influence(cls, params: Any, influence: Any, *, cluster: Any = None) -> Estimate:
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
        noise = hypotheses.influence_noise(names, influence, cluster)
        return cls._build(names, values, noise, "Estimate from an influence curve")

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return pd.Series(self._values, index=self._names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter on a boundary."""
        return pd.Series(np.sqrt(np.diag(self.cov_params())), index=self._names)

    @property
    def tvalues(self) -> pd.Series:
        """Estimates divided by their standard errors; NaN for a fixed parameter."""
        errors = self.bse
        return self.params / errors.where(errors > 0)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each parameter being zero."""
        tail = -self.tvalues.abs()
        if self._t_df is None:
            return 2 * scipy.special.ndtr(tail)
        return 2 * scipy.special.stdtr(self._t_df, tail)

    @property
    def influence(self) -> pd.DataFrame | None:
        """Each unit's influence value, or None without raw data.

        The sandwich covariance is ``influence.T @ influence / nobs**2``, plus any noise that
        belongs to no unit: that of published inputs and of simulation.
        """
        frame = self._noise.influence(self._names)
        if frame is not None and self._undefined:
            frame[list(self._undefined)] = np.nan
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
        undefined = [name in self._undefined for name in self._names]
        cov[undefined, :] = cov[:, undefined] = np.nan
        return pd.DataFrame(cov, self._names, self._names)

    def with_cov(self, kind: str, *, lags: int | None = None) -> Estimate:
        """The same values, with errors, tests and intervals from another covariance.

        Takes the arguments of :meth:`cov_params`. The small-sample corrections refer to t and F
        distributions on (units - parameters) degrees of freedom.

        Examples
        --------
        >>> fit = inb.glm("tumors ~ treated", inb.datasets.rats(), "poisson", engine="numpy")
        >>> fit.with_cov("HC3").bse.round(3).tolist()
        [0.133, 0.205]
        """
        other = self._derive(self._names, self._values, self._noise_of(kind, lags), self.title)
        other._cov_kind = kind = corrections.LONG_NAMES.get(kind.lower(), kind)
        other.notes, other.terms, other._undefined = self.notes, self.terms, self._undefined
        if kind in ("HC1", "FG", *corrections.LEVERAGE_POWER):
            other._t_df = self._noise.units - len(self._names)
        if self._recipe is not None:
            other._recipe = self._recipe.then(lambda fit: fit.with_cov(kind, lags=lags), None)
        return other

    def _noise_of(self, kind: str, lags: int | None) -> Noise:
        kind = corrections.LONG_NAMES.get(str(kind).lower(), kind)
        check_choice("covariance", kind, corrections.KINDS)
        if lags is not None and kind != "HAC":
            raise ArgumentError("lags applies only to the 'HAC' covariance.")
        if kind in ("robust", self._cov_kind) and lags is None:
            return self._noise
        if self._cov_kind != "robust":
            raise ArgumentError(f"This estimate uses {self._cov_kind!r}; ask the original fit.")
        if kind == "HC0":
            return self._noise
        if kind in ("model", "observed"):
            return self._model_noise() if kind == "model" else self._observed_noise()
        return corrections.corrected(self._noise, kind, lags, self._unit_breads)

    def _model_noise(self) -> Noise:
        if self._noise.units:
            raise ArgumentError("This estimate has no model-based covariance. Use cov_params().")
        return self._noise

    def _observed_noise(self) -> Noise:
        raise ArgumentError("The 'observed' covariance exists only for GLM fits.")

    def _unit_breads(self) -> Array:
        raise ArgumentError(
            "Leverage corrections need the estimating equations of a glm, gee or m_estimate "
            "fit. For this estimate use 'HC1', or inb.bootstrap."
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals at level ``1 - alpha``, in columns ``lower`` and ``upper``."""
        half = self._critical(alpha) * self.bse
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    def _critical(self, alpha: float) -> float:
        upper = 1 - arguments.level(alpha) / 2
        if self._t_df is None:
            return float(scipy.special.ndtri(upper))
        return float(scipy.special.stdtrit(self._t_df, upper))

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates, standard errors, tests and intervals as a table."""
        statistic = "z" if self._t_df is None else "t"
        columns = {"estimate": self.params, "se": self.bse, statistic: self.tvalues}
        return pd.DataFrame({**columns, "p": self.pvalues}).join(self.conf_int(alpha))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the table, how it was made, and any doubts."""
        notes = [*self.notes, self._describe_errors(alpha)]
        return Summary.build(self.title, self.to_frame(alpha), notes, self.warnings)

    def _describe_errors(self, alpha: float) -> str:
        block = self._noise.blocks.get(MAIN)
        kind = self._cov_kind
        if kind == "robust":
            kind = "sandwich" if self._noise.units else "as supplied"
        noun = "clusters" if block is not None and block.kind == "cluster" else "units"
        count = f"{self.nobs} independent {noun}. " if self.nobs else ""
        reference = f", t on {self._t_df} df" if self._t_df else ""
        text = f"{count}Standard errors: {kind}{reference}. Intervals: {100 * (1 - alpha):g}%."
        few = kind == "sandwich" and self._noise.units < 30
        return text + " With so few units the sandwich is too small; see with_cov." * few

    def _derive(self, names: Sequence[str], values: Array, noise: Noise, title: str) -> Estimate:
        other = self._build(names, values, noise, title, self.nobs)
        other.warnings, other._t_df, other._cov_kind = self.warnings, self._t_df, self._cov_kind
        return other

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
        # Imported here because numerics builds on this package.
        from ..numerics.derivatives import delta_jacobian

        function, labels, values = hypotheses.named_function(f, self._names, self._values, names)
        jacobian = delta_jacobian(function, self._values, self._noise.cov)
        if not np.isfinite(jacobian).all():
            raise ArgumentError("f is not smooth at the estimate; use inb.bootstrap instead.")
        result = self._derive(labels, values, self._noise.map(jacobian), "Transformed estimate")
        depends = hypotheses.depends_on(function, self._values, self._names, self._undefined)
        result._undefined = frozenset(np.array(labels)[depends].tolist())
        if (flat := ~depends & ~jacobian.any(axis=1)).any() and self._noise.cov.diagonal().all():
            doubt(f"{listed(np.array(labels)[flat])} has zero slope, so its error is not reliable.")
        if self._recipe is not None:
            result._recipe = self._recipe.then(lambda fit: fit.transform(f, names), function)
        return result

    def subset(self, names: Sequence[str] | str) -> Estimate:
        """Keep only the named parameters."""
        index = arguments.positions(self._names, names)
        kept = [self._names[k] for k in index]
        noise = self._noise.map(np.eye(len(self._names))[index])
        result = self._derive(kept, self._values[index], noise, self.title)
        result._undefined = self._undefined & set(kept)
        if self._recipe is not None:
            result._recipe = self._recipe.then(lambda fit: fit.subset(kept), lambda v: v[index])
        return result

    def wald_test(self, hypothesis: Any, value: Any = None) -> TestResult:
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
        return hypotheses.wald_test(self, hypothesis, value)

    def refit(self, data: Any) -> Estimate:
        """Make the same estimate from other data. R fits are repeated on the NumPy engine."""
        return self._require_recipe("Refitting").fit(data)

    def _require_recipe(self, purpose: str) -> Recipe:
        if self._recipe is None:
            raise ArgumentError(
                f"{purpose} needs the data and model behind the estimate, and this one has only "
                "numbers. Fit it with inb.glm, inb.coxph, inb.gee or inb.m_estimate."
            )
        return self._recipe

    def to_r(self) -> Any:
        """An R object on which ``coef``, ``vcov``, ``confint`` and ``nobs`` work."""
        # Imported here so that R is loaded only on request.
        from ..r.export import to_r

        return to_r(self)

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

"""Named values with their noise, and the standard errors and intervals that follow."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd
import scipy

from ..aliases import Interval
from ..errors import ArgumentError, check_choice
from ..numerics.arrays import Array
from ..numerics.wilson import Shares
from ..sampling import Sampling
from ..sampling.noise import Noise
from . import arguments
from .intervals import OtherInterval
from .recording import inherits_findings
from .results import Reportable
from .scale import Scale


class Values(Reportable):
    """The numbers of an :class:`~indirect_nb.Estimate`, which describes the attributes."""

    names: list[str]
    values: Array
    noise: Noise
    nobs: int | None
    undefined: frozenset[str] = frozenset()
    sampling = Sampling()
    scale = Scale()
    own_df: Mapping[str, float] = {}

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

    @inherits_findings
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals at level ``1 - alpha``, in columns ``lower`` and ``upper``.

        Those of :func:`~indirect_nb.estimators.shares` are Wilson's.
        """
        critical: float | Array = self.critical_value(alpha)
        if self.own_df:
            critical = scipy.special.stdtrit(self.parameter_df, 1 - alpha / 2)
        if (shares := self.as_shares) is not None:
            ends = np.column_stack(shares.interval(critical))
            return pd.DataFrame(ends, self.names, ["lower", "upper"])
        half = critical * self._errors
        return pd.DataFrame({"lower": self.values - half, "upper": self.values + half}, self.names)

    @property
    def as_shares(self) -> Shares | None:
        """What Wilson's intervals are made from, if the parameters are shares."""
        if self.scale.shares is None:
            return None
        fewest = self.sampling.effective_size if len(self.sampling) else self.nobs or 1
        # A share that is held fixed is known.
        held = (self._errors == 0) & (self.values > 0) & (self.values < 1)
        return Shares(self.values.clip(0, 1), self._errors**2, np.where(held, np.inf, fewest))

    def critical_value(self, alpha: float) -> float:
        """The multiple of a standard error that makes half of a ``1 - alpha`` interval."""
        upper = 1 - arguments.level(alpha) / 2
        if self.t_df is None:
            return float(scipy.special.ndtri(upper))
        return float(scipy.special.stdtrit(self.t_df, upper))

    @inherits_findings
    def to_frame(self, alpha: float = 0.05, *, interval: Interval = "wald") -> pd.DataFrame:
        """Estimates, standard errors, tests and intervals as a table.

        Parameters
        ----------
        alpha : float
        interval : {"wald", "auto", "profile"}
            For an adjusted fit, ``"profile"`` gives profile intervals with their own tests, and
            ``"auto"`` does so where the summary advises them. ``attrs["interval"]`` says which
            each row has.
        """
        return self._table(alpha, interval, self.names)

    def _table(self, alpha: float, interval: Interval, names: Sequence[str]) -> pd.DataFrame:
        check_choice("interval", interval, get_args(Interval))
        statistic = "z" if self.t_df is None else "t"
        columns = [self.values, self._errors, self.tvalues, self.pvalues, self.conf_int(alpha)]
        labels = ["estimate", "se", statistic, "p", "lower", "upper"]
        table = pd.DataFrame(np.column_stack(columns), self.names, labels).loc[list(names)]
        others = self._other_intervals(alpha, interval, names)
        for name, other in others.items():
            table.loc[name, labels[2:]] = other.statistic, other.p, other.lower, other.upper
        plain = "wald" if self.scale.shares is None else "wilson"
        table.attrs["interval"] = {n: others[n].kind if n in others else plain for n in names}
        return table

    def _other_intervals(
        self, alpha: float, interval: Interval, names: Sequence[str]
    ) -> Mapping[str, OtherInterval]:
        """Those to show in place of Wald's, by parameter."""
        if interval == "profile":
            raise ArgumentError("Only the result of inb.adjust has profile intervals.")
        return {}

"""Named values with their noise, and the standard errors and intervals that follow."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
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


def critical_values(alpha: float, df: Array) -> Array:
    """The two-sided points of t, which for infinite ``df`` are the normal's."""
    return _quantiles(df, 1 - arguments.level(alpha) / 2)


def _quantiles(df: Array, below: float) -> Array:
    return np.where(np.isinf(df), scipy.special.ndtri(below), scipy.special.stdtrit(df, below))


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
    kept_intervals: Mapping[str, OtherInterval] = {}

    @property
    def t_df(self) -> int | None:
        """The fewest degrees of freedom of any parameter; None if they refer to the normal."""
        fewest = self.parameter_df.min(initial=np.inf)
        return max(round(fewest), 1) if fewest < np.inf else None

    @property
    def parameter_df(self) -> Array:
        """The degrees of freedom of each parameter's interval and test; infinite for the normal."""
        limits = [self.own_df.get(name, self.sampling.df or np.inf) for name in self.names]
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
            statistics[k] = -np.sign(gaps[k]) * _quantiles(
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
        return self._ends(alpha, self.other_intervals())

    def _ends(self, alpha: float, others: Mapping[str, OtherInterval]) -> pd.DataFrame:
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
            self._ends(alpha, others),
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

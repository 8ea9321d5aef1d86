"""Exponentiated coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..aliases import Interval, Named
from ..errors import ArgumentError, check_text, listed
from .arguments import named_vector, positions
from .recording import inherits_findings
from .scale import slopes_of_terms
from .values import Values

ENDS = ["estimate", "lower", "upper"]


def ratio_table(table: pd.DataFrame, per: Named | None) -> pd.DataFrame:
    """Exponentiate a table with ``estimate``, ``lower``, ``upper`` and ``p``."""
    units = np.ones(len(table))
    if per is not None:
        names, values = named_vector(per, "per")
        units[positions(list(table.index), names)] = values
        if not values.all():
            raise ArgumentError(
                f"per must not be 0. Give the change in {listed(names)} to compare."
            )
    with np.errstate(over="ignore"):
        middle, *ends = (np.exp(units * table[name].to_numpy()) for name in ENDS)
    lower, upper = np.where(units > 0, ends, ends[::-1])
    columns = {"estimate": middle, "lower": lower, "upper": upper, "p": table.p.to_numpy()}
    return pd.DataFrame(columns, table.index)


def shown_as_ratios(fit: Ratios) -> list[str]:
    """The rows of ``fit.ratios()``, without the work of filling them; none if it has no ratios."""
    return [] if fit.ratio is None else _slopes_of(fit)


def _slopes_of(fit: Ratios) -> list[str]:
    if fit.scale.slopes is None and fit.terms:
        return [name for name in fit.names if name in slopes_of_terms(fit.terms)]
    return fit.scale.slopes_among(fit.names)


def per_labels(per: Named | None) -> dict[str, str]:
    """What to add to the name of each ratio that is not for a change of 1."""
    return {name: f" (per {size:g})" for name, size in dict({} if per is None else per).items()}


def named_per(table: pd.DataFrame, per: Named | None) -> pd.DataFrame:
    """A table with those in its rows' names."""
    return table.rename(index={name: name + label for name, label in per_labels(per).items()})


class Ratios(Values):
    """The part of an Estimate that knows what its coefficients mean."""

    terms: Mapping[str, Sequence[str]] = {}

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
        table = self._table(alpha, interval, self._slopes)
        ratios = ratio_table(table, per).assign(**self._ratios_beside(per, alpha))
        ratios = ratios.rename_axis(columns=kind)
        ratios.attrs = {"interval": table.attrs["interval"]}
        return ratios

    def _ratios_beside(self, per: Named | None, alpha: float) -> Mapping[str, pd.Series]:
        """Further columns for that table."""
        return {}

    @property
    def _slopes(self) -> list[str]:
        return _slopes_of(self)

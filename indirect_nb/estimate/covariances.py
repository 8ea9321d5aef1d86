"""The choice of covariance that an Estimate offers."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..errors import ArgumentError, check_choice
from ..numerics.arrays import Array
from ..sampling.noise import MAIN, Noise
from . import corrections
from .intervals import describe_intervals
from .reported import Reported
from .values import Values


class Covariances(Values):
    """The part of an Estimate that gives other covariances. A fit supplies those that it has."""

    cov_kind = "robust"
    reported = Reported()

    def cov_params(self, kind: str = "robust", *, lags: int | None = None) -> pd.DataFrame:
        """The covariance matrix.

        Parameters
        ----------
        kind : str
            ``"robust"`` (the sandwich, widened for leverage), ``"HC0"`` (the plain sandwich),
            ``"model"``, ``"reported"`` (an imported fit's own), ``"observed"`` (a GLM's sandwich
            with the observed information), ``"HC1"`` to ``"HC3"``, ``"MD"`` (Mancl-DeRouen),
            ``"KC"`` (Kauermann-Carroll), ``"FG"`` (Fay-Graubard) or ``"HAC"`` (Newey-West, for
            units in time order).
        lags : int, optional
            The last lag used by ``"HAC"``; by default ``floor(4 (n/100)^(2/9))``.
        """
        cov = self._noise_of(kind, lags).cov.copy()
        undefined = [name in self.undefined for name in self.names]
        cov[undefined, :] = cov[:, undefined] = np.nan
        return pd.DataFrame(cov, self.names, self.names)

    def _own_df_under(self, kind: str) -> Mapping[str, float]:
        if kind in ("robust", self.cov_kind):
            return self.own_df
        if kind == "reported" and self.reported.printed is not None:
            return self.reported.printed.df
        return (self.reported.df or self.own_df) if kind in ("model", "reported") else {}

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
            return self.noise.plain
        if kind == "reported":
            if (own := self.reported.printed or self.reported).cov is None:
                raise ArgumentError("Only an imported fit has a 'reported' covariance.")
            return own.noise()
        if kind == "model" and self.reported.cov is not None:
            return self.reported.noise()
        if kind in ("model", "observed"):
            return self._model_noise() if kind == "model" else self._observed_noise()
        return corrections.corrected(self.noise.plain, kind, lags, self._unit_breads)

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

    def _describe_errors(self, alpha: float) -> str:
        block = self.noise.blocks.get(MAIN)
        kind = self.cov_kind
        if kind == "robust":
            given = "simulated" if self.noise.only("statistic").blocks else "as supplied"
            widened = ", allowing for leverage" * self.noise.is_widened
            kind = f"sandwich{widened}" if self.noise.units else given
        noun = "clusters" if block is not None and block.kind == "cluster" else "units"
        count = f"{self.nobs} independent {noun}. " if self.nobs else ""
        uneven = " or more" * (len(set(self.parameter_df)) > 1)
        reference = f", t on {self.t_df}{uneven} df" if self.t_df else ""
        text = f"{count}Standard errors: {kind}{reference}. Intervals: {100 * (1 - alpha):g}%."
        if self.scale.shares is not None:
            text += " They are Wilson's."
        elif others := self.other_intervals():
            kinds = {name: others[name].kind if name in others else "wald" for name in self.names}
            text += f" They are {describe_intervals(kinds)}."
        return text

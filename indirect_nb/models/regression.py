"""What GLM, GEE and Cox fits have in common."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..aliases import Table
from ..errors import check_choice
from ..estimate import Array, Estimate, Units
from ..estimate.core import Details
from .equations import Regression
from .families import Family
from .model_data import ModelData


class RegressionFit(Estimate):
    """An Estimate made from a formula.

    Attributes
    ----------
    engine : str
        ``"r"`` or ``"numpy"``: what found the coefficients.
    model : ModelData
    units : Units
    """

    engine: str
    model: ModelData
    units: Units

    def _details(self, kind: str, *notes: str) -> Details:
        fitter = "Fitted by R." if self.engine == "r" else "Fitted by the NumPy engine."
        title = f"{kind}: {self.formula}"
        return Details(title=title, terms=self.model.terms(), notes=(fitter, *notes))

    def regression(self) -> Regression:
        """The design, equations and units, for a bridge to build on."""
        raise NotImplementedError

    @property
    def formula(self) -> str:
        """The model formula."""
        return self.model.design.formula.text

    @property
    def aliased(self) -> tuple[str, ...]:
        """Columns left out as combinations of others; R shows these as NA."""
        return self.model.aliased

    @property
    def _coef(self) -> Array:
        return self.values[: len(self.model.names)]


class MeanModelFit(RegressionFit):
    """A regression for the mean of a response, through a family and link."""

    _family: Family
    _y: Array

    @property
    def family(self) -> str:
        """R's name for the family."""
        return self._family.name

    @property
    def link(self) -> str:
        """R's name for the link."""
        return self._family.link.name

    @property
    def _eta(self) -> Array:
        return self.model.x @ self._coef + self.model.offset

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means, by row label."""
        return pd.Series(self._family.link.mean(self._eta), index=self.model.labels)

    def residuals(self, kind: str = "deviance") -> pd.Series:
        """Residuals of one ``kind``: deviance, pearson, working or response."""
        check_choice("kind of residual", kind, ("deviance", "pearson", "working", "response"))
        family, weights, mean = self._family, self.model.weights, self.fittedvalues.to_numpy()
        values = self._y - mean
        if kind == "working":
            values = values / family.link.slope(self._eta, mean)
        elif kind == "pearson":
            values = values * np.sqrt(weights / family.variance.function(mean))
        elif kind == "deviance":
            deviance = weights * family.variance.deviance(self._y, mean)
            values = np.sign(values) * np.sqrt(deviance.clip(0))
        return pd.Series(values, index=self.model.labels)

    def predict(
        self,
        data: Table | None = None,
        *,
        scale: str = "response",
        alpha: float = 0.05,
        cov: str = "robust",
    ) -> pd.DataFrame:
        """Predict the mean, offsets included, with a confidence interval.

        Parameters
        ----------
        data : DataFrame, optional
            New rows; by default, those fitted. A row with a missing value gets NaN.
        scale : {"response", "link"}
            The interval is formed on the link scale and then mapped.
        alpha : float
        cov : str
            As for :meth:`~indirect_nb.Estimate.cov_params`.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        check_choice("scale", scale, ("response", "link"))
        model, link = self.model, self._family.link
        x, offset = (model.x, model.offset) if data is None else model.design_for(data)
        chosen = self.with_cov(cov)
        size = x.shape[1]
        eta = x @ self._coef + offset
        error = np.sqrt(((x @ chosen.noise.cov[:size, :size]) * x).sum(axis=1).clip(0))
        half = chosen.critical_value(alpha) * error
        centre, ends = eta, np.array([eta - half, eta + half])
        if scale == "response":
            with np.errstate(all="ignore"):
                if link.positive or link.name == "inverse":
                    # These links turn back at zero, so an interval must stop there.
                    ends = np.where(ends * eta < 0, np.copysign(0.0, eta), ends)
                centre, ends = link.mean(eta), np.sort(link.mean(ends), axis=0)
            error = error * np.abs(link.slope(eta, centre))
        columns = {"estimate": centre, "se": error, "lower": ends[0], "upper": ends[1]}
        return pd.DataFrame(columns, model.labels if data is None else getattr(data, "index", None))

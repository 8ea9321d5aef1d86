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
from .prediction import predict


class RegressionFit(Estimate):
    """An Estimate made from a formula.

    Attributes
    ----------
    engine : str
        ``"r"``, ``"numpy"`` or a package's name: what found the coefficients.
    model : ModelData
    units : Units
    """

    engine: str
    model: ModelData
    units: Units

    def _details(self, kind: str, *notes: str) -> Details:
        engine = {"r": "R", "numpy": "the NumPy engine"}.get(self.engine, self.engine)
        fitter = f"Fitted by {engine}."
        title = f"{kind}: {self.formula}"
        ratio, prevalence = self._ratio()
        return Details(
            title=title,
            terms=self.model.terms(),
            notes=(fitter, *notes),
            ratio=ratio,
            prevalence=prevalence,
        )

    def _ratio(self) -> tuple[str | None, float | None]:
        """What an exponentiated slope is called, and the share with the outcome."""
        raise NotImplementedError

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

    def _ratio(self) -> tuple[str | None, float | None]:
        family, weights = self._family, self.model.weights
        share = float(weights @ self._y / weights.sum())
        if family.link.name != "log":
            return {"logit": "odds ratio", "cloglog": "hazard ratio"}.get(family.link.name), share
        if family.binary or (np.isin(self._y, (0, 1)).all() and not self.model.offset.any()):
            return "risk ratio", share
        counts = family.variance.name == "mu" or family.theta is not None
        return "rate ratio" if counts else "ratio of means", None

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
        return predict(self.with_cov(cov), data, scale, alpha)

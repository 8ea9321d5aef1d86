"""Tests that refit a GLM with fewer columns: analysis of deviance and the score test."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from ..equations.score_tests import generalised_score_test, null_values
from ..errors import ArgumentError, doubt
from ..estimate import Array, TestResult
from ..estimate.arguments import positions
from .irls import Scoring, State, fit_coefficients

if TYPE_CHECKING:
    from .glm_fit import GLMFit


def _restricted(fit: GLMFit, free: list[int], coef: Array) -> State:
    """Refit the ``free`` coefficients with the others held at their values in ``coef``."""
    model, coef = fit._model, coef.copy()
    coef[free] = 0
    if free:
        offset = model.offset + model.x @ coef
        part = Scoring(fit._family, model.x[:, free], fit._y, model.weights, offset)
        coef[free] = fit_coefficients(part, [model.names[k] for k in free])
    return Scoring(fit._family, model.x, fit._y, model.weights, model.offset).at(coef)


def deviance_with(fit: GLMFit, names: Sequence[str]) -> float:
    """The deviance when only the named coefficients are fitted."""
    return _restricted(fit, positions(fit._model.names, names), 0 * fit._coef).deviance


def anova(fit: GLMFit, smaller: GLMFit | None) -> pd.DataFrame:
    """See :meth:`GLMFit.anova`."""
    if fit._units.codes is not None:
        doubt("Analysis of deviance ignores the clusters. wald_test and score_test use them.")
    if smaller is None:
        names = list(fit.terms.get("(Intercept)", []))
        rows = {"NULL": (len(fit._y) - len(names), fit.null_deviance)}
        for label, columns in fit.terms.items():
            if label != "(Intercept)":
                names += columns
                rows[label] = (len(fit._y) - len(names), deviance_with(fit, names))
    else:
        _check_nested(fit, smaller)
        deviance = smaller.deviance
        if fit._family.theta is not None:
            # Deviances at different shapes do not compare, but likelihoods do.
            deviance = fit.deviance + 2 * (fit.llf - smaller.llf)
        rows = {"smaller": (smaller.df_resid, deviance), "larger": (fit.df_resid, fit.deviance)}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["df_resid", "resid_deviance"])
    table.insert(0, "deviance", -table.resid_deviance.diff())
    table.insert(0, "df", -table.df_resid.diff())
    if fit._family.unit_dispersion:
        return table.assign(p=scipy.special.chdtrc(table.df, table.deviance.clip(lower=0)))
    ratio = table.deviance.clip(lower=0) / table.df / fit.dispersion
    return table.assign(F=ratio, p=scipy.special.fdtrc(table.df, fit.df_resid, ratio))


def _check_nested(fit: GLMFit, smaller: GLMFit) -> None:
    alike = type(smaller) is type(fit) and (smaller.family, smaller.link) == (fit.family, fit.link)
    if not (
        alike
        and np.array_equal(smaller._y, fit._y)
        and np.array_equal(smaller._model.weights, fit._model.weights)
    ):
        raise ArgumentError(
            "Both fits need the same family, link, response, weights and rows. Drop the rows "
            "with missing values before fitting either."
        )
    inner = np.column_stack([smaller._model.x, smaller._model.offset - fit._model.offset])
    basis = np.linalg.qr(fit._model.x)[0]
    outside = np.linalg.norm(inner - basis @ (basis.T @ inner), axis=0)
    if smaller.df_resid <= fit.df_resid or (outside > 1e-7 * np.linalg.norm(inner, axis=0)).any():
        raise ArgumentError("The argument must be a smaller model nested in this one.")


def score_test(fit: GLMFit, hypothesis: Any) -> TestResult:
    """See :meth:`GLMFit.score_test`."""
    names = fit._model.names
    null = null_values(fit, hypothesis)
    tested = positions(names, list(null))
    coef = np.zeros(len(names))
    coef[tested] = list(null.values())
    state = _restricted(fit, [k for k in range(len(names)) if k not in tested], coef)
    scores = fit._units.total(fit._model.x * state.row_scores[:, None])
    return generalised_score_test(scores, state.information, tested, names)

"""Sending an Estimate to R, with the design that ``predict`` and emmeans need."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import r
from ..errors import listed
from ..estimate import Estimate
from ..estimate.imputations import rebased_terms
from ..estimate.scale import GIVEN_OFFSET, Scale
from ..formula.columns import read_column
from ..formula.design import columns_in
from ..models.equations import Regression
from ..models.prediction import regression_behind


def to_r(estimate: Estimate, name: str | None) -> Any:
    """An rpy2 object of class ``indirect_nb_estimate``."""
    regression = regression_behind(estimate)
    value = r.call(
        "new_estimate",
        convert=False,
        names=estimate.names,
        values=estimate.values,
        cov=estimate.cov_params().to_numpy(),
        nobs=estimate.nobs or np.nan,
        df=estimate.t_df or np.inf,
        title=estimate.title,
        notes=[*estimate.notes, *(f"Warning: {text}" for text in estimate.warnings)],
        design=None
        if regression is None
        else _refusal(estimate) or _design(regression, estimate.scale),
        name=name,
    )
    return r.for_user(value)


def _refusal(estimate: Estimate) -> str | None:
    """Why R cannot predict from the coefficients, if it cannot."""
    if not (terms := rebased_terms(estimate)):
        return None
    return (
        f"each imputation has its own knots or scales for {listed(terms)}. Predict in Python, or "
        "write those constants as numbers"
    )


def _design(regression: Regression, scale: Scale) -> dict[str, Any]:
    model, design = regression.model, regression.model.design
    variables = [*design.predictors, *design.formula.offsets]
    names = {name for code in variables for name in columns_in(code) if name in model.source.data}
    original = {shown: name for name, shown in design.shown.items()}
    factors = {name: coding for name, coding in design.codings.items() if coding.levels}
    return {
        "variables": variables,
        "code": [design.r_code.get(name, name) for name in variables],
        "terms": [":".join(f"({name})" for name in term) for term in design.formula.terms],
        "offsets": list(design.formula.offsets),
        "intercept": float(design.formula.intercept),
        "columns": [original.get(name, name) for name in model.names],
        "codings": {
            name: {
                "levels": list(c.levels or ()),
                "suffixes": list(c.suffixes),
                "contrasts": c.contrasts,
            }
            for name, c in factors.items()
        },
        "data": {name: read_column(model.column(name), name) for name in sorted(names)},
        "link": scale.link,
        "own_offset": float(GIVEN_OFFSET in scale.offsets),
    }

"""statsmodels fits that are no GLM: their likelihood if it is known, or else their repeats."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..aliases import Table
from ..core.covariances import Reported
from ..core.estimate import Estimate
from ..core.model import Grouping, Predictions
from ..data.design import columns_in
from ..data.formula_syntax import quote_name
from ..data.formula_values import as_factor, numeric
from ..models.index_models import Kind, Multinomial, Ordinal, Term, ZeroInflated
from ..models.model_data import ModelData
from ..models.regression import RegressionModel, linear_predictions
from ..numerics.linear import Array
from .foreign import (
    DistrustError,
    ImportedFit,
    check_root,
    weights_as,
    with_likelihood,
    with_printed,
)
from .python_designs import FittedRows
from .statsmodels_rows import design_of, is_model_based, response_of, rows_of

LIKELIHOODS = ("OrderedModel", "MNLogit", "ZeroInflatedPoisson", "ZeroInflatedNegativeBinomialP")
CLASSES = (*LIKELIHOODS, "MixedLM", "QuantReg", "RLM")


def with_model(numbers: Estimate, fit: Any, data: Table | None, frequency: bool | None) -> Estimate:
    """The fit's ``numbers``, with its Model."""
    weights_as(frequency)
    rows, name = rows_of(fit.model, data), type(fit.model).__name__
    if name not in LIKELIHOODS:
        return numbers.with_details(model=_repeated(numbers, fit, rows, name))
    labelled = not name.startswith("Zero")
    design = design_of(fit, rows, [(_labels_code if labelled else response_of)(fit.model, rows)])
    ours = with_likelihood(numbers, design, _kind(fit.model, name, numbers.names, design), fit.llf)
    check_root(ours)
    theirs = numbers.noise.cov
    if is_model_based(fit):
        ours = ours.with_details(reported=Reported(theirs))
    elif not fit.cov_type.upper().startswith(("HC", "CLUSTER")):
        raise DistrustError(f"its {fit.cov_type} covariance allows for more than clusters")
    return with_printed(ours, theirs, {})


def levels_of(model: Any) -> list[str]:
    """The labels of a categorical response's codes."""
    names = getattr(model, "_ynames_map", None)
    labels = model.labels if names is None else [names[k] for k in sorted(names)]
    return [str(label).partition("[")[2].removesuffix("]") or str(label) for label in labels]


def _labels_code(model: Any, rows: FittedRows) -> str:
    """The column that the response's codes stand for, as a factor."""
    left = str(getattr(model, "formula", None) or model.endog_names).partition("~")[0].strip()
    for name in (left, left.removeprefix("C(").removesuffix(")")):
        if name in rows.table and np.array_equal(
            pd.factorize(rows.table[name])[0], pd.factorize(model.endog)[0]
        ):
            return f"factor({quote_name(name)})"
    return f"factor({quote_name(rows.stored(model.endog, left))})"


def _columns_in(design: ModelData, matrix: Array) -> list[int]:
    """Where a second design's columns are in the first; -1 for a constant."""
    found = []
    for column in matrix.T:
        same = np.flatnonzero((design.x == column[:, None]).all(axis=0))
        if not len(same) and not (column == 1).all():
            raise DistrustError("its second design has columns that the first lacks")
        found.append(int(same[0]) if len(same) else -1)
    return found


def _kind(model: Any, name: str, names: list[str], design: ModelData) -> Kind:
    width = len(design.names)
    if name.startswith("Zero"):
        first = model.k_inflate
        shape = (len(names) - 1, np.reciprocal) if len(names) > first + width else None
        zeros = Term(range(first), _columns_in(design, model.exog_infl))
        return ZeroInflated(Term(range(first, first + width), range(width)), zeros, shape)
    response = as_factor(design.response)
    levels = [response[k] for k in np.unique(model.endog, return_index=True)[1]]
    terms = [Term(range(k * width, (k + 1) * width), range(width)) for k in range(len(levels) - 1)]
    if name == "MNLogit":
        return Multinomial(terms[0], terms[1:], levels=levels)
    link = "probit" if model.distr.name == "norm" else "logit"
    return Ordinal(terms[0], range(width, len(names)), link, increments=True, levels=levels)


def _repeated(numbers: Estimate, fit: Any, rows: FittedRows, name: str) -> _Repeated:
    model, cls, groups, options = fit.model, type(fit.model), [], {}
    if name == "MixedLM":
        label = columns_in(rows.holding(model.groups, "(groups)"))[0]
        groups, options = [Grouping((label,))], {"cluster": label}
    design = design_of(fit, rows, [response_of(model, rows)], **options)
    if name == "MixedLM":
        if model.k_vc:
            raise DistrustError("it has variance components")
        random, reml = Term((), _columns_in(design, model.exog_re)), model.reml
        slopes = [design.names[k] for k in random.columns if k >= 0]
        groups = [groups[0]._replace(slopes=tuple(slopes))]

        def refit(y: Array, own: ModelData) -> Any:
            return cls(y, own.x, own.column(label).to_numpy(), random.on(own.x).design).fit(
                reml=reml
            )

    elif name == "QuantReg":
        quantile = fit.q

        def refit(y: Array, own: ModelData) -> Any:
            return cls(y, own.x).fit(quantile)

    else:
        norm, settings = model.M, {name: fit.fit_options[name] for name in ("cov", "scale_est")}

        def refit(y: Array, own: ModelData) -> Any:
            return cls(y, own.x, norm).fit(**settings)

    repeated = _Repeated(design, refit, numbers)
    repeated.groups, repeated.working = groups, "location-scale" * (name != "MixedLM")
    return repeated


class _Repeated(RegressionModel):
    """The Model of a fit that statsmodels repeats, from a response and a design."""

    weighs = False

    def __init__(
        self, design: ModelData, refit: Callable[[Array, ModelData], Any], original: Estimate
    ) -> None:
        super().__init__(design)
        self.refit, self.original = refit, original

    @cached_property
    def columns(self) -> list[str]:  # type: ignore[override]
        """Those of the formula, and of any groups."""
        return [
            *self.model_data.columns_used,
            *(name for own in self.groups for name in own.columns),
        ]

    def fit(self) -> Estimate:
        """Its coefficients and its own covariance."""
        original = self.original
        with warnings.catch_warnings(action="ignore"):
            new = self.refit(numeric(self.model_data.response), self.model_data)
        cov = np.nan_to_num(np.asarray(new.cov_params()))
        reported = replace(original.reported, cov=cov)
        return ImportedFit(
            original.names,
            np.asarray(new.params),
            reported,
            title=original.title,
            nobs=len(self.rows),
            scale=original.scale,
            model=self,
        )

    def predictions(self, data: pd.DataFrame) -> Predictions:
        """The mean, with any random effects at zero."""
        return linear_predictions(self.model_data, self.original, data)

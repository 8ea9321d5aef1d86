"""One adapter for each class of statsmodels, which is never imported."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..aliases import Table
from ..core.covariances import Reported
from ..core.estimate import Estimate
from ..core.scale import Scale, ratio_name
from ..data.design import transform_of
from ..errors import ArgumentError
from ..models.families import NEGATIVE_BINOMIAL, Family
from ..models.gee import GEEData, GEEFit
from ..models.glm import GLMData, GLMFit
from ..models.index_models import INTERCEPTS
from ..models.irls import State
from ..models.model_data import ModelData
from ..models.working_correlation import WorkingCorrelation
from ..numerics.linear import Array, inverse
from . import statsmodels_refits
from .foreign import (
    DistrustError,
    ImportedFit,
    agrees,
    check_root,
    cox_at,
    weights_as,
    with_printed,
)
from .statsmodels_rows import design_of, df_of, is_model_based, response_of, rows_of

_FAMILIES = {
    "Gaussian": "gaussian", "Binomial": "binomial", "Poisson": "poisson", "Gamma": "Gamma",
    "InverseGaussian": "inverse.gaussian", "NegativeBinomial": NEGATIVE_BINOMIAL,
}  # fmt: skip
_LINKS = {
    "identity": "identity", "log": "log", "logit": "logit", "probit": "probit",
    "cloglog": "cloglog", "cauchy": "cauchit", "sqrt": "sqrt",
    "inversepower": "inverse", "inversesquared": "1/mu^2",
}  # fmt: skip
_POWERS = {1: "identity", 0.5: "sqrt", -1: "inverse", -2: "1/mu^2"}
_PLAIN_FAMILIES = {
    **dict.fromkeys(
        ("OLS", "WLS", "GLS", "GLSAR", "MixedLM", "RLM", "QuantReg"), Family.named("gaussian")
    ),
    **dict.fromkeys(("Poisson", "NegativeBinomial"), Family.named("poisson")),
    "Logit": Family.named("binomial"),
    "Probit": Family.named("binomial", "probit"),
}
_UNBUILT = "its rows do not rebuild the covariance that it reports"


def _family_of(fit: Any) -> Family:
    own = fit.model.family
    name, link = type(own).__name__, type(own.link).__name__.lower().replace("_", "")
    known = _POWERS.get(own.link.power) if link == "power" else _LINKS.get(link)
    if name not in _FAMILIES or known is None:
        raise DistrustError(f"its family or link ({name}, {link}) is not supported")
    if name == "NegativeBinomial":
        shaped = Family.named(NEGATIVE_BINOMIAL, known).with_theta(1 / own.alpha)
        return replace(shaped, name="Negative Binomial")
    dispersed = name in ("Binomial", "Poisson") and getattr(fit, "scale", 1) != 1
    return Family.named(("quasi" if dispersed else "") + _FAMILIES[name], known)


def _mean_design(fit: Any, data: Table | None, **options: Any) -> ModelData:
    rows = rows_of(fit.model, data)
    return design_of(fit, rows, [response_of(fit.model, rows)], **options)


def _mean_model(fit: Any, design: ModelData, family: Family, recounted: bool = False) -> Estimate:
    """``recounted`` says that the user has given the weights another meaning than the fit did."""
    prepared = GLMData.of(design, family)
    if prepared.model.aliased:
        raise DistrustError("its columns are collinear")
    state = prepared.at(np.asarray(fit.params)[: len(design.names)])
    ours = GLMFit(prepared, state, "statsmodels")
    check_root(ours)
    _verify(fit, ours, prepared, state, recounted)
    df = df_of(fit)
    if recounted or not is_model_based(fit):
        least_squares = type(fit.model).__name__ in ("OLS", "WLS")
        df = ours.df_resid if least_squares or df is not None else None
        return ours.with_details(reported=Reported.shared(None, ours.names, df))
    return ours.with_details(reported=Reported.shared(_own_cov(fit, ours), ours.names, df))


def _verify(fit: Any, ours: GLMFit, prepared: GLMData, state: State, recounted: bool) -> None:
    """Distrust a fit unless some covariance of its rows is the one that it reports."""
    size = len(ours.model_data.names)
    change, kind = prepared.change, getattr(fit, "cov_type", "nonrobust")
    candidates = [
        change @ inverse(information) @ change.T
        for information in (state.information, state.observed_information())
    ]
    if kind == "cluster" or kind.upper().startswith("HC"):
        kinds = ("HC0", "observed", *([kind.upper()] if kind.upper() in ("HC2", "HC3") else []))
        candidates = [ours.with_cov(own).noise.cov[:size, :size] for own in kinds]
    elif not is_model_based(fit):
        raise DistrustError(f"its {kind} covariance allows for more than clusters")
    # Dispersions and small-sample factors scale the whole matrix, and are the user's to choose.
    reported = np.asarray(fit.cov_params())[:size, :size]
    scaled = [cov * np.mean(np.diag(reported) / np.diag(cov)) for cov in candidates]
    # A jointly estimated shape changes the coefficients' covariance a little.
    slack = 5 if ours.family == NEGATIVE_BINOMIAL else 1
    rebuilt = any(agrees(reported + (cov - reported) / slack, reported) for cov in scaled)
    # Its sandwich takes each row of a table of counts for one unit, and ours takes each person.
    tabulated = ours.model_data.sampling.counts is not None and kind.upper().startswith("HC")
    if not (rebuilt or tabulated or (recounted and kind.upper().startswith("HC"))):
        raise DistrustError(_UNBUILT)


def _own_cov(fit: Any, ours: GLMFit) -> Array:
    """Its covariance, with a negative binomial's alpha turned into theta, which is 1 / alpha."""
    slopes = np.ones(len(ours.names))
    slopes[len(ours.model_data.names) :] = -(ours.values[len(ours.model_data.names) :] ** 2)
    return np.asarray(fit.cov_params()) * np.outer(slopes, slopes)


def _least_squares(fit: Any, data: Table | None, frequency: bool | None) -> Estimate:
    weighted = type(fit.model).__name__ == "WLS"
    options = weights_as(frequency, weights=fit.model.weights if weighted else None)
    design = _mean_design(fit, data, **options)
    return _mean_model(fit, design, Family.named("gaussian"), "frequency" in options)


def _glm(fit: Any, data: Table | None, frequency: bool | None) -> Estimate:
    model = fit.model
    options = weights_as(frequency, weights=model.var_weights, counts=model.freq_weights)
    counted = np.array_equal(
        options.get("frequency", np.ones(len(model.endog))), model.freq_weights
    )
    return _mean_model(fit, _mean_design(fit, data, **options), _family_of(fit), not counted)


def _discrete(family: Family, fit: Any, data: Table | None, frequency: bool | None) -> Estimate:
    return _mean_model(fit, _mean_design(fit, data, **weights_as(frequency)), family)


def _negative_binomial(fit: Any, data: Table | None, frequency: bool | None) -> Estimate:
    if fit.model.loglike_method != "nb2":
        raise DistrustError("only the nb2 form is supported")
    family = Family.named(NEGATIVE_BINOMIAL).with_theta(1 / np.asarray(fit.params)[-1])
    return _discrete(family, fit, data, frequency)


def _gee(fit: Any, data: Table | None, frequency: bool | None) -> Estimate:
    model, corr = fit.model, type(fit.model.cov_struct).__name__.lower()
    if corr not in ("independence", "exchangeable"):
        raise DistrustError(f"its {corr} working correlation cannot be rebuilt; use inb.gee")
    if model.constraint is not None:
        raise DistrustError("it is constrained")
    if frequency:
        raise ArgumentError("A GEE needs a row for each measurement. Leave out frequency=.")
    options = weights_as(False, weights=model.weights)
    design = _mean_design(fit, data, cluster=np.asarray(model.groups), **options)
    alpha = np.array([model.cov_struct.dep_params] if corr == "exchangeable" else [], dtype=float)
    gee = GEEData.of(design, _family_of(fit), WorkingCorrelation(corr))
    check_root(ours := GEEFit(gee, np.asarray(fit.params), alpha, "statsmodels"))
    if not agrees(ours.noise.plain.cov, np.asarray(fit.cov_robust) / model.scaling_factor):
        raise DistrustError(_UNBUILT)
    return ours.with_details(reported=Reported(np.asarray(fit.cov_naive)))


def _phreg(fit: Any, data: Table | None, frequency: bool | None) -> Estimate:
    model, rows = fit.model, rows_of(fit.model, data)
    times = [response_of(model, rows)]
    if not (model.status == 1).all():
        event = rows.holding(model.status, "(status)")
        times.append(event if np.isin(model.status, (0, 1)).all() else f"{event} == 1")
    if model.entry is not None:
        entry = rows.holding(model.entry, "(entry)")
        if np.isin(model.entry, model.endog).any():
            # Here a subject is at risk at the very moment of entry, and in R only after it.
            moments = np.unique([model.entry, model.endog])
            entry += f" - {np.diff(moments).min() / 2:.3g}"
        times = [entry, times[0], times[1] if len(times) > 1 else f"{times[0]} >= 0"]
    codes = [f"Surv({', '.join(times)})"]
    if model.strata is not None:
        codes.append(f"strata({rows.holding(model.strata, '(strata)')})")
    groups = getattr(model, "groups", None)
    cluster = None if groups is None else np.asarray(groups)
    design = design_of(fit, rows, codes, cluster=cluster, **weights_as(frequency))
    ours = cox_at(design, model.ties, np.asarray(fit.params), "statsmodels")
    # Its own clustered covariance is not survival's, so the information is compared instead.
    if not agrees(ours.with_cov("model").noise.cov, np.linalg.inv(-model.hessian(fit.params))):
        raise DistrustError("its rows do not rebuild its information")
    return ours


ADAPTERS: dict[str, Callable[[Any, Table | None, bool | None], Estimate]] = {
    "OLS": _least_squares,
    "WLS": _least_squares,
    "GLM": _glm,
    **{name: partial(_discrete, _PLAIN_FAMILIES[name]) for name in ("Logit", "Probit", "Poisson")},
    "NegativeBinomial": _negative_binomial,
    "GEE": _gee,
    "PHReg": _phreg,
}


def rebuilt(fit: Any, data: Table | None, frequency: bool | None) -> Estimate:
    """The fit with its rows."""
    if (name := type(fit.model).__name__) not in (
        *ADAPTERS,
        *statsmodels_refits.CLASSES,
    ) or not hasattr(fit, "cov_params"):
        raise DistrustError("its class is not one that can be rebuilt")
    if fit.model.exog is None:
        raise DistrustError("its rows were removed by remove_data()")
    if type(getattr(fit, "_results", fit)).__name__.startswith("L1"):
        raise DistrustError("it is penalised")
    if name in statsmodels_refits.CLASSES:
        numbers = numbers_only(fit, f"Fit of class statsmodels.{name}")
        return statsmodels_refits.with_model(numbers, fit, data, frequency)
    ours = ADAPTERS[name](fit, data, frequency)
    own = _own_cov(fit, ours) if isinstance(ours, GLMFit) else np.asarray(fit.cov_params())
    return with_printed(ours, own, Reported.shared(None, ours.names, df_of(fit)).df)


def converged(fit: Any) -> bool:
    """What the fit says of itself."""
    said = (getattr(fit, "mle_retvals", None) or {}).get("converged", True)
    return bool(said and getattr(fit, "converged", True))


def numbers_only(fit: Any, title: str) -> Estimate:
    """Its coefficients and covariance."""
    if not hasattr(fit, "cov_params"):
        raise ArgumentError(
            "A penalised fit has no covariance, so nothing can be said of its standard errors. "
            "Use .fit(), or .fit_regularized(refit=True)."
        )
    values, cov = (
        pd.Series(np.ravel(fit.params, order="F")),
        np.array(fit.cov_params(), dtype=float),
    )
    if np.ndim(fit.params) == 2:
        levels = statsmodels_refits.levels_of(fit.model)[1:]
        values.index = [f"{level}:{name}" for level in levels for name in fit.model.exog_names]
    elif isinstance(fit.params, pd.Series):
        values.index = fit.params.index
    elif len(fit.model.exog_names or ()) == len(values):
        values.index = fit.model.exog_names
    names = list(map(str, values.index))
    left = str(getattr(fit.model, "formula", None) or "").rpartition("~")[0].strip()
    # A coefficient that a penalty set to zero has no standard error.
    unknown = np.isnan(np.diag(cov))
    cov[unknown, :] = cov[:, unknown] = 0
    return ImportedFit(
        names,
        values.to_numpy(dtype=float),
        Reported.shared(cov, names, df_of(fit)),
        title=title,
        nobs=int(fit.nobs if fit.model.endog is None else len(fit.model.endog)),
        scale=replace(_scale(fit, names), transform=transform_of(left) if left else None),
        undefined=frozenset(np.array(names)[unknown].tolist()),
    )


def _scale(fit: Any, names: list[str]) -> Scale:
    """What the coefficients of a fit without its rows mean, for the classes that say."""
    model, kind = fit.model, type(fit.model).__name__
    constant = getattr(model.data, "const_idx", None)
    others = {"alpha"} if kind == "NegativeBinomial" else set()
    slopes = frozenset(name for k, name in enumerate(names) if k != constant) - others
    if kind == "PHReg":
        share = None if model.status is None else float(np.mean(model.status))
        return Scale("log", "hazard ratio", frozenset(names), prevalence=share)
    if kind == "MixedLM":
        slopes &= set(names[: model.k_fe])
    if kind in ("MNLogit", "ConditionalLogit"):
        return Scale(
            "logit",
            "odds ratio",
            frozenset(n for n in names if n.rpartition(":")[2] not in INTERCEPTS),
        )
    if kind == "OrderedModel" and model.distr.name == "logistic":
        return Scale("logit", "odds ratio", frozenset(names[: model.exog.shape[1]]))
    if kind.startswith("ZeroInflated"):
        own = names[model.k_inflate :][: model.exog.shape[1]]
        return Scale("log", "rate ratio", frozenset(own) - set(INTERCEPTS))
    family = _PLAIN_FAMILIES.get(kind)
    if kind in ("GLM", "GEE"):
        with contextlib.suppress(DistrustError):
            family = _family_of(fit)
    if family is None:
        return Scale()
    link, counts = family.link.name, family.variance.name == "mu" or family.theta is not None
    share = None
    if family.binary and model.endog is not None:
        sizes = getattr(model, "iweights", np.ones(len(model.endog))) * getattr(
            model, "n_trials", 1
        )
        share = float(np.average(model.endog, weights=sizes))
    return Scale(link, ratio_name(link, family.binary, counts), slopes, prevalence=share)

"""One adapter for each class of statsmodels and lifelines. Neither package is imported."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ArgumentError, collect_doubts, doubt
from ..estimate import Estimate
from ..estimate.scale import Scale, ratio_name
from ..formula.syntax import quote_name
from ..models.cox.fit import CoxFit, CoxModel
from ..models.families import NEGATIVE_BINOMIAL, Family
from ..models.gee.fit import GEEFit, GEEModel
from ..models.gee.working_correlation import WorkingCorrelation
from ..models.glm.fit import GLMFit, Prepared
from ..models.model_data import ModelData
from ..numerics.linear import inverse
from ..sampling.frames import as_frame
from .foreign import DistrustError, ImportedFit, agrees, check_root, doubt_numbers_only
from .python_designs import in_r_notation, python_model

_FAMILIES = {
    "Gaussian": "gaussian", "Binomial": "binomial", "Poisson": "poisson", "Gamma": "Gamma",
    "InverseGaussian": "inverse.gaussian", "NegativeBinomial": NEGATIVE_BINOMIAL,
}  # fmt: skip
_LINKS = {
    "identity": "identity", "log": "log", "logit": "logit", "probit": "probit",
    "cloglog": "cloglog", "cauchy": "cauchit", "sqrt": "sqrt",
    "inversepower": "inverse", "inversesquared": "1/mu^2",
}  # fmt: skip
_PLAIN_FAMILIES = {
    **dict.fromkeys(("OLS", "WLS", "GLS", "MixedLM"), Family.named("gaussian")),
    "Logit": Family.named("binomial"),
    "Probit": Family.named("binomial", "probit"),
    "Poisson": Family.named("poisson"),
}


def _unless_ones(values: Any) -> Any:
    return None if values is None or np.all(np.asarray(values) == 1) else np.asarray(values)


def _statsmodels_design(
    fit: Any, data: Any, response: Any = None, strata: Any = None, **options: Any
) -> ModelData:
    model, formula = fit.model, getattr(fit.model, "formula", None)
    labels = model.data.row_labels
    x = pd.DataFrame(model.exog, labels, model.exog_names[: model.exog.shape[1]])
    left, _, right = formula.rpartition("~") if isinstance(formula, str) else ("", "", None)
    table = getattr(model.data, "frame", None) if data is None else data
    if table is not None:
        table = as_frame(table)
        if len(table) != len(x) or labels is not None:
            if labels is None or not (
                table.index.equals(labels)
                or (table.index.is_unique and labels.isin(table.index).all())
            ):
                raise DistrustError("the rows that it used cannot be found in the data by label")
            if right is not None and data is None and len(table) > len(x):
                doubt(f"statsmodels dropped {len(table) - len(x)} rows with missing values.")
            table = table if table.index.equals(labels) else table.loc[labels]
        x.index = table.index
        for name in (name for name in x if name in table):
            if not np.allclose(pd.to_numeric(table[name], errors="coerce"), x[name]):
                raise DistrustError(f"the column {name!r} has changed since it was fitted")
        table = table if right is not None else table.assign(**x)
    if response is None:
        name = model.endog_names if isinstance(model.endog_names, str) else "y"
        response = (
            in_r_notation(left) if left and "+" not in left else quote_name(name),
            np.asarray(model.endog, dtype=float),
        )
    offsets = [getattr(model, name, None) for name in ("offset", "exposure")]
    if given := [np.asarray(part) + np.zeros(len(x)) for part in offsets if part is not None]:
        options["offset"] = sum(given)
    if getattr(fit, "cov_type", "") == "cluster" and "cluster" not in options:
        options["cluster"] = np.asarray(fit.cov_kwds["groups"]).squeeze()
        if options["cluster"].ndim > 1:
            raise DistrustError("its variance has two-way clusters")
    return python_model(x, response, table, right and right.strip(), options, strata)


def _family_of(model: Any) -> Family:
    name, link = (
        type(model.family).__name__,
        type(model.family.link).__name__.lower().replace("_", ""),
    )
    if name not in _FAMILIES or link not in _LINKS:
        raise DistrustError(f"its family or link ({name}, {link}) is not supported")
    family = Family.named(_FAMILIES[name], _LINKS[link])
    if name == "NegativeBinomial":
        return replace(family.with_theta(1 / model.family.alpha), name="Negative Binomial")
    return family


def _mean_model(fit: Any, design: ModelData, family: Family) -> Estimate:
    prepared = Prepared.of(design, family)
    if prepared.model.aliased:
        raise DistrustError("its columns are collinear")
    state = prepared.at(np.asarray(fit.params)[: len(design.names)])
    ours, size = GLMFit(prepared, state, "statsmodels"), len(design.names)
    check_root(ours)
    change, kind = prepared.change, getattr(fit, "cov_type", "nonrobust")
    if kind in ("nonrobust", "fixed scale"):
        candidates = [
            change @ inverse(i) @ change.T
            for i in (state.information, state.observed_information())
        ]
    elif kind == "cluster" or kind.upper().startswith("HC"):
        kinds = ("robust", "observed", *([kind.upper()] if kind.upper() in ("HC2", "HC3") else []))
        candidates = [ours.with_cov(own).noise.cov[:size, :size] for own in kinds]
    else:
        raise DistrustError(f"its {kind} covariance allows for more than clusters")
    # Dispersions and small-sample factors scale the whole matrix, and are the user's to choose.
    reported = np.asarray(fit.cov_params())[:size, :size]
    scaled = [cov * np.mean(np.diag(reported) / np.diag(cov)) for cov in candidates]
    # A jointly estimated shape changes the coefficients' covariance a little.
    slack = 5 if family.name == NEGATIVE_BINOMIAL else 1
    if not any(agrees(reported + (cov - reported) / slack, reported) for cov in scaled):
        raise DistrustError("its rows do not rebuild the covariance that it reports")
    return ours


def _least_squares(fit: Any, data: Any) -> Estimate:
    design = _statsmodels_design(fit, data, weights=_unless_ones(fit.model.weights))
    return _mean_model(fit, design, Family.named("gaussian"))


def _glm(fit: Any, data: Any) -> Estimate:
    model = fit.model
    weights = _unless_ones(model.var_weights * model.n_trials)
    design = _statsmodels_design(
        fit, data, weights=weights, frequency=_unless_ones(model.freq_weights)
    )
    return _mean_model(fit, design, _family_of(model))


def _discrete(family: str, link: str, fit: Any, data: Any) -> Estimate:
    return _mean_model(fit, _statsmodels_design(fit, data), Family.named(family, link))


def _negative_binomial(fit: Any, data: Any) -> Estimate:
    if fit.model.loglike_method != "nb2":
        raise DistrustError("only the nb2 form is supported")
    family = Family.named(NEGATIVE_BINOMIAL).with_theta(1 / np.asarray(fit.params)[-1])
    return _mean_model(fit, _statsmodels_design(fit, data), family)


def _gee(fit: Any, data: Any) -> Estimate:
    model, corr = fit.model, type(fit.model.cov_struct).__name__.lower()
    if corr not in ("independence", "exchangeable"):
        raise DistrustError(f"its {corr} working correlation cannot be rebuilt; use inb.gee")
    design = _statsmodels_design(
        fit, data, weights=_unless_ones(model.weights), cluster=np.asarray(model.groups)
    )
    alpha = np.array([model.cov_struct.dep_params] if corr == "exchangeable" else [], dtype=float)
    ours = GEEFit(
        GEEModel.of(design, _family_of(model), WorkingCorrelation(corr)),
        np.asarray(fit.params),
        alpha,
        "statsmodels",
    )
    check_root(ours)
    if not agrees(ours.noise.cov, np.asarray(fit.cov_robust)):
        raise DistrustError("its rows do not rebuild the covariance that it reports")
    return ours


def _cox(design: ModelData, ties: str, coef: Any, engine: str) -> CoxFit:
    cox = CoxModel.of(design, ties, np.ones(len(design.names), dtype=bool), False)
    check_root(ours := CoxFit(cox, np.asarray(coef, dtype=float), engine))
    return ours


def _phreg(fit: Any, data: Any) -> Estimate:
    model = fit.model
    times = [model.endog, model.status]
    if model.entry is not None:
        # Here a subject is at risk at the very moment of entry.
        times.insert(0, np.nextafter(np.asarray(model.entry, dtype=float), -np.inf))
    response = (
        f"Surv({quote_name(str(model.endog_names))}, .)",
        np.column_stack(times).astype(float),
    )
    groups = getattr(model, "groups", None)
    design = _statsmodels_design(
        fit, data, response, model.strata, cluster=None if groups is None else np.asarray(groups)
    )
    ours = _cox(design, model.ties, fit.params, "statsmodels")
    # Its own clustered covariance is not survival's, so the information is compared instead.
    if not agrees(ours.with_cov("model").noise.cov, np.linalg.inv(-model.hessian(fit.params))):
        raise DistrustError("its rows do not rebuild its information")
    return ours


def _lifelines(fit: Any, data: Any) -> Estimate:
    if data is None:
        raise DistrustError("lifelines keeps no data. Pass them to inb.as_estimate(fit, data)")
    if getattr(fit, "baseline_estimation_method", "breslow") != "breslow":
        raise DistrustError("its baseline is parametric")
    table = as_frame(data)
    x = fit.regressors.transform_df(table)["beta_"]
    changing = hasattr(fit, "stop_col")
    names = [fit.start_col, fit.stop_col] if changing else [fit.entry_col, fit.duration_col]
    names = [name for name in (*names, fit.event_col) if name is not None]
    times = table[names].assign(**({} if fit.event_col else {"(event)": 1})).to_numpy(dtype=float)
    strata = None if fit.strata is None else table.groupby(fit.strata).ngroup().to_numpy()
    weights = fit.weights_col if fit.weights_col in table else None
    options = {"weights": weights, "cluster": fit.id_col if changing else fit.cluster_col}
    formula = fit.formula or " + ".join(map(quote_name, x))
    design = python_model(
        x, (f"Surv({', '.join(map(quote_name, names))})", times), table, formula, options, strata
    )
    ours = _cox(design, "efron", fit.params_, "lifelines")
    if not agrees(ours.with_cov("model").noise.cov, np.asarray(fit.variance_matrix_)):
        raise DistrustError("these data do not rebuild the covariance that it reports")
    return ours


ADAPTERS: dict[str, Callable[[Any, Any], Estimate]] = {
    "statsmodels.OLS": _least_squares,
    "statsmodels.WLS": _least_squares,
    "statsmodels.GLM": _glm,
    "statsmodels.Logit": partial(_discrete, "binomial", "logit"),
    "statsmodels.Probit": partial(_discrete, "binomial", "probit"),
    "statsmodels.Poisson": partial(_discrete, "poisson", "log"),
    "statsmodels.NegativeBinomial": _negative_binomial,
    "statsmodels.GEE": _gee,
    "statsmodels.PHReg": _phreg,
    "lifelines.CoxPHFitter": _lifelines,
    "lifelines.CoxTimeVaryingFitter": _lifelines,
}


def package_of(value: object) -> str:
    """The package that defines an object's class."""
    return type(value).__module__.split(".")[0]


def from_python(fit: Any, data: Any) -> Estimate:
    """Read a statsmodels result or a lifelines fitter, as far as it can be trusted."""
    lifelines = package_of(fit) == "lifelines"
    if not hasattr(fit, "params_" if lifelines else "params"):
        raise ArgumentError(
            f"This {type(fit).__name__} has not been fitted. Pass the result of .fit()."
        )
    model = fit if lifelines else fit.model
    kind = f"{package_of(model)}.{type(model).__name__}"
    if not getattr(fit, "mle_retvals", {}).get("converged", getattr(fit, "converged", True)):
        doubt(
            "statsmodels reports that this fit did not converge. Refit it before trusting any "
            "number."
        )
    try:
        if kind not in ADAPTERS or not (lifelines or hasattr(fit, "cov_params")):
            raise DistrustError("its class is not one that can be rebuilt")
        with collect_doubts() as doubts:
            ours = ADAPTERS[kind](fit, data)
    except DistrustError as error:
        numbers = _numbers_only(fit, kind, lifelines)
        doubt_numbers_only(kind, error)
        return numbers
    for text in doubts:
        doubt(text)
    return ours


def _numbers_only(fit: Any, kind: str, lifelines: bool) -> Estimate:
    if lifelines:
        values, cov = fit.params_, np.asarray(fit.variance_matrix_)
        # A robust fit keeps only its robust standard errors.
        stretch = np.asarray(fit.standard_errors_) / np.sqrt(np.diag(cov))
        cov, nobs = cov * np.outer(stretch, stretch), len(fit.event_observed)
    elif hasattr(fit, "cov_params") and np.ndim(fit.params) == 1:
        values, cov, nobs = (
            pd.Series(fit.params),
            np.asarray(fit.cov_params()),
            len(fit.model.endog),
        )
        if not isinstance(fit.params, pd.Series) and len(fit.model.exog_names) == len(values):
            values.index = fit.model.exog_names
    else:
        raise ArgumentError(f"This {kind} fit has no vector of coefficients with a covariance.")
    names = [
        " ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in values.index
    ]
    title, scale = f"Fit of class {kind}", _scale(fit, kind)
    if scale.ratio is not None:
        scale = replace(scale, slopes=frozenset(names) - {"Intercept", "const"})
    return ImportedFit(names, values.to_numpy(), cov, title=title, nobs=nobs, scale=scale)


def _scale(fit: Any, kind: str) -> Scale:
    """What the coefficients of a fit without its rows mean, for the classes that say."""
    if kind in ("lifelines.CoxPHFitter", "lifelines.CoxTimeVaryingFitter"):
        return Scale("log", "hazard ratio", prevalence=float(np.mean(fit.event_observed)))
    if kind == "statsmodels.PHReg":
        return Scale("log", "hazard ratio", prevalence=float(np.mean(fit.model.status)))
    family = _PLAIN_FAMILIES.get(kind.removeprefix("statsmodels."))
    if kind in ("statsmodels.GLM", "statsmodels.GEE"):
        with contextlib.suppress(DistrustError):
            family = _family_of(fit.model)
    if family is None:
        return Scale()
    link, counts = family.link.name, family.variance.name == "mu" or family.theta is not None
    share = float(np.mean(fit.model.endog)) if family.binary else None
    return Scale(link, ratio_name(link, family.binary, counts), prevalence=share)

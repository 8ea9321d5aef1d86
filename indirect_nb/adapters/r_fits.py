"""Reusing a model that the user fitted in R."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import r
from ..aliases import PerRow
from ..core.combining import pool_imputations
from ..core.composite import Restated
from ..core.covariances import Reported
from ..core.estimate import Estimate
from ..core.noise import Units
from ..core.row_values import report_lost
from ..core.summary import records_findings
from ..errors import ArgumentError, DataError
from ..findings import collect_findings, report, warn
from ..models.counts import look_like_counts, report_counts
from ..models.cox import CoxData, CoxFit
from ..models.gee import GEEData, GEEFit
from ..models.glm import GLMData, GLMFit
from ..models.model_data import Source, columns_named
from ..models.working_correlation import WorkingCorrelation
from .foreign import (
    DistrustError,
    agrees,
    check_root,
    doubt_numbers_only,
    rebuilds,
    restorable,
    ties_by_row,
    with_printed,
    with_whole_data,
)
from .r_descriptions import (
    Described,
    by_influence,
    df_of,
    estimable,
    family_of,
    model_of,
    numbers_only,
    source_of,
    whole_table,
    with_influence,
    with_survey,
)
from .r_refits import Repeats, with_density


def from_r(fit: object, *, cluster: PerRow | None = None, frequency: bool = False) -> Estimate:
    """Turn a model fitted in R into an Estimate, without refitting it.

    GLM, GEE and Cox fits, those of survey and rms among them, come with their design. Ordinal,
    multinomial, parametric survival and zero-inflated fits come with their likelihood. Any other
    fit with a call is repeated in R, if its data still exist. The manual lists what each class
    gives.

    Parameters
    ----------
    fit : rpy2 object, str or path
        The fit, the name of an R variable (as made in a ``%%R`` cell), or an ``.rds`` file.
        Such a file can run code, so it must come from someone you trust.
    cluster : str or array_like, optional
        A column of the fit's data, or an id for each row that it used or was given.
    frequency : bool
        Whether the fit's weights count independent people, as in a table of counts.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> from rpy2 import robjects
    >>> fit = inb.from_r(robjects.r("lm(dist ~ speed, cars)"))
    >>> fit.bse.round(3).tolist()
    [5.732, 0.413]
    """
    return read_r_fit(fit, cluster, True if frequency else None)


@records_findings
def read_r_fit(fit: object, cluster: PerRow | None, frequency: bool | None) -> Estimate:
    """The same. With ``frequency=None``, the fit's class says whether its weights are counts."""
    located = _locate(fit)
    found = r.call("import_fit", fit=located)
    kind, name = found["kind"][0], found["class"][0]
    if kind == "imputed":
        parts = [
            r.call("fit_part", convert=False, fit=located, position=k + 1)
            for k in range(found["count"][0])
        ]
        pooled = pool_imputations([read_r_fit(part, cluster, frequency) for part in parts])
        as_in_mice = cluster is None and not frequency
        return pooled.with_details(reported=Reported(df=df_of(found) if as_in_mice else {}))
    if not found["converged"][0]:
        warn(
            "convergence",
            "R reports that this fit did not converge.",
            "Refit it before trusting any number.",
            grave=True,
        )
    reason = found.get("reason", [""])[0]
    repeats = Repeats.of(located) if kind in ("numbers", "influence") else None
    _report_omitted(found if repeats is None or kind != "numbers" else repeats.described(found))
    if "own_covariance" in found and cluster is None and not frequency:
        return numbers_only(found) if repeats is None else repeats.of_numbers(found)
    if repeats is not None and (likelihood := repeats.as_likelihood(found)) is not None:
        with contextlib.suppress(DistrustError):
            return _checked(likelihood, cluster, frequency, None)
    if kind != "numbers":
        try:
            return _checked(found, cluster, frequency, repeats)
        except DistrustError as error:
            reason, repeats = str(error), repeats or Repeats.of(located)
    if cluster is not None or frequency is not None:
        raise ArgumentError(
            f"cluster= and frequency= need influence values, and this {name} fit gives only coef() "
            f"and vcov(){reason and f', as {reason}'}. Leave them out, or fit with inb.glm or "
            "inb.gee."
        )
    fit = numbers_only(found) if repeats is None else repeats.of_numbers(found)
    # A survey's own variance is the right one, and refits in R keep it.
    if reason and not (repeats is not None and repeats.is_survey):
        doubt_numbers_only(name, reason, fit.model is not None)
    return fit


def _report_omitted(found: Described) -> None:
    if not (omitted := len(found.get("omitted", ()))):
        return
    kept, columns = np.arange(omitted + len(found.get("labels", ()))) >= omitted, None
    if (whole := found.get("whole_survey") or found.get("whole")) is not None:
        table = whole_table(whole)
        kept = np.isin(np.arange(len(table)), whole["kept"] - 1)
        columns = table[columns_named(found.get("formula", ()), table)]
    report_lost(f"R dropped {omitted} rows with missing values.", kept, columns)


def _checked(
    found: Described, cluster: PerRow | None, frequency: bool | None, repeats: Repeats | None
) -> Estimate:
    """The fit with its rows, once they have rebuilt what R reports."""
    adapter = ADAPTERS[found["kind"][0]]
    if frequency is None:
        frequency = cluster is None and _holds_counts(found)
        if frequency:
            report_counts()
    source = source_of(found, cluster, frequency)
    if "survey" in found:
        with collect_findings():
            check_root(adapter(found, source))
        source = with_survey(source, found["survey"])
    with collect_findings() as findings:
        fit = adapter(found, source)
    # A fit without a finite solution has its own warning, and no covariance to speak of.
    if found["converged"][0] and not any(f.kind == "separation" for f in findings):
        with collect_findings():
            own = fit if cluster is None and not frequency else None
            _verify(found, fit, own or _as_in_r(found, fit))
    report(*findings)
    fit = with_printed(_with_package_df(fit, found, frequency), found["vcov"], df_of(found))
    if found["class"] == ["clogit"]:
        return _matched(fit)
    own_cov = found["model_vcov" if "model_vcov" in found else "vcov"]
    if "density" in found and len(own_cov) == len(fit.names):
        fit = fit.with_details(reported=replace(fit.reported, cov=own_cov))
    if fit.model is None and repeats is not None:
        return repeats.of_influence(fit, found, source)
    if "whole_survey" in found and "(offset)" not in found["extras"]:
        return restorable(fit, partial(_on_whole_survey, found))
    return with_whole_data(fit, whole_table(found["whole"])) if "whole" in found else fit


def _on_whole_survey(found: Described) -> Estimate:
    """The same fit, with a source that has the rows that it dropped, and their design."""
    whole = found["whole_survey"]
    source = with_survey(Source.read(whole_table(whole), weights=whole["weights"]), whole)
    return ADAPTERS[found["kind"][0]](found | {"kept": whole["kept"] - 1}, source)


def _holds_counts(found: Described) -> bool:
    """Whether the class takes its weights for counts, and a table of cells confirms it."""
    weights = found.get("extras", {}).get("(weights)")
    if weights is None or not found.get("case_weights", [False])[0]:
        return False
    response, *covariates = found["variables" if "variables" in found else "frame"].values()
    return look_like_counts(weights, response, covariates)


def _with_package_df(fit: Estimate, found: Described, frequency: bool) -> Estimate:
    """R's degrees of freedom, in which a table's people take the place of its rows."""
    rows = int((fit.sampling.people > 0).sum())
    further = fit.sampling.people.sum() - rows if frequency else 0
    df = {name: own + further for name, own in df_of(found).items()}
    return fit.with_details(reported=replace(fit.reported, df=df))


def _matched(fit: Estimate) -> Estimate:
    """Conditional logistic regression. Matching fixes the share of cases, which says nothing."""
    return fit.with_details(
        scale=replace(fit.scale, link="logit", ratio="odds ratio", prevalence=None),
        model=fit.model and Restated(fit.model, _matched),
    )


def _as_in_r(found: Described, otherwise: Estimate) -> Estimate:
    try:
        return ADAPTERS[found["kind"][0]](found, source_of(found))
    except DataError:
        # A small table of counts has too few rows for a sandwich of its own.
        return otherwise


def _verify(found: Described, fit: Estimate, own: Estimate) -> None:
    reported = found["vcov"]
    if "survey" in found:
        if not agrees(fit.noise.plain.cov, reported):
            raise DistrustError("its variance allows for more than strata and first-stage units")
        return
    check_root(own)
    if not (rebuilds(own, reported) or agrees(fit.noise.plain.cov, reported)):
        raise DistrustError(
            "its rows do not rebuild the covariance that R reports. Its clusters may have changed "
            "or not been kept, or its variance may allow for something more"
        )


def _locate(fit: Any) -> Any:
    if isinstance(fit, str | os.PathLike):
        path = Path(fit).expanduser()
        if not isinstance(fit, str) or path.suffix.lower() == ".rds":
            if not path.is_file():
                raise ArgumentError(f"There is no file {str(path)!r}. Save one with saveRDS().")
            return r.call("read_rds", convert=False, path=str(path))
        return r.call("fetch_variable", convert=False, name=fit)
    if not hasattr(fit, "__sexp__"):
        raise ArgumentError(
            f"from_r cannot read a {type(fit).__name__}; an rpy2 converter may have stripped the "
            "fit of its class. Pass the name of the R variable, or a path to an .rds file."
        )
    return fit


# --------------------------------------------------------------------------------------------------
# One adapter for each kind of fit that `adapters.R` describes.


def _glm(found: Described, source: Source) -> Estimate:
    keep, coef = estimable(found)
    prepared = GLMData.of(model_of(found, source), family_of(found), keep)
    return GLMFit(prepared, prepared.at(coef), "r")


def _cox(found: Described, source: Source) -> Estimate:
    keep, coef = estimable(found)
    model = model_of(found, source)
    cox = CoxData.of(model, ties_by_row(found["ties"][0], model), keep, bool(found["timefix"][0]))
    return CoxFit(cox, coef, "r")


def _gee(found: Described, source: Source) -> Estimate:
    corr = found["corr"][0]
    if corr not in ("independence", "exchangeable") or "family" not in found:
        # geeglm does not keep its waves, so these working correlations cannot be rebuilt.
        units = Units.clusters(pd.unique(np.asarray(found["ids"])))
        return by_influence(found, source.sampling, found["influence"], units)
    gee = GEEData.of(model_of(found, source), family_of(found), WorkingCorrelation(corr))
    return GEEFit(gee, found["coefficients"], found["alpha"], "r")


ADAPTERS: dict[str, Callable[[Described, Source], Estimate]] = {
    "glm": _glm,
    "cox": _cox,
    "gee": _gee,
    "influence": with_influence,
    "likelihood": with_density,
}

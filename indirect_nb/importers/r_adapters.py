"""One adapter for each kind of fit that ``adapters.R`` describes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import r
from ..equations.functions import recipe_for
from ..errors import ConvergenceError, DataError, doubt, listed
from ..estimate import Array, Estimate, Units
from ..estimate.recipe import Recipe
from ..formula.columns import read_column
from ..formula.syntax import words_in
from ..models.cox.fit import CoxFit, CoxModel
from ..models.families import Family
from ..models.gee.fit import GEEFit, GEEModel
from ..models.gee.working_correlation import WorkingCorrelation
from ..models.glm.fit import GLMFit, Prepared
from ..models.model_data import Source
from ..sampling.frames import as_frame, check_enough_units, column, floats, per_row
from .foreign import ImportedFit
from .r_rows import Described, model_of


def _family(found: Described) -> Family:
    family = Family.named(found["family"][0], found["link"][0], found.get("variance", [None])[0])
    if "theta" not in found:
        return family
    family = family.with_theta(float(found["theta"][0]))
    return family if found["class"] == ["negbin"] else replace(family, name="Negative Binomial")


def _estimable(found: Described) -> tuple[Array, Array]:
    keep = ~np.isnan(found["coefficients"])
    return keep, found["coefficients"][keep]


def _title(found: Described) -> str:
    return f"R fit of class {found['class'][0]}"


def numbers_only(found: Described) -> Estimate:
    """The coefficients and covariance that R reports."""
    if "diagonal" in found:
        doubt(
            "mice::pool keeps no covariances between coefficients, so they are taken as zero, and "
            "joint tests are wrong. Pass the result of with() instead, which can also be adjusted."
        )
    keep, coef = _estimable(found)
    names = np.array(found.get("shown", found["names"]))[keep].tolist()
    nobs = int(found["nobs"][0]) if "nobs" in found else len(found.get("labels", ())) or None
    t_df = max(round(found["df"][0]), 1) if "df" in found else None
    return ImportedFit(names, coef, found["vcov"], title=_title(found), nobs=nobs, t_df=t_df)


def _by_influence(found: Described, units: Units, rows: Array) -> Estimate:
    check_enough_units(units, max(len(rows), len(units)), len(found["names"]))
    reported = found["model_vcov" if "model_vcov" in found else "vcov"]
    noise = units.noise(rows)
    return ImportedFit(found["names"], found["coefficients"], reported, noise, title=_title(found))


def _influence(found: Described, source: Source) -> Estimate:
    if (ids := source.options.get("cluster")) is not None:
        return _by_influence(found, Units.clusters(source.data[ids]), found["influence"])
    counts = source.numeric("frequency")
    keep = slice(None) if counts is None else counts > 0
    units = Units(
        source.data.index[keep], kind="R row", counts=None if counts is None else counts[keep]
    )
    return _by_influence(found, units, found["influence"][keep])


def _glm(found: Described, source: Source) -> Estimate:
    keep, coef = _estimable(found)
    prepared = Prepared.of(model_of(found, source), _family(found), keep)
    return GLMFit(prepared, prepared.at(coef), "r")


def _cox(found: Described, source: Source) -> Estimate:
    keep, coef = _estimable(found)
    cox = CoxModel.of(model_of(found, source), found["ties"][0], keep, bool(found["timefix"][0]))
    return CoxFit(cox, coef, "r")


def _gee(found: Described, source: Source) -> Estimate:
    corr = found["corr"][0]
    if corr not in ("independence", "exchangeable") or "family" not in found:
        # geeglm does not keep its waves, so these working correlations cannot be rebuilt.
        ids = pd.unique(np.asarray(source.data[source.options["cluster"]]))
        return _by_influence(found, Units.clusters(ids), found["influence"])
    gee = GEEModel.of(model_of(found, source), _family(found), WorkingCorrelation(corr))
    return GEEFit(gee, found["coefficients"], found["alpha"], "r")


ADAPTERS: dict[str, Callable[[Described, Source], Estimate]] = {
    "glm": _glm,
    "cox": _cox,
    "gee": _gee,
    "influence": _influence,
}


def r_recipe(fit: Any, found: Described, source: Source) -> Recipe | None:
    """How to repeat a fit in R, if its class allows weights and its data still exist."""
    if "fitter" not in found or "columns" not in found or "frequency" in source.options:
        return None
    used = [name for name in words_in(found["formula"][0]) if name in source.data]
    fitter, names = found["fitter"][0], found["names"]

    def again(data: Any, cluster: Any, weights: Any) -> Estimate:
        table = as_frame(data)
        columns = {name: read_column(column(table, name), name) for name in used}
        shares = np.ones(len(table))
        if weights is not None:
            shares = floats(per_row(table, weights, "weights", table.index), "weights")
        new = r.call("refit_weighted", fit=fit, fitter=fitter, columns=columns, weights=shares)
        if not new["converged"][0]:
            raise ConvergenceError(f"{fitter} did not converge on these rows.")
        if new["names"] != names or len(new.get("influence", ())) != len(table):
            raise DataError(f"These rows cannot estimate all of {listed(names)}, or have gaps.")
        units = Units(table.index)
        if cluster is not None:
            units = Units.clusters(per_row(table, cluster, "cluster", table.index))
        return _by_influence(new, units, new["influence"])

    options = source.options
    return recipe_for(
        again, source.data, options.get("cluster"), options.get("weights"), columns=used
    )

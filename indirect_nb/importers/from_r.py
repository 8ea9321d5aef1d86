"""Reusing a model that the user fitted in R."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import r
from ..aliases import PerRow
from ..equations.data import check_enough_units, per_row
from ..errors import ArgumentError, DataError, doubt, records_doubts, unknown
from ..estimate import Array, Estimate, Noise, Units
from ..formula.design import columns_in
from ..formula.evaluate import evaluate
from ..formula.syntax import parse
from ..models.cox.fit import CoxFit, CoxModel
from ..models.families import Family
from ..models.gee.fit import GEEFit, GEEModel
from ..models.gee.working_correlation import WorkingCorrelation
from ..models.glm.fit import GLMFit, Prepared
from ..models.model_data import ModelData, Source, stand_in
from ..models.r_engine import as_series, read_model

Described = dict[str, Any]


class ImportedFit(Estimate):
    """An R fit that is known by its influence values, or only by its covariance."""

    def __init__(self, found: Described, units: Units | None) -> None:
        self._r_noise = Noise.from_cov((found["vcov"] + found["vcov"].T) / 2)
        self.title = f"R fit of class {found['class'][0]}"
        if units is None:
            nobs = int(found["nobs"][0]) if "nobs" in found else None
            self._complete(found["names"], found["coefficients"], self._r_noise, nobs=nobs)
            self.notes = ("Only coef() and vcov() could be read: there are no influence values.",)
        else:
            check_enough_units(units, len(found["influence"]), len(found["names"]))
            self._complete(found["names"], found["coefficients"], units.noise(found["influence"]))

    def _model_noise(self) -> Noise:
        return self._r_noise


@records_doubts
def from_r(fit: object, *, cluster: PerRow | None = None) -> Estimate:
    """Turn a model fitted in R into an Estimate, without refitting it.

    ``lm``, ``glm``, ``glm.nb``, ``coxph`` and ``geeglm`` fits come with their design, so the
    catalogue's bridges can adjust them. Other classes come with influence values if the R
    package sandwich has ``estfun`` and ``bread`` for them, and otherwise with ``coef`` and
    ``vcov`` alone.

    Parameters
    ----------
    fit : rpy2 object, str or path
        The fit, the name of an R variable (as made in a ``%%R`` cell), or an ``.rds`` file.
        Such a file can run code, so it must come from someone you trust.
    cluster : str or array_like, optional
        A column of the fit's data, or an id for each row that it used or was given.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> from rpy2 import robjects
    >>> fit = inb.from_r(robjects.r("lm(dist ~ speed, cars)"))
    >>> fit.bse.round(3).tolist()
    [5.542, 0.399]
    """
    found = r.call("import_fit", fit=_locate(fit))
    if not found["converged"][0]:
        doubt("R reports that this fit did not converge. Refit it before trusting any number.")
    if omitted := len(found.get("omitted", ())):
        doubt(f"R dropped {omitted} rows with missing values.")
    kind = found["kind"][0]
    if kind == "other" and "influence" not in found:
        if cluster is not None:
            raise ArgumentError(
                f"cluster= needs influence values, and a {found['class'][0]} fit gives only "
                "coef() and vcov(). Leave it out, or fit with inb.glm or inb.gee."
            )
        return ImportedFit(found, None)
    source = _source(found, cluster)
    if kind == "other":
        ids = source.options.get("cluster")
        rows = Units(source.data.index, kind="R row")
        return ImportedFit(found, rows if ids is None else Units.clusters(source.data[ids]))
    model = _model(found, source)
    return {"glm": _glm, "cox": _cox, "gee": _gee}[kind](found, model)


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


def _labels(labels: Any) -> pd.Index:
    """R's row names; as integers if they all are, so that they match a pandas index."""
    if isinstance(labels, list) and all(
        text.isdecimal() and text == str(int(text)) for text in labels
    ):
        return pd.Index([int(text) for text in labels])
    return pd.Index(labels)


def _source(found: Described, cluster: Any) -> Source:
    columns = dict(found.get("columns", {}))
    for code, value in found.get("frame", {}).items():
        plain = columns_in(code)[:1] if code.startswith("`") else [code]
        if "columns" not in found or not set(columns_in(code)) <= set(columns):
            columns.setdefault(plain[0] if plain else code, value)
    extras = found.get("extras", {})
    table = {name: as_series(value) for name, value in (columns | extras).items()}
    data = pd.DataFrame(table, index=_labels(found["labels"]))
    data.attrs["R"] = True
    options = {key: stand_in(key) for key in ("weights", "offset") if stand_in(key) in extras}
    own = found.get("ids", extras.get("(cluster)", extras.get("(id)")))
    for code, value in found.get("frame", {}).items():
        own = value if code.startswith("cluster(") else own
    if cluster is not None and found["kind"] == ["gee"]:
        raise ArgumentError("A geeglm fit has its own clusters. Leave out cluster=.")
    ids = own if cluster is None else _cluster_ids(found, data, cluster)
    if ids is not None:
        if pd.isna(ids).any():
            raise DataError("cluster is missing in rows that the fit used. Label them, or refit.")
        options["cluster"] = cluster if isinstance(cluster, str) else stand_in("cluster")
        data[options["cluster"]] = ids
    return Source(data, options)


def _cluster_ids(found: Described, data: pd.DataFrame, cluster: Any) -> Any:
    if isinstance(cluster, str):
        if cluster not in data:
            gone = "" if "columns" in found else " The fit's data frame is gone or has changed."
            raise DataError(f"{unknown('column', cluster, data)}{gone} You can pass an array.")
        return data[cluster].array
    ids = cluster.array if isinstance(cluster, pd.Series) else np.asarray(cluster)
    if isinstance(cluster, pd.Series) and set(cluster.index) == set(data.index):
        return per_row(data, cluster, "cluster", data.index).array
    omitted = found.get("omitted", np.empty(0, dtype=int))
    if ids.ndim == 1 and len(ids) != len(data):
        if "total" in found and len(ids) == found["total"][0]:
            return ids[found["rows"] - 1]
        if len(ids) == len(data) + len(omitted):
            return ids[np.delete(np.arange(len(ids)), omitted - 1)]
    return per_row(data, ids, "cluster", data.index).array


def _model(found: Described, source: Source) -> ModelData:
    model = read_model(found, source, np.arange(len(source.data)), found["formula"][0])
    if "offset_code" not in found:
        return model
    # Written as a term, an offset argument can be evaluated on new data.
    code, data = f"offset({found['offset_code'][0]})", source.data
    given = source.numeric("offset")
    try:
        code = parse(code).code()
        if code in model.frame or not np.allclose(evaluate(code, data), np.asarray(given)):
            return model
    except ValueError:
        return model
    formula = replace(model.design.formula, offsets=(*model.design.formula.offsets, code))
    options = {key: name for key, name in source.options.items() if key != "offset"}
    design, frame = replace(model.design, formula=formula), {**model.frame, code: given}
    return replace(model, source=Source(data, options), design=design, frame=frame)


def _family(found: Described) -> Family:
    family = Family.named(found["family"][0], found["link"][0], found.get("variance", [None])[0])
    if "theta" not in found:
        return family
    family = family.with_theta(float(found["theta"][0]))
    return family if found["class"] == ["negbin"] else replace(family, name="Negative Binomial")


def _estimable(found: Described) -> tuple[Array, Array]:
    keep = ~np.isnan(found["coefficients"])
    return keep, found["coefficients"][keep]


def _glm(found: Described, model: ModelData) -> Estimate:
    keep, coef = _estimable(found)
    prepared = Prepared.of(model, _family(found), keep)
    state = prepared.at(coef)
    if state.decrement > 1e-3 * max(state.pearson / len(model.rows), 1e-20) and not state.diverging(
        1
    ):
        doubt(
            "The coefficients do not solve the GLM's score equations, so the standard errors are "
            "not reliable. Refit in R with the default method and more iterations."
        )
    return GLMFit(prepared, state, "r")


def _cox(found: Described, model: ModelData) -> Estimate:
    keep, coef = _estimable(found)
    cox = CoxModel.of(model, found["ties"][0], keep, bool(found["timefix"][0]))
    return CoxFit(cox, coef, "r")


def _gee(found: Described, model: ModelData) -> Estimate:
    corr = found["corr"][0]
    if corr not in ("independence", "exchangeable"):
        # geeglm does not keep its waves, so these working correlations cannot be rebuilt.
        ids = np.asarray(model.column(model.source.options["cluster"]))
        units = Units.clusters(pd.unique(ids))
        return ImportedFit(found, units)
    gee = GEEModel.of(model, _family(found), WorkingCorrelation(corr))
    return GEEFit(gee, found["coefficients"], found["alpha"], "r")

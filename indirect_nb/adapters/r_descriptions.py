"""What `import.R` says of a fit, as rows, designs and estimates."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..aliases import PerRow
from ..core.covariances import Reported
from ..core.estimate import Estimate
from ..core.frames import check_enough_units, per_row
from ..core.noise import Strata, Units
from ..core.row_values import RowValues
from ..core.sampling import Sampling, Survey
from ..core.scale import GIVEN_OFFSET, Scale, ratio_name
from ..core.small_samples import SmallSample
from ..data.design import columns_in, transform_of
from ..data.formula_syntax import parse
from ..data.formula_values import as_series, evaluate
from ..errors import ArgumentError, DataError, unknown
from ..models.families import Family
from ..models.model_data import ModelData, Source
from ..models.r_engine import read_model
from ..numerics.linear import Array
from .foreign import (
    ImportedFit,
)

Described = dict[str, Any]


def labels_of(labels: Array | list[str]) -> pd.Index:
    """R's row names; as integers if they all are, so that they match a pandas index."""
    if isinstance(labels, list) and all(
        text.isdecimal() and text == str(int(text)) for text in labels
    ):
        return pd.Index([int(text) for text in labels])
    return pd.Index(labels)


def source_of(found: Described, cluster: PerRow | None = None, frequency: bool = False) -> Source:
    """The data, with the fit's own clusters unless others are given."""
    columns = dict(found.get("columns", {}))
    frame = found.get("frame", {})
    for code, value in zip(found.get("plain_code") or frame, frame.values(), strict=False):
        plain = columns_in(code)[:1] if code.startswith("`") else [code]
        if "columns" not in found or not set(columns_in(code)) <= set(columns):
            columns.setdefault(plain[0] if plain else code, value)
    table = {name: as_series(value) for name, value in columns.items()}
    data, extras = pd.DataFrame(table, index=labels_of(found["labels"])), found.get("extras", {})
    if frequency and "(weights)" not in extras:
        raise ArgumentError("frequency=True reads the fit's weights as counts, and it has none.")
    own = found.get("ids", extras.get("(cluster)", extras.get("(id)")))
    for code, value in found.get("frame", {}).items():
        own = value if code.startswith("cluster(") else own
    if cluster is not None and (found["kind"] == ["gee"] or "survey" in found):
        raise ArgumentError(f"A {found['class'][0]} fit has its own clusters. Leave out cluster=.")
    ids = own if cluster is None else _cluster_ids(found, data, cluster)
    if ids is not None and pd.isna(ids).any():
        raise DataError("cluster is missing in rows that the fit used. Label them, or refit.")
    source = Source.read(
        data,
        offset=extras.get("(offset)"),
        cluster=cluster if isinstance(cluster, str) else ids,
        **{"frequency" if frequency else "weights": extras.get("(weights)")},
    )
    return replace(source, sampling=replace(source.sampling, row_kind="R row"))


def whole_table(whole: Described) -> pd.DataFrame:
    """The data with the rows that R dropped."""
    columns = {name: as_series(value) for name, value in whole["columns"].items()}
    return pd.DataFrame(columns, index=labels_of(whole["labels"]))


def _cluster_ids(found: Described, data: pd.DataFrame, cluster: PerRow | None) -> PerRow | None:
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


def model_of(found: Described, source: Source) -> ModelData:
    """The regression's rows and design."""
    rows = found.get("kept", np.arange(len(source.data)))
    model = read_model(found, source, rows, found["formula"][0])
    if "offset_code" not in found:
        return model
    # Written as a term, an offset argument can be evaluated on new data.
    code, data = f"offset({found['offset_code'][0]})", source.data
    given = source.offset and source.offset.values
    try:
        code = parse(code).code()
        if code in model.frame or not np.allclose(evaluate(code, data), np.asarray(given)):
            return model
    except ValueError:
        return model
    formula = replace(model.design.formula, offsets=(*model.design.formula.offsets, code))
    spelled = {**model.design.spelled, code: GIVEN_OFFSET}
    design = replace(model.design, formula=formula, spelled=spelled)
    frame = {**model.frame, code: given}
    return replace(model, source=replace(source, offset=None), design=design, frame=frame)


def with_survey(source: Source, design: Described) -> Source:
    """The same data, with a survey's sampling units and strata."""
    strata = design["stratum"]
    codes, pairs = pd.factorize(pd.MultiIndex.from_arrays([strata.codes, design["unit"]]))
    first = np.unique(strata.codes, return_index=True)[1]
    sampled, fraction = design["sampled"][first], design["fraction"][first]
    present = pairs.get_level_values(0).to_numpy(dtype=int)
    # Units with no row in the subpopulation still count, with totals of zero.
    absent = np.repeat(np.arange(len(first)), (sampled - np.bincount(present)).astype(int))
    labels = [f"{strata.categories[stratum]}/{unit}" for stratum, unit in pairs]
    labels += [f"{strata.categories[stratum]}/(absent {k})" for k, stratum in enumerate(absent)]
    survey = Survey(pd.Index(labels), Strata(np.append(present, absent), fraction))
    data, weights = source.data, source.sampling.weights
    # The columns that the design names tell a second sample's clusters and weights.
    ids = [
        name
        for name in design.get("unit_column", ())
        if name in data
        and np.array_equal(pd.factorize(data[name])[0], pd.factorize(design["unit"])[0])
    ]
    for name in design.get("weight_column", ()):
        if weights is not None and name in data and _proportional(data[name], weights.values):
            weights = replace(weights, columns=(name,))
    sampling = replace(
        source.sampling,
        weights=weights,
        clusters=RowValues("cluster", codes, tuple(ids), numeric=False),
        survey=survey,
        df=max(int(design["df"][0]), 1) if "df" in design else None,
    )
    return replace(source, sampling=sampling)


def _proportional(column: pd.Series, values: Array) -> bool:
    return column.dtype.kind in "iuf" and np.allclose(
        column / column.sum(), values / values.sum(), atol=0
    )


# --------------------------------------------------------------------------------------------------
# Its coefficients, what they mean, and any influence values.


def family_of(found: Described) -> Family:
    """R's family and link."""
    family = Family.named(found["family"][0], found["link"][0], found.get("variance", [None])[0])
    if "theta" not in found:
        return family
    family = family.with_theta(float(found["theta"][0]))
    return family if found["class"] == ["negbin"] else replace(family, name="Negative Binomial")


def estimable(found: Described) -> tuple[Array, Array]:
    """Which coefficients are not aliased, and their values."""
    keep = ~np.isnan(found["coefficients"])
    return keep, found["coefficients"][keep]


def _title(found: Described) -> str:
    return f"R fit of class {found['class'][0]}"


def df_of(found: Described) -> dict[str, float]:
    """Each coefficient's degrees of freedom in R's own summary, if that refers them to t."""
    if "df" not in found:
        return {}
    df, names = found["df"], found.get("shown", found.get("names"))
    if "named" in df:
        return dict(zip(df["named"], map(float, df["values"]), strict=True))
    return dict.fromkeys(names or (), max(float(df["values"][0]), 1))


def numbers_only(found: Described) -> Estimate:
    """The coefficients and covariance that R reports."""
    keep, coef = estimable(found)
    names = np.array(found.get("shown", found["names"]))[keep].tolist()
    nobs = int(found["nobs"][0]) if "nobs" in found else len(found.get("labels", ())) or None
    rows = int(found["row_count"][0]) if "row_count" in found else None
    own = Reported(found["vcov"], df_of(found), rows=rows)
    fit = ImportedFit(names, coef, own, title=_title(found), nobs=nobs, scale=_scale(found))
    return fit.with_details(reported=replace(own, cov=found.get("model_vcov", own.cov)))


def _scale(found: Described) -> Scale:
    """What R says of the coefficients of a fit that has no design here."""
    scale, response = _link_of(found), found.get("response", {})
    return replace(
        scale,
        transform=transform_of(response["code"][0]) if response else None,
        event=response["event"][0] if "event" in response and scale.link else None,
    )


def _link_of(found: Described) -> Scale:
    if "link" in found and "scale" not in found:
        link, family = found["link"][0], family_of(found)
        return Scale(link, ratio_name(link, family.binary, family.variance.name == "mu"))
    if "ties" in found:
        return Scale("log", "hazard ratio")
    said = {key: value[0] for key, value in found.get("scale", {}).items() if len(value)}
    if "link" not in said:
        return Scale()
    ratio = ratio_name(said["link"], said.get("binary", False), said.get("counts", False))
    return Scale(
        said["link"],
        said.get("ratio", ratio),
        frozenset(found["scale"]["slopes"]) if "slopes" in said else None,
        prevalence=float(said["prevalence"]) if "prevalence" in said else None,
    )


def by_influence(
    found: Described, sampling: Sampling, rows: Array, units: Units | None = None
) -> Estimate:
    """The fit, given the part that each of its ``rows`` has in its error."""
    units = sampling.units if units is None else units
    # A GEE's influence values are those of whole clusters.
    by_row = sampling if len(rows) == len(sampling) else Sampling(units.labels)
    check_enough_units(units, max(len(rows), len(units)), len(found["names"]))
    return ImportedFit(
        found["names"],
        found["coefficients"],
        Reported(found["model_vcov" if "model_vcov" in found else "vcov"]),
        units.noise(rows),
        title=_title(found),
        sampling=sampling,
        small_sample=SmallSample.of_influence(by_row, rows),
        scale=_scale(found),
    )


def with_influence(found: Described, source: Source) -> Estimate:
    """The same, with the rows that R found."""
    rows = np.flatnonzero(source.sampling.people > 0)
    sampling = source.sampling.take(rows)
    # Fixed effects that cut across the clusters shrink the residuals.
    lost = 0
    for ids in found.get("absorbed", {}).values():
        units = pd.Series(sampling.units.codes, range(len(rows))).groupby(ids[rows]).nunique()
        lost += (len(units) - 1) * bool((units != 1).any())
    return by_influence(found, sampling, found["influence"][rows] / np.sqrt(1 - lost / len(rows)))

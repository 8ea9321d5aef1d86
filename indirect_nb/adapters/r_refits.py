"""R fits that have no design here: their likelihood if it is known, or else their repeats in R."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .. import r
from ..core.estimate import Estimate
from ..core.frames import column
from ..core.model import Grouping, Model, Predictions
from ..core.noise import Noise
from ..core.sampling import Draw, Sampling
from ..data.formula_syntax import quote_name
from ..data.formula_values import as_factor, read_column
from ..errors import ArgumentError, ConvergenceError, DataError, IndirectError, RError, listed
from ..findings import collect_findings
from ..models.index_models import (
    ERRORS,
    FailureTime,
    Kind,
    Multinomial,
    Ordinal,
    Term,
    ZeroInflated,
)
from ..models.model_data import ModelData, Source
from ..models.r_engine import read_model
from ..models.regression import linear_predictions
from ..numerics.linear import Array
from .foreign import DistrustError, with_likelihood, with_whole_data
from .r_descriptions import Described, labels_of, numbers_only, whole_table, with_influence

WORKING = dict.fromkeys(("rq", "rlm"), "location-scale") | dict.fromkeys(
    ("survreg", "coxph", "coxph.penal"), "hazards"
)


class Plan:
    """R's own record of a fit's call and data. It goes to another process as text."""

    def __init__(self, held: Any) -> None:
        self._held = held

    def __getstate__(self) -> dict[str, str]:
        return {"_held": r.call("plan_as_text", plan=self.value)[0]}

    @property
    def value(self) -> Any:
        """The R object."""
        if isinstance(self._held, str):
            self._held = r.call("plan_from_text", convert=False, text=self._held)
        return self._held


@dataclass(frozen=True)
class Repeats:
    """How to repeat an R fit, and what `describe_refit` says of it."""

    plan: Plan
    about: Described

    @classmethod
    def of(cls, fit: Any) -> Repeats | None:
        """None if its call or its data cannot be found."""
        with contextlib.suppress(RError), collect_findings():
            plan = r.call("refit_plan", convert=False, fit=fit)
            about = r.call("describe_refit", fit=fit, plan=plan)
            return cls(Plan(plan), about) if about["reads"] and len(about["rows"]) else None
        return None

    @property
    def is_survey(self) -> bool:
        """Whether it has a design, which its repeats keep."""
        return bool(self.about["survey"][0])

    @cached_property
    def table(self) -> pd.DataFrame:
        """Its data, with the rows that it dropped."""
        return whole_table(self.about)

    @property
    def rows(self) -> Array:
        """The positions of the others."""
        return self.about["rows"] - 1

    def described(self, found: Described) -> Described:
        """What was ``found`` of the fit, with its rows as `describe_rows` gives them."""
        about, rows = self.about, self.rows
        extras = {f"({name})": about[name][rows] for name in ("weights", "offset") if name in about}
        own = {
            "columns": {name: values[rows] for name, values in about["columns"].items()},
            "labels": labels_of(about["labels"])[rows].to_numpy(),
            "extras": extras,
            "omitted": np.setdiff1d(np.arange(len(self.table)), rows) + 1,
            "formula": about["reads"],
        }
        whole = {"whole": about | {"kept": about["rows"]}} if len(own["omitted"]) else {}
        return found | own | whole

    def as_likelihood(self, found: Described) -> Described | None:
        """The same, for :func:`with_density`; None if the class has no known log-density."""
        if "density" not in self.about or "fixed" not in self.about:
            return None
        if "ids" in found and len(found["ids"]) != len(self.rows):
            return None
        own = {name: self.about[name] for name in ("density", "fixed", "log_likelihood", "picked")}
        return (
            self.described(found)
            | own
            | {"kind": ["likelihood"], "variables": own["fixed"]["frame"]}
        )

    def of_numbers(self, found: Described) -> Estimate:
        """The coefficients and covariance that R reports, with a Model that repeats them."""
        fit, table, about = numbers_only(found), self.table, self.about
        groups = [own["columns"] for own in about["groups"].values()]
        cluster = groups[0][0] if list(map(len, groups)) == [1] else about.get("units")
        everyone = Sampling.read(table, len(table), weights=about.get("weights"), cluster=cluster)
        everyone = replace(everyone, row_kind="R row")
        return fit.with_details(model=RModel(self, found, fit, table, everyone, self.rows))

    def of_influence(self, fit: Estimate, found: Described, source: Source) -> Estimate:
        """A fit that has influence values, with such a Model."""
        if len(self.rows) != len(source.data):
            return fit
        table = self.table.iloc[self.rows].set_axis(source.data.index)
        model = RModel(
            self, found, fit, table, source.sampling, np.flatnonzero(source.sampling.people > 0)
        )
        return with_whole_data(fit.with_details(model=model), self.table)


class RModel(Model):
    """The Model of an R fit, which R repeats."""

    columns: list[str]

    def __init__(
        self,
        repeats: Repeats,
        found: Described,
        original: Estimate,
        table: pd.DataFrame,
        everyone: Sampling,
        rows: Array,
    ) -> None:
        super().__init__(table, everyone, rows)
        about, self.plan, self.original = repeats.about, repeats.plan, original
        self.columns, self.responses = about["reads"], about["responses"]
        self.groups = [
            Grouping(tuple(g["columns"]), tuple(g.get("slopes", ())))
            for g in about["groups"].values()
        ]
        self.weighs = "weighs" in found and bool(original.noise.units)
        self.working, self.is_smooth = WORKING.get(found["class"][0], ""), bool(about["smooth"][0])
        if self.is_smooth and original.scale.link == "identity":
            self.working = "location-scale"
        self.survey_rows = table.index if repeats.is_survey else None
        self.first_design = None
        if "fixed" in about:
            source = Source.read(repeats.table, offset=about.get("offset"))
            with contextlib.suppress(IndirectError):
                self.first_design = _design(about, source, repeats.rows, original.names)
        if about["serial"][0]:
            self.obstacle = (
                "would break the serial correlation that this fit allows for, as it takes no "
                "account of the order of the rows. Use a random effect, clusters, or "
                "bridges.Simulated."
            )

    @cached_property
    def model_data(self) -> ModelData | None:
        """The terms that have plain columns, in the complete rows."""
        if (first := self.first_design) is None or first.table.index is self.table.index:
            return first
        with contextlib.suppress(IndirectError), collect_findings():
            return first.with_source(Source(self.table, self.everyone))
        return None

    def resampled(self, draw: Draw) -> Model:
        """A copy of a cluster needs a name of its own, and only one grouping can be given that."""
        if len(self.groups) > 1:
            raise ArgumentError(
                "Rows with several kinds of group cannot be resampled. Use the fit's own "
                "standard errors."
            )
        return super().resampled(draw)

    def _for_r(self, table: pd.DataFrame, names: list[str]) -> dict[str, Any]:
        return {name: read_column(column(table, name), name) for name in names}

    def _refit(self, in_full: bool) -> Described:
        if self.survey_rows is not None and not self.table.index.equals(self.survey_rows):
            raise DataError(
                "A survey's design belongs to its own rows. Use the fit's own standard errors."
            )
        sampling, names = self.sampling, self.original.names
        weights = sampling.row_weights() if self.weighs or sampling.counts is not None else None
        new = r.call(
            "refit",
            plan=self.plan.value,
            columns=self._for_r(self.table.iloc[self.rows], self.columns),
            rows=self.rows + 1,
            weights=weights if weights is None or not self.weighs else weights / weights.mean(),
            size=len(names),
            in_full=in_full,
        )
        if self.weighs and in_full and not new["converged"][0]:
            raise ConvergenceError("R reports that the fit to these rows did not converge.")
        if len(new["coefficients"]) != len(names):
            raise DataError(f"These rows cannot estimate all of {listed(names)}, or give others.")
        return new

    def values(self) -> Array:
        """R's coefficients."""
        with collect_findings():
            return RModel._refit(self._complete(), False)["coefficients"]

    def fit(self) -> Estimate:
        """The same, with standard errors of the kind that the first fit has."""
        rows, names = self._complete().rows, self.original.names
        model = self._moved(self.table, self.everyone, rows[self.everyone.people[rows] > 0])
        new = RModel._refit(model, True)
        # A term whose knots are written out has another name.
        renamed = dict(zip(new["names"], names, strict=True))
        if "named" in new.get("df", {}):
            new["df"]["named"] = [renamed.get(name, name) for name in new["df"]["named"]]
        new |= {"names": names, "shown": names}
        if not self.original.noise.units:
            fit = numbers_only(new)
        elif len(new.get("influence", ())) == len(model.rows):
            fit = with_influence(new, Source(model.table.iloc[model.rows], model.sampling))
        else:
            raise DataError(f"These rows cannot estimate all of {listed(names)}, or have gaps.")
        return fit.with_details(
            model=model, scale=replace(self.original.scale, prevalence=fit.prevalence)
        )

    def predictions(self, data: pd.DataFrame) -> Predictions:
        """The mean, with any random effects at zero."""
        link = self.original.scale.link
        if not self.is_smooth or link is None:
            return linear_predictions(self.first_design, self.original, data)
        needed = [
            name for name in self.columns if name in data and name not in (self.responses or ())
        ]
        found = r.call("predict_smooth", plan=self.plan.value, columns=self._for_r(data, needed))
        return Predictions(lambda values: (found["x"] @ values + found["offset"])[:, None], link)


def _design(
    about: Described, source: Source, rows: Array, names: list[str] | None = None
) -> ModelData:
    """The plain columns; with ``names``, only those that have a coefficient."""
    fixed = about["fixed"]
    design = read_model(fixed, source, rows, fixed["formula"][0])
    spelled = {quote_name(name[0]): code for code, name in about.get("picked", {}).items()}
    shown = {name: spelled.get(name, name) for name in design.names}
    design = replace(
        design,
        names=list(shown.values()),
        design=replace(design.design, spelled=spelled, shown=shown),
    )
    if names is None:
        return design
    keep = np.isin(design.names, names)
    return replace(design, x=design.x[:, keep], names=np.array(design.names)[keep].tolist())


def with_density(found: Described, source: Source) -> Estimate:
    """The fit, with a log-density that is rebuilt here."""
    original, own = numbers_only(found), found["density"]
    try:
        design = _design(found, source, np.arange(len(source.data)))
    except IndirectError as error:
        raise DistrustError(str(error)) from None
    if "theta" in own:
        names, values = (
            [*original.names, "log(theta)"],
            np.append(original.values, np.log(own["theta"])),
        )
        original = original.derive(names, values, Noise.none(len(names)), scale=original.scale)
    if (link := own.get("link", ["logit"])[0]) not in ERRORS:
        raise DistrustError(f"its {link} link is not supported")
    kind = _kind(own, link, original.names, design)
    return with_likelihood(original, design, kind, float(found["log_likelihood"][0]))


def _kind(own: Described, link: str, names: list[str], design: ModelData) -> Kind:
    def term(prefix: str = "") -> Term:
        return Term.named(names, design.names, prefix)

    if own["kind"] == ["zeros"]:
        shape = (len(names) - 1, np.exp) if "theta" in own else None
        return ZeroInflated(term(own["prefixes"][0]), term(own["prefixes"][1]), shape)
    if own["kind"] == ["failure"]:
        scale = (
            names.index("Log(scale)") if "Log(scale)" in names else float(np.log(own["scale"][0]))
        )
        return FailureTime(term(), scale, link, bool(own["logarithm"][0]), own["censoring"][0])
    if np.ndim(design.response) > 1:
        raise DistrustError("its response is a table of counts")
    levels = list(as_factor(design.response).remove_unused_categories().categories)
    if own["kind"] == ["multinomial"]:
        first, *others = (
            [term(f"{level}:") for level in levels[1:]] if len(levels) > 2 else [term()]
        )
        return Multinomial(first, others, levels=levels)
    if len(cuts := [k for k in range(len(names)) if k not in term().places]) != len(levels) - 1:
        raise DistrustError("its cut points are constrained, or differ between rows")
    return Ordinal(term(), cuts, link, levels=levels)

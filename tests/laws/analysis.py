"""A combination of fit, design and bridge, and one way of carrying it out."""

import functools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

import indirect_nb as inb

from .bridges import BRIDGES, chances
from .fits import FEATURES, KINDS, SOURCES, designs_of, imputations
from .study import Spelling, study


class Case(NamedTuple):
    kind: str
    design: frozenset
    bridge: str

    def __str__(self):
        design = " and ".join(feature for feature in FEATURES if feature in self.design)
        return f"{self.kind} | {design or 'plain'} | {self.bridge}"


# Fewer than the default, for speed.
DRAWS = 16
CASES = [
    Case(kind, design, bridge)
    for kind in KINDS
    for design in designs_of(kind)
    for bridge, entry in BRIDGES.items()
    if kind in entry.kinds
]


@dataclass(frozen=True)
class Analysis:
    """Each field after the first is something that a law says must not matter."""

    case: Case
    source: str = "here"
    spelling: Spelling = field(default_factory=Spelling)
    expanded: bool = False
    weight_factor: float = 1.0
    selected_by_weights: bool = False
    perfect: bool = False
    homogeneous: bool = False

    @property
    def kind(self):
        return KINDS[self.case.kind]

    @property
    def entry(self):
        return BRIDGES[self.case.bridge]

    def has(self, feature):
        if feature == "counts" and self.expanded:
            return False
        if feature == "weights" and self.selected_by_weights:
            return True
        return feature in self.case.design or (feature, self.kind.fitter) == ("clusters", "gee")

    @property
    def design_columns(self):
        held = {"clusters": "id", "weights": "weight", "counts": "people"}
        return [column for feature, column in held.items() if self.has(feature)]

    def name(self, column):
        return self.spelling.name(column)

    def quoted(self, column):
        return inb.quote_name(self.name(column))

    @property
    def _shared(self):
        """Most bridges start from the same data and naive fit, which are then made once."""
        own = self.entry.rows or self.entry.gaps or self.case.bridge.endswith("strata")
        return self if own else replace(self, case=self.case._replace(bridge="none"))

    def data(self):
        return _data(self._shared, main=True)

    def second_sample(self):
        return _data(self._shared, main=False)

    def new_rows(self):
        rows = {
            "w": [-1.0, 0.5, 2, 0],
            "m": [0.0, 1, 1, 0],
            "g": list("abab"),
            "z": [0, 1, -1, 2.0],
        }
        rows |= {"fu": [1, 2, 0.5, 1.0]}
        return self.spelling.written(pd.DataFrame(rows).assign(log_fu=np.log(rows["fu"])))

    def naive(self):
        return _naive(self._shared)

    def bridges(self):
        return self.entry.make(self)

    def fit(self):
        bridges, start = self.bridges(), {"theta": 0.1} if self.case.kind == "proportions" else None
        return (
            inb.adjust(self.naive(), bridges, start, draws=DRAWS, progress=False)
            if bridges
            else self.naive()
        )

    def parameter(self, fit, ratio=False):
        """The one to follow, and what brings it to the study's own units."""
        if ratio and "log ratio" in fit.names:
            return "log ratio", 1.0
        for name in (self.quoted("w"), "w", f"mean({self.name('w')})"):
            if name in fit.names:
                return name, 1 / self.spelling.unit if "mean" in name else self.spelling.unit
        return fit.names[0], 1.0


@functools.lru_cache(64)
def _data(a, main):
    data = study(effect=float(not a.homogeneous)) if main else study(seed=2, rows=480)
    if a.perfect:
        truths = {f"true_{c}": data[c] for c in ("w", "m", "binary")}
        data = data.assign(**truths, again=data.w.where(data.again.notna()))
    checked = data.row_checked if a.case.bridge.endswith("strata") else data.cluster_checked
    data = data.assign(true_time=data.time * (1 if a.perfect else data.fu))
    gold = {f"gold_{c}": data[f"true_{c}"].where(checked) for c in ("w", "m", "binary", "time")}
    weight = data.weight if "weights" in a.case.design else 1.0
    weight = weight / data.fraction if a.has("survey") else weight
    if a.selected_by_weights and main:
        weight = weight / data.merge(chances(replace(a, perfect=False)), how="left").probability
    data = data.assign(**gold, weight=weight * a.weight_factor)
    column = "m" if a.kind.fitter == "shares" else "w"
    if a.has("missing rows") and not (a.entry.gaps and a.perfect):
        data = data.assign(**{column: data[column].mask(data.gap)})
    if a.entry.gaps and not a.perfect:
        data = data.assign(**{column: data[column].where(checked)})
    if a.entry.rows:
        data = data.query(a.entry.rows)
    if a.expanded:
        data = data.loc[data.index.repeat(data.people)].drop(columns="people")
    return a.spelling.written(a.spelling.arranged(data.reset_index(drop=True)))


@functools.lru_cache(64)
def _naive(a):
    fitter = SOURCES[a.source]
    if a.kind.imputed:
        return inb.pool_imputations([fitter(a, data) for data in imputations(a, a.data())])
    return fitter(a, a.data())

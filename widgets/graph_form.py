"""Choosing a graph's columns and options, and the code that those choices come to."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import ipywidgets
import pandas as pd

from indirect_nb.errors import listed
from indirect_nb.graphs.concentration import MOST_VARIABLES, WEIGHTS
from indirect_nb.graphs.correlations import KINDS, MOST_CATEGORIES

from .checklist import Checklist
from .controls import hint, menu, offer, row, show
from .script import Script

BEST, AVERAGE = "one best graph", "average over all graphs"
WORDS = {
    "pearson": "Pearson",
    "rank": "rank (Kendall)",
    "polychoric": "polychoric, for rating scales",
    "drop": "drop incomplete rows",
    "pairwise": "pairwise: keep them",
    "auto": "auto: suited to the data",
    "robust": "robust: for large samples",
    "normal": "normal: for normal data only",
    "uniform": "uniform: plain BIC",
    "adaptive": "adaptive: misses fewer edges",
    "all": "all graphs",
    "nested": "nested: strongest edges first",
}
# With more columns than this, a search seldom proves its graph.
MOST_PROVED = 18


@dataclass(frozen=True)
class Settings:
    """The state of a GraphForm, free of widgets."""

    variables: tuple[str, ...]
    method: str
    weight: str
    correlation: str
    missing: str
    scope: str
    prior: str

    @property
    def data_options(self) -> dict[str, Any]:
        """The arguments that every function of graphs takes; None where it is the default."""
        options = {"weight": self.weight, "correlation": self.correlation, "missing": self.missing}
        return {name: None if value == "auto" else value for name, value in options.items()}

    @property
    def search_options(self) -> dict[str, Any]:
        """Those, and a search's own."""
        scope = None if self.scope == "all" else self.scope
        prior = None if self.prior == "adaptive" else self.prior
        return self.data_options | {"scope": scope, "prior": prior}

    def with_table(self, script: Script) -> Script:
        """The script, continued from ``data`` to the ``table`` of chosen columns."""
        data, chosen = script["data"], list(self.variables)
        others = [name for name in data if name not in chosen]
        source = f"data.drop(columns={others!r})" if others else "data"
        source = source if len(others) < len(chosen) else f"data[{chosen!r}]"
        if any(_is_labelled(data[name]) for name in chosen):
            source += ".apply(lambda v: v.cat.as_ordered() if v.dtype == 'category' else v)"
        return script.run("table", source)


class GraphForm(ipywidgets.VBox):
    """The columns and options, with hints that follow them."""

    def __init__(self) -> None:
        self.variables = Checklist(label="Variables", bulk=True)
        self.method, self.weight = menu("Method", [BEST, AVERAGE]), menu("Weight", WEIGHTS, WORDS)
        self.correlation = menu("Correlation", KINDS, WORDS)
        self.missing = menu("Missing values", ["auto", "drop", "pairwise"], WORDS)
        self.scope = menu("Scope", ["all", "nested"], WORDS)
        self.prior = menu("Prior", ["adaptive", "uniform"], WORDS)
        self.advice = ipywidgets.HTML(layout={"max_width": "410px", "margin": "0 0 0 16px"})
        menus = [self.method, self.correlation, self.missing, self.weight, self.prior, self.scope]
        self.controls: list[ipywidgets.Widget] = [self.variables, *menus]
        self._data = pd.DataFrame()
        super().__init__(
            [row(ipywidgets.VBox(menus), ipywidgets.VBox([self.variables, self.advice]))]
        )

    def use(self, data: pd.DataFrame, from_file: bool) -> None:
        """Offer a table's columns. A file starts with none ticked, and with an average."""
        self._data = data
        usable = [n for n, v in data.items() if _is_ordered(v) or _is_labelled(v)]
        ticked = [] if from_file else [name for name in usable if _is_ordered(data[name])]
        offer(self.variables, usable, ticked[:MOST_VARIABLES])
        for control in self.controls[1:]:
            control.index = 0
        if from_file:
            self.method.value = AVERAGE
        self.refresh()

    def refresh(self) -> None:
        """Show what suits the choices made so far."""
        for control in (self.scope, self.prior):
            show(control, self.method.value == BEST)
        self.advice.value = "".join(map(hint, self._hints(self.settings())))

    def settings(self) -> Settings:
        """What the controls in view say."""
        chosen = tuple(name for name in self.variables.options if name in self.variables.value)
        own = (
            (self.scope.value, self.prior.value)
            if self.method.value == BEST
            else ("all", "adaptive")
        )
        shared = self.method, self.weight, self.correlation, self.missing
        return Settings(chosen, *(control.value for control in shared), *own)

    def _hints(self, settings: Settings) -> list[str]:
        table, lines = self._data[list(settings.variables)], []
        if left := [name for name in self._data if name not in self.variables.options]:
            lines.append(f"Not offered, being text or dates: {listed(left, 6)}.")
        if len(self.variables.options) > MOST_VARIABLES:
            lines.append(f"At most {MOST_VARIABLES} columns can be used.")
        sizes = table.nunique()
        items, others = (
            list(sizes.index[kind]) for kind in (sizes <= MOST_CATEGORIES, sizes > MOST_CATEGORIES)
        )
        if items and settings.correlation not in ("auto", "polychoric"):
            lines.append(
                f'{len(items)} columns look like rating scales: set "Correlation" to polychoric.'
            )
        if len(items) > 3 * len(others) > 0:
            lines.append(
                f"Unlike the rest, {listed(others, 4)} is no rating. Untick it unless it belongs."
            )
        if (gaps := int(table.isna().any(axis=1).sum())) and settings.missing == "drop":
            lines.append(f'{gaps:,} rows have gaps: set "Missing values" to pairwise to keep them.')
        if labelled := [name for name in table if _is_labelled(table[name])]:
            order = " < ".join(map(str, table[labelled[0]].cat.categories))
            lines.append(f"Labels are ordered by their codes, as in {labelled[0]}: {order}.")
        if items and settings.weight != "auto":
            lines.append('For such columns, set "Weight" to auto.')
        if len(sizes) > MOST_PROVED and settings.method == BEST:
            lines.append(
                f'With so many columns, "{AVERAGE}" is quicker than a search, and says more.'
            )
        return lines


def _is_ordered(values: pd.Series) -> bool:
    return values.dtype.kind in "biuf" or bool(getattr(values.dtype, "ordered", False))


def _is_labelled(values: pd.Series) -> bool:
    """As an SPSS or Stata item is read: in the order of its codes, but not marked as ordered."""
    plain = isinstance(values.dtype, pd.CategoricalDtype) and not values.cat.ordered
    return plain and len(values.cat.categories) <= MOST_CATEGORIES

"""Models that are made of other Models: a transform, a stack, pooled imputations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ..errors import ArgumentError
from ..numerics.linear import Array
from .model import Model
from .refits import Refits
from .sampling import Changes, Draw, Sampling

if TYPE_CHECKING:
    from .estimate import Estimate

BY_ROWS = (
    "This needs a fit that can be repeated on other rows: one from inb.glm, gee, coxph, "
    "m_estimate, gmm or inb.estimators, or an imported one whose data still exist. "
    "Adjust that fit first; stack, subset or transform the result."
)


class Composite(Model):
    """The Model of ``combine(*fits)``. It moves by moving each of its ``parts``."""

    def __init__(self, parts: Sequence[Model], combine: Callable[..., Estimate]) -> None:
        self.parts, self.combine = list(parts), combine
        self.obstacle = max(part.obstacle for part in parts)
        self.by_score = any(part.by_score for part in parts) and self.offers("newton_step")

    @cached_property
    def data(self) -> Any:
        """One table that holds the data of all the parts; None if they disagree."""
        tables = [part.data for part in self.parts]
        return tables[0] if len(tables) == 1 else _common_data(tables)

    @cached_property
    def everyone(self) -> Sampling:
        """The design that a bootstrap of them all must respect."""
        return joint_sampling([part.everyone for part in self.parts])

    @cached_property
    def corrected(self) -> frozenset[str]:  # type: ignore[override]
        """Those of any part."""
        return frozenset().union(*(part.corrected for part in self.parts))

    def fit(self) -> Estimate:
        """Fit the parts, and combine them."""
        return self.combine(*(part.fit() for part in self.parts))

    def on(self, data: Any) -> Model:
        """Each part on other data."""
        return self._of([part.on(data) for part in self.parts])

    def resampled(self, draw: Draw) -> Model:
        """Each part on one bootstrap sample."""
        return self._of([part.resampled(draw) for part in self.parts])

    def redrawn(self, rng: np.random.Generator) -> Model:
        """Each part's inputs."""
        return self._of([part.redrawn(rng) for part in self.parts])

    def by_rows(self, apart: bool = False) -> Model:
        """The parts need not use the same rows."""
        raise ArgumentError(BY_ROWS)

    def _of(self, parts: Sequence[Model]) -> Self:
        other = self._blank()
        other.parts = list(parts)
        return other


class Stacked(Composite):
    """Several Models side by side, each with ``sizes`` parameters."""

    def __init__(
        self, parts: Sequence[Model], combine: Callable[..., Estimate], sizes: Sequence[int]
    ) -> None:
        super().__init__(parts, combine)
        self.sizes = sizes

    def values(self) -> Array:
        """Those of each part."""
        return np.concatenate([part.values() for part in self.parts])

    def newton_step(self) -> Array:
        """That of each part."""
        return np.concatenate([part.newton_step() for part in self.parts])

    def fit_each(self, tables: Sequence[object]) -> Refits:
        """Those of each part, one at a time if need be."""
        found = [
            part.fit_each(tables)
            if part.offers("fit_each")
            else Refits.each(partial(_values_on, part), tables, size)
            for part, size in zip(self.parts, self.sizes, strict=True)
        ]
        penalised = np.logical_or.reduce([own.penalised for own in found])
        return Refits(np.hstack([own.values for own in found]), penalised)

    def offers(self, method: str) -> bool:
        """A step needs every part to have one; a batch is worth having if any has."""
        offered = [part.offers(method) for part in self.parts]
        return super().offers(method) and (any if method == "fit_each" else all)(offered)


class Wrapped(Composite):
    """One ``inner`` Model with something done to its fit. It has the same rows."""

    def __init__(self, parts: Sequence[Model], combine: Callable[..., Estimate]) -> None:
        super().__init__(parts, combine)
        (inner,) = parts
        self.weighs, self.groups, self.responses = inner.weighs, inner.groups, inner.responses

    @property
    def inner(self) -> Model:
        """The only part."""
        return self.parts[0]

    @cached_property
    def table(self) -> pd.DataFrame:
        """The inner Model's."""
        return self.inner.table

    @cached_property
    def rows(self) -> Array:
        """The inner Model's."""
        return self.inner.rows

    @cached_property
    def columns(self) -> list[str] | None:  # type: ignore[override]
        """The inner Model's."""
        return self.inner.columns

    def by_rows(self, apart: bool = False) -> Model:
        """The same around the inner Model's."""
        return self._around(self.inner.by_rows(apart))

    def part(self, rows: Array, changes: Changes, sampling: Sampling, whole: bool = False) -> Model:
        """The same around a part of the inner Model."""
        return self._around(self.inner.part(rows, changes, sampling, whole))

    def filled(self, table: pd.DataFrame, rows: Array) -> Model:
        """The same around the filled inner Model."""
        return self._around(self.inner.filled(table, rows))

    def completed(self, table: pd.DataFrame, rows: Array, number: int) -> Model:
        """The same around the completed inner Model."""
        return self._around(self.inner.completed(table, rows, number))

    def _around(self, inner: Model) -> Self:
        other = self._of([inner])
        other.smooth, other.clustered, other.note = inner.smooth, inner.clustered, inner.note
        return other


class Restated(Wrapped):
    """The Model of ``step(fit)``, which changes the values by ``on_values`` or not at all."""

    def __init__(
        self,
        inner: Model,
        step: Callable[[Estimate], Estimate],
        on_values: Callable[[Array], Array] | None = None,
    ) -> None:
        super().__init__([inner], step)
        self.on_values, restore = on_values, inner.restore
        self.restore = restore and (lambda: step(restore()))

    def _restated(self, values: Array) -> Array:
        return values if self.on_values is None else self.on_values(values)

    def values(self) -> Array:
        """The inner Model's, restated."""
        return self._restated(self.inner.values())

    def newton_step(self) -> Array:
        """The inner Model's, restated."""
        return self._restated(self.inner.newton_step())

    def fit_each(self, tables: Sequence[object]) -> Refits:
        """The inner Model's, restated."""
        return self.inner.fit_each(tables).then(self._restated)

    def scores(self, values: Array) -> Array:
        """The inner Model's."""
        return self.inner.scores(values)

    def information(self, values: Array) -> Array:
        """The inner Model's."""
        return self.inner.information(values)

    def offers(self, method: str) -> bool:
        """Scores are for the inner Model's own parameters."""
        lost = self.on_values is not None and method in ("scores", "information")
        return super().offers(method) and self.inner.offers(method) and not lost

    def by_rows(self, apart: bool = False) -> Model:
        """Only the inner Model's own parameters have its leverages."""
        if self.on_values is not None:
            raise ArgumentError(BY_ROWS)
        return super().by_rows(apart)

    def part(self, rows: Array, changes: Changes, sampling: Sampling, whole: bool = False) -> Model:
        """Another kind of covariance would spoil the rows' influence values, so a part has none."""
        return self.inner.part(rows, changes, sampling, whole)


def _values_on(model: Model, data: object) -> Array:
    return model.on(data).values()


def joint_sampling(samplings: Sequence[Sampling]) -> Sampling:
    """The design that a bootstrap of all the parts must respect: that of the coarsest units."""
    coarsest = max(
        samplings,
        key=lambda s: [
            part is not None for part in (s.order, s.second, s.survey, s.clusters, s.counts)
        ],
    )
    return coarsest.with_df(*(sampling.df for sampling in samplings))


def _common_data(tables: Sequence[Any]) -> object:
    """One table that holds all of ``tables``, or None if they disagree."""
    first = tables[0]
    if not all(isinstance(table, pd.DataFrame | pd.Series) for table in tables):
        return first if all(np.array_equal(table, first) for table in tables[1:]) else None
    merged = pd.DataFrame(index=first.index)
    for table in map(pd.DataFrame, tables):
        if not table.index.equals(first.index):
            return None
        for name, column in table.items():
            if name in merged and not merged[name].equals(column):
                return None
            merged[name] = column.array
    return merged


def rows_model(fit: Estimate, apart: bool = False) -> Model:
    """A fit's :meth:`Model.by_rows`, or an error saying which fits have one."""
    if fit.model is None:
        raise ArgumentError(BY_ROWS)
    return fit.model.by_rows(apart)

"""What the catalogue's bridges take from the user: numbers, Estimates and validation samples."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..equations.data import as_frame, report_dropped, take_rows
from ..errors import ArgumentError, DataError, doubt, listed, unknown
from ..estimate import Array, Estimate, Noise, Units
from ..estimate.arguments import is_named, numbers, vector_for
from ..estimate.noise import new_source
from ..indirect.problem import Bridge
from ..models.model_data import ModelData


class CatalogueBridge(Bridge):
    """A bridge whose Estimates and validation sample are redrawn in a bootstrap."""

    def resampled(self, rows: Array | None, rng: np.random.Generator) -> Bridge:
        """Redraw the inputs; Estimates that share a source of noise move together."""
        changes: dict[str, Any] = {}
        shocks: dict[tuple[str, int], Array] = {}
        for name, value in vars(self).items():
            if isinstance(value, Estimate):
                changes[name] = drawn = copy.copy(value)
                for source, block in value._noise.blocks.items():
                    size = len(block.rows)
                    shock = shocks.setdefault((source, size), rng.standard_normal(size))
                    drawn._values = drawn._values + shock @ block.rows
            elif name == "validation" and value is not None:
                table = as_frame(value)
                changes[name] = take_rows(table, rng.integers(len(table), size=len(table)))
        return self.with_inputs(**changes)


def read_input(
    value: Any, labels: Sequence[str], what: str, low: float = -np.inf, high: float = np.inf
) -> tuple[Array, Noise]:
    """A value for each label, known or estimated, with its noise."""
    if isinstance(value, Estimate):
        if set(value._names) == set(labels):
            value = value.subset(labels)
        if value._undefined:
            raise ArgumentError(f"{what} is an Estimate with no standard error. Pass a number.")
        values, noise = value._values, value._noise
    else:
        values = vector_for(labels, value, what) if is_named(value) else numbers(value, what)
        values = np.full(len(labels), values) if values.ndim == 0 else values
        noise = Noise.none(len(labels))
    if values.shape != (len(labels),):
        raise ArgumentError(f"{what} needs one value for each of {listed(labels)}.")
    if not (np.isfinite(values) & (values >= low) & (values <= high)).all():
        raise ArgumentError(f"{what} must lie from {low:g} to {high:g}, not at {values.tolist()}.")
    return values, noise


@dataclass(frozen=True)
class Validation:
    """The complete rows of a validation sample.

    Attributes
    ----------
    noise : callable
        A term for each row to the Noise of their sum.
    positions : array or None
        For an internal sample, where its rows lie among those fitted.
    """

    table: pd.DataFrame
    weights: Array
    noise: Callable[[Array], Noise]
    positions: Array | None

    @classmethod
    def read(
        cls,
        model: ModelData,
        units: Units,
        external: Any,
        true: Sequence[str],
        needed: Sequence[str],
    ) -> Validation:
        """An external sample, or the fitted rows in which ``true`` is known."""
        table = (
            model.source.data.iloc[model.rows]
            if external is None
            else as_frame(external, "validation")
        )
        for name in (*true, *needed):
            if name not in table:
                where = "The data" if external is None else "The validation sample"
                raise DataError(f"{where} lacks a column. {unknown('column', name, table)}")
        if external is not None:
            return cls._external(model, table, [*true, *needed])
        positions = np.flatnonzero(table[list(true)].notna().all(axis=1))

        def noise(rows: Array) -> Noise:
            everyone = np.zeros((len(table), rows.shape[1]))
            everyone[positions] = rows
            return units.noise(everyone)

        return cls(table.iloc[positions], model.weights[positions], noise, positions)

    @classmethod
    def _external(cls, model: ModelData, table: pd.DataFrame, used: list[str]) -> Validation:
        ids, weights = (model.source.options.get(option) for option in ("cluster", "weights"))
        used += [name for name in (ids, weights) if name is not None and name in table]
        missing = {f"{name} (validation)": table[name].isna().to_numpy() for name in used}
        table = table[report_dropped(missing, len(table))]
        units = Units.clusters(table[ids]) if ids in table else Units(table.index)
        units = Units(units.labels, units.codes, units.kind, new_source("validation"))
        shares = numbers(table[weights], "weights") if weights in table else np.ones(len(table))
        return cls(table, shares, units.noise, None)

    def check_size(self, parameters: int) -> None:
        """Refuse or doubt a sample that is too small for what it must estimate."""
        size = len(self.table)
        if size <= parameters + 1:
            raise DataError(
                f"The validation sample is too small: {size} complete rows for {parameters} "
                f"coefficients. It needs at least {parameters + 2}, and many more to be useful."
            )
        if size < max(50, 10 * parameters):
            doubt(
                f"The validation sample has only {size} rows, so the standard errors may be too "
                "small. Compare inb.bootstrap(fit)."
            )

    def check_typical(
        self, sample: Array, everyone: Array, weights: Array, names: Sequence[str]
    ) -> None:
        """Doubt a sample whose columns differ in mean from the main data's."""
        mean = np.average(everyone, axis=0, weights=weights)
        variance = np.average((everyone - mean) ** 2, axis=0, weights=weights)
        gap = np.average(sample, axis=0, weights=self.weights) - mean
        error = variance * sum((w @ w) / w.sum() ** 2 for w in (self.weights, weights))
        if (apart := (gap**2 > 16 * error) & (np.ptp(everyone, axis=0) > 0)).any():
            doubt(
                "The validation sample differs from the main data in "
                f"{listed(np.array(names)[apart])}. "
                "The correction assumes a random sample of the same population."
            )

"""The rows in which a bridge finds a gold standard: an external sample, or part of the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, checked, doubt, listed, unknown
from ..estimate import Array, Noise, Units
from ..estimate.arguments import numbers
from ..models.model_data import ModelData
from ..sampling.frames import as_frame, report_dropped
from .setting import Setting


@dataclass(frozen=True)
class Validation:
    """The complete rows of a validation sample.

    Attributes
    ----------
    noise : callable
        A term for each row to the Noise of their sum.
    positions : array or None
        For an internal sample, where its rows lie among those fitted.
    people : array
        How many people each row stands for.
    """

    table: pd.DataFrame
    weights: Array
    noise: Callable[[Array], Noise]
    positions: Array | None
    people: Array

    @classmethod
    def read(
        cls,
        setting: Setting,
        external: Any,
        true: Sequence[str],
        needed: Sequence[str],
    ) -> Validation:
        """An external sample, or the fitted rows in which ``true`` is known."""
        model, units = setting.model, setting.regression.units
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
            return cls._external(model, table, [*true, *needed], setting.source_of(external))
        positions = np.flatnonzero(table[list(true)].notna().all(axis=1))

        def noise(rows: Array) -> Noise:
            everyone = np.zeros((len(table), rows.shape[1]))
            everyone[positions] = rows
            return units.noise(everyone)

        return cls(
            table.iloc[positions],
            model.weights[positions],
            noise,
            positions,
            model.counts[positions],
        )

    @classmethod
    def _external(
        cls, model: ModelData, table: pd.DataFrame, used: list[str], source: str
    ) -> Validation:
        ids, weights, counts = map(model.source.options.get, ("cluster", "weights", "frequency"))
        used += [name for name in (ids, weights, counts) if name is not None and name in table]
        missing = {f"{name} (validation)": table[name].isna().to_numpy() for name in used}
        table = table[report_dropped(missing, len(table))]
        table = table[table[counts] > 0] if counts in table else table
        people = numbers(table[counts], "frequency") if counts in table else np.ones(len(table))
        units = Units(table.index, counts=people if counts in table else None)
        units = replace(Units.clusters(table[ids]) if ids in table else units, source=source)
        shares = numbers(table[weights], "weights") if weights in table else np.ones(len(table))
        return cls(table, shares * people, units.noise, None, people)

    def check_size(self, parameters: int) -> None:
        """Refuse or doubt a sample that is too small for what it must estimate."""
        size = int(self.people.sum())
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
        self, sample: Array, everyone: Array, model: ModelData, names: Sequence[str]
    ) -> None:
        """Doubt a sample whose columns differ in mean or spread from the main data's."""
        checked("that the validation sample resembles the main data")
        weights = model.weights
        pairs = (self.weights, self.people), (weights, model.counts)
        scale = sum(w @ (w / people) / w.sum() ** 2 for w, people in pairs)
        centre = np.average(everyone, axis=0, weights=weights)
        varies = np.ptp(everyone, axis=0) > 0
        # Absolute deviations have lighter tails than squares, so their test is more reliable.
        deviations = np.abs(sample - centre), np.abs(everyone - centre)
        for what, (here, there), least in (
            ("mean", (sample, everyone), 4),
            ("spread", deviations, 3.5),
        ):
            mean = np.average(there, axis=0, weights=weights)
            variance = np.average((there - mean) ** 2, axis=0, weights=weights)
            gap = np.average(here, axis=0, weights=self.weights) - mean
            apart = varies & (gap**2 > least**2 * scale * variance + 1e-20 * mean**2)
            if apart.any():
                cure = "" if self.positions is None else " bridges.Validated takes other designs."
                doubt(
                    f"The validation sample differs from the main data in the {what} of "
                    f"{listed(np.array(names)[apart])}. The correction assumes a random sample of "
                    f"the same population.{cure}"
                )
                return

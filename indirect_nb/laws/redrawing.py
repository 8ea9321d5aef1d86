"""Drawing a bridge's own inputs afresh, for the bootstrap."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..estimate import Array, Estimate
from ..indirect.problem import Bridge
from ..sampling.frames import as_frame, take_rows


class Redraw:
    """One replicate's draws. Estimates that share a source of noise move together."""

    def __init__(self, rows: Array | None, rng: np.random.Generator) -> None:
        self.rows, self.rng = rows, rng
        self._shocks: dict[tuple[str, int], Array] = {}
        self._samples: dict[int, pd.DataFrame] = {}

    def value(self, value: Any) -> Any:
        """An input, with any Estimates in it drawn from their normal distributions."""
        if isinstance(value, Mapping):
            return {key: self.value(item) for key, item in value.items()}
        if not isinstance(value, Estimate):
            return value
        drawn = value.values
        for source, block in value.noise.blocks.items():
            size = len(block.rows)
            shock = self._shocks.setdefault((source, size), self.rng.standard_normal(size))
            drawn = drawn + shock @ block.rows
        return value.derive(value.names, drawn, value.noise, undefined=value.undefined)

    def sample(self, data: Any) -> pd.DataFrame:
        """An external sample, resampled."""
        if id(data) not in self._samples:
            table = as_frame(data)
            self._samples[id(data)] = take_rows(
                table, self.rng.integers(len(table), size=len(table))
            )
        return self._samples[id(data)]


class RedrawnBridge(Bridge):
    """A bridge whose Estimates and ``validation`` sample are redrawn in a bootstrap."""

    def resampled(self, rows: Array | None, rng: np.random.Generator) -> Bridge:
        """The bridge for a bootstrap sample of these ``rows``."""
        return self.redrawn(Redraw(rows, rng))

    def redrawn(self, draw: Redraw) -> Bridge:
        """The same, with draws that other bridges may share."""
        changes = {}
        for name, value in self.inputs().items():
            external = name == "validation" and value is not None
            changes[name] = draw.sample(value) if external else draw.value(value)
        return self.with_inputs(**changes)

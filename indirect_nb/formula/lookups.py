"""A term that cannot be evaluated here, known by its values in the rows that were fitted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import FormulaError, listed
from ..estimate import Array
from .columns import read_column


@dataclass(frozen=True)
class Lookup:
    """The ``values`` of a term at each combination of its ``columns`` that occurred."""

    columns: tuple[str, ...]
    keys: pd.MultiIndex
    values: Array

    @classmethod
    def of(cls, table: pd.DataFrame, values: Array) -> Lookup | None:
        """None if like rows of ``table`` differ in their values, which then need more columns."""
        if table.empty or table.isna().any(axis=None):
            return None
        keys = _keys(table)
        first = ~keys.duplicated()
        lookup = cls(tuple(table), keys[first], values[first])
        return lookup if np.allclose(lookup.on(table, ""), values, 1e-9, 0) else None

    def on(self, data: pd.DataFrame, term: str) -> Array:
        """Its values in other rows, which must hold nothing new. A row with a gap gets NaN."""
        if set(self.columns) <= set(data):
            table = data[list(self.columns)]
            places = self.keys.get_indexer(_keys(table))
            gaps = table.isna().any(axis=1).to_numpy()
            if (gaps | (places >= 0)).all():
                found = self.values[places]
                found[gaps] = np.nan
                return found
        raise FormulaError(
            f"The term {term!r} was computed by another package, and is known only at the values "
            f"of {listed(self.columns)} that were fitted. Write it with arithmetic and NumPy's "
            "common functions, or fit the model with inb.glm, inb.gee or inb.coxph."
        )


def _keys(table: pd.DataFrame) -> pd.MultiIndex:
    columns = (read_column(values, str(name)) for name, values in table.items())
    return pd.MultiIndex.from_arrays([np.asarray(values, dtype=object) for values in columns])

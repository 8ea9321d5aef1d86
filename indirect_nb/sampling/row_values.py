"""An argument with a value for each row, and how it follows its rows into other data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..errors import DataError, listed
from ..numerics.arrays import Array
from .frames import floats, per_row
from .other_frames import in_pandas


@dataclass(frozen=True, eq=False)
class RowValues:
    """The values of the argument called ``what``, such as ``"weights"``.

    Attributes
    ----------
    values : array
        Floats if ``numeric``, and otherwise a pandas array.
    columns : tuple of str
        The columns of the data that hold these very values.
    logged : bool
        Whether the values are the logarithms of those columns instead, as an offset often is.
    named : bool
        Whether the user gave the column by name, so that other data must have it too.
    """

    what: str
    values: Array | pd.api.extensions.ExtensionArray
    columns: tuple[str, ...] = ()
    named: bool = False
    numeric: bool = True
    logged: bool = False

    @classmethod
    def read(
        cls, data: object, given: object, what: str, labels: pd.Index, numeric: bool = True
    ) -> RowValues | None:
        """Read a column's name, a Series or an array. None stays None."""
        if given is None:
            return None
        found = per_row(data, given, what, labels)
        values = floats(found, what) if numeric else found.array
        if isinstance(given, str):
            return cls(what, values, (given,), True, numeric)
        table = data.items() if isinstance(data, pd.DataFrame) else ()
        columns = tuple(name for name, column in table if equal_values(column.array, values))
        read = cls(what, values, columns, False, numeric)
        return read.as_logarithm(data) if what == "offset" and not columns else read

    def as_logarithm(self, data: object) -> RowValues:
        """The same values, tied to the columns whose logarithms they are, if there are any."""
        table = data.items() if isinstance(data, pd.DataFrame) else ()
        columns = tuple(name for name, column in table if _is_logarithm(self.values, column))
        return replace(self, columns=columns, logged=True) if columns else self

    @property
    def name(self) -> str | None:
        """The column that the user named, if any."""
        return self.columns[0] if self.named else None

    @property
    def missing(self) -> dict[str, Array]:
        """The rows without a value, under the name to report them by."""
        return {self.name or self.what: np.asarray(pd.isna(self.values))}

    def take(self, rows: Array) -> RowValues:
        """The values at some positions."""
        return replace(self, values=self.values[rows])

    def column_in(self, data: object) -> str | None:
        """The column of other data that holds this argument, if there is one."""
        table = in_pandas(data)
        if not isinstance(table, pd.DataFrame | Mapping):
            return None
        # A column such as "(offset)" supplies an argument that has no name of its own.
        found = [name for name in (f"({self.what})", *self.columns) if name in table]
        first, *others = [pd.Series(table[name]).array for name in found] or [None]
        if found[:1] != [f"({self.what})"] and not all(
            equal_values(first, item) for item in others
        ):
            raise DataError(
                f"{self.what} was given as values, which equal the columns {listed(found)}. Those "
                f"differ in these data, so fit again and give {self.what} by its column's name."
            )
        return next(iter(found), None)

    def found_in(self, data: object, labels: pd.Index) -> RowValues | None:
        """The same argument, as other data hold it; None if they do not."""
        if (name := self.column_in(data)) is None:
            return None
        return self.from_column(per_row(data, name, self.what, labels), name)

    def from_column(self, found: pd.Series, name: str) -> RowValues:
        """The same argument, with the values that one of its columns gives."""
        values = floats(found, self.what) if self.numeric else found.array
        if self.logged and name in self.columns:
            with np.errstate(all="ignore"):
                values = np.log(values)
        return replace(self, values=values)

    def on(self, data: object, labels: pd.Index, before: pd.Index) -> RowValues:
        """The same argument for other data, whose rows had the labels ``before``.

        Data without a column for it must hold the same rows: by label, or else by position.
        """
        if (found := self.found_in(data, labels)) is not None:
            return found
        if self.named or len(labels) != len(before):
            name = self.columns[0] if self.columns else f"({self.what})"
            raise DataError(f"The new data needs a column {name!r} for its {self.what}.")
        return self.take(same_rows(labels, before))


def same_rows(labels: pd.Index, before: pd.Index) -> Array:
    """Where each row lay before: found by label if the rows were only reordered."""
    if not labels.equals(before) and labels.is_unique and before.is_unique:
        positions = before.get_indexer(labels)
        if (positions >= 0).all():
            return positions
    return np.arange(len(labels))


def taken(values: RowValues | None, rows: Array) -> RowValues | None:
    """:meth:`RowValues.take`, for an argument that may not have been given."""
    return None if values is None else values.take(rows)


def _is_logarithm(values: Array, column: pd.Series) -> bool:
    if column.dtype.kind not in "iuf":
        return False
    with np.errstate(all="ignore"):
        return all(
            np.allclose(np.log(floats(column.iloc[rows], "")), values[rows], 1e-12, 1e-14, True)
            for rows in (slice(64), slice(None))
        )


def equal_values(
    first: Array | pd.api.extensions.ExtensionArray,
    second: Array | pd.api.extensions.ExtensionArray,
) -> bool:
    """Whether two arrays have the same values and the same gaps."""
    # Nearly every column differs within its first few rows.
    for rows in (slice(64), slice(None)):
        ours, theirs = np.asarray(first[rows]), np.asarray(second[rows])
        gaps = pd.isna(ours)
        if not (
            np.array_equal(gaps, pd.isna(theirs)) and np.array_equal(ours[~gaps], theirs[~gaps])
        ):
            return False
    return True

"""Reading users' tables, be they pandas, polars or Arrow."""

from __future__ import annotations

from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ArgumentError, DataError, listed, unknown
from ..numerics.linear import Array, numbers

# --------------------------------------------------------------------------------------------------
# Reading users' data sets and the options that give a value per row.

# The key in a table's attrs for a dict of its columns' labels.
VARIABLE_LABELS = "variable_labels"
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def snapshot(data: Any) -> Any:
    """A copy that later edits to the user's data cannot reach, nor edits to it the user's."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.copy(deep=not _COPY_ON_WRITE)
    if isinstance(data, Mapping):
        return {name: snapshot(value) for name, value in data.items()}
    if isinstance(data, tuple):
        return tuple(snapshot(value) for value in data)
    return data.copy() if isinstance(data, np.ndarray | list) else data


def as_frame(data: object, what: str = "data") -> pd.DataFrame:
    """A snapshot of a DataFrame, or of a dict of columns, with text column names."""
    data = in_pandas(data)
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame({name: in_pandas(values) for name, values in data.items()})
        except ValueError as error:
            raise DataError(f"{what} must hold columns of one length ({error}).") from None
    if not isinstance(data, pd.DataFrame):
        raise ArgumentError(
            f"{what} must be a pandas, polars or Arrow table, not {type(data).__name__}."
        )
    frame = snapshot(data)
    frame.columns = pd.Index([str(name) for name in frame.columns], dtype=object)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()]
        raise DataError(f"{what} has more than one column called {listed(repeated)}. Rename them.")
    if not len(frame):
        raise DataError(f"{what} has no rows.")
    for name, kind in frame.dtypes.items():
        if isinstance(kind, pd.ArrowDtype) and hasattr(kind.pyarrow_dtype, "index_type"):
            frame[name] = frame[name].array.__arrow_array__().to_pandas().array
    return frame


def column(data: Any, name: str, what: str = "column") -> Any:
    """One column of a DataFrame or dict."""
    data = in_pandas(data)
    if not isinstance(data, pd.DataFrame | Mapping):
        raise ArgumentError(f"{name!r} names a column, but the data has no named columns.")
    if name not in data:
        raise DataError(unknown(what, name, data.keys()))
    return data[name]


def row_labels(data: Any, rows: int) -> pd.Index:
    """The data's index if it has one of the right length, else positions."""
    labelled = isinstance(data, pd.DataFrame | pd.Series) and len(data) == rows
    return data.index if labelled else pd.RangeIndex(rows)


def per_row(data: object, option: object, what: str, labels: pd.Index) -> pd.Series:
    """Read an option given as a column name, a Series (matched by label) or an array."""
    values = column(data, option) if isinstance(option, str) else in_pandas(option)
    if not isinstance(option, str | pd.Series) and isinstance(values, pd.Series):
        values = values.array
    if isinstance(values, pd.Series) and not values.index.equals(labels):
        if not (values.index.is_unique and labels.isin(values.index).all()):
            raise ArgumentError(
                f"The index of {what} does not match the rows of the data. Pass a column name, "
                "or .to_numpy() to match by position."
            )
        values = values.loc[labels]
    flat = isinstance(values, list) or np.ndim(values) == 1
    if not flat or len(values) != len(labels) or np.ndim(next(iter(values), 0)):
        raise ArgumentError(
            f"{what} must be a column name or hold one value for each of the {len(labels)} rows."
        )
    return pd.Series(pd.Series(values).array, index=labels, copy=True)


def floats(values: pd.Series, what: str) -> Array:
    """A numeric column as floats, with NaN for every kind of missing value."""
    if values.dtype.kind in "biuf":
        return values.to_numpy(dtype=float, na_value=np.nan)
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind not in ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"):
        raise DataError(f"{what} must be numeric, but holds {kind} values. Convert or omit it.")
    return numbers(values.where(values.notna(), np.nan), what)


def check_weights(weights: Array) -> None:
    """Refuse weights that are negative, not finite or all zero."""
    if not np.isfinite(weights).all() or (weights < 0).any() or not weights.any():
        raise DataError("weights must be finite and not negative, and some must be positive.")


def check_enough_units(units: Sized, rows: int, parameters: int, nested: int = 0) -> None:
    """Refuse a fit with too few units. Effects ``nested`` in clusters use up none of those."""
    if rows <= parameters:
        raise DataError(
            f"There are {rows} usable rows for {parameters} parameters. Standard errors need "
            "more rows than parameters: simplify the model, or expand grouped counts to a row for "
            "each individual."
        )
    if len(units) <= parameters - nested:
        raise DataError(
            f"There are {len(units)} clusters for {parameters - nested} parameters. The sandwich "
            "needs more clusters than parameters: use finer clusters or a simpler model."
        )


def numeric_table(data: object, name: str = "y") -> pd.DataFrame:
    """Read a column, array or DataFrame as a frame of floats, missing values kept."""
    data = in_pandas(data)
    if isinstance(data, pd.Series):
        data = data.to_frame(name if data.name is None else data.name)
    elif not isinstance(data, pd.DataFrame | Mapping):
        array = numbers(data, "data")
        if array.ndim not in (1, 2):
            raise ArgumentError("data must be a column or a table of numbers.")
        names = [name] if array.ndim == 1 else [f"{name}{k}" for k in range(array.shape[1])]
        data = pd.DataFrame(array, columns=names)
    frame = as_frame(data)
    table = {key: floats(values, f"Column {key!r}") for key, values in frame.items()}
    if infinite := [key for key, values in table.items() if np.isinf(values).any()]:
        raise DataError(f"{listed(infinite)} holds infinite values. Drop or replace them.")
    if not table:
        raise DataError("data has no columns.")
    return pd.DataFrame(table, index=frame.index)


def take_rows(data: Any, rows: Array) -> Any:
    """Rows by position, from any of the containers that estimators accept."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.iloc[rows].reset_index(drop=True)
    if isinstance(data, Mapping):
        return {name: take_rows(value, rows) for name, value in data.items()}
    if isinstance(data, tuple):
        return tuple(take_rows(value, rows) for value in data)
    if in_pandas(data) is not data:
        import narwhals

        # A user's own function gets the kind of table that it was written for.
        return narwhals.from_native(data, allow_series=True)[rows.tolist()].to_native()
    return np.asarray(data)[rows] if np.ndim(data) else data


def count_rows(data: Any) -> int:
    """The number of rows in any of the containers that estimators accept."""
    if isinstance(data, Mapping | tuple):
        parts = data.values() if isinstance(data, Mapping) else data
        return max(len(part) for part in parts if np.ndim(part))
    return len(data)


def with_column(data: Any, name: str, values: Array) -> Any:
    """A copy of a table or dict, of the same kind, with one column replaced."""
    if isinstance(data, Mapping):
        return {**data, name: values}
    if isinstance(data, pd.DataFrame):
        return data.assign(**{name: values})
    import narwhals

    table = narwhals.from_native(data, eager_only=True)
    return table.with_columns(
        narwhals.new_series(name, values, backend=table.implementation)
    ).to_native()


# --------------------------------------------------------------------------------------------------
# Polars and Arrow tables as pandas holds them, whether they come as frames or in files.


def in_pandas(data: Any) -> Any:
    """A polars or Arrow table or column as pandas holds it. Anything else is returned as it is."""
    if type(data).__module__.split(".")[0] in ("pandas", "numpy", "builtins"):
        return data
    import narwhals

    found = narwhals.from_native(data, pass_through=True, allow_series=True)
    if isinstance(found, narwhals.LazyFrame):
        found = found.collect()
    if isinstance(found, narwhals.Series):
        column = in_pandas(found.to_frame().to_native()).iloc[:, 0]
        return column if column.name else column.rename(None)
    if not isinstance(found, narwhals.DataFrame):
        return data
    try:
        if found.implementation.is_pyarrow():
            return from_arrow(found.to_native())
        return _from_polars(found) if found.implementation.is_polars() else found.to_pandas()
    except (TypeError, ValueError, NotImplementedError) as error:
        raise DataError(
            f"The table has a column that pandas cannot hold ({error}). Drop it, or cast it to "
            "numbers or text."
        ) from None


def _from_polars(frame: Any) -> pd.DataFrame:
    import narwhals

    for name, kind in frame.schema.items():
        if kind in (narwhals.Int128, narwhals.UInt128):
            # Arrow stops at 64 bits. Longer numbers are labels, as they are in a text file.
            fits = all(abs(end or 0) < 2**63 for end in (frame[name].min(), frame[name].max()))
            frame = frame.with_columns(
                frame[name].cast(narwhals.Int64 if fits else narwhals.String)
            )
    table = frame.to_pandas()
    for name, kind in frame.schema.items():
        if kind in (narwhals.Enum, narwhals.Categorical):
            table[name] = _polars_factor(table[name], kind == narwhals.Enum)
        elif kind.is_integer() and _lost_digits(table[name]):
            table[name] = _nullable(frame[name].to_arrow())
    return table


def from_arrow(source: Any) -> pd.DataFrame:
    """An Arrow table, with the types that pandas or polars noted when it wrote it."""
    import pyarrow

    for k, field in enumerate(source.schema):
        if pyarrow.types.is_dictionary(field.type):
            source = source.set_column(k, *_plain_dictionary(field, source.column(k)))
    table = source.to_pandas(date_as_object=False)
    noted = {own["name"]: own for own in (source.schema.pandas_metadata or {}).get("columns", ())}
    for field, values in zip(source.schema, source.columns, strict=True):
        if list(table).count(name := field.name) != 1:
            continue
        marks = b" ".join(field.metadata or ())
        if pyarrow.types.is_integer(field.type) and _lost_digits(table[name]):
            table[name] = _nullable(values)
        if pyarrow.types.is_dictionary(field.type):
            if b"_PL_" in marks:
                table[name] = _polars_factor(table[name], b"_PL_ENUM" in marks)
        elif noted.get(name, {}).get("pandas_type") == "categorical":
            # Parquet gives back only text as a dictionary.
            levels = _nullable(values) if pyarrow.types.is_integer(field.type) else table[name]
            table[name] = pd.Categorical(levels, ordered=noted[name]["metadata"]["ordered"])
    return table


def _plain_dictionary(field: Any, values: Any) -> tuple[Any, Any]:
    """Polars writes unsigned codes and views of text, which older Arrows cannot give to pandas."""
    import pyarrow

    levels = pyarrow.string() if "string" in str(field.type.value_type) else field.type.value_type
    kind = pyarrow.dictionary(pyarrow.int32(), levels, field.type.ordered)
    chunks = [
        pyarrow.DictionaryArray.from_arrays(
            chunk.indices.cast(pyarrow.int32()),
            chunk.dictionary
            if chunk.dictionary.type == levels
            else pyarrow.array(chunk.dictionary.to_pylist(), levels),
            ordered=kind.ordered,
        )
        for chunk in values.chunks
    ]
    return field.with_type(kind), pyarrow.chunked_array(chunks, kind)


def _polars_factor(values: pd.Series, is_enum: bool) -> pd.Series:
    """An Enum orders its levels, but asks for no polynomial contrasts. A Categorical sorts them."""
    values = values.cat.as_unordered()
    return values if is_enum else values.cat.reorder_categories(sorted(values.cat.categories))


def _lost_digits(values: pd.Series) -> bool:
    """Whether gaps have turned integers into floats that cannot tell them all apart."""
    return values.dtype.kind == "f" and bool((values.abs() >= 2**53).any())


def _nullable(integers: Any) -> pd.api.extensions.ExtensionArray:
    kind = pd.UInt64Dtype() if str(integers.type) == "uint64" else pd.Int64Dtype()
    return integers.to_pandas(types_mapper=lambda _: kind).array

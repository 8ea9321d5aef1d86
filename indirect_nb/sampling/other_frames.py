"""Polars and Arrow tables as pandas holds them, whether they come as frames or in files."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..errors import DataError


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

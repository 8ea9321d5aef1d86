"""Arrow's parser, for text files in which there is nothing to diagnose."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, collect_doubts
from .cells import PADDING, SUMMARY
from .values import MISSING, Column, is_number

# Smaller files are read quickly enough cell by cell.
LEAST_BYTES = 50_000


def read_clean(content: bytes) -> pd.DataFrame | None:
    """The table of a large, regular UTF-8 file with commas or tabs; None for any other."""
    if len(content) < LEAST_BYTES or b"\0" in content or content.count(b'"') % 2:
        return None
    import pyarrow
    from pyarrow import csv

    first = re.split(rb"[\r\n]", content[:LEAST_BYTES], maxsplit=1)[0]
    if re.search(rb"[;|]", first) or _has_coded_numbers(content):
        return None
    parsing = csv.ParseOptions(
        delimiter="\t" if b"\t" in first else ",", newlines_in_values=b'"' in content
    )

    def parse(text: list[str]) -> Any:
        converting = csv.ConvertOptions(
            column_types=dict.fromkeys(text, pyarrow.string()), null_values=list(MISSING),
            true_values=[], false_values=[], include_columns=text,
        )  # fmt: skip
        return csv.read_csv(pyarrow.py_buffer(content), None, parsing, converting)

    try:
        table = parse([])
        names, kinds = table.column_names, [str(kind) for kind in table.schema.types]
        if not _is_plain_header(names):
            return None
        # Dates stay as they were written.
        dated = [
            n
            for n, kind in zip(names, kinds, strict=True)
            if kind not in ("int64", "double", "string", "null")
        ]
        again = parse(dated) if dated else table
    except (pyarrow.ArrowException, UnicodeDecodeError):
        return None
    columns = {name: _typed(name, (again if name in dated else table)[name]) for name in names}
    return (
        None
        if any(values is None for values in columns.values())
        else pd.DataFrame(columns, copy=False)
    )


def _has_coded_numbers(content: bytes) -> bool:
    """Whether a cell has a leading zero or is hexadecimal, which Arrow would read as a number."""
    raw = np.frombuffer(content, np.uint8)
    zeros = np.flatnonzero((raw[1:-1] == ord("0")) & (raw[:-2] <= ord(",")) & (raw[2:] >= ord("0")))
    # A space comes before the hour in a time.
    return bool((raw[zeros] != ord(" ")).any())


def _is_plain_header(names: list[str]) -> bool:
    tidy = all(
        name and name == " ".join(name.split()) == unicodedata.normalize("NFC", name)
        for name in names
    )
    return (
        tidy
        and 1 < len(set(names)) == len(names)
        and not any(map(is_number, names))
        and names[0][0] != "#"
    )


def _typed(name: str, values: Any) -> Any:
    if str(values.type) != "string":
        numbers = (
            values.to_numpy().astype(float) if str(values.type) == "null" else values.to_numpy()
        )
        # Whole numbers beyond 2^53 need the care of the other reader.
        return None if numbers.dtype.kind == "f" and (np.abs(numbers) >= 2**53).any() else numbers
    coded = values.combine_chunks().dictionary_encode()
    cells = [
        unicodedata.normalize("NFC", cell.strip(PADDING)) for cell in coded.dictionary.to_pylist()
    ]
    suspect = SUMMARY.fullmatch(cells[-1]) or name in cells
    if suspect or any(re.match(r"[-+\u2212.]?\d[\d,.' ]*$", cell) for cell in cells):
        return None
    try:
        with collect_doubts() as doubts:
            distinct = Column(name, cells, range(len(cells)), []).convert(".")
    except DataError:
        return None
    return None if doubts else distinct.take(coded.indices.to_numpy()).reset_index(drop=True)

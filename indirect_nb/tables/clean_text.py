"""Arrow's parser, for text files in which there is nothing to diagnose.

It may change only the speed. So the careful reader judges the opening lines and the text columns,
and gets the whole file if the two could differ on anything else.
"""

from __future__ import annotations

import csv
import re
import unicodedata
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..errors import DataError
from ..estimate import Array
from ..findings import collect_findings
from .cells import OPENING_ROWS, PADDING, SUMMARY, plain_header
from .text import SNIFFED, decode, split
from .values import MISSING, Column, is_number

if TYPE_CHECKING:
    import pyarrow

# Smaller files are read quickly enough cell by cell.
LEAST_BYTES = 50_000
# Arrow's types for the columns that need not be read again as text.
_SETTLED = ("int64", "double", "string", "null")


class _IrregularError(Exception):
    """The file needs the careful reader."""


def read_clean(content: bytes) -> pd.DataFrame | None:
    """The table of a large, regular UTF-8 file with commas or tabs; None for any other."""
    if len(content) < LEAST_BYTES or _has_odd_quotes(content) or _has_odd_numbers(content):
        return None
    if b"\0" in content or content.endswith(b"\x1a"):
        return None
    import pyarrow

    try:
        with collect_findings() as findings:
            names, delimiter = _opening(content)
            columns = _parse(content, names, delimiter)
            table = pd.DataFrame(
                {n: _typed(n, values) for n, values in columns.items()}, copy=False
            )
    except (_IrregularError, DataError, pyarrow.ArrowException, UnicodeDecodeError):
        return None
    return None if findings or _has_empty_row(table) else table


def _opening(content: bytes) -> tuple[list[str], str]:
    """The names and the delimiter, if the table starts on the first line."""
    # No character has more than four bytes, so these lines hold all that the sniffer reads.
    end = content.find(b"\n", 4 * SNIFFED)
    text = decode(content if end < 0 else content[:end], None)
    rows, delimiter = split(text, None, OPENING_ROWS + 1)
    if delimiter not in ",\t" or (names := plain_header(rows)) is None:
        raise _IrregularError
    return names, delimiter


def _parse(content: bytes, names: list[str], delimiter: str) -> dict[str, pyarrow.ChunkedArray]:
    import pyarrow
    from pyarrow.csv import ConvertOptions, ParseOptions, read_csv

    def read(text: list[str]) -> pyarrow.Table:
        parsing = ParseOptions(delimiter=delimiter, newlines_in_values=b'"' in content)
        converting = ConvertOptions(
            column_types=dict.fromkeys(text, pyarrow.string()), null_values=list(MISSING),
            true_values=[], false_values=[], include_columns=text,
        )  # fmt: skip
        return read_csv(pyarrow.py_buffer(content), None, parsing, converting)

    table = read([])
    if table.column_names != names:
        raise _IrregularError
    # Dates stay as they were written.
    dated = [field.name for field in table.schema if str(field.type) not in _SETTLED]
    again = read(dated) if dated else table
    return {name: (again if name in dated else table)[name] for name in names}


def _has_odd_quotes(content: bytes) -> bool:
    """Whether a quotation is never closed, or follows spaces, where Arrow takes it for text."""
    if b'"' not in content:
        return False
    spaced = b' "' in content and re.search(rb'[,\t\r\n] +"', content)
    return bool(spaced or content.count(b'"') % 2)


def _has_odd_numbers(content: bytes) -> bool:
    """Whether a cell has a leading zero or plus, or is hexadecimal. Arrow reads these its way."""
    raw = np.frombuffer(content, np.uint8)
    zeros = np.flatnonzero(
        (raw[2:-1] == ord("0")) & (raw[1:-2] <= ord(",")) & (raw[3:] >= ord("0"))
    )
    pluses = np.flatnonzero(raw[2:] == ord("+")) if b"+" in content else zeros[:0]
    starts = np.append(zeros, pluses[raw[pluses + 1] <= ord(",")])
    earlier, before = raw[starts], raw[starts + 1]
    # The hour of a time follows a digit and a space, and an exponent's zero follows its sign.
    inside = ((before == ord(" ")) | (before == ord("+"))) & (earlier >= ord("0"))
    return not inside.all()


def _has_empty_row(table: pd.DataFrame) -> bool:
    """Such a row is dropped if its cells are blank, and kept if they say NA."""
    rows = np.arange(len(table))
    for _, values in table.items():
        rows = rows[values.isna().to_numpy()[rows]]
        if not len(rows):
            return False
    return True


def _typed(name: str, values: pyarrow.ChunkedArray) -> Array | pd.Series:
    return _text(name, values) if str(values.type) == "string" else _numbers(values)


def _numbers(values: pyarrow.ChunkedArray) -> Array:
    numbers = values.to_numpy().astype(float) if str(values.type) == "null" else values.to_numpy()
    if numbers.dtype.kind == "i":
        regular = numbers.min() > np.iinfo(np.int64).min
    else:
        # A float loses digits beyond 2^53, and Arrow has more spellings of NaN and infinity.
        regular = (np.abs(numbers) < 2**53).sum() == len(values) - values.null_count
    if not regular:
        raise _IrregularError
    return numbers


def _text(name: str, values: pyarrow.ChunkedArray) -> pd.Series:
    coded = values.combine_chunks().dictionary_encode()
    written, codes = coded.dictionary.to_pylist(), coded.indices.to_numpy()
    cells = [unicodedata.normalize("NFC", cell).strip(PADDING) for cell in written]
    # What numbers among words mean depends on how many they are, and on the other columns.
    if name in cells or SUMMARY.fullmatch(cells[codes[-1]]) or any(map(is_number, cells)):
        raise _IrregularError
    if max(map(len, written)) > csv.field_size_limit() or "\r" in "".join(written):
        raise _IrregularError
    distinct = Column(name, cells, range(len(cells)), []).convert(".")
    return distinct.take(codes).reset_index(drop=True)

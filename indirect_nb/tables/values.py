"""Giving each column its type, without guessing where two readings differ."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from ..findings import inform

# Missing in any column; and missing among numbers, but possibly a level among words.
MISSING = {"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", ".", "\\N"}
MISSING_NUMBER = {
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "nil",
    "missing",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "?",
}
_GROUPING = " '\u00a0\u202f\u2019"


def _pattern(mark: str) -> re.Pattern[str]:
    other, point = "," if mark == "." else ".", re.escape(mark)
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_GROUPING}][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][+-]?[0-9]+)?"
    return re.compile(rf"[+\u2212-]?(?:{digits}|[Ii]nf)")


_NUMBER = {mark: _pattern(mark) for mark in ".,"}


def _number(cell: object, mark: str) -> int | float | None:
    if not isinstance(cell, str):
        return cell if isinstance(cell, int | float) and not isinstance(cell, bool) else None
    if not _NUMBER[mark].fullmatch(cell):
        return None
    plain = cell.translate(_CLEANING[mark])
    return int(plain) if plain.lstrip("+-").isdecimal() and len(plain) < 300 else float(plain)


_CLEANING = {
    mark: str.maketrans({mark: ".", other: None, "\u2212": "-"} | dict.fromkeys(_GROUPING))
    for mark, other in (".,", ",.")
}


def is_number(cell: object) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return any(_number(cell, mark) is not None for mark in ".,")


class Column:
    """One column, held as its distinct cells."""

    def __init__(
        self, name: str, cells: Sequence[Any], lines: Sequence[int], missing: Sequence[str]
    ) -> None:
        self.name, self.lines = name, lines
        written = [str(cell).upper() if isinstance(cell, bool) else cell for cell in cells]
        self.codes, distinct = pd.factorize(np.array(written, dtype=object))
        self.cells = [
            None if cell in MISSING or str(cell) in missing else cell for cell in distinct
        ]

    def line_of(self, position: int) -> int:
        """The first line with a distinct cell."""
        return self.lines[int(np.argmax(self.codes == position))]

    def _spread(self, values: Sequence[object] | np.ndarray, dtype: object = None) -> pd.Series:
        return pd.Series(values, dtype=dtype).take(self.codes).reset_index(drop=True)

    def as_text(self) -> pd.Series:
        """The cells as written."""
        return self._spread([np.nan if cell is None else str(cell) for cell in self.cells])

    def convert(self, mark: str) -> pd.Series:
        """Numbers, logical values, dates or text."""
        cells = [None if str(cell).lower() in MISSING_NUMBER else cell for cell in self.cells]
        present = [cell for cell in cells if cell is not None]
        if present and all(isinstance(cell, datetime.datetime) for cell in present):
            return self._spread(np.array(cells, "datetime64[us]"))
        if present and all(isinstance(cell, datetime.timedelta) for cell in present):
            return self._spread(np.array(cells, "timedelta64[us]"))
        if present and all(str(cell).lower() in ("true", "false") for cell in present):
            truth = [None if cell is None else cell.lower() == "true" for cell in cells]
            return self._spread(truth, "boolean" if None in truth else bool)
        numbers = [None if cell is None else _number(cell, mark) for cell in cells]
        stray = [k for k, cell in enumerate(cells) if cell is not None and numbers[k] is None]
        if stray:
            self._refuse_stray(stray, [k for k, value in enumerate(numbers) if value is not None])
            return self.as_text()
        found = [value for value in numbers if value is not None]
        if len(set(found)) < len(found) and any(re.match("0[0-9]", str(cell)) for cell in present):
            raise DataError(
                f"In column {self.name!r} some values differ only in leading zeros. If they are "
                f"labels, pass text={self.name!r}; otherwise write them alike."
            )
        if not found or not all(isinstance(value, int) for value in found):
            return self._spread(numbers, float)
        largest = max(map(abs, found))
        if largest >= 2**63:
            return self.as_text()
        return self._spread(
            numbers, "int64" if None not in numbers else float if largest < 2**53 else "Int64"
        )

    def _refuse_stray(self, stray: list[int], numeric: list[int]) -> None:
        counts = np.bincount(self.codes)
        example, line = self.cells[stray[0]], self.line_of(stray[0])
        if counts[numeric].sum() >= counts[stray].sum():
            more = f" and {counts[stray].sum() - 1} more cells are not numbers" * bool(
                counts[stray].sum() > 1
            )
            raise DataError(
                f"Column {self.name!r} is numeric, "
                f"but the row on line {line} has {example!r}{more}. "
                f"Mend it, or pass missing={str(example)!r}, or text={self.name!r} to keep text."
            )
        dressed = r"[-+(<>]?[$\u20ac\u00a3\u00a5]?\s?-?[0-9][0-9.,\s]*(%|[$\u20ac\u00a3]|\)|-)?"
        if all(re.fullmatch(dressed, str(self.cells[k])) for k in stray):
            inform(
                "reading",
                f"Column {self.name!r} was kept as text, because cells such as {example!r} (line "
                f"{line}) are not plain numbers.",
                "Remove the symbols to use it as a number.",
            )


def decimal_mark(columns: Sequence[Column], delimiter: str | None) -> str:
    """The mark that the file's numbers prove, or an error if that changes a value."""
    proof: dict[str, tuple[Column, int]] = {}
    unclear = None
    for column in columns:
        marks: dict[str, tuple[Column, int]] = {}
        counts, numeric = np.bincount(column.codes), 0
        for k, cell in enumerate(column.cells):
            fits = [m for m in ".," if _NUMBER[m].fullmatch(cell)] if isinstance(cell, str) else []
            numeric += counts[k] * bool(fits or not isinstance(cell, str))
            if len(fits) == 1 or (fits and re.search("[.,]", str(cell))):
                marks.setdefault("".join(fits), (column, k))
        if numeric >= len(column.codes) / 2:
            both = marks.pop(".,", None)
            # Beside commas or tabs, 1.234 is a decimal; 1,234 is unclear anywhere.
            if both and (delimiter == ";" or "," in str(column.cells[both[1]])):
                unclear = unclear or both
            proof = marks | proof

    def where(found: tuple[Column, int]) -> str:
        return (
            f"{found[0].cells[found[1]]!r} in column {found[0].name!r}, "
            f"line {found[0].line_of(found[1])}"
        )

    if len(proof) == 2:
        raise DataError(
            f"The file mixes decimal marks: {where(proof['.'])} and {where(proof[','])}. Write "
            "them alike, or keep a column as text with text=."
        )
    if proof or unclear is None:
        return next(iter(proof), ".")
    if delimiter == ";" and "," in str(unclear[0].cells[unclear[1]]):
        return ","
    raise DataError(
        f"The mark in {where(unclear)} could separate decimals or thousands. Pass decimal='.' or "
        "decimal=','."
    )

"""From rows of cells to a table: finding the header, and refusing what does not fit under it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import pandas as pd

from ..errors import DataError, listed, unknown
from ..estimate.arguments import as_list
from ..findings import inform
from .values import MISSING, MISSING_NUMBER, Column, decimal_mark, is_number

# A line number and that line's cells.
Row: TypeAlias = tuple[int, list[Any]]

PADDING = " \t\n\u00a0\u2007\u202f\u200b\ufeff\u3000"
# The header is told from this many rows.
OPENING_ROWS = 200
SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


@dataclass(frozen=True)
class Options:
    """The user's answers to ambiguities."""

    decimal: str | None
    header: int | None
    text: list[str]
    missing: list[str]

    @classmethod
    def read(cls, decimal: str | None, header: int | None, text: Any, missing: Any) -> Options:
        """Accept one item or several."""
        return cls(
            decimal,
            header,
            [str(name) for name in as_list(text)],
            [str(item) for item in as_list(missing)],
        )


def _filled(cells: Sequence[object]) -> int:
    return sum(cell != "" for cell in cells)


def _width(cells: Sequence[object]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell != ""), default=0)


def _trimmed(rows: list[Row]) -> list[Row]:
    """Without padding or blank rows."""
    rows = [
        (line, [c.strip(PADDING) if isinstance(c, str) else c for c in cells])
        for line, cells in rows
    ]
    return [row for row in rows if any(cell != "" for cell in row[1])]


def _names(header: Sequence[object]) -> list[str]:
    return [" ".join(str(cell).split()) for cell in header]


def plain_header(opening: list[Row]) -> list[str] | None:
    """The names, if the first of these rows has one for each column and data follow it at once."""
    rows = _trimmed(opening)
    if len(rows) < len(opening) or _header_position(rows, None) or _has_units(rows[1:]):
        return None
    names = _names(rows[0][1])
    return names if all(names) and 1 < len(set(names)) == len(names) else None


def table_from_cells(rows: list[Row], options: Options, delimiter: str | None) -> pd.DataFrame:
    """Build the table. ``delimiter`` is None for a spreadsheet."""
    rows = _trimmed(rows)
    start = _header_position(rows, options.header)
    (first_line, header), body = rows[start], rows[start + 1 :]
    if _has_units(body):
        inform("reading", f"Skipped line {body[0][0]}, which holds units or dashes and not data.")
        body = body[1:]
    if start and options.header is None:
        inform("reading", f"Took line {first_line} as the header, and skipped the title above it.")
    names = _names(header)
    if (
        body
        and all(len(cells) == len(names) + 1 for _, cells in body)
        and all(_width(c) > len(names) for _, c in body[:1])
    ):
        names = _with_row_names(names, body)
    body = _checked_body(body, names, header)
    lines, columns = (
        [line for line, _ in body],
        list(zip(*(cells for _, cells in body), strict=True)),
    )
    index, kept = None, {}
    for k, (name, cells) in enumerate(zip(names, columns, strict=True)):
        if name in kept:
            raise DataError(
                f"Line {first_line} has more than one column called {name!r}. Rename one."
            )
        if name:
            kept[name] = Column(name, cells, lines, options.missing)
        elif k == 0 and len(set(cells)) == len(cells) and "" not in cells:
            counting = [str(c) for c in cells] in (
                [str(n + s) for n in range(len(cells))] for s in (0, 1)
            )
            index = None if counting else [int(c) if str(c).isdecimal() else c for c in cells]
        elif any(cell != "" for cell in cells):
            raise DataError(f"Column {k + 1} has values but no name on line {first_line}. Name it.")
    for name in options.text:
        if name not in kept:
            raise DataError(unknown("column", name, kept))
    typed = [column for name, column in kept.items() if name not in options.text]
    mark = options.decimal or decimal_mark(typed, delimiter)
    values = {
        name: c.as_text() if name in options.text else c.convert(mark) for name, c in kept.items()
    }
    table = pd.DataFrame(values)
    return table if index is None else table.set_axis(index)


def _has_units(body: list[Row]) -> bool:
    """Whether the first row has no number, but a word or rule above every column of numbers."""
    if len(body) < 2:
        return False
    first, *rest = (cells for _, cells in body[:50])
    numeric = [
        k
        for k in range(len(first))
        if all(is_number(r[k]) or r[k] in MISSING for r in rest if k < len(r))
    ]
    numeric = [k for k in numeric if any(is_number(row[k]) for row in rest if k < len(row))]
    written = [k for k in numeric if first[k] not in MISSING]
    ruled = all(re.fullmatch(r"[-=_:\u2013\u2014]*", str(cell)) for cell in first)
    # A row with a name and one stray word is a row of data.
    alone = all(
        first[k] in MISSING or str(first[k]).lower() in MISSING_NUMBER
        for k in range(len(first))
        if k not in numeric
    )
    worded = [k for k in written if str(first[k]).lower() not in MISSING_NUMBER]
    return not any(map(is_number, first)) and (ruled or len(worded) > 1 or bool(worded and alone))


def _with_row_names(names: list[str], body: list[Row]) -> list[str]:
    """R's write.table leaves the row-name column out of the header."""
    first = [str(cells[0]) for _, cells in body]
    if len(set(first)) < len(first) or (
        len(names) == 1 and all(str(c[1]).isdecimal() for _, c in body)
    ):
        raise DataError(
            f"Line {body[0][0]} has more cells than the header. Name every column; if the commas "
            "are decimal commas, pass delimiter=';'."
        )
    return ["", *names]


def _header_position(rows: list[Row], line: int | None) -> int:
    if not rows:
        raise DataError("The file holds no data.")
    if line is not None:
        if line not in (numbers := [number for number, _ in rows]):
            raise DataError(f"Line {line} is empty or absent, so it cannot be the header.")
        return numbers.index(line)
    usual = Counter(_filled(cells) for _, cells in rows[:OPENING_ROWS]).most_common()
    width = max(count for count, times in usual if times >= usual[0][1] / 2)
    size = Counter(len(cells) for _, cells in rows[:OPENING_ROWS]).most_common(1)[0][0]
    for k, (number, cells) in enumerate(rows[:-1]):
        following = rows[k + 1][1]
        # A header that lacks only the name of R's row-name column is not a title.
        lacks_one = _filled(cells) == width - 1 and any(is_number(cell) for cell in following)
        comment = str(cells[0]).startswith("# ") or len(cells) < size - 1
        # A line of words that stands apart from a second line of words is a title.
        apart = (
            rows[k + 1][0] > number + 1
            and k + 2 < len(rows)
            and rows[k + 2][0] == rows[k + 1][0] + 1
        )
        worded = not any(map(is_number, following)) and _filled(following) >= width
        if apart and worded and any(map(is_number, rows[k + 2][1])):
            continue
        if not comment and (
            _filled(cells) >= min(width, 2) + (width > 4) * (width - 2) // 2 or lacks_one
        ):
            if all(is_number(cell) for cell in cells if cell != ""):
                raise DataError(
                    f"Line {number} holds numbers, not column names. Add a header line; or, if "
                    f"these are the names, pass header={number}."
                )
            if _filled(cells) < width and not lacks_one and not any(map(is_number, following)):
                continue
            return k
    raise DataError("The file has no rows of data under a header. Check it, or pass header=.")


def _checked_body(body: list[Row], names: list[str], header: Sequence[object]) -> list[Row]:
    if not body:
        raise DataError("There are no rows under the header.")
    size, least = len(names), _width(names)
    checked = []
    for line, cells in body:
        if cells == header:
            raise DataError(f"Line {line} repeats the header. Delete it.")
        if len(cells) < least or (len(cells) > size and _width(cells) > size):
            raise DataError(
                f"Line {line} has {len(cells)} cells, "
                f"but the header has {least} ({listed(names, 4)}). "
                "Delete it if it is a note; otherwise check its delimiters and quotation marks."
            )
        checked.append((line, cells if len(cells) == size else (cells + [""] * size)[:size]))
    label = next(str(cell) for cell in checked[-1][1] if cell != "")
    if SUMMARY.fullmatch(label) and all(label not in cells for _, cells in checked[:-1]):
        raise DataError(
            f"Line {checked[-1][0]} looks like a summary ({label!r}), not data. Delete it."
        )
    return checked

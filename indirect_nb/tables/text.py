"""From the bytes of a text file to rows of cells."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from typing import Any

from ..errors import ArgumentError, DataError
from ..findings import inform
from .binary import FORMATS
from .cells import Row

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
DELIMITERS = "\t;,|"
# The delimiter is told from this many characters at most.
SNIFFED = 200_000


def decode(content: bytes, encoding: str | None) -> str:
    """The file's text, with line ends and composed characters made uniform."""
    chosen = _detect(content) if encoding is None else str(encoding)
    head = content[:4000]
    if chosen == "utf-8" and len(re.findall(rb"[\x00-\x08\x0e-\x19]", head.rstrip(b"\0"))) > max(
        4, len(head) / 50
    ):
        raise DataError(
            f"This is a binary file, and not {FORMATS}. Save the table as one of those."
        )
    try:
        text = content.decode(chosen)
    except (LookupError, TypeError):
        raise ArgumentError(f"{chosen!r} is not an encoding. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if encoding is not None or chosen != "utf-8" or content.startswith(codecs.BOM_UTF8):
            raise DataError(
                f"Line {line} is not valid {chosen}. Pass the file's encoding=."
            ) from None
        text = _western(content, line)
    if "\0" in text.rstrip("\0"):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"Line {line} holds a NUL character, so the file is damaged or is not {FORMATS}. Save "
            "it as one of those."
        )
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    return unicodedata.normalize("NFC", re.sub(r"\r+\n?", "\n", text))


def _detect(content: bytes) -> str:
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    head = content[:2000]
    for start, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > max(len(head) / 4, 5 * head[1 - start :: 2].count(0)):
            return name
    return "utf-8"


def _western(content: bytes, line: int) -> str:
    """Code pages are unmarked: read as Windows-1252 if that gives plausible words, and say so."""
    text = content.decode("cp1252", errors="replace")
    if re.search(rb"[\xc2\xc3][\x80-\xbf]", content):
        raise DataError(
            f"The file is UTF-8 apart from damaged bytes, first on line {line}. Retype them."
        )
    words = re.findall(r"[^\W\d]*[^\x00-\x7f][^\W\d]*", text)
    if re.search(r"\ufffd|[^\x00-\x7f]{3}|[a-z][\u0160\u017d\u0178\u0152\u0192\u02c6]", text):
        raise DataError(
            f"Line {line} is not UTF-8, and the file does not say which code page it uses. Pass "
            "encoding=, such as 'cp1250', 'cp1251', 'shift_jis' or 'mac_roman'."
        )
    inform(
        "reading",
        f"The file is not UTF-8 (line {line}), so it was read as Windows-1252.",
        f"If {''.join(words[:1])!r} looks wrong, pass encoding=.",
    )
    return text


def split(text: str, delimiter: str | None, most: int | None = None) -> tuple[list[Row], str]:
    """The numbered rows, or the first ``most``, and the delimiter that was used."""
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1):
        raise ArgumentError("delimiter must be one character.")
    if declared := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    delimiter = delimiter or _sniff(text)
    reader = _reader(text, delimiter)
    rows, line = [], 1
    try:
        for cells in itertools.islice(reader, most):
            rows.append((line, cells))
            if (
                reader.line_num > line
                and "".join(cells).count(delimiter) >= max(len(rows[0][1]), 2)
                and text.count('"') % 2
            ):
                raise csv.Error("a quotation mark is never closed")
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"Line {line} cannot be read: {error}. Check its quotation marks."
        ) from None
    return rows, delimiter


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _sniff(text: str) -> str:
    """The delimiter that splits the most of the first lines into equally many cells."""
    scores = {}
    for delimiter in DELIMITERS:
        try:
            rows = list(itertools.islice(filter(None, _reader(text[:SNIFFED], delimiter)), 200))
        except csv.Error:
            continue
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        if widths:
            width, count = max(widths.items(), key=lambda item: item[::-1])
            # R leaves the row-name column out of the header.
            scores[delimiter] = (count + (len(rows[0]) == width - 1 > 1)) / len(rows)
    if not scores:
        return ","
    best = max(scores.values())
    # Commas also occur inside numbers and text, so they lose ties and near-ties.
    return next(name for name in scores if scores[name] >= min(best, max(0.8 * best, 0.5)))

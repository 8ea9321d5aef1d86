"""Excel, Stata and R files."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Any

import pandas as pd

from .. import r
from ..errors import DataError, doubt, listed, unknown
from ..models.r_engine import as_series
from .cells import Row

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
# Compressed files may unpack to this many times the size limit.
EXPANSION = 5


def _check_unpacked(size: int, limit: int) -> None:
    if size > EXPANSION * limit:
        raise DataError(
            f"The file unpacks to over {EXPANSION * limit // 10**6} MB. Save a part of it."
        )


def decompress(content: bytes, limit: int) -> bytes:
    """Undo the compression that R applies to its files."""
    for mark, module in _COMPRESSED.items():
        if content.startswith(mark):
            try:
                content = module.open(io.BytesIO(content)).read(EXPANSION * limit + 1)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise DataError(
                    f"The compressed file is damaged ({error}). Save it again."
                ) from None
            _check_unpacked(len(content), limit)
    return content


def kind_of(content: bytes) -> str:
    """The format, from the first bytes."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "Excel"
    if content[:5] in (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n"):
        return "RData"
    if content.startswith(b"X\n\0\0\0"):
        return "rds"
    old_stata = (
        len(content) > 100 and 102 <= content[0] <= 115 and content[1:3] in (b"\1\1", b"\2\1")
    )
    return "Stata" if old_stata or content.startswith(b"<stata_dta>") else "text"


def _choose(tables: dict[str, Any], name: str | None, noun: str) -> Any:
    if name is not None and name not in tables:
        raise DataError(unknown(noun, name, tables))
    if not tables:
        raise DataError(f"The file holds no {noun} with data. For a fitted model, use inb.from_r.")
    if name is None and len(tables) > 1:
        raise DataError(f"The file has more than one {noun}: {listed(tables)}. Choose with name=.")
    return tables[name] if name is not None else next(iter(tables.values()))


def read_excel(content: bytes, name: str | None, limit: int) -> list[Row]:
    """A sheet's numbered rows. Numbers and dates keep their types."""
    try:
        if content.startswith(b"PK"):
            _check_unpacked(
                sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()),
                limit,
            )
        sheets = pd.read_excel(
            io.BytesIO(content), None, header=None, dtype=object, na_filter=False
        )
    except DataError:
        raise
    except Exception as error:  # Each Excel library has its own errors for a damaged file.
        raise DataError(
            f"The file is not a readable Excel workbook ({error}). Save it as CSV."
        ) from None
    sheet = _choose({key: cells for key, cells in sheets.items() if cells.size}, name, "sheet")
    if errors := int(sheet.isna().sum().sum()):
        doubt(
            f"{errors} cells hold an Excel error such as #N/A or #DIV/0!, and were read as missing."
        )
    return list(enumerate(sheet.where(sheet.notna(), "").to_numpy().tolist(), 1))


def read_stata(content: bytes) -> pd.DataFrame:
    """A Stata data set; labelled values become unordered categories in the order of their codes."""
    try:
        table = pd.read_stata(io.BytesIO(content), preserve_dtypes=False, order_categoricals=False)
    except Exception as error:  # A damaged file fails in many ways.
        raise DataError(f"The Stata file cannot be read ({error}). Export it as CSV.") from None
    for name, values in table.items():
        if pd.api.types.is_string_dtype(values.dtype):
            table[name] = values.where(values != "")
    return table


def read_r(content: bytes, kind: str, name: str | None) -> pd.DataFrame:
    """A data frame saved by R. Factors keep their level order, and row names become the index."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        path.write_bytes(content)
        found = _choose(
            r.call("read_frames", path=str(path), workspace=kind == "RData"), name, "data frame"
        )
    if len(set(found["names"])) < len(found["names"]):
        raise DataError(
            f"Some of the column names {listed(found['names'])} repeat. Rename them in R."
        )
    columns = zip(found["names"], found["columns"].values(), strict=True)
    table = pd.DataFrame({key: as_series(value) for key, value in columns})
    for key, values in table.items():
        if key in found["text"]:
            table[key] = pd.Series(values.to_numpy(dtype=object)).infer_objects()
        elif key in found["dates"] + found["times"]:
            table[key] = pd.to_datetime(values, unit="D" if key in found["dates"] else "s")
        elif values.notna().all() and (key in found["integers"] or values.dtype == "boolean"):
            table[key] = values.astype(int if key in found["integers"] else bool)
    return table.set_axis(found["labels"]) if "labels" in found else table

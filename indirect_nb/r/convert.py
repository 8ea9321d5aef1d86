"""Copying values between Python and R. Numbers move as blocks of memory, and text as data."""

from __future__ import annotations

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ArgumentError

NA_INTEGER = np.iinfo(np.int32).min


def to_sexp(value: object, rinterface: ModuleType) -> Any:
    """An R value for None, text, a dict, an array, a BooleanArray or a Categorical."""

    def vector(kind: Any, values: Any, dtype: Any) -> Any:
        return kind.from_memoryview(np.ascontiguousarray(values, dtype=dtype).data)

    if value is None:
        return rinterface.NULL
    if isinstance(value, rinterface.Sexp):
        return value
    if isinstance(value, str | list):
        texts = [value] if isinstance(value, str) else value
        if any("\0" in text for text in texts):
            raise ArgumentError("R cannot hold text with a NUL character. Remove it.")
        return rinterface.StrSexpVector(texts)
    if isinstance(value, Mapping):
        result = rinterface.ListSexpVector([to_sexp(item, rinterface) for item in value.values()])
        result.do_slot_assign("names", to_sexp(list(value), rinterface))
        return result
    if isinstance(value, pd.Categorical):
        codes = np.where(value.codes < 0, NA_INTEGER, value.codes.astype(np.int32) + 1)
        result = vector(rinterface.IntSexpVector, codes, np.int32)
        result.do_slot_assign("levels", to_sexp(list(value.categories), rinterface))
        result.rclass = to_sexp(["ordered"] * value.ordered + ["factor"], rinterface)
        return result
    if isinstance(value, pd.arrays.BooleanArray):
        value = np.where(value.isna(), NA_INTEGER, value.to_numpy(dtype=bool, na_value=False))
        return vector(rinterface.BoolSexpVector, value, np.int32)
    array = np.asarray(value)
    if array.dtype == bool:
        return vector(rinterface.BoolSexpVector, array.ravel(), np.int32)
    result = vector(rinterface.FloatSexpVector, array.ravel(order="F"), float)
    if array.ndim == 2:
        result.do_slot_assign("dim", rinterface.IntSexpVector(array.shape))
    return result


def from_sexp(value: Any, rinterface: ModuleType) -> Any:
    """The reverse of :func:`to_sexp`. Lists become dicts, without their NULL entries."""
    kind, types = value.typeof, rinterface.RTYPES
    attributes = set() if kind == types.NILSXP else set(value.list_attrs())
    if kind == types.VECSXP:
        names = value.do_slot("names") if "names" in attributes else range(len(value))
        pairs = zip(names, value, strict=True)
        return {k: from_sexp(item, rinterface) for k, item in pairs if item.typeof != types.NILSXP}
    if kind == types.STRSXP:
        return [text if isinstance(text, str) else "NA" for text in value]
    if kind == types.NILSXP:
        return None
    dtype = float if kind == types.REALSXP else np.int32
    array = (
        np.array(value.memoryview(), dtype=dtype, order="F") if len(value) else np.empty(0, dtype)
    )
    if "dim" in attributes:
        array = array.reshape(tuple(value.do_slot("dim")), order="F")
    if kind == types.REALSXP:
        return array
    missing = array == NA_INTEGER
    if "levels" in attributes:
        levels = from_sexp(value.do_slot("levels"), rinterface)
        codes = np.where(missing, 0, array) - 1
        return pd.Categorical.from_codes(codes, levels, ordered="ordered" in value.rclass)
    if kind == types.LGLSXP and array.ndim == 1:
        return pd.arrays.BooleanArray(array == 1, missing)
    return np.where(missing, np.nan, array) if missing.any() else array.astype(np.int64)

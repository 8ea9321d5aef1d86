"""Starting R, calling the package's R functions, and copying values to and from it."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import importlib.resources
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ArgumentError, RError, RUnavailableError
from ..findings import warn
from .installation import explain, known_problem

# --------------------------------------------------------------------------------------------------
# Starting R, and calling the package's R functions.
#
# Only rpy2's low-level interface is used. It has no conversion rules, so it behaves the same in
# threads and callbacks, and whatever converter the user has activated.

_START = threading.Lock()
_LIBRARY_PATH = "LD_LIBRARY_PATH"
_R_FILES = (
    "guard",
    "describe",
    "fit",
    "picks",
    "rows",
    "import",
    "adapters",
    "refit",
    "tables",
    "export",
)


def _release_reticulates_objects() -> None:
    """In a session that R started, collect R's garbage now, while Python's lock is held.

    rpy2 lets go of the lock whenever R runs. If R then collects a reference to a Python object,
    some versions of reticulate free it without the lock, which ends the process.
    """
    if "rpycall" in sys.modules:
        with contextlib.suppress(OSError, AttributeError):
            ctypes.PyDLL("R.dll" if os.name == "nt" else None).R_gc()


@functools.cache
def _start() -> tuple[Any, Any] | str:
    """The rpy2 module and a private environment of R functions, or why there are none."""
    if not is_loaded() and (problem := known_problem()):
        return problem
    _release_reticulates_objects()
    library_path = os.environ.get(_LIBRARY_PATH)
    try:
        with warnings.catch_warnings():
            # rpy2 remarks on environment variables and threads while it starts.
            warnings.simplefilter("ignore")
            from rpy2 import rinterface

            rinterface.initr()
        with rinterface.openrlib.rlock:
            base = rinterface.baseenv
            functions = base["new.env"](parent=base)
            for name in _R_FILES:
                code = (
                    importlib.resources.files(__package__).joinpath(f"{name}.R").read_text("utf-8")
                )
                base["eval"](rinterface.parse(code), functions)
    except Exception as error:  # A mismatched rpy2 fails in many ways.
        return explain(error)
    finally:
        # rpy2 puts R's folders on this path. That cannot help the running process, and it makes
        # child processes load the system's libpython instead of their own.
        os.environ.pop(_LIBRARY_PATH, None)
        if library_path is not None:
            os.environ[_LIBRARY_PATH] = library_path
    return rinterface, functions


def unavailable_reason(packages: Sequence[str] = ()) -> str | None:
    """Why R, with these packages, cannot be used and how to mend it; None if it can."""
    with _START:
        started = _start()
    if isinstance(started, str):
        return started
    for package in packages:
        if not call("has_package", name=package)[0]:
            return (
                f"The R package {package!r} is missing. In R, run: install.packages({package!r})."
            )
    return None


def available(packages: Sequence[str] = ()) -> bool:
    """Whether R, with these packages, can be used."""
    return unavailable_reason(packages) is None


def require(packages: Sequence[str] = ()) -> None:
    """Raise an error with the cure unless R, with these packages, can be used."""
    if reason := unavailable_reason(packages):
        raise RUnavailableError(reason)


def is_loaded() -> bool:
    """Whether R lives in this process, which then must not fork."""
    return "rpy2.rinterface_lib.openrlib" in sys.modules


def environment_for_workers() -> dict[str, str]:
    """Undo rpy2's change to the library path, in case the user started R before we did."""
    launch = Path("/proc/self/environ")
    if not (is_loaded() and launch.exists()):
        return {}
    entries = (os.fsdecode(entry).partition("=") for entry in launch.read_bytes().split(b"\0"))
    return {_LIBRARY_PATH: next((value for name, _, value in entries if name == _LIBRARY_PATH), "")}


@contextlib.contextmanager
def _interruptible(rinterface: ModuleType) -> Iterator[None]:
    """Let Ctrl-C unwind R, and raise it afterwards: rpy2's callbacks would swallow an exception."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    pressed = []

    def stop_r(*details: object) -> None:
        pressed.append(details)
        rinterface.openrlib.rlib.R_interrupts_pending = 1

    signal.signal(signal.SIGINT, stop_r)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if pressed:
            rinterface.openrlib.rlib.R_interrupts_pending = 0
            raise KeyboardInterrupt


def call(function: str, *, convert: bool = True, **arguments: object) -> Any:
    """Call one of the package's R functions; its warnings and errors become Python's."""
    require()
    started = _start()
    assert not isinstance(started, str)
    rinterface, functions = started
    with rinterface.openrlib.rlock:
        _release_reticulates_objects()
        packed = to_sexp(arguments, rinterface)
        with _interruptible(rinterface):
            value, messages, failure = functions["guarded"](functions[function], packed)
        for message in messages:
            warn("R", f"R warns: {message}")
        if len(failure):
            raise RError(f"R reports: {failure[0]}")
        return from_sexp(value, rinterface) if convert else value


# --------------------------------------------------------------------------------------------------
# Copying values between Python and R. Numbers move as blocks of memory, and text as data.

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
    # Each call of rpy2's memoryview() drops a reference to None, until Python 3.11 crashes.
    array = np.array(value, dtype=dtype, order="F") if len(value) else np.empty(0, dtype)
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


# --------------------------------------------------------------------------------------------------
# Handing an R value to the user.


def for_user(value: Any) -> Any:
    """A list as rpy2's high-level object, which prints and converts as users expect."""
    if (
        "rpy2.robjects" not in sys.modules
        and threading.current_thread() is not threading.main_thread()
    ):
        # Its first import sets conversion rules for the importing thread alone, and the user's
        # main thread would be left without any. R's functions take this plainer object too.
        return value
    from rpy2 import robjects

    with robjects.default_converter.context():
        return robjects.ListVector(value)

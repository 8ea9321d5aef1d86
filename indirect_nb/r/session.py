"""Starting R, and calling the package's R functions.

Only rpy2's low-level interface is used. It has no conversion rules, so it behaves the same in
threads and callbacks, and whatever converter the user has activated.
"""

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
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import RError, RUnavailableError
from ..findings import warn
from .convert import from_sexp, to_sexp
from .installation import explain, known_problem

_START = threading.Lock()
_LIBRARY_PATH = "LD_LIBRARY_PATH"
_R_FILES = ("guard", "describe", "fit", "picks", "rows", "import", "adapters", "tables", "export")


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

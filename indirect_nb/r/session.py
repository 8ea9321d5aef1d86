"""Starting R, and calling the package's R functions.

Only rpy2's low-level interface is used. It has no conversion rules, so it behaves the same in
threads and callbacks, and whatever converter the user has activated.
"""

from __future__ import annotations

import functools
import importlib.resources
import os
import re
import shutil
import subprocess
import sys
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import RError, RUnavailableError, doubt
from .convert import from_sexp, to_sexp

_START = threading.Lock()
_LIBRARY_PATH = "LD_LIBRARY_PATH"
_R_FILES = ("guard.R", "describe.R", "fit.R", "import.R", "export.R")
GET_R = (
    "Install R (Debian or Ubuntu: sudo apt-get install r-base-dev r-cran-survival r-cran-mass; "
    "conda: conda install -c conda-forge r-base r-survival r-mass rpy2)"
)


def r_version() -> tuple[int, int] | None:
    """The version of the R on the PATH, if there is one."""
    if (program := shutil.which("R")) is None:
        return None
    shown = subprocess.run([program, "--version"], capture_output=True, text=True, check=False)
    match = re.search(r"version (\d+)\.(\d+)", shown.stdout + shown.stderr)
    return (int(match[1]), int(match[2])) if match else None


def rpy2_requirement(version: tuple[int, int] | None) -> str:
    """The rpy2 that loads with a version of R; recent releases need R 4.5."""
    return "rpy2>=3.5.17" if version and version >= (4, 5) else "rpy2==3.5.17"


def _explain(error: BaseException) -> str:
    version = r_version()
    install = f'pip install --force-reinstall "{rpy2_requirement(version)}"'
    otherwise = "Fits also run without R, with engine='numpy'."
    if version is None:
        return f"R was not found on the PATH. {GET_R}, then run: {install}. {otherwise}"
    found = "R {}.{}".format(*version)
    if isinstance(error, ModuleNotFoundError) and (error.name or "").startswith("rpy2"):
        return f"{found} is installed but rpy2 is not. Run: {install}. {otherwise}"
    return (
        f"rpy2 does not load with {found} ({error}). Run: pip uninstall -y rpy2 rpy2-rinterface "
        f"rpy2-robjects && {install}, then restart Python. {otherwise}"
    )


@functools.cache
def _start() -> tuple[Any, Any] | str:
    """The rpy2 module and a private environment of R functions, or why there are none."""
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
                code = importlib.resources.files(__package__).joinpath(name).read_text("utf-8")
                base["eval"](rinterface.parse(code), functions)
    except Exception as error:  # A mismatched rpy2 fails in many ways.
        return _explain(error)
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


def call(function: str, *, convert: bool = True, **arguments: Any) -> Any:
    """Call one of the package's R functions; its warnings and errors become Python's."""
    require()
    started = _start()
    assert not isinstance(started, str)
    rinterface, functions = started
    with rinterface.openrlib.rlock:
        packed = to_sexp(arguments, rinterface)
        value, messages, failure = functions["guarded"](functions[function], packed)
        for message in messages:
            doubt(f"R warns: {message}")
        if len(failure):
            raise RError(f"R reports: {failure[0]}")
        return from_sexp(value, rinterface) if convert else value

"""Finding R, and saying which rpy2 suits it, without loading either."""

from __future__ import annotations

import importlib.metadata
import os
import re
import shutil
import subprocess
from pathlib import Path

Version = tuple[int, ...]
GET_R = (
    "Install R (Debian or Ubuntu: sudo apt-get install r-base-dev r-cran-survival r-cran-mass; "
    "conda: conda install -c conda-forge r-base r-survival r-mass rpy2)"
)
OTHERWISE = "Fits also run without R, with engine='numpy'."


def _ask_r(argument: str) -> str:
    if (program := shutil.which("R")) is None:
        return ""
    return subprocess.run([program, argument], capture_output=True, text=True, check=False).stdout


def _version_in(home: str) -> Version | None:
    description = Path(home, "library", "base", "DESCRIPTION")
    if not (home and os.path.isfile(description)):
        return None
    return _numbers(r"^Version: (\d+)\.(\d+)", description.read_text("latin-1"))


def _numbers(pattern: str, text: str) -> Version | None:
    match = re.search(pattern, text, re.MULTILINE)
    return tuple(map(int, match.groups())) if match else None


def r_version() -> Version | None:
    """The version of the R that rpy2 would load: that in R_HOME, or else on the PATH."""
    # A development build's banner has no version number, but its base package has.
    home = os.environ.get("R_HOME") or _ask_r("RHOME").strip()
    return _version_in(home) or _numbers(r"version (\d+)\.(\d+)", _ask_r("--version"))


def _installed(package: str) -> Version | None:
    try:
        return _numbers(r"^(\d+)\.(\d+)\.(\d+)", importlib.metadata.version(package))
    except importlib.metadata.PackageNotFoundError:
        return None


def rpy2_requirement(version: Version | None) -> str:
    """The rpy2 that loads with a version of R."""
    if version and version >= (4, 6):
        return "rpy2>=3.6.7"
    return "rpy2>=3.5.17" if version and version >= (4, 5) else "rpy2==3.5.17"


def _reinstall(version: Version | None) -> str:
    return (
        "Run: pip uninstall -y rpy2 rpy2-rinterface rpy2-robjects && pip install "
        f'--force-reinstall "{rpy2_requirement(version)}", then restart Python. {OTHERWISE}'
    )


def known_problem() -> str | None:
    """Why rpy2 must not even be started: with the wrong R it can crash the process."""
    if (home := os.environ.get("R_HOME")) and _version_in(home) is None:
        return f"R_HOME is {home!r}, where there is no R. Correct it or unset it. {OTHERWISE}"
    version, rpy2 = r_version(), _installed("rpy2")
    if version is None or rpy2 is None:
        return None
    too_old = version >= (4, 6) and rpy2 < (3, 6, 7)
    too_new = version < (4, 5) and (_installed("rpy2-rinterface") or ()) >= (3, 6, 6)
    if too_old or (too_new and rpy2 >= (3, 6)):
        found = "rpy2 {}.{}.{} does not work with R {}.{}.".format(*rpy2, *version)
        return f"{found} {_reinstall(version)}"
    return None


def explain(error: BaseException) -> str:
    """Why rpy2 failed to start, and the cure."""
    version = r_version()
    install = f'pip install --force-reinstall "{rpy2_requirement(version)}"'
    if version is None:
        return f"R was not found on the PATH. {GET_R}, then run: {install}. {OTHERWISE}"
    found = "R {}.{}".format(*version)
    if isinstance(error, ModuleNotFoundError) and (error.name or "").startswith("rpy2"):
        return f"{found} is installed but rpy2 is not. Run: {install}. {OTHERWISE}"
    if shutil.which("R") is None:
        return (
            f"{found} is in R_HOME, but rpy2 could not start it ({error}). Add its bin folder to "
            f"the PATH, and restart Python. {OTHERWISE}"
        )
    return f"rpy2 does not load with {found} ({error}). {_reinstall(version)}"

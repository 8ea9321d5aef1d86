"""The process stays usable: joblib, R after Ctrl-C, rpy2's rules, odd installations."""

import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import joblib
import pytest

import indirect_nb as inb

ROOT = Path(__file__).parents[2]


def run(code, cwd=None, **variables):
    done = subprocess.run(
        [sys.executable, "-c", f"import indirect_nb as inb\n{code}"],
        capture_output=True, text=True, cwd=cwd, env=os.environ | variables, timeout=200,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_joblib_still_works_after_our_workers(rats_fit):
    inb.bootstrap(rats_fit, 8, n_jobs=2)
    assert joblib.Parallel(2)(joblib.delayed(abs)(k) for k in (-1, -2)) == [1, 2]


@pytest.mark.r
def test_ctrl_c_stops_r_and_leaves_it_usable():
    code = """
import os, signal, threading
rats = inb.datasets.rats()
inb.r.require()
threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    inb.r.call("evaluate_variable", code="{k <- 0; repeat k <- k + 1}", columns={"x": 1.0})
except KeyboardInterrupt:
    print("stopped", inb.glm("tumors ~ treated", rats, engine="r").engine)
"""
    assert run(code).split() == ["stopped", "r"]


@pytest.mark.r
def test_to_r_in_a_thread_leaves_rpy2_usable():
    code = """
from concurrent.futures import ThreadPoolExecutor
made = ThreadPoolExecutor().submit(inb.Estimate([2.0], 1.0).to_r).result()
from rpy2 import robjects
print(robjects.r["coef"](made)[0])
"""
    assert run(code).strip() == "2.0"


def test_a_stale_r_home_is_named(tmp_path):
    assert "R_HOME is" in run("print(inb.r.unavailable_reason())", R_HOME=str(tmp_path))


@pytest.mark.parametrize(
    ("r", "rpy2", "cure"), [("4.6.0", "3.5.17", ">=3.6.7"), ("4.3.1", "3.6.9", "==3.5.17")]
)
def test_an_rpy2_that_does_not_suit_r_is_never_started(tmp_path, r, rpy2, cure):
    (tmp_path / "library/base").mkdir(parents=True)
    (tmp_path / "library/base/DESCRIPTION").write_text(f"Package: base\nVersion: {r}\n")
    (tmp_path / "rpy2.py").write_text("import os; os._exit(1)")
    for name in ("rpy2", "rpy2_rinterface"):
        (tmp_path / f"{name}-{rpy2}.dist-info").mkdir()
        (tmp_path / f"{name}-{rpy2}.dist-info/METADATA").write_text(
            f"Name: {name}\nVersion: {rpy2}\n"
        )
    reason = run(
        "print(inb.r.unavailable_reason())", R_HOME=str(tmp_path), PYTHONPATH=str(tmp_path)
    )
    assert f"rpy2{cure}" in reason


@pytest.mark.r
def test_r_off_the_path_is_not_called_missing(tmp_path):
    home = subprocess.check_output(["R", "RHOME"], text=True).strip()
    reason = run("print(inb.r.unavailable_reason())", R_HOME=home, PATH=str(tmp_path))
    assert reason.strip() == "None" or "is in R_HOME" in reason


def test_a_read_only_checkout_has_its_widgets_and_compiles_without_a_cache(tmp_path):
    for folder in ("indirect_nb", "widgets"):
        shutil.copytree(
            ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    # A file where each cache folder should be stops even root from writing there.
    blocked = tmp_path / "indirect_nb/networks/__pycache__"
    blocked.touch()
    code = "from indirect_nb.networks import compiled; print(inb.widgets.__file__)"
    assert str(tmp_path) in run(code, tmp_path, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))


@pytest.mark.r
def test_an_r_session_survives_collecting_python_objects_during_our_calls():
    script = """
        inb <- reticulate::import("indirect_nb")
        fit <- lm(y ~ x, data.frame(x = sin(1:2e5), y = cos(1:2e5)))
        for (k in 1:4) {
          for (i in 1:50) reticulate::r_to_py(list(i))
          result <- inb$from_r("fit")
        }
        cat("units", result$nobs)
    """
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    done = subprocess.run(
        ["Rscript", "-"], input=script, capture_output=True, text=True, env=environment
    )
    assert "units 200000" in done.stdout, done.stderr


def test_fits_through_r_lose_no_reference_to_none(R):
    """Python 3.11 stops when the last one goes."""
    fit = R("glm(breaks ~ tension, poisson, warpbreaks)")

    def references(fits):
        for _ in range(fits):
            inb.from_r(fit)
        gc.collect()
        return sys.getrefcount(None)

    assert references(3) - references(50) < 50

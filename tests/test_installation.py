"""Every way of installing gives a working package, in a clean environment outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
pytestmark = [pytest.mark.installation, pytest.mark.xdist_group("installation")]


def run(*command, cwd=None, env=None):
    done = subprocess.run([*map(str, command)], cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """A git repository with the project's files as they stand."""
    copy = tmp_path_factory.mktemp("checkout")
    for name in run("git", "ls-files", "-co", "--exclude-standard", cwd=ROOT).splitlines():
        if (ROOT / name).exists():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    run("git", "init", "-q", cwd=copy)
    run("git", "add", ".", cwd=copy)
    run(
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.org",
        "commit",
        "-qm",
        "copy",
        cwd=copy,
    )
    return copy


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    run(sys.executable, "-m", "venv", folder)
    return folder


def install(environment, *requirements):
    run(environment / "bin/pip", "uninstall", "-y", "indirect-nb", "rpy2")
    if requirements:
        run(environment / "bin/pip", "install", "--no-compile", *requirements)


def demo(environment):
    shutil.copy(ROOT / "examples/demo.py", environment)
    run(
        environment / "bin/python",
        "-c",
        "import indirect_nb as inb; inb.widgets.GraphExplorer().wait().result.H",
        cwd=environment,
    )
    output = run(environment / "bin/python", "demo.py", cwd=environment)
    assert "49.2 (45.8 to 52.7)" in output and (environment / "polite.png").exists()
    fit = "import indirect_nb as inb; print(inb.glm('ill ~ no2', inb.datasets.no2(), 'binomial'))"
    return output + run(environment / "bin/python", "-c", fit, cwd=environment)


def test_a_wheel_works_without_r_and_with_it(checkout, environment, tmp_path):
    run(sys.executable, "-m", "build", "--outdir", tmp_path, checkout)
    (wheel,) = tmp_path.glob("*.whl")
    install(environment, wheel)
    output = demo(environment)
    assert "NumPy engine" in output and "pip install" in output
    install(environment, f"{wheel}[r]")
    assert "Fitted by R" in demo(environment)


def test_an_install_from_a_git_url(checkout, environment):
    install(environment, f"indirect-nb[r] @ git+file://localhost{checkout}")
    assert "Fitted by R" in demo(environment)


def test_the_demo_needs_neither_r_nor_root(checkout, environment, tmp_path):
    install(environment)
    (checkout / ".venv").symlink_to(environment)
    for name in ("bash", "make", "dirname", "cksum", "cat", "tr", "grep"):
        (tmp_path / name).symlink_to(shutil.which(name))
    (tmp_path / "python3").symlink_to(environment / "bin/python")
    # An ordinary user's machine: there is apt, and no right to use it.
    for name, script in {"id": "echo 1000", "apt-get": "exit 100", "sudo": "exit 1"}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    variables = {name: value for name, value in os.environ.items() if name != "R_HOME"}
    output = run("make", "-s", "demo", cwd=checkout, env=variables | {"PATH": str(tmp_path)})
    (checkout / ".venv").unlink()
    assert output.startswith("Going on without R") and "49.2 (45.8 to 52.7)" in output


def test_repo2docker_understands_the_binder_folder(checkout):
    recipe = run(
        sys.executable,
        "-m",
        "repo2docker",
        "--no-build",
        "--user-id=1000",
        "--user-name=jovyan",
        checkout,
    )
    assert "binder/environment.yml" in recipe
    assert "binder/postBuild" in recipe

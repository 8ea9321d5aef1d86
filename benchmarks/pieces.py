"""Long studies in pieces that are kept, so that an interrupted run resumes where it stopped."""

from __future__ import annotations

import ast
import hashlib
import os
import shutil
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import joblib
from tqdm import tqdm

import indirect_nb

CACHE = Path(__file__).parent.parent / ".calibration"
PIECE = 100
# What to call, given a run's number; the name of its results; and the files that define it.
Cell = tuple[Callable[[int], Any], str, Sequence[Path]]


def runs_wanted(usual: int) -> int:
    """The usual number of runs, or fewer if the environment variable ``RUNS`` says so."""
    return min(usual, int(os.environ.get("RUNS") or usual))


def fingerprint(paths: Iterable[Path]) -> str:
    """A name for some source files that changes with their code, but not with their prose."""
    digest = hashlib.sha1(usedforsecurity=False)
    for path in sorted(paths):
        tree = ast.parse(path.read_text())
        for node in ast.walk(tree):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                node.value.value = ""
        digest.update(ast.dump(tree).encode())
    return digest.hexdigest()[:12]


def _piece(run: Callable[[int], Any], numbers: range, path: Path) -> None:
    # An interrupt must not leave half a file under the finished name.
    joblib.dump([run(number) for number in numbers], unfinished := path.with_suffix(".part"))
    unfinished.replace(path)


def run_cells(cells: Sequence[Cell], runs: int, cache: Path = CACHE) -> list[list[Any]]:
    """Each cell's results. Pieces that the same code finished before are read and not rerun."""
    folder = cache / fingerprint(Path(indirect_nb.__file__).parent.rglob("*.py"))
    for stale in set(cache.glob("*")) - {folder}:
        shutil.rmtree(stale) if stale.is_dir() else stale.unlink()
    folder.mkdir(parents=True, exist_ok=True)
    spans = [range(first, min(first + PIECE, runs)) for first in range(0, runs, PIECE)]
    code = {files: fingerprint(files) for files in {tuple(files) for _, _, files in cells}}
    plan = [
        [(run, span, folder / joblib.hash((name, code[tuple(files)], span))) for span in spans]
        for run, name, files in cells
    ]
    waiting = [piece for pieces in plan for piece in pieces if not piece[2].exists()]
    done = joblib.Parallel(-1, return_as="generator", batch_size=1)(
        joblib.delayed(_piece)(*piece) for piece in waiting
    )
    total = len(cells) * len(spans)
    list(tqdm(done, total=total, initial=total - len(waiting), smoothing=0))
    return [[row for *_, path in pieces for row in joblib.load(path)] for pieces in plan]

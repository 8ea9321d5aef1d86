"""The calibration study resumes where it stopped."""

from pathlib import Path

import joblib
import pytest


def test_finished_pieces_are_kept_until_the_code_changes(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    from pieces import run_cells

    (source := tmp_path / "case.py").write_text('"""Prose."""\nsize = 1')
    calls, stops = [], {150}

    def run(number):
        if number in stops:
            raise KeyboardInterrupt
        calls.append(number)
        return number

    def study():
        calls.clear()
        with joblib.parallel_config("sequential"):
            return run_cells([(run, "case", [source])], 250, tmp_path / "cache")

    with pytest.raises(KeyboardInterrupt):
        study()
    stops.clear()
    assert study() == [list(range(250))] and calls == list(range(100, 250))
    source.write_text('"""Other prose."""\nsize = 1')
    assert study() and not calls
    source.write_text("size = 2")
    assert study() and len(calls) == 250

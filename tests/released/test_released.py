"""Programs written against a release keep working, with the same answers."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import quiet, seen_errors

from released.analyses import ANALYSES, numbers
from released.interface import interface

RELEASES = {
    path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.json"))
}


# Their standard errors were too small, by the mistakes that their validation sample could miss.
WIDENED = ("exposure, internal", "validated, strata")


def breaks(old, new):
    """The arguments that a call written for ``old`` could trip on."""
    now = {name: (k, kind, default) for k, (name, kind, default) in enumerate(new)}
    for k, (name, kind, default) in enumerate(old):
        place, new_kind, new_default = now.pop(name, (None, None, None))
        moved = kind.startswith("POSITIONAL") and place != k
        if new_kind != kind or moved or default not in (None, new_default):
            yield name
    for name, (_, kind, default) in now.items():
        if default is None and not kind.startswith("VAR"):
            yield name


@pytest.mark.parametrize("commit", RELEASES)
def test_every_name_argument_and_default_still_exists(commit):
    old, new = RELEASES[commit]["interface"], interface()
    assert sorted(set(old) - set(new)) == []
    assert [(path, name) for path in old for name in breaks(old[path], new[path])] == []


@pytest.mark.parametrize(
    ("commit", "name"),
    [(c, name) for c, release in RELEASES.items() for name in release["results"]],
)
def test_results_are_unchanged(commit, name):
    with quiet():
        result = ANALYSES[name]()
    found = numbers(result)
    if name in WIDENED:
        assert (result.bse / seen_errors(result)).between(1, 1.1).all()
        found = numbers([result.params, seen_errors(result)])
    np.testing.assert_allclose(found, RELEASES[commit]["results"][name], rtol=1e-5, atol=1e-7)

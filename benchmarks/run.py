"""Run the benchmarks: ``python benchmarks/run.py [name ...]``. It prints a Markdown table.

Each benchmark gets its own process, so that none inherits another's memory.
"""

from __future__ import annotations

import gc
import os
import subprocess
import sys
import warnings
from pathlib import Path

import against_peers as peers
import any_fit
import averaging
import corrections
import effects
import graph_search
import group_sizes
import scaling
import small_samples
import structural
import ways_in
import wide_models
import wrong_edges

import indirect_nb as inb

BENCHMARKS = {
    function.__name__: function
    for function in (
        *(peers.glm, peers.measurement_error, peers.cox, peers.gee, peers.m_estimation),
        peers.auxiliary,
        *(peers.validated, peers.reading, peers.simulation, peers.importing, peers.widgets),
        *(graph_search.proofs, graph_search.large_graphs, graph_search.recovery, scaling.scaling),
        *(small_samples.small_samples, structural.against_estimagic),
        *(wrong_edges.wrong_edges, wrong_edges.false_edges, group_sizes.group_sizes),
        *(averaging.averaging, averaging.graph_intervals, averaging.averaging_speed),
        *(averaging.star_intervals, effects.treatment_effects),
        *(any_fit.against_simex, any_fit.simex_errors, any_fit.large_likelihoods),
        *(wide_models.wide_models, corrections.random_effect, corrections.bias_analysis),
        *(ways_in.ways_in, ways_in.first_calls),
    )
}
# Debian has no fixest, so these groups run in the environment that `make test-newest` uses.
ON_NEWEST, NEWEST = ("glm", "ways_in", "first_calls"), Path(__file__).parent.parent / ".venv-newest"


def _in_own_process(name: str) -> int:
    if name not in ON_NEWEST:
        return subprocess.call([sys.executable, __file__, "--here", name])
    variables = os.environ | {"PATH": f"{NEWEST / 'bin'}{os.pathsep}{os.environ['PATH']}"}
    return subprocess.call([NEWEST / "bin/python", __file__, "--here", name], env=variables)


def main(names: list[str]) -> int:
    """Run the named benchmarks, or all; the exit status is 1 if a target was missed."""
    if names[:1] != ["--here"]:
        if unknown := set(names) - set(BENCHMARKS):
            sys.exit(f"Unknown: {sorted(unknown)}. Choose from {list(BENCHMARKS)}.")
        print("| Case | Measured | Target | |\n|---|---|---|---|", flush=True)
        return max(map(_in_own_process, names or BENCHMARKS))
    # Or the collection before each timing would take longer than most calls.
    gc.freeze()
    warnings.simplefilter("ignore", inb.IndirectWarning)
    missed = False
    for row in BENCHMARKS[names[1]]():
        print(row, flush=True)
        missed |= not row.met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

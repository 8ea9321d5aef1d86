"""The speed of simulated bridges: beside brglm2, and beside the release c51c74b."""

from __future__ import annotations

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measure import Row, faster, in_r, peak_megabytes, timed
from small_biases import BRGLM, CLOGIT, UNITS, logistic, panel

import indirect_nb as inb

# A covariate is measured with error, so every column is drawn afresh. The first run warms up.
OWN_SIMULATOR = """
import sys, time, numpy as np, pandas as pd, indirect_nb as inb

def simulate(theta, rng):
    x, w, error = rng.normal(size=(3, 500))
    eta, columns = theta[-2] * x + theta[-1] * w, {"z": x + 0.7 * error, "w": w}
    if model == "Cox":
        wait = rng.exponential(size=500) / np.exp(eta)
        return pd.DataFrame(columns | {"t": np.minimum(wait, 2), "e": wait < 2})
    noise = rng.logistic(size=500)
    y = theta[0] + eta + noise
    return pd.DataFrame(columns | {"y": y if model == "gaussian" else 1.0 * (y > 0)})

model = sys.argv[1]
data = simulate([-0.5, 0.8, 0.5], np.random.default_rng(1))
if model == "Cox":
    naive = inb.coxph("Surv(t, e) ~ z + w", data, engine="numpy")
else:
    naive = inb.glm("y ~ z + w", data, model, engine="numpy")
for _ in range(2):
    began = time.perf_counter()
    fit = inb.adjust(naive, inb.bridges.Simulated(simulate, progress=False))
print(time.perf_counter() - began, fit.values[-2], fit.simulation_se.iloc[-2])
"""


def small_samples() -> Iterator[Row]:
    """Time and memory, at the default draws and at more."""
    rng = np.random.default_rng(0)
    data = logistic(rng)
    run = in_r(d=data)

    def corrected(**options: int) -> inb.Estimate:
        naive = inb.glm("y ~ .", data, "binomial", engine="numpy")
        return inb.bias_correct(naive, progress=False, **options)

    (ours, fit), (theirs, peer) = timed(
        corrected, lambda: run(BRGLM % ("binomial", "")), repeats=11
    )
    gap = (np.abs(fit.values - np.array(peer)) / fit.bse).max()
    yield Row(
        "`bias_correct`, logistic, 200 x 20, naive fit included, beside brglm2",
        f"{ours / theirs:.0f} times its time ({ours:.2g} s against {theirs:.2g} s); "
        f"answers at most {gap:.2f} standard errors apart",
        "40 times",
        ours <= 40 * theirs and gap < 0.2,
    )
    calls = [lambda n=n: corrected(draws=n) for n in (1000, 8000)]
    (few, _), (many, _) = timed(*calls, repeats=3)
    small, large = map(peak_megabytes, calls)
    yield Row(
        "The same with 8,000 draws, beside 1,000",
        f"{many / few:.1f} times the time; {large:.0f} MB against {small:.0f} MB",
        "about linear in time",
        many < 10 * few,
    )
    units = panel(rng)
    run = in_r(d=units)
    (ours, fit), (theirs, peer) = timed(
        lambda: inb.bias_correct(inb.glm(UNITS, units, "binomial", engine="numpy"), progress=False),
        lambda: run(CLOGIT),
    )
    yield Row(
        "Logit with 100 unit effects, beside `clogit`",
        f"{ours:.2g} s against {theirs:.2g} s; slopes {fit.params['x']:.3f} and {peer[0]:.3f}",
        "a few seconds",
        ours < 5,
    )
    yield from _beside_the_release()


def _beside_the_release() -> Iterator[Row]:
    root = Path(__file__).parent.parent
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", "c51c74b"], cwd=root)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)

        def measured(source: object, model: str) -> list[float]:
            command = [sys.executable, "-c", OWN_SIMULATOR, model]
            found = subprocess.check_output(command, cwd=str(source))
            return list(map(float, found.split()))

        for model in ("binomial", "gaussian", "Cox"):
            runs = [[measured(source, model) for source in (root, folder)] for _ in range(3)]
            (_, value, error), (_, released, _) = runs[0]
            assert abs(value - released) < error
            ours, theirs = (statistics.median(run[k][0] for run in runs) for k in (0, 1))
            yield faster(
                f"`Simulated`, a user's simulator, {model}, beside c51c74b", ours, theirs, 5
            )

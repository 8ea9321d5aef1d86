"""The speed of ``bias_correct``, beside brglm2 and clogit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from measure import Row, in_r, peak_megabytes, timed
from small_biases import BRGLM, CLOGIT, UNITS, logistic, panel

import indirect_nb as inb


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
        f"{ours / theirs:.1f} times its time ({ours:.2g} s against {theirs:.2g} s); "
        f"answers at most {gap:.2f} standard errors apart",
        "3 times",
        ours <= 3 * theirs and gap < 0.2,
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
        f"{ours / theirs:.1f} times its time ({ours:.2g} s against {theirs:.2g} s); "
        f"slopes {fit.params['x']:.3f} and {peer[0]:.3f}",
        "5 times",
        ours <= 5 * theirs,
    )

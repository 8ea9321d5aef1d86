"""The random-effect bridge beside glmer, and bias analysis beside plain adjustments."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
from measure import Row, faster, in_r, timed
from scipy import stats
from untidy_scenarios import RANDOM_EFFECTS, random_effect_data

import indirect_nb as inb
from indirect_nb import bridges

RUNS = 200


def random_effect() -> Iterator[Row]:
    """The error in sigma and the time, naive fit included, beside glmer with 15 nodes."""
    for design, sigma, units in RANDOM_EFFECTS:
        found, seconds = [], np.zeros(2)
        for index in range(RUNS):
            data, formula, family = random_effect_data(
                design, sigma, np.random.default_rng(index), units
            )
            run, began = in_r(d=data), time.perf_counter()
            naive = inb.glm(formula, data, family, cluster="id", engine="numpy")
            ours = inb.adjust(naive, bridges.RandomEffect(method="efficient")).params["sigma"]
            middle = time.perf_counter()
            fit = f"lme4::glmer({formula} + (1 | id), d, {family}, nAGQ = 15)"
            found.append([ours, run(f"suppressMessages(suppressWarnings({fit}))@theta")[0]])
            # The first run loads lme4.
            seconds += np.diff([began, middle, time.perf_counter()]) * (index > 0) / (RUNS - 1)
        mine, theirs = np.sqrt(np.mean((np.array(found) - sigma) ** 2, axis=0))
        row = faster(
            f"Random effect, {design}, {units} units, sigma {sigma}",
            seconds[0],
            seconds[1],
            5,
            f"; RMSE {mine:.3f} against {theirs:.3f}",
        )
        yield Row(
            row.case, row.measured, "5 times; RMSE within 10%", row.met and mine <= 1.1 * theirs
        )


def bias_analysis() -> Iterator[Row]:
    """2,000 draws on a 2 x 2 table, beside 200 adjustments of its expanded rows."""
    table = pd.DataFrame({"case": [1, 1, 0, 0], "exposed": [1, 0, 1, 0], "n": [45, 94, 257, 945]})
    short = inb.glm("case ~ exposed", table, "binomial", frequency="n", engine="numpy")
    whole = inb.glm(
        "case ~ exposed",
        table.loc[table.index.repeat(table.n)].reset_index(),
        "binomial",
        engine="numpy",
    )
    rate = stats.trapezoid(0.4, 0.8, 0.75, 0.25)
    uncertain, fixed = (
        bridges.Misclassification("exposed", sensitivity=v, specificity=v) for v in (rate, 0.9)
    )
    (mine, _), (theirs, _) = timed(
        lambda: inb.bias_analysis(short, uncertain, progress=False),
        lambda: [inb.adjust(whole, fixed) for _ in range(200)],
        repeats=3,
    )
    yield faster("Bias analysis, 2,000 draws, beside 200 adjustments", mine, theirs, 1)

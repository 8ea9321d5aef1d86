"""One run of a calibration case. Any change to this code voids the pieces that were kept."""

from __future__ import annotations

import zlib

import numpy as np
from scenarios import Scenario

import indirect_nb as inb
from indirect_nb.findings import NO_PROBLEM, collect_findings, verdict_of


def replicate(scenario: Scenario, size: int, index: int) -> list[float]:
    """One data set's estimate, standard error, coverage (or acceptance), warning and width.

    All are NaN if the analysis is refused.
    """
    rng = np.random.default_rng([zlib.crc32(scenario.name.encode()), int(size), index])
    with collect_findings() as findings:
        try:
            result = scenario.run(rng, size)
            if scenario.parameter is None:
                return [np.nan, np.nan, result > 0.05, verdict_of(findings) != NO_PROBLEM, np.nan]
            return _judged(result, scenario.parameter, scenario.truth)
        except inb.IndirectError:
            return [np.nan] * 5


def _judged(fit: inb.Estimate, name: str, truth: float) -> list[float]:
    found = [fit.params[name], fit.bse[name]]
    warned, others = fit.verdict != NO_PROBLEM, fit.other_intervals()
    # The ends of an inverted test are slow to find, and it is the test of the truth that counts.
    if name in others and not np.isnan(chance := others[name].pvalue(truth)):
        return [*found, chance > 0.05, warned, np.nan]
    low, high = (fit.subset(name) if others else fit).conf_int().loc[name]
    return [*found, low <= truth <= high, warned, high - low]

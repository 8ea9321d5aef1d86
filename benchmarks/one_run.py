"""One run of a calibration case. Any change to this code voids the pieces that were kept."""

from __future__ import annotations

import contextlib
import zlib

import numpy as np
from scenarios import Scenario

import indirect_nb as inb
from indirect_nb.findings import NO_PROBLEM, collect_findings, verdict_of


def replicate(scenario: Scenario, size: int, index: int) -> list[float]:
    """One data set's estimate, standard error, coverage (or acceptance), warning and width.

    The last value is whether the interval that the summary advises covers.
    """
    rng = np.random.default_rng([zlib.crc32(scenario.name.encode()), int(size), index])
    with collect_findings() as findings:
        try:
            result = scenario.run(rng, size)
        except inb.IndirectError:
            return [np.nan] * 6
    fitted = isinstance(result, inb.Estimate)
    warned = (result.verdict if fitted else verdict_of(findings)) != NO_PROBLEM
    if scenario.parameter is None:
        return [np.nan, np.nan, result > 0.05, warned, np.nan, result > 0.05]
    row = (result.to_frame() if fitted else result).loc[scenario.parameter]
    if fitted and np.isnan(row.se):
        # On a boundary the profile interval is the only one offered.
        row.update(result.conf_int(method="profile").loc[scenario.parameter])
    covered = row.lower <= scenario.truth <= row.upper
    advised = covered
    if isinstance(result, inb.IndirectFit):
        with contextlib.suppress(inb.IndirectError):
            advised = advice_covers(result, scenario.parameter, scenario.truth, covered)
    return [row.estimate, row.se, covered, warned, row.upper - row.lower, advised]


def advice_covers(fit: inb.IndirectFit, name: str, truth: float, wald_covers: bool) -> bool:
    """Whether the truth is in the advised interval, which is Wald's or the profile.

    A profile's ends are slow to find, and matter only if its test of the truth differs from Wald's.
    """
    if fit.likelihood.problem.batches or (wald_covers and plainly_inside(fit, name, truth)):
        return wald_covers
    if (fit.lr_test({name: truth}).statistic <= fit.critical_value(0.05) ** 2) == wald_covers:
        return wald_covers
    ends = fit.lopsided(among=[name]).get(name)
    return wald_covers if ends is None else ends[0] <= truth <= ends[1]


def plainly_inside(fit: inb.IndirectFit, name: str, truth: float) -> bool:
    """Whether H is low enough at one point that has the true value. Its profile is no higher."""
    likelihood, k = fit.likelihood, fit.names.index(name)
    if fit.at_boundary or likelihood.guide is None:
        return False
    problem, spread = likelihood.problem, likelihood.spread()
    theta, weight = fit._theta, fit._weight  # noqa: SLF001
    point = theta + spread[k] / spread[k, k] * (truth ** problem.exponents[k] - theta[k])
    if (point < likelihood.lower).any() or (point > likelihood.upper).any():
        return False
    with np.errstate(all="ignore"):
        rise = likelihood.height(problem.residual(point), weight) - fit.H
    return bool(rise <= fit.critical_value(0.05) ** 2)

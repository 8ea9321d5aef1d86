"""A bridge that assumes a model of the errors, beside the estimate that assumes none."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..errors import IndirectError
from ..estimate import Estimate
from ..estimate.results import chi_square_tail
from ..findings import (
    Cure,
    Finding,
    checking,
    collect_findings,
    failures,
    lasting,
    merged,
    report,
    warn,
)
from ..indirect.problem import Review
from .gold_standard import check_repeats
from .two_phase import two_phase
from .wild_rows import doubt_wild_rows

# The level at which a bridge's assumptions are rejected.
ASSUMPTION_LEVEL = 0.01


def against_validated(naive: Estimate, fit: Estimate, true: Mapping[str, str]) -> Review:
    """Test a bridge's assumptions by its distance from the estimate that makes none."""
    try:
        with collect_findings() as findings:
            check_repeats(naive, true)
            fits = two_phase(naive, true)
            doubt_wild_rows(naive, fits)
    except IndirectError as error:
        report(Finding("agreement", "untested", f"The assumptions could not be tested. {error}"))
        return Review()
    free = fits.combined.with_details(findings=merged(lasting(naive.findings), findings))
    report(*(finding for finding in findings if finding.kind == "gold standard"))
    for design in (f for f in merged(findings) if f.kind == "validation design"):
        # Some bridges survive some designs, so this is not grave as it is for Validated.
        cure = Cure("Use bridges.Validated, with strata= or probability=.", "strata")
        text = f"The comparison with the validated rows takes them as random. {design.text}"
        report(replace(design, text=text, cure=cure, grave=False) if design.warns else design)
    for wild in (f for f in failures(findings) if f.kind == "wild rows"):
        report(replace(wild.within("For bridges.Validated, shown beside:"), grave=False))
        report(Finding("agreement", "untested", "Wild rows spoil the comparison with Validated."))
        return Review({"Validated": free})
    names = [name for name in naive.names if name in fit.names and name not in fit.undefined]
    ours, theirs = fit.subset(names), free.subset(names)
    gap = ours.values - theirs.values
    # Hausman's (1978) test, with the gap's covariance from the two fits' influence values. Where
    # the two nearly coincide their gap is of second order; the floor keeps it from counting.
    cov = (ours.noise - theirs.noise).cov + 0.05 * theirs.noise.cov
    statistic = float(gap @ np.linalg.solve(cov, gap))
    checking("agreement", "agreement with the validated rows")
    chance = chi_square_tail(statistic, len(names))
    test = f"chi-square {statistic:.1f} on {len(names)} df, p = {chance:.2g}"
    if chance < ASSUMPTION_LEVEL:
        warn(
            "agreement",
            f"The validated rows contradict this bridge's assumptions ({test}). The errors may "
            "depend on the outcome.",
            f"Use bridges.Validated({dict(true)}), which assumes nothing.",
            grave=True,
        )
    note = (
        f"'Validated' assumes nothing about the errors. Test that the two agree: {test}. The test "
        "is weak in small samples, so compare the estimates as well."
    )
    return Review({"Validated": free}, [note])

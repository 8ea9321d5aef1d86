"""How much variance to add for mistakes that a validation sample could have missed.

The number of mistakes in a sample is about Poisson, and its variance is estimated by the number
itself, so a sample that shows too few also claims too much precision. As in Agresti and Coull's
(1998) interval, made-up mistakes mend that. Here they go into the variance alone.
"""

from __future__ import annotations

import numpy as np

from ..findings import note, report
from ..numerics.arrays import Array
from .noise import Noise

# The name of that variance among a Noise's sources.
UNSEEN = "unseen"
# With these, k +- 1.96 sqrt(k + made up) covers any Poisson mean about 93% of the time or more.
MADE_UP, AMPLE = 2.2, 18.0
# A sample that shows no mistake could have missed this many: the rule of three, -log(0.05).
COULD_BE_MISSED = 3.0


def made_up(seen: Array | float) -> Array:
    """How many mistakes to add to those seen. It falls to none as they become ample."""
    return MADE_UP * np.clip(1 - np.asarray(seen) / AMPLE, 0, 1)


def unseen_noise(cov: Array) -> Noise:
    """Noise with this covariance, which no resampling of the data can show."""
    return Noise.from_cov(cov, UNSEEN) if cov.any() else Noise.none(len(cov))


def report_allowance(noise: Noise) -> None:
    """Say how much of a result's standard errors is for unseen mistakes, if it is worth saying."""
    whole, unseen = np.diag(noise.cov), np.diag(noise.only(UNSEEN).cov)
    share = float(np.max(unseen[whole > 0] / whole[whole > 0], initial=0))
    if share >= 0.02:
        text = (
            "The validation sample shows few mistakes, so the standard errors allow for others "
            f"that it could have missed. That is up to {share:.0%} of a variance."
        )
        report(note(text, "thin evidence"))

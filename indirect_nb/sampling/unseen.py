"""How much variance to add for mistakes that a validation sample could have missed.

The number of mistakes in a sample is about Poisson, and its variance is estimated by the number
itself, so a sample that shows too few also claims too much precision. As in Agresti and Coull's
(1998) interval, made-up mistakes mend that. Here they go into the variance alone.
"""

from __future__ import annotations

import numpy as np

from ..findings import note, report, warn
from ..numerics.arrays import Array
from .noise import Noise

# The name of that variance among a Noise's sources.
UNSEEN = "unseen"
# With these, k +- 2 sqrt(k + made up) covers even the worst Poisson mean about 93% of the time.
MADE_UP, AMPLE = 2.2, 18.0
# A sample that shows no mistake could have missed this many: the rule of three, -log(0.05).
COULD_BE_MISSED = 3.0
# With fewer mistakes seen, their rate is known only to within a factor of several.
FEW = 5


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
            "The rows with true values show few mistakes, so the standard errors allow for others "
            f"that they could have missed. That is up to {share:.0%} of a variance."
        )
        report(note(text, "thin evidence"))


def warn_outnumbered(
    which: str, size: float, seen: float, mistake: str, ratio: float, more: float, design: str = ""
) -> None:
    """Say that a sample is too small for any interval.

    Of ``size`` validated rows, described by ``which``, ``seen`` had the ``mistake``. Those that
    could have it unseen are ``ratio`` times all who are recorded at the level that it involves.
    """
    warn(
        "thin evidence",
        f"Of {size:,.0f} validated {which}, {seen:.0f} {mistake}. So small a sample could have "
        f"missed such mistakes in {ratio:,.1f} times as many people as are recorded at that level "
        "in all the data, so no interval can be relied on.",
        f"Validate about {float(f'{more:.2g}'):,.0f} more {which}, chosen at random{design}.",
        grave=True,
    )

"""Synthetic stand-ins for data that is not public. None of it describes real people."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..errors import check_count


def synthetic_no2_validation(size: int = 230, seed: int = 0) -> pd.DataFrame:
    """A synthetic validation sample for :func:`no2`: ``personal`` exposure and the coded ``no2``.

    Bedroom levels fall in the study's three bands with its frequencies, and personal exposure
    follows the published calibration, ``4.48 + 0.76 * bedroom`` with residual variance 81.14.

    Examples
    --------
    >>> inb.datasets.synthetic_no2_validation().columns.tolist()
    ['no2', 'personal']
    """
    check_count("size", size, 1)
    rng = np.random.default_rng(seed)
    band = rng.choice(3, size, p=np.array([48, 34, 21]) / 103)
    edges = np.array([0, 20, 40, 80])
    bedroom = rng.uniform(edges[band], edges[band + 1])
    personal = rng.normal(4.48 + 0.76 * bedroom, np.sqrt(81.14))
    return pd.DataFrame({"no2": np.array([10, 30, 60])[band], "personal": personal.round(2)})


def synthetic_trial(size: int = 1312, seed: int = 1, *, counts: bool = False) -> pd.DataFrame:
    """A synthetic trial of recurrent skin cancers, shaped like the NPC study.

    Events come at the daily rate ``0.00035 * frailty * exp(0.12 * treated - 2.1 * x)``, with a
    gamma frailty of variance 2. The true ``x``, centred log selenium, has standard deviation
    0.12. It is measured as ``selenium`` with reliability 0.3324, and again as ``selenium_repeat``
    in about half the patients. Follow-up is up to 4,618 days.

    Parameters
    ----------
    size, seed : int
        The default seed was chosen to give naive slopes near the published ones.
    counts : bool
        Give a row per patient, with ``events`` and ``days``, instead of (``start``, ``stop``]
        rows that end in an ``event`` or in censoring.

    Examples
    --------
    >>> len(inb.datasets.synthetic_trial(counts=True))
    1312
    """
    check_count("size", size, 1)
    rng = np.random.default_rng(seed)
    true, treated = rng.normal(0, 0.12, size), rng.integers(2, size=size)
    measured = true + rng.normal(0, 0.12 * np.sqrt(1 / 0.3324 - 1), (2, size))
    days = rng.uniform(500, 4618, size)
    events = rng.poisson(
        0.00035 * days * rng.gamma(0.5, 2, size) * np.exp(0.12 * treated - 2.1 * true)
    )
    patients = pd.DataFrame(
        {
            "id": np.arange(1, size + 1),
            "treated": treated,
            "selenium": measured[0],
            "selenium_repeat": np.where(rng.random(size) < 0.5, measured[1], np.nan),
        }
    )
    if counts:
        return patients.assign(days=days, events=events)
    who = np.repeat(np.arange(size), events + 1)
    last = np.append(np.diff(who) > 0, True)
    stop = days[who] * np.where(last, 1, rng.random(len(who)))
    stop = stop[np.lexsort((stop, who))]
    start = np.where(np.roll(last, 1), 0, np.roll(stop, 1))
    rows = patients.iloc[who].reset_index(drop=True)
    return rows.assign(start=start, stop=stop, event=(~last).astype(int))

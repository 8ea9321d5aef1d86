"""Dates and durations, from the numbers and display formats that files keep them as."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..errors import DataError

DAY = 86_400
# Microseconds reach about 290,000 years either way.
_MOST_SECONDS = 9e12


def as_durations(seconds: ArrayLike, name: str) -> pd.Series:
    """Seconds as durations, in units that outlast pandas' nanoseconds."""
    given = np.asarray(seconds, dtype=float)
    known = np.isfinite(given)
    if (np.abs(given[known]) > _MOST_SECONDS).any():
        raise DataError(
            f"Column {name!r} is marked as a date or time, but holds numbers too large for one. "
            "Give it a plain number format, or make those values missing."
        )
    whole, part = np.divmod(np.where(known, given, 0), 1)
    micro = whole.astype(np.int64) * 10**6 + np.round(part * 1e6).astype(np.int64)
    return pd.Series(np.where(known, micro.astype("timedelta64[us]"), np.timedelta64("NaT", "us")))


def as_times(seconds: ArrayLike, name: str, origin: str = "1970", zone: str = "") -> pd.Series:
    """Seconds since an ``origin`` as times."""
    times = pd.Series(np.datetime64(origin, "us") + as_durations(seconds, name).to_numpy())
    return times.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else times


@dataclass(frozen=True)
class Clock:
    """The formats whose numbers count ``seconds`` from an ``origin``; durations have none."""

    formats: str
    seconds: float
    origin: str | None = None

    def read(self, values: pd.Series) -> pd.Series:
        """A column of such numbers, converted."""
        seconds, name = values.to_numpy(dtype=float) * self.seconds, str(values.name)
        if self.origin is None:
            return as_durations(seconds, name)
        return as_times(seconds, name, self.origin)


_WIDTH = r"\d*\.?\d*"
_CLOCKS = {
    "SPSS": [
        Clock(f"[DM]?TIME{_WIDTH}", 1),
        Clock(f"([AEJS]?DATE|DATETIME|YMDHMS){_WIDTH}", 1, "1582-10-14"),
    ],
    "SAS": [
        Clock(f"(TIME|TIMEAMPM|HHMM|TOD|(IS|E|B)8601TM){_WIDTH}", 1),
        Clock(f"(DATETIME|DATEAMPM|MDYAMPM|DTDATE|(IS|E|B)8601D[TN]){_WIDTH}", 1, "1960"),
        Clock(
            f"(DATE|WEEKDAT[EX]|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(IS|E|B)8601DA){_WIDTH}",
            DAY,
            "1960",
        ),
    ],
    "Stata": [
        Clock(r"%-?t[cC]HH:MM(:SS)?(\.s+)?", 1e-3),
        Clock("%-?t[cC].*", 1e-3, "1960"),
        Clock("%-?t?d.*", DAY, "1960"),
    ],
}


def clock_of(kind: str, display: str | None) -> Clock | None:
    """What a display format in one ``kind`` of file says that its numbers count, if anything."""
    clocks = _CLOCKS[kind.split()[0]]
    return next((clock for clock in clocks if re.fullmatch(clock.formats, display or "")), None)

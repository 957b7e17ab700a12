"""The units that speeds come in, and how a name or a cell says which."""

import math
import re
from functools import lru_cache

KM_PER_MILE = 1.609344
KMH_IN = {"km/h": 1.0, "mph": KM_PER_MILE, "m/s": 3.6, "ft/s": 1.09728, "knots": 1.852}  # One of each in km/h.

_SPELLINGS = {
    "mph": r"\b(?:speed|avg|mean|v)?(?:in)?mph\b|\bmi h\b|\bmiles per hour\b",
    "km/h": r"(?:kmh|kph|kmph)\b|\bkm (?:h|hr|u|t|per hour)\b|\bkilomet(?:re|er)s per hour\b",
    "m/s": r"\b(?:m s|mps)\b|\bmet(?:re|er)s per second\b",
    "ft/s": r"\bft s(?:ec)?\b|\bfeet per second\b",
    "knots": r"\b(?:knots|kts)\b",
}


@lru_cache(maxsize=1024)
def speed_unit_in(text: str) -> str | None:
    """Find the unit that a column's name, a path or a cell states.

    >>> speed_unit_in("speed_mph_mean"), speed_unit_in("Speed (km/h)"), speed_unit_in("v (m/s)")
    ('mph', 'km/h', 'm/s')
    >>> speed_unit_in("avgSpeedMph"), speed_unit_in("Triumph Rd")
    ('mph', None)
    """
    parted = re.sub(r"(?<=[a-z])(?=[A-Z\d])", " ", text[:200])
    words = re.sub(r"[\W_]+", " ", parted.casefold())
    return next((unit for unit, pattern in _SPELLINGS.items() if re.search(pattern, words)), None)


def kmh_in(text: str) -> float:
    """Return the km/h in one of the unit that a text states, or NaN if it states none."""
    return KMH_IN.get(speed_unit_in(text) or "", math.nan)

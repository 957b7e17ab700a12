"""Sensors' rows for a whole column of ids at once."""

from collections.abc import Mapping
from itertools import repeat

import numpy as np

from stream_tatsi.arrays import Array, Ints

_FEWEST = 1000  # ids, for the cache to be quicker than a dictionary
_SPREAD = np.uint64(0x9E3779B97F4A7C15)
_PLACES_EACH = 6


class RowCache:
    """Finds an id by its object's address, as readers give the same object for each of a sensor's readings.

    A dictionary has to visit the text, which on a large network is seldom in the processor's cache.
    """

    def __init__(self) -> None:
        self.forget()

    def forget(self, places: int = 0) -> None:
        """Call this when any id loses or changes its row."""
        self._addresses, self._rows = np.zeros(places, np.uint64), np.zeros(places, np.int64)
        self._ids = np.empty(places, object)  # held, so that no other object can take their addresses

    def locate(self, ids: Array, rows: Mapping[str, int]) -> Ints:
        """Their `rows`, and -1 for any that have none."""
        if len(ids) < _FEWEST or ids.dtype != object:
            return _looked_up(ids, rows)
        if len(self._rows) <= _PLACES_EACH * len(rows):
            self.forget(2 ** (_PLACES_EACH * len(rows) + 1).bit_length())
        addresses = np.frombuffer(ids.tobytes(), np.uint64)
        places = (addresses * _SPREAD >> np.uint64(65 - len(self._rows).bit_length())).view(np.int64)
        found = self._rows.take(places)
        missed = (self._addresses.take(places) != addresses).nonzero()[0]
        found[missed] = _looked_up(ids[missed], rows)
        new = missed[found[missed] >= 0]
        self._addresses[places[new]] = addresses[new]
        new = new[self._addresses[places[new]] == addresses[new]]  # of those that want one place, whichever got it
        self._rows[places[new]], self._ids[places[new]] = found[new], ids[new]
        return found


def _looked_up(ids: Array, rows: Mapping[str, int]) -> Ints:
    return np.fromiter(map(rows.get, ids.tolist(), repeat(-1)), np.int64, len(ids))

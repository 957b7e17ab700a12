"""Sensors' rows by id, one at a time or for a whole column of ids at once."""

from collections.abc import Iterable
from itertools import repeat
from typing import Any

import numpy as np

from stream_tatsi.arrays import Array, Ints
from stream_tatsi.model.numerics.compiled import light_kernel

_SPREAD = 0x2545F4914F6CDD1D
_PLACES_EACH = 4


@light_kernel
def _place(addresses: Ints, table: Ints, claim: bool, places: Ints) -> int:
    """Where each address is in the table, or the free place that it would take. Returns how many were not there."""
    absent, last = 0, len(table) - 1
    for n, address in enumerate(addresses):
        place = (address * _SPREAD >> 32) & last
        while table[place] and table[place] != address:
            place = (place + 1) & last
        places[n] = place
        if not table[place]:
            absent, table[place] = absent + 1, address * claim
    return absent


class Rows(dict[str, int]):
    """A row of 0 or more is there for good: to change or drop one, make a new `Rows`.

    A dictionary has to visit an id's text, which on a large network is seldom in the processor's cache. Readers give
    the same object for each of a sensor's readings, so `locate` remembers rows by the object's address.
    """

    def __init__(self, rows: Iterable[tuple[str, int]] = ()) -> None:
        super().__init__(rows)
        self._start_afresh()

    def __reduce__(self) -> tuple[Any, ...]:
        return Rows, (list(self.items()),)  # addresses mean nothing to a copy

    def locate(self, ids: list[str] | Array) -> Ints:
        """Their rows, and -1 for any that have none."""
        ids = np.asarray(ids, object)
        addresses, places = np.frombuffer(bytearray(ids.tobytes()), np.int64), np.empty(len(ids), np.int64)
        absent = _place(addresses, self._addresses, False, places)
        found = self._rows.take(places)
        if absent:
            missed = (found < 0).nonzero()[0]
            found[missed] = np.fromiter(map(self.get, ids[missed].tolist(), repeat(-1)), np.int64, absent)
            new = missed[found[missed] >= 0]
            self._remember(ids[new], addresses[new], found[new])
        return found

    def _start_afresh(self) -> None:
        places = 2 ** (_PLACES_EACH * len(self) + 1).bit_length()
        self._addresses, self._rows = np.zeros(places, np.int64), np.full(places, -1, np.int64)
        self._ids = np.empty(places, object)  # held, so that no other object can take their addresses
        self._room = places // 2

    def _remember(self, ids: Array, addresses: Ints, rows: Ints) -> None:
        if self._room < min(len(ids), len(self._rows) // 8 + 1):
            self._start_afresh()
        count = min(len(ids), self._room)
        places = np.empty(count, np.int64)
        self._room -= _place(addresses[:count], self._addresses, True, places)
        self._rows[places], self._ids[places] = rows[:count], ids[:count]

"""What other sensors' changes of level say about one sensor's.

Roadworks or a lower limit slow several sensors, which change at about the same time and change back together. So a
change's peers are those that began nearest to it in time, and each counts for less the further off it began.
"""

from typing import NamedTuple

import numpy as np

from stream_tatsi.numerics.arrays import Array, Ints, Record
from stream_tatsi.numerics.compiled import inner

_EACH_SIDE = 16  # peers that began before a change, and after it. The limit keeps a snowfall from being quadratic
_NEAR_HOURS = 4.0  # a peer that began this far off counts for half
_ALIKE = 0.1  # the most by which like changes differ in size
# Peers that are alike by chance: for each sensor of a network, at one change in 35 days, and at the least.
_BY_CHANCE, _LEAST_BY_CHANCE = 0.002, 0.1


class Changes(NamedTuple):
    """The sensors that have ever left their usual level, in the order in which they last did."""

    rows: Ints
    slots: Ints


def in_order(records: Array) -> Changes:
    rows = np.flatnonzero(left := records["left"])
    rows = rows[np.argsort(left[rows], kind="stable")]
    return Changes(rows, left[rows])


@inner
def _around(changes: Changes, slot: int) -> range:
    at = int(np.searchsorted(changes.slots, slot))
    return range(max(at - _EACH_SIDE, 0), min(at + _EACH_SIDE, len(changes.slots)))


@inner
def _weight(peer: Record, slot: int, hours: float) -> float:
    return float(1 / (1 + ((peer.left - slot) * hours / _NEAR_HOURS) ** 2))


@inner
def odds_for_candidate(records: Array, changes: Changes, record: Record, hours: float) -> float:
    """What it adds to a candidate's odds that more sensors have just changed alike than would by chance."""
    alike = 0.0
    for n in _around(changes, record.change_from):
        peer = records[changes.rows[n]]
        if peer.level != peer.usual and abs(peer.level - peer.usual - record.change) < _ALIKE:
            alike += _weight(peer, record.change_from, hours)
    return float(np.log1p(alike / (_LEAST_BY_CHANCE + _BY_CHANCE * len(records))))


@inner
def chance_ended(
    records: Array, changes: Changes, record: Record, heard: int, slot: int, prior: float, hours: float
) -> float:
    """That a change which held when last `heard` is over by this slot. The `prior` chance counts as one more peer.

    It is the share of the peers that ended between those two ages. One that is still going on counts for as much of
    that time as it has lived through.
    """
    ended, known, age = prior, 1.0, heard - record.left
    for n in _around(changes, record.left):
        peer = records[changes.rows[n]]
        is_over, weight = peer.level == peer.usual, _weight(peer, record.left, hours)
        lived = ((peer.since if is_over else peer.heard) - peer.left - age) / max(slot - heard, 1)
        if is_over and 0 < lived <= 1:
            ended, known = ended + weight, known + weight
        else:
            known += weight * min(max(lived, 0.0), 1.0)
    return ended / known

"""What the records alone do not settle. A decision is saved before it is carried out, so that a restart repeats it."""

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple


class Act(StrEnum):
    """Journals store these values."""

    START = "s"
    CATCH_UP = "c"  # with the other partitions, or with the wall clock
    FOLLOW = "f"  # the sensors that have gone on while most are silent
    LEAP = "l"
    GO_BACK = "b"
    REFUSE = "r"  # a partition's proposal
    PREVIEW = "p"  # this and the rest are for the engine
    SETTLE_LATE = "t"
    POSTPONE = "o"
    LOSE_TRACK = "d"  # of what has been published
    REGAIN_TRACK = "e"
    LEAVE = "m"  # sensors to the shard that they have moved to
    ADOPT = "a"  # listed stations that no shard has, by their places in the list
    REGISTER = "n"  # an edition of the sensor list and the notices
    INHERIT = "h"  # a renamed sensor's readings from another shard


class Decision(NamedTuple):
    act: Act
    partitions: list[int]
    value: int = 0  # a time for the clocks; mostly a slot for the engine; or an edition
    sensors: Sequence[int] = ()  # by their rows, which take little room and are the same whenever it is repeated

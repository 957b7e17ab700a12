"""The sensor list and the notices, by sensor id and time."""

import json
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stream_tatsi.engine.time.slots import show_ms
from stream_tatsi.errors import DamagedCheckpointError, InputError
from stream_tatsi.numerics.arrays import Array, frozen, shaped

MOST_NOTICES = 100_000


class Station(NamedTuple):
    """An entry of the sensor list."""

    sensor_id: str
    name: str | None = None
    latitude: float | None = None
    longitude: float | None = None
    road: str | None = None  # with its direction
    position: float | None = None  # along it, in any unit
    speed_limit: float | None = None


class Action(StrEnum):
    IGNORE = "ignore"
    WORKS = "works"
    RETIRE = "retire"
    RENAME = "rename"


NoticeKey = tuple[str, str, int]


class Notice(NamedTuple):
    sensor_id: str
    action: Action
    start: int
    until: int | None = None
    new_id: str | None = None
    note: str | None = None

    @property
    def key(self) -> NoticeKey:
        """A notice with the same key takes this one's place."""
        return self.sensor_id, self.action, self.start

    @classmethod
    def restore(cls, stored: list[Any]) -> "Notice":
        return cls(stored[0], Action(stored[1]), *stored[2:])

    def __str__(self) -> str:
        until = "" if self.until is None else f" until {show_ms(self.until)}"
        new_id = "" if self.new_id is None else f" to {self.new_id!r}"
        return f"{self.action} {self.sensor_id!r}{new_id} from {show_ms(self.start)}{until}"


class ClashError(InputError):
    """Some notices cannot all hold."""

    def __init__(self, problem: str, notices: list[Notice]) -> None:
        super().__init__(problem)
        self.notices = notices


@dataclass(frozen=True)
class Register:
    """Never changed: a change gives a new one."""

    stations: dict[str, Station] = field(default_factory=dict)
    notices: dict[NoticeKey, Notice] = field(default_factory=dict)
    edition: int = 0  # names the last change, where changes come through Kafka

    def __bool__(self) -> bool:
        return bool(self.stations or self.notices)

    def __str__(self) -> str:
        return f"listed sensors: {len(self.stations):,}, notices: {len(self.notices):,}"

    @cached_property
    def renames(self) -> list[Notice]:
        """In order of time."""
        found = (notice for notice in self.notices.values() if notice.action == Action.RENAME)
        return sorted(found, key=lambda notice: (notice.start, notice.sensor_id))

    @cached_property
    def places(self) -> dict[str, Station]:
        """The list in order of id. A new id that is not in it has its old id's entry."""
        places = dict(self.stations)
        for old, *_, new, _ in self.renames:
            if old in places and new is not None:
                places.setdefault(new, places[old]._replace(sensor_id=new))
        return dict(sorted(places.items()))

    def check(self) -> None:
        if len(self.notices) > MOST_NOTICES:
            raise InputError(f"That makes {len(self.notices):,} notices, and the limit is {MOST_NOTICES:,}.")
        outs, ins = dict[str | None, Notice](), dict[str | None, Notice]()
        for notice in self.renames:
            if (other := outs.setdefault(notice.sensor_id, notice)) is not notice:
                raise ClashError(f"{notice.sensor_id!r} is renamed twice", [other, notice])
            if (other := ins.setdefault(notice.new_id, notice)) is not notice:
                raise ClashError(f"two sensors are renamed to {notice.new_id!r}", [other, notice])
        while outs:  # each id leads to one other at most, so following them visits each once
            chain = [outs.popitem()[1]]
            while chain[-1].new_id in outs:
                chain.append(outs.pop(chain[-1].new_id))
            if chain[-1].new_id == chain[0].sensor_id:
                ids = " to ".join(repr(notice.sensor_id) for notice in [*chain[:8], chain[0]])
                raise ClashError(f"the renames go in a circle, {ids}", chain)

    @cached_property
    def stored(self) -> Array:
        """As JSON in an array, so that checkpoints write it only when it has changed."""
        text = json.dumps([sorted(self.stations.values()), [self.notices[key] for key in sorted(self.notices)]])
        return frozen(np.frombuffer(text.encode(), np.uint8))

    @classmethod
    def restore(cls, stored: Array, edition: int = 0) -> "Register":
        try:
            stations, notices = json.loads(shaped("the register", stored, np.uint8, None).tobytes())
        except ValueError as error:
            raise DamagedCheckpointError("the register cannot be read") from error
        by_key = {notice.key: notice for notice in map(Notice.restore, notices)}
        return cls({entry[0]: Station(*entry) for entry in stations}, by_key, edition)

"""The notices topic: every change that was ever made to the sensor list or the notices, in order.

Nothing in it is ever overwritten, so a member that repeats a decision finds the register as it was. Every record has a
key of its own, which keeps it from compaction.
"""

import base64
import logging
import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np
import zstandard
from pydantic import ConfigDict, TypeAdapter

from stream_tatsi.engine.register.entries import Notice, NoticeKey, Register, Station
from stream_tatsi.engine.time.slots import LATEST_MS
from stream_tatsi.formats.messages.record import Record
from stream_tatsi.numerics.arrays import Floats
from stream_tatsi.service.kafka import topics
from stream_tatsi.service.kafka.interface import Kafka, Reader
from stream_tatsi.service.kafka.outbox import Outbox
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.settings import KafkaSettings

log = logging.getLogger(__name__)

_PART_BYTES = 500_000
_KEY = re.compile(rb"([1-9][0-9]{0,15})/([0-9]{1,4})/([0-9]{1,4})")  # the edition, which part, and of how many
_MOST_HISTORY = 2**27  # bytes


@dataclass(frozen=True)
class History:
    """A renamed sensor's readings, from the shard that had its old id to the one that has its new one."""

    sensor_id: str
    start: int
    step: int
    packed: str

    @classmethod
    def of(cls, sensor: str, start: int, step: int, speeds: Floats) -> "History":
        return cls(sensor, start, step, base64.b64encode(zstandard.compress(speeds.astype("<f4").tobytes())).decode())

    @property
    def speeds(self) -> Floats:
        if not 0 <= zstandard.frame_content_size(data := base64.b64decode(self.packed)) <= _MOST_HISTORY:
            raise ValueError("a history is too long")
        return np.frombuffer(zstandard.decompress(data), "<f4").astype(np.float32)


@dataclass(frozen=True)
class Change:
    listed: list[Station] = field(default_factory=list)
    unlisted: list[str] = field(default_factory=list)
    added: list[Notice] = field(default_factory=list)
    removed: list[NoticeKey] = field(default_factory=list)
    history: History | None = None

    __pydantic_config__ = ConfigDict(allow_inf_nan=False)

    @classmethod
    def between(cls, old: Register, new: Register) -> "Change":
        return cls(
            [station for sensor, station in new.stations.items() if old.stations.get(sensor) != station],
            sorted(old.stations.keys() - new.stations.keys()),
            [notice for key, notice in new.notices.items() if old.notices.get(key) != notice],
            sorted(old.notices.keys() - new.notices.keys()),
        )

    def made_to(self, register: Register, edition: int) -> Register:
        """Raises ValueError if it cannot be. It was checked when it was sent, but another may have come first."""
        stations, notices = register.stations, register.notices
        if self.listed or self.unlisted:
            stations = stations | {station.sensor_id: station for station in self.listed}
            for sensor in self.unlisted:
                stations.pop(sensor, None)
        if self.added or self.removed:
            notices = notices | {notice.key: notice for notice in self.added}
            for key in self.removed:
                notices.pop(key, None)
        if not all(0 <= one.start < (LATEST_MS if one.until is None else one.until) <= LATEST_MS for one in self.added):
            raise ValueError("a notice has impossible times")
        register = Register(stations, notices, edition)
        if any(notice.new_id for notice in self.added):
            register.check()
        return register


_CHANGES = TypeAdapter(Change)


def send(kafka: Kafka, topic: str, change: Change, runtime: Runtime) -> int:
    """Returns the edition that it makes, once the broker has it all."""
    text, edition = _CHANGES.dump_json(change, exclude_defaults=True), runtime.unique_number()
    parts = [text[at : at + _PART_BYTES] for at in range(0, len(text), _PART_BYTES)]
    with closing(Outbox(kafka.producer("notices"), topics.PATIENCE)) as outbox:
        for number, part in enumerate(parts):
            outbox.send(topic, f"{edition}/{number}/{len(parts)}".encode(), part, 0)
        outbox.confirm()
    return edition


class ChangeLog:
    """The topic, as far as it has been read. One thread may read on while another asks."""

    def __init__(self, topic: str) -> None:
        self._topic, self._read_to = topic, 0
        self._parts: dict[int, dict[int, bytes]] = {}  # of changes that have not come whole
        self.changes: dict[int, Change] = {}  # by the edition that each made
        self.histories: dict[str, int] = {}  # each sensor's, by its place in those
        self.latest = Register()

    def read_on(self, reader: Reader, runtime: Runtime) -> None:
        end = reader.ends(self._topic, [0])[0]
        for record in topics.scan(reader, self._topic, 0, self._read_to, end, runtime.now):
            self._read_to = record.offset + 1
            try:
                self._take(record)
            except (ValueError, zstandard.ZstdError) as error:
                problem = str(error).partition("\n")[0][:200]
                log.warning("Passing over the change at offset %d of %s: %s", record.offset, self._topic, problem)
        self._read_to = end

    def _take(self, record: Record) -> None:
        if not (found := _KEY.fullmatch(record.key or b"")):
            raise ValueError("it was not made by `stream-tatsi notices` or `sensors`")
        edition, number, count = map(int, found.groups())
        (parts := self._parts.setdefault(edition, {}))[number] = bytes(record.value or b"")
        if len(parts) < count or edition in self.changes:
            return
        del self._parts[edition]
        change = _CHANGES.validate_json(b"".join(part for _, part in sorted(parts.items())))
        if change.history is not None:
            if len(change.history.speeds):
                self.changes[edition], self.histories[change.history.sensor_id] = change, edition
            return
        register = change.made_to(self.latest, edition)
        self.changes[edition], self.latest = change, register

    def _editions(self) -> Iterator[Register]:
        register = Register()
        for edition, change in list(self.changes.items()):
            if change.history is None:
                yield (register := change.made_to(register, edition))

    def as_of(self, edition: int) -> Register | None:
        if (latest := self.latest).edition == edition:
            return latest
        return next((register for register in self._editions() if register.edition == edition), None)


def read_changes(kafka: Kafka, settings: KafkaSettings, runtime: Runtime) -> ChangeLog:
    """All that there are now."""
    changes = ChangeLog(name := settings.notices)
    with closing(kafka.admin()) as admin:
        exists = admin.describe([name])[name] is not None
    if exists:
        with closing(kafka.reader("notices")) as reader:
            changes.read_on(reader, runtime)
    return changes

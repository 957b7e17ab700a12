"""The compacted topic that checkpoints travel through: one connection, shared by a member's shards.

Partition 0 is the index: claims, manifests and rosters, all small. The others hold pieces.
"""

import logging
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing

from stream_tatsi.formats.messages.record import Record
from stream_tatsi.service.kafka import topics
from stream_tatsi.service.kafka.interface import Beat, Kafka, UnavailableError
from stream_tatsi.service.kafka.outbox import Outbox
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.settings import Settings

log = logging.getLogger(__name__)

INDEX = 0
_MOST_PIECE_PARTITIONS = 64
# Short segments, because the cleaner leaves the newest one alone.
_TUNING = {"segment.bytes": str(128 * 2**20), "segment.ms": str(3_600_000), "delete.retention.ms": str(3_600_000)}


def state_topic_name(settings: Settings) -> str:
    return settings.state.topic or settings.kafka.group_topic(".state")


class StateTopic:
    """A connection that has been tried out. After any error it is of no further use. For one thread only."""

    def __init__(
        self, kafka: Kafka, settings: Settings, shards: int, runtime: Runtime, progress: Beat, writing: bool = True
    ) -> None:
        self.name, self._runtime, self._progress = state_topic_name(settings), runtime, progress
        self.index: dict[str, tuple[int, bytes]] = {}  # each key's latest offset and value
        self._read_to = 0
        with ExitStack() as stack:
            self._admin = admin = stack.enter_context(closing(kafka.admin()))
            size, compact = 1 + min(shards, _MOST_PIECE_PARTITIONS), {"cleanup.policy": "compact"}
            found = admin.describe([self.name])[self.name]
            self._topic = found or topics.create(
                admin, settings.kafka, self.name, size, runtime.sleep, compact, _TUNING
            )
            self.outbox = stack.enter_context(closing(Outbox(kafka.producer("state"), topics.PATIENCE)))
            self._reader = stack.enter_context(closing(kafka.reader("state")))
            if writing:
                self.write("probe", None)
            self.refresh()
            self.warnings = self._warnings(settings) if found else []
            self._clients = stack.pop_all()

    def _warnings(self, settings: Settings) -> list[str]:
        """What is amiss with a topic that was there already."""
        warnings, policy = [], self._admin.cleanup_policy(self.name)
        if policy not in (None, "compact"):
            warnings.append(f"has cleanup.policy={policy}, so checkpoints will expire. Set it to compact.")
        if self._topic.replicas == 1 != settings.kafka.replication_factor and (self._admin.brokers() or 0) > 1:
            warnings.append(
                "has one replica, so it is lost with its broker. Add replicas, or delete it to have it made anew."
            )
        return [f"The state topic {self.name} {warning}" for warning in warnings]

    def check(self) -> None:
        """Raises unless it is still the topic that we opened, with all that we wrote."""
        now = self._admin.describe([self.name])[self.name]
        if now is None or now.identity != self._topic.identity or self._end(INDEX) < self._read_to:
            raise UnavailableError(f"The topic {self.name} has been deleted or recreated, or is closed to this user.")

    def piece_partition(self, shard: str) -> int:
        spread = int(shard) if shard.isdecimal() else zlib.crc32(shard.encode())
        return 1 + spread % (self._topic.partitions - 1) if self._topic.partitions > 1 else INDEX

    def has_partition(self, partition: int) -> bool:
        return partition < self._topic.partitions

    def write(self, key: str, value: bytes | None) -> int:
        """Add to the index, and return the record's offset once it is confirmed."""
        sending = self.outbox.send(self.name, key.encode(), value, INDEX)
        self.outbox.confirm()
        return self.outbox.offset(sending, self.name)

    def refresh(self) -> None:
        for record in self.scan(INDEX, self._read_to):
            key, self._read_to = (record.key or b"").decode(errors="replace"), record.offset + 1
            if record.value is None or "/piece/" in key:
                self.index.pop(key, None)
            else:
                self.index[key] = record.offset, bytes(record.value)

    def scan(self, partition: int, start: int, end: int | None = None) -> Iterator[Record]:
        """Records from `start` up to `end`, or to the partition's end as it is now."""
        end = self._end(partition) if end is None else min(end, self._end(partition))
        for record in topics.scan(self._reader, self.name, partition, start, end, self._runtime.now):
            self._progress()
            yield record

    def close(self) -> None:
        self._clients.close()

    def _end(self, partition: int) -> int:
        return self._reader.ends(self.name, [partition])[partition]

"""Records that have been fetched, until the shard may take them."""

from bisect import bisect_left
from collections.abc import Mapping

from stream_tatsi.errors import RegistryError
from stream_tatsi.service.kafka.interface import Record
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.service.shards.shard import Shard

_ASK_REGISTRY_EVERY = 1.0  # seconds


class Inbox:
    """One shard's records, by partition."""

    def __init__(self, shard: Shard, partitions: list[int], runtime: Runtime) -> None:
        self._shard, self._runtime = shard, runtime
        self.records: dict[int, list[Record]] = {partition: [] for partition in partitions}
        self.record_times: dict[int, int] = {}  # of the last that was taken
        self.held_up_by: str | None = None  # why they cannot be decoded yet
        self._decode_at = 0.0

    def hand_in(self, limits: Mapping[int, int], published: Mapping[int, int]) -> None:
        """Those before the offsets in `limits`; and quietly, those before the `published` ones."""
        shard = self._shard
        if self._runtime.now() >= self._decode_at:
            self.held_up_by = None
        for partition, records in self.records.items():
            if not records or partition not in shard.watermark.clocks:
                continue
            end = bisect_left(records, limits.get(partition, 2**63), key=lambda record: record.offset)
            old = bisect_left(records, published[partition], hi=end, key=lambda record: record.offset)
            for part, quietly in ((records[:old], True), (records[old:end], False)):
                if part and (taken := self._take(partition, part, quietly)) < len(part):
                    del records[: taken + old * (not quietly)]
                    break
            else:
                if end < len(records):
                    shard.move_to(partition, max(limits[partition], shard.offsets[partition]))
                del records[:end]

    def _take(self, partition: int, records: list[Record], quietly: bool) -> int:
        """How many were taken. The rest wait for the schema registry, or for the next turn."""
        if self._runtime.now() < self._decode_at:
            return 0
        try:
            taken = self._shard.take(partition, records, quietly)
        except RegistryError as error:
            self.held_up_by, self._decode_at = str(error), self._runtime.now() + _ASK_REGISTRY_EVERY
            return 0
        self.record_times[partition] = records[taken - 1].timestamp
        return taken

"""Unpacks batches of small messages in a third of the client's time.

The client makes two objects and some thirty calls for each message. It still checks each batch and skips aborted
transactions, because it is shown a large batch as though that were a single message.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from kafka.errors import CorruptRecordError
from kafka.record.default_records import DefaultRecord
from kafka.record.util import decode_varint

_FEWEST = 8  # messages in a batch, for this to be quicker


class Fetched(NamedTuple):
    partition: int
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None


def unpacked(batch: Any, partition: int) -> Iterator[Fetched]:
    """The messages of a batch in format 2, without their headers."""
    iter(batch)  # decompresses it
    data, end, first_offset = bytes(batch._buffer), batch._pos, batch.base_offset
    is_brokers_time = batch.timestamp_type == batch.LOG_APPEND_TIME
    first_time, new = batch.max_timestamp if is_brokers_time else batch.first_timestamp, tuple.__new__
    for _ in range(batch.records_count):
        try:
            size, at = decode_varint(data, end)
            end = at + size
            later, at = decode_varint(data, at + 1)  # after a byte of attributes
            number, at = decode_varint(data, at)
            size, at = decode_varint(data, at)
            key = None if size < 0 else data[at : (at := at + size)]
            size, at = decode_varint(data, at)
            value = None if size < 0 else data[at : (at := at + size)]
        except (ValueError, IndexError):
            raise CorruptRecordError(f"A message in the batch at offset {first_offset} is cut short") from None
        if not at < end <= len(data):
            raise CorruptRecordError(f"A message in the batch at offset {first_offset} has the wrong size")
        time = first_time if is_brokers_time else first_time + later
        yield new(Fetched, (partition, first_offset + number, time, key, value))
    if end != len(data):
        raise CorruptRecordError(f"The batch at offset {first_offset} has more than its messages")


class _AsOneMessage:
    """A batch whose only message has the batch itself for a key."""

    def __init__(self, batch: Any) -> None:
        self.batch = batch

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[DefaultRecord]:
        batch = self.batch
        yield DefaultRecord(batch.size_in_bytes, batch.base_offset, 0, 0, self, None, [])

    def __getattr__(self, name: str) -> Any:
        return getattr(self.batch, name)


class _Batches:
    def __init__(self, records: Any) -> None:
        self._records = records

    def next_batch(self) -> Any:
        batch = self._records.next_batch()
        is_large = hasattr(batch, "_pos") and batch.magic == 2 and batch.records_count >= _FEWEST
        return _AsOneMessage(batch) if is_large and not batch.is_control_batch else batch


def unpack_quickly(consumer: Any) -> None:
    """For a consumer with no deserializers."""
    usual: Any = getattr(getattr(consumer, "_fetcher", None), "PartitionRecords", None)
    if not hasattr(usual, "_unpack_records"):  # a later client may have been rebuilt
        return

    class QuickRecords(usual):  # type: ignore[misc]
        def _unpack_records(self, place: Any, records: Any, *deserializers: Any) -> Iterator[Any]:
            for message in super()._unpack_records(place, _Batches(records), *deserializers):
                if not isinstance(message.key, _AsOneMessage):
                    yield message
                    continue
                self.next_fetch_offset = max(message.offset, self.fetch_offset)
                for one in unpacked(message.key.batch, place.partition):
                    self.next_fetch_offset = one.offset + 1
                    yield one

    consumer._fetcher.PartitionRecords = QuickRecords

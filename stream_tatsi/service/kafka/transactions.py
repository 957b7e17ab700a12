"""The transactional producer on kafka-python."""

from collections.abc import Mapping
from typing import Any

from kafka import OffsetAndMetadata, TopicPartition

from stream_tatsi.service.kafka.faults import trying_to
from stream_tatsi.service.kafka.interface import Committed, Group, Headers, UnavailableError
from stream_tatsi.service.kafka.private.mends import commit_within
from stream_tatsi.service.kafka.producer import ClientProducer

_PATIENCE_MS = 15_000


class ClientTransactions(ClientProducer):
    """A transaction begins by itself with the first message after a commit."""

    def __init__(self, client: Any, topic: str) -> None:
        super().__init__(client)
        self._topic, self._is_open = topic, False
        try:
            with trying_to("start transactions"):
                client.init_transactions()
        except BaseException:
            self.close(0)
            raise

    def send(
        self, topic: str, key: bytes | None, value: bytes | None, partition: int | None, headers: Headers = ()
    ) -> Any:
        if not self._is_open:
            self._begin()
        return super().send(topic, key, value, partition, headers)

    def commit(self, offsets: Mapping[int, Committed], group: Group) -> None:
        if not self._is_open:
            self._begin()
        marks = {TopicPartition(self._topic, p): OffsetAndMetadata(at, note, -1) for p, (at, note) in offsets.items()}
        with trying_to("commit a transaction"):
            if not commit_within(self._client, marks, group.membership(), _PATIENCE_MS):
                raise UnavailableError(f"Kafka has not confirmed a transaction in {_PATIENCE_MS // 1000}s.")
        self._is_open = False

    def _begin(self) -> None:
        with trying_to("begin a transaction"):
            self._client.begin_transaction()
        self._is_open = True

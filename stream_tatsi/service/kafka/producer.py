"""The producer on kafka-python."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from kafka import TopicPartition

from stream_tatsi.service.kafka.faults import ours, trying_to
from stream_tatsi.service.kafka.interface import Headers
from stream_tatsi.service.kafka.private.batch_writes import add_after
from stream_tatsi.service.kafka.private.mends import end_producer


class ClientProducer:
    def __init__(self, client: Any) -> None:
        self._client = client

    def partitions(self, topic: str) -> int:
        with trying_to(f"find the topic {topic}"):
            return len(self._client.partitions_for(topic))

    def send(
        self, topic: str, key: bytes | None, value: bytes | None, partition: int | None, headers: Headers = ()
    ) -> Any:
        try:  # not `trying_to`, which would double the cost of a message
            return self._client.send(topic, value, key, headers=list(headers), partition=partition)
        except Exception as error:
            raise ours(error, f"take a message for the topic {topic}") from None

    def send_some(
        self, topic: str, messages: Sequence[tuple[bytes, bytes]], partition: int, headers: Headers
    ) -> tuple[Any, int]:
        first = self.send(topic, *messages[0], partition, headers)
        together = add_after(first, self._client, TopicPartition(topic, partition), messages[1:], headers)
        return together, together.count

    def wait(self, sending: Any, seconds: float) -> None:
        with suppress(Exception):  # `offset` reports it
            sending.get(timeout=seconds)

    def offset(self, sending: Any, topic: str) -> int:
        if sending.exception is not None:
            raise ours(sending.exception, f"take a message for the topic {topic}")
        return int(sending.value.offset)

    def close(self, seconds: float) -> None:
        try:
            self._client.close(timeout=seconds)
        except Exception:  # with messages still in flight it gives up first, and its thread would retry for ever
            end_producer(self._client)

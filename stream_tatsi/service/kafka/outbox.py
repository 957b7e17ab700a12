"""Sending, with a bound on what is in flight, a limit on every wait, and a check on every message."""

from collections import deque
from collections.abc import Callable, Iterable

from stream_tatsi.service.kafka.interface import Producer, Sending, UnavailableError
from stream_tatsi.service.kafka.partitioning import partition_of

MAX_MESSAGES, MAX_BYTES = 20_000, 32 * 2**20
_STEP = 0.5  # seconds

Waiting = Callable[[str, float], None]  # told the topic and the seconds so far; may end the wait by raising


class Outbox:
    """Messages that the broker has yet to confirm. It gives up on one after `patience` seconds."""

    def __init__(self, producer: Producer, patience: float, waiting: Waiting = lambda topic, seconds: None) -> None:
        self._producer, self._patience, self._waiting = producer, patience, waiting
        self._flying: deque[tuple[Sending, int, str]] = deque()
        self._bytes = 0
        self.confirmed = 0  # messages so far

    @property
    def unconfirmed_topic(self) -> str | None:
        """That of the oldest message in flight."""
        return self._flying[0][2] if self._flying else None

    @property
    def sent(self) -> int:
        """Messages so far, confirmed or not."""
        return self.confirmed + len(self._flying)

    def send(self, topic: str, key: bytes | None, value: bytes | None, partition: int | None = None) -> Sending:
        if len(self._flying) >= MAX_MESSAGES or self._bytes >= MAX_BYTES:
            self._settle(len(self._flying) // 2)
        sending, size = self._producer.send(topic, key, value, partition), len(value or b"")
        self._flying.append((sending, size, topic))
        self._bytes += size
        return sending

    def send_keyed(self, topic: str, messages: Iterable[tuple[bytes, bytes]]) -> None:
        partitions = self._producer.partitions(topic)
        for key, value in messages:
            self.send(topic, key, value, partition_of(key, partitions))

    def offset(self, sending: Sending, topic: str) -> int:
        """Of a message that has been confirmed."""
        return self._producer.offset(sending, topic)

    def tidy(self) -> None:
        """Check what has been answered so far, without waiting."""
        while self._flying and self._flying[0][0].is_done:
            self._settle(len(self._flying) - 1)

    def confirm(self) -> None:
        """Return once the broker has everything. The producer's own `flush` does not report failures."""
        self._settle(0)

    def close(self) -> None:
        self._producer.close(0 if self._flying else 1)

    def _settle(self, leave: int) -> None:
        while len(self._flying) > leave:
            sending, size, topic = self._flying[0]
            waited = 0.0
            while not sending.is_done:
                if waited >= self._patience:
                    raise UnavailableError(f"Kafka has confirmed no message for the topic {topic} in {waited:.0f}s.")
                self._waiting(topic, waited)
                self._producer.wait(sending, _STEP)
                waited += _STEP
            self._producer.offset(sending, topic)  # a failed one stays, so that nothing is ever confirmed past it
            self._flying.popleft()
            self._bytes -= size
            self.confirmed += 1

"""Sending, with a bound on what is in flight, a limit on every wait, and a check on every message."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from itertools import islice
from typing import NamedTuple

from stream_tatsi.service.kafka.interface import Headers, Producer, Sending, UnavailableError
from stream_tatsi.service.kafka.partitioning import partition_of

MAX_MESSAGES, MAX_BYTES = 20_000, 32 * 2**20
_STEP = 0.5  # seconds
_SORTED_AT_ONCE = 2000  # messages, by partition

Waiting = Callable[[str, float], None]  # told the topic and the seconds so far; may end the wait by raising


class _Flight(NamedTuple):
    sending: Sending
    topic: str
    messages: int
    size: int


class Outbox:
    """Messages that the broker has yet to confirm. It gives up on one after `patience` seconds."""

    def __init__(self, producer: Producer, patience: float, waiting: Waiting = lambda topic, seconds: None) -> None:
        self._producer, self._patience, self._waiting = producer, patience, waiting
        self._flying: deque[_Flight] = deque()
        self._bytes = 0
        self.sent = self.confirmed = 0  # messages so far

    @property
    def unconfirmed_topic(self) -> str | None:
        """That of the oldest message in flight."""
        return self._flying[0].topic if self._flying else None

    def send(self, topic: str, key: bytes | None, value: bytes | None, partition: int | None = None) -> Sending:
        self._make_room()
        sending = self._producer.send(topic, key, value, partition)
        self._note(_Flight(sending, topic, 1, len(value or b"")))
        return sending

    def send_keyed(
        self, topic: str, messages: Iterable[tuple[bytes, bytes]], headers: Headers = (),
        homes: Iterable[bytes] | None = None,
    ) -> None:  # fmt: skip
        """Messages with the same key stay in order. `homes` are other keys to choose their partitions by."""
        partitions, unsent, unplaced = self._producer.partitions(topic), iter(messages), iter(homes or ())
        while some := list(islice(unsent, _SORTED_AT_ONCE)):
            sorted_out = defaultdict(list)
            for message in some:
                sorted_out[partition_of(next(unplaced, message[0]), partitions)].append(message)
            for partition, own in sorted_out.items():
                while own:
                    self._make_room()
                    fitting = own[: MAX_MESSAGES - self._in_flight]
                    sending, count = self._producer.send_some(topic, fitting, partition, headers)
                    self._note(_Flight(sending, topic, count, sum(len(value) for _, value in own[:count])))
                    del own[:count]

    def offset(self, sending: Sending, topic: str) -> int:
        """Of a message that has been confirmed."""
        return self._producer.offset(sending, topic)

    def tidy(self) -> None:
        """Check what has been answered so far, without waiting."""
        while self._flying and self._flying[0].sending.is_done:
            self._settle(len(self._flying) - 1)

    def confirm(self) -> None:
        """Return once the broker has everything. The producer's own `flush` does not report failures."""
        self._settle(0)

    def close(self) -> None:
        self._producer.close(0 if self._flying else 1)

    @property
    def _in_flight(self) -> int:
        return self.sent - self.confirmed

    def _make_room(self) -> None:
        if self._in_flight >= MAX_MESSAGES or self._bytes >= MAX_BYTES:
            self._settle(len(self._flying) // 2)

    def _note(self, flight: _Flight) -> None:
        self._flying.append(flight)
        self.sent, self._bytes = self.sent + flight.messages, self._bytes + flight.size

    def _settle(self, leave: int) -> None:
        while len(self._flying) > leave:
            sending, topic, messages, size = self._flying[0]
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
            self.confirmed += messages

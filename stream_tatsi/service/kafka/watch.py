"""Asks the broker, over and over, where the input ends and whether our topics are still the same.

An empty poll looks the same whether the sensors or the broker have gone silent. This tells them apart.
"""

import logging
from contextlib import closing, suppress
from typing import NamedTuple

from stream_tatsi.errors import BrokerError
from stream_tatsi.service.kafka.interface import Admin, DeniedError, Kafka, Reader, StalledError, Topic
from stream_tatsi.service.runtime import Runtime

log = logging.getLogger(__name__)

_EVERY, _TOPICS_EVERY, _FRESH, _SAME_FOR = 1.0, 2.0, 3.5, 8.0  # seconds


class _Answer(NamedTuple):
    at: float
    ends: dict[int, int]


class BrokerWatch:
    """Runs in the background, on connections of its own, which it makes anew after any failure."""

    def __init__(
        self, kafka: Kafka, runtime: Runtime, input_topic: str, topics: dict[str, Topic], optional: str
    ) -> None:
        self._kafka, self._runtime, self._input, self._topics = kafka, runtime, input_topic, topics
        self._partitions: list[int] = []
        self._optional = optional
        self.optional: tuple[float, Topic | None] | None = None  # when that topic was last asked about, and the answer
        self._answer: _Answer | None = None
        self._turned, self._closing = runtime.now(), False
        self._suspected: str | None = None
        self._described = runtime.now()
        self.failure: BrokerError | None = None  # why the last question went unanswered
        self.change: str | None = None  # what has happened to a topic since we connected
        self.has_lost_input = False
        self._task = runtime.spawn("watch", self._run)

    @property
    def ends(self) -> dict[int, int] | None:
        """Past any open transaction. None when the broker has not answered lately."""
        answer = self._answer
        return answer.ends if answer and self._runtime.now() - answer.at < _FRESH else None

    @property
    def topics_unchanged(self) -> bool:
        """Whether they were lately seen to be the same. In a recreated one, our offsets would be other records'."""
        return self._runtime.now() - self._described < _SAME_FOR and not (self._suspected or self.change)

    @property
    def denied(self) -> bool:
        return isinstance(self.failure, DeniedError)

    def fault(self, patience: float) -> str | None:
        """What is wrong with the watch itself."""
        if self._task.done():
            log.error("The thread that watches the broker has died", exc_info=self._task.exception())
            return f"The thread that watches the broker has died ({self._task.exception()!r})."
        return "The thread that watches the broker is stuck." if self._runtime.now() - self._turned > patience else None

    def check_input(self) -> None:
        """Asks at once, in the caller's thread, and raises if the input topic's records are gone."""
        loss = None
        with suppress(BrokerError), closing(self._kafka.admin()) as admin:
            loss = self._loss_of(self._input, admin.describe([self._input])[self._input])
        if loss:
            self.has_lost_input = True
            raise StalledError(loss)

    def follow(self, partitions: list[int]) -> None:
        """Only our own, so that another member's offline partition is not our outage."""
        self._partitions = partitions

    def close(self) -> None:
        self._closing = True

    def _run(self) -> None:
        while not self._closing:
            try:
                with (
                    closing(self._kafka.admin()) as admin,
                    closing(self._kafka.reader("watch", uncommitted=True)) as reader,
                ):
                    self._ask_until_closed(admin, reader)
            except BrokerError as error:
                self.failure, self._answer, self._turned = error, None, self._runtime.now()
                self._runtime.sleep(_EVERY)

    def _ask_until_closed(self, admin: Admin, reader: Reader) -> None:
        described = None
        while not self._closing:
            asked = self._turned = self._runtime.now()
            partitions = self._partitions
            if described is None or self._suspected or asked - described >= _TOPICS_EVERY:
                self._compare(found := admin.describe([*self._topics, self._optional]))
                self.optional = asked, found[self._optional]
                described = self._described = asked
            if not self._suspected:
                self._answer = _Answer(asked, reader.ends(self._input, partitions) if partitions else {})
                if self.failure is not None:
                    log.info("Kafka is reachable again")
                self.failure = None
            for _ in range(4):
                if partitions is self._partitions:
                    self._runtime.sleep(_EVERY / 4)

    def _loss_of(self, name: str, now: Topic | None) -> str | None:
        if now is None:
            return f"The topic {name} has been deleted, or is no longer open to this user."
        return None if now.identity == self._topics[name].identity else f"The topic {name} has been recreated."

    def _compare(self, found: dict[str, Topic | None]) -> None:
        change = None
        for name, before in self._topics.items():
            if loss := self._loss_of(name, now := found[name]):
                change = loss
                self.has_lost_input |= name == self._input and bool(self._suspected)
            elif now and name == self._input and now.partitions > before.partitions:
                change = f"The topic {name} has grown to {now.partitions} partitions."
        # Twice in a row, because a broker that has just started may not know every topic yet.
        self.change, self._suspected = self.change or (change if self._suspected else None), change

"""Messages on their way to the input topic. They wait here while Kafka is away, and polling goes on."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import closing
from functools import cache

from stream_tatsi.errors import StreamTatsiError
from stream_tatsi.service.kafka import topics
from stream_tatsi.service.kafka.interface import Kafka
from stream_tatsi.service.kafka.outbox import Outbox
from stream_tatsi.service.logs import Throttle
from stream_tatsi.service.publisher import in_format
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.settings import Settings

log = logging.getLogger(__name__)

MOST_BYTES = 128 * 2**20
_AGAIN_AFTER = 2.0  # seconds
_CORRECTION = b',"replace":true'  # This marks a correction in a message of our own.

Messages = list[tuple[bytes, bytes]]  # keys, and values in JSON


def _size(messages: Messages) -> int:
    return sum(len(value) for _, value in messages)


class Sender:
    def __init__(self, settings: Settings, kafka: Kafka) -> None:
        self._settings, self._kafka, self._throttle = settings, kafka, Throttle(log)
        self._waiting, self._changed = deque[Messages](), threading.Condition()
        self.bytes = self.sent = self.dropped = 0  # the last two are messages
        self.error: StreamTatsiError | None = None
        self._task = Runtime().spawn("sender", self._run)

    def add(self, messages: Messages) -> None:
        with self._changed:
            self._waiting.append(messages)
            self.bytes += _size(messages)
            while self.bytes > MOST_BYTES and len(self._waiting) > 2:  # the first may be in flight
                lost = self._waiting[1]
                del self._waiting[1]
                self.bytes, self.dropped = self.bytes - _size(lost), self.dropped + len(lost)
                message = f"Over {MOST_BYTES // 2**20} MiB are waiting for Kafka, so the oldest readings are dropped"
                self._throttle.log(logging.ERROR, "dropped", message)
            self._changed.notify_all()

    def wait(self, seconds: float, past_errors: bool = True) -> bool:
        """Returns whether the broker has everything."""
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting or (self.error and not past_errors), seconds)
        if self._task.done():
            self._task.result()
        return not self._waiting

    def _run(self) -> None:
        while True:
            try:
                self._connected()
            except StreamTatsiError as error:
                self._throttle.log(logging.WARNING, "kafka", f"{error} Readings are kept until they can be sent.")
                with self._changed:
                    self.error = error
                    self._changed.notify_all()
                time.sleep(_AGAIN_AFTER)

    def _connected(self) -> None:
        settings, topic = self._settings.kafka, self._settings.kafka.input_topic
        with closing(self._kafka.admin()) as admin:
            topics.require(self._kafka, admin, settings, [], [topic], time.sleep)
        convert = self._converter()
        with closing(Outbox(self._kafka.producer("poll"), 3 * topics.PATIENCE)) as outbox:
            while True:
                with self._changed:
                    if not self._waiting and self.error is not None:
                        log.info("Kafka takes readings again")
                        self.error = None
                    self._changed.wait_for(lambda: self._waiting)
                    messages = self._waiting[0]
                outbox.send_keyed(topic, ((key, convert(value)) for key, value in messages))
                outbox.confirm()
                with self._changed:
                    self._waiting.popleft()
                    self.bytes, self.sent = self.bytes - _size(messages), self.sent + len(messages)
                    self._changed.notify_all()

    def _converter(self) -> Callable[[bytes], bytes]:
        if self._settings.input.format == "json":
            return lambda value: value
        writer = cache(lambda replace: in_format(self._settings, False, replace))
        return lambda value: writer(_CORRECTION in value)(value)

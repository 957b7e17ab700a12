"""Follows the notices topic for a member, on a thread of its own, so that trouble there delays no estimate."""

import logging
import math
from collections import deque
from contextlib import ExitStack, closing

from stream_tatsi.errors import BrokerError
from stream_tatsi.service.kafka.interface import Kafka, Reader, Topic
from stream_tatsi.service.kafka.watch import BrokerWatch
from stream_tatsi.service.logs import Throttle
from stream_tatsi.service.register.log import Change, ChangeLog, send
from stream_tatsi.service.runtime import Runtime

log = logging.getLogger(__name__)

_FIRST_NAP, _NAP = 0.05, 0.5  # seconds
_FIRST_READ, _STUCK_AFTER = 10.0, 120.0


class Follower:
    """It looks whenever the watch has. Until the topic exists, that costs no request."""

    def __init__(self, kafka: Kafka, topic: str, watch: BrokerWatch, runtime: Runtime) -> None:
        self._kafka, self._name, self._watch, self._runtime = kafka, topic, watch, runtime
        self._throttle, self._closing = Throttle(log, 300), False
        self._topic: Topic | None = None
        self._reader: Reader | None = None
        self._began = self._turned = runtime.now()
        self.log, self.unsent = ChangeLog(topic), deque[Change]()
        self.tried_at = self.read_at = -math.inf  # when the last look began, and the last that reached the end
        self._task = runtime.spawn("notices", self._run)

    @property
    def is_awaited(self) -> bool:
        """Notices that were given before a start are to be in force from its first slot."""
        return self.tried_at == -math.inf and self._runtime.now() - self._began < _FIRST_READ

    @property
    def is_current(self) -> bool:
        return self.read_at == self.tried_at

    def fault(self) -> str | None:
        if self._task.done():
            log.error("The thread that reads the notices has died", exc_info=self._task.exception())
            return f"The thread that reads the notices has died ({self._task.exception()!r})."
        return (
            "The thread that reads the notices is stuck." if self._runtime.now() - self._turned > _STUCK_AFTER else None
        )

    def close(self) -> None:
        self._closing = True

    def _run(self) -> None:
        with ExitStack() as clients:
            while not self._closing:
                self._turned, seen = self._runtime.now(), self._watch.optional
                if seen is not None and seen[0] > self.tried_at:
                    try:
                        self._look(*seen, clients)
                    except BrokerError as error:
                        clients.close()
                        self._reader = None
                        message = f"{error} Until it can be used, the notices stay as they are."
                        self._throttle.log(logging.WARNING, type(error).__name__, message)
                    self.tried_at = seen[0]
                self._runtime.sleep(_FIRST_NAP if seen is None else _NAP)

    def _look(self, now: float, topic: Topic | None, clients: ExitStack) -> None:
        if topic is None and self._topic is not None:
            raise BrokerError(f"The topic {self._name} has been deleted, or is no longer open to this user.")
        if topic is not None:
            self._reader = self._reader or clients.enter_context(closing(self._kafka.reader("notices")))
            changes = self.log if self._topic and self._topic.identity == topic.identity else ChangeLog(self._name)
            changes.read_on(self._reader, self._runtime)
            self.log, self._topic = changes, topic
        self.read_at = self.tried_at = now
        while self.unsent:
            send(self._kafka, self._name, self.unsent[0], self._runtime)
            self.unsent.popleft()

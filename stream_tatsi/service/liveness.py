"""How the polling loop is doing, for whoever asks from another thread, and its cue to stop."""

import logging

from stream_tatsi.service.logs import Throttle
from stream_tatsi.service.runtime import Runtime

log = logging.getLogger(__name__)

STOP_WITHIN = 15.0  # seconds that a stopping daemon waits for the broker


class Interrupted(Exception):
    """Asked to stop while waiting for something that did not come."""


class Liveness:
    """The loop's last sign of life, and what is keeping it from publishing, if anything."""

    def __init__(self, runtime: Runtime | None = None) -> None:
        self.runtime = runtime or Runtime()
        self._last = self.runtime.now()
        self._stop_at: float | None = None
        self._failing_since: float | None = None
        self._throttle = Throttle(log)
        self.activity = "starting"
        self.problem: str | None = None

    @property
    def stopping(self) -> bool:
        return self._stop_at is not None

    @property
    def silence(self) -> float:
        """Seconds since the loop last turned."""
        return self.runtime.now() - self._last

    @property
    def failing(self) -> float:
        """Seconds for which it has made no progress, though Kafka answers."""
        since = self._failing_since
        return 0.0 if since is None else self.runtime.now() - since

    def stop(self) -> None:
        """Takes no lock, so a signal handler may call it."""
        self._stop_at = self._stop_at or self.runtime.now()

    def beat(self) -> None:
        """Every wait calls this: waiting for the broker is not being stuck."""
        self._last = self.runtime.now()
        if self._stop_at is not None and self._last - self._stop_at > STOP_WITHIN:
            raise Interrupted

    def sleep(self, seconds: float) -> None:
        until = self.runtime.now() + seconds
        while not self.stopping and self.runtime.now() < until:
            self.beat()
            self.runtime.sleep(min(seconds, 0.05))

    def begin(self, activity: str) -> None:
        self.activity = activity

    def report(self, kind: str, problem: str, *, excused: bool = False) -> None:
        """`excused` means that the cause is outside, so that restarting the process would not help."""
        self.problem = problem
        self._failing_since = None if excused else self._failing_since or self.runtime.now()
        self._throttle.log(logging.WARNING, kind, problem)

    def clear(self, *, progress: bool) -> None:
        """Nothing is known to be wrong. Only progress proves that it has been mended."""
        if progress and self._failing_since is not None:
            log.info("Making progress again")
            self._failing_since = None
        self.problem = None

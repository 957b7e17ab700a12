"""The clock and the threads. The daemon takes them as an argument, so that a simulation can supply its own."""

import secrets
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextvars import copy_context

from stream_tatsi.engine.refits import in_thread

Task = Future[None]


class Runtime:
    """The real ones."""

    def now(self) -> float:
        """Seconds that never go back."""
        return time.monotonic()

    def wall(self) -> float:
        """Seconds since the epoch."""
        return time.time()

    def wall_ms(self) -> int:
        return int(self.wall() * 1000)

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def unique_number(self) -> int:
        """One that any JSON parser keeps exact."""
        return 1 + secrets.randbits(52)

    def spawn(self, name: str, work: Callable[[], None]) -> Task:
        """Run in the background. Whoever does so must watch the task, which holds any exception."""
        task: Task = Future()

        def run() -> None:
            try:
                work()
            except BaseException as error:
                task.set_exception(error)
            else:
                task.set_result(None)

        threading.Thread(target=copy_context().run, args=[run], name=name, daemon=True).start()
        return task

    def refit(self, work: Callable[[], None]) -> None:
        in_thread(work)

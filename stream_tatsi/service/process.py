"""What `run` runs: a daemon for each measure, each with its own group and state, behind one HTTP server."""

import logging
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import ExitStack, suppress
from functools import partial

from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.service import logs
from stream_tatsi.service.daemon import Daemon
from stream_tatsi.service.kafka.client import Cluster
from stream_tatsi.service.liveness import Interrupted
from stream_tatsi.service.monitoring.server import serving
from stream_tatsi.service.monitoring.web import Site, Watched
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.service.state.disk_store import locked
from stream_tatsi.service.warmup import warm_up
from stream_tatsi.settings import Settings, each_measure

log = logging.getLogger(__name__)


class Process:
    def __init__(self, settings: Settings, history: Callable[[Settings], Feed | None] | None = None) -> None:
        """`history` is given a measure's settings."""
        self._settings, self._measures, self._runtime = settings, each_measure(settings), Runtime()
        self.daemons = {
            name: Daemon(
                one, Cluster(one.kafka, one.input.max_message_bytes), self._runtime, history and partial(history, one)
            )
            for name, one in self._measures.items()
        }
        self.address: str | None = None

    def stop(self) -> None:
        """A signal handler may call it."""
        for daemon in self.daemons.values():
            daemon.liveness.stop()

    def run(self) -> None:
        """Until `stop`, or until one of them cannot go on."""
        watched = {name: Watched(daemon.status, daemon.metrics) for name, daemon in self.daemons.items()}
        with ExitStack() as stack, suppress(Interrupted):
            for one in self._measures.values():
                stack.enter_context(locked(one.state.directory))
            self.address = stack.enter_context(serving(self._settings.http, Site(watched).reply))
            log.info("Status page and metrics at %s", self.address)
            warm_up(self._settings, [daemon.liveness for daemon in self.daemons.values()])
            tasks = [self._runtime.spawn(name, partial(self._serve, name)) for name in self.daemons]
            while not wait(tasks, 1.0, FIRST_COMPLETED).done:
                pass  # a signal that another thread took is handled only when this one wakes
            self.stop()
            for task in wait(tasks).done:
                task.result()
        log.info("Stopped")

    def _serve(self, name: str) -> None:
        logs.MEASURE.set(name if len(self.daemons) > 1 else None)
        self.daemons[name].serve()

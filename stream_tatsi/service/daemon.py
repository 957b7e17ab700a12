"""One measure's daemon from start to stop. Whatever trouble a member cannot ride out, it reconnects and reloads."""

import logging
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

from stream_tatsi.errors import RegistryError, RegistryRefusedError, StreamTatsiError
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.service.codecs import Codecs
from stream_tatsi.service.history import seed_shards
from stream_tatsi.service.kafka import topics
from stream_tatsi.service.kafka.interface import (
    DeniedError,
    Kafka,
    RefusedError,
    Topic,
    UnavailableError,
    UnreachableError,
)
from stream_tatsi.service.kafka.partitioning import shards_of
from stream_tatsi.service.liveness import Interrupted, Liveness
from stream_tatsi.service.member import Member
from stream_tatsi.service.monitoring.board import Board
from stream_tatsi.service.monitoring.metrics import Metrics
from stream_tatsi.service.monitoring.status import Status
from stream_tatsi.service.register.log import read_changes
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.service.state.courier import Courier
from stream_tatsi.settings import Settings

log = logging.getLogger(__name__)

_TOPIC_PATIENCE = 10.0  # seconds, for deployments that create topics and start the daemon together
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 5.0  # seconds between attempts


class Daemon:
    """Runs one member after another, with the state topic's courier beside them."""

    def __init__(
        self, settings: Settings, kafka: Kafka, runtime: Runtime, history: Callable[[], Feed | None] | None = None
    ) -> None:
        self._settings, self._kafka, self._runtime, self._history = settings, kafka, runtime, history
        self.liveness, self.metrics, self._board = Liveness(runtime), Metrics(), Board(runtime)
        self.status = Status(settings, self._board, self.liveness)
        self.metrics.watch(self.status.overview)
        self._courier: Courier | None = None
        self._codecs = Codecs(settings)
        # Until it has worked once, wrong rights or a missing topic are a mistake in the set-up, and end the run.
        self._has_worked = False

    def serve(self) -> None:
        """Until `liveness.stop()`."""
        pause = _FIRST_PAUSE
        try:
            while not self.liveness.stopping:
                began = self._runtime.now()
                self._attempt()
                pause = min(2 * pause, _LONGEST_PAUSE) if self._runtime.now() - began < 30 else _FIRST_PAUSE
                # Members that lost the broker together should not all come back at one instant.
                self.liveness.sleep(pause * (0.5 + self._runtime.now() * 1000 % 1))
        except Interrupted:
            if self.liveness.activity == "running":
                log.warning("Stopping without a last checkpoint; the next start repeats the work since the one before")
        finally:
            if self._courier is not None:
                self._courier.close()

    def _attempt(self) -> None:
        member = None
        try:
            self.liveness.begin("connecting")
            with closing(member := self._connect()):
                self.liveness.begin("running")
                member.run()
        except UnreachableError as error:
            self.liveness.report("broker", f"{error} Waiting for it.", excused=True)
        except RegistryError as error:
            if isinstance(error, RegistryRefusedError) and not self._has_worked:
                raise
            self.liveness.report("registry", f"{error} Waiting for it.", excused=True)
        except UnavailableError as error:
            self._start_again(error)
        except (DeniedError, RefusedError, topics.MissingTopicError) as error:
            if not self._has_worked and not (member and member.has_worked):
                raise
            self._start_again(error)
        self._has_worked |= member is not None and member.has_worked

    def _start_again(self, error: StreamTatsiError) -> None:
        self.metrics.reconnections.inc()
        self.liveness.report(str(error)[:40], f"{error} Reconnecting.")

    def _connect(self) -> Member:
        settings, found = self._settings, self._find_topics()
        partitions = found[settings.kafka.input_topic].partitions
        shards = len(shards_of(settings.kafka.scope, range(partitions)))
        log.info("Connected to Kafka at %s", settings.kafka.bootstrap_servers)
        for output in self._codecs.outputs.values():
            output.prepare()
        if settings.state.in_kafka and self._courier is None:
            self._courier = Courier(self._kafka, settings, shards, self.liveness)
        self._board.expect(shards, self._courier)
        if self._history is not None:
            self.liveness.begin("reading history")
            seed_shards(partial(self._with_register, self._history), settings, partitions, self._courier, self.liveness)
            self._history = None
        return Member(
            settings, self._kafka, found, self._courier, self._board, self.metrics, self.liveness, self._codecs
        )

    def _with_register(self, read: Callable[[], Feed | None]) -> Feed | None:
        """The notices hold for the history too."""
        feed = read()
        return feed and replace(feed, register=read_changes(self._kafka, self._settings.kafka, self._runtime).latest)

    def _find_topics(self) -> dict[str, Topic]:
        settings, give_up = self._settings.kafka, self._runtime.now() + _TOPIC_PATIENCE
        reads, *writes = topics.own_topics(self._settings)
        with closing(self._kafka.admin()) as admin:
            while True:
                try:
                    return topics.require(self._kafka, admin, settings, [reads], writes, self.liveness.sleep)
                except topics.MissingTopicError as error:
                    if self._runtime.now() > give_up or self.liveness.stopping:
                        raise
                    self.liveness.report("topics", f"{error} Waiting for it.")
                    self.liveness.sleep(0.5)

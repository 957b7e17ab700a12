"""The demo's cast: an embedded broker, the daemon, a replay, and a reader that scores the output."""

import json
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from stream_tatsi.engine.time.slots import to_ms
from stream_tatsi.errors import InputError, StreamTatsiError
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.offline import baselines
from stream_tatsi.offline.table import SpeedTable
from stream_tatsi.service.demo.embedded import embedded_broker, is_listening
from stream_tatsi.service.kafka.client import Cluster
from stream_tatsi.service.liveness import Liveness
from stream_tatsi.service.process import Process
from stream_tatsi.service.publisher import publish
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.service.upkeep.editor import Editor
from stream_tatsi.settings import (
    InputSettings,
    KafkaSettings,
    OutputSettings,
    Settings,
    StateSettings,
    changed,
)
from stream_tatsi.settings.output import FURTHEST_AHEAD

_MOST_STREAMED = 150_000  # readings; the embedded broker is not made for more
_AHEAD = timedelta(minutes=15), timedelta(minutes=30), timedelta(hours=1)
_QUIET = 3.0  # seconds without output after the replay, at which the demo is over


@dataclass
class Tally:
    """First estimates of hidden speeds, scored as they come off the output topic."""

    estimates: int = 0
    revisions: int = 0
    errors: list[tuple[float, float, bool]] = field(default_factory=list)  # ours, last value's, covered
    latest: list[tuple[dict[str, Any], float]] = field(default_factory=list)  # with the truth
    replayed: float = 0.0


class Demo:
    """Streams readings, and scores what the daemon makes of their gaps by a table of the true speeds."""

    def __init__(self, table: SpeedTable, feeds: list[Feed]) -> None:
        """The speeds come first. The last day or so is streamed, and what comes before it is the daemon's history."""
        self._table, self.tally, shown = table, Tally(), feeds[0]
        if len(shown) < 2:
            raise InputError("There are too few readings for a demo.")
        grid, slots = shown.grid, shown.slots
        first = max(grid.first_slot(grid.day_of(slots[-1] - grid.per_day // 2)), slots[len(slots) // 2])
        first = max(first, grid.slot_of(int(shown.times[-min(_MOST_STREAMED, len(shown))])))
        start = grid.start_of(first)
        self._histories = {feed.settings.input.chosen: feed.only(feed.times < start) for feed in feeds}
        self.stream = [feed.only(feed.times >= start) for feed in feeds]
        rows, places, speeds = shown.cells()
        (sent := np.full_like(table.speeds, np.nan))[rows, places - table.feed.slots.start] = speeds
        self._last_value = baselines.last_value(sent)
        self._rows = {sensor: row for row, sensor in enumerate(table.feed.ids)}
        self._grid, self._first_slot = grid, table.feed.slots.start

    @property
    def speeds(self) -> Feed:
        """The speeds that are replayed. Any other measure's feed follows them in `stream`."""
        return self.stream[0]

    def _settings(self, address: str, folder: Path) -> Settings:
        """The user's model and clock, but never their cluster, message layout or state."""
        given = self._table.feed.settings
        rules = given.input.model_dump(include={"unit", "max_speed", "zero_is_standstill", "max_id_length"})
        own = {
            "kafka": KafkaSettings(bootstrap_servers=address, create_topics=True),
            "input": InputSettings(**rules, measures=list(self._histories)),
            "output": OutputSettings(),
            "state": StateSettings(directory=folder, in_kafka=False),
        }
        port = 0 if is_listening(given.http.port) else given.http.port
        usual = [slots * given.time.slot for slots in {given.time.slots_in(one) for one in _AHEAD}]
        forecast = {"ahead": given.forecast.ahead or [one for one in usual if one <= FURTHEST_AHEAD], "measures": None}
        return changed(given.model_copy(update=own), http={"port": port}, time={"idle_after": "1s"}, forecast=forecast)

    def _history_for(self, settings: Settings) -> Feed | None:
        return replace(history, settings=settings) if len(history := self._histories[settings.input.chosen]) else None

    @contextmanager
    def running(self) -> Iterator[tuple[Process, "Future[None]"]]:
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="stream-tatsi-demo-")))
            settings = self._settings(stack.enter_context(embedded_broker(folder / "broker")), folder / "state")
            self.stream = [
                replace(feed, settings=changed(settings, input={"measure": feed.settings.input.chosen}))
                for feed in self.stream
            ]
            if register := self.speeds.register:
                Editor(settings, Cluster(settings.kafka), Runtime()).change(lambda _: register)
            daemon = Process(settings, self._history_for)
            job = stack.enter_context(ThreadPoolExecutor(1)).submit(daemon.run)
            stack.callback(daemon.stop)
            yield daemon, job

    def play(self, speed: float | None, process: Process, daemon: "Future[None]") -> Iterator[Tally]:
        """Replay the stream, yielding the tally a few times a second."""
        kafka, liveness = self.speeds.settings.kafka, Liveness()
        with ExitStack() as stack:
            reader = stack.enter_context(closing(Cluster(kafka).reader("demo")))
            reader.seek(kafka.output_topic, dict.fromkeys(range(kafka.partitions), 0))
            pool = stack.enter_context(ThreadPoolExecutor(1))
            stack.callback(liveness.stop)
            replay = pool.submit(publish, self.stream, speed, 1, self._note_progress, liveness)
            heard = time.monotonic()
            while not replay.done() or time.monotonic() - heard < _QUIET:
                check_alive(daemon)
                records = reader.poll(0.02)
                heard = time.monotonic() if records or not (replay.done() and self._is_through(process)) else heard
                for record in records:
                    self._score(json.loads(record.value or b""))
                yield self.tally
                time.sleep(0.1)
            replay.result()

    def _is_through(self, process: Process) -> bool:
        """Whether the daemon has read everything and closed most of it. A few stragglers cannot move its time."""
        shards = [shard for daemon in process.daemons.values() for shard in daemon.status.overview()["shards"]]
        clock = self.speeds.settings.time
        most = int(self.speeds.times[len(self.speeds) * 9 // 10])
        return all(
            shard["last_slot"]
            and to_ms(datetime.fromisoformat(shard["last_slot"]) + clock.grace + 2 * clock.slot) >= most
            and not any(shard["lag"].values())
            for shard in shards
        )

    def _note_progress(self, share: float) -> None:
        self.tally.replayed = share

    def _score(self, value: dict[str, Any]) -> None:
        tally = self.tally
        tally.revisions += value["revision"] > 0
        tally.estimates += value["revision"] == 0
        row = self._rows[value["sensor_id"]]
        column = self._grid.slot_of(to_ms(datetime.fromisoformat(value["timestamp"]))) - self._first_slot
        if value["revision"] or column >= self._table.speeds.shape[1]:
            return
        truth, last = float(self._table.speeds[row, column]), float(self._last_value[row, column])
        if not np.isnan(truth + last):
            tally.errors.append((value["speed"] - truth, last - truth, value["lower"] <= truth <= value["upper"]))
            tally.latest = [*tally.latest[-7:], (value, truth)]


def check_alive(daemon: "Future[None]") -> None:
    if daemon.done():
        daemon.result()
        raise StreamTatsiError("The demo's daemon stopped early.")

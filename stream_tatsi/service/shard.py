"""One model and the partitions that feed it: messages in, estimates and dead letters out."""

import logging
import threading
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from stream_tatsi.arrays import State
from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.estimates import METHODS, Batch
from stream_tatsi.engine.intake import Readings
from stream_tatsi.engine.outcomes import Outcome, as_speeds
from stream_tatsi.engine.time.clock import Reading, Sorted
from stream_tatsi.engine.time.slots import LATEST_MS, show_ms
from stream_tatsi.engine.time.watermark import Watermark
from stream_tatsi.formats.messages.decoder import Decoder, Rejection
from stream_tatsi.formats.messages.encoder import dead_letter, output_messages, reading_text
from stream_tatsi.service.logs import Throttle
from stream_tatsi.service.metrics import Metrics
from stream_tatsi.service.outbox import Outbox
from stream_tatsi.settings import Settings

log = logging.getLogger(__name__)

_CELLS_A_TURN = 20_000  # a backlog is worked off in turns, so that the consumer keeps polling
_MOST_WAITING = 500_000
_DETAILS = {
    Outcome.IMPLAUSIBLE: "the speed is above input.max_speed",
    Outcome.TOO_OLD: "the reading is older than the window",
    Outcome.FUTURE: "the reading is far ahead of the rest of its partition",
    Outcome.TOO_MANY_SENSORS: "the shard already has sensors.max_count sensors",
}


def first_state(engine: Engine) -> State:
    """A shard that has read nothing yet."""
    return {"engine": engine.state(), "watermark": None, "topic": None, "offsets": {}, "published_to": None}


class Shard:
    def __init__(
        self, name: str, partitions: list[int], settings: Settings, state: State | None, outbox: Outbox,
        metrics: Metrics,
    ) -> None:  # fmt: skip
        self.name, self.partitions = name, partitions
        self._kafka, self._outbox, self._metrics = settings.kafka, outbox, metrics
        self._decoder, self._throttle = Decoder(settings), Throttle(log)
        self.lock = threading.Lock()  # held while the engine changes; the status page takes it briefly
        self.engine = Engine(settings) if state is None else Engine.restore(settings, state["engine"])
        self.watermark = Watermark(settings, self.engine.grid, partitions)
        self.offsets: dict[int, int] = {}  # the next to read
        # While the model is rebuilt from the start of the topic: the slot that had been reached.
        self.published_to: int | None = None
        self.lags: dict[int, int] | None = None
        self.changed = False
        if state is not None and state["topic"] == self._kafka.input_topic:
            self.watermark.restore(state["watermark"])
            self.offsets = {int(partition): offset for partition, offset in state["offsets"].items()}
            self.published_to = state["published_to"]
        elif state is not None and state["topic"]:
            log.warning(
                "Shard %s: the input topic was %s; keeping the model, but not the offsets",
                name,
                state["topic"],
            )

    def state(self) -> State:
        return {
            "engine": self.engine.state(),
            "watermark": self.watermark.state(),
            "topic": self._kafka.input_topic,
            "offsets": {str(partition): offset for partition, offset in self.offsets.items()},
            "published_to": self.published_to,
        }

    @property
    def behind(self) -> bool:
        """Whether there are slots to close."""
        return self.watermark.time is not None and self.engine.is_behind(self.watermark.time)

    def crowded(self) -> set[int]:
        """Partitions to stop reading for now, because their readings would only pile up."""
        if self.engine.waiting < _MOST_WAITING:
            return set()
        if self.behind:
            return set(self.partitions)
        slowest = (self.watermark.time or 0) + self.watermark.grace
        return {p for p, clock in self.watermark.clocks.items() if clock.time is not None and clock.time > slowest}

    def take(self, partition: int, records: Iterable[Any]) -> None:
        readings: list[Reading] = []
        rejections: list[Rejection] = []
        decode = self._decoder.decode
        for record in records:
            decode(record.value, record.key, record.timestamp, record.offset, readings, rejections)
        self.offsets[partition], self.changed = record.offset + 1, True
        self._metrics.readings.labels(Outcome.INVALID.label).inc(sum(entry.readings for entry in rejections))
        self._reject(partition, rejections)
        with self.lock:
            usable = self.watermark.feed(partition, readings)
        self._observe(partition, usable)

    def tick(self, now: float, lags: Mapping[int, int] | None) -> bool:
        """Returns whether the wall clock decided something, which must be checkpointed before `publish`."""
        self.lags = None if lags is None else dict(lags)
        was_silent = self.watermark.silent
        with self.lock:
            freed, decided = self.watermark.tick(now, lags)
        for partition, usable in freed.items():
            self._observe(partition, usable)
        if self.watermark.silent and not was_silent and self.watermark.time is not None:
            self._throttle.log(
                logging.WARNING,
                "silent",
                f"Shard {self.name}: the feed is silent; time follows the wall clock",
            )
        if self.behind and self.engine.refits.is_overdue(self.engine.open_slot, now):
            log.warning("Shard %s: a refit has overrun; carrying on with the previous model", self.name)
            self.engine.refits.give_up_waiting()
            decided = True
        self.changed |= decided
        return decided

    def publish(self) -> None:
        """Close some of the slots that are due."""
        engine, watermark = self.engine, self.watermark.time
        if watermark is None:
            return
        before = engine.open_slot
        if self.published_to is not None:
            # One slot short, so that nothing made while the last one was open is held back.
            watermark = min(watermark, engine.grid.start_of(self.published_to - 1))
        with self.lock:
            batch = engine.advance(watermark, _CELLS_A_TURN // max(len(engine.roster), 50) + 1, wait=False)
        if self.published_to is not None:
            batch = Batch.joined([])
            if watermark == engine.grid.start_of(self.published_to - 1) and not engine.is_behind(watermark):
                self.published_to = None
        if len(batch.rows):
            messages = output_messages(batch.named(engine.roster.ids, engine.grid))
            self._outbox.send_keyed(self._kafka.output_topic, messages)
        self._count(batch)
        self.changed |= engine.open_slot != before

    def _observe(self, partition: int, usable: Sorted) -> None:
        refused = [(Outcome.FUTURE, reading) for reading in usable.rejected]
        counts = Counter({int(Outcome.FUTURE): len(refused)})
        if usable.readings:
            ids, times, speeds, _ = zip(*usable.readings, strict=True)
            columns = Readings(
                np.array(ids, object),
                np.clip(np.array(times, np.float64), -1, LATEST_MS).astype(np.int64),
                as_speeds(speeds),
            )
            arrivals = self.engine.grid.slots_of(np.array(usable.arrivals, np.int64) - self.watermark.grace)
            with self.lock:
                outcomes = self.engine.observe(columns, arrivals)
            counts.update(dict(enumerate(np.bincount(outcomes).tolist())))
            refused += [
                (Outcome(outcomes[at]), usable.readings[at]) for at in np.flatnonzero(outcomes > Outcome.NO_READING)
            ]
        for code, count in counts.items():
            if count:
                self._metrics.readings.labels(Outcome(code).label).inc(count)
        self._reject(partition, [_rejection(outcome, reading) for outcome, reading in refused])

    def _reject(self, partition: int, rejections: list[Rejection]) -> None:
        topic = self._kafka.input_topic
        for rejection in rejections:
            key = f"{topic}/{partition}/{rejection.offset}".encode()
            self._outbox.send(self._kafka.dead_letter_topic, key, dead_letter(rejection, topic, partition))
            self._metrics.dead_letters.labels(rejection.reason).inc()
            where = f"{topic} partition {partition} offset {rejection.offset}"
            self._throttle.log(logging.WARNING, rejection.reason, f"Rejected {where}: {rejection.detail}")

    def _count(self, batch: Batch) -> None:
        engine, metrics = self.engine, self._metrics
        for method, count in zip(METHODS, np.bincount(batch.methods).tolist(), strict=False):
            if count:
                (metrics.estimates.labels(method) if method else metrics.observed).inc(count)
        metrics.revisions.inc(int(np.count_nonzero(batch.revisions)))
        for tally, counter in ((engine.screened, metrics.screened), (engine.refits.counts, metrics.refits)):
            while tally:
                label, count = tally.popitem()
                counter.labels(label).inc(count)
        while engine.refits.seconds:
            metrics.refit_seconds.observe(engine.refits.seconds.pop())
        if engine.skipped_slots:
            self._throttle.log(
                logging.WARNING,
                "skip",
                f"Shard {self.name}: passed over {engine.skipped_slots:,} slots with no readings",
            )
            metrics.skipped_slots.inc(engine.skipped_slots)
            engine.skipped_slots = 0


def _rejection(outcome: Outcome, reading: Reading) -> Rejection:
    sensor, moment, speed, offset = reading
    return Rejection(outcome.label, _DETAILS[outcome], offset, reading_text(sensor, show_ms(moment), speed).encode())

"""One model and the partitions that feed it: messages in, estimates and dead letters out."""

import logging
import threading
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.decisions import Act, Decision
from stream_tatsi.engine.outcomes import Outcome
from stream_tatsi.engine.output.estimates import Batch, Estimates
from stream_tatsi.engine.output.forecasts import Forecasts, Outlook
from stream_tatsi.engine.readings import OFFSETS
from stream_tatsi.engine.refits import Launch
from stream_tatsi.engine.register.entries import Register
from stream_tatsi.engine.rewind import go_back
from stream_tatsi.engine.time.clock import Sorted
from stream_tatsi.engine.time.slots import show_ms
from stream_tatsi.engine.time.watermark import Watermark
from stream_tatsi.engine.views.health import Health, wrong_clocks
from stream_tatsi.engine.views.latest import Latest, latest_of
from stream_tatsi.formats.messages.record import Record
from stream_tatsi.formats.messages.rejections import Rejection
from stream_tatsi.numerics.arrays import Ints, State
from stream_tatsi.service.codecs import Codecs
from stream_tatsi.service.kafka.outbox import Outbox
from stream_tatsi.service.logs import Throttle
from stream_tatsi.service.monitoring.metrics import Metrics
from stream_tatsi.service.register.log import History
from stream_tatsi.service.shards.dead_letters import DeadLetters, rejections_of
from stream_tatsi.service.shards.usability import CONFLICTS, Usability
from stream_tatsi.settings import Settings

log = logging.getLogger(__name__)

_CELLS_A_TURN = 20_000  # a backlog is worked off in turns, so that the consumer keeps polling
_MOST_WAITING = _MOST_LATE = 500_000  # readings: before partitions are paused, and before late ones take effect early
# Each measure has a thread. At work together, they would pass Python's own lock to and fro at every array operation.
_TURN = threading.Lock()


class Outlets(NamedTuple):
    """Where a shard's work goes."""

    outbox: Outbox
    metrics: Metrics
    refit: Launch
    codecs: Codecs


class Shard:
    """An engine, its partitions' clocks, and how far it has read.

    What it publishes follows from the records that it takes and the decisions that it carries out, and from nothing
    else. Done `quietly`, work has its effect but sends nothing: that is for work that was published before.
    """

    def __init__(
        self, name: str, partitions: list[int], settings: Settings, state: State | None, outlets: Outlets
    ) -> None:
        self.name, self._settings = name, settings
        self._outbox, self.metrics = outlets.outbox, outlets.metrics
        self._codecs, self._throttle, self._seldom = outlets.codecs, Throttle(log), Throttle(log, 3600)
        self.dead_letters = DeadLetters(settings, outlets.outbox, outlets.metrics)
        self.usability = Usability(name)
        self.lock = threading.Lock()  # taken while the engine changes; the status page takes it briefly
        stored = state and state["engine"]
        self.engine = Engine.restore(settings, stored, outlets.refit) if stored else Engine(settings, outlets.refit)
        self.engine.registrar.holds_all_listed = settings.kafka.scope == "topic"
        if state and "outranks" in state:  # left by a restore or a reset
            self.engine.ledger.outrank(
                state["outranks"]["floor"], self.engine.grid.slot_of(state["outranks"]["until"]) + 1
            )
        self.latest: Latest | None = None
        self.has_newer_values, self.closings, self._forecasts = True, 0, Outlook.joined([])
        self.offsets: dict[int, int] = {}  # the next to read
        self._late_from: dict[int, dict[int, int]] = {}  # by the slot in which they are due, and then by partition
        clocks = {}
        if state is not None and state["topic"] == settings.kafka.input_topic:
            self.offsets = {p: state["offsets"][str(p)] for p in partitions if str(p) in state["offsets"]}
            if clocks := state["clocks"]:
                self.dead_letters.restore(state["dead_letters"])
            for slot, partition, offset in state["late_from"] if clocks else ():
                self._late_from.setdefault(slot, {})[partition] = offset
        elif state is not None and state["topic"]:
            log.warning(
                "Shard %s: the input topic was %s; keeping the model, but not the offsets", name, state["topic"]
            )
        # Partitions that have been added since join by a decision.
        self.watermark = Watermark(
            settings, self.engine.grid, [p for p in partitions if str(p) in clocks] or partitions
        )
        self.watermark.restore(clocks)

    def state(self) -> State:
        return {
            "engine": self.engine.state(),
            "clocks": self.watermark.state(),
            "topic": self._settings.kafka.input_topic,
            "offsets": {str(partition): offset for partition, offset in self.offsets.items()},
            "dead_letters": self.dead_letters.state(),
            "late_from": [[slot, *first] for slot, firsts in self._late_from.items() for first in firsts.items()],
        }

    def unpublished_from(self) -> dict[int, int]:
        """For partitions with late readings that are still to take effect, the offset of the first."""
        firsts = sorted((first for firsts in self._late_from.values() for first in firsts.items()), reverse=True)
        return dict(firsts)

    @property
    def newest_slot(self) -> int:
        """The latest that is open, or that a partition's readings have come to."""
        newest = max(clock.newest for clock in self.watermark.clocks.values())
        return max(self.engine.open_slot or 0, self.engine.grid.slot_of(newest))

    def is_behind(self, last_slot: int | None = None) -> bool:
        """Whether there are slots to close, without opening any after `last_slot`."""
        return (time := self._time(last_slot)) is not None and self.engine.is_behind(time)

    @property
    def crowded(self) -> bool:
        return self.engine.intake.size >= _MOST_WAITING

    @property
    def is_flooded(self) -> bool:
        """With late readings, which would otherwise pile up until the open slot closes."""
        intake, slot = self.engine.intake, self.engine.open_slot
        return intake.size >= _MOST_LATE and slot is not None and intake.count_late(slot) >= _MOST_LATE

    def to_pause(self, readable: set[int], last_slot: int | None) -> set[int]:
        """Partitions whose readings would only pile up. Never all that could let another slot close."""
        clocks = self.watermark.clocks
        stopped = {partition for partition, clock in clocks.items() if clock.stopped}
        if not self.crowded or (slowest := self.watermark.slowest) is None:
            return stopped
        if self.is_behind(last_slot):
            return set(clocks)
        opens = self.watermark.open_slot
        ahead = {partition for partition, clock in clocks.items() if opens(clock.time or 0) > opens(slowest)}
        return stopped | ahead if clocks.keys() - ahead <= readable else stopped

    def take(self, partition: int, records: Sequence[Record], quietly: bool = False) -> int:
        """Returns how many it took, which is at least one: it raises `RegistryError` if it can take none."""
        rejections: list[Rejection] = []
        deliveries, taken = self._codecs.decode(records, rejections)
        self.offsets[partition] = records[taken - 1].offset + 1
        self.metrics.readings.labels(Outcome.INVALID.label).inc(sum(entry.readings for entry in rejections))
        with _TURN, self.lock:
            readings = self.watermark.feed(partition, deliveries)
        self._observe(partition, readings, quietly, rejections)
        return taken

    def carry_out(self, decision: Decision, quietly: bool = False) -> None:
        engine = self.engine
        if engine.open_slot is not None:
            self.publish(engine.open_slot, quietly)  # which begins the open slot's day, if that is still to do
        self._announce(decision)
        self.has_newer_values = True
        leaps = (clock.leapt_to(decision.value) for clock in self.watermark.clocks.values())
        misdated_from = min(filter(None, leaps), default=0)  # readings within a leap that was wrong are sound
        with self.lock:
            freed = self.watermark.carry_out(decision)
            self._change_engine(decision, misdated_from)
            batch = engine.preview() if decision.act == Act.PREVIEW else None
            if decision.act == Act.SETTLE_LATE:
                batch = engine.settle_late()
        for partition, readings in freed.items():
            self._observe(partition, readings, quietly, [])
        if batch is not None:
            self._send(batch, quietly)

    def take_up(self, found: Register | History) -> None:
        """What a decision has named in the notices topic."""
        engine, self.has_newer_values = self.engine, True
        with self.lock:
            if isinstance(found, Register):
                engine.tell(found)
                log.info("Shard %s has taken up a change. It now has %s", self.name, found)
            elif engine.open_slot is not None:
                slots = engine.grid.slots_of(found.start + found.step * np.arange(len(speeds := found.speeds)))
                engine.registrar.inherit(found.sensor_id, slots, speeds, engine.open_slot)
                log.info("Shard %s: another shard has passed on the readings of %r", self.name, found.sensor_id)

    def publish(self, last_slot: int | None = None, quietly: bool = False) -> None:
        """Close some of the slots that are due, without opening any after `last_slot`."""
        if (time := self._time(last_slot)) is not None:
            engine, before = self.engine, self.engine.open_slot
            cells, engine.forecasts.publishing = max(len(engine.roster), 50), not quietly
            with _TURN, self.lock:
                batch = engine.advance(
                    time, _CELLS_A_TURN // cells // (1 + len(engine.forecaster.steps)) + 1, wait=False
                )
            self._send(batch, quietly)
            if engine.open_slot != before:
                if engine.forecaster.steps and not engine.is_behind(time):
                    self._outbox.confirm()  # or making the forecasts would starve the thread that sends the estimates
                self._send_forecasts()
                self.has_newer_values, self.closings = True, self.closings + (not quietly)

    def look_at_latest(self) -> None:
        """Renew `latest`, if there is anything new."""
        engine, slot = self.engine, self.engine.model.end - 1
        if self.has_newer_values and slot >= 0 and slot < (engine.open_slot or 0):
            with _TURN, self.lock:
                if not len((forecasts := self._forecasts.pick(self._forecasts.slots == slot)).rows):
                    forecasts = engine.forecasts.outlook(engine.forecaster.steps)
                self.latest = latest_of(engine, Health(engine, wrong_clocks(self.watermark)), forecasts)
        self.has_newer_values = False

    def _send_forecasts(self) -> None:
        engine = self.engine
        with _TURN, self.lock:
            self._forecasts = outlook = engine.forecasts.drain()
        # A forecast has no revision to outrank another's with, so it is never issued twice.
        if len((new := outlook.pick(outlook.slots >= engine.ledger.foreign_end)).rows):
            self._codecs.outputs[Forecasts].send(
                self._outbox, new.named(engine.roster.ids, engine.grid, engine.measure), engine.unit
            )
            self.metrics.forecasts.inc(len(new.rows))

    def _time(self, last_slot: int | None) -> int | None:
        time = self.watermark.time
        return time if time is None or last_slot is None else min(time, self.engine.grid.start_of(last_slot))

    def _change_engine(self, decision: Decision, misdated_from: int) -> None:
        engine, (act, _, value, sensors) = self.engine, decision
        if act == Act.GO_BACK and engine.grid.slot_of(value) < (engine.open_slot or 0):
            go_back(engine, engine.grid.slot_of(value), engine.grid.slot_of(misdated_from))
            self._late_from = {}
            self.metrics.time_corrections.inc()
        elif act == Act.LEAVE:
            engine.roster.leave(np.array(sensors, np.int64), value)
        elif act == Act.ADOPT:
            listed = list(engine.registrar.register.places)
            engine.roster.enrol(listed[place] for place in sensors)
        elif act == Act.POSTPONE:
            engine.refits.postpone(value)
        elif act == Act.LOSE_TRACK:
            engine.ledger.lose_track(value)
        elif act == Act.REGAIN_TRACK:
            engine.ledger.regain_track(value)

    def _announce(self, decision: Decision) -> None:
        engine, (act, partitions, time, _) = self.engine, decision
        where = f"Shard {self.name}, partition {', '.join(map(str, partitions))}"
        if act == Act.GO_BACK:
            now = show_ms(max(clock.time or 0 for clock in self.watermark.clocks.values()))
            log.warning(
                "%s: time had gone wrong. Going back from %s to %s, as most sensors say.", where, now, show_ms(time)
            )
        elif act == Act.LEAP:
            self._throttle.log(logging.INFO, "leap", f"{where}: most sensors have leapt to {show_ms(time)}; following")
        elif act == Act.REFUSE and (clock := self.watermark.clocks[partitions[0]]).proposal:
            said = f"{where}: most sensors say {show_ms(clock.proposal)}"
            if clock.proposal < (clock.time or 0):
                self._throttle.log(logging.INFO, "backfill", f"{said}. Taking that for a backfill; time goes on.")
            else:
                self._throttle.log(logging.WARNING, "refuse", f"{said}, but the others do not. Check their clocks.")
        elif act == Act.POSTPONE and engine.refits.pending is not None and not engine.refits.pending.overran:
            log.warning("Shard %s: a refit has overrun; carrying on with the previous model", self.name)
        elif act == Act.START and self.watermark.slowest is None and engine.window.days:
            last = int(engine.roster.last_heard.max(initial=0))
            if last < engine.window.oldest_slot(engine.grid.slot_of(time)):
                log.warning(
                    "Shard %s: the history ends at %s, more than time.window_days (%d) before the feed begins at %s, "
                    "so its readings are dropped. Give --history a newer file.",
                    self.name, show_ms(engine.grid.start_of(last)), engine.window.length, show_ms(time),
                )  # fmt: skip

    def _observe(self, partition: int, readings: Sorted, quietly: bool, rejections: list[Rejection]) -> None:
        outcomes, others = np.zeros(0, np.uint8), Counter(future=len(readings.rejected))
        for rejection in rejections:
            others[rejection.reason] += rejection.readings
        if len(usable := readings.usable):
            with _TURN, self.lock:
                outcomes = self.engine.observe(usable, readings.arrivals, partition * OFFSETS + usable.offsets)
            self.metrics.count_readings(outcomes, readings.delays)
            self._note_late(partition, readings, np.flatnonzero(outcomes == Outcome.LATE))
            # Whether there is room for a sensor is settled later: see `_send`.
            if len(refused := np.flatnonzero((outcomes > Outcome.NO_READING) & (outcomes != Outcome.TOO_MANY_SENSORS))):
                rejections += rejections_of(
                    usable.pick(refused), usable.offsets[refused], outcomes[refused].tolist(), self.engine.measure.name
                )
        self.usability.count(outcomes, others, rejections[-1].detail if rejections else None)
        if future := len(readings.rejected):
            self.metrics.readings.labels(Outcome.FUTURE.label).inc(future)
            rejections += rejections_of(
                readings.rejected, readings.rejected.offsets, [Outcome.FUTURE] * future, self.engine.measure.name
            )
        self.dead_letters.send(partition, rejections, self.watermark.clocks[partition].time or 0, quietly)

    def _note_late(self, partition: int, readings: Sorted, late: Ints) -> None:
        slots, firsts = np.unique(np.maximum(readings.arrivals[late], self.engine.open_slot or 0), return_index=True)
        for slot, offset in zip(slots.tolist(), readings.usable.offsets[late[firsts]].tolist(), strict=True):
            self._late_from.setdefault(slot, {}).setdefault(partition, offset)

    def _send(self, batch: Batch, quietly: bool) -> None:
        engine = self.engine
        if len(batch.rows) and not quietly:
            self._codecs.outputs[Estimates].send(self._outbox, engine.named(batch), engine.unit)
            self.metrics.count_values(batch)
        if len(shut_out := engine.intake.take_shut_out()):
            partitions, offsets = np.divmod(shut_out.origins, OFFSETS)
            letters = rejections_of(shut_out, offsets, [Outcome.TOO_MANY_SENSORS] * len(offsets), engine.measure.name)
            for partition, letter in zip(partitions.tolist(), letters, strict=True):
                self.dead_letters.send(partition, [letter], self.watermark.slowest or 0, quietly)
        for slot in [slot for slot in self._late_from if slot < (engine.open_slot or 0)]:
            del self._late_from[slot]
        self.metrics.count_work(report := engine.take_report())
        self.usability.count_merged(report)
        if report.conflicts and self._settings.input.same_time is None:
            message = f"Shard {self.name}: {report.conflicts:,} readings were not used. {CONFLICTS}"
            self._seldom.log(logging.WARNING, "conflict", message)
        if report.skipped_slots:
            message = f"Shard {self.name}: passed over {report.skipped_slots:,} slots with no readings"
            self._throttle.log(logging.WARNING, "skip", message)

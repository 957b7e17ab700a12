"""A daemon whose window is full of a large simulated city, for the experiments on size."""

import time
from contextlib import contextmanager

import numpy as np
from kafka import KafkaConsumer, TopicPartition

from replay import detectors
from replay.cluster import rig_on
from replay.detectors import SLOTS, slot_start
from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.readings import Readings
from stream_tatsi.engine.store.window import MERGED
from stream_tatsi.formats.checkpoint import Encoder
from stream_tatsi.offline.city import FIRST_DAY, simulate
from stream_tatsi.service.shards.recovery import first_state
from stream_tatsi.service.state.disk_store import DiskStore
from tests.support.rig import until

DAYS = 28
FIRST = DAYS * SLOTS - SLOTS // 4  # the daemon's first slot, at 18:00
_RUN_IN = SLOTS // 4
PATIENCE, _LULL = 900, 0.3  # seconds


def _fill(day, city, number, slots, reports):
    """As the engine would have left it."""
    lost, random = city.lost[:, number, :slots].T, np.random.default_rng(number)
    day.speeds[:slots] = np.where(lost, np.nan, city.speeds[:, number, :slots].T)
    day.marks[:slots] = np.where(lost, random.integers(1, 3, lost.shape, np.uint16), MERGED * (reports > 1))
    for report in range(reports):
        came = ~lost & (random.random(lost.shape, np.float32) >= detectors.LOST * (reports > 1))
        day.stamps[:slots] |= came * np.uint16(1 << 16 * report // reports)


def seed_state(city, settings, reports):
    """Earlier days are put straight into the window. The last six hours go through the engine."""
    engine, ids, start = Engine(settings), np.array(city.ids, object), FIRST - _RUN_IN
    engine.roster.enrol(city.ids)
    engine.forecasts.publishing = False
    for number in range(DAYS):
        engine.window.roll(today := FIRST_DAY.toordinal() + number)
        _fill(engine.window.edit(today, len(ids)), city, number, min(start - number * SLOTS, SLOTS), reports)
    engine.open_slot = engine.last_heard = engine.grid.slot_of(slot_start(start))
    everyone = np.arange(len(ids))
    engine.roster.hear(everyone, np.full_like(everyone, engine.last_heard - 1), np.zeros(len(ids), bool), 0)
    engine.refits.start_over(engine.open_slot)
    for slot in range(start, FIRST):
        for rows, moment, speeds in detectors.rounds(city, slot, reports):
            times = np.full(len(rows), moment)
            engine.observe(Readings.of(ids[rows], times, speeds.astype(np.float32)))
        engine.advance(slot_start(slot + 1))
    engine.forecasts.drain()
    assert engine.model.fitted.network is not None
    state = first_state() | {"engine": engine.state()}
    DiskStore(settings.state.directory, "all").save(Encoder().encode(state, {"sequence": 0}))


class Run:
    """Feeds the daemon slot by slot, without the five-minute waits."""

    def __init__(self, rig, city, reports):
        self.rig, self.city, self._reports = rig, city, reports
        self.daemon, self.sent, self.input_bytes = rig.start(), 0, 0
        until(lambda: self.daemon.get("readyz")[0] == 200, PATIENCE, 0.5)
        self._ends = KafkaConsumer(bootstrap_servers=rig.broker.address)
        self._refitting = 0

    def settle(self):
        """Until no refit is running."""
        until(lambda: not self.daemon.metric("refit_running"), PATIENCE, 0.5)

    def close_slot(self, slot):
        """Seconds from sending the message that closes it until its values are on the broker."""
        daemon, place = self.daemon, TopicPartition(self.rig.output, 0)
        readings, size = detectors.send(self.rig, detectors.messages(self.city, [slot], self._reports))
        self.sent, self.input_bytes = self.sent + readings, self.input_bytes + size
        if slot > FIRST + 3:  # until then, the clock may be waiting to see where the feed starts
            until(lambda: daemon.metric("readings_total", outcome="accepted") >= self.sent, PATIENCE, 0.15)
        self._refitting = self._refitting + 1 if daemon.metric("refit_running") else 0
        if self._refitting > 10:  # in real time, the refit would be long over
            self.settle()
        before, started = daemon.metric("estimates_total"), time.perf_counter()
        self.rig.send({"sensor_id": "tick", "timestamp": slot_start(slot + 1) + 60_000, "speed": 0})
        if slot <= FIRST + 3:
            return 0
        # /metrics says how many values to expect. Asking is work for the daemon, so that waits for a lull.
        end, arrived = before, started
        while end == before or time.perf_counter() < arrived + _LULL or end < daemon.metric("estimates_total"):
            assert time.perf_counter() < started + PATIENCE
            if (now := self._ends.end_offsets([place])[place]) > end:
                end, arrived = now, time.perf_counter()
            time.sleep(0.005)
        return arrived - started

    def close(self):
        self._ends.close()


@contextmanager
def running(broker, sensors, reports, checkpoint_every, **sections):
    """Yields a run that has closed a few slots, and sent its whole state to the state topic; and the next slot."""
    city = simulate(sensors, DAYS + 1, SLOTS)
    with rig_on(broker, partitions=1) as rig:
        rig.configure(state={"checkpoint_every": checkpoint_every}, **sections)
        seed_state(city, rig.settings, reports)
        run = Run(rig, city, reports)
        try:
            for slot in range(FIRST, FIRST + 6):
                run.close_slot(slot)
            until(lambda: run.daemon.metric("checkpoint_bytes_total", store="topic"), PATIENCE, 1)
            run.settle()
            yield run, FIRST + 6
        finally:
            run.close()

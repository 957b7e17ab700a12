"""Real daemons on the cluster in memory, and what they must have published in the end."""

import errno
import json
import logging
import os
import random
import tempfile
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

from stream_tatsi.service.daemon import Daemon
from stream_tatsi.service.shards import shard
from stream_tatsi.service.state import checkpoints, upload_pace
from stream_tatsi.service.upkeep.editor import Editor
from stream_tatsi.settings import Settings, changed
from tests.simulation.clients import Kafka
from tests.simulation.cluster import Cluster
from tests.simulation.scheduler import Process, Scheduler
from tests.support import datex
from tests.support.data import MONDAY
from tests.support.promises import Promises

INPUT, OUTPUT, REJECTED, STATE = "speed.readings", "speed.imputed", "speed.rejected", "stream-tatsi.state"
NOTICES, FORECASTS = "stream-tatsi.notices", "speed.forecast"


class Machine:
    """A disk, and the daemon that now runs on it."""

    def __init__(self, world, name):
        self.world, self.name, self.disks, self.full_until = world, name, 0, 0
        self.process = self.daemon = self.task = None

    @property
    def running(self):
        return self.process is not None and self.process.alive and not self.task.done()

    def start(self, history=None, **sections):
        world = self.world
        state = {"directory": world.folder / f"{self.name}-{self.disks}", **sections.pop("state", {})}
        settings = changed(world.settings, state=state, **sections)
        self.process = Process(world.scheduler, self.name, lambda: world.refit_seconds)
        self.daemon = Daemon(
            settings,
            Kafka(world.cluster, self.process),
            self.process,
            history and (lambda: replace(history, settings=settings)),
        )
        self.task = self.process.spawn("main", self.daemon.serve)
        world.tasks.append(self.task)
        world.processes.append(self.process)
        return self

    def stop(self):
        self.daemon.liveness.stop()
        assert self.world.run(60, lambda: not self.running)
        self.process.kill()

    @property
    def status(self):
        return self.daemon.status

    def metric(self, name, **labels):
        samples = [sample for family in self.daemon.metrics.registry.collect() for sample in family.samples]
        return sum(s.value for s in samples if s.name == f"stream_tatsi_{name}" and labels.items() <= s.labels.items())


class World(ExitStack):
    """A context manager. Its wall clock begins on the simulated city's first day."""

    def __init__(self, seed=0, partitions=3, most_waiting=500_000, most_late=500_000, paced=False, **sections):
        """`paced` makes it save checkpoints in the background and upload them seldom, as a large shard does."""
        super().__init__()
        defaults = {"model": {"rank": 2, "threads": 1}, "time": {"slot": "30m"}, "state": {"checkpoint_every": "10s"}}
        self.settings = Settings(
            **{name: defaults.get(name, {}) | sections.get(name, {}) for name in defaults | sections}
        )
        self.random, self.scheduler = random.Random(seed), Scheduler(MONDAY)
        self.cluster = Cluster(self.scheduler, self.settings.kafka, random.Random(seed))
        for topic in (INPUT, OUTPUT, REJECTED, *[FORECASTS] * bool(self.settings.forecast.ahead)):
            self.cluster.create(topic, partitions)
        self.machines, self.tasks, self.processes, self.lines = {}, [], [], []
        self.promises, self._checked = Promises(self.settings), Counter()
        self.refit_seconds, self._paced, self.in_xml = 0.2, paced, False
        self._limits = {"_MOST_WAITING": most_waiting, "_MOST_LATE": most_late}

    def __enter__(self):
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.enter_context(patch.object(os, "fsync", self._fsync))
        self.enter_context(patch.multiple(shard, **self._limits))
        if self._paced:
            self.enter_context(patch.object(upload_pace, "FEW_SENSORS", 0))
            self.enter_context(patch.object(checkpoints, "LARGE", 0))
        logger, handler = logging.getLogger("stream_tatsi"), logging.Handler()
        handler.emit = lambda record: self.note(f"{self.scheduler.current.name}: {record.getMessage()}")
        for name, value in {"handlers": [handler], "propagate": False}.items():
            self.enter_context(patch.object(logger, name, value))
        self.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.INFO)
        self.callback(self._end_processes)
        return self

    def _end_processes(self):
        for process in self.processes:
            process.alive = False
            process.unwind()

    def _fsync(self, handle):
        process = self.scheduler.current
        process.step(0.001)
        if process.name in self.machines and self.machines[process.name].full_until > self.scheduler.now:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def note(self, line):
        self.lines.append(f"{self.scheduler.now - 1000:8.2f} {line}")

    @property
    def log(self):
        return "\n".join(self.lines)

    def machine(self, name="a"):
        return self.machines.setdefault(name, Machine(self, name))

    def run(self, seconds, until=lambda: False):
        reached = self.scheduler.run(seconds, until)
        for task in self.tasks:
            if task.done():
                task.result()  # no daemon may crash
        return reached

    def begin(self, work, machine="a", **sections):
        """An operator's command, with that machine's disk. `work` is given settings, Kafka and a runtime."""
        state = {"directory": self.folder / f"{machine}-{self.machine(machine).disks}"} if machine else {}
        self.processes.append(process := Process(self.scheduler, machine or "desk", lambda: 0))
        settings = changed(self.settings, state=state or {"directory": self.folder / "desk"}, **sections)
        return process.spawn("command", lambda: work(settings, Kafka(self.cluster, process), process))

    def command(self, work, machine="a", **sections):
        task = self.begin(work, machine, **sections)
        assert self.run(120, task.done)
        return task.result()

    def tell(self, register):
        """Returns what the command has to say when it has waited for the group."""

        def work(*beside):
            (editor := Editor(*beside)).change(lambda _: register)
            editor.wait_for_group()
            return editor.remarks

        return self.command(work, None)

    def correct(self, partition, sensor, seconds, speed):
        value = {"sensor_id": sensor, "timestamp": MONDAY + seconds, self.settings.input.chosen: speed, "replace": True}
        self.cluster.append(INPUT, partition, None, json.dumps(value).encode())
        self.promises.corrected(sensor, MONDAY + seconds, speed)

    def send(self, partition, sensor, seconds, speed, stamped=None, sound=True, duration=None):
        """`stamped` is the record's own time, when it is not the wall clock's."""
        reading = {"sensor_id": sensor, "timestamp": MONDAY + seconds, self.settings.input.chosen: speed}
        value = json.dumps(reading | ({"duration": duration} if duration else {})).encode()
        if self.in_xml:
            value = datex.document(datex.site(sensor, datex.speed(speed), time=MONDAY + seconds)).encode()
        self.cluster.append(INPUT, partition, None, value, stamped and int((MONDAY + stamped) * 1000))
        if sound:
            self.promises.sent(sensor, MONDAY + seconds, speed, duration)

    def messages(self, topic=OUTPUT):
        return [json.loads(record.value) for record in self.cluster.archive.get(topic, [])]

    def broken_promises(self, until, since=0):
        """For the slots that begin before this many seconds."""
        for topic, note in ((OUTPUT, self.promises.published), (FORECASTS, self.promises.forecast)):
            for record in self.cluster.archive.get(topic, [])[self._checked[topic] :]:
                note(json.loads(record.value))
                self._checked[topic] += 1
        is_exact = not any("cannot be repeated exactly" in line or "gone another way" in line for line in self.lines)
        return self.promises.broken(MONDAY + until, MONDAY + since, every_forecast=is_exact)

    def expect_dead_letters(self, garbage):
        """One for each of that many messages that were not sound. Exactly once, no other letter comes twice either."""
        reason = "bad_xml" if self.in_xml else "bad_json"

        def places():
            return {(one["partition"], one["offset"]) for one in self.messages(REJECTED) if one["reason"] == reason}

        assert self.run(60, lambda: len(places()) == garbage), f"{len(places())} of {garbage} dead letters\n{self.log}"
        letters = [record.value for record in self.cluster.archive.get(REJECTED, [])]
        assert self.settings.kafka.delivery != "exactly_once" or len(set(letters)) == len(letters), (
            f"a letter came twice\n{self.log}"
        )

    def expect_promises_kept(self, until, seconds=300):
        self.run(seconds, lambda: not self.broken_promises(until))
        assert not (broken := self.broken_promises(until)), f"{len(broken)} broken, such as {broken[:3]}\n{self.log}"

"""Real operations at random on three Apache Kafka brokers, under two daemons and a steady feed.

The daemons reach the brokers through 2 ms of delay each way. After every operation output must resume, and in the
end the simulation's promises must hold: every gap published, no revision with two values, every reading on top.
"""

import argparse
import itertools
import json
import math
import random
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, redirect_stdout, suppress
from datetime import datetime
from io import StringIO
from pathlib import Path

from kafka import KafkaAdminClient
from kafka.errors import KafkaError

from replay.common import heading, row
from stream_tatsi.errors import BrokerError
from stream_tatsi.service.kafka.client import Cluster
from stream_tatsi.service.kafka.outbox import Outbox
from tests.support.apache import denied, far_user, three_brokers
from tests.support.data import MONDAY, reading
from tests.support.promises import Promises
from tests.support.rig import Rig, until

SENSORS, SLOT, PACE = 24, 1800, 1.0  # a slot of this many seconds goes by in PACE seconds


class Traffic:
    """The producer and the consumer on either side of the daemons. Each connects anew after any trouble."""

    def __init__(self, rig, seed):
        self._rig, self._random, self._settings = rig, random.Random(seed), rig.settings
        self.promises, self.lock, self.partitions = Promises(self._settings), threading.Lock(), rig.partitions
        self.slot = self.published = 0
        self.calm = self.over = False
        self._late, self._feeding, self._reading = [], threading.Lock(), threading.Lock()
        self._offsets, self._connections = {}, 0

    def feed(self):
        while not self.over:
            readings, started = self._next_slot(), time.monotonic()
            while readings and not self.over:
                with self._feeding, suppress(BrokerError):
                    readings = self._send(readings)
            time.sleep(max(started + PACE - time.monotonic(), 0.01))

    def _next_slot(self):
        chance, self.slot = self._random.random, self.slot + 1
        for sensor in range(SENSORS):
            calm, speed = (
                self.calm or self.slot < 5,
                round(60 + 20 * math.sin(self.slot / 7 + sensor) + 9 * chance(), 1),
            )
            if chance() < 0.8 or self.slot < 5:
                delay = 0 if calm or chance() < 0.95 else self._random.randint(1, 4)
                self._late.append(
                    (self.slot + delay, sensor, reading(f"s{sensor}", self.slot * SLOT + sensor * 60, speed))
                )
        due = [entry[1:] for entry in self._late if entry[0] <= self.slot]
        self._late = [entry for entry in self._late if entry[0] > self.slot]
        with self.lock:
            for _, one in due:
                self.promises.sent(one["sensor_id"], one["timestamp"], one["speed"])
        return due

    def _send(self, readings):
        with closing(Outbox(Cluster(self._settings.kafka).producer("feed"), 10)) as outbox:
            for sensor, one in readings:
                outbox.send(self._rig.input, None, json.dumps(one).encode(), sensor % self.partitions)
            outbox.confirm()
        return []

    def listen(self):
        while not self.over:
            with suppress(BrokerError), closing(Cluster(self._settings.kafka).reader("listener")) as reader:
                connection = self._connections
                reader.seek(self._rig.output, dict.fromkeys(range(3), 0) | self._offsets)
                while not self.over and connection == self._connections:
                    with self._reading:
                        for record in reader.poll(0.1) if connection == self._connections else ():
                            self._note(record)
                    time.sleep(0.01)

    def _note(self, record):
        value, self._offsets[record.partition] = json.loads(record.value), record.offset + 1
        self.published = max(self.published, (datetime.fromisoformat(value["timestamp"]).timestamp() - MONDAY) // SLOT)
        with self.lock:
            self.promises.published(value)

    @contextmanager
    def halted(self, output_too):
        """As an operator would before deleting a topic, since what is still in it goes with it."""
        with self._feeding:
            time.sleep(6)
            with self._reading:
                yield
                if output_too:
                    self._offsets, self._connections = {}, self._connections + 1


class Operator:
    def __init__(self, trio, rig, traffic, seed):
        self._trio, self._rig, self._traffic, self._random = trio, rig, traffic, random.Random(seed)
        self._disks = itertools.count()
        self.daemons = [self._start(next(self._disks)) for _ in range(2)]

    def _start(self, disk):
        daemon = self._rig.start(kafka=far_user(self._trio), state={"directory": self._rig.folder / f"disk-{disk}"})
        daemon.disk = disk
        return daemon

    def _active(self):
        return next((daemon for daemon in self.daemons if daemon.metric("shards_held")), self.daemons[0])

    def _replace(self, daemon):
        time.sleep(self._random.uniform(0, 5))
        self.daemons[self.daemons.index(daemon)] = self._start(self._random.choice([daemon.disk, next(self._disks)]))

    def _recreate(self, topic, partitions):
        self._rig.admin.delete_topics([topic])
        time.sleep(self._random.uniform(1, 6))
        self._rig.create(topic, partitions, replication_factor=3)

    def rolling_restart(self):
        for node in self._trio.nodes:
            node.stop()
            node.start()
            self.await_replicas()

    def kill_broker(self):
        (node := self._random.choice(self._trio.nodes)).kill()
        time.sleep(self._random.uniform(2, 12))
        node.start()

    def add_partition(self):
        self._rig.admin.create_partitions({self._rig.input: (count := self._traffic.partitions + 1)})
        until(lambda: self._rig.partitions_of(self._rig.input) == count)
        self._traffic.partitions = count

    def recreate_input(self):
        with self._traffic.halted(output_too=False):
            self._recreate(self._rig.input, self._traffic.partitions)

    def recreate_output(self):
        with self._traffic.halted(output_too=True):
            self._recreate(self._rig.output, 3)

    def delete_state_topic(self):
        until(lambda: self._active().metric("state_topic_in_use"))
        self._rig.admin.delete_topics([f"{self._rig.name}.state"])

    def revoke_rights(self):
        rig = self._rig
        topics = [("TOPIC", topic) for topic in (rig.input, rig.output, f"{rig.name}.state")]
        with denied(rig.admin, *self._random.choice([*topics, ("GROUP", rig.name)])):
            time.sleep(self._random.uniform(2, 12))

    def kill_daemon(self):
        (daemon := self._active()).kill()
        self._replace(daemon)

    def stop_daemon(self):
        code = (daemon := self._active()).stop()
        assert code == 0, daemon.log
        self._replace(daemon)

    def pause_daemon(self):
        (daemon := self._active()).process.send_signal(signal.SIGSTOP)
        time.sleep(self._random.uniform(2, 15))
        daemon.process.send_signal(signal.SIGCONT)

    def operations(self):
        """Every kind once, in random order, again and again."""
        kinds = [
            self.rolling_restart, self.kill_broker, self.add_partition, self.recreate_input, self.recreate_output,
            self.delete_state_topic, self.revoke_rights, self.revoke_rights, self.kill_daemon, self.kill_daemon,
            self.stop_daemon, self.pause_daemon,
        ]  # fmt: skip
        while True:
            yield from self._random.sample(kinds, len(kinds))

    def await_replicas(self):
        """A second broker must not go before the first is back in step."""

        def in_step():
            with suppress(KafkaError):
                self._rig.admin.close()
                self._rig.admin = KafkaAdminClient(bootstrap_servers=self._trio.address.split(","))
                partitions = [p for topic in self._rig.admin.describe_topics() for p in topic["partitions"]]
                return all(len(p["isr_nodes"]) == len(p["replica_nodes"]) for p in partitions)
            return False

        until(in_step, every=0.5)


def play(trio, rig, count, seed):
    rig.configure(
        kafka={"session_timeout": "6s"}, sensors={"stuck_after": "0s", "screen_spikes": False},
        time={"idle_after": "3s"}, state={"checkpoint_every": "5s"}, model={"rank": 4},
    )  # fmt: skip
    traffic, counts, slowest = Traffic(rig, seed), Counter(), Counter()
    operator = Operator(trio, rig, traffic, seed)

    def resume():
        """Seconds until a slot that was sent after now has been published, with both daemons ready."""
        started, slot = time.monotonic(), traffic.slot
        until(lambda: [job.result() for job in jobs if job.done()] or traffic.published > slot, 180)
        taken = time.monotonic() - started
        for daemon in operator.daemons:
            daemon.ready()
        return taken

    with ThreadPoolExecutor(2) as pool:
        jobs = [pool.submit(traffic.feed), pool.submit(traffic.listen)]
        try:
            until(lambda: traffic.slot > 5)
            resume()
            for number, operation in enumerate(itertools.islice(operator.operations(), count), 1):
                operation()
                name, taken = operation.__name__.replace("_", " "), resume()
                counts[name], slowest[name] = counts[name] + 1, max(slowest[name], taken)
                print(f"{time.strftime('%H:%M:%S')} {number}. {name}: resumed in {taken:.0f}s", file=sys.stderr)
                operator.await_replicas()
            traffic.calm, last = True, traffic.slot
            until(lambda: traffic.published > last + 8, 180)
        finally:
            traffic.over = True
    heading("Operation", "Times", "Longest wait for output afterwards, s")
    for name in sorted(counts):
        row(name, counts[name], round(slowest[name]))
    broken = traffic.promises.broken(MONDAY + last * SLOT)
    print(f"\n{len(broken)} promises broken in {last:,} slots.", *broken[:10], sep="\n")
    return not broken


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("operations", nargs="?", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--delivery", choices=["at_least_once", "exactly_once"], default="at_least_once")
    parser.add_argument("--keep", type=Path, help="an empty folder in which to leave the logs")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, three_brokers(args.keep or folder) as trio:
        rig = Rig(trio, args.keep or Path(folder), replication_factor=3)
        rig.configure(kafka={"delivery": args.delivery})
        try:
            kept = play(trio, rig, args.operations, args.seed)
        finally:
            with redirect_stdout(StringIO()):
                rig.close()
    sys.exit(not kept)


if __name__ == "__main__":
    main()

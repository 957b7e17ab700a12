"""One seeded history: a feed, some daemons, and faults at random. Then the faults stop, and all must be well."""

import itertools
import math
from dataclasses import replace
from random import Random

from stream_tatsi.engine.register.entries import Station
from stream_tatsi.service.upkeep.editor import Editor
from tests.simulation.world import FORECASTS, INPUT, NOTICES, OUTPUT, REJECTED, STATE, World
from tests.support.data import MONDAY
from tests.support.notices import notice, register

_SENSORS, _CALM_SLOTS = 9, 3
_SLOW_COUNTER = 0  # Among flows, this sensor sends one count for two slots.
_HOUR, _DAY = 3600, 86_400


class History:
    def __init__(self, seed, delivery="at_least_once"):
        self._seed, chance = seed, Random(-seed - 1)
        # At the real pace the wall clock can move time. A replay gets through more slots, and refits.
        self._real_pace = chance.random() < 0.3
        self._slot, self._slots = (60, 14) if self._real_pace else (1800, 40)
        self._pace = 1 if self._real_pace else 300
        self._has_flows = seed % 7 == 2
        flows = {"measure": "flow", "max_flow": 10**5} | ({} if seed % 14 == 9 else {"interval": f"{self._slot // 3}s"})
        self.world = World(
            seed,
            partitions=chance.choice([1, 2, 3, 3]),
            most_waiting=chance.choice([4, 20, 500_000]),
            most_late=3 if seed % 5 == 4 else 500_000,
            paced=seed % 4 == 3,
            kafka={
                "scope": chance.choice(["topic", "topic", "partition"]),
                "delivery": delivery,
                "stall_after": "15s",
                "session_timeout": "6s",
            },
            time={"slot": f"{self._slot}s", "grace": f"{self._slot // 5}s", "idle_after": "4s"},
            sensors={"stuck_after": "0s", "screen_spikes": False},
            input=flows if self._has_flows else {},
            output={"include_observed": chance.random() < 0.3},
            forecast={"ahead": [f"{self._slot}s", f"{3 * self._slot}s"] * (seed % 3 == 0)},
            model={"refit_allowance": "1s"},
            state={"in_kafka": chance.random() < 0.75, "checkpoint_every": chance.choice(["2s", "15s", "60s"])},
        )
        self._random, self._cluster = self.world.random, self.world.cluster
        self._names, self._homes = "abc"[: chance.choice([1, 2, 2, 3])], len(self._cluster.topics[INPUT].partitions)
        self._withheld, self._dead = {}, {}  # by partition: until when its readings are kept back, or lost
        self._calm, self._bad = False, 0
        self._cluster.batch_sizes = chance.choice([[3, 20, 500], [3, 20, 500], [1, 2, 7], [500]])
        self._cluster.most_metadata = 1024 if seed % 3 == 1 else 4096
        self._wrong_clocks, self._moves, self._passing = {}, {}, itertools.count()
        self.world.in_xml = seed % 7 == 5
        self._renamed_from, self._corrected = math.inf, set()

    def play(self):
        with self.world as world:
            if self._seed % 2:
                self._plan_notices()
            for name in self._names:
                world.machine(name).start()
            self._plan_feed()
            self._plan_garbage()
            stormy = self._slots * self._slot / self._pace
            world.run(_CALM_SLOTS * self._slot / self._pace + 10)
            for _ in range(faults := self._random.randint(4, 14)):
                fault = self._random.choice(self._faults())
                world.note(f"FAULT {fault.__name__.strip('_')}")
                fault()
                world.run(self._random.expovariate(faults / stormy * 1.3) if world.scheduler.now < 1000 + stormy else 1)
            self._calm_down()
            world.expect_promises_kept(self._slots * self._slot, seconds=stormy + 400)
            assert world.run(90, lambda: not self._complaints()), f"{self._complaints()}\n{world.log}"
            world.expect_promises_kept(self._slots * self._slot)
            world.expect_dead_letters(self._bad)
            assert "time had gone wrong" not in world.log, world.log

    def _complaints(self):
        answers = [answer for m in self.world.machines.values() for answer in (m.status.readiness(), m.status.health())]
        return [text for well, text in answers if not well]

    def _plan_feed(self):
        """Three readings a slot. Some slots have none, and some readings are late, come twice or are contradicted."""
        random, contradicted = self._random, Random(self._seed)
        for sensor in range(_SENSORS):
            for slot in range(self._slots + 2):
                calm = not _CALM_SLOTS <= slot < self._slots
                for part in range(3 * (calm or random.random() < 0.75)):
                    sent = (slot + (part + sensor / _SENSORS) / 3) * self._slot // 1
                    seconds = slot * self._slot + part * self._slot // 3 if self._has_flows else sent
                    speed = round(60 + 20 * math.sin(slot / 5 + sensor) + random.uniform(-9, 9), 1)
                    delay = 0 if calm or random.random() < 0.93 else random.uniform(0, 3 * self._slot)
                    extras = (0, random.uniform(0, self._slot))[: 1 + (random.random() < 0.03)]
                    speeds = [speed, speed + 30] if not calm and contradicted.random() < 0.02 else [speed]
                    duration = None
                    if self._has_flows and sensor == _SLOW_COUNTER:
                        if part or slot % 2:
                            continue
                        duration = 2 * self._slot
                    for extra, value in itertools.product(extras, speeds):
                        after = (sent + delay + extra + (duration or 0)) / self._pace
                        self._after(after, self._deliver, sensor, seconds, value, duration)
            # A cell is revised once for each slot that closes, so some must close after the last late reading.
            for seconds in range((self._slots + 2) * self._slot, (self._slots + 7) * self._slot, self._slot // 3):
                self._after(seconds / self._pace, self._deliver, sensor, seconds, 60)

    def _plan_notices(self):
        """Those that are given before the start must be obeyed to the slot."""
        random, promises, slot = Random(self._seed), self.world.promises, self._slot
        ignored, retired, self._renamed_from = (random.randrange(_CALM_SLOTS + 1, self._slots) * slot for _ in range(3))
        stations = {f"s{n}": Station(f"s{n}", road="ring", position=float(n)) for n in range(_SENSORS + 1)}
        given = register(
            notice("s1", "ignore", ignored / _HOUR, (ignored + 4 * slot) / _HOUR),
            notice("s2", "retire", retired / _HOUR),
            notice("s3", "rename", self._renamed_from / _HOUR, new_id="s3b"),
            stations=stations if self.world.settings.kafka.scope == "topic" else {},
        )
        promises.noticed("s1", "imputed", MONDAY + ignored, MONDAY + ignored + 4 * slot)
        promises.noticed("s2", "no estimate", MONDAY + retired)
        promises.noticed("s3", "no estimate", MONDAY + self._renamed_from)
        for sensor, since in [("s3b", self._renamed_from), *[(f"s{_SENSORS}", slot)] * bool(given.stations)]:
            promises.expected(sensor, MONDAY + since)
        self.world.begin(lambda *beside: Editor(*beside).change(lambda _: given), None)
        self.world.scheduler.run(0.5)

    def _name(self, sensor, seconds):
        return "s3b" if sensor == 3 and seconds >= self._renamed_from else f"s{sensor}"

    def _plan_garbage(self):
        random = Random(self._seed)
        for _ in range(12):
            self._after(
                random.uniform(0, self._slots * self._slot / self._pace), self._spoil, random.randrange(self._homes)
            )

    def _spoil(self, partition):
        self._cluster.append(INPUT, partition, None, b"<a><b></a>" if self.world.in_xml else b"garbage")
        self._bad += 1

    def _after(self, seconds, action, *arguments):
        self.world.scheduler.after(seconds, lambda: action(*arguments))

    def _deliver(self, sensor, seconds, speed, duration=None):
        now, whole = self.world.scheduler.now, self.world.settings.kafka.scope == "topic"
        partition = self._home(sensor, seconds)
        error, first, end = self._wrong_clocks.get(sensor, (0, 0, 0))
        if self._withheld.get(partition, 0) > now:
            self._after(self._withheld[partition] - now, self._deliver, sensor, seconds, speed, duration)
        elif self._dead.get(partition, 0) <= now or (not whole and seconds >= self._slots * self._slot):
            error *= first <= seconds < end
            self.world.send(
                partition,
                self._name(sensor, seconds),
                seconds + error,
                speed,
                seconds + 1 + error * (sensor % 2),
                not error,
                duration,
            )

    def _home(self, sensor, seconds):
        since, partition = self._moves.get(sensor, (math.inf, 0))
        whole = self.world.settings.kafka.scope == "topic"
        usual = sensor % (len(self._cluster.topics[INPUT].partitions) if whole else self._homes)
        return partition if seconds >= since else usual

    @property
    def _feed_time(self):
        return (self.world.scheduler.now - 1000) * self._pace

    def _calm_down(self):
        self._calm = True
        self._cluster.mend()
        self.world.refit_seconds = 0.2
        for machine in self.world.machines.values():
            machine.full_until, machine.process.steps_left = 0, None

    def _faults(self):
        return [
            *[self._kill] * 3, self._stop, self._pause, self._rebalance, self._fill_disk, self._slow_refits,
            *[self._idle_partition] * 3, self._partition_dies, self._lagging_partition, self._add_partition,
            self._cut_off, self._topic_trouble, self._recreate_state_topic, self._hang,
            self._wrong_clock, self._backfill, self._passing_ids, self._move_sensor,
            *[self._give_notice] * 2, self._correct,
        ]  # fmt: skip

    def _machine(self):
        """Mostly one that is at work."""
        machines = list(self.world.machines.values())
        busy = [machine for machine in machines if machine.running and machine.status.overview()["shards_held"]]
        return self._random.choice(busy if busy and self._random.random() < 0.8 else machines)

    def _revive(self, machine, process):
        if machine.running and machine.process is process and not self._calm:
            self._after(1, self._revive, machine, process)
        elif not machine.running:
            process.kill()
            machine.disks += self._random.random() < 0.3  # it may come back with an empty one
            machine.start()
        elif machine.daemon.liveness.stopping:
            self._after(1, self._revive, machine, process)

    def _kill(self):
        machine = self._machine()
        machine.process.steps_left = self._random.randint(1, 60)
        self._after(self._random.uniform(1, 25), self._revive, machine, machine.process)

    def _stop(self):
        machine = self._machine()
        machine.daemon.liveness.stop()
        self._after(self._random.uniform(1, 25), self._revive, machine, machine.process)

    def _pause(self):
        self._machine().process.paused_until = self.world.scheduler.now + self._random.uniform(1, 40)

    def _rebalance(self):
        if self._random.random() < 0.3:
            self._cluster.fail("lost rejoin", 2)
        self._cluster.rebalance()

    def _fill_disk(self):
        self._machine().full_until = self.world.scheduler.now + self._random.uniform(5, 100)

    def _slow_refits(self):
        self.world.refit_seconds = self._random.choice([0.2, 20, 150])

    def _partition(self):
        return self._random.randrange(self._homes)

    def _idle_partition(self):
        self._withheld[self._partition()] = (
            self.world.scheduler.now + self._random.uniform(1, 6) * self._slot / self._pace
        )

    def _partition_dies(self):
        if self._homes > 1 and not self._dead and self.world.settings.kafka.scope == "topic":
            self._dead[self._partition()] = self.world.scheduler.now + self._random.choice([30, math.inf])

    def _lagging_partition(self):
        self._cluster.fail(
            (self._random.choice(["slow", "open transaction"]), self._partition()), self._random.uniform(2, 40)
        )

    def _add_partition(self):
        self._cluster.grow(INPUT)

    def _cut_off(self):
        self._cluster.fail(self._random.choice(["down", "commits", "client bug"]), self._random.uniform(1, 40))

    def _topic_trouble(self):
        kind, topic = (
            self._random.choice(["offline", "denied", "refusing"]),
            self._random.choice([OUTPUT, REJECTED, STATE, STATE, NOTICES]),
        )
        if topic == OUTPUT and self.world.settings.forecast.ahead and self._seed % 2:
            topic = FORECASTS
        self._cluster.fail((kind, topic), self._random.uniform(1, 60))

    def _recreate_state_topic(self):
        self._cluster.delete(STATE)
        if self._random.random() < 0.5:
            self._cluster.create(STATE, self._random.choice([1, 2, 4]))

    def _hang(self):
        self._machine().process.hang(
            self._random.choice(["watch", "state", "notices"]), self._random.choice([5, 70, 200])
        )

    def _wrong_clock(self):
        """One sensor's, for some slots. It is too far off for its readings to fall among the right ones."""
        if not self._wrong_clocks:
            error, first = self._random.choice([-2 * _DAY, -400 * _DAY, 400 * _DAY]), self._feed_time
            end = min(first + self._random.uniform(1, 8) * self._slot, self._slots * self._slot)
            self._wrong_clocks[self._random.randrange(_SENSORS)] = error, first, end

    def _backfill(self):
        """Of all sensors, from before the feed began. A feed that runs ahead of the wall clock would go back to it."""
        first, copied = -self._random.choice([8, 30]) * _HOUR, self._real_pace and self._random.random() < 0.7
        for seconds in range(first, first + 5 * self._slot, self._slot):
            for sensor in range(_SENSORS):
                stamped = seconds if copied else self._feed_time
                home = self._home(sensor, self._feed_time)
                self.world.send(home, f"s{sensor}", seconds, 50 + sensor, stamped, sound=False)

    def _passing_ids(self):
        for _ in range(self._random.randint(5, 40)):
            self._after(self._random.uniform(0, 6) * self._slot / self._pace, self._pass_by, self._partition())

    def _pass_by(self, partition):
        if (seconds := self._feed_time // 1) < self._slots * self._slot:
            self.world.send(partition, f"passing {next(self._passing)}", seconds, 50, seconds + 1, sound=False)

    def _move_sensor(self):
        """With shards of their own, both may estimate for it until one learns of the other."""
        if not self._moves and (since := self._feed_time) < (self._slots - 3) * self._slot:
            self._moves[sensor := self._random.randrange(_SENSORS)] = since, self._partition()
            if self.world.settings.kafka.scope == "partition":
                for name in {f"s{sensor}", self._name(sensor, math.inf)}:
                    self.world.promises.exempt(name)

    def _give_notice(self):
        """Mostly dated in the past, and sometimes taken back. The command may fail, as anything may."""
        sensor, action = f"s{self._random.randrange(4, _SENSORS)}", self._random.choice(["ignore", "works"])
        start = max(
            (self._feed_time // self._slot + self._random.randint(-8, 2)) * self._slot, _CALM_SLOTS * self._slot
        )
        given = notice(
            sensor, action, start / _HOUR, (until := start + self._random.randint(1, 12) * self._slot) / _HOUR
        )
        if action == "ignore":
            self.world.promises.noticed(sensor, "either", MONDAY + start, MONDAY + until)

        def toggle(now):
            return replace(now, notices={one.key: one for one in {given} ^ set(now.notices.values())})

        for delay in [0, self._random.uniform(5, 60)][: self._random.randint(1, 2)]:
            self._after(delay, self.world.begin, lambda *beside: Editor(*beside).change(toggle), None)

    def _correct(self):
        for _ in range(self._random.randint(1, 12)):
            sensor, slot = (
                self._random.randrange(_SENSORS),
                self._random.randrange(max(int(self._feed_time // self._slot) - 1, 1)),
            )
            if (sensor, slot) not in self._corrected and self._feed_time < self._slots * self._slot:
                self._corrected.add((sensor, slot))
                home, seconds = self._home(sensor, self._feed_time), slot * self._slot
                self.world.correct(home, self._name(sensor, seconds), seconds, self._random.randint(20, 99))

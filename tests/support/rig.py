"""Topics of a test's own, daemons as real processes, and what they publish."""

import json
import re
import subprocess
import sys
import time
import urllib.error
import urllib.request
import uuid
from dataclasses import replace
from pathlib import Path

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from kafka.errors import KafkaError
from prometheus_client.parser import text_string_to_metric_families

from stream_tatsi.engine.core import Engine
from stream_tatsi.formats.messages.encoder import output_values
from stream_tatsi.formats.settings_file import load_settings
from stream_tatsi.offline.live import run_through
from stream_tatsi.service.publisher import publish
from stream_tatsi.settings import each_measure

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "stream_tatsi"]


def until(condition, seconds=120, every=0.05):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"still false after {seconds}s")
        time.sleep(every)
    return value


def as_toml(sections):
    return "".join(
        f"[{name}]\n" + "".join(f"{key} = {json.dumps(value, default=str)}\n" for key, value in keys.items())
        for name, keys in sections.items()
    )


def fetch(url):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=20) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def undisturbed(feed, settings):
    """What the engine publishes for a feed, by (sensor, timestamp, revision)."""
    engine, values = Engine(settings), {}
    for batch in run_through(engine, replace(feed, settings=settings), lambda share: None):
        for text in output_values(engine.named(batch)):
            value = json.loads(text)
            values[value["sensor_id"], value["timestamp"], value["revision"]] = value
    return values


class Process:
    def __init__(self, command, log, **options):
        self._log = log
        with log.open("w") as file:
            self.process = subprocess.Popen(command, stdout=file, stderr=file, **{"cwd": ROOT, **options})

    @property
    def log(self):
        return self._log.read_text()

    @property
    def alive(self):
        return self.process.poll() is None

    def says(self, pattern):
        def found():
            alive = self.alive
            match = re.search(pattern, self.log)
            assert match or alive, self.log
            return match

        return until(found, 200)

    @property
    def url(self):
        return self.says(r"http://[\d.:]+/")[0]

    def get(self, path):
        return fetch(self.url + path)

    def status(self):
        return json.loads(self.get("api/status")[1])

    def shards(self):
        return {shard["shard"]: shard for shard in self.status()["shards"]}

    def ready(self):
        def is_ready():
            assert self.alive, self.log
            return self.get("readyz")[0] == 200

        until(is_ready, 200)
        return self

    def metric(self, name, **labels):
        samples = [s for family in text_string_to_metric_families(self.get("metrics")[1]) for s in family.samples]
        return sum(s.value for s in samples if s.name == f"stream_tatsi_{name}" and labels.items() <= s.labels.items())

    def exit_code(self):
        return self.process.wait(120)

    def stop(self):
        self.process.terminate()
        return self.exit_code()

    def kill(self):
        self.process.kill()
        self.process.wait()


class Rig:
    def __init__(self, broker, folder, partitions=3, create=True, **layout):
        self.broker, self.folder, self.partitions = broker, folder, partitions
        self.name = name = f"t{uuid.uuid4().hex[:10]}"
        self.input, self.output, self.rejected = f"{name}.in", f"{name}.out", f"{name}.bad"
        self.forecasts = f"{name}.next"
        self.sections = {
            "kafka": {
                "bootstrap_servers": broker.address,
                "group_id": name,
                "input_topic": self.input,
                "output_topic": self.output,
                "forecast_topic": self.forecasts,
                "dead_letter_topic": self.rejected,
                "session_timeout": "3s" if broker.name == "apache" else "6s",
            },
            "time": {"slot": "30m"},
            "model": {"threads": 1},
            "state": {"directory": folder / "state", "checkpoint_every": "500ms"},
            "http": {"port": 0},
        }
        self._processes, self._readers, self._producer = [], {}, None
        self.admin = KafkaAdminClient(bootstrap_servers=broker.address.split(","))
        for topic in (self.input, self.output, self.rejected) if create else ():
            self.create(topic, partitions, **layout)

    def create(self, topic, partitions, **layout):
        self.admin.create_topics({topic: {"num_partitions": partitions, **layout}})
        until(lambda: self.partitions_of(topic) == partitions)

    def delete(self, topic):
        for client in (self._readers.pop(topic, [None])[0], self._producer):
            if client:
                client.close()
        self._producer = None  # or either might have the broker create it again
        self.admin.delete_topics([topic])
        until(lambda: self.partitions_of(topic) is None)

    def partitions_of(self, topic):
        """None for a topic that is missing."""
        if topic not in self.admin.list_topics():
            return None
        return sum(partition["leader_id"] >= 0 for partition in self.admin.describe_topics([topic])[0]["partitions"])

    def configure(self, **sections):
        self.sections = self._with(sections)

    def _with(self, sections):
        return {name: {**self.sections.get(name, {}), **sections.get(name, {})} for name in self.sections | sections}

    def config(self, **sections):
        path = self.folder / f"{uuid.uuid4().hex[:6]}.toml"
        path.write_text(as_toml(self._with(sections)))
        return path

    @property
    def settings(self):
        return load_settings(self.config())

    def spawn(self, command, **options):
        self._processes.append(Process(command, self.folder / f"process-{len(self._processes)}.log", **options))
        return self._processes[-1]

    def start(self, *flags, fault=None, options=None, **sections):
        program = [sys.executable, "-m", "tests.support.sabotage", *map(str, fault)] if fault else COMMAND
        return self.spawn([*program, "run", "--config", self.config(**sections), *flags], **options or {})

    @property
    def producer(self):
        addresses = self.broker.address.split(",")
        self._producer = self._producer or KafkaProducer(bootstrap_servers=addresses, batch_size=2**19)
        return self._producer

    def send(self, *messages, partition=0, key=None):
        values = [m if m is None or isinstance(m, bytes) else json.dumps(m).encode() for m in messages]
        for future in [self.producer.send(self.input, value, key or b"k", partition=partition) for value in values]:
            future.get(60)

    def replay(self, feeds, speed=None, batch=1):
        """Send one feed, or a list with one for each measure."""
        by_measure = each_measure(self.settings)
        feeds = feeds if isinstance(feeds, list) else [feeds]
        return publish([replace(one, settings=by_measure[one.settings.input.chosen]) for one in feeds], speed, batch)

    def finish(self, feed):
        """Close the feed's last slot, with a "no reading" on every partition."""
        settings = self.settings.time
        end = feed.grid.start_of(feed.slots.stop) + settings.grace.total_seconds() * 1000
        for partition in range(self.partitions):
            self.send({"sensor_id": "tick", "timestamp": end, "speed": 0}, partition=partition)

    def records(self, topic):
        """Everything that has been committed to a topic so far."""
        if topic not in self._readers:
            reader = KafkaConsumer(bootstrap_servers=self.broker.address.split(","), auto_offset_reset="earliest",
                                   fetch_max_wait_ms=10, max_poll_records=20_000, metrics_enabled=False,
                                   isolation_level="read_committed")  # fmt: skip
            reader.assign([TopicPartition(topic, n) for n in reader.partitions_for_topic(topic)])
            self._readers[topic] = reader, []
        reader, records = self._readers[topic]
        ends = reader.end_offsets(list(reader.assignment()))
        while any(reader.position(place) < end for place, end in ends.items()):
            records += [record for batch in reader.poll(100).values() for record in batch]
        return records

    def messages(self, topic=None, read=json.loads):
        return [read(record.value) for record in self.records(topic or self.output)]

    def published(self, read=json.loads):
        """By (sensor, timestamp, revision). A repeat must carry the same value."""
        values = {}
        for value in self.messages(read=read):
            assert values.setdefault((value["sensor_id"], value["timestamp"], value["revision"]), value) == value
        return values

    def expect(self, wanted, seconds=120, read=json.loads):
        """Exactly these values come to be published."""
        try:
            until(lambda: len(self.records(self.output)) >= len(wanted) <= len(self.published(read)), seconds, 0.3)
        finally:
            found = self.published(read)
            wrong = [
                (wanted.get(key), found.get(key)) for key in sorted(wanted | found) if wanted.get(key) != found.get(key)
            ]
            assert not wrong[:3], f"{len(wrong)} of {len(wanted)} differ"

    def committed(self):
        try:
            with_offsets = self.admin.list_group_offsets(self.name)[self.name]
        except KafkaError:  # a new broker has no coordinator yet
            return None
        return sum(max(entry.offset, 0) for entry in with_offsets.values())

    def close(self):
        for process in self._processes:
            process.kill()
            print(process.log[-4000:])
        for client in [*(reader for reader, _ in self._readers.values()), self.admin]:
            client.close()
        if self._producer:
            self._producer.close(1)

"""The manual's page on using the output, on a real broker, a real PostgreSQL and Kafka Connect's own converters."""

import json
import os
import random
import shutil
import subprocess
import tempfile
from datetime import datetime
from pathlib import Path

import psycopg
import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import SerializationContext

from stream_tatsi.service.kafka.partitioning import partition_of
from tests.service.test_company_kafka import TOPIC_NAMES
from tests.support import apache
from tests.support.registries import SmallRegistry
from tests.support.rig import ROOT, undisturbed, until
from tests.test_docs import blocks

PAGE = [ROOT / "docs" / "output.md"]
POSTGRES = sorted(Path("/usr/lib/postgresql").glob("*/bin"))


@pytest.fixture
def published(rig, feed):
    rig.configure(output={"key": "cell", "include_observed": True}, input={"unit": "mph"})
    rig.replay(feed := feed.only(feed.times < feed.times[0] + 24 * 3_600_000), batch=50)
    rig.finish(feed)
    rig.start()
    rig.expect(undisturbed(feed, rig.settings))
    return rig.records(rig.output)


def best_of(records):
    values = sorted((json.loads(record.value) for record in records), key=lambda value: value["revision"])
    assert values[-1]["revision"] > 0
    return {(value["sensor_id"], value["timestamp"]): value for value in values}


def test_compaction_by_cell_keeps_the_best_value_of_each_and_headers_give_unit_and_slot(published):
    compacted = {record.key.decode(): json.loads(record.value) for record in published}
    assert compacted == {"/".join(cell): value for cell, value in best_of(published).items()}
    assert all(record.partition == partition_of(record.key.partition(b"/")[0], 3) for record in published)
    assert {tuple(record.headers) for record in published} == {(("unit", b"mph"), ("slot", b"30m"))}


def test_keys_for_cells_and_forecasts_have_schemas_in_a_small_registry(rig, feed):
    with SmallRegistry() as registry:
        rig.configure(
            registry={"url": registry.url}, output={"format": "avro", "framed_keys": True, "key": "cell"},
            forecast={"ahead": "1h"}, kafka={"create_topics": True},
        )  # fmt: skip
        rig.replay(feed.only(slice(200)))
        rig.start().ready()
        read = AvroDeserializer(SchemaRegistryClient({"url": registry.url}), conf=TOPIC_NAMES)
        for topic in (rig.output, rig.forecasts):
            record = until(lambda: rig.records(topic))[0]  # noqa: B023
            key, value = (read(getattr(record, part), SerializationContext(topic, part)) for part in ("key", "value"))
            assert key == {"sensor_id": value["sensor_id"], "timestamp": value["timestamp"]}
        assert (value["timestamp"] - value["issued"]).seconds == 1800 and value["lower"] < value["speed"]


@pytest.fixture
def database():
    if not POSTGRES:
        pytest.skip("needs Debian's postgresql")
    with tempfile.TemporaryDirectory() as folder:
        owner = {"user": "postgres"} if os.geteuid() == 0 else {}  # it refuses to run as root
        if owner:
            shutil.chown(folder, **owner)

        def run(program, *words):
            subprocess.run([POSTGRES[-1] / program, "-D", "data", *words], check=True, cwd=folder, **owner)

        run("initdb", "-U", "tester", "--no-sync", "-E", "UTF8", "--no-locale")
        run("pg_ctl", "start", "-l", "log", "-o", f"-k {folder} -h '' -c fsync=off")
        try:
            with psycopg.connect(host=folder, user="tester", dbname="postgres") as connection:
                yield connection
        finally:
            run("pg_ctl", "stop", "-m", "immediate")


@pytest.mark.slow
def test_the_upsert_keeps_the_best_values_whatever_the_order_and_the_repeats(published, database):
    create, upsert, present = blocks("sql", PAGE)
    database.execute(create)
    database.cursor().executemany(
        upsert, [[record.value.decode()] for record in random.Random(0).sample(published * 2, 2 * len(published))]
    )
    best = {(sensor, datetime.fromisoformat(time)): value for (sensor, time), value in best_of(published).items()}
    stored = database.execute('SELECT sensor_id, "timestamp", speed, revision, method FROM speeds').fetchall()
    assert {row[:2]: row[2:] for row in stored} == {
        cell: (one["speed"], one["revision"], one["method"]) for cell, one in best.items()
    }
    last = max(time for _, time in best)
    assert set(database.execute(present)) == {(*cell, one["speed"]) for cell, one in best.items() if cell[1] == last}


@pytest.mark.apache
@pytest.mark.parametrize("kind", ["plain", "typed"])
def test_kafka_connects_own_converters_read_the_messages_with_the_manuals_settings(published, rig, cli, kind):
    schema = cli("schema", "output", "--format", "connect").stdout.strip()
    (settings := rig.folder / "sink.properties").write_text(
        blocks(f"properties {kind}", PAGE)[0].replace("SCHEMA", schema)
    )
    lines = b"".join(
        b"\t".join([one.key, one.value, *(value for _, value in one.headers)]) + b"\n" for one in published
    )
    program = ["java", "-cp", f"{apache.connect_libraries()}/*", ROOT / "tests" / "support" / "Sink.java", settings]
    done = subprocess.run(program, input=lines, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()
    for record, line in zip(published, done.stdout.decode().splitlines(), strict=True):
        key, value, *headers = line.split("\t")
        wanted = json.loads(record.value)
        if kind == "typed":
            wanted["timestamp"] = int(datetime.fromisoformat(wanted["timestamp"]).timestamp() * 1000)
        assert (key, json.loads(value), headers) == (record.key.decode(), wanted, ["mph", "30m"])

"""A schema registry, tokens and transactions. Messages are written and read by Confluent's own serializers."""

import base64
import importlib.util
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime

import polars as pl
import pytest
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONDeserializer, JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufDeserializer, ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from stream_tatsi.errors import SettingsError
from stream_tatsi.formats.settings_file import load_settings
from stream_tatsi.service.kafka.client import Cluster
from stream_tatsi.service.remote.tokens import Tokens, _from_aws
from stream_tatsi.settings import KafkaSettings
from tests.service.test_clusters import gap
from tests.support.apache import USER
from tests.support.brokers import running
from tests.support.data import write_csv
from tests.support.registries import CLIENT_SECRET, RoleServer, SmallRegistry, TokenServer, apicurio
from tests.support.rig import COMMAND, ROOT, Rig, undisturbed, until

FORMATS = ["avro", "protobuf", "json_schema"]
TOPIC_NAMES = {"subject.name.strategy.type": "TOPIC"}
PROTO = """syntax = "proto3"; import "google/protobuf/timestamp.proto";
message Site{0} {{ string id = 1; }}
message Loop{0} {{ Site{0} site = 1; google.protobuf.Timestamp at = 2; optional double kmh = 3; {1} }}"""


@pytest.fixture(scope="session")
def real_registry(tmp_path_factory):
    with apicurio(tmp_path_factory.mktemp("apicurio")) as url:
        yield url


@pytest.fixture(
    params=[pytest.param("small", marks=pytest.mark.slow), pytest.param("apicurio", marks=pytest.mark.apache)]
)
def registry_url(request):
    if request.param == "apicurio":
        yield request.getfixturevalue("real_registry")
    else:
        with SmallRegistry() as registry:
            yield registry.url


def compiled(text, folder, name):
    (folder / f"{name}.proto").write_text(text)
    subprocess.run(
        [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--python_out=.", f"{name}.proto"], cwd=folder, check=True
    )
    spec = importlib.util.spec_from_file_location(name, folder / f"{name}_pb2.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


class SourceOnly(SchemaRegistryClient):
    """Apicurio takes Protobuf only as source, where the serializer offers a descriptor."""

    source = None

    def register_schema_full_response(self, subject, schema, normalize_schemas=False):
        return super().register_schema_full_response(subject, Schema(self.source, "PROTOBUF"), False)


def serializer(name, url, rig, version):
    """For an agency's own layout, to which a later version adds a field."""
    client, context = SchemaRegistryClient({"url": url}), SerializationContext(rig.input, MessageField.VALUE)
    if name == "avro":
        fields = {
            "site": {"type": "record", "name": "Site", "fields": [{"name": "id", "type": "string"}]},
            "at": {"type": "long", "logicalType": "timestamp-micros"},
            "kmh": ["null", "double"],
        }
        fields = [{"name": "note", "type": "string", "default": ""}] * version + [
            {"name": k, "type": v} for k, v in fields.items()
        ]
        write = AvroSerializer(
            client, json.dumps({"type": "record", "name": "Loop", "fields": fields}), conf=TOPIC_NAMES
        )
        return lambda value: write(value, context)
    if name == "json_schema":
        schema = {"$schema": "http://json-schema.org/draft-07/schema#", "title": f"Loop{version}", "type": "object"}
        write = JSONSerializer(json.dumps(schema), client, conf=TOPIC_NAMES)
        return lambda value: write(value | {"at": value["at"].isoformat()}, context)
    source = PROTO.format(mark := f"{rig.name}v{version}", "string note = 4;" * version)
    kind = getattr(compiled(source, rig.folder, mark), f"Loop{mark}")
    if "ccompat" in url:
        client = SourceOnly({"url": url})
        client.source = source
    write = ProtobufSerializer(kind, client, TOPIC_NAMES)
    return lambda value: write(kind(**value), context)


@pytest.fixture(scope="session")
def output_message(tmp_path_factory):
    printed = subprocess.run(
        [*COMMAND, "schema", "output", "--format", "protobuf"], capture_output=True, text=True, check=True
    )
    return compiled(printed.stdout, tmp_path_factory.mktemp("proto"), "estimates").OutputValue


def deserializer(name, url, rig, output_message=None):
    """Gives what the JSON output would have been."""
    client, context = SchemaRegistryClient({"url": url}), SerializationContext(rig.output, MessageField.VALUE)
    if name == "protobuf":
        read = ProtobufDeserializer(output_message)
    else:
        read = (
            AvroDeserializer(client, conf=TOPIC_NAMES)
            if name == "avro"
            else JSONDeserializer(None, schema_registry_client=client, conf=TOPIC_NAMES)
        )

    def as_json(data):
        value = message = read(data, context)
        if name == "protobuf":
            fields = message.DESCRIPTOR.fields
            value = {
                f.name: getattr(message, f.name) if not f.has_presence or message.HasField(f.name) else None
                for f in fields
            }
            value["timestamp"] = message.timestamp.ToDatetime(UTC)
        return (
            value if name == "json_schema" else value | {"timestamp": value["timestamp"].strftime("%Y-%m-%dT%H:%M:%SZ")}
        )

    return as_json


@pytest.mark.parametrize("name", FORMATS)
def test_an_agencys_schema_goes_in_and_ours_comes_out_with_the_values_of_json(
    make_rig, registry_url, name, feed, output_message, cli
):
    rig, feed = make_rig(partitions=1), feed.only((feed.times < feed.times[0] + 40 * 1_800_000) & (feed.sensors < 8))
    rig.configure(output={"include_observed": True})
    wanted, writers = undisturbed(feed, rig.settings), [serializer(name, registry_url, rig, n) for n in (0, 1)]
    end = feed.grid.start_of(feed.slots.stop) + 60_000
    rows = [*zip(feed.ids[feed.sensors], feed.times.tolist(), feed.values.tolist(), strict=True), ("tick", end, None)]
    values = [
        {"site": {"id": sensor}, "at": datetime.fromtimestamp(ms / 1000, UTC), "kmh": kmh} for sensor, ms, kmh in rows
    ]
    messages = [writers[2 * n > len(values)](value) for n, value in enumerate(values)]
    rig.send(*messages[:50], b"\0\0\1\0\0unknown", messages[0][:-1], *messages[50:])
    rig.configure(
        registry={"url": registry_url}, output={"format": name},
        input={"format": name, "sensor_field": "site.id", "time_field": "at", "speed_field": "kmh"},
    )  # fmt: skip
    rig.start()
    rig.expect(wanted, read=deserializer(name, registry_url, rig, output_message))
    assert sorted(letter["reason"] for letter in rig.messages(rig.rejected)) == ["bad_payload", "unknown_schema"]
    said = cli("check", "--config", rig.config(registry={"auto_register": False})).stdout
    assert f"{rig.output}-value: our schema has id" in said and '"kmh": ' in said and "sensor 'sim-road1-" in said


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMATS)
def test_replay_writes_each_format_and_keys_can_have_a_schema(rig, name, feed):
    feed = feed.only(feed.times < feed.times[0] + 12 * 1_800_000)
    with SmallRegistry() as registry:
        rig.configure(
            registry={"url": registry.url}, input={"format": name}, output={"format": "avro", "framed_keys": True}
        )
        rig.replay(feed, batch=1 if name == "avro" else 20)
        rig.start()
        record = until(lambda: rig.records(rig.output))[0]
        read = AvroDeserializer(SchemaRegistryClient({"url": registry.url}), conf=TOPIC_NAMES)
        key, value = (
            read(data, SerializationContext(rig.output, part))
            for data, part in [(record.key, "key"), (record.value, "value")]
        )
        assert key == {"sensor_id": value["sensor_id"]} and not rig.records(rig.rejected)


@pytest.mark.slow
def test_a_registry_that_is_down_makes_the_daemon_wait_and_say_so_and_loses_nothing(rig, feed):
    with SmallRegistry() as registry:
        rig.configure(
            registry={"url": registry.url},
            input={"format": "avro"},
            kafka={"stall_after": "2s"},
            time={"idle_after": "1s"},
        )
        wanted, half = undisturbed(feed, rig.settings), len(feed) // 2
        rig.replay(feed.only(slice(half)))
        closing = replace(feed.only(slice(16)), values=feed.values[:16] * 0)
        rig.replay(feed.only(slice(half, None)), batch=5)
        rig.replay(replace(closing, times=closing.times * 0 + feed.grid.start_of(feed.slots.stop) + 60_000))
        registry.outage = "hang up"
        daemon = rig.start()
        daemon.says("Cannot reach the schema registry .* Waiting for it")
        time.sleep(4)
        assert [daemon.get(path)[0] for path in ("readyz", "healthz")] == [503, 200] and "registry" in daemon.get(
            "readyz"
        )[1]
        registry.outage = None
        rig.expect(wanted)
        assert not rig.records(rig.rejected) and not daemon.ready().metric("reconnections_total")


def behind_oauth(broker, tokens, **keys):
    secure = {"security_protocol": "SASL_SSL", "ssl_cafile": broker.folder / "ca.pem", "sasl_mechanism": "OAUTHBEARER"}
    client = {"oauth_token_url": tokens.url, "oauth_cafile": broker.folder / "ca.pem", "oauth_client_id": USER}
    return {
        "bootstrap_servers": broker.address_of("OAUTH"),
        **secure,
        **(keys or client | {"oauth_client_secret": CLIENT_SECRET}),
    }


@pytest.mark.apache
@pytest.mark.parametrize("source", ["server", "file"])
def test_tokens_are_renewed_before_they_expire_and_never_shown(make_rig, broker, source):
    rig = make_rig(partitions=1)
    file = rig.folder / "token"

    def renew():
        (rig.folder / "next").write_text(tokens.token() + "\n")
        (rig.folder / "next").rename(file)

    with TokenServer(broker, life=6) as tokens:
        renew()
        kafka = behind_oauth(broker, tokens, **({"oauth_token_file": file} if source == "file" else {}))
        daemon = rig.start(kafka=kafka | {"oauth_extensions": ["logicalCluster=lkc-1"]}, log={"level": "debug"})
        until(lambda: renew() or "reading " in daemon.log, every=0.5)
        later = time.monotonic() + 15
        until(lambda: renew() or time.monotonic() > later, every=0.5)
        rig.send(*gap())
        until(lambda: renew() or rig.messages(), every=0.5)
        shown = daemon.log + "".join(daemon.get(path)[1] for path in ("", "metrics", "api/status"))
        assert not daemon.metric("reconnections_total") and "WARNING" not in daemon.log
        assert not any(
            secret in shown for secret in (CLIENT_SECRET, *(token.rpartition(".")[2] for token in tokens.issued))
        )
        assert source == "file" or 3 <= tokens.requests <= 20


@pytest.mark.apache
def test_a_refused_client_or_token_names_its_keys_and_a_token_server_that_is_down_is_waited_for(make_rig, broker, cli):
    rig = make_rig(partitions=1)
    with TokenServer(broker, life=60) as tokens:
        (rig.folder / "token").write_text(tokens.token(audience="someone else"))
        wrong = {
            "kafka.oauth_client_id": behind_oauth(broker, tokens) | {"oauth_client_secret": "wr0ng"},
            "refused the token": behind_oauth(broker, tokens, oauth_token_file=rig.folder / "token"),
        }
        for wanted, kafka in wrong.items():
            said = cli("check", "--config", rig.config(kafka=kafka), code=1).stderr
            assert wanted in said and "wr0ng" not in said and tokens.issued[0] not in said
        tokens.outage = 503, {}
        daemon = rig.start(kafka=behind_oauth(broker, tokens))
        daemon.says("The token server gave no token .* Waiting for it")
        tokens.outage = None
        daemon.ready()


def test_an_msk_token_is_signed_by_awss_own_library(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    made_up = {"ACCESS_KEY_ID": "AKIDEXAMPLE", "SECRET_ACCESS_KEY": "hu5h", "EC2_METADATA_DISABLED": "true"}
    for name, value in (
        made_up | dict.fromkeys(["CONFIG_FILE", "SHARED_CREDENTIALS_FILE"], str(tmp_path / "none"))
    ).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    token = Tokens(
        KafkaSettings(security_protocol="SASL_SSL", sasl_mechanism="AWS_MSK_IAM", aws_region="eu-north-1")
    ).current()
    signed = base64.urlsafe_b64decode(token + "==").decode()
    assert all(part in signed for part in ("kafka.eu-north-1.", "kafka-cluster%3AConnect", "AKIDEXAMPLE", "Signature="))


def test_an_assumed_role_keeps_its_session_name_when_the_token_is_renewed(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    (tmp_path / "identity").write_text("made up")
    with RoleServer() as sts:
        variables = {"ROLE_ARN": "arn:aws:iam::123456789012:role/traffic", "ENDPOINT_URL_STS": sts.url}
        variables |= {"WEB_IDENTITY_TOKEN_FILE": tmp_path / "identity", "EC2_METADATA_DISABLED": "true"}
        for name, value in (
            variables | dict.fromkeys(["CONFIG_FILE", "SHARED_CREDENTIALS_FILE"], tmp_path / "no")
        ).items():
            monkeypatch.setenv(f"AWS_{name}", str(value))
        fetch = _from_aws(
            KafkaSettings(security_protocol="SASL_SSL", sasl_mechanism="AWS_MSK_IAM", aws_region="eu-north-1")
        )
        first = fetch()
        time.sleep(1.1)  # a session is named for its second
        assert fetch().text != first.text and len(sts.sessions) > 1 and len(set(sts.sessions)) == 1


@pytest.mark.apache
def test_exactly_once_goes_on_through_a_long_silence_on_a_broker_that_allows_little_metadata(tmp_path):
    with (
        running("apache", tmp_path, **{"offset.metadata.max.bytes": 400}) as broker,
        closing(Rig(broker, tmp_path, partitions=1)) as rig,
    ):
        time_ = {"slot": "1s", "grace": "0s", "idle_after": "1s"}
        daemon = rig.start(kafka={"delivery": "exactly_once"}, time=time_, state={"checkpoint_every": "1h"}).ready()
        for _ in range(4):
            rig.send([{"sensor_id": n, "timestamp": time.time(), "speed": 50} for n in range(3)])
            time.sleep(1)
        until(lambda: len(rig.published()) >= 3 * 25, 90, 1)
        assert once_each(rig) and daemon.metric("reconnections_total") == 0


def test_client_options_reach_each_client_that_has_them(broker):
    options = {"max_request_size": 950_000, "connections_max_idle_ms": 180_000}
    cluster = Cluster(KafkaSettings(bootstrap_servers=broker.address, client=options))
    producer, reader = cluster.producer("output"), cluster.reader("check")
    assert (
        options.items() <= producer._client.config.items()
        and reader._client.config["connections_max_idle_ms"] == 180_000
    )
    producer.close(1)
    reader.close()


def test_the_options_for_event_hubs_suit_the_client_and_some_that_do_not_are_a_settings_error(broker):
    given = load_settings(ROOT / "configs" / "event-hubs.toml").kafka.model_dump(include={"client", "session_timeout"})
    cluster = Cluster(KafkaSettings(bootstrap_servers=broker.address, **given))
    for client in (cluster.admin(), cluster.reader("check"), cluster.join()):
        client.close()
    cluster.producer("output").close(1)
    with pytest.raises(SettingsError, match=r"\[kafka.client\]"):
        Cluster(KafkaSettings(bootstrap_servers=broker.address, client={"linger_ms": 2**31 - 1})).producer("output")


def once_each(rig, read=json.loads):
    keys = [
        (v["sensor_id"], v["timestamp"], v["revision"]) for v in map(read, (r.value for r in rig.records(rig.output)))
    ]
    return len(keys) == len(set(keys))


@pytest.mark.apache
def test_avro_behind_oauth_comes_out_exactly_once_through_three_kills(rig, broker, real_registry, feed, cli):
    write_csv(feed, rig.folder / "in.csv")
    live = pl.read_csv(cli("impute", "in.csv", "--live", "-o", "-").stdout.encode()).filter(source="imputed")
    with TokenServer(broker, life=20) as tokens:
        rig.configure(
            kafka=behind_oauth(broker, tokens) | {"delivery": "exactly_once"}, registry={"url": real_registry},
            input={"format": "avro"}, output={"format": "avro"}, state={"checkpoint_every": "1h"},
            time={"idle_after": "1h"},
        )  # fmt: skip
        wanted, daemon, read = undisturbed(feed, rig.settings), rig.start(), deserializer("avro", real_registry, rig)
        for part, _ in feed.stretches(len(feed) // 4 + 1):
            before = len(rig.records(rig.output))
            rig.replay(feed.only(part))
            rig.send(b"garbage")
            until(lambda before=before: len(rig.records(rig.output)) > before, every=0.01)
            if part.stop < len(feed):
                daemon.kill()
                daemon = rig.start()
        last = feed.only(slice(16))
        rig.replay(
            replace(last, values=last.values * 0, times=last.times * 0 + feed.grid.start_of(feed.slots.stop) + 60_000)
        )
        rig.expect(wanted, read=read)
    assert once_each(rig, read) and len(rig.records(rig.rejected)) == 4
    assert (
        all(wanted[row["sensor_id"], row["timestamp"], 0] == row for row in live.iter_rows(named=True))
        and len(live) > 100
    )


@pytest.mark.apache
@pytest.mark.parametrize("fault", ["killed in mid-transaction", "paused"])
def test_a_takeover_repeats_nothing_even_when_the_old_member_wakes(rig, feed, fault):
    rig.configure(kafka={"delivery": "exactly_once"}, state={"checkpoint_every": "2s"}, time={"idle_after": "1h"})
    first = rig.start(fault=("die-committing" if "killed" in fault else "freeze-committing", 12)).ready()
    second = rig.start(state={"directory": rig.folder / "second"}).ready()
    rig.replay(feed, speed=40_000)
    rig.finish(feed)
    second.says("Shard all: reading")
    rig.expect(undisturbed(feed, rig.settings))
    if fault == "paused":
        first.process.send_signal(signal.SIGCONT)
        first.says("Reconnecting")
        first.ready()
    assert once_each(rig)

"""Avro, Protobuf and JSON Schema, through the registry's client and a small registry on loopback."""

import base64
import json
import math
from datetime import UTC, datetime
from decimal import Decimal
from io import BytesIO

import fastavro
import pytest
import trustme
from google.protobuf import timestamp_pb2
from hypothesis import given
from hypothesis import strategies as st

from stream_tatsi.engine.output.estimates import Estimates
from stream_tatsi.errors import RegistryError, RegistryRefusedError, SettingsError
from stream_tatsi.formats.messages.framed.wire import framing, schema_of
from stream_tatsi.formats.messages.schemas import OutputValue, Reading, Readings
from stream_tatsi.formats.settings_file import load_settings
from stream_tatsi.service.codecs import Codecs
from stream_tatsi.settings import Settings
from tests.support import messages
from tests.support.data import MONDAY
from tests.support.registries import SmallRegistry

NOON, NOON_MS = datetime.fromtimestamp(MONDAY + 43_200, UTC), int(MONDAY + 43_200) * 1000
FORMATS = ["avro", "protobuf", "json_schema"]


@pytest.fixture
def registry():
    with SmallRegistry() as started:
        yield started


def codecs(registry, name="avro", login=None, output=None, **rules):
    sections = {"input": {"format": name, **rules}, "output": output or {}, "time": {"timezone": "Europe/Berlin"}}
    codec = Codecs(settings := Settings(registry={"url": registry.url, **(login or {})}, **sections))
    codec.settings = settings  # for the tests that also write
    return codec


def decode(codec, value, key=None):
    """(sensor, time, speed, count) for each reading, and the reason for each rejection."""
    readings, rejections = messages.decode(codec.decoder, value, key)
    weighed = [(*one[:3], 1 if math.isnan(one.vehicles) else one.vehicles) for one in readings]
    return weighed, [rejection.reason for rejection in rejections]


def record(name="R", **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


def avro(registry, schema, value):
    fastavro.schemaless_writer(out := BytesIO(), schema, value)
    return registry.add("s", json.dumps(schema)) + out.getvalue()


def logical(kind, base="long", **more):
    return {"type": base, "logicalType": kind, **more}


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        (logical("timestamp-millis"), NOON),
        (["null", logical("timestamp-micros")], NOON),
        (logical("local-timestamp-millis"), datetime(2024, 4, 15, 14)),
        (logical("timestamp-nanos"), NOON_MS * 10**6),
        ("long", NOON_MS),
        ("string", "2024-04-15T12:00:00Z"),
    ],
    ids=str,
)
def test_every_way_of_writing_a_time_in_avro(registry, kind, value):
    schema = record(sensor_id="int", timestamp=kind, speed=logical("decimal", "bytes", precision=5, scale=1))
    message = avro(registry, schema, {"sensor_id": 7, "timestamp": value, "speed": Decimal("41.5")})
    assert decode(codecs(registry), message) == ([("7", NOON_MS, 41.5, 1)], [])


def test_paths_lanes_nulls_and_a_schema_that_changes(registry):
    lane = record("Lane", kmh=["null", "float"], n=["null", "int"])
    old = record(site=record("Site", id="string"), at="long", lanes={"type": "array", "items": lane})
    new = old | {"fields": [{"name": "note", "type": ["null", "bytes"]}, *old["fields"]]}
    value = {
        "site": {"id": "a"},
        "at": NOON_MS,
        "lanes": [{"kmh": 50, "n": 3}, {"kmh": None, "n": None}],
        "note": b"\xff",
    }
    codec = codecs(
        registry, sensor_field="site.id", time_field="at", speed_field="lanes.*.kmh", count_field="lanes.*.n"
    )
    for schema in (old, new):
        assert decode(codec, avro(registry, schema, value)) == ([("a", NOON_MS, 50, 3), ("a", NOON_MS, -1, 1)], [])


def test_a_null_speed_is_no_reading_and_a_null_id_is_a_dead_letter(registry):
    schema = record(sensor_id=["null", "string"], timestamp="long", flow=["null", record("F", speed="float")])
    codec, value = codecs(registry, speed_field="flow.speed"), {"sensor_id": "a", "timestamp": NOON_MS, "flow": None}
    assert decode(codec, avro(registry, schema, value)) == ([("a", NOON_MS, -1, 1)], [])
    assert decode(codec, avro(registry, schema, value | {"sensor_id": None})) == ([], ["bad_sensor_id"])


def test_a_key_may_be_text_or_have_a_schema_of_its_own(registry):
    value = avro(registry, record(timestamp="long", speed="float"), {"timestamp": NOON_MS, "speed": 50})
    keys = [
        b"a",
        avro(registry, "string", "a"),
        avro(registry, record(id="string"), {"id": "a"}),
        registry.add("k", "{}", "JSON") + b'{"city": 1, "sensor_id": "a"}',
    ]
    assert all(decode(codecs(registry, sensor_from_key=True), value, key)[0][0][0] == "a" for key in keys)


def test_avro_schemas_may_refer_to_others_and_be_unions(registry):
    inner = record("traffic.Reading", sensor_id="string", timestamp="long", speed="float")
    payload = avro(registry, inner, {"sensor_id": "a", "timestamp": NOON_MS, "speed": 50})[5:]
    references = [{"name": "traffic.Reading", "subject": "s", "version": 1}]
    union = registry.add("t", '["null", "traffic.Reading"]', references=references) + b"\2" + payload
    array = registry.add("u", '{"type": "array", "items": "traffic.Reading"}', references=references)
    for message in (union, array + b"\2" + payload + b"\0"):
        assert decode(codecs(registry), message) == ([("a", NOON_MS, 50, 1)], [])


PROTO = """syntax = "proto3"; package roads;
import "site.proto"; import "confluent/meta.proto"; import "google/type/date.proto";
import "google/protobuf/timestamp.proto"; import "google/protobuf/wrappers.proto";
message Other { google.type.Date day = 1; }
message Outer { message Loop {
  Site site = 1 [(confluent.field_meta).doc = "where"]; google.protobuf.Timestamp at = 2;
  google.protobuf.FloatValue kmh = 3; enum State { GOOD = 0; BAD = 1; } State state = 4; map<string, int32> more = 5;
} }"""


def test_protobuf_with_imports_nested_messages_and_well_known_types(registry):
    registry.add("site", 'syntax = "proto3"; package roads; message Site { int64 id = 1; }', "PROTOBUF")
    frame = registry.add("s", PROTO, "PROTOBUF", [{"name": "site.proto", "subject": "site", "version": 1}])
    moment = timestamp_pb2.Timestamp(seconds=NOON_MS // 1000).SerializeToString()
    start = frame + b"\4\2\0" + b"\x0a\2\x08\7" + b"\x12" + bytes([len(moment)]) + moment
    fifty = b"\x1a\5\x0d\0\0\x48\x42"
    codec = codecs(
        registry, "protobuf", sensor_field="site.id", time_field="at", speed_field="kmh", valid_when=["state=GOOD"]
    )
    speeds = [decode(codec, start + rest) for rest in (fifty, b"", fifty + b"\x20\1")]
    assert speeds == [([("7", NOON_MS, speed, 1)], []) for speed in (50, -1, -1)]
    assert decode(codec, frame + b"\2\x08") == ([], ["bad_payload"])


@pytest.mark.parametrize("name", FORMATS)
def test_our_own_readings_come_back_alone_and_in_batches_and_no_bytes_cause_an_error(registry, name):
    codec, lanes = codecs(registry, name), [{"lane": 1, "count": 4.0, "speed": 30.0}]
    two = [{"sensor_id": "ü", "timestamp": NOON, "speed": 41.5}, {"sensor_id": "b", "timestamp": NOON, "lanes": lanes}]
    one, several = (framing(name, model, codec.registry, model.__name__) for model in (Reading, Readings))
    wanted = [("ü", NOON_MS, 41.5, 1), ("b", NOON_MS, 30, 4)]
    message = several({"readings": two})
    assert decode(codec, message) == (wanted, [])
    assert [decode(codec, one(reading))[0][0] for reading in two] == wanted

    @given(st.integers(5, len(message)), st.binary(max_size=12), st.booleans())
    def survives(at, junk, cut):
        decode(codec, message[:at] + junk + (b"" if cut else message[at + len(junk) :]))

    survives()


def test_what_cannot_be_read_is_a_dead_letter_that_says_why(registry):
    codec, good = codecs(registry, max_message_bytes=200_000), avro(registry, "string", "a")
    chain = registry.add("s", json.dumps(record(next=["null", "R"])))
    nulls = registry.add("s", '{"type": "array", "items": "null"}')
    cases = {
        b'{"speed": 1}': "not_framed",
        b"\0\0\0\1\0\0": "unknown_schema",
        b"\0\xff\xff\xff\xff": "unknown_schema",
        good[:-1]: "bad_payload",
        good + b"more": "bad_payload",
        good[:5] + b"\xfe" + b"\xff" * 7 + b"\x7f": "bad_payload",
        good + bytes(200_000): "too_large",
        chain + b"\2" * 250 + b"\0": "bad_payload",
        chain + b"\2" * 150_000 + b"\0": "bad_payload",
        nulls + b"\xfe" + b"\xff" * 7 + b"\x7f\0": "bad_schema",
        registry.add("s", "{nonsense"): "bad_schema",
        registry.add("s", "{}", "JSON") + b"{}": "wrong_format",
    }
    assert [decode(codec, value) for value in cases] == [([], [reason]) for reason in cases.values()]
    outside = registry.add(
        "s", 'syntax = "proto3";', "PROTOBUF", [{"name": "../x.proto", "subject": "s", "version": 1}]
    )
    assert decode(codecs(registry, "protobuf"), outside + b"\0") == ([], ["bad_schema"])


def test_framed_bytes_on_a_json_topic_get_a_message_that_names_the_setting(registry):
    _, rejections = messages.decode(Codecs(Settings()).decoder, avro(registry, "string", "ü"))
    assert "input.format" in rejections[0].detail


@pytest.mark.parametrize(
    "outage", ["hang up", (503, {}), (404, "no such page"), (200, "a login page"), (401, {}), (302, {})], ids=str
)
def test_trouble_at_the_registry_is_never_a_messages_fault(registry, outage):
    codec, value = codecs(registry), {"sensor_id": "a", "timestamp": NOON_MS, "speed": 50}
    known, new = (avro(registry, record(sensor_id="string", timestamp="long", speed="float"), value) for _ in "12")
    decode(codec, known)
    registry.outage = outage
    assert decode(codec, known)[0]
    with pytest.raises(RegistryError, match="schema registry at"):
        decode(codec, new)
    registry.outage = None
    assert decode(codec, new)[0]


@pytest.mark.parametrize("way", ["password", "token"])
def test_logins_and_tls(tmp_path, way):
    authority, secret = trustme.CA(), "hu5h-hush"
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    header = f"Bearer {secret}" if way == "token" else f"Basic {base64.b64encode(f'me:{secret}'.encode()).decode()}"
    (file := tmp_path / "secret").write_text(f"not-{secret}\n")
    login = {f"{way}_file": file} | ({"username": "me"} if way == "password" else {})
    with SmallRegistry(tmp_path / "server.pem", header) as registry:
        trusting = codecs(registry, login=login | {"ssl_cafile": tmp_path / "ca.pem"})
        for codec, key in ((codecs(registry, login=login), "registry.ssl_cafile"), (trusting, "registry.username")):
            with pytest.raises(RegistryRefusedError, match=key) as error:
                codec.registry.check()
            assert secret not in str(error.value)
        file.write_text(f"{secret}\n")
        trusting.registry.check()


@pytest.mark.parametrize("forbidden_by", ["the registry", "the settings"])
def test_where_registering_is_forbidden_our_schema_is_looked_up(registry, forbidden_by):
    registry.read_only = forbidden_by == "the registry"
    codec = codecs(registry, login={"auto_register": registry.read_only}, output={"format": "avro"})
    with pytest.raises(RegistryRefusedError, match=r"speed\.imputed-value.*stream-tatsi schema"):
        codec.outputs[Estimates].prepare()
    registry.add("speed.imputed-value", schema_of("avro", OutputValue).text)
    codec.outputs[Estimates].prepare()
    assert len(registry.schemas) == 1


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ('[input]\nformat = "avro"', r"^input.format = \"avro\" needs a url under \[registry\]"),
        ('[registry]\nurl = "https://me:hu5h@host"', "must not hold a user or password"),
        ('[registry]\nurl = "host:8081"', "starts with"),
        ('[kafka]\nsecurity_protocol = "SASL_SSL"\nsasl_mechanism = "oauthbearer"', "needs either oauth_token_file"),
        ('[kafka]\nsasl_mechanism = "AWS_MSK_IAM"', "aws_region"),
        ("[kafka.client]\nacks = 1", "acks cannot be set, because what the daemon guarantees depends on it"),
        ("[kafka.client]\nenable.auto.commit = true", "enable_auto_commit cannot be set"),
        ('[kafka.client]\nsasl_plain_password = "hu5h"', r"under \[kafka\]"),
        ("[kafka.client]\nlinger = 5", "Did you mean linger_ms"),
        ("[kafka.client]\nmax_request_size = 1000", "from 900,000"),
    ],
)
def test_settings_that_cannot_work_are_refused(tmp_path, text, wanted):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(SettingsError, match=wanted) as error:
        load_settings(tmp_path / "s.toml")
    assert "hu5h" not in str(error.value)


def test_client_options_may_be_spelled_as_in_java_or_given_as_variables(tmp_path, monkeypatch):
    (tmp_path / "s.toml").write_text('[kafka.client]\nmax.request.size = 1_000_000\n"client.id" = "north"')
    monkeypatch.setenv("STREAM_TATSI_KAFKA__CLIENT__LINGER_MS", "5")
    assert load_settings(tmp_path / "s.toml").kafka.client == {
        "max_request_size": 10**6,
        "client_id": "north",
        "linger_ms": 5,
    }

"""What Kafka Connect, Debezium and Confluent's registry really send."""

import base64
import json
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_tatsi.engine.readings import CORRECTION
from stream_tatsi.errors import RegistryRefusedError
from stream_tatsi.formats.messages.framed import json_schema
from stream_tatsi.formats.messages.framed.wire import framing
from stream_tatsi.formats.messages.record import Record
from stream_tatsi.formats.messages.schemas import OutputValue, Readings
from stream_tatsi.service.codecs import Codecs
from stream_tatsi.service.publisher import in_format
from stream_tatsi.settings import Settings
from tests.formats.test_framed import FORMATS, NOON, NOON_MS, avro, codecs, decode, logical, record
from tests.formats.test_framed import registry as registry
from tests.support import messages
from tests.support.batches import varint
from tests.support.registries import SmallRegistry

HEAD, READ = {"sensor_id": "a", "timestamp": NOON_MS}, ([("a", NOON_MS, 41.65, 1)], [])
PACKED = (4165).to_bytes(2)
BASE64 = base64.b64encode(PACKED).decode()
DECIMAL = "org.apache.kafka.connect.data.Decimal"


def plain(message, **rules):
    return decode(Codecs(Settings(input=rules)), json.dumps(message).encode())


@pytest.mark.parametrize("moment", [NOON_MS * 1000, NOON_MS * 10**6, str(NOON_MS * 1000), NOON_MS * 1e3])
def test_microseconds_and_nanoseconds_are_told_from_milliseconds(moment):
    message = HEAD | {"timestamp": moment, "speed": 41.65}
    assert plain(message) == READ
    columns, _ = Codecs(Settings()).decode([Record(0, 0, 0, None, json.dumps(message).encode())], [])
    assert columns.times.tolist() == [NOON_MS]


def test_decimals_in_json_are_read_by_the_scale_in_them_beside_them_or_in_the_settings(registry):
    assert plain(HEAD | {"speed": {"scale": 2, "value": BASE64}}) == READ
    assert plain(HEAD | {"speed": BASE64}, decimal_scale=2) == READ
    field = {"type": "bytes", "name": DECIMAL, "parameters": {"scale": "2"}, "field": "speed"}
    schema = {"type": "struct", "fields": [{"type": "struct", "field": "after", "fields": [field]}]}
    envelope = {"schema": schema, "payload": {"after": HEAD | {"speed": BASE64}}}
    assert plain(envelope, readings_field="payload.after") == READ
    field = {"type": "string", "title": DECIMAL, "connect.parameters": {"scale": "2"}}
    frame = registry.add("s", json.dumps({"properties": {"speed": {"oneOf": [{"type": "null"}, field]}}}), "JSON")
    assert decode(codecs(registry, "json_schema"), frame + json.dumps(HEAD | {"speed": BASE64}).encode()) == READ


def test_a_decimal_whose_scale_is_nowhere_names_the_setting():
    Codecs(Settings()).decode([Record(0, 0, 0, None, json.dumps(HEAD | {"speed": BASE64}).encode())], found := [])
    assert found[0].reason == "bad_speed" and "input.decimal_scale" in found[0].detail


def with_extra(registry, kind, raw):
    """A sound reading in Avro, followed by these bytes for a field of this type."""
    fields = {"sensor_id": "string", "timestamp": "long", "speed": "double"}
    sound = avro(registry, record(**fields), HEAD | {"speed": 41.65})[5:]
    return registry.add("s", json.dumps(record(**fields, extra=kind))) + sound + raw


@pytest.mark.parametrize(
    ("kind", "raw"),
    [
        (logical("uuid", "string"), varint(0)),
        (["null", logical("timestamp-millis")], varint(1) + varint(2**62)),
        (logical("date", "int"), varint(-(2**31))),
        (logical("time-micros"), varint(-1)),
        (logical("decimal", "bytes", precision=2, scale=5), varint(1) + b"\x01"),
        (logical("decimal", "bytes", precision=9, scale=2), varint(2_000_000) + b"\x01" * 2_000_000),
        ("string", varint(1) + b"\xff"),
    ],
    ids=range(7),
)
def test_an_avro_field_that_is_not_read_does_no_harm(registry, kind, raw):
    assert decode(codecs(registry), with_extra(registry, kind, raw)) == READ


def test_debeziums_variable_decimal_in_avro(registry):
    schema = record(sensor_id="string", timestamp="long", speed=record("V", scale="int", value="bytes"))
    assert decode(codecs(registry), avro(registry, schema, HEAD | {"speed": {"scale": 2, "value": PACKED}})) == READ


def doubling(depth):
    return record(f"D{depth}", a=doubling(depth - 1), b=f"D{depth - 1}") if depth else record("D0")


def peak_of(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_an_avro_schema_cannot_make_a_few_bytes_into_millions_of_values(registry):
    wide = {"type": "array", "items": record("W", one="int", **{f"n{n}": "null" for n in range(500)})}
    for kind, raw in ((doubling(20), b""), (wide, varint(5000) + bytes(5001))):
        found, peak = peak_of(lambda: decode(codecs(registry), with_extra(registry, kind, raw)))  # noqa: B023
        assert found == ([], ["too_large"]) and peak < 20_000_000


def protobuf(registry, fields, raw=b"", before=""):
    """A sound reading, and then these fields with these bytes."""
    text = (
        f'syntax = "proto3"; package p; {before} message R {{ string sensor_id = 1; sint64 timestamp = 2; {fields} }}'
    )
    return registry.add("s", text, "PROTOBUF") + b"\0\n\x01a\x10" + varint(NOON_MS) + raw


SPEED, FORTY_ONE = "string speed = 3;", b"\x1a\x0541.65"
MAP = "message TagsEntry { option map_entry = true; string key = 1; string value = 2; } repeated TagsEntry tags = 4;"


@pytest.mark.parametrize(
    ("before", "fields"),
    [
        ("", 'int32 n = 4 [(confluent.field_meta) = { params: [ { value: "int16", key: "connect.type" } ] }];'),
        ("", 'int32 n = 4 [deprecated = true, (confluent.field_meta).doc = "]; // b", json_name = "m"]; // (x) =\n'),
        ('import "confluent/meta.proto"; option (confluent.file_meta) = {rules: [{name: "r", expr: "a > (b)"}]};', ""),
        ('import "confluent/type/variant.proto";', "confluent.type.Variant more = 4;"),
        ("", MAP),
    ],
    ids=["smallint", "among others", "rules", "variant", "map"],
)
def test_protobuf_is_read_as_confluents_registry_gives_it(registry, before, fields):
    assert decode(codecs(registry, "protobuf"), protobuf(registry, SPEED + fields, FORTY_ONE, before)) == READ


def test_a_map_that_is_written_out_is_read_as_a_map(registry):
    value = protobuf(registry, MAP, b"\x22\x0a\n\x01v\x12\x0541.65")
    assert decode(codecs(registry, "protobuf", speed_field="tags.v"), value) == READ


def test_a_protobuf_field_that_is_not_read_does_no_harm(registry):
    before = 'import "google/protobuf/timestamp.proto"; import "confluent/type/decimal.proto";'
    fields = SPEED + "google.protobuf.Timestamp end = 4; confluent.type.Decimal fee = 5;"
    raw = FORTY_ONE + b"\x22\x0a\x08" + varint(2**61) + b"\x2a\x04\x18" + varint(2**19)
    assert decode(codecs(registry, "protobuf"), protobuf(registry, fields, raw, before)) == READ


@pytest.mark.parametrize("count", [5000, 1_000_000])
def test_a_protobuf_schema_cannot_make_a_few_bytes_into_millions_of_values(registry, count):
    wide = "message W {" + "".join(f"double n{n} = {n};" for n in range(1, 300)) + "} repeated W more = 4;"
    value = protobuf(registry, SPEED + wide, FORTY_ONE + b"\x22\0" * count)
    assert decode(codecs(registry, "protobuf"), value) == ([], ["too_large"])


def in_context(registry, subject):
    """Schema 1 of the default context has the same bytes, but takes the occupancy for the speed."""
    registry.add("other", json.dumps(record(sensor_id="string", timestamp="long", occupancy="double", speed="double")))
    north = registry.contexts["north"] = SmallRegistry()
    north._server.server_close()
    schema = record(sensor_id="string", timestamp="long", speed="double", occupancy="double")
    return avro(north, schema, HEAD | {"speed": 41.65, "occupancy": 12}), north.subjects.update({subject: [1]})


@pytest.mark.parametrize(("subject", "rules"), [("speed.readings-value", {}), ("p.R", {"subject": ":.north:x-value"})])
def test_a_schema_is_taken_from_the_context_of_the_topics_subject(registry, subject, rules):
    assert decode(codecs(registry, **rules), in_context(registry, subject)[0]) == READ


def test_references_are_taken_from_the_same_context(registry):
    in_context(registry, "unused")
    north, fields = registry.contexts["north"], {"sensor_id": "string", "timestamp": "long"}
    registry.add("part", json.dumps(record("P", occupancy="double", speed="double")))
    north.add("part", json.dumps(part := record("P", speed="double", occupancy="double")))
    payload = avro(north, record(**fields, p=part), HEAD | {"p": {"speed": 41.65, "occupancy": 12}})[5:]
    references = [{"name": "P", "subject": "part", "version": 1}]
    frame = north.add("speed.readings-value", json.dumps(record(**fields, p="P")), references=references)
    assert decode(codecs(registry, speed_field="p.speed"), frame + payload) == READ


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("order", [(False, True), (True, False), (None, True, False)], ids=str)
def test_replays_with_and_without_batches_may_follow_each_other(registry, name, order):
    """None is a batch's schema under the topic's own subject, where version 0.1 put it."""
    registry.is_strict, codec = True, codecs(registry, name)
    reading = {"sensor_id": "a", "timestamp": NOON.isoformat(), "speed": 41.65}
    for several in order:
        if several is None:
            framing(name, Readings, codec.registry, "speed.readings-value")
        else:
            value = in_format(codec.settings, several)(json.dumps([reading] if several else reading).encode())
            assert decode(codec, value) == READ


PLAIN = {"sensor_id": "a", "timestamp": NOON.isoformat(), "speed": 41.65}


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("several", [False, True])
def test_corrections_keep_their_mark_in_every_format(registry, name, several):
    registry.is_strict, codec = True, codecs(registry, name)
    in_format(codec.settings, False)(json.dumps(PLAIN).encode())
    correction = PLAIN | {"replace": True}
    value = in_format(codec.settings, several, True)(json.dumps([correction] if several else correction).encode())
    readings, _ = messages.decode(codec.decoder, value)
    assert [(one.value, one.flags) for one in readings] == [(41.65, CORRECTION)]


def test_no_replay_goes_into_a_topic_with_a_schema_of_someone_elses(registry):
    registry.is_strict = bool(registry.add("speed.readings-value", '"string"'))
    with pytest.raises(RegistryRefusedError, match="may not follow"):
        in_format(codecs(registry).settings, True)(json.dumps([PLAIN]).encode())


@pytest.mark.parametrize("which", [0, 1])
def test_our_json_schema_is_closed_but_the_open_one_stays_in_use_where_it_is_registered(registry, which):
    assert json.loads(json_schema.text_of(OutputValue))["additionalProperties"] is False
    registry.is_strict = True
    frame = registry.add("speed.imputed-value", released := json_schema.open_texts_of(OutputValue)[which], "JSON")
    assert "additionalProperties" not in released
    assert framing("json_schema", OutputValue, codecs(registry).registry, "speed.imputed-value")({}) == frame + b"{}"


@given(st.recursive(st.sampled_from([DECIMAL, 2, "2", None, BASE64]), lambda inner: st.lists(inner) | st.dictionaries(
    st.sampled_from(["name", "parameters", "scale", "value", "fields", "field", "items", "oneOf", "speed"]), inner
)))  # fmt: skip
def test_no_envelope_raises_an_error(part):
    readings, reasons = plain({"schema": part, "payload": {"speed": part}} | HEAD, speed_field="payload.speed")
    assert len(readings) + len(reasons) == 1


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize(("several", "replace"), [(False, False), (True, False), (False, True)])
def test_our_own_schemas_are_read_whatever_form_the_settings_describe(registry, name, several, replace):
    codec = codecs(registry, name, readings_field="rows", sensor_field="Id", valid_when="status=0")
    reading = {"sensor_id": "a", "timestamp": NOON.isoformat(), "speed": 41.65, "stream_tatsi": 1}
    reading |= {"replace": True} if replace else {}
    assert (
        decode(
            codec, in_format(codec.settings, several, replace)(json.dumps([reading] if several else reading).encode())
        )
        == READ
    )

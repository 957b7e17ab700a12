"""Flows and occupancies in files, messages and documents, and on their way through `replay` and `poll`."""

import json

import numpy as np
import pytest

from stream_tatsi.engine.readings import INCONSISTENT, RATE
from stream_tatsi.errors import AmbiguousInputError, InputError, SettingsError
from stream_tatsi.formats.files.reader import read_feed
from stream_tatsi.formats.messages.decoder import Decoder
from stream_tatsi.formats.messages.record import Record
from stream_tatsi.offline import replay
from stream_tatsi.service.codecs import Codecs
from stream_tatsi.service.publisher import in_format
from stream_tatsi.settings import Settings, changed, each_measure
from tests.formats.test_framed import FORMATS
from tests.formats.test_framed import registry as registry
from tests.support.data import MONDAY, real, stamp
from tests.support.datex import document, flow, occupancy, record, site, speed, table
from tests.support.messages import decode

ALL = ["speed", "flow", "occupancy"]
HEAD = {"sensor_id": "a", "timestamp": MONDAY}
WRONG = INCONSISTENT


def decoded(message, **rules):
    rows, rejections = decode(Decoder(Settings(input=rules)), HEAD | message)
    return [(row.value, row.flags & (RATE | INCONSISTENT)) for row in rows] + [one.reason for one in rejections]


@pytest.mark.parametrize(
    ("message", "rules", "wanted"),
    [
        ({"flow": 300, "count": 2}, {}, [(300, 0)]),
        ({"speed": 0, "count": 0}, {}, [(0, 0)]),
        ({"n": "1,200", "flow": 3}, {"count_field": "n"}, [(1200, 0)]),
        ({"n": 1, "q": 900}, {"count_field": "n", "flow_field": "q", "flow_unit": "veh/h"}, [(900, RATE)]),
        ({"lanes": [{"speed": 50, "count": 4}, {"speed": None, "count": 0}]}, {}, [(4, 0), (0, 0)]),
        ({"flow": 0, "occupancy": 80}, {}, [(0, WRONG)]),
        ({"flow": 90, "occupancy": 0}, {}, [(90, 0)]),
        ({"flow": 0, "occupancy": 80}, {"measure": "occupancy"}, [(80, WRONG)]),
        ({"flow": 2, "occupancy": "0%"}, {"measure": "occupancy"}, [(0, 0)]),
        ({"l": [{"q": 0}, {"q": 9}], "occupancy": 20}, {"flow_field": "l.*.q"}, [(0, 0), (9, 0)]),
        ({"flow": "many"}, {}, ["bad_flow"]),
        ({"speed": 50}, {}, ["missing_field"]),
        ({"speed": 50}, {"measures": ALL}, [(-1, 0)]),
        ({"flow": 0, "speed": None}, {"measures": ALL, "measure": "speed"}, [(-1, 0)]),
        ({"sped": 50}, {"measures": ALL, "measure": "speed"}, ["missing_field"]),
        ({"flow": 255}, {"measures": ALL, "missing_values": [255]}, [(255, 0)]),
        ({"flow": 255}, {"missing_values": [255]}, [(-1, 0)]),
        ({"flow": 5, "stream_tatsi": 1}, {"flow_unit": "veh/h"}, [(5, 0)]),
        ({"lanes": [{"lane": 1, "count": 2.0, "speed": 9.0}], "stream_tatsi": 1}, {}, [(-1, 0)]),
    ],
)
def test_a_message_gives_the_measure_at_hand(message, rules, wanted):
    assert decoded(message, **{"measure": "flow"} | rules) == wanted


def csv_of(header, *rows, slots=3):
    lines = (f"{sensor},{stamp(300 * slot)},{row}" for slot in range(slots) for sensor in "ab" for row in rows)
    return "\n".join([f"sensor_id,timestamp,{header}", *lines])


def read(path, measure="flow", **sections):
    return read_feed([path], Settings(**sections | {"input": {"measure": measure} | sections.get("input", {})}))


@pytest.mark.parametrize(
    ("header", "rows", "flows", "occupancies"),
    [
        ("speed,volume,occ", ["50,412,7.5%"], 412, 7.5),
        ("Flow (veh/h),Avg Occupancy", ['"1,200",6'], 100, 6),
        ("flow,occupancy", ["12.000,0"], 12, 0),
        ("lane,count,occupancy", ["1,0,0", "2,30,8"], 30, 4),
        ("Lane 1 Flow,Lane 1 Occ,Lane 2 Flow,Lane 2 Occ", ["10,2,30,8"], 40, 5),
    ],
)
def test_a_table_is_read_by_its_header(written, header, rows, flows, occupancies):
    path = written(csv_of(header, *rows), "in.csv")
    for measure, wanted in (("flow", flows), ("occupancy", occupancies)):
        feed = read(path, measure)
        assert feed.cells()[2].tolist() == [wanted] * 6


def test_the_wrong_measure_is_refused_with_the_flag_that_is_wanted(written, tmp_path):
    with pytest.raises(InputError, match=r"holds? no flows.*--measure speed"):
        read(written(csv_of("speed", "50"), "in.csv"))
    with pytest.raises(InputError, match=r"holds? no speeds.*--measure flow"):
        read(written(csv_of("volume", "50"), "in.csv"), "speed")
    described = {"sensor_ids": ["a"], "start": "2024-04-15", "speed": np.full((1, 1, 24), 50.0)}
    np.savez(tmp_path / "speeds.npz", **described)
    with pytest.raises(InputError, match="array of flows"):
        read(tmp_path / "speeds.npz")
    np.savez(tmp_path / "both.npz", count=np.zeros((1, 1, 24)), **described)
    assert read(tmp_path / "both.npz").values.tolist() == [0] * 24


def varied(written, name, values):
    rows = (f"a,{stamp(300 * slot)},{value}" for slot, value in enumerate(values))
    return written("\n".join([f"sensor_id,timestamp,{name}", *rows]), "in.csv")


def test_what_may_be_fractions_rates_or_a_wrong_interval_stops_the_run(written):
    path = varied(written, "occupancy", np.arange(50) / 100)
    with pytest.raises(AmbiguousInputError, match="--occupancy-unit"):
        read(path, "occupancy")
    assert read(path, "occupancy", input={"occupancy_unit": "fraction"}).values.tolist() == pytest.approx(range(50))
    assert read(path, "occupancy", input={"occupancy_unit": "percent"}).values.max() < 1
    path = varied(written, "flow", 12 * np.arange(50))
    with pytest.raises(AmbiguousInputError, match="--flow-unit veh/h"):
        read(path)
    with pytest.raises(AmbiguousInputError, match="--interval"):
        read(path, input={"flow_unit": "vehicles", "interval": "30s"})


CLASSES = [flow(600), flow(120), flow(60), flow(780), speed(100), occupancy(8)]
CHANNELS = [
    *(("Flow", "lane1", kind) for kind in ("car", "van", "lorry", "anyVehicle")),
    ("Speed", "lane1", "anyVehicle"),
]


def test_datex_flows_are_counted_once_and_never_guessed_at(written):
    lanes = site("a", flow(600), occupancy(6), speed(90), flow(0), occupancy(0), speed(-1))
    assert [read(written(document(lanes)), name).cells()[2].tolist() for name in ALL] == [[90], [50], [3]]
    path = written(document(site("a", *CLASSES), site("unlisted", *CLASSES), site("plain", flow(120))))
    with pytest.raises(InputError, match="--site-table"):
        read(path)
    feed = read(path, input={"site_table": written(table(record("a", *CHANNELS)), "sites.xml")})
    assert (feed.ids.tolist(), feed.cells()[2].tolist()) == (["a", "plain"], [65, 10])


def test_datex_speeds_of_classes_beside_their_total_stop_the_run(written):
    cars, lorries, total = (flow(900), speed(100)), (flow(300), speed(80)), (flow(1200), speed(95))
    with pytest.raises(InputError, match="--site-table"):
        read(written(document(site("a", *cars, *lorries, *total, flow(1200), speed(40)))), "speed")
    three_lanes = site("a", *cars, *lorries, flow(1200), speed(45))
    assert read(written(document(three_lanes)), "speed").cells()[2].tolist() == [70]


@pytest.mark.slow
def test_the_dutch_feed_needs_its_site_table_for_flows():
    with pytest.raises(InputError, match="--site-table"):
        read(real("raw/ndw_trafficspeed.xml.gz"))


@pytest.mark.parametrize("name", ["json", *FORMATS])
@pytest.mark.parametrize("measures", [ALL, ["flow"], ["occupancy"]])
@pytest.mark.parametrize("rows", [["50,600,0.07,1", ",0,0.9,2", "70,0,0,3"], ["50,600,0.07,"], [",0,0.9,", "5,60,0,"]])
def test_what_replay_sends_is_read_as_the_file_was(written, registry, name, measures, rows):
    path = written(csv_of("speed,flow,occupancy,lane", *rows), "in.csv")
    rules = {"measures": measures, "flow_unit": "veh/h", "occupancy_unit": "fraction", "format": name}
    rules["same_time"] = "mean"
    settings = Settings(input=rules, registry={"url": registry.url}, files={"lane_column": "lane"})
    feeds = [read_feed([path], one) for one in each_measure(settings).values()]
    convert = in_format(settings, False)
    sent = list(replay.messages(feeds, {"a": 0, "b": 0}))
    messages = 6 * (2 if rows == [",0,0.9,", "5,60,0,"] else 1)  # A station's second value has a message of its own.
    assert (len(sent), sum(one.readings for one in sent)) == (messages, sum(map(len, feeds)))
    records = [Record(0, at, 0, None, convert(one.value)) for at, one in enumerate(sent)]
    for feed in feeds:
        found, _ = Codecs(feed.settings).decode(records, rejections := [])
        assert not rejections and rows_of(found) == rows_of(feed.readings(slice(None)))
        if feed.settings.input.chosen != "speed":  # Nothing depends on a speed's duration.
            assert set(found.durations[found.values >= 0].tolist()) == {300_000}


def rows_of(readings):
    readings = readings.pick(readings.values >= 0)
    names = "ids", "times", "values", "lanes", "estimated"
    columns = [getattr(readings, name).tolist() for name in names]
    columns.append((readings.flags & (RATE | INCONSISTENT)).tolist())
    return sorted(zip(*columns, strict=True))


@pytest.mark.parametrize(
    ("preset", "text", "lanes"),
    [
        ("mndot", "<t time_stamp='Thu May 16 03:00:29 CDT 2024'><sample sensor='a' flow='0' occ='0'/></t>",
         {"flow_rate": 0, "occupancy": 0}),
        ("hong-kong", "<l><date>2024-05-16</date><period_from>16:00:00</period_from><detector><detector_id>a"
         "</detector_id><lanes><lane><speed>90</speed><volume>4</volume><occupancy>3</occupancy><valid>Y</valid>"
         "</lane></lanes></detector></l>", {"speed": 90, "count": 4, "flow": 4, "occupancy": 3}),
        ("datex2", document(site("a", flow(600), speed(90))), {"speed": 90, "count": 10, "flow_rate": 600}),
    ],
)  # fmt: skip
def test_poll_sends_all_that_a_source_has_in_one_message(cli, written, preset, text, lanes):
    done = cli("poll", written(text), "--once", "--dry-run", "--preset", preset, "--measure", ",".join(ALL))
    message = json.loads(done.stdout)
    assert lanes.items() <= message.get("lanes", [message])[0].items()


def test_each_measure_has_its_own_group_state_and_topic_and_speed_keeps_what_it_had():
    settings = Settings(input={"measures": "speed, flow"})
    speeds, flows = each_measure(settings).values()
    assert (speeds.kafka, speeds.state) == (settings.kafka, settings.state)
    assert (flows.kafka.group_id, flows.kafka.output_topic) == ("stream-tatsi.flow", "flow.imputed")
    assert flows.kafka.notices == speeds.kafka.notices and flows.state.directory != speeds.state.directory
    with pytest.raises(SettingsError, match="topic of its own"):
        each_measure(changed(settings, kafka={"flow_topic": "speed.imputed"}))

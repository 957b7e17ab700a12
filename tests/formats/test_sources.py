"""One description of a source serves files, the poller, a replay and the daemon."""

import json
import os
from dataclasses import replace

import pytest

from stream_tatsi.errors import InputError, SettingsError
from stream_tatsi.formats.files.reader import read_feed
from stream_tatsi.formats.settings_file import over
from stream_tatsi.offline import replay
from stream_tatsi.offline.city import simulate
from stream_tatsi.settings import PRESETS, Settings
from tests.support.data import real
from tests.support.datex import TIME, TIME_MS
from tests.support.sources import as_file, as_messages, by_every_way, means

WANTED = {("a", TIME_MS): 90, ("b", TIME_MS): 48}


def rules(rows, sensor, time, speed, count=None, **more):
    return {
        "readings_field": rows,
        "sensor_field": sensor,
        "time_field": time,
        "speed_field": speed,
        "count_field": count,
        **more,
    }


def classes(*pairs):
    return {"no": 1, "kinds": [{"v": v, "n": n} for v, n in pairs]}


NESTED = {
    "all": [
        {
            "id": "a",
            "at": TIME,
            "links": [{"lanes": [classes((100, 5), (100, 5))]}, {"lanes": [classes((-99, 3)), classes((70, 5))]}],
        },
        {"id": "b", "at": TIME, "links": [{"lanes": []}, {"lanes": [classes((48, 1), (80, 0))]}]},
    ]
}
PERIODS = """<list><date>2024-05-16</date><periods><period><detectors>
<detector><detector_id>a</detector_id><lanes><lane><speed>100</speed><volume>10</volume><valid>Y</valid></lane>
<lane><speed>70</speed><volume>5</volume><valid>Y</valid></lane>
<lane><speed>9</speed><volume>5</volume><valid>N</valid></lane>
</lanes></detector>
<detector><detector_id>b</detector_id>
<lanes><lane><speed>48</speed><volume>2</volume><valid>Y</valid></lane></lanes></detector>
</detectors><period_from>16:00:00</period_from></period></periods></list>"""
POINTS = f"""<miv><point uid="a"><when>{TIME}</when><defect>0</defect>
<data id="1"><n>10</n><v unit="km/h">100</v></data><data id="2"><n>5</n><v>70</v></data>
<data id="3"><n>1</n><v>252</v></data></point>
<point uid="b"><when>{TIME}</when><data id="1"><n>2</n><v>48</v></data></point>
<point uid="c"><when>{TIME}</when><defect>1</defect><data id="1"><n>2</n><v>48</v></data></point></miv>"""
FLAGS = {"error_field": "defect", "missing_values": [252]}
FEATURES = {"type": "FeatureCollection", "features": [
    {"type": "Feature", "id": n, "properties": {"road": name, "time": TIME, "speed": str(speed)}, "geometry": None}
    for n, (name, speed) in enumerate([("a", 90), ("b", 48), ("c", -1)])
]}  # fmt: skip
SOURCES = {
    "nested stars": (NESTED, rules("all", "id", "at", "links.*.lanes.*.kinds.*.v", "links.*.lanes.*.kinds.*.n")),
    "a label for several": (
        NESTED,
        rules("all", "id", "at", "links.lanes.kinds.v", "links.lanes.kinds.n", lane_field="links.lanes.no"),
    ),
    "stars in the readings' path": (NESTED, rules("all.*.links.*.lanes.*.kinds", "id", "at", "v", "n")),
    "stars in both": (NESTED, rules("all.links.lanes", "id", "at", "kinds.*.v", "kinds.*.n")),
    "keys with dots": (
        {
            "value": [
                {"Thing": {"@iot.id": name}, "t": f"{TIME}/2024-05-16T08:05:00Z", "r": {"km/h": v}}
                for name, v in (("a", 90), ("b", 48))
            ]
        },
        rules("value", "Thing.@iot.id", "t", "r.km/h"),
    ),
    "speeds among other items": (
        {
            "stations": [
                {
                    "id": name,
                    "at": TIME,
                    "values": [{"id": 1, "unit": "veh", "value": 60}, {"id": 2, "unit": "km/h", "value": v}],
                }
                for name, v in (("a", 90), ("b", 48))
            ]
        },
        rules("stations.values", "../id", "at", "value", valid_when="unit=km/h"),
    ),
    "GeoJSON by paths": (FEATURES, rules("features", "properties.road", "properties.time", "properties.speed")),
    "GeoJSON by its properties": (FEATURES, {"sensor_field": "road", "time_field": "time"}),
    "GeoJSON by columns": (FEATURES, {"sensor_column": "road", "time_column": "time"}),
    "Hong Kong": (PERIODS, {"preset": "hong-kong"}),
    "lanes as the readings": (
        PERIODS,
        rules(
            "lanes/lane",
            "detector_id",
            ["date", "period_from"],
            "speed",
            "volume",
            valid_when="valid=Y",
            timezone="Asia/Hong_Kong",
        ),
    ),
    "attributes and sentinels": (POINTS, rules("miv.point", "@uid", "when", "data.*.v", "data.*.n", **FLAGS)),
    "attributes by their bare names": (POINTS, rules("data", "uid", "when", "v", "n", lane_field="id", **FLAGS)),
    "points that are lanes of a station": (
        "<r>"
        + "".join(
            f"<p lane='{k}' at='{TIME}' of='{name}'>" + f"<c><v>{v}</v></c>" * 2 + "</p>"
            for k, (name, v) in enumerate([("a", 100), ("a", 100), ("a", 70), ("b", 48)])
        )
        .replace("<v>100", "<v>99", 1)
        .replace("<v>100", "<v>101", 1)
        + "</r>",
        rules("p", "of", "at", "c.*.v", lane_field="lane"),
    ),
    "a word for no speed": (
        "<pms><fecha>16/05/2024 10:00:00</fecha><pm><id>a</id><v>90</v></pm><pm><id>b</id><v>48</v></pm>"
        "<pm><id>c</id><v>Error</v></pm><pm><id>d</id><v/></pm></pms>",
        rules("pms/pm", "id", "fecha", "v", date_order="dmy", timezone="Europe/Madrid", missing_values="error"),
    ),
    "Minnesota": (
        "<t time_stamp='Thu May 16 03:00:00 CDT 2024'><sample sensor='a' speed='90' flow='UNKNOWN'/>"
        "<sample sensor='b' speed='48' flow='60'/><sample sensor='c' speed='UNKNOWN'/><sample sensor='d'/></t>",
        {"preset": "mndot"},
    ),
    "New York's rows": (
        [
            {"Id": name, "Speed": str(v), "Status": status, "DataAsOf": "5/16/2024 04:00:00"}
            for name, v, status in (("a", 90, "0"), ("b", 48, "0"), ("c", 20, "-101"))
        ],
        {"preset": "nyc-live"},
    ),
}


@pytest.mark.parametrize("name", SOURCES)
def test_every_way_in_gives_the_same_readings(written, name):
    content, options = SOURCES[name]
    text, settings = content if isinstance(content, str) else json.dumps(content, indent=1), over(None, options)
    assert by_every_way(written(text, "in.txt"), settings) == WANTED
    assert name == "stars in both" or not as_messages([text.encode()], settings)[1]


def test_the_fields_of_messages_are_the_columns_of_a_table_that_has_them(written):
    settings = Settings(input=rules(None, "p", ["d", "t"], "v", "n", lane_field="k"), time={"timezone": "UTC"})
    rows = ["p;k;v;n;speed;d;t", *(f"{row};1;2024-05-16;08:00" for row in ("a;1;100;10", "a;2;70;5", "b;1;48;1"))]
    assert by_every_way(written("\n".join(rows), "in.csv"), settings, is_message=False) == WANTED
    assert as_file(written(f"sensor_id,timestamp,speed\na,{TIME},90\nb,{TIME},48", "own.csv"), settings) == WANTED


def test_columns_for_a_history_do_not_change_how_standard_messages_are_read():
    message = {"sensor_id": "a", "timestamp": TIME, "speed": 90, "v": 1, "n": 0}
    settings = Settings(files={"speed_column": "v", "count_column": "n"})
    assert as_messages([json.dumps(message).encode()], settings) == ({("a", TIME_MS): 90}, [])


def test_geojson_needs_no_settings_and_another_wrapper_says_which(written):
    assert by_every_way(written(json.dumps(FEATURES), "in.geojson"), Settings(), is_message=False) == WANTED
    with pytest.raises(InputError, match=r"array in 'all'.*--readings-field"):
        as_file(written(json.dumps(NESTED, indent=1), "in.json"), Settings())


ODD = [
    *({"preset": name} for name in PRESETS),
    {"sensor_field": "Id"},
    {"valid_when": "status=0"},
    {"readings_field": "rows"},
    {"sensor_from_key": True},
    {"time_from_record": True},
    {"time_format": "%d/%m/%Y %H:%M"},
    {"time_format": "%Y-%m-%dT%H:%M:%SZ"},
    {"speed_field": "lanes.*.count"},
    {"count_field": "n", "lane_field": "k"},
    {"error_field": "speed"},
]


@pytest.mark.parametrize("odd", ODD, ids=str)
@pytest.mark.parametrize("batch", [1, 7])
def test_a_daemon_reads_what_a_replay_with_its_settings_sends(odd, batch):
    settings = Settings(input=odd, time={"timezone": "Asia/Tokyo"})
    plain = replace(simulate(sensors=4, days=1, slots=24).feed(), settings=settings)
    for feed in (plain, replace(plain, details={"vehicles": 3})):
        values = [message.value for message in replay.messages([feed], dict.fromkeys(feed.ids, 0), batch)]
        assert as_messages(values, settings) == (means(feed.readings(slice(None))), [])


def test_a_message_that_lacks_what_a_condition_asks_for_is_still_no_reading():
    message = json.dumps({"sensor_id": "a", "timestamp": TIME, "speed": 90}).encode()
    assert as_messages([message], Settings(input={"valid_when": "valid=true"})) == ({}, [])


def test_new_yorks_live_rows_are_the_same_polled_and_as_messages(written):
    path, settings = real("raw/nyc_live_snapshot.txt"), over(None, {"preset": "nyc-live", "keep_strays": True})
    header, *rows = ([cell.strip('"') for cell in line.split("\t")] for line in path.read_text().splitlines())
    found, _ = as_messages([json.dumps(dict(zip(header, row, strict=False))).encode() for row in rows], settings)
    assert len(found) > 100 and found == as_file(path, settings)


TIMES = [
    ("2024-05-16 01:00:00 PDT", {}),
    ("5/16/2024 1:00 AM PDT", {"date_order": "mdy"}),
    ("2024-05-16 10:00 (CEST)", {}),
    ("Thu May 16 03:00:00 CDT 2024", {}),
    ("Thu May 16 08:00:00 2024", {}),
    ("2024-05-16 16:00 CST", {"timezone": "Asia/Shanghai"}),
    ("2024-05-16 13:30 IST", {"timezone": "Asia/Kolkata"}),
    ("2024-05-16T10:00:00+02:00[Europe/Paris]", {}),
    ("16.05.2024 01:00 PDT", {"time_format": "%d.%m.%Y %H:%M %Z"}),
    ("16.05.2024 08:00 GMT", {"time_format": "%d.%m.%Y %H:%M %Z", "timezone": "Europe/Paris"}),
    ("2024-05-16 08:00:00", {"time_format": "%F %T"}),
    ("1715846400", {"time_format": "%s"}),
    (f"{TIME}/2024-05-16T08:05:00Z", {}),
    (f"{TIME}/PT5M", {}),
    ("2024-05-16 08:00 - 08:15", {}),
    ("2024/05/16 08:00\N{EN DASH}2024/05/16 08:15", {}),
    ("16.05.24 08:00 - 08:15", {"time_format": "%d.%m.%y %H:%M"}),
]


@pytest.mark.parametrize(("text", "options"), TIMES)
def test_files_and_messages_read_a_time_alike(written, text, options):
    settings = over(None, {"timezone": "UTC"} | options)
    message = json.dumps({"sensor_id": "a", "timestamp": text, "speed": 90})
    assert as_file(written(f"sensor_id,timestamp,speed\na,{text},90", "in.csv"), settings) == {("a", TIME_MS): 90}
    assert as_messages([message.encode()], settings) == ({("a", TIME_MS): 90}, [])


@pytest.mark.parametrize("options", [{}, {"time_format": "%Y-%m-%d %H:%M %Z"}])
def test_a_zone_name_that_could_be_several_is_never_dropped(written, options):
    with pytest.raises(InputError, match=r"IST.*--timezone"):
        as_file(written("sensor_id,timestamp,speed\na,2024-05-16 13:30 IST,90", "in.csv"), over(None, options))
    message = b'{"sensor_id": "a", "timestamp": "2024-05-16 13:30 IST", "speed": 9}'
    assert [one.reason for one in as_messages([message], over(None, options))[1]] == ["bad_timestamp"]


@pytest.mark.parametrize(
    ("pattern", "words"),
    [
        ("%Y-%m-%d %H:%m", "twice"),
        ("yyyy-MM-dd", "lacks"),
        ("%H:%M", "lacks"),
        ("%F %I:%M", "%p"),
        ("%F %Q", "bad"),
        ("%F %", "stray"),
    ],
)
def test_a_time_format_that_cannot_work_is_refused_before_any_message(pattern, words):
    with pytest.raises(SettingsError, match=f"time_format.*cannot work.*{words}"):
        as_messages([], Settings(input={"time_format": pattern}))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("<pms><pm id='a' v='90'/><pm id='b' v='48'/></pms>", rules("pm", "id", "x", "v")),
        ("sensor,speed\na,90\nb,48\n", {}),
    ],
)
def test_a_document_with_no_time_takes_that_of_its_name_or_else_its_making(written, text, options):
    settings = over(None, options | {"time_from_record": True, "timezone": "Europe/Madrid"})
    assert by_every_way(written(text, "pm_2024-05-16T10-00.txt"), settings, bool(options), TIME_MS) == WANTED
    os.utime(path := written(text, "pm.txt"), (TIME_MS / 1000,) * 2)
    assert as_file(path, settings) == WANTED and "last changed" in read_feed([path], settings).summary.notes[0]
    with pytest.raises(InputError, match="--time-from-record"):
        as_file(path, over(None, options))


def test_a_count_with_thousands_is_not_a_fraction():
    lanes = [{"speed": 100, "count": "1,200"}, {"speed": 70, "count": "600"}]
    message = json.dumps({"sensor_id": "a", "timestamp": TIME, "lanes": lanes}).encode()
    assert as_messages([message], Settings())[0] == {("a", TIME_MS): 90}

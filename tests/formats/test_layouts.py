"""Layouts that publishers use give the same readings, and what is in doubt is never read in silence."""

import re
from datetime import UTC, datetime, timedelta

import h5py
import numpy as np
import pytest

from stream_tatsi.errors import InputError
from stream_tatsi.formats.files.reader import read_feed
from stream_tatsi.formats.settings_file import over
from stream_tatsi.offline.table import SpeedTable
from stream_tatsi.settings import PRESETS

START, IDS = datetime(2024, 5, 16, tzinfo=UTC), ["101", "102", "103", "104"]
TIMES = [START + timedelta(minutes=5 * step) for step in range(576)]
_random, _hours = np.random.default_rng(0), np.arange(576) / 12 % 24
SPEEDS = (
    np.array([[90], [70], [50], [100]]) * (1 - 0.4 * np.exp(-((_hours - 8) ** 2))) + _random.normal(0, 2, (4, 576))
).round()
SPEEDS[:, 1:-1][_random.random((4, 574)) < 0.1] = np.nan
FLOWS = (5 + 120 * np.sin(np.pi * _hours / 24) ** 4 * _random.uniform(0.8, 1.2, (4, 576))).round()
CELLS = [(i, k) for k in range(576) for i in range(4) if not np.isnan(SPEEDS[i, k])]
TENSOR = {"start": "2024-05-16", "slot": "5m"}


def long(header, row, cells=CELLS):
    lines = [header] * bool(header)
    for n, (i, k) in enumerate(cells):
        names = {"s": IDS[i], "t": TIMES[k], "v": f"{SPEEDS[i, k]:g}", "q": f"{FLOWS[i, k]:g}", "i": i, "k": k, "n": n}
        lines.append(eval(f"f{row!r}", names | {"T": f"{TIMES[k]:%Y-%m-%d %H:%M}", "D": f"{TIMES[k]:%Y-%m-%d}"}))
    return "\n".join(lines) + "\n"


def grid(rows, mark=","):
    return "\n".join(mark.join(re.sub(r"^nan$|\.0$", "", str(cell)) for cell in row) for row in rows) + "\n"


def wide(header, *columns):
    return grid([header, *zip((f"{t:%Y-%m-%d %H:%M}" for t in TIMES), *columns, strict=True)])


def series(feed):
    """Each sensor's cells, whatever it is called."""
    table = SpeedTable.of(feed)
    assert feed.grid.start_of(feed.slots.start) == START.timestamp() * 1000
    return sorted(np.nan_to_num(table.speeds).astype(float).round(2).tolist())


def truth(sensors=4):
    return sorted(np.nan_to_num(SPEEDS[:sensors]).tolist())


@pytest.fixture
def read(tmp_path):
    def run(content, name="in.csv", **options):
        if content is not None:
            (tmp_path / name).write_text(content)
        return read_feed([tmp_path / name], over(None, options))

    return run


BY_SENSOR, ONE = sorted(CELLS), [cell for cell in CELLS if cell[0] == 0]
_LANES = "{s},{T},1,3,{int(v) + 5}\n{s},{T},2,3,{int(v) + 5}\n{s},{T},3,2,{int(v) - 15}\n{s},{T},4,0,255"
_SIDE_BY_SIDE = "{s},{T},3,{int(v) + 5},3,{int(v) + 5},2,{int(v) - 15}"
_CLOCKS = [f"{t:%H:%M}" for t in TIMES[:288]]
_DAYS = [[IDS[i], f"2024-05-{16 + day}", *SPEEDS[i].reshape(2, -1)[day]] for i, day in np.ndindex(4, 2)]
READ = {
    "a row key beside the id": (long("_id,avgSpeed,TIMESTAMP,REPORT_ID", "{7 * n},{v},{T},{s}"), {}),
    "an id of unknown name": (long("n,kind,time,entity_id,traffic_speed", "{n},x,{T},{s},{v}", BY_SENSOR), {}),
    "a road beside the id": (long("road,time,det_name,speed", "A{i // 2},{T},{s},{v}"), {}),
    "a direction": (long("station,dir,time,speed", "{i // 2},{'NS'[i % 2]},{T},{v}"), {}),
    "an id in two parts": (long("a,b,time,speed", "{i // 2},{i % 2},{T},{v}"), {"sensor_column": ["a", "b"]}),
    "German": (long("Nr;Messort;Zeitpunkt;Geschwindigkeit", "{n};{s};{t:%d.%m.%Y %H:%M};{v}"), {}),
    "Chinese": (long("路段,日期,时刻,平均速度", "{s},{t:%Y/%m/%d},{t:%H:%M},{v}"), {}),
    "times of their own": (long("ort,tid,speed", "{s},{T}:{7 * i + k % 5:02},{v}"), {}),
    "times of their own, by sensor": (long("ort,tid,speed", "{s},{T}:{7 * i + k % 5:02},{v}", BY_SENSOR), {}),
    "an hour among the sensors": (wide(["time", "hour", *IDS], [t.hour for t in TIMES], *SPEEDS), {}),
    "numbered slots across": (
        grid([["site", "date", *(f"t{n}" for n in range(288))], *_DAYS]),
        {"layout": "across"},
    ),
    "places, with times of their own": (long("time,lat,lon,speed", "{T}:{7 * i:02},5.{i // 2},7.{i % 2},{v}"), {}),
    "hour and minute": (long("id,Date,Hour,Minute,Speed", "{s},{D},{t.hour},{t.minute},{v}", BY_SENSOR), {}),
    "parts with strays": (
        long("id,Date,Hour,Minute,Speed", "{s},{D},{t.hour:e},{t.minute},{v}") + "101,2024-05-16,999,5,50\n1,,x,inf,5",
        {},
    ),
    "five parts": (long("id,Year,Month,Day,Hour,Minute,Speed", "{s},2024,5,{t.day},{t.hour},{t.minute},{v}"), {}),
    "five parts by flags": (
        long("id,a,b,c,d0,e,Speed", "{s},24,5,{t.day},{t.hour},{t.minute},{v}"),
        {"date_column": ["a", "b", "c"], "time_column": ["d0", "e"]},
    ),
    "an hour beside whole times": (long("id,date,hour,speed", "{s},{T},{t.hour},{v}"), {}),
    "seconds of the day": (long("day,interval,detid,speed", "{D},{k % 288 * 300},{s},{v}"), {}),
    "minutes of the day": (long("id,date,time,speed", "{s},{D},{k % 288 * 5},{v}"), {}),
    "a clock's digits": (long("id,date,time,speed", "{s},{D},{t.hour * 100 + t.minute},{v}"), {}),
    "slots from 0": (long("id,date,period,speed", "{s},{D},{k % 288},{v}"), {}),
    "days and slots from 1": (long("road_id,day_id,time_id,speed", "{s},{k // 288 + 1},{k % 288 + 1},{v}"), TENSOR),
    "steps": (long("id,step,speed", "{s},{k},{v}"), TENSOR),
    "clock times over midnight": (long("Time,VDS,Speed", "{t:%H:%M},{s},{v}", BY_SENSOR), {"start": "2024-05-16"}),
    "no header": (long("", "{s},x,{T},{v}"), {"sensor_column": 1, "time_column": 3, "speed_column": 4}),
    "no header, and numbers only": (
        long("", "{s},{k // 288},{k % 288},{v}"),
        {"sensor_column": 1, "date_column": 2, "time_column": 3, "speed_column": 4, **TENSOR},
    ),
    "lanes in rows": (long("station,time,lane,volume,speed", _LANES), {}),
    "lanes by flags": (long("station,time,x,y,speed", _LANES), {"lane_column": "x", "count_column": "y"}),
    "lanes side by side": (
        long("id,time," + ",".join(f"Lane {n} Flow,Lane {n} Speed" for n in (1, 2, 3)), _SIDE_BY_SIDE),
        {},
    ),
    "a limit beside the speed": (long("id,time,speed_limit,speed_kph_mean,speed_kph_stddev", "{s},{T},80,{v},3"), {}),
    "a threshold": (long("id,time,speed,q", "{s},{T},{v},51\n{s},{T},9,50"), {"valid_when": "q>50"}),
    "speeds and flows by site": (
        wide(["time", *(f"{s} {what}" for what in ("Speed", "Flow") for s in IDS)], *SPEEDS, *FLOWS),
        {},
    ),
    "sensors with names": (wide(["time", "north", "south", "east", "High Speed Road"], *SPEEDS), {}),
    "ids of nine digits": (wide(["time", *(f"1{s}00000" for s in IDS)], *SPEEDS), {}),
    "times across": (grid([["vds", *TIMES], *([s, *row] for s, row in zip(IDS, SPEEDS, strict=True))]), {}),
    "a row for each day": (
        grid([["site", "date", *_CLOCKS], *_DAYS]),
        {},
    ),
    "counts in thousands": (
        long("station,time,lane,volume,speed", '{s},{T},1,"1,500",{int(v) + 1}\n{s},{T},2,300,{int(v) - 5}'),
        {},
    ),
    "counts in German thousands": (
        long("id;time;lane;volume;speed", "{s};{T};1;1.500;{int(v) + 1}\n{s};{T};2;300;{int(v) - 5}"),
        {},
    ),
    "counts in fractions": (
        long("id;time;lane;volume;speed", "{s};{T};1;1,250;{int(v) + 1}\n{s};{T};2;0,25;{int(v) - 5}"),
        {},
    ),
    "infinities": (wide(["time", *IDS], *np.nan_to_num(SPEEDS, nan=np.inf)), {}),
    "the cars' speed beside": (long("det;time;speed;v_pkw", "{s};{T};{v};{int(v) + k % 2}", BY_SENSOR), {}),
    "an error flag": (
        long(
            "day,interval,detid,flow,error,city,speed",
            "{D},{k % 288 * 300},{s},9,{('', 0, 'NA')[k % 3]},x,{v}\n{D},{k % 288 * 300},{s},9,1,x,7",
        ),
        {"preset": "utd19", "valid_when": "city=x"},
    ),
    "marks for no speed": (
        long("id,time,speed", "{s},{T},{v}\n{s},{T},{('Error', '199.0')[k % 2]}"),
        {"missing_values": ["error", 199]},
    ),
    "a matrix under numbers from 2": (grid([range(2, 578), *SPEEDS]), {"axes": "sensor,time", **TENSOR}),
    "a bare matrix": (grid(SPEEDS.T), {"axes": "time,sensor", **TENSOR}),
    "a matrix under ids": (grid([[f"77{s}" for s in IDS], *SPEEDS.T]), {"axes": "time,sensor", **TENSOR}),
    "a matrix in spaces": (grid(np.nan_to_num(SPEEDS), " "), {"axes": "sensor,time", **TENSOR}),
    "a matrix with an index": (
        grid([["", *range(4)], *([k, *row] for k, row in enumerate(SPEEDS.T))]),
        {"axes": "time,sensor", **TENSOR},
    ),
}


@pytest.mark.parametrize("layout", READ)
def test_layouts_are_read_without_a_warning(read, layout):
    feed = read(READ[layout][0], **READ[layout][1])
    assert series(feed) == truth()


@pytest.mark.parametrize("layout", [name for name, (_, options) in READ.items() if options])
def test_without_their_flags_they_are_right_or_refused(read, layout):
    try:
        feed = read(READ[layout][0])
    except InputError as error:
        assert re.search(r" --\w", str(error))
    else:
        assert series(feed) == truth()


@pytest.mark.parametrize(
    "content",
    [
        long("id,date,speed", "{n},{T},{v}", ONE),
        long("Time,Speed (mph),Volume", "{T},{v},{q}", ONE),
        grid([["", "2024-05-16", "2024-05-17"], *zip(_CLOCKS, *SPEEDS[0].reshape(2, -1), strict=True)]),
    ],
    ids="abc",
)
def test_one_sensors_file_is_one_sensor(read, content):
    feed = read(content)
    assert series(feed) == truth(1)


DOUBTED = {
    "flows, by their names": (wide(["time", "Lane 1 Flow", "Lane 2 Flow"], *FLOWS[:2]), "seems to hold no speeds"),
    "flows, in a long table": (long("id,time,volume", "{s},{T},{q}"), "seems to hold no speeds"),
    "flows, by their night": (wide(["time", *IDS], *FLOWS), "as vehicle counts do at night"),
    "flows by the hour": (wide(["time", *IDS], *(12 * FLOWS)), "may not be speeds"),
    "occupancies": (wide(["time", *IDS], *(FLOWS / 500)), "may not be speeds"),
    "speed and flow in Hungarian": (wide(["idő", "sebesség", "forgalom"], SPEEDS[0], FLOWS[0]), "--speed-column"),
    "two values of unknown name": (long("hely,idő,a,b", "{s},{T},{v},{q}"), "perhaps one of 'a', 'b'"),
    "half an id": (long("location,to,time,speed", "{i // 2},{i % 2},{T},{v}"), "location --sensor-column to"),
    "half an id, with times of their own": (
        long("time,site,side,speed", "{T}:{7 * i:02},{i // 2},{i % 2},{v}"),
        "site --sensor-column side",
    ),
    "an id that is rarely shared": (
        long("link,to_id,time,speed", "{k % 40}-{max(i, 1) if k % 40 == 0 else i},{i},{T},{v}"),
        "link --sensor-column to_id",
    ),
    "an unknown id in parts": (long("a,b,time,speed", "{i // 2},{i % 2},{T},{v}"), "a --sensor-column b"),
    "an hour of unknown name": (long("id,date,godzina,speed", "{s},{D},{t.hour},{v}"), "--time-column"),
    "a minute of unknown name": (long("id,date,hour,perc,speed", "{s},{D},{t.hour},{t.minute},{v}"), "'perc'"),
    "a minute without its hour": (long("id,date,godzina,minute,speed", "{s},{D},{t.hour},{t.minute},{v}"), "in parts"),
    "no time of day": (long("id,date,speed", "{s},{t:%Y-%m}-{k + 1:02},{v}", CELLS[:40]), "never vary within a day"),
    "a row key for an id": (long("sensor_id,time,speed", "{n},{T},{v}", ONE), "seem to number the rows"),
    "ids that look alike": (long("id,time,speed", "A{chr((32, 160)[k % 2])}{i},{T},{v}"), "kind of space or digits"),
    "digits that look alike": (long("id,time,speed", "{chr((0x30, 0xFF10)[k % 2] + i)},{T},{v}"), "space or digits"),
    "hours that begin on the half hour": (
        long("id,time,speed", "{s},{t:%Y-%m-%dT%H}:30Z,{v}", [c for c in CELLS if not c[1] % 12]),
        "--timezone",
    ),
    "XML": ("<speeds>\n<row id='1'/>\n</speeds>", "is XML"),
    "too many columns": (grid([["time", *range(120_000)], *[[TIMES[0], *[50] * 120_000]] * 3]), "sensors.max_count"),
}


@pytest.mark.parametrize("kind", DOUBTED)
def test_a_likely_misreading_stops(read, kind):
    content, expected = DOUBTED[kind]
    with pytest.raises(InputError, match=re.escape(expected)):
        read(content)


def test_the_only_column_that_could_hold_speeds_is_read_as_that(read):
    assert series(read(long("hely,idő,sebesség", "{s},{T},{v}"))) == truth()


def test_a_speed_without_vehicles_is_no_reading(read):
    feed = read(long("id,time,speed,vehicleCount", "{s},{T},{v},{k % 3}"))
    assert len(feed) == sum(k % 3 > 0 for _, k in CELLS) and set(feed.details["vehicles"]) == {1, 2}


def test_hours_follow_the_clock_that_their_offset_shows(read):
    feed = read(long("id,time,speed", "{s},{t:%Y-%m-%dT%H}:00+05:30,{v}", [c for c in CELLS if not c[1] % 12]))
    assert feed.grid.start_of(feed.slots.start) == feed.times[0] == TIMES[0].timestamp() * 1000 - 5.5 * 3_600_000


def test_intervals_that_look_like_offsets_are_read_as_their_starts(read):
    assert series(read(long("id,time,speed", "{s},{T}-{t.hour:02}:{t.minute + 4:02},{v}"))) == truth()


def test_metres_a_second_are_converted(read):
    feed = read(long("id,time,speed (m/s)", "{s},{T},{int(v) / 3.6}"))
    assert series(feed) == truth() and feed.settings.input.unit == "km/h"


def test_seconds_are_told_from_a_clock_when_the_first_rows_have_few_times(read):
    rows = [f"2024-05-16,{300 * k},s{i},{50 + (i + k) % 9}" for k in range(12) for i in range(7000)]
    feed = read("\n".join(["date,time,id,speed", *rows]))
    assert np.unique(feed.times).tolist() == [moment.timestamp() * 1000 for moment in TIMES[:12]]


def test_an_hour_is_not_added_to_whole_times_when_the_first_rows_are_all_of_midnight(read):
    rows = [f"2024-05-16 {hour:02}:00,{hour},s{i},{50 + i % 9}" for hour in range(2) for i in range(21_000)]
    assert np.ptp(read("\n".join(["time,hour,id,speed", *rows])).times) == 3_600_000


def test_one_sensor_over_several_files(read, tmp_path):
    (tmp_path / "parts").mkdir()
    for i, day in np.ndindex(4, 2):
        cells = [(row, k) for row, k in CELLS if (row, k // 288) == (i, day)]
        (tmp_path / "parts" / f"{IDS[i]}_{day}.csv").write_text(long("time,speed", "{T},{v}", cells))
    with pytest.raises(InputError, match="--sensor-pattern"):
        read(None, "parts")
    feed = read(None, "parts", sensor_pattern=r"^(\d+)_")
    assert feed.ids.tolist() == IDS and series(feed) == truth()
    with pytest.raises(InputError, match="finds no id"):
        read(None, "parts", sensor_pattern="x(y)")


def test_a_tensor_with_features(read, tmp_path):
    np.savez(tmp_path / "in.npz", data=np.stack([FLOWS.T, FLOWS.T / 500, SPEEDS.T], axis=2))
    options = {"axes": "time,sensor,feature", **TENSOR}
    assert series(read(None, "in.npz", feature=2, **options)) == truth()
    for feature in (0, 1):
        with pytest.raises(InputError, match="--feature"):
            read(None, "in.npz", feature=feature, **options)
    with pytest.raises(InputError, match=r"--feature: 0 is usually \d"):
        read(None, "in.npz", **options)


@pytest.mark.parametrize(("unit", "zone"), [("ns", None), ("us", "Asia/Tokyo")])
def test_a_pandas_frame_in_hdf5_is_read_without_unpickling(read, tmp_path, unit, zone):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        group = file.create_group("speed")
        group.attrs.update(pandas_type=np.bytes_("frame"), nblocks=2)
        group["axis0"] = np.array(IDS, int)
        group["axis1"] = np.array([t.replace(tzinfo=None) for t in TIMES], f"datetime64[{unit}]").view(np.int64)
        group["axis1"].attrs.update(kind=np.bytes_(f"datetime64[{unit}]"), freq=np.bytes_("cno_module\nthing\n."))
        group["axis1"].attrs.update({"tz": np.bytes_(zone)} if zone else {})
        for block, rows in enumerate(([3, 0], [1, 2])):
            group[f"block{block}_items"], group[f"block{block}_values"] = np.array(IDS, int)[rows], SPEEDS[rows].T
    feed = read(None, "in.h5")
    assert np.array_equal(SpeedTable.of(feed).speeds, SPEEDS, equal_nan=True) and series(feed) == truth()
    assert feed.settings.time.timezone == (zone or "UTC")


def test_the_unit_is_taken_from_the_middle_of_a_name(read):
    assert read(long("id,time,speed_mph_mean", "{s},{T},{v}")).settings.input.unit == "mph"


def test_sensors_without_a_usable_reading_are_named(read):
    lines = read(long("id,time,speed", "{s},{T},{v if i else 0}")).summary.lines()
    assert "Left out for having no usable reading: 1 of the sensors (101)." in lines


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_lies_under_what_the_user_gives(name):
    settings = over(None, {"preset": name, "timezone": "Asia/Tokyo"})
    assert settings.time.timezone == "Asia/Tokyo" and {"unit", "preset"} <= settings.input.model_fields_set


def test_snapshots_take_their_times_from_their_names(tmp_path):
    for k, moment in enumerate(TIMES[:6]):
        rows = long("idelem,intensidad,velocidad", "{s},{q},{v}", [cell for cell in CELLS if cell[1] == k])
        (tmp_path / f"pm_{moment:%Y%m%d-%H%M%S}.csv").write_text(rows)
    feed = read_feed([tmp_path], over(None, {}))
    assert series(feed) == sorted(np.nan_to_num(SPEEDS[:, :6]).tolist())


def test_files_whose_one_column_has_the_same_plain_name_are_not_joined(tmp_path):
    for name, speeds in zip("ab", SPEEDS, strict=False):
        (tmp_path / f"{name}.csv").write_text(wide(["timestamp", "value"], speeds))
    assert read_feed([tmp_path], over(None, {})).ids.tolist() == ["a", "b"]
    assert series(read_feed([tmp_path], over(None, {"sensor_pattern": "^[^.]*"}))) == truth(2)


def test_a_file_sorted_by_the_local_clock_keeps_both_passes_of_the_repeated_hour(read):
    rows = [f"a,2024-11-03 01:{minute:02},{speed}" for minute in range(0, 60, 15) for speed in (50, 70)]
    feed = read("\n".join(["id,time,speed", *rows]), timezone="America/Toronto")
    assert feed.values.tolist() == [50] * 4 + [70] * 4 and set(np.diff(feed.times)) == {900_000}
    assert "told the passes apart" in " ".join(feed.summary.notes)

"""Every form of a file gives what the clean one gives."""

import gzip
import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import h5py
import numpy as np
import polars as pl
import pytest
import scipy.io
import xlsxwriter

from stream_tatsi.errors import InputError
from stream_tatsi.formats.files.reader import read_feed
from stream_tatsi.formats.settings_file import load_settings
from stream_tatsi.settings import Settings
from tests.support.data import real
from tests.support.rig import ROOT

ZONE = ZoneInfo("Europe/Berlin")
START = datetime(2024, 1, 12, tzinfo=ZONE)
IDS = ["007", "7", "Brücke"]
TENSOR = (20.5 + np.arange(3 * 2 * 24) % 37).reshape(3, 2, 24)
TENSOR[1, 0, 5] = np.nan
TIMES = [START + timedelta(hours=hour) for hour in range(48)]
FLAT = TENSOR.reshape(3, -1)
ROWS = [(s, t, float(FLAT[i, k])) for k, t in enumerate(TIMES) for i, s in enumerate(IDS) if not np.isnan(FLAT[i, k])]
CLEAN = sorted((sensor, int(moment.timestamp() * 1000), speed) for sensor, moment, speed in ROWS)


def text(header="sensor_id,timestamp,speed", row="{s},{t:%Y-%m-%dT%H:%M:%S%z},{v}", rows=ROWS, end="\n"):
    fields = [{"s": s, "t": t, "v": v, "c": str(v).replace(".", ","), "e": int(t.timestamp())} for s, t, v in rows]
    return end.join([header, *(row.format(**values) for values in fields)]) + end


def wide(first="timestamp", blank=""):
    cells = [
        [f"{t:%Y-%m-%d %H:%M:%S}", *(str(v).replace("nan", blank) for v in FLAT[:, k])] for k, t in enumerate(TIMES)
    ]
    return "\n".join(",".join(row) for row in [[first, *IDS], *cells])


def load(*paths, **sections):
    return read_feed(paths, Settings(**{"time": {"timezone": ZONE.key}, **sections}))


def found(feed):
    ids, times, speeds = feed.ids[feed.sensors], feed.times, feed.values
    assert (np.diff(times) >= 0).all()
    return sorted(zip(ids, times.tolist(), speeds.tolist(), strict=True))


@pytest.fixture
def read(tmp_path):
    def run(content, **sections):
        (tmp_path / "in.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load(tmp_path / "in.csv", **sections)

    return run


OBJECTS = [{"link": {"id": s}, "time": t.isoformat(), "speed": v} for s, t, v in ROWS]
FORMS = {
    "clean": text(),
    "tabs": text().replace(",", "\t"),
    "bars": text().replace(",", "|"),
    "gzip": gzip.compress(text().encode()),
    "unsorted": text(rows=ROWS[::-1]),
    "windows": text(end="\r\n").encode("utf-8-sig"),
    "old mac": text(end="\r"),
    "utf-16": text().encode("utf-16"),
    "utf-16 unmarked": text().encode("utf-16-be"),
    "code page": text().encode("cp1252"),
    "semicolons": text("Station;Datum;Uhrzeit;Geschwindigkeit", "{s};{t:%d.%m.%Y};{t:%H:%M};{c}"),
    "quoted commas": text(row='"{s}","{t}","{c}"'),
    "spaces and case": text(" Sensor ID , TIME , Avg. Speed (km/h) ", " {s} , {t} , {v} "),
    "title": "Speeds, January 2024\nDate:,2024-02-01\n\n" + text(),
    "separator line": "sep=;\n" + text().replace(",", ";"),
    "empty rows": text(end="\n\n,,\n"),
    "padded with NUL": text(row="{s}\0,{t},{v}"),
    "trailing commas": text(row="{s},{t},{v},"),
    "not available": text()
    + "".join(f"7,{TIMES[5]},{word}\n" for word in ("NA", "n/a", "NaN", "NULL", "-", "", "0", "-1")),
    "twelve hours": text(row="{s},{t:%m/%d/%Y %I:%M:%S %p},{v}"),
    "day first": text(row="{s},{t:%d/%m/%y %H:%M},{v}"),
    "month names": text(row='{s},"{t:%b %d, %Y %I:%M%p}",{v}'),
    "two columns": text("id,date,time,speed", "{s},{t:%Y%m%d},{t:%I:%M %p},{v}"),
    "date beside timestamp": text("id,date,timestamp,speed", "{s},{t:%Y-%m-%d},{e},{v}"),
    "compact": text(row="{s},{t:%Y%m%d%H%M%S},{v}"),
    "fractions": text(row="{s},{t:%Y-%m-%dT%H:%M:%S}.000,{v}"),
    "epoch": text(row="{s},{e},{v}"),
    "epoch ms": text(row="{s},{e}000,{v}"),
    "an id that never changes": text("id,link_id,time,speed", "x,{s},{t},{v}"),
    "unknown names": text("where,moment,speed"),
    "wide": wide(),
    "wide like METR-LA": wide("", "0.0"),
    "json lines": "\n".join(map(json.dumps, OBJECTS)),
    "json array": json.dumps(OBJECTS, indent=1),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_as_people_save_it(read, form):
    feed = read(FORMS[form])
    assert found(feed) == CLEAN
    assert feed.settings.time.slot == timedelta(hours=1)


@pytest.mark.parametrize("zoned", [True, False])
def test_parquet(tmp_path, zoned):
    rows = [(s, t if zoned else t.replace(tzinfo=None), v) for s, t, v in ROWS]
    pl.DataFrame(rows, ["id", "time", "speed"], orient="row").write_parquet(tmp_path / "in.parquet")
    assert found(load(tmp_path / "in.parquet")) == CLEAN


@pytest.mark.parametrize("apart", [True, False])
def test_xlsx_with_a_title_and_a_sheet_of_notes(tmp_path, apart):
    with xlsxwriter.Workbook(tmp_path / "in.xlsx", {"default_date_format": "dd/mm/yy hh:mm"}) as book:
        book.add_worksheet("Notes").write(0, 0, "From the agency")
        sheet = book.add_worksheet("Data")
        sheet.write(0, 0, "Speeds")
        sheet.write_row(2, 0, ["Detector", "Speed", *(["Date", "Time"] if apart else ["Time"])])
        for row, (sensor, moment, speed) in enumerate([*ROWS, ("7", TIMES[5], "broken")], 3):
            when = [moment.date(), moment.time()] if apart else [moment.replace(tzinfo=None)]
            sheet.write_row(row, 0, [7 if sensor == "7" else sensor, speed, *when])
    feed = load(tmp_path / "in.xlsx")
    assert found(feed) == CLEAN
    assert feed.summary.examples == {"with a speed that is not a number": [f"line {len(ROWS) + 4}"]}


@pytest.mark.parametrize("kind", ["npy", "npz", "mat", "mat 7.3", "flat"])
def test_tensors_with_a_stated_start_and_axis_order(tmp_path, kind):
    turned, path, axes = np.nan_to_num(TENSOR.transpose(2, 0, 1)), tmp_path / "tensor", "slot,sensor,day"
    with path.open("wb") as file:
        if kind == "mat":
            scipy.io.savemat(file, {"tensor": turned})
        elif kind == "npz":
            np.savez(file, turned)
        elif kind == "flat":
            np.save(file, FLAT.T)
            axes = "time,sensor"
        elif kind == "npy":
            np.save(file, turned)
    if kind == "mat 7.3":
        with h5py.File(path, "w", userblock_size=512) as file:
            file["tensor"] = turned.T
        path.write_bytes(b"MATLAB 7.3" + path.read_bytes()[10:])
    clock = {"timezone": ZONE.key, **({"slot": "1h"} if kind == "flat" else {})}
    feed = load(path, files={"axes": axes, "start": "2024-01-12"}, time=clock)
    assert [(IDS[int(sensor) - 1], *rest) for sensor, *rest in found(feed)] == CLEAN
    for files, flag in (({"start": "2024-01-12"}, "--axes"), ({"axes": axes}, "--start")):
        with pytest.raises(InputError, match=flag):
            load(path, files=files, time=clock)


def test_an_npz_describes_itself(tmp_path):
    about = {"start": "2024-01-12", "slot_seconds": 3600, "unit": "mph", "timezone": ZONE.key}
    np.savez(tmp_path / "in.npz", speed=TENSOR, sensor_ids=IDS, **about)
    feed = read_feed([tmp_path / "in.npz"], Settings())
    assert found(feed) == CLEAN
    assert (feed.settings.input.unit, feed.settings.time.timezone) == ("mph", ZONE.key)
    with pytest.raises(InputError, match="The history is in mph"):
        read_feed([tmp_path / "in.npz"], Settings(), adapt=False)


def test_a_folder_of_single_sensor_files(tmp_path):
    for sensor in IDS:
        rows = [row for row in ROWS if row[0] == sensor]
        (tmp_path / f"{sensor}.csv").write_text(text("time,speed", "{t},{v}", rows) + "never,1\n")
    (tmp_path / ".hidden.csv").write_text("x")
    feed = load(tmp_path)
    assert found(feed) == CLEAN
    assert next(iter(feed.summary.examples.values())) == ["007.csv line 50", "7.csv line 49", "Brücke.csv line 50"]


@pytest.mark.parametrize(
    ("content", "flag", "settles"),
    [
        (text("id,link_id,time,speed", "x{s},{s},{t},{v}"), "--sensor-column", {"files": {"sensor_column": "LINK ID"}}),
        (text("id,time,rate,load", "{s},{t},{v},{v}"), "--speed-column", {"files": {"speed_column": "rate"}}),
        (text("id,sent,moment,speed", "{s},{t},{t},{v}"), "--time-column", {"files": {"time_column": "moment"}}),
        (text(row="{s},{t:%d/%m/%Y %H:%M},{v}", rows=ROWS[:71]), "--date-order", {"input": {"date_order": "dmy"}}),
        (text(row="{s},{t:%Hh on %j of %Y}:00,{v}"), "--time-format", {"input": {"time_format": "%Hh on %j of %Y:%M"}}),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_doubt_stops_and_names_the_flag_that_settles_it(read, content, flag, settles):
    with pytest.raises(InputError, match=flag):
        read(content)
    readings = found(read(content, **settles))
    assert len(readings) > 70 and set(readings) <= set(CLEAN)


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"\n\n",
        b"sensor_id,timestamp,speed\n",
        gzip.compress(text().encode())[:200],
        b"PAR1junk",
        b"PK\x03\x04junk",
        b"\x93NUMPYjunk",
        b"MATLAB junk",
        bytes(range(256)),
        b'<?xml version="1.0"?><speeds/>',
        text().replace("\n7,", '\n"7,', 1),
        b"{oops",
    ],
    ids=range(12),
)
def test_files_that_cannot_be_used_give_one_message(read, content):
    with pytest.raises(InputError):
        read(content)


def test_the_summary_counts_every_row_with_example_lines(read):
    odd = [
        "7,1930-12-09 10:00,50,0",
        "7,2024-03-01 10:00,50,0",
        "7,2024-01-12 10:00,50,-101",
        "7,2024-01-12 10:00,999,0",
        ",2024-01-12 10:00,50,0",
        "7,2024-02-31 10:00,50,0",
        "7,2024-03-31 02:30,50,0",
        "7,2024-01-12 10:00,5,0,0",
    ]
    content = text("id,time,speed,Status\n" + "\n".join(odd), "{s},{t},{v},0.0")
    feed = read(content, input={"valid_when": ["STATUS=0"]})
    assert found(feed) == CLEAN
    assert (feed.summary.read, feed.summary.used) == (len(ROWS) + len(odd), len(ROWS))
    assert sorted(feed.summary.examples.values()) == [[f"line {n}"] for n in range(2, 10)]
    assert len(read(content, files={"keep_strays": True})) == len(ROWS) + 1  # No slot lies before 1970.


def test_a_code_page_that_is_not_western_must_be_named(read):
    content = text().replace("Brücke", "Мост").encode("cp1251")
    with pytest.raises(InputError, match="--encoding"):
        read(content)
    assert "Мост" in read(content, files={"encoding": "cp1251"}).ids


def test_zero_can_be_a_standstill(read):
    content = text() + f"7,{TIMES[5]},0\n7,{TIMES[5]},-1\n"
    assert len(read(content, input={"zero_is_standstill": True})) == len(ROWS) + 1


@pytest.mark.parametrize("minutes", [20, 60])
def test_the_repeated_hour_is_told_apart_in_an_ordered_file_and_only_there(read, minutes):
    moments = [datetime(2024, 10, 26, 22, tzinfo=UTC) + timedelta(minutes=minutes * n) for n in range(18)]
    rows = [("a", moment.astimezone(ZONE).replace(tzinfo=None), 30.0 + n) for n, moment in enumerate(moments)]
    assert read(text(rows=rows)).times.tolist() == [moment.timestamp() * 1000 for moment in moments]
    feed = read(text(rows=rows[::-1]))
    assert len(set(feed.times)) == 18 - 2 * 60 // minutes and feed.summary.skipped.total() == 2 * 60 // minutes


def test_the_new_york_archive_gives_its_tensor():
    feed = read_feed([real("raw/nyc_18_links.csv.gz")], load_settings(ROOT / "configs" / "nyc-archive.toml"))
    tensor = read_feed([real("nyc_18_links.npz")], Settings())
    cells = {}
    for sensor, moment, speed in found(feed):
        cells.setdefault((sensor, moment // 300_000), []).append(speed)
    assert len(cells) == len(tensor) == 144_467
    assert all(speed in cells[sensor, moment // 300_000] for sensor, moment, speed in found(tensor))
    assert sum(len(speeds) > 1 for speeds in cells.values()) < 200


@pytest.mark.parametrize(
    ("name", "preset", "rows", "first"),
    [
        ("nyc_clock_change.csv.gz", "nyc-archive", 110_664, "2018-11-03T04"),
        ("nyc_api_export.csv.gz", "nyc-open-data", 8941, "2019-03-21T09"),
        ("nyc_live_snapshot.txt", "nyc-live", 153, "2016-11-14"),
    ],
)
def test_the_other_new_york_files_are_read_with_a_preset(name, preset, rows, first):
    feed = read_feed([real(f"raw/{name}")], load_settings(ROOT / "configs" / f"{preset}.toml"))
    assert feed.summary.read == rows and len(feed) > rows / 2 and len(feed.ids) > 80
    assert str(feed.times[0].astype("datetime64[ms]")).startswith(first)


def test_stale_rows_beside_the_archive_are_skipped():
    paths = [real("raw/nyc_stale_timestamps.csv"), real("raw/nyc_18_links.csv.gz")]
    settings = load_settings(ROOT / "configs" / "nyc-archive.toml")
    assert found(read_feed(paths, settings)) == found(read_feed(paths[1:], settings))

"""What a file says of its readings' periods, units, zone and quality is obeyed, with no flags."""

import io
import json
import stat
from datetime import datetime

import numpy as np
import polars as pl
import pytest

from stream_tatsi import Settings, Tatsi, impute
from stream_tatsi.engine.readings import FAULTY
from stream_tatsi.errors import InputError
from stream_tatsi.formats.files.reader import read_feed
from stream_tatsi.formats.files.writer import as_frame
from stream_tatsi.formats.messages.decoder import Decoder
from stream_tatsi.offline import replay
from stream_tatsi.offline.live import live_values
from tests.formats.test_layouts import over
from tests.support.data import MONDAY, stamp
from tests.support.messages import decode


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n"


def filled(written, header, rows, **options):
    """Fill a file's gaps, as the daemon would."""
    feed = read_feed([written(table(header, rows), "in.csv")], over(None, options))
    parts = [as_frame(batch, ids, feed.grid, feed.settings.measure) for batch, ids in live_values(feed)]
    return feed.on_own_clock(pl.concat(parts)).sort("sensor_id", "timestamp")


def first_value(result):
    return result.row(0, named=True)


def counts(sensor, period, hours=6, start=0):
    return [(sensor, stamp(start + at), 40 + at // period % 7) for at in range(0, 3600 * hours, period)]


@pytest.mark.parametrize("slot", [None, "1m", "5m", "1h"])
def test_counters_of_different_speeds_each_keep_their_total(written, slot):
    rows = counts("quick", 300) + counts("slow", 900) + counts("hourly", 3600, 12)[:6]
    result = filled(written, "sensor_id,timestamp,flow", rows, measure="flow", **{"slot": slot} if slot else {})
    for sensor in ("quick", "slow", "hourly"):
        wanted = sum(flow for name, _, flow in rows if name == sensor)
        assert result.filter(sensor_id=sensor)["flow"].sum() == pytest.approx(wanted, abs=0.2)


def test_a_row_for_each_vehicle_is_counted_once(written):
    seconds = np.sort(np.random.default_rng(0).choice(3600, 700, replace=False))
    rows = [("a", stamp(int(at)), 1) for at in seconds]
    result = filled(written, "sensor_id,timestamp,count", rows, measure="flow", slot="5m")
    assert result["flow"].to_list() == np.bincount(seconds // 300).tolist()


def test_hourly_flows_keep_their_rush_hours(written):
    flows = [400, 900, 2500, 7300, 9100, 5200, 4400, 4600]
    rows = [("a", stamp(3600 * hour), flow) for hour, flow in enumerate(flows)]
    assert filled(written, "sensor_id,timestamp,flow", rows, measure="flow")["flow"].to_list() == flows


def test_full_width_digits_are_digits(written):
    wide = "".join(chr(ord(character) + 0xFEE0) for character in "61.5")
    rows = [("a", stamp(0), wide), ("a", stamp(300), 60)]
    assert filled(written, "sensor_id,timestamp,speed", rows)["speed"].to_list() == [61.5, 60]


def test_a_numbered_lane_that_is_the_sum_of_the_others_stops_the_run(written):
    lanes = [(n, lane, flow) for n in range(9) for lane, flow in enumerate((50 + 2 * n, 30 + n, 20 + n))]
    rows = [("a", stamp(300 * n), lane, flow) for n, lane, flow in lanes]
    with pytest.raises(InputError, match="sum of the others"):
        filled(written, "sensor_id,timestamp,lane,flow", rows, measure="flow")
    result = filled(written, "sensor_id,timestamp,lane,flow", rows, measure="flow", valid_when=["lane!=0"])
    assert result["flow"].to_list() == [50 + 2 * n for n in range(9)]


def test_a_standstill_beside_what_may_be_fractions_stops_the_run(written):
    rows = [("a", stamp(300 * n), 60 * (n > 0), 0.1 if n else 0.8) for n in range(9)]
    with pytest.raises(InputError, match="--occupancy-unit"):
        filled(written, "sensor_id,timestamp,speed,occupancy", rows)
    assert filled(written, "sensor_id,timestamp,speed,occupancy", rows, occupancy_unit="fraction")["speed"][0] == 0


def test_a_typed_column_is_not_read_as_text():
    frame = pl.DataFrame({"sensor_id": "a", "timestamp": MONDAY + 300 * np.arange(4), "flow": [2.125, 1.375] * 2})
    assert impute(frame, measure="flow", live=True)["flow"].to_list() == [2.125, 1.375] * 2


@pytest.mark.parametrize(
    ("header", "rows", "speed"),
    [
        ("lane,speed,count", [(1, 20, 30), (2, 100, 10)], 40),
        ("lane,speed,count", [(1, 20, 30), (2, 100, 0)], 20),
        ("lane,speed,valid", [(1, 20, "true"), (2, 100, "false")], 20),
        ("lane,speed,is_estimated", [(1, 20, 0), (2, 100, 1)], 20),
        ("lane,speed,occupancy", [(1, 0, 85), (2, 0, 90)], 0),
        ("lane,speed,count,occupancy", [(1, 49, 1, 2), (2, 0, 0, 99.89)], 49),
    ],
    ids=["weights", "no vehicles", "invalid", "estimated", "standstill", "stuck on"],
)
def test_columns_beside_a_speed_are_obeyed(written, header, rows, speed):
    steady = [("z", stamp(300 * slot), 1, 60 + slot, *rows[0][2:]) for slot in range(9)]
    result = filled(written, f"sensor_id,timestamp,{header}", [("a", stamp(0), *row) for row in rows] + steady)
    assert (first_value(result)["speed"], first_value(result)["source"]) == (speed, "observed")


@pytest.mark.parametrize(
    ("message", "rules", "is_faulty"),
    [
        ({"lane": 2, "flow": None}, {}, True),
        ({"lanes": [{"flow": 5}, {"flow": None}]}, {}, True),
        ({"q": [5, None]}, {"flow_field": "q.*"}, False),
    ],
    ids=["a row", "an object", "padding"],
)
def test_a_lane_without_a_count_is_broken_unless_it_pads_an_array(message, rules, is_faulty):
    decoder = Decoder(Settings(input={"measure": "flow"} | rules))
    readings, rejections = decode(decoder, {"sensor_id": "a", "timestamp": MONDAY} | message)
    assert not rejections and bool(readings[-1].flags & FAULTY) == is_faulty


def speeds_in(written, name):
    return written(table(f"sensor_id,timestamp,{name}", [("a", stamp(300 * n), 50) for n in range(3)]), "in.csv")


@pytest.mark.parametrize(("name", "unit"), [("speed", None), ("speed_mph", "mph"), ("Speed (km/h)", "km/h")])
def test_a_unit_is_known_only_if_something_states_it(written, name, unit):
    feed = read_feed([speeds_in(written, name)], Settings())
    assert feed.settings.measure.stated_unit == unit and feed.values.tolist() == [50] * 3


@pytest.mark.parametrize(
    ("name", "speed"), [("speed_mph", 80.467), ("speed_kmh", 50), ("speed (ft/s)", 54.864), ("speed", 50)]
)
def test_a_stated_unit_is_converted_from_a_file_and_on_the_way_to_a_daemon(written, name, speed):
    path, in_kmh = speeds_in(written, name), Settings(input={"unit": "km/h"})
    assert read_feed([path], in_kmh).values.tolist() == [pytest.approx(speed, abs=0.001)] * 3
    message = next(replay.messages([read_feed([path], Settings())], {"a": 0}))
    assert decode(Decoder(in_kmh), message.value)[0][0].value == pytest.approx(speed, abs=0.001)


def test_a_file_without_a_zone_keeps_its_local_times(written):
    result = filled(written, "sensor_id,timestamp,speed", [("a", f"2024-04-15 08:{m:02}", 50) for m in (0, 5, 10)])
    assert result["timestamp"][0] == datetime(2024, 4, 15, 8)


def test_a_live_time_without_an_offset_needs_the_zone():
    message = {"sensor_id": "a", "timestamp": "2024-04-15 08:00:00", "speed": 50}
    readings, (rejection,) = decode(Decoder(Settings()), message)
    assert not readings and "time.timezone" in rejection.detail
    (reading,), _ = decode(Decoder(Settings(time={"timezone": "Asia/Shanghai"})), message)
    assert reading.time == MONDAY * 1000


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_our_own_export_read_again_has_the_same_sensors_and_readings(cli, written, tmp_path, suffix):
    rows = [(sensor, stamp(300 * n), 50 + n % 5) for sensor in ("-123#0", "=a") for n in range(30) if n % 4 != 2]
    cli("impute", written(table("sensor_id,timestamp,speed", rows), "in.csv"), "--live", "-o", f"out.{suffix}")
    again = read_feed([tmp_path / f"out.{suffix}"], Settings())
    assert again.ids.tolist() == ["-123#0", "=a"] and len(again) == len(rows)


def test_an_output_keeps_its_mode_and_one_that_cannot_be_written_is_refused(cli, written, tmp_path):
    path = speeds_in(written, "speed")
    (private := written("", "out.csv")).chmod(0o600)
    cli("impute", path, "--live", "-o", private)
    assert stat.S_IMODE(private.stat().st_mode) == 0o600 and len(pl.read_csv(private)) == 3
    assert ".csv" in cli("impute", path, "-o", "out.xlsx", code=2).stderr and not (tmp_path / "out.xlsx").exists()


def test_python_says_which_rows_it_left_out():
    text = table("sensor_id,timestamp,speed", [*(("a", stamp(300 * n), 50) for n in range(30)), ("a", "soon", 50)])
    with pytest.warns(UserWarning, match="1 with a time that cannot be read"):
        impute(pl.read_csv(io.StringIO(text)), live=True)


def test_python_stops_where_the_command_does():
    rows = [{"sensor_id": "a", "timestamp": stamp(300 * (n // 2)), "speed": 20 + n % 2 * 80} for n in range(40)]
    with pytest.raises(InputError, match="same_time"):
        impute(pl.read_json(io.StringIO(json.dumps(rows))))


def test_tatsi_takes_a_zero_for_a_missing_reading_unless_told_otherwise():
    speeds = np.full((4, 5, 6), 60.0)
    speeds[0, :4, 2] = 0
    assert Tatsi(2, 0).fit_transform(speeds)[0, 0, 2] == pytest.approx(60, abs=1)
    assert Tatsi(2, 0, zero_is_standstill=True).fit_transform(speeds)[0, 0, 2] == 0

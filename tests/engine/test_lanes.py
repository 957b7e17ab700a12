"""Lanes that are late, broken or renamed, and counts that no lane could carry."""

import numpy as np
import polars as pl
import pytest

from stream_tatsi import Imputer, Settings, impute
from stream_tatsi.service.upkeep.conversion import converted
from stream_tatsi.settings import changed
from tests.support.data import MONDAY, stamp

SLOT, HOUR = 300, 12  # The second is in slots.
USUAL = {1: 50, 2: 30, 3: 20}


def rows_of(slots, sensor="a", lanes=USUAL):
    return [
        (sensor, MONDAY + SLOT * slot, flow and flow + slot % 3 - 1, lane)
        for slot in slots
        for lane, flow in lanes.items()
    ]


def counter():
    return Imputer(Settings(input={"measure": "flow"}, output={"include_observed": True}))


def play(imputer, rows, until):
    """Return the highest revision of each cell that is published, by sensor and slot."""
    ids, times, flows, lanes = zip(*rows, strict=True)
    imputer.observe(ids, times, flows, lanes=lanes)
    values = imputer.advance(MONDAY + SLOT * until)
    return {(value.sensor_id, (value.timestamp.timestamp() - MONDAY) // SLOT): value for value in values}


def from_file(rows, **options):
    frame = pl.DataFrame(rows, ["sensor_id", "timestamp", "flow", "lane"], orient="row")
    return impute(frame, measure="flow", **options)


@pytest.mark.parametrize("hours_late", [1, 7, 50])
def test_a_late_lane_joins_its_cell(hours_late):
    imputer, slot = counter(), 30 * HOUR + 1
    end = slot + hours_late * HOUR
    late = ("a", MONDAY + SLOT * slot, 77, 3)
    rows = [row for row in rows_of(range(end)) if (row[1], row[3]) != (late[1], late[3])]
    first = play(imputer, rows, end)["a", slot]
    revised = play(imputer, [late, *rows_of([end])], end + 1)["a", slot]
    assert (first.method, first.flow) == ("completed", pytest.approx(100, abs=0.5))
    assert (revised.source, revised.flow, revised.revision) == ("observed", 157, 1)


def test_a_lane_that_is_out_is_still_missed_after_a_rename():
    imputer = counter()
    imputer.tell(notices=pl.DataFrame({"sensor_id": "a", "action": "rename", "from": stamp(SLOT * 48), "new_id": "b"}))
    rows = rows_of(range(48)) + rows_of(range(48, 60), "b", {2: 30})
    value = play(imputer, rows, 60)["b", 55]
    assert (value.source, value.flow, value.observed) == (
        "imputed",
        pytest.approx(100, abs=1),
        pytest.approx(0.3, 0.02),
    )


@pytest.mark.parametrize(
    "time", [{"slot": "15m"}, {"slot": "1m"}, {"timezone": "Asia/Kolkata"}, {"slot": "1h", "timezone": "Asia/Kolkata"}]
)
def test_no_total_changes_when_a_restore_changes_the_slot_or_the_zone(time):
    first, restored_at, end = 6, 6 + 5 * HOUR + 4, 6 + 10 * HOUR  # India's hours begin on the half hour.
    imputer, rows = counter(), rows_of(range(first, end))
    play(imputer, rows_of(range(first, restored_at)), restored_at - 1)
    imputer._begin(converted(imputer._engine, changed(imputer._engine.settings, time=time), 1), imputer._habits)
    later = play(imputer, rows_of(range(restored_at, end)), end).values()
    window = np.concatenate([flows for _, flows in imputer._engine.window.snapshot()])
    assert np.nansum(window) == pytest.approx(sum(flow for _, _, flow, _ in rows), abs=0.1)
    assert {value.source for value in later} == {"observed"}


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("broken", [-1, None])
def test_a_station_with_two_lanes_broken_all_day_is_not_called_observed(live, broken):
    rows = [(*row[:2], broken if row[3] > 1 else row[2], row[3]) for row in rows_of(range(24 * HOUR))]
    filled = from_file(rows + rows_of(range(24 * HOUR), "b"), live=live).filter(sensor_id="a")
    assert set(filled["source"]) == {"imputed"} and filled["observed"].max() == pytest.approx(1 / 3, abs=0.001)


@pytest.mark.parametrize("live", [False, True])
def test_a_station_that_never_counted_a_vehicle_gets_no_invented_flow(live):
    slots = range(72 * HOUR)
    rows = rows_of(slots) + rows_of(slots, "never", {1: 0}) + rows_of(slots, "errors", {1: None})
    filled = from_file(rows, live=live)
    assert filled.filter(pl.col("sensor_id") != "a")["flow"].sum() == 0 < filled["flow"].sum()


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("lanes", [USUAL, {None: 100}], ids=["a lane", "a station"])
def test_an_error_code_is_no_count(live, lanes):
    rows = rows_of(range(48 * HOUR), lanes=lanes)
    at = 30 * HOUR * len(lanes)
    rows[at] = (*rows[at][:2], 2046, rows[at][3])
    filled = from_file([(*row[:3], row[3] or 0) for row in rows], live=live)
    assert filled["flow"].max() < 110 and (filled["source"] == "imputed").sum() == 1


@pytest.mark.parametrize(("slot", "code"), [(0, 2046), (400, 255), (400, 999)])
def test_an_error_code_is_no_count_when_it_comes_first_or_on_a_quiet_road(slot, code):
    rows = rows_of(range(48 * HOUR), lanes={None: 15})
    rows[slot] = ("a", MONDAY + SLOT * slot, code, None)
    assert from_file(rows)["flow"].max() < 20


def test_a_real_rise_in_traffic_is_believed():
    flows = np.concatenate([10 + np.arange(48 * HOUR) % 3, 400 + np.arange(24)])
    filled = from_file([("a", MONDAY + SLOT * slot, flow, 0) for slot, flow in enumerate(flows.tolist())], live=True)
    assert filled["flow"][-20:].to_list() == flows[-20:].tolist()


@pytest.mark.parametrize("age", [0, 2, 12])
@pytest.mark.parametrize("measure", ["speed", "flow"])
def test_two_values_for_one_lane_and_time_are_never_averaged(measure, age):
    imputer = Imputer(Settings(input={"measure": measure}, output={"include_observed": True}))
    slot = 20
    rows = [row for row in rows_of(range(slot + age + 1), lanes={None: 80}) if row[1] != MONDAY + SLOT * slot]
    play(imputer, [*rows, ("a", MONDAY + SLOT * slot, 20, None)], slot + age)
    with pytest.warns(UserWarning, match="neither is used"):
        value = play(imputer, [("a", MONDAY + SLOT * slot, 100, None)], slot + age + 1)["a", slot]
    assert value.source == "imputed" and getattr(value, measure) == pytest.approx(80, abs=15)

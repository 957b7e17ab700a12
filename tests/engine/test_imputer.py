from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from stream_tatsi import Imputer, Settings
from tests.support.data import MONDAY

SLOT, DAY = 300, 86_400


def make(**sections):
    return Imputer(Settings(**sections))


def tell(imputer, *readings):
    """Readings as (sensor, seconds after Monday began, speed)."""
    sensors, seconds, speeds = zip(*readings, strict=True)
    return imputer.observe(sensors, MONDAY + np.array(seconds), speeds)


def close(imputer, seconds):
    return list(imputer.advance(to=MONDAY + seconds))


def slot_of(value):
    return (value.timestamp.timestamp() - MONDAY) / SLOT


def steady(sensors, slots, step=SLOT):
    return [(sensor, n * step, 50 + n % 3) for n in slots for sensor in sensors]


def test_a_slot_is_the_mean_of_its_readings_and_a_repeat_counts_once():
    imputer = make(output={"include_observed": True})
    tell(imputer, ("a", 10, 30), ("a", 10, 30), ("a", 20, 30), ("a", 299.9, 60), ("a", 300, 99))
    assert close(imputer, 299) == []
    (value,) = close(imputer, 300)
    assert value == ("a", datetime(2024, 4, 15, tzinfo=UTC), 40.0, "observed", None, None, None, 0, 0)


def test_every_known_sensor_without_a_reading_gets_one_estimate():
    imputer = make(output={"revisions": False})
    tell(imputer, *steady("a", range(12)), ("b", 2 * SLOT, 20), ("b", 5 * SLOT, 22))
    values = close(imputer, 12 * SLOT)
    assert [(v.sensor_id, slot_of(v), v.gap_slots) for v in values] == [
        ("b", slot, slot - (2 if slot < 5 else 5)) for slot in (3, 4, *range(6, 12))
    ]
    assert all(v.lower < v.speed < v.upper and 18 < v.speed < 24 and v.source == "imputed" for v in values)
    assert (values[0].method, values[-1].method) == ("recent", "tatsi")


def test_a_sensor_that_joins_later_is_served_from_its_own_readings_until_it_is_modelled():
    imputer = make(output={"revisions": False})
    tell(imputer, *steady("abc", range(800)), ("new", 700 * SLOT, 90), ("new", 701 * SLOT, 92))
    values = close(imputer, 800 * SLOT)
    assert [value.method for value in (values[0], values[-1])] == ["recent", "tatsi"]
    assert all(80 < value.speed < 100 for value in values)


def test_a_silent_sensor_retires_and_comes_back():
    imputer = make(sensors={"retire_after": "15m"}, output={"revisions": False})
    tell(imputer, *steady("a", range(12)), ("b", 0, 20), ("b", 9 * SLOT, 20))
    assert [slot_of(value) for value in close(imputer, 12 * SLOT)] == [1, 2, 3, 10, 11]


def test_old_days_and_long_gone_sensors_make_room():
    imputer = make(time={"slot": "1h", "window_days": 2}, sensors={"retire_after": "2h", "max_count": 2})
    tell(imputer, ("gone", 0, 100), *steady("a", range(7 * 24), 3600))
    assert tell(imputer, ("next", 3600, 20)) == {"too_many_sensors": 1}
    assert [value.sensor_id for value in close(imputer, 6 * DAY)] == ["gone", "gone"]
    assert tell(imputer, ("next", 6 * DAY, 20), ("a", 4 * DAY, 50), ("a", 5 * DAY + 9, 50)) == {
        "accepted": 1, "too_old": 1, "late": 1,
    }  # fmt: skip
    assert {(value.sensor_id, round(value.speed, -1)) for value in close(imputer, 7 * DAY)} == {("next", 20)}
    assert len(imputer._engine.window.days) <= 2 == len(imputer._engine.roster)


def test_the_first_sensors_to_come_get_the_last_rows_however_the_calls_are_cut():
    readings = [(sensor, 0, 50) for sensor in "zyxa"]
    whole, cut = (make(sensors={"max_count": 3}, output={"include_observed": True}) for _ in range(2))
    assert tell(whole, *readings) == {"accepted": 3, "too_many_sensors": 1}
    assert [tell(cut, reading) for reading in readings][-1] == {"too_many_sensors": 1}
    assert (
        [value.sensor_id for value in close(whole, SLOT)] == [value.sensor_id for value in close(cut, SLOT)] == [*"xyz"]
    )


def test_a_sensor_keeps_its_row_while_a_late_reading_could_revise_its_estimates():
    imputer = make(time={"slot": "1h", "window_days": 3}, sensors={"retire_after": "4d"})
    tell(imputer, ("gone", 0, 100), ("next", 5 * DAY, 50), *steady("a", range(7 * 24), 3600))
    close(imputer, 5 * DAY + 3600)
    tell(imputer, ("gone", 3 * DAY, 20))
    assert [(value.speed, value.revision) for value in close(imputer, 5 * DAY + 7200) if not value.method] == [(20, 1)]


def test_a_released_row_is_cleared_everywhere():
    imputer = make(time={"slot": "1h"}, output={"revisions": False})
    tell(imputer, *steady("ab", range(3 * 24), 3600), *(("fast", 3600 * n, 120 + n % 3) for n in range(3 * 24)))
    close(imputer, 3 * DAY)
    imputer._engine.roster.release(imputer._engine.roster.locate(["fast"]))
    tell(imputer, *steady("ab", range(3 * 24, 5 * 24), 3600), ("new", 3 * DAY, 25))
    values = close(imputer, 5 * DAY)
    assert len(imputer._engine.roster) == 3 and {value.sensor_id for value in values} == {"new"}
    assert all(20 < value.speed < 30 for value in values)


def test_a_returning_sensor_revises_its_gap_from_both_ends():
    readings = [*steady("a", range(12)), *(("b", n * SLOT, 60) for n in range(4)), ("b", 9 * SLOT, 20)]
    imputer = make()
    tell(imputer, *readings)
    revised = [value for value in close(imputer, 10 * SLOT) if value.revision]
    assert [(slot_of(value), value.revision, value.method) for value in revised] == [
        (n, 1, "bridge") for n in range(4, 9)
    ]
    assert 20 < revised[-1].speed < 40 < revised[0].speed < 60

    for output, slots in (({"revision_horizon": "10m"}, [7, 8]), ({"min_change": 100}, []), ({"revisions": False}, [])):
        imputer = make(output=output)
        tell(imputer, *readings)
        assert [slot_of(value) for value in close(imputer, 10 * SLOT) if value.revision] == slots


def test_late_readings_replace_the_estimate_and_join_the_mean():
    imputer = make(output={"min_change": 100})
    tell(imputer, *steady("ab", [0, 1, *range(3, 12)]))
    close(imputer, 5 * SLOT)
    published, lates = [], [(610, 30), (610, 30), (620, 40), (620, 40), (610, 30), (630, 50)]
    for slot, (seconds, speed) in enumerate(lates, 6):
        assert tell(imputer, ("b", seconds, speed)) == {"late": 1}
        published += [(value.speed, value.source, value.revision) for value in close(imputer, slot * SLOT)]
    assert published == [(30, "observed", 1), (35, "observed", 2), (40, "observed", 3)]


def test_the_late_horizon_bounds_what_is_republished():
    imputer = make(output={"late_horizon": "15m", "min_change": 100})
    tell(imputer, *steady("a", [0, 9]))
    close(imputer, 10 * SLOT)
    tell(imputer, ("a", 2 * SLOT, 30), ("a", 8 * SLOT, 30))
    assert [slot_of(value) for value in close(imputer, 10 * SLOT)] == [8]


def test_a_sensor_that_is_always_late_is_still_followed():
    imputer = make()
    for slot in range(30):
        tell(imputer, ("a", slot * SLOT, 50 + slot % 3), ("b", (slot - 1) * SLOT, 80 - 2 * slot))
        values = close(imputer, (slot + 1) * SLOT)
    (estimate,) = [value for value in values if value.source == "imputed"]
    assert estimate.gap_slots == 1 and abs(estimate.speed - 22) < 6


@pytest.mark.parametrize(("day", "hours"), [("2024-03-10", 23), ("2024-11-03", 25)])
def test_every_real_slot_of_a_clock_change_is_published_once_and_the_pattern_follows_local_time(day, hours):
    zone = ZoneInfo("America/New_York")
    midnight = datetime.fromisoformat(day).replace(tzinfo=zone)
    start, end = (midnight - timedelta(days=14)).timestamp(), (midnight + timedelta(days=1)).timestamp()
    times = np.arange(start, end, 3600)
    speeds = np.array([20 if datetime.fromtimestamp(t, zone).hour == 8 else 80 for t in times]) + times / 3600 % 2
    imputer, past = make(time={"slot": "1h", "timezone": zone.key, "max_silence": "2d"}), times < midnight.timestamp()
    imputer.observe(["a"] * past.sum(), times[past], speeds[past])
    values = list(imputer.advance(to=end))
    assert [value.timestamp.timestamp() for value in values] == times[~past].tolist() and len(values) == hours
    assert min(values, key=lambda value: value.speed).timestamp.astimezone(zone).hour == 8


def test_slots_start_on_the_local_hour_in_a_half_hour_zone():
    imputer = make(time={"slot": "1h", "timezone": "Asia/Kolkata"}, output={"include_observed": True})
    imputer.observe(["a"], ["2024-04-15T08:10:00"], [50])
    assert [str(value.timestamp) for value in imputer.advance("2024-04-15T09:00")] == ["2024-04-15 02:30:00+00:00"]


@pytest.mark.parametrize("days", [3, 3650])
def test_a_jump_is_followed_without_emitting_all_of_it(days):
    imputer = make(time={"max_silence": "1h"}, output={"revisions": False}, sensors={"retire_after": "1d"})
    later = days * 288
    tell(imputer, *steady("ab", range(20)), *steady("ab", [later, later + 2]))
    slots = [slot_of(value) for value in close(imputer, (later + 3) * SLOT) if value.sensor_id == "a"]
    assert slots == [*range(20, 32), later + 1]


def test_values_that_are_no_speed_are_counted_and_their_cells_imputed():
    imputer = make(input={"unit": "mph"})
    odd = [("a", SLOT, 0), ("a", SLOT, -1), ("a", SLOT, np.nan), ("a", SLOT, 126), ("a", SLOT, np.inf), ("a", -3e9, 50)]
    assert tell(imputer, ("a", 0, 50), *odd) == {"accepted": 1, "no_reading": 3, "implausible": 2, "too_old": 1}
    assert [value.speed for value in close(imputer, 2 * SLOT)] == [50]
    assert tell(make(input={"zero_is_standstill": True}), ("a", 0, 0)) == {"accepted": 1}


def test_a_stuck_sensor_is_imputed_and_recovers_by_itself():
    imputer = make(output={"revisions": False})
    tell(imputer, *steady("a", range(60)), *(("b", n * SLOT, 33 if 10 <= n < 50 else 50 + n % 2) for n in range(60)))
    assert [slot_of(value) for value in close(imputer, 60 * SLOT)] == list(range(34, 50))
    assert imputer._engine.settler.counts["stuck"] == 16


@pytest.mark.parametrize(
    "times",
    [[MONDAY], [MONDAY * 1000], ["2024-04-15T02:00:00+02:00"], [datetime(2024, 4, 15, 9)],
     np.array(["2024-04-15T09"], "datetime64[ns]"), [datetime(2024, 4, 15, tzinfo=UTC)]],
)  # fmt: skip
def test_times_may_come_in_any_usual_form(times):
    imputer = make(time={"timezone": "Asia/Tokyo"}, output={"include_observed": True})
    imputer.observe([7], times, [50])
    assert [(value.sensor_id, slot_of(value)) for value in close(imputer, SLOT)] == [(7, 0)]


@pytest.mark.parametrize(
    "columns",
    [
        (["a"], [1, 2], [3]),
        ([""], [MONDAY], [3]),
        (["a"], [np.inf], [3]),
        (["a"], [1], [3], [1, 1]),
        (["a"], ["x"], [3]),
    ],
)
def test_bad_columns_are_refused(columns):
    with pytest.raises(ValueError):
        make().observe(*columns)


def test_nothing_in_gives_nothing_out():
    imputer = make()
    assert imputer.observe([], [], []) == {}
    assert len(imputer.advance(to=MONDAY)) == 0

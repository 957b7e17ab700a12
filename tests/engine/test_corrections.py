"""A correction takes the place of its cell."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_tatsi import Settings
from stream_tatsi.engine.readings import CORRECTION
from stream_tatsi.formats.messages.decoder import Decoder
from stream_tatsi.offline.city import simulate
from stream_tatsi.offline.final import final_values
from stream_tatsi.offline.live import live_values
from stream_tatsi.offline.table import SpeedTable
from stream_tatsi.settings import changed
from tests.engine.test_imputer import DAY, SLOT, close, make, slot_of, steady, tell
from tests.support.data import MONDAY, reading
from tests.support.messages import decode


def correct(imputer, sensor, seconds, speed):
    return imputer.observe([sensor], [MONDAY + seconds], [speed], replace=True)


def of_cell(values, sensor="b", slot=1):
    return [(v.speed, v.source, v.revision) for v in values if (v.sensor_id, slot_of(v)) == (sensor, slot)]


@pytest.mark.parametrize("include_observed", [True, False])
@pytest.mark.parametrize("age", [2, 100, 900])
@pytest.mark.parametrize("held", [[20], [20, 24, 28]])
def test_20_corrected_to_60_is_60_at_any_age_and_goes_out_as_a_revision(held, age, include_observed):
    imputer = make(output={"include_observed": include_observed, "late_horizon": "10m"})
    readings = [("b", SLOT + 10 * n, speed) for n, speed in enumerate(held)]
    tell(imputer, *steady("a", range(age + 5)), *readings)
    close(imputer, age * SLOT)
    correct(imputer, "b", SLOT, 60)
    assert of_cell(close(imputer, (age + 1) * SLOT)) == [(60, "observed", 1)]

    tell(imputer, *readings, ("b", SLOT + 200, 30))  # a poller sends the old ones again
    correct(imputer, "b", SLOT, 60)
    assert of_cell(close(imputer, (age + 2) * SLOT)) == []
    tell(imputer, *readings)
    assert of_cell(close(imputer, (age + 3) * SLOT)) == []
    correct(imputer, "b", SLOT + 7, 65)
    assert of_cell(close(imputer, (age + 4) * SLOT)) == [(65, "observed", 2)]


def test_a_correction_is_believed_where_a_reading_would_be_a_spike():
    feed, random = simulate(sensors=12, days=2).feed(complete=True), np.random.default_rng(0)
    feed.values[random.random(len(feed)) < 0.03] = 190
    imputer, cell = make(output={"include_observed": True}), [feed.ids[0], 2 * DAY]
    imputer.observe(feed.ids[feed.sensors], feed.times, feed.values)
    tell(imputer, (*cell, 185))
    assert of_cell(close(imputer, 2 * DAY + SLOT), cell[0], 576)[0][1] == "imputed"
    correct(imputer, *cell, 185)
    assert of_cell(close(imputer, 2 * DAY + 2 * SLOT), cell[0], 576) == [(185, "observed", 1)]


def test_the_estimates_after_a_correction_start_from_it():
    imputer = make()
    tell(imputer, *steady("a", range(9)), *steady("b", range(4)), ("b", 4 * SLOT, 10))
    close(imputer, 5 * SLOT)
    correct(imputer, "b", 4 * SLOT, 51)
    assert of_cell(close(imputer, 6 * SLOT), slot=5)[0][0] == pytest.approx(51, abs=4)


@pytest.mark.parametrize(("rule", "speed"), [("mean", 40), ("replace", 60)])
@pytest.mark.parametrize("age", [0, 2, 500])
def test_two_values_for_one_time_are_counted_and_follow_the_setting(rule, speed, age):
    imputer = make(input={"same_time": rule}, output={"include_observed": True})
    tell(imputer, *steady("a", range(age + 5)), ("b", SLOT, 20), ("b", SLOT, 20))
    values = close(imputer, age * SLOT)
    tell(imputer, ("b", SLOT, 60))
    values += close(imputer, (age + 2) * SLOT)
    assert of_cell(values)[-1][0] == speed and imputer._engine.settler.conflicts == 1


def test_lanes_and_times_that_differ_are_no_conflict():
    imputer = make(input={"same_time": "replace"}, output={"include_observed": True})
    imputer.observe(["b"] * 4, MONDAY + SLOT + np.array([0, 0, 9, 0]), [20, 40, 60, 50], lanes=[1, 2, 1, 1])
    assert of_cell(close(imputer, 2 * SLOT)) == [(50, "observed", 0)] and imputer._engine.settler.conflicts == 1


@pytest.mark.parametrize("values", [live_values, final_values])
def test_in_a_file_the_later_row_replaces_the_earlier(feed, values):
    doubled = feed.only(np.sort(np.r_[np.arange(len(feed)), 500]))
    doubled.values[500] -= 9
    doubled = type(feed)(**vars(doubled) | {"settings": changed(feed.settings, input={"same_time": "replace"})})
    table = SpeedTable.of(feed)
    np.testing.assert_array_equal(table.gather(values(doubled)), table.gather(values(feed)))


@settings(max_examples=60)
@given(st.lists(st.tuples(st.integers(0, 599), st.integers(40, 43), st.booleans(), st.integers(0, 2)), min_size=1))
def test_a_cell_ends_as_its_last_correction_whatever_else_comes_and_whenever(events):
    imputer, values, now = make(output={"include_observed": True}), [], 0
    tell(imputer, *steady("a", range(3 * len(events) + 5)))
    for seconds, speed, replaces, pause in events:
        imputer.observe(["b"], [MONDAY + seconds], [speed], replace=replaces)
        now += pause == 2
        values += close(imputer, now * SLOT) if pause else []
    values += close(imputer, (now + 4) * SLOT)
    for slot, speed in {seconds // SLOT: speed for seconds, speed, replaces, _ in events if replaces}.items():
        revisions = of_cell(values, slot=slot)
        assert revisions[-1][:2] == (speed, "observed") and len({r for *_, r in revisions}) == len(revisions)


@pytest.mark.parametrize(
    ("rules", "message", "marks"),
    [
        ({}, reading("a", 0) | {"replace": True}, [True]),
        ({}, reading("a", 0) | {"replace": False}, [False]),
        *(({}, reading("a", 0) | {"replace": yes}, [True]) for yes in ("t", "Yes", "y", " TRUE", 1.0)),
        *(({}, reading("a", 0) | {"replace": no}, [False]) for no in ("f", "No", "", 0, None, "old-id")),
        ({}, {"sensor_id": "a", "timestamp": 1e9, "replace": True, "lanes": [{"speed": 5}, {"speed": 6}]}, [True] * 2),
        ({"readings_field": "all"}, {"replace": "true", "all": [reading("a", 0), reading("b", 0)]}, [True] * 2),
    ],
)
def test_the_mark_holds_for_all_that_is_inside_its_object(rules, message, marks):
    readings, _ = decode(Decoder(Settings(input=rules)), message)
    assert [bool(one.flags & CORRECTION) for one in readings] == marks

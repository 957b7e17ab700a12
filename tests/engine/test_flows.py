"""Flows and occupancies in the engine: sums, what is missing from them, and dead detectors."""

import pickle
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_tatsi import Imputer, Settings, impute
from stream_tatsi.engine.views.health import SensorStatus
from stream_tatsi.formats.files.writer import as_frame
from stream_tatsi.offline.city import simulate
from stream_tatsi.offline.evaluation.gaps import evaluate
from stream_tatsi.offline.final import final_values
from stream_tatsi.offline.health import check_up
from stream_tatsi.offline.live import live_values
from tests.support.data import MONDAY
from tests.support.notices import notice, register

LANES = {1: 6.0, 2: 3.0, 3: 1.0}  # vehicles every 30 s, so 100 in a slot


def imputer_of(measure="flow", **rules):
    return Imputer(Settings(input={"measure": measure, **rules}, output={"include_observed": True}))


def slot_of(slot, lanes=LANES, parts=range(10)):
    return [(MONDAY + 300 * slot + 30 * part, lane, value) for part in parts for lane, value in lanes.items()]


def send(imputer, rows, **more):
    times, lanes, values = zip(*rows, strict=True)
    return imputer.observe(["a"] * len(rows), times, values, lanes=lanes, **more)


def after_a_calm_hour(rows, measure="flow", **rules):
    imputer = imputer_of(measure, **rules)
    send(imputer, [row for slot in range(12) for row in slot_of(slot)] + rows)
    return imputer, list(imputer.advance(MONDAY + 13 * 300))[-1]


@pytest.mark.parametrize(
    ("rows", "flow", "share"),
    [
        (slot_of(12), 100, 1),
        (slot_of(12) + slot_of(12, parts=[2, 3]), 100, 1),
        (slot_of(12, dict.fromkeys(LANES, 0.0)), 0, 1),
        (slot_of(12, parts=range(4)), 100, 0.4),
        (slot_of(12, {2: 6.0, 3: 2.0}), 200, 0.4),
        (slot_of(12, {1: 6.0}, parts=range(5)), 100, 0.3),
        (slot_of(12, LANES | {1: -1.0}), 100, 0.4),
    ],
    ids=["whole", "repeats", "empty road", "readings", "a lane", "both", "a lane's errors"],
)
def test_a_slot_is_the_sum_of_its_lanes_and_readings_completed_where_some_are_missing(rows, flow, share):
    _, value = after_a_calm_hour(rows)
    assert (value.flow, value.observed, value.gap_slots) == (pytest.approx(flow), pytest.approx(share), 0)
    assert (value.source, value.method) == (("observed", None) if share == 1 else ("imputed", "completed"))
    assert share == 1 or flow * share <= value.lower < flow < value.upper


def test_periods_that_straddle_slots_are_shared_out():
    imputer = imputer_of()
    send(imputer, [(time + 15, lane, value) for time, lane, value in slot_of(0) + slot_of(1) + slot_of(2, {1: 0.0})])
    assert imputer.advance(MONDAY + 600).flow.tolist() == [100, 100]


def test_a_slot_of_which_next_to_nothing_came_is_imputed_as_any_gap_is():
    _, value = after_a_calm_hour(slot_of(12, {3: 0.0}, parts=[0]))
    assert (value.method, value.observed, value.gap_slots) == ("tatsi", 0, 1) and value.flow > 90


def test_the_rest_of_a_slot_makes_it_observed_and_a_correction_is_taken_as_whole():
    imputer, _ = after_a_calm_hour(slot_of(12, parts=range(4)))
    imputer = pickle.loads(pickle.dumps(imputer))
    send(imputer, slot_of(12, dict.fromkeys(LANES, 1.0), parts=range(4, 10)) + slot_of(13))
    send(imputer, [(MONDAY + 11 * 300, 0, 77.0)], replace=True)
    found = {(value.flow, value.observed, value.revision) for value in imputer.advance(MONDAY + 14 * 300)}
    assert found == {(58, 1, 1), (77, 1, 1), (100, 1, 0)}


@pytest.mark.parametrize(("rules", "wanted"), [({"flow_unit": "veh/h"}, 10 / 12), ({"interval": "0s"}, 40)])
def test_rates_become_vehicles_in_a_slot_and_completing_can_be_turned_off(rules, wanted):
    assert after_a_calm_hour(slot_of(12, parts=range(4)), **rules)[1].flow == pytest.approx(wanted, abs=0.01)


def test_occupancy_is_the_mean_of_the_lanes_in_percent():
    assert after_a_calm_hour(slot_of(12), "occupancy")[1].occupancy == pytest.approx(10 / 3, abs=0.001)
    value = after_a_calm_hour(slot_of(12, {2: 6.0, 3: 2.0}), "occupancy")[1]
    assert (value.occupancy, value.method) == (pytest.approx(20 / 3, abs=0.01), "completed")
    imputer = imputer_of("occupancy", occupancy_unit="fraction")
    assert send(imputer, slot_of(0, {1: 0.25, 2: 1.5}, [0])) == {"accepted": 1, "implausible": 1}
    assert imputer.advance(MONDAY + 300).to_polars()["occupancy"].to_list() == [25]


def test_vehicles_that_come_one_by_one_are_only_added_up():
    times, imputer = np.random.default_rng(0).uniform(0, 7200, 900).round(1), imputer_of()
    imputer.observe(["a"] * 900, MONDAY + times, np.ones(900))
    flows = imputer.advance(MONDAY + 7200).flow
    np.testing.assert_allclose(flows, np.bincount(np.unique(times).astype(int) // 300))


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([0.1, 0.4]))
def test_totals_are_unbiased_whatever_is_lost_and_however_it_is_batched(seed, lost):
    random = np.random.default_rng(seed)
    rows = [(time, lane, float(random.poisson(mean))) for slot in range(60) for time, lane, mean in slot_of(slot)]
    kept, whole, parts = [row for row in rows if random.random() > lost], imputer_of(), imputer_of()
    send(whole, kept)
    for part in np.array_split(random.permutation(len(kept)), 5):
        send(parts, [kept[at] for at in part])
    flows = whole.advance(MONDAY + 60 * 300).flow
    np.testing.assert_array_equal(flows, parts.advance(MONDAY + 60 * 300).flow)
    assert flows.sum() == pytest.approx(sum(row[2] for row in rows), rel=0.05)


CITY = simulate(sensors=16, days=6, slots=96, seed=2)
FLOWS = CITY.feed(Settings(input={"measure": "flow"}), complete=True)
HOURS = (FLOWS.times / 1000 - MONDAY) / 3600


def with_zeros(which):
    return replace(FLOWS, values=np.where((FLOWS.sensors == 3) & which, np.float32(0), FLOWS.values))


def table_of(feed, values=live_values):
    table = pl.concat(as_frame(batch, ids, feed.grid, feed.settings.measure) for batch, ids in values(feed))
    return table.filter(sensor_id=feed.ids[3]).sort("timestamp")


@pytest.mark.parametrize(("values", "from_hour"), [(live_values, 101), (final_values, 97)])
def test_a_detector_that_stops_counting_is_dead_and_its_flows_are_imputed(values, from_hour):
    feed = with_zeros(HOURS >= 96)
    table = table_of(feed, values)[4 * from_hour :]
    assert set(table["source"]) == {"imputed"}
    assert table["flow"].sum() == pytest.approx(FLOWS.values[(FLOWS.sensors == 3) & (from_hour <= HOURS)].sum(), 0.1)
    assert [one.sensor_id for one in check_up(feed).last if one.status == SensorStatus.DEAD] == [feed.ids[3]]


@pytest.mark.parametrize("values", [live_values, final_values])
def test_a_quiet_road_at_night_and_a_closed_one_are_not_dead(values):
    assert set(table_of(with_zeros((HOURS + 3) % 24 < 9), values)["source"]) == {"observed"}
    closed = replace(with_zeros(HOURS >= 96), register=register(notice(FLOWS.ids[3], "works", 96, 200)))
    assert set(table_of(closed, values)["source"]) == {"observed"}


@pytest.mark.parametrize("values", [live_values, final_values])
def test_a_listed_detector_that_has_never_counted_is_left_to_its_neighbours(values):
    table = table_of(replace(with_zeros(True), register=register(stations=CITY.stations)), values)[96:]
    assert set(table["method"]) == {"neighbours"} and table["flow"].mean() > 100


def test_a_loop_that_is_stuck_on_is_left_out_though_it_drops_now_and_then():
    rows = [(time, lane, value, 2 * value) for slot in range(30) for time, lane, value in slot_of(slot)]
    stuck = [
        (t, n, 0.0, 100.0 * (t % 300 > 30)) if n == 2 and t > MONDAY + 3600 else (t, n, *rest) for t, n, *rest in rows
    ]
    frame = pl.DataFrame(stuck, ["timestamp", "lane", "flow", "occupancy"], orient="row").with_columns(sensor_id=1)
    for measure, wanted in (("flow", 100), ("occupancy", 20 / 3)):
        table = impute(frame, measure=measure, slot="5m", live=True)
        assert table[measure].to_list() == pytest.approx([wanted] * 30, abs=0.01)
        assert table["observed"].to_list() == [1] * 12 + [0.7] * 18


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["flow", "occupancy"])
def test_estimates_beat_regression_on_neighbours_and_add_up(measure):
    feed = simulate(sensors=48, days=16, slots=96).feed(Settings(input={"measure": measure}))
    for score in evaluate(feed).scores.values():
        assert score.rmse["regression"] > score.rmse["stream-tatsi"] and score.ratio < 1
        assert abs(score.bias) < 0.03 and 0.84 < score.coverage < 0.96

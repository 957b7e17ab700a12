"""A late reading is still a reading."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.merging.merger import Merger
from stream_tatsi.engine.output.estimates import OBSERVED, Batch
from stream_tatsi.offline.city import simulate
from stream_tatsi.offline.table import SpeedTable
from tests.engine.test_imputer import SLOT, close, make, slot_of, steady, tell


def deliver(feed, delays):
    """Each reading comes this many slots late. Returns the engine, and all that it published."""
    engine, arrivals = Engine(feed.settings), feed.grid.slots_of(feed.times) + delays
    engine.observe(feed.readings(slice(None)), arrivals)
    end, batches = feed.grid.start_of(int(arrivals.max()) + 1), []
    while engine.is_behind(end):
        batches.append(engine.advance(end))
    return engine, Batch.joined(batches)


def window_of(engine):
    return np.concatenate([speeds for _, speeds in engine.window.snapshot()])


@pytest.mark.parametrize("age", [1, 100], ids=["a slot", "over six hours"])
@pytest.mark.parametrize("on_time", range(4))
def test_the_mean_of_60_60_and_15_is_45_however_many_of_them_are_late(on_time, age):
    readings, imputer = [("b", 10, 60), ("b", 110, 60), ("b", 210, 15)], make(output={"include_observed": True})
    tell(imputer, *steady("a", range(age + 9)), *readings[:on_time])
    values = close(imputer, (age + 1) * SLOT)
    for slot, reading in enumerate(readings[on_time:] + readings, age + 2):  # and then all of them again
        tell(imputer, reading)
        values += close(imputer, slot * SLOT)
    assert [value.speed for value in values if (value.sensor_id, slot_of(value)) == ("b", 0)][-1] == 45
    assert imputer._engine.settler.counts["repeat"] == 3


def test_a_cell_is_revised_at_once_but_only_once_for_each_slot_that_closes():
    imputer, revisions = make(output={"min_change": 100}), []
    tell(imputer, *steady("ab", [0, 2, 3, 4, 5]))
    close(imputer, 3 * SLOT)
    for second in range(41):
        tell(imputer, ("b", SLOT + second, 20 + second))
        revisions += [(value.speed, value.revision) for value in close(imputer, 3 * SLOT)]
    assert revisions == [(20, 1)]
    assert [(value.speed, value.revision) for value in close(imputer, 4 * SLOT)] == [(40, 2)]
    assert close(imputer, 6 * SLOT) == []


def test_publishing_late_readings_early_changes_no_estimate(feed):
    delays = np.random.default_rng(0).integers(8, size=len(feed)) // 6 * 3
    arrivals, results = feed.grid.slots_of(feed.times) + delays, []
    for preview in (False, True):
        engine, batches = Engine(feed.settings), []
        for slot in np.unique(arrivals).tolist():
            engine.observe(feed.only(arrivals == slot).readings(slice(None)))
            batches += [engine.preview()] if preview else []
            batches.append(engine.advance(feed.grid.start_of(slot + 1)))
        batch = Batch.joined(batches)
        results.append(batch.pick(np.lexsort((batch.revisions, batch.rows, batch.slots))))
    assert (results[0].methods == OBSERVED).sum() > 300
    np.testing.assert_equal(*map(tuple, results))


@pytest.mark.parametrize("delays", ["a slot", "hourly", "at random"])
def test_spikes_and_stuck_runs_are_screened_when_late_as_when_on_time(delays):
    feed, random = simulate(sensors=12, days=3).feed(complete=True), np.random.default_rng(0)
    slots = feed.grid.slots_of(feed.times) - feed.slots.start
    spikes = (random.random(len(feed)) < 0.02) & (feed.sensors > 1) & (slots > 20)
    feed.values[spikes] = random.uniform(150, 199, spikes.sum())
    feed.values[(feed.sensors == 1) & (slots >= 400) & (slots < 500)] = 33
    late = {"a slot": 1, "hourly": 12 - slots % 12, "at random": random.integers(3, size=len(feed))}[delays]
    (orderly, _), (engine, _) = deliver(feed, 0), deliver(feed, late * (feed.sensors > 0))
    assert orderly.settler.counts["spike"] > 100
    if delays == "at random":  # then the reading after a jump may not be there yet to judge by
        assert engine.settler.counts["spike"] == pytest.approx(orderly.settler.counts["spike"], rel=0.1)
        assert np.isnan(window_of(engine)[400:500, engine.roster.rows[feed.ids[1]]]).all()
    else:
        assert engine.settler.counts["spike"] == pytest.approx(orderly.settler.counts["spike"], abs=3)
        assert engine.settler.counts["stuck"] == orderly.settler.counts["stuck"] == 76
        assert np.isnan(window_of(engine)[400:500, engine.roster.rows[feed.ids[1]]]).all()


@pytest.mark.slow
def test_the_corrector_and_the_intervals_learn_when_nearly_everything_is_late():
    table = SpeedTable.of(simulate(sensors=32, days=6).feed(complete=True))
    feed = table.without(hidden := table.hide("outages", 1))
    engine, batch = deliver(feed, 2 * (feed.sensors > 0))
    first = batch.pick((batch.revisions == 0) & (batch.slots < feed.slots.stop))
    speed, lower, upper = table.gather([(first, engine.roster.ids)])
    scored = (table.days > table.days[0] + 2) & ~np.isnan(speed)
    for cells in (scored, scored & hidden):
        assert 0.86 < ((lower <= table.speeds) & (table.speeds <= upper))[cells].mean() < 0.94
    assert engine.model.fitted.live.steps > 0.9 * deliver(feed, 0)[0].model.fitted.live.steps


@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 1199), st.integers(40, 60), st.integers(0, 9)), min_size=1))
def test_every_cell_ends_as_the_mean_of_its_distinct_readings_in_any_order(rows):
    imputer, latest, counts = make(input={"same_time": "mean"}, output={"include_observed": True}), {}, Counter()
    tell(imputer, (9, 0, 50))  # Time starts here, so that each turn closes one slot.
    for slot in range(14):
        due = [(sensor, seconds, speed) for sensor, seconds, speed, delay in rows if seconds // SLOT + delay == slot]
        if due:
            tell(imputer, *due)
        for value in close(imputer, (slot + 1) * SLOT):
            latest[int(value.sensor_id), slot_of(value)] = value
            counts[value.sensor_id, value.timestamp, slot] += 1
    assert max(counts.values()) == 1
    for cell in {(sensor, seconds // SLOT) for sensor, seconds, *_ in rows}:
        speeds = [speed for sensor, seconds, speed in {row[:3] for row in rows} if (sensor, seconds // SLOT) == cell]
        assert (latest[cell].source, latest[cell].speed) == ("observed", pytest.approx(np.mean(speeds), abs=1e-3))


def test_the_work_for_late_readings_is_done_in_columns_and_touches_only_their_own_cells(monkeypatch):
    sensors, imputer, merged, merge = [f"s{n}" for n in range(2000)], make(), [], Merger._changed_cells
    tell(imputer, *[(sensor, seconds, 50) for sensor in sensors for seconds in (0, 100, 300, 400)])
    close(imputer, 2 * SLOT)

    def counted(merger, earlier, new):
        merged.append(len(new.keys) + sum(len(part.keys) for part in earlier))
        return merge(merger, earlier, new)

    monkeypatch.setattr(Merger, "_changed_cells", counted)
    tell(imputer, *[(sensor, 200, 20) for sensor in sensors[:500]])
    close(imputer, 3 * SLOT)
    assert merged == [3 * 500]

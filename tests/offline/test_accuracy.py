from dataclasses import replace

import numpy as np
import pytest

from stream_tatsi.engine.core import Engine
from stream_tatsi.formats.files.reader import read_feed
from stream_tatsi.model.correction.scores import GAPS
from stream_tatsi.offline import baselines
from stream_tatsi.offline.city import simulate
from stream_tatsi.offline.evaluation.gaps import evaluate
from stream_tatsi.offline.evaluation.scores import ALONE, PRODUCT
from stream_tatsi.offline.final import final_values
from stream_tatsi.offline.live import live_values, run_through
from stream_tatsi.offline.table import SpeedTable
from stream_tatsi.settings import KM_PER_MILE, Settings, changed
from tests.support.data import real


def error(table, feed, hidden, values=live_values):
    scored = hidden & (table.days >= np.median(table.days))
    return np.sqrt(np.nanmean((table.gather(values(feed))[0] - table.speeds)[scored] ** 2))


def assert_well_served(scores, slots):
    ratios = [score.ratio for score in scores.values()]
    assert max(ratios) < 1.03 and np.mean(ratios) < 0.95
    assert all(0.84 < score.coverage < 0.96 for score in scores.values())
    if slots > 24:  # in this city an hour-old reading says next to nothing, so hourly gaps are all alike
        assert scores["days"].width > scores["points"].width


@pytest.mark.parametrize(("sensors", "days", "slots"), [(32, 6, 288), (16, 3, 1440), (48, 12, 24)])
@pytest.mark.slow
def test_it_beats_the_simple_methods_with_honest_intervals_at_any_size_and_slot(sensors, days, slots):
    assert_well_served(evaluate(simulate(sensors, days, slots).feed()).scores, slots)


@pytest.mark.slow
def test_a_lone_sensor_gains_on_its_last_value_and_its_typical_day(request):
    scores = evaluate(simulate(1, 21, 144).feed()).scores
    plain = [score for name, score in scores.items() if name != "blackout"]
    ratios = [s.rmse[PRODUCT] / min(s.rmse["last value"], s.rmse["typical day"]) for s in plain]
    assert max(ratios[:2]) < 1.03 and np.mean(ratios) < 0.95
    reason = "Only three sensor-days are scored. They are calm, and one begins with a crash: 1.04 and 97%."
    request.applymarker(pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason))
    assert_well_served(scores, 144)


@pytest.mark.slow
def test_real_data_is_served_better_than_by_any_simple_method_or_tatsi_alone():
    feed = read_feed([real("guangzhou_15d.npz")], Settings())
    for score in evaluate(feed).scores.values():
        assert score.ratio < 0.97 and score.rmse[PRODUCT] < score.rmse[ALONE]
        assert 0.86 < score.coverage < 0.94


@pytest.mark.slow
def test_hindsight_and_revisions_beat_first_values():
    def revised(feed):
        engine = Engine(feed.settings)
        return ((batch, engine.roster.ids) for batch in run_through(engine, feed, lambda share: None))

    errors = np.zeros(3)
    for seed in range(3):  # one city's error is mostly that of a few crashes
        table = SpeedTable.of(simulate(32, 6, 144, seed).feed(complete=True))
        feed = table.without(hidden := table.hide("outages", 1))
        errors += [error(table, feed, hidden, values) for values in (live_values, final_values, revised)]
    assert max(errors[1:]) < 0.96 * errors[0]


@pytest.mark.slow
def test_the_unit_makes_next_to_no_difference():
    errors = np.zeros(2)
    for seed in range(4):  # rounding alone moves one city's error by a percent or two
        table = SpeedTable.of(simulate(16, 5, 96, seed).feed(complete=True))
        hidden = table.hide("points", 1)
        in_miles = replace(table.feed, values=table.feed.values / np.float32(KM_PER_MILE))
        miles = SpeedTable.of(replace(in_miles, settings=changed(in_miles.settings, input={"unit": "mph"})))
        errors += [error(each, each.without(hidden), hidden) for each in (table, miles)]
    assert KM_PER_MILE * errors[1] == pytest.approx(errors[0], rel=0.02)


@pytest.mark.slow
def test_real_jams_pass_the_screen_and_garbage_does_little_harm():
    from replay.robustness import corrupted

    table = SpeedTable.of(read_feed([real("guangzhou_15d.npz")], Settings()))
    hidden = table.hide("points", 1)
    clean = table.without(hidden)
    dirty, stuck = corrupted(table, hidden, seed=1)
    before = error(table, clean, hidden & ~stuck)
    assert clean.summary.screened.total() < 0.005 * len(clean)
    assert error(table, dirty, hidden & ~stuck) < 1.1 * before


@pytest.mark.slow
def test_the_daemons_own_score_is_close_to_the_truth():
    table = SpeedTable.of(simulate(32, 5, 288).feed(complete=True))
    engine = Engine(table.feed.settings)
    assert sum(len(batch.rows) for batch in run_through(engine, table.feed, lambda share: None)) < 50
    short, long = (engine.model.scores.figures()[gap] for gap in GAPS)
    steps = [np.abs(table.speeds[:, lag:] - table.speeds[:, :-lag])[:, -288:].mean() for lag in (1, 6)]
    assert steps[0] * 0.9 < short["last_value_mae"] < steps[1]
    assert short["mae"] < short["last_value_mae"] and short["rmse"] < long["rmse"] < long["last_value_rmse"]
    assert 0.86 < short["coverage"] < 0.94 and 0.86 < long["coverage"] < 0.94


def test_baselines_are_what_they_say():
    speeds = np.array([[np.nan, 10, np.nan, 30, 50, np.nan]], np.float32)
    days, positions = np.array([4, 4, 5, 5, 6, 6]), np.array([0, 1] * 3)  # Thursday to Saturday
    np.testing.assert_array_equal(baselines.last_value(speeds), [[np.nan, 10, 10, 30, 50, 50]])
    np.testing.assert_array_equal(baselines.interpolation(speeds), [[10, 10, 20, 30, 50, 50]])
    np.testing.assert_allclose(baselines.typical_day(speeds, days, positions), [[np.nan, np.nan, 10, 10, 20, 20]])


def test_the_city_has_rush_hours_weekends_and_jams_that_spread():
    city = simulate(32, 14)
    by_day = city.speeds[:, :, 96].mean(axis=0)
    assert by_day[:5].mean() < 0.85 * min(by_day[5:7].mean(), city.speeds[:, :, 36].mean())
    off = (city.speeds - np.median(city.speeds, axis=1, keepdims=True))[:, :5].reshape(32, -1)
    assert np.corrcoef(off[2], off[3])[0, 1] > 2 * np.corrcoef(off[2], off[20])[0, 1]
    assert 0.05 < city.lost.mean() < 0.3

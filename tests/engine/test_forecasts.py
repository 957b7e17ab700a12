"""Forecasts: who gets them, what they rest on, and that nothing else is changed by them."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from pydantic import ValidationError

from stream_tatsi import Imputer
from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.output.forecasts import Forecasts, Outlook
from stream_tatsi.errors import SettingsError
from stream_tatsi.model.forecast import leaders, sequels
from stream_tatsi.model.network.analogs import Archive
from stream_tatsi.model.network.profiles import SUMMARY_WIDTH, TOP
from stream_tatsi.model.network.residuals import MISSING, STEPS
from stream_tatsi.offline.city import simulate
from stream_tatsi.offline.live import live_forecasts, run_through
from stream_tatsi.settings import Settings, changed, each_measure
from tests.engine.test_sameness import assert_same, reloaded, run
from tests.support.notices import between, ms, notice, register, renamed
from tests.support.stored import reloaded_state

HALF_HOUR = 1_800_000


def ahead(feed, horizons="30m,90m"):
    return replace(feed, settings=changed(feed.settings, forecast={"ahead": horizons}))


def outlook(feed, stretch=10**9, between=lambda engine: engine, delay=0):
    engine, parts = Engine(feed.settings), []
    arrivals = feed.grid.slots_of(feed.times) + delay
    for part, end in feed.stretches(stretch):
        engine.observe(feed.readings(part), arrivals[part])
        engine = between(engine)
        while engine.is_behind(end):
            engine.advance(end)
            parts.append(engine.forecasts.drain())
    assert not engine.refits.counts["failed"]
    return Outlook.joined(parts), engine


def table(feed):
    frame = Forecasts.joined(list(live_forecasts(feed))).to_polars()
    hours = {name: (pl.col(name).dt.epoch("ms") - ms(0)) // HALF_HOUR * 0.5 for name in ("issued", "timestamp")}
    return frame.with_columns(**hours)


def test_turning_them_on_changes_no_estimate(feed):
    assert_same(run(feed, 10**9), run(ahead(feed), 10**9))


def test_batching_threads_and_reloading_change_no_forecast(feed):
    feed = ahead(feed.only(feed.times < ms(60)))
    delay = (np.random.default_rng(0).random(len(feed)) < 0.1) * 3
    whole, engine = outlook(feed, delay=delay)
    assert engine.forecaster.foresight.leaders is not None and engine.forecaster.foresight.corrector.steps
    threaded = replace(feed, settings=changed(feed.settings, model={"threads": 3}))
    assert_same(whole, outlook(threaded, 1, reloaded, delay)[0])


def test_a_network_too_large_to_check_whole_gets_the_same_whether_or_not_they_are_published(monkeypatch, feed):
    monkeypatch.setattr("stream_tatsi.model.forecast.forecaster._EXAMPLES_A_DAY", 500)
    monkeypatch.setattr("stream_tatsi.model.forecast.forecaster._AT_ONCE", 10)
    every, (last,) = Forecasts.joined(list(live_forecasts(ahead(feed)))), live_forecasts(ahead(feed), last=True)
    assert list(last) == list(every)[-32:]


def test_no_forecast_knows_of_later_readings(feed):
    early = table(ahead(feed.only(feed.times < ms(56))))
    assert early.equals(table(ahead(feed)).filter(pl.col("issued") <= 56))


def test_every_sensor_gets_each_horizon_from_each_slot_and_a_silent_one_wider_intervals():
    whole = simulate(sensors=16, days=5, slots=48, seed=2).feed(complete=True)
    silent = between(whole, one := whole.ids[2], 104)
    heard, unheard = (table(ahead(feed)) for feed in (whole, whole.only(~silent)))
    assert len(unheard) == 16 * 2 * 5 * 48 and set(unheard["timestamp"] + 0.5 - unheard["issued"]) == {0.5, 1.5}
    assert (unheard["lower"] < unheard["speed"]).all() and (unheard["speed"] < unheard["upper"]).all()
    late = (pl.col("sensor_id") == one) & (pl.col("issued") > 106)
    widths = [frame.filter(late).select(pl.col("upper") - pl.col("lower")).mean().item() for frame in (heard, unheard)]
    assert widths[1] > 1.05 * widths[0]


def test_notices_and_the_list_hold_for_forecasts():
    city = simulate(sensors=16, days=3, slots=48, seed=2)
    old, retired, absent = city.ids[1], city.ids[2], city.ids[4]
    feed = renamed(city.feed(), old, "new", 50)
    feed = feed.only(~between(feed, absent, 0))
    told = register(notice(old, "rename", 50, new_id="new"), notice(retired, "retire", 60), stations=city.stations)
    frame = table(ahead(replace(feed, register=told)))
    spans = {sensor: (own["timestamp"].min(), own["timestamp"].max()) for (sensor,), own in frame.group_by("sensor_id")}
    assert (spans[old][1], spans["new"][0], spans[retired][1], spans[absent][1]) == (49.5, 50.5, 59.5, 73)
    own = frame.filter(pl.col("sensor_id") == absent, pl.col("timestamp").is_between(24, 71.5))
    truth = city.speeds[4].ravel()[(2 * own["timestamp"]).cast(int)]
    assert ((own["lower"].to_numpy() <= truth) & (truth <= own["upper"].to_numpy())).mean() > 0.8


def test_a_feed_whose_readings_all_come_late_is_scored_and_learned_from(feed):
    _, engine = outlook(ahead(feed), delay=(feed.times > ms(3)) * 2)
    assert engine.forecaster.scores.figures()[1]["samples"] > 200 and engine.forecaster.foresight.corrector.steps > 50


def test_the_live_score_is_that_of_the_forecasts_as_published(feed):
    feed = ahead(unscreened(feed))
    (rows, slots, steps, values), engine = outlook(feed)
    truth = engine.window.speeds(rows, slots + steps)
    weights = np.exp((slots + steps - slots.max()) * 0.5 / 12) * (truth == truth)
    for step, figures in engine.forecaster.scores.figures().items():
        wrong = np.average(np.nan_to_num(values[:, 0] - truth) ** 2, weights=weights * (steps == step))
        assert figures["rmse"] == pytest.approx(wrong**0.5, rel=1e-3)
    assert len(engine.forecaster.scores.figures()) == 2


def unscreened(feed):
    """With no reading taken back after it was scored."""
    return replace(feed, settings=changed(feed.settings, sensors={"stuck_after": "0s", "screen_noise": False}))


@pytest.mark.parametrize(("before", "after"), [("", "30m"), ("30m,90m", ""), ("30m,90m", "1h")])
def test_horizons_can_be_changed_in_a_running_installation(feed, before, after):
    _, engine = outlook(ahead(feed.only(feed.times < ms(48.5)), before))
    engine = Engine.restore(ahead(feed, after).settings, reloaded_state(engine.state()))
    rest = feed.only(feed.times >= ms(48.5))
    made = Outlook.joined([engine.forecasts.drain() for _ in run_through(engine, rest, lambda share: None)])
    assert len(made.rows) == 16 * 47 * bool(after) and np.isfinite(made.values).all()
    assert not engine.refits.counts["failed"]


@pytest.mark.parametrize("horizons", ["", "30m,90m"])
def test_asking_an_imputer_changes_nothing_and_gives_what_the_daemon_would(feed, horizons):
    asked, unasked = (Imputer(ahead(feed, horizons).settings) for _ in range(2))
    assert len(asked.forecast("30m")) == 0
    for part, end in feed.stretches(200):
        for imputer in (asked, unasked):
            imputer.observe(feed.ids[feed.sensors[part]], feed.times[part], feed.values[part])
        assert list(asked.advance(end)) == list(unasked.advance(end))
        assert len(asked.forecast(["30m", timedelta(hours=3)])) == 32
    assert list(asked.forecast("30m,90m")) == list(unasked.forecast("30m,90m"))
    (daemons,) = live_forecasts(ahead(feed), last=True)
    if horizons:
        assert list(asked.forecast()) == list(daemons) and list(asked.forecast("90m")) == list(daemons)[1::2]
    else:
        assert np.abs(asked.forecast("30m,90m").speed - daemons.speed).mean() < 2
        with pytest.raises(ValueError, match="how far ahead"):
            asked.forecast()


def test_flows_go_by_their_name_and_are_never_negative():
    city = simulate(sensors=16, days=4, slots=48, seed=1)
    frame = table(ahead(city.feed(Settings(input={"measure": "flow"}, time={"slot": "30m"})), "1h"))
    last_day = frame.filter(pl.col("timestamp").is_between(72, 95.5))
    truth = city.values("flow").reshape(16, -1)[:, 144:].sum()
    assert frame["lower"].min() >= 0 and last_day["flow"].sum() == pytest.approx(truth, rel=0.03)


@pytest.mark.parametrize("text", ['["1h", "15m"]', "15m,1h", " 60 min; 15m ", "15m,15m,1h"])
def test_horizons_as_people_write_them(text, monkeypatch):
    monkeypatch.setenv("STREAM_TATSI_FORECAST__AHEAD", text)
    assert Settings().forecast.steps(timedelta(minutes=5)) == (3, 12)


@pytest.mark.parametrize(
    ("sections", "wanted"),
    [
        ({"forecast": {"ahead": ["4h"]}}, "at most 3h"),
        ({"forecast": {"ahead": ["0s"]}}, "over 0"),
        ({"forecast": {"ahead": [15]}}, "with its unit"),
        ({"forecast": {"ahead": [f"{n}m" for n in range(1, 40)]}}, "at most 36"),
        ({"forecast": {"ahead": "12m"}}, "Choose 10m or 15m"),
        ({"forecast": {"ahead": "5m", "measures": ["flow"]}}, "Add it to input.measures"),
        ({"forecast": {"ahead": "5m"}, "kafka": {"forecast_topic": "speed.readings"}}, "a topic of their own"),
    ],
)
def test_settings_that_cannot_work_are_refused(sections, wanted):
    with pytest.raises((ValidationError, SettingsError), match=wanted):
        each_measure(Settings(**sections))


def test_the_sensor_that_a_queue_reaches_first_is_found_to_lead(feed):
    network = outlook(feed)[1].model.fitted.network
    first = int(network.levels.neighbours[0, 3])
    series = np.random.default_rng(0).normal(0, 20, (16, 48 * 40))
    series[0] = np.roll(series[first], 2)
    found = leaders.learn_leaders(network, series.reshape(16, 40, 48).astype(np.int8), (1, 2), 2)
    now = np.zeros((16, 2), np.float32)
    now[first] = 1, 0.8
    assert found.rows[0, 1] == first
    np.testing.assert_allclose(np.add(*found.predict(np.array([0]), now)), [[0, 1]], atol=0.15)


def test_the_leaders_weights_agree_with_a_plain_ridge_regression(feed):
    network, random, days, steps = outlook(feed)[1].model.fitted.network, np.random.default_rng(2), 7, (1, 3, 5, 8, 9)
    codes = np.where(random.random((16, 48 * days)) < 0.2, MISSING, random.integers(-60, 60, (16, 48 * days)))
    found = leaders.learn_leaders(network, codes.reshape(16, days, 48).astype(np.int8), steps, 2)
    values = np.vstack([np.where(codes == MISSING, 0, codes) / STEPS, np.zeros(48 * days)])  # the last is nobody's
    keep = np.exp(-0.5 / leaders.MEAN_HOURS)
    means = np.array([np.convolve(row, (1 - keep) * keep ** np.arange(len(row)))[: len(row)] for row in values])
    for sensor, rows in enumerate(found.rows):
        inputs = np.stack([values[rows], means[rows]], axis=1).reshape(32, -1)
        later = np.array([np.append(values[sensor, step:], np.zeros(step)) for step in steps])
        products = inputs @ inputs.T + 48 * days * np.diag([1e-3] * 2 + [1.4 / days] * 30)
        np.testing.assert_allclose(found.weights[sensor], np.linalg.solve(products, inputs @ later.T), atol=1e-4)


@pytest.mark.parametrize("hour", [0, 12, 22.5, 23.5])
def test_sequels_agree_with_a_plain_reference(hour):
    random, days, steps = np.random.default_rng(1), 5, np.array([1, 6])
    codes = (random.integers(20, 80, (3, 48, days)) + 128 * (random.random((3, 48, days)) < 0.2)).astype(np.uint8)
    codes[:, :, -1] |= 128  # today is yet to come
    summary, likeness = np.zeros((3, SUMMARY_WIDTH), np.float32), random.random(days, np.float32)
    summary[:, TOP] = 64
    others = np.array([[1, 2, -1, -1, -1, -1]] * 3, np.int32)
    past = Archive(codes, summary, likeness, others, np.full(others.shape, 0.5, np.float32))
    now, earlier = np.float32([50, 40, np.nan]), np.float32([60, 0, 0])
    found = sequels.look_up(past, hour, steps / 2, np.array([0]), now, earlier)

    speeds, seen = (codes & 127).transpose(0, 2, 1).reshape(3, -1).astype(float), (codes[0] < 128).T.ravel()
    places = np.array([place for place in range(1, 48) if abs(place - 2 * hour) <= 5])
    at = (48 * np.arange(days)[:, None] + places).ravel()
    near = np.outer(likeness, np.exp(-2 * ((places - 2 * hour) / 5) ** 2)).ravel()
    distance = (speeds[0, at] - 50) ** 2 + 0.3 * (speeds[0, at - 1] - 60) ** 2 + 0.25 * (speeds[1, at] - 40) ** 2
    weights = near * seen[at] / (1 + distance / near.sum() * (near / (distance + 9)).sum()) ** 4
    for n, step in enumerate(steps):
        later = (at + step) % len(seen)
        own = weights * seen[later]
        assert found.speed[0, n] == pytest.approx(50 + own @ (speeds[0, later] - 50) / (own.sum() + 0.02), abs=0.01)
        assert found.change[0, n] == pytest.approx(
            own @ (speeds[0, later] - speeds[0, at]) / (own.sum() + 0.02), abs=0.01
        )

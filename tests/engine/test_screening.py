"""A bad sensor is told from a bad day."""

from dataclasses import replace

import numpy as np
import pytest

from replay.health import HOUR, flagged_days, hours_to_report, replaced, spoiled, with_speeds
from stream_tatsi.engine.views.health import SensorStatus
from stream_tatsi.offline.city import simulate
from stream_tatsi.offline.final import final_values
from stream_tatsi.offline.health import check_up
from stream_tatsi.offline.table import SpeedTable
from stream_tatsi.settings import changed
from tests.engine.test_late import deliver, window_of

CITY = simulate(sensors=16, days=6, slots=144, seed=2).feed()
HOURS = (CITY.times - CITY.times[0]) / HOUR


def capped(limits, feed=CITY):
    return with_speeds(feed, np.minimum(feed.values, limits))


def held(feed, sensor, speed, start, hours):
    which = (feed.sensors == sensor) & (start <= HOURS) & (start + hours > HOURS)
    return with_speeds(feed, np.where(which, speed, feed.values)), which


def own_limits():
    return np.array([np.median(CITY.values[CITY.sensors == n]).round() for n in range(16)])[CITY.sensors]


@pytest.mark.parametrize(
    "feed",
    [CITY, capped(55), capped(own_limits()), capped(own_limits()).only(CITY.sensors == 0),
     with_speeds(CITY, np.ceil(CITY.values / 10) * 10), spoiled(CITY, ["zero"], 3)[0]],
    ids=["clean", "one limit", "a limit for each road", "a lone capped sensor", "in tens", "closed roads"],
)  # fmt: skip
def test_sound_readings_stand(feed):
    assert replaced(feed).mean() < 0.005


def test_a_sensor_on_a_capped_feed_is_still_stuck_at_any_other_value():
    feed, which = held(capped(own_limits()), 3, 21, start=70, hours=12)
    assert replaced(feed)[which].mean() > 0.8


def test_a_sensor_that_keeps_to_its_cap_through_its_rush_hours_is_stuck():
    feed, which = held(capped(own_limits()), 3, own_limits(), start=92, hours=28)
    assert replaced(feed)[which & (HOURS > 116)].all()


def test_but_not_on_a_holiday_when_all_of_them_do():
    assert replaced(with_speeds(CITY, np.where(HOURS > 96, own_limits(), capped(own_limits()).values))).mean() < 0.005


def test_a_sensor_that_has_never_moved_is_stuck_when_the_others_move():
    feed, which = held(CITY, 3, 50, start=0, hours=24)
    assert replaced(feed)[which & (HOURS > 3)].all()


@pytest.mark.parametrize("values", [[55, 56], [20, 21], [84, 85, 86], np.linspace(69, 70.5, 16)], ids=str)
def test_a_sensor_that_dithers_through_its_rush_hours_is_stuck(values):
    feed, which = held(CITY, 3, np.random.default_rng(0).choice(values, len(CITY)), start=60, hours=48)
    out, (spell, *_) = replaced(feed), [s for s in check_up(feed).spells if s.finding.status == SensorStatus.STUCK]
    assert out[which].mean() > 0.75 and not out[~which].any()
    assert abs(spell.finding.since - CITY.times[0] - 60 * HOUR) < HOUR and "between" in spell.finding.evidence


def test_but_not_on_a_holiday_when_every_road_is_free():
    free = np.array([np.quantile(CITY.values[CITY.sensors == n], 0.9) for n in range(16)]).round()[CITY.sensors]
    calm = free + np.random.default_rng(0).integers(2, size=len(CITY))
    assert replaced(with_speeds(CITY, np.where((HOURS > 96) & (HOURS < 120), calm, CITY.values))).mean() < 0.005


def test_a_whole_feed_that_freezes_is_stuck():
    frozen = (HOURS >= 80) & (HOURS < 90)
    assert replaced(with_speeds(CITY, np.where(frozen, 30 + CITY.sensors, CITY.values)))[frozen & (HOURS > 83)].all()


@pytest.mark.parametrize("kind", ["noisy", "flickering"])
def test_a_noisy_sensor_is_kept_out_and_reported_and_recovers_by_itself(kind):
    feed, cases = spoiled(CITY, [kind], 2)
    out, checkup, table = replaced(feed), check_up(feed), SpeedTable.of(feed)
    in_hindsight = ~np.isnan(table.gather(final_values(feed))[1])[feed.sensors, table.columns]
    for sensor, _, start, own in cases:
        after = (feed.sensors == feed.sensors[own[0]]) & (feed.times > start + 54 * HOUR)
        assert out[own].mean() > 0.8 and in_hindsight[own].mean() > 0.95 and not out[after].any()
        (spell,) = [
            s for s in checkup.spells if (s.finding.sensor_id, s.finding.status) == (sensor, SensorStatus.NOISY)
        ]
        assert abs(spell.finding.since - start) < 2 * HOUR
        assert {"noisy": "zigzag", "flickering": "flickers between"}[kind] in spell.finding.evidence
    assert (
        not replaced(replace(feed, settings=changed(feed.settings, sensors={"screen_noise": False})))[own].mean() > 0.2
    )


def test_hindsight_lets_a_short_spell_of_noise_stand():
    feed, _ = held(CITY, 3, np.abs(CITY.values + np.random.default_rng(0).normal(0, 30, len(CITY))), start=100, hours=7)
    assert replaced(feed).any() and feed.summary.screened["noisy"]
    feed.summary.screened.clear()
    assert list(final_values(feed)) and not feed.summary.screened["noisy"]


def test_noise_is_kept_out_of_the_window_when_it_comes_late_and_out_of_order():
    feed, [(sensor, _, _, own)] = spoiled(CITY, ["noisy"], 1)
    engine, _ = deliver(feed, np.random.default_rng(0).integers(3, size=len(feed)))
    slots = feed.grid.slots_of(feed.times[own]) - feed.slots.start
    assert np.isnan(window_of(engine)[slots, engine.roster.rows[sensor]]).mean() > 0.9


def test_noise_on_every_sensor_at_once_is_the_feeds_and_its_readings_stand():
    noise = np.random.default_rng(0).normal(0, 15, len(CITY)) * (HOURS > 72)
    feed = with_speeds(CITY, np.maximum(CITY.values + noise, 1))
    assert replaced(feed)[HOURS > 72].mean() < 0.1


def test_a_shift_is_reported_within_six_hours_and_its_readings_stand():
    feed, cases = spoiled(CITY, ["low"], 2)
    assert max(hours_to_report(feed, cases)) <= 6
    assert replaced(feed)[np.concatenate([own for *_, own in cases])].mean() < 0.02


def test_a_sensor_that_reads_high_is_shifted_too():
    feed, _ = held(CITY, 3, CITY.values * 1.4, start=130, hours=24)
    (finding,) = [one for one in check_up(feed).last if one.status == SensorStatus.SHIFTED]
    assert finding.sensor_id == CITY.ids[3] and "above" in finding.evidence


def test_neither_ordinary_days_nor_snow_on_every_road_flag_sensors():
    assert flagged_days(CITY) <= 0.02
    assert flagged_days(with_speeds(CITY, CITY.values * np.where((HOURS > 100) & (HOURS < 115), 0.7, 1))) <= 0.02

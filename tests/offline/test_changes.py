"""A network that changes, with nobody to say so."""

from dataclasses import replace

import numpy as np
import pytest

from stream_tatsi.engine.core import Engine
from stream_tatsi.offline.baselines import last_value
from stream_tatsi.offline.city import simulate
from stream_tatsi.offline.final import final_values
from stream_tatsi.offline.live import live_values, run_through
from stream_tatsi.offline.table import SpeedTable
from tests.support.notices import between, ms, register, scaled

pytestmark = pytest.mark.slow

CITY = simulate(sensors=48, days=12, slots=144, seed=5)
TABLE = SpeedTable.of(CITY.feed(complete=True))
HOURS, SOME = np.arange(12 * 144) / 6, (np.arange(48) % 6 == 2)[:, None]


def during(start, until):
    return SOME & (start <= HOURS) & (until > HOURS)


def scores(hidden, scored, factors=1.0, given=None, values=live_values):
    """The error in the `scored` cells, the share of them inside their intervals, and the intervals' width."""
    factors = np.broadcast_to(factors, TABLE.speeds.shape)
    feed = scaled(TABLE.feed, True, factors[TABLE.feed.sensors, TABLE.columns])
    feed = replace(feed.only(~hidden[feed.sensors, TABLE.columns]), register=given or register())
    speed, lower, upper = TABLE.gather(values(feed))[:, scored]
    truth = (TABLE.speeds * factors)[scored]
    return np.sqrt(np.mean((speed - truth) ** 2)), np.mean((lower <= truth) & (truth <= upper)), np.mean(upper - lower)


def test_a_new_sensor_that_is_out_in_its_first_rush_hour_borrows_it_from_others():
    rush = during(9 * 24 + 6.5, 9 * 24 + 10)
    hidden = during(0, 9 * 24 + 3) | rush
    last = np.sqrt(np.mean((last_value(np.where(hidden, np.nan, TABLE.speeds)) - TABLE.speeds)[rush] ** 2))
    unlisted, listed = scores(hidden, rush), scores(hidden, rush, given=register(stations=CITY.stations))
    # Before its first rush hour nothing says how deep that will be, so the other roads' mean is all there is to know.
    shape = TABLE.speeds[~SOME[:, 0]].mean(axis=0)
    guess = shape * (TABLE.speeds / shape)[:, during(9 * 24 + 3, 9 * 24 + 6.5).any(axis=0)].mean(axis=1, keepdims=True)
    assert unlisted[0] < 1.05 * np.sqrt(np.mean((guess - TABLE.speeds)[rush] ** 2)) < 0.7 * last
    assert listed[0] < (unlisted[0] + scores(rush, rush)[0]) / 2  # half way to having a history of its own
    assert min(unlisted[1], listed[1]) > 0.75


@pytest.mark.parametrize("factor", [0.6, 1.5])
def test_after_a_week_at_another_level_a_days_outage_is_estimated_at_that_level(factor):
    outage = during(10 * 24, 11 * 24)
    (error, covered, _), calm = scores(outage, outage, np.where(during(3 * 24, 999), factor, 1)), scores(outage, outage)
    assert error < 1.5 * factor * calm[0] and covered > 0.85


def test_a_change_is_followed_within_hours_and_let_go_of_as_quickly():
    works, early, late = (
        during(7 * 24 + 10, 9 * 24 + 10),
        during(7 * 24 + 14, 7 * 24 + 20),
        during(9 * 24 + 12, 9 * 24 + 20),
    )
    for cells, share in ((early, 0.6), (late, 1)):
        (error, covered, _), calm = scores(early | late, cells, np.where(works, 0.6, 1)), scores(early | late, cells)
        assert error < 1.6 * share * calm[0] and covered > 0.85


def test_a_change_that_begins_in_the_rush_hour_is_judged_by_the_calm_after_it():
    start = 7 * 24 + 16
    outage = during(start + 3.5, start + 7.5)
    changed = scores(outage, outage, np.where(during(start, 999), 0.6, 1))[0]
    unnoticed = 0.4 * np.sqrt(np.mean(TABLE.speeds[outage] ** 2))
    assert changed < 0.2 * unnoticed


def test_while_a_change_is_in_doubt_the_interval_takes_in_both_levels():
    outage, later = during(7 * 24 + 23, 8 * 24 + 2), during(8 * 24, 8 * 24 + 2)  # a queue takes a while to clear
    for until in (999, 7 * 24 + 23):
        assert scores(outage, later, np.where(during(7 * 24 + 22.5, until), 0.6, 1))[1] > 0.75


@pytest.mark.parametrize("values", [live_values, final_values])
def test_a_listed_station_that_never_reports_is_estimated_from_its_road_with_an_honest_interval(values):
    scored = during(3 * 24, 999)
    error, covered, _ = scores(during(0, 999), scored, given=register(stations=CITY.stations), values=values)
    rows = np.flatnonzero(SOME)
    nearest = np.clip(rows[:, None] % 8, 1, 6) + rows[:, None] // 8 * 8 + [-1, 1]
    nearest = np.where(nearest == rows[:, None], nearest + np.where(nearest % 8, -1, 1), nearest)
    rival = np.sqrt(np.mean((TABLE.speeds[nearest].mean(axis=1) - TABLE.speeds[rows])[scored[rows]] ** 2))
    assert error < 1.02 * rival and 0.82 < covered < 0.97


@pytest.mark.parametrize("hours", [4, 9])
def test_a_standing_queue_that_clears_does_not_spoil_its_neighbours_estimates(hours):
    """Taken for a level, it would make readings at eight times the usual speed as it clears."""
    start = 7 * 24 + 10
    queue = np.where(SOME, np.interp(HOURS, start + np.array([0, 0.2, hours, hours + 1]), [1, 0.12, 0.12, 1]), 1)
    hidden = np.random.default_rng(1).random(TABLE.speeds.shape) < 0.3
    others = hidden & ~SOME & during(start, start + 14).any(axis=0)
    # The neighbours are not in the queue, which a real one's would be, so some loss remains.
    assert scores(hidden, others, queue)[0] < 1.6 * scores(hidden, others)[0]


def test_a_sensor_that_goes_out_in_a_standstill_is_not_held_there():
    start, wander = 7 * 24 + 10, np.random.default_rng(1).lognormal(0, 0.15, TABLE.speeds.shape)
    outage, cleared = during(start + 2, start + 6), during(start + 4, start + 6)
    standstill = np.where(during(start, start + 2), 0.08 * wander, 1)
    assert scores(outage, cleared, standstill)[0] < 1.5 * scores(outage, cleared)[0]


@pytest.mark.parametrize(("hours", "level"), [(4, 1), (9, 0.2)])
def test_a_fall_to_a_crawl_is_taken_for_a_queue_until_it_has_outlasted_most(hours, level):
    feed = simulate(sensors=16, days=7, slots=144, seed=5).feed(complete=True)
    feed = scaled(feed, between(feed, one := feed.ids[2], 6 * 24 + 10), 0.2)
    engine = Engine(feed.settings)
    list(run_through(engine, feed.only(feed.times < ms(6 * 24 + 10 + hours)), lambda share: None))
    row = engine.roster.rows[one]
    assert engine.model.levels.factors(np.array([row]), engine.open_slot) == pytest.approx(level, abs=0.05)


WATCHED = during(0, 999) & (np.arange(48) == 14)[:, None]  # one of the sensors in the works


def works_zone(start, until, others_until):
    """Factors for roadworks that slow several sensors at once."""
    return np.where(np.where(WATCHED, during(start, until), during(start, others_until)), 0.6, 1)


def error_in_the_zone(outage, scored, factors):
    """Of the watched sensor, as a share of the change; and its coverage."""
    error, covered, _ = scores(outage & WATCHED, scored := scored & WATCHED, factors)
    return error / (0.4 * np.sqrt(np.mean(TABLE.speeds[scored] ** 2))), covered


def test_works_that_end_during_an_outage_are_let_go_of_as_they_end_at_the_other_sensors():
    start, end = 6 * 24 + 11, 9 * 24 + 11
    cells = during(end - 2, end + 5), during(end + 1, end + 5)
    error, covered = error_in_the_zone(*cells, works_zone(start, end, end))
    assert error < 0.35 and covered >= error_in_the_zone(*cells, 1.0)[1]


def test_works_that_go_on_at_the_other_sensors_are_held_through_an_outage():
    start = 7 * 24 + 11
    outage = during(start + 3, start + 27)
    error, calm = (error_in_the_zone(outage, outage, factors)[0] for factors in (works_zone(start, 999, 999), 1.0))
    assert error < 1.3 * 0.6 * calm


def test_works_that_outlast_the_others_are_held_once_a_reading_has_shown_it():
    start, end = 6 * 24 + 11, 9 * 24 + 11
    outage = during(end + 1, end + 5)
    assert error_in_the_zone(outage, outage, works_zone(start, 999, end))[0] < 0.25


def test_a_few_slow_readings_are_believed_sooner_where_other_sensors_have_just_changed_alike():
    start = 7 * 24 + 21
    outage, later = during(start + 2.3, start + 7), during(start + 4, start + 7)
    own = np.where(WATCHED & during(start + 2, 999), 0.6, 1)
    alone, with_others = (
        error_in_the_zone(outage, later, own * np.where(~WATCHED & during(start, 999), factor, 1))[0]
        for factor in (1, 0.6)
    )
    assert with_others < 0.7 * alone

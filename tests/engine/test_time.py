"""Partition clocks and the referee, with the wall clock played by the test."""

import statistics

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_tatsi.engine.time import clock as clock_module
from stream_tatsi.engine.time import votes
from stream_tatsi.engine.time.advice import advise
from stream_tatsi.engine.time.clock import PartitionClock, Sorted
from stream_tatsi.engine.time.referee import Referee, Situation
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.engine.time.watermark import Watermark
from stream_tatsi.settings import Settings
from tests.support.messages import Speed, delivered
from tests.support.stored import reloaded_state

T0, MINUTE, HOUR, DAY = 1_713_139_200_000, 60_000, 60, 1440  # the last two in minutes
SETTINGS = Settings(time={"max_silence": "1h"})
TEN = "abcdefghij"


def ms(minutes):
    return T0 + round(minutes * MINUTE)


def at(minutes, sensors="abcd", record=None, speed=50.0):
    """Without a `record` time, the records are stamped as a replay's are: much later."""
    return [Speed(sensor, ms(minutes), speed, ms(9e6 if record is None else record)) for sensor in sensors]


def steady(first, end, sensors="abcd"):
    return [reading for minutes in range(first, end, 5) for reading in at(minutes, sensors)]


def staggered(first, end, record=None, sensors=TEN):
    """Each sensor at its own time in the slot. `record` is the delay of the record's stamp."""
    times = [(minutes + n * 5 / len(sensors), s) for minutes in range(first, end, 5) for n, s in enumerate(sensors)]
    return [at(time, sensor, None if record is None else time + record)[0] for time, sensor in times]


class Feed:
    def __init__(self, partitions=1, settings=SETTINGS, wall=9e6):
        self.wall = ms(wall)
        self.mark, self.now = Watermark(settings, SlotGrid(settings.time), range(partitions)), 0
        self.referee, self.parts = Referee(settings, self.mark), []

    def send(self, readings, *partitions):
        for partition in partitions or [0]:
            self.parts.append(self.mark.feed(partition, delivered(readings)))
        return self

    def wait(self, seconds, lagging=(), reachable=True):
        """Whether anything was decided."""
        lags, decided = {p: int(p in lagging) for p in self.mark.clocks}, False
        for _ in range(2 * seconds):
            self.now += 0.5
            if decision := self.referee.decide(
                Situation(self.now, self.wall + int(self.now * 1000), lags if reachable else None)
            ):
                self.parts += self.mark.carry_out(decision).values()
                decided = True
        return decided

    def begin(self, readings, *partitions):
        self.send(readings, *partitions).wait(3 if len(partitions or [0]) == len(self.mark.clocks) else 11)
        return self

    @property
    def minutes(self):
        return (self.mark.slowest - T0) / MINUTE

    @property
    def result(self):
        return Sorted.joined(self.parts)

    def late(self, sensors):
        usable, arrivals = self.result.usable, self.result.arrivals
        return int((np.isin(usable.ids, list(sensors)) & (usable.times // (5 * MINUTE) < arrivals)).sum())


@pytest.mark.parametrize("record", [None, 0, 0.1])
@pytest.mark.parametrize("every", [1, 3])
def test_on_an_orderly_feed_the_clock_is_the_newest_reading(record, every):
    readings = [r for n, r in enumerate(staggered(0, 300, record)) if (n // 10 + n % 10) % every == 0]
    feed = Feed().begin(readings[:25])
    for reading in readings[25:]:
        assert feed.send([reading]).mark.slowest == reading.time


@pytest.mark.parametrize("stray", [DAY, 400 * DAY, -50_000_000, -9000 * DAY])
@pytest.mark.parametrize("place", [0, 1, 6])
def test_one_stray_reading_moves_no_clock(stray, place):
    readings = steady(0, 25)
    readings[place:place] = at(stray, "zz")  # a repeat is no confirmation
    feed = Feed().begin(readings)
    assert feed.minutes == 20 and not feed.mark.waiting
    assert feed.result.rejected.times.tolist() == [ms(stray)] * 2 * (stray > 0)
    assert len(feed.result.usable) + len(feed.result.rejected) == len(readings)


@pytest.mark.parametrize("record", [None, 0, 0.1], ids=["replayed", "copied", "live"])
@pytest.mark.parametrize("wrong", ["a", "ab", "ej"])
@pytest.mark.parametrize(
    "error",
    [lambda t: 10, lambda t: 3, lambda t: -HOUR, lambda t: (t - 100) / 10, lambda t: 365 * DAY, lambda t: -8000 * DAY],
    ids=["fast", "a little fast", "slow", "creeping", "next year", "reset"],
)
def test_a_fifth_of_the_clocks_may_be_wrong_in_any_way(error, wrong, record):
    def disturbed(reading):
        minutes = (reading.time - T0) / MINUTE
        time = reading.time + round(error(minutes) * MINUTE) * (reading.sensor in wrong and minutes >= 100)
        return reading._replace(time=time, record_time=time if record == 0 else reading.record_time)

    readings = list(map(disturbed, staggered(0, 1000, record)))
    feed = Feed().begin(readings[:50]).send(readings[50:])
    feed.wait(20)
    assert 995 <= feed.minutes <= 1000
    # Without a witness, a clock that is only a little fast is found out by the harm that it does.
    assert feed.late(set(TEN) - set(wrong)) <= (4 if record != 0.1 and error(200) == 3 else 0)
    if abs(error(1000)) >= 10:
        assert set(feed.mark.clocks[0].wrong_clocks()) == set(wrong)


@pytest.mark.parametrize("readings", [12, 250])
def test_a_buffer_of_readings_from_next_year_is_rejected_however_long_the_others_take(readings):
    feed = Feed().begin(steady(0, 60, TEN)).send(steady(365 * DAY, 365 * DAY + 5 * readings, "a"))
    feed.wait(300)
    assert feed.minutes == 55
    assert len(feed.send(steady(60, 80, TEN)).result.rejected) == readings and feed.minutes == 75


def test_the_record_speaks_against_even_a_lone_sensor_or_all_of_them():
    feed = Feed().begin(staggered(0, 60, 0.1))
    feed.send([reading for n in range(9) for reading in at(DAY + 5 * n, TEN, record=60 + 5 * n)]).wait(20)
    assert feed.minutes < 60 and len(feed.result.rejected) == 90


@pytest.mark.parametrize("leap", [HOUR, 3 * DAY, 3650 * DAY])
@pytest.mark.parametrize("sensors", ["a", "abcd"])
def test_a_real_jump_is_followed_and_loses_no_reading(leap, sensors):
    readings = steady(0, 20, sensors) + steady(leap, leap + 10, sensors)
    feed = Feed().begin(readings)
    assert feed.minutes == leap + 5 and len(feed.result.usable) == len(readings) and not feed.late(sensors)


def test_a_lone_sensor_with_sparse_readings_is_followed():
    feed = Feed().begin([reading for n in range(9) for reading in at(60 * n, "a")])
    assert feed.minutes == 480 and not feed.late("a")


def test_when_most_sensors_die_the_others_are_followed():
    live = Feed().begin(staggered(0, 60, 0.1))
    for reading in staggered(60, 600, 0.1, "ab"):
        assert live.send([reading]).mark.slowest == reading.time
    replayed = Feed().begin(steady(0, 60, TEN)).send(steady(60, 120, "ab"))
    assert replayed.wait(4) and replayed.minutes == 115
    assert replayed.send(steady(120, 2000, "ab")).minutes == 1995 and not replayed.late("ab")


def test_a_few_that_return_after_a_leap_must_persist():
    feed = Feed().begin(steady(0, 60, TEN)).send(steady(9 * DAY, 10 * DAY, "ab"))
    assert not feed.wait(20) and feed.minutes == 55
    assert feed.send(steady(10 * DAY, 11 * DAY, "ab")).wait(1) and feed.minutes == 11 * DAY - 5
    assert not len(feed.result.rejected) and not feed.late("ab")


def test_a_heartbeat_closes_a_slot_even_on_a_feed_with_stragglers():
    feed = Feed().begin(steady(0, 60)).send(at(50, "wxyz") + at(69, "t", speed=0))
    assert feed.minutes == 69


@pytest.mark.parametrize("record", [None, 2])
@pytest.mark.parametrize("stale_first", [True, False])
def test_a_first_poll_with_stale_rows_starts_now(record, stale_first):
    stale = [at(-age, [f"old{age}"], record)[0] for age in (40, 300, 2 * DAY, 2 * DAY + 1, 30 * DAY, 400 * DAY)]
    rows = at(0, "abcdefgh", record)
    feed = Feed().begin(stale + rows if stale_first else rows + stale)
    assert feed.minutes == 0 and set(feed.result.arrivals) == {T0 // (5 * MINUTE)}
    assert feed.send(stale + at(5, "abcdefgh") + stale + at(10, "abcdefgh")).minutes == 10


def test_a_partition_of_nothing_but_stale_rows_does_not_set_the_start():
    feed = Feed(2).send(at(-3 * DAY) * 80, 0).begin(steady(0, 20, "efg"), 1)
    assert feed.result.arrivals.min() == T0 // (5 * MINUTE)


@pytest.mark.parametrize("error", [365 * DAY, 2 * DAY])
def test_time_that_has_gone_wrong_comes_back_with_the_readings_that_said_so(error):
    feed = Feed(2).begin(steady(0, 60), 0, 1).send(steady(error + 60, error + 120), 0, 1)
    assert feed.wait(5) and feed.minutes == error + 115
    feed.parts.clear()
    assert feed.send(steady(120, 150), 0, 1).wait(5) and feed.minutes == 145
    usable, arrivals = feed.result.usable, feed.result.arrivals
    assert (usable.times // (5 * MINUTE) >= arrivals).sum() == 2 * len(steady(120, 150))


@pytest.mark.parametrize(("wall", "back"), [(-DAY, True), (-HOUR, False), (60, False), (9e6, False)])
def test_time_goes_back_to_before_its_start_only_from_the_future(wall, back):
    feed = Feed(2, wall=wall).begin(steady(0, 60), 0, 1).send(steady(-365 * DAY, -365 * DAY + 600), 0, 1)
    feed.wait(5)
    assert feed.minutes == (-365 * DAY + 595 if back else 55) and not feed.mark.waiting


@pytest.mark.parametrize("record", [None, 2 * DAY])
def test_old_readings_sent_again_do_not_take_time_back(record):
    feed = Feed().begin(steady(0, 2 * DAY))
    again = steady(0, 600) if record is None else [r._replace(record_time=ms(record)) for r in steady(-DAY, 0)]
    assert not feed.send(again).wait(20) and feed.minutes == 2 * DAY - 5


@pytest.mark.parametrize("error", [20, 3 * HOUR, 365 * DAY, -HOUR, -365 * DAY])
def test_a_gateway_with_a_partition_to_itself_neither_hurries_nor_holds_up_the_others(error):
    feed = Feed(3).begin(steady(0, 60), 0, 1, 2)
    feed.wait(30)
    for minutes in range(60, 120, 5):
        feed.send(at(minutes + error), 2).wait(30)
        assert feed.minutes < minutes + 1
        feed.send(at(minutes), 0, 1).wait(30)
        assert feed.minutes >= minutes - 4
    feed.send(steady(120, 150 + max(error, 0) % DAY), 0, 1, 2).wait(5)
    assert feed.minutes == 145 + max(error, 0) % DAY


def test_a_partition_that_was_silent_for_days_rejoins_without_a_late_reading():
    feed = Feed(3).send(steady(0, 60, "wxyz") + steady(2 * DAY, 3 * DAY, "wxyz"), 2).begin(steady(0, 3 * DAY), 0, 1)
    assert feed.minutes == 3 * DAY - 5 and not feed.late("wxyz") and not len(feed.result.rejected)


@given(st.lists(st.tuples(st.sampled_from("abcde"), st.integers(-50, 3000), st.booleans())), st.integers(0, 30))
def test_a_clock_accounts_for_every_reading_however_it_is_batched_or_restored(rows, cut):
    readings = [at(minutes, sensor, speed=50.0 * speaks)[0] for sensor, minutes, speaks in rows]
    whole, first, second = (PartitionClock(Feed().mark.limits) for _ in range(3))
    for clock in (whole, first):
        clock.start(T0)
    result = whole.feed(delivered(readings))
    parts = [first.feed(delivered([reading])) for reading in readings[:cut]]
    second.restore(reloaded_state(first.state()))
    pieces = Sorted.joined([*parts, second.feed(delivered(readings[cut:]))])

    def contents(result):
        return sorted(zip(result.usable.times, result.arrivals, strict=True)), sorted(result.rejected.times)

    assert contents(pieces) == contents(result)
    np.testing.assert_equal(second.state()["clock"], whole.state()["clock"])
    assert len(result.usable) + len(result.rejected) + whole.waiting == len(readings)


def test_held_readings_are_bounded_and_each_is_looked_at_only_a_few_times(monkeypatch):
    monkeypatch.setattr(clock_module, "MAX_HELD", 300)
    feed, looked, take = Feed().begin(steady(0, 60, TEN)), [], clock_module._Pile.take
    monkeypatch.setattr(clock_module._Pile, "take", lambda pile: looked.append(pile.size) or take(pile))
    feed.send(steady(DAY, DAY + 5 * 400, "z"))
    assert feed.mark.waiting == 300 and len(feed.result.rejected) == 100
    for second in range(1200):
        feed.send(at(60 + second / 60, TEN[second % 10]))
    assert not feed.mark.waiting and sum(looked) <= 3 * 300


@pytest.mark.parametrize("cut", [1, 7, 1000])
def test_the_limit_on_held_readings_moves_no_time_wherever_the_batches_are_cut(monkeypatch, cut):
    monkeypatch.setattr(clock_module, "MAX_HELD", 20)
    feed = Feed().begin(steady(0, 60, TEN))
    readings = steady(DAY, DAY + 125, "a") + at(61, "bcd") + steady(DAY + 125, DAY + 250, "a") + steady(65, 90, TEN)
    for at_once in range(0, len(readings), cut):
        feed.send(readings[at_once : at_once + cut])
    assert not feed.wait(5) and feed.minutes == 85 and len(feed.result.rejected) == 50


def test_a_partition_with_lag_is_never_idle():
    feed = Feed(2).begin(at(0), 0, 1).send(at(10), 0)
    assert not feed.wait(3600, lagging=[1])
    assert feed.minutes == 0


def test_an_empty_partition_stops_holding_up_the_others_until_it_has_lag():
    feed = Feed(2).send(at(0), 0)
    assert not feed.wait(9) and feed.mark.time is None
    assert feed.wait(2) and feed.minutes == 0
    # Every slot that closes past it is a decision, and so is saved first.
    assert feed.send(at(10), 0).minutes == 0
    assert feed.wait(1) and feed.minutes == 10
    feed.wait(1, lagging=[1])
    feed.send(at(20), 0).wait(1, lagging=[1])
    assert feed.minutes == 10


def test_partitions_that_went_quiet_together_resume_together():
    feed = Feed(2).begin(at(0), 0, 1).send(at(2), 0)
    feed.wait(200)
    assert feed.referee.idle == {1}
    feed.send(at(7), 0).wait(5)
    assert feed.minutes == 2
    assert feed.send(at(7), 1).minutes == 7


def test_time_follows_the_wall_clock_through_a_silence_up_to_the_horizon():
    feed = Feed(2).begin(at(0), 0, 1)
    assert not feed.wait(300) and feed.minutes == 0
    assert feed.wait(960) and feed.minutes == pytest.approx(21, abs=0.02)
    feed.wait(10_000)
    assert feed.minutes == 66


def test_a_broker_outage_is_not_silence():
    feed = Feed(2).begin(at(0), 0, 1)
    feed.wait(300)
    assert not feed.wait(3600, reachable=False) and not feed.wait(300)
    assert feed.minutes == 0


def test_partitions_with_one_reading_each_confirm_each_other():
    feed = Feed(2).send(at(0, "a"), 0).send(at(1, "b"), 1)
    feed.wait(3)
    assert feed.minutes == 0 and feed.mark.waiting == 0


def test_advice_fits_the_slot_to_the_interval_and_the_grace_to_the_delays_but_not_to_stale_rows():
    random = np.random.default_rng(0)
    times = [(minutes + n / 25, [f"s{n}"]) for minutes in range(0, 200, 2) for n in range(50)]
    arrivals = [time + random.uniform(0, 2.5) * (random.random() < 0.1) for time, _ in times]
    readings = [at(*times[n])[0] for n in np.argsort(arrivals)]
    readings = [one for reading in readings for one in (reading, *at(-9 * DAY, "z") * (reading.sensor == "s0"))]
    advice = advise([delivered(readings)], SETTINGS)
    assert (advice.slot.total_seconds(), advice.grace.total_seconds(), advice.sensors) == (120, 180, 51)
    assert advise([delivered(at(0))], SETTINGS) is None


@numba.njit
def median(values):
    return votes.median(values)


@given(st.lists(st.integers(0, 9) | st.integers(0, 2**50), min_size=1, max_size=60))
def test_the_median_vote_is_the_lower_one(values):
    assert median(np.array(values)) == statistics.median_low(values)

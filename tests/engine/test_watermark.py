import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_tatsi.engine.time.clock import PartitionClock
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.engine.time.watermark import Watermark
from stream_tatsi.settings import Settings

T0, MINUTE, DAY = 1_713_139_200_000, 60_000, 86_400_000
SETTINGS = Settings(time={"max_silence": "1h"})


def at(minutes, sensors="abcd"):
    return [(sensor, T0 + minutes * MINUTE, 50.0, 0) for sensor in sensors]


class Feed:
    def __init__(self, partitions=2):
        self.mark, self.now = Watermark(SETTINGS, SlotGrid(SETTINGS.time), range(partitions)), 0
        self.mark.tick(0, None)

    def send(self, minutes, *partitions):
        for partition in partitions:
            self.mark.feed(partition, at(minutes))

    def wait(self, seconds, lagging=(), reachable=True):
        """Whether the wall clock decided anything."""
        lags, decided = {p: int(p in lagging) for p in self.mark.clocks}, False
        for _ in range(seconds):
            self.now += 1
            decided |= self.mark.tick(self.now, lags if reachable else None)[1]
        return decided

    @property
    def minutes(self):
        return (self.mark.time + self.mark.grace - T0) / MINUTE


@pytest.mark.parametrize("stray", [T0 + DAY, T0 + 400 * DAY, -1_200_000_000_000, T0 - 9000 * DAY])
@pytest.mark.parametrize("place", [0, 1, 6])
def test_one_stray_reading_moves_no_clock(stray, place):
    clock, readings = PartitionClock(SETTINGS), at(0) + at(5) + at(10) + at(15) + at(20)
    readings[place:place] = [("z", stray, 50.0, 0)] * 2  # a repeat is no confirmation
    result = clock.feed(readings)
    assert clock.time == T0 + 20 * MINUTE and not clock.held
    assert [reading[1] for reading in result.rejected] == [stray] * 2 * (stray > T0)
    assert len(result.readings) + len(result.rejected) == len(readings)


def test_a_real_jump_is_followed_and_loses_no_reading():
    clock, readings = PartitionClock(SETTINGS), at(0) + at(3 * 1440)
    assert clock.feed(readings).readings == readings
    assert clock.time == T0 + 3 * DAY


def test_one_sensor_of_many_must_persist_to_move_the_clock():
    clock = PartitionClock(SETTINGS)
    clock.feed(at(0) + [reading for n in range(11) for reading in at(600 + 5 * n, "a")])
    assert clock.time == T0
    assert len(clock.feed(at(655, "a")).readings) == 12


def test_a_lone_sensor_with_sparse_readings_is_followed():
    clock, readings = PartitionClock(SETTINGS), [reading for n in range(9) for reading in at(60 * n, "a")]
    assert clock.feed(readings).readings == readings[:-1]


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(-50, 3000))), st.integers(0, 30))
def test_a_clock_accounts_for_every_reading_however_it_is_batched_or_restored(pairs, cut):
    readings = [at(minutes, sensor)[0] for sensor, minutes in pairs]
    whole, first, second = (PartitionClock(SETTINGS) for _ in range(3))
    result, before = whole.feed(readings), first.feed(readings[:cut])
    second.restore(json.loads(json.dumps(first.state())))
    assert [a + b for a, b in zip(before, second.feed(readings[cut:]), strict=True)] == list(result)
    assert sorted(result.readings + result.rejected + [reading for reading, _ in whole.held]) == sorted(readings)


def test_a_partition_with_lag_is_never_idle():
    feed = Feed()
    feed.send(0, 0, 1)
    feed.send(10, 0)
    assert not feed.wait(3600, lagging=[1])
    assert feed.minutes == 0


def test_an_empty_partition_stops_holding_up_the_others_until_it_has_lag():
    feed = Feed()
    feed.send(0, 0)
    assert not feed.wait(9) and feed.mark.time is None
    assert feed.wait(2) and feed.minutes == 0
    feed.send(10, 0)
    assert feed.minutes == 10
    feed.wait(1)
    feed.wait(1, lagging=[1])
    feed.send(20, 0)
    assert feed.minutes == 10


def test_partitions_that_went_quiet_together_resume_together():
    feed = Feed()
    feed.send(0, 0, 1)
    feed.send(2, 0)
    feed.wait(200)
    assert feed.mark.idle == {1}
    feed.send(7, 0)
    feed.wait(5)
    assert feed.minutes == 2
    feed.send(7, 1)
    assert feed.minutes == 7


def test_time_follows_the_wall_clock_through_a_silence_up_to_the_horizon():
    feed = Feed()
    feed.send(0, 0, 1)
    assert not feed.wait(300) and feed.minutes == 0
    assert feed.wait(900) and feed.minutes == 20
    feed.wait(10_000)
    assert feed.minutes == 66


def test_a_broker_outage_is_not_silence():
    feed = Feed()
    feed.send(0, 0, 1)
    feed.wait(300)
    assert not feed.wait(3600, reachable=False) and not feed.wait(300)
    assert feed.minutes == 0


def test_partitions_with_one_reading_each_confirm_each_other():
    feed = Feed()
    feed.mark.feed(0, at(0, "a"))
    feed.mark.feed(1, at(1, "b"))
    feed.wait(11)
    assert feed.minutes == 0 and feed.mark.held == 0

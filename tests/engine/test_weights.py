"""A sensor's speed is the mean over its lanes and readings, weighted by vehicles."""

import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_tatsi import Imputer, Settings
from tests.support.data import MONDAY

SETTINGS = Settings(output={"include_observed": True}, sensors={"screen_spikes": False, "stuck_after": "0s"})


def first_cell(estimates):
    values = [value for batch in estimates for value in batch if value.timestamp.timestamp() == MONDAY]
    return max(values, key=lambda value: value.revision).speed


def test_lanes_with_one_speed_are_not_repeats():
    imputer = Imputer(SETTINGS)
    imputer.observe(["a"] * 4, [MONDAY] * 4, [40, 60, 60, 60], lanes=["left", "middle", "right", "right"])
    assert first_cell([imputer.advance(MONDAY + 300)]) == 53.333


def test_a_count_of_zero_is_no_reading_whatever_its_speed():
    imputer = Imputer(SETTINGS)
    outcomes = imputer.observe(["a"] * 4, [MONDAY] * 4, [40, 70, 999, 10], [3, None, 0, 0], [1, 2, 3, 4])
    assert outcomes == {"accepted": 2, "no_reading": 2} and first_cell([imputer.advance(MONDAY + 300)]) == 47.5


@given(
    st.dictionaries(
        st.tuples(st.sampled_from([0, 30, 60]), st.integers(0, 2)),
        st.tuples(st.sampled_from([40, 60]), st.integers(1, 3), st.sets(st.integers(0, 3), min_size=1)),
        min_size=1,
    ),
    st.sets(st.integers(0, 3)),
)
def test_however_late_or_often_lanes_come_the_cell_ends_as_their_weighted_mean(readings, floods):
    imputer, published = Imputer(SETTINGS), []
    for arrival in range(5):
        for (second, lane), (speed, count, arrivals) in readings.items():
            if arrival in arrivals:
                imputer.observe(["a"], [MONDAY + second], [speed], [count], [lane])
        if arrival in floods:  # as the daemon does when too many late readings wait
            engine = imputer._engine
            published.append(engine.named(engine.settle_late()))
        imputer = pickle.loads(pickle.dumps(imputer)) if arrival == 2 else imputer
        published.append(imputer.advance(MONDAY + 300 * (arrival + 1)))
    total, vehicles = (sum(speed**power * count for speed, count, _ in readings.values()) for power in (1, 0))
    assert first_cell(published) == pytest.approx(total / vehicles, abs=1e-3)

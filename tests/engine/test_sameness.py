"""One engine, the same answer everywhere."""

import numpy as np
import pytest

from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.output.estimates import Batch
from stream_tatsi.offline.city import simulate
from stream_tatsi.settings import changed
from tests.support.stored import reloaded_state


def reloaded(engine):
    return Engine.restore(engine.settings, reloaded_state(engine.state()))


def run(feed, stretch, between=lambda engine: engine, shuffle=False, delay=None):
    """`delay` makes some readings late by that many slots."""
    engine, batches, random = Engine(feed.settings), [], np.random.default_rng(0)
    arrivals = feed.grid.slots_of(feed.times) + (0 if delay is None else delay)
    for part, end in feed.stretches(stretch):
        order = random.permutation(part.stop - part.start) if shuffle else slice(None)
        engine.observe(feed.readings(part).pick(order), arrivals[part][order])
        engine = between(engine)
        while engine.is_behind(end):
            batches.append(engine.advance(end))
    assert not engine.refits.counts["failed"]
    return Batch.joined(batches)


def assert_same(one, other):
    assert len(one.rows) > 100
    for left, right in zip(one, other, strict=True):
        np.testing.assert_array_equal(left, right)


def test_batching_order_and_threads_change_nothing(feed):
    whole = run(feed, 10**9)
    assert_same(whole, run(feed, 1, shuffle=True))
    threaded = simulate(sensors=16, days=3, slots=48, seed=1).feed(changed(feed.settings, model={"threads": 3}))
    assert_same(whole, run(threaded, 200))


def test_saving_and_restoring_at_every_slot_changes_nothing(feed):
    random = np.random.default_rng(1)
    doubled = feed.only(np.sort(np.r_[np.arange(len(feed)), random.integers(len(feed), size=300)]))
    doubled.values[:] += random.integers(2, size=len(doubled))
    delay = (random.random(len(doubled)) < 0.1) * random.integers(1, 60, len(doubled))
    assert_same(run(doubled, 10**9, delay=delay), run(doubled, 1, reloaded, delay=delay))


def test_first_values_use_nothing_later_and_do_not_depend_on_revisions(feed):
    cut = feed.grid.slot_of(int(feed.times[len(feed) * 2 // 3]))
    early = simulate(sensors=16, days=3, slots=48, seed=1).feed(changed(feed.settings, output={"revisions": False}))
    whole = run(feed, 500)
    assert_same(
        whole.pick((whole.revisions == 0) & (whole.slots < cut)),
        run(early.only(feed.times < feed.grid.start_of(cut)), 500),
    )


@pytest.mark.parametrize(
    "change",
    [{"model": {"rank": 5}}, {"time": {"window_days": 1}}, {"output": {"revision_horizon": "3d"}},
     {"model": {"correction": False, "loss": "cauchy", "regularization": 0}}],
)  # fmt: skip
def test_changed_settings_carry_the_data_over(feed, change):
    middle = feed.times < feed.times[len(feed) * 3 // 4]
    engine = Engine(feed.settings)
    engine.observe(feed.only(middle).readings(slice(None)))
    engine.advance(int(feed.times[middle][-1]))
    today = engine.window.days[engine.window.today].speeds.copy()
    engine.settings = changed(feed.settings, **change)
    engine = reloaded(engine)
    np.testing.assert_array_equal(engine.window.days[engine.window.today].speeds, today)
    engine.observe(feed.only(~middle).readings(slice(None)))
    values = engine.named(engine.advance(int(feed.times[-1])))
    assert engine.refits.counts["adopted"] and not engine.refits.counts["failed"]
    assert "recent" not in values.method and np.isfinite(values.speed).all()
    assert engine.model.fitted.factors.sensor.shape[1] == engine.settings.model.rank


@pytest.mark.parametrize("fault", [lambda *_: 1 / 0, lambda *_: np.full(3, np.nan, np.float32)])
def test_a_failed_refit_leaves_the_old_model_in_use(feed, monkeypatch, fault):
    monkeypatch.setattr("stream_tatsi.model.network.kriging.Kriging._asdict", fault)
    engine = Engine(feed.settings)
    engine.observe(feed.readings(slice(None)))
    assert np.isfinite(engine.advance(int(feed.times[-1])).values).all()
    assert engine.refits.counts["failed"] > 1

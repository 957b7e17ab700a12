"""What a large network does to save memory and time, tried on a small one."""

from dataclasses import replace

import numpy as np
import pytest

from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.store.tensor import WindowTensor
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.model import factors, history
from stream_tatsi.model.network import daily
from stream_tatsi.offline.city import FIRST_DAY, simulate
from stream_tatsi.offline.live import run_through
from stream_tatsi.settings import Settings, changed
from tests.engine.test_sameness import assert_same, reloaded, run

MONDAY = FIRST_DAY.toordinal()


def test_any_part_of_the_tensor_is_that_part_of_the_whole():
    random, grid = np.random.default_rng(0), SlotGrid(Settings(time={"slot": "1h"}).time)
    days = [(MONDAY + n, random.random((24, width), np.float32)) for n, width in enumerate([3, 7, 5])]
    whole = np.stack([np.pad(day.T, ((0, 9 - day.shape[1]), (0, 0)), constant_values=np.nan) for _, day in days], 1)
    tensor = WindowTensor(grid, [*days, (MONDAY + 3, np.full((24, 9), np.nan, np.float32))], 9)
    for part in (np.s_[:, :], np.s_[2:6, :], np.s_[8:9, 1:2], np.s_[np.array([1, 4, 8]), -1:]):
        np.testing.assert_array_equal(tensor[part], whole[part])


def test_working_in_blocks_and_in_two_passes_changes_nothing(feed, monkeypatch):
    monkeypatch.setattr(factors, "_SAMPLE", 6)
    whole = run(feed, 10**9)
    monkeypatch.setattr(history, "_CELLS_AT_ONCE", 500)
    monkeypatch.setattr(daily, "_LARGE", 0)
    assert_same(whole, run(feed, 10**9))


def test_kept_readings_come_back_from_a_checkpoint_for_late_ones(feed):
    thrice = feed.only(np.arange(len(feed)).repeat(3))
    turn = np.arange(len(thrice)) % 3
    thrice = replace(thrice, times=thrice.times + 60_000 * turn, values=thrice.values + turn.astype(np.float32))
    plain = run(thrice, 900, delay=3 * (turn == 2))
    assert_same(plain, run(thrice, 900, reloaded, delay=3 * (turn == 2)))


def test_a_sample_of_the_sensors_fits_the_others_nearly_as_well_as_all_together(monkeypatch):
    city, settings = simulate(400, 6, 48), Settings().model
    speeds, errors = np.where(city.lost, np.nan, city.speeds), []
    speeds[300:, :4] = np.nan  # these join later
    for sample in (400, 200):
        monkeypatch.setattr(factors, "_SAMPLE", sample)
        fit = None
        for days in range(1, 7):
            fit = factors.fit_factors(speeds[:, :days].copy(), MONDAY + np.arange(days), fit, settings, True, 16)
            assert fit.observed.sum() == (300 if days < 5 else 400)
        wrong = (np.einsum("ir,jr,kr->ijk", fit.sensor, fit.day, fit.slot) - city.speeds)[:, 4:]
        errors.append(np.abs(wrong[city.lost[:, 4:]]).mean())
    assert errors[1] < 1.05 * errors[0]


def test_a_routine_refit_follows_a_slow_day():
    speeds, settings, days = simulate(30, 4, 48).speeds, Settings().model, MONDAY + np.arange(4)
    earlier = factors.fit_factors(speeds[:, :3].copy(), days[:3], None, settings, retune=False)
    speeds[:, 3] *= 0.7
    speeds[:, 3, 24:] = np.nan
    fit = factors.fit_last_day(speeds, days, earlier, settings)
    assert np.nanmean((fit.sensor * fit.day[3]) @ fit.slot.T / speeds[:, 3]) == pytest.approx(1, abs=0.03)
    np.testing.assert_array_equal(fit.day[:3], earlier.day)


def test_a_packed_day_still_knows_its_readings_and_revisions():
    feed = simulate(6, 5, 24).feed(Settings(output={"include_observed": True}))
    engine, old = Engine(feed.settings), feed.readings(slice(20))
    for _ in run_through(engine, feed, lambda share: None):
        pass
    engine = reloaded(engine)
    assert engine.window.days[MONDAY].marks.ndim == 1
    engine.observe(old)
    assert not len(engine.preview().rows)
    old.times[0] += 1000
    engine.observe(old)
    assert engine.preview().revisions.tolist() == [1]


def test_only_a_mature_models_routine_refits_get_longer_than_the_allowance():
    feed, waits = simulate(6, 8, 48).feed(), {}
    feed = feed.only((feed.sensors < 5) | (feed.times > feed.times[-1] - 36_000_000))
    engine = Engine(changed(feed.settings, model={"rank": 2}))
    for _ in run_through(engine, feed, lambda share: None, most=1):
        if pending := engine.refits.pending:
            waits[pending.plan.slot + 1 - feed.slots.start] = pending.adopt_at - pending.plan.slot - 1
    assert {wait for slot, wait in waits.items() if slot < 7 * 48} == {1}
    assert [wait for slot, wait in waits.items() if slot >= 7 * 48][:6] == [6, 6, 6, 6, 1, 6]  # one sensor is new

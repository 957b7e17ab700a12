"""The gaps that real networks have."""

import numpy as np
import pytest

from replay.accuracy import scored
from stream_tatsi.offline import baselines
from stream_tatsi.offline.city import simulate
from stream_tatsi.offline.evaluation.gaps import evaluate
from stream_tatsi.offline.evaluation.report import render
from stream_tatsi.offline.evaluation.tables import as_text
from stream_tatsi.offline.final import final_values
from stream_tatsi.offline.live import live_values
from stream_tatsi.offline.table import PATTERNS, SpeedTable


@pytest.mark.parametrize(("pattern", "most"), [("blackout", 1), ("slow", 0.97), ("mixed", 0.9), ("jams", 0.9)])
@pytest.mark.slow
def test_it_beats_the_simple_methods_with_honest_intervals(pattern, most):
    cities = range(3 if pattern == "blackout" else 1)  # one has too few blackouts to measure coverage by
    tables = (SpeedTable.of(simulate(32, 8, 288, seed).feed(complete=True)) for seed in cities)
    ours, simple, coverage = np.mean([scored(table, pattern) for table in tables], axis=0)
    assert ours < most * simple and 0.86 < coverage < 0.94


@pytest.mark.slow
def test_a_sensor_that_fell_silent_just_before_a_blackout_is_as_much_in_the_dark_as_the_others():
    table = SpeedTable.of(simulate(24, 5, 144).feed(complete=True))
    dark = (table.positions >= 44) & (table.positions < 62) & (table.days > np.median(table.days))
    early = (np.arange(24) % 3 == 0)[:, None]

    def widths(hidden):
        _, lower, upper = table.gather(live_values(table.without(np.broadcast_to(hidden, table.speeds.shape))))
        return (upper - lower)[early & dark].mean()

    assert widths(dark | (early & np.roll(dark, -1))) > 0.95 * widths(dark)


@pytest.mark.slow
@pytest.mark.parametrize(("sensors", "days", "slots"), [(48, 4, 1440), (48, 10, 96), (48, 30, 24)])
def test_hindsight_does_not_lose_to_live_values(sensors, days, slots):
    table = SpeedTable.of(simulate(sensors, days, slots, seed=1).feed())
    ratios = [scored(table, p, values=final_values)[0] / scored(table, p)[0] for p in (*PATTERNS, "slow")]
    # For a sensor that is out for whole days there is little to add, and the two can tie.
    assert max(np.delete(ratios, list(PATTERNS).index("days"))) < 1 and max(ratios) < 1.01


@pytest.mark.slow
@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="0.99 to 1.09 by the model's seed: the error is that of a few crashes on the last day.",
)
def test_nor_for_whole_days_with_only_four_others_to_learn_from():
    table = SpeedTable.of(simulate(32, 5, 1440, seed=1).feed())
    for seed in range(8):
        assert scored(table, "days", values=final_values, seed=seed)[0] < scored(table, "days", seed=seed)[0]


@pytest.mark.slow
@pytest.mark.parametrize(("patterns", "days"), [(["points", "outages"], 21), (PATTERNS, 90)], ids=["21", "90"])
def test_a_lone_sensor_is_no_worse_off_than_with_any_simple_method(patterns, days, request):
    table = SpeedTable.of(simulate(1, days, 144).feed())
    ours, simple, coverage = np.transpose([scored(table, pattern) for pattern in patterns])
    assert all(ours < 1.03 * simple) and all((coverage > 0.84) & (coverage < 0.96))
    if days == 90:
        reason = "0.98: with no neighbours, it gains only 1% on a typical day that has had months to settle."
        request.applymarker(pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason))
        assert np.mean(ours / simple) < 0.95


@pytest.mark.slow
def test_evaluate_scores_a_blackout_and_the_fading_baseline_and_shows_the_datas_own_gaps():
    feed = simulate(16, 6, 48).feed(complete=True)
    slots = feed.grid.slots_of(feed.times) - feed.slots.start
    result = evaluate(feed.only(~((feed.sensors == 3) & np.isin(slots, [10, 50, 51, 52]))))
    assert list(result.scores)[-1] == "blackout" and all("fading" in score.rmse for score in result.scores.values())
    assert result.own_gaps == {1: 2, 2: 1, 3: 1}
    assert "30m 50%, 1h 25%, 90m or more 25%" in as_text(result) and "90m or more" in render(result, ["city"])


def test_the_fading_baseline_starts_near_the_last_reading_and_ends_at_the_typical_day():
    speeds = np.full((1, 288), np.nan, np.float32)
    speeds[0, 0] = 20
    fading = baselines.fading(speeds, np.full_like(speeds, 70), 288)[0]
    np.testing.assert_allclose(
        fading[[1, 12, 287]], [70 - 46 * np.exp(-1 / 14.4), 70 - 46 * np.exp(-1 / 1.2), 70], 1e-4
    )

"""A back-test's verdict, its ranges, and its page."""

import operator
from dataclasses import replace

import numpy as np
import pytest

from stream_tatsi.offline.city import simulate
from stream_tatsi.offline.evaluation import gaps
from stream_tatsi.offline.evaluation.alone import PairedEngine
from stream_tatsi.offline.evaluation.forecasts import BEGINS, ENDS, evaluate_forecasts
from stream_tatsi.offline.evaluation.scores import PRODUCT, Evaluation, Trial, ratio_of
from stream_tatsi.offline.evaluation.tables import as_table, verdict_text
from stream_tatsi.offline.evaluation.verdict import verdict_of
from stream_tatsi.offline.live import for_back_test, live_values
from stream_tatsi.offline.table import PATTERNS, SpeedTable
from stream_tatsi.settings import changed
from tests.support.data import write_csv


def made_up(ratios, coverage=0.9, seed=0):
    """A score with this ratio on each day."""
    random, days = np.random.default_rng(seed), np.repeat(np.arange(len(ratios)), 1000)
    simple = random.normal(0, 5, len(days))
    errors = {PRODUCT: simple * np.array(ratios)[days], "last value": simple, "typical day": 2 * simple}
    return Trial(errors, np.arange(len(days)) % 100 < 100 * coverage, abs(simple), 50 + simple, days).score(len(ratios))


@pytest.mark.parametrize(
    ("ratios", "coverage", "is_sound", "phrases"),
    [
        ([0.8, 0.82, 0.78] * 3, 0.9, True, ["are better than", "20% less error", "They hold.", "Enough data: Yes"]),
        (
            [1.1, 1.12, 1.11] * 3,
            0.66,
            False,
            ["are worse than", "11% more error", "too narrow", "scattered readings (66%)"],
        ),
        ([0.8, 1.15, 0.9, 1.1] * 2, 0.9, False, ["not clearly better or worse", "Only for a first impression"]),
        ([0.7, 0.7], 0.99, False, ["too little data to say", "wider than they need be", "Enough data: No"]),
    ],
)
def test_the_verdict_says_what_the_figures_mean(feed, ratios, coverage, is_sound, phrases):
    evaluation = Evaluation(feed, "live", {"points": made_up(ratios, coverage)}, PATTERNS, {})
    text = " ".join(verdict_text(evaluation).split())
    assert [phrase for phrase in phrases if phrase not in text] == [] and verdict_of(evaluation).is_sound == is_sound


def test_a_range_holds_the_true_ratio_about_nine_times_in_ten():
    random = np.random.default_rng(0)
    ranges = [ratio_of([made_up(np.sqrt(random.uniform(0.5, 1.12, 14)), seed=seed)]) for seed in range(200)]
    assert 0.8 < np.mean([one.low < 0.9 < one.high for one in ranges]) < 0.96


def test_tatsi_followed_beside_the_whole_model_is_what_it_publishes_by_itself(feed):
    table = SpeedTable.of(feed)
    plain = table.gather(live_values(replace(feed, settings=changed(feed.settings, model={"correction": False}))))[0]
    whole = table.gather(
        live_values(feed, engine=(engine := PairedEngine(for_back_test(feed.settings, readings=True), table)))
    )
    missing = np.isnan(table.speeds) & (table.days > table.days[0])
    assert missing.sum() > 100
    np.testing.assert_array_equal(engine.alone[missing], plain[missing])
    np.testing.assert_array_equal(whole, table.gather(live_values(feed)))

    half = table.speeds.shape[1] // 2
    sparing = PairedEngine(for_back_test(feed.settings, readings=True), table, half, operator.call)
    fewer = table.gather(live_values(feed, engine=sparing))
    np.testing.assert_array_equal(fewer[..., half:], whole[..., half:])
    np.testing.assert_array_equal(sparing.alone[:, half:], engine.alone[:, half:])
    assert np.isnan(fewer[0, :, :half][missing[:, :half]]).all() and missing[:, :half].any()


@pytest.mark.slow
def test_passes_side_by_side_give_the_same_figures(feed, monkeypatch):
    feed = replace(feed, settings=changed(feed.settings, model={"threads": 2}))
    in_turn = as_table(gaps.evaluate(feed))
    monkeypatch.setattr(gaps, "_SIDE_BY_SIDE", range(10**9))
    assert as_table(gaps.evaluate(feed)).equals(in_turn)


@pytest.mark.slow
def test_forecasts_beat_the_simple_methods_and_are_scored_apart_where_jams_turn():
    feed = simulate(32, 10, 144).feed()
    found = evaluate_forecasts(replace(feed, settings=changed(feed.settings, forecast={"ahead": "10m,1h,3h"})))
    assert all(score.ratio < 1 and 0.86 < score.coverage < 0.94 for score in found.scores.values())
    assert found.scores["10m"].ratio < 0.85 and found.scores["10m"].width < found.scores["3h"].width
    begins, ends = (found.turns["1h", case].score.rmse[PRODUCT] for case in (BEGINS, ENDS))
    assert begins > 2 * ends > 2 * found.scores["1h"].rmse[PRODUCT]
    assert found.turns["1h", BEGINS].foreseen < found.turns["1h", ENDS].foreseen and "cannot foresee" in " ".join(
        verdict_text(found).split()
    )


@pytest.mark.slow
def test_the_report_has_all_that_was_left_out_and_reads_on_a_phone_and_on_paper_in_a_browser(cli, feed, tmp_path, tab):
    (tmp_path / "in").mkdir()
    for day in range(5):
        write_csv(feed.only(np.arange(len(feed)) % 5 == day), tmp_path / "in" / f"part-{day}.csv")
    with (tmp_path / "in" / "part-0.csv").open("a") as file:
        file.write("unheard,2024-04-15T10:00:00Z,broken\nsim-road1-1,2024-04-15T00:00:00Z,12\n")
    said = cli("evaluate", "in", "--timezone", "Asia/Tokyo", "--report", "report.html").stderr.splitlines()
    page = tab((tmp_path / "report.html").as_uri(), width=390)
    text = " ".join(page.inner_text("body").split())
    doubts = [" ".join(line.split()) for line in said if not line.startswith(("Evaluating", "Wrote"))]
    assert sum("Neither is used" in line or "unheard" in line for line in doubts) == 2
    assert [one for one in [*doubts, "Asia/Tokyo", *(f"part-{n}.csv" for n in range(5))] if one not in text] == []
    assert text.index("are better than") < 120 and "Only for a first impression" in text
    assert "TATSI alone The model of daily patterns" in text
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert all(box["x"] + box["width"] <= 390 for box in (one.bounding_box() for one in page.locator(".ratio").all()))
    page.emulate_media(media="print")
    assert page.locator("figure").evaluate_all("all => all.every(one => getComputedStyle(one).breakInside == 'avoid')")
    assert len(set(page.locator(".key path").evaluate_all("all => all.map(one => getComputedStyle(one).stroke)"))) > 5

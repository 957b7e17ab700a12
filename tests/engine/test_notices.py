"""What each notice does: given ahead, given late, and taken back."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from stream_tatsi import Imputer, impute
from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.register.entries import Station
from stream_tatsi.engine.views.health import Health, SensorStatus
from stream_tatsi.formats.files.writer import as_frame, readings_frame
from stream_tatsi.offline.city import simulate
from stream_tatsi.offline.final import final_values
from stream_tatsi.offline.live import live_values, run_through
from stream_tatsi.settings import Settings, changed
from tests.engine.test_sameness import reloaded
from tests.support.notices import between, ms, notice, register, renamed, scaled

pytestmark = pytest.mark.slow
CITY = simulate(sensors=16, days=7, slots=48, seed=3)
WHOLE = CITY.feed(Settings(output={"include_observed": True}), complete=True)
ONE, OTHER, NEW = CITY.ids[3], CITY.ids[11], "sim-road1-4b"


class Run:
    """A feed through an engine, which is told each register at its hour."""

    def __init__(self, feed, told=None, until=168, reload=False):
        engine, frames = Engine(feed.settings), []
        for hour in np.arange(0, until, 0.5):
            if hour in (told or {}):
                engine.tell(told[hour])
            engine.observe(feed.readings(slice(*feed.times.searchsorted([ms(hour), ms(hour + 0.5)]))))
            engine = reloaded(engine) if reload and hour >= 90 else engine
            while engine.is_behind(ms(hour + 0.5)):
                frames.append(as_frame(engine.advance(ms(hour + 0.5)), engine.roster.ids, engine.grid, engine.measure))
        assert not engine.refits.counts["failed"]
        self.engine, self.values = engine, with_hours(pl.concat(frames))
        assert self.values.n_unique(["sensor_id", "hour", "revision"]) == len(self.values)

    def of(self, sensor, start=0, until=1e6):
        """The highest revisions."""
        return last_of(self.values, sensor, start, until)

    def finding(self, sensor):
        return Health(self.engine, {}).finding(self.engine.roster.rows[sensor])


def with_hours(frame):
    return frame.with_columns(hour=(pl.col("timestamp").dt.epoch("ms") - ms(0)) // 1_800_000 * 0.5)


def last_of(values, sensor, start=0, until=1e6):
    own = values.filter(pl.col("sensor_id") == sensor, pl.col("hour").is_between(start, until, "left"))
    return own.sort("hour", "revision").unique("hour", keep="last", maintain_order=True)


def table_of(values, feed):
    return with_hours(pl.concat(as_frame(batch, ids, feed.grid, feed.settings.measure) for batch, ids in values(feed)))


def error(values, sensor=ONE):
    truth = CITY.speeds[CITY.ids.index(sensor)].ravel()[(2 * values["hour"]).cast(int)]
    return float(np.sqrt(np.mean((values["speed"].to_numpy() - truth) ** 2)))


def without(feed, *span):
    return feed.only(~between(feed, *span))


def test_ignored_readings_are_as_though_they_had_never_come():
    told = Run(scaled(WHOLE, between(WHOLE, ONE, 100, 130), 0.5), {0: register(notice(ONE, "ignore", 100, 130))})
    assert told.values.equals(Run(without(WHOLE, ONE, 100, 130)).values)
    assert told.engine.settler.counts["ignored"] == 60


def test_an_ignore_dated_in_the_past_revises_the_recent_hours_and_cleans_the_model():
    spoiled = scaled(WHOLE, between(WHOLE, ONE, 72), 0.4)
    told, never = (
        Run(spoiled, {130: register(notice(ONE, "ignore", 72, note="loop cut"))}),
        Run(without(WHOLE, ONE, 72)),
    )
    assert set(told.of(ONE, 124)["source"]) == {"imputed"} and set(told.of(ONE, 0, 123)["source"]) == {"observed"}
    assert error(told.of(ONE, 131)) < 1.15 * error(never.of(ONE, 131))
    assert told.finding(ONE)[1:] == (SensorStatus.IGNORED, ms(72), "a notice says ignore (loop cut)")


def test_removing_an_ignore_brings_every_reading_back():
    run = Run(WHOLE, {0: register(notice(ONE, "ignore", 50)), 140: register()})
    assert set(run.of(ONE)["source"]) == {"observed"} and error(run.of(ONE)) < 1e-3 and len(run.of(ONE)) == 336
    assert set(run.of(ONE, 50, 140)["revision"]) == {1} and run.finding(ONE).status.label == "ok"


def test_a_sensor_that_is_ignored_from_its_first_reading_gets_no_estimate_from_nothing():
    assert Run(WHOLE, {0: register(notice(ONE, "ignore", 0))}, until=30).of(ONE).is_empty()


@pytest.mark.parametrize("told_at", [0, 110, 146])
def test_roadworks_are_followed_and_forgotten_even_if_the_sensor_is_out_as_they_end(told_at):
    feed = without(without(scaled(WHOLE, between(WHOLE, ONE, 78, 144), 0.55), ONE, 120, 132), ONE, 143)
    run = Run(feed, {told_at: register(notice(ONE, "works", 78, 144))})
    calm, during = Run(without(without(WHOLE, ONE, 120, 132), ONE, 143)), run.of(ONE, 120, 132)
    assert error(during.with_columns(pl.col("speed") / 0.55)) < 1.3 * error(calm.of(ONE, 120, 132))
    assert error(run.of(ONE, 147)) < 1.15 * error(Run(without(WHOLE, ONE, 78)).of(ONE, 147))
    assert set(run.of(ONE, 78, 120)["source"]) == {"observed"}


def test_a_night_closure_does_not_become_the_typical_night():
    nights = between(WHOLE, ONE, 72, 144) & ((WHOLE.times - ms(0)) // 3_600_000 % 24 < 4)
    feed = without(scaled(WHOLE, nights, 0.3), ONE, 140)
    untold, told = Run(feed), Run(feed, {141: register(notice(ONE, "works", 72, 140))})
    assert error(told.of(ONE, 144, 148)) < 0.3 * error(untold.of(ONE, 144, 148))


def test_a_sensor_that_has_only_known_roadworks_still_has_a_typical_day():
    feed = without(WHOLE, ONE, 100, 124)
    told = Run(feed, {0: register(notice(ONE, "works", 0, 90))}, until=124)
    assert error(told.of(ONE, 100)) < 1.1 * error(Run(feed, until=124).of(ONE, 100))


def test_a_retired_sensor_gets_no_estimates_until_the_notice_is_removed():
    run = Run(without(WHOLE, ONE, 90), {95: register(notice(ONE, "retire", 94)), 120: register()}, until=125)
    assert run.of(ONE, 95, 113).is_empty() and len(run.of(ONE, 114)) == 22


@pytest.mark.parametrize("told_at", [0, 97, 103])
def test_a_new_id_carries_on_through_its_first_rush_hour(told_at):
    feed = without(WHOLE, ONE, 102, 107)
    run = Run(renamed(feed, ONE, NEW, 96), {told_at: register(notice(ONE, "rename", 96, new_id=NEW))})
    same = Run(feed).of(ONE, 102, 107)
    assert run.of(ONE, max(told_at, 96)).is_empty() and len(run.of(NEW)) == 144
    assert error(run.of(NEW, 102, 107)) < 1.15 * error(same)
    assert run.of(NEW, 102, 107)["gap_slots"].to_list() == same["gap_slots"].to_list()
    assert run.finding(ONE)[1:] == (SensorStatus.RENAMED, ms(96), f"it is now {NEW}")


def test_a_new_id_is_estimated_for_before_its_first_reading_and_a_gap_is_revised_under_both():
    feed = renamed(without(WHOLE, ONE, 94, 99), ONE, NEW, 96)
    run = Run(feed, {0: register(notice(ONE, "rename", 96, new_id=NEW))}, until=101)
    gap = pl.concat([run.of(ONE, 94), run.of(NEW, 0, 99)])
    assert gap["gap_slots"].to_list() == list(range(1, 11)) and set(gap["sensor_id"]) == {ONE, NEW}


def test_a_chain_of_renames_and_an_id_that_another_sensor_takes_over():
    feed = renamed(renamed(renamed(WHOLE, ONE, "b", 60), "b", "c", 80), OTHER, ONE, 96)
    feed = without(without(feed, "c", 102, 108), ONE, 102, 108)
    notices = [
        notice(old, "rename", at, new_id=new) for old, new, at in [(ONE, "b", 60), ("b", "c", 80), (OTHER, ONE, 96)]
    ]
    run, same = Run(feed, {0: register(*notices)}, 108), Run(without(without(WHOLE, ONE, 102), OTHER, 102), until=108)
    assert error(run.of("c", 102)) < 1.2 * error(same.of(ONE, 102))
    assert error(run.of(ONE, 102), OTHER) < 1.2 * error(same.of(OTHER, 102), OTHER)
    assert run.of("b", 80).is_empty() and run.of(ONE, 60, 96).is_empty() and run.finding(ONE).status.label == "silent"


def test_a_mistaken_rename_is_undone_and_both_sensors_are_themselves_again():
    feed = without(without(WHOLE, ONE, 126, 132), OTHER, 126, 132)
    mistake = {96: register(notice(ONE, "rename", 96, new_id=OTHER))}
    assert Run(feed, mistake, 100).finding(ONE).evidence.endswith("but this id still reports")
    run, same = Run(feed, mistake | {122: register()}, 132), Run(feed, until=132)
    for sensor in (ONE, OTHER):
        assert error(run.of(sensor, 126), sensor) < 1.2 * error(same.of(sensor, 126), sensor)


NOTICES = [
    notice(ONE, "rename", 96, new_id=NEW), notice(OTHER, "works", 92, 101), notice(CITY.ids[5], "ignore", 95, 99),
    notice(CITY.ids[6], "retire", 97),
]  # fmt: skip
LISTED = CITY.stations | {"spare": Station("spare", road="sim-road2", position=4.5), "nowhere": Station("nowhere")}
CHANGING = renamed(scaled(feed := CITY.feed(WHOLE.settings), between(feed, OTHER, 92, 101), 0.6), ONE, NEW, 96)


def test_a_notice_does_nothing_before_its_start_so_it_does_not_matter_when_it_was_given():
    assert Run(CHANGING, {0: register(*NOTICES)}, 110).values.equals(
        Run(CHANGING, {92: register(*NOTICES)}, 110).values
    )


def test_saving_and_restoring_at_every_slot_changes_nothing():
    told = {91: register(*NOTICES[1:], stations=LISTED), 98: register(*NOTICES, stations=LISTED), 103: register()}
    assert Run(CHANGING, told, 108).values.equals(Run(CHANGING, told, 108, reload=True).values)


@pytest.mark.parametrize("values", [live_values, final_values])
def test_the_file_commands_go_by_them_live_and_in_hindsight(values):
    table = table_of(values, replace(CHANGING, register=register(*NOTICES, stations=LISTED)))
    assert len(last_of(table, ONE)) == 192 and last_of(table, NEW)["hour"].to_list() == list(np.arange(96, 168, 0.5))
    assert set(last_of(table, CITY.ids[5], 95, 99)["source"]) == {"imputed"}
    assert set(last_of(table, CITY.ids[6], 97)["source"]) == {"observed"}
    assert set(last_of(table, "spare")["method"]) == {"neighbours"} and last_of(table, "nowhere").is_empty()
    assert last_of(table, "spare")["gap_slots"].to_list() == list(range(1, 337))


def test_hindsight_keeps_roadworks_apart_from_other_days():
    feed = without(without(scaled(WHOLE, between(WHOLE, ONE, 24, 96), 0.5), ONE, 48, 72), ONE, 94)
    table = table_of(final_values, replace(feed, register=register(notice(ONE, "works", 24, 96))))
    untold, halved = table_of(final_values, feed), pl.col("speed") * 2
    assert error(last_of(table, ONE, 96)) < 0.5 * error(last_of(untold, ONE, 96))
    assert error(last_of(table, ONE, 48, 72).with_columns(halved)) < 12


def test_a_sensor_that_is_long_dead_stays_visible_and_if_it_is_listed_its_neighbours_take_over():
    feed = without(without(WHOLE, ONE, 20), OTHER, 20)
    feed = replace(feed, settings=changed(feed.settings, sensors={"retire_after": "1d"}, time={"window_days": 2}))
    told = {0: register(stations={sensor: one for sensor, one in LISTED.items() if sensor != OTHER})}
    early, run = Run(feed, told, 50), Run(feed, told)
    assert early.finding(OTHER).status.label == run.finding(ONE).status.label == "dead"
    assert run.of(ONE, 20)["method"].unique(maintain_order=True).to_list() == ["tatsi", "neighbours"]
    assert run.of(ONE, 20)["gap_slots"].to_list() == list(range(1, 297)) and run.of(OTHER, 44).is_empty()
    assert run.finding("nowhere").status.label == "never reported"


def test_a_listed_station_that_reports_at_last_outranks_its_estimates():
    imputer, times = Imputer(WHOLE.settings), WHOLE.times[WHOLE.times < ms(6)]
    imputer.tell(sensors=pl.DataFrame(list(LISTED.values()), Station._fields, orient="row"))
    imputer.observe(WHOLE.ids[WHOLE.sensors[: len(times)]], times, WHOLE.values[: len(times)])
    assert {value.method for value in imputer.advance(ms(5)) if value.sensor_id == "spare"} == {"neighbours"}
    imputer.observe(["spare"], [ms(2)], [33])
    values = [value for value in imputer.advance(ms(6)) if value.sensor_id == "spare"]
    assert (33, "observed", 1) in [(value.speed, value.source, value.revision) for value in values]
    assert values[-1].method == "recent"


def test_frames_can_carry_the_list_and_the_notices():
    readings = readings_frame(CHANGING.only(CHANGING.times >= ms(90)).readings(slice(None)))
    notices = pl.DataFrame({"sensor_id": [ONE], "action": "rename", "from": "2024-04-19T00:00Z", "new_id": NEW})
    filled = with_hours(impute(readings, live=True, notices=notices))
    assert (
        last_of(filled, ONE, 96).is_empty() and not last_of(with_hours(impute(readings, live=True)), ONE, 96).is_empty()
    )
    with pytest.raises(ValueError, match="line 1: no sensor 'nobody' is known"):
        impute(readings, notices=notices.with_columns(sensor_id=pl.lit("nobody"), new_id=pl.lit("no one")))


def test_a_queue_in_announced_roadworks_is_not_taken_for_another_change_of_level():
    feed = simulate(sensors=16, days=7, slots=144, seed=5).feed(complete=True)
    feed = scaled(feed, between(feed, one := feed.ids[2], 4 * 24), 0.6)
    feed = scaled(feed, between(feed, one, 6 * 24 + 12, 6 * 24 + 13), 0.6)
    engine = Engine(feed.settings)
    feed = replace(feed.only(feed.times < ms(6 * 24 + 13)), register=register(notice(one, "works", 4 * 24)))
    list(run_through(engine, feed, lambda share: None))
    row = engine.roster.rows[one]
    assert engine.model.levels.factors(np.array([row]), engine.open_slot) == pytest.approx(0.6, abs=0.05)

"""Forecasts from a real daemon: on their topic, through a kill, and in its metrics."""

import json
from dataclasses import replace

import pytest

from stream_tatsi.formats.messages.encoder import forecast_values
from stream_tatsi.offline.live import live_forecasts
from tests.support.rig import undisturbed, until


def back_test(feed, settings):
    parts = live_forecasts(replace(feed, settings=settings))
    return {text for part in parts for text in forecast_values(part)}


@pytest.mark.parametrize("delivery", ["at_least_once", pytest.param("exactly_once", marks=pytest.mark.apache)])
def test_a_daemon_that_is_killed_publishes_the_forecasts_of_a_back_test(rig, feed, delivery):
    without = undisturbed(feed, rig.settings)
    rig.configure(forecast={"ahead": ["30m", "2h"]}, kafka={"delivery": delivery, "create_topics": True})
    rig.replay(feed.only(feed.times < feed.times[len(feed) // 2]))
    first = rig.start().ready()
    until(lambda: first.metric("forecasts_total") > 1500)
    first.kill() if rig.broker.name == "apache" else first.stop()  # the embedded broker forgets no killed member
    rig.replay(feed.only(feed.times >= feed.times[len(feed) // 2]))
    rig.finish(feed)
    second, wanted = rig.start(), back_test(feed, rig.settings)
    rig.expect(without)
    until(lambda: len(set(rig.messages(rig.forecasts, bytes))) >= len(wanted))
    records = rig.records(rig.forecasts)
    assert {record.value for record in records} == wanted and (
        len(records) == len(wanted) or delivery != "exactly_once"
    )
    assert all(record.key.decode() == json.loads(record.value)["sensor_id"] for record in records)
    ours, last = (second.metric("forecast_rmse", ahead="2h", estimator=one) for one in ("stream_tatsi", "last_value"))
    assert 0 < ours < last and 0.8 < second.metric("forecast_coverage_ratio", ahead="30m") < 0.97


def test_without_the_setting_there_is_no_topic_and_with_it_a_missing_one_is_named(rig, feed, cli):
    rig.replay(feed)
    assert rig.forecasts not in cli("check", "-c", rig.config()).stdout
    assert rig.forecasts in cli("check", "-c", rig.config(forecast={"ahead": "1h"}), code=2).stderr

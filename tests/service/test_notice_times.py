"""A notice's times are on the daemon's clock, however the daemon was told of its zone."""

import pytest

from tests.support.rig import until


@pytest.mark.slow
def test_a_time_without_an_offset_is_in_the_zone_that_run_was_given(rig, feed, cli):
    rig.replay(feed.only(feed.times < feed.times[0] + 6 * 3_600_000), batch=50)
    daemon = rig.start("--timezone", "Asia/Tokyo").ready()
    until(lambda: daemon.metric("estimates_total"))
    assert daemon.stop() == 0
    (rig.folder / "notices.csv").write_text(f"sensor_id,action,from\n{feed.ids[1]},works,2024-04-15 09:00\n")
    notice, config = (feed.ids[0], "ignore", "--from", "2024-04-15T09:00"), ("-c", rig.config())
    for words in (("add", *notice), ("load", "notices.csv"), ("remove", *notice)):
        told = cli("notices", *words, *config)
        assert "from 2024-04-15T00:00:00Z" in told.stdout and "in Asia/Tokyo" in told.stderr
    assert "T09:00:00Z" in cli("notices", "add", *notice, "-c", rig.config(time={"timezone": "UTC"})).stdout

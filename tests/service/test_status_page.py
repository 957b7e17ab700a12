import json
import urllib.error
import urllib.request
from collections import Counter

import numpy as np
import pytest

from stream_tatsi.offline.city import simulate
from stream_tatsi.service.logs import printable
from tests.support.rig import undisturbed

HOSTILE = "<img src=x onerror=\"document.title='hacked'\">"


@pytest.fixture
def watched(rig):
    """A daemon at noon on its second day, with one silent and one stuck sensor."""
    feed = simulate(sensors=56, days=2, slots=48).feed()
    feed.ids[0], hours = HOSTILE, (feed.times - feed.times[0]) / 3_600_000
    feed.values[(feed.sensors == 1) & (hours > 24)] = 33
    feed = feed.only((hours < 36) & ((feed.sensors > 0) | (hours < 28)))
    rig.replay(feed, batch=100)
    rig.finish(feed)
    daemon = rig.start()
    rig.expect(undisturbed(feed, rig.settings))
    return daemon, feed


def test_the_json_agrees_with_what_was_published_and_nothing_can_be_written(watched, rig):
    daemon, feed = watched
    shard = daemon.shards()["all"]
    assert (
        shard["sensors"],
        shard["stuck"],
    ) == (56, [feed.ids[1]])
    assert {"sensor_id": HOSTILE, "seconds": 8 * 3600} in shard["silent"]
    everyone = json.loads(daemon.get("api/sensors")[1])["sensors"]
    assert Counter(one["status"] for one in everyone) == +Counter(shard["statuses"]) and len(everyone) == 56
    assert daemon.metric("status_sensors", status="stuck") == 1 and daemon.get("api/sensors?status=ill")[0] == 400
    (stuck,) = json.loads(daemon.get("api/sensors?status=stuck")[1])["sensors"]
    assert stuck["sensor_id"] == feed.ids[1] and "2024-04-16T00" < stuck["since"] < "2024-04-16T03"
    assert stuck["evidence"].endswith("readings in a row of 33") and shard["faults"][0].items() <= stuck.items()
    page = json.loads(daemon.get("api/heatmap")[1])
    assert (page["day"], page["total"], len(page["speeds"]), len(page["speeds"][0])) == ("2024-04-16", 56, 48, 48)
    assert page["imputed"][0][8:25] == [1] * 16 + [0] and page["speeds"][0][24] is None

    latest = {key[1]: value["speed"] for key, value in sorted(rig.published().items()) if key[0] == HOSTILE}
    np.testing.assert_allclose(page["speeds"][0][8:24], list(latest.values())[-16:], atol=0.06)
    assert json.loads(daemon.get("api/heatmap?search=ROAD7&offset=6")[1])["sensor_ids"] == [
        "sim-road7-7",
        "sim-road7-8",
    ]
    assert [daemon.get(path)[0] for path in ("api/sensor?id=nobody", "api/heatmap?offset=-1", "state")] == [
        404,
        400,
        404,
    ]
    with pytest.raises(urllib.error.HTTPError, match="501"):
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(daemon.url, b"posted")


def test_users_text_cannot_forge_a_log_line():
    assert printable("a\nERROR \x1b[2J ü") == "a\\nERROR \\x1b[2J ü"

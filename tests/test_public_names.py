"""A program written against any release keeps working. At a release, add its new names to released-names.txt.

No line is ever taken out of that list. A name may go only if the changelog names it.
"""

import json
import pickle
import re
from pathlib import Path

from stream_tatsi import Tatsi, __version__
from tests.support import public
from tests.support.rig import undisturbed

RELEASED = Path(__file__).with_name("released-names.txt").read_text().splitlines()
CHANGELOG = (Path(__file__).parents[1] / "CHANGELOG.md").read_text()
ROUTES = ["", "page.js", "page.css", "metrics", "healthz", "readyz"]
DAY = "day start step_seconds local_seconds shard"
DOCUMENTS = {
    "api/status": "ready state topic unit slot timezone broker_reachable standby shards_held state_topic_in_use shards",
    "api/heatmap": f"{DAY} total offset page_size sensor_ids speeds imputed",
    "api/sensor?id=sim-road1-1": f"{DAY} sensor_id readings estimates lower upper",
}
SHARD = (
    "shard partitions lag last_slot sensors silent_sensors stuck_sensors misplaced_sensors observed_ratio "
    "waiting_readings watermark_delay_seconds feed_silence_seconds idle_partitions model_age_seconds refit_running "
    "refit_iterations refit_loss regularization checkpoint_age_seconds scores silent stuck"
)


def test_released_settings_flags_metrics_fields_and_python_names_are_all_still_there():
    assert len(RELEASED) > 300
    gone = set(RELEASED) - set(public.names())
    assert sorted(name for name in gone if f"`{name}`" not in CHANGELOG) == []


def test_the_changelog_begins_with_this_version():
    assert re.search(r"(?m)^## (.*)", CHANGELOG)[1] == __version__


def test_released_routes_answer_with_their_released_fields(rig, feed):
    rig.replay(feed, batch=100)
    rig.finish(feed)
    daemon = rig.start()
    rig.expect(undisturbed(feed, rig.settings))
    assert [route for route in ROUTES if daemon.get(route)[0] != 200] == []
    for route, keys in DOCUMENTS.items():
        assert set(keys.split()) <= json.loads(daemon.get(route)[1]).keys()
    assert set(SHARD.split()) <= daemon.shards()["all"].keys()


def test_a_model_pickled_by_the_first_release_finds_its_class():
    assert pickle.loads(b"cstream_tatsi.model.tatsi\nTatsi\n.") is Tatsi


def test_no_new_metric_begins_with_the_name_of_a_released_one():
    """Scripts pick lines out of /metrics by how they begin."""
    old, now = (
        {line.split()[1] for line in lines if line.startswith("metric")} for lines in (RELEASED, public.names())
    )
    assert [name for name in now - old if name.startswith(tuple(old))] == []

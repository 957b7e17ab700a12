import hashlib
import json
from pathlib import Path

import numpy as np
import pytest

from stream_tatsi import Imputer
from stream_tatsi.engine.decisions import Act, Decision
from stream_tatsi.errors import DamagedCheckpointError
from stream_tatsi.formats import checkpoint
from stream_tatsi.model.correction import features
from stream_tatsi.settings import changed
from tests.support import released
from tests.support.data import MONDAY

HERE = Path(__file__).parent
VERSIONS = range(1, checkpoint.FORMAT + 1)
FROZEN = {
    "checkpoint-1": "34bb6c0c76de3aac",
    "checkpoint-1-spoiled": "a95c918ff082323b",
    "checkpoint-2": "070398e98acb9edc",
    "checkpoint-2-leapt": "d7ce0ef31350a2ea",
    "checkpoint-2-moved": "d597925570de5e4f",
    "checkpoint-3": "3480df8aded2b7ae",
    "imputer-3": "87179e58d8316252",
    "imputer-3-lanes": "118a28fedb8e0d09",
    "imputer-2": "9f3b50a60b822d12",
}


def assert_carries_on(state, version):
    shard, published = released.carry_on(state)
    window = np.concatenate([speeds for _, speeds in shard.engine.window.snapshot()])[:71]
    readings = [
        [np.nan if (n, hour % 7) == (2, 6) else released.speed(n, hour) for n in range(3)] for hour in range(71)
    ]
    np.testing.assert_array_equal(window, readings)
    assert shard.offsets == {0: 3 * 73 - 10} and not shard.engine.refits.counts["failed"]
    then, now = (json.loads((HERE / f"checkpoint-{version}" / name).read_text()) for name in released.VALUES)
    # Another kind of processor rounds differently.
    assert published == [pytest.approx(value, abs=0.05) for value in now] and len(now) > 3
    # The first estimate follows from the stored model alone. The later ones come after refits by today's method.
    assert published[0] == pytest.approx(then[0], abs=0.05)
    assert all(old["lower"] < new["speed"] < old["upper"] for old, new in zip(then, published, strict=True))


def arrays_in(tree, path=()):
    for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
        if isinstance(value, np.ndarray):
            yield (*path, key), tree
        elif isinstance(value, dict | list):
            yield from arrays_in(value, (*path, key))


@pytest.mark.parametrize("version", VERSIONS)
def test_a_checkpoint_of_every_format_opens_and_gives_the_values_that_its_own_release_gave(version):
    assert_carries_on(released.stored(HERE / f"checkpoint-{version}"), version)


@pytest.mark.parametrize("name", FROZEN)
def test_released_samples_are_as_their_releases_left_them(name):
    files = [path for path in sorted((HERE / name).rglob("*")) if path.is_file() and path.name != released.VALUES[1]]
    assert hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:16] == FROZEN[name]


@pytest.mark.parametrize("version", VERSIONS[1:])
def test_an_imputer_saved_in_every_format_carries_on(version):
    then = json.loads((HERE / f"imputer-{version}" / released.VALUES[0]).read_text())
    now = released.tell(
        Imputer.load(HERE / f"imputer-{version}" / "saved.zip"), range(released.SAVED_AFTER, released.LAST_HOUR)
    )
    assert now[0] == pytest.approx(then[0], abs=0.05) and len(now) > 3
    assert all(old["lower"] < new["speed"] < old["upper"] for old, new in zip(then, now, strict=True))


@pytest.mark.parametrize(("measure", "usual", "with_late_lane"), [("flow", 300, 510), ("occupancy", 33.333, 56.667)])
def test_lanes_and_waiting_counts_of_format_3_carry_on(measure, usual, with_late_lane):
    """Lanes 0, 1 and 2 read 50, 30 and 20 in even slots. Slot 18 lacks lane 2, and two thirds of slot 20 wait."""
    imputer = Imputer.load(HERE / "imputer-3-lanes" / f"{measure}.zip")
    rows = [(n, lane, value) for n in range(62, 69) for lane, value in enumerate((50, 30, 20)) if lane or n < 66]
    rows += [(n, 2, 90) for n in range(54, 57)]
    steps, lanes, values = zip(*rows, strict=True)
    imputer.observe(["a"] * len(rows), [MONDAY + 300 * n for n in steps], values, lanes=lanes)
    found = imputer.advance(MONDAY + 900 * 23).to_polars().filter(sensor_id="a").sort("timestamp")
    assert found[measure][:3].to_list() == pytest.approx([with_late_lane, usual, usual], abs=0.01)
    assert found[measure][3] == pytest.approx(usual, rel=0.01)  # Lane 0 is out, and is still known to carry half.
    assert found["observed"].to_list() == pytest.approx([1, 1, 1, 0.5], abs=0.01)


def test_sensors_that_had_moved_in_format_2_stay_moved_and_leave_nothing_in_a_free_row():
    """The row of one was freed with a day of its readings in the window. The other was last heard in hour 47."""
    settings = changed(released.SETTINGS, time={"window_days": 5})
    shard, sent = released.make(released.stored(HERE / "checkpoint-2-moved"), settings)
    released.play(shard, range(released.SAVED_AFTER, released.LAST_HOUR))
    roster, window = shard.engine.roster, np.concatenate([speeds for _, speeds in shard.engine.window.snapshot()])
    assert roster.ids.tolist() == ["0", "1", "2", None, "moved"] and {key for key, _ in sent} == {b"2"}
    assert np.isfinite(window[:, 3:]).sum(axis=0).tolist() == [0, 48] and roster.last_heard[4] == MONDAY / 3600 + 47


def test_the_days_that_a_leap_had_put_aside_in_format_2_come_back():
    shard, _ = released.make(released.stored(HERE / "checkpoint-2-leapt"))
    released.play(shard, range(56, 60))
    shard.carry_out(Decision(Act.GO_BACK, [0], shard.watermark.clocks[0].proposal))
    released.play(shard, range(60, 62))
    window = np.concatenate([speeds for _, speeds in shard.engine.window.snapshot()])
    hours = [*range(released.SAVED_AFTER), *range(56, 60)]
    np.testing.assert_array_equal(window[hours, 0], [released.speed(0, hour) for hour in hours])


@pytest.mark.parametrize("part", ["parameters", "base", "calibration", "values"])
def test_that_check_fails_when_something_learned_is_lost(part):
    state, random = released.stored(HERE / "checkpoint-1"), np.random.default_rng(0)
    for (*_, key), parent in list(arrays_in(state["engine"]["model"])):
        if key == part:
            parent[key] = random.random(parent[key].shape).astype(parent[key].dtype)
    with pytest.raises(AssertionError):
        assert_carries_on(state, 1)


def test_an_array_of_the_wrong_shape_or_type_is_damage_wherever_it_is():
    folder = HERE / f"checkpoint-{checkpoint.FORMAT}"
    count = len(list(arrays_in(released.stored(folder))))
    assert count > 60
    for number in range(count):
        for spoil in (lambda a: np.resize(a, [size + 1 for size in a.shape]), lambda a: a.astype(np.float16)):
            state = released.stored(folder)
            path, parent = list(arrays_in(state))[number]
            parent[path[-1]] = spoil(parent[path[-1]])
            with pytest.raises(DamagedCheckpointError):
                released.make(state)
                pytest.fail(f"{path} was not checked")


def test_a_release_with_other_features_keeps_the_window_and_what_was_learned():
    """The checkpoint is made to look like one whose corrector lacked our last cue, and had another in its place."""
    state = released.stored(HERE / "checkpoint-2")
    model, plan = state["engine"]["model"], state["engine"]["refits"]["pending"]["plan"]
    theirs = {"terms": list(features.LIVE.terms), "cues": [*features.LIVE.cues[:-1], "since.dropped"]}
    plan["features"] = plan["features"] | {"live": theirs}
    model["fitted"]["live"]["features"] = model["live"]["features"] = theirs
    steps, examples = model["fitted"]["live"]["steps"], np.concatenate(model["live"]["blocks"])
    restored = released.make(state)[0].engine.model
    kept = np.concatenate(restored.live_practice.examples())[: len(examples)]
    dropped = features.LIVE.width - 1
    assert restored.fitted.live.steps == steps > 0 and examples[:, dropped].any() and not kept[:, dropped].any()
    np.testing.assert_array_equal(np.delete(kept, dropped, axis=1), np.delete(examples, dropped, axis=1))
    wanted = json.loads((HERE / "checkpoint-2" / "published-today.json").read_text())
    assert [value["speed"] for value in released.carry_on(state)[1]] == [
        pytest.approx(v["speed"], abs=0.3) for v in wanted
    ]

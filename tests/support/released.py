"""A stored checkpoint of each format, with what its own release published next, and what today's method does.

`python -m tests.support.released FOLDER` writes one of the current format. For a folder that exists it only renews
today's values, which is for after a change to the method.
"""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

from stream_tatsi import Imputer
from stream_tatsi.engine.decisions import Act, Decision
from stream_tatsi.formats.checkpoint import Encoder
from stream_tatsi.service.codecs import Codecs
from stream_tatsi.service.monitoring.metrics import Metrics
from stream_tatsi.service.shards.recovery import Bookmark
from stream_tatsi.service.shards.shard import Outlets, Shard
from stream_tatsi.service.state.disk_store import DiskStore
from stream_tatsi.settings import Settings
from tests.support.data import MONDAY

SETTINGS = Settings(time={"slot": "1h"}, model={"rank": 3})
SAVED_AFTER = 50  # hours, with a refit in flight
LAST_HOUR = 73
VALUES = "published.json", "published-today.json"


def speed(sensor, hour):
    return 40 + 10 * sensor + hour % 24 + hour % 5


def play(shard, hours):
    """Three sensors; the last is silent every seventh hour."""
    for hour in hours:
        for sensor in range(2 if hour % 7 == 6 else 3):
            value = f'{{"sensor_id": "{sensor}", "timestamp": {MONDAY + 3600 * hour}, "speed": {speed(sensor, hour)}}}'
            offset = shard.offsets.get(0, 0)
            shard.take(0, [SimpleNamespace(value=value.encode(), key=None, timestamp=0, offset=offset)])
        if shard.watermark.slowest is None:
            shard.carry_out(Decision(Act.START, [0], int(MONDAY * 1000)))
        while shard.is_behind():
            shard.publish()


def make(state, settings=SETTINGS):
    sent = []
    outbox = SimpleNamespace(send_keyed=lambda topic, messages, *_: sent.extend(messages), send=lambda *letter: None)
    return Shard("all", [0], settings, state, Outlets(outbox, Metrics(), lambda work: work(), Codecs(settings))), sent


def carry_on(state):
    """The shard, and what it has published, after another day from a stored state."""
    shard, sent = make(state)
    play(shard, range(SAVED_AFTER, LAST_HOUR))
    return shard, [json.loads(value) for _, value in sent]


def tell(imputer, hours):
    """The same feed to an `Imputer`. Returns what it gives."""
    values = []
    for hour in hours:
        sensors = range(2 if hour % 7 == 6 else 3)
        speeds = [speed(sensor, hour) for sensor in sensors]
        imputer.observe(list(map(str, sensors)), [MONDAY + 3600 * hour] * len(sensors), speeds)
        values += imputer.advance(MONDAY + 3600 * hour)
    return [value._asdict() | {"timestamp": value.timestamp.isoformat()} for value in values]


def stored(folder):
    return DiskStore(folder, "all").copies()[-1].read()


def _write(path, values):
    lines = ",\n".join(map(json.dumps, values))
    path.write_text(f"[\n{lines}\n]\n")


if __name__ == "__main__":
    if not (folder := Path(sys.argv[1])).exists():
        shard, _ = make(None)
        play(shard, range(SAVED_AFTER))
        assert shard.engine.refits.pending is not None
        folder.mkdir()
        state = shard.state() | {"bookmark": Bookmark()._asdict()}
        DiskStore(folder, "all").save(Encoder().encode(state, {"sequence": 1}))
        _write(folder / VALUES[0], carry_on(stored(folder))[1])
        tell(imputer := Imputer(SETTINGS), range(SAVED_AFTER))
        (beside := folder.with_name(folder.name.replace("checkpoint", "imputer"))).mkdir(exist_ok=True)
        imputer.save(beside / "saved.zip")
        _write(beside / VALUES[0], tell(imputer, range(SAVED_AFTER, LAST_HOUR)))
    _write(folder / VALUES[1], carry_on(stored(folder))[1])

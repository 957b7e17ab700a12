import json

import numpy as np

from stream_tatsi.offline import replay


def test_pace_follows_event_time(feed):
    now = [0.0]

    def sleep(seconds):
        now[0] += seconds

    homes = dict.fromkeys(feed.ids, 0)
    stream = replay.messages([feed], homes)
    for message in replay.paced(stream, 60, sleep, lambda: now[0]):
        assert abs(now[0] - (message.time - feed.times[0]) / 60_000) < 0.01
    assert now[0] > 4000
    assert len(list(replay.paced(replay.messages([feed], homes), None, lambda _: 1 / 0))) == len(feed)


def test_arrays_keep_each_partitions_readings_together_and_in_order(feed):
    homes = np.arange(16) % 3
    single, arrays = (
        list(replay.messages([feed], dict(zip(feed.ids, homes, strict=True)), batch)) for batch in (1, 40)
    )
    for home in range(3):
        wanted = [json.loads(message.value) for message in single if message.partition == home]
        assert [item for m in arrays if m.partition == home for item in json.loads(m.value)] == wanted
    assert max(message.readings for message in arrays) == 40

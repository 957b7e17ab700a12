import copy

import numpy as np

from stream_tatsi.engine.core import Engine
from stream_tatsi.offline.live import run_through


def test_asking_for_an_estimate_changes_nothing_and_does_not_use_the_sensors_own_reading(feed):
    engine = Engine(feed.settings)
    for _ in run_through(engine, feed, lambda share: None):
        pass
    model, slot, rows = engine.model, engine.open_slot, np.arange(len(feed.ids))
    before = copy.deepcopy(model.state())

    def estimates(speeds):
        return model.predict(model.view(slot, *engine.grid.place(slot), speeds), rows).values

    speeds = np.full(len(rows), 60, np.float32)
    first = estimates(speeds)
    speeds[0] = 10
    other = estimates(speeds)
    np.testing.assert_equal(model.state(), before)
    np.testing.assert_allclose(other[0], first[0], atol=0.01)
    assert np.abs(other[1:] - first[1:]).max() > 0.1
    model.learn(model.view(slot, *engine.grid.place(slot), speeds))
    assert (model.last_reading == slot).all()

"""Compiles every kernel before the first message, so that no live slot waits for the compiler."""

import logging
from dataclasses import replace

import numpy as np

from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.readings import Deliveries
from stream_tatsi.engine.time.watermark import Act, Decision, Watermark
from stream_tatsi.offline.city import simulate
from stream_tatsi.offline.live import run_through
from stream_tatsi.service.codecs import Codecs
from stream_tatsi.service.liveness import Interrupted, Liveness
from stream_tatsi.settings import Settings

log = logging.getLogger(__name__)

_SAY_AFTER = 4.0  # seconds


class Sample:
    partition = offset = timestamp = 0
    key: bytes | None = None
    value: bytes | None = b"[]"


def exercise(settings: Settings) -> None:
    feed = simulate(sensors=14, days=3, slots=24).feed(Settings.model_construct(model=settings.model))
    engine, end = Engine(feed.settings), int(feed.times[-1])
    for _ in run_through(engine, feed, lambda share: None):
        pass
    late = feed.readings(slice(-40, None))
    engine.observe(replace(late, speeds=feed.speeds[:40]))
    engine.observe(replace(late, ids=late.ids + "+"))
    engine.advance(end + 2 * engine.grid.slot_ms)
    watermark = Watermark(feed.settings, engine.grid, [0])
    watermark.feed(
        0, Deliveries(late.ids, late.times, late.speeds, late.counts, late.lanes, np.arange(len(late)), late.times)
    )
    for act in (Act.START, Act.CATCH_UP):
        watermark.carry_out(Decision(act, [0], int(late.times[0])))
    Codecs(feed.settings).decode([Sample()], [])
    if engine.refits.pending is not None:
        engine.refits.pending.result.exception()


def warm_up(settings: Settings, liveness: Liveness) -> None:
    runtime = liveness.runtime
    task, say_at = runtime.spawn("warm-up", lambda: exercise(settings)), runtime.now() + _SAY_AFTER
    while not task.done():
        if liveness.stopping:
            raise Interrupted
        if runtime.now() > say_at:
            log.info("Compiling the model's kernels. They are cached for later starts.")
            say_at = np.inf
        liveness.sleep(0.02)
    task.result()

"""Compiles every kernel before the first message, so that no live slot waits for the compiler."""

import logging
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.decisions import Act, Decision
from stream_tatsi.engine.readings import Deliveries
from stream_tatsi.engine.refits import Launch, in_thread
from stream_tatsi.engine.time.watermark import Watermark
from stream_tatsi.formats.messages.record import Record
from stream_tatsi.model.correction import features
from stream_tatsi.model.correction.corrector import BATCH, TARGETS
from stream_tatsi.model.refit import Fitted, RefitPlan, refit
from stream_tatsi.numerics.arrays import state_of
from stream_tatsi.numerics.compiled import is_missing_from_cache, thread_count
from stream_tatsi.numerics.matmul import padded
from stream_tatsi.offline.city import simulate
from stream_tatsi.offline.live import run_through
from stream_tatsi.service.codecs import Codecs
from stream_tatsi.service.kafka.unpacking import compile_unpacking
from stream_tatsi.service.liveness import Interrupted, Liveness
from stream_tatsi.settings import InputSettings, ModelSettings, Settings, TimeSettings, changed
from stream_tatsi.settings.measures import FLOW, SPEED, measure_of

log = logging.getLogger(__name__)

_SAY_AFTER = 4.0  # seconds


def exercise(settings: Settings, launch: Launch = in_thread) -> None:
    feed = simulate(sensors=14, days=3, slots=24).feed(Settings.model_construct(model=settings.model))
    ahead = {"ahead": ["1h"] * bool(settings.forecast.ahead)}
    engine, end, late = (
        Engine(changed(feed.settings, forecast=ahead), launch),
        int(feed.times[-1]),
        feed.readings(slice(-40, None)),
    )
    compile_unpacking()
    Codecs(feed.settings).decode([Record(0, 0, 0, None, b"[]")], [])
    watermark = Watermark(feed.settings, engine.grid, [0])
    watermark.feed(0, Deliveries(**state_of(late), offsets=np.arange(len(late)), record_times=late.times))
    for act in (Act.START, Act.CATCH_UP):
        watermark.carry_out(Decision(act, [0], int(late.times[0])))
    for _ in run_through(engine, feed, lambda share: None):
        pass
    engine.observe(replace(late, values=feed.values[:40]))
    engine.observe(replace(late, ids=late.ids + "+"))
    engine.advance(end + 2 * engine.grid.slot_ms)
    if engine.refits.pending is not None:
        engine.refits.pending.result.exception()
    if settings.input.wanted != [SPEED]:
        flows = Engine(changed(feed.settings, input={"measure": FLOW}), launch)
        flows.observe(late)
        flows.advance(end)
        flows.observe(replace(late, times=late.times + 1))
        flows.preview()


def _exercise_refits(model: ModelSettings) -> None:
    """On a full tensor and on a sparse one."""
    speeds, fitted = simulate(sensors=14, days=3, slots=24).speeds, Fitted.new(0)
    examples = [np.ones((BATCH, features.LIVE.width + TARGETS), np.int16)]
    for tensor in (speeds, np.where(np.arange(24) < 4, speeds, np.float32(np.nan))):
        refit(
            fitted,
            tensor,
            np.arange(3),
            RefitPlan(examples, [], 1, 0, 3, True),
            model,
            measure_of(InputSettings(), TimeSettings()),
        )


@contextmanager
def _second_compiler(model: ModelSettings) -> Iterator[Launch]:
    """Numba compiles on one core. So another process caches the refit's kernels, and our refits wait for it."""
    helper = None
    padded(1, 1)
    if is_missing_from_cache(padded) and thread_count(model.threads) > 1:
        with suppress(OSError):
            command = [sys.executable, "-P", "-m", __name__, str(model.rank)]
            same_code = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
            helper = subprocess.Popen(command, env=same_code, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def launch(work: Callable[[], None]) -> None:
        if helper is not None:
            helper.wait()  # if it fails, we compile what is left ourselves
        in_thread(work)

    try:
        yield launch
    finally:
        if helper is not None:
            helper.kill()
            helper.wait()


def warm_up(settings: Settings, livenesses: list[Liveness]) -> None:
    liveness, runtime = livenesses[0], livenesses[0].runtime
    with _second_compiler(settings.model) as launch:
        task, say_at = runtime.spawn("warm-up", lambda: exercise(settings, launch)), runtime.now() + _SAY_AFTER
        while not task.done():
            if liveness.stopping:
                raise Interrupted
            if runtime.now() > say_at:
                log.info("Compiling the model's kernels. They are cached for later starts.")
                say_at = np.inf
            for one in livenesses:
                one.sleep(0.02)
    task.result()


if __name__ == "__main__":
    _exercise_refits(ModelSettings(rank=int(sys.argv[1])))

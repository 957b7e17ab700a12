"""Starting warm from a file, without publishing it."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stream_tatsi.engine.core import Engine
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.offline.live import run_through
from stream_tatsi.service.kafka.partitioning import shards_of
from stream_tatsi.service.liveness import Interrupted, Liveness
from stream_tatsi.service.publisher import home_partitions
from stream_tatsi.service.shards.recovery import first_state
from stream_tatsi.service.state.checkpoints import Checkpoints
from stream_tatsi.service.state.courier import Courier
from stream_tatsi.settings import Settings

log = logging.getLogger(__name__)


def seed_shards(
    read: Callable[[], Feed | None], settings: Settings, partitions: int, courier: Courier | None, liveness: Liveness
) -> None:
    """Done before joining the group, since it may take longer than a member may stay away from poll.

    The history is `read` only if some shard needs it.
    """
    history = None
    for name, own in shards_of(settings.kafka.scope, range(partitions)).items():
        checkpoints = Checkpoints(settings, name, courier)
        if (beginning := checkpoints.beginning()) is None:
            log.info("Shard %s has a checkpoint, so the history is not needed", name)
            continue
        if (history := history or read()) is None:
            return
        mine = np.isin(home_partitions(history, partitions), own)
        part = history.only(mine[history.sensors])
        if not len(part):
            continue
        part = replace(part, ids=history.ids[mine], sensors=(np.cumsum(mine) - 1)[part.sensors].astype(np.int32))
        log.info("Shard %s: learning from %s readings of history", name, f"{len(part):,}")
        engine = Engine(settings)
        engine.registrar.holds_all_listed = settings.kafka.scope == "topic"
        engine.forecasts.publishing = False
        for _ in run_through(engine, part, lambda share: None):
            liveness.beat()
            if liveness.stopping:
                raise Interrupted
        if older := int((part.times < engine.grid.start_of(engine.window.oldest_slot(part.slots[-1]))).sum()):
            log.warning(
                "Shard %s: %s readings of the history are more than time.window_days (%d) before its end. They "
                "trained the corrector, but are not kept.", name, f"{older:,}", settings.time.window_days,
            )  # fmt: skip
        engine.disown_output()
        checkpoints.seed(
            beginning.get("blank", first_state()) | {"engine": engine.state()}, beginning.get("sequence", -1) + 1
        )

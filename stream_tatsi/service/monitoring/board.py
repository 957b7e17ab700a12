"""Where the polling loop posts how things stand, for the threads that serve HTTP."""

import threading
from typing import NamedTuple

from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.time.watermark import Watermark
from stream_tatsi.engine.views.latest import Latest
from stream_tatsi.service.kafka.watch import BrokerWatch
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.service.state.courier import Courier


class ShardView(NamedTuple):
    name: str
    partitions: list[int]
    engine: Engine  # this and the watermark may be read only under the lock
    watermark: Watermark
    lock: threading.Lock
    offsets: dict[int, int]
    record_times: dict[int, int]  # of the last record that was read
    idle: int  # partitions
    unsaved_since: float | None
    why_unusable: str | None  # if nearly all that has come lately is
    recent_readings: dict[str, int]  # by outcome, or by the reason for their rejection
    last_rejection: str | None
    closings: int  # times that it has closed slots and published them
    latest: Latest | None


class MemberView(NamedTuple):
    watch: BrokerWatch
    stable: bool
    assigned: list[str] | None  # None until the group has been joined
    shards: list[ShardView]
    misplaced: dict[str, int]
    has_notices: bool  # whether the last look at their topic succeeded


class Board:
    """Outlives every member, so that time without one is not time without a figure."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self.member: MemberView | None = None
        self.courier: Courier | None = None
        self.shards_in_group = 0
        self.stable_at = runtime.now()
        # For each shard of our last assignment, its open slot and when that last changed. Replaced, never edited.
        self.published: dict[str, tuple[int | None, float]] = {}
        self.latest: dict[str, Latest] = {}  # likewise

    def expect(self, shards: int, courier: Courier | None) -> None:
        self.shards_in_group, self.courier = shards, courier

    def post(self, member: MemberView | None) -> None:
        self.member, now = member, self._runtime.now()
        if member is None or member.assigned is None:
            return
        self.stable_at = now if member.stable else self.stable_at
        published = {name: self.published.get(name, (None, now)) for name in member.assigned}
        for shard in member.shards:
            # Redoing slots after a reload is not publishing, but going back in time is.
            before, slot = published[shard.name][0], shard.engine.open_slot
            if slot is not None and (before is None or slot > before or slot < before - shard.engine.grid.per_day // 4):
                published[shard.name] = slot, now
        self.published = published
        views = self.latest | {shard.name: shard.latest for shard in member.shards if shard.latest}
        self.latest = {name: views[name] for name in member.assigned if name in views}

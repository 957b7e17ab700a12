"""What shards have to know of each other: who has which sensor, who is to have a listed station that reports nowhere,
and who needs a renamed sensor's readings.
"""

import hashlib
import logging
from collections.abc import Mapping
from concurrent.futures import Future
from functools import lru_cache
from itertools import islice

import numpy as np

from stream_tatsi.engine.register.places import places_of
from stream_tatsi.numerics.arrays import Ints
from stream_tatsi.service.kafka.partitioning import partition_of
from stream_tatsi.service.logs import Throttle
from stream_tatsi.service.register.follower import Follower
from stream_tatsi.service.register.log import Change, History
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.service.shards.ownership import Ownership
from stream_tatsi.service.shards.shard import Shard
from stream_tatsi.service.state.courier import Courier
from stream_tatsi.service.state.state_topic import StateTopic
from stream_tatsi.settings import Settings

log = logging.getLogger(__name__)

_MOST_LISTED, _MOST_SHARED = 100_000, 50_000  # 800 kB each
_EVERY = 5.0  # seconds
_COMPLETE = 0  # in a shard's list, once it has had the time to hear its sensors


@lru_cache(maxsize=2**17)
def _fingerprint(sensor: str) -> int:
    return int.from_bytes(hashlib.blake2b(sensor.encode(), digest_size=8).digest(), "little", signed=True)


def _heard(shard: Shard) -> dict[int, tuple[str, int]]:
    """By fingerprint: the sensors that it has, each with the slot of its last accepted reading up to the present.

    In place of no slot comes a number that differs from shard to shard, so that only one keeps such a station.
    """
    engine, roster = shard.engine, shard.engine.roster
    held, rows = roster.active, roster.locate(list(engine.registrar.register.places))
    held[rows[rows >= 0]] = True
    held &= ~roster.moved & ~engine.registrar.effects.stopped(np.arange(len(held)), engine.open_slot or 0)
    heard = dict(
        zip(roster.ids[held].tolist(), roster.last_heard[held].clip(-1 - int(shard.name)).tolist(), strict=True)
    )
    now = engine.grid.slot_of(max(clock.time or 0 for clock in shard.watermark.clocks.values()))
    heard |= {sensor: max(slot, heard.get(sensor, slot)) for sensor, slot in engine.intake.newest(now).items()}
    return {_fingerprint(entry[0]): entry for entry in islice(heard.items(), _MOST_LISTED)}


def _is_current(ownership: Ownership, ends: Mapping[int, int] | None) -> bool:
    lags = ownership.inbox.lags(ends)
    return ownership.course.is_settled and not ownership.busy and lags is not None and not any(lags.values())


def _is_of_age(shard: Shard) -> bool:
    """Whether any sensor that it has not heard is silent. One that has had no readings at all waits for none."""
    engine = shard.engine
    if engine.open_slot is None or engine.refits.born is None:
        return not engine.intake.size and not shard.watermark.waiting
    return engine.open_slot - engine.refits.born >= engine.silent_after


class Placement:
    """Each shard lists its sensors, and for those on other lists too, when it last heard them.

    Members swap lists through the state topic.
    """

    def __init__(
        self, settings: Settings, shards: int, courier: Courier | None, follower: Follower, runtime: Runtime
    ) -> None:
        self._shards, self._follower, self._complete = shards, follower, set[str]()
        self._shared_out: dict[str, object] = {}  # for each shard, how things stood when the list was last gone through
        self._prefix, self._courier, self._runtime = f"{settings.kafka.input_topic}/", courier, runtime
        self._every = min(settings.state.checkpoint_every.total_seconds(), _EVERY)
        self._throttle = Throttle(log, 600)
        self._reviewed = -_EVERY + runtime.now()
        self._swap: Future[dict[str, bytes]] | None = None
        self._others: dict[str, bytes] = {}
        self.misplaced: dict[str, int] = {}

    def review(self, owned: Mapping[str, Ownership], ends: Mapping[int, int] | None) -> None:
        if not owned or self._runtime.now() - self._reviewed < self._every:
            return
        self._reviewed = self._runtime.now()
        if self._swap is not None and self._swap.done():
            self._others, self._swap = self._others if self._swap.exception() else self._swap.result(), None
        heard = {name: _heard(ownership.shard) for name, ownership in owned.items()}
        current = {name for name, ownership in owned.items() if _is_current(ownership, ends)}
        self._complete = {
            name for name in owned if name in self._complete or (name in current and _is_of_age(owned[name].shard))
        }
        lists = {name: sorted(own) + [_COMPLETE] * (name in self._complete) for name, own in heard.items()}
        ours = {f"{self._prefix}{name}/roster": np.array(own, "<i8").tobytes() for name, own in lists.items()}
        everyone, counts = np.unique(self._gathered(ours, "/roster"), return_counts=True)
        twice = set(everyone[counts > 1].tolist())
        shared = {name: sorted(twice & own.keys())[:_MOST_SHARED] for name, own in heard.items()}
        for name, prints in shared.items():
            ours[f"{self._prefix}{name}/heard"] = np.array([(p, heard[name][p][1]) for p in prints], "<i8").tobytes()
        latest: dict[int, int] = {}
        for fingerprint, slot in self._gathered(ours, "/heard").reshape(-1, 2).tolist():
            latest[fingerprint] = max(slot, latest.get(fingerprint, slot))
        self.misplaced = {name: len(prints) for name, prints in shared.items()}
        for name, ownership in owned.items():
            moved = dict(heard[name][p] for p in shared[name] if latest[p] > heard[name][p][1])
            # Only with everything read is it certain that they have not reported here as well.
            if moved and name in current:
                log.warning("Shard %s: %d sensors, such as %r, have moved to another partition; leaving them to it",
                            name, len(moved), min(moved))  # fmt: skip
                ownership.decider.moved = moved
            elif shared[name]:
                self._complain(name, len(shared[name]), heard[name][shared[name][0]][0])
            self._pass_on_histories(ownership.shard)
            if name in current and counts[everyone == _COMPLETE].sum() >= self._shards:
                self._share_out(name, ownership, everyone)
        if self._courier is not None and self._courier.connected and self._swap is None:
            self._swap = self._courier.send(lambda topic: self._exchange(topic, ours))

    def _share_out(self, name: str, ownership: Ownership, everyone: Ints) -> None:
        """A listed station that no shard has goes to that of its nearest neighbour, or without a place, by its id."""
        engine = ownership.shard.engine
        listed, now = engine.registrar.register.places, (engine.registrar.register.edition, hash(everyone.tobytes()))
        if not listed or engine.open_slot is None or self._shared_out.get(name) == (now, id(engine)):
            return
        self._shared_out[name], ids = (now, id(engine)), list(listed)
        held = np.isin(np.array(list(map(_fingerprint, ids)), np.int64), everyone)
        here = np.append((rows := engine.roster.locate(ids)) >= 0, False)
        here[:-1] &= ~np.append(engine.roster.moved, False)[rows]
        places = places_of(listed, dict(zip(ids, range(len(ids)), strict=True)), len(ids))
        free, placed = np.flatnonzero(~held & (rows < 0)), places.known(len(ids))
        ownership.decider.adopted = [
            ids[at]
            for at, nearest in zip(free.tolist(), places.nearest(free, held)[0][:, 0].tolist(), strict=True)
            if (here[nearest] if placed[at] else str(partition_of(ids[at].encode(), self._shards)) == name)
        ]

    def _pass_on_histories(self, shard: Shard) -> None:
        """Of renamed sensors whose new ids have turned up on another shard."""
        engine, follower = shard.engine, self._follower
        sent = follower.log.histories.keys() | {one.history.sensor_id for one in list(follower.unsent) if one.history}
        rows, moved = engine.roster.rows, engine.roster.moved
        for rename in engine.registrar.register.renames:
            old, new = rename.sensor_id, rename.new_id or ""
            if old in rows and old not in sent and new in rows and moved[rows[new]] and engine.open_slot is not None:
                first, speeds = engine.registrar.history(rename, engine.open_slot)
                if not np.isnan(speeds).all():
                    history = History.of(old, engine.grid.start_of(first), engine.grid.slot_ms, speeds)
                    follower.unsent.append(Change(history=history))

    def _gathered(self, ours: dict[str, bytes], kind: str) -> np.ndarray:
        return np.frombuffer(
            b"".join(value for key, value in (self._others | ours).items() if key.endswith(kind)), "<i8"
        )

    def _exchange(self, topic: StateTopic, ours: dict[str, bytes]) -> dict[str, bytes]:
        topic.refresh()
        lists = {key: value for key, (_, value) in topic.index.items() if key.endswith(("/roster", "/heard"))}
        for key, value in ours.items():
            if lists.get(key, b"") != value:
                topic.write(key, value or None)
        return {key: value for key, value in lists.items() if key.startswith(self._prefix)}

    def _complain(self, name: str, count: int, example: str) -> None:
        self._throttle.log(
            logging.ERROR,
            name,
            f"Shard {name}: {count:,} sensors, such as {example!r}, also report on another partition and get "
            'conflicting estimates. Keep each sensor on one partition, or use kafka.scope = "topic".',
        )

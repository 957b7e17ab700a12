"""Taking a shard over: which checkpoint to start from, and whether the way on from it can be repeated exactly."""

import hashlib
import logging
from dataclasses import dataclass, replace
from typing import NamedTuple

from stream_tatsi import __version__
from stream_tatsi.engine.decisions import Act
from stream_tatsi.numerics.arrays import State
from stream_tatsi.service.kafka.interface import Group, Topic
from stream_tatsi.service.shards.shard import Outlets, Shard
from stream_tatsi.service.state.checkpoints import Checkpoints
from stream_tatsi.service.state.journal import Journal
from stream_tatsi.settings import Settings

log = logging.getLogger(__name__)

LOST_TRACK = -1  # in place of a number of decisions


class Bookmark(NamedTuple):
    """What a checkpoint says beside the shard's own state."""

    decisions: int = 0  # carried out so far
    final: int = 0  # the number of its owner, if that published nothing after it
    topic: str | None = None  # the input topic's identity
    settings: str | None = None  # a fingerprint of the release, and of those that shape values
    reached: int = 0  # the last slot that an owner whose work could not be repeated may have opened
    gone_after: int = 0  # the slot after which input went missing that such an owner may have read


def fingerprint(settings: Settings) -> str:
    shaping = settings.model_dump_json(
        include={"time", "input", "sensors", "output", "model"}, exclude_defaults=True,
        exclude={"time": {"idle_after"}, "model": {"threads"}, "output": {"format", "key", "framed_keys", "subject"}},
    )  # fmt: skip
    return hashlib.sha256(f"{__version__}{shaping}".encode()).hexdigest()[:12]


def first_state() -> State:
    """A shard that has no model, and has read nothing."""
    return {"engine": None, "topic": None, "bookmark": Bookmark()._asdict()}


@dataclass
class Recovery:
    """A shard as its checkpoint left it, and what has happened since."""

    shard: Shard
    journal: Journal
    bookmark: Bookmark
    ends: dict[int, int]  # no earlier owner has read past these; empty if none has gone past the checkpoint
    lost: int = 0  # messages that retention removed unread
    recreated: bool = False


def recover(
    name: str, partitions: list[int], settings: Settings, topic: Topic, group: Group, checkpoints: Checkpoints,
    outlets: Outlets, wall_ms: int,
) -> Recovery:  # fmt: skip
    committed = {partition: mark for partition in partitions if (mark := group.committed(partition))}
    journal, bounds = Journal.decode(committed), {partition: group.bounds(partition) for partition in partitions}
    has_run = journal.owner > 0 or journal.open_slot is not None
    if is_damaged := journal.is_damaged:
        log.warning("Shard %s: the journal in the metadata of the group's offsets cannot be read", name)
    if None not in (journal.topic, topic.identity) and journal.topic != topic.identity:
        journal = journal.kept_for_another_topic()
    original = [partition for partition, _ in journal.origin or () if partition in bounds] or partitions

    def restore(state: State) -> tuple[Shard, Bookmark]:
        shard = Shard(name, partitions if state["topic"] else original, settings, state, outlets)
        return shard, Bookmark(**state["bookmark"])

    found = checkpoints.load(restore, journal.sequence if has_run else None, journal.first_sequence)
    shard, bookmark = found or (Shard(name, original, settings, None, outlets), Bookmark())
    same_topic = None in (journal.topic, bookmark.topic) or journal.topic == bookmark.topic  # or owners count anew
    handed_over = bookmark.final > 0 and journal.owner in (0, bookmark.final) and same_topic
    clean = (handed_over or not (has_run or shard.offsets or bookmark.settings)) and not is_damaged
    recovery = Recovery(shard, journal, bookmark, {} if clean else {p: end for p, (_, end) in bounds.items()})
    if not shard.offsets and journal.open_slot is not None:
        log.warning(
            "Shard %s: the group has offsets but there is no checkpoint. Rebuilding the model from the start "
            "of the topic, without publishing again what was published.", name,
        )  # fmt: skip
    gone = _place(recovery, bounds, settings, topic, has_run)
    if not (has_run or found or is_damaged):
        recovery.journal.origin = [list(pair) for pair in shard.offsets.items()]
    elif clean and bookmark.decisions != LOST_TRACK:
        recovery.journal.start_at(bookmark.decisions)
    elif obstacle := gone or _obstacle(recovery, settings):
        log.warning(
            "Shard %s: the work since its checkpoint cannot be repeated exactly, because %s. Values that may have "
            "been published already get higher revisions, and such forecasts are left out.", name, obstacle,
        )  # fmt: skip
        recovery.bookmark = _lost(bookmark, shard, journal, wall_ms if gone else None)
    elif bookmark.decisions > journal.end:  # the group's offsets have been set back
        recovery.journal.start_at(bookmark.decisions)
    if not has_run:
        recovery.journal.settings = fingerprint(settings)
    # Partitions that the group knows nothing of are committed where we begin them.
    offsets = {p: min(recovery.journal.offsets.get(p, shard.offsets[p]), bounds[p][1]) for p in partitions}
    recovery.journal = replace(
        recovery.journal, offsets=offsets, owner=max(journal.owner, bookmark.final) + 1, topic=topic.identity
    )
    return recovery


def _lost(bookmark: Bookmark, shard: Shard, journal: Journal, gone_at: int | None) -> Bookmark:
    """Notes how far earlier owners may have gone. `gone_at` is the wall clock's time, if their input is gone."""
    engine, entries = shard.engine, journal.entries
    slots = [bookmark.reached, *(entry.open_slot or 0 for entry in entries)]
    slots += [shard.watermark.open_slot(e.decision.value) for e in entries if e.decision.act == Act.CATCH_UP]
    if gone_at is not None:
        bookmark = bookmark._replace(gone_after=shard.newest_slot)
        if shard.newest_slot >= engine.window.oldest_slot(now := engine.grid.slot_of(gone_at)):
            slots.append(now)  # the feed may be live
    return bookmark._replace(decisions=LOST_TRACK, reached=max(slots))


def _place(
    recovery: Recovery, bounds: dict[int, tuple[int, int]], settings: Settings, topic: Topic, has_run: bool
) -> str | None:
    """Give the shard an offset for every partition. Says why, if input since the checkpoint is gone."""
    shard, journal, name = recovery.shard, recovery.journal, settings.kafka.input_topic
    identities = (recovery.bookmark.topic, topic.identity)
    shorter = any(shard.offsets.get(partition, 0) > end for partition, (_, end) in bounds.items())
    if shard.offsets and (identities[0] != identities[1] if None not in identities else shorter):
        log.error("The topic %s has been recreated. Keeping the model, and reading it from the start.", name)
        recovery.recreated = True
        if journal.topic is None or journal.origin is not None:  # it tells of another topic, or of another model
            recovery.journal = journal.kept_for_another_topic()
        for partition, (first, _) in bounds.items():
            shard.offsets[partition] = first
        return "the input topic has been recreated"
    # Without a checkpoint, offsets that someone else has set for the group say where to begin.
    given = {pair[0]: pair[1] for pair in journal.origin or ()} if has_run else journal.offsets
    obstacle = "the input topic is another one" if recovery.bookmark.settings and not shard.offsets else None
    for partition, (first, end) in bounds.items():
        wanted = shard.offsets.get(partition, given.get(partition, first))
        if wanted < first:
            obstacle = "retention has removed some of its input"
            recovery.lost += report_removed(name, partition, max(wanted, journal.offsets.get(partition, 0)), first)
        shard.offsets[partition] = min(max(wanted, first), end)
    return obstacle


def report_removed(topic: str, partition: int, wanted: int, first: int) -> int:
    """Returns how many messages were never read."""
    if wanted < first:
        log.error(
            "Retention removed offsets %d to %d of %s partition %d before they were read. Keeping the model and "
            "going on from offset %d. Raise the topic's retention.", wanted, first - 1, topic, partition, first,
        )  # fmt: skip
    return max(first - wanted, 0)


def _obstacle(recovery: Recovery, settings: Settings) -> str | None:
    shard, journal, bookmark = recovery.shard, recovery.journal, recovery.bookmark
    if bookmark.decisions < journal.first or journal.is_damaged:
        return "the decisions made since are no longer all known"
    if (bookmark.settings or journal.settings) != fingerprint(settings):
        return "the release or the settings have changed"
    if shard.engine.open_slot is None and journal.open_slot is not None and journal.origin is None:
        return "it is not known how the model began"
    if bookmark.decisions < journal.end:
        offsets = journal.entries[bookmark.decisions - journal.first].offsets
        if any(shard.offsets.get(partition, 0) > offset for partition, offset in offsets.items()):
            return "it was made by a member that had been replaced"
    return None

"""Putting a backup, or nothing, in the place of a stopped group's state.

The new checkpoints look like those of a clean stop. They are numbered above all earlier ones, which the journal
declares void, so that the copies on other members' disks do not come back.
"""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.decisions import Act
from stream_tatsi.engine.output.ledger import REVISION_STEP
from stream_tatsi.errors import InputError, SettingsError, StateError
from stream_tatsi.formats.checkpoint import Encoder, Snapshot
from stream_tatsi.numerics.arrays import State
from stream_tatsi.service.kafka import topics
from stream_tatsi.service.kafka.interface import Committed, Kafka
from stream_tatsi.service.kafka.partitioning import shards_of
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.service.shards.recovery import Bookmark, fingerprint, first_state
from stream_tatsi.service.state.disk_store import DiskStore, locked
from stream_tatsi.service.state.journal import ROOM, Journal
from stream_tatsi.service.state.state_topic import StateTopic
from stream_tatsi.service.state.topic_store import TopicStore
from stream_tatsi.service.upkeep.backup import Backup
from stream_tatsi.service.upkeep.conversion import converted, settings_of, speed_factor
from stream_tatsi.service.upkeep.editor import Editor
from stream_tatsi.service.upkeep.report import model_in
from stream_tatsi.service.upkeep.stores import Stores, opened, reach_of
from stream_tatsi.settings import Settings

_STOP_FIRST = "Stop every member first, standbys too. Nothing was changed."
_HEADROOM = 1_000_000  # in sequence, over checkpoints on other disks that the journal has not heard of


class Replacement:
    """First it is planned, which changes nothing and says what would happen. Then it may be carried out."""

    def __init__(self, settings: Settings, kafka: Kafka, runtime: Runtime, stores: Stores) -> None:
        self._settings, self._kafka, self._runtime, self._stores = settings, kafka, runtime, stores
        name, self._measure = settings.kafka.input_topic, settings.input.chosen
        with closing(kafka.admin()) as admin:
            self._topic = topics.require(kafka, admin, settings.kafka, [name], [], runtime.sleep)[name]
        partitions = range(self._topic.partitions)
        self._shards = shards_of(settings.kafka.scope, partitions)
        with closing(kafka.reader("state")) as reader:
            self._firsts, self._ends = reader.firsts(name, partitions), reader.ends(name, partitions)
        self._backup: Backup | None = None
        self._speeds: str | None = None
        self._blank_from = self._ends

    def _losses(self) -> Iterator[str]:
        for name, copy in sorted(self._stores.newest().items()):
            yield f"This erases shard {name}, on disk and in Kafka: {model_in(copy.engine)}."
        yield from (f"This erases what cannot be read. {problem}" for problem in self._stores.unreadable)
        if not self._stores.newest() and not self._stores.unreadable:
            yield "There is no checkpoint here to lose. Any on other members' disks become void."

    def plan_reset(self, reread: bool) -> list[str]:
        self._blank_from, name = self._firsts if reread else self._ends, self._settings.kafka.input_topic
        read = {p: offset for journal in self._stores.journals.values() for p, offset in journal.offsets.items()}
        unread = sum(end - min(max(read.get(p, 0), self._firsts[p]), end) for p, end in self._ends.items())
        start = (
            f"The daemon will start with no model, from the end of {name}, and skip up to {unread:,} unread messages."
        )
        if reread:
            held = sum(self._ends.values()) - sum(self._firsts.values())
            start = f"The daemon will start with no model, reread up to {held:,} messages of {name}, and publish anew."
        return [*self._losses(), start]

    def plan_restore(self, backup: Backup, speeds: str | None) -> list[str]:
        self._backup, self._speeds, self._blank_from, lines = backup, speeds, self._firsts, list(self._losses())
        if not set(backup.shards[self._measure]) <= set(self._shards):
            raise SettingsError(
                f"The backup has the shards {', '.join(backup.shards[self._measure])}, but kafka.scope and the "
                f"input topic's partitions give {', '.join(self._shards)}. Make them as they were."
            )
        for name in backup.shards[self._measure]:
            state = backup.read(self._measure, name, outline=True)
            lines.append(f"Shard {name} becomes: {model_in(engine := state['engine'])}.")
            if engine and settings_of(engine, self._settings).model_dump() != self._settings.model_dump():
                speed_factor(engine, self._settings, speeds)
                lines.append(
                    "  Its readings are kept, and its model is learned anew for the settings' slot, zone and unit."
                )
            if not self._is_same_input(state):
                lines.append("  The input topic is another one, and will be read from its start.")
            elif self._has_gap(state):
                lines.append("  Retention has removed some of the input since. What was published meanwhile stands.")
            elif count := sum(self._ends[int(p)] - offset for p, offset in state["offsets"].items()):
                lines.append(f"  The {count:,} messages since will be read again, and their slots published anew.")
        return lines

    def _is_same_input(self, state: State) -> bool:
        identity = Bookmark(**state["bookmark"]).topic
        if state["topic"] != self._settings.kafka.input_topic or identity not in (None, self._topic.identity):
            return False
        return all(offset <= self._ends.get(int(p), -1) for p, offset in state["offsets"].items())

    def _has_gap(self, state: State) -> bool:
        return any(offset < self._firsts[int(p)] for p, offset in state["offsets"].items())

    def _outranks(self) -> State:
        """What a new model must know to outrank all that has been published."""
        stores, backup, newest = self._stores, self._backup, self._stores.newest()
        outlines = [copy.outline for copy in stores.copies if copy.outline]
        outlines += (
            [backup.read(self._measure, name, outline=True) for name in backup.shards[self._measure]] if backup else []
        )
        journals = {name: one for name, one in stores.journals.items() if one.owner or one.open_slot or one.is_damaged}
        if not (outlines or journals or stores.unreadable):
            return {}
        floor, until = map(
            max, zip((0, 0), *map(reach_of, outlines), *((one.floor, 0) for one in journals.values()), strict=True)
        )
        finals = {name: Bookmark(**copy.outline["bookmark"]).final for name, copy in newest.items() if copy.outline}
        if not journals or any(finals.get(name) != journal.owner for name, journal in journals.items()):
            # It did not stop cleanly, or not here, so it may have gone on beyond its checkpoints.
            times = [
                e.decision.value for one in journals.values() for e in one.entries if e.decision.act == Act.CATCH_UP
            ]
            until = max(until, self._runtime.wall_ms(), *times)
        return {"outranks": {"floor": floor + REVISION_STEP, "until": until}}

    def _restored(self, backup: Backup, name: str) -> State:
        state, settings = backup.read(self._measure, name), self._settings
        if stored := state["engine"]:
            then = settings_of(stored, settings)
            try:
                engine = Engine.restore(then, stored, lambda work: None)
            except (LookupError, TypeError, AttributeError) as error:
                raise InputError(f"The backup's shard {name} is incomplete ({error!r}). Nothing was changed.") from None
            if then.model_dump() != settings.model_dump():
                engine = converted(engine, settings, speed_factor(stored, settings, self._speeds))
                state |= {"engine": engine.state(), "clocks": {}}
        return state

    def _prepared(self, name: str, sequence: int, outranks: State) -> tuple[Snapshot, Journal]:
        settings, before = self._settings, self._stores.journals.get(name, Journal({}))
        is_saved = self._backup is not None and name in self._backup.shards[self._measure]
        state = self._restored(self._backup, name) if self._backup and is_saved else first_state()
        offsets, open_slot = (
            {p: self._blank_from[p] for p in self._shards[name]},
            (state["engine"] or {}).get("open_slot"),
        )
        if is_saved and self._is_same_input(state):
            # Estimates for slots whose input is gone must not outrank what was published from that input.
            open_slot = (
                max(open_slot or 0, before.open_slot or 0) if self._has_gap(state) and state["clocks"] else open_slot
            )
            offsets |= {int(p): max(offset, self._firsts[int(p)]) for p, offset in state["offsets"].items()}
        else:
            state["clocks"] = {}
        bookmark = Bookmark(0, before.owner + 1, self._topic.identity, fingerprint(settings))
        state |= outranks | {"topic": settings.kafka.input_topic, "offsets": {str(p): at for p, at in offsets.items()}}
        state["bookmark"], blank = bookmark._asdict(), state["engine"] is None
        journal = Journal(
            offsets, open_slot, owner=bookmark.final, sequence=sequence, floor=reach_of(state)[0],
            topic=self._topic.identity, origin=[list(pair) for pair in offsets.items()] if blank else None,
            first_sequence=sequence,
        )  # fmt: skip
        return Encoder().encode(state, {"sequence": sequence} | ({"blank": state} if blank else {})), journal

    @contextmanager
    def prepared(self) -> Iterator[Callable[[], None]]:
        """Makes every checkpoint, and so finds out whether that can be done. Yields the step that cannot be undone."""
        settings, stores, outranks = self._settings, self._stores, self._outranks()
        known = [
            *(copy.sequence for copy in stores.copies),
            *(journal.sequence for journal in stores.journals.values()),
        ]
        sequence, directory, offsets = (
            max(known, default=0) + _HEADROOM,
            settings.state.directory,
            dict[int, Committed](),
        )
        with tempfile.TemporaryDirectory(dir=directory, prefix=".new-") as folder:
            for name in self._shards:
                snapshot, journal = self._prepared(name, sequence, outranks)
                DiskStore(Path(folder), name).save(snapshot)
                offsets |= journal.encode(ROOM, 0)
            yield lambda: self._carry_out(Path(folder), offsets)

    def _carry_out(self, folder: Path, offsets: dict[int, Committed]) -> None:
        settings = self._settings
        with self._state_topic() as topic:
            # This voids the old checkpoints. The broker refuses it if a member has joined meanwhile.
            with closing(self._kafka.admin()) as admin:
                admin.commit(settings.kafka.group_id, settings.kafka.input_topic, offsets)
            for name in sorted(self._stores.shards | self._shards.keys()):
                self._replace(name, folder, topic)
        if self._backup is not None and self._backup.register:
            register = self._backup.register
            Editor(settings, self._kafka, self._runtime).change(lambda now: now if now.edition else register)

    @contextmanager
    def _state_topic(self) -> Iterator[StateTopic | None]:
        if not self._settings.state.in_kafka:
            yield None
            return
        with closing(StateTopic(self._kafka, self._settings, len(self._shards), self._runtime, lambda: None)) as topic:
            yield topic

    def _replace(self, name: str, prepared: Path, topic: StateTopic | None) -> None:
        directory = self._settings.state.directory
        if (own := directory / f"shard-{name}").exists():
            shutil.rmtree(own)
        if name in self._shards:
            (prepared / own.name).rename(own)
        if topic is not None:
            (store := TopicStore(topic, self._settings.kafka.input_topic, name)).erase()
            for copy in DiskStore(directory, name).copies():
                store.save(Snapshot(copy.manifest, {piece: copy.folder / piece for piece in copy.manifest["pieces"]}))


@contextmanager
def replacement(settings: Settings, kafka: Kafka, runtime: Runtime) -> Iterator[Replacement]:
    """Holds the state directory meanwhile. Refuses while any member runs."""
    with locked(settings.state.directory, _STOP_FIRST):
        # One that was killed stays in the group until its session has timed out.
        give_up = runtime.now() + settings.kafka.session_timeout.total_seconds() + 2
        with closing(kafka.admin()) as admin:
            while (members := admin.members(settings.kafka.group_id)) and runtime.now() < give_up:
                runtime.sleep(0.5)
        if members:
            raise StateError(
                f"The group {settings.kafka.group_id} has members running, on {', '.join(sorted(set(members)))}. "
                f"{_STOP_FIRST}"
            )
        with opened(settings, kafka, runtime) as stores:
            yield Replacement(settings, kafka, runtime, stores)

"""Everything that a group has stored: checkpoints on this disk and in Kafka, and the journals with its offsets."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from functools import cached_property

from stream_tatsi.engine.register.entries import Register
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.errors import StateError
from stream_tatsi.formats import checkpoint
from stream_tatsi.numerics.arrays import State
from stream_tatsi.service.kafka.interface import Admin, Kafka, Topic
from stream_tatsi.service.kafka.partitioning import shards_of
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.service.state.disk_store import DiskCopy, DiskStore
from stream_tatsi.service.state.journal import Journal
from stream_tatsi.service.state.state_topic import StateTopic, state_topic_name
from stream_tatsi.service.state.topic_store import TopicCopy, TopicStore
from stream_tatsi.settings import Settings, TimeSettings

ATTEMPTS = 4  # a running daemon may replace a checkpoint while it is being read


def grid_of(engine: State) -> SlotGrid:
    return SlotGrid(TimeSettings(slot=engine["identity"]["time.slot"], timezone=engine["identity"]["time.timezone"]))


def reach_of(state: State) -> tuple[int, int]:
    """For a shard's outline: the most that it adds to revisions, and the time up to which it has closed slots."""
    floor, until = (state.get("outranks", {}).get(key, 0) for key in ("floor", "until"))
    if (engine := state["engine"]) is None:
        return floor, until
    ledger = engine["ledger"]
    end = max(engine["open_slot"] or 0, ledger.get("outranked", 0), *(end for _, end in ledger["closed"]))
    return max(floor, ledger["floor"]), max(until, grid_of(engine).start_of(end) if end else 0)


@dataclass(frozen=True)
class Copy:
    """A checkpoint in one of the stores."""

    shard: str
    stored: DiskCopy | TopicCopy

    @property
    def sequence(self) -> int:
        return int(self.stored.manifest["sequence"])

    @cached_property
    def outline(self) -> State | None:
        """None if it is damaged, or has just been replaced."""
        try:
            return checkpoint.decode(self.stored.manifest, self.stored.fetcher(), outline=True)
        except StateError:
            return None

    @property
    def engine(self) -> State | None:
        return self.outline and self.outline["engine"]

    @property
    def sensors(self) -> list[str]:
        return [sensor for sensor in self.engine["roster"]["ids"] if sensor is not None] if self.engine else []


@dataclass
class Stores:
    """As they were a moment ago. The fields after `copies` stay empty without Kafka."""

    copies: list[Copy] = field(default_factory=list)  # oldest first
    unreadable: list[str] = field(default_factory=list)  # what is wrong with the others
    shards: set[str] = field(default_factory=set)  # that either store has anything of
    input: Topic | None = None
    state_topic: StateTopic | None = None
    members: list[str] = field(default_factory=list)
    journals: dict[str, Journal] = field(default_factory=dict)

    def newest(self) -> dict[str, Copy]:
        """For each shard, the one that a daemon on this disk would start from."""
        firsts = {name: journal.first_sequence for name, journal in self.journals.items()}
        usable = (copy for copy in self.copies if copy.sequence >= firsts.get(copy.shard, 0) and copy.outline)
        return {copy.shard: copy for copy in usable}

    def whole(self) -> dict[str, Copy]:
        """The newest of each of the group's shards. It is an error if one that has published has none."""
        newest = {name: copy for name, copy in self.newest().items() if name in self.journals or not self.journals}
        if missing := [name for name, journal in self.journals.items() if journal.open_slot and name not in newest]:
            raise StateError(
                f"Shard {missing[0]} has no checkpoint that can be read here. See `stream-tatsi state show`."
            )
        return dict(sorted(newest.items()))

    def register(self) -> Register:
        """As a checkpoint has it."""
        for copy in self.newest().values():
            if copy.engine and callable(entries := copy.engine.get("register", {}).get("entries")):
                return Register.restore(entries())
        return Register()

    def add(self, shard: str, store: DiskStore | TopicStore) -> None:
        self.shards.add(shard)
        try:
            self.copies += [Copy(shard, copy) for copy in store.copies()]
        except StateError as error:
            self.unreadable.append(f"Shard {shard}: {error}")
        self.copies.sort(key=lambda copy: (copy.sequence, isinstance(copy.stored, DiskCopy)))


def journals_of(admin: Admin, settings: Settings, partitions: int) -> dict[str, Journal]:
    committed = admin.committed(settings.kafka.group_id, settings.kafka.input_topic)
    shards = shards_of(settings.kafka.scope, range(partitions)).items()
    return {name: Journal.decode({p: committed[p] for p in own if p in committed}) for name, own in shards}


@contextmanager
def opened(settings: Settings, kafka: Kafka | None, runtime: Runtime) -> Iterator[Stores]:
    """Changes nothing. Without `kafka`, the disk alone."""
    stores, topic, directory = Stores(), settings.kafka.input_topic, settings.state.directory
    for folder in sorted(directory.glob("shard-*")):
        stores.add(name := folder.name.removeprefix("shard-"), DiskStore(directory, name))
    with ExitStack() as stack:
        if kafka is not None:
            with closing(kafka.admin()) as admin:
                found = admin.describe([topic, state_topic_name(settings)])
                stores.input, stores.members = found[topic], admin.members(settings.kafka.group_id)
                stores.journals = journals_of(admin, settings, stores.input.partitions if stores.input else 0)
            if settings.state.in_kafka and found[state_topic_name(settings)]:
                state_topic = StateTopic(kafka, settings, 1, runtime, lambda: None, writing=False)
                stores.state_topic = stack.enter_context(closing(state_topic))
                for name in sorted({key.split("/")[1] for key in state_topic.index if key.startswith(f"{topic}/")}):
                    stores.add(name, TopicStore(state_topic, topic, name))
        yield stores

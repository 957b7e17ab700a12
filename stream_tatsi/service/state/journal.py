"""The decisions that the records alone do not settle, kept with the group's committed offsets.

Whoever resumes from a checkpoint repeats them at the same offsets, and so computes the same values. They travel in
the offsets' metadata because that is small, quick, apart from the disk and the state topic, and refused to a member
that has been replaced.
"""

import base64
import json
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

import zstandard

from stream_tatsi.engine.decisions import Act, Decision
from stream_tatsi.service.kafka.interface import Committed

ROOM = 3900  # characters for each partition; brokers allow 4,096 by default
_MOST_ENTRIES = 300
_MOST_BYTES = 2**24
_OPENING, _PADDING = "journal=", "."  # base85 has no full stop


class Entry(NamedTuple):
    """A decision, and where the shard stood when it was made."""

    offsets: dict[int, int]
    open_slot: int | None
    decision: Decision


@dataclass
class Journal:
    """What the group remembers of one shard."""

    offsets: dict[int, int]  # everything that follows from the records before these has reached the broker,
    open_slot: int | None = None  # with this slot open
    settled: int = 0  # and this many decisions carried out
    late: list[list[int]] = field(default_factory=list)  # but for late readings from these (partition, offset) on
    owner: int = 0  # counts the times that the shard has been loaded
    sequence: int = 0  # of the newest checkpoint
    floor: int = 0  # the most that has been added to a revision
    topic: str | None = None  # the input topic's identity
    origin: list[list[int]] | None = None  # (partition, offset) from which the model began with nothing
    settings: str | None = None  # the fingerprint of those that it began with
    edition: int = 0  # of the sensor list and the notices in force
    first_sequence: int = 0  # checkpoints before this one were given up by a restore or a reset
    first: int = 0  # the number of the first entry
    entries: list[Entry] = field(default_factory=list)
    is_damaged: bool = False  # the group has one, but it cannot be read

    @property
    def end(self) -> int:
        """The number that the next entry will get."""
        return self.first + len(self.entries)

    @property
    def fully_published(self) -> dict[int, int]:
        """Offsets before which every reading has had its effect on the closed slots."""
        return self.offsets | {p: min(offset, self.offsets[p]) for p, offset in self.late if p in self.offsets}

    def kept_for_another_topic(self) -> "Journal":
        return Journal(
            {}, owner=self.owner, sequence=self.sequence, floor=self.floor, first_sequence=self.first_sequence
        )

    def add(self, entry: Entry) -> None:
        self.entries.append(entry)

    def start_at(self, number: int) -> None:
        """Carry on from a checkpoint that has carried out this many decisions, and to which nothing is to be added."""
        if number != self.end:
            self.first, self.entries, self.settled = number, [], number

    def advance(self, offsets: Mapping[int, int], open_slot: int | None, settled: int, late: Mapping[int, int]) -> None:
        self.late = [list(pair) for pair in late.items()]
        self.offsets = {partition: max(offsets[partition], offset) for partition, offset in self.offsets.items()}
        self.open_slot, self.settled = open_slot, settled

    def note_read(self, offsets: Mapping[int, int]) -> None:
        """These records' dead letters have gone out, though the slots that they close may not have."""
        self.advance(offsets, self.open_slot, self.settled, self.fully_published)

    def break_off(self) -> None:
        """Something has happened that cannot be repeated, so no earlier checkpoint leads here."""
        self.first, self.entries = self.end + 1, []

    def encode(self, room: int, applied: int) -> dict[int, Committed]:
        """Old entries are dropped to fit, but none from number `applied` on."""
        self._drop(len(self.entries) - _MOST_ENTRIES, applied)
        while len(text := self._text()) > room * len(self.offsets) and self._drop(len(self.entries) // 4 + 1, applied):
            pass
        size = -(-len(text) // len(self.offsets))
        return {
            partition: Committed(offset, _OPENING + text[at * size : (at + 1) * size])
            for at, (partition, offset) in enumerate(sorted(self.offsets.items()))
        }

    def _drop(self, count: int, applied: int) -> int:
        count = max(min(count, applied - self.first), 0)
        self.first, self.entries = self.first + count, self.entries[count:]
        return count

    def _text(self) -> str:
        entries, before = [], dict[int, int]()
        for offsets, open_slot, decision in self.entries:
            steps = [[partition, offset - before.get(partition, 0)] for partition, offset in offsets.items()]
            entries.append([steps, open_slot, *decision])
            before = offsets
        head = {name: value for name, value in vars(self).items() if name not in ("offsets", "entries", "is_damaged")}
        packed = zstandard.ZstdCompressor(level=6, write_checksum=True).compress(json.dumps([head, entries]).encode())
        return base64.b85encode(packed).decode()

    @classmethod
    def decode(cls, committed: Mapping[int, Committed]) -> "Journal":
        """Offsets that someone else set give an empty journal, and those that go with format 1 give only their slot."""
        offsets, notes = {p: one.offset for p, one in committed.items()}, [committed[p].note for p in sorted(committed)]
        if slots := [int(found[1]) for note in notes if (found := re.fullmatch(r"slot=(\d+)", note))]:
            return cls(offsets, max(slots) or None)
        if not (parts := [note.removeprefix(_OPENING) for note in notes if note.startswith(_OPENING)]):
            return cls(offsets)
        try:
            return cls._unpacked(offsets, base64.b85decode("".join(parts).replace(_PADDING, "")))
        except (ValueError, TypeError, AttributeError, zstandard.ZstdError):
            return cls(offsets, is_damaged=True)

    @classmethod
    def _unpacked(cls, offsets: dict[int, int], packed: bytes) -> "Journal":
        if not 0 <= zstandard.frame_content_size(packed) <= _MOST_BYTES:
            raise ValueError("too large")
        head, entries = json.loads(zstandard.decompress(packed))
        journal, before = cls(offsets, **{key: head[key] for key in head.keys() & asdict(cls({}))}), dict[int, int]()
        for steps, open_slot, act, *particulars in entries:
            before = {partition: before.get(partition, 0) + step for partition, step in steps}
            journal.add(Entry(before, open_slot, Decision(Act(act), *particulars)))
        return journal


def padded(offsets: Mapping[int, Committed], room: int) -> dict[int, Committed]:
    """The same journal, as long as one with this much room can be."""
    size = len(_OPENING) + room
    return {partition: Committed(offset, note.ljust(size, _PADDING)) for partition, (offset, note) in offsets.items()}

"""One shard's checkpoints in the state topic.

Taking a shard appends a claim, whose offset is the new owner's epoch. Every key that an owner writes
holds its epoch, and readers prefer the highest, so a deposed member cannot overwrite its successor.
A manifest is sent only after its pieces are confirmed, so half a checkpoint is never seen.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

from stream_tatsi.errors import DamagedCheckpointError, ShardLostError
from stream_tatsi.formats import checkpoint
from stream_tatsi.formats.messages.record import Record
from stream_tatsi.numerics.arrays import State
from stream_tatsi.service.kafka.interface import UnavailableError
from stream_tatsi.service.state.state_topic import INDEX, StateTopic

log = logging.getLogger(__name__)

_NEAR = 8  # records that are quicker to read past than to seek over
_LONGEST_RUN, _SMALL = 128, 4096  # pieces read at a time; bytes of one that is kept, as blank ones come many times


@dataclass(frozen=True)
class TopicCopy:
    topic: StateTopic
    key: str
    manifest: State  # with "epoch", "partition", and "where": each piece's epoch and offset

    def __str__(self) -> str:
        return f"the topic {self.topic.name}"

    def read(self) -> State:
        return checkpoint.decode(self.manifest, self.fetcher())

    def fetcher(self) -> checkpoint.Fetch:
        if not self.topic.has_partition(self.manifest["partition"]):
            raise DamagedCheckpointError("its pieces' partition is gone")
        where, ahead = self.manifest["where"], dict[int, bytes]()
        runs = {offset: run for run in self._runs() for offset in run}

        def fetch(name: str) -> bytes:
            """A stretch at a time, as all the pieces together are half as large as the state."""
            if (offset := where[name][1]) not in ahead:
                run = runs.get(offset, [offset])  # alone, if it is wanted a second time
                ahead.update((record.offset, bytes(record.value or b"")) for record in self._scan(run))
                for one in run:
                    runs.pop(one, None)
            if offset not in ahead:
                raise DamagedCheckpointError(f"piece {name} is gone")
            return ahead[offset] if len(ahead[offset]) < _SMALL else ahead.pop(offset)

        return fetch

    def records(self) -> Iterator[Record]:
        """Whatever now stands at its pieces' offsets."""
        for run in self._runs():
            yield from self._scan(run)

    def _runs(self) -> list[list[int]]:
        runs: list[list[int]] = []
        for offset in sorted({offset for _, offset in self.manifest["where"].values()}):
            if runs and offset - runs[-1][-1] <= _NEAR and len(runs[-1]) < _LONGEST_RUN:
                runs[-1].append(offset)
            else:
                runs.append([offset])
        return runs

    def _scan(self, run: list[int]) -> Iterator[Record]:
        return (one for one in self.topic.scan(self.manifest["partition"], run[0], run[-1] + 1) if one.offset in run)


class TopicStore:
    """Lasts no longer than its connection, so it never cites pieces that a recreated topic has lost."""

    def __init__(self, topic: StateTopic, input_topic: str, shard: str) -> None:
        self._topic, self._prefix = topic, f"{input_topic}/{shard}/"
        self._partition = topic.piece_partition(shard)
        self._epoch = -1
        self._current: TopicCopy | None = None
        self._strays: set[str] = set()  # pieces of checkpoints that were never finished
        self._bad: set[str] = set()
        self._verified = False  # whether the current copy's pieces are known to be there

    def claim(self) -> None:
        self._epoch = self._topic.write(self._prefix + "claim", b"{}")
        copies = self.copies()
        self._current = copies[-1] if copies and copies[-1].manifest["partition"] == self._partition else None
        self._verified = False
        start = self._current.manifest["end"] if self._current else 0
        keys = (
            (record.key or b"").decode(errors="replace")
            for record in self._topic.scan(self._partition, start)
            if record.value
        )
        self._strays = {key for key in keys if key.startswith(self._prefix + "piece/")}

    def erase(self) -> None:
        """Claim the shard, and remove all of its checkpoints, whether this release can read them or not."""
        self._topic.refresh()
        for key in [key for key in self._topic.index if key.startswith(self._prefix)]:
            self._topic.write(key, None)
        self.claim()
        self._discard_all_but([])

    def check_claim(self) -> None:
        self._topic.refresh()
        if self._topic.index.get(self._prefix + "claim", (self._epoch,))[0] != self._epoch:
            raise ShardLostError

    def copies(self) -> list[TopicCopy]:
        """The newest is last."""
        self._topic.refresh()
        return sorted(self._listed(), key=lambda copy: (copy.manifest["epoch"], copy.manifest["sequence"]))

    def read(self, copy: TopicCopy) -> State:
        state = copy.read()
        self._verified |= self._current is not None and copy.key == self._current.key
        return state

    def condemn(self, key: str, error: Exception) -> None:
        log.error("The checkpoint %s in %s is damaged (%s); falling back to an earlier one if there is one",
                  key, self._topic.name, error)  # fmt: skip
        self._bad.add(key)
        self._current = None  # none of its pieces can be relied on

    def save(self, snapshot: checkpoint.Snapshot) -> int:
        """Returns the bytes written."""
        self._topic.check()
        self.check_claim()
        outbox, written, sent = self._topic.outbox, 0, {}
        known = self._reusable()
        for name, piece in snapshot.pieces.items():
            if name not in known:
                try:
                    value = checkpoint.compress(piece)
                except (OSError, DamagedCheckpointError) as error:  # a new connection clears up what has been sent
                    raise UnavailableError(f"Its copy on disk cannot be read ({error}).") from None
                key = self._piece_key(self._epoch, name).encode()
                sent[name] = outbox.send(self._topic.name, key, value, self._partition)
                written += len(value)
        outbox.confirm()
        where = {
            name: known.get(name) or [self._epoch, outbox.offset(sent[name], self._topic.name)]
            for name in snapshot.pieces
        }
        end = 1 + max(offset for _, offset in where.values())
        manifest = {
            **snapshot.manifest,
            "epoch": self._epoch,
            "partition": self._partition,
            "where": where,
            "end": end,
        }
        copy = TopicCopy(self._topic, f"{self._prefix}manifest/{self._epoch}/{manifest['sequence']}", manifest)
        self._topic.check()
        self._topic.write(copy.key, sealed := checkpoint.seal(manifest))
        # Only if no claim came before the manifest is it certain that no successor needs what goes next.
        self.check_claim()
        self._discard_all_but([copy, *([self._current] if self._current else [])])
        self._current, self._verified = copy, True
        return written + len(sealed)

    def _reusable(self) -> dict[str, list[int]]:
        """Where the current copy's pieces are. One that we neither wrote nor read may cite some that are gone."""
        if self._current is not None and not self._verified:
            where = self._current.manifest["where"]
            present = {record.offset: record.key for record in self._current.records() if record.value}
            if any(present.get(at) != self._piece_key(epoch, name).encode() for name, (epoch, at) in where.items()):
                self.condemn(self._current.key, DamagedCheckpointError("some of its pieces are gone"))
        return self._current.manifest["where"] if self._current else {}

    def _listed(self) -> list[TopicCopy]:
        found = []
        for key, (_, sealed) in self._topic.index.items():
            if key.startswith(self._prefix + "manifest/"):
                try:
                    found.append(TopicCopy(self._topic, key, checkpoint.unseal(sealed)))
                except DamagedCheckpointError as error:
                    if key not in self._bad:
                        self.condemn(key, error)
        return found

    def _piece_key(self, epoch: int, name: str) -> str:
        return f"{self._prefix}piece/{epoch}/{name}"

    def _pieces(self, copies: list[TopicCopy]) -> set[tuple[int, str]]:
        return {
            (copy.manifest["partition"], self._piece_key(epoch, name))
            for copy in copies
            if self._topic.has_partition(copy.manifest["partition"])
            for name, (epoch, _) in copy.manifest["where"].items()
        }

    def _discard_all_but(self, kept: list[TopicCopy]) -> None:
        old = [copy for copy in self._listed() if copy.key not in {keeper.key for keeper in kept}]
        unused = (self._pieces(old) | {(self._partition, key) for key in self._strays}) - self._pieces(kept)
        outbox = self._topic.outbox
        # Pieces first: should we die here, the manifests still say what is left to remove.
        for keys in (sorted(unused), [(INDEX, key) for key in {copy.key for copy in old} | self._bad]):
            for partition, key in keys:
                outbox.send(self._topic.name, key.encode(), None, partition)
            outbox.confirm()
        self._strays, self._bad = set(), set()

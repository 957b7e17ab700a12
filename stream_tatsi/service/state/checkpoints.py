"""One shard's checkpoints, on disk and in Kafka together."""

import logging
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import TypeVar

from stream_tatsi.errors import BrokerError, DamagedCheckpointError, ShardLostError, StateError
from stream_tatsi.formats.checkpoint import Encoder, Snapshot
from stream_tatsi.numerics.arrays import State
from stream_tatsi.numerics.memory import give_back
from stream_tatsi.service.logs import Throttle
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.service.state.courier import Courier
from stream_tatsi.service.state.disk_store import DiskStore
from stream_tatsi.service.state.topic_store import TopicStore
from stream_tatsi.settings import Settings

log = logging.getLogger(__name__)

Restored = TypeVar("Restored")

_PATIENCE, _SHORT_PATIENCE = 20.0, 3.0  # seconds that a load waits for the state topic, with and without need of it
LARGE = 16 * 2**20  # bytes that may change; with more, a checkpoint is too large to copy, or to wait for
_HEADROOM = 10  # in sequence, over whatever a deposed member may still write


def _restored(state: State, restore: Callable[[State], Restored]) -> Restored:
    try:
        return restore(state)
    except (LookupError, TypeError, AttributeError) as error:
        raise DamagedCheckpointError(f"its contents are incomplete ({error!r})") from error


class Checkpoints:
    """Saves to disk, and to the state topic in the background."""

    def __init__(self, settings: Settings, shard: str, courier: Courier | None) -> None:
        self._shard, self._directory, self._courier = shard, settings.state.directory, courier
        self._disk = DiskStore(settings.state.directory, shard)
        self._encoder, self._throttle = Encoder(), Throttle(log)
        self._disk_works, self._saved_bytes = True, 0  # as of the last save
        self._upload: tuple[Future[int], int] | None = None  # with its sequence
        self._connection = courier.connections if courier else 0  # when it was last given a checkpoint
        self.sequence = self._made = 0  # the last number used, and that of the newest that we made
        self.restored = 0  # of the one that was loaded
        self.uploaded = 0  # and of the newest that the topic is known to have
        self.uploaded_bytes = 0  # that that one took
        self._counts: Counter[tuple[str, str]] = Counter()  # (bytes, failures or damaged; store), to be reported

    def take_counts(self) -> Counter[tuple[str, str]]:
        taken, self._counts = self._counts, Counter()
        return taken

    def beginning(self) -> State | None:
        """None if the shard has a model. Otherwise the manifest that a reset has left, or an empty one."""
        manifests = [copy.manifest for copy in self._disk.copies()]
        if not self._disk.damaged and all("blank" in manifest for manifest in manifests[-1:]):
            manifests += (
                self._from_topic(lambda store: [c.manifest for c in store.copies()], _PATIENCE, claim=False) or []
            )
        newest = max(manifests, key=lambda manifest: manifest["sequence"], default={})
        return None if self._disk.damaged or (newest and "blank" not in newest) else newest

    def load(self, restore: Callable[[State], Restored], newest: int | None, first: int = 0) -> Restored | None:
        """From the newest checkpoint that is whole; None without any.

        `newest` is the sequence that the group knows, and those before `first` are void.
        """
        copies = [copy for copy in self._disk.copies() if copy.manifest["sequence"] >= first]
        on_disk = copies[-1].manifest["sequence"] if copies else first - 1
        self.sequence = max(on_disk, newest or 0) + _HEADROOM
        asked = bool(newest and on_disk >= newest)  # then the topic has nothing better, unless the disk is damaged
        # Kafka deletes the group's offsets with the input topic, so their absence does not prove a first start.
        may_have_past = newest is not None or (self._courier is not None and self._courier.connections > 0)
        patience = _PATIENCE if may_have_past else _SHORT_PATIENCE
        found = None if asked else self._load_from_topic(restore, on_disk, patience)
        while found is None and copies:
            copy = copies.pop()
            try:
                found = _restored(copy.read(), restore), copy.manifest["sequence"], str(copy)
                self._disk.vouch_for(copy)
            except DamagedCheckpointError as error:
                self._disk.condemn(copy.folder, error)
                found = self._load_from_topic(
                    restore, copies[-1].manifest["sequence"] if copies else first - 1, _PATIENCE
                )
        self._counts["damaged", "disk"] += self._disk.damaged
        if found is None and self._disk.damaged:
            raise StateError(
                f"Every checkpoint of shard {self._shard} is damaged; nothing was changed. Restore "
                f"{self._directory} from a backup, or move it aside to rebuild from the input topic."
            )
        if found is None:
            return None
        restored, self.restored, place = found
        self.sequence = max(self.sequence, self.restored + _HEADROOM)
        log.info("Shard %s: restored checkpoint %d from %s", self._shard, self.restored, place)
        if on_disk < first and not self._directory.joinpath(f"shard-{self._shard}").exists():
            log.info("An empty state directory does not start a shard afresh. `stream-tatsi state reset` does.")
        return restored

    def _load_from_topic(
        self, restore: Callable[[State], Restored], beyond: int, patience: float
    ) -> tuple[Restored, int, str] | None:
        def newest(store: TopicStore) -> tuple[Restored, int, str] | None:
            for copy in reversed(store.copies()):
                if copy.manifest["sequence"] <= beyond:
                    break
                try:
                    return _restored(store.read(copy), restore), copy.manifest["sequence"], str(copy)
                except DamagedCheckpointError as error:
                    store.condemn(copy.key, error)
                    self._counts["damaged", "topic"] += 1
            return None

        return self._from_topic(newest, patience)

    def _from_topic(
        self, errand: Callable[[TopicStore], Restored], patience: float, claim: bool = True
    ) -> Restored | None:
        if (courier := self._courier) is None:
            return None
        for attempt in range(3, 0, -1):
            try:
                if claim:
                    courier.release(self._shard)
                return courier.wait(courier.with_store(self._shard, errand, claim), patience / 3)
            except (BrokerError, ShardLostError) as error:
                if attempt == 1 or courier.denied:
                    log.warning("Shard %s: going on without the state topic's checkpoints: %s", self._shard, error)
                    break
        return None

    def seed(self, state: State, sequence: int) -> None:
        """A starting point on disk, which any real checkpoint outranks."""
        try:
            self._disk.save(self._encoder.encode(state, {"sequence": sequence}))
        except OSError as error:
            raise StateError(f"Cannot write to {self._directory}: {error.strerror}.") from None

    def snapshot(self, state: State) -> Snapshot:
        self.sequence = self._made = self.sequence + 1
        return self._encoder.encode(state, {"sequence": self.sequence})

    def begin_save(self, snapshot: Snapshot, background: Runtime | None) -> "Future[Snapshot]":
        """To disk; in the `background` if it is large. The result is the snapshot, in a form that is fit to upload.

        One that is saved at once may still be views of live arrays.
        """
        saving: Future[Snapshot] = Future()
        is_large = sum(map(len, snapshot.changing.values())) > LARGE
        in_background = background is not None and is_large and self._disk_works
        own = snapshot.detached(self._disk.files(newest=False)) if in_background else snapshot

        def save() -> None:
            try:
                self._saved_bytes = self._disk.save(own)
            except Exception as error:
                return saving.set_exception(error)
            files = self._disk.files(newest=True) if is_large else {}
            pieces = snapshot.pieces | {name: files[name] for name in snapshot.changing if is_large}
            return saving.set_result(Snapshot(snapshot.manifest, pieces))

        if background is not None and in_background:
            background.spawn("checkpoint", save)
        else:
            save()
        return saving

    def finish_save(self, saving: "Future[Snapshot]") -> Snapshot | None:
        """For a save that is done. None if it failed."""
        self._disk_works = (error := saving.exception()) is None
        give_back()
        if isinstance(error, OSError | DamagedCheckpointError):
            self._failed("disk", f"Cannot write a checkpoint to {self._directory}: {getattr(error, 'strerror', error)}")
            return None
        self._counts["bytes", "disk"] += self._saved_bytes
        return saving.result()

    @property
    def topic_is_behind(self) -> bool:
        """Whether the state topic is ready for a checkpoint, and lacks the newest."""
        return self._can_upload and self.uploaded < self._made

    @property
    def topic_may_be_empty(self) -> bool:
        """Whether it is ready for one, and has been out of use since it was last sent any."""
        return self._can_upload and self._courier is not None and 0 < self._connection != self._courier.connections

    @property
    def _can_upload(self) -> bool:
        return self._courier is not None and self._courier.connected and self._upload is None

    def begin_upload(self, snapshot: Snapshot) -> bool:
        """Unless the last is still on its way, or the topic is out of use."""
        if self._courier is None or not self._can_upload:
            return False
        own, self._connection = snapshot.detached(), self._courier.connections
        self._disk.lent = frozenset(name for name, piece in own.pieces.items() if isinstance(piece, Path))
        self._upload = self._courier.with_store(self._shard, lambda store: store.save(own)), own.manifest["sequence"]
        return True

    def finish_upload(self, patience: float = 0) -> None:
        """Take note of an upload that has ended, waiting for one that has not if there is `patience`."""
        if self._courier is None or self._upload is None or not (patience or self._upload[0].done()):
            return
        (upload, sequence), self._upload = self._upload, None
        try:
            self.uploaded_bytes, self.uploaded = self._courier.wait(upload, patience), sequence
            self._counts["bytes", "topic"] += self.uploaded_bytes
        except ShardLostError:
            log.info("Shard %s: another member has claimed its checkpoints in the state topic", self._shard)
        except BrokerError as error:
            self._failed("topic", f"Cannot write a checkpoint to the state topic: {str(error).rstrip('.')}")
        self._disk.lent = frozenset()

    def _failed(self, store: str, message: str) -> None:
        self._counts["failures", store] += 1
        self._throttle.log(logging.ERROR, store, f"{message}. Earlier checkpoints are kept, and publishing goes on.")

"""Checkpoints in the state directory.

A shard has two folders, written in turn. They share no file, so damage to one leaves the other whole,
and each is brought up to date by writing only the pieces that it lacks.
"""

import fcntl
import logging
import os
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from stream_tatsi.errors import DamagedCheckpointError, StateError
from stream_tatsi.formats import checkpoint
from stream_tatsi.formats.atomic import replacing, sync_folder
from stream_tatsi.numerics.arrays import State

log = logging.getLogger(__name__)

_MANIFEST = "manifest"
_WRITTEN_ALONE, _WRITERS = 2**24, 4  # more bytes than that are shared out, so that waits for the disk overlap


@contextmanager
def locked(directory: Path, remedy: str = "Stop it, or give this one its own state.directory.") -> Iterator[None]:
    """The kernel drops the lock with the process, so a killed daemon leaves none behind."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        file = (directory / "lock").open("a")
    except OSError as error:
        raise StateError(
            f"Cannot use the state directory {directory}: {error.strerror}. Set state.directory to a folder "
            "that this user may write."
        ) from None
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StateError(f"Another daemon is using the state directory {directory}. {remedy}") from None
        yield


def _write(path: Path, piece: checkpoint.Piece) -> int:
    with replacing(path) as file:
        return file.write(checkpoint.compress(piece))


def _write_all(pieces: dict[Path, checkpoint.Piece]) -> int:
    if sum(len(piece) for piece in pieces.values() if isinstance(piece, memoryview)) <= _WRITTEN_ALONE:
        return sum(map(_write, pieces, pieces.values()))
    with ThreadPoolExecutor(_WRITERS) as writers:
        return sum(writers.map(_write, pieces, pieces.values()))


@dataclass(frozen=True)
class DiskCopy:
    folder: Path
    manifest: State

    def __str__(self) -> str:
        return str(self.folder)

    def fetcher(self) -> checkpoint.Fetch:
        def fetch(name: str) -> bytes:
            try:
                return (self.folder / name).read_bytes()
            except FileNotFoundError as error:
                raise DamagedCheckpointError(f"{error.filename} is missing") from error
            except OSError as error:
                raise DamagedCheckpointError(f"{error.filename}: {error.strerror}") from error

        return fetch

    def read(self) -> State:
        return checkpoint.decode(self.manifest, self.fetcher())


class DiskStore:
    """One shard's two folders."""

    def __init__(self, directory: Path, shard: str) -> None:
        self._sides = [directory / f"shard-{shard}" / side for side in "ab"]  # the next to write is first
        # Pieces that we wrote or have read back. Anything else on disk may be damaged.
        self._trusted: dict[Path, set[str]] = {side: set() for side in self._sides}
        self._damaged: set[Path] = set()
        self.lent: frozenset[str] = frozenset()  # pieces that an upload is reading, and which must stay

    @property
    def damaged(self) -> int:
        return len(self._damaged)

    def copies(self) -> list[DiskCopy]:
        found = []
        for side in self._sides:
            try:
                found.append(DiskCopy(side, checkpoint.unseal((side / _MANIFEST).read_bytes())))
            except FileNotFoundError:
                continue
            except DamagedCheckpointError as error:
                self.condemn(side, error)
            except OSError as error:
                raise StateError(f"Cannot read {error.filename}: {error.strerror}.") from None
        found.sort(key=lambda copy: copy.manifest["sequence"])
        if found:
            self._spare(found[-1].folder)
        return found

    def condemn(self, side: Path, error: Exception) -> None:
        log.error(
            "The checkpoint in %s is damaged (%s); falling back to an earlier one if there is one",
            side,
            error,
        )
        self._damaged.add(side)

    def vouch_for(self, copy: DiskCopy) -> None:
        self._trusted[copy.folder] = set(copy.manifest["pieces"])
        self._spare(copy.folder)

    def _spare(self, side: Path) -> None:
        self._sides.sort(key=lambda other: other == side)

    def files(self, *, newest: bool) -> dict[str, Path]:
        """The pieces in the folder that was written last, or in the one that is next."""
        side = self._sides[newest]
        return {name: side / name for name in self._trusted[side]}

    def save(self, snapshot: checkpoint.Snapshot) -> int:
        """Returns the bytes written. On any failure both earlier checkpoints remain."""
        while self._damaged:  # kept for whoever wants to know what happened
            side = next(iter(self._damaged))
            side.rename(side.with_name(f"damaged-{side.name}-{time.time_ns()}"))
            self._damaged.remove(side)
        side, written = self._sides[0], 0
        side.mkdir(parents=True, exist_ok=True)
        before = {entry.name for entry in side.iterdir()}
        try:
            there = self._trusted[side] & before
            written += _write_all({side / name: piece for name, piece in snapshot.pieces.items() if name not in there})
            sync_folder(side)
            with replacing(side / _MANIFEST) as file:
                written += file.write(checkpoint.seal(snapshot.manifest))
        except (OSError, DamagedCheckpointError):
            self._remove(side, keep=before)
            raise
        self._trusted[side] = set(snapshot.pieces)
        self._sides.reverse()
        sync_folder(side)
        self._remove(side, keep={*snapshot.pieces, _MANIFEST, *self.lent})
        return written

    @staticmethod
    def _remove(side: Path, keep: set[str]) -> None:
        with os.scandir(side) as entries:
            for entry in entries:
                if entry.name not in keep:
                    Path(entry).unlink()

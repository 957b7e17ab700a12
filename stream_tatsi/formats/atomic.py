"""Files that are either whole or not there."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO


@contextmanager
def replacing(target: Path) -> Iterator[IO[bytes]]:
    """Write beside `target`, and take its place only once everything is on disk. It keeps its mode and owner."""
    if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
        with target.open("wb") as stream:
            yield stream
        return
    target = target.resolve()
    partial = target.with_name(f".{target.name[:200]}.{secrets.token_hex(4)}.partial")
    try:
        with _created_like(partial, target) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _created_like(path: Path, model: Path) -> IO[bytes]:
    """Create a file that nobody can open who could not open the `model`, if that exists."""
    if not model.exists():
        return path.open("xb")
    status = model.stat()
    handle = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, stat.S_IRUSR | stat.S_IWUSR)
    with suppress(OSError):  # Only root may give a file away, and some file systems have no modes.
        os.fchown(handle, status.st_uid if os.geteuid() == 0 else -1, status.st_gid)
    with suppress(OSError):
        os.fchmod(handle, stat.S_IMODE(status.st_mode))
    return os.fdopen(handle, "wb")


def sync_folder(folder: Path) -> None:
    """Make a folder's renames survive a power cut."""
    handle = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)

"""A backup: one zip file with each shard's newest checkpoint, the sensor list and the notices."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from stream_tatsi.engine.register.entries import Register
from stream_tatsi.errors import DamagedCheckpointError, InputError, StateError
from stream_tatsi.formats import checkpoint
from stream_tatsi.formats.atomic import replacing
from stream_tatsi.numerics.arrays import State
from stream_tatsi.service.kafka.interface import Kafka
from stream_tatsi.service.register.log import read_changes
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.service.upkeep.report import model_in
from stream_tatsi.service.upkeep.stores import Copy, Stores, opened
from stream_tatsi.settings import Settings

_ATTEMPTS = 4  # a running daemon may replace a checkpoint while it is being copied
_CONTENTS = "stream-tatsi-backup.json"


def _copy(copy: Copy, archive: zipfile.ZipFile) -> None:
    manifest, fetch = copy.stored.manifest, copy.stored.fetcher()
    for name in manifest["pieces"]:
        checkpoint.expand(name, stored := fetch(name))
        archive.writestr(f"{copy.shard}/{name}", stored)
    archive.writestr(f"{copy.shard}/manifest", checkpoint.seal(manifest, manifest["format"]))


def _to_back_up(stores: Stores) -> dict[str, Copy]:
    newest = {name: copy for name, copy in stores.newest().items() if name in stores.journals or not stores.journals}
    if missing := [name for name, journal in stores.journals.items() if journal.open_slot and name not in newest]:
        raise StateError(f"Shard {missing[0]} has no checkpoint that can be read here. See `stream-tatsi state show`.")
    if not newest:
        raise StateError("There is no checkpoint to back up yet. See `stream-tatsi state show`.")
    return dict(sorted(newest.items()))


def back_up(path: Path, settings: Settings, kafka: Kafka | None, runtime: Runtime) -> list[str]:
    """Returns what it holds. Without `kafka`, only the disk is looked at."""
    passed_over: set[tuple[str, int, str]] = set()
    while True:
        with opened(settings, kafka, runtime) as stores:
            stores.copies = [c for c in stores.copies if (c.shard, c.sequence, str(c.stored)) not in passed_over]
            newest = _to_back_up(stores)
            register = read_changes(kafka, settings.kafka, runtime).latest if kafka else Register()
            register = register if register.edition else stores.register()
            try:
                with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
                    for copy in newest.values():
                        _copy(copy, archive)
                    archive.writestr("register.json", register.stored.tobytes(), zipfile.ZIP_DEFLATED)
                    archive.writestr(_CONTENTS, json.dumps({"shards": list(newest)}))
            except DamagedCheckpointError:
                passed_over.add((copy.shard, copy.sequence, str(copy.stored)))
                if len(passed_over) == _ATTEMPTS:
                    raise
            else:
                lines = [f"Shard {name}, from {copy.stored}: {model_in(copy.engine)}" for name, copy in newest.items()]
                return [*lines, str(register).capitalize()]


class Backup:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self.shards: list[str] = json.loads(archive.read(_CONTENTS))["shards"]
        self.register = Register.restore(np.frombuffer(archive.read("register.json"), np.uint8))

    def read(self, shard: str, outline: bool = False) -> State:
        manifest = checkpoint.unseal(self._archive.read(f"{shard}/manifest"))
        return checkpoint.decode(manifest, lambda name: self._archive.read(f"{shard}/{name}"), outline)


@contextmanager
def backup_in(path: Path) -> Iterator[Backup]:
    problem = f"{path} is not a whole file from `stream-tatsi state backup`"
    try:
        archive = zipfile.ZipFile(path)
        backup = Backup(archive)
    except (
        zipfile.BadZipFile,
        StateError,
        LookupError,
        ValueError,
        TypeError,
        EOFError,
        IsADirectoryError,
        FileNotFoundError,
    ):
        raise InputError(f"{problem}." if path.exists() else f"{path} does not exist.") from None
    with archive:
        try:
            yield backup
        except (zipfile.BadZipFile, DamagedCheckpointError) as error:
            raise InputError(f"{problem}: {error}. Nothing was changed.") from None

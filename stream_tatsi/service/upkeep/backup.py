"""A backup: one zip file with each shard's newest checkpoint, the sensor list and the notices."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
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
from stream_tatsi.service.upkeep.stores import ATTEMPTS, Copy, opened
from stream_tatsi.settings import Settings, each_measure
from stream_tatsi.settings.measures import SPEED

_CONTENTS = "stream-tatsi-backup.json"


def _folder(measure: str, shard: str) -> str:
    return shard if measure == SPEED else f"{measure}/{shard}"


def _copy(copy: Copy, archive: zipfile.ZipFile, folder: str) -> None:
    manifest, fetch = copy.stored.manifest, copy.stored.fetcher()
    for name in manifest["pieces"]:
        checkpoint.expand(name, stored := fetch(name))
        archive.writestr(f"{folder}/{name}", stored)
    archive.writestr(f"{folder}/manifest", checkpoint.seal(manifest, manifest["format"]))


def back_up(path: Path, settings: Settings, kafka: Kafka | None, runtime: Runtime) -> list[str]:
    """Returns what it holds. Without `kafka`, only the disk is looked at."""
    passed_over: set[tuple[str, int, str]] = set()
    while True:
        with ExitStack() as stack:
            newest, register = {}, read_changes(kafka, settings.kafka, runtime).latest if kafka else Register()
            for measure, own in each_measure(settings).items():
                stores = stack.enter_context(opened(own, kafka, runtime))
                stores.copies = [c for c in stores.copies if (c.shard, c.sequence, str(c.stored)) not in passed_over]
                newest[measure], register = stores.whole(), register if register.edition else stores.register()
            if not (copies := [(measure, copy) for measure, own in newest.items() for copy in own.values()]):
                raise StateError("There is no checkpoint to back up yet. See `stream-tatsi state show`.")
            shards = {measure: list(own) for measure, own in newest.items() if own}
            try:
                with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
                    for measure, copy in copies:
                        _copy(copy, archive, _folder(measure, copy.shard))
                    archive.writestr("register.json", register.stored.tobytes(), zipfile.ZIP_DEFLATED)
                    archive.writestr(_CONTENTS, json.dumps({"shards": shards}))
            except DamagedCheckpointError:
                passed_over.add((copy.shard, copy.sequence, str(copy.stored)))
                if len(passed_over) == ATTEMPTS:
                    raise
            else:
                lines = [f"Shard {copy.shard}, from {copy.stored}: {model_in(copy.engine)}" for _, copy in copies]
                lines += [f"There is no checkpoint of {measure} yet." for measure in newest if measure not in shards]
                return [*lines, str(register).capitalize()]


class Backup:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, shards = archive, json.loads(archive.read(_CONTENTS))["shards"]
        self.shards: dict[str, list[str]] = shards if isinstance(shards, dict) else {SPEED: list(shards)}  # by measure
        self.register = Register.restore(np.frombuffer(archive.read("register.json"), np.uint8))

    def read(self, measure: str, shard: str, outline: bool = False) -> State:
        manifest = checkpoint.unseal(self._archive.read(f"{(folder := _folder(measure, shard))}/manifest"))
        return checkpoint.decode(manifest, lambda name: self._archive.read(f"{folder}/{name}"), outline)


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

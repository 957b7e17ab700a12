"""One engine's checkpoint as a single file: a zip archive of the manifest and its pieces."""

import json
import zipfile
from datetime import timedelta
from typing import IO

from stream_tatsi.engine.core import Engine
from stream_tatsi.errors import DamagedCheckpointError
from stream_tatsi.formats.checkpoint.codec import Encoder, compress, decode, seal, unseal
from stream_tatsi.numerics.arrays import State
from stream_tatsi.settings import Settings

_SECTIONS = {"time", "input", "sensors", "output", "forecast", "model"}  # an engine's; none holds a secret
_WIRE = {"input": {"format", "subject"}, "output": {"format", "framed_keys", "subject"}}  # these would need a registry


def _duration(value: timedelta) -> str:
    return f"{value.total_seconds():f}s"


def write(engine: Engine, habits: State, file: IO[bytes]) -> None:
    """`habits` are what an `Imputer` knows beside its engine."""
    settings = json.loads(json.dumps(engine.settings.model_dump(include=_SECTIONS, exclude=_WIRE), default=_duration))
    snapshot = Encoder().encode({"engine": engine.state(), "habits": habits}, {"settings": settings})
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("manifest", seal(snapshot.manifest))
        for name, piece in snapshot.pieces.items():
            archive.writestr(name, compress(piece))


def read(file: IO[bytes], settings: Settings | None) -> tuple[Engine, State]:
    try:
        with zipfile.ZipFile(file) as archive:
            manifest = unseal(archive.read("manifest"))
            state = decode(manifest, archive.read)
    except (zipfile.BadZipFile, KeyError, EOFError, NotImplementedError, DamagedCheckpointError) as error:
        raise DamagedCheckpointError(f"This is not a whole file from Imputer.save: {error}.") from error
    return Engine.restore(settings or Settings(**manifest["settings"]), state["engine"]), state["habits"]

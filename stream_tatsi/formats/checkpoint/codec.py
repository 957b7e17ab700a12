"""The checkpoint format: a short manifest, and pieces named by their checksums.

State is a tree of JSON values and arrays. Arrays are cut into pieces, so a store writes only those it
does not have. The manifest's envelope (magic, checksum, version) is the same in every format version.
"""

import hashlib
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import zstandard

from stream_tatsi.errors import DamagedCheckpointError, StateError
from stream_tatsi.formats.checkpoint.migrations import FORMAT, migrate
from stream_tatsi.numerics.arrays import Array, State, frozen

PIECE_BYTES = 2**19  # half of Kafka's default message limit
_ZEROS = bytes(PIECE_BYTES)
_MAGIC = b"stream-tatsi checkpoint\n"
_PACKED_BELOW = {True: 32_768, False: 2048}  # by whether an array may change
_KINDS = "biuf"

Fetch = Callable[[str], bytes]
Piece = memoryview | Path  # itself, or a file that has it compressed


def name_of(piece: bytes | memoryview) -> str:
    return hashlib.sha256(piece).hexdigest()[:32]


def compress(piece: bytes | Piece) -> bytes:
    if isinstance(piece, Path):
        expand(piece.name, stored := piece.read_bytes())  # so that damage does not spread
        return stored
    return zstandard.ZstdCompressor(level=1).compress(piece)


def expand(name: str, stored: bytes) -> bytes:
    try:
        if not 0 <= zstandard.frame_content_size(stored) <= PIECE_BYTES:
            raise DamagedCheckpointError(f"piece {name} has an impossible size")
        piece = zstandard.ZstdDecompressor().decompress(stored)
    except zstandard.ZstdError as error:
        raise DamagedCheckpointError(f"piece {name} does not decompress") from error
    if name_of(piece) != name:
        raise DamagedCheckpointError(f"piece {name} fails its checksum")
    return piece


def seal(manifest: State, version: int = FORMAT) -> bytes:
    body = version.to_bytes(4, "big") + zstandard.compress(json.dumps(manifest).encode())
    return _MAGIC + hashlib.sha256(body).digest() + body


def unseal(sealed: bytes) -> State:
    """The manifest, with its version under "format"."""
    checksum, body = sealed[len(_MAGIC) : len(_MAGIC) + 32], sealed[len(_MAGIC) + 32 :]
    if not sealed.startswith(_MAGIC) or hashlib.sha256(body).digest() != checksum:
        raise DamagedCheckpointError("its manifest fails its checksum")
    version = int.from_bytes(body[:4], "big")
    if version > FORMAT:
        raise StateError(
            f"The checkpoint has format {version}, and this release reads up to {FORMAT}. Run the newer "
            "release that wrote it, or start afresh with `stream-tatsi state reset`."
        )
    try:
        return dict(json.loads(zstandard.decompress(body[4:])), format=version)
    except (zstandard.ZstdError, ValueError, TypeError) as error:
        raise DamagedCheckpointError("its manifest cannot be read") from error


@dataclass(frozen=True)
class Snapshot:
    """Pieces are views of live arrays: store or detach them before the engine is next used."""

    manifest: State
    pieces: dict[str, Piece]

    @cached_property
    def changing(self) -> dict[str, memoryview]:
        return {name: one for name, one in self.pieces.items() if isinstance(one, memoryview) and not one.readonly}

    def detached(self, files: Mapping[str, Path] | None = None) -> "Snapshot":
        """With copies of the pieces that may change, or else their `files`."""
        own = {name: (files or {}).get(name) or memoryview(bytes(piece)) for name, piece in self.changing.items()}
        return Snapshot(self.manifest, self.pieces | own)


class Encoder:
    """Remembers the checksums of read-only arrays, which are most of the state."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Array, list[str]]] = {}

    def encode(self, state: State, header: State) -> Snapshot:
        pieces: dict[str, Piece] = {}
        known, packed = {}, bytearray()

        def cut(data: memoryview, names: list[str] | None = None) -> list[str]:
            parts = [data[at : at + PIECE_BYTES] for at in range(0, len(data), PIECE_BYTES)]
            names = names or list(map(name_of, parts))
            pieces.update(zip(names, parts, strict=True))
            return names

        def describe(value: Any) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            if not isinstance(value, np.ndarray) or value.dtype.kind not in _KINDS:
                raise TypeError(f"cannot store {value!r}")
            changes = value.flags.writeable
            entry = {"$array": value.dtype.str, "shape": value.shape, "frozen": not changes}
            if value.nbytes < _PACKED_BELOW[changes]:
                packed.extend(value.tobytes())
                return {**entry, "at": len(packed) - value.nbytes}
            data = memoryview(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
            names = cut(data, self._known.get(id(value), (value, None))[1])
            if not changes:
                known[id(value)] = value, names
            return {**entry, "pieces": names}

        tree = json.dumps(state, default=describe).encode()
        roots = {"tree": cut(memoryview(tree)), "packed": cut(memoryview(bytes(packed)))}
        self._known = known
        return Snapshot({**header, **roots, "format": FORMAT, "pieces": list(pieces)}, pieces)


def decode(manifest: State, fetch: Fetch, outline: bool = False) -> State:
    """The state that a manifest describes, in the current format. `fetch` gives a piece as stored.

    In an `outline`, which is quick, each array is a function that reads it. It is not migrated beyond format 2.
    """
    shared: dict[str, Array] = {}

    def read(names: list[str]) -> bytearray:
        data = bytearray()
        for name in names:
            data += expand(name, fetch(name))
        return data

    def read_array(names: list[str], size: int) -> memoryview:
        if len(names) != -(-size // PIECE_BYTES):
            raise ValueError("an array's pieces do not fit its shape")
        data = np.zeros(size, np.uint8).data
        for at, name in zip(range(0, size, PIECE_BYTES), names, strict=True):
            piece = expand(name, fetch(name))
            if piece != _ZEROS or at + PIECE_BYTES > size:  # pages that are left alone take no memory
                data[at : at + PIECE_BYTES] = piece
        return data

    def revive(entry: State) -> Any:
        if "$array" not in entry:
            return entry
        key, dtype = json.dumps(entry), np.dtype(entry["$array"])
        if dtype.kind not in _KINDS:
            raise ValueError(f"arrays of {dtype} are not stored")
        if key in shared:  # a refit in flight holds the same days as the window
            return shared[key]
        size = math.prod(entry["shape"]) * dtype.itemsize
        data = read_array(entry["pieces"], size) if "pieces" in entry else packed[entry["at"] : entry["at"] + size]
        array = np.frombuffer(data, dtype).reshape(entry["shape"]).astype(dtype.newbyteorder("="), copy=False)
        if entry["frozen"]:
            shared[key] = frozen(array)
        return array

    try:
        packed = read(manifest["packed"])
        if outline and manifest["format"] > 1:
            return dict(
                json.loads(
                    read(manifest["tree"]), object_hook=lambda one: partial(revive, one) if "$array" in one else one
                )
            )
        return migrate(dict(json.loads(read(manifest["tree"]), object_hook=revive)), manifest["format"])
    except (LookupError, TypeError, ValueError, RecursionError) as error:
        raise DamagedCheckpointError(f"its contents are incomplete ({error!r})") from error

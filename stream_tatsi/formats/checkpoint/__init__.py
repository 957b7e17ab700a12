"""Checkpoints as bytes, and the migrations that bring older ones up to date."""

from stream_tatsi.formats.checkpoint.codec import (
    PIECE_BYTES,
    Encoder,
    Fetch,
    Piece,
    Snapshot,
    compress,
    decode,
    expand,
    seal,
    unseal,
)
from stream_tatsi.formats.checkpoint.migrations import FORMAT

__all__ = [
    "FORMAT",
    "PIECE_BYTES",
    "Encoder",
    "Fetch",
    "Piece",
    "Snapshot",
    "compress",
    "decode",
    "expand",
    "seal",
    "unseal",
]

"""The separate parts of cells whose value alone does not tell what they hold, so that a late reading can join them.

All such parts are kept for some hours. Those of a lasting cell, which is one that may still lack something, are then
kept for as long as the window has it.
"""

from datetime import timedelta
from typing import NamedTuple

import numpy as np
import zstandard

from stream_tatsi.engine.merging.parts import PART_TYPES, Parts
from stream_tatsi.engine.store.packing import decompressed
from stream_tatsi.engine.store.window import cell_keys
from stream_tatsi.numerics.arrays import Array, Bools, Ints, State, check_indices, frozen, shaped

ALL_KEPT_FOR = timedelta(hours=6)
MOST_LASTING_BYTES = 256 * 2**20  # Beyond this, the oldest lasting cells lose their parts.
_JOINED_UP_TO = 200_000  # Blocks of lasting cells are joined until they have this many parts.
_STORED_TYPES = PART_TYPES[1:]  # A block has each cell's key once, and not for each part.
_BYTES_A_PART = sum(np.dtype(kind).itemsize for kind in _STORED_TYPES)


class Block(NamedTuple):
    """The parts of some cells, compressed. A block never changes, so checkpoints write it once."""

    keys: Ints  # The cells, in rising order.
    sizes: Array  # How many parts each has.
    lasting: Bools
    data: Array  # The parts' columns, end to end.

    @classmethod
    def of(cls, keys: Ints, sizes: Array, lasting: Bools, parts: Parts) -> "Block":
        """`parts` are in the order of their cells."""
        data = zstandard.compress(b"".join(column.tobytes() for column in parts[1:]), level=1)
        columns = keys, sizes.astype(np.int32), lasting, np.frombuffer(data, np.uint8).copy()
        return cls._make(frozen(np.asarray(column)) for column in columns)

    @classmethod
    def restore(cls, state: State) -> "Block":
        keys = shaped("kept readings' cells", state["keys"], np.int64, None)
        sizes = shaped("kept readings' sizes", state["sizes"], np.int32, len(keys))
        check_indices("a kept cell", sizes, 0, 2**31)
        lasting = shaped("kept readings' lifetimes", state["lasting"], np.bool_, len(keys))
        block = cls(keys, sizes, lasting, shaped("kept readings", state["data"], np.uint8, None))
        block.parts()
        return block

    @property
    def size(self) -> int:
        return int(self.sizes.sum())

    @property
    def bytes(self) -> int:
        return sum(column.nbytes for column in self)

    def parts(self) -> Parts:
        size = self.size
        data = decompressed("kept readings", self.data, np.uint8, size * _BYTES_A_PART)
        columns = [self.keys.repeat(self.sizes)]
        start = 0
        for kind in _STORED_TYPES:
            columns.append(np.frombuffer(data, kind, size, start))
            start += columns[-1].nbytes
        return Parts._make(columns)

    def only(self, cells: Bools) -> "Block":
        if cells.all():
            return self
        parts = self.parts().pick(cells.repeat(self.sizes))
        return Block.of(self.keys[cells], self.sizes[cells], self.lasting[cells], parts)

    def updated_by(self, newer: "Block") -> "Block":
        """Join two blocks. Where both have a cell, the newer has all of its parts."""
        own = ~np.isin(self.keys, newer.keys)
        parts = Parts.joined([self.parts().pick(own.repeat(self.sizes)), newer.parts()])
        keys, sizes, lasting = (np.append(old[own], new) for old, new in zip(self[:3], newer[:3], strict=True))
        order = keys.argsort()
        return Block.of(keys[order], sizes[order], lasting[order], parts.pick(parts.keys.argsort(kind="stable")))


class Found(NamedTuple):
    """What is kept of some cells."""

    parts: list[Parts]
    is_kept: Bools
    is_lasting: Bools


class KeptParts:
    """Blocks of parts, one for each slot that has closed lately, and then larger ones with only the lasting cells."""

    def __init__(self, recent_slots: int) -> None:
        self._recent_slots = recent_slots
        self._recent: dict[int, Block] = {}  # By the slot that closed, oldest first.
        self._lasting: list[Block] = []  # Oldest first.

    def add(self, block: Block, closed: int) -> None:
        """Keep the cells that have changed as this slot closed."""
        earlier = self._recent.pop(closed, None)  # Late readings do not always wait for the slot to close.
        self._recent[closed] = block if earlier is None else earlier.updated_by(block)

    def age(self, closed: int, oldest_slot: int) -> None:
        """Let go of what is no longer needed now that this slot has closed."""
        while self._recent and (oldest := next(iter(self._recent))) < closed - self._recent_slots:
            block = self._recent.pop(oldest)
            if block.lasting.any():
                self._keep_lasting(block.only(block.lasting))
        while self._lasting and self._lasting[0].keys[-1] < cell_keys(0, oldest_slot):
            del self._lasting[0]

    def _keep_lasting(self, block: Block) -> None:
        # Joining blocks of like size rewrites each part only a logarithmic number of times.
        while self._lasting and self._lasting[-1].size <= block.size < _JOINED_UP_TO:
            block = self._lasting.pop().updated_by(block)
        self._lasting.append(block)
        excess = sum(one.bytes for one in self._lasting) - MOST_LASTING_BYTES
        while excess > 0:
            excess -= self._lasting.pop(0).bytes

    def find(self, keys: Ints, possible: Bools) -> Found:
        """Look for those of these cells that may have parts here. `keys` are in rising order."""
        found = Found([], np.zeros(len(keys), np.bool_), np.zeros(len(keys), np.bool_))
        missing = np.flatnonzero(possible)
        for block in [*reversed(self._recent.values()), *reversed(self._lasting)]:
            if not len(missing):
                break
            if keys[missing[0]] > block.keys[-1] or keys[missing[-1]] < block.keys[0]:
                continue
            places = block.keys.searchsorted(keys[missing]).clip(max=len(block.keys) - 1)
            is_here = block.keys[places] == keys[missing]
            if is_here.any():
                wanted = np.zeros(len(block.keys), np.bool_)
                wanted[places[is_here]] = True
                found.parts.append(block.parts().pick(wanted.repeat(block.sizes)))
                found.is_kept[missing[is_here]] = True
                found.is_lasting[missing[is_here]] = block.lasting[places[is_here]]
                missing = missing[~is_here]
        return found

    def forget(self) -> None:
        self._recent = {}
        self._lasting = []

    def state(self) -> State:
        return {
            "recent": {str(closed): block._asdict() for closed, block in self._recent.items()},
            "lasting": [block._asdict() for block in self._lasting],
        }

    def restore(self, state: State) -> None:
        recent = state["recent"]
        self._recent = {int(closed): Block.restore(recent[closed]) for closed in sorted(recent, key=int)}
        self._lasting = [Block.restore(block) for block in state["lasting"]]

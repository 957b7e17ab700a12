"""How often a shard's checkpoint goes to the state topic.

Much of a large checkpoint changes in every slot, and each upload would be many times the slot's input. The engine is
deterministic, so a member that takes over can start from an older one and read the input since.
"""

from typing import NamedTuple

from stream_tatsi.settings import Settings

FEW_SENSORS = 500  # below this, every checkpoint is sent
_BYTES_A_CELL = 150  # about twice a reading's own


class Progress(NamedTuple):
    """How far a shard has come."""

    seconds: float
    slots: int
    decisions: int


class UploadPace:
    """Waits after each upload until the slots that have closed are worth its bytes."""

    def __init__(self, settings: Settings, most_decisions: int) -> None:
        self._longest, self._most_decisions = settings.state.upload_within.total_seconds(), most_decisions
        self._slot_seconds = settings.time.slot.total_seconds()
        self._last: tuple[Progress, int] | None = None

    def note(self, progress: Progress, size: int) -> None:
        """A checkpoint from then has arrived, and took this many bytes."""
        self._last = progress, size

    def is_due(self, now: Progress, sensors: int, refitting: bool) -> bool:
        if self._last is None or sensors < FEW_SENSORS:
            return True
        then, size = self._last
        journal_reaches = 0 <= now.decisions - then.decisions < self._most_decisions
        slots = abs(now.slots - then.slots)
        if max(now.seconds - then.seconds, slots * self._slot_seconds) >= self._longest or not journal_reaches:
            return True
        # An upload and a refit each take memory, so one waits for the other where it can.
        return not refitting and slots * sensors * _BYTES_A_CELL >= size

"""Keeps stuck sensors and spikes out of the model.

A sudden drop may be a fault or a jam, and only the next reading tells. So the feed's own record
decides: jumps are sorted by size and direction, and a class is screened only while most of its recent
members were taken back by the reading after. On a sound feed big drops last, and pass.
"""

import numpy as np

from stream_tatsi.arrays import Array, Floats, Ints, State, resized
from stream_tatsi.model.numerics.compiled import kernel
from stream_tatsi.settings import Settings

SOUND, STUCK, SPIKE = range(3)
REASONS = {STUCK: "stuck", SPIKE: "spike"}

_STUCK_READINGS = 6
_SIZES = np.array([3.5, 5, 7, 10, 15])  # in usual steps
_DOWN, _UP, _TOO_FAST = range(3)
_TAKEN_BACK, _TALLY_LENGTH, _DOUBT = 0.7, 500, 4

# Columns of a sensor's record.
_RAW, _RAW_AT, _RUN, _RUN_FROM, _FLAGGED = range(5)
_TRUSTED, _TRUSTED_AT, _STEP, _TOP, _SEEN, _CLASS = range(5, 11)


@kernel
def _is_spike(record: Array, tally: Array, speed: float, slot: int, hours: float, ten: float) -> bool:
    if record[_CLASS]:  # the last reading was a jump: see how it ended
        taken_back = abs(speed - record[_TRUSTED]) < 0.6 * abs(speed - record[_RAW])
        counts = tally[int(record[_CLASS]) - 1]
        counts *= 1 - 1 / _TALLY_LENGTH
        counts[0] += taken_back
        counts[1] += 1
        if not taken_back:
            record[_TRUSTED], record[_TRUSTED_AT] = record[_RAW], record[_RAW_AT]
            record[_TOP] = max(record[_TOP], min(record[_RAW], speed))
        record[_CLASS] = 0
    jump, gap = speed - record[_TRUSTED], slot - record[_TRUSTED_AT]
    size = abs(jump) / (record[_STEP] + 0.1 * ten) / gap**0.25
    too_fast = speed > 1.15 * record[_TOP] + 0.5 * ten
    comparable = gap <= 4 or gap * hours <= 0.5
    # A whole rush hour can come and go within one long slot.
    sudden = comparable and hours <= 0.25 and size >= _SIZES[0]
    if record[_SEEN] >= 12 and abs(jump) > 1.5 * ten and (too_fast or sudden):
        direction = _TOO_FAST if too_fast else _UP if jump > 0 else _DOWN
        kind = direction * (len(_SIZES) + 1) + np.searchsorted(_SIZES, size, side="right")
        record[_CLASS] = kind + 1
        return bool(tally[kind, 0] > _TAKEN_BACK * (tally[kind, 1] + _DOUBT))
    if record[_SEEN] and comparable:
        record[_STEP] += (abs(jump) / gap**0.25 - record[_STEP]) / min(record[_SEEN], 100)
    record[_TRUSTED], record[_TRUSTED_AT], record[_SEEN] = speed, slot, record[_SEEN] + 1
    record[_TOP] = max(speed, record[_TOP] - 0.002 * (record[_TOP] - speed))
    return False


@kernel
def _screen(
    records: Array, tally: Array, speeds: Floats, slot: int, stuck_slots: int, spikes: bool, hours: float,
    ten: float,
) -> tuple[Array, Ints]:  # fmt: skip
    verdicts, newly = np.zeros(len(speeds), np.uint8), np.zeros(len(speeds), np.bool_)
    for i in range(len(speeds)):
        record, speed = records[i], speeds[i]
        if speed != speed or (record[_RUN] and slot <= record[_RAW_AT]):
            continue
        if record[_RUN] and speed == record[_RAW]:
            record[_RUN] += 1
        else:
            record[_RUN], record[_RUN_FROM], record[_FLAGGED] = 1, slot, 0
        if stuck_slots and record[_RUN] >= _STUCK_READINGS and slot - record[_RUN_FROM] >= stuck_slots:
            verdicts[i], newly[i], record[_FLAGGED] = STUCK, not record[_FLAGGED], 1
        elif spikes and _is_spike(record, tally, speed, slot, hours, ten):
            verdicts[i] = SPIKE
        record[_RAW], record[_RAW_AT] = speed, slot
    return verdicts, np.flatnonzero(newly)


class Screen:
    def __init__(self, settings: Settings, sensors: int = 0) -> None:
        self._stuck_slots = settings.time.slots_in(settings.sensors.stuck_after)
        self._spikes = settings.sensors.screen_spikes
        self._scales = settings.time.slot.total_seconds() / 3600, settings.input.ten_kmh
        self._records = np.zeros((sensors, _CLASS + 1))
        self._tally = np.zeros((3 * (len(_SIZES) + 1), 2))

    @property
    def stuck(self) -> Array:
        return self._records[:, _FLAGGED] > 0

    def reset(self, rows: Ints, sensors: int) -> None:
        self._records = resized(self._records, sensors, 0)
        self._records[rows] = 0

    def check(self, slot: int, speeds: Floats) -> tuple[Array, list[tuple[int, int]]]:
        """A verdict for each sensor, and (row, since which slot) for those just found stuck."""
        rules = (self._stuck_slots, self._spikes, *self._scales)
        verdicts, newly = _screen(self._records, self._tally, speeds, slot, *rules)
        return verdicts, [(row, int(self._records[row, _RUN_FROM])) for row in newly.tolist()]

    def is_stuck(self, row: int, slot: int, speed: np.float32) -> bool:
        """For a late reading. These come in no fixed order, so they stay out of the shared tally."""
        rules = (self._stuck_slots, False, *self._scales)
        return bool(_screen(self._records[row : row + 1], self._tally, np.array([speed]), slot, *rules)[0][0])

    def state(self) -> State:
        return {"records": self._records, "tally": self._tally}

    def restore(self, state: State) -> None:
        self._records, self._tally = state["records"], state["tally"]

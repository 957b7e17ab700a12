"""Single readings that jump away and are taken back.

A sudden drop may be a fault or a jam, and only the next reading tells. So the feed's own record
decides: jumps are sorted by size and direction, and a class is screened only while most of its recent
members were taken back by the reading after. On a sound feed big drops last, and pass.
"""

import numpy as np

from stream_tatsi.arrays import Array
from stream_tatsi.engine.screening.records import JUMP_CLASS, RAW, RAW_AT, SEEN, STEP, TOP, TRUSTED, TRUSTED_AT, Rules
from stream_tatsi.model.numerics.compiled import inner

_SIZES = np.array([3.5, 5, 7, 10, 15])  # in usual steps
_DOWN, _UP, _TOO_FAST = range(3)
_TAKEN_BACK, _TALLY_LENGTH, _DOUBT = 0.7, 500, 4
_REVERSED, _JUDGED = range(2)  # columns of a class's tally
TALLY_SHAPE = 3 * (len(_SIZES) + 1), 2


@inner
def is_spike(record: Array, tally: Array, speed: float, slot: int, rules: Rules, learn: bool) -> bool:
    hours, ten = rules.hours, rules.ten
    if record[JUMP_CLASS]:  # the last reading was a jump: see how it ended
        taken_back = abs(speed - record[TRUSTED]) < 0.6 * abs(speed - record[RAW])
        if learn:
            counts = tally[int(record[JUMP_CLASS]) - 1]
            counts[_REVERSED] = counts[_REVERSED] * (1 - 1 / _TALLY_LENGTH) + taken_back
            counts[_JUDGED] = counts[_JUDGED] * (1 - 1 / _TALLY_LENGTH) + 1
        if not taken_back:
            record[TRUSTED], record[TRUSTED_AT] = record[RAW], record[RAW_AT]
            record[TOP] = max(record[TOP], min(record[RAW], speed))
        record[JUMP_CLASS] = 0
    jump, gap = speed - record[TRUSTED], slot - record[TRUSTED_AT]
    step = abs(jump) / np.sqrt(np.sqrt(gap))
    size = step / (record[STEP] + 0.1 * ten)
    too_fast = speed > 1.15 * record[TOP] + 0.5 * ten
    comparable = gap <= 4 or gap * hours <= 0.5
    # A whole rush hour can come and go within one long slot.
    sudden = comparable and hours <= 0.25 and size >= _SIZES[0]
    if record[SEEN] >= 12 and abs(jump) > 1.5 * ten and (too_fast or sudden):
        direction = _TOO_FAST if too_fast else _UP if jump > 0 else _DOWN
        kind = direction * (len(_SIZES) + 1)
        for least in _SIZES:
            kind += size >= least
        record[JUMP_CLASS] = kind + 1
        return bool(tally[kind, _REVERSED] > _TAKEN_BACK * (tally[kind, _JUDGED] + _DOUBT))
    if record[SEEN] and comparable:
        record[STEP] += (step - record[STEP]) / min(record[SEEN], 100)
    record[TRUSTED], record[TRUSTED_AT], record[SEEN] = speed, slot, record[SEEN] + 1
    record[TOP] = max(speed, record[TOP] - 0.002 * (record[TOP] - speed))
    return False

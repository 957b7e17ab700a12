"""Sends what could not be used to the dead-letter topic, but a row that keeps coming only once a day."""

import hashlib
import logging

import numpy as np

from stream_tatsi.engine.outcomes import Outcome
from stream_tatsi.engine.readings import Readings
from stream_tatsi.engine.time.slots import show_ms
from stream_tatsi.formats.messages.encoder import dead_letter, reading_text
from stream_tatsi.formats.messages.rejections import Rejection
from stream_tatsi.numerics.arrays import Ints, State, shaped
from stream_tatsi.service.kafka.outbox import Outbox
from stream_tatsi.service.logs import Throttle
from stream_tatsi.service.monitoring.metrics import Metrics
from stream_tatsi.settings import Settings
from stream_tatsi.settings.measures import OCCUPANCY

log = logging.getLogger(__name__)

MOST_REMEMBERED = 200_000  # rows
_DAY = 86_400_000
_DETAILS = {
    Outcome.IMPLAUSIBLE: "the {0} is above {1}",
    Outcome.TOO_OLD: "the reading is older than the window",
    Outcome.FUTURE: "the reading is far ahead of the other sensors, or of its Kafka record",
    Outcome.TOO_MANY_SENSORS: "the shard already has sensors.max_count sensors",
}


def rejections_of(readings: Readings, offsets: Ints, outcomes: list[int], measure: str) -> list[Rejection]:
    rows = zip(readings.ids, readings.times.tolist(), readings.values, offsets.tolist(), strict=True)
    found, limit = [], "100%" if measure == OCCUPANCY else f"input.max_{measure}"
    for code, (sensor, moment, speed, offset) in zip(outcomes, rows, strict=True):
        outcome, text = Outcome(code), reading_text(sensor, show_ms(moment), measure, speed)
        found.append(
            Rejection(
                outcome.label, _DETAILS[outcome].format(measure, limit), offset, text.encode(), row=f"{moment} {sensor}"
            )
        )
    return found


class DeadLetters:
    """One shard's."""

    def __init__(self, settings: Settings, outbox: Outbox, metrics: Metrics) -> None:
        self._settings, self._outbox, self._metrics = settings.kafka, outbox, metrics
        # What is wrong with a whole message would otherwise be sent once for each measure.
        self._only = None if settings.input.is_first else (f"bad_{settings.input.chosen}", Outcome.IMPLAUSIBLE.label)
        self._throttle = Throttle(log)
        self.last: str | None = None  # what was wrong with the last
        self._sent: dict[int, int] = {}  # a row's fingerprint, and the event time of its last letter; oldest first

    def send(self, partition: int, rejections: list[Rejection], now: int, quietly: bool) -> None:
        """`now` is the partition's time, or 0 before it has one. Sent `quietly`, they are only remembered."""
        topic = self._settings.input_topic
        for rejection in rejections:
            if self._only and rejection.reason not in self._only:
                continue
            self.last = f"{rejection.reason}: {rejection.detail[:300]}"
            if rejection.row is not None and self._is_repeat(f"{rejection.reason}{rejection.row}", now):
                self._metrics.repeated_rejections.inc()
            elif not quietly:
                key = f"{topic}/{partition}/{rejection.offset}".encode()
                self._outbox.send(self._settings.dead_letter_topic, key, dead_letter(rejection, topic, partition))
                self._metrics.dead_letters.labels(rejection.reason).inc()
                where = f"{topic} partition {partition} offset {rejection.offset}"
                self._throttle.log(logging.WARNING, rejection.reason, f"Rejected {where}: {rejection.detail}")

    def _is_repeat(self, row: str, now: int) -> bool:
        digest = hashlib.blake2b(row.encode(errors="replace"), digest_size=8).digest()
        last = self._sent.get(fingerprint := int.from_bytes(digest, "big", signed=True))
        if last == 0:
            self._sent[fingerprint] = last = now
        if last is not None and abs(now - last) < _DAY:
            return True
        self._sent.pop(fingerprint, None)
        self._sent[fingerprint] = now
        if len(self._sent) > MOST_REMEMBERED:
            self._sent = dict(list(self._sent.items())[MOST_REMEMBERED // 4 :])
        return False

    def state(self) -> State:
        return {"sent": np.array(list(self._sent.items()), np.int64).reshape(-1, 2)}

    def restore(self, state: State) -> None:
        self._sent = dict(shaped("dead letters' memory", state["sent"], np.int64, None, 2).tolist())

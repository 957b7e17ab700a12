"""Notices a feed of which nothing can be used, as wrong settings make it. Each reading alone looks harmless."""

import logging
from collections import Counter

import numpy as np

from stream_tatsi.engine.outcomes import Outcome
from stream_tatsi.formats.measures import FRACTIONS
from stream_tatsi.numerics.arrays import Array
from stream_tatsi.service.logs import Throttle
from stream_tatsi.settings import InputSettings
from stream_tatsi.settings.measures import OCCUPANCY

log = logging.getLogger(__name__)

_LEAST, _FOR_EACH_SENSOR = 10, 6  # readings in a row
_FRACTIONS = 100  # occupancies between 0 and 1, with none above
RECENT_MINUTES = 15
_LASTING = 5.0  # seconds, in which the other partitions have their turn


class Usability:
    def __init__(self, shard: str, rules: InputSettings) -> None:
        self._shard, self._throttle = shard, Throttle(log, 3600)
        self._since_usable = Counter[str]()
        self._too_many_since: float | None = None
        self.is_unusable = False
        self._may_be_fractions = rules.chosen == OCCUPANCY and "occupancy_unit" not in rules.model_fields_set
        self._fractions = 0
        self._minutes, self._fresh = dict[int, Counter[str]](), Counter[str]()
        self.recent: dict[str, int] = {}  # readings by outcome or reason. Replaced, never edited

    def look_at(self, values: Array) -> None:
        if self._may_be_fractions:
            self._may_be_fractions = not ((values > 1) & (values <= 100)).any()
            self._fractions += int(((values > 0) & (values < 1)).sum())
            if self._may_be_fractions and self._fractions >= _FRACTIONS:
                self._throttle.log(logging.WARNING, "fractions", f"Shard {self._shard}: {FRACTIONS}")

    def count(self, outcomes: Array, others: Counter[str]) -> None:
        counts = Counter({Outcome(code).label: n for code, n in enumerate(np.bincount(outcomes).tolist())}) + others
        self._fresh += counts
        if (outcomes <= Outcome.LATE).any():
            if self.is_unusable:
                log.info("Shard %s: there are usable readings again", self._shard)
            self._since_usable, self._too_many_since, self.is_unusable = Counter(), None, False
        else:
            self._since_usable += counts

    def tally(self, now: float) -> None:
        """Bring `recent` up to date."""
        minute = int(now // 60)
        if self._fresh or min(self._minutes, default=minute) <= minute - RECENT_MINUTES:
            self._minutes[minute], self._fresh = self._minutes.get(minute, Counter()) + self._fresh, Counter()
            self._minutes = {at: own for at, own in self._minutes.items() if at > minute - RECENT_MINUTES}
            self.recent = dict(sum(self._minutes.values(), Counter[str]()))

    def judge(self, sensors: int, now: float) -> None:
        if (total := self._since_usable.total()) < max(_LEAST, _FOR_EACH_SENSOR * sensors):
            return
        self._too_many_since = now if self._too_many_since is None else self._too_many_since
        if now - self._too_many_since >= _LASTING:
            if not self.is_unusable:
                reasons = ", ".join(f"{count:,} {reason}" for reason, count in self._since_usable.most_common(3))
                message = f"Shard {self._shard}: none of the last {total:,} readings was usable ({reasons})."
                self._throttle.log(logging.WARNING, "", f"{message} `stream-tatsi check` shows how they are read.")
            self.is_unusable = True

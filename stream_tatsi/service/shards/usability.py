"""Notices a feed of which next to nothing can be used, as wrong settings make it. Each reading alone looks harmless."""

import logging
from collections import Counter

import numpy as np

from stream_tatsi.engine.core import Report
from stream_tatsi.engine.outcomes import Outcome
from stream_tatsi.numerics.arrays import Array
from stream_tatsi.service.logs import Throttle

log = logging.getLogger(__name__)

CONFLICTS = (
    "They differ from others with the same sensor, lane and time. If they are lanes, set input.lane_field. If they are "
    'corrections, mark them "replace": true or set input.same_time = "replace".'
)
UNCLEAR_UNIT = 'No occupancy is over 1, so set input.occupancy_unit to "fraction" or "percent".'
_EXCESSIVE = 'Their counts are more than a road carries. If they are rates, set input.flow_unit = "veh/h".'
_REMEDIES = {"conflicting": CONFLICTS, "unit_unclear": UNCLEAR_UNIT, "excessive": _EXCESSIVE}  # By screening's reason.

RECENT_MINUTES = 15
_LEAST_READINGS = 10  # A feed is judged by at least this many readings, and by this many for each of its sensors.
_READINGS_A_SENSOR = 6
_NEARLY_ALL = 0.95
_PATIENCE = 5.0  # In this many seconds, the other partitions have their turn.


class _Losses:
    """Counts the readings that were lost, since the last time when those that were used came to more than a few."""

    def __init__(self) -> None:
        self.lost: Counter[str] = Counter()
        self._used = 0

    def add(self, lost: Counter[str], used: int, most_lost: int) -> None:
        self.lost += lost
        self._used += used
        # A long spell of losses is soon forgotten once the readings are sound again.
        if (
            self._used > (1 - _NEARLY_ALL) * min(self.lost.total(), most_lost)
            and used > (1 - _NEARLY_ALL) * lost.total()
        ):
            self.lost = Counter()
            self._used = 0


class Usability:
    """Judges one shard's readings, as they arrive and as they are merged into cells."""

    def __init__(self, shard: str) -> None:
        self._shard = shard
        self._throttle = Throttle(log, 3600)
        self._on_arrival = _Losses()
        self._in_merging = _Losses()
        self._enough = _LEAST_READINGS
        self._last_detail: str | None = None
        self._too_many_since: float | None = None
        self._minutes: dict[int, Counter[str]] = {}
        self._fresh: Counter[str] = Counter()
        self.why_unusable: str | None = None
        self.recent: dict[str, int] = {}  # Readings by outcome or reason. This is replaced, and never edited.

    def count(self, outcomes: Array, others: Counter[str], detail: str | None) -> None:
        """Count readings that have arrived. `others` never reached the engine, and `detail` says why of one of them."""
        counts = Counter({Outcome(code).label: n for code, n in enumerate(np.bincount(outcomes).tolist())}) + others
        self._fresh += counts
        used = counts.pop(Outcome.ACCEPTED.label, 0) + counts.pop(Outcome.LATE.label, 0)
        if used:  # Lanes without vehicles are no loss beside others that have some, however many they are.
            del counts[Outcome.NO_READING.label]
        self._on_arrival.add(counts, used, self._enough)
        self._last_detail = detail or (self._last_detail if self._on_arrival.lost else None)
        self._note_recovery()

    def count_merged(self, report: Report) -> None:
        lost = +Counter({reason: report.screened[reason] for reason in _REMEDIES})
        self._in_merging.add(lost, report.merged - lost.total(), self._enough)
        self._note_recovery()

    def _note_recovery(self) -> None:
        if not self._on_arrival.lost and not self._in_merging.lost:
            if self.why_unusable:
                log.info("Shard %s: there are usable readings again", self._shard)
            self._too_many_since = None
            self.why_unusable = None

    def tally(self, now: float) -> None:
        """Bring `recent` up to date."""
        minute = int(now // 60)
        if self._fresh or min(self._minutes, default=minute) <= minute - RECENT_MINUTES:
            self._minutes[minute] = self._minutes.get(minute, Counter()) + self._fresh
            self._fresh = Counter()
            self._minutes = {at: own for at, own in self._minutes.items() if at > minute - RECENT_MINUTES}
            self.recent = dict(sum(self._minutes.values(), Counter[str]()))

    def judge(self, sensors: int, now: float) -> None:
        """Call the feed unusable if too many of its readings have been lost for a while."""
        self._enough = max(_LEAST_READINGS, _READINGS_A_SENSOR * sensors)
        losses = max(self._on_arrival, self._in_merging, key=lambda one: one.lost.total())
        if losses.lost.total() < self._enough:
            self._too_many_since = None
            self.why_unusable = None
            return
        self._too_many_since = now if self._too_many_since is None else self._too_many_since
        if now - self._too_many_since >= _PATIENCE and self.why_unusable is None:
            self.why_unusable = self._explained(losses.lost)
            self._throttle.log(logging.WARNING, "", f"Shard {self._shard}: {self.why_unusable}")

    def _explained(self, lost: Counter[str]) -> str:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in lost.most_common(3))
        remedy = _REMEDIES.get(lost.most_common(1)[0][0])
        if remedy is None:
            last = f"The last was rejected because {self._last_detail[:300]}. " if self._last_detail else ""
            remedy = f"{last}`stream-tatsi check` shows how they are read."
        return f"next to none of the last {lost.total():,} readings was usable ({reasons}). {remedy}"

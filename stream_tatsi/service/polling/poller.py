"""One attempt after another: fetch, read, and pass on what is new."""

import logging
import time
from collections import Counter
from typing import Protocol

import numpy as np

from stream_tatsi.engine.readings import Readings
from stream_tatsi.errors import CutShortError, InputError, SettingsError, StreamTatsiError
from stream_tatsi.formats.files.snapshots import SnapshotReader
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.messages.own_form import InputText, input_texts
from stream_tatsi.service.logs import Throttle
from stream_tatsi.service.polling.memory import Memory, fingerprints
from stream_tatsi.service.polling.source import Fetched, Result, Source, SourceError
from stream_tatsi.settings import Settings, changed
from stream_tatsi.settings.measures import SPEED

log = logging.getLogger(__name__)

FIRST_RETRY, MOST_INTERVALS = 10.0, 4  # seconds, doubling up to so many times `poll.every`
_LEAST_STALE, _PARTING = 600.0, 10.0  # seconds; the second is what a stopping poller waits for Kafka
_REMARKS_KEPT = 100


class Outlet(Protocol):
    @property
    def error(self) -> StreamTatsiError | None:
        """What keeps it from passing messages on."""

    def add(self, messages: list[tuple[bytes, bytes]]) -> None: ...

    def wait(self, seconds: float, past_errors: bool = True) -> bool:
        """Returns whether it has passed everything on."""


def _readers(settings: Settings) -> dict[str, SnapshotReader]:
    return {name: SnapshotReader(changed(settings, input={"measure": name})) for name in settings.input.wanted}


class Poller:
    """Its public attributes are read by the HTTP server's threads."""

    def __init__(self, settings: Settings, source: Source, memory: Memory, outlet: Outlet) -> None:
        self._settings, self._source, self._memory, self._outlet = settings, source, memory, outlet
        self._table_mark, self._readers = self._site_table_mark(), _readers(settings)
        self._throttle, self._said, self._failures = Throttle(log, 300), set[str](), 0
        self.every, slot = settings.poll.every.total_seconds(), settings.time.slot.total_seconds()
        stale_after = settings.poll.stale_after
        self.stale_after = stale_after.total_seconds() if stale_after else max(_LEAST_STALE, 3 * slot, 3 * self.every)
        self.results, self.readings = Counter[str](), Counter[str]()
        self.problem: SourceError | None = None
        self.newest: float | None = None  # the middle time of the last new readings, in seconds since the epoch
        self.last_news = self.last_beat = time.monotonic()

    @property
    def staleness(self) -> str | None:
        if (unchanged := time.monotonic() - self.last_news) <= self.stale_after:
            return None
        return f"{self._source.name} has had nothing new for {unchanged:.0f}s."

    def once(self) -> None:
        """Raises what went wrong."""
        self._attempt(is_last=True)
        while not self._outlet.wait(1, past_errors=False):
            if self._outlet.error:
                raise self._outlet.error
        self._memory.save()
        if self.problem:
            is_input = self.problem.result in (Result.UNREADABLE, Result.UNUSABLE)
            raise InputError(str(self.problem)) if is_input else self.problem

    def run(self) -> None:
        """Until KeyboardInterrupt."""
        try:
            while True:
                began = time.monotonic()
                self._attempt(is_last=False)
                if (staleness := self.staleness) and not self.problem:
                    self._throttle.log(logging.WARNING, "stale", f"{staleness} Polling goes on.")
                until = max(began + self.every if not self._failures else 0, time.monotonic() + self._back_off())
                while (left := until - time.monotonic()) > 0:
                    self.last_beat = time.monotonic()
                    if self._outlet.wait(min(left, 1)):
                        self._memory.save()
                        time.sleep(min(max(until - time.monotonic(), 0), 1))
                if self._outlet.wait(0):
                    self._memory.save()
        except KeyboardInterrupt:
            if not self._outlet.wait(_PARTING):
                raise StreamTatsiError("Stopped with readings that Kafka has not taken.") from None
            self._memory.save()

    def _back_off(self) -> float:
        if not self._failures or self.problem is None:
            return 0
        seconds = min(self.every, FIRST_RETRY) * 2.0 ** min(self._failures - 1, 30)
        return max(min(seconds, MOST_INTERVALS * self.every), self.problem.retry_after)

    def _attempt(self, is_last: bool) -> None:
        problems, count = list[SourceError](), 0
        self.last_beat = time.monotonic()
        try:
            for count, fetched in enumerate(self._source.news(self._memory.marks), 1):  # noqa: B007
                problems += self._take(fetched)
                # Files keep, so there is no need to hold them in memory for Kafka.
                while self._source.keeps_its_past and not self._outlet.wait(1, past_errors=not is_last):
                    self.last_beat = time.monotonic()
                    if is_last and self._outlet.error:
                        return
        except SourceError as error:
            problems.append(error)
        self.results.update([problem.result for problem in problems] or [Result.UNCHANGED] * (not count))
        for problem in problems[:-1] if is_last else problems:
            if self._source.keeps_its_past and problem.result != Result.UNREACHABLE:
                log.warning("%s", problem)  # each file is spoken of once
            else:
                self._throttle.log(logging.WARNING, problem.result, f"{problem} Polling goes on.")
        if self.problem and not problems:
            log.info("%s is in order again", self._source.name)
            self._throttle = Throttle(log, 300)
        self.problem = problems[-1] if problems else None
        is_failure = self.problem and self.problem.result != Result.UNUSABLE and not self._source.keeps_its_past
        self._failures = self._failures + 1 if is_failure else 0

    def _take(self, fetched: Fetched) -> list[SourceError]:
        summary, self.last_beat = Summary(), time.monotonic()
        try:
            texts = self._read(fetched, summary)
        except SourceError as error:
            if fetched.may_grow:
                return []
            self.readings["skipped"] += summary.skipped.total()
            if self._source.keeps_its_past and error.result != Result.UNREACHABLE:
                self._memory.note(fingerprints([]), fetched.marks)
            return [error]
        values = [one.text.encode() for one in texts]
        are_new = self._memory.are_new(prints := fingerprints(values))
        if new := np.flatnonzero(are_new).tolist():
            self._outlet.add([(texts[at].sensor.encode(), values[at]) for at in new])
            self.last_news, self.newest = time.monotonic(), texts[new[len(new) // 2]].time / 1000
        self._memory.note(prints, fetched.marks)
        fresh = sum(texts[at].readings for at in new)
        self.readings.update(new=fresh, repeat=summary.used - fresh, skipped=summary.skipped.total())
        self.results[Result.NEW if new else Result.UNCHANGED] += 1
        self._remark(summary)
        log.debug("%s: %d new readings, %d repeats", fetched.origin.name, fresh, summary.used - fresh)
        return []

    def _read(self, fetched: Fetched, summary: Summary) -> list[InputText]:
        """A measure that cannot be had does not hold up the others."""
        self._follow_site_table()
        found, errors = dict[str, Readings](), dict[str, SourceError]()
        for measure, reader in self._readers.items():
            try:
                found[measure] = self._read_measure(reader, fetched, summary)
            except SourceError as error:
                errors[measure] = error
                if error.result in (Result.CUT_SHORT, Result.UNREACHABLE):
                    raise
        if not found:
            raise next(iter(errors.values()))
        for measure, problem in errors.items():
            self._throttle.log(logging.WARNING, measure, f"Going on without {measure}. {problem}")
        return list(input_texts(found, changed(self._settings, input={"measure": SPEED}).measure.unit))

    def _read_measure(self, reader: SnapshotReader, fetched: Fetched, summary: Summary) -> Readings:
        name, safe, before = fetched.origin.name, self._source.without_keys, summary.skipped.copy()
        try:
            readings = reader.read(fetched.path, fetched.origin, summary)
        except InputError as error:
            result = Result.CUT_SHORT if isinstance(error, CutShortError) else Result.UNREADABLE
            raise SourceError(result, safe(str(error))) from None
        except OSError as error:
            raise SourceError(Result.UNREACHABLE, f"Cannot read {name}: {error.strerror}.") from None
        if not len(readings):
            reasons = "; ".join(f"{count:,} {reason}" for reason, count in (summary.skipped - before).most_common(3))
            raise SourceError(Result.UNUSABLE, safe(f"{name} has no usable reading{': ' * bool(reasons)}{reasons}."))
        return readings

    def _remark(self, summary: Summary) -> None:
        """On how it was read: once, and again when there is a new reason for skipping."""
        kinds = {*summary.notes, *summary.skipped, "read"} - self._said
        if not kinds or len(self._said) > _REMARKS_KEPT:
            return
        self._said |= kinds
        for text in [note for note in summary.notes if note in kinds] + summary.lines():
            log.info("%s", self._source.without_keys(text))

    def _site_table_mark(self) -> int | None:
        path = self._settings.input.site_table
        return path.stat().st_mtime_ns if path and path.is_file() else None

    def _follow_site_table(self) -> None:
        if (mark := self._site_table_mark()) != self._table_mark:
            self._table_mark = mark
            try:
                self._readers = _readers(self._settings)
                log.info("The site table has changed, and has been read again")
            except (InputError, SettingsError) as error:
                log.warning("%s Going on with the one before.", error)

"""A message's written time, to milliseconds since the epoch."""

import math
import re
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

from stream_tatsi.engine.time.slots import to_ms
from stream_tatsi.engine.time.times import epoch_ms
from stream_tatsi.errors import SettingsError
from stream_tatsi.formats import time_text
from stream_tatsi.formats.numbers import number_in
from stream_tatsi.settings import Settings

_LONGEST = 80  # characters


class Moments:
    def __init__(self, settings: Settings) -> None:
        self._zone, self._order = ZoneInfo(settings.time.timezone), settings.input.date_order
        written = settings.input.time_format or ""
        self._names_zone = "%Z" in written
        try:
            self._pattern = None if written in ("", "%s") else time_text.python_pattern(written)
        except ValueError as error:
            raise SettingsError(f"input.time_format = {written!r} cannot work: {error}.") from None
        self._passes = lru_cache(maxsize=4096)(self._both_passes)

    def of(self, text: str, made_at: int) -> int:
        """`made_at` is when its record or document was. Raises ValueError or OverflowError."""
        first, second = self._passes(text)
        return second if first != second and time_text.is_second_pass(second, made_at) else first

    def sole(self, text: str) -> float:
        """NaN for a text that is no time, or that the clock showed twice."""
        with suppress(ValueError, OverflowError):
            first, second = self._both_passes(text)
            return first if first == second else math.nan
        return math.nan

    def _both_passes(self, text: str) -> tuple[int, int]:
        """The moment meant, as first and as second pass of a repeated hour. Mostly they are the same."""
        if len(text) > _LONGEST:
            raise ValueError("the time is too long")
        if self._pattern:
            moment = self._by_pattern(text.strip(), self._pattern)
        elif not re.match(time_text.COMPACT, text) and (number := number_in(text)) is not None:
            return epoch_ms(number), epoch_ms(number)
        else:
            try:
                moment = datetime.fromisoformat(text if text[4:5] == "-" and " - " not in text else "")
            except ValueError:
                moment, offset = time_text.parse_text(text, self._order, self._zone)
                if offset is not None:
                    ms = to_ms(moment.replace(tzinfo=UTC)) - offset
                    return ms, ms
        if moment.tzinfo:
            ms = to_ms(moment)
            return ms, ms
        first, second = (to_ms(moment.replace(tzinfo=self._zone, fold=fold)) for fold in (0, 1))
        return first, max(first, second)

    def _by_pattern(self, text: str, pattern: str) -> datetime:
        named = time_text.with_offset(text, self._zone) if self._names_zone else text
        try:
            return datetime.strptime(named, pattern)
        except ValueError:
            if (start := time_text.interval_start(text)) == text:
                raise
        return self._by_pattern(start, pattern)

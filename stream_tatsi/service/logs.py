"""Logs on standard error: readable by default, JSON on request, and never a flood."""

import json
import logging
import re
import sys
import time
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

from stream_tatsi.settings import LogSettings

MEASURE = ContextVar[str | None]("measure", default=None)  # that this thread works on, where there are several
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


def printable(text: str) -> str:
    """Users' text cannot start a new line or drive the terminal."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


class _Text(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        moment, measure = self.formatTime(record, "%Y-%m-%d %H:%M:%S"), MEASURE.get()
        return f"{moment} {record.levelname:7} {f'[{measure}] ' if measure else ''}{printable(record.message)}"

    def formatException(self, ei: Any) -> str:
        return "\n".join(f"    {printable(line)}" for line in super().formatException(ei).split("\n"))


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {"time": moment, "level": record.levelname.lower(), "logger": record.name}
        entry |= {"measure": measure} if (measure := MEASURE.get()) else {}
        trace = {"exception": self.formatException(record.exc_info)} if record.exc_info else {}
        return json.dumps({**entry, "message": record.getMessage(), **trace})


def configure(settings: LogSettings) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.name = settings.format
    handler.setFormatter(_Json() if settings.format == "json" else _Text())
    ours, theirs = logging.getLogger("stream_tatsi"), logging.getLogger("kafka")
    ours.handlers, ours.propagate = [handler], False
    ours.setLevel(settings.level.upper())
    # The client logs every retry, and at its debug level its whole configuration with the passwords.
    theirs.setLevel(logging.INFO if settings.level == "debug" else logging.WARNING)
    theirs.propagate = False
    if settings.level == "debug":
        theirs.addHandler(handler)


class Throttle:
    """Lets each kind of message through once in a while, and says how many it held back."""

    def __init__(self, logger: logging.Logger, seconds: float = 30) -> None:
        self._logger, self._seconds = logger, seconds
        self._kinds: dict[str, tuple[float, int]] = {}

    def log(self, level: int, kind: str, message: str, cause: BaseException | None = None) -> None:
        last, held = self._kinds.get(kind, (-self._seconds - 1, 0))
        if time.monotonic() - last < self._seconds:
            self._kinds[kind] = last, held + 1
            return
        self._kinds[kind] = time.monotonic(), 0
        self._logger.log(level, "%s%s", message, f" (and {held:,} more like it)" if held else "", exc_info=cause)

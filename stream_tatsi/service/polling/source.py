"""What the poller takes documents from."""

from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from stream_tatsi.errors import StreamTatsiError
from stream_tatsi.formats.files.origin import Origin


class Result(StrEnum):
    """Of one attempt, or of one file."""

    NEW = "new"
    UNCHANGED = "unchanged"
    UNREACHABLE = "unreachable"
    REFUSED = "refused"  # with an HTTP status
    CUT_SHORT = "cut_short"
    UNREADABLE = "unreadable"
    UNUSABLE = "unusable"  # it was read, but holds no speed


class SourceError(StreamTatsiError):
    def __init__(self, result: Result, message: str, retry_after: float = 0.0) -> None:
        super().__init__(message)
        self.result, self.retry_after = result, retry_after


class Fetched(NamedTuple):
    path: Path
    origin: Origin
    marks: dict[str, Any]  # by which the source will know that it has been dealt with
    may_grow: bool = False  # whether it may still be being written, so that a fault in it means nothing yet


class Source(Protocol):
    name: str  # for the log
    identity: str  # for telling it from others; it may hold a key
    keeps_its_past: bool  # whether what is not taken now can be had later

    def news(self, marks: dict[str, Any]) -> Iterator[Fetched]:
        """Each file is there until the next is asked for. Drops the marks that no longer matter."""

    def without_keys(self, text: str) -> str: ...

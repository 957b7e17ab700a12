"""What is wrong with messages, as dead letters of a bounded number and size."""

import json
from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

from stream_tatsi.formats.json_text import parse_json
from stream_tatsi.formats.messages.fields import Item
from stream_tatsi.formats.messages.flat import FlatObject

# Bad items get dead letters of their own up to this number, or until those come to this many times their message's
# size. The rest share one.
MAX_REJECTIONS = 1000
_MOST_TIMES_ITS_SIZE = 8
_BYTES_A_LETTER = 200  # This is beside what it shows.
_SPARE_BYTES = 8192  # The letters of a short message may have this many.


class Message(NamedTuple):
    """A Kafka record or a part of a document, parsed into items."""

    value: bytes | None
    key: bytes | None
    record_ms: int
    offset: int
    items: list[Any]  # Each is a parsed value, a `FlatObject`, or an `Item` if it has objects around it.
    several: bool  # Whether they came as an array.
    problem: tuple[str, ...] | None  # The reason and the detail, if it is bad as a whole.


class Fault(NamedTuple):
    """What is wrong with one reading."""

    item: int  # Counted through all the messages that were read together.
    lane: int  # Its position among the item's lanes, or -1 if it has no others.
    reason: str
    detail: str
    readings: int  # How many it stands for.
    row: str | None  # See `Rejection`.


class Rejection(NamedTuple):
    """A dead letter that is yet to be sent."""

    reason: str
    detail: str
    offset: int
    value: bytes | None
    readings: int = 1  # How many it stands for.
    row: str | None = None  # This is the same for a row that is sent again. It is None without a sensor and a time.


def rejections_of(messages: Sequence[Message], faults: list[Fault]) -> list[Rejection]:
    """Make the messages' letters. `faults` are in order of item."""
    rejections: list[Rejection] = []
    first_item = 0
    done = 0
    for message in messages:
        if message.problem is not None:
            rejections.append(Rejection(message.problem[0], message.problem[1], message.offset, message.value))
        end = first_item + len(message.items)
        first_fault = done
        while done < len(faults) and faults[done].item < end:
            done += 1
        if done > first_fault:
            rejections += _letters(message, faults[first_fault:done], first_item)
        first_item = end
    return rejections


def _letters(message: Message, faults: list[Fault], first_item: int) -> list[Rejection]:
    """All of an item's lanes that are bad for one reason share a letter."""
    letters: list[Rejection] = []
    room = _MOST_TIMES_ITS_SIZE * len(message.value or b"") + _SPARE_BYTES
    unreported = 0
    items = message.items
    if message.several and isinstance(items[0], FlatObject):
        items = parse_json(message.value or b"")  # A letter shows the keys in their own order.
    for number, own in groupby(faults, lambda fault: fault.item - first_item):
        by_reason: dict[str, list[Fault]] = {}
        for fault in own:
            by_reason.setdefault(fault.reason, []).append(fault)
        for reason, alike in by_reason.items():
            readings = sum(fault.readings for fault in alike)
            if len(letters) >= MAX_REJECTIONS or room <= 0:
                unreported += readings
                continue
            detail = _detail(alike)
            shown = message.value
            if message.several:
                detail = f"item {number}: {detail}"
                shown = _shown(items[number]) or message.value
            room -= _BYTES_A_LETTER + len(shown or b"")
            letters.append(Rejection(reason, detail, message.offset, shown, readings, alike[0].row))
    if unreported:
        detail = f"{unreported} more items are bad"
        letters.append(Rejection("more_bad_items", detail, message.offset, message.value, unreported))
    return letters


def _detail(alike: list[Fault]) -> str:
    first = alike[0]
    if first.lane < 0:
        return first.detail
    others = f" (and {len(alike) - 1} more lanes)" if len(alike) > 1 else ""
    return f"lane {first.lane + 1}: {first.detail}{others}"


def _shown(item: Any) -> bytes | None:
    try:
        return json.dumps(item.value if type(item) is Item else item).encode()
    except (ValueError, RecursionError):
        return None

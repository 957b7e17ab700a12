"""Following a path, such as `links.*.lanes.*.speed`, through a parsed message."""

import re
import reprlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from stream_tatsi.formats.xml.objects import TEXT

ABSENT = object()
LONGEST_TEXT = 4096  # the most that `input.max_id_length` allows
_FEW_KEYS = 16

Indices = tuple[int, ...]  # one for each array that a path goes through


class _Step(NamedTuple):
    name: str
    keys: tuple[tuple[str, int], ...]  # that it may be the beginning of, longest first, each with the step after it


@lru_cache(maxsize=256)
def _steps(path: str) -> tuple[_Step, ...]:
    starts = [0, *(mark.end() for mark in re.finditer("[./]", path)), len(path) + 1]
    count = len(starts) - 1
    keys = [tuple((path[starts[at] : starts[to] - 1], to) for to in range(count, at, -1)) for at in range(count)]
    return tuple(_Step(own[-1][0], own) for own in keys)


@lru_cache(maxsize=256)
def outward(path: str) -> tuple[int, str]:
    """How many objects it goes out by, and the rest of it.

    >>> outward("../../id")
    (2, 'id')
    """
    rest = re.sub(r"^(?:\.\./)+", "", path)
    return (len(path) - len(rest)) // 3, rest


def names_in(path: str) -> set[str]:
    """All the keys that it may use, in lower case."""
    return {key.lower().removeprefix("@") for step in _steps(outward(path)[1]) for key, _ in step.keys}


@dataclass(frozen=True)
class Brief:
    """The beginning of a value that is neither text nor a usable number."""

    text: str

    def __str__(self) -> str:
        return self.text


class Finder:
    """Looks into one message at a time. A large part of it may be shared by all its readings, so each is read once."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, int], tuple[Any, Any]] = {}  # holds each part too, so that its id stays its own

    def forget(self) -> None:
        self._known = {}

    def find(self, item: Any, path: str, indices: Indices = ()) -> Any:
        if isinstance(item, dict) and path in item:
            return item[path]
        steps = _steps(path)
        item, at, forks = self._follow(item, steps, 0)
        for index in indices:
            if not forks or index >= len(item):
                break
            item, at, forks = self._follow(item[index], steps, at)
        return ABSENT if forks else item

    def branches(self, item: Any, path: str) -> list[Indices]:
        """Every way through the arrays on the path. None if it meets no array."""

        def ways(item: Any, at: int) -> Iterator[Indices]:
            item, at, forks = self._follow(item, steps, at)
            if forks:
                yield from ((index, *rest) for index, inner in enumerate(item) for rest in ways(inner, at))
            else:
                yield ()

        return [way for way in ways(item, 0) if way] if len(steps := _steps(path)) > 1 else []

    def ends(
        self, item: Any, path: str, outers: tuple[Any, ...] = (), at: int = 0
    ) -> Iterator[tuple[Any, tuple[Any, ...]]]:
        """All that the path leads to, each with the objects around it from the nearest."""
        passed: list[Any] = []
        item, at, forks = self._follow(item, _steps(path), at, passed)
        outers = (*reversed(passed), *outers)
        if forks:
            for inner in item:
                yield from self.ends(inner, path, outers, at)
        elif item is not ABSENT:
            yield item, outers

    def _follow(
        self, item: Any, steps: tuple[_Step, ...], at: int, passed: list[Any] | None = None
    ) -> tuple[Any, int, bool]:
        """To the path's end, or to an array that it names no place in. The last value says which."""
        while at < len(steps):
            name = steps[at].name
            if isinstance(item, list):
                if not name.isdecimal() and (at or name == "*"):
                    return item, at + (name == "*"), True
                item, at = item[int(name)] if name.isdecimal() and int(name) < len(item) else ABSENT, at + 1
            elif isinstance(item, dict) and (member := self._member(item, steps[at])):
                if passed is not None:
                    passed.append(item)
                item, at = member
            elif name in ("*", "0"):  # XML cannot tell an array of one from its element
                at += 1
            else:  # a record that is null has only null fields
                return None if item is None and at else ABSENT, at, False
        return item, at, False

    def _member(self, item: dict[str, Any], step: _Step) -> tuple[Any, int] | None:
        """A key that has dots wins. An attribute comes next, and letter case is a last resort."""
        for key, following in step.keys:
            if key in item:
                return item[key], following
        for key, following in step.keys:
            for name in (key.lower(), f"@{key.lower()}"):
                if (found := self._in_any_case(item, name)) is not ABSENT:
                    return found, following
        return None

    def brief(self, value: Any) -> Any:
        """An element's text; or a stand-in for a large value, which is refused or told apart just as that would be."""
        if isinstance(value, dict):
            value = value.get(TEXT, value)
        if type(value) is str:
            return value if len(value) <= LONGEST_TEXT else value[:64] + "." * LONGEST_TEXT
        if isinstance(value, list | dict) or (type(value) is int and value.bit_length() > 1000):
            return self._once(
                "brief", value, lambda: Brief(reprlib.repr(value)[:64] if type(value) is not int else "?")
            )
        return value

    def _in_any_case(self, item: dict[str, Any], name: str) -> Any:
        if len(item) <= _FEW_KEYS:
            for key, value in item.items():
                if len(key) == len(name) and key.lower() == name:
                    return value
            return ABSENT
        return self._once("keys", item, lambda: {key.lower(): item[key] for key in reversed(item)}).get(name, ABSENT)

    def _once(self, what: str, part: Any, work: Callable[[], Any]) -> Any:
        if (known := self._known.get((what, id(part)))) is None:
            known = self._known[what, id(part)] = part, work()
        return known[1]

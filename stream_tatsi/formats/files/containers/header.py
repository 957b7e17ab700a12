"""Which of a file's first rows is its header, if any is."""

import re
from typing import NamedTuple

from stream_tatsi.formats import names
from stream_tatsi.formats.numbers import BLANKS
from stream_tatsi.settings.measures import NAMES

_ROLES = (names.SENSOR, names.TIME, names.DATE, *NAMES)
_CELLS = 200  # of a row that are looked at
_NUMBER = re.compile(r"[+-]?[\d.,]+(?:[eE][+-]?\d+)?")


class Top(NamedTuple):
    row: int  # the header, or the first row of data
    is_header: bool
    score: tuple[int, ...]  # for comparing ways to split the file


def _kind(cell: str) -> str:
    if (cell := cell.strip()).lower() in BLANKS:
        return ""
    return "time" if names.looks_like_time(cell) else "number" if _NUMBER.fullmatch(cell) else "text"


def _is_data(row: list[str], below: list[str]) -> bool:
    """It has a time above a time, or it is all numbers like the row below."""
    pairs = list(zip(map(_kind, row[:_CELLS]), map(_kind, below or row), strict=False))
    if ("time", "time") in pairs:
        return ("text", "time") not in pairs and (pairs[0] != ("", "time") or ("number", "number") not in pairs)
    return ("number", "number") in pairs and all({own, other} <= {"number", ""} for own, other in pairs)


def find_top(rows: list[list[str]], given: list[str]) -> Top:
    wanted = {names.plain(name) for name in given if not name.isdecimal()}
    filled = [(at, row) for at, row in enumerate(rows[:200]) if any(map(str.strip, row))][:51]
    best = Top(0, True, (-1,))
    for n, (at, row) in enumerate(filled[:50]):
        cells, below = [cell for cell in row[:_CELLS] if cell.strip()], filled[n + 1][1] if n + 1 < len(filled) else []
        roles = sum(bool(names.matches(role, cells)) for role in _ROLES) + len(wanted & set(map(names.plain, cells)))
        above_data, is_data = any(map(names.looks_like_time, below[:20])), _is_data(row, below)
        # A title is narrower than the table, so where the widest row is data there is no header.
        narrow = 2 * len(row) <= len(below) and not roles
        width = len(cells) + max(len(row) - _CELLS, 0)
        if is_data:
            score = (len(row) > 1, -1 + (best.score[0] < 1), above_data, len(row))
        else:
            score = (len(cells) > 1 and not narrow, roles + above_data, above_data, width)
        if score > best.score and (best.is_header or not is_data):
            best = Top(at, not is_data, score)
        if is_data and not best.is_header:
            break
    return best

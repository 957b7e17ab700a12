"""Numbers as feeds write them. Files and messages share these rules."""

import re

_NUMBER = re.compile(r"\s*[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?\s*")
_LONGEST = 64  # characters
GROUP_MARKS = ",.' \u00a0\u2019\u202f"


def grouped(marks: str) -> str:
    """A pattern for whole numbers with one of these between the thousands."""
    return f"^[1-9][0-9]{{0,2}}(?:[{marks}][0-9]{{3}})+$"


_GROUPED = re.compile(grouped(GROUP_MARKS.replace(".", "")))


def number_in(text: str) -> float | None:
    """No speed reaches a thousand, so a comma can only be a decimal mark."""
    return float(text.replace(",", ".")) if len(text) <= _LONGEST and _NUMBER.fullmatch(text) else None


def count_in(text: str) -> float | None:
    """
    >>> count_in("1,200"), count_in("1,5"), count_in("0,125")
    (1200.0, 1.5, 0.125)
    """
    return number_in(re.sub(r"\D", "", text) if _GROUPED.match(text[:_LONGEST].strip()) else text)

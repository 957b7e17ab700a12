"""Columns and fields by which a source marks a reading as invalid, or as its own estimate."""

import math
import re
from enum import Enum
from functools import lru_cache

import numpy as np

from stream_tatsi.formats import names
from stream_tatsi.formats.conditions import NO, YES, Condition
from stream_tatsi.formats.numbers import number_in
from stream_tatsi.numerics.arrays import Array


class Mark(Enum):
    """The kinds of mark, each with the pattern of its names as `names.plain` gives them."""

    PERCENT_OBSERVED = r"(?:pct|percent)observed|observed(?:pct|percent)"
    SHARE_OBSERVED = r"observed(?:share|fraction)?"
    VALID = r"(?:is|data)?(?:valid|validity|measured)(?:flag)?|gültig|gueltig|geldig|valide"
    INVALID = r"(?:is|has|data)?(?:invalid|error|fault|faulty|bad)(?:flag)?|fehler"
    ESTIMATED = r"(?:is|was)?(?:estimated?|imputed|interpolated|infilled|filled|patched|synthetic)(?:flag)?"
    STATUS = r"(?:data|reading|record|detector|sensor)?(?:status|quality|source|flag|state)(?:flag|code)?"


# XML is searched only for marks of these names.
USUAL_NAMES = {"observed", "valid", "invalid", "error", "fault", "faulty", "estimated", "imputed", "status", "quality"}

_UNSOUND_WORDS = re.compile(
    r"invalid|not valid|error|fault|faulty|bad|failed|failure|malfunction|offline|missing|no data|rejected"
    r"|estimate|estimated|imputed|interpolated|infilled|filled|patched|synthetic|forecast|predicted|historical"
)
_SOUND_WORDS = re.compile(r"ok|okay|good|valid|normal|measured|observed|no error")


@lru_cache(maxsize=1024)
def mark_named(name: str) -> Mark | None:
    """Tell what kind of mark a column or a field of this name is, if any.

    >>> mark_named("% Observed").name, mark_named("is_imputed").name, mark_named("speed")
    ('PERCENT_OBSERVED', 'ESTIMATED', None)
    """
    plain = names.plain(name.replace("%", "percent"))
    return next((mark for mark in Mark if re.fullmatch(mark.value, plain)), None)


def is_mark(name: str, values: list[str]) -> bool:
    """Tell whether a column of this name and these different values is a mark. A "source" may be an id instead."""
    mark = mark_named(name)
    return mark is not None and (mark != Mark.STATUS or any(measured_share(mark, value) == 0 for value in values[:20]))


def is_about_quality(condition: Condition) -> bool:
    """Tell whether a reading that fails this condition is faulty. Otherwise it is merely not wanted."""
    return mark_named(re.split("[./]", condition.name)[-1]) is not None


def combined(marks: list[tuple[Mark, Array]]) -> Array | None:
    """Return each reading's measured share, from those that its marks give. Return None if there are no marks.

    A value that is marked as imputed but has a share between none and all was completed, and keeps that share.
    """
    if not marks:
        return None
    lowest = np.fmin.reduce([shares for _, shares in marks])
    for mark, shares in marks:
        if is_share(mark):
            others = np.fmin.reduce([other for kind, other in marks if kind not in (Mark.STATUS, Mark.ESTIMATED)])
            lowest = np.where((shares > 0) & (shares < 1), others, lowest)
    return np.asarray(lowest)


def is_share(mark: Mark) -> bool:
    return mark in (Mark.PERCENT_OBSERVED, Mark.SHARE_OBSERVED)


@lru_cache(maxsize=4096)
def measured_share(mark: Mark, value: str) -> float:
    """Return how much of a reading was measured, by one of its marks. NaN says that the mark does not tell.

    >>> measured_share(Mark.PERCENT_OBSERVED, "25"), measured_share(Mark.VALID, "N"), measured_share(Mark.STATUS, "2")
    (0.25, 0.0, nan)
    """
    text = re.sub(r"[\s_]+", " ", value.strip().lower())
    number = number_in(text)
    if _UNSOUND_WORDS.fullmatch(text):
        return 0.0
    if not text or _SOUND_WORDS.fullmatch(text):
        return math.nan
    if mark == Mark.STATUS:  # Codes are each publisher's own, but none has a negative one for "all is well".
        return 0.0 if number < 0 else math.nan
    if is_share(mark) and 0 <= number <= 100:
        is_percentage = mark == Mark.PERCENT_OBSERVED or number > 1 or text.endswith("%")
        return number / 100 if is_percentage else number
    if mark in (Mark.INVALID, Mark.ESTIMATED):
        is_set = text in YES or number == 1 or (mark == Mark.INVALID and number % 1 == 0 and number != 0)
        return 0.0 if is_set else math.nan
    return 0.0 if text in NO or number == 0 else math.nan

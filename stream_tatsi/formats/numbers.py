"""Numbers as people and feeds write them. Every way in reads them by this one rule.

A point or a comma is the decimal mark, unless it can only be there to separate thousands. That leaves counts such as
1.250 and 1,250, which could be either. A table's other counts mostly settle that. Where there are none to look at, the
comma separates thousands and the point does not.
"""

import math
import re
from collections.abc import Iterable
from statistics import median
from typing import Literal

DecimalMark = Literal[".", ","]

# These stand for a missing value, in lower case.
BLANKS = frozenset(
    {"", "na", "n/a", "nan", "null", "none", "nil", "missing", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "?", "."}
    | {"#n/a", "#na", "<na>", "n.a.", "\\n", "#value!", "#div/0!", "#null!", "inf", "-inf", "infinity"}
)

_LONGEST = 64  # No number has more characters.
_SPACES = "' \N{NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}\N{NARROW NO-BREAK SPACE}"
# Chinese and Japanese keyboards may type these in place of the ASCII characters.
_FROM_FULL_WIDTH = {ord(plain) + 0xFEE0: plain for plain in "0123456789+-.,"}
_PLAIN = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
_GROUPED = re.compile(
    rf"[+-]?[1-9][0-9]{{0,2}}(?P<mark>[.,{_SPACES}])[0-9]{{3}}(?:(?P=mark)[0-9]{{3}})*(?:(?!(?P=mark))[.,][0-9]+)?"
)
_TWO_WAY = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}")
_OTHER: dict[str, DecimalMark] = {".": ",", ",": "."}
_MOST_VEHICLES = 30_000  # A typical count is below this.
_NEAR_A_THOUSAND = 100  # Counts that pass a thousand also pass through this.


class TwoWayNumberError(ValueError):
    """A table's counts do not show whether their mark is a decimal one. The argument is one of them."""


def number_in(text: str, decimal_mark: DecimalMark | None = None) -> float:
    """Read a number, or return NaN. `decimal_mark` is for numbers that may reach a thousand.

    >>> number_in("41,6"), number_in("7.5 %"), number_in("1 200"), number_in("1.200,5"), number_in("1,200")
    (41.6, 7.5, 1200.0, 1200.5, 1.2)
    >>> number_in("1,200", "."), number_in("1,5", "."), number_in("1.200", ",")
    (1200.0, 1.5, 1200.0)
    """
    text = text.strip().removesuffix("%").rstrip().replace("\N{MINUS SIGN}", "-")
    if len(text) > _LONGEST:
        return math.nan
    text = text.translate(_FROM_FULL_WIDTH)
    if grouped := _GROUPED.fullmatch(text):
        is_two_way = _TWO_WAY.fullmatch(text.lstrip("+-"))
        if not is_two_way or decimal_mark == _OTHER[grouped["mark"]]:
            text = text.replace(grouped["mark"], "")
    if not _PLAIN.fullmatch(text):
        return math.nan
    number = float(text.replace(",", "."))
    return number if math.isfinite(number) else math.nan


def decimal_mark_of(counts: Iterable[str], separator: str | None = None) -> DecimalMark | None:
    """Tell the decimal mark from some different counts. None says that it makes no difference to these.

    `separator` is the one between their table's fields. Raises `TwoWayNumberError` if they do not tell.

    >>> decimal_mark_of(["950", "1.200"]), decimal_mark_of(["2.125", "0.500"]), decimal_mark_of(["12.000", "7.000"])
    (',', '.', '.')
    """
    two_way: list[str] = []
    largest_whole = 0
    for text in counts:
        if _TWO_WAY.fullmatch(text):
            two_way.append(text)
        elif text.isdecimal():
            largest_whole = max(largest_whole, int(text[:9]))
        elif (last_mark := re.search(r"([.,])[0-9]+$", text)) and not math.isnan(number_in(text)):
            mark = last_mark[1]
            return _OTHER[mark] if text.count(mark) > 1 else _OTHER[_OTHER[mark]]
    if not two_way:
        return None

    mark = two_way[0][-4]
    as_thousands, as_decimal = _OTHER[mark], _OTHER[_OTHER[mark]]
    if largest_whole >= 1000 or median(int(text.replace(text[-4], "")) for text in two_way) > _MOST_VEHICLES:
        return as_decimal
    if largest_whole >= _NEAR_A_THOUSAND:
        return as_thousands
    if all(text.endswith("000") for text in two_way) and (mark == "." or len(two_way) > 2):
        return as_decimal
    if mark == "," and separator != ";":
        return as_thousands
    raise TwoWayNumberError(two_way[0])

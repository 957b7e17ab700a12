"""Conditions such as `STATUS=0` or `quality>50`, which rule readings in or out."""

import math
import operator
import re
from collections.abc import Iterable
from dataclasses import dataclass

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
OFF = "", "0", "false", "n", "no", "na", "nan", "null", "none"  # how an error flag says that there is none


def _number(text: str) -> float | None:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None


def _plain(value: object) -> str:
    """Text to compare by, so that 0, "0" and "0.0" agree, as do "OK" and "ok"."""
    text = "" if value is None else str(value).strip().lower()
    return text if (number := _number(text)) is None else repr(number)


@dataclass(frozen=True)
class Condition:
    name: str
    sign: str
    values: frozenset[str]
    limit: float

    @classmethod
    def parse(cls, text: str) -> "Condition":
        found = re.fullmatch(r"(.*?)([!<>]?=)(.*)", text, re.S) or re.fullmatch(r"(.*)([<>])(.*)", text, re.S)
        assert found is not None  # the settings have checked it
        name, sign, values = found.groups()
        return cls(name.strip(), sign, frozenset(map(_plain, values.split(","))), _number(values) or 0)

    @classmethod
    def among(cls, name: str, values: Iterable[str]) -> "Condition":
        return cls(name, "=", frozenset(map(_plain, values)), 0)

    def holds(self, value: object) -> bool:
        """What is not a number is neither more nor less than any.

        >>> Condition.parse("STATUS=0").holds("0.0"), Condition.parse("state!=bad,off").holds("OFF")
        (True, False)
        >>> [Condition.parse("% Observed>0").holds(value) for value in ("100", "50%", 0, "", None)]
        [True, True, False, False, False]
        """
        if self.sign in _COMPARISONS:
            number = _number(str(value).strip().removesuffix("%"))
            return bool(_COMPARISONS[self.sign](math.nan if number is None else number, self.limit))
        return (_plain(value) in self.values) == (self.sign == "=")

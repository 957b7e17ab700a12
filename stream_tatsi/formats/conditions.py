"""Conditions such as `STATUS=0` or `quality>50`, which rule readings in or out."""

import operator
import re
from collections.abc import Iterable
from dataclasses import dataclass

from stream_tatsi.formats.numbers import number_in

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}

# Databases and spreadsheets have their own ways of writing true and false.
YES = frozenset({"1", "1.0", "true", "t", "yes", "y", "ja", "oui"})
NO = frozenset({"0", "0.0", "false", "f", "no", "n", "nein", "nee", "non"})
OFF = NO | {"", "na", "nan", "null", "none"}  # An error flag says with one of these that there is no error.


def is_yes(text: str) -> bool:
    return text.strip().lower() in YES


def _plain(value: object) -> str:
    """Text to compare by, so that 0, "0" and "0.0" agree, as do "OK" and "ok"."""
    text = "" if value is None else str(value).strip().lower()
    number = number_in(text)
    return text if number != number else repr(number)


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
        return cls(name.strip(), sign, frozenset(map(_plain, values.split(","))), number_in(values))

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
            return bool(_COMPARISONS[self.sign](number_in(str(value)), self.limit))
        return (_plain(value) in self.values) == (self.sign == "=")

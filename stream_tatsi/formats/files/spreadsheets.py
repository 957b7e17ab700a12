"""Keeping a user's text from being run by a spreadsheet, in a way that we can undo."""

import re

import polars as pl

_FORMULA = r"^'*[=+\-@\t\r]"  # An apostrophe that is part of the text gets one more, so that it is not lost.
_PLAIN_NUMBER = r"^[+-]?\d+(\.\d+)?$"


def for_spreadsheet(name: str) -> pl.Expr:
    """Put an apostrophe before those texts in a column that a spreadsheet would take for formulas."""
    text = pl.col(name)
    is_formula = text.str.contains(_FORMULA) & ~text.str.contains(_PLAIN_NUMBER)
    return pl.when(is_formula).then("'" + text).otherwise(text).alias(name)


def from_spreadsheet(cell: str) -> str:
    """Take that apostrophe away, so that a table of ours can be read back."""
    return cell[1:] if cell[:1] == "'" and re.match(_FORMULA, cell[1:]) else cell

"""Keeps text in an output file from being run as a formula by a spreadsheet."""

import re

#: What a spreadsheet would take for the start of a formula.
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def as_text(cell: object) -> str:
    """The cell, with an apostrophe in front, where a spreadsheet would otherwise run it."""
    text = str(cell)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text

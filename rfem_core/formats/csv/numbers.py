"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from rfem_core.util.errors import RfemError

DECIMAL_MARKS = (".", ",")

_PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_LEADING_DIGITS = r"[+-]?[1-9][0-9]{0,2}"
# 1,234 or 1.234: a decimal, or a whole number with its thousands marked.
_AMBIGUOUS_NUMBER = re.compile(_LEADING_DIGITS + r"[.,][0-9]{3}")
# These two are by decimal mark.
_THOUSANDS_MARK = {".": re.compile("[, '’]"), ",": re.compile("[. '’]")}
_GROUPED_NUMBER = {
    decimal: re.compile(rf"{_LEADING_DIGITS}({thousands.pattern}[0-9]{{3}})+({re.escape(decimal)}[0-9]*)?")
    for decimal, thousands in _THOUSANDS_MARK.items()
}
_SWAP_MARKS = str.maketrans(",.", ".,")
_MINUS_SIGN = "\u2212"
_ZERO_WIDTH_SPACE = "\u200b"


class Cell(NamedTuple):
    """The text of one cell, and the line of its row."""

    line: int
    text: str


def looks_like_number(text: str) -> bool:
    """Return whether the text is a plain number, with either decimal mark."""
    return _PLAIN_NUMBER.fullmatch(text.strip().replace(",", ".")) is not None


def parse_number(text: str, decimal: str) -> float:
    """Return the finite number that the text holds, or raise a ValueError with the cause."""
    digits = _cleaned(text)
    if _GROUPED_NUMBER[decimal].fullmatch(digits):
        digits = _THOUSANDS_MARK[decimal].sub("", digits)
    if decimal == ",":
        digits = digits.translate(_SWAP_MARKS)
    if not digits:
        raise ValueError("the cell is empty")
    if not _PLAIN_NUMBER.fullmatch(digits) or not math.isfinite(float(digits)):
        raise ValueError(f"{text.strip()!r} is not a plain number with the decimal mark {decimal!r}")
    return float(digits)


def detect_decimal_mark(path: str, cells: Iterable[Cell], delimiter: str) -> str:
    """Return the decimal mark of these cells. A number with one reading, such as 1,5, settles those like 1,500."""
    # For each mark, the first cell that may use it for decimals.
    certain: dict[str, Cell] = {}
    ambiguous: dict[str, Cell] = {}
    for cell in cells:
        text = _cleaned(cell.text)
        mark = _possible_decimal_mark(text)
        if mark is None:
            continue
        examples = ambiguous if _AMBIGUOUS_NUMBER.fullmatch(text) else certain
        if mark not in examples:
            examples[mark] = Cell(cell.line, text)

    if len(certain) > 1:
        first, second = sorted(certain.values())
        raise RfemError(
            f"{path}, row {second.line}: {second.text!r} has another decimal mark than {first.text!r} in row "
            f"{first.line}. Use one mark throughout."
        )
    if certain:
        return next(iter(certain))

    # Commas between cells go with decimal points, and semicolons with decimal commas.
    usual_mark = "," if delimiter == ";" else "."
    for mark, cell in ambiguous.items():
        if mark != usual_mark:
            raise RfemError(
                f"{path}, row {cell.line}: {cell.text!r} is ambiguous, since {mark!r} may mark decimals or thousands. "
                "Say which mark is the decimal one, with --decimal."
            )
    return usual_mark


def _possible_decimal_mark(text: str) -> str | None:
    """Return the last point or comma in the text, if that mark occurs only once."""
    last_mark = max(DECIMAL_MARKS, key=text.rfind)
    if text.count(last_mark) == 1:
        return last_mark
    return None


def _cleaned(text: str) -> str:
    """Return the text without typographic forms, and without the ="..." or ' that keep a number as text in a sheet."""
    text = unicodedata.normalize("NFKC", text)
    text = text.replace(_MINUS_SIGN, "-").replace(_ZERO_WIDTH_SPACE, "").strip()
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text.removeprefix("'")

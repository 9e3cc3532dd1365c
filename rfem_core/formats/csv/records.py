"""Finds the encoding, the delimiter and the header of a CSV file, and reads its records as text."""

from __future__ import annotations

import codecs
import csv
import functools
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import BinaryIO, NamedTuple

from rfem_core.formats.common.text import DOS_END_OF_FILE, SAMPLE_BYTES, marked_encoding
from rfem_core.util.errors import RfemError, unknown, warn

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


# How .xlsx or .ods, and .xls, begin.
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# The file is checked in pieces, so that memory stays flat.
PIECE_BYTES = 2**20

DELIMITERS = ",;\t|"
# Room for a title and notes above the table, without reading a long file once for each delimiter.
MAX_HEADER_ROW = 50
# A message quotes no more of a row than fits on a line.
MAX_QUOTED_CHARACTERS = 80
_ZERO_WIDTH = re.compile("[\ufeff\u200b]")
_UNIT_IN_BRACKETS = re.compile(r"(?<=.)\s*[(\[][^)\]]*[)\]]\s*$")
_WORD_SEPARATORS = re.compile(r"[\s_-]+")


class Record(NamedTuple):
    """One row of the file, as text."""

    # A quoted cell can span lines; this is the first, counted from 1.
    line: int
    cells: list[str]
    # The lines that it spans.
    text: list[str]


def detect_encoding(path: str) -> str:
    """Return the encoding that the file shows; or else UTF-8 if it is valid as that, and Windows-1252 if not."""
    with open(path, "rb") as file:
        sample = file.read(SAMPLE_BYTES)
        if sample.startswith(_WORKBOOK_SIGNATURES):
            raise RfemError(f"{path} is a workbook, not a CSV file. Save the sheet as CSV.")
        if encoding := marked_encoding(sample):
            return encoding
        if _is_utf8(file):
            return "utf-8"
    # Numbers read the same in every code page, so the guess can only affect carried text.
    warn(f"{path} is not UTF-8, so its text is read as Windows-1252. If that is wrong, give --encoding.")
    return "cp1252"


def _is_utf8(file: BinaryIO) -> bool:
    file.seek(0)
    pieces = iter(lambda: file.read(PIECE_BYTES), b"")
    try:
        for _ in codecs.iterdecode(pieces, "utf-8"):
            pass
    except UnicodeDecodeError:
        return False
    return True


def read_records(path: str, encoding: str, delimiter: str) -> Iterator[Record]:
    """Yield the rows of the file, one at a time."""
    with open(path, encoding=encoding, errors="replace", newline="") as file:
        past_last_line = False
        spanned: list[str] = []

        def lines() -> Iterator[str]:
            nonlocal past_last_line
            for text in file:
                spanned.append(text.replace(DOS_END_OF_FILE, "").rstrip("\0"))
                yield spanned[-1]
            past_last_line = True

        reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
        line = 1
        try:
            for cells in reader:
                # Only inside quotes does the reader look past the end of a record.
                if past_last_line:
                    raise csv.Error("a quote is never closed")
                yield Record(line, cells, spanned.copy())
                spanned.clear()
                line = reader.line_num + 1
        except csv.Error as error:
            raise RfemError(f"{path}, row {line}: {error}. Check the quotes there.") from None


class Header(NamedTuple):
    """The row that names the columns."""

    line: int
    # Up to the last that is not empty.
    titles: list[str]
    delimiter: str


class _Score(NamedTuple):
    """How much a row looks like the header. Earlier fields count first."""

    parameters_named: int
    # A line such as "alpha,10" above the table states a setting; a header holds no numbers.
    has_no_numbers: bool
    filled_cells: int
    earliness: int


def find_header(path: str, encoding: str, names: list[str]) -> Header:
    """Return the row that names the most parameters, with the delimiter under which it does."""
    keys = {_key(name) for name in names}
    candidates: dict[_Score, Header] = {}
    first_row: list[str] = []
    first_error: RfemError | None = None
    for delimiter in DELIMITERS:
        try:
            for record in itertools.islice(read_records(path, encoding, delimiter), MAX_HEADER_ROW):
                first_row = first_row or _filled_cells(record)
                score = _score(record, keys)
                if score.parameters_named:
                    candidates.setdefault(score, Header(record.line, _titles(record), delimiter))
        except RfemError as error:
            first_error = first_error or error
    if not candidates:
        raise first_error or _no_header_error(path, names, first_row)
    return candidates[max(candidates)]


def match_columns(path: str, header: Header, names: list[str]) -> dict[str, int]:
    """Return the column of each parameter that has one."""
    columns = {}
    for name in names:
        matches = _matching_columns(header, name, names)
        if len(matches) > 1:
            raise RfemError(f"{path}, row {header.line}: {len(matches)} columns are named {name!r}. Keep one.")
        if matches:
            columns[name] = matches[0]

    titles = [title for title in header.titles if title]
    for name in names:
        if name in columns:
            continue
        # One of the other columns may be meant for it. An array, whose entries end in "]", is given whole.
        if len(titles) != len(columns) or name.endswith("]"):
            spare = [title for i, title in enumerate(header.titles) if title and i not in columns.values()]
            suggestion = str(unknown("column", name, spare)).partition(". ")[2].replace("Known:", "Unused columns:")
            raise RfemError(
                f"{path}, row {header.line}: the parameter {name!r} has no column. "
                f"{suggestion if spare else ''} Add it, or fix its value with --set {name}=VALUE."
            )
        warn(f"{path} has no column for {name!r}, which takes its default.")
    arrays = {name.partition("[")[0] for name in names if name.endswith("]")}
    for i, title in enumerate(header.titles):
        if i not in columns.values() and re.fullmatch(r".*\[\d+]", title) and title.partition("[")[0] in arrays:
            warn(f"{path}: the column {title!r} is no entry of its array, so it is only carried into the results.")
    return columns


@functools.lru_cache(maxsize=2**14)
def _key(name: str) -> str:
    """Return a column's name without its case, its spacing, or a unit in brackets."""
    name = unicodedata.normalize("NFKC", name)
    name = _ZERO_WIDTH.sub("", name).casefold()
    name = _UNIT_IN_BRACKETS.sub("", name)
    return _WORD_SEPARATORS.sub("", name).strip("'\"#")


def _matching_columns(header: Header, name: str, names: list[str]) -> list[int]:
    """Return the columns that are named `name`. Parameters that share a key, such as E and e, must be spelt exactly."""
    key = _key(name)
    if sum(_key(other) == key for other in names) > 1:
        return [column for column, title in enumerate(header.titles) if title == name]
    return [column for column, title in enumerate(header.titles) if _key(title) == key]


def _filled_cells(record: Record) -> list[str]:
    return [cell for cell in record.cells if cell.strip()]


def _titles(record: Record) -> list[str]:
    titles = [cell.strip() for cell in record.cells]
    while not titles[-1]:
        titles.pop()
    return titles


def _score(record: Record, keys: set[str]) -> _Score:
    cells = _filled_cells(record)
    return _Score(
        parameters_named=len(keys & {_key(cell) for cell in cells}),
        has_no_numbers=not any(map(looks_like_number, cells)),
        filled_cells=len(cells),
        earliness=-record.line,
    )


def _no_header_error(path: str, names: list[str], first_row: list[str]) -> RfemError:
    cause = f"{path} has no header row that names a parameter ({', '.join(names)})."
    if not first_row:
        return RfemError(f"{cause} It is empty.")
    quoted = ", ".join(first_row)[:MAX_QUOTED_CHARACTERS]
    return RfemError(f"{cause} Its first row is {quoted!r}; add or correct the header.")

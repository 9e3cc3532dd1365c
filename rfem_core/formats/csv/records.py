"""Finds the encoding, the delimiter and the header of a CSV file, and reads its records as text."""

from __future__ import annotations

import codecs
import csv
import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from rfem_core.formats.common.text import DOS_END_OF_FILE, SAMPLE_BYTES, marked_encoding
from rfem_core.formats.csv.numbers import looks_like_number
from rfem_core.util.errors import RfemError, unknown, warn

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

        def lines() -> Iterator[str]:
            nonlocal past_last_line
            for text in file:
                yield text.replace(DOS_END_OF_FILE, "").rstrip("\0")
            past_last_line = True

        reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
        line = 1
        try:
            for cells in reader:
                # Only inside quotes does the reader look past the end of a record.
                if past_last_line:
                    raise csv.Error("a quote is never closed")
                yield Record(line, cells)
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
        if len(titles) != len(columns):  # one of the other columns may be meant for it
            _, _, suggestion = str(unknown("column", name, titles)).partition(". ")
            raise RfemError(
                f"{path}, row {header.line}: the parameter {name!r} has no column. "
                f"{suggestion} Add it, or fix its value with --set {name}=VALUE."
            )
        warn(f"{path} has no column for {name!r}, which takes its default.")
    return columns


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

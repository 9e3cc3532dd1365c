"""Finds the header of a CSV file, and in it the column of each parameter."""

from __future__ import annotations

import itertools
import re
import unicodedata
from typing import NamedTuple

from rfem_core.formats.csv.decoding import Record, read_records
from rfem_core.formats.csv.numbers import looks_like_number
from rfem_core.util.errors import RfemError, unknown, warn

DELIMITERS = ",;\t|"
# Room for a title and notes above the table, without reading a long file once for each delimiter.
MAX_HEADER_ROW = 50
# A message quotes no more of a row than fits on a line.
MAX_QUOTED_CHARACTERS = 80

_ZERO_WIDTH = re.compile("[\ufeff\u200b]")
_UNIT_IN_BRACKETS = re.compile(r"(?<=.)\s*[(\[][^)\]]*[)\]]\s*$")
_WORD_SEPARATORS = re.compile(r"[\s_-]+")


class Header(NamedTuple):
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
    """The delimiter and the row that name the most parameters."""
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
    """The column of each parameter that has one."""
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
    """A column's name without its case, spacing, or a unit in brackets."""
    name = unicodedata.normalize("NFKC", name)
    name = _ZERO_WIDTH.sub("", name).casefold()
    name = _UNIT_IN_BRACKETS.sub("", name)
    return _WORD_SEPARATORS.sub("", name).strip("'\"#")


def _matching_columns(header: Header, name: str, names: list[str]) -> list[int]:
    """Parameters that share a key, such as E and e, must be spelt exactly."""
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

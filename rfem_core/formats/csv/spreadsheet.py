"""Reads a table of parameter values from CSV, as spreadsheets save it, and keeps text safe to write back."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rfem_core.formats.csv.records import (
    DECIMAL_MARKS,
    Cell,
    Record,
    detect_decimal_mark,
    detect_encoding,
    find_header,
    looks_like_number,
    match_columns,
    parse_number,
    read_records,
)
from rfem_core.util.errors import RfemError

_FORMULA_STARTS = ("=", "+", "-", "@")
_CONTROL_STARTS = ("\t", "\r", "\n")


class Row(NamedTuple):
    """One case: the values of its parameters, and its line in the file."""

    line: int
    values: list[float]
    # The cells of the columns that are not parameters.
    carried: list[str]


def escape_formula(text: str) -> str:
    """Return the text in a form that no spreadsheet takes for a formula. Plain numbers stay numbers."""
    visible = unicodedata.normalize("NFKC", text).lstrip()
    could_be_formula = visible.startswith(_FORMULA_STARTS) or text.startswith(_CONTROL_STARTS)
    if could_be_formula and not looks_like_number(text):
        return f"'{text}"
    return text


class Spreadsheet:
    """Checks the whole file when it is opened, and then reads it row by row, so that memory stays flat.

    `header` holds the titles of the columns. `columns` gives the column of each parameter that has one, in the order
    of `Row.values`, and `others` the columns of `Row.carried`. `count` is the number of rows.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        names: Sequence[str],
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> None:
        if decimal is not None and decimal not in DECIMAL_MARKS:
            raise RfemError(f"--decimal takes '.' or ','; got {decimal!r}.")
        self.path = os.fspath(path)
        try:
            self.encoding = encoding or detect_encoding(self.path)
            header = find_header(self.path, self.encoding, list(names))
        except OSError as error:
            raise RfemError(f"Cannot read {self.path}: {error.strerror or error}. Check the path.") from error
        except LookupError:
            raise RfemError(f"Unknown encoding {encoding!r}; try utf-8, utf-16 or cp1252.") from None
        self.delimiter = header.delimiter
        self.header_line = header.line
        self.header = header.titles
        self.columns = match_columns(self.path, header, list(names))
        self.others = [i for i, title in enumerate(self.header) if title and i not in self.columns.values()]
        self.decimal = decimal or detect_decimal_mark(self.path, self._parameter_cells(), self.delimiter)
        self.count = sum(1 for _ in self)
        if not self.count:
            raise RfemError(f"{self.path} has a header but no rows of values; add one row for each case.")

    def __iter__(self) -> Iterator[Row]:
        for record in self._body():
            values = [self._value(record, name) for name in self.columns]
            carried = [record.cells[column] for column in self.others]
            yield Row(record.line, values, carried)

    def _body(self) -> Iterator[Record]:
        """Yield the records below the header, padded to its width. Empty ones and repeats of the header are skipped."""
        width = len(self.header)
        for record in read_records(self.path, self.encoding, self.delimiter):
            if record.line <= self.header_line or _all_blank(record.cells):
                continue
            if len(record.text) > 1 and sum(map(self._looks_like_row, record.text)) > 1:
                raise RfemError(
                    f"{self.path}, row {record.line}: a quote opens there, and takes in the rows up to "
                    f"{record.line + len(record.text) - 1} as its text. Close it or remove it."
                )
            if not _all_blank(record.cells[width:]):
                raise RfemError(
                    f"{self.path}, row {record.line}: it has more cells than the header's {width}. If they come from "
                    "decimal commas, quote the numbers or separate the cells with semicolons."
                )
            record.cells.extend([""] * (width - len(record.cells)))
            if [cell.strip() for cell in record.cells[:width]] != self.header:
                yield record

    def _looks_like_row(self, line: str) -> bool:
        """Return whether a line by itself has a cell for each column, with a number for each parameter."""
        cells = line.replace('"', "").split(self.delimiter)
        return len(cells) >= len(self.header) and all(looks_like_number(cells[i]) for i in self.columns.values())

    def _parameter_cells(self) -> Iterator[Cell]:
        for record in self._body():
            for column in self.columns.values():
                yield Cell(record.line, record.cells[column])

    def _value(self, record: Record, name: str) -> float:
        try:
            return parse_number(record.cells[self.columns[name]], self.decimal)
        except ValueError as cause:
            raise RfemError(
                f"{self.path}, row {record.line}, column {name!r}: {cause}. Correct it, or delete the row."
            ) from None


def _all_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip()

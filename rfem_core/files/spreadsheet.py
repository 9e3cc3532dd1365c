"""Reads a table of parameter values from CSV, as spreadsheets save it, and keeps text safe to write back."""

from __future__ import annotations

import codecs
import csv
import itertools
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rfem_core.util.errors import RfemError, unknown, warn

_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig")]
_MARKS += [(codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# 1,234 or 1.234: a decimal, or a whole number with its thousands marked.
_TWO_READINGS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_HEADER_ROWS = 50


class Row(NamedTuple):
    line: int
    values: list[float]
    # The cells of the columns that are not parameters.
    carried: list[str]


def _key(name: str) -> str:
    """A column's name without its case, spacing, or a unit in brackets."""
    name = unicodedata.normalize("NFKC", name).replace("\ufeff", "").replace("\u200b", "").casefold()
    return re.sub(r"[\s_-]+", "", re.sub(r"(?<=.)\s*[(\[][^)\]]*[)\]]\s*$", "", name)).strip("'\"#")


def _trimmed(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u200b", "").strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")


def inert(text: str) -> str:
    """Text that no spreadsheet takes for a formula. Plain numbers stay numbers."""
    start = unicodedata.normalize("NFKC", text).lstrip()[:1]
    risky = (start and start in "=+-@") or text[:1] in ("\t", "\r", "\n")
    return f"'{text}" if risky and not _NUMBER.fullmatch(text.strip().replace(",", ".", 1)) else text


class Spreadsheet:
    """Checks the whole file when it is opened, and then reads it row by row, so that memory stays flat."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        names: Sequence[str],
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> None:
        if decimal not in (None, ".", ","):
            raise RfemError(f"--decimal takes '.' or ','; got {decimal!r}.")
        self.path, self.wanted = os.fspath(path), list(names)
        try:
            self.encoding = encoding or self._encoding()
            self.delimiter, self.header_line, header = self._find_header()
        except OSError as error:
            raise RfemError(f"Cannot read {self.path}: {error.strerror or error}. Check the path.") from error
        except LookupError:
            raise RfemError(f"Unknown encoding {encoding!r}; try utf-8, utf-16 or cp1252.") from None
        self.width = max(i for i, cell in enumerate(header) if cell.strip()) + 1
        self.header = [cell.strip() for cell in header[: self.width]]
        self.columns = self._match(self.header)
        self.others = [i for i, name in enumerate(self.header) if name and i not in self.columns.values()]
        self.decimal = decimal or self._decimal_mark()
        self.count = sum(1 for _ in self)
        if not self.count:
            raise RfemError(f"{self.path} has a header but no rows of values; add one row for each case.")

    def _encoding(self) -> str:
        with open(self.path, "rb") as file:
            start = file.read(4096)
            if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
                raise RfemError(f"{self.path} is a workbook, not a CSV file. Save the sheet as CSV.")
            for mark, encoding in _MARKS:
                if start.startswith(mark):
                    return encoding
            if start.count(0) > len(start) // 4:
                return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
            file.seek(0)
            try:
                for _ in codecs.iterdecode(iter(lambda: file.read(2**20), b""), "utf-8"):
                    pass
            except UnicodeDecodeError:
                # Numbers read the same in every code page, so the guess can only affect carried text.
                warn(
                    f"{self.path} is not UTF-8, so its text is read as Windows-1252. If that is wrong, give --encoding."
                )
                return "cp1252"
        return "utf-8"

    def _records(self, delimiter: str) -> Iterator[tuple[int, list[str]]]:
        with open(self.path, encoding=self.encoding, errors="replace", newline="") as file:
            ended = False

            def lines() -> Iterator[str]:
                nonlocal ended
                yield from (line.replace("\x1a", "").rstrip("\0") for line in file)
                ended = True

            reader, line = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True), 1
            try:
                for cells in reader:
                    if ended:
                        raise csv.Error("a quote is never closed")
                    yield line, cells
                    line = reader.line_num + 1
            except csv.Error as error:
                raise RfemError(f"{self.path}, row {line}: {error}. Check the quotes there.") from None

    def _find_header(self) -> tuple[str, int, list[str]]:
        """The delimiter and the row that name the most parameters."""
        keys, candidates, fault = {_key(name) for name in self.wanted}, [], None
        first: list[str] = []
        for delimiter in ",;\t|":
            try:
                for line, cells in itertools.islice(self._records(delimiter), _HEADER_ROWS):
                    filled = [cell for cell in cells if cell.strip()]
                    first = first or filled
                    # A line such as "alpha,10" above the table states a setting; a header holds no numbers.
                    wordy = not any(_NUMBER.fullmatch(cell.strip().replace(",", ".")) for cell in filled)
                    if score := len(keys & {_key(cell) for cell in filled}):
                        candidates.append(((score, wordy, len(filled), -line), delimiter, line, cells))
            except RfemError as error:
                fault = fault or error
        if not candidates:
            raise fault or RfemError(
                f"{self.path} has no header row that names a parameter ({', '.join(self.wanted)}). "
                + (
                    f"Its first row is {', '.join(first)[:80]!r}; add or correct the header."
                    if first
                    else "It is empty."
                )
            )
        return max(candidates, key=lambda candidate: candidate[0])[1:]

    def _match(self, header: list[str]) -> dict[str, int]:
        columns = {}
        for name in self.wanted:
            twins = sum(_key(other) == _key(name) for other in self.wanted) > 1
            found = [i for i, cell in enumerate(header) if (cell == name if twins else _key(cell) == _key(name))]
            if len(found) > 1:
                raise RfemError(
                    f"{self.path}, row {self.header_line}: {len(found)} columns are named {name!r}. Keep one."
                )
            if found:
                columns[name] = found[0]
        for name in self.wanted:
            if name not in columns and sum(map(bool, header)) == len(columns):
                warn(f"{self.path} has no column for {name!r}, which takes its default.")
            elif name not in columns:  # one of the other columns may be meant for it
                error = unknown("column", name, [cell for cell in header if cell])
                raise RfemError(
                    f"{self.path}, row {self.header_line}: the parameter {name!r} has no column. "
                    f"{str(error).partition('. ')[2]} Add it, or fix its value with --set {name}=VALUE."
                )
        return columns

    def _body(self) -> Iterator[tuple[int, list[str]]]:
        for line, cells in self._records(self.delimiter):
            if line <= self.header_line or not "".join(cells).strip():
                continue
            if "".join(cells[self.width :]).strip():
                raise RfemError(
                    f"{self.path}, row {line}: it has more cells than the header's {self.width}. If they come from "
                    "decimal commas, quote the numbers or separate the cells with semicolons."
                )
            cells = cells + [""] * (self.width - len(cells))
            if [cell.strip() for cell in cells[: self.width]] != self.header:
                yield line, cells

    def _decimal_mark(self) -> str:
        """A number with one reading settles the mark for those with two."""
        sure: dict[str, tuple[int, str]] = {}
        unsure: dict[str, tuple[int, str]] = {}
        for line, cells in self._body():
            for text in (_trimmed(cells[i]) for i in self.columns.values()):
                for mark in ".,":
                    if text.count(mark) == 1 and not re.search(r"[.,]", text.partition(mark)[2]):
                        (unsure if _TWO_READINGS.fullmatch(text) else sure).setdefault(mark, (line, text))
        if len(sure) == 2:
            (a, first), (b, second) = sorted(sure.values())
            raise RfemError(
                f"{self.path}, row {b}: {second!r} has another decimal mark than {first!r} in row {a}. Use one "
                "mark throughout."
            )
        if sure:
            return next(iter(sure))
        # Commas between cells go with decimal points, and semicolons with decimal commas.
        usual = "," if self.delimiter == ";" else "."
        for mark, (line, text) in unsure.items():
            if mark != usual:
                raise RfemError(
                    f"{self.path}, row {line}: {text!r} is ambiguous, since {mark!r} may mark decimals or thousands. "
                    "Say which mark is the decimal one, with --decimal."
                )
        return usual

    def _number(self, line: int, name: str, cell: str) -> float:
        text, group = _trimmed(cell), re.escape("," if self.decimal == "." else ".")
        if re.fullmatch(rf"[+-]?[1-9][0-9]{{0,2}}([{group} '’][0-9]{{3}})+({re.escape(self.decimal)}[0-9]*)?", text):
            text = re.sub(rf"[{group} '’]", "", text)
        text = text.translate(str.maketrans(",.", ".,")) if self.decimal == "," else text
        if not _NUMBER.fullmatch(text) or not np.isfinite(float(text)):
            cause = (
                f"{cell.strip()!r} is not a plain number with the decimal mark {self.decimal!r}"
                if text
                else "the cell is empty"
            )
            raise RfemError(f"{self.path}, row {line}, column {name!r}: {cause}. Correct it, or delete the row.")
        return float(text)

    def __iter__(self) -> Iterator[Row]:
        for line, cells in self._body():
            yield Row(
                line,
                [self._number(line, name, cells[i]) for name, i in self.columns.items()],
                [cells[i] for i in self.others],
            )

"""From the bytes of a CSV file to records of text."""

from __future__ import annotations

import codecs
import csv
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from rfem_core.formats.text import DOS_END_OF_FILE, SAMPLE_BYTES, marked_encoding
from rfem_core.util.errors import RfemError, warn

# How .xlsx or .ods, and .xls, begin.
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# The file is checked in pieces, so that memory stays flat.
PIECE_BYTES = 2**20


class Record(NamedTuple):
    # A quoted cell can span lines; this is the first, counted from 1.
    line: int
    cells: list[str]


def detect_encoding(path: str) -> str:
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

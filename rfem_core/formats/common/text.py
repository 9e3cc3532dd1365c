"""Decodes text as editors leave it, and cuts it into numbered lines that messages can name."""

from __future__ import annotations

import codecs
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from rfem_core.formats.common.errors import DamagedMeshError, FormatError
from rfem_core.util.errors import warn

# The mark of UTF-32 LE starts with that of UTF-16 LE, so it comes first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
DOS_END_OF_FILE = "\x1a"
# The encoding and the format of a file are told from this much of its start.
SAMPLE_BYTES = 4096
# Half the bytes of Latin text are zero in UTF-16, and none in UTF-8.
MIN_UTF16_ZERO_SHARE = 0.25
# A message quotes no more of a line than this.
MAX_QUOTED_CHARACTERS = 40


def marked_encoding(sample: bytes) -> str | None:
    """Return the encoding that the start of a text shows by its byte order mark or its zero bytes, if it does."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if sample.startswith(mark):
            return encoding
    if sample.count(0) > MIN_UTF16_ZERO_SHARE * len(sample):
        return "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    return None


def decoded(data: bytes) -> str:
    """Return the text, with plain line ends. Where the code page must be guessed, that affects names only."""
    try:
        text = data.decode(marked_encoding(data[:SAMPLE_BYTES]) or "utf-8")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\0\n" + DOS_END_OF_FILE)


def decoded_name(field: bytes) -> str:
    """Return the name in a field of fixed width, which a zero byte ends."""
    name = field.partition(b"\0")[0]
    return decoded(name).strip()


def parse_numbers(text: bytes, dtype: type[float]) -> np.ndarray:
    """Return the numbers in a text, which blanks separate."""
    # NumPy before 2.3 stops at a word that is no number and only warns. A last number shows that it reached the end.
    try:
        numbers = np.fromstring(text + b" -1", dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        numbers = np.zeros(0)
    if len(numbers) == 0 or numbers[-1] != -1:
        raise DamagedMeshError("a list of numbers holds a word that is none")
    return numbers[:-1]


def printable(name: str) -> str:
    """Return the name with blanks for unprintable characters, so that it stays on one line and XML can hold it."""
    return "".join(character if character.isprintable() else " " for character in name)


def quoted(text: str) -> str:
    """Return the start of a text in quotes, for a message."""
    return repr(text.strip()[:MAX_QUOTED_CHARACTERS])


class Line(NamedTuple):
    """A line of text, with its file and its number there."""

    text: str
    file: str
    number: int

    @property
    def place(self) -> str:
        return f"line {self.number} of {self.file}"

    def refusal(self, cause: str) -> FormatError:
        """Return the error that refuses the file because of this line."""
        return FormatError(f"in {self.place}, {cause}")


def numbered_lines(text: str, path: str) -> Iterator[Line]:
    """Yield the lines of the text that are not blank."""
    return (Line(line, path, number) for number, line in enumerate(text.split("\n"), 1) if line.strip())


def warn_of_links(links: Mapping[str, Line]) -> None:
    """Warn that springs, ties and rigid links are ignored. `links` holds the first line of each kind."""
    if links:
        listing = "; ".join(f"{title} in {line.place}" for title, line in links.items())
        warn(f"Only the mesh is read, so these join nothing: {listing}. Cells are joined by the nodes that they share.")

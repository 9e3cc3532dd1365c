"""Text files as editors leave them, and those that include others."""

from __future__ import annotations

import codecs
import os
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from rfem_core.formats.atomic import read_bytes
from rfem_core.formats.raw_mesh import DamagedMeshError, FormatError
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
# Enough of the start to show UTF-16 by its zero bytes. Half the bytes of Latin text are zero in it, and none in UTF-8.
SAMPLE_BYTES = 4096
UTF16_ZERO_SHARE = 0.25
# An included file counts as at least this large, or a few that each include the next twice would never end.
LEAST_INCLUDED_BYTES = 100_000
DEEPEST_INCLUDE = 50
# A message quotes no more of a line than this.
MAX_QUOTED_CHARACTERS = 40


def marked_encoding(sample: bytes) -> str | None:
    """The encoding that the start of a text shows, if it does."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if sample.startswith(mark):
            return encoding
    if sample.count(0) > UTF16_ZERO_SHARE * len(sample):
        return "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    return None


def decoded(data: bytes) -> str:
    """The text, with plain line ends. Numbers read the same in every code page, so a guess affects names only."""
    try:
        text = data.decode(marked_encoding(data[:SAMPLE_BYTES]) or "utf-8")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\0\n" + DOS_END_OF_FILE)


def decoded_name(field: bytes) -> str:
    """A name in a field of fixed width."""
    name = field.partition(b"\0")[0]
    return decoded(name).strip()


def parse_numbers(text: bytes, dtype: type[float]) -> np.ndarray:
    # NumPy before 2.3 stops at a word that is no number and only warns. A last number shows that it reached the end.
    try:
        numbers = np.fromstring(text + b" -1", dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        numbers = np.zeros(0)
    if len(numbers) == 0 or numbers[-1] != -1:
        raise DamagedMeshError("a list of numbers holds a word that is none")
    return numbers[:-1]


def printable(name: str) -> str:
    """A name that stays on one line, and that XML can hold."""
    return "".join(character if character.isprintable() else " " for character in name)


def quoted(text: str) -> str:
    return repr(text.strip()[:MAX_QUOTED_CHARACTERS])


class Line(NamedTuple):
    text: str
    file: str
    number: int

    @property
    def place(self) -> str:
        return f"line {self.number} of {self.file}"

    def refusal(self, cause: str) -> FormatError:
        return FormatError(f"in {self.place}, {cause}")


def numbered_lines(text: str, path: str) -> Iterator[Line]:
    """Those that are not blank."""
    return (Line(line, path, number) for number, line in enumerate(text.split("\n"), 1) if line.strip())


class MeshFile:
    """The file at `path`, with all that it refers to. Together they may hold `limit` bytes."""

    def __init__(self, path: str, limit: int) -> None:
        self.path = path
        self.data = read_bytes(path, limit)
        self._limit = limit
        self._spent = len(self.data)
        self._open = [os.path.realpath(path)]

    def spend(self, size: int, what: str) -> None:
        """Count bytes that are read, unpacked or repeated."""
        self._spent += size
        if self._spent > self._limit:
            raise FormatError(
                f"with {what} it is past the size limit of {self._limit / 1e6:,.0f} MB. Use a smaller mesh."
            )

    def lines(self) -> Iterator[Line]:
        return numbered_lines(decoded(self.data), self.path)

    def find(self, name: str, referrer: str, place: str) -> str:
        """A file that another names: beside that one or beside the main one, and if need be in another letter case."""
        name = name.replace("\\", "/")
        candidates = [os.path.join(os.path.dirname(path), name) for path in (referrer, self.path)]
        for path in [*candidates, *filter(None, map(_in_any_case, candidates))]:
            if os.path.isfile(path):
                return path
        raise FormatError(f"in {place}, there is no file {name!r}. Put it beside the mesh, or correct its path.")

    def read(self, path: str, place: str) -> bytes:
        self.spend(max(os.path.getsize(path), LEAST_INCLUDED_BYTES), f"{path}, which {place} refers to,")
        return read_bytes(path, self._limit)

    def included(self, line: Line, name: str) -> Iterator[Line]:
        """The lines of a file that `line` includes."""
        path = self.find(name, line.file, line.place)
        if os.path.realpath(path) in self._open:
            raise line.refusal(f"the include of {name!r} loops: that file is being read already. Remove the include.")
        if len(self._open) > DEEPEST_INCLUDE:
            raise line.refusal(f"includes are nested more than {DEEPEST_INCLUDE} deep. Join the files.")
        self._open.append(os.path.realpath(path))
        yield from numbered_lines(decoded(self.read(path, line.place)), path)
        self._open.pop()


def _in_any_case(path: str) -> str | None:
    folder, name = os.path.split(path)
    if not os.path.isdir(folder or "."):
        return None
    matches = [other for other in os.listdir(folder or ".") if other.casefold() == name.casefold()]
    return os.path.join(folder, matches[0]) if len(matches) == 1 else None


def warn_of_links(links: Mapping[str, Line]) -> None:
    """Name the first spring, tie or rigid link of each kind in a file."""
    if links:
        listing = "; ".join(f"{title} in {line.place}" for title, line in links.items())
        warn(f"Only the mesh is read, so these join nothing: {listing}. Cells are joined by the nodes that they share.")

"""From the lines of a Nastran file to its cards, in small, large or free fields."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from rfem_core.formats.common.mesh_file import MeshFile
from rfem_core.formats.common.text import Line, quoted

# A line has a name of 8 columns, data in 64, and in 8 more a label that its continuation repeats.
NAME_COLUMNS = 8
DATA_COLUMNS = 64
SMALL_FIELDS, LARGE_FIELDS = 8, 4
# The exponent needs no letter, as in 1.5-3.
_REAL = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ED]([+-]?\d+)|([+-]\d+))?")
_NAME = re.compile(r"[A-Z][A-Z0-9_]*")
_LABEL = re.compile(r"[+*][^\d.]\S*|[+*]")
_FREE_START = re.compile(r"\s*[\w+*.=-]*\s*\*?\s*,")
_INCLUDE = re.compile(r"\s*INCLUDE\b\s*(.*)", re.IGNORECASE)
_COMMENT_STARTS = ("$", "#", "//")


@dataclass(eq=False)
class Card:
    """One entry of bulk data. `fields` follow the name, in upper case, and count from 0 through all continuations."""

    name: str
    line: Line
    fields: list[str] = field(default_factory=list)
    label: str = ""

    def text(self, index: int) -> str:
        return self.fields[index] if index < len(self.fields) else ""

    def integer(self, index: int, default: int | None = None) -> int:
        text = self.text(index)
        if not text and default is not None:
            return default
        if not re.fullmatch(r"[+-]?\d{1,18}", text):
            raise self._bad_field(index, "a whole number")
        return int(text)

    def real(self, index: int) -> float:
        """Return the number in a field. A blank field is zero."""
        match = _REAL.fullmatch(self.text(index) or "0")
        if match is None:
            raise self._bad_field(index, "a number")
        return float(f"{match[1]}e{match[2] or match[3] or 0}")

    def _bad_field(self, index: int, wanted: str) -> ValueError:
        found = repr(self.text(index)) if self.text(index) else "blank"
        return self.line.refusal(
            f"field {index + 2} of {self.name} should be {wanted}, and is {found}. Check the columns of the card and "
            "of its continuations, and write out any replicated field."
        )


class _Fields(NamedTuple):
    """The fields of one line. `width` is the number of fields that a full line of its kind holds."""

    head: str
    data: list[str]
    label: str
    width: int


def _split(text: str) -> _Fields:
    """Return the fields of a line, which lie between commas or in columns of 8 or 16."""
    is_free = _FREE_START.match(text) is not None
    text = text.expandtabs(NAME_COLUMNS)
    head = (text.split(",")[0] if is_free else text[:NAME_COLUMNS]).strip()
    width = LARGE_FIELDS if "*" in (head[:1], head[-1:]) else SMALL_FIELDS
    if not is_free:
        columns = DATA_COLUMNS // width
        data = [
            text[start : start + columns].strip() for start in range(NAME_COLUMNS, NAME_COLUMNS + DATA_COLUMNS, columns)
        ]
        return _Fields(head, data, text[NAME_COLUMNS + DATA_COLUMNS :][:NAME_COLUMNS].strip(), width)
    data = [word.strip() for word in text.split(",")[1:]]
    has_label = _LABEL.fullmatch(data[-1]) or (len(data) == width + 1 and data[-1][:1] in "+*")
    label = data.pop() if has_label else ""
    while data and not data[-1]:
        data.pop()
    return _Fields(head, data, label, width)


def _add(card: Card, fields: _Fields) -> None:
    if fields.head[:1].isdigit():  # a free line that goes straight on from the comma that ends the one before
        card.fields += [fields.head, *fields.data]
    else:
        card.fields += [""] * (-len(card.fields) % fields.width) + (fields.data or [""])
    card.label = fields.label[1:]


def cards(lines: Iterable[Line]) -> Iterator[Card]:
    """Yield the cards. A continuation belongs to the card whose label it has, or else to the one before it."""
    current: Card | None = None
    waiting: dict[str, Card] = {}
    for line in lines:
        if current is not None and current.name == "DEQATN" and line.text[0] in " \t+*,":
            continue  # an equation goes on as free text
        fields = _split(line.text.upper())
        name = fields.head.rstrip("* ")
        label = fields.head[1:].strip()
        is_continuation = fields.head[:1] in "+*" or (fields.head[0].isdigit() and "," in line.text)
        if not is_continuation and not _NAME.fullmatch(name):
            raise line.refusal(
                f"{quoted(line.text)} is not understood. Fields lie in columns of 8 or 16, or between commas; write "
                "out any replicated card."
            )

        if not is_continuation or (label in waiting and (current is None or current.label != label)):
            if current is not None and current.label and current.label not in waiting:
                waiting[current.label] = current
            elif current is not None:
                yield current
            current = waiting.pop(label) if is_continuation else Card(name, line)
        if current is None:
            raise line.refusal("a continuation follows no card. Is the start of the file missing?")
        _add(current, fields)
    if current is not None:
        yield current
    yield from waiting.values()


def expanded(file: MeshFile, lines: Iterator[Line], comments: list[str]) -> Iterator[Line]:
    """Yield the lines with each included file in its place. Lines of comment go to `comments` instead."""
    for line in lines:
        if line.text.lstrip().startswith(_COMMENT_STARTS):
            comments.append(line.text)
        elif include := _INCLUDE.match(line.text):
            yield from expanded(file, file.included(line, _file_name(include[1].strip(), lines)), comments)
        else:
            yield line._replace(text=line.text.partition("$")[0]) if "$" in line.text else line


def _file_name(start: str, following: Iterator[Line]) -> str:
    """Return the name after INCLUDE. A name in quotes may go on over several lines."""
    quote = start[:1]
    if quote not in ("'", '"'):
        return start.partition("$")[0].strip()
    name = start[1:]
    while quote not in name and (line := next(following, None)):
        name += line.text.strip()
    return name.partition(quote)[0].strip()

"""From the lines of an Abaqus file to keywords with their parameters and data.

Outside quotes, case and blanks mean nothing. A keyword or a parameter may be cut short.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rfem_core.formats.common.mesh_file import MeshFile
from rfem_core.formats.common.text import Line, quoted

_FIELD = re.compile(r'(?:"[^"]*"|[^,])*')
_FORTRAN_EXPONENT = str.maketrans("Dd", "Ee")
MAX_INTEGER = 2**62  # so that sums of two fit in 64 bits
EXPORT_AGAIN = "Have Abaqus/CAE import the file and write it again, with every node and element listed."


class Keyword(NamedTuple):
    """A line that starts with *, and its data lines. `name` and the keys of `parameters` are upper case, unspaced."""

    name: str
    parameters: dict[str, str]
    line: Line
    data: list[Line]

    def get(self, parameter: str) -> str | None:
        """Return the value of a parameter: empty if it has none, and None if the parameter is absent."""
        return next((value for key, value in self.parameters.items() if parameter.startswith(key)), None)

    def choice(self, parameter: str, default: str) -> str:
        return _squeezed(self.get(parameter) or default)

    def required(self, parameter: str) -> str:
        value = self.get(parameter)
        if not value:
            raise self.line.refusal(f"{self.title} lacks its parameter {parameter}. Add it.")
        return value

    def allow_only(self, *parameters: str) -> None:
        for key in self.parameters:
            if not any(parameter.startswith(key) for parameter in parameters):
                raise self.line.refusal(f"the parameter {key} of {self.title} is not understood. {EXPORT_AGAIN}")

    @property
    def title(self) -> str:
        return self.line.text.strip().split(",")[0].strip()


def _squeezed(word: str) -> str:
    return "".join(word.split()).upper()


def fields(text: str) -> list[str]:
    """Return what lies between the commas, without quotes. A comma at the end adds no field."""
    if '"' not in text:
        words = [word.strip() for word in text.split(",")]
    else:
        words, start = [], 0
        while start <= len(text):
            match = _FIELD.match(text, start)
            assert match is not None
            words.append(match[0].strip().replace('"', ""))
            start = match.end() + 1
    while words and not words[-1]:
        words.pop()
    return words


def integers(words: Sequence[str], line: Line) -> list[int]:
    try:
        numbers = [int(word) for word in words]
        if max(map(abs, numbers), default=0) < MAX_INTEGER:
            return numbers
    except ValueError:
        pass
    raise line.refusal(f"{quoted(line.text)} should hold whole numbers. Correct it.")


def reals(words: Sequence[str], count: int, line: Line) -> list[float]:
    """Return the first `count` words as numbers. One that is left out is zero."""
    try:
        numbers = [float(word.translate(_FORTRAN_EXPONENT) or 0) for word in words[:count]]
    except ValueError:
        raise line.refusal(f"{quoted(line.text)} should hold plain numbers, with commas between them.") from None
    return numbers + [0.0] * (count - len(numbers))


def _parsed(line: Line) -> Keyword:
    name, *settings = fields(line.text.strip()[1:]) or [""]
    pairs = [setting.partition("=") for setting in settings if setting]
    return Keyword(_squeezed(name), {_squeezed(key): value.strip() for key, _, value in pairs if key}, line, [])


def _logical_lines(lines: Iterator[Line]) -> Iterator[Line]:
    """Yield the lines without comments. A keyword line that ends in a comma is joined with the next."""
    unfinished: Line | None = None
    for line in lines:
        text = line.text.strip()
        if text.startswith("**"):
            continue
        if unfinished is not None and text[0].isalpha():
            line = unfinished._replace(text=unfinished.text + text)
        elif unfinished is not None:
            yield unfinished
        unfinished = None
        if text.endswith(",") and line.text.lstrip().startswith("*"):
            unfinished = line
        else:
            yield line
    if unfinished is not None:
        yield unfinished


def _statements(file: MeshFile, lines: Iterator[Line]) -> Iterator[Keyword | Line]:
    """Yield the keywords and the data lines, with each included file in its place."""
    for line in _logical_lines(lines):
        if not line.text.lstrip().startswith("*"):
            yield line
            continue
        keyword = _parsed(line)
        is_include = keyword.name.startswith("INCL")
        if not is_include:
            yield keyword
        if is_include or (keyword.name in ("NODE", "ELEMENT") and keyword.get("INPUT")):
            yield from _statements(file, file.included(line, keyword.required("INPUT")))


def keywords(file: MeshFile) -> Iterator[Keyword]:
    """Yield each keyword of the file, with its data lines."""
    current: Keyword | None = None
    for statement in _statements(file, file.lines()):
        if isinstance(statement, Keyword):
            if current is not None:
                yield current
            current = statement
        elif current is not None:
            current.data.append(statement)
    if current is not None:
        yield current

"""What Gmsh's formats share: the sections of a file, the numbers in a section, and the tags of the nodes."""

from __future__ import annotations

import re
import struct
from abc import ABC, abstractmethod
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from rfem_core.formats.common.errors import DamagedMeshError, FormatError
from rfem_core.formats.common.raw_mesh import ABSENT, Numbering
from rfem_core.formats.common.text import SAMPLE_BYTES, decoded, marked_encoding, parse_numbers

# Comments may come before the header, but a file that is no mesh should not be searched to its end.
MAX_HEADER_OFFSET = 65536

_HEADER = re.compile(rb"\$MeshFormat\s+(?P<version>\S+)\s+(?P<binary>[01])\s+(?P<size_t_bytes>[48])")
_GROUP_NAME = re.compile(rb'(\d+)\s+(\d+)\s+"(.*)"')
# In a binary file, this follows the header, to show the byte order.
_NATIVE_ONE = struct.pack("=i", 1)

# The types in the Gmsh manual. They differ in width in a binary file only.
IntegerType: TypeAlias = Literal["int", "size_t"]
# Past this, a double does not hold every integer.
MAX_EXACT_INTEGER = 2**53


class DimTag(NamedTuple):
    """An entity or a group. Gmsh numbers those of each dimension separately."""

    dimension: int
    tag: int


class Sections(NamedTuple):
    """A Gmsh file, cut into its sections."""

    version: str
    binary: bool
    size_t_bytes: int
    group_names: dict[DimTag, str]
    # What lies between $Name and $EndName.
    entities: bytes | None
    nodes: bytes
    elements: bytes
    periodic: bytes | None


def split_sections(data: bytes) -> Sections:
    """Return the sections of a Gmsh file, with its header and the names of its groups parsed."""
    if b"$MeshFormat" not in data[:MAX_HEADER_OFFSET] and marked_encoding(data[:SAMPLE_BYTES]):
        data = decoded(data).encode()
    header = _HEADER.search(data[:MAX_HEADER_OFFSET])
    if header is None:
        raise FormatError(
            "it has no $MeshFormat section, so it is not a Gmsh mesh of format 4.1 or 2.2. Save it as one."
        )
    version = header["version"].decode("latin-1")
    if version != "4.1" and not version.startswith("2"):
        raise FormatError(
            f"its format is {version}, and only 2.2 and 4.1 are read. Save it with Mesh.MshFileVersion = 4.1."
        )

    binary = header["binary"] == b"1"
    data = b"\n" + data[header.start() :]  # so that every section follows a line end
    if not binary:
        data = _tidied(data)
    if _optional_section(data, "PartitionedEntities") is not None:
        raise FormatError("it is partitioned. Save it whole.")
    group_names = _group_names(_optional_section(data, "PhysicalNames") or b"")
    entities = _optional_section(data, "Entities")
    _, _, after_header = _section(data, "MeshFormat").partition(b"\n")
    nodes = _section(data, "Nodes")
    elements = _section(data, "Elements")
    if binary and not after_header.startswith(_NATIVE_ONE):
        raise DamagedMeshError("its byte order is not this machine's")
    periodic = _optional_section(data, "Periodic")
    return Sections(version, binary, int(header["size_t_bytes"]), group_names, entities, nodes, elements, periodic)


def _tidied(text: bytes) -> bytes:
    """Return the text without padding and blank lines, and with each line between two plain line ends."""
    lines = filter(None, map(bytes.strip, text.splitlines()))
    return b"\n".join([b"", *lines, b""])


def _optional_section(data: bytes, name: str) -> bytes | None:
    opening = re.search(rb"\n\$" + name.encode() + rb"\r?\n", data)
    if opening is None:
        return None
    # A group's name may hold any text, so only there must the end start a line.
    closing = f"\n$End{name}" if name == "PhysicalNames" else f"$End{name}"
    end = data.find(closing.encode(), opening.end() - 1)
    if end < 0:
        raise DamagedMeshError(f"the ${name} section is missing or has no end")
    return data[opening.end() : end]


def _section(data: bytes, name: str) -> bytes:
    body = _optional_section(data, name)
    if body is None:
        raise DamagedMeshError(f"the ${name} section is missing or has no end")
    return body


def _group_names(body: bytes) -> dict[DimTag, str]:
    names = {}
    for dimension, number, name in _GROUP_NAME.findall(body):
        group = DimTag(int(dimension), int(number))
        try:
            names[group] = name.decode()
        except UnicodeDecodeError:
            names[group] = name.decode("cp1252", "replace")
    return names


class NumberStream(ABC):
    """The numbers of a section, taken in order. Asking for what it does not hold raises `DamagedMeshError`."""

    @abstractmethod
    def integers(self, count: int, integer_type: IntegerType) -> np.ndarray: ...

    @abstractmethod
    def doubles(self, count: int) -> np.ndarray: ...

    @abstractmethod
    def check_end(self) -> None:
        """Refuse numbers that are left over, since they mean that a count was wrong."""

    def integer(self, integer_type: IntegerType) -> int:
        return int(self.integers(1, integer_type)[0])


class TextNumbers(NumberStream):
    """The numbers of a section of text, parsed at once. If all are integers, `dtype=int` is faster."""

    def __init__(self, body: bytes, dtype: type[float] = float) -> None:
        self._numbers = parse_numbers(body, dtype)
        self._position = 0

    def integers(self, count: int, integer_type: IntegerType) -> np.ndarray:
        return as_integers(self._take(count))

    def doubles(self, count: int) -> np.ndarray:
        return self._take(count)

    def check_end(self) -> None:
        if self._position != len(self._numbers):
            raise DamagedMeshError

    def _take(self, count: int) -> np.ndarray:
        start = self._position
        if not 0 <= count <= len(self._numbers) - start:
            raise DamagedMeshError
        self._position += count
        return self._numbers[start : self._position]


class BinaryNumbers(NumberStream):
    """The numbers of a binary section."""

    def __init__(self, body: bytes, size_t_bytes: int) -> None:
        self._body = body
        self._position = 0
        # Read as signed, a size that is absurdly large turns negative, and is refused as such.
        self._dtypes = {"int": np.dtype(np.int32), "size_t": np.dtype(f"i{size_t_bytes}")}

    def integers(self, count: int, integer_type: IntegerType) -> np.ndarray:
        return self.records(count, self._dtypes[integer_type])

    def doubles(self, count: int) -> np.ndarray:
        return self.records(count, np.dtype(np.float64))

    def check_end(self) -> None:
        if self._body[self._position :].strip():
            raise DamagedMeshError

    def records(self, count: int, dtype: np.dtype) -> np.ndarray:
        start = self._position
        if not 0 <= count * dtype.itemsize <= len(self._body) - start:
            raise DamagedMeshError
        self._position += count * dtype.itemsize
        return np.frombuffer(self._body, dtype, count, start)


def as_integers(numbers: np.ndarray) -> np.ndarray:
    """Return the numbers as integers, and refuse any that is not whole."""
    if numbers.dtype.kind == "i":
        return numbers
    if not ((np.abs(numbers) <= MAX_EXACT_INTEGER) & (numbers == np.floor(numbers))).all():
        raise DamagedMeshError
    return numbers.astype(np.int64)


class Nodes:
    """The points in the order of the file, and the tags by which elements refer to them."""

    def __init__(self, tags: np.ndarray, points: np.ndarray) -> None:
        self.points = points
        self.tags = Numbering(tags)
        if self.tags.first_conflict(points) is not None:
            raise DamagedMeshError("two different nodes have the same number")

    def indices(self, tags: np.ndarray) -> np.ndarray:
        """Return the row of `points` for each tag."""
        indices = self.tags.find(tags)
        if (indices == ABSENT).any():
            raise DamagedMeshError("an element refers to a node that does not exist")
        return indices

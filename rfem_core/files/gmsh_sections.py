"""The sections of a Gmsh file that hold its groups.

meshio reads nodes and elements well, but keeps one group an entity and refuses entities that have none. So
these sections are read here, and cut out of what meshio sees.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Callable
from typing import NamedTuple


class Sections(NamedTuple):
    # Only the header, the nodes and the elements.
    rest: bytes
    # By (dimension, number).
    names: dict[tuple[int, int], str]
    # The group numbers of each (dimension, entity); None in format 2, where each element carries its own.
    entities: dict[tuple[int, int], list[int]] | None


def split_sections(data: bytes) -> Sections:
    """Raises ValueError for a file that is not whole."""
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        data = data.decode("utf-16").encode()
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])", data[:65536])
    if header is None:
        raise ValueError("it has no $MeshFormat section, so it is not a Gmsh mesh")
    version, binary = header[1].decode("latin-1"), header[2] == b"1"
    if version != "4.1" and not version.startswith("2"):
        raise ValueError(f"its format is {version}, and only 2.2 and 4.1 are read")
    data = data[header.start() :]
    if not binary:  # line ends, padding and blank lines as editors leave them
        data = b"\n".join(filter(None, (line.strip() for line in data.splitlines()))) + b"\n"

    def section(name: str, required: bool = False) -> bytes | None:
        start = re.search(rb"(?:^|\n)\$" + name.encode() + rb"\r?\n", data)
        if start is None and not required:
            return None
        end = -1 if start is None else data.find(f"$End{name}".encode(), start.end())
        if start is None or end < 0:
            raise ValueError(f"it is truncated: the ${name} section is missing or has no end")
        return data[start.end() : end]

    if section("PartitionedEntities") is not None:
        raise ValueError("it is partitioned")
    names = {}
    for dimension, number, name in re.findall(rb'(\d+)\s+(\d+)\s+"(.*)"', section("PhysicalNames") or b""):
        try:
            names[int(dimension), int(number)] = name.decode()
        except UnicodeDecodeError:
            names[int(dimension), int(number)] = name.decode("cp1252", "replace")
    entities = None
    if version == "4.1":
        body = section("Entities")
        entities = {} if body is None else _entities(_binary(body, int(header[3])) if binary else _text(body))
    kept = [
        b"$%b\n%b$End%b\n" % (n.encode(), section(n, True) or b"", n.encode())
        for n in ("MeshFormat", "Nodes", "Elements")
    ]
    return Sections(b"".join(kept), names, entities)


def _text(body: bytes) -> Callable[[str], float]:
    words = iter(body.split())
    return lambda kind: float(next(words))


def _binary(body: bytes, size: int) -> Callable[[str], float]:
    position = 0

    def read(kind: str) -> float:
        nonlocal position
        code = "=" + {"count": "Q" if size == 8 else "I", "int": "i", "real": "d"}[kind]
        position += struct.calcsize(code)
        return struct.unpack_from(code, body, position - struct.calcsize(code))[0]

    return read


def _entities(read: Callable[[str], float]) -> dict[tuple[int, int], list[int]]:
    groups = {}
    for dimension, count in enumerate([int(read("count")) for _ in range(4)]):
        for _ in range(count):
            tag = int(read("int"))
            for _ in range(6 if dimension else 3):
                read("real")
            # A negative number only reverses the entity.
            groups[dimension, tag] = [abs(int(read("int"))) for _ in range(int(read("count")))]
            for _ in range(int(read("count")) if dimension else 0):
                read("int")
    return groups

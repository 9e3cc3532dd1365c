"""Cuts a Gmsh file into its sections, and reads those that are the same in every format."""

from __future__ import annotations

import re
import struct
from typing import NamedTuple

from rfem_core.formats.raw_mesh import DamagedMeshError, FormatError
from rfem_core.formats.text import SAMPLE_BYTES, decoded, marked_encoding

# Comments may come before the header, but a file that is no mesh should not be searched to its end.
MAX_HEADER_OFFSET = 65536

_HEADER = re.compile(rb"\$MeshFormat\s+(?P<version>\S+)\s+(?P<binary>[01])\s+(?P<size_t_bytes>[48])")
_GROUP_NAME = re.compile(rb'(\d+)\s+(\d+)\s+"(.*)"')
# In a binary file, this follows the header, to show the byte order.
_NATIVE_ONE = struct.pack("=i", 1)


class DimTag(NamedTuple):
    """Gmsh numbers the entities, and the groups, of each dimension separately."""

    dimension: int
    tag: int


class Sections(NamedTuple):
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
    """Without the line ends, padding and blank lines that editors leave. Each line lies between two line ends."""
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
        raise _truncated(name)
    return data[opening.end() : end]


def _section(data: bytes, name: str) -> bytes:
    body = _optional_section(data, name)
    if body is None:
        raise _truncated(name)
    return body


def _truncated(name: str) -> FormatError:
    return DamagedMeshError(f"the ${name} section is missing or has no end")


def _group_names(body: bytes) -> dict[DimTag, str]:
    names = {}
    for dimension, number, name in _GROUP_NAME.findall(body):
        group = DimTag(int(dimension), int(number))
        try:
            names[group] = name.decode()
        except UnicodeDecodeError:
            names[group] = name.decode("cp1252", "replace")
    return names

"""Reads a Gmsh file of format 2.2 or 4.1, text or binary."""

from __future__ import annotations

from rfem_core.formats.common.raw_mesh import RawMesh
from rfem_core.formats.readers.gmsh.format2 import read_format2
from rfem_core.formats.readers.gmsh.format4 import read_format4
from rfem_core.formats.readers.gmsh.sections import split_sections


def read_gmsh(data: bytes) -> RawMesh:
    """The cells keep all their nodes, at any order."""
    sections = split_sections(data)
    if sections.version == "4.1":
        return read_format4(sections)
    return read_format2(sections)

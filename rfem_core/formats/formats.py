"""Which reader a mesh file needs."""

from __future__ import annotations

import os
import re
from collections.abc import Callable

from rfem_core.formats.abaqus.reader import read_abaqus
from rfem_core.formats.exodus_reader import read_exodus
from rfem_core.formats.fluent_reader import read_fluent
from rfem_core.formats.gmsh.reader import read_gmsh
from rfem_core.formats.med_reader import read_med
from rfem_core.formats.medit_reader import read_medit
from rfem_core.formats.meshio_reader import read_with_meshio
from rfem_core.formats.nastran.reader import read_nastran
from rfem_core.formats.raw_mesh import FormatError, RawMesh
from rfem_core.formats.su2_reader import read_su2
from rfem_core.formats.text import SAMPLE_BYTES, MeshFile, decoded
from rfem_core.formats.vtk.legacy_reader import read_legacy
from rfem_core.formats.vtk.xml_reader import read_vtu
from rfem_core.formats.xdmf_reader import read_xdmf
from rfem_core.util.errors import RfemError

# For each format: its endings, and its reader. One that gives None leaves the file to meshio.
_FORMATS: dict[str, tuple[str, Callable[[MeshFile], RawMesh | None]]] = {
    "Gmsh": (".msh", lambda file: read_gmsh(file.data)),
    "Fluent": ("", read_fluent),
    "Abaqus": (".inp", read_abaqus),
    "Nastran": (".bdf .nas .fem .blk .bulk .nastran", read_nastran),
    "VTU": (".vtu .pvtu", read_vtu),
    "VTK": (".vtk", read_legacy),
    "MED": (".med .rmed .mmed", read_med),
    "Exodus": (".e .exo .ex2 .exii .g .gen", read_exodus),
    "SU2": (".su2", read_su2),
    "XDMF": (".xdmf .xmf", read_xdmf),
    "Medit": (".mesh", read_medit),
}
_GMSH_START = re.compile(r"\s*\$MeshFormat")
_FLUENT_START = re.compile(r"\s*\(\s*\d+[\s(\"]")
_NASTRAN_CARD = re.compile(r"^(GRID|BEGIN BULK|CEND|SOL )", re.IGNORECASE | re.MULTILINE)


def _format_of(file: MeshFile) -> str | None:
    """By the ending of the name; and by the contents where programs share that."""
    suffix = os.path.splitext(file.path)[1].lower()
    start = file.data[:SAMPLE_BYTES].decode("latin-1").removeprefix("\xef\xbb\xbf")
    if _GMSH_START.match(start):
        return "Gmsh"
    if suffix in (".msh", ".cas") and _FLUENT_START.match(start):
        return "Fluent"
    if suffix == ".dat" and _NASTRAN_CARD.search(decoded(file.data)):
        return "Nastran"
    return next((name for name, (suffixes, _) in _FORMATS.items() if suffix in suffixes.split()), None)


def read_any_format(file: MeshFile) -> RawMesh:
    """Raises a `FormatError` with the cause, whatever went wrong."""
    if not file.data.strip():
        raise FormatError("it is empty, as a failed export leaves a file. Export it again.")
    name = _format_of(file)
    try:
        mesh = None if name is None else _FORMATS[name][1](file)
        return mesh or read_with_meshio(file, "ansys" if name == "Fluent" else None)
    except (FormatError, RfemError, MemoryError, Warning):
        raise
    except Exception as error:
        raise FormatError(
            f"reading it as {name or 'one of the formats of meshio'} failed with {type(error).__name__}: {error}. If "
            "the file is whole, export it in another format, such as Gmsh's."
        ) from error

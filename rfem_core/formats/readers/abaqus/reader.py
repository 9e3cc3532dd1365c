"""Reads the mesh of an Abaqus file. Materials, loads and steps are passed over."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from rfem_core.formats.common.errors import FormatError
from rfem_core.formats.common.mesh_file import MeshFile
from rfem_core.formats.common.raw_mesh import RawMesh
from rfem_core.formats.common.text import Line, warn_of_links
from rfem_core.formats.readers.abaqus.elements import LINK_ELEMENT, POINT_ELEMENT, element_type, read_elements
from rfem_core.formats.readers.abaqus.groups import groups_of
from rfem_core.formats.readers.abaqus.scope import (
    FlatMesh,
    Scope,
    Selection,
    placement_of,
    read_nodes,
    read_set,
    read_system,
)
from rfem_core.formats.readers.abaqus.syntax import EXPORT_AGAIN, Keyword, keywords

_STRUCTURE = ("PART", "ENDPART", "INSTANCE", "ENDINSTANCE")
_MESH = ("NODE", "ELEMENT", "NSET", "ELSET", "SYSTEM", "SURFACE")
# These make, move or remove nodes and elements.
_REFUSED = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "ADJUST", "IMPERFECTION", "IMPORT"),
    *("SYMMETRICMODELGENERATION", "PARAMETERSHAPEVARIATION", "EXTERNALMESH"),
)
# These join nodes that the elements leave apart.
_JOINING = (
    *("TIE", "EQUATION", "MPC", "EMBEDDEDELEMENT", "COUPLING", "KINEMATICCOUPLING", "DISTRIBUTINGCOUPLING"),
    *("SHELLTOSOLIDCOUPLING", "RIGIDBODY", "CONTACTPAIR", "FASTENER", "CYCLICSYMMETRYMODEL", "PERIODICMEDIA"),
)
# Rigid shells are tools beside the body. In a file with no other cells they are the body, as meshio writes it.
_RIGID_SHELLS = {"R3D3": "S3", "R3D4": "S4"}
# A keyword may be cut to this many letters.
MIN_KEYWORD_LETTERS = 3


def _full_name(keyword: Keyword) -> str:
    """Return the name of a keyword, which the file may have cut short."""
    if len(keyword.name) >= MIN_KEYWORD_LETTERS and keyword.name != "PARAMETER":
        for name in (*_STRUCTURE, *_MESH, *_REFUSED, *_JOINING):
            if name.startswith(keyword.name):
                return name
    return keyword.name


class _Reader:
    """Sorts keywords into scopes. A part is kept as its keywords, which are read anew into each of its instances."""

    def __init__(self, file: MeshFile, shell_names: Mapping[str, str]) -> None:
        self.shell_names = shell_names
        self.file = file
        self.root = self.scope = Scope()
        self.parts: dict[str, tuple[Keyword, list[Keyword]]] = {}
        self.open_part: list[Keyword] | None = None
        self.placed_parts: set[str] = set()
        # The line of the first keyword of each kind that joins nodes, by its title.
        self.links: dict[str, Line] = {}

    def read(self, given: Iterable[Keyword]) -> None:
        for keyword in given:
            name = _full_name(keyword)
            if name in _STRUCTURE:
                self._read_structure(name, keyword)
            elif self.open_part is not None:
                self.open_part.append(keyword)
            else:
                self._read_content(name, keyword)

    def _read_structure(self, name: str, keyword: Keyword) -> None:
        self.scope, self.open_part = self.root, None
        if name == "PART":
            self.open_part = []
            self.parts[keyword.required("NAME").upper()] = keyword, self.open_part
        elif name == "INSTANCE":
            keyword.allow_only("NAME", "PART")
            self.place(keyword.required("NAME"), keyword.required("PART"), keyword)

    def place(self, name: str, part: str, keyword: Keyword) -> None:
        if part.upper() not in self.parts:
            raise keyword.line.refusal(f"there is no part {part!r}. Is an include missing?")
        if name.upper() in self.root.instances:
            raise keyword.line.refusal(f"a second instance is called {name!r}. Rename it.")
        _, contents = self.parts[part.upper()]
        if part.upper() in self.placed_parts:
            size = sum(len(line.text) for entry in contents for line in (entry.line, *entry.data))
            self.file.spend(size, f"the instance in {keyword.line.place}")
        self.placed_parts.add(part.upper())
        self.scope = self.root.instances[name.upper()] = Scope(name, placement_of(keyword))
        self.read(contents)

    def _read_content(self, name: str, keyword: Keyword) -> None:
        if name == "NODE":
            read_nodes(self.scope, keyword)
        elif name == "ELEMENT":
            self._read_elements(keyword)
        elif name in ("NSET", "ELSET"):
            read_set(self.scope, keyword, "node" if name == "NSET" else "element")
        elif name == "SYSTEM":
            read_system(self.scope, keyword)
        elif name == "SURFACE":
            self.scope.surfaces.append(keyword)
        elif name.endswith("SECTION") and keyword.get("MATERIAL") and keyword.get("ELSET"):
            self.scope.sections.append(keyword)
        elif name in _JOINING:
            self.links.setdefault(keyword.title, keyword.line)
        elif name in _REFUSED:
            raise keyword.line.refusal(f"{keyword.title} changes the mesh, and is not understood. {EXPORT_AGAIN}")

    def _read_elements(self, keyword: Keyword) -> None:
        keyword.allow_only("TYPE", "ELSET", "INPUT")
        name = keyword.choice("TYPE", keyword.required("TYPE"))
        name = self.shell_names.get(name, name)
        selections = []
        if LINK_ELEMENT.fullmatch(name):
            self.links.setdefault(f"{name} elements", keyword.line)
        elif not POINT_ELEMENT.fullmatch(name):
            elements = read_elements(keyword, element_type(keyword, name))
            self.scope.elements.append(elements)
            selections.append(Selection(self.scope, elements.numbers))
        self.scope.add_to_set("element", keyword.get("ELSET"), selections)


def read_abaqus(file: MeshFile) -> RawMesh:
    """Return the mesh of all instances, each in its place."""
    reader = _read(file, {})
    scopes = (reader.root, *reader.root.instances.values())
    has_cells = any(block.type.kind != "line" for scope in scopes for block in scope.elements)
    if not has_cells and any(title.split()[0] in _RIGID_SHELLS for title in reader.links):
        reader = _read(file, _RIGID_SHELLS)
    mesh = FlatMesh(reader.root)
    groups, node_sets = groups_of(mesh)
    warn_of_links(reader.links)
    is_axisymmetric = any("AX" in element.name for element in mesh.types)
    return RawMesh(mesh.points, list(mesh.cells.blocks), groups, node_sets, is_axisymmetric=is_axisymmetric)


def _read(file: MeshFile, shell_names: Mapping[str, str]) -> _Reader:
    reader = _Reader(file, shell_names)
    reader.read(keywords(file))
    if reader.open_part is not None or reader.scope is not reader.root:
        raise FormatError("it is truncated: its last *Part or *Instance has no end. Copy it again.")
    if not reader.root.instances and not reader.root.elements:  # parts that were exported with no assembly
        for keyword, _ in reader.parts.values():
            reader.place(keyword.required("NAME"), keyword.required("NAME"), keyword)
    return reader

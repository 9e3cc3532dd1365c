"""The groups of an Abaqus file: its sets, surfaces, materials and instances.

What an instance holds is called `instance.name`. The bare name stands for it in all instances together, unless the
assembly has that name too. A material or an instance whose name a set has is called `material=name`, or
`instance=name`.
"""

from __future__ import annotations

import re
from collections import defaultdict
from functools import cached_property
from typing import TypeAlias

import numpy as np

from rfem_core.formats.common.text import Line
from rfem_core.formats.readers.abaqus.elements import SIDES, ElementType
from rfem_core.formats.readers.abaqus.scope import FlatMesh, NamedSet, Scope
from rfem_core.formats.readers.abaqus.syntax import Keyword, fields
from rfem_core.mesh.data import Group, Label, NodeSet, Origin
from rfem_core.mesh.reference.lattice import collapsed_vertex_sets, vertex_sets
from rfem_core.mesh.reference.tables import FACE_KINDS, VERTICES
from rfem_core.util.errors import warn

ELEMENT_SET = Origin("element set", ignores_case=True, is_in_first_release=True)
NODE_SET = Origin("node set", ignores_case=True)
SURFACE = Origin("surface", ignores_case=True)
MATERIAL = Origin("material", ignores_case=True)
INSTANCE = Origin("instance", ignores_case=True)


def _labels(scope: Scope, name: str, origin: Origin, is_in_assembly: bool) -> list[Label]:
    names = [f"{scope.name}.{name}"] if scope.name else []
    if not scope.name or not is_in_assembly:
        names.insert(0, name)
    return [Label(alias, None, origin) for alias in names]


def _helper_sets(mesh: FlatMesh) -> set[NamedSet]:
    """Return the element sets that Abaqus/CAE makes only to define surfaces."""
    helpers = set()
    for scope in mesh.scopes:
        for line in (line for keyword in scope.surfaces for line in keyword.data):
            named = scope.sets.get(("element", "".join(fields(line.text)[:1]).upper()))
            if named is not None and named.is_internal:
                helpers.add(named)
    return helpers


def groups_of(mesh: FlatMesh) -> tuple[list[Group], list[NodeSet]]:
    """Return the groups of cells and faces, and the sets of nodes."""
    root = mesh.scopes[0]
    groups: list[Group] = []
    node_sets: list[NodeSet] = []

    surfaces = Surfaces(mesh)
    for (scope, key), faces in surfaces.faces.items():
        for label in _labels(scope, surfaces.names[scope, key], SURFACE, (root, key) in surfaces.faces):
            groups += [label.group(kind, corners) for kind, corners in faces.items() if kind != "vertex"]
            node_sets += [NodeSet(label, corners.ravel()) for kind, corners in faces.items() if kind == "vertex"]

    helpers = _helper_sets(mesh)
    for scope in mesh.scopes:
        for (kind, key), named in scope.sets.items():
            indices = mesh.indices(kind, named.selections)
            if kind == "node":
                labels = _labels(scope, named.name, NODE_SET, (kind, key) in root.sets)
                node_sets += [NodeSet(label, indices) for label in labels]
            elif named not in helpers:
                for label in _labels(scope, named.name, ELEMENT_SET, (kind, key) in root.sets):
                    groups += mesh.cells.groups(label, indices)

    taken = {group.title.upper() for group in groups}

    def distinct_label(name: str, origin: Origin) -> Label:
        return Label(f"{origin.title}={name}" if name.upper() in taken else name, None, origin)

    for scope in mesh.scopes:
        for section in scope.sections:
            name, label = section.required("ELSET"), distinct_label(section.required("MATERIAL"), MATERIAL)
            # Without an assembly, a section outside the parts may name a set inside them.
            owners = [part for part in scope.instances.values() if ("element", name.upper()) in part.sets]
            for owner in [scope] if ("element", name.upper()) in scope.sets or not owners else owners:
                named = owner.named_set("element", name, section.line)
                groups += mesh.cells.groups(label, mesh.indices("element", named.selections))
    taken.update(group.title.upper() for group in groups)
    for scope in mesh.scopes[1:]:
        groups += mesh.cells.groups(distinct_label(scope.name, INSTANCE), mesh.cells_of(scope))
    return groups, node_sets


# The corners of the faces of each kind. A surface of nodes has the kind "vertex".
Faces: TypeAlias = dict[str, np.ndarray]


class Surfaces:
    """The `faces` of each surface, by its scope and its name. Analytical, cut and cropped surfaces have none."""

    def __init__(self, mesh: FlatMesh) -> None:
        self.mesh = mesh
        self.faces: dict[tuple[Scope, str], Faces] = {}
        self.names: dict[tuple[Scope, str], str] = {}
        # The assembly may combine the surfaces of its instances, so it comes last.
        for scope in [*mesh.scopes[1:], mesh.scopes[0]]:
            for keyword in scope.surfaces:
                name = keyword.required("NAME")
                key = scope, name.upper()
                self.names[key] = name
                self.faces[key] = _union([self.faces.get(key, {}), self._read(scope, keyword)])

    def _read(self, scope: Scope, keyword: Keyword) -> Faces:
        """Return the faces of one *Surface, which lists nodes, sides of elements, or surfaces to combine."""
        rows = [(fields(line.text), line) for line in keyword.data if fields(line.text)]
        kind = keyword.choice("TYPE", "ELEMENT")
        if keyword.get("CROP") is not None:
            return {}
        if keyword.get("COMBINE") is not None:
            parts = [self._named(scope, word, line) for words, line in rows for word in words]
            return _combined(parts, keyword.choice("COMBINE", "UNION"))
        if "NODE".startswith(kind):
            selections = scope.selected("node", [(words[0], line) for words, line in rows])
            return {"vertex": self.mesh.indices("node", selections)[:, None]}
        if not "ELEMENT".startswith(kind):
            return {}
        by_side = defaultdict(list)
        for (word, *side), line in rows:
            by_side["".join(side[:1]).upper()].append((word, line))
        parts = []
        for side_name, entries in by_side.items():
            cells = self.mesh.indices("element", scope.selected("element", entries))
            for block, nodes, _ in self.mesh.cells.by_block(cells):
                parts.append(self._sides(self.mesh.types[block], nodes, side_name, entries[0][1]))
        return _union(parts)

    def _named(self, scope: Scope, word: str, line: Line) -> Faces:
        for owner, name in ((scope, word), scope.owner_of(word)):
            if (owner, name.upper()) in self.faces:
                return self.faces[owner, name.upper()]
        raise line.refusal(f"there is no surface {word!r}. Define it before it is used.")

    def _sides(self, element: ElementType, nodes: np.ndarray, name: str, line: Line) -> Faces:
        """Return the side `name` of these elements. With no name: the free faces, or a shell or a beam itself."""
        if element.kind == "line" or name in ("SPOS", "SNEG") or (element.is_shell and not name):
            return {element.kind: nodes[:, : VERTICES[element.kind]]}
        sides = SIDES[element.kind]
        if name in ("", "EDGE"):
            faces = nodes[:, sides].reshape(-1, len(sides[0]))
            rank = np.searchsorted(self._face_keys, collapsed_vertex_sets(faces))
            is_free = self._face_keys[rank] != self._face_keys.take(rank + 1, mode="wrap")
            return {FACE_KINDS[element.kind]: faces[is_free]}
        letter = "E" if element.is_shell else "S"
        if element.is_shell and name.startswith("S"):
            warn(f"In {line.place}, a shell has no face {name}, so that is read as its edge. Write E{name[1:]} for it.")
            name = letter + name[1:]
        if not re.fullmatch(f"{letter}[1-{len(sides)}]", name):
            raise line.refusal(f"a {element.name} element has no face {name}. Use {letter}1 to {letter}{len(sides)}.")
        return {FACE_KINDS[element.kind]: nodes[:, sides[int(name[1]) - 1]]}

    @cached_property
    def _face_keys(self) -> np.ndarray:
        """The sorted keys of the faces of all cells. An inner face comes twice."""
        blocks = [block for block in self.mesh.cells.blocks if block.kind in SIDES]
        keys = [collapsed_vertex_sets(block.nodes[:, SIDES[block.kind]]).ravel() for block in blocks]
        return np.sort(np.concatenate(keys))


def _union(parts: list[Faces]) -> Faces:
    kinds = dict.fromkeys(kind for part in parts for kind in part)
    return {kind: np.concatenate([part[kind] for part in parts if kind in part]) for kind in kinds}


def _combined(parts: list[Faces], operation: str) -> Faces:
    if "UNION".startswith(operation) or not parts:
        return _union(parts)
    others = _union(parts[1:])
    is_difference = "DIFFERENCE".startswith(operation)
    return {
        kind: faces[np.isin(vertex_sets(faces), vertex_sets(others.get(kind, faces[:0])), invert=is_difference)]
        for kind, faces in parts[0].items()
    }

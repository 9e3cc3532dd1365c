"""The faces that Abaqus's surfaces are made of."""

from __future__ import annotations

import re
from collections import defaultdict
from functools import cached_property
from typing import TypeAlias

import numpy as np

from rfem_core.formats.abaqus.elements import SIDES, ElementType
from rfem_core.formats.abaqus.model import Model
from rfem_core.formats.abaqus.scope import Scope
from rfem_core.formats.abaqus.syntax import Keyword, fields
from rfem_core.formats.text import Line
from rfem_core.mesh.reference.lattice import vertex_sets
from rfem_core.mesh.reference.tables import FACE_KINDS, VERTICES
from rfem_core.util.errors import warn

# The corners of the faces of each kind. A surface of nodes has the kind "vertex".
Faces: TypeAlias = dict[str, np.ndarray]


class Surfaces:
    """`faces` holds each surface by its scope and its name. Analytical, cut and cropped ones have none."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.faces: dict[tuple[Scope, str], Faces] = {}
        self.names: dict[tuple[Scope, str], str] = {}
        # The assembly may combine the surfaces of its instances, so it comes last.
        for scope in [*model.scopes[1:], model.scopes[0]]:
            for keyword in scope.surfaces:
                name = keyword.required("NAME")
                key = scope, name.upper()
                self.names[key] = name
                self.faces[key] = _union([self.faces.get(key, {}), self._read(scope, keyword)])

    def _read(self, scope: Scope, keyword: Keyword) -> Faces:
        rows = [(fields(line.text), line) for line in keyword.data if fields(line.text)]
        kind = keyword.choice("TYPE", "ELEMENT")
        if keyword.get("CROP") is not None:
            return {}
        if keyword.get("COMBINE") is not None:
            parts = [self._named(scope, word, line) for words, line in rows for word in words]
            return _combined(parts, keyword.choice("COMBINE", "UNION"))
        if "NODE".startswith(kind):
            selections = scope.selected("node", [(words[0], line) for words, line in rows])
            return {"vertex": self.model.indices("node", selections)[:, None]}
        if not "ELEMENT".startswith(kind):
            return {}
        by_side = defaultdict(list)
        for (word, *side), line in rows:
            by_side["".join(side[:1]).upper()].append((word, line))
        parts = []
        for side_name, entries in by_side.items():
            cells = self.model.indices("element", scope.selected("element", entries))
            for block, nodes, _ in self.model.cells.by_block(cells):
                parts.append(self._sides(self.model.types[block], nodes, side_name, entries[0][1]))
        return _union(parts)

    def _named(self, scope: Scope, word: str, line: Line) -> Faces:
        for owner, name in ((scope, word), scope.owner_of(word)):
            if (owner, name.upper()) in self.faces:
                return self.faces[owner, name.upper()]
        raise line.refusal(f"there is no surface {word!r}. Define it before it is used.")

    def _sides(self, element: ElementType, nodes: np.ndarray, name: str, line: Line) -> Faces:
        """With no name, a solid or plane element gives its free faces, and any other stands for itself."""
        if element.kind == "line" or name in ("SPOS", "SNEG") or (element.is_shell and not name):
            return {element.kind: nodes[:, : VERTICES[element.kind]]}
        sides = SIDES[element.kind]
        if name in ("", "EDGE"):
            faces = nodes[:, sides].reshape(-1, len(sides[0]))
            rank = np.searchsorted(self._face_keys, vertex_sets(faces))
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
        """Those of the faces of all cells, in order. An inner face comes twice."""
        blocks = [block for block in self.model.cells.blocks if block.kind in SIDES]
        return np.sort(np.concatenate([vertex_sets(block.nodes[:, SIDES[block.kind]]).ravel() for block in blocks]))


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

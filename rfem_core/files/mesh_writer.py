"""Writes a mesh, its groups and a nodal field as Gmsh 4.1 or VTU."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

import meshio
import numpy as np

from rfem_core.files.atomic import check_writable, replacing
from rfem_core.files.mesh_data import DIMENSIONS, Group, MeshData, vertex_sets
from rfem_core.files.mesh_reader import GROUP_PREFIX

SUFFIXES = (".vtu", ".msh")
_GMSH_TYPES = {"vertex": 15, "line": 1, "triangle": 2, "quad": 3, "tetra": 4, "hexahedron": 5}


def write_mesh(path: str | os.PathLike[str], data: MeshData, field: np.ndarray | None = None) -> None:
    check_writable(path, SUFFIXES)
    points = _in_space(data.points)
    if field is not None and field.ndim == 2 and field.shape[1] < 3:
        field = _in_space(field)
    with replacing(path) as temporary:
        if os.fspath(path).lower().endswith(".msh"):
            with open(temporary, "w", encoding="utf-8", newline="\n") as file:
                file.writelines(line + "\n" for line in _gmsh_lines(points, data, field))
            return
        # Beside a field, faces would only hide the cells in a viewer.
        blocks = data.blocks if field is not None else _all_cells(data)
        groups = [g for g in data.groups if g.members.keys() & blocks.keys()]
        marks = {
            f"{GROUP_PREFIX}{g.name or g.number}": [_holds(g, *block).astype(np.int8) for block in blocks.items()]
            for g in groups
        }
        meshio.vtu.write(
            temporary, meshio.Mesh(points, list(blocks.items()), {} if field is None else {"u": field}, marks)
        )


def _in_space(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _holds(group: Group, kind: str, cells: np.ndarray) -> np.ndarray:
    return np.isin(vertex_sets(cells), vertex_sets(group.members.get(kind, cells[:0])))


def _all_cells(data: MeshData) -> dict[str, np.ndarray]:
    """The cells, and once each the faces, edges and points that are in groups."""
    blocks = dict(data.blocks)
    for kind in DIMENSIONS:
        if kind not in blocks and (parts := [g.members[kind] for g in data.groups if kind in g.members]):
            cells = np.concatenate(parts)
            blocks[kind] = cells[np.sort(np.unique(vertex_sets(cells), return_index=True)[1])]
    return blocks


def _words(*items: Any) -> str:
    return " ".join(map(str, items))


def _gmsh_lines(points: np.ndarray, data: MeshData, field: np.ndarray | None) -> Iterator[str]:
    """Gmsh groups entities, not cells, so each combination of groups becomes an entity. meshio cannot write that."""
    groups, spare = [], max((g.number or 0 for g in data.groups), default=0)
    top, given = max(DIMENSIONS[kind] for kind in data.blocks), list(data.groups)
    # Other programs drop or refuse cells that are in no group.
    loose = {
        k: c[~np.any([np.zeros(len(c), bool), *(_holds(g, k, c) for g in given)], axis=0)]
        for k, c in data.blocks.items()
    }
    if any(len(cells) for cells in loose.values()):
        given.append(Group(None, None, top, loose))
    for group in given:
        groups.append(group if group.number else group._replace(number=(spare := spare + 1)))
    entities = []
    for kind, cells in _all_cells(data).items():
        combinations, which = np.unique(
            np.column_stack([_holds(g, kind, cells) for g in groups]), axis=0, return_inverse=True
        )
        for i, held in enumerate(combinations):
            members, numbers = cells[which.ravel() == i], [g.number for g, yes in zip(groups, held) if yes]
            entities += [
                (DIMENSIONS[kind], kind, part, numbers)
                for part in (members[:, None] if kind == "vertex" else [members])
            ]
    entities.sort(key=lambda entity: entity[0])
    named = [g for g in groups if g.name]
    yield from ("$MeshFormat", "4.1 0 8", "$EndMeshFormat", "$PhysicalNames", str(len(named)))
    yield from (f'{g.dimension} {g.number} "{g.name}"' for g in named)
    yield from ("$EndPhysicalNames", "$Entities", _words(*(sum(e[0] == d for e in entities) for d in range(4))))
    for tag, (dimension, _, cells, numbers) in enumerate(entities, 1):
        low, high = points[cells].min((0, 1)).tolist(), points[cells].max((0, 1)).tolist()
        yield _words(tag, *low, *(high if dimension else []), len(numbers), *numbers, *([0] if dimension else []))
    count = len(points)
    yield from ("$EndEntities", "$Nodes", _words(1, count, 1, count), _words(top, len(entities), 0, count))
    yield from map(str, range(1, count + 1))
    yield from (_words(*point) for point in points.tolist())
    total, done = sum(len(entity[2]) for entity in entities), 0
    yield from ("$EndNodes", "$Elements", _words(len(entities), total, 1, total))
    for tag, (dimension, kind, cells, _) in enumerate(entities, 1):
        yield _words(dimension, tag, _GMSH_TYPES[kind], len(cells))
        yield from (_words(number, *cell) for number, cell in enumerate((cells + 1).tolist(), done + 1))
        done += len(cells)
    yield "$EndElements"
    if field is not None:
        rows = field.reshape(count, -1)
        yield from ("$NodeData", "1", '"u"', "1", "0", "3", "0", str(rows.shape[1]), str(count))
        yield from (_words(number, *row) for number, row in enumerate(rows.tolist(), 1))
        yield "$EndNodeData"

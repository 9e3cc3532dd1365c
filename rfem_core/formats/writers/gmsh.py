"""Writes Gmsh's format 4.1, as text.

Gmsh groups entities, not cells, so each combination of groups becomes an entity. meshio cannot write that.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rfem_core.formats.common.gmsh_cells import ELEMENT_TYPES, gmsh_node_indices
from rfem_core.formats.common.raw_mesh import cell_type_of
from rfem_core.formats.common.text import printable
from rfem_core.mesh.data import Group, LagrangeCells, MeshData, all_cells, in_group
from rfem_core.mesh.reference.lattice import order_of
from rfem_core.mesh.reference.tables import DIMENSIONS, VERTICES

_TYPE_NUMBERS = {element.name: number for number, element in ELEMENT_TYPES.items()}


class _Entity(NamedTuple):
    """Cells of one kind that are in the same groups. Its tag is its place in the list of all, from 1."""

    dimension: int
    kind: str
    cells: np.ndarray
    group_numbers: list[int | None]


def write_gmsh(path: Path, data: MeshData, field: np.ndarray | None, lagrange: LagrangeCells | None) -> None:
    """Write a mesh whose points have three coordinates. `lagrange` holds the nodes of `all_cells(data)`."""
    points, nodes = lagrange or (data.points, all_cells(data))
    dimension = max(DIMENSIONS[kind] for kind in data.blocks)
    groups = _numbered(_covering_groups(data, dimension))
    entities = _entities(nodes, groups)
    sections: dict[str, Iterable[str]] = {
        "MeshFormat": ["4.1 0 8"],
        "PhysicalNames": _name_lines(groups),
        "Entities": _entity_lines(entities, points),
        "Nodes": _node_lines(points, dimension, entity_tag=len(entities)),
        "Elements": _element_lines(entities),
    }
    if field is not None:
        sections["NodeData"] = _field_lines(field.reshape(len(points), -1))
    with open(path, "w", encoding="utf-8", newline="\n") as file:
        for name, lines in sections.items():
            file.write(f"${name}\n")
            file.writelines(line + "\n" for line in lines)
            file.write(f"$End{name}\n")


def _covering_groups(data: MeshData, dimension: int) -> list[Group]:
    """Return the groups, and one more for the cells that are in none. Other programs drop or refuse such cells."""
    ungrouped = {}
    for kind, cells in data.blocks.items():
        grouped = np.zeros(len(cells), bool)
        for group in data.groups:
            grouped |= in_group(group, kind, cells)
        ungrouped[kind] = cells[~grouped]
    groups = list(data.groups)
    if any(len(cells) for cells in ungrouped.values()):
        groups.append(Group(None, None, dimension, ungrouped))
    return groups


def _numbered(groups: list[Group]) -> list[Group]:
    """Return the groups with the numbers that Gmsh needs: positive, and no two alike in a dimension."""
    free_numbers = itertools.count(max([0, *(group.number or 0 for group in groups)]) + 1)
    numbered: dict[tuple[int, int], Group] = {}
    for group in groups:
        number = group.number or 0
        if number <= 0 or (group.dimension, number) in numbered:
            number = next(free_numbers)
            group = group._replace(name=None if group.number is None and not group.name else group.title)
        numbered[group.dimension, number] = group._replace(number=number)
    return list(numbered.values())


def _entities(blocks: dict[str, np.ndarray], groups: list[Group]) -> list[_Entity]:
    """Return an entity for each kind of cell and each combination of groups, in order of dimension."""
    entities = []
    for kind, cells in blocks.items():
        membership = np.column_stack([in_group(group, kind, cells[:, : VERTICES[kind]]) for group in groups])
        if cells.shape[1] > VERTICES[kind]:
            cells = cells[:, np.argsort(gmsh_node_indices(kind, order_of(kind, cells.shape[1])))]
        combinations, combination_of_cell = np.unique(membership, axis=0, return_inverse=True)
        for index, combination in enumerate(combinations):
            members = cells[combination_of_cell.ravel() == index]
            numbers = [group.number for group in itertools.compress(groups, combination)]
            if kind == "vertex":  # an entity of dimension 0 is a single point
                entities += [_Entity(0, kind, vertex[None], numbers) for vertex in members]
            else:
                entities.append(_Entity(DIMENSIONS[kind], kind, members, numbers))
    return sorted(entities, key=lambda entity: entity.dimension)


def _line(*words: object) -> str:
    return " ".join(map(str, words))


def _section_header(block_count: int, item_count: int) -> str:
    """Return the first line of a section: the two counts, and then the lowest and the highest tag."""
    return _line(block_count, item_count, 1, item_count)


def _name_lines(groups: list[Group]) -> Iterator[str]:
    named = [group for group in groups if group.name]
    yield _line(len(named))
    for group in named:
        name = printable(group.title).replace('"', "'")  # the format has no way to escape a quote
        yield _line(group.dimension, group.number, f'"{name}"')


def _entity_lines(entities: list[_Entity], points: np.ndarray) -> Iterator[str]:
    dimensions = [entity.dimension for entity in entities]
    yield _line(*(dimensions.count(dimension) for dimension in range(4)))
    for tag, entity in enumerate(entities, start=1):
        corners = points[entity.cells]
        low = corners.min((0, 1)).tolist()
        high = corners.max((0, 1)).tolist()
        groups = _line(len(entity.group_numbers), *entity.group_numbers)
        if entity.dimension == 0:
            yield _line(tag, *low, groups)
        else:
            bounding_entity_count = 0
            yield _line(tag, *low, *high, groups, bounding_entity_count)


def _node_lines(points: np.ndarray, dimension: int, entity_tag: int) -> Iterator[str]:
    """Yield the lines of all nodes, as one block."""
    parametric = 0
    yield _section_header(1, len(points))
    yield _line(dimension, entity_tag, parametric, len(points))
    yield from map(str, range(1, len(points) + 1))
    for point in points.tolist():
        yield _line(*point)


def _element_lines(entities: list[_Entity]) -> Iterator[str]:
    yield _section_header(len(entities), sum(len(entity.cells) for entity in entities))
    element_tags = itertools.count(1)
    for entity_tag, entity in enumerate(entities, start=1):
        cell_type = cell_type_of(entity.kind, entity.cells.shape[1])
        yield _line(entity.dimension, entity_tag, _TYPE_NUMBERS[cell_type], len(entity.cells))
        for node_tags in (entity.cells + 1).tolist():
            yield _line(next(element_tags), *node_tags)


def _field_lines(field: np.ndarray) -> Iterator[str]:
    node_count, component_count = field.shape
    yield from ("1", '"u"')  # one string: the name
    yield from ("1", "0")  # one real: the time
    yield from ("3", "0", str(component_count), str(node_count))  # three integers, of which the first is the step
    for node_tag, components in enumerate(field.tolist(), start=1):
        yield _line(node_tag, *components)

"""Reads Gmsh's format 4.1, in which nodes and elements come in blocks, and groups hold geometrical entities."""

from __future__ import annotations

import numpy as np

from rfem_core.files.gmsh.element_types import element_type, reordered
from rfem_core.files.gmsh.nodes import Nodes
from rfem_core.files.gmsh.numbers import BinaryNumbers, Numbers, TextNumbers
from rfem_core.files.gmsh.sections import DimTag, Sections
from rfem_core.files.mesh_data import CellBlock, Membership, RawMesh


def read_format4(sections: Sections) -> RawMesh:
    entity_groups = {}
    if sections.entities is not None:
        entity_groups = _read_entities(_numbers(sections, sections.entities, float))
    nodes = _read_nodes(_numbers(sections, sections.nodes, float))
    blocks = _read_elements(_numbers(sections, sections.elements, int), nodes, entity_groups, sections.group_names)
    return RawMesh(nodes.points, blocks)


def _numbers(sections: Sections, body: bytes, text_dtype: type[float]) -> Numbers:
    if sections.binary:
        return BinaryNumbers(body, sections.size_t_bytes)
    return TextNumbers(body, text_dtype)


def _read_entities(numbers: Numbers) -> dict[DimTag, list[int]]:
    """The numbers of the groups that hold each entity."""
    entity_groups = {}
    entity_counts = numbers.integers(4, "size_t").tolist()
    for dimension, entity_count in enumerate(entity_counts):
        for _ in range(entity_count):
            entity = DimTag(dimension, numbers.integer("int"))
            numbers.doubles(3 if dimension == 0 else 6)  # its position, or its bounding box
            groups = numbers.integers(numbers.integer("size_t"), "int")
            # A negative number only reverses the entity.
            entity_groups[entity] = np.abs(groups).tolist()
            if dimension > 0:
                numbers.integers(numbers.integer("size_t"), "int")  # the entities that bound it
    numbers.check_end()
    return entity_groups


def _read_block_count(numbers: Numbers) -> int:
    block_count, _total, _lowest_tag, _highest_tag = numbers.integers(4, "size_t").tolist()
    return block_count


def _read_nodes(numbers: Numbers) -> Nodes:
    """A block is a header, the tags of its nodes, and then x, y and z of each."""
    tags = [np.zeros(0, int)]
    coordinates = [np.zeros(0)]
    for _ in range(_read_block_count(numbers)):
        _dimension, _entity_tag, parametric = numbers.integers(3, "int").tolist()
        if parametric:
            raise ValueError("parametric nodes not implemented")
        count = numbers.integer("size_t")
        tags.append(numbers.integers(count, "size_t"))
        coordinates.append(numbers.doubles(3 * count))
    numbers.check_end()
    return Nodes(np.concatenate(tags), np.concatenate(coordinates).reshape(-1, 3))


def _read_elements(
    numbers: Numbers, nodes: Nodes, entity_groups: dict[DimTag, list[int]], group_names: dict[DimTag, str]
) -> list[CellBlock]:
    """A block is a header, and then a row for each element: its own tag, and those of its nodes."""
    blocks = []
    for _ in range(_read_block_count(numbers)):
        _dimension, entity_tag, type_number = numbers.integers(3, "int").tolist()
        element = element_type(type_number)
        count = numbers.integer("size_t")
        width = 1 + element.node_count
        rows = numbers.integers(count * width, "size_t").reshape(count, width)
        if count == 0:
            continue
        memberships = [
            Membership(group_names.get(DimTag(element.dimension, group)), group, rows=slice(None))
            for group in entity_groups.get(DimTag(element.dimension, entity_tag), [])
        ]
        cells = reordered(nodes.indices(rows[:, 1:]), element.name)
        blocks.append(CellBlock(element.name, cells, memberships))
    numbers.check_end()
    return blocks

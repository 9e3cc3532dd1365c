"""Reads Gmsh's format 4.1, in which nodes and elements come in blocks, and groups hold geometrical entities."""

from __future__ import annotations

import numpy as np

from rfem_core.formats.common.gmsh_cells import element_type, from_gmsh_order
from rfem_core.formats.common.raw_mesh import CellBlock, FormatError, RawMesh
from rfem_core.formats.readers.gmsh.sections import BinaryNumbers, DimTag, Nodes, NumberStream, Sections, TextNumbers
from rfem_core.mesh.data import Group, Label


def read_format4(sections: Sections) -> RawMesh:
    entity_groups = {}
    if sections.entities is not None:
        entity_groups = _read_entities(_numbers(sections, sections.entities, float))
    nodes = _read_nodes(_numbers(sections, sections.nodes, float))
    elements = _numbers(sections, sections.elements, int)
    blocks, groups = _read_elements(elements, nodes, entity_groups, sections.group_names)
    periodic = [] if sections.periodic is None else _read_periodic(_numbers(sections, sections.periodic, float), nodes)
    return RawMesh(nodes.points, blocks, groups, periodic=periodic)


def _numbers(sections: Sections, body: bytes, text_dtype: type[float]) -> NumberStream:
    if sections.binary:
        return BinaryNumbers(body, sections.size_t_bytes)
    return TextNumbers(body, text_dtype)


def _read_entities(numbers: NumberStream) -> dict[DimTag, list[int]]:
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


def _read_block_count(numbers: NumberStream) -> int:
    block_count, _total, _lowest_tag, _highest_tag = numbers.integers(4, "size_t").tolist()
    return block_count


def _read_nodes(numbers: NumberStream) -> Nodes:
    """A block is a header, the tags of its nodes, and then x, y and z of each."""
    tags = [np.zeros(0, int)]
    coordinates = [np.zeros(0)]
    for _ in range(_read_block_count(numbers)):
        _dimension, _entity_tag, parametric = numbers.integers(3, "int").tolist()
        if parametric:
            raise FormatError("it has parametric nodes. Save it with Mesh.SaveParametric = 0.")
        count = numbers.integer("size_t")
        tags.append(numbers.integers(count, "size_t"))
        coordinates.append(numbers.doubles(3 * count))
    numbers.check_end()
    return Nodes(np.concatenate(tags), np.concatenate(coordinates).reshape(-1, 3))


def _read_elements(
    numbers: NumberStream, nodes: Nodes, entity_groups: dict[DimTag, list[int]], group_names: dict[DimTag, str]
) -> tuple[list[CellBlock], list[Group]]:
    """A block is a header, and then a row for each element: its own tag, and those of its nodes."""
    blocks, groups = [], []
    for _ in range(_read_block_count(numbers)):
        _dimension, entity_tag, type_number = numbers.integers(3, "int").tolist()
        element = element_type(type_number)
        count = numbers.integer("size_t")
        width = 1 + element.node_count
        rows = numbers.integers(count * width, "size_t").reshape(count, width)
        if count == 0:
            continue
        cells = from_gmsh_order(nodes.indices(rows[:, 1:]), element.name)
        blocks.append(CellBlock(element.name, cells))
        for number in entity_groups.get(DimTag(element.dimension, entity_tag), []):
            label = Label(group_names.get(DimTag(element.dimension, number)), number)
            groups.append(label.group(blocks[-1].kind, cells))
    numbers.check_end()
    return blocks, groups


def _read_periodic(numbers: NumberStream, nodes: Nodes) -> list[np.ndarray]:
    """A link is a dimension and two entities, an affine map, and pairs of nodes."""
    links = []
    for _ in range(numbers.integer("size_t")):
        numbers.integers(3, "int")
        numbers.doubles(numbers.integer("size_t"))
        links.append(nodes.tags.present(numbers.integers(2 * numbers.integer("size_t"), "size_t")))
    return links

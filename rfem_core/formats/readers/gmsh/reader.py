"""Reads Gmsh's formats 4.1 and 2.2, as text or binary.

In format 4.1, nodes and elements come in blocks, one for each geometrical entity, and groups hold entities. In format
2.2, each element has its own type, some tags and its nodes. Its first tag is its physical group, or 0 for none.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rfem_core.formats.common.errors import DamagedMeshError, FormatError
from rfem_core.formats.common.gmsh_cells import ElementType, element_type, from_gmsh_order
from rfem_core.formats.common.raw_mesh import CellBlock, RawMesh, split_by
from rfem_core.formats.common.text import parse_numbers
from rfem_core.formats.readers.gmsh.sections import (
    BinaryNumbers,
    DimTag,
    Nodes,
    NumberStream,
    Sections,
    TextNumbers,
    as_integers,
    split_sections,
)
from rfem_core.mesh.data import Group, Label

_BINARY_NODE = np.dtype([("tag", np.int32), ("point", np.float64, 3)])
# A record of elements starts with three integers, in text and in binary.
_HEADER_LENGTH = 3


def read_gmsh(data: bytes) -> RawMesh:
    """Return the mesh in these bytes. Its cells keep all their nodes, at any order."""
    sections = split_sections(data)
    if sections.version == "4.1":
        return _read_format4(sections)
    return _read_format2(sections)


def _read_format4(sections: Sections) -> RawMesh:
    entity_groups = {}
    if sections.entities is not None:
        entity_groups = _format4_entities(_numbers(sections, sections.entities, float))
    nodes = _format4_nodes(_numbers(sections, sections.nodes, float))
    elements = _numbers(sections, sections.elements, int)
    blocks, groups = _format4_elements(elements, nodes, entity_groups, sections.group_names)
    periodic = (
        [] if sections.periodic is None else _format4_periodic(_numbers(sections, sections.periodic, float), nodes)
    )
    return RawMesh(nodes.points, blocks, groups, periodic=periodic)


def _numbers(sections: Sections, body: bytes, text_dtype: type[float]) -> NumberStream:
    if sections.binary:
        return BinaryNumbers(body, sections.size_t_bytes)
    return TextNumbers(body, text_dtype)


def _format4_entities(numbers: NumberStream) -> dict[DimTag, list[int]]:
    """Return the numbers of the groups that hold each entity."""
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


def _format4_nodes(numbers: NumberStream) -> Nodes:
    """Read the nodes. A block is a header, the tags of its nodes, and then x, y and z of each."""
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


def _format4_elements(
    numbers: NumberStream, nodes: Nodes, entity_groups: dict[DimTag, list[int]], group_names: dict[DimTag, str]
) -> tuple[list[CellBlock], list[Group]]:
    """Read the cells and their groups. A block is a header, and a row for each element: its tag, and its nodes'."""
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


def _format4_periodic(numbers: NumberStream, nodes: Nodes) -> list[np.ndarray]:
    """Read the nodes of each periodic link. A link is a dimension, two entities, an affine map, and pairs of nodes."""
    links = []
    for _ in range(numbers.integer("size_t")):
        numbers.integers(3, "int")
        numbers.doubles(numbers.integer("size_t"))
        links.append(nodes.tags.present(numbers.integers(2 * numbers.integer("size_t"), "size_t")))
    return links


class _Run(NamedTuple):
    """Consecutive elements with the same type and the same number of tags."""

    element: ElementType
    # For each element: its tags, and then the tags of its nodes.
    rows: np.ndarray

    def node_tags(self) -> np.ndarray:
        return self.rows[:, -self.element.node_count :]

    def groups(self) -> np.ndarray:
        if self.rows.shape[1] == self.element.node_count:
            return np.zeros(len(self.rows), int)
        return self.rows[:, 0]


def _read_format2(sections: Sections) -> RawMesh:
    nodes = _format2_nodes(sections)
    runs_by_type = itertools.groupby(_read_runs(sections), key=lambda run: run.element)
    blocks, groups = [], []
    for element, same_type in runs_by_type:
        runs = list(same_type)
        cells = from_gmsh_order(nodes.indices(np.concatenate([run.node_tags() for run in runs])), element.name)
        blocks.append(CellBlock(element.name, cells))
        for number, rows in split_by(np.concatenate([run.groups() for run in runs])):
            if number > 0:
                label = Label(sections.group_names.get(DimTag(element.dimension, number)), number)
                groups.append(label.group(blocks[-1].kind, cells[rows]))
    return RawMesh(nodes.points, blocks, groups, periodic=_format2_periodic(sections.periodic, nodes))


def _split_count(body: bytes) -> tuple[int, bytes]:
    """Return the number of items, which starts a section as text even in a binary file, and the rest."""
    line, _, rest = body.partition(b"\n")
    if not line.strip().isdigit():
        raise DamagedMeshError
    return int(line), rest


def _format2_nodes(sections: Sections) -> Nodes:
    """Read the nodes. Each is its tag, x, y and z."""
    count, body = _split_count(sections.nodes)
    if sections.binary:
        binary = BinaryNumbers(body, sections.size_t_bytes)
        records = binary.records(count, _BINARY_NODE)
        binary.check_end()
        return Nodes(records["tag"], records["point"].copy())
    text = TextNumbers(body)
    rows = text.doubles(4 * count).reshape(count, 4)
    text.check_end()
    return Nodes(as_integers(rows[:, 0]), rows[:, 1:].copy())


def _read_runs(sections: Sections) -> list[_Run]:
    count, body = _split_count(sections.elements)
    if sections.binary:
        # The line end after the last integer is shorter than one.
        runs = list(_binary_runs(np.frombuffer(body, np.int32, len(body) // np.int32().itemsize)))
    else:
        runs = list(_text_runs(parse_numbers(body, int)))
    if sum(len(run.rows) for run in runs) != count:
        raise DamagedMeshError
    return runs


def _text_runs(integers: np.ndarray) -> Iterator[_Run]:
    """Yield the runs of a text file. A record is one element: number, type, tag count, tags, nodes."""
    while len(integers):
        _number, type_number, tag_count = _header(integers)
        element = element_type(type_number)
        if tag_count < 0:
            raise DamagedMeshError
        width = _HEADER_LENGTH + tag_count + element.node_count
        records = _leading_records(integers, width, equal_columns=slice(1, _HEADER_LENGTH))
        yield _Run(element, records[:, _HEADER_LENGTH:])
        integers = integers[records.size :]


def _binary_runs(integers: np.ndarray) -> Iterator[_Run]:
    """Yield the runs of a binary file.

    A record is type, element count, tag count, and then for each element: number, tags, nodes. Gmsh itself writes a
    record for each element, so equal records are taken together here too.
    """
    while len(integers):
        type_number, element_count, tag_count = _header(integers)
        element = element_type(type_number)
        if element_count < 0 or tag_count < 0:
            raise DamagedMeshError
        element_width = 1 + tag_count + element.node_count
        width = _HEADER_LENGTH + element_count * element_width
        records = _leading_records(integers, width, equal_columns=slice(0, _HEADER_LENGTH))
        if element_count > 0:
            elements = records[:, _HEADER_LENGTH:].reshape(-1, element_width)
            yield _Run(element, elements[:, 1:])
        integers = integers[records.size :]


def _header(integers: np.ndarray) -> list[int]:
    if len(integers) < _HEADER_LENGTH:
        raise DamagedMeshError
    return integers[:_HEADER_LENGTH].tolist()


def _leading_records(integers: np.ndarray, width: int, equal_columns: slice) -> np.ndarray:
    """Return the rows of this width, from the start, that agree with the first one in `equal_columns`.

    The window doubles, so the work is proportional to the rows found and not to the rest of the file.
    """
    if width > len(integers):
        raise DamagedMeshError
    rows = integers[: len(integers) // width * width].reshape(-1, width)
    keys = rows[:, equal_columns]
    checked = 1
    while checked < len(rows):
        differs = (keys[checked : 2 * checked] != keys[0]).any(axis=1)
        if differs.any():
            return rows[: checked + differs.argmax()]
        checked *= 2
    return rows


def _format2_periodic(body: bytes | None, nodes: Nodes) -> list[np.ndarray]:
    """Read the nodes of each periodic link, always as text: a line of three numbers, then a line for each pair."""
    links: list[list[bytes]] = []
    for words in map(bytes.split, (body or b"").splitlines()):
        if len(words) == 3:
            links.append([])
        elif len(words) == 2 and links:
            links[-1] += words
    return [nodes.tags.present(np.array(link, int)) for link in links]

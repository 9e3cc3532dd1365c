"""Reads Gmsh's format 2.2, in which each element states its own type and group.

An element has a number, some tags, and its nodes. The first tag is its physical group, or 0 for none.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rfem_core.formats.common.gmsh_cells import ElementType, element_type, from_gmsh_order
from rfem_core.formats.common.raw_mesh import CellBlock, DamagedMeshError, RawMesh, split_by
from rfem_core.formats.common.text import parse_numbers
from rfem_core.formats.readers.gmsh.sections import BinaryNumbers, DimTag, Nodes, Sections, TextNumbers, as_integers
from rfem_core.mesh.data import Label

_BINARY_NODE = np.dtype([("tag", np.int32), ("point", np.float64, 3)])
# A record of elements starts with three integers, in text and in binary.
_HEADER_LENGTH = 3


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


def read_format2(sections: Sections) -> RawMesh:
    nodes = _read_nodes(sections)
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
    return RawMesh(nodes.points, blocks, groups, periodic=_read_periodic(sections.periodic, nodes))


def _split_count(body: bytes) -> tuple[int, bytes]:
    """A section starts with its number of items, on a line of text even in a binary file."""
    line, _, rest = body.partition(b"\n")
    if not line.strip().isdigit():
        raise DamagedMeshError
    return int(line), rest


def _read_nodes(sections: Sections) -> Nodes:
    """A node is its tag, x, y and z."""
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
    """A record is one element: number, type, tag count, tags, nodes."""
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
    """A record is type, element count, tag count, and then for each element: number, tags, nodes.

    Gmsh itself writes a record for each element, so equal records are taken together here too.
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
    """The rows of this width, from the start, that agree with the first one in `equal_columns`.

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


def _read_periodic(body: bytes | None, nodes: Nodes) -> list[np.ndarray]:
    """It is text even in a binary file. Each link has a line of three numbers, and then one for each pair of nodes."""
    links: list[list[bytes]] = []
    for words in map(bytes.split, (body or b"").splitlines()):
        if len(words) == 3:
            links.append([])
        elif len(words) == 2 and links:
            links[-1] += words
    return [nodes.tags.present(np.array(link, int)) for link in links]

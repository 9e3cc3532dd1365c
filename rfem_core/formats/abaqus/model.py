"""All instances of an Abaqus model, as one list of points and one of cells."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rfem_core.formats.abaqus.elements import ElementType
from rfem_core.formats.abaqus.scope import Scope, Selection, SetKind
from rfem_core.formats.numbering import ABSENT, CellList, Numbers
from rfem_core.formats.raw_mesh import CellBlock, FormatError, cell_type_of


class _Items(NamedTuple):
    """The nodes or the elements of a scope, and the index of the first among those of the model."""

    numbers: Numbers
    start: int


class Model:
    """`types` has the element type of each block of `cells`."""

    def __init__(self, root: Scope) -> None:
        self.scopes = [root, *root.instances.values()]
        self.types: list[ElementType] = []
        self._items: dict[tuple[Scope, SetKind], _Items] = {}
        points, blocks = [], []
        point_count = cell_count = 0
        for scope in self.scopes:
            points.append(np.concatenate([np.zeros((0, 3)), *scope.points]))
            nodes = Numbers(scope.node_numbers)
            elements = Numbers(np.concatenate([np.zeros(0, int), *(own.numbers for _, own in scope.elements)]))
            _check_unique(scope, "node", nodes, nodes.first_conflict(points[-1]))
            _check_unique(scope, "element", elements, elements.first_conflict())
            self._items[scope, "node"] = _Items(nodes, point_count)
            self._items[scope, "element"] = _Items(elements, cell_count)
            blocks += self._blocks(scope)
            point_count += len(nodes.numbers)
            cell_count += len(elements.numbers)
        self.points = np.concatenate(points)
        self.cells = CellList(blocks)

    def _blocks(self, scope: Scope) -> list[CellBlock]:
        nodes = self._items[scope, "node"]
        blocks = []
        for keyword, elements in scope.elements:
            rows = nodes.numbers.find(elements.nodes)
            for row, column in np.argwhere(rows == ABSENT)[:1]:
                raise keyword.data[elements.starts[row]].refusal(
                    f"element {elements.numbers[row]} refers to node {elements.nodes[row, column]}, which does not "
                    "exist. Is an include missing?"
                )
            cell_type = cell_type_of(elements.type.kind, elements.type.node_count)
            blocks.append(CellBlock(cell_type, nodes.start + rows, f"{elements.type.name} in {keyword.line.place}"))
            self.types.append(elements.type)
        return blocks

    def indices(self, kind: SetKind, selections: Iterable[Selection]) -> np.ndarray:
        """The points or the cells that are selected. As in Abaqus, a number that nothing has is passed over."""
        parts = [np.zeros(0, int)]
        for selection in selections:
            items = self._items[selection.scope, kind]
            parts.append(items.start + items.numbers.present(selection.numbers))
        return np.unique(np.concatenate(parts))

    def cells_of(self, scope: Scope) -> np.ndarray:
        items = self._items[scope, "element"]
        return items.start + np.arange(len(items.numbers.numbers))


def _check_unique(scope: Scope, kind: SetKind, numbers: Numbers, conflict: int | None) -> None:
    if conflict is not None:
        within = f" of the instance {scope.name!r}" if scope.name else ""
        raise FormatError(
            f"two different {kind}s{within} have the same number, {numbers.numbers[conflict]}. Renumber one."
        )

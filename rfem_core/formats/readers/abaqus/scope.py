"""The nodes, elements and sets of each instance of a part, and the one mesh that all instances make together."""

from __future__ import annotations

from array import array
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from rfem_core.formats.common.coordinates import (
    GLOBAL,
    CartesianSystem,
    from_cylindrical,
    from_spherical,
    right_handed,
    rotation,
)
from rfem_core.formats.common.errors import FormatError
from rfem_core.formats.common.raw_mesh import ABSENT, CellBlock, CellList, Numbering, cell_type_of
from rfem_core.formats.common.text import Line
from rfem_core.formats.readers.abaqus.elements import Elements, ElementType
from rfem_core.formats.readers.abaqus.syntax import EXPORT_AGAIN, Keyword, fields, integers, reals

SetKind: TypeAlias = Literal["node", "element"]


@dataclass(eq=False)
class Selection:
    """Nodes or elements of one scope, by their numbers."""

    scope: Scope
    numbers: np.ndarray | range


@dataclass(eq=False)
class NamedSet:
    """A node set or element set. `selections` is an ordered set. Internal sets are those that Abaqus/CAE adds."""

    name: str
    is_internal: bool = False
    selections: dict[Selection, None] = field(default_factory=dict)


@dataclass(eq=False)
class Scope:
    """One instance of a part or, with no `name`, all that lies outside instances. Names are keyed in upper case."""

    name: str = ""
    placement: CartesianSystem = GLOBAL
    # The system of *System, in which the following nodes are given.
    system: CartesianSystem = GLOBAL
    node_numbers: array[int] = field(default_factory=lambda: array("q"))
    points: list[np.ndarray] = field(default_factory=list)
    elements: list[Elements] = field(default_factory=list)
    sets: dict[tuple[SetKind, str], NamedSet] = field(default_factory=dict)
    surfaces: list[Keyword] = field(default_factory=list)
    sections: list[Keyword] = field(default_factory=list)
    instances: dict[str, Scope] = field(default_factory=dict)

    def add_to_set(self, kind: SetKind, name: str | None, parts: list[Selection], *, is_internal: bool = False) -> None:
        """Add these parts to the set `name`, if there is a name. A set that is given again grows."""
        if name:
            named = self.sets.setdefault((kind, name.upper()), NamedSet(name, is_internal))
            named.selections.update(dict.fromkeys(parts))

    def owner_of(self, word: str) -> tuple[Scope, str]:
        """Return the instance that `instance.name` refers to, and the name within it."""
        for dot in (index for index, character in enumerate(word) if character == "."):
            if word[:dot].upper() in self.instances:
                return self.instances[word[:dot].upper()], word[dot + 1 :]
        return self, word

    def named_set(self, kind: SetKind, word: str, line: Line) -> NamedSet:
        for scope, name in ((self, word), self.owner_of(word)):
            if (kind, name.upper()) in scope.sets:
                return scope.sets[kind, name.upper()]
        raise line.refusal(f"there is no {kind} set {word!r}. Define it before it is used.")

    def selected(self, kind: SetKind, entries: list[tuple[str, Line]]) -> list[Selection]:
        """Return what the entries select. Each is a number or a set's name, perhaps after an instance's name."""
        numbers: dict[Scope, list[int]] = {}
        selections: list[Selection] = []
        for word, line in entries:
            scope, name = self.owner_of(word)
            if name.isdecimal():
                numbers.setdefault(scope, []).extend(integers([name], line))
            else:
                selections += self.named_set(kind, word, line).selections
        return selections + [Selection(scope, np.array(listed)) for scope, listed in numbers.items()]


def read_nodes(scope: Scope, keyword: Keyword) -> None:
    """Add the nodes of *Node to the scope, in global coordinates."""
    keyword.allow_only("NSET", "INPUT", "SYSTEM")
    numbers, coordinates = array("q"), array("d")
    for line in keyword.data:
        words = fields(line.text)
        if words:
            numbers.extend(integers(words[:1], line))
            coordinates.extend(reals(words[1:], 3, line))
    points = np.array(coordinates).reshape(-1, 3)
    system = keyword.choice("SYSTEM", "R")
    if "CYLINDRICAL".startswith(system):
        points = from_cylindrical(*points.T)
    elif "SPHERICAL".startswith(system):
        points = from_spherical(*points.T)
    elif not "RECTANGULAR".startswith(system):
        raise keyword.line.refusal(f"SYSTEM={system} is not understood. Use R, C or S.")
    scope.node_numbers.extend(numbers)
    scope.points.append(scope.placement.to_global(scope.system.to_global(points)))
    scope.add_to_set("node", keyword.get("NSET"), [Selection(scope, np.array(numbers))])


def read_system(scope: Scope, keyword: Keyword) -> None:
    """Read *System: the origin a, a point b on the first axis, and c in the first plane. With no c, z is kept."""
    keyword.allow_only()
    scope.system = GLOBAL
    if not keyword.data:
        return
    first, *others = keyword.data
    words = fields(first.text)
    a, b = np.reshape(reals(words, 6, first), (2, 3))
    if others:
        c = np.array(reals(fields(others[0].text), 3, others[0]))
        scope.system = CartesianSystem(a, right_handed(b - a, c - a, first))
    elif len(words) > 3:
        along = (b - a) * (1, 1, 0)
        scope.system = CartesianSystem(a, right_handed(along, np.cross((0, 0, 1), along), first))
    else:
        scope.system = CartesianSystem(a, GLOBAL.axes)


def placement_of(instance: Keyword) -> CartesianSystem:
    """Return where *Instance puts its part: by a translation, and then a rotation about the axis from a to b."""
    if len(instance.data) > 2:
        raise instance.data[2].refusal(f"an instance has more than a translation and a rotation. {EXPORT_AGAIN}")
    placement = GLOBAL
    for line in instance.data:
        words = fields(line.text)
        if len(words) <= 3 and line is instance.data[0]:
            placement = CartesianSystem(np.array(reals(words, 3, line)), GLOBAL.axes)
            continue
        *ends, degrees = reals(words, 7, line)
        a, b = np.reshape(ends, (2, 3))
        if degrees and (a == b).all():
            raise line.refusal("the axis of the instance's rotation has no length. Give two different points.")
        if degrees:
            turn = rotation(b - a, degrees)
            placement = CartesianSystem(a + (placement.origin - a) @ turn, turn)
    return placement


def read_set(scope: Scope, keyword: Keyword, kind: SetKind) -> None:
    """Add the members of *Nset or *Elset to the scope's set of that name."""
    keyword.allow_only("NSET", "ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED")
    owner = scope
    if instance := keyword.get("INSTANCE"):
        if instance.upper() not in scope.instances:
            raise keyword.line.refusal(f"there is no instance {instance!r}. Define it before it is used.")
        owner = scope.instances[instance.upper()]
    if keyword.get("GENERATE") is not None:
        selections = [Selection(owner, _generated(line)) for line in keyword.data]
    else:
        selections = owner.selected(kind, [(word, line) for line in keyword.data for word in fields(line.text) if word])
    if kind == "node" and (element_set := keyword.get("ELSET")):
        selections += map(_nodes_of, owner.named_set("element", element_set, keyword.line).selections)
    name = keyword.required("NSET" if kind == "node" else "ELSET")
    scope.add_to_set(kind, name, selections, is_internal=keyword.get("INTERNAL") is not None)


def _generated(line: Line) -> range:
    numbers = integers(fields(line.text), line)
    if len(numbers) == 2:
        numbers.append(1)
    if len(numbers) != 3 or numbers[2] < 1:
        raise line.refusal("GENERATE takes the first number, the last, and a positive step. Correct the line.")
    return range(numbers[0], numbers[1] + 1, numbers[2])


def _nodes_of(selection: Selection) -> Selection:
    wanted = selection.numbers
    nodes = [np.zeros(0, int)]
    for elements in selection.scope.elements:
        numbers = elements.numbers
        if isinstance(wanted, range):
            is_chosen = (wanted.start <= numbers) & (numbers < wanted.stop)
            is_chosen &= (numbers - wanted.start) % wanted.step == 0
        else:
            is_chosen = np.isin(numbers, wanted)
        nodes.append(elements.nodes[is_chosen].ravel())
    return Selection(selection.scope, np.concatenate(nodes))


class _Items(NamedTuple):
    """The nodes or the elements of a scope, and the index of the first among those of all scopes."""

    numbers: Numbering
    start: int


class FlatMesh:
    """All instances as one list of `points` and one of `cells`. `types` has the element type of each block of cells."""

    def __init__(self, root: Scope) -> None:
        self.scopes = [root, *root.instances.values()]
        self.types: list[ElementType] = []
        self._items: dict[tuple[Scope, SetKind], _Items] = {}
        points, blocks = [], []
        point_count = cell_count = 0
        for scope in self.scopes:
            points.append(np.concatenate([np.zeros((0, 3)), *scope.points]))
            nodes = Numbering(scope.node_numbers)
            elements = Numbering(np.concatenate([np.zeros(0, int), *(block.numbers for block in scope.elements)]))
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
        for elements in scope.elements:
            keyword = elements.keyword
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
        """Return the selected points or cells. As in Abaqus, a number that nothing has is passed over."""
        parts = [np.zeros(0, int)]
        for selection in selections:
            items = self._items[selection.scope, kind]
            parts.append(items.start + items.numbers.present(selection.numbers))
        return np.unique(np.concatenate(parts))

    def cells_of(self, scope: Scope) -> np.ndarray:
        items = self._items[scope, "element"]
        return items.start + np.arange(len(items.numbers.numbers))


def _check_unique(scope: Scope, kind: SetKind, numbers: Numbering, conflict: int | None) -> None:
    if conflict is not None:
        within = f" of the instance {scope.name!r}" if scope.name else ""
        raise FormatError(
            f"two different {kind}s{within} have the same number, {numbers.numbers[conflict]}. Renumber one."
        )

"""The groups of an Abaqus model: its sets, surfaces, materials and instances.

What an instance holds is called `instance.name`. The bare name stands for it in all instances together, unless the
assembly has that name too. A material or an instance whose name a set has is called `material=name`, or
`instance=name`.
"""

from __future__ import annotations

from rfem_core.formats.abaqus.model import Model
from rfem_core.formats.abaqus.scope import NamedSet, Scope
from rfem_core.formats.abaqus.surfaces import Surfaces
from rfem_core.formats.abaqus.syntax import fields
from rfem_core.mesh.data import Group, Label, NodeSet, Origin

ELEMENT_SET = Origin("element set", ignores_case=True, is_in_first_release=True)
NODE_SET = Origin("node set", ignores_case=True)
SURFACE = Origin("surface", ignores_case=True)
MATERIAL = Origin("material", ignores_case=True)
INSTANCE = Origin("instance", ignores_case=True)


def _labels(scope: Scope, name: str, origin: Origin, is_in_assembly: bool) -> list[Label]:
    names = [f"{scope.name}.{name}"] if scope.name else []
    if not scope.name or not is_in_assembly:
        names.insert(0, name)
    return [Label(own, None, origin) for own in names]


def _helper_sets(model: Model) -> set[NamedSet]:
    """The element sets that Abaqus/CAE makes only to define surfaces."""
    helpers = set()
    for scope in model.scopes:
        for line in (line for keyword in scope.surfaces for line in keyword.data):
            named = scope.sets.get(("element", "".join(fields(line.text)[:1]).upper()))
            if named is not None and named.is_internal:
                helpers.add(named)
    return helpers


def groups_of(model: Model) -> tuple[list[Group], list[NodeSet]]:
    root = model.scopes[0]
    groups: list[Group] = []
    node_sets: list[NodeSet] = []

    surfaces = Surfaces(model)
    for (scope, key), faces in surfaces.faces.items():
        for label in _labels(scope, surfaces.names[scope, key], SURFACE, (root, key) in surfaces.faces):
            groups += [label.group(kind, corners) for kind, corners in faces.items() if kind != "vertex"]
            node_sets += [NodeSet(label, corners.ravel()) for kind, corners in faces.items() if kind == "vertex"]

    helpers = _helper_sets(model)
    for scope in model.scopes:
        for (kind, key), named in scope.sets.items():
            indices = model.indices(kind, named.selections)
            if kind == "node":
                labels = _labels(scope, named.name, NODE_SET, (kind, key) in root.sets)
                node_sets += [NodeSet(label, indices) for label in labels]
            elif named not in helpers:
                for label in _labels(scope, named.name, ELEMENT_SET, (kind, key) in root.sets):
                    groups += model.cells.groups(label, indices)

    taken = {group.title.upper() for group in groups}

    def spare_label(name: str, origin: Origin) -> Label:
        return Label(f"{origin.title}={name}" if name.upper() in taken else name, None, origin)

    for scope in model.scopes:
        for section in scope.sections:
            named = scope.named_set("element", section.required("ELSET"), section.line)
            label = spare_label(section.required("MATERIAL"), MATERIAL)
            groups += model.cells.groups(label, model.indices("element", named.selections))
    taken.update(group.title.upper() for group in groups)
    for scope in model.scopes[1:]:
        groups += model.cells.groups(spare_label(scope.name, INSTANCE), model.cells_of(scope))
    return groups, node_sets

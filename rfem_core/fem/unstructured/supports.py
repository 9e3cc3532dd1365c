"""Periodic boundaries and rollers, at the nodes of a numbering."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from rfem_core.fem.rollers import RollerNodes, Rollers
from rfem_core.fem.unstructured.numbering import Numbering
from rfem_core.form.weak_form import WeakForm
from rfem_core.mesh.topology.normals import CREASE, FLAT, SmoothNormals, on_faces, pairs_at_nodes
from rfem_core.mesh.topology.periodic import paired, representatives
from rfem_core.mesh.topology.topology import Topology


def tied_nodes(form: WeakForm, numbering: Numbering) -> Int[np.ndarray, " nodes"]:
    """The first node that each is tied to."""
    pairs = []
    for link in form.links:
        first, second = (np.flatnonzero(numbering.counts(on)) for on in (link.first, link.second))
        pairs.append(paired(np.asarray(numbering.linear(numbering.topology.points)), first, second, link))
    return representatives(numbering.count, pairs)


def roller_sides(form: WeakForm, topology: Topology) -> Bool[np.ndarray, " sides"]:
    return np.any([topology.boundary(roller.on) for roller in form.rollers], axis=0)


def rollers_of(form: WeakForm, mesh: Any, numbering: Numbering, free: np.ndarray, tied: np.ndarray) -> Rollers:
    """The later roller comes first, so that its data hold where two meet smoothly."""
    topology = numbering.topology
    by_roller = [numbering.face_nodes(form.holding_place(roller)) for roller in form.rollers][::-1]
    node, side, weights = map(np.concatenate, zip(*by_roller))
    roller = np.arange(len(by_roller))[::-1].repeat([len(own.node) for own in by_roller])
    sides = np.flatnonzero(roller_sides(form, topology))

    smooth_normals = SmoothNormals(topology.points, topology.side_vertices[sides])
    faces = np.searchsorted(sides, side)

    held = [numbering.face_nodes(condition.on) for condition in form.conditions]
    all_sides = np.concatenate([side, *(own.side for own in held)])
    normals = np.asarray(on_faces(mesh, all_sides, np.concatenate([weights, *(own.weights for own in held)])).normals)
    i, j = pairs_at_nodes(np.concatenate([node, *(own.node for own in held)]))
    is_mixed = (i < len(node)) & (j >= len(node))
    i, j = i[is_mixed], j[is_mixed]
    is_curved = smooth_normals.is_curved[faces[i]] | (topology.is_curved | mesh.curved_by_shape)[side[i]]
    is_smooth = (normals[i] * normals[j]).sum(1) > np.cos(np.where(is_curved, CREASE, FLAT))
    is_continued = np.isin(np.arange(len(node)), i[is_smooth])

    entries = RollerNodes(node, roller, faces, weights, is_continued)
    return Rollers(form, smooth_normals, entries, free, tied, mesh, sides)

"""Flat faces that stand for a curve or a curved surface, and the error that they cause.

A facet of width h, which turns by the angle theta against the next, lies theta h t (1 - t) / 2 off its curve. To
first order that changes the boundary data by the slope of u times this gap. The Fourier series of the gap gives the
change the energy zeta(3) / (4 pi^3) theta^2 h A e, for a facet of area A where the energy density is e.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from rfem_core.mesh.reference.geometry import face_normals
from rfem_core.mesh.reference.lattice import vertex_sets
from rfem_core.mesh.reference.tables import EDGES
from rfem_core.mesh.topology.connectivity import NO_SIDE
from rfem_core.mesh.topology.topology import Topology

# zeta(3) / (4 pi^3)
ENERGY_FACTOR = 0.0097
# Faces that turn by less than this angle lie in one plane.
LEAST_TURN = 1e-4
# Faces that turn by more than this angle meet at a true corner.
MOST_TURN = np.radians(50)
# The volume of a cell over the area of a face, in units of the distance of its centre from that face.
_DEPTHS = {"triangle": 3 / 2, "quad": 2, "tetra": 4 / 3, "hexahedron": 2}


class Facets(NamedTuple):
    """The energy of that error in each cell, as a share of the cell's energy, and the largest turn of its facets."""

    weights: Float[np.ndarray, " cells"]
    turns: Float[np.ndarray, " cells"]


def facets_of(topology: Topology, points: np.ndarray, materials: Int[np.ndarray, " cells"]) -> Facets:
    """Find the facets on the boundary and between `materials`. The parts of a refined one keep its turn and width."""
    root, root_sides = topology.root, topology.root_sides
    facets = Facets(np.zeros(topology.cell_count), np.zeros(topology.cell_count))
    if root.node_offsets.cells:  # its flat faces are meant
        return facets
    root_materials = np.zeros(root.cell_count, int)
    root_materials[topology.inherited(np.arange(root.cell_count))] = materials
    turns = np.where(root_sides == NO_SIDE, 0.0, _turns(root, root_materials)[root_sides])
    sides = np.flatnonzero(turns)
    whole = root.points[root.side_vertices[root_sides[sides]]]
    widths = np.linalg.norm(whole - np.roll(whole, 1, axis=1), axis=2).min(1)

    cells, corners = topology.side_cell[sides], points[topology.side_vertices[sides]]
    centre_depths = np.abs(((corners.mean(1) - topology.centres(points)[cells]) * face_normals(corners)).sum(1))
    factors = np.concatenate([np.full(len(block), _DEPTHS[kind]) for kind, block in topology.blocks.items()])
    np.add.at(facets.weights, cells, ENERGY_FACTOR * turns[sides] ** 2 * widths / (factors[cells] * centre_depths))
    np.maximum.at(facets.turns, cells, turns[sides])
    return facets


def _turns(topology: Topology, materials: Int[np.ndarray, " cells"]) -> Float[np.ndarray, " sides"]:
    """Return the angle by which the next facet turns against each facet; zero for the other sides."""
    points = topology.points
    material = materials[topology.side_cell]
    sides = np.flatnonzero(topology.is_outer | (material > material[topology.opposite]))
    vertices = topology.side_vertices[sides]
    joints = vertices[..., None] if topology.dimension == 2 else vertices[:, EDGES[topology.face_kind]]
    normals = face_normals(points[vertices])

    # The pairs of faces that meet at a joint: a vertex in 2D, an edge in 3D.
    keys = vertex_sets(joints).ravel()
    order = np.argsort(keys, kind="stable")
    is_same = keys[order[1:]] == keys[order[:-1]]
    pairs = np.stack([order[:-1][is_same], order[1:][is_same]])
    faces = pairs // joints.shape[1]
    turns = 2 * np.arcsin(np.minimum(np.linalg.norm(normals[faces[0]] - normals[faces[1]], axis=1) / 2, 1))
    is_slight = (turns > LEAST_TURN) & (turns < MOST_TURN)
    faces, turns = faces[:, is_slight], turns[is_slight]
    joints = joints.reshape(len(keys), -1)[pairs[0, is_slight]]

    # A true corner or a chamfer turns once or twice. A curve turns at every vertex of several faces in a row.
    is_turning = np.zeros(len(points), bool)
    is_turning[joints] = True
    all_turning = vertices[is_turning[vertices].all(1)]
    is_within_curve = np.bincount(all_turning.ravel(), minlength=len(points)) >= vertices.shape[1]
    is_on_curve = np.zeros(len(points), bool)
    is_on_curve[all_turning[is_within_curve[all_turning].any(1)]] = True
    is_facet = is_on_curve[joints].all(1)

    turn = np.zeros(len(material))
    for neighbours in faces[:, is_facet]:
        np.maximum.at(turn, sides[neighbours], turns[is_facet])
    return turn

"""Flat faces that stand for a curve or a curved surface, and the error that they cause.

A facet of width h, which turns by the angle theta against the next, lies theta h t (1 - t) / 2 off its curve. To
first order that changes the boundary data by the slope of u times this gap. The Fourier series of the gap gives the
change the energy zeta(3) / (4 pi^3) theta^2 h A e, for a facet of area A where the energy density is e.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int

from rfem_core.files.mesh_data import EDGES, FACE_KINDS, vertex_sets
from rfem_core.mesh.normals import face_normals
from rfem_core.mesh.topology import Topology

ENERGY_FACTOR = 0.0097
# Faces that turn by more than the first angle and less than the second may be facets of one curve.
LEAST_TURN, MOST_TURN = 1e-4, np.radians(50)
# The volume of a cell over the area of a face, in units of the distance of its centre from that face.
_DEPTHS = {"triangle": 3 / 2, "quad": 2, "tetra": 4 / 3, "hexahedron": 2}


def facet_weights(
    topology: Topology, points: np.ndarray, materials: Int[np.ndarray, " cells"]
) -> Float[np.ndarray, " cells"]:
    """For each cell, that energy as a share of its own. `materials` labels the cells between which interfaces lie."""
    material = materials[topology.side_cell]
    sides = np.flatnonzero(topology.is_outer | (material > material[topology.opposite]))
    vertices = topology.side_vertices[sides]
    corners = points[vertices]
    if topology.dimension == 2:
        joints = vertices[..., None]
    else:
        joints = vertices[:, EDGES[FACE_KINDS[next(iter(topology.blocks))]]]
    normals = face_normals(corners)

    # The pairs of faces that meet at a joint: a vertex in 2D, an edge in 3D.
    keys = vertex_sets(joints).ravel()
    order = np.argsort(keys, kind="stable")
    is_same = keys[order[1:]] == keys[order[:-1]]
    pairs = np.stack([order[:-1][is_same], order[1:][is_same]])
    faces = pairs // joints.shape[1]
    turns = 2 * np.arcsin(np.minimum(np.linalg.norm(normals[faces[0]] - normals[faces[1]], axis=1) / 2, 1))
    is_bend = (turns > LEAST_TURN) & (turns < MOST_TURN)
    faces, turns = faces[:, is_bend], turns[is_bend]
    joints = joints.reshape(len(keys), -1)[pairs[0, is_bend]]

    # A true corner or a chamfer bends once or twice. A curve bends at every vertex of several faces in a row.
    is_bent = np.zeros(len(points), bool)
    is_bent[joints] = True
    all_bent = vertices[is_bent[vertices].all(1)]
    is_within_curve = np.bincount(all_bent.ravel(), minlength=len(points)) >= vertices.shape[1]
    is_on_curve = np.zeros(len(points), bool)
    is_on_curve[all_bent[is_within_curve[all_bent].any(1)]] = True
    is_facet = is_on_curve[joints].all(1)

    turn = np.zeros(len(sides))
    for own in faces[:, is_facet]:
        np.maximum.at(turn, own, turns[is_facet])
    cells = topology.side_cell[sides]
    centres = topology.centres(points)[cells]
    centre_depth = np.abs(((corners.mean(1) - centres) * normals).sum(1))
    depth = (
        centre_depth
        * np.concatenate([np.full(len(block), _DEPTHS[kind]) for kind, block in topology.blocks.items()])[cells]
    )
    width = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(1)
    return np.bincount(cells, ENERGY_FACTOR * turn**2 * width / depth, topology.cell_count)

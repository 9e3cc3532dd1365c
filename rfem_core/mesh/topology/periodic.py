"""Boundaries of an unstructured mesh that match by a translation."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from rfem_core.mesh.names import Place, written
from rfem_core.mesh.reference.lattice import vertex_sets
from rfem_core.mesh.topology.connectivity import component_labels
from rfem_core.mesh.topology.topology import Topology
from rfem_core.util.errors import RfemError

# Partners may be off by this share of the shortest edge on their boundary, as in a file with few digits.
MOST_MISMATCH = 1e-3
# After refinement, a vertex may miss its partner by this share of its own shortest edge.
PARTNER_SHARE = 0.1


class Link(NamedTuple):
    """A pair of periodic boundaries: `second` is `first` moved by `shift`."""

    first: Place
    second: Place
    shift: Float[np.ndarray, " d"]


def nearest(points: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distance from each point to the nearest of `among`, and the index of that one."""
    from scipy.spatial import KDTree

    return KDTree(among).query(points)


def translation(topology: Topology, first: Place, second: Place) -> Float[np.ndarray, " d"]:
    """Return the shift from one boundary to the other. Raise an `RfemError` unless their nodes and faces match."""
    faces = [topology.side_vertices[topology.boundary(on)] for on in (first, second)]
    sources, targets = (topology.points[np.unique(vertices)] for vertices in faces)
    shift = (targets.min(0) + targets.max(0) - sources.min(0) - sources.max(0)) / 2
    corners = topology.points[faces[0]]
    slack = MOST_MISMATCH * np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min()
    gaps, partners = nearest(sources + shift, targets)
    images = np.unique(faces[1])[partners][np.searchsorted(np.unique(faces[0]), faces[0])]
    if np.linalg.norm(shift) <= slack:
        fault = "no translation takes one onto the other"
    elif len(sources) != len(targets):
        fault = f"they have {len(sources)} and {len(targets)} nodes"
    elif gaps.max() > slack:
        fault = (
            f"the node at {written(sources[gaps.argmax()])} has no partner at {written(sources[gaps.argmax()] + shift)}"
        )
    elif not np.isin(vertex_sets(images), vertex_sets(faces[1])).all():
        fault = "their nodes do, but not their faces"
    else:
        return (targets[partners] - sources).mean(0)
    raise RfemError(
        f"The periodic boundaries {first!r} and {second!r} do not match: {fault}. Mesh one as a copy of the other: in "
        "Gmsh, with Periodic Curve or Periodic Surface."
    )


def paired(points: np.ndarray, first: np.ndarray, second: np.ndarray, link: Link) -> Int[np.ndarray, "2 n"]:
    """Return the indices `first` of the points on one boundary, and the partner of each among `second`."""
    return np.stack([first, second[nearest(points[first] + link.shift, points[second])[1]]])


def paired_vertices(topology: Topology, link: Link) -> Int[np.ndarray, "2 n"]:
    """Return the vertices on the first side of a link, and their partners on the second."""
    first, second = (np.unique(topology.side_vertices[topology.boundary(on)]) for on in (link.first, link.second))
    return paired(topology.points, first, second, link)


def representatives(count: int, pairs: Iterable[Int[np.ndarray, "2 n"]]) -> Int[np.ndarray, " count"]:
    """Return the lowest node that each node is tied to, through any chain of pairs."""
    first, second = np.hstack([np.zeros((2, 0), int), *pairs])
    if not len(first):
        return np.arange(count)
    labels = component_labels(count, first, second)
    return np.unique(labels, return_index=True)[1][labels]


def _declared_shifts(root: Topology) -> Iterator[np.ndarray]:
    """Yield the shift of each link of the file, which lists nodes and partners in turn. A rotation has none."""
    for link in root.periodic:
        shifts = root.points[link[1::2]] - root.points[link[:-1:2]]
        if len(shifts) > 1 and np.ptp(shifts, axis=0).max() < MOST_MISMATCH * np.abs(shifts).max():
            yield shifts.mean(0)


def translates(topology: Topology, shifts: Sequence[np.ndarray]) -> list[Int[np.ndarray, "2 n"]]:
    """Return the pairs of outer vertices that match by each of these shifts, and by those that the file declares."""
    if not shifts and not topology.periodic:
        return []
    faces = topology.side_vertices[topology.is_outer]
    vertices, owners = np.unique(faces, return_inverse=True)
    points, corners = topology.points[vertices], topology.points[faces]
    shortest = np.full(len(vertices), np.inf)
    np.minimum.at(shortest, owners.ravel(), np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).ravel())
    found: dict[bytes, np.ndarray] = {}
    for shift in [*shifts, *_declared_shifts(topology.root)]:
        gaps, partners = nearest(points + shift, points)
        pairs = np.stack([vertices, vertices[partners]])[:, gaps < PARTNER_SHARE * shortest]
        found.setdefault(np.unique(pairs).tobytes(), pairs)
    return [pairs for pairs in found.values() if pairs.size]

"""Unstructured meshes that a shape has placed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn, Self

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array, to_host
from rfem_core.mesh.base import NOT_MOVED_AGAIN, Placing
from rfem_core.mesh.curved.node_offsets import check_depth, largest_node_offsets
from rfem_core.mesh.data import NodeOffsets
from rfem_core.mesh.names import Place
from rfem_core.mesh.reference.bernstein import lattice_basis
from rfem_core.mesh.reference.cells import CELLS
from rfem_core.mesh.reference.geometry import Geometry, Matrix, corners_of, determinant, qualities
from rfem_core.mesh.reference.lattice import lattice_weights
from rfem_core.mesh.shapes.base import PointMap, Values
from rfem_core.mesh.topology.facets import Facets
from rfem_core.mesh.topology.topology import Topology
from rfem_core.mesh.unstructured.mesh import LEAST_REACH, LEBESGUE_BOUND, UnstructuredMesh
from rfem_core.util.errors import RfemError

# Files, pictures and bounds approximate a composed map by polynomials of this order.
SAMPLED_ORDER = 4
# The function is taken this share of the way to the centre of the cell, since it may kink on a face, or end there.
CENTRE_INSET = 1e-12
# A map may flatten the edge of a cell, as polar coordinates do at their pole. Below minus this share of its largest
# value in the cell, its determinant is negative.
FLAT_DETERMINANT = 1e-9


class ComposedGeometry(Geometry):
    """The map x(xi) = f(X(xi)), for the map X onto the cells at rest. `nodes` are the moved vertices."""

    order = SAMPLED_ORDER

    def __init__(self, nodes: Float[Array, "nodes d cells"], rest: Geometry, f: PointMap, p: Values) -> None:
        super().__init__(rest.cell, nodes)
        self._rest = rest
        self._f = f
        self._p = p

    @property
    def is_affine(self) -> bool:
        return False

    def _at_rest(self, xi: Sequence[Array]) -> Array:
        return self._rest.position([t + CENTRE_INSET * (middle - t) for t, middle in zip(xi, self.cell.centre)])

    def position(self, xi: Sequence[Array]) -> Float[Array, "d ... cells"]:
        return self._f(self._at_rest(xi), self._p)

    def displacement(self, xi: Sequence[Array]) -> list[Array]:
        return [x - self.origin[axis] for axis, x in enumerate(self.position(xi))]

    def slopes(self, xi: Sequence[Array]) -> Float[Array, "d d ... cells"]:
        """Return the derivatives of f. Entry [b, a] is df_a / dX_b."""
        return self._f.slopes(self._at_rest(xi), self._p)

    def jacobian(self, xi: Sequence[Array]) -> Matrix:
        slopes, inner, axes = self.slopes(xi), self._rest.jacobian(xi), range(self.cell.dimension)
        return [[ops.total(slopes[b, a] * inner[b][r] for b in axes) for r in axes] for a in axes]

    def linearised(self) -> Geometry:
        """Return the cells at rest, each under the derivative of f at its centre."""
        return self._rest.transformed(self.slopes(list(self.cell.centre[:, None])))

    def _restrained(self, xi: Float[Array, "d cells"]) -> Array:
        """Keep Newton's iterates in the cell, which may turn by a large angle, and outside which f may fail."""
        return self.cell.nearest_inside(xi)


@dataclass(frozen=True, eq=False, repr=False)
class PlacedMesh(UnstructuredMesh):
    """A placed mesh whose cells are polynomial. `offsets` are those of the curved cells of its `layout`."""

    placing: Placing = field(kw_only=True)

    def moved(self, positions: ArrayLike) -> NoReturn:
        raise RfemError(NOT_MOVED_AGAIN)

    def refined(self, cells: ArrayLike | None = None, *, periodic: Sequence[tuple[Place, Place]] = ()) -> Self:
        return self.placed_alike(self.at_rest().refined(cells, periodic=periodic))

    def settled_topology(self) -> Topology:
        return self.topology.as_new_root(np.asarray(self.points), to_host(self).node_offsets())

    @property
    def layout(self) -> Topology:
        return self.placing.shape.layout(self.topology)

    @property
    def curved_by_shape(self) -> Bool[np.ndarray, " sides"]:
        return self.placing.shape.curved_by_shape(self.topology)

    def is_upright(self) -> Bool[Array, " cells"]:
        """Return whether no part of each cell is inside out."""
        return self.quality > 0

    def on_true_surface(self) -> Self | None:
        return self.placing.shape.on_true_surface(self.placing)

    def _interpolation_reach(self) -> Float[Array, " cells"]:
        has_curved_side = np.isin(np.arange(self.cell_count), self.topology.side_cell[self.curved_by_shape])
        return LEAST_REACH * has_curved_side * largest_node_offsets(self.layout, self.offsets or {})

    def reach(self) -> Float[Array, " cells"]:
        unmoved = UnstructuredMesh(self.topology, self.topology.points)
        return unmoved.reach() * self.sizes() / unmoved.sizes() + self._interpolation_reach()

    def kinks(self) -> Float[np.ndarray, " cells"]:
        return super().kinks() + self.layout.node_offsets.order**2 * np.asarray(
            self._interpolation_reach() / self.sizes()
        )

    def facets(self, regions: Sequence[Place]) -> Facets:
        return self.at_rest().facets(regions)

    def centres(self) -> Any:  # they may be traced
        return self.layout.by_cell([self.geometry(kind, cells).centres() for kind, cells, _ in self.layout.batches])


@dataclass(frozen=True, eq=False, repr=False)
class ComposedMesh(PlacedMesh):
    """A placed mesh whose cells are the exact images of those of `inner`, under the `function` of its shape."""

    inner: UnstructuredMesh = field(kw_only=True)

    @property
    def is_curved(self) -> bool:
        return True

    def geometry(self, kind: str, cells: Int[Array, " n"]) -> ComposedGeometry:
        corners = corners_of(self.points, ops.take(self.cells_by_kind[kind], cells))
        function, p = self.placing.shape.function, self.placing.values
        return ComposedGeometry(corners, self.inner.geometry(kind, cells), function, p)

    def quality_checks(self) -> list[Float[Array, "checks cells"]]:
        """Check the linearised cells. Whether the function itself is valid does not depend on the nodes."""
        return [
            qualities(self.geometry(kind, cells).linearised(), check_depth(self.topology) if is_curved else 0)
            for kind, cells, is_curved in self.layout.batches
        ]

    def is_upright(self) -> Bool[Array, " cells"]:
        """Check the sign of the function's determinant too, at a lattice of points in each cell."""
        by_batch = []
        for kind, cells, _ in self.layout.batches:
            slopes = self.geometry(kind, cells).slopes(_lattice(kind, SAMPLED_ORDER))
            volumes = determinant([list(row) for row in slopes])
            by_batch.append(volumes.min(0) > -FLAT_DETERMINANT * volumes.max(0))
        return super().is_upright() & self.layout.by_cell(by_batch)

    def node_offsets(self, order: int = 1) -> NodeOffsets:
        order = max(order, SAMPLED_ORDER, self.inner.node_offsets().order)
        cells = {kind: np.arange(len(block)) for kind, block in self.cells_by_kind.items()}
        offsets = {}
        for kind, block in self.cells_by_kind.items():
            nodes = self.geometry(kind, cells[kind]).position(_lattice(kind, order)).transpose(2, 1, 0)
            offsets[kind] = nodes - lattice_weights(kind, order) @ self.points[block]
            offsets[kind][:, : block.shape[1]] = 0
        return NodeOffsets(order, cells, offsets)

    @cached_property
    def _largest_offsets(self) -> Float[np.ndarray, " cells"]:
        return np.concatenate([np.abs(offsets).max((1, 2)) for offsets in self.node_offsets().offsets.values()])

    def bulges(self) -> Float[np.ndarray, " cells"]:
        return LEBESGUE_BOUND * self._largest_offsets


def _lattice(kind: str, order: int) -> list[np.ndarray]:
    return list(lattice_basis(CELLS[kind], order).nodes.T.copy()[..., None])


jax.tree_util.register_dataclass(PlacedMesh, ["points", "offsets", "placing"], ["topology"])
jax.tree_util.register_dataclass(ComposedMesh, ["points", "offsets", "placing", "inner"], ["topology"])

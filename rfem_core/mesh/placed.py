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

from rfem_core.files.lattice import lattice_weights
from rfem_core.files.mesh_data import Bends
from rfem_core.mesh.base import NOT_MOVED_AGAIN, Placing
from rfem_core.mesh.bending import check_depth
from rfem_core.mesh.bernstein import lattice_basis
from rfem_core.mesh.cells import CELLS
from rfem_core.mesh.composed import SAMPLED_ORDER, ComposedGeometry
from rfem_core.mesh.facets import Facets
from rfem_core.mesh.geometry import corners_of, determinant
from rfem_core.mesh.locate import Margins
from rfem_core.mesh.names import Place
from rfem_core.mesh.quality import qualities
from rfem_core.mesh.topology import Topology
from rfem_core.mesh.unstructured import LEAST_REACH, LEBESGUE_BOUND, UnstructuredMesh, largest_bends
from rfem_core.util import ops
from rfem_core.util.arrays import Array, to_host
from rfem_core.util.errors import RfemError

# A map may flatten the edge of a cell, as polar coordinates do at their pole. Below minus this share of its largest
# value in the cell, its determinant is negative.
FLAT_DETERMINANT = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class PlacedMesh(UnstructuredMesh):
    """Its cells are polynomial. `offsets` are those of the curved cells of its `layout`."""

    placing: Placing = field(kw_only=True)

    def moved(self, positions: Any) -> NoReturn:
        raise RfemError(NOT_MOVED_AGAIN)

    def refined(self, cells: ArrayLike | None = None, *, periodic: Sequence[tuple[Place, Place]] = ()) -> Self:
        return self.placed_alike(self.at_rest().refined(cells, periodic=periodic))

    def settled_topology(self) -> Topology:
        return self.topology.anew(np.asarray(self.points), to_host(self).bends())

    @property
    def layout(self) -> Topology:
        return self.placing.shape.layout(self.topology)

    @property
    def bent_sides(self) -> Bool[np.ndarray, " sides"]:
        return self.placing.shape.bent_sides(self.topology)

    def is_upright(self) -> Bool[Array, " cells"]:
        """Whether no part of each cell is inside out."""
        return self.quality > 0

    def on_true_surface(self) -> Self | None:
        return self.placing.shape.on_true_surface(self.placing)

    def _bent_reach(self) -> Float[Array, " cells"]:
        is_bent = np.isin(np.arange(self.cell_count), self.topology.side_cell[self.bent_sides])
        return LEAST_REACH * is_bent * largest_bends(self.layout, self.offsets or {})

    def reach(self) -> Float[Array, " cells"]:
        unmoved = UnstructuredMesh(self.topology, self.topology.points)
        return unmoved.reach() * self.sizes() / unmoved.sizes() + self._bent_reach()

    def kinks(self) -> Float[np.ndarray, " cells"]:
        return super().kinks() + self.layout.bends.order**2 * np.asarray(self._bent_reach() / self.sizes())

    def facets(self, regions: Sequence[Place]) -> Facets:
        return self.at_rest().facets(regions)

    def centres(self) -> Any:
        """They may be traced."""
        return self.layout.by_cell(
            [
                self.geometry(kind, cells).position(list(CELLS[kind].centre[:, None])).T
                for kind, cells, _ in self.layout.batches
            ]
        )


@dataclass(frozen=True, eq=False, repr=False)
class ComposedMesh(PlacedMesh):
    """Its cells are the exact images of those of `inner`, under the `function` of its shape."""

    inner: UnstructuredMesh = field(kw_only=True)

    @property
    def is_curved(self) -> bool:
        return True

    def geometry(self, kind: str, cells: Int[Array, " n"]) -> ComposedGeometry:
        corners = corners_of(self.points, ops.take(self.cells_by_kind[kind], cells))
        return ComposedGeometry(
            corners, self.inner.geometry(kind, cells), self.placing.shape.function, self.placing.values
        )

    def quality_checks(self) -> list[Float[Array, "checks cells"]]:
        """They show that each cell is valid at rest. Whether the function is valid does not depend on the nodes."""
        return [
            qualities(self.geometry(kind, cells).linearised(), check_depth(self.topology) if is_curved else 0)
            for kind, cells, is_curved in self.layout.batches
        ]

    def is_upright(self) -> Bool[Array, " cells"]:
        """The function is judged at a lattice of points in each cell."""
        by_batch = []
        for kind, cells, _ in self.layout.batches:
            slopes = self.geometry(kind, cells).slopes(_lattice(kind, SAMPLED_ORDER))
            volumes = determinant([list(row) for row in slopes])
            by_batch.append(volumes.min(0) > -FLAT_DETERMINANT * volumes.max(0))
        return super().is_upright() & self.layout.by_cell(by_batch)

    def bends(self, order: int = 1) -> Bends:
        order = max(order, SAMPLED_ORDER, self.inner.bends().order)
        cells = {kind: np.arange(len(block)) for kind, block in self.cells_by_kind.items()}
        offsets = {}
        for kind, block in self.cells_by_kind.items():
            nodes = self.geometry(kind, cells[kind]).position(_lattice(kind, order)).transpose(2, 1, 0)
            offsets[kind] = nodes - lattice_weights(kind, order) @ self.points[block]
            offsets[kind][:, : block.shape[1]] = 0
        return Bends(order, cells, offsets)

    @cached_property
    def _bulges(self) -> Float[np.ndarray, " cells"]:
        return np.concatenate([np.abs(offsets).max((1, 2)) for offsets in self.bends().offsets.values()])

    def margins(self) -> Margins:
        return Margins(LEBESGUE_BOUND * self._bulges, np.asarray(self.reach()))


def _lattice(kind: str, order: int) -> list[np.ndarray]:
    return list(lattice_basis(CELLS[kind], order).nodes.T.copy()[..., None])


jax.tree_util.register_dataclass(PlacedMesh, ["points", "offsets", "placing"], ["topology"])
jax.tree_util.register_dataclass(ComposedMesh, ["points", "offsets", "placing", "inner"], ["topology"])

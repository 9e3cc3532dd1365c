"""Tensor-product meshes of a box.

The number of cells along an axis is static, but the segment that each cell lies in is traced. One compiled
program therefore serves every split of the cells between the fixed lines.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from rfem_core.files.mesh_data import Group
from rfem_core.mesh.base import AXES, Mesh
from rfem_core.mesh.cells import CUBES
from rfem_core.util.arrays import Array, is_traced
from rfem_core.util.errors import RfemError

if TYPE_CHECKING:
    from rfem_core.mesh.box import Box


def even_split(lines: np.ndarray, cells: int) -> Int[Array, " segments"]:
    """The number of cells in each segment that makes the widest cell narrowest."""
    lengths = np.diff(lines)
    counts = np.maximum(1, ((cells - len(lengths)) * lengths / lengths.sum()).astype(int))
    for _ in range(cells - counts.sum()):
        counts[np.argmax(np.round(lengths / counts / lengths.sum(), 14))] += 1
    return counts


def strata(segments: Int[Array, " n"], count: int) -> Int[Array, " n+1"]:
    """For each node, 2s if it lies on fixed line s, and 2s + 1 if it lies inside segment s."""
    xp = jnp if is_traced(segments) else np
    inner = segments[:-1] + segments[1:] + 1
    return xp.concatenate([np.zeros(1, int), inner, np.full(1, 2 * count)])


def spread(table: Array, indices: Sequence[Array]) -> Array:
    """`table[np.ix_(*indices)]`, for indices that may be traced."""
    for axis, index in enumerate(indices):
        table = jnp.take(table, index, axis, mode="clip") if is_traced(index, table) else table.take(index, axis)
    return table


@dataclass(frozen=True, eq=False, repr=False)
class TensorMesh(Mesh):
    box: Box
    axes: tuple[Float[Array, " n+1"], ...]
    # Carried beside the positions, since a gradient that passes through differences of positions cancels.
    widths: tuple[Float[Array, " n"], ...]
    segments: tuple[Int[Array, " n"], ...]

    @staticmethod
    def from_axes(box: Box, axes: Sequence[Array]) -> TensorMesh:
        if not hasattr(axes, "__len__") or len(axes) != box.dimension:
            raise RfemError(f"Give one array of node positions for each of the {box.dimension} axes.")
        parts = [_checked_axis(*axis) for axis in zip(AXES, box.lines, axes)]
        return TensorMesh(box, *zip(*parts))

    def moved(self, positions: Any) -> TensorMesh:
        return TensorMesh.from_axes(self.box, positions)

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(width.shape[-1] for width in self.widths)

    def _cells_in(self, blocks: Bool[Array, "*blocks"]) -> Bool[Array, "*cells"]:
        return np.ones(self._shape, bool) if blocks.all() else spread(blocks, self.segments)

    def _strata(self) -> list[Array]:
        return [strata(s, len(lines) - 1) for s, lines in zip(self.segments, self.box.lines)]

    @cached_property
    def _kept(self) -> Int[Array, " n"]:
        """The grid nodes that lie in the domain; all of them, if a traced split leaves that open."""
        if is_traced(self.segments):
            return np.arange(np.prod([n + 1 for n in self._shape]))
        return np.flatnonzero(spread(self.box._closure(), self._strata()))

    @property
    def points(self) -> Float[Array, "n d"]:
        xp = jnp if is_traced(self.axes) else np
        return xp.stack([grid.ravel()[self._kept] for grid in xp.meshgrid(*self.axes, indexing="ij")], -1)

    def _vertices(self, cells: Bool[Array, "*cells"]) -> np.ndarray:
        corners = np.argwhere(cells)[:, None] + CUBES[len(self.axes)].vertices.astype(int)
        nodes = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), [n + 1 for n in self._shape])
        return np.searchsorted(self._kept, nodes)

    @property
    def _blocks(self) -> dict[str, np.ndarray]:
        return {CUBES[len(self.axes)].name: self._vertices(self._cells_in(self.box._solid))}

    def _face_cells(self, axis: int, side: int, blocks: Array) -> Bool[Array, "*cells"]:
        """The cells that have their face (axis, side) on that face of one of `blocks`."""
        on_line = self._strata()[axis] % 2 == 0
        shape = [-1 if a == axis else 1 for a in range(len(self.axes))]
        return self._cells_in(blocks) & (on_line[1:] if side else on_line[:-1]).reshape(shape)

    def _groups(self) -> list[Group]:
        d = len(self.axes)
        groups = [Group("domain", None, d, self._blocks)]
        for name in self.box._boundary_names()[:-1]:
            try:
                faces = self.box._faces(name)
            except RfemError:  # cut away by a hole
                continue
            facets = [
                self._vertices(self._face_cells(axis, side, blocks))[:, CUBES[d].faces[2 * axis + side]]
                for (axis, side, _), blocks in faces.items()
            ]
            groups.append(Group(name, None, d - 1, {CUBES[d].face_kind: np.concatenate(facets)}))
        return groups


jax.tree_util.register_dataclass(TensorMesh, ["axes", "widths", "segments"], ["box"])


def _checked_axis(name: str, lines: np.ndarray, axis: Any) -> tuple[Array, Array, Array]:
    """Positions, widths and segments. Traced positions cannot raise: invalid ones become NaN."""
    xp = jnp if is_traced(axis) else np
    axis = xp.asarray(axis, float)
    if axis.ndim != 1 or len(axis) < len(lines):
        raise RfemError(f"The nodes along {name} must be a flat array with at least {len(lines)} entries.")
    segments = ((axis[1:] + axis[:-1])[:, None] / 2 > lines[1:-1]).sum(1)
    stratum = strata(segments, len(lines) - 1)
    snapped = xp.where(stratum % 2 == 0, xp.asarray(lines)[stratum // 2], axis)
    valid = (
        (xp.diff(snapped) > 0).all()
        & (xp.abs(snapped - axis).max() <= 1e-12 * np.abs(lines).max())
        & ((stratum % 2 == 0).sum() == len(lines))
    )
    if xp is np and not valid:
        raise RfemError(
            f"The nodes along {name} must increase strictly and include the ends and fixed lines "
            f"{tuple(lines.tolist())}."
        )
    snapped = snapped * xp.where(valid, 1.0, np.nan)
    return snapped, xp.diff(snapped), segments

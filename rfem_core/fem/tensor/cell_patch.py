"""Where terms act on a tensor mesh, and quadrature in chosen cells of it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import EPSILON, Array
from rfem_core.fem.patch import Derivatives, Patch
from rfem_core.fem.quadrature import LineRule
from rfem_core.fem.tensor.basis import LineBasis, Tabulation
from rfem_core.form.terms import CheckedTerm
from rfem_core.mesh.box.blocks import Blocks, Face
from rfem_core.mesh.box.mesh import TensorMesh
from rfem_core.util.caching import cached_on_owner


@cached_on_owner
def acting_blocks(term: CheckedTerm, blocks: Blocks) -> dict[Face | None, Bool[np.ndarray, "*blocks"]]:
    """Return the blocks in which a term acts, under the key None; or for each face, those on which it does."""
    if term.on is None:
        return {None: blocks.region(term.region)}
    return {face: chosen for face, chosen in blocks.faces(term.on).items()}  # noqa: C416 (widens the key's type)


def acting_cells(mesh: TensorMesh, face: Face | None, term: CheckedTerm) -> Bool[Array, "*cells"] | None:
    """Return the cells in which, or on whose face, a term acts; None if that is all of them."""
    if term.on is None:
        face = None
    blocks = acting_blocks(term, mesh.blocks)[face]
    if face is not None:
        return mesh.cells_at(face, blocks)
    return None if blocks.all() else mesh.cells_in(blocks)


def position_in_cell(low: Array, high: Array, width: Array, t: Array) -> Array:
    """Return the point at fraction t of a cell, kept off its ends, where the data may jump or be infinite."""
    x = ops.where(t < 0.5, low + width * t, high - width * (1 - t))
    value, low, high = (ops.stop_gradient(array) for array in (x, low, high))
    inside = ops.namespace(value).clip(value, low + EPSILON * ops.absolute(low), high - EPSILON * ops.absolute(high))
    return ops.with_value(inside, x)


class CellPatch(Patch):
    """A product of `rules` in chosen cells, or on one face of each. Arrays end in d axes of points and one of cells.

    Cells for which `is_used` is false only fill a list of fixed length. `shared` is the basis at the points, if
    all axes of all cells have the same.
    """

    def __init__(
        self,
        basis: LineBasis,
        mesh: TensorMesh,
        face: Face | None,
        cells: Int[Array, " n"],
        rules: Sequence[LineRule],
        is_used: Bool[Array, " n"] | None = None,
        shared: Tabulation | None = None,
    ) -> None:
        self.shared = shared
        self.basis = basis
        self.degree = basis.degree
        self.mesh = mesh
        self.face = face
        self.cells = cells
        self.is_used = is_used
        self.dimension = mesh.dimension
        self.ndim = self.dimension + 1
        self.index = ops.namespace(cells).unravel_index(cells, mesh.shape)
        self.widths = [ops.take(widths, index) for widths, index in zip(mesh.widths, self.index)]
        self.rules = list(rules)
        if face is not None:
            self.rules.insert(face.axis, LineRule(np.full((1, 1), float(face.side)), np.ones((1, 1))))
        self._tables: dict[tuple[int, bool], Array] = {}

    def _over_points(self, array: Float[Array, "q n"], axis: int) -> Array:
        shape = [1] * self.dimension
        shape[axis] = len(array)
        return array.reshape(*shape, array.shape[-1])

    @cached_property
    def weights(self) -> Array:
        factors = []
        for axis, (rule, width) in enumerate(zip(self.rules, self.widths)):
            is_normal = self.face is not None and axis == self.face.axis
            factors.append(self._over_points(rule.weights * (np.ones(len(self.cells)) if is_normal else width), axis))
        return ops.product(factors)

    @cached_property
    def points(self) -> Float[Array, "d ..."]:
        coordinates = []
        for axis, (nodes, index) in enumerate(zip(self.mesh.axes, self.index)):
            if self.face is not None and axis == self.face.axis:
                x = ops.take(nodes, index + self.face.side)[None]
            else:
                low, high = ops.take(nodes, index), ops.take(nodes, index + 1)
                x = position_in_cell(low, high, self.widths[axis], self.rules[axis].nodes)
            coordinates.append(self._over_points(x, axis))
        return ops.stack(coordinates)

    @property
    def normals(self) -> Sequence[Array]:
        assert self.face is not None
        return list(self.face.normal(self.dimension))

    def chain_rule(self, a: int) -> dict[int, Array | float]:
        return {a: 1 / self.widths[a - 1] if a else 1.0}

    def mask(self, term: CheckedTerm) -> Array | None:
        acting = acting_cells(self.mesh, self.face, term)
        if acting is None:
            return self.is_used
        is_acting = ops.take(acting.ravel(), self.cells)
        return is_acting if self.is_used is None else is_acting & self.is_used

    @cached_property
    def _nodes(self) -> Int[Array, "*local n"]:
        p = self.basis.degree
        nodes: Array = np.zeros((), int)
        for axis, (index, count) in enumerate(zip(self.index, self.mesh.shape)):
            nodes = nodes * (count * p + 1) + index * p + ops.along(np.arange(p + 1), axis, self.ndim)
        return nodes

    def derivatives(self, u: Float[Array, "m nodes"], orders: Iterable[int]) -> Derivatives:
        local = ops.stack([ops.take(component, self._nodes) for component in u])
        derivatives = {}
        for a in orders:
            result = self._slopes(local, a - 1) / self.widths[a - 1] if a else local
            for axis in range(self.dimension):
                if axis + 1 != a:
                    result = self._combined(self._table(axis, False), result, axis)
            derivatives[a] = result
        return derivatives

    def _slopes(self, local: Array, axis: int) -> Array:
        """Differentiate along one axis. The two vertex values cancel first, so that a thin cell loses no digits."""
        p = self.basis.degree
        rise = ops.sliced(local, 1 + axis, p, p + 1) - ops.sliced(local, 1 + axis, 0, 1)
        if p == 1:
            return rise
        coefficients = ops.concatenate([ops.sliced(local, 1 + axis, 1, p), rise], 1 + axis)
        return self._combined(self._table(axis, True)[..., 1:], coefficients, axis)

    def _table(self, axis: int, differentiated: bool) -> Float[Array, "q n functions"]:
        if self.shared is not None:
            return self.shared.table(differentiated)[:, None]
        if (axis, differentiated) not in self._tables:
            tabulate = self.basis.slopes if differentiated else self.basis.values
            self._tables[axis, differentiated] = tabulate(self.rules[axis].nodes)
        return self._tables[axis, differentiated]

    def _combined(self, table: Float[Array, "q n functions"], local: Array, axis: int) -> Array:
        """Turn one axis of functions into an axis of points."""
        if table.shape[1] == 1 and isinstance(table, np.ndarray):
            return ops.contract(table[:, 0], local, 1 + axis)
        return ops.total(
            self._over_points(table[..., k], axis) * ops.sliced(local, 1 + axis, k, k + 1)
            for k in range(table.shape[2])
        )

"""Quadrature in all cells of a tensor mesh, by sum factorisation: one axis at a time."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.patch import Derivatives, Energy, Patch, orders_in
from rfem_core.fem.quadrature import Rule
from rfem_core.fem.tensor.basis import Tabulation, tabulated, tabulated_at_end
from rfem_core.fem.tensor.cell_patch import acting_cells, position_in_cell
from rfem_core.form.terms import CheckedTerm
from rfem_core.mesh.box.blocks import Face
from rfem_core.mesh.box.mesh import TensorMesh
from rfem_core.problem.terms import Blocks, Coefficients


class Reference(NamedTuple):
    """The key of the matrix of the products D_a v D_b u on the reference cell."""

    axes: tuple[Tabulation, ...]
    a: int
    b: int

    def products(self, axis: int) -> Float[np.ndarray, "functions functions q"]:
        """Return the weighted factor of that matrix along one axis, at each point."""
        line = self.axes[axis]
        return np.einsum("q,qa,qb->abq", line.weights, line.table(self.a == axis + 1), line.table(self.b == axis + 1))


@lru_cache(maxsize=64)
def reference_matrix(reference: Reference) -> Float[np.ndarray, "local local"]:
    return reduce(np.kron, [reference.products(axis).sum(2) for axis in range(len(reference.axes))])


class MatrixTerm(NamedTuple):
    """One term of the element matrices: `factor`, of shape (m, m, *cells), times a reference matrix.

    A coefficient that varies within cells has no reference matrix, and `factor`, of shape
    (m, m, local, local, *cells), is the term itself.
    """

    factor: Array
    reference: Reference | None


class GridPatch(Patch):
    """The same points in every cell, or on one face of every cell. Arrays end in d axes of points and d of cells.

    It covers the layers of cells along the first axis that `slab` selects.
    """

    def __init__(self, degree: int, mesh: TensorMesh, face: Face | None, rule: Rule, slab: slice) -> None:
        self.degree = degree
        self.mesh = mesh
        self.face = face
        self.dimension = d = mesh.dimension
        self.ndim = 2 * d
        lines = [tabulated(degree, rule)] * d
        # The cells that the patch covers. An outer face lies on the first or the last layer of them.
        self.slab = [slab, *(slice(0, count) for count in mesh.shape[1:])]
        window = list(self.slab)
        if face is not None:
            lines[face.axis] = tabulated_at_end(degree, face.side)
            if face.is_outer:
                layer = face.side * (mesh.shape[face.axis] - 1)
                window[face.axis] = slice(layer, layer + 1)
        self.lines = tuple(lines)
        self.window = tuple(window)
        self.widths = [self._over_cells(widths, axis) for axis, widths in enumerate(mesh.widths)]

    def _over_cells(self, array: Array, axis: int) -> Array:
        return ops.along(array[self.window[axis]], self.dimension + axis, self.ndim)

    def _is_normal(self, axis: int) -> bool:
        return self.face is not None and axis == self.face.axis

    @cached_property
    def weights(self) -> Array:
        in_cell = ops.product(ops.along(line.weights, axis, self.ndim) for axis, line in enumerate(self.lines))
        return self.scale() * in_cell

    @cached_property
    def points(self) -> Float[Array, "d ..."]:
        coordinates = []
        for axis, nodes in enumerate(self.mesh.axes):
            low, high = self._over_cells(nodes[:-1], axis), self._over_cells(nodes[1:], axis)
            if self.face is not None and axis == self.face.axis:
                coordinates.append(high if self.face.side else low)
            else:
                t = ops.along(self.lines[axis].nodes, axis, self.ndim)
                coordinates.append(position_in_cell(low, high, self.widths[axis], t))
        return ops.stack(coordinates)

    @property
    def normals(self) -> Sequence[Array]:
        assert self.face is not None
        return list(self.face.normal(self.dimension))

    def mask(self, term: CheckedTerm) -> Array | None:
        cells = acting_cells(self.mesh, self.face, term)
        return None if cells is None else cells[self.window][(None,) * self.dimension]

    def scale(self, *orders: int) -> Array:
        """Return the factor from the mean of a product of reference derivatives to the integral of the true ones."""
        factors = []
        for axis, width in enumerate(self.widths):
            # One power of each width: the derivative of w / w^2 would underflow for the narrowest cells.
            power = (not self._is_normal(axis)) - orders.count(axis + 1)
            factors.append(width**power if power else np.ones(width.shape))
        return ops.product(factors)

    def _mean(self, values: Array) -> Array:
        """Return the quadrature sum over the reference cell. An axis of length 1 holds a constant."""
        for axis, line in enumerate(self.lines):
            if values.shape[axis] > 1:
                values = ops.contract(line.weights[None], values, axis)
        return values

    def energy(self, coefficients: Coefficients, u: Float[Array, "km nodes"], count: int = 1) -> Energy:
        """Sum over the points first, so that the gradient in the mesh passes through one number a cell."""
        reference = self._reference_derivatives(u, orders_in(coefficients))
        m = len(u) // count
        components = range(m)

        def product(a: int, i: int, b: int, j: int) -> Array:
            return reference[a][i] * reference[b][j] if count == 1 else (reference[a][i::m] * reference[b][j::m]).sum(0)

        stored = [
            self._cell_integrals(block[i, j], product(a, i, b, j), a, b)
            for (a, b), block in coefficients.blocks.items()
            for i in components
            for j in components
        ]
        work = [
            self._cell_integrals(load[i], reference[a][i], a)
            for a, load in coefficients.loads.items()
            for i in components
        ]
        return Energy(_sum(stored) / 2, _sum(work))

    def _cell_integrals(self, coefficient: Array, product: Array, *orders: int) -> Array:
        if self._is_constant_in_cells(coefficient):
            return coefficient * self.scale(*orders) * self._mean(product)
        return self.scale(*orders) * self._mean(coefficient * product)

    def _is_constant_in_cells(self, array: Array) -> bool:
        return array.shape[-self.ndim : -self.dimension] == (1,) * self.dimension

    def derivatives(self, u: Float[Array, "m nodes"], orders: Iterable[int]) -> Derivatives:
        reference = self._reference_derivatives(u, orders)
        return {a: derivative / self.widths[a - 1] if a else derivative for a, derivative in reference.items()}

    def _reference_derivatives(self, u: Float[Array, "m nodes"], orders: Iterable[int]) -> Derivatives:
        p = self.degree
        grid = u.reshape(len(u), *(count * p + 1 for count in self.mesh.shape))
        nodes = [slice(cells.start * p, cells.stop * p + 1) for cells in self.window]
        grid = grid[(slice(None), *[None] * self.dimension, *nodes)]
        derivatives = {}
        for a in orders:
            # Differentiate first: a thin cell must not amplify the rounding of the other axes.
            derivatives[a] = grid
            for axis in sorted(range(self.dimension), key=lambda axis: axis + 1 != a):
                derivatives[a] = self._at_points(derivatives[a], axis, differentiated=axis + 1 == a)
        return derivatives

    def _at_points(self, u: Array, axis: int, differentiated: bool) -> Array:
        """Turn one axis of nodes into an axis of points and an axis of cells."""
        p = self.degree
        point_axis, cell_axis = 1 + axis, 1 + self.dimension + axis
        node_count = u.shape[cell_axis]
        low = ops.sliced(u, cell_axis, 0, node_count - p, p)
        high = ops.sliced(u, cell_axis, p, node_count, p)
        t = ops.along(self.lines[axis].nodes, point_axis, u.ndim)
        linear = high - low if differentiated else low * (1 - t) + high * t
        if p == 1:
            return linear
        by_cell = ops.sliced(u, cell_axis, 0, node_count - 1).reshape(
            *low.shape[: cell_axis + 1], p, *low.shape[cell_axis + 1 :]
        )
        bubbles = ops.moveaxis(ops.sliced(by_cell, cell_axis + 1, 1, p), cell_axis + 1, point_axis)
        bubbles = bubbles.reshape(*low.shape[:point_axis], p - 1, *low.shape[point_axis + 1 :])
        return linear + ops.contract(self.lines[axis].table(differentiated)[:, 1:-1], bubbles, point_axis)

    def matrix_terms(self, blocks: Blocks) -> list[MatrixTerm]:
        """Return the element matrices of all cells of the slab, as terms to be summed."""
        terms, varying = [], None
        for (a, b), block in blocks.items():
            reference = Reference(self.lines, a, b)
            scaled = block * self.scale(a, b)
            if self._is_constant_in_cells(scaled):
                factor = scaled.reshape(*scaled.shape[:2], *scaled.shape[-self.dimension :])
                terms.append(MatrixTerm(self._on_all_cells(factor), reference))
            else:
                matrices = self._integrated(scaled, reference)
                varying = matrices if varying is None else varying + matrices
        return terms if varying is None else [*terms, MatrixTerm(self._on_all_cells(varying), None)]

    def _integrated(self, block: Array, reference: Reference) -> Float[Array, "m m local local *cells"]:
        d, m, n = self.dimension, len(block), self.degree + 1
        cells = block.shape[-d:]
        for axis in range(d):
            block = ops.contract(reference.products(axis).reshape(n * n, -1), block, 2 + axis)
        # Each axis of points has become a pair (test function, trial function).
        tests, trials, cell_axes = range(2, 2 + 2 * d, 2), range(3, 2 + 2 * d, 2), range(2 + 2 * d, 2 + 3 * d)
        pairs = block.reshape(m, m, *[n] * 2 * d, *cells)
        return pairs.transpose(0, 1, *tests, *trials, *cell_axes).reshape(m, m, n**d, n**d, *cells)

    def _on_all_cells(self, array: Array) -> Array:
        if self.face is None:
            return array
        margins = [(cells.start - slab.start, slab.stop - cells.stop) for cells, slab in zip(self.window, self.slab)]
        return ops.pad(array, [(0, 0)] * (array.ndim - self.dimension) + margins)


def _sum(parts: list[Array]) -> Array:
    return ops.total(parts).sum() if parts else np.zeros(())

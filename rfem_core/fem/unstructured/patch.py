"""Quadrature on cells that are images of a reference cell."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.patch import Derivatives, Patch, orders_in
from rfem_core.fem.unstructured.lagrange import ProductPoints, ReferencePoints
from rfem_core.form.terms import CheckedTerm
from rfem_core.mesh.reference.geometry import Geometry, Matrix, cross, determinant, inverse_transpose
from rfem_core.problem.terms import Blocks, Coefficients, Loads

# Up to this many products of functions at points are tabulated.
MAX_PRODUCTS = 2**20
# Sums over no more functions than these are spelt out, for points that cells share and for their own: XLA then
# fuses them.
FUSED_SHARED = 4
FUSED_OWN = 8


class MappedPatch(Patch):
    """The images of reference points in some cells, whose global node numbers are `nodes`.

    Arrays end in an axis of points and an axis of cells.
    """

    ndim = 2

    def __init__(
        self,
        reference: ReferencePoints,
        geometry: Geometry,
        nodes: Int[Array, "cells functions"],
        mask: Callable[[CheckedTerm], Array | None],
    ) -> None:
        self.reference = reference
        self.degree = reference.element.degree
        self.geometry = geometry
        self.nodes = nodes
        self._mask = mask
        self._jacobian = geometry.jacobian(reference.xi)

    @cached_property
    def _determinant(self) -> Array:
        return determinant(self._jacobian)

    @cached_property
    def _inverse(self) -> Matrix:
        """The inverse Jacobian, whose entry [a][r] is dxi_r / dx_a."""
        return inverse_transpose(self._jacobian, self._determinant)

    @cached_property
    def measure(self) -> Array:
        """The ratio of the true volume, area or length to the reference one."""
        if not self.reference.tangents:
            return self._determinant
        return ops.total(component**2 for component in self._across) ** 0.5

    @cached_property
    def _across(self) -> list[Array]:
        """On a face, the outward normal times the measure."""
        tangents = [
            [ops.total(entry * t for entry, t in zip(row, tangent)) for row in self._jacobian]
            for tangent in self.reference.tangents
        ]
        return [tangents[0][1], -tangents[0][0]] if len(tangents) == 1 else cross(*tangents)

    @property
    def normals(self) -> Sequence[Array]:
        return [component / self.measure for component in self._across]

    @cached_property
    def weights(self) -> Array:
        return self.reference.weights * self.measure

    @cached_property
    def points(self) -> Float[Array, "d q cells"]:
        return self.geometry.position(self.reference.xi)

    def mask(self, term: CheckedTerm) -> Array | None:
        return self._mask(term)

    def derivatives(self, u: Float[Array, "m nodes"], orders: Iterable[int]) -> Derivatives:
        local = ops.stack([ops.take(component, self.nodes.T) for component in u])
        derivatives = {}
        gradient: list[Array] = []
        for a in orders:
            if a == 0:
                derivatives[a] = _combined(self.reference, 0, local)
            else:
                gradient = gradient or self._reference_gradient(local)
                derivatives[a] = ops.total(entry * slope for entry, slope in zip(self._inverse[a - 1], gradient))
        return derivatives

    def _reference_gradient(self, local: Float[Array, "m functions cells"]) -> list[Array]:
        """Return du / dxi from differences of coefficients, so that a large mean value costs no digits."""
        differences = local[:, 1:] - local[:, :1]
        return [_combined(self.reference, 1 + r, differences) for r in range(self.reference.element.cell.dimension)]

    def matrices(self, blocks: Blocks) -> Float[Array, "cells functions m functions m"]:
        """Return the element matrices, by the cheapest method that suits the cells and the coefficients."""
        m, orders = len(next(iter(blocks.values()))), orders_in(Coefficients(blocks, {}))
        is_constant = all(block.shape[2] == 1 for block in blocks.values())
        if is_constant and self.geometry.is_affine and self.reference.is_shared:
            return self._from_tables(blocks)
        if is_constant and m > 1:
            return self._from_gram_matrices(blocks, orders)
        products = (len(orders) * self.nodes.shape[1]) ** 2 * len(self.reference.weights)
        is_compiled = ops.on_jax(self.weights, *blocks.values())
        if self.reference.is_shared and products <= MAX_PRODUCTS and (m == 1 or is_compiled):
            return self._from_tables(blocks)
        return self._from_fluxes(blocks, orders)

    def _from_tables(self, blocks: Blocks) -> Float[Array, "cells functions m functions m"]:
        """Form the element matrices of all cells by one product with a table of D_r v D_s u on the reference cell."""
        pulled_back = self.pulled_back(blocks, self.measure)
        factors = ops.stack(list(pulled_back.values()))
        terms, m, _, points, cells = factors.shape
        functions = self.nodes.shape[1]
        by_cell = factors.transpose(4, 1, 2, 0, 3).reshape(cells * m * m, terms * points)
        entries = by_cell @ self.reference.products(tuple(pulled_back), points == 1)
        return entries.reshape(cells, m, m, functions, functions).transpose(0, 3, 1, 4, 2)

    def _from_gram_matrices(self, blocks: Blocks, orders: list[int]) -> Float[Array, "cells functions m functions m"]:
        """Form the element matrices from the scalar integrals of D_a v D_b u, which serve all pairs of components."""
        rows = self._basis_derivatives(orders, self.weights**0.5)
        points, cells, count, functions = rows.shape
        rows = rows.reshape(points, cells, -1).transpose(1, 2, 0)
        grams = ops.einsum("cfq,cgq->cfg", rows, rows) if ops.on_jax(rows) else rows @ rows.transpose(0, 2, 1)
        grams = grams.reshape(cells, count, functions, count, functions).transpose(0, 2, 4, 1, 3)
        factors = _stacked(blocks, orders)
        m = factors.shape[2]
        entries = grams.reshape(cells, -1, count**2) @ factors.reshape(count**2, m * m, -1).transpose(2, 0, 1)
        return entries.reshape(cells, functions, functions, m, m).transpose(0, 1, 3, 2, 4)

    def _from_fluxes(self, blocks: Blocks, orders: list[int]) -> Float[Array, "cells functions m functions m"]:
        """Form the element matrices from the flux sum_b blocks[a, b] D_b u of each function u at each point."""
        rows = self._basis_derivatives(orders, self.weights**0.5).transpose(1, 0, 2, 3)
        cells, points, count, functions = rows.shape
        factors = _stacked(blocks, orders)
        m = factors.shape[2]
        fluxes = factors.transpose(5, 4, 0, 2, 3, 1).reshape(*factors.shape[:3:-1], -1, count) @ rows
        tests = rows.reshape(cells, points * count, functions).transpose(0, 2, 1)
        entries = tests @ fluxes.reshape(cells, points * count, -1)
        return entries.reshape(cells, functions, m, m, functions).transpose(0, 1, 2, 4, 3)

    def _basis_derivatives(self, orders: list[int], scale: Array) -> Float[Array, "q cells orders functions"]:
        """Return `scale` times D_a v for all functions. Cells that share their points share one matrix product."""
        rules = [self.chain_rule(a) for a in orders]
        reference_orders = sorted({r for rule in rules for r in rule})
        factors = ops.stack([ops.stack([rule.get(r, 0.0) * scale for r in reference_orders]) for rule in rules])
        tables = ops.stack([self.reference.table(r) for r in reference_orders]).transpose(2, 3, 0, 1)
        rows = factors.transpose(2, 3, 0, 1).reshape(*tables.shape[:2], -1, len(reference_orders)) @ tables
        return rows.reshape(*scale.shape, len(orders), -1)

    def vectors(self, loads: Loads) -> Float[np.ndarray, "cells functions m"]:
        """Return the element loads, on the host."""
        parts = []
        for a, load in loads.items():
            for r, factor in self.chain_rule(a).items():
                weighted, table = load * (factor * self.weights), self.reference.table(r)
                parts.append(table.transpose(2, 0, 1) @ weighted.transpose(2, 1, 0))
        return ops.total(parts)

    def chain_rule(self, a: int) -> dict[int, Array | float]:
        return {0: 1.0} if a == 0 else {r + 1: entry for r, entry in enumerate(self._inverse[a - 1])}


def _combined(
    points: ReferencePoints, order: int, local: Float[Array, "m functions cells"]
) -> Float[Array, "m q cells"]:
    """Return the sum of the functions (order 0), or of a reference derivative of all but the first, times `local`."""
    element = points.element
    is_constant = order > 0 and element.degree == 1 and element.cell.is_simplex
    if isinstance(points, ProductPoints):
        on_grid = _combined(element.grid, order, local)
        return on_grid if is_constant else points.from_grid(on_grid)
    table = points.table(order)[1 if order else 0 :, : 1 if is_constant else None]
    if ops.on_jax(local) and len(table) <= (FUSED_SHARED if points.is_shared else FUSED_OWN):
        return ops.total(row * local[:, k, None] for k, row in enumerate(table))
    if points.is_shared:
        return ops.contract(table[..., 0].T, local, 1)  # type: ignore[arg-type]
    return (table * local[:, :, None]).sum(1)


def _stacked(blocks: Blocks, orders: list[int]) -> Float[Array, "orders orders m m _ _"]:
    """Return all blocks as one array, with zeros for those that are missing."""
    zero = np.zeros((1, 1, 1, 1))
    stacked = ops.stack([blocks.get((a, b), zero) for a in orders for b in orders])
    return stacked.reshape(len(orders), len(orders), *stacked.shape[1:])

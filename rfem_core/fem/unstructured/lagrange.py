"""Lagrange elements on simplices and cubes, with nodes at Lobatto points along the edges."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from jaxtyping import Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.fem.quadrature import LineRule, lobatto, tensor_product
from rfem_core.mesh.reference.bernstein import Bernstein
from rfem_core.mesh.reference.cells import CELLS, ReferenceCell
from rfem_core.util.caching import cached_on_owner


class Lagrange:
    """The Lagrange element of one degree on a reference cell. Its first `shared` nodes lie on the cell's surface.

    - `nodes`: their reference coordinates, and `linear`: the vertex shape functions there.
    - `lattice_weights`: each node's place in the lattice, as whole-number weights of the vertices. These agree
      between all cells that share the node, whatever their kind and orientation, and so identify it.
    """

    def __init__(self, cell: ReferenceCell, degree: int) -> None:
        self.cell = cell
        self.degree = degree
        d = cell.dimension
        lattice = np.array(list(itertools.product(range(degree + 1), repeat=d)))
        if cell.is_simplex:
            lattice = lattice[lattice.sum(1) <= degree]
        is_interior = (Bernstein(cell, degree, lattice).exponents > 0).all(1)
        order = np.argsort(is_interior, kind="stable")
        lattice = lattice[order]
        self._bernstein = Bernstein(cell, degree, lattice)
        self.shared = int((~is_interior).sum())
        lattice_shapes = cell.weights_at(lattice / degree)
        self.lattice_weights = np.rint(lattice_shapes * degree**d).astype(np.uint64)
        # For a cube, the function of a line that is each one's factor along each axis. A line lists its ends first.
        self._line_functions = np.where(lattice == degree, 1, lattice + (lattice > 0)).T
        self.nodes = self._spaced_nodes(lattice)
        self.linear = cell.weights_at(self.nodes)
        self._from_bernstein = np.linalg.inv(self._bernstein.table(list(self.nodes.T), 0))

    def _spaced_nodes(self, lattice: np.ndarray) -> Float[np.ndarray, "functions d"]:
        line = np.asarray(lobatto(self.degree + 1).nodes)
        if not self.cell.is_simplex:
            return line[lattice]
        # The grid of Blyth and Pozrikidis, on the face that holds the node.
        barycentric = line[self._bernstein.exponents]
        is_present = self._bernstein.exponents > 0
        shortfall = (1 - barycentric.sum(1, keepdims=True)) / is_present.sum(1, keepdims=True)
        return (is_present * (barycentric + shortfall))[:, 1:]

    def table(self, xi: Sequence[Array], order: int) -> Float[Array, "functions ..."]:
        """Return the value (order 0), or the derivative along xi_(order - 1), of every function."""
        if self.degree > 1 and not self.cell.is_simplex:  # a product over the axes, which is far cheaper
            line = lagrange(CELLS["line"], self.degree)
            factors = (line.table([t], int(order == axis + 1)) for axis, t in enumerate(xi))
            return ops.product(ops.take(factor, index) for factor, index in zip(factors, self._line_functions))
        if self.degree > 1:
            return ops.contract(self._from_bernstein, self._bernstein.table(xi, order), 0)
        by_vertex = self.cell.shape_derivatives(xi)[order - 1] if order else self.cell.shape_functions(xi)
        return ops.stack([by_vertex[vertex] for vertex in self.lattice_weights.argmax(1)])

    @cached_property
    def grid(self) -> ReferencePoints:
        """The product of the nodes of a line, mapped from the unit cube. Its values determine each function."""
        nodes = lagrange(CELLS["line"], self.degree).nodes
        return mapped_rule(self, [LineRule(nodes, np.ones(nodes.shape))] * self.cell.dimension, None)


@lru_cache(maxsize=32)
def lagrange(cell: ReferenceCell, degree: int) -> Lagrange:
    return Lagrange(cell, degree)


class ReferencePoints:
    """Points in a reference cell, with their weights and with an element's functions at them.

    Arrays end in an axis of points and one of cells, which has length 1 if all cells share the points.
    On a face, `tangents[k][r]` is dxi_r / ds_k for the face's own coordinates s.
    """

    def __init__(self, element: Lagrange, xi: Sequence[Array], weights: Array, tangents: Sequence[Array] = ()) -> None:
        self.element = element
        self.xi = xi
        self.weights = weights
        self.tangents = tangents
        self.is_shared = isinstance(xi[0], np.ndarray) and all(coordinate.shape[-1] == 1 for coordinate in xi)

    @cached_on_owner
    def table(self, order: int) -> Float[Array, "functions q _"]:
        """Return the value (order 0), or a reference derivative, of every function."""
        return self.element.table(self.xi, order)

    @cached_on_owner
    def products(self, pairs: tuple[tuple[int, int], ...], summed: bool) -> Float[np.ndarray, "terms entries"]:
        """Return the weighted D_r v D_s u of all functions, for each pair (r, s) and each shared point.

        If `summed`, there is one term for each pair: its reference matrix.
        """
        left = np.stack([(self.table(r) * self.weights)[..., 0] for r, _ in pairs])
        right = np.stack([self.table(s)[..., 0] for _, s in pairs])
        products = left @ right.transpose(0, 2, 1) if summed else np.einsum("taq,tbq->tqab", left, right)
        return products.reshape(-1, left.shape[1] ** 2)


class ProductPoints(ReferencePoints):
    """A product of line rules that differ from cell to cell, as those of an adaptive integral do.

    A table of all functions at all such points would be large. But on the unit cube, each function and each of its
    reference derivatives is a polynomial of the element's degree along each axis. So it is evaluated on the element's
    `grid`, and interpolated from there one axis at a time (sum factorisation).
    """

    def __init__(self, element: Lagrange, rules: Sequence[LineRule]) -> None:
        super().__init__(element, *_from_cube(element.cell, *tensor_product(rules)))
        line = lagrange(CELLS["line"], element.degree)
        self._line_tables = [line.table([rule.nodes], 0) for rule in rules]

    def from_grid(self, values: Float[Array, "m grid cells"]) -> Float[Array, "m q cells"]:
        m, _, cells = values.shape
        before = m
        for table in self._line_tables:
            along = values.reshape(before, len(table), -1, cells)
            values = ops.total(row[:, None] * along[:, k, None] for k, row in enumerate(table))
            before *= table.shape[1]
        return values.reshape(m, -1, cells)


def _from_cube(cell: ReferenceCell, t: Sequence[Array], weights: Array) -> tuple[list[Array], Array]:
    """Map a rule on the unit cube to the cell. A simplex is a collapsed cube (Duffy, 1982)."""
    if not cell.is_simplex:
        return list(t), weights
    xi = []
    remaining = 1 + 0 * t[0]
    for coordinate in t:
        xi.append(coordinate * remaining)
        weights = weights * remaining
        remaining = remaining * (1 - coordinate)
    return xi, weights


def mapped_rule(element: Lagrange, rules: Sequence[LineRule], faces: Int[Array, " n"] | None) -> ReferencePoints:
    """Return the product of rules in the cell, or on one face of each of n cells."""
    cell = element.cell
    if faces is None:
        is_shared = all(rule.nodes.shape[1] == 1 for rule in rules)
        if not is_shared and math.prod(len(rule.nodes) for rule in rules) > (element.degree + 1) ** cell.dimension:
            return ProductPoints(element, rules)
        return ReferencePoints(element, *_from_cube(cell, *tensor_product(rules)))
    s, weights = _from_cube(CELLS[cell.face_kind], *tensor_product(rules))
    corners = ops.take(cell.vertices[np.array(cell.faces)], faces).transpose(1, 2, 0)
    tangents = [corners[1] - corners[0], corners[-1] - corners[0]][: cell.dimension - 1]
    xi = [corners[0, r] + sum(t * tangent[r] for t, tangent in zip(s, tangents)) for r in range(cell.dimension)]
    return ReferencePoints(element, xi, weights, tangents)

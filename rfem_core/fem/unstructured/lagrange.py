"""Lagrange elements on simplices and cubes, with nodes at Lobatto points along the edges."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from jaxtyping import Float

from rfem_core.fem.quadrature import lobatto
from rfem_core.mesh.bernstein import Bernstein
from rfem_core.mesh.cells import CELLS, ReferenceCell
from rfem_core.util import ops
from rfem_core.util.arrays import Array


class Lagrange:
    """The first `shared` nodes lie on the cell's surface.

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
        """The value (order 0), or the derivative along xi_(order - 1), of every function."""
        if self.degree > 1 and not self.cell.is_simplex:  # a product over the axes, which is far cheaper
            line = lagrange(CELLS["line"], self.degree)
            factors = (line.table([t], int(order == axis + 1)) for axis, t in enumerate(xi))
            return ops.product(factor[index] for factor, index in zip(factors, self._line_functions))
        if self.degree > 1:
            return ops.contract(self._from_bernstein, self._bernstein.table(xi, order), 0)
        by_vertex = self.cell.shape_derivatives(xi)[order - 1] if order else self.cell.shape_functions(xi)
        return ops.stack([by_vertex[vertex] for vertex in self.lattice_weights.argmax(1)])


@lru_cache(maxsize=32)
def lagrange(cell: ReferenceCell, degree: int) -> Lagrange:
    return Lagrange(cell, degree)

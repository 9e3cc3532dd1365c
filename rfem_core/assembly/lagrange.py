"""Lagrange elements on simplices and cubes, with nodes at Lobatto points along the edges."""

from __future__ import annotations

import itertools
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.assembly.quadrature import lobatto
from rfem_core.mesh.cells import Cell
from rfem_core.util.arrays import Array, is_traced


class Lagrange:
    """The nodes on the cell's surface come first.

    `weights` holds each node's lattice position as whole-number weights of the vertices. These agree between
    all cells that share the node, whatever their kind and orientation, and so identify it.
    """

    def __init__(self, cell: Cell, degree: int) -> None:
        self.cell, self.degree, d = cell, degree, cell.dimension
        lattice = np.array(list(itertools.product(range(degree + 1), repeat=d)))
        # Each node has one exponent for each affine factor (slopes . xi + offset) of its Bernstein polynomial.
        if cell.simplex:
            lattice = lattice[lattice.sum(1) <= degree]
            exponents = np.column_stack([degree - lattice.sum(1), lattice])
            self.slopes, self.offsets = np.vstack([-np.ones(d), np.eye(d)]), np.eye(d + 1)[0]
        else:
            exponents = np.column_stack([degree - lattice, lattice])
            self.slopes, self.offsets = np.vstack([-np.eye(d), np.eye(d)]), np.repeat([1.0, 0.0], d)
        interior = (exponents > 0).all(1)
        order = np.argsort(interior, kind="stable")
        lattice, self.exponents, self.shared = lattice[order], exponents[order], int((~interior).sum())
        self.weights = np.rint(np.array(cell.shape_functions(lattice.T / degree)[0]).T * degree**d).astype(np.uint64)
        spaced = lobatto(degree + 1)[0]
        self.nodes = spaced[lattice]
        if cell.simplex:  # the grid of Blyth and Pozrikidis, on the face that holds the node
            v, present = spaced[self.exponents], self.exponents > 0
            self.nodes = (present * (v + (1 - v.sum(1, keepdims=True)) / present.sum(1, keepdims=True)))[:, 1:]
        self.linear = np.array(cell.shape_functions(self.nodes.T)[0]).T
        self.to_nodal = np.linalg.inv(self._bernstein(self.nodes.T)[0].T).T

    def _bernstein(self, xi: Float[Array, "d ..."]) -> Float[Array, "1+d functions ..."]:
        xp = jnp if is_traced(xi) else np
        factors, derivatives = [], []
        for slope, offset, exponent in zip(self.slopes, self.offsets, self.exponents.T):
            factor = offset + sum(s * t for s, t in zip(slope, xi))
            powers = xp.stack([factor**k for k in range(self.degree + 1)])
            factors.append(powers[exponent])
            derivatives.append(powers[np.maximum(exponent - 1, 0)] * exponent.reshape(-1, *[1] * factor.ndim))
        partial = [xp.prod(xp.stack([*factors[:f], derivatives[f], *factors[f + 1 :]]), 0) for f in range(len(factors))]
        slopes = [sum(s * part for s, part in zip(column, partial) if s) for column in self.slopes.T]
        return xp.stack([xp.prod(xp.stack(factors), 0), *slopes])

    def tables(self, xi: Float[Array, "d ..."]) -> Float[Array, "1+d functions ..."]:
        """The value and the reference derivatives of every function."""
        xp = jnp if is_traced(xi) else np
        if self.degree == 1:
            values, slopes = self.cell.shape_functions(xi)
            return xp.stack([xp.stack([row[v] for v in self.weights.argmax(1)]) for row in (values, *slopes)])
        return xp.einsum("ab,rb...->ra...", self.to_nodal, self._bernstein(xi))


@lru_cache(maxsize=32)
def lagrange(cell: Cell, degree: int) -> Lagrange:
    return Lagrange(cell, degree)

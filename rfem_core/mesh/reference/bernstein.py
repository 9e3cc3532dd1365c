"""Polynomials on a reference cell, in Bernstein's basis and in Lagrange's."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from rfem_core.arrays import ops
from rfem_core.arrays.types import Array
from rfem_core.mesh.reference.cells import CELLS, ReferenceCell
from rfem_core.mesh.reference.lattice import lattice_indices
from rfem_core.util.caching import CacheOwner, cached_on_owner


class Bernstein:
    """Bernstein's basis: B_k = c_k prod_f lambda_f^(k_f) for each point k of a `lattice`, with multinomials c_k.

    The affine factors lambda_f are the barycentric coordinates of a simplex, or 1 - xi_r and xi_r for a cube. The
    functions are positive and sum to 1.
    """

    def __init__(self, cell: ReferenceCell, degree: int, lattice: Int[np.ndarray, "functions d"]) -> None:
        self.degree = degree
        d = cell.dimension
        # Factor f is offsets[f] + slopes[f] . xi.
        if cell.is_simplex:
            self.exponents = np.column_stack([degree - lattice.sum(1), lattice])
            self._slopes = np.vstack([-np.ones(d), np.eye(d)])
            self._offsets = np.eye(d + 1)[0]
        else:
            self.exponents = np.column_stack([degree - lattice, lattice])
            self._slopes = np.vstack([-np.eye(d), np.eye(d)])
            self._offsets = np.repeat([1.0, 0.0], d)
        factorials = np.cumprod([1.0, *range(1, degree + 1)])
        self._multinomials = factorials[-1] ** (1 if cell.is_simplex else d) / factorials[self.exponents].prod(1)

    def table(self, xi: Sequence[Array], order: int) -> Float[Array, "functions ..."]:
        """Return the value (order 0), or the derivative along xi_(order - 1), of every function."""
        powers = []
        for slope, offset in zip(self._slopes, self._offsets):
            factor = offset + ops.total(s * t for s, t in zip(slope, xi))
            powers.append(
                ops.stack(list(itertools.accumulate([1 + 0 * factor] + [factor] * self.degree, operator.mul)))
            )
        factors = [ops.take(table, exponents) for table, exponents in zip(powers, self.exponents.T)]
        if order == 0:
            return ops.product([ops.along(self._multinomials, 0, factors[0].ndim), *factors])
        terms = []
        for f in np.flatnonzero(self._slopes[:, order - 1]):
            exponents = self.exponents[:, f]
            multiples = ops.along(self._slopes[f, order - 1] * exponents * self._multinomials, 0, factors[f].ndim)
            derivative = multiples * ops.take(powers[f], np.maximum(exponents - 1, 0))
            terms.append(ops.product([*factors[:f], derivative, *factors[f + 1 :]]))
        return ops.total(terms)


class LatticeBasis(CacheOwner):
    """Lagrange's basis for the evenly spaced `nodes` of a cell, in the order of `lattice_weights`.

    `to_bernstein` takes the values of a polynomial there to its Bernstein coefficients, which bound it.
    """

    def __init__(self, cell: ReferenceCell, order: int) -> None:
        lattice = lattice_indices(cell.name, order)
        self.nodes = lattice / order
        self._bernstein = Bernstein(cell, order, lattice)
        self._line = None
        if cell.is_simplex:
            self.to_bernstein = np.linalg.inv(np.transpose(self._bernstein.table(list(self.nodes.T), 0)))
        else:  # a product over the axes, which loses far fewer digits
            self._line = lattice_basis(CELLS["line"], order)
            self._places = np.argsort(lattice_indices("line", order)[:, 0])[lattice.T]
            self.to_bernstein = ops.product(self._line.to_bernstein[np.ix_(places, places)] for places in self._places)

    def table(self, xi: Sequence[Array], order: int) -> Float[Array, "nodes ..."]:
        """Return the value (order 0), or the derivative along xi_(order - 1), of every function."""
        if all(type(t) is np.ndarray and t.shape[1:] == (1,) for t in xi):
            return self._shared_table(tuple(np.asarray(t, float).tobytes() for t in xi), order)
        return self._table(xi, order)

    def _table(self, xi: Sequence[Array], order: int) -> Array:
        if self._line is not None:
            factors = (self._line._table([t], int(order == axis + 1)) for axis, t in enumerate(xi))
            return ops.product(ops.take(factor, places) for factor, places in zip(factors, self._places))
        return ops.contract(self.to_bernstein.T, self._bernstein.table(xi, order), 0)

    @cached_on_owner
    def _shared_table(self, xi: tuple[bytes, ...], order: int) -> Array:
        return self._table([np.frombuffer(t)[:, None] for t in xi], order)

    def at(self, xi: Float[np.ndarray, "... d"]) -> Float[np.ndarray, "... nodes"]:
        return np.moveaxis(np.asarray(self._table(list(np.moveaxis(xi, -1, 0)), 0)), 0, -1)


@functools.cache
def lattice_basis(cell: ReferenceCell, order: int) -> LatticeBasis:
    return LatticeBasis(cell, order)

"""Quadrature on a tensor mesh, by sum factorisation: one axis at a time."""

from __future__ import annotations

import math
from functools import cached_property, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rfem_core.assembly.cellwise import Patch
from rfem_core.assembly.quadrature import Points
from rfem_core.assembly.tensor_basis import LineBasis
from rfem_core.mesh.tensor import TensorMesh
from rfem_core.problem.terms import Term
from rfem_core.util.arrays import EPSILON, Array, along, contract

# A face of the cells: (axis, side, whether on the outside of the box). None stands for the cells themselves.
Face = tuple[int, int, bool] | None


def inside(low: Array, high: Array, width: Array, t: Array) -> Array:
    """The point at fraction t of a cell, kept off its ends, where the data may jump or be infinite."""
    x = jnp.where(t < 0.5, low + width * t, high - width * (1 - t))
    kept = jnp.clip(x, low + EPSILON * jnp.abs(low), high - EPSILON * jnp.abs(high))
    return x + jax.lax.stop_gradient(kept - x)


def acting_cells(mesh: TensorMesh, face: Face, term: Term) -> Array | None:
    """The cells in which, or on whose face, a term acts; None if that is all of them."""
    if face is None:
        blocks = mesh.box._region(term.region)
        return None if blocks.all() else mesh._cells_in(blocks)
    return mesh._face_cells(*face[:2], mesh.box._faces(term.on)[face])


class GridPatch(Patch):
    """The same points in every cell. Arrays end in d axes of points and d axes of cells."""

    def __init__(self, basis: LineBasis, mesh: TensorMesh, face: Face, rule: Points) -> None:
        self.basis, self.mesh, self.face = basis, mesh, face
        self.d = d = len(mesh.axes)
        self.rules, self.window = [rule] * d, [slice(0, n) for n in mesh._shape]
        if face is not None:
            axis, side, outer = face
            self.rules[axis] = np.full(1, float(side)), np.ones(1)
            if outer:
                first = side * (mesh._shape[axis] - 1)
                self.window[axis] = slice(first, first + 1)
        self.widths = [along(w[s], d + a, 2 * d) for a, (w, s) in enumerate(zip(mesh.widths, self.window))]
        self.measure = math.prod(
            w if face is None or a != face[0] else np.ones(w.shape) for a, w in enumerate(self.widths)
        )
        self.weights = self.measure * math.prod(along(w, a, 2 * d) for a, (_, w) in enumerate(self.rules))

    @cached_property
    def points(self) -> Float[Array, "d ..."]:
        coordinates = []
        for a, (axis, cells) in enumerate(zip(self.mesh.axes, self.window)):
            low, high = (along(ends[cells], self.d + a, 2 * self.d) for ends in (axis[:-1], axis[1:]))
            if self.face is not None and a == self.face[0]:
                coordinates.append(high if self.face[1] else low)
            else:
                coordinates.append(inside(low, high, self.widths[a], along(self.rules[a][0], a, 2 * self.d)))
        return jnp.stack(jnp.broadcast_arrays(*coordinates))

    def mask(self, term: Term) -> Array | None:
        cells = acting_cells(self.mesh, self.face, term)
        return None if cells is None else cells[tuple(self.window)][(None,) * self.d]

    def _table(self, axis: int, derivative: int) -> np.ndarray:
        return self.basis.table(self.rules[axis][0], int(derivative == axis + 1))

    def scale(self, *derivatives: int) -> Array:
        """What takes the mean of a product of reference derivatives to the integral of the true ones."""
        # One power of each width: the derivative of w / w^2 would underflow for the narrowest cells.
        powers = [(self.face is None or a != self.face[0]) - derivatives.count(a + 1) for a in range(self.d)]
        return math.prod(width**power for width, power in zip(self.widths, powers))

    def mean(self, values: Array) -> Array:
        """The quadrature sum over the reference cell. An axis of length 1 holds a constant."""
        for a, (_, weights) in enumerate(self.rules):
            values = values if values.shape[a] == 1 else contract(weights[None], values, a)
        return values

    def jets(self, u: Float[Array, "m nodes"]) -> list[Array]:
        value, *slopes = self.reference_jets(u)
        return [value, *(slope / width for slope, width in zip(slopes, self.widths))]

    def reference_jets(self, u: Float[Array, "m nodes"]) -> list[Array]:
        p, d = self.basis.degree, self.d
        u = u.reshape(len(u), *(n * p + 1 for n in self.mesh._shape))
        u = u[(slice(None), *(slice(s.start * p, s.stop * p + 1) for s in self.window))]
        jets = []
        for derivative in range(1 + d):
            # Differentiate first: a thin cell must not amplify the rounding of the other axes.
            order, local = sorted(range(d), key=lambda a: a + 1 != derivative), u[(slice(None), *[None] * d)]
            for a in order:
                local = self._along(local, a, derivative == a + 1)
            jets.append(local)
        return jets

    def _along(self, u: Array, a: int, differentiate: bool) -> Array:
        """Turn axis a of nodes into axes of points and cells."""
        p, points, cells, t = self.basis.degree, 1 + a, 1 + self.d + a, self.rules[a][0]
        low, high = (jax.lax.slice_in_dim(u, k, u.shape[cells] - p + k, p, cells) for k in (0, p))
        shaped = along(t, points, u.ndim)
        linear = high - low if differentiate else low * (1 - shaped) + high * shaped
        if p == 1:
            return linear
        body = jax.lax.slice_in_dim(u, 0, -1, axis=cells)
        body = body.reshape(*u.shape[:cells], -1, p, *u.shape[cells + 1 :])
        bubbles = jnp.moveaxis(jax.lax.slice_in_dim(body, 1, p, axis=cells + 1), cells + 1, points)
        table = self.basis.table(t, int(differentiate))[:, 1:-1]
        return linear + contract(table, bubbles.squeeze(points + 1), points)

    def matrix_terms(self, blocks: dict[Any, Array]) -> list[tuple[Array, np.ndarray | None]]:
        """The element matrices, as pairs (factor, reference matrix) to be multiplied and summed.

        A factor has shape (m, m, *cells). For a coefficient that varies within cells there is no reference
        matrix, and the factor, of shape (m, m, local, local, *cells), is the matrix itself.
        """
        d, n, terms = self.d, self.basis.degree + 1, []
        for (i, j), block in blocks.items():
            scaled = block * self.scale(i, j)
            products = [
                np.einsum("q,qa,qb->abq", self.rules[a][1], self._table(a, i), self._table(a, j)) for a in range(d)
            ]
            if scaled.shape[2 : 2 + d] == (1,) * d:
                reference = reduce(np.kron, [product.sum(2) for product in products])
                terms.append((scaled[(slice(None), slice(None), *[0] * d)], reference))
                continue
            for a, product in enumerate(products):
                scaled = contract(product.reshape(n * n, -1), scaled, 2 + a)
            m, cells = len(block), scaled.shape[2 + d :]
            order = [0, 1, *range(2, 2 + 2 * d, 2), *range(3, 2 + 2 * d, 2), *range(2 + 2 * d, 2 + 3 * d)]
            terms.append(
                (scaled.reshape(m, m, *[n] * 2 * d, *cells).transpose(order).reshape(m, m, n**d, n**d, *cells), None)
            )
        margins = [(s.start, count - s.stop) for s, count in zip(self.window, self.mesh._shape)]
        return [(jnp.pad(f, [(0, 0)] * (f.ndim - d) + margins), reference) for f, reference in terms]


class ScatteredGridPatch(Patch):
    """One point in each of some cells, at the fractions `xi` of the axes that run along the face."""

    def __init__(self, basis: LineBasis, mesh: TensorMesh, face: Face, cells: Array, xi: Array) -> None:
        self.basis, self.mesh, self.face = basis, mesh, face
        self.index = jnp.unravel_index(cells, mesh._shape)
        self.t, self.widths = list(xi), [jnp.asarray(w)[i] for w, i in zip(mesh.widths, self.index)]
        ends = [(jnp.asarray(axis)[i], jnp.asarray(axis)[i + 1]) for axis, i in zip(mesh.axes, self.index)]
        normal = None if face is None else face[0]
        if face is not None:
            self.t.insert(face[0], jnp.full(cells.shape, float(face[1])))
        points = [inside(*pair, w, t) for pair, w, t in zip(ends, self.widths, self.t)]
        if face is not None:
            points[face[0]] = ends[face[0]][face[1]]
        self.points = jnp.stack(points)
        self.weights = math.prod((w for a, w in enumerate(self.widths) if a != normal), start=jnp.ones(cells.shape))

    def mask(self, term: Term) -> Array | None:
        cells = acting_cells(self.mesh, self.face, term)
        return None if cells is None else jnp.asarray(cells)[self.index]

    def jets(self, u: Float[Array, "m nodes"]) -> list[Array]:
        p, d = self.basis.degree, len(self.index)
        u = jnp.asarray(u).reshape(len(u), *(n * p + 1 for n in self.mesh._shape))
        local = u[(slice(None), *(i * p + along(np.arange(p + 1), a, d + 1) for a, i in enumerate(self.index)))]
        jets = []
        for derivative in range(1 + d):
            value = local
            for a in sorted(range(d), key=lambda a: a + 1 != derivative):
                table = self.basis.table(self.t[a], int(derivative == a + 1)).T
                if derivative == a + 1:  # the two vertex values cancel before the bubbles are added
                    first = jax.lax.slice_in_dim(value, 0, 1, axis=1 + a)
                    value = value - first * along(np.isin(np.arange(p + 1), (0, p)), 1 + a, d + 2)
                value = (value * table.reshape(p + 1, *[1] * (d - 1 - a), -1)).sum(1 + a, keepdims=True)
            value = value.reshape(len(u), -1)
            jets.append(value / self.widths[derivative - 1] if derivative else value)
        return jets
